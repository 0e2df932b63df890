"""Chooses the rows to analyse, and records what the others leave behind, so that a sample can be built again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note, SampleModelWarning, listing
from samplemodel.survey.columns import as_table, encode_labels, is_number, numbers, take_columns
from samplemodel.survey.design import Design
from samplemodel.survey.imputations import Imputed
from samplemodel.survey.psus import stratum_codes
from samplemodel.survey.weight_checks import NEGLIGIBLE, weight_values

_POSITION = "(row)"


@dataclass(frozen=True)
class Record:
    """What the rows used cannot tell of the data that they came from.

    `design` is as the user gave it. `series` and `imputations` are as in `Imputed`. `left_out` counts the other rows
    by reason, and `empty_psus` the PSUs without a row, by stratum. `complete_share` is the share of the kept clusters'
    rows that had no missing value. `derived` names the weight columns that were derived, and `derive_weights` says
    whether any may be. `settled` marks a fit from before these rules, whose `notes` are all that there is to say.
    """

    design: Design
    rows: int
    series: Mapping[str, Sequence[str]] = field(default_factory=dict)
    imputations: Sequence[str] = ()
    left_out: Mapping[str, int] = field(default_factory=dict)
    empty_psus: Mapping[str, int] = field(default_factory=dict)
    complete_share: float = 1.0
    notes: Sequence[Note] = ()
    derived: Sequence[str] = ()
    derive_weights: bool = True
    settled: bool = False

    def as_json(self) -> dict[str, Any]:
        notes = [[note.text, note.category and note.category.__name__] for note in self.notes]
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return values | {"design": self.design.given(), "notes": notes}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Record":
        categories = {category.__name__: category for category in SampleModelWarning.__subclasses__()}
        notes = [Note(str(text), categories.get(category)) for text, category in stored["notes"]]
        return cls(**{**stored, "design": Design(**stored["design"]), "notes": notes})


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows used. `positions` are their places in the user's data, whose whole index is `index`."""

    table: pd.DataFrame
    positions: Array
    index: pd.Index
    record: Record


@dataclass(frozen=True, eq=False)
class Source:
    """All that a sample was built from. Passed as `data`, it gives the same sample again.

    `table` holds only the rows and columns that were used, and has no missing cell. `arguments` can be written as
    JSON. `index` is that of the user's data; without it, rows are known by their positions.
    """

    table: pd.DataFrame
    arguments: Mapping[str, Any]
    index: pd.Index | None = None

    @property
    def design(self) -> Design:
        """The design, as it was given."""
        return Design(**self.arguments["design"])

    @classmethod
    def of(cls, rows: Rows) -> "Source":
        record = rows.record
        stored = {name for names in record.series.values() for name in names}
        table = rows.table.drop(columns=list({*record.series, *record.derived} - stored), errors="ignore")
        return cls(table.assign(**{_POSITION: rows.positions}), record.as_json(), rows.index)

    @classmethod
    def released(
        cls,
        table: pd.DataFrame,
        design: Design,
        plausible_values: Sequence[str] | None,
        notes: Sequence[Note],
        complete_share: float,
    ) -> "Source":
        """The rows of a fit in format version 1, whose weights are taken exactly as they stand."""
        values = list(plausible_values or ())
        series = {"": values} if values else {}
        record = Record(design, len(table), series, values, {}, {}, complete_share, notes, (), False, True)
        return cls(table.assign(**{_POSITION: np.arange(len(table))}), record.as_json())

    def with_columns(self, data: Any, names: Sequence[str]) -> "Source":
        """Add further columns, from the same table that was fitted."""
        data = as_table(data)
        if len(data) != self.arguments["rows"]:
            raise InputError(
                f"The data have {len(data):,} rows, and those that were fitted had {self.arguments['rows']:,}. Pass "
                "the same table in the same order, or its first imputation."
            )
        self._require_same_rows(data)
        added = take_columns(data, [name for name in names if name not in self.table]).iloc[self.table[_POSITION]]
        return replace(self, table=self.table.assign(**{str(name): column.array for name, column in added.items()}))

    def _require_same_rows(self, data: pd.DataFrame) -> None:
        """Rows are matched by position, so the numbers that both tables hold must agree there."""
        shared = [name for name in self.table if name in data.columns and is_number(self.table[name])]
        for name, column in take_columns(data, shared).iloc[self.table[_POSITION]].items():
            if is_number(column) and not np.allclose(numbers(column, "Column"), numbers(self.table[name], "Column")):
                raise InputError(
                    f"Column {name!r} differs from the data that were fitted, so the rows may be in another order. "
                    "Pass the table as it was, or build the model again from the data."
                )

    def rows(self, columns: Sequence[str], design: Design, response: str) -> Rows:
        """These columns again, under a design that may differ. A series without a name is the `response`'s."""
        record = Record.from_json(self.arguments)
        if any(name in record.derived for name in design.columns()):
            design = replace(design, cluster_weight=None)
        series = {variable or response: names for variable, names in record.series.items()}
        series = {variable: names for variable, names in series.items() if variable in columns}
        wanted = [name for column in columns if column not in record.derived for name in series.get(column, [column])]
        table = take_columns(self.table, wanted, "the rows that the fit kept")
        if table.isna().any(axis=None) or _weightless(table, design, 0.0).any():
            raise InputError(
                "Some of the rows that were fitted have a missing value or a zero weight in a column that is now "
                "used. Build the model again from the data."
            )
        index = pd.RangeIndex(record.rows) if self.index is None else self.index
        return Rows(table, self.table[_POSITION].to_numpy(), index, replace(record, design=design, series=series))


