"""The compiler against PyTensor's own evaluation of the plain graph, and its cache."""

import ctypes
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import ROOT, WEIGHTS, cases, survey
from hypothesis import given, settings
from hypothesis import strategies as st

from samplemodel import (
    Design,
    FlexibleSize,
    HeavyTailedSize,
    InputError,
    LognormalPropensity,
    LognormalSize,
    Prior,
    SampleModel,
    StratifiedPropensity,
)
from samplemodel.bayes.engine import cache, ir, native, probit, scalars
from samplemodel.bayes.engine.lowering import Lowering
from samplemodel.bayes.engine.program import Program
from samplemodel.bayes.graph import build_graph

DATA = survey(clusters=30).assign(p=lambda d: np.minimum(d["size"] / 190, 1), two=lambda d: d.stratum > 0)
PYTHON = pytensor.compile.Mode(linker="py", optimizer=None)


def interpreted(inputs, outputs, *values):
    with np.errstate(all="ignore"):
        return pytensor.function(inputs, outputs, mode=PYTHON, on_unused_input="ignore")(*values)


def compiled(inputs, outputs, *values):
    """Lower any graph of float arrays, with checks on."""
    module, room = ir.Module(), np.zeros(1 << 18)
    values = [np.asfortranarray(value) for value in values]
    results = [np.zeros(shape, order="F") for shape in outputs.values()]
    for name in ("gradient", "expand", "outputs"):
        code = ir.Code(module, name, "")

        def view(array, code=code):
            return code.view(code.constant(array.ctypes.data), [code.constant(n) for n in array.shape], ir.REAL)

        if name == "gradient":
            code.use_scratch(code.constant(room.ctypes.data), code.constant(room.nbytes))
            found = Lowering(code, {x: view(value).tensor for x, value in zip(inputs, values, strict=True)}, True).run(
                list(outputs)
            )
            for tensor, out in zip(found, map(view, results), strict=True):
                code.each(out.shape, lambda index, out=out, tensor=tensor: out.store(index, tensor.at(index)))
        code.finish()
    function = native.link(native.assemble(str(module)))[0]
    return ctypes.CFUNCTYPE(ctypes.c_int64)(function.address)(), results


def test_vectorised_functions_over_their_whole_range():
    x = pt.dvector()
    size = np.r_[np.geomspace(1e-300, 700, 400), np.linspace(0, 26, 200)]
    values = np.r_[size, -size, np.nan, np.inf, -np.inf]
    outputs = [
        pt.exp(x),
        pt.log(x),
        pt.log1p(x),
        pt.expm1(x),
        pt.erfc(x),
        pt.softplus(x),
        pt.sigmoid(x),
        pt.erfcx(abs(x)),
        pt.log1mexp(-abs(x)),
    ]
    for found, expected in zip(
        compiled([x], dict.fromkeys(outputs, values.shape), values)[1], interpreted([x], outputs, values), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-300)


def test_array_operations_and_their_gradients():
    A, v = pt.dmatrix(), pt.dvector()
    picked = A[np.array([2, 0, -1, 2])]
    parts = [
        pt.dot(A.T, A).sum(axis=0)[1:],
        pt.concatenate([A, A**2], axis=1).max(axis=1),
        pt.tanh(picked @ v),
        A.reshape((3, -1))[1],
        pt.set_subtensor(v[1:], A[0, :-1]),
        pt.gammaln(abs(v) + 0.3),
        pt.where(A > 0, A, A / v).mean(axis=0),
        A[:, 1] ** 3,
    ]
    total = sum((pt.sin(part) * (k + 1)).sum() for k, part in enumerate(parts))
    outputs, values = [total, *pt.grad(total, [A, v])], np.split(np.random.default_rng(0).normal(size=(6, 3)), [5])
    expected = interpreted([A, v], outputs, values[0], values[1][0])
    status, found = compiled(
        [A, v], {x: e.shape for x, e in zip(outputs, expected, strict=True)}, values[0], values[1][0]
    )
    assert status == 0
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_bad_shapes_indices_and_operations_are_caught():
    a, b = pt.dvector(), pt.dvector()
    assert compiled([a, b], {(a + b).sum(): ()}, np.ones(3), np.ones(4))[0] == ir.BAD_SHAPE
    assert compiled([a], {a[np.array([0, 3])].sum(): ()}, np.ones(3))[0] == ir.BAD_SHAPE
    with pytest.raises(InputError, match="does not cover"):
        compiled([a], {pt.sort(a): (3,)}, np.ones(3))


