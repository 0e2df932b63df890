"""The report of `small_areas`. The terminal and the page show the same sections."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from samplemodel.analysis.areas.job import Job
from samplemodel.analysis.sections import diagnostics_picture, first_rows
from samplemodel.areas.prediction import Prediction, area_map
from samplemodel.core.errors import ConvergenceWarning, Note, listing
from samplemodel.report import charts
from samplemodel.report.document import Block, Facts, Figure, Items, Map, Panels, Paragraph, Section, Table
from samplemodel.survey.boundaries import Boundaries

# Standard errors of the direct estimate, beyond which the two national figures are said to differ.
_APART = 3


def column_meanings(level: float, max_cv: float) -> list[str]:
    return [
        f"estimate is the model's prediction, with its standard error se and its {100 * level:g}% interval.",
        f"cv is se over the estimate. An estimate is reliable if its cv is at most {max_cv:.0%}.",
        "direct uses only the n units that were sampled there, with their weights, and direct_se is its error.",
    ]


def report(job: Job, table: pd.DataFrame, notes: Sequence[Note], level: float, max_cv: float) -> list[Section]:
    predictions, converged = job.predictions, all(fit.converged for fit in job.fits.values())
    warnings = sorted(
        (note for note in notes if note.category), key=lambda note: note.category is not ConvergenceWarning
    )
    action: Block = Items([note.text for note in warnings]) if warnings else Paragraph("Nothing. The fit converged.")
    return [
        _national(predictions, job.national, level, job.assumed),
        _reliability(next(iter(predictions.values())), table, max_cv),
        Section("What needs action", [action], "good" if not warnings else "caution" if converged else "alarm"),
        *(_indicator(prediction, job.boundaries, level, max_cv) for prediction in predictions.values()),
        job.model,
    ]


def _national(predictions: Mapping[str, Prediction], national: pd.DataFrame, level: float, assumed: str) -> Section:
    distance = (national["direct"] - national["estimate"]).abs() / np.hypot(national["direct_se"], national["se"])
    text = f"The survey's own weighted figure stands beside the modelled one, with its {100 * level:g}% interval."
    if national["direct"].isna().all():
        text = f"The modelled figure for all areas together, with its {100 * level:g}% interval."
    if national["estimate"].isna().all():
        text = "A modelled figure for all areas together needs their numbers of units. Name those with units=."
    elif (distance > _APART).any():
        text += f" They differ by more than chance explains for: {listing(national.index[distance > _APART])}."
    elif distance.notna().any():
        text += " They agree within their errors."
    legend = Facts({name: f"the {prediction.description}" for name, prediction in predictions.items()})
    known = national.dropna(axis=1, how="all")
    picture = Panels(_beside_each_other(national, level), "Each national figure with its interval")
    tables = [Table(known, extra=["direct_se", "se"])] * bool(known.size)
    return Section("The national figures", [picture, Paragraph(f"{text} {assumed}"), *tables, legend])


def _beside_each_other(national: pd.DataFrame, level: float) -> list[charts.Panel]:
    direct, arm = national["direct"], special.ndtri((1 + level) / 2) * national["direct_se"]
    of_survey = pd.DataFrame({"estimate": direct, "lower": direct - arm, "upper": direct + arm})
    both = pd.concat({"modelled": national, "survey alone": of_survey}, names=["method", "parameter"])
    return charts.forest(both.reset_index(), {"modelled": "answer"})


def _reliability(first: Prediction, table: pd.DataFrame, max_cv: float) -> Section:
    places = first["sampled"].iloc[:: len(first.categories) or 1]
    direct = (table["direct_se"] > 0) & (table["direct_se"] <= max_cv * table["direct"].abs())
    counts = table.assign(
        sampled=table["reliable"] & table["sampled"], unsampled=table["reliable"] & ~table["sampled"], direct=direct
    )
    counts = counts.groupby("indicator", sort=False)[["reliable", "sampled", "unsampled", "direct"]].sum()
    text = (
        f"Of {len(places):,} areas, {places.sum():,} were sampled. The table counts those that are "
        f"reliable enough to publish, with a standard error of at most {max_cv:.0%} of the estimate. The last column "
        "counts those that the survey alone would give."
    )
    counts.columns = pd.Index(["reliable", "of them sampled", "unsampled", "by direct estimates"])
    return Section("How many areas are reliable", [Paragraph(text), Table(counts)])


def _indicator(prediction: Prediction, boundaries: Boundaries | None, level: float, max_cv: float) -> Section:
    diagnostics = prediction.diagnostics(max_cv=max_cv)
    table = pd.DataFrame(prediction).drop(columns=["rule", "sampled"], errors="ignore").assign(n=diagnostics.table["n"])
    table["reliable"] = diagnostics.table["unreliable"].map({True: "no", False: "yes"})
    maps = [] if boundaries is None or prediction.categories else [Map(area_map(prediction, boundaries, level, max_cv))]
    blocks = [
        *maps,
        Figure(prediction.plot, "Every estimate with its interval, in order"),
        *diagnostics_picture(diagnostics),
        *first_rows(table, "areas.csv", ["se", "direct_se", "cv", "n"]),
        Paragraph(" ".join(column_meanings(level, max_cv)), aside=True),
    ]
    return Section(f"The {prediction.description}", blocks)
