"""Reads the weight of each stage, and the strata in which the clusters were drawn."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note, listing
from samplemodel.survey.columns import constant_within, match_column, numbers
from samplemodel.survey.design import Design
from samplemodel.survey.level import Level
from samplemodel.survey.psus import ONE_STRATUM, Psus, stratum_codes
from samplemodel.survey.sample import FirstStage


def level_weights(table: pd.DataFrame, design: Design, levels: Sequence[Level]) -> tuple[list[Array], list[Note]]:
    """Each level's weights, conditional on the level above."""
    argument = "cluster_prob" if design.cluster_prob else "cluster_weight"
    columns = columns_by_level(design, levels)
    weights, notes = [], []
    for level in levels:
        if level.name not in columns:
            notes.append(
                Note(
                    f"No weight was given for {level.name}: its clusters are taken as equally likely.",
                    code="weights.none-for-clusters",
                )
            )
            weights.append(np.ones(len(level)))
            continue
        name = columns[level.name]
        values = numbers(table[name], argument)
        remedy = "" if level.is_constant(values) else _why_it_varies(values, table, design, level)
        values = level.per_cluster(values, f"{argument} {name!r}", remedy)
        weights.append(1 / values if design.cluster_prob else values)
    return weights, notes


def _why_it_varies(values: Array, table: pd.DataFrame, design: Design, level: Level) -> str:
    """The likeliest reason why a cluster's weight varies within it, with the remedy."""
    for column in filter(None, [design.strata, design.psu]):
        parts = pd.Series(values).groupby([level.index, table[column].to_numpy()], observed=True)
        if parts.ngroups < len(values) and np.allclose(parts.min(), parts.max(), rtol=1e-6, atol=0):
            return (
                f"It is constant within each {column}, so the ids of {level.name} seem to restart: "
                f"write (1 | {column}:{level.name})."
            )
    restart = f"If the ids of {level.name} restart in each wave or country, write (1 | wave:{level.name})."
    for argument, name in design.weight_columns():
        other = numbers(table[name], argument)
        if not argument.startswith("cluster") and level.is_constant(other) and np.ptp(other) > 0:
            return f"{argument} {name!r} does not, so the stages seem swapped: exchange the two columns."
    final = "If it is a unit's final weight, pass it as overall_weight."
    runs = 1 + np.count_nonzero(np.diff(values))
    return f"{restart} {final}" if runs < len(values) / 2 else f"{final} {restart}"


def columns_by_level(design: Design, levels: Sequence[Level]) -> dict[str, str]:
    """The column of weights or probabilities for each level that has one."""
    given = design.cluster_prob or design.cluster_weight or {}
    argument = "cluster_prob" if design.cluster_prob else "cluster_weight"
    names = [level.name for level in levels]
    if isinstance(given, str):
        if len(levels) > 1:
            raise InputError(
                f"The formula has the levels {listing(names)}, so {argument} must say which it weights: "
                f"{argument}={{{names[0]!r}: {given!r}}}, or {names[0]}={given} on the command line."
            )
        return {names[0]: given}
    columns = {}
    for group, column in given.items():
        owners = [name for name in names if match_column(group, [name])]
        owners = owners or [name for name in names if match_column(group, name.split(":"))]
        if len(owners) != 1:
            raise InputError(f"{argument} names the level {group!r}, but the formula's levels are {listing(names)}.")
        columns[owners[0]] = column
    return columns


def unit_weights(table: pd.DataFrame, design: Design, levels: Sequence[Level]) -> tuple[Array, list[Note]]:
    """The last stage's weights, conditional on the cluster."""
    if design.unit_prob:
        return 1 / numbers(table[design.unit_prob], "unit_prob"), []
    if design.unit_weight:
        return numbers(table[design.unit_weight], "unit_weight"), []
    if design.overall_weight:
        above = np.prod([level.weight[level.index] for level in levels], axis=0)
        return numbers(table[design.overall_weight], "overall_weight") / above, []
    return np.ones(len(table)), [
        Note(
            "No unit weight was given: units are taken as equally likely within clusters.",
            code="weights.none-for-units",
        )
    ]


def first_stage(table: pd.DataFrame, design: Design, top: Level, psus: Psus) -> FirstStage:
    """The PSUs and strata of the top-level clusters. Strata that lie within them had no part in drawing them."""
    _, first, psu = np.unique(psus.of, return_index=True, return_inverse=True)
    stratum, labels = stratum_codes(table, design)
    if not constant_within(stratum, psu[top.index], top.starts[first]).all():
        return FirstStage(psu, np.zeros(len(first), dtype=int), np.array([ONE_STRATUM]))
    return FirstStage(psu, stratum[top.starts[first]], labels)
