import numpy as np
import pandas as pd
import pytest
from helpers import PISA, PISA_DESIGN, SCHOOLS, SIMPLE, TWO_STAGE, WEIGHTS, assert_recovers, quick, survey

from samplemodel import (
    Design,
    FlexibleSize,
    HeavyTailedSize,
    LognormalPropensity,
    LognormalSize,
    Prior,
    StratifiedPropensity,
)
from samplemodel.bayes.checks.predictive import p_value
from samplemodel.bayes.statistics import Statistic
from samplemodel.model.sensitivity import _flips
from samplemodel.model.variants import variants
from samplemodel.simulate import el_population, el_sample, school_population, school_sample

MODELS = {"cluster_selection": LognormalSize("size"), "unit_selection": StratifiedPropensity("stratum")}


def failures(checks):
    return set(checks.table.check[checks.table.verdict == "fail"])


def larger(sizes, scheme):
    rng = np.random.default_rng(0)
    return school_sample(school_population(rng, sizes, 1500), rng, scheme, 150)


def test_the_right_model_passes(school_fit):
    checks = school_fit.check()
    assert not failures(checks)
    assert (checks.table.p_value[:2] < 0.001).all()
    assert list(checks.table)[:5] == ["check", "statistic", "p_value", "verdict", "advice"]
    assert len(checks.plot().axes) == len(checks.table) - 3


def test_ignoring_informative_stages_fails(schools):
    checks = quick(
        SCHOOLS, larger("lognormal", "A2/B2"), TWO_STAGE, cluster_selection=None, unit_selection=None
    ).check()
    assert failures(checks) >= {"cluster selection informative", "unit selection informative", "design-based agreement"}


@pytest.mark.short_run
@pytest.mark.expects("Unit weights vary within strata", "have no sampled unit")
@pytest.mark.slow
def test_section_7_is_flagged_and_the_advice_can_be_followed():
    fit = quick(SCHOOLS, larger("t", "A2/PPS"), TWO_STAGE, **MODELS)
    checks = fit.check()
    assert failures(checks) >= {"size shape", "unit probabilities"}
    assert checks.recommended == {"cluster_selection": HeavyTailedSize("size"), "unit_selection": LognormalPropensity()}
    better = fit.refit(**checks.recommended).summary().loc["var(school)"]
    assert_recovers(better, 132.2, 30)


def test_strata_fitted_as_lognormal_propensities_are_flagged():
    assert "unit probabilities" in failures(quick(SCHOOLS, larger("lognormal", "A2/B2"), TWO_STAGE).check())


def test_skewed_effects_are_flagged():
    rng = np.random.default_rng(0)
    data = el_sample(el_population(rng, "skewed", clusters=6000), rng, clusters=600, units=6)
    checks = quick("y ~ x1 + x2 + (1 | cluster)", data, TWO_STAGE).check()
    assert "cluster effects: skewness" in failures(checks)
    assert checks.recommended["effects"] == "skewed"


def test_curved_effects_and_informative_strata_are_flagged():
    data = survey(clusters=200).assign(h=lambda d: d.g % 2)
    bent = data.assign(y=data.y + 5 * (np.log(data["size"]) - 5) ** 2)
    assert "size linearity" in failures(quick(SIMPLE, bent, WEIGHTS).check())
    uneven = data.assign(y=data.y + 2 * data.h, wc=data.wc * (1 + 4 * data.h))
    checks = quick(SIMPLE, uneven, Design(cluster_weight="wc", unit_weight="wu", strata="h")).check()
    assert "cluster strata" in failures(checks)
    assert checks.recommended["cluster_selection"] == FlexibleSize()


def test_a_failed_check_is_judged_by_what_it_moves():
    data = survey(clusters=300)
    checks = quick(SIMPLE, data, WEIGHTS, draws=3000, cluster_selection=None, unit_selection=None).check()
    row = checks.table.set_index("check").loc["cluster selection informative"]
    assert list(row[["verdict", "moves", "mended", "action"]]) == ["fail", "estimate", True, False]
    assert "posterior of Intercept is off" in row["matters"]
    assert checks.trusted
    assert "Report fit.calibrated()" in repr(checks)
    assert checks.table["question"].str.endswith("?").all()


def test_heavy_tails_lengthen_an_interval_and_move_no_estimate():
    data = survey(clusters=200)
    data["y"] = data.x + np.log(data["size"]) + np.random.default_rng(0).laplace(size=len(data))
    row = quick(SIMPLE, data, unit_selection=None).check().table.set_index("check").loc["outcome: tails"]
    assert list(row[["verdict", "moves", "mended"]]) == ["fail", "interval", True]
    assert "var(residual)" in row["matters"]


