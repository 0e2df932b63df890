"""Notices answers that rest on a few PSUs, whose design-based errors cannot be trusted."""

import numpy as np

from samplemodel.core.arrays import CACHED_ROWS, Array, blocks
from samplemodel.core.errors import ApproximationWarning, Note, listing
from samplemodel.survey.level import weight_above_rows
from samplemodel.survey.sample import Sample

_WHOLE = 0.999
# So many PSUs are few, if they are also less than this share of all.
_FEW, _SMALL_SHARE = 10, 0.25
# On real populations, designs that drew clusters by size stayed below 1, and the others were mostly above 3.
_UNEVEN, _ENOUGH = 2.0, 50


def support_notes(sample: Sample) -> list[Note]:
    """Replicates that resample within the PSUs do not rest on those."""
    if sample.sampling.resamples_within:
        return []
    psu = np.unique(sample.psus.of, return_inverse=True)[1][sample.levels[-1].index]
    lone = _lone_terms(sample)
    text = (
        f"{'A contrast of ' * (len(lone) > 1)}{listing(lone)} varies in one PSU only, so the standard errors that "
        "involve it are far too small. Merge categories, or drop it."
    )
    notes = [Note(text, ApproximationWarning, "variance.single-psu-term")] * bool(lone)
    if rare := {term: count for term, count in _rare_terms(sample, psu).items() if term not in lone}:
        text = (
            f"{listing((f'{term} rests on about {count:.0f} PSUs' for term, count in rare.items()), 12)}, of "
            f"{psu.max() + 1:,}. Tests and intervals for such a term are rough. Merge rare categories, or say so where "
            "you report it."
        )
        notes.append(Note(text, ApproximationWarning, "variance.few-psus-term"))
    return notes + _dominance_notes(sample)


def ratio_holds(sample: Sample, freedom: Array, rough: bool) -> tuple[bool, list[Note]]:
    """Whether a profile ratio may stand, given each parameter's degrees of `freedom`, for which it does not allow.

    It may not if the fit is known to be `rough`, or if a label of clusters has few.
    """
    few = {
        name: own
        for name, own in zip(sample.parameters, freedom, strict=True)
        if own < min(_FEW, sample.sampling.freedom / 2)
    }
    of_clusters = zip(sample.terms, sample.X.T, sample.cluster_columns, strict=True)
    if rough or any(term in few and constant and _is_label(column) for term, column, constant in of_clusters):
        text = "The profile ratio does not allow for the leverage of a few PSUs, so intervals and tests are Wald's."
        return False, [Note(text, code="estimate.wald-intervals")]
    text = (
        f"The profile ratio does not allow for the few degrees of freedom of {listing(few)}, so those intervals may be "
        "too short. With leverage=True they are Wald's, which do."
    )
    return True, [Note(text, code="estimate.ratio-freedom")] * bool(few)


def _is_label(column: Array) -> bool:
    """It has two values, or is mostly zero, as when a label multiplies a covariate."""
    if np.count_nonzero(column) < len(column) / 2:
        return bool(column.any())
    # A glance at the first rows spares most covariates a sorting.
    return len(np.unique(column[:CACHED_ROWS])) <= 2 and len(np.unique(column)) == 2


def _effective(shares: Array) -> Array:
    return shares.sum(axis=0) ** 2 / np.sum(shares**2, axis=0)


def _is_few(count: float, of: int) -> bool:
    return count < min(_FEW, _SMALL_SHARE * of)


def _lone_terms(sample: Sample) -> list[str]:
    """A contrast that one PSU alone determines leaves no residual there, so its error cannot be estimated.

    Such a PSU has a leverage of 1 in some direction, however the terms are coded.
    """
    psu, X = sample.psus.of[sample.levels[-1].index], sample.working_X
    basis = sample.working_basis / len(X) ** 0.5
    leverage = np.concatenate([((X[rows] @ basis) ** 2).sum(axis=1) for rows in blocks(len(X), CACHED_ROWS)])
    involved = np.zeros(X.shape[1], dtype=bool)
    for candidate in np.flatnonzero(np.bincount(psu, leverage) > _WHOLE):
        rows = X[psu == candidate] @ basis
        values, vectors = np.linalg.eigh(rows.T @ rows)
        sizes = np.abs(basis @ vectors[:, values > _WHOLE]) * np.linalg.norm(X, axis=0)[:, None]
        involved |= (sizes > 0.05).any(axis=1)
    lone = [term for term, named in zip(sample.working_terms, involved, strict=True) if named]
    return [term for term in lone if term in sample.terms and term != "Intercept"]


def _rare_terms(sample: Sample, psu: Array) -> dict[str, float]:
    """The labels that few PSUs bear on, with that number: Kish's, of their shares in a fit where all count alike.

    A rare reference category makes all the others rare. A continuous covariate has only its degrees of freedom.
    """
    labels = [position for position, column in enumerate(sample.working_X.T) if _is_label(column)]
    if not labels:
        return {}
    X, weight = sample.working_X @ sample.working_basis, 1 / np.bincount(psu)[psu]
    contrasts = sample.working_basis @ np.linalg.inv((X.T * weight) @ X)
    found = {
        sample.working_terms[k]: float(_effective(np.bincount(psu, weight * (X @ contrasts[k]) ** 2))) for k in labels
    }
    return {term: count for term, count in found.items() if _is_few(count, psu.max() + 1)}


def _dominance_notes(sample: Sample) -> list[Note]:
    """By the weights of the clusters and by those of the units, since estimators differ in which they follow."""
    of_clusters = weight_above_rows(sample.levels)[sample.clusters.starts]
    totals = of_clusters, sample.clusters.sum(sample.overall_weight)
    psu, count = sample.psus.of[sample.levels[-1].index[sample.clusters.starts]], int(sample.psus.occupied.sum())
    unweighted = _effective(np.bincount(psu, sample.clusters.counts))
    effective = min(float(_effective(np.bincount(psu, total))) for total in totals)
    if not _is_few(effective, count) or effective > unweighted / 2:
        return []
    text = (
        f"A few PSUs hold nearly all the weight: the {count:,} count as about {effective:.1f}. Design-based tests and "
        "intervals are then rough. Check the largest weights, and compare with a fit in which they are trimmed."
    )
    return [Note(text, ApproximationWarning, "variance.dominant-weights")]


def large_cluster_notes(sample: Sample) -> list[Note]:
    """If clusters differ much in size and were not drawn by it, most samples miss the largest, which decide variances.

    The measure is 1 for clusters of equal total weight. One that was certain to be drawn adds nothing to it.
    """
    weight = weight_above_rows(sample.levels)[sample.clusters.starts]
    share = sample.clusters.sum(sample.overall_weight * sample.trials)
    share /= share.sum()
    uneven = len(share) * np.sum(share**2 * (1 - 1 / np.maximum(weight, 1)))
    if uneven < _UNEVEN or np.sum(share**2) < 1 / _ENOUGH:
        return []
    text = (
        f"The {len(share):,} sampled clusters stand for very unequal numbers of units, and count as about "
        f"{1 / np.sum(share**2):.0f}. The sample may then have missed the few large ones that decide the variances, so "
        f"the intervals of {listing(name for name in sample.parameters if name.startswith('var('))} may be too short."
    )
    return [Note(text, ApproximationWarning, "variance.large-clusters")]
