"""A whole tipping analysis of PISA 2000, in multiples of the time of one fit. The two take turns.

python examples/benchmarks/tipping.py pisa2000.dta
"""

import sys
import time

import pandas as pd

from samplemodel import Design, SampleModel, read_table

FORMULA = "isei ~ female + high_school + college + one_for + both_for + test_lang + (1 | id_school)"
DESIGN = Design(cluster_weight="wnrschbw", overall_weight="w_fstuwt")


def measure(data: pd.DataFrame, seed: int) -> dict[str, float]:
    start = time.perf_counter()
    fit = SampleModel(FORMULA, data, DESIGN).fit(seed=seed, progress=False)
    fitted = time.perf_counter()
    tipping = fit.tipping(unit_rate=0.85, cluster_rate=0.7)
    tipped = time.perf_counter()
    tipping.plot()
    one_fit = fitted - start
    return {
        "fit, s": one_fit,
        "points": (tipped - fitted) / one_fit,
        "with plot": (time.perf_counter() - fitted) / one_fit,
    }


if __name__ == "__main__":
    pupils = read_table(sys.argv[1])
    # The first round compiles and imports.
    print(pd.DataFrame([measure(pupils, seed) for seed in range(8)][1:]).agg(["mean", "sem"]).round(2))
