"""Assumed nonresponse as a view of the survey, in the estimators that need no sampler."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import SIMPLE, WEIGHTS, survey
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from scipy.special import expit

from samplemodel import Design, InputError, Nonresponse, cml, direct, el, el_mean, el_ratio, pairwise, pml, pw, wee
from samplemodel.survey.build import build_sample

BOTH = Nonresponse(unit_rate=0.7, unit_odds=2, cluster_rate=0.8, cluster_odds=1.5)


def assuming(nonresponse, design=WEIGHTS):
    return replace(design, nonresponse=nonresponse)


def respondents(rng, clusters, units, binary=False):
    """Large clusters, of which `units` are drawn and about 70% respond. The weights make up each cluster's total."""
    g = np.arange(clusters * units) // units
    y = rng.normal(0, 0.5, clusters)[g] + rng.normal(size=len(g))
    y = 1.0 * (y > 0.3) if binary else y
    data = pd.DataFrame({"g": g, "y": y, "wc": 4.0, "responds": rng.random(len(g)) < expit(1 + 0.8 * (y - y.mean()))})
    kept = data.assign(wu=50 / data.groupby("g").responds.transform("mean"))[data.responds]
    return kept, y, Nonresponse(data.responds.mean(), np.exp(0.8 * (1 if binary else kept.y.std())))


@pytest.mark.parametrize("binary", [False, True])
def test_the_true_odds_ratio_recovers_the_mean_even_from_clusters_of_six(binary):
    data, y, nonresponse = respondents(np.random.default_rng(1), 20_000, 6, binary)
    ignored, assumed = (
        direct("y", data, assuming(each, replace(WEIGHTS, psu="g"))).summary().estimate.iloc[0] - y.mean()
        for each in (None, nonresponse)
    )
    # The Monte Carlo error is about 2% of the bias. Plain tilted weights would leave a fifth of it.
    assert ignored > 0.04
    assert abs(assumed) < 0.1 * ignored


def test_a_large_samples_mean_agrees_with_numerical_integration():
    y = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)

    def moment(power, level):
        return integrate.quad(lambda z: z**power * stats.norm.pdf(z) / expit(level + np.log(3) * z), -12, 12)[0]

    level = optimize.brentq(lambda level: 1 / moment(0, level) - 0.6, -5, 5)
    found = direct("y", pd.DataFrame({"y": y}), Design(nonresponse=Nonresponse(0.6, 3))).summary().estimate.iloc[0]
    assert found == pytest.approx(moment(1, level) / moment(0, level), abs=2e-3)


def test_a_binary_outcomes_odds_ratio_is_of_one_against_zero():
    """Half have a 1, and they respond with the odds 4 where the others' are 1."""
    data = pd.DataFrame({"y": np.repeat([1, 0], [8000, 5000])})
    found = direct("y", data, Design(nonresponse=Nonresponse(0.65, 4))).summary().estimate.iloc[0]
    assert found == pytest.approx(0.5, abs=1e-3)


def test_the_true_odds_ratio_of_clusters_recovers_their_mean_from_noisy_ones():
    rng = np.random.default_rng(2)
    means = rng.normal(size=30_000)
    kept = np.flatnonzero(responds := rng.random(len(means)) < expit(1 + means))
    data = pd.DataFrame({"g": kept.repeat(4), "y": rng.normal(means[kept].repeat(4), 2), "wc": 2.0, "wu": 100.0})
    nonresponse = Nonresponse(cluster_rate=responds.mean(), cluster_odds=np.exp(means[kept].std()))
    table = pw("y ~ 1 + (1 | g)", data, assuming(nonresponse)).summary()
    assert data.y.mean() > 0.22
    np.testing.assert_allclose(table.estimate, [means.mean(), means.var(), 4], atol=0.06)


@pytest.mark.parametrize("method", [pw, cml, el, wee, pairwise])
@pytest.mark.expects("Moments are noisy")
def test_every_estimator_moves_and_a_neutral_assumption_changes_nothing(method):
    data = survey(clusters=60)
    plain = method(SIMPLE, data, WEIGHTS).summary()
    for neutral in Nonresponse(unit_rate=0.6, cluster_rate=0.7), Nonresponse(unit_odds=3, cluster_odds=2):
        pd.testing.assert_frame_equal(method(SIMPLE, data, assuming(neutral)).summary(), plain)
    for one in Nonresponse(0.7, 2), Nonresponse(cluster_rate=0.7, cluster_odds=2):
        assert method(SIMPLE, data, assuming(one)).summary().estimate.Intercept < plain.estimate.Intercept - 0.05


@given(st.floats(0.05, 0.99), st.floats(0.01, 100), st.floats(-50, 50), st.floats(0.01, 100))
def test_the_weights_keep_their_totals_and_ignore_the_outcomes_unit(rate, odds, origin, unit):
    data = survey()
    plain, tilted, rescaled, mirrored = (
        build_sample(SIMPLE, table, assuming(each))
        for table, each in (
            (data, None),
            (data, Nonresponse(rate, odds)),
            (data.assign(y=origin + unit * data.y), Nonresponse(rate, odds)),
            (data.assign(y=-data.y), Nonresponse(rate, 1 / odds)),
        )
    )
    np.testing.assert_allclose(tilted.clusters.sum(tilted.unit_weight), plain.clusters.sum(plain.unit_weight))
    assert tilted.overall_weight.sum() == pytest.approx(plain.overall_weight.sum())
    np.testing.assert_array_equal(tilted.as_given.overall_weight, plain.overall_weight)
    for other in rescaled, mirrored:
        np.testing.assert_allclose(other.overall_weight, tilted.overall_weight, rtol=1e-6)


