"""The result of `analyse`: its report as text and as a page, and its files."""

from functools import partial
from pathlib import Path

import pandas as pd

from samplemodel.analysis import opening
from samplemodel.analysis.extra_tables import EXTRAS
from samplemodel.analysis.files import Writers, write_files
from samplemodel.analysis.paragraph import methods_text
from samplemodel.analysis.parts import Parts
from samplemodel.analysis.sections import later_sections
from samplemodel.core.errors import quietly, require_choice
from samplemodel.core.output import PathLike
from samplemodel.core.sheets import write_csv
from samplemodel.report import page
from samplemodel.report.document import Items, Markdown, Section
from samplemodel.report.tables import flattened
from samplemodel.results.model_table import model_table
from samplemodel.results.multilevel import MultilevelResult

_TABLE_FILES = {"markdown": "table.md", "latex": "table.tex", "html": "table.html", "csv": "table.csv"}
_TABLES = ("estimates", "checks", "predictions", "area_diagnostics", *EXTRAS)
_TABLES += ("sensitivity", "sensitivity_areas", "sensitivity_national", "tipping")
OUTPUTS = ("report.html", "methods.md", "fit.nc", *(f"{name}.csv" for name in _TABLES), *_TABLE_FILES.values())


class Analysis(Parts):
    """The result of `analyse`. It prints as the report.

    Attributes
    ----------
    answer
        The result to report: the calibrated one if it ran, and otherwise the first that corrects for the design.
        It is the posterior if calibration `overrules` what the user said of selection.
    comparison
        Every method's result.
    fit
        The sample model's fit, or else the ignorable one's, or None.
    checks, predictions, area_diagnostics, sensitivity, tipping
        What `fit` gave, or None.
    tables
        The further tables that were asked for, by name.
    notes
        Every note and warning.
    seed, command
        What repeats the analysis.
    """

    @property
    def findings(self) -> list[str]:
        """A few plain sentences on whether the design mattered and whether the answer can be trusted."""
        with quietly():
            return opening.findings(self)

    def text(self, with_warnings: bool = True) -> str:
        """The report for a terminal of 80 columns, whose opening fits one screen.

        Parameters
        ----------
        with_warnings
            Whether its notes include the warnings. The command writes those to standard error.

        Returns
        -------
        str
            The whole report.
        """
        with quietly():
            actions = opening.Actions.of(self)
            notes = [str(note).removeprefix("Note: ") for note in self.notes if with_warnings or not note.category]
            closing = [Section("Notes", [Items(notes)]), Section("What needs action", [Items(actions.in_full)])]
            sections = [section.text() for section in [*later_sections(self), *closing]]
            return "\n\n\n".join(filter(None, [opening.opening_screen(self), *sections]))

    @property
    def numbers(self) -> pd.DataFrame:
        """Every method's estimates, as in `estimates.csv`."""
        return self.comparison.table

    def __repr__(self) -> str:
        return self.text()

    def methods(self) -> str:
        """A paragraph for a paper, in Markdown, with references, versions and the command that repeats the analysis."""
        with quietly():
            return f"# Methods\n\n{methods_text(self)}"

    def html(self) -> str:
        """The report, as one self-contained page."""
        with quietly():
            sections = [*opening.opening_sections(self), *later_sections(self)]
            sections += [Section("Notes and warnings", [Items(list(map(str, self.notes)))])] * bool(self.notes)
            sections.append(Section("Methods, for a paper", [Markdown(methods_text(self, "###"))]))
            return page.render(self.sample.formula.text, sections)

    def save(self, out: PathLike, table: str | None = None) -> list[str]:
        """Write `report.html`, `methods.md`, `estimates.csv`, and as they exist `fit.nc` and the other tables.

        No file is replaced until all are written.

        Parameters
        ----------
        out
            A folder, which is made if need be.
        table
            "markdown", "latex", "html" or "csv", to write the methods' `model_table` in that format too.

        Returns
        -------
        list of str
            The names of the files.
        """
        written, failures = self.save_what_can_be(out, table)
        for error in failures.values():
            raise error
        return written

    def save_what_can_be(self, out: PathLike, table: str | None = None) -> tuple[list[str], dict[str, Exception]]:
        """As `save`, but returns beside the names of the files written the error of each that could not be made."""
        return write_files(out, self._writers(table), OUTPUTS, self.notes)

    def _writers(self, table_format: str | None) -> Writers:
        writers: Writers = {
            "report.html": lambda path: path.write_text(self.html(), encoding="utf-8"),
            "methods.md": lambda path: path.write_text(self.methods(), encoding="utf-8"),
        }
        writers |= {f"{name}.csv": partial(write_csv, table) for name, table in self._flat_tables().items()}
        if table_format is not None:
            require_choice("table", table_format, _TABLE_FILES)
            writers[_TABLE_FILES[table_format]] = partial(self._write_model_table, table_format)
        kept = [name for name in self.columns if self.sample.survey.has(name)]
        return writers | ({} if self.fit is None else {"fit.nc": partial(self.fit.save, columns=kept)})

    def _flat_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"estimates": self.comparison.table}
        tables |= {"checks": self.checks.table} if self.checks else {}
        tables |= {"tipping": self.tipping.table} if self.tipping else {}
        if self.sensitivity:
            found = {
                "": self.sensitivity.table,
                "_areas": self.sensitivity.areas,
                "_national": self.sensitivity.national,
            }
            tables |= {f"sensitivity{suffix}": table for suffix, table in found.items() if table is not None}
        indexed: dict[str, pd.DataFrame | None] = {"predictions": self.predictions, **self.tables}
        indexed |= {"area_diagnostics": self.area_diagnostics.table} if self.area_diagnostics else {}
        return tables | {k: flattened(v) for k, v in indexed.items() if v is not None}

    def _write_model_table(self, table_format: str, path: Path) -> None:
        results = {k: v for k, v in self.comparison.results.items() if isinstance(v, MultilevelResult)}
        table = model_table(*results.values(), names=list(results), level=self.comparison.level)
        write = {"markdown": table.to_markdown, "latex": table.to_latex, "html": table.to_html, "csv": table.to_csv}
        write[table_format](path)
