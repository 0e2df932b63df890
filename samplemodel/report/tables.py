"""Tables as text for a terminal and as HTML, rounded to the precision that their standard errors allow."""

import html
import math
import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from samplemodel.core.errors import Note
from samplemodel.core.text import encodable, printable

WIDTH = 118
_FIGURE = re.compile(r"(-?\d[\d,.e-]*)?")
_IN_UNITS = ("estimate", "se", "lower", "upper", "truth", "direct", "direct_se", "ignoring design")
_DECIMALS = {
    **dict.fromkeys(("ess_bulk", "ess_tail"), 0),
    **dict.fromkeys(
        ("relative_length", "length", "posterior_quantile", "shift", "se_ratio", "bfmi", "cv_gain", "z"), 2
    ),
    **dict.fromkeys(("posterior_shift", "largest, sampled", "largest, unsampled", "national"), 2),
    **dict.fromkeys(("r_hat", "cv", "direct_cv"), 3),
}


def number(value: float, scale: float = math.nan) -> str:
    """`value` to the third significant digit of `scale`, or to four of its own."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    usable = math.isfinite(scale) and scale > 1e-9 * abs(value)
    reference = scale if usable else abs(value) / 10 or 1.0
    decimals = 2 - math.floor(math.log10(reference))
    return f"{value:.{max(decimals, 0)}f}" if decimals <= 7 and abs(value) < 1e11 else f"{value:.4g}"


def _cell(column: str, value: Any, se: float) -> str:
    if value is None or value is pd.NA:
        return ""
    if not isinstance(value, float):
        return printable(value)
    if math.isnan(value):
        return ""
    if column == "p_value":
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    if column in _DECIMALS:
        return f"{value:.{_DECIMALS[column]}f}"
    return number(value, se if column in _IN_UNITS else math.nan)


def flattened(table: pd.DataFrame) -> pd.DataFrame:
    """With the index as its first columns. A level that is named like a later column gets "by_" before its name."""
    names = list(table.index.names)
    taken = [name is not None and name in (*names[k + 1 :], *table.columns) for k, name in enumerate(names)]
    names = [f"by_{name}" if clash else name for name, clash in zip(names, taken, strict=True)]
    return table.rename_axis(index=names).reset_index()


def cells(table: pd.DataFrame) -> tuple[list[str], list[list[str]], list[bool]]:
    """The header, the rows, and which columns are numeric. A named index is shown."""
    labels = [name for name in table.index.names if name is not None]
    flat = flattened(table) if labels else table
    header = [printable(name) for name in flat.columns]
    scales = flat["se"] if "se" in flat else [math.nan] * len(flat)
    rows = [
        [_cell(name, value, se) for name, value in zip(header, row, strict=True)]
        for row, se in zip(flat.itertuples(index=False), scales, strict=True)
    ]
    figures = [all(_FIGURE.fullmatch(row[k]) for row in rows) and k > 0 for k in range(len(header))]
    return header, rows, [dtype.kind in "fiu" or written for dtype, written in zip(flat.dtypes, figures, strict=True)]


def blank_repeats(rows: list[list[str]]) -> list[list[str]]:
    return [["" if k and row[0] == rows[k - 1][0] else row[0], *row[1:]] for k, row in enumerate(rows)]


def text_table(table: pd.DataFrame) -> str:
    header, rows, numeric = cells(table)
    lines = [list(map(encodable, line)) for line in (header, *blank_repeats(rows))]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    layout = list(zip(widths, numeric, strict=True))
    return "\n".join(
        "  ".join(c.rjust(w) if right else c.ljust(w) for c, (w, right) in zip(line, layout, strict=True)).rstrip()
        for line in lines
    )


def html_table(table: pd.DataFrame) -> str:
    header, rows, numeric = cells(table)

    def line(tag: str, values: list[str], attributes: str = "") -> str:
        sides = ["right" if right else "left" for right in numeric]
        pairs = zip(values, sides, strict=True)
        inner = "".join(f'<{tag} style="text-align:{side}">{html.escape(value)}</{tag}>' for value, side in pairs)
        return f"<tr{attributes}>{inner}</tr>"

    body = "".join(line("td", row, ' class="first"' if row[0] else "") for row in blank_repeats(rows))
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"


def wrapped(text: object) -> str:
    return textwrap.fill(encodable(printable(text)), WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def text_block(title: str, facts: Mapping[str, str], table: pd.DataFrame, notes: Iterable[Note | str]) -> str:
    head = [encodable(printable(title)), *(wrapped(f"{name}: {value}") for name, value in facts.items())]
    return "\n\n".join(filter(None, ["\n".join(head), text_table(table), "\n".join(map(wrapped, notes))]))


def html_block(title: str, facts: Mapping[str, str], table: pd.DataFrame, notes: Iterable[Note | str]) -> str:
    head = "".join(f"<br>{html.escape(printable(f'{name}: {value}'))}" for name, value in facts.items())
    foot = "".join(f"<p>{html.escape(printable(note))}</p>" for note in notes)
    return f"<div><p><strong>{html.escape(printable(title))}</strong>{head}</p>{html_table(table)}{foot}</div>"


class Printable:
    """Prints in a terminal and in a notebook, from what `shown_parts` gives."""

    def shown_parts(self) -> tuple[str, Mapping[str, str], pd.DataFrame, Iterable[Note | str]]:
        """The title, the facts, the table and the notes."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return text_block(*self.shown_parts())

    def _repr_html_(self) -> str:
        return html_block(*self.shown_parts())
