"""Estimates with their uncertainty: all that inference after a fit needs to know about the method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError
from samplemodel.inference.hypotheses import Hypothesis, TestResult, read_restrictions

Bounds = tuple[float, float]
ANYWHERE, POSITIVE, SHARE = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)


class Estimates(ABC):
    """Named quantities and their joint uncertainty, as a covariance matrix (`Wald`) or as draws (`JointDraws`).

    Attributes
    ----------
    names
        A label for each quantity.
    estimate
        The point estimates.
    freedom
        Each quantity's degrees of freedom, which are infinite for draws.
    """

    names: tuple[str, ...]
    estimate: Array
    freedom: Array

    @property
    @abstractmethod
    def covariance(self) -> Array: ...

    @property
    @abstractmethod
    def se(self) -> Array: ...

    @abstractmethod
    def interval(self, level: float) -> tuple[Array, Array]:
        """The lower and the upper ends."""

    @abstractmethod
    def linear(self, matrix: Array, names: Sequence[str], constant: Array | float = 0.0) -> "Estimates":
        """The estimates of `matrix @ parameters + constant`."""

    @abstractmethod
    def transform(
        self, function: Callable[[Array], Array], names: Sequence[str], bounds: Bounds = ANYWHERE
    ) -> "Estimates":
        """The estimates of a smooth function of one vector of parameters. `bounds` is its range."""

    @abstractmethod
    def with_added_error(self, deviations: Array) -> "Estimates":
        """The same estimates with a further, independent error, whose covariance is the rows' cross-products."""

    def thinned(self, most: int) -> "Estimates":
        """The same estimates, such that `transform` calls a costly function at most about `most` times."""
        return self

    def with_unknown_errors_as_zero(self) -> "Estimates":
        """The same estimates, in which one without a standard error, as on a boundary, counts as known."""
        return self

    def table(self, level: float) -> pd.DataFrame:
        """A row for each quantity, with its `estimate`, `se`, and the interval from `lower` to `upper`."""
        lower, upper = self.interval(level)
        columns = {"estimate": self.estimate, "se": self.se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(self.names, name="parameter"))

    def table_with_tests(self, level: float) -> pd.DataFrame:
        """`table`, with each estimate over its error as `statistic`, its `df`, and the two-sided `p_value`."""
        return self.table(level).assign(statistic=self.standardised, df=self.freedom, p_value=self.p_values())

    @property
    def standardised(self) -> Array:
        with np.errstate(all="ignore"):
            return self.estimate / self.se

    def p_values(self) -> Array:
        """Two-sided, of each quantity against zero."""
        return 2 * special.stdtr(self.freedom, -np.abs(self.standardised))

    def test(self, hypothesis: Hypothesis) -> TestResult:
        """Test a hypothesis about these quantities, in any form that `read_restrictions` takes."""
        restrictions = read_restrictions(hypothesis, self.names)
        return self.linear(restrictions.matrix, restrictions.labels, -restrictions.values).test_all_zero()

    @property
    def joint_freedom(self) -> float:
        """The degrees of freedom for a test of all the quantities."""
        return float(self.freedom.min())

    def test_all_zero(self) -> TestResult:
        """Wald's statistic, referred to F with Korn and Graubard's adjustment for the degrees of freedom.

        With infinite degrees of freedom that is the chi-squared distribution.
        """
        count, freedom = len(self.names), self.joint_freedom
        with np.errstate(all="ignore"):
            correlation = self.covariance / np.outer(self.se, self.se)
        if count > freedom or not np.isfinite(correlation).all() or np.linalg.eigvalsh(correlation)[0] < 1e-10:
            raise InputError(
                "These parameters have no full-rank covariance matrix in this design. Test fewer at once, and leave "
                "out any restriction that follows from the others."
            )
        statistic = float(self.standardised @ np.linalg.solve(correlation, self.standardised))
        if count == 1:
            return TestResult(statistic, 1, float(self.p_values()[0]))
        if np.isinf(freedom):
            return TestResult(statistic, count, float(special.chdtrc(count, statistic)))
        rest = freedom - count + 1
        return TestResult(statistic, count, float(special.fdtrc(count, rest, statistic * rest / freedom / count)))
