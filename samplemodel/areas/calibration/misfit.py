"""The law of the model's error in each area, given the gaps between the weighted sample and the model.

An area's indicator is the model's, plus (δ + v) times a scale that vanishes at the indicator's bounds. δ is common to
all areas and has a flat prior; v is the area's own, from N(0, A). A sampled area's gap measures δ + v with noise, as in
Fay and Herriot's model. If the sample has noise η beyond the model's, the model's estimate has followed a share g of
it: the gap holds (1 - g) η, and the correction must also take back g η.
"""

from dataclasses import dataclass

import numpy as np

from samplemodel.areas.calibration.evidence import Evidence
from samplemodel.areas.simulation.tasks import Tasks
from samplemodel.core.arrays import Array
from samplemodel.population.indicators.base import Average, Indicator

# An area's scale is taken this far towards the typical area's, so that one at a bound can leave it.
_TOWARDS_TYPICAL = 0.05
# Of √A, in multiples of its largest value.
_GRID = np.linspace(0, 1, 101)[1:, None] ** 2


def scale_at(values: Array, typical: Array, bounds: tuple[float, float]) -> Array:
    """How large an error is to be expected at these values of the indicator, up to a factor."""
    (low, high), values = bounds, values + _TOWARDS_TYPICAL * (typical - values)
    if np.isinf(low):
        return np.ones_like(values)
    above = np.maximum(values - low, 1e-12)
    return above if np.isinf(high) else np.sqrt(above * np.maximum(high - values, 1e-12))


@dataclass(frozen=True, eq=False)
class Errors:
    """Under one imputation, in units of the scale, and with categories along the first axis.

    `common`, `variance` and `of_psus` are draws of δ, of A, and of the error that unsampled clusters share because
    the sampled ones lie in few PSUs. They are (categories, draws, 1). The rest is (categories, 1, groups): the
    `gap` with the variance of its `noise`, which is infinite without a sample; the variance of g η as `taken`; and
    its covariance with the gap as `shared`. `typical` is the indicator's mean.
    """

    common: Array
    variance: Array
    of_psus: Array
    gap: Array
    noise: Array
    taken: Array
    shared: Array
    typical: Array

    @classmethod
    def fit(
        cls,
        evidence: Evidence,
        indicator: Indicator,
        place: Array,
        draws: int,
        psu_variance: Array,
        rng: np.random.Generator,
    ) -> "Errors":
        """`place` locates each group in the `evidence`, or is -1."""
        typical = np.average(evidence.expected, 1, evidence.effective, keepdims=True)
        scale = scale_at(evidence.expected, typical, indicator.bounds)
        gap, own = evidence.gap / scale, evidence.noise / scale**2
        # A Gini coefficient of one unit is 0 in every sample, and so says nothing.
        telling = np.isfinite(gap) & np.isfinite(own) & ((own > 0) | isinstance(indicator, Average))
        telling &= (telling & (own > 0)).any(axis=1, keepdims=True)
        gap, own = np.where(telling, gap, 0), np.where(telling, own, 0)

        # A group's own variance rests on the same few units as its gap, so half of it is taken from all groups.
        pooled = np.sum(own * evidence.effective, 1, keepdims=True) / np.maximum(telling.sum(1, keepdims=True), 1)
        model_noise, followed = (own + pooled / evidence.effective) / 2, np.nan_to_num(evidence.followed)
        extra = np.nan_to_num(evidence.excess(scale)) * model_noise
        noise = np.where(telling, model_noise * np.nan_to_num(evidence.gap_share) + (1 - followed) ** 2 * extra, np.inf)
        taken, shared = followed**2 * extra, followed * (1 - followed) * extra

        common, variance = np.zeros((2, len(gap), draws, 1))
        for k in np.flatnonzero(telling.any(axis=1)):
            used = telling[k]
            model_error = np.sqrt(np.median((model_noise * np.maximum(followed, 0.05))[k, used]))
            bearing = evidence.weight * scale[k] if isinstance(indicator, Average) else 1 / noise[k]
            variance[k] = _variance(gap[k, used], noise[k, used], model_error, draws, rng)
            common[k] = _common(gap[k, used], noise[k, used], shared[k, used], bearing[used], variance[k], rng)
        psu_sd = np.sqrt(psu_variance) / scale_at(typical, typical, indicator.bounds)
        of_psus = psu_sd[:, None] * rng.standard_normal(common.shape)

        def by_group(values: Array, otherwise: float = 0.0) -> Array:
            return np.where(place >= 0, values[:, place], otherwise)[:, None]

        of_groups = by_group(gap), by_group(noise, np.inf), by_group(taken), by_group(shared)
        return cls(common, variance, of_psus, *of_groups, typical[:, None])

    def draw(self, groups: Array, rng: np.random.Generator) -> Array:
        """δ + v - g η given the gap, as (categories, draws, groups)."""
        gap, noise, taken, shared = (each[..., groups] for each in (self.gap, self.noise, self.taken, self.shared))
        pull = (self.variance - shared) / (self.variance + noise)
        sd = np.sqrt(np.maximum(self.variance + taken - pull * (self.variance - shared), 0))
        return self.common + pull * (gap - self.common) + sd * rng.standard_normal(sd.shape)


