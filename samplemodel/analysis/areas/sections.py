"""The report of `small_areas`. The terminal and the page show the same sections."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from samplemodel.analysis.sections import CALIBRATION, first_rows
from samplemodel.api.fit import Fit
from samplemodel.areas.prediction import Prediction
from samplemodel.core.errors import ConvergenceWarning, Note, listing
from samplemodel.report.document import Block, Facts, Figure, Items, Paragraph, Section, Table
from samplemodel.survey.account import assumption

# Standard errors of the direct estimate, beyond which the two national figures are said to differ.
_APART = 3


def column_meanings(level: float, max_cv: float) -> list[str]:
    return [
        f"estimate is the calibrated prediction, with its standard error se and its {100 * level:g}% interval.",
        f"cv is se over the estimate. An estimate is reliable if its cv is at most {max_cv:.0%}.",
        "direct uses only the n units that were sampled there, with their weights, and direct_se is its error.",
    ]


def report(
    predictions: Mapping[str, Prediction],
    national: pd.DataFrame,
    table: pd.DataFrame,
    fit: Fit,
    notes: Sequence[Note],
    level: float,
    max_cv: float,
) -> list[Section]:
    warnings = sorted(
        (note for note in notes if note.category), key=lambda note: note.category is not ConvergenceWarning
    )
    action: Block = Items([note.text for note in warnings]) if warnings else Paragraph("Nothing. The fit converged.")
    return [
        _national(predictions, national, level, assumption(fit.sample)),
        _reliability(next(iter(predictions.values())), table, max_cv),
        Section("What needs action", [action], "good" if not warnings else "caution" if fit.converged else "alarm"),
        *(_indicator(prediction, level, max_cv) for prediction in predictions.values()),
        _model(fit, level),
    ]


def _national(predictions: Mapping[str, Prediction], national: pd.DataFrame, level: float, assumed: str) -> Section:
    distance = (national["direct"] - national["estimate"]).abs() / np.hypot(national["direct_se"], national["se"])
    text = f"The survey's own weighted figure stands beside the modelled one, with its {100 * level:g}% interval."
    if national["estimate"].isna().all():
        text += " There is no modelled one, as the frame lacks the clusters' numbers of units. Name them with units=."
    elif (distance > _APART).any():
        text += f" They differ by more than chance explains for: {listing(national.index[distance > _APART])}."
    elif distance.notna().any():
        text += " They agree within their errors."
    legend = Facts({name: f"the {prediction.description}" for name, prediction in predictions.items()})
    return Section("The national figures", [Paragraph(f"{text} {assumed}"), Table(national, extra=["se"]), legend])


def _reliability(first: Prediction, table: pd.DataFrame, max_cv: float) -> Section:
    places = first["sampled"].iloc[:: len(first.categories) or 1]
    direct = (table["direct_se"] > 0) & (table["direct_se"] <= max_cv * table["direct"].abs())
    counts = table.assign(
        sampled=table["reliable"] & table["sampled"], unsampled=table["reliable"] & ~table["sampled"], direct=direct
    )
    counts = counts.groupby("indicator", sort=False)[["reliable", "sampled", "unsampled", "direct"]].sum()
    text = (
        f"Of {len(places):,} {first.rows}, {places.sum():,} were sampled. The table counts those that are "
        f"reliable enough to publish, with a standard error of at most {max_cv:.0%} of the estimate. The last column "
        "counts those that the survey alone would give."
    )
    counts.columns = pd.Index(["reliable", "of them sampled", "unsampled", "by direct estimates"])
    return Section(f"How many {first.rows} are reliable", [Paragraph(text), Table(counts)])


def _indicator(prediction: Prediction, level: float, max_cv: float) -> Section:
    diagnostics = prediction.diagnostics(max_cv=max_cv)
    table = pd.DataFrame(prediction).drop(columns=["rule", "sampled"], errors="ignore").assign(n=diagnostics.table["n"])
    table["reliable"] = diagnostics.table["unreliable"].map({True: "no", False: "yes"})
    blocks = [
        Figure(prediction.plot, "Every estimate with its interval, in order"),
        Figure(diagnostics.plot, "Direct estimates against the modelled ones, and the CV of each"),
        *first_rows(table, "areas.csv", ["se", "direct_se", "cv", "n"]),
        Paragraph(" ".join(column_meanings(level, max_cv)), aside=True),
    ]
    return Section(f"The {prediction.description}", blocks)


def _model(fit: Fit, level: float) -> Section:
    scale = f", on the {fit.model.transform.name} scale" if fit.model.transform else ""
    text = f"The estimates come from this model. {CALIBRATION} Its parameters are those of the posterior{scale}."
    table = Table(fit.summary(level).drop(columns="ess_tail"), extra=["se", "r_hat", "ess_bulk"], page_only=True)
    return Section("The model", [Facts(fit.facts), Paragraph(text, aside=True), table])
