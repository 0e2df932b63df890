"""From posterior draws, the clusters' influences and an anchor to calibrated draws, on plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from samplemodel.core.arrays import Array
from samplemodel.inference.design_variance import design_variance
from samplemodel.inference.wald import Wald, pool
from samplemodel.model.calibration.combination import Estimate, combine
from samplemodel.model.calibration.scale import WorkingScale
from samplemodel.survey.sample import Sample

_RELIABLE_FREEDOM, _FEWEST_OWN_FREEDOM = 20, 3
# A log variance with a larger standard deviation has seen the tail already, and its arms grow by no more than at this.
_WIDE = 0.3


def with_design_errors(sample: Sample, estimates: Sequence[Array], influences: Sequence[Array]) -> Wald:
    """An estimate with its design-based covariance, pooled by Rubin's rules from one for each imputation."""
    table, parts = sample.parameter_table, []
    for estimate, influence in zip(estimates, influences, strict=True):
        variance = design_variance(influence, sample.sampling)
        freedom = np.full(len(table), variance.freedom)
        parts.append(Wald(table.names, estimate, variance.deviations, freedom, table.positive))
    return pool(parts)


def calibrated_draws(
    sample: Sample, draws: Array, posterior: Wald, influence: Array, anchor: Wald | None, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The calibrated estimate and draws, and the factor by which a long tail lengthened each interval.

    `posterior` is the mean of `draws`, with its design-based errors, and `influence` has the top-level clusters'
    influences on it. The estimate is the posterior mean less its bias. The draws' own mean would also follow a
    variance's long tail.
    """
    scale = WorkingScale(sample, draws)
    working = scale.forward(draws)

    def on_scale(estimate: Wald, value: Array) -> Estimate:
        """Design errors are themselves estimates, so they grow by Student's t over the normal quantile, at 95%."""
        turned = estimate.linear(scale.slopes(estimate.estimate), estimate.names)
        return Estimate(value, turned.deviations * special.stdtrit(turned.freedom, 0.975) / special.ndtri(0.975))

    by_imputation = working.reshape(max(len(sample.imputations), 1), -1, working.shape[1])
    few_psus = sample.sampling.freedom < _RELIABLE_FREEDOM
    centre, other = working.mean(axis=0), None
    if anchor:
        # Where the posterior mean stands in for the anchor, the curvature of the scale must not open a gap.
        other = on_scale(
            anchor, np.where(anchor.estimate == posterior.estimate, centre, scale.forward(anchor.estimate))
        )
    shift, combined = combine(by_imputation, on_scale(posterior, centre), other, scale.is_variance, rng, few_psus)
    stretch = _for_long_tails(influence @ scale.slopes(posterior.estimate).T, sample.sampling.freedom)
    growth = (stretch - 1) * scale.is_variance * np.minimum(_WIDE / combined.std(axis=0), 1)
    combined += growth * (combined - np.median(combined, axis=0))
    return scale.backward(scale.forward(posterior.estimate[None]) + shift)[0], scale.backward(combined), 1 + growth


def _for_long_tails(influence: Array, freedom: float) -> Array:
    """Student's t for each column's own degrees of freedom, over that for the design's.

    A variance's error often rests on a few extreme clusters, and is then itself poorly known. Its degrees of
    freedom are their number, by Kish's formula.
    """
    squares = (influence - influence.mean(axis=0)) ** 2
    own = squares.sum(axis=0) ** 2 / np.maximum(np.sum(squares**2, axis=0), 1e-300)
    return np.maximum(special.stdtrit(np.maximum(own, _FEWEST_OWN_FREEDOM), 0.975) / special.stdtrit(freedom, 0.975), 1)


@dataclass(frozen=True, eq=False)
class Trend:
    """How the draws depend on a transformation's parameters, such as Box and Cox's power.

    The anchor is fitted at their posterior mean. So it is compared with draws from which this dependence is taken out,
    and the dependence is put back afterwards. It is a cubic, for a `positive` parameter on the log scale.
    """

    moves: Array
    slopes: Array
    positive: Array

    @classmethod
    def of(cls, draws: Array, given: Array, positive: Array) -> "Trend":
        """`given` is (draws, the transformation's parameters), and may have no column."""
        centred = given - given.mean(axis=0)
        powers = np.hstack([centred, centred**2, centred**3])
        target = np.where(positive, np.log(np.where(positive, draws, 1)), draws)
        coefficients = np.linalg.lstsq(np.column_stack([powers, np.ones(len(draws))]), target)[0][:-1]
        slopes = coefficients[: given.shape[1]] * np.where(positive, draws.mean(axis=0), 1)
        return cls(powers @ coefficients, slopes, positive)

    def remove(self, draws: Array) -> Array:
        return self._apply(draws, -self.moves)

    def restore(self, draws: Array) -> Array:
        return self._apply(draws, self.moves)

    def _apply(self, draws: Array, moves: Array) -> Array:
        return np.where(self.positive, draws * np.exp(moves * self.positive), draws + moves)
