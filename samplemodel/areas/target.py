"""A question, read against a model and a frame before any draw is needed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from samplemodel.areas.benchmark import Benchmark, read_benchmark
from samplemodel.areas.frames.frame import Frame, read_frame
from samplemodel.core.errors import InputError
from samplemodel.model.description import ModelDescription
from samplemodel.population.indicators.base import Average, ClosedForm, Indicator
from samplemodel.population.lines import Relative
from samplemodel.population.outcome import Outcome
from samplemodel.population.question import Question


@dataclass(frozen=True, eq=False)
class Target:
    frame: Frame
    indicator: Indicator
    benchmark: Benchmark | None

    @property
    def description(self) -> str:
        return f"{self.indicator.words} of {self.indicator.outcome.name}"


def read_targets(model: ModelDescription, data: Any, questions: Sequence[Question]) -> list[Target]:
    """The questions differ only in their indicator, so they share one frame."""
    spec = model.specs[0]
    sample, formula = spec.observed, spec.sample.formula
    floor, name = spec.transform.floor if spec.transform else None, formula.restore(formula.response)
    outcome = Outcome(name, sample.responses, sample.family, floor, "(" in formula.response)
    indicators = [question.indicator(outcome) for question in questions]
    frame = read_frame(model, data, max(questions, key=lambda question: question.threshold is not None))
    return [_target(frame, *pair) for pair in zip(indicators, questions, strict=True)]


def read_target(model: ModelDescription, data: Any, question: Question) -> Target:
    return read_targets(model, data, [question])[0]


def _target(frame: Frame, indicator: Indicator, question: Question) -> Target:
    words, figures = indicator.words, question.benchmark
    if indicator.line_moves and not frame.is_census:
        raise InputError(
            f"threshold={question.threshold!r} needs a census. With a frame of means, give it as a number."
        )
    if isinstance(question.threshold, Relative) and frame.partial:
        raise InputError(
            f"A partial frame does not give the median for {question.threshold!r}. Give the line as a number."
        )
    if not isinstance(indicator, ClosedForm) and not frame.is_census:
        raise InputError(f"The {words} depends on every unit's covariates. Pass a census, with a row for each unit.")
    counted = {"A total": indicator.is_total, "by=": question.by is not None, "A benchmark": figures is not None}
    if not frame.counts_known and (wanting := [what for what, wanted in counted.items() if wanted]):
        raise InputError(f"{wanting[0]} needs each cluster's number of units. Name the frame's column with units=.")
    if figures is None:
        return Target(frame, indicator, None)
    if not isinstance(indicator, Average) or indicator.categories:
        raise InputError(
            f"A benchmark is one number that areas add up to, so it suits a mean, total, share or gap, and not the "
            f"{words}. Drop benchmark=."
        )
    groups = (question.benchmark_by, frame.table, frame.areas)
    return Target(frame, indicator, read_benchmark(figures, *groups, indicator.bounds, indicator.is_total))
