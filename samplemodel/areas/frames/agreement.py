"""Compares a frame with the sample, to catch other units, stray codes and ids that have slipped."""

from dataclasses import replace

import numpy as np

from samplemodel.bayes.draws import Clusters
from samplemodel.bayes.selection.base import ClusterSelection
from samplemodel.bayes.selection.sizes import Sizes
from samplemodel.core.arrays import Array
from samplemodel.core.errors import ApproximationWarning, DataWarning, InputError, Note, listing
from samplemodel.survey.sample import Sample

_SMALL = 1e-3


def compare_covariates(sample: Sample, X: Array, labels: Array, found: Array) -> list[Note]:
    """`X` has each cluster's means of the fixed terms, and `found` locates the sampled ones, or is -1."""
    notes, low, high = [], sample.X.min(axis=0), sample.X.max(axis=0)
    span = high - low + 1e-9 * np.abs(high)
    far = (low - span / 2 > X) | (high + span / 2 < X)
    for column in np.flatnonzero(far.any(axis=0)):
        worst = np.argmax(np.abs(X[:, column] - low[column]) * far[:, column])
        text = (
            f"The frame's {sample.terms[column]} lies far outside the sample's range, {low[column]:,.6g} to "
            f"{high[column]:,.6g}, in {far[:, column].sum():,} of its clusters; it is {X[worst, column]:,.6g} in "
            f"{labels[worst]}. Check its units and missing codes."
        )
        notes.append(Note(text, DataWarning, "frame.covariate-range"))
    differs = (np.abs(X[found] - sample.X[sample.clusters.starts]) > 0.02 * span) & sample.cluster_columns
    differs[found < 0] = False
    if differs.any():
        text = (
            f"The frame and the sample disagree on {listing(np.array(sample.terms)[differs.any(axis=0)])} for "
            f"{sample.clusters.name} {listing(sample.clusters.labels[differs.any(axis=1)])}. Check that the ids match."
        )
        notes.append(Note(text, DataWarning, "frame.covariate-differs"))
    return notes


def reconcile(
    model: ClusterSelection | None, clusters: Clusters, found: Array, eligible: Array, partial: bool
) -> tuple[Clusters, list[Note]]:
    """Brings the frame's sizes and sampling rates to the sample's scale. `eligible` clusters could have been drawn."""
    if model is None or model.measures is None:
        return clusters, []
    clusters, notes = _compare_sizes(model.measures, clusters, found)
    unsized = eligible & np.isnan(clusters.log_size)
    unsized[found[found >= 0]] = False
    if not model.selects or not unsized.any():
        return clusters, notes
    log_rate, remarks = _log_rate(model.measures, None if partial else eligible)
    return replace(clusters, log_rate=log_rate), [*notes, *remarks]


def _compare_sizes(sizes: Sizes, clusters: Clusters, found: Array) -> tuple[Clusters, list[Note]]:
    """Sizes must be those of the sample. Weights on another scale are brought to the sample's."""
    if not np.isfinite(gap := np.r_[clusters.log_size, np.nan][found] - sizes.log_size).any():
        return clusters, []
    shift = float(np.nanmedian(gap))
    scatter = float(np.nanmedian(np.abs(gap - shift)) / sizes.log_size.std())
    what = f"{sizes.column!r}" if sizes.column else "cluster weight or probability"
    if scatter > 0.3:
        raise InputError(
            f"The frame's {what} does not follow the sample's, for the same clusters. Check that the ids match, or "
            "drop that column from the frame."
        )
    if sizes.column and abs(shift) > 0.1:
        raise InputError(
            f"The frame's {what} is about {np.exp(shift):.3g} times the sample's, for the same clusters. Give both in "
            "the same units."
        )
    notes = []
    if scatter > 0.05 or (sizes.column and abs(shift) > 0.02):
        text = (
            f"The frame's {what} differs somewhat from the sample's. The model needs the one that was used in "
            "selection."
        )
        notes.append(Note(text, DataWarning, "frame.size-differs"))
    if not sizes.column and abs(shift) > 1e-3:
        text = f"The frame's {what} is on another scale than the sample's, and is brought to that one."
        notes.append(Note(text, code="frame.size-rescaled"))
        clusters = replace(clusters, log_size=clusters.log_size - shift)
    return clusters, notes


def _log_rate(sizes: Sizes, eligible: Array | None) -> tuple[float, list[Note]]:
    """The complement rule needs true probabilities. A whole frame shows their scale: the weights sum to its length."""
    level = sizes.sample.clusters
    if level.weight_column is not None and sizes.sample.design.cluster_prob:
        return 0.0, []
    weight = sizes.weight if level.weighted else sizes.weight * np.exp(-sizes.log_rate[0])
    plausible = level.weight_column is not None and weight.min() >= 1
    if eligible is None:
        return _assumed_rate(weight, plausible)
    # Clusters drawn from all areas at once stand also for those of the areas that they happened to miss.
    population = min(int(eligible.sum()), len(eligible), key=lambda count: abs(np.log(weight.sum() / count)))
    gap = float(np.log(weight.sum() / population))
    if level.weight_column is None:
        text = "With no cluster weight, the frame is taken as the whole population, to find the sampling fraction."
        return gap, [Note(text, code="frame.taken-as-whole")]
    if plausible and abs(gap) < 0.1 + 4 * weight.std() / weight.mean() / len(weight) ** 0.5:
        return 0.0, []
    text = (
        f"The cluster weights sum to {weight.sum():,.4g} and the frame has {population:,} clusters ({level.name}), so "
        "the weights are taken as rescaled. If the frame is only part of the population, say partial=True."
    )
    return gap, [Note(text, DataWarning, "frame.weights-rescaled")]


def _assumed_rate(weight: Array, plausible: bool) -> tuple[float, list[Note]]:
    """A partial frame does not show the weights' scale. Several at the least value are those of certain clusters."""
    least = weight.min()
    remedy = "Give the Design true probabilities as cluster_prob, or the frame each cluster's size."
    capped = 3 <= np.isclose(weight, least).sum() < len(weight) / 2 and len(np.unique(weight)) > len(weight) / 3
    if capped and not np.isclose(least, 1):
        text = f"The cluster weights stop at {least:.4g}, which is taken to mark certainty in rescaled weights."
        return float(np.log(least)), [Note(f"{text} {remedy}", DataWarning, "frame.weights-rescaled")]
    if plausible:
        text = "A partial frame cannot show whether the cluster weights were rescaled, so they are taken as they stand."
        doubt = ApproximationWarning if least >= 2 else None
        return 0.0, [Note(f"{text} {remedy}", doubt, "frame.weights-unchecked")]
    text = "Neither the cluster weights nor a partial frame show the sampling fraction, so it is taken as small."
    return float(np.log(least * _SMALL)), [Note(f"{text} {remedy}", ApproximationWarning, "frame.fraction-unknown")]
