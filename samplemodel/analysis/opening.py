"""What a reader needs first: the answer to report, what the design changed, and what needs action."""

import re
from dataclasses import dataclass

import pandas as pd

from samplemodel.analysis.methods import CALIBRATED, IGNORABLE, METHODS
from samplemodel.analysis.parts import Parts
from samplemodel.analysis.understood import implied_population, weighted
from samplemodel.core.errors import ConvergenceWarning, Note, listing
from samplemodel.report import charts, tables
from samplemodel.report.document import COLUMNS, Block, Items, Panels, Paragraph, Section, Table, fill, shortened
from samplemodel.report.tables import number
from samplemodel.survey.account import assumption
from samplemodel.survey.weight_checks import SUSPECT

# A bias of half a standard error takes a 95% interval's coverage down to 92%.
_MATTERS = 0.5
_SCREEN_LINES, _ACTION_LINES, _FEWEST_ROWS = 24, 5, 3
_IGNORING = "ignoring design"


def answer_table(parts: Parts) -> pd.DataFrame:
    table = parts.answer.summary(parts.comparison.level)[["estimate", "se", "lower", "upper"]]
    if _corrects(parts) and parts.ignoring is not None:
        table = table.assign(**{_IGNORING: parts.ignoring.summary()["estimate"]})
    return table.assign(truth=table.index.map(parts.truth)) if parts.truth else table


def _modelled_stages(parts: Parts) -> tuple[bool, bool]:
    """Whether the selection of clusters, and that of units, is corrected for."""
    design = parts.sample.design
    if parts.fit is None:
        return design.weights_clusters, design.weights_units
    model = parts.fit.model
    return (
        design.weights_clusters or any(stage is not None for stage in model.stages.clusters),
        design.weights_units or model.unit_selection is not None,
    )


def _corrects(parts: Parts) -> bool:
    return parts.answer_label != IGNORABLE and any(_modelled_stages(parts))


def design_sentences(parts: Parts) -> list[str]:
    """If only one stage is corrected for, what is said of the design holds for that stage alone."""
    first, last = _modelled_stages(parts)
    if not (first or last):
        return ["No weights or selection models were given, so nothing here corrects for the design."]
    stage = "unit" if first else "cluster"
    unknown = [f"No {stage} weight was given, so whether the selection of {stage}s mattered is not known."]
    if parts.sample.design.overall_weight and not parts.sample.survey.design.weights_clusters:
        return [_shift_sentence(parts), "One weight cannot show how each stage was sampled."]
    return [_shift_sentence(parts), *(unknown if first != last else [])]


def _shift_sentence(parts: Parts) -> str:
    if parts.answer_label == IGNORABLE or parts.ignoring is None:
        return "No fit that corrects for the design stands beside one that ignores it, so its effect is not known."
    answer, ignoring = parts.answer.summary(), parts.ignoring.summary()
    shift = ((ignoring["estimate"] - answer["estimate"]) / answer["se"].where(answer["se"] > 0)).abs().dropna()
    if shift.empty:
        return "No standard error is known, so the design's effect cannot be judged."
    worst = shift.idxmax()
    if shift[worst] < _MATTERS:
        return "The design made little difference: ignoring it moves no estimate by half a standard error."
    before, after = (number(table["estimate"][worst], 10 * answer["se"][worst]) for table in (answer, ignoring))
    design = "The design, with the assumed nonresponse," if parts.sample.tilting else "The design"
    return (
        f"{design} mattered: ignoring it moves {(shift >= _MATTERS).sum()} of {len(shift)} estimates by half a "
        f"standard error or more. {worst} moves most, from {before} to {after} ({shift[worst]:.1f} standard errors)."
    )


def failure_sentences(parts: Parts) -> list[str]:
    return [f"Failed: {name} ({type(error).__name__}: {error})" for name, error in parts.failures.items()]


