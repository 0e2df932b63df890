"""The value at which the weighted distribution function reaches a probability; the midpoint if it stays there."""

from typing import ClassVar

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.errors import require_fraction
from samplemodel.population.indicators.base import Indicator, weighted_quantile


class Quantile(Indicator):
    name, smooth = "quantile", False
    takes: ClassVar[str | None] = "probability"

    def prepare(self) -> None:
        self.probability = self.argument if self.takes else 0.5
        require_fraction("probability", self.probability)
        self.bounds = self.outcome.bounds
        self.words = "median" if self.probability == 0.5 else f"{self.probability:g} quantile"

    def of(self, y: Array, weights: Array) -> Array:
        return self.outcome.as_numbers(weighted_quantile(y, weights, self.probability))

    def influence(self, y: Array, weights: Array) -> Array:
        """Of the share at or below the quantile, from which `error` goes on."""
        below = y <= weighted_quantile(y, weights, self.probability)
        return weights * (below - np.average(below, weights=weights)) / weights.sum()

    def error(self, linearised: Array, y: Array, weights: Array) -> Array:
        """Woodruff's: the 95% interval for that share, read back through the distribution."""
        if not linearised > 0:
            return linearised * np.nan
        ends = np.clip(self.probability + 1.96 * linearised * np.array([-1, 1]), 1e-6, 1 - 1e-6)
        lower, upper = (self.outcome.as_numbers(weighted_quantile(y, weights, end)) for end in ends)
        return np.abs(upper - lower) * linearised / (ends[1] - ends[0])


class Median(Quantile):
    name, takes = "median", None
