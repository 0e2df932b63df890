"""Matches the ids of two tables, which may have stored them differently."""

import re

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, listing
from samplemodel.survey.columns import tidy_labels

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
