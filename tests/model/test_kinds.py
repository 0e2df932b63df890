"""Three levels, transforms and ordinal outcomes, from the call to the saved file."""

import numpy as np
import pandas as pd
import pytest
from helpers import WEIGHTS, quick, same_posterior, survey
from hypothesis import given
from hypothesis import strategies as st

from samplemodel import Design, FlexibleSize, InputError, LognormalSize, SampleModel, load, pml
from samplemodel.population.transforms import PowerTransform
from samplemodel.simulate import recovery_study

DATA = survey(clusters=100).assign(
    income=lambda d: (4 + 0.4 * d.y) ** 2.5,
    grade=lambda d: pd.Categorical.from_codes(np.digitize(d.y, [-1, 0.3, 1.5]), list("dcba"), ordered=True),
    area_size=lambda d: 100 / d.wt,
)
THREE, STAGES = "y ~ x + (1 | top/g)", Design(cluster_weight={"g": "wc", "top": "wt"})
SIZES = {"g": LognormalSize("size"), "top": LognormalSize("area_size")}


def assert_round_trips(fit, path):
    fit.save(path)
    loaded = load(path)
    for view in (lambda f: f.summary(), lambda f: f.selection_summary(), lambda f: f.check().table):
        pd.testing.assert_frame_equal(view(loaded), view(fit))
    assert loaded.facts == fit.facts


def test_three_levels_are_fitted_checked_and_saved(tmp_path):
    fit = quick(THREE, DATA, STAGES, cluster_selection=SIZES)
    assert list(fit.summary().index) == ["Intercept", "x", "var(g)", "var(top)", "var(residual)"]
    assert {"size: g effect", "[top] size: top effect", "var(size: top)"} <= set(fit.selection_summary().index)
    assert {"size shape", "[top] size shape"} <= set(fit.check().table["check"])
    assert fit.idata.log_likelihood["cluster_data"].shape == (2, 500, 25)
    assert_round_trips(fit, tmp_path / "fit.nc")
    assert fit.model.changed(cluster_selection=FlexibleSize("size")).stages.clusters[1] == SIZES["top"]
    with pytest.raises(InputError, match="two levels"):
        recovery_study(fit)


@pytest.mark.slow
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("b", "bernoulli"), ("c", "poisson")])
def test_an_ignorable_three_level_posterior_is_near_maximum_likelihood(response, family):
    data, formula = survey(clusters=600), f"{response} ~ x + (1 | top/g)"
    found, expected = quick(formula, data, family=family).summary(), pml(formula, data, family=family).summary()
    np.testing.assert_array_less(np.abs(found["estimate"] - expected["estimate"]), 0.4 * expected["se"])


def test_each_level_gets_the_model_that_its_weights_or_columns_call_for():
    def chosen(design, model="auto", data=DATA):
        return [type(m).__name__ for m in SampleModel(THREE, data, design, cluster_selection=model).stages.clusters]

    assert chosen(STAGES) == ["LognormalSize", "LognormalSize"]
    assert chosen(Design(cluster_weight={"g": "wc"})) == ["LognormalSize", "NoneType"]
    assert chosen(Design(cluster_weight={"g": "wt"})) == ["NoneType", "NoneType"]
    assert chosen(Design(cluster_weight={"top": "wt"}), FlexibleSize()) == ["NoneType", "FlexibleSize"]
    assert chosen(STAGES, FlexibleSize("area_size")) == ["LognormalSize", "FlexibleSize"]
    assert chosen(STAGES, {"top": None}) == ["LognormalSize", "NoneType"]
    with pytest.raises(InputError, match="names the level 'area'"):
        chosen(STAGES, {"area": None})


def test_box_cox_finds_the_power_whatever_the_currency(tmp_path):
    """The income is a normal outcome to the power 2.5."""
    arguments = {"cluster_selection": None, "transform": "box-cox", "draws": 1000}
    fit = quick("income ~ x + (1 | g)", DATA, WEIGHTS, **arguments)
    power = fit.summary(0.99).loc["lambda"]
    assert power["lower"] < 0.4 < power["upper"] and power["se"] < 0.15
    in_cents = quick("income ~ x + (1 | g)", DATA.assign(income=100 * DATA.income), WEIGHTS, **arguments)
    same_posterior(fit, in_cents, np.array([100, 100, 1e4, 1e4, 1]))
    assert_round_trips(fit, tmp_path / "fit.nc")


def test_a_log_transform_is_the_model_of_the_logs():
    logs = quick("log(income + 2) ~ x + (1 | g)", DATA, WEIGHTS)
    same_posterior(quick("income ~ x + (1 | g)", DATA, WEIGHTS, transform="log", shift=2), logs)


