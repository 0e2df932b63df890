"""Calibrated predictions: their parts against closed forms, and the whole where the model does not fit."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import quick
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from samplemodel import ApproximationWarning, Design, LognormalSize, Relative
from samplemodel.areas.calibration.complement import _variance_law
from samplemodel.areas.calibration.evidence import Evidence, gather
from samplemodel.areas.calibration.misfit import Errors, Misfit
from samplemodel.areas.measurements import MeasuredEffects
from samplemodel.areas.simulation import joint
from samplemodel.areas.simulation.grouping import Grouping
from samplemodel.areas.simulation.tasks import Tasks
from samplemodel.core.errors import quietly
from samplemodel.population.families import get_family
from samplemodel.population.outcome import Outcome
from samplemodel.population.question import Question

DESIGN, FORMULA = Design(cluster_weight="wc", unit_weight="wu"), "y ~ x + (1 | g)"


def population(areas=100, units=300, seed=0):
    rng, g = np.random.default_rng(seed), np.arange(areas * units) // units
    table = pd.DataFrame({"g": g, "region": g % 4, "x": rng.normal(size=len(g)), "e": rng.normal(size=len(g))})
    return table.assign(u=rng.normal(0, 0.4, areas)[g], h=rng.normal(size=areas)[g], wc=1.25, wu=units / 25)


def sample_of(people):
    return people[people.g % 5 > 0].groupby("g").head(25)


def covered(prediction, truth):
    return truth.between(prediction.lower, prediction.upper).mean()


def rmse(prediction, truth):
    return np.sqrt(np.mean((prediction.estimate - truth) ** 2))


def indicator(*arguments, **named):
    return Question(*arguments, **named).indicator(Outcome("y", np.arange(1.0, 9), get_family("gaussian"), 0.0))


RIGHT = population().eval("y = x + u + e")
# Skewed, with a spread that differs between areas.
WRONG = population().assign(y=lambda d: 5 + d.x + d.u + np.exp(0.35 * d.h) * (d.e**2 - 1))


@pytest.fixture(scope="module")
def right():
    return quick(FORMULA, sample_of(RIGHT), DESIGN, draws=1000)


@pytest.fixture(scope="module")
def wrong():
    return quick(FORMULA, sample_of(WRONG), DESIGN, draws=1000)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.integers(1, 12), st.sampled_from(["equal", "by unit", "by draw"]))
def test_groups_get_what_each_would_get_alone(seed, groups, weights):
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.r_[np.arange(groups), rng.integers(groups, size=40)])
    y, weight = (
        np.ceil(rng.exponential(3, (4, len(group)))),
        rng.uniform(1, 3, (4 if weights == "by draw" else 1, len(group))),
    )
    weight = weight ** (weights != "equal")
    kinds = [indicator(), indicator("gini"), indicator("median"), indicator("gap", 3), indicator(lambda y, w: y.max())]
    for kind, found in zip(kinds, Grouping(group).values(kinds, y, weight, None), strict=True):
        expected = [
            [kind.of(row[group == k], w[group == k]) for k in range(groups)]
            for row, w in zip(y, np.broadcast_to(weight, y.shape), strict=True)
        ]
        np.testing.assert_allclose(found[0], expected, atol=1e-12)


def test_the_gaps_variance_is_that_of_the_textbook_shrinkage_estimator(right):
    """For a mean, the gap is (1 - γ) times the area's mean residual, and has the variance (1 - γ) σ²/n."""
    drawn = right.calibrated().predict(RIGHT, draws=1000)._joint
    rows, p, survey = drawn.calibration.rows, right.summary().estimate, sample_of(RIGHT)
    (found,) = gather(
        drawn.parts[0],
        rows,
        right.sample.clusters.index,
        np.full(80, np.nan),
        [indicator()],
        2000,
        np.random.default_rng(0),
    )
    noise = p["var(residual)"] / 25
    shrinkage = p["var(g)"] / (p["var(g)"] + noise)
    assert (found.noise * found.gap_share).mean() == pytest.approx((1 - shrinkage) * noise, rel=0.12)
    residuals = (survey.y - p["Intercept"] - p["x"] * survey.x).groupby(survey.g).mean()
    np.testing.assert_allclose(found.gap[0], (1 - shrinkage) * residuals, atol=0.03)


