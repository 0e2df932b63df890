"""Runs a study's replicates in this process, in local processes or on a Dask cluster."""

from dataclasses import replace
from typing import Any

from samplemodel.analysis.methods import Portable
from samplemodel.core.errors import InputError, announce, require_count
from samplemodel.core.output import PathLike
from samplemodel.core.progress import progress_bar
from samplemodel.core.sheets import write_csv
from samplemodel.core.workers import require_workers, run_tasks
from samplemodel.simulate.journal import Journal
from samplemodel.simulate.studies import named_study
from samplemodel.simulate.study import Scenario, Study, run_replicate
from samplemodel.simulate.summary import StudyResult, summarise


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
    require_workers(jobs, scheduler)
    for name, value, least in (("replicates", replicates, 1), ("seed", seed, 0)):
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
        Portable(run_replicate, scenario, number, seed)
        for number in range(max(counts.values()))
        for scenario in study.scenarios
        if number < counts[scenario.name] and (scenario.name, number) not in journal.records
    ]
    with progress_bar(study.name, sum(counts.values()), progress, len(journal.records)) as advance:

        def save(task: Portable, record: dict[str, Any] | None) -> None:
            journal.add(record or _lost(*task.arguments[:2]), lasting=record is not None)
            advance()

        run_tasks(tasks, jobs, scheduler, save)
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


def _lost(scenario: Scenario, replicate: int) -> dict[str, Any]:
    methods = {label: {"estimator": label, "error": "its worker process died"} for label in scenario.estimators}
    return {"scenario": scenario.name, "replicate": replicate, "methods": methods}
