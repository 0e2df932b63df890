"""Chooses the rows to analyse, and records what the others leave behind."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note, listing
from samplemodel.survey.columns import group_codes, numbers
from samplemodel.survey.design import Design
from samplemodel.survey.doubts import doubts_about
from samplemodel.survey.first_stage import stratum_codes
from samplemodel.survey.imputations import Imputed, stacking_notes
from samplemodel.survey.missing_codes import code_notes
from samplemodel.survey.record import Omitted, Survey
from samplemodel.survey.replication import Vetting
from samplemodel.survey.sampling import given_weights
from samplemodel.survey.weight_checks import NEGLIGIBLE, weight_values

Levels = Sequence[Sequence[str]]

# Below this share, rows that only some imputations lack are taken as failures to impute, and are dropped from all.
_STRAY_BLANKS = 0.01


class RowsDiffer(InputError):
    """The imputations of `survey` have different rows or groups, so each must be analysed by itself."""

    survey: Survey


def require_variables(survey: Survey, variables: Sequence[str]) -> None:
    """Refuse plausible values of anything but these."""
    if unknown := [name for name in survey.plausible_values if name not in (*variables, survey.design.subset)]:
        raise InputError(
            f"plausible_values names {unknown[0]!r}, which is neither the response nor a covariate. Its keys are "
            "variables of the formula, as in plausible_values={'math': 'PV1..10MATH'} for 'math ~ ...'."
        )


def choose_rows(
    survey: Survey, variables: Sequence[str], shared: Sequence[str] = (), levels: Levels = ()
) -> tuple[Survey, Imputed]:
    """A view of the complete rows of the subset that have a positive weight, and their columns. A view keeps its rows.

    `variables` may be imputed, and the `shared` columns may not. `levels` gives each level's grouping columns.
    """
    design, groups = survey.design, list(dict.fromkeys(column for level in levels for column in level))
    if survey.origin is None and (survey.imputations or survey.plausible_values):
        _require_same_rows(survey, variables, [name for name in (design.subset, *shared) if name])
    found = survey.read(variables, [*groups, *design.columns(), *shared])
    if survey.origin is not None:
        if found.table.isna().any(axis=None) or _weightless(found.table, design, 0.0).any():
            raise InputError(
                "Some of the rows that were fitted have a missing value or a zero weight in a column that is now "
                "used. Build the model again from the data."
            )
        return survey, found
    keep, omitted, notes = _usable(found.table, survey, levels, groups)
    table = found.table[keep]
    first = list(dict.fromkeys(found.series.get(name, [name])[0] for name in variables))
    if not survey.imputations:
        notes += stacking_notes(survey.tables[0], table, groups or list(filter(None, [design.psu])), first)
    notes += code_notes(table[[name for name in first if name not in (*groups, *design.columns())]])
    notes += doubts_about(survey.tables[0], [*variables, *shared, *groups, *design.columns()])
    vetting, notes = survey.vetting or _vetting(found.table, design), list(dict.fromkeys([*survey.notes, *notes]))
    view = replace(survey, held=survey.held[keep], omitted=omitted, vetting=vetting, notes=tuple(notes), origin=survey)
    return view, replace(found, table=table)


def _require_same_rows(survey: Survey, variables: Sequence[str], defining: list[str]) -> None:
    """`defining` has the subset's column and those of the groups."""
    found = survey.read([*variables, *defining])
    causes = [f"Column {name!r} differs" for name in defining if name in found.series]
    for name, versions in found.series.items():
        known = found.table[versions].notna().to_numpy()
        if known.all(axis=1).sum() < (1 - _STRAY_BLANKS) * known.any(axis=1).sum():
            causes.append(f"The rows in which {name!r} is missing differ")
    if causes:
        error = RowsDiffer(
            f"{causes[0]} between the imputations, and this analysis needs the same rows and groups in all. Call "
            "direct, pw, pml or another design-based estimator, which analyse each imputation by itself and pool the "
            "results. Or use only columns that were not imputed to choose the rows."
        )
        error.survey = survey
        raise error


def _vetting(table: pd.DataFrame, design: Design) -> Vetting | None:
    """Replicates are judged on every row that has them, as a subset's few rows may mislead.

    Rows outside the subset may belong to another survey. So a refusal is left to the rows that are used.
    """
    if design.replication is None or not design.weight_columns():
        return None
    with suppress(InputError):
        table = table[[name for name in dict.fromkeys(design.columns()) if name != design.subset]].dropna()
        table = table[~_weightless(table, design, NEGLIGIBLE)]
        return design.replication.vet(table, given_weights(table, design))
    return None


