"""The result of every multilevel design-based estimator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note
from samplemodel.inference.effects import Effects, pool_effects
from samplemodel.inference.hypotheses import Hypothesis, TestResult
from samplemodel.inference.wald import Wald, pool
from samplemodel.results.multilevel import MultilevelResult
from samplemodel.survey.account import pooled_step
from samplemodel.survey.sample import Sample
from samplemodel.survey.scaling import Weights


@dataclass(frozen=True, eq=False)
class Profile:
    """Intervals (parameters, 2) at a level, and tests, from a profile likelihood ratio."""

    intervals: Callable[[float], Array]
    test: Callable[[Hypothesis], TestResult]


@dataclass(frozen=True, eq=False)
class Solution:
    """What an estimator returns for one response and one set of weights.

    `influence` has a row for each top-level cluster, and its total has the estimate's sampling error. `effects`
    gives each level's posterior means and variances as (clusters, terms). `warm` lets a replicate start from here.
    `untruncated` is a moment estimate before a negative variance is set to zero; replicates give that one.
    `refit` solves many replicates at once, and gives a row of NaN for one that must be solved by itself.
    """

    estimate: Array
    influence: Array | None = None
    notes: Sequence[Note] = ()
    facts: dict[str, str] = field(default_factory=dict)
    converged: bool = True
    effects: Sequence[tuple[Array, Array]] = ()
    profile: Profile | None = None
    warm: object = None
    untruncated: Array | None = None
    refit: Callable[[Sequence[Weights]], Array] | None = None


@dataclass(eq=False, repr=False)
class WeightedResult(MultilevelResult):
    """Design-based estimates of a multilevel model. `MultilevelResult` describes what follows from them."""

    method: str
    title: str
    facts: dict[str, str]
    notes: tuple[Note, ...]
    sample: Sample
    estimates: Wald
    _effects: Sequence[Sequence[tuple[Array, Array]]]
    _profile: Profile | None
    # Each imputation's sample, if they have different rows. `sample` is then the first.
    _apart: Sequence[Sample] = ()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """For each parameter its `estimate`, `se`, and the interval from `lower` to `upper` at this `level`.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter.
        """
        table = self.estimates.table(level)
        if self._profile is not None:
            table[["lower", "upper"]] = self._profile.intervals(level)
        return table

    def level_effects(self) -> list[Effects]:
        if self._apart:
            raise InputError("The imputations have different rows, so only the model's parameters can be pooled.")
        return pool_effects(self._effects)

    def _each_imputation(self) -> Sequence[Sample]:
        return self._apart or super()._each_imputation()

    def _pooled(self, parts: Sequence["WeightedResult"]) -> "WeightedResult":
        samples = [part.sample for part in parts]
        if not all(_same_terms(self.sample, sample) for sample in samples):
            raise InputError(
                "The imputations have different rows, and the model's terms do not mean the same in all: a category "
                "is absent from some, or a term is centred or scaled by its own rows. Merge rare categories, and "
                "compute such a term as a column."
            )
        facts = {name: fact for name, fact in self.facts.items() if name != "Intervals"}
        estimates = pool([part.estimates for part in parts])
        result = replace(self, facts=facts, estimates=estimates, _profile=None, _apart=samples)
        result.steps = (*self.steps, pooled_step(len(parts)))
        return result

    def likelihood_ratio_test(self, values: Mapping[str, float]) -> TestResult | None:
        return self._profile.test(values) if self._profile else None


def _same_terms(first: Sample, other: Sample) -> bool:
    if first.parameters != other.parameters:
        return False
    matrices = [
        (sample.fixed, *(matrix for level in sample.levels for matrix in level.matrices)) for sample in (first, other)
    ]
    try:
        return all(np.allclose(own.on(other.table), its.on(other.table)) for own, its in zip(*matrices, strict=True))
    except InputError:  # The reference category is another.
        return False
