"""Joint draws of indicators that need all of an area's units at once: a few whole populations at a time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from samplemodel.areas.frames.frame import Frame
from samplemodel.areas.frames.observed import observed_counts
from samplemodel.areas.simulation.condensed import Condensed, Points, condensable
from samplemodel.areas.simulation.effects import Part
from samplemodel.areas.simulation.from_census import CensusBlock
from samplemodel.areas.simulation.grouping import Grouping
from samplemodel.areas.simulation.outcomes import TILE
from samplemodel.areas.simulation.tasks import Tasks
from samplemodel.core.arrays import Array, blocks
from samplemodel.core.errors import Note
from samplemodel.population.indicators.base import Average, Indicator
from samplemodel.population.indicators.function import UserFunction

_VALUES_AT_ONCE, _FEWEST_DRAWS = 1_000_000, 4
# Beyond this many units, fewer are simulated in crowded cells. An area keeps at least this many, and this many for
# each unit that was sampled in it.
_MOST_UNITS, _KEPT_IN_AREA, _KEPT_PER_SAMPLED = 2_000_000, 5_000, 100


class Distributions:
    """All the `indicators` are worked out from the same populations, which are the same whatever the groups.

    With `national`, the first pass also serves the whole frame as one group.
    """

    def __init__(
        self, parts: list[Part], frame: Frame, indicators: Sequence[Indicator], tasks: Tasks, national: bool
    ) -> None:
        self.parts, self.indicators = parts, list(indicators)
        # A user's function need not be safe on several threads, and may want the units themselves.
        own = any(isinstance(each, UserFunction) for each in indicators)
        self.tasks, self.large = replace(tasks, cores=1) if own else tasks, condensable(parts[0], frame) & (not own)
        self.condensed = [Condensed.of(part, frame, self.large, tasks) for part in parts] if self.large.any() else []
        self.frame, self.notes = _thinned(frame, observed_counts(parts[0].spec.sample), ~self.large)
        text = (
            f"To save time, the outcomes of {self.large.sum():,} large clusters are drawn as distributions, and not "
            "unit by unit. That lengthens an interval by up to about 3%."
        )
        self.notes += [Note(text, code="prediction.condensed")] * bool(self.condensed)
        areas, unsummed = np.arange(len(frame.areas)), [each for each in indicators if not isinstance(each, Average)]
        self.known = self._simulate([(areas, self.indicators), *[(0 * areas, unsummed)] * national])

    def draw(self, indicator: Indicator, group_of_area: Array) -> Array:
        """(categories, draws, groups)."""
        key = indicator, group_of_area.astype(np.int64).tobytes()
        return self.known[key] if key in self.known else self._simulate([(group_of_area, [indicator])])[key]

    def _simulate(self, wanted: list[tuple[Array, list[Indicator]]]) -> dict[tuple[Indicator, bytes], Array]:
        frame, cells = self.frame, self.frame.cells
        count = cells.count * ~self.large[cells.units.cluster]
        area, weight = np.repeat(frame.piece_area[cells.piece], count), np.repeat(cells.weight, count)[None]
        lines, units = None if cells.line is None else np.repeat(cells.line, count), len(area)
        points = self.condensed[0].counts() if self.condensed else np.empty(0, dtype=int)
        alike = [(np.flatnonzero(points == each), each) for each in np.unique(points)]
        area = np.concatenate(
            [area, *(frame.piece_area[self.condensed[0].pieces[some]].repeat(n) for some, n in alike)]
        )
        drawers = [[Points(each, *some) for some in alike] for each in self.condensed]
        groupings = [(Grouping(group_of_area[area]), indicators) for group_of_area, indicators in wanted]
        at_once = max(_VALUES_AT_ONCE // len(area), _FEWEST_DRAWS)
        plan = frame.blocks(~self.large, len(frame.labels), TILE // min(at_once, 32))
        census = [
            [CensusBlock(part, frame, chosen, self.tasks.generator(2, number)) for number, chosen in enumerate(plan)]
            for part in self.parts
        ]
        spans = [(k, span) for k, part in enumerate(self.parts) for span in blocks(len(part.draws), at_once)]

        def task(number: int, rng: np.random.Generator) -> list[Array]:
            k, span = spans[number]
            y, weights = _populations(self.parts[k].take(span), census[k], units, rng), weight
            if alike:
                drawn = [
                    (y, np.broadcast_to(weight, y.shape)),
                    *(each.draw(span, rng) for each in drawers[k]),
                ]
                y, weights = map(np.hstack, zip(*drawn, strict=True))
            return [
                each for grouping, indicators in groupings for each in grouping.values(indicators, y, weights, lines)
            ]

        keys = [(each, groups.astype(np.int64).tobytes()) for groups, indicators in wanted for each in indicators]
        found = zip(*self.tasks.run(task, len(spans)), strict=True)
        return {key: np.concatenate(parts, axis=1) for key, parts in zip(keys, found, strict=True)}


def _populations(part: Part, census: list[CensusBlock], units: int, rng: np.random.Generator) -> Array:
    """(draws, units), with units in the order of the frame's cells."""
    y, start = np.empty((len(part.draws), units)), 0
    for block in census:
        effects, width = block.effects(part, rng), int(block.cells.count.sum())
        for span in blocks(len(y), TILE // width):
            y[span, start : start + width] = block.population(part.draws.take(span), effects[span], rng)
        start += width
    return y


def _thinned(frame: Frame, sampled: Array, simulated: Array) -> tuple[Frame, list[Note]]:
    """A very large census with fewer units in each cell, who stand for more people. `sampled` is by sampled cluster."""
    cells, seen = frame.cells, np.r_[sampled, 0][frame.position]
    if frame.count[simulated].sum() <= _MOST_UNITS:
        return frame, []
    area, cluster = frame.piece_area[cells.piece], cells.units.cluster
    by_area = np.maximum(_KEPT_PER_SAMPLED * np.bincount(frame.piece_area, seen[frame.piece_cluster]), _KEPT_IN_AREA)
    share = np.maximum(
        (by_area / np.bincount(area, cells.count))[area], (_KEPT_PER_SAMPLED * seen / frame.count)[cluster]
    )
    count = np.ceil(cells.count * np.minimum(share, 1)).astype(np.int64)
    if count.sum() > cells.count.sum() / 2:
        return frame, []
    text = (
        f"To save time, {count.sum():,} simulated units stand for the census's {cells.count.sum():,}. That lengthens "
        "an interval by about 1%."
    )
    cells = replace(cells, count=count, weight=cells.weight * cells.count / count)
    return replace(frame, cells=cells, count=np.bincount(cluster, count)), [Note(text, code="prediction.thinned")]
