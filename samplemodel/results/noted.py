"""A DataFrame that prints notes beneath itself."""

import html
from collections.abc import Iterable
from typing import ClassVar, Self

import pandas as pd

from samplemodel.core.errors import Note, announce
from samplemodel.report.tables import text_table, wrapped

_MOST_ROWS = 60


class NotedTable(pd.DataFrame):
    """An ordinary DataFrame with `notes` on its scale and approximations. What is derived from it has none."""

    _metadata: ClassVar[list[str]] = ["notes"]
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(cls, table: pd.DataFrame, notes: Iterable[Note]) -> Self:
        """The table with these notes, of which those that are warnings are issued."""
        noted = cls(table)
        noted.notes = tuple(notes)
        announce(noted.notes)
        return noted

    def __repr__(self) -> str:
        """In a narrow terminal pandas would hide the middle columns, which hold the interval."""
        table = text_table(self) if 0 < len(self) <= _MOST_ROWS else repr(pd.DataFrame(self))
        return "\n".join([table, *map(wrapped, self.notes)])

    def _repr_html_(self) -> str:
        return self.to_html(notebook=True) + "".join(f"<p>{html.escape(str(note))}</p>" for note in self.notes)


def with_notes(table: pd.DataFrame, notes: Iterable[Note]) -> pd.DataFrame:
    """The table itself, if there is nothing to say about it."""
    notes = tuple(notes)
    return NotedTable.of(table, notes) if notes else table


def with_categories(labels: pd.Index, categories: tuple[str, ...]) -> pd.Index:
    """The labels of areas, each with every category if there are any."""
    if not categories:
        return labels
    levels = [labels.get_level_values(k).repeat(len(categories)) for k in range(labels.nlevels)]
    category = pd.CategoricalIndex(list(categories) * len(labels), categories, ordered=True, name="category")
    return pd.MultiIndex.from_arrays([*levels, category])
