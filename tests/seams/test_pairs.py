"""What must hold for every pair of features that is not refused."""

import functools
import io
import os
import subprocess
import sys
import tarfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from features import FEATURES, IDS, REFUSED, ROUTES, SAMPLER, Case, covering, pairs
from helpers import ROOT

import samplemodel
from samplemodel import InputError, SampleModel, direct, load, pml

pytestmark = pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
QUESTION = ("by", "weights", "counts", "threshold")
COLUMNS = ["estimate", "se", "lower", "upper"]
# These need few compilations, and between them have every feature of the design and every route.
QUICK = [
    Case(("subset", "strata", "replicates", "plausible values", "frame", *ROUTES)),
    Case(
        ("psus", "fpc", "single weight", "nonresponse", "leverage", "imputations", "transform", "neighbours", *ROUTES)
    ),
    Case(("psus", "imputations", "rank", "sigma", "counts", "relative line", *ROUTES)),
    Case(("strata", "replicates", "ordinal", "frame", "save and load", "command")),
]
SLOW = covering()


def cases(*needed):
    """Each case that has these features."""
    marked = [pytest.param(case, id=str(case), marks=[pytest.mark.slow] * (case in SLOW)) for case in QUICK + SLOW]
    return pytest.mark.parametrize("case", [each for each in marked if all(n in each.values[0] for n in needed)])


analysed = functools.cache(Case.analyse)


def tables(analysis):
    found = {label: result.summary() for label, result in analysis.comparison.results.items()} | analysis.tables
    return found | ({} if analysis.predictions is None else {"predictions": pd.DataFrame(analysis.predictions)})


def same(found, expected, rtol=1e-9):
    np.testing.assert_allclose(found[COLUMNS], expected[COLUMNS], rtol=rtol)


def locations(table):
    return table[[not str(row).startswith(("var(", "cov(")) for row in table.index]]


def renamed(table):
    """Shuffled, with ids that are text and sort in another order."""
    ids = {name: "id" + (7 * table[name] % 1009).astype(str) for name in IDS}
    return table.assign(**ids).sample(frac=1, random_state=1)


def retyped(table):
    return table.astype(dict.fromkeys(IDS, "uint16")).astype(dict.fromkeys(IDS, "category"))


def test_the_cases_hold_every_pair():
    assert set().union(*(pairs(case.names) for case in SLOW)) | set(REFUSED) == pairs(FEATURES)


@pytest.mark.parametrize("pair", REFUSED, ids=", ".join)
def test_a_refusal_names_its_pair(pair):
    with pytest.raises(InputError, match=REFUSED[pair]):
        Case(pair).analyse()


@cases()
def test_the_order_of_rows_and_the_names_of_ids_change_nothing(case):
    before, after = tables(analysed(case)), tables(replace(case, recode=renamed).analyse())
    for name, table in before.items():
        if name in ("pml", "direct"):
            same(after[name], table, rtol=2e-3)
            continue
        # With 1,000 draws worth 200 independent ones, a difference of means has an error of a tenth of se.
        np.testing.assert_array_less((after[name].estimate - table.estimate).abs(), 0.45 * table.se)
        # The far end of a small variance's calibrated interval moves threefold with the seed alone.
        np.testing.assert_allclose(*(locations(each).se for each in (after[name], table)), rtol=0.3)
    if "frame" in case:
        np.testing.assert_allclose(*(found["predictions"][["direct", "direct_se"]] for found in (before, after)))


@cases()
def test_the_type_of_ids_changes_nothing(case):
    before, after = tables(analysed(case)), tables(analysed(replace(case, recode=retyped)))
    for name, table in before.items():
        same(after[name], table)


@cases("save and load")
def test_a_loaded_fit_answers_as_the_live_one(case, tmp_path):
    case = replace(case, recode=retyped)
    analysis = analysed(case)
    analysis.save(tmp_path)
    trials = {"weights": "trials"} if "binomial" in case else {}
    has_means = "sigma" not in case or not case.among("transform")
    questions = [
        lambda fit: fit.cluster_effects(),
        lambda fit: fit.fitted().to_frame() if has_means else None,
        lambda fit: fit.summary(),
        lambda fit: fit.calibrated().summary(),
        lambda fit: fit.calibrated().marginal_means("x", [0], covariates="sampled") if has_means else None,
        lambda fit: fit.check().table,
        lambda fit: fit.refit().calibrated().summary(),
        lambda fit: fit.predict(case.census, draws=50, **case.among(*QUESTION) | trials),
        lambda fit: fit.calibrated().predict(case.census, draws=50, **case.among(*QUESTION) | trials),
    ]
    live, loaded = analysis.fit, load(tmp_path / "fit.nc")
    for ask in questions:
        pd.testing.assert_frame_equal(pd.DataFrame(ask(loaded)), pd.DataFrame(ask(live)), rtol=1e-5)
    for first, second in ((live, loaded), (live.calibrated(), loaded.calibrated())):
        assert (first.facts, first.steps, first.notes) == (second.facts, second.steps, second.notes)
        assert [note.code for note in first.notes] == [note.code for note in second.notes]


