"""What every kind of replicate weights gives, once it is bound to a survey's rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import Note
from samplemodel.survey.psus import Psus


@dataclass(frozen=True)
class Vetting:
    """The replicate weights vary about `level` times the `weight` of that name."""

    weight: str
    level: float
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class WeightedRows:
    """The rows to be replicated, which are the members of `psus`. Replicate weights replace one of the `weights`."""

    table: pd.DataFrame
    psus: Psus
    weights: Mapping[str, Array]
    vetting: Vetting | None


@dataclass(frozen=True, eq=False)
class Replicates:
    """The variance is Σ scale_r (θ_r - θ)(θ_r - θ)'. `factors()` gives each replicate's factor on every row's weight.

    `words` describe them for a paper, and `notes` say what they assume.
    """

    factors: Callable[[], Iterable[Array]]
    scales: Array
    freedom: float
    words: str
    notes: list[Note]

    def among(self, rows: Array) -> "Replicates":
        return replace(self, factors=lambda: (factor[rows] for factor in self.factors()))

    def of_groups(self, group: Array, weight: Array) -> tuple[Array, Array]:
        """The factors on the groups' total weights, as (replicates, groups); and how far each is resampled inside.

        Under every method, Σ scale (factor - 1)² is about 1 in a row that is resampled. The second result is the part
        of that which comes from differences between a group's rows.
        """
        share = weight / np.bincount(group, weight)[group]
        means, inside = [], np.zeros(group.max() + 1)
        for scale, factor in zip(self.scales, self.factors(), strict=True):
            means.append(np.bincount(group, share * factor))
            inside += scale * np.bincount(group, share * (factor - means[-1][group]) ** 2)
        return np.array(means), inside


class Replication(ABC):
    """A way to make replicates, as a `Design` names it."""

    def columns(self) -> list[str]:
        """The columns of the data that the replicates need."""
        return []

    @property
    def is_biased(self) -> bool:
        """Whether refits to the replicates share a shift that is no sampling error. Their mean then stands for θ."""
        return False

    def vet(self, table: pd.DataFrame, weights: Mapping[str, Array]) -> Vetting | None:
        """What the survey's own replicate weights are replicates of. Those that fit no weight raise an error."""
        return None

    @abstractmethod
    def bind(self, rows: WeightedRows) -> Replicates:
        """The replicates of these rows."""

    @abstractmethod
    def describe(self) -> str:
        """The method, as a result shows it."""
