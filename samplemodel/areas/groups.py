"""Groups of a frame's rows: the areas that are predicted, and larger groups made of whole areas."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.areas.frames.census import first_rows
from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, listing
from samplemodel.population.question import By, listed
from samplemodel.survey.columns import find_column


@dataclass(frozen=True, eq=False)
class Groups:
    """`code` gives the position in `labels` of each thing that is grouped. `columns` made the groups."""

    labels: pd.Index
    code: Array
    columns: tuple[Any, ...] = ()

    def __len__(self) -> int:
        return len(self.labels)


def group_rows(table: pd.DataFrame, by: By) -> Groups:
    """In sorted order, with a missing value as a group of its own. Without `by`, all rows are one group."""
    names = list(dict.fromkeys(find_column(name, table.columns, "the frame") for name in listed(by)))
    if not names:
        return Groups(pd.Index(["population"], name="group"), np.zeros(len(table), dtype=np.int32))
    groups = table[names].reset_index(drop=True).groupby(names, dropna=False, observed=True)
    return Groups(groups.size().index, groups.ngroup().to_numpy(dtype=np.int32), tuple(names))


def spanning(inner: Array, outer: Array) -> Array:
    """The inner codes whose rows have more than one outer value."""
    home = outer[first_rows(inner)][inner]
    return np.unique(inner[(home != outer) & ~(pd.isna(home) & pd.isna(outer))])


def group_areas(table: pd.DataFrame, areas: Groups, by: By) -> Groups:
    """Groups of whole `areas`, which are themselves groups of the table's rows."""
    groups = group_rows(table, by)
    if len(strays := spanning(areas.code, groups.code)):
        name = "/".join(map(str, areas.labels.names))
        both = [*areas.columns, *groups.columns]
        raise InputError(
            f"{listing(map(repr, groups.columns))} varies within {name} {listing(areas.labels[strays])}, and groups "
            f"must be made of whole {'areas' if areas.columns else 'clusters'}. Correct the frame or, for groups that "
            f"cut across them, predict with by={both[0] if len(both) == 1 else both!r}."
        )
    return Groups(groups.labels, groups.code[first_rows(areas.code)], groups.columns)
