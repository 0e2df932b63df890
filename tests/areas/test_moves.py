"""Predictions under assumed nonresponse, against the population from which the respondents came."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import WEIGHTS, cases, quick
from scipy.special import expit

from samplemodel import InputError, Nonresponse, small_areas

pytestmark = [pytest.mark.short_run, pytest.mark.expects("Nonresponse that those missed")]
FORMULA = "y ~ x + (1 | g)"


def population():
    rng, g = np.random.default_rng(3), np.arange(24_000) // 60
    x = rng.normal(0, 0.6, 400)[g] + rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "x": x, "y": x + rng.normal(0, 0.8, 400)[g] + rng.normal(size=len(g))})


def responding(stage):
    """A third of the units in half of the clusters are drawn. Returns the respondents and the true assumption."""
    rng, everyone = np.random.default_rng(4), population()
    data = everyone[(everyone.g % 2 == 0) & (everyone.index % 3 == 0)].assign(wc=2.0, wu=3.0)
    y = data.y if stage == "unit" else everyone.groupby("g").y.mean()[::2]
    responds = pd.Series(rng.random(len(y)) < expit(0.8 + y / y.std()), y.index)
    assumed = Nonresponse(**{f"{stage}_rate": responds.mean(), f"{stage}_odds": np.exp(y[responds].std() / y.std())})
    if stage == "unit":
        return data.assign(wu=3 / responds.groupby(data.g).transform("mean"))[responds], data, assumed
    return data[data.g.map(responds)].assign(wc=2 / responds.mean()), data, assumed


@pytest.mark.parametrize("stage", cases(["unit", "cluster"], slow=["cluster"]))
def test_predictions_come_back_to_those_of_the_full_sample(stage):
    (data, drawn, assumed), census = responding(stage), population().drop(columns="y")
    full, ignored = (quick(FORMULA, each, WEIGHTS) for each in (drawn, data))
    moved = ignored.refit(nonresponse=assumed)
    for question in {}, {"threshold": -1}, {"quantity": "median"}:
        found = [each.calibrated().predict(census, draws=100, **question) for each in (full, ignored, moved)]
        right, biased, corrected = (each.aggregate().estimate.iloc[0] for each in found)
        assert abs(corrected - right) < 0.4 * abs(biased - right), question
    noted = [any(note.code == "frame.mean-differs" for note in each.notes) for each in found]
    assert noted == [False, stage == "unit", False]
    changes = (found[2].estimate - found[1].estimate).groupby(found[1]["sampled"]).mean()
    assert changes[False] < -0.1
    assert changes[True] < -0.1 if stage == "unit" else changes[True] == 0


@pytest.mark.slow
def test_small_areas_finds_where_the_national_interval_leaves_the_reported_figure(tmp_path):
    data, census = responding("unit")[0], population().drop(columns="y")
    given = {"indicators": ["mean", "share"], "threshold": -1, "transform": None, "sigma": None, "context": False}
    given |= {"chains": 2, "draws": 200, "seed": 1, "progress": False}
    areas = small_areas(FORMULA, data, WEIGHTS, census, unit_rate=0.7, cluster_rate=0.5, **given)
    points = areas.tipping.table.set_index(["stage", "parameter"])
    for stage, name, side in ("unit", "share", "above"), ("cluster", "mean", "below"):
        assumed = Nonresponse(unit_rate=0.7, cluster_rate=0.5, **{f"{stage}_odds": points[side][stage, name]})
        again = small_areas(FORMULA, data, replace(WEIGHTS, nonresponse=assumed), census, unit_rate=0.7, **given)
        row = again.national.loc[name]
        assert np.abs(row[["lower", "upper"]] - areas.national.estimate[name]).min() < 0.15 * row.se
        assert again.tipping.table.below[0] < assumed.unit_odds < again.tipping.table.above[0]
    assert "If 70% of units respond, that happens for `mean`" in areas.methods()
    assert "tipping.csv" in areas.save(tmp_path)
    with pytest.raises(InputError, match="benchmark"):
        small_areas(FORMULA, data, WEIGHTS, census, unit_rate=0.7, indicators=["mean"], benchmark=0)
