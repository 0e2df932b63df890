"""Successes out of a known number of trials, with the logit link."""

from typing import Any, Self

import numpy as np
from scipy import special

from samplemodel.core.arrays import Array
from samplemodel.core.errors import Note
from samplemodel.population.families.base import Response, Tensor, softplus
from samplemodel.population.families.bernoulli import Bernoulli


class Binomial(Bernoulli):
    """A row stands for its trials, as so many Bernoulli units that share its covariates and its unit weight."""

    name, takes_failures = "binomial", True
    model_name = "binomial logistic"
    expects = "0 or 1, or whole numbers from 0 in cbind(successes, failures)"

    def bind(self, response: Response) -> tuple[Self, list[Note]]:
        if response.failures is None:
            return self, []
        text = "Each row counts as its trials, and any unit weight as the weight of each of them."
        return self.at(trials=response.values[:, 0] + response.failures), [Note(text, code="data.trials")]

    @property
    def can_be_overdispersed(self) -> bool:
        return self.has_trials

    def valid(self, y: Array) -> Array:
        return (y >= 0) & (y <= self.trials) & (y == np.round(y)) & (self.trials == np.round(self.trials))

    def mean(self, eta: Array) -> Array:
        return self.trials * special.expit(eta)

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean / self.trials)

    def log_kernel(self, y: Array, eta: Array) -> Array:
        return y * eta - self.trials * softplus(eta)

    def log_constant(self, y: Array) -> Array:
        return special.gammaln(self.trials + 1) - special.gammaln(y + 1) - special.gammaln(self.trials - y + 1)

    def below(self, threshold: float, eta: Array, sd: Array | float) -> Array:
        if threshold <= 0:
            return np.zeros_like(eta)
        most = np.minimum(np.ceil(threshold) - 1, self.trials)
        return special.bdtr(most, np.asarray(self.trials, dtype=int), special.expit(eta))

    def draw(self, eta: Array, sd: Array | float, rng: np.random.Generator) -> Array:
        return np.asarray(rng.binomial(np.asarray(self.trials, dtype=int), special.expit(eta)), dtype=float)

    def graph_kernel(self, pt: Any, y: Tensor, eta: Tensor) -> Tensor:
        return y * eta - self.trials * pt.softplus(eta)
