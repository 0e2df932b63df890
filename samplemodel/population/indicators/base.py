"""What an indicator must provide, and what follows from that. Units run along the last axis throughout."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.errors import Note
from samplemodel.population.families.base import Family
from samplemodel.population.lines import Relative, over_lines
from samplemodel.population.outcome import Outcome


@dataclass(eq=False)
class Indicator(ABC):
    """An indicator that needs all of an area's units at once. One that adds up from its units is an `Average`.

    Attributes
    ----------
    name, takes
        The value of `quantity=`, and the argument that goes with it: "threshold", "probability" or None.
    smooth
        Whether refitting it to replicate weights gives its variance. A quantile's jumps do not allow that.
    outcome, argument
        What it is an indicator of, and that argument's value.
    words, notes, bounds, categories
        Its description, any remarks, and the range of its values. With `categories`, values have one more axis in
        front. `prepare` may set these.
    """

    name: ClassVar[str]
    takes: ClassVar[str | None] = None
    smooth: ClassVar[bool] = True
    is_total: ClassVar[bool] = False

    outcome: Outcome
    argument: Any = None

    def __post_init__(self) -> None:
        self.words, self.notes = self.name, list[Note]()
        self.bounds: tuple[float, float] = (-np.inf, np.inf)
        self.categories: tuple[str, ...] = ()
        self.prepare()

    def prepare(self) -> None:  # noqa: B027
        """Refuse an outcome or an argument that does not suit."""

    @property
    def line_moves(self) -> bool:
        """Whether its threshold is a column, or a share of the median."""
        return self.takes == "threshold" and self.outcome.is_moving(self.argument)

    def against_line(self, y: Array, weights: Array, lines: Array | None) -> Array:
        """What the other methods take in place of a whole population's outcomes. `lines` is the threshold's column."""
        if not self.line_moves:
            return y
        if isinstance(self.argument, Relative):
            lines = self.argument.share * weighted_quantile(y, weights, 0.5)[..., None]
        assert lines is not None
        return over_lines(y, lines)

    @abstractmethod
    def of(self, y: Array, weights: Array) -> Array:
        """Its value on weighted data. `weights` broadcast against `y`, and a weight of 0 marks padding."""

    def influence(self, y: Array, weights: Array) -> Array:
        """For one area's units: the slope of `of` in the log of each one's weight. NaN if that is not known."""
        return np.full(len(y), np.nan)

    def error(self, linearised: Array, y: Array, weights: Array) -> Array:
        """The standard error, from that of the sum of the influence values."""
        return linearised


class Law(Protocol):
    """The law of the outcomes of units that were not observed, as (draws, units)."""

    @property
    def family(self) -> Family: ...

    @property
    def sd(self) -> Array: ...

    def mean(self) -> Array: ...

    def below(self, threshold: float) -> Array: ...

    def shares(self) -> Array: ...

    def moments(self, origin: float, below: float | None = None) -> tuple[Array, Array]: ...


class Average(Indicator):
    """The mean of something that each unit has. `linear` says that its expectation is linear in the covariates."""

    linear = False

    @abstractmethod
    def values(self, y: Array) -> Array:
        """What each unit contributes."""

    def of(self, y: Array, weights: Array) -> Array:
        return np.sum(self.values(y) * weights, axis=-1) / np.sum(weights, axis=-1)

    def influence(self, y: Array, weights: Array) -> Array:
        return weights * (self.values(y) - self.of(y, weights)[..., None]) / weights.sum()


class ClosedForm(Average):
    """An average whose sum over many units can be drawn at once, so that predicting it needs no census."""

    @abstractmethod
    def moments(self, law: Law) -> Array:
        """The expectations that `draw_total` needs, along a new first axis. They may be averaged over units."""

    @abstractmethod
    def draw_total(self, count: Array, moments: Array, law: Law, rng: np.random.Generator) -> Array:
        """The sum of the values of `count` units."""


def positive_total(count: Array, first: Array, second: Array, rng: np.random.Generator) -> Array:
    """The sum of positive values with these two moments, from the gamma law that has its mean and variance."""
    mean = np.maximum(first, 1e-100)
    scale = np.maximum(second / mean - mean, 1e-9 * mean)
    return rng.standard_gamma(count * mean / scale) * scale


def in_order(y: Array, weights: Array) -> tuple[Array, Array]:
    """Both sorted by y. Weights that stay in their places are not broadcast, which saves much work."""
    weights = weights[(None,) * (y.ndim - weights.ndim)]
    if (y[..., 1:] >= y[..., :-1]).all():
        return y, weights
    if (weights == weights[..., :1]).all():
        return np.sort(y), weights
    order = np.argsort(y, axis=-1)
    return np.take_along_axis(y, order, -1), np.take_along_axis(np.broadcast_to(weights, y.shape), order, -1)


def weighted_quantile(y: Array, weights: Array, probability: float) -> Array:
    y, weights = in_order(y, weights)
    people = np.cumsum(weights, axis=-1)
    target = probability * people[..., -1:]
    reaches, passes = (np.argmax(people > target * (1 + slack), -1, keepdims=True) for slack in (-1e-10, 1e-10))
    return (np.take_along_axis(y, reaches, -1) + np.take_along_axis(y, passes, -1))[..., 0] / 2
