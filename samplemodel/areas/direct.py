"""The direct estimates that stand beside the predictions: those of the fit's own rows, in the frame's areas."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from samplemodel.areas.frames.frame import Frame
from samplemodel.areas.frames.observed import observed
from samplemodel.areas.groups import spanning
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note, prefixed
from samplemodel.population.indicators.base import Indicator
from samplemodel.survey.columns import is_number
from samplemodel.survey.first_stage import read_psus
from samplemodel.survey.ids import match_ids
from samplemodel.survey.sample import Sample
from samplemodel.survey.sampling import Sampling
from samplemodel.weighted.domains import Domains


@dataclass(frozen=True, eq=False)
class Direct:
    """`estimate` and `se` are (areas, categories). `units` counts each area's sampled units.

    `area_of_row` gives the area of each of the sample's rows, or -1; it is None if the survey does not say.
    """

    estimate: Array
    se: Array
    units: Array
    area_of_row: Array | None
    notes: list[Note]


def direct_estimates(specs: list[Specification], frame: Frame, indicator: Indicator) -> Direct:
    """From a specification for each imputation. A total is left as a mean."""
    sample, count = specs[0].sample, len(frame.areas)
    area, people = _areas_of_rows(sample, frame), _people(sample, frame)
    estimate, se = np.full((2, count, len(indicator.categories) or 1), np.nan)
    units = np.full(count, np.nan) if area is None else np.bincount(area[area >= 0], minlength=count)
    if area is None or people is None:
        lacking = frame.weights if area is not None else ", ".join(map(str, frame.areas.columns))
        text = (
            f"There are no direct estimates, as the fit has no usable column {lacking!r} of the survey. Make them with "
            "direct(), and pass them to diagnostics(). A saved fit keeps a column that is named in save(columns=)."
        )
        return Direct(estimate, se, units, area, [Note(text, code="direct.no-column")])
    seen = [observed(spec.observed, np.arange(len(sample.clusters))) for spec in specs]
    within = specs[0].unit.weights() if specs[0].unit else sample.unit_weight
    weight = sample.overall_weight / sample.unit_weight * within * people
    kept = ((area >= 0) & np.isfinite(weight))[seen[0].row]
    if not kept.any():
        return Direct(estimate, se, units, area, [])
    rows, levels = seen[0].row[kept], [level.index for level in reversed(sample.levels)]
    psus = read_psus(sample.survey, levels[sample.unsampled_levels])
    present, domain = np.unique(area[rows], return_inverse=True)
    try:
        sampling = Sampling.of(sample.survey, sample.table, psus, np.arange(len(sample)), sample.overall_weight)
        notes = [prefixed("For direct_se: ", note) for note in sampling.notes(merge=True)]
        sampling.require_variance()
    except InputError as error:
        sampling = Sampling(sample.design, psus, None, np.arange(len(sample)), sample.overall_weight)
        notes = [Note(f"Direct estimates that span PSUs have no errors. {error}", code="direct.no-errors")]
    domains = Domains(sampling.among(rows, weight[rows]), domain, [level[rows] for level in levels])
    estimate[present], se[present], _ = domains.estimate(indicator, np.column_stack([each.y[kept] for each in seen]))
    se[present[_wider_than_sampled(frame, present, domains.stage, sample.unsampled_levels)]] = np.nan
    notes = [replace(note, category=None) for note in notes if (domains.stage < 0).any()]
    return Direct(estimate, se, units, area, notes)


def _wider_than_sampled(frame: Frame, areas: Array, stage: Array, unsampled: int) -> Array:
    """The variation within one cluster says too little of an area that has others."""
    levels = [*([frame.upper.parent[frame.piece_cluster]] if frame.upper else []), frame.piece_cluster]
    wider = [(stage > k) & np.isin(areas, spanning(frame.piece_area, level)) for k, level in enumerate(levels)]
    return np.any(wider[unsampled:], axis=0)


def _areas_of_rows(sample: Sample, frame: Frame) -> Array | None:
    """By their clusters, or by the survey's own columns if areas divide clusters or the frame has other cluster ids."""
    of_cluster, sampled = np.full(len(sample.clusters), -1), frame.position[frame.piece_cluster] >= 0
    of_cluster[frame.position[frame.piece_cluster[sampled]]] = frame.piece_area[sampled]
    area, other_ids = of_cluster[sample.clusters.index], bool(frame.areas.columns) and not sampled.any()
    if sampled.sum() == (frame.position >= 0).sum() and not other_ids:
        return area
    if not all(map(sample.survey.has, frame.areas.columns)):
        return None
    codes, labels = [], frame.areas.labels
    for place, name in enumerate(frame.areas.columns):
        code, values = pd.factorize(sample.survey.column(name))
        known, known_values = pd.factorize(labels.get_level_values(place))
        codes.append((np.r_[match_ids(np.asarray(values), np.asarray(known_values)), -1][code], known))
    wanted, offered = (pd.MultiIndex.from_arrays(list(side)) for side in zip(*codes, strict=True))
    return np.where((area >= 0) | other_ids, offered.get_indexer(wanted), -1)


def _people(sample: Sample, frame: Frame) -> Array | None:
    """The people in each sampled row, from the survey's column that is named like the census's."""
    if frame.weights is None or sample.family.takes_failures:
        return np.ones(len(sample))
    if not sample.survey.has(frame.weights) or not is_number(column := sample.survey.column(frame.weights)):
        return None
    people = column.to_numpy(dtype=float, na_value=np.nan)
    return people if (people > 0).all() else None
