"""Discrepancies for predictive checks, and the replicated data on which they are computed."""

from dataclasses import dataclass

import numpy as np

from samplemodel.bayes.draws import Draws
from samplemodel.core.arrays import Array, independent_columns


@dataclass(frozen=True, eq=False)
class Statistic:
    """A discrepancy in the data and in replicates, one for each draw. `advice` is shown if they disagree.

    `upper` says that only large values speak against the model.

    Parameters
    ----------
    name
        The check's label.
    measure
        What the statistic is, in words.
    observed, replicated
        Its values in the data and in the replicates.
    """

    name: str
    measure: str
    observed: Array | float
    replicated: Array
    advice: str
    upper: bool = False


@dataclass(frozen=True, eq=False)
class ClusterReplicates:
    """New clusters from the sample law, beside the observed ones; arrays are (draws, clusters).

    `estimate` and `replicated_estimate` are each cluster's first effect as its own units estimate it, with the
    relative `precision` of each.
    """

    draws: Draws
    effects: Array
    log_size: Array | None
    estimate: Array
    replicated_estimate: Array
    precision: Array


@dataclass(frozen=True, eq=False)
class UnitReplicates:
    """New outcomes from the sample law, given the posterior cluster effects; arrays are (draws, units)."""

    draws: Draws
    eta: Array
    y: Array


def _centred(values: Array) -> Array:
    return values - values.mean(axis=-1, keepdims=True)


def _mean_product(first: Array, second: Array) -> Array:
    return np.vecdot(first, second) / first.shape[-1]


def _over(moment: Array, scale: Array) -> Array:
    return moment / np.maximum(scale, 1e-300)


def standardised(values: Array) -> Array:
    centred = _centred(values)
    return np.divide(centred, np.maximum(np.sqrt(_mean_product(centred, centred)), 1e-300)[..., None], out=centred)


def skewness(values: Array) -> Array:
    centred = _centred(values)
    squares = centred * centred
    return _over(_mean_product(squares, centred), squares.mean(axis=-1) ** 1.5)


def kurtosis(values: Array) -> Array:
    squares = _centred(values) ** 2
    return _over(_mean_product(squares, squares), squares.mean(axis=-1) ** 2) - 3


def correlation(first: Array, second: Array) -> Array:
    first, second = _centred(first), _centred(second)
    return _over(_mean_product(first, second), np.sqrt(_mean_product(first, first) * _mean_product(second, second)))


def residuals(values: Array, regressors: Array) -> Array:
    """Least-squares residuals along the last axis, on regressors that every draw shares."""
    basis = np.linalg.qr(regressors[:, independent_columns(regressors)])[0]
    return values - (values @ basis) @ basis.T


def without(values: Array, other: Array) -> Array:
    """Residuals on one regressor that differs between draws."""
    slope = (values * other).sum(axis=-1, keepdims=True) / np.maximum((other**2).sum(axis=-1, keepdims=True), 1e-300)
    return values - slope * other
