"""Calibrates the law of the unsampled clusters' effects, which the selection model extrapolates from the sampled ones.

The design needs no model for that: each sampled cluster stands for w - 1 unsampled ones. So under those weights, their
effects are compared with effects that the model would give to the same clusters, had they not been sampled.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samplemodel.areas.frames.frame import Frame
from samplemodel.bayes.draws import Clusters, Draws
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array

# The prior standard deviation of the model's bias, in standard deviations of the effects.
_BIAS = 0.4


@dataclass(frozen=True, eq=False)
class Complement:
    """Draws, as columns, of what an unsampled top-level cluster's intercept gains.

    All gain an independent error with the standard deviation `spread`. Those of unknown size also gain the `shift`;
    given its size, a cluster's selection is ignorable.
    """

    shift: Array
    spread: Array

    @classmethod
    def of(cls, spec: Specification, draws: Draws, frame: Frame, rng: np.random.Generator) -> "Complement | None":
        model, top = spec.tiers[-1].selection, frame.upper or frame
        if model is None or not model.selects or model.measures is None or (top.position >= 0).all():
            return None
        if model.measures.sample.clusters.weighted and any(model is each for each in spec.beyond_weights):
            return None
        draws, outside = draws.upper if frame.upper else draws, model.measures.outside_weight(top.clusters.log_rate)
        if (used := outside > 1e-6).sum() < 2 or draws.sample.clusters.terms[0] != "Intercept":
            return None

        share, seen = outside[used] / outside[used].sum(), draws.effects[:, used, 0]
        here = replace(Clusters.of(draws.sample), log_rate=top.clusters.log_rate)
        modelled = model.simulate(draws, here.take(used), "unsampled", rng)[0][:, :, 0]
        # The gap has the variance Σ share² in those units, and its draws already vary by as much. They also cancel part
        # of the intercept's uncertainty, which `rest` puts back beside the doubt about the bias.
        pull = _BIAS**2 / (_BIAS**2 + share @ share)
        rest = np.sqrt(2 * pull * (1 - pull) * (share @ share) * modelled.var(axis=1))
        shift = pull * (seen - modelled) @ share + rest * rng.standard_normal(len(seen))

        if unsized(frame)[top.position < 0].mean() < 0.5:
            sized = replace(here, log_size=model.measures.log_size).take(used)
            modelled = model.simulate(draws, sized, "unsampled", rng)[0][:, :, 0]
        deviations = (each - modelled.mean(axis=0) for each in (seen, modelled))
        seen_variance, variance = (each**2 @ share - (each @ share) ** 2 for each in deviations)
        return cls(shift[:, None], np.sqrt(pull * np.maximum(seen_variance - variance, 0))[:, None])

    def take(self, index: Any) -> "Complement":
        return Complement(self.shift[index], self.spread[index])

    def draw(self, is_unsized: Array, rng: np.random.Generator) -> Array:
        """As (draws, clusters)."""
        return self.shift * is_unsized + self.spread * rng.standard_normal((len(self.shift), len(is_unsized)))


def unsized(frame: Frame) -> Array:
    """The top-level clusters whose size neither the frame nor their number of units gives."""
    if frame.upper is not None:
        return np.isnan(frame.upper.clusters.log_size)
    return np.isnan(frame.clusters.log_size) & ~frame.by_units
