"""Maps of predictions: the estimate, the direct estimate and the uncertainty, side by side."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.report.plots import label, panels
from samplemodel.report.tables import number

# The picture's width in inches, and in the units of its outlines.
_INCHES, _UNITS = 10.0, 2000
_BLANK, _UNSAMPLED = "#F4F4F4", "#D9D9D9"


@dataclass(frozen=True, eq=False)
class AreaMap:
    """`places` gives for each row of the prediction's `table` its position among the `shapes`, a GeoSeries, or -1."""

    table: pd.DataFrame
    shapes: Any
    places: Array
    description: str
    level: float
    max_cv: float

    @cached_property
    def _projected(self) -> Any:
        """By Lambert's equal-area projection about their centre, which may lie on the date line."""
        shapes = self.shapes.reset_index(drop=True)
        if shapes.crs is not None:
            centres = shapes.representative_point().to_crs(4326)
            longitude = np.angle(np.exp(1j * np.radians(centres.x)).mean(), deg=True)
            shapes = shapes.to_crs(f"+proj=laea +lat_0={centres.y.mean():.3f} +lon_0={longitude:.3f} +datum=WGS84")
        return shapes

    @cached_property
    def _extent(self) -> Array:
        """Of the areas that have an estimate, as west, south, east and north."""
        bounds = self._projected.iloc[self.places[self.places >= 0]].total_bounds
        return bounds + 0.02 * np.max(bounds[2:] - bounds[:2]) * np.array([-1, -1, 1, 1])

    @cached_property
    def _outlines(self) -> Any:
        """Without detail that is finer than the picture."""
        return self._projected.simplify(np.max(self._extent[2:] - self._extent[:2]) / _UNITS)

    @cached_property
    def figure(self) -> Any:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize
        from matplotlib.ticker import PercentFormatter

        table, (west, south, east, north) = self.table[self.places >= 0], self._extent
        shapes = self._outlines.iloc[self.places[self.places >= 0]]
        height = np.clip((north - south) / (east - west), 0.45, 1.6) * _INCHES / 3
        figure, axes = panels(3, 3, _INCHES / 3, height + 0.85)
        values = ScalarMappable(Normalize(*_shared_range(table)), "viridis")
        errors = ScalarMappable(Normalize(0, min(np.nanmax([*table["cv"], self.max_cv]), 5 * self.max_cv)), "Oranges")
        scales = {"estimate": values, "direct": values, "cv": errors}
        titles = ("Estimate", "Direct estimate, from the survey alone", "Uncertainty of the estimate")
        for panel, (column, scale), title in zip(axes, scales.items(), titles, strict=True):
            colours = scale.to_rgba(np.minimum(table[column].to_numpy(float), np.finfo(np.float32).max))
            _draw(self._outlines, panel, facecolor=_BLANK, edgecolor="#CCCCCC")
            _draw(shapes, panel, facecolor=_UNSAMPLED, edgecolor="white")
            known = table[column].notna().to_numpy()
            _draw(shapes[known], panel, color=colours[known], edgecolor="#999999" if column == "cv" else "white")
            panel.set(xlim=(west, east), ylim=(south, north), aspect="equal")
            panel.set_title(title, fontsize=10)
            panel.set_axis_off()
        self._mark(figure, axes, shapes, table)

        bars = {"location": "bottom", "pad": 0.02, "fraction": 0.06}
        ends = _extended(table["direct"], values.norm)
        figure.colorbar(values, ax=axes[:2], shrink=0.7, aspect=40, extend=ends, label=label(self._title, 70), **bars)
        ends, percent = _extended(table["cv"], errors.norm), PercentFormatter(1, 0)
        figure.colorbar(
            errors,
            ax=axes[2],
            shrink=0.8,
            aspect=22,
            extend=ends,
            format=percent,
            label="Standard error over estimate",
            **bars,
        )
        return figure

    @property
    def _title(self) -> str:
        return self.description[:1].upper() + self.description[1:]

    def _mark(self, figure: Any, axes: list[Any], shapes: Any, table: pd.DataFrame) -> None:
        """The unsampled areas and the unreliable ones, by patterns that need no colour vision."""
        from matplotlib.patches import Patch

        unsampled, unreliable = ~table["sampled"].to_numpy(bool), (table["cv"] > self.max_cv).to_numpy()
        marks = [
            (unsampled, axes[1], "...", "Not sampled"),
            (unreliable, axes[2], "///", f"Unreliable: error above {self.max_cv:.0%} of the estimate"),
        ]
        keys = []
        for chosen, panel, hatch, name in marks:
            for where, colour in ((axes[0], "white"), (panel, "#444444")):
                _draw(shapes[chosen], where, facecolor="none", edgecolor=colour, hatch=hatch, hatch_linewidth=0.45)
            keys += [Patch(facecolor="white", edgecolor="#444444", hatch=hatch, label=name)] * bool(chosen.any())
        keys += [Patch(facecolor=_BLANK, edgecolor="#CCCCCC", label="No estimate")] * (len(shapes) < len(self.shapes))
        if keys:
            figure.legend(handles=keys, loc="outside upper center", ncols=3, frameon=False, fontsize=9)

    @property
    def size(self) -> tuple[int, int]:
        """Of the picture, in the units of `regions`."""
        width, height = self.figure.get_size_inches()
        return _UNITS, round(_UNITS * height / width)

    def regions(self) -> tuple[list[tuple[str, str]], list[float]]:
        """Each area's words and its SVG path in the first panel; and how far right the other panels lie.

        The figure must have been drawn, so that its layout is settled.
        """
        import shapely

        figure, scale = self.figure, _UNITS / self.figure.bbox.width
        (a, _, x), (_, b, y), _ = scale * figure.axes[0].transData.get_affine().get_matrix()
        moved = self._outlines.affine_transform([a, 0, 0, -b, x, self.size[1] - y])
        found = []
        for (name, row), place in zip(self.table.iterrows(), self.places, strict=True):
            if place >= 0:
                rings = shapely.get_rings(shapely.get_parts(moved.iloc[place]))
                points = (" ".join(f"{v:.0f}" for v in shapely.get_coordinates(ring).ravel()) for ring in rings)
                found.append((self._words(name, row), "".join(f"M{each}Z" for each in points)))
        origins = [scale * panel.transData.transform((0, 0))[0] for panel in figure.axes[:3]]
        return found, [round(origin - origins[0], 1) for origin in origins[1:]]

    def _words(self, name: object, row: pd.Series) -> str:
        estimate, lower, upper, direct = (number(row[k], row["se"]) for k in ("estimate", "lower", "upper", "direct"))
        source = f"direct {direct}" if math.isfinite(row["direct"]) else "not sampled" * (not row["sampled"])
        remarks = [f"{estimate} ({100 * self.level:g}% interval {lower} to {upper})", source]
        return f"{name}: {', '.join(filter(None, [*remarks, 'unreliable' * bool(row['cv'] > self.max_cv)]))}"


def _draw(shapes: Any, panel: Any, **style: Any) -> None:
    if len(shapes):
        shapes.plot(ax=panel, linewidth=0.3 if len(shapes) < 500 else 0.05, aspect=None, **style)


def _shared_range(table: pd.DataFrame) -> tuple[float, float]:
    """All the estimates, and most direct ones. A wild direct estimate must not wash out the rest."""
    direct = table["direct"].dropna()
    values = pd.concat([table["estimate"], direct.clip(*direct.quantile([0.05, 0.95]))])
    return values.min(), values.max()


def _extended(values: pd.Series, scale: Any) -> str:
    """Which ends of the colour bar also stand for values beyond them."""
    return ("neither", "min", "max", "both")[int(values.min() < scale.vmin) + 2 * int(values.max() > scale.vmax)]
