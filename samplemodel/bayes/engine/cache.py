"""Keeps machine code on disk between runs.

A cache file is named by a digest of everything that could change the code, and begins with a digest of its own name
and content. A stale file is thus never looked for, and a damaged one never run. Nor is one that another user could have
written. Files appear by atomic rename, and every failure to read or write is a cache miss.
"""

import contextlib
import hashlib
import os
import platform
import stat
import sys
from functools import cache
from importlib.metadata import version
from pathlib import Path

import platformdirs

from samplemodel.bayes.engine import native
from samplemodel.core.errors import InputError
from samplemodel.core.output import as_path, atomic

_MOST_FILES = 200


def directory() -> Path | None:
    """SAMPLEMODEL_CACHE names the folder; an empty value turns the cache off."""
    setting = os.environ.get("SAMPLEMODEL_CACHE")
    if setting is None:
        return platformdirs.user_cache_path("samplemodel")
    return as_path(setting) if setting else None


def density_sources() -> list[Path]:
    """Every file that may shape a density: all that `bayes` is built on, and all of it but what follows a fit."""
    package = Path(__file__).parents[2]
    files = (path for layer in ("core", "population", "survey", "bayes") for path in (package / layer).rglob("*.py"))
    return sorted(path for path in files if path.parent.name not in ("checks", "files"))


@cache
def _environment() -> str:
    sources = hashlib.sha256()
    for path in density_sources():
        sources.update(path.read_bytes())
    libraries = [version(name) for name in ("pymc", "pytensor", "llvmlite")]
    flags = sorted((name, value) for name, value in os.environ.items() if name.startswith("PYTENSOR_"))
    processor = [platform.platform(), *native.processor()]
    return repr([sources.hexdigest(), sys.version, libraries, flags, processor])


def _path(structure: str) -> Path | None:
    folder = directory()
    return folder and folder / f"{hashlib.sha256((_environment() + structure).encode()).hexdigest()}.bin"


def _is_private(path: Path, status: os.stat_result) -> bool:
    """Whether only this user, or an administrator, can have written the file.

    On Windows, Python reports neither owners nor access lists. There the user's profile is what others cannot write.
    """
    if sys.platform == "win32":
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def read(structure: str) -> bytes | None:
    path = _path(structure)
    if path is None:
        return None
    try:
        with path.open("rb") as file:
            # The open file is examined, as its name could meanwhile pass to another.
            stored = file.read() if _is_private(path, os.fstat(file.fileno())) else b""
    except OSError:
        return None
    return stored[32:] if stored[:32] == hashlib.sha256(path.name.encode() + stored[32:]).digest() else None


def write(structure: str, body: bytes) -> None:
    path = _path(structure)
    if path is None:
        return
    with contextlib.suppress(OSError, InputError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with atomic(path, mode=0o644) as scratch:
            scratch.write_bytes(hashlib.sha256(path.name.encode() + body).digest() + body)
        files = path.parent.glob("[0-9a-f]" * 64 + ".bin")
        for old in sorted(files, key=lambda file: -file.stat().st_mtime)[_MOST_FILES:]:
            old.unlink()
