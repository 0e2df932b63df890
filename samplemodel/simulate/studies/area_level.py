"""The part of the small-area study that has no census: the area-level model, and neighbours for either model."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.analysis.areas.run import small_areas
from samplemodel.api.fay_herriot import fay_herriot
from samplemodel.core.output import PathLike
from samplemodel.simulate.studies.area_populations import AreaPopulation
from samplemodel.simulate.studies.real import read_population
from samplemodel.simulate.study import Estimator, Scenario
from samplemodel.survey.build import build_sample
from samplemodel.survey.design import Design
from samplemodel.weighted.direct import direct

_UNITS, _COVARIATES = 8, 3
_REPLICATES, _MAP_REPLICATES = 60, 30


def area_level_scenarios(folder: PathLike, populations: list[AreaPopulation]) -> dict[str, list[Scenario]]:
    """By group. In each, "plain" is what the others are compared with."""
    few = [
        replace(each, census=replace(each.census, units=_UNITS), indicators=("mean", "share")) for each in populations
    ]
    groups = {f"area-level {design}": [_scenario(each, design) for each in few] for design in ("pps", "oversample")}
    houses = next(each for each in few if each.census.name == "lucas")
    pairs = read_population(folder, "areas/lucas_neighbours.csv", ["area", "neighbour"])
    return groups | {f"neighbours, {model}": [_map_scenario(houses, pairs, model)] for model in ("area", "unit")}


def area_means(population: AreaPopulation) -> pd.DataFrame:
    """A row for each area, with the means of the first covariates as m1, m2, ..., and its number of `units`."""
    sample = build_sample(population.formula, population.census.data, None)
    means = sample.clusters.mean(sample.X)[:, 1 : 1 + _COVARIATES]
    table = pd.DataFrame(means, columns=[f"m{k + 1}" for k in range(means.shape[1])])
    return table.assign(**{population.area: sample.clusters.labels}, units=sample.clusters.counts)


def _formula(population: AreaPopulation, frame: pd.DataFrame, response: str) -> str:
    return f"{response} ~ {' + '.join(frame.filter(regex='^m[0-9]$'))} + (1 | {population.area})"


def _scenario(population: AreaPopulation, design: str) -> Scenario:
    frame = area_means(population)
    modelled = partial(_area_level, population, frame)
    estimators: dict[str, Estimator] = {"plain": partial(_textbook, population, frame)}
    estimators |= {"small_areas": partial(modelled, {})}
    if design == "oversample":
        estimators["no selection model"] = partial(modelled, {"cluster_selection": None})
    else:
        estimators["with sizes"] = partial(modelled, {"units": "units"})
    draw = partial(AreaPopulation.draw, design=design)
    return Scenario(f"{population.census.name}-areas/{design}", population, draw, estimators, replicates=_REPLICATES)


def _area_level(
    population: AreaPopulation, frame: pd.DataFrame, options: dict[str, Any], data: pd.DataFrame, seed: int
) -> pd.DataFrame:
    formula = _formula(population, frame, population.response)
    given = {"indicators": population.indicators, "threshold": population.line, "seed": seed, **options}
    return population.judged_predictions(
        small_areas(formula, data, population.design, frame, **given), "units" in options
    )


def _textbook(population: AreaPopulation, frame: pd.DataFrame, data: pd.DataFrame, seed: int) -> pd.DataFrame:
    """REML, with each estimated variance taken as known, and a zero replaced by their mean."""
    area, predictions = population.area, {}
    for name in population.indicators:
        design = Design(unit_prob="unit_prob", psu=area)
        found = direct(population.response, data, design, area, **population.question(name)).summary()
        estimate, variance = found["estimate"], found["se"] ** 2
        columns = {"direct": estimate, "variance": variance.where(variance > 1e-12, variance.mean())}
        table, formula = frame.join(pd.DataFrame(columns), on=area), _formula(population, frame, "direct")
        predictions[name] = fay_herriot(formula, table, "variance", method="reml", share=False, seed=seed).predict()
    return population.judged_predictions(predictions, national=False)


def _map_scenario(houses: AreaPopulation, pairs: pd.DataFrame, model: str) -> Scenario:
    """The mean log price, without neighbours, with them, and with the areas dealt out at random over the map."""
    data = houses.census.data.assign(price=np.log(houses.census.data["price"]))
    population = replace(houses, census=replace(houses.census, data=data), indicators=("mean",), line=None)
    pairs = pairs[pairs.isin(set(data[population.area])).all(axis=1)]
    fit = (
        partial(_area_level, population, area_means(population))
        if model == "area"
        else partial(_unit_level, population)
    )
    estimators: dict[str, Estimator] = {"plain": partial(fit, {}), "neighbours": partial(fit, {"neighbours": pairs})}
    estimators["shuffled"] = partial(_shuffled, fit, pairs)
    draw = partial(AreaPopulation.draw, design="pps")
    return Scenario(f"lucas-map/{model}", population, draw, estimators, replicates=_MAP_REPLICATES)


def _shuffled(fit: Any, pairs: pd.DataFrame, data: pd.DataFrame, seed: int) -> pd.DataFrame:
    ids = np.unique(pairs)
    dealt = dict(zip(ids, np.random.default_rng(seed).permutation(ids), strict=True))
    return fit({"neighbours": pairs.map(dealt.get)}, data, seed)


def _unit_level(population: AreaPopulation, options: dict[str, Any], data: pd.DataFrame, seed: int) -> pd.DataFrame:
    given = {"indicators": ["mean"], "draws": 500, "chains": 2, "cores": 1, "seed": seed, "progress": False, **options}
    return population.judged_predictions(
        small_areas(population.formula, data, population.design, population.frame, **given)
    )
