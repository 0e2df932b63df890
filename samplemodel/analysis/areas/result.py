"""The result of `small_areas`: its tables, its report and its files."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial

import pandas as pd

from samplemodel.analysis.areas import sections
from samplemodel.analysis.areas.choice import Choice
from samplemodel.analysis.files import Writers, write_files
from samplemodel.analysis.paragraph import tipping_steps, written_up
from samplemodel.analysis.sections import tipping_section
from samplemodel.api.fit import Fit
from samplemodel.areas.prediction import Prediction
from samplemodel.areas.robustness import national_tipping
from samplemodel.areas.simulation import caveats
from samplemodel.areas.target import Target
from samplemodel.areas.unit_level import national_figures
from samplemodel.core.errors import Note, listing, quietly
from samplemodel.core.output import PathLike
from samplemodel.core.sheets import write_csv, write_workbook
from samplemodel.core.steps import Step, joined, literal
from samplemodel.population.lines import Relative
from samplemodel.report import page
from samplemodel.report.document import Items, Markdown, Section
from samplemodel.report.tables import flattened, number
from samplemodel.survey.account import assumption, data_steps
from samplemodel.survey.nonresponse import Nonresponse

OUTPUTS = (
    "report.html",
    "areas.csv",
    "national.csv",
    "areas.xlsx",
    "methods.md",
    "fit.nc",
    "context.csv",
    "tipping.csv",
)
# Excel's limit, less the header.
_SHEET_ROWS = 1_048_575


class SmallAreas(Mapping[str, Prediction]):
    """The result of `small_areas`. It maps each indicator's name to its `Prediction`, and prints as the report.

    Parameters
    ----------
    choice, predictions, targets, level, max_cv, rates
        What `small_areas` chose, found and was given. Call that, and not this class.

    Attributes
    ----------
    national
        For each indicator, the `direct` estimate for the whole frame beside the modelled `estimate`.
    tipping
        If response rates were given, the `Tipping` points of the national figures. Otherwise None.
    fit
        The fit of the model that was chosen.
    frame, context
        The frame with any terms that were added to the formula, and those terms' values in each cluster.
    notes
        Every note and warning.
    seed, command
        What repeats the analysis.
    """

    def __init__(
        self,
        fit: Fit,
        choice: Choice,
        predictions: dict[str, Prediction],
        targets: Sequence[Target],
        level: float,
        max_cv: float,
        command: str,
        rates: Nonresponse | None = None,
    ) -> None:
        self.fit, self.frame, self.context, self.seed, self.command = (
            fit,
            choice.frame,
            choice.context,
            fit.seed,
            command,
        )
        self._predictions, self._choice, self._level, self._max_cv = predictions, choice, level, max_cv
        figures = [national_figures(fit, *pair) for pair in zip(targets, predictions.values(), strict=True)]
        self.national = pd.concat(figures).set_axis(pd.Index(self._labels, name="indicator"))

        self.tipping = national_tipping(fit, predictions, self._labels, rates, level) if rates else None
        notes = [*choice.notes, *(note for note in fit.notes if note.scope != "posterior")]
        notes += [note for prediction in predictions.values() for note in prediction.notes]
        notes += caveats.weighting(fit.posteriors[0], targets[0].frame)
        self.notes = list(dict.fromkeys([*notes, *self._line_notes()]))

    def _line_notes(self) -> list[Note]:
        """What a relative line comes to."""
        for question in self._choice.questions.values():
            if isinstance(line := question.threshold, Relative):
                figures = line.share * self.national.loc["median", ["estimate", "lower", "upper"]]
                estimate, lower, upper = (number(value, figures.iloc[2] - figures.iloc[1]) for value in figures)
                text = f"The line, {line}, is {estimate} ({lower} to {upper}). The intervals allow for its error."
                return [Note(text, code="areas.line")]
        return []

    def __getitem__(self, indicator: str) -> Prediction:
        if indicator not in self._predictions:
            raise KeyError(f"There is no indicator {indicator!r}. There are {listing(self._predictions, 12)}.")
        return self._predictions[indicator]

    def __iter__(self) -> Iterator[str]:
        return iter(self._predictions)

    def __len__(self) -> int:
        return len(self._predictions)

    @property
    def _labels(self) -> list[str]:
        """An ordinal outcome's categories each count as an indicator."""
        return [label for name, each in self.items() for label in [f"share in {c}" for c in each.categories] or [name]]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each area and indicator, with the sampled units `n`, and whether the estimate is `reliable`."""
        parts = []
        for name, prediction in self.items():
            with quietly():
                found = prediction.diagnostics(max_cv=self._max_cv).table
            part = pd.DataFrame(prediction).drop(columns="rule", errors="ignore")
            part = part.assign(n=found["n"], reliable=~found["unreliable"])
            part.insert(
                0,
                "indicator",
                "share in " + part.index.get_level_values(-1).astype(str) if prediction.categories else name,
            )
            parts.append(flattened(part.droplevel(-1) if prediction.categories else part))
        return pd.concat(parts, ignore_index=True)

    def _sections(self) -> list[Section]:
        found = sections.report(self, self.national, self.table, self.fit, self.notes, self._level, self._max_cv)
        return [*found[:-1], *([tipping_section(self.tipping)] if self.tipping else []), found[-1]]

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
        notes = [note.text for note in self.notes if with_warnings or not note.category]
        with quietly():
            return "\n\n\n".join(
                filter(None, (each.text() for each in [*self._sections(), Section("Notes", [Items(notes)])]))
            )

    @property
    def numbers(self) -> pd.DataFrame:
        """The same as `table`."""
        return self.table

    def __repr__(self) -> str:
        return self.text()

    def methods(self) -> str:
        """A paragraph for a paper, in Markdown, with references, versions and the command that repeats the analysis."""
        return f"# Methods\n\n{self._written_up('##')}"

    def _written_up(self, heading: str) -> str:
        steps = [*data_steps(self.fit.sample), *self._choice.steps]
        steps += [step for step in self.fit.steps if not step.code.startswith("posterior")]
        made = [step for prediction in self.values() for step in prediction.steps]
        others = [literal(prediction.description) for prediction in self.values()][1:]
        steps += [step for step in made if step.code != "prediction.made" or step is made[0]]
        steps += [Step("areas.others", f"The same draws gave the {joined(others)}.")] if others else []
        steps += [Step("run.assumed", assumption(self.fit.sample)), *tipping_steps(self.tipping)]
        if not self.fit.converged:
            steps.append(
                Step("run.unconverged", "**This fit did not converge, and should not be published as it stands.**")
            )
        return written_up(steps, True, self.seed, self.command, heading)

    def html(self) -> str:
        """The report, as one self-contained page."""
        with quietly():
            closing = [Section("Notes and warnings", [Items(list(map(str, self.notes)))])] * bool(self.notes)
            closing.append(Section("Methods, for a paper", [Markdown(self._written_up("###"))]))
            return page.render(self.fit.sample.formula.text, [*self._sections(), *closing], "Small-area estimates")

    def save(self, out: PathLike) -> list[str]:
        """Write `report.html`, `areas.csv`, `national.csv`, the workbook `areas.xlsx`, `methods.md` and `fit.nc`.

        If terms were added to the formula, `context.csv` has their values, and `tipping.csv` has any tipping
        points. No file is replaced until all are written.

        Parameters
        ----------
        out
            A folder, which is made if need be.

        Returns
        -------
        list of str
            The names of the files.
        """
        written, failures = self.save_what_can_be(out)
        for error in failures.values():
            raise error
        return written

    def save_what_can_be(self, out: PathLike) -> tuple[list[str], dict[str, Exception]]:
        """As `save`, but returns beside the names of the files written the error of each that could not be made."""
        wanted = [name for question in self._choice.questions.values() for name in question.survey_columns]
        writers: Writers = {
            "report.html": lambda path: path.write_text(self.html(), encoding="utf-8"),
            "areas.csv": partial(write_csv, self.table),
            "national.csv": partial(write_csv, self.national.reset_index()),
            "areas.xlsx": lambda path: write_workbook(self._sheets(), path),
            "methods.md": lambda path: path.write_text(self.methods(), encoding="utf-8"),
            "fit.nc": partial(
                self.fit.save, columns=[name for name in dict.fromkeys(wanted) if self.fit.sample.survey.has(name)]
            ),
        }
        writers |= {"context.csv": partial(write_csv, flattened(self.context))} if self.context.size else {}
        writers |= {"tipping.csv": partial(write_csv, self.tipping.table)} if self.tipping else {}
        return write_files(out, writers, OUTPUTS, self.notes)

    def _sheets(self) -> dict[str, pd.DataFrame]:
        sheets = {"National": self.national.reset_index()}
        for name, rows in self.table.groupby("indicator", sort=False):
            for start in range(0, len(rows), _SHEET_ROWS):
                title = f"{name}{f' from row {start + 1}' * bool(start)}"
                sheets[title] = rows.drop(columns="indicator")[start : start + _SHEET_ROWS]
        about = [f"{name}: the {each.description}" for name, each in self.items()]
        about += [*sections.column_meanings(self._level, self._max_cv), *map(str, self.notes)]
        return sheets | {"Notes": pd.DataFrame({"note": about})}
