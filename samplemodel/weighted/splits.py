"""Shows how much a fit depends on the way in which a final weight is split between the stages."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from samplemodel.core.errors import InputError
from samplemodel.results.comparison import Comparison
from samplemodel.results.result import Result
from samplemodel.survey.design import Design, as_design
from samplemodel.weighted.pseudo import pml


def compare_splits(
    formula: str,
    data: Any,
    design: Design,
    *,
    splits: Sequence[float] = (0, 0.25, 0.5, 0.75, 1),
    method: Callable[..., Result] = pml,
    level: float = 0.95,
    **arguments: Any,
) -> Comparison:
    """Fit a model under several values of the design's `weight_split`, for a file with only a final weight.

    Parameters
    ----------
    formula, data
        As in `pml`.
    design
        One with an `overall_weight` and no cluster weight.
    splits
        The powers of a cluster's mean weight that are taken as its own weight. At 0 clusters were equally likely,
        and at 1, which is the estimators' default, they account for all that the weight differs between them.
    method
        The estimator, such as `pml`, `pw` or `el`.
    level
        Of the intervals.
    arguments
        Further arguments for it.

    Returns
    -------
    Comparison
        A row for each parameter and split.

    Examples
    --------
    >>> from samplemodel.simulate import school_population, school_sample
    >>> rng = np.random.default_rng(0)
    >>> data = school_sample(school_population(rng), rng).eval("w = 1 / (cluster_prob * unit_prob)")
    >>> list(compare_splits("score ~ sex + (1 | school)", data, Design(overall_weight="w"), splits=[0, 1]).results)
    ['split 0', 'split 1']
    """
    design = as_design(design)
    if design.weights_clusters or not design.overall_weight:
        raise InputError(
            "compare_splits is for a design whose only weight is an overall_weight. Where the stages' weights are "
            "known, use compare_scalings."
        )
    if np.ndim(splits) != 1 or not len(splits):
        raise InputError(f"splits takes a list of numbers from 0 to 1, not {splits!r}.")
    designs = [replace(design, weight_split=split) for split in splits]
    return Comparison(
        {f"split {one.weight_split:g}": method(formula, data, one, **arguments) for one in designs}, level
    )
