"""What a sample model samples, and the prior on each parameter: the user's, or a weak one scaled to the data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from samplemodel.bayes.draws import shape_name
from samplemodel.bayes.mixtures import shape_parameter
from samplemodel.bayes.priors import InheritedPriors, Parameter, Prior, normal
from samplemodel.bayes.spread import SCALE, TERMS, SpreadModel
from samplemodel.bayes.tier import Stage, Tier
from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note, listing, suggestion
from samplemodel.population.parameters import Entry
from samplemodel.population.transforms import POWER, POWER_RANGE

LATENT = "cluster_innovation"
_LINE, _POSITIVE = (-np.inf, np.inf), (0.0, np.inf)


class PrintedPrior(NamedTuple):
    """A prior on what `stage` prints as `name`, in place of the prior `replaced` on a sampled coordinate."""

    stage: Stage
    name: str
    prior: Prior
    replaced: Prior


class Declaration:
    """The sampled `parameters`, and the `priors` in use by the names that users give them.

    Attributes
    ----------
    on_variance
        The scale parameters that are sampled as variances, because the user's prior is on that.
    natural_effects
        The prefixes of the tiers whose scales and links are those of the reported effects, as a user's priors on them
        need. By default they are those of the orthogonalised effects.
    separate_coefficients
        Whether each coefficient has a prior of its own, and not one for all in standardised units.
    printed
        Priors on selection parameters that are functions of the sampled ones.
    user_priors, on_selection
        The user's priors that apply, and the names of those that are on a selection model's parameters.
    """

    def __init__(
        self,
        tiers: Sequence[Tier],
        stages: Sequence[Stage],
        priors: Mapping[str, Prior],
        power: float | None,
        spread: SpreadModel | None,
    ) -> None:
        self._given, self._population = priors, tiers[0].population
        self._accepted: list[str] = []
        self.priors: dict[str, Prior] = {}
        self.parameters: list[Parameter] = []
        self.on_variance: set[str] = set()
        self.natural_effects: set[str] = set()
        self.printed: list[PrintedPrior] = []
        self.notes: list[Note] = []

        self._declare_coefficients(tiers[0])
        links = [link for tier in tiers for link in self._declare_scales(tier)]
        for entry in self._population.sample.parameter_table.select("residual"):
            self._declare_scale("residual_scale", entry, self._population.scale, tiers[0].guide.residual_sd)
        for link in links:
            self._declare(link)
        if tiers[0].law != "normal":
            self._declare(shape_parameter(tiers[0].law, "effect_shape"), shape_name(self._population.sample))
        if len(self._population.free_start):
            self.parameters.append(Parameter("family_free", normal(2.0), np.zeros(len(self._population.free_start))))
        if power is not None:
            prior = self._user_prior(POWER, _LINE) or Prior("Uniform", lower=POWER_RANGE[0], upper=POWER_RANGE[1])
            self.priors[POWER] = prior
            self.parameters.append(Parameter("power", prior, power))
        if spread is not None:
            self._declare_spread(spread)
        of_population = len(self._accepted)
        for stage in stages:
            self._declare_selection(stage)
        self.on_selection = [name for name in self._accepted[of_population:] if name in priors]
        self._settle_unknown()

    @property
    def other_coefficient_priors(self) -> list[tuple[int, Prior]]:
        """The coefficients' priors that are not normal, with their columns."""
        priors = [self.priors[term] for term in self._population.sample.working_terms]
        return [(column, prior) for column, prior in enumerate(priors) if prior.distribution != "Normal"]

    def _user_prior(self, name: str, support: tuple[float, float], whole: bool = False) -> Prior | None:
        """With `whole` the prior must also fill the support, as a wall inside it would stop the sampler."""
        self._accepted.append(name)
        prior = self._given.get(name)
        if prior is None:
            return None
        if prior.support[0] < support[0] or prior.support[1] > support[1]:
            raise InputError(
                f"The prior on {name} must lie within {support}, which {prior} does not. Try HalfNormal or Uniform."
            )
        if whole and prior.support != support:
            span, example = ("whole line", "Normal or StudentT") if support == _LINE else (f"range {support}", "Gamma")
            raise InputError(f"The prior on {name} must cover the {span}. Try {example}.")
        return prior

    def _declare_coefficients(self, tier: Tier) -> None:
        population, terms = self._population, self._population.sample.working_terms
        width = 5.0 if population.sample.family.linear else 2.5
        spreads = width * population.scale * np.linalg.norm(population.fixed_basis, axis=1)
        for term, centre, spread in zip(terms, population.origin, spreads, strict=True):
            self.priors[term] = self._user_prior(term, _LINE, whole=True) or normal(spread, centre)
        self.separate_coefficients = any(term in self._given for term in terms)
        prior = Prior("Flat") if self.separate_coefficients else normal(width)
        self.parameters.append(Parameter("beta_standard", prior, tier.guide.beta))

    def _declare_scales(self, tier: Tier) -> list[Parameter]:
        """Declares a level's standard deviations, and returns the links that give its correlations."""
        variances = [entry for entry in tier.level.components if entry.kind == "variance"]
        links = {f"{tier.prefix}effect_link{a}_{b}": (a, b) for a, b in tier.level.entries if a != b}
        names = [*links, *(name for entry in variances for name in (entry.name, entry.sd_name))]
        if links and any(name in self._given for name in names):
            self.natural_effects.add(tier.prefix)
        units, starts, link_starts = _effect_starts(tier, tier.prefix in self.natural_effects)
        for a, entry in enumerate(variances):
            self._declare_scale(f"{tier.prefix}effect_scale{a}", entry, units[a], starts[a])
        return [Parameter(name, normal(0.85), link_starts[cell]) for name, cell in links.items()]

    def _declare_scale(self, name: str, entry: Entry, unit: float, start: float) -> None:
        """A standard deviation in natural units, or the variance if the user's prior is on that."""
        sd_name = str(entry.sd_name)
        on_sd, on_variance = self._user_prior(sd_name, _POSITIVE), self._user_prior(entry.name, _POSITIVE)
        if on_sd and on_variance:
            raise InputError(f"priors has both {sd_name} and {entry.name}. Keep one.")
        if on_variance:
            self.on_variance.add(name)
            self.priors[entry.name] = on_variance
            self.parameters.append(Parameter(name, on_variance, (start * unit) ** 2))
        else:
            self.priors[sd_name] = on_sd or Prior("HalfNormal", sigma=2.5 * unit)
            self.parameters.append(Parameter(name, self.priors[sd_name], start * unit))

    def _declare_spread(self, model: SpreadModel) -> None:
        """A standard deviation of a term, or of the effects, is unlikely to multiply σ by more than e."""
        if model.term_count:
            self._declare(Parameter(TERMS, normal(1.0), np.zeros(model.term_count)))
        if model.effect_count:
            entry = Entry(model.spread.variance, "variance", sd_name=f"sd(sigma: {model.spread.level})")
            self._declare_scale(SCALE, entry, 0.2, 1.0)

    def _declare(self, parameter: Parameter, alias: str | None = None) -> Prior:
        """A parameter whose prior goes by its own name, or by the `alias` under which it is printed."""
        taken = (*self._population.sample.parameters, *self.priors, *(other.name for other in self.parameters), LATENT)
        if parameter.name in taken:
            raise InputError(
                f"A term and a selection model's parameter, or two such parameters, are both named "
                f"{parameter.name!r}. Rename one."
            )
        names = [parameter.name, *([alias] if alias else [])]
        given = {name: prior for name in names if (prior := self._user_prior(name, parameter.prior.support))}
        _require_one(list(given))
        name, prior = next(iter(given.items()), (parameter.name, parameter.prior))
        self.priors[name] = prior
        self.parameters.append(replace(parameter, prior=prior))
        return prior

    def _declare_selection(self, stage: Stage) -> None:
        model = stage.model
        aliases = {sampled: stage.label + name for name, sampled in model.aliases().items()}
        in_use = {
            parameter.name: self._declare(
                replace(parameter, name=stage.prefix + parameter.name), aliases.get(parameter.name)
            )
            for parameter in model.parameters
        }
        printed = model.printed()
        chosen = {
            name: prior
            for name, target in printed.items()
            if (prior := self._user_prior(stage.label + name, target.support, whole=True))
        }
        for name in list(chosen):
            chosen = dict(printed[name].needs) | chosen
        for name, prior in chosen.items():
            target = printed[name]
            rivals = [other for other in chosen if printed[other][:2] == target[:2]]
            sampled = stage.prefix + target.parameter
            _require_one(rivals + [sampled] * (sampled in self._given and target.element is None))
            if target.element is None:
                del self.priors[sampled]
            self.priors[stage.label + name] = prior
            self.printed.append(PrintedPrior(stage, name, prior, in_use[target.parameter]))

    def _settle_unknown(self) -> None:
        """Priors that were written for another model lapse; any other unknown name is a mistake."""
        unknown = [name for name in self._given if name not in self._accepted]
        self.user_priors = {name: prior for name, prior in self._given.items() if name not in unknown}
        if unknown and isinstance(self._given, InheritedPriors):
            text = f"This model has no {listing(unknown)}, so the prior given for it does not apply."
            self.notes.append(Note(text, code="model.prior-lapsed"))
        elif unknown:
            raise InputError(
                f"priors names {unknown[0]!r}, which is no parameter that takes a prior."
                f"{suggestion(unknown[0], self._accepted)} It may name {listing(self._accepted, 40)}."
            )


def _require_one(names: list[str]) -> None:
    if len(names) > 1:
        raise InputError(f"priors has both {names[0]} and {names[1]}, which describe the same parameter. Keep one.")


def _effect_starts(tier: Tier, natural: bool) -> tuple[Array, Array, Array]:
    """Each effect's unit, its standard deviation in that unit, and the links that give the correlations."""
    population, sd = tier.population, tier.guide.effect_sd
    basis = population.scale * population.effect_basis
    if not natural:
        return np.diag(basis), sd, np.zeros(basis.shape)
    units = population.scale / np.sqrt(np.mean(tier.level.Z**2, axis=0))
    root = np.linalg.cholesky((basis * sd**2) @ basis.T)
    left = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
    return units, left[:, 0] / units, np.arctanh(np.tril(root, -1) / np.maximum(left, 1e-300))
