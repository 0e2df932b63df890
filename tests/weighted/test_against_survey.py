"""Subgroups, lonely PSUs, corrections, zones and pooling, against R's survey and mitools (fixtures/survey.R)."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from scipy import stats

from samplemodel import Design, JackknifeZones, direct, el_mean, el_total, wee

pytestmark = pytest.mark.expects("only one PSU", "only 16 clusters", "lie in one PSU", "Dropped")
DATA = pd.read_csv(ROOT / "tests" / "fixtures" / "survey_data.csv")
ANSWERS = pd.read_csv(ROOT / "tests" / "fixtures" / "survey.csv").set_index(["case", "quantity"]).sort_index()
STRATIFIED = Design(overall_weight="w", strata="stratum", psu="psu")
RULES = ("adjust", "average", "certainty")
CASES = {
    **{rule: (replace(STRATIFIED, lonely_psu=rule), None) for rule in RULES},
    **{f"{rule} fpc": (replace(STRATIFIED, lonely_psu=rule, fpc="total"), None) for rule in RULES},
    "merge": (STRATIFIED, None),
    "no strata": (Design(overall_weight="w", psu="g"), None),
    "rows": (Design(overall_weight="w", strata="stratum"), None),
    "fpc alone": (Design(strata="stratum", psu="psu", fpc="fraction", lonely_psu="certainty"), None),
    "zones": (Design(overall_weight="w"), JackknifeZones("zone", "half")),
    "half zones": (Design(overall_weight="w"), JackknifeZones("zone", "half", full=False)),
}


def agrees(result, case, quantity):
    expected = ANSWERS.loc[[(case, quantity)]]
    found = result.summary()[["estimate", "se"]][: len(expected)]
    np.testing.assert_allclose(found, expected[["estimate", "se"]], rtol=1e-8, atol=1e-12)


def subgroups(design):
    """The same subgroup, marked in three ways."""
    yield DATA, replace(design, subset="member")
    yield DATA.assign(y=DATA.y.where(DATA.member == 1)), design
    if design.overall_weight:
        yield DATA.assign(w=DATA.w * DATA.member), design


@pytest.mark.parametrize("case", CASES)
def test_a_subgroups_mean_and_total(case):
    design, replication = CASES[case]
    for data, marked in subgroups(design):
        agrees(el_mean("y", data, marked, replication=replication), case, "mean")
        # Survey 4.1 centres a lonely PSU's total on zero. test_agency_designs.py has the rule of 4.5, which is ours.
        if not case.startswith("adjust"):
            agrees(el_total("y", data, marked, replication=replication), case, "total")


@pytest.mark.parametrize("case", [case for case in CASES if case not in ("merge", "rows")])
def test_a_subgroups_regression(case):
    design, replication = CASES[case]
    for data, marked in subgroups(design):
        agrees(wee("y ~ x + (1 | g)", data, marked, replication=replication), case, "regression")


@pytest.mark.parametrize("case", CASES)
def test_direct_estimates_are_svybys(case):
    design, replication = CASES[case]
    for quantity, threshold in (("by", None), ("share", 10)):
        result = direct("y", DATA, design, by="domain", threshold=threshold, replication=replication)
        assert list(result.summary().index) == list(ANSWERS.loc[[(case, quantity)]].term)
        # For a domain in one PSU survey gives an error of 0, where ours comes from the variation between its rows.
        found, expected = result.summary(), ANSWERS.loc[[(case, quantity)]][["estimate", "se"]].to_numpy(copy=True)
        for row in np.flatnonzero(expected[:, 1] < 1e-12):
            alone = DATA[DATA.domain == found.index[row]]
            assert alone.g.nunique() == 1
            y, w = alone.y if threshold is None else alone.y < threshold, alone.w if design.overall_weight else 1
            scores = w * (y - expected[row, 0]) / np.sum(w * np.ones(len(y)))
            expected[row, 1] = np.sqrt(len(y) * scores.var())
        np.testing.assert_allclose(found[["estimate", "se"]], expected, rtol=1e-8, atol=1e-12)


def test_pooling_is_mitools():
    design, names = Design(overall_weight="w", psu="g"), ["x1", "x2", "x3", "x4"]
    tables = [DATA.assign(x=DATA[name]) for name in names]
    stacked = pd.concat([table.assign(number=k) for k, table in enumerate(tables)])
    for data, arguments in [
        (tables, {}),
        (stacked, {"imputation": "number"}),
        (DATA, {"plausible_values": {"x": "x1..4"}}),
    ]:
        agrees(el_mean("x", data, design, **arguments), "imputed", "mean")
        agrees(direct("x", data, design, **arguments), "imputed", "mean")
        agrees(regression := wee("y ~ x + (1 | g)", data, design, **arguments), "imputed", "regression")

    # Barnard and Rubin's formula, which mitools follows but for a factor 1 + 1/m in one of its two terms.
    each = pd.DataFrame([wee("y ~ x + (1 | g)", table, design).coefficients().loc["x"] for table in tables])
    row = regression.summary().loc["x"]
    missing = 1.25 * each.estimate.var() / row.se**2
    freedom = 1 / (missing**2 / 3 + 1 / (32 / 34 * 31 * (1 - missing)))
    own = 1 / (1 / freedom + (1 - missing) ** 2 * (1 / each.df.iloc[0] - 1 / 31))
    assert (row.upper - row.estimate) / row.se == pytest.approx(stats.t.ppf(0.975, own))
    assert freedom == pytest.approx(ANSWERS.loc[[("imputed", "regression")]].df.iloc[1], rel=0.05)
