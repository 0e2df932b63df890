"""Draws of the effects of a frame's clusters and of the areas above them, and of unknown numbers of units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from samplemodel.areas.calibration.complement import Complement
from samplemodel.areas.frames.counts import IMPUTATIONS
from samplemodel.areas.frames.frame import Frame, Standing
from samplemodel.areas.frames.observed import observed_counts
from samplemodel.areas.simulation import allocation
from samplemodel.bayes.draws import Draws
from samplemodel.bayes.selection.base import ClusterSelection, Law
from samplemodel.bayes.specification import Specification
from samplemodel.core import limits
from samplemodel.core.arrays import Array

UNLIMITED = 1e12
# Sharing adds 1 / (this many times the sampled clusters) of a cluster's variance to that of an aggregate.
_SIMULATED_PER_SAMPLED = 25


@dataclass(frozen=True, eq=False)
class Borrowing:
    """What neighbours do to the clusters' intercepts: each becomes `offset` + `factor` × itself, in each draw."""

    offset: Array
    factor: Array

    def take(self, index: Any) -> "Borrowing":
        return Borrowing(self.offset[index], self.factor[index])

    def applied(self, effects: Array) -> Array:
        return np.dstack([self.offset + self.factor * effects[:, :, 0], effects[:, :, 1:]])


@dataclass(frozen=True, eq=False)
class Part:
    """The posterior given one imputation. `upper` is (draws, the frame's upper-level areas, terms), or None.

    If the areas have effects on the spread, those are its last term. `complement` calibrates the
    unsampled clusters and `borrowing` moves them, unless those are already in `upper`.
    """

    spec: Specification
    draws: Draws
    upper: Array | None
    complement: Complement | None = None
    borrowing: Borrowing | None = None

    @classmethod
    def of(
        cls, spec: Specification, draws: Draws, frame: Frame, calibrated: bool, rng: np.random.Generator, cores: int
    ) -> "Part":
        corrected, upper = allocation.corrected(spec, draws, rng, cores), _upper_effects(spec, draws, frame, rng)
        complement = Complement.of(spec, corrected, frame, rng) if calibrated else None
        if complement is None or upper is None or frame.upper is None:
            return cls(spec, corrected, upper, complement)
        new = frame.upper.position < 0
        upper[:, new, 0] += complement.draw(frame, np.flatnonzero(new), rng)
        return cls(spec, corrected, upper)

    def take(self, index: Any) -> "Part":
        upper = None if self.upper is None else self.upper[index]
        complement, borrowing = (
            self.complement and self.complement.take(index),
            self.borrowing and self.borrowing.take(index),
        )
        return Part(self.spec, self.draws.take(index), upper, complement, borrowing)

    @cached_property
    def within_covariance(self) -> Array:
        """Of the random terms, the fixed terms and the offset, within the sample's clusters."""
        sample, level = self.spec.sample, self.spec.sample.clusters
        columns = np.column_stack([*(each.Z for each in sample.levels), sample.X, sample.offset])
        columns = columns - level.mean(columns, sample.unit_weight)[level.index]
        weight = sample.overall_weight
        return (columns.T * weight) @ columns / (weight @ (1 - 1 / level.counts[level.index]))

    def with_upper(self, effects: Array, frame: Frame, chosen: Array, rng: np.random.Generator) -> Array:
        """The clusters' effects followed by any of their areas and on their spread, as in `Draws.with_areas`."""
        parts = [effects]
        if self.upper is not None and frame.upper is not None:
            parts.append(self.upper[:, frame.upper.parent[chosen]])
        if self.spec.sample.spread_position == 0:
            parts.append(_spread_effects(self.draws, frame.position[chosen], rng))
        return np.dstack(parts) if len(parts) > 1 else effects


def _spread_effects(draws: Draws, position: Array, rng: np.random.Generator) -> Array:
    """Of the clusters with these places in the sample. Selection is taken not to depend on the spread."""
    assert draws.spread_effects is not None
    return np.where(position < 0, draws.new_spread_effects(len(position), rng), draws.spread_effects[:, position])


def _upper_effects(spec: Specification, draws: Draws, frame: Frame, rng: np.random.Generator) -> Array | None:
    if frame.upper is None:
        return None
    position, level = frame.upper.position, draws.upper
    shape = (len(draws), len(position), level.effects.shape[2])
    limits.require_within(
        int(np.prod(shape)), limits.STORED_VALUES // 2, "Areas times draws", "Predict with fewer draws."
    )
    effects, new = np.empty(shape), position < 0
    effects[:, ~new] = level.effects[:, position[~new]]
    if new.any() and spec.upper is not None:
        effects[:, new] = spec.upper.simulate(level, frame.upper.clusters.take(new), "unsampled", rng)[0]
    elif new.any():
        effects[:, new] = level.new_effects(int(new.sum()), rng)
    return np.dstack([effects, _spread_effects(draws, position, rng)]) if spec.sample.spread_position else effects


