"""Predictions from the sample model: its simulated populations, the direct estimates, and the notes on both."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from samplemodel.areas.calibration.calibration import Calibration
from samplemodel.areas.direct import direct_estimates
from samplemodel.areas.frames.frame import Frame, Standing
from samplemodel.areas.groups import Groups
from samplemodel.areas.neighbours import with_neighbours
from samplemodel.areas.nonresponse import Moves
from samplemodel.areas.prediction import Prediction
from samplemodel.areas.sampled_rows import SampledRows
from samplemodel.areas.simulation import caveats
from samplemodel.areas.simulation.condensed import condensable
from samplemodel.areas.simulation.distributions import Distributions
from samplemodel.areas.simulation.effects import Part
from samplemodel.areas.simulation.joint import Joint, require_room
from samplemodel.areas.simulation.tasks import Tasks
from samplemodel.areas.target import Target
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array
from samplemodel.core.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    InputError,
    Note,
    SampleModelError,
    announce,
    require_count,
    require_fraction,
)
from samplemodel.core.machine import available_cores
from samplemodel.core.references import AREA_LEVEL, NEIGHBOURS
from samplemodel.core.steps import Step, joined, literal
from samplemodel.model.calibration.claims import OVERRULED, claims
from samplemodel.model.calibration.result import calibrate
from samplemodel.model.fitted import Fitted
from samplemodel.population.indicators.base import Average
from samplemodel.population.indicators.function import UserFunction
from samplemodel.population.transforms import STRAIGHT_TAIL
from samplemodel.survey.tilt import NONRESPONSE


def predict(
    fit: Fitted,
    targets: Sequence[Target],
    calibrated: bool,
    level: float,
    draws: int | None,
    seed: int | None,
    progress: bool,
) -> list[Prediction]:
    """The `targets` share their frame and their draws. The last four arguments are those of `Fit.predict`."""
    require_fraction("level", level)
    seed = fit.seed if seed is None else seed
    require_count("seed", seed, 0)
    tasks = Tasks(seed, min(fit.settings.cores, available_cores()), progress)
    frame, indicators = targets[0].frame, [target.indicator for target in targets]
    parts = _parts(fit, frame, draws, calibrated, tasks)
    rows, of_map = SampledRows.of(fit.model.specs[0], frame, fit.sample.tilting), list[Note]()
    if neighbours := fit.model.neighbours:
        rng, each = tasks.generator(10), zip(parts, fit.posteriors, strict=True)
        borrowed = [with_neighbours(part, posterior.draws, frame, neighbours, rng) for part, posterior in each]
        parts, of_map = [part for part, _ in borrowed], borrowed[0][1]

    populations, calibration = None, Calibration(parts, frame, rows, indicators, tasks)
    is_linear = all(isinstance(each, Average) and each.linear for each in indicators)
    if any(each.line_moves or not isinstance(each, Average) for each in indicators) or (
        not is_linear and condensable(parts[0], frame).any()
    ):
        require_room(len(frame.areas) * sum(len(part.draws) for part in parts))
        populations = Distributions(parts, frame, indicators, tasks, national=len(targets) > 1)
    corrections = calibration if calibrated else None, Moves(parts, frame, rows, tasks), fit.sample
    joints = [Joint(target, parts, tasks, populations, *corrections) for target in targets]
    results = [_tabulated(fit, joint, calibration, level, of_map) for joint in joints]
    announce(dict.fromkeys(note for result in results for note in result.notes))
    return results


def _tabulated(fit: Fitted, joint: Joint, calibration: Calibration, level: float, of_map: list[Note]) -> Prediction:
    target, frame, indicator, rows = joint.target, joint.target.frame, joint.target.indicator, calibration.rows
    areas = np.arange(len(frame.areas))
    direct = direct_estimates(fit.model.specs, frame, rows, indicator, areas)
    size = frame.area_sizes[:, None] if indicator.is_total else 1.0
    sampled = frame.cluster_counts(areas)[1] > 0 if rows.area is None else direct.units > 0
    columns = {"sampled": sampled} | ({} if frame.areas.columns else {"rule": _rules(fit.model.specs[0], frame)})
    columns |= {"direct": direct.estimate * size, "direct_se": direct.se * size}

    result = Prediction.of(joint, level, columns, direct.units)
    result.quantity = indicator.words if isinstance(indicator, UserFunction) else indicator.name
    result.description, result.rows = target.description, "areas" if frame.areas.columns else "clusters"
    result.calibrated = joint.calibration is not None
    result.notes = (*_notes(fit, joint, calibration), *direct.notes, *of_map)
    result.steps = _steps(fit, target, result.rows, result.calibrated)
    return result


def _notes(fit: Fitted, joint: Joint, calibration: Calibration) -> list[Note]:
    target, frame, indicator, part = joint.target, joint.target.frame, joint.target.indicator, joint.parts[0]
    areas = Groups(frame.areas.labels, np.arange(len(frame.areas)), frame.areas.columns)
    notes = [*frame.notes, *indicator.notes, *caveats.approximations(part.spec, target), *joint.notes]
    notes += caveats.extrapolation(part, frame)
    if indicator.is_total or target.benchmark or len(frame.piece_area) > len(areas):
        notes += caveats.weighting(part, frame)
    notes += caveats.shared_by_groups(part, frame, areas)

    notes += caveats.shared_by_domains(part, frame, calibration.rows.area)

    disagreement = [] if joint.calibration else calibration.contradiction(indicator)
    if (
        not disagreement
        and isinstance(indicator, Average)
        and joint.kept
        and not (joint.categories or target.benchmark)
    ):
        disagreement = calibration.against_direct(indicator, joint.grouped(0 * areas.code).means)
    notes += [*disagreement, *(calibration.limits() if joint.calibration else ())]

    if indicator.takes is None and indicator.smooth:
        notes += [replace(note, category=ApproximationWarning) for note in fit.notes if note.code == STRAIGHT_TAIL]
    if joint.calibration and claims(fit.posteriors[0]):
        with suppress(SampleModelError):
            notes += [note for note in calibrate(fit).notes if note.code == OVERRULED]
    inherited = [note for note in fit.notes if note.category is ConvergenceWarning or note.code.startswith(NONRESPONSE)]
    return notes + inherited


def _parts(fit: Fitted, frame: Frame, draws: int | None, calibrated: bool, tasks: Tasks) -> list[Part]:
    """Each imputation gives an equal share of the draws."""
    available = len(fit.posteriors[0].draws)
    draws = available if draws is None else draws
    require_count("draws", draws, 10)
    if draws > available * len(fit.posteriors):
        raise InputError(f"draws is {draws:,}, more than the fit has. Fit with more draws.")
    each, rng = -(-draws // len(fit.posteriors)), tasks.generator(3)
    return [
        Part.of(p.spec, p.draws if each == available else p.draws.thin(each), frame, calibrated, rng, tasks.cores)
        for p in fit.posteriors
    ]


def _steps(fit: Fitted, target: Target, rows: str, calibrated: bool) -> tuple[Step, ...]:
    frame, benchmark = target.frame, target.benchmark
    source = "that ignores the design" if fit.method == "ignorable" else "of the sample model"
    by = f" (by {joined([literal(name) for name in frame.areas.columns])})" if frame.areas.columns else ""
    text = f"We predicted the {literal(target.description)} for {len(frame.areas):,} {rows}{by}"
    text += f" from the {'uncalibrated ' * (not calibrated)}posterior {source}, and a {'partial ' * frame.partial}"
    text += f"census of {len(frame.table):,} rows" if frame.is_census else f"frame of {len(frame.labels):,} clusters"
    steps = [Step("prediction.made", text + f", each weighted by {literal(frame.weights)}" * bool(frame.weights) + ".")]
    if fit.model.neighbours:
        text = f"Given the coefficients, the areas' effects were smoothed across neighbours {NEIGHBOURS}."
        steps.append(Step("prediction.neighbours", text, (NEIGHBOURS,)))
    if calibrated:
        text = (
            "To allow for a misspecified model, the weighted indicator of each sampled area was compared with the same "
            "indicator of units simulated from the model. The gaps were smoothed across areas as in an area-level "
            f"model {AREA_LEVEL}, and draws of the resulting error were added to the predictions of all areas."
        )
        steps.append(Step("prediction.calibrated", text, (AREA_LEVEL,)))
    if fit.sample.tilting:
        text = (
            "They were moved by as much as the assumed nonresponse changes the weighted sample, given the covariates."
        )
        steps.append(Step("prediction.nonresponse", text))
    return (*steps, *([benchmark.step] if benchmark else []))


def _rules(spec: Specification, frame: Frame) -> Array:
    """Where each cluster's effect comes from."""
    leaning = (frame.standing == Standing.PASSED_OVER) & bool(spec.cluster and spec.cluster.selects)
    conditions = [frame.standing == Standing.SAMPLED, frame.by_units, ~np.isnan(frame.clusters.log_size), leaning]
    return np.select(conditions, ["sampled", "given units", "given size", "complement"], "population")


def national_figures(fit: Fitted, target: Target, prediction: Prediction) -> pd.DataFrame:
    """The indicator over the whole frame, by the survey alone and as predicted; with a row for each category."""
    frame, indicator = target.frame, target.indicator
    rows, whole = SampledRows.of(fit.model.specs[0], frame, fit.sample.tilting), np.zeros(len(frame.areas), dtype=int)
    direct = direct_estimates(fit.model.specs, frame, rows, indicator, whole)
    size = frame.area_sizes.sum() if indicator.is_total else 1.0
    columns = ["estimate", "se", "lower", "upper"]
    table = pd.DataFrame({"direct": direct.estimate[0] * size, "direct_se": direct.se[0] * size})
    table[columns] = prediction.aggregate()[columns].to_numpy() if frame.counts_known else np.nan
    return table
