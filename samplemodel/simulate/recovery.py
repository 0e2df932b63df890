"""A simulation study of the user's own fit: its estimates become the truth, and its selection models the design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from samplemodel.analysis.methods import METHODS, applicable, run_method
from samplemodel.api.fit import Fit
from samplemodel.areas.frames.counts import implied_counts
from samplemodel.bayes.draws import Clusters, Draws, Units
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array, independent_columns
from samplemodel.core.errors import InputError, require_choice
from samplemodel.simulate.designs import Selection, simple_random, stratified, systematic_pps
from samplemodel.simulate.runner import run_study
from samplemodel.simulate.study import Estimator, Scenario, Study
from samplemodel.simulate.summary import StudyResult
from samplemodel.survey.build import build_sample
from samplemodel.survey.columns import match_column
from samplemodel.survey.design import Design
from samplemodel.survey.record import Survey
from samplemodel.survey.transforms import LEARNED

_MOST_CLUSTERS, _MOST_UNITS, _ATTEMPTS = 200_000, 3_000, 100
_OUTCOME, _CLUSTER_PROB, _UNIT_PROB = "simulated outcome", "simulated cluster probability", "simulated unit probability"


def recovery_study(
    fit: Fit, methods: Sequence[str] | Mapping[str, Estimator] | None = None, *, replicates: int = 200, **running: Any
) -> StudyResult:
    """How well each estimator recovers the parameters, if the fitted sample model is the truth.

    Each replicate makes a population whose clusters copy the covariates of sampled ones, draws its effects, sizes and
    outcomes at the posterior means, and samples it as the selection models say. The sample model is therefore right by
    construction: this measures bias and coverage at your sample's size, and `check` tests the model.
    Clusters are drawn directly, so any PSUs above them are not simulated. Every stratum of a cluster gives at least one
    unit, and a sample that lacks a category of a term is drawn again.

    Parameters
    ----------
    fit
        The sample model to take as the truth.
    replicates
        The number of populations, with one sample from each.
    methods
        Labels as in `analyse`, by default its own; or your estimators by label.
    running
        `seed`, `jobs`, `scheduler`, `out` and `progress`, as in `run_study`.

    Returns
    -------
    StudyResult
        Each estimator's bias, error and coverage.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"recovery_study takes a fitted sample model, not {type(fit).__name__}.")
    sample, model = fit.sample, fit.model
    if len(sample.levels) > 1 or model.transform or sample.spread:
        raise InputError(
            "recovery_study simulates two levels, an untransformed outcome and no sigma. For any other fit, "
            "draw samples from a census with the study of real populations."
        )
    world = _World.of(fit)
    if any(f"{name}(" in sample.formula.fixed for name in LEARNED):
        raise InputError(
            "Centred, scaled or spline terms would mean something else in each sample. Compute them as columns first."
        )
    bound = fit.posteriors[0].spec.cluster
    size = bound and bound.size_column
    if bound and size and not bound.conditions_on_size and match_column(size, sample.formula.covariates):
        raise InputError(
            f"{size!r} is a covariate, so it cannot also be drawn from {type(bound).__name__}. Fit with "
            "cluster_selection=None or FlexibleSize."
        )
    if not isinstance(methods, Mapping):
        unit = model.unit_selection
        arguments = {
            "family": sample.family.name,
            "cluster_selection": bound and model.cluster_selection,
            "unit_selection": unit and unit.for_new_sample(),
            "priors": model.given_priors,
            "effects": model.effects,
        }
        formula = f"`{_OUTCOME}` ~{sample.formula.text.partition('~')[2]}"
        design = Design(cluster_prob=_CLUSTER_PROB, unit_prob=_UNIT_PROB, strata=sample.design.strata)
        for method in (methods := list(methods or applicable(sample.formula, sample.family.name))):
            require_choice("A method", method, METHODS)
        methods = {method: partial(_estimate, method, formula, design, arguments) for method in methods}
    scenario = Scenario("own fit", world, _World.draw, methods, world.truth(), replicates)
    return run_study(Study("recovery", [scenario]), **running)


def _estimate(
    method: str, formula: str, design: Design, arguments: dict[str, Any], data: pd.DataFrame, seed: int
) -> Any:
    return run_method(
        method, formula, data, design, arguments, {"seed": seed, "chains": 2, "cores": 1, "progress": False}
    )


@dataclass(eq=False)
class _World:
    """Holds plain data only, so that it can be sent to workers and fingerprinted; the model is rebuilt from it."""

    formula: str
    survey: Survey
    arguments: dict[str, Any]
    means: dict[str, Array]

    @classmethod
    def of(cls, fit: Fit) -> "_World":
        names = ("cluster_selection", "unit_selection", "effects", "family")
        means = {name: fit.draws(name).mean(keepdims=True) for name in fit.posteriors[0].draws.values}
        survey = fit.sample.survey.only(fit.sample.columns)
        return cls(fit.sample.formula.text, survey, {name: fit.model.arguments()[name] for name in names}, means)

    def _model(self) -> tuple[Specification, Draws]:
        given = self.arguments
        models = (given["cluster_selection"], given["unit_selection"])
        extra = [name for model in models if model for name in model.columns()]
        sample = build_sample(self.formula, self.survey, self.survey.design, family=given["family"], extra=extra)
        spec = Specification(sample, *models, effects=given["effects"])
        return spec, spec.draws(self.means, np.empty((1, 0, 0)))

    def truth(self) -> dict[str, float]:
        spec, draws = self._model()
        truth = {name: float(self.means[name][0]) for name in spec.sample.parameters}
        return truth | (spec.cluster.population_values(draws) if spec.cluster else {})

    def draw(self, rng: Generator) -> pd.DataFrame:
        """Without some category the coefficients would mean something else than the truth."""
        spec, draws = self._model()
        for _ in range(_ATTEMPTS):
            table, rows = _sample(spec, draws, rng)
            all_levels = not spec.sample.family.categories or table[_OUTCOME].nunique() == len(draws.family.support())
            if all_levels and len(independent_columns(spec.sample.working_X[rows])) == len(spec.sample.working_terms):
                return table
        raise InputError(
            "Simulated samples keep lacking a category of some term, or of the outcome. Merge rare categories."
        )


