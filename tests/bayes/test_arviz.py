"""What an ArviZ user does with a fit, under whichever version is installed."""

import copy
import pickle

import matplotlib
import numpy as np
import pymc as pm
import pytest
from helpers import SIMPLE, WEIGHTS, quick, survey
from matplotlib import pyplot
from scipy import stats

from samplemodel import InputError, Prior, SampleModel, load
from samplemodel.bayes import compat

matplotlib.use("Agg")
az, DATA = compat.arviz(), survey().sample(frac=1, random_state=0)
IGNORABLE = {"cluster_selection": None, "unit_selection": None}
# ArviZ's own advice about Pareto k, many panels and its next version.
pytestmark = [pytest.mark.filterwarnings("ignore:::arviz.*"), pytest.mark.short_run]


@pytest.fixture(scope="module")
def fits():
    return {
        "sample model": quick(SIMPLE, DATA, WEIGHTS, draws=200),
        "smaller": quick("y ~ z + (1 | g)", DATA.sort_index(), WEIGHTS, draws=200),
        "ignorable": quick(SIMPLE, DATA, draws=200, **IGNORABLE),
        "other outcomes": quick(SIMPLE, DATA.assign(y=DATA.y / 10), draws=200, **IGNORABLE),
    }


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_fits_of_the_same_data_are_ranked(fits):
    ranked = az.compare({name: fits[name].idata for name in ("smaller", "sample model")})
    assert list(ranked.index) == ["sample model", "smaller"]


@pytest.mark.parametrize(
    ("other", "cause"),
    [("sample model", "density of the outcome, the clusters' inclusion"), ("other outcomes", "differ")],
)
def test_fits_of_different_data_are_not(fits, other, cause, tmp_path):
    fits[other].save(tmp_path / "fit.nc")
    for idata in (fits[other].idata, load(tmp_path / "fit.nc").idata, pickle.loads(pickle.dumps(fits[other].idata))):
        both = {other: idata, "ignorable": fits["ignorable"].idata}
        with pytest.raises(InputError) as caught:
            az.compare(both)
        assert cause in str(caught.value)
    assert copy.deepcopy(both)[other].posterior.equals(idata.posterior)


def test_summaries_and_loo(fits):
    fit = fits["sample model"]
    table = az.summary(fit.idata, round_to=8)
    assert table.loc["beta[x]", "mean"] == pytest.approx(fit.summary().loc["x", "estimate"])
    assert table.loc["beta[x]", "ess_bulk"] == pytest.approx(fit.summary().loc["x", "ess_bulk"])
    assert len(az.summary(fit.idata, var_names=["cluster_effect"])) == 40
    assert az.loo(fit.idata, pointwise=True).pareto_k.shape == (40,)


def test_the_plots(fits):
    idata = fits["ignorable"].to_idata(prior=True, posterior_predictive=True)
    az.plot_trace(idata)
    az.plot_forest(idata, var_names=["beta"])
    az.plot_pair(idata, var_names=["variance"])
    az.plot_energy(idata)
    if compat.is_modern():
        az.plot_ppc_dist(idata, num_samples=5)
        az.plot_ppc_dist(idata, group="prior_predictive", num_samples=5)
    else:
        az.plot_ppc(idata, num_pp_samples=5, mean=False)
        az.plot_ppc(idata, group="prior", num_pp_samples=5, mean=False)
    assert [bool(pyplot.figure(number).axes) for number in pyplot.get_fignums()] == [True] * 6


def test_outcomes_are_labelled_by_their_rows_and_simulated_around_their_means(fits):
    idata = fits["ignorable"].to_idata(posterior_predictive=True)
    rows, posterior = DATA.iloc[idata.observed_data["row"].to_numpy()], idata.posterior
    np.testing.assert_array_equal(idata.observed_data["y"], rows.y)
    effects = posterior["cluster_effect"].sel(cluster=rows.g.to_numpy()).to_numpy()[..., 0]
    means = posterior["beta"].to_numpy() @ np.array([np.ones(len(rows)), rows.x, rows.z]) + effects
    errors = (idata.posterior_predictive["y"].to_numpy() - means) / np.sqrt(posterior["variance"].to_numpy()[..., 1:])
    assert stats.kstest(errors.ravel(), "norm").pvalue > 0.001


