"""A full disk, a damaged file, a failing page or a strange setting loses nothing."""

import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import SIMPLE, WEIGHTS, python, quick, survey
from hypothesis import given
from hypothesis import strategies as st

from samplemodel import Bootstrap, InputError, SampleModel, load, model_table, pml, pw
from samplemodel.bayes import posterior
from samplemodel.bayes.engine import cache
from samplemodel.core.errors import LimitError

POSIX = pytest.mark.skipif(os.name == "nt", reason="needs a limit on the size of files")
FIT = ["fit", "data.csv", SIMPLE, "--methods", "ignorable", "--chains", "2", "--cores", "1", "--quiet", "--out", "out"]


def with_full_disk(size, *words):
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    command = [sys.executable, "-B", "-m", "samplemodel", *words]
    return subprocess.run(command, capture_output=True, text=True, preexec_fn=limit, check=False)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@POSIX
@pytest.mark.short_run
def test_a_full_disk_leaves_the_earlier_results_and_prints_the_report(cli, tmp_path):
    assert cli(*FIT, "--seed", 1)[0] == 0
    earlier = contents(tmp_path / "out")
    run = with_full_disk(int(0.9 * len(earlier["fit.nc"])), *FIT, "--seed", "2")
    assert (run.returncode, "Traceback" in run.stderr) == (2, False)
    assert "Cannot write" in run.stderr
    assert "var(residual)" in run.stdout
    assert contents(tmp_path / "out") == earlier


@POSIX
@pytest.mark.slow
def test_a_study_whose_disk_fills_is_told_to_resume(tmp_path, cli):
    words = ["study", "pml-logistic", "--replicates", "2", "--jobs", "1", "--quiet", "--out", "out"]
    run = with_full_disk(2000, *words)
    assert (run.returncode, "Traceback" in run.stderr) == (2, False)
    assert "run again to resume" in run.stderr


def test_a_failing_page_costs_no_number(cli, tmp_path, monkeypatch):
    from samplemodel.analysis.analysis import Analysis

    words = ["fit", "data.csv", SIMPLE, "--methods", "pw", "--out", "out"]
    cli(*words)
    earlier = contents(tmp_path / "out")
    monkeypatch.setattr(Analysis, "html", lambda *_: 1 / 0)
    code, out, err = cli(*words, "--cluster-weight", "wc")
    now = contents(tmp_path / "out")
    assert (code, "var(residual)" in out, "report.html failed" in err) == (1, True, True)
    assert now["estimates.csv"] != earlier["estimates.csv"]
    assert (now["earlier-report.html"], "report.html" in now) == (earlier["report.html"], False)


@pytest.fixture(scope="module")
def fit():
    return quick(SIMPLE, survey(), draws=1000)


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    fit.save(path := tmp_path_factory.mktemp("saved") / "fit.nc")
    return path


@given(st.floats(0, 0.99), st.sampled_from([1, 512]))
def test_damage_anywhere_in_a_saved_fit_is_refused(saved, place, length):
    content = bytearray(saved.read_bytes())
    start = int(place * len(content))
    content[start : start + length] = bytes(byte ^ 85 for byte in content[start : start + length])
    (damaged := saved.with_name("damaged.nc")).write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        load(damaged)


def test_every_count_has_a_limit():
    model = SampleModel(SIMPLE, survey())
    for name in ("draws", "tune", "chains", "cores"):
        with pytest.raises(LimitError, match="above the limit"):
            model.fit(**{name: 1_234_567_890})
    for run in (
        lambda: Bootstrap(1_234_567_890),
        lambda: pml("b ~ x + (1 | g)", survey(), family="bernoulli", points=10**9),
    ):
        with pytest.raises(LimitError, match="limit"):
            run()


@pytest.mark.short_run
def test_sampling_goes_on_only_if_the_draws_were_not_fixed(monkeypatch):
    model, settings = SampleModel(SIMPLE, survey()), {"chains": 2, "cores": 1, "seed": 1, "progress": False}
    assert len(model.fit(**settings).draws("x")) == 2000
    lengths = iter([True, False])
    monkeypatch.setattr(posterior.Posterior, "needs_more_draws", property(lambda _: next(lengths, True)))
    longer = model.fit(**settings)
    assert len(longer.draws("x")) == 4000
    assert any("2,000 were made" in note.text for note in longer.notes)
    assert len(model.fit(draws=1000, **settings).draws("x")) == 2000
    assert len(model.fit(**settings).draws("x")) == 16000


def test_loo_pit_says_why_it_cannot_work(fit):
    import arviz

    with pytest.raises(InputError, match="log-likelihood for each row"):
        arviz.loo_pit(fit.to_idata(posterior_predictive=True), **{"y": "y"} if arviz.__version__ < "1" else {})


def test_signs_in_labels_become_latex():
    data = survey().assign(age=lambda d: np.resize(["18-64", "≥65", "≤17 ± 1"], len(d)))
    table = model_table(pw("y ~ age + (1 | g)", data, WEIGHTS)).to_latex()
    assert table.isascii()
    assert r"\geq" in table


def test_a_tilde_in_the_caches_path_is_the_home_folder(tmp_path, monkeypatch):
    for name, value in {"HOME": tmp_path, "USERPROFILE": tmp_path, "SAMPLEMODEL_CACHE": "~/models"}.items():
        monkeypatch.setenv(name, str(value))
    cache.write("key", b"content")
    assert cache.read("key") == b"content"
    assert any((tmp_path / "models").iterdir())


@pytest.mark.slow
def test_pytensors_single_precision_is_not_ours():
    code = """
from helpers import SIMPLE, quick, survey
print(quick(SIMPLE, survey()).draws("x").dtype)"""
    settings = {"PYTENSOR_FLAGS": "floatX=float32", "SAMPLEMODEL_CACHE": "", "PYTHONPATH": os.pathsep.join(sys.path)}
    assert python(code, env=os.environ | settings).stdout.strip() == "float64"


@pytest.mark.slow
def test_a_studys_workers_know_the_users_family():
    run = python("""
import numpy as np, pandas as pd
from samplemodel import pml, register_family
from samplemodel.population.families import get_family
from samplemodel.simulate import Scenario, run_study

register_family(type("Own", (type(get_family("poisson")),), {"name": "own"}))
g = np.arange(200) // 8
draw = lambda _, rng: pd.DataFrame({"g": g, "y": rng.poisson(np.exp(rng.normal(1, 0.6, 25))[g])})
estimators = {"pml": lambda data, seed: pml("y ~ 1 + (1 | g)", data, family="own")}
scenario = Scenario("own", None, draw, estimators, {"Intercept": 1}, 3)
one, two = (run_study(scenario, jobs=jobs, progress=False).table for jobs in (1, 2))
print(len(one), np.allclose(one["bias"], two["bias"]))
""")
    assert run.stdout.split() == ["1", "True"], run.stderr


def test_an_earlier_runs_file_is_left_alone_with_a_warning(cli, tmp_path):
    (earlier := tmp_path / "out" / "predictions.csv").parent.mkdir()
    earlier.write_text("earlier")
    code, out, err = cli("fit", "data.csv", SIMPLE, "--methods", "pw", "--out", "out")
    assert (code, earlier.read_text()) == (0, "earlier")
    assert "Warning: predictions.csv in 'out' come from an earlier run" in err
    assert ("var(residual)" in out, "var(residual)" in err) == (True, False)
