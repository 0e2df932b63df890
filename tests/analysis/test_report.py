"""What the report says, in the terminal, on the page and in methods.md."""

import re
import shlex
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from helpers import SIMPLE, WEIGHTS, survey

from samplemodel import Design, analyse
from samplemodel.analysis.understood import stages
from samplemodel.report import charts

DATA = survey()
FLAGS = ["--cluster-weight", "wc", "--unit-weight", "wu"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.anchors, self.text = [], [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.anchors += [f"#{value}" for name, value in attributes if name == "id"]
        self.links += [value for name, value in attributes if name in ("src", "href") or name.startswith("on")]

    def handle_data(self, data):
        self.text += data


def opening(analysis):
    return repr(analysis).split("\n\n\n")[0]


def words(text):
    return " ".join(text.split())


@pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
@pytest.mark.parametrize("categories", [2, 9, 30])
def test_the_opening_fits_one_screen_however_much_there_is_to_say(categories):
    name = "a_covariate_with_a_name_as_long_as_some_survey_files_really_have"
    data = DATA.assign(**{name: np.arange(len(DATA)) % categories}, wc=DATA.wc / 1000, x=DATA.x.mask(DATA.index < 9))
    analysis = analyse(f"y ~ x + C({name}) + (1 | top)", data, Design(unit_weight="wu"), methods=["pw"], points=3)
    lines = opening(analysis).splitlines()
    assert (len(lines) <= 24, max(map(len, lines)) <= 80) == (True, True)
    assert [line.split(":")[0].split(" (")[0] for line in lines if line.startswith(("THE", "WHAT"))] == [
        "THE ANSWER TO REPORT",
        "WHAT THE DESIGN CHANGED",
        "WHAT NEEDS ACTION",
    ]
    assert ("more parameters" in opening(analysis)) == (categories > 2)
    assert all(words(note.text) in words(repr(analysis)) for note in analysis.notes)


@pytest.mark.expects("Dropped", "There are only")
def test_the_design_as_understood():
    data = DATA.assign(keep=DATA.g >= 4, x=DATA.x.mask(DATA.index == 100), h=DATA.top // 5, p=1 / DATA.wu)
    design = Design(cluster_weight={"top": "wt", "g": "wc"}, unit_prob="p", strata="h", subset="keep")
    analysis = analyse("y ~ x + (1 | top/g)", data, design, methods=["pml"])
    used = data[data.keep].dropna()
    clusters, groups = used.groupby("g").first(), used.groupby("top").first()
    totals = [groups.wt.sum(), (clusters.wt * clusters.wc).sum(), (used.wt * used.wc * used.wu).sum()]
    table = stages(analysis.sample)
    assert list(table.weight) == ["wt", "wc", "1/p"]
    np.testing.assert_allclose(table["stand for"].str.replace(",", "").astype(float), totals, rtol=5e-3)
    np.testing.assert_allclose(table.largest.astype(float), [groups.wt.max(), used.wc.max(), used.wu.max()], rtol=5e-3)
    for text in (words(repr(analysis)), words(Page(analysis.html()).text)):
        assert f"{len(used)} used; left out are {(~data.keep).sum()} outside the subset, 1 with missing values" in text
        assert "2 (h), with 5 PSUs each" in text
        assert "1 have no row used" in text


@pytest.mark.expects("looks like an overall weight")
def test_an_overall_weight_in_the_wrong_place_shows_in_the_opening():
    data = DATA.assign(w=DATA.wc * DATA.wu)
    right, wrong = (
        words(opening(analyse(SIMPLE, data, Design(cluster_weight="wc", **{place: "w"}), methods=["pw"])))
        for place in ("overall_weight", "unit_weight")
    )
    assert f"stand for {data.w.sum():,.0f} units" in right
    assert "WHAT NEEDS ACTION: Nothing" in right
    assert f"stand for {(data.w * data.wc).sum():,.0f} units" in wrong
    assert "looks like an overall weight" in wrong


def test_the_report_follows_the_checks():
    analysis = analyse(SIMPLE, DATA, WEIGHTS, methods=["calibrated"], chains=2, seed=1, progress=False)
    checks, count = analysis.checks, len(analysis.checks.table)
    checks.table[["verdict", "action", "mended"]], checks.reasons = ("ok", False, True), []
    assert f"passes all {count} of its checks" in words(opening(analysis))
    assert f"It passes {count} of {count}." in words(repr(analysis))

    checks.table.loc[2, ["verdict", "moves"]] = "fail", "estimate"
    assert f"Nothing. Every fit converged. 1 of {count} checks found a departure" in words(opening(analysis))
    assert f"- {checks.table.question[2]} No." in words(repr(analysis))

    checks.reasons = ["It fails a check that calibration cannot mend."]
    assert f"do not trust this answer. {checks.reasons[0]}" in words(opening(analysis))
    assert "not to trust these results" in analysis.methods()


@pytest.mark.short_run
def test_an_answer_that_did_not_converge_is_not_offered_for_publication():
    analysis = analyse(SIMPLE, DATA, WEIGHTS, methods=["calibrated"], draws=20, chains=2, seed=1, progress=False)
    assert "Do not rely on calibrated" in opening(analysis)
    assert '<section id="part1" class="alarm">' in analysis.html()
    assert "should not be published" in analysis.methods()


def test_the_command_in_methods_repeats_the_analysis(cli, tmp_path):
    cli("fit", "data.csv", SIMPLE, *FLAGS, "--methods", "pw,el", "--bootstrap", 20, "--out", "out")
    methods, first = ((tmp_path / "out" / name).read_text(encoding="utf-8") for name in ("methods.md", "estimates.csv"))
    [command] = re.findall(r"```\n(.*)\n```", methods)
    (tmp_path / "out" / "estimates.csv").unlink()
    assert cli(*shlex.split(command)[1:])[0] == 0
    assert (tmp_path / "out" / "estimates.csv").read_text(encoding="utf-8") == first

    paragraph, references = methods.split("\n\n")[1], re.findall(r"^- (\S+), .*?\((\d{4})\)", methods, re.MULTILINE)
    assert sorted(re.findall(r"\(([^ ,()]+)[^()]*, (\d{4})\)", paragraph)) == sorted(references) != []
    page = words(Page((tmp_path / "out" / "report.html").read_text(encoding="utf-8")).text)
    assert paragraph.replace("`", "") in page
    assert command in page


def test_the_call_in_methods_repeats_the_analysis():
    analysis = analyse(SIMPLE, DATA, WEIGHTS, methods=["pw"], scaling="none", level=0.9)
    again = eval(analysis.command, {"analyse": analyse, "Design": Design, "data": DATA})
    pd.testing.assert_frame_equal(again.comparison.table, analysis.comparison.table)


def test_users_text_stays_text(cli, tmp_path):
    hostile = "<script>alert(1)</script>$\\x$\x1b[2J[bold]{{7*7}}"
    name = "@x<b>[a](b)"
    data = DATA.assign(kind=np.where(DATA.z > 0, hostile, "!"), g="=1+" + DATA.g.astype(str)).rename(
        columns={"x": name}
    )
    data.to_csv("data.csv", index=False)
    data.groupby("g").agg({"kind": "first", name: "mean"}).to_csv("frame.csv")
    formula = f"y ~ `{name}` + kind + (1 | g)"
    code, out, err = cli("fit", "data.csv", formula, *FLAGS, "--frame", "frame.csv", "--seed", 1, "--out", "out")
    page = Page((tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    assert (code, "\x1b" in out + err + page.text) == (0, False)
    assert "<script>alert(1)</script>" in page.text
    assert ("b" in page.tags, page.tags.count("script")) == (False, 1)
    assert [link[:15] for link in page.links if link not in page.anchors] == ["data:image/png;"] * 2
    headings = ["The answer", "What the design changed", "What needs action", "The design as understood"]
    headings += ["methods compared", "Checks of the", "Small-area predictions", "beside direct", "Convergence and"]
    assert sorted(headings, key=page.text.index) == headings
    assert f"`` {formula} ``" in (tmp_path / "out" / "methods.md").read_text(encoding="utf-8")
    assert pd.read_csv("out/predictions.csv").g[0] == "'=1+0"
    assert f"'{name}" in set(pd.read_csv("out/estimates.csv").parameter)


def test_interval_charts_share_an_axis_within_a_parameter():
    rows = [("a", "pw", -1, 0, 1), ("a", "el", 1, 2, 3), ("b", "pw", np.nan, 5, np.inf), ("b", "el", 4, 5, 6)]
    table = pd.DataFrame(rows, columns=["parameter", "method", "lower", "estimate", "upper"])
    panels = charts.forest(table, {})
    assert [(panel.title, panel.ends) for panel in panels] == [("a", ("-1.00", "3.00")), ("b", ("4.00", "6.00"))]
    found = [(c.lower, c.estimate, c.upper, c.line) for panel in panels for _, c in panel.rows]
    assert found == [(3, 26.5, 50, 26.5), (50, 73.5, 97, 26.5), (50, 50, 97, None), (3, 50, 97, None)]


def test_an_answer_that_cannot_be_trusted_says_so_first(cli, tmp_path):
    cli("fit", "data.csv", SIMPLE, *FLAGS, "--draws", 20, "--no-check", "--seed", 1, "--out", "out")
    text = Page((tmp_path / "out" / "report.html").read_text(encoding="utf-8")).text
    assert text.index("What needs action") < text.index("The answer")
