"""The empirical likelihood ratio of one parameter (Berger; Berger and De La Riva Torres), and its result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from samplemodel.core.arrays import Array
from samplemodel.core.errors import ConvexHullError, InputError, Note, require_fraction
from samplemodel.inference.hypotheses import Hypothesis, TestResult, read_hypothesis
from samplemodel.inference.wald import Wald, pool_one
from samplemodel.results.result import Result
from samplemodel.weighted.empirical.reference import Reference
from samplemodel.weighted.empirical.single_designs import SingleStage
from samplemodel.weighted.empirical.solver import Constraints, calibrate, known_totals, solve
from samplemodel.weighted.estimation import WALD_INSTEAD


@dataclass(frozen=True)
class Equation:
    """`totals` gives each PSU's weighted estimating function. The search for its root begins at `start`.

    `scores` are the PSU totals whose variance counts, if they are not `totals` at the root. A root that is not
    `smooth` in the weights, such as a quantile, cannot be jackknifed. The total jumps at each of the `heaps`,
    over a `ramp` of that width below it.
    """

    name: str
    totals: Callable[[float], Array]
    start: float
    step: float
    scores: Array | None = None
    smooth: bool = True
    notes: Sequence[Note] = ()
    heaps: Sequence[float] | Array = ()
    ramp: float = 0.0

    def shown(self, theta: float) -> float:
        """A value on a ramp is that of its heap."""
        return next((float(heap) for heap in self.heaps if abs(heap - theta) <= 2 * self.ramp), theta)

    def root(self, u: Array, target: float, start: float, required: bool = True) -> float:
        """Where the total, with the PSUs reweighted by u, equals `target`."""

        def gap(theta: float) -> float:
            return float(u @ self.totals(theta)) - target

        here = gap(start)
        if here == 0:
            return start
        for reach in self.step * 2.0 ** np.arange(-6, 50):
            for other in (start - reach, start + reach):
                if gap(other) * here <= 0:
                    return float(optimize.brentq(gap, start, other, xtol=1e-13 * self.step, maxiter=500))
        if required:
            raise InputError("The estimating equation has no root: its total never changes sign. Check it, and start=.")
        return np.nan


class Ratio:
    """The estimate, standard error and ratio of one equation, given `known` means and the population's `size`."""

    def __init__(self, stage: SingleStage, equation: Equation, known: dict[str, float], size: float | None) -> None:
        self.stage, self.equation = stage, equation
        totals, names = _known_totals(stage, known, size)
        self.u = calibrate(Constraints.strata(stage.stratum).adding(totals), names).u
        self.constraints = self._penalised(Constraints.strata(stage.stratum, stage.q_stratum), totals)
        self.best = calibrate(self.constraints, names)
        self.estimate = equation.root(self.u, 0.0, equation.start)
        self.centre = equation.root(1 + stage.q * (self.best.u - 1), 0.0, self.estimate)

    def _scores(self) -> Array:
        """The PSUs' part in the error of the estimating equation, as one column."""
        if self.stage.psus is None:
            return self.constraints.residuals((self.stage.q * self.equation.totals(self.estimate))[:, None])
        scores = self.equation.totals(self.estimate) if self.equation.scores is None else self.equation.scores
        return self.constraints.adjusted(scores[:, None])

    @cached_property
    def reference(self) -> Reference:
        return Reference.plain() if self.stage.psus is None else Reference.of(self.stage.psus, self._scores())

    @cached_property
    def se(self) -> float:
        psus = self.stage.psus
        deviations = self._scores() if psus is None else psus.deviations(self._scores(), merge=True)
        return self.inverted(float(np.linalg.norm(deviations)))

    def inverted(self, sd: float) -> float:
        """Woodruff's device: the estimate's error, from the error `sd` of its equation. It suits a quantile too."""
        ends = [self.equation.root(self.u, sign * sd, self.estimate, required=False) for sign in (-1, 1)]
        return abs(self.equation.shown(ends[1]) - self.equation.shown(ends[0])) / 2

    def _penalised(self, constraints: Constraints, totals: Array) -> Constraints:
        """Equations (12) and (13); without the Rao-Hartley-Cochran design q is 1."""
        return constraints.adding(totals * self.stage.q[:, None], (self.stage.q - 1) @ totals)

    def at(self, theta: float) -> float:
        dual = solve(self._penalised(self.constraints, self.equation.totals(theta)[:, None]))
        return np.inf if dual is None else max(dual.deviance - self.best.deviance, 0.0)

    def end(self, sign: int, level: float) -> float:
        """One end of the interval."""
        critical = self.reference.critical(0, level)
        if not critical > 0:
            return self.centre

        def excess(distance: float) -> float:
            ratio = min(self.at(self.centre + sign * distance), 1e4 + 2 * critical) if distance else 0.0
            return float(ratio**0.5 - critical**0.5)

        step = self.se if self.se > 0 else 1e-3 * self.equation.step
        tolerance = min(1e-8 * step, self.equation.ramp / 100 or np.inf)
        for reach in step * 1.2 * critical**0.5 * 2.0 ** np.arange(50):
            if excess(reach) > 0:
                return float(self.centre + sign * optimize.brentq(excess, 0, reach, xtol=tolerance, maxiter=500))
        return sign * np.inf