def _distrust(parts: Parts) -> list[str]:
    """The reasons not to publish the answer."""
    label, checks = parts.answer_label, parts.checks
    if not parts.answer.converged:
        causes = [note.text for note in parts.answer.notes if note.category is ConvergenceWarning]
        return [f"Do not rely on {label}: convergence was not reached. {causes[0]}"]
    bayesian = METHODS[label].estimator is None
    reasons = parts.reasons if checks is not None and bayesian else [note.text for note in parts.sample.suspect_weights]
    if reasons:
        return [f"As it stands, do not trust this answer. {' '.join(reasons)}"]
    if bayesian and label != CALIBRATED and not parts.overruled and (harms := _harmful_failures(parts)):
        return [
            f"The sample model fails checks that bear on its answer ({harms}), so do not trust it as it stands. "
            "Report the calibrated answer, or a design-based one."
        ]
    return []


def _harmful_failures(parts: Parts) -> str:
    if parts.checks is None:
        return ""
    table = parts.checks.table
    return listing(table.loc[(table["verdict"] == "fail") & (table["moves"] != "nothing"), "check"], 3)


def _advice_from_checks(parts: Parts) -> list[str]:
    if parts.checks is None:
        return []
    table = parts.checks.table
    advice, failed = table.loc[table["action"], "advice"].drop_duplicates().tolist(), table["verdict"] == "fail"
    if parts.predictions is not None and not parts.predictions.calibrated and failed.any():
        advice.append(
            f"Predictions are not calibrated, and their model fails checks ({listing(table.loc[failed, 'check'], 3)}). "
            "Add calibrated to the methods."
        )
    return advice


def _advice_on_claims(parts: Parts) -> list[str]:
    if not parts.overruled:
        return []
    harms = _harmful_failures(parts)
    return [parts.overruled, *[f"The posterior fails checks that bear on it ({harms})."] * bool(harms)]


def _advice_from_sensitivity(parts: Parts) -> list[str]:
    if parts.sensitivity is None:
        return []
    advice = [f"The conclusion flips for {parts.flipped}. Say so where you report it."] * bool(parts.flipped)
    if not advice and (flips := parts.sensitivity.flipped(calibrated=False)):
        advice.append(f"The uncalibrated posterior's conclusion flips for {flips}. Report only the calibrated one.")
    if (summary := parts.sensitivity.area_summary) is not None and (largest := summary.abs().max(axis=1)).max() > 1:
        advice.append(
            f"Predictions move by up to {largest.max():.1f} standard errors under {largest.idxmax()}. Say that they "
            "depend on the selection model."
        )
    return advice


def _warnings(parts: Parts) -> tuple[list[Note], int]:
    """The warnings that bear on the answer, and the number of those that concern only the other methods."""
    others = set(parts.comparison.notes)
    answers = [note for note in parts.answer.notes if note.category not in (None, ConvergenceWarning)]
    general = [note for note in parts.notes if note.category and note not in others]
    elsewhere = {note for result in parts.comparison.results.values() for note in result.notes if note.category}
    return list(dict.fromkeys([*answers, *general])), len(elsewhere - set(parts.answer.notes))


@dataclass(frozen=True)
class Actions:
    """`grave` are the reasons not to go on, `advised` the other things to do, and `assurance` what went well."""

    grave: list[str]
    advised: list[str]
    assurance: str

    @property
    def in_full(self) -> list[str]:
        return [*self.grave, *self.advised]

    @classmethod
    def of(cls, parts: Parts) -> "Actions":
        grave = [*_distrust(parts), *failure_sentences(parts)]
        warnings, elsewhere = _warnings(parts)
        advised = [note.text for note in warnings if note.code not in SUSPECT or not parts.answer.converged]
        advised = list(dict.fromkeys([*_advice_on_claims(parts), *_advice_from_sensitivity(parts), *advised]))
        advised += _advice_from_checks(parts)
        if parts.answer_label == IGNORABLE and weighted(parts.sample):
            advised.insert(0, "This answer ignores the design. Add calibrated to the methods.")
        return cls(grave, advised, " ".join(_assurances(parts, elsewhere)))


