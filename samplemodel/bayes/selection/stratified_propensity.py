"""Stratified sampling within clusters: equations (8), (9) and (13) of Pfeffermann, Moura and Silva (2006)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from samplemodel.bayes import statistics
from samplemodel.bayes.distinct import first_of_each, predictor_columns
from samplemodel.bayes.draws import Draws, Units
from samplemodel.bayes.lazy import Tensor, log_sum_exp_along, normal_cdf, normal_logpdf, pt
from samplemodel.bayes.mixtures import choose
from samplemodel.bayes.population import Guide
from samplemodel.bayes.priors import Parameter, Printed, Prior, normal, pinned
from samplemodel.bayes.scope import Scope, Term
from samplemodel.bayes.selection.base import UnitSelection, fixed_strengths, require_strength
from samplemodel.bayes.selection.condensing import condense
from samplemodel.bayes.selection.unit_strata import UnitStrata
from samplemodel.bayes.spread import SpreadModel
from samplemodel.bayes.statistics import Statistic, UnitReplicates
from samplemodel.core import limits
from samplemodel.core.arrays import Array, independent_columns
from samplemodel.core.errors import InputError, Note, require_choice

_OUTCOME = "stratum: outcome"
_LARGEST_COUNT = 300


def _log_probit_mixture(scope: Scope, x: Tensor, cuts: Tensor, weights: Tensor) -> Tensor:
    from samplemodel.bayes.engine import probit

    return (probit.fused if scope.fused else probit.plain)(x, cuts, weights)


@dataclass(repr=False)
class StratifiedPropensity(UnitSelection):
    """Units sampled at different rates in ordered strata, with Pr(stratum ≤ k | y) = Φ(η_k + η·y).

    Parameters
    ----------
    stratum
        The column of each unit's stratum.
    fractions
        One column for each stratum, in order, with its sampling fraction in the unit's cluster. By default fractions
        come from the unit weights, and that of a stratum with no sampled unit is imputed, with a warning.
    order
        The strata from first to last. Needed for three or more named strata, unless the column is an ordered
        categorical. Either direction will do.
    covariates
        Whether the strata also depend on the unit-level terms.
    strength
        Fixes η, in the outcome's units, which is otherwise estimated.
    allocation
        "fixed" if the design set the number of units in each stratum, or fractions are sample over population counts;
        "random" if units came in independently. "auto" tells from the counts. Only predictions depend on it.

    See Also
    --------
    LognormalPropensity : For units whose probabilities vary continuously.

    References
    ----------
    Pfeffermann, D., Moura, F. A. S. and Silva, P. L. N. (2006). Multi-level modelling under informative sampling.
    *Biometrika*, 93, 943–959.
    """

    stratum: str
    fractions: Sequence[str] | None = None
    order: Sequence[Any] | None = None
    covariates: bool = False
    strength: float | None = None
    allocation: str = "auto"

    description: ClassVar[str] = "an ordered probit model for the sampling stratum given the outcome"
    takes_sigma: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_strength(self.strength)
        require_choice("allocation", self.allocation, ("auto", "fixed", "random"))
        if not isinstance(self.stratum, str) or isinstance(self.fractions, str) or isinstance(self.order, str):
            raise InputError("StratifiedPropensity takes a column name as stratum, and lists as fractions and order.")

    def columns(self) -> list[str]:
        return [self.stratum, *(self.fractions or ())]

    def observes(self) -> tuple[str, ...]:
        return (f"stratum {self.stratum}",)

    def prepare(self, guide: Guide) -> None:
        sample, population = self.sample, self.population
        self.strata = strata = UnitStrata.read(sample, self.stratum, self.fractions, self.order)
        self.notes += strata.notes
        # The probit's argument is in the sampled units for a Gaussian outcome, so that it needs no conversion.
        gaussian = sample.family.linear
        self.y_centre = population.centre if gaussian else float(sample.y.mean())
        self.y_scale = population.scale if gaussian else float(sample.y.std())
        self.kept = np.flatnonzero(~sample.cluster_columns & self.covariates)
        self.x_centre, self.x_scale = sample.X[:, self.kept].mean(axis=0), sample.X[:, self.kept].std(axis=0)
        y, X = (sample.y - self.y_centre) / self.y_scale, (sample.X[:, self.kept] - self.x_centre) / self.x_scale
        cluster = sample.clusters.index
        # Units of one cluster with the same covariates share their normaliser.
        first, repeats = first_of_each(np.column_stack(predictor_columns(population)))
        # Without covariates, a discrete outcome's chance of selection is the same throughout a cluster.
        chance_rows = cluster[first] if gaussian or len(self.kept) else np.arange(len(sample.clusters))
        self.data = {
            "stratum_y": y,
            "stratum_own": np.eye(strata.count)[strata.code] * strata.fractions[cluster],
            "stratum_fractions": strata.fractions[chance_rows],
            "stratum_repeats": repeats,
            **population.row_data("stratum_", first),
            **(SpreadModel(sample.spread, population, guide).row_data("stratum_", first) if sample.spread else {}),
        }
        if len(self.kept):
            self.data |= {"stratum_terms_all": X, "stratum_terms_distinct": X[first]}
        else:
            nodes, codes, counts = condense(y, strata.code)
            self.data |= {"stratum_nodes": nodes, "stratum_node_strata": np.eye(strata.count)[codes]}
            log_fractions = np.log(strata.fractions[cluster, strata.code]).sum()
            self.data |= {"stratum_node_counts": counts, "stratum_log_fractions": np.asarray(log_fractions)}
        if not gaussian:
            support = sample.family.support(float(sample.y.max()))
            if len(sample.family.support(2.0 * sample.y.max() + 1)) > len(support):
                # An unbounded count is summed to well beyond the largest that was seen.
                remedy = "StratifiedPropensity sums over every count; use LognormalPropensity for large counts."
                limits.require_within(sample.y.max(), _LARGEST_COUNT, "The largest count", remedy)
                support = np.arange(2.0 * sample.y.max() + 21)
            self.data |= {
                "stratum_support": support,
                "stratum_support_y": (support - self.y_centre) / self.y_scale,
                "stratum_support_base": sample.family.log_constant(support),
                "stratum_fractions": np.repeat(self.data["stratum_fractions"], len(support), axis=0),
            }
        self._declare(y)
        if self.allocation == "fixed" or (self.allocation == "auto" and strata.look_fixed(cluster)):
            self.fixed_cells = cluster * strata.count + strata.code
            # Fractions above 1 come from rescaled weights, and say nothing of the share that was sampled.
            unit_fractions = strata.fractions[cluster, strata.code]
            self.fixed_fractions = unit_fractions * (unit_fractions.max() < 1.001)
            text = (
                "The strata's sample sizes are taken as fixed. The likelihood treats them as random, which understates "
                "var(size) and, less, the between-cluster variance; predictions correct for it."
            )
            self.notes.append(Note(text, code="model.fixed-strata"))
        self.structure = (len(self.kept) > 0, strata.count if sample.spread else strata.count > 2)
        if not np.ptp(np.log(strata.fractions), axis=1).any():
            text = "Every stratum of a cluster is sampled at the same rate, so the strata cause no bias."
            self.notes.append(Note(text, code="model.equal-fractions"))

    def weights(self) -> Array:
        if self.sample.design.weights_units:
            return self.sample.unit_weight
        return 1 / self.strata.fractions[self.sample.clusters.index, self.strata.code]

    def for_new_sample(self) -> Self:
        return replace(self, fractions=None)

    def stratum_counts(self, like: Array) -> Array:
        return np.maximum(np.bincount(self.strata.code[like], minlength=self.strata.count), 1)

    def design_columns(self, design: Array) -> dict[str, Any]:
        return {self.stratum: pd.Categorical.from_codes(design.astype(int), self.strata.labels, ordered=True)}

    def _declare(self, y: Array) -> None:
        """Start from the weighted correlation of y with the strata's normal scores, which gives η its right sign."""
        strata = self.strata
        weight = 1 / strata.fractions[self.sample.clusters.index, strata.code]
        shares = np.bincount(strata.code, weight, strata.count) + weight.min() / 2
        edges = np.cumsum(shares) / shares.sum()
        covariance = np.cov(y, special.ndtri(edges - shares / shares.sum() / 2)[strata.code], aweights=weight)
        r = np.clip(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]), -0.9, 0.9)
        cuts, slope = special.ndtri(edges[:-1]) / np.sqrt(1 - r**2), -r / np.sqrt(1 - r**2)
        wide, gaps = (
            (Prior("Flat"), Prior("HalfFlat")) if self.paper_priors else (normal(5.0), Prior("HalfNormal", sigma=5))
        )
        self.parameters = [Parameter("stratum_cut", wide, cuts[0]), Parameter("stratum_slope", wide, slope)]
        if self.strength is not None:
            value = self.strength * self.y_scale
            self.parameters[1] = Parameter("stratum_slope", pinned(value), value)
        if strata.count > 2:
            self.parameters.append(Parameter("stratum_gaps", gaps, np.diff(cuts)))
        if len(self.kept):
            self.parameters.append(Parameter("stratum_terms", normal(2.5), np.zeros(len(self.kept))))
        self.data["stratum_steps"] = np.tri(strata.count - 1, max(strata.count - 2, 1), -1)
        self.data["stratum_units"] = np.array([self.y_centre, self.y_scale])

    def _cuts(self, scope: Scope) -> Tensor:
        if self.strata.count == 2:
            return scope["stratum_cut"][None]
        return scope["stratum_cut"] + pt.dot(scope["stratum_steps"], scope["stratum_gaps"])

    def log_density(self, scope: Scope) -> list[Term]:
        return [
            self._membership(scope),
            Term(-scope["stratum_repeats"] * self._log_rate(scope), scope["stratum_cluster"]),
        ]

    def _by_covariates(self, scope: Scope, rows: str) -> Tensor:
        return pt.dot(scope[f"stratum_terms_{rows}"], scope["stratum_terms"]) if len(self.kept) else 0.0

    def _membership(self, scope: Scope) -> Term:
        """log q Pr(stratum | y), for each unit's own stratum. If it depends on y alone, a few nodes give its sum."""
        cuts, slope, varies = self._cuts(scope), scope["stratum_slope"], scope.outcome_change is not None
        index = slope * scope["y" if varies else "stratum_y"] + self._by_covariates(scope, "all")
        by_unit = _log_probit_mixture(scope, index, cuts, scope["stratum_own"])
        if varies or len(self.kept) or not scope.fused:
            return Term(by_unit, scope["cluster"])
        at_nodes = _log_probit_mixture(scope, slope * scope["stratum_nodes"], cuts, scope["stratum_node_strata"])
        total = (scope["stratum_node_counts"] * at_nodes).sum() + scope["stratum_log_fractions"]
        return Term(by_unit, scope["cluster"], total)

    def _log_rate(self, scope: Scope) -> Tensor:
        """log Σ q Pr(stratum | x, effects), the normaliser of equation (13), for each distinct row."""
        cuts, slope, fractions = self._cuts(scope), scope["stratum_slope"], scope["stratum_fractions"]
        eta, shift = scope.predictor("stratum_"), self._by_covariates(scope, "distinct")
        if self.sample.spread:
            return self._log_rate_by_row(scope, slope * eta + shift)
        if self.sample.family.linear:
            shrink = 1 / pt.sqrt(1 + (slope * scope.residual_sd) ** 2)
            return _log_probit_mixture(scope, (slope * eta + shift) * shrink, cuts * shrink, fractions)
        shift = shift if len(self.kept) else pt.zeros_like(scope["count"])
        index = shift[:, None] + slope * scope["stratum_support_y"][None, :]
        chance = _log_probit_mixture(scope, index.ravel(), cuts, fractions).reshape(index.shape)
        chance = chance if len(self.kept) else chance[scope["stratum_cluster"]]
        mass = scope.family.graph_kernel(pt, scope["stratum_support"][None, :], eta[:, None])
        return log_sum_exp_along(mass + scope["stratum_support_base"][None, :] + chance, 1)

    def _log_rate_by_row(self, scope: Scope, index: Tensor) -> Tensor:
        """Where rows differ in σ, so do their cuts. The sum is then taken by parts, over Pr(stratum ≤ k)."""
        cuts, fractions, last = self._cuts(scope), scope["stratum_fractions"], self.strata.count - 1
        shrink = 1 / pt.sqrt(1 + (scope["stratum_slope"] * scope.unit_sd("stratum_")) ** 2)
        steps = ((fractions[:, k] - fractions[:, k + 1]) * normal_cdf((cuts[k] + index) * shrink) for k in range(last))
        return pt.log(fractions[:, last] + sum(steps) + 1e-300)

    def paper_prior(self, scope: Scope) -> Tensor:
        slope = scope["stratum_slope"] / scope["stratum_units"][1]
        cuts = self._cuts(scope) - slope * scope["stratum_units"][0]
        return normal_logpdf(cuts, 1000**0.5).sum() + normal_logpdf(slope, 1000**0.5)

    def printed(self) -> dict[str, Printed]:
        """A later cut replaces the gap below it, so its prior is cut off at the cut before."""
        first, *later = self._cut_names
        found = {first: Printed("stratum_cut")} | {name: Printed("stratum_gaps", k) for k, name in enumerate(later)}
        found |= {name: Printed("stratum_terms", k) for k, name in enumerate(self._term_names)}
        return found | ({_OUTCOME: Printed("stratum_slope")} if self.strength is None else {})

    def printed_data(self) -> dict[str, Any]:
        return {"stratum_x_centre": self.x_centre, "stratum_x_scale": self.x_scale} if len(self.kept) else {}

    def printed_values(self, scope: Scope) -> dict[str, tuple[Tensor, Tensor]]:
        slope = scope["stratum_slope"] / scope["stratum_units"][1]
        cuts, found = self._cuts(scope) - slope * scope["stratum_units"][0], {_OUTCOME: (slope, 0.0)}
        if len(self.kept):
            terms = scope["stratum_terms"] / scope["stratum_x_scale"]
            cuts = cuts - (terms * scope["stratum_x_centre"]).sum()
            found |= {name: (terms[k], 0.0) for k, name in enumerate(self._term_names)}
        return found | {name: (cuts[k], 0.0) for k, name in enumerate(self._cut_names)}

    @property
    def _cut_names(self) -> list[str]:
        return [f"stratum: cut {k}" for k in range(1, self.strata.count)]

    @property
    def _term_names(self) -> list[str]:
        return [f"stratum: {self.sample.terms[column]}" for column in self.kept]

    def report(self, sampled: Mapping[str, Array], draws: Draws, rng: np.random.Generator) -> dict[str, Array]:
        empty = np.empty((len(draws), 0))
        slope, terms = sampled["stratum_slope"] / self.y_scale, sampled.get("stratum_terms", empty) / self.x_scale
        first = sampled["stratum_cut"] - slope * self.y_centre - terms @ self.x_centre
        cuts = np.cumsum(np.column_stack([first, sampled.get("stratum_gaps", empty)]), axis=1)
        return dict(zip([*self._cut_names, _OUTCOME, *self._term_names], [*cuts.T, slope, *terms.T], strict=True))

    def strength_range(self, draws: Draws) -> list[Self]:
        return fixed_strengths(self, draws[_OUTCOME])

    def _edges(self, draws: Draws, y: Array, units: Units, spread: Array | float = 1.0) -> list[Any]:
        """Pr(stratum ≤ k) for k from 0 to the last."""
        index = draws[_OUTCOME] * y + (draws.stack(self._term_names) @ units.X[:, self.kept].T if len(self.kept) else 0)
        return [0.0, *(special.ndtr((draws[name] + index) / spread) for name in self._cut_names), 1.0]

    def _masses(self, edges: list[Any], units: Units) -> list[Array]:
        """q_k Pr(stratum = k), for each k."""
        return [q * (edges[k + 1] - edges[k]) for k, q in enumerate(self.strata.fractions[units.cluster].T)]

    def _spread(self, draws: Draws) -> Array:
        return np.sqrt(1 + (draws[_OUTCOME] * draws.residual_sd) ** 2)

    def probability(self, draws: Draws, y: Array, units: Units) -> Array:
        return reduce(np.add, self._masses(self._edges(draws, y, units), units))

    def rate(self, draws: Draws, eta: Array, units: Units, below: Any = None) -> Array:
        if not self.sample.family.linear or below is not None:
            return super().rate(draws, eta, units, below)
        return np.sum(self._masses(self._edges(draws, eta, units, self._spread(draws)), units), axis=0)

    def simulate(self, draws: Draws, eta: Array, units: Units, rng: np.random.Generator) -> Array:
        """For a Gaussian outcome, exactly: the stratum, then the propensity within it, then y given the propensity."""
        if not self.sample.family.linear:
            return super().simulate(draws, eta, units, rng)
        spread, sd = self._spread(draws), draws.residual_sd
        edges = self._edges(draws, eta, units, spread)
        stratum = choose(self._masses(edges, units), eta.shape, rng)
        ends = np.array(np.broadcast_arrays(*edges))
        lower, upper = (np.take_along_axis(ends, stratum[None] + k, axis=0)[0] for k in (0, 1))
        propensity = special.ndtri(np.clip(lower + (upper - lower) * rng.random(eta.shape), 1e-15, 1 - 1e-15))
        return eta + sd / spread * (rng.standard_normal(eta.shape) - draws[_OUTCOME] * sd * propensity)

    def design_variable(self, draws: Draws, y: Array, units: Units, rng: np.random.Generator) -> Array:
        """The stratum's code, by which units are sampled."""
        edges = self._edges(draws, y, units)
        return choose([edges[k + 1] - edges[k] for k in range(self.strata.count)], y.shape, rng)

    def checks(self, replicates: UnitReplicates, rng: np.random.Generator) -> list[Statistic]:
        sample, draws, units = self.sample, replicates.draws, Units.of(self.sample)
        masses = self._masses(self._edges(draws, sample.y[None], units), units)
        shares = np.array(masses) / np.sum(masses, axis=0)
        again, expected = choose(masses, shares.shape[1:], rng), np.tensordot(np.arange(len(shares)), shares, 1)
        y, terms = statistics.standardised(sample.y), sample.X[:, ~sample.cluster_columns]

        def by_stratum(code: Array, basis: Array) -> Array:
            return np.sum([(((code == k) - share) @ basis) ** 2 for k, share in enumerate(shares)], axis=(0, 2))

        def by_order(code: Array, basis: Array) -> Array:
            return (((code - expected) @ basis) ** 2).sum(axis=1)

        advice = (
            "Stratum membership does not follow an ordered probit in the outcome. Check the strata's order, "
            "try covariates=True, or use LognormalPropensity."
        )
        found = []
        for name, score, columns in (
            ("outcome", by_stratum, np.column_stack([y, y * y])),
            ("covariates", by_order, terms),
        ):
            if columns.shape[1]:
                centred = columns - columns.mean(axis=0)
                basis = np.linalg.qr(centred[:, independent_columns(centred)])[0]
                pair = score(self.strata.code, basis), score(again, basis)
                found.append(Statistic(f"stratum membership: {name}", "score statistic", *pair, advice, upper=True))
        return found + self._weight_checks(replicates, again, rng)

    def _weight_checks(self, replicates: UnitReplicates, again: Array, rng: np.random.Generator) -> list[Statistic]:
        """The model says that π is the stratum's fraction, and that E[π | x]/π averages 1 in the sample."""
        sample, draws, units, strata = self.sample, replicates.draws, Units.of(self.sample), self.strata
        if sample.family.linear:
            # The outcome can be integrated out, which gives the rate too.
            masses = self._masses(self._edges(draws, replicates.eta, units, self._spread(draws)), units)
            rate = reduce(np.add, masses)
        else:
            masses, rate = (
                self._masses(self._edges(draws, replicates.y, units), units),
                self.rate(draws, replicates.eta, units),
            )
        modelled, strata_again = strata.fractions[units.cluster, strata.code], choose(masses, again.shape, rng)
        advice = (
            "The sampling fractions imply other stratum shares than the model does. Check that the unit weights are "
            "conditional on the cluster and that strata mean the same in every cluster."
        )
        seen, replicated = ((rate / q).mean(axis=1) for q in (modelled, strata.fractions[units.cluster, strata_again]))
        found = [Statistic("unit weights", "mean of expected/actual probability", seen, replicated, advice)]
        if not sample.design.weights_units:
            return found
        cell = units.cluster * strata.count + strata.code
        counts = np.maximum(np.bincount(cell), 1)
        gap, y = (v - (np.bincount(cell, v) / counts)[cell] for v in (np.log(sample.unit_weight * modelled), sample.y))
        products = sample.clusters.sum(-gap * y) if np.abs(gap).max() > 1e-5 else np.zeros(len(sample.clusters))
        scale = max(np.sqrt((gap @ gap) * (y @ y)), 1e-300)
        # If the gap is unrelated to y, each cluster's product is as likely to have either sign.
        flipped = rng.choice([-1.0, 1.0], (len(draws), len(products))) @ products
        advice = (
            "Within strata the file's probabilities still change with the outcome, though the model holds them "
            "equal. Use LognormalPropensity."
        )
        measure = "correlation of log(file/model) with y"
        return [*found, Statistic("unit probabilities", measure, products.sum() / scale, flipped / scale, advice)]
