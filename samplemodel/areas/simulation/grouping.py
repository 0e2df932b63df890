"""The indicators of groups of units, for many simulated sets of outcomes at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samplemodel.areas.simulation.outcomes import TILE
from samplemodel.core.arrays import Array, blocks, group_sum
from samplemodel.population.indicators.base import Average, Indicator, in_order

# Groups whose sizes are within this ratio are padded to one length, and sorted together.
_SIZE_RATIO = 1.25


@dataclass(frozen=True, eq=False)
class Grouping:
    """`group` is each unit's, from 0. No group is empty."""

    group: Array

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.group, kind="stable").astype(np.int32)

    @cached_property
    def _sizes(self) -> Array:
        return np.bincount(self.group)

    @cached_property
    def _batches(self) -> list[tuple[Array, Array, Array]]:
        """Groups of about one size; their units as (groups, longest); and which of those are not padding."""
        sizes, batches = self._sizes, []
        starts, size_class = np.cumsum(sizes) - sizes, np.floor(np.log(sizes) / np.log(_SIZE_RATIO))
        for each in np.unique(size_class):
            alike = np.flatnonzero(size_class == each)
            step = np.arange(sizes[alike].max())
            for block in blocks(len(alike), TILE // len(step)):
                members = alike[block]
                real = step < sizes[members, None]
                batches.append((members, self._order[starts[members, None] + step * real], real))
        return batches

    def values(
        self,
        indicators: Sequence[Indicator],
        y: Array,
        weight: Array,
        lines: Array | None,
        overall: Array | None = None,
    ) -> list[Array]:
        """Each indicator as (categories, draws, groups), from `y` (draws, units). `weight` has one row, or as many.

        If it holds only within the groups, a relative line needs the `overall` weights of the whole population.
        """
        overall = weight if overall is None else overall
        found = [np.empty((len(each.categories) or 1, len(y), len(self._sizes))) for each in indicators]
        for indicator, values in zip(indicators, found, strict=True):
            if isinstance(indicator, Average):
                values[:] = self.sums(indicator.values(indicator.against_line(y, overall, lines)) * weight)
                values /= self.sums(weight)

        others = [pair for pair in zip(indicators, found, strict=True) if not isinstance(pair[0], Average)]
        # Those with a fixed line or none share one sorting.
        for moving in {indicator.line_moves for indicator, _ in others}:
            alike = [pair for pair in others if pair[0].line_moves == moving]
            for draws, members, *units in self._sorted(alike[0][0].against_line(y, overall, lines), weight):
                for indicator, values in alike:
                    values[:, draws, members] = indicator.of(*units)
        return found

    def sums(self, values: Array) -> Array:
        """In each group, along the last axis."""
        in_place = (self.group[1:] >= self.group[:-1]).all()
        return group_sum(values if in_place else values.take(self._order, -1), np.cumsum(self._sizes) - self._sizes, -1)

    def _sorted(self, y: Array, weight: Array) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Some draws and groups, with their outcomes in order and their weights. Padding has the weight 0."""
        largest = y.max()
        for members, places, real in self._batches:
            for draws in blocks(len(y), TILE // places.size):
                values, weights = (
                    y[draws].take(places, 1),
                    (weight[draws] if len(weight) > 1 else weight).take(places, 1),
                )
                if (weights == weights[..., :1]).all():
                    # Padding that sorts last keeps its place, and then no weight need move.
                    np.copyto(values, largest, where=~real)
                    values.sort()
                    yield draws, members, values, weights * real
                else:
                    yield draws, members, *in_order(values, weights * real)
