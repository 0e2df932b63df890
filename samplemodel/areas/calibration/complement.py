"""Calibrates the complement rule, by which a selection model says how the unsampled clusters' effects lean.

That rule rests on the model's law for the sizes, also where the sample has none. The design needs no such law: each
sampled cluster stands for w - 1 unsampled ones. So their effects are compared, under those weights, with effects that
the rule gives to the same clusters.
"""

from dataclasses import replace

import numpy as np

from samplemodel.areas.frames.frame import Frame
from samplemodel.bayes.draws import Clusters, Draws
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array

# The prior standard deviation of the rule's bias, in standard deviations of the effects.
_BIAS = 0.4


def complement_shift(spec: Specification, draws: Draws, frame: Frame, rng: np.random.Generator) -> Array | None:
    """Draws of what to add to the intercept of an unsampled top-level cluster of unknown size, as a column."""
    model, top = spec.tiers[-1].selection, frame.upper or frame
    unsized = (top.position < 0) & np.isnan(top.clusters.log_size) & (True if frame.upper else ~frame.by_units)
    if model is None or not model.selects or model.measures is None or not unsized.any():
        return None
    draws, outside = draws.upper if frame.upper else draws, model.measures.outside_weight(top.clusters.log_rate)
    if (used := outside > 1e-6).sum() < 2 or draws.sample.clusters.terms[0] != "Intercept":
        return None

    share = outside[used] / outside[used].sum()
    here = replace(Clusters.of(draws.sample), log_rate=top.clusters.log_rate).take(used)
    by_rule = model.simulate(draws, here, "unsampled", rng)[0][:, :, 0]
    gap = (draws.effects[:, used, 0] - by_rule) @ share
    # The gap has the variance Σ share² in those units, and its draws already vary by as much.
    pull = _BIAS**2 / (_BIAS**2 + share @ share)
    rest = np.sqrt(pull * (1 - pull) * (share @ share) * by_rule.var(axis=1))
    return (pull * gap + rest * rng.standard_normal(len(gap)))[:, None]
