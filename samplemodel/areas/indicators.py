"""The quantities that can be predicted for an area.

An `Average` is the mean of something that each unit has, so an area's value adds up from those of its parts. A
`Distributional` indicator needs all of an area's units at once. Units run along the last axis throughout.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from samplemodel.areas.simulation.outcomes import Outcomes
from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError


class Indicator:
    """`bounds` are those of an area's value. With `categories`, values have one more axis in front."""

    bounds: tuple[float, float] = (0.0, 1.0)
    categories: tuple[Any, ...] = ()
    linear: bool = False


class Average(Indicator, ABC):
    @abstractmethod
    def values(self, y: Array) -> Array:
        """What each unit contributes."""

    @abstractmethod
    def moments(self, outcomes: Outcomes) -> Array:
        """The expectations that `draw_total` needs, along a new first axis. They may be averaged over units."""

    @abstractmethod
    def draw_total(self, count: Array, moments: Array, outcomes: Outcomes, rng: np.random.Generator) -> Array:
        """The sum of the values of `count` units."""


@dataclass(frozen=True)
class Mean(Average):
    """Of an outcome that the model describes on its own scale. `linear` says that it is linear in the covariates."""

    bounds: tuple[float, float]
    linear: bool

    def values(self, y: Array) -> Array:
        return y

    def moments(self, outcomes: Outcomes) -> Array:
        return outcomes.mean()[None]

    def draw_total(self, count: Array, moments: Array, outcomes: Outcomes, rng: np.random.Generator) -> Array:
        return outcomes.family.draw_total(count, moments[0], outcomes.draws.residual_sd, rng)


@dataclass(frozen=True)
class BackTransformedMean(Average):
    """Of an outcome that the model describes after a transform, and which therefore has a floor."""

    bounds: tuple[float, float]

    def values(self, y: Array) -> Array:
        return y

    def moments(self, outcomes: Outcomes) -> Array:
        return np.array(outcomes.moments(self.bounds[0]))

    def draw_total(self, count: Array, moments: Array, outcomes: Outcomes, rng: np.random.Generator) -> Array:
        return count * self.bounds[0] + _positive_total(count, moments[0], moments[1], rng)


@dataclass(frozen=True)
class Share(Average):
    threshold: float

    def values(self, y: Array) -> Array:
        return (y < self.threshold) * 1.0

    def moments(self, outcomes: Outcomes) -> Array:
        return outcomes.below(self.threshold)[None]

    def draw_total(self, count: Array, moments: Array, outcomes: Outcomes, rng: np.random.Generator) -> Array:
        return rng.binomial(count.astype(np.int64), np.clip(moments[0], 0, 1))


@dataclass(frozen=True)
class Gap(Average):
    """The poverty gap: the mean shortfall from the line, as a share of the line, with 0 for those above it."""

    threshold: float

    def values(self, y: Array) -> Array:
        return np.maximum(1 - y / self.threshold, 0)

    def moments(self, outcomes: Outcomes) -> Array:
        poor = outcomes.below(self.threshold)
        first, second = outcomes.moments(self.threshold, below=self.threshold)
        return np.array([poor, -poor * first / self.threshold, poor * second / self.threshold**2])

    def draw_total(self, count: Array, moments: Array, outcomes: Outcomes, rng: np.random.Generator) -> Array:
        """The number of poor units, and then their shortfalls."""
        poor = np.clip(moments[0], 1e-12, 1)
        return _positive_total(rng.binomial(count.astype(np.int64), poor), moments[1] / poor, moments[2] / poor, rng)


class CategoryShares(Average):
    """`scores` are the numbers that stand for the categories."""

    def __init__(self, categories: tuple[Any, ...], scores: Array) -> None:
        self.categories, self.scores = categories, scores

    def values(self, y: Array) -> Array:
        return np.equal.outer(self.scores, y) * 1.0

    def moments(self, outcomes: Outcomes) -> Array:
        return outcomes.shares()

    def draw_total(self, count: Array, moments: Array, outcomes: Outcomes, rng: np.random.Generator) -> Array:
        shares = np.maximum(np.moveaxis(moments, 0, -1), 1e-12)
        return np.moveaxis(rng.multinomial(count.astype(np.int64), shares / shares.sum(-1, keepdims=True)), -1, 0)


