"""Small charts that need no plotting library. They hold positions only, and `page.html` draws them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.report.tables import number

MOST_PANELS = 24
_MARGIN = 3.0
_BINS = 24


@dataclass(frozen=True)
class Interval:
    """An estimate with its interval, in percent of the chart's width. `line` is where zero or the truth lies."""

    lower: float
    estimate: float
    upper: float
    line: float | None
    role: str
    kind = "interval"


@dataclass(frozen=True)
class Histogram:
    """The heights of equal bins in percent of the tallest, and where the data lie in percent of the width."""

    heights: list[float]
    observed: float
    kind = "histogram"


@dataclass(frozen=True)
class Panel:
    """Charts with their labels, one above the other. `ends` are the values at the ends of their shared axis."""

    title: str
    rows: list[tuple[str, Interval | Histogram | None]]
    ends: tuple[str, str] | None = None


def forest(table: pd.DataFrame, roles: Mapping[str, str], truth: Mapping[str, float] | None = None) -> list[Panel]:
    """A panel for each `parameter` of a comparison, with an interval for each `method`."""
    panels = []
    for parameter, rows in list(table.groupby("parameter", sort=False))[:MOST_PANELS]:
        line = (truth or {}).get(parameter)
        values = rows[["lower", "estimate", "upper"]].to_numpy(float)
        ends = np.r_[values[np.isfinite(values)], [] if line is None else line]
        if not len(ends) or not np.ptp(ends):
            continue
        if line is None and not truth and ends.min() < 0 < ends.max():
            line = 0.0
        axis = ([ends.min(), ends.max()], [_MARGIN, 100 - _MARGIN])
        places = np.interp(np.where(np.isnan(values), values[:, [1]], values), *axis).round(1).tolist()
        mark = None if line is None else round(float(np.interp(line, *axis)), 1)
        charts: list[tuple[str, Interval | Histogram | None]] = [
            (method, Interval(lower, estimate, upper, mark, roles.get(method, "other")))
            for (lower, estimate, upper), method in zip(places, rows["method"], strict=True)
            if np.isfinite(estimate)
        ]
        low, high = (number(end, float(np.ptp(ends))) for end in axis[0])
        panels.append(Panel(str(parameter), charts, (low, high)))
    return panels


def has_spread(values: Array) -> bool:
    """Whether they differ by more than rounding, so that bins can be laid over them."""
    return bool(np.ptp(values) > 1e-9 * np.abs(values).max())


def histogram(observed: Array | float, replicated: Array) -> Histogram | None:
    """Where a statistic lies among its replicates. One that varies with the draw is shown by its gaps from them."""
    centre = float(np.mean(observed))
    values = replicated - observed + centre
    values = values[np.isfinite(values)]
    if not len(values) or not np.isfinite(centre) or not has_spread(np.r_[values, centre]):
        return None
    counts, edges = np.histogram(values, _BINS, (min(values.min(), centre), max(values.max(), centre)))
    place = np.interp(centre, edges[[0, -1]], [1, 99])
    return Histogram((100 * counts / counts.max()).round().tolist(), round(float(place), 1))
