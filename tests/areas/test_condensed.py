"""A large census as distributions, against the same census unit by unit."""

import numpy as np
import pandas as pd
import pytest
from helpers import quick
from scipy import special

from samplemodel import Relative
from samplemodel.areas.simulation import condensed
from samplemodel.areas.target import read_targets
from samplemodel.areas.unit_level import predict
from samplemodel.population.question import Question

pytestmark = pytest.mark.expects(
    "only 12 clusters", "contradicts", "straight line", "not linear", "more alike", "differs"
)


def files():
    """The covariate is very skewed, and matters as much as the errors. One area is too small to be condensed."""
    rng, area = np.random.default_rng(0), np.r_[np.arange(19_200) % 16, [16] * 60]
    census = pd.DataFrame({"area": area, "x": rng.exponential(size=len(area)) * (1 + area % 3 / 2)})
    census = census.assign(people=1 + (census.x < 1) * 2, sex=rng.choice(["f", "m"], len(area)))
    survey = census[census.area % 4 > 0].groupby("area").head(12)
    return survey.assign(
        y=np.exp(2 + survey.x / 4 + np.sin(survey.area) / 4 + rng.normal(0, 0.35, len(survey)))
    ), census


@pytest.mark.parametrize(
    ("model", "line", "given"),
    [
        ({"transform": "log"}, 8, {"weights": "people"}),
        pytest.param(
            {"transform": "rank", "sigma": "~ 1 + (1 | area)"},
            Relative(0.7),
            {"by": ["area", "sex"]},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_every_indicator_has_the_same_law(model, line, given, monkeypatch):
    survey, census = files()
    fit = quick("y ~ x + (1 | area)", survey, **model)
    asked = [("mean", None), ("share", line), ("gap", line), ("gini", None), ("median", None)]
    targets = read_targets(fit.model, census, [Question(*each, **given) for each in asked])
    exact = predict(fit, targets, False, 0.95, 1000, 1, False)
    monkeypatch.setattr(condensed, "FEWEST_ROWS", 0)
    for found, expected in zip(predict(fit, targets, False, 0.95, 1000, 1, False), exact, strict=True):
        assert "prediction.condensed" in {note.code for note in found.notes} - {note.code for note in expected.notes}
        for ours, theirs in ((found, expected), (found.aggregate(), expected.aggregate())):
            # Two runs of 1,000 draws differ by about 0.045 standard errors, and by 3% in the errors.
            np.testing.assert_array_less((ours.estimate - theirs.estimate).abs() / theirs.se, 0.225)
            assert (ours.se / theirs.se).mean() == pytest.approx(1.01, abs=0.05 if len(ours) > 1 else 0.12), (
                found.quantity
            )


def test_the_tabulated_shape_has_the_mixtures_quantiles():
    predictor = np.random.default_rng(0).exponential(size=3000) ** 2
    predictor -= predictor.mean()
    share = np.full(3000, 1 / 3000)
    for sd in (0.3, 1, 30):
        bins = condensed.Bins.of(predictor, share, share**2, sd)
        quantiles = bins.shape(sd)[120:361:20] * np.sqrt(predictor.var() + sd**2)
        reached = special.ndtr((quantiles[:, None] - predictor) / sd).mean(axis=1)
        np.testing.assert_allclose(reached, special.ndtr(condensed._SCORES[120:361:20]), atol=0.004)


@pytest.mark.parametrize("law", ["normal", "exponential"])
def test_the_weights_vary_as_a_finite_populations_shares(law):
    """Where a large survey knows the parameters, this is all of a Gini coefficient's error."""
    predictor = getattr(np.random.default_rng(0), law)(size=2000)
    share = 1 + 2.0 * (predictor < 0.5)
    share /= share.sum()
    predictor -= share @ predictor
    bins, edges = condensed.Bins.of(predictor, share, share**2, 1.0), np.linspace(-2.5, 3.5, 40)
    dispersion, steadying = bins.noise(edges)

    below = special.ndtr(edges * bins.sd(1.0) - predictor[:, None])
    variance = dispersion * np.diff(share @ below, prepend=0, append=1)
    steady = np.eye(41) - variance[:, None] * steadying @ steadying.T
    cumulative = np.tril(np.ones((40, 41))) @ steady
    np.testing.assert_allclose(cumulative**2 @ variance, share**2 @ (below * (1 - below)), rtol=0.03)


def test_an_area_in_which_a_few_rows_hold_most_people_is_simulated_unit_by_unit(monkeypatch):
    survey, census = files()
    fit = quick("y ~ x + (1 | area)", survey, transform="log")
    census.loc[(census.area < 3) & (census.index < 48), "people"] = 500
    exact = fit.predict(census, quantity="gini", weights="people", draws=1000)
    monkeypatch.setattr(condensed, "FEWEST_ROWS", 0)
    found = fit.predict(census, quantity="gini", weights="people", draws=1000)
    assert "prediction.condensed" in {note.code for note in found.notes}
    np.testing.assert_allclose(found.se[:3], exact.se[:3], rtol=0.15)
