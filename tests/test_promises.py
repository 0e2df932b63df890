"""Each sentence of the manual that promises a refusal, an error or a warning has its tests in promises.toml."""

import re
import tomllib

import pytest
from helpers import ROOT

PAGES = [
    page.relative_to(ROOT).as_posix()
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if page.name not in ("changelog.md", "architecture.md")
]
HELD = tomllib.loads((ROOT / "tests" / "promises.toml").read_text(encoding="utf-8"))
PROMISE = re.compile(
    r"\b(refus|warn|(is|with) an error|stops? the (run|study))"
    r"|\b(an|the) error (that |from a \w+ )?(gives|asks|names|suggests|says|lists)",
    re.IGNORECASE,
)


def sentences(text):
    """The sentences and table rows outside code blocks and headings, each on one line."""
    prose = re.sub(r"^ *```.*?^ *```$|^#[^\n]*", "", text, flags=re.MULTILINE | re.DOTALL)
    for block in re.split(r"\n\s*\n|\n(?= *(?:\||[-*] ))", prose):
        line = " ".join(block.split())
        yield from [line] if line.startswith("|") else re.split(r"(?<=[.?!]) ", line)


def exists(test):
    path, *names = test.split("::")
    source = (ROOT / path).read_text(encoding="utf-8") if (ROOT / path).is_file() else ""
    return bool(names) and all(re.search(rf"^ *(def|class) {name}\b", source, re.MULTILINE) for name in names)


def faults(text, held):
    """What is amiss between a page and its table, which maps a phrase of each promise to the tests that hold it."""
    said = list(sentences(text))
    found = [f"No phrase for: {each}" for each in said if PROMISE.search(each) and not any(p in each for p in held)]
    for phrase, tests in held.items():
        if (count := sum(phrase in each for each in said)) != 1:
            found.append(f"In {count} sentences: {phrase}")
        found += [f"No such test: {test}" for test in tests if not exists(test)]
    return found


@pytest.mark.parametrize("page", sorted({*PAGES, *HELD}))
def test_every_promise_names_its_tests(page):
    found = faults((ROOT / page).read_text(encoding="utf-8"), HELD.get(page, {}))
    assert not found, "\n".join(["Bring tests/promises.toml up to date.", *found])


def test_a_new_promise_a_lost_phrase_and_a_lost_test_are_noticed():
    page = "It has a standard error. A negative\nweight is refused.\n\n```\nwarn()\n```\n\n| Zero | Is an error |\n"
    here = "tests/test_promises.py::test_every_promise_names_its_tests"
    held = {"negative weight": [here], "Zero": []}
    assert faults(page, held) == []
    assert faults(page + "\nYou are warned.", held) == ["No phrase for: You are warned."]
    assert faults(page, held | {"positive weight": []}) == ["In 0 sentences: positive weight"]
    assert faults(page, held | {"Zero": [here[:-1]]}) == [f"No such test: {here[:-1]}"]
