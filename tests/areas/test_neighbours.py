"""Reading neighbours, and what the sample model's predictions borrow from them."""

import numpy as np
import pandas as pd
import pytest
from helpers import quick

from samplemodel import DataWarning, Design, InputError, SampleModel, fay_herriot, load, small_areas
from samplemodel.areas.neighbours import pooled_variances

SIDE = 9
NAMES = np.array([f"{row}{column}" for row in "ABCDEFGHI" for column in range(SIDE)])
ROW, COLUMN = np.divmod(np.arange(SIDE**2), SIDE)
BORDERS = np.argwhere(np.abs(ROW - ROW[:, None]) + np.abs(COLUMN - COLUMN[:, None]) == 1)
GRID = pd.DataFrame(NAMES[BORDERS], columns=["area", "neighbour"])
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"area": NAMES, "z": RNG.normal(size=SIDE**2), "x": 0.0, "size": 10**6})
TRUTH = 5 + FRAME.z + np.sin(ROW / 1.5) + np.cos(COLUMN / 2) + RNG.normal(0, 0.2, SIDE**2)
SEEN = RNG.random(SIDE**2) < 0.75
SURVEY = FRAME.assign(y=TRUTH)[SEEN].loc[lambda t: t.index.repeat(6), ["area", "z", "y"]].reset_index(drop=True)
SURVEY = SURVEY.assign(x=np.tile([-1.0, 1], len(SURVEY) // 2), village=SURVEY.index // 2)
SURVEY["y"] += SURVEY.x + RNG.normal(0, 1.5, len(SURVEY))
TABLE = FRAME.assign(y=FRAME.area.map(SURVEY.groupby("area").y.mean()), v=1.5**2 / 6)
FORMULA = "y ~ x + z + (1 | area)"


def area_level(neighbours):
    table = TABLE.assign(y=TABLE.y + np.cos(TABLE.index**2))
    return fay_herriot("y ~ z", table, "v", "area", method="reml", neighbours=neighbours)


def error(prediction):
    return np.sqrt(np.mean((prediction.estimate[NAMES].to_numpy() - TRUTH)[~SEEN] ** 2))


@pytest.fixture(scope="module")
def fit():
    return quick(FORMULA, SURVEY, neighbours=GRID, draws=2000)


def test_pairs_may_be_listed_once_spelled_loosely_or_read_from_a_file(tmp_path):
    expected, once = area_level(GRID).summary(), GRID[GRID.area < GRID.neighbour]
    once.to_csv(tmp_path / "pairs.csv", index=False)
    itself = pd.concat([GRID, GRID, GRID.assign(neighbour=GRID.area)])
    for neighbours in (once, tmp_path / "pairs.csv", GRID.map(lambda name: f" {name.lower()}"), itself):
        np.testing.assert_allclose(area_level(neighbours).summary(), expected, rtol=1e-4)
    assert "neighbours.once" in {note.code for note in area_level(once).notes}


def test_doubtful_neighbours_are_named():
    with pytest.warns(DataWarning, match="listed one way only: A1 to A0"):
        area_level(GRID[1:])
    with pytest.warns(DataWarning) as caught:
        area_level(GRID.replace("C3", "C3x"))
    assert "islands: 'C3' (nearest: 'C3x')" in str(caught[0].message)
    assert "left out: 'C3x' (nearest: 'C3')" in str(caught[1].message)
    with pytest.warns(DataWarning, match="'length' is not used"):
        area_level(GRID.assign(length=GRID.index))


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        (GRID[["area"]], "first two columns"),
        (GRID[:0], "a row for each pair"),
        (pd.DataFrame(BORDERS), "none of the ids of area"),
        (pd.crosstab(GRID.area, GRID.neighbour), "looks like a matrix"),
        (GRID.assign(neighbour=GRID.area), "No two of these areas"),
        (GRID.assign(area=GRID.area.shift()), "row 0 has no id"),
        ({"A0": ["A1"]}, "must be a pandas or Polars DataFrame"),
        ("absent.csv", "absent.csv"),
    ],
)
def test_unusable_neighbours_are_refused(neighbours, message):
    with pytest.raises(InputError, match=message):
        area_level(neighbours)
    with pytest.raises(InputError, match=message):
        SampleModel(FORMULA, SURVEY, neighbours=neighbours)


def test_the_sample_model_borrows_as_the_joint_model_does(fit):
    """In a balanced design, the area-level model of the areas' means is that joint model."""
    variance = fit.summary().estimate["var(residual)"] / 6
    joint = fay_herriot("y ~ z", TABLE.assign(v=variance), "v", "area", neighbours=GRID, units="size", seed=1).predict()
    found = fit.predict(FRAME)
    np.testing.assert_array_less((found.estimate - joint.estimate).abs() / joint.se, 0.25)
    np.testing.assert_allclose(found.se, joint.se, rtol=0.15)
    assert found.aggregate().se.iloc[0] == pytest.approx(joint.aggregate().se.iloc[0], rel=0.15)
    assert error(found) < 0.75 * error(fit.refit(neighbours=None).predict(FRAME))


def test_simulated_variances_lose_their_noise_and_keep_real_differences():
    normal = np.random.default_rng(0).standard_normal((1000, 200))
    assert np.abs(normal.var(axis=0) - 1).max() > 0.08
    np.testing.assert_allclose(pooled_variances(normal), 1, atol=0.04)
    variances = np.repeat([1.0, 4.0], 100)
    np.testing.assert_allclose(pooled_variances(normal * np.sqrt(variances)), variances, rtol=0.2)


def test_neighbours_are_saved_and_leave_all_but_predictions_alone(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, plain = load(tmp_path / "fit.nc"), fit.refit(neighbours=None)
    pd.testing.assert_frame_equal(
        *(pd.DataFrame(each.calibrated().predict(FRAME)) for each in (loaded, fit)), rtol=1e-4
    )
    pd.testing.assert_frame_equal(fit.calibrated().summary(), plain.calibrated().summary())
    pd.testing.assert_frame_equal(fit.check().table, plain.check().table)
    assert "neighbours.predictions-only" in {note.code for note in loaded.calibrated().notes}
    whole, part = fit.predict(FRAME), fit.predict(FRAME[:20], partial=True)
    np.testing.assert_array_less((part.estimate - whole.estimate[:20]).abs() / part.se, 0.2)
    with pytest.raises(InputError, match="random intercept"):
        SampleModel("y ~ x + (0 + x | area)", SURVEY, neighbours=GRID)


@pytest.mark.slow
@pytest.mark.expects("")
def test_with_three_levels_the_neighbours_are_the_areas():
    villages = SURVEY[["area", "village"]].drop_duplicates()
    others = pd.DataFrame({"area": NAMES.repeat(20), "village": 1000 + np.arange(20 * SIDE**2)})
    frame, formula = pd.concat([villages, others]).merge(FRAME), "y ~ x + z + (1 | area/village)"
    given = {"by": "area", "units": "size", "seed": 1, "progress": False}
    plain, spatial = (small_areas(formula, SURVEY, Design(), frame, neighbours=each, **given) for each in (None, GRID))
    assert error(spatial["mean"]) < 0.8 * error(plain["mean"])
    assert (
        np.mean(np.abs(spatial["mean"].estimate[NAMES].to_numpy() - TRUTH) < 2 * spatial["mean"].se[NAMES].to_numpy())
        > 0.9
    )
