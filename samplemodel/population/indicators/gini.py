"""The Gini coefficient: half the mean absolute difference between two people, as a share of the mean."""

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note
from samplemodel.population.indicators.base import Indicator, in_order


class Gini(Indicator):
    name = "gini"

    def prepare(self) -> None:
        y, self.words = self.outcome.as_numbers(self.outcome.values), "Gini coefficient"
        if y.mean() <= 0:
            raise InputError(f"A Gini coefficient needs an outcome with a positive mean, not {y.mean():.4g}.")
        self.bounds = (0, 1) if y.min() >= 0 else (0, np.inf)
        text = (
            f"{np.mean(y < 0):.0%} of the sampled outcomes are negative, so a Gini coefficient may exceed 1, and is "
            "unstable where an area's mean is near 0."
        )
        self.notes = [Note(text, DataWarning, "indicator.negative-outcomes")] if np.mean(y < 0) > 0.05 else []

    def of(self, y: Array, weights: Array) -> Array:
        y, weights = in_order(self.outcome.as_numbers(y), weights)
        people, income = np.cumsum(weights, axis=-1), weights * y
        scale = people[..., -1] * income.sum(axis=-1)
        ranked = (income * (2 * people - weights)).sum(axis=-1)
        return np.divide(ranked - scale, scale, out=np.zeros(np.shape(scale)), where=scale != 0)

    def influence(self, y: Array, weights: Array) -> Array:
        """Of G = Σ Σ w w' |y - y'| / (2 W T), where W = Σ w and T = Σ w y."""
        gini, y = self.of(y, weights), self.outcome.as_numbers(y)
        order, people, income = np.argsort(y), weights.sum(), weights @ y or np.nan
        distance = np.empty(len(y))
        distance[order] = y[order] * (2 * np.cumsum(weights[order]) - people)
        distance[order] += income - 2 * np.cumsum((weights * y)[order])
        return weights * (distance / (people * income) - gini * (1 / people + y / income))
