"""Finds the census's units that the sampled ones stand for, so that observed outcomes need not be simulated.

The two files share no unit id. Each sampled unit therefore takes the place of a unit of its cluster with the same
linear predictor or, failing that, the nearest one that is free. Where several are alike, each draw chooses anew.
"""

from dataclasses import dataclass

import numpy as np

from samplemodel.areas.frames.census import Cells
from samplemodel.core.arrays import Array, group_starts

_SPARE_CANDIDATES = 2_000


@dataclass(frozen=True, eq=False)
class Links:
    """Units are numbered through the cells. Sampled unit j is one of the `length[j]` candidates from `start[j]` on.

    Sampled units that are alike share their candidates and their `team`, and differ in `rank`.
    """

    candidates: Array
    start: Array
    length: Array
    team: Array
    rank: Array

    @classmethod
    def find(
        cls, cells: Cells, score: Array, cluster: Array, sampled_score: Array, rng: np.random.Generator
    ) -> "Links":
        """`score` is each cell's linear predictor. `cluster` and `sampled_score` describe the sampled units."""
        order = np.lexsort((score, cells.units.cluster))
        score, home, count = score[order], cells.units.cluster[order], cells.count[order].astype(np.int64)
        # A queue holds all units, by cluster and then by score. Units that are alike form a run of it.
        ends = np.cumsum(count)
        first_cells = np.flatnonzero(np.r_[True, (np.diff(score) != 0) | (np.diff(home) != 0)])
        run_starts = np.r_[(ends - count)[first_cells], ends[-1]]
        place = _places(score[first_cells], home[first_cells], run_starts, cluster, sampled_score)
        runs, team, takers = np.unique(
            np.searchsorted(run_starts, place, "right") - 1, return_inverse=True, return_counts=True
        )
        sizes = np.diff(run_starts)[runs]
        lengths = np.minimum(sizes, takers + _SPARE_CANDIDATES)
        queued = np.concatenate(
            [
                start + (rng.choice(size, length, replace=False) if size > 1 else np.zeros(1, dtype=int))
                for start, size, length in zip(run_starts[runs], sizes, lengths, strict=True)
            ]
        )
        cell = np.searchsorted(ends, queued, "right")
        candidates = np.cumsum(cells.count)[order[cell]].astype(np.int64) - (ends[cell] - queued)
        rank = np.argsort(np.argsort(team, kind="stable")) - (np.cumsum(takers) - takers)[team]
        return cls(candidates, (np.cumsum(lengths) - lengths)[team], lengths[team], team, rank)

    def draw(self, draws: int, rng: np.random.Generator) -> Array:
        """(draws, sampled units) of distinct units: each team takes adjacent candidates, from a random one on."""
        turn = rng.integers(2**40, size=(draws, self.team.max() + 1))
        return self.candidates[self.start + (turn[:, self.team] + self.rank) % self.length]


def _places(score: Array, home: Array, run_starts: Array, cluster: Array, sampled_score: Array) -> Array:
    """Distinct places in the queue for the sampled units, which are sorted by cluster."""
    place, starts = np.empty(len(cluster), dtype=np.int64), group_starts(cluster)
    for start, stop in zip(starts, [*starts[1:], len(cluster)], strict=True):
        first, last = np.searchsorted(home, [cluster[start], cluster[start] + 1])
        members = start + np.argsort(sampled_score[start:stop], kind="stable")
        nearest = np.searchsorted((score[first : last - 1] + score[first + 1 : last]) / 2, sampled_score[members])
        # Those who want one place line up behind it, and the line is pushed back where it overruns the cluster.
        turn = np.arange(len(members))
        lined_up = np.maximum.accumulate(run_starts[first + nearest] - turn)
        place[members] = np.minimum(lined_up, run_starts[last] - len(members)) + turn
    return place
