"""The formula of the residual spread: log σ is a sum of fixed terms, and perhaps an effect for each cluster."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, listing
from samplemodel.survey.formula import Formula, parse_formula
from samplemodel.survey.level import Level
from samplemodel.survey.matrices import Matrix, as_variable, build_matrix, require_full_rank

INTERCEPT = "sigma: Intercept"
_EXAMPLE = "as in '~ x + (1 | area)'"
# The parser wants a response and a random term, for which this name stands in.
_STAND_IN = "(none)"


def parse_spread(text: str) -> Formula:
    if not isinstance(text, str) or not (right := text.strip().removeprefix("sigma").strip()).startswith("~"):
        raise InputError(f"sigma must be a formula without a response, {_EXAMPLE}, not {text!r}.")
    formula = parse_formula(f"`{_STAND_IN}` {right} + (1 | `{_STAND_IN}`)")
    formula = replace(formula, text=right, random=tuple(term for term in formula.random if term.name != _STAND_IN))
    if formula.offset or len(formula.random) > 1 or any(term.blocks != ("1 + 1",) for term in formula.random):
        raise InputError(f"sigma takes fixed terms and one random intercept, {_EXAMPLE}, and no slope or offset.")
    return formula


def spread_columns(text: str | None) -> list[str]:
    """The covariates that `sigma=` reads."""
    return [] if text is None else parse_spread(text).covariates


@dataclass(frozen=True, eq=False)
class Spread:
    """`W` has the sample's fixed terms, without the intercept. `level` names the clusters that have effects."""

    matrix: Matrix
    W: Array
    level: str | None

    @classmethod
    def read(cls, text: str | None, table: pd.DataFrame, levels: Sequence[Level]) -> "Spread | None":
        """None if the spread is constant."""
        if text is None:
            return None
        formula = parse_spread(text)
        typed = pd.DataFrame({name: as_variable(table[name], formula) for name in formula.covariates}, table.index)
        matrix = build_matrix(formula, formula.fixed, typed)
        if matrix.names[:1] != ("Intercept",):
            raise InputError(f"sigma needs its intercept. Write it {_EXAMPLE}.")
        require_full_rank(matrix.values, matrix.names, "sigma")
        level, names = formula.random[0].name if formula.random else None, [each.name for each in levels]
        if level is not None and level not in names:
            raise InputError(f"sigma has an effect for {level}, and the model's clusters are {listing(names)}.")
        return cls(matrix, matrix.values[:, 1:], level) if level or len(matrix.names) > 1 else None

    @property
    def formula(self) -> Formula:
        return self.matrix.formula

    @property
    def coefficients(self) -> list[str]:
        """The names of those of `W`."""
        return [f"sigma: {name}" for name in self.matrix.names[1:]]

    @property
    def variance(self) -> str:
        """The name of the effects' variance."""
        return f"var(sigma: {self.level})"

    @property
    def parameters(self) -> list[str]:
        return [INTERCEPT, *self.coefficients, *[self.variance] * bool(self.level)]

    def on(self, table: pd.DataFrame, varying: Sequence[str] = ()) -> Array:
        """`W` for a frame. Beyond the sample's range a term stays at its end, or σ could grow without limit."""
        return np.clip(self.matrix.on(table, varying)[:, 1:], self.W.min(axis=0), self.W.max(axis=0))

    def for_imputation(self, table: pd.DataFrame) -> "Spread":
        return replace(self, W=self.matrix.on(table)[:, 1:])
