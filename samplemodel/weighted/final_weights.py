"""The rows, final weights and PSUs of a design, for estimators that have no model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note
from samplemodel.survey.build import as_design
from samplemodel.survey.columns import numbers
from samplemodel.survey.design import Design
from samplemodel.survey.imputations import one_imputation, read_imputations, stacking_notes
from samplemodel.survey.psus import Psus, read_psus
from samplemodel.survey.series import PlausibleValues, plausible_series
from samplemodel.survey.source import choose_rows
from samplemodel.survey.weight_checks import column_notes
from samplemodel.weighted.replicates import WeightedRows


@dataclass(frozen=True, eq=False)
class FinalWeights:
    """`tables` has the rows used of each imputation, and `positions` their places in the user's `whole` tables.

    `psus` has the rows as its members. `series` names the plausible values.
    """

    tables: list[pd.DataFrame]
    whole: list[pd.DataFrame]
    positions: Array
    series: dict[str, list[str]]
    weight: Array
    psus: Psus
    facts: dict[str, str]
    notes: list[Note]

    @property
    def replicated(self) -> WeightedRows:
        return WeightedRows(self.tables[0], self.psus, self.psus.of, {"overall weight": self.weight})


def read_final_weights(
    data: Any,
    design: Design | None,
    variables: Sequence[str],
    fixed: Sequence[str] = (),
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
) -> FinalWeights:
    """`variables` may be imputed, and a list of plausible values is the first one's. The `fixed` columns may not."""
    design = as_design(design)
    if design.weights_clusters and design.weights_units and not design.psu:
        raise InputError("The design has two stages of weights but no psu. Name the first-stage units with psu=.")
    series = plausible_series(plausible_values, variables[0] if variables else "")
    shared = [*design.columns(), *fixed]
    imputed = read_imputations(data, [*variables, *shared], shared, series, imputation)
    rows = choose_rows(imputed, design)
    table, record = rows.table, rows.record
    psus = read_psus(table, design, record.empty_psus)
    weight, weight_notes = _final_weight(table, design, psus)
    notes = [*record.notes, *column_notes(table, design), *weight_notes]
    if imputation is None and not isinstance(data, list | tuple):
        read = [imputed.series.get(name, [name])[0] for name in variables]
        notes += stacking_notes(imputed.whole[0], table, list(filter(None, [design.psu])), read)
    facts = {
        "Data": f"{len(table):,} units" + (f" in {psus.occupied.sum():,} PSUs" if design.psu else ""),
        "Design": repr(design),
    }
    facts |= {"Imputations": str(len(imputed.labels))} if imputed.labels else {}
    tables = [one_imputation(table, record.series, number) for number in range(len(imputed.whole))]
    return FinalWeights(tables, imputed.whole, rows.positions, series, weight, psus, facts, notes)


def _final_weight(table: pd.DataFrame, design: Design, psus: Psus) -> tuple[Array, list[Note]]:
    if design.overall_weight:
        return numbers(table[design.overall_weight], "overall_weight"), []
    if stages := design.weight_columns():
        powers = [numbers(table[name], role) ** (-1 if role.endswith("prob") else 1) for role, name in stages]
        return np.prod(powers, axis=0), []
    if (fraction := psus.fraction[psus.of]).all():
        return 1 / fraction, [
            Note(
                "No weight was given, so it is the inverse of the stratum's sampling fraction.", code="weights.from-fpc"
            )
        ]
    return np.ones(len(table)), [Note("No weight was given: units are taken as equally likely.", code="weights.none")]


def finite_numbers(table: pd.DataFrame, column: str) -> Array:
    values = numbers(table[column], "Column")
    if not np.isfinite(values).all():
        raise InputError(f"Column {column!r} has an infinite value. Correct it, or declare it a missing code.")
    return values
