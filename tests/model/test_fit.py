import numpy as np
import pandas as pd
import pytest
from helpers import SCHOOLS, SIMPLE, TWO_STAGE, WEIGHTS, assert_recovers, quick, same_posterior, survey
from scipy import stats

from samplemodel import (
    ApproximationWarning,
    ConvergenceWarning,
    DataWarning,
    Design,
    FlexibleSize,
    InputError,
    LimitError,
    LognormalPropensity,
    LognormalSize,
    Prior,
    SampleModel,
    SeparationWarning,
    StratifiedPropensity,
    compare,
    pw,
)
from samplemodel.bayes import compat
from samplemodel.simulate import school_population, school_sample

DATA = survey()


def test_the_reference_posterior(bee_fit, shared):
    theirs, ours = pd.read_csv(shared / "reference" / "bee_posterior.csv", index_col=0), bee_fit.summary()
    assert ((ours.estimate - theirs["mean"]).abs() < 0.2 * theirs.sd).all()
    np.testing.assert_allclose(ours.se, theirs.sd, rtol=0.1)
    assert bee_fit.converged


def test_the_ignorable_posterior_equals_a_grid():
    data = DATA.groupby("g").head(3)
    flat = {"Intercept": Prior("Flat"), "sd(g)": Prior("HalfNormal", sigma=0.5), "sd(residual)": Prior("HalfFlat")}
    fit = quick("y ~ 1 + (1 | g)", data, cluster_selection=None, unit_selection=None, priors=flat, draws=2000)
    between, within = np.meshgrid(np.linspace(0.01, 3, 300), np.linspace(0.5, 2.5, 300))
    means, spread = data.groupby("g").y.mean(), between**2 + within**2 / 3
    log_density = (
        -80 * np.log(within)
        - data.groupby("g").y.var().sum() / within**2
        - 39 / 2 * (np.log(spread) + means.var() / spread)
    )
    mass, table = np.exp(log_density - log_density.max() - 2 * between**2), fit.summary()
    expected = [means.mean(), np.average(between**2, weights=mass), np.average(within**2, weights=mass)]
    assert ((table.estimate - expected).abs() < 4 * table.se / table.ess_bulk**0.5).all()
    assert fit.method == "ignorable"


def test_a_large_sample_recovers_the_truth_that_ignoring_misses():
    rng = np.random.default_rng(5)
    population = school_population(rng, schools=8000)
    data, truth = school_sample(population, rng, schools=600), pd.Series(population.truth)
    fit = quick(
        SCHOOLS,
        data,
        TWO_STAGE,
        cluster_selection=LognormalSize("size"),
        unit_selection=StratifiedPropensity("stratum"),
    )
    assert_recovers(fit.summary(), truth, [1.3, 1.4, 1.4, 0.7, 0.8, 1.1, 0.85, 10, 15.5])
    assert_recovers(fit.selection_summary()[-1:], -0.0056 / 0.034**0.5, 0.0005)
    sizes = quick(
        SCHOOLS, school_sample(population, rng, "A2/B1", 600), TWO_STAGE, cluster_selection=LognormalSize("size")
    )
    table = sizes.selection_summary()[:5]
    assert_recovers(table, [9.25, -0.31, -0.62, -0.045, 0.05], [0.18, 0.043, 0.052, 0.0021, 0.011])
    ignoring = pw(SCHOOLS, data).summary()
    assert ((ignoring.estimate - truth).abs() > 8 * ignoring.se).any()


@pytest.mark.expects("have no number of units")
def test_flexible_size_recovers_a_curved_population():
    rng = np.random.default_rng(1)
    log_size = rng.uniform(-1.5, 1.5, 40_000)
    effect = 1.5 * log_size**2 + log_size + rng.normal(0, 0.7, 40_000)
    chance = np.exp(log_size) / 120
    chosen = np.repeat(np.flatnonzero(rng.random(40_000) < chance), 6)
    data = pd.DataFrame({"g": chosen, "p": chance[chosen], "y": rng.normal(effect[chosen])})
    fit = quick("y ~ 1 + (1 | g)", data, Design(cluster_prob="p"), cluster_selection=FlexibleSize())
    table = fit.summary()
    assert_recovers(table, [effect.mean(), effect.var(), 1], [0.073, 0.14, 0.029])
    assert abs(data.y.mean() - effect.mean()) > 8 * table.se.iloc[0]
    predicted = fit.predict(pd.DataFrame({"g": range(40_000), "p": chance}), draws=50)
    assert np.sqrt(np.mean((predicted.estimate - effect) ** 2)) < 0.75


