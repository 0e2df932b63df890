"""Rows of one cluster that agree in every respect, whose share of the density is computed once."""

import numpy as np

from samplemodel.bayes.population import Population
from samplemodel.core.arrays import Array


def first_of_each(rows: Array) -> tuple[Array, Array]:
    """The position at which each distinct row first occurs, in order, and how often it occurs."""
    # One comparison of bytes for each pair of rows is far quicker than one for each column.
    packed = np.ascontiguousarray(rows, dtype=float).view(np.dtype((np.void, 8 * rows.shape[1])))
    _, first, repeats = np.unique(packed.ravel(), return_index=True, return_counts=True)
    order = np.argsort(first)
    return first[order], repeats[order].astype(float)


def predictor_columns(population: Population) -> list[Array]:
    """All that a row's law depends on."""
    sample = population.sample
    columns = [sample.clusters.index, sample.X, *(level.Z for level in sample.levels), sample.offset]
    return [*columns, sample.spread.W] if sample.spread else columns


def distinct_rows(population: Population) -> dict[str, Array]:
    """What the density of a discrete outcome reads."""
    sample = population.sample
    trials = np.broadcast_to(sample.trials, len(sample))
    first, repeats = first_of_each(np.column_stack([*predictor_columns(population), sample.y, trials]))
    data = {"distinct_y": population.y[first], "distinct_trials": trials[first], "distinct_repeats": repeats}
    return data | population.row_data("distinct_", first)
