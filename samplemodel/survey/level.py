"""One level of a sample's clusters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samplemodel.core.arrays import CACHED_ROWS, Array, blocks, group_products, group_sum, whitening
from samplemodel.core.errors import InputError
from samplemodel.population.levels import RandomEffects
from samplemodel.survey.columns import alike, constant_within
from samplemodel.survey.matrices import Matrix


@dataclass(frozen=True, eq=False)
class Level(RandomEffects):
    """One level of clustering, with its random effects.

    `index` maps rows to clusters, and `parent` clusters to those of the next level up. `weight` is conditional on
    the parent. `weighted` says that the design gives that weight, and `weight_column` from which column, if it is one.
    """

    labels: Array
    index: Array
    starts: Array
    parent: Array
    weight: Array
    Z: Array
    matrices: tuple[Matrix, ...]
    weighted: bool = False
    weight_column: str | None = None

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def counts(self) -> Array:
        return np.diff(np.r_[self.starts, len(self.index)])

    def basis(self, weight: Array) -> Array:
        """T such that `Z @ T` has unit mean squares and is orthogonal within correlated blocks."""
        basis = np.zeros(self.correlated.shape)
        for block in np.unique(self.correlated, axis=0):
            basis[np.ix_(block, block)] = whitening(self.Z[:, block], weight)
        return basis

    def sum(self, values: Array, axis: int = 0) -> Array:
        return group_sum(values, self.starts, axis)

    def mean(self, values: Array, weight: Array | None = None) -> Array:
        """Cluster means of a vector, or of a matrix's columns."""
        weight = np.ones(len(self.index)) if weight is None else weight
        if values.ndim == 1:
            return self.sum(values * weight) / self.sum(weight)
        return self.products(np.ones((len(weight), 1)), values, weight)[:, 0] / self.sum(weight)[:, None]

    def products(self, left: Array, right: Array, weight: Array) -> Array:
        """Each cluster's left' diag(weight) right."""
        return group_products(left, right, weight, self.starts)

    def centre(self, values: Array) -> Array:
        means = np.repeat(self.mean(values), self.counts, axis=0)
        return np.subtract(values, means, out=means)

    def is_constant(self, values: Array) -> bool:
        firsts = values[self.starts]
        return all(alike(values[rows], firsts[self.index[rows]]).all() for rows in blocks(len(values), CACHED_ROWS))

    def per_cluster(self, values: Array, what: str, remedy: str) -> Array:
        """One value a cluster, from a column that must not vary within clusters."""
        same = constant_within(values, self.index, self.starts)
        if not same.all():
            row = int(np.argmin(same))
            cluster = self.index[row]
            raise InputError(
                f"{what} varies within {self.name} {self.labels[cluster]} "
                f"({values[self.starts[cluster]]}, {values[row]}). {remedy}"
            )
        return values[self.starts]


def weight_above_rows(levels: Sequence[Level]) -> Array:
    """For each row, the product of its clusters' weights."""
    return np.prod([level.weight[level.index] for level in levels], axis=0)