@pytest.mark.parametrize("unit", [LognormalPropensity(), StratifiedPropensity("stratum")])
@pytest.mark.expects("Unit weights vary within strata", "have no sampled unit")
def test_order_labels_units_and_weight_scale_change_nothing(unit):
    moved = DATA.assign(g=[f"s{97 * g % 41}" for g in DATA.g], y=1e-3 * DATA.y, wc=1e3 * DATA.wc).sample(
        frac=1, random_state=0
    )
    first, second = (quick(SIMPLE, data, WEIGHTS, unit_selection=unit, draws=2000) for data in (DATA, moved))
    same_posterior(first, second, scale=1e-3 ** np.array([1, 1, 1, 2, 2]))


@pytest.mark.short_run
def test_the_seed_alone_decides():
    model = SampleModel(SIMPLE, DATA, WEIGHTS)
    first, second, third = (
        model.fit(draws=100, seed=seed, cores=cores, progress=False).draws("x")
        for seed, cores in ((1, 1), (1, 2), (2, 2))
    )
    np.testing.assert_array_equal(first, second)
    assert not np.isin(first, third).any()


def test_auto_follows_the_design():
    def chosen(data, design):
        facts = SampleModel(SIMPLE, data, design).facts
        return facts["Cluster selection"], facts["Unit selection"]

    assert chosen(DATA, WEIGHTS) == ("LognormalSize() (auto)", "LognormalPropensity() (auto)")
    assert chosen(DATA.assign(even=2.0), Design(unit_weight="even")) == ("none (auto)", "none (auto)")
    strata = DATA.assign(h=DATA.g % 3, wc=1 + 4 * (DATA.g % 3))
    assert chosen(strata, Design(cluster_weight="wc", strata="h"))[0] == "FlexibleSize() (auto)"
    with pytest.warns(DataWarning, match="differ only between strata"):
        SampleModel(SIMPLE, strata, Design(cluster_weight="wc", strata="h"), cluster_selection=LognormalSize())


def test_weights_constant_within_clusters_reduce_the_propensity_model_to_none():
    fits = [
        quick(SIMPLE, DATA.assign(wu=1 + DATA.g), WEIGHTS, unit_selection=unit)
        for unit in (LognormalPropensity(), None)
    ]
    pd.testing.assert_frame_equal(fits[0].summary(), fits[1].summary())


def test_the_inference_data_serves_arviz(school_fit):
    az, posterior = compat.arviz(), school_fit.idata.posterior
    assert az.summary(school_fit.idata, round_to=6).loc["beta[sex]", "mean"] == pytest.approx(
        school_fit.summary().estimate["sex"], abs=1e-4
    )
    assert posterior["cluster_effect"].shape == (2, 1000, 50, 1)
    assert school_fit.idata.log_likelihood["cluster_data"].shape == (2, 1000, 50)
    import matplotlib as mpl

    mpl.use("agg")
    assert az.plot_trace(school_fit.idata, var_names=["variance"]) is not None


@pytest.mark.short_run
def test_the_integrated_log_likelihood_equals_the_closed_form():
    """Heavy-tailed effects with their shape held at zero are normal, but take the route through quadrature."""
    priors = {"effect_shape": Prior("Uniform", lower=0, upper=1e-6)}
    fit = quick(
        "y ~ 1 + (1 | g)",
        DATA,
        cluster_selection=None,
        unit_selection=None,
        effects="heavy-tailed",
        priors=priors,
        draws=20,
    )
    mean, between, within = (fit.draws(name)[0] for name in fit.summary().index)
    expected = [
        stats.multivariate_normal.logpdf(y - mean, cov=between + within * np.eye(len(y)))
        for _, y in DATA.groupby("g").y
    ]
    np.testing.assert_allclose(fit.idata.log_likelihood["cluster_data"][0, 0], expected, atol=1e-4)


