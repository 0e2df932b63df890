"""Compares the weighted indicator of groups of sampled units with the same indicator of units that the model simulates.

The same estimator stands on both sides, so its bias in small samples cancels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from samplemodel.areas.sampled_rows import SampledRows
from samplemodel.areas.simulation.effects import Part
from samplemodel.areas.simulation.grouping import Grouping
from samplemodel.areas.simulation.outcomes import selection_within
from samplemodel.bayes.draws import Draws, Units
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array, blocks
from samplemodel.population.indicators.base import Indicator

_VALUES_AT_ONCE = 500_000
# So many simulated samples show what the design's variance estimator gives when the model is right.
_DESIGN_TRIALS = 5
# However much the model knows of a group, this share of its indicator's noise is taken to be left in the gap.
_LEAST_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Evidence:
    """For one indicator T under one imputation. Arrays are (categories, groups) unless they say otherwise.

    Attributes
    ----------
    observed, expected
        T in the sample, and its mean in `replicates` simulated samples.
    noise, doubt
        Its variance given the parameters and effects, and the posterior variance of its mean given those.
    design, simulated_design
        Its design-based variance in the sample; and in a few simulated samples, along a first axis.
    effective
        Each group's effective number of units.
    """

    observed: Array
    expected: Array
    noise: Array
    doubt: Array
    design: Array
    simulated_design: Array
    effective: Array
    replicates: int

    @property
    def gap(self) -> Array:
        return self.observed - self.expected

    @property
    def followed(self) -> Array:
        """The share of T's noise that the model's own estimate follows."""
        return np.clip(self.doubt / np.maximum(self.noise, 1e-300), 0, 1 - _LEAST_SHARE)

    @property
    def gap_share(self) -> Array:
        """The gap's variance under the model, over `noise`. The fit has seen the sample, so it is less than 1."""
        return 1 - self.followed + (1 + 2 * self.followed) / self.replicates

    def excess(self, scale: Array | float = 1.0) -> Array:
        """By what share of `noise` the real sample is noisier than the model's, as from PSUs or overdispersion.

        It is pooled over the groups, each in units of its `scale`. One standard deviation of it is put down to chance.
        """
        known = np.isfinite(self.design) & np.isfinite(self.simulated_design).all(axis=0)
        seen, again, noise = (
            np.where(known, variance * self.effective / scale**2, 0).sum(axis=-1, keepdims=True)
            for variance in (self.design, self.simulated_design, self.noise)
        )
        return np.maximum(seen - again.mean(axis=0) - again.std(axis=0, ddof=1), 0) / np.maximum(noise, 1e-300)


def gather(
    part: Part, rows: SampledRows, group: Array, indicators: Sequence[Indicator], count: int, rng: np.random.Generator
) -> list[Evidence]:
    """For the `group` of each sampled row, from two simulated samples at each of `count` draws."""
    spec, grouping, weighted = part.spec, Grouping(group), np.isfinite(rows.weight).all()
    weight = (rows.weight if weighted else rows.people)[None] * spec.sample.trials
    y, draws = spec.observed.y[None] / spec.sample.trials, part.draws.thin(count)

    pairs = []
    for block in blocks(count, _VALUES_AT_ONCE // len(group)):
        twice = [_simulated(spec, draws.take(block), weight, weighted, rng) for _ in range(2)]
        pairs.append([grouping.values(indicators, *each, rows.lines) for each in twice])

    trial_y, trial_weight = _simulated(spec, draws.thin(_DESIGN_TRIALS), weight, weighted, rng)
    domains = [rows.domains(np.arange(len(group)), each, group) for each in (weight[0], *trial_weight)]
    domains += domains[-1:] * (_DESIGN_TRIALS - len(trial_weight))
    effective = np.bincount(group, weight[0]) ** 2 / np.bincount(group, weight[0] ** 2 / spec.sample.trials)

    found = []
    for k, observed in enumerate(grouping.values(indicators, y, weight, rows.lines)):
        first, second = (np.concatenate([pair[side][k] for pair in pairs], axis=1) for side in (0, 1))
        noise, mean = np.mean((first - second) ** 2, axis=1) / 2, (first + second) / 2
        doubt = np.maximum(mean.var(axis=1, ddof=1) - noise / 2, 0)
        samples = zip(domains, [*y, *trial_y], strict=True)
        design = np.array([each.estimate(indicators[k], v[:, None], lines=rows.lines)[1].T ** 2 for each, v in samples])
        found.append(
            Evidence(observed[:, 0], mean.mean(axis=1), noise, doubt, design[0], design[1:], effective, 2 * count)
        )
    return found


def _simulated(
    spec: Specification, draws: Draws, weight: Array, weighted: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """New outcomes for the sample's rows at each draw, and their weights.

    Where selection depends on the outcome, a unit with another outcome would have had another weight. It keeps the
    part of its weight that the selection model does not explain.
    """
    sample, draws, units = spec.sample, draws.at_sample(), Units.of(spec.sample)
    eta = draws.predictor(units, draws.with_areas(draws.effects))
    if spec.unit is None or not selection_within(spec):
        y = draws.family.at(trials=sample.family.trials).draw(eta, draws.residual_sd, rng)
    else:
        y = spec.unit.simulate(draws, eta, units, rng)
        if weighted:
            before, after = (
                spec.unit.probability(draws, each, units) for each in (np.atleast_2d(spec.outcome(draws)), y)
            )
            weight = weight * np.maximum(before, 1e-12) / np.maximum(after, 1e-12)
    return (spec.transform.inverse(y, draws) if spec.transform else y) / sample.trials, weight
