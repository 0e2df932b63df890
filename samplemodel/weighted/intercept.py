"""The estimating equations of a Gaussian random-intercept model, solved for many sets of weights at once.

Every array has the sets of weights along its first axis, and then the clusters. The data are [X, y], and a contrast is
c = (-β, 1).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from samplemodel.core.arrays import CACHED_ROWS, Array, blocks
from samplemodel.survey.level import Level

_MOST_STEPS, _FULL_STEPS = 500, 30
# The rows' products are kept, to serve all sets of weights, up to this many.
_PRODUCTS = 10_000_000


@dataclass(frozen=True, eq=False)
class Moments:
    """Each cluster's sum of weights N, its means, and its sums of products about those.

    The variances' equations may take out the design variance V of the means, as `noise`; `within` then includes N V.
    """

    sizes: Array
    means: Array
    within: Array
    noise: Array | None = None


class CentredRows:
    """The data about their clusters' plain means, from which the moments under any weights follow accurately."""

    def __init__(self, level: Level, X: Array, y: Array) -> None:
        """A first column of ones lets one product give the sums of weights, of the data and of their squares."""
        self.level, self.rows = level, np.column_stack([np.ones(len(y)), X, y])
        self.origin = level.sum(self.rows)[:, 1:] / level.counts[:, None]
        for block in blocks(len(y), CACHED_ROWS):
            self.rows[block, 1:] -= self.origin[level.index[block]]

    @cached_property
    def _products(self) -> Any:
        """The sparse matrix that takes the rows' weights to every cluster's sums of products."""
        count, cells = len(self.rows), self.rows.shape[1] ** 2
        places = (self.level.index[:, None] * cells + np.arange(cells)).ravel()
        return sparse.csc_array((outer(self.rows, self.rows).ravel(), places, cells * np.arange(count + 1)))

    def moments(self, weight: Array) -> Moments:
        """`weight` is (sets, rows)."""
        level, (count, width) = self.level, self.rows.shape
        if len(weight) > 1 and count * width**2 <= _PRODUCTS:
            squares = np.ascontiguousarray((self._products @ weight.T).T).reshape(len(weight), -1, width, width)
        else:
            squares = np.stack([level.products(self.rows, self.rows, each) for each in weight])
        sizes, sums = squares[:, :, 0, 0], squares[:, :, 0, 1:]
        shift = sums / np.where(sizes != 0, sizes, 1)[:, :, None]
        within = outer(-sums, shift)
        within += squares[:, :, 1:, 1:]
        return Moments(sizes.copy(), self.origin + shift, within)


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def score_weights(sizes: Array, ratio: Array | float) -> tuple[Array, Array]:
    """With a cluster's mean residual r̄, its within sum of squares W, and the working `ratio` τ²/σ², let

        B = r̄² - V - σ²/N - τ²    and    a = N/(1 + N τ²/σ²).

    The scores of τ² and σ² are proportional to a²B and W - (N - 1)σ² + a²B/N. The results are their two factors on
    r̄² - V, and the 2 × 2 factors on (τ², σ²).
    """
    on_variances = np.stack([np.ones_like(sizes), 1 / sizes], axis=-1)
    on_between = (sizes / (1 + sizes * ratio))[..., None] ** 2 * on_variances
    loadings = outer(on_between, on_variances)
    loadings[..., 1, 1] += sizes - 1
    return on_between, loadings


def solve_intercept(
    weight: Array, for_coefficients: Moments, for_variances: Moments, start: float, working: float | None = None
) -> tuple[Array, Array]:
    """Iterates between the coefficients and (τ², σ²). `weight` is the clusters', and `working` fixes the first's ratio.

    Returns the estimates, of which τ² may be negative, and whether they converged. They are NaN where X is singular.
    """

    def total(values: Array) -> Array:
        return (weight[:, None] @ values.reshape(*weight.shape, -1)).reshape(len(weight), *values.shape[2:])

    sizes, means, noise = for_coefficients.sizes, for_coefficients.means, for_variances.noise
    inside, residual_inside = total(for_coefficients.within), total(for_variances.within)
    ratio, singular = np.full((len(weight), 1), start), np.zeros(len(weight), dtype=bool)
    for iteration in range(_MOST_STEPS):
        gain = weight * sizes / (1 + sizes * (ratio if working is None else working))
        matrix = (inside + (means * gain[:, :, None]).transpose(0, 2, 1) @ means)[:, :-1]
        singular = singular if iteration else ~(np.linalg.cond(matrix[:, :, :-1]) < 1e13)
        matrix[singular] = np.eye(*matrix.shape[1:])
        beta = np.linalg.solve(matrix[:, :, :-1], matrix[:, :, -1:])
        contrast = np.concatenate([-beta, np.ones((len(beta), 1, 1))], axis=1)

        between = (for_variances.means @ contrast) ** 2
        if noise is not None:
            between -= noise.reshape(*weight.shape, -1) @ (contrast @ contrast.mT).reshape(len(beta), -1, 1)
        on_between, loadings = score_weights(for_variances.sizes, ratio)
        squares = total(on_between * between)
        squares[:, 1] += (contrast.mT @ residual_inside @ contrast)[:, 0, 0]
        components = np.linalg.solve(total(loadings), squares[:, :, None])[:, :, 0]

        step = np.maximum(components[:, :1], 0) / components[:, 1:] - ratio
        if (converged := np.abs(step) < 1e-10 * (1 + ratio)).all():
            break
        ratio += step if iteration < _FULL_STEPS else step / 2
    return np.where(singular[:, None], np.nan, np.hstack([beta[:, :, 0], components])), converged[:, 0]
