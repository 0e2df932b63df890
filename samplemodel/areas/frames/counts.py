"""Each cluster's number of units, and its link to the size measure.

Totals and aggregates weight clusters by these numbers. Where they go with size, and size with the effect, drawing one
without regard to the other would bias every total. So whichever is missing is drawn given the other.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from samplemodel.areas.frames.observed import observed_counts
from samplemodel.bayes import statistics
from samplemodel.bayes.draws import Clusters, Draws
from samplemodel.bayes.selection.sizes import Sizes
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import CACHED_ROWS, Array, blocks, independent_columns, weighted_least_squares
from samplemodel.core.errors import ApproximationWarning, DataWarning, InputError, Note
from samplemodel.survey.columns import find_column, is_number, match_column, numbers
from samplemodel.survey.sample import Sample

IMPUTATIONS = 32
_CLEAR = 3


def _sizes(spec: Specification) -> Sizes | None:
    return spec.cluster.measures if spec.cluster else None


def implied_counts(sample: Sample) -> Array | None:
    """The sampled clusters' numbers of units, if the unit weights are inverse probabilities."""
    usable = sample.design.weights_units and not sample.weights_derived and sample.unit_weight.min() > 0.999
    counts = sample.clusters.sum(sample.unit_weight * sample.trials) / sample.survey.omitted.complete_share
    return np.round(counts) if usable else None


def _count_error(sample: Sample) -> float:
    """The typical relative error of those numbers, from unequal weights and dropped rows."""
    level, weight = sample.clusters, sample.unit_weight
    spread = level.mean(weight**2) / level.mean(weight) ** 2 - sample.survey.omitted.complete_share
    return float(np.sqrt(max(np.mean(spread / level.counts), 0)))


def _disagreement(sizes: Array, counts: Array, error: float | None) -> str:
    """How sizes differ from counts that have this relative error, or are exact. Empty if they do not."""
    ratio, scatter = sizes.sum() / counts.sum(), np.median(np.abs(np.log(sizes / counts)))
    if error is None:
        return "differs from" if np.linalg.norm(sizes - counts) > 0.002 * counts.sum() else ""
    if abs(ratio - 1) > 0.02 + 3 * np.linalg.norm(sizes - ratio * counts) / counts.sum():
        return f"is about {ratio:.3g} times"
    return f"typically differs by {scatter:.0%} from" if scatter > 0.03 + 2 * error else ""


def read_counts(
    spec: Specification, first: pd.DataFrame, found: Array, units: str | None
) -> tuple[Array, Array, bool, list[Note]]:
    """From a row for each cluster, among which `found` locates the sampled ones, or is -1.

    Returns the numbers of the frame's clusters and of the sample's, NaN if unknown; whether the size model describes
    them; and remarks.
    """
    sample, implied = spec.sample, implied_counts(spec.sample)
    size = spec.cluster.size_column if spec.cluster else None
    column = find_column(units, first.columns, "the frame") if units else match_column(size or "size", first.columns)
    if not (units or size) and column is not None and not is_number(first[column]):
        column = None
    count = np.full(len(first), np.nan) if column is None else numbers(first[column], "The frame's column").copy()
    if units and not np.all(np.isnan(count) | ((count >= 1) & np.isfinite(count))):
        raise InputError(f"units {units!r} must count each cluster's units: at least 1, or missing if unknown.")

    listed = np.r_[count, np.nan][found]
    sizes = sample.cluster_numbers(size, "size") if size else listed
    counts_units, gap = _counts_units(sample, sizes, listed if units else None)
    notes = []
    if not units and gap:
        text = (
            f"{size or column!r} {gap} the sum of a cluster's unit weights, so it is not taken as the number of units. "
            "If it is that number, say so with units=."
        )
        notes.append(Note(text, DataWarning, "frame.size-is-no-count"))
    if not units and not counts_units:
        count[:] = listed[:] = np.nan
    elif not units and column is not None:
        text = f"The frame's {column!r} is taken as each cluster's number of units; name another with units=."
        notes.append(Note(text, code="frame.size-is-count"))
    size_is_count = bool(size) and counts_units
    if (fallback := sizes if size_is_count else implied) is not None:
        listed = np.where(np.isnan(listed), np.maximum(fallback, observed_counts(sample)), listed)
        count[found[found >= 0]] = listed[found >= 0]
    if (count < 1).any():
        raise InputError(
            f"The frame's {column!r} is below 1 for cluster {first.index[np.argmax(count < 1)]}. Leave it "
            "missing if unknown."
        )
    return np.round(count), np.round(listed), size_is_count, notes


