"""Every family's formulas agree with SciPy's law, and the new families' fits with other programs and each other."""

import numpy as np
import pandas as pd
import pytest
from helpers import WEIGHTS, survey
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from samplemodel import DataWarning, InputError, SampleModel, SeparationError, StratifiedPropensity, pairwise, pml
from samplemodel.population.families import Bernoulli, Binomial, Family, Ordinal, Poisson

CUTS = np.array([0.0, 0.7, 2.5])
ORDINAL = Ordinal(values=(1.0, 2.0, 3.0, 5.0), labels=("1", "2", "3", "5")).at(CUTS)
LAWS = {
    "bernoulli": (Bernoulli(), lambda eta: stats.bernoulli(special.expit(eta))),
    "binomial": (Binomial(trials=7.0), lambda eta: stats.binom(7, special.expit(eta))),
    "poisson": (Poisson(), lambda eta: stats.poisson(np.exp(eta))),
    "ordinal": (
        ORDINAL,
        lambda eta: stats.rv_discrete(values=([1, 2, 3, 5], np.diff(np.r_[0, stats.logistic.cdf(CUTS, eta), 1]))),
    ),
}
DATA = survey().assign(grade=lambda d: np.digitize(d.y, [-1, 0.3, 1.5]) + 1)
WORDS = ["disagree", "unsure", "agree", "strongly agree"]


@pytest.mark.parametrize("name", LAWS)
@given(predictor=st.floats(-3, 2), slope=st.floats(-0.5, 0.3))
def test_the_law_is_scipys(name, predictor, slope):
    family, law = LAWS[name][0], LAWS[name][1](predictor)
    eta, y = np.array([predictor]), family.support(40.0)
    mass, tilted = law.pmf(y), law.pmf(y) * np.exp(slope * y)
    np.testing.assert_allclose(np.exp(family.log_density(y, eta)), mass, atol=1e-12)
    assert family.mean(eta) == pytest.approx(law.mean())
    assert family.outcome_variance(eta) == pytest.approx(law.var())
    assert family.below(2.0, eta, 1.0) == pytest.approx(law.cdf(1))
    assert family.cumulant(slope, eta, 1.0) == pytest.approx(np.log(tilted.sum()), abs=1e-9)
    assert family.tilted_below(2.0, slope, eta, 1.0) == pytest.approx(tilted[y < 2].sum() / tilted.sum())
    np.testing.assert_allclose(family.score(y, eta), Family.score(family, y, eta), atol=1e-6)
    np.testing.assert_allclose(family.information(y, eta) + 0 * y, Family.information(family, y, eta), atol=1e-5)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("slope", [None, 0.4])
def test_draws_follow_the_law(name, slope):
    family, eta, rng = LAWS[name][0], np.full(40_000, 0.4), np.random.default_rng(0)
    drawn = family.draw(eta, 1.0, rng) if slope is None else family.tilted_draw(slope, eta, 1.0, rng)
    y = family.support(10.0)
    expected = LAWS[name][1](0.4).pmf(y) * np.exp((slope or 0) * y)
    np.testing.assert_allclose((drawn[:, None] == y).mean(axis=0), expected / expected.sum(), atol=0.01)


def test_ordinal_scores_in_the_gaps_are_the_kernels_slopes():
    y, eta, free = ORDINAL.support(), np.array([-1.0, 0.2, 3.0, 1.0]), np.log(np.diff(CUTS))
    np.testing.assert_allclose(ORDINAL.free_scores(y, eta, free), Family.free_scores(ORDINAL, y, eta, free), atol=1e-7)


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize(
    ("case", "file", "formula"),
    [
        ("wine_ordinal", "wine.csv", "rating ~ temp + contact + (1 | judge)"),
        ("cbpp_binomial", "cbpp.csv", "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"),
    ],
)
def test_unweighted_pml_matches_clmm_and_glmer(shared, case, file, formula):
    reference = pd.read_csv(shared / "reference" / "outcomes.csv").query("case == @case").set_index("parameter")
    found = pml(formula, pd.read_csv(shared / "data" / file), family=case.split("_")[1], points=25).summary()
    found.index = found.index.str.replace("C(period)", "period")
    assert sorted(found.index) == sorted(reference.index)
    np.testing.assert_allclose(found["estimate"][reference.index], reference["estimate"], atol=1e-3)


@pytest.mark.parametrize("scaling", ["size", "effective", "none", "cluster", "size-offset"])
def test_binomial_rows_are_so_many_bernoulli_rows(scaling):
    rows = DATA.assign(high=1 * (DATA.x > 0), wu=lambda d: 2 + d.high + d.g % 3)
    grouped = rows.groupby(["g", "high", "wc", "wu"]).b.agg(["sum", "size"]).reset_index()
    formula = "cbind(sum, size - sum) ~ high + (1 | g)"
    pd.testing.assert_frame_equal(
        pml(formula, grouped, WEIGHTS, family="binomial", scaling=scaling).summary(),
        pml("b ~ high + (1 | g)", rows, WEIGHTS, family="bernoulli", scaling=scaling).summary(),
        rtol=1e-4,
    )


