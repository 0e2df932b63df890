"""What either method of fitting hands on."""

from abc import ABC, abstractmethod

import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import Note
from samplemodel.core.steps import Step


class Solution(ABC):
    """`rules` says where each area's effect comes from."""

    facts: dict[str, str]
    notes: list[Note]
    steps: list[Step]
    rules: Array
    parameter_draws: dict[str, Array]

    @abstractmethod
    def parameters(self, level: float) -> pd.DataFrame: ...

    @abstractmethod
    def values(self) -> Array:
        """Joint draws of the areas' true values, as (draws, areas)."""

    def exact(self, level: float) -> Array | None:
        """Each area's estimate, error and interval as columns, unless those are to come from the draws."""
        return None
