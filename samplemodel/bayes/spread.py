"""The residual spread's parameters in the sampled units: what its density reads, and what is reported of it.

log σ = log σ₀ + w'γ + h for a unit with the terms w, in a cluster whose effect is h ~ N(0, τ²). The terms are centred
and orthonormal over the sample, and σ₀ is the model's `residual_scale`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from samplemodel.bayes.population import Guide, Population
from samplemodel.core.arrays import Array, blocks, group_starts, whitening
from samplemodel.survey.level import Level
from samplemodel.survey.spread import INTERCEPT, Spread

TERMS, SCALE = "sigma_terms", "sigma_scale"


@dataclass(frozen=True, eq=False)
class SpreadModel:
    spread: Spread
    population: Population
    guide: Guide

    @property
    def level(self) -> Level | None:
        """The clusters that have effects."""
        sample = self.population.sample
        return None if sample.spread_position is None else sample.levels[sample.spread_position]

    @property
    def term_count(self) -> int:
        return self.spread.W.shape[1]

    @property
    def effect_count(self) -> int:
        return 0 if self.level is None else len(self.level)

    @cached_property
    def _basis(self) -> Array:
        W = self.spread.W
        return whitening(W - W.mean(axis=0), np.ones(len(W))) if self.term_count else np.empty((0, 0))

    @cached_property
    def W(self) -> Array:
        return (self.spread.W - self.spread.W.mean(axis=0)) @ self._basis

    def row_data(self, prefix: str = "", rows: Array | slice = slice(None)) -> dict[str, Array]:
        """What `Scope.unit_sd` reads: the rows' terms about their clusters' means."""
        return {f"{prefix}sigma_W": self.population.sample.clusters.centre(self.W)[rows]} if self.term_count else {}

    @property
    def data(self) -> dict[str, Any]:
        """With effects, each cluster's own log σ as the cheap fit's residuals estimate it, and its information."""
        clusters, level = self.population.sample.clusters, self.level
        data = self.row_data() | ({"sigma_cluster_W": clusters.mean(self.W)} if self.term_count else {})
        if level is None:
            return data
        own = level.index[clusters.starts]
        freedom = level.counts - np.diff(np.r_[group_starts(own), len(own)]) * 1.0
        residuals = clusters.centre(self.population.y - self.population.X @ self.guide.beta)
        variance = (level.sum(residuals**2) + self.guide.residual_sd**2) / (freedom + 1)
        data |= {"sigma_estimate": np.log(variance) / 2, "sigma_information": 2 * freedom, "sigma_owner": own}
        return data | ({"sigma_level_W": level.mean(self.W)} if self.term_count else {})

    def report(
        self, standard: Array | None, variance: Array | None, base_variance: Array
    ) -> tuple[dict[str, Array], Array]:
        """From draws of γ, τ² and σ₀²: the parameters as printed, and the mean of σ² over the population's units."""
        standard = np.empty((len(base_variance), 0)) if standard is None else standard
        coefficients, weight = standard @ self._basis.T, self.population.sample.overall_weight
        values = {INTERCEPT: np.log(base_variance) / 2 - coefficients @ self.spread.W.mean(axis=0)}
        values |= dict(zip(self.spread.coefficients, coefficients.T, strict=True))
        mean = base_variance.copy()
        for block in blocks(len(mean), 2_000_000 // len(weight)) if self.term_count else ():
            mean[block] *= np.exp(2 * standard[block] @ self.W.T) @ weight / weight.sum()
        if variance is not None:
            values[self.spread.variance], mean = variance, mean * np.exp(2 * variance)
        return values, mean