def _counts_units(sample: Sample, sizes: Array, given: Array | None) -> tuple[bool, str]:
    """Whether the sampled clusters' `sizes` are numbers of units; and how they differ, if they are whole but are not.

    They are compared with the `given` numbers or, without those, with the sums of the unit weights.
    """
    known, implied = np.isfinite(sizes) & (sizes > 0), implied_counts(sample)
    if not (known.any() and np.allclose(sizes[known], np.round(sizes[known]))):
        return False, ""
    # Weights that are all 1 may have been scaled within clusters, so they cannot overrule a count.
    telling = sample.design.unit_prob or not np.allclose(sample.unit_weight, 1)
    counts = given if given is not None else implied if telling else None
    if counts is None or not (both := known & np.isfinite(counts)).any():
        # A size counts everyone, and not the units of a subset.
        return not sample.design.subset, ""
    gap = _disagreement(sizes[both], counts[both], _count_error(sample) if given is None else None)
    return not gap, gap


def _design_columns(spec: Specification, clusters: Clusters, strata: Array) -> Array:
    """The constant, the cluster-level terms and the `strata`, whose average serves where the stratum is unknown."""
    member = np.where(clusters.stratum[:, None] < 0, 1 / (len(strata) + 1), clusters.stratum[:, None] == strata)
    return np.column_stack([np.ones(len(clusters)), clusters.X[:, spec.sample.cluster_columns], member])


def _strata_in_link(spec: Specification, sampled: Array, frame: Clusters) -> Array:
    """All but the first. Areas serve as strata only where the size is π, whose level the design sets in each area."""
    strata, sizes = np.unique(sampled), _sizes(spec)
    if len(spec.sample.levels) == 1:
        return strata[1:] if frame.stratum.min() >= 0 else strata[:0]
    return strata[1:] if sizes and sizes.column is None and len(sampled) >= 1.5 * len(strata) + 5 else strata[:0]


def _t_statistic(first: Array, second: Array, given: Array) -> float:
    """Of the partial correlation; 0 if `given` explains either one."""
    given = given[:, independent_columns(given)]
    left = [statistics.residuals(values, given) for values in (first, second)]
    freedom = len(first) - given.shape[1] - 1
    if freedom < 3 or any(
        rest.std() <= 0.02 * all_.std() + 1e-9 for rest, all_ in zip(left, (first, second), strict=True)
    ):
        return 0.0
    r = float(statistics.correlation(*left))
    return r * np.sqrt(freedom / max(1 - r * r, 1e-12))


