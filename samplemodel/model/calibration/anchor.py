"""The design-based estimate against which a posterior is calibrated."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array
from samplemodel.core.errors import ApproximationWarning, ConvergenceError, Note, SampleModelError
from samplemodel.survey.sample import Sample
from samplemodel.survey.scaling import Weights
from samplemodel.weighted.census.discrete import fit_pseudo, quadrature
from samplemodel.weighted.census.estimator import solve_census
from samplemodel.weighted.census.units import unscaled_weights_fault
from samplemodel.weighted.coordinates import Coordinates
from samplemodel.weighted.gaussian import fit_gaussian
from samplemodel.weighted.nested import NestedGaussian
from samplemodel.weighted.result import Solution

_ONLY_SPREAD = "Calibration corrects the intervals' width, and cannot correct a bias."


@dataclass(frozen=True, eq=False)
class Anchor:
    """`solutions` has one for each imputation. If there is no anchor it is empty, and `missing` says why.

    Without weights an anchor knows nothing that the posterior does not, and it is not `used` to correct a bias.
    """

    method: str | None
    solutions: list[Solution]
    notes: list[Note]
    used: bool = True
    missing: str | None = None


def find_anchor(spec: Specification, estimate: Callable[[], Anchor]) -> Anchor:
    """The design-based `estimate`, if it can say anything of the posterior's bias."""
    if unheld := spec.beyond_weights:
        return _none(f"The Design has no weights, or only equal ones, for the selection that {unheld[0]} describes.")
    anchor, design = estimate(), spec.sample.design
    if design.weights_clusters or design.weights_units:
        return anchor
    note = Note(f"The Design has no weights. {_ONLY_SPREAD}", code="calibration.no-weights")
    return replace(anchor, notes=[note], used=False)


def design_based(spec: Specification, sample: Sample, census: bool = True) -> Anchor:
    """The `census` fit if it can be had, and otherwise pseudo-likelihood. The outcome is on the scale of the model."""
    samples, cells = sample.each_response(), spec.unit.fixed_cells if spec.unit else None
    notes = [
        Note(
            f"pml is no sound anchor for the variance of {level.name}, so only its interval's width is corrected.",
            code="calibration.area-variance",
        )
        for level in samples[0].levels[1:]
    ]
    if census and len(samples[0].levels) == 1:
        if fault := unscaled_weights_fault(samples[0]):
            text = (
                f"{fault} Calibration then aims at a population whose clusters are as large as their samples. That "
                "differs from the true one only where the formula is wrong; unscaled weights would remove the gap."
            )
            notes.append(Note(text, code="calibration.scaled-weights"))
        try:
            solutions = [_checked(solve_census(cells, part, Weights.of(part), None)) for part in samples]
            return Anchor("cml", solutions, notes)
        except (SampleModelError, np.linalg.LinAlgError) as error:
            text = f"The census likelihood could not be fitted, so pml stands in for it. {error}"
            notes = [Note(text, ApproximationWarning, "calibration.pml-anchor")]
    try:
        return Anchor("pml", [_checked(_pseudo_likelihood(part)) for part in samples], notes)
    except (SampleModelError, np.linalg.LinAlgError) as error:
        return _none(f"No design-based estimate could be made. {error}")


def _none(reason: str) -> Anchor:
    return Anchor(
        None,
        [],
        [Note(f"{reason} {_ONLY_SPREAD}", ApproximationWarning, "calibration.no-anchor")],
        used=False,
        missing=reason,
    )


def _checked(solution: Solution) -> Solution:
    if not solution.converged or not np.isfinite(solution.estimate).all():
        raise ConvergenceError("The optimiser did not converge.")
    return solution


def _pseudo_likelihood(sample: Sample) -> Solution:
    """With the weights below the top level scaled to effective sizes: raw ones pass sampling noise off as variance.

    Scaled ones still overstate an area's variance if it has few clusters. Its influence is therefore marked unknown.
    Where the formula is wrong, this anchor aims at a slightly different fit than the census's.
    """
    weights = Weights.of(sample).scaled("effective")
    lower = [_effective(level.weight, level.parent) for level in sample.levels[:-1]]
    weights, coordinates = replace(weights, levels=(*lower, weights.levels[-1])), Coordinates(sample)
    if sample.family.linear:
        solution = fit_gaussian(NestedGaussian(coordinates, weights), coordinates, None)
    else:
        solution = fit_pseudo(quadrature(coordinates, weights))
    assert solution.influence is not None
    areas = [level.name for level in sample.levels[1:]]
    of_areas = [entry.level in areas for entry in sample.parameter_table]
    return replace(solution, influence=np.where(of_areas, np.nan, solution.influence))


def _effective(weight: Array, group: Array) -> Array:
    return weight * (np.bincount(group, weight) / np.bincount(group, weight**2))[group]
