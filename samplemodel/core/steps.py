"""What a step of an analysis did, in words for a paper. The code that takes a step also writes its record."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from samplemodel.core.references import Reference
from samplemodel.core.text import printable


class Step(NamedTuple):
    """`code` is stable, as a note's is. `text` is in Markdown, and cites the `references`."""

    code: str
    text: str
    references: tuple[Reference, ...] = ()


def ticks(text: str, least: int) -> str:
    """Enough backticks to fence this text."""
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", text))])


def literal(value: object) -> str:
    """Text from the user, as a code span in which nothing is markup."""
    text = printable(value)
    padding = " " * ("`" in text)
    return f"{ticks(text, 1)}{padding}{text}{padding}{ticks(text, 1)}"


def joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
