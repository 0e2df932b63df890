"""What is to be predicted, validated before any draw is needed."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from types import FunctionType
from typing import Any

import numpy as np

from samplemodel.areas import indicators
from samplemodel.areas.benchmark import Benchmark, read_benchmark
from samplemodel.areas.frames.frame import Frame, read_frame
from samplemodel.areas.groups import By
from samplemodel.areas.indicators import Average, Indicator
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note, listing, require_choice, require_fraction

Quantity = str | Callable[[Array, Array], float] | None
QUANTITIES = ("mean", "total", "share", "gap", "gini", "quantile", "categories")


@dataclass(frozen=True, eq=False)
class Request:
    """`quantity` is one of `QUANTITIES` or a function's name, and `description` says it in words."""

    frame: Frame
    quantity: str
    description: str
    indicator: Indicator
    is_total: bool
    benchmark: Benchmark | None
    notes: list[Note]


def read_request(
    spec: Specification,
    data: Any,
    quantity: Quantity = None,
    threshold: float | str | None = None,
    units: str | None = None,
    census: bool | None = None,
    *,
    probability: float | None = None,
    by: By = None,
    weights: str | None = None,
    benchmark: Any = None,
    benchmark_by: By = None,
    partial: bool = False,
) -> Request:
    """The arguments are those of `Fit.predict`."""
    if quantity is None:
        unasked = "categories" if spec.sample.family.categories else "mean"
        quantity = "share" if threshold is not None else "quantile" if probability is not None else unasked
    indicator, words, notes = _read_indicator(spec, quantity, threshold, probability)
    frame = read_frame(spec, data, units, census, by, weights, bool(partial))
    is_total = quantity == "total"
    if not isinstance(indicator, Average) and not frame.is_census:
        raise InputError(f"The {words} depends on every unit's covariates. Pass a census, with a row for each unit.")
    if not frame.counts_known:
        for wanted, what in ((is_total, "A total"), (by is not None, "by="), (benchmark is not None, "A benchmark")):
            if wanted:
                raise InputError(f"{what} needs each cluster's number of units. Name the frame's column with units=.")
    if benchmark is None and benchmark_by is not None:
        raise InputError("benchmark_by names the groups of a benchmark. Give benchmark= too.")
    if benchmark is not None:
        if not isinstance(indicator, Average) or indicator.categories:
            raise InputError(
                f"A benchmark is one number that areas add up to, so it suits a mean, total, share or gap, and not the "
                f"{words}. Drop benchmark=."
            )
        benchmark = read_benchmark(benchmark, benchmark_by, frame.table, frame.areas, indicator.bounds, is_total)
    formula = spec.sample.formula
    description = f"{words} of {formula.restore(formula.response)}"
    name = quantity if isinstance(quantity, str) else words
    return Request(frame, name, description, indicator, is_total, benchmark, [*frame.notes, *notes])


def _read_indicator(
    spec: Specification, quantity: Any, threshold: Any, probability: Any
) -> tuple[Indicator, str, list[Note]]:
    family = spec.sample.family
    if not callable(quantity):
        require_choice("quantity", quantity, QUANTITIES)
    if (quantity in ("share", "gap")) != (threshold is not None):
        raise InputError("A share needs a finite threshold, as does a gap, and a threshold goes only with those.")
    if (quantity == "quantile") != (probability is not None):
        raise InputError("A quantile needs probability=, such as 0.5 for the median, which goes with nothing else.")
    if family.has_trials and quantity not in ("mean", "total"):
        raise InputError(
            'For a binomial outcome, quantity must be "mean", the share of trials that succeed, or "total", their '
            "number."
        )
    if callable(quantity):
        function = quantity.__name__ if isinstance(quantity, FunctionType) else "<lambda>"
        return indicators.UserIndicator(quantity), "indicator" if function == "<lambda>" else function, []
    if quantity == "quantile":
        require_fraction("probability", probability)
        return indicators.Quantile(probability), "median" if probability == 0.5 else f"{probability:g} quantile", []
    if quantity == "gini":
        return indicators.Gini(), "Gini coefficient", _gini_notes(spec)
    if quantity == "categories":
        if not family.categories:
            raise InputError(f'quantity="categories" needs an ordinal outcome, and this one is {family.name}.')
        return indicators.CategoryShares(family.categories, family.support()), "share in each category", []
    if threshold is None:
        return _mean(spec), quantity, []
    line, shown, notes = _read_threshold(spec, threshold)
    if quantity == "share":
        return indicators.Share(line), f"share below {shown}", notes
    if not family.linear or line <= 0:
        raise InputError("A poverty gap needs a continuous outcome, and a threshold above 0 of which it is a share.")
    return indicators.Gap(line), f"poverty gap below {shown}", notes


def _mean(spec: Specification) -> Average:
    family = spec.sample.family
    if spec.transform is not None:
        return indicators.BackTransformedMean((-spec.transform.shift, np.inf))
    if family.categories:
        return indicators.MeanCategory(family.support())
    return indicators.Mean(family.bounds, family.linear)


def _gini_notes(spec: Specification) -> list[Note]:
    y = spec.observed.responses
    if y.mean() <= 0:
        raise InputError(f"A Gini coefficient needs an outcome with a positive mean, and this one's is {y.mean():.4g}.")
    text = (
        f"{np.mean(y < 0):.0%} of the sampled outcomes are negative, so a Gini coefficient may exceed 1, and is "
        "unstable where an area's mean is near 0."
    )
    return [Note(text, DataWarning, "indicator.negative-outcomes")] if np.mean(y < 0) > 0.05 else []


def _read_threshold(spec: Specification, threshold: Any) -> tuple[float, str, list[Note]]:
    """The threshold as a number and in words."""
    sample, family = spec.observed, spec.sample.family
    if isinstance(threshold, str) and family.categories:
        if threshold not in family.categories:
            raise InputError(f"threshold {threshold!r} is none of the categories {listing(family.categories, 12)}.")
        return float(family.support()[family.categories.index(threshold)]), threshold, []
    if not isinstance(threshold, Real) or not np.isfinite(line := float(threshold)):
        raise InputError(f"A share needs a finite threshold, as does a gap, not {threshold!r}.")
    low, high = sample.responses.min(), sample.responses.max()
    far = not low - (high - low) <= line <= high + (high - low)
    if spec.transform is not None:
        if line + spec.transform.shift <= 0:
            raise InputError(
                f"The threshold {line:g} is not above {-spec.transform.shift + 0.0:g}, the least value that the "
                "transform allows. Give it in the response's own units."
            )
        far |= line + spec.transform.shift < (low + spec.transform.shift) / 10
    shown, response = f"{line:,.10g}", sample.formula.restore(sample.formula.response)
    if not far:
        return line, shown, []
    text = f"The threshold {shown} lies far outside the range of {response} in the sample, {low:.4g} to {high:.4g}. "
    if spec.transform is not None:
        return (
            line,
            shown,
            [
                Note(
                    text + "With transform=, give it in the response's own units.",
                    DataWarning,
                    "indicator.threshold-far",
                )
            ],
        )
    text += (
        'To give it on the original scale, write the response as it was measured and pass transform="log" or '
        f'"box-cox" to SampleModel. Otherwise give it on the scale of {response}.'
    )
    if "(" in response:
        raise InputError(text)
    return line, shown, [Note(text, DataWarning, "indicator.threshold-far")]
