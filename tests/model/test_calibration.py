"""Calibration: its influence values, its rule, and that it works with everything else."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import SIMPLE, WEIGHTS, quick, survey
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from samplemodel import ApproximationWarning, Design, InputError, LognormalSize, compare, load, pml, pw
from samplemodel.bayes import pointwise
from samplemodel.bayes.engine.program import Program
from samplemodel.model.calibration.combination import Estimate, combine
from samplemodel.model.calibration.scale import WorkingScale
from samplemodel.survey.build import build_sample
from samplemodel.weighted.census.estimator import cml

DATA = survey(clusters=120)
NONE = {"cluster_selection": None, "unit_selection": None}
RELEASED = Path(__file__).parents[1] / "released" / "fits"
NORMAL = special.ndtri((np.arange(20_000) + 0.5) / 20_000)[:, None]


@pytest.fixture(scope="module")
def fit():
    return quick(SIMPLE, DATA, WEIGHTS, draws=1000)


def combined(gap, noise, posterior_se=1.0):
    """Calibrated draws for a standard normal posterior, and an anchor that adds independent `noise`."""
    posterior = Estimate(np.zeros(1), np.array([[posterior_se], [0.0]]))
    anchor = Estimate(np.array([gap]), np.array([[posterior_se], [noise]]))
    return combine(NORMAL[None], posterior, anchor, np.array([False]), np.random.default_rng(0))


@pytest.mark.parametrize(("gap", "noise"), [(0.0, 1.0), (2.0, 1.0), (-3.0, 2.0), (40.0, 0.7)])
def test_the_rule_is_the_posterior_of_a_bias_by_numerical_integration(gap, noise):
    """The gap is minus the bias plus noise, and the truth is the posterior mean less the bias plus its own error."""

    def moment(power):
        def integrand(k):
            pull = k**2 / (k**2 + noise**2)
            value = [1, pull * gap, (pull * gap) ** 2 + pull * noise**2][power]
            return value * stats.norm.pdf(gap, 0, np.hypot(k, noise)) * stats.halfcauchy.pdf(k)

        return integrate.quad(integrand, 0, 2000, points=[1, 10, 100], limit=200)[0]

    mean, (shift, draws) = moment(1) / moment(0), combined(gap, noise)
    assert shift[0] == pytest.approx(mean, abs=0.01)
    assert draws.mean() == pytest.approx(mean, abs=0.01)
    assert draws.var() == pytest.approx(1 + moment(2) / moment(0) - mean**2, rel=0.02)


@given(st.floats(-50, 50), st.floats(0.1, 10), st.floats(0.2, 5))
def test_the_answer_lies_between_its_two_sources_and_is_no_surer_than_the_posterior(gap, noise, posterior_se):
    shift, draws = combined(gap, noise, posterior_se)
    assert min(gap, 0) <= shift[0] <= max(gap, 0)
    assert draws.std() > 0.98 * max(posterior_se, 1)


def test_the_working_scale_is_undone_exactly():
    sample = build_sample("stratum ~ x + z + (1 + x | g)", DATA, None, family="ordinal")
    draws = np.random.default_rng(0).normal([0.5, -1, -1, 1, 2, 1, 0.3], 0.05, (50, 7))
    scale = WorkingScale(sample, draws)
    np.testing.assert_allclose(scale.backward(scale.forward(draws)), draws, atol=1e-10)


@pytest.mark.parametrize(("formula", "family"), [(SIMPLE, "gaussian"), ("b ~ x + z + (1 | g)", "bernoulli")])
def test_a_clusters_influence_is_how_far_it_moves_maximum_likelihood(formula, family):
    posterior = quick(formula, DATA, family=family, draws=1000, **NONE).posteriors[0]
    whole, some = pml(formula, DATA, family=family).summary(), range(0, 120, 10)
    moves = [whole["estimate"] - pml(formula, DATA[DATA.g != g], family=family).summary()["estimate"] for g in some]
    moves, found = (np.array(values) / whole["se"].to_numpy() for values in (moves, posterior.influence[some]))
    assert np.linalg.norm(found - moves) < 0.25 * np.linalg.norm(moves)


def test_a_hidden_size_is_integrated_out():
    data = DATA.assign(p=np.minimum(DATA["size"] / 250, 1))
    posterior = quick(SIMPLE, data, Design(cluster_prob="p"), cluster_selection=LognormalSize()).posteriors[0]
    spec, shared, excess = posterior.spec, posterior.shared, np.linspace(1e-9, 4, 2001)
    certain = spec.data["size_censored"]
    points = np.tile(np.r_[shared[0], spec.latent.initial], (len(excess), 1))
    points[:, shared.shape[1] - len(certain) : shared.shape[1]] = np.log(excess)[:, None]
    outputs = Program(spec).outputs(points)
    terms = outputs["cluster_terms"].copy()
    pointwise.subtract_squares(spec, outputs, terms)
    expected = np.log(integrate.trapezoid(np.exp(terms[:, certain]), excess, axis=0))
    assert len(certain) > 5
    np.testing.assert_allclose(pointwise.log_likelihood(spec, shared)[0, certain], expected, atol=2e-3)


def test_a_bias_is_removed_and_explained():
    data = survey(clusters=600)
    fit = quick(SIMPLE, data, WEIGHTS, **NONE)
    calibrated, anchor = fit.calibrated(), cml(SIMPLE, data, WEIGHTS).summary().loc["Intercept"]
    assert fit.summary()["estimate"]["Intercept"] - anchor["estimate"] > 6 * anchor["se"]
    found, moved = calibrated.summary().loc["Intercept"], calibrated.adjustments.loc["Intercept"]
    assert found["estimate"] == pytest.approx(anchor["estimate"], abs=0.25 * anchor["se"])
    assert found["se"] == pytest.approx(anchor["se"], rel=0.1)
    assert moved["shift"] < -6
    assert moved["reason"].startswith("Moved towards cml")
    assert f"Intercept: {moved['reason'][:30]}" in repr(calibrated)


@pytest.mark.expects("ignores the design's PSUs")
def test_without_weights_it_corrects_the_variance_for_psus_and_strata():
    data = DATA.assign(y=DATA.y + 1.5 * np.random.default_rng(0).normal(size=30)[DATA.top])
    data["h"] = data.groupby("top").y.transform("mean").rank(method="dense").sub(1) // 6
    errors = []
    for design in (Design(psu="top"), Design(psu="top", strata="h")):
        fit = quick(SIMPLE, data, design, draws=4000, **NONE)
        calibrated = fit.calibrated()
        np.testing.assert_allclose(calibrated.summary()["estimate"], fit.summary()["estimate"], rtol=1e-9)
        assert calibrated.anchor is None
        assert not any("ignores" in note.text for note in calibrated.notes)
        errors.append(calibrated.summary()["se"]["Intercept"])
    sandwich, posterior = pw(SIMPLE, data, Design(psu="top")).summary()["se"], fit.summary()["se"]
    assert sandwich["Intercept"] > 1.5 * posterior["Intercept"]
    student = stats.t.ppf(0.975, 29) / 1.96
    assert errors == pytest.approx([student * sandwich["Intercept"], posterior["Intercept"]], rel=0.1)


@pytest.mark.short_run
@pytest.mark.expects("only 6 clusters", "too few degrees of freedom")
def test_a_few_psus_never_narrow_the_posterior():
    calibrated = quick(SIMPLE, survey(clusters=60).query("g < 6"), WEIGHTS, **NONE).calibrated()
    assert calibrated.adjustments["se_ratio"][:3].min() > 0.95
    assert "too few degrees of freedom (5)" in calibrated.limitation


def test_a_covariates_origin_changes_no_fitted_line(fit):
    far = quick(SIMPLE, DATA.assign(x=DATA.x + 2000), WEIGHTS, draws=1000).calibrated()
    found, expected = far.contrast("Intercept + 2000 * x").iloc[0], fit.calibrated().summary().loc["Intercept"]
    assert found["estimate"] == pytest.approx(expected["estimate"], abs=0.15 * expected["se"])
    assert found["se"] == pytest.approx(expected["se"], rel=0.08)


def test_it_is_a_result_like_the_others(fit):
    before, calibrated = fit.summary(), fit.calibrated()
    pd.testing.assert_frame_equal(fit.summary(), before)
    ends = np.quantile(calibrated.draws("var(g)"), [0.05, 0.95])
    np.testing.assert_allclose(calibrated.summary(0.9).loc["var(g)", ["lower", "upper"]], ends)
    assert list(compare(fit, calibrated).results) == ["calibrated", "sample-model"]
    assert calibrated.icc()["se"].iloc[0] > 0.9 * fit.icc()["se"].iloc[0]
    with pytest.raises(InputError, match="no calibrated parameter"):
        calibrated.draws("var(size)")


def test_a_saved_fit_gives_the_same_answer(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(load(tmp_path / "fit.nc").calibrated().summary(), fit.calibrated().summary(), rtol=1e-4)


def test_imputations_add_their_spread(fit):
    data = DATA.assign(**{f"y{k}": DATA.y + 0.3 * (k - 2) * DATA.x for k in range(5)})
    values = {"plausible_values": [f"y{k}" for k in range(5)]}
    pooled, single = quick(SIMPLE, data, WEIGHTS, **values).calibrated().summary(), fit.calibrated().summary()
    found, rubin = pooled.loc["x"], cml(SIMPLE, data, WEIGHTS, **values).summary().loc["x"]
    assert found["estimate"] == pytest.approx(single["estimate"]["x"], abs=single["se"]["x"])
    assert found["upper"] - found["lower"] == pytest.approx(rubin["upper"] - rubin["lower"], rel=0.2)
    assert pooled["se"]["z"] == pytest.approx(single["se"]["z"], rel=0.15)


def test_scaled_weights_still_give_an_anchor(fit):
    scaled = quick(SIMPLE, DATA.assign(wu=DATA.wu / DATA.groupby("g").wu.transform("mean")), WEIGHTS).calibrated()
    assert "as large as their samples" in " ".join(note.text for note in scaled.notes)
    expected = fit.calibrated().summary()
    assert (np.abs(scaled.summary()["estimate"] - expected["estimate"]) < 0.7 * expected["se"]).all()


def test_an_unweighted_estimate_is_no_anchor_for_a_modelled_stage():
    fit = quick(SIMPLE, DATA, cluster_selection=LognormalSize("size"))
    with pytest.warns(ApproximationWarning, match=r"no weights, or only equal ones.*corrects the intervals' width"):
        calibrated = fit.calibrated()
    assert calibrated.anchor is None
    assert "no weights" in calibrated.limitation
    np.testing.assert_allclose(calibrated.summary()["estimate"], fit.summary()["estimate"], rtol=1e-9)


NESTED = Design(cluster_weight={"g": "wc", "top": "wt"}, unit_weight="wu")
KINDS = {
    "slope": ("y ~ x + z + (1 + x | g)", WEIGHTS, {}),
    "ordinal": ("stratum ~ x + z + (1 | g)", WEIGHTS, {"family": "ordinal"}),
    "binomial": ("cbind(c, two) ~ x + (1 | g)", WEIGHTS, {"family": "binomial"}),
    "poisson": ("c ~ x + (1 | g)", WEIGHTS, {"family": "poisson", "effects": "skewed"}),
    "three levels": ("y ~ x + z + (1 | top/g)", NESTED, {}),
    "binary, three levels": ("b ~ x + (1 | top/g)", NESTED, {"family": "bernoulli"}),
    "log": ("income ~ x + z + (1 | g)", WEIGHTS, {"transform": "log"}),
    "box-cox": ("income ~ x + z + (1 | g)", WEIGHTS, {"transform": "box-cox"}),
    "subset": (SIMPLE, Design(cluster_weight="wc", unit_weight="wu", subset="kept"), {}),
}


@pytest.mark.short_run
@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[] if kind == "subset" else [pytest.mark.slow]) for kind in KINDS]
)
def test_a_nearly_right_model_of_any_kind_changes_little(kind):
    formula, design, arguments = KINDS[kind]
    fit = quick(formula, DATA.assign(income=np.exp(DATA.y / 3), two=2, kept=DATA.g % 5 > 0), design, **arguments)
    calibrated, posterior = fit.calibrated(), fit.summary()
    assert calibrated.anchor == ("pml" if "three" in kind else "cml")
    if "three" in kind:
        assert calibrated.adjustments["shift"]["var(top)"] == pytest.approx(0, abs=0.1)
    if kind == "three levels":
        assert "a few extreme clusters decide" in calibrated.adjustments["reason"]["var(top)"]
    table = calibrated.summary()
    assert list(table.index) == list(posterior.index)
    assert calibrated.adjustments["gap"].abs().max() < 3.5
    assert calibrated.adjustments["design_ratio"].between(0.4, 2).all()
    assert (np.abs(table["estimate"] - posterior["estimate"]) < 1.5 * table["se"]).all()
    # A variance is calibrated on the log scale. On its own, a few far draws decide its standard error.
    logged = table.index[table.index.str.startswith("var(")]
    growth = {name: np.log(calibrated.draws(name)).std() / np.log(fit.draws(name)).std() for name in logged}
    ratio = pd.Series(growth).combine_first(calibrated.adjustments["se_ratio"])
    widening = ratio / calibrated.adjustments["design_ratio"].clip(lower=1)
    assert widening.between(0.8, 2.2).all()
    assert len(fit.check().table) > 5


@pytest.mark.short_run
@pytest.mark.parametrize("name", ["gaussian_certainty", "gaussian_plausible_values"])
@pytest.mark.expects("looks like an overall weight")
def test_a_fit_saved_by_release_1_is_calibrated(name):
    old = load(RELEASED / f"{name}.nc")
    found, expected = old.calibrated(), old.model.fit(seed=1, progress=False).calibrated().summary()
    assert any("sampled again" in note.text for note in found.notes)
    assert (np.abs(found.summary()["estimate"] - expected["estimate"]) < 0.5 * expected["se"]).all()
    # The far end of a small variance's interval moves with the seed alone.
    coefficients = list(old.sample.terms)
    np.testing.assert_allclose(found.summary()["se"][coefficients], expected["se"][coefficients], rtol=0.3)


@pytest.mark.short_run
def test_a_released_file_with_log_likelihoods_is_not_sampled_again():
    old = load(RELEASED / "gaussian_ignorable.nc")
    assert not any("sampled again" in note.text for note in old.calibrated().notes)
    assert old.calibrated().adjustments["design_ratio"].between(0.3, 2).all()
