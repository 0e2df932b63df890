"""Estimates with a covariance matrix: their intervals, the delta method, and Rubin's rules."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from samplemodel.core.arrays import Array
from samplemodel.core.errors import require_fraction
from samplemodel.inference.estimates import ANYWHERE, POSITIVE, SHARE, Bounds, Estimates
from samplemodel.inference.leverage import Freedom

# The step of a numerical derivative, in standard errors.
_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Pooling:
    """How many imputations were pooled, and the degrees of freedom that complete data would have.

    Where those are a quantity's `own`, Barnard and Rubin's rule takes the design's. What the quantity has fewer is
    added as Satterthwaite would, since their rule leaves next to none of a few.
    """

    count: int
    complete_freedom: Array
    own: Freedom | None = None

    def freedom(self, deviations: Array) -> Array:
        """Barnard and Rubin's degrees of freedom. The last `count` rows hold the spread between imputations."""
        complete = self.complete_freedom
        design = self.own.design if self.own else complete
        with np.errstate(all="ignore"):
            missing = np.nan_to_num((deviations[-self.count :] ** 2).sum(axis=0) / (deviations**2).sum(axis=0))
            observed = (1 - 2 / (design + 3)) * design * (1 - missing)
            fewer = (1 - missing) ** 2 * (1 / complete - 1 / design)
            return np.maximum(1 / (missing**2 / (self.count - 1) + 1 / observed + fewer), 1)


@dataclass(frozen=True, eq=False)
class Wald(Estimates):
    """`positive` marks the variances, and `shares` says that every quantity lies between 0 and 1.

    The covariance is kept as the cross-products of the rows of `deviations`. Contrasts of strongly correlated
    parameters then lose half as many digits. A column of NaN is an unknown standard error. With `own_freedom`, each
    derived quantity gets degrees of freedom of its own.
    """

    names: tuple[str, ...]
    estimate: Array
    deviations: Array
    freedom: Array
    positive: Array
    shares: bool = False
    pooling: Pooling | None = None
    own_freedom: Freedom | None = None

    @property
    def covariance(self) -> Array:
        return self.deviations.T @ self.deviations

    @property
    def se(self) -> Array:
        return np.linalg.norm(self.deviations, axis=0)

    def interval(self, level: float) -> tuple[Array, Array]:
        """Student's t intervals: for a variance on the log scale, and for a share on the logit scale.

        On those scales the upper arm is at most twice the plain one. For a variance the cap binds only when the
        standard error exceeds about 0.6 of the estimate, where the log scale explodes.
        """
        require_fraction("level", level)
        estimate, arm = self.estimate, special.stdtrit(self.freedom, (1 + level) / 2) * self.se
        with np.errstate(all="ignore"):
            if self.shares:
                centre, reach = special.logit(estimate), arm / (estimate * (1 - estimate))
                cap = np.minimum(estimate + 2 * arm, 1)
                return special.expit(centre - reach), np.fmin(special.expit(centre + reach), cap)
            factor = np.exp(arm / estimate)
            lower = np.where(self.positive, np.nan_to_num(estimate / factor), estimate - arm)
            return lower, np.where(self.positive, np.fmin(estimate * factor, estimate + 2 * arm), estimate + arm)

    def linear(self, matrix: Array, names: Sequence[str], constant: Array | float = 0.0) -> "Wald":
        known = np.isfinite(self.se)
        deviations = self.deviations[:, known] @ matrix[:, known].T
        return self._derived(names, matrix @ self.estimate + constant, deviations, matrix)

    def transform(self, function: Callable[[Array], Array], names: Sequence[str], bounds: Bounds = ANYWHERE) -> "Wald":
        """The delta method.

        Slopes are taken along the principal axes of the estimates' error. A step along one of these stays among
        likely values however strongly the parameters are correlated, which a step in one parameter would not.
        """
        se, centre = self.se, function(self.estimate)
        varying = se > 0
        loadings, lengths, directions = np.linalg.svd(self.deviations[:, varying] / se[varying], full_matrices=False)
        axes = np.zeros((len(lengths), len(se)))
        axes[:, varying] = _STEP * lengths[:, None] * directions * se[varying]
        slopes = [(function(self.estimate + axis) - function(self.estimate - axis)) / (2 * _STEP) for axis in axes]
        deviations = loadings @ np.reshape(slopes, (len(axes), len(centre)))

        steps = _STEP * np.where(varying, se, np.abs(self.estimate) + 1)
        changes = np.column_stack([function(self.estimate + nudge) - centre for nudge in np.diag(steps)])
        derived = self._derived(names, centre, deviations, changes / steps)
        return replace(derived, positive=np.full(len(names), bounds == POSITIVE), shares=bounds == SHARE)

    def with_added_error(self, deviations: Array) -> "Wald":
        stacked = np.vstack([deviations, self.deviations])
        return replace(
            self, deviations=stacked, freedom=self.pooling.freedom(stacked) if self.pooling else self.freedom
        )

    def with_unknown_errors_as_zero(self) -> "Wald":
        return replace(self, deviations=np.where(np.isfinite(self.se), self.deviations, 0.0))

    def _derived(self, names: Sequence[str], estimate: Array, deviations: Array, slopes: Array) -> "Wald":
        """New quantities, with these `slopes` (quantities, parameters)."""
        depends, own = slopes != 0, self.own_freedom and self.own_freedom.of(slopes)
        deviations[:, depends[:, ~np.isfinite(self.se)].any(axis=1)] = np.nan
        complete = self.pooling.complete_freedom if self.pooling else self.freedom
        freedom = own.values if own else np.array([complete[row].min(initial=complete.max()) for row in depends])
        pooling = Pooling(self.pooling.count, freedom, own) if self.pooling else None
        freedom = pooling.freedom(deviations) if pooling else freedom
        return Wald(tuple(names), estimate, deviations, freedom, np.zeros(len(names), dtype=bool), False, pooling, own)

    @property
    def joint_freedom(self) -> float:
        """Less what imputations cost any one quantity, but enough for a test wherever the design's are."""
        if self.own_freedom is None:
            return super().joint_freedom
        own = self.own_freedom
        joint = 1 / (1 / own.joint + np.max(1 / self.freedom - 1 / own.values))
        return max(float(joint), min(len(self.names), own.design))


def pool(parts: Sequence[Wald]) -> Wald:
    """Rubin's rules, with Barnard and Rubin's degrees of freedom for each parameter and anything derived later."""
    first, count = parts[0], len(parts)
    if count == 1:
        return first
    estimates = np.array([part.estimate for part in parts])
    between = (estimates - estimates.mean(axis=0)) * np.sqrt((1 + 1 / count) / (count - 1))
    total = np.vstack([*(part.deviations / count**0.5 for part in parts), between])
    complete = first.freedom if first.own_freedom else np.min([part.freedom for part in parts], axis=0)
    pooling = Pooling(count, complete, first.own_freedom)
    return replace(
        first, estimate=estimates.mean(axis=0), deviations=total, freedom=pooling.freedom(total), pooling=pooling
    )


def pool_one(name: str, parts: Iterable[tuple[float, float, float]]) -> Wald:
    """The same for one quantity, from its estimate, error and degrees of freedom in each imputation."""
    return pool([Wald((name,), np.r_[value], np.c_[se], np.r_[float(df)], np.r_[False]) for value, se, df in parts])
