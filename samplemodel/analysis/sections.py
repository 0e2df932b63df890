"""The sections of the report that follow its opening. The terminal and the page show the same ones."""

import numpy as np
import pandas as pd

from samplemodel.analysis.extra_tables import EXTRAS, notes_of
from samplemodel.analysis.methods import CALIBRATED, IGNORABLE, METHODS, SAMPLE_MODEL
from samplemodel.analysis.opening import intervals_picture
from samplemodel.analysis.parts import Parts
from samplemodel.analysis.understood import design_section
from samplemodel.areas.diagnostics import AreaDiagnostics
from samplemodel.areas.prediction import Prediction
from samplemodel.model.calibration.result import Calibrated
from samplemodel.model.checking import Checks
from samplemodel.model.sensitivity import Sensitivity
from samplemodel.model.tipping import Tipping
from samplemodel.report import charts
from samplemodel.report.document import Block, Facts, Figure, Items, Panels, Paragraph, Section, Table
from samplemodel.report.tables import number
from samplemodel.results.means import MarginalMeans

_ROWS_IN_TERMINAL, _ROWS_ON_PAGE = 5, 4000
CALIBRATION = "They are calibrated: corrected and widened as far as the weighted sample shows the model to be wrong."


def later_sections(parts: Parts) -> list[Section]:
    sections = [design_section(parts.sample)]
    sections += [_extra(name, table) for name, table in parts.tables.items()]
    sections.append(_comparison(parts))
    if parts.fit is not None and CALIBRATED in parts.comparison.results:
        sections.append(_calibration(parts.fit.calibrated()))
    if parts.checks is not None:
        sections.append(_checks(parts.checks))
    if parts.sensitivity is not None:
        sections.append(_sensitivity(parts.sensitivity))
    if parts.tipping is not None:
        sections.append(tipping_section(parts.tipping))
    if parts.predictions is not None:
        sections += [_predictions(parts.predictions, parts), *_beside_direct(parts)]
    sections.append(_convergence(parts))
    if parts.fit is not None and len(selection := parts.fit.selection_summary(parts.comparison.level)):
        text = "These parameters describe how selection depends on the outcome. They are rarely reported."
        table = Table(selection.drop(columns="ess_tail"), extra=["se", "r_hat", "ess_bulk"])
        sections.append(Section("The selection model", [Paragraph(text), table], page_only=True))
    return sections


def first_rows(table: pd.DataFrame, file: str, extra: list[str]) -> list[Block]:
    """A few rows for the terminal, and many for the page."""
    blocks: list[Block] = [
        Table(table[:_ROWS_IN_TERMINAL], extra=extra, terminal_only=True),
        Table(table[:_ROWS_ON_PAGE], extra=extra, page_only=True),
    ]
    return [*blocks, Paragraph(f"The whole table, of {len(table):,} rows, goes to {file}.")]


def _predictions(predictions: Prediction, parts: Parts) -> Section:
    places = predictions["sampled"].iloc[:: len(predictions.categories) or 1]
    text = (
        f"The {predictions.description} in {len(places):,} {predictions.rows}, of which {places.sum():,} were "
        f"sampled, with {parts.percent} intervals. "
    )
    text += CALIBRATION if predictions.calibrated else "They come from the posterior, without calibration."
    terms = (
        "A direct estimate uses only the units that were sampled there, with their weights. The prediction also "
        "draws on the covariates and on everywhere else, so it exists for unsampled places too."
    )
    table = pd.DataFrame(predictions)
    if parts.area_diagnostics is not None:
        table = table.assign(unreliable=parts.area_diagnostics.table["unreliable"].map({True: "yes", False: ""}))
    table = table.assign(sampled=table["sampled"].map({True: "yes", False: "no"}))
    extra = ["se", *(name for name in ("sampled", "direct_se", "cv", "n", "rule") if name in table)]
    figure = Figure(predictions.plot, "Every prediction with its interval, in order")
    blocks = [figure, Paragraph(text), *first_rows(table, "predictions.csv", extra), Paragraph(terms, aside=True)]
    return Section("Small-area predictions", blocks)


