"""Small-area estimates from samples of real populations, judged against each area's value in the whole population."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.analysis.areas.run import small_areas
from samplemodel.api.sample_model import SampleModel
from samplemodel.areas.prediction import Prediction
from samplemodel.areas.target import read_targets
from samplemodel.areas.unit_level import predict
from samplemodel.core.errors import quietly
from samplemodel.core.output import PathLike
from samplemodel.population.indicators import INDICATORS
from samplemodel.population.question import Question
from samplemodel.simulate.census import DESIGNS, Census
from samplemodel.simulate.studies.estimators import TWO_STAGE
from samplemodel.simulate.studies.real import chosen_scenarios, read_population
from samplemodel.simulate.study import Estimator, Scenario, Study
from samplemodel.survey.design import Design
from samplemodel.weighted.direct import direct

# The three-level case has the most areas and the slowest fits.
_REPLICATES, _THREE_LEVEL_REPLICATES = 40, 15
_FEWEST_ROWS, _SHARE_OF_AREAS, _UNITS = 50, 0.75, 20
_OF_INCOMES, _OF_SCORES = ("mean", "share", "gap", "gini", "median"), ("mean", "share", "median")
_PARTS = ("sampled", "unsampled", "national")
# The Monte Carlo error of so many draws adds a thousandth to an RMSE.
_DRAWS = 500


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

    def judged(self, indicator: str, areas: pd.DataFrame, nation: pd.DataFrame, sampled: Any) -> pd.DataFrame:
        """The estimates beside the truth, with a parameter for each of `_PARTS`."""
        of_areas, of_nation = self.true_values[indicator]
        table = pd.concat([areas.assign(truth=of_areas), nation.assign(truth=of_nation)])
        parts = [*np.where(np.broadcast_to(sampled, len(areas)), *_PARTS[:2]), _PARTS[2]]
        return table[["estimate", "se", "lower", "upper", "truth"]].set_axis([f"{part} {indicator}" for part in parts])

    def judged_predictions(self, predictions: Any) -> pd.DataFrame:
        found: list[Prediction] = [predictions[name] for name in self.indicators]
        pairs = zip(self.indicators, found, strict=True)
        return pd.concat([self.judged(name, each, each.aggregate(), each["sampled"]) for name, each in pairs])


def area_study(folder: PathLike, only: str | None = None) -> Study:
    """The study of small areas in six populations under three designs, with a binary and a three-level case.

    Parameters
    ----------
    folder
        Holds the populations, whose files, sources and columns docs/simulation.md gives.
    only
        A regular expression. Only the scenarios whose names it matches, such as "hsb/pps", are run.

    Returns
    -------
    The study, for `run_study`.
    """
    populations, others = _populations(folder), _other_populations(folder)
    groups = {design: [_scenario(each, design) for each in populations] for design in DESIGNS}
    groups |= {each.census.name: [_scenario(each, design) for design in DESIGNS[:2]] for each in others}
    return Study(
        "areas",
        chosen_scenarios([scenario for group in groups.values() for scenario in group], only),
        groups={name: [scenario.name for scenario in group] for name, group in groups.items()},
        reference="plain",
        parts={part: [f"{part} {name}" for name in _OF_INCOMES] for part in _PARTS},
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
        return AreaPopulation(census, response, area, _OF_INCOMES, 0.6 * data[response].median(), "log")
    return AreaPopulation(census, response, area, _OF_SCORES, data[response].quantile(0.2) if line is None else line)


def _large_areas(data: pd.DataFrame, area: str) -> pd.DataFrame:
    return data[data.groupby(area)[area].transform("size") >= _FEWEST_ROWS].reset_index(drop=True)


def _populations(folder: PathLike) -> list[AreaPopulation]:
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


def _other_populations(folder: PathLike) -> list[AreaPopulation]:
    schools = read_population(folder, "areas/california_schools.csv", ["county", "awards", "stype", "meals", "ell"])
    schools = schools.assign(awards=1 * (schools["awards"] == "Yes"))
    chem = _large_areas(read_population(folder, "chem97.csv", ["lea", "school", "gcse", "female", "age"]), "lea")
    areas = round(_SHARE_OF_AREAS * chem["lea"].nunique())
    nested = Census("three-level", chem, "gcse ~ female + age + (1 | school)", 4 * areas, 5, psu="lea", psus=areas)
    return [
        population_of("binary", schools, "awards", "stype + meals + ell", "county"),
        AreaPopulation(nested, "gcse", "lea", _OF_SCORES, chem["gcse"].quantile(0.2)),
    ]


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
