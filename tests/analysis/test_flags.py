"""Each flag gives what its argument gives in Python."""

import shlex
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import SIMPLE, WEIGHTS, survey

from samplemodel import Design, JackknifeZones, LognormalSize, cml, compare_splits, direct, load, pml, pw, wee
from samplemodel.analysis.extra_tables import BY_NAME
from samplemodel.analysis.methods import METHODS
from samplemodel.command.base import FAMILY_NAMES
from samplemodel.command.fit import fit
from samplemodel.population.families import FAMILIES

pytestmark = pytest.mark.expects("There are only")
LEVELS = ["low", "middle, or so", "high"]
ORDER = shlex.quote('low,"middle, or so",high')
DATA = survey().assign(
    h=lambda d: np.minimum(d.g // 13, 3),
    keep=lambda d: 1 * (d.g % 3 > 0),
    psus=90,
    w=lambda d: d.wc * d.wu,
    zone=lambda d: d.g // 2,
    half=lambda d: d.g % 2,
    y1=lambda d: d.y,
    y2=lambda d: d.y + np.cos(d.index),
    x1=lambda d: d.x,
    x2=lambda d: d.x + np.sin(d.index) / 3,
    grade=lambda d: np.array(LEVELS)[d.stratum],
    n=lambda d: 60 + d.g,
)
IMPUTED = [DATA, DATA.assign(x=DATA.x2)]
BOTH = "--cluster-weight wc --unit-weight wu"
CASES = {
    "subset": (
        SIMPLE,
        f"{BOTH} --strata h --subset keep --fpc psus --lonely-psu adjust",
        lambda: pw(SIMPLE, DATA, Design(**WEIGHTS.given(), strata="h", subset="keep", fpc="psus", lonely_psu="adjust")),
    ),
    "one weight": (SIMPLE, "--overall-weight w", lambda: pw(SIMPLE, DATA, Design(overall_weight="w"))),
    "split": (
        SIMPLE,
        "--overall-weight w --weight-split 0.5",
        lambda: pw(SIMPLE, DATA, Design(overall_weight="w", weight_split=0.5)),
    ),
    "zones": (
        SIMPLE,
        f"{BOTH} --jackknife-zones zone,half --half-jackknife",
        lambda: pw(SIMPLE, DATA, WEIGHTS, replication=JackknifeZones("zone", "half", full=False)),
    ),
    "plausible values": (
        SIMPLE,
        f"{BOTH} --plausible-values y1..2 --plausible-values x=x1,x2",
        lambda: pw(SIMPLE, DATA, WEIGHTS, plausible_values={"y": ["y1", "y2"], "x": ["x1", "x2"]}),
    ),
    "imputed files": (SIMPLE, f"{BOTH} --imputed-file second.csv", lambda: pw(SIMPLE, IMPUTED, WEIGHTS)),
    "cml": (SIMPLE, BOTH, lambda: cml(SIMPLE, DATA, WEIGHTS)),
    "ordinal": (
        "grade ~ x + (1 | g)",
        f"{BOTH} --family ordinal --response-order {ORDER}",
        lambda: pml("stratum ~ x + (1 | g)", DATA, WEIGHTS, family="ordinal"),
    ),
    "binomial": (
        "cbind(c, stratum + 1) ~ x + (1 | g)",
        f"{BOTH} --family binomial",
        lambda: pml("cbind(c, stratum + 1) ~ x + (1 | g)", DATA, WEIGHTS, family="binomial"),
    ),
    "units of wee": (
        SIMPLE,
        f"{BOTH} --within korn-graubard --units n",
        lambda: wee(SIMPLE, DATA, WEIGHTS, within="korn-graubard", units="n"),
    ),
}


@pytest.fixture
def run(cli):
    DATA.to_csv("data.csv", index=False)
    IMPUTED[1].to_csv("second.csv", index=False)
    return lambda formula, flags, file="data.csv": cli("fit", file, formula, *shlex.split(flags), "--out", "out")


def assert_written(name, expected):
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(pd.read_csv(f"out/{name}.csv")[columns], expected[columns], rtol=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_a_flag_gives_what_its_argument_gives(run, case):
    formula, flags, make = CASES[case]
    expected = make()
    code, _, err = run(formula, f"{flags} --methods {expected.method}")
    assert code == 0, err
    assert_written("estimates", expected.summary())


def test_stacked_imputations(run):
    pd.concat(IMPUTED, keys=[1, 2], names=["m", None]).reset_index(0).to_csv("stacked.csv", index=False)
    run(SIMPLE, f"{BOTH} --imputation m --methods pw", "stacked.csv")
    assert_written("estimates", pw(SIMPLE, IMPUTED, WEIGHTS).summary())


def test_a_part_of_a_series_is_noticed_though_only_its_columns_are_read(run):
    DATA.assign(y3=DATA.y).to_csv("data.csv", index=False)
    assert "the data also have y3" in run(SIMPLE, f"{BOTH} --plausible-values y1..2 --methods pw")[2]


def test_the_tables_after_the_fit(run, tmp_path):
    formula, design = "b ~ x + z + (1 | g)", Design(overall_weight="w")
    asked = "--contrast 'x - z' --test 'x;z' --marginal-means x --at=-1,1 --model-table latex --by keep"
    flags = f"--overall-weight w --family bernoulli --methods pml --level 0.9 --tables {','.join(BY_NAME)}"
    code, out, err = run(formula, f"{flags} {asked}")
    assert code == 0, err
    result = pml(formula, DATA, design, family="bernoulli")
    expected = {
        "contrasts": result.contrast("x - z", 0.9),
        "marginal_means": result.marginal_means("x", [-1, 1], 0.9),
        "coefficients": result.coefficients(0.9),
        "ratios": result.odds_ratios(0.9),
        "icc": result.icc(0.9),
        "r2": result.r2(0.9),
        "marginal_effects": result.marginal_effects(0.9),
        "direct": direct("b", DATA, Design(overall_weight="w", psu="g"), by="keep").summary(0.9),
        "splits": compare_splits(formula, DATA, design, family="bernoulli", level=0.9).table,
    }
    for name, table in expected.items():
        assert_written(name, table)
    assert pd.read_csv("out/tests.csv").p_value.item() == pytest.approx(result.test(["x", "z"]).p_value)
    np.testing.assert_allclose(pd.read_csv("out/fitted.csv").residual, result.residuals(), atol=1e-6)
    np.testing.assert_allclose(pd.read_csv("out/cluster_effects.csv").se, result.cluster_effects().se, rtol=1e-5)
    assert "tabular" in (tmp_path / "out" / "table.tex").read_text(encoding="utf-8")
    assert "x - z" in out


@pytest.mark.expects("not taken as the number of units", "have no number of units", "more alike than the model")
@pytest.mark.expects("weights add up to")
@pytest.mark.short_run
def test_prediction_flags(run):
    census = pd.concat([DATA.assign(y=np.nan)] * 8)[["g", "x", "z", "top"]].assign(people=lambda d: 1 + d.g % 3)
    census.to_csv("census.csv", index=False)
    flags = "--frame census.csv --by top --census-weights people --quantity quantile --probability 0.3"
    code, out, err = run(SIMPLE, f"{BOTH} --methods sample-model --no-check --draws 200 --chains 2 --seed 1 {flags}")
    assert code == 0, err
    options = {"by": "top", "weights": "people", "quantity": "quantile", "probability": 0.3, "progress": False}
    assert_written("predictions", load("out/fit.nc").predict(census, **options))
    assert "Small-area predictions" in out


def test_each_level_takes_its_own_selection_model(run, monkeypatch):
    seen = {}
    monkeypatch.setattr("samplemodel.analysis.run.run_steps", lambda *given, **named: seen.update(named) or sys.exit(7))
    flags = "--size g=size --cluster-selection top=none --transform log --shift 9 --backend pymc --exact"
    assert run("y ~ x + (1 | top/g)", f"{flags} --benchmark a=1,b=2.5 --benchmark-by kind --partial")[0] == 7
    assert seen["cluster_selection"] == {"g": LognormalSize("size"), "top": None}
    assert [seen[name] for name in ("transform", "shift", "backend", "exact", "partial")] == ["log", 9, "pymc", 1, 1]
    assert (seen["benchmark"], seen["benchmark_by"]) == ({"a": 1, "b": 2.5}, "kind")


@pytest.mark.parametrize(
    ("formula", "flags", "message"),
    [
        (SIMPLE, "--contrast 'x - xx'", "Did you mean 'x'"),
        (SIMPLE, "--tables ratios", "gaussian"),
        ("cbind(c, n) ~ x + (1 | g)", "--family binomial --tables direct", "need a column as the response"),
        ("grade ~ x + (1 | g)", f"--family ordinal --tables direct --threshold top --response-order {ORDER}", "'top'"),
        (SIMPLE, "--tables r3", "Did you mean 'r2'"),
        (SIMPLE, "--jackknife-zones zone", "takes two columns"),
        (SIMPLE, "--jackknife-zones zone,half --bootstrap 9", "rule each other out"),
        (SIMPLE, "--benchmark 1 --benchmark a=2", "GROUP=VALUE"),
        (SIMPLE, "--cluster-selection lognorm", "Did you mean 'lognormal'"),
        (SIMPLE, "--transform log --methods pw", "pw cannot take transform"),
        (SIMPLE, "--transform log", "shift"),
        ("grade ~ x + (1 | g)", "--family ordinal", "--response-order"),
        ("grade ~ x + (1 | g)", "--family ordinal --response-order low,high", "'middle, or so'"),
    ],
)
def test_refusals_come_before_any_sampling(run, monkeypatch, formula, flags, message):
    monkeypatch.setattr("samplemodel.api.sample_model.sample_posterior", None)
    code, out, err = run(formula, flags)
    assert (code, out) == (2, "")
    assert message in err


def test_the_help_lists_what_the_registries_hold():
    helps = {flag.name: flag.help for flag in fit.params if flag.name in ("methods", "tables")}
    assert FAMILY_NAMES.split() == [name for name, family in FAMILIES.items() if family.is_builtin()]
    assert ", ".join(METHODS) in helps["methods"]
    assert ", ".join(BY_NAME) in helps["tables"]


def test_a_study_of_ones_own_census(cli):
    survey(clusters=200).to_csv("census.csv", index=False)
    flags = ["--census", "census.csv", "--formula", "y ~ x + (1 | g)", "--clusters", 40, "--units", 3]
    code, out, err = cli("study", "real", *flags, "--designs", "pps", "--replicates", 2, "--jobs", 1, "--out", "out")
    assert (code, "calibrated" in out) == (0, True), err
    assert set(pd.read_csv("out/summary.csv").replicates) == {2}
    for arguments, message in ((["real"], "needs the FOLDER"), (["rhc", "--units", 3], "real only")):
        code, _, err = cli("study", *arguments, "--out", "other")
        assert (code, message in err) == (2, True)
