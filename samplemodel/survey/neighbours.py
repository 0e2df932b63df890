"""Which areas border on which, from a table of pairs or from boundaries."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note, listing
from samplemodel.survey.boundaries import Boundaries, is_boundaries, read_boundaries
from samplemodel.survey.columns import as_table, is_number, tidy_labels
from samplemodel.survey.files.reader import Reader
from samplemodel.survey.ids import match_places, with_nearest

_TABLES = {".csv", ".tsv", ".txt", ".gz", ".xlsx", ".parquet", ".dta", ".sav"}


@dataclass(frozen=True, eq=False)
class Neighbours:
    """`pairs` has a row for each two neighbours, with their positions among the `ids`."""

    ids: Array
    pairs: Array
    notes: tuple[Note, ...] = ()
    of_boundaries: bool = False

    def __repr__(self) -> str:
        return f"{len(self.pairs):,} pairs among {len(self.ids):,} areas"

    def among(self, labels: pd.Index, whole: bool = True) -> tuple[Array, int, list[Note]]:
        """The pairs by position in `labels`, and the number of areas.

        Unless the labels are the `whole` population, the map's other areas stay, and are numbered after them.
        """
        areas = np.asarray(labels)
        found = match_places(areas, self.ids)
        others = np.setdiff1d(np.arange(len(self.ids)), found)
        if (found < 0).all():
            raise InputError(
                f"The neighbours have none of the ids of {labels.name}: {with_nearest(areas, self.ids, 3)}. Theirs are "
                f"{listing(self.ids, 3)}. Their first two columns must hold pairs of {labels.name}."
            )
        place = np.full(len(self.ids), -1)
        place[found[found >= 0]] = np.flatnonzero(found >= 0)
        place[others] = -1 if whole else len(areas) + np.arange(len(others))
        pairs = place[self.pairs][(place[self.pairs] >= 0).all(axis=1)]
        if not len(pairs):
            raise InputError(f"No two of these areas of {labels.name} are neighbours. Check them, or drop neighbours=.")

        notes, alone = list(self.notes), ~np.isin(np.arange(len(areas)), pairs)
        if alone.any():
            doubtful = len(others) > 0 and (found < 0).any()
            named = with_nearest(areas[alone], self.ids[others]) if doubtful else listing(areas[alone])
            text = f"{alone.sum():,} of {len(areas):,} areas have no neighbour, and are taken as islands: {named}."
            notes.append(Note(text, DataWarning if doubtful else None, "neighbours.islands"))
        if whole and len(others):
            named = with_nearest(self.ids[others], areas[found < 0])
            text = f"Some of the neighbours are not among the areas, and are left out: {named}."
            # A map often shows more than the study's areas.
            harmless = self.of_boundaries and (found >= 0).all()
            notes.append(Note(text, None if harmless else DataWarning, "neighbours.unknown"))
        return pairs, len(areas) + len(others) * (not whole), notes


def read_neighbours(given: Any, labels: pd.Index) -> Neighbours | None:
    """The `labels` of some areas tell which column of any boundaries holds the ids."""
    if given is None or isinstance(given, Neighbours):
        return given
    is_path = isinstance(given, str | os.PathLike)
    if is_path and Path(given).suffix.lower() in _TABLES:
        reading = Reader().read(given, None)
        return _of_table(Reader(ids=list(reading.table.columns[:2])).read(given, None).table)
    if is_path or is_boundaries(given) or isinstance(given, Boundaries):
        boundaries = read_boundaries(given, labels)
        return Neighbours(np.asarray(boundaries.shapes.index), _once(boundaries.touching()), boundaries.notes, True)
    return _of_table(as_table(given, "neighbours"))


def _once(pairs: Array) -> Array:
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)


def _of_table(table: pd.DataFrame) -> Neighbours:
    """A row whose second id is blank, or is the first again, only says that the area exists."""
    if table.shape[1] < 2 or table.empty:
        raise InputError("neighbours needs a row for each pair of areas, with their ids in its first two columns.")
    first, second = table.iloc[:, 0].astype(object), table.iloc[:, 1].astype(object)
    if table.shape[1] >= max(len(table), 4) and table.iloc[:, 1:].isin([0, 1]).all(axis=None):
        raise InputError("neighbours looks like a matrix. Give a row for each pair, with the two ids as its columns.")
    if first.isna().any():
        raise InputError(
            f"The neighbours' row {table.index[np.argmax(first.isna())]} has no id. Fill it in, or drop it."
        )
    both = pd.concat([first, second.where(second.notna(), first)], ignore_index=True)
    code, ids = pd.factorize(tidy_labels(both))
    directed, notes = code.reshape(2, -1).T, []

    listed = pd.MultiIndex.from_arrays(directed.T)
    one_way = directed[~listed.swaplevel().isin(listed)]
    if len(_once(one_way)) == len(_once(directed)):
        notes.append(Note("Each pair of neighbours is listed once, and holds both ways.", code="neighbours.once"))
    elif len(one_way):
        text = (
            f"{len(one_way):,} pairs of neighbours are listed one way only: "
            f"{listing(f'{ids[a]} to {ids[b]}' for a, b in one_way)}. They are taken to hold both ways; add the "
            "reverse pairs, or drop these."
        )
        notes.append(Note(text, DataWarning, "neighbours.one-way"))
    if table.shape[1] > 2 and is_number(weight := table.iloc[:, 2]):
        spread = weight.groupby(directed[:, 0]).agg(["min", "max"])
        if not np.allclose(spread["min"], spread["max"], equal_nan=True):
            text = f"The neighbours' column {weight.name!r} is not used: all of an area's neighbours count alike."
            notes.append(Note(text, DataWarning, "neighbours.weights-unused"))
    return Neighbours(np.asarray(ids), _once(directed), tuple(notes))
