"""The poverty gap: the mean shortfall from the line, as a share of the line, with 0 for those above it."""

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError
from samplemodel.population.indicators.base import ClosedForm, Law, positive_total


class Gap(ClosedForm):
    name, takes = "gap", "threshold"

    def prepare(self) -> None:
        self.line, shown, self.notes = self.outcome.line(self.argument)
        self.words, self.bounds = f"poverty gap below {shown}", (0, 1)
        if not self.outcome.family.linear or self.line <= 0:
            raise InputError("A poverty gap needs a continuous outcome, and a threshold above 0.")

    def values(self, y: Array) -> Array:
        return np.maximum(1 - y / self.line, 0)

    def moments(self, law: Law) -> Array:
        poor = law.below(self.line)
        first, second = law.moments(self.line, below=self.line)
        return np.array([poor, -poor * first / self.line, poor * second / self.line**2])

    def draw_total(self, count: Array, moments: Array, law: Law, rng: np.random.Generator) -> Array:
        """The number of poor units, and then their shortfalls."""
        poor = np.clip(moments[0], 1e-12, 1)
        return positive_total(rng.binomial(count.astype(np.int64), poor), moments[1] / poor, moments[2] / poor, rng)
