"""Reads a frame's rows, ids, strata and size measures, at either level of the model."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.areas.frames.census import first_rows
from samplemodel.bayes.selection.base import ClusterSelection
from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note, listing
from samplemodel.survey.columns import (
    as_table,
    find_column,
    is_number,
    lookalikes,
    match_column,
    numbers,
    take_columns,
    tidy_labels,
)
from samplemodel.survey.ids import match_ids, match_spellings
from samplemodel.survey.level import Level
from samplemodel.survey.sample import Sample


def read_rows(sample: Sample, data: Any) -> tuple[pd.DataFrame, list[Note]]:
    """The frame with its ids as columns and, for a fit to a subset, only that subset's rows."""
    table, notes = as_table(data, "frame").copy(deep=False), []
    if any(match_column(name, table.columns) is None for name in sample.formula.groups):
        table = table.reset_index([name for name in table.index.names if name and name not in table.columns])
    if subset := sample.design.subset:
        if match_column(subset, table.columns) is None:
            text = (
                f"The fit is to the subset {subset!r}, and the frame has no such column, so it is taken to describe "
                "that subset only. If it describes everyone, add the column to a census."
            )
            notes.append(Note(text, DataWarning, "frame.no-subset"))
        else:
            inside = subset_rows(table, subset)
            text = f"Predictions are for the {inside.sum():,} rows of the frame where {subset!r} is true."
            notes.append(Note(text, code="frame.subset"))
            table = table[inside]
    if table.empty:
        raise InputError("The frame has no rows to predict. Give one for each cluster, or for each unit.")
    return table, notes


def subset_rows(table: pd.DataFrame, subset: str) -> Array:
    column = take_columns(table, [subset], "the frame")[subset]
    if not (good := column.isin([0, 1]).to_numpy()).all():
        row = int(np.argmin(good))
        raise InputError(
            f"The frame's subset {subset!r} is {column.iloc[row]} in row {table.index[row]}, but must be true or "
            "false. Pass a census, or a frame that describes the subset alone and lacks that column."
        )
    return column.to_numpy(dtype=bool)


def read_ids(sample: Sample, level: int, table: pd.DataFrame) -> tuple[Array, pd.Index]:
    """Each row's group at this level, numbered in order of appearance, and the groups' labels."""
    name = sample.levels[level].name
    columns = list(next(term.columns for term in sample.formula.random if term.name == name))
    code = np.zeros(len(table), dtype=np.int64)
    for column in columns:
        values = table[find_column(column, table.columns, "the frame")]
        inner, inner_labels = pd.factorize(values, use_na_sentinel=False)
        code = pd.factorize(code * len(inner_labels) + inner)[0]
    ids = take_columns(table.iloc[first_rows(code)], columns, "the frame")
    if ids.isna().any(axis=None):
        raise InputError(
            f"The frame's {listing(columns)} is missing in row {ids.index[np.argmax(ids.isna().any(axis=1))]}. "
            "Every row needs its cluster."
        )
    joined = tidy_labels(ids[columns[0]])
    for column in columns[1:]:
        joined = joined.astype(str) + "/" + tidy_labels(ids[column]).astype(str)
    merged, labels = pd.factorize(joined)
    return merged.astype(np.int32)[code], pd.Index(labels, name=name)


def read_row_counts(table: pd.DataFrame, name: str) -> tuple[Array, list[Note]]:
    """The whole number of units for which each row stands. Rounding errors are carried on to the next row."""
    values = numbers(table[find_column(name, table.columns, "the census")], "counts")
    if not (good := np.isfinite(values) & (values >= 0)).all() or values.sum() < 1:
        row = int(np.argmin(good))
        raise InputError(
            f"counts {name!r} is {values[row]:g} in row {table.index[row]} of the census. It must be the number of "
            "units for which each row stands: fill it in, or drop the row."
        )
    counts = np.diff(np.round(np.cumsum(values)), prepend=0).astype(np.int64)
    text = f"counts {name!r} holds fractions. They are rounded up or down, such that their total is kept."
    return counts, [Note(text, code="frame.counts-rounded")] * (not np.allclose(counts, values, rtol=0))


