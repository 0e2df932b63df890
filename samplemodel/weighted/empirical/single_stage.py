"""Empirical likelihood for a mean, total, ratio, quantile or other single parameter of a survey."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import ApproximationWarning, InputError, Note, announce, require_fraction
from samplemodel.inference.design_variance import replicate_variance
from samplemodel.inference.wald import pool_one
from samplemodel.survey.design import Design
from samplemodel.survey.final_weights import finite_numbers, read_final_weights, require_psus, with_nonresponse
from samplemodel.survey.record import read_survey
from samplemodel.survey.replication import Replication
from samplemodel.survey.rows import require_variables
from samplemodel.survey.sampling import Sampling
from samplemodel.survey.series import PlausibleValues
from samplemodel.weighted.apart import imputations_apart
from samplemodel.weighted.empirical.multilevel import check_known_means
from samplemodel.weighted.empirical.single_designs import (
    RaoHartleyCochran,
    SingleStage,
    grouped_stage,
    stratified_stages,
)
from samplemodel.weighted.empirical.single_ratio import Equation, Ratio, SingleStageResult
from samplemodel.weighted.estimation import WALD_INSTEAD

AnyDesign = Design | RaoHartleyCochran | None
Known = Mapping[str, float] | None
_HEAP = 3
Builder = Callable[[SingleStage], Equation]


@dataclass(frozen=True, eq=False)
class _Request:
    """The arguments that every estimator here shares."""

    data: Any
    design: AnyDesign
    known_means: Known
    size: float | None
    replication: Replication | None
    plausible_values: PlausibleValues
    imputation: str | None

    def solve(
        self, variables: Sequence[str], build: Builder, size_is_a_factor: bool = False, one_outcome: bool = True
    ) -> SingleStageResult:
        """`build` gives the estimating equation of one imputation, under one set of weights.

        With `size_is_a_factor` the equation uses the population's size, and unweighted rows are not calibrated to it.
        With `one_outcome`, that is the first of the `variables`.
        """
        known = check_known_means(self.known_means)
        stages, sampling = self._read([*variables, *known], one_outcome)
        size = None if size_is_a_factor and np.all(stages[0].weight == 1) else self.size
        if sampling and sampling.replicates and (known or size is not None):
            raise InputError(
                "known_means and population_size do not go with replication here. Leave out replication, and name "
                "the design's strata and psu."
            )
        ratios = [Ratio(stage, build(stage), known, size) for stage in stages]
        facts, notes = dict(stages[0].facts), [*stages[0].notes, *ratios[0].equation.notes]
        facts |= {"Known means": ", ".join(f"{name} = {mean:g}" for name, mean in known.items())} if known else {}
        facts |= {} if size is None else {"Population size": f"{size:,}"}

        wald = None
        if sampling:
            sampling.require_variance()
            notes += sampling.notes(merge=True)
            facts |= {"Standard errors": sampling.describe("")} if sampling.replicates else {}
            if sampling.replicates or len(ratios) > 1:
                notes.append(WALD_INSTEAD)
                parts = [
                    (ratio.equation.shown(ratio.estimate), _error(ratio, build, sampling), sampling.refit_freedom)
                    for ratio in ratios
                ]
                wald = pool_one(ratios[0].equation.name, parts)
        result = SingleStageResult(ratios[0], wald, sampling.refit_freedom if sampling else np.inf, facts, notes)
        announce(result.notes)
        return result

    def _read(self, variables: Sequence[str], one_outcome: bool) -> tuple[list[SingleStage], Sampling | None]:
        if not isinstance(self.design, RaoHartleyCochran):
            given = (self.replication, self.plausible_values, self.imputation)
            survey = read_survey(self.data, self.design, variables[0] if variables else "", *given)
            require_variables(survey, variables)
            rows = require_psus(read_final_weights(survey, variables))
            if survey.design.nonresponse and survey.design.nonresponse.stages:
                if not one_outcome:
                    raise InputError(
                        "The Design's nonresponse depends on one outcome, and el_ratio and el_estimate name none. "
                        "Leave it out, or use el_mean, el_total or el_quantile."
                    )
                rows = with_nonresponse(rows, np.column_stack([finite_numbers(t, variables[0]) for t in rows.tables]))
            return stratified_stages(rows), rows.sampling
        if self.replication or self.plausible_values or self.imputation or isinstance(self.data, list | tuple):
            raise InputError("RaoHartleyCochran takes neither replicates nor imputations. Use a Design with weights.")
        return [grouped_stage(self.data, self.design, variables)], None


def _error(ratio: Ratio, build: Builder, sampling: Sampling) -> float:
    if sampling.replicates is None:
        return ratio.se
    stage, smooth = ratio.stage, ratio.equation.smooth
    equations = (build(replace(stage, weight=stage.weight * factor)) for factor in sampling.replicates.factors())
    gaps = [
        equation.root(ratio.u, 0.0, ratio.estimate) - ratio.estimate
        if smooth
        else equation.totals(ratio.estimate).sum()
        for equation in equations
    ]
    error = float(np.linalg.norm(replicate_variance(np.c_[gaps], sampling).deviations))
    return error if smooth else ratio.inverted(error)


def _linear(name: str, numerator: Array, denominator: Array) -> Equation:
    if denominator.sum() == 0:
        raise InputError(f"The denominator of {name} has a weighted total of zero.")
    start = float(numerator.sum() / denominator.sum())
    step = float(np.linalg.norm(numerator - start * denominator) / abs(denominator.sum()))
    return Equation(name, lambda theta: numerator - theta * denominator, start, step or 1e-9 * (abs(start) or 1))


@imputations_apart
def el_mean(
    column: str,
    data: Any,
    design: AnyDesign = None,
    *,
    known_means: Known = None,
    population_size: float | None = None,
    replication: Replication | None = None,
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
) -> SingleStageResult:
    """A population mean.

    Parameters
    ----------
    column
        The variable.
    design
        A `Design`, whose weights are multiplied together, or a `RaoHartleyCochran`.
    known_means, population_size
        Population values to which the weights are calibrated. With a subset, they are the subset's.
    data, replication, plausible_values, imputation
        As in `pml`. Without replicates, the error is linearised.

    Returns
    -------
    SingleStageResult
        Its `summary()` has one row. Intervals are the ratio's, or Wald's under replicates or imputations.

    Examples
    --------
    >>> data = pd.DataFrame({"y": [1, 2, 4, 8], "w": [4, 3, 2, 1]})
    >>> float(el_mean("y", data, Design(overall_weight="w")).summary().estimate.iloc[0].round(6))
    2.6
    """

    def build(stage: SingleStage) -> Equation:
        y = stage.numbers(column)
        return _linear(f"mean({column})", stage.totals(y), stage.totals(np.ones(len(y))))

    request = _Request(data, design, known_means, population_size, replication, plausible_values, imputation)
    return request.solve([column], build)


@imputations_apart
def el_total(
    column: str,
    data: Any,
    design: AnyDesign = None,
    *,
    known_means: Known = None,
    population_size: float | None = None,
    replication: Replication | None = None,
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
) -> SingleStageResult:
    """A population total, for which the weights must be unscaled.

    Parameters
    ----------
    column
        The variable.
    data, design, known_means, population_size, replication, plausible_values, imputation
        As in `el_mean`.

    Returns
    -------
    SingleStageResult
        Its `summary()` has one row.
    """

    def build(stage: SingleStage) -> Equation:
        name, y = f"total({column})", stage.totals(stage.numbers(column))
        if population_size is not None:
            return _linear(name, y, stage.totals(np.ones(len(stage.weight))) / population_size)
        if np.all(stage.weight == 1):
            raise InputError("A total needs weights in the design, or population_size.")
        return replace(_linear(name, y, stage.share), scores=y)

    request = _Request(data, design, known_means, population_size, replication, plausible_values, imputation)
    return request.solve([column], build, size_is_a_factor=True)


@imputations_apart
def el_ratio(
    numerator: str,
    denominator: str,
    data: Any,
    design: AnyDesign = None,
    *,
    known_means: Known = None,
    population_size: float | None = None,
    replication: Replication | None = None,
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
) -> SingleStageResult:
    """The ratio of two population totals.

    Parameters
    ----------
    numerator, denominator
        The two variables.
    data, design, known_means, population_size, replication, plausible_values, imputation
        As in `el_mean`.

    Returns
    -------
    SingleStageResult
        Its `summary()` has one row.
    """

    def build(stage: SingleStage) -> Equation:
        top, bottom = (stage.totals(stage.numbers(name)) for name in (numerator, denominator))
        return _linear(f"ratio({numerator}, {denominator})", top, bottom)

    request = _Request(data, design, known_means, population_size, replication, plausible_values, imputation)
    return request.solve([numerator, denominator], build, one_outcome=False)


@imputations_apart
def el_quantile(
    column: str,
    q: float,
    data: Any,
    design: AnyDesign = None,
    *,
    known_means: Known = None,
    population_size: float | None = None,
    replication: Replication | None = None,
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
) -> SingleStageResult:
    """A quantile of the distribution function, which is interpolated between observed values that are not tied.

    Parameters
    ----------
    column
        The variable.
    q
        The share of the population that lies below the quantile.
    data, design, known_means, population_size, replication, plausible_values, imputation
        As in `el_mean`.

    Returns
    -------
    SingleStageResult
        Its `summary()` has one row.
    """
    require_fraction("q", q)

    def build(stage: SingleStage) -> Equation:
        y = stage.numbers(column)
        distinct, place = np.unique(y, return_inverse=True)
        if len(distinct) < 2:
            raise InputError(f"Column {column!r} has one value, so its quantiles have no interval.")
        gaps, heaped = np.r_[distinct[1] - distinct[0], np.diff(distinct)], np.bincount(place) >= _HEAP
        # At a heap the distribution function jumps, which a very steep ramp stands for.
        ramp = max(1e-7 * gaps.min(), 1e-11 * np.abs(distinct).max())
        width = np.where(heaped, ramp, gaps)[place]

        def totals(theta: float) -> Array:
            return stage.totals(np.clip(1 + (theta - y) / width, 0, 1) - q)

        name, notes = f"quantile({column}, {q:g})", _tie_notes(distinct, place, stage.weight, q)
        start, step = float(np.quantile(y, q)), float(y.std())
        return Equation(name, totals, start, step, smooth=False, notes=notes, heaps=distinct[heaped], ramp=ramp)

    request = _Request(data, design, known_means, population_size, replication, plausible_values, imputation)
    return request.solve([column], build)


def _tie_notes(distinct: Array, place: Array, weight: Array, q: float) -> list[Note]:
    mass = np.bincount(place, weight) / weight.sum()
    at = min(int(np.searchsorted(np.cumsum(mass), q)), len(mass) - 1)
    if np.sum(place == at) < _HEAP or mass[at] <= np.sqrt(q * (1 - q) / len(place)):
        return []
    text = (
        f"{mass[at]:.0%} of the population is tied at {distinct[at]:g}, which is the quantile. Its interval can only "
        "move in steps, so it may be that one value, and its standard error says little."
    )
    return [Note(text, ApproximationWarning, "estimate.tied-quantile")]


@imputations_apart
def el_estimate(
    function: Callable[[pd.DataFrame, float], Any],
    data: Any,
    design: AnyDesign = None,
    *,
    start: float = 0.0,
    name: str = "theta",
    known_means: Known = None,
    population_size: float | None = None,
    replication: Replication | None = None,
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
) -> SingleStageResult:
    """The θ at which `function(data, θ)`, one value a row, has a population total of zero.

    Parameters
    ----------
    function
        It must be defined for every θ, with a total that changes sign once. Plausible values for it are a mapping.
    start
        A first guess.
    name
        The parameter's name in the result.
    data, design, known_means, population_size, replication, plausible_values, imputation
        As in `el_mean`.

    Returns
    -------
    SingleStageResult
        Its `summary()` has one row.
    """
    if plausible_values is not None and not isinstance(plausible_values, Mapping):
        raise InputError("el_estimate needs to know what plausible values stand for: plausible_values={'y': [...]}.")

    def build(stage: SingleStage) -> Equation:
        rows = stage.whole_rows()

        def totals(theta: float) -> Array:
            values = np.asarray(function(rows, theta), dtype=float)
            if values.shape != (len(rows),) or not np.isfinite(values).all():
                raise InputError(
                    f"The function must give one finite number a row, and at {theta:g} it does not. Leave out "
                    "incomplete rows with Design(subset=...)."
                )
            return stage.totals(values)

        return Equation(name, totals, float(start), 0.1 * abs(start) or 0.1)

    request = _Request(data, design, known_means, population_size, replication, plausible_values, imputation)
    return request.solve(list(plausible_values or ()), build, one_outcome=False)
