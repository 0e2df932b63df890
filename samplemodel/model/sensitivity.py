"""Refits a sample model under other assumptions, and measures how far its answers move."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.bayes import compat
from samplemodel.core.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    Note,
    SampleModelError,
    announce,
    listing,
    quietly,
)
from samplemodel.core.progress import progress_bar
from samplemodel.core.steps import joined
from samplemodel.model.calibration.result import calibrate
from samplemodel.model.fitted import Fitted
from samplemodel.model.variants import variants
from samplemodel.report import plots
from samplemodel.report.tables import Printable, flattened

# A fit's calibrated predictions of each area, and if it can be had that of the whole frame.
Predictor = Callable[[Fitted], tuple[pd.DataFrame, pd.DataFrame | None]]

AS_FITTED = "as fitted"
_COLUMNS = ["estimate", "se", "lower", "upper"]
_PARETO_LIMIT = 0.7
# In standard deviations: about three Monte Carlo errors of the gap between two runs' interval ends.
_CLEAR_MOVE = 0.2


@dataclass(eq=False, repr=False)
class Sensitivity(Printable):
    """The result of `Fit.sensitivity`. It prints and plots the moves of the calibrated answer.

    Attributes
    ----------
    table
        A row for each `variant` and `parameter`, with the posterior's `estimate`, `se`, `lower` and `upper`. `shift` is
        the move of the estimate in the original posterior's standard deviations. `flips` says that an end of the
        interval crosses zero, moving by more than 0.2 of those. The same six for the answer to report are
        `calibrated_estimate` to `calibrated_flips`.
    loo
        Leave-one-cluster-out comparison with the variants that model the same observed quantities. A positive
        `elpd_difference` favours the variant.
    areas, national
        With a frame, the calibrated prediction of each area and of the whole frame: "as fitted", and under each other
        selection model. `shift` is in the standard errors of the first. Otherwise None.
    """

    table: pd.DataFrame
    loo: pd.DataFrame
    notes: tuple[Note, ...]
    areas: pd.DataFrame | None = None
    national: pd.DataFrame | None = None

    def plot(self) -> Any:
        """Every shift of the calibrated answer and of the posterior, with flips marked, as a matplotlib Figure."""
        return plots.shifts(self.table)

    def flipped(self, calibrated: bool = True) -> str:
        """In words, the conclusions that flip and under which variants: those of the `calibrated` answer, or else of
        the posterior.

        Returns
        -------
        The text, which is empty if none does.
        """
        rows = self.table[self.table["calibrated_flips" if calibrated else "flips"]]
        found = [
            f"{name} (under {listing(each['variant'], 3)})" for name, each in rows.groupby("parameter", sort=False)
        ]
        return joined(found) if found else ""

    @property
    def area_summary(self) -> pd.DataFrame | None:
        """For each other selection model, the largest `shift` among the sampled and the unsampled areas, and the
        national one.
        """
        if self.areas is None:
            return None
        moves = self.areas.assign(size=self.areas["shift"].abs())
        found = {
            f"largest, {name}": moves[moves["sampled"] == sampled].groupby("variant", sort=False)["size"].max()
            for name, sampled in (("sampled", True), ("unsampled", False))
        }
        if self.national is not None:
            national = self.national.groupby("variant", sort=False)["shift"]
            found["national"] = national.agg(lambda shifts: shifts.iloc[shifts.abs().fillna(0).argmax()])
        return pd.DataFrame(found).drop(AS_FITTED).dropna(axis=1, how="all")

    def shown_parts(self) -> tuple[str, Mapping[str, str], pd.DataFrame, Iterable[Note | str]]:
        rows = []
        for name, moves in self.table.groupby("variant", sort=False):
            most = moves.loc[moves["calibrated_shift"].abs().fillna(moves["shift"].abs()).idxmax()]
            rows.append(
                {
                    "variant": f"{name}{'' if moves['converged'].all() else ' (!)'}",
                    "moves most": most["parameter"],
                    "shift": most["calibrated_shift"],
                    "flips": listing(moves.loc[moves["calibrated_flips"], "parameter"], 3),
                    "posterior_shift": moves.loc[moves["shift"].abs().idxmax(), "shift"],
                    **(self.loo.loc[name, ["elpd_difference", "se_difference"]] if name in self.loo.index else {}),
                }
            )
        legend = ["posterior_shift is the uncalibrated posterior's largest, in its own standard deviations."]
        if flips := self.flipped(calibrated=False):
            legend.append(f"The posterior's conclusion flips for {flips}.")
        if (summary := self.area_summary) is not None and summary.size:
            moves = (f"{name}: {value:.1f}" for name, value in summary.abs().max().items())
            legend.append(f"Predictions shift by up to this many standard errors ({'; '.join(moves)}). See areas.")
        title = "Sensitivity of the calibrated answer, in its standard errors"
        return title, {}, pd.DataFrame(rows), [*legend, *self.notes]


def _observed(fit: Fitted) -> list[str]:
    return [stage.label + name for stage in fit.posteriors[0].spec.stages for name in stage.model.observes()]


def _pointwise(fit: Fitted) -> tuple[Any, Any] | None:
    first, *others = fit.posteriors
    if not others:
        first.integrate_effects()
    return None if others or first.log_likelihood is None else compat.loo(fit.idata)


def _flips(base: pd.DataFrame, other: pd.DataFrame) -> pd.Series:
    """An end of the interval crosses zero, by a move that is more than Monte Carlo error."""
    ends = ["lower", "upper"]
    clear = (other[ends] - base[ends]).abs().gt(_CLEAR_MOVE * base["se"], axis=0)
    return ((other[ends] * base[ends] < 0) & clear).any(axis=1)


def _moves(base: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    shift = (other["estimate"] - base["estimate"]) / base["se"]
    return other[_COLUMNS].assign(shift=shift, flips=_flips(base, other))


def _calibrated(fit: Fitted, level: float, name: str, notes: list[Note]) -> pd.DataFrame:
    try:
        return calibrate(fit).summary(level)
    except SampleModelError as error:
        notes.append(Note(f"The model {name} could not be calibrated. {error}", code="sensitivity.not-calibrated"))
        return fit.summary(level) * np.nan


def _stacked(tables: Mapping[str, pd.DataFrame | None]) -> pd.DataFrame | None:
    """Predictions by variant, with their shifts."""
    if (base := tables.get(AS_FITTED)) is None:
        return None
    moved = {
        name: table.assign(shift=(table["estimate"] - base["estimate"]) / base["se"].where(base["se"] > 1e-12))
        for name, table in tables.items()
        if table is not None
    }
    return flattened(pd.concat(moved, names=["variant"]))


def sensitivity(fit: Fitted, level: float, progress: bool, predictor: Predictor | None = None) -> Sensitivity:
    base, others, reference = fit.summary(level), list(variants(fit)), _pointwise(fit)
    settings: dict[str, Any] = fit.sampler_arguments() | {"progress": False}
    notes, parts, compared = [note for note in fit.notes if note.category is ConvergenceWarning], [], {}
    with progress_bar("Refitting", len(others), progress) as advance, quietly():
        published = _calibrated(fit, level, AS_FITTED, notes)
        predictions = {AS_FITTED: predictor(fit)} if predictor else {}
        for kind, name, changes in others:
            try:
                other = fit.model.changed(**changes).fit(**settings)
            except SampleModelError as error:
                notes.append(Note(f"{name} could not be fitted. {error}", code="sensitivity.variant-failed"))
                continue
            finally:
                advance()
            moves = _moves(base, other.summary(level)).assign(converged=other.converged)
            calibrated = _moves(published, _calibrated(other, level, f"with {name}", notes))
            moves = moves.join(calibrated.add_prefix("calibrated_"))
            parts.append(moves.reset_index().assign(variant=name, kind=kind))
            if reference and kind != "prior" and _observed(other) == _observed(fit) and (found := _pointwise(other)):
                gap, high = found[0] - reference[0], (found[1] > _PARETO_LIMIT) | (reference[1] > _PARETO_LIMIT)
                compared[name] = (gap.sum(), gap.std(ddof=1) * len(gap) ** 0.5, int(high.sum()))
            if predictor and kind == "model":
                try:
                    predictions[name] = predictor(other)
                except SampleModelError as error:
                    notes.append(Note(f"{name} gave no predictions. {error}", code="sensitivity.no-predictions"))
    table = pd.concat(parts, ignore_index=True)
    table = table[["variant", "kind", *table.columns[:-2]]]
    loo = pd.DataFrame.from_dict(
        compared, "index", columns=["elpd_difference", "se_difference", "high_pareto_k"]
    ).rename_axis("variant")
    if not table["converged"].all():
        failed = table.loc[~table["converged"], "variant"].unique()
        text = f"These variants did not converge, and are marked (!): {listing(failed, 20)}. Fit with more draws."
        notes.append(Note(text, ConvergenceWarning, "sensitivity.not-converged"))
    if loo["high_pareto_k"].any():
        text = (
            f"Up to {loo['high_pareto_k'].max()} clusters have a Pareto k above {_PARETO_LIMIT}, so the elpd "
            "differences are rough."
        )
        notes.append(Note(text, ApproximationWarning, "sensitivity.pareto-k"))
    if fit.posteriors[0].spec.paper:
        text = "The variants keep the paper's priors on the population model, and take the default ones on selection."
        notes.append(Note(text, code="sensitivity.paper-priors"))
    announce(notes)
    areas, national = (_stacked({name: each[k] for name, each in predictions.items()}) for k in (0, 1))
    return Sensitivity(table, loo, tuple(notes), areas, national)