class MeanCategory(CategoryShares):
    """The mean of the categories' scores."""

    def __init__(self, scores: Array) -> None:
        super().__init__((), scores)
        self.bounds = (scores[0], scores[-1])

    def values(self, y: Array) -> Array:
        return y

    def draw_total(self, count: Array, moments: Array, outcomes: Outcomes, rng: np.random.Generator) -> Array:
        return np.tensordot(self.scores, super().draw_total(count, moments, outcomes, rng), 1)


def _positive_total(count: Array, first: Array, second: Array, rng: np.random.Generator) -> Array:
    """The sum of positive values with these two moments, from the gamma law that has its mean and variance."""
    mean = np.maximum(first, 1e-100)
    scale = np.maximum(second / mean - mean, 1e-9 * mean)
    return rng.standard_gamma(count * mean / scale) * scale


class Distributional(Indicator, ABC):
    @abstractmethod
    def of(self, y: Array, weights: Array) -> Array:
        """The indicator along the last axis. `weights` broadcast against `y`, and a weight of 0 marks padding."""

    def standard_error(self, y: Array, weights: Array, error_of_total: Callable[[Array], float]) -> float:
        """Of `of` as a direct estimate from one area's sample, given the design's error for a sum over its units."""
        return np.nan


def _in_order(y: Array, weights: Array) -> tuple[Array, Array]:
    order = np.argsort(y, axis=-1)
    return np.take_along_axis(y, order, -1), np.take_along_axis(np.broadcast_to(weights, y.shape), order, -1)


@dataclass(frozen=True)
class Gini(Distributional):
    """Half the mean absolute difference between two people, as a share of the mean."""

    def of(self, y: Array, weights: Array) -> Array:
        y, weights = _in_order(y, weights)
        people, income = np.cumsum(weights, axis=-1), weights * y
        scale = people[..., -1] * income.sum(axis=-1)
        ranked = (income * (2 * people - weights)).sum(axis=-1)
        return np.divide(ranked - scale, scale, out=np.zeros(np.shape(scale)), where=scale != 0)

    def standard_error(self, y: Array, weights: Array, error_of_total: Callable[[Array], float]) -> float:
        """By linearising G = Σ Σ w w' |y - y'| / (2 W T), where W = Σ w and T = Σ w y."""
        order, people, income = np.argsort(y), weights.sum(), weights @ y
        if income == 0:
            return np.nan
        distance = np.empty(len(y))
        distance[order] = y[order] * (2 * np.cumsum(weights[order]) - people)
        distance[order] += income - 2 * np.cumsum((weights * y)[order])
        return error_of_total(
            weights * (distance / (people * income) - self.of(y, weights) * (1 / people + y / income))
        )


@dataclass(frozen=True)
class Quantile(Distributional):
    """The value at which the weighted distribution function reaches `probability`; the midpoint if it stays there."""

    probability: float

    def of(self, y: Array, weights: Array) -> Array:
        y, weights = _in_order(y, weights)
        people = np.cumsum(weights, axis=-1)
        target = self.probability * people[..., -1:]
        reaches, passes = (np.argmax(people > target * (1 + slack), -1, keepdims=True) for slack in (-1e-10, 1e-10))
        return (np.take_along_axis(y, reaches, -1) + np.take_along_axis(y, passes, -1))[..., 0] / 2

    def standard_error(self, y: Array, weights: Array, error_of_total: Callable[[Array], float]) -> float:
        """Woodruff's: the 95% interval for the share below the quantile, read back through the distribution."""
        below = y <= self.of(y, weights)
        error = error_of_total(weights * (below - np.average(below, weights=weights)) / weights.sum())
        if not error > 0:
            return np.nan
        ends = np.clip(self.probability + 1.96 * error * np.array([-1, 1]), 1e-6, 1 - 1e-6)
        lower, upper = (Quantile(end).of(y, weights) for end in ends)
        return float((upper - lower) * error / (ends[1] - ends[0]))


@dataclass(frozen=True)
class UserIndicator(Distributional):
    function: Callable[[Array, Array], float]

    def of(self, y: Array, weights: Array) -> Array:
        weights, found = np.broadcast_to(weights, y.shape), np.empty(y.shape[:-1])
        for place in np.ndindex(found.shape):
            real = weights[place] > 0
            value = np.asarray(self.function(y[place][real], weights[place][real]))
            if value.size != 1 or value.dtype.kind not in "fiub":
                raise InputError(
                    f"The function given as quantity must return one number for an area's (y, weights), not {value!r}."
                )
            found[place] = value.item()
        return found
