"""Transformations that make a skewed outcome normal, and the way back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from samplemodel.core.arrays import Array, normal_nodes
from samplemodel.core.errors import InputError

TRANSFORMS = ("log", "box-cox", "rank")
POWER = "lambda"
# The code of the note that says so, when a negative λ gives the transform a straight tail.
STRAIGHT_TAIL = "model.straight-tail"
POWER_RANGE = (-1.0, 2.0)
# The way back from learned scores is a table. It has this many entries for each unit of score, and reaches this far
# beyond the sample's scores.
_TABLE_DENSITY, _TABLE_REACH = 2048, 6.0
# A learned tail goes on with the slope that it has over this much score.
_TAIL_SPAN = 1.0


class Transform(ABC):
    """The `values` that methods take give Box and Cox's λ under the name `POWER`, as a number or a column of draws."""

    name: str
    shift: float

    @property
    def parameters(self) -> tuple[str, ...]:
        """What is estimated with the rest of the model."""
        return ()

    @property
    @abstractmethod
    def floor(self) -> float:
        """No outcome lies below it."""

    @property
    @abstractmethod
    def nodes(self) -> tuple[Array, Array]:
        """Standard normal nodes and their weights, enough to average `inverse`."""

    @abstractmethod
    def forward(self, y: Any, values: Any) -> Array: ...

    @abstractmethod
    def inverse(self, t: Any, values: Any) -> Array: ...

    @abstractmethod
    def log_jacobian(self, y: Array, values: Any) -> Array:
        """The log of the slope of `forward`."""

    def line(self, y: Any, values: Any) -> Array:
        """The point of the model's scale below which outcomes are below `y`."""
        return self.forward(y, values)

    def __str__(self) -> str:
        return self.name + (f", shift {self.shift:g}" if self.shift else "")


@dataclass(frozen=True, eq=False)
class PowerTransform(Transform):
    """t = log(y + shift), or Box and Cox's t = g + g ((y + shift)^λ / g^λ - 1) / λ.

    `reference` is g, the geometric mean of y + shift. Dividing by it gives t a slope of 1 there, whatever λ is. The
    coefficients are then in the outcome's own units, and do not swing with λ as they would for (y^λ - 1)/λ.

    The outcome has no mean if λ is negative, or if the residual spread is itself random. So then, and always with
    `straight_tail`, the transform goes on as a straight line beyond `largest`, the sample's largest y + shift.
    """

    name: str
    shift: float
    reference: float
    largest: float
    straight_tail: bool = False

    @classmethod
    def of(cls, name: str, shift: float, y: Array, response: str, straight_tail: bool = False) -> "PowerTransform":
        if isinstance(shift, bool) or not isinstance(shift, Real) or not np.isfinite(float(shift)):
            raise InputError(f"shift must be a finite number, not {shift!r}.")
        if (smallest := float(y.min())) + shift <= 0:
            raise InputError(
                f"transform={name!r} needs {response} + shift above 0, but {response} is as low as {smallest:g}, and "
                f"{np.sum(np.any(y + shift <= 0, axis=-1)):,} rows are too low. Pass shift={_enough(y):g} (--shift on "
                "the command line) or transform='rank', or declare such values missing if they are codes."
            )
        return cls(name, float(shift), float(np.exp(np.log(y + shift).mean())), float(y.max() + shift), straight_tail)

    @property
    def parameters(self) -> tuple[str, ...]:
        return (POWER,) if self.name == "box-cox" else ()

    @property
    def floor(self) -> float:
        return -self.shift

    @property
    def nodes(self) -> tuple[Array, Array]:
        nodes, weights = normal_nodes(16)
        return nodes[:, 0], weights

    def log_ratio(self, y: Any) -> Array:
        """log((y + shift) / g); minus infinity at and below the transform's range."""
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(np.add(y, self.shift), 0) / self.reference)

    def _curve(self, y: Any, values: Any) -> Array:
        if not self.parameters:
            return self.log_ratio(y) + np.log(self.reference)
        power = _nonzero(values[POWER])
        return self.reference * (1 + np.expm1(power * self.log_ratio(y)) / power)

    def _tail(self, values: Any) -> tuple[Any, Any, Any] | None:
        """The y and the t at which the straight line starts, and its slope dt/dy; None if no draw has one."""
        straight = self.straight_tail | (np.less(values[POWER], 0) if self.parameters else False)
        if not np.any(straight):
            return None
        y = np.array(self.largest - self.shift)
        start = (np.where(straight, point, np.inf) for point in (y, self._curve(y, values)))
        return next(start), next(start), np.exp(self.log_jacobian(y, values))

    def forward(self, y: Any, values: Any) -> Array:
        if (tail := self._tail(values)) is None:
            return self._curve(y, values)
        start, _, slope = tail
        return self._curve(np.minimum(y, start), values) + slope * np.maximum(y - start, 0)

    def inverse(self, t: Any, values: Any) -> Array:
        """Below the transform's range the outcome is at its floor."""
        beyond = 0.0
        if (tail := self._tail(values)) is not None:
            _, start, slope = tail
            t, beyond = np.minimum(t, start), np.maximum(t - start, 0) / slope
        if not self.parameters:
            return np.exp(t) + (beyond - self.shift)
        power = _nonzero(values[POWER])
        with np.errstate(divide="ignore"):
            log_ratio = np.log1p(np.maximum(power * (t / self.reference - 1), -1)) / power
        return self.reference * np.exp(log_ratio) + (beyond - self.shift)

    def log_jacobian(self, y: Array, values: Any) -> Array:
        if not self.parameters:
            return -np.log(y + self.shift)
        return (values[POWER] - 1) * self.log_ratio(y)


