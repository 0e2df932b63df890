import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, SIMPLE, WEIGHTS, survey
from scipy import integrate, optimize, special, stats

from samplemodel import (
    ApproximationWarning,
    BoundaryWarning,
    ConvergenceError,
    ConvergenceWarning,
    Design,
    LimitError,
    SeparationError,
    compare_scalings,
    pml,
    pw,
)
from samplemodel.core import optimise

DATA = survey()
LME4 = pd.read_csv(ROOT / "tests" / "fixtures" / "lme4.csv").groupby(["formula", "family", "points"])
OUTCOMES = {"gaussian": "y", "bernoulli": "b", "poisson": "c"}


@pytest.mark.parametrize(("formula", "family", "points"), LME4.groups)
@pytest.mark.expects("Quadrature with points=1", "points had no effect", "There are only", "is estimated at zero")
def test_equals_lme4(formula, family, points):
    theirs = LME4.get_group((formula, family, points)).set_index("parameter")["estimate"]
    ours = pml(
        formula, pd.read_csv(ROOT / "tests" / "fixtures" / "lme4_data.csv"), family=family, points=points
    ).summary()
    assert set(ours.index) == set(theirs.index)
    np.testing.assert_allclose(ours.estimate[theirs.index], theirs, atol=2e-4)


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("random", ["(1 + x | g)", "(1 | g) + (1 | top)"])
@pytest.mark.expects("There are only")
@pytest.mark.expects("points had no effect")
def test_integer_weights_equal_repeated_rows_and_clusters(family, random):
    rng = np.random.default_rng(1)
    data = DATA.assign(
        wu=rng.integers(1, 4, len(DATA)), wc=rng.integers(1, 4, 40)[DATA.g], wt=rng.integers(1, 3, 10)[DATA.top]
    )
    repeated, levels = data.reset_index(), {"g": "wc", "top": "wt"} if "top" in random else {"g": "wc"}
    for column, weight in [("index", "wu"), *levels.items()]:
        repeated = repeated.loc[repeated.index.repeat(repeated[weight])]
        copy = repeated.groupby(level=0).cumcount().to_numpy()
        repeated = repeated.reset_index(drop=True)
        for name in {"index": [], "g": ["g"], "top": ["g", "top"]}[column]:
            repeated[name] = repeated[name] * 10 + copy
    formula = f"{OUTCOMES[family]} ~ x + {random}"
    if family != "gaussian":
        # Correlated effects would give the two fits differently turned grids, and so different quadrature errors.
        formula = formula.replace("x | g", "x || g")
    weighted = pml(
        formula, data, Design(cluster_weight=levels, unit_weight="wu"), family=family, scaling="none", points=7
    )
    np.testing.assert_allclose(
        weighted.summary().estimate, pml(formula, repeated, family=family, points=7).summary().estimate, atol=2e-5
    )


def scaled(data, scaling):
    """The textbook definitions."""
    by = data.groupby("g").wu
    mean, squares = by.transform("mean"), (data.wu**2).groupby(data.g).transform("sum")
    return {
        "none": (data.wc, data.wu),
        "size": (data.wc, data.wu / mean),
        "effective": (data.wc, data.wu * by.transform("sum") / squares),
        "cluster": (data.wc * by.transform("sum"), 1 + 0 * mean),
        "size-offset": (data.wc * mean, data.wu / mean),
    }[scaling]


def test_every_scaling_follows_its_definition():
    table = compare_scalings(SIMPLE, DATA, WEIGHTS).table.groupby("method").estimate
    for scaling in ("none", "size", "effective", "cluster", "size-offset"):
        wc, wu = scaled(DATA, scaling)
        expected = pw(SIMPLE, DATA.assign(wc=wc, wu=wu), WEIGHTS, scaling="none").summary().estimate
        np.testing.assert_allclose(table.get_group(f"pml ({scaling})"), expected, rtol=1e-6)
    assert table.last().nunique() == 5


