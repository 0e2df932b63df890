"""Describes an analysis for a paper, in Markdown, with its references, versions and the command that repeats it."""

import platform
import re
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from samplemodel._version import __version__
from samplemodel.analysis.methods import CALIBRATED, IGNORABLE, METHODS, SAMPLE_MODEL
from samplemodel.analysis.parts import Parts
from samplemodel.core import references
from samplemodel.core.references import Reference
from samplemodel.core.text import printable
from samplemodel.survey.design import Design
from samplemodel.survey.sample import Sample

if TYPE_CHECKING:
    from samplemodel.api.fit import Fit

_LEVELS = {2: "two", 3: "three", 4: "four"}


def python_call(formula: str, design: Design, arguments: Mapping[str, Any], has_frame: bool) -> str:
    """The call of `analyse` with these arguments. The tables stand under the names `data` and `frame`."""
    given = [f"{name}={value!r}" for name, value in arguments.items() if value is not None or "selection" in name]
    return f"analyse({', '.join([repr(formula), 'data', repr(design), *['frame=frame'] * has_frame, *given])})"


def _ticks(text: str, least: int) -> str:
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", text))])


def code(value: object) -> str:
    """Text from the user, as a code span in which nothing is markup."""
    text = printable(value)
    padding = " " * ("`" in text)
    return f"{_ticks(text, 1)}{padding}{text}{padding}{_ticks(text, 1)}"


def _joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


class _Citations:
    """Collects the works that the text cites."""

    def __init__(self) -> None:
        self.cited: set[Reference] = set()

    def __call__(self, reference: Reference | None) -> str:
        if reference is None:
            return ""
        self.cited.add(reference)
        return f" ({reference.short})"


def _data_sentences(sample: Sample) -> list[str]:
    name = " ".join(filter(None, [sample.family.model_name, "multilevel model"]))
    clusters = " within ".join(f"{len(level):,} clusters ({code(level.name)})" for level in sample.levels)
    levels = _LEVELS.get(len(sample.levels) + 1, len(sample.levels) + 1)
    text = f"We fitted the {name} {code(sample.formula.text)}, with {levels} levels, to {len(sample):,} units"
    sentences = [f"{text} in {clusters}."]
    if left_out := [f"{count:,} rows {reason}" for reason, count in sample.record.left_out.items()]:
        sentences.append(f"We left out {_joined(left_out)}, and kept every sampled PSU in the design.")
    return sentences


def _design_sentences(sample: Sample) -> list[str]:
    design = sample.record.design
    kind = "inclusion probability" if design.cluster_prob else "weight"
    used = [
        f"the {kind} {code(level.weight_column)} of each {code(level.name)}"
        for level in reversed(sample.levels)
        if level.weight_column
    ]
    for column, role in (
        (design.unit_weight, "conditional weight"),
        (design.unit_prob, "conditional inclusion probability"),
        (design.overall_weight, "overall weight"),
    ):
        used += [f"the {role} {code(column)} of each unit"] * bool(column)
    used += [f"{len(sample.psus.counts):,} strata ({code(design.strata)})"] * bool(design.strata)
    used += [f"{len(sample.psus):,} primary sampling units ({code(design.psu)})"] * bool(design.psu)
    used += [f"a finite-population correction ({code(design.fpc)})"] * bool(design.fpc)
    sentences = [f"The design was described by {_joined(used)}." if used else "No sampling weights were used."]
    if sample.weights_derived and design.overall_weight:
        power = "" if design.weight_split in (None, 1) else f", raised to the power {design.weight_split:g}"
        sentences.append(f"Each cluster's weight was taken as proportional to its mean overall weight{power}.")
    return sentences