def _usable(
    table: pd.DataFrame, survey: Survey, levels: Levels, groups: list[str]
) -> tuple[Array, Omitted, list[Note]]:
    design, before, notes = survey.design, survey.omitted, list[Note]()
    # A saved fit has only rows of the subset, and its notes tell of the others.
    inside = _in_subset(table, design, [] if before.rows else notes)
    considered = table if inside.all() else table[inside]
    absent = considered.isna()
    incomplete, weightless = np.zeros((2, len(table)), dtype=bool)
    incomplete[inside] = absent.any(axis=1)
    weightless[inside] = _weightless(considered, design, NEGLIGIBLE)
    keep = inside & ~incomplete & ~weightless

    left_out = {"outside the subset": ~inside, "with missing values": incomplete}
    left_out["with zero weight"] = weightless & ~incomplete
    counts = {reason: int(rows.sum()) for reason, rows in left_out.items() if rows.any()}
    if incomplete.any():
        detail = listing((f"{name}: {count:,}" for name, count in absent.sum().items() if count), 10)
        text = f"Dropped {incomplete.sum():,} of {inside.sum():,} rows with missing values ({detail})."
        notes.append(Note(text, DataWarning, "data.missing-values"))
    if zeros := counts.get("with zero weight"):
        tiny = (weightless & ~incomplete)[inside] & ~_weightless(considered, design, 0.0)
        remark = f" In {tiny.sum():,} it is below {NEGLIGIBLE:g}, as when zeros are misread from SAS." * bool(
            tiny.any()
        )
        text = f"Dropped {zeros:,} of {inside.sum():,} rows with zero weight.{remark}"
        notes.append(Note(text, DataWarning, "data.zero-weight"))
    if not keep.any():
        raise InputError(" ".join(["No rows are left to fit.", *(note.text for note in notes), "Check the data."]))

    if keep.all():
        return keep, before, notes
    from_top = sorted(levels, key=lambda level: len(table.loc[keep, list(level)].drop_duplicates()))
    empty = Counter(before.empty_psus) + Counter(_empty_psus(table, keep, design, from_top[0] if levels else ()))
    below = Counter(before.empty_below) + Counter(_empty_psus(table, keep, design, from_top[1]) if levels[1:] else {})
    share = before.complete_share * _complete_share(considered, keep[inside], groups, design)
    return keep, Omitted(dict(Counter(before.rows) + Counter(counts)), dict(empty), share, dict(below)), notes


def _in_subset(table: pd.DataFrame, design: Design, notes: list[Note]) -> Array:
    if not design.subset:
        return np.ones(len(table), dtype=bool)
    column = table[design.subset]
    values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    known = column.notna().to_numpy()
    if (stray := known & (values != 1) & ~(np.abs(values) < NEGLIGIBLE)).any():
        row = int(np.argmax(stray))
        raise InputError(
            f"subset {design.subset!r} is {column.iloc[row]} in row {table.index[row]}, but must be true or false, or "
            f"1 or 0. Make such a column first, as in data['chosen'] = data[{design.subset!r}] == 1."
        )
    inside = values == 1
    notes.append(Note(f"The subset {design.subset!r} has {inside.sum():,} of {len(table):,} rows.", code="data.subset"))
    if not known.all():
        text = f"subset {design.subset!r} is missing in {(~known).sum():,} rows, which are taken to lie outside it."
        notes.append(Note(text, DataWarning, "data.subset-missing"))
    return inside


def _weightless(table: pd.DataFrame, design: Design, negligible: float) -> Array:
    zero = np.zeros(len(table), dtype=bool)
    for argument, name in design.weight_columns():
        zero |= weight_values(table[name], argument, negligible) <= negligible
    return zero


def _empty_psus(table: pd.DataFrame, keep: Array, design: Design, level: Sequence[str]) -> dict[str, int]:
    """Count the PSUs none of whose rows is kept. A row without its PSU's ids belongs to none.

    If the design names no PSUs, the columns of `level` do.
    """
    used, unit = table[keep], [design.psu] if design.psu else list(level)
    placed = table[[*filter(None, [design.strata]), *unit]].notna().to_numpy().all(axis=1)
    table, keep = table[placed], keep[placed]
    stratum, labels = stratum_codes(table, design)
    psu = group_codes(table, [*filter(None, [design.strata]), *unit]) if unit else np.arange(len(table))
    first = np.unique(psu, return_index=True)[1]
    empty = np.bincount(stratum[first], np.bincount(psu, keep) == 0)

    # The rows used must find their strata by name, though the others may change how the labels print.
    used_stratum, used_labels = stratum_codes(used, design)
    names = labels.astype(str).astype(object)
    names[stratum[keep]] = used_labels.astype(str)[used_stratum]
    return {str(name): int(count) for name, count in zip(names, empty, strict=True) if count}


def _complete_share(table: pd.DataFrame, keep: Array, groups: list[str], design: Design) -> float:
    """Rows without a positive weight stand for no one: the others' weights have already been raised for them."""
    weight = design.unit_weight or design.unit_prob or design.overall_weight
    if not weight or not groups:
        return 1.0
    ids = pd.MultiIndex.from_frame(table[groups])
    lost = ~keep & (numbers(table[weight], "The weight") > NEGLIGIBLE) & ids.isin(ids[keep].unique())
    return float(keep.sum() / (keep.sum() + lost.sum()))