def draw_clusters(part: Part, frame: Frame, chosen: Array, rng: np.random.Generator) -> tuple[Array, Array | None]:
    """Effects (draws, clusters, terms) of clusters that have one standing, and their log sizes if there are any."""
    spec, draws, standing = part.spec, part.draws, frame.standing[chosen[0]]
    if standing == Standing.SAMPLED:
        position, sizes = frame.position[chosen], spec.cluster.measures if spec.cluster else None
        return draws.effects[:, position].astype(float), None if sizes is None else sizes.log_size[position]
    if spec.cluster:
        law: Law = "unsampled" if standing == Standing.PASSED_OVER else "population"
        effects, log_size = _given_selection(part, spec.cluster, law, frame, chosen, rng)
    else:
        effects, log_size = draws.new_effects(len(chosen), rng), None
    if part.complement is not None:
        effects[:, :, 0] += part.complement.draw(frame, chosen, rng)
    if allocation.EXTRA_VARIANCE in draws.values:
        effects[:, :, 0] += np.sqrt(draws[allocation.EXTRA_VARIANCE]) * rng.standard_normal(effects.shape[:2])
    return part.borrowing.take(np.s_[:, chosen]).applied(effects) if part.borrowing else effects, log_size


def _given_selection(
    part: Part, model: ClusterSelection, law: Law, frame: Frame, chosen: Array, rng: np.random.Generator
) -> tuple[Array, Array | None]:
    """Where only the number of units is known, the draws take turns among imputed sizes."""
    draws, clusters, by_units = part.draws, frame.clusters.take(chosen), frame.by_units[chosen]
    if frame.link is None or not by_units.any():
        return model.simulate(draws, clusters, law, rng)
    imputed = np.tile(clusters.log_size, (IMPUTATIONS, 1))
    imputed[:, by_units] = frame.link.log_sizes(part.spec, clusters.take(by_units), frame.count[chosen[by_units]], rng)
    shape = (len(draws), len(clusters))
    effects, log_size = np.empty((*shape, draws.effects.shape[2])), np.empty(shape)
    for turn, sizes in enumerate(imputed[: len(draws)]):
        rows = slice(turn, None, IMPUTATIONS)
        effects[rows], log_size[rows] = model.simulate(draws.take(rows), replace(clusters, log_size=sizes), law, rng)
    return effects, log_size


def draw_counts(part: Part, frame: Frame, chosen: Array, log_size: Array | None, rng: np.random.Generator) -> Array:
    """Numbers of units as (draws, clusters), or as one row if no draw differs."""
    known, shape = frame.count[chosen][None], (len(part.draws), len(chosen))
    sampled = frame.standing[chosen[0]] == Standing.SAMPLED
    if not np.isnan(known).any():
        return known
    if frame.size_is_count and log_size is not None:
        drawn = np.exp(log_size)
    elif frame.link:
        given = np.broadcast_to(0.0 if log_size is None else log_size, shape)
        drawn = frame.link.counts(part.spec, frame.clusters.take(chosen), given, rng)
    else:
        return np.where(np.isnan(known), UNLIMITED, known)
    least = observed_counts(part.spec.sample)[frame.position[chosen]] if sampled else 1
    return np.where(np.isnan(known), np.clip(np.round(drawn), least, UNLIMITED - 1), known)


def alike_clusters(spec: Specification, frame: Frame) -> tuple[int, Array]:
    """How many unsampled clusters may share one simulated effect, and a code that is equal for those that can.

    Drawing an effect under a selection model is the slow step. Clusters that the model cannot tell apart have one law,
    so in a very long frame each draw deals its simulated effects out to several of them at random. Every cluster keeps
    its exact law, and the variance of an aggregate grows by at most about 4%.
    """
    unsampled = frame.standing != Standing.SAMPLED
    sharing = int(unsampled.sum() // (_SIMULATED_PER_SAMPLED * len(spec.sample.clusters)))
    if sharing < 2 or frame.is_census or spec.cluster is None:
        return 1, np.arange(len(unsampled))
    clusters, count = frame.clusters, np.where(frame.by_units, frame.count, np.isnan(frame.count))
    terms = clusters.X[:, spec.sample.cluster_columns] if spec.is_builtin else clusters.X
    known = np.column_stack([frame.standing, clusters.stratum, clusters.log_size, count, terms])
    return sharing, np.unique(np.nan_to_num(known, nan=np.inf), axis=0, return_inverse=True)[1].ravel()
