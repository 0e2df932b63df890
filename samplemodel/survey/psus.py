"""The PSUs and strata of the whole design, from which every design-based variance comes.

A PSU stays here when none of its rows is used: its total is zero, and that zero is part of the variance.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from samplemodel.core.arrays import Array, scatter_sum
from samplemodel.core.errors import ApproximationWarning, InputError, Note, listing
from samplemodel.survey.columns import constant_within, encode_labels, numbers
from samplemodel.survey.design import Design

ONE_STRATUM = "all"
_WHOLE = 1 - 1e-7
_LARGE_FRACTION = 0.5


@dataclass(frozen=True, eq=False)
class Psus:
    """`of` gives the PSU of each member: a top-level cluster in a model, and otherwise a row.

    `stratum` and `fraction`, the sampling fraction, have an entry for each PSU, and `labels` one for each stratum.
    `rule` is the design's `lonely_psu`. `joined` counts the design's PSUs that were joined to others because they
    share a cluster, and `enumerated` says that every cluster holds whole strata, and so was not sampled.
    """

    of: Array
    stratum: Array
    labels: Array
    fraction: Array
    rule: str
    joined: int = 0
    enumerated: bool = False
    remarks: tuple[Note, ...] = ()

    def __len__(self) -> int:
        return len(self.stratum)

    @cached_property
    def counts(self) -> Array:
        """PSUs in each stratum."""
        return np.bincount(self.stratum)

    @cached_property
    def occupied(self) -> Array:
        """Which PSUs have a member."""
        return np.bincount(self.of, minlength=len(self)) > 0

    @cached_property
    def _active(self) -> Array:
        """Which strata have a member."""
        return np.bincount(self.stratum, self.occupied) > 0

    @cached_property
    def _whole(self) -> Array:
        """Which strata had all their PSUs taken."""
        return np.bincount(self.stratum, self.fraction < _WHOLE) == 0

    @cached_property
    def lonely(self) -> Array:
        """Which strata have a member, and one PSU that was not certain."""
        return (self.counts == 1) & self._active & ~self._whole

    @property
    def only_lonely(self) -> bool:
        """Whether every stratum with a member is lonely, under a rule that takes no variance from such strata."""
        return self.rule in ("average", "certainty") and np.array_equal(self.lonely, self._active)

    @property
    def freedom(self) -> int:
        """PSUs less strata, over the strata that add variance, and fewer than the PSUs that have a member."""
        adding = self._active & ~self._whole
        return int(max(min((self.counts - 1)[adding].sum(), self.occupied.sum() - 1), 1))

    @cached_property
    def merged_strata(self) -> Array:
        """Each PSU's stratum, after merging the strata of one PSU; a single such stratum joins the smallest other."""
        if not self.lonely.any():
            return self.stratum
        return _merge(self.stratum, (self.counts == 1) & ~self._whole, last_resort=self._whole)

    @property
    def inflation(self) -> float:
        """The factor on the variance by which the rule "average" gives lonely strata the mean of the others."""
        return float(self._active.sum() / (self._active & ~self.lonely).sum()) if self.rule == "average" else 1.0

    def among(self, members: Array) -> "Psus":
        """The same design for a subgroup of the members."""
        return replace(self, of=self.of[members])

    def totals(self, values: Array) -> Array:
        """PSU totals of an array whose first axis runs over the members."""
        return (self._membership @ values.reshape(len(values), -1)).reshape(len(self), *values.shape[1:])

    @cached_property
    def _membership(self) -> sparse.csr_array:
        members = np.arange(len(self.of))
        return sparse.csr_array((np.ones(len(members)), (self.of, members)), shape=(len(self), len(members)))

    def spread(self, totals: Array) -> Array:
        """Rows for the members, whose PSU totals are these."""
        return totals[self.of] / np.bincount(self.of)[self.of, None]

    def deviations(self, totals: Array, merge: bool = False) -> Array:
        """Rows whose cross-products are the covariance of the sum of `totals`, which has a row for each PSU.

        Under the rule "merge", lonely strata are merged if `merge` is true, and otherwise centred on the mean of
        all PSUs.
        """
        self.require_variance()
        stratum = self.merged_strata if merge and self.rule == "merge" else self.stratum
        counts = np.bincount(stratum)
        means = scatter_sum(totals, stratum, len(counts)) / counts[:, None]
        if self.rule in ("merge", "adjust") and stratum is self.stratum:
            means[self.lonely] = totals.mean(axis=0) if self.rule == "merge" else 0
        factor = (counts / np.maximum(counts - 1, 1))[stratum] * (1 - self.fraction) * self.inflation
        return (totals - means[stratum]) * np.sqrt(factor)[:, None]

    def require_variance(self) -> None:
        """Refuse a design from whose PSUs no variance can be estimated."""
        if self.joined and self.occupied.sum() < 2:
            raise InputError(
                "PSUs and clusters cut across each other and link the whole sample, so neither the sandwich nor the "
                "bootstrap has independent parts to compare. Pass the survey's own replicates (ReplicateWeights or "
                "JackknifeZones), or use SampleModel, whose intervals come from the model."
            )
        if self.lonely.any() and self.rule == "fail":
            raise InputError(
                f"There is only one PSU in stratum {listing(self.labels[self.lonely])}. Merge it with a similar "
                "stratum, or choose another lonely_psu: 'adjust' is conservative, and 'certainty' suits a PSU that "
                "was sure to be drawn."
            )
        if self.only_lonely:
            raise InputError(
                f"Every stratum has one PSU, so lonely_psu={self.rule!r} leaves no variance to estimate. "
                "Merge the strata in pairs, or use lonely_psu='adjust'."
            )

    def notes(self, merge: bool = False) -> list[Note]:
        """What a variance from these PSUs assumes. `merge` is as in `deviations`."""
        if not self.lonely.any():
            return list(self.remarks)
        start = f"There is only one PSU in stratum {listing(self.labels[self.lonely])}."
        if self.rule == "merge":
            rule = "Such strata are merged" if merge else "Its score is centred on the mean of all PSUs"
            advice = "merge each with a similar stratum to do better, or choose a rule with lonely_psu"
            return [
                *self.remarks,
                Note(
                    f"{start} {rule}, which overstates the variance; {advice}.",
                    ApproximationWarning,
                    "variance.lonely-psu",
                ),
            ]
        rule = {
            "adjust": "Its score is centred on zero, which overstates the variance.",
            "average": "It adds the mean variance of the other strata.",
            "certainty": "It is taken as certain, and adds no variance, not even from sampling within it.",
        }.get(self.rule, "")
        return [*self.remarks, Note(f"{start} {rule}", code="variance.lonely-psu")]

    def describe(self) -> str:
        empty = int((~self.occupied).sum())
        return (
            f"{len(self):,} PSUs"
            + f" in {len(self.counts):,} strata" * (len(self.counts) > 1)
            + f", of which {empty:,} PSUs have no row used" * bool(empty)
            + ", with a finite-population correction" * bool(self.fraction.any())
        )


