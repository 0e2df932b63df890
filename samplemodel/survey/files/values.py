"""Turns a file's text into numbers and labels, and refuses what could be read in two ways."""

import re
import string
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.errors import DataWarning, InputError, Note

# With Stata's and SAS's extended marks, which they write to text files.
MISSING = frozenset(
    ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", ".", "#NULL!"]
    + [f".{letter}" for letter in string.ascii_letters + "_"]
)
_MISSING_NUMBER = re.compile(r"na|n\.a\.|nan|none|null", re.IGNORECASE)
_SPACES = " \u00a0\u202f\u2009'\u2019"
_FORMS = {
    decimal: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{grouping}{_SPACES}]\d{{3}})+)([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?"
        r"|[-+]?[iI]nf(inity)?",
        re.ASCII,
    )
    for decimal, grouping in (".,", ",.")
}
_WHOLE = re.compile(r"-?(0|[1-9]\d{0,14})(\.0*)?", re.ASCII)
_WHOLE_CODE = re.compile(r"-?\d+(\.0{0,2})?", re.ASCII)
_PADDED = re.compile(r"0\d+|\d{16,}")
_PLAIN = r"^-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?$"
_TWO_CAPITALS = re.compile("[A-Z]{2}")
_ROUNDED_ID = re.compile(r"\d([.,]\d{1,7})?E\+(1[1-9]|[2-9]\d)")
_CELLS_EXAMINED = 2000
_TRUTH = {"true": "1", "false": "0"}


def _clean(cell: str) -> str:
    cell = cell.strip().strip("\u200b\ufeff")
    if len(cell) > 1 and cell[-1] == '"' and cell.startswith(('"', '="')):
        cell = cell[cell.index('"') + 1 : -1].strip()
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell)


def _number(cell: str, decimal: str) -> float:
    cell = cell.replace("\u2212", "-")
    if not _FORMS[decimal].fullmatch(cell):
        return np.nan
    return float(re.sub(f"[{',' if decimal == '.' else '.'}{_SPACES}]", "", cell).replace(",", "."))


def decimal_marks(cells: Iterable[str]) -> dict[str, str]:
    """The marks that some cell can only be read with, each with such a cell. "?" is a cell that fits both."""
    found: dict[str, str] = {}
    for cell in cells:
        if "," in cell or "." in cell:
            fits = [mark for mark, form in _FORMS.items() if form.fullmatch(cell.replace("\u2212", "-"))]
            if fits:
                found.setdefault(fits[0] if len(fits) == 1 else "?", cell)
    return found


@dataclass(frozen=True)
class Rule:
    """How to read one column. `role` is "id", "category", "number" (mostly numbers means all), or None if unknown.

    `decimal` is the user's mark. `file_marks` and `likely_decimal` settle a column that does not show its own.
    """

    role: str | None
    codes: Collection[Any]
    strict: bool
    decimal: str | None
    file_marks: Collection[str]
    likely_decimal: str | None


def _decimal(name: str, cells: list[str], rule: Rule) -> str:
    if rule.decimal:
        return rule.decimal
    marks = decimal_marks(cells)
    if "." in marks and "," in marks:
        raise InputError(
            f"Column {name!r} mixes decimal points and commas ({marks['.']!r}, {marks[',']!r}). Use one of them."
        )
    if "?" not in marks or len(marks) > 1:
        return "," if "," in marks else "."
    others = [mark for mark in rule.file_marks if mark != "?"]
    if len(others) == 1:
        return others[0]
    if rule.likely_decimal and not others and all("," not in cell for cell in cells):
        return rule.likely_decimal
    raise InputError(
        f"In column {name!r}, {marks['?']!r} could have a decimal mark or a thousands separator. Name the "
        "decimal mark with decimal= (--decimal)."
    )


def numeric_codes(codes: Collection[Any]) -> list[float]:
    return [value for code in codes if not np.isnan(value := _number(str(code).strip(), "."))]


def _is_country_code(cells: Iterable[str]) -> bool:
    """Whether "NA" stands among codes of two capitals, where it may be Namibia or North America."""
    others = set(cells)
    return "NA" in others and bool(others := others - MISSING) and all(map(_TWO_CAPITALS.fullmatch, others))


def cell_notes(before: pd.Series, after: pd.Series, role: str | None) -> list[Note]:
    """Warnings about text that may not mean what it was read as."""
    if (role == "number" and after.dtype.kind in "if" and not after.hasnans) or pd.api.types.infer_dtype(
        before
    ) != "string":
        return []
    name, cells, notes = before.name, [_clean(cell) for cell in before.dropna().unique()[:_CELLS_EXAMINED]], []
    if _is_country_code(cells):
        text = (
            f"NA in {name} is kept as a code, as the others have two capitals too. If it means missing, declare it so "
            "with missing= (--missing)."
            if (after == "NA").any()
            else f"NA in {name} is read as missing. If it is a code like the others, as for Namibia, list the column "
            "in categorical=, or write it as C() in the command's formula."
        )
        notes.append(Note(text, DataWarning, "file.na-code"))
    if role != "number" and (rounded := [cell for cell in cells if _ROUNDED_ID.fullmatch(cell)]):
        text = (
            f"{name} holds {rounded[0]}, as a spreadsheet rounds a long id. The last digits are gone, so different ids "
            "may have become one. If it is an id, export it again with the column formatted as text."
        )
        notes.append(Note(text, DataWarning, "file.rounded-ids"))
    return notes


