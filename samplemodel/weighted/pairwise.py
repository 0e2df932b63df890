"""The weighted pairwise likelihood (4.2) of Rao, Verret and Hidiroglou (2013)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from samplemodel.core import limits
from samplemodel.core.arrays import Array, blocks, independent_columns, normal_nodes
from samplemodel.core.errors import ApproximationWarning, ConvergenceError, InputError, Note, SeparationError
from samplemodel.survey.build import build_sample
from samplemodel.survey.design import Design
from samplemodel.survey.replication import Replication
from samplemodel.survey.sample import Sample
from samplemodel.survey.scaling import Weights
from samplemodel.survey.series import PlausibleValues
from samplemodel.weighted.apart import imputations_apart
from samplemodel.weighted.coordinates import Coordinates
from samplemodel.weighted.discrete import fit_discrete, start_values
from samplemodel.weighted.estimation import estimate
from samplemodel.weighted.gaussian import fit_gaussian
from samplemodel.weighted.pairs import Joint, Pairs, add_partners
from samplemodel.weighted.result import Solution, WeightedResult

_POINTS = {1: 32, 2: 13, 3: 7}


@imputations_apart
def pairwise(
    formula: str,
    data: Any,
    design: Design | None = None,
    *,
    family: str = "gaussian",
    joint: Joint = "auto",
    unit_stratum: str | None = None,
    replication: Replication | None = None,
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
    leverage: bool = False,
) -> WeightedResult:
    """Pairwise likelihood for a two-level model, consistent however few units each cluster has.

    Parameters
    ----------
    formula, data, design, replication, plausible_values, imputation, leverage
        As in `pml`.
    family
        "gaussian" or "bernoulli".
    joint
        The probability that two units of a cluster are both sampled. "srs" is exact for simple random sampling,
        "hajek" is Hájek's approximation, and "auto" takes the first wherever weights are equal. Or your own: a
        mapping from each cluster's id to its matrix, or a function of two arrays of row positions in `data`.
    unit_stratum
        The column of strata within clusters, which were sampled independently.

    Returns
    -------
    WeightedResult
        The estimates with design-based errors.

    See Also
    --------
    wee : Moment estimators from the same pairs.

    References
    ----------
    Rao, J. N. K., Verret, F. and Hidiroglou, M. A. (2013). A weighted composite likelihood approach to inference for
    two-level models from survey data. *Survey Methodology*, 39, 263–282.
    """
    extra = [unit_stratum] if unit_stratum else []
    sample = build_sample(formula, data, design, replication, plausible_values, imputation, family=family, extra=extra)
    sample.require_structure("pairwise", slopes=True)
    if not (sample.family.linear or sample.family.binary):
        raise InputError(f"pairwise fits Gaussian and Bernoulli outcomes. For this {family} one use pml.")
    if len(independent_columns(sample.X[sample.clusters.counts[sample.clusters.index] > 1])) < len(sample.terms):
        raise InputError("A term is determined only by clusters of one unit, which have no pair. Drop it, or use pml.")
    solver = partial(_solve, Pairs(sample, joint, unit_stratum))
    return estimate("pairwise", "Weighted pairwise likelihood", sample, solver, None, leverage)


def _solve(pairs: Pairs, sample: Sample, weights: Weights, full: Any) -> Solution:
    coordinates = full.warm[0] if full else Coordinates(sample)
    optimum, notes = full and full.warm[1], list(pairs.notes)
    if sample.family.linear:
        kind = _InterceptPairs if sample.clusters.terms == ("Intercept",) else _GaussianPairs
        solution: Any = fit_gaussian(kind(coordinates, pairs, weights), coordinates, optimum)
        optimum = optimum or solution.warm[0]
    else:
        try:
            start = start_values(coordinates, weights, sample.clusters.counts[sample.clusters.index] > 1)
        except SeparationError:
            if full:
                raise ConvergenceError("The replicate is separated.") from None
            raise
        unit = len(sample) / sum(weight.sum() for _, _, weight in pairs.blocks(weights)) / 2
        model = _BernoulliPairs(coordinates, pairs, weights)
        solution = fit_discrete(model, coordinates, unit, optimum.point if full else start, optimum)
        optimum = optimum or solution.warm
        # Beyond this spacing of the nodes on the logit scale, the rule's error passes about 1e-3.
        if np.abs(optimum.point[coordinates.fixed_count :]).max() * np.pi / model.points**0.5 > 2.2:
            text = "The effects are too large for the pairwise quadrature to be accurate. Compare with pml."
            notes.append(Note(text, ApproximationWarning, "estimate.quadrature"))
    facts = {"Joint probabilities": pairs.description}
    return replace(solution, notes=[*notes, *solution.notes], facts=facts, warm=(coordinates, optimum))


class _GaussianPairs:
    """Each pair is bivariate normal with covariance σ²V, V = I + ZΓZ': equations (4.4) and (4.5)."""

    def __init__(self, coordinates: Coordinates, pairs: Pairs, weights: Weights) -> None:
        self.pairs, self.weights, self.clusters = pairs, weights, coordinates.sample.clusters
        self.Z, self.data = coordinates.Z[0], np.column_stack([coordinates.X, coordinates.y])
        self.partners = pairs.apply(weights, np.ones((len(self.Z), 1)))[:, 0]
        self.count = float(self.partners.sum())

    def _inverses(self) -> Iterator[tuple[Array, ...]]:
        """Rows, weight, the entries (jj, kk, jk) of V's inverse, and its determinant."""
        loaded = self.Z @ self.ratio
        variance = 1 + np.einsum("ij,ij->i", loaded, self.Z)
        for j, k, weight in self.pairs.blocks(self.weights):
            shared = np.einsum("ij,ij->i", loaded[j], self.Z[k])
            det = variance[j] * variance[k] - shared**2
            yield j, k, weight, variance[k] / det, variance[j] / det, -shared / det, det

    def _on_rows(self, j: Array, k: Array, first: Array, second: Array) -> Array:
        return np.bincount(j, first, len(self.Z)) + np.bincount(k, second, len(self.Z))

    def moments(self, ratios: Sequence[Array]) -> tuple[Array, float]:
        self.ratio = ratios[0]
        diagonal, self.solved, log_det = np.zeros(len(self.Z)), np.zeros_like(self.data), 0.0
        for j, k, weight, jj, kk, jk, det in self._inverses():
            diagonal += self._on_rows(j, k, weight * jj, weight * kk)
            add_partners(self.solved, j, k, weight * jk, self.data)
            log_det += float(weight @ np.log(det))
        self.solved += diagonal[:, None] * self.data
        return self.data.T @ self.solved, log_det

    def _derivatives(self, contrast: Array, variance: float) -> tuple[Array, Array]:
        """The diagonal of D = Σ w (V⁻¹rr'V⁻¹/σ² - V⁻¹)/2, the derivative in V, and DZ."""
        residual, diagonal, product = self.data @ contrast, np.zeros(len(self.Z)), np.zeros_like(self.Z)
        for j, k, weight, jj, kk, jk, _ in self._inverses():
            first, second = jj * residual[j] + jk * residual[k], jk * residual[j] + kk * residual[k]
            diagonal += self._on_rows(j, k, weight * (first**2 / variance - jj), weight * (second**2 / variance - kk))
            add_partners(product, j, k, weight * (first * second / variance - jk), self.Z)
        return diagonal / 2, (product + diagonal[:, None] * self.Z) / 2

    def slopes(self, contrast: Array, variance: float) -> list[Array]:
        return [self.clusters.sum(self.Z[:, :, None] * self._derivatives(contrast, variance)[1][:, None, :])]

    def coefficient_scores(self, contrast: Array, variance: float) -> Array:
        return self.clusters.sum(self.data[:, :-1] * (self.solved @ contrast)[:, None]) / variance

    def residual_scores(self, contrast: Array, variance: float) -> Array:
        return self.clusters.sum(self._derivatives(contrast, variance)[0]) / variance


