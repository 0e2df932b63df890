"""Lets the sample model's top-level clusters borrow from their neighbours, when they are predicted.

The posterior takes their effects as independent. So the area-level model is fitted to what each cluster's own units say
of its effect, and each draw is moved to that model's law.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from samplemodel.areas.area_level.conditional import Measurements
from samplemodel.areas.area_level.field import Field
from samplemodel.areas.area_level.posterior import AreaPosterior
from samplemodel.areas.frames.frame import Frame
from samplemodel.areas.measurements import MeasuredEffects, top_level
from samplemodel.areas.simulation.effects import Borrowing, Part, draw_clusters
from samplemodel.bayes.draws import Clusters, Draws
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array, independent_columns
from samplemodel.core.errors import InputError, Note
from samplemodel.survey.neighbours import Neighbours

# So many draws give the moments of the effects.
_MOMENT_DRAWS = 2000


def with_neighbours(
    part: Part, posterior: Draws, frame: Frame, neighbours: Neighbours, rng: np.random.Generator
) -> tuple[Part, list[Note]]:
    """`posterior` has all the fit's draws. Areas are numbered: the sampled, the frame's others, the map's others."""
    spec, top, level = part.spec, frame.upper or frame, part.spec.sample.levels[-1]
    new, sampled = np.flatnonzero(top.position < 0), len(level)
    labels = pd.Index([*level.labels, *top.labels[new]], name=level.name)
    pairs, count, notes = neighbours.among(labels, whole=False)

    posterior = posterior.thin(min(len(posterior), _MOMENT_DRAWS))
    effects = MeasuredEffects.of(spec, posterior, top.clusters.log_rate, rng)
    mean, variance, known, measured = effects.prior_mean, effects.prior_variance, effects.known, effects.deviation
    # Each draw's own coefficients move the measurements.
    shifts = (posterior.beta.mean(axis=0) - part.draws.beta) @ Clusters.of(top_level(posterior).sample).X.T
    new_mean, new_variance = _unsampled_moments(part, frame, new, rng)

    def padded(values: Array, filler: float = 0.0) -> Array:
        return np.concatenate([values, np.full((count - len(values), *values.shape[1:]), filler)])

    X = _area_terms(spec, top.clusters.X[new])
    area_level = AreaPosterior(
        Measurements(padded(measured), padded(effects.noise, np.inf), padded(X)), Field.intrinsic(pairs, count)
    )
    offset, factor = np.empty((2, len(part.draws), len(labels)))
    shares = np.empty(len(part.draws))
    for batch in area_level.batches(len(part.draws), rng, padded(shifts.T).T):
        # An effect's deviation from its prior mean was known × measured + noise. It gets the new weight `own`.
        own, independent = batch.shrinkage[:sampled], batch.given.independent
        unexplained = independent + np.maximum(new_variance - variance.mean(), 0)
        scale = np.sqrt(np.r_[own / known, unexplained / new_variance])
        centre = batch.level[:, : len(labels)]
        centre[:, :sampled] += (own - scale[:sampled] * known) * (measured + shifts[batch.rows]) - own * centre[
            :, :sampled
        ]
        offset[batch.rows], factor[batch.rows] = centre + (1 - scale) * np.r_[mean, new_mean], scale
        shares[batch.rows] = batch.share

    place = top.position.copy()
    place[new] = sampled + np.arange(len(new))
    of_frame = Borrowing(offset[:, place], factor[:, place])
    draws = _moved(part.draws, posterior, Borrowing(offset[:, :sampled], factor[:, :sampled]))
    low, high = np.quantile(shares, [0.025, 0.975])
    text = (
        f"Neighbours share {shares.mean():.0%} of the variance of the {level.name} effects ({low:.0%} to {high:.0%})."
    )
    notes.append(Note(text, code="neighbours.share"))
    if part.upper is None:
        return replace(part, draws=draws, borrowing=of_frame), notes
    return replace(part, draws=draws, upper=of_frame.applied(part.upper)), notes


def _unsampled_moments(part: Part, frame: Frame, new: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    if not len(new):
        return np.empty(0), np.empty(0)
    effects = draw_clusters(part, frame, new, rng)[0] if part.upper is None else part.upper[:, new]
    return effects[:, :, 0].mean(axis=0), pooled_variances(effects[:, :, 0])


def pooled_variances(effects: Array) -> Array:
    """The variance of each column of draws, shrunk to their mean as far as simulation noise explains their spread.

    An area keeps the whole excess of this variance over the prior's. Its neighbours explain most of the rest, so noise
    that is slight here would be large in its standard error.
    """
    squares = (effects - effects.mean(axis=0)) ** 2
    variances, noise = squares.mean(axis=0), squares.var(axis=0).mean() / len(effects)
    real = 1 - noise / max(variances.var(), noise)
    return variances.mean() + real * (variances - variances.mean())


def _area_terms(spec: Specification, of_new: Array) -> Array:
    """The intercept and the terms that are constant in a top-level cluster, whose coefficients are fitted anew."""
    sample, level = spec.sample, spec.sample.levels[-1]
    constant = [k for k, column in enumerate(sample.X.T) if level.is_constant(column)]
    terms = np.vstack([sample.X[level.starts], of_new])[:, constant]
    terms = np.column_stack([np.ones(len(terms)), terms])
    terms = terms[:, independent_columns(terms[: len(level)])]
    if len(level) < terms.shape[1] + 3:
        raise InputError(
            f"{len(level)} sampled clusters of {level.name} are too few to learn from neighbours. Drop those."
        )
    return terms


def _moved(draws: Draws, posterior: Draws, borrowing: Borrowing) -> Draws:
    """With three levels, a cluster gives back as much of its area's move as it does in the posterior."""
    if draws.upper_effects is None or posterior.upper_effects is None:
        return replace(draws, effects=borrowing.applied(draws.effects))
    upper, effects, parent = (
        borrowing.applied(draws.upper_effects),
        draws.effects.astype(float),
        draws.sample.clusters.parent,
    )
    above = posterior.upper_effects[:, parent, 0] - posterior.upper_effects[:, parent, 0].mean(axis=0)
    slope = np.mean(posterior.effects[:, :, 0] * above, axis=0) / above.var(axis=0)
    effects[:, :, 0] += slope * (upper - draws.upper_effects)[:, parent, 0]
    return replace(draws, effects=effects, upper_effects=upper)
