"""Reads and checks a table with a row for each area: its covariates, and any direct estimate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note, listing
from samplemodel.survey.columns import as_table, match_column, numbers, take_columns, tidy_labels
from samplemodel.survey.doubts import doubts_about
from samplemodel.survey.formula import Formula
from samplemodel.survey.matrices import as_variable, build_matrix, require_full_rank
from samplemodel.survey.missing_codes import code_notes

# With fewer sampled areas than this beyond the coefficients, the data say next to nothing of the areas' variance.
_SPARE_AREAS = 3
_WHERE = "the table of areas"


@dataclass(frozen=True, eq=False)
class AreaTable:
    """What is known of every area without a survey. `sizes` are their numbers of units, if those were given."""

    formula: Formula
    table: pd.DataFrame
    labels: pd.Index
    X: Array
    terms: tuple[str, ...]
    sizes: Array | None
    notes: tuple[Note, ...]

    @classmethod
    def read(cls, formula: Formula, data: Any, area: str, units: str | None) -> "AreaTable":
        table = with_column(as_table(data, "The table of areas"), area)
        ids = take_columns(table, [area], _WHERE)[area]
        if table.empty or ids.isna().any():
            raise InputError(f"Every row of {_WHERE} needs its {area!r}. Fill it in, or drop the row.")
        labels = pd.Index(tidy_labels(ids), name=area)
        if labels.has_duplicates:
            raise InputError(
                f"{area} {listing(labels[labels.duplicated()].unique())} is repeated in {_WHERE}. The area-level "
                "model needs one row for each area."
            )
        if formula.offset or any(term.blocks != ("1 + 1",) for term in formula.random):
            raise InputError("The area-level model has no offset and no random slope. Drop them from the formula.")
        columns = take_columns(table, formula.covariates, _WHERE).set_axis(labels)
        for name, column in columns.items():
            if column.isna().any():
                raise InputError(
                    f"{name!r} is missing in {area} {listing(labels[column.isna()])}. Every area needs its covariates: "
                    "fill them in, or drop those areas."
                )
        typed = pd.DataFrame({name: as_variable(column, formula) for name, column in columns.items()}, labels)
        fixed = build_matrix(formula, formula.fixed, typed)
        if not fixed.names:
            raise InputError("The formula has no fixed term. Keep the intercept, or add a covariate.")
        notes = (*code_notes(columns), *doubts_about(table, formula.covariates))
        found = cls(formula, table, labels, fixed.values, fixed.names, None, notes)
        if units is None:
            return found
        sizes = found.column(units, "units")
        found.require(sizes > 0, sizes, f"units {units!r}", "It must be each area's positive number of units.")
        return replace(found, sizes=sizes)

    def column(self, name: Any, role: str) -> Array:
        if not isinstance(name, str):
            raise InputError(f"{role} takes the name of a column of {_WHERE}, not {type(name).__name__}.")
        values = numbers(take_columns(self.table, [name], _WHERE)[name], role)
        self.require(~np.isinf(values), values, f"{role} {name!r}", "Correct it, or leave it blank.")
        return values

    def require(self, good: Array, values: Array, what: str, remedy: str) -> None:
        if not good.all():
            value = values[np.argmin(good)]
            found = "missing" if np.isnan(value) else f"{value:g}"
            same = self.labels[~good & (np.isnan(values) if np.isnan(value) else values == value)]
            more = f", and is wrong in {(~good).sum() - len(same):,} more" * bool(len(same) < (~good).sum())
            raise InputError(f"{what} is {found} in {self.labels.name} {listing(same)}{more}. {remedy}")


def with_column(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The ids may stand in the index."""
    return table.reset_index(name) if match_column(name, table.columns) is None and name in table.index.names else table


