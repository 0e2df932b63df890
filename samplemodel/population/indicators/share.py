"""The share of units below a threshold, such as the poverty rate."""

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.population.indicators.base import ClosedForm, Law


class Share(ClosedForm):
    name, takes = "share", "threshold"

    def prepare(self) -> None:
        self.line, shown, self.notes = self.outcome.line(self.argument)
        self.words, self.bounds = f"share below {shown}", (0, 1)

    def values(self, y: Array) -> Array:
        return (y < self.line) * 1.0

    def moments(self, law: Law) -> Array:
        return law.below(self.line)[None]

    def draw_total(self, count: Array, moments: Array, law: Law, rng: np.random.Generator) -> Array:
        return rng.binomial(count.astype(np.int64), np.clip(moments[0], 0, 1))
