"""What `small_areas` chooses where the user does not: the indicators, the outcome's law, and further covariates."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.analysis.areas.context import chosen_context, with_context
from samplemodel.api.sample_model import SampleModel
from samplemodel.areas.frames.frame import Frame, read_frame
from samplemodel.bayes.priors import InheritedPriors
from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note, listing, require_choice
from samplemodel.core.steps import Step, joined, literal
from samplemodel.population.families.base import Family
from samplemodel.population.indicators import INDICATORS
from samplemodel.population.lines import Relative
from samplemodel.population.question import Quantity, Question, Threshold, listed
from samplemodel.survey.build import build_sample
from samplemodel.survey.columns import match_column
from samplemodel.survey.design import Design
from samplemodel.survey.formula import written
from samplemodel.survey.sample import Sample

# A column of areas with no more values than this gets a coefficient for each, and one with more gets random effects.
_FEW_VALUES = 10


@dataclass(frozen=True, eq=False)
class Indicators:
    """Those that were `named`, the arguments that some of them take, and the `common` part of their questions."""

    named: list[Quantity]
    threshold: Threshold
    probability: float | None
    common: Question

    def questions(self, family: Family, y: Array, is_census: bool, of_areas: bool = False) -> dict[str, Question]:
        """By the name under which each is reported, for an outcome with the values `y`.

        A line that depends on the median brings the median with it, unless the model is one `of_areas`.
        """
        given: dict[str, Any] = {"threshold": self.threshold, "probability": self.probability}
        usual = [name for name in self._usual(family, y, is_census) if not (of_areas and name == "categories")]
        questions = {}
        for quantity in [
            *(self.named or usual or ["mean"]),
            *["median"] * (isinstance(self.threshold, Relative) and not of_areas),
        ]:
            if callable(quantity):
                name = getattr(quantity, "__name__", "<lambda>").replace("<lambda>", "indicator")
                questions[name + "_" * (name in questions)] = replace(self.common, quantity=quantity)
                continue
            require_choice("An indicator", quantity, INDICATORS)
            takes = INDICATORS[str(quantity)].takes
            questions[str(quantity)] = replace(
                self.common, quantity=quantity, **({takes: given[takes]} if takes else {})
            )

        for name, value in given.items():
            if value is not None and all(getattr(question, name) is None for question in questions.values()):
                takers = [kind.name for kind in INDICATORS.values() if kind.takes == name]
                raise InputError(
                    f"None of the indicators takes a {name}. Add {' or '.join(takers)} to them, or drop it."
                )
        if self.common.benchmark is not None and len(questions) > 1:
            raise InputError(
                f"A benchmark is for one indicator, and there are {listing(questions)}. Name one as indicators."
            )
        return questions

    def _usual(self, family: Family, y: Array, is_census: bool) -> list[Quantity]:
        continuous, line = family.linear, self.threshold
        usual = {
            "categories" if family.categories else "mean": True,
            "share": line is not None,
            "gap": continuous and line is not None and (isinstance(line, str | Relative) or line > 0),
            "gini": continuous and is_census and np.mean(y < 0) < 0.01,
            "median": continuous and is_census,
            "quantile": self.probability is not None,
        }
        return [name for name, suits in usual.items() if suits]


@dataclass(frozen=True, eq=False)
class Choice:
    """The `frame` has the terms that were added, and `context` has their values in each cluster."""

    model: SampleModel
    frame: Any
    context: pd.DataFrame
    questions: dict[str, Question]
    notes: list[Note]
    steps: list[Step]


def choose_model(
    formula: str,
    data: Any,
    design: Design,
    table: Any,
    indicators: Indicators,
    options: Mapping[str, Any],
    context: bool,
) -> Choice:
    """`options` are the user's arguments for `SampleModel`, which prevail."""
    read = {name: options[name] for name in ("family", "plausible_values", "imputation") if name in options}
    sample, notes, steps = build_sample(formula, data, design, **read), [], []
    if not {"family", "transform", "sigma"} & set(options) and np.isin(sample.responses, (0, 1)).all():
        options = {**options, "family": "bernoulli"}
        notes.append(Note("The outcome is 0 or 1, so it is modelled as family='bernoulli'.", code="areas.binary"))

    # A prior, or the neighbours, may be meant for a part of the model that is still to be chosen.
    priors = options.get("priors")
    first = {
        **options,
        "priors": InheritedPriors(priors) if isinstance(priors, Mapping) else priors,
        "neighbours": None,
    }
    question = replace(indicators.common, threshold=indicators.threshold)

    def read_under(formula: str, rows: Any, design: Design) -> tuple[SampleModel, Frame]:
        model = SampleModel(formula, rows, design, **first)
        return model, read_frame(model, table, question)

    plain, frame = read_under(formula, sample, design)
    for term, needed, reason in _area_terms(plain.sample, listed(question.by) if context else [], frame.table):
        # The design, the frame or the other terms may not allow it. The predictions then warn if it was needed.
        with suppress(InputError):
            plain, frame = read_under(f"{formula} + {term}", plain.sample.survey.whole, needed)
            formula, design = plain.sample.formula.text, needed
            notes.append(Note(f"{term} is added to the formula, {reason}.", code="areas.term-added"))
    questions = indicators.questions(plain.sample.family, plain.sample.responses, frame.is_census)
    added = chosen_context(plain.specs[0], frame) if context else pd.DataFrame(index=frame.labels)
    rows: Any = plain.sample
    if added.size:
        formula, rows, table = with_context(plain.sample, frame, added)
        terms = joined([literal(name) for name in added])
        text = f"We added the clusters' {terms} from the frame to the formula, by forward selection."
        steps.append(Step("areas.context", text))
        text = f"The formula gains the frame's {listing(map(repr, added))}, to explain the clusters' effects."
        notes.append(Note(f"{text} context=False adds nothing.", code="areas.context"))

    # The mean of an untransformed outcome follows exactly from a frame of means.
    shaped = frame.is_census or not set(questions) <= {"mean", "total"}
    model = SampleModel(formula, rows, design, **_usual_options(plain, shaped) | dict(options))
    return Choice(model, table, added, questions, [*notes, *plain.sample.notes, *frame.notes], steps)


