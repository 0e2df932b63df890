"""Writes the files of one run into a folder."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from samplemodel.core.errors import DataWarning, Note, announce, listing, quietly
from samplemodel.core.output import PathLike, WriteError, cannot_write, together, writable_directory

Writers = dict[str, Callable[[Path], object]]


def write_files(
    out: PathLike, writers: Writers, possible: Sequence[str], notes: list[Note]
) -> tuple[list[str], dict[str, Exception]]:
    """The names of the files written, and the error of each that could not be made.

    Files that are `possible` for such a run, but are left from an earlier one, add a warning to the `notes`.
    """
    directory = writable_directory(out, possible)
    if stale := [name for name in possible if name not in writers and (directory / name).exists()]:
        text = f"{listing(stale)} in {str(out)!r} come from an earlier run, and do not belong with these results."
        notes.append(Note(text, DataWarning, "run.stale-files"))
        announce(notes[-1:])

    failures: dict[str, Exception] = {}
    with together(directory) as scratch, quietly():
        # The numbers come first. A page may fail in any of its plots, and must not cost them.
        for name in sorted(writers, key=lambda name: name.endswith(".html")):
            try:
                writers[name](scratch(name))
            except OSError as error:
                raise cannot_write(directory / name, error) from None
            except WriteError as error:
                raise WriteError(str(error).replace(scratch(name).name, name)) from None
            except Exception as error:
                failures[name] = error
                scratch(name).unlink(missing_ok=True)
    for name in failures:
        # The folder must not mix two runs, and must not lose the earlier one's file either.
        with suppress(OSError):
            (directory / name).replace(directory / f"earlier-{name}")
    return [name for name in writers if name not in failures], failures