class _InterceptPairs(_GaussianPairs):
    """With a random intercept alone V is the same for every pair, so the pairs are visited only at the start."""

    def __init__(self, coordinates: Coordinates, pairs: Pairs, weights: Weights) -> None:
        super().__init__(coordinates, pairs, weights)
        self.neighbours = pairs.apply(weights, self.data)

    def moments(self, ratios: Sequence[Array]) -> tuple[Array, float]:
        ratio = float(ratios[0][0, 0])
        self.diagonal, self.shared = (1 + ratio) / (1 + 2 * ratio), -ratio / (1 + 2 * ratio)
        self.solved = self.diagonal * self.partners[:, None] * self.data + self.shared * self.neighbours
        return self.data.T @ self.solved, self.count / 2 * np.log1p(2 * ratio)

    def _derivatives(self, contrast: Array, variance: float) -> tuple[Array, Array]:
        """Right once summed over each cluster, which is all that is used."""
        residual, a, b = self.data @ contrast, self.diagonal, self.shared
        squares, products = self.partners * residual**2 / variance, residual * (self.neighbours @ contrast) / variance
        diagonal = (a * a + b * b) * squares + 2 * a * b * products - a * self.partners
        return diagonal / 2, ((a + b) ** 2 * (squares + products) - (a + b) * self.partners)[:, None] / 2


class _BernoulliPairs:
    """Two outcomes say little about their cluster's effects, so plain Gauss-Hermite quadrature is accurate."""

    exact_scores = True

    def __init__(self, coordinates: Coordinates, pairs: Pairs, weights: Weights) -> None:
        self.coordinates, self.pairs, self.weights = coordinates, pairs, weights
        size = coordinates.Z[0].shape[1]
        limits.require_within(size, max(_POINTS), "The number of random terms", "Use pml for more.")
        self.points = _POINTS[size]
        self.nodes, self.masses = normal_nodes(self.points, size)
        limits.require_within(
            len(self.nodes) * len(coordinates.X), limits.STORED_VALUES // 4, "Quadrature nodes times rows", "Use pml."
        )

    def evaluate(self, fixed: Array, factors: Sequence[Array]) -> tuple[Array, Array]:
        sample, X, Z = self.coordinates.sample, self.coordinates.X, self.coordinates.Z[0]
        sign = 2 * sample.y[:, None] - 1
        chance = special.expit(sign * ((X @ fixed + sample.offset)[:, None] + Z @ factors[0] @ self.nodes.T))
        weighted, pull, values = chance * self.masses, np.zeros_like(chance), np.zeros(len(sample.clusters))
        for j, k, weight in self.pairs.blocks(self.weights):
            parts = blocks(len(j), 500_000 // len(self.nodes))
            likelihood = np.concatenate([np.einsum("ij,ij->i", weighted[j[part]], chance[k[part]]) for part in parts])
            values += np.bincount(sample.clusters.index[j], weight * np.log(likelihood), len(values))
            add_partners(pull, j, k, weight / likelihood, weighted)
        pull *= chance * (1 - chance) * sign
        rows, columns = self.coordinates.entries[0]
        scores = np.hstack([X * pull.sum(axis=1, keepdims=True), Z[:, rows] * (pull @ self.nodes)[:, columns]])
        return values, sample.clusters.sum(scores)