@pytest.mark.parametrize("random", ["(1 | g)", "(1 + x || g)"])
def test_two_ordered_levels_are_a_bernoulli_outcome(random):
    ordinal, binary = (pml(f"b ~ x + {random}", DATA, WEIGHTS, family=f).summary() for f in ("ordinal", "bernoulli"))
    binary.loc["Intercept", "estimate"] *= -1
    binary = binary.rename({"Intercept": "cut[0|1]"}).loc[ordinal.index]
    np.testing.assert_allclose(ordinal[["estimate", "se"]], binary[["estimate", "se"]], rtol=1e-4)


@pytest.mark.parametrize("terms", ["x + z", "1"])
def test_reversing_an_ordinal_scale_mirrors_the_fit(terms):
    up, down = (
        pml(f"{y} ~ {terms} + (1 | g)", DATA, WEIGHTS, family="ordinal").summary() for y in ("grade", "I(5 - grade)")
    )
    count = len(up) - 4
    mirrored = down.iloc[[*range(count), count + 2, count + 1, count, -1]]
    np.testing.assert_allclose(up["estimate"], mirrored["estimate"] * np.r_[-np.ones(count + 3), 1], rtol=1e-4)
    np.testing.assert_allclose(up["se"], mirrored["se"], rtol=1e-3)


def test_ordered_categories_keep_their_order_and_text_needs_one():
    text = DATA.assign(answer=np.array(WORDS)[DATA.grade - 1])
    with pytest.raises(InputError, match=r"order is not known.*ordered=True"):
        pml("answer ~ x + (1 | g)", text, family="ordinal")
    text["answer"] = pd.Categorical(text["answer"], [WORDS[0], "doubtful", *WORDS[1:]], ordered=True)
    with pytest.warns(DataWarning, match="Nobody has the level 'doubtful'"):
        found = pml("answer ~ x + (1 | g)", text, family="ordinal").summary()
    assert list(found.index[:3]) == ["x", "cut[disagree|unsure]", "cut[unsure|agree]"]
    np.testing.assert_allclose(found, pml("grade ~ x + (1 | g)", DATA, family="ordinal").summary(), rtol=1e-6)


@pytest.mark.parametrize("words", [("no", "yes"), ("Negative", "Case"), ("female", "male")])
def test_a_text_response_says_which_level_is_the_success(words):
    found = pml("answer ~ x + (1 | g)", DATA.assign(answer=np.array(words)[DATA.b]), family="bernoulli")
    assert any(f"success at {words[1]!r}" in note.text for note in found.notes)
    pd.testing.assert_frame_equal(found.summary(), pml("b ~ x + (1 | g)", DATA, family="bernoulli").summary())


@pytest.mark.parametrize("levels", [["Yes", "No"], [1, 0]])
def test_a_success_that_is_coded_first_stays_the_success(levels):
    """Stata's value labels arrive as ordered categories, and often have 1 for yes and 2 for no."""
    data = DATA.assign(answer=pd.Categorical.from_codes(1 - DATA.b, levels, ordered=True))
    found, expected = (pml(f"{y} ~ x + (1 | g)", data, family="bernoulli").summary() for y in ("answer", "b"))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("response", "family", "message"),
    [
        ("cbind(b, c)", "bernoulli", "needs family='binomial'"),
        ("cbind(c, b - c)", "binomial", "failures and not the trials"),
        ("cbind(b)", "binomial", r"written cbind\(successes, failures\)"),
        ("c", "binomial", "cbind"),
        ("y", "ordinal", "whole numbers, or ordered categories"),
        ("words", "bernoulli", "has two"),
    ],
)
def test_impossible_responses_are_refused(response, family, message):
    with pytest.raises(InputError, match=message):
        pml(f"{response} ~ x + (1 | g)", DATA.assign(words=np.array(WORDS)[DATA.grade - 1]), family=family)


def test_an_ordinal_outcome_shows_separation_and_is_refused_by_pairwise():
    with pytest.raises(SeparationError, match="best"):
        pml("grade ~ best + (1 | g)", DATA.assign(best=1 * ((DATA.grade == 4) & (DATA.x > 0))), family="ordinal")
    with pytest.raises(InputError, match="ordinal one use pml"):
        pairwise("grade ~ x + (1 | g)", DATA, family="ordinal")


@pytest.mark.expects("look like codes for a missing answer")
def test_a_gap_among_ordinal_codes_draws_a_warning():
    with pytest.warns(DataWarning, match=r"1, 2, 3, 9, with none between.*missing code"):
        pml("grade ~ x + (1 | g)", DATA.replace({"grade": {4: 9}}), family="ordinal")


def test_rows_of_several_trials_are_refused_where_each_trial_needs_its_own():
    formula, data = "cbind(b, failures) ~ x + (1 | g)", DATA.assign(failures=3 - DATA.b)
    with pytest.raises(InputError, match="StratifiedPropensity needs a row for each trial"):
        SampleModel(formula, data, WEIGHTS, family="binomial", unit_selection=StratifiedPropensity("stratum"))
    with pytest.raises(InputError, match="binomial one use pml"):
        pairwise(formula, data, WEIGHTS, family="binomial")
