"""Builds the PyMC model of a specification from the blocks in `density`, with the quantities that are reported."""

from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from samplemodel.bayes.density.algebra import inner, times
from samplemodel.bayes.density.likelihood import Likelihood, conditional_laws, likelihood_at, pooled_squares
from samplemodel.bayes.density.priors import add_priors
from samplemodel.bayes.density.variables import declare_tensors, innovations_of, level_scopes
from samplemodel.bayes.lazy import Tensor, double_precision
from samplemodel.bayes.scope import Scope
from samplemodel.bayes.specification import Specification
from samplemodel.population.parameters import COMPONENTS


@dataclass(frozen=True)
class Graph:
    """The model, and the tensors that are evaluated for each draw afterwards.

    Of the outputs, "beta" has the coefficients and "variance" the rest of the parameter table. "effects" runs over
    levels, then terms, then clusters, and ends with any effects on the spread.
    """

    model: Any
    outputs: dict[str, Tensor]


@double_precision()
def build_graph(spec: Specification, latent: bool, fused: bool = False) -> Graph:
    """With `latent` the innovations are variables of the model; without, they are zero."""
    with pm.Model(coords=_coordinates(spec), check_bounds=False) as model:
        scopes = level_scopes(spec, declare_tensors(spec, latent), fused)
        laws = conditional_laws(spec, scopes)
        likelihood = likelihood_at(spec, scopes, laws, innovations_of(spec, scopes, latent))
        pm.Potential("sample_likelihood", likelihood.total + pooled_squares(scopes[0]))
        add_priors(spec, scopes)
        return Graph(model, _outputs(spec, likelihood, latent))


def start_values(spec: Specification) -> dict[str, Any]:
    """The cheap fit's values, inside each prior's support."""
    return {p.name: p.prior.constrain(p.prior.unconstrain(p.initial)) for p in spec.parameters}


def _coordinates(spec: Specification) -> dict[str, Any]:
    table = spec.sample.parameter_table
    coordinates: dict[str, Any] = {"term": spec.sample.terms, "component": table.named(*COMPONENTS)}
    coordinates |= {"family_parameter": names} if (names := table.named("cut", "shape")) else {}
    for tier in spec.tiers:
        coordinates |= {f"{tier.prefix}cluster_id": tier.level.labels, f"{tier.prefix}effect": tier.level.terms}
    return coordinates


def _outputs(spec: Specification, likelihood: Likelihood, latent: bool) -> dict[str, Tensor]:
    scopes, lowest = likelihood.scopes, likelihood.scopes[0]
    levels = list(zip(spec.tiers, scopes, strict=True))
    conditioned = any(tier.selection and tier.selection.shift(scope) is not None for tier, scope in levels)
    suffix = "_given_size" if conditioned else ""

    beta, auxiliary = lowest.natural_coefficients, list(lowest.family.auxiliary)
    if lowest.family.absorbs_intercept:
        beta, auxiliary = beta[1:], lowest.family.report([beta[0]], auxiliary)[1]
    variances = [entry for tier, scope in levels for entry in _covariances(scope, tier.level.entries)]
    variances += [(lowest.residual_sd * lowest["scale"]) ** 2] if lowest.family.linear else []
    pm.Deterministic(f"beta{suffix}", beta, dims="term")
    pm.Deterministic(f"variance{suffix}", pt.stack(variances), dims="component")
    if auxiliary:
        pm.Deterministic(f"family{suffix}", pt.stack(auxiliary), dims="family_parameter")

    effects = [_natural_effects(scope) for scope in scopes]
    for tier, of_level in zip(spec.tiers if latent else [], effects, strict=False):
        dims = (f"{tier.prefix}cluster_id", f"{tier.prefix}effect")
        pm.Deterministic(f"{tier.prefix}cluster_effect", pt.stack(of_level, axis=1), dims=dims)
    effects += [] if lowest.spread_effects is None else [[lowest.spread_effects]]
    return {
        "beta": beta,
        "variance": pt.stack([*auxiliary, *variances]),
        "effects": pt.concatenate([effect for of_level in effects for effect in of_level]),
        "cluster_terms": likelihood.by_cluster,
        **{f"squares_{name}": lowest.squares[name] for name in spec.squares},
    }


def _natural_effects(scope: Scope) -> list[Tensor]:
    basis, terms = scope["effect_basis"], range(len(scope.factor))
    return [sum(basis[a, b] * scope.effects[b] for b in terms) for a in terms]


def _covariances(scope: Scope, entries: list[tuple[int, int]]) -> list[Tensor]:
    """The reported entries of a level's covariance matrix."""
    basis, terms = scope["effect_basis"], range(len(scope.factor))
    factor = [[sum(times(basis[a, c], scope.factor[c][b]) for c in terms[b:]) for b in terms] for a in terms]
    return [inner(factor[a], factor[b]) for a, b in entries]
