"""Profile empirical likelihood intervals and tests, for as many estimating equations as parameters."""

import itertools
from typing import Protocol

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.errors import ConvergenceError, ConvexHullError
from samplemodel.core.optimise import jacobian, maximise
from samplemodel.weighted.empirical.solver import Constraints, Dual, solve

_MOST_STAGES = 150


class Equations(Protocol):
    def values(self, theta: Array) -> Array:
        """The weighted estimating functions of each PSU."""

    def root(self, u: Array) -> tuple[Array, Array]:
        """The solution when PSUs are reweighted by u, and its derivative in u as (PSUs, parameters)."""

    def parameter(self, u: Array, position: int) -> tuple[float, Array]:
        """The same for one parameter alone."""


class ProfileRatio:
    def __init__(self, equations: Equations, constraints: Constraints, best: Dual) -> None:
        self.equations, self.constraints, self.best = equations, constraints, best
        self.estimate, self.influence = equations.root(best.u)
        self.residuals = constraints.residuals(self.influence, best.u**2) * best.u[:, None]
        self.se = np.linalg.norm(self.residuals, axis=0)

    @property
    def uncentred(self) -> Array:
        """`residuals` with their strata's means put back, as a rule for lonely PSUs needs."""
        means = self.constraints.adjusted(self.influence, self.best.u**2) - self.residuals / self.best.u[:, None]
        return self.residuals + means

    def interval(self, position: int, critical: float) -> list[float]:
        """The values at which the ratio reaches `critical`."""
        if not (self.se[position] > 0 and critical > 0):
            return [self.estimate[position]] * 2
        return [self._end(position, sign, critical) for sign in (-1, 1)]

    def _end(self, position: int, sign: int, critical: float) -> float:
        """The parameter's extreme over the convex set of weights whose ratio is at most `critical`.

        Frank and Wolfe's method: move towards the weights that are best for the linearised parameter. Every step
        stays inside the set, so the convex hull is never a concern.
        """
        u, value, influence = self.best.u, self.estimate[position], self.influence[:, position]
        dual, tilt, scale = self.best, critical**0.5, sign / self.se[position]
        for _ in range(500):
            dual, tilt = self._tilted(influence * scale, critical, dual, tilt)
            step = dual.u - u
            gain = float(step @ influence) * scale
            if gain < 3e-6:
                return float(value + gain / scale)
            for _ in range(40):
                reached, slopes = self.equations.parameter(u + step, position)
                if (reached - value) * scale > 0.3 * gain:
                    break
                step, gain = step / 2, gain / 2
            u, value, influence = u + step, reached, slopes
        raise ConvergenceError(
            "A profile interval did not converge. Merge rare categories, or pass replication=Bootstrap()."
        )

    def _tilted(self, direction: Array, critical: float, start: Dual, tilt: float) -> tuple[Dual, float]:
        """Maximise u·direction at a ratio of `critical`: Newton's method on the ratio's root, kept in a bracket."""
        low, high = 0.0, np.inf
        for _ in range(100):
            dual = solve(self.constraints, 1 - tilt * direction, start)
            if dual is None:
                high, tilt = tilt, (low + tilt) / 2
                continue
            start, ratio = dual, max(dual.deviance - self.best.deviance, 1e-300)
            if abs(ratio - critical) < 1e-6:
                break
            low, high = (tilt, high) if ratio < critical else (low, tilt)
            spread = float(np.sum((self.constraints.residuals(direction[:, None], dual.u**2)[:, 0] * dual.u) ** 2))
            tilt += (critical**0.5 - ratio**0.5) * ratio**0.5 / max(tilt * spread, 1e-300)
            if not low < tilt < min(high, 1e3 * (low + 1)):
                tilt = (low + high) / 2 if np.isfinite(high) else 4 * low
        return start, tilt

    def statistic(self, at: Array, values: Array, equations: Array) -> float:
        """The ratio at theta[at] = values, minimised over the other parameters among the first `equations`.

        The hypothesis is approached in stages from the estimate, so that each search starts inside the convex hull.
        """
        free = np.setdiff1d(equations, at)
        covariance = self.residuals.T @ self.residuals
        follow = np.linalg.lstsq(covariance[np.ix_(at, at)], covariance[np.ix_(at, free)])[0]
        theta, done, stride, ratio = self.estimate.copy(), 0.0, 1.0, 0.0
        stages = itertools.count()
        while done < 1:
            if next(stages) > _MOST_STAGES:
                raise ConvergenceError(
                    "A profile test did not converge. Merge rare categories, or pass leverage=True for Wald's test."
                )
            stride = min(stride, 1 - done)
            trial, move = theta.copy(), stride * (values - self.estimate[at])
            trial[at] += move
            trial[free] += move @ follow
            found = self._minimise(trial, free, equations)
            if found is None:
                stride /= 2
                if stride < 1e-3 * max(done, 1e-6):
                    raise ConvexHullError(
                        "The hypothesis lies outside the convex hull of the estimating functions: no positive weights "
                        "satisfy it. It is rejected at every level, but has no statistic."
                    )
                continue
            moved = found[1][free] - theta[free]
            if len(at) == 1 and move[0]:
                follow = moved[None] / move[0]
            (ratio, theta), done, stride = found, done + stride, stride * 1.5
        return max(ratio, 0.0)

    def _minimise(self, start: Array, free: Array, equations: Array) -> tuple[float, Array] | None:
        def place(point: Array) -> Array:
            theta = start.copy()
            theta[free] += point * self.se[free]
            return theta

        def objective(point: Array) -> tuple[float, Array]:
            dual = solve(self.constraints.adding(self.equations.values(place(point))[:, equations]))
            if dual is None or not len(point):
                return -np.inf if dual is None else (self.best.deviance - dual.deviance) / 2, np.zeros(len(point))
            multipliers = dual.multipliers[-len(equations) :]
            # The envelope theorem; the differences are exact for quadratic estimating functions.
            slope = jacobian(
                lambda p: dual.u @ self.equations.values(place(p))[:, equations] @ multipliers, point, 0.01
            )
            return (self.best.deviance - dual.deviance) / 2, -slope

        value = objective(np.zeros(len(free)))[0]
        if not np.isfinite(value) or not len(free):
            return (-2 * value, start) if np.isfinite(value) else None
        optimum = maximise(objective, np.zeros(len(free)), 1e-9)
        return (-2 * optimum.value, place(optimum.point)) if optimum.converged else None
