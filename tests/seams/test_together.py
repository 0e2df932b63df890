"""Single meetings of features, each with the value that is right."""

import shlex
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from features import CENSUS, REPLICATES, SAMPLER, SURVEY
from helpers import quick
from scipy.linalg import hadamard

from samplemodel import Design, InputError, LognormalSize, ReplicateWeights, SampleModel, analyse, direct, load, pw
from samplemodel.bayes import compat
from samplemodel.core.errors import quietly

pytestmark = pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
FORMULA, DESIGN = "y ~ x + (1 | g)", Design(cluster_weight="wc", overall_weight="w")
RUN = SAMPLER | {"check": False, "progress": False}


def codes(result):
    return {note.code for note in result.notes if note.category}


@pytest.fixture(scope="module")
def fit():
    return quick(FORMULA, SURVEY, DESIGN)


def test_the_answer_to_report_uses_the_replicates(fit):
    analysis = analyse(FORMULA, SURVEY, DESIGN, replication=REPLICATES, methods=["calibrated", "pw"], **RUN)
    error = analysis.answer.summary().se["Intercept"]
    assert error == pytest.approx(analysis.comparison.results["pw"].summary().se["Intercept"], rel=0.15)
    assert error > 1.3 * fit.calibrated().summary().se["Intercept"]
    assert "the survey's 30 replicate weights" in analysis.methods()
    assert "posterior.ignores-replicates" in codes(analysis.fit) - codes(analysis.answer)


def test_two_different_replications_are_refused():
    with pytest.raises(InputError, match="differs from the design's own"):
        pw(FORMULA, SURVEY, replace(DESIGN, replication=REPLICATES), replication=ReplicateWeights("r1..9", "jackknife"))


def test_a_loaded_fit_finds_clusters_whose_id_is_also_a_covariate(tmp_path):
    live = quick("y ~ wave + (1 | wave:g)", SURVEY.assign(wave=SURVEY.psu.astype(str)), replace(DESIGN, psu="psu"))
    live.save(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.fitted(), live.fitted(), rtol=1e-5)
    np.testing.assert_allclose(loaded.calibrated().summary(), live.calibrated().summary())


def test_a_refit_with_other_plausible_values_keeps_the_imputations_and_the_empty_psus(tmp_path):
    copies = [SURVEY.assign(x=SURVEY.x + k * (SURVEY.index % 3 == 0)) for k in (0, 1)]
    design = replace(DESIGN, subset="member")
    first, right = (quick(FORMULA, copies, design, plausible_values=f"{name}1..2") for name in ("income", "y"))
    first.save(tmp_path / "fit.nc")
    for again in (
        first.refit(plausible_values="y1..2"),
        load(tmp_path / "fit.nc").refit(copies, plausible_values="y1..2"),
    ):
        np.testing.assert_allclose(again.calibrated().summary(), right.calibrated().summary())
        assert "24 PSUs have no row used" in again.calibrated().facts["Calibration"]


def test_a_refit_matches_the_rows_of_a_table_by_label_or_refuses_it(fit):
    asked = {"by": "sex", "draws": 20}
    assert fit.refit(data=SURVEY.sort_values("x")).predict(CENSUS, **asked).equals(fit.predict(CENSUS, **asked))
    for other in (SURVEY.assign(y=SURVEY.y + 100), SURVEY[:100], SURVEY.sort_values("x", ignore_index=True)):
        with pytest.raises(InputError, match=r"Pass the (same )?table"):
            fit.refit(data=other)


def test_the_extra_tables_answer_the_question_of_the_run():
    asked = {"frame": CENSUS, "by": "stratum", "weights": "people", "threshold": 8, "quantity": "gap", "level": 0.8}
    design, tables = Design(overall_weight="w"), ["direct", "splits"]
    found = analyse("income ~ x + (1 | g)", SURVEY, design, transform="log", tables=tables, **asked, **RUN)
    gap, people = np.maximum(1 - SURVEY.income / 8, 0), SURVEY.w * SURVEY.people
    by_hand = (gap * people).groupby(SURVEY.stratum).sum() / people.groupby(SURVEY.stratum).sum()
    np.testing.assert_allclose([found.tables["direct"].estimate, found.predictions.direct], [by_hand] * 2)
    logged = pw("log(income) ~ x + (1 | g)", SURVEY, design).summary(0.8).loc["x"]
    np.testing.assert_allclose(found.tables["splits"].loc["x"].iloc[-1][logged.index].astype(float), logged, rtol=0.01)


