"""Direct estimates for the domains of a table, with their intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from samplemodel.core.arrays import Array
from samplemodel.core.errors import (
    ApproximationWarning,
    DataWarning,
    InputError,
    Note,
    announce,
    listing,
    require_fraction,
)
from samplemodel.inference.wald import pool_one
from samplemodel.population.families import get_family
from samplemodel.population.families.base import Family
from samplemodel.population.families.ordinal import MOST_CATEGORIES
from samplemodel.population.indicators.base import Average, Indicator
from samplemodel.population.outcome import Outcome
from samplemodel.population.question import By, Quantity, Question, Threshold, listed
from samplemodel.results.noted import with_categories
from samplemodel.results.result import Result
from samplemodel.survey.columns import encode_labels, group_codes, person_weights, read_lines
from samplemodel.survey.design import Design
from samplemodel.survey.final_weights import (
    FinalWeights,
    finite_numbers,
    read_final_weights,
    require_psus,
    with_nonresponse,
)
from samplemodel.survey.record import Survey, read_survey
from samplemodel.survey.replication import Replication
from samplemodel.survey.response import response_of_columns
from samplemodel.survey.rows import Levels, require_variables
from samplemodel.survey.series import PlausibleValues
from samplemodel.survey.tilt import ranks
from samplemodel.weighted.apart import imputations_apart
from samplemodel.weighted.domains import Domains


@dataclass(eq=False, repr=False)
class DirectResult(Result):
    """The result of `direct`."""

    method = "direct"
    title = "Direct estimates"
    facts: dict[str, str]
    notes: tuple[Note, ...]
    _table: pd.DataFrame
    _freedom: Array
    _is_share: bool
    _is_total: bool = False
    # The categories of an ordinal outcome, if the estimates are in terms of their ranks.
    _ranked: tuple[str, ...] = ()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """For each domain its `estimate`, `se`, interval at `level`, `cv`, rows `n` and number of `psus`.

        Intervals are Student's t, and for a share Korn and Graubard's, which stay between 0 and 1. A domain that shows
        no variation, as one of a single row, has neither interval nor `cv`.

        Returns
        -------
        pandas.DataFrame
            A row for each domain.
        """
        require_fraction("level", level)
        table = self._table.copy()
        estimate, se, count = (table[name].to_numpy() for name in ("estimate", "se", "n"))
        if self._is_share:
            lower, upper = _share_interval(estimate, se, count, self._freedom, level)
        else:
            arm = special.stdtrit(self._freedom, (1 + level) / 2) * se
            lower, upper = estimate - arm, estimate + arm
        known = ~_without_variation(table, self._is_share)
        table["lower"], table["upper"] = np.where(known, [lower, upper], np.nan)
        table["cv"] = (table["se"] / table["estimate"].abs()).where(known & (estimate != 0))
        return table[["estimate", "se", "lower", "upper", "cv", "n", "psus"]]

    def _completed(self, index: pd.Index) -> pd.DataFrame:
        """With these rows. Without a unit, a total or a category's share is 0, and anything else does not exist."""
        table = self._table.assign(freedom=self._freedom).reindex(index)
        zero = np.full(len(index), self._is_total)
        if isinstance(index, pd.MultiIndex) and index.names[-1] == "category":
            counts = table[["n", "psus"]].groupby(level=list(range(index.nlevels - 1)), observed=True).transform("max")
            table[["n", "psus"]], zero = counts, zero | counts["n"].notna().to_numpy()
        table.loc[zero & table["estimate"].isna(), ["estimate", "se", "freedom"]] = 0, 0, np.inf
        return table

    def _pooled(self, parts: Sequence["DirectResult"]) -> "DirectResult":
        if len({part._ranked for part in parts}) > 1:
            raise InputError("Some imputations lack a category, so their ranks differ. Give the categories numbers.")
        index = pd.concat(sorted((part._table for part in parts), key=len, reverse=True)).index.unique()
        tables = [part._completed(index) for part in parts]
        table = pd.DataFrame(
            {name: np.mean([t[name].fillna(0) for t in tables], axis=0) for name in ("n", "psus")}, index
        )
        table = table.round().astype(int)
        found = np.full((len(index), 3), np.nan)
        for row, each in zip(found, np.stack([t[["estimate", "se", "freedom"]] for t in tables], axis=1), strict=True):
            if np.isfinite(each[:, 0]).all():
                wald = pool_one("", each)
                row[:] = wald.estimate[0], wald.se[0], wald.freedom[0]
        table["estimate"], table["se"] = found[:, 0], found[:, 1]
        lacking = table.index[np.isnan(found[:, 0])]
        text = f"{listing(lacking)} has no row in some imputations, and so no estimate. Merge it with another domain."
        notes = (*self.notes, *[Note(text, DataWarning, "direct.empty-in-imputation")] * bool(len(lacking)))
        return DirectResult(self.facts, notes, table, found[:, 2], all(part._is_share for part in parts))


