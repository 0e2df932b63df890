"""A question, read against a model and a frame before any draw is needed."""

from dataclasses import dataclass
from typing import Any

from samplemodel.areas.benchmark import Benchmark, read_benchmark
from samplemodel.areas.frames.frame import Frame, read_frame
from samplemodel.bayes.specification import Specification
from samplemodel.core.errors import InputError
from samplemodel.population.indicators.base import Average, ClosedForm, Indicator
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


def read_target(spec: Specification, data: Any, question: Question) -> Target:
    sample, formula = spec.observed, spec.sample.formula
    floor, name = -spec.transform.shift if spec.transform else None, formula.restore(formula.response)
    indicator = question.indicator(Outcome(name, sample.responses, sample.family, floor, "(" in formula.response))
    frame, words, figures = read_frame(spec, data, question), indicator.words, question.benchmark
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
