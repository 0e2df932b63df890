"""Times predictions beside another version of the package, and from censuses of half a million and five million rows.

Each job runs in its own process, and only `predict` is timed. `--beside` is a folder that holds a checkout of the
other version.

python examples/benchmarks/prediction.py [--beside FOLDER] [--draws 4000] [JOB ...]
"""

import argparse
import os
import resource
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scale import DESIGN, survey

from samplemodel import SampleModel, SampleModelWarning

Job = tuple[SampleModel, pd.DataFrame, dict[str, Any]]


def repeated_rows(weighted: bool) -> Job:
    """100 sampled clusters of 7,300 units, with four binary covariates: 1,600 distinct rows."""
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(100), 7_300)
    census = pd.DataFrame(rng.integers(2, size=(len(cluster), 4)), columns=list("abcd")).assign(cluster=cluster)
    data = census.groupby("cluster").head(20)
    y = data[list("abcd")].sum(axis=1) / 2 + rng.normal(0, 0.5, 100)[data["cluster"]] + rng.normal(size=len(data))
    data = data.assign(y=y, school_weight=1.0, pupil_weight=np.exp(6 - 0.2 * y + rng.normal(0, 0.3, len(y))))
    model = SampleModel("y ~ a + b + c + d + (1 | cluster)", data, DESIGN if weighted else None)
    return model, census, {"threshold": 0.5}


def many_clusters(own_covariate: bool = False) -> Job:
    """100,000 clusters of unknown size, of which 100 were sampled. With `own_covariate`, no two are alike."""
    data = survey(100_000, 5).assign(z=lambda table: np.sin(table["school"]))
    model = SampleModel(f"y ~ x0 + x1{' + z' * own_covariate} + (1 | school)", data[data["school"] < 100], DESIGN)
    return model, data.groupby("school", as_index=False)[["x0", "x1", "z"]].mean(), {}


def distinct_rows(rows: int, **request: Any) -> Job:
    """Households in villages of 250, in districts of 40 villages, with ten continuous covariates and a log income."""
    rng, village = np.random.default_rng(0), np.arange(rows) // 250
    census = pd.DataFrame({f"x{k}": rng.standard_normal(rows) for k in range(10)}, copy=False)
    census = census.assign(village=village, district=village // 40, people=rng.integers(1, 8, rows))
    data = census[(village < 2_000) & (village % 10 == 0)].groupby("village").head(10)
    effects = rng.normal(0, 0.2, 50)[data["district"]] + rng.normal(0, 0.2, 2_000)[data["village"]]
    data = data.assign(income=np.exp(9 + data["x0"] / 4 + effects + rng.normal(0, 0.5, len(data))))
    formula = f"income ~ {' + '.join(census.columns[:10])} + (1 | district/village)"
    return SampleModel(formula, data, transform="log"), census, {"by": "district", "weights": "people", **request}


BESIDE = {
    "shares": partial(repeated_rows, False),
    "shares-weighted": partial(repeated_rows, True),
    "means": many_clusters,
    "means-unlike": partial(many_clusters, True),
}
GROWING = {"census-share": {"threshold": 6_000}, "census-gini": {"quantity": "gini"}}
ROWS = (500_000, 5_000_000)


def measure(job: str, draws: int, rows: int) -> None:
    warnings.simplefilter("ignore", SampleModelWarning)
    model, frame, request = BESIDE[job]() if job in BESIDE else distinct_rows(rows, **GROWING[job])
    fit = model.fit(seed=1, progress=False)
    start = time.perf_counter()
    prediction = fit.predict(frame, draws=draws, **request)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    print(seconds, peak, prediction["estimate"].mean(), prediction["se"].mean())


def timed(label: str, job: str, draws: int, rows: int = 0, package: str | None = None) -> float:
    command = [sys.executable, __file__, "--one", job, str(draws), str(rows)]
    environment = os.environ | ({"PYTHONPATH": str(Path(package).resolve())} if package else {})
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=environment).stdout
    seconds, peak, estimate, se = map(float, output.split())
    print(f"{job:16} {label:15} {seconds:7.2f} s {peak:5.2f} GB  mean estimate {estimate:.4f}, se {se:.4f}", flush=True)
    return seconds


if __name__ == "__main__" and sys.argv[1:2] == ["--one"]:
    measure(sys.argv[2], *map(int, sys.argv[3:]))
elif __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("jobs", nargs="*", default=[*BESIDE, *GROWING])
    parser.add_argument("--beside")
    parser.add_argument("--draws", type=int, default=4_000)
    given = parser.parse_args()
    for job in given.jobs:
        if job in GROWING:
            smaller, larger = (timed(f"{rows:,} rows", job, given.draws, rows) for rows in ROWS)
            print(f"{job:16} {larger / smaller:.1f} times as long for ten times the rows")
            continue
        seconds = timed("this version", job, given.draws)
        if given.beside:
            print(f"{job:16} {timed('the other', job, given.draws, package=given.beside) / seconds:.1f} times as fast")