def _bayesian_sentences(parts: Parts, fit: "Fit", cite: _Citations) -> list[str]:
    model, settings, sentences = fit.model, fit.settings, []
    if model.transform:
        shift = f", after adding {model.transform.shift:g}," if model.transform.shift else ""
        sentences.append(f"The outcome{shift} was modelled on the {code(model.transform.name)} scale.")
    stages = (
        [f"clusters ({code(level.name)})" for level in fit.sample.levels]
        if len(fit.sample.levels) > 1
        else ["clusters"]
    )
    for stage, selection in zip([*stages, "units"], [*model.stages.clusters, model.unit_selection], strict=True):
        if selection is not None:
            what = selection.description or f"the model {code(selection)}"
            sentences.append(f"The selection of {stage} was described by {what}.")
    if model.effects != "normal":
        sentences.append(f"The cluster effects were taken to be {model.effects}.")
    priors = model.given_priors or None
    chosen = "those of the original paper" if priors == "paper" else "weak and scaled to the data"
    chosen += f", except for {code(priors)}" if priors not in (None, "paper") else ""
    table = fit.diagnostics()
    diagnosed = (
        f"the largest R-hat{cite(references.R_HAT)} was {table['r_hat'].max():.3f}, " if settings.chains > 1 else ""
    )
    sentences.append(
        f"Priors were {chosen}. We drew {settings.chains} chain{'s' * (settings.chains > 1)} of {settings.draws:,} "
        f"draws after {settings.tune:,} warm-up draws with the No-U-Turn sampler{cite(references.NUTS)}; {diagnosed}"
        f"the smallest effective sample size was {table[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}, and "
        f"{table['divergences'].sum() or 'no'} draws diverged."
    )
    if parts.answer_label == CALIBRATED:
        anchor = fit.calibrated().anchor
        moved = (
            f", and each estimate was moved towards that from {METHODS[anchor].description} as far as the gap "
            "between the two indicated a bias, with the doubt about that bias added to its interval"
            if anchor
            else ""
        )
        sentences.append(
            "To allow for a misspecified model, the posterior's variance was corrected by a design-based variance "
            f"over the primary sampling units{moved}."
        )
    elif METHODS[parts.answer_label].estimator is None:
        sentences.append(f"Estimates are posterior means, with equal-tailed {parts.percent} credible intervals.")
    return sentences


def _method_sentences(parts: Parts, cite: _Citations) -> list[str]:
    method = METHODS[parts.answer_label]
    base, calibrated = METHODS[SAMPLE_MODEL], method.label == CALIBRATED
    source = base.description + cite(base.reference) if calibrated else method.description + cite(method.reference)
    after = ", calibrated as described below" * calibrated
    sentences = [f"We report estimates and {parts.percent} intervals from {source}{after}."]
    if method.estimator is not None:
        details = [f"{name.lower()} {code(value)}" for name, value in parts.settings(method.label).items()]
        sentences += [f"Its settings were: {'; '.join(details)}."] * bool(details)
    if parts.fit is not None and (method.estimator is None or parts.predictions is not None):
        sentences += _bayesian_sentences(parts, parts.fit, cite)
    if count := len(parts.sample.imputations):
        how = "their draws were mixed" if method.label != CALIBRATED and method.estimator is None else None
        how = how or f"the results were pooled{cite(references.POOLING)}"
        sentences.append(f"The model was fitted to each of {count} imputations or plausible values, and {how}.")
    if not parts.answer.converged:
        sentences.append("**This fit did not converge, and should not be published as it stands.**")
    return sentences


def _further_sentences(parts: Parts, cite: _Citations) -> list[str]:
    sentences = []
    if (checks := parts.checks) is not None:
        failed = [code(name) for name in checks.table.loc[checks.table["verdict"] == "fail", "check"]]
        outcome = f"{len(failed)} failed ({', '.join(failed)})" if failed else "none failed"
        sentences.append(f"Of {len(checks.table)} checks of the uncalibrated sample model, {outcome}.")
        if not checks.trusted:
            sentences.append("**The checks found a reason not to trust these results.**")
    if (predictions := parts.predictions) is not None:
        source = "that ignores the design" if parts.fit and parts.fit.method == IGNORABLE else "of the sample model"
        sentences.append(
            f"We predicted the {code(predictions.description)} for {predictions.index.get_level_values(0).nunique():,} "
            f"{predictions.rows} from the uncalibrated posterior {source}."
        )
    others = [METHODS[label] for label in parts.comparison.results if label != parts.answer_label]
    if compared := [m.description + cite(m.reference) for m in others if m.estimator or m.label == IGNORABLE]:
        sentences.append(f"For comparison we also used {_joined(compared)}.")
    return sentences


def versions(parts: Parts) -> str:
    libraries = ["numpy", "scipy", "pandas", *(["pymc", "pytensor", "nutpie"] if parts.fit else [])]
    found = [f"{name} {version(name)}" for name in libraries]
    return ", ".join([f"samplemodel {__version__}", f"Python {platform.python_version()}", *found])


def methods_text(parts: Parts, heading: str = "##") -> str:
    """The paragraph, and beneath headings of this depth the references, the versions and the command."""
    cite = _Citations()
    sentences = [
        *_data_sentences(parts.sample),
        *_design_sentences(parts.sample),
        *_method_sentences(parts, cite),
        *_further_sentences(parts, cite),
        f"The analysis used the Python package samplemodel, version {__version__}.",
    ]
    command = printable(parts.command)
    blocks = [" ".join(sentences)]
    if cite.cited:
        blocks += [f"{heading} References", "\n".join(sorted(f"- {reference.full}" for reference in cite.cited))]
    blocks += [f"{heading} Versions and seed", f"{versions(parts)}. The seed was {parts.seed}."]
    blocks += [f"{heading} To repeat it", f"{_ticks(command, 3)}\n{command}\n{_ticks(command, 3)}"]
    return "\n\n".join(blocks) + "\n"
