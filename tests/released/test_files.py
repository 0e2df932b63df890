"""Fits and studies saved by earlier releases open whole."""

import itertools
import json
import shutil
import sys

import pandas as pd
import pytest
from released_models import FITS, HERE, RELEASES, STUDIES, data, each_region

from samplemodel import __version__, load, simulate

pytestmark = pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")


@pytest.mark.parametrize("name", FITS)
def test_a_saved_fit_opens_whole(name, tmp_path):
    fit, expected = load(HERE / "fits" / f"{name}.nc"), pd.read_csv(HERE / "fits" / f"{name}.csv", index_col=0)
    found = pd.concat([fit.summary(), fit.selection_summary()])
    # ArviZ 1 computes its diagnostics a little differently.
    columns = ["estimate", "se", "lower", "upper"]
    pd.testing.assert_frame_equal(found[columns], expected[columns], rtol=1e-9)
    assert fit.idata.posterior["cluster_effect"].shape[2] == 20
    fit.save(tmp_path / "again.nc")
    pd.testing.assert_frame_equal(load(tmp_path / "again.nc").summary(), fit.summary())


@pytest.mark.parametrize("name", FITS)
def test_a_saved_fit_predicts_and_is_checked(name):
    fit, rows = load(HERE / "fits" / f"{name}.nc"), data()
    unsampled = rows[rows.g < 3].assign(g=lambda table: table.g + 100)
    census = pd.concat([rows, unsampled] * 15)[["g", "x", "z", "kind"]]
    predicted = fit.predict(census, census=True, draws=20)
    assert list(predicted.sampled) == [True] * 20 + [False] * 3
    outcome = {"bernoulli": "b", "poisson": "c"}.get(name, "y")
    assert predicted.estimate[:20].corr(rows.groupby("g")[outcome].mean().set_axis(predicted.index[:20])) > 0.7
    assert len(fit.check().table)


@pytest.mark.parametrize(
    ("release", "name"), [("1.0.0", "rhc"), ("1.0.0", "users"), *itertools.product(["1.1.0", "1.2.0"], STUDIES)]
)
def test_a_half_finished_study_resumes(release, name, tmp_path):
    if name == "users" and sys.version_info[:2] != (3, 11):
        pytest.skip("a user's functions are known by their bytecode, and Python 3.11 began this study")
    out = shutil.copytree(RELEASES[release] / "studies" / name, tmp_path / name)
    begun = (out / "replicates.jsonl").read_text(encoding="utf-8")
    result = STUDIES[name](replicates=2, jobs=1, out=out, progress=False)
    journal = (out / "replicates.jsonl").read_text(encoding="utf-8")
    assert journal.startswith(begun)
    assert (f"begun with release {release}" in str(result.notes)) == (release != __version__)
    assert {json.loads(line)["replicate"] for line in journal[len(begun) :].strip().splitlines()} == {1}
    # Two replicates lie equally far from their mean, so a jackknife of their spread is only rounding.
    expected = pd.read_csv(out / "finished.csv").drop(columns=["sd_mcse", "bias_ratio_mcse", "variance_bias_mcse"])
    if name != "rhc":  # A coefficient's interval now has degrees of freedom of its own.
        expected = expected.drop(columns=expected.filter(regex="length|coverage|miss|tail").columns)
    pd.testing.assert_frame_equal(result.table[expected.columns], expected, rtol=1e-4, atol=1e-7, check_dtype=False)


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", ["pms", "pms-robustness", "el-multilevel", "pml-logistic", "composite"])
def test_the_folder_of_each_named_study_is_accepted(release, name, tmp_path):
    from samplemodel.simulate.journal import Journal

    out = shutil.copytree(RELEASES[release] / "studies" / name, tmp_path / name)
    assert Journal(out, simulate.named_study(name), 1).directory == out


def test_the_finished_parts_of_many_analyses_are_kept(tmp_path):
    found = each_region(shutil.copytree(RELEASES["1.2.0"] / "parts", tmp_path / "parts"))
    assert "2 of 2 were already finished" in found.text()
    assert found.table.query("region == 1").estimate.tolist() == pytest.approx(
        found[1].answer.summary().estimate.tolist()
    )
