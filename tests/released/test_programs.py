"""Programs written for each release still run, and give the answers that they gave."""

import numpy as np
import pandas as pd
import pytest
from released_models import RELEASES, run_program

pytestmark = pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")


@pytest.fixture
def answers(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [path] = [path for folder in RELEASES.values() for path in folder.glob(f"programs/{request.param}.py")]
    expected = pd.read_csv(path.with_suffix(".csv"), dtype={"row": str}).set_index(["answer", "row"])
    return run_program(path).loc[expected.index], expected


@pytest.mark.parametrize("answers", ["weighted", "command", "designs"], indirect=True)
def test_design_based_answers_are_the_same(answers):
    pd.testing.assert_frame_equal(*answers, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("answers", ["bayesian", "selection_models", "areas"], indirect=True)
def test_posteriors_agree_within_monte_carlo_error(answers):
    """With 1,000 effective draws in each run, two means differ by 0.045 posterior standard deviations."""
    found, expected = answers
    assert ((found.estimate - expected.estimate) / expected.se).abs().max() < 0.2
    # Lengths, as the coefficients of a size are ratios whose posterior variance is not finite.
    np.testing.assert_allclose(found.upper - found.lower, expected.upper - expected.lower, rtol=0.2)
