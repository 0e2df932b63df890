"""Calibrates a fit, and holds the result."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from samplemodel.bayes.draws import shape_name
from samplemodel.bayes.sampling import sample_posterior
from samplemodel.core.arrays import Array
from samplemodel.core.errors import ApproximationWarning, InputError, Note, suggestion
from samplemodel.core.machine import single_threaded_blas
from samplemodel.core.steps import Step
from samplemodel.inference.design_variance import design_variance
from samplemodel.inference.draws import JointDraws
from samplemodel.inference.wald import Wald
from samplemodel.model.calibration.adjustments import MOVED, adjustment_table
from samplemodel.model.calibration.anchor import Anchor, find_anchor
from samplemodel.model.calibration.claims import OVERRULED, overruled
from samplemodel.model.calibration.draws import Trend, calibrated_draws, with_design_errors
from samplemodel.model.calibration.priors import QuadraticPriors
from samplemodel.model.calibration.scale import WorkingScale
from samplemodel.model.fitted import Fitted
from samplemodel.results.multilevel import MultilevelResult
from samplemodel.survey.account import pooling_steps, weight_steps
from samplemodel.survey.sample import Sample
from samplemodel.weighted.support import large_cluster_notes, support_notes

FEWEST_FREEDOM = 10
_ANCHORS = {"cml": "design-weighted census likelihood", "pml": "multilevel pseudo-maximum likelihood"}
# Influences are covariances over the draws, and noise in them would widen the intervals.
_FEWEST_DRAWS = 1000


class Calibrated(MultilevelResult):
    """The record of a calibration. `CalibratedResult` describes it, and adds predictions."""

    method, title = "calibrated", "Calibrated sample model"

    def __init__(
        self, fit: Fitted, estimates: JointDraws, anchor: Anchor, adjustments: pd.DataFrame, notes: Sequence[Note]
    ) -> None:
        self.sample, self.estimates, self._draws = fit.sample, estimates, estimates
        self.fit = fit
        self.outcome_transform, self.effect_law = fit.outcome_transform, fit.effect_law
        self.anchor, self.compared_with = anchor.method if anchor.used else None, anchor.method
        self.adjustments, self.limitation = adjustments, anchor.missing
        self.overrules = next((note.text for note in notes if note.code == OVERRULED), None)
        sampling = self.sample.sampling
        if sampling.freedom < FEWEST_FREEDOM:
            few = (
                f"The design has too few degrees of freedom ({sampling.freedom:g}) to judge the model by, so the "
                "calibrated intervals are rough."
            )
            self.limitation = self.limitation or few
            notes = [*notes, Note(few, ApproximationWarning, "calibration.few-psus")]
        against = f"against {self.anchor}, with" if self.anchor else "of the intervals' width only, with"
        source = f"from {sampling.describe('')}" if sampling.replicates else f"over {sampling.psus.describe()}"
        self.facts = fit.facts | {"Calibration": f"{against} errors {source}"}
        self.notes, self.steps = tuple(dict.fromkeys(notes)), _steps(fit, self.anchor)

    def draws(self, parameter: str) -> Array:
        """The calibrated draws of a population parameter. Those of different parameters are joint.

        Parameters
        ----------
        parameter
            Its name, as `summary` prints it.

        Returns
        -------
        numpy.ndarray
            One value for each draw.
        """
        names = self._draws.names
        if parameter not in names:
            raise InputError(f"There is no calibrated parameter {parameter!r}.{suggestion(parameter, names)}")
        return self._draws.values[:, names.index(parameter)].copy()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The answer to report, with equal-tailed intervals at this `level`.

        Returns
        -------
        For each population parameter its `estimate`, `se`, and the interval from `lower` to `upper`.
        """
        self.warn_if_unconverged()
        return super().summary(level).drop(shape_name(self.sample), errors="ignore")

    def shown_parts(self) -> tuple[str, Mapping[str, str], pd.DataFrame, Iterable[Note]]:
        title, facts, table, notes = super().shown_parts()
        moved = self.adjustments[self.adjustments["shift"].abs() >= MOVED]
        legend = (
            "shift is the move from the posterior mean, in posterior standard deviations, and se_ratio the standard "
            "error over the posterior's. See adjustments for the reasons."
        )
        reasons = [f"{name}: {reason}" for name, reason in moved["reason"].items()]
        return (
            title,
            facts,
            table.join(self.adjustments[["shift", "se_ratio"]]),
            [*(Note(text, code="calibration.reason") for text in [legend, *reasons]), *notes],
        )


