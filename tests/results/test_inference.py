"""Tests, contrasts, ratios and explained variance."""

import numpy as np
import pandas as pd
import pytest
from helpers import SIMPLE, WEIGHTS, survey
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from samplemodel import InputError, el, pairwise, pml, pw, wee
from samplemodel.inference.draws import JointDraws
from samplemodel.inference.expressions import read_combination

DATA = survey().assign(kind=lambda d: np.array(["a", "b-1", "c + d"])[np.arange(len(d)) % 3])
NAMES = ["x", "x:z", "x2", "2", "I(x - 1)", "kind[b-1]", "kind[c + d]", "var(g)", "cov(g: Intercept, x)", "my age"]


@pytest.fixture(scope="module")
def result():
    return pw("y ~ x + z + kind + (1 | g)", DATA, WEIGHTS)


@given(
    st.lists(st.tuples(st.sampled_from(NAMES), st.integers(-99, 99).filter(bool)), min_size=1, unique_by=lambda p: p[0])
)
def test_any_combination_of_awkward_names_is_read(pairs):
    text = "+".join(f"{multiplier / 4} * {name}" for name, multiplier in pairs)
    multipliers, constant = read_combination(f"-({text}) / 0.25 + 1e1", NAMES)
    assert dict(zip(NAMES, multipliers, strict=True)) == dict.fromkeys(NAMES, 0) | {n: -m for n, m in pairs}
    assert constant == 10


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("x - w", "no parameter 'w'"),
        ("kind[b-1] - kind[a]", "reference category"),
        ("x * z", "not linear"),
        ("1 / x", "not linear"),
        ("x / 0", "divides by zero"),
        ("x - x", "leaves no parameter"),
        ("x z", "operator is missing"),
        ("(x - z", "not closed"),
        ("x -", "it ends"),
        ("log(x)", r"no parameter 'log\(x\)'"),
        (np.ones((1, 3)), "has 3 columns"),
        (np.zeros(5), "all zeros"),
    ],
)
def test_a_contrast_that_cannot_be_estimated_lists_the_parameters(result, expression, message):
    with pytest.raises(InputError, match=f"{message}.*Intercept, x, z, kind"):
        result.contrast(expression)


def test_a_contrast_is_the_coefficient_of_a_recoded_model(result):
    recoded = pw("y ~ x + z + relevel(kind, 'b-1') + (1 | g)", DATA, WEIGHTS).coefficients(0.9).iloc[-1]
    np.testing.assert_allclose(result.contrast("kind[c + d] - kind[b-1]", 0.9).iloc[0], recoded, rtol=1e-6)
    assert 10 < recoded.df < 39
    assert recoded.p_value == pytest.approx(2 * stats.t.sf(abs(recoded.estimate / recoded.se), recoded.df))


def test_a_pooled_contrast_has_its_own_degrees_of_freedom():
    """The imputations disagree about x and z, but hardly about their difference."""
    shifts = {f"y{k}": DATA.y + 0.2 * k * (DATA.x + DATA.z) for k in range(5)}
    data, arguments = DATA.assign(**shifts), {"plausible_values": list(shifts)}
    pooled = pw(SIMPLE, data, WEIGHTS, **arguments)
    recoded = pw("y ~ x + I(x + z) + (1 | g)", data, WEIGHTS, **arguments).coefficients().loc["x"]
    np.testing.assert_allclose(pooled.contrast("x - z").iloc[0], recoded, rtol=1e-6)
    each = [pw(f"{name} ~ x + z + (1 | g)", data, WEIGHTS) for name in shifts]
    assert recoded.df == pytest.approx(each[0].contrast("x - z").df.iloc[0], rel=0.05)
    assert pooled.coefficients().df["x"] < len(shifts) - 1
    np.testing.assert_allclose(pooled.residuals(), np.mean([part.residuals() for part in each], axis=0), atol=1e-8)


def test_every_form_of_a_hypothesis_gives_the_same_test(result):
    names, matrix = ["kind[b-1]", "kind[c + d]"], np.eye(7)[3:5]
    estimate = result.summary().estimate[names]
    statistic = estimate @ np.linalg.solve(result.covariance.loc[names, names], estimate)
    freedom = result.estimates.linear(matrix, names).joint_freedom
    assert 10 < freedom < 39
    expected = (statistic, 2, stats.f.sf(statistic * (freedom - 1) / freedom / 2, 2, freedom - 1))
    forms = ["kind", names, np.array(names), matrix, matrix[:, :5].tolist(), pd.DataFrame(np.eye(2), columns=names)]
    for form in [*forms, pd.Series(0, names), ["kind[b-1] = kind[c + d]", "2 * kind[b-1]"]]:
        assert result.test(form) == pytest.approx(expected)
    assert result.test(matrix, [1, 2]) == pytest.approx(result.test(dict(zip(names, [1, 2], strict=True))))
    assert result.test("x - z = 1") == pytest.approx(result.test({"x - z": 1}))
    for bad in (None, [], [[1, "x"]], np.array(1.0), np.ones((2, 2, 7)), {"x": "big"}, ["x", "z", "x - z"]):
        with pytest.raises(InputError):
            result.test(bad)


