"""Each limit in the manual's table, with a request that lies just past it."""

import numpy as np
import pandas as pd
import pytest
from helpers import SIMPLE, quick, survey
from threadpoolctl import threadpool_limits

from samplemodel import Bootstrap, LimitError, SampleModel, StratifiedPropensity, el, pairwise, pml, pw
from samplemodel.areas.simulation import joint
from samplemodel.core import limits
from samplemodel.simulate import run_study

DATA = survey()


def refused(what, limit):
    """The error names the quantity and the limit, and goes on to a remedy."""
    return pytest.raises(LimitError, match=rf"{what}.* above the limit of {limit:,}\. \w")


def rows(count, categories=2):
    """Clusters of four, with a category `k`, the covariates `x1` to `x8` and a binary outcome."""
    rng, index = np.random.default_rng(0), np.arange(count)
    covariates = {f"x{k}": rng.normal(size=count) for k in range(1, 9)}
    outcomes = {"y": rng.normal(size=count), "b": rng.integers(2, size=count)}
    return pd.DataFrame({"g": index // 4, "k": index % categories, **covariates, **outcomes})


def slopes(count):
    return f"b ~ x1 + (1 + {' + '.join(f'x{k + 1}' for k in range(count))} | g)"


def test_the_design_matrix():
    with refused("columns", 1000):
        pw("y ~ C(k) + (1 | g)", rows(3000, 1001))
    with refused("cells", 250_000_000):
        pw("y ~ C(k) + (1 | g)", rows(250_001, 999))


def test_random_terms():
    with refused("effects for g", 8):
        pml(slopes(8), rows(400), family="bernoulli")
    with refused("random terms", 3):
        pairwise(slopes(3), rows(400), family="bernoulli")


@pytest.mark.parametrize(
    ("points", "count", "what", "limit"),
    [(102, 400, "points", 101), (59, 400, "nodes", 200_000), (58, 10_251, "nodes times rows", 2_000_000_000)],
)
def test_quadrature(points, count, what, limit):
    with refused(what, limit):
        pml(slopes(2), rows(count), family="bernoulli", points=points)


def test_draws_held_in_memory():
    with refused("stored values", 250_000_000):
        SampleModel(SIMPLE, DATA).fit(draws=1_000_000, tune=600_000, chains=4)


@pytest.fixture(scope="module")
def prediction_of():
    """Predicts the 40 clusters of a census, with 1,000 draws."""
    fit, census = quick(SIMPLE, DATA), pd.concat([DATA[["g", "x", "z"]]] * 3).eval("pair = g // 2")
    return lambda **question: fit.predict(census, draws=1000, **question)


def test_prediction_draws_returned_at_once(prediction_of, monkeypatch):
    """The limit is half of the 250 million stored values. Those are lowered, as a real excess takes long to predict."""
    prediction = prediction_of()
    monkeypatch.setattr(limits, "STORED_VALUES", 78_000)
    with refused("values", 39_000):
        prediction.draws()
    assert prediction.draws(range(39)).shape == (1000, 39)


@pytest.mark.parametrize("question", [{"by": "pair"}, {"benchmark": 0.3}, {"quantity": "median"}], ids=str)
def test_areas_times_draws(prediction_of, monkeypatch, question):
    """The limit is a fifth of the stored values. The clusters' own means are streamed, and so are not held to it."""
    monkeypatch.setattr(limits, "STORED_VALUES", 95_000)
    monkeypatch.setattr(joint, "_KEPT_VALUES", 0)
    assert len(prediction_of()) == 40
    with refused("times draws", 19_000):
        prediction_of(**question)


def test_els_clusters_times_squared_parameters():
    with threadpool_limits(1), refused("squared parameters", 62_500_000):
        el("y ~ C(k) + (1 | g)", rows(100_004, 48))


def test_strata_within_clusters_and_levels_of_an_ordinal_outcome():
    with refused("strata", 60):
        SampleModel("y ~ x1 + (1 | g)", rows(400, 61), unit_selection=StratifiedPropensity("k"))
    with refused("levels", 30):
        pml("k ~ x1 + (1 | g)", rows(400, 31), family="ordinal")


def test_replicates_and_jobs():
    with refused("replicates", 100_000):
        Bootstrap(100_001)
    with refused("replicates", 100_000):
        run_study("rhc", replicates=100_001)
    with refused("jobs", 1024):
        run_study("rhc", jobs=1025)


@pytest.mark.parametrize(("name", "limit"), [("draws", 10**7), ("tune", 10**6), ("chains", 256), ("cores", 4096)])
def test_the_samplers_settings(name, limit):
    with refused(name, limit):
        SampleModel(SIMPLE, DATA).fit(**{name: limit + 1})