def _merge(stratum: Array, chosen: Array, last_resort: Array) -> Array:
    """Each PSU's stratum once the `chosen` strata are one. If that leaves one PSU, it joins the smallest other."""
    counts = np.bincount(stratum)
    others = np.where(chosen, np.inf, counts + last_resort * len(stratum))
    home = np.argmax(chosen) if counts[chosen].sum() > 1 else np.argmin(others)
    return np.unique(np.where(chosen[stratum], home, stratum), return_inverse=True)[1]


def stratum_codes(table: pd.DataFrame, design: Design) -> tuple[Array, Array]:
    """Each row's stratum as a code from 0, and the strata's labels."""
    return (
        encode_labels(table[design.strata]) if design.strata else (np.zeros(len(table), int), np.array([ONE_STRATUM]))
    )


def read_psus(
    table: pd.DataFrame,
    design: Design,
    empty: Mapping[str, int],
    cluster: Array | None = None,
    cluster_name: str = "",
) -> Psus:
    """The PSUs of the rows used, and `empty` more in each named stratum. PSU ids may restart in a stratum.

    `cluster` gives each row's top-level cluster, in sorted runs. Without it, the members are the rows.
    """
    row_stratum, labels = stratum_codes(table, design)
    member = np.arange(len(table)) if cluster is None else cluster
    ids = encode_labels(table[design.psu])[0] if design.psu else member
    _, first, row_psu = np.unique(row_stratum * (ids.max() + 1) + ids, return_index=True, return_inverse=True)
    if len(first) < 2:
        raise InputError(
            "The rows used lie in one PSU, so no sampling variance can be estimated. Check the psu column."
        )

    empty = empty if design.strata else {ONE_STRATUM: sum(empty.values())}
    names = pd.Index(labels.astype(str)).union(pd.Index(list(empty), dtype=str), sort=False)
    stratum = np.r_[row_stratum[first], np.repeat(names.get_indexer(list(empty)), list(empty.values()))].astype(int)
    fraction = _fractions(table, design, row_stratum, names, np.bincount(stratum))[stratum]
    psus = Psus(row_psu, stratum, names.to_numpy(), fraction, design.lonely_psu, remarks=_fpc_notes(fraction, design))
    if cluster is None:
        return psus
    starts = np.flatnonzero(np.r_[True, np.diff(cluster) != 0])
    if constant_within(row_psu, cluster, starts).all():
        return psus.among(starts)
    crossed = _crossed(row_stratum, cluster)
    if crossed and constant_within(ids, cluster, starts).all():
        raise InputError(
            f"strata {design.strata!r} varies within {cluster_name}. If cluster ids restart in each stratum, write "
            f"(1 | {design.strata}:{cluster_name}). If a cluster truly spans strata, name the PSUs with psu=, or "
            "leave out strata, which is conservative."
        )
    return _join(psus, cluster, starts, cluster_name, crossed)


