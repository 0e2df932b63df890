"""The census likelihood, against maximum likelihood on populations that are known in full."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import PISA, PISA_DESIGN, SIMPLE, WEIGHTS, survey
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from samplemodel import Bootstrap, Design, InputError, el, pml, pw
from samplemodel.weighted.census.estimator import cml

DATA = survey(clusters=60)
pytestmark = pytest.mark.expects("only 12 clusters")


def estimates(result):
    return result.summary()["estimate"]


def every_sample(strata):
    """A small population, and all its possible samples side by side, each weighted by its probability.

    A total over these is the exact expectation of a total over one sample. `strata` maps their sizes to sample sizes.
    """
    rng, (sizes, taken) = np.random.default_rng(3), zip(*strata, strict=True)
    g = np.repeat(np.arange(12), sum(sizes))
    x = rng.normal(size=len(g))
    population = pd.DataFrame(
        {"g": g, "x": x, "y": x * (g % 3) + rng.normal(size=12)[g] + rng.exponential(size=len(g))}
    )
    population = population.sort_values(["g", "y"], ignore_index=True)
    population["h"] = np.tile(np.repeat(np.arange(len(sizes)), sizes), 12)
    rows, chances = [], []
    for cluster, members in population.groupby("g"):
        # Every other cluster gives one more unit of its first stratum.
        wanted = [n + (h == 0 and cluster % 2) for h, n in enumerate(taken)]
        choices = [itertools.combinations(part.index, wanted[h]) for h, part in members.groupby("h")]
        samples = [np.concatenate(choice) for choice in itertools.product(*choices)]
        rows += samples
        chances += [1 / len(samples)] * len(samples)
    counts = [len(sample) for sample in rows]
    data = population.loc[np.concatenate(rows)].reset_index(drop=True)
    data = data.assign(g=np.repeat(np.arange(len(rows)), counts), wc=1000 * np.repeat(chances, counts))
    return population, data.assign(wu=np.array(sizes)[data.h] / data.groupby(["g", "h"]).y.transform("size"))


@pytest.mark.parametrize(
    ("strata", "arguments"),
    [([(7, 2)], {}), ([(5, 2), (3, 2)], {"unit_stratum": "h"}), ([(7, 2), (3, 2)], {})],
    ids=["simple random", "strata named", "strata read from the weights"],
)
def test_over_all_possible_samples_it_is_the_census_fit(strata, arguments):
    population, data = every_sample(strata)
    truth = estimates(pw("y ~ x + (1 | g)", population))
    np.testing.assert_allclose(estimates(cml("y ~ x + (1 | g)", data, WEIGHTS, **arguments)), truth, rtol=1e-5)
    assert np.abs(estimates(pw("y ~ x + (1 | g)", data, WEIGHTS)) / truth - 1).max() > 0.02


def test_el_reports_the_census_variances():
    population, data = every_sample([(7, 2), (3, 2)])
    truth = estimates(pw("y ~ 1 + (1 | g)", population))
    np.testing.assert_allclose(estimates(el("y ~ 1 + (1 | g)", data, WEIGHTS))[1:], truth[1:], rtol=0.01)


@pytest.mark.parametrize(
    ("formula", "family"),
    [(SIMPLE, "gaussian"), ("y ~ x + (1 + x | g)", "gaussian"), ("c ~ x + (1 + x | g)", "poisson")],
)
def test_without_unit_weights_it_is_weighted_maximum_likelihood(formula, family):
    design = Design(cluster_weight="wc")
    found, expected = (method(formula, DATA, design, family=family).summary() for method in (cml, pml))
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=2e-3)
    assert (found["se"] / expected["se"]).between(0.97, 1.4).all()


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_it_finds_the_census_fit_where_the_model_is_wrong(family):
    """The slope grows with the cluster's size, and small samples of every cluster hide how large each is."""
    rng = np.random.default_rng(5)
    sizes = rng.choice([10, 60], 600)
    g = np.repeat(np.arange(600), sizes)
    x, (effect, slope) = rng.normal(size=len(g)), rng.normal(0, [[0.8], [0.5]], (2, 600))
    eta = effect[g] + np.where(sizes > 10, 1.2, 0.0)[g] * x
    y = eta + slope[g] * x + rng.normal(size=len(g)) if family == "gaussian" else 1 * (rng.random(len(g)) < expit(eta))
    population = pd.DataFrame({"g": g, "x": x, "y": y, "wc": 1.0, "wu": sizes[g] / 8})
    formula = "y ~ x + (1 + x | g)" if family == "gaussian" else "y ~ x + (1 | g)"
    truth, data = estimates(pml(formula, population, family=family)), population.groupby("g").head(8)
    table = cml(formula, data, WEIGHTS, family=family).summary()
    np.testing.assert_allclose(table["estimate"], truth, atol=0.13)
    assert table["se"].max() < 0.11
    if family == "bernoulli":
        assert truth["x"] - estimates(pml(formula, data, WEIGHTS, family=family))["x"] > 0.3


