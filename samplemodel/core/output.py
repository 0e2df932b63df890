"""Writing files so that a reader, a crash or Ctrl-C never meets half of one."""

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.errors import InputError
from samplemodel.core.text import printable, spreadsheet_safe

PathLike = str | os.PathLike[str]


class FileInUseError(InputError):
    """An earlier result could not be replaced, so none was."""


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A path is text or a Path, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def writable_directory(path: PathLike, files: Iterable[str] = ()) -> Path:
    """Create the directory, and prove that it takes a file and that no folder stands where these `files` will go."""
    directory = as_path(path)
    if blocked := [name for name in files if os.path.isdir(directory / name)]:
        raise InputError(
            f"Cannot write {blocked[0]} in {str(path)!r}: a folder has that name. Choose another output folder."
        )
    try:
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=directory):
            pass
    except OSError as error:
        raise InputError(f"Cannot write to {str(path)!r}: {error.strerror}. Choose another output folder.") from None
    return directory


def _beside(target: Path, suffix: str) -> Path:
    return target.with_name(f".{target.name}.{uuid.uuid4().hex}.{suffix}")


def _flush(path: Path) -> None:
    with path.open("rb+") as handle:
        os.fsync(handle.fileno())


def _cannot_write(path: PathLike, error: OSError) -> InputError:
    """Windows refuses to rename or replace a file that Excel or another program holds open."""
    held = isinstance(error, PermissionError) and os.path.exists(as_path(path))
    remedy = "If it is open in another program, close it." if held else "Check the folder and its free space."
    return InputError(f"Cannot write {str(path)!r}: {error.strerror or error}. {remedy}")


@contextmanager
def atomic(path: PathLike, mode: int = 0o666) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has finished. `mode` caps its permissions."""
    target = as_path(path)
    if os.path.isdir(target):
        raise InputError(f"Cannot write {str(path)!r}: it is a folder. Add a file name.")
    scratch = _beside(target, "part")
    try:
        scratch.touch(mode)
        try:
            yield scratch
            _flush(scratch)
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise _cannot_write(path, error) from None


@contextmanager
def together(directory: Path, remove: Iterable[str] = ()) -> Iterator[Callable[[str], Path]]:
    """Replace several files of a folder, either all of them or none.

    Yields a function from a file's name to the scratch path at which to write it; a path that was not written is
    skipped. Earlier files named in `remove` go too. If one file cannot be replaced, `FileInUseError` says where the
    new ones were kept, and the folder holds its earlier results as they were.
    """
    try:
        staging = Path(tempfile.mkdtemp(prefix=".new-results-", dir=directory))
    except OSError as error:
        raise _cannot_write(directory, error) from None
    try:
        yield lambda name: staging / name
        for file in staging.iterdir():
            _flush(file)
        _swap_in(staging, directory, remove)
    except OSError as error:
        raise _cannot_write(directory, error) from None
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _swap_in(staging: Path, directory: Path, remove: Iterable[str]) -> None:
    """Every earlier file is first moved aside, which is the step that fails for an open one, and can be undone."""
    names = sorted(file.name for file in staging.iterdir())
    earlier = [directory / name for name in dict.fromkeys([*names, *remove]) if os.path.lexists(directory / name)]
    aside = [(path, _beside(path, "old")) for path in earlier]
    done: list[tuple[Path, Path]] = []
    try:
        for source, target in [*aside, *((staging / name, directory / name) for name in names)]:
            os.replace(source, target)
            done.append((source, target))
    except BaseException as error:
        for before, after in reversed(done):
            os.replace(after, before)
        if not isinstance(error, OSError):
            raise
        kept = directory / staging.name.removeprefix(".")
        os.replace(staging, kept)
        raise FileInUseError(
            f"Cannot replace {source.name} in {str(directory)!r}: {error.strerror or error}. If it is open in another "
            f"program, close it. The earlier results are unchanged, and the new ones are in {str(kept)!r}."
        ) from None
    for _, old in aside:
        with suppress(OSError):
            old.unlink()


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write the columns (not the index), with text made safe for spreadsheets."""
    safe = pd.DataFrame(
        {
            spreadsheet_safe(name): column if column.dtype.kind in "fiub" else column.map(spreadsheet_safe)
            for name, column in table.items()
        }
    )
    with atomic(path) as scratch:
        safe.to_csv(scratch, index=False, encoding="utf-8")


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
    with atomic(path) as scratch:
        book.save(scratch)
