"""Direct estimates: the weighted mean or share of each domain, from its own rows alone."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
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
from samplemodel.inference.wald import Wald, pool
from samplemodel.results.result import Result
from samplemodel.survey.columns import encode_labels
from samplemodel.survey.design import Design
from samplemodel.survey.psus import Psus
from samplemodel.survey.series import PlausibleValues
from samplemodel.weighted.final_weights import FinalWeights, finite_numbers, read_final_weights
from samplemodel.weighted.replicates import Replication, replicate_columns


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

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """For each domain its `estimate`, `se`, interval at `level`, `cv`, rows `n` and number of `psus`.

        Intervals are Student's t, and for a share Korn and Graubard's, which stay between 0 and 1. A domain that lies
        in one PSU has neither interval nor `cv`.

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


def _share_interval(share: Array, se: Array, count: Array, freedom: Array, level: float) -> tuple[Array, Array]:
    """Clopper and Pearson's interval at the effective sample size, reduced for the design's degrees of freedom."""
    tail, binomial = (1 - level) / 2, share * (1 - share)
    varies = (se > 0) & (binomial > 1e-12)
    effective = np.divide(binomial, se**2, out=count.astype(float), where=varies)
    effective *= (special.stdtrit(np.maximum(count - 1, freedom), tail) / special.stdtrit(freedom, tail)) ** 2
    hits, misses = effective * share, effective * (1 - share)
    lower = np.where(hits > 1e-9, special.betaincinv(hits, misses + 1, tail), 0)
    return lower, np.where(misses > 1e-9, special.betaincinv(hits + 1, misses, 1 - tail), 1)


def direct(
    response: str,
    data: Any,
    design: Design | None = None,
    by: str | Sequence[str] | None = None,
    threshold: float | None = None,
    *,
    replication: Replication | None = None,
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
) -> DirectResult:
    """Weighted means or shares by domain, with design-based standard errors and no model.

    Parameters
    ----------
    response
        The column to average.
    data
        A pandas or Polars DataFrame, or a list of imputed ones.
    design
        Its weights are multiplied together. Name the `psu` if rows were sampled in clusters.
    by
        The column of domains, or several whose combinations are. By default the whole population is one domain.
    threshold
        Estimate the share of units whose response is below this, in place of the mean.
    replication
        `Bootstrap`, `ReplicateWeights` or `JackknifeZones`; by default the error is linearised.
    plausible_values
        Columns that stand in turn for the response.
    imputation
        The column that numbers the imputations in a stacked table.

    Returns
    -------
    DirectResult
        Its `summary()` is indexed by domain.

    Examples
    --------
    >>> data = pd.DataFrame({"area": list("aaabbb"), "income": [5, 9, 20, 8, 30, 40], "w": [1, 1, 2, 1, 2, 2]})
    >>> direct("income", data, Design(overall_weight="w"), by="area", threshold=10).summary().estimate.tolist()
    [0.5, 0.2]
    """
    columns = [by] if isinstance(by, str) else list(by) if isinstance(by, Iterable) else [] if by is None else [by]
    if not all(isinstance(name, str) for name in [response, *columns]):
        raise InputError("direct takes column names, as in direct('income', data, design, by='district').")
    if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(float(threshold))):
        raise InputError(f"threshold must be one finite number, in the response's units, not {threshold!r}.")
    fixed = [*columns, *replicate_columns(replication)]
    rows = read_final_weights(data, design, [response], fixed, plausible_values, imputation)
    domain, index = _domains(rows.tables[0], columns)
    y = np.column_stack([finite_numbers(table, response) for table in rows.tables])
    notes = [*rows.notes, *_threshold_notes(y, response, threshold)]
    y = y if threshold is None else 1.0 * (y < threshold)

    means = _means(y, rows.weight, domain)
    members = np.split(np.argsort(domain, kind="stable"), np.cumsum(np.bincount(domain))[:-1])
    psu_counts = np.array([len(np.unique(rows.psus.of[inside])) for inside in members])
    if replication is None:
        rows.psus.require_variance()
        scores = (y - means[domain]) * (rows.weight / np.bincount(domain, rows.weight)[domain])[:, None]
        errors, freedom = zip(
            *(_linearised(scores[inside], rows.psus.among(inside)) for inside in members), strict=True
        )
        notes += rows.psus.notes(merge=True)
    else:
        notes += replication.notes_for(rows.replicated)
        errors = tuple(_replicated(y, means, domain, rows, replication))
        freedom = tuple(np.clip(psu_counts - 1, 1, replication.freedom(rows.replicated)))
    pooled = [_pooled(*parts) for parts in zip(means, errors, freedom, strict=True)]

    estimate, se, pooled_freedom = np.array([[wald.estimate[0], wald.se[0], wald.freedom[0]] for wald in pooled]).T
    table = pd.DataFrame({"estimate": estimate, "se": se, "n": np.bincount(domain), "psus": psu_counts}, index)
    quantity = f"mean of {response}" if threshold is None else f"share with {response} below {threshold:g}"
    source = replication.describe() if replication else f"linearised over {rows.psus.describe()}"
    facts = {"Quantity": quantity, **rows.facts, "Standard errors": source}
    is_share = bool(np.all((y == 0) | (y == 1)))
    result = DirectResult(facts, (*notes, *_zero_error_notes(table, is_share)), table, pooled_freedom, is_share)
    announce(result.notes)
    return result


