import numpy as np
import pandas as pd
import pytest
from helpers import survey
from scipy import stats

from samplemodel import (
    ApproximationWarning,
    Bootstrap,
    DataWarning,
    Design,
    InputError,
    ReplicateWeights,
    direct,
    el_mean,
)

DATA = survey().assign(w=lambda d: d.wc * d.wu, h=lambda d: d.g // 4, sex=lambda d: np.where(d.x > 0, "f", "m"))
DESIGN = Design(overall_weight="w", strata="h", psu="g")


def test_each_domain_is_a_subgroup():
    table = direct("y", DATA, DESIGN, by=["stratum", "sex"]).summary()
    assert table.index.names == ["stratum", "sex"]
    for (stratum, sex), row in table.iterrows():
        data = DATA.assign(inside=(DATA.stratum == stratum) & (DATA.sex == sex))
        alone = el_mean("y", data, Design(**DESIGN.given(), subset="inside")).summary().iloc[0]
        assert (row.estimate, row.se, row.n) == pytest.approx((alone.estimate, alone.se, data.inside.sum()))


def test_without_weights_a_mean_has_students_interval():
    row = direct("y", DATA).summary(0.9).loc["all"]
    assert (row.lower, row.upper) == pytest.approx(stats.ttest_1samp(DATA.y, 0).confidence_interval(0.9))
    assert row.cv == pytest.approx(stats.sem(DATA.y) / abs(DATA.y.mean()))


def test_a_share_of_zero_has_clopper_and_pearsons_interval():
    data = pd.DataFrame({"area": [1] * 12 + [2] * 8, "y": [5.0] * 12 + [1, 5] * 4})
    row = direct("y", data, by="area", threshold=5).summary().loc[1]
    assert (row.estimate, row.lower, row.upper) == pytest.approx((0, 0, stats.binomtest(0, 12).proportion_ci().high))


def test_a_domain_in_one_psu_takes_its_error_from_its_rows():
    data = DATA.assign(area=DATA.g == 3, w=DATA.groupby("g").wc.transform("first"))
    for replication in (None, Bootstrap(50)):
        with pytest.warns(ApproximationWarning, match=r"1 of 2 domains \(1\) lie in one PSU"):
            found = direct("y", data, Design(overall_weight="w", psu="g", replication=replication), by="area")
        inside = data.y[data.area]
        expected = stats.ttest_1samp(inside, 0).confidence_interval()
        np.testing.assert_allclose(found.summary().loc[1, ["se", "lower", "upper"]], [inside.sem(), *expected])


@pytest.mark.parametrize("asked", [{"quantity": "gini"}, {"quantity": "gap", "threshold": 9}, {"quantity": "total"}])
def test_linearised_errors_are_the_jackknifes(asked):
    data = survey(clusters=150).eval("w = wc * wu").assign(y=lambda d: 10 + d.y, people=lambda d: 1 + d.c)
    found = direct("y", data, Design(overall_weight="w", psu="g"), weights="people", **asked).summary()
    data["w"] *= data.people
    whole = direct("y", data, Design(overall_weight="w"), **asked).summary().estimate.item()
    factors = {f"r{g + 1}": data.w * (data.g != g) * 150 / 149 for g in range(150)}
    design = Design(overall_weight="w", replication=ReplicateWeights("r1..150", "jackknife"))
    refitted = direct("y", pd.concat([data, pd.DataFrame(factors)], axis=1), design, **asked).summary()
    assert found.estimate.item() == pytest.approx(whole)
    assert found.se.item() == pytest.approx(refitted.se.item(), rel=0.1)


@pytest.mark.parametrize("asked", [{"quantity": "gini"}, {"probability": 0.3}])
def test_errors_match_the_spread_over_samples(asked):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"sample": np.arange(450_000) // 300, "y": rng.lognormal(0, 0.5, 450_000)})
    data = data.assign(w=rng.uniform(1, 4, len(data)), psu=np.arange(len(data)) % 300)
    found = direct("y", data, Design(overall_weight="w", psu="psu"), by="sample", **asked).summary()
    assert found.se.mean() == pytest.approx(found.estimate.std(), rel=0.08)


def test_the_bootstrap_approaches_linearisation():
    linear, bootstrap = (direct("y", DATA, DESIGN, "sex", replication=r).summary().se for r in (None, Bootstrap(2000)))
    np.testing.assert_allclose(bootstrap, linear, rtol=4 / np.sqrt(2 * 2000))


def test_a_threshold_must_suit_the_response():
    with pytest.warns(DataWarning, match="every share is 1"):
        direct("y", DATA, DESIGN, threshold=10_000)
    with pytest.raises(InputError, match="finite threshold"):
        direct("y", DATA, DESIGN, threshold="10")
