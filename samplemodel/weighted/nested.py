"""The Gaussian pseudo-likelihood for any number of nested levels, in closed form.

Each cluster's log-likelihood is quadratic in its own effects and those above it. An upward pass integrates out one
level after another, multiplying by each cluster's weight on the way; a downward pass gives posterior moments, from
which the scores follow. Both work on cluster-level sums.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from samplemodel.core.arrays import CACHED_ROWS, Array, blocks, group_starts, group_sum, small_inverse, small_log_det
from samplemodel.survey.scaling import Weights
from samplemodel.weighted.coordinates import Coordinates


class NestedGaussian:
    def __init__(self, coordinates: Coordinates, weights: Weights) -> None:
        self.levels, self.weights = coordinates.sample.levels, weights
        self.Z, self.data = np.hstack(coordinates.Z), np.column_stack([coordinates.X, coordinates.y])
        self.count = float(weights.overall.sum())
        self.pooled: Any = sum(
            (self.data[rows].T * weights.overall[rows]) @ self.data[rows]
            for rows in blocks(len(self.data), CACHED_ROWS)
        )
        self.sums = np.concatenate(
            [self.levels[0].products(self.Z, part, weights.unit) for part in (self.Z, self.data)], axis=2
        )
        self.children = [group_starts(level.parent) for level in self.levels]
        top = self.levels[-1]
        self.top_starts = [group_starts(top.index[level.starts]) for level in self.levels]

    def moments(self, ratios: Sequence[Array]) -> tuple[Array, float]:
        sums, pooled, log_det, width = self.sums, self.pooled.copy(), 0.0, len(self.pooled)
        self.passes = []
        for position, ratio in enumerate(ratios):
            q, weight = len(ratio), self.weights.cumulative[position]
            square, cross = sums[:, :q, :q], sums[:, :q, q:]
            inner = np.eye(q) + square @ ratio
            shrink = small_inverse(inner)
            reduced = shrink @ cross
            gain = ratio @ reduced
            self.passes.append((ratio, shrink, square, reduced))
            log_det += float(weight @ small_log_det(inner))
            pooled -= (cross[:, :, -width:] * weight[:, None, None]).reshape(-1, width).T @ gain[:, :, -width:].reshape(
                -1, width
            )
            if position + 1 < len(ratios):
                rest = sums[:, q:, q:] - cross[:, :, :-width].transpose(0, 2, 1) @ gain
                sums = group_sum(rest * self.weights.levels[position][:, None, None], self.children[position])
        return pooled, log_det

    def _descend(self, contrast: Array, variance: float) -> list[tuple[Array, Array, Array]]:
        """For each level: the slope in Γ, and the posterior mean and covariance of its effects and those above."""
        mean: Array = np.zeros((1, 0))
        covariance: Array = np.zeros((1, 0, 0))
        found: list[tuple[Array, Array, Array]] = []
        for level, (ratio, shrink, square, reduced) in zip(self.levels[::-1], self.passes[::-1], strict=True):
            above, spread = mean[level.parent], covariance[level.parent]
            upper = reduced[:, :, : above.shape[1]]
            score = reduced[:, :, above.shape[1] :] @ contrast - (upper @ above[:, :, None])[:, :, 0]
            linked = upper @ spread
            noise = linked @ upper.transpose(0, 2, 1)
            slope = ((score[:, :, None] * score[:, None, :] + noise) / variance - shrink @ square) / 2
            mean, between = np.hstack([score @ ratio, above]), -ratio @ linked
            within = variance * ratio @ shrink + ratio @ noise @ ratio
            covariance = np.block([[within, between], [between.transpose(0, 2, 1), spread]])
            found.insert(0, (slope, mean, covariance))
        return found

    def slopes(self, contrast: Array, variance: float) -> list[Array]:
        parts = zip(self._descend(contrast, variance), self.weights.cumulative, self.top_starts, strict=True)
        return [group_sum(slope * weight[:, None, None], starts) for (slope, _, _), weight, starts in parts]

    def _residuals(self, contrast: Array, mean: Array) -> Array:
        """About the effects' posterior means."""
        return self.data @ contrast - np.einsum("ij,ij->i", self.Z, np.repeat(mean, self.levels[0].counts, axis=0))

    def coefficient_scores(self, contrast: Array, variance: float) -> Array:
        residual = self._residuals(contrast, self._descend(contrast, variance)[0][1])
        return self.levels[-1].products(residual[:, None], self.data, self.weights.overall)[:, 0, :-1] / variance

    def residual_scores(self, contrast: Array, variance: float) -> Array:
        _, mean, covariance = self._descend(contrast, variance)[0]
        unknown = np.einsum("iab,iab->i", covariance, self.sums[:, :, : self.Z.shape[1]]) * self.weights.cumulative[0]
        squares = self.levels[-1].sum(self.weights.overall * (self._residuals(contrast, mean) ** 2 - variance))
        return (squares + group_sum(unknown, self.top_starts[0])) / variance**2 / 2

    def effects(self, contrast: Array, variance: float) -> tuple[list[Array], list[Array]]:
        found = list(zip(self._descend(contrast, variance), [len(level.terms) for level in self.levels], strict=True))
        return [mean[:, :q] for (_, mean, _), q in found], [covariance[:, :q, :q] for (_, _, covariance), q in found]
