"""Reads multiple imputations: a list of tables, a stacked table, or plausible values."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note, listing
from samplemodel.survey.columns import (
    as_table,
    encode_labels,
    find_column,
    folded,
    group_codes,
    is_number,
    take_columns,
)

# As mice, Stata, SAS, SPSS and the Survey of Consumer Finances number their imputations.
_MARKERS = (".imp", "_mi_m", "_mj", "_imputation_", "imputation_", "imputation", "imp", "implicate")
_CLUSTERS_EXAMINED = 200


@dataclass(frozen=True, eq=False)
class Imputed:
    """`table` has the wanted columns. A variable that is imputed has one for each imputation, which `series` names.

    `labels` names the imputations, and is empty for plain data.
    """

    table: pd.DataFrame
    series: dict[str, list[str]]
    labels: tuple[str, ...]

    def each(self) -> list[pd.DataFrame]:
        """A table for each imputation, or just the one."""
        return [one_imputation(self.table, self.series, number) for number in range(len(self.labels) or 1)]


def side_by_side(
    whole: Sequence[pd.DataFrame],
    labels: tuple[str, ...],
    columns: Sequence[str],
    shared: Sequence[str],
    series: Mapping[str, list[str]],
) -> Imputed:
    """`series` maps some of the `columns` to their plausible values. Those in `shared` must not be imputed."""
    for names in series.values():
        if len({find_column(name, whole[0].columns) for name in names}) < len(names):
            raise InputError(f"plausible_values names one column twice among {listing(names, 20)}. List each once.")
    steps = tuple(", ".join(names) for names in zip(*series.values(), strict=True))
    read = [name for column in columns for name in series.get(column, [column])]
    if not labels:
        return Imputed(take_columns(whole[0], read), dict(series), steps)
    if steps and len(steps) != len(labels):
        raise InputError(
            f"There are {len(labels)} imputations and {len(steps)} plausible values. They are taken in step, so give "
            "as many of each."
        )

    tables = [take_columns(table, read, label) for table, label in zip(whole, labels, strict=True)]
    _require_shared(tables, labels, shared)
    wide: dict[str, Any] = {}
    imputed = {}
    for column in dict.fromkeys(columns):
        versions = [table[name] for table, name in zip(tables, series.get(column, [column] * len(tables)), strict=True)]
        if column in series or not all(_same(versions[0], version).all() for version in versions[1:]):
            imputed[column] = [f"{column} ({label})" for label in labels]
            wide |= {name: version.array for name, version in zip(imputed[column], versions, strict=True)}
        else:
            wide[column] = versions[0].array
    return Imputed(pd.DataFrame(wide, tables[0].index), imputed, labels)


def one_imputation(table: pd.DataFrame, series: Mapping[str, Sequence[str]], number: int) -> pd.DataFrame:
    """The table, with each imputed variable under its own name."""
    table = table.copy(deep=False)
    for variable, names in series.items():
        table[variable] = table[names[number]]
    return table


def in_order_of(index: pd.Index, table: pd.DataFrame) -> pd.DataFrame:
    """The table with its rows matched to `index` by their labels, if those name the same rows; otherwise as it is."""
    if table.index.equals(index) or len(table) != len(index) or not (table.index.is_unique and index.is_unique):
        return table
    found = table.index.to_flat_index().get_indexer(index.to_flat_index())
    return table.iloc[found] if (found >= 0).all() else table


def split_imputations(data: Any, imputation: str | None) -> tuple[list[pd.DataFrame], tuple[str, ...], list[Note]]:
    """The tables in the data, and their labels if there are several."""
    notes: list[Note] = []
    if isinstance(data, list | tuple):
        if imputation is not None:
            raise InputError("Pass imputations either as a list of tables or stacked with imputation=, not both.")
        tables = {str(number): as_table(table, "Each item of data") for number, table in enumerate(data, 1)}
    elif imputation is None:
        return [as_table(data)], (), notes
    else:
        tables, notes = _unstack(as_table(data), imputation)
    if len(tables) < 2:
        raise InputError(f"Pooling needs two or more imputations, not {len(tables)}. Pass one table as plain data.")
    if len({len(table) for table in tables.values()}) > 1:
        sizes = listing((f"{label}: {len(table):,}" for label, table in tables.items()), 10)
        raise InputError(
            f"The imputations differ in their numbers of rows ({sizes}). Each must hold every row; from Stata, "
            "export them after 'mi convert flong'."
        )
    index = next(iter(tables.values())).index
    return (
        [in_order_of(index, table) for table in tables.values()],
        tuple(f"imputation {label}" for label in tables),
        notes,
    )


def _unstack(data: pd.DataFrame, imputation: str) -> tuple[dict[str, pd.DataFrame], list[Note]]:
    if not isinstance(imputation, str):
        raise InputError(f"imputation takes the name of the column that numbers the imputations, not {imputation!r}.")
    marker = take_columns(data, [imputation])[imputation]
    # SAS and SPSS leave the original rows unnumbered or number them 0.
    unnumbered = marker.isna().to_numpy()
    data = data[~unnumbered]
    codes, labels = encode_labels(marker := marker[~unnumbered])
    # Plausible values are taken in step with the imputations, so imp10 must follow imp9.
    order = sorted(range(len(labels)), key=lambda code: _with_padded_digits(labels[code]))
    if isinstance(marker.dtype, pd.CategoricalDtype) and marker.cat.ordered:
        order = list(pd.unique(codes[np.argsort(marker.cat.codes)]))
    tables = {str(labels[code]): data[codes == code] for code in order}
    notes = []
    if unnumbered.any():
        text = f"Dropped {unnumbered.sum():,} rows in which {imputation!r} is missing."
        notes.append(Note(text, DataWarning, "data.unnumbered-rows"))
    if "0" in tables and len(tables) > 1:
        holes = {label: int(table.isna().sum().sum()) for label, table in tables.items()}
        if holes.pop("0") > max(holes.values()):
            del tables["0"]
            text = "Imputation 0 has more missing values than the rest, and is left out as the original."
            notes.append(Note(text, code="data.original-left-out"))
    return tables, notes


def _with_padded_digits(label: Any) -> Any:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label) if isinstance(label, str) else label


def _require_shared(tables: Sequence[pd.DataFrame], labels: Sequence[str], columns: Sequence[str]) -> None:
    """The clusters and the design are not imputed."""
    first = tables[0]
    for table, label in zip(tables[1:], labels[1:], strict=True):
        for name in columns:
            if not (same := _same(first[name], table[name])).all():
                row = int(np.argmin(same))
                raise InputError(
                    f"Column {name!r} is {table[name].iloc[row]} in row {table.index[row]} of {label}, but "
                    f"{first[name].iloc[row]} in the same place of {labels[0]}. Clusters and weights must be the "
                    "same in every imputation: sort them alike."
                )


def _same(first: pd.Series, second: pd.Series) -> Array:
    codes = pd.factorize(pd.concat([first, second], ignore_index=True))[0]
    return codes[: len(first)] == codes[len(first) :]


def stacking_notes(data: pd.DataFrame, table: pd.DataFrame, groups: Sequence[str], values: Sequence[str]) -> list[Note]:
    """Warn when plain data look like several imputations, one above the other.

    `table` holds the rows used. `groups` names their clusters, and `values` the variables, the response first.
    """
    remedy = "Standard errors are then too small."
    for name in data.columns:
        if folded(name) in _MARKERS and name not in values and isinstance(data[name], pd.Series):
            counts = data[name].value_counts()
            if 1 < len(counts) < counts.min() == counts.max():
                text = (
                    f"The data look like {len(counts)} stacked imputations, numbered by {name!r}. {remedy} "
                    f"If they are, pass imputation={name!r}."
                )
                return [Note(text, DataWarning, "data.looks-stacked")]
    if copies := _copies(table, groups, values):
        text = (
            f"The rows come in sets of {copies} alike, as in stacked imputations. {remedy} If they are, name the "
            "column that numbers them with imputation= (--imputation); if a merge repeated the rows, drop the copies."
        )
        return [Note(text, DataWarning, "data.looks-stacked")]
    return []


def _copies(table: pd.DataFrame, groups: Sequence[str], values: Sequence[str]) -> int:
    """How often each row seems to be repeated, or 0. Imputed cells differ between the copies, and the others do not."""
    cluster = group_codes(table, groups)
    common = int(np.gcd.reduce(np.bincount(cluster)))
    if common < 2:
        return 0
    examined = cluster < _CLUSTERS_EXAMINED
    for position, name in enumerate(values):
        codes, distinct = pd.factorize(table[name][examined])
        sizes = np.unique(cluster[examined] * len(distinct) + codes, return_counts=True)[1]
        if len(sizes) < max(30, 1.2 * (cluster[examined].max() + 1)):
            continue
        # A design may balance a binary outcome in every cluster, but then its covariates do not repeat too.
        telling = position == 0 and (len(distinct) > 2 or table[list(values)][examined].duplicated().any())
        if telling and (copies := int(np.gcd.reduce(sizes))) > 1:
            return copies
        rows_by_size = np.bincount(sizes, sizes)[2:]
        if is_number(table[name]) and len(distinct) > len(sizes) / 2 and rows_by_size.max(initial=0) > len(codes) / 2:
            copies = int(np.argmax(rows_by_size)) + 2
            if common % copies == 0:
                return copies
    return 0
