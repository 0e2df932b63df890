"""Bell and McCaffrey's (2002) variance and degrees of freedom, for the coefficients of a weighted linear equation.

The coefficients solve Σ X'W(y - Xβ) = 0. A PSU's score s = X'Wε has the slope M = X'WX and, under a working model, the
covariance B. In coordinates where the slopes add up to the identity, its residual score is r = s - M Σs, which varies
less than s. Its covariance is R = B - MB - BM + M(ΣB)M, and the adjustment A = B^½ (B^-½ R B^-½)^-½ B^½ restores B.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from samplemodel.core.arrays import Array, group_blocks, group_products, group_sum

# Beyond so many PSUs, or PSUs times cubed coefficients, each contrast is taken as if it were the only coefficient.
_MOST_PSUS, _MOST_WORK = 3000, 3e7
# Among so many PSUs, one whose leverage is slight is not adjusted for the degrees of freedom.
# That moves them by about 1% at most.
_MANY_PSUS, _SLIGHT = 500, 0.01
_NEGLIGIBLE = 1e-9
_Products = Callable[[Array, Array, Array, Array], Array]


def _diagonals(left: Array, right: Array, weight: Array, starts: Array) -> Array:
    """Those of `group_products`."""
    return group_sum(left * right * weight[:, None], starts)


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

    def adjustment(self, chosen: Array | slice = slice(None)) -> Array:
        M, B = self.slope[chosen], self.covariance[chosen]
        residual = B - M @ B - B @ M + M @ self.covariance.sum(axis=0) @ M
        floor = _NEGLIGIBLE * np.trace(B, axis1=1, axis2=2)[:, None, None]
        root, inverse_root = _power(B, 0.5, floor), _power(B, -0.5, floor)
        return root @ _power(inverse_root @ residual @ inverse_root, -0.5, _NEGLIGIBLE) @ inverse_root

    @cached_property
    def _adjustment_for_freedom(self) -> Array:
        count, width, _ = self.slope.shape
        needed = (np.trace(self.slope, axis1=1, axis2=2) > _SLIGHT) | (count < _MANY_PSUS)
        found = np.tile(np.eye(width), (count, 1, 1))
        found[needed] = self.adjustment(needed)
        return found

    def freedom(self, directions: Array) -> Array:
        """Satterthwaite's: (tr S)² / tr S², for the covariance S of the PSUs' adjusted scores in each direction."""
        turned, total, found = directions @ self._adjustment_for_freedom, self.covariance.sum(axis=0), []
        for a, m, b in np.transpose([turned, turned @ self.slope.mT, turned @ self.covariance], (2, 0, 1, 3)):
            # S = diag(own) + left right'
            own, left, right = np.vecdot(a, b), np.hstack([m, b]), np.hstack([m @ total - b, -m])
            shared, inner = np.vecdot(left, right), left.T @ right
            squares = own @ own + 2 * own @ shared + np.sum(inner * inner.T)
            found.append((own.sum() + shared.sum()) ** 2 / squares if squares > 0 else 1.0)
        return np.array(found)

    def joint_freedom(self, directions: Array) -> float:
        """For several directions, as rows: that of the Wishart law with the same variance, as in the HTZ test.

        With many PSUs, the covariances between their residual scores are left out.
        """
        turned, count = directions @ self._adjustment_for_freedom, len(directions)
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
    """Coefficients are `basis` times coordinates in which X'WX is the identity. `weighted` is WX in those coordinates.

    B is made of the rows' residual `variance`, and of the cross-products of each level's matrix in `of_effects`. That
    comes with its first row for each top-level cluster. `starts` has those of X, and `psu` each such cluster's PSU.
    """

    X: Array
    weighted: Array
    basis: Array
    variance: Array
    starts: Array
    of_effects: Sequence[tuple[Array, Array]]
    psu: Array

    def _scores(self, columns: Array, products: _Products = group_products) -> Scores:
        """For the coefficients of these combinations of the coordinates."""
        slope, covariance = [], []
        for rows, starts in group_blocks(self.starts, len(self.X)):
            X, weighted = self.X[rows] @ (self.basis @ columns), self.weighted[rows] @ columns
            slope.append(products(X, weighted, np.ones(len(X)), starts))
            covariance.append(products(weighted, weighted, self.variance[rows], starts))
        shared = sum(
            products(turned := sums @ columns, turned, np.ones(len(sums)), starts) for sums, starts in self.of_effects
        )
        return Scores(self._by_psu(np.concatenate(slope)), self._by_psu(np.concatenate(covariance) + shared))

    def _by_psu(self, values: Array) -> Array:
        members = sparse.csr_array((np.ones(len(values)), (self.psu, np.arange(len(values)))))
        return (members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    @cached_property
    def scores(self) -> Scores:
        return self._scores(np.eye(len(self.basis)))

    @property
    def _is_small(self) -> bool:
        return (psus := self.psu.max() + 1) <= _MOST_PSUS and psus * len(self.basis) ** 3 <= _MOST_WORK

    def _directions(self, contrasts: Array) -> Array:
        directions = contrasts @ self.basis
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def each_freedom(self, contrasts: Array) -> Array:
        """Of the contrast in each row."""
        directions = self._directions(contrasts)
        if self._is_small:
            return self.scores.freedom(directions)
        apart = self._scores(directions.T, _diagonals)
        pairs = zip(apart.slope.T[:, :, None, None], apart.covariance.T[:, :, None, None], strict=True)
        return np.concatenate([Scores(*pair).freedom(np.ones((1, 1))) for pair in pairs])

    def joint_freedom(self, contrasts: Array) -> float:
        """Of the contrasts in these rows, together."""
        directions = linalg.orth(self._directions(contrasts).T).T
        if len(directions) > 1 and self._is_small:
            return self.scores.joint_freedom(directions)
        if len(directions) > 1 and (self.psu.max() + 1) * len(directions) ** 3 <= _MOST_WORK:
            return self._scores(directions.T).joint_freedom(np.eye(len(directions)))
        return float(1 / np.mean(1 / self.each_freedom(contrasts)))

    def adjusted(self, influence: Array) -> Array:
        """The top-level clusters' influences on the coefficients, each after its PSU's adjustment."""
        own = np.linalg.solve(self.basis, influence.T).T
        return np.einsum("iab,ib->ia", self.scores.adjustment()[self.psu], own) @ self.basis.T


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
        values, moved = np.full(len(self.contrasts), float(self.design)), self.contrasts.any(axis=1)
        if moved.any():
            values[moved] = self._within_design(self.model.each_freedom(self.contrasts[moved]))
        return values

    @property
    def joint(self) -> float:
        moved = self.contrasts.any(axis=1)
        return (
            float(self._within_design(self.model.joint_freedom(self.contrasts[moved]))) if moved.any() else self.design
        )

    def _within_design(self, own: Array | float) -> Array:
        """What strata, replicates and empty PSUs cost is added as a variance would be."""
        lost = 1 / self.design - 1 / max(len(np.unique(self.model.psu)) - 1, 1)
        return np.maximum(1 / np.maximum(1 / own + lost, 1 / self.design), 1)

    def of(self, slopes: Array) -> "Freedom":
        """For new quantities with these slopes in the old ones."""
        return replace(self, contrasts=np.nan_to_num(slopes) @ self.contrasts)
