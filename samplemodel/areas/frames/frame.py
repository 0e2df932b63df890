"""Reads a frame of clusters, or a census of units, against the fitted sample."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
import pandas as pd

from samplemodel.areas.frames import agreement, comparison, frame_columns
from samplemodel.areas.frames.census import Cells, evaluate, first_rows, read_cells, require_filled
from samplemodel.areas.frames.counts import Link, read_counts
from samplemodel.areas.frames.observed import observed_counts, runs
from samplemodel.areas.frames.upper import UpperLevel, read_upper
from samplemodel.areas.groups import Groups, group_rows
from samplemodel.bayes.draws import Clusters, Units
from samplemodel.core.arrays import Array, group_starts
from samplemodel.core.errors import InputError, Note, listing
from samplemodel.model.description import ModelDescription
from samplemodel.population.question import By, Question, listed
from samplemodel.survey.columns import person_weights, read_lines
from samplemodel.survey.sample import Sample

_CELLS_IN_A_BLOCK = 16_384


class Standing(IntEnum):
    """A cluster is passed over if it could have been sampled, and out of reach if its area was not."""

    SAMPLED = 0
    PASSED_OVER = 1
    OUT_OF_REACH = 2


@dataclass(frozen=True, eq=False)
class Frame:
    """The population to predict. Arrays with an entry for each cluster follow `labels`.

    Attributes
    ----------
    table, row_cluster, areas
        The rows as given, each one's cluster, and their grouping into the areas that are predicted: by default the
        clusters.
    cells, piece_area
        The census's cells or each cluster's means, sorted by standing and cluster; and the area of each piece.
    position
        A cluster's place in the sample, or -1.
    count, sampled_count
        The number of units, or NaN, of the frame's clusters and of the sample's.
    size_is_count, counts_known
        Whether the size model describes that number, and whether it can be had one way or another.
    weights, line_column
        The census's columns of the people in each row, and of its threshold.
    """

    labels: pd.Index
    table: pd.DataFrame
    row_cluster: Array
    areas: Groups
    clusters: Clusters
    upper: UpperLevel | None
    cells: Cells
    piece_area: Array
    is_census: bool
    partial: bool
    position: Array
    standing: Array
    count: Array
    sampled_count: Array
    size_is_count: bool
    counts_known: bool
    link: Link | None
    weights: str | None
    line_column: str | None
    notes: list[Note]

    @cached_property
    def by_units(self) -> Array:
        """Unsampled clusters whose size is drawn given their number of units."""
        unsized = (self.position < 0) & np.isnan(self.clusters.log_size)
        return unsized & np.isfinite(self.count) & bool(self.link and self.link.sized)

    @cached_property
    def piece_cluster(self) -> Array:
        return self.cells.units.cluster[group_starts(self.cells.piece)]

    @cached_property
    def _cell_runs(self) -> tuple[Array, Array]:
        """Where each cluster's cells start, and how many there are."""
        return first_rows(self.cells.units.cluster), np.bincount(self.cells.units.cluster)

    @cached_property
    def area_sizes(self) -> Array:
        """The people in each area, or NaN where a cluster's number of units is unknown."""
        cells = self.cells
        people = cells.count * cells.weight if self.is_census else self.count[cells.units.cluster]
        return np.bincount(self.piece_area[cells.piece], people)

    def cells_of(self, chosen: Array) -> Cells:
        """The cells of these clusters, which `units.cluster` then indexes."""
        starts, lengths = (values[chosen] for values in self._cell_runs)
        adjacent = np.array_equal(starts[1:], (starts + lengths)[:-1])
        cells = self.cells.take(slice(starts[0], starts[-1] + lengths[-1]) if adjacent else runs(starts, lengths))
        return replace(cells, units=replace(cells.units, cluster=np.repeat(np.arange(len(chosen)), lengths)))

    def blocks(self, wanted: Array, most_clusters: int, most_units: int | None = None) -> list[Array]:
        """The `wanted` clusters in the cells' order, in blocks that have one standing and a bounded size."""
        work = self._cell_runs[1] / _CELLS_IN_A_BLOCK if most_units is None else self.count / most_units
        found = []
        for standing in Standing:
            members = np.flatnonzero(wanted & (self.standing == standing))
            ends, start = np.cumsum(work[members]), 0
            while start < len(members):
                fitting = int(np.searchsorted(ends, ends[start] - work[members[start]] + 1, "right"))
                stop = min(max(fitting, start + 1), start + most_clusters)
                found.append(members[start:stop])
                start = stop
        return found

    def cluster_counts(self, group_of_area: Array) -> tuple[Array, Array]:
        """How many clusters reach into each group of areas, and how many of those were sampled."""
        pairs = np.unique(group_of_area[self.piece_area].astype(np.int64) * len(self.labels) + self.piece_cluster)
        group, cluster = np.divmod(pairs, len(self.labels))
        return np.bincount(group), np.bincount(group, self.position[cluster] >= 0).astype(int)


