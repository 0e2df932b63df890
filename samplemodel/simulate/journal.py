"""Keeps a study's replicates on disk as they finish, with the settings that made them."""

import dataclasses
import json
import math
import os
from typing import Any

from samplemodel._version import __version__
from samplemodel.core.errors import DataWarning, InputError, Note
from samplemodel.core.fingerprint import fingerprint
from samplemodel.core.output import PathLike, atomic, cannot_write, writable_directory
from samplemodel.simulate.study import FIELDS, Study

FORMAT_VERSION = 2
Key = tuple[str, int]


class Journal:
    """One JSON line for each replicate. A line cut short by a kill is ignored, and a repeated one counts once."""

    def __init__(self, out: PathLike | None, study: Study, seed: int) -> None:
        self.directory = None if out is None else writable_directory(out)
        self.records: dict[Key, dict[str, Any]] = {}
        self.notes: list[Note] = []
        if self.directory is None:
            return
        self.path, stored = self.directory / "replicates.jsonl", self.directory / "settings.json"
        settings = {"format_version": FORMAT_VERSION, "study": study.name, "seed": seed, "version": __version__}
        scenarios = [dataclasses.replace(scenario, replicates=0) for scenario in study.scenarios]
        settings["definition"] = fingerprint(scenarios)
        for line in self.path.read_bytes().splitlines() if self.path.exists() else []:
            try:
                record = json.loads(line)
                self.records.setdefault((record["scenario"], record["replicate"]), _with_every_field(record))
            except (ValueError, KeyError, TypeError):
                continue
        earlier = settings
        if stored.exists() or self.path.exists():
            try:
                earlier = dict(json.loads(stored.read_text(encoding="utf-8")))
            except (OSError, ValueError, TypeError):
                raise InputError(
                    f"{str(out)!r} holds replicates without readable settings. Choose another output folder."
                ) from None
            if earlier.get("format_version") == 1:
                earlier["format_version"] = FORMAT_VERSION
                if earlier.get("definition") == fingerprint(scenarios, format_1=True) or self._is_same_recovery(study):
                    earlier["definition"] = settings["definition"]
            # A later release may finish a study, or just summarise it: the definition decides.
            for name in ("format_version", "study", "seed", "definition"):
                if earlier.get(name) != settings[name]:
                    what = (
                        "other populations, designs or estimators"
                        if name == "definition"
                        else f"{name} {earlier.get(name)!r}"
                    )
                    raise InputError(
                        f"{str(out)!r} holds a run with {what}. Resume with the same settings, or choose "
                        "another output folder."
                    )
        else:
            with atomic(stored) as scratch:
                scratch.write_text(json.dumps(settings, indent=1), encoding="utf-8")
        if self.records and earlier.get("version") != __version__:
            text = (
                f"This study was begun with release {earlier.get('version')}, and this is {__version__}. The changelog "
                "lists estimators that were corrected in between. For figures from one release, start a new folder."
            )
            self.notes.append(Note(text, DataWarning, "study.other-release"))

    def _is_same_recovery(self, study: Study) -> bool:
        """Format 1's digest of a fit's rows cannot be made again, so its true values and methods stand for it."""
        scenario = study.scenarios[0]
        if study.name != "recovery" or not (truth := scenario.truth):
            return False
        runs = [record["methods"] for record in self.records.values()]
        told = [pair for run in runs for each in run.values() for pair in each.get("values", {}).items()]
        return all(set(run) == set(scenario.estimators) for run in runs) and all(
            math.isclose(values[0], truth.get(name, math.nan)) for name, values in told
        )

    def add(self, record: dict[str, Any], lasting: bool = True) -> None:
        """A record that is not `lasting` stays off the disk, so that a resumed study tries it again."""
        self.records[record["scenario"], record["replicate"]] = record
        if self.directory is not None and lasting:
            try:
                with self.path.open("ab") as file:
                    # The break comes first, so that a torn line never spoils the next.
                    file.write(b"\n" + json.dumps(record).encode())
                    file.flush()
                    os.fsync(file.fileno())
            except OSError as error:
                raise cannot_write(self.path, error, "Free some space, and run again to resume.") from None


def _with_every_field(record: dict[str, Any]) -> dict[str, Any]:
    """Format 1 lacks the interval score."""
    for outcome in record["methods"].values():
        for values in outcome.get("values", {}).values():
            values += [math.nan] * (len(FIELDS) - len(values))
    return record
