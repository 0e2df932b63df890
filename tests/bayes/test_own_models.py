"""A user's selection model is sampled as written, or refused."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from helpers import SIMPLE, quick, survey

from samplemodel import (
    ClusterSelection,
    Design,
    InputError,
    Parameter,
    Prior,
    SampleModel,
    SampleModelError,
    SampleModelWarning,
    UnitSelection,
)
from samplemodel.bayes.engine import pymc_backend, scalars
from samplemodel.bayes.engine.program import Program

DATA = survey(clusters=12)


@dataclass
class Own(ClusterSelection):
    rule: object
    name: str = "own"
    mean: float = 0.0

    def prepare(self, guide):
        self.data = {"lengths": np.array([1, 2, 2]), "cube": np.arange(27.0).reshape(3, 3, 3)}
        self.parameters = [Parameter(self.name, Prior("Normal", mu=self.mean, sigma=1), 0.3)]

    def log_density(self, scope):
        return self.rule(scope, scope[self.name] * scope.standard_effects[0])

    def strength_range(self, draws):
        return [replace(self, mean=1.0)]


def program(rule, **arguments):
    return Program(
        SampleModel(SIMPLE, DATA, cluster_selection=Own(rule, **arguments), unit_selection=None).specs[0],
        backend="native",
    )


@pytest.mark.expects("There are only")
@pytest.mark.slow
def test_a_shape_may_depend_on_the_data():
    counted = program(lambda scope, v: v * v[: scope["lengths"].sum()].shape[0] / 50)
    written = program(lambda scope, v: v / 10)
    point = written.start + 0.1
    assert counted.density(point)[0] == pytest.approx(written.density(point)[0], rel=1e-9)


@pytest.mark.parametrize(
    ("rule", "name", "cause"),
    [
        (lambda scope, v: v.sum(), "own", "must be a vector"),
        (lambda scope, v: v.sum(keepdims=True), "own", "must be a vector"),
        (lambda scope, v: v[:, None], "own", "must be a vector"),
        (
            lambda scope, v: v * scope["cube"][0, :, scope["lengths"]][0, 1],
            "own",
            "either side of a slice|uses MakeSlice",
        ),
        (lambda scope, v: v, "x", "both named 'x'"),
        (lambda scope, v: v, "count", "reuse the data names"),
    ],
)
@pytest.mark.expects("There are only")
def test_what_would_be_misread_is_refused(rule, name, cause):
    with pytest.raises(InputError, match=cause):
        program(rule, name=name)


@pytest.mark.expects("There are only")
def test_a_unit_model_must_return_terms():
    class Bare(UnitSelection):
        prepare = probability = lambda *_: None

        def log_density(self, scope):
            return scope["y"]

    with pytest.raises(InputError, match="list of Term"):
        quick(SIMPLE, DATA, unit_selection=Bare())


@pytest.mark.expects("There are only")
def test_a_fault_of_the_compiler_is_caught(monkeypatch):
    monkeypatch.setitem(scalars.OPERATIONS, "Sin", scalars.OPERATIONS["Cos"])
    with pytest.raises(SampleModelError, match="disagree"):
        program(lambda scope, v: pt.sin(v))


@pytest.mark.short_run
@pytest.mark.expects("There are only", "variants did not converge", "Pareto k above")
@pytest.mark.slow
def test_sensitivity_names_a_users_variants():
    fit = quick(SIMPLE, DATA, cluster_selection=Own(lambda scope, v: -(v**2) / 100), draws=50)
    assert fit.sensitivity(progress=False).table.variant.str.contains("mean=1.0").any()


@pytest.mark.short_run
@pytest.mark.expects("or only equal ones", "Calibration overrules")
def test_calibration_does_not_silently_undo_a_users_response_model():
    """Responding goes with exp(z), which shifts the sampled clusters' standard effects by 1."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.arange(2000) // 10, "equal": 2.0})
    data = data.assign(
        y=rng.normal(50 + 5 * rng.normal(1, 1, 200)[data.g], 8), unrelated=rng.uniform(2, 3, 200)[data.g]
    )
    model = Own(lambda scope, v: scope.standard_effects[0] - 0.5)
    kept, overruled = (
        quick("y ~ 1 + (1 | g)", data, Design(cluster_weight=name), cluster_selection=model).calibrated()
        for name in ("equal", "unrelated")
    )
    assert kept.summary().estimate.Intercept == pytest.approx(kept.fit.summary().estimate.Intercept)
    assert kept.summary().estimate.Intercept == pytest.approx(50, abs=1.5)
    assert "your selection model Own" in overruled.overrules


@pytest.mark.expects("There are only")
def test_an_operation_that_the_compiler_lacks_goes_to_pymc_with_a_warning(monkeypatch):
    monkeypatch.setattr(pymc_backend, "choose_mode", lambda: pymc_backend.INTERPRETER)
    model = SampleModel(SIMPLE, DATA, cluster_selection=Own(lambda scope, v: -(pt.cumsum(v) ** 2) / 100))
    program = Program(model.specs[0])
    assert program.backend.name == "pymc"
    assert [(note.code, note.category) for note in program.notes] == [("sampler.fallback", SampleModelWarning)]
