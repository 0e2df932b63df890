"""Combines a precise estimate that may be biased with a noisy one that is not. docs/methods/calibration.md derives it.

The posterior mean θ_S has a bias from N(0, b), with b = k² V_S and k half-Cauchy. The anchor θ_C has none, so their
gap d = θ_C - θ_S is N(0, V_d + b). Given k, θ is normal about θ_S + g d, with the pull g = (b - c)/(V_d + b) and
c = cov(θ_S, d). Everything here is on the working scale, with a column for each coordinate.
"""

from dataclasses import dataclass, replace

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.model.calibration.scale import correlation_of, matrix_power, whitening_map

# These four were tuned on the real populations of examples/results/real-populations.md.
# The median of k. Variances depend more on the shapes that the model assumes than coefficients do.
_BIAS_SCALE, _VARIANCE_BIAS_SCALE = 1.0, 2.0
# A log variance's bias has at most this standard deviation, or a useless anchor would give an endless interval.
_LARGEST_LOG_BIAS = 0.35
# Heavy tails make a variance's estimate and its error small together. The design's error over the posterior's shows
# them, and the upper arm of the interval grows by this times the log of that ratio.
_STRETCH = 0.6

_SMALLEST_GAP_SHARE = 0.05
_MULTIPLES = np.geomspace(0.01, 1000, 60)[:, None]


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate, and rows whose cross-products are its design covariance. Two estimates' rows correspond."""

    value: Array
    deviations: Array

    @property
    def variance(self) -> Array:
        return np.sum(self.deviations**2, axis=0)


@dataclass(frozen=True, eq=False)
class _Mixture:
    """The law of θ - θ_S: a row for each k, with its `probability`, `pull` g, `mean` and `variance`."""

    probability: Array
    pull: Array
    mean: Array
    variance: Array

    def average(self, values: Array) -> Array:
        return np.sum(self.probability * values, axis=0)

    def draw(self, standard: Array, rng: np.random.Generator) -> Array:
        """Turn draws of mean 0 and variance 1 into draws from the mixture. Each k gets its exact share of them."""
        draws, even = np.empty(standard.shape), (np.arange(len(standard)) + 0.5) / len(standard)
        for column, ends in enumerate(np.cumsum(self.probability, axis=0).T):
            k = rng.permutation(np.searchsorted(ends[:-1], even))
            draws[:, column] = self.mean[k, column] + np.sqrt(self.variance[k, column]) * standard[:, column]
        return draws - draws.mean(axis=0) + self.average(self.mean)


def _mixture(posterior: Estimate, anchor: Estimate, variance: Array, is_variance: Array) -> _Mixture:
    """`variance` is V_S."""
    gap, gap_deviations = anchor.value - posterior.value, anchor.deviations - posterior.deviations
    gap_variance = (
        np.maximum(np.sum(gap_deviations**2, axis=0), _SMALLEST_GAP_SHARE * anchor.variance) + 1e-6 * variance
    )
    covariance = np.sum(posterior.deviations * gap_deviations, axis=0)
    bias_variance = (_MULTIPLES * np.where(is_variance, _VARIANCE_BIAS_SCALE, _BIAS_SCALE)) ** 2 * variance
    bias_variance = np.minimum(
        bias_variance, np.where(is_variance, np.maximum(_LARGEST_LOG_BIAS**2, gap**2 - gap_variance), np.inf)
    )
    total = gap_variance + bias_variance
    # The multiples are evenly spaced in log k, where the half-Cauchy density is k/(1 + k²).
    log_weight = np.log(_MULTIPLES / (1 + _MULTIPLES**2)) - (np.log(total) + gap**2 / total) / 2
    weight = np.exp(log_weight - log_weight.max(axis=0))
    pull = np.clip((bias_variance - covariance) / total, 0, 1)
    given_k = variance + 2 * pull * covariance + pull**2 * gap_variance + (1 - pull) ** 2 * bias_variance
    return _Mixture(weight / weight.sum(axis=0), pull, pull * gap, given_k)


def combine(
    draws: Array,
    posterior: Estimate,
    anchor: Estimate | None,
    is_variance: Array,
    rng: np.random.Generator,
    few_psus: bool = False,
) -> tuple[Array, Array]:
    """The shift that removes the bias, which needs an `anchor`, and a calibrated draw for each posterior one.

    `draws` is (imputations, draws of each, coordinates). The new draws keep the shape that they have within an
    imputation, and take their correlations from the design. But errors from `few_psus` may be tiny by chance, so those
    neither narrow the posterior nor change its correlations.
    """
    covariance = np.atleast_2d(np.cov(np.vstack(list(draws)), rowvar=False))
    posterior_variance, posterior_correlation = np.diag(covariance), correlation_of(covariance)
    variance = np.maximum(posterior_variance, posterior.variance)
    if anchor is None:
        one = np.ones((1, len(variance)))
        mixture, deviations = _Mixture(one, 0 * one, 0 * one, variance * one), posterior.deviations
    else:
        mixture = _mixture(posterior, anchor, variance, is_variance)
        pull = mixture.average(mixture.pull)
        deviations = (1 - pull) * posterior.deviations + pull * anchor.deviations

    if few_psus:
        mixture, deviations = (
            replace(mixture, variance=np.maximum(mixture.variance, posterior_variance)),
            0 * deviations,
        )

    # What the design's deviations leave of each variance is correlated as the posterior is.
    rest = np.sqrt(np.maximum(mixture.average(mixture.variance) - np.sum(deviations**2, axis=0), 0))
    correlation = correlation_of(deviations.T @ deviations + posterior_correlation * np.outer(rest, rest))
    within = np.vstack([part - part.mean(axis=0) for part in draws])
    standard = within @ whitening_map(np.atleast_2d(np.cov(within, rowvar=False))).T @ matrix_power(correlation, 0.5)

    moves = mixture.draw(standard, rng)
    stretch = _STRETCH * np.log(variance / posterior_variance) / 2 * is_variance
    moves += stretch * np.maximum(moves - np.median(moves, axis=0), 0)
    return mixture.average(mixture.mean), posterior.value + moves
