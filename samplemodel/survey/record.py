"""The one record of a survey: its rows, their ids and the whole design. All else is a view of it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note
from samplemodel.survey.columns import find_column, match_column, same_values, take_columns
from samplemodel.survey.design import Design, as_design
from samplemodel.survey.imputations import Imputed, in_order_of, side_by_side, split_imputations
from samplemodel.survey.replication import Replication, Vetting
from samplemodel.survey.series import PlausibleValues, plausible_series, unnamed_notes

# From pandas 3 on, a shallow copy is safe from whatever the user later does to the table.
_COPY_VALUES = int(pd.__version__.partition(".")[0]) < 3


@dataclass(frozen=True)
class Omitted:
    """What a view's rows cannot tell of the others.

    `rows` counts those by reason, and `empty_psus` the PSUs without a row, by stratum. `complete_share` is the share
    of the kept clusters' rows that had no missing value. `empty_below` is `empty_psus` for the level under the top,
    whose clusters are the PSUs if the top's were all taken.
    """

    rows: Mapping[str, int] = field(default_factory=dict)
    empty_psus: Mapping[str, int] = field(default_factory=dict)
    complete_share: float = 1.0
    empty_below: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Survey:
    """A survey, or a view of some of its rows.

    Attributes
    ----------
    tables, imputations, marker
        The user's table with all its columns; or one for each imputation, with their labels and the column that
        numbered them. A saved fit has only the rows and columns that it used.
    index, places
        The labels of all rows of the user's data, and where among them the rows of `tables` stand.
    held
        The rows of `tables` that this view has, in its own order.
    plausible_values
        The columns that stand in turn for each variable.
    vetting
        What all the survey's rows showed of its replicate weights.
    origin
        The survey from which a view's rows were chosen. They stay the same in whatever is derived from the view.
    """

    tables: tuple[pd.DataFrame, ...]
    design: Design
    index: pd.Index
    places: Array
    held: Array
    imputations: tuple[str, ...] = ()
    marker: str | None = None
    plausible_values: Mapping[str, Sequence[str]] = field(default_factory=dict)
    omitted: Omitted = field(default_factory=Omitted)
    vetting: Vetting | None = None
    notes: tuple[Note, ...] = ()
    origin: "Survey | None" = None

    @property
    def whole(self) -> "Survey":
        """With every row that is still known."""
        return self if self.origin is None else replace(self.origin, tables=self.tables).under(self.design)

    def under(self, design: Design) -> "Survey":
        """The same rows with other weights, or another design altogether."""
        same = design.replication is self.design.replication and design.weight_columns() == self.design.weight_columns()
        return replace(self, design=design, vetting=self.vetting if same else None)

    def with_plausible_values(self, given: PlausibleValues, response: str) -> "Survey":
        """A plain list is the `response`'s."""
        series = plausible_series(given, response)
        notes = [note for note in self.notes if note.code != "data.part-of-series"]
        return replace(self, plausible_values=series, notes=(*notes, *unnamed_notes(series, self.tables[0].columns)))

    def each_imputation(self) -> dict[str, "Survey"]:
        """By its label, each as plain data."""
        found = self.read(list(self.plausible_values))
        surveys = {}
        for number, (label, values) in enumerate(zip(found.labels, found.each(), strict=True)):
            table = self.tables[number % len(self.tables)].set_axis(self.tables[0].index)
            table = table.drop(
                columns=[match_column(name, table.columns) for name in self.plausible_values], errors="ignore"
            )
            table = table.assign(**{name: values[name].array for name in self.plausible_values})
            surveys[label] = replace(self, tables=(table,), imputations=(), marker=None, plausible_values={})
        return surveys

    def only(self, names: Sequence[str]) -> "Survey":
        """A survey of its own, with just this view's rows and these columns."""
        tables = tuple(take_columns(table, names).iloc[self.held] for table in self.tables)
        return replace(self, tables=tables, places=self.places[self.held], held=np.arange(len(self.held)), origin=None)

    def has(self, name: str) -> bool:
        return match_column(name, self.tables[0].columns) is not None

    def column(self, name: str) -> pd.Series:
        """Of the first imputation, if there are several."""
        return take_columns(self.tables[0], [name])[name].iloc[self.held]

    def read(self, variables: Sequence[str], shared: Sequence[str] = ()) -> Imputed:
        """The `variables`, which may be imputed, and the `shared` columns, which may not."""
        series = {name: list(names) for name, names in self.plausible_values.items() if name in variables}
        found = side_by_side(self.tables, self.imputations, [*variables, *shared], shared, series)
        return replace(found, table=found.table.iloc[self.held])

    def with_columns_of(self, data: Any, used: Collection[str]) -> "Survey":
        """Take further columns from the user's data again. Those that were `used` must not have changed.

        Rows are matched by their labels where both tables have the same ones, and otherwise by position.
        """
        stacked = self.marker is not None and hasattr(data, "columns") and len(data) > len(self.index)
        given = [
            in_order_of(self.index, table) for table in split_imputations(data, self.marker if stacked else None)[0]
        ]
        if len(given[0]) != len(self.index) or len(given) not in (1, len(self.tables)):
            raise InputError(
                f"The data are {len(given)} table(s) of {len(given[0]):,} rows, and those that were fitted were "
                f"{len(self.tables)} of {len(self.index):,}. Pass the same table, or its first imputation."
            )
        kept, tables = [find_column(name, self.tables[0].columns) for name in used], []
        for number, old in enumerate(self.tables):
            new = given[number % len(given)].iloc[self.places].set_axis(old.index)
            if number < len(given):
                _require_same(old.iloc[self.held], new.iloc[self.held], kept)
            # A first imputation says nothing of the others' columns.
            fixed = kept if len(given) == len(self.tables) else old.columns
            new = new.drop(columns=[found for name in fixed if (found := match_column(name, new.columns)) is not None])
            tables.append(pd.concat([old.drop(columns=new.columns, errors="ignore"), new], axis=1))
        return replace(self, tables=tuple(tables))


def _require_same(old: pd.DataFrame, new: pd.DataFrame, names: Sequence[str]) -> None:
    both = [name for name in names if match_column(name, new.columns) is not None]
    for name, column in take_columns(new, both).items():
        if not same_values(column, take_columns(old, [name])[name]):
            raise InputError(
                f"Column {name!r} differs from the data that were fitted, or the rows are in another order and have "
                "lost their labels. Pass the table as it was or, to fit other data, make a new SampleModel."
            )


def read_survey(
    data: Any,
    design: Design | None,
    response: str,
    replication: Replication | None = None,
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
) -> Survey:
    """From the arguments that all estimators share. `data` may also be a `Survey`, which is then not read again."""
    design = as_design(design, replication)
    if isinstance(data, Survey):
        return data.under(design)
    tables, labels, notes = split_imputations(data, imputation)
    copies, rows = tuple(table.copy(deep=_COPY_VALUES) for table in tables), np.arange(len(tables[0]))
    survey = Survey(copies, design, tables[0].index, rows, rows, labels, imputation, notes=tuple(notes))
    return survey.with_plausible_values(plausible_values, response)