def _share_interval(share: Array, se: Array, count: Array, freedom: Array, level: float) -> tuple[Array, Array]:
    """Clopper and Pearson's interval at the effective sample size, reduced for the design's degrees of freedom.

    As at the NCHS, that size is at most the number of rows.
    """
    tail, binomial = (1 - level) / 2, share * (1 - share)
    varies = (se > 0) & (binomial > 1e-12)
    effective = np.divide(binomial, se**2, out=count.astype(float), where=varies)
    effective *= (special.stdtrit(np.maximum(count - 1, freedom), tail) / special.stdtrit(freedom, tail)) ** 2
    effective = np.minimum(effective, count)
    hits, misses = effective * share, effective * (1 - share)
    lower = np.where(hits > 1e-9, special.betaincinv(hits, misses + 1, tail), 0)
    return lower, np.where(misses > 1e-9, special.betaincinv(hits + 1, misses, 1 - tail), 1)


@imputations_apart
def direct(
    response: str,
    data: Any,
    design: Design | None = None,
    by: By = None,
    threshold: Threshold = None,
    *,
    quantity: Quantity = None,
    probability: float | None = None,
    weights: str | None = None,
    replication: Replication | None = None,
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
) -> DirectResult:
    """Weighted means, shares or other indicators by domain, with design-based standard errors and no model.

    The error of a domain that lies within one PSU comes from the variation between its rows.

    Parameters
    ----------
    response
        The outcome's column. An ordered Categorical is an ordinal outcome.
    design
        Its weights are multiplied together. Name the `psu` if rows were sampled in clusters.
    by
        The column of domains, or several whose combinations are. By default the whole population is one domain.
    threshold, quantity, probability
        As in `Fit.predict`. A threshold alone asks for the share of units below it, in place of the mean.
    weights
        The column with the people in each row, such as the household's size.
    data, replication, plausible_values, imputation
        As in `pml`. Without replicates, the error is linearised.

    Returns
    -------
    DirectResult
        Its `summary()` is indexed by domain.

    See Also
    --------
    small_areas : For domains whose own samples are too small.
    el_mean : An interval that follows the data's skewness.

    Examples
    --------
    >>> data = pd.DataFrame({"area": list("aaabbb"), "income": [5, 9, 20, 8, 30, 40], "w": [1, 1, 2, 1, 2, 2]})
    >>> direct("income", data, Design(overall_weight="w"), by="area", threshold=10).summary().estimate.tolist()
    [0.5, 0.2]
    """
    if not all(isinstance(name, str) for name in [response, *listed(by), *listed(weights)]):
        raise InputError("direct takes column names, as in direct('income', data, design, by='district').")
    survey = read_survey(data, design, response, replication, plausible_values, imputation)
    require_variables(survey, [response, *listed(by)])
    result = estimate_directly(read_domains(survey, response, Question(quantity, threshold, probability, by, weights)))
    announce(result.notes)
    return result


@dataclass(frozen=True, eq=False)
class DomainRows:
    """A survey's rows, read for one question. `index` names the `domains`, and `lines` is the threshold's column."""

    rows: FinalWeights
    indicator: Indicator
    domains: Domains
    index: pd.Index
    lines: Array | None
    words: str

    def estimate(self, total: bool = False) -> tuple[Array, Array, Array]:
        """As `Domains.estimate`."""
        return self.domains.estimate(
            self.indicator, self.indicator.outcome.values, total, self.lines, self.rows.factors
        )

    @property
    def is_share(self) -> bool:
        """Whether the indicator averages zeros and ones."""
        indicator = self.indicator
        return isinstance(indicator, Average) and bool(
            np.isin(indicator.values(indicator.outcome.values), (0, 1)).all()
        )

    @property
    def notes(self) -> list[Note]:
        return [*self.rows.notes, *_indicator_notes(self.indicator), *self.domains.sampling.notes(merge=True)]


def read_domains(
    survey: Survey,
    response: str,
    question: Question,
    family: str | None = None,
    levels: Levels = (),
    unsampled: int = 0,
) -> DomainRows:
    """A model lends its `family`, and its `levels` from the top, of which the first `unsampled` were taken whole."""
    columns = listed(question.by)
    line = [name for name in listed(question.threshold) if isinstance(name, str) and survey.has(name)]
    rows = read_final_weights(survey, [response], [*columns, *listed(question.weights), *line], levels, unsampled)
    rows = rows if levels else require_psus(rows)
    table, sampling = rows.tables[0], rows.sampling
    sampling.require_variance()
    outcome = _outcome(rows.tables, response, family)
    ordered = np.apply_along_axis(ranks, 0, outcome.values) if outcome.family.categories else outcome.values
    rows = with_nonresponse(rows, ordered, levels)
    if question.quantity is None and outcome.scores is not None:
        question = replace(question, quantity="mean")
    indicator = question.indicator(outcome)
    if question.weights:
        sampling = replace(sampling, weight=sampling.weight * person_weights(table, question.weights, "the data"))
    domain, index = _domains(table, columns)
    domains = Domains(sampling, domain, [group_codes(table, level) for level in levels])
    lines = read_lines(table, name, "the data") if (name := question.line_column(outcome.family)) else None
    words = f"{indicator.words} of {response}" + f", weighted by {question.weights}" * bool(question.weights)
    return DomainRows(rows, indicator, domains, index, lines, words)


