"""Designs and frames as surveys really have them, against populations whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from helpers import SIMPLE, WEIGHTS, assert_recovers, quick, survey
from scipy import special

from samplemodel import (
    ApproximationWarning,
    DataWarning,
    Design,
    FlexibleSize,
    InputError,
    LognormalSize,
    Prior,
    SampleModel,
    StratifiedPropensity,
)
from samplemodel.bayes.engine.program import Program
from samplemodel.simulate import inclusion_probabilities

FORMULA, DESIGN = "y ~ x + (1 | g)", Design(cluster_prob="p", unit_weight="w")


class World:
    """3,000 clusters with effects of variance 1. Their numbers of units are their sizes, times lognormal `noise`."""

    def __init__(self, noise=0.0, probability=lambda size, effect: inclusion_probabilities(size, 200), seed=0):
        rng = np.random.default_rng(seed)
        effect = rng.standard_normal(3000)
        size = np.maximum(np.round(np.exp(3.5 + 0.5 * effect + rng.normal(0, 0.4, 3000))), 6)
        count = np.maximum(np.round(size * np.exp(rng.normal(0, noise, 3000))), 6).astype(int)
        chance, g = probability(size, effect), np.repeat(np.arange(3000), count)
        x = rng.standard_normal(len(g))
        units = {"g": g, "x": x, "y": 10 + x + effect[g] + rng.normal(0, 2, len(g))}
        self.census = pd.DataFrame(units | {"size": size[g], "n": count[g], "p": chance[g], "w": count[g] / 6})
        self.frame = self.census.groupby("g", as_index=False).mean()
        self.data = self.census[(rng.random(3000) < chance)[g]].groupby("g").head(6)

    def fit(self, data=None, design=DESIGN, draws=500, **models):
        return quick(FORMULA, self.data if data is None else data, design, draws=draws, **models)


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("model", ["auto", FlexibleSize("size")])
@pytest.mark.short_run
@pytest.mark.expects("have no number of units", "not taken as the number of units")
@pytest.mark.slow
def test_aggregates_respect_the_link_between_units_and_size(noise, model):
    """Weighting effects by numbers of units drawn apart from them would miss by 0.5, or five standard errors."""
    world = World(noise)
    fit, frame = world.fit(cluster_selection=model), world.frame[["g", "x", "n"]]
    known = fit.predict(frame, units="n")
    assert set(known.rule) == {"sampled", "given units"}
    # One population's coverage strays by three points with the fitted variance, which these two share.
    own, given_size = (
        world.frame.y.between(p.lower.to_numpy(), p.upper.to_numpy()).mean()
        for p in (known, fit.predict(world.frame, units="n"))
    )
    assert own == pytest.approx(given_size, abs=0.03)
    for prediction in (known, fit.predict(world.census[["g", "x"]]), fit.predict(frame[["g", "x"]])):
        assert_recovers(prediction.aggregate(), world.census.y.mean(), 0.078)


@pytest.mark.expects("survey contradicts")
def test_a_link_that_the_model_lacks_is_reported():
    world = World(probability=lambda size, effect: np.full(3000, 0.07))
    with pytest.warns(ApproximationWarning, match="more units have higher effects"):
        world.fit().predict(world.frame).aggregate()
    fit = quick("y ~ x + log(n) + (1 | g)", world.data, DESIGN)
    assert_recovers(fit.predict(world.frame).aggregate(), world.census.y.mean(), 0.08)


@pytest.mark.expects("rows with missing values", "have no number of units")
def test_sizes_count_units_despite_scaled_weights_and_dropped_rows():
    world = World()
    for data in (world.data.assign(w=1.0), world.data.assign(y=world.data.y.mask(np.arange(len(world.data)) % 3 == 0))):
        totals = world.fit(data, cluster_selection=LognormalSize("size")).predict(world.frame, quantity="total")
        assert_recovers(totals.aggregate(), world.census.y.sum(), 10_000)
        assert totals.se.min() > 0
    with pytest.warns(DataWarning, match="'size' is about 0.1 times the sum"):
        world.fit(world.data.assign(w=10 * world.data.w), cluster_selection=LognormalSize("size")).predict(world.frame)


@pytest.mark.short_run
@pytest.mark.expects("have no number of units")
def test_a_size_that_only_averages_to_the_number_of_units_is_no_count():
    world = World(noise=0.3)
    with pytest.warns(DataWarning, match="'size' typically differs by"):
        totals = world.fit(cluster_selection=LognormalSize("size")).predict(world.frame, quantity="total")
    assert_recovers(totals.aggregate(), world.census.y.sum(), 31_000)


@pytest.mark.short_run
@pytest.mark.expects("rows with missing values", "have no number of units", "not taken as the number of units")
@pytest.mark.slow
def test_totals_when_the_frame_does_not_count_units():
    world = World()
    data, frame = (
        table.assign(mos=np.round(1.25 * table.n)).drop(columns=["size", "n"]) for table in (world.data, world.frame)
    )
    absent = np.arange(len(data)) % 3 == 0
    adjusted = data.assign(y=data.y.mask(absent), w=np.where(absent, 0, 1.5 * data.w))
    for fit in (
        world.fit(adjusted),
        world.fit(data, cluster_selection=LognormalSize("mos")),
        quick("y ~ x + log(mos) + (1 | g)", data, DESIGN),
    ):
        assert_recovers(fit.predict(frame, quantity="total").aggregate(), world.census.y.sum(), 9_500)
        assert_recovers(fit.predict(frame).aggregate(), world.census.y.mean(), 0.078)


@pytest.mark.expects("looks like a probability")
def test_a_frame_is_compared_with_the_sample():
    world = World()
    fit, frame = world.fit(cluster_selection=LognormalSize("size")), world.frame
    with pytest.raises(InputError, match="about 10 times the sample's"):
        fit.predict(frame.assign(size=10 * frame["size"]))
    with pytest.raises(InputError, match="Check that the ids match"):
        fit.predict(frame.assign(g=np.roll(frame.g, 1)))
    with pytest.warns(DataWarning, match="x lies far outside.*-99 in 5"):
        fit.predict(frame.assign(x=frame.x.mask(frame.g == 5, -99)), draws=10)
    fit = world.fit(world.data.assign(v=0.01 / world.data.p), Design(cluster_weight="v", unit_weight="w"))
    first, second = (fit.predict(frame.assign(v=k / frame.p), draws=50).estimate for k in (0.01, 1))
    np.testing.assert_allclose(first, second, rtol=1e-6)


def test_a_take_all_stratum_is_not_mistaken_for_a_cap():
    def take_all(size, effect):
        large = size > np.quantile(size, 0.975)
        return np.where(large, 1, 130 * size / size[~large].sum())

    world = World(probability=take_all)
    fit = world.fit()
    assert fit.model.cluster_selection == FlexibleSize()
    assert_recovers(fit.summary(), [10, 1, 1, 4], [0.14, 0.056, 0.19, 0.2])
    for design in (DESIGN, Design(cluster_prob="p", unit_weight="w", strata="h")):
        for model in (LognormalSize(), LognormalSize("size")):
            with pytest.warns(DataWarning, match="take-all stratum"):
                SampleModel(FORMULA, world.data.assign(h=world.data.p == 1), design, cluster_selection=model)


@pytest.mark.slow
def test_capped_clusters_may_have_a_stratum_of_their_own():
    world = World(probability=lambda size, effect: inclusion_probabilities(size**2, 400))
    data = world.data.assign(h=world.data.p == 1, measure=world.data["size"] ** 2)
    for model in ("auto", LognormalSize("measure")):
        fit = world.fit(data, Design(cluster_prob="p", unit_weight="w", strata="h"), cluster_selection=model)
        assert isinstance(fit.model.cluster_selection, LognormalSize)
        assert not any("take-all" in note.text for note in fit.notes)
        assert_recovers(fit.summary(), [10, 1, 1, 4], [0.115, 0.042, 0.13, 0.14])


@pytest.mark.expects("have no number of units", "The survey contradicts the model")
def test_unsampled_clusters_keep_their_stratum():
    """The model lacks the link between a cluster's effect and its units, which the weighted mean just about shows."""
    world = World(probability=lambda size, effect: np.where(effect > 0.8, 0.4, 0.05))
    data, frame = (table.assign(h=table.p > 0.1) for table in (world.data, world.frame))
    fit = world.fit(data, Design(cluster_prob="p", unit_weight="w", strata="h"), draws=1000)
    found = fit.predict(frame[["g", "x", "h"]]).estimate.groupby(frame.h.to_numpy()).mean()
    np.testing.assert_allclose(found, frame.groupby("h").y.mean(), atol=0.3)


