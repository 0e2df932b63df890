"""Reads the boundaries of areas, and finds each area's among them. Geopandas and libpysal do all geometry."""

import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note, listing
from samplemodel.core.extras import optional_library
from samplemodel.core.output import as_path
from samplemodel.survey.columns import find_column, folded, tidy_labels
from samplemodel.survey.ids import match_places, with_nearest

_LONGITUDE_LATITUDE = 4326


@dataclass(frozen=True, eq=False)
class Boundaries:
    """`shapes` is a GeoSeries with one entry for each id."""

    shapes: Any
    notes: tuple[Note, ...]

    def places(self, labels: pd.Index) -> tuple[Array, list[Note]]:
        """Where each area is among the shapes, or -1."""
        areas, ids = np.asarray(labels), np.asarray(self.shapes.index)
        found, notes = match_places(areas, ids), list(self.notes)
        spare = np.delete(ids, found[found >= 0])
        if (lost := found < 0).any():
            text = (
                f"{lost.sum():,} of {len(areas):,} areas have no boundary, and are not on the map: "
                f"{with_nearest(areas[lost], spare)}. Spell their ids as the boundaries do."
            )
            notes.append(Note(text, DataWarning, "map.no-boundary"))
        if len(spare):
            text = f"Some boundaries have no estimate, and are left blank: {listing(spare)}."
            notes.append(Note(text, code="map.no-estimate"))
        return found, notes

    def geojson(self, table: pd.DataFrame, places: Array) -> str:
        """A feature for each row of the table that has a place, in longitude and latitude if those are known."""
        shapes = self.shapes.iloc[places[places >= 0]].orient_polygons().array
        features = _library("geopandas").GeoDataFrame(table[places >= 0], geometry=shapes)
        return str(features.to_json(drop_id=True, to_wgs84=features.crs is not None, ensure_ascii=False))

    def touching(self) -> Array:
        """The pairs of shapes, by position, that share a point or overlap."""
        graph = _library("libpysal.graph").Graph.build_fuzzy_contiguity(self.shapes.reset_index(drop=True))
        return np.transpose(graph.sparse.nonzero())


def is_boundaries(given: Any) -> bool:
    return hasattr(given, "geometry") and hasattr(given, "crs")


def read_boundaries(given: Any, labels: pd.Index, on: str | None = None) -> Boundaries:
    """From a path or a GeoDataFrame. Its ids are in the column `on` or, by default, in the one most like `labels`."""
    if isinstance(given, Boundaries):
        return given
    if labels.nlevels > 1:
        raise InputError(f"A map needs one id for each area, and these have {listing(labels.names)}. Use one column.")
    table, notes = _polygons(given if is_boundaries(given) else _read(given))
    columns = pd.DataFrame(table.drop(columns=table.geometry.name))
    if not isinstance(columns.index, pd.RangeIndex) and columns.index.name not in columns:
        columns[columns.index.name or "index"] = columns.index.to_flat_index()
    name = _id_column(columns, labels) if on is None else find_column(on, columns.columns, "the boundaries")
    known = columns[name].notna().to_numpy()
    ids = tidy_labels(columns[name][known]).to_numpy()
    if not (match_places(np.asarray(labels), pd.unique(ids)) >= 0).any():
        raise InputError(
            f"No area is among the boundaries' {name!r}, which holds {listing(pd.unique(ids), 3)}. The areas are "
            f"{with_nearest(np.asarray(labels), ids, 3)}. Name the column of their ids, or spell them alike."
        )
    if not known.all():
        text = f"{(~known).sum():,} boundaries have no {name!r}, and are left out."
        notes.append(Note(text, DataWarning, "map.no-id"))
    # An area with islands may have a row for each part.
    parts = table.loc[known, [table.geometry.name]]
    shapes = parts.dissolve(by=ids, sort=False) if pd.Index(ids).has_duplicates else parts.set_axis(ids)
    return Boundaries(shapes.geometry.rename_axis(name), tuple(notes))


def _library(name: str) -> Any:
    return optional_library(name, "maps", "A file or table of boundaries")


def _read(path: Any) -> Any:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Boundaries must be a path or a GeoDataFrame, not {type(path).__name__}.")
    if not as_path(path).exists():
        raise InputError(f"There is no file of boundaries {str(path)!r}.")
    geopandas, remedy = _library("geopandas"), "Give a whole GeoJSON file, GeoPackage or shapefile."
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # GDAL's remarks on rings, which are mended below.
            table = geopandas.read_file(as_path(path).resolve(), engine="pyogrio", on_invalid="fix")
    except Exception as error:  # GDAL, GEOS and PROJ each raise their own.
        raise InputError(f"{str(path)!r} cannot be read as boundaries ({str(error)[:120]}). {remedy}") from None
    if not is_boundaries(table):
        raise InputError(f"{str(path)!r} is a table without shapes. {remedy}")
    return table


def _polygons(table: Any) -> tuple[Any, list[Note]]:
    """The rows that enclose some land, as valid shapes, with a coordinate system if that can be told."""
    table, notes = table if hasattr(table, "columns") else table.to_frame("geometry"), []
    usable = table.geom_type.isin(["Polygon", "MultiPolygon", "GeometryCollection"]) & ~table.is_empty
    if not usable.any():
        raise InputError("The boundaries hold no polygons. Give the areas' outlines, and not points or lines.")
    if not usable.all():
        text = f"{(~usable).sum():,} of {len(table):,} boundaries are empty or are not polygons, and are left out."
        notes.append(Note(text, DataWarning, "map.not-polygons"))
    table = table[usable]
    if not (valid := table.is_valid).all():
        notes.append(Note(f"{(~valid).sum():,} boundaries cross themselves, and were mended.", code="map.mended"))
    table = table.set_geometry(table.make_valid(method="structure", keep_collapsed=False).rename(table.geometry.name))

    in_degrees = bool(np.all(np.abs(table.total_bounds) <= [360, 90, 360, 90]))
    if table.crs is None and in_degrees:
        text = "The boundaries name no coordinate system, and are taken as longitude and latitude."
        return table.set_crs(_LONGITUDE_LATITUDE), [*notes, Note(text, code="map.degrees")]
    if table.crs is None or (table.crs.is_geographic and not in_degrees):
        text = "The boundaries' coordinate system is unknown, so a map may distort their areas. Give it with set_crs."
        return table.set_crs(None, allow_override=True), [*notes, Note(text, DataWarning, "map.no-crs")]
    return table, notes


def _id_column(columns: pd.DataFrame, labels: pd.Index) -> Any:
    """The column that holds the most areas. Of several that do so in different ways, only the areas' name can tell."""
    rows = {}
    for name, column in columns.items():
        try:
            ids = tidy_labels(column.dropna())
            first = np.flatnonzero(column.notna())[~ids.duplicated().to_numpy()]
            rows[name] = np.r_[first, -1][match_places(np.asarray(labels), np.asarray(ids.drop_duplicates()))]
        except (InputError, TypeError, ValueError):
            continue
    if not rows:
        raise InputError("The boundaries have no column of ids. Add one that names each area.")
    most = max((found >= 0).sum() for found in rows.values())
    named = [name for name, found in rows.items() if folded(name) == folded(labels.name) and (found >= 0).any()]
    best = named or [name for name, found in rows.items() if (found >= 0).sum() == most]
    if any(not np.array_equal(rows[name], rows[best[0]]) for name in best):
        raise InputError(
            f"The areas' ids fit the boundaries' columns {listing(map(repr, best))}. Rename the right one to "
            f"{labels.name!r} or, for a map, name it with on= (--boundary-id)."
        )
    return best[0]
