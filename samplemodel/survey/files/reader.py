"""One reader for every format."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.errors import DataWarning, InputError, Note, SampleModelError, announce, listing
from samplemodel.core.output import PathLike, as_path
from samplemodel.survey.columns import as_meant, find_column, folded, is_number
from samplemodel.survey.doubts import keep_doubts
from samplemodel.survey.files import binary
from samplemodel.survey.files.delimited import read_delimited
from samplemodel.survey.files.layout import Raw, Request
from samplemodel.survey.files.statistical import period_label, read_statistical
from samplemodel.survey.files.values import (
    Rule,
    cell_notes,
    coded_cells,
    convert,
    decimal_marks,
    merged_cells,
    numeric_codes,
    unusual,
)

Missing = Collection[Any] | Mapping[str, Collection[Any]]
_STATISTICAL = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    ".xpt5": "xport",
    ".xpt8": "xport",
}
_NO_ANSWER = re.compile(
    r"\b(don.?t know|do not know|dk|can.?t (say|choose)|refus|declined|prefer not|no (answer|response|reply)|missing|"
    r"not (applicable|answered|ascertained|asked|stated|reached|administered|in universe)|inapplicable|unknown|invalid|"
    r"omitted|valid skip|weiß nicht|keine angabe|verweigert|ne sait pas|no sabe|no contesta|não sabe)",
    re.IGNORECASE,
)
_SIGNATURES = {
    b"<stata_dta>": ".dta",
    b"$FL2": ".sav",
    b"$FL3": ".sav",
    b"HEADER RECORD***": ".xpt",
    b"PAR1\x15": ".parquet",
    b"PK\x03\x04": ".xlsx",
    b"\xd0\xcf\x11\xe0": ".xls",
}


def read_table(
    path: PathLike,
    columns: Sequence[str] | None = None,
    *,
    missing: Missing = (),
    ids: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Stata, SPSS, SAS, Excel or Parquet file. docs/reference/files.md gives the rules.

    Parameters
    ----------
    path
        The file. Its first bytes, or else its extension, tell the format.
    columns
        Read only these. A stray word among a named column's numbers is then an error at once.
    missing
        Further missing codes: a list for every column but the `ids`, or a mapping from column to list.
    ids
        Columns to keep as they are written. By default, those whose whole numbers have leading zeros.
    categorical
        Columns that may mix numbers and words.
    encoding, delimiter, decimal, sheet
        Needed only when the file leaves them in doubt.

    Returns
    -------
    pandas.DataFrame
        The columns asked for, with missing codes as missing values.
    """
    if isinstance(columns, str) or isinstance(ids, str) or isinstance(categorical, str):
        raise InputError("columns, ids and categorical each take a list of names.")
    columns, ids = (None if names is None else list(names) for names in (columns, ids))
    by_column = {name: _codes(codes) for name, codes in missing.items()} if isinstance(missing, Mapping) else {}
    reader = Reader(
        () if isinstance(missing, Mapping) else _codes(missing),
        by_column,
        ids,
        list(categorical),
        encoding,
        delimiter,
        decimal,
        sheet,
    )
    read = reader.read(path, columns)
    table, names = read.table, read.names
    for name in [*by_column, *(ids or ()), *categorical]:
        find_column(name, names, repr(Path(path).name))
    announce([*read.notes, *reader.idle_codes([read])])
    if columns is not None:
        table = table[list(dict.fromkeys(find_column(name, names, repr(Path(path).name)) for name in columns))]
    return keep_doubts(table.reset_index(drop=True), read.notes)


def _codes(codes: Any) -> list[Any]:
    return [codes] if isinstance(codes, str) or not isinstance(codes, Collection) else list(codes)


@dataclass(frozen=True, eq=False)
class Reading:
    """`table` is indexed by the file's row numbers. `names` are all its columns, and `coded` met a missing code."""

    table: pd.DataFrame
    names: list[str]
    coded: list[str]
    notes: list[Note]