def test_cases_sampled_at_a_higher_rate():
    """Many clusters show controls only, and so have equal weights; they were sampled by outcome all the same."""
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(500), 100), rng.standard_normal(50_000)
    y = 1 * (rng.random(len(g)) < special.expit(-3 + 0.5 * x + rng.normal(0, 0.7, 500)[g]))
    data = pd.DataFrame({"g": g, "x": x, "y": y, "p": np.where(y, 0.3, 0.06)})
    fit = quick(FORMULA, data[rng.random(len(g)) < data.p], Design(unit_prob="p"), family="bernoulli", draws=250)
    assert_recovers(fit.summary(), [-3, 0.5, 0.49], [0.062, 0.045, 0.09])


@pytest.mark.short_run
@pytest.mark.expects("have no number of units")
@pytest.mark.slow
def test_direct_estimates_use_the_fractions():
    data = survey().assign(q0=0.1, q1=0.2, q2=0.5)
    fit = quick("y ~ 1 + (1 | g)", data, unit_selection=StratifiedPropensity("stratum", ["q0", "q1", "q2"]), draws=20)
    weight = 1 / np.array([0.1, 0.2, 0.5])[data.stratum]
    expected = np.bincount(data.g, weight * data.y) / np.bincount(data.g, weight)
    np.testing.assert_allclose(fit.predict(pd.DataFrame({"g": range(40)})).direct, expected)


