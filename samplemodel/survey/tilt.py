"""The factors by which assumed nonresponse changes the weights. docs/methods/nonresponse.md derives them.

The log odds of responding are a + γz, for a standardised outcome z. A respondent's weight should then be in proportion
to 1 + exp(-a - γz), where a is such that the population responds at the given rate.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from samplemodel.core.arrays import Array
from samplemodel.core.errors import ApproximationWarning, Note
from samplemodel.survey.design import Design
from samplemodel.survey.nonresponse import STAGES, Nonresponse
from samplemodel.survey.sampling import given_weights

NONRESPONSE = "weights.nonresponse"
# A far outlier stands for all the nonrespondents of its cluster well before this log odds.
_LARGEST_LOG_ODDS = 30
# The share of the effective sample size below which the factors rest on too few respondents.
_LEAST_KEPT = 0.25
_FEW_UNITS = 8


@dataclass(frozen=True, eq=False)
class Tilt:
    """Factors on the weights, under one imputation.

    `by_outcome` is (rows, 1), or for binomial rows (rows, 2) with the factors of their failures and successes, which
    `counts` counts. They keep each cluster's total. Each row's cluster also has two factors: `vanishing` stands for
    clusters that lost all their units, and `responding` for clusters that did not respond.
    """

    by_outcome: Array
    counts: Array
    vanishing: Array
    responding: Array

    @property
    def unit(self) -> Array:
        return np.average(self.by_outcome, axis=1, weights=self.counts)

    @property
    def cluster(self) -> Array:
        return self.vanishing * self.responding

    @property
    def overall(self) -> Array:
        return self.unit * self.cluster

    def outcomes(self, y: Array) -> Array:
        """A binomial row has one weight, so its number of successes changes instead."""
        return y if self.by_outcome.shape[1] == 1 else y * self.by_outcome[:, 1] / self.unit

    def of_units(self, row: Array, y: Array) -> Array:
        """The overall factor of single units or trials, from their rows and outcomes."""
        column = y.astype(int) if self.by_outcome.shape[1] > 1 else 0
        return self.by_outcome[row, column] * self.cluster[row]


@dataclass(frozen=True, eq=False)
class Respondents:
    """Rows with their given weights. `y` and `counts` are as `Tilt.by_outcome`, and `cluster` has codes from 0.

    `cluster_weight` and `size` have a value for each cluster. Its size is infinite if the weights do not show it.
    """

    y: Array
    counts: Array
    weight: Array
    cluster: Array
    cluster_weight: Array
    size: Array

    @classmethod
    def of(
        cls, table: pd.DataFrame, design: Design, weight: Array, cluster: Array, y: Array, trials: Array | None = None
    ) -> "Respondents":
        """`weight` is the overall one, and `table` has the design's columns. With `trials`, `y` counts successes."""
        counts = np.ones((len(y), 1)) if trials is None else np.column_stack([trials - y, y])
        values = y[:, None] if trials is None else np.tile([0.0, 1.0], (len(y), 1))
        units, total = (np.bincount(cluster, each * counts.sum(axis=1)) for each in (1, weight))
        stages = [stage for name, stage in given_weights(table, design).items() if name.startswith("cluster")]
        if stages:
            cluster_weight = np.bincount(cluster, np.prod(stages, axis=0)) / np.bincount(cluster)
        else:
            cluster_weight = np.ones(len(units)) if design.unit_weight or design.unit_prob else total / units
        size = total / cluster_weight
        sized = np.any(size > 1.01 * units) and np.mean(size < units / 2) < 0.05
        size = np.maximum(size, units) if sized else np.full(len(units), np.inf)
        return cls(values, counts, weight[:, None], cluster, cluster_weight, size)

    def tilt(self, nonresponse: Nonresponse) -> Tilt:
        """Units come first, as a cluster's true mean includes those of its units who did not respond."""
        tilt = Tilt(np.ones(self.y.shape), self.counts, np.ones(len(self.y)), np.ones(len(self.y)))
        if "unit" in nonresponse.stages:
            by_outcome, vanishing = self._of_units(nonresponse.unit_rate, np.log(nonresponse.unit_odds))
            tilt = replace(tilt, by_outcome=by_outcome, vanishing=vanishing[self.cluster])
        if "cluster" in nonresponse.stages:
            corrected = replace(self, weight=self.weight * tilt.by_outcome)
            responding = corrected._of_clusters(nonresponse.cluster_rate, np.log(nonresponse.cluster_odds))
            tilt = replace(tilt, responding=responding[self.cluster])
        return tilt

    def _sums(self, values: Array | float) -> Array:
        """Over each cluster's units."""
        return np.bincount(self.cluster, (self.counts * values).sum(axis=1))

    def _shares(self, weight: Array) -> Array:
        """Each unit's share of its cluster's weight."""
        return weight / self._sums(weight)[self.cluster, None]

    @cached_property
    def _z(self) -> Array:
        """The outcome in its standard deviations, or in the step between its values if it has only two."""
        weight = self.weight * self.counts
        centred = self.y - np.average(self.y, weights=weight)
        two_values = np.isin(self.y, [self.y.min(), self.y.max()]).all()
        return centred / ((np.ptp(self.y) if two_values else np.sqrt(np.average(centred**2, weights=weight))) or 1)

    def _of_units(self, rate: float, slope: float) -> tuple[Array, Array]:
        from scipy.optimize import brentq

        given, totals, respondents = self._shares(self.weight), self._sums(self.weight), self._sums(1.0)

        def odds_against(level: float) -> Array:
            return np.exp(np.clip(level - slope * self._z, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))

        def cluster_rates(level: float) -> Array:
            return 1 / (1 + self._sums(given * odds_against(level)))

        reach = _LARGEST_LOG_ODDS + np.abs(slope * self._z).max()
        rate = min(max(rate, 1e-9), 1 - 1e-9)
        level = brentq(lambda level: np.average(cluster_rates(level), weights=totals) - rate, -reach, reach)

        # A share's denominator includes its own numerator, which damps the tilt in a small cluster. So each
        # unit's factor is divided by the mean factor of the others.
        factor = 1 + odds_against(level)
        others = np.maximum(1 - self._shares(given * factor), 1e-300) / np.maximum(1 - given, 1e-300)
        alone = (respondents == 1)[self.cluster, None] | (self.counts == 0)
        by_outcome = self._shares(given * factor / np.where(alone, 1, np.maximum(others, 1e-12))) / given

        # A small cluster is seen only if one of its sampled units responds, and no weight allows for those that vanish.
        sampled = np.where(np.isinf(self.size), respondents, np.maximum(respondents, respondents.mean())) / rate
        sampled = np.minimum(sampled, self.size)
        seen = 1 - (1 - np.maximum(cluster_rates(level), rate / 10)) ** sampled
        vanishing = (1 - (1 - rate) ** sampled) / seen
        return by_outcome, vanishing / np.average(vanishing, weights=totals)

    @cached_property
    def _true_means(self) -> tuple[Array, Array]:
        """The mean and variance of each cluster's standardised true mean given its data, by a one-way model."""
        share, weight = self._shares(self.weight), self.cluster_weight
        means, noise = self._sums(share * self.y), self._sums(share**2)
        squares = self._sums(share * (self.y - means[self.cluster, None]) ** 2)
        within = (weight @ squares) / max(weight @ (1 - noise), 1e-12 * weight.sum())
        error = within * np.maximum(noise - 1 / self.size, 0)
        centred = means - np.average(means, weights=weight)
        spread = np.average(centred**2, weights=weight)
        # If the clusters differ no more than their noise, the data say next to nothing of their true means.
        between = max(spread - np.average(error, weights=weight), 1e-3 * spread, 1e-300)
        reliability = between / (between + error)
        return reliability * centred / np.sqrt(between), 1 - reliability

    def _of_clusters(self, rate: float, slope: float) -> Array:
        mean, variance = self._true_means
        log_tilt = -slope * mean + slope**2 * variance / 2
        share = self.cluster_weight / self.cluster_weight.sum()
        return rate + (1 - rate) * np.exp(log_tilt - special.logsumexp(log_tilt, b=share))

    def weights_slopes(self) -> dict[str, float]:
        """For each stage, the slope of its log inclusion probability on z; NaN if its weights do not vary."""
        means = [self._sums(each) / self._sums(1.0) for each in (self._z, np.log(self.weight))]
        z, log_weight = self._z - means[0][self.cluster, None], np.log(self.weight) - means[1][self.cluster, None]
        of_clusters = [each - each.mean() for each in (self._true_means[0], np.log(self.cluster_weight))]
        pairs: list[tuple[Array, Array, Array | float]] = [
            (z, log_weight, self.counts),
            (of_clusters[0], of_clusters[1], 1.0),
        ]
        return {
            stage: float(-np.sum(n * x * y) / np.sum(n * x**2)) if min(np.ptp(x), np.ptp(y)) > 1e-6 else np.nan
            for stage, (x, y, n) in zip(STAGES, pairs, strict=True)
        }