@dataclass(frozen=True)
class Reader:
    """The options of `read_table`, with both kinds of missing codes."""

    missing: Collection[Any] = ()
    missing_by_column: Mapping[str, Collection[Any]] = field(default_factory=dict)
    ids: Sequence[str] | None = None
    categorical: Sequence[str] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def read(self, path: PathLike, columns: Sequence[str] | None) -> Reading:
        """Those of the columns that the file has."""
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        try:
            raw = _read_raw(as_path(path), Request(columns, self.encoding, self.delimiter, self.sheet))
            marks = decimal_marks(raw.glimpse)
            converted = {
                name: self._convert(column, raw, marks, columns is not None) for name, column in raw.table.items()
            }
        except (SampleModelError, MemoryError) as error:
            raise type(error)(f"{Path(path).name}: {error}") from None
        except OSError as error:
            raise InputError(
                f"Cannot read {str(path)!r}: {error.strerror or error}. Check the path, and that the file is whole."
            ) from None
        except Exception as error:  # Each format's library has errors of its own for a damaged file.
            raise InputError(
                f"Cannot read {str(path)!r}: {error}. It is damaged, or not what its extension says."
            ) from None
        table = pd.DataFrame(converted, raw.table.index)
        with_codes = table.columns if self.missing or self.missing_by_column else []
        coded = [name for name in with_codes if coded_cells(raw.table[name], table[name])]
        notes = [*raw.notes, *self._label_notes(raw, table, columns is not None), *self._merger_notes(raw, table)]
        notes += _period_notes(raw, table)
        notes += [note for name in table for note in cell_notes(raw.table[name], table[name], self._role(name))]
        if not raw.typed and len(table.columns):
            table = table[raw.table.apply(lambda column: column.str.strip().ne("")).any(axis=1)]
            table = table.apply(_whole_if_possible) if len(table) < len(raw.table) and len(table) else table
        return Reading(table, raw.names, coded, notes)

    def idle_codes(self, readings: Sequence[Reading]) -> list[Note]:
        """Codes that match nothing may be mistyped, and the values that they meant then count as data."""
        read = {folded(name) for reading in readings for name in reading.table.columns}
        coded = {folded(name) for reading in readings for name in reading.coded}
        idle = [f"{listing(self.missing)} in any column"] if unusual(self.missing) and not coded else []
        idle += [
            f"{listing(codes)} in {name}"
            for name, codes in self.missing_by_column.items()
            if unusual(codes) and folded(name) in read - coded
        ]
        return [
            Note(f"No cell holds the missing code {where}. Check how it is written.", DataWarning, "file.idle-code")
            for where in idle
        ]

    def _role(self, name: Any) -> str | None:
        for role, names in (("id", self.ids or ()), ("category", self.categorical)):
            if folded(name) in map(folded, names):
                return role
        return None if self.ids is None else "number"

    def _label_notes(self, raw: Raw, table: pd.DataFrame, named: bool) -> list[Note]:
        """A few labelled values among numbers are often missing codes; a column that is all labelled is a factor."""
        stray, factors = [], []
        for name, labels in raw.value_labels.items():
            if name in table and is_number(table[name]) and self._role(name) in (None, "number"):
                values = table[name].dropna().unique()
                labelled = [value for value in values if value in labels]
                refusals = [value for value in labelled if _NO_ANSWER.search(labels[value])]
                if refusals:
                    stray += [f"{name} = {value:g} ({labels[value]})" for value in sorted(refusals)]
                if 0 < len(labelled) < len(values):
                    # The two ends of a scale are often labelled, and a top code repeats its value.
                    scale = np.ptp(values) < len(values) and {values.min(), values.max()} <= set(labelled)
                    odd = [value for value in labelled if not (scale or labels[value].startswith(f"{value:g}+"))]
                    stray += [f"{name} = {value:g} ({labels[value]})" for value in odd if value not in refusals]
                elif len(labelled) > 2 and named:
                    factors.append(name)
        texts = [
            f"These labelled values are read as numbers: {listing(stray, 12)}. Declare any that are missing codes, "
            "with missing= (--missing).",
            f"The codes of {listing(factors)} have labels, but are read as numbers. For categories, write C(name).",
        ]
        return [
            Note(text, DataWarning, "file.cells") for text, found in zip(texts, (stray, factors), strict=True) if found
        ]

    def _merger_notes(self, raw: Raw, table: pd.DataFrame) -> list[Note]:
        unsure = (
            [] if raw.typed else [name for name in table if self._role(name) is None and table[name].dtype.kind == "f"]
        )
        return [
            Note(
                f"{name} has both {twins[0]} and {twins[1]}, read as one number. If they are ids, list it in ids=.",
                DataWarning,
                "file.merged-numbers",
            )
            for name in unsure
            if (twins := merged_cells(raw.table[name], table[name]))
        ]

    def _convert(self, column: pd.Series, raw: Raw, marks: Collection[str], strict: bool) -> pd.Series:
        role = self._role(column.name)
        codes = [code for code in self.missing if role != "id" or not numeric_codes([code])]
        codes += [
            code
            for name, listed in self.missing_by_column.items()
            if folded(name) == folded(column.name)
            for code in listed
        ]
        if raw.typed and column.dtype == object:
            column = _as_numbers(column)
        if role in ("id", "category") and (unit := raw.periods.get(str(column.name))) and is_number(column):
            return column.map(lambda count: period_label(count, unit), na_action="ignore")
        if role == "id" and column.dtype == "category" and is_number(pd.Series(column.cat.categories)):
            column = _as_numbers(column.astype(object))
        if is_number(column):
            # A float in the file may once have been stored in single precision.
            column, exact = as_meant(column, _was_single(column)), np.array(numeric_codes(codes))
            return (
                column.mask(column.isin([*exact, *exact[exact % 1 > 0].astype(np.float32).astype(float)]))
                if codes
                else column
            )
        if pd.api.types.infer_dtype(column) not in ("string", "empty"):
            return column.mask(column.astype(str).isin([str(code) for code in codes])) if codes else column
        if raw.stored_numbers and role not in ("id", "category"):
            # No locale misreads this form.
            column = column.map(lambda cell: f"{float(cell):.17e}" if cell in raw.stored_numbers else cell)
        converted = convert(column, Rule(role, codes, strict, self.decimal, marks, raw.likely_decimal))
        if raw.typed and role is None and converted.dtype.kind == "f" and merged_cells(column, converted):
            return convert(column, Rule("id", codes, strict, self.decimal, marks, raw.likely_decimal))
        return converted


