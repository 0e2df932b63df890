"""The further tables that `analyse` makes on request: contrasts, marginal means, and the like."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from samplemodel.analysis.request import Request
from samplemodel.core.errors import DataWarning, InputError, Note, require_choice
from samplemodel.population.question import listed
from samplemodel.results.multilevel import MultilevelResult
from samplemodel.results.noted import NotedTable, with_notes
from samplemodel.weighted.direct import estimate_directly, read_domains
from samplemodel.weighted.splits import compare_splits


class Extra(NamedTuple):
    """`make` takes the answer and the request. A `long` table is only written to its file."""

    title: str
    explanation: str
    make: Callable[[MultilevelResult, Request], pd.DataFrame]
    long: bool = False


def notes_of(table: pd.DataFrame) -> tuple[Note, ...]:
    return table.notes if isinstance(table, NotedTable) else ()


def _tests(answer: MultilevelResult, request: Request) -> pd.DataFrame:
    hypotheses = listed(request.tables.tests)
    labels = [each if isinstance(each, str) else ", ".join(map(str, each)) for each in hypotheses]
    return pd.DataFrame([answer.test(each) for each in hypotheses], pd.Index(labels, name="hypothesis"))


def _marginal_means(answer: MultilevelResult, request: Request) -> pd.DataFrame:
    options: dict[str, Any] = request.among("at", "covariates") | {"shares": bool(answer.sample.family.categories)}
    return answer.marginal_means(request.tables.marginal_means, level=request.level, **options)


def _fitted(answer: MultilevelResult, request: Request) -> pd.DataFrame:
    return pd.DataFrame({"fitted": answer.fitted(), "residual": answer.residuals()}).rename_axis("row")


def _cluster_effects(answer: MultilevelResult, request: Request) -> pd.DataFrame:
    tables = {level.name: answer.cluster_effects(level.name) for level in answer.sample.levels}
    return pd.concat({name: table.rename_axis("cluster") for name, table in tables.items()}, names=["level"])


def _direct(answer: MultilevelResult, request: Request) -> pd.DataFrame:
    """The model's highest sampled clusters are the PSUs, unless the design names others."""
    sample, question, notes = answer.sample, request.question, []
    response, survey = sample.formula.restore(sample.formula.response), sample.survey.whole
    if "(" in sample.formula.response:
        raise InputError(f"Direct estimates need a column as the response, not {response}. Compute it as one first.")
    if question.quantity is None and request.frame is not None and sample.family.categories:
        question = replace(question, quantity="categories")
    if question.weights and request.frame is not None and not survey.has(question.weights):
        text = f"The survey has no column {question.weights!r}, so the direct estimates count its rows and not people."
        question, notes = replace(question, weights=None), [Note(text, DataWarning, "direct.no-column")]
    rows = read_domains(survey, response, question, sample.family.name, sample.grouping, sample.unsampled_levels)
    result = estimate_directly(rows)
    return with_notes(result.summary(request.level), [*result.notes, *notes])


def _splits(answer: MultilevelResult, request: Request) -> pd.DataFrame:
    given: dict[str, Any] = request.among("family", "points", "scaling") | {"level": request.level}
    return compare_splits(request.formula, answer.sample_on_model_scale, request.design, **given).shown


# Each of these is made when the argument of its name is given.
_BY_ARGUMENT = {
    "contrasts": Extra(
        "Contrasts",
        "Linear combinations of the parameters.",
        lambda answer, request: answer.contrast(request.tables.contrasts, request.level),
    ),
    "tests": Extra("Tests", "Each statistic is on the chi-squared scale.", _tests),
    "marginal_means": Extra(
        "Marginal means",
        "The population's mean outcome, or each category's share, if every unit had each value.",
        _marginal_means,
    ),
}
# Each of these is made when `tables` names it.
BY_NAME = {
    "coefficients": Extra(
        "Tests of the coefficients",
        "Each coefficient is tested against zero.",
        lambda answer, request: answer.coefficients(request.level),
    ),
    "ratios": Extra(
        "Odds or rate ratios",
        "The exponential of each coefficient, which compares units of the same cluster.",
        lambda answer, request: answer.ratios(request.level),
    ),
    "icc": Extra(
        "Intraclass correlation",
        "The share of the unexplained variance that lies between clusters.",
        lambda answer, request: answer.icc(request.level),
    ),
    "r2": Extra(
        "Explained variance",
        "The marginal R² counts the covariates, and the conditional R² the cluster effects too.",
        lambda answer, request: answer.r2(request.level),
    ),
    "marginal_effects": Extra(
        "Marginal effects",
        "The coefficients after averaging over the cluster effects.",
        lambda answer, request: answer.marginal_effects(request.level),
    ),
    "cluster_effects": Extra("Cluster effects", "The effect of each sampled cluster.", _cluster_effects, long=True),
    "fitted": Extra("Fitted values", "The fitted value and the residual of each row.", _fitted, long=True),
    "direct": Extra("Direct estimates", "Weighted estimates, which use no model.", _direct),
    "splits": Extra(
        "Splits of the final weight", "How the answer moves as the one weight is split between the stages.", _splits
    ),
}
EXTRAS = _BY_ARGUMENT | BY_NAME
FROM_USERS_TEXT = (*_BY_ARGUMENT, "ratios", "direct")


def requested(request: Request) -> list[str]:
    """The names of the tables that are asked for."""
    asked, named = request.tables, listed(request.tables.tables)
    for name in named:
        require_choice("A table", name, BY_NAME)
    if asked.marginal_means is None and (asked.at is not None or asked.covariates):
        raise InputError("at and covariates go with marginal_means. Name the covariate there too.")
    return [*(name for name in _BY_ARGUMENT if getattr(asked, name) is not None), *dict.fromkeys(named)]
