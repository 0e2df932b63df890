"""Cluster effects: their pooling over imputations, and empirical Bayes predictions from any estimates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from samplemodel.core.arrays import Array, group_starts, group_sum
from samplemodel.core.errors import ConvergenceError
from samplemodel.inference.model import Model
from samplemodel.survey.level import Level
from samplemodel.survey.sample import Sample

_MOST_STEPS, _TOLERANCE = 200, 1e-8


class Effects(NamedTuple):
    """The predicted effects of one level and their variances, both as (clusters, terms)."""

    mean: Array
    variance: Array

    @classmethod
    def from_draws(cls, draws: Array) -> "Effects":
        """`draws` is (draws, clusters, terms)."""
        return cls(draws.mean(axis=0), draws.var(axis=0, ddof=1))


def pool_effects(imputations: Sequence[Sequence[tuple[Array, Array]]]) -> list[Effects]:
    """Rubin's rules for each level, from each imputation's (means, variances) by level."""
    pooled, count = [], len(imputations)
    for level in zip(*imputations, strict=True):
        means, variances = (np.array(part) for part in zip(*level, strict=True))
        between = means.var(axis=0, ddof=1) * (1 + 1 / count) if count > 1 else 0
        pooled.append(Effects(means.mean(axis=0), np.maximum(variances.mean(axis=0) + between, 0)))
    return pooled


def random_predictor(sample: Sample, effects: Sequence[Array]) -> Array:
    """What the effects of every level, each as (clusters, terms), add to each row's linear predictor."""
    pairs = zip(sample.levels, effects, strict=True)
    return np.sum([np.sum(level.Z * values[level.index], axis=1) for level, values in pairs], axis=0)


def empirical_bayes(model: Model, point: Array) -> list[Effects]:
    """The mode of the effects given the data and these parameters, with variances from the curvature there.

    For a Gaussian outcome they are the posterior means and variances. Weights are scaled to average 1 within each
    cluster above them, so that a cluster is shrunk by what its sample, not its population, can tell. The effects are
    written as F e for a standard normal e, which also covers a singular covariance matrix FF'.
    """
    sample, levels = model.sample, model.sample.levels
    factors = [_square_root(covariance) for covariance in model.covariances(point)]
    Z = np.hstack([level.Z @ factor for level, factor in zip(levels, factors, strict=True)])
    unit_weight = sample.unit_weight / sample.clusters.mean(sample.unit_weight, model.trials)[sample.clusters.index]
    weights, cumulative = _relative_weights(levels)
    fixed = model.fixed_predictor(point)

    def evaluate(standard: list[Array]) -> tuple[float, Array, Array]:
        """The log posterior, and each row's precision and linear term in its Gaussian approximation."""
        random = random_predictor(sample, [e @ factor.T for e, factor in zip(standard, factors, strict=True)])
        value, score, information = model.likelihood(point, fixed + random)
        prior = sum(weight @ np.sum(e**2, axis=1) for weight, e in zip(cumulative, standard, strict=True)) / 2
        total = value @ (unit_weight * cumulative[0][sample.clusters.index]) - prior
        return float(total), unit_weight * information, unit_weight * (score + information * random)

    standard = [np.zeros((len(level), len(level.terms))) for level in levels]
    height, precision, pull = evaluate(standard)
    for _ in range(_MOST_STEPS):
        target, covariances = _gaussian_posterior(levels, weights, Z, precision, pull)
        steps = [new - old for new, old in zip(target, standard, strict=True)]
        if max(np.abs(step).max() for step in steps) < _TOLERANCE:
            return [
                Effects(mean @ factor.T, np.einsum("ab,ibc,ac->ia", factor, covariance, factor))
                for mean, covariance, factor in zip(target, covariances, factors, strict=True)
            ]
        for length in 0.5 ** np.arange(40):
            trial = [old + length * step for old, step in zip(standard, steps, strict=True)]
            reached, precision, pull = evaluate(trial)
            if reached >= height - 1e-10 * (1 + abs(height)):
                break
        standard, height = trial, reached
    raise ConvergenceError("The cluster effects could not be found. Check that the fit converged.")


def _square_root(covariance: Array) -> Array:
    """F with FF' the covariance. A moment estimate may have negative directions, which count as zero."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(sd > 0, sd, 1.0)
    sizes, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    return sd[:, None] * directions * np.sqrt(np.maximum(sizes, 0))


def _relative_weights(levels: Sequence[Level]) -> tuple[list[Array], list[Array]]:
    """Each level's weights over their mean within the parent, and their products from the top down.

    Top-level clusters are independent, so their weights play no part.
    """
    weights, cumulative = [np.ones(len(levels[-1]))], [np.ones(len(levels[-1]))]
    for level in levels[-2::-1]:
        means = np.bincount(level.parent, level.weight) / np.bincount(level.parent)
        weights.insert(0, level.weight / means[level.parent])
        cumulative.insert(0, weights[0] * cumulative[0][level.parent])
    return weights, cumulative


def _gaussian_posterior(
    levels: Sequence[Level], weights: Sequence[Array], Z: Array, precision: Array, pull: Array
) -> tuple[list[Array], list[Array]]:
    """Means and covariances of standard normal effects e, where a row adds pull·t - precision·t²/2 for t = Ze.

    The upward pass finds each level's law given the levels above it, and integrates it out. The downward pass
    averages those laws over the levels above. A cluster's quadratic form is held as [quadratic | linear] terms.
    """
    lowest = levels[0]
    forms = np.dstack([lowest.products(Z, Z, precision), lowest.sum(Z * pull[:, None])])
    conditionals = []
    for level, weight in zip(levels, weights, strict=True):
        q = len(level.terms)
        covariance = np.linalg.inv(np.eye(q) + forms[:, :q, :q])
        gain = covariance @ forms[:, :q, q:]
        conditionals.append((covariance, gain[:, :, -1:], -gain[:, :, :-1]))
        if level is not levels[-1]:
            rest = forms[:, q:, q:] - forms[:, q:, :q] @ gain
            forms = group_sum(rest * weight[:, None, None], group_starts(level.parent))

    means: list[Array] = []
    covariances: list[Array] = []
    joint_mean: Array = np.zeros((1, 0, 1))
    joint_covariance: Array = np.zeros((1, 0, 0))
    for level, (covariance, centre, slope) in zip(levels[::-1], conditionals[::-1], strict=True):
        above, spread = joint_mean[level.parent], joint_covariance[level.parent]
        mean, cross = centre + slope @ above, slope @ spread
        covariance = covariance + cross @ slope.transpose(0, 2, 1)
        means.insert(0, mean[:, :, 0])
        covariances.insert(0, covariance)
        joint_mean = np.concatenate([mean, above], axis=1)
        joint_covariance = np.block([[covariance, cross], [cross.transpose(0, 2, 1), spread]])
    return means, covariances
