"""A yes-or-no outcome, with the logit link."""

from typing import Any

import numpy as np
from scipy import special

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note, listing
from samplemodel.population.families.base import ExponentialFamily, LogitLink, Tensor, softplus

_YES = {"yes", "y", "true", "t", "success", "pass", "passed", "positive", "present", "case"}
_NO = {"no", "n", "false", "f", "failure", "fail", "failed", "negative", "absent", "control"}


class Bernoulli(ExponentialFamily, LogitLink):
    name, expects = "bernoulli", "0 or 1"
    model_name = "logistic"
    bounds = (0.0, 1.0)

    @property
    def binary(self) -> bool:
        return not self.has_trials

    def valid(self, y: Array) -> Array:
        return (y == 0) | (y == 1)

    def number_labels(self, name: str, labels: list[Any], ordered: bool) -> tuple[Array, list[Note]] | None:
        """The success is the word for yes in a pair such as yes and no, and otherwise the second level, as in R."""
        if {str(label).strip().removesuffix(".0") for label in labels} == {"0", "1"}:
            return None
        if len(labels) != 2:
            raise InputError(
                f"The response {name!r} has the {len(labels)} levels {listing(map(repr, labels))}, but a {self.name} "
                "outcome has two. Recode it or declare missing codes; for an ordered scale use family='ordinal'."
            )
        first, second = (str(label).strip().casefold() for label in labels)
        success = 0 if first in _YES and second in _NO else 1
        text = f"The response {name!r} is taken as a success at {labels[success]!r}, and a failure at "
        return 1.0 * (np.arange(2) == success), [Note(f"{text}{labels[1 - success]!r}.", code="data.success-label")]

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def log_kernel(self, y: Array, eta: Array) -> Array:
        return y * eta - softplus(eta)

    def null_predictor(self, y: Array) -> float:
        return float(special.logit(y.mean() / np.mean(self.trials)))

    def support(self, largest_mean: float = 0.0) -> Array:
        return np.arange(np.max(self.trials) + 1.0)

    def open_side(self, y: Array) -> Array:
        return 1.0 * (y == self.trials) - (y == 0)

    def below(self, threshold: float, eta: Array, sd: Array | float) -> Array:
        return (threshold > 0) * special.expit(-eta) + (threshold > 1) * special.expit(eta)

    def draw(self, eta: Array, sd: Array | float, rng: np.random.Generator) -> Array:
        return (rng.random(eta.shape) < special.expit(eta)).astype(float)

    def draw_total(self, count: Array, mean: Array, sd: Array | float, rng: np.random.Generator) -> Array:
        return np.asarray(rng.binomial(count.astype(np.int64), np.clip(mean, 0, 1)), dtype=float)

    def cumulant(self, slope: Array, eta: Array, sd: Array | float) -> Array:
        return self.trials * np.log1p(special.expit(eta) * np.expm1(slope))

    def graph_kernel(self, pt: Any, y: Tensor, eta: Tensor) -> Tensor:
        return y * eta - pt.softplus(eta)