def _assurances(parts: Parts, other_warnings: int) -> list[str]:
    failed = [label for label, result in parts.comparison.results.items() if not result.converged]
    sentences = [f"Convergence was not reached by {listing(failed)}." if failed else "Every fit converged."]
    if (checks := parts.checks) is None:
        sentences += ["The sample model was not checked."] * bool(parts.comparison.reference)
    elif checks.flagged.empty and len(checks.tested) < len(checks.table):
        sentences.append(f"The sample model passes the {len(checks.tested)} checks that could be made.")
    elif checks.flagged.empty:
        sentences.append(f"The sample model passes all {len(checks.table)} of its checks.")
    elif parts.answer_label == CALIBRATED and checks.trusted and checks.flagged["mended"].all():
        count = f"{len(checks.flagged)} of {len(checks.tested)} checks"
        sentences.append(f"{count} found a departure, and calibration allows for each.")
    else:
        sentences.append(f"Of the sample model's {len(checks.tested)} checks, {len(checks.flagged)} found something.")
    if checks is not None and (untested := list(checks.table["check"].drop(checks.tested.index))):
        sentences.append(f"Not testable: {listing(name.removesuffix(' informative') for name in untested)}.")
    if other_warnings:
        sentences.append(f"Other methods gave {other_warnings} warning{'s' * (other_warnings > 1)}.")
    return sentences


def findings(parts: Parts) -> list[str]:
    actions, count = Actions.of(parts), sum(note.category is not None for note in parts.notes)
    warned = [f"There {'is 1 warning' if count == 1 else f'are {count} warnings'} to read."] * bool(count)
    return [*design_sentences(parts), *_assumed(parts), *actions.grave, actions.assurance, *warned]


def _assumed(parts: Parts) -> list[str]:
    """No check can see what the weights miss."""
    if parts.answer_label == IGNORABLE:
        return []
    tipping = parts.tipping
    if tipping is None:
        return [assumption(parts.sample.design)]
    count = tipping.table.dropna(subset=["below", "above"], how="all")["parameter"].nunique()
    return [
        assumption(parts.sample.design),
        f"Other nonresponse could change {count} of {len(tipping.values)} conclusions.",
    ]


def _data_sentence(parts: Parts) -> str:
    sample = parts.sample
    standing = f"stand for {implied_population(sample)}" if weighted(sample) else "have no weights"
    return f"{len(sample):,} units in {len(sample.clusters):,} clusters {standing}."


def _scale(parts: Parts) -> str:
    """Words to follow a description of the estimates, if they are not on the outcome's own scale."""
    if parts.fit is not None and parts.fit.model.transform is not None:
        return f", on the {parts.fit.model.transform.name} scale"
    ratio = parts.sample.family.ratio_name
    return f", on the log {ratio.removesuffix(' ratio')} scale" if ratio else ""


def _pointer(parts: Parts) -> list[str]:
    """Whoever asked for predictions looks for them first."""
    if parts.predictions is None:
        return []
    return [f"Predictions are further down, for the {parts.predictions.description}."]


def intervals_picture(parts: Parts, table: pd.DataFrame, answer: str, ignoring: str) -> list[Block]:
    """`table` is laid out as a comparison's, and two of its methods are named for their colours."""
    most = charts.MOST_PANELS
    some = f" The first {most} parameters are drawn." * (table["parameter"].nunique() > most)
    text = (
        f"Each dot is an estimate, and its line the {parts.percent} interval. Each parameter has its own axis, and any "
        f"dashed line marks {'the truth' if parts.truth else 'zero'}.{some}"
    )
    panels = charts.forest(table, {answer: "answer", ignoring: "ignoring"}, parts.truth)
    return [Panels(panels, "Each estimate with its interval"), Paragraph(text, aside=True)]


def _answer_picture(parts: Parts) -> list[Block]:
    results = {"answer": parts.answer}
    if _corrects(parts) and parts.ignoring is not None:
        results[_IGNORING] = parts.ignoring
    summaries = {label: result.summary(parts.comparison.level) for label, result in results.items()}
    table = pd.concat(summaries, names=["method", "parameter"]).reset_index()
    return intervals_picture(parts, table, "answer", _IGNORING)


