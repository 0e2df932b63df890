"""Matches the ids of two tables, which may have stored them differently."""

import difflib
import re

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, listing
from samplemodel.survey.columns import folded, tidy_labels

_WHOLE_NUMBER = re.compile(r"\+?0*(\d+)(?:\.0*)?")


def _text(labels: Array) -> pd.Index:
    return pd.Index(tidy_labels(pd.Series(labels)).astype(str))


def _plain(label: str) -> str:
    """A nested id, such as 01/007, has a part for each level."""
    parts = [part.strip() for part in label.split("/")]
    return "/".join(found[1] if (found := _WHOLE_NUMBER.fullmatch(part)) else part for part in parts)


def match_ids(wanted: Array, offered: Array) -> Array:
    """The position in `offered` of each id in `wanted`, or -1. Both hold distinct ids.

    7, 7.0 and "007" are the same id, unless either side uses two such spellings for different clusters.
    """
    asked, other = _text(wanted), _text(offered)
    position = other.get_indexer(asked)
    plain_asked, plain_other = asked.map(_plain), other.map(_plain)
    doubled = plain_asked[plain_asked.duplicated()].union(plain_other[plain_other.duplicated()])
    # A number cannot say which of two spellings it came from, even if it prints like one of them.
    retyped = (np.asarray(wanted).dtype.kind in "iuf") != (np.asarray(offered).dtype.kind in "iuf")
    unsure = plain_asked.isin(doubled) & plain_asked.isin(plain_other) & ((position < 0) | retyped)
    if unsure.any():
        key = plain_asked[unsure][0]
        spellings = dict.fromkeys([*asked[plain_asked == key], *other[plain_other == key]])
        raise InputError(
            f"The ids {listing(map(repr, spellings))} cannot be told apart. Write them alike in both tables."
        )
    single = np.flatnonzero(~plain_other.duplicated(keep=False))
    loose = np.r_[single, -1][plain_other[single].get_indexer(plain_asked)]
    return np.where(position >= 0, position, loose)


def match_spellings(wanted: Array, offered: Array, found: Array) -> Array:
    """`found`, from `match_ids`, with those left over matched if they differ only in case, spacing or Unicode form."""
    found, lost, free = found.copy(), np.flatnonzero(found < 0), np.setdiff1d(np.arange(len(offered)), found)
    asked, other = (pd.Index([folded(label) for label in side], dtype=object) for side in (wanted[lost], offered[free]))
    single = ~other.duplicated(keep=False)
    found[lost] = np.where(asked.duplicated(keep=False), -1, np.r_[free[single], -1][other[single].get_indexer(asked)])
    return found


def match_places(wanted: Array, offered: Array) -> Array:
    """As `match_ids`, for a map, whose makers spell names in their own way."""
    return match_spellings(wanted, offered, match_ids(wanted, offered))


def with_nearest(lost: Array, offered: Array, most: int = 12) -> str:
    """Lists ids that found no match, each with the nearest spelling among the `offered` ones."""
    spellings = {folded(label): str(label) for label in offered}

    def described(label: object) -> str:
        close = difflib.get_close_matches(folded(label), spellings, n=1)
        return repr(str(label)) + (f" (nearest: {spellings[close[0]]!r})" if close else "")

    return listing([*map(described, lost[:most]), *lost[most:]], most)
