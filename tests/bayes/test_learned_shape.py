"""`transform="rank"`: the shape that it learns, and the way back."""

import numpy as np
import pandas as pd
import pytest
from helpers import quick
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from samplemodel import Design, InputError, SampleModel, analyse, load
from samplemodel.population.transforms import PowerTransform

FORMULA = "y ~ x + (1 | g)"


def latent(seed=0, rows=3000):
    """z follows the model. Its covariate is skewed, so z itself is not normal."""
    rng, g = np.random.default_rng(seed), np.arange(rows) // 30
    x = rng.exponential(size=rows)
    return pd.DataFrame({"g": g, "x": x, "z": x + rng.normal(0, 0.4, g.max() + 1)[g] + rng.normal(0, 0.6, rows)})


def shape(data, design=None):
    return SampleModel(FORMULA, data, design, transform="rank", cluster_selection=None, unit_selection=None).transform


def test_the_true_transform_is_found_where_normal_scores_miss_it():
    data = latent().assign(y=lambda d: np.sinh(d.z - 1) * 1000)
    learned, normal = shape(data).forward(data.y, {}), stats.norm.ppf((data.y.rank() - 0.5) / len(data))
    assert np.std(learned - stats.zscore(data.z)) < 0.05 < 0.15 < np.std(normal - stats.zscore(data.z))


def test_unit_weights_give_the_populations_shape():
    data = latent(rows=30_000).assign(y=lambda d: np.exp(d.z), p=lambda d: np.where(d.z < 0.5, 0.9, 0.15))
    sample = data[np.random.default_rng(1).random(len(data)) < data.p]
    errors = [
        np.std(shape(sample, design).forward(data.y, {}) - stats.zscore(data.z))
        for design in (Design(unit_prob="p"), None)
    ]
    assert errors[0] < 0.05 < 0.1 < errors[1]


OUTCOMES = {
    "zeros": lambda z: np.maximum(z - 0.8, 0) * 100,
    "heaps": lambda z: np.where(z % 0.1 < 0.05, np.round(np.exp(z)), np.exp(z)),
    "negative": lambda z: (z - 1) ** 3,
    "few values": lambda z: np.clip(np.round(z), 0, 4),
    "ceiling": lambda z: np.minimum(z, 2),
}


@pytest.mark.parametrize("kind", OUTCOMES)
def test_the_model_gives_back_the_outcomes_distribution(kind):
    data = latent().assign(y=lambda d: OUTCOMES[kind](d.z))
    fit = quick(FORMULA, data, draws=1000, transform="rank")
    again = np.ravel(fit.to_idata(posterior_predictive=True)["posterior_predictive"]["y"][:, ::50])
    values = np.unique(data.y)
    for side in ("left", "right"):
        shares = [np.searchsorted(np.sort(y), values, side) / len(y) for y in (data.y, again)]
        assert np.abs(shares[0] - shares[1]).max() < 0.015
    assert again.min() >= (0 if data.y.min() >= 0 else -np.inf)
    assert again.max() <= (data.y.max() if kind in ("few values", "ceiling") else np.inf)
    assert again.mean() == pytest.approx(data.y.mean(), abs=0.04 * data.y.std())


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from(list(OUTCOMES)), st.floats(1e-6, 1e6))
def test_the_shape_increases_and_only_ranks_decide_the_scores(seed, kind, unit):
    data = latent(seed, 600).assign(y=lambda d: OUTCOMES[kind](d.z))
    learned, t = shape(data), np.linspace(-12, 12, 999)
    assert (np.diff(learned.scores) > 0).all()
    assert (np.diff(learned.inverse(t, {})) >= 0).all()
    np.testing.assert_allclose(shape(data.assign(y=data.y * unit)[::-1]).scores, learned.scores, atol=1e-6)
    for line in learned.outcomes[1::20]:
        np.testing.assert_array_equal(learned.inverse(t, {}) < line, t < learned.line(line, {}))