def test_priors_act_on_what_they_name_or_say_otherwise():
    pinned = {"effect_link1_0": Prior("Normal", mu=0, sigma=1e-3)}
    data = survey().assign(x=lambda d: d.x + 2)
    assert abs(quick("y ~ x + (1 + x | g)", data, priors=pinned).draws("cov(g: Intercept, x)")).max() < 0.05
    with pytest.warns(ApproximationWarning, match=r"prior on sd\(g\) is on its value given size"):
        SampleModel(
            SIMPLE, data, WEIGHTS, cluster_selection=FlexibleSize(), priors={"sd(g)": Prior("HalfNormal", sigma=1)}
        )


@pytest.mark.parametrize("effects", ["(1 + x | g)", pytest.param("(1 + x | g) + (0 + z | g)", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_prior_on_the_effects_leaves_the_likelihood_alone(effects):
    """At the same reported parameters, with a strength and a skewness that both refer to the first effect."""
    data, model = survey().assign(x=lambda d: d.x + 2), LognormalSize("size", strength=0.6)
    found = []
    for priors in (None, {"sd(g)": Prior("HalfNormal", sigma=10)}):
        spec = SampleModel(f"y ~ x + {effects}", data, cluster_selection=model, effects="skewed", priors=priors).specs[
            0
        ]
        program = Program(spec)
        found.append(program.outputs(np.r_[program.start[: program.shared], spec.latent.initial + 0.3][None]))
    for name in ("variance", "effects", "cluster_terms"):
        np.testing.assert_allclose(found[0][name], found[1][name], atol=1e-9)
