"""The residual spread of each cluster, and the density of the clusters' effects on it."""

from dataclasses import replace

import pytensor.tensor as pt

from samplemodel.bayes.lazy import Tensor, normal_logpdf
from samplemodel.bayes.scope import Scope
from samplemodel.bayes.spread import TERMS, SpreadModel


def with_spread(model: SpreadModel, scope: Scope, sd: Tensor | None, innovation: Tensor) -> Scope:
    """The lowest level's scope with its spread set. `sd` is τ.

    As with the other effects, h/τ is written as its approximate mean given the cluster's residuals, plus an
    `innovation` times its approximate standard deviation. `spread_density` is then the population's density of h/τ over
    that normal one.
    """

    def of_terms(rows: str) -> Tensor:
        return pt.dot(scope[f"sigma_{rows}_W"], scope[TERMS]) if model.term_count else 0.0

    if sd is None:
        return replace(scope, cluster_sd=scope.residual_sd * pt.exp(of_terms("cluster")))
    gap = scope["sigma_estimate"] - pt.log(scope.residual_sd) - of_terms("level")
    precision = 1 + sd**2 * scope["sigma_information"]
    standard = sd * scope["sigma_information"] * gap / precision + innovation / pt.sqrt(precision)
    density = normal_logpdf(standard) - normal_logpdf(innovation) - pt.log(precision) / 2
    effects = sd * standard
    return replace(
        scope,
        cluster_sd=scope.residual_sd * pt.exp(of_terms("cluster") + effects[scope["sigma_owner"]]),
        spread_effects=effects,
        spread_density=density,
    )
