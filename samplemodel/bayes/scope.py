"""What a selection model sees while the PyMC graph is being built."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from samplemodel.bayes.lazy import Tensor, pt
from samplemodel.bayes.mixtures import Mixture
from samplemodel.population.families.base import Family


class Term(NamedTuple):
    """Log-likelihood contributions, and the cluster of each; None if there is one for every cluster.

    `total` is a cheaper expression for the sum of `values`, if there is one.

    Parameters
    ----------
    cluster
        For each of `values`, the position of its cluster.
    """

    values: Tensor
    cluster: Tensor | None = None
    total: Tensor | None = None


class Evidence(NamedTuple):
    """A normal approximation: each cluster's `value` is `loading · standard_effects` plus noise of this variance."""

    loading: list[Tensor]
    value: Tensor
    variance: Tensor


@dataclass
class Scope:
    """The model's tensors, in standardised units. `scope[name]` is a data array or a parameter.

    `scope["y"]` and `predictor()` have a value for each unit, and `scope["cluster"]` is each unit's cluster, from 0. A
    normal outcome is less the selection model's `population.centre`, and over its `population.scale`. With slopes, the
    first effect is taken at their covariates' means.

    Attributes
    ----------
    coefficients, natural_coefficients
        The fixed effects, standardised and as reported.
    residual_sd
        For a Gaussian outcome, in units of the outcome's standard deviation. Under `sigma=` it is a typical unit's,
        and `unit_sd` gives each one's own.
    cluster_sd, spread_effects, spread_density
        Under `sigma=`: its geometric mean in each lowest cluster, and the clusters' effects on its log with their log
        density.
    factor
        The Cholesky factor of the effects' covariance, as rows of its lower triangle.
    law
        The population law of the first standard effect. Any others are normal.
    family
        The outcome's law, with tensors for its auxiliary parameters and trials.
    outcome_change
        Under Box-Cox, each unit's outcome at the sampled power less that at the start value; otherwise None.
        `scope["y"]` includes it, and arrays that a model made from `sample.y` do not.
    effect_count
        The number of random terms at this level and above.
    fused
        Whether the graph is for this package's compiler, and so may use its kernels.
    standard_effects, effects
        For each random term a vector over clusters: with mean 0 and variance 1 in the population, and after
        multiplying by `factor`. Not yet set when `shift`, `evidence` and `tilt` are called.
    effects_above
        For each random term of the levels above, the effect of each cluster's parent.
    """

    tensors: Mapping[str, Tensor]
    coefficients: Tensor
    natural_coefficients: Tensor
    residual_sd: Tensor
    factor: list[list[Tensor]]
    law: Mixture
    family: Family
    outcome_change: Tensor | None
    effect_count: int
    fused: bool
    standard_effects: list[Tensor] = field(default_factory=list)
    effects: list[Tensor] = field(default_factory=list)
    effects_above: list[Tensor] = field(default_factory=list)
    squares: dict[str, Tensor] = field(default_factory=dict)
    cluster_sd: Tensor | None = None
    spread_effects: Tensor | None = None
    spread_density: Tensor | None = None

    def __getitem__(self, name: str) -> Tensor:
        return self.tensors[name]

    @property
    def all_effects(self) -> list[Tensor]:
        return [*self.effects, *self.effects_above]

    def predictor(self, prefix: str = "") -> Tensor:
        """The linear predictor of the sample's rows, or of the rows stored by `row_data` under `prefix`."""
        eta = pt.dot(self[f"{prefix}X"], self.coefficients) + self[f"{prefix}offset"]
        for a, effect in enumerate(self.all_effects):
            eta = eta + self[f"{prefix}Z{a}"] * effect[self[f"{prefix}cluster"]]
        return eta

    def unit_sd(self, prefix: str = "") -> Tensor:
        """The residual standard deviation of the same rows; one number if all have the same."""
        if self.cluster_sd is None:
            return self.residual_sd
        sd = self.cluster_sd[self[f"{prefix}cluster"]]
        return sd * pt.exp(pt.dot(self[f"{prefix}sigma_W"], self["sigma_terms"])) if "sigma_W" in self.tensors else sd

    def add_squares(self, name: str, vector: Tensor) -> None:
        """Add -|A v|²/2 to the log-likelihood, for A = `squares[name]`, at a cost free of A's number of rows."""
        self.squares[name] = vector
