"""`sigma=`: its density against textbook formulas, what it recovers, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from helpers import WEIGHTS, quick, survey
from scipy import special, stats

from samplemodel import InputError, LognormalPropensity, Prior, SampleModel, StratifiedPropensity, load
from samplemodel.bayes import pointwise
from samplemodel.bayes.engine.program import Program
from samplemodel.bayes.naming import name_draws
from samplemodel.core.optimise import jacobian
from samplemodel.simulate import recovery_study

pytestmark = pytest.mark.expects("There are only", "have no sampled unit", "vary within strata")
DATA = survey(clusters=32).assign(income=lambda d: np.exp(1 + 0.3 * d.y))
SIGMA, NONE = "~ x + (1 | g)", {"cluster_selection": None, "unit_selection": None}


class Point:
    """A model near its start values, with its printed parameters `p`."""

    def __init__(self, formula="y ~ x + (1 | g)", backend=None, sigma=SIGMA, **arguments):
        self.spec = SampleModel(formula, DATA, WEIGHTS, sigma=sigma, **NONE | arguments).specs[0]
        self.program, self.rows = Program(self.spec, backend=backend), DATA.iloc[self.spec.sample.rows]
        self.theta = self.program.start + 0.15 * np.random.default_rng(0).normal(size=self.program.size)
        draws = name_draws(self.program, [self.theta[None]], {}, np.random.default_rng(0)).draws
        self.p = {name: values[0] for name, values in draws.values.items()}
        self.level, self.x = self.spec.sample.clusters, self.rows.x.to_numpy()

    def at(self, *innovations):
        point = np.r_[self.theta[: self.program.shared], np.repeat(innovations, len(self.level))]
        outputs = self.program.outputs(point[None])
        terms = outputs["cluster_terms"].copy()
        pointwise.subtract_squares(self.spec, outputs, terms)
        return terms[0] + stats.norm.logpdf(innovations).sum(), *outputs["effects"].reshape(2, -1)

    def law(self, u, h):
        p, index = self.p, self.level.index
        return p["Intercept"] + p["x"] * self.x + u[..., index], np.exp(
            p["sigma: Intercept"] + p["sigma: x"] * self.x + h[..., index]
        )

    def prior(self, u, h):
        return stats.norm.logpdf(u, 0, self.p["var(g)"] ** 0.5) + stats.norm.logpdf(
            h, 0, self.p["var(sigma: g)"] ** 0.5
        )

    def gap(self, row_density, innovations=(0.4, -0.7)):
        """The package's density of each cluster less the oracle's, which is `row_density(mean, sd)` for each row."""
        (terms, u, h), (first, second) = self.at(*innovations), innovations
        slopes = (self.at(first + 1, second)[1] - u) * (self.at(first, second + 1)[2] - h)
        return terms - self.level.sum(row_density(*self.law(u, h))) - self.prior(u, h) - np.log(slopes)


@pytest.mark.parametrize("backend", ["native", pytest.param("pymc", marks=pytest.mark.slow)])
def test_the_density_is_the_normal_one_tilted_by_each_units_own_variance(backend):
    point = Point(backend=backend, unit_selection=LognormalPropensity())
    y, b, level = point.rows.y.to_numpy(), point.p["propensity: outcome"], point.level
    left = level.centre(-np.log(point.rows.wu.to_numpy()) - b * y - point.p["propensity: x"] * point.x)
    variance = point.p["var(propensity)"]
    of_weights = (
        -(level.sum(left**2) / variance + (level.counts - 1) * np.log(2 * np.pi * variance) + np.log(level.counts)) / 2
    )
    np.testing.assert_allclose(
        point.gap(lambda mean, sd: stats.norm.logpdf(y, mean + b * sd**2, sd)), of_weights, atol=2e-6
    )
    slopes = jacobian(
        lambda theta: np.array([point.program.density(theta)[0]]), point.theta, np.full(len(point.theta), 1e-5)
    )
    np.testing.assert_allclose(point.program.density(point.theta)[1], slopes.ravel(), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "pymc"])
def test_the_strata_of_units_are_normalised_with_each_ones_own_variance(backend):
    point = Point(backend=backend, unit_selection=StratifiedPropensity("stratum"))
    p, y, own = point.p, point.rows.y.to_numpy(), point.rows.stratum.to_numpy()
    fractions, cuts = (
        point.spec.unit.strata.fractions[point.level.index],
        [-np.inf, p["stratum: cut 1"], p["stratum: cut 2"], np.inf],
    )

    def chances(y):
        return np.diff(stats.norm.cdf(np.add.outer(p["stratum: outcome"] * y, cuts))) * fractions

    def row_density(mean, sd):
        nodes, weights = special.roots_hermitenorm(60)
        rate = sum(
            w * chances(mean + sd * node).sum(axis=1) for node, w in zip(nodes, weights / weights.sum(), strict=True)
        )
        return stats.norm.logpdf(y, mean, sd) + np.log(chances(y)[np.arange(len(y)), own] / rate)

    np.testing.assert_allclose(point.gap(row_density), 0, atol=1e-5)


@pytest.mark.slow
def test_the_density_under_box_and_cox_has_its_jacobian():
    point = Point("income ~ x + (1 | g)", transform="box-cox")
    y, power = point.rows.income.to_numpy(), point.p["lambda"]
    t = stats.gmean(y) * (1 + stats.boxcox(y / stats.gmean(y), power))
    slope = (power - 1) * np.log(y / stats.gmean(y))
    np.testing.assert_allclose(point.gap(lambda mean, sd: stats.norm.logpdf(t, mean, sd) + slope), 0, atol=2e-6)


@pytest.mark.slow
def test_a_clusters_likelihood_integrates_both_effects_out():
    point = Point()
    u, h = (
        np.repeat(each.reshape(-1, 1), len(point.level), 1)
        for each in np.meshgrid(np.linspace(-7, 7, 141), np.linspace(-1.5, 1.5, 61))
    )
    joint = point.level.sum(stats.norm.logpdf(point.rows.y.to_numpy(), *point.law(u, h)), axis=1) + point.prior(u, h)
    found = pointwise.log_likelihood(point.spec, point.theta[None, : point.program.shared])[0]
    np.testing.assert_allclose(found, special.logsumexp(joint, axis=0) + np.log(0.1 * 0.05), atol=0.01)


@pytest.fixture(scope="module")
def unequal():
    """log σ is -0.2 + 0.3 x, plus an effect whose standard deviation is 0.4. The weights say a little of y."""
    rng, g = np.random.default_rng(1), np.arange(3600) // 30
    x, (u, h) = rng.normal(size=len(g)), rng.normal(0, [[0.5], [0.4]], (2, 120))
    data = pd.DataFrame({"g": g, "x": x, "y": 1 + x + u[g] + np.exp(-0.2 + 0.3 * x + h[g]) * rng.normal(size=len(g))})
    data = data.assign(wc=2.0, wu=rng.uniform(1.5, 2.5, len(g)))
    return quick("y ~ x + (1 | g)", data, WEIGHTS, draws=1000, sigma=SIGMA), data, h


def test_the_spread_is_recovered(unequal):
    fit, data, h = unequal
    found = fit.summary().estimate
    # With 3,600 rows, a coefficient of log σ has an error of 0.012.
    assert found["sigma: x"] == pytest.approx(0.3, abs=0.04)
    assert found["sigma: Intercept"] == pytest.approx(-0.2 + h.mean(), abs=0.04)
    assert found["var(sigma: g)"] == pytest.approx(h.var(), rel=0.2)
    assert found["var(residual)"] == pytest.approx(np.exp(2 * (-0.2 + 0.3 * data.x + h[data.g])).mean(), rel=0.12)
    assert np.corrcoef(fit.idata["posterior"]["sigma_effect"].mean(["chain", "draw"]), h)[0, 1] > 0.9
    assert fit.check().table.set_index("check").verdict["outcome: spread"] == "ok"


def test_calibration_keeps_the_centre_of_the_spread_and_never_narrows_it(unequal):
    fit, names = unequal[0], ["sigma: Intercept", "sigma: x", "var(sigma: g)"]
    before, after = fit.summary().loc[names], fit.calibrated().summary().loc[names]
    np.testing.assert_allclose(after.estimate, before.estimate)
    assert (after.se / before.se).between(0.999, 1.3).all()
    assert "calibration.sigma" in {note.code for note in fit.calibrated().notes}


@pytest.mark.expects("survey contradicts")  # This sample's share lies at the edge of that check.
def test_predictions_use_each_units_own_spread(unequal, tmp_path):
    fit, data, _ = unequal
    census = pd.concat([data, pd.DataFrame({"g": np.repeat([200, 201], 4000), "x": np.repeat([-1.5, 1.5], 4000)})])
    p, h = fit.summary().estimate, np.random.default_rng(0).normal(size=100_000)
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(match="weights add up to"):
        shares, again = (each.predict(census, threshold=1.0, draws=2000) for each in (fit, load(tmp_path / "fit.nc")))
    pd.testing.assert_frame_equal(pd.DataFrame(shares), pd.DataFrame(again))
    for area, x in ((200, -1.5), (201, 1.5)):
        sd = np.exp(p["sigma: Intercept"] + p["sigma: x"] * x + p["var(sigma: g)"] ** 0.5 * h)
        expected = stats.norm.cdf(1, p["Intercept"] + p["x"] * x, np.hypot(sd, p["var(g)"] ** 0.5)).mean()
        assert shares.estimate[area] == pytest.approx(expected, abs=0.012)


@pytest.mark.slow
@pytest.mark.short_run
@pytest.mark.parametrize("level", ["g", "top"])
def test_either_of_three_levels_may_have_the_effects(level, tmp_path):
    rng, g = np.random.default_rng(2), np.arange(3000) // 15
    data, h = pd.DataFrame({"g": g, "top": g // 5}), rng.normal(0, 0.5, 200)
    data["y"] = rng.normal(size=200)[g] + rng.normal(size=40)[g // 5] + np.exp(h[data[level]]) * rng.normal(size=3000)
    fit = quick("y ~ 1 + (1 | top/g)", data, sigma=f"~ (1 | {level})")
    assert fit.summary().estimate[f"var(sigma: {level})"] == pytest.approx(h[data[level].unique()].var(), rel=0.3)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(load(tmp_path / "fit.nc").calibrated().summary(), fit.calibrated().summary())
    ranges = fit.predict(pd.concat([data] * 10), quantity=lambda y, w: y.std(), draws=50).estimate
    assert np.corrcoef(np.log(ranges), h[data.groupby("g")[level].first()])[0, 1] > 0.85


def test_a_constant_spread_is_the_plain_model_and_a_prior_may_name_the_effects():
    assert SampleModel("y ~ x + (1 | g)", DATA, sigma="~ 1").specs[0].conjugate
    prior = Prior("Exponential", lam=5)
    assert (
        SampleModel("y ~ x + (1 | g)", DATA, sigma=SIGMA, priors={"sd(sigma: g)": prior}).priors["sd(sigma: g)"]
        is prior
    )


class Own(LognormalPropensity):
    takes_sigma = False


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sigma": "x"}, "formula without a response"),
        ({"sigma": "~ (x | g)"}, "no slope"),
        ({"sigma": "~ 0 + x"}, "needs its intercept"),
        ({"sigma": "~ (1 | top)"}, "the model's clusters are g"),
        ({"sigma": "~ age"}, "age"),
        ({"family": "poisson"}, "poisson outcome has none"),
        ({"unit_selection": Own()}, "Own takes one residual variance"),
        ({"priors": "paper"}, "no transform or sigma"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        SampleModel("c ~ x + (1 | g)", DATA, WEIGHTS, **{"sigma": SIGMA} | arguments)


def test_what_needs_one_residual_variance_is_refused(unequal):
    with pytest.raises(InputError, match=r"Pearson residual.*not given under sigma="):
        unequal[0].residuals("pearson")
    with pytest.raises(InputError, match="no sigma"):
        recovery_study(unequal[0])


@pytest.mark.short_run
def test_means_under_a_transform_are_left_to_predict():
    fit = quick("income ~ x + (1 | g)", DATA, WEIGHTS, draws=100, sigma=SIGMA, transform="log")
    for means in (fit.marginal_means, fit.fitted):
        with pytest.raises(InputError, match=r"not given under sigma=\. Use predict"):
            means()
