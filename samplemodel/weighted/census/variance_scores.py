"""The census likelihood's two variance scores for a random intercept, as estimating functions for `el`."""

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.survey.scaling import Weights
from samplemodel.weighted.census.units import UnitSampling, evident_cells, working_unit_weights
from samplemodel.weighted.coordinates import Coordinates


class VarianceScores:
    """With a cluster's size N, mean residual r̄, the design variance V of r̄, and within sum of squares W, let

        B = r̄² - V - σ²/N - τ²    and    a = N/(1 + N τ²/σ²).

    The scores of τ² and σ² are proportional to a²B and W - (N - 1)σ² + a²B/N. At a working value of τ²/σ² they are
    c'Fc - L(τ², σ²), for the contrast c = (-β, 1).
    """

    def __init__(self, coordinates: Coordinates, weights: Weights) -> None:
        sample, level = coordinates.sample, coordinates.sample.clusters
        data, change = np.column_stack([coordinates.X, coordinates.y]), weights.unit / sample.unit_weight
        cells, self.notes = evident_cells(sample)
        units = UnitSampling.of(level, np.ones((len(data), 1)), data, working_unit_weights(sample), change, cells)
        self.sizes, means = level.sum(units.weight), level.mean(data, units.weight)
        sizes, centred = self.sizes[:, None, None], data - means[level.index]
        noise = level.products(units.noise[0], units.noise[0], units.excess) / sizes**2
        self.between = means[:, :, None] * means[:, None, :] - noise
        self.within = level.products(centred, centred, units.weight) + sizes * noise

    def at(self, ratio: float) -> tuple[Array, Array]:
        """Each cluster's F as (2, terms + 1, terms + 1), and its L as (2, 2)."""
        sizes = self.sizes
        on_between = (sizes / (1 + sizes * ratio))[:, None] ** 2 * np.column_stack([np.ones(len(sizes)), 1 / sizes])
        forms = on_between[:, :, None, None] * self.between[:, None]
        forms[:, 1] += self.within
        loadings = on_between[:, :, None] * np.column_stack([np.ones(len(sizes)), 1 / sizes])[:, None]
        loadings[:, 1, 1] += sizes - 1
        return forms, loadings
