"""Every design-based variance: from an estimate's influence values, or from its refits to the replicates."""

from dataclasses import dataclass

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.errors import Note
from samplemodel.survey.sampling import Sampling

# Replicates that were raked or adjusted for nonresponse vary a little within every cluster.
_NOTABLE_INSIDE = 0.05


@dataclass(frozen=True, eq=False)
class DesignVariance:
    """The covariance is the cross-products of the rows of `deviations`. `notes` say what it assumes."""

    deviations: Array
    freedom: float
    notes: list[Note]


def design_variance(influence: Array, sampling: Sampling, merge: bool = False) -> DesignVariance:
    """For `influence` with a row for each member of `sampling`, and a column for each quantity.

    Over PSUs it is the sandwich, which allows for strata, PSUs of which no row is used, the finite-population
    correction and lonely PSUs; `merge` is as in `Psus.deviations`. With replicates, θ_r - θ is taken as
    Σ (f_ri - 1) ψ_i, where f_ri is the factor on member i's total weight. A cluster's influence cannot be divided among
    its rows. So as far as the replicates resample within a cluster, it counts as a PSU of its own.
    """
    if sampling.replicates is None:
        psus = sampling.psus
        return DesignVariance(psus.deviations(psus.totals(influence), merge), sampling.freedom, psus.notes(merge))
    factors, inside = sampling.replicated_members
    between = replicate_variance((factors - 1) @ influence, sampling)
    within = np.sqrt(np.minimum(inside, 1))[:, None] * (influence - influence.mean(axis=0))
    text = (
        f"About {min(inside.mean(), 1):.0%} of the replicates' resampling lies within clusters. For that share, whole "
        "clusters take its place in the variance, which then includes the variation of their effects."
    )
    notes = between.notes + [Note(text, code="variance.whole-clusters")] * bool(inside.mean() > _NOTABLE_INSIDE)
    return DesignVariance(np.vstack([between.deviations, within]), sampling.freedom, notes)


def replicate_variance(gaps: Array, sampling: Sampling) -> DesignVariance:
    """From θ_r - θ, with a row for each replicate. One that gave no estimate is NaN, and the others stand for it."""
    assert sampling.replicates is not None
    scales, known = sampling.replicates.scales, np.isfinite(gaps)
    used = scales @ known
    deviations = np.where(known, gaps, 0) * np.sqrt(scales[:, None] * scales.sum() / np.where(used > 0, used, np.nan))
    return DesignVariance(deviations, sampling.refit_freedom, sampling.notes())
