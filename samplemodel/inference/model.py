"""Reads a vector of parameter values as a population model, and averages its outcome over the cluster effects."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samplemodel.core.arrays import Array, triangle
from samplemodel.core.errors import InputError
from samplemodel.inference.integration import normal_average
from samplemodel.population.families.base import Family
from samplemodel.population.parameters import AUXILIARY
from samplemodel.survey.sample import Sample

Values = Mapping[str, float]
# Of a normal mixture: each component's weight, mean and variance.
Components = Sequence[tuple[float, Array | float, Array | float]]


@dataclass(frozen=True, eq=False)
class OutcomeTransform:
    """The model is for `forward(y, values)`, where `values` holds every parameter by name. `name` is for notes."""

    name: str
    forward: Callable[[Array, Values], Array]
    inverse: Callable[[Array, Values], Array]


@dataclass(frozen=True, eq=False)
class EffectLaw:
    """Effects u of the lowest level that are not normal.

    `direction @ u`, once standardised, is the normal mixture `components(values)`. The rest of u is normal.
    """

    direction: Array
    components: Callable[[Values], Components]


@dataclass(frozen=True, eq=False)
class Model:
    """A sample's population model. Methods take `point`, one vector of values in the order of `names`."""

    sample: Sample
    names: tuple[str, ...]
    transform: OutcomeTransform | None = None
    law: EffectLaw | None = None

    # The parameters

    def positions(self, names: Sequence[str]) -> Array:
        return np.array([self.names.index(name) for name in names], dtype=int)

    @cached_property
    def _coefficients(self) -> Array:
        return self.positions(self.sample.parameter_table.named("coefficient"))

    @cached_property
    def _auxiliary(self) -> Array:
        return self.positions(self.sample.parameter_table.named(*AUXILIARY))

    @cached_property
    def _tabled(self) -> Array:
        return self.positions(self.sample.parameter_table.names)

    @property
    def location_names(self) -> list[str]:
        """The parameters on the scale of the linear predictor."""
        return self.sample.parameter_table.named("coefficient", "cut")

    @cached_property
    def term_parameters(self) -> dict[str, list[str]]:
        """The coefficients of each term, under its spelling in the formula and under its columns' names."""
        found: dict[str, list[str]] = {}
        for block, span in self.sample.fixed.blocks:
            spelt = ":".join(factor.name for factor, _ in block)
            columns = ":".join(column for factor, _ in block for column in factor.variables)
            for name in {spelt, columns} - {""}:
                found.setdefault(name, []).extend(self.sample.terms[span])
        return found

    def values(self, point: Array) -> Values:
        return dict(zip(self.names, point, strict=True))

    def coefficients(self, point: Array) -> Array:
        return point[self._coefficients]

    def covariances(self, point: Array) -> list[Array]:
        """The covariance matrix of each level's effects."""
        return [self.sample.parameter_table.covariance(point[self._tabled], level.name) for level in self.sample.levels]

    def unit_law(self, point: Array) -> Family:
        """The family at these values, for one unit and not a row of several trials."""
        return self.sample.family.at(list(point[self._auxiliary]), trials=1.0)

    # Averages over the population's units

    @cached_property
    def trials(self) -> Array:
        """The number of sampled units in each row."""
        return np.broadcast_to(self.sample.family.trials, len(self.sample))

    @cached_property
    def shares(self) -> Array:
        """The share of the population's units for which each row stands."""
        weight = self.sample.overall_weight * self.trials
        return weight / weight.sum()

    @cached_property
    def term_spread(self) -> Array:
        """R such that R'R is the covariance matrix of the fixed terms."""
        X, units = self.sample.X, self.trials.sum()
        centred = np.where(np.ptp(X, axis=0) > 0, X - self.shares @ X, 0.0)
        return triangle(centred, weight=self.shares * units / (units - 1))

    @cached_property
    def _effect_moments(self) -> list[Array]:
        return [(level.Z.T * self.shares) @ level.Z for level in self.sample.levels]

    @cached_property
    def _mean_outcome(self) -> float:
        return float(self.shares @ (self.sample.responses.mean(axis=1) / self.trials))

    def level_variances(self, point: Array) -> Array:
        """The variance that each level adds to the linear predictor, on average."""
        pairs = zip(self._effect_moments, self.covariances(point), strict=True)
        return np.array([np.sum(moments * covariance) for moments, covariance in pairs])

    def latent_variance(self, point: Array) -> float:
        """The variance between the units of one cluster, on the scale of the linear predictor."""
        return float(self.unit_law(point).latent_variance(self._mean_outcome))

    # The outcome, given a linear predictor that is normal about `eta` with the variance `spread`

    def mean(self, point: Array, eta: Array, spread: Array | float = 0.0) -> Array:
        """One unit's mean, on the outcome's own scale."""
        if self.transform is not None:
            self._require_one_variance("A mean on the scale of a transformed outcome")
            inverse, values = self.transform.inverse, self.values(point)
            variance = spread + self.latent_variance(point)
            return normal_average(lambda t: inverse(t, values), eta, variance, link_scale=False)
        return eta if self.sample.family.linear else normal_average(self.unit_law(point).mean, eta, spread)

    def category_shares(self, point: Array, eta: Array, spread: Array | float = 0.0) -> Array:
        return normal_average(self.unit_law(point).shares, eta, spread)

    def effect_mixture(self, point: Array, designs: Sequence[Array]) -> Components:
        """The law of the sum of all cluster effects in each row, given each level's random design matrix."""
        covariances = self.covariances(point)
        total = sum(np.sum(Z @ covariance * Z, axis=1) for Z, covariance in zip(designs, covariances, strict=True))
        if self.law is None:
            return [(1.0, 0.0, total)]
        along = covariances[0] @ self.law.direction
        loading = designs[0] @ along / np.sqrt(self.law.direction @ along)
        return [
            (weight, loading * mean, total + loading**2 * (variance - 1))
            for weight, mean, variance in self.law.components(self.values(point))
        ]

    # The sample's own rows

    def fixed_predictor(self, point: Array) -> Array:
        return self.sample.X @ self.coefficients(point) + self.sample.offset

    def likelihood(self, point: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Each row's log-likelihood, with its slope and its negative curvature in the linear predictor."""
        family, y, dispersion = self._observed(point)
        parts = family.log_kernel(y, eta), family.score(y, eta), family.information(y, eta)
        return parts[0] / dispersion, parts[1] / dispersion, parts[2] / dispersion

    def pearson_residuals(self, point: Array, eta: Array) -> Array:
        self._require_one_variance("A Pearson residual")
        family, y, dispersion = self._observed(point)
        return (y - family.mean(eta)) / np.sqrt(dispersion * family.outcome_variance(eta))

    def _require_one_variance(self, what: str) -> None:
        if self.sample.spread is not None:
            raise InputError(
                f"{what} depends on each unit's own variance, and is not given under sigma=. Use predict, or "
                "refit(sigma=None)."
            )

    def _observed(self, point: Array) -> tuple[Family, Array, float]:
        """The rows' law, their outcomes as modelled, and the residual variance that a linear family leaves out."""
        family, y = self.unit_law(point).at(trials=self.sample.family.trials), self.sample.as_given.y
        modelled = self.transform.forward(y, self.values(point)) if self.transform else y
        return family, modelled, self.latent_variance(point) if family.linear else 1.0


def averaged(function: Callable[[Model, Array], Array], models: Sequence[Model]) -> Callable[[Array], Array]:
    """A function of the parameters alone: the mean of `function` over the imputations' models."""
    return lambda point: sum((function(model, point) for model in models), np.zeros(1)) / len(models)
