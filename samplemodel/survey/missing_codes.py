"""Notices codes for "missing" that were left among a column's numbers. Nothing is ever dropped by guess."""

import re

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, Note, listing
from samplemodel.survey.columns import is_number

# Such as 9, 98, 996, 99.9, 77, 888 and 6666, and the same below zero.
_CODE = re.compile(r"9+[4-8]?(\.9+[6-8]?)?|[78]|6{2,}|7{2,}|8{2,}|9{2,}0")
_SMALL_NEGATIVES = range(-9, 0)
# A gap of this share of the other values' range parts codes from them. A rare code needs the wider one.
_GAP, _WIDE_GAP, _RARE = 0.5, 2.0, 0.005


def _is_code(value: float) -> bool:
    return value in _SMALL_NEGATIVES or bool(_CODE.fullmatch(f"{abs(value):.10g}"))


def _beyond(distinct: Array, counts: Array, sign: int) -> Array:
    """The codes at the upper end of the sorted values, if a gap parts them from the rest."""
    first = len(distinct)
    while first > 2 and distinct[first - 1] > 0 and _is_code(sign * distinct[first - 1]):
        first -= 1
    for start in range(first, len(distinct)):
        gap, span = distinct[start] - distinct[start - 1], distinct[start - 1] - distinct[0]
        common = counts[start:].sum() >= max(_RARE * counts.sum(), 3)
        # A single digit is a code only beside a short scale of answers.
        if sign > 0 and distinct[start] < 10 and not (distinct[0] in (0, 1) and span == start - 1):
            continue
        if gap > max((_GAP if common else _WIDE_GAP) * span, 2) and counts[start:].sum() < counts.sum() / 2:
            return distinct[start:]
    return distinct[:0]


def suspect_codes(values: Array) -> list[float]:
    values = values[np.isfinite(values)]
    if not len(values) or not (_is_code(values.max()) or _is_code(values.min())):
        return []
    distinct, counts = np.unique(values, return_counts=True)
    low, negative = -_beyond(-distinct[::-1], counts[::-1], -1), distinct[distinct < 0]
    # An amount that is otherwise never negative. A scale that runs through zero has every step below it.
    # The thin tail of a distribution has few rows at each value, and steps such as -6 and -3 are no usual codes.
    others, usual = distinct[distinct >= 0], np.any((negative <= -7) | (negative == -1))
    if usual and len(others) > 2 and all(map(_is_code, negative)) and counts[distinct < 0].mean() >= 3:
        through_zero = negative[-1] == -1 and others[0] == 0 and np.median(values) < 20 * len(negative)
        low = low if through_zero or np.ptp(np.diff(distinct)) == 0 else negative
    kept = ~np.isin(distinct, low)
    return sorted([*low, *_beyond(distinct[kept], counts[kept], 1)])


def code_notes(table: pd.DataFrame) -> list[Note]:
    """One warning for each column that seems to hold such codes."""
    notes = []
    for name, column in table.items():
        if is_number(column) and (codes := suspect_codes(column.to_numpy(dtype=float, na_value=np.nan))):
            written, rest = [f"{code:.10g}" for code in codes], column[~column.isin(codes)]
            text = (
                f"{name} is {listing(written, 10)} in {len(column) - len(rest):,} rows, and otherwise runs from "
                f"{rest.min():.6g} to {rest.max():.6g}. Those look like codes for a missing answer, and are used as "
                f"numbers. If they are codes, read the file with missing={{{name!r}: [{', '.join(written)}]}} "
                f"(--missing {name}={','.join(written)}), or set them to NaN."
            )
            notes.append(Note(text, DataWarning, "data.missing-codes"))
    return notes
