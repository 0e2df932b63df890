"""The map from the sampler's coordinates x to the model's unconstrained parameters θ."""

from dataclasses import dataclass, field

import numpy as np

from samplemodel.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Affine:
    """θ = centre + diagonal * x + x[:shared] @ columns: dense in the shared parameters, diagonal in the clusters'.

    With a `slope`, x holds the shared coordinates alone, and slope'x + x' curvature x / 2 is added to the density,
    or is all of it unless `with_model`. The compiled code does the same arithmetic as these methods.
    """

    centre: Array
    columns: Array
    diagonal: Array
    slope: Array = field(default_factory=lambda: np.empty(0))
    curvature: Array = field(default_factory=lambda: np.empty((0, 0)))
    with_model: bool = True

    @classmethod
    def identity(cls, size: int) -> "Affine":
        return cls(np.zeros(size), np.empty((0, size)), np.ones(size))

    @property
    def size(self) -> int:
        """The number of coordinates that the sampler moves."""
        return len(self.slope) or len(self.centre)

    def to_model(self, x: Array) -> Array:
        theta = self.centre + x[: len(self.columns)] @ self.columns
        theta[: len(x)] += self.diagonal[: len(x)] * x
        return theta

    def to_sampler(self, x: Array, value: float, gradient: Array) -> tuple[float, Array]:
        """The sampler's density and gradient at x, from the model's at `to_model(x)`."""
        pulled = (self.diagonal * gradient)[: len(x)]
        pulled[: len(self.columns)] += self.columns @ gradient
        if not len(self.slope):
            return value, pulled
        return value + self.correction(x), pulled + self.slope + self.curvature @ x

    def correction(self, x: Array) -> float:
        return float(x @ (self.slope + self.curvature @ x / 2))
