"""All that a design-based variance needs to know of how the rows, or their clusters, were drawn."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import Note
from samplemodel.core.steps import literal
from samplemodel.survey.columns import numbers
from samplemodel.survey.design import Design
from samplemodel.survey.psus import Psus
from samplemodel.survey.record import Survey
from samplemodel.survey.replication import Replicates, WeightedRows


@dataclass(frozen=True, eq=False)
class Sampling:
    """Its members are those of `psus`. `member` says to which one each row belongs, and `weight` is the row's.

    With `replicates`, variances come from those.
    """

    design: Design
    psus: Psus
    replicates: Replicates | None
    member: Array
    weight: Array

    @classmethod
    def of(cls, survey: Survey, table: pd.DataFrame, psus: Psus, member: Array, weight: Array) -> "Sampling":
        """`table` has the design's columns, for the rows of `survey`."""
        replication = survey.design.replication
        replicates = replication.bind(weighted_rows(survey, table, psus.among(member), weight)) if replication else None
        return cls(survey.design, psus, replicates, member, weight)

    def among(self, rows: Array, weight: Array | None = None) -> "Sampling":
        """The same design with these rows as its members, perhaps with other weights. A row may be named twice."""
        weight = self.weight[rows] if weight is None else weight
        psus, replicates = self.psus.among(self.member[rows]), self.replicates and self.replicates.among(rows)
        return replace(self, psus=psus, replicates=replicates, member=np.arange(len(rows)), weight=weight)

    @cached_property
    def replicated_members(self) -> tuple[Array, Array]:
        """`Replicates.of_groups`, for the members."""
        assert self.replicates is not None
        return self.replicates.of_groups(self.member, self.weight)

    @property
    def freedom(self) -> float:
        """Of a variance from the members' influence values."""
        return min(self.refit_freedom, float(self.psus.freedom))

    @cached_property
    def refit_freedom(self) -> float:
        """Of one from refits to the replicates. The PSUs limit it only if the replicates keep them whole."""
        rank = float(self.replicates.freedom_in(0 * self.member)[0]) if self.replicates else np.inf
        return rank if self.resamples_within else min(rank, float(self.psus.freedom))

    @cached_property
    def resamples_within(self) -> bool:
        """Whether there are replicates that mostly resample inside the PSUs."""
        if self.replicates is None or self.replicates.random:
            return False
        psu = np.unique(self.psus.of[self.member], return_inverse=True)[1]
        return bool(np.average(self.replicates.of_groups(psu, self.weight)[1], weights=np.bincount(psu)) > 0.5)

    def require_variance(self) -> None:
        if self.replicates is None:
            self.psus.require_variance()

    def notes(self, merge: bool = False) -> list[Note]:
        """What a variance assumes. `merge` is as in `Psus.deviations`."""
        if self.replicates is None:
            return self.psus.notes(merge)
        design, text = self.design, "Beside the survey's own replicates, strata and psu do not enter the variance."
        idle = design.replication and design.replication.columns() and (design.strata or design.psu)
        return self.replicates.notes + [Note(text, code="variance.psus-unused")] * bool(idle)

    def describe(self, linearised: str) -> str:
        """Where a variance comes from. `linearised` names it, if that is from the PSUs."""
        replication = self.design.replication
        return replication.describe() if replication else f"{linearised} over {self.psus.describe()}"

    @property
    def words(self) -> str:
        """The same for a paper, to follow "Standard errors come from"."""
        if self.replicates:
            return self.replicates.words
        design, psus = self.design, self.psus
        text = f"the variation between {len(psus):,} primary sampling units"
        text += f" ({literal(design.psu)}{', joined where they share a cluster' * bool(psus.joined)})" * bool(
            design.psu
        )
        text += f" within {len(psus.counts):,} strata ({literal(design.strata)})" * bool(design.strata)
        return text + f", with a finite-population correction ({literal(design.fpc)})" * bool(psus.fraction.any())


def given_weights(table: pd.DataFrame, design: Design) -> dict[str, Array]:
    """The overall weight and each cluster weight, as far as the design names columns for them."""
    found = {
        (argument, name): numbers(table[name], argument) ** (-1 if argument.endswith("prob") else 1)
        for argument, name in design.weight_columns()
    }
    if not found:
        return {}
    overall = found["overall_weight", design.overall_weight] if design.overall_weight else np.prod([*found.values()], 0)
    stages = {f"cluster weight {name!r}": found[role, name] for role, name in found if role.startswith("cluster")}
    return {"overall weight": overall} | stages


def weighted_rows(survey: Survey, table: pd.DataFrame, psus: Psus, weight: Array) -> WeightedRows:
    return WeightedRows(table, psus, given_weights(table, survey.design) or {"overall weight": weight}, survey.vetting)
