"""CSV and its relatives: finds the encoding, the delimiter and the header, and reads the wanted columns as text."""

import codecs
import csv
import gzip
import io
import itertools
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from samplemodel.core.errors import DataWarning, InputError, Note
from samplemodel.survey.files.layout import HEAD_ROWS, Raw, Request, find_header, tidy_name

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1254", "cp1253", "cp1257", "mac_roman", "cp850", "latin-1")
_DELIMITERS = (",", ";", "\t", "|")
_CHUNK = 1 << 22
_GLANCE = 1 << 18


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else path.open("rb")


def _decodes(path: Path, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    with _open(path) as file:
        try:
            while chunk := file.read(_CHUNK):
                decoder.decode(chunk)
            decoder.decode(b"", final=True)
        except UnicodeError:
            return False
    return True


def _encoding(path: Path, start: bytes, request: Request) -> tuple[str, bool]:
    """The encoding, and whether it is a guess among code pages."""
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if marked is None and start[:2000].count(0) > len(start[:2000]) / 4:
        marked = "utf-16-le" if start[1:2000:2].count(0) > start[:2000:2].count(0) else "utf-16-be"
    if known := marked or request.encoding:
        try:
            if _decodes(path, known):
                return known, False
        except LookupError:
            raise InputError(f"There is no encoding {known!r}. Try utf-8 or cp1252.") from None
        raise InputError(f"The file is not valid {known}: it is damaged, or mixes encodings. Save it again as UTF-8.")
    if b"\0" in start:
        raise InputError(
            "The file has NUL bytes: it is damaged, or in a format that cannot be read. Save it as CSV, "
            "Stata, SPSS, SAS, "
            "Excel or Parquet."
        )
    if _decodes(path, "utf-8"):
        return "utf-8", False
    # Text in a code page hardly ever forms a valid UTF-8 sequence.
    lenient = start.decode("utf-8", "replace")
    if len(re.findall("[^\x00-\x7f\ufffd]", lenient)) > lenient.count("\ufffd") > 0:
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InputError(
            f"The file is UTF-8, but line {line} has a byte that is not. Correct it, or name the encoding."
        )
    accented = [name.casefold() for name in request.columns or () if not name.isascii()]
    ranked = sorted(
        _CODE_PAGES, key=lambda page: -sum(name in start.decode(page, "replace").casefold() for name in accented)
    )
    return next(page for page in ranked if _decodes(path, page)), True


def _first_rows(text: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Rows, and the line on which each ends."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=delimiter != " ")
    rows, lines = [], []
    try:
        for row in itertools.islice(reader, HEAD_ROWS):
            rows.append([tidy_name(cell) for cell in row])
            lines.append(reader.line_num)
    except csv.Error:
        pass
    return rows, lines


def _width(rows: list[list[str]]) -> int:
    return max(Counter(len(row) for row in rows if any(row)).most_common(1), default=(0, 0))[0]


def _merit(text: str, delimiter: str, request: Request) -> tuple[int, bool, int]:
    """The wanted names in one row, whether a full row is all words, and the usual width.

    The header decides: decimal commas split the other rows evenly too.
    """
    rows = _first_rows(text, delimiter)[0]
    width = _width(rows)
    words = any(
        len(row) >= max(width - 1, 2) and not any(re.search(r"^[-+\d.]+$|[;\t]", cell) for cell in row) and any(row)
        for row in rows[:30]
    )
    return max(map(request.matches, rows), default=0), width > 1 and words, width


def _delimiter(text: str, request: Request) -> str:
    if request.delimiter is not None:
        given = {"tab": "\t", "\\t": "\t", "space": " "}.get(request.delimiter, request.delimiter)
        if len(given) != 1 or not given.isascii():
            raise InputError(f"delimiter must be one character, 'tab' or 'space', not {request.delimiter!r}.")
        return given
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        return declared[1]
    merits = {delimiter: _merit(text, delimiter, request) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    if merits[best][2] > 1 and merits[best][1]:
        return best
    spaced = max(_merit(text, " ", request), _merit(_single_spaced(text[:_GLANCE]), " ", request))
    return " " if spaced[1] and (merits[best][2] < 2 or spaced[0] >= merits[best][0]) and best != "\t" else best


def _single_spaced(text: str) -> str:
    """One space for each run of them between fields, and none at a line's ends. Quoted text is left alone."""
    pieces = re.split(r'("[^"\r\n]*")', text)
    pieces[::2] = [re.sub(r" ?([\r\n]) ?", r"\1", re.sub(r"[ \t]+", " ", piece)) for piece in pieces[::2]]
    return "".join(pieces).strip(" ")


class _Squeezed(io.RawIOBase):
    """A file as `_single_spaced` gives it, in UTF-8, made a few lines at a time."""

    def __init__(self, path: Path, encoding: str) -> None:
        self._text, self._ready = io.TextIOWrapper(_open(path), encoding, newline=""), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._ready:
            self._ready = memoryview(_single_spaced("".join(self._text.readlines(_GLANCE)).lstrip("\ufeff")).encode())
        count = min(len(buffer), len(self._ready))
        buffer[:count], self._ready = self._ready[:count], self._ready[count:]
        return count

    def close(self) -> None:
        self._text.close()
        super().close()


def _is_aligned(text: str) -> bool:
    """Whether runs of spaces line fields up. Otherwise two spaces have an empty field between them."""
    glance = text[:_GLANCE]
    rows = [row for row in _first_rows(glance, " ")[0] if any(row)]
    squeezed = [row for row in _first_rows(_single_spaced(glance), " ")[0] if any(row)]
    width = _width(rows)
    # Single spaces give rows of one width, and a header with no gap in it but for the row names'.
    plain = any(len(row) >= width - 1 and all(row[1:-1]) for row in rows[:30])
    even = sum(len(row) == width for row in rows) >= sum(len(row) == _width(squeezed) for row in squeezed)
    return not (plain and even and sum(bool(row[0]) for row in rows) > len(rows) / 2)


def read_delimited(path: Path, request: Request) -> Raw:
    import pyarrow
    from pyarrow import csv as arrow

    with _open(path) as file:
        start = file.read(_CHUNK)
    encoding, guessed = _encoding(path, start, request)
    text = start.decode(encoding, "replace").lstrip("\ufeff")
    delimiter = _delimiter(text, request)
    aligned, indented = delimiter == " " and _is_aligned(text), []
    if aligned:
        indented = [line.startswith(" ") for line in text[:_GLANCE].splitlines()]
        with io.BufferedReader(_Squeezed(path, encoding)) as squeezed:
            text = squeezed.read(_CHUNK).decode("utf-8", "replace")
    rows, lines = _first_rows(text, delimiter)
    header = find_header(rows, request)
    names, width = rows[header], _width(rows[header + 1 :])
    if not width:
        raise InputError("The file has a header and no rows.")
    if width == len(names) + 1 and any(row[-1] for row in rows[header + 1 :] if len(row) == width):
        # R gives its row names no heading, in quotes or printed; anything else is a delimiter inside a value.
        numbered = [row[0] for row in rows[header + 1 :] if any(row)]
        quoted = all(line.startswith('"') for line in text.splitlines()[lines[header] :][:20] if line)
        printed = any(indented[lines[header] - 1 : lines[header]]) and all(map(str.isdigit, numbered))
        names = ["", *names] if (quoted or printed) and len(set(numbered)) == len(numbered) else names
    elif width > len(names) and not any(any(row[len(names) :]) for row in rows[header + 1 :]):
        names = [*names, *[""] * (width - len(names))]
    while len(names) > width and not names[-1]:
        names = names[:-1]
    wanted, skipped, ragged = request.positions(names), [], []

    def on_ragged(row: Any) -> str:
        if row.text.strip(f' \t"\x1a\xa0{delimiter}'):
            ragged.append(row)
            return "error"
        skipped.append(row.number)
        return "skip"

    keys = [str(position) for position in range(len(names))]
    chosen = [keys[position] for position in wanted or [0]]
    try:
        with io.BufferedReader(_Squeezed(path, encoding)) if aligned else _open(path) as file:
            table = arrow.read_csv(
                file,
                arrow.ReadOptions(
                    use_threads=False,
                    block_size=_CHUNK,
                    skip_rows=lines[header],
                    column_names=keys,
                    encoding="utf-8" if aligned else encoding,
                ),
                arrow.ParseOptions(
                    delimiter=delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=on_ragged,
                ),
                arrow.ConvertOptions(include_columns=chosen, column_types=dict.fromkeys(chosen, pyarrow.string())),
            ).to_pandas()
    except pyarrow.ArrowInvalid as error:
        if not ragged:
            raise InputError(
                f"The file cannot be parsed ({error}). Look for a quotation mark that is never closed."
            ) from None
        raise InputError(
            f"Row {ragged[0].number} has {ragged[0].actual_columns} fields where the header has {len(names)}: "
            f"{ragged[0].text[:60]!r}. Remove notes, complete the row, or quote values that contain {delimiter!r}."
        ) from None
    table.index = np.setdiff1d(lines[header] + 1 + np.arange(len(table) + len(skipped)), skipped)[: len(table)]
    table = table.iloc[:, : len(wanted)].set_axis([names[position] for position in wanted], axis=1)
    for name, column in table.items():
        if (runs_on := column.str.count(re.escape(delimiter)).ge(len(names) - 1) & column.str.contains("\n")).any():
            raise InputError(
                f"A quotation mark in column {name!r}, row {runs_on.idxmax()}, swallows the rows after it. "
                "Close or remove it."
            )
    notes = []
    if guessed and not all(
        str(value).isascii() for name, column in table.items() for value in (name, *column.unique())
    ):
        text = f"The file is not UTF-8, and was read as {encoding}. If accents look wrong, name its encoding."
        notes.append(Note(text, DataWarning, "file.encoding"))
    glimpse = [cell for row in rows[header + 1 : HEAD_ROWS - 1] for cell in row]
    return Raw(table, [name for name in names if name], False, glimpse, None if delimiter == ";" else ".", notes)
