"""The real populations of the small-area studies, with each area's value in the whole population."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.areas.prediction import Prediction
from samplemodel.core.errors import quietly
from samplemodel.core.output import PathLike
from samplemodel.population.indicators import INDICATORS
from samplemodel.simulate.census import Census
from samplemodel.simulate.studies.estimators import TWO_STAGE
from samplemodel.simulate.studies.real import read_population
from samplemodel.survey.design import Design
from samplemodel.weighted.direct import direct

_FEWEST_ROWS, _SHARE_OF_AREAS, _UNITS = 50, 0.75, 20
OF_INCOMES, _OF_SCORES = ("mean", "share", "gap", "gini", "median"), ("mean", "share", "median")
PARTS = ("sampled", "unsampled", "national")


@dataclass(frozen=True, eq=False)
class AreaPopulation:
    """A population, and what is asked of each `area`. The plain model takes the `transform`.

    If the census has PSUs they are the areas, and the model has three levels.
    """

    census: Census
    response: str
    area: str
    indicators: tuple[str, ...]
    line: float | None = None
    transform: str | None = None

    @property
    def formula(self) -> str:
        return self.census.formula.replace("| ", f"| {self.area}/") if self.census.psu else self.census.formula

    @property
    def design(self) -> Design:
        stages = {self.area: "psu_prob", "school": "school_prob"}
        return Design(cluster_prob=stages, unit_prob="unit_prob") if self.census.psu else TWO_STAGE

    @property
    def frame(self) -> pd.DataFrame:
        return self.census.data.drop(columns=self.response)

    @property
    def by(self) -> str | None:
        return self.census.psu

    def draw(self, rng: np.random.Generator, design: str) -> pd.DataFrame:
        data = self.census.draw(rng, design)
        return data.assign(school_prob=data["cluster_prob"] / data["psu_prob"]) if self.census.psu else data

    def question(self, indicator: str) -> dict[str, Any]:
        return {"quantity": indicator, "threshold": self.line if INDICATORS[indicator].takes else None}

    @cached_property
    def true_values(self) -> dict[str, tuple[pd.Series, float]]:
        """Each indicator in every area, and in the whole population."""

        def value(indicator: str, by: str | None) -> pd.Series:
            with quietly():
                return direct(self.response, self.census.data, by=by, **self.question(indicator)).summary()["estimate"]

        return {name: (value(name, self.area), value(name, None).iloc[0]) for name in self.indicators}

    def judged(self, indicator: str, areas: pd.DataFrame, nation: pd.DataFrame | None, sampled: Any) -> pd.DataFrame:
        """The estimates beside the truth, with a parameter for each of `PARTS`."""
        of_areas, of_nation = self.true_values[indicator]
        table, parts = areas.assign(truth=of_areas), list(np.where(np.broadcast_to(sampled, len(areas)), *PARTS[:2]))
        if nation is not None:
            table, parts = pd.concat([table, nation.assign(truth=of_nation)]), [*parts, PARTS[2]]
        return table[["estimate", "se", "lower", "upper", "truth"]].set_axis([f"{part} {indicator}" for part in parts])

    def judged_predictions(self, predictions: Any, national: bool = True) -> pd.DataFrame:
        found: list[Prediction] = [predictions[name] for name in self.indicators]
        pairs = zip(self.indicators, found, strict=True)
        return pd.concat(
            [self.judged(name, each, each.aggregate() if national else None, each["sampled"]) for name, each in pairs]
        )


def population_of(
    name: str,
    data: pd.DataFrame,
    response: str,
    terms: str,
    area: str,
    incomes: bool = False,
    line: float | None = None,
) -> AreaPopulation:
    """The areas with enough rows. The line is 0.6 of the median of `incomes`, and otherwise the 20th percentile."""
    data = _large_areas(data, area)
    count = round(_SHARE_OF_AREAS * data[area].nunique())
    binary = data[response].isin([0, 1]).all()
    formula, family = f"{response} ~ {terms} + (1 | {area})", "bernoulli" if binary else "gaussian"
    census = Census(name, data, formula, count, _UNITS, family=family)
    if binary:
        return AreaPopulation(census, response, area, ("mean",))
    if incomes:
        return AreaPopulation(census, response, area, OF_INCOMES, 0.6 * data[response].median(), "log")
    return AreaPopulation(census, response, area, _OF_SCORES, data[response].quantile(0.2) if line is None else line)


def _large_areas(data: pd.DataFrame, area: str) -> pd.DataFrame:
    return data[data.groupby(area)[area].transform("size") >= _FEWEST_ROWS].reset_index(drop=True)


def read_populations(folder: PathLike) -> list[AreaPopulation]:
    earnings = read_population(folder, "areas/earnings.csv", ["state", "earnings", "educ", "exper"])
    houses = read_population(folder, "areas/lucas_houses.csv", ["area", "price", "TLA", "lotsize", "yrbuilt"])
    sources = ["eqsize", "cash", "self_empl", "age_ben"]
    eusilc = read_population(folder, "eusilc_census.csv", ["district", "eqIncome", *sources]).query("eqIncome > 0")
    pupils = read_population(folder, "areas/hsb.csv", ["school", "math", "ses", "minority", "catholic"])
    flights = read_population(folder, "areas/flights.csv", ["dest", "arr_delay", "hour", "jfk"])
    chem = read_population(folder, "chem97.csv", ["lea", "gcse", "female", "age"])
    return [
        population_of("earnings", earnings, "earnings", "educ + exper", "state", incomes=True),
        population_of("lucas", houses, "price", "log(TLA) + log(lotsize) + yrbuilt", "area", incomes=True),
        population_of("eusilc", eusilc, "eqIncome", " + ".join(sources), "district", incomes=True),
        population_of("hsb", pupils, "math", "ses + minority + catholic", "school"),
        population_of("flights", flights, "arr_delay", "hour + jfk", "dest", line=-15.5),
        population_of("chem97", chem, "gcse", "female + age", "lea"),
    ]


def other_populations(folder: PathLike) -> list[AreaPopulation]:
    schools = read_population(folder, "areas/california_schools.csv", ["county", "awards", "stype", "meals", "ell"])
    schools = schools.assign(awards=1 * (schools["awards"] == "Yes"))
    chem = _large_areas(read_population(folder, "chem97.csv", ["lea", "school", "gcse", "female", "age"]), "lea")
    areas = round(_SHARE_OF_AREAS * chem["lea"].nunique())
    nested = Census("three-level", chem, "gcse ~ female + age + (1 | school)", 4 * areas, 5, psu="lea", psus=areas)
    return [
        population_of("binary", schools, "awards", "stype + meals + ell", "county"),
        AreaPopulation(nested, "gcse", "lea", _OF_SCORES, chem["gcse"].quantile(0.2)),
    ]