def _beside_direct(parts: Parts) -> list[Section]:
    if (diagnostics := parts.area_diagnostics) is None:
        return []
    blocks = [*diagnostics_picture(diagnostics), Facts(diagnostics.facts)]
    return [Section("Predictions beside direct estimates", blocks)]


def diagnostics_picture(diagnostics: AreaDiagnostics) -> list[Block]:
    terms = (
        "Direct estimates are noisy but have no bias, so they should scatter about the diagonal. A coefficient of "
        "variation (CV) is a standard error over its estimate, and the model should lower it."
    )
    figure = Figure(diagnostics.plot, "Direct estimates against predictions, and the CV of each")
    return [figure, Paragraph(terms, aside=True)]


def _extra(name: str, table: pd.DataFrame) -> Section:
    extra = EXTRAS[name]
    notes = Items([note.text for note in notes_of(table) if not note.category])
    if extra.long:
        text = f"{extra.explanation} The table, of {len(table):,} rows, goes to {name}.csv."
        return Section(extra.title, [Paragraph(text), notes])
    shown = pd.DataFrame(table)
    if "df" in shown and np.isinf(shown["df"]).all():
        shown = shown.drop(columns="df")
    blocks: list[Block] = [Paragraph(extra.explanation), Table(shown), notes]
    if isinstance(table, MarginalMeans):
        blocks.insert(0, Figure(table.plot, "Each marginal mean with its interval"))
    return Section(extra.title, blocks)


def _comparison(parts: Parts) -> Section:
    comparison = parts.comparison
    table = comparison.shown.drop(columns=["r_hat", "ess_bulk", "posterior_quantile"], errors="ignore")
    table = table.rename(columns={"relative_length": "length"})
    if parts.truth:
        table.insert(1, "truth", table.index.map(parts.truth))
    legend = {label: METHODS[label].description for label in comparison.results}
    marks = "" if comparison.table["converged"].all() else " (!) marks a fit that did NOT CONVERGE."
    lengths = f" length is the interval's length over that of {comparison.reference}." if "length" in table else ""
    blocks = [
        *intervals_picture(parts, comparison.table, parts.answer_label, IGNORABLE),
        Facts(legend),
        Paragraph(f"Estimates with {parts.percent} intervals.{lengths}{marks}"),
        Table(table, extra=["truth", "lower", "upper", "se", "length"]),
    ]
    return Section("The methods compared", blocks)


def _calibration(calibrated: Calibrated) -> Section:
    text = (
        "The posterior is the sample model's own estimate. Calibration compares it with an anchor: a weighted "
        "estimate, named cml or pml, that is noisier but stays right when the model is wrong. shift is how far the "
        "estimate moved, in posterior standard deviations, and se_ratio is the calibrated standard error over the "
        "posterior's."
    )
    table = calibrated.adjustments.drop(columns=["gap", "design_ratio"]).dropna(axis=1, how="all")
    errors, estimates = (
        calibrated.summary()["se"],
        [name for name in ("posterior", "anchor", "calibrated") if name in table],
    )
    table = table.assign(**{name: list(map(number, table[name], errors[table.index])) for name in estimates})
    blocks = [Paragraph(" ".join(filter(None, [text, calibrated.limitation]))), Table(table, extra=estimates)]
    return Section("What calibration did", blocks, page_only=True)


