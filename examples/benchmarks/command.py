"""`samplemodel fit` as typed, with its checks, report and saved fit, on all cores.

A short first run compiles. With --release, a checkout of another version takes turns with this one.

python examples/benchmarks/command.py [--release FOLDER] [--surveys FOLDER] small|schools|turkey|each
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from samplemodel.simulate import school_population, school_sample

PAPER = [
    "score ~ region1 + region2 + sex + age1 + age2 + parents + (1 | school)",
    *["--cluster-prob", "cluster_prob", "--unit-prob", "unit_prob", "--size", "size", "--unit-stratum", "stratum"],
]
TURKEY = (
    "--cluster-weight W_SCHGRNRABWT --overall-weight W_FSTUWT --plausible-values PV1..10MATH "
    "--replicate-weights W_FSTURWT1..80 --replicate-method brr --fay 0.5"
)
COUNTRIES = 40


def schools(count: int, seed: int = 1) -> pd.DataFrame:
    """Of 12 pupils each, by the paper's scheme A2/B2."""
    rng = np.random.default_rng(seed)
    return school_sample(school_population(rng, schools=392 * count // 50), rng, schools=count)


def arguments(case: str, folder: Path, surveys: Path | None) -> list[str]:
    if case == "turkey":
        pupils, clusters = (
            str(surveys.resolve() / f"pisa2018_tur_{name}") for name in ("pupils.csv.gz", "schools.csv")
        )
        return [pupils, "math ~ ESCS + (1 | CNTSCHID)", "--cluster-file", clusters, *TURKEY.split()]
    if case == "each":
        countries = (schools(50, seed).assign(country=seed) for seed in range(COUNTRIES))
        pd.concat(countries).eval("school = 1000 * country + school").to_csv(folder / "data.csv")
    else:
        schools(50 if case == "small" else 1500).to_csv(folder / "data.csv")
    return ["data.csv", *PAPER, *["--methods", "sample-model"] * (case == "schools")]


def run(folder: Path, version: Path, words: list[str]) -> dict[str, float]:
    environment = os.environ | {"SAMPLEMODEL_CACHE": str(folder / "cache"), "PYTHONPATH": str(version.resolve())}
    with tempfile.TemporaryDirectory() as out:
        start, command = time.perf_counter(), [sys.executable, "-m", "samplemodel", "fit", *words, "--out", out]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        seconds, table = time.perf_counter() - start, pd.read_csv(next(Path(out).rglob("estimates.csv")))
    ess = table.query("method == 'sample-model'")["ess_bulk"].min()
    return {"seconds": seconds, "ess": ess, "ess a second": ess / seconds}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("case", choices=["small", "schools", "turkey", "each"])
    parser.add_argument("--release", type=Path, help="a checkout of the version to compare with")
    parser.add_argument("--surveys", type=Path, help="the folder with Turkey's PISA 2018 files")
    parser.add_argument("--repeats", type=int, default=3)
    given, this = parser.parse_args(), Path(__file__).resolve().parents[2]
    rivals = {"this": (this, [])} | ({"release": (given.release, [])} if given.release else {})
    if given.case == "each":
        rivals = {f"{jobs} jobs": (this, ["--each", "country", "--jobs", str(jobs)]) for jobs in (1, 2)}
    with tempfile.TemporaryDirectory() as name:
        words, short = arguments(given.case, Path(name), given.surveys), ["--draws", "10", "--tune", "10", "--no-check"]
        for version in dict.fromkeys(version for version, _ in rivals.values()):
            methods = [] if "--methods" in words else ["--methods", "sample-model,ignorable"]
            run(Path(name), version, [*words, *short, *methods])
        rows = [
            {"run": label, **run(Path(name), version, [*words, *further, "--seed", str(seed + 1)])}
            for seed in range(given.repeats)
            for label, (version, further) in rivals.items()
        ]
    print(pd.DataFrame(rows).groupby("run").agg(["mean", "sem"]).round(2).to_string())


if __name__ == "__main__":
    main()
