"""Writes the files of one run into a folder."""

from collections.abc import Callable, Sequence
from pathlib import Path

from samplemodel.core.errors import DataWarning, InputError, Note, announce, listing, quietly
from samplemodel.core.output import PathLike, together, writable_directory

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
    # An earlier file goes even if no new one can be made, so that the folder does not mix two runs.
    with together(directory, remove=writers) as scratch, quietly():
        for name, write in writers.items():
            try:
                write(scratch(name))
            except (OSError, InputError):
                raise  # The folder is at fault, so the earlier results stay as they are.
            except Exception as error:
                failures[name] = error
                scratch(name).unlink(missing_ok=True)
    return [name for name in writers if name not in failures], failures
