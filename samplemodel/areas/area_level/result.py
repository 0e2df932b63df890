"""A fitted area-level model, and its predictions."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from samplemodel.areas.area_level.bayes import Bayes
from samplemodel.areas.area_level.reml import Reml
from samplemodel.areas.area_level.solution import Solution
from samplemodel.areas.area_level.table import AreaTable, DirectTable
from samplemodel.areas.benchmark import read_benchmark
from samplemodel.areas.draws import AreaDraws
from samplemodel.areas.groups import Groups, group_rows
from samplemodel.areas.prediction import Prediction
from samplemodel.core import limits
from samplemodel.core.arrays import Array, scatter_sum
from samplemodel.core.errors import InputError, Note, announce, require_choice, require_count, require_fraction
from samplemodel.core.machine import single_threaded_blas
from samplemodel.core.references import AREA_LEVEL
from samplemodel.core.steps import Step, literal
from samplemodel.population.question import By
from samplemodel.results.result import Result
from samplemodel.survey.neighbours import Neighbours

T = TypeVar("T")
_METHODS: dict[str, type[Bayes] | type[Reml]] = {"bayes": Bayes, "reml": Reml}


class FayHerriot(Result):
    """The result of `fay_herriot`. `summary` gives the parameters, and `predict` the areas.

    Parameters
    ----------
    direct, neighbours, method, draws, seed, is_total
        What `fay_herriot` or `small_areas` read and was given. Call those, and not this class.
    """

    title = "Area-level model"

    def __init__(
        self,
        direct: DirectTable,
        neighbours: Neighbours | None,
        method: str,
        draws: int,
        seed: int,
        is_total: bool = False,
    ) -> None:
        areas, sampled = direct.areas, direct.sampled
        require_choice("method", method, _METHODS)
        require_count("draws", draws, 10)
        require_count("seed", seed, 0)
        limits.require_within(draws * len(sampled), limits.STORED_VALUES, "Areas times draws", "Use fewer draws.")
        pairs, _, of_map = neighbours.among(areas.labels) if neighbours else (None, 0, [])
        with single_threaded_blas():
            self._solution = solution = _METHODS[method](direct, pairs, draws, seed)
        self._direct, self._count, self._is_total, self.seed, self.method = direct, draws, is_total, seed, method

        smoothed = direct.effective is not None
        self.facts = {
            "Formula": areas.formula.text,
            "Data": f"{len(sampled):,} areas ({areas.labels.name}), of which {sampled.sum():,} have a direct estimate",
            "Sampling variances": "smoothed" if smoothed else "taken as known",
            **({} if pairs is None else {"Neighbours": f"{len(pairs):,} pairs"}),
            **solution.facts,
        }
        self.notes = (*areas.notes, *direct.notes, *of_map, *solution.notes, *self._assumptions())
        text = (
            f"We fitted the area-level model {literal(areas.formula.text)} {AREA_LEVEL} to the direct estimates of "
            f"{sampled.sum():,} of {len(sampled):,} areas, with their sampling variances "
        )
        text += "smoothed across areas." if smoothed else "taken as known."
        self.steps = (Step("areas.model", text, (AREA_LEVEL,)), *solution.steps)

    def _assumptions(self) -> list[Note]:
        direct, notes = self._direct, []
        if direct.effective is None:
            text = (
                "The sampling variances are taken as known. If they were estimated from small samples, the intervals "
                "are too short: name the areas' numbers of sampled units as sample_size=."
            )
            notes.append(Note(text, code="areas.known-variances"))
        if not direct.sampled.all() and (direct.probability is None or self.method == "reml"):
            text = "Unsampled areas are taken to be like sampled ones with the same covariates."
            notes.append(Note(text, code="areas.no-selection"))
        return notes

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        require_fraction("level", level)
        return self._solution.parameters(level).rename_axis("parameter")

    def draws(self, parameter: str) -> Array | None:
        if known := self._solution.parameter_draws:
            require_choice("parameter", parameter, known)
        return known.get(parameter)

    def predict(
        self, *, level: float = 0.95, benchmark: Any = None, benchmark_by: str | Sequence[str] | None = None
    ) -> Prediction:
        """Predict every area of the table, sampled or not.

        Parameters
        ----------
        level, benchmark, benchmark_by
            As in `Fit.predict`. A benchmark needs the areas' `units`.

        Returns
        -------
        Prediction
            Under `"reml"`, its `se` is the root of the MSE. An aggregate is the areas' mean, weighted by their `units`.
        """
        require_fraction("level", level)
        direct, areas, solution, notes = self._direct, self._direct.areas, self._solution, list[Note]()
        size = _sizes(areas, "A total") if self._is_total else np.ones(len(areas.labels))
        moved, exact, steps = None, solution.exact(level), self.steps
        if benchmark is not None:
            each = Groups(areas.labels, np.arange(len(size)))
            target = read_benchmark(benchmark, benchmark_by, areas.table, each, direct.bounds, self._is_total)
            moved, notes = target.apply(solution.values(), _sizes(areas, "A benchmark"))
            exact, steps = None, (*steps, target.step)
        elif benchmark_by is not None:
            raise InputError("benchmark_by names the groups of a benchmark. Give benchmark= too.")

        joint = _Draws(areas, direct.sampled, solution, moved, self._is_total, self._count, self.seed)
        columns = {"sampled": direct.sampled, "rule": solution.rules}
        columns |= {"direct": direct.estimate * size, "direct_se": np.sqrt(direct.variance) * size}
        result = Prediction.of(joint, level, columns, direct.count, None if exact is None else exact * size[:, None])
        result.quantity = "total" if self._is_total else "share" if direct.is_share else "mean"
        result.description, result.notes, result.steps = direct.description, (*self.notes, *notes), steps
        announce(notes)
        return result


def _sizes(areas: AreaTable, wanted_by: str) -> Array:
    if areas.sizes is None:
        raise InputError(f"{wanted_by} needs each area's number of units. Name the table's column with units=.")
    return areas.sizes


@dataclass(eq=False)
class _Draws(AreaDraws):
    """Those of the `solution`, which may make them only when asked, unless a benchmark has `moved` them."""

    areas: AreaTable
    sampled: Array
    solution: Solution
    moved: Array | None
    is_total: bool
    count: int
    seed: int = 0

    def __post_init__(self) -> None:
        self.labels = self.areas.labels

    def means(self) -> Array:
        return self.solution.values() if self.moved is None else self.moved

    def map(self, function: Callable[[Array, Array], T]) -> Iterator[T]:
        values = self.means() * _sizes(self.areas, "A total") if self.is_total else self.means()
        yield function(np.arange(len(self.labels)), values)

    def aggregate(self, by: By) -> tuple[pd.DataFrame, Array]:
        sizes, groups = _sizes(self.areas, "An aggregate"), group_rows(self.areas.table, by)
        counts = {"clusters": np.bincount(groups.code), "sampled": np.bincount(groups.code, self.sampled).astype(int)}
        totals = scatter_sum((self.means() * sizes).T, groups.code, len(groups)).T
        return pd.DataFrame(counts, groups.labels), totals if self.is_total else totals / np.bincount(
            groups.code, sizes
        )
