"""What a study is, and one replicate of it."""

import threading
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.errors import ConvergenceWarning, InputError, SampleModelWarning
from samplemodel.core.machine import single_threaded_blas
from samplemodel.results.result import Result

Estimator = Callable[[Any, int], Any]
# What is kept of each parameter in each replicate.
FIELDS = (
    "truth",
    "estimate",
    "error",
    "squared_error",
    "se",
    "variance",
    "covered",
    "lower_miss",
    "upper_miss",
    "length",
    "interval_score",
)
# Warning filters and BLAS's thread count belong to the process, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True, eq=False)
class Scenario:
    """A population, a design, and the estimators to try on its samples.

    Parameters
    ----------
    name
        Its label in the results. The random streams depend on it.
    population
        A function of a Generator that makes a new population for each replicate, or one fixed population. A population
        is a `Population`, or any object that `design` understands.
    design
        A function of the population and a Generator, which returns the sample.
    estimators
        Functions of the sample and a seed, by label. Each returns a result; or a table indexed by parameter, with
        `estimate` and optionally `se`, `lower`, `upper` and `truth`; or a mapping from labels to either. Rows that
        share a parameter, such as many clusters' predictions, are averaged within the replicate.
    truth
        The true values, if they are not the population's `truth`.
    replicates
        How many to run, unless the caller says.
    """

    name: str
    population: Any
    design: Callable[[Any, np.random.Generator], Any]
    estimators: Mapping[str, Estimator]
    truth: Mapping[str, float] | None = None
    replicates: int = 500


@dataclass(frozen=True, eq=False)
class Study:
    """Scenarios that are run and summarised together.

    Parameters
    ----------
    name
        For the title, and to recognise a run that is resumed.
    scenarios
        With different names.
    published
        Figures to compare with: the columns scenario, method, parameter, measure, published and published_replicates.
    groups
        Scenarios' names by group. The result's `overview` sums up each group.
    reference
        The method by whose RMSE and interval length the overview divides the others'.
    parts
        Parameters' names by part, if the overview is to sum up each part of a group on its own.
    """

    name: str
    scenarios: Sequence[Scenario]
    published: pd.DataFrame | None = None
    groups: Mapping[str, Sequence[str]] | None = None
    reference: str | None = None
    parts: Mapping[str, Sequence[str]] | None = None

    def __post_init__(self) -> None:
        names = [scenario.name for scenario in self.scenarios]
        if not names or len(set(names)) < len(names) or not all(scenario.estimators for scenario in self.scenarios):
            raise InputError(
                "A study needs one or more scenarios, with different names and at least one estimator each."
            )


def run_replicate(scenario: Scenario, replicate: int, seed: int) -> dict[str, Any]:
    """Random streams depend on the seed, the scenario's name and the replicate's number, and on nothing else."""
    key = [seed, zlib.crc32(scenario.name.encode()), replicate]
    rng = np.random.default_rng(key)
    methods: dict[str, Any] = {}
    with _ONE_AT_A_TIME, single_threaded_blas():
        population = scenario.population(rng) if callable(scenario.population) else scenario.population
        truth = scenario.truth if scenario.truth is not None else getattr(population, "truth", {})
        data = scenario.design(population, rng)
        for label, estimator in scenario.estimators.items():
            state = np.random.SeedSequence([*key, zlib.crc32(label.encode())]).generate_state(1)
            methods |= _attempt(label, estimator, data, int(state[0]) >> 1, truth)
    return {"scenario": scenario.name, "replicate": replicate, "methods": methods}


def _attempt(label: str, estimator: Estimator, data: Any, seed: int, truth: Mapping[str, float]) -> dict[str, Any]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", SampleModelWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            found = estimator(data, seed)
            labelled = found if isinstance(found, Mapping) else {label: found}
            tables = {name: part.summary() if isinstance(part, Result) else part for name, part in labelled.items()}
            values = {name: _record(table, truth) for name, table in tables.items()}
        except Exception as error:  # One sample's failure is counted, and must not end the study.
            return {label: {"estimator": label, "error": f"{type(error).__name__}: {error}"}}
    converged = not any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
    return {name: {"estimator": label, "converged": converged, "values": kept} for name, kept in values.items()}


def _record(table: pd.DataFrame, truth: Mapping[str, float]) -> dict[str, list[float]]:
    estimate = table["estimate"].to_numpy(dtype=float)
    se, lower, upper = (
        table[name].to_numpy(dtype=float) if name in table else estimate * np.nan for name in ("se", "lower", "upper")
    )
    true = np.asarray(
        table["truth"] if "truth" in table else [truth.get(name, np.nan) for name in table.index], dtype=float
    )
    if not np.isfinite(estimate).all():
        raise ValueError("an estimate is not finite")
    if np.isnan(true).all():
        raise ValueError(f"the truth names none of the parameters {list(table.index)}")
    # An interval that is missing, where the method gives intervals, does not cover.
    given = np.where(np.isnan(lower) & np.isnan(upper) & ("lower" not in table), np.nan, 1.0)
    misses = [given * ((lower <= true) & (true <= upper)), given * (true < lower), given * (true > upper)]
    # The score of a 95% interval: its length, and 2/0.05 times the distance by which it misses.
    score = upper - lower + 40 * (np.maximum(lower - true, 0) + np.maximum(true - upper, 0))
    error = estimate - true
    rows = np.column_stack([true, estimate, error, error**2, se, se**2, *misses, upper - lower, score])
    names = np.array([str(name) for name in table.index])[~np.isnan(true)]
    return {str(name): rows[~np.isnan(true)][names == name].mean(axis=0).tolist() for name in dict.fromkeys(names)}
