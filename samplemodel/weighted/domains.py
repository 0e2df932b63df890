"""The one direct estimator: an indicator of each domain's own weighted units, with its design-based error.

A domain that lies within one PSU has no variation between PSUs. Its error then comes from the next stage down at which
it has several units, taken as sampled with replacement.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from samplemodel.core.arrays import Array, scatter_sum
from samplemodel.core.errors import InputError
from samplemodel.inference.design_variance import design_variance, replicate_variance
from samplemodel.inference.wald import pool_one
from samplemodel.population.indicators.base import Average, Indicator, weighted_quantile
from samplemodel.population.lines import Relative
from samplemodel.survey.sampling import Sampling

# Replicates that were raked vary a little even within a PSU.
_SMALLEST_INSIDE = 0.01


@dataclass(frozen=True, eq=False)
class Domains:
    """The units that are the members of `sampling`, each in the `domain` of that code. No domain is empty.

    `levels` gives each unit's cluster at every level of a model, from the top. `as_simple` takes every domain's
    error from the variation between its units, whatever the design.
    """

    sampling: Sampling
    domain: Array
    levels: Sequence[Array] = ()
    as_simple: bool = False

    @cached_property
    def members(self) -> list[Array]:
        return np.split(np.argsort(self.domain, kind="stable"), np.cumsum(np.bincount(self.domain))[:-1])

    def count(self, unit: Array) -> Array:
        """How many of these sampling units reach into each domain."""
        return np.bincount(self._pairs(unit)[1])

    def _pairs(self, unit: Array) -> tuple[Array, Array]:
        """A code for each unit's meeting of a domain and a sampling unit, and the domain of each meeting."""
        keys, pair = np.unique(self.domain * (unit.max() + 1) + unit, return_inverse=True)
        return pair, keys // (unit.max() + 1)

    @cached_property
    def stage(self) -> Array:
        """-1 where the design gives a domain's error, or else the first of `levels` that does; last, its units."""
        sampling = self.sampling
        if self.as_simple:
            return np.full(len(self.members), len(self.levels))
        if sampling.replicates:
            means, inside = sampling.replicates.of_groups(self.domain, sampling.weight)
            within_one = inside < _SMALLEST_INSIDE * (sampling.replicates.scales @ (means - 1) ** 2)
        else:
            stand_in = [] if sampling.design.psu else self.levels[:1]
            within_one = np.any([self.count(unit) < 2 for unit in (sampling.psus.of, *stand_in)], axis=0)
        return np.where(within_one, np.sum([self.count(level) < 2 for level in self.levels], axis=0, dtype=int), -1)

    @property
    def concentration(self) -> Array:
        """The sum of the squared shares of a domain's weight that the sampling units of its `stage` hold."""
        share = self.sampling.weight / np.bincount(self.domain, self.sampling.weight)[self.domain]

        def among(unit: Array) -> Array:
            pair, domain = self._pairs(unit)
            return np.bincount(domain, np.bincount(pair, share) ** 2)

        stages = [among(unit) for unit in (*self.levels, np.arange(len(share)))]
        # Replicates hide the PSUs, and their rank tells how many there are.
        hidden = self.sampling.replicates is not None and not self.sampling.design.psu
        first = np.maximum(1 / (self._replicates_freedom + 1), stages[-1]) if hidden else among(self.sampling.psus.of)
        return np.choose(self.stage + 1, [first, *stages])

    @cached_property
    def _replicates_freedom(self) -> Array:
        sampling = self.sampling
        assert sampling.replicates is not None
        rank = np.minimum(sampling.replicates.freedom_in(self.domain), sampling.refit_freedom)
        return rank if sampling.resamples_within else np.clip(self.count(sampling.psus.of) - 1.0, 1, rank)

    def estimate(
        self,
        indicator: Indicator,
        responses: Array,
        total: bool = False,
        lines: Array | None = None,
        factors: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """Estimates, errors and degrees of freedom, as (domains, categories), pooled over the columns of `responses`.

        An average's `total` is its weighted sum, whose error always comes from the design. `lines` is the
        threshold's column. `factors` multiply the weights, and have a column for each response.
        """
        views = [self] * responses.shape[1] if factors is None else [self._times(factor) for factor in factors.T]
        each = [view._estimate(indicator, y, total, lines) for view, y in zip(views, responses.T, strict=True)]
        if len(each) == 1:
            return each[0]
        found = np.empty((3, *each[0][0].shape))
        for at in np.ndindex(found.shape[1:]):
            wald = pool_one("", [(float(value[at]), float(se[at]), float(freedom[at])) for value, se, freedom in each])
            found[:, *at] = wald.estimate[0], wald.se[0], wald.freedom[0]
        return found[0], found[1], found[2]

    def _times(self, factor: Array) -> "Domains":
        return replace(self, sampling=replace(self.sampling, weight=self.sampling.weight * factor))

    def _estimate(
        self, indicator: Indicator, outcomes: Array, total: bool, lines: Array | None
    ) -> tuple[Array, Array, Array]:
        y = indicator.against_line(outcomes, self.sampling.weight, lines)
        weight, stage = self.sampling.weight, np.minimum(self.stage, -1) if total else self.stage
        estimate = self._values(indicator, y, weight, total)
        if isinstance(indicator, Average):
            values = np.atleast_2d(indicator.values(y)).T
            share = weight if total else weight / np.bincount(self.domain, weight)[self.domain]
            influence = share[:, None] * (values - (0 if total else estimate[self.domain]))
        else:
            influence = np.empty((len(y), 1))
            for inside in self.members:
                influence[inside, 0] = indicator.influence(y[inside], weight[inside])
        if self.sampling.replicates is None:
            se, freedom = self._linearised(influence, np.flatnonzero(stage < 0))
        else:
            factors = self.sampling.replicates.factors()
            if indicator.smooth:
                gaps = [self._values(indicator, y, weight * factor, total) - estimate for factor in factors]
            else:
                gaps = [np.bincount(self.domain, (factor - 1) * influence[:, 0]) for factor in factors]
            variance = replicate_variance(np.reshape(gaps, (len(gaps), -1)), self.sampling)
            se = np.linalg.norm(variance.deviations, axis=0).reshape(estimate.shape)
            freedom = self._replicates_freedom.copy()
        for number, unit in enumerate([*self.levels, np.arange(len(y))]):
            if (chosen := stage == number).any():
                se[chosen], freedom[chosen] = (part[chosen] for part in self._within(influence, unit))
        if not isinstance(indicator, Average):
            se[:, 0] = [indicator.error(se[k, 0], y[inside], weight[inside]) for k, inside in enumerate(self.members)]
        if isinstance(indicator.argument, Relative):
            se[:, 0] = np.sqrt(np.maximum(se[:, 0] ** 2 + self._line_variance(indicator, y, influence[:, 0]), 0))
        return estimate, se, np.broadcast_to(freedom[:, None], se.shape)

    def _line_variance(self, indicator: Indicator, y: Array, own: Array) -> Array:
        """What an estimated median adds to each domain's variance, by linearisation. `y` is over the line.

        Both slopes are differences over a band that narrows as the sample grows. The covariance of the line with a
        domain's `own` influence values is left out where that domain lies in one PSU.
        """
        weight, band = self.sampling.weight, min(0.25, 0.6 * len(y) ** -0.25)
        low, median, high = (weighted_quantile(y, weight, 0.5 + side * band / 2) for side in (-1, 0, 1))
        above = y > median
        # A unit's influence on the log of the median.
        line = weight * (above - np.average(above, weights=weight)) / weight.sum() * (high - low) / band / median
        lower, higher = (self._values(indicator, y * np.exp(side * band), weight, False)[:, 0] for side in (1, -1))
        slope, covariance = (higher - lower) / (2 * band), np.zeros(len(self.members))
        try:
            deviations = design_variance(line[:, None], self.sampling, merge=True).deviations[:, 0]
        except InputError:
            return covariance * np.nan
        for code in np.flatnonzero(self.stage < 0):
            alone = (own * (self.domain == code))[:, None]
            covariance[code] = design_variance(alone, self.sampling, merge=True).deviations[:, 0] @ deviations
        return slope**2 * (deviations @ deviations) + 2 * slope * covariance

    def _values(self, indicator: Indicator, y: Array, weight: Array, total: bool) -> Array:
        """NaN where a replicate leaves a domain no weight."""
        people = np.bincount(self.domain, weight)
        if not isinstance(indicator, Average):
            return np.c_[[indicator.of(y[at], weight[at]) if weight[at].any() else np.nan for at in self.members]]
        sums = scatter_sum((np.atleast_2d(indicator.values(y)) * weight).T, self.domain, len(people))
        return sums if total else sums / np.where(people > 0, people, np.nan)[:, None]

    def _linearised(self, influence: Array, chosen: Array) -> tuple[Array, Array]:
        """A domain for which the design gives no variance has none."""
        se, freedom = np.full((len(self.members), influence.shape[1]), np.nan), np.ones(len(self.members))
        for code in chosen:
            inside = self.members[code]
            with suppress(InputError):
                variance = design_variance(influence[inside], self.sampling.among(inside), merge=True)
                se[code], freedom[code] = np.linalg.norm(variance.deviations, axis=0), variance.freedom
        return se, freedom

    def _within(self, influence: Array, unit: Array) -> tuple[Array, Array]:
        """A domain's influence values sum to zero, so its n sampling units give n/(n - 1) times their squares."""
        pair, domain = self._pairs(unit)
        count = np.bincount(domain)
        squares = scatter_sum(scatter_sum(influence, pair, len(domain)) ** 2, domain, len(count))
        return np.sqrt(squares * (count / np.where(count > 1, count - 1, np.nan))[:, None]), np.maximum(count - 1.0, 1)
