"""Refits a sample model under other assumptions, and measures how far its answers move."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.bayes import compat
from samplemodel.bayes.priors import InheritedPriors, Prior
from samplemodel.bayes.selection.base import ClusterSelection, SelectionModel
from samplemodel.bayes.selection.flexible_size import FlexibleSize
from samplemodel.bayes.selection.heavy_tailed_size import HeavyTailedSize
from samplemodel.bayes.selection.lognormal_propensity import LognormalPropensity
from samplemodel.bayes.selection.lognormal_size import LognormalSize
from samplemodel.bayes.specification import Specification
from samplemodel.bayes.tier import Tier
from samplemodel.core.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    Note,
    SampleModelError,
    announce,
    listing,
    quietly,
)
from samplemodel.core.progress import progress_bar
from samplemodel.model.fitted import Fitted
from samplemodel.report import plots
from samplemodel.report.tables import Printable
from samplemodel.survey.level import Level

Variant = tuple[str, str, dict[str, Any]]
_PARETO_LIMIT = 0.7
# In standard deviations: about three Monte Carlo errors of the gap between two runs' interval ends.
_CLEAR_MOVE = 0.2


@dataclass(eq=False, repr=False)
class Sensitivity(Printable):
    """The result of `Fit.sensitivity`.

    Attributes
    ----------
    table
        A row for each `variant` and `parameter`. `shift` is the move of the estimate in the original posterior's
        standard deviations. `flips` says that an end of the interval crosses zero, moving by more than 0.2 of those.
    loo
        Leave-one-cluster-out comparison with the variants that model the same observed quantities. A positive
        `elpd_difference` favours the variant.
    """

    table: pd.DataFrame
    loo: pd.DataFrame
    notes: tuple[Note, ...]

    def plot(self) -> Any:
        """Every shift, with flips marked, as a matplotlib Figure."""
        return plots.shifts(self.table)

    def shown_parts(self) -> tuple[str, Mapping[str, str], pd.DataFrame, Iterable[Note]]:
        rows = [
            {
                "variant": f"{name}{'' if moves['converged'].all() else ' (!)'}",
                "moves most": moves.loc[moves["shift"].abs().idxmax(), "parameter"],
                "shift": moves.loc[moves["shift"].abs().idxmax(), "shift"],
                "flips": listing(moves.loc[moves["flips"], "parameter"], 3),
                **(self.loo.loc[name, ["elpd_difference", "se_difference"]] if name in self.loo.index else {}),
            }
            for name, moves in self.table.groupby("variant", sort=False)
        ]
        return "Sensitivity, in posterior standard deviations", {}, pd.DataFrame(rows), self.notes


def _variants(fit: Fitted) -> Iterator[Variant]:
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


def _observed(fit: Fitted) -> list[str]:
    return [stage.label + name for stage in fit.posteriors[0].spec.stages for name in stage.model.observes()]


def _pointwise(fit: Fitted) -> tuple[Any, Any] | None:
    first, *others = fit.posteriors
    if not others:
        first.integrate_effects()
    return None if others or first.log_likelihood is None else compat.loo(fit.idata)


def _flips(base: pd.DataFrame, other: pd.DataFrame) -> pd.Series:
    """An end of the interval crosses zero, by a move that is more than Monte Carlo error."""
    ends = ["lower", "upper"]
    clear = (other[ends] - base[ends]).abs().gt(_CLEAR_MOVE * base["se"], axis=0)
    return ((other[ends] * base[ends] < 0) & clear).any(axis=1)


def sensitivity(fit: Fitted, level: float, progress: bool) -> Sensitivity:
    base, variants = fit.summary(level), list(_variants(fit))
    settings: dict[str, Any] = fit.sampler_arguments() | {"progress": False}
    notes, parts, compared, reference = (
        [note for note in fit.notes if note.category is ConvergenceWarning],
        [],
        {},
        _pointwise(fit),
    )

    with progress_bar("Refitting", len(variants), progress) as advance, quietly():
        for kind, name, changes in variants:
            try:
                other = fit.model.changed(**changes).fit(**settings)
            except SampleModelError as error:
                notes.append(Note(f"{name} could not be fitted. {error}", code="sensitivity.variant-failed"))
                continue
            finally:
                advance()
            table = other.summary(level)
            moves = table[["estimate", "se", "lower", "upper"]].assign(
                shift=(table["estimate"] - base["estimate"]) / base["se"],
                flips=_flips(base, table),
                converged=other.converged,
            )
            parts.append(moves.reset_index().assign(variant=name, kind=kind))
            if reference and kind != "prior" and _observed(other) == _observed(fit) and (found := _pointwise(other)):
                gap, high = found[0] - reference[0], (found[1] > _PARETO_LIMIT) | (reference[1] > _PARETO_LIMIT)
                compared[name] = (gap.sum(), gap.std(ddof=1) * len(gap) ** 0.5, int(high.sum()))
    table = pd.concat(parts, ignore_index=True)
    table = table[["variant", "kind", *table.columns[:-2]]]
    loo = pd.DataFrame.from_dict(
        compared, "index", columns=["elpd_difference", "se_difference", "high_pareto_k"]
    ).rename_axis("variant")
    if not table["converged"].all():
        failed = table.loc[~table["converged"], "variant"].unique()
        text = f"These variants did not converge, and are marked (!): {listing(failed, 20)}. Fit with more draws."
        notes.append(Note(text, ConvergenceWarning, "sensitivity.not-converged"))
    if loo["high_pareto_k"].any():
        text = (
            f"Up to {loo['high_pareto_k'].max()} clusters have a Pareto k above {_PARETO_LIMIT}, so the elpd "
            "differences are rough."
        )
        notes.append(Note(text, ApproximationWarning, "sensitivity.pareto-k"))
    if fit.posteriors[0].spec.paper:
        text = "The variants keep the paper's priors on the population model, and take the default ones on selection."
        notes.append(Note(text, code="sensitivity.paper-priors"))
    announce(notes)
    return Sensitivity(table, loo, tuple(notes))
