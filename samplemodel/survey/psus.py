"""The PSUs and strata of the whole design, from which every design-based variance comes.

A PSU stays here when none of its rows is used: its total is zero, and that zero is part of the variance.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from samplemodel.core.arrays import Array, scatter_sum
from samplemodel.core.errors import ApproximationWarning, InputError, Note, listing

WHOLE = 1 - 1e-7


@dataclass(frozen=True, eq=False)
class Psus:
    """`of` gives the PSU of each member: a top-level cluster in a model, and otherwise a row.

    `stratum` and `fraction`, the sampling fraction, have an entry for each PSU, and `labels` one for each stratum.
    `rule` is the design's `lonely_psu`. `joined` counts the design's PSUs that were joined to others because they
    share a cluster, and `enumerated` says that every cluster holds whole strata, and so was not sampled.
    `given` counts the PSUs in each stratum as the file has them, if they were joined.
    """

    of: Array
    stratum: Array
    labels: Array
    fraction: Array
    rule: str
    joined: int = 0
    enumerated: bool = False
    remarks: tuple[Note, ...] = ()
    given: Array | None = None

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
        return np.bincount(self.stratum, self.fraction < WHOLE) == 0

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
        return merge_strata(self.stratum, (self.counts == 1) & ~self._whole, last_resort=self._whole)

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
            means[self.lonely] = totals.mean(axis=0)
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
            text = f"{start} {rule}, which overstates the variance; {advice}."
            return [*self.remarks, Note(text, ApproximationWarning, "variance.lonely-psu")]
        rule = {
            "adjust": "Its score is centred on the mean of all PSUs, which overstates the variance.",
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


def merge_strata(stratum: Array, chosen: Array, last_resort: Array) -> Array:
    """Each PSU's stratum once the `chosen` strata are one. If that leaves one PSU, it joins the smallest other."""
    counts = np.bincount(stratum)
    others = np.where(chosen, np.inf, counts + last_resort * len(stratum))
    home = np.argmax(chosen) if counts[chosen].sum() > 1 else np.argmin(others)
    return np.unique(np.where(chosen[stratum], home, stratum), return_inverse=True)[1]
