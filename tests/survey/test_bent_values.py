"""Values, ids and labels that a format bends, and codes for "missing" that were left in."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from helpers import SIMPLE, survey
from pyarrow import parquet

from samplemodel import DataWarning, InputError, SampleModel, direct, el_mean, pml, pw, read_table
from samplemodel.survey.missing_codes import code_notes


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (range(-600, 600, 7), [9998]),
        (range(11), [77, 88]),
        (range(1, 6), [8, 9]),
        (range(18, 90), [-9]),
        (range(95), [999]),
    ],
)
@pytest.mark.parametrize("run", [direct, el_mean, lambda name, d: pw(f"y ~ {name} + (1 | g)", d)])
def test_a_code_for_missing_is_named_and_kept(values, codes, run):
    data = survey(clusters=80).assign(q=lambda d: np.resize(list(values), len(d)))
    run("q", data)
    data.loc[::20, "q"] = np.resize(codes, len(data.loc[::20]))
    with pytest.warns(DataWarning, match=rf"missing={{'q': \[{', '.join(map(str, codes))}\]}}"):
        assert f"{len(data):,} units" in run("q", data).facts["Data"]


@pytest.mark.parametrize(
    "values", [[-6, -3, 0, 3, 6, 12], [-4, -2, 0, 1, 2, 3], [0, 1, 2, 4, 8], [0, 1, 3, 7], [3, 4, 5, 8]]
)
def test_times_doses_and_grades_are_no_codes(values):
    assert not code_notes(pd.DataFrame({"q": values * 50}))


def test_the_tail_of_a_score_is_seldom_taken_for_codes():
    scores = pd.DataFrame(np.random.default_rng(0).normal(25, 12, (300, 200)).round())
    assert len(code_notes(scores)) <= 2


def test_real_columns_raise_no_false_alarm(shared):
    files = [path for path in (shared / "data").rglob("*") if path.name.endswith((".csv", ".csv.gz"))]
    assert len(files) > 15
    assert {path.name: notes for path in files if (notes := code_notes(pd.read_csv(path, low_memory=False)))} == {}


@pytest.mark.parametrize("labels", [{1: "Left", 7: "Right", 8: "Don't know"}, {-1: "Don't know", 0: "None", 7: "All"}])
def test_a_labelled_non_answer_next_to_the_scale_is_named(tmp_path, labels):
    data = pd.DataFrame({"q": range(min(labels), max(labels) + 1)})
    pyreadstat.write_sav(data, tmp_path / "a.sav", variable_value_labels={"q": labels})
    with pytest.warns(DataWarning, match="Don't know.*missing="):
        assert len(read_table(tmp_path / "a.sav", ["q"]).dropna()) == len(data)


def test_a_transport_files_zero_is_zero():
    data = survey().assign(bent=lambda d: d.b.replace(0, 16.0**-65))
    pd.testing.assert_frame_equal(direct("bent", data).summary(), direct("b", data).summary())
    with pytest.raises(InputError, match="-inf"):
        pw("y ~ log(bent) + (1 | g)", data)


def test_single_precision_does_not_move_a_value_across_a_cut(tmp_path):
    data = survey().assign(level=lambda d: (5.7 + d.x / 4).round(1))
    single = data.astype({"level": "float32"})
    single.to_stata(tmp_path / "a.dta")
    single.to_parquet(tmp_path / "a.parquet")
    assert (single.level.astype(float) < 5.7).sum() > (data.level < 5.7).sum()
    for table in (single, read_table(tmp_path / "a.dta"), read_table(tmp_path / "a.parquet")):
        assert direct("level", table, threshold=5.7).summary().estimate.iloc[0] == pytest.approx(
            np.mean(data.level < 5.7)
        )


@pytest.mark.parametrize(("suffix", "writer"), [("dta", "to_stata"), ("parquet", "to_parquet")])
def test_ids_stored_as_text_stay_apart(tmp_path, suffix, writer):
    getattr(pd.DataFrame({"id": ["2.1", "2.10", "2.2"]}), writer)(tmp_path / f"a.{suffix}")
    assert read_table(tmp_path / f"a.{suffix}")["id"].tolist() == ["2.1", "2.10", "2.2"]


def test_decimal_ids_in_excel_read_as_they_are_shown(tmp_path):
    pd.DataFrame({"id": [1.1, 2.25], "x": [1.234, 0.1]}).to_excel(tmp_path / "a.xlsx", index=False)
    assert read_table(tmp_path / "a.xlsx", ids=["id"]).to_dict("list") == {"id": ["1.1", "2.25"], "x": [1.234, 0.1]}


def test_long_parquet_ids_beside_nulls_keep_their_digits(tmp_path):
    parquet.write_table(pa.table({"id": [2**60 + 1, 2**60 + 2, None]}), tmp_path / "a.parquet")
    assert [int(each) for each in read_table(tmp_path / "a.parquet")["id"].dropna()] == [2**60 + 1, 2**60 + 2]


def test_parquet_categories_stay_categories_and_a_lost_order_is_told(tmp_path):
    data = survey()
    data = data.assign(kind=pd.Categorical(data.g % 3), grade=pd.Categorical(data.stratum, [2, 1, 0], ordered=True))
    data.to_parquet(tmp_path / "a.parquet")
    with pytest.warns(DataWarning, match="grade is an ordered category"):
        table = read_table(tmp_path / "a.parquet")
    assert pw("y ~ kind + (1 | g)", table).summary().index[1:3].tolist() == ["kind[1]", "kind[2]"]
    with pytest.warns(DataWarning, match="grade is an ordered category"):
        direct("grade", table)
    mended = table.assign(grade=table.grade.cat.reorder_categories([2, 1, 0]))
    assert not any(note.category for note in direct("grade", mended).notes)


def test_ids_that_a_spreadsheet_rounded_are_told_in_the_result(tmp_path):
    survey().assign(g=lambda d: [f"{4.1e11 + 4e5 * g:.5E}" for g in d.g]).to_csv(tmp_path / "a.csv")
    with pytest.warns(DataWarning, match="spreadsheet rounds"):
        table = read_table(tmp_path / "a.csv", ids=["g"])
    with pytest.warns(DataWarning) as caught:
        pw("y ~ x + (1 | g)", table)
    assert any("spreadsheet rounds" in str(each.message) for each in caught)


def test_namibia_is_a_country(tmp_path):
    (tmp_path / "a.csv").write_text("country,sex\nNA,m\nZM,NA\nAO,f\n")
    with pytest.warns(DataWarning, match="kept as a code"):
        table = read_table(tmp_path / "a.csv", categorical=["country", "sex"])
    assert table.country.tolist() == ["NA", "ZM", "AO"]
    assert table.sex.isna().sum() == 1


def test_an_old_stata_files_text(tmp_path):
    def stored(text, encoding):
        pd.DataFrame({"place": [text.encode(encoding).decode("latin-1")]}).to_stata(tmp_path / "a.dta", version=117)
        return tmp_path / "a.dta"

    assert read_table(stored("Bogotá", "utf-8")).place[0] == "Bogotá"
    assert read_table(stored("Київ", "cp1251"), encoding="cp1251").place[0] == "Київ"
    with pytest.warns(DataWarning, match="name its encoding"):
        read_table(stored("Київ", "cp1251"))


def test_statas_months_and_quarters(tmp_path):
    dates = pd.to_datetime(["2019-12-01", "2020-04-01"])
    pd.DataFrame({"m": dates, "q": dates}).to_stata(tmp_path / "a.dta", convert_dates={"m": "tm", "q": "tq"})
    table = read_table(tmp_path / "a.dta", ["m", "q"], categorical=["m", "q"])
    assert table.to_dict("list") == {"m": ["2019-12", "2020-04"], "q": ["2019Q4", "2020Q2"]}
    with pytest.warns(DataWarning, match="723 is 2020-04"):
        assert read_table(tmp_path / "a.dta", ["m"]).m.tolist() == [719, 723]


def test_capitals_do_not_change_which_word_is_the_success():
    data = survey()
    worded = data.assign(b=np.where(data.b, "Poor", "non-poor"))
    pd.testing.assert_frame_equal(*(pml("b ~ x + (1 | g)", d, family="bernoulli").summary() for d in (data, worded)))


def test_a_cluster_id_may_also_be_the_index():
    data = survey()
    indexed = data.set_index(["g", "x"], drop=False)
    pd.testing.assert_frame_equal(pw(SIMPLE, indexed).summary(), pw(SIMPLE, data).summary())
    assert len(SampleModel(SIMPLE, indexed).sample) == len(data)


def test_a_weights_name_may_hold_an_equals_sign(cli):
    survey().rename(columns={"wc": "w=1/p"}).to_csv("data.csv")
    code, out, _ = cli("fit", "data.csv", SIMPLE, "--methods", "pw", "--cluster-weight", "w=1/p")
    assert code == 0
    assert "w=1/p" in out


@pytest.mark.slow
def test_an_aligned_file_is_not_held_whole(tmp_path):
    import tracemalloc

    path = tmp_path / "a.txt"
    path.write_text(" ".join(f"q{k:<4}" for k in range(400)) + "\n" + (" ".join(["  123"] * 400) + "\n") * 6000)
    tracemalloc.start()
    try:
        table, peak = read_table(path, ["q1", "q2"]), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert table.shape == (6000, 2)
    assert peak < 4 * path.stat().st_size