@cases("refit")
def test_a_refit_keeps_all_that_it_does_not_change(case):
    fit = analysed(case).fit
    again = fit.refit(data=case.data if "imputations" in case else case.data[::-1], effects="normal")
    same(again.calibrated().summary(), fit.calibrated().summary())
    assert again.calibrated().facts["Calibration"] == fit.calibrated().facts["Calibration"]


@cases()
def test_the_single_functions_agree_with_analyse(case):
    expected, data = tables(analysed(case)), case.data
    design = replace(case.design, **case.among("replication"))
    shared = case.among("plausible_values", "imputation")
    fit = SampleModel(case.formula, data, design, **shared, **case.among("family", "transform", "sigma", "neighbours"))
    fit = fit.fit(progress=False, **SAMPLER)
    same(fit.calibrated().summary(), expected["calibrated"])
    if not case.among("transform"):
        same(pml(case.formula, data, design, **shared, **case.among("family", "leverage")).summary(), expected["pml"])
    if "frame" in case:
        same(fit.calibrated().predict(case.census, **case.among(*QUESTION)), expected["predictions"])
    if "direct" in expected:
        # A model's highest weighted clusters are the PSUs unless others are named, and direct has no model.
        psu = design.psu or ("area" if "three levels" in case and "single weight" in case else "g")
        if by_category := "ordinal" in case and "frame" in case:
            data = data.astype({name: pd.CategoricalDtype([1, 2, 3], True) for name in data.filter(like="grade")})
        asked = case.among("by", "weights", "threshold") | ({"quantity": "categories"} if by_category else {})
        alone = direct(case.outcome, data, replace(design, psu=psu), **shared, **asked)
        if "nonresponse" in case and psu != "g":
            assert any(f"The clusters are those of {psu}." in note.text for note in alone.notes)
        else:
            same(alone.summary(), expected["direct"])
    if "direct" in expected and "frame" in case:
        np.testing.assert_allclose(expected["predictions"][["direct", "direct_se"]], expected["direct"][COLUMNS[:2]])


@cases("small areas")
def test_small_areas_agrees_with_the_single_functions(case):
    given, quantity = SAMPLER | case.arguments | {"progress": False}, analysed(case).predictions.quantity
    if "leverage" in case:
        with pytest.raises(InputError, match="leverage"):
            samplemodel.small_areas(case.formula, case.data, case.design, case.census, **given)
        del given["leverage"]
    areas = samplemodel.small_areas(case.formula, case.data, case.design, case.census, indicators=[quantity], **given)
    same(areas[quantity], areas.fit.calibrated().predict(areas.frame, draws=500, **case.among(*QUESTION)))
    np.testing.assert_allclose(
        areas[quantity][["direct", "direct_se"]], analysed(case).predictions[["direct", "direct_se"]]
    )
    assert len(areas.fit.posteriors) == len(analysed(case).fit.posteriors)
    assert len(areas.table) == len(areas[quantity]) * len(areas)


@cases("area level")
def test_the_area_level_model_takes_each_feature_or_refuses_it_by_name(case):
    def run(case, given, of_units=True):
        design = case.design
        if design.nonresponse and of_units:
            design = replace(design, nonresponse=replace(design.nonresponse, cluster_odds=1))
        frame = case.census.groupby(case.top, observed=True).x.mean().rename("m").reset_index()
        formula = case.formula.replace("~ x", "~ m")
        return samplemodel.small_areas(formula, case.data, design, frame, draws=2000, seed=1, **given)

    given = case.arguments
    for name in ("leverage", "transform", "sigma", "counts", "by"):
        if name in given:
            with pytest.raises(InputError, match=name):
                run(case, given)
            del given[name]
    for name, words in {"slopes": "random slope", "binomial": "binomial response"}.items():
        if name in case:
            with pytest.raises(InputError, match=words):
                run(case, given)
            return
    if "nonresponse" in case:
        with pytest.raises(InputError, match="nonresponse of clusters"):
            run(case, given, of_units=False)
    found = run(case, given)
    other = replace(case, recode=renamed)
    again = run(other, given | other.among("neighbours")).national
    np.testing.assert_allclose(again[["direct", "direct_se"]], found.national[["direct", "direct_se"]])
    if "nonresponse" not in case and "ordinal" not in case:
        asked = {name: given[name] for name in ("weights", "plausible_values", "imputation") if name in given}
        design = replace(case.design, psu="g", **case.among("replication"))
        expected = direct(case.outcome, case.data, design, case.top, **asked).summary().estimate
        np.testing.assert_allclose(found["mean"].direct.dropna(), expected)
    for name in {"subset", "nonresponse", "neighbours", "plausible values"} & set(case.names):
        without = case.but(name)
        changed = run(without, {key: value for key, value in without.arguments.items() if key in given})
        assert not np.allclose(changed["mean"].estimate, found["mean"].estimate), name