def _checks(checks: Checks) -> Section:
    """The checks that are not ok are grouped by what they mean for the answer."""
    table = checks.table
    # With three levels a question is asked of each, and the check's name says of which.
    named = table["question"] + " (" + table["check"] + ")"
    questions = table["question"].mask(table["question"].duplicated(keep=False), named)
    flagged = table.assign(question=questions).loc[checks.flagged.index]
    found: list[Block] = []
    for (matters, action), rows in flagged.groupby(["matters", "action"], sort=False):
        asked = [f"{row.question} {'No' if row.verdict == 'fail' else 'Perhaps not'}." for row in rows.itertuples()]
        found += [Items(asked), Paragraph(" ".join([matters, *(rows["advice"].unique() if action else [])]))]
    passed = f"It passes {len(checks.tested) - len(flagged)} of {len(checks.tested)}."
    terms = (
        "Each histogram shows data simulated from the model, and its line shows yours. The p-value is how often the "
        "simulations are as extreme: below 0.02 a check is doubtful, and below 0.003 it fails. Informative selection "
        "is no fault where the model corrects for it. "
        "checks.csv has every statistic, with advice on improving the model."
    )
    histograms = {each.name: charts.histogram(each.observed, each.replicated) for each in checks.statistics}
    panels = [
        charts.Panel(question, [(verdict, histograms[name])])
        for question, name, verdict in zip(questions, table["check"], table["verdict"], strict=True)
        if histograms.get(name)
    ]
    every = Table(table[["question", "check", "p_value", "verdict"]], extra=["check", "p_value"], page_only=True)
    found += [Paragraph(advice) for advice in table["advice"].drop(checks.tested.index)]
    text = f"Each check asks whether the data look as the sample model expects. {passed}"
    blocks = [Panels(panels, "Each check's statistic"), Paragraph(text), Paragraph(terms, aside=True), *found, every]
    return Section("Checks of the sample model", blocks)


def _sensitivity(sensitivity: Sensitivity) -> Section:
    text = (
        "The sample model was fitted and calibrated again under each variant. shift is the largest move of a "
        "calibrated estimate, in its standard errors, and flips names those whose interval then lies on another side "
        "of zero. posterior_shift is the largest move before calibration."
    )
    table = sensitivity.shown_parts()[2]
    blocks = [Paragraph(text), Table(table, extra=["posterior_shift", "elpd_difference", "se_difference"])]
    if (summary := sensitivity.area_summary) is not None and summary.size:
        text = (
            "The calibrated predictions move by this many of their standard errors. Each area's move goes to "
            "sensitivity_areas.csv."
        )
        blocks += [Paragraph(text), Table(summary)]
    return Section("Sensitivity", [Figure(sensitivity.plot, "Every shift under every variant"), *blocks])


def tipping_section(tipping: Tipping) -> Section:
    terms = (
        "below and above are the nearest odds ratios under and over 1 at which that happens, and none means that none "
        "in this range does. Above 1, those with high outcomes respond more often."
    )
    figure = Figure(tipping.plot, "Each estimate and its interval against the odds ratio of responding")
    blocks = [figure, Paragraph(tipping.sentences), Table(tipping.shown_parts()[2]), Paragraph(terms)]
    return Section("How much nonresponse would change the answer", blocks)


def _convergence(parts: Parts) -> Section:
    results, blocks = parts.comparison.results, list[Block]()
    fits = {fit.method: fit.diagnostics() for fit in parts.posteriors}
    if fits:
        terms = (
            "r_hat compares the sampler's independent chains, and should be at most 1.01. ess_bulk and ess_tail are "
            "effective sample sizes: how many independent draws these are worth, for the centre and for an interval's "
            "ends. They should be 100 for each chain. A divergence is a step that went astray, and there should be "
            "none. bfmi shows whether the tails are reached, and should be at least 0.3. Each is the worst over all "
            "parameters."
        )
        table = pd.concat(fits, names=["method"])
        table = table.assign(converged=table["converged"].map({True: "yes", False: "NO"}))
        table = table if parts.sample.imputations else table.droplevel(1)
        blocks += [Table(table, extra=["ess_bulk", "bfmi", "ess_tail"]), Paragraph(terms, aside=True)]
    facts = {label: parts.settings(label) for label in results}
    if CALIBRATED in facts and SAMPLE_MODEL in facts:
        facts[CALIBRATED] = {
            name: value for name, value in facts[CALIBRATED].items() if name not in facts[SAMPLE_MODEL]
        }
    settings = {
        label: "; ".join(
            [
                "converged" if result.converged else "did NOT converge",
                *(f"{name.lower()}: {value}" for name, value in facts[label].items()),
            ]
        )
        for label, result in results.items()
    }
    return Section("Convergence and settings", [*blocks, Facts(settings)])
