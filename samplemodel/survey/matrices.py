"""Turns the expressions of a formula into matrices, for the sample and later for a frame."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from samplemodel.core import limits
from samplemodel.core.arrays import Array, independent_columns, least_squares
from samplemodel.core.errors import InputError, listing
from samplemodel.survey.columns import is_number, match_column, numbers, take_columns, tidy_labels
from samplemodel.survey.factors import Columns, Factor
from samplemodel.survey.formula import Formula
from samplemodel.survey.terms import codings, expand

# Factors whose columns multiply, each with whether it keeps all its levels.
Block = tuple[tuple[Factor, bool], ...]


def as_variable(column: pd.Series, formula: Formula) -> pd.Series:
    """A formula's column as floats or as an ordered categorical, whose first category is the reference."""
    categorical = column.name in formula.declared_categorical
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        return column.cat.rename_categories(tidy_labels(column.cat.categories.to_series()).array).cat.as_ordered()
    if column.dtype.kind in "mM":
        raise InputError(f"Column {column.name!r} holds dates or times. Convert it to a number or to text first.")
    if is_number(column) or pd.Series(column.unique()).astype(str).str.fullmatch(r"\s*-?[0-9]+\s*").all():
        if not categorical:
            return pd.Series(numbers(column, "Column"), column.index, name=column.name)
        if column.name in formula.used_bare:
            raise InputError(
                f"The formula uses {column.name!r} both as categories and as a number. Write C({column.name}) "
                "everywhere, or copy the column under another name."
            )
    elif not categorical:
        _refuse_numbers_in_text(column)
    return tidy_labels(column).astype("category").cat.as_ordered()


def _refuse_numbers_in_text(column: pd.Series) -> None:
    counts = column.value_counts()
    bare = counts.index.astype(str).str.replace(",", ".").str.strip("%$€£() ")
    values = pd.to_numeric(bare, errors="coerce").to_numpy(dtype=float)
    numeric = ~np.isnan(values)
    remedy = f"If it is categorical, write C({column.name})."
    if not numeric.all() and counts[numeric].sum() > len(column) / 2:
        row = int(np.argmax(column.isin(counts.index[~numeric])))
        raise InputError(
            f"Column {column.name!r} is mostly numeric, but row {column.index[row]} holds {column.iloc[row]!r}. "
            f"Correct it, or declare it a missing code. {remedy}"
        )
    if numeric.all():
        raise InputError(
            f"Column {column.name!r} holds numbers stored as text. Convert it, or give read_table the decimal "
            f"mark. {remedy}"
        )


@dataclass(frozen=True)
class Matrix:
    """An evaluated expression. It keeps the categories that new data must share."""

    formula: Formula
    values: Array
    names: tuple[str, ...]
    blocks: tuple[tuple[Block, slice], ...]
    categories: dict[str, pd.Index]
    # For each categorical column, the category with which the others are compared.
    references: dict[str, str]

    def on(self, table: pd.DataFrame, varying: Collection[str] = ()) -> Array:
        """Evaluate on a frame. For the columns in `varying`, its rows hold cluster means."""
        values = np.ones((len(table), len(self.names)))
        for block, span in self.blocks:
            variables = [name for factor, _ in block for name in factor.variables]
            categorical = set(variables) & set(varying) & set(self.categories)
            if not categorical and sum(factor.degree(varying) for factor, _ in block) < 2:
                values[:, span] = _product(block, self._read(table, variables), len(table))[0]
                continue
            given = [match_column(name, table.columns) for name in self.names[span]]
            if None in given:
                raise InputError(
                    f"The term {_name(block)} is categorical or non-linear in columns that vary "
                    "within clusters, so its cluster mean cannot be had from their means. Pass a unit-level census, "
                    f"or add its own cluster means to the frame as {listing(map(repr, self.names[span]))}."
                )
            values[:, span] = np.column_stack([numbers(table[name], "The frame's column") for name in given])
        _require_finite(values, self.names, table.index, "the frame")
        return values

    def _read(self, table: pd.DataFrame, variables: list[str]) -> Columns:
        taken, data = take_columns(table, variables, "the frame"), dict[str, object]()
        for name, column in taken.items():
            if column.isna().any():
                raise InputError(
                    f"The frame's column {name!r} is missing in {column.isna().sum():,} rows, first in row "
                    f"{column.index[np.argmax(column.isna())]}. Every cluster needs its covariates: fill them in."
                )
            if name in self.categories:
                data[self.formula.placeholder(name)] = self._recode(column, self.categories[name])
            else:
                data[self.formula.placeholder(name)] = numbers(column, "The frame's column")
        return data

    @staticmethod
    def _recode(column: pd.Series, known: pd.Index) -> pd.Categorical:
        labels = tidy_labels(column).astype(str)
        codes = known.astype(str).get_indexer(labels)
        if (codes < 0).any():
            raise InputError(
                f"The frame's column {column.name!r} has categories that the sample lacks: "
                f"{listing(labels[codes < 0].unique())}. The model has no coefficient for them; "
                f"merge them into {listing(known)}."
            )
        return pd.Categorical.from_codes(codes, categories=known, ordered=True)


