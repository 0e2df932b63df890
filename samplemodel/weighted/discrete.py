"""Maximises a weighted likelihood of outcomes that are not normal."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from samplemodel.core.arrays import Array
from samplemodel.core.errors import ConvergenceError, SeparationError, listing
from samplemodel.core.optimise import Optimum, jacobian, maximise, positive_definite
from samplemodel.population.glm import fit_glm, separating_columns
from samplemodel.survey.scaling import Weights
from samplemodel.weighted.coordinates import Coordinates
from samplemodel.weighted.result import Solution

_LARGEST_SD = 25.0
# Of a family's free coordinates from their start; they are logs, so this is a factor of 400.
_LARGEST_MOVE = 6.0


class DiscreteLikelihood(Protocol):
    exact_scores: bool

    def evaluate(self, fixed: Array, factors: Sequence[Array]) -> tuple[Array, Array]:
        """Each top-level cluster's log-likelihood, and its scores in all coordinates if `exact_scores`."""


def start_values(coordinates: Coordinates, weights: Weights, rows: Array | bool = True) -> Array:
    """A single-level fit to the `rows` that enter the likelihood, which also shows separation."""
    sample, used = coordinates.sample, (weights.overall > 0) & rows
    X, y, offset = coordinates.X[used], sample.y[used], sample.offset[used]
    family = sample.family.take(used)
    family = family.at(family.constrain(list(coordinates.free_start)))
    beta = fit_glm(family, X, y, weights.overall[used], offset)
    if columns := separating_columns(family, sample.working_X[used], y, X @ beta + offset):
        raise SeparationError(
            f"Separation: {listing(sample.working_terms[column] for column in columns)} predict the outcome perfectly "
            "in some rows, so no finite estimate exists. Merge or drop categories, or use the sample model, which has "
            "priors."
        )
    return np.r_[beta, coordinates.free_start, coordinates.start(0.6)]


def value_and_scores(model: DiscreteLikelihood, coordinates: Coordinates, point: Array) -> tuple[Array, Array]:
    count = coordinates.fixed_count

    def evaluate(at: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return model.evaluate(at[:count], coordinates.factors(at[count:]))

    values, scores = evaluate(point)
    return values, scores if model.exact_scores else jacobian(lambda at: evaluate(at)[0], point, 2e-4)


def fit_discrete(
    model: DiscreteLikelihood, coordinates: Coordinates, unit: float, start: Array, warm: Optimum | None = None
) -> Solution:
    """`unit` scales the likelihood to about the sample's information. With `warm` only the estimate is computed."""
    count = coordinates.fixed_count

    def objective(point: Array) -> tuple[float, Array]:
        try:
            values, scores = value_and_scores(model, coordinates, point)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(point))
        return unit * float(values.sum()), unit * scores.sum(axis=0)

    start = start + np.r_[np.zeros(count), coordinates.start(0.1) * (np.abs(start[count:]) < 0.05)]
    optimum = maximise(objective, start, 1e-10 if model.exact_scores else 1e-9, warm.curvature if warm else None)
    point = optimum.point.copy()
    if not np.isfinite(optimum.curvature).all() or np.abs(point[count:]).max() > _LARGEST_SD:
        raise ConvergenceError(
            "The between-cluster variance grows without bound, as when the outcome hardly varies within clusters. "
            "Model the clusters' own outcomes, or use the sample model, which has priors."
        )
    if np.any(np.abs(coordinates.free(point) - coordinates.free_start) > _LARGEST_MOVE):
        raise ConvergenceError(
            f"Some of {listing(entry.name for entry in coordinates.sample.family.parameters)} have no finite estimate, "
            "as when covariates split the outcome's levels perfectly. Merge levels, or use the sample model."
        )
    point[count:] *= np.abs(point[count:]) > 2e-5
    covariances = coordinates.covariances(point[count:])
    estimate = coordinates.natural(np.r_[point[:count], coordinates.pack(covariances)])
    if warm is not None:
        return Solution(estimate, converged=optimum.converged)

    def entries(vector: Array) -> Array:
        return coordinates.pack([factor @ factor.T for factor in coordinates.factors(vector)])

    chain = coordinates.to_natural(point[:count]) @ block_diag(np.eye(count), jacobian(entries, point[count:], 1e-3))
    scores = unit * value_and_scores(model, coordinates, point)[1]
    influence = scores @ np.linalg.inv(positive_definite(optimum.curvature)) @ chain.T
    # A Cholesky factor has no slope at a variance of zero, which would pass for a standard error of zero.
    singular = np.repeat(coordinates.on_boundary(covariances), [len(rows) for rows, _ in coordinates.entries])
    influence[:, count:][:, singular & (np.abs(coordinates.pack(covariances)) < 1e-6)] = np.nan
    return Solution(
        estimate, influence, coordinates.boundary_notes(covariances), converged=optimum.converged, warm=optimum
    )
