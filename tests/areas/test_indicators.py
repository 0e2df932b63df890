"""The parts of prediction that need no fit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from samplemodel import InputError
from samplemodel.areas.benchmark import Benchmark
from samplemodel.areas.diagnostics import diagnose
from samplemodel.areas.frames.census import Cells
from samplemodel.areas.groups import Groups
from samplemodel.areas.simulation import tasks
from samplemodel.areas.simulation.linking import Links
from samplemodel.bayes.draws import Units
from samplemodel.population.families import get_family
from samplemodel.population.outcome import Outcome
from samplemodel.population.question import Question

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(1, 30), st.sampled_from([0.1, 0.25, 0.5, 0.9]))
def test_weights_count_people_and_padding_counts_nobody(seed, size, probability):
    rng = np.random.default_rng(seed)
    y, weights = np.round(rng.lognormal(size=size), 1) + 0.1, rng.integers(1, 5, size)
    people = np.repeat(y, weights)
    padded = np.r_[y, 0.05, 99], np.r_[weights, 0.0, 0.0]
    outcome = Outcome("y", y, get_family("gaussian"))
    gini, quantile = Question("gini").indicator(outcome), Question(probability=probability).indicator(outcome)
    assert gini.of(*padded) == pytest.approx(np.abs(people[:, None] - people).mean() / 2 / people.mean(), abs=1e-12)
    expected = np.quantile(people, probability, method="averaged_inverted_cdf")
    assert quantile.of(*padded) == pytest.approx(expected)
    assert Question(lambda y, w: y.max()).indicator(outcome).of(*padded) == y.max()


def cells(rng, count=12):
    cluster = np.sort(np.r_[0, 1, 2, rng.integers(3, size=count - 3)])
    X = rng.integers(4, size=(count, 1)) * 1.0
    units = Units(X, np.ones((count, 1)), rng.normal(size=count), cluster)
    return Cells(units, rng.integers(1, 4, count), rng.integers(1, 4, count) * 1.0, cluster)


@given(seeds, st.booleans())
def test_sampled_units_take_distinct_places_in_their_own_clusters(seed, exact):
    rng = np.random.default_rng(seed)
    census = cells(rng)
    score, cluster = (np.repeat(values, census.count) for values in (census.units.X[:, 0], census.units.cluster))
    sampled = np.sort(rng.permutation(len(score))[: rng.integers(1, len(score) + 1)])
    seen = score[sampled] + (0 if exact else rng.normal(0, 2, len(sampled)))
    places = Links.find(census, census.units.X[:, 0], cluster[sampled], seen, rng).draw(200, rng)
    assert all(len(set(row)) == len(sampled) for row in places)
    assert (cluster[places] == cluster[sampled]).all()
    if exact:
        assert (score[places] == seen).all()
        assert set(places[:, 0]) == set(np.flatnonzero((score == seen[0]) & (cluster == cluster[sampled[0]])))


@given(seeds)
def test_averaging_cells_keeps_the_mean_and_variance_of_a_weighted_sum(seed):
    rng = np.random.default_rng(seed)
    census, apart = cells(rng), rng.random(12) < 0.3
    merged, went = census.averaged(apart)
    for moment in (lambda c: c.weight * (c.units.X[:, 0] + c.units.offset), lambda c: c.weight, lambda c: c.weight**2):
        np.testing.assert_allclose(*(np.bincount(c.piece, c.count * moment(c)) for c in (merged, census)), atol=1e-9)
    np.testing.assert_allclose(merged.count[went[apart]], census.count[apart])


@pytest.mark.parametrize(
    ("bounds", "scale"), [((-np.inf, np.inf), np.positive), ((0, np.inf), np.log), ((0, 1), special.logit)]
)
def test_a_benchmark_moves_a_groups_areas_by_one_step(bounds, scale):
    rng = np.random.default_rng(0)
    means, sizes = rng.beta(2, 4, (50, 8)), rng.integers(10, 99, (50, 8))
    means[:, 0] = 0.3
    groups = Groups(pd.Index(["north", "south", "west"]), np.array([0, 0, 0, 0, 1, 1, 2, 2]))
    moved = Benchmark(groups, np.array([0.35, 0.9, np.nan]), bounds, False).apply(means, sizes)[0]
    for members, target in ((slice(4), 0.35), (slice(4, 6), 0.9)):
        np.testing.assert_allclose(np.average(moved[:, members], 1, sizes[:, members]), target)
    np.testing.assert_array_equal(moved[:, [0, 6, 7]], means[:, [0, 6, 7]])
    assert np.ptp((scale(moved) - scale(means))[:, 1:4], axis=1).max() < 1e-8


def test_a_benchmark_reaches_shares_that_are_all_zero_or_says_that_it_cannot():
    means, groups = (
        np.array([[0.0, 0.0, 1.0], [0.0, 0.5, 1.0], [1.0, 0.0, 1.0]]),
        Groups(pd.Index(["all"]), np.zeros(3)),
    )
    moved = Benchmark(groups, np.array([0.5]), (0, 1), False).apply(means, np.ones((1, 3)))[0]
    np.testing.assert_allclose(moved.mean(axis=1), 0.5)
    assert moved.min() >= 0
    with pytest.raises(InputError, match="observed whole"):
        Benchmark(groups, np.array([0.2]), (0, 1), False).apply(means, np.ones((1, 3)))


@pytest.mark.parametrize(("bias", "warned"), [(0.0, False), (0.08, True)])
def test_diagnostics_notice_predictions_that_are_off(bias, warned):
    rng = np.random.default_rng(0)
    truth = rng.uniform(0.2, 0.6, 60)
    table = pd.DataFrame({"n": 40, "direct": rng.normal(truth, 0.05), "direct_se": 0.05, "estimate": truth + bias})
    found = diagnose(table.assign(se=0.02, cv=0.02 / table.estimate), "share", 0.06)
    assert bool(found.notes) == warned
    np.testing.assert_allclose(found.table.cv_gain, 2.5 * table.estimate / table.direct)
    assert found.table.unreliable.equals(table.estimate < 1 / 3)


def test_only_a_long_prediction_shows_its_progress(monkeypatch, capsys):
    def run(**arguments):
        values = list(tasks.Tasks(1, **arguments).run(lambda number, rng: rng.random(), 20))
        return values, capsys.readouterr().err

    values, quick = run(progress=True)
    monkeypatch.setattr(tasks, "PATIENCE_SECONDS", -1)
    assert (quick, run(cores=2)) == ("", (values, ""))
    assert "20 of 20" in run(progress=True)[1]