def test_the_law_of_the_errors_is_fay_and_herriots():
    gap, ones, rng = np.array([[0.5, -1.5, 2.5, 1.0, 3.5, 0.0]]), np.ones((1, 6)), np.random.default_rng(0)
    evidence = Evidence(gap, 0 * ones, 2 * ones, ones, ones, np.ones((5, 1, 6)), np.full(6, 20.0), ones[0], 10**9)
    unbounded = Question().indicator(Outcome("y", gap[0], get_family("gaussian")))
    errors = Errors.fit(evidence, unbounded, np.array([4, -1]), 200_000, np.zeros((1, 1)), rng)
    drawn = errors.draw(np.arange(2), rng)[0]

    def expected(value):
        """Over √A, with δ integrated out. The gaps have the variance 1, as has the model's error."""

        def density(sd):
            return (1 + sd**2) ** -2.5 * np.exp(-6 * gap.var() / (1 + sd**2) / 2) * stats.cauchy.pdf(sd)

        return integrate.quad(lambda sd: value(sd**2) * density(sd), 0, 30)[0] / integrate.quad(density, 0, 30)[0]

    pull = expected(lambda a: a / (1 + a))
    np.testing.assert_allclose(drawn.mean(axis=0), [gap.mean() + pull * (3.5 - gap.mean()), gap.mean()], atol=0.015)
    assert drawn[:, 1].var() == pytest.approx(expected(lambda a: a + (1 + a) / 6), rel=0.04)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from([("share", 2), ("gini",), ("mean",)]))
def test_bounds_hold_in_every_draw_whatever_the_evidence(seed, question):
    rng, kind = np.random.default_rng(seed), indicator(*question)
    observed, expected, noise, doubt, design = rng.random((5, 1, 4)).round(1) ** 4
    evidence = Evidence(
        observed, expected, noise, doubt, design, rng.random((5, 1, 4)), np.full(4, 5.0), rng.uniform(1, 9, 4), 100
    )
    errors = Errors.fit(evidence, kind, np.array([0, 1, -1]), 50, np.zeros((1, 1)), rng)
    values = rng.random((50, 3)).round(1)
    moved = Misfit([errors], kind, np.array([1, 0, 1]), np.zeros(3), Tasks(seed)).added_to(values, np.arange(3))
    assert ((kind.bounds[0] <= moved) & (moved <= kind.bounds[1])).all()
    np.testing.assert_array_equal(moved[:, 1], values[:, 1])


@pytest.mark.parametrize("question", [{}, {"threshold": 0}, {"quantity": "median"}], ids=str)
def test_a_right_model_loses_little(right, question):
    truth = RIGHT.groupby("g").y.agg(question.get("quantity") or (lambda y: (y < 0).mean() if question else y.mean()))
    own, calibrated = (each.predict(RIGHT, draws=400, **question) for each in (right, right.calibrated()))
    assert (own.calibrated, calibrated.calibrated) == (False, True)
    assert rmse(calibrated, truth) < 1.05 * rmse(own, truth)
    assert 0.99 < (calibrated.se / own.se).mean() < 1.2


@pytest.mark.parametrize("question", [{"threshold": 3.5}, {"quantity": "median"}], ids=str)
def test_a_wrong_model_is_contradicted_and_mended(wrong, question):
    value = question.get("quantity") or (lambda y: (y < 3.5).mean())
    truth, national = WRONG.groupby("g").y.agg(value), WRONG.groupby(lambda _: 0).y.agg(value).item()
    with pytest.warns(ApproximationWarning, match="survey contradicts the model"):
        own = wrong.predict(WRONG, draws=400, **question)
    calibrated = wrong.calibrated().predict(WRONG, draws=400, **question)
    assert covered(own, truth) < 0.82 < 0.9 <= covered(calibrated, truth)
    assert rmse(calibrated, truth) < 0.9 * rmse(own, truth)
    before, after = (each.aggregate().iloc[0] for each in (own, calibrated))
    assert after.lower < national < after.upper
    assert not before.lower < national < before.upper


@pytest.mark.expects("more alike than the model allows")
def test_aggregates_add_up_and_draws_that_are_not_kept_are_the_same_each_time(wrong, monkeypatch):
    kept = wrong.calibrated().predict(WRONG, threshold=3.5, draws=400)
    monkeypatch.setattr(joint, "_KEPT_VALUES", 10)
    remade = wrong.calibrated().predict(WRONG, threshold=3.5, draws=400)
    for each in (kept, remade):
        np.testing.assert_allclose(each.draws().mean(), each.estimate)
        np.testing.assert_allclose(each.aggregate("region").estimate, each.estimate.groupby(each.index % 4).mean())
    np.testing.assert_array_less((kept.estimate - remade.estimate).abs(), 0.3 * kept.se)
    assert wrong.calibrated().predict(
        WRONG, threshold=3.5, benchmark=0.2, draws=50
    ).aggregate().estimate.item() == pytest.approx(0.2)


