"""Warnings about a file's column that stay with the table, so that every result which uses the column repeats them."""

from collections.abc import Iterable, Sequence

import pandas as pd

from samplemodel.core.errors import DataWarning, Note
from samplemodel.survey.columns import match_column

_KEY = "samplemodel.doubts"
# What the file lost for good. The text of these notes begins with the column's name.
_LASTING = ("file.rounded-ids", "file.category-order")


def keep_doubts(table: pd.DataFrame, notes: Sequence[Note]) -> pd.DataFrame:
    for note in notes:
        if note.code in _LASTING and (names := [name for name in table if note.text.startswith(f"{name} ")]):
            name = max(names, key=len)
            table.attrs.setdefault(_KEY, {})[name] = [repr(table[name].dtype), note.text, note.code]
    return table


def doubts_about(table: pd.DataFrame, names: Iterable[str]) -> list[Note]:
    """A column that has since been given another type or order is taken as mended."""
    doubts = table.attrs.get(_KEY, {})
    used = [match_column(name, table.columns) for name in names] if doubts else []
    return [
        Note(text, DataWarning, code)
        for name, (kind, text, code) in doubts.items()
        if name in used and repr(table[name].dtype) == kind
    ]
