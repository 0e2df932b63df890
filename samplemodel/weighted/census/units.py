"""What sampling the units adds to a cluster's weighted sums, which the census likelihood takes out again."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from samplemodel.core.arrays import Array, scatter_sum, small_inverse
from samplemodel.core.errors import Note
from samplemodel.survey.level import Level
from samplemodel.survey.sample import Sample

# Rounding may leave a ratio of two published weights just short of 1, and trimming may take a few further below.
# Raking takes many below 1 where clusters were taken whole, but leaves next to no cluster with half its sample's size.
_NEARLY_ONE, _MOST_TRIMMED, _LEAST_RAKED = 0.99, 0.05, 0.5
_RIDGE = 1e-9


def unscaled_weights_fault(sample: Sample) -> str | None:
    """Why the unit weights cannot be inverse probabilities, or None if they can."""
    if sample.weights_derived:
        return "Only an overall weight was given, so the scale of the weights within clusters is unknown."
    level, weight = sample.clusters, sample.as_given.unit_weight
    below_one, means = np.mean(weight < _NEARLY_ONE), level.mean(weight, sample.trials)
    if below_one and means.max() < 1 / _NEARLY_ONE:
        return f"The unit weights average at most 1 in every {level.name}, so they were scaled."
    mean = np.average(weight, weights=sample.trials)
    too_small = np.mean(means[level.index] < _LEAST_RAKED) > _MOST_TRIMMED or mean < 0.9 or abs(mean - 1) < 1e-3
    # The units of one raking cell share their factor.
    low = weight[weight < _NEARLY_ONE]
    without_cells = below_one > 1 / 3 and len(np.unique(low.round(6))) > 0.9 * len(low)
    if below_one > _MOST_TRIMMED and (too_small or without_cells):
        return (
            f"The weights of {below_one:.0%} of the units, given their {level.name}, are below 1, so they were scaled."
        )
    return None


def working_unit_weights(sample: Sample) -> Array:
    """The unit weights if they can be inverse probabilities, and otherwise those scaled to average 1 in each cluster.

    With scaled weights the census is that of a population whose clusters are as large as their samples.
    """
    if unscaled_weights_fault(sample) is None:
        return sample.unit_weight
    return sample.unit_weight / sample.clusters.mean(sample.unit_weight, sample.trials)[sample.clusters.index]


def evident_cells(sample: Sample) -> tuple[Array | None, list[Note]]:
    """Each row's stratum within its cluster, if the weights show that units were drawn in strata.

    They do if equal weights in a cluster add up to whole numbers, the strata's sizes, without being whole themselves.
    """
    level, weight = sample.clusters, sample.as_given.unit_weight
    # One pass over the rows rules out most designs: the cluster's size must be whole too.
    if level.is_constant(weight) or _whole(level.sum(weight), level.counts).mean() < 0.9:
        return None, []
    code = np.unique(weight, return_inverse=True)[1]
    _, first, cells, counts = np.unique(
        level.index * (code.max() + 1) + code, return_index=True, return_inverse=True, return_counts=True
    )
    shown = (np.bincount(level.index[first]) > 1)[level.index[first]]
    weight, counts = weight[first][shown], counts[shown]
    if _whole(weight * counts, counts).mean() < 0.9 or _whole(weight, 1).mean() > 0.8:
        return None, []
    text = (
        f"Units of one {level.name} with equal weights are taken as a stratum with a fixed sample size, because "
        "their weights add up to whole numbers."
    )
    return cells, [Note(text, code="estimate.unit-strata")]


def _whole(totals: Array, terms: Array | int) -> Array:
    """Whether sums of this many weights, each rounded to three decimals, are whole numbers."""
    return np.abs(totals - np.round(totals)) <= 5e-4 * terms


@dataclass(frozen=True, eq=False)
class UnitSampling:
    """Σ `excess` t t' over a cluster's rows estimates the design variance of Σ `weight` z e.

    Here e is the residual of (data c) about the cluster's own regression on z in the census, and t is `noise` c, for
    `noise` as (random terms, rows, columns of the data). For a random intercept and equal weights, that variance is the
    familiar N²(1 - n/N) s²/n.
    """

    weight: Array
    excess: Array
    noise: Array

    @classmethod
    def of(cls, level: Level, Z: Array, data: Array, weight: Array, change: Array, cells: Array | None) -> Self:
        """`weight` is the design's, `change` a replicate's factor on it, and `cells` each row's stratum of units.

        A unit that its cluster's effects fit exactly, such as a cluster's only one, tells nothing of the units that it
        stands for. It counts for itself alone.
        """
        leverage = np.sum(Z * _solve_by_cluster(level, Z, np.ones(len(Z))), axis=1)
        design_weight = np.where(leverage > 1 - 1e-5, 1.0, weight)
        weight = design_weight * change
        residuals, kept = _residuals(level, Z, data, weight)
        products = Z.T[:, :, None] * residuals
        noise = products * np.where(kept > 1e-8, np.maximum(kept, 1e-8) ** -0.5, 0)[:, None]
        if cells is not None:
            # Centring within cells takes up the degree of freedom of one effect, and any others remain to be repaid.
            repaid = np.sqrt((level.counts - 1) / np.maximum(level.counts - Z.shape[1], 1))[level.index, None]
            shared = np.bincount(cells)[cells] > 1
            noise[:, shared] = [_about_cell_means(part * repaid, cells, design_weight)[shared] for part in products]
        return cls(weight, weight * (design_weight - 1), noise)


def _solve_by_cluster(level: Level, Z: Array, weight: Array) -> Array:
    """(Z'WZ)⁻¹z for each row. A slope on a covariate that is constant in a cluster makes Z'WZ singular there."""
    gram = level.products(Z, Z, weight)
    ridge = _RIDGE * (np.einsum("iaa->i", gram) + _RIDGE)[:, None, None] * np.eye(Z.shape[1])
    return np.einsum("iab,ib->ia", small_inverse(gram + ridge)[level.index], Z)


def _residuals(level: Level, Z: Array, data: Array, weight: Array) -> tuple[Array, Array]:
    """Residuals of each cluster's weighted regression on Z, and the share of an error's variance that each keeps."""
    solved = _solve_by_cluster(level, Z, weight)
    residuals = data - np.einsum("ia,iap->ip", solved, level.products(Z, data, weight)[level.index])
    fitted_variance = np.einsum("ia,iab,ib->i", solved, level.products(Z, Z, weight**2)[level.index], solved)
    return residuals, 1 - 2 * weight * np.sum(solved * Z, axis=1) + fitted_variance


def _about_cell_means(values: Array, cells: Array, weight: Array) -> Array:
    """Where the design fixed the number of units in each cell, only the spread within cells is sampling error.

    This is Hájek's variance, which is exact for simple random sampling. It needs two units in the cell.
    """
    counts, unsampled = np.bincount(cells), np.maximum(1 - 1 / weight, 1e-12)
    totals = scatter_sum(values * (weight * unsampled)[:, None], cells, len(counts))
    centred = values - totals[cells] / (np.bincount(cells, unsampled)[cells] * weight)[:, None]
    return centred * np.sqrt(counts / np.maximum(counts - 1, 1))[cells, None]