def _known_totals(stage: SingleStage, known: dict[str, float], size: float | None) -> tuple[Array, list[str]]:
    """PSU totals that must sum to zero, and their names."""
    gaps = {name: stage.numbers(name) - mean for name, mean in known.items()}
    columns = [(stage.totals(gap), stage.totals(np.abs(gap))) for gap in gaps.values()]
    names = list(known)
    if size is not None:
        if not len(stage.weight) <= size < np.inf:
            raise InputError(f"population_size must be at least the sample's size, not {size!r}.")
        columns.append((stage.totals(np.ones(len(stage.weight))) - size * stage.share, size * stage.share))
        names.append("population_size")
    stacked: Array = np.array(columns).reshape(len(columns), 2, len(stage.share)).T
    return known_totals(stacked[:, 0], stacked[:, 1], stage.stratum), names


class SingleStageResult(Result):
    """One parameter, with its empirical likelihood interval and test; or Wald's, under replicates or imputations."""

    method, title = "el", "Empirical likelihood"

    def __init__(
        self, ratio: Ratio, wald: Wald | None, freedom: float, facts: dict[str, str], notes: Sequence[Note]
    ) -> None:
        self._ratio, self._wald, self._freedom = ratio, wald, freedom
        self.facts, self.notes = facts, tuple(dict.fromkeys(notes))

    def _pooled(self, parts: Sequence["SingleStageResult"]) -> "SingleStageResult":
        rows = [part.summary().iloc[0] for part in parts]
        each = [(row["estimate"], row["se"], part._freedom) for row, part in zip(rows, parts, strict=True)]
        wald = pool_one(self._ratio.equation.name, each)
        return SingleStageResult(self._ratio, wald, self._freedom, self.facts, [*self.notes, WALD_INSTEAD])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The `estimate`, its `se`, and the interval at `level` from `lower` to `upper`.

        Returns
        -------
        pandas.DataFrame
            One row.
        """
        if self._wald is not None:
            return self._wald.table(level)
        require_fraction("level", level)
        ratio = self._ratio
        estimate, lower, upper = map(ratio.equation.shown, (ratio.estimate, ratio.end(-1, level), ratio.end(1, level)))
        columns = {"estimate": estimate, "se": ratio.se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index([ratio.equation.name], name="parameter"))

    def test(self, hypothesis: Hypothesis | float) -> TestResult:
        """The test of a value. `hypothesis` is a number, or `{name: value}`.

        Returns
        -------
        TestResult
            The statistic and its p-value.
        """
        name = self._ratio.equation.name
        named: Any = hypothesis if isinstance(hypothesis, Mapping | Sequence) else {name: hypothesis}
        if self._wald is not None:
            return self._wald.test(named)
        at, values = read_hypothesis(named, [name])
        value, ramp = float(values[0]), self._ratio.equation.ramp
        statistic = self._ratio.at(float(np.clip(self._ratio.centre, value - ramp, value)))
        if np.isinf(statistic):
            raise ConvexHullError(
                "The value lies outside the convex hull of the sample: no positive weights reproduce it. "
                "It is rejected at every level, but has no statistic."
            )
        return self._ratio.reference.test(statistic, at)
