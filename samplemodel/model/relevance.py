"""What each check asks, and whether a departure that it finds matters for the calibrated answer."""

from typing import Literal, NamedTuple

import pandas as pd

from samplemodel.model.calibration.adjustments import MOVED, WIDENED
from samplemodel.model.calibration.result import Calibrated

AGREEMENT, NOT_TESTABLE = "design-based agreement", "not testable"
# What a departure bears on: the parameters of the clusters, all parameters, or what the parameters mean.
Reach = Literal["clusters", "all", "meaning"]
_TOPICS: dict[str, tuple[Reach, str]] = {
    "cluster selection informative": ("clusters", "Is the selection of clusters either harmless or modelled?"),
    "unit selection informative": ("all", "Is the selection of units either harmless or modelled?"),
    "size shape": ("clusters", "Are the cluster sizes spread as the size model assumes?"),
    "size skewness": ("clusters", "Are the cluster sizes as symmetric as the size model assumes?"),
    "size ceiling": ("clusters", "Are the cluster sizes free of a ceiling that the model does not know of?"),
    "size linearity": ("clusters", "Do the cluster effects change with size along a straight line?"),
    "size spread": ("clusters", "Do large and small clusters vary alike?"),
    "cluster strata": ("clusters", "Do strata that were sampled at different rates have like clusters?"),
    "cluster effects: skewness": ("clusters", "Are the cluster effects as symmetric as the model assumes?"),
    "cluster effects: tails": ("clusters", "Are extreme clusters as rare as the model assumes?"),
    "unit weights": ("all", "Do the unit weights add up to what the model expects?"),
    "unit weights: skewness": ("all", "Are the logs of the unit weights symmetric, as the model assumes?"),
    "unit weights: tails": ("all", "Are extreme unit weights as rare as the model assumes?"),
    "unit probabilities": ("all", "Do the units' probabilities change with the outcome as the model assumes?"),
    "stratum membership: outcome": ("all", "Do the units' strata follow the outcome as the model assumes?"),
    "stratum membership: covariates": ("all", "Does the model allow for how the units' strata follow the covariates?"),
    "outcome: skewness": ("all", "Are the residuals symmetric?"),
    "outcome: tails": ("all", "Are extreme residuals as rare as under a normal law?"),
    "outcome: spread": ("all", "Do the residuals vary as much in one cluster as in another?"),
    "outcome: dispersion": ("all", "Do the counts vary as much as the family implies?"),
    "outcome: cluster totals": ("all", "Do the clusters' totals vary as much as the model implies?"),
    "outcome: linearity": ("meaning", "Does the outcome follow the predictor without a bend?"),
    "outcome: proportional odds": ("meaning", "Does each covariate have the same odds ratio at every cut?"),
    AGREEMENT: ("all", "Does the posterior agree with a design-based estimate of the same quantities?"),
}


class Relevance(NamedTuple):
    """The columns that `Checks.table` has for one check, beside its test."""

    question: str
    moves: str
    mended: bool
    action: bool
    matters: str


def relevance(check: str, measure: str, verdict: str, calibrated: Calibrated | None) -> Relevance:
    """`check` is its name without the label of a level. `calibrated` is None if the fit could not be calibrated."""
    reach, question = _TOPICS.get(check, ("all", f"Is the {measure} what the model expects?"))
    if verdict == "ok":
        return Relevance(question, "nothing", True, False, "No departure was found.")
    if verdict == NOT_TESTABLE:
        return Relevance(question, "unknown", False, False, "Without a weight, nothing in the sample can show this.")
    if (
        calibrated is None
        or (calibrated.limitation and reach != "meaning")
        or (check == AGREEMENT and not calibrated.anchor)
    ):
        text = "Calibration cannot tell what this departure does here, and does not allow for it."
        return Relevance(question, "unknown", False, verdict == "fail", text)
    moves, text = _effect(calibrated.adjustments.loc[_reached(reach, calibrated)])
    if reach == "meaning":
        text = (
            "The coefficients summarise a pattern that the formula does not capture. The calibrated intervals hold for "
            "that summary; only another formula shows the pattern."
        )
    return Relevance(question, moves, True, False, text)


def _reached(reach: Reach, calibrated: Calibrated) -> list[str]:
    sample, table = calibrated.sample, calibrated.sample.parameter_table
    if reach != "clusters":
        return list(table.names)
    random = {term for level in sample.levels for term in level.terms}
    terms = [
        term for term, constant in zip(sample.terms, sample.cluster_columns, strict=True) if constant or term in random
    ]
    return [*terms, *table.named("cut", "variance", "covariance")]


def _effect(adjustments: pd.DataFrame) -> tuple[str, str]:
    """The largest harm to these parameters. Several departures may share it, as the data cannot tell them apart."""
    shift, ratio = adjustments["shift"].abs(), adjustments["design_ratio"]
    if shift.max() >= MOVED:
        return "estimate", (
            f"The posterior of {shift.idxmax()} is off by about {shift.max():.1f} of its standard deviations. "
            "Calibration allows for that."
        )
    if ratio.max() >= WIDENED:
        return "interval", (
            f"No estimate that it bears on is clearly off, but the posterior's interval for {ratio.idxmax()} should be "
            f"{ratio.max():.1f} times as long. Calibration allows for that."
        )
    return "nothing", "No estimate or interval that it bears on is clearly off, and calibration allows for what may be."
