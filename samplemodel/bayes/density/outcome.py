"""The outcomes' density given the effects, tilted where units were selected in proportion to exp(b y)."""

import numpy as np
import pytensor.tensor as pt

from samplemodel.bayes.density.effects import Quadratic
from samplemodel.bayes.lazy import Tensor, sum_by
from samplemodel.bayes.scope import Scope, Term


def outcome_quadratic(scope: Scope, moments: str, tilt: Tensor | None) -> Quadratic:
    """The outcomes' log-likelihood in the effects, from the "exact" moments of a normal outcome or the "guide"'s."""
    effects = range(scope.effect_count)
    precision = 1 / (scope.residual_sd if scope.cluster_sd is None else scope.cluster_sd) ** 2
    curvature = [[scope[f"{moments}_zz{max(a, b)}_{min(a, b)}"] * precision for b in effects] for a in effects]
    sums = [pt.dot(scope[f"{moments}_zx{a}"], _contrast(scope)) for a in effects]
    if scope.outcome_change is not None:
        sums = [total + _cluster_sum(scope, scope[f"Z{a}"] * scope.outcome_change) for a, total in enumerate(sums)]
    slope = [total * precision for total in sums]
    return Quadratic(curvature, slope if tilt is None else [slope[a] - tilt * scope[f"sum_z{a}"] for a in effects])


def outcome_terms(scope: Scope, tilt: Tensor | None) -> list[Term]:
    """The factor f(y | x, effects) of equation (3), with the normaliser of a tilt."""
    if scope.family.linear:
        return _normal_terms(scope, tilt) if scope.cluster_sd is None else _unequal_normal_terms(scope, tilt)
    # Rows of one cluster that agree in everything are computed once.
    family = scope.family.at(trials=scope["distinct_trials"]) if scope.family.has_trials else scope.family
    y, eta, cluster = scope["distinct_y"], scope.predictor("distinct_"), scope["distinct_cluster"]
    kernel = family.graph_kernel(pt, y, eta) if tilt is None else family.graph_tilted(pt, y, eta, tilt[cluster])
    return [Term(scope["distinct_repeats"] * kernel, cluster)]


def _normal_terms(scope: Scope, tilt: Tensor | None) -> list[Term]:
    """From sufficient statistics, at a cost free of the number of units unless a power is being estimated.

    With r = y - x'β, the square of r - z'u - b σ² splits into the sum of r², which is pooled over clusters, the
    quadratic in the effects u, and the terms in the tilt b.
    """
    sd, count, effects = scope.residual_sd, scope["count"], scope.all_effects
    scope.add_squares("outcome", _contrast(scope) / sd)
    quadratic = outcome_quadratic(scope, "exact", tilt)
    density = -count * pt.log(sd)
    for effect, slope, row in zip(effects, quadratic.slope, quadratic.curvature, strict=True):
        density += effect * (slope - 0.5 * sum(entry * other for entry, other in zip(row, effects, strict=True)))
    if tilt is not None:
        density += tilt * pt.dot(scope["sum_x"], _contrast(scope)) - 0.5 * count * (tilt * sd) ** 2
    if (change := scope.outcome_change) is None:
        return [Term(density)]
    # The statistics are those of the power's start value. These terms bring them to the power itself.
    residual = scope["y"] - pt.dot(scope["X"], scope.coefficients)
    by_unit = -change * (residual - change / 2) / sd**2
    if tilt is not None:
        density += tilt * _cluster_sum(scope, change)
    return [Term(density + (scope["power"] - 1) * scope["sum_log_ratio"]), Term(by_unit, scope["cluster"])]


def _unequal_normal_terms(scope: Scope, tilt: Tensor | None) -> list[Term]:
    """Row by row, as each has a σ of its own. A tilt b moves its mean by b σ²."""
    sd = scope.unit_sd()
    standard = (scope["y"] - scope.predictor()) / sd - (0.0 if tilt is None else tilt[scope["cluster"]] * sd)
    terms = [Term(-scope["count"] * pt.log(scope.cluster_sd)), Term(-0.5 * pt.sqr(standard), scope["cluster"])]
    return terms if scope.outcome_change is None else [*terms, Term((scope["power"] - 1) * scope["sum_log_ratio"])]


def _contrast(scope: Scope) -> Tensor:
    """The vector that turns a row [x, y] into its residual."""
    return pt.concatenate([-scope.coefficients, np.ones(1)])


def _cluster_sum(scope: Scope, values: Tensor) -> Tensor:
    return sum_by(values, scope["cluster"], scope["count"])
