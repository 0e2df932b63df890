"""The poverty rate, gap and Gini coefficient of every area, from a census whose rows all differ.

`small_areas` is timed whole, and its calibrated predictions of 1,000 draws by themselves. With --peer, svy-sae's point
estimates follow, at its default of 200 simulations and without errors. It needs Python 3.12.

python examples/benchmarks/large_census.py [--peer] [ROWS ...]
"""

import argparse
import resource
import time

import numpy as np
import pandas as pd

from samplemodel import Design, small_areas
from samplemodel.analysis.areas import unit_level

AREAS, SAMPLED_AREAS, UNITS, LINE = 500, 300, 20, 12_000
TERMS = ["x1", "x2", "x3"]


def survey_and_census(rows: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    rng, area = np.random.default_rng(1), np.arange(rows) % AREAS
    census = pd.DataFrame({"area": area, **{name: rng.standard_normal(rows) for name in TERMS}})
    survey = census[: AREAS * UNITS].query("area < @SAMPLED_AREAS")
    log_income = 10 + survey[TERMS] @ [0.3, -0.2, 0.1] + rng.normal(0, 0.25, AREAS)[survey["area"]]
    income = np.exp(log_income + rng.normal(0, 0.5, len(survey)))
    return survey.assign(income=income, area_weight=AREAS / SAMPLED_AREAS, weight=rows / AREAS / UNITS), census


def ours(survey: pd.DataFrame, census: pd.DataFrame) -> dict[str, float]:
    predict, seconds = unit_level.predict, {}

    def timed(*arguments: object) -> object:
        start = time.perf_counter()
        found = predict(*arguments)
        seconds["predictions"] = time.perf_counter() - start
        return found

    unit_level.predict, start = timed, time.perf_counter()
    formula, design = (
        f"income ~ {' + '.join(TERMS)} + (1 | area)",
        Design(cluster_weight="area_weight", unit_weight="weight"),
    )
    small_areas(
        formula, survey, design, census, indicators=["share", "gap", "gini"], threshold=LINE, seed=1, progress=False
    )
    unit_level.predict, seconds["whole"] = predict, time.perf_counter() - start
    return seconds | {"peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}


def theirs(survey: pd.DataFrame, census: pd.DataFrame) -> float:
    import polars
    import svy_sae

    kinds = svy_sae.Indicator
    wanted = [kinds.POVERTY_HEADCOUNT, kinds.POVERTY_GAP, next(kind for kind in kinds if "gini" in kind.name.lower())]
    model, census, start = (
        svy_sae.UnitLevel(polars.from_pandas(survey)),
        polars.from_pandas(census),
        time.perf_counter(),
    )
    given = {"transformation": "log", "indicators": wanted, "threshold": LINE, "n_reps": 0, "rstate": 1}
    model.ebp("income", x=TERMS, area="area", pop_data=census, **given)
    return time.perf_counter() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("rows", nargs="*", type=int, default=[1_000_000, 10_000_000])
    parser.add_argument("--peer", action="store_true")
    given = parser.parse_args()
    for rows in given.rows:
        files = survey_and_census(rows)
        found = ours(*files) | ({"svy-sae": theirs(*files)} if given.peer else {})
        print(f"{rows:,} rows:", ", ".join(f"{name} {value:.2f}" for name, value in found.items()), flush=True)
