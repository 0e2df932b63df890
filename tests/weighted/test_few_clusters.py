"""Terms and weights that a few clusters decide, and models that the data cannot determine."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, SIMPLE, WEIGHTS, cases, quick, survey
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from samplemodel import (
    Bootstrap,
    Design,
    InputError,
    Nonresponse,
    SampleModel,
    analyse,
    cml,
    el,
    pairwise,
    pml,
    pw,
    wee,
)
from samplemodel.inference import leverage
from samplemodel.model.calibration.draws import _for_long_tails

pytestmark = pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
FIXTURES = ROOT / "tests" / "fixtures"
ESTIMATORS = [pw, pml, cml, wee, pairwise, el]


def warned(result, code):
    return [note.text for note in result.notes if note.code == code and note.category]


# A mixed model's sandwich also allows for the estimated variances, and that of clubSandwich does not.
@pytest.mark.parametrize(
    ("name", "estimator", "random", "design", "rtol"),
    [
        ("regression", wee, "1", None, 1e-8),
        ("weighted", wee, "1", Design(cluster_weight="wc"), 1e-8),
        ("mixed", pw, "1", None, 0.003),
        ("slopes", pml, "1 + x", None, 0.02),
    ],
)
def test_errors_and_degrees_of_freedom_are_those_of_clubsandwich(name, estimator, random, design, rtol):
    expected = pd.read_csv(FIXTURES / "leverage.csv").query("fit == @name")
    formula, data = f"y ~ x + z + rare + ({random} | g)", pd.read_csv(FIXTURES / "leverage_data.csv")
    result = estimator(formula, data, design, leverage=True)
    found = pd.concat([result.coefficients(), result.contrast("z + rare")])
    np.testing.assert_allclose(found.se, expected.se, rtol=rtol)
    np.testing.assert_allclose(found.df, expected.df, rtol=min(rtol, 1e-3))
    assert result.test(["x", "z", "rare"]).p_value == pytest.approx(expected.joint_p.iloc[0], rel=5 * rtol)
    np.testing.assert_allclose(found.upper - found.estimate, found.se * stats.t.ppf(0.975, found.df))
    np.testing.assert_allclose(estimator(formula, data, design).coefficients().df, result.coefficients().df)


def test_two_groups_of_equal_clusters_get_welchs_error():
    g = np.arange(150) // 5
    data = pd.DataFrame({"g": g, "marked": 1 * (g < 4), "y": np.random.default_rng(0).normal(size=150) + np.sin(g)})
    means = data.groupby(["marked", "g"]).y.mean().groupby("marked")
    se = pw("y ~ marked + (1 | g)", data, leverage=True).summary().se["marked"]
    assert se == pytest.approx(np.sqrt(np.sum(means.var() / means.size())), rel=1e-4)


@given(st.floats(-3000, 3000), st.floats(0.01, 100))
def test_the_correction_does_not_depend_on_a_covariates_units(origin, scale):
    data = survey()
    before, after = (
        pw(SIMPLE, table, WEIGHTS, leverage=True).coefficients().loc["z"]
        for table in (data, data.assign(z=origin + scale * data.z))
    )
    assert [after.se * scale, after.df] == pytest.approx([before.se, before.df], rel=1e-4)


def test_leverage_beside_replicates_is_reported_as_unused():
    result = pw(SIMPLE, survey(), WEIGHTS, replication=Bootstrap(20, seed=1), leverage=True)
    assert "leverage had no effect" in warned(result, "run.unused-argument")[0]


def test_two_waves_identify_uncorrelated_effects():
    data = survey(clusters=80).groupby("g").head(2).assign(t=lambda d: d.groupby("g").cumcount())
    assert len(pw("y ~ t + (1 + t || g)", data).summary()) == 5


def calibrated(formula, data, design):
    return quick(formula, data, design).calibrated()


@pytest.mark.parametrize("estimator", [*ESTIMATORS, calibrated])
def test_a_rare_label_is_named_and_a_common_one_is_not(estimator):
    data = survey(clusters=120)
    for marked in (2, 5, 20):
        result = estimator("y ~ x + label + (1 | g)", data.assign(label=1 * (data.g < marked)), WEIGHTS)
        assert any("label rests on" in text for text in warned(result, "variance.few-psus-term")) == (marked < 20)
        if marked < 20 and estimator is not calibrated:
            assert result.coefficients().df["label"] < 1.6 * marked


def test_a_rare_reference_category_is_noticed_too():
    data = survey(clusters=120)
    result = pw("y ~ kind + (1 | g)", data.assign(kind=np.where(data.g < 3, "a", np.where(data.g % 2, "b", "c"))))
    assert "kind[b] rests on about 3" in warned(result, "variance.few-psus-term")[0]
    assert result.contrast("kind[b] - kind[c]").df.iloc[0] > 90


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_few_clusters_with_nearly_all_the_weight(estimator):
    data = survey(clusters=60)
    assert not warned(estimator(SIMPLE, data, WEIGHTS), "variance.dominant-weights")
    result = estimator(SIMPLE, data.assign(wc=data.wc * np.where(data.g < 4, 300, 1)), WEIGHTS)
    assert warned(result, "variance.dominant-weights")
    assert result.coefficients().df.max() < 5


def test_large_clusters_that_a_sample_may_miss_are_told_of():
    data = survey(clusters=60).assign(wu=lambda d: d.wu * np.where(d.g < 6, 8, 1))
    assert "var(g), var(residual) may be" in warned(calibrated(SIMPLE, data, WEIGHTS), "variance.large-clusters")[0]
    by_size = data.assign(wc=data.wc.where(data.g >= 6, 1))
    assert not warned(calibrated(SIMPLE, by_size, WEIGHTS), "variance.large-clusters")


def test_a_variance_that_a_few_clusters_decide_gets_fewer_degrees_of_freedom():
    even, two = np.resize([1.0, -1], 50), np.r_[10, -10, np.zeros(48)]
    expected = [1, stats.t.ppf(0.975, 3) / stats.t.ppf(0.975, 49)]
    np.testing.assert_allclose(_for_long_tails(np.column_stack([even, two]), 49), expected)


def test_el_ends_when_one_cluster_decides_a_term():
    data = survey()
    result = el("y ~ x + lone + (1 | g)", data.assign(lone=1 * (data.g == 0)), WEIGHTS)
    assert np.isfinite(result.coefficients().p_value).all()
    assert "lone" in warned(result, "variance.single-psu-term")[0]


@pytest.mark.slow
def test_el_is_left_out_of_a_wide_default_run():
    data = survey(clusters=100).assign(kind=lambda d: d.index % 30)
    analysis = analyse("y ~ C(kind) + (1 | g)", data, WEIGHTS, draws=200, chains=2, check=False, progress=False)
    assert "el" not in analysis.comparison.results
    assert any("el is left out" in note.text for note in analysis.notes)


@pytest.mark.parametrize("estimator", [pw, pml, cml, pairwise, SampleModel])
@pytest.mark.parametrize(
    ("random", "change", "named"),
    [
        ("1 + t", lambda d: d.assign(t=d.g % 2), r"var\(g: t\), cov"),
        ("1 + t", lambda d: d.assign(t=2010 + 5 * (d.g % 2)), r"var\(g: t\)"),
        ("1 + t", lambda d: d.groupby("g").head(2).assign(t=lambda d: d.groupby("g").cumcount()), r"var\(residual\)"),
        ("0 + C(t)", lambda d: d.assign(t=d.g % 2), r"cannot estimate cov"),
    ],
)
def test_variances_that_cannot_be_told_apart_are_refused_by_name(estimator, random, change, named):
    with pytest.raises(InputError, match=named):
        estimator(f"y ~ x + ({random} | g)", change(survey()), WEIGHTS)


@pytest.mark.parametrize("random", ["1 + t || g", "1 + z | g"])
def test_their_identified_neighbours_are_fitted(random):
    data = survey(clusters=80)
    assert np.isfinite(pml(f"y ~ x + ({random})", data.assign(t=data.g % 2)).summary().estimate).all()


@pytest.mark.parametrize("estimator", cases([pw, cml, pairwise, calibrated], slow=[calibrated]))
@pytest.mark.parametrize("nonresponse", [None, Nonresponse(unit_rate=0.7, unit_odds=2)], ids=["plain", "nonresponse"])
def test_a_random_slope_on_the_calendar_year_is_the_same_model(estimator, nonresponse):
    data, design = survey(clusters=60), Design(cluster_weight="wc", unit_weight="wu", nonresponse=nonresponse)
    before, after = (estimator("y ~ x + (1 + x | g)", table, design) for table in (data, data.assign(x=2010 + data.x)))
    for ask in (lambda fit: fit.icc(), lambda fit: fit.summary().loc[["x", "var(g: x)", "var(residual)"]]):
        # Two chains may part by rounding, and then differ by Monte Carlo error.
        allowed = ask(before).se.to_numpy()[:, None] * (0.8 if estimator is calibrated else 0.01)
        columns = ["estimate", "se", "lower"]
        np.testing.assert_array_less((ask(after)[columns] - ask(before)[columns]).abs(), allowed * [0.5, 0.5, 1])


def test_huge_counts_draw_a_warning():
    data = survey()
    for mean in (1e4, 1e9):
        counts = np.random.default_rng(0).poisson(mean * np.exp(0.1 * data.z))
        notes = SampleModel("c ~ x + (1 | g)", data.assign(c=counts), family="poisson").notes
        assert any(note.category and "count" in note.text for note in notes) == (mean > 1e4)


@pytest.mark.parametrize(("limit", "value", "tolerance"), [("_MANY_PSUS", 500, 0.01), ("_MOST_PSUS", 10, 0.05)])
def test_the_shortcuts_for_many_psus_hardly_move_the_degrees_of_freedom(limit, value, tolerance, monkeypatch):
    data = survey(clusters=600).assign(marked=lambda d: d.g < 6)

    def freedom():
        return pw("y ~ x + z + marked + (1 | g)", data, WEIGHTS).coefficients()["df"]

    monkeypatch.setattr(leverage, "_MANY_PSUS", np.inf)
    exact = freedom()
    monkeypatch.setattr(leverage, limit, value)
    assert exact["marked"] < 6
    assert not freedom().equals(exact)
    np.testing.assert_allclose(freedom(), exact, rtol=tolerance)
