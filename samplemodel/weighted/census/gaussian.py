"""The census likelihood of a Gaussian outcome, in closed form. docs/methods/calibration.md derives it.

With Γ the effects' covariance over σ², and a cluster's weighted sums N = Σw, A = Σwzz' and b = Σwzr,

    -2 ℓ = N log σ² + log |I + AΓ| + [Σwr² - b'Gb + tr(GV)] / σ²,    G = Γ(I + AΓ)⁻¹,

where V is the design variance of b. Without tr(GV), sampling noise in b would pass for a cluster effect.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from samplemodel.core.arrays import CACHED_ROWS, Array, blocks, small_inverse, small_log_det
from samplemodel.core.errors import InputError
from samplemodel.core.optimise import jacobian, maximise, positive_definite
from samplemodel.survey.scaling import Weights
from samplemodel.weighted.census.jackknife import jackknife_influence, more_cautious
from samplemodel.weighted.census.units import UnitSampling
from samplemodel.weighted.coordinates import Coordinates
from samplemodel.weighted.gaussian import profile_coefficients
from samplemodel.weighted.result import Solution


@dataclass(frozen=True, eq=False)
class _Shrinkage:
    """At one Γ (`ratio`), each cluster's (I + AΓ)⁻¹ (`shrink`) and G (`gain`)."""

    ratio: Array
    shrink: Array
    gain: Array


class CensusGaussian:
    """Residuals are r = `data` c, for the contrast c = (-β, 1)."""

    def __init__(self, coordinates: Coordinates, weights: Weights, unit_weight: Array, cells: Array | None) -> None:
        sample = coordinates.sample
        self.coordinates, self.level, self.Z = coordinates, sample.clusters, coordinates.Z[0]
        self.data, self.cluster_weight = np.column_stack([coordinates.X, coordinates.y]), weights.cumulative[0]
        change = weights.unit / sample.unit_weight
        self.units = UnitSampling.of(self.level, self.Z, self.data, unit_weight, change, cells)
        if not self.units.noise.any():
            raise InputError(
                f"No {self.level.name} has more sampled units than random terms, so the variance within clusters "
                "cannot be estimated. Use fewer random terms, or a single-level model."
            )
        self.sizes = self.level.sum(self.units.weight)
        self.count = float(self.cluster_weight @ self.sizes)
        self.gram = self.level.products(self.Z, self.Z, self.units.weight)
        self.cross = self.level.products(self.Z, self.data, self.units.weight)
        self.plain_moments = self._pooled(self.data, self.data, self.units.weight)

    def _pooled(self, left: Array, right: Array, weight: Array) -> Array:
        weight = weight * self.cluster_weight[self.level.index]
        return np.sum([(left[at].T * weight[at]) @ right[at] for at in blocks(len(left), CACHED_ROWS)], axis=0)

    def at(self, ratio: Array) -> _Shrinkage:
        shrink = small_inverse(np.eye(len(ratio)) + self.gram @ ratio)
        return _Shrinkage(ratio, shrink, ratio @ shrink)

    def _noise_terms(self, state: _Shrinkage) -> Iterator[tuple[Array, Array, Array]]:
        """(left, right, weight) for each entry of G, such that tr(GV) adds up c' left' diag(weight) right c."""
        for (a, left), (b, right) in itertools.product(enumerate(self.units.noise), repeat=2):
            yield left, right, self.units.excess * np.repeat(state.gain[:, a, b], self.level.counts)

    def moments(self, state: _Shrinkage) -> Array:
        """M such that c'Mc is the weighted total of the square brackets."""
        width = self.data.shape[1]
        weighted = (self.cross * self.cluster_weight[:, None, None]).reshape(-1, width)
        explained = weighted.T @ (state.gain @ self.cross).reshape(-1, width)
        return self.plain_moments - explained + sum(self._pooled(*term) for term in self._noise_terms(state))

    def slopes(self, state: _Shrinkage, contrast: Array, variance: float) -> Array:
        """Each cluster's derivative of ℓ in Γ."""
        by_row = (self.units.noise @ contrast).T
        noise = self.level.products(by_row, by_row, self.units.excess)
        pull = (self.cross @ contrast)[:, :, None]
        spread = state.shrink @ (pull * pull.transpose(0, 2, 1) - noise) @ state.shrink.transpose(0, 2, 1)
        return (spread / variance - state.shrink @ self.gram) / 2

    def scores(self, contrast: Array, components: Array) -> Array:
        """Each cluster's weighted derivatives of ℓ in β and in `components`: the covariance entries, then σ²."""
        variance = components[-1]
        state = self.at(self.coordinates.symmetric(components[:-1] / variance)[0])
        moved = -np.einsum("iap,iab,ib->ip", self.cross, state.gain, self.cross @ contrast)
        for left, right, weight in [(self.data, self.data, self.units.weight), *self._noise_terms(state)]:
            moved += self.level.products((left @ contrast)[:, None], right, weight)[:, 0]
        slopes = self.slopes(state, contrast, variance)
        on_entries = self.coordinates.pack([slopes * (2 - np.eye(len(state.ratio)))])
        on_variance = (moved @ contrast / variance - self.sizes) / 2 - np.einsum("iab,ab->i", slopes, state.ratio)
        return np.column_stack([moved[:, :-1], on_entries, on_variance]) * (self.cluster_weight / variance)[:, None]

    def coefficient_information(self, state: _Shrinkage, variance: float) -> Array:
        """Each cluster's weighted information on β."""
        cross = self.cross[:, :, :-1]
        moments = -cross.transpose(0, 2, 1) @ state.gain @ cross
        for left, right, weight in [(self.data, self.data, self.units.weight), *self._noise_terms(state)]:
            moments += self.level.products(left[:, :-1], right[:, :-1], weight)
        return moments * (self.cluster_weight / variance)[:, None, None]

    def component_information(self, state: _Shrinkage, variance: float) -> Array:
        """Each cluster's weighted expected information on the components: tr(V⁻¹ dV V⁻¹ dV)/2, for V = cov(y)."""
        once = state.shrink @ self.gram
        directions = entry_directions(self.coordinates)
        information = np.empty((len(once), len(directions) + 1, len(directions) + 1))
        information[:, :-1, :-1] = covariance_information(once, directions)
        mixed = np.einsum("iab,eab->ie", once @ state.shrink.transpose(0, 2, 1), directions) / 2
        information[:, -1, :-1] = information[:, :-1, -1] = mixed
        information[:, -1, -1] = (self.sizes - len(state.ratio) + np.einsum("iab,iba->i", *2 * [state.shrink])) / 2
        return information * (self.cluster_weight / variance**2)[:, None, None]