def test_an_area_that_was_observed_whole_stays_exact(wrong):
    census = pd.concat([WRONG[WRONG.g != 1], sample_of(WRONG).query("g == 1")])
    found = wrong.calibrated().predict(census, quantity="gini", draws=20).loc[1]
    assert (found.estimate, found.se) == pytest.approx((found.direct, 0), abs=1e-12)


@pytest.mark.expects("frame has only their means")
def test_a_frame_of_means_and_a_partial_frame_are_mended_too(wrong):
    truth = (WRONG.y < 3.5).groupby(WRONG.g).mean()
    means = WRONG.groupby("g")[["x"]].mean().assign(n=300)
    assert covered(wrong.calibrated().predict(means, threshold=3.5, units="n", draws=400), truth) >= 0.9
    part, whole = (
        wrong.calibrated().predict(table, threshold=3.5, partial=True, draws=1000)
        for table in (WRONG[WRONG.g % 5 == 0], WRONG)
    )
    assert part.estimate.mean() == pytest.approx(whole.estimate[part.index].mean(), abs=0.005)
    assert part.se.mean() == pytest.approx(whole.se[part.index].mean(), rel=0.05)


@pytest.mark.expects("differ by more than the covariates explain")
def test_domains_that_the_formula_lacks_are_mended():
    people = RIGHT.assign(kind=np.arange(len(RIGHT)) % 3).eval("y = y + 0.6 * kind")
    found = quick(FORMULA, sample_of(people), DESIGN, draws=1000).calibrated().predict(people, by="kind", draws=400)
    np.testing.assert_allclose(found.estimate, people.groupby("kind").y.mean(), atol=0.12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
def test_overdispersed_counts_get_wider_intervals():
    people, rng = population(), np.random.default_rng(1)
    people["y"] = rng.poisson(np.exp(1.5 + 0.3 * people.x + people.u) * rng.gamma(1, 1, len(people)))
    fit, truth = quick(FORMULA, sample_of(people), DESIGN, family="poisson"), people.groupby("g").y.mean()
    assert covered(fit.predict(people), truth) < 0.75 < 0.88 < covered(fit.calibrated().predict(people), truth)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
def test_the_shares_of_an_ordinal_outcome_are_mended_and_add_up():
    people = population().assign(y=lambda d: np.digitize(d.x + d.u + 1.5 * np.exp(0.6 * d.h) * d.e, [-1, 1]))
    fit = quick(FORMULA, sample_of(people), DESIGN, family="ordinal")
    truth = pd.crosstab(people.g, people.y, normalize="index").stack().to_numpy()
    own, calibrated = fit.predict(people), fit.calibrated().predict(people)
    assert covered(own, pd.Series(truth, own.index)) < 0.8 < 0.9 < covered(calibrated, pd.Series(truth, own.index))
    np.testing.assert_allclose(calibrated.draws().T.groupby(level=0).sum(), 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
def test_a_wrong_law_for_the_sizes_no_longer_overcorrects_the_unsampled():
    """Clusters come in two kinds, of which one is certain. A lognormal law invents a tail of much less likely ones."""
    rng, people = np.random.default_rng(4), population(1200, 30).eval("y = x + 2 * u + e")
    u = people.groupby("g").u.first()
    p = np.where(u / 0.4 + 0.5 * rng.normal(size=len(u)) < -0.5, 1, 0.6 * np.exp(rng.normal(0, 0.1, len(u))))
    survey = people.assign(p=p[people.g], wu=3.0)[(rng.random(len(u)) < p)[people.g]].groupby("g").head(10)
    fit = quick(FORMULA, survey, Design(cluster_prob="p", unit_weight="wu"), cluster_selection=LognormalSize())
    truth = people.groupby("g").y.mean()
    own, calibrated = (
        (each.predict(people, draws=300).query("not sampled").estimate - truth).mean()
        for each in (fit, fit.calibrated())
    )
    assert abs(calibrated) < 0.07 < 0.12 < own


def test_a_model_that_ignores_the_clusters_selection_is_told_so():
    people = RIGHT.eval("y = y + 4 * (g % 5 == 0) + 4 * (g % 20 == 1)")
    survey = sample_of(people).assign(wc=lambda d: np.where(d.g % 20 == 1, 5, 1))
    fit = quick(
        FORMULA,
        pd.concat([survey.assign(g=survey.g + 100 * k) for k in range(12)]),
        DESIGN,
        draws=1000,
        cluster_selection=None,
    )
    with pytest.warns(ApproximationWarning, match="survey contradicts the predictions"):
        fit.calibrated().predict(pd.concat([people.assign(g=people.g + 100 * k) for k in range(12)]), draws=50)


@pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
def test_selection_that_the_model_ignores_is_mended_also_where_most_units_are_sampled():
    people = population(100, 60).eval("y = x + u + e").assign(p=lambda d: np.where(d.e > 0, 0.9, 0.3))
    survey = people[np.random.default_rng(0).random(len(people)) < people.p]
    fit = quick(FORMULA, survey, Design(unit_prob="p"), unit_selection=None)
    own, calibrated = (each.predict(people, draws=200).aggregate().estimate.item() for each in (fit, fit.calibrated()))
    # The weighted mean has an error of 0.015.
    assert abs(calibrated - people.y.mean()) < 0.05 < 0.35 < own - people.y.mean()


@pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
def test_psus_above_the_clusters_widen_the_national_interval_to_the_designs():
    people = population(1000, 20).assign(psu=lambda d: d.g // 5, wc=10.0, wu=2.0)
    people["y"] = people.u + people.e + np.random.default_rng(0).normal(0, 0.8, 200)[people.psu]
    survey, design = people[people.psu < 20].groupby("g").head(10), Design(**DESIGN.given(), psu="psu")
    fit = quick("y ~ 1 + (1 | g)", survey, design)
    own, calibrated = (each.predict(people, draws=1000).aggregate().se.item() for each in (fit, fit.calibrated()))
    # A tenth of the PSUs were sampled.
    expected = 0.9 * survey.groupby("psu").y.mean().sem()
    assert own < 0.6 * expected
    assert calibrated == pytest.approx(expected, rel=0.12)


def test_a_relative_line_is_the_whole_populations_whatever_the_areas_sizes():
    """Poor clusters were sampled less often, and their weights within the clusters do not show that."""
    people = RIGHT.eval("y = 10 + y + 4 * (g % 2)").assign(wc=lambda d: np.where(d.g % 2, 1.0, 5.0))
    survey = people[(people.g % 2 == 1) | (people.g % 10 == 0)].groupby("g").head(25)
    fit = quick(FORMULA, survey, DESIGN, cluster_selection=None, draws=1000)
    with quietly():
        drawn = fit.calibrated().predict(people, threshold=Relative(0.9), draws=50).joint
    group, sizes, rng = fit.sample.clusters.index, np.full(60, 300.0), np.random.default_rng(0)
    (found,) = gather(
        drawn.parts[0], drawn.calibration.rows, group, sizes, [indicator("share", Relative(0.9))], 40, rng
    )
    line = 0.9 * np.quantile(survey.y, 0.5, weights=survey.wc, method="inverted_cdf")
    np.testing.assert_allclose(found.observed[0], (survey.y < line).groupby(survey.g).mean(), atol=0.041)


@pytest.mark.parametrize("exponent", [0, 1])
def test_the_variance_of_small_clusters_is_learned_from_the_sampled_ones(exponent):
    rng = np.random.default_rng(0)
    units = np.r_[np.geomspace(10, 1000, 2000), 10, 1, 1000, np.nan]
    position = np.r_[np.arange(2000), -1, -1, -1, -1]
    variance = units[:2000] ** -exponent / np.mean(units[:2000] ** -exponent)
    ones = np.ones(2000)
    effects = MeasuredEffects(0 * ones, ones, 0.8 * ones, rng.normal(0, np.sqrt(variance + 0.25)))
    chances, lacking = _variance_law(effects, SimpleNamespace(upper=None, position=position, count=units))
    # The law stops at the smallest sampled cluster, narrows no large one, and leaves one of unknown size alone.
    np.testing.assert_allclose((chances @ lacking)[2000:], [variance[0] - 1] * 2 + [0, 0], rtol=0.1, atol=0.02)


def test_the_corrections_add_up_to_the_gaps_under_the_weights():
    rng, ones = np.random.default_rng(0), np.ones((1, 8))
    gap, weight, doubt = rng.normal(1, 2, (1, 8)), np.arange(1.0, 9), np.linspace(0.2, 1.6, 8)[None]
    evidence = Evidence(gap, 0 * ones, 2 * ones, doubt, 5 * ones, np.ones((5, 1, 8)), 20 * ones[0], weight, 10**9)
    unbounded = Question().indicator(Outcome("y", gap[0], get_family("gaussian")))
    errors = Errors.fit(evidence, unbounded, np.arange(8), 200_000, np.zeros((1, 1)), rng)
    drawn = errors.draw(np.arange(8), rng)[0].mean(axis=0)
    assert np.average(drawn, weights=weight) == pytest.approx(np.average(gap[0], weights=weight), abs=0.01)
