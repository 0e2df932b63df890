"""Finding columns by name, and reading them as numbers or as labels."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, listing, suggestion

_TRANSPORT_ZERO = 16.0**-65


def folded(name: object) -> str:
    return unicodedata.normalize("NFC", " ".join(str(name).split())).casefold()


def lookalikes(labels: Iterable[Any]) -> list[str]:
    """The first text labels that differ only in case, spacing, character width or a final stop."""
    seen: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str):
            twin = seen.setdefault(folded(unicodedata.normalize("NFKC", label)).rstrip("."), label)
            if twin != label:
                return [twin, label]
    return []


def match_column(name: str, columns: Iterable[Any]) -> Any | None:
    """The column of this name or, failing that, the only one that differs from it in case alone."""
    columns = list(columns)
    matches = [column for column in columns if column == name]
    matches = matches or [column for column in columns if folded(column) == folded(name)]
    if len(matches) > 1:
        raise InputError(
            f"Column {name!r} is ambiguous: it matches {listing(map(repr, matches))}. "
            "Spell it exactly, or rename one of them."
        )
    return matches[0] if matches else None


def find_column(name: str, columns: Iterable[Any], where: str = "the data") -> Any:
    columns = list(columns)
    found = match_column(name, columns)
    if found is None:
        spaced = [column for column in columns if " " in str(column) and name in str(column).split()]
        hint = f" In a formula, write a name with spaces in backticks: `{spaced[0]}`." if spaced else ""
        hint = hint or suggestion(name, columns) or f" Its columns are {listing(columns, 12)}."
        raise InputError(f"There is no column {name!r} in {where}.{hint}")
    return found


def as_table(data: Any, what: str = "data") -> pd.DataFrame:
    """A pandas view of a pandas or Polars DataFrame."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        table = data.to_pandas()
        # Polars orders a Categorical's levels by first appearance, and the reference must not depend on row order.
        for name, kind in zip(table.columns, getattr(data, "dtypes", ()), strict=False):
            if str(kind).startswith("Categorical"):
                table[name] = table[name].astype(object)
        return table
    raise InputError(
        f"{what} must be a pandas or Polars DataFrame, not {type(data).__name__}. Read a file with read_table(path)."
    )


def take_columns(data: pd.DataFrame, names: Iterable[str], where: str = "the data") -> pd.DataFrame:
    """The named columns, under the names as given. Blank text counts as missing."""
    taken = {}
    for name in dict.fromkeys(names):
        column = data[find_column(name, data.columns, where)]
        if column.dtype == object:
            column = column.infer_objects()
        if not is_number(column) and pd.api.types.infer_dtype(column) in ("boolean", "decimal"):
            column = column.astype(object).where(column.notna(), np.nan).astype(float)
        if not is_number(column):
            blanks = [value for value in column.dropna().unique() if isinstance(value, str) and not value.strip()]
            column = column.mask(column.isin(blanks)) if blanks else column
        taken[name] = as_meant(column).array
    return pd.DataFrame(taken, index=data.index)


def as_meant(column: pd.Series, single: bool = False) -> pd.Series:
    """Undoes what a format did to the numbers. `single` says that they were once stored in single precision.

    That turns 5.7 into 5.6999998, which lies on the other side of a cut at 5.7. And pandas reads the zeros of a SAS
    transport file as 5.4e-79.
    """
    if not pd.api.types.is_float_dtype(column.dtype):
        return column
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if not (single or column.dtype.itemsize < 8):  # type: ignore[union-attr]
        return column.mask(bent, 0.0) if (bent := values == _TRANSPORT_ZERO).any() else column
    with np.errstate(all="ignore"):
        magnitude = np.floor(np.log10(np.abs(values)))
        for digits in (7, 6):
            unit = 10.0 ** np.clip(digits - 1 - magnitude, 0, 22)
            rounded = np.round(values * unit) / unit
            values = np.where(rounded.astype(np.float32) == values.astype(np.float32), rounded, values)
    return pd.Series(values, column.index, name=column.name)


def is_number(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column.dtype)


def numbers(column: pd.Series, role: str) -> Array:
    """The column as floats. `role` says what it is for, in the error."""
    if is_number(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    stray = np.flatnonzero(np.isnan(values) & column.notna().to_numpy())
    if len(stray):
        raise InputError(
            f"{role} {column.name!r} must be numeric, but row {column.index[stray[0]]} holds "
            f"{column.iloc[stray[0]]!r}. Correct it, or declare it a missing code."
        )
    return values


def _positive_column(table: pd.DataFrame, name: str, role: str, where: str, remedy: str) -> Array:
    values = numbers(table[find_column(name, table.columns, where)], role)
    if not (good := np.isfinite(values) & (values > 0)).all():
        row = int(np.argmin(good))
        raise InputError(f"{role} {name!r} is {values[row]:g} in row {table.index[row]} of {where}. {remedy}")
    return values


def person_weights(table: pd.DataFrame, name: str, where: str = "the census") -> Array:
    remedy = "It must be the positive number of people in each row: fill it in, or drop the row."
    return _positive_column(table, name, "weights", where, remedy)


def read_lines(table: pd.DataFrame, name: str, where: str = "the census") -> Array:
    """A threshold's column."""
    if match_column(name, table.columns) is None:
        raise InputError(
            f"threshold {name!r} is no column of {where}.{suggestion(name, table.columns)} Name the column with each "
            "row's line, or give one finite threshold as a number."
        )
    return _positive_column(table, name, "threshold", where, "Every row needs a positive line: fill it in.")


def tidy_labels(column: pd.Series) -> pd.Series:
    """Ids that sort and print well: whole floats become integers, and mixed types become text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if pd.api.types.is_float_dtype(column.dtype):
        values = column.to_numpy(dtype=float)
        if np.any(np.abs(values) > 2**53):
            raise InputError(
                f"Column {column.name!r} holds ids too long for floating point, so some may have merged. "
                "Store them as text."
            )
        return column.astype(np.int64 if np.all(values == np.round(values)) else float)
    if is_number(column):
        return column.astype(np.int64)
    column = column.infer_objects()
    if is_number(column):
        return tidy_labels(column)
    return column.map(lambda v: str(int(v)) if isinstance(v, float) and v.is_integer() else str(v)).astype(str)


def encode_labels(column: pd.Series) -> tuple[Array, Array]:
    """Codes from 0 in the labels' sorted order, and the labels."""
    codes, labels = pd.factorize(tidy_labels(column), sort=True)
    return codes, np.asarray(labels)


def group_codes(table: pd.DataFrame, columns: Iterable[str]) -> Array:
    """Codes from 0 for the combinations of these columns' labels, in sorted order. With no column, all are 0."""
    code = np.zeros(len(table), dtype=np.int64)
    for name in columns:
        inner, labels = encode_labels(table[name])
        code = pd.factorize(code * len(labels) + inner, sort=True)[0]
    return code


def same_values(first: pd.Series, second: pd.Series) -> bool:
    """Whether two columns hold the same, whatever their types."""
    left, right = (
        pd.to_numeric(c.astype(object), errors="coerce").to_numpy(float, na_value=np.nan) for c in (first, second)
    )
    return bool(np.all(alike(left, right) | (first.astype(str).to_numpy() == second.astype(str).to_numpy())))


def alike(first: Array, second: Array) -> Array:
    """Floats may differ by single-precision rounding."""
    return np.isclose(first, second, rtol=1e-6, atol=0) if first.dtype.kind == "f" else first == second


def constant_within(values: Array, index: Array, starts: Array) -> Array:
    """Which rows equal the first row of their group."""
    return alike(values, values[starts][index])
