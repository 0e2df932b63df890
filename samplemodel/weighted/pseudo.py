"""Pseudo-maximum likelihood, and probability-weighted IGLS, which for a Gaussian outcome has the same solution."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from samplemodel.core import limits
from samplemodel.core.arrays import Array
from samplemodel.core.errors import (
    ApproximationWarning,
    ConvergenceError,
    DataWarning,
    Note,
    SeparationError,
    require_count,
)
from samplemodel.core.optimise import positive_definite
from samplemodel.results.comparison import Comparison
from samplemodel.survey.build import build_sample
from samplemodel.survey.design import Design
from samplemodel.survey.replication import Replication
from samplemodel.survey.sample import Sample
from samplemodel.survey.scaling import DEFAULT_SIZE, SCALINGS, Weights, for_scaling, is_default
from samplemodel.survey.series import PlausibleValues
from samplemodel.weighted.apart import imputations_apart
from samplemodel.weighted.coordinates import Coordinates
from samplemodel.weighted.discrete import fit_discrete, start_values, value_and_scores
from samplemodel.weighted.estimation import estimate
from samplemodel.weighted.gaussian import fit_gaussian
from samplemodel.weighted.intercept import CentredRows, solve_intercept
from samplemodel.weighted.nested import NestedGaussian
from samplemodel.weighted.quadrature import NestedQuadrature
from samplemodel.weighted.result import Solution, WeightedResult

_DEFAULT_POINTS = {1: 12, 2: 7, 3: 5, 4: 5, 5: 3, 6: 3}
# How far more points may move an estimate, in standard errors, before they are used and before a warning.
_REFINE, _WARN = 0.01, 0.05


@imputations_apart
def pw(
    formula: str,
    data: Any,
    design: Design | None = None,
    *,
    scaling: str = DEFAULT_SIZE,
    replication: Replication | None = None,
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
    leverage: bool = False,
) -> WeightedResult:
    """Probability-weighted iterative generalised least squares (Pfeffermann et al., 1998), for a Gaussian outcome.

    Parameters
    ----------
    formula, data, design, scaling, replication, plausible_values, imputation, leverage
        As in `pml`.

    Returns
    -------
    WeightedResult
        The estimates with design-based errors. It is what Stata's `mixed` gives with weights at both levels.

    See Also
    --------
    pml : The same estimator for any family.
    cml : Keeps the variances unbiased in small clusters.

    References
    ----------
    Pfeffermann, D., Skinner, C. J., Holmes, D. J., Goldstein, H. and Rasbash, J. (1998). Weighting for unequal
    selection probabilities in multilevel models. *Journal of the Royal Statistical Society, Series B*, 60, 23–40.

    Examples
    --------
    >>> import numpy as np
    >>> from samplemodel import Design, pw, simulate
    >>> rng = np.random.default_rng(1)
    >>> data = simulate.school_sample(simulate.school_population(rng), rng)
    >>> result = pw("score ~ sex + (1 | school)", data, Design(cluster_prob="cluster_prob", unit_prob="unit_prob"))
    >>> list(result.summary().columns)
    ['estimate', 'se', 'lower', 'upper']
    """
    sample = build_sample(
        formula, data, design, replication, plausible_values, imputation, derive_weights=is_default(scaling)
    )
    return _fit("pw", "Probability-weighted IGLS", sample, scaling, None, leverage)


@imputations_apart
def pml(
    formula: str,
    data: Any,
    design: Design | None = None,
    *,
    family: str = "gaussian",
    scaling: str = DEFAULT_SIZE,
    points: int | None = None,
    replication: Replication | None = None,
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
    leverage: bool = False,
) -> WeightedResult:
    """Pseudo-maximum likelihood (Rabe-Hesketh and Skrondal, 2006), with random slopes and any number of levels.

    Parameters
    ----------
    formula
        In lme4's syntax.
    data
        A pandas or Polars DataFrame, which is not modified; or a list of imputed ones.
    design
        The columns that describe how the sample was drawn.
    family
        "gaussian"; "bernoulli", "binomial" or "ordinal" (logit link); or "poisson" (log link).
    scaling
        Of the unit weights in each cluster: "size" (they sum to the number of units), "effective" (to the effective
        number), "none", "cluster" (their sum moves to the cluster's weight, and they become 1) or "size-offset"
        (as "size", with the factor moved to the cluster's weight). By default "size", after a design's only
        `overall_weight` has been split between the stages; naming a scaling takes the weights as they stand.
    points
        Adaptive quadrature points for each effect; 1 is Laplace's approximation. By default as many as it takes.
    replication
        Another way to give the design's `replication`. Without any, errors come from the sandwich.
    plausible_values
        Columns to fit in turn and pool by Rubin's rules, as a list or a range such as "PV1..10MATH". The formula's
        response is then only a label. Or a mapping from any of the formula's variables to such columns.
    imputation
        The column that numbers the imputations of a stacked table.
    leverage
        Whether the coefficients get Bell and McCaffrey's variance, which allows for PSUs that pull the fit towards
        themselves. The default is the usual sandwich, as in Stata. Either way each has its own degrees of freedom.

    Returns
    -------
    WeightedResult
        The estimates with design-based errors, and all that follows from them.

    See Also
    --------
    compare_scalings : Fits it under every scaling of the weights.
    cml : Has less bias in small clusters.

    References
    ----------
    Rabe-Hesketh, S. and Skrondal, A. (2006). Multilevel modelling of complex survey data. *Journal of the Royal
    Statistical Society, Series A*, 169, 805–827.

    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression with multi-stage
    samples. *Survey Methodology*, 28, 169–181.

    Examples
    --------
    >>> import numpy as np
    >>> from samplemodel import Design, pml, simulate
    >>> rng = np.random.default_rng(1)
    >>> data = simulate.school_sample(simulate.school_population(rng), rng)
    >>> data["grade"] = np.digitize(data["score"], [60, 90])
    >>> design = Design(cluster_prob="cluster_prob", unit_prob="unit_prob")
    >>> result = pml("grade ~ sex + (1 | school)", data, design, family="ordinal")
    >>> list(result.summary().index)
    ['sex', 'cut[0|1]', 'cut[1|2]', 'var(school)']
    """
    sample = build_sample(
        formula,
        data,
        design,
        replication,
        plausible_values,
        imputation,
        family=family,
        derive_weights=is_default(scaling),
    )
    return _fit("pml", "Pseudo-maximum likelihood", sample, scaling, points, leverage)


def compare_scalings(formula: str, data: Any, design: Design | None = None, **arguments: Any) -> Comparison:
    """Fit `pml` under every scaling, and return a `Comparison` of them.

    Parameters
    ----------
    formula, data, design
        As in `pml`.
    arguments
        Any others of `pml`, but for `scaling`.

    Returns
    -------
    Comparison
        A row for each parameter and scaling.
    """
    return Comparison({f"pml ({name})": pml(formula, data, design, scaling=name, **arguments) for name in SCALINGS})


def _fit(method: str, title: str, sample: Sample, scaling: str, points: int | None, leverage: bool) -> WeightedResult:
    sample, notes = for_scaling(sample, scaling), []
    if points is not None:
        require_count("points", points)
        limits.require_within(points, limits.QUADRATURE_POINTS, "The number of quadrature points", "Use fewer.")
        if sample.family.linear:
            text = "points had no effect: a Gaussian outcome needs no quadrature."
            notes.append(Note(text, DataWarning, "run.unused-argument"))
    if scaling != "none" and any(np.any(level.weight != 1) for level in sample.levels[:-1]):
        text = "Scaling applies to the unit weights; those of the middle levels keep their totals."
        notes.append(Note(text, code="estimate.middle-weights"))
    solver = partial(_gaussian, scaling) if sample.family.linear else partial(_discrete, scaling, points)
    return estimate(method, title, replace(sample, notes=(*sample.notes, *notes)), solver, scaling, leverage)


def _gaussian(scaling: str, sample: Sample, weights: Weights, full: Any) -> Solution:
    coordinates = full.warm[0] if full else Coordinates(sample)
    model = NestedGaussian(coordinates, weights.scaled(scaling))
    solution: Any = fit_gaussian(model, coordinates, full and full.warm[1])
    if full:
        return solution
    optimum, contrast, variance = solution.warm
    effects = coordinates.natural_effects(*model.effects(contrast, variance))
    is_simple = [level.terms for level in sample.levels] == [("Intercept",)]
    refit = None
    if is_simple and sample.sampling.replicates:
        rows = CentredRows(sample.clusters, coordinates.X, coordinates.y)
        refit = partial(_refit_intercept, scaling, coordinates, rows, float(optimum.point[0] ** 2))
    return replace(solution, facts={"Scaling": scaling}, effects=effects, warm=(coordinates, optimum), refit=refit)


def _refit_intercept(
    scaling: str, coordinates: Coordinates, rows: CentredRows, start: float, sets: Sequence[Weights]
) -> Array:
    """The likelihood's scores are the equations of `solve_intercept`, except on the boundary."""
    scaled = [each.scaled(scaling) for each in sets]
    moments = rows.moments(np.array([each.unit for each in scaled]))
    found, converged = solve_intercept(np.array([each.cumulative[0] for each in scaled]), moments, moments, start)
    found[~(converged & (found[:, -2:] > 0).all(axis=1))] = np.nan
    return np.array([coordinates.natural(each) for each in found])


def _discrete(scaling: str, points: int | None, sample: Sample, weights: Weights, full: Any) -> Solution:
    weights = weights.scaled(scaling)
    unit = sample.trials.sum() / (weights.overall @ sample.trials)
    if full:
        coordinates, optimum, used = full.warm
        try:
            start_values(coordinates, weights)
        except SeparationError:
            raise ConvergenceError("The replicate is separated.") from None
        return fit_discrete(NestedQuadrature(coordinates, weights, used), coordinates, unit, optimum.point, optimum)

    coordinates, dimensions = Coordinates(sample), sum(len(level.terms) for level in sample.levels)
    used = points or _DEFAULT_POINTS.get(dimensions, 1)
    remedy = "Lower points (1 is Laplace's approximation), or use fewer random terms."
    limits.require_within(used**dimensions, limits.QUADRATURE_NODES, "The number of quadrature nodes", remedy)
    limits.require_within(
        used**dimensions * len(sample), limits.QUADRATURE_CELLS, "Quadrature nodes times rows", remedy
    )
    start, count = start_values(coordinates, weights), coordinates.fixed_count
    while True:
        model = NestedQuadrature(coordinates, weights, used)
        solution: Any = fit_discrete(model, coordinates, unit, start)
        start, more = solution.warm.point, max(5, used + 2 + (used // 2 if dimensions < 3 else 0))
        if more**dimensions > min(limits.QUADRATURE_NODES, limits.QUADRATURE_CELLS / len(sample)):
            shift = np.nan
            break
        model = NestedQuadrature(coordinates, weights, more)
        moves = (
            unit
            * value_and_scores(model, coordinates, start)[1]
            @ np.linalg.inv(positive_definite(solution.warm.curvature))
        )
        shift = float(np.max(np.abs(moves.sum(axis=0)) / (moves.std(axis=0) * len(moves) ** 0.5 + 1e-3)))
        if points or not shift > _REFINE or more > 60 or more**dimensions * len(sample) > 2e7:
            break
        used = more
    notes = list(solution.notes)
    if not shift <= _WARN:
        moved = (
            "the model is too large to check"
            if np.isnan(shift)
            else f"{more} would move an estimate by {shift:.2f} standard errors"
        )
        text = f"Quadrature with points={used} may be inaccurate: {moved}. Raise points."
        notes.append(Note(text, ApproximationWarning, "estimate.quadrature"))
    if model.points == 1:
        model = NestedQuadrature(coordinates, weights, 2) if dimensions <= 12 else model
    effects = (
        coordinates.natural_effects(*model.effects(start[:count], coordinates.factors(start[count:])))
        if model.points > 1
        else ()
    )
    facts = {"Scaling": scaling, "Quadrature": f"{used} adaptive points" if used > 1 else "Laplace's approximation"}
    return replace(solution, notes=notes, facts=facts, effects=effects, warm=(coordinates, solution.warm, used))
