"""One analysis for each part of a file: the same numbers however it is run, and whatever is lost on the way."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import SIMPLE, WEIGHTS, survey

from samplemodel import DataWarning, InputError, Method, SampleModel, analyse, analyse_each, pw, register_method
from samplemodel.analysis.each import part, run
from samplemodel.analysis.methods import METHODS

NAMES = ["FRA", "../x <b>", "fra"]
DATA = pd.concat([survey(seed).assign(country=name) for seed, name in enumerate(NAMES)], ignore_index=True)
WEIGHTED = {"each": "country", "methods": ["pw"], "seed": 1, "progress": False}
COLUMNS = ["estimate", "se", "lower", "upper"]


@pytest.fixture
def ran(monkeypatch):
    """The parts that are run in this process."""
    values = []
    monkeypatch.setattr(run, "work", lambda each: values.append(each.value) or part.work(each))
    return values


@pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
def test_each_part_is_the_analysis_of_its_rows_and_reopens_without_sampling(tmp_path, monkeypatch):
    data, given = (
        DATA[DATA.country != "fra"],
        {"seed": 1, "chains": 2, "draws": 200, "progress": False, "tables": ["icc"]},
    )
    frame = data.groupby(["country", "g"], as_index=False)[["x", "z"]].mean()
    found = analyse_each(SIMPLE, data, WEIGHTS, each="country", frame=frame, out=tmp_path, jobs=1, **given)
    expected = analyse(SIMPLE, data[data.country == "FRA"], WEIGHTS, frame=frame[frame.country == "FRA"], **given)
    np.testing.assert_allclose(found.table.query("country == 'FRA'")[COLUMNS], expected.answer.summary()[COLUMNS])

    monkeypatch.setattr(SampleModel, "fit", None)
    del given["seed"]
    again = analyse_each(SIMPLE, data, WEIGHTS, each="country", frame=frame, out=tmp_path, jobs=1, **given)
    pd.testing.assert_frame_equal(again.table, found.table)
    for ask in (
        lambda a: a.comparison.table,
        lambda a: a.checks.table,
        lambda a: a.predictions,
        lambda a: a.tables["icc"],
    ):
        pd.testing.assert_frame_equal(pd.DataFrame(ask(again["FRA"])), pd.DataFrame(ask(expected)), rtol=1e-6)
    assert again["FRA"].findings == expected.findings


def test_the_page_links_every_report_and_no_name_leaves_the_folder(tmp_path):
    found = analyse_each(SIMPLE, DATA, WEIGHTS, jobs=1, **WEIGHTED)
    assert found.save(tmp_path / "out") == ["report.html", "answers.csv", "answers.png"]
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    links = re.findall(r'<a href="([^"#]+)"', page)
    assert len({link.lower() for link in links}) == 3
    assert all((tmp_path / "out" / link).is_file() for link in links)
    assert (os.listdir(tmp_path), "<b>" in page) == (["out"], False)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "answers.csv"), found.table)


def test_a_rerun_does_only_what_is_missing_changed_or_damaged(tmp_path, ran, monkeypatch):
    def killed(each):
        if len(ran) == 2:
            raise KeyboardInterrupt
        return recording(each)

    recording, given = run.work, WEIGHTED | {"out": tmp_path, "jobs": 1}
    monkeypatch.setattr(run, "work", killed)
    with pytest.raises(KeyboardInterrupt):
        analyse_each(SIMPLE, DATA, WEIGHTS, **given)
    monkeypatch.setattr(run, "work", recording)
    assert "2 of 3 were already finished" in analyse_each(SIMPLE, DATA, WEIGHTS, **given).text()
    assert sorted(ran) == sorted(NAMES)

    next(tmp_path.glob("FRA-*/estimates.csv")).write_text("")
    analyse_each(SIMPLE, DATA.assign(y=DATA.y + (DATA.country == "fra")), WEIGHTS, **given)
    assert sorted(ran[3:]) == ["FRA", "fra"]


def test_one_failure_is_reported_and_stops_no_other(cli):
    data = DATA.assign(y=DATA.y.mask(DATA.country == "fra"), country=DATA.country.mask(DATA.index == 0))
    with pytest.warns(DataWarning) as caught:
        found = analyse_each(SIMPLE, data, WEIGHTS, jobs=1, **WEIGHTED)
    assert ["Dropped 1 rows" in str(caught[0].message), "country fra: No rows" in str(caught[1].message)] == [
        True,
        True,
    ]
    assert (list(found), list(found.failures), "fra" in found) == (["../x <b>", "FRA"], ["fra"], False)

    data.to_csv("data.csv", index=False, float_format="%.17g")
    flags = "--cluster-weight wc --unit-weight wu --each country --methods pw --jobs 1 --out out"
    code, out, err = cli("fit", "data.csv", SIMPLE, *flags.split())
    assert (code, "2 of 3 values" in out, "country fra: No rows" in err) == (2, True, True)
    np.testing.assert_allclose(pd.read_csv("out/answers.csv")[COLUMNS], found.table[COLUMNS])
    assert "2 of 3 were already finished" in cli("fit", "data.csv", SIMPLE, *flags.split())[1]


def test_imputations_are_split_together():
    tables = [DATA.assign(x=DATA.x + k * (DATA.index % 3 == 0)) for k in (0, 1)]
    found = analyse_each(SIMPLE, tables, WEIGHTS, jobs=1, **WEIGHTED)
    expected = pw(SIMPLE, [table[table.country == "fra"] for table in tables], WEIGHTS)
    pd.testing.assert_frame_equal(found["fra"].answer.summary(), expected.summary())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"each": "contry"}, "Did you mean 'country'"),
        ({"each": ["country"]}, "one column"),
        ({"scheduler": "tcp://127.0.0.1:1"}, "conflict"),
        ({"scalin": "none"}, "no argument 'scalin'"),
        ({"scaling": "other"}, "No country could be analysed.*scaling"),
        ({"frame": DATA[["g"]], "methods": None}, "frame needs the column 'country'"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(InputError, match=message):
        analyse_each(SIMPLE, DATA, WEIGHTS, jobs=1, **WEIGHTED | given)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["processes", "cluster"])
@pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
def test_workers_give_the_same_numbers_although_one_is_killed_midway(where, tmp_path, request):
    marker, caller = str(tmp_path / "died"), os.getpid()

    def dying(formula, data, design):
        if os.getpid() != caller and data.country.iloc[0] == "fra" and not Path(marker).exists():
            Path(marker).touch()
            os._exit(1)
        return pw(formula, data, design)

    register_method(Method("dying", dying, "an estimator that dies once"))
    request.addfinalizer(lambda: METHODS.pop("dying"))
    given = WEIGHTED | {"methods": ["calibrated", "dying"], "chains": 2, "draws": 200}
    expected = analyse_each(SIMPLE, DATA, WEIGHTS, jobs=1, **given)
    if where == "processes":
        found = analyse_each(SIMPLE, DATA, WEIGHTS, jobs=2, **given)
    else:
        distributed = pytest.importorskip("distributed")
        with distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster:
            found = analyse_each(SIMPLE, DATA, WEIGHTS, scheduler=cluster.scheduler_address, **given)
    assert Path(marker).exists()
    assert not found.failures
    pd.testing.assert_frame_equal(found.table, expected.table, check_exact=True)


def test_another_order_of_categories_is_another_analysis(tmp_path):
    def gap(order):
        data = DATA.assign(side=pd.Categorical(np.where(DATA.x > 0, "up", "down"), order))
        found = analyse_each("y ~ side + (1 | g)", data, WEIGHTS, jobs=1, out=tmp_path, **WEIGHTED)
        return found.table.query("parameter.str.startswith('side')").estimate.to_numpy()

    np.testing.assert_allclose(gap(["down", "up"]), -gap(["up", "down"]), rtol=1e-6)


@pytest.mark.parametrize("lacking", ["a", "c"])
def test_a_part_with_another_reference_category_is_named(lacking, recwarn):
    data = DATA.assign(kind=np.resize(list("abc"), len(DATA))).query("country != 'fra' or kind != @lacking")
    analyse_each("y ~ kind + (1 | g)", data, WEIGHTS, jobs=1, **WEIGHTED)
    warned = [str(each.message) for each in recwarn if "reference category of kind" in str(each.message)]
    assert ["'b' in fra" in text for text in warned] == [True] * (lacking == "a")


def test_files_of_an_earlier_run_are_named(tmp_path):
    given = WEIGHTED | {"jobs": 1, "out": tmp_path}
    analyse_each(SIMPLE, DATA, WEIGHTS, tables=["icc"], **given)
    with pytest.warns(DataWarning) as caught:
        analyse_each(SIMPLE, DATA.assign(y=DATA.y.mask(DATA.country == "fra")), WEIGHTS, **given)
    failed, stale = (str(each.message) for each in caught)
    assert ("holds an earlier run's results" in failed, "icc.csv in its folder" in stale) == (True, True)
