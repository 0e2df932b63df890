"""A census as cells: rows of one cluster and area that have the same covariates and weight are kept once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.bayes.draws import Units
from samplemodel.core.arrays import Array, blocks, group_starts, group_sum
from samplemodel.core.errors import InputError
from samplemodel.survey.columns import find_column
from samplemodel.survey.sample import Sample

_ROWS_AT_ONCE = 100_000
# Beyond this many entries the design matrices are kept in single precision, which halves the memory.
_DOUBLE_PRECISION_ENTRIES = 10_000_000


@dataclass(frozen=True, eq=False)
class Cells:
    """Each cell stands for `count` units of `weight` people each.

    A `piece` is the part of a cluster that lies in one area. Cells of a piece are adjacent, as are a cluster's pieces.
    `line` is each cell's threshold, if that is a column.
    """

    units: Units
    count: Array
    weight: Array
    piece: Array
    line: Array | None = None

    def __len__(self) -> int:
        return len(self.piece)

    def take(self, index: Any) -> "Cells":
        line = None if self.line is None else self.line[index]
        return Cells(self.units.take(index), self.count[index], self.weight[index], self.piece[index], line)

    def means(self, group: Array) -> Array:
        """Of the fixed terms, in the groups to which the cells belong."""
        sums = [np.bincount(group, column * self.count.astype(float)) for column in self.units.X.T]
        return np.reshape(sums, (len(sums), group.max() + 1)).T / np.bincount(group, self.count)[:, None]

    def averaged(self, apart: Array) -> tuple["Cells", Array]:
        """One cell for each piece, beside the cells marked `apart`; and where each old cell went.

        For a normal outcome nothing is lost: the new count and weight keep the mean and variance of the weighted sum.
        """
        key = self.piece.astype(np.int64) * (len(self) + 1) + apart * np.arange(1, len(self) + 1)
        order = np.argsort(key, kind="stable")
        starts, cells = group_starts(key[order]), self.take(order)
        share = (cells.count * cells.weight).astype(float)
        people, squares = group_sum(share, starts), group_sum(share * cells.weight, starts)
        X, Z = (group_sum(M * share[:, None], starts) / people[:, None] for M in (cells.units.X, cells.units.Z))
        offset = group_sum(cells.units.offset * share, starts) / people
        units = replace(cells.units.take(starts), X=X, Z=Z, offset=offset)
        merged = Cells(units, people**2 / squares, squares / people, cells.piece[starts])
        return merged, np.searchsorted(key[order][starts], key)


def evaluate(sample: Sample, table: pd.DataFrame, varying: list[str]) -> tuple[Array, Array, Array, Array]:
    """The fixed terms, the random terms of every level from the lowest up, the offset, and the spread's terms."""
    X = sample.fixed.on(table, varying)
    Z = np.hstack([matrix.on(table, varying) for level in sample.levels for matrix in level.matrices])
    offset = sample.offset_matrix.on(table, varying)[:, 0] if sample.offset_matrix else np.zeros(len(table))
    return X, Z, offset, sample.spread.on(table, varying) if sample.spread else np.empty((len(table), 0))


def require_filled(column: pd.Series, remedy: str) -> None:
    if (missing := column.isna().to_numpy()).any():
        raise InputError(
            f"The frame's column {column.name!r} is missing in {missing.sum():,} rows, first in row "
            f"{column.index[np.argmax(missing)]}. {remedy}"
        )


def read_cells(
    sample: Sample,
    table: pd.DataFrame,
    cluster: Array,
    piece: Array,
    weight: Array | None,
    count: Array | None,
    line: Array | None,
) -> Cells:
    """The arrays describe the table's rows, and are as in `Cells`."""
    columns = [table[find_column(name, table.columns, "the census")] for name in sample.covariates]
    for column in columns:
        require_filled(column, "Every unit needs its covariates: fill them in.")
    rows, count = _distinct(piece, [*columns, *(values for values in (weight, line) if values is not None)], count)

    widths = [len(sample.terms), sum(len(level.terms) for level in sample.levels)]
    widths.append(len(sample.spread.coefficients) if sample.spread else 0)
    precision = float if len(rows) * sum(widths) < _DOUBLE_PRECISION_ENTRIES else np.float32
    X, Z, W = (np.empty((len(rows), width), precision, "F") for width in widths)
    offset = np.empty(len(rows), precision)
    for block in blocks(len(rows), _ROWS_AT_ONCE):
        part = pd.DataFrame({column.name: column.array[rows[block]] for column in columns}, table.index[rows[block]])
        X[block], Z[block], offset[block], W[block] = evaluate(sample, part, [])
    weight = np.broadcast_to(1.0, len(rows)) if weight is None else weight[rows]
    return Cells(
        Units(X, Z, offset, cluster[rows], W), count, weight, piece[rows], None if line is None else line[rows]
    )


def _distinct(piece: Array, columns: list[Any], count: Array | None) -> tuple[Array, Array]:
    """One row of each kind, sorted by piece, and how many units are of it. If few rows repeat, all are kept."""
    # A random part of a long census shows at little cost that hardly any row repeats.
    trial = np.random.default_rng(0).choice(len(piece), min(len(piece), _ROWS_AT_ONCE), replace=False)
    hopeless = _kinds(piece[trial], [column.take(trial) for column in columns], 0.99) is None
    if hopeless or (kind := _kinds(piece, columns, 0.5)) is None:
        order = np.argsort(piece, kind="stable")
        return order, np.broadcast_to(1, len(piece)) if count is None else count[order]
    first = first_rows(kind)
    order = np.argsort(piece[first], kind="stable")
    return first[order], np.bincount(kind, count).astype(np.int64)[order]


def _kinds(piece: Array, columns: list[Any], most: float) -> Array | None:
    """A code for each kind of row, unless the kinds are more than the share `most` of the rows."""
    kind = pd.factorize(piece)[0]
    for column in columns:
        code, values = pd.factorize(column)
        kind, kinds = pd.factorize(kind * len(values) + code)
        if len(kinds) > most * len(piece):
            return None
    return kind


def first_rows(code: Array) -> Array:
    """The first row with each of the codes 0, 1, ..., all of which occur."""
    first = np.full(code.max() + 1, len(code))
    np.minimum.at(first, code, np.arange(len(code)))
    return first
