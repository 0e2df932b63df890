"""Census estimating equations for outcomes that are not normal. docs/methods/calibration.md derives them.

No weighted sum is unbiased for such a cluster's census log-likelihood. So each cluster's scores are taken at its
effective sample size, where they are nearly unbiased, and weighted as the census would weight them: contrasts within
the cluster by its number of units, and its effects by the precision that all its units would give.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from samplemodel.core import limits
from samplemodel.core.arrays import Array, normal_nodes, small_inverse
from samplemodel.core.errors import BoundaryWarning, Note
from samplemodel.core.optimise import jacobian, positive_definite
from samplemodel.survey.scaling import Weights
from samplemodel.weighted.census.gaussian import covariance_information, entry_directions
from samplemodel.weighted.census.jackknife import jackknife_influence, more_cautious
from samplemodel.weighted.coordinates import Coordinates
from samplemodel.weighted.discrete import fit_discrete, start_values
from samplemodel.weighted.quadrature import NestedQuadrature
from samplemodel.weighted.result import Solution

_POINTS = {1: 15, 2: 7}
_FEWEST_POINTS = 5
# Scores in the covariance divide by it, so it is kept this far from singular.
_SMALLEST_VARIANCE = 1e-4
_MOST_STEPS, _TOLERANCE, _STEP = 200, 1e-6, 1e-5


def quadrature(coordinates: Coordinates, weights: Weights) -> NestedQuadrature:
    """The pseudo-likelihood under these weights, with enough points for exact scores."""
    dimensions = sum(len(level.terms) for level in coordinates.sample.levels)
    points = _POINTS.get(dimensions, _FEWEST_POINTS)
    cells = points**dimensions * len(coordinates.sample)
    limits.require_within(cells, limits.QUADRATURE_CELLS, "Quadrature nodes times rows", "Use fewer random terms.")
    return NestedQuadrature(coordinates, weights, points)


def fit_pseudo(model: NestedQuadrature) -> Solution:
    """Maximise a pseudo-likelihood from a single-level fit."""
    trials = model.sample.trials
    start = start_values(model.coordinates, model.weights)
    return fit_discrete(model, model.coordinates, trials.sum() / (model.weights.overall @ trials), start)


class CensusEquations:
    """A point is the fixed coordinates and the covariance entries. The weights of the scores are fixed at `start`.

    With A a cluster's information on its effects and f its census size over its effective sample size, its estimated
    effects have the precision (I + AΣ)⁻¹A in the sample and (I + fAΣ)⁻¹fA in the census. `gain` is their ratio.
    `loading` is the regression of the fixed coordinates' scores on the effects' scores.
    """

    def __init__(self, model: NestedQuadrature, census_sizes: Array, start: Array) -> None:
        self.model, self.coordinates, self.count = model, model.coordinates, model.coordinates.fixed_count
        level, Z = model.sample.clusters, self.coordinates.Z[0]
        self.cluster_weight = model.weights.cumulative[0]
        self.growth = (census_sizes / level.sum(model.weights.unit * model.sample.trials))[:, None, None]
        on_predictor, on_fixed = self._row_information(start)
        self.information = level.products(Z, Z, on_predictor * model.weights.unit)
        cross = level.products(on_fixed, Z, model.weights.unit)
        self.loading = cross @ np.linalg.pinv(self.information, rcond=1e-10, hermitian=True)
        spread = self.information @ self.covariance(start)
        identity = np.eye(Z.shape[1])
        self.gain = self.growth * small_inverse(identity + self.growth * spread) @ (identity + spread)

    def covariance(self, point: Array) -> Array:
        return self.coordinates.symmetric(point[self.count :])[0]

    def _row_information(self, point: Array) -> tuple[Array, Array]:
        """Each row's information on its predictor, and between that and the fixed coordinates.

        They are averaged over effects and outcomes: weights that depended on the outcome would bias the equations.
        """
        coordinates, Z, y = self.coordinates, self.coordinates.Z[0], self.model.sample.y
        family, free = coordinates.family(point), coordinates.free(point)
        sd = np.sqrt(np.sum(Z @ self.covariance(point) * Z, axis=1))
        on_predictor, on_free = np.zeros(len(y)), np.zeros((len(free), len(y)))
        for (node,), weight in zip(*normal_nodes(5), strict=True):
            eta = coordinates.predictor(point) + node * sd
            if not len(free):
                on_predictor += weight * family.information(y, eta)
                continue
            for value, mass in family.masses(eta):
                outcome = np.full(len(y), value)
                score = family.score(outcome, eta)
                on_predictor += weight * mass * score**2
                on_free += weight * mass * score * np.array(family.free_scores(outcome, eta, free))
        return on_predictor, np.column_stack([coordinates.X * on_predictor[:, None], on_free.T])

    def values(self, point: Array) -> Array:
        """Each cluster's weighted estimating functions."""
        fixed, covariance = point[: self.count], self.covariance(point)
        factors, precision = [np.linalg.cholesky(covariance)], np.linalg.inv(covariance)
        scores = self.model.evaluate(fixed, factors)[1][:, : self.count]
        (mean,), (spread,) = self.model.effects(fixed, factors)
        # Fisher's identity gives the scores in the effects' mean and in their covariance.
        pull = (mean @ precision)[:, :, None]
        slope = (pull * pull.transpose(0, 2, 1) + precision @ spread @ precision - precision) / 2
        weight = self.cluster_weight[:, None]
        within = scores - weight * (self.loading @ pull)[:, :, 0]
        between = weight * (self.loading @ self.gain @ pull)[:, :, 0]
        slope = self.gain @ slope @ self.gain.transpose(0, 2, 1) * (2 - np.eye(len(covariance)))
        return np.hstack([self.growth[:, 0] * within + between, weight * self.coordinates.pack([slope])])

    def entry_information(self, point: Array) -> Array:
        """Each cluster's weighted expected slope of the covariance equations in the covariance entries."""
        spread = self.information @ self.covariance(point)
        precision = self.gain @ small_inverse(np.eye(spread.shape[1]) + spread) @ self.information
        return (
            covariance_information(precision, entry_directions(self.coordinates)) * self.cluster_weight[:, None, None]
        )

    def inside(self, point: Array) -> Array:
        """The nearest point whose covariance matrix is safely positive definite."""
        sizes, directions = np.linalg.eigh(self.covariance(point))
        covariance = directions * np.maximum(sizes, _SMALLEST_VARIANCE) @ directions.T
        return np.r_[point[: self.count], self.coordinates.pack([covariance])]

    def root(self, point: Array) -> tuple[Array, bool]:
        """Fisher scoring, with steps that shorten whenever they turn back. Also says whether it converged."""
        covariance, count = point[self.count :], self.count
        on_fixed = -jacobian(lambda at: self.values(np.r_[at, covariance]).sum(axis=0)[:count], point[:count], _STEP)
        length, previous = 1.0, np.zeros(len(point))
        for _ in range(_MOST_STEPS):
            slope = block_diag(positive_definite(on_fixed), self.entry_information(point).sum(axis=0))
            step = np.linalg.solve(slope, self.values(point).sum(axis=0))
            step = self.inside(point + step / max(1.0, np.abs(step).max())) - point
            if not np.abs(step).max() > _TOLERANCE:
                return point, bool(np.isfinite(step).all())
            length = length / 2 if step @ previous < -0.5 * previous @ previous else min(1.0, 1.2 * length)
            point, previous = point + length * step, step
        return point, False


