"""Single-stage designs, reduced to what empirical likelihood needs of each PSU."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note
from samplemodel.survey.columns import as_table, numbers, take_columns
from samplemodel.survey.final_weights import FinalWeights, finite_numbers
from samplemodel.survey.psus import Psus


@dataclass(frozen=True, kw_only=True)
class RaoHartleyCochran:
    """One unit drawn, with probability proportional to size, from each of n random groups. All are column names.

    Parameters
    ----------
    size
        The unit's size measure.
    group_total
        The total of the size measure in the unit's group.
    group_size
        The number of units in that group.
    """

    size: str
    group_total: str
    group_size: str


@dataclass(frozen=True, eq=False)
class SingleStage:
    """One imputation. `whole_rows` gives the rows of `table` with all the user's columns.

    `share` is each PSU's part in an estimate of the constant 1; `q_stratum` and `q` are Berger's q° and q•. Under the
    Rao-Hartley-Cochran design these give the ratio its variance, and `psus` is None.
    """

    table: pd.DataFrame
    whole_rows: Callable[[], pd.DataFrame]
    weight: Array
    psu: Array
    stratum: Array
    share: Array
    q_stratum: Array | None
    q: Array
    psus: Psus | None
    facts: dict[str, str]
    notes: list[Note]

    def numbers(self, column: str) -> Array:
        return finite_numbers(self.table, column)

    def totals(self, values: Array) -> Array:
        return np.bincount(self.psu, self.weight * values, len(self.stratum))


def stratified_stages(rows: FinalWeights) -> list[SingleStage]:
    """One for each imputation."""

    def whole_rows(number: int) -> pd.DataFrame:
        imputed = {variable: rows.tables[number][variable].array for variable in rows.survey.plausible_values}
        return rows.survey.tables[number % len(rows.survey.tables)].iloc[rows.survey.held].assign(**imputed)

    psus, ones = rows.sampling.psus, np.ones(len(rows.sampling.psus))
    return [
        SingleStage(
            table=table,
            whole_rows=partial(whole_rows, number),
            weight=rows.sampling.weight * (1 if rows.factors is None else rows.factors[:, number]),
            psu=psus.of,
            stratum=psus.merged_strata,
            share=ones / len(psus),
            q_stratum=None,
            q=ones,
            psus=psus,
            facts=rows.facts,
            notes=rows.notes,
        )
        for number, table in enumerate(rows.tables)
    ]


def grouped_stage(data: Any, design: RaoHartleyCochran, columns: Sequence[str]) -> SingleStage:
    whole = as_table(data)
    table = take_columns(whole, [*columns, *vars(design).values()])
    if table.isna().any(axis=None):
        raise InputError(
            "A Rao-Hartley-Cochran sample needs every group's unit, and a row has missing values. Impute them."
        )
    size, total, count = (numbers(table[name], role) for role, name in vars(design).items())
    if (
        len(table) < 2
        or not np.all((size > 0) & (size <= total * (1 + 1e-9)) & np.isfinite(total + count) & (count >= 1))
        or count.max() == 1
    ):
        raise InputError(
            "A Rao-Hartley-Cochran sample needs 0 < size <= group_total, and groups of at least one unit, some larger."
        )
    share, squares = total / total.sum(), count @ count
    correction = (squares - count.sum()) / (count.sum() ** 2 - squares)
    facts = {
        "Data": f"{len(table):,} units of {count.sum():,.0f}",
        "Design": "Rao-Hartley-Cochran, with the penalised ratio",
    }
    rows = np.arange(len(table))
    return SingleStage(
        table=table,
        whole_rows=whole.copy,
        weight=total / size,
        psu=rows,
        stratum=np.zeros_like(rows),
        share=share,
        q_stratum=np.sqrt(share),
        q=np.sqrt(correction / share),
        psus=None,
        facts=facts,
        notes=[],
    )