def _sample(spec: Specification, draws: Draws, rng: Generator) -> tuple[pd.DataFrame, Array]:
    """A new sample, and the rows of the original whose covariates it copies."""
    sample, level = spec.sample, spec.sample.clusters
    template, effects, log_size, first = _first_stage(spec, draws, rng)
    counts, sampled = implied_counts(sample), level.sum(sample.trials)
    counts = np.minimum(20 * sampled if counts is None else counts, np.maximum(_MOST_UNITS, sampled))
    parts = [_second_stage(spec, draws, template[k], effects[k], int(counts[template[k]]), rng) for k in first.index]
    rows, y, chance, design = (np.concatenate(columns) for columns in zip(*parts, strict=True))
    cluster = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    table = sample.table.iloc[rows].reset_index(drop=True)
    table[sample.formula.groups[0]] = cluster
    if size := spec.cluster and spec.cluster.size_column:
        table[size] = np.exp(log_size[first.index][cluster])
    if labels := sample.family.categories:
        y = pd.Categorical.from_codes(np.searchsorted(sample.family.support(), y), labels, ordered=True)
    columns = {_OUTCOME: y, _CLUSTER_PROB: first.probability[cluster], _UNIT_PROB: chance}
    return table.assign(**(spec.unit.design_columns(design) if spec.unit else {}), **columns), rows


def _first_stage(spec: Specification, draws: Draws, rng: Generator) -> tuple[Array, Array, Array, Selection]:
    """For every cluster of a new population its template, effects and log size; and those that are sampled."""
    level, here, model = spec.sample.clusters, Clusters.of(spec.sample), spec.cluster
    sizes = model.measures if model else None
    weight = sizes.weight if model and sizes and model.selects else level.weight
    if weight.min() < 1 or not level.weighted:
        weight = weight * max(20 / weight.mean(), 1 / weight.min())
    count = int(min(weight.sum(), max(_MOST_CLUSTERS, 10 * len(level))))
    template = rng.choice(len(level), count, p=weight / weight.sum())
    clusters = here.take(template)
    if model and sizes and model.conditions_on_size:
        clusters = replace(clusters, log_size=sizes.log_size[template])
    effects, log_size = (
        model.simulate(draws, clusters, "population", rng) if model else (draws.new_effects(count, rng), None)
    )
    measure = np.ones(count)
    if model and model.selects:
        measure = model.probability(draws, effects, clusters)[0] if log_size is None else np.exp(log_size[0])
    index, chance = [], []
    for stratum, n in enumerate(np.bincount(here.stratum)):
        if len(members := np.flatnonzero(clusters.stratum == stratum)):
            chances = np.maximum(measure[members], 1e-300)
            if sizes and sizes.censored.any():
                # These measures are probabilities, cut off at 1. Fewer draws would put the cut-off below certainty.
                n = max(n, np.ceil(chances.sum())) if chances.max() > 1 - 1e-9 else n
            chosen = systematic_pps(chances, min(int(n), len(members)), rng)
            index.append(members[chosen.index])
            chance.append(chosen.probability)
    return (
        template,
        effects[0],
        np.zeros(count) if log_size is None else log_size[0],
        Selection(np.concatenate(index), np.concatenate(chance)),
    )


def _second_stage(
    spec: Specification, draws: Draws, template: int, effect: Array, count: int, rng: Generator
) -> tuple[Array, ...]:
    """The sampled units' rows in the original sample, outcomes, probabilities and design variable.

    A binomial row's trials become units of their own.
    """
    sample, level = spec.sample, spec.sample.clusters
    copied = level.starts[template] + np.arange(level.counts[template])
    weight, taken = (sample.unit_weight * sample.trials)[copied], int(sample.trials[copied].sum())
    rows = rng.choice(copied, max(count, taken), p=weight / weight.sum())
    units = Units.of(sample).take(rows)
    y = draws.family.draw(draws.predictor(replace(units, cluster=0 * rows), effect[None, None]), draws.residual_sd, rng)
    design = spec.unit.design_variable(draws, y, units, rng)[0] if spec.unit else np.zeros(len(rows))
    if spec.unit is None:
        chosen = simple_random(len(rows), taken, rng)
    elif (by_stratum := spec.unit.stratum_counts(copied)) is not None:
        chosen = stratified(design, dict(enumerate(by_stratum)), rng)
    else:
        chosen = systematic_pps(np.maximum(design, 1e-300), taken, rng)
    return rows[chosen.index], y[0, chosen.index], chosen.probability, design[chosen.index]
