"""One sample model, fully described in NumPy: its parameters, priors, data and the structure of its graph."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from samplemodel.bayes.declaration import LATENT, Declaration
from samplemodel.bayes.distinct import distinct_rows
from samplemodel.bayes.draws import Above, Draws
from samplemodel.bayes.mixtures import LAWS
from samplemodel.bayes.outcome_scale import start_power, transformed
from samplemodel.bayes.population import Guide, Population
from samplemodel.bayes.priors import Parameter, Prior, normal
from samplemodel.bayes.selection.base import ClusterSelection, SelectionModel, UnitSelection
from samplemodel.bayes.spread import SpreadModel
from samplemodel.bayes.tier import Stage, Tier
from samplemodel.core.arrays import Array, group_starts, triangle
from samplemodel.core.errors import (
    ApproximationWarning,
    DataWarning,
    InputError,
    Note,
    SeparationWarning,
    listing,
    require_choice,
)
from samplemodel.population.glm import fit_glm, separating_columns
from samplemodel.population.transforms import POWER, PowerTransform, Transform
from samplemodel.survey.sample import Sample

Priors = Mapping[str, Prior] | str | None
Model = TypeVar("Model", bound=SelectionModel)


class Specification:
    """Binds selection models and priors to a sample. Two specifications with one `structure` share their graph.

    Attributes
    ----------
    observed, sample
        The sample as it was read, and with its outcome on the model's scale. Under Box-Cox that is the scale of the
        power's start value, and `outcome` gives each draw's own.
    tiers
        The levels of clusters, from the lowest.
    cluster, upper, unit
        The bound selection models of the lowest clusters, of the areas above them, and of the units; or None.
    conjugate
        Whether the effects are integrated out exactly.
    """

    def __init__(
        self,
        sample: Sample,
        cluster_selection: ClusterSelection | None,
        unit_selection: UnitSelection | None,
        priors: Priors = None,
        effects: str = "normal",
        upper_selection: ClusterSelection | None = None,
        transform: Transform | None = None,
    ) -> None:
        require_depth(sample)
        require_choice("effects", effects, LAWS)
        self.observed, self.transform, self.law = sample, transform, effects
        self.power = start_power(sample, transform) if transform and transform.parameters else None
        self.sample = transformed(sample, transform, {POWER: self.power})
        self.paper = isinstance(priors, str) and priors == "paper"
        self.notes: list[Note] = []
        given = self._paper_priors() if self.paper else _checked(priors)

        self.population = Population(self.sample, outcome_varies=self.estimates_power)
        self.tiers = self._tiers(cluster_selection, upper_selection, weighted=unit_selection is not None)
        self.guide, self.cluster = self.tiers[0].guide, self.tiers[0].selection
        self.upper = self.tiers[1].selection if len(self.tiers) > 1 else None
        self.unit = self._bind(unit_selection, self.population, self.guide)
        self.stages = [Stage(t.selection, k, t.prefix, t.label) for k, t in enumerate(self.tiers) if t.selection]
        self.stages += [Stage(self.unit, 0, "", "")] if self.unit else []
        self.selections: list[SelectionModel] = [stage.model for stage in self.stages]
        self.spread = SpreadModel(sample.spread, self.population, self.guide) if sample.spread else None
        normal_law = sample.family.linear and effects == "normal" and self.spread is None
        self.conjugate = normal_law and all(model.conjugate for model in self.selections)
        self.declared = Declaration(self.tiers, self.stages, given, self.power, self.spread)
        self.parameters, self.priors = self.declared.parameters, self.declared.priors
        self.user_priors = self.declared.user_priors
        self.notes += [*self.declared.notes, *self._separation_notes(), *self._conditioned_notes()]

    @property
    def estimates_power(self) -> bool:
        return self.power is not None

    @property
    def beyond_weights(self) -> list[SelectionModel]:
        """The models of a selection that the weights do not show, as that stage has none, or only equal ones."""
        found: list[SelectionModel] = [
            tier.selection
            for tier in self.tiers
            if tier.selection and tier.selection.selects and np.ptp(np.log(tier.level.weight)) < 1e-6
        ]
        return [*found, self.unit] if self.unit and self.sample.clusters.is_constant(self.sample.unit_weight) else found

    def constrained(self, shared: Array) -> dict[str, Array]:
        """From draws of the sampler's coordinates, those of each sampled parameter on its prior's scale."""
        ends = np.cumsum([parameter.initial.size for parameter in self.parameters])
        return {
            parameter.name: parameter.prior.constrain(columns if parameter.initial.ndim else columns[:, 0])
            for parameter, columns in zip(self.parameters, np.split(shared, ends[:-1], axis=1), strict=True)
        }

    def draws(self, values: dict[str, Array], effects: Array, *further: Array) -> Draws:
        """Draws of this model, from those of its parameters by name and of the effects of `effect_shapes`."""
        upper_effects, above = further[0] if len(self.tiers) > 1 else None, None
        spread_effects = further[-1][:, :, 0] if self.spread and self.spread.effect_count else None
        if len(self.tiers) > 1:
            upper = self.tiers[1]
            above = Above(upper.population.sample, upper.population.effect_basis, upper.label)
        basis = self.population.effect_basis
        return Draws(self.sample, self.law, basis, values, effects, upper_effects, above, spread_effects)

    @property
    def effect_shapes(self) -> list[tuple[int, int]]:
        """The clusters and terms of each level's effects, from the lowest; and last those of any on the spread."""
        shapes = [(len(level), len(level.terms)) for level in self.sample.levels]
        return [*shapes, (self.spread.effect_count, 1)] if self.spread and self.spread.effect_count else shapes

    def outcome(self, draws: Draws) -> Array:
        """The sample's outcomes on the scale of each draw; one row serves all unless a power is estimated."""
        return self.transform.forward(self.observed.y, draws) if self.transform else self.sample.y

    def _tiers(self, lowest: ClusterSelection | None, upper: ClusterSelection | None, weighted: bool) -> list[Tier]:
        """The areas' cheap fit comes first, so that the clusters' effects are deviations from their area's."""
        tiers, above = [], np.zeros(len(self.sample))
        if len(self.sample.levels) > 1:
            areas = Population(replace(self.sample, levels=self.sample.levels[1:]))
            guide, level = areas.guide(weighted), areas.sample.clusters
            above = np.einsum("ij,ij->i", areas.Z, guide.effects[level.index])
            tiers.append(Tier(areas, guide, self._bind(upper, areas, guide), "normal", "upper_", f"[{level.name}] "))
        guide = self.population.guide(weighted, above)
        return [Tier(self.population, guide, self._bind(lowest, self.population, guide), self.law), *tiers]

    def _bind(self, model: Model | None, population: Population, guide: Guide) -> Model | None:
        if model is None:
            return None
        if self.paper and type(model).paper_prior is SelectionModel.paper_prior:
            raise InputError(f'priors="paper" does not cover {type(model).__name__}. Use the default priors.')
        bound = model.bind(population, guide, self.paper)
        self.notes += bound.notes
        if bound.fixed_strength and not bound.active:
            text = (
                f"The strength of {model!r} has no effect, as this sample gives that model nothing to describe. State "
                "selection that the weights do not hold as the Design's nonresponse."
            )
            self.notes.append(Note(text, DataWarning, "model.strength-unused"))
        return bound if bound.active else None

    def _paper_priors(self) -> dict[str, Prior]:
        sample = self.sample
        plain = len(sample.levels) == 1 and self.law == "normal" and not (self.transform or sample.spread)
        if not (plain and sample.family.linear and sample.clusters.terms == ("Intercept",)):
            raise InputError(
                'priors="paper" covers a Gaussian outcome with a normal random intercept, two levels and no '
                "transform or sigma. Use the default."
            )
        if not 5 < sample.y.std() < 500 or abs(sample.y.mean()) > 1000:
            text = 'priors="paper" suits scores with a standard deviation of 5 to 500. Here they may decide the answer.'
            self.notes.append(Note(text, DataWarning, "model.paper-priors"))
        between, within = sample.parameter_table.select("variance", "residual")
        return {
            **dict.fromkeys(sample.terms, normal(1000.0)),
            str(between.sd_name): Prior("Uniform", lower=1, upper=1000),
            str(within.sd_name): Prior("Uniform", lower=0, upper=1000),
        }

    def _separation_notes(self) -> list[Note]:
        sample, population = self.sample, self.population
        if sample.family.linear:
            return []
        beta = fit_glm(population.family, population.X, sample.y, np.ones(len(sample)), population.offset)
        eta = population.X @ beta + population.offset
        columns = separating_columns(population.family, sample.working_X, sample.y, eta)
        text = (
            f"Separation: {listing(sample.working_terms[column] for column in columns)} predict the outcome perfectly "
            "in some rows, so only the prior bounds their coefficients. Merge categories, or set priors."
        )
        return [Note(text, SeparationWarning, "model.separation")] if columns else []

    def _conditioned_notes(self) -> list[Note]:
        notes, table = [], self.sample.parameter_table
        for model in filter(None, (tier.selection for tier in self.tiers)):
            entries = [table[name] for name in model.conditioned() if name in table]
            names = [name for entry in entries for name in (entry.name, entry.sd_name)]
            if moved := [name for name in self.user_priors if name in names]:
                text = (
                    f"Under {type(model).__name__}, the prior on {listing(moved)} is on its value given size. "
                    "The population value, which is what is shown, adds the part due to size."
                )
                notes.append(Note(text, ApproximationWarning, "model.prior-given-size"))
        return notes

    @cached_property
    def latent(self) -> Parameter:
        """The effects, by level, term and cluster, as deviations from their approximate conditional law."""
        count = sum(clusters * terms for clusters, terms in self.effect_shapes)
        return Parameter(LATENT, normal(1.0), np.zeros(count))

    @cached_property
    def squares(self) -> dict[str, Array]:
        """The matrices whose sums of squares the graph pools over clusters."""
        population = self.population
        pooled = self.sample.family.linear and self.spread is None
        outcome = {"outcome": np.column_stack([population.X, population.y])} if pooled else {}
        return outcome | {name: matrix for model in self.selections for name, matrix in model.squares.items()}

    @cached_property
    def data(self) -> dict[str, Array]:
        """Every array that the graph reads, by name."""
        data: dict[str, Any] = self._outcome_data() | self._level_data() | self._prior_data()
        data |= self.spread.data if self.spread else {}
        data |= {f"squares_{name}": triangle(matrix) for name, matrix in self.squares.items()}
        for stage in self.stages:
            printed = any(prior.stage is stage for prior in self.declared.printed)
            arrays = stage.model.data | (stage.model.printed_data() if printed else {})
            arrays = {stage.prefix + name: values for name, values in arrays.items()}
            if clash := sorted(set(data) & set(arrays)):
                model = type(stage.model).__name__
                raise InputError(f"{model} reuses the data names {listing(clash)}. Give them a prefix.")
            data |= arrays
        if clash := [parameter.name for parameter in self.parameters if parameter.name in data]:
            raise InputError(
                f"A selection model's parameters reuse the data names {listing(clash)}. Give them a prefix."
            )
        arrays = {name: np.asarray(values) for name, values in data.items()}
        return {
            name: np.asarray(values, dtype=np.int64 if values.dtype.kind in "iu" else np.float64, order="F")
            for name, values in arrays.items()
        }

    def with_data(self, changes: Mapping[str, Array]) -> "Specification":
        """A copy whose graph reads these arrays in place of its own."""
        changed = copy.copy(self)
        changed.data = self.data | {name: np.asfortranarray(values) for name, values in changes.items()}
        return changed

    def _outcome_data(self) -> dict[str, Any]:
        sample, population, clusters = self.sample, self.population, self.sample.clusters
        data: dict[str, Any] = {
            **population.row_data(),
            "y": population.y,
            "scale": population.scale,
            "origin": population.origin,
            "fixed_basis": population.scale * population.fixed_basis,
        }
        if sample.family.linear:
            data |= population.moments("exact", np.ones(len(sample)), population.y)
            data["constant"] = -clusters.counts * np.log(population.scale * np.sqrt(2 * np.pi))
            data["sum_x"] = clusters.sum(np.column_stack([population.X, population.y]))
            data |= {f"sum_z{a}": clusters.sum(column) for a, column in enumerate(population.all_Z.T)}
        else:
            data["constant"] = clusters.sum(sample.family.log_constant(sample.y))
            data |= distinct_rows(population)
        if not self.conjugate:
            data |= population.moments("guide", self.guide.weight, self.guide.response)
        if sample.family.has_trials:
            data["trials"] = sample.trials
        if len(population.free_start):
            data["family_centre"] = population.free_start
        if isinstance(self.transform, PowerTransform) and self.estimates_power:
            log_ratio, unit = self.transform.log_ratio(self.observed.y), self.transform.reference / population.scale
            data |= {"log_ratio": log_ratio, "sum_log_ratio": clusters.sum(log_ratio), "power_unit": unit}
            data["power_origin"] = sample.y / population.scale - unit
        elif self.transform:
            data["constant"] = data["constant"] + clusters.sum(self.transform.log_jacobian(self.observed.y, {}))
        return data

    def _level_data(self) -> dict[str, Any]:
        """`parent` is a cluster's place in the level above, and `first` an upper cluster's first lowest one."""
        data: dict[str, Any] = {}
        for tier in self.tiers:
            level, basis = tier.level, tier.population.scale * tier.population.effect_basis
            arrays = {"count": level.counts.astype(float), "effect_basis": basis}
            if tier.prefix in self.declared.natural_effects:
                arrays["effect_inverse"] = np.linalg.inv(basis)
            if tier is not self.tiers[-1]:
                arrays["parent"] = level.parent
            if tier is not self.tiers[0]:
                arrays |= {"cluster": level.index, "first": group_starts(level.index[self.sample.clusters.starts])}
            data |= {tier.prefix + name: values for name, values in arrays.items()}
        return data

    def _prior_data(self) -> dict[str, Any]:
        data: dict[str, Any] = {}
        if self.declared.separate_coefficients:
            priors = [self.priors[term] for term in self.sample.working_terms]
            normals = [prior.arguments if prior.distribution == "Normal" else {} for prior in priors]
            data["beta_prior_mean"] = np.array([given.get("mu", 0.0) for given in normals])
            data["beta_prior_precision"] = np.array([given.get("sigma", np.inf) ** -2 for given in normals])
        for parameter in [*self.parameters, self.latent]:
            data |= {f"{parameter.name}_{name}": value for name, value in parameter.prior.arguments.items()}
            if parameter.initial.ndim:
                data[f"{parameter.name}_start"] = parameter.initial
        return data

    @property
    def structure(self) -> tuple[Any, ...]:
        """Everything but the data that decides the graph. Array lengths are data."""
        declared = self.declared
        return (
            self.sample.family.structure,
            self.law,
            self.paper,
            self.conjugate,
            self.sample.spread_position,
            [level.entries for level in self.sample.levels],
            sorted(declared.on_variance),
            declared.other_coefficient_priors,
            [(p.stage.prefix, p.stage.model.printed()[p.name][:2], p.name, *p[2:]) for p in declared.printed],
            [(stage.prefix, type(stage.model).__name__, stage.model.structure) for stage in self.stages],
            [(p.name, p.prior.distribution, p.initial.ndim) for p in self.parameters],
            [(name, values.ndim, values.dtype.kind) for name, values in self.data.items()],
        )

    @property
    def is_builtin(self) -> bool:
        """Whether all the code of the density is this package's, so that `structure` identifies it."""
        modules = [type(model).__module__ for model in self.selections]
        return self.sample.family.is_builtin() and all(name.startswith("samplemodel.bayes.") for name in modules)


def require_depth(sample: Sample) -> None:
    """The density takes any number of levels; its draws, predictions and files are laid out for two of clusters."""
    if len(sample.levels) > 2:
        raise InputError(
            f"The sample model fits one or two levels of clusters, and the formula has {len(sample.levels)}. Use pml."
        )


def _checked(priors: Any) -> Mapping[str, Prior]:
    if priors is None:
        return {}
    if not isinstance(priors, Mapping) or not all(isinstance(prior, Prior) for prior in priors.values()):
        raise InputError(
            'priors must be None, "paper", or a mapping such as {"sd(school)": Prior("HalfNormal", sigma=10)}.'
        )
    return priors
