"""Marginal means: the population's mean outcome if every unit had given values of some covariates."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import ApproximationWarning, InputError, Note, listing
from samplemodel.inference.design_variance import design_variance
from samplemodel.inference.estimates import SHARE, Estimates
from samplemodel.inference.grid import categories_of, extrapolation_notes, read_grid
from samplemodel.inference.model import Model
from samplemodel.survey.sample import Sample

Setting = Mapping[str, Any]
_MOST_MEANS = 400
# Draws are thinned until rows times draws is this number, but to no fewer than the second.
_AFFORDABLE, _FEWEST_DRAWS = 10_000_000, 500


@dataclass(frozen=True, eq=False)
class Margins:
    """A mean for each row of `index`, and whatever must be said about them. `continuous` names the numeric terms."""

    index: pd.Index
    estimates: Estimates
    continuous: tuple[str, ...]
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class _Rows:
    """Rows of the design matrices under one setting, with the population share of each."""

    X: Array
    offset: Array
    designs: list[Array]
    shares: Array

    @classmethod
    def of(cls, model: Model, setting: Setting) -> "_Rows":
        sample = model.sample
        table = sample.table[sample.formula.covariates].copy()
        for column, value in setting.items():
            table[column] = value
        try:
            offset = sample.offset_matrix.on(table)[:, 0] if sample.offset_matrix else sample.offset
            designs = [np.hstack([matrix.on(table) for matrix in level.matrices]) for level in sample.levels]
            return cls(sample.fixed.on(table), offset, designs, model.shares)
        except InputError as error:
            where = ", ".join(f"{column} = {value}" for column, value in setting.items())
            raise InputError(f"A term of the formula is not defined at {where}. Choose other values in at=.") from error

    @classmethod
    def distinct(cls, imputations: Sequence["_Rows"]) -> "_Rows":
        """Each row that occurs in any imputation once, with its mean share."""
        stacked = np.vstack([np.column_stack([rows.X, rows.offset, *rows.designs]) for rows in imputations])
        unique, position = np.unique(stacked, axis=0, return_inverse=True)
        shares = np.bincount(position.ravel(), np.concatenate([rows.shares for rows in imputations]))
        widths = [imputations[0].X.shape[1], 1, *(Z.shape[1] for Z in imputations[0].designs)]
        X, offset, *designs = np.split(unique, np.cumsum(widths)[:-1], axis=1)
        return cls(X, offset[:, 0], designs, shares / len(imputations))

    def means(self, model: Model, point: Array, by_category: bool) -> Array:
        """Each row's mean, or its share of each category, with the cluster effects integrated out."""
        conditional = model.category_shares if by_category else model.mean
        eta, mixture = self.X @ model.coefficients(point) + self.offset, model.effect_mixture(point, self.designs)
        parts = [weight * conditional(point, eta + mean, variance) for weight, mean, variance in mixture]
        return np.sum(parts, axis=0).reshape(len(eta), -1)


def marginal_means(
    models: Sequence[Model], estimates: Estimates, term: Any, at: Any, by_category: bool, sampled: bool
) -> Margins:
    """See `MultilevelResult.marginal_means`. With `sampled`, the covariates' distribution is an estimate too."""
    sample = models[0].sample
    grid = read_grid(models[0], term, at)
    if (count := np.prod([len(values) for values in grid.values()], dtype=float)) > _MOST_MEANS:
        raise InputError(f"That asks for {count:,.0f} means, and the limit is {_MOST_MEANS}. Give fewer in at=.")
    settings = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    index = _product_index([*grid.items(), *[("category", sample.family.categories)] * by_category])
    names = [str(key) for key in index]

    notes: list[Note] = []
    if sample.family.linear and models[0].transform is None:
        found = _linear_means(models, estimates, settings, names)
    else:
        found, notes = _integrated_means(models, estimates, settings, names, by_category)
    if sampled:
        influence = _covariate_influence(models, estimates.estimate, settings, by_category)
        found = found.with_added_error(design_variance(influence, sample.sampling).deviations)
    elif others := [column for column in sample.formula.covariates if column not in grid]:
        text = f"The intervals take the distribution of {listing(others)} as known; covariates='sampled' does not."
        notes.append(Note(text, code="table.covariates-fixed"))
    continuous = tuple(column for column in grid if categories_of(sample, column) is None)
    notes = [*extrapolation_notes(sample, grid), *_unseen_notes(sample, grid, continuous), *notes]
    return Margins(index, found, continuous, tuple(notes))


