"""The sampled units as members of the population. For a binomial outcome these are the single trials."""

from dataclasses import dataclass, replace

import numpy as np

from samplemodel.bayes.draws import Units
from samplemodel.core import limits
from samplemodel.core.arrays import Array
from samplemodel.survey.sample import Sample


@dataclass(frozen=True, eq=False)
class Observed:
    """`y` is on the response's own scale, `units.Z` has the random terms of every level, and `row` is the sample's."""

    y: Array
    units: Units
    row: Array


def runs(starts: Array, lengths: Array) -> Array:
    """The whole numbers of each run, one run after another."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def observed_counts(sample: Sample) -> Array:
    """How many units were observed in each sampled cluster."""
    return sample.clusters.sum(sample.trials).astype(np.int64)


def observed(sample: Sample, position: Array) -> Observed:
    """Those of the sampled clusters at `position`, which `units.cluster` then indexes."""
    counts = sample.clusters.counts[position]
    row, cluster = runs(sample.clusters.starts[position], counts), np.repeat(np.arange(len(position)), counts)
    units = replace(Units.of(sample).take(row), cluster=cluster)
    if not sample.family.has_trials:
        return Observed(sample.y[row], units, row)
    trials = sample.trials[row].astype(np.int64)
    limits.require_within(int(trials.sum()), limits.STORED_VALUES // 25, "The number of trials", "Use a Poisson model.")
    each = np.repeat(np.arange(len(row)), trials)
    success = runs(np.zeros_like(trials), trials) < sample.y[row][each]
    return Observed(success * 1.0, units.take(each), row[each])