def find_sampled(level: Level, labels: pd.Index, partial: bool) -> tuple[Array, list[Note]]:
    """Where each sampled cluster is among the frame's `labels`, or -1."""
    found, notes = match_names(level.labels, np.asarray(labels), level.name)
    if (found < 0).any() and not partial:
        raise InputError(
            f"{(found < 0).sum()} sampled clusters are not in the frame: {level.name} "
            f"{listing(level.labels[found < 0])}. The frame must list every cluster of the population, with the "
            "sample's ids; if it lists only those wanted, say partial=True."
        )
    return found, notes


def match_names(sampled: Array, listed: Array, name: str) -> tuple[Array, list[Note]]:
    """As `match_ids`. Names that are then left over match if they differ only in case, spacing or Unicode form."""
    found, notes = match_ids(sampled, listed), list[Note]()
    if listed.dtype.kind in "iuf":
        return found, notes
    if twins := lookalikes(listed):
        text = (
            f"The frame's {name} has both {twins[0]!r} and {twins[1]!r}, which differ only in {_difference(*twins)}. "
            "They are taken as two places; if they are one, spell them alike."
        )
        notes.append(Note(text, DataWarning, "frame.lookalike-names"))
    lost, found = np.flatnonzero(found < 0), match_spellings(sampled, listed, found)
    if len(mended := lost[found[lost] >= 0]):
        first, second = str(sampled[mended[0]]), str(listed[found[mended[0]]])
        text = (
            f"{len(mended):,} names of {name} differ between the survey and the frame only in "
            f"{_difference(first, second)}, as {first!r} and {second!r} do. They are taken as the same; spell "
            "them alike."
        )
        notes.append(Note(text, DataWarning, "frame.names-differ"))
    return found, notes


def _difference(first: str, second: str) -> str:
    composed = [unicodedata.normalize("NFC", name) for name in (first, second)]
    if composed[0] == composed[1]:
        return "their Unicode form (accents as separate characters, as macOS writes them)"
    return "case (capital letters)" if composed[0].casefold() == composed[1].casefold() else "case, spacing or the like"


def positions(found: Array, count: int) -> Array:
    """The inverse of `found`: each of the frame's clusters' place in the sample, or -1."""
    position = np.full(count, -1)
    position[found[found >= 0]] = np.flatnonzero(found >= 0)
    return position


def constant_columns(
    model: ClusterSelection | None, table: pd.DataFrame, group: Array, labels: pd.Index
) -> pd.DataFrame:
    """A row for each group, with the columns that do not vary within groups."""
    first, constant = first_rows(group), np.ones(table.shape[1], dtype=bool)
    if len(first) < len(table):
        # Most columns that vary already do so in the first rows, which spares a pass over a long census.
        for rows in (slice(1_000), slice(None)):
            for place in np.flatnonzero(constant):
                constant[place] = _is_constant(table.iloc[rows, place], first[group[rows]])
    for name in model.columns() if model else []:
        if match_column(name, table.columns[~constant]) is not None:
            raise InputError(f"The frame's {name!r} varies within {labels.name}. It must hold each one's size.")
    return table.iloc[first].loc[:, constant].set_axis(labels)


def _is_constant(column: pd.Series, first: Array) -> bool:
    if is_number(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        return np.array_equal(values, values[first], equal_nan=True)
    code = pd.factorize(column)[0]
    return np.array_equal(code, code[first])


def log_sizes(model: ClusterSelection | None, first: pd.DataFrame) -> Array:
    """From a row for each group; NaN where the model has no use for a size, or the frame lacks it."""
    sizes = model.frame_sizes(first) if model else None
    return np.full(len(first), np.nan) if sizes is None else sizes


def strata(sample: Sample, model: ClusterSelection | None, first: pd.DataFrame) -> Array:
    """-1 where a model that can do without the stratum is not given it."""
    name, needed = sample.design.strata, model and model.needs_strata
    if not name:
        return np.zeros(len(first), dtype=int)
    if not needed and match_column(name, first.columns) is None:
        return np.full(len(first), -1)
    code, labels = pd.factorize(take_columns(first, [name], "the frame")[name])
    found = match_ids(np.asarray(labels), sample.first_stage.stratum_labels)
    if needed and ((code < 0).any() or (found < 0).any()):
        raise InputError(
            f"The frame's {name!r} is missing, or has strata that the sample lacks: "
            f"{listing(labels[found < 0])}. Fill in or merge them."
        )
    return np.r_[found, -1][code]
