"""The scale on which parameters are calibrated one at a time: nearly normal, and nearly uncorrelated.

Moving an intercept and an uncentred covariate's slope by separate rules would throw the fitted line far off. So the
intercept or cuts are taken where the slopes do not bear on them, and the slopes are turned to be uncorrelated.
"""

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.optimise import jacobian
from samplemodel.survey.sample import Sample

# A level's variance v becomes log(v + c), with c this many posterior standard deviations, as its estimate may be 0.
_OFFSET = 0.6
_SMALLEST_SHARE_OF_OFFSET = 1e-3


def matrix_power(symmetric: Array, power: float) -> Array:
    sizes, directions = np.linalg.eigh(symmetric)
    return directions * np.maximum(sizes, 1e-14) ** power @ directions.T


def correlation_of(covariance: Array) -> Array:
    sd = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sd, sd)


def whitening_map(covariance: Array) -> Array:
    """The map to uncorrelated quantities of variance 1 that stays closest to the given ones, in any order."""
    return matrix_power(correlation_of(covariance), -0.5) / np.sqrt(np.diag(covariance))


class WorkingScale:
    """A map of the population's parameters, along the last axis, that is fitted to their posterior `draws`.

    `is_variance` marks the coordinates that are logs of variances.
    """

    def __init__(self, sample: Sample, draws: Array) -> None:
        self.table, self.levels = sample.parameter_table, sample.levels
        self.location = self.table.positions("coefficient", "cut")
        self.centre = draws.mean(axis=0)
        self.rotation = self._rotation(np.atleast_2d(np.cov(draws[:, self.location], rowvar=False)))
        self.bases = [level.basis(np.ones(len(sample))) for level in self.levels]
        self.spread = self.orthonormal(draws).std(axis=0)
        self.offsets = [_OFFSET * np.diag(self.table.covariance(self.spread, level.name)) for level in self.levels]
        self.is_variance = self.table.positive
        self.logged = self.is_variance & np.array([entry.level is None for entry in self.table])

    def _rotation(self, covariance: Array) -> Array:
        entries = self.table.select("coefficient", "cut")
        is_constant = np.array([entry.kind == "cut" or entry.name == "Intercept" for entry in entries], dtype=bool)
        identity = np.eye(len(entries))
        slopes = whitening_map(covariance[np.ix_(~is_constant, ~is_constant)]) @ identity[~is_constant]
        centred = identity[is_constant] - covariance[is_constant] @ slopes.T @ slopes
        rotation = np.empty(covariance.shape)
        rotation[~is_constant] = slopes
        rotation[is_constant] = whitening_map(centred @ covariance @ centred.T) @ centred
        return rotation

    def orthonormal(self, values: Array) -> Array:
        """A linear map: each level's variances and covariances become those of the effects of orthonormal terms."""
        turned = values.copy()
        for level, basis in zip(self.levels, self.bases, strict=True):
            inverse, (rows, columns) = np.linalg.inv(basis), np.array(level.entries).T
            at = self.table.positions("variance", "covariance", level=level.name)
            turned[..., at] = (inverse @ self.table.covariance(values, level.name) @ inverse.T)[..., rows, columns]
        return turned

    def from_orthonormal(self, values: Array) -> Array:
        working = values.copy()
        working[..., self.location] = (values - self.centre)[..., self.location] @ self.rotation.T
        working[..., self.logged] = np.log(values[..., self.logged])
        for level, offset in zip(self.levels, self.offsets, strict=True):
            matrix, (rows, columns) = self.table.covariance(values, level.name), np.array(level.entries).T
            variances = np.einsum("...aa->...a", matrix) + offset
            correlations = matrix[..., rows, columns] / np.sqrt(variances[..., rows] * variances[..., columns])
            at = self.table.positions("variance", "covariance", level=level.name)
            working[..., at] = np.where(rows == columns, np.log(variances[..., rows]), correlations)
        return working

    def forward(self, values: Array) -> Array:
        return self.from_orthonormal(self.orthonormal(values))

    def growth(self, moved: Array) -> Array:
        """The matrix that turns influence values into those of `moved` draws: a variance's grow with its spread."""
        turn = self.orthonormal(np.eye(len(self.spread)))
        factors = np.where(self.is_variance, self.orthonormal(moved).std(axis=0) / self.spread, 1)
        return turn * factors @ np.linalg.inv(turn)

    def slopes(self, values: Array) -> Array:
        """The derivatives of `forward` at one vector of values, with a column for each parameter.

        With a slope on a covariate far from 0, the smallest step in one variance alone would be a huge one.
        """
        slopes = jacobian(self.from_orthonormal, self.orthonormal(values), 1e-6 * self.spread)
        slopes[np.ix_(self.location, self.location)] = self.rotation
        return slopes @ self.orthonormal(np.eye(len(values))).T

    def backward(self, working: Array) -> Array:
        """Draws of the parameters, with cuts in order and covariance matrices positive definite."""
        values, cuts = working.copy(), self.table.positions("cut")
        turned_back = np.linalg.solve(self.rotation, working[:, self.location].T).T
        values[:, self.location] = self.centre[self.location] + turned_back
        values[:, cuts] = np.sort(values[:, cuts], axis=1)
        values[:, self.logged] = np.exp(working[:, self.logged])
        for level, basis, offset in zip(self.levels, self.bases, self.offsets, strict=True):
            matrix, identity = self.table.covariance(working, level.name), np.eye(len(basis), dtype=bool)
            sd = np.exp(np.einsum("daa->da", matrix) / 2)
            matrix = np.where(identity, 1, matrix) * sd[:, :, None] * sd[:, None, :] - np.diag(offset)
            sizes, directions = np.linalg.eigh(matrix)
            roots = basis @ directions * np.sqrt(np.maximum(sizes, _SMALLEST_SHARE_OF_OFFSET * offset.min()))[:, None]
            rows, columns = np.array(level.entries).T
            at = self.table.positions("variance", "covariance", level=level.name)
            values[:, at] = (roots @ roots.transpose(0, 2, 1))[:, rows, columns]
        return values
