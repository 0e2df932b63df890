"""Predicts every school's mean score under scheme A2/B2, with and without the frame's sizes and calibration.

python examples/prediction_study.py --out results/prediction
"""

from typing import Any

import numpy as np
import pandas as pd
from common import SAMPLER, main

from samplemodel import Design, LognormalSize, SampleModel, StratifiedPropensity
from samplemodel.simulate import Population, Scenario, Study, school_population, school_sample

FORMULA = "score ~ region1 + region2 + sex + age1 + age2 + parents + (1 | school)"
DESIGN = Design(cluster_prob="cluster_prob", unit_prob="unit_prob")
Survey = tuple[pd.DataFrame, pd.DataFrame]


def survey(population: Population, rng: np.random.Generator) -> Survey:
    return school_sample(population, rng), population.frame()


def scored(prediction: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """A row for each school, named by whether it was sampled, and one for the whole population."""
    schools = prediction.assign(truth=frame["score"].to_numpy())
    schools.index = np.where(schools["sampled"], "sampled", "unsampled")
    return pd.concat([schools, prediction.aggregate().assign(truth=np.average(frame["score"], weights=frame["size"]))])


def sample_model(drawn: Survey, seed: int) -> dict[str, pd.DataFrame]:
    data, frame = drawn
    sizes, strata = LognormalSize("size"), StratifiedPropensity("stratum")
    fit = SampleModel(FORMULA, data, DESIGN, cluster_selection=sizes, unit_selection=strata).fit(seed=seed, **SAMPLER)
    frames = {"with sizes": frame, "without sizes": frame.drop(columns="size")}
    return {
        name + suffix: scored(result.predict(table, draws=1000), frame)
        for suffix, result in (("", fit), (", calibrated", fit.calibrated()))
        for name, table in frames.items()
    }


def ignorable(drawn: Survey, seed: int) -> pd.DataFrame:
    data, frame = drawn
    fit = SampleModel(FORMULA, data, DESIGN, cluster_selection=None, unit_selection=None).fit(seed=seed, **SAMPLER)
    return scored(fit.predict(frame, draws=1000), frame)


if __name__ == "__main__":
    methods = {"sample model": sample_model, "ignorable": ignorable}
    main(Study("prediction", [Scenario("A2/B2", school_population, survey, methods, replicates=200)]))
