"""Sampling variances that are themselves estimates are smoothed, as a few units say little of their own variance.

With a long tail, an area that missed its rich has both a low mean and a low variance, and would be trusted most.
"""

import numpy as np
from scipy import special

from samplemodel.areas.area_level.table import DirectTable
from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError

# An area's own variance counts as much as the smoothed one when it has this many degrees of freedom.
_EVEN_FREEDOM = 100
# What an area's own variance has beyond so many times the smoothed one points to an outlier. This part of it is added.
_OUTLYING, _OUTLIER_PART = 3, 0.3
_LEAST_FREEDOM = 3


def smoothed_variances(direct: DirectTable) -> tuple[Array, Array]:
    """Each area's sampling variance, and the standard deviation of its units relative to a typical area's."""
    if direct.effective is None or direct.freedom is None:
        return np.where(direct.sampled, direct.variance, np.inf), np.ones(len(direct.estimate))
    freedom, used = direct.freedom, _with_variance(direct)
    own = np.where(used, direct.variance * direct.effective, 0)
    relative = _variance_function(own[used], freedom[used], direct.areas.X, used)
    smooth = relative * _pooled(own / relative, np.ones(len(own)), freedom)
    unit = _with_own(smooth, own, freedom) + _OUTLIER_PART * np.maximum(own - _OUTLYING * smooth, 0)
    return np.where(direct.sampled, unit / np.maximum(direct.effective, 1e-9), np.inf), np.sqrt(relative)


def binomial_sizes(direct: DirectTable) -> Array:
    """The number of trials at which a binomial share would be as precise as each direct one; 0 if unsampled."""
    share = np.clip(np.nan_to_num(direct.estimate), 0, 1)
    binomial = share * (1 - share)
    if direct.effective is None or direct.freedom is None:
        mean = share[direct.sampled].mean()
        return np.nan_to_num(np.where(binomial > 0, binomial, mean * (1 - mean)) / direct.variance)
    size = np.where(direct.sampled, direct.effective, 0)
    varies = (direct.freedom > 0) & (binomial > 0) & (size > 1) & (direct.variance > 0)
    if direct.freedom[varies].sum() < _LEAST_FREEDOM:
        return size
    # Under simple random sampling, a share p has the estimated variance p (1 - p) / (n - 1).
    seen, freedom = np.where(varies, direct.variance * (size - 1), 0), np.where(varies, direct.freedom, 0)
    pooled = _pooled(seen, binomial, freedom)
    return size / _with_own(pooled, seen / np.where(varies, binomial, 1), freedom)


def _with_variance(direct: DirectTable) -> Array:
    assert direct.freedom is not None
    used = direct.freedom > 0
    if direct.freedom[used & (direct.variance > 0)].sum() < _LEAST_FREEDOM:
        raise InputError(
            f"Too few areas have several sampled units that differ, so the variance of the {direct.description} "
            "cannot be estimated. Use larger areas."
        )
    return used


def _pooled(seen: Array, expected: Array, freedom: Array) -> float:
    """The ratio over all areas. Its own error raises its posterior mean by f / (f - 2)."""
    return float(freedom @ seen / (freedom @ expected) / (1 - 2 / freedom.sum()))


def _with_own(smooth: Array | float, own: Array, freedom: Array) -> Array:
    return smooth + (own - smooth) * freedom / (freedom + _EVEN_FREEDOM)


def _variance_function(own: Array, freedom: Array, X: Array, used: Array) -> Array:
    """The log of the units' variance is regressed on the covariates, which sampling noise does not touch.

    The slopes are shrunk by James and Stein's rule, and no area is taken beyond the range of the `used` ones.
    """
    logs = np.log(np.maximum(own, 0.02 * np.median(own[own > 0]))) - special.digamma(freedom / 2) + np.log(freedom / 2)
    # The first part is the variance of a log χ², and the second allows for real differences.
    weight = 1 / (special.polygamma(1, freedom / 2) + 0.5)
    logs, X = logs - np.average(logs, weights=weight), X - np.average(X[used], 0, weight)
    X = X / np.maximum(np.abs(X).max(axis=0), 1e-9)
    slopes, _, rank, _ = np.linalg.lstsq(X[used] * np.sqrt(weight)[:, None], logs * np.sqrt(weight), rcond=1e-6)
    fitted, spare = X @ slopes, len(own) - rank - 1
    explained, left = weight @ fitted[used] ** 2, weight @ (logs - fitted[used]) ** 2
    if spare < _LEAST_FREEDOM or not explained > 0:
        return np.ones(len(X))
    kept = max(1 - (left / spare) / (explained / rank), 0)
    return np.exp(kept * np.clip(fitted, fitted[used].min(), fitted[used].max()))
