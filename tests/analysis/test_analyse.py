"""Which methods `analyse` runs, where its arguments go, and what survives a failure."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pytest
from helpers import SIMPLE, WEIGHTS, survey

from samplemodel import ConvergenceError, DataWarning, InputError, Prior, Result, SeparationError, analyse, wee
from samplemodel.analysis import methods
from samplemodel.analysis.methods import Method, register_method
from samplemodel.api.fit import Fit

DATA = survey().assign(n=lambda d: 60 + d.g)
FRAME = DATA.groupby("g", as_index=False)[["x", "z"]].mean().assign(pupils=70)
QUICK = {"draws": 500, "chains": 2, "cores": 1, "seed": 1, "progress": False}
FLAGS = ["--cluster-weight", "wc", "--unit-weight", "wu", "--draws", 500, "--chains", 2, "--seed", 1, "--out", "out"]


@dataclass(repr=False)
class Median(Result):
    value: float
    method, title, notes = "median", "The median", ()
    facts: dict = field(default_factory=dict)

    def summary(self, level=0.95):
        row = {"estimate": self.value, "se": 1.0, "lower": self.value - 2, "upper": self.value + 2}
        return pd.DataFrame(row, pd.Index(["Intercept"], name="parameter"))


def median(formula, data, design, offset=0):
    return Median(data["y"].median() + offset)


@pytest.fixture
def registry():
    before = dict(methods.METHODS)
    yield
    methods.METHODS.clear()
    methods.METHODS.update(before)


@pytest.mark.expects("The results differ in their formula")
@pytest.mark.parametrize("labels", [["median"], ["pw", "median"]])
def test_a_new_method_is_one_function_and_one_line(registry, labels, tmp_path):
    register_method(Method("median", median, "the plain median"))
    analysis = analyse(SIMPLE, DATA, WEIGHTS, methods=labels, offset=3)
    assert analysis.comparison.results["median"].value == DATA.y.median() + 3
    assert analysis.answer.method == labels[0]
    assert "methods.md" in analysis.save(tmp_path)
    assert all("the plain median" in text for text in (repr(analysis), analysis.html(), analysis.methods()))
    with pytest.raises(InputError, match="already a method"):
        register_method(Method("pw", median, ""))


def test_calibrated_is_included_and_leads():
    analysis = analyse(SIMPLE, DATA, WEIGHTS, **QUICK)
    assert list(analysis.comparison.results) == ["calibrated", "sample-model", "ignorable", "pw", "el"]
    pd.testing.assert_frame_equal(analysis.answer.summary(), analysis.fit.calibrated().summary())
    alone = analyse(SIMPLE, DATA, WEIGHTS, methods=["calibrated"], check=False, **QUICK)
    pd.testing.assert_frame_equal(alone.answer.summary(), analysis.answer.summary())
    assert list(alone.comparison.results) == ["calibrated"]


@pytest.mark.expects("had no effect")
def test_unknown_and_unused_arguments():
    with pytest.raises(InputError, match="Did you mean 'scaling'"):
        analyse(SIMPLE, DATA, scalng="none")
    assert "points had no effect" in repr(analyse(SIMPLE, DATA, methods=["pw"], points=5))


@pytest.mark.expects("weights are taken as rescaled")
@pytest.mark.parametrize("of_wee", [{}, {"within": "korn-graubard", "wee_units": "n"}])
def test_units_is_the_frames_column_and_wee_has_its_own(of_wee):
    chosen = {"methods": ["sample-model", "wee"], "check": False}
    analysis = analyse(SIMPLE, DATA, WEIGHTS, frame=FRAME, units="pupils", **chosen, **of_wee, **QUICK)
    expected = wee(SIMPLE, DATA, WEIGHTS, within=of_wee.get("within", "pairs"), units=of_wee.get("wee_units"))
    pd.testing.assert_frame_equal(analysis.comparison.results["wee"].summary(), expected.summary())
    np.testing.assert_allclose(analysis.predictions.estimate, analysis.fit.predict(FRAME, units="pupils").estimate)


def test_the_ignorable_fit_keeps_a_prior_on_a_covariate_named_like_a_selection_parameter():
    priors = {"size_class": Prior("Normal", mu=3, sigma=0.01), "size_sd": Prior("HalfNormal", sigma=1)}
    data = DATA.rename(columns={"x": "size_class"})
    formula = "y ~ size_class + z + (1 | g)"
    analysis = analyse(formula, data, WEIGHTS, methods=["ignorable"], priors=priors, **QUICK)
    assert analysis.answer.summary().estimate["size_class"] == pytest.approx(3, abs=0.03)


@pytest.mark.expects("el is left out")
@pytest.mark.parametrize(
    ("error", "arguments", "fatal"),
    [
        (InputError, {}, False),
        (InputError, {"scaling": "size"}, True),
        (SeparationError, {"scaling": "size"}, False),
        (SeparationError, {"methods": ["pw", "el"]}, True),
    ],
)
def test_a_default_method_that_cannot_fit_is_left_out_unless_it_was_asked_for(monkeypatch, error, arguments, fatal):
    def refuse(formula, data, design, scaling=None):
        raise error("Not these data.")

    monkeypatch.setitem(methods.METHODS, "el", replace(methods.METHODS["el"], estimator=refuse))
    with pytest.raises(error) if fatal else pytest.warns(DataWarning, match="el is left out"):
        analysis = analyse(SIMPLE, DATA, WEIGHTS, check=False, **arguments, **QUICK)
        assert "el is left out. Not these data." in repr(analysis)


def failing(error):
    def fail(*arguments, **named):
        raise error

    return fail


@pytest.mark.parametrize(
    ("target", "name", "left"),
    [
        ("samplemodel.api.sample_model.sample_posterior", "sample-model", {"pw", "el"}),
        ("samplemodel.api.fit.Fit.check", "the checks", {"calibrated", "sample-model", "ignorable", "pw", "el"}),
    ],
)
def test_the_command_writes_whatever_finished(cli, monkeypatch, target, name, left):
    monkeypatch.setattr(target, failing(MemoryError("no room")))
    code, out, err = cli("fit", "data.csv", SIMPLE, *FLAGS)
    assert (code, set(pd.read_csv("out/estimates.csv").method)) == (1, left)
    assert f"Error: {name} failed" in err
    assert f"Failed: {name} (MemoryError: no room)" in out.split("\n\n\n")[0]
    with pytest.raises(MemoryError):
        analyse(SIMPLE, DATA, WEIGHTS, **QUICK)


def test_a_fit_that_cannot_be_saved_does_not_cost_the_tables(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(Fit, "save", failing(RuntimeError("HDF5 is broken")))
    code, _, err = cli("fit", "data.csv", SIMPLE, *FLAGS, "--methods", "sample-model", "--no-check")
    assert (code, "fit.nc failed" in err) == (1, True)
    assert {file.name for file in (tmp_path / "out").iterdir()} == {"estimates.csv", "methods.md", "report.html"}


@pytest.mark.expects("calibrated is left out")
def test_without_calibration_the_sample_model_leads_and_says_why(monkeypatch):
    monkeypatch.setattr(Fit, "calibrated", failing(ConvergenceError("The anchor diverged.")))
    analysis = analyse(SIMPLE, DATA, WEIGHTS, check=False, **QUICK)
    assert analysis.answer is analysis.fit
    assert "calibrated is left out" in repr(analysis).split("\n\n\n")[0]
