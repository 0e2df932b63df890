"""What a prediction approximates, and what its groups share that the model lacks."""

import numpy as np
from scipy import special

from samplemodel.areas.frames.counts import weighting_note
from samplemodel.areas.frames.frame import Frame
from samplemodel.areas.frames.observed import observed_counts
from samplemodel.areas.groups import Groups, spanning
from samplemodel.areas.simulation import allocation
from samplemodel.areas.simulation.effects import Part
from samplemodel.areas.simulation.outcomes import selection_within
from samplemodel.areas.target import Target
from samplemodel.bayes import statistics
from samplemodel.bayes.draws import Clusters, Draws
from samplemodel.bayes.posterior import Posterior
from samplemodel.bayes.selection.base import ClusterSelection
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array, independent_columns, scatter_sum
from samplemodel.core.errors import ApproximationWarning, DataWarning, Note, listing
from samplemodel.population.indicators.base import Average

_SIGNIFICANT, _FEWEST_FREEDOM, _MOST_INDICATORS = 0.05, 5, 100
# In lengths of the range of the sample's linear predictor.
_FAR = 2


def approximations(spec: Specification, target: Target) -> list[Note]:
    frame, sample, notes = target.frame, spec.sample, _count_notes(target.frame)
    if (
        not frame.is_census
        and sample.unit_variables
        and not (isinstance(target.indicator, Average) and target.indicator.linear)
    ):
        text = (
            "This quantity is not linear in the covariates, and the frame has only their means. Their spread within "
            "clusters is taken as normal, and as in the sample; a census needs no such step."
        )
        notes.append(Note(text, ApproximationWarning, "prediction.from-means"))
    if not frame.is_census and sample.spread and set(sample.spread.formula.covariates) & set(sample.unit_variables):
        text = "The frame has only the means of sigma's covariates, so each cluster's units get the spread at those."
        notes.append(Note(text, ApproximationWarning, "prediction.spread-at-means"))
    if allocation.needs_correction(spec) and not allocation.can_correct(spec):
        text = (
            "With random slopes, fixed stratum sizes are not corrected for, so intervals given size may be too short."
        )
        notes.append(Note(text, ApproximationWarning, "prediction.fixed-strata"))
    if spec.unit is not None and not selection_within(spec):
        text = (
            "The unobserved trials of a sampled cluster follow the population's law, and not that of the rows that "
            "were left out. This matters only where a large share of a cluster's rows was sampled."
        )
        large = np.nanmax(np.r_[0, observed_counts(sample) / frame.sampled_count]) > 0.1
        notes.append(Note(text, ApproximationWarning if large else None, "prediction.unseen-trials"))
    response = sample.formula.restore(sample.formula.response)
    if sample.family.has_trials:
        text = "The units are trials, so a mean is the share that succeed and a total their number."
        notes.append(Note(text, code="prediction.trials"))
    elif "(" in response:
        back = (
            " For that, fit the plain response with transform=." if sample.family.linear and not spec.transform else ""
        )
        notes.append(
            Note(f"Predictions are of {response}, and are not transformed back.{back}", code="prediction.scale")
        )
    if frame.partial:
        sampled = f"{(frame.position >= 0).sum():,} of its {len(frame.labels):,} clusters have the id of a sampled one"
        notes.append(
            Note(f"The frame is partial, so areas and aggregates cover its rows only; {sampled}.", code="frame.partial")
        )
    return notes


def _count_notes(frame: Frame) -> list[Note]:
    notes = []
    if unknown := int(np.isnan(frame.count).sum()):
        start = f"{unknown:,} clusters have no number of units in the frame, so "
        if frame.size_is_count:
            notes.append(Note(start + "it is drawn from the size model.", code="frame.counts-from-sizes"))
        else:
            how = (
                "it is drawn from a regression on the sampled clusters"
                if frame.counts_known
                else "they are taken as infinite, and intervals for small ones are too short"
            )
            notes.append(
                Note(f"{start}{how}. Name its column with units=.", ApproximationWarning, "frame.counts-unknown")
            )
    if frame.by_units.any():
        text = (
            f"{frame.by_units.sum():,} clusters have no size measure in the frame, so it is drawn given their number "
            "of units, by a regression in the sample."
        )
        notes.append(Note(text, code="frame.sizes-from-counts"))
    return notes


def extrapolation(part: Part, frame: Frame) -> list[Note]:
    """Units of a census whose covariates put them far beyond every sampled one, as a missing code would."""
    sample, cells, beta = part.spec.sample, frame.cells, part.draws.beta.mean(axis=0)
    if not frame.is_census or not len(beta):
        return []
    seen = sample.X @ beta
    reach = _FAR * max(np.ptp(seen), part.draws.residual_sd.mean())
    eta = cells.units.X @ beta.astype(cells.units.X.dtype)
    if not (far := (eta < seen.min() - reach) | (eta > seen.max() + reach)).any():
        return []
    cell = np.argmax(np.abs(eta - seen.mean()))
    term = np.argmax(np.abs((cells.units.X[cell] - sample.X.mean(axis=0)) * beta))
    text = (
        f"{int(cells.count[far].sum()):,} units of the census are predicted far beyond any sampled one. In "
        f"{frame.labels.name} {frame.labels[cells.units.cluster[cell]]}, {sample.terms[term]} is "
        f"{cells.units.X[cell, term]:.4g}, and the sample has {sample.X[:, term].min():.4g} to "
        f"{sample.X[:, term].max():.4g}. Check its units and missing codes."
    )
    return [Note(text, DataWarning, "frame.extrapolation")]


