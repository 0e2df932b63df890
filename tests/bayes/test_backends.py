"""PyMC's backend against the native one, and what happens when the native one cannot be used."""

import subprocess
import sys

import llvmlite.binding as llvm
import numpy as np
import pandas as pd
import pytest
from helpers import SIMPLE, WEIGHTS, same_posterior, survey

from samplemodel import InputError, SampleModel, SampleModelError, SampleModelWarning, StratifiedPropensity, load
from samplemodel.bayes.engine import native, native_backend, nutpie_core, pymc_backend, scalars
from samplemodel.bayes.engine.laplace import precondition
from samplemodel.bayes.engine.nuts import Settings, run_nuts
from samplemodel.bayes.engine.program import Program

DATA = survey()


@pytest.fixture
def spec():
    return SampleModel(SIMPLE, DATA, cluster_selection=None, unit_selection=None).specs[0]


@pytest.fixture
def interpreted(monkeypatch):
    """As on a machine without a C++ compiler, which spares the test a minute."""
    monkeypatch.setattr(pymc_backend, "choose_mode", lambda: pymc_backend.INTERPRETER)


def refuse(*_):
    raise OSError("Permission denied")


@pytest.mark.parametrize(
    ("owner", "name", "fault", "reason"),
    [
        (llvm, "check_jit_execution", refuse, "does not give memory"),
        (native.mmap, "mmap", refuse, "does not give memory"),
        (llvm, "address_of_symbol", lambda name: None, "needs the C function"),
        (native_backend, "version", {"pytensor": "4.0.0", "nutpie": "0.16.8"}.get, "does not know pytensor 4.0.0"),
        (native_backend, "version", {"pytensor": "3.0.0", "nutpie": "0.17.0"}.get, "does not know nutpie 0.17.0"),
    ],
)
def test_a_jit_that_would_crash_is_not_used(spec, interpreted, monkeypatch, owner, name, fault, reason):
    working = Program(spec)
    monkeypatch.setattr(native_backend, "_loaded", {})
    monkeypatch.setattr(owner, name, fault)
    program = Program(spec)
    assert program.backend.name == "pymc"
    assert reason in program.notes[0].text
    assert program.density(program.start)[0] == pytest.approx(working.density(program.start)[0])
    with pytest.raises(SampleModelError, match=f'{reason}.*backend="pymc"'):
        Program(spec, backend="native")


def test_a_graph_that_cannot_be_read_goes_to_the_fallback(spec, interpreted, monkeypatch):
    monkeypatch.setattr(native_backend, "_loaded", {})
    monkeypatch.setenv("SAMPLEMODEL_CACHE", "")
    monkeypatch.setattr("samplemodel.bayes.engine.compiler.write_module", lambda spec: spec.renamed_attribute)
    program = Program(spec)
    assert (program.backend.name, program.notes[0].code) == ("pymc", "sampler.fallback")
    assert "renamed_attribute" in program.notes[0].text


@pytest.mark.parametrize(
    "source",
    ["declare i64 @absent()\ndefine i64 @f() { %x = call i64 @absent()\nret i64 %x }", "trap"],
    ids=["an unknown symbol", "an illegal instruction"],
)
def test_a_real_crash_ends_only_the_child(monkeypatch, source):
    if source == "trap":
        trial = "define double @trial(double %x) { call void @llvm.trap()\nret double %x }\ndeclare void @llvm.trap()"
        monkeypatch.setattr(native, "_TRIAL", trial)
    with pytest.raises(SampleModelError, match="cannot run on this machine"):
        native.rehearse(native.assemble("" if source == "trap" else source), again=True)


def test_a_built_in_model_that_compiles_wrongly_is_neither_used_nor_kept(spec, interpreted, monkeypatch, tmp_path):
    monkeypatch.setenv("SAMPLEMODEL_CACHE", str(tmp_path))
    monkeypatch.setattr(native_backend, "_loaded", {})
    monkeypatch.setitem(scalars.OPERATIONS, "Log", scalars.log1p)
    assert "disagree" in Program(spec).notes[0].text
    assert not native_backend._loaded
    assert not list(tmp_path.iterdir())