def test_logit_against_numerical_integration():
    """The estimate is stationary, and the sandwich and the cluster effects are those of the integrated likelihood."""
    result = pml("b ~ x + (1 | g)", DATA, WEIGHTS, family="bernoulli", points=25)
    wc, wu = scaled(DATA, "size")
    grid, estimate = np.linspace(-12, 12, 1201), result.summary().estimate.to_numpy()

    def integrands(theta):
        eta = (theta[0] + theta[1] * DATA.x.to_numpy())[:, None] + grid
        rows = wu.to_numpy()[:, None] * special.log_expit((2 * DATA.b.to_numpy()[:, None] - 1) * eta)
        return np.exp(pd.DataFrame(rows).groupby(DATA.g).sum().to_numpy()) * stats.norm.pdf(grid, 0, theta[2] ** 0.5)

    def scores(theta):
        def values(at):
            return wc.groupby(DATA.g).first().to_numpy() * np.log(integrate.simpson(integrands(at), x=grid))

        return np.column_stack([(values(theta + step) - values(theta - step)) / 2e-4 for step in 1e-4 * np.eye(3)])

    bread = np.linalg.inv(optimize.approx_fprime(estimate, lambda theta: scores(theta).sum(axis=0), 1e-5))
    np.testing.assert_allclose(bread @ scores(estimate).sum(axis=0), 0, atol=1e-5)
    np.testing.assert_allclose(result.covariance, bread @ np.cov(scores(estimate).T) @ bread.T * 40, rtol=5e-3)
    posterior = integrands(estimate) / integrands(estimate).sum(axis=1, keepdims=True)
    effects = result.cluster_effects()
    np.testing.assert_allclose(effects.estimate, posterior @ grid, atol=1e-5)
    np.testing.assert_allclose(effects.se**2, posterior @ grid**2 - (posterior @ grid) ** 2, atol=1e-5)


@pytest.mark.expects("There are only")
def test_three_level_poisson_is_stationary_under_plain_quadrature():
    design = Design(cluster_weight={"g": "w", "top": "wt"})
    data = DATA.assign(w=1 + DATA.g % 3)
    result = pml("c ~ x + (1 | g) + (1 | top)", data, design, family="poisson", points=15)
    nodes = np.linspace(-6, 6, 121)
    log_mass = stats.norm.logpdf(nodes) + np.log(0.1)

    def value(theta):
        eta = (
            (theta[0] + theta[1] * data.x.to_numpy())[:, None, None]
            + theta[3] ** 0.5 * nodes[:, None]
            + theta[2] ** 0.5 * nodes
        )
        rows = data.c.to_numpy()[:, None, None] * eta - np.exp(eta)
        clusters = special.logsumexp(np.add.reduceat(rows, np.flatnonzero(data.g.diff() != 0)) + log_mass, axis=2)
        groups = (clusters * (1 + np.arange(40) % 3)[:, None]).reshape(10, 4, -1).sum(axis=1)
        return data.groupby("top").wt.first() @ special.logsumexp(groups + log_mass, axis=1)

    table = result.summary()
    steps = np.diag(1e-3 * table.se)
    assert (
        max(abs(value(table.estimate.to_numpy() + s) - value(table.estimate.to_numpy() - s)) for s in steps)
        < 2e-3 * 1e-3
    )


@pytest.mark.expects("There are only")
def test_gaussian_effects_equal_the_dense_formula():
    result = pml("y ~ x + (1 + x | g) + (1 | top)", DATA)
    theta = result.summary().estimate.to_numpy()
    members = pd.get_dummies(DATA.g).to_numpy(float)
    Z = np.hstack(
        [np.dstack([members, members * DATA.x.to_numpy()[:, None]]).reshape(len(DATA), -1), pd.get_dummies(DATA.top)]
    )
    G = np.zeros((90, 90))
    G[:80, :80], G[80:, 80:] = np.kron(np.eye(40), [[theta[2], theta[4]], [theta[4], theta[3]]]), theta[5] * np.eye(10)
    gain = G @ Z.T @ np.linalg.inv(Z @ G @ Z.T + theta[6] * np.eye(len(DATA)))
    effects = pd.concat([result.cluster_effects(), result.cluster_effects("top")])
    np.testing.assert_allclose(effects.estimate, gain @ (DATA.y - theta[0] - theta[1] * DATA.x), atol=1e-8)
    np.testing.assert_allclose(effects.se**2, np.diag(G - gain @ Z @ G), atol=1e-8)


@pytest.mark.expects("There are only")
def test_icc_and_marginal_effects():
    result = pml("b ~ x + (1 | g)", DATA, WEIGHTS, family="bernoulli")
    table, logistic = result.summary(), np.pi**2 / 3
    variance, icc = table.estimate["var(g)"], result.icc().iloc[0]
    assert icc.estimate == pytest.approx(variance / (variance + logistic))
    assert icc.se == pytest.approx(table.se["var(g)"] * logistic / (variance + logistic) ** 2)
    assert 0 < icc.lower < icc.estimate < icc.upper < 1
    np.testing.assert_allclose(
        result.marginal_effects().estimate, table.estimate[:2] * np.sqrt(logistic / (variance + logistic))
    )
    nested = pml("y ~ x + (1 | top/g)", DATA)
    school, country, residual = nested.summary().estimate[2:]
    np.testing.assert_allclose(
        nested.icc().estimate, np.array([school + country, country]) / (school + country + residual)
    )