def test_what_calibration_cannot_mend_is_not_trusted():
    data = survey(clusters=200)
    bent = data.assign(y=data.y + 5 * (np.log(data["size"]) - 5) ** 2)
    checks = quick(SIMPLE, bent, draws=3000, cluster_selection=LognormalSize("size")).check()
    assert "size linearity" in set(checks.table.check[checks.table.action])
    assert not checks.trusted
    assert "no weights, or only equal ones" in checks.reasons[0]


@pytest.mark.expects("looks like an overall weight")
def test_pisa_is_trusted_unless_its_weights_are_given_wrongly(pisa):
    checks = quick(PISA, pisa, PISA_DESIGN, draws=3000).check()
    assert failures(checks)
    assert checks.trusted
    assert checks.table.set_index("check")["verdict"]["design-based agreement"] == "ok"
    wrong = quick(PISA, pisa, Design(cluster_weight="wnrschbw", unit_weight="w_fstuwt"), draws=1000).check()
    assert not wrong.trusted
    assert "pass it as overall_weight" in wrong.reasons[0]


@pytest.mark.slow
@pytest.mark.short_run
def test_ignored_areas_are_flagged_and_the_advice_can_be_followed():
    data = survey(clusters=240)
    data["wt"] = 1 + np.exp(data.groupby("top").y.transform("mean"))
    design = Design(cluster_weight={"g": "wc", "top": "wt"})
    fit = quick("y ~ x + z + (1 | top/g)", data, design, cluster_selection=None)
    checks = fit.check()
    assert "[top] cluster selection informative" in failures(checks)
    assert all(fit.refit(**checks.recommended).model.stages.clusters)


def test_overdispersed_counts_are_flagged():
    data = survey(clusters=100)
    data["c"] *= np.random.default_rng(0).integers(0, 4, len(data))
    assert "outcome: dispersion" in failures(quick("c ~ x + (1 | g)", data, WEIGHTS, family="poisson").check())


@pytest.mark.parametrize("count", [200, 20_000])
def test_p_values_by_counting_and_by_the_normal_curve(count):
    from scipy import stats

    replicated = stats.norm.ppf((np.arange(count) + 0.5) / count)
    assert p_value(Statistic("", "", 1.96, replicated, "")) == pytest.approx(0.05, abs=0.003)
    assert p_value(Statistic("", "", -1.96, replicated, "", upper=True)) == pytest.approx(0.975, abs=0.003)


@pytest.mark.expects("variants did not converge")
@pytest.mark.expects("have a Pareto k above")  # One cluster lies near the limit, on either side by the stream.
@pytest.mark.slow
def test_sensitivity():
    data = survey(clusters=100)
    fit = quick(SIMPLE, data, WEIGHTS, unit_selection=None)
    found = fit.sensitivity(progress=False)
    assert set(found.table.kind) == {"model", "strength", "prior"}
    shift = found.table.set_index(["parameter", "variant"])["shift"]["Intercept"]
    assert shift["clusters: ignored"] > 2
    assert shift["clusters: strength 0"] == pytest.approx(shift["clusters: ignored"], abs=0.25)
    flips = found.table[found.table.flips]
    base = fit.summary().loc[flips.parameter]
    assert ((flips.lower * flips.upper > 0).to_numpy() != (base.lower * base.upper > 0).to_numpy()).all()
    assert len(flips)
    # Models of other observed quantities are not compared.
    assert not {"clusters: ignored", "clusters: FlexibleSize", "units: LognormalPropensity"} & set(found.loo.index)
    assert found.loo.elpd_difference["clusters: strength 0"] < -2 * found.loo.se_difference["clusters: strength 0"]
    assert "strength 0" in repr(found)
    assert len(found.plot().axes[0].texts) == len(found.table)


def test_sampling_noise_at_zero_flips_nothing():
    base = pd.DataFrame({"lower": [0.01, 0.01, -1.0], "upper": [4.0, 4.0, 3.0], "se": 1.0})
    other = base.assign(lower=[-0.05, -0.5, 0.2])
    assert _flips(base, other).tolist() == [False, True, True]


@pytest.mark.short_run
def test_sensitivity_keeps_the_priors_that_it_does_not_vary():
    priors = {"size_link0": Prior("Normal", mu=0, sigma=0.05), "size_sd": Prior("HalfNormal", sigma=1)}
    fit = quick(SIMPLE, survey(), WEIGHTS, unit_selection=None, priors=priors, draws=20)
    kept = {
        kind: set(changes["priors"]) - {"sd(g)", "var(g)"}
        for kind, label, changes in variants(fit)
        if "unit" not in label
    }
    assert kept == {"model": set(), "strength": {"size_sd"}, "prior": set(priors)}
