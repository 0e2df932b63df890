"""The estimating equations of a Gaussian random-intercept model, solved for many sets of weights at once.

Every array has the sets of weights along its first axis, and then the clusters. The data are [X, y], and a contrast is
c = (-β, 1).
"""

from dataclasses import dataclass

import numpy as np

from samplemodel.core.arrays import Array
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

    @classmethod
    def of(cls, level: Level, data: Array, weight: Array) -> "Moments":
        """`weight` is (sets, rows)."""
        sizes, origin = level.sum(weight, axis=1), level.mean(data, weight.sum(axis=0) + 1e-300)
        centred = data - origin[level.index]
        if len(weight) == 1:
            return cls(sizes, origin[None], level.products(centred, centred, weight[0])[None])
        if centred.size * data.shape[1] <= _PRODUCTS:
            products = (centred[:, :, None] * centred[:, None, :]).reshape(len(data), -1)
            squares = level.products(weight.T, products, np.ones(len(data))).transpose(1, 0, 2)
        else:
            squares = np.array([level.products(centred, centred, each) for each in weight])
        sums = level.products(weight.T, centred, np.ones(len(data))).transpose(1, 0, 2)
        shift = sums / np.where(sizes != 0, sizes, 1)[:, :, None]
        return cls(sizes, origin + shift, squares.reshape(*sums.shape, -1) - outer(sums, shift))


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
