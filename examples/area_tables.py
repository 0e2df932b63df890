"""Makes the further tables of examples/results/small-areas.md from a finished `samplemodel study areas`.

python examples/area_tables.py results/areas
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

OURS, WITHOUT = "small_areas", "no selection model"


def cells(folder: Path) -> pd.DataFrame:
    """A row for each population, design, kind of area and indicator, with each method's figures side by side."""
    table = pd.read_csv(folder / "summary.csv")
    table = table[~table["scenario"].str.contains("-areas/|-map/")].copy()  # Those are of area-level.md.
    table[["population", "design"]] = table["scenario"].str.split("/", expand=True)
    table[["areas", "indicator"]] = table["parameter"].str.split(expand=True)
    return table.set_index(["population", "design", "areas", "indicator", "method"]).unstack()


def by_population(table: pd.DataFrame) -> pd.DataFrame:
    """Means over the designs and indicators. The direct estimator has sampled areas only."""
    figures = pd.DataFrame(
        {
            "coverage": table["coverage"][OURS],
            "RMSE / plain": table["rmse"][OURS] / table["rmse"]["plain"],
            "direct's coverage": table["coverage"]["direct"],
            "length / direct": table["length"][OURS] / table["length"]["direct"],
            "score / direct": table["interval_score"][OURS] / table["interval_score"]["direct"],
        }
    )
    return figures.groupby(["areas", "population"]).mean()


def selection_gain(table: pd.DataFrame) -> dict[str, float]:
    """For unsampled areas under oversampling. The floor is what removing all of the bias at no cost would give."""
    part = table.xs(("oversample", "unsampled"), level=["design", "areas"])
    bias, rmse = part["bias"], part["rmse"]
    return {
        "RMSE over that without a selection model": (rmse[OURS] / rmse[WITHOUT]).mean(),
        "its floor": np.sqrt(1 - (bias[WITHOUT] / rmse[WITHOUT]) ** 2).mean(),
        **{
            f"bias of means over RMSE, {name}": (bias[name] / rmse[name])[:, "mean"].mean()
            for name in ("plain", WITHOUT, OURS)
        },
    }


if __name__ == "__main__":
    found = cells(Path(sys.argv[1]))
    print(by_population(found).round(2).to_string())
    print(pd.Series(selection_gain(found)).round(3).to_string())
