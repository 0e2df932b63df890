"""Estimates against the odds ratio of responding."""

from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.report.plots import BLUE, GREY, ORANGE, RED, label, panels

_TICKS = {0.1: "1/10", 1 / 3: "1/3", 1: "1", 3: "3", 10: "10"}


def draw(
    curves: pd.DataFrame,
    points: pd.DataFrame,
    surface: pd.DataFrame | None,
    values: pd.Series,
    yardstick: pd.Series,
    level: float,
) -> Any:
    """A row for each of the `values`, with a panel for each stage and one for any `surface`."""
    stages = list(yardstick.index)
    width = len(stages) + (surface is not None)
    figure, axes = panels(len(values) * width, 3, 3.1, 2.2)
    for number, (name, value) in enumerate(values.items()):
        row = axes[number * width : (number + 1) * width]
        for panel, stage in zip(row, stages, strict=False):
            curve, tipped = (each[(each["stage"] == stage) & (each["parameter"] == name)] for each in (curves, points))
            _curve(panel, curve, tipped[["below", "above"]].to_numpy().ravel(), value, yardstick[stage])
            panel.set_xlabel(f"odds ratio for {stage}s", fontsize=9)
        if surface is not None:
            row[1].sharey(row[0])
            row[0].autoscale(axis="y")
            _contour(row[-1], surface[surface["parameter"] == name], value)
        for panel in row:
            panel.set_title(label(name), fontsize=10)
            _odds_axis(panel.xaxis)
    figure.set_figheight(figure.get_figheight() + 0.5)
    legend = "Dots: tipping points. Dotted: the weights' own odds ratio."
    legend += "\nShaded in the contours: another conclusion than at 1." * (surface is not None)
    figure.suptitle(f"Estimates with {100 * level:g}% intervals under nonresponse\n{legend}", fontsize=10)
    return figure


def _odds_axis(axis: Any) -> None:
    """Panels are drawn on the log of the odds ratio."""
    axis.set_ticks(np.log(list(_TICKS)), list(_TICKS.values()))


def _curve(panel: Any, curve: pd.DataFrame, tipped: Any, value: float, yardstick: float) -> None:
    place = np.log(curve["odds"])
    panel.fill_between(place, curve["lower"], curve["upper"], color=BLUE, alpha=0.2, linewidth=0)
    panel.plot(place, curve["estimate"], color=BLUE)
    # A value far from the intervals would flatten them.
    low, high = curve["lower"].min(), curve["upper"].max()
    if 2 * low - high < value < 2 * high - low:
        panel.axhline(value, color="black", linewidth=0.8)
        panel.plot(np.log(tipped), [value, value], "o", color=RED, markersize=5)
    if 0.1 <= yardstick <= 10:
        panel.axvline(np.log(yardstick), color=GREY, linestyle=":")
    panel.locator_params(axis="y", nbins=4)


def _smoothed(rows: pd.DataFrame, column: str, places: Array) -> Array:
    """As (cluster odds, unit odds), between the points at which the answer was computed."""
    from scipy.interpolate import PchipInterpolator

    table = rows.pivot(index="cluster_odds", columns="unit_odds", values=column)
    if table.isna().any(axis=None):
        return np.full((len(places), len(places)), np.nan)
    by_cluster = PchipInterpolator(np.log(table.index), table.to_numpy())(places)
    return PchipInterpolator(np.log(table.columns), by_cluster, axis=1)(places)


def _contour(panel: Any, rows: pd.DataFrame, value: float) -> None:
    places = np.linspace(np.log(rows["unit_odds"].min()), np.log(rows["unit_odds"].max()), 25)
    estimate, lower, upper = (_smoothed(rows, column, places) for column in ("estimate", "lower", "upper"))
    if np.isnan(estimate).any():
        panel.text(0, 0, "no estimate at some odds ratios", ha="center", fontsize=9)
        return
    grid, centre = (places, places), len(places) // 2
    # The distance of each end from the value is positive on the side where it lies at the centre.
    margins = [(end - value) * np.sign(end[centre, centre] - value) for end in (lower, upper)]
    if (least := np.min(margin := np.minimum(*margins))) < 0:
        panel.contourf(*grid, margin, [least, 0], colors=[ORANGE], alpha=0.35)
        panel.contour(*grid, margin, [0], colors=[RED])
    lines = panel.contour(*grid, estimate, 5, colors=[BLUE], linewidths=0.8, linestyles="solid")
    panel.clabel(lines, fontsize=8)
    panel.plot(0, 0, "+", color="black")
    panel.set_xlabel("odds ratio for units", fontsize=9)
    panel.set_ylabel("for clusters", fontsize=9)
    _odds_axis(panel.yaxis)
