"""Areas that were drawn with unequal probabilities: the unsampled ones lean the other way from the sampled ones.

Given its weight w, an area's selection is ignorable. So the part of log w that the covariates do not explain becomes a
covariate. Each sampled area stands for w - 1 unsampled ones, which gives the law of that covariate among those.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from samplemodel.areas.area_level.conditional import Measurements
from samplemodel.areas.area_level.posterior import AreaPosterior, Batch
from samplemodel.core.arrays import Array, least_squares

# The prior standard deviation of that covariate's coefficient, in standard deviations of the areas' effects.
_DOUBT = 0.3
# The same of what a straight line in it misses of the unsampled areas' mean.
_MISSED = 0.1
# The prior of the unsampled effects' standard deviation over the sampled ones', as equally likely values. Unsampled
# areas tend to be the small ones, whose means vary more.
_RATIOS = np.exp(0.1 + 0.4 * special.ndtri((np.arange(11) + 0.5) / 11))
# A covariate's slope among the unsampled is drawn towards the sample's, with the weight of so many areas.
_RIDGE = 5.0
# If the covariates leave less than this share of the log weights' standard deviation, what is left is only rounding.
_ROUNDING = 0.05


@dataclass(frozen=True, eq=False)
class AreaComplement:
    """`covariate` is the unexplained log weight in standard units, or its mean where it is `unknown`. It is None if
    the covariates explain the weights.

    `residuals` are its deviations from that mean, and `outside` weights the sampled areas to stand for the others;
    their sum is their effective number. `slope` is that of the standardised log weight in the areas' true values.
    """

    covariate: Array | None
    unknown: Array
    residuals: Array
    outside: Array
    slope: float

    @classmethod
    def of(cls, data: Measurements, scale: Array, probability: Array, sizes: Array | None) -> "AreaComplement | None":
        """None if the sampled areas were equally likely, or nearly all certain. `data` is in units of `scale`."""
        sampled, log_weight = data.sampled, -np.log(probability)
        X = np.column_stack([np.ones(len(scale)), data.columns[:, :-1] * scale[:, None]])
        unexplained = log_weight - X @ least_squares(X[sampled], log_weight[sampled])
        outside = np.expm1(log_weight[sampled])
        if log_weight[sampled].std() < 1e-6 or (outside > 1e-6).sum() < 2:
            return None
        outside, unknown = outside * outside.sum() / (outside @ outside), np.isnan(probability)
        if unexplained[sampled].std() < _ROUNDING * log_weight[sampled].std():
            return cls(None, unknown, np.zeros(len(outside)), outside, 0.0)
        unexplained /= unexplained[sampled].std()
        expected = _among_unsampled(unexplained[sampled], X, sizes, sampled, outside)

        given = AreaPosterior(data).typical
        fitted = data.X @ given.beta
        values = (scale * (fitted + given.independent * given.weight * (data.y - fitted)))[sampled]
        slope = np.corrcoef(log_weight[sampled], values)[0, 1] * scale[sampled].mean() / values.std()
        return cls(np.where(unknown, expected, unexplained), unknown, (unexplained - expected)[sampled], outside, slope)

    def prior(self, sd: float) -> tuple[float, float]:
        """Its centre says that the weights go with an area's effect as they go with its whole value."""
        return float(np.clip(self.slope * sd, -1, 1) * sd), _DOUBT * sd

    def effects(self, batch: Batch, data: Measurements, rng: np.random.Generator) -> Array:
        """What the unsampled areas have beyond the batch's `level`, as (draws, those areas)."""
        sampled, slope = data.sampled, batch.beta[:, -1:]
        # An unknown weight is part of an area's effect.
        of_weights = slope * self.residuals * self.unknown.any()
        left = (data.y - batch.level)[:, sampled] + of_weights
        variance = batch.given.independent + np.mean(of_weights**2 @ self.outside) / self.outside.sum()

        # What the line misses under the weights is kept as far as the sample shows it, so a large one needs no line.
        weight = self.outside / (variance + data.noise[sampled])
        precision = weight.sum() + 1 / (_MISSED**2 * (batch.given.independent + batch.given.spatial))
        missed = (left @ weight / precision + rng.standard_normal(len(left)) / np.sqrt(precision))[:, None]

        total = variance * _RATIOS[:, None] ** 2 + data.noise[sampled]
        log_mass = -((left - missed) ** 2 @ (self.outside / total).T + np.log(total) @ self.outside) / 2
        ratio = _RATIOS[np.argmax(log_mass + rng.gumbel(size=log_mass.shape), axis=1), None]
        return missed + ratio * np.sqrt(variance) * rng.standard_normal((len(left), (~sampled).sum()))


def _among_unsampled(values: Array, X: Array, sizes: Array | None, sampled: Array, outside: Array) -> Array:
    """The mean of the sampled areas' `values` in an unsampled area with each area's covariates and size."""
    columns = X if sizes is None else np.column_stack([X, np.log(sizes)])
    columns = columns - np.average(columns[sampled], 0, outside)
    columns = columns / np.maximum(columns[sampled].std(axis=0), 1e-6)
    mean, weighted = np.average(values, weights=outside), columns[sampled].T * outside
    # Where areas were drawn by size, that tells their weights almost exactly, and is hardly held back.
    ridge = np.where(np.arange(columns.shape[1]) < X.shape[1], _RIDGE, _RIDGE / 20)
    return mean + columns @ np.linalg.solve(weighted @ columns[sampled] + np.diag(ridge), weighted @ (values - mean))