def _period_notes(raw: Raw, table: pd.DataFrame) -> list[Note]:
    counts = {name: table[name].max() for name in raw.periods if is_number(table[name]) and table[name].notna().any()}
    return [
        Note(
            f"{name} holds Stata's dates as counts of periods since 1960: {count:g} is "
            f"{period_label(count, raw.periods[name])}. They serve as a trend. For the dates as labels, list the "
            "column in categorical=, or write it as C() in the command's formula.",
            DataWarning,
            "file.periods",
        )
        for name, count in counts.items()
    ]


def _as_numbers(column: pd.Series) -> pd.Series:
    """Python's numbers as floats, unless they are too long for that."""
    if pd.api.types.infer_dtype(column) not in ("decimal", "integer", "floating", "mixed-integer-float", "boolean"):
        return column
    floats = column.astype(float)
    if (
        floats.abs().max() < 2**53
        or (floats % 1 > 0).any()
        or pd.api.types.infer_dtype(column) not in ("integer", "decimal")
    ):
        return floats
    return column.map(lambda value: str(int(value)), na_action="ignore")


def _was_single(column: pd.Series) -> bool:
    """Fractions that all fit single precision did not come about by chance."""
    if column.dtype.kind != "f":
        return False
    values = column.to_numpy(dtype=float, na_value=np.nan)
    with np.errstate(over="ignore"):
        return np.array_equal(values, values.astype(np.float32), equal_nan=True) and bool(np.any(values * 1024 % 1 > 0))


def _whole_if_possible(column: pd.Series) -> pd.Series:
    whole = column.dtype.kind == "f" and ((column == column.round()) & (column.abs() < 2**53)).all()
    return column.astype(np.int64) if whole else column


def _read_raw(path: Path, request: Request) -> Raw:
    with path.open("rb") as file:
        start = file.read(16)
    kind = next(
        (suffix for signature, suffix in _SIGNATURES.items() if start.startswith(signature)), path.suffix.lower()
    )
    if kind in _STATISTICAL:
        return read_statistical(path, request, _STATISTICAL[kind])
    if kind in (".xls", ".ods", ".rds", ".rdata") or path.suffix.lower() in (".zip", ".ods"):
        raise InputError(
            "This format cannot be read. Unpack it if it is an archive, or save it as .xlsx, CSV or Parquet."
        )
    readers = {".parquet": binary.read_parquet, ".xlsx": binary.read_excel}
    return readers.get(kind, read_delimited)(path, request)
