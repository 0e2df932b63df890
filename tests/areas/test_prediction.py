import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import SCHOOLS, TWO_STAGE, WEIGHTS, assert_recovers, cases, quick, survey
from scipy import special

from samplemodel import (
    ApproximationWarning,
    DataWarning,
    Design,
    InputError,
    LognormalPropensity,
    LognormalSize,
    StratifiedPropensity,
)
from samplemodel.simulate import Population, Selection, school_population, school_sample, systematic_pps


@pytest.fixture(scope="module")
def frame(schools):
    return schools[2].drop(columns=["intercept", "stratum"])


def test_rules_and_accuracy(school_fit, frame):
    known, unknown = school_fit.predict(frame), school_fit.predict(frame.drop(columns="size"))
    assert dict(known.rule.value_counts()) == {"given size": 342, "sampled": 50}
    assert dict(unknown.rule.value_counts()) == {"complement": 342, "sampled": 50}
    errors = [np.std(p.estimate.to_numpy() - frame.score) for p in (known, unknown)]
    assert errors[0] < 0.6 * errors[1]
    partly = school_fit.predict(frame.assign(size=frame["size"].where(frame.school % 2 == 0)))
    assert set(partly.rule[~partly.sampled & (partly.index % 2 == 1)]) == {"complement"}
    assert known.direct.notna().equals(known.sampled)


def test_everything_comes_from_the_same_draws(school_fit, frame):
    means, totals = (school_fit.predict(frame, quantity=quantity, draws=400) for quantity in ("mean", "total"))
    draws, size = means.draws(), frame["size"].to_numpy()
    np.testing.assert_allclose(
        means[["estimate", "lower", "cv"]],
        np.column_stack([draws.mean(), draws.quantile(0.025), draws.std() / draws.mean()]),
    )
    np.testing.assert_allclose(totals.estimate, means.estimate * size)
    north = frame.region1.to_numpy() == 1
    group = draws.loc[:, north] @ size[north] / size[north].sum()
    np.testing.assert_allclose(
        means.aggregate("region1").loc[1, ["estimate", "upper"]], [group.mean(), group.quantile(0.975)]
    )
    assert totals.aggregate().estimate.item() == pytest.approx(totals.estimate.sum())
    np.testing.assert_allclose(means.ranks()["rank"], draws.rank(axis=1).mean())
    np.testing.assert_allclose(means.rank_probabilities()[392], means.ranks().p_highest)
    assert means.draws([7, 3]).equals(draws[[7, 3]])
    assert type(means[means.sampled]) is pd.DataFrame


@pytest.mark.expects("not linear in the covariates")
def test_a_census_agrees_with_its_means(school_fit, schools, frame):
    census = schools[1].census().sample(frac=1, random_state=0)
    for threshold, tolerance in ((None, 1.2), (40, 0.02)):
        by_unit = school_fit.predict(census, threshold=threshold, draws=100).loc[frame.school]
        by_mean = school_fit.predict(frame, threshold=threshold, draws=100)
        assert (by_unit.estimate - by_mean.estimate).abs().mean() < tolerance
    truth = (census.score < 40).groupby(census.school).mean()
    assert np.corrcoef(by_unit.estimate, truth)[0, 1] > 0.9
    with pytest.warns(ApproximationWarning, match="only their means"):
        school_fit.predict(frame, threshold=40, draws=10)


def test_a_cluster_observed_whole_is_known_exactly():
    data = survey()
    frame = data.groupby("g", as_index=False).agg(x=("x", "mean"), y=("y", "mean"), n=("y", "size"))
    found = quick("y ~ x + (1 | g)", data, WEIGHTS).predict(frame, units="n")
    np.testing.assert_allclose(found[["lower", "upper"]], frame[["y", "y"]], atol=1e-9)