@pytest.mark.parametrize("family", OUTCOMES)
def test_cluster_means_and_wild_scales_fit(family):
    data = DATA.assign(mean=DATA.groupby("g").x.transform("mean"))
    formula = f"{OUTCOMES[family]} ~ x + mean + z + (1 | g)"
    wild = pml(
        formula, data.assign(x=1e7 * data.x, z=1e-7 * data.z, mean=1e4 + data["mean"]), WEIGHTS, family=family
    ).summary()
    plain = pml(formula, data, WEIGHTS, family=family).summary()
    np.testing.assert_allclose(wild[1:4].mul([1e7, 1, 1e-7], axis=0), plain[1:4], rtol=1e-4)


def test_a_poisson_offset_moves_the_intercept():
    plain = pml("c ~ x + (1 | g)", DATA, family="poisson").summary().estimate
    moved = pml("c ~ x + offset(log(t)) + (1 | g)", DATA.assign(t=50), family="poisson").summary().estimate
    np.testing.assert_allclose(plain - moved, [np.log(50), 0, 0], atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_a_variance_at_zero_is_flagged(family):
    data = pd.DataFrame({"g": np.arange(240) // 6, "y": np.tile([0, 1, 0, 1, 1, 0, 1, 0, 1, 1, 0, 1], 20)})
    with pytest.warns(BoundaryWarning, match=r"var\(g\) is estimated at zero"):
        row = pml("y ~ 1 + (1 | g)", data, family=family).summary().loc["var(g)"]
    assert (row.estimate, row.lower) == (0, 0)
    assert not row.upper <= 0


def test_failures_are_named(monkeypatch):
    with pytest.raises(SeparationError, match="rare"):
        pml("b ~ x + rare + (1 | g)", DATA.assign(rare=DATA.b * (DATA.x > 1)), family="bernoulli")
    with pytest.raises(SeparationError, match="none"):
        pml("c ~ x + none + (1 | g)", DATA.assign(none=(DATA.c == 0) & (DATA.x < -1)), family="poisson")
    with pytest.raises(ConvergenceError, match="without bound"):
        pml("b ~ x + (1 | g)", DATA.assign(b=DATA.g % 2), family="bernoulli")
    with pytest.raises(LimitError, match="nodes"):
        pml("b ~ x + (1 + x | g) + (1 + x | top)", DATA, family="bernoulli", points=50)
    with pytest.warns(ApproximationWarning, match="points=1"):
        pml("b ~ x + (1 | g)", DATA, family="bernoulli", points=1)
    monkeypatch.setattr(optimise, "MOST_STEPS", 1)
    with pytest.warns(ConvergenceWarning):
        assert "NOT CONVERGED" in repr(pw(SIMPLE, DATA))


@pytest.mark.parametrize("scaling", ["cluster", "size-offset"])
@pytest.mark.expects("looks like an overall weight", "There are only")
def test_moving_the_unit_weights_up_three_levels_does_not_depend_on_their_scale(scaling):
    formula, design = "y ~ x + (1 | top/g)", Design(cluster_weight={"top": "wt"}, unit_weight="wu")
    data = survey()
    first, second = (pml(formula, data.assign(wu=k * data.wu), design, scaling=scaling).summary() for k in (1, 30))
    np.testing.assert_allclose(first, second, rtol=1e-5)
    even = data.groupby("g").head(3).assign(wu=7.0)
    np.testing.assert_allclose(
        pml(formula, even, design, scaling=scaling).summary(), pml(formula, even, design).summary(), rtol=1e-5
    )


def test_a_poisson_marginal_mean_does_not_depend_on_the_coding():
    first, second = (
        pml(f"c ~ {k} + C(stratum) + (1 | g)", survey(), family="poisson").marginal_effects().iloc[0] for k in (0, 1)
    )
    np.testing.assert_allclose(first, second, rtol=1e-4)


def test_the_icc_does_not_depend_on_a_slopes_origin():
    data = survey()
    first, second = (pml("y ~ x + (1 + x | g)", data.assign(x=data.x + k), WEIGHTS).icc() for k in (0, 1e4))
    np.testing.assert_allclose(first, second, rtol=1e-4)


def test_a_warning_says_when_added_points_do_not_settle_the_integral():
    data = DATA.assign(b=1 * (DATA.y + 6 * np.sin(DATA.g) > 0))
    with pytest.warns(ApproximationWarning, match="points=50 may be inaccurate: 77 would move an estimate"):
        pml("b ~ x + (1 | g)", data, family="bernoulli")
