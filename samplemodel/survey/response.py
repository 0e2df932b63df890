"""Reads the response from numbers, text or `cbind(successes, failures)`, and binds the family to it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note
from samplemodel.population.families.base import Family, Response
from samplemodel.survey.columns import folded, is_number, numbers
from samplemodel.survey.formula import Formula
from samplemodel.survey.matrices import Matrix, as_variable, build_matrix, require_full_rank

_HUGE_COUNT = 1e7


def read_response(
    formula: Formula, table: pd.DataFrame, plausible: Sequence[str], family: Family
) -> tuple[Array, Family, list[Note]]:
    """The outcomes with a column for each plausible value, the family bound to them, and any remarks."""
    label = formula.restore(formula.response)
    notes: list[Note] = []
    if formula.failures is not None:
        response = _successes_and_failures(formula, table, family)
    elif plausible or "(" not in formula.response:
        response, notes = response_of_columns(label, [table[name] for name in plausible or [label]], family)
    else:
        response = Response(label, evaluate_response(formula, formula.response, table)[:, None])
    bound = family if response.failures is None else family.bind(response)[0]
    for name, column in zip(plausible or [label], response.values.T, strict=True):
        _require_possible(name, column, bound, table.index)
    bound, remarks = family.bind(response)
    return response.values, bound, [*notes, *remarks, *_huge_count_notes(label, response.values, bound)]


def _huge_count_notes(name: str, y: Array, family: Family) -> list[Note]:
    if family.linear or family.categories or y.max() < _HUGE_COUNT:
        return []
    text = (
        f"{name} reaches {y.max():.3g}. With counts so large, rounding in the likelihood can make standard errors far "
        f"off, and real data are rarely as regular as a {family.name} law says. For amounts such as money, use "
        "family='gaussian' with transform='log'."
    )
    return [Note(text, DataWarning, "data.huge-counts")]


def fixed_matrix(formula: Formula, table: pd.DataFrame, family: Family) -> Matrix:
    """The fixed terms. Where cuts stand for the intercept, factors are coded as if it were there."""
    if formula.offset and family.linear:
        raise InputError("With a Gaussian outcome, subtract an offset from the response instead: I(y - x) ~ ...")
    fixed = build_matrix(formula, formula.fixed + " + 1" * family.absorbs_intercept, table)
    if not fixed.names:
        raise InputError("The formula has no fixed term. Keep the intercept, or add a covariate.")
    require_full_rank(fixed.values, fixed.names, "fixed")
    if not family.absorbs_intercept:
        return fixed
    blocks = tuple((block, slice(span.start - 1, span.stop - 1)) for block, span in fixed.blocks[1:])
    return replace(fixed, values=np.ascontiguousarray(fixed.values[:, 1:]), names=fixed.names[1:], blocks=blocks)


def evaluate_response(formula: Formula, expression: str, table: pd.DataFrame) -> Array:
    typed = pd.DataFrame({name: as_variable(table[name], formula) for name in formula.variables(expression)})
    values = build_matrix(formula, f"0 + {expression}", typed).values
    if values.shape[1] != 1:
        raise InputError(
            f"The response {formula.restore(expression)} has {values.shape[1]} columns. It must be one number a row."
        )
    return values[:, 0]


def _successes_and_failures(formula: Formula, table: pd.DataFrame, family: Family) -> Response:
    label = formula.restore(formula.response)
    if not family.takes_failures:
        raise InputError(f"{label} counts successes and failures, which needs family='binomial', not {family.name!r}.")
    successes, failures = (
        evaluate_response(formula, str(part), table) for part in (formula.successes, formula.failures)
    )
    whole = (successes == np.round(successes)) & (failures == np.round(failures))
    if (bad := ~whole | (successes < 0) | (failures < 0) | (successes + failures == 0)).any():
        row = int(np.argmax(bad))
        raise InputError(
            f"{label} has {successes[row]:g} successes and {failures[row]:g} failures in row {table.index[row]}. Both "
            "must be whole numbers from 0, with at least one trial. The second counts the failures and not the "
            "trials; leave out rows without trials by Design(subset=...)."
        )
    return Response(label, successes[:, None], failures=failures)


def response_of_columns(label: str, columns: list[pd.Series], family: Family) -> tuple[Response, list[Note]]:
    """Digits stored as text or as categories are numbers, but ordered categories only if whole and rising."""
    levels, ordered = _levels(columns)
    as_numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
    in_order = as_numbers.is_monotonic_increasing and (as_numbers % 1 == 0).all()
    numeric = as_numbers.notna().all() and (in_order or not ordered)
    # A column of numbers with a stray word in it is a fault of the file, which `numbers` names.
    mostly_numeric = not ordered and as_numbers.notna().mean() > 0.5
    coded = None if numeric or mostly_numeric else family.number_labels(label, levels, ordered)
    if coded is None:
        values = np.column_stack([numbers(column, "The response") for column in columns])
        declared = {float(value): f"{value:g}" for value in as_numbers} if ordered and numeric else {}
        return Response(label, values, declared), []
    scores, notes = coded
    values = np.column_stack([scores[pd.Index(levels).get_indexer(column.astype(object))] for column in columns])
    return Response(label, values, dict(zip(scores.tolist(), map(str, levels), strict=True))), notes


def _levels(columns: list[pd.Series]) -> tuple[list[object], bool]:
    """The labels of a response that is not numeric, and whether their order was declared."""
    first = columns[0]
    if all(is_number(column) for column in columns):
        return [], False
    if isinstance(first.dtype, pd.CategoricalDtype) and all(column.dtype == first.dtype for column in columns):
        if first.cat.ordered:
            return list(first.cat.categories), True
        return [level for level in first.cat.categories if any((column == level).any() for column in columns)], False
    return sorted(
        {level for column in columns for level in column.unique()}, key=lambda level: (folded(level), str(level))
    ), False


def _require_possible(name: str, y: Array, family: Family, rows: pd.Index) -> None:
    if not family.valid(y).all():
        row = int(np.argmin(family.valid(y)))
        raise InputError(
            f"The response {name!r} is {y[row]:g} in row {rows[row]}, but a {family.name} outcome "
            f"takes {family.expects}. Recode it, or choose another family."
        )
    each = y / family.trials
    if np.ptp(each) == 0:
        raise InputError(f"The response {name!r} is {each[0]:g} in every row used, so there is nothing to model.")
