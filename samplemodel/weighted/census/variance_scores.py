"""What the census likelihood's two variance scores need of each cluster, for a random intercept and for `el`."""

from dataclasses import replace

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.survey.sample import Sample
from samplemodel.weighted.census.units import UnitSampling, evident_cells, working_unit_weights
from samplemodel.weighted.intercept import CentredRows, Moments, outer


class VarianceScores:
    def __init__(self, sample: Sample) -> None:
        self.sample, self.weight = sample, working_unit_weights(sample)
        self.cells, self.notes = evident_cells(sample)

    def moments(self, rows: CentredRows, unit_weights: Array) -> Moments:
        """Under each row of `unit_weights`, with the design variance of the means that `UnitSampling` estimates."""
        level, changes = self.sample.clusters, unit_weights / self.sample.unit_weight
        design = np.where(level.counts[level.index] > 1, self.weight, 1.0)
        census = rows.moments(weight := design * changes)
        sizes = census.sizes[:, :, None, None]
        if self.cells is None:
            # For an intercept alone, the share of an error's variance that its residual keeps has a closed form.
            share = weight / census.sizes[:, level.index]
            kept = 1 - 2 * share + level.sum(share**2, axis=1)[:, level.index]
            of_noise = rows.moments(weight * (design - 1) * (kept > 1e-8) / np.maximum(kept, 1e-8))
            gap = of_noise.means - census.means
            noise = outer(gap * of_noise.sizes[:, :, None], gap)
            noise += of_noise.within
        else:
            data = rows.rows[:, 1:]
            each = (UnitSampling.of(level, np.ones((len(data), 1)), data, self.weight, c, self.cells) for c in changes)
            noise = np.array([level.products(units.noise[0], units.noise[0], units.excess) for units in each])
        noise /= sizes
        return replace(census, within=census.within + noise, noise=noise / sizes)
