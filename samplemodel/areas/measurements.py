"""What each sampled top-level cluster's own units say of its effect, apart from the prior that the model gave it.

Dividing an effect's posterior by its prior leaves a measurement with noise, to which another law can be fitted.
"""

from dataclasses import dataclass, replace

import numpy as np

from samplemodel.bayes.draws import Clusters, Draws
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array

# The share of an effect's prior variance that its units remove is kept within these.
_LEAST_KNOWN, _MOST_KNOWN = 0.02, 0.999


@dataclass(frozen=True, eq=False)
class MeasuredEffects:
    """Each array has an entry for every sampled cluster of the top level, and concerns its intercept.

    Attributes
    ----------
    prior_mean, prior_variance
        Given that it was sampled and given any size, but not its outcomes.
    known
        The share of that variance which its units remove.
    deviation
        Their measurement of how far the effect lies from `prior_mean`.
    """

    prior_mean: Array
    prior_variance: Array
    known: Array
    deviation: Array

    @classmethod
    def of(cls, spec: Specification, posterior: Draws, log_rate: float, rng: np.random.Generator) -> "MeasuredEffects":
        mean, variance = _prior_moments(spec, top_level(posterior), log_rate, rng)
        effects = top_level(posterior).effects[:, :, 0].astype(float)
        # Doubt about the coefficients is no part of an effect's own noise.
        fixed = (posterior.beta - posterior.beta.mean(axis=0)) @ Clusters.of(top_level(posterior).sample).X.T
        explained = np.mean(effects * fixed, axis=0) ** 2 / np.maximum(fixed.var(axis=0), 1e-300)
        known = np.clip(1 - (effects.var(axis=0) - explained) / variance, _LEAST_KNOWN, _MOST_KNOWN)
        return cls(mean, variance, known, (effects.mean(axis=0) - mean) / known)

    @property
    def noise(self) -> Array:
        """The variance of each measurement's error."""
        return self.prior_variance * (1 - self.known) / self.known


def top_level(draws: Draws) -> Draws:
    return draws if draws.upper_effects is None else draws.upper


def _prior_moments(spec: Specification, draws: Draws, log_rate: float, rng: np.random.Generator) -> tuple[Array, Array]:
    model, clusters = spec.tiers[-1].selection, replace(Clusters.of(draws.sample), log_rate=log_rate)
    if model is None:
        return np.zeros(len(clusters)), np.full(len(clusters), np.mean(draws.factor()[:, 0, 0] ** 2))
    sized = clusters if model.measures is None else replace(clusters, log_size=model.measures.log_size)
    effects = model.simulate(draws, sized, "sampled", rng)[0][:, :, 0]
    return effects.mean(axis=0), np.full(len(clusters), effects.var(axis=0).mean())
