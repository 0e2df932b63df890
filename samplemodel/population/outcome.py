"""The outcome of which an indicator is wanted, and how a threshold is read on its scale."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note, listing
from samplemodel.population.families.base import Family
from samplemodel.population.lines import Relative


@dataclass(frozen=True, eq=False)
class Outcome:
    """`values` are the sample's. A transformed outcome has a `floor`. A `computed` one is an expression of columns."""

    name: str
    values: Array
    family: Family
    floor: float | None = None
    computed: bool = False

    @cached_property
    def scores(self) -> Array | None:
        """The categories' labels as numbers, if they all are. The family may hold them as ranks."""
        try:
            return np.array([float(label) for label in self.family.categories]) if self.family.categories else None
        except ValueError:
            return None

    @property
    def bounds(self) -> tuple[float, float]:
        """Of the outcomes as numbers."""
        if self.family.categories:
            scores = self.as_numbers(self.family.support())
            return scores.min(), scores.max()
        return self.family.bounds if self.floor is None else (self.floor, np.inf)

    def as_numbers(self, y: Array) -> Array:
        """Outcomes as the user wrote them."""
        return y if self.scores is None else np.interp(y, self.family.support(), self.scores)

    def is_moving(self, threshold: Any) -> bool:
        """Whether the threshold names a column, or depends on the median."""
        return isinstance(threshold, str | Relative) and not self.family.categories

    def line(self, threshold: Any) -> tuple[float, str, list[Note]]:
        """The threshold as a number on the family's scale and in words. One that equals a category names it.

        A line that moves is at 1, as `Indicator.against_line` divides the outcomes by it.
        """
        if self.is_moving(threshold):
            if isinstance(threshold, Relative) and not np.median(self.values) > 0:
                raise InputError(f"threshold={threshold!r} needs a positive median. Give the line as a number.")
            return 1.0, str(threshold), []
        labels, is_number = self.family.categories, isinstance(threshold, Real) and np.isfinite(float(threshold))
        label = f"{threshold:g}" if is_number else threshold
        if label in labels:
            return float(self.family.support()[labels.index(label)]), label, []
        if labels and not (is_number and (self.scores is None or np.all(np.diff(self.scores) > 0))):
            raise InputError(f"threshold {threshold!r} is none of the categories {listing(labels, 12)}.")
        if not is_number:
            raise InputError(f"A share needs a finite threshold, as does a gap, not {threshold!r}.")
        if not labels:
            return float(threshold), f"{threshold:,.10g}", self._far_notes(float(threshold))
        # Any other number falls between two categories: by their labels, or by their ranks if those are words.
        above = int(np.searchsorted(self.family.support() if self.scores is None else self.scores, threshold))
        if above == len(labels):
            return float(self.family.support()[-1] + 1), label, self._far_notes(float(threshold))
        return float(self.family.support()[above]), labels[above] if self.scores is None else label, []

    def _far_notes(self, line: float) -> list[Note]:
        low, high = self.values.min(), self.values.max()
        far = not low - (high - low) <= line <= high + (high - low)
        text = f"The threshold {line:,.10g} lies far outside the range of {self.name} in the sample, "
        text += f"{low:.4g} to {high:.4g}. "
        if self.floor is None:
            text += (
                'To give it on the original scale, write the response as it was measured and pass transform="log" or '
                f'"box-cox" to SampleModel. Otherwise give it on the scale of {self.name}.'
            )
            if far and self.computed:
                raise InputError(text)
        elif line <= self.floor:
            raise InputError(
                f"The threshold {line:g} is not above {self.floor + 0.0:g}, the least value that the transform allows. "
                "Give it in the response's own units."
            )
        else:
            far |= line - self.floor < (low - self.floor) / 10
            text += "With transform=, give it in the response's own units."
        return [Note(text, DataWarning, "indicator.threshold-far")] if far else []
