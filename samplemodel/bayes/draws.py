"""Posterior draws in natural units, and the descriptions of clusters and units that simulation takes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from samplemodel.bayes.mixtures import Mixture
from samplemodel.core.arrays import Array
from samplemodel.population.families.base import Family
from samplemodel.population.parameters import AUXILIARY
from samplemodel.survey.sample import Sample
from samplemodel.survey.spread import INTERCEPT


@dataclass(frozen=True, eq=False)
class Above:
    """The areas of a three-level model: the sample with them as its clusters, and the label of their parameters."""

    sample: Sample
    effect_basis: Array
    label: str


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws along the first axis. `draws[name]` is a parameter, by its printed name, as a column (draws, 1).

    `effects` is (draws, sampled clusters, random terms). With three levels these are deviations from the areas'
    `upper_effects`, which are laid out alike.

    Under `sigma=`, `spread_effects` is (draws, the clusters that have them). The view that `at` gives for some units
    has each one's own residual standard deviation as `unit_sd`.
    """

    sample: Sample
    law_name: str
    effect_basis: Array
    values: dict[str, Array]
    effects: Array
    upper_effects: Array | None = None
    above: Above | None = None
    spread_effects: Array | None = None
    unit_sd: Array | None = None

    def __len__(self) -> int:
        return len(self.effects)

    def __getitem__(self, name: str) -> Array:
        return self.values[name][:, None]

    def stack(self, names: Sequence[str]) -> Array:
        return np.hstack([np.empty((len(self), 0)), *(self[name] for name in names)])

    def take(self, index: Any) -> "Draws":
        values = {name: column[index] for name, column in self.values.items()}
        arrays = {name: getattr(self, name) for name in ("effects", "upper_effects", "spread_effects", "unit_sd")}
        return replace(self, values=values, **{name: each[index] for name, each in arrays.items() if each is not None})

    def thin(self, count: int) -> "Draws":
        """Exactly `count` evenly spaced draws, with repeats if there are fewer."""
        return self.take(np.arange(count) * len(self) // count)

    @cached_property
    def beta(self) -> Array:
        return self.stack(self.sample.terms)

    @cached_property
    def average_sd(self) -> Array:
        """The root of the population's mean residual variance, as a column; 1 if the family has none."""
        names = self.sample.parameter_table.named("residual")
        return np.sqrt(self[names[0]]) if names else np.ones((len(self), 1))

    @property
    def residual_sd(self) -> Array:
        """As (draws, units), or as one column if all units have the same."""
        return self.average_sd if self.unit_sd is None else self.unit_sd

    def at(self, units: "Units", effects: Array) -> "Draws":
        """The view for these units, whose `cluster` indexes `effects`. Those are as `with_areas` gives them."""
        if (spread := self.sample.spread) is None:
            return self
        log_sd = self[INTERCEPT] + (effects[:, :, -1] if spread.level else np.zeros(effects.shape[:2]))
        if not spread.coefficients:
            return replace(self, unit_sd=np.exp(log_sd)[:, units.cluster])
        return replace(self, unit_sd=np.exp(log_sd[:, units.cluster] + self.stack(spread.coefficients) @ units.W.T))

    def at_sample(self) -> "Draws":
        """The view for the sample's own rows."""
        return self.at(Units.of(self.sample), self.with_areas(self.effects)) if self.sample.spread else self

    def new_spread_effects(self, count: int, rng: np.random.Generator) -> Array:
        assert self.sample.spread is not None
        return np.sqrt(self[self.sample.spread.variance]) * rng.standard_normal((len(self), count))

    @cached_property
    def family(self) -> Family:
        """The law of one unit's outcome at each draw. For the sample's rows, set their trials by `at`."""
        return self.sample.family.at([self[name] for name in self.sample.parameter_table.named(*AUXILIARY)], 1.0)

    @cached_property
    def upper(self) -> "Draws":
        """The same draws with the areas as the clusters, as the areas' selection model sees them."""
        assert self.above is not None and self.upper_effects is not None
        label = self.above.label
        values = {name: self.values[name] for name in self.above.sample.parameters}
        values |= {name.removeprefix(label): v for name, v in self.values.items() if name.startswith(label)}
        return Draws(self.above.sample, "normal", self.above.effect_basis, values, self.upper_effects)

    @property
    def level_effects(self) -> list[Array]:
        """Each level's effects, from the lowest."""
        return [self.effects] if self.upper_effects is None else [self.effects, self.upper_effects]

    def with_areas(self, effects: Array) -> Array:
        """Effects of the sampled clusters, then any of their areas and on their spread: what `predictor` takes."""
        parts, parent = [effects], self.sample.clusters.parent
        parts += [] if self.upper_effects is None else [self.upper_effects[:, parent]]
        if self.spread_effects is not None:
            parts.append(self.spread_effects[:, parent] if self.sample.spread_position else self.spread_effects)
        return np.dstack(parts) if len(parts) > 1 else effects

    @property
    def law(self) -> Mixture:
        return Mixture.of(self.law_name, None if self.law_name == "normal" else self[shape_name(self.sample)])

    def factor(self, suffix: str = "") -> Array:
        """F (draws, q, q) such that the cluster effects are F times the standard effects."""
        level, size = self.sample.clusters, len(self.effect_basis)
        covariance = np.zeros((len(self), size, size))
        for (a, b), name in zip(level.entries, level.parameters, strict=True):
            covariance[:, a, b] = covariance[:, b, a] = self.values[name + suffix]
        inverse = np.linalg.inv(self.effect_basis)
        return self.effect_basis @ np.linalg.cholesky(inverse @ covariance @ inverse.T * (1 + 1e-10 * np.eye(size)))

    def new_effects(self, count: int, rng: np.random.Generator, suffix: str = "") -> Array:
        """Effects (draws, count, q) of new clusters, from the population law."""
        first = self.law.draw((len(self), count), rng)
        others = rng.standard_normal((len(self), count, len(self.effect_basis) - 1))
        return apply_factor(self.factor(suffix), np.dstack([first, others]))

    def standardise(self, effects: Array) -> Array:
        """The standard effects, as in `Scope.standard_effects`, of natural ones (draws, clusters, q)."""
        return apply_factor(np.linalg.inv(self.factor()), effects)

    def predictor(self, units: "Units", effects: Array) -> Array:
        """The linear predictor (draws, units), for units whose `cluster` indexes `effects`."""
        eta = self.beta @ units.X.T + units.offset
        for a, column in enumerate(units.Z.T):
            eta += effects[:, units.cluster, a] * column
        return eta


def apply_factor(factor: Array, standard: Array) -> Array:
    return standard * factor if factor.shape[1] == 1 else standard @ factor.transpose(0, 2, 1)


def shape_name(sample: Sample) -> str:
    return f"shape({sample.clusters.name})"


@dataclass(frozen=True, eq=False)
class Units:
    """Rows of the fixed and random design matrices, with each row's cluster. `Z` has the terms of every level.

    `W` has those of the residual spread, and often no column.
    """

    X: Array
    Z: Array
    offset: Array
    cluster: Array
    W: Array = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, sample: Sample) -> "Units":
        Z = np.hstack([level.Z for level in sample.levels]) if len(sample.levels) > 1 else sample.clusters.Z
        return cls(sample.X, Z, sample.offset, sample.clusters.index, *([sample.spread.W] if sample.spread else []))

    def take(self, index: Any) -> "Units":
        W = self.W[index] if self.W.size else self.W
        return Units(self.X[index], self.Z[index], self.offset[index], self.cluster[index], W)


@dataclass(frozen=True, eq=False)
class Clusters:
    """Clusters to simulate: means of the fixed terms, first-stage stratum, and log size (NaN if unknown).

    `log_rate` is added to log inclusion probabilities, to undo any rescaling of the weights. With three levels the
    stratum is the cluster's area, or -1 in an unsampled one. There its size is judged against `peer_log_size`, the
    mean of the `peer_count` log sizes that are known in that area.
    """

    X: Array
    stratum: Array
    log_size: Array
    log_rate: float = 0.0
    peer_log_size: Array | None = None
    peer_count: Array | None = None

    @classmethod
    def of(cls, sample: Sample) -> "Clusters":
        means = sample.clusters.mean(sample.X, sample.trials) if sample.terms else np.empty((len(sample.clusters), 0))
        return cls(means, sample.cluster_strata[0], np.full(len(sample.clusters), np.nan))

    def __len__(self) -> int:
        return len(self.X)

    def take(self, index: Any) -> "Clusters":
        peers = (None if values is None else values[index] for values in (self.peer_log_size, self.peer_count))
        return Clusters(self.X[index], self.stratum[index], self.log_size[index], self.log_rate, *peers)
