"""The joint draws of every area. They are kept if they are few or costly, and otherwise remade from their seed."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from samplemodel.areas.indicators import Average, Distributional, UserIndicator
from samplemodel.areas.request import Request
from samplemodel.areas.simulation.averages import Averages, Block
from samplemodel.areas.simulation.distributions import Distributions
from samplemodel.areas.simulation.effects import Part
from samplemodel.areas.simulation.tasks import Tasks
from samplemodel.core import limits
from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note

T = TypeVar("T")
_KEPT_VALUES = 5_000_000


@dataclass(frozen=True, eq=False)
class Joint:
    request: Request
    parts: list[Part]
    source: Averages | Distributions
    kept: Block | None = None
    notes: tuple[Note, ...] = ()

    @classmethod
    def simulate(cls, request: Request, parts: list[Part], tasks: Tasks) -> "Joint":
        frame, indicator, areas = request.frame, request.indicator, np.arange(len(request.frame.areas))
        if isinstance(indicator, Distributional):
            # A user's function need not be safe on several threads.
            tasks = replace(tasks, cores=1) if isinstance(indicator, UserIndicator) else tasks
            joint = cls(request, parts, Distributions(parts, frame, indicator, tasks))
            return replace(joint, kept=joint.grouped(areas))
        assert isinstance(indicator, Average)
        source = Averages(parts, frame, indicator, tasks)
        joint = cls(request, parts, source, notes=tuple(source.notes()))
        many = joint.draw_count * len(areas) * joint.columns_an_area > _KEPT_VALUES
        if many and len(frame.piece_area) == len(areas) and request.benchmark is None:
            return joint
        kept, notes = joint.grouped(areas), list[Note]()
        if request.benchmark is not None:
            means, notes = request.benchmark.apply(kept.means, kept.sizes)
            kept = replace(kept, means=means)
        return replace(joint, kept=kept, notes=(*joint.notes, *notes))

    @property
    def draw_count(self) -> int:
        return sum(len(part.draws) for part in self.parts)

    @property
    def columns_an_area(self) -> int:
        return len(self.request.indicator.categories) or 1

    def map(self, function: Callable[[Block], T]) -> Iterator[T]:
        """`function` of blocks that together hold every area."""
        if self.kept is not None:
            return iter([function(self.kept)])
        assert isinstance(self.source, Averages)
        return self.source.map(function)

    def columns(self, block: Block) -> tuple[Array, Array]:
        """A block's rows in the table of predictions, and their draws as (draws, rows)."""
        values, each = block.means * block.sizes if self.request.is_total else block.means, self.columns_an_area
        if values.ndim == 2:
            return block.areas, values
        return (block.areas[:, None] * each + np.arange(each)).ravel(), values.transpose(1, 2, 0).reshape(
            values.shape[1], -1
        )

    def grouped(self, group_of_area: Array) -> Block:
        """The draws of groups that are made of whole areas."""
        groups = np.arange(group_of_area.max() + 1)
        limits.require_within(
            len(groups) * self.draw_count * self.columns_an_area,
            limits.STORED_VALUES // 5,
            "Groups times draws",
            "Use fewer of either.",
        )
        if isinstance(self.source, Averages):
            shape = (self.columns_an_area, self.draw_count, len(groups))
            means, sizes = _pooled(self.map(lambda block: _sums(block, group_of_area)), shape)
            return Block(groups, means if self.request.indicator.categories else means[0], sizes)
        values = self.source.draw(group_of_area)
        if not np.isfinite(values).all():
            raise InputError(
                f"The {self.request.description} is not a finite number in {np.mean(~np.isfinite(values)):.1%} of the "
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
