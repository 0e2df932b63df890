"""The job of `small_areas` by the sample model, from a census or from the means of unit-level covariates."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from samplemodel.analysis.areas.choice import choose_model
from samplemodel.analysis.areas.job import Job, Order, indicator_labels
from samplemodel.analysis.files import Writers
from samplemodel.analysis.methods import METHODS, SAMPLE_MODEL
from samplemodel.analysis.request import fields_of
from samplemodel.analysis.sections import CALIBRATION
from samplemodel.api.fit import Fit
from samplemodel.areas.prediction import Prediction
from samplemodel.areas.robustness import national_tipping
from samplemodel.areas.simulation import caveats
from samplemodel.areas.target import read_targets
from samplemodel.areas.unit_level import national_figures, predict
from samplemodel.bayes.engine.nuts import Settings
from samplemodel.bayes.sampling import AtLeast
from samplemodel.core.errors import InputError, Note, require_count
from samplemodel.core.sheets import write_csv
from samplemodel.core.steps import Step, joined, literal
from samplemodel.population.lines import Relative
from samplemodel.report.document import Facts, Paragraph, Section, Table
from samplemodel.report.tables import flattened, number
from samplemodel.survey.account import assumption, data_steps

_DRAWS_IN_A_CHAIN = 1000


def by_units(order: Order) -> Job:
    if own := [name for name in ("method", "share", "sample_size", "area_prob") if name in order.arguments]:
        raise InputError(f"{own[0]} is for the area-level model. Drop it, or say model='area'.")
    sampler: dict[str, Any] = fields_of(Settings, order.arguments) | {"seed": order.seed, "progress": order.progress}
    require_count("chains", chains := sampler.get("chains", 4))
    options = METHODS[SAMPLE_MODEL].taken(order.arguments)
    choice = choose_model(
        order.formula, order.data, order.design, order.frame, order.indicators, options, order.context
    )
    targets = read_targets(choice.model, choice.frame, list(choice.questions.values()))
    if order.rates and not targets[0].frame.counts_known:
        raise InputError("Tipping points are for national figures, which need the clusters' sizes. Give units=.")
    boundaries = order.read_boundaries(targets[0].frame.areas.labels)

    fit = choice.model.fit(draws=AtLeast(max(_DRAWS_IN_A_CHAIN, -(-order.draws // chains))), **sampler)
    made = predict(fit, targets, True, order.level, order.draws, order.seed, order.progress)
    predictions = dict(zip(choice.questions, made, strict=True))
    labels = indicator_labels(predictions)
    national = pd.concat([national_figures(fit, *pair) for pair in zip(targets, made, strict=True)]).set_axis(labels)

    notes = [*choice.notes, *(note for note in fit.notes if note.scope != "posterior")]
    notes += [note for prediction in made for note in prediction.notes]
    notes += [
        *caveats.weighting(fit.posteriors[0], targets[0].frame),
        *_line_notes(order.indicators.threshold, national),
    ]
    wanted = dict.fromkeys(name for question in choice.questions.values() for name in question.survey_columns)
    files: Writers = {"fit.nc": partial(fit.save, columns=[name for name in wanted if fit.sample.survey.has(name)])}
    files |= {"context.csv": partial(write_csv, flattened(choice.context))} if choice.context.size else {}
    return Job(
        formula=fit.sample.formula.text,
        fits=dict.fromkeys(predictions, fit),
        predictions=predictions,
        national=national,
        frame=choice.frame,
        boundaries=boundaries,
        notes=notes,
        steps=[*data_steps(fit.sample), *choice.steps, *_steps(fit, made)],
        assumed=assumption(fit.sample.design),
        model=_model(fit, order.level),
        files=files,
        context=choice.context,
        tipping=national_tipping(fit, predictions, list(labels), order.rates, order.level) if order.rates else None,
    )


def _line_notes(line: Any, national: pd.DataFrame) -> list[Note]:
    """What a relative line comes to."""
    if not isinstance(line, Relative):
        return []
    figures = line.share * national.loc["median", ["estimate", "lower", "upper"]]
    estimate, lower, upper = (number(value, figures.iloc[2] - figures.iloc[1]) for value in figures)
    text = f"The line, {line}, is {estimate} ({lower} to {upper}). The intervals allow for its error."
    return [Note(text, code="areas.line")]


def _steps(fit: Fit, predictions: Sequence[Prediction]) -> list[Step]:
    made = [step for prediction in predictions for step in prediction.steps]
    others = [literal(prediction.description) for prediction in predictions][1:]
    steps = [step for step in fit.steps if not step.code.startswith("posterior")]
    steps += [step for step in made if step.code != "prediction.made" or step is made[0]]
    return steps + ([Step("areas.others", f"The same draws gave the {joined(others)}.")] if others else [])


def _model(fit: Fit, level: float) -> Section:
    scale = f", on the {fit.model.transform.name} scale" if fit.model.transform else ""
    text = f"The estimates come from this model. {CALIBRATION} Its parameters are those of the posterior{scale}."
    table = Table(fit.summary(level).drop(columns="ess_tail"), extra=["se", "r_hat", "ess_bulk"], page_only=True)
    return Section("The model", [Facts(fit.facts), Paragraph(text, aside=True), table])
