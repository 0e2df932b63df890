"""The law of the outcome in units that were not sampled, on the response's own scale.

In a sampled cluster those units are the sample's complement, with the density (1 - π(y)) f(y) / (1 - r), where
r = E[π | x, effects]. The complement's expectation of any h(y) is therefore E[h] - Cov(π, h) / (1 - r).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from samplemodel.bayes.draws import Draws, Units
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array, normal_nodes
from samplemodel.population.families.base import Family

# Draws times units in one step: small enough for the processor's cache, and large enough to hide Python's overhead.
TILE = 131_072
_NODES = 16
_LARGEST_RATE, _LARGEST_CHANCE, _REDRAWS = 0.9, 0.95, 100


def selection_within(spec: Specification) -> bool:
    """Whether unsampled units follow the complement's law. Selection of binomial rows says nothing of single trials."""
    return spec.unit is not None and not spec.sample.family.has_trials


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Units with the linear predictor `eta`, as (draws, units). `draws` is the view for them.

    With `scale` they are the complement of a sample: `scale` times the selection model's probability is a unit's
    chance of having been sampled, and `units.cluster` holds positions in the sample. `spread` is the standard
    deviation of normal covariate effects that `eta` leaves out, for a linear family.
    """

    spec: Specification
    draws: Draws
    eta: Array
    units: Units | None = None
    scale: Array | None = None
    spread: Array | None = None

    @property
    def family(self) -> Family:
        return self.draws.family

    @cached_property
    def sd(self) -> Array:
        return self.draws.residual_sd if self.spread is None else np.hypot(self.draws.residual_sd, self.spread)

    def take(self, columns: Array) -> "Outcomes":
        units = None if self.units is None else self.units.take(columns)
        scale = None if self.scale is None else self.scale[:, columns]
        sd = self.draws.unit_sd
        draws = self.draws if sd is None else replace(self.draws, unit_sd=sd[:, columns])
        return Outcomes(self.spec, draws, self.eta[:, columns], units, scale)

    def rate(self, eta: Array | None = None, below: Any = None) -> Array:
        """E[π], or E[π 1(y < below)], before scaling."""
        assert self.spec.unit is not None and self.units is not None
        return self.spec.unit.rate(self.draws, self.eta if eta is None else eta, self.units, below)

    @cached_property
    def _rate(self) -> Array:
        return self.rate()

    def _complement(self, expected: Array, covariance: Array) -> Array:
        assert self.scale is not None
        scale = np.minimum(self.scale, _LARGEST_RATE / np.maximum(self._rate, 1e-300))
        return expected - scale * covariance / (1 - scale * self._rate)

    def _left_out(self, y: Array) -> Array | float:
        """The chance that a unit with this outcome, on the model's scale, was not sampled."""
        if self.scale is None:
            return 1.0
        assert self.spec.unit is not None and self.units is not None
        return 1 - np.minimum(self.scale * self.spec.unit.probability(self.draws, y, self.units), _LARGEST_CHANCE)

    def _to_model(self, y: float) -> Any:
        transform = self.spec.transform
        return y if transform is None else transform.line(np.full((1, 1), y), self.draws)

    def _to_response(self, y: Array) -> Array:
        return y if self.spec.transform is None else self.spec.transform.inverse(y, self.draws)

    def mean(self) -> Array:
        """On the model's scale. In an exponential family, Cov(π, y) is Var(y) times the slope of r in the mean."""
        mean = self.family.mean(self.eta)
        if self.scale is None:
            return mean
        moved = self.eta + 1e-4 * self.sd
        slope = (self.rate(moved) - self._rate) / np.maximum(self.family.mean(moved) - mean, 1e-12 * self.sd)
        return self._complement(mean, self.sd**2 * self.family.outcome_variance(self.eta) * slope)

    def below(self, threshold: float) -> Array:
        """Pr(y < threshold)."""
        line = self._to_model(threshold)
        share = self.family.below(line, self.eta, self.sd)
        return share if self.scale is None else self._complement(share, self.rate(below=line) - self._rate * share)

    def shares(self) -> Array:
        """Each category's probability, as (categories, draws, units)."""
        kept = np.array([mass * self._left_out(np.full((1, 1), y)) for y, mass in self.family.masses(self.eta)])
        return kept / kept.sum(axis=0)

    def moments(self, origin: float, below: float | None = None) -> tuple[Array, Array]:
        """The first two moments of a continuous y - origin, by quadrature; with `below`, given that y < below."""
        mass, first, second = np.zeros((3, *self.eta.shape))
        for node, weight in self._nodes(below):
            y = self.eta + self.sd * node
            weight, distance = weight * self._left_out(y), self._to_response(y) - origin
            mass += weight
            first += weight * distance
            second += weight * distance * distance
        return first / mass, second / mass

    def _nodes(self, below: float | None) -> Iterator[tuple[Array, Array]]:
        """Standard normal nodes, with weights that are right up to a factor."""
        nodes, weights = self.spec.transform.nodes if self.spec.transform else normal_nodes(_NODES)
        if below is None:
            yield from zip(nodes, weights, strict=True)
            return
        top = np.clip((self._to_model(below) - self.eta) / self.sd, -8, 5)
        bottom = -np.hypot(np.minimum(top, 0), 5)
        for place, weight in zip(*np.polynomial.legendre.leggauss(min(len(nodes), 4 * _NODES)), strict=True):
            node = bottom + (top - bottom) * (place + 1) / 2
            yield node, weight * np.exp(-node * node / 2)

    def draw(self, rng: np.random.Generator) -> Array:
        """An outcome for every draw and unit. One that would have been sampled is drawn again."""
        y = self.family.draw(self.eta, self.sd, rng)
        if self.scale is None:
            return self._to_response(y)
        pending, columns = rng.random(y.shape) > self._left_out(y), np.arange(y.shape[1])
        for _ in range(_REDRAWS):
            unsettled = pending.any(axis=0)
            if not unsettled.any():
                break
            pending, columns = pending[:, unsettled], columns[unsettled]
            rest = self.take(columns)
            again = self.family.draw(rest.eta, rest.sd, rng)
            y[:, columns] = np.where(pending, again, y[:, columns])
            pending &= rng.random(pending.shape) > rest._left_out(again)
        return self._to_response(y)
