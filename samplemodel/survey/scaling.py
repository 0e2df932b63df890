"""The weights of every stage, and the scalings of the last."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.errors import require_choice
from samplemodel.survey.sample import Sample
from samplemodel.survey.weights import with_weight_in_place

SCALINGS = ("size", "effective", "none", "cluster", "size-offset")


class _Default(str):
    """A scaling that the user did not name. Only then is a final weight split between the stages."""


DEFAULT_SIZE, DEFAULT_EFFECTIVE = _Default("size"), _Default("effective")


def is_default(scaling: str) -> bool:
    return isinstance(scaling, _Default)


def for_scaling(sample: Sample, scaling: str) -> Sample:
    """Refuse an unknown scaling, and keep a default one from scaling the design's only weight away."""
    require_choice("scaling", scaling, SCALINGS)
    return with_weight_in_place(sample, f"name a scaling, as in scaling={scaling!r}") if is_default(scaling) else sample


@dataclass(frozen=True, eq=False)
class Weights:
    """Conditional weights of the units and of each level from the lowest. A replicate may hold zeros."""

    sample: Sample
    unit: Array
    levels: tuple[Array, ...]

    @classmethod
    def of(cls, sample: Sample) -> "Weights":
        return cls(sample, sample.unit_weight, tuple(level.weight for level in sample.levels))

    def times(self, unit: Array | float, levels: list[Array]) -> "Weights":
        return Weights(self.sample, self.unit * unit, tuple(a * b for a, b in zip(self.levels, levels, strict=True)))

    @cached_property
    def cumulative(self) -> list[Array]:
        """For each level, the product of its weight and all those above, with the top level's averaging 1."""
        products = [self.levels[-1] / self.levels[-1].mean()]
        for level, weight in zip(self.sample.levels[-2::-1], self.levels[-2::-1], strict=True):
            products.insert(0, weight * products[0][level.parent])
        return products

    @cached_property
    def overall(self) -> Array:
        return self.unit * self.cumulative[0][self.sample.clusters.index]

    def scaled(self, scaling: str) -> "Weights":
        """Section 4.2 of Rabe-Hesketh and Skrondal (2006), and (2.9) of Rao, Verret and Hidiroglou (2013)."""
        if scaling == "none":
            return self
        # A binomial row counts as its trials, so that it is scaled as the same data in Bernoulli rows would be.
        clusters, trials = self.sample.clusters, self.sample.trials
        total = np.maximum(clusters.sum(self.unit * trials), 1e-300)
        if scaling == "effective":
            # The design's own weights set the effective size: resampling units must not shrink it.
            given = self.sample.unit_weight
            size = clusters.sum(given * trials) ** 2 / clusters.sum(given**2 * trials)
            return replace(self, unit=self.unit * (size / total)[clusters.index])
        mean = total / clusters.sum(trials)
        unit = self.unit / mean[clusters.index]
        if scaling == "size":
            return replace(self, unit=unit)
        if scaling == "size-offset":
            return Weights(self.sample, unit, self._lifted(mean))
        # Units count once, or as often as a replicate drew them or as assumed nonresponse has them.
        drawn = self.unit / self.sample.as_given.unit_weight
        unit = drawn / np.maximum(clusters.mean(drawn, trials), 1e-300)[clusters.index]
        return Weights(self.sample, unit, self._lifted(total))

    def _lifted(self, factor: Array) -> tuple[Array, ...]:
        """Level weights that take up a factor for each cluster.

        Only the top level's scale is free, so each middle level keeps its total and hands the mean factor upwards.
        """
        lifted = []
        for level, weight in zip(self.sample.levels[:-1], self.levels, strict=False):
            mean = np.bincount(level.parent, weight * factor) / np.maximum(np.bincount(level.parent, weight), 1e-300)
            lifted.append(weight * factor / np.maximum(mean, 1e-300)[level.parent])
            factor = mean
        return (*lifted, self.levels[-1] * factor)
