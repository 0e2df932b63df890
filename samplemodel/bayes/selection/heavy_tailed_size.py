"""Sizes that are normal after a power transformation, but for outliers and a ceiling."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from samplemodel.bayes.draws import Draws
from samplemodel.bayes.lazy import Tensor, normal_cdf, normal_logpdf, pt
from samplemodel.bayes.mixtures import Mixture, shape_parameter
from samplemodel.bayes.population import Guide
from samplemodel.bayes.priors import Parameter, Prior
from samplemodel.bayes.scope import Scope
from samplemodel.bayes.selection.size_density import Component
from samplemodel.bayes.selection.size_regression import SizeRegression
from samplemodel.core.arrays import Array
from samplemodel.core.errors import Note

_NODES = 20
_REACH = 5.5


@dataclass(repr=False)
class HeavyTailedSize(SizeRegression):
    """As `LognormalSize`, with the Box-Cox transform of size in place of its log, and errors with heavy tails.

    The power is estimated between 0 (the log) and 1 (the size itself). One error in ten has an inflated standard
    deviation, also estimated; unlike a log-t size, such a size has a finite mean. Sizes have a floor at the smallest
    one sampled: without it, any number of clusters could hide at size zero. If several clusters share the largest size
    it is taken as a top code.

    Parameters
    ----------
    size, pps, strength
        As in `LognormalSize`.
    """

    description: ClassVar[str] = "a heavy-tailed regression of the Box-Cox transformed size on the cluster effect"
    shape_advice: ClassVar[str] = "No power makes the sizes near normal. Use FlexibleSize, which needs no law for them."

    def top_code(self) -> float:
        log_size = self.sizes.log_size
        ties = int((log_size >= log_size.max() - 1e-9).sum())
        if ties < 2 or self.sizes.censored.any():
            return np.inf
        self.notes.append(
            Note(f"{ties} clusters share the largest size, which is taken as a top code.", code="model.size-top-code")
        )
        return float(log_size.max())

    def prepare(self, guide: Guide) -> None:
        super().prepare(guide)
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        self.floor = float(self.sizes.log_size.min() - self.centre)
        self.data |= {"size_floor": np.array(self.floor), "size_nodes": (nodes + 1) / 2, "size_weights": weights / 2}
        power = Parameter("size_power", Prior("Uniform", lower=0, upper=1), 0.4)
        self.parameters += [power, shape_parameter("heavy-tailed", "size_tail")]

    def aliases(self) -> dict[str, str]:
        return {"power(size)": "size_power", "shape(size)": "size_tail"}

    def errors(self, source: Scope | Draws) -> Mixture:
        return Mixture.of("heavy-tailed", source["size_tail" if isinstance(source, Scope) else "shape(size)"])

    def transform(self, source: Scope | Draws, log_size: Any) -> tuple[Any, Any]:
        power, maths = (source["size_power"], pt) if isinstance(source, Scope) else (source["power(size)"], np)
        return maths.expm1(power * log_size) / power, power * log_size

    def untransform(self, draws: Draws, t: Array, rows: Any = ...) -> Array:
        power = draws["power(size)"] if rows is ... else draws.values["power(size)"][rows]
        return np.log1p(np.maximum(power * t, np.expm1(power * self.floor))) / power

    def log_mean_size(self, scope: Scope, components: list[Component]) -> Tensor:
        """Gauss-Legendre quadrature over t, from the floor to the cap; the rest is closed-form."""
        power, cap = scope["size_power"], scope["size_cap"][:, None]
        floor, ceiling = self.transform(scope, scope["size_floor"])[0], self.transform(scope, cap)[0]
        weight = np.array([part.weight for part in components])
        mean = self.location(scope)[:, None] + pt.stack([part.mean for part in components])
        sd = pt.sqrt(pt.stack([part.variance for part in components]))
        # The integrand peaks near the root of x = sd / (1 + power (mean + sd x)).
        base = 1 + power * mean
        peak = mean + 2 * sd**2 / (base + pt.sqrt(base**2 + 4 * power * sd**2))
        upper = pt.maximum(pt.minimum(peak + _REACH * sd, ceiling), floor)
        lower = pt.minimum(pt.maximum(peak - _REACH * sd, floor), upper)
        t = lower + (upper - lower) * scope["size_nodes"][:, None, None]
        log_size = pt.log1p(power * t) / power
        integrand = pt.exp(log_size + normal_logpdf((t - mean) / sd))
        below = (integrand * scope["size_weights"][:, None, None]).sum(axis=0) * (upper - lower) / sd
        ends = pt.exp(cap) * normal_cdf((mean - ceiling) / sd) + pt.exp(scope["size_floor"]) * normal_cdf(
            (floor - mean) / sd
        )
        return pt.log((weight * (below + ends)).sum(axis=1))
