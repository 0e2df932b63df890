"""Learns the increasing function g under which an outcome follows the normal model.

If z = g(y) follows the model, then the outcome's distribution function F and the model's own, H, satisfy
g(y) = H⁻¹(F(y)) (Kowal and Wu, 2025). F is the sample's, weighted within clusters. H is the mixture over the same rows
of the normal laws that a cheap fit gives them. That fit needs scores, so the two take turns from the normal scores on.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from samplemodel.bayes.population import Population
from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError
from samplemodel.population.transforms import RankTransform
from samplemodel.survey.sample import Sample

_TURNS = 4
# A value is shared if it occurs three times and has this share of the weight. Of the others, one is kept in each
# such step of their normal scores.
_SHARED, _STEP = 0.002, 0.04
_BINS = 400


def learn_shape(sample: Sample) -> RankTransform:
    """One shape serves all imputations. Its scores have a weighted mean of 0 and a standard deviation of 1."""
    parts, clusters = sample.each_response(), sample.clusters
    weight = np.tile(sample.unit_weight / clusters.mean(sample.unit_weight)[clusters.index], len(parts))
    overall, y = np.tile(sample.overall_weight, len(parts)), sample.responses.T.ravel()
    outcomes, below, upto = _knots(y, weight, len(parts))
    if len(outcomes) < 3:
        raise InputError("transform='rank' needs an outcome with more than two values. Use family='bernoulli'.")

    scores = special.ndtri((below + upto) / 2)
    for turn in range(_TURNS):
        z = np.interp(y, outcomes, scores)
        centre = np.average(z, weights=overall)
        scores = (scores - centre) / np.sqrt(np.average((z - centre) ** 2, weights=overall))
        z = np.interp(y, outcomes, scores)
        fitted = np.concatenate([_fitted(replace(part, y=np.interp(part.y, outcomes, scores))) for part in parts])
        quantile = _quantile_function(z, fitted, weight)
        if turn < _TURNS - 1:
            scores = _interval_means(*quantile, below, upto)
    # The way back rests on the last fit, so that the model gives each shared value its share of the sample.
    lower, upper = (np.interp(special.ndtri(end), *quantile) for end in (below, upto))
    return RankTransform(outcomes, scores, lower, upper)


def _knots(y: Array, weight: Array, copies: int) -> tuple[Array, Array, Array]:
    """The outcomes that are kept, with the share of the weight below each and up to it; or twice the midpoint."""
    values, code, count = np.unique(y, return_inverse=True, return_counts=True)
    share = np.bincount(code, weight) / weight.sum()
    middle = np.cumsum(share) - share / 2
    shared = (count > 2 * copies) & (share >= _SHARED)
    step = np.floor(special.ndtri(middle) / _STEP)
    kept = shared | np.r_[True, (np.diff(step) > 0) | shared[:-1]] | np.r_[shared[1:], True]
    below, upto = (np.clip(middle + side * shared * share / 2, 1e-9, 1 - 1e-9)[kept] for side in (-1, 1))
    return values[kept], below, upto


def _fitted(sample: Sample) -> Array:
    population = Population(sample)
    guide = population.guide(weighted=True)
    effects = np.einsum("ij,ij->i", population.Z, guide.effects[sample.clusters.index])
    return population.centre + population.scale * (population.X @ guide.beta + effects)


def _quantile_function(z: Array, fitted: Array, weight: Array) -> tuple[Array, Array]:
    """The normal score of H on a grid, and that grid. The rows' common variance gives H the variance of z."""
    total, explained = (np.cov(values, aweights=weight, bias=True) for values in (z, fitted))
    sd = np.sqrt(max(total - explained, np.average((z - fitted) ** 2, weights=weight)))
    mass, edges = np.histogram(fitted, _BINS, (fitted.min() - 1e-6, fitted.max() + 1e-6), weights=weight)
    grid = np.linspace(edges[0] - 6.5 * sd, edges[-1] + 6.5 * sd, 2 * _BINS)
    shares = special.ndtr((grid[:, None] - (edges[1:] + edges[:-1]) / 2) / sd) @ mass / mass.sum()
    return special.ndtri(np.clip(shares, 1e-12, 1 - 1e-12)), grid


def _interval_means(normal_scores: Array, grid: Array, below: Array, upto: Array) -> Array:
    """The model's mean between two of its quantiles."""
    shares = below[:, None] + (upto - below)[:, None] * (np.arange(20) + 0.5) / 20
    return np.interp(special.ndtri(shares), normal_scores, grid).mean(axis=1)