def estimate_directly(read: DomainRows) -> DirectResult:
    rows, indicator, domains, index = read.rows, read.indicator, read.domains, read.index
    outcome, sampling = indicator.outcome, domains.sampling
    estimate, se, freedom = read.estimate(indicator.is_total)
    counts = {"n": np.bincount(domains.domain), "psus": domains.count(sampling.psus.of)}
    found = {"estimate": estimate.ravel(), "se": se.ravel()} | {k: v.repeat(se.shape[1]) for k, v in counts.items()}
    summary = pd.DataFrame(found, with_categories(index, indicator.categories))
    is_share = read.is_share and not indicator.is_total
    facts = {"Quantity": read.words, **rows.facts, "Standard errors": sampling.describe("linearised")}
    notes = [*read.notes, *_error_notes(summary, is_share)]
    notes += [] if indicator.is_total else _within_notes(index, (domains.stage >= 0) & (counts["n"] > 1))
    ranked = () if is_share or outcome.scores is not None else tuple(outcome.family.categories or ())
    return DirectResult(facts, tuple(notes), summary, freedom.ravel(), is_share, indicator.is_total, ranked)


def _outcome(tables: Sequence[pd.DataFrame], response: str, name: str | None) -> Outcome:
    columns, kind = [table[response] for table in tables], tables[0][response].dtype
    ordered = isinstance(kind, pd.CategoricalDtype) and kind.ordered and len(kind.categories) <= MOST_CATEGORIES
    family: Family = get_family(name or ("ordinal" if ordered else "gaussian"))
    if family.linear:
        return Outcome(response, np.column_stack([finite_numbers(table, response) for table in tables]), family)
    read = response_of_columns(response, columns, family)[0]
    return Outcome(response, read.values, family.bind(read)[0])


def _domains(table: pd.DataFrame, columns: Sequence[str]) -> tuple[Array, pd.Index]:
    """Each row's domain as a code from 0, and the domains in sorted order."""
    if not columns:
        return np.zeros(len(table), dtype=int), pd.Index(["all"], name="domain")
    coded = [encode_labels(table[name]) for name in columns]
    present, domain = np.unique(np.column_stack([codes for codes, _ in coded]), axis=0, return_inverse=True)
    index = pd.MultiIndex.from_arrays([labels[present[:, k]] for k, (_, labels) in enumerate(coded)], names=columns)
    return domain.ravel(), index if len(columns) > 1 else index.get_level_values(0)


def _indicator_notes(indicator: Indicator) -> list[Note]:
    """A model may reach a threshold beyond the sample's range, and a direct estimate cannot."""
    outcome, line = indicator.outcome, indicator.argument
    low, high = outcome.values.min(), outcome.values.max()
    if indicator.takes != "threshold" or outcome.family.categories or indicator.line_moves or low < line <= high:
        return indicator.notes
    text = (
        f"threshold is {line:g}, but {outcome.name} runs from {low:g} to {high:g}, so every share is "
        f"{int(line > high)}. Give it in the response's units."
    )
    return [Note(text, DataWarning, "indicator.threshold-far")]


def _within_notes(domains: pd.Index, within: Array) -> list[Note]:
    """If all domains are so, they are probably the PSUs themselves. If only some are, those may be wider."""
    text = (
        f"{within.sum():,} of {len(within):,} domains ({listing(domains[within])}) lie in one PSU, so their errors "
        "come from the variation within it. If such a domain extends to unsampled PSUs, its error is too small."
    )
    return [Note(text, None if within.all() else ApproximationWarning, "direct.one-psu")] if within.any() else []


def _is_extreme(table: pd.DataFrame, is_share: bool) -> pd.Series:
    return is_share & (table["estimate"] * (1 - table["estimate"]) < 1e-12)


def _without_variation(table: pd.DataFrame, is_share: bool) -> pd.Series:
    """Domains whose error is zero because the design gives nothing to compare them with."""
    return ~(table["se"] > 1e-12 * table["estimate"].abs()) & ~(_is_extreme(table, is_share) & table["se"].notna())


def _error_notes(table: pd.DataFrame, is_share: bool) -> list[Note]:
    def note(chosen: pd.Series, text: str, category: type[ApproximationWarning] | None, code: str) -> list[Note]:
        named = f"{chosen.sum():,} of {len(table):,} domains ({listing(table.index[chosen])})"
        return [Note(f"{named} {text}.", category, code)] if chosen.any() else []

    flat, unknown = _without_variation(table, is_share), table["se"].isna()
    no_measure = "do not vary between PSUs, so their standard errors do not measure their precision"
    no_error = (
        "have no standard error. That needs several rows, PSUs from which this lonely_psu takes a variance and, for a "
        "function of your own, replicates"
    )
    extreme = "have a share of 0 or 1, and so a standard error of zero; judge them by their intervals"
    return [
        *note(flat & ~unknown, no_measure, ApproximationWarning, "direct.no-variation"),
        *note(unknown, no_error, ApproximationWarning, "direct.no-errors"),
        *note(~flat & _is_extreme(table, is_share), extreme, None, "direct.extreme-share"),
    ]
