"""The density that the parametric size models share: a transformed size that is linear in the cluster's effects.

In the population t = A'w + τ (r'z + √(1 - r'r) ε), where w holds the cluster-level terms, z the standard effects
and ε a standardised error. Sampling τ, r and the *sample* mean of t, in place of the paper's α and σ_M, separates what
the sizes alone determine from what needs the outcome.

Clusters that were drawn within areas compete only with their neighbours, so there t also has a normal offset for each
area, which selection leaves alone.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from samplemodel.bayes import statistics
from samplemodel.bayes.draws import Clusters, Draws
from samplemodel.bayes.lazy import Tensor, normal_logpdf, pt, sum_by
from samplemodel.bayes.mixtures import Mixture
from samplemodel.bayes.population import Guide
from samplemodel.bayes.priors import Parameter, Printed, Prior, normal, pinned
from samplemodel.bayes.scope import Evidence, Scope
from samplemodel.bayes.selection.base import ClusterSelection, require_strength
from samplemodel.bayes.selection.sizes import Sizes
from samplemodel.core.arrays import Array, group_starts, independent_columns, whitening
from samplemodel.core.errors import DataWarning, InputError, Note

_NO_CAP = 40.0


@dataclass(frozen=True)
class Component:
    """One normal component of t about its regression, and of the first standard effect within it."""

    weight: float
    mean: Any
    variance: Any
    effect_mean: Any
    effect_variance: Any


def normal_components(
    effects: Mixture, errors: Mixture, first: Any, others: Any, error_variance: Any
) -> list[Component]:
    """`first` is t's slope on the first standard effect, and `others` the variance that the rest contribute."""
    return [
        Component(w * v, first * mean, first**2 * variance + others + error_variance * spread, mean, variance)
        for w, mean, variance in effects.components
        for v, _, spread in errors.components
    ]


