"""Weighted estimating equations: (3.17) to (3.20) and (3.12) of Rao, Verret and Hidiroglou (2013)."""

from functools import partial
from typing import Any

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.errors import BoundaryWarning, InputError, Note, require_choice
from samplemodel.survey.build import build_sample
from samplemodel.survey.design import Design
from samplemodel.survey.replication import Replication
from samplemodel.survey.sample import Sample
from samplemodel.survey.scaling import Weights
from samplemodel.survey.series import PlausibleValues
from samplemodel.weighted.apart import imputations_apart
from samplemodel.weighted.estimation import NOISY_MOMENTS, estimate
from samplemodel.weighted.pairs import Joint, Pairs
from samplemodel.weighted.result import Solution, WeightedResult


@imputations_apart
def wee(
    formula: str,
    data: Any,
    design: Design | None = None,
    *,
    joint: Joint = "auto",
    unit_stratum: str | None = None,
    within: str = "pairs",
    units: str | None = None,
    replication: Replication | None = None,
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
    leverage: bool = False,
) -> WeightedResult:
    """Moment estimators for a random intercept, consistent however few units each cluster has.

    Parameters
    ----------
    formula, data, design, replication, plausible_values, imputation, leverage
        As in `pml`.
    joint, unit_stratum
        As in `pairwise`.
    within
        The estimator of the residual variance: "pairs" for (3.19), or "korn-graubard" for (3.12). Either way the
        between-cluster variance is the total variance less this one.
    units
        For "korn-graubard", the column with each cluster's number of units; by default the sum of its weights.

    Returns
    -------
    WeightedResult
        The estimates with design-based errors.

    See Also
    --------
    pairwise : Also takes random slopes and a binary outcome.

    References
    ----------
    Rao, J. N. K., Verret, F. and Hidiroglou, M. A. (2013). A weighted composite likelihood approach to inference for
    two-level models from survey data. *Survey Methodology*, 39, 263–282.
    """
    require_choice("within", within, ("pairs", "korn-graubard"))
    if units and within == "pairs":
        raise InputError("units is used only with within='korn-graubard'. Drop it, or choose that.")
    extra = list(filter(None, [unit_stratum, units]))
    sample = build_sample(formula, data, design, replication, plausible_values, imputation, extra=extra)
    sample.require_structure("wee")
    sizes = None
    if within == "korn-graubard":
        sizes = sample.cluster_numbers(units, "units") if units else sample.clusters.sum(sample.unit_weight)
        if units and not np.all(np.isfinite(sizes) & (sizes >= sample.clusters.counts)):
            raise InputError(
                f"units {units!r} is below the number sampled in some cluster. It must count all its units."
            )
    solver = partial(_solve, Pairs(sample, joint, unit_stratum), sizes)
    return estimate("wee", "Weighted estimating equations", sample, solver, None, leverage)


def _solve(pairs: Pairs, sizes: Array | None, sample: Sample, weights: Weights, full: Solution | None) -> Solution:
    clusters, weight = sample.clusters, weights.overall
    basis = sample.working_basis
    X = sample.X @ basis
    information = (X.T * weight) @ X
    if np.linalg.cond(information) > 1e13:
        raise np.linalg.LinAlgError("The weighted design matrix is singular.")
    beta = np.linalg.solve(information, X.T @ (weight * sample.y))
    residual = sample.y - X @ beta
    total = weight @ residual**2 / weight.sum()

    centred = clusters.centre(residual)
    count, partners = pairs.apply(weights, np.column_stack([np.ones(len(X)), centred])).T
    # Half of `pull` is the derivative of Σ w (r_j - r_k)² in r_j.
    pull = count * centred - partners
    factor = np.ones(len(clusters))
    if sizes is not None:
        paired = clusters.sum(count)
        factor = np.divide((sizes - 1) * weights.cumulative[0], paired, out=np.zeros(len(paired)), where=paired > 0)
    squares, count = factor * clusters.sum(pull * centred), factor * clusters.sum(count)
    within = squares.sum() / count.sum()
    estimates = np.r_[basis @ beta, max(total - within, 0), within]
    untruncated = np.r_[estimates[:-2], total - within, within]
    if full:
        return Solution(untruncated)

    on_beta = clusters.sum(X * (weight * residual)[:, None]) @ np.linalg.inv(information)
    on_total = clusters.sum(weight * (residual**2 - total)) / weight.sum()
    on_within = (squares - within * count - 2 * on_beta @ (X.T @ (pull * factor[clusters.index]))) / count.sum()
    notes = list(pairs.notes)
    if total <= within:
        text = (
            f"{clusters.parameters[0]} has the moment estimate {total - within:.4g}, and is set to zero. "
            + NOISY_MOMENTS
        )
        notes.append(Note(text, BoundaryWarning, "estimate.boundary"))
    facts = {"Joint probabilities": pairs.description} | (
        {} if sizes is None else {"Residual variance": "Korn and Graubard's"}
    )
    return Solution(
        estimates,
        np.column_stack([on_beta @ basis.T, on_total - on_within, on_within]),
        notes,
        facts,
        untruncated=untruncated,
    )
