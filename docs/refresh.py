"""Runs the pages that show output, and rewrites that output and their pictures. The name `demo` redraws the README's.

    python docs/refresh.py [NAME ...]

A page's `python` and `sh` blocks run in order, in an empty folder. A `text` block that follows one of these comments
is filled from the last block that ran:

    <!-- output -->                       all that it printed
    <!-- output from "A" until "B" -->    from the line that starts with A, and before the one that starts with B
    <!-- output in out/methods.md -->     a file that it wrote; this also takes `from` and `until`

A picture `pictures/NAME.png` is the NAME.png that the code saved. After `<!-- screenshot of out/report.html -->` it is
the top of that page, as Chromium draws it.
"""

import argparse
import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from samplemodel import SampleModelWarning, cli
from samplemodel.report import plots
from samplemodel.simulate.studies.schools import TRUTH

DOCS = Path(__file__).resolve().parent
_BLOCK = re.compile(
    r"^(?:<!-- output(?P<options>[^\n]*?) -->\n+```text|```(?P<language>python|sh))\n(?P<body>.*?)^```$",
    re.DOTALL | re.MULTILINE,
)
_OPTIONS = re.compile(r'(?: in (?P<file>\S+))?(?: from "(?P<first>[^"]+)")?(?: until "(?P<last>[^"]+)")?')
_PICTURE = re.compile(r"(?:<!-- screenshot of (\S+) -->\n+)?!\[[^]]*\]\((pictures/[^)]+)\)")


@dataclass(frozen=True)
class Output:
    """A `text` block: where it stands in the page, what it shows, and what the code has just printed."""

    span: tuple[int, int]
    shown: str
    printed: str


def code(page: Path) -> str:
    """All the code on a page that is to be run."""
    return "".join(block["body"] for block in _BLOCK.finditer(page.read_text(encoding="utf-8")) if block["language"])


def pictures(page: Path) -> list[tuple[str, str]]:
    """For each picture, the web page of which it is a screenshot, if it is one, and its path."""
    return _PICTURE.findall(page.read_text(encoding="utf-8"))


def run(page: Path) -> tuple[str, list[Output]]:
    """Run a page in the working directory. Returns all that it printed, and its `text` blocks."""
    namespace, printed, outputs = {"__name__": "manual"}, [], []
    for block in _BLOCK.finditer(page.read_text(encoding="utf-8")):
        if not block["language"]:
            outputs.append(Output(block.span("body"), block["body"], _excerpt(printed[-1], block["options"])))
            continue
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            if block["language"] == "python":
                exec(block["body"], namespace)
            else:
                for line in block["body"].replace("\\\n", " ").splitlines():
                    program, *arguments = shlex.split(line, comments=True)
                    if program != "samplemodel":
                        raise ValueError(f"{page.name}: only samplemodel runs in an sh block. Mark this one console.")
                    cli.main(arguments)
        printed.append(stream.getvalue())
    return "".join(printed), outputs


def _excerpt(printed: str, options: str) -> str:
    wanted = _OPTIONS.fullmatch(options)
    if wanted is None:
        raise ValueError(f"<!-- output{options} --> is not understood. The forms are at the top of docs/refresh.py.")
    lines = (Path(wanted["file"]).read_text(encoding="utf-8") if wanted["file"] else printed).splitlines()
    lines = lines[_position(lines, wanted["first"]) :] if wanted["first"] else lines
    lines = lines[: _position(lines, wanted["last"])] if wanted["last"] else lines
    return "\n".join(line.rstrip() for line in lines).strip("\n") + "\n"


def _position(lines: list[str], start: str) -> int:
    for position, line in enumerate(lines):
        if line.startswith(start):
            return position
    raise ValueError(f"No line of the output starts with {start!r}.")


def _screenshot(web_page: Path, picture: Path) -> None:
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        print(f"Chromium is not installed, so {picture.name} stays as it is.")
        return
    flags = ["--headless", "--disable-background-networking", "--hide-scrollbars", "--window-size=1000,1180"]
    flags += [f"--screenshot={picture}", *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)]
    subprocess.run([browser, *flags, web_page.resolve().as_uri()], check=True, capture_output=True)


def fetch_data(page: Path, data: Callable[[], Path]) -> None:
    """Write into the working directory the files that the page asks its reader to get. `data` gives their folder."""
    if "pisa2000.dta" in code(page):
        pd.read_csv(data() / "pisa2000.csv").to_stata("pisa2000.dta", write_index=False)
    if "pisa2018" in code(page):
        for path in (data() / "surveys").iterdir():
            shutil.copyfile(path, path.name)
    if "apipop.csv" in code(page):
        shutil.copy(data() / "surveys" / "apistrat.csv", ".")
        shutil.copy(data() / "areas" / "california_counties.geojson", ".")
        pd.read_csv(data() / "areas" / "california_schools.csv").rename(columns={"county": "cname"}).to_csv(
            "apipop.csv"
        )


def refresh(page: Path, data: Path) -> None:
    """Rewrite one page and its pictures."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        fetch_data(page, lambda: data)
        text = page.read_text(encoding="utf-8")
        for output in reversed(run(page)[1]):
            text = text[: output.span[0]] + output.printed + text[output.span[1] :]
        page.write_text(text, encoding="utf-8")
        for web_page, path in pictures(page):
            if web_page:
                _screenshot(Path(web_page), page.parent / path)
            else:
                shutil.copyfile(Path(path).name, page.parent / path)


def draw_the_demo() -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        cli.main(["demo", "--out", folder])
        table = pd.read_csv(Path(folder) / "estimates.csv")
    table = table[table["parameter"].isin(["Intercept", "age2", "var(school)"])]
    names = {"calibrated": "calibrated", "pw": "weighted", "ignorable": "ignorable"}
    table = table.assign(method=table["method"].map(names)).dropna(subset="method")
    plots.forest(table, 0.95, TRUTH).savefig(DOCS / "pictures" / "demo.png", dpi=100)


if __name__ == "__main__":
    pages = {page.stem: page for page in sorted(DOCS.rglob("*.md")) if pictures(page)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"demo, {', '.join(pages)}; by default all")
    default = DOCS.parents[1] / "shared" / "data"
    parser.add_argument("--data", type=Path, default=default, help="the folder with the files that fetch_data reads")
    given = parser.parse_args()
    if unknown := set(given.names) - {"demo", *pages}:
        parser.error(f"there is no page called {', '.join(unknown)}")
    warnings.simplefilter("ignore", SampleModelWarning)  # Each result prints its own notes.
    for name in given.names or ["demo", *pages]:
        draw_the_demo() if name == "demo" else refresh(pages[name], given.data.resolve())
        print(f"Rewrote {name}.")
