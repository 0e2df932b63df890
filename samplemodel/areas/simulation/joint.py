"""The joint draws of every area. They are kept if they are few or costly, and otherwise remade from their seed."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from samplemodel.areas.calibration.calibration import Calibration
from samplemodel.areas.calibration.misfit import Misfit
from samplemodel.areas.draws import AreaDraws
from samplemodel.areas.groups import group_areas
from samplemodel.areas.nonresponse import Move, Moves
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
from samplemodel.population.question import By
from samplemodel.survey.sample import Sample

T = TypeVar("T")
_KEPT_VALUES = 5_000_000


class Joint(AreaDraws):
    """An average needs no `populations`. With a `calibration`, every draw is corrected for the model's misfit.

    The draws are then moved for any nonresponse that the `sample` assumes.
    """

    def __init__(
        self,
        target: Target,
        parts: list[Part],
        tasks: Tasks,
        populations: Distributions | None,
        calibration: Calibration | None,
        moves: Moves,
        sample: Sample,
    ) -> None:
        frame, indicator, areas = target.frame, target.indicator, np.arange(len(target.frame.areas))
        self.target, self.parts, self.seed = target, parts, tasks.seed
        self.labels, self.categories = frame.areas.labels, indicator.categories
        self.count = sum(len(part.draws) for part in parts)
        self.populations, self.calibration = populations, calibration
        self.misfit = calibration.misfit(indicator, areas) if calibration else None
        self.kept: Block | None = None
        self.moves, self.sample, self.move = moves, sample, None
        if populations is None:
            assert isinstance(indicator, Average)
            self.averages = Averages(parts, frame, indicator, tasks)
            self.notes = self.averages.notes()
            many = self.count * len(self.labels) * self.each > _KEPT_VALUES
            if many and len(frame.piece_area) == len(self.labels) and target.benchmark is None:
                self.move = moves.move(indicator, sample, areas, self._blocks)
                return
            block = self._pooled(self.averages.map(lambda block: _sums(block, areas)), len(areas))
        else:
            self.notes, block = populations.notes, self._simulated(areas)

        self.kept = _corrected(block, self.misfit)
        self.move = moves.move(indicator, sample, areas, self._blocks)
        if target.benchmark is not None:
            means, notes = target.benchmark.apply(_corrected(self.kept, self.move).means, self.kept.sizes)
            self.kept, self.notes, self.move = replace(self.kept, means=means), self.notes + notes, None

    def map(self, function: Callable[[Array, Array], T]) -> Iterator[T]:
        return self._blocks(lambda block: function(*self._columns(_corrected(block, self.move))))

    def aggregate(self, by: By) -> tuple[pd.DataFrame, Array]:
        frame, part = self.target.frame, self.parts[0]
        if not frame.counts_known:
            raise InputError("An aggregate needs each cluster's number of units. Name the frame's column with units=.")
        groups = group_areas(frame.table, frame.areas, by)
        announce([*caveats.weighting(part, frame), *caveats.shared_by_groups(part, frame, groups)])
        counts = pd.DataFrame(np.transpose(frame.cluster_counts(groups.code)), groups.labels, ["clusters", "sampled"])
        if isinstance(self.target.indicator, Average):
            return counts, self._columns(self.grouped(groups.code, self.move))[1]
        return counts, self._assuming(self.sample, self.grouped(groups.code), groups.code)

    def national(self, sample: Sample) -> Array:
        """The draws of the whole frame's columns, under the nonresponse that another view of the sample assumes."""
        return self._assuming(sample, self._respondents, np.zeros(len(self.labels), dtype=int))

    @cached_property
    def _respondents(self) -> Block:
        return self.grouped(np.zeros(len(self.labels), dtype=int))

    def _assuming(self, sample: Sample, block: Block, group_of_area: Array) -> Array:
        move = self.moves.move(self.target.indicator, sample, group_of_area, lambda function: [function(block)])
        return self._columns(_corrected(block, move))[1]

    def _blocks(self, function: Callable[[Block], T]) -> Iterator[T]:
        """Before any move for nonresponse."""
        if self.kept is not None:
            return iter([function(self.kept)])
        return self.averages.map(lambda block: function(_corrected(block, self.misfit)))

    def _columns(self, block: Block) -> tuple[Array, Array]:
        values = block.means * block.sizes if self.target.indicator.is_total else block.means
        if values.ndim == 2:
            return block.areas, values
        columns = (block.areas[:, None] * self.each + np.arange(self.each)).ravel()
        return columns, values.transpose(1, 2, 0).reshape(self.count, -1)

    def grouped(self, group_of_area: Array, move: Move | None = None) -> Block:
        """The draws of groups that are made of whole areas, of which an average's first take the `move`.

        What does not add up is calibrated anew for the groups.
        """
        if isinstance(indicator := self.target.indicator, Average):
            sums = self._blocks(lambda block: _sums(_corrected(block, move), group_of_area))
            return self._pooled(sums, group_of_area.max() + 1)
        misfit = self.calibration.misfit(indicator, group_of_area) if self.calibration else None
        return _corrected(self._simulated(group_of_area), misfit)

    def _pooled(self, sums: Iterable[tuple[Array, Array, Array]], groups: int) -> Block:
        require_room(self.each * self.count * groups)
        totals, sizes = np.zeros((self.each, self.count, groups)), np.zeros((self.count, groups))
        for present, total, size in sums:
            totals[..., present] += total
            sizes[:, present] += size
        totals /= sizes
        return Block(np.arange(groups), totals if self.categories else totals[0], sizes)

    def _simulated(self, group_of_area: Array) -> Block:
        assert self.populations is not None
        sizes = np.bincount(group_of_area, self.target.frame.area_sizes)
        require_room(self.each * self.count * len(sizes))
        values = self.populations.draw(self.target.indicator, group_of_area)
        if not np.isfinite(values).all():
            raise InputError(
                f"The {self.target.description} is not a finite number in {np.mean(~np.isfinite(values)):.1%} of the "
                "draws. Make the function return one for any outcomes, also in an area of one unit."
            )
        return Block(np.arange(len(sizes)), values if self.categories else values[0], sizes[None])


def require_room(values: int) -> None:
    limits.require_within(int(values), limits.STORED_VALUES // 5, "Groups times draws", "Use fewer of either.")


def _corrected(block: Block, change: Misfit | Move | None) -> Block:
    return block if change is None else replace(block, means=change.added_to(block.means, block.areas))


def _sums(block: Block, group_of_area: Array) -> tuple[Array, Array, Array]:
    """The groups that a block reaches; its totals in them, as (categories, draws, groups); and its sizes in them."""
    present, member = np.unique(group_of_area[block.areas], return_inverse=True)
    membership = sparse.csr_array((np.ones(len(member)), (np.arange(len(member)), member)))
    totals = (block.means * block.sizes).reshape(-1, len(member)) @ membership
    return present, totals.reshape(-1, block.means.shape[-2], len(present)), block.sizes @ membership
