"""Oğuz-Alper and Berger's empirical likelihood estimator of a random-intercept model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from samplemodel.core import limits
from samplemodel.core.arrays import Array
from samplemodel.core.errors import BoundaryWarning, InputError, Note
from samplemodel.core.machine import single_threaded_blas
from samplemodel.inference.hypotheses import Hypothesis, TestResult, read_hypothesis
from samplemodel.survey.build import build_sample
from samplemodel.survey.columns import numbers
from samplemodel.survey.design import Design
from samplemodel.survey.psus import Psus
from samplemodel.survey.replication import Replication
from samplemodel.survey.sample import Sample
from samplemodel.survey.scaling import DEFAULT_EFFECTIVE, Weights, for_scaling, is_default
from samplemodel.survey.series import PlausibleValues
from samplemodel.weighted.apart import imputations_apart
from samplemodel.weighted.census.variance_scores import VarianceScores
from samplemodel.weighted.coordinates import Coordinates
from samplemodel.weighted.empirical.profile import ProfileRatio
from samplemodel.weighted.empirical.reference import Reference
from samplemodel.weighted.empirical.solver import Constraints, calibrate, known_totals, recalibrate
from samplemodel.weighted.estimation import NOISY_MOMENTS, estimate
from samplemodel.weighted.intercept import CentredRows, Moments, outer, score_weights, solve_intercept
from samplemodel.weighted.result import Profile, Solution, WeightedResult


@imputations_apart
def el(
    formula: str,
    data: Any,
    design: Design | None = None,
    *,
    scaling: str = DEFAULT_EFFECTIVE,
    variances: tuple[float, float] | None = None,
    known_means: Mapping[str, float] | None = None,
    replication: Replication | None = None,
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
    leverage: bool = False,
) -> WeightedResult:
    """Empirical likelihood for a random-intercept model, with profile-ratio intervals and tests.

    Parameters
    ----------
    formula, data, design, replication, plausible_values, imputation, leverage
        As in `pml`.
    scaling
        As in `pml`, but by default "effective".
    variances
        The working (between, within) variances of the coefficients' equations; by default their estimates.
        The variances that are reported solve the census likelihood's two variance scores either way, as in `cml`.
    known_means
        Population means of columns, over units, to which the weights are calibrated. Each replicate is recalibrated by
        one Newton step.

    Returns
    -------
    WeightedResult
        With profile-ratio intervals and tests, or Wald's under replicates or imputations.

    See Also
    --------
    el_mean : Empirical likelihood for a population mean.

    References
    ----------
    Oğuz-Alper, M. and Berger, Y. G. (2020). Modelling multilevel data under complex sampling designs: an empirical
    likelihood approach. *Computational Statistics and Data Analysis*, 145, 106906.
    """
    known = check_known_means(known_means)
    if variances is not None and not (
        np.shape(variances) == (2,) and 0 <= variances[0] < np.inf and 0 < variances[1] < np.inf
    ):
        raise InputError(
            f"variances must be (between, within), the first at least 0 and the second above, not {variances!r}."
        )
    sample = build_sample(
        formula,
        data,
        design,
        replication,
        plausible_values,
        imputation,
        extra=list(known),
        derive_weights=is_default(scaling),
    )
    sample = for_scaling(sample, scaling)
    sample.require_structure("el")
    cells = len(sample.clusters) * len(sample.parameters) ** 2
    limits.require_within(
        cells, limits.STORED_VALUES // 4, "Clusters times squared parameters", "Use fewer terms, or pw."
    )
    return estimate("el", "Empirical likelihood", sample, partial(_solve, scaling, variances, known), scaling, leverage)


def check_known_means(known: Any) -> dict[str, float]:
    if known is None:
        return {}
    if not isinstance(known, Mapping) or not all(isinstance(v, Real) and np.isfinite(float(v)) for v in known.values()):
        raise InputError(f"known_means maps columns to finite numbers, as in {{'female': 0.5}}, not {known!r}.")
    return {name: float(value) for name, value in known.items()}


class _Equations:
    """Equation (5), and the census likelihood's two variance scores, as forms in c = (-β, 1).

    Parameters are in reported units.
    """

    def __init__(
        self, coordinates: Coordinates, weight: Array, scaled: Moments, census: Moments, ratios: tuple[float, float]
    ) -> None:
        """For one set of weights. `ratios` are the working τ²/σ² of the coefficients' equations and the variances'."""
        assert census.noise is not None
        self.to_natural, self.psus = coordinates.to_natural(), coordinates.sample.psus
        self.origin, self.to_standard = (
            coordinates.natural(np.zeros(len(self.to_natural))),
            np.linalg.inv(self.to_natural),
        )
        self.weight, self.means, self.psu = weight, scaled.means[0], self.psus.of
        self.within, self.gain = self.total(scaled.within[0]), scaled.sizes[0] / (1 + scaled.sizes[0] * ratios[0])
        on_between, loadings = score_weights(census.sizes[0], ratios[1])
        forms = on_between[:, :, None, None] * (outer(census.means[0], census.means[0]) - census.noise[0])[:, None]
        forms[:, 1] += census.within[0]
        self.forms, self.loadings = self.total(forms), self.total(loadings)

    def total(self, values: Array) -> Array:
        """Weighted sums over the clusters of each PSU."""
        return self.psus.totals((values.T * self.weight).T)

    def _values(self, contrast: Array, components: Array) -> Array:
        inside = (self.within.reshape(-1, len(contrast)) @ contrast).reshape(self.within.shape[:-1])
        between = self.total(self.means[:, :-1] * (self.gain * (self.means @ contrast))[:, None])
        squares = self.forms.reshape(-1, len(contrast) ** 2) @ np.outer(contrast, contrast).ravel()
        return np.hstack([inside[:, :-1] + between, squares.reshape(-1, 2) - self.loadings @ components])

    def moments(self, u: Array) -> Array:
        """The reweighted matrix of the coefficients' equations."""
        weighted = self.means.T * (u[self.psu] * self.weight * self.gain)
        return (np.tensordot(u, self.within, 1) + weighted @ self.means)[:-1]

    def values(self, theta: Array) -> Array:
        standard = self.to_standard @ (theta - self.origin)
        return self._values(np.r_[-standard[:-2], 1.0], standard[-2:])

    def root(self, u: Array) -> tuple[Array, Array]:
        working, forms, loadings = self.moments(u), np.tensordot(u, self.forms, 1), np.tensordot(u, self.loadings, 1)
        contrast = np.append(-np.linalg.solve(working[:, :-1], working[:, -1]), 1.0)
        components = np.linalg.solve(loadings, forms @ contrast @ contrast)
        slope = np.zeros(self.to_natural.shape)
        slope[:-2, :-2], slope[-2:, :-2], slope[-2:, -2:] = working[:, :-1], 2 * (forms @ contrast)[:, :-1], loadings
        influence = self._values(contrast, components) @ (self.to_natural @ np.linalg.inv(slope)).T
        return self.origin + self.to_natural @ np.append(-contrast[:-1], components), influence

    def parameter(self, u: Array, position: int) -> tuple[float, Array]:
        if position >= len(self.origin) - 2:
            theta, influence = self.root(u)
            return theta[position], influence[:, position]
        # A coefficient needs neither the variances' equations nor the other coefficients' derivatives.
        working, row = self.moments(u), self.to_natural[position, :-2]
        beta, direction = np.linalg.solve(working[:, :-1], np.column_stack([working[:, -1], row])).T
        contrast, direction = np.append(-beta, 1.0), np.append(direction, 0.0)
        inside = self.within.reshape(len(u), -1) @ np.outer(direction, contrast).ravel()
        between = self.total(self.gain * (self.means @ direction) * (self.means @ contrast))
        return self.origin[position] + row @ beta, inside + between