@pytest.mark.filterwarnings("ignore::samplemodel.ApproximationWarning")
@pytest.mark.parametrize("question", [{}, {"threshold": 100}, {"quantity": "gap", "threshold": 100}], ids=str)
def test_closed_forms_agree_with_simulated_units(question, tmp_path):
    data = latent().assign(
        x=lambda d: 1 * (d.x > 1), y=lambda d: np.round(OUTCOMES["zeros"](d.z), -2) + d.g % 2 * (d.z > 2)
    )
    quick(FORMULA, data, draws=1000, transform="rank").save(tmp_path / "fit.nc")
    fit, crowded = load(tmp_path / "fit.nc"), pd.concat([data[:600]] * 20)
    apart = crowded.assign(x=crowded.x + np.linspace(0, 1e-6, len(crowded)))
    first, second = (fit.predict(census, partial=True, draws=1000, **question) for census in (crowded, apart))
    np.testing.assert_array_less((first.estimate - second.estimate).abs(), 0.15 * second.se)
    np.testing.assert_allclose(first.se, second.se, rtol=0.1)


def test_a_saved_fit_keeps_its_shape_and_does_not_learn_it_again(tmp_path, monkeypatch):
    fit = quick(FORMULA, latent().assign(y=lambda d: np.exp(d.z)), draws=1000, transform="rank")
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr("samplemodel.bayes.learned_shape._TURNS", 1)
    pd.testing.assert_frame_equal(load(tmp_path / "fit.nc").calibrated().summary(), fit.calibrated().summary())


@pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
@pytest.mark.parametrize("transform", ["log", "rank", pytest.param("box-cox", marks=pytest.mark.slow)])
def test_the_design_based_methods_are_compared_on_the_transformed_scale(transform):
    data = latent().assign(y=lambda d: np.exp(d.z))
    analysis = analyse(FORMULA, data, transform=transform, check=False, seed=1, chains=2, progress=False)
    slopes = analysis.comparison.table.query("parameter == 'x'").set_index("method").estimate
    assert {"pw", "el"} <= set(slopes.index)
    np.testing.assert_allclose(slopes, slopes["sample-model"], rtol=0.01)
    assert "run.transformed-scale" in {note.code for note in analysis.notes}


@pytest.mark.parametrize(("arguments", "message"), [({"shift": 1}, "'log' or 'box-cox'"), ({}, "family='bernoulli'")])
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        SampleModel(FORMULA, latent().assign(y=lambda d: 1 * (d.z > 1)), transform="rank", **arguments)


@pytest.mark.parametrize(
    ("name", "power", "straight"), [("box-cox", -0.6, False), ("box-cox", 0.3, True), ("log", 0, True)]
)
def test_a_power_without_a_mean_goes_on_as_a_straight_line(name, power, straight):
    transform, values = PowerTransform.of(name, 1, np.array([1.0, 5, 40]), "y", straight), {"lambda": power}
    y = np.array([2, 39.999, 40, 40.001, 80, 4000])
    t = transform.forward(y, values)
    np.testing.assert_allclose(transform.inverse(t, values), y)
    np.testing.assert_allclose(np.diff(t[1:]) / np.diff(y[1:]), np.exp(transform.log_jacobian(40, values)), rtol=1e-4)
    mean, error = integrate.quad(
        lambda v: transform.inverse(v, values) * stats.norm.pdf(v, t[0], t[2] - t[0]), -np.inf, np.inf
    )
    assert error < 1e-4 * mean < 0.01


@pytest.mark.slow
def test_a_negative_power_is_reported_and_no_cap_decides_the_mean():
    rng, v = np.random.default_rng(1), np.arange(3000) // 50
    census = pd.DataFrame({"v": v, "x": rng.normal(size=3000), "all": 1})
    census["y"] = 100 * (1 + rng.pareto(2.2, 3000)) * np.exp(0.2 * census.x + rng.normal(0, 0.2, 60)[v])
    fit = quick("y ~ x + (1 | v)", census.groupby("v").head(10), draws=1000, transform="box-cox")
    with pytest.warns(match="lambda is negative"):
        predicted = fit.predict(census, by="all", draws=300)
    assert predicted.estimate.item() == pytest.approx(census.y.mean(), rel=0.1)
    assert fit.marginal_means().estimate.item() == pytest.approx(census.y.mean(), rel=0.1)
    assert "model.straight-tail" in {note.code for note in fit.marginal_means().notes}