@pytest.mark.short_run
def test_a_bad_fit_is_flagged_wherever_it_is_shown():
    with pytest.warns(ConvergenceWarning, match="Raise draws"):
        fit = quick(SIMPLE, DATA, WEIGHTS, draws=20)
    with pytest.warns(ConvergenceWarning):
        fit.summary()
    comparison = compare(fit, pw(SIMPLE, DATA, WEIGHTS))
    assert all("Raise draws" in text for text in (repr(fit), fit._repr_html_(), repr(comparison), repr(fit.check())))
    assert list(comparison.table.converged[:2]) == [False, True]


def test_plausible_values_pool_their_draws():
    data = DATA.assign(low=DATA.y - 1, high=DATA.y + 1)
    fit, single = (
        quick("score ~ x + z + (1 | g)", data, WEIGHTS, plausible_values=["low", "high"], draws=1500),
        quick(SIMPLE, DATA, WEIGHTS, draws=1500),
    )
    assert fit.summary().se["Intercept"] ** 2 == pytest.approx(single.summary().se["Intercept"] ** 2 + 1, rel=0.03)
    assert list(fit.diagnostics().index) == ["low", "high"]
    assert fit.converged
    assert float(fit.idata.posterior["beta"].sel(term="Intercept").std()) == pytest.approx(
        fit.summary().se["Intercept"], rel=1e-3
    )


@pytest.mark.expects("Unit weights vary within strata")
def test_remarks_on_the_data():
    with pytest.warns(ApproximationWarning, match="no sampled unit"):
        SampleModel(SIMPLE, DATA, WEIGHTS, unit_selection=StratifiedPropensity("stratum"))
    with pytest.warns(SeparationWarning):
        SampleModel("b ~ rare + (1 | g)", DATA.assign(rare=DATA.b * (DATA.x > 1)), family="bernoulli")
    with pytest.warns(ApproximationWarning, match="PSUs"):
        SampleModel(SIMPLE, DATA, Design(psu="top"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cluster_selection": LognormalSize("x")}, "varies within g"),
        ({"cluster_selection": LognormalSize("z")}, "must be positive"),
        ({"cluster_selection": LognormalPropensity()}, "a model of that stage"),
        ({"cluster_selection": FlexibleSize(), "priors": "paper"}, "does not cover FlexibleSize"),
        ({"priors": {"sd(gg)": Prior("HalfNormal", sigma=1)}}, r"Did you mean 'sd\(g\)'"),
        ({"priors": {"sd(g)": Prior("Normal", mu=0, sigma=1)}}, "must lie within"),
        ({"family": "bernoulli"}, "takes 0 or 1"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        SampleModel(SIMPLE, DATA, WEIGHTS, **arguments)


def test_too_many_draws_are_refused_at_once():
    with pytest.raises(LimitError, match="fewer draws"):
        SampleModel(SIMPLE, DATA).fit(draws=10**7)


@pytest.mark.slow
def test_pymc_samples_the_same_posterior(school_fit):
    import pymc as pm

    theirs = pm.sample(
        600,
        tune=1000,
        chains=2,
        cores=1,
        model=school_fit.model.pymc_model,
        random_seed=1,
        progressbar=False,
        target_accept=0.9,
    ).posterior
    ours = school_fit.summary()
    means = np.r_[theirs["beta"].mean(("chain", "draw")), theirs["variance"].mean(("chain", "draw"))]
    assert ((ours.estimate - means).abs() < 0.25 * ours.se).all()


def test_flexible_size_needs_each_random_term_among_the_fixed_ones():
    with pytest.raises(InputError, match=r"among the fixed ones too\. Add x"):
        SampleModel("y ~ z + (1 + x | g)", DATA, WEIGHTS, cluster_selection=FlexibleSize())


@pytest.mark.expects("Unit weights vary within strata", "no sampled unit")
def test_stratified_propensity_takes_counts_up_to_300():
    def model(largest):
        data, strata = DATA.assign(c=DATA.c.mask(DATA.index == 0, largest)), StratifiedPropensity("stratum")
        return SampleModel("c ~ x + (1 | g)", data, WEIGHTS, family="poisson", unit_selection=strata)

    assert model(300).sample.y.max() == 300
    with pytest.raises(LimitError, match=r"limit of 300\..*use LognormalPropensity"):
        model(301)
