"""Describes an analysis for a paper, in Markdown, with its references, versions and the command that repeats it."""

import platform
from importlib.metadata import version

from samplemodel._version import __version__
from samplemodel.analysis.methods import CALIBRATED, IGNORABLE, METHODS, SAMPLE_MODEL, Method
from samplemodel.analysis.parts import Parts
from samplemodel.core.steps import Step, joined, literal, ticks
from samplemodel.core.text import printable
from samplemodel.model.tipping import Tipping
from samplemodel.survey.account import assumption, data_steps


def _naming(code: str, text: str, methods: list[Method]) -> Step:
    """A sentence in which {} stands for these methods."""
    names = [f"{method.description} {method.reference or ''}".strip() for method in methods]
    return Step(code, text.format(joined(names)), tuple(method.reference for method in methods if method.reference))


def steps(parts: Parts) -> list[Step]:
    """What each result recorded, and between those what the run did with them."""
    label, calibrated = parts.answer_label, parts.answer_label == CALIBRATED
    text = f"We report estimates and {parts.percent} intervals from {{}}"
    text += ", calibrated as described below." if calibrated else "."
    found = [*data_steps(parts.sample), _naming("run.answer", text, [METHODS[SAMPLE_MODEL if calibrated else label]])]
    found += parts.answer.steps
    found += [Step("run.assumed", assumption(parts.sample.design))] * (label != IGNORABLE)
    if parts.overruled:
        text = "We did not calibrate it, as that would undo what the model says of selection beyond the weights."
        found += [Step("run.not-calibrated", text)]
    if not parts.answer.converged:
        found.append(
            Step("run.unconverged", "**This fit did not converge, and should not be published as it stands.**")
        )
    if (checks := parts.checks) is not None:
        failed = [literal(name) for name in checks.table.loc[checks.table["verdict"] == "fail", "check"]]
        outcome = f"{len(failed)} failed ({', '.join(failed)})" if failed else "none failed"
        untested = [literal(name) for name in checks.table["check"].drop(checks.tested.index)]
        outcome += f"; for lack of a weight, {joined(untested)} could not be tested" if untested else ""
        distrust = " **The checks found a reason not to trust these results.**" * bool(parts.reasons)
        text = f"Of {len(checks.tested)} checks of the uncalibrated sample model, {outcome}.{distrust}"
        found.append(Step("run.checks", text))
    if parts.sensitivity is not None:
        count, flips = parts.sensitivity.table["variant"].nunique(), parts.flipped
        text = f"In a sensitivity analysis under {count} variants of the selection models and priors, "
        text += f"the conclusion changed for {literal(flips)}." if flips else "no conclusion of that answer changed."
        found.append(Step("run.sensitivity", text))
    found += tipping_steps(parts.tipping)
    if parts.predictions is not None and parts.fit is not None:
        found += [*parts.predictions.steps, *(parts.fit.steps if METHODS[label].estimator else ())]
    others = [METHODS[other] for other in parts.comparison.results if other != label]
    if compared := [method for method in others if method.estimator or method.label == IGNORABLE]:
        found.append(_naming("run.compared", "For comparison we also used {}.", compared))
    return found


def tipping_steps(tipping: Tipping | None) -> list[Step]:
    return [] if tipping is None else [Step("run.tipping", tipping.in_words(literal))]


def versions(bayesian: bool) -> str:
    libraries = ["numpy", "scipy", "pandas", *(["pymc", "pytensor", "nutpie"] if bayesian else [])]
    found = [f"{name} {version(name)}" for name in libraries]
    return ", ".join([f"samplemodel {__version__}", f"Python {platform.python_version()}", *found])


def methods_text(parts: Parts, heading: str = "##") -> str:
    return written_up(steps(parts), parts.fit is not None, parts.seed, parts.command, heading)


def written_up(recorded: list[Step], bayesian: bool, seed: int, command: str, heading: str) -> str:
    """The paragraph, and beneath headings of this depth the references, the versions and the command."""
    software = Step("run.software", f"The analysis used the Python package samplemodel, version {__version__}.")
    blocks, command = [" ".join(step.text for step in dict.fromkeys([*recorded, software]))], printable(command)
    if cited := {reference.full for step in recorded for reference in step.references}:
        blocks += [f"{heading} References", "\n".join(sorted(f"- {reference}" for reference in cited))]
    blocks += [f"{heading} Versions and seed", f"{versions(bayesian)}. The seed was {seed}."]
    blocks += [f"{heading} To repeat it", f"{ticks(command, 3)}\n{command}\n{ticks(command, 3)}"]
    return "\n\n".join(blocks) + "\n"
