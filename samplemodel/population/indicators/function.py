"""A user's own function of one area's outcomes and weights."""

from types import FunctionType

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError
from samplemodel.population.indicators.base import Indicator


class UserFunction(Indicator):
    """The function is its `argument`."""

    name = "indicator"

    def prepare(self) -> None:
        if isinstance(self.argument, FunctionType) and self.argument.__name__ != "<lambda>":
            self.words = self.argument.__name__

    def of(self, y: Array, weights: Array) -> Array:
        y, weights, found = self.outcome.as_numbers(y), np.broadcast_to(weights, y.shape), np.empty(y.shape[:-1])
        for place in np.ndindex(found.shape):
            real = weights[place] > 0
            value = np.asarray(self.argument(y[place][real], weights[place][real]))
            if value.size != 1 or value.dtype.kind not in "fiub":
                raise InputError(
                    f"The function given as quantity must return one number for an area's (y, weights), not {value!r}."
                )
            found[place] = value.item()
        return found
