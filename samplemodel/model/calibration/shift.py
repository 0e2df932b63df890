"""How far assumed nonresponse moves a posterior. docs/methods/nonresponse.md derives it.

The sample model is fitted with the weights as given, so its posterior describes the population that would respond. An
assumption about the others cannot change that fit. It moves every draw by the difference between two design-based
estimates: one with weights that allow for the nonresponse, and one without.
"""

from dataclasses import dataclass

import numpy as np

from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array
from samplemodel.core.errors import ConvergenceError
from samplemodel.model.calibration.anchor import Anchor, design_based
from samplemodel.model.calibration.priors import QuadraticPriors
from samplemodel.model.calibration.scale import WorkingScale
from samplemodel.population.parameters import COMPONENTS, ParameterTable
from samplemodel.survey.sample import Sample

_MOST_ADDED = 1.5


@dataclass(frozen=True, eq=False)
class Shift:
    """`after` is the design-based estimate that allows for the nonresponse.

    The `draws` of the population's parameters are those of each imputation in turn, after their move. `influences` is
    what the move adds to each imputation's influence values: nothing where one is unknown, as on a boundary.
    """

    after: Anchor
    draws: Array
    influences: list[Array]

    @classmethod
    def of(cls, spec: Specification, sample: Sample, before: Anchor, draws: Array) -> "Shift":
        """`sample` has the tilted weights, and the outcome on the scale of the model. Variances move by a factor."""
        after = design_based(spec, sample, census=before.method == "cml")
        if after.method != before.method:
            before = design_based(spec, sample.as_given, census=False)
        if reason := after.missing or before.missing:
            raise ConvergenceError(
                f"The assumed nonresponse cannot be allowed for. {reason} Try odds ratios nearer 1, or a simpler model."
            )
        scale, priors, moved, influences = WorkingScale(sample, draws), QuadraticPriors.of(spec, draws), [], []
        parts = np.split(draws, len(after.solutions))
        for part, old, new in zip(parts, before.solutions, after.solutions, strict=True):
            assert old.influence is not None and new.influence is not None
            start, end, added = old.estimate, new.estimate, np.nan_to_num(new.influence - old.influence)
            if priors is not None:
                covariance = priors.covariance(start, old.influence)
                (start, slopes), (end, _) = (priors.update(each, covariance) for each in (start, end))
                added = added @ slopes.T
            # A variance's change counts against the larger of its two estimates, as the anchor's may be zero.
            mean, start, change = (scale.orthonormal(each) for each in (part.mean(axis=0), start, end - start))
            start = np.where(sample.parameter_table.positive, np.maximum(start, mean), start)
            move = scale.from_orthonormal(start + change) - scale.from_orthonormal(start)
            moved.append(scale.backward(scale.forward(part) + move))
            influences.append(_bounded(sample.parameter_table, added, moved[-1].std(axis=0)))
        return cls(after, np.vstack(moved), influences)


def _bounded(table: ParameterTable, influence: Array, sd: Array) -> Array:
    """Near a boundary the influences on an anchor's variances explode, though their move does not.

    So those of each level shrink together, until none adds more than some posterior standard deviations `sd`.
    """
    excess, bounded = np.linalg.norm(influence, axis=0) / (_MOST_ADDED * sd), influence.copy()
    for level in {entry.level for entry in table.select(*COMPONENTS)}:
        of_level = [entry.kind in COMPONENTS and entry.level == level for entry in table]
        bounded[:, of_level] /= max(excess[of_level].max(), 1)
    return bounded
