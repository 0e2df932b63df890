"""`small_areas` and `samplemodel areas`: what they choose, print and write."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from samplemodel import Design, InputError, Relative, direct, load, small_areas
from samplemodel.simulate import area_study, run_study

FORMULA, DESIGN = "income ~ x + (1 | area)", Design(cluster_weight="wc", unit_weight="wu")
QUICK = {"draws": 200, "chains": 2, "seed": 1, "progress": False}


def population():
    """An area's mean of x matters beyond a household's own. A tenth have no income."""
    rng, area = np.random.default_rng(0), np.arange(12_000) // 200
    level, effect = rng.normal(0, [[0.6], [0.15]], (2, 60))
    x = level[area] + rng.normal(size=len(area))
    z = 0.3 * x + 0.6 * level[area] + effect[area] + 0.6 * rng.normal(size=len(area))
    names = np.array(["=SUM(A1)", *(f"area {k}" for k in range(1, 60))])
    table = pd.DataFrame(
        {"area": names[area], "x": x.round(2), "income": np.round(np.maximum(np.exp(z) - 0.3, 0) * 1000)}
    )
    return table.assign(wc=4 / 3, wu=10.0, kept=area % 4 < 3, poor=1 * (table.income < 400))


PEOPLE = population()
SURVEY, CENSUS = PEOPLE[PEOPLE.kept].groupby("area").head(20), PEOPLE[["area", "x"]]


@pytest.fixture(scope="module")
def areas():
    return small_areas(FORMULA, SURVEY, DESIGN, CENSUS, threshold=400, **QUICK | {"draws": 3000})


@pytest.mark.expects("do not vary between PSUs")
def test_the_defaults_give_every_indicator_near_its_truth(areas):
    assert list(areas) == ["mean", "share", "gap", "gini", "median"]
    assert (areas.fit.facts["Transform"], areas.fit.facts["Log residual SD"]) == ("rank", "~ 1 + (1 | area)")
    for name, found in areas.items():
        asked = {"quantity": name, "threshold": 400 if name in ("share", "gap") else None}
        truth, survey = (direct("income", table, by="area", **asked).summary().estimate for table in (PEOPLE, SURVEY))
        assert truth[found.index].between(found.lower, found.upper)[found.sampled].mean() > 0.85
        assert ((found.estimate - truth)[survey.index] ** 2).mean() < 0.8 * ((survey - truth) ** 2).mean()
        whole = direct("income", SURVEY, Design(**DESIGN.given(), psu="area"), **asked).summary().iloc[0]
        assert tuple(areas.national.loc[name, ["direct", "direct_se"]]) == pytest.approx((whole.estimate, whole.se))


def test_the_census_means_are_added_where_they_help(areas):
    pd.testing.assert_series_equal(
        areas.context["mean of x"].sort_index(),
        CENSUS.groupby("area").x.mean(),
        check_names=False,
        check_index_type=False,
    )
    plain = small_areas(FORMULA, SURVEY, DESIGN, CENSUS, indicators=["mean"], context=False, **QUICK)
    truth = PEOPLE[~PEOPLE.kept].groupby("area").income.mean()
    with_means, without = (((each["mean"].estimate - truth) ** 2).mean() for each in (areas, plain))
    assert with_means < 0.6 * without
    assert plain.fit.sample.formula.text == FORMULA


def test_the_report_opens_with_the_nation_and_counts_the_reliable_areas(areas):
    text, table = repr(areas), areas.table
    assert text.startswith("The national figures")
    assert text.index("direct_se") < text.index("reliable enough") < text.index("What needs action")
    assert (table.reliable == (table.se <= 0.2 * table.estimate)).all()
    row = next(line for line in text[text.index("reliable enough") :].splitlines() if line.startswith("gini"))
    assert int(row.split()[1]) == table.query("indicator == 'gini'").reliable.sum()
    assert len(table) == 300
    assert max(map(len, text.splitlines())) <= 80
    assert all(words in areas.methods() for words in ("Kowal", "Fay", "`mean of x`", "small_areas("))


def test_the_files_hold_the_same_figures(areas, tmp_path):
    assert {"report.html", "areas.csv", "areas.xlsx", "fit.nc", "context.csv"} < set(areas.save(tmp_path))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "areas.csv").estimate, areas.table.estimate)
    sheets = pd.read_excel(tmp_path / "areas.xlsx", None)
    assert list(sheets) == ["National", *areas, "Notes"]
    np.testing.assert_allclose(sheets["share"][["estimate", "direct"]], areas["share"][["estimate", "direct"]])
    assert (sheets["share"].sampled == areas["share"].sampled.to_numpy()).all()
    cell = openpyxl.load_workbook(tmp_path / "areas.xlsx")["mean"]["A2"]
    assert (cell.value, cell.data_type) == ("=SUM(A1)", "s")
    again = load(tmp_path / "fit.nc").calibrated().predict(areas.frame, quantity="gini", draws=200)
    np.testing.assert_array_less((again.estimate - areas["gini"].estimate).abs(), 0.25 * again.se)


def test_the_command_agrees_with_the_call(cli):
    SURVEY.to_csv("survey.csv", index=False, float_format="%.17g")
    cells = CENSUS.value_counts().rename("n").reset_index()
    cells.to_csv("cells.csv", index=False)
    flags = "--cluster-weight wc --unit-weight wu --frame cells.csv --counts n --threshold 60% --indicators share"
    code, out, err = cli(
        "areas", "survey.csv", FORMULA, *f"{flags} --sigma none --draws 200 --chains 2 --seed 1 --quiet --out o".split()
    )
    assert code == 0, err
    expected = small_areas(
        FORMULA, SURVEY, DESIGN, cells, counts="n", threshold=Relative(0.6), indicators=["share"], sigma=None, **QUICK
    )
    assert out.strip() == expected.text(with_warnings=False)
    assert list(expected) == ["share", "median"]
    assert expected.fit.sample.spread is None
    line = re.search(r"60% of the median, is ([\d.]+)", expected.notes[-1].text)[1]
    assert float(line) == pytest.approx(0.6 * expected.national.estimate["median"], abs=0.5)  # It is rounded.
    assert cli("areas", "survey.csv", FORMULA)[0] == 2


@pytest.mark.slow
def test_a_binary_outcome_and_a_frame_of_means_get_models_that_suit_them():
    binary = small_areas("poor ~ x + (1 | area)", SURVEY, DESIGN, CENSUS, **QUICK)
    assert (binary.fit.facts["Family"], list(binary)) == ("bernoulli", ["mean"])
    means = small_areas(FORMULA, SURVEY, DESIGN, CENSUS.groupby("area").mean().assign(n=200), units="n", **QUICK)
    assert (means.fit.model.transform, list(means)) == (None, ["mean"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
def test_the_columns_of_by_join_the_formula():
    people = PEOPLE.assign(village=PEOPLE.index // 40, sex=PEOPLE.index % 2, wc=2.5, wu=4.0)
    survey = people[people.village % 5 < 2].groupby("village").head(10)
    found = small_areas(
        "income ~ x + (1 | village)", survey, DESIGN, people, by=["area", "sex"], indicators=["mean"], **QUICK
    )
    assert {"var(area)", "var(village)", "sex[1]"} <= set(found.fit.summary().index) | {
        name.replace("C(sex)", "sex") for name in found.fit.summary().index
    }
    assert found.fit.sample.clusters.weight.min() == 2.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frame": None}, "needs the census"),
        ({"treshold": 3}, "Did you mean 'threshold'"),
        ({"indicators": ["poverty"]}, "An indicator must be one of"),
        ({"indicators": ["share"]}, "needs a finite threshold"),
        ({"indicators": ["gini"], "threshold": 3}, "Add share or gap"),
        ({"benchmark": 1000}, "A benchmark is for one indicator"),
        ({"indicators": ["gini"], "quantity": "mean"}, "Give only indicators"),
        ({"max_cv": 20}, "max_cv"),
    ],
)
def test_refusals_come_before_any_sampling(arguments, message, monkeypatch):
    monkeypatch.delattr("samplemodel.api.sample_model.sample_posterior")
    with pytest.raises(InputError, match=message):
        small_areas(FORMULA, SURVEY, DESIGN, **{"frame": CENSUS} | arguments)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
def test_poverty_rates_hold_on_real_earnings(shared):
    census = pd.read_csv(shared / "data/areas/earnings.csv")
    census = census[census.groupby("state").educ.transform("size") >= 100]
    line, sample = 0.6 * census.earnings.median(), census.groupby("state").sample(60, random_state=1)
    sample["weight"] = sample.state.map(census.groupby("state").size()) / 60
    poor = census.earnings < line
    for arguments in ({}, {"transform": "log", "sigma": None}):
        found = small_areas(
            "earnings ~ educ + exper + (1 | state)",
            sample,
            Design(unit_weight="weight"),
            census,
            indicators=["share"],
            threshold=line,
            seed=1,
            **arguments,
        )
        assert found.national.lower["share"] < poor.mean() < found.national.upper["share"]
        assert (
            poor.groupby(census.state)
            .mean()[found["share"].index]
            .between(found["share"].lower, found["share"].upper)
            .mean()
            > 0.88
        )
    assert "prediction.contradicted" in {note.code for note in found.fit.predict(found.frame, threshold=line).notes}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::samplemodel.ConvergenceWarning")
def test_the_study_judges_each_kind_of_area_against_the_populations_own_values(shared, tmp_path):
    study = area_study(shared / "data", only="hsb/pps")
    pupils = study.scenarios[0].population.census.data
    result = run_study(study, replicates=2, jobs=1, out=tmp_path, progress=False)
    table = result.table.set_index(["method", "parameter"])
    assert table.truth["small_areas", "national median"] == pytest.approx(pupils.math.median())
    assert table.failed.sum() == 0
    assert (table.interval_score >= table.length).all()
    assert set(result.overview.group) == {"pps: sampled", "pps: unsampled", "pps: national"}
