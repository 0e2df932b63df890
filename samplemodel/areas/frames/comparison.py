"""Tests whether a census describes the population that the survey was drawn from, and says how it seems to differ.

The tests compare the sampled clusters with their own rows of the census, so the first stage adds no noise.
"""

import numpy as np
from scipy import special

from samplemodel.areas.frames.census import Cells
from samplemodel.areas.frames.counts import implied_counts
from samplemodel.areas.frames.observed import observed_counts
from samplemodel.bayes import statistics
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, Note
from samplemodel.inference.design_variance import design_variance
from samplemodel.survey.sample import Sample

# The chance of a false alarm, for all the means together and for the number of units.
_FALSE_ALARM = 0.004
# Smaller gaps pass however sure they are: in standard deviations for a mean, and as a share for a number of units.
_MATERIAL_MEAN, _MATERIAL_NUMBER = 0.1, 0.03
# A covariate with many values is in other units if its mean absolute deviation differs by this factor.
_OTHER_SPREAD, _MANY_VALUES = 3, 30
_MOST_NOTES = 5


def compare_means(
    spec: Specification, sample: Sample, cells: Cells, means: Array, found: Array, is_census: bool
) -> list[Note]:
    """Of the terms that vary within clusters. `means` has the frame's, and `found` locates the sampled clusters.

    The weights of `sample` allow for any assumed nonresponse.
    """
    level, listed, given = sample.clusters, found >= 0, spec.sample.unit_weight
    weight = (spec.unit.weights() if spec.unit else given) * sample.unit_weight / given * sample.trials
    terms = np.flatnonzero(~sample.cluster_columns)
    if listed.sum() < 2 or not len(terms) or np.isnan(weight).any():
        return []
    # A cluster counts by its effective number of rows.
    effective = (level.sum(weight) ** 2 / level.sum(weight**2))[listed]
    share, rows, inside = effective / effective.sum(), listed[level.index], np.isin(cells.units.cluster, found)
    critical, notes = -special.ndtri(_FALSE_ALARM / 2 / len(terms)), []
    for term in terms:
        x, own = sample.X[rows, term], level.mean(sample.X[:, term], weight)[listed]
        theirs = means[found[listed], term]
        values, count = (cells.units.X[inside, term], cells.count[inside]) if is_census else (x, None)
        gaps, sd = own - theirs, max(float(x.std()), float(np.cov(values, aweights=count, bias=True)) ** 0.5)
        between = np.linalg.norm(share * (gaps - share @ gaps)) * np.sqrt(len(gaps) / (len(gaps) - 1))
        error = float(np.maximum(sd / np.sqrt(effective.sum()), between))
        differs = abs(share @ gaps) > max(float(critical) * error, _MATERIAL_MEAN * sd)
        spread = _deviation(values, count) / max(_deviation(x, None), 1e-300)
        rescaled = not 1 / _OTHER_SPREAD < spread < _OTHER_SPREAD and len(np.unique(x)) >= _MANY_VALUES
        opposed = theirs.std() > 1e-6 * sd and statistics.correlation(own, theirs) * np.sqrt(len(own) - 1) < -critical
        if differs or rescaled or opposed:
            cause = _cause(x, values if is_census else None, share @ own, share @ theirs, spread, bool(opposed))
            text = (
                f"The frame and the survey disagree on {sample.terms[term]}: in the sampled clusters its mean is "
                f"{share @ theirs:.4g} in the frame, and {share @ own:.4g} by the survey's weights. {cause}"
            )
            notes.append(Note(text, DataWarning, "frame.mean-differs"))
    return notes[:_MOST_NOTES]


def _deviation(values: Array, count: Array | None) -> float:
    return float(np.average(np.abs(values - np.average(values, weights=count)), weights=count))


def _cause(x: Array, values: Array | None, own: float, theirs: float, spread: float, opposed: bool) -> str:
    """`x` is the survey's column and `values` the census's, whose `spread` is that many times the survey's."""
    low, high = x.min(), x.max()
    least, most = (low, high) if values is None else (values.min(), values.max())
    same_span = np.isclose(most - least, high - low)
    if same_span and not np.isclose(least, low):
        codes = f"from {least:g} to {most:g} in the frame, and from {low:g} to {high:g} in the survey"
        return f"It is coded {codes}. Code both alike."
    if opposed or (same_span and abs(low + high - theirs - own) < abs(theirs - own) / 3):
        return "Its coding seems to be reversed. Code both alike."
    if abs(np.log(max(spread, 1e-300))) > 0.5:
        return f"It seems to be in other units, about {spread:.2g} times the survey's. Give both in the same units."
    if abs(theirs - own) > x.std():
        return "It seems to be coded from another origin, or to be in other units. Code both alike."
    return (
        "Check that both define it alike and cover the same people, and that the Design has the unit weights. "
        "Nonresponse that those missed would also cause it."
    )


def compare_numbers(sample: Sample, cells: Cells, found: Array, partial: bool, weights: str | None) -> list[Note]:
    """The census's number of units, against what the weights add up to. Weights that were rescaled say nothing."""
    listed, implied = found >= 0, implied_counts(sample)
    counts, people = (np.bincount(cells.units.cluster, cells.count * each) for each in (1, cells.weight))
    if implied is not None and sample.unit_weight.max() > 1.001 and listed.sum() > 1:
        counts, people, implied, where = (
            counts[found[listed]],
            people[found[listed]],
            implied[listed],
            "The sampled clusters have",
        )
        total, seen, freedom = implied.sum(), observed_counts(sample)[listed].sum(), len(counts) - 1.0
        error = np.linalg.norm(implied - counts * total / counts.sum()) * np.sqrt(len(counts) / freedom)
    elif (
        sample.design.overall_weight
        and sample.overall_weight.mean() > 1.5
        and not partial
        and sample.sampling.freedom > 0
    ):
        totals = sample.levels[-1].sum(sample.overall_weight * sample.trials) / sample.survey.omitted.complete_share
        variance, where = design_variance(totals[:, None], sample.sampling, merge=True), "There are"
        total, seen, freedom, error = (
            totals.sum(),
            sample.trials.sum(),
            variance.freedom,
            np.linalg.norm(variance.deviations),
        )
    else:
        return []

    tolerance = max(-special.stdtrit(freedom, _FALSE_ALARM / 2) * error, _MATERIAL_NUMBER * total)
    if not abs(counts.sum() - total) > tolerance:
        return []
    if weights and abs(people.sum() - total) <= tolerance:
        cause = (
            f"They do add up to the total of {weights!r}. If a row stands for that many separate units, pass it as "
            "counts=: under weights= they share one outcome, which makes the intervals far too short or long."
        )
    elif abs(counts.sum() + seen - total) <= tolerance:
        cause = "The census seems to lack the sampled units, which makes totals too small. Add them."
    elif counts.sum() < total:
        cause = (
            f"The census seems to be an extract of about {counts.sum() / total:.0%}, which makes totals too small and "
            "intervals too long. Pass the whole census, or the number of units for which each row stands as counts=."
        )
    else:
        cause = "The census may cover other people or repeat some, or the weights were rescaled."
    text = f"{where} {counts.sum():,.0f} units in the census, and the survey's weights add up to {total:,.0f}. {cause}"
    return [Note(text, DataWarning, "frame.number-differs")]