def _linear_means(
    models: Sequence[Model], estimates: Estimates, settings: Sequence[Setting], names: Sequence[str]
) -> Estimates:
    """The mean of a linear predictor is its value at the mean of each term."""
    matrix = np.zeros((len(settings), len(estimates.names)))
    matrix[:, models[0].positions(models[0].sample.terms)] = [
        np.mean([model.shares @ _Rows.of(model, setting).X for model in models], axis=0) for setting in settings
    ]
    return estimates.linear(matrix, names)


def _integrated_means(
    models: Sequence[Model], estimates: Estimates, settings: Sequence[Setting], names: Sequence[str], by_category: bool
) -> tuple[Estimates, list[Note]]:
    parts = [_Rows.distinct([_Rows.of(model, setting) for model in models]) for setting in settings]
    most = max(_FEWEST_DRAWS, _AFFORDABLE // sum(len(rows.X) for rows in parts))
    used = estimates.thinned(most)
    notes = (
        [] if used is estimates else [Note(f"The means rest on {most:,} evenly spaced draws.", code="table.thinned")]
    )
    if unknown := [name for name, se in zip(used.names, used.se, strict=True) if np.isnan(se)]:
        text = f"{listing(unknown)} has no standard error and is taken as known, so the intervals may be too short."
        notes.append(Note(text, ApproximationWarning, "table.no-error"))

    def population_means(point: Array) -> Array:
        return np.concatenate([rows.shares @ rows.means(models[0], point, by_category) for rows in parts])

    bounds = SHARE if by_category else models[0].sample.family.bounds
    return used.with_unknown_errors_as_zero().transform(population_means, names, bounds), notes


def _covariate_influence(
    models: Sequence[Model], point: Array, settings: Sequence[Setting], by_category: bool
) -> Array:
    """Each top-level cluster's influence on the weighted averages of the rows' means, at known parameters.

    Under the model the parameters' errors have mean zero given the covariates, so the two errors are uncorrelated.
    """

    def influence(model: Model, setting: Setting) -> Array:
        means = _Rows.of(model, setting).means(model, point, by_category)
        return model.sample.levels[-1].sum((means - model.shares @ means) * model.shares[:, None])

    return np.hstack([np.mean([influence(model, setting) for model in models], axis=0) for setting in settings])


def _product_index(factors: Sequence[tuple[str, Sequence[Any]]]) -> pd.Index:
    """Every combination of the named values, of which the first run slowest."""
    names, values = zip(*(factors or [("population", ["all"])]), strict=True)
    index = pd.MultiIndex.from_tuples(list(itertools.product(*values)), names=names)
    return index if len(names) > 1 else index.get_level_values(0)


def _unseen_notes(sample: Sample, grid: Mapping[str, Sequence[Any]], continuous: Sequence[str]) -> list[Note]:
    """A combination of categories that no row has gets its mean from the model's form alone."""
    columns = [column for column in grid if column not in continuous]
    if len(columns) < 2:
        return []
    seen = set(sample.table[columns].drop_duplicates().itertuples(index=False, name=None))
    cells = itertools.product(*(grid[column] for column in columns))
    unseen = ["/".join(map(str, cell)) for cell in cells if cell not in seen]
    text = f"No row has {'/'.join(columns)} = {listing(unseen)}, so those means are extrapolated."
    return [Note(text, code="table.unseen-cell")] * bool(unseen)
