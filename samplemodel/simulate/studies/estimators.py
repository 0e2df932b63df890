"""Estimators in the form that a scenario takes."""

from collections.abc import Callable
from functools import partial
from typing import Any

from samplemodel.api.fit import Fit
from samplemodel.api.sample_model import SampleModel
from samplemodel.simulate.study import Estimator
from samplemodel.survey.design import Design

TWO_STAGE = Design(cluster_prob="cluster_prob", unit_prob="unit_prob")


def _weighted(
    method: Callable[..., Any], formula: str, design: Design | None, arguments: dict[str, Any], data: Any, seed: int
) -> Any:
    return method(formula, data, design, **arguments)


def weighted(
    method: Callable[..., Any], formula: str, design: Design | None = TWO_STAGE, **arguments: Any
) -> Estimator:
    return partial(_weighted, method, formula, design, arguments)


def _bayesian(formula: str, design: Design, arguments: dict[str, Any], data: Any, seed: int) -> Fit:
    return SampleModel(formula, data, design, **arguments).fit(tune=150, chains=2, cores=1, seed=seed, progress=False)


def bayesian(formula: str, design: Design = TWO_STAGE, **arguments: Any) -> Estimator:
    """Two short chains, whose Monte Carlo error is a thirtieth of a posterior standard deviation."""
    return partial(_bayesian, formula, design, arguments)