@dataclass(frozen=True, eq=False)
class RankTransform(Transform):
    """A shape that was learned from the sample, and that is straight between the increasing `outcomes`.

    The model is fitted to their `scores`. On the way back, every score from `lower` to `upper` gives that outcome: a
    value that many units share has a range, and any other has one point. A tail goes on as a straight line, unless it
    ends in a shared value. An outcome that was never negative stays so.
    """

    outcomes: Array
    scores: Array
    lower: Array
    upper: Array
    name: str = "rank"
    shift: float = 0.0

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Evenly spaced scores, and the outcome from each to the next."""
        cuts, outcomes = np.column_stack([self.lower, self.upper]).ravel(), np.repeat(self.outcomes, 2)
        edges = np.arange(cuts[0] - _TABLE_REACH, cuts[-1] + _TABLE_REACH, 1 / _TABLE_DENSITY)
        t = edges + 0.5 / _TABLE_DENSITY
        table = np.interp(t, cuts, outcomes)
        for end, side in ((0, -1), (-1, 1)):
            if self.lower[end] == self.upper[end]:
                rise = outcomes[end] - np.interp(cuts[end] - side * _TAIL_SPAN, cuts, outcomes)
                table += rise / _TAIL_SPAN * np.maximum(side * (t - cuts[end]), 0)
        return edges, np.maximum(table, 0) if outcomes[0] >= 0 else table

    @property
    def floor(self) -> float:
        return float(self._table[1][0])

    @property
    def nodes(self) -> tuple[Array, Array]:
        """The trapezoid rule, as Gauss's fails at steps and kinks."""
        nodes = np.linspace(-5, 5, 161)
        weights = np.exp(-(nodes**2) / 2)
        return nodes, weights / weights.sum()

    def forward(self, y: Any, values: Any) -> Array:
        return np.interp(y, self.outcomes, self.scores)

    def inverse(self, t: Any, values: Any) -> Array:
        edges, table = self._table
        return table.take(((t - edges[0]) * _TABLE_DENSITY).astype(np.intp), mode="clip")

    def line(self, y: Any, values: Any) -> Array:
        edges, table = self._table
        return np.r_[-np.inf, edges[1:], np.inf][np.searchsorted(table, y)]

    def log_jacobian(self, y: Array, values: Any) -> Array:
        """The model is a density of the scores. Shared values have no density on the outcome's own scale."""
        return np.zeros(np.shape(y))


def _nonzero(power: Any) -> Any:
    return np.where(np.abs(power) < 1e-9, 1e-9, power)


def _enough(y: Array) -> float:
    """A round shift that clears zero by a twentieth of the typical outcome: a tiny margin would make outliers."""
    needed = -y.min() + (np.median(y[y > y.min()]) - y.min()) / 20
    step = 10.0 ** (np.floor(np.log10(needed)) - 1)
    return float(np.ceil(needed / step) * step)
