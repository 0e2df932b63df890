"""Small-area estimates from samples of real populations, judged against each area's value in the whole population."""

from functools import partial
from typing import Any

import pandas as pd

from samplemodel.analysis.areas.run import small_areas
from samplemodel.api.sample_model import SampleModel
from samplemodel.areas.target import read_targets
from samplemodel.areas.unit_level import predict
from samplemodel.core.output import PathLike
from samplemodel.population.question import Question
from samplemodel.simulate.census import DESIGNS
from samplemodel.simulate.studies.area_level import area_level_scenarios
from samplemodel.simulate.studies.area_populations import (
    OF_INCOMES,
    PARTS,
    AreaPopulation,
    other_populations,
    read_populations,
)
from samplemodel.simulate.studies.real import chosen_scenarios
from samplemodel.simulate.study import Estimator, Scenario, Study
from samplemodel.survey.design import Design
from samplemodel.weighted.direct import direct

# The three-level case has the most areas and the slowest fits.
_REPLICATES, _THREE_LEVEL_REPLICATES = 40, 15
# The Monte Carlo error of so many draws adds a thousandth to an RMSE.
_DRAWS = 500


def area_study(folder: PathLike, only: str | None = None) -> Study:
    """The study of small areas in six populations under three designs, with a binary and a three-level case.

    Scenarios such as "hsb-areas/pps" are of the area-level model, and "lucas-map/area" and "lucas-map/unit" of
    neighbours.

    Parameters
    ----------
    folder
        Holds the populations, whose files, sources and columns examples/README.md gives.
    only
        A regular expression. Only the scenarios whose names it matches, such as "hsb/pps", are run.

    Returns
    -------
    The study, for `run_study`.
    """
    populations, others = read_populations(folder), other_populations(folder)
    groups = {design: [_scenario(each, design) for each in populations] for design in DESIGNS}
    groups |= {each.census.name: [_scenario(each, design) for design in DESIGNS[:2]] for each in others}
    groups |= area_level_scenarios(folder, populations)
    return Study(
        "areas",
        chosen_scenarios([scenario for group in groups.values() for scenario in group], only),
        groups={name: [scenario.name for scenario in group] for name, group in groups.items()},
        reference="plain",
        parts={part: [f"{part} {name}" for name in OF_INCOMES] for part in PARTS},
    )


def _scenario(population: AreaPopulation, design: str) -> Scenario:
    estimators: dict[str, Estimator] = {"plain": partial(_plain, population), "direct": partial(_direct, population)}
    estimators["small_areas"] = partial(_small_areas, population, {})
    if design == "oversample":
        estimators["no selection model"] = partial(_small_areas, population, {"cluster_selection": None})
    draw = partial(AreaPopulation.draw, design=design)
    replicates = _THREE_LEVEL_REPLICATES if population.census.psu else _REPLICATES
    return Scenario(f"{population.census.name}/{design}", population, draw, estimators, replicates=replicates)


def _plain(population: AreaPopulation, data: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The model's own prediction, with one residual variance and the log or no transform."""
    options: dict[str, Any] = {"family": population.census.family, "transform": population.transform}
    model = SampleModel(population.formula, data, population.design, **options)
    fit = model.fit(draws=_DRAWS, tune=150, chains=2, cores=1, seed=seed, progress=False)
    questions = [Question(by=population.by, **population.question(name)) for name in population.indicators]
    targets = read_targets(model, population.frame, questions)
    predictions = predict(fit, targets, calibrated=False, level=0.95, draws=_DRAWS, seed=seed, progress=False)
    return population.judged_predictions(dict(zip(population.indicators, predictions, strict=True)))


def _small_areas(population: AreaPopulation, options: dict[str, Any], data: pd.DataFrame, seed: int) -> pd.DataFrame:
    given = {"indicators": population.indicators, "threshold": population.line, "by": population.by, **options}
    given |= {"draws": _DRAWS, "chains": 2, "cores": 1, "seed": seed, "progress": False}
    return population.judged_predictions(
        small_areas(population.formula, data, population.design, population.frame, **given)
    )


def _direct(population: AreaPopulation, data: pd.DataFrame, seed: int) -> pd.DataFrame:
    """An area whose sample shows no variation has its estimate as its interval."""

    def table(indicator: str, by: str | None, psu: str | None) -> pd.DataFrame:
        design = Design(cluster_prob="cluster_prob", unit_prob="unit_prob", psu=psu)
        found = direct(population.response, data, design, by, **population.question(indicator)).summary()
        return found.fillna({"lower": found["estimate"], "upper": found["estimate"]})

    area, cluster = population.area, "school" if population.census.psu else population.area
    tables = ((name, table(name, area, cluster), table(name, None, area)) for name in population.indicators)
    return pd.concat([population.judged(*each, sampled=True) for each in tables])