def _variance(gap: Array, noise: Array, model_error: float, draws: int, rng: np.random.Generator) -> Array:
    """Draws of A, as a column. √A is half-Cauchy, with the model's own typical error as its median."""
    sd = _GRID * 3 * np.sqrt(np.mean(gap**2) + np.mean(noise))
    precision = 1 / (sd**2 + noise)
    total = precision.sum(axis=1, keepdims=True)
    centre = (precision * gap).sum(axis=1, keepdims=True) / total
    log_likelihood = (np.sum(np.log(precision) - precision * (gap - centre) ** 2, 1, keepdims=True) - np.log(total)) / 2
    # The grid's steps grow as the root of its values.
    log_mass = (log_likelihood - np.log1p((sd / model_error) ** 2) + np.log(sd) / 2).ravel()
    mass = np.exp(log_mass - log_mass.max())
    return sd[rng.choice(len(mass), draws, p=mass / mass.sum())] ** 2


def _common(
    gap: Array, noise: Array, shared: Array, bearing: Array, variance: Array, rng: np.random.Generator
) -> Array:
    """Draws of δ given those of A. `bearing` is each group's weight in the whole population's figure.

    δ takes up what shrinkage leaves of the gaps, so that under those weights the corrections add up to the gaps.
    """
    values, draw = np.unique(variance, return_inverse=True)
    total = values[:, None] + noise
    share = bearing * (noise + shared) / total
    share /= share.sum(axis=1, keepdims=True)
    centre, sd = (
        each[draw.reshape(variance.shape)] for each in (share @ gap, np.sqrt(np.sum(share**2 * total, axis=1)))
    )
    return centre + sd * rng.standard_normal(variance.shape)


@dataclass(frozen=True, eq=False)
class Misfit:
    """The `errors` of each imputation in turn.

    `unseen` is the share of each group's people that was not sampled, and `outside` that of its clusters.
    """

    errors: list[Errors]
    indicator: Indicator
    unseen: Array
    outside: Array
    tasks: Tasks

    def added_to(self, values: Array, groups: Array) -> Array:
        """The model's draws for these groups, corrected. They are (draws, groups), after any axis of categories."""
        rng, (low, high), parts = self.tasks.generator(6, int(groups[0])), self.indicator.bounds, []
        for errors, part in zip(self.errors, np.split(values, len(self.errors), axis=-2), strict=True):
            error = errors.draw(groups, rng) * self.unseen[groups] + errors.of_psus * self.outside[groups]
            move = error * scale_at(part, errors.typical, (low, high))
            if self.indicator.categories:
                # Making the shares add up will take the part p of a category's variance away again.
                mean, share = move.mean(axis=1, keepdims=True), part.mean(axis=1, keepdims=True)
                move = mean + (move - mean) / np.sqrt(np.maximum(1 - share, _TOWARDS_TYPICAL))
            parts.append(part + move.reshape(part.shape))
        # Negative incomes can put the model's own gap above 1.
        moved = np.clip(np.concatenate(parts, axis=-2), np.minimum(low, values), np.maximum(high, values))
        return moved / moved.sum(axis=0) if self.indicator.categories else moved
