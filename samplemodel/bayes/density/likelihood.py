"""The sample likelihood, equation (12), from its blocks."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from samplemodel.bayes.density.effects import (
    ConditionalLaw,
    conditional_law,
    effects_density,
    summed_over_children,
    with_effects,
)
from samplemodel.bayes.density.outcome import outcome_quadratic, outcome_terms
from samplemodel.bayes.lazy import Tensor, sum_by
from samplemodel.bayes.scope import Scope, Term
from samplemodel.bayes.selection.base import ClusterSelection, UnitSelection
from samplemodel.bayes.specification import Specification
from samplemodel.core.errors import InputError


@dataclass(frozen=True)
class Likelihood:
    """The terms of the log-likelihood at some innovations, and each level's scope with its effects set."""

    terms: list[Term]
    scopes: list[Scope]

    @property
    def total(self) -> Tensor:
        """Less the sums of squares, which are pooled over clusters."""
        return sum(term.values.sum() if term.total is None else term.total for term in self.terms)

    @property
    def by_cluster(self) -> Tensor:
        """The same for each lowest cluster. An area's own terms are counted with its first cluster."""
        like = self.scopes[0]["count"]
        vectors = (t.values if t.cluster is None else sum_by(t.values, t.cluster, like) for t in self.terms)
        return sum(vectors) + pt.zeros_like(like)


def conditional_laws(spec: Specification, scopes: list[Scope]) -> list[ConditionalLaw]:
    """Each level's approximate law of the effects, from the lowest up. It does not depend on the innovations."""
    exact, lowest = spec.conjugate, scopes[0]
    outcomes = outcome_quadratic(lowest, "exact" if exact else "guide", _tilt(spec, lowest) if exact else None)
    laws = [conditional_law(lowest, spec.cluster, outcomes)]
    for tier, below, scope in zip(spec.tiers[1:], scopes, scopes[1:], strict=False):
        outcomes = summed_over_children(laws[-1].above, below["parent"], scope["count"])
        laws.append(conditional_law(scope, tier.selection, outcomes))
    return laws


def likelihood_at(
    spec: Specification, scopes: list[Scope], laws: list[ConditionalLaw], innovations: list[list[Tensor]]
) -> Likelihood:
    """`innovations` has for each level a list with a vector, or one number, for each random term."""
    terms: list[Term] = []
    filled: list[Scope] = []
    for tier, scope, law, innovation in reversed(list(zip(spec.tiers, scopes, laws, innovations, strict=True))):
        above = [effect[scope["parent"]] for effect in filled[0].all_effects] if filled else []
        scope = with_effects(scope, law, above, innovation)
        density = effects_density(scope, law, innovation) + cluster_selection_term(tier.selection, scope)
        if spec.spread and tier.level.name == spec.spread.spread.level:
            density += scopes[0].spread_density
        terms.append(Term(density + scope["constant"]) if tier is spec.tiers[0] else Term(density, scope["first"]))
        filled.insert(0, scope)
    terms += outcome_terms(filled[0], _tilt(spec, filled[0]))
    terms += unit_selection_terms(spec.unit, filled[0])
    return Likelihood(terms, filled)


def cluster_selection_term(selection: ClusterSelection | None, scope: Scope) -> Tensor:
    """Equations (4) and (14)."""
    return _vector(selection.log_density(scope), f"{type(selection).__name__}.log_density") if selection else 0.0


def unit_selection_terms(selection: UnitSelection | None, scope: Scope) -> list[Term]:
    """Equations (3) and (13), less what a tilt accounts for."""
    terms, name = selection.log_density(scope) if selection else [], type(selection).__name__
    if not isinstance(terms, list | tuple) or not all(isinstance(term, Term) for term in terms):
        raise InputError(f"{name}.log_density must return a list of Term(values, cluster).")
    return [term._replace(values=_vector(term.values, f"Each Term of {name}.log_density")) for term in terms]


def pooled_squares(scope: Scope) -> Tensor:
    """What the blocks have added by `Scope.add_squares`."""
    products = (pt.dot(scope[f"squares_{name}"], vector) for name, vector in scope.squares.items())
    return -0.5 * sum(pt.sqr(product).sum() for product in products)


def _tilt(spec: Specification, scope: Scope) -> Tensor | None:
    return spec.unit.tilt(scope) if spec.unit else None


def _vector(values: Tensor, what: str) -> Tensor:
    """A total would be broadcast, and so counted once for every cluster."""
    tensor = pt.as_tensor(values) if isinstance(values, pt.TensorVariable | np.ndarray) else None
    if tensor is None or tensor.ndim != 1 or tensor.broadcastable[0]:
        raise InputError(f"{what} must be a vector, with a value for each cluster or unit. Do not sum it.")
    return values
