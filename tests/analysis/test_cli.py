import re
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from helpers import PISA, PISA_DESIGN, SIMPLE, WEIGHTS, cases, python, survey

from samplemodel import Bootstrap, Design, ReplicateWeights, el, load, pml, pw
from samplemodel.simulate.studies.schools import TRUTH

DATA = survey()
FLAGS = ["--cluster-weight", "wc", "--unit-weight", "wu"]


def estimates(method):
    table = pd.read_csv("out/estimates.csv")
    return table[table.method == method][["estimate", "se", "lower", "upper"]]


@pytest.mark.parametrize("seed", cases([1, 2, 3, 4], slow=[2, 3, 4]))
def test_the_demo_shows_the_bias_of_ignoring_the_design(seed, cli):
    code, out, _ = cli("demo", "--out", "out", "--seed", seed)
    assert code == 0
    assert re.search(r"var\(school\) +calibrated +132\.2.*\n +sample-model.*\n +ignorable.*\n +pw.*\n +el", out)
    assert "The design mattered" in out
    verdicts = pd.read_csv("out/checks.csv").verdict
    assert f"It passes {(verdicts == 'ok').sum()} of {len(verdicts)}." in " ".join(out.split())
    assert len(pd.read_csv("out/predictions.csv")) == len(pd.read_csv("out/frame.csv"))
    answer, ignoring = (estimates(method).set_axis(list(TRUTH)) for method in ("calibrated", "ignorable"))
    clear = ["Intercept", "region2", "age2", "var(school)", "var(residual)"]
    error, bias = ((table.estimate - pd.Series(TRUTH)).abs()[clear] for table in (answer, ignoring))
    assert (error < bias).all()
    assert (bias > 2 * ignoring.se[clear]).all()
    np.testing.assert_allclose(load("out/fit.nc").summary().iloc[:, :4], estimates("sample-model"))


@pytest.mark.expects("has the moment estimate")
@pytest.mark.slow
def test_the_pisa_command(cli, shared, pisa):
    flags = ["--cluster-weight", "wnrschbw", "--overall-weight", "w_fstuwt", "--out", "out", "--seed", 1]
    code, out, _ = cli("fit", shared / "data" / "pisa2000.csv", PISA, *flags)
    diagnostics = load("out/fit.nc").diagnostics().iloc[0]
    assert (code, diagnostics.divergences, diagnostics.r_hat <= 1.01) == (0, 0, True)
    np.testing.assert_allclose(estimates("el"), el(PISA, pisa, PISA_DESIGN).summary(), rtol=1e-6)
    opening = out.split("\n\n\n")[0].splitlines()
    assert (len(opening) <= 24, max(map(len, out.splitlines()))) == (True, 80)
    assert [line.split()[0] for line in opening[7:16]] == list(load("out/fit.nc").summary().index)
    assert ("do not trust" in out, "Warning" in out) == (False, False)
    code, out, _ = cli(
        "fit",
        shared / "data" / "pisa2000.csv",
        "pass_read ~ female + isei + (1 | id_school)",
        "--family",
        "bernoulli",
        *flags,
    )
    assert (code, set(pd.read_csv("out/estimates.csv").method)) == (
        0,
        {"calibrated", "sample-model", "ignorable", "pml"},
    )
    assert "outcome: cluster totals" in set(pd.read_csv("out/checks.csv").check)


@pytest.mark.expects("There are only")
def test_flags_reach_the_estimators(cli):
    data = DATA.assign(
        pv1=DATA.y, pv2=DATA.y + DATA.x**2 / 9, **{f"r{k + 1}": DATA.wc * (DATA.top != k) for k in range(10)}
    )
    data.to_csv("data.csv", index=False)
    names = [f"r{k}" for k in range(1, 11)]
    cases = [
        (
            "pw",
            SIMPLE,
            [*FLAGS, "--scaling", "none", "--bootstrap", 20, "--seed", 3],
            pw(SIMPLE, data, WEIGHTS, scaling="none", replication=Bootstrap(20, seed=3)),
        ),
        (
            "pw",
            SIMPLE,
            [*FLAGS, "--replicate-weights", "r1..10", "--replicate-method", "jackknife"],
            pw(SIMPLE, data, WEIGHTS, replication=ReplicateWeights(names, "jackknife")),
        ),
        (
            "el",
            SIMPLE,
            [*FLAGS, "--known-mean", "x=0", "--plausible-values", "pv1,pv2"],
            el(SIMPLE, data, WEIGHTS, known_means={"x": 0}, plausible_values=["pv1", "pv2"]),
        ),
        (
            "pml",
            "y ~ x + (1 | top/g)",
            ["--cluster-weight", "g=wc,top=wt"],
            pml("y ~ x + (1 | top/g)", data, Design(cluster_weight={"g": "wc", "top": "wt"})),
        ),
    ]
    for method, formula, flags, expected in cases:
        assert cli("fit", "data.csv", formula, *flags, "--methods", f"{method}", "--out", "out")[0] == 0
        np.testing.assert_allclose(estimates(method), expected.summary(), rtol=1e-6)
    cli("fit", "data.csv", SIMPLE, *FLAGS, "--methods", "pml,pairwise,wee", "--unit-stratum", "stratum", "--out", "out")
    assert set(pd.read_csv("out/estimates.csv").method) == {"pml", "pairwise", "wee"}