@pytest.mark.slow
def test_the_p_values_of_el_agree_with_its_intervals():
    result = el(SIMPLE, DATA.assign(y=DATA.y + 50), WEIGHTS)
    table = result.coefficients()
    assert result.summary(1 - table.p_value["z"]).upper["z"] == pytest.approx(0, abs=1e-5)
    assert table.p_value["Intercept"] == 0
    assert result.test(np.array([0, 2, 0]), 1) == result.test({"x": 0.5})


@pytest.mark.parametrize("method", [el, wee, pairwise])
def test_methods_without_effects_of_their_own_get_the_shrunken_mean(method):
    result = method(SIMPLE, DATA, WEIGHTS)
    intercept, x, z, between, within = result.summary().estimate
    groups = DATA.assign(gap=(DATA.y - intercept - x * DATA.x - z * DATA.z) * DATA.wu).groupby("g")
    shrinkage = between / (between + within / groups.size())
    effects = result.cluster_effects()
    np.testing.assert_allclose(effects.estimate, shrinkage * groups.gap.sum() / groups.wu.sum())
    np.testing.assert_allclose(effects.se**2, between * (1 - shrinkage))


def test_r2_is_nakagawas():
    result = pml("y ~ x + z + (1 + x | g)", DATA)
    _, x, z, first, second, covariance, within = result.summary().estimate
    fixed, clusters = (x * DATA.x + z * DATA.z).var(), (first + 2 * covariance * DATA.x + second * DATA.x**2).mean()
    table = result.r2()
    np.testing.assert_allclose(table.estimate, np.array([fixed, fixed + clusters]) / (fixed + clusters + within))
    assert ((table.lower > 0) & (table.lower < table.estimate) & (table.upper < 1)).all()


def test_draws_agree_with_the_covariance_that_they_came_from(given_result):
    fit = pml("b ~ x + z + (1 | g)", DATA, WEIGHTS, family="bernoulli")
    covariance = fit.covariance.to_numpy() / 1e4
    noise = np.random.default_rng(0).normal(size=(200, 4))
    noise = np.linalg.qr(noise - noise.mean(axis=0))[0] * 199**0.5
    drawn = given_result(fit, fit.estimates.estimate + noise @ np.linalg.cholesky(covariance).T)
    wald = given_result(fit, covariance=covariance)
    calls = [("icc",), ("r2",), ("marginal_effects",), ("marginal_means", "x"), ("contrast", "x - z"), ("ratios",)]
    for name, *arguments in calls:
        first, second = (getattr(each, name)(*arguments)[["estimate", "se"]] for each in (drawn, wald))
        np.testing.assert_allclose(first, second, rtol=2e-3)
    null = {"x": fit.estimates.estimate[1] + 0.002, "z": fit.estimates.estimate[2]}
    assert drawn.test(null) == pytest.approx(wald.test(null))


def test_ratios(result):
    logit = pml("b ~ x + z + (1 | g)", DATA, WEIGHTS, family="bernoulli")
    ends = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(logit.odds_ratios()[ends], np.exp(logit.summary()[ends][:3]))
    np.testing.assert_allclose(logit.contrast("x", ratio=True), logit.odds_ratios().loc[["x"]])
    with pytest.raises(InputError, match="has odds ratios, not rate ratios"):
        logit.rate_ratios()
    with pytest.raises(InputError, match="no odds or rate ratios"):
        result.odds_ratios()


def test_binomial_rows_and_two_ordered_levels_agree_with_bernoulli_rows(given_result):
    units = DATA.assign(high=1 * (DATA.x > 0), wu=lambda d: 1 + 2 * d.high)
    rows = units.groupby(["g", "high", "wc", "wu"]).b.agg(yes="sum", trials="size").reset_index()
    bernoulli = pml("b ~ high + (1 | g)", units, WEIGHTS, family="bernoulli")
    binomial = pml("cbind(yes, trials - yes) ~ high + (1 | g)", rows, WEIGHTS, family="binomial")
    ordinal = pml("b ~ high + (1 | g)", units, WEIGHTS, family="ordinal")
    for other in (binomial, ordinal):
        for call in (
            lambda fit: fit.icc(),
            lambda fit: fit.r2(),
            lambda fit: fit.marginal_effects().loc["high"],
            lambda fit: fit.odds_ratios().loc["high"],
            lambda fit: fit.marginal_means("high")[["estimate", "se"]],
            lambda fit: given_result(fit).cluster_effects()[["estimate", "se"]],
        ):
            np.testing.assert_allclose(call(other), call(bernoulli), rtol=1e-3, atol=1e-5)
    cells = [units.g, units.high]
    np.testing.assert_allclose(binomial.residuals(), bernoulli.residuals().groupby(cells).mean(), atol=1e-4)
    pearson = bernoulli.residuals("pearson").groupby(cells).sum() / rows.trials.to_numpy() ** 0.5
    np.testing.assert_allclose(binomial.residuals("pearson"), pearson, atol=1e-3)


def test_a_p_value_from_skewed_draws_agrees_with_their_interval():
    values = stats.expon.ppf((np.arange(4000) + 0.5) / 4000)
    draws = JointDraws(["near", "far"], np.column_stack([values - 0.02, values + 0.5]))
    table = draws.table_with_tests(0.95)
    assert table.p_value["near"] == pytest.approx(2 * stats.expon.cdf(0.02), abs=1 / 4000)
    assert draws.test("near").p_value == table.p_value["near"] < 0.05
    assert table.lower["near"] > 0
    assert 0 < table.p_value["far"] <= 10 / 4000