def read_frame(model: ModelDescription, data: object, question: Question) -> Frame:
    spec = model.specs[0]
    sample, units, partial = spec.sample, question.units, bool(question.partial)
    table, notes = frame_columns.read_rows(sample, data)
    row_counts = None
    if question.counts is not None:
        row_counts, remarks = frame_columns.read_row_counts(table, question.counts)
        table, row_counts, notes = table[row_counts > 0], row_counts[row_counts > 0], notes + remarks
    cluster, labels = frame_columns.read_ids(sample, 0, table)
    found, remarks = frame_columns.find_sampled(sample.clusters, labels, partial)
    notes += remarks
    position, rows = frame_columns.positions(found, len(labels)), np.bincount(cluster)
    census = _is_census(sample, rows, found, labels, question)
    areas = _areas(table, question.by) if listed(question.by) else Groups(labels, cluster)
    first = frame_columns.constant_columns(spec.cluster, table, cluster, labels)

    upper = read_upper(spec, table, cluster, labels, position, partial) if len(sample.levels) > 1 else None
    standing = np.where(position >= 0, Standing.SAMPLED, Standing.PASSED_OVER)
    if upper is not None:
        standing[upper.position[upper.parent] < 0] = Standing.OUT_OF_REACH
    piece, piece_area = _pieces(cluster, standing, areas)
    if census:
        cells = _census_cells(sample, table, cluster, piece, question, row_counts)
    else:
        cells = _mean_cells(sample, table, piece)
    stratum = frame_columns.strata(sample, spec.cluster, first) if upper is None else upper.position[upper.parent]
    clusters = Clusters(cells.means(cells.units.cluster), stratum, frame_columns.log_sizes(spec.cluster, first))

    if census:
        count, size_is_count = np.bincount(cells.units.cluster, cells.count), False
        sampled_count = np.r_[count, np.nan][found]
    else:
        count, sampled_count, size_is_count, remarks = read_counts(spec, first, found, units)
        notes += remarks
    _require_enough_units(sample, sampled_count, census)
    clusters, remarks = agreement.reconcile(spec.cluster, clusters, found, standing != Standing.OUT_OF_REACH, partial)
    notes += [*remarks, *agreement.compare_covariates(sample, clusters.X, np.asarray(labels), found)]
    notes += comparison.compare_means(spec, model.sample, cells, clusters.X, found, census)
    notes += comparison.compare_numbers(sample, cells, found, partial, question.weights) if census else []
    wanting = np.isnan(count).any() or (spec.cluster and np.isnan(clusters.log_size[position < 0]).any())
    link = Link.fit(spec, sampled_count, clusters) if wanting else None
    if upper is not None:
        upper, notes = upper.with_means(cells), [*notes, *upper.notes]
        clusters = upper.with_peers(
            clusters, link.expected_log_sizes(spec, clusters, count) if link and link.sized else None
        )
    return Frame(
        labels=labels,
        table=table,
        row_cluster=cluster,
        areas=areas,
        clusters=clusters,
        upper=upper,
        cells=cells,
        piece_area=piece_area,
        is_census=census,
        partial=partial,
        position=position,
        standing=standing,
        count=count,
        sampled_count=sampled_count,
        size_is_count=size_is_count,
        counts_known=size_is_count or link is not None or not np.isnan(count).any(),
        link=link,
        weights=question.weights,
        line_column=question.line_column(sample.family),
        notes=notes,
    )