def test_simulated_outcomes_are_those_of_sampled_units(school_fit):
    """Under the paper's design the population's mean lies several points from the sample's."""
    idata = school_fit.to_idata(prior=True, posterior_predictive=True)
    simulated, observed = idata.posterior_predictive["score"], float(idata.observed_data["score"].mean())
    assert float(simulated.mean()) == pytest.approx(observed, abs=1)
    assert np.isfinite(idata.prior_predictive["score"]).all()


def test_prior_draws_follow_the_priors_that_were_given():
    priors = {"x": Prior("Normal", mu=3, sigma=0.5), "sd(g)": Prior("HalfNormal", sigma=0.2)}
    prior = quick(SIMPLE, DATA, priors=priors, **IGNORABLE).to_idata(prior=True).prior
    sd = np.sqrt(prior["variance"].sel(component="var(g)")[0].to_numpy())
    assert stats.kstest(prior["beta"].sel(term="x")[0], stats.norm(3, 0.5).cdf).pvalue > 0.001
    assert stats.kstest(sd, stats.halfnorm(0, 0.2).cdf).pvalue > 0.001
    assert stats.kstest((prior["cluster_effect"][0, :, :, 0].to_numpy() / sd[:, None]).ravel(), "norm").pvalue > 0.001


@pytest.mark.parametrize(
    "prior",
    [
        Prior("Normal", mu=1, sigma=3),
        Prior("StudentT", nu=3, mu=1, sigma=3),
        Prior("Cauchy", alpha=1, beta=3),
        Prior("Laplace", mu=1, b=3),
        Prior("HalfNormal", sigma=3),
        Prior("HalfStudentT", nu=2, sigma=3),
        Prior("HalfCauchy", beta=3),
        Prior("Exponential", lam=3),
        Prior("Gamma", alpha=2, beta=3),
        Prior("InverseGamma", alpha=2, beta=3),
        Prior("LogNormal", mu=1, sigma=0.5),
        Prior("Uniform", lower=1, upper=3),
    ],
    ids=repr,
)
def test_each_prior_is_drawn_as_pymc_defines_it(prior):
    law, rng = vars(pm)[prior.distribution].dist(**prior.arguments), np.random.default_rng(0)
    ours = prior.draw((4000,), rng)
    np.testing.assert_allclose(prior.log_density(ours[:5]), pm.logp(law, ours[:5]).eval(mode="FAST_COMPILE"), rtol=1e-5)
    assert stats.ks_2samp(ours, pm.draw(law, 2000, random_seed=1, mode="FAST_COMPILE")).pvalue > 0.001


def test_a_flat_prior_has_no_draws():
    with pytest.raises(InputError, match="proper priors"):
        Prior("Flat").draw((1,), np.random.default_rng(0))


@pytest.mark.slow
def test_prior_draws_need_no_fit_even_with_certain_clusters():
    data = survey().assign(wc=lambda d: np.maximum(d.wc / d.wc.quantile(0.15), 1))
    priors = {"x": Prior("Normal", mu=3, sigma=0.1), "sd(g)": Prior("Uniform", lower=1, upper=2)}
    drawn = SampleModel(SIMPLE, data, WEIGHTS, priors=priors).prior_predictive(400, seed=1)
    assert float(drawn["prior"]["beta"].sel(term="x").mean()) == pytest.approx(3, abs=0.02)
    assert float(drawn["prior"]["variance"].sel(component="var(g)").mean()) == pytest.approx(7 / 3, abs=0.2)
    assert drawn["prior_predictive"]["y"].shape == (1, 400, len(data))


def test_power_scaling_finds_the_prior_that_conflicts_with_the_data(tmp_path):
    quick(SIMPLE, survey(), WEIGHTS, priors={"z": Prior("Normal", mu=1, sigma=0.2)}).save(tmp_path / "fit.nc")
    idata = load(tmp_path / "fit.nc").idata
    found = (az.psense if compat.is_modern() else az.psens)(idata, var_names=["beta", "variance"])["beta"]
    assert float(found.sel(term="z")) > 0.3 > 0.1 > float(found.sel(term="x"))
    z = idata["posterior"]["beta"].sel(term="z").to_numpy().ravel()
    rest = idata["log_prior"]["coefficients"].to_numpy().ravel() - stats.norm.logpdf(z, 1, 0.2)
    assert rest.std() < 0.05


def test_fits_of_other_rows_are_not_ranked(fits):
    fewer = quick(SIMPLE, DATA.iloc[1:], draws=200, **IGNORABLE)
    with pytest.raises(InputError, match="differ"):
        az.compare({"all": fits["ignorable"].idata, "fewer": fewer.idata})