def ranks(y: Array) -> Array:
    """An ordinal outcome's categories count in even steps, whatever their labels."""
    return np.unique(y, return_inverse=True)[1].astype(float)


def small_cluster_notes(nonresponse: Nonresponse | None, units: Array) -> list[Note]:
    """`units` counts each cluster's respondents."""
    if nonresponse is None or "unit" not in nonresponse.stages or units.mean() >= _FEW_UNITS:
        return []
    text = (
        f"With {units.mean():.2g} respondents to a cluster, weights can correct their nonresponse only in part. pw, "
        "pml and three-level models also take some of the new weights' noise for variance between clusters."
    )
    return [Note(text, code=f"{NONRESPONSE}-few-units")]


def tilt_notes(nonresponse: Nonresponse | None, clusters: str | None, weight: Array, tilt: Tilt | None) -> list[Note]:
    """`clusters` names those whose totals are kept, and `weight` is the given overall weight."""
    if nonresponse is None:
        return []
    notes = [
        Note(
            f"{stage}_odds has no effect, as {stage}_rate is 1. Give the response rate too.",
            code=f"{NONRESPONSE}-idle",
        )
        for stage in STAGES
        if nonresponse.odds(stage) != 1 and nonresponse.rate(stage) == 1
    ]
    if tilt is None:
        return notes
    text = f"The answer assumes {nonresponse.describe()}, among the rows used."
    whole = "No psu is named, so weight moves across the whole sample; a model moves it within its clusters."
    notes.append(Note(f"{text} {f'The clusters are those of {clusters}.' if clusters else whole}", code=NONRESPONSE))
    before, after = (each.sum() ** 2 / (each @ each) for each in (weight, weight * tilt.overall))
    text = (
        f"The assumed nonresponse cuts the effective sample size from {before:,.0f} to {after:,.0f}, so a few "
        "respondents stand for most nonrespondents, and estimates and errors are rough. If the outcome has a long "
        "tail, analyse its logarithm."
    )
    return notes + [Note(text, ApproximationWarning, f"{NONRESPONSE}-extreme")] * bool(after < _LEAST_KEPT * before)
