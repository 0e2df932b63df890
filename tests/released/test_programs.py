"""Programs written for each release still run, and give the answers that they gave."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released_models import RELEASES, run_program
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")


def jackknifed_total():
    """The error and interval of the total, which 1.1.0 overstated."""
    data = pd.read_csv(Path(__file__).with_name("survey.csv"))
    total, without = data.w @ data.y, np.array([(data.w * (data.g != k)) @ data.y * 20 / 19 for k in range(20)])
    se = np.sqrt(19 / 20 * np.sum((without - total) ** 2))
    return se, *stats.t.interval(0.95, 19, total, se)


@pytest.fixture
def answers(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [path] = [path for folder in RELEASES.values() for path in folder.glob(f"programs/{request.param}.py")]
    expected = pd.read_csv(path.with_suffix(".csv"), dtype={"row": str}).set_index(["answer", "row"])
    if request.param == "designs":
        expected.loc["total", "se"], expected.loc["total", "lower"], expected.loc["total", "upper"] = jackknifed_total()
    return run_program(path).loc[expected.index], expected


@pytest.mark.parametrize("answers", ["weighted", "command", "designs"], indirect=True)
def test_design_based_answers_are_the_same(answers):
    """But a coefficient now has degrees of freedom of its own, so its interval may be longer."""
    found, expected = answers
    pd.testing.assert_frame_equal(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-4, atol=1e-6)
    of_variance = [("var(" in row or "total" in row) for row in found.index.get_level_values("row")]
    pd.testing.assert_frame_equal(found[of_variance], expected[of_variance], rtol=1e-4, atol=1e-6)
    ratio = ((found.upper - found.lower) / (expected.upper - expected.lower)).dropna()
    assert ratio.between(1 - 1e-4, 1.5).all()


@pytest.mark.parametrize("answers", ["bayesian", "selection_models", "areas"], indirect=True)
def test_posteriors_agree_within_monte_carlo_error(answers):
    """With 1,000 effective draws in each run, two means differ by 0.045 posterior standard deviations."""
    found, expected = answers
    assert ((found.estimate - expected.estimate) / expected.se).abs().max() < 0.2
    # Lengths, as the coefficients of a size are ratios whose posterior variance is not finite.
    np.testing.assert_allclose(found.upper - found.lower, expected.upper - expected.lower, rtol=0.2)
