"""Tipping points, the sensitivity of the calibrated answer, and what calibration does with the user's own claims."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import PISA, PISA_DESIGN, SIMPLE, WEIGHTS, quick, survey

from samplemodel import (
    ApproximationWarning,
    Design,
    InputError,
    LognormalPropensity,
    LognormalSize,
    Nonresponse,
    Prior,
    SampleModel,
    analyse,
    cml,
    load,
)
from samplemodel.model.calibration.claims import claims

pytestmark = pytest.mark.short_run
SAMPLER = {"chains": 2, "draws": 500, "tune": 200, "seed": 1, "progress": False}
ASSUMED = Nonresponse(unit_rate=0.7, unit_odds=2, cluster_rate=0.8, cluster_odds=1.5)


@pytest.fixture(scope="module")
def fit():
    return quick(SIMPLE, survey(clusters=60), WEIGHTS, draws=1000)


@pytest.fixture(scope="module")
def tipping(fit):
    return fit.tipping(unit_rate=0.7, cluster_rate=0.6, value={"x": 0.85}, contrasts="x + z")


def test_the_posterior_moves_as_the_design_based_estimate_does_and_is_saved_so(fit, tmp_path):
    data, design = survey(clusters=60), replace(WEIGHTS, nonresponse=ASSUMED)
    moved = quick(SIMPLE, data, design, draws=1000)
    expected = cml(SIMPLE, data, design).summary().estimate - cml(SIMPLE, data, WEIGHTS).summary().estimate
    np.testing.assert_allclose((moved.summary().estimate - fit.summary().estimate)[:3], expected[:3], atol=1e-6)
    assert moved.calibrated().summary().estimate.Intercept < fit.calibrated().summary().estimate.Intercept - 0.2
    pd.testing.assert_frame_equal(moved.check().table.iloc[:-1, :3], fit.check().table.iloc[:-1, :3])
    assert float(moved.idata["posterior"]["beta"][:, :, 0].mean()) == pytest.approx(moved.summary().estimate.Intercept)
    moved.save(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    for other in loaded, fit.refit(nonresponse=ASSUMED):
        pd.testing.assert_frame_equal(other.calibrated().summary(), moved.calibrated().summary())
    pd.testing.assert_frame_equal(loaded.refit(nonresponse=None).summary(), fit.summary())


def test_a_neutral_assumption_changes_no_draw(fit):
    neutral = fit.refit(nonresponse=Nonresponse(unit_rate=0.5, cluster_odds=3))
    pd.testing.assert_frame_equal(neutral.calibrated().summary(), fit.calibrated().summary())


@pytest.mark.expects("very unequal numbers of units")
def test_a_new_fit_at_each_tipping_point_has_an_end_of_its_interval_on_the_value(tipping):
    points = tipping.table.set_index(["stage", "parameter"]).stack().dropna()
    assert {"unit", "cluster"} == set(points.index.get_level_values(0))
    assert "x + z" in set(tipping.table.parameter)
    for (stage, name, side), odds in points.items():
        assert (odds < 1) == (side == "below")
        assumed = Nonresponse(unit_rate=0.7, cluster_rate=0.6, **{f"{stage}_odds": odds})
        again = quick(SIMPLE, survey(clusters=60), replace(WEIGHTS, nonresponse=assumed), draws=1000)
        row = again.calibrated().contrast(name).iloc[0]
        assert np.abs(row[["lower", "upper"]] - tipping.values[name]).min() < 0.05 * row.se


def test_a_tipping_point_is_the_nearest_and_none_means_none(tipping):
    for row in tipping.table.itertuples():
        curve = tipping.curves.query("stage == @row.stage and parameter == @row.parameter")
        inside = curve[(curve.odds > np.nan_to_num(row.below) * 1.05) & (curve.odds < np.fmin(row.above, 11) / 1.05)]
        sides = np.sign(inside[["lower", "upper"]] - tipping.values[row.parameter])
        assert (sides.nunique() <= 1).all()
    assert (tipping.curves.odds.min(), tipping.curves.odds.max()) == (0.1, 10)


def test_the_yardstick_is_the_weights_own_odds_ratio():
    """The log probability falls by 0.06 for one standard deviation, as it would at 80% under log odds of -0.3."""
    data = survey(clusters=60).assign(wc=3.0)
    data["wu"] = 5 * np.exp(0.06 * data.y / data.y.std())
    found = quick(SIMPLE, data, WEIGHTS, unit_selection=None).tipping(0.8, 0.9).yardstick
    assert found["unit"] == pytest.approx(np.exp(-0.3), rel=0.01)
    assert np.isnan(found["cluster"])


def test_the_plot_has_curves_and_a_contour(tipping):
    assert len(tipping.plot(["x", "z"]).axes) == 6
    at_one = tipping.surface.query("cluster_odds == 1 and unit_odds == 10").estimate
    np.testing.assert_allclose(at_one, tipping.curves.query("stage == 'unit' and odds == 10").estimate)
    assert "If 70% of units respond, that happens for" in " ".join(repr(tipping).split())


def test_bad_questions_are_refused(fit):
    for given, message in (
        ({}, "need a response rate below 1"),
        ({"unit_rate": 85}, "percentage"),
        ({"unit_rate": 0.8, "value": {"xx": 1}}, "Did you mean 'x'"),
        ({"unit_rate": 0.8, "value": "0"}, "value must be a number"),
    ):
        with pytest.raises(InputError, match=message):
            fit.tipping(**given)
    with pytest.raises(InputError, match="Add calibrated"):
        analyse(SIMPLE, survey(), WEIGHTS, methods=["pw"], unit_rate=0.8)


def test_the_report_states_its_assumption_once_and_gives_tipping_points(cli):
    words = ["fit", "data.csv", SIMPLE, "--cluster-weight", "wc", "--unit-weight", "wu", "--methods", "calibrated"]
    words += ["--chains", "2", "--seed", "1", "--quiet", "--out", "out"]
    for more, assumed in (
        ([], "We assumed that the weights are correct and hold all selection, including any nonresponse"),
        (["--unit-rate", "0.7", "--unit-odds", "2"], "We assumed an odds ratio of responding of 2 for units"),
    ):
        code, out, err = cli(*words, *more)
        assert code == 0, err
        for text in out, Path("out/methods.md").read_text(encoding="utf-8"):
            assert " ".join(text.split()).count(assumed) == 1
            assert ("If 70% of units respond" in " ".join(text.split())) == bool(more)
    assert list(pd.read_csv("out/tipping.csv")) == ["stage", "parameter", "below", "above"]
    assert "needs the response rate" in cli(*words, "--cluster-odds", "2")[2]


@pytest.mark.slow
@pytest.mark.expects("Pareto k", "did not converge")
def test_sensitivity_varies_the_published_answer_over_each_strengths_interval(pisa):
    fit = quick(PISA, pisa, PISA_DESIGN, draws=1000)
    table, published = (
        fit.sensitivity(progress=False).table.query("parameter == 'test_lang'"),
        fit.calibrated().summary(),
    )
    assert table.calibrated_estimate.min() < published.estimate.test_lang + 0.1 < table.estimate.min()
    assert (table.calibrated_lower < 0).all()
    for stage, name in ("units", "propensity: outcome"), ("clusters", "corr(size, id_school)"):
        strengths = table.variant[table.variant.str.startswith(f"{stage}: strength")].str.split().str[-1].astype(float)
        own = fit.selection_summary().loc[name]
        assert strengths.min() <= own.lower < own.upper <= strengths.max()


@pytest.mark.slow
@pytest.mark.expects("Pareto k", "did not converge")
def test_a_conclusion_that_flips_reaches_the_opening_and_the_paragraph(pisa):
    given = SAMPLER | {"draws": 2000, "methods": ["calibrated"], "sensitivity": True}
    analysis = analyse("excess ~ 1 + (1 | id_school)", pisa.eval("excess = isei - 47"), PISA_DESIGN, **given)
    assert "The conclusion flips for Intercept (under " in " ".join(analysis.text().split("\n\n\n")[0].split())
    assert "the conclusion changed for `Intercept" in analysis.methods()


@pytest.mark.slow
@pytest.mark.expects("Pareto k", "did not converge")
def test_sensitivity_repeats_the_calibrated_predictions_under_each_model(schools):
    data, _, frame = schools
    fit = quick("score ~ sex + (1 | school)", data, Design(cluster_prob="cluster_prob"))
    frame = frame[["school", "sex"]].assign(pupils=500)
    found = fit.sensitivity(progress=False, frame=frame, units="pupils", draws=200)
    ignored = fit.refit(cluster_selection=None).calibrated().predict(frame, units="pupils", draws=200)
    np.testing.assert_allclose(found.areas.query("variant == 'clusters: ignored'").estimate, ignored.estimate)
    national = found.national.set_index("variant")
    assert national.estimate["clusters: ignored"] == pytest.approx(ignored.aggregate().estimate.iloc[0])
    fitted = fit.calibrated().predict(frame, units="pupils", draws=200)
    moves = ((ignored.estimate - fitted.estimate) / fitted.se)[~fitted["sampled"]]
    assert found.area_summary.loc["clusters: ignored", "largest, unsampled"] == pytest.approx(moves.abs().max())
    with pytest.raises(InputError, match="needs frame="):
        fit.sensitivity(by="region")


def selected(rng):
    """Units with high outcomes were likelier to be seen, and the weights do not show it."""
    g = np.arange(8000) // 80
    data = pd.DataFrame({"g": g, "y": rng.normal(0, 0.4, 100)[g] + rng.normal(size=8000), "wc": 5.0, "wu": 4.0})
    return data[rng.random(8000) < np.minimum(1, 0.2 * np.exp(0.4 * data.y))], data.y.mean()


@pytest.mark.expects("or only equal ones")
def test_a_fixed_strength_holds_where_the_weights_are_equal_and_calibration_keeps_it():
    data, truth = selected(np.random.default_rng(1))
    fit = quick("y ~ 1 + (1 | g)", data, WEIGHTS, unit_selection=LognormalPropensity(strength=0.4))
    frame = pd.DataFrame({"g": range(100), "size": 80})
    found = [fit.summary(), fit.calibrated().summary(), fit.calibrated().predict(frame, units="size").aggregate()]
    assert data.y.mean() > truth + 0.35
    np.testing.assert_allclose([table.estimate.iloc[0] for table in found], truth, atol=0.08)


@pytest.mark.expects("Calibration overrules", "do not add up")
def test_calibration_that_overrules_a_claim_says_so_and_is_not_the_answer():
    given = {"unit_selection": LognormalPropensity(strength=-0.6), "methods": ["calibrated"]}
    with pytest.warns(ApproximationWarning, match="Calibration overrules"):
        analysis = analyse(SIMPLE, survey(clusters=60), WEIGHTS, **given, **SAMPLER)
    assert "strength=-0.6 of LognormalPropensity" in analysis.fit.calibrated().overrules
    assert (analysis.answer.method, analysis.checks.trusted) == ("sample-model", False)
    assert "Calibration overrules" in analysis.text().split("\n\n\n")[0]


@pytest.mark.expects("has no effect")
def test_a_strength_that_nothing_takes_draws_a_warning():
    model = SampleModel(
        SIMPLE, survey().eval("wc = exp(3 + z)"), WEIGHTS, cluster_selection=LognormalSize(strength=0.5)
    )
    assert "model.strength-unused" in [note.code for note in model.notes]


@pytest.mark.parametrize(
    ("name", "prior", "expected"),
    [("z", Prior("Normal", mu=1, sigma=0.02), 1), ("sd(g)", Prior("Gamma", alpha=2500, beta=1000), 2.5**2)],
)
def test_calibration_keeps_an_informative_prior(fit, name, prior, expected):
    row = fit.refit(priors={name: prior}).calibrated().summary().loc[name.replace("sd", "var")]
    assert row.estimate == pytest.approx(expected, rel=0.06)
    assert not row.lower < fit.calibrated().summary().estimate[row.name] < row.upper


def test_a_weak_prior_leaves_the_anchor_alone(fit):
    weak = fit.refit(priors={"z": Prior("Normal", mu=5, sigma=100), "sd(g)": Prior("HalfNormal", sigma=50)})
    np.testing.assert_allclose(*(each.calibrated().adjustments.anchor for each in (weak, fit)), atol=1e-3)


def test_a_stage_without_a_weight_is_not_testable_and_no_pass():
    data = selected(np.random.default_rng(1))[0]
    # Without a number of draws it samples until it converges, so nothing else needs action.
    analysis = analyse("y ~ 1 + (1 | g)", data, Design(cluster_weight="wc"), methods=["calibrated"], seed=1)
    checks, text = analysis.checks, " ".join(analysis.text().split())
    row = checks.table.set_index("check").loc["unit selection informative"]
    assert (row.verdict, np.isnan(row.p_value), len(checks.tested)) == ("not testable", True, len(checks.table) - 1)
    assert "Not testable: unit selection" in text
    assert "Not testable: unit selection" in " ".join(analysis.findings)
    assert f"of {len(checks.tested)}." in text
    assert "could not be tested" in analysis.methods()


def test_a_tight_prior_keeps_its_place_and_its_width_under_nonresponse(fit):
    tight = fit.refit(priors={"Intercept": Prior("Normal", mu=0.5, sigma=0.01)}).refit(nonresponse=ASSUMED)
    for result in tight, tight.calibrated():
        row = result.summary().loc["Intercept"]
        assert (row.estimate, row.se) == (pytest.approx(0.5, abs=0.01), pytest.approx(0.01, rel=0.3))


@pytest.mark.parametrize(("sigma", "claimed"), [(100, False), (0.01, True)])
def test_only_an_informative_prior_on_selection_is_a_claim(fit, sigma, claimed):
    other = fit.refit(priors={"propensity_slope": Prior("Normal", mu=-1, sigma=sigma)})
    assert claims(other.posteriors[0]) == ["the prior on propensity_slope"] * claimed


def test_next_to_no_nonresponse_leaves_the_cluster_effects(fit):
    nearly = fit.refit(nonresponse=Nonresponse(0.99, 1.0001, 0.99, 1.0001))
    np.testing.assert_allclose(nearly.cluster_effects().estimate, fit.cluster_effects().estimate, atol=1e-4)


@pytest.mark.expects("do not add up")
def test_calibration_that_overrules_a_prior_on_selection_warns():
    priors = {"propensity: outcome": Prior("Normal", mu=-0.6, sigma=0.005)}
    fit = quick(SIMPLE, survey(clusters=60), WEIGHTS, priors=priors)
    with pytest.warns(ApproximationWarning, match="Calibration overrules the prior on"):
        fit.calibrated()
