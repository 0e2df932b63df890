"""Thresholds that are not one number: a column with a line for each row, or a share of the median."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError


@dataclass(frozen=True)
class Relative:
    """A threshold at a share of the whole population's median. Intervals allow for that median being uncertain.

    Parameters
    ----------
    share
        Such as 0.6, for the European at-risk-of-poverty line.

    Examples
    --------
    >>> import pandas as pd
    >>> from samplemodel import direct
    >>> direct("income", pd.DataFrame({"income": range(1, 101)}), threshold=Relative(0.6)).summary().estimate.tolist()
    [0.3]
    """

    share: float

    def __post_init__(self) -> None:
        if isinstance(self.share, bool) or not isinstance(self.share, Real) or not 0 < self.share <= 10:
            raise InputError(f"Relative takes a share of the median, such as 0.6 for 60%, not {self.share!r}.")

    def __repr__(self) -> str:
        return f"Relative({self.share:g})"

    def __str__(self) -> str:
        return f"{100 * self.share:g}% of the median"


def over_lines(y: Array, lines: Array) -> Array:
    """y/line, so that every line is at 1. A simulated median may fall to 0 or below, which leaves nobody poor."""
    return np.divide(y, lines, out=np.ones(np.broadcast_shapes(y.shape, lines.shape)), where=lines > 0)
