"""The job of `small_areas` by the area-level model, from a survey or from direct estimates that are already made."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from samplemodel.analysis.areas.job import Job, Order, indicator_labels
from samplemodel.areas.area_level.from_survey import AreaSurvey
from samplemodel.areas.area_level.result import FayHerriot
from samplemodel.areas.area_level.table import AreaTable, DirectTable, with_column
from samplemodel.core.errors import InputError, Note, listing
from samplemodel.core.references import POOLING
from samplemodel.core.sheets import write_csv
from samplemodel.core.steps import Step
from samplemodel.population.question import Question, listed
from samplemodel.report.document import Block, Facts, Paragraph, Section, Table
from samplemodel.report.tables import flattened
from samplemodel.survey.account import assumption
from samplemodel.survey.columns import as_table, is_number, match_column
from samplemodel.survey.formula import Formula, parse_formula
from samplemodel.survey.neighbours import read_neighbours
from samplemodel.survey.record import read_survey

_SHARED = ("neighbours", "method", "units", "by", "benchmark", "benchmark_by")
_OF_A_TABLE = ("variance", "sample_size", "share", "area_prob")
_OF_A_SURVEY = ("quantity", "weights", "family", "plausible_values", "imputation", "replication", "cluster_selection")
# These change how a sampler runs, and the area-level model has none.
_OF_THE_SAMPLER = ("chains", "cores", "tune", "target_accept", "backend", "exact")


def suits_areas(order: Order) -> bool:
    """Whether the frame has one row for each area, and has covariates that the survey lacks."""
    formula, frame = parse_formula(order.formula), as_table(order.frame, "frame")
    survey = order.data[0] if isinstance(order.data, list | tuple) and order.data else order.data
    known = [*getattr(survey, "columns", formula.covariates), *getattr(getattr(survey, "index", None), "names", ())]
    series = order.arguments.get("plausible_values")
    known += list(series) if isinstance(series, Mapping) else []
    own = [name for name in formula.covariates if match_column(name, frame.columns) and not match_column(name, known)]
    return bool(own) and _area(formula, frame) is not None


def _area(formula: Formula, frame: pd.DataFrame) -> str | None:
    """The grouping column that has another value in each of the frame's rows."""
    for name in (term.columns[0] for term in formula.random if len(term.columns) == 1):
        table = with_column(frame, name)
        if (column := match_column(name, table.columns)) is not None and table[column].is_unique:
            return name
    return None


def by_areas(order: Order) -> Job:
    formula, common, given = parse_formula(order.formula), order.indicators.common, order.arguments
    from_table = "variance" in given
    frame = as_table(order.data if from_table else order.frame, "frame")
    area = _area(formula, frame) or formula.groups[0]
    notes = _refuse_or_report(order, area, from_table)
    units, column = common.units, match_column("size", frame.columns)
    if units is None and column is not None and is_number(frame[column]) and (frame[column] >= 1).all():
        units = column
        notes.append(Note(f"The column {units!r} is taken as each area's number of units.", code="areas.sizes"))
    areas = AreaTable.read(formula, frame, area, units)
    boundaries, neighbours = order.read_boundaries(areas.labels), given.get("neighbours")
    # One file of boundaries may serve for both, and then has one column of ids.
    same = boundaries is not None and (neighbours is order.boundaries or str(neighbours) == str(order.boundaries))
    neighbours = read_neighbours(boundaries if same else neighbours, areas.labels)

    if from_table:
        direct = DirectTable.read(areas, *(given.get(name) for name in _OF_A_TABLE))  # type: ignore[arg-type]
        tables, steps = {"share" if direct.is_share else "mean": direct}, list[Step]()
        whole, assumed = np.full((1, 2), np.nan), "We assumed that the direct estimates are unbiased and independent."
    else:
        (tables, whole, steps), assumed = _from_survey(order, areas), assumption(order.design)

    method = given.get("method", "bayes")
    fits = {
        name: FayHerriot(table, neighbours, method, order.draws, order.seed, name == "total")
        for name, table in tables.items()
    }
    asked = {"level": order.level, "benchmark": common.benchmark, "benchmark_by": common.benchmark_by}
    predictions = {name: fit.predict(**asked) for name, fit in fits.items()}
    national = pd.DataFrame(whole, indicator_labels(predictions), ["direct", "direct_se"])
    national[["estimate", "se", "lower", "upper"]] = np.nan
    for name, prediction in predictions.items():
        prediction.quantity = name
        if areas.sizes is not None:
            national.loc[name, "estimate":] = prediction.aggregate().iloc[0, :4].to_numpy(float)
    parameters = pd.concat({name: fit.summary(order.level) for name, fit in fits.items()}, names=["indicator"])
    return Job(
        formula=formula.text,
        fits=fits,
        predictions=predictions,
        national=national,
        frame=areas.table,
        boundaries=boundaries,
        notes=notes + [note for prediction in predictions.values() for note in prediction.notes],
        steps=steps + [step for prediction in predictions.values() for step in prediction.steps],
        assumed=assumed,
        model=_model(fits, parameters),
        files={"parameters.csv": partial(write_csv, flattened(parameters))},
    )