def _constraints(sample: Sample, weights: Weights, known: dict[str, float]) -> Constraints:
    constraints = Constraints.strata(sample.psus.merged_strata)
    if not known:
        return constraints
    gaps = np.column_stack([numbers(sample.table[name], "known_means column") - mean for name, mean in known.items()])
    if not np.isfinite(gaps).all():
        raise InputError("A column in known_means has an infinite value. Correct it, or declare it a missing code.")
    gaps *= weights.overall[:, None]
    totals, magnitude = (sample.psus.totals(sample.clusters.sum(values)) for values in (gaps, np.abs(gaps)))
    return constraints.adding(known_totals(totals, magnitude, constraints.stratum))


def _replicate_mass(psus: Psus, replicate: Array, full: Array) -> Array:
    """How often each PSU counts in a replicate. Those without a row share what is left of their stratum's count."""
    stratum, empty = psus.merged_strata, ~psus.occupied
    mass = psus.totals(replicate) / np.where(empty, 1, psus.totals(full))
    left = (np.bincount(stratum) - np.bincount(stratum, mass)) / np.maximum(np.bincount(stratum, empty), 1)
    return np.where(empty, left[stratum], mass)


@dataclass(frozen=True, eq=False)
class _Problem:
    """What the replicates of one response share. `working` is the ratio of the user's working variances."""

    coordinates: Coordinates
    rows: CentredRows
    scores: VarianceScores
    scaling: str
    working: float | None

    def moments(self, sets: Sequence[Weights]) -> tuple[Array, Moments, Moments]:
        """The clusters' weights, and their moments for the coefficients and for the variances."""
        scaled = [each.scaled(self.scaling) for each in sets]
        return (
            np.array([each.cumulative[0] for each in scaled]),
            self.rows.moments(np.array([each.unit for each in scaled])),
            self.scores.moments(self.rows, np.array([each.unit for each in sets])),
        )

    def refit(self, u: Array, start: float, sets: Sequence[Weights]) -> Array:
        """A row of estimates for each set, or of NaN. `u` has the PSUs' multipliers."""
        weight, scaled, census = self.moments(sets)
        found, converged = solve_intercept(
            weight * u[self.coordinates.sample.psus.of], scaled, census, start, self.working
        )
        return np.array([self.coordinates.natural(each) for each in np.where(converged[:, None], found, np.nan)])