def calibrate(fit: Fitted, kind: type[Calibrated] = Calibrated) -> Calibrated:
    """Correct a fit's variance by the design, and its bias by a design-based estimate. The result is of this `kind`."""
    sample, table, names = fit.sample, fit.sample.parameter_table, fit.estimates.names
    joint = JointDraws(names, np.column_stack([fit.draws(name) for name in names]))
    spec = fit.posteriors[0].spec
    sample.sampling.require_variance()
    population = [joint.names.index(name) for name in table.names]
    of_spread = sample.spread.parameters if sample.spread else []
    given = [name for name in joint.names if name not in (*table.names, *of_spread, shape_name(sample))]
    with single_threaded_blas():
        draws = joint.values[:, population]
        trend = Trend.of(draws, joint.values[:, [joint.names.index(name) for name in given]], table.positive)
        draws = trend.remove(draws)
        influences, notes = _influences(fit, [*table.names, *given])
        influences = [each[:, : len(table)] - each[:, len(table) :] @ trend.slopes for each in influences]
        if fit.shift is not None:
            unmoved = trend.remove(np.vstack([each.draws.stack(table.names) for each in fit.posteriors]))
            growth = WorkingScale(sample, unmoved).growth(draws)
            influences = [own @ growth + added for own, added in zip(influences, fit.shift.influences, strict=True)]
        means = [part.mean(axis=0) for part in np.split(draws, len(fit.posteriors))]
        posterior = with_design_errors(sample, means, influences)
        anchor = find_anchor(spec, lambda: fit.shift.after if fit.shift else fit.given_anchor())
        anchored = _anchor_estimate(sample, anchor, means, influences)
        if anchored and anchor.used and (priors := QuadraticPriors.of(spec, draws)):
            posterior, anchored = priors.shared(posterior, draws, anchored)
        rng = np.random.default_rng(fit.settings.seed)
        estimate, calibrated, for_tail = calibrated_draws(
            sample, draws, posterior, np.mean(influences, axis=0), anchored if anchor.used else None, rng
        )
    values = joint.values.copy()
    values[:, population] = trend.restore(calibrated)
    point = joint.estimate.copy()
    point[population] = trend.restore(estimate[None]).mean(axis=0)
    if of_spread:
        places = [joint.names.index(name) for name in of_spread]
        values[:, places] = _widened(fit, of_spread, values[:, places])
        text = "The parameters of sigma have no design-based anchor, so only their intervals' width is corrected."
        notes.append(Note(text, code="calibration.sigma"))
    if given:
        text = f"{', '.join(given)} keeps its posterior. The adjustments are those at its posterior mean."
        notes.append(Note(text, code="calibration.keeps-posterior"))
    notes += [*anchor.notes, *design_variance(influences[0], sample.sampling).notes, *support_notes(sample)]
    notes += large_cluster_notes(sample)
    adjustments = adjustment_table(
        draws, estimate, calibrated, posterior, anchored, anchor.method if anchor.used else None, for_tail
    )
    notes += overruled(fit.posteriors[0], adjustments) if anchor.used else []
    return kind(fit, JointDraws(joint.names, values, point), anchor, adjustments, [*_inherited(fit), *notes])


def _widened(fit: Fitted, names: Sequence[str], draws: Array) -> Array:
    """Draws of the spread's parameters, stretched about their median where the design's error is the larger.

    A variance is stretched as a standard deviation, and stops at 0.
    """
    spread, sampling = fit.sample.spread, fit.sample.sampling
    assert spread is not None
    variances = [np.sum(design_variance(each, sampling).deviations ** 2, axis=0) for each in _influences(fit, names)[0]]
    within = np.mean([part.var(axis=0) for part in np.split(draws, len(fit.posteriors))], axis=0)
    stretch = np.sqrt(1 + np.maximum(np.mean(variances, axis=0) - within, 0) / draws.var(axis=0))
    is_variance = np.equal(names, spread.variance)
    draws = np.where(is_variance, np.sqrt(np.abs(draws)), draws)
    draws = np.median(draws, axis=0) + stretch * (draws - np.median(draws, axis=0))
    return np.where(is_variance, np.maximum(draws, 0) ** 2, draws)


def _inherited(fit: Fitted) -> list[Note]:
    """The fit's notes, less those on the parts of the design that the posterior ignores and calibration does not."""
    fpc = "Where the design's variance is below the posterior's, the posterior's is kept. So fpc only limits widening."
    kept = [*fit.sample.notes, *(note for note in fit.notes if note.scope != "posterior")]
    return kept + [Note(fpc, code="calibration.fpc")] * bool(fit.sample.design.fpc)


def _steps(fit: Fitted, anchor: str | None) -> tuple[Step, ...]:
    text = (
        "To allow for a misspecified model, the posterior's variance was corrected by a design-based variance from "
        f"{fit.sample.sampling.words}"
    )
    if anchor:
        text += (
            f", and each estimate was moved towards that from {_ANCHORS[anchor]} as far as the gap between the two "
            "indicated a bias, with the doubt about that bias added to its interval"
        )
    kept = [step for step in (*weight_steps(fit.sample), *fit.steps) if not step.code.startswith("posterior")]
    return (*dict.fromkeys(kept), Step("calibration.done", f"{text}."), *pooling_steps(fit.sample))


def _influences(fit: Fitted, names: Sequence[str]) -> tuple[list[Array], list[Note]]:
    """Each imputation's influence values, as (top-level clusters, `names`). An older file may lack them."""
    influences, notes = [], []
    for posterior in fit.posteriors:
        if posterior.influence is None:
            text = "The saved fit lacks the clusters' log-likelihoods, so it was sampled again to find them."
            notes = [Note(text, code="calibration.sampled-again")]
            settings = replace(fit.settings, draws=max(fit.settings.draws, _FEWEST_DRAWS))
            posterior = sample_posterior(posterior.spec, settings)
        assert posterior.influence is not None
        influences.append(posterior.influence[:, [posterior.names.index(name) for name in names]])
    return influences, notes


def _anchor_estimate(
    sample: Sample, anchor: Anchor, means: Sequence[Array], influences: Sequence[Array]
) -> Wald | None:
    """An estimate with no standard error, as on a boundary, says nothing of a bias: the posterior's stands in."""
    if not anchor.solutions:
        return None
    estimates, anchored = [], []
    for solution, mean, influence in zip(anchor.solutions, means, influences, strict=True):
        assert solution.influence is not None
        known = np.isfinite(solution.influence).all(axis=0)
        estimates.append(np.where(known, solution.estimate, mean))
        anchored.append(np.where(known, solution.influence, influence))
    return with_design_errors(sample, estimates, anchored)
