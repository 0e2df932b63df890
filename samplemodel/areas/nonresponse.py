"""How far assumed nonresponse moves the predictions. docs/methods/nonresponse.md derives it.

The model predicts a population that is like the respondents. The move Δ of the whole population's indicator is the
change that the nonresponse makes to its weighted estimate, less the part that the frame's covariates already explain.
The units' share of Δ goes to every area's unsampled people, and the clusters' share to its unsampled clusters.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from samplemodel.areas.calibration.misfit import scale_at
from samplemodel.areas.direct import direct_estimates
from samplemodel.areas.frames.frame import Frame
from samplemodel.areas.sampled_rows import SampledRows
from samplemodel.areas.simulation.averages import Block
from samplemodel.areas.simulation.effects import Part
from samplemodel.areas.simulation.grouping import Grouping
from samplemodel.areas.simulation.tasks import Tasks
from samplemodel.bayes.draws import Units
from samplemodel.core.arrays import Array
from samplemodel.population.indicators import Indicator
from samplemodel.survey.nonresponse import STAGES
from samplemodel.survey.sample import Sample
from samplemodel.survey.tilt import Tilt

# The simulated outcomes that may be kept, and the fewest and most samples over which to spread them.
_VALUES, _FEWEST_SAMPLES, _MOST_SAMPLES = 2_000_000, 10, 100
# Weights whose mean is below this may have been rescaled, and say nothing of the share that was sampled.
_RESCALED = 1.2

# Applies a function to every block of some groups' draws.
Blocks = Callable[[Callable[[Block], Array]], Iterable[Array]]


@dataclass(frozen=True, eq=False)
class Move:
    """Draws of Δ as (2, categories, draws, 1): the units' share, and the clusters'. `typical` is the indicator's mean.

    `reach` is (2, groups): the share of each group to which each applies. `norm` makes the groups' moves add up to Δ.
    """

    indicator: Indicator
    whole: Array
    typical: Array
    reach: Array
    norm: Array

    def shape(self, values: Array, groups: Array) -> Array:
        """As (2, categories, draws, groups), for draws of these groups. It vanishes at the indicator's bounds."""
        values = values.reshape(-1, *values.shape[-2:])
        return scale_at(values, self.typical, self.indicator.bounds) * self.reach[:, None, None, groups]

    def added_to(self, values: Array, groups: Array) -> Array:
        move = np.sum(self.whole / self.norm * self.shape(values, groups), axis=0).reshape(values.shape)
        low, high = self.indicator.bounds
        moved = np.clip(values + move, np.minimum(low, values), np.maximum(high, values))
        return moved / moved.sum(axis=0) if self.indicator.categories else moved


@dataclass(frozen=True, eq=False)
class Moves:
    """What the moves of every indicator and assumption share."""

    parts: Sequence[Part]
    frame: Frame
    rows: SampledRows
    tasks: Tasks

    @cached_property
    def _simulated(self) -> list[Array]:
        """For each imputation, outcomes of the sample's rows in new clusters, which know only of the covariates."""
        rng, sample, found = self.tasks.generator(8), self.rows.sample, []
        count = max(min(_VALUES // len(sample), _MOST_SAMPLES) // len(self.parts), _FEWEST_SAMPLES)
        for part in self.parts:
            draws = part.draws.thin(count)
            draws = replace(draws, effects=draws.new_effects(len(sample.clusters), rng)).at_sample()
            eta = draws.predictor(Units.of(part.spec.sample), draws.with_areas(draws.effects))
            y = draws.family.at(trials=sample.family.trials).draw(eta, draws.residual_sd, rng)
            found.append((part.spec.transform.inverse(y, draws) if part.spec.transform else y) / sample.trials)
        return found

    def _value(self, indicator: Indicator, y: Array, factor: Array) -> Array:
        """The whole sample's indicator for each category, averaged over the rows of `y`."""
        rows = self.rows
        weight = (rows.weight if np.isfinite(rows.weight).all() else rows.people) * rows.sample.trials * factor
        whole = Grouping(np.zeros(len(weight), dtype=int))
        return whole.values([indicator], y, weight[None], rows.lines)[0].mean(axis=(1, 2))

    def _added_variance(self, indicator: Indicator, sample: Sample) -> Array:
        """How much the design variance of the direct estimate grows."""
        specs, whole = [part.spec for part in self.parts], np.zeros(len(self.frame.areas), dtype=int)
        before, after = (
            direct_estimates(specs, replace(self.frame, partial=False), rows, indicator, whole).se[0]
            for rows in (replace(self.rows, tilting=None), replace(self.rows, tilting=sample.tilting))
        )
        return np.nan_to_num(np.maximum(after**2 - before**2, 0))

    def move(self, indicator: Indicator, sample: Sample, group_of_area: Array, blocks: Blocks) -> Move | None:
        """Under the nonresponse of `sample`, for groups of areas whose draws `blocks` gives."""
        if sample.tilting is None or (nonresponse := sample.design.nonresponse) is None:
            return None
        whole, typical = self._whole(indicator, sample, sample.tilting.tilts)
        noise = self.tasks.generator(9).standard_normal(whole.shape[1:])
        error = np.sqrt(self._added_variance(indicator, sample))[:, None, None] * (noise - noise.mean(1, keepdims=True))
        whole[STAGES.index(nonresponse.stages[0])] += error
        move = Move(indicator, whole, typical, self.rows.unsampled(self.frame, group_of_area), np.ones(1))

        def sums(block: Block) -> Array:
            sizes = np.broadcast_to(block.sizes, block.means.shape[-2:])
            shape = move.shape(block.means, block.areas)
            return np.stack(np.broadcast_arrays(np.sum(shape * sizes, axis=(2, 3)), sizes.sum()))

        scale = scale_at(typical, typical, indicator.bounds)[:, 0, 0]
        if self.frame.partial:
            given = self.rows.sample
            means = np.array([given.overall_weight.mean(), given.clusters.weight.mean()])
            norm = np.where(means > _RESCALED, 1 - 1 / means, 1)[:, None] * scale
        else:
            norm = np.divide(*np.sum(list(blocks(sums)), axis=0))
        # A frame with next to nothing unsampled cannot hold all the nonrespondents, and does not take all their move.
        least = np.array([[1 - nonresponse.rate(stage)] for stage in STAGES]) / 2 * scale
        return replace(move, norm=np.maximum(np.maximum(norm, least), 1e-300)[:, :, None, None])

    def _whole(self, indicator: Indicator, sample: Sample, tilts: Sequence[Tilt]) -> tuple[Array, Array]:
        """`Move.whole` without its error, and `Move.typical`."""
        shares = []
        for part, tilt, simulated in zip(self.parts, tilts, self._simulated, strict=True):
            y = part.spec.observed.y
            steps = [
                (y, np.ones(len(y))),
                (tilt.outcomes(y), tilt.unit * tilt.vanishing),
                (tilt.outcomes(y), tilt.overall),
            ]
            seen = np.array([self._value(indicator, y[None] / sample.trials, factor) for y, factor in steps])
            explained = np.array([self._value(indicator, simulated, factor) for _, factor in steps])
            shares.append(np.repeat(np.diff(seen - explained, axis=0)[:, :, None, None], len(part.draws), axis=2))
        return np.concatenate(shares, axis=2), seen[0][:, None, None]
