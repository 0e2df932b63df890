"""Predictions from a census: indicators, areas, person weights, benchmarks and direct estimates."""

import importlib
import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, WEIGHTS, quick, survey
from scipy import special

from samplemodel import ApproximationWarning, DataWarning, Design, InputError, LognormalSize, SampleModel, load
from samplemodel.areas.simulation import effects, from_census
from samplemodel.areas.simulation.outcomes import Outcomes
from samplemodel.areas.target import read_target
from samplemodel.bayes.draws import Units
from samplemodel.population.indicators import Gap, Mean, Share
from samplemodel.population.outcome import Outcome
from samplemodel.population.question import Question
from samplemodel.simulate.poverty import poverty_population, poverty_sample

LINE = 6000
INCOME = "income ~ schooling + people + female_head + electricity + urban + (1 | district/village)"
VILLAGES = Design(cluster_weight={"village": "village_weight"}, unit_weight="household_weight")


@pytest.fixture(scope="module")
def town():
    """30 clusters of 120 with few distinct rows, of which 20 are sampled, at a third of their units."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30), 120)
    x, side, people = rng.integers(2, size=(3, len(g)))
    y = 10 + 2 * x + rng.normal(0, 1, 30)[g] + rng.normal(0, 2, len(g))
    census = pd.DataFrame({"g": g, "region": g % 3, "x": x, "side": side, "people": 1 + 3 * people, "y": y})
    data = census[g < 20].groupby("g").head(40)
    return census, data, quick("y ~ x + (1 | g)", data, draws=1000)


@pytest.fixture(scope="module")
def country():
    rng = np.random.default_rng(3)
    census = poverty_population(rng).query("village % 2 == 0").reset_index(drop=True)
    data = poverty_sample(census, rng)
    return census, data, quick(INCOME, data, VILLAGES, transform="log", cluster_selection=LognormalSize("households"))


def agree(first, second, draws, spread=0.12):
    """Two simulations from the same posterior draws differ by their Monte Carlo error."""
    assert ((first.estimate - second.estimate).abs() < 4.5 * first.se * np.sqrt(2 / draws) + 1e-9).all()
    np.testing.assert_allclose(first.se, second.se, rtol=spread, atol=1e-9)


def by_hand(town, indicator, by):
    """Whole populations simulated one by one, with the sampled rows known by their index."""
    census, data, fit = town
    rng, values = np.random.default_rng(1), []
    groups = census.groupby(by).indices
    sampled = fit.idata.posterior["cluster_effect"].to_numpy().reshape(2000, 20)
    names = ("Intercept", "x", "var(g)", "var(residual)")
    for intercept, slope, between, within, known in zip(*map(fit.draws, names), sampled, strict=True):
        effect = np.r_[known, rng.normal(0, between**0.5, 10)]
        y = rng.normal(intercept + slope * census.x.to_numpy() + effect[census.g], within**0.5)
        y[data.index] = data.y
        values.append([indicator(y[rows]) for rows in groups.values()])
    return pd.DataFrame({"estimate": np.mean(values, axis=0), "se": np.std(values, axis=0)}, list(groups))


@pytest.mark.parametrize(
    ("request_", "indicator"),
    [
        ({}, np.mean),
        ({"threshold": 10}, lambda y: np.mean(y < 10)),
        ({"quantity": "gap", "threshold": 10}, lambda y: np.maximum(1 - y / 10, 0).mean()),
        ({"quantity": "gini"}, lambda y: np.sort(y) @ np.arange(1 - len(y), len(y), 2) / len(y) / y.sum()),
        ({"probability": 0.5}, np.median),
    ],
    ids=["mean", "share", "gap", "gini", "median"],
)
def test_indicators_match_populations_simulated_by_hand(town, request_, indicator):
    agree(town[2].predict(town[0], by="region", **request_), by_hand(town, indicator, "region"), 2000)


@pytest.mark.parametrize("request_", [{}, {"threshold": 10}, {"quantity": "gap", "threshold": 10}])
def test_cells_and_units_agree_with_weights_and_crossing_domains(town, request_, monkeypatch):
    census, _, fit = town
    found = []
    for crowded in (1, 10**6):
        monkeypatch.setattr(from_census, "_CROWDED", crowded)
        found.append(fit.predict(census, by=["region", "side"], weights="people", **request_))
    if not request_:
        found[1] = fit.predict(
            census, by=["region", "side"], weights="people", quantity=lambda y, w: y @ w / w.sum(), draws=2000
        )
    agree(*found, 2000)


def test_a_census_that_was_all_sampled_is_known_exactly(town):
    _, data, fit = town
    rich = data.groupby("x").y
    for request, truth in (
        ({"quantity": "total"}, rich.sum()),
        ({"threshold": 10}, rich.agg(lambda y: np.mean(y < 10))),
        ({"probability": 0.5}, rich.median()),
        ({"quantity": lambda y, w: y.max()}, rich.max()),
    ):
        found = fit.predict(data, by="x", draws=20, **request)
        np.testing.assert_allclose(found[["lower", "upper", "direct"]], np.tile(truth, (3, 1)).T)
    # The model never saw `side`, so which outcome belongs to which side stays uncertain.
    sides = fit.predict(data, by="side")
    assert sides.se.to_numpy() == pytest.approx(2 / np.sqrt(len(data)), rel=0.25)
    assert sides.aggregate().se.item() < 1e-9


def test_areas_and_aggregates_share_their_draws(town):
    census, _, fit = town
    for request in ({"threshold": 10}, {"quantity": "gini"}):
        clusters, regions = (
            fit.predict(census, by=by, draws=50, weights="people", **request) for by in (None, "region")
        )
        np.testing.assert_allclose(clusters.aggregate("region").iloc[:, :5], regions.iloc[:, 1:6])
    assert regions.aggregate()[["clusters", "sampled"]].to_numpy().tolist() == [[30, 20]]
    with pytest.raises(InputError, match=r"'side' varies within g 0, 1, .* and 24 more.*by='side'"):
        clusters.aggregate("side")


def test_benchmarks_hold_in_every_draw(town):
    census, _, fit = town
    targets, people = {0: 0.33, 1: 0.3, 2: 0.36}, census.groupby("g").people.sum()
    found = fit.predict(census, threshold=10, weights="people", benchmark=targets, draws=200)
    draws = found.draws()
    for region, target in targets.items():
        np.testing.assert_allclose(np.average(draws.iloc[:, region::3], 1, people[region::3]), target)
    np.testing.assert_allclose(found.estimate, draws.mean())
    total = fit.predict(census, quantity="total", by="region", benchmark=census.y.sum(), draws=200)
    np.testing.assert_allclose(total.draws().sum(axis=1), census.y.sum())
    with pytest.warns(DataWarning, match="standard errors from the model's"):
        fit.predict(census, benchmark=pd.Series({1: 20.0}).rename_axis("region"), draws=200)


@pytest.mark.slow
def test_a_partial_frame_gives_the_same_predictions(school_fit, schools):
    frame = schools[2].drop(columns=["intercept", "stratum"])
    for columns in (frame.columns, frame.columns.drop("size")):
        whole = school_fit.predict(frame[columns])
        for wanted in (frame.school < 40, ~whole.sampled.to_numpy() & (frame.school < 40)):
            part = school_fit.predict(frame.loc[wanted, columns], partial=True)
            agree(part, whole.loc[part.index], 2000)
            assert part.rule.equals(whole.rule[part.index])
    with pytest.raises(InputError, match="partial=True"):
        school_fit.predict(frame[frame.school < 40])


def test_shared_effects_keep_each_clusters_law_and_the_aggregates(school_fit, schools, monkeypatch):
    frame = schools[2].drop(columns=["intercept", "stratum", "size"])
    frame = frame.iloc[np.arange(5_000) % 392].assign(school=np.arange(1, 5_001))
    shared = school_fit.predict(frame, draws=1000)
    monkeypatch.setattr(effects, "_SIMULATED_PER_SAMPLED", 10**6)
    separate = school_fit.predict(frame, draws=1000)
    assert ["share simulated" in str(found.notes) for found in (shared, separate)] == [True, False]
    assert np.std((shared.estimate - separate.estimate) / separate.se) < 1.1 * np.sqrt(2 / 1000)
    assert (shared.se / separate.se).mean() == pytest.approx(1, abs=0.005)
    agree(shared.aggregate("region1"), separate.aggregate("region1"), 1000, spread=0.07)
    assert np.abs(np.corrcoef(shared.draws(range(400, 700)).T) - np.eye(300)).max() < 0.3


def test_direct_estimates_have_textbook_errors(town):
    census, data, fit = town
    clusters = fit.predict(census, draws=20)[:20]
    np.testing.assert_allclose(clusters[["direct", "direct_se"]], data.groupby("g").y.agg(["mean", "sem"]))
    weighted = fit.predict(census, by="side", weights="people", draws=20)
    for side, rows in data.groupby("side"):
        mean = np.average(rows.y, weights=rows.people)
        totals = (rows.people * (rows.y - mean)).groupby(rows.g).sum() / rows.people.sum()
        np.testing.assert_allclose(
            weighted.loc[side, ["direct", "direct_se"]].astype(float), [mean, totals.std() * 20**0.5]
        )
    given = pd.DataFrame({"estimate": [11.0], "se": [0.5]}, ["1"])
    np.testing.assert_array_equal(weighted.diagnostics(given).table.direct, [np.nan, 11])


def test_groups_that_share_what_the_model_lacks_are_noticed(town):
    census, data, _ = town
    fit = quick("y ~ x + (1 | g)", data.assign(y=data.y + 4 * data.region + data.side))
    with pytest.warns(ApproximationWarning, match=r"more alike than the model allows.*\(1 \| region/g\)"):
        fit.predict(census, draws=200).aggregate("region")
    with pytest.warns(ApproximationWarning, match="more alike"):
        fit.predict(census, by="region", draws=200)
    with pytest.warns(ApproximationWarning, match="Add side to the formula"):
        fit.predict(census, by="side", draws=200)
    with pytest.warns(ApproximationWarning, match="too few clusters in each pair"):
        fit.predict(census.assign(pair=census.g % 20), by="pair", draws=200)


def test_a_threshold_on_another_scale_points_to_transform(town):
    census, data, fit = town
    logged = quick("log(income) ~ x + (1 | g)", data.assign(income=np.exp(data.y)))
    agree(logged.predict(census, threshold=10, draws=1000), fit.predict(census, threshold=10, draws=1000), 500, 0.2)
    with pytest.raises(InputError, match='transform="log"'):
        logged.predict(census, threshold=6000)
    with pytest.warns(DataWarning, match='transform="log"'):
        fit.predict(census, threshold=6000, draws=10)


def test_bad_requests_are_refused_before_any_work(town, monkeypatch):
    census, _, fit = town
    monkeypatch.delattr(effects.Part, "of")
    frame, holed = census.groupby("g", as_index=False).x.mean(), census.index != 7
    for table, request, message in (
        (census.drop(columns="x"), {}, "no column 'x' in the census"),
        (census.assign(x=census.x.where(holed)), {}, "'x' is missing in 1 rows, first in row 7"),
        (census.assign(side=census.side.where(holed)), {"by": "side"}, "Every row needs its area"),
        (census.assign(people=census.people * holed), {"weights": "people"}, "is 0 in row 7"),
        (census[:0], {}, "no rows"),
        (census, {"by": "regoin"}, "Did you mean 'region'"),
        (census, {"quantity": "quantile"}, "needs probability"),
        (census, {"probability": 50}, "strictly between"),
        (census, {"quantity": "gap"}, "needs a finite threshold"),
        (census, {"quantity": "categories"}, "ordinal"),
        (census, {"quantity": "gini", "benchmark": 0.3}, "suits a mean"),
        (census, {"threshold": 10, "benchmark": 30}, "not in percent"),
        (census, {"benchmark": {"north": 10}}, "benchmark_by="),
        (census, {"benchmark": {7: 10}, "benchmark_by": "region"}, "names 7"),
        (census, {"benchmark": {0: 10}, "benchmark_by": "side"}, "varies within g"),
        (frame, {"quantity": "gini"}, "Pass a census"),
        (frame, {"weights": "x"}, "units="),
    ):
        with pytest.raises(InputError, match=message):
            fit.predict(table, **request)


@pytest.mark.slow
def test_random_slopes_and_a_census_in_single_precision(town, monkeypatch):
    census, data, _ = town
    fit = quick("y ~ x + side + (1 + x | g)", data.assign(y=data.y + data.side + data.x * (data.g % 4)))
    frame = census.groupby("g").agg(x=("x", "mean"), side=("side", "mean"), n=("x", "size"))
    monkeypatch.setattr("samplemodel.areas.frames.census._DOUBLE_PRECISION_ENTRIES", 0)
    agree(fit.predict(census, quantity=lambda y, w: y.mean()), fit.predict(frame, units="n"), 1000)


def test_a_missing_code_in_one_census_row_is_noticed(town):
    census, _, fit = town
    with pytest.warns(DataWarning, match="1 units .* In g 25, x is 9,"):
        fit.predict(census.assign(x=census.x.where(census.index != 3000, 9)), draws=10)


def test_a_function_must_return_a_finite_number(town):
    for function, message in ((lambda y, w: y, "one number"), (lambda y, w: np.nan, "not a finite number")):
        with pytest.raises(InputError, match=message):
            town[2].predict(town[0], quantity=function, draws=10)


def moment(function, eta, sd, weight):
    """E[function(t)] for t with a density proportional to weight(t) times that of N(eta, sd²)."""
    t = np.linspace(eta - 9 * sd, eta + 9 * sd, 20_001)
    return np.average(function(t), weights=weight(t) * np.exp(-0.5 * ((t - eta) / sd) ** 2))


@pytest.mark.slow
def test_transformed_outcomes_under_selection_match_numerical_integration():
    """The law of units outside the sample, by quadrature and by simulation, at one posterior draw."""
    data = survey(clusters=60).assign(income=lambda d: (6 + 0.5 * d.y) ** 3 - 40)
    posterior = quick("income ~ x + (1 | g)", data, WEIGHTS, transform="box-cox", shift=40, draws=200).posteriors[0]
    spec, draws = posterior.spec, posterior.draws.take(slice(1))
    units = Units.of(spec.sample).take([0])
    unit = Outcomes(spec, draws, draws.predictor(units, draws.effects), units)
    # A line at the unit's median, where selection moves the share most.
    unit, line = replace(unit, scale=0.25 / unit.rate()), spec.transform.inverse(unit.eta, draws).item()

    def expected(function):
        def left_out(t):
            return 1 - np.minimum(unit.scale * spec.unit.probability(draws, t[None], units), 0.95)[0]

        def value(t):
            return function(
                (1 + draws["lambda"][0] * (t / centre - 1)).clip(0) ** (1 / draws["lambda"][0]) * centre - 40
            )

        return moment(value, unit.eta.item(), unit.sd.item(), left_out)

    centre = np.exp(np.log(data.income + 40).mean())
    y = unit.take(np.zeros(400_000, dtype=int)).draw(np.random.default_rng(0))[0]
    outcome = Outcome("income", y, spec.sample.family, floor=-40)
    for indicator, row in ((Mean(outcome), 0), (Share(outcome, line), 0), (Gap(outcome, line), 1)):
        truth = expected(indicator.values)
        assert indicator.moments(unit)[row].item() + indicator.bounds[0] == pytest.approx(truth, rel=2e-3)
        assert indicator.values(y).mean() == pytest.approx(truth, abs=4 * indicator.values(y).std() / len(y) ** 0.5)
    assert abs(replace(unit, scale=None).below(line).item() / expected(Share(outcome, line).values) - 1) > 0.02


@pytest.mark.slow
def test_districts_share_their_effect_and_incomes_come_back_in_money(country):
    census, _, fit = country
    found = fit.predict(census.drop(columns="income"), threshold=LINE, by="district", weights="people", draws=400)
    poor = (census.income < LINE) * census.people
    error = found.estimate - poor.groupby(census.district).sum() / census.people.groupby(census.district).sum()
    assert 0.7 < (error / found.se).std() < 1.3
    assert found.sampled.equals(found.direct.notna())
    assert found.se[~found.sampled].mean() > 1.5 * found.se[found.sampled].mean()
    assert error[found.sampled].std() < (found.direct - found.estimate + error).std()
    assert 1.5 < found.diagnostics().table.cv_gain.median() < 4
    assert len(found.plot().axes) + len(found.diagnostics().plot().axes) == 3

    # Against the lognormal's closed form, in a district with no sample and villages of unknown size.
    alone = (
        census[census.district == found.index[~found.sampled][0]]
        .drop(columns="income")
        .assign(village=-1, households=np.nan)
    )
    terms = ["schooling", "people", "female_head", "electricity", "urban"]
    spread = sum(fit.draws(f"var({name})") for name in ("residual", "village", "district"))
    eta = alone[terms].to_numpy() @ np.array([fit.draws(term) for term in terms]) + fit.draws("Intercept")
    mean = fit.predict(alone, partial=True, census=True)
    assert mean.estimate.item() == pytest.approx(np.exp(eta + spread / 2).mean(), abs=4 * mean.se.item() / 1000**0.5)


def test_three_levels_from_a_frame_of_means_and_from_a_saved_fit(country, tmp_path):
    census, data, fit = country
    frame = (
        census.groupby(["district", "village"])
        .mean(numeric_only=True)
        .assign(n=census.groupby(["district", "village"]).size())
    )
    by_unit = fit.predict(census, by="district", draws=200)
    with pytest.warns(ApproximationWarning, match="only their means"):
        by_mean = fit.predict(frame, units="n", by="district", draws=200)
    agree(by_mean, by_unit, 150, spread=0.3)
    rules = fit.predict(census.drop(columns="households"), draws=10).rule
    assert set(rules) == {"sampled", "given units"}
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        pd.DataFrame(load(tmp_path / "fit.nc").predict(census, by="district", draws=200)), pd.DataFrame(by_unit)
    )
    with pytest.raises(InputError, match="sampled clusters are not in the frame"):
        fit.predict(census[census.district != data.district[0]])


@pytest.mark.slow
def test_ordinal_shares_match_the_cumulative_logit(town):
    census, data, _ = town
    grade = pd.cut(data.y, [-np.inf, 9, 12, np.inf], labels=["low", "middle", "high"])
    fit = quick("grade ~ x + (1 | g)", data.assign(grade=grade), family="ordinal")
    eta = fit.draws("x") * census.x[census.g == 25].to_numpy()[:, None, None]
    eta = eta + np.sqrt(fit.draws("var(g)")) * special.ndtri((np.arange(40) + 0.5) / 40)[:, None]
    at_most = [special.expit(fit.draws(cut) - eta).mean() for cut in ("cut[low|middle]", "cut[middle|high]")]
    for table in (census, census.assign(x=census.x + 1e-9 * census.index)):
        found = fit.predict(table)
        assert list(found.loc[25].index) == ["low", "middle", "high"]
        np.testing.assert_allclose(found.estimate[25], np.diff([0, *at_most, 1]), atol=0.02)
        np.testing.assert_allclose(found.draws([3, 25]).sum(axis=1), 2)
    np.testing.assert_allclose(found.direct[3], grade[data.g == 3].value_counts(normalize=True, sort=False))
    whole = found.aggregate().loc["population"]
    agree(fit.predict(census, threshold="middle").aggregate(), whole[:1].set_axis(["population"]), 1000)
    assert fit.predict(census, quantity="mean").aggregate().estimate.item() == pytest.approx(
        whole.estimate @ [1, 2, 3], abs=0.01
    )
    assert len(found.plot().axes[0].patches) == 3


def test_binomial_rows_predict_as_their_trials_do(town):
    census, data, _ = town
    data = data.assign(yes=1 * (data.y > 11))
    rows = data.groupby(["g", "x"], as_index=False).agg(yes=("yes", "sum"), n=("yes", "size"))
    counted = quick("cbind(yes, n - yes) ~ x + (1 | g)", rows, family="binomial", draws=1000)
    single = quick("yes ~ x + (1 | g)", data, family="bernoulli", draws=1000).predict(census, quantity="total")
    cells = census.groupby(["g", "x"], as_index=False).size()
    for found in (counted.predict(census, quantity="total"), counted.predict(cells, weights="size", quantity="total")):
        agree(found, single, 1000, spread=0.15)
        np.testing.assert_allclose(found[["direct", "direct_se"]], single[["direct", "direct_se"]])
    with pytest.raises(InputError, match="name their number with weights="):
        counted.predict(cells)
    with pytest.raises(InputError, match="share of trials"):
        counted.predict(census, threshold=1)


def test_a_subset_predicts_its_own_part_of_the_census(town):
    census, data, _ = town
    fit = quick("y ~ x + (1 | g)", data, Design(subset="side"))
    found = fit.predict(census, quantity="total", draws=200)
    with pytest.warns(DataWarning, match="describe that subset only"):
        alone = fit.predict(census[census.side == 1].drop(columns="side"), quantity="total", draws=200)
    np.testing.assert_array_equal(found.estimate, alone.estimate)
    assert found.estimate.sum() == pytest.approx(census.y @ census.side, rel=0.03)


def test_imputations_add_their_spread(town):
    census, data, fit = town
    tables = [data.assign(y=data.y + move, x=data.x + 0.01 * move * data.side) for move in (-1, 1)]
    pooled, plain = (each.predict(census, draws=1000)[:20] for each in (quick("y ~ x + (1 | g)", tables), fit))
    np.testing.assert_allclose(pooled.se, np.hypot(plain.se, 1), rtol=0.05)
    np.testing.assert_allclose(pooled.direct_se, np.sqrt(plain.direct_se**2 + 3))


def test_an_unseen_category_is_refused():
    data = survey().assign(kind=lambda d: np.where(d.x > 0, "a", "b"))
    with pytest.raises(InputError, match="categories that the sample lacks: c"):
        read_target(SampleModel("y ~ kind + (1 | g)", data), data.assign(kind=["c", *data.kind[1:]]), Question())


@pytest.fixture
def peers(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module("small_area_peers")


@pytest.mark.expects("only 12 clusters")
def test_the_corn_predictions_are_those_of_sae(shared, peers):
    assert peers.beside_sae(shared).abs().max() < 1.5


@pytest.mark.slow
@pytest.mark.expects("Its weighted poverty gap")
def test_box_cox_indicators_are_as_accurate_as_those_of_emdi(shared, peers):
    assert peers.beside_emdi(shared).ratio.max() < 1.03


@pytest.mark.slow
@pytest.mark.expects("missed a convergence threshold")
def test_the_small_area_study_and_the_benchmark_run(shared, tmp_path, monkeypatch, capsys):
    files = ["--chem97", shared / "data" / "chem97.csv", "--eusilc", shared / "data" / "eusilc_census.csv"]
    monkeypatch.setattr("sys.argv", ["study", *map(str, [*files, "--replicates", 2, "--jobs", 1, "--out", tmp_path])])
    for folder in (ROOT / "examples", ROOT / "examples" / "benchmarks"):
        monkeypatch.syspath_prepend(folder)
    runpy.run_path(ROOT / "examples" / "small_area_study.py", run_name="__main__")
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert (summary.scenario.nunique(), set(summary.failed)) == (5, {0})
    capsys.readouterr()
    runpy.run_path(ROOT / "examples" / "benchmarks" / "prediction.py")["measure"]("shares", 100, 0)
    assert float(capsys.readouterr().out.split()[2]) == pytest.approx(0.365, abs=0.01)


@pytest.mark.expects("taken as infinite")
def test_what_needs_numbers_of_units_is_refused_without_sizes_or_weights(town):
    census, _, fit = town
    frame = census.groupby("g", as_index=False)[["x", "region"]].mean()
    for what, request in {
        "A total": lambda: fit.predict(frame, quantity="total"),
        "by=": lambda: fit.predict(frame, by="region"),
        "An aggregate": lambda: fit.predict(frame, draws=50).aggregate(),
    }.items():
        with pytest.raises(InputError, match=f"{what} needs each cluster's number of units"):
            request()
