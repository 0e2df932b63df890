"""Writing files so that a reader, a full disk, a crash or Ctrl-C never meets half of one.

A new file is written under a hidden name beside its target, and renamed when it is whole. That name holds the number of
the process, so that a later run can clear away what a killed one left.
"""

import os
import re
import shutil
import signal
import stat
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from samplemodel.core.errors import InputError

PathLike = str | os.PathLike[str]
_HIDDEN = re.compile(r"\..+\.(?:(\d+)-)?[0-9a-f]{12,32}\.(?:part|old)")
# Where it cannot be told whether a hidden file's process lives, it is left for so many seconds.
_PATIENCE = 3600


class WriteError(InputError):
    """The disk or the folder refused a file. Earlier results are as they were."""


class FileInUseError(WriteError):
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
        # On Windows, tempfile would try a refused folder two thousand million times.
        (probe := _beside(directory / "probe", "part")).touch()
        probe.unlink()
    except OSError as error:
        raise WriteError(f"Cannot write to {str(path)!r}: {error.strerror}. Choose another output folder.") from None
    _clear_litter(directory)
    return directory


def _beside(target: Path, suffix: str) -> Path:
    return target.with_name(f".{target.name[:120]}.{os.getpid()}-{uuid.uuid4().hex[:12]}.{suffix}")


def _is_abandoned(path: Path, process: str | None) -> bool:
    if process is None or os.name == "nt":
        return time.time() - path.stat().st_ctime > _PATIENCE
    try:
        os.kill(int(process), 0)
    except ProcessLookupError:
        return True
    return False


def _clear_litter(directory: Path, name: str = "") -> None:
    """Remove what killed runs left of the files whose names begin so."""
    with suppress(OSError):
        for entry in os.listdir(directory):
            if entry.lstrip(".").startswith(name) and (hidden := _HIDDEN.fullmatch(entry)):
                with suppress(OSError, OverflowError):
                    if _is_abandoned(directory / entry, hidden[1]):
                        (directory / entry).unlink()


def cannot_write(path: PathLike, error: OSError, remedy: str = "Check the folder and its free space.") -> WriteError:
    """Windows refuses to rename or replace a file that Excel or another program holds open."""
    held = isinstance(error, PermissionError) and os.path.exists(as_path(path))
    remedy = "If it is open in another program, close it." if held else remedy
    return WriteError(f"Cannot write {str(path)!r}: {error.strerror or error}. {remedy}")


def _start(target: Path, mode: int = 0o666) -> Path:
    """An empty scratch file, which nobody may read who may not read the `target`."""
    scratch = _beside(target, "part")
    if not target.is_file():
        scratch.touch(mode)
        return scratch
    earlier = target.stat()
    scratch.touch(0o600)
    with suppress(OSError, AttributeError):
        os.chown(scratch, -1, earlier.st_gid)
    with suppress(OSError):
        scratch.chmod(stat.S_IMODE(earlier.st_mode) & mode | stat.S_IRUSR | stat.S_IWUSR)
    return scratch


def _flush(path: Path) -> None:
    with path.open("rb+") as handle:
        os.fsync(handle.fileno())


@contextmanager
def atomic(path: PathLike, mode: int = 0o666) -> Iterator[Path]:
    """Yield a scratch path that replaces `path`, or the file to which it links, once the block has finished.

    An earlier file's permissions are kept, and `mode` caps them.
    """
    target = Path(os.path.realpath(as_path(path)))
    if os.path.isdir(target):
        raise InputError(f"Cannot write {str(path)!r}: it is a folder. Add a file name.")
    _clear_litter(target.parent, target.name[:120].lstrip("."))
    try:
        scratch = _start(target, mode)
        try:
            yield scratch
            _flush(scratch)
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from None


@contextmanager
def together(directory: Path) -> Iterator[Callable[[str], Path]]:
    """Replace several files of a folder, either all of them or none.

    Yields a function from a file's name to the scratch path at which to write it; one that is then deleted is skipped.
    If one file cannot be replaced, `FileInUseError` says where the new ones were kept.
    """
    scratches: dict[Path, Path] = {}

    def scratch_for(name: str) -> Path:
        target = Path(os.path.realpath(directory / name))
        return scratches.get(target) or scratches.setdefault(target, _start(target))

    try:
        yield scratch_for
        written = {target: scratch for target, scratch in scratches.items() if scratch.exists()}
        for scratch in written.values():
            _flush(scratch)
        with _uninterrupted():
            _swap_in(written, directory)
    except OSError as error:
        raise cannot_write(directory, error) from None
    finally:
        for scratch in scratches.values():
            scratch.unlink(missing_ok=True)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C and a request to end wait until the block is done."""
    names = ("SIGINT", "SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers = [
        number for name in names if (number := getattr(signal, name, None)) and signal.getsignal(number) is not None
    ]
    caught: list[int] = []
    handlers = {number: signal.signal(number, lambda number, _: caught.append(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in caught:
            signal.raise_signal(number)


def _swap_in(written: Mapping[Path, Path], directory: Path) -> None:
    """Each earlier file keeps a second name until all are replaced, so no name is ever without a whole file."""
    earlier = {target: _beside(target, "old") for target in written if target.exists()}
    done: list[Path] = []
    try:
        for target, second in earlier.items():
            try:
                os.link(target, second)
            except OSError:
                shutil.copy2(target, second)
        for target, scratch in written.items():
            try:
                os.replace(scratch, target)
            except OSError as error:
                raise _undone(written, earlier, done, directory, target, error) from None
            done.append(target)
    finally:
        for second in earlier.values():
            with suppress(OSError):
                second.unlink()


def _undone(
    written: Mapping[Path, Path],
    earlier: Mapping[Path, Path],
    done: list[Path],
    directory: Path,
    refused: Path,
    error: OSError,
) -> WriteError:
    """Puts the earlier files back, and the new ones in a folder of their own."""
    kept = directory / f"new-results-{uuid.uuid4().hex[:8]}"
    for target in done:
        with suppress(OSError):
            os.replace(target, written[target])
        if target in earlier:
            os.replace(earlier[target], target)
    kept.mkdir()
    for target, scratch in written.items():
        shutil.move(scratch, kept / target.name)
    return FileInUseError(
        f"Cannot replace {refused.name} in {str(directory)!r}: {error.strerror or error}. If it is open in another "
        f"program, close it. The earlier results are unchanged, and the new ones are in {str(kept)!r}."
    )
