"""The posterior of the areas' standard deviation σ and spatial share φ, on a grid; and independent draws from it.

An area's effect is σ (√φ s + √(1 - φ) v), as in the BYM2 model. The priors are flat in σ² and in φ.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samplemodel.areas.area_level.conditional import Conditional, Measurements
from samplemodel.areas.area_level.field import Field
from samplemodel.core.arrays import Array

# The prior of σ ends at this many times the spread of the direct estimates about the regression.
_FARTHEST = 4
# The grid's points in √σ and in φ, with and without neighbours.
_POINTS, _PLAIN_POINTS = (24, 10), (60, 1)
# The grid closes in on the cells whose log density is within this much of the highest.
_NEGLIGIBLE, _MOST_ROUNDS = 9.0, 6


@dataclass(frozen=True, eq=False)
class Batch:
    """The draws, in the `rows` of all, that fell in one cell. `level` is Xβ + σ √φ s, as (draws, areas)."""

    rows: Array
    given: Conditional
    sd: Array
    share: Array
    beta: Array
    level: Array

    @property
    def shrinkage(self) -> Array:
        """The part of y - `level` that v takes up, in each area."""
        return self.given.independent * self.given.weight


@dataclass(frozen=True, eq=False)
class AreaPosterior:
    """`prior` gives for each σ the mean and standard deviation of the last coefficient, if that is not flat."""

    data: Measurements
    field: Field | None = None
    prior: Callable[[float], tuple[float, float]] | None = None

    def given(self, sd: float, share: float = 0.0) -> Conditional:
        share = share if self.field else 0.0
        return Conditional(self.data, sd**2 * (1 - share), sd**2 * share, self.field, self.prior and self.prior(sd))

    @cached_property
    def _grid(self) -> tuple[Array, Array, Array]:
        """The cells' centres in (√σ, φ), their two widths, and their probabilities."""
        points = np.array(_POINTS if self.field else _PLAIN_POINTS)
        low, high = np.zeros(2), np.array([np.sqrt(_FARTHEST * self.data.spread), 1])
        for _ in range(_MOST_ROUNDS):
            width = (high - low) / points
            centres = low + width * (np.indices(tuple(points)).reshape(2, -1).T + 0.5)
            # A flat prior on σ² is proportional to the cube of √σ.
            density = np.array(
                [self.given(root**2, share).log_likelihood + 3 * np.log(root) for root, share in centres]
            )
            kept = centres[density > density.max() - _NEGLIGIBLE]
            narrower = np.maximum(kept.min(axis=0) - 1.5 * width, low), np.minimum(kept.max(axis=0) + 1.5 * width, high)
            if np.all(narrower[1] - narrower[0] > [0.4, 0.6] * (high - low)):
                break
            low, high = narrower
        mass = np.exp(density - density.max())
        return centres, width, mass / mass.sum()

    @property
    def typical(self) -> Conditional:
        """At the posterior means of σ² and φ."""
        centres, _, mass = self._grid
        return self.given(np.sqrt(mass @ centres[:, 0] ** 4), float(mass @ centres[:, 1]))

    def batches(self, count: int, rng: np.random.Generator, shifts: Array | None = None) -> Iterator[Batch]:
        """`count` draws in all. `shifts` are as in `Conditional.draw`."""
        centres, width, mass = self._grid
        cells = rng.choice(len(mass), count, p=mass)
        for cell in np.unique(cells):
            rows, given = np.flatnonzero(cells == cell), self.given(centres[cell, 0] ** 2, centres[cell, 1])
            root, share = (centres[cell] + width * rng.uniform(-0.5, 0.5, (len(rows), 2))).T
            yield Batch(
                rows, given, root**2, share, *given.draw(len(rows), rng, None if shifts is None else shifts[rows])
            )
