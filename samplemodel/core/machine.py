"""Cores and threads."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# Each thread has work arrays of its own.
_MOST_THREADS = 4


def available_cores() -> int:
    """The cores that this process may run on, or its container's CPU quota if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota()))


def cpu_quota(root: Path = Path("/")) -> float:
    """The tightest limit, in cores, on this process's Linux control group or any above it; infinity if there is none.

    A container may show its own group as the root, so every folder from there down to the group's is tried.
    """
    try:
        memberships = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text("utf-8").splitlines()]
    except (OSError, ValueError):
        return math.inf
    quotas = [math.inf]
    for _, controllers, group in (fields for fields in memberships if len(fields) == 3):
        if not controllers:  # Version 2 has one hierarchy, and the quota and its period in one file.
            mounts, files = [""], ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mounts, files = [controllers, "cpu"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        path = PurePosixPath(group.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / mount / part for mount in mounts for part in (path, *path.parents)):
            with suppress(OSError, ValueError, ZeroDivisionError):  # No limit is written as "max" or as -1.
                quota, period = map(int, " ".join((folder / name).read_text("utf-8") for name in files).split())
                quotas += [quota / period] * (quota > 0)
    return min(quotas)


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  SciPy's own BLAS must be loaded before the libraries are listed.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _BlasLimit:
    """BLAS has one setting for the whole process. The first holder lowers it, and the last puts it back.

    If each holder restored what it had found, fits that overlap in threads would leave it at one for good.
    """

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0

    @contextmanager
    def hold(self) -> Iterator[None]:
        """Hold BLAS to one thread, while chains or workers occupy the cores."""
        with self._lock:
            if not self._holders:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.restore_original_limits()


single_threaded_blas = _BlasLimit().hold


def on_threads(function: Callable[[_Item], _Result], items: Sequence[_Item], cores: int) -> list[_Result]:
    """For work that releases the interpreter's lock. An error or Ctrl-C drops the items that have not begun."""
    if min(cores, len(items)) < 2:
        return list(map(function, items))
    # A new thread would not share the caller's handling of floating-point errors.
    context, pool = copy_context(), ThreadPoolExecutor(min(cores, _MOST_THREADS))
    try:
        with single_threaded_blas():
            return list(pool.map(lambda item: context.copy().run(function, item), items))
    finally:
        pool.shutdown(cancel_futures=True)