@dataclass(repr=False)
class SizeDensity(ClusterSelection):
    size: str | None = None
    pps: bool = True
    strength: float | None = None

    shape_advice: ClassVar[str]

    def __post_init__(self) -> None:
        require_strength(self.strength, 1)

    # What a subclass defines. `source` is a Scope or Draws, and sizes are logs about their sample mean.

    @abstractmethod
    def errors(self, source: Scope | Draws) -> Mixture: ...

    @abstractmethod
    def transform(self, source: Scope | Draws, log_size: Any) -> tuple[Any, Any]:
        """t, which is never below the log size, and the log of its derivative."""

    @abstractmethod
    def untransform(self, draws: Draws, t: Array, rows: Any = ...) -> Array:
        """Log sizes. `rows` gives the draw of each value when `t` is flat."""

    @abstractmethod
    def log_mean_size(self, scope: Scope, components: list[Component]) -> Tensor:
        """log E[min(size, cap)] for each row of the distinct regressors."""

    def top_code(self) -> float:
        """The log size at which recorded sizes are cut off."""
        return np.inf

    def columns(self) -> list[str]:
        return [self.size] if self.size else []

    def observes(self) -> tuple[str, ...]:
        return (f"size {self.size}" if self.size else "the clusters' inclusion probabilities",)

    @property
    def needs_strata(self) -> bool:
        return len(self.sizes.log_rate) > 1 and not self.nested

    @property
    def measures(self) -> Sizes:
        return self.sizes

    @property
    def nested(self) -> bool:
        return len(self.sample.levels) > 1

    def prepare(self, guide: Guide) -> None:
        self.sizes = sizes = Sizes.read(self.sample, self.size, type(self).__name__, self.pps)
        self.notes += sizes.notes
        if sizes.jumps:
            text = (
                f"The certain clusters look like a take-all stratum: the probability jumps to 1, where "
                f"{type(self).__name__} has it rise with size. The estimates are then biased; use FlexibleSize."
            )
            self.notes.append(Note(text, DataWarning, "model.take-all"))
        self.centre = float(sizes.log_size.mean())
        log_size = sizes.log_size - self.centre
        self.top = min(self.top_code(), 0.0 if sizes.censored.any() else np.inf) - self.centre
        censored = log_size >= self.top - 1e-9
        W = self._choose_regressors()
        start = W.T @ log_size / len(W)
        residual = log_size - W @ start
        if self._unexplained(log_size, W, ~censored) < 1e-5:
            return self._reduce()
        cap = np.minimum(self.certainty(sizes.stratum), min(self.top, _NO_CAP))
        self.capped = bool(self.pps and (cap < _NO_CAP).any())
        rows = np.column_stack([W, cap, sizes.stratum * self.nested])
        patterns, pattern = np.unique(rows, axis=0, return_inverse=True)
        self.data = {
            "size_log": log_size,
            "size_regressors": np.ascontiguousarray(patterns[:, :-2]),
            "size_cap": patterns[:, -2].copy(),
            "size_pattern": pattern.ravel(),
            "size_numerator": np.minimum(log_size, cap),
            "size_censored": np.flatnonzero(censored),
        }
        self.spread = spread = float(np.sqrt(np.mean(log_size**2)))
        offsets = []
        if self.nested:
            within = _less_group_means(residual, sizes.stratum)
            offsets = self._declare_offsets(patterns[:, -1].astype(int), float((residual - within).std()))
            residual = within
        links = [np.arctanh(0.8 * statistics.correlation(residual, effect)) for effect in guide.effects.T]
        first = Parameter("size_link0", normal(1.5), links[0])
        if self.strength is not None:
            first = Parameter("size_link0", pinned(np.arctanh(self.strength)), np.arctanh(self.strength))
        self.parameters = [
            Parameter("size_mean", normal(5 * spread), start),
            Parameter("size_sd", Prior("HalfNormal", sigma=2.5 * spread), residual.std()),
            first,
            *(Parameter(f"size_link{a}", normal(0.85), links[a]) for a in range(1, len(links))),
            *offsets,
        ]
        if censored.any():
            excess = np.full(censored.sum(), residual.std() / 2)
            self.parameters.append(Parameter("size_excess", Prior("HalfFlat"), excess, latent=True))
        self.has_censored = bool(censored.any())
        self.structure = (self.pps, self.capped, self.has_censored, self.nested)

    def _unexplained(self, log_size: Array, W: Array, rows: Array) -> float:
        """The spread of the log sizes about their regression, and about their areas' means."""
        columns = np.column_stack([log_size, W])[rows]
        if self.nested:
            columns = np.column_stack([_less_group_means(column, self.sizes.stratum[rows]) for column in columns.T])
            columns = np.column_stack([columns * (np.abs(columns) > 1e-9), np.ones(len(columns))])
        return float(statistics.residuals(columns[:, 0], columns[:, 1:]).std())

    def _reduce(self) -> None:
        self.active = False
        terms = "areas and cluster-level terms" if self.nested else "cluster-level terms"
        self.notes = [
            Note(f"The {terms} determine the sizes, so the first stage is ignorable.", code="model.sizes-explained")
        ]
        if any(name not in ("Intercept", *self.sample.terms) for name in self.regressor_names):
            text = (
                "Cluster probabilities differ only between strata, which this size model does not correct for. "
                "Use FlexibleSize(), or put the strata in the formula."
            )
            self.notes = [Note(text, DataWarning, "model.strata-only")]

    def _declare_offsets(self, pattern_area: Array, start: float) -> list[Parameter]:
        area = self.sizes.stratum
        self.data |= {
            "size_area": area,
            "size_pattern_area": pattern_area,
            "size_area_count": np.bincount(area).astype(float),
            "size_area_first": group_starts(area),
        }
        return [
            Parameter("size_area_sd", Prior("HalfNormal", sigma=2.5 * self.spread), max(start, 0.05 * self.spread)),
            Parameter("size_area_innovation", normal(1.0), np.zeros(area.max() + 1), latent=True),
        ]

    def certainty(self, stratum: Array) -> Array:
        """The centred log size from which a cluster is certain."""
        return (
            -self.sizes.log_rate[stratum] - self.centre if self.sizes.certain.any() else np.full(len(stratum), np.inf)
        )

    def _choose_regressors(self) -> Array:
        """The constant, the cluster-level terms and, where π stands for size, the strata; orthonormal."""
        sample, sizes = self.sample, self.sizes
        by_stratum = self.size is None and not self.nested
        strata = np.unique(sizes.stratum[~sizes.certain]) if by_stratum else np.array([], dtype=int)
        # The largest stratum is the reference, and takes in those that hold certainty clusters only.
        self._strata = strata[np.argsort(-np.bincount(sizes.stratum)[strata], kind="stable")][1:]
        labels = [f"{sample.design.strata}[{label}]" for label in sample.cluster_strata[1][self._strata]]
        names = ["Intercept", *np.array(sample.terms, dtype=str)[sample.cluster_columns], *labels]
        self._kept = list(range(len(names)))
        W = self.regressors(Clusters.of(sample))
        self._kept = independent_columns(W)
        self.regressor_names = [str(names[column]) for column in self._kept]
        if len(W) - len(self._kept) < 3:
            raise InputError(
                f"{type(self).__name__} has {len(self._kept)} regressors (strata included) for {len(W)} clusters. "
                "Merge strata, name a size column, or use FlexibleSize."
            )
        self.basis = whitening(W[:, self._kept], np.ones(len(W)))
        return W[:, self._kept] @ self.basis

    def regressors(self, clusters: Clusters) -> Array:
        terms, strata = clusters.X[:, self.sample.cluster_columns], clusters.stratum[:, None] == self._strata
        return np.column_stack([np.ones(len(clusters)), terms, strata])[:, self._kept]

    # The graph

    def loadings(self, scope: Scope) -> tuple[list[Tensor], Tensor]:
        """t's slopes on the standard effects, and its error's standard deviation."""
        loadings, left = [], scope["size_sd"]
        for a in range(len(scope.factor)):
            loadings.append(left * pt.tanh(scope[f"size_link{a}"]))
            left = left / pt.cosh(scope[f"size_link{a}"])
        return loadings, left

    def _transformed(self, scope: Scope) -> tuple[Tensor, Tensor]:
        """t, and the log Jacobian. A censored size is sampled, which keeps the density smooth."""
        log_size = scope["size_log"]
        if self.has_censored:
            log_size = pt.inc_subtensor(log_size[scope["size_censored"]], scope["size_excess"])
        return self.transform(scope, log_size)

    def _offsets(self, scope: Scope) -> tuple[Tensor, Tensor]:
        """Each area's offset and its log density. It is sampled as an innovation about its law given the sizes."""
        mean = pt.dot(scope["size_regressors"], scope["size_mean"])[scope["size_pattern"]]
        count, innovation = scope["size_area_count"], scope["size_area_innovation"]
        total = sum_by(self._transformed(scope)[0] - mean, scope["size_area"], count)
        offset, sd = offset_given_sizes(total, count, scope["size_sd"], scope["size_area_sd"], innovation)
        return offset, normal_logpdf(offset, scope["size_area_sd"]) + pt.log(sd) - normal_logpdf(innovation)

    def location(self, scope: Scope) -> Tensor:
        """The population mean of t, for each row of the distinct regressors."""
        mean = pt.dot(scope["size_regressors"], scope["size_mean"])
        mean = mean + self._offsets(scope)[0][scope["size_pattern_area"]] if self.nested else mean
        return mean - scope["size_sd"] ** 2 if self.pps else mean

    def _observed(self, scope: Scope) -> tuple[Tensor, Tensor]:
        """t about its regression, and the log Jacobian."""
        t, jacobian = self._transformed(scope)
        return t - self.location(scope)[scope["size_pattern"]], jacobian

    def evidence(self, scope: Scope) -> Evidence:
        loadings, error_sd = self.loadings(scope)
        return Evidence(loadings, self._observed(scope)[0], error_sd**2)

    def log_density(self, scope: Scope) -> Tensor:
        loadings, error_sd = self.loadings(scope)
        deviation, jacobian = self._observed(scope)
        error = deviation - sum(loading * z for loading, z in zip(loadings, scope.standard_effects, strict=True))
        density = self.errors(scope).logpdf(error / error_sd) - pt.log(error_sd) + jacobian
        if self.nested:
            density += sum_by(self._offsets(scope)[1], scope["size_area_first"], density)
        if not self.pps:
            return density
        others = sum(loading**2 for loading in loadings[1:])
        components = normal_components(scope.law, self.errors(scope), loadings[0], others, error_sd**2)
        return density + scope["size_numerator"] - self.log_mean_size(scope, components)[scope["size_pattern"]]

    # What is reported, and priors on it

    @property
    def slope_names(self) -> list[str]:
        level = self.sample.clusters
        return [f"size: {level.name} effect" + ("" if term == "Intercept" else f" of {term}") for term in level.terms]

    @property
    def correlation_name(self) -> str:
        return f"corr(size, {self.sample.clusters.name})"

    @property
    def offset_variance_name(self) -> str:
        return f"var(size: {self.sample.levels[-1].name})"

    def printed(self) -> dict[str, Printed]:
        """The slope and the error's variance replace the link and τ together, so the first needs the second."""
        found = {f"size: {name}": Printed("size_mean", k) for k, name in enumerate(self.regressor_names)}
        found["var(size)"] = Printed("size_sd", None, (0.0, np.inf))
        if self.nested:
            found[self.offset_variance_name] = Printed("size_area_sd", None, (0.0, np.inf))
        if self.strength is None:
            found[self.correlation_name] = Printed("size_link0", None, (-1.0, 1.0))
        if self.strength is None and len(self.slope_names) == 1:
            half_normal_sd = Prior("Gamma", alpha=0.5, beta=0.5 / (2.5 * self.spread) ** 2)
            found[self.slope_names[0]] = Printed("size_link0", needs=(("var(size)", half_normal_sd),))
        return found

    def printed_data(self) -> dict[str, Any]:
        terms = self.sample.clusters.terms
        shared = np.equal.outer(self.regressor_names, self.sample.working_terms) * float("Intercept" in terms)
        # Row a of this inverse gives the slope on the natural effect a from the slopes on the standardised ones.
        to_slopes = np.linalg.inv(self.population.scale * self.population.effect_basis).T
        return {
            "size_basis": self.basis,
            "size_shared": shared,
            "size_first": np.eye(len(self.basis))[0],
            "size_centre": np.array(self.centre),
            "size_to_slope": to_slopes[terms.index("Intercept") if "Intercept" in terms else 0],
        }

    def reported_regression(self, scope: Scope) -> tuple[Tensor, Tensor]:
        """The paper's α, and its slope on the cluster's intercept (or only effect)."""
        loadings, terms = self.loadings(scope)[0], range(len(scope.factor))
        slopes: dict[int, Tensor] = {}
        for a in reversed(terms):
            known = sum(scope.factor[b][a] * slope for b, slope in slopes.items())
            slopes[a] = (loadings[a] - known) / scope.factor[a][a]
        slope = sum(scope["size_to_slope"][a] * slopes[a] for a in terms)
        level = scope["size_centre"] - float(self.pps) * scope["size_sd"] ** 2
        alpha = pt.dot(scope["size_basis"], scope["size_mean"]) + level * scope["size_first"]
        return alpha - slope * pt.dot(scope["size_shared"], scope.natural_coefficients), slope

    def printed_values(self, scope: Scope) -> dict[str, tuple[Tensor, Tensor]]:
        (alpha, slope), error_sd = self.reported_regression(scope), self.loadings(scope)[1]
        tau, link = scope["size_sd"], scope["size_link0"]
        found = {f"size: {name}": (alpha[k], 0.0) for k, name in enumerate(self.regressor_names)}
        found["var(size)"] = (error_sd**2, pt.log(error_sd**2 / tau))
        found[self.correlation_name] = (pt.tanh(link), -2 * pt.log(pt.cosh(link)))
        # (τ, link) -> (σ_M², slope) has the Jacobian 2 σ_M² / σ_u, of which var(size) has brought 2 σ_M² / τ.
        found[self.slope_names[0]] = (slope, pt.log(tau / scope.factor[0][0]))
        if self.nested:
            found[self.offset_variance_name] = (scope["size_area_sd"] ** 2, pt.log(scope["size_area_sd"]))
        return found


def _less_group_means(values: Array, group: Array) -> Array:
    return values - (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]


def offset_given_sizes(total: Any, count: Any, within_sd: Any, between_sd: Any, innovation: Any) -> tuple[Any, Any]:
    """An area's offset at this innovation, and its standard deviation given the `total` of `count` residuals."""
    variance = 1 / (count / within_sd**2 + 1 / between_sd**2)
    return variance * total / within_sd**2 + variance**0.5 * innovation, variance**0.5
