"""Data and shortcuts that many tests share."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from samplemodel import Design

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
PISA = "isei ~ female + high_school + college + one_for + both_for + test_lang + (1 | id_school)"
PISA_LOGIT = (
    "pass_read ~ female + isei + mn_isei + high_school + college + test_lang + one_for + both_for + (1 | id_school)"
)
PISA_DESIGN = Design(cluster_weight="wnrschbw", overall_weight="w_fstuwt")
BEE = SCHOOLS = "score ~ region1 + region2 + sex + age1 + age2 + parents + (1 | school)"
BEE_DESIGN = Design(cluster_prob="school_prob", unit_prob="pupil_prob")
TWO_STAGE = Design(cluster_prob="cluster_prob", unit_prob="unit_prob")
WEIGHTS = Design(cluster_weight="wc", unit_weight="wu")
SIMPLE = "y ~ x + z + (1 | g)"


def survey(seed=0, clusters=40, most=9):
    """Unequal clusters `g` in groups `top`, with Gaussian `y`, binary `b`, count `c`, and weights at every level."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), rng.integers(3, most + 1, clusters))
    top = g // 4
    effect, slope, upper = rng.normal(0, [[0.9], [0.6], [0.7]], (3, clusters))
    x, z = rng.normal(size=len(g)), rng.normal(size=clusters)[g]
    eta = 0.3 + 0.6 * x - 0.4 * z + effect[g] + slope[g] * x + upper[top]
    size = np.round(np.exp(5 + 0.4 * effect + rng.normal(0, 0.3, clusters)))
    y = eta + rng.normal(size=len(g))
    return pd.DataFrame(
        {
            "g": g,
            "top": top,
            "x": x,
            "z": z,
            "y": y,
            "b": 1 * (rng.random(len(g)) < expit(eta)),
            "c": rng.poisson(np.exp(0.5 * eta)),
            "size": size[g],
            "wc": 3000 / size[g],
            "wu": 1 + np.exp(1.5 - 0.2 * y + rng.normal(0, 0.3, len(g))),
            "wt": rng.uniform(1, 3, clusters)[top],
            "stratum": np.digitize(y + rng.normal(size=len(g)), [-0.5, 1]),
        }
    )


def quick(formula, data, design=None, *, draws=500, seed=1, **arguments):
    from samplemodel import SampleModel

    return SampleModel(formula, data, design, **arguments).fit(
        draws=draws, tune=200, chains=2, seed=seed, progress=False
    )


def same_posterior(first, second, scale=1.0):
    """Means agree within five Monte Carlo errors, and standard deviations within 15%."""
    a, b = first.summary(), second.summary()
    error = a["se"] * np.sqrt(1 / a["ess_bulk"] + 1 / b["ess_bulk"].to_numpy())
    assert (np.abs(a["estimate"] - b["estimate"].to_numpy() / scale) < 5 * error).all()
    np.testing.assert_allclose(b["se"].to_numpy() / scale, a["se"], rtol=0.15)


def assert_recovers(table, truth, error):
    """The estimates lie within 3.5 `error` of the truth, and their standard errors within a third of `error`.

    The test states `error`, so that a fit cannot pass by reporting a wider one.
    """
    np.testing.assert_array_less(np.abs(table["estimate"] - truth), 3.5 * np.asarray(error))
    np.testing.assert_allclose(table["se"], error, rtol=1 / 3)


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False, **options)


def cases(values, slow):
    """For `parametrize`, with those in `slow` marked so."""
    assert set(slow) <= set(values)
    return [pytest.param(value, marks=[pytest.mark.slow] * (value in slow)) for value in values]