def entry_directions(coordinates: Coordinates) -> Array:
    """The change of the effects' covariance matrix with each of its estimated entries."""
    return np.array([coordinates.symmetric(unit)[0] for unit in np.eye(len(coordinates.start(1)))])


def covariance_information(precision: Array, directions: Array) -> Array:
    """Each cluster's information on the covariance entries, from the `precision` of its estimated effects."""
    turned = np.einsum("iab,ebc->ieac", precision, directions)
    return np.einsum("ieab,ifba->ief", turned, turned) / 2


def solve_gaussian(weights: Weights, unit_weight: Array, cells: Array | None, full: Solution | None) -> Solution:
    """Maximise the total, with β and σ² profiled out. Given the `full` sample's solution, only the estimate is made."""
    warm: tuple[Coordinates, Array] | None = full.warm if full else None  # type: ignore[assignment]
    coordinates = warm[0] if warm else Coordinates(weights.sample)
    model = CensusGaussian(coordinates, weights, unit_weight, cells)

    def profiled(entries: Array) -> tuple[_Shrinkage, Array, float]:
        state = model.at(coordinates.covariances(entries)[0])
        return state, *profile_coefficients(model.moments(state), model.count)

    def objective(entries: Array) -> tuple[float, Array]:
        state, contrast, variance = profiled(entries)
        if not variance > 0:
            return -np.inf, np.zeros(len(entries))
        value = model.cluster_weight @ small_log_det(state.shrink) - model.count * np.log(variance)
        slope = np.tensordot(model.cluster_weight, model.slopes(state, contrast, variance), 1)
        return value / 2, coordinates.pack([2 * slope @ coordinates.factors(entries)[0]])

    start = warm[1] + coordinates.start(0.05) * (np.abs(warm[1]) < 0.05) if warm else coordinates.start(0.5)
    optimum = maximise(objective, start, tolerance=1e-12)
    state, contrast, variance = profiled(optimum.point)
    components = np.r_[coordinates.pack([state.ratio]), 1.0] * variance
    estimate = coordinates.natural(np.r_[-contrast[:-1], components])
    if warm:
        return Solution(estimate, converged=optimum.converged)
    return Solution(
        estimate,
        _influence(model, state, contrast, components),
        coordinates.boundary_notes([state.ratio]),
        converged=optimum.converged,
        warm=(coordinates, optimum.point),
    )


def _influence(model: CensusGaussian, state: _Shrinkage, contrast: Array, components: Array) -> Array:
    count, variance, psus = len(contrast) - 1, components[-1], model.coordinates.sample.psus
    on_components = model.component_information(state, variance)
    expected = block_diag(model.moments(state)[:-1, :-1] / variance, on_components.sum(axis=0))

    def information() -> Array:
        each = np.zeros((len(on_components), *expected.shape))
        each[:, :count, :count] = model.coefficient_information(state, variance)
        each[:, count:, count:] = on_components
        return each

    steps = 1e-5 * np.maximum(np.abs(components), variance / model.sizes.max())
    observed = expected.copy()
    observed[:, count:] = -jacobian(lambda point: model.scores(contrast, point).sum(axis=0), components, steps)
    observed[count:, :count] = observed[:count, count:].T
    scores = model.scores(contrast, components)
    influences = jackknife_influence(scores, information, expected, positive_definite(observed), psus)
    return more_cautious(influences, psus) @ model.coordinates.to_natural().T
