"""The upper level of a three-level model, as a frame lists it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from samplemodel.areas.frames import agreement, frame_columns
from samplemodel.areas.frames.census import Cells, first_rows
from samplemodel.bayes.draws import Clusters
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note, listing


@dataclass(frozen=True, eq=False)
class UpperLevel:
    """`parent` gives each cluster's group, and `position` each group's place in the sample, or -1."""

    labels: pd.Index
    parent: Array
    position: Array
    clusters: Clusters
    notes: list[Note]

    def with_means(self, cells: Cells) -> "UpperLevel":
        return replace(self, clusters=replace(self.clusters, X=cells.means(self.parent[cells.units.cluster])))

    def with_peers(self, clusters: Clusters, expected_log_size: Array | None) -> Clusters:
        """The lower `clusters`, with the mean of the log sizes that are known or expected in each one's group."""
        log_size = clusters.log_size
        if expected_log_size is not None:
            log_size = np.where(np.isnan(log_size), expected_log_size, log_size)
        peers = pd.Series(log_size).groupby(self.parent)
        mean, count = (peers.transform(summary).to_numpy() for summary in ("mean", "count"))
        return replace(clusters, peer_log_size=mean, peer_count=count)


def read_upper(
    spec: Specification, table: pd.DataFrame, cluster: Array, labels: pd.Index, position: Array, partial: bool
) -> UpperLevel:
    """`cluster` is each row's, and `labels` and `position` describe those clusters. The means are still to be added."""
    sample, level = spec.sample, spec.sample.levels[1]
    group, group_labels = frame_columns.read_ids(sample, 1, table)
    (found, notes), parent = frame_columns.find_sampled(level, group_labels, partial), group[first_rows(cluster)]
    group_position = frame_columns.positions(found, len(group_labels))
    moved = (position >= 0) & (group_position[parent] != sample.clusters.parent[position])
    moved[cluster[parent[cluster] != group]] = True
    if moved.any():
        raise InputError(
            f"The frame puts {labels.name} {listing(labels[moved])} in more than one {level.name}, or in another one "
            "than the sample does. Correct the frame."
        )
    count = len(group_labels)
    groups = Clusters(np.empty((count, 0)), np.zeros(count, dtype=int), np.full(count, np.nan))
    if spec.upper is not None:
        first = frame_columns.constant_columns(spec.upper, table, group, group_labels)
        stratum, log_size = frame_columns.strata(sample, spec.upper, first), frame_columns.log_sizes(spec.upper, first)
        groups = replace(groups, stratum=stratum, log_size=log_size)
    groups, remarks = agreement.reconcile(spec.upper, groups, found, np.ones(count, bool), partial)
    return UpperLevel(group_labels, parent, group_position, groups, [*notes, *remarks])
