"""The other assumptions under which a sensitivity analysis refits a sample model."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from samplemodel.bayes.priors import InheritedPriors, Prior
from samplemodel.bayes.selection.base import ClusterSelection, SelectionModel
from samplemodel.bayes.selection.flexible_size import FlexibleSize
from samplemodel.bayes.selection.heavy_tailed_size import HeavyTailedSize
from samplemodel.bayes.selection.lognormal_propensity import LognormalPropensity
from samplemodel.bayes.selection.lognormal_size import LognormalSize
from samplemodel.bayes.specification import Specification
from samplemodel.bayes.tier import Tier
from samplemodel.model.fitted import Fitted
from samplemodel.survey.level import Level

# Its kind ("model", "strength" or "prior"), its name, and the arguments of `SampleModel` that it changes.
Variant = tuple[str, str, dict[str, Any]]


def variants(fit: Fitted) -> Iterator[Variant]:
    spec = fit.posteriors[0].spec
    for position in range(len(spec.tiers)):
        yield from _stage_variants(fit, position)
    yield from _stage_variants(fit, None)
    for tier in spec.tiers:
        yield from _prior_variants(spec, tier)


def _stage_variants(fit: Fitted, position: int | None) -> Iterator[Variant]:
    """Other models and fixed strengths for the clusters at `position`, or with None for the units."""
    spec, draws = fit.posteriors[0].spec, fit.posteriors[0].draws
    tier = spec.tiers[position or 0]
    current: SelectionModel | None
    bound: SelectionModel | None
    others: list[SelectionModel]
    if position is None:
        stage, current, bound = "units", fit.model.unit_selection, spec.unit
        others = [] if tier.level.is_constant(fit.sample.unit_weight) else [LognormalPropensity()]
    else:
        stage, chosen, bound = "areas" if position else "clusters", fit.model.stages.clusters[position], tier.selection
        current, others = chosen, _size_models(chosen, tier.level)

    def change(other: SelectionModel | None) -> dict[str, Any]:
        # Priors are written for one model, so this stage's do not carry over to another kind.
        names = [] if bound is None or type(other) is type(bound) else _prior_names(bound, tier)
        if other is not None and bound is not None and other.fixed_strength != bound.fixed_strength:
            fixed = {p.name: p.prior for p in other.bind(tier.population, tier.guide, spec.paper).parameters}
            names += [tier.prefix + p.name for p in bound.parameters if fixed.get(p.name) != p.prior]
        priors = InheritedPriors({name: prior for name, prior in spec.user_priors.items() if name not in names})
        if position is None:
            return {"unit_selection": other, "priors": priors}
        return {"cluster_selection": {tier.level.name: other}, "priors": priors}

    for other in [*others, None]:
        if type(other) is not type(current) and (other or bound):
            yield "model", f"{stage}: {type(other).__name__ if other else 'ignored'}", change(other)
    for other in bound.strength_range(draws.upper if position else draws) if bound else []:
        label = repr(other) if other.fixed_strength is None else f"strength {other.fixed_strength:g}"
        yield "strength", f"{stage}: {label}", change(other)


def _size_models(current: ClusterSelection | None, level: Level) -> list[SelectionModel]:
    size, pps = (current.size_column, current.selects) if current else (None, True)
    if not size and np.ptp(np.log(level.weight)) <= 1e-6:
        return []
    return [LognormalSize(size, pps), HeavyTailedSize(size, pps), *([FlexibleSize(size)] if pps else [])]


def _prior_names(model: SelectionModel, tier: Tier) -> list[str]:
    printed = [tier.label + name for name in (*model.printed(), *model.aliases())]
    return [*(tier.prefix + parameter.name for parameter in model.parameters), *printed]


def _prior_variants(spec: Specification, tier: Tier) -> Iterator[Variant]:
    """A tighter, a flatter and a conjugate prior on the variance of the level's first effect."""
    entry = tier.level.components[0]
    unit = spec.population.scale / float(np.sqrt(np.mean(tier.level.Z[:, 0] ** 2)))
    kept = {name: prior for name, prior in spec.user_priors.items() if name not in (entry.sd_name, entry.name)}
    scale = 0.005 * unit**2
    for name, prior, label in (
        (entry.sd_name, Prior("HalfNormal", sigma=unit / 2), f"half-normal({unit / 2:.3g})"),
        (entry.sd_name, Prior("HalfNormal", sigma=100 * unit), "nearly flat"),
        (entry.name, Prior("InverseGamma", alpha=0.5, beta=scale), f"inverse-gamma(0.5, {scale:.3g})"),
    ):
        yield "prior", f"prior: {name} {label}", {"priors": kept | {name: prior}}
