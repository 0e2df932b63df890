"""What every format's reader takes and gives, and how a header is found among the first rows."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from samplemodel.core.errors import InputError, Note
from samplemodel.survey.columns import folded, match_column

HEAD_ROWS = 200
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*")


@dataclass(frozen=True)
class Request:
    """`columns` are those wanted, or None for all. Any that the file lacks are left for the caller to report."""

    columns: Sequence[str] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None

    def positions(self, names: Sequence[str]) -> list[int]:
        if self.columns is None:
            named = [name for name in names if name]
            if doubled := [name for name in dict.fromkeys(named) if named.count(name) > 1]:
                raise InputError(
                    f"The file has more than one column named {doubled[0]!r}. Rename one, or ask only for "
                    "other columns."
                )
            return [position for position, name in enumerate(names) if name]
        found = (match_column(name, names) for name in self.columns)
        return sorted({list(names).index(name) for name in found if name is not None})

    def matches(self, cells: Sequence[str]) -> int:
        return len(self._wanted.intersection(map(folded, cells)))

    @cached_property
    def _wanted(self) -> set[str]:
        return set(map(folded, self.columns or ()))


@dataclass(frozen=True, eq=False)
class Raw:
    """`table` is indexed by the row numbers that the user sees. `names` are all the file's columns.

    `glimpse` holds cells from the first rows of every column, as evidence of the decimal mark. `likely_decimal` is the
    mark to assume when there is none, if the format suggests one. `stored_numbers` are the cells that the file holds as
    numbers, whose decimal mark is a point whatever the text beside them has. `periods` has the unit of each column that
    counts Stata's weeks, months, quarters or half-years.
    """

    table: pd.DataFrame
    names: list[str]
    typed: bool
    glimpse: list[str] = field(default_factory=list)
    likely_decimal: str | None = "."
    notes: list[Note] = field(default_factory=list)
    stored_numbers: set[str] = field(default_factory=set)
    periods: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[float, str]] = field(default_factory=dict)


def tidy_name(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip().strip("\ufeff\u200b").strip())


def find_header(rows: Sequence[Sequence[str]], request: Request) -> int:
    """The row that names most wanted columns; failing that, the fullest one above the first row of numbers."""
    matches = [request.matches(row) for row in rows]
    if max(matches, default=0):
        return matches.index(max(matches))
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        raise InputError("The file is empty.")
    numeric = [sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in row) for row in rows]
    first = next((k for k, count in enumerate(numeric) if count and 2 * filled[k] > max(filled)), len(rows))
    if not any(filled[:first]) or 2 * max(filled[:first]) <= max(filled):
        if 2 * numeric[first] < filled[first] and numeric[first] < max(numeric):
            return first
        raise InputError("The file has no header: its first full row holds numbers. Add a row of column names.")
    return filled.index(max(filled[:first]))
