"""Runs independent tasks in this process, in local processes or on a Dask cluster, and survives a worker's death."""

import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from typing import Any

from samplemodel.core.errors import InputError, SampleModelError, require_count
from samplemodel.core.extras import optional_library
from samplemodel.core.machine import available_cores

Task = Callable[[], Any]
# Is told of each task, with its result; or with None if the task kept killing its worker.
Save = Callable[[Any, Any], None]
_TRIES_ALONE, _MOST_LOST_IN_A_ROW = 2, 3


def require_workers(jobs: int | None, scheduler: str | None) -> None:
    if jobs is not None and scheduler is not None:
        raise InputError("jobs and scheduler conflict. Pass only one.")
    if jobs is not None:
        require_count("jobs", jobs)


def run_tasks(tasks: Sequence[Task], jobs: int | None, scheduler: str | None, save: Save) -> None:
    """`save` is called in this process, as each task ends."""
    jobs = jobs or available_cores()
    if tasks and scheduler is not None:
        _on_cluster(tasks, scheduler, save)
    elif jobs > 1:
        _on_processes(tasks, min(jobs, len(tasks)), save)
    else:
        for task in tasks:
            save(task, task())


def _on_processes(tasks: Sequence[Task], jobs: int, save: Save) -> None:
    """If a worker dies, the tasks that were under way are run one at a time, and never in this process.

    One that kills its worker then too is lost.
    """
    waiting, lost = list(reversed(tasks)), 0
    while waiting:
        before = len(waiting)
        suspects = _until_a_worker_dies(waiting, jobs, save)
        lost *= before - len(waiting) == len(suspects)
        for task in suspects:
            if not all(_until_a_worker_dies([task], 1, save) for _ in range(_TRIES_ALONE)):
                lost = 0
            elif (lost := lost + 1) < _MOST_LOST_IN_A_ROW:
                save(task, None)
            else:
                raise SampleModelError(
                    "Workers keep dying, even one at a time, perhaps for want of memory. Free some or make the "
                    "samples smaller, and run again to resume."
                )


def _until_a_worker_dies(waiting: list[Task], jobs: int, save: Save) -> list[Task]:
    """Take tasks from the end of `waiting`, and return those left unfinished by a death. Workers live until then, so
    each loads a model once.
    """
    from loky import ProcessPoolExecutor
    from loky.backend import get_context

    lifeline, held = get_context().Pipe(duplex=False)
    executor = ProcessPoolExecutor(jobs, timeout=60, initializer=_start_worker, initargs=(lifeline,))
    running: dict[Future[Any], Task] = {}
    try:
        while waiting or running:
            while waiting and len(running) < 2 * jobs:
                future = executor.submit(waiting[-1])
                running[future] = waiting.pop()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                save(running[future], future.result())
                del running[future]
    except BrokenExecutor:
        pass
    finally:
        executor.shutdown(kill_workers=bool(running))
        held.close()
        lifeline.close()
    return list(running.values())


def _start_worker(lifeline: Any) -> None:
    """Leave Ctrl-C to the parent, and end with it: every system closes a dead process's end of a pipe."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(tasks: Sequence[Task], address: str, save: Save) -> None:
    """The scheduler itself reruns the tasks of a lost worker."""
    distributed = optional_library("distributed", "cluster", "A scheduler")
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a scheduler at {address!r} ({error}). Check the address, and that it is running."
        ) from None
    with client:
        pending = distributed.as_completed(loop=client.loop)
        waiting, running = list(reversed(tasks)), dict[Any, Task]()
        while waiting or running:
            room = 4 * max(sum(client.nthreads().values()), 2)
            while waiting and len(running) < room:
                pending.add(future := client.submit(waiting[-1], pure=False))
                running[future] = waiting.pop()
            for future in pending.next_batch():
                try:
                    result = future.result()
                except distributed.KilledWorker:
                    result = None
                except distributed.client.FutureCancelledError as error:
                    raise SampleModelError(f"The cluster lost a task ({error}). Run again to resume.") from None
                save(running.pop(future), result)
