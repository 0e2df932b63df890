"""Time and peak memory up to PISA's size: 600,000 pupils, 20,000 schools, 10 covariates.

Each case runs in its own process, after a small fit that loads the libraries and the compiled model. The time is
the median of up to five runs, as many as start within eight seconds. With --release, a checkout of another version
takes turns with this one, and `gain` is the ratio of their smallest bulk ESS per second, or else of their speeds.

python examples/benchmarks/scale.py [--release FOLDER] [--schools N ...] [CASE ...]
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from samplemodel import Design, SampleModel, SampleModelWarning, StratifiedPropensity, el, pml, pw

TERMS = " + ".join(f"x{k}" for k in range(10))
FORMULA = f"y ~ {TERMS} + (1 | school)"
DESIGN = Design(cluster_weight="school_weight", unit_weight="pupil_weight")
THREE_LEVELS = Design(cluster_weight={"school": "school_weight"}, unit_weight="pupil_weight")


def survey(schools: int, pupils: int = 30) -> pd.DataFrame:
    rng, school = np.random.default_rng(0), np.repeat(np.arange(schools), pupils)
    effect, country = rng.normal(0, 0.5, schools), school % 80
    X = rng.standard_normal((len(school), 10))
    y = X.sum(axis=1) / 5 + effect[school] + rng.normal(0, 0.3, 80)[country] + rng.standard_normal(len(school))
    stratum = np.digitize(y + rng.standard_normal(len(y)), [-1, 1])
    weight = np.exp(4 - effect + rng.normal(0, 0.5, schools))[school]
    columns = {"school": school, "country": country, "y": y, "stratum": stratum}
    return (
        pd.DataFrame(X)
        .add_prefix("x")
        .assign(**columns, school_weight=weight, pupil_weight=np.array([4.0, 6, 3])[stratum])
    )


def bayesian(data: pd.DataFrame) -> pd.DataFrame:
    return SampleModel(FORMULA, data, DESIGN, unit_selection=None).fit(seed=1, progress=False).summary()


def stratified(data: pd.DataFrame) -> pd.DataFrame:
    model = SampleModel(FORMULA, data, DESIGN, unit_selection=StratifiedPropensity("stratum"))
    return model.fit(seed=1, progress=False).summary()


def bernoulli(data: pd.DataFrame) -> pd.DataFrame:
    model = SampleModel(FORMULA, data.assign(y=1 * (data["y"] > 0)), DESIGN, family="bernoulli", unit_selection=None)
    return model.fit(seed=1, progress=False).summary()


FULL = [(2_000, 30), (20_000, 30)]
CASES = {
    "pw": (lambda data: pw(FORMULA, data, DESIGN).summary(), FULL),
    "el": (lambda data: el(FORMULA, data, DESIGN).summary(), FULL),
    "pml-three-levels": (lambda data: pml(f"y ~ {TERMS} + (1 | country/school)", data, THREE_LEVELS).summary(), FULL),
    "sample-model": (bayesian, FULL),
    "sample-model-by-pupils": (bayesian, [(500, 10), (500, 100)]),
    "stratified": (stratified, FULL),
    "bernoulli": (bernoulli, [(200, 30), (2_000, 30)]),
}


def measure(case: str, schools: int, pupils: int) -> dict[str, float]:
    warnings.simplefilter("ignore", SampleModelWarning)
    run, data = CASES[case][0], survey(schools, pupils)
    run(survey(160, 6))
    seconds: list[float] = []
    while len(seconds) < 5 and sum(seconds) < 8:
        start = time.perf_counter()
        table = run(data)
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    least = {name: table[name].min() for name in ("ess_bulk", "ess_tail") if name in table}
    return {"seconds": np.median(seconds), "GB": peak, **least}


def in_a_process(version: Path, *arguments: object) -> dict[str, float]:
    command = [sys.executable, __file__, "--one", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(version)}
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def speed(found: dict[str, float]) -> float:
    return found.get("ess_bulk", 1) / found["seconds"]


def show(label: str, found: dict[str, float]) -> None:
    print(f"{label:48}", *(f"{name} {value:<8.4g}" for name, value in found.items()), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--release", type=Path, help="a checkout of the version to compare with")
    parser.add_argument("--schools", type=int, nargs="+", help="only these of each case's sizes")
    given = parser.parse_args()
    for case in given.cases:
        smaller = None
        for schools, pupils in (size for size in CASES[case][1] if not given.schools or size[0] in given.schools):
            label = f"{case}, {schools * pupils:,} rows"
            found = in_a_process(Path(__file__).resolve().parents[2], case, schools, pupils)
            if given.release:
                released = in_a_process(given.release, case, schools, pupils)
                show(f"{label}, release", released)
                found["gain"] = speed(found) / speed(released)
            show(label, found | ({"times the smaller": found["seconds"] / smaller} if smaller else {}))
            smaller = found["seconds"]


if __name__ == "__main__" and sys.argv[1:2] == ["--one"]:
    print(json.dumps(measure(sys.argv[2], *map(int, sys.argv[3:]))))
elif __name__ == "__main__":
    main()
