import numpy as np
import pandas as pd
import pytest
from helpers import SIMPLE, WEIGHTS, survey

from samplemodel import (
    DataWarning,
    Design,
    InputError,
    ReplicateWeights,
    el,
    el_estimate,
    el_mean,
    pairwise,
    pml,
    pw,
    wee,
)
from samplemodel.survey.build import build_sample

DATA = survey()
NOISE = np.random.default_rng(1).normal(size=(5, len(DATA))) * (DATA.index % 3 == 0)
TABLES = [DATA.assign(x=DATA.x + noise) for noise in NOISE[:3]]
STACKED = pd.concat([table.assign(copy=k + 1) for k, table in enumerate(TABLES)], ignore_index=True)
WIDE = DATA.assign(**{f"PV{k + 1:02}{name}": DATA[name] + NOISE[k] for k in range(5) for name in "xy"})


def assert_pools(found, fits):
    each = np.array([fit.summary() for fit in fits])
    estimates, errors = each[..., 0], each[..., 1]
    variance = (errors**2).mean(axis=0) + (1 + 1 / len(fits)) * estimates.var(axis=0, ddof=1)
    np.testing.assert_allclose(found.summary().estimate, estimates.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(found.summary().se ** 2, variance, rtol=1e-5)


@pytest.mark.parametrize("method", [pw, el, wee, pairwise])
def test_a_list_and_a_stack_follow_rubins_rules(method):
    fits = [method(SIMPLE, table, WEIGHTS) for table in TABLES]
    assert_pools(method(SIMPLE, TABLES, WEIGHTS), fits)
    assert_pools(method(SIMPLE, STACKED, WEIGHTS, imputation="copy"), fits)


@pytest.mark.parametrize(
    ("formula", "family"),
    [("log(y + 9) ~ x * kind + (1 + x | g)", "gaussian"), ("c ~ kind + offset(x / 4) + (1 | g)", "poisson")],
)
def test_every_part_of_a_formula_may_be_imputed(formula, family):
    tables = [
        table.assign(y=table.y + noise, c=table.c + (noise > 1), kind=np.where(DATA.b + noise > 0.5, "yes", "no"))
        for table, noise in zip(TABLES, NOISE[2:], strict=True)
    ]
    assert_pools(pml(formula, tables, family=family), [pml(formula, table, family=family) for table in tables])


def test_plausible_values_are_taken_in_step():
    found = pw("y ~ read + (1 | g)", WIDE, plausible_values={"y": "PV01..05y", "read": ["PV01..05x"]})
    assert_pools(found, [pw(f"PV0{k}y ~ PV0{k}x + (1 | g)", WIDE) for k in range(1, 6)])
    by_function = el_estimate(lambda rows, theta: rows.v - theta, WIDE, plausible_values={"v": "PV01..05y"})
    assert_pools(by_function, [el_mean(f"PV0{k}y", WIDE) for k in range(1, 6)])


def test_the_rest_of_a_series_is_pointed_out():
    with pytest.warns(DataWarning, match="also have PV03y, PV04y, PV05y.*name all 5"):
        pw(SIMPLE, WIDE, plausible_values="PV01..02y")
    assert ReplicateWeights("w8..10", "jackknife").columns() == ["w8", "w9", "w10"]


def test_the_original_rows_are_no_imputation():
    data = pd.concat([DATA.assign(x=DATA.x.mask(NOISE[0] != 0), copy=0), STACKED])
    assert build_sample(SIMPLE, data, imputation="copy").imputations == tuple(f"imputation {k}" for k in (1, 2, 3))
    assert len(build_sample(SIMPLE, STACKED.assign(copy=STACKED["copy"] - 1), imputation="copy").imputations) == 3


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        (SIMPLE, STACKED.rename(columns={"copy": "_mi_m"}), "pass imputation='_mi_m'"),
        (SIMPLE, STACKED, "sets of 3"),
        ("x ~ 1 + (1 | g)", STACKED, "sets of 3"),
        ("b ~ x + (1 | g)", STACKED, "sets of 3"),
    ],
)
def test_a_table_that_looks_stacked_draws_a_warning(formula, data, message):
    with pytest.warns(DataWarning, match=message):
        pw(formula, data)


def test_balanced_data_do_not_look_stacked():
    rng, g = np.random.default_rng(0), np.arange(600) // 6
    data = pd.DataFrame(
        {"g": g, "time": np.arange(600) % 3, "z": rng.normal(size=100)[g], "b": rng.integers(2, size=600)}
    )
    assert not any(note.category for note in build_sample("b ~ time + z + (1 | g)", data).notes)


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (TABLES[:1], {}, "two or more imputations"),
        ([TABLES[0], TABLES[1][1:]], {}, "differ in their numbers of rows"),
        ([TABLES[0], TABLES[1][::-1].reset_index(drop=True)], {}, "sort them alike"),
        ([t.assign(high=t.x > 0) for t in TABLES], {"design": Design(subset="high")}, "columns that were not imputed"),
        (TABLES, {"imputation": "copy"}, "not both"),
        (WIDE, {"plausible_values": {"y": "PV01..05y", "x": "PV01..04x"}}, "5 for y, 4 for x"),
        (WIDE, {"plausible_values": {"math": "PV01..05y"}}, "names 'math'"),
        ([WIDE, WIDE], {"plausible_values": "PV01..05y"}, "2 imputations and 5 plausible values"),
    ],
)
def test_imputations_that_do_not_match_are_refused(data, arguments, message):
    with pytest.raises(InputError, match=message):
        build_sample(SIMPLE, data, **arguments)
