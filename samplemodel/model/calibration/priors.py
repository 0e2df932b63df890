"""Gives the user's priors on the population's parameters to a design-based estimate too.

The estimate is updated as a normal likelihood would be. Without that, a prior's pull would pass for a bias.
"""

from dataclasses import dataclass, replace

import numpy as np

from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array
from samplemodel.inference.wald import Wald


@dataclass(frozen=True, eq=False)
class QuadraticPriors:
    """Each log prior has this `slope` at `centre`, and the curvature -`precision`. A uniform one has only `bounds`.

    A `positive` parameter is taken as a standard deviation, in which the default prior is nearly flat.
    """

    centre: Array
    slope: Array
    precision: Array
    bounds: Array
    positive: Array

    @classmethod
    def of(cls, spec: Specification, draws: Array) -> "QuadraticPriors | None":
        """Fitted over the posterior's `draws`; None if the user gave no such prior."""
        table, given = spec.sample.parameter_table, {} if spec.paper else spec.user_priors
        priors = [given.get(entry.name) or given.get(str(entry.sd_name)) for entry in table]
        if not any(priors):
            return None
        draws = np.where(table.positive, np.sqrt(np.abs(draws)), draws)
        centre, sd, (slope, precision) = draws.mean(axis=0), draws.std(axis=0), np.zeros((2, len(table)))
        bounds = np.array([np.where(table.positive, 0, -np.inf), np.full(len(table), np.inf)])
        for k, (entry, prior) in enumerate(zip(table, priors, strict=True)):
            if prior is None:
                continue
            values, on_variance = draws[:, k], table.positive[k] and entry.name in given
            bounds[:, k] = np.sqrt(prior.support) if on_variance else prior.support
            if prior.distribution != "Uniform":
                values = values[values > bounds[0, k]]
                log_prior = prior.log_density(values**2) + np.log(values) if on_variance else prior.log_density(values)
                bend, tilt, _ = np.polyfit((values - centre[k]) / sd[k], log_prior, 2)
                slope[k], precision[k] = tilt / sd[k], max(-2 * bend, 0) / sd[k] ** 2
        return cls(centre, slope, precision, bounds, table.positive)

    def _growth(self, estimate: Array) -> Array:
        """The slope of each parameter in the scale of its prior."""
        return np.where(self.positive, 2 * np.sqrt(np.maximum(np.abs(estimate), 1e-300)), 1)

    def covariance(self, estimate: Array, deviations: Array) -> Array:
        """On the scale of the priors, from rows whose cross-products are the covariance of `estimate`."""
        rows = np.nan_to_num(deviations) / self._growth(estimate)
        return rows.T @ rows

    def update(self, estimate: Array, covariance: Array) -> tuple[Array, Array]:
        """The new estimate, and its slopes in the old one."""
        start = np.where(self.positive, np.sqrt(np.abs(estimate)), estimate)
        kept = np.linalg.inv(np.eye(len(start)) + covariance * self.precision)
        moved = start + kept @ covariance @ (self.slope - self.precision * (start - self.centre))
        moved = np.clip(moved, *self.bounds) ** np.where(self.positive, 2, 1)
        return moved, self._growth(moved)[:, None] * kept / self._growth(estimate)

    def _own_errors(self, estimate: Array, updated_covariance: Array) -> Array:
        """A prior is one more observation. These rows are what its error adds to an estimate's deviations."""
        return np.sqrt(self.precision)[:, None] * updated_covariance * self._growth(estimate)

    def shared(self, posterior: Wald, draws: Array, anchor: Wald) -> tuple[Wald, Wald]:
        """The posterior mean and the updated anchor, both with the priors' errors, which they have in common."""
        covariance = self.covariance(anchor.estimate, anchor.deviations)
        estimate, slopes = self.update(anchor.estimate, covariance)
        updated = np.linalg.solve(np.eye(len(estimate)) + covariance * self.precision, covariance)
        of_anchor = np.vstack([self._own_errors(estimate, updated), anchor.deviations @ slopes.T])
        spread = self.covariance(posterior.estimate, (draws - draws.mean(axis=0)) / np.sqrt(len(draws)))
        of_posterior = np.vstack([self._own_errors(posterior.estimate, spread), posterior.deviations])
        return replace(posterior, deviations=of_posterior), replace(anchor, estimate=estimate, deviations=of_anchor)
