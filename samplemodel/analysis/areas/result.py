"""The result of `small_areas`: its tables, its report and its files."""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial

import pandas as pd

from samplemodel.analysis.areas import sections
from samplemodel.analysis.areas.job import Job
from samplemodel.analysis.files import Writers, write_files
from samplemodel.analysis.paragraph import tipping_steps, written_up
from samplemodel.analysis.sections import tipping_section
from samplemodel.api.fit import Fit
from samplemodel.areas.prediction import Prediction
from samplemodel.core.errors import DataWarning, Note, listing, quietly
from samplemodel.core.output import PathLike
from samplemodel.core.sheets import write_csv, write_workbook
from samplemodel.core.steps import Step
from samplemodel.report import page
from samplemodel.report.document import Items, Markdown, Section
from samplemodel.report.tables import flattened

OUTPUTS = (
    "report.html",
    "areas.csv",
    "national.csv",
    "areas.xlsx",
    "methods.md",
    "fit.nc",
    "parameters.csv",
    "areas.geojson",
    "context.csv",
    "tipping.csv",
)
# Excel's limit, less the header.
_SHEET_ROWS = 1_048_575


class SmallAreas(Mapping[str, Prediction]):
    """The result of `small_areas`. It maps each indicator's name to its `Prediction`, and prints as the report.

    Parameters
    ----------
    job, level, max_cv
        What `small_areas` found and was given. Call that, and not this class.

    Attributes
    ----------
    national
        For each indicator, the `direct` estimate for the whole frame beside the modelled `estimate`.
    tipping
        If response rates were given, the `Tipping` points of the national figures. Otherwise None.
    fit, fits
        The `Fit` of the model that was chosen. The area-level model has a `FayHerriot` for each indicator, to which
        `fits` maps their names, and `fit` is the first.
    frame, context
        The frame with any terms that were added to the formula, and those terms' values in each cluster.
    notes
        Every note and warning.
    seed, command
        What repeats the analysis.
    """

    def __init__(self, job: Job, level: float, max_cv: float, seed: int, command: str) -> None:
        self._job, self._predictions, self._level, self._max_cv = job, job.predictions, level, max_cv
        self.fits, self.fit, self.frame, self.context = job.fits, next(iter(job.fits.values())), job.frame, job.context
        self.national, self.tipping, self.seed, self.command = job.national, job.tipping, seed, command
        of_map = job.boundaries.places(self._areas)[1] if job.boundaries else []
        if job.boundaries and any(each.categories for each in self.values()):
            text = "The shares of an ordinal outcome's categories have no maps. Give a threshold, or ask for the mean."
            of_map.append(Note(text, DataWarning, "map.categories"))
        self.notes = list(dict.fromkeys([*job.notes, *of_map]))

    @property
    def _areas(self) -> pd.Index:
        return next(iter(self.values())).joint.labels

    def __getitem__(self, indicator: str) -> Prediction:
        if indicator not in self._predictions:
            raise KeyError(f"There is no indicator {indicator!r}. There are {listing(self._predictions, 12)}.")
        return self._predictions[indicator]

    def __iter__(self) -> Iterator[str]:
        return iter(self._predictions)

    def __len__(self) -> int:
        return len(self._predictions)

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
        found = sections.report(self._job, self.table, self.notes, self._level, self._max_cv)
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
        steps = [*self._job.steps, Step("run.assumed", self._job.assumed), *tipping_steps(self.tipping)]
        if not all(fit.converged for fit in self.fits.values()):
            steps.append(
                Step("run.unconverged", "**This fit did not converge, and should not be published as it stands.**")
            )
        return written_up(steps, isinstance(self.fit, Fit), self.seed, self.command, heading)

    def html(self) -> str:
        """The report, as one self-contained page."""
        with quietly():
            closing = [Section("Notes and warnings", [Items(list(map(str, self.notes)))])] * bool(self.notes)
            closing.append(Section("Methods, for a paper", [Markdown(self._written_up("###"))]))
            return page.render(self._job.formula, [*self._sections(), *closing], "Small-area estimates")

    def save(self, out: PathLike) -> list[str]:
        """Write `report.html`, `areas.csv`, `national.csv`, the workbook `areas.xlsx`, `methods.md` and `fit.nc`.

        The area-level model writes `parameters.csv` in place of `fit.nc`. With boundaries, `areas.geojson` has them
        with the estimates. If terms were added to the formula, `context.csv` has their values, and `tipping.csv` has
        any tipping points. No file is replaced until all are written.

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
        writers: Writers = {
            "report.html": lambda path: path.write_text(self.html(), encoding="utf-8"),
            "areas.csv": partial(write_csv, self.table),
            "national.csv": partial(write_csv, self.national.reset_index()),
            "areas.xlsx": lambda path: write_workbook(self._sheets(), path),
            "methods.md": lambda path: path.write_text(self.methods(), encoding="utf-8"),
            **self._job.files,
        }
        if self._job.boundaries:
            writers["areas.geojson"] = lambda path: path.write_text(self._geojson(), encoding="utf-8")
        writers |= {"tipping.csv": partial(write_csv, self.tipping.table)} if self.tipping else {}
        return write_files(out, writers, OUTPUTS, self.notes)

    def _geojson(self) -> str:
        """A feature for each area, with the columns of `table` after each indicator's name, as in `mean_se`."""
        assert self._job.boundaries is not None
        wide = flattened(pd.DataFrame(index=self._areas))
        for name, rows in self.table.groupby("indicator", sort=False):
            columns = rows.loc[:, "estimate":].drop(columns="n").reset_index(drop=True)
            wide[["sampled", "n"]] = rows[["sampled", "n"]].reset_index(drop=True)
            wide[[f"{name}_{column}".replace(" ", "_") for column in columns]] = columns
        return self._job.boundaries.geojson(wide, self._job.boundaries.places(self._areas)[0])

    def _sheets(self) -> dict[str, pd.DataFrame]:
        sheets = {"National": self.national.reset_index()}
        for name, rows in self.table.groupby("indicator", sort=False):
            for start in range(0, len(rows), _SHEET_ROWS):
                title = f"{name}{f' from row {start + 1}' * bool(start)}"
                sheets[title] = rows.drop(columns="indicator")[start : start + _SHEET_ROWS]
        about = [f"{name}: the {each.description}" for name, each in self.items()]
        about += [*sections.column_meanings(self._level, self._max_cv), *map(str, self.notes)]
        return sheets | {"Notes": pd.DataFrame({"note": about})}
