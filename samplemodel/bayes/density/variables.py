"""The model's random variables, and from them the scope in which each level's blocks are written."""

from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from samplemodel.bayes.density.algebra import Matrix, cholesky, times
from samplemodel.bayes.density.spread import with_spread
from samplemodel.bayes.lazy import Tensor
from samplemodel.bayes.mixtures import Mixture
from samplemodel.bayes.priors import Parameter, Prior
from samplemodel.bayes.scope import Scope
from samplemodel.bayes.specification import Specification
from samplemodel.bayes.spread import SCALE, SpreadModel
from samplemodel.bayes.tier import Tier
from samplemodel.population.families.base import Family


def distribution(prior: Prior) -> Any:
    """The PyMC class that a prior names."""
    return vars(pm)[prior.distribution]


def declare_tensors(spec: Specification, latent: bool) -> dict[str, Tensor]:
    """The data and the parameters, in the PyMC model that is open. With `latent`, the innovations too."""
    tensors = {name: pm.Data(name, values) for name, values in spec.data.items()}
    for parameter in [*spec.parameters, *([spec.latent] if latent else [])]:
        tensors[parameter.name] = _variable(parameter, tensors)
    return tensors


def level_scopes(spec: Specification, tensors: dict[str, Tensor], fused: bool) -> list[Scope]:
    """A scope for each level from the lowest. An upper one finds its own tensors without their prefix."""
    change = _outcome_change(tensors) if spec.estimates_power else None
    tensors = tensors if change is None else tensors | {"y": tensors["y"] + change}
    beta, linear = tensors["beta_standard"], spec.sample.family.linear
    shared: dict[str, Any] = {
        "coefficients": beta,
        "natural_coefficients": tensors["origin"] + pt.dot(tensors["fixed_basis"], beta),
        "residual_sd": _sd(spec, tensors, "residual_scale") / tensors["scale"] if linear else 1.0,
        "family": _family(spec, tensors),
        "outcome_change": change,
        "fused": fused,
    }
    scopes = []
    for position, tier in enumerate(spec.tiers):
        unprefixed = {name.removeprefix(tier.prefix): t for name, t in tensors.items() if name.startswith(tier.prefix)}
        scopes.append(
            Scope(
                tensors=ChainMap(unprefixed, tensors),
                factor=_factor(spec, tier, tensors),
                law=Mixture.of(tier.law, unprefixed.get("effect_shape")),
                effect_count=sum(len(above.level.terms) for above in spec.tiers[position:]),
                **shared,
            )
        )
    if spec.spread is not None:
        scopes[0] = _with_spread(spec, spec.spread, scopes[0])
    return scopes


def _with_spread(spec: Specification, model: SpreadModel, scope: Scope) -> Scope:
    """Its innovations are the last run of the latent vector."""
    if not model.effect_count:
        return with_spread(model, scope, None, 0.0)
    latent = scope[spec.latent.name]
    innovations = latent[latent.shape[0] - scope["sigma_estimate"].shape[0] :]
    return with_spread(model, scope, _sd(spec, scope.tensors, SCALE), innovations)


def innovations_of(spec: Specification, scopes: list[Scope], latent: bool) -> list[list[Tensor]]:
    """For each level and random term, its run of the latent vector; without `latent`, zero."""
    start, found = 0, []
    for scope in scopes:
        count, terms = scope["count"].shape[0], range(len(scope.factor))
        runs = [slice(start + a * count, start + (a + 1) * count) for a in terms]
        found.append([scope[spec.latent.name][run] if latent else 0.0 for run in runs])
        start = runs[-1].stop
    return found


def _variable(parameter: Parameter, tensors: dict[str, Tensor]) -> Tensor:
    prior, name = parameter.prior, parameter.name
    arguments = {argument: tensors[f"{name}_{argument}"] for argument in prior.arguments}
    shape = (tensors[f"{name}_start"].shape[0],) if parameter.initial.ndim else ()
    return distribution(prior)(name, **arguments, shape=shape)


def _sd(spec: Specification, tensors: Mapping[str, Tensor], name: str) -> Tensor:
    return pt.sqrt(tensors[name]) if name in spec.declared.on_variance else tensors[name]


def _family(spec: Specification, tensors: Mapping[str, Tensor]) -> Family:
    family, count = spec.sample.family, len(spec.population.free_start)
    free = [tensors["family_centre"][k] + tensors["family_free"][k] for k in range(count)]
    return family.at(family.constrain(free, pt), tensors.get("trials", 1.0))


def _outcome_change(tensors: Mapping[str, Tensor]) -> Tensor:
    """The standardised Box-Cox outcome at the sampled power, less that at its start value."""
    power = tensors["power"]
    return tensors["power_unit"] * pt.expm1(power * tensors["log_ratio"]) / power - tensors["power_origin"]


def _factor(spec: Specification, tier: Tier, tensors: Mapping[str, Tensor]) -> Matrix:
    """The Cholesky factor of a level's covariance. Each link takes its share of what is left of the row's length."""
    prefix, natural = tier.prefix, tier.prefix in spec.declared.natural_effects
    factor: Matrix = []
    for a in range(len(tier.level.terms)):
        row, left = [], _sd(spec, tensors, f"{prefix}effect_scale{a}")
        left = left if natural else left / tensors[f"{prefix}effect_basis"][a, a]
        for b in range(a):
            link = tensors.get(f"{prefix}effect_link{a}_{b}")
            row.append(0.0 if link is None else left * pt.tanh(link))
            left = left if link is None else left / pt.cosh(link)
        factor.append([*row, left])
    return _standardised(tier, factor, tensors[f"{prefix}effect_inverse"]) if natural else factor


def _standardised(tier: Tier, natural: Matrix, inverse: Tensor) -> Matrix:
    """The Cholesky factor in the standardised basis, from that of the reported effects."""
    terms, linked = range(len(natural)), tier.level.correlated
    turned = [[sum(times(inverse[a, c], natural[c][b]) for c in terms[b:]) for b in terms] for a in terms]
    root = cholesky([[sum(turned[a][c] * turned[b][c] for c in terms) for b in terms[: a + 1]] for a in terms])
    return [[root[a][b] if linked[a, b] else 0.0 for b in terms[: a + 1]] for a in terms]
