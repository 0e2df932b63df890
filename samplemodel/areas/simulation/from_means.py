"""Draws of clusters' averages from a frame that has one row for each, with the means of its covariates.

A cluster's total is that of its sampled units, which is known, plus that of the rest. The expectation for the rest is
the sum over all its units less the sum over the sampled ones, both under the law of the sample's complement.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from samplemodel.areas.frames.observed import observed
from samplemodel.areas.simulation.effects import Part
from samplemodel.areas.simulation.outcomes import TILE, Outcomes, selection_within
from samplemodel.bayes.draws import Units
from samplemodel.core.arrays import Array, blocks, group_starts, group_sum, normal_nodes
from samplemodel.population.indicators.base import ClosedForm

_SPREAD_NODES = 7
Expectation = Callable[[Outcomes], Array]


@dataclass(frozen=True, eq=False)
class MeansBlock:
    """Clusters with these covariate `means` and `effects`. `position` locates them in the sample, if they are in it."""

    part: Part
    indicator: ClosedForm
    means: Units
    effects: Array
    position: Array | None

    def draw(self, count: Array, rng: np.random.Generator) -> Array:
        """The averages over `count` units, with the clusters on the last axis."""
        indicator, typical = self.indicator, self.typical
        if self.position is None:
            return indicator.draw_total(count, self._over_cluster(indicator.moments, typical), typical, rng) / count
        seen = observed(self.part.spec.observed, self.position)
        seen_count = np.bincount(seen.units.cluster)
        if selection_within(self.part.spec):
            # Rates are scaled to the known sampling fraction, so rescaled weights do no harm.
            typical = replace(typical, units=self._located(self.means))
            rate = np.maximum(self._over_cluster(Outcomes.rate, typical), 1e-300)
            typical = replace(typical, scale=seen_count / count / rate)
        rest = count - seen_count
        expected = count * self._over_cluster(indicator.moments, typical) - self._over_sample(seen.units, typical.scale)
        total = indicator.draw_total(rest, expected / np.maximum(rest, 1), typical, rng)
        return (total + group_sum(indicator.values(seen.y[None]), group_starts(seen.units.cluster), -1)) / count

    @cached_property
    def typical(self) -> Outcomes:
        """A unit at each cluster's means."""
        eta = self.part.draws.beta @ self.means.X.T
        eta += np.einsum("dca,ca->dc", self.effects[:, :, : self.means.Z.shape[1]], self.means.Z)
        if self.means.offset.any():
            eta += self.means.offset
        return Outcomes(self.part.spec, self.part.draws.at(self.means, self.effects), eta)

    def _located(self, units: Units) -> Units:
        assert self.position is not None
        return replace(units, cluster=self.position[units.cluster])

    def _over_cluster(self, expectation: Expectation, typical: Outcomes) -> Array:
        """An expectation averaged over the cluster's units, whose linear predictors are taken as normal."""
        sample = self.part.spec.sample
        if self.indicator.linear or not sample.unit_variables:
            return expectation(typical)
        if sample.family.linear and typical.units is None:
            return expectation(replace(typical, spread=self._spread))
        nodes, weights = normal_nodes(_SPREAD_NODES)
        shifted = (replace(typical, eta=typical.eta + node * self._spread) for node in nodes[:, 0])
        return np.tensordot(weights, [expectation(outcomes) for outcomes in shifted], 1)

    def _over_sample(self, units: Units, scale: Array | None) -> Array:
        """Each cluster's sum of the indicator's moments over its sampled units."""
        spec, draws, total = self.part.spec, self.part.draws, None
        for block in blocks(len(units.cluster), TILE // len(draws)):
            some = units.take(block)
            outcomes = Outcomes(spec, draws.at(some, self.effects), draws.predictor(some, self.effects))
            if scale is not None:
                outcomes = replace(outcomes, units=self._located(some), scale=scale[:, some.cluster])
            moments, starts = self.indicator.moments(outcomes), group_starts(some.cluster)
            total = np.zeros((len(moments), *self.effects.shape[:2])) if total is None else total
            total[..., some.cluster[starts]] += group_sum(moments, starts, -1)
        assert total is not None
        return total

    @cached_property
    def _spread(self) -> Array:
        """The linear predictor's standard deviation within a cluster, with the covariates' spread as in the sample."""
        covariance, draws, effects = (
            self.part.within_covariance,
            self.part.draws,
            self.effects[:, :, : self.means.Z.shape[1]],
        )
        fixed, q = np.column_stack([draws.beta, np.ones(len(draws))]), effects.shape[2]
        variance = np.einsum("da,da->d", fixed @ covariance[q:, q:], fixed)[:, None]
        if covariance[:q].any():
            crossed = effects @ covariance[:q, :q] + 2 * (fixed @ covariance[q:, :q])[:, None]
            variance = variance + np.einsum("dca,dca->dc", effects, crossed)
        return np.sqrt(np.maximum(variance, 0))
