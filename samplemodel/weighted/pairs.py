"""Pairs of units within clusters, with their joint inclusion probabilities, a bounded block at a time."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note, require_choice
from samplemodel.survey.columns import constant_within, encode_labels
from samplemodel.survey.sample import Sample
from samplemodel.survey.scaling import Weights

Joint = str | Mapping[Any, Any] | Callable[[Array, Array], Array]
Block = tuple[Array, Array, Array]
_BLOCK_PAIRS = 100_000
_KEPT_PAIRS = 3_000_000


class Pairs:
    """`description` says how the joint probabilities are found."""

    def __init__(self, sample: Sample, joint: Joint, unit_stratum: str | None) -> None:
        sample = sample.as_given  # Assumed nonresponse then changes the pairs' weights as a replicate does.
        self.sample, clusters = sample, sample.clusters
        self.later = (clusters.starts + clusters.counts)[clusters.index] - np.arange(len(sample)) - 1
        self.pi = 1 / sample.unit_weight
        self._kept: list[Block] | None = None
        if isinstance(joint, str):
            self._rule(joint, unit_stratum)
        elif unit_stratum is not None:
            raise InputError("Pass either your own joint probabilities or unit_stratum, not both.")
        else:
            self.description = "supplied by the user"
            self._probability = self._from_mapping(joint) if isinstance(joint, Mapping) else self._from_function(joint)
        single = int((clusters.counts == 1).sum())
        self.notes = (
            [Note(f"{single:,} clusters have one unit, and so no pair.", code="estimate.no-pair")] if single else []
        )

    def _rule(self, joint: str, unit_stratum: str | None) -> None:
        require_choice("joint", joint, ("auto", "srs", "hajek"))
        sample, pi = self.sample, self.pi
        if pi.max() > 1 + 1e-4:
            raise InputError(
                f"A unit's conditional weight is {1 / pi.max():.4g}, below 1, so it is no inverse probability. "
                "Joint probabilities need unscaled weights: pass those, or your own joint=."
            )
        pi, cell = np.minimum(pi, 1), sample.clusters.index
        if unit_stratum is not None:
            code, labels = encode_labels(sample.table[unit_stratum])
            cell = cell * len(labels) + code
        _, first, cell = np.unique(cell, return_index=True, return_inverse=True)
        even = (np.bincount(cell, ~constant_within(pi, cell, first)) == 0) & (joint != "hajek")
        where = "strata within clusters" if unit_stratum else "clusters"
        if joint == "srs" and not even.all():
            raise InputError(f"joint='srs' needs equal unit weights within {where}. Name unit_stratum, or use 'hajek'.")
        size, spread, miss = np.bincount(cell), np.maximum(np.bincount(cell, 1 - pi), 1e-300), 1 - pi
        # Under simple random sampling, m(m - 1)/(M(M - 1)) = π²(m - 1)/(m - π).
        exact = np.where(size > 1, (size - 1) / np.maximum(size - pi[first], 1e-300), 1)

        def probability(j: Array, k: Array) -> Array:
            home = cell[j]
            factor = np.where(even[home], exact[home], 1 - miss[j] * miss[k] / spread[home])
            return pi[j] * pi[k] * np.where(home == cell[k], factor, 1)

        self._probability = probability
        simple, paired = f"exact for simple random sampling in {where}", size > 1
        self.description = simple if even[paired].all() else "Hájek's approximation"
        if 0 < (count := int((even & paired).sum())) < paired.sum():
            self.description += f" in {paired.sum() - count:,} {where} with unequal weights; otherwise {simple}"

    def _from_function(self, function: Any) -> Callable[[Array, Array], Array]:
        if not callable(function):
            raise InputError("joint must be 'auto', 'srs', 'hajek', a mapping from cluster to matrix, or a function.")
        return lambda j, k: np.asarray(function(self.sample.rows[j], self.sample.rows[k]), dtype=float)

    def _from_mapping(self, matrices: Mapping[Any, Any]) -> Callable[[Array, Array], Array]:
        clusters, flat = self.sample.clusters, []
        for label, count in zip(clusters.labels, clusters.counts, strict=True):
            matrix = np.asarray(matrices.get(label, np.ones((1, 1))), dtype=float)
            if matrix.shape != (count, count) or not np.allclose(matrix, matrix.T):
                raise InputError(
                    f"joint needs a symmetric {count} by {count} matrix for {clusters.name} {label}, with its rows in "
                    "the data's order. If rows were dropped, drop them from the matrix too."
                )
            flat.append(matrix.ravel())
        values, offsets = np.concatenate(flat), np.cumsum(clusters.counts**2) - clusters.counts**2
        place = np.arange(len(self.sample)) - clusters.starts[clusters.index]
        row = offsets[clusters.index] + place * clusters.counts[clusters.index]
        return lambda j, k: values[row[j] + place[k]]

    def _generate(self) -> Iterator[Block]:
        ends = np.cumsum(self.later)
        cuts = np.unique(np.r_[0, np.searchsorted(ends, np.arange(0, ends[-1], _BLOCK_PAIRS)), len(ends)])
        for start, stop in itertools.pairwise(cuts):
            counts = self.later[start:stop]
            j = np.repeat(np.arange(start, stop), counts)
            k = j + 1 + np.arange(len(j)) - np.repeat(np.cumsum(counts) - counts, counts)
            if not len(j):
                continue
            joint, most = self._probability(j, k), np.minimum(self.pi[j], self.pi[k]) * (1 + 1e-4)
            if joint.shape != j.shape or not np.all((joint > 0) & (joint <= most)):
                raise InputError(
                    "Each joint probability must be positive and at most both units' own probabilities, "
                    "given their cluster."
                )
            yield j, k, 1 / joint

    def blocks(self, weights: Weights) -> Iterator[Block]:
        """Rows j < k, and the pair's weight times its cluster's."""
        if self._kept is None and self.later.sum() <= _KEPT_PAIRS:
            self._kept = list(self._generate())
        clusters = self.sample.clusters
        change, cluster = weights.unit / self.sample.unit_weight, weights.cumulative[0]
        if np.any(change != 1):
            # Resampled units reweight a cluster's pairs among themselves, and leave their total alone.
            kept = clusters.sum(change) ** 2 - clusters.sum(change**2)
            lost = kept < 1e-9
            cluster = cluster * np.where(lost, 1, clusters.counts * (clusters.counts - 1) / np.where(lost, 1, kept))
            change = np.where(lost[clusters.index], 1, change)
        first = change * cluster[clusters.index]
        for j, k, weight in self._kept or self._generate():
            yield j, k, weight * first[j] * change[k]

    def apply(self, weights: Weights, values: Array) -> Array:
        """For each unit, the sum over its partners of the pair's weight times their row of `values`."""
        total = np.zeros_like(values)
        for j, k, weight in self.blocks(weights):
            add_partners(total, j, k, weight, values)
        return total


def add_partners(total: Array, j: Array, k: Array, weight: Array, values: Array) -> None:
    """total[j] += weight · values[k], and the reverse, touching only the block's own rows."""
    span = slice(j[0], k.max() + 1)
    matrix = sparse.coo_array((weight, (j - j[0], k - j[0])), shape=(span.stop - span.start,) * 2)
    total[span] += matrix @ values[span] + matrix.T @ values[span]
