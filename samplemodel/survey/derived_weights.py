"""Cluster weights for a design that gives none: from a final weight, or from the finite-population correction."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, Note
from samplemodel.survey.columns import numbers
from samplemodel.survey.design import Design
from samplemodel.survey.level import Level
from samplemodel.survey.psus import Psus

_LIMIT = (
    "One weight cannot show how it divides between the stages: in a self-weighting design it is constant, though "
    "clusters were drawn with unequal probabilities."
)


@dataclass(frozen=True, eq=False)
class Derived:
    """`columns` hold a weight for each row, and `by_level` says which column weights which level."""

    columns: dict[str, Array] = field(default_factory=dict)
    by_level: dict[str, str] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)


def derived_weights(
    table: pd.DataFrame, design: Design, levels: Sequence[Level], psus: Psus, trials: Array | float, allowed: bool
) -> Derived:
    """`allowed` is false when the weights are to be taken as they stand, unless the design itself asks for a split."""
    if design.weights_clusters:
        return Derived()
    if design.overall_weight:
        weight = numbers(table[design.overall_weight], "overall_weight")
        mean = levels[0].mean(weight, trials * np.ones(len(weight)))
        return _from_final_weight(weight, mean, design, levels, psus, allowed)
    top, fraction = levels[-1], psus.fraction[psus.of]
    if design.weights_units or not fraction.all():
        return Derived()
    name = f"1 / sampling fraction of {design.fpc}"
    text = f"No weight was given, so each {top.name} is weighted by the inverse of its stratum's sampling fraction."
    return Derived({name: 1 / fraction[top.index]}, {top.name: name}, [Note(text, code="weights.from-fpc")])


def _from_final_weight(
    weight: Array, mean: Array, design: Design, levels: Sequence[Level], psus: Psus, allowed: bool
) -> Derived:
    name, clusters = design.overall_weight, levels[0]
    if np.ptp(mean) <= 1e-6 * mean.mean():
        text = f"overall_weight {name!r} has the same mean in every {clusters.name}. {_LIMIT}"
        return Derived(notes=[Note(f"{text} Pass cluster_weight if the survey provides it.", code="weights.no-split")])
    if design.weight_split == 0:
        return Derived(
            notes=[
                Note(f"With weight_split=0, all of overall_weight {name!r} goes to the units.", code="weights.no-split")
            ]
        )
    if design.weight_split is None and psus.enumerated and len(levels) == 1:
        text = f"Each {clusters.name} spans strata and so was not sampled: all of {name!r} goes to the units."
        return Derived(notes=[Note(text, code="weights.no-split")])
    if design.weight_split is None and not allowed:
        text = (
            f"overall_weight {name!r} differs between clusters, but no cluster weight was given, and with an explicit "
            "scaling none is derived. The scalings 'size' and 'effective' then ignore the first stage: leave scaling "
            "out, set the design's weight_split, or pass cluster_weight if the survey provides it."
        )
        return Derived(notes=[Note(text, DataWarning, "weights.split-withheld")])

    split = 1.0 if design.weight_split is None else design.weight_split
    product = mean**split
    # The scale is the largest at which no unit's conditional weight falls below 1.
    product *= np.min(weight / product[clusters.index])
    stages = _by_stage(product, levels)
    if psus.enumerated and design.weight_split is None:
        stages.pop()
        stages[-1] = stages[-1] * np.min(weight / np.prod(_on_rows(stages, levels), axis=0))
    names = [f"{name} (part of {level.name})" for level in levels[: len(stages)]]
    text = (
        f"Only a final weight was given, so each {clusters.name}'s weight is taken as proportional to the mean of "
        f"{name!r} over its rows{f', to the power {split:g}' * (split != 1)}, and the units keep the rest."
    )
    limit = (
        f"{_LIMIT} compare_splits shows how the answer moves with the split, but no split recovers what cancels. "
        "Pass cluster_weight if the survey provides it."
    )
    return Derived(
        dict(zip(names, _on_rows(stages, levels), strict=True)),
        {level.name: column for level, column in zip(levels, names, strict=False)},
        [Note(text, code="weights.split"), Note(limit, code="weights.split-unknown")],
    )


def _by_stage(product: Array, levels: Sequence[Level]) -> list[Array]:
    """Conditional weights with this product, from the lowest level: each hands its mean to the level above."""
    stages = []
    for level in levels[:-1]:
        mean = np.bincount(level.parent, product) / np.bincount(level.parent)
        stages.append(product / mean[level.parent])
        product = mean
    return [*stages, product]


def _on_rows(stages: Sequence[Array], levels: Sequence[Level]) -> list[Array]:
    return [weight[level.index] for weight, level in zip(stages, levels, strict=False)]
