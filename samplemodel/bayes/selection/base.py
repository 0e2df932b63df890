"""What a selection model must provide. See docs/how-to/extending.md for a worked example."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from scipy import special

from samplemodel.bayes.draws import Clusters, Draws, Units
from samplemodel.bayes.lazy import Tensor
from samplemodel.bayes.population import Guide, Population
from samplemodel.bayes.priors import Parameter, Printed
from samplemodel.bayes.scope import Evidence, Scope, Term
from samplemodel.bayes.selection.sizes import Sizes
from samplemodel.bayes.statistics import ClusterReplicates, Statistic, UnitReplicates
from samplemodel.core.arrays import Array, normal_nodes
from samplemodel.core.errors import InputError, Note, SampleModelError

Law = Literal["population", "sampled", "unsampled"]
_METROPOLIS_STEPS = 40
_REJECTION_ROUNDS = 5_000


@dataclass(repr=False)
class SelectionModel(ABC):
    """A dataclass of the user's arguments. `bind` returns a copy that `prepare` has fitted to one sample.

    `prepare` fills these attributes:

    data
        Arrays for the graph, which finds them as `scope[name]`.
    parameters
        What is sampled, likewise found by name.
    squares
        Matrices with a row for each unit, for `Scope.add_squares`.
    structure
        Every fact, other than `data`, on which the graph depends.
    notes
        Remarks and warnings to print with the result.
    conjugate
        Whether the log density is exactly the Gaussian that `evidence` or `tilt` describe, so that a Gaussian
        outcome's cluster effects can be integrated out.
    active
        Set to False if this sample says nothing about selection at this stage.

    A subclass that suits only some outcomes lists their names in `families`. `description` completes the sentence
    "Selection was described by", in a report's methods.
    """

    description: ClassVar[str] = ""

    families: ClassVar[tuple[str, ...] | None] = None

    def bind(self, population: Population, guide: Guide, paper_priors: bool = False) -> Self:
        if self.families is not None and population.sample.family.name not in self.families:
            raise InputError(
                f"{type(self).__name__} cannot be paired with a {population.sample.family.name} outcome; "
                f"it takes {', '.join(self.families)}."
            )
        bound = copy.copy(self)
        bound._attach(population, paper_priors)
        bound.prepare(guide)
        return bound

    def _attach(self, population: Population, paper_priors: bool) -> None:
        self.population, self.sample, self.paper_priors = population, population.sample, paper_priors
        self.data: dict[str, Array] = {}
        self.parameters: list[Parameter] = []
        self.squares: dict[str, Array] = {}
        self.structure: tuple[Any, ...] = ()
        self.notes: list[Note] = []
        self.conjugate, self.active = False, True

    def columns(self) -> list[str]:
        """The data's columns that the model reads."""
        return []

    @abstractmethod
    def prepare(self, guide: Guide) -> None:
        """Validate `self.sample`, and declare data and parameters. `guide` is a cheap fit, for start values."""

    def report(self, sampled: Mapping[str, Array], draws: Draws, rng: np.random.Generator) -> dict[str, Array]:
        """Draws of the model's own parameters, by printed name. They are all that is saved, and all that
        `probability` and `simulate` may use."""
        declared = {parameter.name: sampled[parameter.name] for parameter in self.parameters}
        scalars = {name: values for name, values in declared.items() if values.ndim == 1}
        vectors = {name: values for name, values in declared.items() if values.ndim > 1}
        return scalars | {f"{name}[{k}]": v[:, k] for name, v in vectors.items() for k in range(v.shape[1])}

    def incidental(self) -> list[str]:
        """Reported names that stand for single areas. They are saved, and left out of summaries."""
        return []

    def aliases(self) -> dict[str, str]:
        """For each reported name that is just a sampled parameter, that parameter. Either takes a prior."""
        return {}

    def printed(self) -> dict[str, Printed]:
        """The other reported parameters that take a prior. Each must be monotone in the coordinate that it replaces."""
        return {}

    def printed_values(self, scope: Scope) -> dict[str, tuple[Tensor, Tensor]]:
        """Their values, each with the log of its slope in that coordinate, less any constant."""
        return {}

    def printed_data(self) -> dict[str, Any]:
        """Further arrays that `printed_values` reads."""
        return {}

    def paper_prior(self, scope: Scope) -> Tensor:
        """The log of the priors (17), as a density of the sampled parameters."""
        raise NotImplementedError

    def observes(self) -> tuple[str, ...]:
        """What the likelihood is a density of, beside the outcome. Only models that agree can be compared."""
        return (type(self).__name__,)

    def strength_range(self, draws: Draws) -> list[Self]:
        """Copies of the model with its dependence on the outcome fixed at values along a range."""
        return []

    @property
    def fixed_strength(self) -> float | None:
        """The value at which the dependence on the outcome is held, if it is: by default the field `strength`."""
        return self.arguments().get("strength")

    def arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        values = [(field, getattr(self, field.name)) for field in fields(self)]
        shown = [f"{f.name}={value!r}" for f, value in values if f.default is MISSING or value != f.default]
        return f"{type(self).__name__}({', '.join(shown)})"


