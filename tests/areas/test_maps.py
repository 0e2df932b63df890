"""Maps, in Python and in the report, and the boundaries that they are drawn from."""

import json
import shutil
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import colormaps

from samplemodel import DataWarning, InputError, fay_herriot, small_areas

HOSTILE = '<img src=x onerror="alert(1)"> $a^$ & Co'
NAMES = [HOSTILE, "Grünau", *(f"Place {k}" for k in range(2, 12))]
# Squares of ten degrees, from the equator far to the north, on both sides of the date line.
SQUARES = [shapely.box(west, south, west + 10, south + 10) for south in range(0, 60, 10) for west in (170, -180)]
SHAPES = geopandas.GeoDataFrame({"code": range(100, 112), "name": NAMES}, geometry=SQUARES, crs=4326)
TABLE = pd.DataFrame({"place": NAMES, "y": [3, 9, 4, 12, 8, 15, 11, 20, 14, 22, 19, np.nan], "v": 4.0, "x": range(12)})
PREDICTION = fay_herriot("y ~ x", TABLE, "v", "place", seed=1).predict()


def area_of(path):
    return shapely.Polygon(path.vertices).area


def test_the_map_has_true_areas_one_scale_and_its_marks():
    figure = PREDICTION.map(SHAPES[::-1].set_geometry(SHAPES.segmentize(0.5)))
    (estimate, *marks), (direct, unsampled) = figure.axes[0].collections[2:], figure.axes[1].collections[2:]
    on_the_globe = np.diff(np.sin(np.radians(np.arange(0, 70, 10)))).repeat(2)
    drawn = np.array([area_of(path) for path in estimate.get_paths()])
    np.testing.assert_allclose(drawn / drawn.sum(), on_the_globe / on_the_globe.sum(), rtol=0.02)
    assert np.ptp(figure.axes[0].get_xlim()) < 2.6e6

    low, high = figure.axes[3].get_xlim()
    for collection, values in ((estimate, PREDICTION.estimate), (direct, PREDICTION.direct.dropna())):
        np.testing.assert_allclose(collection.get_facecolor(), colormaps["viridis"]((values - low) / (high - low)))
    assert [len(each.get_paths()) for each in (unsampled, *marks)] == [1, 1, (PREDICTION.cv > 0.2).sum()]


def test_ids_that_do_not_match_are_listed_with_their_nearest_spellings():
    with pytest.warns(DataWarning, match=r"1 of 12 areas have no boundary.*'Grünau' \(nearest: 'Gruenau'\)"):
        PREDICTION.map(SHAPES.replace({"name": {"Grünau": "Gruenau", "Place 2": "PLACE  2"}}))
    with pytest.raises(InputError, match="No area is among the boundaries' 'code'"):
        PREDICTION.map(SHAPES, on="code")
    with pytest.raises(InputError, match="fit the boundaries' columns 'name', 'other'"):
        PREDICTION.map(SHAPES.assign(other=NAMES[::-1]))


def test_boundaries_give_the_neighbours_in_any_format(tmp_path):
    shapes = SHAPES.set_geometry([shapely.box(k % 2, k // 2, k % 2 + 1, k // 2 + 1) for k in range(12)])
    pairs = pd.DataFrame([(NAMES[a], NAMES[b]) for a in range(12) for b in range(a) if a // 2 - b // 2 < 2])
    expected = fay_herriot("y ~ x", TABLE, "v", "place", neighbours=pairs, draws=50, seed=1).summary()
    for name in ("map.geojson", "map.gpkg", "map.shp"):
        pd.concat([shapes, shapes[:1]]).to_file(tmp_path / name)
        found = fay_herriot("y ~ x", TABLE, "v", "place", neighbours=tmp_path / name, draws=50, seed=1)
        np.testing.assert_allclose(found.summary(), expected, rtol=1e-4)


def test_broken_boundaries_are_named(tmp_path, monkeypatch):
    (tmp_path / "cut.geojson").write_text(SHAPES.to_json()[:500])
    (tmp_path / "table.csv").write_text("name\nPlace 2\n")
    for given, message in (
        (tmp_path / "cut.geojson", "cannot be read as boundaries"),
        (tmp_path / "table.csv", "without shapes"),
        (tmp_path / "absent.gpkg", "There is no file"),
        (SHAPES.set_geometry(SHAPES.representative_point()), "no polygons"),
        (SHAPES[["geometry"]], "no column of ids"),
        (TABLE, "a path or a GeoDataFrame"),
    ):
        with pytest.raises(InputError, match=message):
            PREDICTION.map(given)
    bow_tie = shapely.Polygon([(170, 0), (179, 9), (179, 0), (170, 9)])
    with pytest.warns(DataWarning) as caught:
        PREDICTION.map(SHAPES.set_geometry([bow_tie, None, *SQUARES[2:]]))
    assert ["are empty" in str(caught[0].message), "'Grünau'" in str(caught[1].message)] == [True, True]
    with pytest.warns(DataWarning, match="coordinate system is unknown"):
        PREDICTION.map(SHAPES.to_crs(3832).set_crs(None, allow_override=True))
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(InputError, match="`maps` extra"):
        PREDICTION.map(tmp_path / "cut.geojson")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")
    result = small_areas("y ~ x", TABLE, variance="v", area="place", boundaries=SHAPES[::-1].to_crs(3857), seed=1)
    result.save(folder)
    return folder, result["mean"]


def test_the_files_hold_the_estimates_and_names_stay_text(saved):
    folder, prediction = saved
    written = geopandas.read_file(folder / "areas.geojson")
    assert list(written.place) == NAMES
    np.testing.assert_allclose(written[["mean_estimate", "mean_upper"]], prediction[["estimate", "upper"]])
    np.testing.assert_allclose(written.bounds, SHAPES.bounds, atol=1e-6)
    assert (
        json.loads((folder / "areas.geojson").read_text("utf-8"))["features"][-1]["properties"]["mean_direct"] is None
    )
    assert "<img src=x" not in (folder / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_pointing_at_an_area_shows_its_interval_in_a_browser(saved):
    (folder, prediction), requests = saved, []
    playwright = pytest.importorskip("playwright.sync_api")
    if not shutil.which("chromium"):
        pytest.skip("needs chromium")
    with playwright.sync_playwright() as driver:
        flags = ["--disable-background-networking"]
        page = driver.chromium.launch(executable_path=shutil.which("chromium"), args=flags).new_page()
        page.on("request", lambda request: requests.append(request.url[:5]))
        page.goto((folder / "report.html").as_uri())
        assert page.locator(".place text:visible").count() == 0
        for k, shape in ((0, "path"), (7, "use")):
            page.locator(".place").nth(k).locator(shape).last.hover()
            name, _, numbers = page.locator(".place text:visible").text_content().rpartition(": ")
            assert name == NAMES[k]
            shown = [float(numbers.split()[place].strip("),")) for place in (0, 3, 5)]
            np.testing.assert_allclose(
                shown, prediction.iloc[k][["estimate", "lower", "upper"]].astype(float), atol=0.01
            )
    assert set(requests) <= {"file:", "data:"}
