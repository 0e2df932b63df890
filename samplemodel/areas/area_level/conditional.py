"""The normal model y = Xβ + s + v + e at given variances, where s is a `Field`, v is independent, and e is noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samplemodel.areas.area_level.field import Field, Solver
from samplemodel.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Measurements:
    """A row for every area. `noise` is the variance of e. In an unsampled area it is infinite, and `y` is 0."""

    y: Array
    noise: Array
    X: Array

    @cached_property
    def sampled(self) -> Array:
        return np.isfinite(self.noise)

    @cached_property
    def basis(self) -> Array:
        """X times this has orthonormal columns among the sampled areas, in any units. It is upper triangular."""
        return np.linalg.inv(np.linalg.qr(self.X[self.sampled], mode="r"))

    @cached_property
    def columns(self) -> Array:
        return np.column_stack([self.X @ self.basis, self.y])

    @cached_property
    def spread(self) -> float:
        """A generous measure of how far the areas lie from the regression, for a search to start from."""
        noise, columns = self.noise[self.sampled], self.columns[self.sampled]
        weight = 1 / np.sqrt(noise + np.median(noise))
        X, y = columns[:, :-1] * weight[:, None], columns[:, -1] * weight
        residuals = y - X @ np.linalg.lstsq(X, y, rcond=None)[0]
        return float(np.sqrt(residuals @ residuals / (len(y) - X.shape[1]) / np.mean(weight**2) + np.median(noise)))


class Conditional:
    """Given the variances of v (`independent`) and of s (`spatial`). β is flat, but for a normal `prior` on its last.

    With D = diag(1 / var(v + e)) and τ = `spatial`, the inverse of var(y) is D - τ D (R + τ D)⁻¹ D.
    """

    def __init__(
        self,
        data: Measurements,
        independent: float,
        spatial: float = 0.0,
        field: Field | None = None,
        prior: tuple[float, float] | None = None,
    ) -> None:
        self.data, self.independent, self.spatial, self.field = data, independent, spatial, field
        self.weight = 1 / (data.noise + independent)
        self.solver = Solver(field, spatial * self.weight) if field else None
        self.whitened = self.inverse_times(data.columns)
        squares = data.columns.T @ self.whitened
        log_determinant = -np.log(self.weight[data.sampled]).sum()
        if field and self.solver:
            log_determinant += self.solver.log_determinant - field.alone.log_determinant
        if prior is not None:
            # It counts as one more observation, of the last coefficient.
            row = np.r_[data.basis[-1], prior[0]] / prior[1]
            squares, log_determinant = squares + np.outer(row, row), log_determinant + 2 * np.log(prior[1])

        self.root = np.linalg.inv(np.linalg.cholesky(squares[:-1, :-1]))
        explained = self.root @ squares[:-1, -1]
        self.coefficients = self.root.T @ explained
        log_determinant -= 2 * np.log(np.diag(self.root)).sum()
        self.log_likelihood = -(log_determinant + squares[-1, -1] - explained @ explained) / 2

    def inverse_times(self, columns: Array) -> Array:
        weighted = self.weight[:, None] * columns
        return weighted - self.spatial * self.weight[:, None] * self.solver(weighted) if self.solver else weighted

    @property
    def beta(self) -> Array:
        """The generalised least-squares estimate. `coefficients` and `root` are in the data's `basis`."""
        return self.data.basis @ self.coefficients

    @property
    def beta_covariance(self) -> Array:
        return (factor := self.data.basis @ self.root.T) @ factor.T

    def draw(self, count: int, rng: np.random.Generator, shifts: Array | None = None) -> tuple[Array, Array]:
        """Of β, and of Xβ + s, with the draws in rows. Each draw may have `shifts` of its own added to y."""
        X, y = self.data.columns[:, :-1], self.data.y + (0 if shifts is None else shifts)
        coefficients = self.coefficients + rng.standard_normal((count, X.shape[1])) @ self.root
        if shifts is not None:
            coefficients += shifts @ self.whitened[:, :-1] @ self.root.T @ self.root
        level = coefficients @ X.T
        if self.field and self.solver:
            # The right-hand side has the variance τ (R + τ D), so that the solution has τ (R + τ D)⁻¹.
            root, weight = self.field.root, self.spatial * self.weight[:, None]
            noise = root.T @ rng.standard_normal((root.shape[0], count))
            noise += np.sqrt(weight) * rng.standard_normal(noise.shape)
            level += self.solver(weight * (y - level).T + np.sqrt(self.spatial) * noise).T
        return coefficients @ self.data.basis.T, level
