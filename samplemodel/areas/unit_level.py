"""Predictions from the sample model: its simulated populations, the direct estimates, and the notes on both."""

import numpy as np

from samplemodel.areas.direct import direct_estimates
from samplemodel.areas.frames.frame import Frame, Standing
from samplemodel.areas.groups import Groups
from samplemodel.areas.prediction import Prediction
from samplemodel.areas.simulation import caveats
from samplemodel.areas.simulation.effects import Part
from samplemodel.areas.simulation.joint import Joint
from samplemodel.areas.simulation.tasks import Tasks
from samplemodel.areas.target import Target
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array
from samplemodel.core.errors import ConvergenceWarning, InputError, announce, require_count, require_fraction
from samplemodel.core.machine import available_cores
from samplemodel.core.steps import Step, joined, literal
from samplemodel.model.fitted import Fitted
from samplemodel.population.indicators.function import UserFunction


def predict(
    fit: Fitted, target: Target, level: float, draws: int | None, seed: int | None, progress: bool
) -> Prediction:
    """The other arguments are those of `Fit.predict`."""
    require_fraction("level", level)
    seed = fit.seed if seed is None else seed
    require_count("seed", seed, 0)
    tasks = Tasks(seed, min(fit.settings.cores, available_cores()), progress)
    frame, indicator, spec = target.frame, target.indicator, fit.model.specs[0]
    joint = Joint(target, _parts(fit, frame, draws, tasks.generator(3)), tasks)
    part, areas = joint.parts[0], Groups(frame.areas.labels, np.arange(len(frame.areas)), frame.areas.columns)

    direct = direct_estimates(fit.model.specs, frame, indicator)
    size = _known_sizes(frame)[:, None] if indicator.is_total else 1.0
    sampled = frame.cluster_counts(areas.code)[1] > 0 if direct.area_of_row is None else direct.units > 0
    columns = {"sampled": sampled} | ({} if areas.columns else {"rule": _rules(spec, frame)})
    columns |= {"direct": direct.estimate * size, "direct_se": direct.se * size}

    notes = [*frame.notes, *indicator.notes, *caveats.approximations(spec, target), *joint.notes, *direct.notes]
    notes += caveats.extrapolation(part, frame)
    if indicator.is_total or target.benchmark or len(frame.piece_area) > len(areas):
        notes += caveats.weighting(part, frame)
    notes += [
        *caveats.shared_by_groups(part, frame, areas),
        *caveats.shared_by_domains(part, frame, direct.area_of_row),
    ]
    notes += [note for note in fit.notes if note.category is ConvergenceWarning]

    result = Prediction.of(joint, level, columns, direct.units)
    result.quantity = indicator.words if isinstance(indicator, UserFunction) else indicator.name
    result.description, result.rows = target.description, "areas" if areas.columns else "clusters"
    result.notes, result.steps = tuple(notes), _steps(fit, target, result.rows)
    announce(result.notes)
    return result


def _parts(fit: Fitted, frame: Frame, draws: int | None, rng: np.random.Generator) -> list[Part]:
    """Each imputation gives an equal share of the draws."""
    available = len(fit.posteriors[0].draws)
    draws = available if draws is None else draws
    require_count("draws", draws, 10)
    if draws > available * len(fit.posteriors):
        raise InputError(f"draws is {draws:,}, more than the fit has. Fit with more draws.")
    each = -(-draws // len(fit.posteriors))
    return [Part.of(p.spec, p.draws if each == available else p.draws.thin(each), frame, rng) for p in fit.posteriors]


def _steps(fit: Fitted, target: Target, rows: str) -> tuple[Step, ...]:
    frame, benchmark = target.frame, target.benchmark
    source = "that ignores the design" if fit.method == "ignorable" else "of the sample model"
    by = f" (by {joined([literal(name) for name in frame.areas.columns])})" if frame.areas.columns else ""
    text = f"We predicted the {literal(target.description)} for {len(frame.areas):,} {rows}{by}"
    text += f" from the uncalibrated posterior {source}, and a {'partial ' * frame.partial}"
    text += f"census of {len(frame.table):,} rows" if frame.is_census else f"frame of {len(frame.labels):,} clusters"
    steps = [Step("prediction.made", text + f", each weighted by {literal(frame.weights)}" * bool(frame.weights) + ".")]
    if benchmark:
        figures = benchmark.targets[np.isfinite(benchmark.targets)]
        groups = [literal(name) for name in benchmark.groups.columns]
        to = f"{len(figures)} given figures, by {joined(groups)}" if groups else f"{figures[0]:,.10g}"
        steps.append(Step("prediction.benchmarked", f"Every draw was benchmarked to {to}, taken as exact."))
    return tuple(steps)


def _known_sizes(frame: Frame) -> Array:
    """The people in each area, or NaN where a cluster's number of units is unknown."""
    cells = frame.cells
    people = cells.count * cells.weight if frame.is_census else frame.count[cells.units.cluster]
    return np.bincount(frame.piece_area[cells.piece], people)


def _rules(spec: Specification, frame: Frame) -> Array:
    """Where each cluster's effect comes from."""
    leaning = (frame.standing == Standing.PASSED_OVER) & bool(spec.cluster and spec.cluster.selects)
    conditions = [frame.standing == Standing.SAMPLED, frame.by_units, ~np.isnan(frame.clusters.log_size), leaning]
    return np.select(conditions, ["sampled", "given units", "given size", "complement"], "population")
