"""What every kind of replicate weights gives, once it is bound to a survey's rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import Note
from samplemodel.survey.psus import Psus

_ROWS_A_REPLICATE, _RANK_TOLERANCE = 50, 1e-5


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

    `words` describe them for a paper, and `notes` say what they assume. `freedom` is the most that any rows have.
    `random` marks those that we draw ourselves, whose rank says no more than the PSUs do.
    """

    factors: Callable[[], Iterable[Array]]
    scales: Array
    freedom: float
    words: str
    notes: list[Note]
    random: bool = False

    def among(self, rows: Array) -> "Replicates":
        return replace(self, factors=lambda: (factor[rows] for factor in self.factors()))

    def freedom_in(self, group: Array) -> Array:
        """For each group of rows, the rank of its replicate weights less one, but at least 1."""
        if self.random:
            return np.full(group.max() + 1, self.freedom)
        mixing = np.random.default_rng(0).random(len(self.scales))
        pattern = sum(each * factor.round(5) for each, factor in zip(mixing, self.factors(), strict=True))
        first = np.flatnonzero(~pd.DataFrame({"group": group, "pattern": pattern}).duplicated())
        first = first[np.argsort(group[first], kind="stable")]
        # So many different rows have all the rank that more would.
        members = [
            rows[:: -(-len(rows) // (_ROWS_A_REPLICATE * len(mixing)))]
            for rows in np.split(first, np.cumsum(np.bincount(group[first]))[:-1])
        ]
        chosen = np.concatenate(members)
        matrices = np.split(np.column_stack([f[chosen] for f in self.factors()]), np.cumsum([*map(len, members)])[:-1])
        ranks = [
            np.sum((sizes := np.linalg.svd(each, compute_uv=False)) > _RANK_TOLERANCE * sizes[0]) for each in matrices
        ]
        return np.clip(np.array(ranks) - 1.0, 1, self.freedom)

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
