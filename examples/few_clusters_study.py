"""How often a label that a few of Turkey's PISA schools get at random is "significant", and how often that is told.

The label has no effect, so 100 less the coverage is the rate of rejection at 5%.

python examples/few_clusters_study.py --surveys FOLDER --out results/few-clusters
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import SAMPLER, main

from samplemodel import Design, SampleModel, cml, el, join_clusters, pairwise, pml, pw, read_table, wee
from samplemodel.simulate import Scenario, Study

FORMULA = "PV1MATH ~ label + (1 | CNTSCHID)"
DESIGN = Design(cluster_weight="W_SCHGRNRABWT", overall_weight="W_FSTUWT")


def mark(count: int, pupils: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return pupils.assign(label=pupils["CNTSCHID"].isin(rng.choice(pupils["CNTSCHID"].unique(), count, replace=False)))


def judged(result: Any) -> pd.DataFrame:
    """The label's interval, and as "warned" 100 if a warning about the variance names it."""
    warned = any(note.category and note.scope == "variance" and "label" in note.text for note in result.notes)
    flag = pd.DataFrame({"estimate": 100.0 * warned}, ["warned"])
    return pd.concat([pd.DataFrame(result.coefficients()).loc[["label"]], flag]).assign(truth=0.0)


def design_based(method: Any, data: pd.DataFrame, seed: int, **arguments: Any) -> pd.DataFrame:
    return judged(method(FORMULA, data, DESIGN, **arguments))


def calibrated(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    return judged(SampleModel(FORMULA, data, DESIGN).fit(draws=500, seed=seed, **SAMPLER).calibrated())


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--surveys", type=Path, required=True, help="the folder of the PISA files")
    folder = parser.parse_known_args()[0].surveys
    pupils = read_table(folder / "pisa2018_tur_pupils.csv.gz", ["CNTSCHID", "W_FSTUWT", "PV1MATH"])
    pupils = join_clusters(pupils, read_table(folder / "pisa2018_tur_schools.csv"), "CNTSCHID")
    estimators = {method.__name__: partial(design_based, method) for method in (pw, pml, cml, wee, pairwise, el)}
    estimators |= {"pw, leverage": partial(design_based, pw, leverage=True), "calibrated": calibrated}
    scenarios = [
        Scenario(f"{count} schools", pupils, partial(mark, count), estimators, None, 200) for count in (2, 3, 5, 20)
    ]
    main(Study("few clusters", scenarios), parser)
