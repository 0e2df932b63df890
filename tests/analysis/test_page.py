"""The report's page: its contents, its folded tables, and what they do in a browser."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

from samplemodel.report import page
from samplemodel.report.document import Section, Table

NAMES = [f"Area {k}" for k in range(30)]
TABLE = pd.DataFrame({"estimate": np.r_[np.nan, (np.arange(29) - 9.0) ** 3]}, pd.Index(NAMES, name="area"))
PAGE = page.render("y", [Section("Short", [Table(TABLE[:3])]), Section("Long", [Table(TABLE)])])


def test_the_contents_lead_to_every_part_and_only_a_long_table_is_folded():
    contents = re.findall(r'<a href="#(\w+)">(\w+)</a>', PAGE)
    assert contents == re.findall(r'<section id="(\w+)"[^>]*>\s*<h2>(\w+)', PAGE)
    assert [title for _, title in contents] == ["Short", "Long"]
    assert [part.count("<details>") for part in PAGE.split("<section")[1:]] == [0, 1]


@pytest.mark.slow
def test_a_long_table_is_sorted_and_searched_in_a_browser(tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    if not shutil.which("chromium"):
        pytest.skip("needs chromium")
    (path := tmp_path / "report.html").write_text(PAGE.replace("</main>", "<script>document.title = 'ran'</script>"))
    with playwright.sync_playwright() as driver:
        flags = ["--disable-background-networking"]
        tab = driver.chromium.launch(executable_path=shutil.which("chromium"), args=flags).new_page()
        tab.goto(path.as_uri())
        names = tab.locator("details td:first-child:visible")
        assert (names.count(), tab.title()) == (0, "Report on y")
        tab.click("summary")
        for expected in (NAMES[1:], NAMES[:0:-1]):
            tab.click("details button:text('estimate')")
            assert names.all_inner_texts() == [*expected, NAMES[0]]
        tab.fill("input", "area 2")
        assert names.all_inner_texts() == [*NAMES[:19:-1], NAMES[2]]
        assert tab.inner_text("output") == "11 of 30 rows"
