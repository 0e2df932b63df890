"""What the multilevel estimators share: the choice of variance, imputations, and the result."""

from collections.abc import Callable, Sequence

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.errors import (
    ApproximationWarning,
    ConvergenceError,
    ConvergenceWarning,
    ConvexHullError,
    Note,
    announce,
    prefixed,
)
from samplemodel.core.machine import single_threaded_blas
from samplemodel.inference.design_variance import design_variance
from samplemodel.inference.wald import Wald, pool
from samplemodel.results.result import describe
from samplemodel.survey.sample import Sample
from samplemodel.weighted.replicates import Replication, WeightedRows, replicate_columns
from samplemodel.weighted.result import Solution, WeightedResult
from samplemodel.weighted.sandwich import single_psu_note
from samplemodel.weighted.scaling import Weights

__all__ = ["NOISY_MOMENTS", "WALD_INSTEAD", "Solver", "estimate", "replicate_columns"]

# The third argument is the full sample's solution when a replicate is fitted, and only the estimate is wanted.
Solver = Callable[[Sample, Weights, Solution | None], Solution]
_MOST_FAILURES = 0.1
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
    replication: Replication | None,
    variance_name: str = "sandwich",
) -> WeightedResult:
    """Solve each imputation, take its variance from the sandwich or from replicates, and pool.

    `variance_name` is what the result calls a variance from the influence values of `solver`.
    """
    names, positive, rows = tuple(sample.parameters), sample.parameter_table.positive, WeightedRows.of(sample)
    variance_notes: list[Note] = []
    if replication is None:
        sample.psus.require_variance()
        freedom, source = float(sample.psus.freedom), f"{variance_name} over {sample.psus.describe()}"
    else:
        freedom, variance_notes, source = replication.freedom(rows), replication.notes_for(rows), replication.describe()

    notes, parts, solutions = list(sample.notes), [], []
    for label, version in zip(sample.imputations or [""], sample.each_response(), strict=True):
        with single_threaded_blas():
            solution = solver(version, Weights.of(version), None)
            found = [*solution.notes, *([] if solution.converged else [_NOT_CONVERGED])]
            if replication is None:
                assert solution.influence is not None
                variance = design_variance(solution.influence, version, merge=solution.profile is not None)
                deviations, variance_notes = variance.deviations, variance.notes
            else:
                deviations, failures = _replicate(version, solver, solution, replication)
                found += failures
        notes += [prefixed(f"{label}: ", note) if label and note.category else note for note in found]
        parts.append(Wald(names, solution.estimate, deviations, np.full(len(names), freedom), positive))
        solutions.append(solution)

    profile = solutions[0].profile
    notes += [*single_psu_note(sample), *variance_notes]
    if profile and (replication or sample.imputations):
        profile = None
        notes.append(WALD_INSTEAD)
    facts = describe(sample) | solutions[0].facts | {"Standard errors": source}
    facts |= {"Intervals": "profile empirical likelihood"} if profile else {}
    effects = [solution.effects for solution in solutions]
    result = WeightedResult(method, title, facts, tuple(dict.fromkeys(notes)), sample, pool(parts), effects, profile)
    announce(result.notes)
    return result


def _replicate(
    sample: Sample, solver: Solver, full: Solution, replication: Replication
) -> tuple[Array, Sequence[Note]]:
    scales = replication.scales_for(WeightedRows.of(sample))
    gaps = np.full((len(scales), len(full.estimate)), np.nan)
    inside = np.zeros(len(scales))
    for row, weights in enumerate(replication.weights(sample)):
        inside[row] = _change_inside_clusters(weights)
        try:
            solution = solver(sample, weights, full)
        except (np.linalg.LinAlgError, ConvergenceError, ConvexHullError):
            continue
        if solution.converged:
            gaps[row] = solution.estimate - (full.estimate if full.untruncated is None else full.untruncated)
    good = np.isfinite(gaps).all(axis=1)
    failed = f"{(~good).sum()} of {len(good)} replicates could not be fitted"
    if (~good).mean() > _MOST_FAILURES:
        raise ConvergenceError(
            f"{failed}, as happens when a term rests on few PSUs. Merge rare categories, or use the sandwich."
        )
    gaps = gaps[good] - (gaps[good].mean(axis=0) if replication.is_biased else 0)
    # Replicates that all stay on a boundary say nothing of the error there.
    gaps[:, (full.estimate == 0) & ~gaps.any(axis=0)] = np.nan
    notes = (
        []
        if good.all()
        else [Note(f"{failed}, and were left out of the variance.", ApproximationWarning, "variance.failed-replicates")]
    )
    if not replication.is_biased and scales @ inside > 0.5:
        name = sample.levels[-1].name
        text = (
            f"The replicates mostly resample within each {name}, so the errors take these clusters as fixed. For "
            f"errors that include the variation of the {name} effects, leave out replication and name strata and psu."
        )
        notes.append(Note(text, ApproximationWarning, "variance.within-clusters"))
    return gaps * np.sqrt(scales[good] * scales.sum() / scales[good].sum())[:, None], notes


def _change_inside_clusters(replicate: Weights) -> float:
    """The rows' mean squared change in weight below the top level. Its scaled sum is 1 if all resampling is there."""
    sample = replicate.sample
    factor = replicate.unit / sample.unit_weight
    for level, weight in zip(sample.levels[:-1], replicate.levels, strict=False):
        factor = factor * (weight / level.weight)[level.index]
    return float(np.mean((factor - 1) ** 2))