@cases("each")
@pytest.mark.slow
def test_a_part_of_many_agrees_with_analyse(case):
    given = (
        {"methods": case.methods, "tables": case.tables, "check": False, "progress": False} | SAMPLER | case.arguments
    )
    given |= {"frame": case.census.assign(land="A")} if "frame" in case else {}
    found = samplemodel.analyse_each(
        case.formula, case.data.assign(land="A"), case.design, each="land", jobs=1, **given
    )
    same(found.table, analysed(case).answer.summary())
    for name, table in tables(found["A"]).items():
        same(table, tables(analysed(case))[name], rtol=1e-5)


@cases("command")
def test_the_command_agrees_with_analyse(case, cli):
    case.data.to_csv("data.csv", index=False, float_format="%.17g")
    case.census.to_csv("census.csv", index=False, float_format="%.17g")
    case.neighbours.to_csv("neighbours.csv", index=False)
    code, _, err = cli("fit", "data.csv", case.formula, *case.flags, "--out", "out")
    assert code == 0, err
    estimates = pd.read_csv("out/estimates.csv")
    for name, table in tables(analysed(case)).items():
        same(estimates[estimates.method == name] if name in case.methods else pd.read_csv(f"out/{name}.csv"), table)


@cases()
def test_every_feature_changes_the_answer_or_is_reported_as_unused(case):
    analysis = analysed(case)
    for name in case.names:
        if (
            name in (*ROUTES, "frame", "slopes", "three levels", "sigma")
            or FEATURES[name].kind
            or FEATURES[name].outcome
        ):
            continue  # The answer then has other rows, or is of another outcome.
        if name in ("counts", "neighbours"):
            assert not np.allclose(
                analysis.predictions.estimate, analysed(case.but(name, "frame")).predictions.estimate
            )
            continue
        if name == "replicates" and "psus" in case:
            # These replicates are of those PSUs, so a linearised error is the same by either.
            found = (tables(analysed(each))["calibrated"] for each in (case, case.but(name).but("psus")))
            assert "variance.psus-unused" in {note.code for note in analysis.notes}
            assert not np.allclose(*found)
            continue
        reported, without = FEATURES[name].unused in {note.code for note in analysis.notes}, analysed(case.but(name))
        for label in ["pml"] if name == "leverage" else ["calibrated", "pml"]:
            assert reported or not np.allclose(*(tables(each)[label] for each in (analysis, without))), (name, label)


@cases("replicates")
def test_replicates_of_the_psus_give_the_errors_of_the_psus(case):
    case = case.but("fpc")
    replicated, named = tables(analysed(case.but("psus"))), tables(analysed(case.but("replicates", also="psus")))
    # The PSUs matter: without them the intercept's error is about 0.6 of this.
    for name in {"calibrated", "pml", "direct"} & set(named):
        np.testing.assert_allclose(locations(replicated[name]).se, locations(named[name]).se, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("test", ["replicates_of_the_psus", "a_loaded_fit"])
def test_the_table_catches_the_faults_of_release_1_1(test, tmp_path):
    archive = subprocess.run(["git", "archive", "486a64b", "samplemodel"], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        pytest.skip("needs the repository's history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path, filter="data")
    words = [sys.executable, "-P", "-m", "pytest", __file__, "-q", "-x", "-k", test, "-p", "no:cacheprovider"]
    run = subprocess.run(
        words, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True, check=False
    )
    assert "1 failed" in run.stdout
    assert "AssertionError" in run.stdout.partition("short test summary")[0].rpartition("_ _ _")[2], run.stdout


def test_clusters_that_a_subset_empties_stay_in_the_design_under_areas_that_were_all_taken(tmp_path):
    case = Case(("subset", "three levels", "frame"))
    given = {"methods": ["sample-model"], "tables": ["direct"], "check": False, "progress": False, **SAMPLER}
    analysis = samplemodel.analyse(case.formula, case.data, case.design, quantity="total", by="sex", **given)
    named = replace(case.design, psu="g")
    same(analysis.tables["direct"], direct("y", case.data, named, "sex", quantity="total").summary())
    analysis.fit.save(tmp_path / "fit.nc", columns=["sex"])
    for fit in analysis.fit, load(tmp_path / "fit.nc"):
        found = fit.predict(case.census, by="sex", draws=50)["direct_se"]
        np.testing.assert_allclose(found, direct("y", case.data, named, "sex").summary()["se"])