def _is_census(sample: Sample, rows: Array, found: Array, labels: pd.Index, question: Question) -> bool:
    """Whether the rows are units, from what the user said or else from the `rows` of the sampled clusters."""
    said, weights, units = question.census, question.weights, question.units
    if question.counts is not None and (said is False or units):
        raise InputError("counts= is for a census whose rows are cells of alike units. Drop it, or units= and census=.")
    census, listed = True if question.counts is not None else said, found >= 0
    if census is None and listed.any():
        enough = rows[found[listed]] >= sample.clusters.counts[listed]
        census = bool(enough.mean() > 0.9 and np.mean(rows[found[listed]] > 1) > 0.3)
    elif census is None:
        census = bool(np.mean(rows > 1) > 0.3)
    # A binomial census may hold all of a cluster's trials in a few rows.
    census = bool(census or (said is None and weights and sample.family.takes_failures))
    if not census and rows.max() > 1:
        raise InputError(
            f"The frame has duplicate ids: {labels.name} {listing(labels[rows > 1])}. Give one row for each cluster, "
            "or one for each unit of the population with census=True. For a table of cells, name their counts=."
        )
    if census and units:
        raise InputError("A census gives each cluster's number of units by its rows. Drop units=.")
    if weights and not census:
        raise InputError(
            "weights= counts the people in each row of a census, and this frame has one row for each cluster. Name "
            "the clusters' numbers of units with units=, or pass a row for each unit."
        )
    return census


def _areas(table: pd.DataFrame, by: By) -> Groups:
    areas = group_rows(table, by)
    for name in areas.columns:
        require_filled(table[name], "Every row needs its area: fill it in, or drop the row.")
    return areas


def _pieces(cluster: Array, standing: Array, areas: Groups) -> tuple[Array, Array]:
    """Each row's piece, numbered by standing, cluster and area; and each piece's area."""
    rank = np.argsort(np.argsort(standing, kind="stable"))
    piece, keys = pd.factorize(rank[cluster] * len(areas) + areas.code, sort=True)
    return piece.astype(np.int32), keys % len(areas)


def _mean_cells(sample: Sample, table: pd.DataFrame, piece: Array) -> Cells:
    order, ones = np.argsort(piece), np.ones(len(table))
    X, Z, offset, W = evaluate(sample, table, sample.unit_variables)
    units = Units(X, Z, offset, np.arange(len(table)), W)
    return Cells(units.take(order), ones, ones, piece[order])


def _census_cells(
    sample: Sample, table: pd.DataFrame, cluster: Array, piece: Array, question: Question, counts: Array | None
) -> Cells:
    weights, line = question.weights, question.line_column(sample.family)
    people = None if weights is None else person_weights(table, weights)
    cells = read_cells(sample, table, cluster, piece, people, counts, read_lines(table, line) if line else None)
    if people is None or not sample.family.takes_failures:
        return cells
    if (people != np.round(people)).any():
        raise InputError(f"For a binomial outcome, weights {weights!r} must be each row's whole number of trials.")
    return replace(cells, count=cells.count * cells.weight.astype(np.int64), weight=np.ones(len(cells)))


def _require_enough_units(sample: Sample, count: Array, census: bool) -> None:
    level, seen = sample.clusters, observed_counts(sample)
    if (short := count < seen).any():
        bad = int(np.argmax(short))
        if not census:
            remedy = "if that column is only a size measure, name the number of units with units="
        elif sample.family.has_trials:
            remedy = "if a row holds several trials, name their number with weights="
        else:
            remedy = (
                "a census needs a row for every unit, sampled or not, or else its rows' numbers of units as counts="
            )
        raise InputError(
            f"The frame gives {level.name} {level.labels[bad]} a size of {count[bad]:g}, below its {seen[bad]} "
            f"sampled units. Correct the frame; {remedy}."
        )
