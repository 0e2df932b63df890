"""The result of `analyse_each`: one table, one plot and one page across all the parts."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from samplemodel.analysis.analysis import Analysis
from samplemodel.analysis.each.part import RECORD, Part
from samplemodel.analysis.files import Writers, write_files
from samplemodel.core.errors import DataWarning, Note, listing
from samplemodel.core.output import PathLike, writable_directory
from samplemodel.core.sheets import write_csv
from samplemodel.report import page, plots
from samplemodel.report.document import Block, Figure, Items, Links, Paragraph, Section, Table

OUTPUTS = ("report.html", "answers.csv", "answers.png")
_NUMBERS = ["estimate", "se", "lower", "upper"]


class Analyses(Mapping[Any, Analysis]):
    """The result of `analyse_each`. It maps each value that did not fail to its `Analysis`, and prints as a report.

    An `Analysis` is opened from its files when it is first asked for, which repeats all of it but the sampling.

    Parameters
    ----------
    each, parts, records, folders, scratch
        What `analyse_each` ran and found. Call that, and not this class.

    Attributes
    ----------
    table
        A row for each value and `parameter`: the `method` of its answer, the `estimate`, `se`, `lower` and `upper`, and
        whether it is `trusted`, which needs convergence and no reason against it from the checks.
    failures
        For each value whose analysis failed, in whole or in some step, the cause.
    notes
        Every note and warning on the run as a whole.
    seed
        That of every part.
    """

    def __init__(
        self,
        each: str,
        parts: Sequence[Part],
        records: Mapping[Any, Mapping[str, Any]],
        folders: Mapping[Any, Path],
        notes: list[Note],
        scratch: object,
    ) -> None:
        # A `scratch` folder lasts as long as something refers to it.
        self._each, self._folders, self._scratch, self._opened = each, folders, scratch, dict[Any, Analysis]()
        self._parts = {part.value: part for part in parts if "answer" in records[part.value]}
        self._records = {part.value: records[part.value] for part in parts}
        self._formula, self._level = parts[0].formula, parts[0].arguments.get("level", 0.95)
        self.seed = parts[0].arguments["seed"]
        self.failures = {value: record["failure"] for value, record in self._records.items() if record["failure"]}
        rows = [
            [value, parameter, records[value]["method"], *numbers, records[value]["trusted"]]
            for value in self
            for parameter, numbers in records[value]["answer"].items()
        ]
        columns = ["parameter", "method", *_NUMBERS, "trusted"]
        self.table = pd.DataFrame(rows, columns=[f"by_{each}" if each in columns else each, *columns])
        self.notes = [*notes, *self._unlike_references(), *self._warnings()]

    def _unlike_references(self) -> list[Note]:
        """A part that lacks the usual reference category takes another, under the same parameter names."""
        having: dict[str, dict[str, list[Any]]] = {}
        for value in self:
            for column, reference in self._records[value]["references"].items():
                having.setdefault(column, {}).setdefault(reference, []).append(value)
        notes = []
        for column, groups in having.items():
            each = "; ".join(f"{reference!r} in {listing(values)}" for reference, values in groups.items())
            text = (
                f"The reference category of {column} is {each}. Its coefficients and the intercept then mean different "
                f"things, and cannot be compared. Choose a category that all have, with relevel({column}, ...)."
            )
            notes += [Note(text, DataWarning, "run.unlike-references")] * (len(groups) > 1)
        return notes

    def _warnings(self) -> list[Note]:
        """A warning that several parts share is given once."""
        notes = [
            Note(f"{self._each} {value}: {cause}", DataWarning, "run.part-failed")
            for value, cause in self.failures.items()
        ]
        having: dict[str, list[Any]] = {}
        for value in self:
            for text in self._records[value]["warnings"]:
                having.setdefault(text, []).append(value)
        return notes + [
            Note(f"{listing(values, 12)}: {text}", DataWarning, "run.part-warned") for text, values in having.items()
        ]

    def __getitem__(self, value: Any) -> Analysis:
        if value not in self._parts:
            raise KeyError(f"{value!r}: {self.failures.get(value) or f'there are only {listing(self, 12)}.'}")
        if value not in self._opened:
            self._opened[value] = self._parts[value].reopened(self._folders[value], self._records[value])
        return self._opened[value]

    def __contains__(self, value: object) -> bool:
        return value in self._parts

    def __iter__(self) -> Iterator[Any]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    @property
    def failed_by_input(self) -> bool:
        """Whether every one of the `failures` is a fault of the input."""
        return all(self._records[value].get("of_input") for value in self.failures)

    def plot(self) -> Any:
        """Returns a matplotlib Figure with a panel for each parameter, and in it every part's interval."""
        return plots.across(self.table.set_axis(["part", *self.table.columns[1:]], axis=1), self._level)

    def _sections(self, with_warnings: bool) -> list[Section]:
        doubted = [value for value in self if not self._records[value]["trusted"]]
        text = f"{len(self):,} of {len(self._records):,} values of {self._each} have an answer, each from its own rows."
        text += f" Do not trust those of {listing(doubted, 12)} as they stand." * bool(doubted)
        text += f" The analysis failed, in whole or in part, for {listing(self.failures, 12)}." * bool(self.failures)
        links = {str(value): f"{quote(self._folders[value].name)}/report.html" for value in self}
        table = self.table.set_index(["parameter", self.table.columns[0]]).loc[self.table["parameter"].unique()]
        table["trusted"] = table["trusted"].map({True: "yes", False: "no"})
        answers: list[Block] = [
            Figure(self.plot, "Every part's estimates and intervals"),
            Table(table, extra=["method", "se"]),
        ]
        tone = "alarm" if doubted or self.failures else "good"
        return [
            Section("In short", [Paragraph(f"{text} The seed was {self.seed}.")], tone),
            Section(f"The answers, with {100 * self._level:g}% intervals", answers),
            Section(f"The report of each {self._each}", [Links(links)]),
            *[Section("Notes and warnings", [Items([str(n) for n in self.notes if with_warnings or not n.category])])]
            * bool(self.notes),
        ]

    def text(self, with_warnings: bool = True) -> str:
        """The report for a terminal.

        Parameters
        ----------
        with_warnings
            Whether its notes include the warnings. The command writes those to standard error.

        Returns
        -------
        str
            The whole report.
        """
        return "\n\n\n".join(filter(None, (section.text() for section in self._sections(with_warnings))))

    def __repr__(self) -> str:
        return self.text()

    def save(self, out: PathLike) -> list[str]:
        """Write `report.html`, `answers.csv` and `answers.png`, beside a folder with each part's own files.

        Parameters
        ----------
        out
            A folder, which is made if need be.

        Returns
        -------
        list of str
            The names of those three.
        """
        directory = writable_directory(out, OUTPUTS)
        for value in self:
            if not (target := directory / self._folders[value].name).exists() or not target.samefile(
                self._folders[value]
            ):
                names = [*self._records[value]["files"], RECORD]
                write_files(
                    target, {name: partial(shutil.copyfile, self._folders[value] / name) for name in names}, (), []
                )
        title = f"Multilevel model for each {self._each}"
        writers: Writers = {
            "report.html": lambda path: path.write_text(
                page.render(self._formula, self._sections(True), title), "utf-8"
            ),
            "answers.csv": partial(write_csv, self.table),
            "answers.png": lambda path: path.write_bytes(plots.image(self.plot(), "png")),
        }
        written, failures = write_files(directory, writers, OUTPUTS, self.notes)
        for error in failures.values():
            raise error
        return written
