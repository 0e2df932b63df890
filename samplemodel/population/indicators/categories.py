"""The share in each category of an ordinal outcome."""

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError
from samplemodel.population.indicators.base import ClosedForm, Law


class CategoryShares(ClosedForm):
    name = "categories"

    def prepare(self) -> None:
        family = self.outcome.family
        if not family.categories:
            raise InputError(f'quantity="categories" needs an ordinal outcome, and this one is {family.name}.')
        self.words, self.bounds, self.categories = "share in each category", (0, 1), family.categories

    def values(self, y: Array) -> Array:
        return np.equal.outer(self.outcome.family.support(), y) * 1.0

    def moments(self, law: Law) -> Array:
        return law.shares()

    def draw_total(self, count: Array, moments: Array, law: Law, rng: np.random.Generator) -> Array:
        return category_counts(count, moments, rng)


def category_counts(count: Array, shares: Array, rng: np.random.Generator) -> Array:
    """Categories run along the first axis."""
    shares = np.maximum(np.moveaxis(shares, 0, -1), 1e-12)
    return np.moveaxis(rng.multinomial(count.astype(np.int64), shares / shares.sum(-1, keepdims=True)), -1, 0)