def test_a_changed_nutpie_gives_the_same_chain_through_its_public_calls(spec, interpreted, monkeypatch):
    """One seed gives one chain, for as long as rounding errors stay small."""
    program, settings = Program(spec), Settings(10, 10, 1, 1, 1, 0.85, False)
    affine = precondition(program)
    (expected,), statistics = run_nuts(program, affine, settings)
    monkeypatch.setattr(nutpie_core, "_core", object)
    (found,), public_statistics = run_nuts(program, affine, settings)
    assert "nutpie's private interface" in program.notes[0].text
    np.testing.assert_allclose(found, expected, atol=1e-3)
    np.testing.assert_allclose(public_statistics["lp"], statistics["lp"], atol=0.01)
    assert list(public_statistics) == list(statistics)


def test_the_environment_chooses_for_auto_alone(spec, interpreted, monkeypatch):
    monkeypatch.setenv("SAMPLEMODEL_BACKEND", "pymc")
    assert [Program(spec, backend=name).backend.name for name in ("auto", "native")] == ["pymc", "native"]
    assert not Program(spec).notes
    with pytest.raises(InputError, match="backend must be one of"):
        Program(spec, backend="jax")


def test_what_follows_a_fit_keeps_its_backend(spec, interpreted):
    assert Program(spec, backend="pymc").backend is Program(spec).backend
    assert [Program(spec, backend=name).backend.name for name in ("auto", None)] == ["native", "native"]


FAMILIES = {
    "gaussian": ("y", {"unit_selection": StratifiedPropensity("stratum")}),
    "bernoulli": ("b", {}),
    "binomial": ("cbind(c, misses)", {}),
    "poisson": ("c", {}),
    "ordinal": ("stratum", {}),
}


def family_model(family):
    response, arguments = FAMILIES[family]
    data = DATA.assign(misses=DATA.stratum + 1)
    formula = f"{response} ~ x + z + (1 | g)"
    return SampleModel(formula, data, WEIGHTS, family=family, **{"unit_selection": None} | arguments)


@pytest.mark.parametrize("family", ["gaussian", *(pytest.param(f, marks=pytest.mark.slow) for f in list(FAMILIES)[1:])])
@pytest.mark.expects("no sampled unit", "vary within strata")
def test_both_backends_compute_the_same_functions(family, interpreted):
    spec = family_model(family).specs[0]
    ours, theirs = Program(spec, backend="native"), Program(spec, backend="pymc")
    theta = ours.start + 0.3 * np.random.default_rng(0).standard_normal(ours.size)
    np.testing.assert_allclose(np.r_[ours.density(theta)], np.r_[theirs.density(theta)], rtol=1e-6, atol=1e-7)
    for found, expected in zip(ours.outputs(theta[None]).values(), theirs.outputs(theta[None]).values(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.expects("no sampled unit", "vary within strata")
def test_both_backends_give_the_same_posterior(family):
    model, sampler = family_model(family), {"chains": 2, "cores": 1, "progress": False}
    same_posterior(model.fit(backend="native", seed=1, **sampler), model.fit(backend="pymc", seed=2, **sampler))


# Linux's PR_SET_MDWE: from here on this process cannot make memory executable, as under a hardened service manager.
WITHOUT_A_JIT = """
import ctypes, sys
if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):
    sys.exit(77)
from samplemodel.cli import main
main(sys.argv[1:])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forbids executable memory through Linux's prctl")
def test_the_command_gives_all_its_results_where_no_jit_can_run(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    arguments = ["fit", "data.csv", SIMPLE, "--cluster-weight", "wc", "--seed", "1", "--chains", "2", "--out", "out"]
    command = [sys.executable, "-c", WITHOUT_A_JIT, *arguments]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    if run.returncode == 77:
        pytest.skip("needs Linux 6.3")
    assert run.returncode == 0, run.stderr
    assert "PyMC's own compiler" in " ".join(run.stderr.split())
    assert {"estimates.csv", "report.html", "fit.nc", "checks.csv"} <= {f.name for f in (tmp_path / "out").iterdir()}
    assert {"sample-model", "ignorable", "pw"} <= set(pd.read_csv(tmp_path / "out" / "estimates.csv")["method"])
    with pytest.warns(SampleModelWarning, match="PyMC's own compiler"):
        load(tmp_path / "out" / "fit.nc")


@pytest.mark.short_run
def test_a_fallback_reaches_the_user_as_a_warning(interpreted, monkeypatch):
    monkeypatch.setattr(native_backend, "_loaded", {})
    monkeypatch.setattr(llvm, "check_jit_execution", refuse)
    model = SampleModel("y ~ 1 + (1 | g)", DATA, cluster_selection=None, unit_selection=None)
    with pytest.warns(SampleModelWarning, match="PyMC's own compiler was used"):
        model.fit(draws=20, tune=20, chains=2, seed=1, progress=False)