def build_matrix(formula: Formula, expression: str, table: pd.DataFrame) -> Matrix:
    """Evaluate an expression on columns that have passed through `as_variable`."""
    variables = formula.variables(expression)
    categories = {name: table[name].cat.categories for name in variables if not is_number(table[name])}
    columns = {
        formula.placeholder(name): table[name].array if name in categories else table[name].to_numpy()
        for name in variables
    }
    factors: dict[str, Factor] = {}

    def spell(text: str) -> str:
        factor = Factor(formula, text)
        return factors.setdefault(factor.text, factor).text

    terms = expand(expression, spell)
    used = {text: factors[text] for term in terms for text in term}
    coded = {text: found for text, factor in used.items() if (found := factor.contrasts(columns))}
    levels = {text: len(columns[column].categories) for text, (column, _, _) in coded.items()}
    references = {formula.restore(column): str(columns[column].categories[base]) for column, base, _ in coded.values()}
    widths = {text: levels.get(text) or len(factor.columns(columns, True)[1]) for text, factor in used.items()}
    _require_small({formula.restore(":".join(t)): math.prod(widths[text] for text in t) for t in terms}, len(table))
    blocks = [tuple((factors[text], full) for text, full in coding.items()) for coding in codings(terms, levels)]
    pieces = [_product(block, columns, len(table)) for block in blocks]
    values = np.hstack([np.empty((len(table), 0)), *(piece for piece, _ in pieces)])
    names = tuple(name for _, labels in pieces for name in labels)
    _require_finite(values, names, table.index, "the data")
    ends = np.cumsum([len(labels) for _, labels in pieces], dtype=int)
    spans = [slice(end - len(labels), end) for end, (_, labels) in zip(ends, pieces, strict=True)]
    return Matrix(formula, values, names, tuple(zip(blocks, spans, strict=True)), categories, references)


def _name(block: Block) -> str:
    return ":".join(factor.name for factor, _ in block)


def _product(block: Block, columns: Columns, rows: int) -> tuple[Array, list[str]]:
    """The first factor's levels run fastest."""
    if not block:
        return np.ones((rows, 1)), ["Intercept"]
    (values, names), *others = (factor.columns(columns, full) for factor, full in block)
    for further, labels in others:
        with np.errstate(all="ignore"):
            values = (further[:, :, None] * values[:, None, :]).reshape(rows, -1)
        names = [f"{name}:{label}" for label in labels for name in names]
    return values, names


def _require_small(widths: dict[str, int], rows: int) -> None:
    widest = max(widths, key=widths.__getitem__, default="")
    remedy = (
        f"The term {widest} alone has {widths.get(widest, 0):,} columns. "
        "If it is an id, put it in a random term such as (1 | id); otherwise merge categories."
    )
    total = sum(widths.values())
    limits.require_within(total, limits.DESIGN_COLUMNS, "The design matrix's number of columns", remedy)
    limits.require_within(total * rows, limits.DESIGN_CELLS, "The design matrix's number of cells", remedy)


def _require_finite(values: Array, names: tuple[str, ...], rows: pd.Index, where: str) -> None:
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"The term {names[column]} is {values[row, column]} in row {rows[row]} of {where}. "
            "Correct the value, or use a transformation that is defined there."
        )


def require_full_rank(values: Array, names: tuple[str, ...], kind: str) -> None:
    kept = independent_columns(values)
    if len(kept) == len(names):
        return
    culprit = next(column for column in range(len(names)) if column not in kept)
    if not values[:, culprit].any():
        raise InputError(f"The {kind} term {names[culprit]} is zero in every row used. Drop it, or merge categories.")
    share = np.abs(least_squares(values[:, kept], values[:, culprit])) * np.linalg.norm(values[:, kept], axis=0)
    partners = [names[column] for column, size in zip(kept, share, strict=True) if size > 1e-6 * share.max()]
    raise InputError(
        f"The {kind} terms are collinear: {names[culprit]} is a linear combination of {listing(partners, 12)}. "
        "Drop one of them."
    )