def test_a_value_that_the_transform_cannot_take_suggests_a_shift_that_works():
    with pytest.raises(InputError, match=r"as low as -\d.*Pass shift=") as error:
        SampleModel("y ~ x + (1 | g)", DATA, transform="log")
    shift = float(str(error.value).partition("shift=")[2].split()[0])
    assert SampleModel("y ~ x + (1 | g)", DATA, transform="log", shift=shift).transform.shift > -DATA.y.min()
    with pytest.raises(InputError, match="family='gaussian'"):
        SampleModel("c ~ x + (1 | g)", DATA, family="poisson", transform="log")
    with pytest.raises(InputError, match="goes with a transform"):
        SampleModel("y ~ x + (1 | g)", DATA, shift=1)


@given(power=st.floats(-1, 2), shift=st.floats(0, 5))
def test_the_way_back_undoes_the_transform_and_is_always_finite(power, shift):
    y, values = np.array([[0.5], [3.0], [40.0]]), {"lambda": power}
    transform = PowerTransform.of("box-cox", shift, y, "y")
    np.testing.assert_allclose(transform.inverse(transform.forward(y, values), values), y, rtol=1e-6)
    ends = transform.inverse(np.array([-1e9, 100 * transform.forward(40, values)]), values)
    assert -shift <= ends[0] < 0.5 and 40 < ends[1] < np.inf


def test_an_ordinal_fit_is_checked_for_proportional_odds_and_saved(tmp_path):
    def verdict(fit):
        return fit.check().table.set_index("check")["verdict"]["outcome: proportional odds"]

    rng, arguments = np.random.default_rng(0), {"family": "ordinal", "cluster_selection": None}
    latent = DATA.x + DATA.z + rng.logistic(size=len(DATA))
    data = DATA.assign(wu=rng.uniform(1, 2, len(DATA)))
    labels = {"categories": list("dcba"), "ordered": True}
    data["grade"] = pd.Categorical.from_codes(np.digitize(latent, [-1, 0.3, 1.5]), **labels)
    fit = quick("grade ~ x + (1 | g)", data, WEIGHTS, **arguments)
    assert list(fit.summary().index) == ["x", "cut[d|c]", "cut[c|b]", "cut[b|a]", "var(g)"]
    assert verdict(fit) == "ok"
    assert_round_trips(fit, tmp_path / "fit.nc")
    # Above the lowest level, x no longer matters.
    data["grade"] = pd.Categorical.from_codes((latent + 3 * DATA.x > 0) * rng.integers(1, 4, len(DATA)), **labels)
    assert verdict(quick("grade ~ x + (1 | g)", data, WEIGHTS, **arguments)) == "fail"


@pytest.mark.slow
@pytest.mark.parametrize("cluster", ["auto", FlexibleSize()])
def test_two_ordered_levels_have_the_bernoulli_posterior(cluster):
    ordinal, binary = (
        quick("b ~ z + (1 | g)", DATA, WEIGHTS, family=family, cluster_selection=cluster, draws=3000).summary()
        for family in ("ordinal", "bernoulli")
    )
    binary.loc["Intercept", "estimate"] *= -1
    binary = binary.rename({"Intercept": "cut[0|1]"}).loc[ordinal.index]
    error = binary["se"] * np.sqrt(1 / binary["ess_bulk"] + 1 / ordinal["ess_bulk"])
    np.testing.assert_array_less(np.abs(ordinal["estimate"] - binary["estimate"]), 4 * error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"), [("grade ~ 1 + (1 | g)", "ordinal"), ("cbind(c, 1 + stratum) ~ x + (1 | g)", "binomial")]
)
def test_the_newer_families_can_be_simulated(formula, family):
    fit = quick(formula, DATA, WEIGHTS, family=family)
    table = recovery_study(fit, ["pml"], replicates=20, jobs=1, progress=False).table.set_index("parameter")
    summary = fit.summary().loc[table.index]
    assert (table["failed"] == 0).all()
    np.testing.assert_array_less(np.abs(table["bias"]), 1.5 * summary["se"])


def test_box_and_cox_suggest_a_shift_too():
    with pytest.raises(InputError, match="Pass shift="):
        SampleModel("y ~ x + (1 | g)", DATA, transform="box-cox")


def test_a_transformed_fit_has_no_recovery_study():
    with pytest.raises(InputError, match="an untransformed outcome"):
        recovery_study(quick("income ~ x + (1 | g)", DATA, transform="log"))