def weighting(part: Part | Posterior, frame: Frame) -> list[Note]:
    return [] if (frame.position >= 0).all() else weighting_note(part.spec, part.draws, frame.sampled_count)


def shared_by_groups(part: Part, frame: Frame, groups: Groups) -> list[Note]:
    """Whether `groups` of areas that join several top-level clusters differ by more than those clusters explain."""
    spec, draws, top, position = part.spec, part.draws, frame.piece_cluster, frame.position
    model, group, level = spec.cluster, groups.code[frame.piece_area], spec.sample.levels[-1]
    if frame.upper is not None:
        top, position, model, draws = frame.upper.parent[top], frame.upper.position, spec.upper, draws.upper
    if len(groups) < 2 or not len(spanning(group, top)):
        return []
    # A cluster that reaches into several groups speaks for none of them.
    telling = (position[top] >= 0) & ~np.isin(top, spanning(top, group))
    group_of_sampled = np.full(len(level), -1)
    group_of_sampled[position[top[telling]]] = group[telling]
    used, names = group_of_sampled >= 0, listing(map(str, groups.columns))
    p = _p_value(
        draws.effects[:, used, 0].mean(axis=0, dtype=float), _known(model, draws)[used], group_of_sampled[used]
    )
    remedy = f"Add {names} to the fixed terms"
    if frame.upper is None:
        nested = f"{':'.join(map(str, groups.columns))}/{level.name}"
        remedy = f"Fit both levels, with (1 | {nested}), or add {names} to the fixed terms"
    if p < _SIGNIFICANT:
        text = (
            f"Clusters of one {names} are more alike than the model allows (p = {p:.2g}), so the intervals for these "
            f"groups are too short. {remedy}."
        )
    elif np.isnan(p) and len(np.unique(group_of_sampled[used])) > _FEWEST_FREEDOM:
        text = (
            f"The sample has too few clusters in each {names} to show whether they share an effect. The model gives "
            f"them none; if they have one, the intervals for these groups are too short. {remedy}."
        )
    else:
        text = f"The model gives the clusters of one {names} no common effect, and the sample shows none."
        return [Note(text, code="prediction.no-group-effect")] * bool(p < 1)
    return [Note(text, ApproximationWarning, "prediction.group-effect")]


def _known(model: ClusterSelection | None, draws: Draws) -> Array:
    """What the model knows of the sampled clusters: their terms and sizes."""
    terms = Clusters.of(draws.sample).X[:, draws.sample.cluster_columns]
    return terms if model is None or model.measures is None else np.column_stack([terms, model.measures.log_size])


def shared_by_domains(part: Part, frame: Frame, area_of_row: Array | None) -> list[Note]:
    """Whether areas that cut across clusters differ within clusters by more than their covariates explain."""
    if len(frame.piece_area) == len(frame.labels):
        return []
    sample, names = part.spec.sample, listing(map(str, frame.areas.columns))
    if area_of_row is None:
        text = f"Within a cluster, the model lets the values of {names} differ only through their covariates."
        return [Note(text, code="prediction.domains-untested")]
    used, y = area_of_row >= 0, sample.y / sample.trials
    p = _p_value(y[used], sample.X[used], area_of_row[used], sample.clusters.index[used])
    term = ":".join(map(str, frame.areas.columns))
    text = (
        f"Within clusters, the values of {names} differ by more than the covariates explain (p = {p:.2g}), so their "
        f"predictions are too alike and their intervals too short. Add {term} to the formula."
    )
    return [Note(text, ApproximationWarning, "prediction.domain-effect")] if p < _SIGNIFICANT else []


def _p_value(values: Array, known: Array, group: Array, within: Array | None = None) -> float:
    """Of the F test that groups add to a regression on `known` and on the classes `within`; NaN if there is none."""
    if not len(values):
        return np.nan
    group = np.unique(group, return_inverse=True)[1]
    within = np.zeros_like(group) if within is None else within
    squares, freedom = _residual(values, known, within)
    if within.any() and group.max() < _MOST_INDICATORS:
        left, left_freedom = _residual(values, np.column_stack([known, group[:, None] == np.unique(group)]), within)
    else:
        # So many groups each meet few classes, and a mean for each meeting is nearly the same and far quicker.
        left, left_freedom = _residual(values, known, within.astype(np.int64) * (group.max() + 1) + group)
    if freedom == left_freedom:
        return 1.0
    if left_freedom < _FEWEST_FREEDOM or left == 0:
        return np.nan
    ratio = (squares - left) / (freedom - left_freedom) / (left / left_freedom)
    return float(special.fdtrc(freedom - left_freedom, left_freedom, max(ratio, 0)))


def _residual(values: Array, known: Array, classes: Array) -> tuple[float, int]:
    """The residual sum of squares and its degrees of freedom, given `known` and a mean for each class."""
    classes, columns = np.unique(classes, return_inverse=True)[1], np.column_stack([values, known])
    count = int(classes.max()) + 1
    centred = columns - (scatter_sum(columns, classes, count) / np.bincount(classes)[:, None])[classes]
    moving = centred[:, 1:][:, np.linalg.norm(centred[:, 1:], axis=0) > 1e-7 * np.linalg.norm(known, axis=0)]
    rank = len(independent_columns(moving)) if moving.size else 0
    residuals = statistics.residuals(centred[:, 0], moving) if rank else centred[:, 0]
    return float(residuals @ residuals), len(values) - count - rank
