"""The rows, final weights and PSUs of a design, for estimators that have no model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note
from samplemodel.survey.columns import group_codes, numbers
from samplemodel.survey.design import Design
from samplemodel.survey.first_stage import read_psus
from samplemodel.survey.psus import Psus
from samplemodel.survey.record import Survey
from samplemodel.survey.rows import Levels, choose_rows
from samplemodel.survey.sampling import Sampling, given_weights
from samplemodel.survey.tilt import Respondents, tilt_notes
from samplemodel.survey.weight_checks import column_notes

_FEWEST_SHARED_WEIGHTS = 10


@dataclass(frozen=True, eq=False)
class FinalWeights:
    """`tables` has the columns used, for each imputation. The members of `sampling` are the rows of `survey`.

    Under assumed nonresponse, `factors` has a column of factors on their weights for each imputation.
    """

    survey: Survey
    tables: list[pd.DataFrame]
    sampling: Sampling
    facts: dict[str, str]
    notes: list[Note]
    factors: Array | None = None


def read_final_weights(
    survey: Survey, variables: Sequence[str], shared: Sequence[str] = (), levels: Levels = (), unsampled: int = 0
) -> FinalWeights:
    """As `choose_rows`. A model's `levels` run from the top; the first after the `unsampled` are unnamed PSUs."""
    design = survey.design
    survey, found = choose_rows(survey, variables, shared, levels)
    table = found.table
    psus = read_psus(survey, group_codes(table, levels[unsampled]) if levels else None, unsampled)
    weight, weight_notes = _final_weight(table, design, psus)
    notes = [*survey.notes, *column_notes(table, design), *weight_notes]
    facts = {
        "Data": f"{len(table):,} units" + (f" in {psus.occupied.sum():,} PSUs" if design.psu or levels else ""),
        "Design": design.describe(),
    }
    facts |= {"Imputations": str(len(found.labels))} if found.labels else {}
    sampling = Sampling.of(survey, table, psus, np.arange(len(table)), weight)
    return FinalWeights(survey, found.each(), sampling, facts, notes)


def with_nonresponse(rows: FinalWeights, responses: Array, levels: Levels = ()) -> FinalWeights:
    """Allow for the design's nonresponse. Its clusters are the lowest of a model's `levels`, or else the PSUs."""
    design, table, weight = rows.survey.design, rows.tables[0], rows.sampling.weight
    nonresponse, tilts = design.nonresponse, []
    name = ":".join(levels[-1]) if levels else design.psu
    if nonresponse is not None and nonresponse.stages:
        if name is None and "cluster" in nonresponse.stages:
            raise InputError("The nonresponse of clusters needs to know them. Name their column as the Design's psu.")
        cluster = group_codes(table, levels[-1]) if levels else rows.sampling.psus.of * bool(name)
        cluster = np.unique(cluster, return_inverse=True)[1]
        tilts = [Respondents.of(table, design, weight, cluster, y).tilt(nonresponse) for y in responses.T]
    notes = [*rows.notes, *tilt_notes(nonresponse, name, weight, tilts[0] if tilts else None)]
    return replace(rows, notes=notes, factors=np.column_stack([tilt.overall for tilt in tilts]) if tilts else None)


def require_psus(rows: FinalWeights) -> FinalWeights:
    """Without a model to name the clusters, a design that weights them must. Each row may also be a cluster."""
    design, psus, weight = rows.survey.design, rows.sampling.psus, rows.sampling.weight
    if design.psu or not design.weights_clusters or (design.replication and design.replication.columns()):
        return rows
    if design.weights_units:
        raise InputError("The design has two stages of weights but no psu. Name the first-stage units with psu=.")
    distinct = len(np.unique(np.column_stack([psus.stratum[psus.of], weight]), axis=0))
    if len(weight) < 1.5 * distinct:
        return rows
    text = (
        f"The design has a cluster weight but no psu, and its {len(weight):,} rows share {distinct:,} weights. If they "
        "were drawn in clusters, name those with psu=, or standard errors are too small. If each row was drawn by "
        "itself, pass its weight as unit_weight, or its probability as unit_prob."
    )
    # A few values may be those of strata.
    if distinct >= len(psus.counts) + _FEWEST_SHARED_WEIGHTS:
        raise InputError(text)
    return replace(rows, notes=[*rows.notes, Note(text, DataWarning, "design.no-psu")])


def _final_weight(table: pd.DataFrame, design: Design, psus: Psus) -> tuple[Array, list[Note]]:
    if given := given_weights(table, design):
        return given["overall weight"], []
    if (fraction := psus.fraction[psus.of]).all():
        text = "No weight was given, so it is the inverse of the stratum's sampling fraction."
        return 1 / fraction, [Note(text, code="weights.from-fpc")]
    return np.ones(len(table)), [Note("No weight was given: units are taken as equally likely.", code="weights.none")]


def finite_numbers(table: pd.DataFrame, column: str) -> Array:
    values = numbers(table[column], "Column")
    if not np.isfinite(values).all():
        raise InputError(f"Column {column!r} has an infinite value. Correct it, or declare it a missing code.")
    return values
