"""Notices weights that are impossible, absurd, or passed under the wrong argument."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note
from samplemodel.survey.columns import numbers
from samplemodel.survey.design import Design
from samplemodel.survey.level import Level, weight_above_rows

# pandas.read_sas turns a transport file's zeros into 5.4e-79. No real weight comes near this.
NEGLIGIBLE = 1e-30
# The warnings that say a column is not the kind of weight that it was passed as.
SUSPECT = {
    f"weights.{name}" for name in ("looks-like-probability", "looks-conditional", "looks-overall", "wrong-stage")
}
# A weight is absurd if a gap of this factor parts it from the rest. Certain PSUs lie far below, and rightly.
_GAP_BELOW, _GAP_ABOVE = 1000, 100


def weight_values(column: pd.Series, argument: str, negligible: float = NEGLIGIBLE) -> Array:
    """The column as numbers, which are possible for this argument of `Design`."""
    values = numbers(column, argument)
    if argument.endswith("prob"):
        bad = (values <= negligible) | (values > 1)
        rule = f"A probability lies in (0, 1]; if these are weights, pass them as {argument[:-4]}weight."
    else:
        bad = (values < 0) | np.isinf(values)
        rule = "A weight cannot be negative or infinite; if this is a missing code, declare it as one."
    if bad.any():
        row = int(np.argmax(bad))
        raise InputError(f"{argument} {column.name!r} is {values[row]:g} in row {column.index[row]}. {rule}")
    return values


def column_notes(table: pd.DataFrame, design: Design) -> list[Note]:
    """What each weight's values alone give away."""
    notes = []
    for argument, name in design.weight_columns():
        values = numbers(table[name], argument)
        notes += [*_probability_in_disguise(values, argument, name), *_absurd(values, argument, name, table.index)]
    return notes


def _probability_in_disguise(values: Array, argument: str, name: str) -> list[Note]:
    if argument.endswith("prob") or values.max() > 1 or np.ptp(values) <= 1e-6 * values.max():
        return []
    rival = "unit_prob, given the cluster" if argument == "overall_weight" else argument.replace("weight", "prob")
    text = f"{argument} {name!r} is never above 1, so it looks like a probability. If it is one, pass it as {rival}."
    return [Note(text, DataWarning, "weights.looks-like-probability")]


def _absurd(values: Array, argument: str, name: str, rows: pd.Index) -> list[Note]:
    weights = 1 / values if argument.endswith("prob") else values
    if weights.max() <= _GAP_ABOVE * weights.min():
        return []
    ordered = np.sort(weights)
    ratios, middle = ordered[1:] / ordered[:-1], len(ordered) // 2
    position = np.arange(len(ratios))
    # A weight of exactly 1 is a certain unit's, however large the others.
    below = (position < middle) & (ratios > _GAP_BELOW) & (ordered[:-1] != 1)
    above = (position >= middle) & (ratios > _GAP_ABOVE) & ((ordered[:-1] != 1) | (position > 0.9 * len(ratios)))
    odd = (weights <= ordered[:-1][below].max(initial=0)) | (weights >= ordered[1:][above].min(initial=np.inf))
    if not odd.any():
        return []
    row = int(np.argmax(odd))
    text = (
        f"{argument} {name!r} is far from the rest in {odd.sum():,} rows: it is {values[row]:g} in row {rows[row]}, "
        f"and its median is {np.median(values):g}. Such a value can decide the result. If it stands for zero or is a "
        "missing code, declare it missing."
    )
    return [Note(text, DataWarning, "weights.extreme")]


