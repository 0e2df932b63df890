"""Unit probabilities whose logs are normal and linear in the outcome and covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from samplemodel.bayes import statistics
from samplemodel.bayes.draws import Draws, Units
from samplemodel.bayes.lazy import Tensor, pt, sum_by
from samplemodel.bayes.population import Guide
from samplemodel.bayes.priors import Parameter, Printed, Prior, normal, pinned
from samplemodel.bayes.scope import Scope, Term
from samplemodel.bayes.selection.base import UnitSelection, fixed_strengths, require_strength
from samplemodel.bayes.statistics import Statistic, UnitReplicates
from samplemodel.core.arrays import Array, independent_columns, whitening
from samplemodel.core.errors import DataWarning, Note
from samplemodel.survey.columns import constant_within

_OUTCOME, _VARIANCE = "propensity: outcome", "var(propensity)"


@dataclass(repr=False)
class LognormalPropensity(UnitSelection):
    """log π ~ N(a + b·y + c'x, s²) in the population, with a free level a in each cluster.

    The sample law of y is then the population's tilted by exp(b·y). Clusters whose unit weights are equal, though
    their outcomes differ, were sampled at random and are left untilted; if all are, the model reduces to none.
    A binomial row counts as its trials, each with an outcome of 0 or 1.

    Parameters
    ----------
    strength
        Fixes b, in the outcome's units, which is otherwise estimated. If the weights say nothing of b, it tilts every
        cluster.

    See Also
    --------
    StratifiedPropensity : For units that were drawn in known strata.
    """

    strength: float | None = None

    description: ClassVar[str] = "a lognormal regression of the inclusion probability on the outcome"
    takes_trials: ClassVar[bool] = True
    takes_sigma: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_strength(self.strength)

    def prepare(self, guide: Guide) -> None:
        sample, clusters = self.sample, self.sample.clusters
        self.varies = clusters.sum(~constant_within(sample.unit_weight, clusters.index, clusters.starts)) > 0
        self.rows = self.varies[clusters.index]
        if not self.varies.any():
            return self._reduce("Unit weights are constant within clusters, so the second stage is ignorable.")
        self.log_pi, self.y = self._centred(-np.log(sample.unit_weight)), self._centred(self._unit_y)
        X = self._centred(sample.X) if sample.terms else sample.X
        moving = np.flatnonzero(np.linalg.norm(X, axis=0) > 1e-6 * np.linalg.norm(sample.X, axis=0))
        self.kept = moving[independent_columns(X[:, moving])] if len(moving) else moving
        self.X = X[:, self.kept]
        freedom = (clusters.sum(sample.trials) - 1.0) * self.varies
        if (clusters.counts - 1.0) @ self.varies < len(self.kept) + 3:
            return self._reduce(
                "Unit weights vary in too few rows to model, so the second stage is ignored.", DataWarning
            )
        self.spread = float(np.sqrt(self.log_pi @ self.log_pi / freedom.sum()))
        unexplained = statistics.residuals(self.log_pi, self.X)
        if unexplained.std() < 1e-4 * self.log_pi.std():
            return self._reduce("The covariates determine the unit weights, so the second stage is ignorable.")
        self.basis = whitening(self.X, np.ones(len(X))) if len(self.kept) else np.empty((0, 0))
        # Within a binomial row the trials' outcomes vary, though their weight does not.
        scatter = np.sqrt(sample.y * (1 - self._unit_y)) if sample.family.has_trials else np.zeros(len(sample))
        mean = np.average(self._unit_y, weights=sample.trials)
        self.y_sd = float(
            np.sqrt(((self._unit_y - mean) ** 2 @ sample.trials + scatter @ scatter) / sample.trials.sum())
        )
        regressors = np.column_stack([self.y / self.y_sd, self.X @ self.basis, np.zeros(len(X))])
        target = self.log_pi / self.spread
        within = np.outer(scatter * self.rows / self.y_sd, np.eye(regressors.shape[1])[0])
        start = np.linalg.lstsq(np.vstack([regressors, within[scatter > 0]]), np.r_[target, 0 * scatter[scatter > 0]])[
            0
        ]
        self.tilted = self._tilted()
        centred = (
            self._unit_y,
            sample.X[:, self.kept] if len(self.kept) else self._unit_y,
            -np.log(sample.unit_weight),
        )
        self._centres = [self._cluster_mean(values) for values in centred]
        self.squares = {"propensity": np.column_stack([regressors, target])}
        self.data = {
            "propensity_tilt": self.tilted * self.spread / self.y_sd * self.population.scale,
            "propensity_freedom": freedom,
            "propensity_constant": -freedom * np.log(self.spread * np.sqrt(2 * np.pi))
            - self.varies * np.log(clusters.sum(sample.trials)) / 2,
        }
        if sample.family.has_trials:
            self.squares["propensity_trials"] = within[:, :1]
        if self.population.outcome_varies:
            unit = self.rows * self.population.scale / self.y_sd
            self.data |= {"propensity_rows": self.squares["propensity"], "propensity_unit": unit}
        slope = Parameter("propensity_slope", normal(5.0), start[0])
        if self.strength is not None:
            value = self.strength * self.y_sd / self.spread
            slope = Parameter("propensity_slope", pinned(value), value)
        residual_sd = np.sqrt(
            (np.sum((target - regressors @ start) ** 2) + np.sum((within @ start) ** 2)) / freedom.sum() + 1e-8
        )
        self.parameters = [
            slope,
            # The last entry multiplies a column of zeros: it keeps the vector from being empty.
            Parameter("propensity_terms", normal(5.0), start[1:]),
            Parameter("propensity_sd", Prior("HalfNormal", sigma=2.5), residual_sd),
        ]
        self.conjugate = True
        if (even := int((~self.tilted).sum())) > 0:
            self.notes.append(
                Note(
                    f"In {even:,} of {len(clusters):,} clusters units are taken as equally likely, as their "
                    "weights are.",
                    code="model.even-units",
                )
            )

    @property
    def _unit_y(self) -> Array:
        """Each row's outcome for one unit: of a binomial row, its share of successes."""
        return self.sample.y / self.sample.trials

    def _cluster_mean(self, values: Array) -> Array:
        return self.sample.clusters.mean(values, self.sample.trials)

    def _centred(self, values: Array) -> Array:
        """About each cluster's mean, times the root of the trials; zero in clusters whose weights do not vary."""
        centred = values - self._cluster_mean(values)[self.sample.clusters.index]
        return (centred.T * (self.rows * np.sqrt(self.sample.trials))).T

    def _tilted(self) -> Array:
        """A cluster that could not have shown the design follows the majority of those that could.

        That is a unit alone or, where weights come in a few values, a cluster whose outcomes are all alike.
        """
        sample, clusters = self.sample, self.sample.clusters
        values = np.unique(np.column_stack([clusters.index, np.round(self.log_pi, 5)])[self.rows], axis=0)
        mixed = (self._unit_y != np.round(self._unit_y)) & sample.family.has_trials
        alike = clusters.sum(~constant_within(self._unit_y, clusters.index, clusters.starts) | mixed) == 0
        silent = ~self.varies & (alike if len(values) < 0.9 * self.rows.sum() else clusters.sum(sample.trials) == 1)
        return self.varies | (silent & (self.varies[~silent].mean() > 0.5))

    def _reduce(self, reason: str, category: type[DataWarning] | None = None) -> None:
        if self.strength:
            return self._only_tilt()
        self.active = False
        self.notes.append(Note(reason, category, "model.no-propensity"))

    def _only_tilt(self) -> None:
        """The outcome's law is tilted by the fixed strength, and the weights are no data."""
        sample, scale = self.sample, self.population.scale
        self.tilted, self.kept, self.y_sd = np.ones(len(sample.clusters), dtype=bool), np.arange(0), scale
        self.spread, self.conjugate, self.structure = 1.0, True, ("only tilt",)
        self._centres = [self._cluster_mean(each) for each in (self._unit_y, self._unit_y, -np.log(sample.unit_weight))]
        self.data = {"propensity_tilt": self.tilted * 1.0}
        value = scale * float(self.strength or 0)
        self.parameters = [Parameter("propensity_slope", pinned(value), value)]
        text = "The unit weights say nothing of selection by the outcome, so it rests on the given strength alone."
        self.notes.append(Note(text, code="model.strength-alone"))

    @property
    def _models_weights(self) -> bool:
        return "propensity" in self.squares

    def _variance(self, draws: Draws) -> Array | float:
        return draws[_VARIANCE] if self._models_weights else 0.0

    def observes(self) -> tuple[str, ...]:
        return super().observes() if self._models_weights else ()

    def tilt(self, scope: Scope) -> Tensor:
        return scope["propensity_slope"] * scope["propensity_tilt"]

    def log_density(self, scope: Scope) -> list[Term]:
        """The regression of log π within clusters, with each cluster's level integrated out under a flat prior."""
        if not self._models_weights:
            return []
        sd = scope["propensity_sd"]
        vector = pt.concatenate([-scope["propensity_slope"][None], -scope["propensity_terms"], np.ones(1)])
        scope.add_squares("propensity", vector / sd)
        if self.sample.family.has_trials:
            scope.add_squares("propensity_trials", scope["propensity_slope"][None] / sd)
        # The 1e-8 stands for rounding in the weights: without it, weights that y determines have no finite density.
        terms = [Term(scope["propensity_constant"] - scope["propensity_freedom"] * (pt.log(sd) + 0.5e-8 / sd**2))]
        return terms if scope.outcome_change is None else [*terms, *self._power_terms(scope, vector / sd)]

    def _power_terms(self, scope: Scope, vector: Tensor) -> list[Term]:
        """How the sum of squares changes as the outcome moves from its start value, and is centred again."""
        residual = pt.dot(scope["propensity_rows"], vector)
        change = vector[0] * scope["propensity_unit"] * scope.outcome_change
        total = sum_by(change, scope["cluster"], scope["count"])
        return [Term(-change * (residual + change / 2), scope["cluster"]), Term(total**2 / scope["count"] / 2)]

    def printed(self) -> dict[str, Printed]:
        if not self._models_weights:
            return {}
        found = {name: Printed("propensity_terms", k) for k, name in enumerate(self._term_names)}
        found[_VARIANCE] = Printed("propensity_sd", None, (0.0, np.inf))
        return found | ({_OUTCOME: Printed("propensity_slope")} if self.strength is None else {})

    def printed_data(self) -> dict[str, Any]:
        basis = np.pad(self.spread * self.basis, (0, 1))
        return {"propensity_basis": basis, "propensity_spread": self.spread, "propensity_y_sd": self.y_sd}

    def printed_values(self, scope: Scope) -> dict[str, tuple[Tensor, Tensor]]:
        terms, spread = pt.dot(scope["propensity_basis"], scope["propensity_terms"]), scope["propensity_spread"]
        return {
            **{name: (terms[k], 0.0) for k, name in enumerate(self._term_names)},
            _OUTCOME: (scope["propensity_slope"] * spread / scope["propensity_y_sd"], 0.0),
            _VARIANCE: ((scope["propensity_sd"] * spread) ** 2, pt.log(scope["propensity_sd"])),
        }

    @property
    def _term_names(self) -> list[str]:
        return [f"propensity: {self.sample.terms[column]}" for column in self.kept]

    def report(self, sampled: Mapping[str, Array], draws: Draws, rng: np.random.Generator) -> dict[str, Array]:
        if not self._models_weights:
            return {_OUTCOME: sampled["propensity_slope"] / self.y_sd}
        terms = self.spread * sampled["propensity_terms"][:, :-1] @ self.basis.T
        return {
            _OUTCOME: sampled["propensity_slope"] * self.spread / self.y_sd,
            **dict(zip(self._term_names, terms.T, strict=True)),
            _VARIANCE: (sampled["propensity_sd"] * self.spread) ** 2,
        }

    def strength_range(self, draws: Draws) -> list[Self]:
        return fixed_strengths(self, draws[_OUTCOME])

    def _log_probability(self, draws: Draws, y: Array | float, units: Units) -> Array:
        """log E[π | y, x]. In the sample log π is higher by s², which the level must shed."""
        cluster, (mean_y, mean_X, level) = units.cluster, self._centres
        line = draws[_OUTCOME] * (y - mean_y[cluster])
        if len(self.kept):
            X = units.X[:, self.kept] - mean_X[cluster]
            line = line + draws.stack(self._term_names) @ X.T
        return level[cluster] + self.tilted[cluster] * (line - self._variance(draws) / 2)

    def probability(self, draws: Draws, y: Array, units: Units) -> Array:
        return np.exp(self._log_probability(draws, y, units))

    def rate(self, draws: Draws, eta: Array, units: Units, below: Any = None) -> Array:
        family, slope, sd = draws.family, draws[_OUTCOME] * self.tilted[units.cluster], draws.residual_sd
        rate = np.exp(self._log_probability(draws, 0.0, units) + family.cumulant(slope, eta, sd))
        return rate if below is None else rate * family.tilted_below(below, slope, eta, sd)

    def simulate(self, draws: Draws, eta: Array, units: Units, rng: np.random.Generator) -> Array:
        """With trials, `units` must be the sample's own rows."""
        family = draws.family.at(trials=self.sample.family.trials)
        return family.tilted_draw(draws[_OUTCOME] * self.tilted[units.cluster], eta, draws.residual_sd, rng)

    def design_variable(self, draws: Draws, y: Array, units: Units, rng: np.random.Generator) -> Array:
        noise = np.sqrt(self._variance(draws)) * self.tilted[units.cluster] * rng.standard_normal(y.shape)
        return np.exp(self._log_probability(draws, y, units) + noise)

    def checks(self, replicates: UnitReplicates, rng: np.random.Generator) -> list[Statistic]:
        """Both compare the residuals of the file's log probabilities about the model's with replicated noise."""
        if self.sample.family.has_trials or not self._models_weights:
            return []  # The trials of a row share one residual, so their spread says nothing of its law.
        clusters, regressors = self.sample.clusters, np.column_stack([self.y, self.X])[self.rows]
        noise = clusters.centre(rng.standard_normal(replicates.y.shape[::-1])).T
        seen, again = (statistics.residuals(values[..., self.rows], regressors) for values in (self.log_pi, noise))
        if seen.std() < 1e-4 * self.spread:
            return []
        advice = (
            "The unit weights are not lognormal. If units were sampled in strata, name them with "
            "StratifiedPropensity. sensitivity() shows whether the calibrated answer depends on it."
        )
        found = [
            Statistic(
                "unit weights: skewness", "skewness", statistics.skewness(seen), statistics.skewness(again), advice
            ),
            Statistic(
                "unit weights: tails", "excess kurtosis", statistics.kurtosis(seen), statistics.kurtosis(again), advice
            ),
        ]
        square = clusters.centre(self.y**2)[self.rows]
        bend = statistics.residuals(square, regressors)
        if bend.std() > 1e-6 * square.std():
            advice = (
                "The file's probabilities bend away from the model's as the outcome changes, which biases the "
                "variances. Use StratifiedPropensity if strata exist; otherwise report the calibrated answer."
            )
            pair = statistics.correlation(seen, bend), statistics.correlation(again, bend)
            found.append(Statistic("unit probabilities", "correlation of log(file/model) with y²", *pair, advice))
        return found
