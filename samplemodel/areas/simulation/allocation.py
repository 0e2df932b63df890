"""Corrects the draws for prediction when the strata's sample sizes were fixed.

Likelihood (12) takes the strata of a cluster's sampled units as random. If their numbers were fixed, that part of a
cluster's score has almost no noise. Its effect is then measured with variance ρ/I, not the 1/I that the model assumes,
and the model explains the missing noise by too small a variance of the effects given size. Regression lines are
unharmed, but intervals for single clusters would be far too short.

So one Gibbs step is taken under the right noise: a new variance of the effects about their regression, and then new
effects. ρ comes from the spread of the units' scores within strata.
"""

from dataclasses import replace

import numpy as np

from samplemodel.bayes.draws import Clusters, Draws, Units
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array, blocks, group_starts, group_sum
from samplemodel.core.machine import on_threads

EXTRA_VARIANCE = "extra variance"
_BLOCK_CELLS, _REPEATS, _GRID = 200_000, 16, 80


def needs_correction(spec: Specification) -> bool:
    return spec.unit is not None and spec.unit.fixed_cells is not None


def can_correct(spec: Specification) -> bool:
    return spec.sample.clusters.terms == ("Intercept",)


def corrected(spec: Specification, draws: Draws, rng: np.random.Generator, cores: int = 1) -> Draws:
    """With new effects, and the variance to add to an unsampled cluster's under the name `EXTRA_VARIANCE`."""
    if not (needs_correction(spec) and can_correct(spec)):
        return draws
    spans = list(blocks(len(draws), _BLOCK_CELLS // len(spec.sample)))
    streams = rng.spawn(len(spans))

    def measure(number: int) -> tuple[Array, ...]:
        some = draws.take(spans[number])
        return *_measured(spec, some), *_regression(spec, some, streams[number])

    # A user's selection model need not be safe on several threads.
    parts = on_threads(measure, range(len(spans)), cores if spec.is_builtin else 1)
    estimate, noise, mean, modelled = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    # Each draw keeps its rank, so the new variance has its own posterior and moves with the old.
    ranks = (np.argsort(np.argsort(modelled, kind="stable")) + 0.5) / len(draws)
    variance = np.concatenate([_variance(estimate[span] - mean[span], noise[span], ranks[span]) for span in spans])
    variance = np.maximum(variance, modelled)[:, None]
    gain = variance / (variance + noise)
    effects = mean + gain * (estimate - mean) + np.sqrt(gain * noise) * rng.standard_normal(mean.shape)
    return replace(
        draws, values=draws.values | {EXTRA_VARIANCE: variance[:, 0] - modelled}, effects=effects[:, :, None]
    )


def _measured(spec: Specification, draws: Draws) -> tuple[Array, Array]:
    """Each cluster's effect as its own units estimate it, by one Newton step, and that estimate's variance."""
    assert spec.unit is not None and spec.unit.fixed_cells is not None
    draws = draws.at_sample()
    level, units, sd = spec.sample.clusters, Units.of(spec.sample), draws.residual_sd
    eta, step = draws.predictor(units, draws.with_areas(draws.effects)), 0.02 * sd
    below, here, above = (np.log(spec.unit.rate(draws, eta + k * step, units)) for k in (-1, 0, 1))
    family, y = draws.family, spec.outcome(draws)
    score = family.score(y, eta) / sd**2 - (above - below) / (2 * step)
    information = np.maximum(family.information(y, eta) / sd**2 + (above - 2 * here + below) / step**2, 1e-9 / sd**2)

    order = np.argsort(spec.unit.fixed_cells, kind="stable")
    starts = group_starts(spec.unit.fixed_cells[order])
    counts = np.diff(np.r_[starts, len(order)])
    squares, sums, expected = (group_sum(values[:, order], starts, axis=1) for values in (score**2, score, information))
    within = (squares - sums**2 / counts) @ (counts / np.maximum(counts - 1, 1))
    share = np.clip(within / np.maximum(expected @ (counts > 1), 1e-300), 0.05, 1)[:, None] if counts.max() > 1 else 1.0
    # What noise is left between strata is that of their population counts, in proportion to the sampling fraction.
    share = share + (1 - share) * np.minimum(level.mean(spec.unit.fixed_fractions), 1)
    total = level.sum(information, axis=1)
    return draws.effects[:, :, 0] + level.sum(score, axis=1) / total, share / total


def _regression(spec: Specification, draws: Draws, rng: np.random.Generator) -> tuple[Array, Array]:
    """The sampled clusters' mean effects given their design data, and the variance about those."""
    if spec.cluster is None:
        return np.zeros(draws.effects.shape[:2]), draws.values[spec.sample.clusters.parameters[0]]
    clusters, sizes = Clusters.of(spec.sample), spec.cluster.measures
    clusters = clusters if sizes is None else replace(clusters, log_size=sizes.log_size)
    repeats = np.array([spec.cluster.simulate(draws, clusters, "sampled", rng)[0][:, :, 0] for _ in range(_REPEATS)])
    return repeats.mean(axis=0), repeats.var(axis=0, ddof=1).mean(axis=1)


def _variance(residual: Array, noise: Array, ranks: Array) -> Array:
    """These quantiles of τ², for residuals that are N(0, τ² + noise) and a flat prior on τ."""
    weight = 1 / (noise + np.median(residual**2, axis=1, keepdims=True)) ** 2
    centre = np.maximum((weight * (residual**2 - noise)).sum(axis=1) / weight.sum(axis=1), 0)
    reach = 7 * np.sqrt(2 / (1 / (noise + centre[:, None]) ** 2).sum(axis=1))
    low, high = np.sqrt(np.maximum(centre - reach, 0)), np.sqrt(centre + reach * (1 + 30 / residual.shape[1]))
    totals = (noise + (low + (high - low) * (k + 0.5) / _GRID)[:, None] ** 2 for k in range(_GRID))
    logs = np.array([-0.5 * (np.log(total) + residual**2 / total).sum(axis=1) for total in totals])
    mass = np.exp(logs - logs.max(axis=0))
    mass /= mass.sum(axis=0)
    position = np.clip((ranks - np.cumsum(mass, axis=0)) / np.maximum(mass, 1e-300) + 1, 0, 1).sum(axis=0)
    return (low + (high - low) * position / _GRID) ** 2