def test_a_cluster_file_and_missing_codes(cli):
    pupils = DATA.drop(columns=["wc", "z"]).assign(g=DATA.g.map("{:03d}".format), x=DATA.x.mask(DATA.index < 2, 9))
    pupils.to_csv("pupils.csv", index=False, sep=";", decimal=",")
    DATA.groupby("g")[["wc", "z"]].first().to_stata("schools.dta")
    code, _, err = cli(
        "fit",
        "pupils.csv",
        SIMPLE,
        *FLAGS,
        "--cluster-file",
        "schools.dta",
        "--missing",
        9,
        "--methods",
        "pw",
        "--out",
        "out",
    )
    assert (code, "Dropped 2 of" in err) == (0, True)
    np.testing.assert_allclose(estimates("pw"), pw(SIMPLE, DATA[2:], WEIGHTS).summary(), rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.csv", SIMPLE], "No such file"),
        (["data.csv", "y ~ strata + (1 | g)"], "Did you mean 'stratum'"),
        (["data.csv", SIMPLE, "--cluster-weight", "wu"], "varies within"),
        (["data.csv", SIMPLE, "--unit-weight", "x"], f"in row {np.argmax(DATA.x < 0) + 2}."),
        (["data.csv", SIMPLE, "--methods", "pwl"], "Did you mean 'pw'"),
        (["data.csv", "b ~ x + (1 | g)", "--methods", "el", "--family", "bernoulli"], "Gaussian outcome only"),
        (["data.csv", SIMPLE, "--out", "data.csv/out"], "Cannot write"),
        (["data.csv", SIMPLE, "--frame", "data.csv", "--no-census"], "duplicate ids"),
        (["data.csv", SIMPLE, "--draws", "0"], "draws must be"),
        (["data.csv", SIMPLE, "--known-mean", "x=50"], "convex hull"),
    ],
)
def test_bad_input_exits_2_with_one_message_before_sampling(cli, monkeypatch, arguments, message):
    monkeypatch.setattr("samplemodel.api.sample_model.sample_posterior", None)
    code, out, err = cli("fit", *arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_help_and_pw_import_nothing_heavy():
    code = """
import sys
from samplemodel.cli import main
main(["--help"])
assert "pandas" not in sys.modules
import pandas as pd
from samplemodel import pw
print(pw("y ~ 1 + (1 | g)", pd.DataFrame({"y": range(60), "g": [k // 3 for k in range(60)]})))
print(sorted({"pymc", "pytensor", "matplotlib", "arviz", "nutpie"} & set(sys.modules)))
"""
    assert python(code).stdout.endswith("[]\n")


def test_ctrl_c_stops_sampling_and_leaves_earlier_results(cli, tmp_path):
    cli("fit", "data.csv", SIMPLE, *FLAGS, "--methods", "pw", "--out", "out")
    before = {file.name: file.read_bytes() for file in (tmp_path / "out").iterdir()}
    code = """
import signal, sys
from samplemodel.bayes.engine import nuts
from samplemodel.cli import main
signal.alarm(120)  # Should the test go wrong, the sampler must not run on.
wait = nuts._wait
nuts._wait = lambda sampler: print("sampling", flush=True) or wait(sampler)
main(sys.argv[1:])
"""
    arguments = [
        "fit",
        "data.csv",
        SIMPLE,
        *FLAGS,
        "--tune",
        "1000000",
        "--cores",
        "1",
        "--out",
        "out",
    ]
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    }
    with subprocess.Popen([sys.executable, "-c", code, *arguments], **options) as process:
        assert process.stdout.readline() == "sampling\n"
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=30) == 130
        assert "Traceback" not in process.stderr.read()
    assert before == {file.name: file.read_bytes() for file in (tmp_path / "out").iterdir()}


def test_a_workbook_with_coded_values_gives_the_clean_estimates(cli):
    with pd.ExcelWriter("book.xlsx") as book:
        DATA.drop(columns="wc").assign(x=DATA.x.mask(DATA.index == 2, -8)).to_excel(book, sheet_name="pupils")
        DATA.groupby("g").wc.first().to_excel(book, sheet_name="schools")
    sheets = ["--sheet", "pupils", "--cluster-file", "book.xlsx", "--cluster-sheet", "schools"]
    cli("fit", "book.xlsx", SIMPLE, *FLAGS, *sheets, "--missing", "x=-9..-7", "--methods", "pw", "--out", "out")
    np.testing.assert_allclose(estimates("pw"), pw(SIMPLE, DATA.drop(2), WEIGHTS).summary())


def test_the_command_does_not_reassure_falsely(cli, tmp_path):
    code, _, err = cli("fit", "data.csv", SIMPLE, "--strata", "top", "--strata", "g")
    assert (code, "--strata is given more than once" in err) == (2, True)
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "predictions.csv").touch()
    _, out, err = cli("fit", "data.csv", SIMPLE, "--unit-weight", "wu", "--methods", "pw", "--out", "out")
    assert "whether the selection of clusters mattered is not known" in " ".join(out.split())
    assert "predictions.csv in 'out' come from an earlier run" in err
