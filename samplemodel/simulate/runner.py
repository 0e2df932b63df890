"""Runs a study's replicates in this process, in local processes or on a Dask cluster."""

import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from dataclasses import replace
from typing import Any

from samplemodel.analysis.methods import METHODS
from samplemodel.core.errors import InputError, SampleModelError, announce, require_count
from samplemodel.core.machine import available_cores
from samplemodel.core.output import PathLike
from samplemodel.core.progress import progress_bar
from samplemodel.core.sheets import write_csv
from samplemodel.population.families import FAMILIES
from samplemodel.simulate.journal import Journal
from samplemodel.simulate.studies import named_study
from samplemodel.simulate.study import Scenario, Study, run_replicate
from samplemodel.simulate.summary import StudyResult, summarise

Task = tuple[Scenario, int, int]
Save = Callable[..., None]
_TRIES_ALONE, _MOST_LOST_IN_A_ROW = 2, 3


def run_study(
    study: Study | Scenario | str,
    *,
    replicates: int | None = None,
    seed: int = 1,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    progress: bool = True,
) -> StudyResult:
    """Run a study, or one of `STUDIES` by name. The result depends on the seed, and not on where it runs.

    Parameters
    ----------
    study
        A `Study`, a single `Scenario`, or a name.
    seed
        Of every population, sample and sampler.
    progress
        Whether to show a progress bar.
    replicates
        For every scenario; by default each one's own number.
    jobs
        Local processes; by default one for each core. With 1, the replicates run in this process.
    scheduler
        The address of a dask.distributed scheduler, whose workers have samplemodel installed.
    out
        A folder for `summary.csv` and for each replicate as it finishes. Running again resumes there, and may raise
        `replicates`; any other change of settings is refused.

    Returns
    -------
    StudyResult
        Each estimator's bias, error and coverage.
    """
    study = (
        named_study(study)
        if isinstance(study, str)
        else Study(study.name, [study])
        if isinstance(study, Scenario)
        else study
    )
    if not isinstance(study, Study):
        raise InputError(f"study must be a Study, a Scenario or a name, not {type(study).__name__}.")
    if jobs is not None and scheduler is not None:
        raise InputError("jobs and scheduler conflict. Pass only one.")
    for name, value, least in (("replicates", replicates, 1), ("seed", seed, 0), ("jobs", jobs, 1)):
        if value is not None:
            require_count(name, value, least)
    counts = {scenario.name: replicates or scenario.replicates for scenario in study.scenarios}
    journal = Journal(out, study, seed)
    if any(number >= counts.get(name, 0) for name, number in journal.records):
        most = max(number for _, number in journal.records) + 1
        raise InputError(
            f"{str(out)!r} already holds {most} replicates. Ask for at least as many, or choose another output folder."
        )
    tasks = [
        (scenario, number, seed)
        for number in range(max(counts.values()))
        for scenario in study.scenarios
        if number < counts[scenario.name] and (scenario.name, number) not in journal.records
    ]
    with progress_bar(study.name, sum(counts.values()), progress, len(journal.records)) as advance:

        def save(record: dict[str, Any], lasting: bool = True) -> None:
            journal.add(record, lasting)
            advance()

        jobs = jobs or available_cores()
        if tasks and scheduler is not None:
            _on_cluster(tasks, scheduler, save)
        elif jobs > 1:
            _on_processes(tasks, min(jobs, len(tasks)), save)
        else:
            for task in tasks:
                save(run_replicate(*task))
    result = summarise(
        study, [journal.records[name, number] for name, count in counts.items() for number in range(count)], seed
    )
    result = replace(result, notes=(*journal.notes, *result.notes))
    if journal.directory is not None:
        write_csv(result.table, journal.directory / "summary.csv")
        if len(result.published):
            write_csv(result.published, journal.directory / "published.csv")
    announce(result.notes)
    return result


def _on_processes(tasks: Sequence[Task], jobs: int, save: Save) -> None:
    """If a worker dies, the replicates that were under way are run one at a time, and never in this process.

    One that kills its worker then too is counted as failed.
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
                save(_lost(task), lasting=False)
            else:
                raise SampleModelError(
                    "Workers keep dying, even one at a time, perhaps for want of memory. Free some or make the "
                    "samples smaller, and run again to resume."
                )


def _lost(task: Task) -> dict[str, Any]:
    scenario, replicate, _ = task
    methods = {label: {"estimator": label, "error": "its worker process died"} for label in scenario.estimators}
    return {"scenario": scenario.name, "replicate": replicate, "methods": methods}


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
                future = executor.submit(_Call(waiting[-1]))
                running[future] = waiting.pop()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                save(future.result())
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
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs dask.distributed. Install samplemodel[cluster].") from None
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a scheduler at {address!r} ({error}). Check the address, and that it is running."
        ) from None
    with client:
        pending = distributed.as_completed(loop=client.loop)
        waiting, running = list(reversed(tasks)), 0
        while waiting or running:
            room = 4 * max(sum(client.nthreads().values()), 2)
            while waiting and running < room:
                pending.add(client.submit(_Call(waiting.pop()), pure=False))
                running += 1
            for future in pending.next_batch():
                try:
                    save(future.result())
                except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
                    raise SampleModelError(f"The cluster lost a replicate ({error}). Run again to resume.") from None
                running -= 1


class _Call:
    """A task, with the families and methods that the user registered, which a worker has not heard of.

    It also hides the task's arguments from Dask, which would otherwise search them for futures and collections.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.families = {name: kind for name, kind in FAMILIES.items() if not kind.is_builtin()}
        self.methods = {label: method for label, method in METHODS.items() if not method.is_builtin}

    def __call__(self) -> dict[str, Any]:
        FAMILIES.update(self.families)
        METHODS.update(self.methods)
        return run_replicate(*self.task)
