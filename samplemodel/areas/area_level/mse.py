"""The second-order mean squared error of the predictor under REML, and the covariance of the variance parameters.

g1 is the error at known parameters, g2 what the coefficients add, and g3 what the variance parameters add. g3 counts
twice, as g1 at the estimates is too small by as much. Under an autoregression, g4 removes the rest of that bias.
"""

from typing import Any

import numpy as np

from samplemodel.areas.area_level.conditional import Conditional
from samplemodel.core.arrays import Array, blocks


def plain_mse(given: Conditional) -> tuple[Array, Array]:
    """Prasad and Rao's, with the variance of the REML estimate."""
    kept = 1 - given.independent * given.weight
    covariance = 2 / (given.weight @ given.weight)
    g1 = given.independent * kept
    g2 = kept**2 * np.sum((given.data.columns[:, :-1] @ given.root.T) ** 2, axis=1)
    g3 = kept**2 * given.weight * covariance
    return g1 + g2 + 2 * g3, np.array([[covariance]])


def spatial_mse(given: Conditional, weights: Any, rho: float) -> tuple[Array, Array]:
    """With G the effects' covariance, S their covariance given y, and K_k the slope of G⁻¹ in parameter k of (τ, ρ).

    For an area's column a of S and the parameters' covariance C: g3 = Σ C_kl a' K_k (G - S) K_l a, and
    g4 = Σ C_kl (a' K_k G K_l a - a' K_kl a / 2). All follows from sparse solves against a few columns at a time.
    """
    tau, field, solver, X = given.spatial, given.field, given.solver, given.data.columns[:, :-1]
    assert field is not None and solver is not None
    square = weights.T @ weights
    in_rho = 2 * rho * square - weights - weights.T
    slopes = [-field.precision / tau**2, in_rho / tau]
    curvatures = [[2 * field.precision / tau**3, -in_rho / tau**2], [-in_rho / tau**2, 2 * square / tau]]
    fixed = given.whitened[:, :-1] @ given.root.T

    def prior(columns: Array) -> Array:
        return tau * field.alone(columns)

    def projected(columns: Array) -> Array:
        """The inverse of var(y), less its part along the covariates."""
        return given.inverse_times(columns) - fixed @ (fixed.T @ columns)

    count = len(X)
    g1, (g3, g4), information = np.empty(count), np.empty((2, 2, 2, count)), np.zeros((2, 2))
    for block in blocks(count, 1_000_000 // count):
        units = np.eye(count, len(g1[block]), -block.start)
        a = tau * solver(units)
        g1[block] = np.sum(a * units, axis=0)
        moved = [slope @ a for slope in slopes]
        before, after = [prior(each) for each in moved], [tau * solver(each) for each in moved]
        # The information is tr(P G_k P G_l) / 2, where G_k = -G K_k G.
        first, second = prior(projected(units)), prior(units)
        left, right = [prior(slope @ first) for slope in slopes], [projected(prior(slope @ second)) for slope in slopes]
        for k, m in np.ndindex(2, 2):
            g3[k, m, block] = np.sum(moved[k] * (before[m] - after[m]), axis=0)
            g4[k, m, block] = np.sum(moved[k] * before[m] - a * (curvatures[k][m] @ a) / 2, axis=0)
            information[k, m] += np.sum(left[k] * right[m]) / 2

    unit = np.outer([tau, 1], [tau, 1])
    covariance = np.linalg.pinv(information * unit) * unit
    g2 = np.sum(((X - tau * solver(given.weight[:, None] * X)) @ given.root.T) ** 2, axis=1)
    return g1 + g2 + np.tensordot(covariance, 2 * g3 - g4), covariance
