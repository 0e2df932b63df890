"""Gathers the checks of a fit, and gives each a verdict."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from samplemodel.bayes.checks import informative
from samplemodel.bayes.checks.predictive import COUNTED_FROM, p_value, predictive_checks, replicate_count
from samplemodel.bayes.selection.base import ClusterSelection
from samplemodel.bayes.selection.flexible_size import FlexibleSize
from samplemodel.bayes.selection.heavy_tailed_size import HeavyTailedSize
from samplemodel.bayes.selection.lognormal_propensity import LognormalPropensity
from samplemodel.bayes.selection.lognormal_size import LognormalSize
from samplemodel.bayes.selection.stratified_propensity import StratifiedPropensity
from samplemodel.bayes.statistics import Statistic
from samplemodel.core.errors import ConvergenceWarning, Note, SampleModelError, listing, require_count
from samplemodel.core.machine import single_threaded_blas
from samplemodel.model.calibration.result import Calibrated, calibrate
from samplemodel.model.fitted import Fitted
from samplemodel.model.relevance import AGREEMENT, NOT_TESTABLE, Relevance, relevance
from samplemodel.report import plots
from samplemodel.report.tables import Printable

# Bonferroni's bound: a correct model fails any of some 17 checks in at most 5% of samples.
FAIL, DOUBTFUL = 0.003, 0.02


class _Row(NamedTuple):
    check: str
    statistic: float
    p_value: float
    verdict: str
    advice: str
    measure: str


@dataclass(eq=False, repr=False)
class Checks(Printable):
    """The result of `Fit.check`.

    Attributes
    ----------
    table
        A row for each `check` of the posterior: the `question` that it asks, its `statistic` (a `measure`), `p_value`,
        `verdict` (`ok`, `doubtful` below 0.02, `fail` below 0.003, or `not testable` for a stage without a weight) and
        `advice`. A failed test is not yet a harm, so
        `moves` says whether the departure goes with a wrong "estimate" or "interval", with "nothing", or is "unknown";
        `mended` whether calibration allows for it; `action` whether it fails and is not mended; and `matters` says so
        in words.
    recommended
        The changes of model that the advice amounts to: `fit.refit(**checks.recommended)`.
    statistics
        Each predictive check's statistic in the data and in the replicates.
    reasons
        Why even the calibrated answer should not be trusted, with the remedies. Usually it is empty.
    overruled
        The one of those, if any, which says that calibration undoes what the user said of selection.
    """

    table: pd.DataFrame
    recommended: dict[str, Any]
    notes: tuple[Note, ...]
    statistics: list[Statistic]
    reasons: list[str] = field(default_factory=list)
    overruled: str | None = None

    @property
    def trusted(self) -> bool:
        """Whether the calibrated answer stands: the chains converged, the weights look right, each fail is mended."""
        return not self.reasons

    @property
    def flagged(self) -> pd.DataFrame:
        """The rows that are `doubtful` or `fail`."""
        return self.table[self.table["verdict"].isin(["doubtful", "fail"])]

    @property
    def tested(self) -> pd.DataFrame:
        """The rows that are not `not testable`."""
        return self.table[self.table["verdict"] != NOT_TESTABLE]

    def plot(self) -> Any:
        """Each predictive check's statistic in the data and in the replicates, as a matplotlib Figure."""
        verdicts = self.table.set_index("check")
        return plots.predictive(
            [
                (s.name, np.asarray(s.observed), s.replicated, verdicts["p_value"][s.name], verdicts["verdict"][s.name])
                for s in self.statistics
            ]
        )

    def shown_parts(self) -> tuple[str, Mapping[str, str], pd.DataFrame, Iterable[Note | str]]:
        shown = self.table[(self.table["verdict"] != "ok") | self.table["check"].str.endswith("informative")]
        advice = [
            f"{', '.join(rows['check'])}: {text}"
            for part, column in ((shown, "advice"), (self.flagged, "matters"))
            for text, rows in part.groupby(column, sort=False)
        ]
        if self.reasons == [self.overruled]:
            verdict = f"Do not trust the calibrated answer as it stands. {self.overruled}"
        elif self.reasons:
            verdict = f"Do not trust this fit. {' '.join(self.reasons)}"
        elif self.flagged.empty:
            verdict = "No check finds a departure."
        elif self.flagged["mended"].all():
            verdict = "Report fit.calibrated(), which allows for these departures, and its predictions."
        else:
            verdict = "No check that calibration cannot mend fails, but read the advice on the doubtful ones."
        if untested := list(self.table.loc[self.table["verdict"] == NOT_TESTABLE, "check"]):
            verdict += f" Not testable: {listing(untested)}."
        table = self.table[["check", "statistic", "p_value", "verdict", "moves", "measure"]]
        table = table.assign(moves=table["moves"].where(table["verdict"] != "ok", ""))
        return "Checks of the sample model", {"Verdict": verdict}, table, [*advice, *self.notes]