def stage_notes(table: pd.DataFrame, design: Design, levels: Sequence[Level], unit_weight: Array) -> list[Note]:
    """Warn of a weight that seems to belong to another stage."""
    clusters = levels[0]
    if (design.unit_weight or design.unit_prob) and (note := _overall_in_disguise(unit_weight, design, levels)):
        return [note]
    if design.overall_weight and len(levels) == 1 and _falls_like_a_conditional_weight(unit_weight, clusters):
        text = (
            f"overall_weight {design.overall_weight!r} is below the cluster weight in many rows, and falls as that "
            "rises, so it looks like a weight within clusters. If it does not include the cluster's weight, pass it "
            "as unit_weight."
        )
        return [Note(text, DataWarning, "weights.looks-conditional")]
    argument, name = design.weight_columns()[-1] if design.weights_units else ("", "")
    if not name or not clusters.is_constant(given := numbers(table[name], argument)):
        return []
    if not design.weights_clusters:
        text = _misplaced_weight(design, clusters, unit_weight)
    elif len(levels) > 1:
        return []
    elif argument == "overall_weight" and design.cluster_weight and np.mean(unit_weight < 0.999) > 0.9:
        text = (
            f"overall_weight {name!r} is below cluster_weight {clusters.weight_column!r}, though a final weight "
            "includes the cluster's. If the stages are swapped, pass "
            f"cluster_weight={name!r}, overall_weight={clusters.weight_column!r}. If it was only rescaled, use the "
            "survey's unscaled weight where there is one."
        )
    elif argument != "overall_weight" and _counts_units(clusters.weight, clusters) > 0.9 and np.ptp(given) > 0:
        if _counts_units(unit_weight[clusters.starts], clusters) > 0.5 or np.mean(clusters.weight % 1 == 0) > 0.5:
            return []
        text = (
            f"The stages look swapped: {clusters.weight_column!r} times each {clusters.name}'s number of rows is a "
            f"whole number, as for a weight within clusters, and {name!r} is not. If so, exchange the two columns "
            f"between {'cluster_prob' if design.cluster_prob else 'cluster_weight'} and {argument}."
        )
    else:
        return []
    return [Note(text, DataWarning, "weights.wrong-stage")] if text else []


def _misplaced_weight(design: Design, clusters: Level, unit_weight: Array) -> str:
    """The message for a design whose only weight is the units', but differs only between clusters; or nothing."""
    name = design.unit_weight or design.unit_prob
    if (
        design.weights_clusters
        or not name
        or np.ptp(np.log(unit_weight)) < 1e-6
        or not clusters.is_constant(unit_weight)
    ):
        return ""
    kind = "weight" if design.unit_weight else "prob"
    return (
        f"unit_{kind} {name!r} is the same in all rows of each {clusters.name}, and no cluster weight was given, so "
        f"scaled weights and the sample model are unweighted. If it is the weight of the {clusters.name} itself, as a "
        f"person's is in repeated measures, pass it as cluster_{kind}."
    )


def is_the_clusters_weight(design: Design, clusters: Level, unit_weight: Array) -> bool:
    """Whether the units' weight is misplaced, and cannot be the cluster's size over its sample's."""
    if design.unit_prob or not _misplaced_weight(design, clusters, unit_weight):
        return False
    # Rows may have been dropped since the sample was drawn.
    weight = unit_weight[clusters.starts]
    sizes = weight[:, None] * (clusters.counts[:, None] + np.arange(50))
    exact = (np.abs(sizes - np.round(sizes)) < 1e-4).any(axis=1).mean()
    return bool(max(exact, _counts_units(weight, clusters)) < 0.5)


def _counts_units(weight: Array, clusters: Level) -> float:
    """The share of clusters in which the weight, rounded to three decimals, is a whole size over the sample's."""
    size = weight * clusters.counts
    return float(np.mean(np.abs(size - np.round(size)) <= 5e-4 * clusters.counts))


def _falls_like_a_conditional_weight(unit_weight: Array, clusters: Level) -> bool:
    """Under PPS, log sizes fall with log cluster weights at slope -1. Dividing by that weight twice makes it -2."""
    size, weight = np.log(clusters.sum(unit_weight)), np.log(clusters.weight)
    if np.mean(unit_weight < 0.99) <= 0.05 or np.ptp(weight) < 1e-6:
        return False
    return bool(np.cov(size, weight)[0, 1] < -1.5 * weight.var(ddof=1))


def _overall_in_disguise(weight: Array, design: Design, levels: Sequence[Level]) -> Note | None:
    """An overall weight is the cluster's weight times a factor of at least 1; a conditional one rarely is."""
    above = weight_above_rows(levels)
    if np.mean(weight >= 0.99 * above) < 0.98 or np.median(above) < 1.5:
        return None
    within, cluster = np.log(levels[0].mean(weight)), np.log(above[levels[0].starts])
    # Under PPS conditional weights fall as cluster weights rise, with slope -1; overall ones do not fall.
    if np.ptp(cluster) < 1e-6 or np.cov(within, cluster)[0, 1] < -0.5 * cluster.var(ddof=1):
        return None
    text = (
        f"unit_weight {design.unit_weight!r} looks like an overall weight: it is at least the cluster weight in almost "
        "every row. If it includes the cluster's weight, pass it as overall_weight."
        if design.unit_weight
        else f"unit_prob {design.unit_prob!r} looks like an overall probability: it is at most the cluster's in almost "
        "every row. If it includes the cluster's probability, pass its inverse as overall_weight."
    )
    return Note(text, DataWarning, "weights.looks-overall")
