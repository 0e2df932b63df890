"""Splits a file into its parts, and runs those that are not yet finished."""

import json
import secrets
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from samplemodel._version import __version__
from samplemodel.analysis.each.part import RECORD, Outcome, Part, folder_names, work
from samplemodel.analysis.each.result import OUTPUTS, Analyses
from samplemodel.analysis.methods import Portable
from samplemodel.analysis.request import python_call, read_request
from samplemodel.core.errors import DataWarning, InputError, Note, SampleModelError, announce, listing
from samplemodel.core.machine import available_cores
from samplemodel.core.output import PathLike, writable_directory
from samplemodel.core.progress import progress_bar
from samplemodel.core.workers import require_workers, run_tasks
from samplemodel.survey.columns import as_table, match_column, take_columns, tidy_labels
from samplemodel.survey.design import Design, as_design

_MOST_PARTS = 2000


def analyse_each(
    formula: str,
    data: Any,
    design: Design | None = None,
    *,
    each: str,
    out: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    seed: int | None = None,
    progress: bool = True,
    **arguments: Any,
) -> Analyses:
    """`analyse` each country, or other part of a file, as a survey of its own. `samplemodel fit --each` does this.

    The numbers depend on the seed, and not on where the parts run. If one part fails, the others go on.

    Parameters
    ----------
    formula, data, design
        As in `analyse`.
    each
        The column whose values are the parts. For a subgroup of one survey, use the design's `subset` instead.
    out
        A folder, which gets a report across the parts, and a folder for each as it finishes. Running again skips the
        parts whose data and settings are unchanged.
    jobs
        Local processes; by default one for each core.
    scheduler
        Or the address of a dask.distributed scheduler, whose workers have samplemodel installed.
    seed
        Of every part. By default that of the earlier run in `out`, or else a new one.
    progress
        Whether to show a progress bar.
    **arguments
        Any others of `analyse`. A `frame` is split by the same column.

    Returns
    -------
    Analyses
        It maps each value to its `Analysis`, and has a `table` of all the answers.

    See Also
    --------
    analyse : What is run for each part.

    Examples
    --------
    >>> import numpy as np
    >>> from samplemodel import Design, analyse_each, simulate
    >>> rng = np.random.default_rng(1)
    >>> data = simulate.school_sample(simulate.school_population(rng), rng)
    >>> data["half"] = np.where(data["school"] % 2, "odd", "even")
    >>> design = Design(cluster_prob="cluster_prob", unit_prob="unit_prob")
    >>> formula = "score ~ sex + (1 | school)"
    >>> halves = analyse_each(formula, data, design, each="half", methods=["pw"], jobs=1, progress=False)
    >>> list(halves), len(halves.table)
    (['even', 'odd'], 8)
    """
    seed = earlier_seed(out) if seed is None else seed
    command = python_call("analyse_each", formula, as_design(design), {"each": each, "seed": seed, **arguments}, False)
    result = run_each(formula, data, design, each, out, jobs, scheduler, progress, arguments | {"seed": seed}, command)
    announce(result.notes)
    return result


def earlier_seed(out: PathLike | None) -> int:
    """That of the part which finished last in this folder, or else a new one."""
    records = [] if out is None else writable_directory(out).glob(f"*/{RECORD}")
    for path in sorted(records, key=lambda path: -path.stat().st_mtime):
        with suppress(OSError, ValueError, LookupError, TypeError):
            return int(json.loads(path.read_text(encoding="utf-8"))["seed"])
    return secrets.randbelow(2**31)