def _verdict(p: float) -> str:
    return "fail" if p < FAIL else "doubtful" if p < DOUBTFUL else "ok"


def check(fit: Fitted, seed: int, calibration: Callable[[Fitted], Calibrated] = calibrate) -> Checks:
    """`calibration` lets a fit reuse the calibrated result that it already has."""
    require_count("seed", seed, 0)
    notes = [note for note in fit.notes if note.category is ConvergenceWarning]
    with single_threaded_blas():
        rows = _informativeness(fit)
        found = predictive_checks(fit.posteriors, np.random.default_rng(seed), fit.settings.cores)
    for statistic in found:
        p = p_value(statistic)
        advice = "Nothing to do." if _verdict(p) == "ok" else statistic.advice
        rows.append(_Row(statistic.name, float(np.mean(statistic.observed)), p, _verdict(p), advice, statistic.measure))
    if (count := replicate_count(len(fit.sample))) < COUNTED_FROM:
        text = f"For this many rows, p-values come from a normal curve fitted to {count} replicates."
        notes.append(Note(text, code="checks.normal-curve"))
    calibrated, obstacle = None, None
    try:
        calibrated = calibration(fit)
        obstacle = calibrated.limitation
    except SampleModelError as error:
        obstacle = str(error)
    if calibrated and calibrated.compared_with:
        rows.append(_agreement(calibrated))
    else:
        notes.append(
            Note(f"No design-based estimate could be compared. {obstacle or ''}".strip(), code="checks.no-comparison")
        )

    area_label = fit.model.specs[0].tiers[-1].label
    judged = [relevance(row.check.removeprefix(area_label), row.measure, row.verdict, calibrated) for row in rows]
    table = pd.DataFrame(rows, columns=_Row._fields).join(pd.DataFrame(judged, columns=Relevance._fields))
    overruled = calibrated.overrules if calibrated else None
    reasons = [*doubts(fit), *filter(None, [overruled])]
    if unmended := list(table.loc[table["action"], "check"]):
        reasons.append(
            f"It fails {listing(unmended)}, which calibration cannot mend here: follow the checks' advice. "
            f"{obstacle or ''}".strip()
        )
    recommended = _recommend(fit, set(table.loc[table["verdict"].isin(["doubtful", "fail"]), "check"]))
    return Checks(table, recommended, tuple(notes), found, reasons, overruled)


def doubts(fit: Fitted) -> list[str]:
    """Why neither the posterior nor its calibration can be trusted, whatever the checks find."""
    unconverged = [note for note in fit.notes if note.category is ConvergenceWarning]
    return [note.text for note in (*fit.sample.suspect_weights, *unconverged)]


def _informativeness(fit: Fitted) -> list[_Row]:
    """A row for each stage. Areas that were not sampled are no stage."""
    specs, rows = fit.model.specs, []
    for position, tier in enumerate(specs[0].tiers):
        modelled = bool(tier.selection and tier.selection.selects)
        if position == 0 or modelled or tier.level.weighted:
            row = _stage("cluster", "cluster effects", [informative.first_stage(s, position) for s in specs], modelled)
            rows.append(row._replace(check=tier.label + row.check))
    return [*rows, _stage("unit", "residuals", [informative.second_stage(s) for s in specs], bool(specs[0].unit))]


