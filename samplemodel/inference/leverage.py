"""Bell and McCaffrey's (2002) variance and degrees of freedom, for the coefficients of a weighted linear equation.

The coefficients solve Σ X'W(y - Xβ) = 0. A PSU's score s = X'Wε has the slope M = X'WX and, under a working model, the
covariance B. In coordinates where the slopes add up to the identity, its residual score is r = s - M Σs, which varies
less than s. Their adjustment A restores the covariance B. docs/methods/designs.md has the formulas.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from samplemodel.core.arrays import Array, group_products, scatter_sum

# Beyond so many PSUs, or PSUs times cubed coefficients, each contrast is taken as if it were the only coefficient.
_MOST_PSUS, _MOST_WORK = 3000, 3e7
_NEGLIGIBLE = 1e-9


def _power(symmetric: Array, power: float, floor: Array | float) -> Array:
    """Of a stack of matrices. Directions whose eigenvalue is below `floor` are left out."""
    if symmetric.shape[1] == 1:
        return np.where(symmetric > floor, np.maximum(symmetric, 1e-300) ** power, 0)
    sizes, directions = np.linalg.eigh(symmetric)
    kept = np.where(sizes[:, None] > floor, np.maximum(sizes[:, None], 1e-300) ** power, 0)
    return (directions * kept) @ directions.transpose(0, 2, 1)


@dataclass(frozen=True, eq=False)
class Scores:
    """Each PSU's M (`slope`) and B (`covariance`), as (PSUs, k, k)."""

    slope: Array
    covariance: Array

    @cached_property
    def adjustment(self) -> Array:
        M, B = self.slope, self.covariance
        residual = B - M @ B - B @ M + M @ B.sum(axis=0) @ M
        floor = _NEGLIGIBLE * np.trace(B, axis1=1, axis2=2)[:, None, None]
        root, inverse_root = _power(B, 0.5, floor), _power(B, -0.5, floor)
        return root @ _power(inverse_root @ residual @ inverse_root, -0.5, _NEGLIGIBLE) @ inverse_root

    def freedom(self, direction: Array) -> float:
        """Satterthwaite's: (tr S)² / tr S², for the covariance S of the PSUs' adjusted scores in this direction."""
        turned = direction @ self.adjustment
        m, b = (np.einsum("gab,gb->ga", each, turned) for each in (self.slope, self.covariance))
        # S = diag(own) + left right'
        own, left, right = np.sum(turned * b, 1), np.hstack([m, b]), np.hstack([m @ self.covariance.sum(0) - b, -m])
        shared, inner = np.sum(left * right, axis=1), left.T @ right
        squares = own @ own + 2 * own @ shared + np.sum(inner * inner.T)
        return float((own.sum() + shared.sum()) ** 2 / squares) if squares > 0 else 1.0

    def joint_freedom(self, directions: Array) -> float:
        """For several directions, as rows: that of the Wishart law with the same variance, as in the HTZ test.

        With many PSUs, the covariances between their residual scores are left out.
        """
        turned, count = directions @ self.adjustment, len(directions)
        m, b = turned @ self.slope, turned @ self.covariance
        left, right = np.dstack([m, b]), np.dstack([m @ self.covariance.sum(0) - b, -m])
        own = b @ turned.mT
        each = own + left @ right.mT
        standard = _power(each.sum(axis=0)[None], -0.5, _NEGLIGIBLE * np.trace(each.sum(axis=0)))[0]
        if len(own) * count <= _MOST_PSUS:
            blocks = np.einsum("gak,hbk->ghab", standard @ left, standard @ right, optimize=True)
            blocks[np.diag_indices(len(own))] = standard @ each @ standard
        else:
            blocks = standard @ each @ standard
        spread = np.sum(np.trace(blocks, axis1=-2, axis2=-1) ** 2) + np.sum(blocks * blocks.mT)
        return float(count * (count + 1) / spread) if spread > 0 else 1.0


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """`X` and `weighted`, which is WX, are in coordinates where X'WX is the identity.

    Coefficients are `basis` times those coordinates. Each of the `noises` is a matrix with the first row of each
    top-level cluster, and its cross-products there are a part of B. `starts` has those of X, and `psu` each such
    cluster's PSU.
    """

    X: Array
    weighted: Array
    basis: Array
    starts: Array
    noises: Sequence[tuple[Array, Array]]
    psu: Array

    def _scores(self, columns: Array) -> Scores:
        """For the coefficients of these combinations of the coordinates."""

        def by_psu(left: Array, right: Array, starts: Array) -> Array:
            products = group_products(left @ columns, right @ columns, np.ones(len(left)), starts)
            totals = scatter_sum(products.reshape(len(starts), -1), self.psu, self.psu.max() + 1)
            return totals.reshape(-1, *products.shape[1:])

        covariance = np.sum([by_psu(noise, noise, starts) for noise, starts in self.noises], axis=0)
        return Scores(by_psu(self.X, self.weighted, self.starts), covariance)

    @cached_property
    def scores(self) -> Scores:
        return self._scores(np.eye(len(self.basis)))

    def freedom(self, contrasts: Array) -> float:
        """Of the contrasts in these rows, together."""
        directions, psus = contrasts @ self.basis, self.psu.max() + 1
        directions = linalg.orth((directions / np.linalg.norm(directions, axis=1, keepdims=True)).T).T
        if psus <= _MOST_PSUS and psus * len(self.basis) ** 3 <= _MOST_WORK:
            scores = self.scores
        elif len(directions) == 1 or psus * len(directions) ** 3 <= _MOST_WORK:
            scores, directions = self._scores(directions.T), np.eye(len(directions))
        else:
            return float(1 / np.mean([1 / self.freedom(row[None]) for row in contrasts]))
        return scores.freedom(directions[0]) if len(directions) == 1 else scores.joint_freedom(directions)

    def adjusted(self, influence: Array) -> Array:
        """The top-level clusters' influences on the coefficients, each after its PSU's adjustment."""
        own = np.linalg.solve(self.basis, influence.T).T
        return np.einsum("iab,ib->ia", self.scores.adjustment[self.psu], own) @ self.basis.T


@dataclass(frozen=True, eq=False)
class Freedom:
    """Gives some quantities their own degrees of freedom. `contrasts` has the slopes of each in the coefficients.

    `design` is the design's degrees of freedom, which a quantity has if the PSUs bear on it equally.
    """

    model: WorkingModel
    contrasts: Array
    design: float

    @cached_property
    def values(self) -> Array:
        return np.array([self._together(row[None]) for row in self.contrasts])

    @property
    def joint(self) -> float:
        return self._together(self.contrasts)

    def _together(self, contrasts: Array) -> float:
        if not contrasts.any():
            return self.design
        # What strata, replicates and empty PSUs cost is added as a variance would be.
        lost = 1 / self.design - 1 / max(len(np.unique(self.model.psu)) - 1, 1)
        own = 1 / self.model.freedom(contrasts[contrasts.any(axis=1)]) + lost
        return max(1 / max(own, 1 / self.design), 1)

    def of(self, slopes: Array) -> "Freedom":
        """For new quantities with these slopes in the old ones."""
        return replace(self, contrasts=np.nan_to_num(slopes) @ self.contrasts)
