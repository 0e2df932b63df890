import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import ROOT, WEIGHTS, quick, survey

from samplemodel import FlexibleSize, InputError, Prior, StratifiedPropensity, load
from samplemodel.bayes import compat
from samplemodel.model.file_format import FORMAT_VERSION

FIXTURES = ROOT / "tests" / "fixtures"
VERSION_1 = FIXTURES / "fit_v1.nc"


@pytest.mark.expects(
    "rows with missing values",
    "Unit weights vary within strata",
    "have no sampled unit",
    "not taken as the number of units",
    "weights are taken as rescaled",
    "have no number of units",
)
def test_a_fit_round_trips(tmp_path):
    data = survey().assign(
        g=lambda d: d.g.map("é{:03d}".format),
        kind=lambda d: pd.Categorical(np.where(d.z > 0, "b", "a"), ["b", "a"]),
        level=lambda d: np.array(["low", "mid", "high"])[d.stratum],
        other=lambda d: d.y + d.x / 5,
    )
    data.loc[3, "x"] = np.nan
    arguments = {
        "cluster_selection": FlexibleSize("size"),
        "unit_selection": StratifiedPropensity("level", order=("low", "mid", "high")),
    }
    priors = {"x": Prior("Normal", mu=0, sigma=3)}
    fit = quick(
        "score ~ scale(x) + x:z + kind + (1 | g)",
        data,
        WEIGHTS,
        plausible_values=["y", "other"],
        priors={"x:z": priors["x"]},
        **arguments,
    )
    fit.save(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    frame = data.groupby("g", as_index=False).agg(x=("x", "mean"), z=("z", "first"), kind=("kind", "first"))
    frame = pd.concat([frame, frame[:5].assign(g=list("vwxyz"))])
    for view in (
        lambda f: f.selection_summary(),
        lambda f: f.diagnostics(),
        lambda f: f.check().table,
        lambda f: pd.DataFrame(f.predict(frame)),
    ):
        pd.testing.assert_frame_equal(view(loaded), view(fit))
    assert (loaded.notes, loaded.summary().equals(fit.summary())) == (fit.notes, True)
    assert "Dropped 1 of" in repr(loaded)
    assert loaded.sample.survey.omitted.complete_share == 1 - 1 / len(data)
    assert compat.arviz().from_netcdf(tmp_path / "fit.nc").posterior["beta"].shape == (2, 1000, 4)


@pytest.mark.short_run
@pytest.mark.expects(
    "Unit weights vary within strata",
    "have no sampled unit",
    "not taken as the number of units",
    "frame and the sample disagree",
    "weights are taken as rescaled",
    "have no number of units",
)
def test_version_1_opens_whole():
    fit, expected = load(VERSION_1), pd.read_csv(FIXTURES / "fit_v1.csv", index_col=0)
    found = pd.concat([fit.summary(), fit.selection_summary()])
    pd.testing.assert_frame_equal(found[expected.columns], expected)
    assert fit.idata.log_likelihood["cluster_data"].shape == (2, 50, 20)
    assert list(fit.predict(pd.DataFrame({"g": range(22), "x": 0, "z": 0})).sampled) == [True] * 20 + [False] * 2
    assert "size shape" in set(fit.check().table.check)


def test_damaged_foreign_and_newer_files(tmp_path):
    path, content = tmp_path / "fit.nc", VERSION_1.read_bytes()
    with h5py.File(VERSION_1) as file:
        inside = file["posterior/beta"].id.get_chunk_info(0).byte_offset + 8
    for damaged in (content[: len(content) // 2], b"", b"text", content[:inside] + bytes(8) + content[inside + 8 :]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="truncated, damaged"):
            load(path)
    xarray.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(InputError, match="not written by"):
        load(path)
    shutil.copy(VERSION_1, path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(InputError, match="Upgrade"):
        load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formula": "y ~ open('made', 'w') + (1 | g)"}, "cannot call 'open'"),
        ({"selection": [["os.system", {}], None]}, "selection model 'os.system'"),
    ],
)
def test_loading_runs_no_code(tmp_path, monkeypatch, change, message):
    monkeypatch.chdir(tmp_path)
    own = xarray.load_dataset(VERSION_1, group="samplemodel")
    header = json.loads(own["header"].to_numpy().tobytes()) | change
    shutil.copy(VERSION_1, "fit.nc")
    with h5py.File("fit.nc", "r+") as file:
        del file["samplemodel"]
    own.drop_vars("header").assign(header=("byte", np.frombuffer(json.dumps(header).encode(), np.uint8))).to_netcdf(
        "fit.nc", mode="a", group="samplemodel"
    )
    with pytest.raises(InputError, match=message):
        load("fit.nc")
    assert not (tmp_path / "made").exists()
