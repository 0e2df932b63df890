"""The joint draws of every area. They are kept if they are few or costly, and otherwise remade from their seed."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from samplemodel.areas.draws import AreaDraws
from samplemodel.areas.groups import group_areas
from samplemodel.areas.simulation import caveats
from samplemodel.areas.simulation.averages import Averages, Block
from samplemodel.areas.simulation.distributions import Distributions
from samplemodel.areas.simulation.effects import Part
from samplemodel.areas.simulation.tasks import Tasks
from samplemodel.areas.target import Target
from samplemodel.core import limits
from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, announce
from samplemodel.population.indicators.base import Average
from samplemodel.population.indicators.function import UserFunction
from samplemodel.population.question import By

T = TypeVar("T")
_KEPT_VALUES = 5_000_000


class Joint(AreaDraws):
    def __init__(self, target: Target, parts: list[Part], tasks: Tasks) -> None:
        frame, indicator = target.frame, target.indicator
        self.target, self.parts, self.seed = target, parts, tasks.seed
        self.labels, self.categories = frame.areas.labels, indicator.categories
        self.count = sum(len(part.draws) for part in parts)
        self.kept: Block | None = None
        self.source: Averages | Distributions
        if isinstance(indicator, Average):
            self.source = Averages(parts, frame, indicator, tasks)
            self.notes = self.source.notes()
            many = self.count * len(self.labels) * self.each > _KEPT_VALUES
            if many and len(frame.piece_area) == len(self.labels) and target.benchmark is None:
                return
        else:
            # A user's function need not be safe on several threads.
            tasks = replace(tasks, cores=1) if isinstance(indicator, UserFunction) else tasks
            self.source, self.notes = Distributions(parts, frame, indicator, tasks), []
        self.kept = self._grouped(np.arange(len(self.labels)))
        if target.benchmark is not None:
            means, notes = target.benchmark.apply(self.kept.means, self.kept.sizes)
            self.kept, self.notes = replace(self.kept, means=means), self.notes + notes

    def map(self, function: Callable[[Array, Array], T]) -> Iterator[T]:
        return self._blocks(lambda block: function(*self._columns(block)))

    def aggregate(self, by: By) -> tuple[pd.DataFrame, Array]:
        frame, part = self.target.frame, self.parts[0]
        if not frame.counts_known:
            raise InputError("An aggregate needs each cluster's number of units. Name the frame's column with units=.")
        groups = group_areas(frame.table, frame.areas, by)
        announce([*caveats.weighting(part, frame), *caveats.shared_by_groups(part, frame, groups)])
        counts = pd.DataFrame(np.transpose(frame.cluster_counts(groups.code)), groups.labels, ["clusters", "sampled"])
        return counts, self._columns(self._grouped(groups.code))[1]

    def _blocks(self, function: Callable[[Block], T]) -> Iterator[T]:
        if self.kept is not None:
            return iter([function(self.kept)])
        assert isinstance(self.source, Averages)
        return self.source.map(function)

    def _columns(self, block: Block) -> tuple[Array, Array]:
        values = block.means * block.sizes if self.target.indicator.is_total else block.means
        if values.ndim == 2:
            return block.areas, values
        columns = (block.areas[:, None] * self.each + np.arange(self.each)).ravel()
        return columns, values.transpose(1, 2, 0).reshape(self.count, -1)

    def _grouped(self, group_of_area: Array) -> Block:
        """The draws of groups that are made of whole areas."""
        groups = np.arange(group_of_area.max() + 1)
        shape, most = (self.each, self.count, len(groups)), limits.STORED_VALUES // 5
        limits.require_within(int(np.prod(shape)), most, "Groups times draws", "Use fewer of either.")
        if isinstance(self.source, Averages):
            means, sizes = _pooled(self._blocks(lambda block: _sums(block, group_of_area)), shape)
            return Block(groups, means if self.categories else means[0], sizes)
        values = self.source.draw(group_of_area)
        if not np.isfinite(values).all():
            raise InputError(
                f"The {self.target.description} is not a finite number in {np.mean(~np.isfinite(values)):.1%} of the "
                "draws. Make the function return one for any outcomes, also in an area of one unit."
            )
        return Block(groups, values, np.ones((1, len(groups))))


def _sums(block: Block, group_of_area: Array) -> tuple[Array, Array, Array]:
    """The groups that a block reaches; its totals in them, as (categories, draws, groups); and its sizes in them."""
    present, member = np.unique(group_of_area[block.areas], return_inverse=True)
    membership = sparse.csr_array((np.ones(len(member)), (np.arange(len(member)), member)))
    totals = (block.means * block.sizes).reshape(-1, len(member)) @ membership
    return present, totals.reshape(-1, block.means.shape[-2], len(present)), block.sizes @ membership


def _pooled(sums: Iterable[tuple[Array, Array, Array]], shape: tuple[int, int, int]) -> tuple[Array, Array]:
    totals, sizes = np.zeros(shape), np.zeros(shape[1:])
    for present, total, size in sums:
        totals[..., present] += total
        sizes[:, present] += size
    return np.divide(totals, sizes, out=totals), sizes
