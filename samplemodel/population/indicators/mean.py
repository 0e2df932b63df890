"""The mean and the total."""

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.population.indicators.base import ClosedForm, Law, positive_total
from samplemodel.population.indicators.categories import category_counts


class Mean(ClosedForm):
    name = "mean"

    def prepare(self) -> None:
        family, floor = self.outcome.family, self.outcome.floor
        self.linear = family.linear and floor is None
        self.bounds = self.outcome.bounds
        if family.categories:
            self.scores = self.values(family.support())

    def values(self, y: Array) -> Array:
        return self.outcome.as_numbers(y)

    def moments(self, law: Law) -> Array:
        if self.outcome.floor is not None:
            return np.array(law.moments(self.outcome.floor))
        return law.shares() if law.family.categories else law.mean()[None]

    def draw_total(self, count: Array, moments: Array, law: Law, rng: np.random.Generator) -> Array:
        if self.outcome.floor is not None:
            return count * self.outcome.floor + positive_total(count, moments[0], moments[1], rng)
        if law.family.categories:
            return np.tensordot(self.scores, category_counts(count, moments, rng), 1)
        return law.family.draw_total(count, moments[0], law.sd, rng)


class Total(Mean):
    """The mean, which is multiplied by the number of people last of all."""

    name, is_total = "total", True
