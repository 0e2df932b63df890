"""Reads the covariates and values at which marginal means are wanted."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note, listing, suggestion
from samplemodel.inference.model import Model
from samplemodel.survey.columns import match_column, tidy_labels
from samplemodel.survey.sample import Sample

_FEW_VALUES = 10
_PERCENTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


def read_grid(model: Model, term: Any, at: Any) -> dict[str, list[Any]]:
    """The values that each column is to take."""
    terms = [] if term is None else list(term) if isinstance(term, list | tuple) else [term]
    columns = list(dict.fromkeys(column for name in terms for column in _columns_of(model.sample, name)))
    if at is None:
        given = {}
    elif isinstance(at, Mapping):
        given = {column: values for name, values in at.items() for column in _columns_of(model.sample, name)}
    elif len(columns) == 1:
        given = {columns[0]: at}
    else:
        raise InputError("Say which column each list of values is for, as in at={'age': [20, 40]}.")
    return {
        column: _read_values(model.sample, column, given[column]) if column in given else _usual_values(model, column)
        for column in dict.fromkeys([*columns, *given])
    }


def _columns_of(sample: Sample, term: Any) -> list[str]:
    """The columns that a term reads. It may be named as a column, or as in the formula: `C(kind)`, `a:b`."""
    covariates = sample.formula.covariates
    if isinstance(term, str):
        if (column := match_column(term, covariates)) is not None:
            return [column]
        factors = {factor.name: factor.variables for block, _ in sample.fixed.blocks for factor, _ in block}
        if term in factors:
            return factors[term]
        if ":" in term:
            return [column for part in term.split(":") for column in _columns_of(sample, part.strip())]
    available = f"Its covariates are {listing(covariates, 40)}." if covariates else "It has no covariates."
    raise InputError(f"The model has no term {term!r}.{suggestion(term, covariates)} {available}")


def categories_of(sample: Sample, column: str) -> pd.Index | None:
    values = sample.table[column]
    return values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else None


def _usual_values(model: Model, column: str) -> list[Any]:
    """Every category, every value if there are few, and otherwise some percentiles of the population."""
    if (categories := categories_of(model.sample, column)) is not None:
        return list(categories)
    values = model.sample.table[column].to_numpy(dtype=float)
    if len(np.unique(values)) > _FEW_VALUES:
        order = np.argsort(values)
        values = values[order][np.searchsorted(np.cumsum(model.shares[order]), _PERCENTILES)]
    return _plain(np.unique(values))


def _plain(numbers: Array) -> list[Any]:
    whole = np.all(numbers == np.round(numbers)) and np.abs(numbers).max() < 2**53
    return list(dict.fromkeys((numbers.astype(int) if whole else numbers).tolist()))


def _read_values(sample: Sample, column: str, given: Any) -> list[Any]:
    many = isinstance(given, Iterable) and not isinstance(given, str)
    values = pd.Series(list(given) if many else [given], dtype=object, name=column)
    if values.empty or values.isna().any():
        raise InputError(f"at= needs one or more values of {column}, none of them missing.")
    if (categories := categories_of(sample, column)) is not None:
        codes = categories.astype(str).get_indexer(tidy_labels(values).astype(str))
        if (codes < 0).any():
            raise InputError(
                f"{column} has no category {values[codes < 0].iloc[0]!r} in the rows used, so its mean cannot be "
                f"estimated. There are {listing(categories, 40)}."
            )
        return list(categories[pd.unique(codes)])
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float)
    if not np.isfinite(numbers).all():
        raise InputError(f"{column} is numeric, so at= takes finite numbers, not {listing(map(repr, values))}.")
    return _plain(numbers)


def extrapolation_notes(sample: Sample, grid: Mapping[str, Sequence[Any]]) -> Iterable[Note]:
    for column, values in grid.items():
        if categories_of(sample, column) is None:
            least, most = sample.table[column].min(), sample.table[column].max()
            if outside := [value for value in values if not least <= value <= most]:
                yield Note(
                    f"{column} runs from {least:g} to {most:g} in the sample, so the means at {listing(outside)} are "
                    "extrapolated.",
                    code="table.beyond-range",
                )
