"""Samples from real populations in which responding depends on the outcome, and the weights miss that."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from samplemodel.analysis.areas.run import small_areas
from samplemodel.api.fit import Fit
from samplemodel.core.arrays import Array
from samplemodel.core.output import PathLike
from samplemodel.simulate.census import Census
from samplemodel.simulate.studies.estimators import bayesian
from samplemodel.simulate.studies.real import chosen_scenarios, read_population, real_censuses
from samplemodel.simulate.study import Scenario, Study
from samplemodel.survey.formula import parse_formula
from samplemodel.survey.nonresponse import STAGES, Nonresponse

_REPLICATES = 100
# The response rate, and the log odds ratio for one of the population's standard deviations.
_RATE, _SLOPE = 0.7, 0.8
_GROUPS = {
    "linear": ("chem97-score", "chem97-gcse", "insteval"),
    "small clusters": ("api", "michigan"),
    "binary": ("chem97-binary",),
}
_DRAWS = 500


@dataclass(frozen=True, eq=False)
class Reluctant:
    """A population whose units or clusters, as `stage` says, respond more often if their outcome is high."""

    census: Census
    stage: str

    @cached_property
    def columns(self) -> tuple[str, str]:
        formula = parse_formula(self.census.formula)
        return formula.restore(formula.response), formula.groups[0]

    @cached_property
    def _outcomes(self) -> pd.Series:
        """Of each unit, or the mean of each cluster."""
        response, cluster = self.columns
        data = self.census.data
        return data[response] if self.stage == "unit" else data.groupby(cluster)[response].mean()

    @cached_property
    def _line(self) -> tuple[float, float]:
        """The intercept and slope of the log odds of responding, in the outcome less its mean."""
        centred = self._outcomes - self._outcomes.mean()
        slope = _SLOPE / centred.std()
        return optimize.brentq(lambda level: special.expit(level + slope * centred).mean() - _RATE, -9, 9), slope

    def _chance(self, outcomes: Any) -> Array:
        return special.expit(self._line[0] + self._line[1] * (np.asarray(outcomes) - self._outcomes.mean()))

    @cached_property
    def nonresponse(self) -> Nonresponse:
        """The true assumption, with its odds ratio in the respondents' standard deviations."""
        sd = np.sqrt(np.cov(self._outcomes, aweights=self._chance(self._outcomes)))
        odds = float(np.exp(self._line[1] * (1 if self._outcomes.nunique() == 2 else sd)))
        return Nonresponse(**{f"{self.stage}_rate": _RATE, f"{self.stage}_odds": odds})

    @cached_property
    def _enlarged(self) -> Census:
        size: dict[str, Any] = {f"{self.stage}s": round(getattr(self.census, f"{self.stage}s") / _RATE)}
        return replace(self.census, **size)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """The respondents, with weights that an agency has raised for the others without regard to the outcome."""
        data, (response, cluster) = self._enlarged.draw(rng, "pps"), self.columns
        if self.stage == "unit":
            responds = pd.Series(rng.random(len(data)) < self._chance(data[response]))
            return data.assign(unit_prob=data["unit_prob"] * responds.groupby(data[cluster]).transform("mean"))[
                responds
            ]
        weight = 1 / data.groupby(cluster)["cluster_prob"].first()
        kept = weight[rng.random(len(weight)) < self._chance(self._outcomes[weight.index])]
        data = data[data[cluster].isin(kept.index)]
        return data.assign(cluster_prob=data["cluster_prob"] * kept.sum() / weight.sum())


def nonresponse_study(folder: PathLike, only: str | None = None) -> Study:
    """The study of nonresponse among units and among clusters, for coefficients and for a national poverty rate.

    Parameters
    ----------
    folder
        Holds the populations, whose files, sources and columns examples/README.md gives.
    only
        A regular expression. Only the scenarios whose names it matches, such as "insteval/units", are run.

    Returns
    -------
    The study, for `run_study`. Its methods are the calibrated answer with the nonresponse "ignored", and "assumed" at
    its true odds ratio.
    """
    known = real_censuses(folder)
    censuses = {group: [known[name] for name in names] for group, names in _GROUPS.items()}
    groups = {
        f"{group}: {stage}s": [_scenario(Reluctant(census, stage), group == "poverty") for census in members]
        for group, members in (censuses | {"poverty": _of_incomes(folder)}).items()
        for stage in STAGES
    }
    chosen = chosen_scenarios([scenario for group in groups.values() for scenario in group], only)
    # Only the populations that are chosen are fitted whole.
    chosen = [replace(each, truth=each.truth or each.population.census.truth) for each in chosen]
    names = {name: [scenario.name for scenario in group] for name, group in groups.items()}
    return Study("nonresponse", chosen, groups=names, reference="ignored")


def _of_incomes(folder: PathLike) -> list[Census]:
    """Half of the areas respond, with 20 units each."""
    earnings = read_population(folder, "areas/earnings.csv", ["state", "earnings", "educ", "exper"])
    houses = read_population(folder, "areas/lucas_houses.csv", ["area", "price", "TLA", "lotsize", "yrbuilt"])
    by_area = "price ~ log(TLA) + log(lotsize) + yrbuilt + (1 | area)"
    return [
        Census("earnings", earnings, "earnings ~ educ + exper + (1 | state)", earnings["state"].nunique() // 2, 20),
        Census("lucas", houses, by_area, houses["area"].nunique() // 2, 20),
    ]


def _scenario(population: Reluctant, poverty: bool) -> Scenario:
    census, estimator, truth = population.census, partial(_coefficients, population), None
    if poverty:
        incomes = census.data[population.columns[0]]
        line = 0.6 * float(incomes.median())
        estimator, truth = partial(_poverty, population, line), {"poverty rate": float((incomes < line).mean())}
    name = f"{census.name}/{population.stage}s"
    return Scenario(name, population, Reluctant.draw, {"calibrated": estimator}, truth, _REPLICATES)


def _coefficients(population: Reluctant, data: pd.DataFrame, seed: int) -> dict[str, Any]:
    census = population.census
    fit: Fit = bayesian(census.formula, census.design, family=census.family)(data, seed)
    return {"ignored": fit.calibrated(), "assumed": fit.refit(nonresponse=population.nonresponse).calibrated()}


def _poverty(population: Reluctant, line: float, data: pd.DataFrame, seed: int) -> dict[str, Any]:
    census = population.census
    design, frame = (
        replace(census.design, nonresponse=population.nonresponse),
        census.data.drop(columns=population.columns[0]),
    )
    given: dict[str, Any] = {"threshold": line, "draws": _DRAWS, "seed": seed, "progress": False}
    areas = small_areas(census.formula, data, design, frame, indicators=["share"], chains=2, cores=1, **given)
    found = {
        "ignored": areas.fit.refit(nonresponse=None).calibrated().predict(areas.frame, **given),
        "assumed": areas["share"],
    }
    return {name: prediction.aggregate().set_axis(["poverty rate"]) for name, prediction in found.items()}
