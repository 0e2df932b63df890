"""Shares are modelled as sin²(η), with a binomial likelihood at the effective sample size.

Below η = 0 the share is exactly 0, as it is in many real areas; on the logit scale no interval could hold that.
Expectation propagation replaces each area's likelihood by a normal one in η, so that the rest stays linear algebra.
"""

import numpy as np
from scipy import special

from samplemodel.areas.area_level.conditional import Measurements
from samplemodel.areas.area_level.posterior import AreaPosterior
from samplemodel.core.arrays import Array

_ROUNDS = 6
# In posterior standard deviations.
_NODES = np.linspace(-6, 6, 121)
# Beyond the bounds the likelihood falls with the precision of one trial, or a group of zeros would have no posterior.
_ONE_TRIAL = 4.0


def as_share(eta: Array) -> Array:
    return np.sin(np.clip(eta, 0, np.pi / 2)) ** 2


def measured_shares(estimate: Array, trials: Array, X: Array) -> Measurements:
    """`trials` is 0 in an unsampled area."""
    sampled = trials > 0
    share, size = np.clip(estimate[sampled], 0, 1), trials[sampled]
    y, noise = np.arcsin(np.sqrt((share * size + 0.25) / (size + 0.5))), 1 / (_ONE_TRIAL * size)
    for _ in range(_ROUNDS):
        mean, variance = _without_itself(Measurements(y, noise, X[sampled]))
        precision = 1 / variance + 1 / noise
        eta = ((mean / variance + y / noise) / precision)[:, None] + _NODES / np.sqrt(precision)[:, None]
        density = _log_likelihood(eta, share[:, None], size[:, None]) - (eta - mean[:, None]) ** 2 / (
            2 * variance[:, None]
        )
        mass = special.softmax(density, axis=1)
        centre = np.sum(mass * eta, axis=1)
        spread = np.sum(mass * (eta - centre[:, None]) ** 2, axis=1)
        # The normal likelihood that gives the same two moments.
        noise = 1 / np.maximum(1 / spread - 1 / variance, np.minimum(size, 1))
        y = centre + (centre - mean) * noise / variance
    found, infinite = np.zeros(len(X)), np.full(len(X), np.inf)
    found[sampled], infinite[sampled] = y, noise
    return Measurements(found, infinite, X)


def _without_itself(data: Measurements) -> tuple[Array, Array]:
    """The mean and variance of each area's η given all the others. One with a coefficient of its own has a flat law."""
    given = AreaPosterior(data).typical
    left = given.weight - np.sum((given.whitened[:, :-1] @ given.root.T) ** 2, axis=1)
    left = np.maximum(left, 1e-6 * given.weight)
    return data.y - given.weight * (data.y - data.X @ given.beta) / left, 1 / left - data.noise


def _log_likelihood(eta: Array, share: Array, size: Array) -> Array:
    chance, beyond = np.clip(as_share(eta), 1e-12, 1 - 1e-12), eta - np.clip(eta, 0, np.pi / 2)
    return size * (share * np.log(chance) + (1 - share) * np.log1p(-chance)) - _ONE_TRIAL * beyond**2 / 2
