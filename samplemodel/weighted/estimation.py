"""What the multilevel estimators share: the choice of variance, imputations, and the result."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from samplemodel.core import limits
from samplemodel.core.arrays import Array
from samplemodel.core.errors import (
    ApproximationWarning,
    ConvergenceError,
    ConvergenceWarning,
    ConvexHullError,
    DataWarning,
    Note,
    across_imputations,
    announce,
)
from samplemodel.core.machine import single_threaded_blas
from samplemodel.core.references import LEVERAGE
from samplemodel.core.steps import Step, literal
from samplemodel.inference.design_variance import DesignVariance, design_variance, replicate_variance
from samplemodel.inference.leverage import Freedom, WorkingModel
from samplemodel.inference.wald import Wald, pool
from samplemodel.results.result import describe
from samplemodel.survey.account import pooling_steps, weight_steps
from samplemodel.survey.replicates import Refitting
from samplemodel.survey.sample import Sample
from samplemodel.survey.scaling import Weights
from samplemodel.weighted.result import Solution, WeightedResult
from samplemodel.weighted.support import ratio_holds, support_notes
from samplemodel.weighted.working import to_coefficients, working_model

# The third argument is the full sample's solution when a replicate is fitted, and only the estimate is wanted.
Solver = Callable[[Sample, Weights, Solution | None], Solution]
_MOST_FAILURES = 0.1
_BATCH_CELLS = 1_000_000
_NOT_CONVERGED = Note(
    "The optimiser did not converge, so these numbers are unreliable. Simplify the random part, or check the weights.",
    ConvergenceWarning,
    "estimate.not-converged",
)
WALD_INSTEAD = Note(
    "With replicates or imputations, intervals and tests are Wald's, not the profile ratio's.",
    code="estimate.wald-intervals",
)
NOISY_MOMENTS = "Moments are noisy when heavily weighted clusters have few units; compare with pw and the sample model."


def estimate(
    method: str,
    title: str,
    sample: Sample,
    solver: Solver,
    scaling: str | None,
    leverage: bool,
    variance_name: str = "sandwich",
) -> WeightedResult:
    """Solve each imputation, take its variance from the sandwich or from refits to the replicates, and pool.

    `scaling` is as in `working_model`. `variance_name` is what the result calls a variance from the influence values
    of `solver`.
    """
    names, positive, sampling = tuple(sample.parameters), sample.parameter_table.positive, sample.sampling
    sampling.require_variance()
    notes, parts, solutions, each_notes, own = list(sample.notes), [], [], [], None
    if leverage and (sampling.replicates or "jackknife" in variance_name):
        text = "leverage had no effect. It corrects the sandwich, and these errors come from a jackknife or replicates."
        leverage, notes = False, [*notes, Note(text, DataWarning, "run.unused-argument")]
    for version in sample.each_response():
        with single_threaded_blas():
            solution = solver(version, Weights.of(version), None)
            found = [*solution.notes, *([] if solution.converged else [_NOT_CONVERGED])]
            if sampling.replicates is None:
                assert solution.influence is not None
                variance = design_variance(solution.influence, sampling, merge=solution.profile is not None)
            else:
                gaps, failures = _refit(version, solver, solution)
                variance, found = replicate_variance(gaps, sampling), found + failures
            if (own is None or leverage) and not sampling.resamples_within:
                with suppress(*() if leverage else (np.linalg.LinAlgError,)):
                    model = working_model(version, solution.estimate, scaling)
                    own = own or Freedom(model, to_coefficients(sample), variance.freedom)
                    variance = _with_leverage(version, solution, model) if leverage else variance
            freedom = own.values if own else np.full(len(names), variance.freedom)
        parts.append(Wald(names, solution.estimate, variance.deviations, freedom, positive, own_freedom=own))
        solutions.append(solution)
        each_notes.append(found)
    notes += across_imputations(sample.imputations, each_notes)
    variance_name = "sandwich with Bell and McCaffrey's correction" if leverage else variance_name
    profile, thin = solutions[0].profile, support_notes(sample)
    notes += [*_fixed_clusters_note(sample), *thin, *variance.notes]
    if profile and (sampling.replicates or sample.imputations):
        profile = None
        notes.append(WALD_INSTEAD)
    elif profile:
        holds, remarks = ratio_holds(sample, parts[0].freedom, leverage or bool(thin))
        profile, notes = profile if holds else None, notes + remarks
    settings = solutions[0].facts | ({"Intervals": "profile empirical likelihood"} if profile else {})
    facts = describe(sample) | settings | {"Standard errors": sampling.describe(variance_name)}
    effects = [solution.effects for solution in solutions]
    result = WeightedResult(method, title, facts, tuple(dict.fromkeys(notes)), sample, pool(parts), effects, profile)
    how = "refitting to" if sampling.replicates else f"the {variance_name}, by"
    details = "; ".join(f"{name.lower()} {literal(value)}" for name, value in settings.items())
    result.steps = (
        *weight_steps(sample),
        *[Step("estimate.settings", f"The estimator's settings were: {details}.")] * bool(settings),
        Step("variance.source", f"Standard errors come from {how} {sampling.words}."),
        *[Step("variance.freedom", f"Each coefficient has its own degrees of freedom {LEVERAGE}.", (LEVERAGE,))]
        * bool(own),
        *pooling_steps(sample),
    )
    announce(result.notes)
    return result


def _with_leverage(sample: Sample, solution: Solution, model: WorkingModel) -> DesignVariance:
    """The adjustment takes the place of the factor n/(n - 1), and of centring on the mean of all PSUs."""
    assert solution.influence is not None
    psus, contrasts, influence = sample.psus, to_coefficients(sample), solution.influence
    cells, remedy = len(sample.levels[-1]) * contrasts.shape[1] ** 2, "Use fewer terms, or leave out leverage."
    limits.require_within(cells, limits.STORED_VALUES // 8, "Clusters times squared coefficients", remedy)
    plain = influence[:, contrasts.argmax(axis=0)]
    adjusted = influence + (model.adjusted(plain) - plain) @ contrasts.T
    moved = contrasts.any(axis=1)
    variance = design_variance(adjusted * np.where(moved, (1 - 1 / len(psus)) ** 0.5, 1), sample.sampling)
    mean = np.where(moved, adjusted.sum(axis=0), 0) * np.sqrt(np.mean(1 - psus.fraction) / len(psus))
    return replace(variance, deviations=np.vstack([variance.deviations, mean]))


def _batches(sample: Sample, replication: Refitting) -> Iterator[list[Weights]]:
    """The replicates' weights, as many at a time as are worth solving together."""
    sets, cells = replication.weights(sample), max(len(sample), len(sample.clusters) * len(sample.parameters) ** 2)
    while batch := list(islice(sets, max(_BATCH_CELLS // cells, 1))):
        yield batch


def _solve_batch(sample: Sample, solver: Solver, full: Solution, batch: list[Weights]) -> Array:
    failures = np.linalg.LinAlgError, ConvergenceError, ConvexHullError
    found = np.full((len(batch), len(full.estimate)), np.nan)
    with suppress(*failures), np.errstate(all="ignore"):
        found = full.refit(batch) if full.refit else found
    for number in np.flatnonzero(np.isnan(found).any(axis=1)):
        with suppress(*failures):
            if (solution := solver(sample, batch[number], full)).converged:
                found[number] = solution.estimate
    return found


def _refit(sample: Sample, solver: Solver, full: Solution) -> tuple[Array, list[Note]]:
    """How far each replicate moves the estimate; NaN for one that cannot be fitted."""
    replication = sample.design.replication
    assert isinstance(replication, Refitting)
    gaps = np.vstack([_solve_batch(sample, solver, full, batch) for batch in _batches(sample, replication)])
    gaps -= full.estimate if full.untruncated is None else full.untruncated
    good = np.isfinite(gaps).all(axis=1)
    failed = f"{(~good).sum()} of {len(good)} replicates could not be fitted"
    if (~good).mean() > _MOST_FAILURES:
        raise ConvergenceError(
            f"{failed}, as happens when a term rests on few PSUs. Merge rare categories, or use the sandwich."
        )
    gaps -= gaps[good].mean(axis=0) if replication.is_biased else 0
    # Replicates that all stay on a boundary say nothing of the error there.
    gaps[~good] = gaps[:, (full.estimate == 0) & ~gaps[good].any(axis=0)] = np.nan
    note = Note(f"{failed}, and were left out of the variance.", ApproximationWarning, "variance.failed-replicates")
    return gaps, [] if good.all() else [note]


def _fixed_clusters_note(sample: Sample) -> list[Note]:
    top = sample.levels[-1]
    if not sample.sampling.resamples_within:
        return []
    text = (
        f"The replicates mostly resample within each {top.name}, so the errors take these clusters as fixed. For "
        f"errors that include the variation of the {top.name} effects, leave out replication and name strata and psu."
    )
    return [Note(text, ApproximationWarning, "variance.within-clusters")]
