"""Benchmarking: every draw is moved so that its areas aggregate to figures that are given.

All areas of a group move by the same step on the scale that keeps them within their bounds: a difference if there are
none, a ratio above a floor, and an odds ratio between 0 and 1. Areas that are known exactly stay where they are.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from samplemodel.areas.groups import Groups, group_areas
from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note, listing
from samplemodel.core.steps import Step, joined, literal
from samplemodel.population.question import By
from samplemodel.survey.ids import match_ids

_NEWTON_STEPS, _FAR = 12, 4


@dataclass(frozen=True, eq=False)
class Benchmark:
    """`targets` has a figure for each of the `groups` of areas, or NaN. `of_totals` says that they are totals."""

    groups: Groups
    targets: Array
    bounds: tuple[float, float]
    of_totals: bool

    @property
    def step(self) -> Step:
        figures, groups = self.targets[np.isfinite(self.targets)], [literal(name) for name in self.groups.columns]
        to = f"{len(figures)} given figures, by {joined(groups)}" if groups else f"{figures[0]:,.10g}"
        return Step("prediction.benchmarked", f"Every draw was benchmarked to {to}, taken as exact.")

    def apply(self, means: Array, sizes: Array) -> tuple[Array, list[Note]]:
        """The benchmarked `means` (draws, areas), given the areas' numbers of units; and what was done."""
        means, sizes, moves = means.copy(), np.broadcast_to(sizes, means.shape), []
        uncertain = np.ptp(means, axis=0) > 1e-12 * np.abs(means).max(axis=0)
        for group in np.flatnonzero(np.isfinite(self.targets)):
            members, target = self.groups.code == group, self.targets[group]
            free, fixed = members & uncertain, members & ~uncertain
            divisor = 1.0 if self.of_totals else sizes[:, members].sum(axis=1)
            before = (means[:, members] * sizes[:, members]).sum(axis=1) / divisor
            moves.append((self.groups.labels[group], before.mean(), before.std(ddof=1), target))
            if not free.any() and np.allclose(before, target):
                continue
            people = sizes[:, free].sum(axis=1, keepdims=True)
            rest = (target * divisor - (means[:, fixed] * sizes[:, fixed]).sum(axis=1))[:, None]
            wanted = rest / np.maximum(people, 1e-300)
            if not free.any() or (wanted < self.bounds[0]).any() or (wanted > self.bounds[1]).any():
                raise InputError(
                    f"No predictions can give {self.groups.labels[group]} the benchmark {target:g}, beside the areas "
                    f"that were observed whole. The model gives {before.mean():.4g}; check the benchmark's units."
                )
            means[:, free] = _moved(means[:, free], sizes[:, free] / people, wanted, *self.bounds)
        return means, _notes(moves)


def _moved(means: Array, shares: Array, target: Array, low: float, high: float) -> Array:
    def aggregate(values: Array) -> Array:
        return (shares * values).sum(axis=1, keepdims=True)

    if np.isinf(low):
        return means + target - aggregate(means)
    if np.isinf(high):
        above = aggregate(means) - low
        return np.where(above > 0, low + (means - low) * (target - low) / np.where(above > 0, above, 1), target)
    means, target = (means - low) / (high - low), (target - low) / (high - low)
    logits, step = special.logit(np.clip(means, 0, 1)), np.zeros((len(means), 1))
    for _ in range(_NEWTON_STEPS):
        means = special.expit(logits + step)
        slope = np.maximum(aggregate(means * (1 - means)), 1e-12)
        step += np.clip((target - aggregate(means)) / slope, -1, 1)
    # No odds ratio moves a 0 or a 1. Whatever gap is left is closed by mixing with the bound on the target's side.
    reached = aggregate(means)
    bound = (target > reached) * 1.0
    means = means + (bound - means) * (target - reached) / np.where(bound == reached, 1, bound - reached)
    return low + (high - low) * means


def _notes(moves: list[tuple[Any, float, float, float]]) -> list[Note]:
    shown = listing(f"{label} from {model:.4g} to {target:.4g}" for label, model, _, target in moves)
    text = f"Each draw is benchmarked, which moves {shown}. The intervals take the benchmark as exact."
    notes = [Note(text, code="prediction.benchmarked")]
    if far := [label for label, model, se, target in moves if abs(target - model) > _FAR * se + 1e-9 * abs(model)]:
        text = (
            f"The benchmark of {listing(far)} is more than {_FAR} standard errors from the model's figure. Check that "
            "both describe the same people in the same units; if they do, the model does not fit."
        )
        notes.append(Note(text, DataWarning, "prediction.benchmark-far"))
    return notes


def read_benchmark(
    benchmark: Any, by: By, table: pd.DataFrame, areas: Groups, bounds: tuple[float, float], of_totals: bool
) -> Benchmark:
    """From a number, or from a mapping or Series of groups to numbers."""
    if isinstance(benchmark, pd.Series):
        names = [name for name in benchmark.index.names if name in table.columns]
        benchmark, by = benchmark.to_dict(), names if by is None and names else by
    named = isinstance(benchmark, Mapping)
    figures = list(benchmark.values()) if named else [benchmark]
    if not figures or not all(isinstance(v, Real) and not isinstance(v, bool) and math.isfinite(v) for v in figures):
        raise InputError(f"benchmark must be a finite number, or a mapping of groups to such, not {benchmark!r}.")
    if not named and by is not None:
        raise InputError("With benchmark_by, benchmark must map each group to its number.")
    if not of_totals and (outside := [v for v in figures if not bounds[0] <= v <= bounds[1]]):
        raise InputError(
            f"The benchmark {outside[0]:g} is outside this quantity's range, {bounds[0]:g} to {bounds[1]:g}. "
            "Give a share as a fraction, not in percent."
        )
    groups = group_areas(table, areas, _column_of(list(benchmark), table, areas) if named and by is None else by)
    found = _positions(list(benchmark), groups.labels) if named else np.zeros(1, dtype=int)
    if (found < 0).any():
        raise InputError(
            f"The benchmark names {listing(key for key, at in zip(benchmark, found, strict=True) if at < 0)}, which "
            f"the frame's {listing(map(repr, groups.columns))} lacks. It has {listing(groups.labels)}."
        )
    targets = np.full(len(groups), np.nan)
    targets[found] = figures
    return Benchmark(groups, targets, bounds, of_totals)


def _positions(keys: list[Any], labels: pd.Index) -> Array:
    if isinstance(labels, pd.MultiIndex):
        return labels.to_flat_index().get_indexer(pd.Index(keys, tupleize_cols=False))
    known = np.flatnonzero(labels.notna())
    return np.r_[known, -1][match_ids(np.asarray(pd.Series(keys)), np.asarray(labels[known]))]


def _column_of(keys: list[Any], table: pd.DataFrame, areas: Groups) -> Any:
    """The one column whose values are these keys or, failing that, include them."""
    wanted, exact, wider = set(map(str, keys)), list[Any](), list[Any]()
    for name, column in table.items():
        values = column.dropna().unique()
        if len(values) <= len(areas) and wanted <= {str(value).removesuffix(".0") for value in values}:
            (exact if len(values) == len(wanted) else wider).append(name)
    if len(found := exact or wider) != 1:
        which = f"fit the columns {listing(map(repr, found))}" if found else "are the values of no column of the frame"
        raise InputError(f"The benchmark's groups ({listing(keys)}) {which}. Name their column with benchmark_by=.")
    return found[0]
