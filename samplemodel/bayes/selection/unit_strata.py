"""Reads the strata within clusters, and the sampling fraction of every stratum in every cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core import limits
from samplemodel.core.arrays import Array
from samplemodel.core.errors import ApproximationWarning, DataWarning, InputError, Note, listing
from samplemodel.survey.columns import encode_labels, tidy_labels
from samplemodel.survey.sample import Sample

_MOST_STRATA = 60


@dataclass(frozen=True, eq=False)
class UnitStrata:
    """`code` is each unit's stratum from 0, in order; `fractions` is (clusters, strata)."""

    code: Array
    labels: list[Any]
    fractions: Array
    notes: list[Note]

    @property
    def count(self) -> int:
        return len(self.labels)

    def look_fixed(self, cluster: Array) -> bool:
        """Fractions differ between strata, and either most clusters share their counts or those imply whole strata."""
        counts = np.bincount(cluster * self.count + self.code, minlength=self.fractions.size).reshape(-1, self.count)
        shared = np.unique(counts, axis=0, return_counts=True)[1].max() > len(counts) / 2
        sizes = (counts / self.fractions)[counts > 0]
        whole = np.mean(np.abs(sizes - np.round(sizes)) < 0.1) > 0.9
        return bool(np.ptp(np.log(self.fractions), axis=1).max() > 1e-3 and (shared or whole))

    @classmethod
    def read(
        cls, sample: Sample, column: str, fractions: Sequence[str] | None, order: Sequence[Any] | None
    ) -> "UnitStrata":
        code, labels = _ordered_codes(sample.table[column], order)
        if fractions is None:
            return cls(code, labels, *_fractions_from_weights(sample, code, labels))
        if len(fractions) != len(labels):
            raise InputError(
                f"fractions has {len(fractions)} columns for the {len(labels)} strata {listing(labels)}. "
                "Give one for each, in order; list every stratum in order= if some were never sampled."
            )
        given = np.column_stack([sample.cluster_numbers(name, "The sampling fraction") for name in fractions])
        if not np.all((given >= 0) & (given <= 1)) or not given[sample.clusters.index, code].all():
            raise InputError(
                f"The fractions {listing(fractions)} must lie in [0, 1], and above 0 wherever a unit was sampled."
            )
        return cls(code, labels, np.maximum(given, 1e-12), [])


def _ordered_codes(column: pd.Series, order: Sequence[Any] | None) -> tuple[Array, list[Any]]:
    code, seen = encode_labels(column)
    limits.require_within(
        len(seen), _MOST_STRATA, f"The number of strata in {column.name!r}", "Number the strata alike in every cluster."
    )
    if order is None and isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        order = list(column.cat.remove_unused_categories().cat.categories)
    if order is None and len(seen) > 2 and isinstance(seen[0], str):
        raise InputError(
            f"The strata of {column.name!r} ({listing(seen)}) are names, and their order matters. "
            "Pass order=[...] (--unit-stratum-order on the command line), or number them."
        )
    labels = list(seen if order is None else order)
    names = pd.Index(tidy_labels(pd.Series(labels)).astype(str))
    if not names.is_unique or (position := names.get_indexer(seen.astype(str))).min() < 0:
        raise InputError(f"order must list each stratum of {column.name!r} once: {listing(seen, 12)}.")
    if len(labels) < 2:
        raise InputError(
            f"Column {column.name!r} has one stratum, so it cannot be informative. Use unit_selection=None."
        )
    return position[code], labels


def _fractions_from_weights(sample: Sample, code: Array, labels: list[Any]) -> tuple[Array, list[Note]]:
    """Sampled units over the sum of their weights. Empty cells follow an additive model for the log fraction."""
    if not sample.design.weights_units:
        raise InputError(
            "StratifiedPropensity needs sampling fractions: give the Design a unit weight, or pass fractions=."
        )
    clusters, notes = sample.clusters, []
    cell, shape = clusters.index * len(labels) + code, (len(clusters), len(labels))
    counts = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)
    totals = np.bincount(cell, sample.unit_weight, counts.size).reshape(shape)
    seen = counts > 0
    if not seen.any(axis=0).all():
        raise InputError(
            f"No unit was sampled in stratum {labels[int(np.argmin(seen.any(axis=0)))]!r}. Pass fractions=."
        )
    logs = np.log(np.where(seen, counts, 1) / np.where(seen, totals, 1))
    if not np.allclose(sample.unit_weight * np.exp(logs.ravel()[cell]), 1, rtol=1e-3):
        text = (
            "Unit weights vary within strata of a cluster; each stratum's fraction is its units over their total "
            "weight."
        )
        notes.append(Note(text, DataWarning, "model.weights-vary-in-strata"))
    if not seen.all():
        share = seen / seen.sum(axis=1, keepdims=True)
        within = (logs - (share * logs).sum(axis=1, keepdims=True)) * seen
        stratum = np.linalg.lstsq(np.diag(seen.sum(axis=0)) - share.T @ seen, within.sum(axis=0), rcond=1e-10)[0]
        fitted = (share * (logs - stratum)).sum(axis=1, keepdims=True) + stratum
        # Fractions above 1 show that the weights were rescaled, in which case 1 is no bound.
        logs = np.where(seen, logs, np.minimum(fitted, 0) if logs[seen].max() < 1e-9 else fitted)
        text = (
            f"{(~seen).sum():,} of {seen.size:,} cluster-by-stratum cells have no sampled unit. Their fractions are "
            "imputed as a cluster factor times a stratum factor; pass fractions= if you know them."
        )
        notes.append(Note(text, ApproximationWarning, "model.empty-strata"))
    return np.exp(logs), notes
