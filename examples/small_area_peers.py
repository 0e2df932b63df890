"""Compares predictions with those of the R packages emdi and sae, on the data that they ship.

FOLDER has `data/` with `eusilcA_smp` and `eusilcA_pop` of emdi as eusilc_sample.csv and eusilc_census.csv, and the corn
data of sae as corn_sample.csv and corn_frame.csv; and `reference/` with the two packages' predictions, as
eusilc_ebp.csv and corn_eblup.csv.

python examples/small_area_peers.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from small_area_study import INCOME, POVERTY_LINE

from samplemodel import SampleModel


def gini(income: pd.Series) -> float:
    return np.sort(income) @ np.arange(1 - len(income), len(income), 2) / (len(income) * income.sum())


# Each indicator's arguments to `predict`, and its value in a district whose incomes are all known.
INDICATORS = {
    "mean": ({}, "mean"),
    "share": ({"threshold": POVERTY_LINE}, lambda income: np.mean(income < POVERTY_LINE)),
    "gap": ({"quantity": "gap", "threshold": POVERTY_LINE}, lambda income: (1 - income / POVERTY_LINE).clip(0).mean()),
    "gini": ({"quantity": "gini"}, gini),
    "median": ({"probability": 0.5}, "median"),
}


def beside_emdi(folder: Path, draws: int = 1000, seed: int = 1, calibrated: bool = False) -> pd.DataFrame:
    """Each indicator's RMSE over the districts, its ratio to emdi's, and the coverage and length of 95% intervals."""
    data, census = (pd.read_csv(folder / "data" / f"eusilc_{name}.csv") for name in ("sample", "census"))
    emdi = pd.read_csv(folder / "reference" / "eusilc_ebp.csv", index_col="district").query("transform != 'log'")
    fit = SampleModel(INCOME, data, transform="box-cox").fit(draws=draws, seed=seed, progress=False)
    rows = {}
    for name, (request, indicator) in INDICATORS.items():
        prediction = (fit.calibrated() if calibrated else fit).predict(census, draws=draws, progress=False, **request)
        table = prediction.assign(truth=census.groupby("district")["eqIncome"].agg(indicator), emdi=emdi[name])
        for sampled, part in table.groupby("sampled"):
            rmse, other = (np.sqrt(np.mean((part[column] - part["truth"]) ** 2)) for column in ("estimate", "emdi"))
            coverage = 100 * part["truth"].between(part["lower"], part["upper"]).mean()
            length = (part["upper"] - part["lower"]).mean()
            rows["sampled" if sampled else "unsampled", name] = [rmse, other, rmse / other, coverage, length]
    print(fit.summary().loc["lambda", ["estimate", "se"]].to_dict())
    return pd.DataFrame(rows, ["rmse", "emdi", "ratio", "coverage", "length"]).T.sort_index(
        level=0, sort_remaining=False
    )


def beside_sae(folder: Path) -> pd.Series:
    """Each county's prediction less sae's, in hectares."""
    data, frame = (pd.read_csv(folder / "data" / f"corn_{name}.csv") for name in ("sample", "frame"))
    fit = SampleModel("CornHec ~ CornPix + SoyBeansPix + (1 | County)", data).fit(seed=1, progress=False)
    sae = pd.read_csv(folder / "reference" / "corn_eblup.csv", index_col="County")["eblup"]
    return fit.predict(frame, units="segments")["estimate"] - sae


if __name__ == "__main__":
    own, calibrated = (beside_emdi(Path(sys.argv[1]), calibrated=each) for each in (False, True))
    print(own.round(4), "Calibrated:", calibrated.round(4), sep="\n")
    print("Calibrated over the model's own:", (calibrated / own)[["rmse", "length"]].round(3), sep="\n")
    print(f"Corn: at most {beside_sae(Path(sys.argv[1])).abs().max():.2f} hectares from sae")
