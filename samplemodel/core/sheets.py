"""Tables as CSV and Excel files, in which text from the data stays text."""

import csv
import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.output import PathLike, atomic
from samplemodel.core.text import printable, spreadsheet_safe


def csv_text(table: pd.DataFrame, **options: Any) -> str:
    """As `DataFrame.to_csv`, which would leave a bare carriage return unquoted, and so split its row."""
    text: str = table.to_csv(lineterminator="\n", **options)
    return table.to_csv(lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC, **options) if "\r" in text else text


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write the columns (not the index), with text made safe for spreadsheets."""
    safe = pd.DataFrame(
        {
            spreadsheet_safe(name): column if column.dtype.kind in "fiub" else column.map(spreadsheet_safe)
            for name, column in table.items()
        }
    )
    with atomic(path) as scratch:
        scratch.write_bytes(csv_text(safe, index=False).encode())


def write_workbook(sheets: Mapping[str, pd.DataFrame], path: PathLike) -> None:
    """An Excel file with the columns of each table. Text is stored as text, and so is never run as a formula."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    def stored(value: Any, sheet: Any) -> Any:
        if isinstance(value, int | float | np.number | np.bool_):
            return value if np.isfinite(value) else None
        cell = WriteOnlyCell(sheet, None if value is None or value is pd.NA else printable(value))
        cell.data_type = "s"
        return cell

    book = Workbook(write_only=True)
    for title, table in sheets.items():
        sheet = book.create_sheet(re.sub(r"[][\\/*?:]", " ", printable(title))[:31])
        sheet.freeze_panes = "A2"
        for place, (name, column) in enumerate(table.items(), 1):
            longest = 10 if column.dtype.kind in "fiub" else max(map(len, map(str, column)), default=0)
            sheet.column_dimensions[get_column_letter(place)].width = min(max(longest, len(str(name))) + 2, 120)
        for row in [table.columns, *table.itertuples(index=False)]:
            sheet.append([stored(value, sheet) for value in row])
    book.save(content := io.BytesIO())
    with atomic(path) as scratch:
        scratch.write_bytes(content.getbuffer())
