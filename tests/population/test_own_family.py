"""A new family is one file and one line."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import quick
from scipy import optimize, special, stats

from samplemodel import InputError, pml, register_family
from samplemodel.core.arrays import normal_nodes
from samplemodel.core.optimise import jacobian
from samplemodel.population.families import FAMILIES, Poisson

FORMULA = "y ~ x + (1 | g)"


@pytest.fixture
def family():
    kind = register_family(runpy.run_path(str(Path(__file__).with_name("toy_family.py")))["NegativeBinomial"])
    yield kind.name
    del FAMILIES[kind.name]


def test_a_family_from_its_own_file_is_fitted_by_pml_and_the_sample_model(family):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(80), 8)
    x = rng.normal(size=len(g))
    y = rng.negative_binomial(3, 3 / (3 + np.exp(1 + 0.5 * x + rng.normal(0, 0.6, 80)[g])))
    data, (nodes, weights) = pd.DataFrame({"g": g, "x": x, "y": y}), normal_nodes(80)

    def deviance(point):
        intercept, slope, size, variance = point
        rows = stats.nbinom.logpmf(y, size, size / (size + np.exp(intercept + slope * x + variance**0.5 * nodes)))
        return -special.logsumexp(rows.reshape(80, 80, 8).sum(axis=2), axis=0, b=weights[:, None]).sum()

    best = optimize.minimize(deviance, [1, 0.5, 3, 0.4], method="Nelder-Mead", options={"xatol": 1e-6})
    curvature = jacobian(lambda point: jacobian(deviance, point, 1e-3), best.x, 1e-3)
    error = np.sqrt(np.diag(np.linalg.inv(curvature)))
    likelihood, posterior = pml(FORMULA, data, family=family).summary(), quick(FORMULA, data, family=family).summary()
    assert list(likelihood.index) == list(posterior.index) == ["Intercept", "x", "size", "var(g)"]
    np.testing.assert_allclose(likelihood["estimate"], best.x, rtol=2e-3)
    np.testing.assert_array_less(np.abs(posterior["estimate"] - best.x), 0.5 * error)
    np.testing.assert_allclose(posterior["se"], error, rtol=0.25)


def test_the_packages_own_families_cannot_be_replaced():
    with pytest.raises(InputError, match="already a family"):
        register_family(type("Mine", (Poisson,), {}))


def test_what_has_no_default_names_the_method_to_define(family):
    law, one = FAMILIES[family](), np.ones(1)
    for method, call in {
        "support": law.support,
        "draw_total": lambda: law.draw_total(one, one, 1.0, np.random.default_rng(0)),
        "latent_variance": lambda: law.latent_variance(1.0),
    }.items():
        with pytest.raises(InputError, match=rf"define (Family\.)?{method}"):
            call()
