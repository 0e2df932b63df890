"""Plots of predictions for clusters and areas. Each returns a matplotlib Figure."""

import math
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.report.plots import BLUE, GREY, RED, label, panels

_MOST_DRAWN, _MOST_NAMED = 600, 40


def _thinned(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[:: math.ceil(len(table) / _MOST_DRAWN) or 1]


def _name_places(panel: Any, labels: pd.Index) -> None:
    """Few areas are named along the axis, where they stand at 1, 2, ..."""
    if len(labels) <= _MOST_NAMED:
        names = [" / ".join(map(str, name)) if isinstance(name, tuple) else name for name in labels]
        panel.set_xticks(range(1, len(labels) + 1), [label(name, 20) for name in names], rotation=90, fontsize=8)


def caterpillar(table: pd.DataFrame, quantity: str, level: float, rows: str) -> Any:
    """`rows` says what the table's rows are: "clusters" or "areas"."""
    figure, (panel,) = panels(1, 1, 9.4, 4.2)
    ordered = table.sort_values("estimate").assign(place=np.arange(1, len(table) + 1))
    few, thinned = len(table) <= 150, False
    for sampled, line, dot, name in ((False, "#A6A6A6", "#555555", "unsampled"), (True, BLUE, BLUE, "sampled")):
        group = ordered[ordered["sampled"] == sampled]
        drawn = _thinned(group)
        thinned |= len(drawn) < len(group)
        if len(drawn):
            panel.vlines(drawn["place"], drawn["lower"], drawn["upper"], line, linewidth=1.4 if few else 0.8)
            panel.plot(
                drawn["place"], drawn["estimate"], "o", color=dot, markersize=4 if few else 2 + sampled, label=name
            )
    if drawn["direct"].notna().any():
        panel.plot(drawn["place"], drawn["direct"], "x", color=RED, markersize=4, label="direct estimate")
    _name_places(panel, ordered.index)
    panel.set_xlabel(f"{rows.capitalize()} in order of their prediction" + " (evenly thinned)" * thinned)
    panel.set_ylabel(label(quantity, 50))
    panel.set_title(f"Predictions with {100 * level:g}% intervals", fontsize=11)
    panel.legend(frameon=False, loc="upper left", markerscale=1.6)
    return figure


def stacked_shares(shares: pd.DataFrame, quantity: str, rows: str) -> Any:
    """`shares` has a column for each category, from the lowest."""
    from matplotlib import colormaps

    figure, (panel,) = panels(1, 1, 9.4, 4.2)
    ordered = _thinned(shares.iloc[np.argsort(shares.to_numpy() @ np.arange(shares.shape[1]))])
    edges, bottom = np.arange(len(ordered) + 1) + 0.5, np.zeros(len(ordered))
    colours = colormaps["cividis"](np.linspace(0.05, 0.95, shares.shape[1]))
    for (category, share), colour in zip(ordered.items(), colours, strict=True):
        top = bottom + share.to_numpy()
        panel.stairs(top, edges, baseline=bottom, fill=True, color=colour, label=label(category, 20))
        bottom = top
    _name_places(panel, ordered.index)
    panel.set(xlim=edges[[0, -1]], ylim=(0, 1), ylabel=label(quantity, 50))
    panel.set_xlabel(
        f"{rows.capitalize()} in order of their mean category" + " (evenly thinned)" * (len(ordered) < len(shares))
    )
    panel.set_title("Predicted shares", fontsize=11)
    figure.legend(frameon=False, loc="outside right center", reverse=True)
    return figure


def diagnostics(table: pd.DataFrame, quantity: str, max_cv: float) -> Any:
    figure, (agreement, precision) = panels(2, 2, 4.7, 4.2)
    both = _thinned(table[table["direct"].notna()])
    agreement.errorbar(
        both["estimate"], both["direct"], both["direct_se"], fmt="o", color=BLUE, ecolor="#BBBBBB", markersize=3.5
    )
    if len(both):
        ends = [both["estimate"].min(), both["estimate"].max()]
        agreement.plot(ends, ends, color="black", linestyle="--", linewidth=1, label="equal")
        agreement.legend(frameon=False, loc="upper left")
    agreement.set(xlabel="Prediction", ylabel="Direct estimate, ± one standard error")
    agreement.set_title("Do the two agree on average?", fontsize=10)

    ordered = table.sort_values(["n", "cv"], ascending=[True, False])
    ordered = _thinned(ordered.assign(place=np.arange(1, len(table) + 1)))
    place, unsampled = ordered["place"], (ordered["n"] == 0).fillna(False).to_numpy(dtype=bool)
    precision.plot(place, 100 * ordered["direct_cv"], "x", color=RED, markersize=4, label="direct")
    for chosen, colour, name in ((~unsampled, BLUE, "prediction"), (unsampled, GREY, "prediction, unsampled")):
        if chosen.any():
            precision.plot(place[chosen], 100 * ordered["cv"][chosen], "o", color=colour, markersize=3.5, label=name)
    precision.axhline(100 * max_cv, color="black", linestyle="--", linewidth=1, label="limit of reliability")
    precision.set_xlabel("Areas in order of sample size" + " (evenly thinned)" * (len(ordered) < len(table)))
    precision.set_ylabel("Coefficient of variation (%)")
    precision.set_ylim(0, min(precision.get_ylim()[1], 150))
    precision.set_title("How much precision is gained?", fontsize=10)
    figure.legend(*precision.get_legend_handles_labels(), frameon=False, loc="outside lower right", ncols=4, fontsize=9)
    figure.suptitle(label(quantity[:1].upper() + quantity[1:], 80), fontsize=11)
    return figure
