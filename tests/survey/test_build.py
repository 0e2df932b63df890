import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import SIMPLE, WEIGHTS, survey

from samplemodel import DataWarning, Design, InputError, LimitError, pw
from samplemodel.survey.build import build_sample

DATA = survey()


def changed(column, row, value):
    data = DATA.astype({column: object if isinstance(value, str) else float})
    data.loc[row, column] = value
    return data


@pytest.mark.parametrize(
    ("formula", "data", "design", "message"),
    [
        ("y ~ xx + (1 | g)", DATA, None, "no column 'xx'.*Did you mean 'x'"),
        (SIMPLE, changed("wu", 3, -1), WEIGHTS, "unit_weight 'wu' is -1 in row 3"),
        (SIMPLE, changed("wu", 3, np.inf), WEIGHTS, "is inf in row 3"),
        (SIMPLE, DATA, Design(unit_prob="wu"), r"lies in \(0, 1\]"),
        (SIMPLE, DATA.assign(p=0.0), Design(cluster_prob="p"), r"lies in \(0, 1\]"),
        (SIMPLE, changed("wc", 1, 7), WEIGHTS, "varies within g 0.*overall_weight"),
        ("y ~ x + z + both + (1 | g)", DATA.assign(both=DATA.x - DATA.z), None, "both is a linear combination of x, z"),
        (SIMPLE, DATA[DATA.g < 3], None, "Too few clusters"),
        (SIMPLE, changed("x", 5, "n/k"), None, "row 5 holds 'n/k'"),
        (SIMPLE, DATA.assign(g=range(len(DATA))), None, "has one row"),
        ("y ~ x", DATA, None, "no random term"),
        ("y ~ log(x) + (1 | g)", DATA, None, r"log\(x\) is nan"),
        ("y ~ x + (1 | g) + (1 | stratum)", DATA, None, "crossed"),
        ("y ~ x + (1 | top/g)", DATA, WEIGHTS, "must say which it weights"),
        ("y ~ __import__('os') + (1 | g)", DATA, None, "cannot call '__import__'"),
        ("y ~ x.to_csv('a') + (1 | g)", DATA, None, "cannot call"),
        ("y ~ I(x + 9**9**9) + (1 | g)", DATA, None, "is inf in row 0"),
        (SIMPLE, DATA, Design(cluster_weight="wc", strata="stratum"), "strata 'stratum' varies within"),
        (SIMPLE, "file.csv", None, "read_table"),
    ],
)
def test_bad_input_names_its_cause(formula, data, design, message):
    with pytest.raises(InputError, match=message):
        build_sample(formula, data, design)


@pytest.mark.parametrize(
    "pair", [("cluster_weight", "cluster_prob"), ("unit_weight", "overall_weight"), ("unit_weight", "unit_prob")]
)
def test_rival_design_arguments_conflict(pair):
    with pytest.raises(InputError, match="conflict"):
        Design(**dict.fromkeys(pair, "w"))


def test_an_id_as_a_category_is_refused_before_memory_is_spent():
    rows = np.arange(400_000)
    data = pd.DataFrame({"y": rows % 7, "g": rows // 20, "id": rows})
    with pytest.raises(LimitError, match=r"C\(id\) alone has 400,000 columns"):
        build_sample("y ~ C(id) + (1 | g)", data)


def test_rows_are_dropped_and_counted_before_weights_are_scaled():
    data = DATA.copy()
    data.loc[[0, 9], "x"], data.loc[20, "wu"] = np.nan, 0
    before = data.copy()
    with pytest.warns(DataWarning) as caught:
        result = pw(SIMPLE, data, WEIGHTS)
    assert [str(w.message).split(" of ")[0] for w in caught] == ["Dropped 2", "Dropped 1"]
    pd.testing.assert_frame_equal(result.summary(), pw(SIMPLE, DATA.drop([0, 9, 20]), WEIGHTS).summary())
    pd.testing.assert_frame_equal(data, before)


def test_awkward_names_polars_and_overall_weights_change_nothing():
    expected = pw(SIMPLE, DATA, WEIGHTS).summary().to_numpy()
    renamed = DATA.assign(total=DATA.wc * DATA.wu).rename(columns={"y": "Note élève", "x": "ses.index", "g": "SCHOOL"})
    design = Design(cluster_weight="WC", overall_weight="total")
    result = pw("`note élève` ~ ses.index + z + (1 | school)", pl.from_pandas(renamed), design)
    np.testing.assert_allclose(result.summary(), expected, rtol=1e-6)


def test_labels_that_look_alike_are_pointed_out():
    data = DATA.assign(kind=np.array(["north", "North", "south"])[DATA.stratum])
    assert any("both 'North' and 'north'" in note.text for note in build_sample("y ~ kind + (1 | g)", data).notes)
    with pytest.raises(InputError, match="numbers stored as text"):
        build_sample(SIMPLE, DATA.assign(x=DATA.x.map("{:.1%}".format)))


def test_clusters_of_one_unit_are_kept():
    assert len(build_sample(SIMPLE, DATA.drop(DATA.index[DATA.g == 0][1:])).clusters) == 40


def test_an_overall_weight_passed_as_a_unit_weight_is_noticed(pisa):
    def warned(data, **design):
        return any(
            "looks like an overall" in n.text
            for n in build_sample("isei ~ 1 + (1 | id_school)", data, Design(**design)).notes
        )

    assert warned(pisa, cluster_weight="wnrschbw", unit_weight="w_fstuwt")
    assert not warned(pisa.assign(w=pisa.w_fstuwt / pisa.wnrschbw), cluster_weight="wnrschbw", unit_weight="w")


def test_parameter_names_and_immutability():
    sample = build_sample("y ~ x + (1 + x | g) + (1 | top)", DATA)
    assert sample.parameters == [
        "Intercept",
        "x",
        "var(g)",
        "var(g: x)",
        "cov(g: Intercept, x)",
        "var(top)",
        "var(residual)",
    ]
    with pytest.raises(ValueError, match="read-only"):
        sample.y[0] = 1


def test_a_probability_passed_as_a_weight_is_noticed():
    notes = build_sample(SIMPLE, DATA.assign(wc=1 / DATA.wc), WEIGHTS).notes
    assert any("looks like a probability" in note.text and "cluster_prob" in note.text for note in notes)


def test_a_columns_storage_type_does_not_change_the_model():
    data = DATA.assign(flag=DATA.z > 0, kind=np.array(["c", "a", "b"])[DATA.g % 3]).astype({"flag": object})
    data.loc[0, "flag"], formula = None, "y ~ flag + stratum + kind + (1 | g)"
    expected = build_sample(formula, data.astype({"flag": float}))
    typed = pl.from_pandas(data).cast({"stratum": pl.Decimal(5, 0), "kind": pl.Categorical})
    for other in (data, typed, data.convert_dtypes(dtype_backend="pyarrow")):
        found = build_sample(formula, other)
        assert found.terms == expected.terms
        np.testing.assert_array_equal(found.X, expected.X)
    with pytest.raises(InputError, match="too long for floating point"):
        build_sample(SIMPLE, DATA.assign(g=DATA.g + 2.0**55))
    with pytest.raises(InputError, match="one column twice"):
        build_sample(SIMPLE, DATA, plausible_values=["y", "Y"])