def _solve(
    scaling: str, variances: Any, known: dict[str, float], sample: Sample, weights: Weights, full: Any
) -> Solution:
    psus, constraints = sample.psus, _constraints(sample, weights, known)
    if full:
        problem, of_sample, u, ratio = full.warm
        mass = _replicate_mass(psus, weights.levels[-1], sample.clusters.weight)
        theta = problem.refit(recalibrate(of_sample, u, mass, constraints.values) if known else u, ratio, [weights])[0]
        return Solution(theta, converged=bool(np.isfinite(theta).all()))

    working = None if variances is None else variances[0] / variances[1]
    coordinates = Coordinates(sample)
    rows = CentredRows(sample.clusters, coordinates.X, coordinates.y)
    problem = _Problem(coordinates, rows, VarianceScores(sample), scaling, working)
    weight, scaled, census = problem.moments([weights])
    if not weight[0] @ (scaled.sizes[0] - 1) > 0:
        raise InputError("The unit weights sum to less than 1 in a typical cluster. Use scaling='effective'.")
    best, scores = calibrate(constraints, list(known)), problem.scores
    (standard,), (converged,) = solve_intercept(weight * best.u[psus.of], scaled, census, 0.2, working)
    if np.isnan(standard).any():
        raise InputError("Under these weights the terms are collinear. Drop a term, or check the weights.")
    theta, ratio = coordinates.natural(standard), max(standard[-2], 0) / standard[-1]
    equations = _Equations(coordinates, weight[0], scaled, census, (ratio if working is None else working, ratio))
    estimates = np.r_[theta[:-2], max(theta[-2], 0), theta[-1]]

    profile, notes = ProfileRatio(equations, constraints, best), list(scores.notes)
    if theta[-2] <= 0:
        text = f"{sample.parameters[-2]} has the moment estimate {theta[-2]:.4g}, and is set to zero. " + NOISY_MOMENTS
        notes.append(Note(text, BoundaryWarning, "estimate.boundary"))
    elif not scores.notes and not sample.clusters.is_constant(sample.as_given.unit_weight):
        text = (
            f"{sample.parameters[-2]} takes a cluster's units as drawn independently. If they were drawn in strata "
            "related to the outcome it is too low; use cml with unit_stratum, or the sample model."
        )
        notes.append(Note(text, code="estimate.independent-units"))
    facts = {"Scaling": scaling}
    facts |= {} if variances is None else {"Working variances": f"{variances[0]:g} between, {variances[1]:g} within"}
    facts |= {"Known means": ", ".join(f"{name} = {mean:g}" for name, mean in known.items())} if known else {}
    # Influence is wanted by cluster, and only its PSU totals matter.
    influence = psus.spread(profile.uncentred)
    inference = _Inference(profile, psus, psus.totals(influence), sample.parameters, {})
    return Solution(
        estimates,
        influence,
        notes,
        facts,
        bool(converged),
        profile=Profile(inference.intervals, inference.test),
        warm=(problem, constraints, best.u, ratio),
        untruncated=theta,
        refit=None if known else partial(problem.refit, best.u, ratio),
    )


@dataclass(frozen=True, eq=False)
class _Inference:
    profile: ProfileRatio
    psus: Psus
    influence: Array
    names: list[str]
    found: dict[float, Array]

    def intervals(self, level: float) -> Array:
        if level not in self.found:
            with single_threaded_blas():
                reference, positions = Reference.of(self.psus, self.influence), range(len(self.names))
                ends = np.array([self.profile.interval(k, reference.critical(k, level)) for k in positions])
            ends[-2:] = np.maximum(ends[-2:], 0)
            self.found[level] = ends
        return self.found[level].copy()

    def test(self, hypothesis: Hypothesis) -> TestResult:
        at, values = read_hypothesis(hypothesis, self.names)
        # The coefficients' equations do not need the variances, whose equations then constrain nothing.
        count = len(self.names) - 2
        equations = np.arange(count + 2 if at.max() >= count else count)
        with single_threaded_blas():
            statistic = self.profile.statistic(at, values, equations)
        return Reference.of(self.psus, self.influence).test(statistic, at)