@pytest.mark.parametrize("cuts", [[0.3], [-1.0, 0.2, 2.5]])
def test_the_probit_kernel_equals_the_plain_graph_far_into_the_tails(cuts):
    rng, count = np.random.default_rng(0), len(cuts) + 1
    x = np.tile(np.r_[-np.geomspace(0.01, 500, 60), np.geomspace(0.01, 500, 60)], count + 1)
    weights = np.vstack([np.repeat(np.eye(count), 120, axis=0), rng.uniform(0.01, 1, (120, count))])
    inputs, values = [pt.dvector(), pt.dvector(), pt.dmatrix()], (x, np.array(cuts), weights)
    plain, fused = ([f(*inputs), *pt.grad(f(*inputs).sum(), inputs[:2])] for f in (probit.plain, probit.fused))
    expected = interpreted(inputs, plain, *values)
    for ours, theirs in zip(
        compiled(inputs, {v: e.shape for v, e in zip(fused, expected, strict=True)}, *values)[1], expected, strict=True
    ):
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


MODELS = {
    "paper": (
        "y ~ x + z + (1 | g)",
        WEIGHTS,
        {
            "cluster_selection": LognormalSize("size"),
            "unit_selection": StratifiedPropensity("stratum"),
            "priors": "paper",
        },
    ),
    "censored": ("c ~ x + (1 + x || g)", Design(cluster_prob="p", unit_weight="wu"), {"family": "poisson"}),
    "flexible": (
        "b ~ x + (1 + x | g)",
        WEIGHTS,
        {
            "family": "bernoulli",
            "cluster_selection": FlexibleSize(),
            "unit_selection": StratifiedPropensity("two", covariates=True),
        },
    ),
    "heavy": (
        "y ~ x + (1 | g)",
        WEIGHTS,
        {
            "cluster_selection": HeavyTailedSize(),
            "unit_selection": LognormalPropensity(),
            "effects": "skewed",
            "priors": {"x": Prior("StudentT", nu=3, mu=0, sigma=2), "var(g)": Prior("InverseGamma", alpha=1, beta=1)},
        },
    ),
}


@pytest.mark.parametrize("name", cases(MODELS, slow=["heavy", "flexible", "censored"]))
@pytest.mark.expects('priors="paper" suits', "Unit weights vary within strata", "have no sampled unit")
def test_the_compiled_gradient_is_that_of_the_pymc_model(name):
    formula, design, arguments = MODELS[name]
    spec = SampleModel(formula, DATA, design, **arguments).specs[0]
    program, model = Program(spec), build_graph(spec, latent=True).model
    density, inputs = model.logp(), [model.rvs_to_values[variable] for variable in model.free_RVs]
    plain = pytensor.function(inputs, [density, *pt.grad(density, inputs)], mode=PYTHON)
    parameters = [*spec.parameters, spec.latent]
    for spread in (0.1, 1.0):
        theta = program.start + spread * np.random.default_rng(0).normal(size=program.size)
        pieces = np.split(theta, np.cumsum([p.initial.size for p in parameters])[:-1])
        with np.errstate(all="ignore"):
            value, *slopes = plain(
                *(piece.reshape(p.initial.shape) for piece, p in zip(pieces, parameters, strict=True))
            )
        found = program.density(theta)
        assert found[0] == pytest.approx(value, rel=1e-7)
        np.testing.assert_allclose(
            found[1], np.concatenate([np.ravel(slope) for slope in slopes]), rtol=1e-6, atol=1e-7
        )


