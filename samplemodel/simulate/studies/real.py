"""Samples from real populations, judged against the fit to the whole of each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from samplemodel.api.fit import Fit
from samplemodel.core.errors import InputError, announce, listing, require_choice
from samplemodel.core.output import PathLike, as_path
from samplemodel.model.checking import doubts
from samplemodel.simulate.census import DESIGNS, Census
from samplemodel.simulate.studies.estimators import bayesian, weighted
from samplemodel.simulate.study import Estimator, Scenario, Study
from samplemodel.weighted.census.estimator import cml
from samplemodel.weighted.pseudo import pml

_REPLICATES, _FEWER_REPLICATES = 200, 100
_COLUMNS = {
    "chem97.csv": ["lea", "school", "score", "female", "age", "gcse"],
    "api_population.csv": ["dnum", "stype", "api.stu", "api00", "meals", "ell"],
    "insteval.csv": ["lecturer", "y", "service", "lectage"],
    "michigan.csv": ["distid", "enrol", "math4", "lunch", "lrexpp"],
}


def real_study(folder: PathLike, only: str | None = None) -> Study:
    """The study of five real populations under three designs, and of four harder cases under "informative".

    Parameters
    ----------
    folder
        Holds `chem97.csv`, `api_population.csv`, `insteval.csv` and `michigan.csv`. examples/README.md gives their
        sources and columns.
    only
        A regular expression. Only the scenarios whose names it matches, such as "api/pps", are run.

    Returns
    -------
    The study, for `run_study`.
    """
    censuses = list(real_censuses(folder).values())
    linear, harder = censuses[:5], censuses[5:]
    groups = {
        "pps and informative": [(census, design, _REPLICATES) for census in linear for design in DESIGNS[:2]],
        "oversample": [(census, "oversample", _REPLICATES) for census in linear],
        **{census.name: [(census, "informative", _FEWER_REPLICATES)] for census in harder},
    }
    return _study("real", groups, only)


def real_censuses(folder: PathLike) -> dict[str, Census]:
    """By name: five with a linear model, and then the harder cases."""
    chem, api, ratings, michigan = (read_population(folder, name, columns) for name, columns in _COLUMNS.items())
    chem, api = chem.assign(top=1 * (chem["score"] >= 8)), api.assign(high=1 * (api["stype"] == "H"))
    by_school, by_lecturer = "female + age + gcse + (1 | school)", "y ~ service + lectage + (1 | lecturer)"
    linear = [
        Census("chem97-score", chem, f"score ~ {by_school}", 100, 10),
        Census("chem97-gcse", chem, "gcse ~ female + age + (1 | school)", 100, 10),
        Census("api", api, "api00 ~ meals + ell + high + (1 | dnum)", 80, 6, size="api.stu"),
        Census("insteval", ratings, by_lecturer, 100, 15),
        Census("michigan", michigan, "math4 ~ lunch + lrexpp + (1 | distid)", 80, 5, size="enrol"),
    ]
    harder = [
        Census("chem97-binary", chem, f"top ~ {by_school}", 100, 10, family="bernoulli"),
        Census("chem97-slope", chem, "score ~ female + age + gcse + (1 + gcse | school)", 100, 10),
        Census("chem97-lea", chem, f"score ~ {by_school}", 120, 10, psu="lea", psus=30),
        Census("insteval-ordinal", ratings, by_lecturer, 100, 15, family="ordinal"),
    ]
    return {census.name: census for census in [*linear, *harder]}


def census_study(census: Census, designs: Sequence[str] = DESIGNS, only: str | None = None) -> Study:
    """The same study on a population of your own.

    Parameters
    ----------
    census
        The population, the model, and the sample sizes.
    designs
        Any of "pps", "informative" and "oversample", which `Census.draw` describes.
    only
        As in `real_study`.

    Returns
    -------
    The study, for `run_study`.
    """
    designs = [designs] if isinstance(designs, str) else designs
    for design in designs:
        require_choice("design", design, DESIGNS)
    announce(census.notes)
    return _study(census.name, {design: [(census, design, _REPLICATES)] for design in designs}, only)


def read_population(folder: PathLike, name: str, columns: list[str]) -> pd.DataFrame:
    path = as_path(folder) / name
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}. The folder must hold {name}, as examples/README.md says.")
    try:
        return pd.read_csv(path, usecols=columns)
    except ValueError as error:
        raise InputError(f"{str(path)!r} must be a CSV file with the columns {listing(columns, 9)}: {error}") from None


def chosen_scenarios(scenarios: list[Scenario], only: str | None) -> list[Scenario]:
    """Those whose names match the regular expression `only`."""
    try:
        pattern = re.compile(only or "")
    except re.error as error:
        raise InputError(f"only must be a regular expression, and {only!r} is not: {error}.") from None
    if not (chosen := [scenario for scenario in scenarios if pattern.search(scenario.name)]):
        present = listing((scenario.name for scenario in scenarios), 30)
        raise InputError(f"only={only!r} matches no scenario. There are {present}.")
    return chosen


def _study(name: str, groups: Mapping[str, list[tuple[Census, str, int]]], only: str | None) -> Study:
    names = {group: [f"{census.name}/{design}" for census, design, _ in plans] for group, plans in groups.items()}
    scenarios = [
        Scenario(label, census, partial(Census.draw, design=design), _estimators(census), None, replicates)
        for group, plans in groups.items()
        for label, (census, design, replicates) in zip(names[group], plans, strict=True)
    ]
    # Only the populations that are chosen are fitted whole.
    chosen = [replace(each, truth=each.population.truth) for each in chosen_scenarios(scenarios, only)]
    return Study(name, chosen, groups=names, reference="pw")


def _estimators(census: Census) -> dict[str, Estimator]:
    """For an outcome that is not normal, "pw" is its counterpart `pml`."""
    return {
        "sample-model": partial(with_calibration, bayesian(census.formula, census.design, family=census.family)),
        "cml": weighted(cml, census.formula, census.design, family=census.family),
        "pw": weighted(pml, census.formula, census.design, family=census.family),
    }


def with_calibration(fitter: Estimator, data: Any, seed: int) -> dict[str, Any]:
    """The posterior, its calibration, and as "verdict" the percentage of samples whose report says "do not trust"."""
    fit: Fit = fitter(data, seed)
    calibrated = fit.calibrated()
    # Calibration mends whatever the checks can find unless it lacks an anchor or has a limitation. They are slow.
    trusted = not doubts(fit) if calibrated.anchor and not calibrated.limitation else fit.check().trusted
    verdict = pd.DataFrame({"estimate": 100.0 * (not trusted), "truth": 0.0}, ["do not trust"])
    return {"calibrated": calibrated, "sample-model": fit, "verdict": verdict}
