"""Runs the code in the docs and the examples, and compares the output that the docs show with what is printed."""

import difflib
import importlib
import re
import runpy
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import refresh
from helpers import ROOT, assert_recovers, cases

from samplemodel import InputError, SampleModel, load

EXAMPLES, MANUAL = ROOT / "examples", sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", *MANUAL, *sorted(EXAMPLES.rglob("*.md"))]
# Another processor gives other draws. With an ESS of 1,000, two runs then differ by about these shares of a standard
# error: 0.045 in a mean, 0.03 in the error itself, and 0.12 in an interval's end. Each allowance is five times that.
ALLOWED = {"estimate": 0.225, "se": 0.15, "lower": 0.6, "upper": 0.6}
SAME_WORDS = 0.8


def table_rows(text):
    """The rows of each printed table that has estimates, by their first word and its count. Numbers align right."""
    rows, seen, ends = {}, Counter(), {}
    for line in text.splitlines():
        words = {word.end(): word[0] for word in re.finditer(r"\S+", line)}
        if not words or {"estimate", "lower", "upper"} <= set(words.values()):
            ends = {word: end for end, word in words.items() if word in ALLOWED}
        elif ends and all(re.fullmatch(r"-?[\d.]+", words.get(end, "")) for end in ends.values()):
            label = line.split()[0]
            seen[label] += 1
            rows[label, seen[label]] = {name: words[end] for name, end in ends.items()}
    return rows


def differences(shown, printed):
    """What separates two outputs, beyond Monte Carlo noise, rounding and a few words."""
    found, rows = [], table_rows(printed)
    for label, cells in table_rows(shown).items():
        error = float(cells["se"]) if "se" in cells else (float(cells["upper"]) - float(cells["lower"])) / 4
        for name, cell in cells.items():
            now, last_digit = rows.get(label, {}).get(name, "nan"), 10.0 ** -len(cell.partition(".")[2])
            if not abs(float(now) - float(cell)) <= ALLOWED[name] * error + last_digit:
                found.append(f"{name} of {label[0]} is shown as {cell}, and is {now}")
    words = [re.findall(r"[A-Za-z_]{2,}", text) for text in (shown, printed)]
    if not shown.strip() or difflib.SequenceMatcher(None, *words, autojunk=False).ratio() < SAME_WORDS:
        found.append(f"the words have changed:\n{printed}")
    return found


def test_shown_output_may_differ_by_noise_and_by_nothing_else():
    def output(estimate="17.91", se="1.32", label="college", title="The answer to report"):
        return f"{title}\n\nparameter  estimate    se  lower  upper\n{label:9}  {estimate:>8}  {se}  15.33  20.50\n"

    assert differences(output(), output("18.02", "1.36")) == []
    assert differences(output(), output("18.40")) == ["estimate of college is shown as 17.91, and is 18.40"]
    assert differences(output(), output(se="1.70")) == ["se of college is shown as 1.32, and is 1.70"]
    assert len(differences(output(), output(label="female"))) == 4
    assert differences(output(), output(title="Do not trust it"))
    assert differences("", "")


def page_name(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


# tests/survey/test_recipes.py runs the page that is left out.
RUN = [page for page in PAGES if refresh.code(page) and page.name != "survey-files.md"]


@pytest.mark.parametrize("page", cases(RUN, [p for p in RUN if p.stem in ("health", "simulation")]), ids=page_name)
@pytest.mark.expects("Dropped", "not linear in the covariates", "Clusters of one province are more alike")
def test_each_page_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    refresh.fetch_data(page, lambda: request.getfixturevalue("shared") / "data")
    printed, outputs = refresh.run(page)
    assert re.search(r"estimate|bias", printed)
    stale = [difference for output in outputs for difference in differences(output.shown, output.printed)]
    assert stale == [], "If the change is meant, run python docs/refresh.py, and reread the page."
    for web_page, picture in refresh.pictures(page):
        assert Path(web_page or Path(picture).name).stat().st_size > 0


@pytest.mark.parametrize("name", ["schools", "health", "poverty", "map"])
def test_each_tutorial_shows_estimates_and_pictures(name):
    page = ROOT / "docs" / "tutorials" / f"{name}.md"
    assert len(table_rows(page.read_text(encoding="utf-8"))) >= 5
    assert refresh.pictures(page)


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    broken = []
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M) if anchor and path.exists() else []
        anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
        broken += [f"{target}#{anchor}"] * (not path.exists() or anchor not in ["", *anchors])
    assert broken == []


def test_only_the_changelog_names_a_release():
    naming = [page.name for page in PAGES if re.search(r"(?<![\d.])1\.[01]\.0(?![\d.])", page.read_text("utf-8"))]
    assert naming == ["changelog.md"]


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


@pytest.mark.slow
def test_a_users_selection_model(example, tmp_path, capsys):
    own = example("own_selection_model")
    data, frame = own.simulate(np.random.default_rng(2))
    fit = SampleModel("score ~ 1 + (1 | school)", data, cluster_selection=own.ProbitResponse(0.5, 1.0, 0.05)).fit(
        chains=2, seed=1, progress=False
    )
    table = fit.summary()
    assert_recovers(table, [50, 25, 64], [0.33, 3, 1.8])
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(InputError, match="selection_models="):
        load(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc", [own.ProbitResponse])
    groups = loaded.predict(frame.assign(seen=frame.school.isin(data.school)), draws=200).aggregate("seen")
    assert_recovers(groups, frame.true_mean.groupby(frame.school.isin(data.school)).mean(), [0.54, 0.15])
    assert "fail" not in set(loaded.check().table.verdict)
    runpy.run_path(EXAMPLES / "own_selection_model.py", run_name="__main__")
    assert "ProbitResponse" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["prediction", "api", "checks", "bernoulli"])
@pytest.mark.expects("missed a convergence threshold")
@pytest.mark.slow
def test_the_example_studies(name, example, tmp_path, monkeypatch, request):
    extra = (
        ["--census", str(request.getfixturevalue("shared") / "data" / "api_population.csv")] if name == "api" else []
    )
    monkeypatch.setattr(sys, "argv", ["study", "--replicates", "2", "--jobs", "1", "--out", str(tmp_path), *extra])
    monkeypatch.setitem(example("common").SAMPLER, "draws", 500)
    runpy.run_path(EXAMPLES / f"{name}_study.py", run_name="__main__")
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert (set(summary.replicates), set(summary.failed)) == ({2}, {0})


def test_the_scale_benchmark_measures():
    measured = runpy.run_path(EXAMPLES / "benchmarks" / "scale.py")["measure"]("pml-three-levels", 160, 5)
    assert set(measured) == {"seconds", "GB"}
    assert min(measured.values()) > 0
