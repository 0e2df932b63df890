"""Fits saved in format 2 and later open whole. Run as a script, this file writes those that its release lacks."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import samplemodel
from samplemodel import Design, JackknifeZones, LognormalPropensity, SampleModel, load
from samplemodel.model.file_format import FORMAT_VERSION

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")


def models():
    data = pd.read_csv(HERE / "survey.csv").rename(index="row {}".format)
    data = data.assign(area=data.g // 3, income=np.exp(data.y / 3), chosen=data.g != 4)
    data["grade"] = pd.cut(data.y, [-np.inf, -1, 0.5, np.inf], labels=["low", "middle", "high"])
    copies = [data.assign(x=data.x + shift * (data.b == 1)) for shift in (0, 0.2)]
    by_level = Design(cluster_weight={"g": "wc"}, unit_weight="wu")
    yield "three_levels_box_cox", SampleModel("income ~ x + (1 | area/g)", data, by_level, transform="box-cox")
    subset = Design(overall_weight="wu", subset="chosen")
    yield "ordinal_subset_imputed", SampleModel("grade ~ x + (1 | g)", copies, subset, family="ordinal")
    unsigned = data.astype({"g": "uint16"}).astype({"g": "category"})
    yield "unsigned_ids", SampleModel("y ~ x + (1 | g)", unsigned, Design(cluster_weight="wc", psu="area"))
    # Format 2 dropped this strength, and format 3 applies it.
    fixed = LognormalPropensity(strength=0.3)
    yield "strength_alone", SampleModel("y ~ x + (1 | g)", data, Design(cluster_weight="wc"), unit_selection=fixed)
    if FORMAT_VERSION > 2:
        assumed = Design(cluster_weight="wc", unit_weight="wu", nonresponse=samplemodel.Nonresponse(0.8, 2, 0.7, 0.5))
        yield "nonresponse", SampleModel("y ~ x + (1 | g)", data, assumed)
        zones = Design(overall_weight="w", replication=JackknifeZones("zone", "region"))
        stacked = pd.concat([copy.assign(zone=copy.g // 2, m=k) for k, copy in enumerate(copies)])
        yield "replicates", SampleModel("s ~ x + (1 | g)", stacked, zones, plausible_values=["y", "y2"], imputation="m")
        yield "rank_sigma", SampleModel("income ~ x + (1 | g)", data, by_level, transform="rank", sigma="~ x + (1 | g)")


def answers(fit):
    if getattr(fit.sample, "spread", None) is None:
        rows = fit.fitted().head(8).to_frame("estimate")
    else:
        sd = fit.posteriors[0].draws.at_sample().residual_sd.mean(axis=0)[::15][:8]
        rows = pd.DataFrame({"estimate": fit.model.transform.inverse(sd, {})}).rename(index="row {}".format)
    tables = [fit.summary(), fit.selection_summary(), rows]
    return pd.concat(tables)[["estimate", "se", "lower", "upper"]]


@pytest.mark.parametrize("path", sorted(HERE.glob("format_*/*.nc")), ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_fit_opens_whole(path, tmp_path):
    fit, expected = load(path), pd.read_csv(path.with_suffix(".csv"), index_col=0)
    fit.save(tmp_path / "again.nc")
    for opened in (fit, load(tmp_path / "again.nc")):
        found = answers(opened)
        pd.testing.assert_frame_equal(found[:-8], expected[:-8], rtol=1e-6)
        # Under a negative lambda, 1.1.0 capped the outcome where it now has a straight tail.
        capped = path.parent.name == "format_2" and path.stem == "three_levels_box_cox"
        pd.testing.assert_frame_equal(found[-8:], expected[-8:], rtol=1e-3 if capped else 1e-6)
        assert not {"calibration.sampled-again", "posterior.ignores-psus"} & {n.code for n in opened.calibrated().notes}
    assert ("jackknife" in fit.calibrated().facts["Calibration"]) == (path.stem == "replicates")


if __name__ == "__main__":
    (folder := HERE / f"format_{FORMAT_VERSION}").mkdir(exist_ok=True)
    for label, model in models():
        if not (folder / f"{label}.nc").exists():
            fitted = model.fit(draws=40, chains=2, seed=1, progress=False)
            fitted.save(folder / f"{label}.nc")
            answers(fitted).to_csv(folder / f"{label}.csv")
