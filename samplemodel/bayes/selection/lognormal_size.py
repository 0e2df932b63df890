"""Lognormal sizes: equations (10), (11) and (15) of Pfeffermann, Moura and Silva (2006)."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from samplemodel.bayes.draws import Draws
from samplemodel.bayes.lazy import Tensor, log_sum_exp, normal_cdf, normal_logpdf, pt
from samplemodel.bayes.mixtures import Mixture
from samplemodel.bayes.population import Guide
from samplemodel.bayes.priors import Prior
from samplemodel.bayes.scope import Scope
from samplemodel.bayes.selection.size_density import Component
from samplemodel.bayes.selection.size_regression import SizeRegression
from samplemodel.core.arrays import Array


@dataclass(repr=False)
class LognormalSize(SizeRegression):
    """Clusters drawn with probability proportional to a size whose log is normal and linear in the cluster effects.

    Parameters
    ----------
    size
        The column of size measures. With None the inclusion probability is the size, first-stage strata join the
        regressors, and a probability of 1 is a censored size.
    pps
        False if clusters were equally likely. Sizes then only add information: the paper's "full sample model".
    strength
        Fixes the correlation between log size and the cluster effect, which is otherwise estimated.

    See Also
    --------
    HeavyTailedSize : For sizes that are symmetric, outlying or top-coded.
    FlexibleSize : Needs no law for the sizes.

    References
    ----------
    Pfeffermann, D., Moura, F. A. S. and Silva, P. L. N. (2006). Multi-level modelling under informative sampling.
    *Biometrika*, 93, 943–959.
    """

    description: ClassVar[str] = "a lognormal regression of the size measure on the cluster effect"
    shape_advice: ClassVar[str] = "The sizes are not lognormal. Use HeavyTailedSize, and compare with FlexibleSize."

    def prepare(self, guide: Guide) -> None:
        super().prepare(guide)
        self.conjugate = True
        if self.paper_priors and self.active:
            flat = {"size_mean": Prior("Flat"), "size_sd": Prior("Uniform", lower=0, upper=10)}
            flat |= {"size_link0": Prior("Flat")} if self.strength is None else {}
            self.parameters = [replace(p, prior=flat.get(p.name, p.prior)) for p in self.parameters]
            self.data |= self.printed_data()

    def errors(self, source: Scope | Draws) -> Mixture:
        return Mixture.of("normal")

    def transform(self, source: Scope | Draws, log_size: Any) -> tuple[Any, Any]:
        return log_size, 0.0

    def untransform(self, draws: Draws, t: Array, rows: Any = ...) -> Array:
        return t

    def log_mean_size(self, scope: Scope, components: list[Component]) -> Tensor:
        location = self.location(scope)
        if not self.capped:
            return location + log_sum_exp([np.log(part.weight) + part.mean + part.variance / 2 for part in components])
        total, cap = 0.0, scope["size_cap"]
        for part in components:
            mean, sd = location + part.mean, pt.sqrt(part.variance)
            below = pt.exp(mean + part.variance / 2) * normal_cdf((cap - mean) / sd - sd)
            total = total + part.weight * (below + pt.exp(cap) * normal_cdf((mean - cap) / sd))
        return pt.log(total)

    def paper_prior(self, scope: Scope) -> Tensor:
        (alpha, slope), error_sd = self.reported_regression(scope), self.loadings(scope)[1]
        effect_sd = scope.factor[0][0] * scope["scale"]
        # (τ, artanh ρ) -> (α₃, σ_M) has the Jacobian σ_M / σ_u.
        return normal_logpdf(alpha, 1000**0.5).sum() + normal_logpdf(slope, 1000**0.5) + pt.log(error_sd / effect_sd)
