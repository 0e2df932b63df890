"""Compares the weighted indicator of groups of sampled units with the same indicator of units that the model simulates.

The same estimator stands on both sides, so its bias in small samples cancels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from samplemodel.areas.sampled_rows import SampledRows
from samplemodel.areas.simulation.effects import Part
from samplemodel.areas.simulation.grouping import Grouping
from samplemodel.areas.simulation.outcomes import selection_within
from samplemodel.bayes.draws import Draws, Units
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array, blocks
from samplemodel.population.indicators.base import Indicator

# Outcomes and their weights, each with a row for every simulated sample or one for all.
Weighted = tuple[Array, Array]
_VALUES_AT_ONCE = 500_000
# So many simulated samples show what the design's variance estimator gives when the model is right.
_DESIGN_TRIALS = 5
# However much the model knows of a group, this share of its indicator's noise is taken to be left in the gap.
_LEAST_SHARE = 0.1
# A unit that was certain to be sampled still stands for this many others, so that no group is left without weight.
_LEAST_WEIGHT = 0.05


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
    effective, weight
        Each group's effective number of units, and its total weight.
    """

    observed: Array
    expected: Array
    noise: Array
    doubt: Array
    design: Array
    simulated_design: Array
    effective: Array
    weight: Array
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
    part: Part,
    rows: SampledRows,
    group: Array,
    sizes: Array,
    indicators: Sequence[Indicator],
    count: int,
    rng: np.random.Generator,
) -> list[Evidence]:
    """For the `group` of each sampled row, from two simulated samples at each of `count` draws.

    Only the people who were not sampled are predicted. So where a group's number of people is among the `sizes`, and
    is not NaN, its rows are weighted to stand for the others alone.
    """
    spec, grouping, draws = part.spec, Grouping(group), part.draws.thin(count)
    own, known = rows.people * spec.sample.trials, np.isfinite(sizes)[group]

    def for_others(y: Array, weight: Array) -> Weighted:
        scaled = weight * (sizes / grouping.sums(weight))[:, group]
        return y, np.where(known, np.maximum(scaled - own, _LEAST_WEIGHT * own), weight)

    def values(y: Array, weight: Array) -> list[Array]:
        return grouping.values(indicators, *for_others(y, weight), rows.lines, weight)

    pairs, levels = [], []
    for block in blocks(count, _VALUES_AT_ONCE // len(group)):
        alike, fair = zip(*(_simulated(spec, draws.take(block), rows, rng) for _ in range(2)), strict=True)
        pairs.append([values(*each) for each in alike])
        levels += pairs[-1] if fair[0] is alike[0] else [values(*each) for each in fair]
    _, weight = real = for_others(*_real(spec, rows))
    trials = for_others(*_simulated(spec, draws.thin(_DESIGN_TRIALS), rows, rng)[0])
    designs = _design_variances(rows, group, indicators, real, trials)
    effective = np.bincount(group, weight[0]) ** 2 / np.bincount(group, weight[0] ** 2 / spec.sample.trials)
    total = np.bincount(group, _real(spec, rows)[1][0])

    found = []
    for k, (observed, design) in enumerate(zip(values(*_real(spec, rows)), designs, strict=True)):
        first, second = (np.concatenate([pair[side][k] for pair in pairs], axis=1) for side in (0, 1))
        noise = np.mean((first - second) ** 2, axis=1) / 2
        doubt = np.maximum(np.var((first + second) / 2, axis=1, ddof=1) - noise / 2, 0)
        expected = np.concatenate([each[k] for each in levels], axis=1).mean(axis=1)
        found.append(
            Evidence(observed[:, 0], expected, noise, doubt, design[0], design[1:], effective, total, 2 * count)
        )
    return found


def psu_variance(part: Part, rows: SampledRows, indicator: Indicator, rng: np.random.Generator) -> Array:
    """What PSUs add to the variance of the whole sample's indicator, beyond independent clusters, as (categories, 1).

    The sampled clusters' effects have taken up those of the PSUs, so the simulated samples need new ones.
    """
    spec, draws = part.spec, part.draws.thin(2 * _DESIGN_TRIALS)
    upper = None if draws.upper_effects is None else draws.upper.new_effects(len(spec.sample.levels[1]), rng)
    draws = replace(draws, effects=draws.new_effects(len(spec.sample.clusters), rng), upper_effects=upper)
    whole = np.zeros(len(spec.sample), dtype=int)
    (design,) = _design_variances(rows, whole, [indicator], _real(spec, rows), _simulated(spec, draws, rows, rng)[0])
    return np.nan_to_num(np.maximum(design[0] - design[1:].mean(axis=0), 0))


def _design_variances(
    rows: SampledRows,
    group: Array,
    indicators: Sequence[Indicator],
    real: Weighted,
    trials: Weighted,
) -> list[Array]:
    """For each indicator, (samples, categories, groups): of the real outcomes and weights, and then of the trials'."""
    everyone, outcomes = np.arange(len(group)), [*real[0], *trials[0]]
    domains = [rows.domains(everyone, weight, group) for weight in (*real[1], *trials[1])]
    samples = list(zip(domains + domains[-1:] * (len(outcomes) - len(domains)), outcomes, strict=True))
    return [
        np.array([each.estimate(indicator, y[:, None], lines=rows.lines)[1].T ** 2 for each, y in samples])
        for indicator in indicators
    ]


def _real(spec: Specification, rows: SampledRows) -> Weighted:
    """The sample's outcomes and weights, each as one row. A binomial row's weight includes its trials."""
    weight = rows.weight if np.isfinite(rows.weight).all() else rows.people
    return spec.observed.y[None] / spec.sample.trials, weight[None] * spec.sample.trials


def _simulated(
    spec: Specification, draws: Draws, rows: SampledRows, rng: np.random.Generator
) -> tuple[Weighted, Weighted]:
    """New outcomes y* for the sample's rows at each draw, with weights: one set for variances, and one for the mean.

    Where selection depends on the outcome by p(y), a unit with another outcome would have had another weight. The
    weights w p(y) / p(y*) vary as real ones do. The weights w E[p] / p(y*) average to the unit's real one even if the
    model is wrong. Strata of fixed sizes leave a weighted mean no bias to cancel, so there the population's law serves.
    """
    sample, draws, units = spec.sample, draws.at_sample(), Units.of(spec.sample)
    eta, weight = draws.predictor(units, draws.with_areas(draws.effects)), _real(spec, rows)[1]

    def outcomes(y: Array) -> Array:
        return (spec.transform.inverse(y, draws) if spec.transform else y) / sample.trials

    def of_population() -> Weighted:
        return outcomes(draws.family.at(trials=sample.family.trials).draw(eta, draws.residual_sd, rng)), weight

    if spec.unit is None or not selection_within(spec):
        return (both := of_population()), both
    y = spec.unit.simulate(draws, eta, units, rng)
    if not rows.holds_selection:
        return (both := (outcomes(y), weight)), both

    inverse = weight / np.maximum(spec.unit.probability(draws, y, units), 1e-12)
    before = np.maximum(spec.unit.probability(draws, np.atleast_2d(spec.outcome(draws)), units), 1e-12)
    alike = outcomes(y), inverse * before
    if spec.unit.fixed_cells is not None:
        return alike, of_population()
    return alike, (alike[0], inverse * np.maximum(spec.unit.rate(draws, eta, units), 1e-12))
