"""The pseudo-likelihood of an outcome that is not normal, by nested adaptive Gauss-Hermite quadrature.

Each level centres and scales its nodes on the mode of its own integrand, given the nodes of the levels above. Scores
are posterior expectations over the same nodes. With one point, modes are joint and the result is Laplace's
approximation as lme4 computes it. Arrays have a leading axis over the nodes of the levels above.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from samplemodel.core.arrays import Array, blocks, group_starts, group_sum, normal_nodes, small_inverse, small_log_det
from samplemodel.survey.scaling import Weights
from samplemodel.weighted.coordinates import Coordinates

_BLOCK_CELLS = 200_000


@dataclass(frozen=True, eq=False)
class _Integral:
    """For each cluster of one level, everything below it integrated out.

    `value` is the log-likelihood, less the part in `volume` that Laplace's modes ignore. `residual` is its derivative
    in each row's predictor, `curvature` its approximate curvature in the standard effects still open, and `slopes`
    its derivative in the family's free coordinates and the Cholesky entries of the levels integrated. `moments` are
    those levels' posterior moments.
    """

    value: Array
    volume: Array
    residual: Array
    curvature: Array
    slopes: Array
    moments: list[Array]


class NestedQuadrature:
    def __init__(self, coordinates: Coordinates, weights: Weights, points: int) -> None:
        self.coordinates, self.weights, self.points = coordinates, weights, points
        self.sample, self.levels = coordinates.sample, coordinates.sample.levels
        self.modes = [np.zeros((len(level), len(level.terms))) for level in self.levels]
        self.children = [group_starts(level.parent) for level in self.levels]
        self.rules = [normal_nodes(points, len(level.terms)) for level in self.levels]
        self.exact_scores = points >= 5

    def _integral(self, fixed: Array, factors: Sequence[Array]) -> _Integral:
        self.loadings = [Z @ factor for Z, factor in zip(self.coordinates.Z, factors, strict=True)]
        stacked = np.hstack(self.loadings)
        self.products = (stacked[:, :, None] * stacked[:, None, :]).reshape(len(stacked), -1).T * self.weights.unit
        self.family, self.free = self.coordinates.family(fixed), self.coordinates.free(fixed)
        return self._integrate(len(self.levels) - 1, self.coordinates.predictor(fixed)[None])

    def evaluate(self, fixed: Array, factors: Sequence[Array]) -> tuple[Array, Array]:
        """Each top-level cluster's weighted log-likelihood and scores."""
        whole, weight = self._integral(fixed, factors), self.weights.cumulative[-1]
        scores = np.hstack([self.levels[-1].sum(self.coordinates.X * whole.residual[0][:, None]), whole.slopes[0]])
        return (whole.value + whole.volume)[0] * weight, scores * weight[:, None]

    def effects(self, fixed: Array, factors: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        means, covariances = [], []
        for moments, factor in zip(self._integral(fixed, factors).moments, factors, strict=True):
            mean, second = moments[0, :, :, 0], moments[0, :, :, 1:]
            means.append(mean @ factor.T)
            covariances.append(factor @ (second - mean[:, :, None] * mean[:, None, :]) @ factor.T)
        return means, covariances

    def _units(self, eta: Array, curvature: bool) -> _Integral:
        """The search for modes needs the `curvature`; the nodes need the family's slopes instead."""
        level, family, y, weight = self.levels[0], self.family, self.sample.y, self.weights.unit
        value = level.sum(family.log_kernel(y, eta) * weight, axis=1)
        second, slopes = np.empty(0), np.empty((*value.shape, 0))
        if curvature:
            information, effects = family.information(y, eta), sum(loading.shape[1] for loading in self.loadings)
            second = np.stack([level.sum(information * row, axis=1) for row in self.products], -1)
            second = second.reshape(*value.shape, effects, effects)
        elif len(self.free):
            slopes = np.stack(
                [level.sum(score * weight, axis=1) for score in family.free_scores(y, eta, self.free)], -1
            )
        return _Integral(value, np.zeros_like(value), family.score(y, eta) * weight, second, slopes, [])

    def _inside(self, position: int, eta: Array, curvature: bool) -> _Integral:
        """The weighted sum over each cluster's members, at a predictor that includes the cluster's effects."""
        if position == 0:
            return self._units(eta, curvature)
        below, weight = self._integrate(position - 1, eta), self.weights.levels[position - 1]

        def total(values: Array) -> Array:
            return group_sum(values * weight.reshape(-1, *[1] * (values.ndim - 2)), self.children[position - 1], axis=1)

        residual = below.residual * weight[self.levels[position - 1].index]
        return _Integral(
            total(below.value),
            total(below.volume),
            residual,
            total(below.curvature),
            total(below.slopes),
            below.moments,
        )

    def _shifted(self, position: int, eta: Array, z: Array) -> Array:
        counts = self.levels[position].counts
        for a, column in enumerate(self.loadings[position].T):
            eta = eta + np.repeat(z[..., a], counts, axis=-1) * column
        return eta

    def _project(self, position: int, residual: Array, matrix: Array) -> Array:
        return np.stack([self.levels[position].sum(residual * column, axis=-1) for column in matrix.T], axis=-1)

    def _mode(self, position: int, eta: Array) -> tuple[Array, Array, _Integral]:
        """Newton's method in every cluster at once; the integrand is log-concave. Returns the mode and its height."""
        q, tolerance = self.loadings[position].shape[1], 1e-7 if self.exact_scores else 1e-19
        z = np.repeat(self.modes[position][None], len(eta), axis=0)
        best, step = np.full(z.shape[:2], -np.inf), np.zeros_like(z)
        for _ in range(100):
            inside = self._inside(position, self._shifted(position, eta, z), curvature=True)
            height = inside.value - 0.5 * (z * z).sum(axis=-1)
            worse = ~(height >= best - 1e-6 * (1 + np.abs(best)))
            gradient = self._project(position, inside.residual, self.loadings[position]) - z
            newton = (small_inverse(np.eye(q) + inside.curvature[..., :q, :q]) @ gradient[..., None])[..., 0]
            if not worse.any() and (newton * gradient).sum(axis=-1).max() < (
                tolerance if position == 0 else tolerance * 1e3
            ):
                break
            newton /= np.maximum(np.abs(newton).max(axis=-1, keepdims=True) / 3, 1)
            step = np.where(worse[..., None], step / 2, newton)
            z, best = z + np.where(worse[..., None], -step, step), np.where(worse, best, height)
        if np.isfinite(z).all():
            self.modes[position] = z.mean(axis=0)
        return z, height, inside

    def _integrate(self, position: int, eta: Array) -> _Integral:
        mode, height, inside = self._mode(position, eta)
        q, level = mode.shape[-1], self.levels[position]
        precision, cross = np.eye(q) + inside.curvature[..., :q, :q], inside.curvature[..., :q, q:]
        covariance = small_inverse(precision)
        curvature = inside.curvature[..., q:, q:] - cross.swapaxes(-1, -2) @ covariance @ cross
        volume = -0.5 * small_log_det(precision)
        if self.points == 1:
            return _Integral(height, inside.volume + volume, inside.residual, curvature, inside.slopes, [])

        root = np.sqrt(covariance) if q == 1 else np.linalg.cholesky(covariance)
        nodes, weights = self.rules[position]
        logs = np.log(weights) + 0.5 * (nodes * nodes).sum(axis=1)
        rows, columns = self.coordinates.entries[position]
        sums: list[Array] = []
        for block in blocks(len(nodes), _BLOCK_CELLS // eta.size):
            z = mode + np.einsum("bcij,kj->kbci", root, nodes[block])
            at = self._inside(position, self._shifted(position, eta, z).reshape(-1, eta.shape[1]), curvature=False)

            def by_node(values: Array, lead: tuple[int, ...] = z.shape[:2]) -> Array:
                return values.reshape(*lead, *values.shape[1:])

            # Heights are taken from the mode's, so no term overflows.
            mass = np.exp(by_node(at.value) - 0.5 * (z * z).sum(axis=-1) - height + logs[block, None, None])
            pull = self._project(position, by_node(at.residual), self.coordinates.Z[position])
            slopes = np.concatenate([by_node(at.slopes), pull[..., rows] * z[..., columns]], axis=-1)
            powers = z[..., None] * np.concatenate([np.ones_like(z[..., :1]), z], axis=-1)[..., None, :]
            parts = [
                mass.sum(axis=0),
                np.einsum("kbr,kbr->br", np.repeat(mass, level.counts, axis=-1), by_node(at.residual)),
                np.einsum("kbc,kbce->bce", mass, slopes),
                *(
                    np.einsum("kbc,kbcij->bcij", mass[:, :, level.index[lower.starts]], moments)
                    for lower, moments in zip(self.levels, [*map(by_node, at.moments), powers], strict=False)
                ),
            ]
            sums = [a + b for a, b in zip(sums, parts, strict=True)] if sums else parts
        total, residual, slopes, *moments = sums
        moments = [
            m / total[:, level.index[lower.starts], None, None] for lower, m in zip(self.levels, moments, strict=False)
        ]
        residual = residual / np.repeat(total, level.counts, axis=-1)
        return _Integral(
            height + volume + np.log(total), inside.volume, residual, curvature, slopes / total[..., None], moments
        )
