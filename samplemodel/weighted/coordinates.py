"""Well-scaled coordinates for a mixed model, and the way back to the parameters that are reported.

The fixed and random design matrices are made orthonormal, so that neither the covariates' units nor their correlation
affect an optimiser. Covariance matrices are searched as unconstrained Cholesky factors, which makes a variance of
zero or a correlation of one an ordinary point.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from samplemodel.core.arrays import Array
from samplemodel.core.errors import BoundaryWarning, Note
from samplemodel.core.optimise import jacobian
from samplemodel.population.families.base import Family
from samplemodel.survey.sample import Sample

_BOUNDARY = 1e-6


class Coordinates:
    """A point is `fixed_count` fixed coordinates (coefficients, then the family's free ones) and Cholesky entries."""

    def __init__(self, sample: Sample) -> None:
        self.sample, even = sample, np.ones(len(sample))
        self.fixed_basis = sample.working_basis
        self.bases = [level.basis(even) for level in sample.levels]
        self.X = sample.working_X @ self.fixed_basis
        self.free_start = sample.family.free_start(sample.y)
        self.fixed_count = self.X.shape[1] + len(self.free_start)
        self.Z = [level.Z @ basis for level, basis in zip(sample.levels, self.bases, strict=True)]
        self.entries = [tuple(np.array(level.entries).T) for level in sample.levels]
        self.origin, self.scale, self.y = np.zeros(self.X.shape[1]), 1.0, sample.y
        if sample.family.linear:
            self.origin = sample.y @ self.X / len(sample)  # Least squares, as the columns are orthonormal.
            residual = sample.y - self.X @ self.origin
            self.scale = float(np.sqrt(np.mean(residual**2)))
            self.y = residual / self.scale

    def predictor(self, fixed: Array) -> Array:
        """The linear predictor without the clusters' effects, at these fixed coordinates."""
        return self.X @ fixed[: self.X.shape[1]] + self.sample.offset

    def free(self, fixed: Array) -> Array:
        return fixed[self.X.shape[1] : self.fixed_count]

    def family(self, fixed: Array) -> Family:
        """The law that goes with `predictor`."""
        return self.sample.family.at(self.sample.family.constrain(list(self.free(fixed))))

    def start(self, sd: float) -> Array:
        return np.concatenate([sd * (rows == columns) for rows, columns in self.entries])

    def factors(self, vector: Array) -> list[Array]:
        """Each level's lower triangle, from its entries."""
        matrices, at = [], 0
        for basis, entries in zip(self.bases, self.entries, strict=True):
            matrices.append(np.zeros(basis.shape))
            matrices[-1][entries] = vector[at : at + len(entries[0])]
            at += len(entries[0])
        return matrices

    def symmetric(self, vector: Array) -> list[Array]:
        return [lower + np.tril(lower, -1).T for lower in self.factors(vector)]

    def pack(self, matrices: Sequence[Array]) -> Array:
        """The estimated entries of each level's matrix, along the last axis."""
        return np.concatenate(
            [m[..., rows, columns] for m, (rows, columns) in zip(matrices, self.entries, strict=True)], -1
        )

    def covariances(self, vector: Array) -> list[Array]:
        """From Cholesky entries, with rounding noise about a variance of zero removed."""
        matrices = [factor @ factor.T for factor in self.factors(vector)]
        return [matrix * np.outer(*2 * [np.diag(matrix) > _BOUNDARY**2]) for matrix in matrices]

    def _reported_fixed(self, fixed: Array) -> Array:
        coefficients = self.fixed_basis @ (self.origin + self.scale * fixed[: self.X.shape[1]])
        return np.concatenate(self.sample.family.report(list(coefficients), self.family(fixed).auxiliary))

    def to_natural(self, fixed: Array | None = None) -> Array:
        """The slopes of the reported parameters in (fixed coordinates, covariance entries, residual variance) here.

        They depend on the point `fixed` only if the family has cuts or shapes.
        """
        columns = [
            self.pack(
                [basis @ matrix @ basis.T for basis, matrix in zip(self.bases, self.symmetric(unit), strict=True)]
            )
            for unit in np.eye(len(self.start(1)))
        ]
        residual = [[[self.scale**2]]] if self.sample.family.linear else []
        on_fixed = self.scale * self.fixed_basis
        if fixed is not None and self.sample.family.parameters and not self.sample.family.linear:
            on_fixed = jacobian(self._reported_fixed, fixed, 1e-5)
        return block_diag(on_fixed, self.scale**2 * np.column_stack(columns), *residual)

    def natural(self, vector: Array) -> Array:
        """The reported parameters, from (fixed coordinates, covariance entries, residual variance) here."""
        components = self._to_components @ vector[self.fixed_count :]
        return np.concatenate([self._reported_fixed(vector[: self.fixed_count]), components])

    @cached_property
    def _to_components(self) -> Array:
        return self.to_natural()[self.X.shape[1] :, self.X.shape[1] :]

    def natural_effects(self, means: Sequence[Array], covariances: Sequence[Array]) -> list[tuple[Array, Array]]:
        return [
            (self.scale * mean @ basis.T, self.scale**2 * np.einsum("ab,ibc,ac->ia", basis, covariance, basis))
            for basis, mean, covariance in zip(self.bases, means, covariances, strict=True)
        ]

    def on_boundary(self, covariances: Sequence[Array]) -> list[bool]:
        return [bool(np.linalg.eigvalsh(matrix)[0] < _BOUNDARY) for matrix in covariances]

    def boundary_notes(self, covariances: Sequence[Array]) -> list[Note]:
        """`covariances` are relative to the residual variance."""
        notes = []
        for level, basis, matrix, singular in zip(
            self.sample.levels, self.bases, covariances, self.on_boundary(covariances), strict=True
        ):
            if not singular:
                continue
            variances = np.diag(basis @ matrix @ basis.T) * np.mean(level.Z**2, axis=0)
            zero = [name for name, variance in zip(level.parameters, variances, strict=False) if variance < _BOUNDARY]
            what = (
                f"{' and '.join(zero)} is estimated at zero"
                if zero
                else f"The effects of {level.name} have a correlation of 1 or -1"
            )
            text = (
                f"{what}, on the boundary, where the usual errors and intervals for variances do not hold. "
                "Drop the random term, or use the sample model, whose prior keeps it inside."
            )
            notes.append(Note(text, BoundaryWarning, "estimate.boundary"))
        return notes