def test_new_data_compiles_nothing_and_units_cost_nothing(monkeypatch):
    """The Gaussian gradient's scratch memory, and so its work, is the same for clusters of 6 and of 1,000."""
    small = Program(SampleModel("y ~ x + z + (1 | g)", DATA, WEIGHTS).specs[0])
    monkeypatch.setattr(native, "assemble", None)
    large = Program(SampleModel("y ~ x + (1 | g)", survey(1, clusters=30, most=2000), WEIGHTS).specs[0])
    assert (large.source, large.backend.room) == ("memory", small.backend.room)
    before = large.density(large.start)[0]
    for name in ("X", "y", "offset", "Z0"):
        large.spec.data[name][:] = np.nan
    assert large.density(large.start)[0] == before


LOAD = """
import sys
from helpers import survey
from samplemodel import SampleModel
from samplemodel.bayes.engine.program import Program
program = Program(SampleModel("y ~ x + (1 | g)", survey()).specs[0])
print(program.source, "pymc" in sys.modules, program.density(program.start)[0])
"""


@pytest.mark.slow
def test_the_disk_cache_is_harmless_in_any_state(tmp_path):
    def load(*folders):
        options = {"cwd": ROOT / "tests", "stdout": subprocess.PIPE, "text": True}
        runs = [
            subprocess.Popen([sys.executable, "-c", LOAD], env=os.environ | {"SAMPLEMODEL_CACHE": str(f)}, **options)
            for f in folders
        ]
        return [run.communicate()[0].split() for run in runs]

    first, second = load(tmp_path, tmp_path)
    assert first[2] == second[2]
    assert load(tmp_path) == [["disk", "False", first[2]]]
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-100] + bytes(100))
    assert load(tmp_path, file / "unwritable") == [["compiled", "True", first[2]]] * 2


def test_stale_code_is_never_found(tmp_path, monkeypatch):
    monkeypatch.setenv("SAMPLEMODEL_CACHE", str(tmp_path))
    cache.write("model", b"code")
    assert cache.read("model") == b"code"
    (old,) = tmp_path.iterdir()
    monkeypatch.setattr(cache, "_environment", lambda: "another version")
    assert cache.read("model") is None
    old.rename(cache._path("model"))
    assert cache.read("model") is None


@pytest.mark.parametrize("mode", [0o664, 0o646])
def test_code_that_others_may_write_is_never_loaded(tmp_path, monkeypatch, mode):
    monkeypatch.setenv("SAMPLEMODEL_CACHE", str(tmp_path))
    usual = os.umask(0)
    try:
        cache.write("model", b"code")
    finally:
        os.umask(usual)
    assert cache.read("model") == b"code"
    cache._path("model").chmod(mode)
    assert cache.read("model") is None


def test_code_of_another_owner_or_outside_a_windows_profile_is_never_loaded(tmp_path, monkeypatch):
    stranger = os.stat_result((0o100644, 0, 0, 1, os.geteuid() + 1, 0, 0, 0, 0, 0))
    assert not cache._is_private(tmp_path, stranger)
    monkeypatch.setenv("HOME", str(tmp_path / "profile"))
    monkeypatch.setattr(cache, "sys", SimpleNamespace(platform="win32"))
    assert cache._is_private(tmp_path / "profile" / "AppData" / "code.bin", stranger)
    assert not cache._is_private(tmp_path / "public" / "code.bin", stranger)


def test_every_c_function_that_the_compiler_calls_is_looked_for():
    called = {name.removeprefix("llvm.").removesuffix(".f64") for name in scalars._LIBRARY.values()}
    assert called <= set(native.C_FUNCTIONS)


@given(st.integers(1, 700), st.integers(1, 9), st.integers(0, 99))
@settings(max_examples=4)
def test_products_and_scatters_of_any_length(rows, columns, seed):
    rng = np.random.default_rng(seed)
    A, v, cluster = pt.dmatrix(), pt.dvector(), rng.integers(0, columns, rows)
    X, beta = rng.normal(size=(rows, columns)), rng.normal(size=columns)
    outputs = {A @ v: (rows,), (A @ v) @ A: (columns,), pt.inc_subtensor(v[cluster], A @ v): (columns,)}
    expected = [X @ beta, X @ beta @ X, beta + np.bincount(cluster, X @ beta, columns)]
    for found, wanted in zip(compiled([A, v], outputs, X, beta)[1], expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-9)