def test_the_paragraph_says_what_was_done_and_no_more():
    design = Design(strata="stratum", psu="psu", fpc="total")
    asked = {"frame": CENSUS, "by": ["stratum", "sex"], "weights": "people", "benchmark": 0.3}
    found = analyse(FORMULA, SURVEY, design, methods=["sample-model"], **asked, **RUN)
    for words in ("for 6 areas", "benchmarked to 0.3", "weighted by `people`"):
        assert words in found.methods()
    assert "does not use the design's primary sampling units and finite-population correction" in found.methods()
    assert "in 6 areas" in found.text()
    calibrated = analyse(FORMULA, SURVEY, design, methods=["calibrated"], **RUN).methods()
    assert "30 primary sampling units (`psu`) within 3 strata (`stratum`), with a finite-population" in calibrated
    assert "does not use" not in calibrated


def test_the_command_to_repeat_runs_in_any_shell(cli, tmp_path):
    assert cli("fit", "data.csv", "y ~ x +\n  (1 | g)", "--methods", "pw", "--out", "out")[0] == 0
    command, before = (
        (tmp_path / "out" / "methods.md").read_text("utf-8").splitlines()[-2],
        pd.read_csv("out/estimates.csv"),
    )
    assert '"y ~ x + (1 | g)"' in command
    assert cli(*shlex.split(command)[1:])[0] == 0
    assert pd.read_csv("out/estimates.csv").equals(before)


def test_imputations_meet_their_plausible_values_in_natural_order():
    values = {f"pv{k}": SURVEY.y + np.sin(k * SURVEY.index) for k in range(1, 11)}
    copies = [SURVEY.assign(**values, x=SURVEY.x + np.sin(k * SURVEY.index), m=f"imp{k}") for k in range(1, 11)]
    stacked = pw(FORMULA, pd.concat(copies[::-1]), imputation="m", plausible_values="pv1..10")
    assert stacked.summary().equals(pw(FORMULA, copies, plausible_values="pv1..10").summary())


def test_direct_does_not_take_the_rows_of_weighted_clusters_as_psus():
    with pytest.raises(InputError, match="name those with psu="):
        direct("y", SURVEY, Design(cluster_weight="wc"))


def test_an_area_inside_one_psu_has_one_direct_error(fit):
    found = direct("y", SURVEY, replace(DESIGN, psu="g"), by="g").summary()
    np.testing.assert_allclose([found.se, fit.predict(CENSUS).direct_se[:120]], [SURVEY.groupby("g").y.sem()] * 2)


@pytest.mark.parametrize(("members", "method"), [(60, ("brr", 0.5)), (3, ("bootstrap",))])
def test_a_subset_gets_the_replicate_error_of_its_domain(members, method):
    rng, row, names = np.random.default_rng(1), np.arange(1280), [f"R{r}" for r in range(1, 129)]
    factors = 1 + 0.5 * hadamard(128)[1 + row // 20] * np.where(row % 20 < 10, 1, -1)[:, None]
    factors[:60] *= np.exp(rng.normal(0, 0.2, (60, 1)))  # Raking moved one region's replicates.
    if members == 3:
        factors = rng.multinomial(1279, np.ones(1280) / 1280, 128).T * 1280 / 1279
    data = pd.DataFrame(100 * factors, columns=names).assign(w=100, y=rng.normal(size=1280), inside=row < members)
    design = Design(overall_weight="w", replication=ReplicateWeights(names, *method))
    domain = direct("y", data, design, by="inside").summary().iloc[1]
    np.testing.assert_allclose(direct("y", data, replace(design, subset="inside")).summary().iloc[0], domain)


def test_fits_of_other_weights_cannot_be_ranked(fit):
    other = quick(FORMULA, SURVEY.assign(wc=SURVEY.wc * (1 + SURVEY.g % 3)), DESIGN)
    for rival in (other, fit.refit(cluster_selection=None)):
        with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="cannot be ranked") as caught:
            compat.arviz().compare({"first": fit.idata, "second": rival.idata})
        assert "None" not in str(caught.value)


@pytest.mark.parametrize("name", ["n", "se", "cv", "lower", "estimate"])
def test_a_domain_may_be_named_like_a_column_of_the_results(cli, name):
    SURVEY.assign(**{name: SURVEY.sex}).to_csv("data.csv", index=False)
    assert cli("fit", "data.csv", FORMULA, *f"--methods pw --tables direct --by {name} --out out".split())[0] == 0
    written = pd.read_csv("out/direct.csv")
    assert (written[f"by_{name}"].tolist(), written[name].dtype.kind in "if") == (["f", "m"], True)


