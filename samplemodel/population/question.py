"""What is asked about a population's areas. It is built once, where the user hands over its parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, require_choice
from samplemodel.population.families.base import Family
from samplemodel.population.indicators import INDICATORS
from samplemodel.population.indicators.base import Indicator
from samplemodel.population.indicators.function import UserFunction
from samplemodel.population.lines import Relative
from samplemodel.population.outcome import Outcome

Quantity = str | Callable[[Array, Array], float] | None
Threshold = float | str | Relative | None
By = str | Sequence[str] | None
# The part of a question that needs no frame.
DIRECT = ("quantity", "threshold", "probability", "by", "weights")
_IMPLIED = {"threshold": "share", "probability": "quantile"}
_PAIRING = {
    "threshold": "A share needs a finite threshold, as does a gap, and a threshold goes only with those.",
    "probability": "A quantile needs probability=, such as 0.5 for the median, which goes with nothing else.",
}


def listed(names: Any) -> list[Any]:
    """One name, several or None, as a list."""
    return [] if names is None else list(names) if np.iterable(names) and not isinstance(names, str) else [names]


@dataclass(frozen=True, eq=False)
class Question:
    """The fields are the arguments of `Fit.predict`."""

    quantity: Quantity = None
    threshold: Threshold = None
    probability: float | None = None
    by: By = None
    weights: str | None = None
    benchmark: Any = None
    benchmark_by: By = None
    partial: bool = False
    units: str | None = None
    census: bool | None = None
    counts: str | None = None

    def __post_init__(self) -> None:
        given = [name for name in _IMPLIED if getattr(self, name) is not None]
        if self.quantity is None and given:
            object.__setattr__(self, "quantity", _IMPLIED[given[0]])
        takes = None
        if self.quantity is not None and not callable(self.quantity):
            require_choice("quantity", self.quantity, INDICATORS)
            takes = INDICATORS[self.quantity].takes
        for name, message in _PAIRING.items():
            if (takes == name) != (name in given):
                raise InputError(message)
        if self.benchmark is None and self.benchmark_by is not None:
            raise InputError("benchmark_by names the groups of a benchmark. Give benchmark= too.")

    @property
    def survey_columns(self) -> list[str]:
        """Those of the census that direct estimates read from the survey too, where it has them."""
        return [name for name in (*listed(self.by), self.weights, self.threshold) if isinstance(name, str)]

    def line_column(self, family: Family) -> str | None:
        """The column that the threshold names. For an ordinal outcome, text names a category."""
        return self.threshold if isinstance(self.threshold, str) and not family.categories else None

    def indicator(self, outcome: Outcome) -> Indicator:
        """By default the mean, or the share in each category if there are any."""
        quantity = self.quantity or ("categories" if outcome.family.categories else "mean")
        if outcome.family.has_trials and quantity not in ("mean", "total"):
            raise InputError(
                'For a binomial outcome, quantity must be "mean", the share of trials that succeed, or "total", their '
                "number."
            )
        if callable(quantity):
            return UserFunction(outcome, quantity)
        kind = INDICATORS[quantity]
        return kind(outcome, kind.takes and getattr(self, kind.takes))
