"""The area-level model on all US counties: with neighbours, and by REML beside svy-sae, which needs Python 3.12.

The direct estimates are the counties' poverty rates with noise added.

python examples/benchmarks/area_level.py us_counties.csv us_county_neighbours.csv
"""

import resource
import sys
import time
import timeit

import numpy as np
import pandas as pd

from samplemodel import fay_herriot

COVARIATES = ["bachelors_2010", "age_over_65_2010", "homeownership_2010"]
FORMULA = f"direct ~ {' + '.join(COVARIATES)}"


def counties(path: str) -> pd.DataFrame:
    table, rng = pd.read_csv(path)[["fips", "poverty_2010", *COVARIATES]], np.random.default_rng(1)
    variance = rng.uniform(1, 16, len(table))
    return table.assign(direct=table["poverty_2010"] + rng.normal(0, np.sqrt(variance)), variance=variance)


def with_neighbours(table: pd.DataFrame, pairs: pd.DataFrame, method: str) -> None:
    start = time.perf_counter()
    fit = fay_herriot(FORMULA, table, "variance", "fips", method=method, neighbours=pairs, seed=1)
    found, ess = fit.predict(), fit.summary().get("ess_bulk", pd.Series()).min()
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    covered = table["poverty_2010"].set_axis(found.index).between(found["lower"], found["upper"]).mean()
    print(f"{method}, {len(table):,} counties: {seconds:.1f} s, {peak:.2f} GB, ESS {ess:.0f}, coverage {covered:.1%}")


def beside_svy_sae(table: pd.DataFrame) -> None:
    """The two take turns. The first round, in which svy-sae compiles, is left out."""
    import polars
    import svy_sae

    theirs = svy_sae.AreaLevel(polars.from_pandas(table))
    calls = {
        "samplemodel": lambda: fay_herriot(FORMULA, table, "variance", "fips", method="reml").predict(),
        "svy-sae": lambda: theirs.fh("direct", x=COVARIATES, area="fips", variance="variance"),
    }
    seconds = pd.DataFrame([{name: timeit.timeit(call, number=1) for name, call in calls.items()} for _ in range(16)])
    print(seconds[1:].assign(ratio=seconds["samplemodel"] / seconds["svy-sae"]).agg(["median", "sem"]).round(4))


if __name__ == "__main__":
    data, neighbours = counties(sys.argv[1]), pd.read_csv(sys.argv[2])
    with_neighbours(data, neighbours, "bayes")
    with_neighbours(data, neighbours, "reml")
    beside_svy_sae(data)
