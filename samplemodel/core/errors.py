"""The package's errors and warnings, and the notes that results carry."""

import difflib
import inspect
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

from samplemodel.core.text import printable

# The limits on counts that a user types. Any other must fit in 64 bits.
_MOST = {"replicates": 100_000, "draws": 10_000_000, "tune": 1_000_000, "chains": 256, "cores": 4096, "jobs": 1024}


class SampleModelError(Exception):
    """Base of every error raised on purpose. The message names the cause and the remedy."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


class InputError(SampleModelError, ValueError):
    """The data, formula, design or an argument cannot be used."""


class LimitError(InputError):
    """The request exceeds a stated size limit."""


class SeparationError(InputError):
    """Covariates predict the outcome perfectly, so no finite estimate exists."""


class ConvexHullError(InputError):
    """No positive weights on the sample satisfy an empirical likelihood constraint."""


class ConvergenceError(SampleModelError, RuntimeError):
    """An iteration failed and left no usable answer."""


class SampleModelWarning(UserWarning):
    """Base of the package's warnings."""


class DataWarning(SampleModelWarning):
    """Rows were dropped, or the data or design look wrong."""


class BoundaryWarning(SampleModelWarning):
    """A variance is estimated at zero or a correlation at plus or minus one."""


class ConvergenceWarning(SampleModelWarning):
    """An optimiser or sampler did not converge."""


class ApproximationWarning(SampleModelWarning):
    """An approximation may matter."""


class SeparationWarning(SampleModelWarning):
    """Covariates predict the outcome perfectly, so only the prior bounds their coefficients."""


@dataclass(frozen=True)
class Note:
    """A remark printed with a result. One with a category is also issued as a warning.

    Parameters
    ----------
    text
        What it says.
    category
        The class of the warning, or None for a plain remark.
    code
        A short name, such as "data.missing-values", that stays the same when the wording changes.
    """

    text: str
    category: type[SampleModelWarning] | None = None
    code: str = field(default="", compare=False)

    @property
    def scope(self) -> str:
        """What it concerns, which is the first part of its code: "data", "weights", "variance" and so on."""
        return self.code.partition(".")[0]

    def __str__(self) -> str:
        return f"{'Warning' if self.category else 'Note'}: {printable(self.text)}"


def prefixed(prefix: str, note: Note) -> Note:
    """The same note, after words that say which imputation, method or column it is about."""
    return replace(note, text=prefix + note.text)


def across_imputations(labels: Sequence[str], notes: Sequence[Sequence[Note]]) -> list[Note]:
    """Each imputation's `notes`. A kind of warning is given once, as the first had it, with all that had it."""
    kinds: dict[tuple[str, str], tuple[Note, list[str]]] = {}
    for label, own in zip(labels or [""], notes, strict=True):
        for note in own:
            kind = note.code, re.sub(r"-?\d[\d,.e-]*", "", note.text) if note.category and label else note.text
            kinds.setdefault(kind, (note, []))[1].append(label)
    return [
        prefixed(f"{having[0]}{f' (and {len(having) - 1} more)' * (len(having) > 1)}: ", note)
        if note.category and having[0]
        else note
        for note, having in kinds.values()
    ]


def announce(notes: Iterable[Note]) -> None:
    """Issue the notes that are warnings."""
    for note in notes:
        if note.category:
            warnings.warn(printable(note.text), note.category, stacklevel=_callers_depth())


@contextmanager
def quietly() -> Iterator[None]:
    """For work whose warnings are all among some result's notes, or are of no concern."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SampleModelWarning)
        yield


def _callers_depth() -> int:
    """How many frames above `announce` the user's own code is, so that a warning points to their line."""
    frame, depth = inspect.currentframe(), 0
    while frame is not None and str(frame.f_globals.get("__name__")).partition(".")[0] in ("samplemodel", "functools"):
        frame, depth = frame.f_back, depth + 1
    return depth


def suggestion(name: object, candidates: Iterable[object]) -> str:
    """A sentence offering the nearest candidate, or nothing."""
    by_lower = {str(candidate).lower(): candidate for candidate in candidates}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, and how many more there are."""
    shown = [str(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def require_choice(argument: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{argument} must be one of {', '.join(choices)}, not {value!r}.{suggestion(value, choices)}")


def require_count(argument: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > (most := _MOST.get(argument, 2**63 - 1)):
        what = f"The number of {argument}" if argument.endswith("s") else argument
        raise LimitError(f"{what} would be {int(value):,}, above the limit of {most:,}. Give a smaller number.")


def require_fraction(argument: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{argument} must lie strictly between 0 and 1, such as 0.95, not {value!r}.")