class ClusterSelection(SelectionModel):
    """How clusters came into the sample."""

    @property
    def size_column(self) -> str | None:
        """The column of size measures, if the model reads one: by default the field `size`."""
        return self.arguments().get("size")

    @property
    def selects(self) -> bool:
        """False if clusters were equally likely, and the model only adds information: by default the field `pps`."""
        return bool(self.arguments().get("pps", True))

    @property
    def measures(self) -> Sizes | None:
        """The sampled clusters' size measures, if the bound model has them."""
        return None

    @property
    def conditions_on_size(self) -> bool:
        """Whether sizes are taken as given, with no law of their own, so that simulated clusters must be given one."""
        return False

    def population_values(self, draws: Draws) -> dict[str, float]:
        """The population parameters of clusters simulated from the first draw, where they differ from that draw's."""
        return {}

    def shift(self, scope: Scope) -> list[Tensor] | None:
        """A known mean of each effect, for models of the effects given the design."""
        return None

    def evidence(self, scope: Scope) -> Evidence | None:
        """Roughly what the design data say about the effects. It steers the sampler and never changes the posterior."""
        return None

    @abstractmethod
    def log_density(self, scope: Scope) -> Tensor:
        """For each cluster, log[π f(design data | effects)] - log E[π]: equations (4) and (14)."""

    def probability(self, draws: Draws, effects: Array, clusters: Clusters) -> Array:
        """E[π | effects] as (draws, clusters). Needed unless `simulate` is overridden."""
        raise SampleModelError(f"{type(self).__name__} must define probability() or simulate() for this.")

    def to_population(self, draws: Draws) -> Draws:
        """Convert what was sampled to population parameters, if they differ."""
        return draws

    def conditioned(self) -> list[str]:
        """The population parameters that `to_population` changes. Their priors are on what was sampled."""
        return []

    def frame_sizes(self, frame: pd.DataFrame) -> Array | None:
        """Log size measures from a table with a row for each cluster, if it has them and the model can use them."""
        return None

    @property
    def needs_strata(self) -> bool:
        return False

    def simulate(
        self, draws: Draws, clusters: Clusters, law: Law, rng: np.random.Generator
    ) -> tuple[Array, Array | None]:
        """Effects (draws, clusters, q) and, if the model has them, log sizes of new clusters."""

        def propose() -> tuple[Array, Array]:
            effects = draws.new_effects(len(clusters), rng)
            chance = self.probability(draws, effects, clusters)
            return effects, chance if law == "sampled" else 1 - chance

        return (draws.new_effects(len(clusters), rng) if law == "population" else resample(propose, rng)), None

    def checks(self, replicates: ClusterReplicates, rng: np.random.Generator) -> list[Statistic]:
        """Further rows for `Fit.check`, each a `Statistic`."""
        return []


