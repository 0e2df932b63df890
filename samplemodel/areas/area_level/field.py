"""Normal effects that are alike in neighbouring areas, and the sparse algebra that they need."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from samplemodel.core.arrays import Array, blocks

# Makes a singular precision invertible. The constraints remove the one direction that it affects.
_JITTER = 1e-9
# A group's scale is a mean over at most about this many of its areas.
_SCALED_BY = 2000


@dataclass(frozen=True, eq=False)
class Field:
    """Effects with the precision R = `root`' `root`. Each row of `groups` marks areas whose effects sum to zero."""

    root: Any
    groups: Any

    @classmethod
    def intrinsic(cls, pairs: Array, count: int) -> "Field":
        """Besag's autoregression, scaled so that in each connected group the variances' geometric mean is 1.

        An island's effect is standard normal.
        """
        group = csgraph.connected_components(adjacency(pairs, count), directed=False)[1]
        size = np.bincount(group)
        members = sparse.csr_array((np.ones(count), (group, np.arange(count))))[np.flatnonzero(size > 1)]
        identity = sparse.eye_array(count, format="csr")
        islands, differences = identity[np.flatnonzero(size[group] == 1)], identity[pairs[:, 0]] - identity[pairs[:, 1]]
        scale = _typical_variances(cls(sparse.vstack([differences, islands]), members), group)
        scaled = sparse.diags_array(np.sqrt(scale[group[pairs[:, 0]]])) @ differences
        return cls(sparse.vstack([scaled, islands]).tocsr(), members)

    @classmethod
    def simultaneous(cls, weights: Any, rho: float) -> "Field":
        """u = ρ W u + e, for the row-standardised `weights` W."""
        count = weights.shape[0]
        return cls((sparse.eye_array(count) - rho * weights).tocsr(), sparse.csr_array((0, count)))

    @cached_property
    def precision(self) -> Any:
        return (self.root.T @ self.root).tocsc()

    @cached_property
    def alone(self) -> "Solver":
        return Solver(self, np.zeros(self.root.shape[1]))


class Solver:
    """Solves with R + diag(`added`), among the vectors that meet the field's constraints.

    The groups are not connected to each other, so one solve against a vector of ones serves all their constraints.
    """

    def __init__(self, field: Field, added: Array) -> None:
        matrix = (field.precision + sparse.diags_array(added + _JITTER)).tocsc()
        self._factor = linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        self._groups, self._ones = field.groups, self._factor.solve(np.ones(len(added)))
        self._sums = self._groups @ self._ones
        self.log_determinant = np.log(np.abs(self._factor.U.diagonal())).sum() + np.log(self._sums).sum()

    def __call__(self, columns: Array) -> Array:
        free = self._factor.solve(columns)
        if not len(self._sums):
            return free
        return free - self._ones[:, None] * (self._groups.T @ (self._groups @ free / self._sums[:, None]))


def adjacency(pairs: Array, count: int) -> Any:
    one_way = sparse.csr_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), (count, count))
    return one_way + one_way.T


def _typical_variances(field: Field, group: Array) -> Array:
    """For each group. Column k of the right-hand side asks for the variance of every group's k-th chosen area."""
    size, order = np.bincount(group), np.argsort(group, kind="stable")
    rank = np.arange(len(group)) - np.repeat(np.cumsum(size) - size, size)
    column, skipped = np.divmod(rank, np.ceil(size / _SCALED_BY).astype(int)[group[order]])
    chosen, column, variance = order[skipped == 0], column[skipped == 0], np.ones(len(group))
    for block in blocks(column.max() + 1, 2_000_000 // len(group)):
        here = (column >= block.start) & (column < block.stop)
        at = chosen[here], column[here] - block.start
        units = np.zeros((len(group), at[1].max() + 1))
        units[at] = 1
        variance[at[0]] = field.alone(units)[at]
    return np.exp(np.bincount(group, np.log(variance)) / np.bincount(group[chosen]))
