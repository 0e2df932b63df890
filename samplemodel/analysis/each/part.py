"""One part's analysis: how a worker makes its files, how they are kept, and how the analysis is opened from them."""

import hashlib
import json
import re
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from samplemodel._version import __version__
from samplemodel.analysis.analysis import OUTPUTS, Analysis
from samplemodel.analysis.files import write_files
from samplemodel.analysis.methods import IGNORABLE, SAMPLE_MODEL
from samplemodel.analysis.request import read_request
from samplemodel.analysis.run import run_request
from samplemodel.core.errors import InputError, SampleModelError, listing, quietly
from samplemodel.core.fingerprint import fingerprint
from samplemodel.core.machine import single_threaded_blas
from samplemodel.core.output import atomic, writable_directory
from samplemodel.survey.design import Design

FORMAT_VERSION, RECORD = 1, "record.json"
_FIT, _SECOND_FIT = "fit.nc", "ignorable.nc"
_RESERVED = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
# A part's record, and its files' contents by name. Without files, the record only says why it failed.
Outcome = tuple[dict[str, Any], dict[str, bytes]]


@dataclass(frozen=True, eq=False)
class Part:
    """The arguments of `analyse` for the rows that have one `value`. `command` is what its report says was run."""

    value: Any
    formula: str
    data: Any
    design: Design | None
    arguments: Mapping[str, Any]
    command: str

    @cached_property
    def definition(self) -> str:
        """A digest of all that its numbers depend on."""
        settings = sorted((name, value) for name, value in self.arguments.items() if name not in ("cores", "progress"))
        return fingerprint([self.formula, self.data, self.design, settings])

    def analysis(self, saved: Mapping[str, Path]) -> Analysis:
        with single_threaded_blas():
            analysis = run_request(read_request(self.formula, self.data, self.design, **self.arguments), saved)
        analysis.command = self.command
        return analysis

    def reopened(self, folder: Path, record: Mapping[str, Any]) -> Analysis:
        """The posteriors are read, and all else follows again from them and the data."""
        return self.analysis({label: folder / name for label, name in record["fits"].items()})

    def finished(self, folder: Path) -> dict[str, Any] | None:
        """The record in its `folder`, if that is of this very analysis and its files are all there."""
        try:
            record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
            whole = all((folder / name).stat().st_size == size for name, size in record["files"].items())
            return record if whole and record["definition"] == self.definition else None
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return None

    def keep(self, folder: Path, outcome: Outcome) -> dict[str, Any]:
        """The record goes first and comes last, so that a kill leaves no mixed folder that counts as finished."""
        record, files = outcome
        (writable_directory(folder) / RECORD).unlink(missing_ok=True)
        write_files(folder, {name: partial(Path.write_bytes, data=content) for name, content in files.items()}, (), [])
        if stale := [name for name in (*OUTPUTS, _SECOND_FIT) if name not in files and (folder / name).exists()]:
            text = f"{listing(stale)} in its folder come from an earlier run, and do not belong with these results."
            record = record | {"warnings": [*record["warnings"], text]}
        record = record | {"definition": self.definition, "files": {name: len(each) for name, each in files.items()}}
        with atomic(folder / RECORD) as scratch:
            scratch.write_text(json.dumps(record), encoding="utf-8")
        return record


def work(part: Part) -> Outcome:
    """The files travel back as bytes, as a cluster's workers need not share the caller's disk."""
    try:
        with quietly(), tempfile.TemporaryDirectory() as folder:
            analysis = part.analysis({})
            failures = analysis.failures | analysis.save_what_can_be(folder)[1]
            fits = _saved_fits(analysis, Path(folder))
            files = {path.name: path.read_bytes() for path in Path(folder).iterdir()}
    except Exception as error:  # One part's fault, or one of ours, must not cost the others.
        cause = str(error) if isinstance(error, SampleModelError) else f"{type(error).__name__}: {error}"
        return {"failure": cause, "of_input": isinstance(error, InputError)}, {}
    answer = analysis.answer.summary(analysis.comparison.level)[["estimate", "se", "lower", "upper"]]
    record = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "seed": analysis.seed,
        "method": analysis.answer_label,
        "answer": dict(zip(answer.index, answer.to_numpy(float).tolist(), strict=True)),
        "trusted": bool(analysis.answer.converged and not analysis.reasons),
        "warnings": list(dict.fromkeys([*analysis.reasons, *(note.text for note in analysis.notes if note.category)])),
        "references": analysis.sample.fixed.references,
        "fits": fits,
        "failure": " ".join(f"{step} failed. {error}" for step, error in failures.items()),
        "of_input": all(isinstance(error, InputError) for error in failures.values()),
    }
    return record, files


def _saved_fits(analysis: Analysis, folder: Path) -> dict[str, str]:
    """Adds the ignorable posterior to the files, if it is not the main one. Returns each one's file by its label."""
    ignorable, fits = analysis.comparison.results.get(IGNORABLE), {}
    for fit in analysis.posteriors:
        if fit is not analysis.fit:
            fit.save(folder / _SECOND_FIT)
        fits[IGNORABLE if fit is ignorable else SAMPLE_MODEL] = _FIT if fit is analysis.fit else _SECOND_FIT
    return {label: name for label, name in fits.items() if (folder / name).exists()}


def folder_names(values: list[Any]) -> list[str]:
    """Each value itself where that is a safe and distinct name on every system, and otherwise with a digest."""
    plain = [re.sub(r"[^A-Za-z0-9_-]+", "_", str(value))[:40] for value in values]
    folded = [name.lower() for name in plain]
    return [
        name
        if name == str(value) and folded.count(name.lower()) == 1 and not _RESERVED.fullmatch(name)
        else f"{name}-{hashlib.sha256(str(value).encode(errors='replace')).hexdigest()[:8]}"
        for name, value in zip(plain, values, strict=True)
    ]
