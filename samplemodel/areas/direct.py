"""Each area's direct estimate: the weighted indicator of its own sampled units, with a design-based error.

Errors are linearised, and take the first stage that varies within areas as sampled with replacement: the PSUs, or, for
areas that lie within one PSU or cluster, the clusters or units below it.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from samplemodel.areas.frames.frame import Frame
from samplemodel.areas.frames.observed import observed
from samplemodel.areas.groups import spanning
from samplemodel.areas.indicators import Average, Distributional, Indicator
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array, blocks
from samplemodel.core.errors import InputError, Note
from samplemodel.survey.columns import is_number, match_column
from samplemodel.survey.ids import match_ids
from samplemodel.survey.sample import Sample


@dataclass(frozen=True, eq=False)
class Direct:
    """`estimate` and `se` follow the table of predictions. `units` counts each area's sampled units.

    `area_of_row` gives the area of each of the sample's rows, or -1; it is None if the survey does not say.
    """

    estimate: Array
    se: Array
    units: Array
    area_of_row: Array | None
    notes: list[Note]


def direct_estimates(specs: list[Specification], frame: Frame, indicator: Indicator, survey: pd.DataFrame) -> Direct:
    """`survey` has the sample's rows, in its order. Imputations are pooled by Rubin's rules."""
    sample, count = specs[0].sample, len(frame.areas)
    area, people = _areas_of_rows(sample, frame, survey), _people(sample, frame, survey)
    units = np.full(count, np.nan) if area is None else np.bincount(area[area >= 0], minlength=count)
    if area is None or people is None:
        lacking = frame.weights if area is not None else ", ".join(map(str, frame.areas.columns))
        text = (
            f"There are no direct estimates, as the fit has no usable column {lacking!r} of the survey. Make them with "
            "direct(), and pass them to diagnostics()."
        )
        empty = np.full(count * (len(indicator.categories) or 1), np.nan)
        return Direct(empty, empty, units, area, [Note(text, code="direct.no-column")])
    stage = _Stage.of(sample, frame)
    each = np.array([_estimate(spec, indicator, area, people, count, stage) for spec in specs])
    notes = stage.notes()
    between = each[:, 0].var(axis=0, ddof=1) * (1 + 1 / len(specs)) if len(specs) > 1 else 0.0
    return Direct(each[:, 0].mean(axis=0), np.sqrt(each[:, 1].mean(axis=0) + between), units, area, notes)


def _areas_of_rows(sample: Sample, frame: Frame, survey: pd.DataFrame) -> Array | None:
    of_cluster, sampled = np.full(len(sample.clusters), -1), frame.position[frame.piece_cluster] >= 0
    of_cluster[frame.position[frame.piece_cluster[sampled]]] = frame.piece_area[sampled]
    area = of_cluster[sample.clusters.index]
    if sampled.sum() == (frame.position >= 0).sum():
        return area
    codes, labels = [], frame.areas.labels
    for place, name in enumerate(frame.areas.columns):
        if (column := match_column(name, survey.columns)) is None:
            return None
        code, values = pd.factorize(survey[column])
        known, known_values = pd.factorize(labels.get_level_values(place))
        codes.append((np.r_[match_ids(np.asarray(values), np.asarray(known_values)), -1][code], known))
    wanted, offered = (pd.MultiIndex.from_arrays(list(side)) for side in zip(*codes, strict=True))
    return np.where(area >= 0, offered.get_indexer(wanted), -1)


def _people(sample: Sample, frame: Frame, survey: pd.DataFrame) -> Array | None:
    """The people in each sampled row, from the survey's column that is named like the census's."""
    if frame.weights is None or sample.family.takes_failures:
        return np.ones(len(sample))
    column = match_column(frame.weights, survey.columns)
    if column is None or not is_number(survey[column]):
        return None
    people = survey[column].to_numpy(dtype=float, na_value=np.nan)
    return people if (people > 0).all() else None


def _estimate(
    spec: Specification, indicator: Indicator, area: Array, people: Array, count: int, stage: "_Stage"
) -> tuple[Array, Array]:
    """Estimates and their variances, from one imputation."""
    sample, seen = spec.sample, observed(spec.observed, np.arange(len(spec.sample.clusters)))
    within = spec.unit.weights() if spec.unit else sample.unit_weight
    weight = sample.overall_weight / sample.unit_weight * within * people
    kept = (area[seen.row] >= 0) & np.isfinite(weight[seen.row])
    y, unit = seen.y[kept], stage.unit[kept]
    area, weight = area[seen.row[kept]], weight[seen.row[kept]]
    if isinstance(indicator, Average):
        total, values = np.bincount(area, weight, count), np.atleast_2d(indicator.values(y))
        total = np.where(total > 0, total, np.nan)
        means = np.array([np.bincount(area, weight * each, count) / total for each in values])
        found = [stage.variances(unit, area, weight * gap / total[area], count) for gap in values - means[:, area]]
        return means.T.ravel(), np.transpose(found).ravel()
    assert isinstance(indicator, Distributional)
    estimate, se = np.full((2, count), np.nan)
    for code, members in pd.Series(area).groupby(area).indices.items():

        def error_of_total(contribution: Array, members: Array = members) -> float:
            return float(stage.variances(unit[members], np.zeros_like(members), contribution, 1)[0] ** 0.5)

        estimate[code] = indicator.of(y[members], weight[members])
        se[code] = indicator.standard_error(y[members], weight[members], error_of_total)
    return estimate, se**2


@dataclass(frozen=True, eq=False)
class _Stage:
    """The stage of sampling that the errors describe.

    `unit` is the sampling unit of each observed unit, and `stratum` that of each unit. Without strata, the units
    are the sample's PSUs, which know their own design; `refusal` says why it gives no variance.
    """

    sample: Sample
    unit: Array
    stratum: Array | None
    refusal: str = ""

    @classmethod
    def of(cls, sample: Sample, frame: Frame) -> "_Stage":
        clusters, top = sample.clusters, sample.levels[-1]
        row = observed(sample, np.arange(len(clusters))).row
        if not len(spanning(frame.piece_area, frame.piece_cluster)):
            return cls(sample, np.arange(len(row)), clusters.index[row])
        if frame.upper is not None:
            all_taken = np.all(top.weight == 1) and (np.any(clusters.weight != 1) or np.all(frame.upper.position >= 0))
            if all_taken or not len(spanning(frame.piece_area, frame.upper.parent[frame.piece_cluster])):
                return cls(sample, clusters.index[row], clusters.parent)
        stage = cls(sample, sample.psus.of[top.index[row]], None)
        try:
            sample.psus.require_variance()
        except InputError as error:
            return replace(stage, refusal=str(error))
        return stage

    def notes(self) -> list[Note]:
        if self.refusal:
            return [Note(f"The direct estimates have no errors. {self.refusal}", code="direct.no-errors")]
        return [] if self.stratum is not None else [Note(f"For direct_se: {n.text}") for n in self.sample.psus.notes()]

    def variances(self, unit: Array, area: Array, contribution: Array, count: int) -> Array:
        """Of each area's sum of the contributions from these sampling units. One sampling unit alone gives none."""
        totals = sparse.csc_array((contribution, (unit, area)), shape=(self._units, count))
        reached = np.bincount(np.unique(area.astype(np.int64) * self._units + unit) // self._units, None, count)
        if self.refusal:
            return np.full(count, np.nan)
        if self.stratum is None:
            spans = blocks(count, 2_000_000 // self._units)
            found = np.concatenate(
                [(self.sample.psus.deviations(totals[:, s].toarray()) ** 2).sum(axis=0) for s in spans]
            )
        else:
            sizes = np.bincount(self.stratum)
            membership = sparse.csr_array((np.ones(self._units), (self.stratum, np.arange(self._units))))
            # A stratum's only unit is compared with the area's mean, which overstates its variance.
            inflation, centring = sizes / np.maximum(sizes - 1, 1), (sizes > 1) / np.maximum(sizes - 1, 1)
            found = inflation[self.stratum] @ totals.power(2) - centring @ (membership @ totals).power(2)
        return np.where(reached > 1, np.maximum(found, 0), np.nan)

    @property
    def _units(self) -> int:
        return len(self.sample.psus if self.stratum is None else self.stratum)
