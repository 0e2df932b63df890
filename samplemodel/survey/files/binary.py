"""Excel and Parquet files."""

import itertools
from pathlib import Path
from typing import Any

import pandas as pd

from samplemodel.core.errors import DataWarning, InputError, Note, listing
from samplemodel.survey.files.layout import HEAD_ROWS, Raw, Request, find_header, tidy_name


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def read_parquet(path: Path, request: Request) -> Raw:
    from pyarrow import parquet

    schema = parquet.read_schema(path)
    names = [name for name in schema.names if not name.startswith("__index_level_")]
    stored = parquet.read_table(path, columns=[names[position] for position in request.positions(names)])
    # Whole numbers beside nulls would become floats, which lose the last digits of a long id.
    table, notes = stored.to_pandas(ignore_metadata=True, integer_object_nulls=True), []
    for described in (schema.pandas_metadata or {}).get("columns", []):
        name, is_ordered = described["field_name"], bool((described["metadata"] or {}).get("ordered"))
        if described["pandas_type"] != "categorical" or name not in table or table[name].dtype == "category":
            continue
        table[name] = pd.Categorical(table[name], ordered=is_ordered)
        text = (
            f"{name} is an ordered category, and Parquet does not keep the order of numbers. They are taken as rising: "
            f"{listing(table[name].cat.categories, 12)}. If the scale runs otherwise, set its order after reading "
            "(--response-order)."
        )
        notes += [Note(text, DataWarning, "file.category-order")] * is_ordered
    return Raw(_numbered(table), names, True, notes=notes)


def _text(cell: Any) -> str:
    """Dates become text too, and so are reported in a numeric column. Floats are as Excel shows them."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
    return "" if cell is None else str(cell)


def _cell(cell: Any) -> str:
    """A number formatted as 000 keeps the zeros that the user sees."""
    padded = isinstance(cell.value, int) and set(cell.number_format or "") == {"0"}
    return (
        str(cell.value).zfill(len(cell.number_format))
        if padded and not isinstance(cell.value, bool)
        else _text(cell.value)
    )


def _is_float(cell: Any) -> bool:
    return isinstance(cell.value, float) and not cell.value.is_integer()


def read_excel(path: Path, request: Request) -> Raw:
    import openpyxl

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        heads = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            rows = itertools.islice(sheet.iter_rows(values_only=True), HEAD_ROWS)
            heads[sheet.title] = [[tidy_name(_text(cell)) for cell in row] for row in rows]
        title = _sheet(heads, request)
        header = find_header(heads[title], request)
        names = heads[title][header]
        wanted = request.positions(names)
        cells, stored_numbers = [], set()
        for row in book[title].iter_rows(min_row=header + 2):
            cells.append([_cell(row[k]) if k < len(row) else "" for k in wanted])
            stored_numbers |= {text for k, text in zip(wanted, cells[-1], strict=True) if text and _is_float(row[k])}
    table = pd.DataFrame(cells, range(header + 2, header + 2 + len(cells)), [names[k] for k in wanted], dtype=str)
    return Raw(table, [name for name in names if name], False, stored_numbers=stored_numbers)


def _sheet(heads: dict[str, list[list[str]]], request: Request) -> str:
    if request.sheet is not None:
        if request.sheet not in heads:
            raise InputError(f"There is no sheet {request.sheet!r}. The sheets are {listing(heads)}.")
        return request.sheet
    merit = {title: max(map(request.matches, rows)) for title, rows in heads.items() if any(map(any, rows))}
    best = [title for title in merit if merit[title] == max(merit.values())]
    if len(best) > 1:
        raise InputError(f"The sheets {listing(best)} could each hold the data. Name one with sheet= (--sheet).")
    return best[0] if best else next(iter(heads))
