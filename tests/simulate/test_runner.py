import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import SIMPLE, WEIGHTS, quick, survey

from samplemodel import Design, FlexibleSize, InputError, LognormalSize, SampleModelError, SampleModelWarning, pw
from samplemodel.simulate import STUDIES, Scenario, Study, named_study, recovery_study, run_study
from samplemodel.simulate.study import run_replicate


def toy(sd=2.0, before=lambda seed: None):
    """The mean of 25 normal values, with a 50% interval. Nested functions reach workers by value."""

    def mean(data, seed):
        before(seed)
        arm = 0.67449 * sd / 5
        return pd.DataFrame(
            {"estimate": data.mean(), "se": sd / 5, "lower": data.mean() - arm, "upper": data.mean() + arm}, ["mu"]
        )

    return Scenario("toy", lambda rng: 3.0, lambda mu, rng: rng.normal(mu, sd, 25), {"mean": mean}, {"mu": 3.0})


def run(study, **options):
    return run_study(study, progress=False, **{"jobs": 1} | options)


def test_figures_and_their_monte_carlo_errors():
    published = pd.DataFrame(
        [["toy", "mean", "mu", "coverage", "60.0", 1000]], columns=named_study("rhc").published.columns
    )
    result = run(Study("toy", [toy()], published), replicates=1000)
    row = result.table.iloc[0]
    np.testing.assert_allclose(
        [row.bias_mcse, row.coverage_mcse, row.rmse_mcse], np.array([0.4, 50, 0.4 / 2**0.5]) / 1000**0.5, rtol=0.15
    )
    for name, expected in (("bias", 0), ("rmse", 0.4), ("coverage", 50), ("lower_miss", 25), ("variance_bias", 0)):
        assert abs(row[name] - expected) < 4 * row[f"{name}_mcse"]
    assert row.coverage_published == 60
    assert result.published.gap.item() == pytest.approx((row.coverage - 60) / (2**0.5 * 50 / 1000**0.5), rel=0.02)


@pytest.mark.expects("replicates failed", "missed a convergence threshold")
def test_failed_and_unconverged_replicates_are_counted():
    def unreliable(seed):
        import warnings

        from samplemodel import ConvergenceWarning

        if seed % 3 == 0:
            raise ZeroDivisionError("bad luck")
        warnings.warn("slow", ConvergenceWarning, stacklevel=1)

    result = run(toy(before=unreliable), replicates=30)
    row = result.table.iloc[0]
    assert (row.replicates + row.failed, row.unconverged) == (30, row.replicates)
    assert f"{row.failed} replicates failed in mean: ZeroDivisionError: bad luck" in repr(result)


def test_resuming_loses_nothing_and_counts_nothing_twice(tmp_path):
    run(toy(), replicates=10, out=tmp_path)
    journal = tmp_path / "replicates.jsonl"
    lines = journal.read_text().split("\n")
    journal.write_text("\n".join([*lines[:8], lines[3], lines[8][:40]]))
    pd.testing.assert_frame_equal(run(toy(), replicates=20, out=tmp_path).table, run(toy(), replicates=20).table)
    assert pd.read_csv(tmp_path / "summary.csv").replicates.item() == 20
    for study, options, message in (
        (toy(), {"seed": 2}, "seed 1"),
        (toy(sd=3), {}, "other populations"),
        (replace(toy(), design=lambda mu, rng: rng.normal(mu, 2, 26)), {}, "other populations"),
        (toy(), {"replicates": 5}, "already holds 20"),
    ):
        with pytest.raises(InputError, match=message):
            run(study, out=tmp_path, **{"replicates": 20} | options)


def dying_once(marker):
    def die(seed):
        if seed % 4 == 0 and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)

    return die


@pytest.mark.slow
def test_local_workers_give_the_same_figures_though_one_dies(tmp_path):
    found = run(toy(before=dying_once(str(tmp_path / "died"))), replicates=40, jobs=2)
    assert (tmp_path / "died").exists()
    pd.testing.assert_frame_equal(found.table, run(toy(), replicates=40).table)


@pytest.mark.slow
def test_a_replicate_that_kills_its_worker_is_counted_and_never_runs_in_the_parent(tmp_path):
    seeds, parent = [], os.getpid()
    run(toy(before=seeds.append), replicates=6)

    def die(seed, fatal=seeds[-1]):
        assert os.getpid() != parent
        if seed == fatal:
            os._exit(1)

    run(toy(before=die), replicates=5, jobs=2, out=tmp_path)
    with pytest.warns(SampleModelWarning, match="its worker process died"):
        resumed = run(toy(before=die), replicates=6, jobs=2, out=tmp_path)
    assert resumed.table.failed.item() == 1
    assert len((tmp_path / "replicates.jsonl").read_text().split("\n")[1:]) == 5


@pytest.mark.slow
def test_a_study_whose_workers_always_die_stops():
    with pytest.raises(SampleModelError, match="keep dying"):
        run(toy(before=lambda seed: os._exit(1)), replicates=20, jobs=2)


ORPHANS = """
import os, sys, time
from samplemodel.simulate import Scenario, run_study

class AsOnWindows:
    # Unpickled in the worker, where the parent's id then never changes.
    def __reduce__(self):
        return exec, ("import os; os.getppid = lambda parent=os.getppid(): parent",)

def wait(data, seed, windows=AsOnWindows()):
    print("working", flush=True)
    time.sleep(100)

run_study(Scenario("s", lambda rng: 0, lambda *_: 0, {"wait": wait}, {}), replicates=1, jobs=2, progress=False)
"""


