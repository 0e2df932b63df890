"""Subgroups, PSUs inside clusters, corrections, and the record from which a sample is built again."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import SIMPLE, WEIGHTS, survey
from hypothesis import given
from hypothesis import strategies as st

from samplemodel import (
    ApproximationWarning,
    Bootstrap,
    DataWarning,
    Design,
    InputError,
    JackknifeZones,
    el,
    el_total,
    pairwise,
    pw,
    wee,
)
from samplemodel.model.file_format import decode_survey, encode_survey
from samplemodel.model.migrations import migrated
from samplemodel.survey.build import build_sample

DATA = survey(clusters=60).assign(
    w=lambda d: d.wc * d.wu, h=lambda d: d.g // 3, member=lambda d: (d.g % 3 > 0) & (d.g < 57), fraction=0.36
)
STRATIFIED = replace(WEIGHTS, strata="h")
METHODS = [pw, el, wee, pairwise]


@given(seed=st.integers(0, 1000), share=st.floats(0.2, 0.9), strata=st.integers(1, 10))
def test_a_subgroups_total_is_that_of_the_zeroed_variable(seed, share, strata):
    inside = np.random.default_rng(seed).random(60)[DATA.g] < share
    data, design = DATA.assign(h=DATA.g % strata, inside=inside), Design(overall_weight="w", strata="h", psu="g")
    found = el_total("y", data, replace(design, subset="inside")).summary()
    expected = el_total("y", data.assign(y=data.y * inside), design).summary()
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-7)


@pytest.mark.expects("far from the rest")
@pytest.mark.parametrize("replication", [None, Bootstrap(400)])
@pytest.mark.parametrize("method", METHODS)
def test_a_subgroup_is_the_limit_of_vanishing_weights(method, replication):
    found = method(SIMPLE, DATA, replace(STRATIFIED, subset="member"), replication=replication).summary()
    limit = method(SIMPLE, DATA.assign(wc=DATA.wc * np.where(DATA.member, 1, 1e-9)), STRATIFIED).summary()
    np.testing.assert_allclose(found.estimate, limit.estimate, rtol=1e-5)
    if replication:
        assert found.se["x"] == pytest.approx(limit.se["x"], rel=4 / np.sqrt(2 * 400))
    else:
        np.testing.assert_allclose(found.se, limit.se, rtol=1e-4)


def test_a_subset_must_be_true_or_false():
    with pytest.raises(InputError, match="subset 'stratum' is 2 in row"):
        build_sample(SIMPLE, DATA, Design(subset="stratum"))
    data = DATA.assign(member=DATA.member.astype("boolean").mask(DATA.g == 1), wu=DATA.wu.where(DATA.member, -9))
    sample = build_sample(SIMPLE, data, replace(WEIGHTS, subset="member"))
    assert any("is missing in" in note.text for note in sample.notes)
    assert sample.survey.omitted.rows == {"outside the subset": len(DATA) - len(sample)}
    assert (len(sample.clusters), len(sample.psus), sample.psus.freedom) == (37, 60, 36)


@pytest.mark.parametrize("method", METHODS)
def test_a_sampling_fraction_shrinks_every_error(method):
    plain = method(SIMPLE, DATA, STRATIFIED).summary().se
    for data in (DATA, DATA.assign(fraction=3 / 0.36)):
        np.testing.assert_allclose(method(SIMPLE, data, replace(STRATIFIED, fpc="fraction")).summary().se, 0.8 * plain)


@pytest.mark.expects("only one PSU")
@pytest.mark.parametrize("rule", ["merge", "adjust", "average", "certainty"])
def test_the_bootstrap_of_a_total_follows_the_design(rule):
    data = DATA.assign(h=np.where(DATA.g < 12, 100 + DATA.g, DATA.h), y=DATA.y + 3)
    design = Design(overall_weight="w", strata="h", psu="g", fpc="fraction", subset="member", lonely_psu=rule)
    linear, bootstrap = (el_total("y", data, design, replication=r).summary().se for r in (None, Bootstrap(1500)))
    np.testing.assert_allclose(bootstrap, linear, rtol=4 / np.sqrt(2 * 1500))


def test_a_certain_psu_adds_no_variance_and_is_not_lonely():
    data = DATA.assign(h=np.where(DATA.g == 0, -1, DATA.h), fraction=1.0 * (DATA.g == 0))
    design = Design(overall_weight="w", strata="h", psu="g", fpc="fraction", lonely_psu="fail")
    with_it, without = (el_total("y", rows, design).summary().iloc[0] for rows in (data, data[data.g > 0]))
    assert with_it.se == pytest.approx(without.se)
    assert with_it.upper - with_it.lower == pytest.approx(without.upper - without.lower, rel=0.02)


@pytest.mark.parametrize(
    ("data", "changes", "message"),
    [
        (DATA[DATA.g < 58], {"lonely_psu": "fail"}, "only one PSU in stratum 19"),
        (DATA, {"strata": "g", "lonely_psu": "average"}, "Every stratum has one PSU"),
        (DATA.assign(fraction=2), {"fpc": "fraction"}, "is 2 in stratum 0, where 3 PSUs"),
        (DATA, {"fpc": "size"}, "varies in stratum 0"),
        (DATA, {"lonely_psu": "remove"}, "must be one of merge"),
        (DATA.assign(lane=DATA.index % 2), {"strata": None, "psu": "lane"}, "ReplicateWeights or JackknifeZones"),
    ],
)
def test_a_design_without_a_variance_is_refused(data, changes, message):
    with pytest.raises(InputError, match=message):
        pw(SIMPLE, data, replace(STRATIFIED, **changes))


@pytest.mark.parametrize("changes", [{"strata": "wave"}, {"strata": "wave", "psu": "g"}, {"psu": "wave"}, {}])
def test_ids_that_restart_get_advice_that_works(changes):
    data = DATA.assign(wave=DATA.g // 30, g=DATA.g % 30)
    with pytest.raises(InputError, match=r"write \(1 \| wave:g\)"):
        pw(SIMPLE, data, replace(WEIGHTS, **changes))
    followed = pw("y ~ x + z + (1 | wave:g)", data, replace(WEIGHTS, strata="wave")).summary()
    np.testing.assert_allclose(followed, pw(SIMPLE, data.assign(g=DATA.g), replace(WEIGHTS, strata="wave")).summary())


@pytest.mark.expects("only 10 clusters")
@pytest.mark.parametrize("subset", [None, "member"])
@pytest.mark.parametrize("method", [pw, el, wee])
def test_regions_that_hold_strata_and_psus_are_the_units_of_the_variance(method, subset):
    data, formula = DATA.assign(region=DATA.g // 6), "y ~ x + (1 | region)"
    found = method(formula, data, Design(overall_weight="w", strata="h", psu="g", subset=subset))
    np.testing.assert_allclose(found.summary(), method(formula, data, Design(unit_weight="w", subset=subset)).summary())


@pytest.mark.expects("only 10 clusters")
def test_strata_that_cut_across_regions_are_merged_with_a_warning():
    data, formula = DATA.assign(region=DATA.g // 6, urban=DATA.g % 2), "y ~ x + (1 | region)"
    with pytest.warns(ApproximationWarning, match="Clusters also span strata"):
        found = pw(formula, data, Design(strata="urban", psu="g"))
    np.testing.assert_allclose(found.summary(), pw(formula, data).summary())


@pytest.mark.parametrize("method", METHODS)
def test_a_school_may_be_split_to_make_a_zone(method):
    data = DATA[DATA.g < 59].assign(zone=lambda d: d.g // 2, half=lambda d: (d.g % 2).where(d.g < 58, d.index % 2))
    found = method(SIMPLE, data, replace(WEIGHTS, strata="zone", psu="half")).summary()
    whole = method(SIMPLE, data.assign(zone=data.zone % 29), replace(WEIGHTS, strata="zone")).summary()
    np.testing.assert_allclose(found, whole, rtol=1e-6)
    jackknife = method(SIMPLE, data, WEIGHTS, replication=JackknifeZones("zone", "half")).summary()
    assert jackknife.se["x"] == pytest.approx(found.se["x"], rel=0.2)


@pytest.mark.expects("only 10 clusters")
def test_replicates_inside_regions_say_what_they_leave_out():
    data = DATA.assign(region=DATA.g // 6, zone=DATA.g // 2, half=DATA.g % 2)
    with pytest.warns(ApproximationWarning, match="take these clusters as fixed"):
        pw("y ~ x + (1 | region)", data, replication=JackknifeZones("zone", "half", full=False))


def test_zones_need_two_halves():
    with pytest.raises(InputError, match="two halves"):
        pw(SIMPLE, DATA, WEIGHTS, replication=JackknifeZones("member", "h"))
    with pytest.warns(ApproximationWarning, match="fpc has no effect"):
        pw(SIMPLE, DATA, replace(STRATIFIED, fpc="fraction"), replication=JackknifeZones("h", "member"))


@pytest.mark.expects("rows with missing values")
@pytest.mark.parametrize("design", [replace(STRATIFIED, subset="member"), Design(overall_weight="w", subset="member")])
def test_a_stored_survey_gives_the_same_sample(design):
    data = DATA.assign(kind=np.array(["a", "b"])[DATA.b], y=DATA.y.mask(DATA.index % 9 == 0))
    data = data.sample(frac=1, random_state=0).set_axis(DATA.index + 100)
    tables = [
        data.assign(x=data.x + k * (data.index % 2), kind=data.kind.mask(data.index == k + 105, "b")) for k in (0, 1)
    ]
    formula = "y ~ scale(x) + kind + (1 + x | g)"
    sample = build_sample(formula, tables, design)
    header, arrays = encode_survey(sample.survey.only(sample.columns))
    stored = decode_survey(json.loads(json.dumps(header)), {name: values for name, (_, values) in arrays.items()})
    assert [len(table.dropna()) for table in stored.tables] == [len(sample)] * 2
    for again in (build_sample(formula, stored, stored.design), build_sample(formula, sample, design)):
        for name in ("notes", "imputations", "design", "weights_derived"):
            assert getattr(again, name) == getattr(sample, name)
        assert again.survey.omitted == sample.survey.omitted
        for first, second in zip(sample.each_response(), again.each_response(), strict=True):
            for name in ("X", "y", "rows", "unit_weight"):
                np.testing.assert_array_equal(getattr(first, name), getattr(second, name))
    pd.testing.assert_frame_equal(
        wee(SIMPLE.replace("+ z", ""), stored, design).summary(), wee("y ~ x + (1 | g)", tables, design).summary()
    )
    wider = build_sample(
        formula, stored.with_columns_of(tables[0].sort_values("z"), sample.columns), design, extra=["z"]
    )
    np.testing.assert_array_equal(wider.table.z, data.z.iloc[sample.rows])


def test_a_fit_of_format_1_keeps_its_weights():
    table = DATA[["y", "x", "z", "g", "w"]].assign(w=DATA.w.mask(DATA.index == 0, 5e-79))
    header = {"formula": SIMPLE, "design": {"overall_weight": "w"}, "plausible_values": None, "complete_share": 0.9}
    header |= {
        "notes": {"data": []},
        "settings": {"target_accept": 0.85},
        "selection": [None, None],
        "columns": [[name, {}] for name in table],
    }
    header, arrays = migrated(1, header, {f"column{k}": table[name].to_numpy() for k, name in enumerate(table)})
    stored = decode_survey(header["survey"], arrays)
    sample = build_sample(SIMPLE, stored, stored.design)
    np.testing.assert_array_equal(sample.unit_weight, table.w)
    assert (sample.survey.omitted.complete_share, sample.clusters.weighted) == (0.9, False)


def test_dropped_rows_are_counted_within_the_subset():
    with pytest.warns(DataWarning, match=f"Dropped 1 of {DATA.member.sum()} rows with missing"):
        pw(SIMPLE, DATA.assign(x=DATA.x.mask(DATA.index <= DATA.member.idxmax())), replace(WEIGHTS, subset="member"))


def test_the_bootstrap_is_refused_where_psus_and_clusters_link_the_whole_sample():
    design = replace(WEIGHTS, psu="lane", replication=Bootstrap(20))
    with pytest.raises(InputError, match="ReplicateWeights or JackknifeZones"):
        pw(SIMPLE, DATA.assign(lane=DATA.index % 2), design)
