"""Stata, SPSS and SAS files."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from samplemodel.core.errors import DataWarning, InputError, Note, listing
from samplemodel.core.extras import optional_library
from samplemodel.survey.files.layout import Raw, Request

# Every byte is a character in Latin-1, so text that was read as such can be decoded again.
_BYTES = "ISO-8859-1"
_PERIOD = re.compile(r"%-?t([wmqh])")
_DATE_FORMAT = re.compile(r"DATE|TIME|DT|DA\d*$|YY|YMD|^%-?[td]", re.IGNORECASE)


def read_statistical(path: Path, request: Request, kind: str) -> Raw:
    """Declared missing values become missing. Values keep their codes, and value labels are not applied."""
    library = optional_library("pyreadstat", "files", "A Stata, SPSS or SAS file")
    reader = {
        "dta": library.read_dta,
        "sav": library.read_sav,
        "por": library.read_por,
        "sas7bdat": library.read_sas7bdat,
        "xport": library.read_xport,
    }[kind]

    def read_as(encoding: str | None, decode: Callable[[str], str] | None = None) -> Raw:
        options = {"encoding": encoding} if encoding else {}
        return _read(lambda **more: reader(str(path), **options, **more), request, decode)

    if kind == "por":
        return read_as(None)
    if request.encoding:
        try:
            codecs.lookup(request.encoding)
        except LookupError:
            try:
                return read_as(request.encoding)
            except library.ReadstatError:
                raise InputError(f"There is no encoding {request.encoding!r}. Try utf-8 or cp1252.") from None
        return read_as(_BYTES, _Decoder(request.encoding))
    try:
        if kind != "dta" or _names_its_encoding(path):
            return read_as(None)
    except (UnicodeDecodeError, library.ReadstatError) as error:
        if not (isinstance(error, UnicodeDecodeError) or re.search("encoding|character set", str(error))):
            raise
    decoder = _Decoder("utf-8")
    raw = read_as(_BYTES, decoder)
    shown = [*raw.table.columns, *(text for _, column in raw.table.items() for text in _texts(column))]
    if guessed := [text for text in shown if text in decoder.guessed]:
        text = f"Some text is not UTF-8, and was read as cp1252: {guessed[0]!r}. If it looks wrong, name its encoding."
        raw.notes.append(Note(text, DataWarning, "file.encoding"))
    return raw


def _names_its_encoding(path: Path) -> bool:
    """Stata's files are UTF-8 from its version 14 on, which writes release 118."""
    with path.open("rb") as file:
        release = re.search(rb"<release>(\d+)", file.read(48))
    return bool(release and int(release[1]) >= 118)


class _Decoder:
    """Decodes each text by itself, as one label may come from Windows. `guessed` holds those read as cp1252."""

    def __init__(self, encoding: str) -> None:
        self.encoding, self.guessed = encoding, set[str]()

    def __call__(self, text: str) -> str:
        data = text.encode(_BYTES)
        try:
            return data.decode(self.encoding)
        except UnicodeDecodeError:
            # Five bytes have no meaning in cp1252. They must stay distinct, as they may tell two ids apart.
            guess = data.decode("cp1252", "backslashreplace")
            self.guessed.add(guess)
            return guess


def _texts(column: pd.Series) -> list[str]:
    return [] if column.dtype.kind in "fiumM" else [value for value in column.unique() if isinstance(value, str)]


def _read(read: Callable[..., Any], request: Request, decode: Callable[[str], str] | None) -> Raw:
    described, as_text = read(metadataonly=True)[1], decode or str
    stored = list(described.column_names)
    names = [as_text(name) for name in stored]
    wanted = [stored[position] for position in request.positions(names)]
    notes, formats = list[Note](), described.original_variable_types
    try:
        table = read(usecols=wanted or stored[:1])[0][wanted]
    except (OverflowError, ValueError) as error:
        if isinstance(error, UnicodeError):
            raise
        table, notes = _with_odd_dates(read, wanted, formats)
    periods = {as_text(name): unit[1] for name in wanted if (unit := _PERIOD.match(formats.get(name) or ""))}
    if decode:
        for name, column in table.items():
            if texts := _texts(column):
                table[name] = column.map({text: decode(text) for text in texts})
    labels = {
        as_text(name): {code: as_text(label) for code, label in codes.items()}
        for name, codes in described.variable_value_labels.items()
    }
    table = table.rename(columns=as_text).set_axis(pd.RangeIndex(1, len(table) + 1))
    return Raw(table, names, True, notes=notes, value_labels=labels, periods=periods)


def period_label(count: float, unit: str) -> str:
    """Stata counts weeks, months, quarters and half-years from 1960. These labels sort in the order of time."""
    in_a_year, form = {"w": (52, "W{:02}"), "m": (12, "-{:02}"), "q": (4, "Q{}"), "h": (2, "H{}")}[unit]
    years, place = divmod(int(count), in_a_year)
    return f"{1960 + years}{form.format(place + 1)}"


def _with_odd_dates(
    read: Callable[..., Any], wanted: list[str], formats: dict[str, str]
) -> tuple[pd.DataFrame, list[Note]]:
    """A column with a date beyond Python's calendar, which ends in 9999, keeps the numbers that the file stores."""
    table, odd = read(usecols=wanted, disable_datetime_conversion=True)[0][wanted], []
    for name in wanted:
        if _DATE_FORMAT.search(formats.get(name) or ""):
            try:
                table[name] = read(usecols=[name])[0][name]
            except (OverflowError, ValueError):
                odd.append(name)
    text = f"{listing(odd)} has dates outside the years 1 to 9999, and is read as the numbers that the file stores."
    return table, [Note(text, DataWarning, "file.odd-dates")] if odd else []
