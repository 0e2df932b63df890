"""Joint draws of an indicator that needs all of an area's units at once: a few whole populations at a time."""

from dataclasses import dataclass

import numpy as np

from samplemodel.areas.frames.frame import Frame
from samplemodel.areas.simulation.effects import Part
from samplemodel.areas.simulation.from_census import CensusBlock
from samplemodel.areas.simulation.outcomes import TILE
from samplemodel.areas.simulation.tasks import Tasks
from samplemodel.core.arrays import Array, blocks
from samplemodel.population.indicators.base import Indicator

_VALUES_AT_ONCE, _FEWEST_DRAWS = 2_000_000, 4
# Groups whose sizes are within this ratio are padded to one length, and sorted together.
_SIZE_RATIO = 1.25


@dataclass(frozen=True, eq=False)
class Distributions:
    parts: list[Part]
    frame: Frame
    indicator: Indicator
    tasks: Tasks

    def draw(self, group_of_area: Array) -> Array:
        """(draws, groups). The simulated populations are the same whatever the groups."""
        frame, cells = self.frame, self.frame.cells
        group = np.repeat(group_of_area[frame.piece_area[cells.piece]], cells.count)
        batches = _batches(group, np.repeat(cells.weight, cells.count))
        at_once = max(_VALUES_AT_ONCE // len(group), _FEWEST_DRAWS)
        plan = frame.blocks(np.ones(len(frame.labels), dtype=bool), len(frame.labels), TILE // min(at_once, 32))
        census = [
            [CensusBlock(part, frame, chosen, self.tasks.generator(2, number)) for number, chosen in enumerate(plan)]
            for part in self.parts
        ]
        spans = [(k, span) for k, part in enumerate(self.parts) for span in blocks(len(part.draws), at_once)]
        units, groups = len(group), group.max() + 1

        def task(number: int, rng: np.random.Generator) -> Array:
            k, span = spans[number]
            y = _populations(self.parts[k].take(span), census[k], units, rng)
            values = np.empty((len(y), groups))
            for members, places, weights in batches:
                for some in blocks(len(y), TILE // places.size):
                    values[some, members] = self.indicator.of(y[some].take(places, axis=1), weights)
            return values

        return np.vstack(list(self.tasks.run(task, len(spans))))


def _populations(part: Part, census: list[CensusBlock], units: int, rng: np.random.Generator) -> Array:
    """(draws, units), with units in the order of the frame's cells."""
    y, start = np.empty((len(part.draws), units)), 0
    for block in census:
        effects, width = block.effects(part, rng), int(block.cells.count.sum())
        for span in blocks(len(y), TILE // width):
            y[span, start : start + width] = block.population(part.draws.take(span), effects[span], rng)
        start += width
    return y


def _batches(group: Array, weight: Array) -> list[tuple[Array, Array, Array]]:
    """Groups of about one size, with their units and weights as (groups, longest). Padding has the weight 0."""
    order, sizes = np.argsort(group, kind="stable").astype(np.int32), np.bincount(group)
    starts, size_class, batches = np.cumsum(sizes) - sizes, np.floor(np.log(sizes) / np.log(_SIZE_RATIO)), []
    for each in np.unique(size_class):
        alike = np.flatnonzero(size_class == each)
        step = np.arange(sizes[alike].max())
        for block in blocks(len(alike), TILE // len(step)):
            members = alike[block]
            real = step < sizes[members, None]
            places = order[starts[members, None] + step * real]
            batches.append((members, places, weight[places] * real))
    return batches