def test_an_ordinal_threshold_names_a_category():
    data = SURVEY.assign(grade=pd.Categorical(SURVEY.grade.map({1: 7, 2: 5, 3: 1}), [7, 5, 1], ordered=True), all="a")
    ordinal, lowest = quick("grade ~ x + (1 | g)", data, family="ordinal"), (data.grade == 7).mean()
    for threshold in (5, "5"):
        found = ordinal.predict(data, by="all", threshold=threshold, draws=20)
        assert (found.description, found.estimate.item()) == ("share below 5 of grade", pytest.approx(lowest))
        assert direct("grade", data, threshold=threshold).summary().estimate.item() == pytest.approx(lowest)
    mean = ordinal.predict(data, by="all", quantity="mean", draws=20).estimate.item()
    assert mean == pytest.approx(data.grade.astype(int).mean())
    with pytest.raises(InputError, match="none of the categories 7, 5, 1"):
        ordinal.predict(data, threshold=2)


def test_rescaled_weights_do_not_move_a_partial_frame_in_silence(fit):
    wanted, found = CENSUS[CENSUS.g > 200].groupby("g").x.mean().reset_index().assign(N=12), []
    for scale in (1, 100):
        data = SURVEY.assign(wc=scale * np.maximum(SURVEY.wc / 3, 1))
        model = quick(FORMULA, data, Design(cluster_weight="wc", unit_weight="wu"))
        found.append(model.predict(wanted, units="N", partial=True))
    np.testing.assert_array_less((found[0].estimate - found[1].estimate).abs(), 0.3 * found[0].se)
    assert ["frame.weights-rescaled" in codes(each) for each in found] == [False, True]
    uncapped = quick(FORMULA, SURVEY.eval("wc = 100 * wc"), Design(cluster_weight="wc", unit_weight="wu"))
    assert "frame.weights-unchecked" in codes(uncapped.predict(wanted, units="N", partial=True))


def test_a_census_with_its_own_cluster_ids_keeps_its_sampled_areas(fit):
    right = fit.predict(CENSUS, by="psu", draws=20)
    own = fit.predict(CENSUS.assign(g="c" + CENSUS.g.astype(str)), by="psu", partial=True, draws=20)
    assert own.sampled.all()
    np.testing.assert_allclose(own[["direct", "direct_se"]], right[["direct", "direct_se"]])


@pytest.mark.parametrize(
    "arguments",
    [{"draws": 50}, {"unit_stratum": "sex"}, {"threshold": 1}, {"by": "sex"}, {"priors": "paper"}, {"points": 5}],
    ids=str,
)
def test_an_argument_that_nothing_takes_is_reported(arguments):
    notes = [note for note in analyse(FORMULA, SURVEY, DESIGN, methods=["pw"], **arguments).notes if note.category]
    assert [(note.code, note.text.split()[0]) for note in notes] == [("run.unused-argument", *arguments)]


@pytest.mark.parametrize("flags", ["--size size --cluster-selection none", "--cluster-sheet first"])
def test_a_flag_that_nothing_takes_is_reported(cli, flags):
    assert f"{flags.split()[0]} had no effect" in cli("fit", "data.csv", FORMULA, "--methods", "pw", *flags.split())[2]


def test_a_run_builds_its_sample_once(monkeypatch):
    from samplemodel.survey import build

    calls, original = [], build._build
    monkeypatch.setattr(build, "_build", lambda *given: calls.append(1) or original(*given))
    analyse(FORMULA, SURVEY, Design(overall_weight="w"), tables=["direct", "splits"], frame=CENSUS, **RUN)
    assert len(calls) == 1


def test_the_record_is_not_changed_by_later_changes_to_the_table():
    data = SURVEY.copy()
    model = SampleModel(FORMULA, data, DESIGN)
    data.loc[:, "y"] = 0.0
    np.testing.assert_array_equal(model.changed(effects="skewed", family="gaussian").survey.y, SURVEY.y)


def test_the_paragraph_names_no_selection_model_that_the_sample_left_idle():
    data = SURVEY.assign(log_weight=np.log(SURVEY.wc))
    with quietly():
        fit = SampleModel(
            "y ~ log_weight + (1 | g)", data, Design(cluster_weight="wc"), cluster_selection=LognormalSize()
        )
        fit = fit.fit(draws=50, chains=1, seed=1, progress=False)
    assert fit.facts["Cluster selection"] == "none"
    assert "model.selection" not in {step.code for step in fit.steps}
