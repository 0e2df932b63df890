"""The censuses and thresholds that offices have, and the checks of a census against the survey."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from helpers import quick

from samplemodel import Design, InputError, Relative, SampleModel, direct
from samplemodel.areas.frames.frame import read_frame
from samplemodel.population.question import Question
from samplemodel.simulate import area_study

FORMULA, DESIGN = "y ~ owner + age + (1 | area)", Design(unit_weight="w")


def population():
    rng, area = np.random.default_rng(3), np.arange(20_000) // 400
    people = pd.DataFrame(
        {"area": area, "owner": 1 * (rng.random(20_000) < 0.25), "age": rng.integers(2, 8, 20_000) * 10.0}
    )
    people["y"] = 30 + 8 * people.owner + 0.2 * people.age + rng.normal(0, 3, 50)[area] + rng.normal(0, 9, 20_000)
    return people.assign(
        line=30 + 8 * people.owner + area % 3,
        size=rng.normal(size=20_000),
        even=1 * (rng.random(20_000) < 0.2 + 0.6 * (area % 2)),
    )


PEOPLE = population()
SURVEY = PEOPLE.groupby("area").sample(25, random_state=1).assign(w=16.0)
CELLS = PEOPLE.groupby(["area", "owner", "age", "line"]).size().rename("n").reset_index()


@pytest.fixture(scope="module")
def fit():
    return quick(FORMULA, SURVEY, DESIGN, draws=1000)


@pytest.mark.parametrize("question", [{}, {"quantity": "total"}, {"threshold": "line"}, {"quantity": "gini"}], ids=str)
def test_cell_counts_are_the_rows_that_they_stand_for(fit, question):
    with_empty = pd.concat([CELLS, CELLS[:1].assign(area=99, n=0)])
    rows, cells = (
        fit.calibrated().predict(table, draws=200, **question, **given)
        for table, given in ((PEOPLE, {}), (with_empty, {"counts": "n"}))
    )
    assert cells.index.equals(rows.index)
    np.testing.assert_array_less((cells.estimate - rows.estimate).abs(), 0.25 * rows.se)
    assert (cells.se / rows.se).median() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("shortcut", ["condensed", "thinned"])
def test_counts_may_be_fractions_and_may_run_into_the_millions(fit, shortcut, monkeypatch):
    if shortcut == "thinned":
        monkeypatch.setattr("samplemodel.areas.simulation.condensed.FEWEST_ROWS", np.inf)
    large = CELLS.assign(n=CELLS.n * 5000.3)
    with pytest.warns(match="weights add up to 20,000"):
        total, gini = (fit.predict(large, counts="n", quantity=name, draws=30) for name in ("total", "gini"))
    assert total.aggregate().estimate.item() == pytest.approx(5000.3 * PEOPLE.y.sum(), rel=0.02)
    assert {"frame.counts-rounded", f"prediction.{shortcut}"} <= {note.code for note in gini.notes}
    truth = direct("y", PEOPLE, quantity="gini").summary().estimate.item()
    assert gini.aggregate().estimate.item() == pytest.approx(truth, rel=0.05)


@pytest.mark.parametrize("quantity", ["share", "gap"])
def test_a_column_of_lines(fit, quantity):
    found = fit.calibrated().predict(PEOPLE, quantity=quantity, threshold="line", draws=400)

    def by_hand(table):
        return (
            (table.y < table.line if quantity == "share" else np.maximum(1 - table.y / table.line, 0))
            .groupby(table.area)
            .mean()
        )

    np.testing.assert_allclose(found.direct, by_hand(SURVEY))
    np.testing.assert_allclose(
        direct("y", SURVEY, DESIGN, "area", "line", quantity=quantity).summary().estimate, found.direct
    )
    assert by_hand(PEOPLE).between(found.lower, found.upper).mean() > 0.85
    constant, number = (
        fit.predict(PEOPLE.assign(flat=35.0), quantity=quantity, threshold=each, draws=1000) for each in ("flat", 35)
    )
    np.testing.assert_array_less((constant.estimate - number.estimate).abs(), 0.2 * number.se)
    np.testing.assert_allclose(constant.direct, number.direct)


def test_a_relative_line_follows_each_simulated_median(fit):
    """Half of any population is below its median, so that share has no error, though the median has."""
    half, median = (
        fit.predict(PEOPLE, draws=100, **given) for given in ({"threshold": Relative(1)}, {"quantity": "median"})
    )
    assert half.aggregate().estimate.item() == pytest.approx(0.5, abs=1e-4)
    assert half.aggregate().se.item() < 1e-4
    assert fit.predict(PEOPLE, threshold=median.aggregate().estimate.item(), draws=100).aggregate().se.item() > 0.005
    nation = fit.calibrated().predict(PEOPLE, threshold=Relative(0.6), draws=200).aggregate().iloc[0]
    assert nation.lower < (PEOPLE.y < 0.6 * PEOPLE.y.median()).mean() < nation.upper


@pytest.mark.slow
def test_a_direct_estimate_allows_for_its_relative_line():
    """The oracle is the spread over 600 samples, which is known to 3%."""
    rng, found = np.random.default_rng(0), []
    for _ in range(600):
        table = pd.DataFrame({"y": rng.lognormal(0, 0.6, 400), "half": np.arange(400) % 2})
        rows = [direct("y", table, by=by, threshold=Relative(0.85)).summary().iloc[0] for by in (None, "half")]
        found.append([[row.estimate, row.se] for row in rows])
    estimates, errors = np.transpose(found, (2, 1, 0))
    np.testing.assert_allclose(np.sqrt(np.mean(errors**2, axis=1)), estimates.std(axis=1), rtol=0.1)
    assert estimates[0].std() < 0.65 * np.sqrt(0.39 * 0.61 / 400)


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        (CELLS.assign(n=-1), {"counts": "n"}, "counts 'n' is -1 in row 0"),
        (CELLS, {"counts": "n", "census": False}, "counts= is for a census"),
        (CELLS, {}, "name their counts="),
        (PEOPLE, {"threshold": "lines"}, "no column of the census. Did you mean 'line'"),
        (PEOPLE.assign(line=np.nan), {"threshold": "line"}, "Every row needs a positive line"),
        (PEOPLE, {"threshold": Relative(0.6), "partial": True}, "partial frame does not give the median"),
        (PEOPLE.groupby("area").mean().drop(columns="size"), {"threshold": "line"}, "needs a census"),
    ],
)
def test_refusals(fit, table, arguments, message):
    with pytest.raises(InputError, match=message):
        fit.predict(table, **arguments)


def test_a_relative_line_is_a_share():
    with pytest.raises(InputError, match=r"such as 0\.6"):
        Relative(60)


def warnings_of(census, formula=FORMULA, survey=SURVEY, design=DESIGN, **arguments):
    frame = read_frame(SampleModel(formula, survey, design), census, Question(**arguments))
    return " ".join(note.text for note in frame.notes if note.category)


@pytest.mark.parametrize(
    ("census", "cause"),
    [
        (PEOPLE.assign(owner=PEOPLE.owner + 1), "owner.*coded from 1 to 2 in the frame, and from 0 to 1"),
        (PEOPLE.assign(owner=1 - PEOPLE.owner), "owner.*reversed"),
        (PEOPLE.assign(even=1 - PEOPLE.even), "even.*reversed"),
        (PEOPLE.assign(age=PEOPLE.age / 10), r"age.*other units, about 0\.1 times"),
        (PEOPLE.assign(size=PEOPLE["size"] * 12), "size.*other units, about 12 times"),
        (PEOPLE.groupby("area").sample(40, random_state=2), "extract of about 10%"),
        (PEOPLE.drop(SURVEY.index), "lack the sampled units"),
        (pd.concat([PEOPLE] * 2), "repeat some"),
    ],
)
def test_a_census_that_differs_from_the_survey_is_told_why(census, cause):
    formula = "y ~ owner + age + size + even + (1 | area)"
    assert not warnings_of(PEOPLE, formula)
    assert pd.Series(warnings_of(census, formula)).str.contains(cause).item()


def test_a_single_weight_and_a_frame_of_means_are_checked_too():
    single = {"design": Design(overall_weight="w")}
    assert not warnings_of(PEOPLE, **single)
    assert "extract of about 20%" in warnings_of(PEOPLE[::5], **single)
    assert not warnings_of(PEOPLE[::5], survey=SURVEY.assign(w=1.0), **single)
    means = PEOPLE.groupby("area")[["owner", "age"]].mean()
    assert "reversed" in warnings_of(means.assign(owner=1 - means.owner))


def test_counts_that_are_passed_as_weights_are_recognised():
    assert "pass it as counts=" in warnings_of(pd.concat([CELLS] * 4).eval("n = n / 4"), weights="n")


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize(
    ("spelt", "cause"), [(str.upper, "only in case"), (lambda name: unicodedata.normalize("NFD", name), "Unicode form")]
)
def test_names_that_differ_in_case_or_unicode_form_are_matched_and_reported(spelt, cause, partial):
    survey, census = (table.assign(area="Müritz " + table.area.astype(str)) for table in (SURVEY, PEOPLE))
    model = SampleModel(FORMULA, survey, DESIGN)
    frame = read_frame(model, census.assign(area=census.area.map(spelt)), Question(partial=partial))
    assert list(map(spelt, model.sample.clusters.labels[frame.position])) == list(frame.labels)
    assert cause in " ".join(note.text for note in frame.notes if note.category)
    twice = pd.concat([census, census[:400].assign(area=spelt("Müritz 0"))])
    assert "taken as two places" in warnings_of(twice, survey=survey)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
def test_a_right_census_is_seldom_doubted(shared):
    alarms = []
    for scenario in area_study(shared / "data", only="^(?!.*-(areas|map)/)").scenarios:
        each = scenario.population
        for seed in range(40):
            data = scenario.design(each, np.random.default_rng(seed))
            model = SampleModel(each.formula, data, each.design, family=each.census.family)
            notes = read_frame(model, each.frame, Question()).notes
            alarms.append(any(note.code in ("frame.mean-differs", "frame.number-differs") for note in notes))
    print(f"{sum(alarms)} false alarms in {len(alarms)} samples")
    assert np.mean(alarms) <= 0.02