def opening_sections(parts: Parts) -> list[Section]:
    """The opening of the page."""
    actions, method = Actions.of(parts), METHODS[parts.answer_label]
    terms = (
        f"se is the standard error, and lower and upper are the ends of the {parts.percent} interval. var() is a "
        "variance: between the clusters that it names, or between units of one cluster if it says residual."
    )
    terms += f' The column "{_IGNORING}" is what an ordinary multilevel model gives.' * (
        _IGNORING in answer_table(parts)
    )
    answer = [
        *_answer_picture(parts),
        Paragraph(f"These estimates{_scale(parts)}{',' * bool(_scale(parts))} come from {method.description}."),
        Paragraph(" ".join([f"The {_data_sentence(parts)}", *_pointer(parts)])),
        Table(answer_table(parts), extra=["se"], unfolded=True),
        Paragraph(terms, aside=True),
    ]
    todo = actions.in_full
    found = [
        Section("The answer to report", answer),
        Section("What the design changed", [Paragraph(" ".join([*design_sentences(parts), *_assumed(parts)]))], "good"),
    ]
    action = Section(
        "What needs action",
        [Items(todo), Paragraph(actions.assurance)] if todo else [Paragraph(f"Nothing. {actions.assurance}")],
        "alarm" if actions.grave else "caution" if todo else "good",
    )
    # Nobody should read an answer before the reason not to trust it.
    return [action, *found] if actions.grave else [*found, action]


def opening_screen(parts: Parts) -> str:
    """The opening for a terminal, in 24 lines of 80 columns. All that it cuts short follows in full."""
    head = [
        f"THE ANSWER TO REPORT: {parts.answer_label}, with {parts.percent} intervals{_scale(parts)}",
        *shortened(parts.sample.formula.text, 2),
        *shortened(_data_sentence(parts), 2),
        *(line for text in _pointer(parts) for line in shortened(text, 1)),
    ]
    changed = shortened(f"WHAT THE DESIGN CHANGED: {' '.join(design_sentences(parts))}", 4)
    assumed = shortened(" ".join(_assumed(parts)), 4)
    action = _action_lines(Actions.of(parts))
    # Three blank lines part the four blocks, and the table has two lines of heading.
    room = max(_SCREEN_LINES - len(head) - len(changed) - len(action) - 5, _FEWEST_ROWS)
    table = answer_table(parts)
    more = [f"... and {len(table) - room + 1} more parameters, in the comparison below."] * (len(table) > room)
    rows = _narrowed(table[: room - len(more)]).splitlines()
    # What was assumed costs the table no row, and if need be follows the screen.
    within, after = (assumed, []) if len(table) + len(assumed) <= room else ([], assumed)
    screen = "\n\n".join("\n".join(lines) for lines in (head, [*rows, *more], [*changed, *within], action))
    return "\n\n\n".join(filter(None, [screen, "\n".join(after)]))


def _narrowed(table: pd.DataFrame) -> str:
    """The table within the terminal's width, with the middle of each over-long name left out."""
    rule = tables.text_table(table).splitlines()[1]
    width = max(len(rule.split()[0]) - max(len(rule) - COLUMNS, 0), 12)
    tail = (width - 3) // 2
    names = [name if len(name) <= width else f"{name[: width - 3 - tail]}...{name[-tail:]}" for name in table.index]
    return tables.text_table(table.set_axis(pd.Index(names, name="parameter")))


def _action_lines(actions: Actions) -> list[str]:
    """Everything if it fits. Otherwise the gravest thing as fully as fits, and the first sentence of the next ones."""
    if not actions.in_full:
        return fill(f"WHAT NEEDS ACTION: Nothing. {actions.assurance}").splitlines()
    if len(lines := Items(actions.in_full).text().splitlines()) <= _ACTION_LINES:
        return ["WHAT NEEDS ACTION:", *lines]
    entries = [*actions.grave, *(re.split(r"(?<=\.) (?=[A-Z])", text)[0] for text in actions.advised)]
    lines, shown = [], 0
    for entry in entries:
        more = shortened(entry, 4 if actions.grave and not lines else 2, "- ", "  ")
        if len(lines) + len(more) > _ACTION_LINES:
            break
        lines, shown = [*lines, *more], shown + 1
    count = f"{shown} of {len(entries)} things; all are " if shown < len(entries) else ""
    return [f"WHAT NEEDS ACTION ({count}in full at the end):", *lines]
