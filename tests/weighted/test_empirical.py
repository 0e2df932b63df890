import numpy as np
import pandas as pd
import pytest
from helpers import WEIGHTS, survey
from scipy import optimize, stats

from samplemodel import (
    ApproximationWarning,
    ConvexHullError,
    Design,
    RaoHartleyCochran,
    el,
    el_estimate,
    el_mean,
    el_quantile,
    el_ratio,
    el_total,
)
from samplemodel.simulate import rhc_population, rhc_sample

DATA = survey().assign(h=lambda d: d.g % 2)
FORMULA = "y ~ x + (1 | g)"
STRATA = Design(cluster_weight="wc", unit_weight="wu", strata="h")
RHC = RaoHartleyCochran(size="size", group_total="group_total", group_size="group_size")


def primal_ratio(columns, strata):
    """-2 Σ log u at its least, by a general optimiser on the weights themselves."""
    A = np.vstack([pd.get_dummies(strata).to_numpy(float).T, (columns / np.abs(columns).mean(axis=0)).T])
    b = np.r_[np.bincount(strata), np.zeros(columns.shape[1])]
    found = optimize.minimize(
        lambda u: -2 * np.log(u).sum(),
        np.ones(len(strata)),
        jac=lambda u: -2 / u,
        method="SLSQP",
        bounds=[(1e-6, None)] * len(strata),
        constraints={"type": "eq", "fun": lambda u: A @ u - b, "jac": lambda u: A},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    return found.fun


def equations(theta, working, fitted):
    """Equation (5) with dense matrices at the `working` variances, and the variance scores at the `fitted` ones."""
    rows = []
    for _, part in DATA.groupby("g"):
        raw, X = part.wu.to_numpy(), np.column_stack([np.ones(len(part)), part.x])
        w, size = raw * raw.sum() / (raw**2).sum(), raw.sum()
        r, gamma = part.y.to_numpy() - X @ theta[:2], working[0] / (working[0] + working[1] / w.sum())
        mean = raw @ r / size
        kept = ((np.eye(len(r)) - raw / size) ** 2).sum(axis=1)
        noise = (raw * (raw - 1)) @ ((r - mean) ** 2 / kept) / size**2
        between = (mean**2 - noise - theta[3] / size - theta[2]) / (1 / size + fitted[0] / fitted[1]) ** 2
        within = raw @ (r - mean) ** 2 + size * noise - theta[3] * (size - 1) + between / size
        rows.append(part.wc.iloc[0] * np.r_[X.T @ (np.diag(w) - gamma / w.sum() * np.outer(w, w)) @ r, between, within])
    return np.array(rows)


def test_the_estimate_solves_the_equations_at_its_own_variances():
    theta = el(FORMULA, DATA, WEIGHTS).summary().estimate.to_numpy()
    np.testing.assert_allclose(equations(theta, theta[2:], theta[2:]).sum(axis=0), 0, atol=1e-5)


def test_the_ratio_equals_the_primal_optimum_with_strata_and_known_means():
    result = el(FORMULA, DATA, STRATA, variances=(1, 1.5), known_means={"x": 0.05})
    fitted = result.summary().estimate.to_numpy()
    theta = fitted + np.array([0.2, -0.1, 0.2, 0.1])
    known, strata = (DATA.wc * DATA.wu * (DATA.x - 0.05)).groupby(DATA.g).sum().to_numpy()[:, None], np.arange(40) % 2
    columns = np.hstack([known, equations(theta, (1, 1.5), fitted[2:])])
    expected = primal_ratio(columns, strata) - primal_ratio(known, strata)
    found = result.test(dict(zip(result.summary().index, theta, strict=True)))
    assert found.statistic == pytest.approx(expected, rel=1e-5)
    assert found.p_value == pytest.approx(stats.chi2.sf(expected, 4), rel=1e-4)


def test_a_sub_vector_is_profiled():
    result = el(FORMULA, DATA, WEIGHTS, variances=(1, 1.5))
    profile = optimize.minimize_scalar(lambda b: result.test({"Intercept": b, "x": 0.5}).statistic, bounds=(-0.6, 0.6))
    assert result.test({"x": 0.5}).statistic == pytest.approx(profile.fun, abs=1e-6)


@pytest.mark.parametrize("level", [0.8, 0.99])
def test_intervals_end_where_the_ratio_is_critical(level):
    """Intervals and tests come from different algorithms."""
    result = el(FORMULA, DATA, STRATA, known_means={"z": 0.1})
    for name, row in result.summary(level).iterrows():
        for end in (row.lower, row.upper):
            assert result.test({name: end}).p_value == pytest.approx(1 - level, rel=1e-4)


def test_values_outside_the_convex_hull_give_no_number():
    with pytest.raises(ConvexHullError, match="known value of x"):
        el(FORMULA, DATA, WEIGHTS, known_means={"z": 0, "x": 9})
    with pytest.raises(ConvexHullError, match="rejected at every level"):
        el(FORMULA, DATA, WEIGHTS).test({"Intercept": 50, "x": 0})
    with pytest.raises(ConvexHullError):
        el_mean("y", DATA).test(DATA.y.max() + 0.01)


def test_a_single_stage_mean_has_owens_ratio():
    result, y = el_mean("y", DATA[:60]), DATA.y[:60].to_numpy()
    assert result.test(0.1).statistic == pytest.approx(primal_ratio(y[:, None] - 0.1, np.zeros(60, int)), rel=1e-6)
    assert result.summary().se.iloc[0] == pytest.approx(stats.sem(y))
    assert result.test(result.summary().upper.iloc[0]).p_value == pytest.approx(0.05)


def test_single_stage_estimates():
    design, w = Design(unit_weight="wu", strata="h"), DATA.wu

    def estimate(result):
        return result.summary().estimate.iloc[0]

    assert estimate(el_total("y", DATA, design)) == pytest.approx(w @ DATA.y)
    assert estimate(el_total("y", DATA, population_size=1000)) == pytest.approx(1000 * DATA.y.mean())
    assert estimate(el_ratio("y", "size", DATA, design)) == pytest.approx(w @ DATA.y / (w @ DATA["size"]))
    assert estimate(el_mean("x", DATA.assign(copy=DATA.x), design, known_means={"copy": 0.1})) == pytest.approx(0.1)
    ordered = DATA.sort_values("y")
    assert estimate(el_quantile("y", 0.3, DATA, design)) == pytest.approx(
        np.interp(0.3, ordered.wu.cumsum() / w.sum(), ordered.y)
    )
    own = el_estimate(lambda rows, theta: rows["size"] - np.exp(theta), DATA, design).summary()
    ends = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(np.exp(own[ends]), el_mean("size", DATA, design).summary()[ends], rtol=1e-7)


def test_ties_at_a_quantile_are_reported():
    with pytest.warns(ApproximationWarning, match="tied at 1"):
        el_quantile("c", 0.5, DATA)


def test_the_rhc_ratio_approaches_equation_15():
    gaps = []
    for n in (50, 500, 5000):
        rng, errors = np.random.default_rng(n), []
        population = rhc_population(rng, "corr=0.8", 4 * n)
        for _ in range(20):
            data = rhc_sample(population, rng, n)
            t, M = data.group_total / population["size"].sum(), data["size"] / population["size"].sum()
            g = data.y - population.y.mean()
            total = (g * t / M).sum()
            variance = (16 * n - 4 * n) / ((4 * n) ** 2 - 16 * n) * ((t * g**2 / M**2).sum() - total**2)
            errors.append(abs(el_mean("y", data, RHC).test(population.y.mean()).statistic / (total**2 / variance) - 1))
        gaps.append(np.mean(errors))
    assert gaps[0] > gaps[1] > gaps[2]
    assert gaps[2] < 0.03


def test_the_rhc_total_has_the_rhc_variance():
    rng = np.random.default_rng(0)
    population = rhc_population(rng, "corr=0.3", 2000)
    data = rhc_sample(population, rng)
    t, scaled = data.group_total / population["size"].sum(), data.y / data["size"] * population["size"].sum()
    row = el_total("y", data, RHC).summary().iloc[0]
    assert row.estimate == pytest.approx(t @ scaled)
    assert row.se**2 == pytest.approx((8000 - 2000) / (2000**2 - 8000) * (t @ (scaled - t @ scaled) ** 2))


@pytest.mark.expects("cluster weight but no psu")
def test_values_that_the_strata_already_fix_constrain_nothing():
    data = DATA.groupby("g").head(3).assign(wc=lambda d: np.where(d.h, 7.3, 11.9))
    design, share = Design(cluster_weight="wc", strata="h"), {"h": 7.3 / 19.2}
    for found, expected in [
        (el_total("y", data, design, population_size=data.wc.sum()), el_total("y", data, design)),
        (el_mean("y", data, design, known_means=share), el_mean("y", data, design)),
        (el(FORMULA, data, design, known_means=share), el(FORMULA, data, design)),
    ]:
        np.testing.assert_allclose(found.summary(), expected.summary(), rtol=1e-5)
    with pytest.raises(ConvexHullError):
        el_mean("y", data, design, known_means={"h": 0.5})


@pytest.mark.parametrize(("size", "fpc"), [(2, None), (4, None), (4, "fraction")])
def test_with_few_psus_the_ratio_has_the_designs_variance(size, fpc):
    """Close to the estimate, the ratio is the squared distance in standard errors."""
    data, design = DATA.assign(h=DATA.g // size, fraction=0.3), Design(strata="h", psu="g", fpc=fpc)
    for result in (el(FORMULA, data, design), el_mean("y", data, design)):
        name, row = next(result.summary().iterrows())
        assert result.test({name: row.estimate + 0.05 * row.se}).statistic == pytest.approx(0.05**2, rel=0.03)
        assert result.test({name: row.upper}).p_value == pytest.approx(0.05, rel=1e-3)


def test_few_psus_divide_owens_ratio_by_their_factor():
    y = DATA.y[:8].to_numpy()
    found = el_mean("y", DATA[:8]).test(y.mean() + 0.3)
    expected = primal_ratio(y[:, None] - y.mean() - 0.3, np.zeros(8, int)) * 7 / 8
    assert (found.statistic, found.p_value) == pytest.approx((expected, stats.f.sf(expected, 1, 7)), rel=1e-5)