def _area_terms(sample: Sample, by: list[str], frame: pd.DataFrame) -> Iterator[tuple[str, Design, str]]:
    """Terms for the columns of `by` that the formula lacks, each with the design that it needs and with its reason.

    Calibration cannot stand in for them: an effect that many clusters share hides in each one's own.
    """
    design, clusters = sample.survey.design, sample.clusters
    for name in by:
        if (
            match_column(name, sample.formula.names)
            or not sample.survey.has(name)
            or not match_column(name, frame.columns)
        ):
            continue
        code, values = pd.factorize(sample.survey.column(name))
        if code.min() < 0 or len(values) < 2:
            continue
        if len(values) <= _FEW_VALUES and len(values) == frame[match_column(name, frame.columns)].nunique():
            yield f"C({written(name)})", design, f"as the estimates are by {name}"
        elif len(sample.levels) == 1 and clusters.is_constant(code) and len(values) <= 0.8 * len(clusters):
            given = {role: getattr(design, role) for role in ("cluster_weight", "cluster_prob")}
            by_level: dict[str, Any] = {k: {clusters.name: v} for k, v in given.items() if isinstance(v, str)}
            design = replace(design, **by_level)
            yield f"(1 | {written(name)})", design, f"as the clusters of one {name} may be alike"


def _usual_options(plain: SampleModel, shaped: bool) -> dict[str, Any]:
    sample, unit = plain.sample, plain.specs[0].unit
    if not sample.family.linear or plain.given_priors == "paper":
        return {}
    top = sample.levels[-1].name
    group = ":".join(map(written, [top] if top in sample.table else top.split(":")))
    sigma = f"~ 1 + (1 | {group})" if unit is None or unit.takes_sigma else None
    return {"transform": "rank" if shaped and len(np.unique(sample.responses)) > 2 else None, "sigma": sigma}
