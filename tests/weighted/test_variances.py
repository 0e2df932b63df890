"""Invariances, sandwiches, replicates and plausible values, for every multilevel estimator."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import SIMPLE, WEIGHTS, survey
from hypothesis import given
from hypothesis import strategies as st

from samplemodel import (
    ApproximationWarning,
    Bootstrap,
    Design,
    InputError,
    ReplicateWeights,
    el,
    pairwise,
    pml,
    pw,
    wee,
)

DATA = survey()
GAUSSIAN = [pw, el, wee, pairwise]
EVERY = [
    *(partial(method, SIMPLE) for method in GAUSSIAN),
    *(partial(m, "b ~ x + (1 | g)", family="bernoulli") for m in (pml, pairwise)),
]


@pytest.mark.parametrize("method", GAUSSIAN)
@given(seed=st.integers(0, 1000), unit=st.floats(1e-4, 1e5), origin=st.floats(-100, 100), factor=st.floats(1e-3, 1e4))
@pytest.mark.expects("looks like a probability")
def test_order_labels_units_and_weight_scale_change_nothing(method, seed, unit, origin, factor):
    data = survey(seed, clusters=30)
    labels = np.random.default_rng(seed).permutation(30)
    moved = data.assign(g=[f"s{k}" for k in labels[data.g]], y=unit * (data.y + origin), wc=factor * data.wc).sample(
        frac=1, random_state=seed
    )
    found = method(SIMPLE, moved, WEIGHTS).summary().div(unit ** np.array([1, 1, 1, 2, 2]), axis=0)
    found.loc["Intercept", ["estimate", "lower", "upper"]] -= origin
    np.testing.assert_allclose(found, method(SIMPLE, data, WEIGHTS).summary(), rtol=1e-4, atol=1e-6)


def test_the_sandwich_respects_strata_and_psus():
    data = DATA.assign(h=np.minimum(DATA.top // 3, 3), psu=DATA.top % 3)
    design = Design(cluster_weight="wc", unit_weight="wu", strata="h", psu="psu")
    with pytest.warns(ApproximationWarning, match="only one PSU in stratum 3"):
        row = (result := wee("y ~ 1 + (1 | g)", data, design)).summary().iloc[0]
    w = data.wc * data.wu
    totals = (w * (data.y - row.estimate) / w.sum()).groupby([data.h, data.psu]).sum()
    assert row.se**2 == pytest.approx(3 * totals[:9].groupby("h").var().sum() + totals.iloc[9] ** 2)
    # A variance has the design's 10 - 4 degrees of freedom, and the mean fewer, as the PSUs differ in weight.
    assert result.estimates.freedom[-1] == 6 > result.estimates.freedom[0] > 4


@pytest.mark.parametrize("method", EVERY)
def test_a_jackknife_equals_refitting_without_each_psu(method):
    names = [f"r{k}" for k in range(10)]
    data = DATA.assign(**{name: DATA.wc * DATA.wu * (DATA.top != k) * 10 / 9 for k, name in enumerate(names)})
    result = method(data, WEIGHTS, replication=ReplicateWeights(names, "jackknife"))
    refits = np.array([method(DATA[DATA.top != k], WEIGHTS).summary().estimate for k in range(10)])
    np.testing.assert_allclose(
        result.summary().se ** 2, 0.9 * ((refits - result.summary().estimate.to_numpy()) ** 2).sum(axis=0), rtol=2e-3
    )


def test_fays_brr_equals_the_sandwich_for_a_linear_statistic():
    from scipy.linalg import hadamard

    data = DATA.groupby("g").head(3).assign(h=lambda d: d.g // 2, w=5.0)
    signs = hadamard(32)[:, 1:21][:, data.h] * (1 - 2 * (data.g.to_numpy() % 2))
    data = data.assign(**{f"r{k}": 5 * (1 + 0.5 * row) for k, row in enumerate(signs)})
    design, replicates = (
        Design(cluster_weight="w", strata="h"),
        ReplicateWeights([f"r{k}" for k in range(32)], "brr", fay=0.5),
    )
    found, expected = (
        wee("y ~ 1 + (1 | g)", data, design, replication=v).summary().se.iloc[0] for v in (replicates, None)
    )
    assert found == pytest.approx(expected)
    with pytest.raises(InputError, match="average to neither"):
        wee("y ~ 1 + (1 | g)", data, Design(cluster_weight="wc"), replication=replicates)
    with pytest.raises(InputError, match=r"about 0\.50 times.*Fay"):
        wee("y ~ 1 + (1 | g)", data, design, replication=ReplicateWeights(replicates.names, "brr"))


@pytest.mark.parametrize("method", [pw, wee])
def test_the_bootstrap_approaches_the_sandwich(method):
    data = survey(clusters=200).assign(h=lambda d: d.g % 20)
    design = Design(cluster_weight="wc", unit_weight="wu", strata="h")
    sandwich, first, second = (
        method(SIMPLE, data, design, replication=v).summary().se
        for v in (None, Bootstrap(300), Bootstrap(100, resample_units=True))
    )
    np.testing.assert_allclose(first, sandwich, rtol=4 / np.sqrt(2 * 300))
    # Resampling units counts their variance at most twice more, also where it shifts every replicate.
    assert (second / sandwich).max() < np.sqrt(3) * (1 + 3 / np.sqrt(2 * 100))


def test_resampling_units_adds_twice_their_variance_to_a_mean():
    data = DATA.groupby("g").head(3)
    found = wee("y ~ 1 + (1 | g)", data, replication=Bootstrap(3000, resample_units=True)).summary().se.iloc[0]
    own = data.groupby("g").y
    assert found**2 == pytest.approx((own.mean().var() + 2 * own.var().mean() / 3) / 40, rel=4 * np.sqrt(2 / 3000))


def test_replicate_weights_must_be_what_they_are_said_to_be():
    data = DATA.groupby("g").head(3).assign(h=lambda d: d.g // 2, wc=lambda d: 1.0 + d.g % 3, w=6.0)
    names = [f"r{k}" for k in range(40)]
    data = data.assign(**{f"r{k}": data.w * np.where(data.h == k // 2, 2.0 * (data.g != k), 1) for k in range(40)})
    design = Design(cluster_weight="wc", overall_weight="w", strata="h")

    def se(data, *arguments, **more):
        return (
            wee("y ~ 1 + (1 | g)", data, design, replication=ReplicateWeights(*arguments, **more)).summary().se.iloc[0]
        )

    sandwich = wee("y ~ 1 + (1 | g)", data, design).summary().se.iloc[0]
    assert se(data, names, "jackknife", scale=0.5) == pytest.approx(sandwich)
    assert se(data, names[::2], "paired-jackknife") == pytest.approx(sandwich)
    with pytest.raises(InputError, match=r"about 1\.40 times"):
        se(data, names, "jackknife")
    with pytest.raises(InputError, match="average to neither"):
        se(data.assign(w=data.w * (1 + 0.08 * np.sign(data.y))), names[::2], "paired-jackknife")


def test_a_jackknife_respects_known_means_within_strata():
    data = survey(clusters=120).assign(h=lambda d: d.g % 4, wc=2.0)
    data["k"] = data.groupby("g").y.transform("mean") + 3 * data.h
    known, names = {"k": np.average(data.k, weights=data.wu) + 0.02}, [f"r{k}" for k in range(120)]
    data = data.join(
        pd.DataFrame({f"r{k}": 2 * np.where(data.h == k % 4, 30 / 29 * (data.g != k), 1) for k in range(120)})
    )
    design = Design(cluster_weight="wc", unit_weight="wu", strata="h")
    linear, jackknife = (
        el(SIMPLE, data, design, known_means=known, replication=v).summary().se["Intercept"]
        for v in (None, ReplicateWeights(names, "jackknife", scale=29 / 30))
    )
    assert jackknife == pytest.approx(linear, rel=0.06)


@pytest.mark.expects("PSUs a stratum, empirical")
def test_known_means_survive_a_bootstrap_of_two_psus_a_stratum():
    data = survey(clusters=200).assign(h=lambda d: d.g // 2, k=lambda d: d.groupby("g").y.transform("mean"), wc=2.0)
    design, known = Design(cluster_weight="wc", strata="h"), {"k": data.k.mean()}
    linear, bootstrap = (
        el(SIMPLE, data, design, known_means=known, replication=v).summary().se["x"] for v in (None, Bootstrap(300))
    )
    assert bootstrap == pytest.approx(linear, rel=4 / np.sqrt(2 * 300))


@pytest.mark.parametrize("method", [el, wee])
@pytest.mark.expects("has the moment estimate")
def test_a_variance_set_to_zero_keeps_its_error_under_replicates(method):
    data = DATA.assign(y=DATA.y - DATA.groupby("g").y.transform("mean"))
    linear, bootstrap = (
        method("y ~ 1 + (1 | g)", data, replication=v).summary().loc["var(g)"] for v in (None, Bootstrap())
    )
    assert (bootstrap.estimate, bootstrap.se) == (0, pytest.approx(linear.se, rel=4 / np.sqrt(2 * 200)))


@pytest.mark.parametrize("method", GAUSSIAN)
def test_plausible_values_follow_rubins_rules(method):
    rng = np.random.default_rng(0)
    data = DATA.assign(**{name: DATA.y + rng.normal(0, 0.7, len(DATA)) for name in "PQR"})
    each = np.array([method(f"{name} ~ x + (1 | g)", data, WEIGHTS).summary() for name in "PQR"])
    pooled = method("score ~ x + (1 | g)", data, WEIGHTS, plausible_values=list("PQR")).summary()
    np.testing.assert_allclose(pooled.estimate, each[..., 0].mean(axis=0))
    np.testing.assert_allclose(
        pooled.se**2, (each[..., 1] ** 2).mean(axis=0) + 4 / 3 * each[..., 0].var(axis=0, ddof=1)
    )


@pytest.mark.parametrize("method", GAUSSIAN)
def test_a_term_that_rests_on_one_psu_is_flagged(method):
    with pytest.warns(ApproximationWarning, match="rare varies in one PSU only"):
        method("y ~ x + rare + (1 | g)", DATA.assign(rare=DATA.g == 3), WEIGHTS).summary()
    kind = np.where(DATA.g == 3, "a", np.where(DATA.g % 2, "b", "c"))
    with pytest.warns(ApproximationWarning, match=r"contrast of kind\[b\], kind\[c\] varies in one PSU"):
        method("y ~ x + kind + (1 | g)", DATA.assign(kind=kind), WEIGHTS).summary()


def test_a_wald_test_of_one_parameter_agrees_with_its_interval():
    result = pw(SIMPLE, DATA, WEIGHTS)
    assert result.test({"x": result.summary().lower["x"]}).p_value == pytest.approx(0.05)
    with pytest.raises(InputError, match="Did you mean 'Intercept'"):
        result.test(["intercept"])