def test_errors_are_those_of_refitting_without_each_psu():
    data = DATA.assign(top=DATA.g // 3)
    design = Design(cluster_weight="wc", unit_weight="wu", psu="top")
    left_out = np.array([estimates(cml(SIMPLE, data[data.top != psu], design)) for psu in range(20)])
    np.testing.assert_allclose(cml(SIMPLE, data, design).summary()["se"], left_out.std(axis=0) * 19**0.5, rtol=0.12)


@pytest.mark.parametrize(("formula", "family"), [(SIMPLE, "gaussian"), ("c ~ x + (1 | g)", "poisson")])
@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_jackknife(formula, family):
    plain, replicated = (cml(formula, DATA, WEIGHTS, family=family, replication=r) for r in (None, Bootstrap(60)))
    np.testing.assert_allclose(replicated.summary()["se"], plain.summary()["se"], rtol=0.3)


def test_binomial_rows_and_two_ordered_levels_are_bernoulli_rows():
    data = DATA.assign(x=1 * (DATA.x > 0), wu=2.0 + DATA.g % 5)
    rows = data.groupby(["g", "x", "wc", "wu"], as_index=False).agg(yes=("b", "sum"), n=("b", "size"))
    plain = cml("b ~ x + (1 | g)", data, WEIGHTS, family="bernoulli").summary()
    grouped = cml("cbind(yes, n - yes) ~ x + (1 | g)", rows, WEIGHTS, family="binomial").summary()
    np.testing.assert_allclose(grouped, plain, atol=1e-4)
    ordered = cml("b ~ x + (1 | g)", data, WEIGHTS, family="ordinal").summary().iloc[[1, 0, 2], :2]
    np.testing.assert_allclose(ordered.abs(), plain.iloc[:, :2].abs(), atol=1e-4)


@given(st.floats(1e-3, 1e3), st.floats(-1e4, 1e4), st.floats(0.5, 1e4))
def test_units_and_the_scale_of_cluster_weights_change_nothing(unit, origin, factor):
    changed = DATA.assign(y=unit * DATA.y, x=DATA.x + origin, wc=factor * DATA.wc)
    found, expected = (cml(SIMPLE, data, WEIGHTS).summary().iloc[1:, :2] for data in (changed, DATA))
    np.testing.assert_allclose(found / unit ** np.array([[1], [1], [2], [2]]), expected, rtol=1e-4)


def test_a_unit_that_is_alone_counts_for_itself():
    data = DATA[(DATA.g >= 10) | ~DATA.g.duplicated()]
    alone = data.assign(wu=data.wu.where(data.g >= 10, 1.0))
    np.testing.assert_allclose(cml(SIMPLE, data, WEIGHTS).summary(), cml(SIMPLE, alone, WEIGHTS).summary(), rtol=1e-6)


def test_imputations_are_pooled_and_a_subset_keeps_its_psus():
    data = DATA.assign(y1=DATA.y, y2=DATA.y + DATA.x / 5, kept=DATA.g < 45)
    each = [estimates(cml(f"{name} ~ x + z + (1 | g)", data, WEIGHTS)) for name in ("y1", "y2")]
    pooled = cml(SIMPLE, data, WEIGHTS, plausible_values=["y1", "y2"])
    np.testing.assert_allclose(estimates(pooled), np.mean(each, axis=0))
    subset = cml(SIMPLE, data, Design(cluster_weight="wc", unit_weight="wu", subset="kept"))
    np.testing.assert_allclose(estimates(subset), estimates(cml(SIMPLE, data[data.kept], WEIGHTS)), rtol=1e-6)
    assert "jackknife over 60 PSUs" in subset.facts["Standard errors"]


@pytest.mark.parametrize(
    ("formula", "data", "arguments", "message"),
    [
        (SIMPLE, DATA.assign(wu=DATA.wu / DATA.groupby("g").wu.transform("mean")), {}, "average at most 1"),
        (SIMPLE, DATA.assign(wu=DATA.wu / 5), {}, "below 1, so they were scaled"),
        ("b ~ x + (1 | g)", DATA, {"family": "bernoulli", "unit_stratum": "stratum"}, "Gaussian outcome only"),
    ],
)
def test_what_it_cannot_use_is_refused(formula, data, arguments, message):
    with pytest.raises(InputError, match=message):
        cml(formula, data, WEIGHTS, **arguments)


def test_on_pisa_it_agrees_with_an_independent_program_and_el_a_positive_variance(pisa):
    found = estimates(cml(PISA, pisa, PISA_DESIGN))[["Intercept", "college", "var(id_school)", "var(residual)"]]
    np.testing.assert_allclose(found, [30.3, 18.1, 35.8, 226], rtol=0.004)
    assert 30 < estimates(el(PISA, pisa, PISA_DESIGN))["var(id_school)"] < 40


def test_a_lone_overall_weight_is_refused():
    with pytest.raises(InputError, match="Only an overall weight was given"):
        cml(SIMPLE, DATA.assign(w=DATA.wc * DATA.wu), Design(overall_weight="w"))
