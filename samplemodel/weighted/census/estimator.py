"""Census maximum likelihood."""

from dataclasses import replace
from functools import partial
from typing import Any

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note
from samplemodel.survey.build import build_sample
from samplemodel.survey.columns import encode_labels
from samplemodel.survey.design import Design
from samplemodel.survey.replication import Replication
from samplemodel.survey.sample import Sample
from samplemodel.survey.scaling import Weights
from samplemodel.survey.series import PlausibleValues
from samplemodel.weighted.apart import imputations_apart
from samplemodel.weighted.census.discrete import solve_discrete
from samplemodel.weighted.census.gaussian import solve_gaussian
from samplemodel.weighted.census.jackknife import MOST_PSUS
from samplemodel.weighted.census.units import evident_cells, unscaled_weights_fault, working_unit_weights
from samplemodel.weighted.estimation import estimate
from samplemodel.weighted.result import Solution, WeightedResult


@imputations_apart
def cml(
    formula: str,
    data: Any,
    design: Design | None = None,
    *,
    family: str = "gaussian",
    unit_stratum: str | None = None,
    replication: Replication | None = None,
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
    leverage: bool = False,
) -> WeightedResult:
    """Census maximum likelihood: estimates what an ordinary multilevel fit to the whole population would give.

    It aims at that fit whether or not the model is true. It needs the unit weights as inverse probabilities, not
    scaled, because they say how large each cluster is. Raked or post-stratified weights serve.

    Parameters
    ----------
    formula, data, design, family, replication, plausible_values, imputation, leverage
        As in `pml`, with one grouping column. Without replicates, errors come from the one-step jackknife over PSUs.
    unit_stratum
        For a Gaussian outcome, the column of the strata within clusters, if the design fixed how many units to take
        from each. By default they are read from the weights, if those show them. Unnoticed, such strata make the
        between-cluster variance come out too low.

    Returns
    -------
    The estimates, with design-based standard errors and intervals.

    See Also
    --------
    Fit.calibrated : Combines this estimate with the more precise posterior.
    pw : The usual weighted estimator, which also takes scaled weights.

    Examples
    --------
    >>> import numpy as np, samplemodel
    >>> from samplemodel.simulate import school_population, school_sample
    >>> rng = np.random.default_rng(1)
    >>> data = school_sample(school_population(rng), rng, "A2/B2")
    >>> design = samplemodel.Design(cluster_prob="cluster_prob", unit_prob="unit_prob")
    >>> result = cml("score ~ sex + (1 | school)", data, design, unit_stratum="stratum")
    >>> list(result.summary().index)
    ['Intercept', 'sex', 'var(school)', 'var(residual)']
    """
    extra = [unit_stratum] if unit_stratum else []
    sample = build_sample(formula, data, design, replication, plausible_values, imputation, family=family, extra=extra)
    sample.require_structure("cml", slopes=True)
    if fault := unscaled_weights_fault(sample):
        raise InputError(
            f"{fault} cml needs each stage's inverse probabilities. Pass the survey's unscaled cluster and unit "
            "weights, or use pml, which scaling does not affect."
        )
    cells = None
    if unit_stratum:
        if not sample.family.linear:
            raise InputError(f"unit_stratum is used for a Gaussian outcome only, not a {family} one. Leave it out.")
        code, labels = encode_labels(sample.table[unit_stratum])
        cells = sample.clusters.index * len(labels) + code
    variance = "sandwich" if len(sample.psus) > MOST_PSUS else "one-step jackknife"
    return estimate(
        "cml", "Census maximum likelihood", sample, partial(solve_census, cells), "census", leverage, variance
    )


def solve_census(cells: Array | None, sample: Sample, weights: Weights, full: Solution | None) -> Solution:
    """The census fit of one response. `cells` gives each row's stratum of units, if their sample sizes were fixed."""
    unit_weight = working_unit_weights(sample)
    if not sample.family.linear:
        return solve_discrete(weights, unit_weight, full)
    notes: list[Note] = []
    if cells is None:
        cells, notes = evident_cells(sample)
    solution = solve_gaussian(weights, unit_weight, cells, full)
    return replace(solution, notes=[*notes, *solution.notes])
