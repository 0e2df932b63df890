"""Numbered series of columns, such as plausible values and replicate weights."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from samplemodel.core.errors import DataWarning, InputError, Note, listing
from samplemodel.survey.columns import folded

PlausibleValues = Sequence[str] | Mapping[str, Sequence[str]] | None
_RANGE = re.compile(r"(.*?)(\d+)\.\.(\d+)(\D*)")
_MOST_NAMES = 2_000


def expand_names(names: str | Iterable[str]) -> list[str]:
    """Spell out ranges: `w1..80` stands for w1 to w80, and `PV1..10MATH` for PV1MATH to PV10MATH.

    One text may list several names with commas between.

    Examples
    --------
    >>> expand_names("ASMMAT01..03")
    ['ASMMAT01', 'ASMMAT02', 'ASMMAT03']
    """
    if not isinstance(names, Iterable):
        raise InputError(f"Expected a list of columns or a range such as 'PV1..10MATH', not {names!r}.")
    parts = filter(None, map(str.strip, names.split(","))) if isinstance(names, str) else names
    found = []
    for part in parts:
        run = _RANGE.fullmatch(part) if isinstance(part, str) else None
        if run and 0 <= int(run[3]) - int(run[2]) < _MOST_NAMES:
            numbers = range(int(run[2]), int(run[3]) + 1)
            found += [f"{run[1]}{str(number).zfill(len(run[2]))}{run[4]}" for number in numbers]
        else:
            found.append(part)
    return found


def plausible_series(given: PlausibleValues, response: str) -> dict[str, list[str]]:
    """The columns that stand in turn for each variable. A plain list is the response's."""
    if given is None:
        return {}
    series = {}
    for variable, names in (given if isinstance(given, Mapping) else {response: given}).items():
        series[variable] = columns = expand_names(names)
        if len(set(columns)) < max(2, len(columns)):
            raise InputError(
                "plausible_values takes a list of two or more different columns, or a range such as 'PV1..10MATH', "
                f"not {names!r}."
            )
    if len({len(columns) for columns in series.values()}) > 1:
        counts = listing(f"{len(columns)} for {variable}" for variable, columns in series.items())
        raise InputError(f"Plausible values are taken in step, but there are {counts}. Name as many for each.")
    return series


def unnamed_notes(plausible_values: PlausibleValues, columns: Iterable[Any]) -> list[Note]:
    """Warn when `columns` continue a series of which only a part was named."""
    notes, columns = [], list(columns)
    for names in plausible_series(plausible_values, "").values():
        named = [folded(name) for name in names]
        pieces = [re.split(r"(\d+)", name) for name in named]
        if len({len(piece) for piece in pieces}) > 1:
            continue
        varying = [len(set(column)) > 1 for column in zip(*pieces, strict=True)]
        if sum(varying) != 1 or varying.index(True) % 2 == 0:
            continue
        parts = [r"\d+" if varies else re.escape(part) for part, varies in zip(pieces[0], varying, strict=True)]
        pattern = re.compile("".join(parts))
        if more := [name for name in columns if pattern.fullmatch(folded(name)) and folded(name) not in named]:
            text = (
                f"plausible_values names {len(names)} columns, but the data also have {listing(more)}. If they are "
                f"of the same series, name all {len(names) + len(more)}, as the survey's own results use them all."
            )
            notes.append(Note(text, DataWarning, "data.part-of-series"))
    return notes