@dataclass(frozen=True, eq=False)
class Link:
    """Regressions between log count and log size, given the cluster-level terms and strata, in Bayesian bootstraps.

    `sized` says that size adds something to those. Selection is on size, so count given size needs no weights. The
    other regressions are wanted for clusters outside the sample, whose weights are w - 1.
    """

    sized: bool
    strata: Array
    size_lines: Array
    size_sd: Array
    count_lines: Array
    count_residuals: Array
    residual_chance: Array

    @classmethod
    def fit(cls, spec: Specification, count: Array, frame: Clusters) -> "Link | None":
        """From the sampled clusters' `count`, if it is known."""
        here, sizes, used = Clusters.of(spec.sample), _sizes(spec), np.isfinite(count)
        weight = spec.sample.clusters.weight
        outside = np.maximum(weight - 1, 1e-12) if weight.min() >= 1 and weight.max() > 1.5 else weight
        if sizes is not None and spec.cluster and spec.cluster.selects:
            used, outside = used & ~sizes.censored, sizes.outside_weight(frame.log_rate)
        if not used.any():
            return None
        strata = _strata_in_link(spec, here.stratum[used], frame)
        W, outside, log_count = _design_columns(spec, here, strata)[used], outside[used], np.log(count[used])
        log_size = np.zeros(len(W)) if sizes is None else sizes.log_size[used]
        sized = abs(_t_statistic(log_size, log_count, W)) > _CLEAR
        with_count, with_size = np.column_stack([W, log_count]), np.column_stack([W, log_size * sized])
        chance = np.ones(len(W)) if sized else outside
        drawn = np.random.default_rng(0).standard_exponential((IMPUTATIONS, len(W)))
        size_lines = np.array(
            [weighted_least_squares(with_count, log_size, bootstrap * outside) for bootstrap in drawn]
        )
        size_sd = np.average((log_size - size_lines @ with_count.T) ** 2, 1, drawn * outside) ** 0.5
        count_lines = np.array(
            [weighted_least_squares(with_size, log_count, bootstrap * chance) for bootstrap in drawn]
        )
        residuals = log_count - with_size @ weighted_least_squares(with_size, log_count, chance)
        # Each stratum's own level takes a degree of freedom from the residuals.
        widen = np.sqrt(len(W) / max(len(W) - len(strata), 1))
        return cls(
            bool(sized), strata, size_lines, size_sd * widen, count_lines, residuals * widen, chance / chance.sum()
        )

    def expected_log_sizes(self, spec: Specification, clusters: Clusters, count: Array) -> Array:
        line, parts = self.size_lines.mean(axis=0), blocks(len(clusters), CACHED_ROWS)
        terms = [_design_columns(spec, clusters.take(part), self.strata) @ line[:-1] for part in parts]
        return np.concatenate(terms) + line[-1] * np.log(count)

    def log_sizes(self, spec: Specification, clusters: Clusters, count: Array, rng: np.random.Generator) -> Array:
        """(imputations, clusters). Each cluster's errors are shuffled normal quantiles, so that few suffice."""
        quantiles = special.ndtri((np.arange(IMPUTATIONS) + 0.5) / IMPUTATIONS)
        errors = rng.permuted(np.tile(quantiles[:, None] / quantiles.std(), len(clusters)), axis=0)
        columns = np.column_stack([_design_columns(spec, clusters, self.strata), np.log(count)])
        return self.size_lines @ columns.T + self.size_sd[:, None] * errors

    def counts(self, spec: Specification, clusters: Clusters, log_size: Array, rng: np.random.Generator) -> Array:
        """Given log sizes as (draws, clusters), which are ignored unless `sized`."""
        lines = self.count_lines[np.arange(len(log_size)) % IMPUTATIONS]
        mean = lines[:, :-1] @ _design_columns(spec, clusters, self.strata).T + lines[:, -1:] * log_size
        return np.exp(mean + rng.choice(self.count_residuals, mean.shape, p=self.residual_chance))


def weighting_note(spec: Specification, draws: Draws, count: Array) -> list[Note]:
    """Whether the sampled clusters' `count` goes with their effects in a way that the model does not know of."""
    used, sizes = np.isfinite(count), _sizes(spec)
    here = Clusters.of(spec.sample)
    given = _design_columns(spec, here, _strata_in_link(spec, here.stratum, here))
    if sizes is not None:
        used, given = used & ~sizes.censored, np.column_stack([given, sizes.log_size])
    if not used.any():
        return []
    t = _t_statistic(draws.effects[:, used, 0].mean(axis=0, dtype=float), np.log(count[used]), given[used])
    text = (
        f"Clusters with more units have {'higher' if t > 0 else 'lower'} effects, beyond what the model "
        "knows, so totals "
        f"and aggregates are too {'low' if t > 0 else 'high'}. Add the log of that number to the formula."
    )
    return [Note(text, ApproximationWarning, "prediction.count-effect")] if abs(t) > _CLEAR else []