def _plain_numbers(column: pd.Series, rule: Rule) -> pd.Series | None:
    """At once, for the usual column of numbers that can be read in only one way, and have no codes among them."""
    import pyarrow
    from pyarrow import compute

    marks = {rule.decimal} if rule.decimal else set(rule.file_marks) - {"?"}
    if rule.role not in ("number", None) or rule.codes or marks != {"."}:
        return None
    cells = pyarrow.array(column, pyarrow.string(), from_pandas=True)
    if cells.null_count or not compute.all(compute.match_substring_regex(cells, _PLAIN)).as_py():
        return None
    return _typed(np.array(cells.cast(pyarrow.float64())), column)


def _typed(values: Any, column: pd.Series) -> pd.Series:
    whole = np.all((values == np.round(values)) & (np.abs(values) < 2**53))
    return pd.Series(values.astype(np.int64 if whole else float), column.index, name=str(column.name))


def convert(column: pd.Series, rule: Rule) -> pd.Series:
    """A column of text as numbers, or as trimmed text. Only its distinct cells are looked at."""
    if (plain := _plain_numbers(column, rule)) is not None:
        return plain
    name, (place, distinct) = str(column.name), pd.factorize(column.fillna(""))
    cells, absent = [_clean(cell) for cell in distinct.tolist()], MISSING | {str(code).strip() for code in rule.codes}
    if rule.role in ("id", "category") and "NA" not in rule.codes and _is_country_code(cells):
        absent -= {"NA"}
    present = np.array([cell not in absent for cell in cells], dtype=bool)
    if codes := numeric_codes(rule.codes):
        present &= [not (_WHOLE_CODE.fullmatch(cell) and float(cell) in codes) for cell in cells]
    kept = [cell for cell, there in zip(cells, present, strict=True) if there]

    def as_text() -> pd.Series:
        return pd.Series(
            np.array([c if there else None for c, there in zip(cells, present, strict=True)], object)[place],
            column.index,
            name=name,
        ).infer_objects()

    if rule.role == "id" and not all(_WHOLE.fullmatch(cell) for cell in kept):
        return as_text()
    if rule.role != "number" and any(map(_PADDED.fullmatch, kept)) and all(cell.isdigit() for cell in kept):
        return as_text()
    if kept and all(cell.lower() in _TRUTH for cell in kept):
        cells = [_TRUTH.get(cell.lower(), cell) for cell in cells]
    try:
        decimal = "." if rule.role == "id" else _decimal(name, kept, rule)
    except InputError:
        if rule.strict and rule.role != "category":
            raise
        return as_text()
    values = np.where(present, _numbers(cells, decimal), np.nan)
    stray = present & np.isnan(values)
    if rule.role != "category":
        stray[stray] = [not _MISSING_NUMBER.fullmatch(cells[k]) for k in np.flatnonzero(stray)]
    if stray.any() or (kept and np.isnan(values).all()):
        rows = stray[place]
        if rule.strict and rule.role != "category" and 0 < rows.sum() < np.isfinite(values[place]).sum():
            raise InputError(
                f"Column {name!r} is mostly numeric, but row {column.index[np.argmax(rows)]} holds "
                f"{cells[place[np.argmax(rows)]]!r}"
                f"{f' (and {rows.sum() - 1:,} more hold text)' * bool(rows.sum() > 1)}. Correct it, or "
                "declare it a missing code "
                f"(missing=, --missing). If the column is categorical, write C({name}) or list it in categorical=."
            )
        return as_text()
    values[np.isin(values, codes)] = np.nan
    return _typed(values[place], column)


def coded_cells(before: pd.Series, after: pd.Series) -> bool:
    """Whether some cell became missing through a code of the user's."""
    return unusual(before[after.isna() & before.notna()].astype(str).unique())


def unusual(codes: Iterable[Any]) -> bool:
    """Whether any would not be missing without being named."""
    return any((cell := _clean(str(code))) not in MISSING and not _MISSING_NUMBER.fullmatch(cell) for code in codes)


def merged_cells(before: pd.Series, after: pd.Series) -> list[str]:
    """Two cells such as 1.1 and 1.10, which are one number but may be two ids."""
    distinct = ~before.duplicated() & (after % 1 > 0)
    cells = pd.Series(before[distinct].str.strip().to_numpy(), after[distinct]).drop_duplicates()
    twice = cells.index[cells.index.duplicated()]
    return list(cells[cells.index == twice[0]][:2]) if len(twice) else []


def _numbers(cells: list[str], decimal: str) -> Any:
    def plain(cell: str) -> float:
        # Most cells are digits around one point, and need no pattern.
        return (
            float(cell)
            if decimal == "." and cell.isascii() and cell.removeprefix("-").replace(".", "", 1).isdigit()
            else _number(cell, decimal)
        )

    return np.array([plain(cell) for cell in cells], dtype=float)
