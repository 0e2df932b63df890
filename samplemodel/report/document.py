"""The parts of a report. Each gives its own text for a terminal, and `page.html` lays each kind out for a browser."""

import base64
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import pandas as pd

from samplemodel.core.text import encodable, printable
from samplemodel.report import plots, tables
from samplemodel.report.charts import Panel
from samplemodel.report.maps import AreaMap

COLUMNS = 80
# The page folds a table away if it has more rows than this.
_SHORT_TABLE = 12


def fill(text: object, first: str = "", later: str = "") -> str:
    """Text wrapped for the terminal, with an indent for its first line and one for the later ones."""
    return textwrap.fill(
        encodable(printable(text)), COLUMNS, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )


def shortened(text: object, most: int, first: str = "", later: str = "") -> list[str]:
    """The lines of `fill`, cut after `most` of them."""
    wrapper = textwrap.TextWrapper(COLUMNS, first, later, break_on_hyphens=False, max_lines=most, placeholder=" ...")
    return wrapper.wrap(encodable(printable(text)))


class Block:
    """A part of a section. One whose text is empty is shown on the page only."""

    kind: ClassVar[str]

    def text(self) -> str:
        return ""


@dataclass(frozen=True)
class Paragraph(Block):
    """`aside` marks an explanation of terms, for which the terminal has no room."""

    kind = "paragraph"
    content: str
    aside: bool = False

    def text(self) -> str:
        return "" if self.aside else fill(self.content)


@dataclass(frozen=True)
class Items(Block):
    kind = "items"
    entries: Sequence[str]

    def text(self) -> str:
        return "\n".join(fill(entry, "- ", "  ") for entry in self.entries)


@dataclass(frozen=True)
class Links(Block):
    """To other pages of the same folder, by their labels."""

    kind = "links"
    entries: Mapping[str, str]


@dataclass(frozen=True)
class Facts(Block):
    kind = "facts"
    entries: Mapping[str, str]

    def text(self) -> str:
        return "\n".join(fill(f"{name}: {value}", later="  ") for name, value in self.entries.items())


@dataclass(frozen=True, eq=False)
class Table(Block):
    """The `extra` columns are left out where there is little room. A long table starts folded unless `unfolded`."""

    kind = "table"
    table: pd.DataFrame
    extra: Sequence[str] = ()
    page_only: bool = False
    terminal_only: bool = False
    unfolded: bool = False

    @property
    def is_long(self) -> bool:
        return len(self.table) > _SHORT_TABLE

    @cached_property
    def cells(self) -> tuple[list[str], list[list[str]], list[bool]]:
        """A long table can be sorted, so each of its rows keeps its label."""
        header, rows, numeric = tables.cells(self.table)
        return header, rows if self.is_long else tables.blank_repeats(rows), numeric

    def text(self) -> str:
        if self.page_only:
            return ""
        shown = self.table
        for column in reversed(self.extra):
            if len(tables.text_table(shown).splitlines()[1]) > COLUMNS:
                shown = shown.drop(columns=column, errors="ignore")
        return tables.text_table(shown)


@dataclass(frozen=True)
class Panels(Block):
    """Small charts, as many to a row as the screen has room for."""

    kind = "panels"
    entries: Sequence[Panel]
    description: str


@dataclass(frozen=True, eq=False)
class Figure(Block):
    """`draw` returns a matplotlib Figure, and is called only for the page."""

    kind = "figure"
    draw: Any
    description: str

    @property
    def image(self) -> str:
        return base64.b64encode(plots.image(self.draw(), "png")).decode()


@dataclass(frozen=True, eq=False)
class Map(Block):
    """A picture with the areas' outlines laid over it, so that pointing at one shows its numbers."""

    kind = "map"
    content: AreaMap

    @property
    def image(self) -> str:
        return base64.b64encode(plots.image(self.content.figure, "png", 150)).decode()


@dataclass(frozen=True)
class Markdown(Block):
    kind = "markdown"
    content: str

    @property
    def html(self) -> str:
        """Text from the data can make no tag, link or image."""
        from markdown_it import MarkdownIt

        parser = MarkdownIt("zero").enable(["heading", "list", "fence", "backticks", "emphasis", "escape"])
        return str(parser.render(self.content))


@dataclass(frozen=True, eq=False)
class Section:
    """`tone` is "plain", or "good", "caution" or "alarm" for a section that is set off in a box."""

    title: str
    blocks: Sequence[Block] = field(default_factory=list)
    tone: str = "plain"
    page_only: bool = False

    def text(self) -> str:
        parts = [] if self.page_only else [text for block in self.blocks if (text := block.text())]
        return "\n".join([self.title, "=" * len(self.title), "\n\n".join(parts)]) if parts else ""
