"""Calibrates the law of the unsampled clusters' effects, which the selection model extrapolates from the sampled ones.

The design needs no model for that: each sampled cluster stands for w - 1 unsampled ones. So under those weights, their
effects are compared with effects that the model would give to the same clusters, had they not been sampled.

Unsampled clusters also tend to be small, and small ones differ more from each other. By Smith's law for field plots,
the variance of the effects is proportional to N^-b for clusters of N units. b is 0 if a cluster is all of a piece, and
1 if it is made of independent parts whose number grows with N.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from samplemodel.areas.frames.frame import Frame
from samplemodel.areas.measurements import MeasuredEffects
from samplemodel.bayes.draws import Clusters, Draws
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array

# The prior standard deviation of the model's bias, in standard deviations of the effects.
_BIAS = 0.4
# The values of b, and their prior. Half of it is on the model being right.
_EXPONENTS, _CHANCES = np.linspace(0, 1, 11)[:, None], np.r_[0.5, np.full(10, 0.05)]


@dataclass(frozen=True, eq=False)
class Complement:
    """Draws, as columns, of what an unsampled top-level cluster's intercept gains.

    Those of unknown size gain the `shift`; given its size, a cluster's selection is ignorable. All gain an independent
    error, whose variance is the `excess` that the weights show, or what Smith's law adds if that is more. `of_small`
    has the latter for each value of b and each of the frame's top-level clusters. `exponent` is each draw's row of it.
    """

    shift: Array
    excess: Array
    exponent: Array
    of_small: Array

    @classmethod
    def of(cls, spec: Specification, draws: Draws, frame: Frame, rng: np.random.Generator) -> "Complement | None":
        model, top = spec.tiers[-1].selection, frame.upper or frame
        if model is None or not model.selects or model.measures is None or (top.position >= 0).all():
            return None
        if model.measures.sample.clusters.weighted and any(model is each for each in spec.beyond_weights):
            return None
        posterior, outside = draws, model.measures.outside_weight(top.clusters.log_rate)
        draws = posterior.upper if frame.upper else posterior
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
        excess = pull * np.maximum(seen_variance - variance, 0)
        chances, of_small = _variance_law(MeasuredEffects.of(spec, posterior, top.clusters.log_rate, rng), frame)
        return cls(shift[:, None], excess[:, None], rng.choice(len(chances), len(shift), p=chances), of_small)

    def take(self, index: Any) -> "Complement":
        return Complement(self.shift[index], self.excess[index], self.exponent[index], self.of_small)

    def draw(self, frame: Frame, chosen: Array, rng: np.random.Generator) -> Array:
        """For these of the frame's top-level clusters, as (draws, clusters)."""
        variance = np.maximum(self.excess, self.of_small[:, chosen][self.exponent])
        return self.shift * unsized(frame)[chosen] + np.sqrt(variance) * rng.standard_normal(variance.shape)


def _variance_law(effects: MeasuredEffects, frame: Frame) -> tuple[Array, Array]:
    """The posterior probability of each b; and under each, the variance that every top-level cluster lacks.

    The sampled clusters keep their mean variance. The law is not carried beyond the smallest of them.
    """
    position = (frame.upper or frame).position
    units = frame.count if frame.upper is None else np.bincount(frame.upper.parent, frame.count)
    seen = (position >= 0) & (units > 0)
    if not seen.any():
        return np.ones(1), np.zeros((1, len(units)))
    ratio = np.maximum(units, units[seen].min()) ** -_EXPONENTS
    ratio /= ratio[:, seen].mean(axis=1, keepdims=True)

    variance, place = effects.prior_variance.mean(), position[seen]
    total = variance * ratio[:, seen] + effects.noise[place]
    log_likelihood = -np.sum(np.log(total) + effects.deviation[place] ** 2 / total, axis=1) / 2
    return special.softmax(np.log(_CHANCES) + log_likelihood), variance * np.fmax(ratio - 1, 0)


def unsized(frame: Frame) -> Array:
    """The top-level clusters whose size neither the frame nor their number of units gives."""
    if frame.upper is not None:
        return np.isnan(frame.upper.clusters.log_size)
    return np.isnan(frame.clusters.log_size) & ~frame.by_units