def test_binomial_rows_are_their_trials():
    data = survey().assign(x=lambda d: 1 * (d.x > 0), wu=lambda d: 3.0 + d.g % 3)
    rows = data.groupby(["g", "x", "wc", "wu"]).b.agg(hits="sum", trials="size").reset_index()
    single = pml("b ~ x + (1 | g)", data, assuming(BOTH), family="bernoulli")
    grouped = pml("cbind(hits, trials - hits) ~ x + (1 | g)", rows, assuming(BOTH), family="binomial")
    np.testing.assert_allclose(*(each.summary()[["estimate", "se"]] for each in (grouped, single)), rtol=1e-4)
    # The working model gives a binomial row one weight, where its successes and failures have their own.
    np.testing.assert_allclose(grouped.coefficients().df, single.coefficients().df, rtol=0.01)


def test_each_plausible_value_has_weights_of_its_own():
    data = survey().assign(y1=lambda d: d.y, y2=lambda d: d.y + np.sin(d.index))
    design = assuming(BOTH, replace(WEIGHTS, psu="g"))
    for estimate in (
        lambda name, **more: pw(f"{name} ~ x + (1 | g)", data, design, **more),
        lambda name, **more: direct(name, data, design, **more),
        lambda name, **more: el_mean(name, data, design, **more),
    ):
        each = [estimate(name).summary().estimate.iloc[0] for name in ("y1", "y2")]
        assert estimate("y", plausible_values=["y1", "y2"]).summary().estimate.iloc[0] == pytest.approx(np.mean(each))


def test_direct_estimates_and_models_use_the_same_weights():
    data, design = survey(), assuming(BOTH, replace(WEIGHTS, psu="g"))
    mean = direct("y", data, design).summary().estimate.iloc[0]
    assert wee("y ~ 1 + (1 | g)", data, design).summary().estimate.Intercept == pytest.approx(mean)
    assert el_mean("y", data, design).summary().estimate.iloc[0] == pytest.approx(mean)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"unit_rate": 85}, "looks like a percentage. Give the share, 0.85"),
        ({"cluster_rate": 0}, "cluster_rate .* above 0 and at most 1"),
        ({"unit_rate": "85%"}, "unit_rate .* above 0 and at most 1"),
        ({"unit_rate": np.nan}, "unit_rate"),
        ({"unit_odds": 0}, "unit_odds .* positive"),
        ({"cluster_odds": -0.5}, "cluster_odds .* logarithm"),
        ({"unit_odds": np.inf}, "unit_odds"),
    ],
)
def test_impossible_assumptions_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        Nonresponse(**given)


def test_what_has_no_outcome_or_no_clusters_is_refused_by_name():
    with pytest.raises(InputError, match=r"nonresponse .* el_ratio"):
        el_ratio("y", "size", survey(), assuming(BOTH, replace(WEIGHTS, psu="g")))
    with pytest.raises(InputError, match=r"nonresponse of clusters .* psu"):
        direct("y", survey(), Design(overall_weight="wu", nonresponse=BOTH))
    with pytest.raises(InputError, match="nonresponse must be None or"):
        Design(nonresponse=0.8)


@pytest.mark.expects("cuts the effective sample size")
def test_an_outlier_that_takes_all_the_weight_draws_a_warning():
    data = pd.DataFrame({"y": np.r_[np.linspace(0, 1, 500), 100]})
    result = direct("y", data, Design(nonresponse=Nonresponse(0.7, 0.3)))
    assert "weights.nonresponse-extreme" in [note.code for note in result.notes]
    assert result.summary().estimate.iloc[0] < 100


def test_raked_weights_are_not_taken_for_scaled_ones(shared):
    rng, formula = np.random.default_rng(1), "score ~ female + gcse + (1 | school)"
    everyone = pd.read_csv(shared / "data" / "chem97.csv")
    everyone["cell"] = 2 * pd.qcut(everyone.gcse, 4, labels=False) + everyone.female
    data = everyone[everyone.school.isin(rng.choice(everyone.school.unique(), 100, replace=False))]
    data = data.assign(wc=24.1, size=data.groupby("school").score.transform("size")).groupby("school").head(10)
    data = data.assign(base=data.wc * np.maximum(data["size"] / 10, 1))
    data["raked"] = data.base * data.cell.map(everyone.cell.value_counts() / data.groupby("cell").base.sum())
    assert (data.raked < 0.99 * data.wc).mean() > 0.1
    raked, base = (
        cml(formula, data, Design(cluster_weight="wc", overall_weight=w)).summary() for w in ("raked", "base")
    )
    np.testing.assert_array_less((raked.estimate - base.estimate).abs(), base.se)
    with pytest.raises(InputError, match="were scaled"):
        cml(formula, data.assign(w=data.raked / data.raked.mean()), Design(cluster_weight="wc", unit_weight="w"))


def test_an_ordinal_outcomes_labels_do_not_change_the_tilt():
    data = survey().assign(grade=lambda d: 1 + d.stratum, far=lambda d: np.array([1, 2, 50])[d.stratum])
    first, second = (
        build_sample(f"{y} ~ x + (1 | g)", data, assuming(BOTH), family="ordinal") for y in ("grade", "far")
    )
    np.testing.assert_allclose(first.overall_weight, second.overall_weight)