def solve_discrete(weights: Weights, unit_weight: Array, full: Solution | None) -> Solution:
    """Solve the equations from the pseudo-likelihood's maximum, or for a replicate from the `full` sample's root."""
    sample = weights.sample
    warm: tuple[Coordinates, Array, Array] | None = full.warm if full else None  # type: ignore[assignment]
    coordinates = warm[0] if warm else Coordinates(sample)
    model, count = quadrature(coordinates, weights.scaled("effective")), coordinates.fixed_count
    if warm:
        start = warm[1]
    else:
        best: Array = fit_pseudo(model).warm.point  # type: ignore[attr-defined]
        covariance = coordinates.covariances(best[count:])[0]
        start = np.r_[best[:count], coordinates.pack([covariance + _SMALLEST_VARIANCE * np.eye(len(covariance))])]
    equations = CensusEquations(model, sample.clusters.sum(unit_weight * sample.trials), start)
    with np.errstate(all="ignore"):
        point, converged = equations.root(warm[2] if warm else start)
    solution = Solution(coordinates.natural(point), converged=converged, warm=(coordinates, start, point))
    if warm:
        return solution
    notes = []
    if np.linalg.eigvalsh(equations.covariance(point))[0] < 2 * _SMALLEST_VARIANCE:
        text = (
            f"The effects of {sample.clusters.name} have a variance of about zero or a correlation of 1 or -1, on the "
            "boundary, where the usual errors and intervals for variances do not hold. Drop the random term, or use "
            "the sample model, whose prior keeps it inside."
        )
        notes.append(Note(text, BoundaryWarning, "estimate.boundary"))
    facts = {"Quadrature": f"{model.points} adaptive points"}
    return replace(solution, influence=_influence(equations, point), notes=notes, facts=facts)


def _influence(equations: CensusEquations, point: Array) -> Array:
    count, psus = equations.count, equations.model.sample.psus
    slopes = -jacobian(equations.values, point, _STEP)
    information = np.zeros_like(slopes)
    information[:, :count, :count] = slopes[:, :count, :count]
    information[:, count:, count:] = equations.entry_information(point)
    totals = information.sum(axis=0), slopes.sum(axis=0)
    influences = jackknife_influence(equations.values(point), lambda: information, *totals, psus)
    return more_cautious(influences, psus) @ equations.coordinates.to_natural(point[:count]).T
