"""A new indicator is a class and a line in the registry, and a `Prediction` takes draws from any source."""

import numpy as np
import pandas as pd
import pytest
from features import POPULATION, SAMPLER, SURVEY
from helpers import quick
from scipy import stats

from samplemodel import InputError, Prediction, direct
from samplemodel.areas.draws import AreaDraws
from samplemodel.population.indicators import INDICATORS
from samplemodel.population.indicators.base import Average


class Severity(Average):
    name, takes = "severity", "threshold"

    def values(self, y):
        return np.maximum(1 - y / self.argument, 0) ** 2


def by_hand(y, weights):
    return np.average(np.maximum(1 - y / 8, 0) ** 2, weights=weights)


@pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
def test_a_new_indicator_works_in_predict_direct_and_the_command(monkeypatch, cli):
    monkeypatch.setitem(INDICATORS, Severity.name, Severity)
    formula, asked = "income ~ x + (1 | g)", {"quantity": "severity", "threshold": 8, "by": "stratum"}
    fit = quick(formula, SURVEY, transform="log")
    found, expected = fit.predict(POPULATION, **asked), fit.predict(POPULATION, quantity=by_hand, by="stratum")
    np.testing.assert_array_less((found.estimate - expected.estimate).abs(), 0.3 * expected.se)
    np.testing.assert_allclose(direct("income", SURVEY, **asked).summary().estimate, expected.direct)
    with pytest.raises(InputError, match="Pass a census"):
        fit.predict(POPULATION.groupby("g").x.mean().reset_index(), quantity="severity", threshold=8)

    SURVEY.to_csv("data.csv", index=False)
    POPULATION.to_csv("census.csv", index=False)
    flags = [f"--{name}={value}" for name, value in (asked | SAMPLER | {"transform": "log", "out": "out"}).items()]
    assert cli("fit", "data.csv", formula, "--frame", "census.csv", "--methods", "sample-model", *flags)[0] == 0
    np.testing.assert_allclose(pd.read_csv("out/predictions.csv").estimate, found.estimate, rtol=1e-6)


class Normal(AreaDraws):
    labels, count = pd.Index(["a", "b"], name="area"), 40_000
    values = np.random.default_rng(0).normal([0, 1], 1, (count, 2))

    def map(self, function):
        return (function(np.array([k]), self.values[:, [k]]) for k in (1, 0))

    def aggregate(self, by):
        return pd.DataFrame(index=["all"]), self.values.mean(axis=1, keepdims=True)


def test_a_prediction_from_other_draws():
    found = Prediction.of(Normal(), 0.95, {"sampled": np.array([True, False])}, np.array([5, 0]))
    np.testing.assert_allclose(found[["estimate", "se", "upper"]], [[0, 1, 1.96], [1, 1, 2.96]], atol=0.05)
    assert found.aggregate().se.item() == pytest.approx(0.5**0.5, rel=0.02)
    assert found.ranks().p_highest["b"] == pytest.approx(stats.norm.cdf(0.5**0.5), abs=0.01)
    np.testing.assert_array_equal(found.draws(["b"])["b"], Normal.values[:, 1])
