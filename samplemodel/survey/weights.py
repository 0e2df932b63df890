"""The part of a sample that its design decides: the weight of each stage, the PSUs and the strata."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note, listing
from samplemodel.survey.columns import constant_within, match_column, numbers
from samplemodel.survey.derived_weights import derived_weights
from samplemodel.survey.design import Design
from samplemodel.survey.first_stage import ONE_STRATUM, cluster_psus, stratum_codes
from samplemodel.survey.level import Level, weight_above_rows
from samplemodel.survey.psus import Psus
from samplemodel.survey.record import Survey
from samplemodel.survey.sample import FirstStage, Sample
from samplemodel.survey.weight_checks import column_notes, is_the_clusters_weight, stage_notes


def design_fields(
    survey: Survey, table: pd.DataFrame, levels: Sequence[Level], trials: Any, notes: Sequence[Note], derive: bool
) -> dict[str, Any]:
    """Those fields of a `Sample` as given. `notes` are the formula's, and `derive` is as in `build_sample`."""
    survey = survey.under(replace(survey.design, nonresponse=None))
    top, design = levels[-1], survey.design
    psus = cluster_psus(survey, top.index, top.name)
    derived = derived_weights(table, design, levels, psus, trials, derive)
    table = table.assign(**derived.columns)
    if derived.columns:
        named = derived.by_level if len(levels) > 1 else derived.by_level[top.name]
        design = replace(design, cluster_weight=named, weight_split=None)
    stage_weights, level_notes = _level_weights(table, design, levels)
    columns = _columns_by_level(design, levels)
    given = {} if derived.columns else columns
    levels = tuple(
        replace(level, weight=weight, weighted=level.name in columns, weight_column=given.get(level.name))
        for level, weight in zip(levels, stage_weights, strict=True)
    )
    unit_weight, unit_notes = _unit_weights(table, design, levels)
    doubts = [] if derived.columns else stage_notes(table, design, levels, unit_weight)
    notes = [*survey.notes, *notes, *column_notes(table, survey.design), *level_notes, *derived.notes, *unit_notes]
    return {
        "survey": survey,
        "design": design,
        "table": table,
        "levels": levels,
        "unit_weight": unit_weight,
        "psus": psus,
        "first_stage": _first_stage(table, design, top, psus),
        # Of two equal notes the later is kept, as one from an old file has no code of its own.
        "notes": tuple({note: note for note in [*notes, *doubts]}.values()),
    }


def reweighted(sample: Sample, design: Design, derive: bool = True, notes: Sequence[Note] = ()) -> Sample:
    """The same rows and terms under another design, whose columns the sample has. `notes` join the survey's."""
    survey = replace(sample.survey.under(design), notes=(*sample.survey.notes, *notes))
    kept = [note for note in sample.notes if note.scope != "weights"]
    fields = design_fields(survey, sample.table, sample.levels, sample.family.trials, kept, derive)
    return replace(sample.as_given, **fields).assuming(design.nonresponse, sample.untransformed)


def with_weight_in_place(sample: Sample, remedy: str) -> Sample:
    """Move a cluster's weight that was passed as its units'. `remedy` says how to insist that it is theirs."""
    design, name = sample.survey.design, sample.clusters.name
    if not is_the_clusters_weight(sample.design, sample.clusters, sample.as_given.unit_weight):
        return sample
    text = (
        f"unit_weight {design.unit_weight!r} is the same in all rows of each {name}, and no cluster weight was given, "
        f"so it is taken as the weight of the {name} itself, as a person's is in repeated measures. Pass it as "
        f"cluster_weight to confirm that. If it truly is the units' weight given their {name}, {remedy}."
    )
    weight: Any = design.unit_weight if len(sample.levels) == 1 else {name: design.unit_weight}
    moved = replace(design, cluster_weight=weight, unit_weight=None)
    return reweighted(sample, moved, notes=[Note(text, DataWarning, "design.weight-moved")])


def _level_weights(table: pd.DataFrame, design: Design, levels: Sequence[Level]) -> tuple[list[Array], list[Note]]:
    """Each level's weights, conditional on the level above."""
    argument = "cluster_prob" if design.cluster_prob else "cluster_weight"
    columns = _columns_by_level(design, levels)
    weights, notes = [], []
    for level in levels:
        if level.name not in columns:
            text = f"No weight was given for {level.name}: its clusters are taken as equally likely."
            notes.append(Note(text, code="weights.none-for-clusters"))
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


def _columns_by_level(design: Design, levels: Sequence[Level]) -> dict[str, str]:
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


def _unit_weights(table: pd.DataFrame, design: Design, levels: Sequence[Level]) -> tuple[Array, list[Note]]:
    """The last stage's weights, conditional on the cluster."""
    if design.unit_prob:
        return 1 / numbers(table[design.unit_prob], "unit_prob"), []
    if design.unit_weight:
        return numbers(table[design.unit_weight], "unit_weight"), []
    if design.overall_weight:
        above = weight_above_rows(levels)
        return numbers(table[design.overall_weight], "overall_weight") / above, []
    text = "No unit weight was given: units are taken as equally likely within clusters."
    return np.ones(len(table)), [Note(text, code="weights.none-for-units")]


def _first_stage(table: pd.DataFrame, design: Design, top: Level, psus: Psus) -> FirstStage:
    """The PSUs and strata of the top-level clusters. Strata that lie within them had no part in drawing them."""
    _, first, psu = np.unique(psus.of, return_index=True, return_inverse=True)
    stratum, labels = stratum_codes(table, design)
    if not constant_within(stratum, psu[top.index], top.starts[first]).all():
        return FirstStage(psu, np.zeros(len(first), dtype=int), np.array([ONE_STRATUM]))
    return FirstStage(psu, stratum[top.starts[first]], labels)