def _fractions(table: pd.DataFrame, design: Design, row_stratum: Array, labels: pd.Index, counts: Array) -> Array:
    """Each stratum's sampling fraction; 0 without `fpc`, and where no row is used."""
    fraction = np.zeros(len(counts))
    if not design.fpc:
        return fraction
    values, first = numbers(table[design.fpc], "fpc"), np.unique(row_stratum, return_index=True)[1]
    meaning = "It is the stratum's number of PSUs in the population, or its sampling fraction if at most 1."
    if not (good := constant_within(values, row_stratum, first) & (values >= 0)).all():
        row = int(np.argmin(good))
        fault = "is negative" if values[row] < 0 else "varies"
        raise InputError(
            f"fpc {design.fpc!r} {fault} in stratum {labels[row_stratum[row]]} ({values[row]:g} in row "
            f"{table.index[row]}). {meaning} If it differs between strata, name them with strata=."
        )
    given, sampled = values[first], counts[: len(first)]
    if (short := (given > 1) & (given < sampled * _WHOLE)).any():
        at = int(np.argmax(short))
        raise InputError(
            f"fpc {design.fpc!r} is {given[at]:g} in stratum {labels[at]}, where {sampled[at]:,} PSUs were sampled. "
            f"{meaning} If PSUs hold several rows, name them with psu=."
        )
    fraction[: len(first)] = np.minimum(np.where(given > 1, sampled / np.maximum(given, 1), given), 1)
    return fraction


def _fpc_notes(fraction: Array, design: Design) -> tuple[Note, ...]:
    if not fraction.any():
        return ()
    text = (
        f"With fpc, standard errors refer to this finite population, and the sampling fraction is up to "
        f"{fraction.max():.0%}. That share of any variance from sampling within PSUs is left out; drop fpc to keep it."
    )
    subsampled = bool(design.weights_clusters and design.weights_units)
    serious = fraction.min() >= _WHOLE or (subsampled and fraction.mean() > _LARGE_FRACTION)
    return (Note(text, ApproximationWarning if serious else None, "variance.fpc"),)


def _linked(left: Array, right: Array, count: int) -> Array:
    """Group `count` things, of which two belong together if they are paired with the same value of `right`."""
    size = count + right.max() + 1
    graph = sparse.coo_array((np.ones(len(left)), (left, count + right)), shape=(size, size))
    return np.unique(connected_components(graph, directed=False)[1][:count], return_inverse=True)[1]


def _crossed(stratum: Array, cluster: Array) -> bool:
    """Whether some cluster spans strata, of which one holds other clusters too."""
    strata, clusters = np.divmod(np.unique(stratum * (cluster.max() + 1) + cluster), cluster.max() + 1)
    return bool(np.any((np.bincount(strata)[strata] > 1) & (np.bincount(clusters)[clusters] > 1)))


def _join(by_row: Psus, cluster: Array, starts: Array, cluster_name: str, crossed: bool) -> Psus:
    """Join the PSUs that share a cluster, and the strata that then share a PSU.

    A cluster's effect ties its rows together, so only whole clusters have independent scores. Strata that are left
    with one such PSU are merged, and lose their finite-population correction.
    """
    new_psu = _linked(by_row.of, cluster, len(by_row))
    new_stratum = _linked(by_row.stratum, new_psu, len(by_row.counts))
    first = np.unique(new_psu, return_index=True)[1]
    stratum, occupied, parts = new_stratum[by_row.stratum[first]], by_row.occupied[first], np.bincount(new_psu)
    changed = np.bincount(stratum, parts > 1) > 0
    alone = changed & (np.bincount(stratum, occupied) == 1)
    fraction = np.where(changed[stratum], 0, by_row.fraction[first])
    enumerated = bool(np.all(np.bincount(stratum[new_psu[by_row.of[starts]]]) <= 1))

    kept = occupied | ~alone[stratum]
    merged = _merge(stratum[kept], alone, np.bincount(stratum, occupied) == 0) if alone.any() else stratum
    labels = by_row.labels[by_row.stratum[first[kept]][np.unique(merged, return_index=True)[1]]]
    joined = int(parts[parts > 1].sum())
    text = (
        f"{joined:,} PSUs share a {cluster_name} with another. Whole clusters take their place in the variance, which "
        f"then includes the variation of the {cluster_name} effects."
    )
    if crossed:
        text += f" Clusters also span strata, which are merged; if {cluster_name} ids restart, make them unique."
    remarks = (
        Note(text, ApproximationWarning if crossed else None, "variance.joined-psus"),
        *(by_row.remarks if fraction.any() else ()),
    )
    members = (np.cumsum(kept) - 1)[new_psu[by_row.of[starts]]]
    return Psus(members, merged, labels, fraction[kept], by_row.rule, joined, enumerated, remarks)