@dataclass(frozen=True, eq=False)
class DirectTable:
    """The direct estimates, with a row for each of the `areas`, and NaN for the unsampled ones.

    Attributes
    ----------
    description
        What they are estimates of.
    effective, freedom
        If the variances are estimates: each area's effective sample size, and its variance's degrees of freedom.
    count
        Its number of sampled units, or NaN.
    probability
        The areas' inclusion probabilities, as far as they are known.
    bounds
        Of the true values. Those within 0 and 1 are modelled as shares.
    """

    areas: AreaTable
    description: str
    estimate: Array
    variance: Array
    effective: Array | None
    freedom: Array | None
    count: Array
    probability: Array | None
    bounds: tuple[float, float]
    notes: tuple[Note, ...] = ()

    def __post_init__(self) -> None:
        sampled, terms = self.sampled.sum(), self.areas.terms
        if sampled < len(terms) + _SPARE_AREAS:
            raise InputError(
                f"The formula has {len(terms):,} coefficients, and only {sampled:,} areas have a direct estimate. It "
                f"needs at least {_SPARE_AREAS} more areas than coefficients: drop covariates, or merge categories."
            )
        require_full_rank(self.areas.X[self.sampled], terms, "fixed")
        if not np.ptp(self.estimate[self.sampled]):
            value = self.estimate[self.sampled][0]
            raise InputError(
                f"The {self.description} is {value:g} in every sampled area, so there is nothing to model."
            )

    @cached_property
    def sampled(self) -> Array:
        return ~np.isnan(self.estimate)

    @property
    def is_share(self) -> bool:
        return self.bounds == (0, 1)

    @classmethod
    def read(
        cls, areas: AreaTable, variance: str, sample_size: str | None, area_prob: str | None, share: bool | None
    ) -> "DirectTable":
        """From the table's own columns, as `fay_herriot` names them."""
        name = areas.formula.restore(areas.formula.response)
        if "(" in areas.formula.response:
            raise InputError(
                f"The response must be the column of direct estimates, not {name}. Compute it as one first."
            )
        estimate, noise, what = (
            areas.column(name, "The response"),
            areas.column(variance, "variance"),
            f"variance {variance!r}",
        )
        sampled, notes = ~np.isnan(estimate), [*code_notes(pd.DataFrame({name: estimate}).dropna())]
        noise = np.where(sampled, noise, np.nan)
        areas.require(~(noise < 0), noise, what, "A variance cannot be negative. Correct it.")
        if sample_size is None:
            size = freedom = None
            remedy = (
                "Every direct estimate needs a positive variance. If the variances are themselves estimates, name the "
                "areas' numbers of sampled units as sample_size=, and they are smoothed."
            )
            areas.require(~sampled | (noise > 0), noise, what, remedy)
        else:
            size = np.where(sampled, areas.column(sample_size, "sample_size"), 0)
            remedy = "It must be at least 1 wherever there is a direct estimate."
            areas.require(~sampled | (size >= 1), size, f"sample_size {sample_size!r}", remedy)
            freedom = np.where(np.isnan(noise), 0, size - 1)
            if (lacking := np.isnan(noise) & (size > 1)).any():
                text = f"{what} is missing in {listing(areas.labels[lacking])}, which take it from the other areas."
                notes.append(Note(text, DataWarning, "areas.no-variance"))

        within = ~((estimate < 0) | (estimate > 1))
        if share:
            areas.require(within, estimate, f"The share {name!r}", "Give it as a fraction, with its variance to match.")
        elif share is None and within.all():
            text = "All estimates lie within 0 and 1, so they are taken as shares. If they are not, say share=False."
            share, notes = True, [*notes, Note(text, code="areas.taken-as-share")]
        probability = None if area_prob is None else areas.column(area_prob, "area_prob")
        if probability is not None:
            good = ((probability > 0) & (probability <= 1)) | (~sampled & np.isnan(probability))
            areas.require(good, probability, f"area_prob {area_prob!r}", "It must be above 0 and at most 1.")
        count = np.where(sampled, np.nan, 0) if size is None else np.round(size)
        bounds = (0, 1) if share else (-np.inf, np.inf)
        return cls(
            areas, f"true value of {name}", estimate, noise, size, freedom, count, probability, bounds, tuple(notes)
        )
