"""Replicates that are solved together, against each by itself."""

import numpy as np
import pytest
from helpers import SIMPLE, WEIGHTS, survey

from samplemodel import Bootstrap, Design, el, pw
from samplemodel.survey.build import build_sample
from samplemodel.weighted import estimation, intercept
from samplemodel.weighted.census.units import UnitSampling
from samplemodel.weighted.census.variance_scores import VarianceScores
from samplemodel.weighted.intercept import CentredRows


@pytest.mark.parametrize("estimator", [pw, el])
@pytest.mark.parametrize("scaling", ["size", "none", "cluster"])
@pytest.mark.parametrize("spread", [1, 0.1], ids=["inside", "near the boundary"])
@pytest.mark.expects("zero")
def test_a_batch_gives_what_each_replicate_does(estimator, scaling, spread, monkeypatch):
    data = survey()
    data["y"] -= 0.55 * (1 - spread) * data.groupby("g").y.transform("mean")
    given = {"scaling": scaling, "replication": Bootstrap(20, resample_units=True, seed=1)}
    together = estimator(SIMPLE, data, WEIGHTS, **given).summary()
    monkeypatch.setattr(intercept, "_PRODUCTS", 0)
    np.testing.assert_allclose(estimator(SIMPLE, data, WEIGHTS, **given).summary(), together, rtol=1e-8)
    solve = estimation._solve_batch
    monkeypatch.setattr(
        estimation, "_solve_batch", lambda a, b, full, c: solve(a, b, estimation.replace(full, refit=None), c)
    )
    np.testing.assert_allclose(estimator(SIMPLE, data, WEIGHTS, **given).summary(), together, rtol=1e-5)


def test_the_closed_form_of_the_means_noise_is_the_general_one():
    sample = build_sample(SIMPLE, survey(most=5)[2:], Design(unit_weight="wu"))
    level, data = sample.clusters, np.column_stack([sample.X, sample.y])
    changes = np.random.default_rng(0).poisson(3, (2, len(data))) / 3 + 0.01
    found = VarianceScores(sample).moments(CentredRows(level, sample.X, sample.y), changes * sample.unit_weight)
    for change, noise in zip(changes, found.noise, strict=True):
        units = UnitSampling.of(level, np.ones((len(data), 1)), data, sample.unit_weight, change, None)
        expected = (
            level.products(units.noise[0], units.noise[0], units.excess) / level.sum(units.weight)[:, None, None] ** 2
        )
        np.testing.assert_allclose(noise, expected, atol=1e-7)