class UnitSelection(SelectionModel):
    """How units came into the sample, within their clusters.

    If the design fixed the number of units in cells of each cluster, `prepare` sets each unit's cell in `fixed_cells`
    and its sampling fraction in `fixed_fractions`. Predictions then allow for that.

    Its probabilities are those of single units. `takes_trials` says that its density also holds for binomial rows,
    and `takes_sigma` that it reads each unit's own residual spread, from `Scope.unit_sd`.
    """

    takes_trials: ClassVar[bool] = False
    takes_sigma: ClassVar[bool] = False

    fixed_cells: Array | None = None
    fixed_fractions: Array

    def bind(self, population: Population, guide: Guide, paper_priors: bool = False) -> Self:
        if population.sample.family.has_trials and not self.takes_trials:
            raise InputError(
                f"{type(self).__name__} needs a row for each trial. Give the data as rows of 0 and 1, or use "
                "LognormalPropensity."
            )
        if population.sample.spread and not self.takes_sigma:
            raise InputError(
                f"{type(self).__name__} takes one residual variance for all units, so it cannot go with sigma=. Use "
                "LognormalPropensity or StratifiedPropensity, or drop sigma (in small_areas, pass sigma=None)."
            )
        return super().bind(population, guide, paper_priors)

    def for_new_sample(self) -> Self:
        """The model without the arguments that name columns which a simulated sample would lack."""
        return self

    def stratum_counts(self, like: Array) -> Array | None:
        """For a design in strata, how many of a simulated cluster's units to take at each `design_variable`.

        `like` are the rows of the sampled cluster that it copies. With None, units are drawn in proportion to it.
        """
        return None

    def design_columns(self, design: Array) -> dict[str, Any]:
        """The columns that the model reads, for simulated units with this `design_variable`."""
        return {}

    def weights(self) -> Array:
        """The units' inverse probabilities for a direct estimate, or NaN if they are unknown."""
        return self.sample.unit_weight * (1.0 if self.sample.design.weights_units else np.nan)

    def tilt(self, scope: Scope) -> Tensor | None:
        """For each cluster the b of E[π | y] ∝ exp(b y), if that is its form. The outcome's law is then tilted."""
        return None

    @abstractmethod
    def log_density(self, scope: Scope) -> list[Term]:
        """log[π f(design data | y)] - log E[π | x, effects], less what `tilt` accounts for: equation (3)."""

    @abstractmethod
    def probability(self, draws: Draws, y: Array, units: Units) -> Array:
        """E[π | y, x] as (draws, units), for units of sampled clusters. `y` may need broadcasting."""

    def rate(self, draws: Draws, eta: Array, units: Units, below: Any = None) -> Array:
        """E[π | x, effects], or E[π 1(y < below) | x, effects]."""
        family, sd = draws.family, draws.residual_sd
        total = np.zeros_like(eta)
        if not family.linear:
            for value, mass in family.masses(eta):
                if below is None or value < below:
                    total += mass * self.probability(draws, np.full((1, 1), value), units)
        elif below is None:
            for (node,), weight in zip(*normal_nodes(24), strict=True):
                total += weight * self.probability(draws, eta + sd * node, units)
        else:
            mass = np.clip(family.below(below, eta, sd), 1e-12, 1 - 1e-12)
            for node, weight in zip(*np.polynomial.legendre.leggauss(12), strict=True):
                y = eta + sd * special.ndtri(mass * (node + 1) / 2)
                total += mass * weight / 2 * self.probability(draws, y, units)
        return total

    def simulate(self, draws: Draws, eta: Array, units: Units, rng: np.random.Generator) -> Array:
        """Outcomes from the sample law. Override this with an exact version if you have one."""

        def propose() -> tuple[Array, Array]:
            y = draws.family.draw(eta, draws.residual_sd, rng)
            return y, self.probability(draws, y, units)

        return resample(propose, rng)

    def design_variable(self, draws: Draws, y: Array, units: Units, rng: np.random.Generator) -> Array:
        """For a population's units, the size measure by which they would be sampled."""
        return self.probability(draws, y, units)

    def checks(self, replicates: UnitReplicates, rng: np.random.Generator) -> list[Statistic]:
        """Further rows for `Fit.check`, each a `Statistic`."""
        return []


def resample(propose: Callable[[], tuple[Array, Array]], rng: np.random.Generator) -> Array:
    """Draws from the proposal's law times a bounded weight, by independence Metropolis steps in every cell."""
    values, weights = propose()
    for _ in range(_METROPOLIS_STEPS):
        candidates, chances = propose()
        move = rng.random(weights.shape) * weights <= chances
        values[move], weights = candidates[move], np.where(move, chances, weights)
    return values


def reject(size: int, attempt: Callable[[Array], tuple[Array, Array]], rng: np.random.Generator) -> Array:
    """Exact rejection sampling. `attempt` gives candidates and acceptance probabilities for the cells still open."""
    values, pending = np.empty(size), np.arange(size)
    for _ in range(_REJECTION_ROUNDS):
        values[pending], chances = attempt(pending)
        pending = pending[rng.random(len(pending)) >= chances]
        if not len(pending):
            return values
    raise InputError(
        "Some clusters could hardly have been left out of (or come into) the sample under the fitted size model. "
        "Check the frame's covariates and strata, or give each cluster's size in the frame."
    )


def fixed_strengths(model: Any, draws: Array, link: Callable[[float], float] = float) -> list[Any]:
    """Copies of a model whose `strength` is 0, 1/2 and 3/2 times its median, from `draws` on the scale before `link`.

    Where its 95% interval reaches further, they go a twentieth of its length beyond that end.
    """
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975])
    values, margin = [0.0, middle / 2, 1.5 * middle], (high - low) / 20
    values += [low - margin] * bool(low - margin < min(values)) + [high + margin] * bool(high + margin > max(values))
    rounded = [float(f"{link(value) + 0.0:.3g}") for value in sorted(values, key=abs)]
    # A correlation must not round to 1.
    return [
        replace(model, strength=value) for value in dict.fromkeys(v for v in rounded if link is float or abs(v) < 1)
    ]


def require_strength(strength: Any, bound: float = np.inf) -> None:
    if strength is not None and not (isinstance(strength, int | float) and abs(strength) < bound):
        raise InputError(f"strength must be None or a number strictly between {-bound} and {bound}, not {strength!r}.")