def _refuse_or_report(order: Order, area: str, from_table: bool) -> list[Note]:
    """What the area-level model does not take. None says to do without something, which it does."""
    given, indicators = {k: v for k, v in order.arguments.items() if v is not None}, order.indicators
    refused = [
        name
        for name in given
        if name not in (*_SHARED, *_OF_THE_SAMPLER, *(_OF_A_TABLE if from_table else _OF_A_SURVEY))
    ]
    refused += ["cluster_selection"] * (given.get("cluster_selection", "auto") != "auto")
    if from_table:
        stated = {"design": order.design.given(), "frame": order.frame is not None, "indicators": indicators.named}
        stated |= {"threshold": indicators.threshold is not None, "probability": indicators.probability}
        refused += [name for name, value in stated.items() if value]
    if refused:
        source = "direct estimates that are already made" if from_table else "a survey"
        raise InputError(f"The area-level model for {source} takes no {refused[0]}. Drop it.")
    if order.rates:
        raise InputError(
            "The area-level model has no tipping points. Drop unit_rate and cluster_rate, or assume an odds ratio too, "
            "in the Design's nonresponse."
        )
    if order.design.nonresponse and "cluster" in order.design.nonresponse.stages:
        raise InputError(
            "The area-level model cannot allow for the nonresponse of clusters, which would move the unsampled areas. "
            "Drop cluster_rate and cluster_odds, or give a census of units."
        )
    if any(not match_column(name, [area]) for name in listed(given.get("by"))):
        raise InputError(
            f"The area-level model predicts each {area}, and not by={given['by']!r}. For larger groups, call "
            "aggregate on its prediction."
        )
    idle = [name for name in given if name in _OF_THE_SAMPLER]
    text = f"The area-level model needs no sampler, so {listing(idle)} had no effect."
    return [Note(text, code="run.unused-argument")] * bool(idle)


def _from_survey(order: Order, areas: AreaTable) -> tuple[dict[str, DirectTable], np.ndarray, list[Step]]:
    """The direct estimates by indicator; those of the whole survey, with their errors; and how they were made."""
    given, formula, indicators = order.arguments, areas.formula, order.indicators
    response, family = formula.restore(formula.response), given.get("family")
    survey = read_survey(
        order.data, order.design, response, None, given.get("plausible_values"), given.get("imputation")
    )
    source = AreaSurvey.of(survey, areas)
    outcome = source.rows(
        Question("mean" if indicators.threshold is None else "share", indicators.threshold), family
    ).indicator.outcome
    selection = given.get("cluster_selection", "auto") is not None and given.get("method") != "reml"

    tables, whole = {}, []
    for name, question in indicators.questions(outcome.family, outcome.values, False, of_areas=True).items():
        rows = source.rows(replace(question, by=str(areas.labels.name)), family)
        tables[name] = source.direct(rows, selection)
        size = areas.sizes.sum() if rows.indicator.is_total and areas.sizes is not None else 1
        whole.append([size * each[0, 0] for each in source.rows(replace(question, by=None), family).estimate()[:2]])
    text = (
        f"Each area's direct estimate was the weighted mean of its sampled units, {len(rows.domains.domain):,} in all, "
        "with a design-based variance."
    )
    copies = rows.indicator.outcome.values.shape[1]
    text += f" They were pooled over {copies} imputations or plausible values {POOLING}." * (copies > 1)
    return tables, np.array(whole), [Step("areas.direct", text, (POOLING,) * (copies > 1))]


def _model(fits: Mapping[str, FayHerriot], parameters: pd.DataFrame) -> Section:
    facts = {name: value for name, value in next(iter(fits.values())).facts.items() if name != "Scale"}
    text = (
        "This is an area-level model. Each area's estimate is a compromise between its own direct estimate and what "
        "the covariates say, and leans on the first as far as that is precise. Each indicator has a fit of its own."
    )
    scaled = [name for name, fit in fits.items() if "Scale" in fit.facts]
    text += f" The parameters of the {listing(scaled)} are on the arcsine scale." * bool(scaled)
    blocks: list[Block] = [Facts(facts), Paragraph(text, aside=True)]
    return Section("The model", [*blocks, Table(parameters, extra=["se", "ess_bulk"], page_only=True)])