def choose_rows(imputed: Imputed, design: Design, levels: Sequence[Sequence[str]] = ()) -> Rows:
    """The complete rows of the subset that have a positive weight. `levels` gives each level's grouping columns."""
    table, notes = imputed.table, list(imputed.notes)
    inside = _in_subset(table, design, notes)
    considered = table if inside.all() else table[inside]
    absent = considered.isna()
    incomplete, weightless = np.zeros((2, len(table)), dtype=bool)
    incomplete[inside] = absent.any(axis=1)
    weightless[inside] = _weightless(considered, design, NEGLIGIBLE)
    keep = inside & ~incomplete & ~weightless

    left_out = {"outside the subset": ~inside, "with missing values": incomplete}
    left_out["with zero weight"] = weightless & ~incomplete
    counts = {reason: int(rows.sum()) for reason, rows in left_out.items() if rows.any()}
    if incomplete.any():
        detail = listing((f"{name}: {count:,}" for name, count in absent.sum().items() if count), 10)
        text = f"Dropped {incomplete.sum():,} of {inside.sum():,} rows with missing values ({detail})."
        notes.append(Note(text, DataWarning, "data.missing-values"))
    if zeros := counts.get("with zero weight"):
        tiny = (weightless & ~incomplete)[inside] & ~_weightless(considered, design, 0.0)
        remark = f" In {tiny.sum():,} it is below {NEGLIGIBLE:g}, as when zeros are misread from SAS." * bool(
            tiny.any()
        )
        notes.append(
            Note(
                f"Dropped {zeros:,} of {inside.sum():,} rows with zero weight.{remark}", DataWarning, "data.zero-weight"
            )
        )
    if not keep.any():
        raise InputError(" ".join(["No rows are left to fit.", *(note.text for note in notes), "Check the data."]))

    groups = list(dict.fromkeys(column for level in levels for column in level))
    record = Record(design, len(table), imputed.series, imputed.labels, counts, notes=notes)
    if not keep.all():
        record = replace(
            record,
            empty_psus=_empty_psus(table, keep, design, levels),
            complete_share=_complete_share(considered, keep[inside], groups, design),
        )
    return Rows(table[keep], np.flatnonzero(keep), table.index, record)


def _in_subset(table: pd.DataFrame, design: Design, notes: list[Note]) -> Array:
    if not design.subset:
        return np.ones(len(table), dtype=bool)
    column = table[design.subset]
    values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    known = column.notna().to_numpy()
    if (stray := known & (values != 1) & ~(np.abs(values) < NEGLIGIBLE)).any():
        row = int(np.argmax(stray))
        raise InputError(
            f"subset {design.subset!r} is {column.iloc[row]} in row {table.index[row]}, but must be true or false, or "
            f"1 or 0. Make such a column first, as in data['chosen'] = data[{design.subset!r}] == 1."
        )
    inside = values == 1
    notes.append(Note(f"The subset {design.subset!r} has {inside.sum():,} of {len(table):,} rows.", code="data.subset"))
    if not known.all():
        text = f"subset {design.subset!r} is missing in {(~known).sum():,} rows, which are taken to lie outside it."
        notes.append(Note(text, DataWarning, "data.subset-missing"))
    return inside


def _weightless(table: pd.DataFrame, design: Design, negligible: float) -> Array:
    zero = np.zeros(len(table), dtype=bool)
    for argument, name in design.weight_columns():
        zero |= weight_values(table[name], argument, negligible) <= negligible
    return zero


def _empty_psus(table: pd.DataFrame, keep: Array, design: Design, levels: Sequence[Sequence[str]]) -> dict[str, int]:
    """Count the PSUs none of whose rows is kept. A row without its PSU's ids belongs to none."""
    used = table[keep]
    top = min(levels, key=lambda level: len(used[list(level)].drop_duplicates()), default=())
    unit = [design.psu] if design.psu else list(top)
    placed = table[[*filter(None, [design.strata]), *unit]].notna().to_numpy().all(axis=1)
    table, keep = table[placed], keep[placed]
    stratum, labels = stratum_codes(table, design)
    psu = stratum if unit else np.arange(len(table))
    for name in unit:
        codes, ids = encode_labels(table[name])
        psu = np.unique(psu * len(ids) + codes, return_inverse=True)[1]
    first = np.unique(psu, return_index=True)[1]
    empty = np.bincount(stratum[first], np.bincount(psu, keep) == 0)

    # The rows used must find their strata by name, though the others may change how the labels print.
    used_stratum, used_labels = stratum_codes(used, design)
    names = labels.astype(str).astype(object)
    names[stratum[keep]] = used_labels.astype(str)[used_stratum]
    return {str(name): int(count) for name, count in zip(names, empty, strict=True) if count}


def _complete_share(table: pd.DataFrame, keep: Array, groups: list[str], design: Design) -> float:
    """Rows without a positive weight stand for no one: the others' weights have already been raised for them."""
    weight = design.unit_weight or design.unit_prob or design.overall_weight
    if keep.all() or not weight or not groups:
        return 1.0
    ids = pd.MultiIndex.from_frame(table[groups])
    lost = ~keep & (numbers(table[weight], "The weight") > NEGLIGIBLE) & ids.isin(ids[keep].unique())
    return float(keep.sum() / (keep.sum() + lost.sum()))