def test_workers_end_with_a_killed_parent_though_its_id_stays():
    with subprocess.Popen([sys.executable, "-c", ORPHANS], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        assert parent.stdout.readline() == b"working\n"
        parent.kill()
        # The output stays open for as long as a worker lives.
        assert parent.communicate(timeout=50)[0] == b""


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_figures_though_a_worker_dies(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    from samplemodel.bayes.engine.nuts import run_nuts

    monkeypatch.setattr("samplemodel.bayes.sampling.run_nuts", run_nuts)  # The workers know nothing of --stream.

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, local_directory=str(tmp_path), **options) as cluster:
        remote = partial(run_study, scheduler=cluster.scheduler_address, progress=False)
        found = remote(toy(before=dying_once(str(tmp_path / "died"))), replicates=40)
        assert (tmp_path / "died").exists()
        pd.testing.assert_frame_equal(found.table, run(toy(), replicates=40).table)

        scenario = named_study("pms").scenarios[0]
        scenario = replace(scenario, estimators={"SM": scenario.estimators["SM"]})
        pd.testing.assert_frame_equal(remote(scenario, replicates=6).table, run(scenario, replicates=6).table)
        with Client(cluster) as client:
            loaded = client.run(
                lambda: len(getattr(sys.modules.get("samplemodel.bayes.engine.native_backend"), "_loaded", ()))
            )
        assert max(loaded.values()) == 1


@pytest.mark.slow
def test_a_killed_command_resumes(tmp_path):
    command = [sys.executable, "-m", "samplemodel", "study", "rhc", "--replicates", "12", "--out", str(tmp_path)]
    process, journal = (
        subprocess.Popen([*command, "--jobs", "2"], stderr=subprocess.DEVNULL),
        tmp_path / "replicates.jsonl",
    )
    while not journal.exists() and process.poll() is None:
        time.sleep(0.01)
    process.send_signal(signal.SIGKILL)
    assert process.wait() == -signal.SIGKILL
    assert "[94.8]" in subprocess.run([*command, "--jobs", "1"], capture_output=True, text=True, check=True).stdout
    keys = [(r["scenario"], r["replicate"]) for r in map(json.loads, filter(None, journal.read_text().split("\n")))]
    assert len(keys) == len(set(keys)) == 72
    np.testing.assert_allclose(pd.read_csv(tmp_path / "summary.csv").rmse, run("rhc", replicates=12).table.rmse)


@pytest.mark.parametrize("name", STUDIES)
def test_each_study_gives_what_its_paper_published(name):
    study = named_study(name)
    assert set(study.published.scenario) == {scenario.name for scenario in study.scenarios}
    scenario = study.scenarios[-1]
    found = run_replicate(scenario, 0, 1)["methods"]
    for row in study.published[study.published.scenario == scenario.name].itertuples():
        assert np.isfinite(found[row.method]["values"][row.parameter][1])


@pytest.mark.parametrize("cluster_selection", ["auto", pytest.param(FlexibleSize("size"), marks=pytest.mark.slow)])
@pytest.mark.expects("missed a convergence threshold")
def test_a_study_of_ones_own_fit(cluster_selection, tmp_path):
    fit = quick(SIMPLE, survey(clusters=100), WEIGHTS, cluster_selection=cluster_selection)
    for _ in range(2):
        table = recovery_study(
            fit, ["sample-model", "ignorable"], replicates=10, jobs=1, progress=False, out=tmp_path
        ).table
    table = table.set_index(["method", "parameter"])
    assert (table.loc["sample-model"].bias.abs() < 4.5 * table.loc["sample-model"].bias_mcse).all()
    assert table.bias["ignorable", "Intercept"] > 4.5 * table.bias_mcse["ignorable", "Intercept"]


@pytest.mark.short_run
def test_ones_own_design_keeps_its_categories_and_certain_clusters():
    data = survey(clusters=60).assign(p=lambda d: np.minimum(d["size"] / 200, 1), kind=lambda d: (d.g == 0) * 1)
    fit, seen = quick("y ~ C(kind) + (1 | g)", data, Design(cluster_prob="p")), []
    estimators = {"pw": lambda data, seed: seen.append(data) or pw("y ~ 1 + (1 | g)", data)}
    recovery_study(fit, estimators, replicates=30, jobs=1)
    assert [(sample.kind.max(), sample["simulated cluster probability"].max()) for sample in seen] == [(1, 1)] * 30
    with pytest.raises(InputError, match="is a covariate"):
        recovery_study(quick("y ~ size + (1 | g)", data, WEIGHTS, cluster_selection=LognormalSize("size"), draws=20))


@pytest.mark.expects("missed a convergence threshold")
def test_a_study_of_a_stratified_fit(school_fit):
    table = recovery_study(school_fit, ["pw", "ignorable"], replicates=8, jobs=1, progress=False).table.set_index(
        ["parameter", "method"]
    )
    assert abs(table.relative_bias["var(residual)", "pw"]) < 8 < table.relative_bias["var(residual)", "ignorable"]


@pytest.mark.slow
def test_the_sample_model_covers_on_a2_b2():
    scenario = named_study("pms").scenarios[-1]
    table = run(replace(scenario, estimators={"SM": scenario.estimators["SM"]}), jobs=None).table
    assert ((table.coverage - 95).abs() < 3 * table.coverage_mcse).all()
