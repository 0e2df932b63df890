"""Sums up groups of scenarios in a few figures for each method, against a reference method."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.simulate.study import FIELDS, Study

_USED = [FIELDS.index(name) for name in ("covered", "squared_error", "length", "interval_score")]
MEANS = ("coverage", "rmse_ratio", "length_ratio", "score_ratio")


def overview(study: Study, records: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """A row for each of the study's groups and each method that gives intervals. A cell is a scenario's parameter."""
    rows = []
    for (group, scenarios), (part, wanted) in product((study.groups or {}).items(), (study.parts or {"": ()}).items()):
        by_scenario = [[record["methods"] for record in records if record["scenario"] == name] for name in scenarios]
        for method in dict.fromkeys(name for runs in by_scenario for run in runs for name in run):
            cells = [_cells(runs, method, study.reference, wanted) for runs in by_scenario]
            if found := [each for each in cells if each is not None]:
                rows.append({"group": f"{group}: {part}" if part else group, "method": method} | _figures(found))
    return pd.DataFrame(rows)


def _cells(runs: list[Mapping[str, Any]], method: str, reference: str | None, wanted: Sequence[str]) -> Array | None:
    """One scenario's `MEANS` by parameter: first from all replicates, then from each jackknife sample of them.

    Only replicates in which both methods gave an answer count, and only the parameters `wanted` if any are named.
    """
    pair = (method, reference or method)
    both = [[run[name]["values"] for name in pair] for run in runs if all("values" in run.get(n, ()) for n in pair)]
    parameters = [name for name in (both[0][0] if both else ()) if all(name in part for run in both for part in run)]
    if not (parameters := [name for name in parameters if name in wanted or not wanted]):
        return None
    values = np.array([[[part[name] for name in parameters] for part in run] for run in both])[..., _USED]
    if np.isnan(values[:, 0, :, 0]).all():
        return None
    total = values.sum(axis=0)
    with np.errstate(all="ignore"):
        means = np.concatenate([total[None] / len(values), (total - values) / (len(values) - 1)])
        ratios = means[:, 0] / means[:, 1]
    return np.stack([100 * means[:, 0, :, 0], np.sqrt(ratios[..., 1]), ratios[..., 2], ratios[..., 3]], axis=-1)


def _figures(scenarios: list[Array]) -> dict[str, float]:
    """Scenarios are independent, and the cells of one share their samples."""
    cells = np.vstack([scenario[0] for scenario in scenarios])
    variance = np.sum([part[1:].sum(axis=1).var(axis=0) * (len(part) - 2) for part in scenarios], axis=0)
    figures: dict[str, float] = {"cells": len(cells)}
    for name, mean, error in zip(MEANS, cells.mean(axis=0), np.sqrt(variance) / len(cells), strict=True):
        figures |= {name: float(mean), f"{name}_mcse": float(error)}
    return figures | {"worst_coverage": float(cells[:, 0].min()), "worst_rmse_ratio": float(cells[:, 1].max())}
