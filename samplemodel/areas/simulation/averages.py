"""Joint draws of an average in every piece of a frame, made a block of clusters at a time and never stored."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from samplemodel.areas.frames.frame import Frame, Standing
from samplemodel.areas.simulation.effects import UNLIMITED, Part, alike_clusters, draw_clusters, draw_counts
from samplemodel.areas.simulation.from_census import CensusBlock
from samplemodel.areas.simulation.from_means import MeansBlock
from samplemodel.areas.simulation.outcomes import TILE
from samplemodel.areas.simulation.tasks import Tasks
from samplemodel.core.arrays import Array, blocks, group_starts, group_sum
from samplemodel.core.errors import Note
from samplemodel.population.indicators.base import Average, ClosedForm

T = TypeVar("T")
_FEWEST_CLUSTERS = 32


@dataclass(frozen=True, eq=False)
class Block:
    """Draws for some of the frame's `areas`, or for pieces of them, which lie along the last axis.

    `means` is (draws, areas), after an axis of categories if there are any. `sizes` are the numbers of people.
    """

    areas: Array
    means: Array
    sizes: Array


@dataclass(frozen=True, eq=False)
class Averages:
    parts: list[Part]
    frame: Frame
    indicator: Average
    tasks: Tasks

    @cached_property
    def _width(self) -> int:
        return max(TILE // len(self.parts[0].draws), _FEWEST_CLUSTERS)

    @cached_property
    def _plan(self) -> list[Array]:
        """The clusters of each task. From a frame of means, more than `_width` of them share simulated effects."""
        frame, width = self.frame, self._width
        sharing, kind = alike_clusters(self.parts[0].spec, frame)
        shared = (frame.standing != Standing.SAMPLED) & (np.bincount(kind)[kind] >= 2 * width)
        plan = frame.blocks(~shared, width)
        # Shuffled, so that neighbours in the frame are no likelier to share than any two clusters.
        members = self.tasks.generator(1).permutation(np.flatnonzero(shared))
        for code in np.unique(kind[members]):
            alike = members[kind[members] == code]
            plan += [alike[block] for block in blocks(len(alike), sharing * width)]
        return plan

    def notes(self) -> list[Note]:
        sharing = sum(len(chosen) for chosen in self._plan if len(chosen) > self._width)
        text = (
            f"To save time, {sharing:,} unsampled clusters that the selection model cannot tell apart share simulated "
            "effects. Their own intervals are unchanged, and an aggregate's is up to about 2% longer."
        )
        return [Note(text, code="prediction.shared-effects")] if sharing else []

    def map(self, function: Callable[[Block], T]) -> Iterator[T]:
        """`function` of every block of pieces. The blocks are seeded, and so the same each time."""
        simulate = self._from_census if self.frame.is_census else self._from_means

        def task(number: int, rng: np.random.Generator) -> list[T]:
            return [function(block) for block in simulate(self._plan[number], rng)]

        for results in self.tasks.run(task, len(self._plan)):
            yield from results

    def _from_census(self, chosen: Array, rng: np.random.Generator) -> Iterator[Block]:
        totals = [CensusBlock(part, self.frame, chosen, rng).totals(self.indicator, rng) for part in self.parts]
        cells = self.frame.cells_of(chosen)
        starts = group_starts(cells.piece)
        people = group_sum(cells.count * cells.weight, starts)
        yield Block(self.frame.piece_area[cells.piece[starts]], _stacked(totals) / people, people[None])

    def _from_means(self, chosen: Array, rng: np.random.Generator) -> Iterator[Block]:
        groups = [chosen[block] for block in blocks(len(chosen), self._width)]
        for some, *found in zip(groups, *(self._draw_means(part, groups, rng) for part in self.parts), strict=True):
            means, sizes = map(_stacked, zip(*found, strict=True))
            sizes = sizes if self.frame.counts_known else np.where(sizes < UNLIMITED, sizes, 1.0)
            yield Block(self.frame.areas.code[some], means, sizes)

    def _draw_means(self, part: Part, groups: list[Array], rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Means and numbers of units for each group of clusters. Later groups are dealt the effects of the first."""
        assert isinstance(self.indicator, ClosedForm)
        frame, first = self.frame, groups[0]
        effects, log_size = draw_clusters(part, frame, first, rng)
        count = draw_counts(part, frame, first, log_size, rng)
        # If the clusters are alike in their numbers of units too, their units' mean error is dealt with the intercept.
        same_counts = len(np.unique(frame.count[np.concatenate(groups)])) == 1
        with_error = len(groups) > 1 and same_counts and self.indicator.linear
        with_error &= part.spec.sample.clusters.terms[0] == "Intercept" and part.spec.spread is None
        if with_error:
            effects[:, :, 0] += part.draws.residual_sd / np.sqrt(count) * rng.standard_normal(effects.shape[:2])
        pack = effects if len(count) == 1 else np.dstack([effects, count])
        for some, hand in zip(groups, _dealt(pack, [len(some) for some in groups], rng), strict=True):
            here = part.with_upper(hand[:, :, : effects.shape[2]], frame, some, rng)
            sizes = hand[:, :, -1] if len(count) > 1 else draw_counts(part, frame, some, log_size, rng)
            position = frame.position[some] if frame.standing[first[0]] == Standing.SAMPLED else None
            block = MeansBlock(part, self.indicator, frame.cells_of(some).units, here, position)
            yield block.typical.eta if with_error else block.draw(sizes, rng), np.broadcast_to(sizes, hand.shape[:2])


def _dealt(pack: Array, lengths: list[int], rng: np.random.Generator) -> Iterator[Array]:
    """`pack` (draws, clusters, values), and then runs of its clusters that start at a random one in each draw."""
    yield pack
    draw, twice = np.arange(len(pack)), np.concatenate([pack, pack], axis=1)
    for length in lengths[1:]:
        start = rng.integers(pack.shape[1], size=len(pack))
        yield sliding_window_view(twice, length, axis=1)[draw, start].transpose(0, 2, 1)


def _stacked(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-2)