@pytest.mark.parametrize("family", cases(["gaussian", "bernoulli", "poisson"], slow=["bernoulli", "poisson"]))
def test_the_complement_rule_at_large_sampling_fractions(family):
    """A third of clusters and units are sampled, so the rest differ from the population as well as from the sample."""
    rng = np.random.default_rng(4)

    def units(cluster, rng):
        eta = np.full(40, cluster["effect"])
        y = (
            rng.normal(eta)
            if family == "gaussian"
            else rng.poisson(np.exp(eta))
            if family == "poisson"
            else 1 * (rng.random(40) < special.expit(eta))
        )
        return {"y": y, "stratum": 1 * (0.8 * y + rng.normal(size=40) > 0.5)}

    effect = rng.normal(0, 0.9 if family == "bernoulli" else 0.5, 900)
    clusters = pd.DataFrame(
        {
            "g": range(900),
            "effect": effect,
            "measure": np.exp(effect / effect.std() / 2 + rng.normal(0, 0.2, 900)),
            "n": 40,
        }
    )
    population, rates = Population(clusters, {}, units, 1), np.array([0.15, 0.6])

    def within(own, rng):
        chosen = np.flatnonzero(rng.random(40) < rates[own["stratum"]])
        return Selection(chosen, rates[own["stratum"]][chosen])

    data = population.sample(systematic_pps(clusters.measure, 300, rng), within, rng).assign(q0=rates[0], q1=rates[1])
    models = {
        "cluster_selection": LognormalSize("measure"),
        "unit_selection": StratifiedPropensity("stratum", ["q0", "q1"]),
    }
    fit, frame = quick("y ~ 1 + (1 | g)", data, TWO_STAGE, family=family, draws=500, **models), population.frame()
    frame["sampled"] = frame.g.isin(data.g)
    # Of the means and of the shares, for unsampled and sampled clusters.
    errors = {
        "gaussian": ([0.05, 0.016], [0.014, 0.0056]),
        "bernoulli": ([0.021, 0.0074], [0.021, 0.0074]),
        "poisson": ([0.039, 0.012], [0.016, 0.0043]),
    }[family]
    for threshold, truth in (
        (None, frame.y),
        (0.5, (population.census().y < 0.5).groupby(np.arange(36_000) // 40).mean()),
    ):
        found = fit.predict(frame.drop(columns="measure"), units="n", threshold=threshold).aggregate("sampled")
        expected = truth.groupby(frame.sampled).mean()
        assert_recovers(found, expected, errors[threshold is not None])
        assert abs(truth.mean() - expected[False]) > 2 * found.se[False]


@pytest.mark.slow
def test_fixed_stratum_sizes_do_not_shorten_the_intervals():
    """With this many schools the parameters are nearly known, so coverage shows the conditional variance alone."""
    rng = np.random.default_rng(1)
    population = school_population(rng, schools=4000)
    data, frame = school_sample(population, rng, schools=600), population.frame()
    coverage = {}
    for allocation in ("auto", "random"):
        models = {
            "cluster_selection": LognormalSize("size"),
            "unit_selection": StratifiedPropensity("stratum", allocation=allocation),
        }
        found = quick(SCHOOLS, data, TWO_STAGE, draws=200, **models).predict(frame)
        coverage[allocation] = (
            frame.set_index("school").score.between(found.lower, found.upper).groupby(found.sampled).mean()
        )
    assert coverage["auto"].between(0.92, 0.98).all()
    assert coverage["random"][False] < 0.85


@pytest.mark.expects("weights are taken as rescaled")
def test_rescaled_weights_are_undone_by_the_frame(schools, frame):
    data = schools[0].assign(w=1 / schools[0].cluster_prob)
    means = []
    for factor in (1, 1000):
        fit = quick(
            SCHOOLS, data.assign(w=factor * data.w), Design(cluster_weight="w"), unit_selection=LognormalPropensity()
        )
        found = fit.predict(frame)
        means.append(found.estimate[~found.sampled].mean())
    assert any(note.category is DataWarning and "rescaled" in note.text for note in found.notes)
    assert means[0] == pytest.approx(means[1], abs=0.25)


def test_ids_of_another_type_match(school_fit, frame):
    expected = school_fit.predict(frame, draws=20).estimate.to_numpy()
    for other in (
        frame.astype({"school": float}),
        frame.assign(school=frame.school.map("{:05d}".format)),
        frame.set_index("school"),
    ):
        np.testing.assert_array_equal(school_fit.predict(other, draws=20).estimate, expected)


def test_bad_frames(school_fit, schools, frame):
    first = schools[0].school[0]
    for bad, message in (
        (pd.concat([frame, frame[:2]]), "duplicate ids: school 1, 2"),
        (pd.concat([frame, frame]), "duplicate ids"),
        (frame[frame.school != first], f"not in the frame: school {first}"),
        (frame.drop(columns="sex"), "no column 'sex'"),
        (frame.assign(sex=frame.sex.where(frame.index != 4)), "missing in 1 rows, first in row 4"),
        (frame.assign(size=frame["size"].where(frame.school != first, 5)), "below its 12"),
    ):
        with pytest.raises(InputError, match=message):
            school_fit.predict(bad)


def test_categories_and_non_linear_terms():
    data = survey().assign(kind=lambda d: np.where(d.g % 2, "a", "b"), square=lambda d: d.x**2)
    frame = data.groupby("g", as_index=False).agg(kind=("kind", "first"), x=("x", "mean"), square=("square", "mean"))
    fit = quick("y ~ kind + I(x**2) + (1 | g)", data, WEIGHTS)
    with pytest.raises(InputError, match="cannot be had from their means"):
        fit.predict(frame)
    frame["I(x^2)"] = frame.square
    np.testing.assert_allclose(
        fit.predict(frame).estimate, quick("y ~ kind + square + (1 | g)", data, WEIGHTS).predict(frame).estimate
    )
    with pytest.raises(InputError, match="categories that the sample lacks: c"):
        fit.predict(frame.assign(kind=["c", *frame.kind[1:]]))


def test_memory_does_not_grow_with_the_frame(school_fit, frame):
    large = frame.iloc[np.arange(12_000) % 392].assign(school=np.arange(1, 12_001))
    tracemalloc.start()
    found = school_fit.predict(large)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(found) == 12_000
    assert peak < 12_000 * 2000 * 8


@pytest.mark.short_run
@pytest.mark.expects("vary within strata", "no sampled unit", "times the sum of a cluster's unit weights")
def test_fixed_strata_beside_random_slopes_draw_a_warning():
    data, strata = survey(), StratifiedPropensity("stratum", allocation="fixed")
    models = {"cluster_selection": LognormalSize("size"), "unit_selection": strata}
    fit = quick("y ~ x + (1 + x | g)", data, WEIGHTS, draws=100, **models)
    with pytest.warns(ApproximationWarning, match="fixed stratum sizes are not corrected for"):
        fit.predict(data.groupby("g", as_index=False)[["x", "size"]].mean(), draws=50)