def _domains(table: pd.DataFrame, columns: Sequence[str]) -> tuple[Array, pd.Index]:
    """Each row's domain as a code from 0, and the domains in sorted order."""
    if not columns:
        return np.zeros(len(table), dtype=int), pd.Index(["all"], name="domain")
    coded = [encode_labels(table[name]) for name in columns]
    present, domain = np.unique(np.column_stack([codes for codes, _ in coded]), axis=0, return_inverse=True)
    index = pd.MultiIndex.from_arrays([labels[present[:, k]] for k, (_, labels) in enumerate(coded)], names=columns)
    return domain.ravel(), index if len(columns) > 1 else index.get_level_values(0)


def _means(y: Array, weight: Array, domain: Array) -> Array:
    """(domains, imputations); missing where a domain has no weight."""
    with np.errstate(invalid="ignore"):
        return np.column_stack([np.bincount(domain, weight * values) / np.bincount(domain, weight) for values in y.T])


def _linearised(scores: Array, psus: Psus) -> tuple[Array, float]:
    """One domain's standard error in each imputation, and its degrees of freedom."""
    if psus.occupied.sum() < 2:
        return np.zeros(scores.shape[1]), 1.0
    if psus.only_lonely:
        return np.full(scores.shape[1], np.nan), 1.0
    return np.linalg.norm(psus.deviations(psus.totals(scores), merge=True), axis=0), float(psus.freedom)


def _replicated(y: Array, means: Array, domain: Array, rows: FinalWeights, replication: Replication) -> Array:
    """Standard errors as (domains, imputations). A replicate that leaves a domain empty is left out for it."""
    scales, squares, used = replication.scales_for(rows.replicated), np.zeros(means.shape), np.zeros(means.shape)
    for scale, factor in zip(scales, replication.multipliers(rows.replicated), strict=True):
        gaps = _means(y, rows.weight * factor, domain) - means
        squares += scale * np.nan_to_num(gaps) ** 2
        used += scale * np.isfinite(gaps)
    return np.sqrt(squares * scales.sum() / np.maximum(used, 1e-300))


def _pooled(estimates: Array, errors: Array, freedom: float) -> Wald:
    pairs = zip(estimates, errors, strict=True)
    return pool([Wald(("",), np.r_[mean], np.c_[se], np.r_[float(freedom)], np.r_[False]) for mean, se in pairs])


def _threshold_notes(y: Array, response: str, threshold: float | None) -> list[Note]:
    if threshold is None or y.min() < threshold <= y.max():
        return []
    text = (
        f"threshold is {threshold:g}, but {response} runs from {y.min():g} to {y.max():g}, so every share is "
        f"{int(threshold > y.max())}. Give it in the response's units."
    )
    return [Note(text, DataWarning, "indicator.threshold-far")]


def _is_extreme(table: pd.DataFrame, is_share: bool) -> pd.Series:
    return is_share & (table["estimate"] * (1 - table["estimate"]) < 1e-12)


def _without_variation(table: pd.DataFrame, is_share: bool) -> pd.Series:
    """Domains whose error is zero because the design gives nothing to compare them with."""
    flat = (table["se"] <= 1e-12 * table["estimate"].abs()) & ~_is_extreme(table, is_share)
    return (table["psus"] == 1) | flat


def _zero_error_notes(table: pd.DataFrame, is_share: bool) -> list[Note]:
    def note(chosen: pd.Series, text: str, category: type[ApproximationWarning] | None) -> list[Note]:
        named = f"{chosen.sum():,} of {len(table):,} domains ({listing(table.index[chosen])})"
        return [Note(f"{named} {text}.", category, "direct.errors")] if chosen.any() else []

    flat = _without_variation(table, is_share)
    no_measure = "lie in one PSU or do not vary between PSUs, so their standard errors do not measure their precision"
    no_error = "lie only in strata of one PSU, and have no standard error under this lonely_psu"
    extreme = "have a share of 0 or 1, and so a standard error of zero; judge them by their intervals"
    return [
        *note(flat, no_measure, ApproximationWarning),
        *note(table["se"].isna(), no_error, ApproximationWarning),
        *note(~flat & _is_extreme(table, is_share), extreme, None),
    ]
