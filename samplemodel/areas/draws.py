"""Joint draws of an indicator in every area, from whatever model made them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TypeVar

import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.population.question import By

T = TypeVar("T")


class AreaDraws(ABC):
    """There are `count` draws for the areas `labels`, each of which has a column, or one for each of the `categories`.

    `seed` is for whatever else is random, such as the breaking of ties.
    """

    labels: pd.Index
    categories: tuple[str, ...] = ()
    count: int
    seed: int = 0

    @property
    def each(self) -> int:
        """Columns for one area."""
        return len(self.categories) or 1

    @abstractmethod
    def map(self, function: Callable[[Array, Array], T]) -> Iterator[T]:
        """`function(columns, draws)` of blocks that together hold every column, and are the same each time."""

    @abstractmethod
    def aggregate(self, by: By) -> tuple[pd.DataFrame, Array]:
        """A row for each group of areas, with what is to be shown of it; and the draws of the groups' columns."""
