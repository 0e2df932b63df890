"""The plots. Each returns a matplotlib Figure, and leaves pyplot's global state alone."""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.text import printable
from samplemodel.report.charts import has_spread

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE, ORANGE, GREY, RED = "#0072B2", "#E69F00", "#7F7F7F", "#D55E00"
_OTHERS = (ORANGE, "#009E73", "#CC79A7", "#56B4E9", RED, "#000000")
_VERDICTS = {"ok": "#000000", "doubtful": "#B36B00", "fail": "#C00000"}
_MOST_PANELS = 60


def label(text: object, width: int = 34) -> str:
    """Matplotlib would typeset text between dollar signs."""
    return textwrap.fill(printable(text), width, max_lines=2, placeholder="…").replace("$", r"\$")


def image(figure: Any, kind: str, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi, metadata={"Software": None} if kind == "png" else None)
    return buffer.getvalue()


def panels(count: int, columns: int, width: float, height: float, margin: float = 0.0) -> tuple[Any, list[Any]]:
    from matplotlib.figure import Figure

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure: Any = Figure(figsize=(max(columns * width + margin, 5), rows * height + 0.4), layout="constrained")
    figure._repr_png_ = lambda: image(figure, "png")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, axes


def across(table: pd.DataFrame, level: float) -> Any:
    """A row for each `part` in every `parameter`'s panel. Those that are not `trusted` are drawn hollow."""
    parts, groups = list(table["part"].unique()), list(table.groupby("parameter", sort=False))[:_MOST_PANELS]
    figure, axes = panels(len(groups), 4, 2.2, min(0.7 + 0.17 * len(parts), 16), 1.0)
    for number, (panel, (parameter, rows)) in enumerate(zip(axes, groups, strict=True)):
        places, colours = [parts.index(part) for part in rows["part"]], np.where(rows["trusted"], BLUE, RED)
        panel.hlines(places, rows["lower"], rows["upper"], colours, linewidth=1.5)
        panel.scatter(
            rows["estimate"], places, 20, np.where(rows["trusted"], BLUE, "white"), edgecolors=colours, zorder=3
        )
        if rows["lower"].min() < 0 < rows["upper"].max():
            panel.axvline(0, color=GREY, linewidth=0.8)
        named = range(0, len(parts), math.ceil(len(parts) / 100))
        panel.set_yticks(named, [label(parts[k], 18) * (number % 4 == 0) for k in named], fontsize=8)
        panel.set_ylim(len(parts) - 0.5, -0.5)
        panel.set_title(label(parameter, 24), fontsize=10)
    doubted = "; hollow ones are not to be trusted" * (not table["trusted"].all())
    figure.suptitle(f"Estimates with {100 * level:g}% intervals{doubted}", fontsize=11)
    return figure


def forest(table: pd.DataFrame, level: float, truth: Mapping[str, float] | None) -> Any:
    methods, groups = list(table["method"].unique()), list(table.groupby("parameter", sort=False))
    others = iter(_OTHERS * len(methods))
    answer = "calibrated" if any(name.startswith("calibrated") for name in methods) else "sample-model"
    colours = [
        BLUE if name.startswith(answer) else GREY if name.startswith("ignorable") else next(others) for name in methods
    ]
    figure, axes = panels(min(len(groups), _MOST_PANELS), 3, 2.8, 0.7 + 0.22 * len(methods), 1.0)
    for number, (panel, (parameter, rows)) in enumerate(zip(axes, groups, strict=False)):
        places = [methods.index(name) for name in rows["method"]]
        panel.hlines(places, rows["lower"], rows["upper"], [colours[k] for k in places], linewidth=2)
        panel.scatter(rows["estimate"], places, c=[colours[k] for k in places], s=26, zorder=3)
        if truth and parameter in truth:
            panel.axvline(truth[parameter], color="black", linestyle="--", linewidth=1)
        elif rows["lower"].min() < 0 < rows["upper"].max():
            panel.axvline(0, color="#CCCCCC", linewidth=1, zorder=0)
        panel.set_yticks(range(len(methods)), [label(name) if number % 3 == 0 else "" for name in methods])
        panel.set_ylim(len(methods) - 0.5, -0.5)
        panel.locator_params(axis="x", nbins=4)
        panel.set_title(label(parameter), fontsize=10)
    shown = f" (the first {_MOST_PANELS} parameters)" * (len(groups) > _MOST_PANELS)
    figure.suptitle(
        f"Estimates with {100 * level:g}% intervals{shown}{'; the dashed line is the truth' * bool(truth)}", fontsize=11
    )
    return figure


def predictive(checks: Sequence[tuple[str, Array, Array, float, str]]) -> Any:
    figure, axes = panels(len(checks), 4, 2.35, 1.6)
    for panel, (name, observed, replicated, p, verdict) in zip(axes, checks, strict=True):
        known = np.r_[observed, replicated][np.isfinite(np.r_[observed, replicated])]
        edges = np.histogram_bin_edges(known if len(known) and has_spread(known) else known[:1].round(6), 30)
        counts = np.histogram(replicated, edges)[0]
        panel.stairs(counts / max(int(counts.max()), 1), edges, fill=True, color="#BBBBBB")
        if np.ptp(observed) > 2 * (edges[1] - edges[0]):
            counts = np.histogram(observed, edges)[0]
            panel.stairs(counts / counts.max(), edges, color=BLUE, linewidth=1.5)
        else:
            panel.axvline(observed.mean(), color=BLUE, linewidth=2)
        panel.set_title(f"{label(name)}\n{verdict}, p = {p:.3f}", fontsize=9, color=_VERDICTS[verdict])
        panel.set_yticks([])
        panel.locator_params(axis="x", nbins=3)
        panel.spines["left"].set_visible(False)
    figure.suptitle("Each statistic in the data (blue) and in replicates of the sample (grey)", fontsize=11)
    return figure


def shifts(table: pd.DataFrame) -> Any:
    """The calibrated answer above, and the posterior below."""
    variants, parameters = table["variant"].unique(), table["parameter"].unique()
    grid = (len(variants), len(parameters))
    figure, axes = panels(2, 1, 0.62 * grid[1], 0.3 * grid[0] + 1.4, 4.2)
    converged = table["converged"].to_numpy()[:: grid[1]]
    names = [label(name + " (!)" * (not good), 60) for name, good in zip(variants, converged, strict=True)]
    for panel, prefix, title in zip(axes, ("calibrated_", ""), ("Calibrated answer", "Posterior"), strict=True):
        values, flips = (table[prefix + name].to_numpy().reshape(grid) for name in ("shift", "flips"))
        panel.imshow(values, cmap="RdBu_r", vmin=-2, vmax=2, aspect="auto")
        for (row, column), value in np.ndenumerate(values):
            flip, colour = bool(flips[row, column]), "white" if abs(value) > 1.2 else "black"
            text = "" if np.isnan(value) else f"{round(value, 1) + 0:.1f}{'*' * flip}"
            weight = "bold" if flip else "normal"
            panel.text(column, row, text, ha="center", va="center", fontsize=9, weight=weight, color=colour)
        panel.set_yticks(range(grid[0]), names)
        panel.set_xticks(range(grid[1]), [label(name) for name in parameters], rotation=40, ha="right")
        panel.set_title(title, fontsize=10)
    figure.suptitle("Shifts in standard errors; * marks a conclusion that flips", fontsize=11)
    return figure
