"""The textbook fit: restricted maximum likelihood, the empirical best linear predictor, and its second-order MSE."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special

from samplemodel.areas.area_level.conditional import Conditional, Measurements
from samplemodel.areas.area_level.field import Field, adjacency
from samplemodel.areas.area_level.mse import plain_mse, spatial_mse
from samplemodel.areas.area_level.solution import Solution
from samplemodel.areas.area_level.table import DirectTable
from samplemodel.areas.area_level.variances import smoothed_variances
from samplemodel.core.arrays import Array
from samplemodel.core.errors import ApproximationWarning, BoundaryWarning, ConvergenceWarning, Note, listing
from samplemodel.core.steps import Step

_LARGEST_RHO = 0.999


class Reml(Solution):
    """With neighbours the effects are a simultaneous autoregression, as in R's sae."""

    _given: Conditional
    _rho: float | None
    _estimate: Array
    _mse: Array
    _covariance: Array

    def __init__(self, direct: DirectTable, pairs: Array | None, draws: int, seed: int) -> None:
        data = Measurements(np.nan_to_num(direct.estimate), smoothed_variances(direct)[0], direct.areas.X)
        self._direct, self._draws, self._seed, self.notes = direct, draws, seed, list[Note]()
        self._given, self._rho = _plain_fit(data), None
        if pairs is not None:
            links = adjacency(pairs, len(data.y))
            weights = sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links
            self._fit_spatial(data, weights)
        given, fitted = self._given, data.X @ self._given.beta
        residuals = given.weight * (data.y - fitted)
        if self._rho is not None and given.solver:
            self._estimate = fitted + given.spatial * given.solver(residuals[:, None])[:, 0]
            self._mse, self._covariance = spatial_mse(given, weights, self._rho)
        else:
            self._estimate = fitted + given.independent * residuals
            self._mse, self._covariance = plain_mse(given)

        self.rules, self.parameter_draws = np.where(direct.sampled, "sampled", "population"), {}
        self.facts = {"Method": "REML, with the second-order MSE"}
        self.notes += self._boundary_notes()
        text = (
            "It was fitted by REML, and intervals are normal, from the second-order estimate of the mean squared error."
        )
        self.steps = [Step("areas.reml", text)]
        if self._rho is not None:
            self.steps.append(Step("areas.neighbours", "The areas' effects were a simultaneous autoregression."))

    def _fit_spatial(self, data: Measurements, weights: sparse.csr_array) -> None:
        """It stays the plain fit if the areas have no variance with any ρ."""

        def at(point: Array) -> Conditional:
            return Conditional(data, 0, (point[0] * data.spread) ** 2, Field.simultaneous(weights, point[1]))

        sd, bounds = np.sqrt(self._given.independent) / data.spread, [(0, 10), (-_LARGEST_RHO, _LARGEST_RHO)]
        found = optimize.minimize(
            lambda point: -at(point).log_likelihood,
            [max(0.8 * sd, 0.2), 0.5],
            method="Nelder-Mead",
            bounds=bounds,
            options={"xatol": 1e-6, "fatol": 1e-8},
        )
        if not found.success:
            text = "The search for the variance and rho did not converge. Use method='bayes'."
            self.notes.append(Note(text, ConvergenceWarning, "areas.unconverged"))
        if found.x[0] > 1e-4:
            self._given, self._rho = at(found.x), float(found.x[1])

    def _boundary_notes(self) -> list[Note]:
        notes, labels, (low, high) = [], self._direct.areas.labels, self._direct.bounds
        if not self._given.independent + self._given.spatial:
            text = (
                "The areas' variance is estimated at zero, so every estimate is the regression's alone, and the "
                "intervals may be far too short. Use method='bayes'."
            )
            notes.append(Note(text, BoundaryWarning, "areas.zero-variance"))
        if abs(self._rho or 0) > _LARGEST_RHO - 1e-4:
            text = f"rho is at its bound, {self._rho:.3f}, where the MSE's formula does not hold. Use method='bayes'."
            notes.append(Note(text, BoundaryWarning, "areas.rho-at-bound"))
        if (bad := ~(self._mse > 0)).any():
            text = (
                f"The MSE's formula is not positive in {listing(labels[bad])}, so they have none. Use method='bayes'."
            )
            notes.append(Note(text, ApproximationWarning, "areas.no-mse"))
        if (outside := (self._estimate < low) | (self._estimate > high)).any():
            text = (
                f"The estimates of {listing(labels[outside])} fell outside {low:g} to {high:g}, and are at that bound."
            )
            notes.append(Note(text, BoundaryWarning, "areas.clipped"))
        return notes

    def parameters(self, level: float) -> pd.DataFrame:
        """The variance's interval is symmetric on the log scale, and that of ρ on Fisher's."""
        given, areas, arms = self._given, self._direct.areas, special.ndtri((1 + level) / 2) * np.array([-1, 1])
        errors = np.sqrt(np.diag(given.beta_covariance))
        rows = {term: [b, se, *(b + se * arms)] for term, b, se in zip(areas.terms, given.beta, errors, strict=True)}
        variance, (se, *others) = given.independent + given.spatial, np.sqrt(np.diag(self._covariance))
        ends = variance * np.exp(np.minimum(arms * se / variance, 700)) if variance else [0, se * arms[1]]
        rows[f"var({areas.labels.name})"] = [variance, se, *ends]
        if (rho := self._rho) is not None:
            rows["rho"] = [rho, others[0], *np.tanh(np.arctanh(rho) + arms * others[0] / (1 - rho**2))]
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "se", "lower", "upper"])

    @cached_property
    def _se(self) -> Array:
        return np.sqrt(np.where(self._mse > 0, self._mse, np.nan))

    def exact(self, level: float) -> Array:
        arm, bounds = special.ndtri((1 + level) / 2) * self._se, self._direct.bounds
        estimate, lower, upper = (
            np.clip(self._estimate + side * arm if side else self._estimate, *bounds) for side in (0, -1, 1)
        )
        return np.column_stack([estimate, self._se, lower, upper])

    def values(self) -> Array:
        """They have the predictor's mean and MSE, and the correlations that hold at the estimated variances."""
        given, rng = self._given, np.random.default_rng(self._seed)
        level, kept = given.draw(self._draws, rng)[1], 1 - given.independent * given.weight
        errors = kept * level + np.sqrt(given.independent * kept) * rng.standard_normal(level.shape)
        errors = (errors - errors.mean(axis=0)) / np.maximum(errors.std(axis=0, ddof=1), 1e-300)
        return np.clip(self._estimate + self._se * errors, *self._direct.bounds)


def _plain_fit(data: Measurements) -> Conditional:
    def loss(sd: float) -> float:
        return -Conditional(data, (sd * data.spread) ** 2).log_likelihood

    # Very unequal sampling variances can give the likelihood two peaks.
    grid = 2 * np.linspace(0, 1, 13) ** 2
    best = int(np.argmin([loss(sd) for sd in grid]))
    bounds = grid[max(best - 1, 0)], np.r_[grid, 10][best + 1]
    found = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-8})
    return Conditional(data, (found.x * data.spread) ** 2 if found.fun < loss(0) - 1e-9 else 0.0)
