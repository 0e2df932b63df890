"""Estimates for a subset or group that differs between imputations: each is analysed by itself, and they are pooled."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, Protocol, Self, TypeVar

from samplemodel.core.errors import InputError, Note, across_imputations, announce, quietly
from samplemodel.survey.rows import RowsDiffer


class Poolable(Protocol):
    facts: dict[str, str]
    notes: tuple[Note, ...]

    def _pooled(self, parts: Sequence[Self]) -> Self:
        """By Rubin's rules. The first of the `parts` is this one."""


_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result", bound=Poolable)
_APART = Note(
    "The rows or groups differ between the imputations. Each was analysed with its own, and the results were pooled.",
    code="estimate.imputed-rows",
)


def imputations_apart(estimator: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let an estimator that takes `data`, `plausible_values` and `imputation` handle such rows."""

    @wraps(estimator)
    def run(*positional: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        try:
            return estimator(*positional, **named)
        except RowsDiffer as differ:
            surveys = differ.survey.each_imputation()
        given = inspect.signature(estimator).bind(*positional, **named).arguments
        parts = {label: _one(estimator, given | {"data": survey}, label) for label, survey in surveys.items()}
        each = list(parts.values())
        result = each[0]._pooled(each)
        added = result.notes[len(each[0].notes) :]
        # What differs only in a count, such as the size of the subset, is told of the first.
        notes = [[note for note in part.notes if note.category or part is each[0]] for part in each]
        result.notes = (*across_imputations(list(parts), notes), _APART, *added)
        result.facts = result.facts | {"Data": f"{result.facts['Data']} in the first imputation"}
        result.facts["Imputations"] = str(len(each))
        announce(result.notes)
        return result

    return run


def _one(estimator: Callable[..., _Result], arguments: dict[str, Any], label: str) -> _Result:
    try:
        with quietly():
            return estimator(**arguments | {"plausible_values": None, "imputation": None})
    except InputError as error:
        raise type(error)(f"{label}: {error}") from None
