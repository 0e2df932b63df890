"""The fit's own rows as a frame sees them: each one's area, people and threshold. Direct estimates need all three."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from samplemodel.areas.frames.frame import Frame
from samplemodel.areas.frames.frame_columns import match_names
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note, prefixed
from samplemodel.survey.columns import is_number
from samplemodel.survey.first_stage import read_psus
from samplemodel.survey.sample import Sample, Tilting
from samplemodel.survey.sampling import Sampling
from samplemodel.weighted.domains import Domains


@dataclass(frozen=True, eq=False)
class SampledRows:
    """`area` is -1 for a row outside the frame, and None if the survey does not say.

    `weight` is that of one unit's people; it is NaN if a selection model has no weights. `lacking` names the columns
    that the survey lacks. For those, each row then has one person, and the mean of the `lines` in its cluster.
    The weights are as given. `holds_selection` says whether they show the units' selection that the model describes,
    and `tilting` how assumed nonresponse changes them.
    """

    sample: Sample
    area: Array | None
    people: Array
    weight: Array
    lines: Array | None
    lacking: list[str]
    holds_selection: bool
    tilting: Tilting | None

    @classmethod
    def of(cls, spec: Specification, frame: Frame, tilting: Tilting | None = None) -> "SampledRows":
        sample, area = spec.sample, _areas_of_rows(spec.sample, frame)
        counted = frame.weights is not None and not sample.family.takes_failures
        people = _positive(sample, frame.weights) if counted else np.ones(len(sample))
        lines, exact = _lines(sample, frame)
        lacking = [*map(str, frame.areas.columns if area is None else ()), *[str(frame.weights)] * (people is None)]
        lacking += [str(frame.line_column)] * (not exact)
        people = np.ones(len(sample)) if people is None else people
        within = spec.unit.weights() if spec.unit else sample.unit_weight
        weight = sample.overall_weight / sample.unit_weight * within * people
        holds = spec.unit is None or bool(np.isfinite(within).all() and not sample.clusters.is_constant(within))
        return cls(sample, area, people, weight, lines, lacking, holds, tilting)

    @cached_property
    def _levels(self) -> list[Array]:
        return [level.index for level in reversed(self.sample.levels)]

    @cached_property
    def design(self) -> tuple[Sampling, list[Note]]:
        """With the rows as its members, and what its variances assume."""
        sample, rows = self.sample, np.arange(len(self.sample))
        psus = read_psus(sample.survey, self._levels[sample.unsampled_levels], sample.unsampled_levels)
        try:
            sampling = Sampling.of(sample.survey, sample.table, psus, rows, sample.overall_weight)
            sampling.require_variance()
        except InputError as error:
            note = Note(f"Direct estimates that span PSUs have no errors. {error}", code="direct.no-errors")
            return Sampling(sample.design, psus, None, rows, sample.overall_weight), [note]
        return sampling, [prefixed("For direct_se: ", note) for note in sampling.notes(merge=True)]

    def groups(self, group_of_area: Array, partial: bool) -> Array | None:
        """As `area`, for groups of areas. Every row belongs to a whole frame that is one group."""
        if not partial and not group_of_area.any():
            return np.zeros(len(self.sample), dtype=int)
        return None if self.area is None else np.r_[group_of_area, -1][self.area]

    def unsampled(self, frame: Frame, group_of_area: Array) -> Array:
        """As (2, groups): the share of each group's people who were not sampled, and that of its clusters."""
        sizes, known = np.bincount(group_of_area, frame.area_sizes), self.groups(group_of_area, frame.partial)
        known = np.full(len(self.sample), -1) if known is None else known
        seen = np.bincount(known[known >= 0], (self.people * self.sample.trials)[known >= 0], len(sizes))
        clusters, sampled = frame.cluster_counts(group_of_area)
        return np.array([np.maximum(1 - np.nan_to_num(seen / sizes), 0), 1 - sampled / clusters])

    def domains(self, rows: Array, weight: Array, domain: Array) -> Domains:
        """Of these rows, with these weights."""
        return Domains(self.design[0].among(rows, weight), domain, [level[rows] for level in self._levels])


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
        codes.append((np.r_[match_names(np.asarray(values), np.asarray(known_values), name)[0], -1][code], known))
    wanted, offered = (pd.MultiIndex.from_arrays(list(side)) for side in zip(*codes, strict=True))
    return np.where((area >= 0) | other_ids, offered.get_indexer(wanted), -1)


def _positive(sample: Sample, name: str | None) -> Array | None:
    """The survey's column that is named like the census's, if it holds positive numbers."""
    if name is None or not sample.survey.has(name) or not is_number(column := sample.survey.column(name)):
        return None
    values = column.to_numpy(dtype=float, na_value=np.nan)
    return values if (values > 0).all() else None


def _lines(sample: Sample, frame: Frame) -> tuple[Array | None, bool]:
    """Each row's threshold if that is a column, and whether it is the row's own."""
    cells, lines = frame.cells, _positive(sample, frame.line_column)
    if cells.line is None or lines is not None:
        return lines, True
    cluster, listed = cells.units.cluster, frame.position >= 0
    means = np.bincount(cluster, cells.line * cells.count) / np.bincount(cluster, cells.count)
    of_sampled = np.full(len(sample.clusters), means.mean())
    of_sampled[frame.position[listed]] = means[listed]
    return of_sampled[sample.clusters.index], np.allclose(cells.line, means[cluster])