def _stage(stage: str, effects: str, tests: list[tuple[float, float] | None], modelled: bool) -> _Row:
    """An informative stage is a fault only if the model ignores it. Of the imputations' `tests` the median is shown."""
    name, measure = f"{stage} selection informative", f"correlation of {effects} with log probability"
    if not (known := [test for test in tests if test is not None]):
        rests = "Its selection model rests on" if modelled else "That it is harmless rests on"
        advice = f"No {stage} weight was given, so {stage} selection cannot be tested. {rests} your word alone."
        return _Row(name, np.nan, np.nan, NOT_TESTABLE, advice, measure)
    statistic, p = sorted(known, key=lambda test: test[1])[len(known) // 2]
    if p == 1:
        advice = f"No {stage} weight varies beyond what the covariates explain."
    elif p >= DOUBTFUL:
        advice = f"No clear sign that {stage} selection is informative."
    elif modelled:
        advice = f"{stage.capitalize()} selection is informative, and the model corrects for it."
    else:
        advice = f"{stage.capitalize()} selection is informative and the model ignores it. Set {stage}_selection."
    return _Row(name, statistic, p, "ok" if modelled else _verdict(p), advice, measure)


def _agreement(calibrated: Calibrated) -> _Row:
    """Hausman's test for each parameter, with Bonferroni's correction, against an estimator of the same quantity."""
    table, other = calibrated.adjustments, calibrated.compared_with
    name = table["gap"].abs().idxmax()
    worst = table.loc[name]
    p = min(1.0, 2 * len(table) * float(special.stdtr(calibrated.sample.sampling.freedom, -abs(worst["gap"]))))
    advice = (
        f"The sample model and {other} disagree on {name} ({worst['posterior']:.4g} against {worst['anchor']:.4g}), so "
        "a selection model, the formula or a prior is wrong. Add the covariates' cluster means, and see sensitivity()."
    )
    advice = "Nothing to do." if _verdict(p) == "ok" else advice
    return _Row(AGREEMENT, float(worst["gap"]), p, _verdict(p), advice, f"largest standardised gap from {other}")


def _recommend(fit: Fitted, flagged: set[str]) -> dict[str, Any]:
    tiers, by_level = fit.model.specs[0].tiers, {}
    for tier, model in zip(tiers, fit.model.stages.clusters, strict=True):
        of_level = {name.removeprefix(tier.label) for name in flagged if name.startswith(tier.label)}
        if (better := _better_cluster_model(model, of_level)) is not model:
            by_level[tier.level.name] = better
    changes: dict[str, Any] = {}
    if by_level:
        changes["cluster_selection"] = by_level if len(tiers) > 1 else by_level[tiers[0].level.name]
    strata_fail = isinstance(fit.model.unit_selection, StratifiedPropensity) and "unit probabilities" in flagged
    if strata_fail or "unit selection informative" in flagged:
        changes["unit_selection"] = LognormalPropensity()
    for name, law in (("tails", "heavy-tailed"), ("skewness", "skewed")):
        if f"cluster effects: {name}" in flagged and fit.model.effects == "normal":
            changes["effects"] = law
    return changes | ({"priors": None} if changes and isinstance(fit.model.given_priors, str) else {})


def _better_cluster_model(model: ClusterSelection | None, flagged: set[str]) -> ClusterSelection | str | None:
    """The advice for one level, or `model` itself."""
    misshapen = flagged & {"size shape", "size skewness", "size ceiling"}
    if "cluster strata" in flagged:
        return FlexibleSize()
    if misshapen and isinstance(model, LognormalSize):
        return HeavyTailedSize(model.size, model.pps)
    if model and (misshapen or "size linearity" in flagged):
        # Sizes that played no part in selection are better left out than modelled wrongly.
        return FlexibleSize(model.size_column) if model.selects else None
    return "auto" if "cluster selection informative" in flagged else model