def run_each(
    formula: str,
    data: Any,
    design: Design | None,
    each: str,
    out: PathLike | None,
    jobs: int | None,
    scheduler: str | None,
    progress: bool,
    arguments: Mapping[str, Any],
    command: str,
    notes: tuple[Note, ...] = (),
) -> Analyses:
    """`arguments` are those of `analyse`, with the seed. `notes` come from reading the files."""
    require_workers(jobs, scheduler)
    request = read_request(formula, data, design, **arguments)
    pieces, found = _split(data, each, arguments.get("frame"))
    cores = 1 if scheduler else max((jobs or available_cores()) // len(pieces), 1)
    shared = {"cores": cores} if request.bayesian else {}
    shared |= {**arguments, "progress": False}
    parts = [Part(value, formula, rows, design, shared | frame, command) for value, (rows, frame) in pieces.items()]

    scratch = tempfile.TemporaryDirectory() if out is None else None
    directory = Path(scratch.name) if scratch else writable_directory(str(out), OUTPUTS)
    folders = {value: directory / name for value, name in zip(pieces, folder_names(list(pieces)), strict=True)}
    records = {part.value: record for part in parts if (record := part.finished(folders[part.value]))}
    found += _resumed_notes(records, len(parts))
    # The largest go first, so that none is left running alone at the end.
    waiting = sorted((part for part in parts if part.value not in records), key=lambda part: -_rows(part.data))
    with progress_bar(each, len(parts), progress, len(records)) as advance:

        def save(task: Portable, outcome: Outcome | None) -> None:
            (part,), lost = task.arguments, {"failure": "Its worker kept dying, perhaps for want of memory."}
            record, files = outcome or (lost, {})
            if not files and (folders[part.value] / "report.html").exists():
                record = record | {"failure": f"{record['failure']} Its folder holds an earlier run's results."}
            records[part.value] = part.keep(folders[part.value], (record, files)) if files else record
            advance()

        run_tasks([Portable(work, part) for part in waiting], jobs, scheduler, save)

    if not any("answer" in record for record in records.values()):
        value, record = parts[0].value, records[parts[0].value]
        kind = InputError if record.get("of_input") else SampleModelError
        raise kind(f"No {each} could be analysed. For {value}: {record['failure']}")
    result = Analyses(each, parts, records, folders, [*notes, *found], scratch)
    if out is not None:
        result.save(out)
    return result


def _rows(data: Any) -> int:
    return len(data[0] if isinstance(data, list) else data)


def _split(data: Any, each: str, frame: Any) -> tuple[dict[Any, tuple[Any, dict[str, Any]]], list[Note]]:
    """For each value, its rows and the argument that gives its part of any frame."""
    if not isinstance(each, str):
        raise InputError(f"each takes the name of one column, not {each!r}.")
    several = isinstance(data, list | tuple)
    tables = [_by_value(as_table(table), each, "the data") for table in (data if several else [data])]
    if not tables or not 1 <= len(tables[0]) <= _MOST_PARTS:
        raise InputError(f"each needs a column with 1 to {_MOST_PARTS:,} values, such as the country. Check {each!r}.")
    if any(list(table) != list(tables[0]) for table in tables):
        raise InputError(f"The imputations have different values of {each!r}. It must not be imputed.")
    frames: dict[str, Any] = {}
    if frame is not None:
        if match_column(each, as_table(frame, "frame").columns) is None:
            raise InputError(f"The frame needs the column {each!r} too, so that it can be split as the data are.")
        frames = {str(value): rows for value, rows in _by_value(as_table(frame), each, "the frame").items()}
        if lacking := [value for value in tables[0] if str(value) not in frames]:
            raise InputError(f"The frame has no rows for {each} {listing(lacking)}. Add them, or leave those out.")
    pieces = {
        value: (
            [table[value] for table in tables] if several else rows,
            {"frame": frames[str(value)]} if frames else {},
        )
        for value, rows in tables[0].items()
    }
    lost = len(data[0] if several else data) - sum(map(len, tables[0].values()))
    text = f"Dropped {lost:,} rows in which {each} is missing."
    return pieces, [Note(text, DataWarning, "data.missing-values")] * bool(lost)


def _by_value(table: pd.DataFrame, each: str, where: str) -> dict[Any, pd.DataFrame]:
    column = take_columns(table, [each], where)[each]
    code, values = pd.factorize(tidy_labels(column.dropna()), sort=True)
    return dict(zip(values.tolist(), (rows for _, rows in table[column.notna().to_numpy()].groupby(code)), strict=True))


def _resumed_notes(records: Mapping[Any, Mapping[str, Any]], count: int) -> list[Note]:
    notes = [Note(f"{len(records):,} of {count:,} were already finished.", code="run.resumed")] * bool(records)
    if earlier := [value for value, record in records.items() if record["version"] != __version__]:
        text = (
            f"{listing(earlier)} were analysed by another release. The changelog lists results that were corrected "
            "since. For figures from one release, start a new folder."
        )
        notes.append(Note(text, DataWarning, "run.other-release"))
    return notes
