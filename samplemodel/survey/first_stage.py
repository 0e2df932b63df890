"""Reads the PSUs and strata of a survey's rows, and joins those that share a cluster."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from samplemodel.core.arrays import Array, group_starts
from samplemodel.core.errors import ApproximationWarning, InputError, Note
from samplemodel.survey.columns import constant_within, encode_labels, numbers
from samplemodel.survey.design import Design
from samplemodel.survey.psus import WHOLE, Psus, merge_strata
from samplemodel.survey.record import Survey

ONE_STRATUM = "all"
_LARGE_FRACTION, _ENOUGH_PSUS, _MOSTLY = 0.5, 20, 0.5


def stratum_codes(table: pd.DataFrame, design: Design) -> tuple[Array, Array]:
    """Each row's stratum as a code from 0, and the strata's labels."""
    return (
        encode_labels(table[design.strata]) if design.strata else (np.zeros(len(table), int), np.array([ONE_STRATUM]))
    )


def _ids(survey: Survey) -> pd.DataFrame:
    """As the user gave them, also where a formula reads the same column in its own way."""
    design = survey.design
    return survey.read([], list(filter(None, [design.strata, design.psu, design.fpc]))).table


def read_psus(survey: Survey, cluster: Array | None = None, unsampled: int = 0) -> Psus:
    """The design's PSUs, with the rows as members. Their ids may restart in a stratum.

    If the design names none, each row's `cluster` is its PSU. Without clusters, or with areas that cut across the
    strata and so were never drawn, it is the row itself. `unsampled` is 1 if `cluster` is of the level under the top.
    """
    table, design, omitted = _ids(survey), survey.design, survey.omitted
    empty = omitted.empty_below if unsampled and omitted.empty_below else omitted.empty_psus
    row_stratum, labels = stratum_codes(table, design)
    if cluster is not None and not design.weights_clusters and _crossing(row_stratum, cluster) > _MOSTLY:
        cluster = None
    ids = encode_labels(table[design.psu])[0] if design.psu else np.arange(len(table)) if cluster is None else cluster
    _, first, row_psu = np.unique(row_stratum * (ids.max() + 1) + ids, return_index=True, return_inverse=True)
    if len(first) < 2:
        raise InputError(
            "The rows used lie in one PSU, so no sampling variance can be estimated. Check the psu column."
        )

    empty = empty if design.strata else {ONE_STRATUM: sum(empty.values())}
    names = pd.Index(labels.astype(str)).union(pd.Index(list(empty), dtype=str), sort=False)
    stratum = np.r_[row_stratum[first], np.repeat(names.get_indexer(list(empty)), list(empty.values()))].astype(int)
    fraction = _fractions(table, design, row_stratum, names, np.bincount(stratum))[stratum]
    return Psus(row_psu, stratum, names.to_numpy(), fraction, design.lonely_psu, remarks=_fpc_notes(fraction, design))


def cluster_psus(survey: Survey, cluster: Array, cluster_name: str) -> Psus:
    """The PSUs with a model's top-level clusters as members. `cluster` gives each row's, in sorted runs."""
    psus, design, starts = read_psus(survey, cluster), survey.design, group_starts(cluster)
    if constant_within(psus.of, cluster, starts).all():
        return psus.among(starts)
    crossing = _crossing(psus.stratum[psus.of], cluster)
    crossed = crossing > 0
    ids = encode_labels(survey.column(design.psu))[0] if design.psu else cluster
    are_areas = crossing > _MOSTLY and not design.weights_clusters
    if crossed and constant_within(ids, cluster, starts).all() and (design.psu or not are_areas):
        raise InputError(
            f"strata {design.strata!r} varies within {cluster_name}. If cluster ids restart in each stratum, write "
            f"(1 | {design.strata}:{cluster_name}). If a cluster truly spans strata, name the PSUs with psu=, or "
            "leave out strata, which is conservative."
        )
    joined = _join(psus, cluster, starts, cluster_name, crossed)
    if joined.occupied.sum() < min(_ENOUGH_PSUS, len(starts) / 2, psus.occupied.sum() / 2):
        joined = _by_main_part(psus, cluster, starts, cluster_name, crossed) or joined
    return replace(joined, given=psus.counts, enumerated=joined.enumerated or are_areas)


def _by_main_part(by_row: Psus, cluster: Array, starts: Array, cluster_name: str, crossed: bool) -> Psus | None:
    """Where overlaps would chain nearly all PSUs together, each PSU or cluster counts as lying where most of it does.

    It is None if that would misplace half of the rows.
    """
    clusters_are_larger = len(starts) <= by_row.occupied.sum()
    small, large = (by_row.of, cluster) if clusters_are_larger else (cluster, by_row.of)
    home = np.ravel(sparse.csr_array((np.ones(len(small)), (small, large))).argmax(axis=1))
    if (astray := float(np.mean(home[small] != large))) > 0.5:
        return None
    if clusters_are_larger:
        _, first, part = np.unique(by_row.of * len(starts) + cluster, return_index=True, return_inverse=True)
        whole = by_row.of[first]
        parts = replace(by_row, of=part, stratum=by_row.stratum[whole], fraction=by_row.fraction[whole])
        psus = _join(parts, cluster, starts, cluster_name, crossed)
    else:
        psus = replace(by_row, of=home)
    text = (
        f"PSUs and {cluster_name} cut across each other. The variance takes "
        f"{f'each {cluster_name}' if clusters_are_larger else 'each PSU'} as independent, and so ignores what "
        f"{astray:.0%} of the rows share with others across that border. The survey's own replicates would "
        "allow for it."
    )
    return replace(psus, remarks=(*psus.remarks, Note(text, ApproximationWarning, "variance.crossed-psus")))


def _fractions(table: pd.DataFrame, design: Design, row_stratum: Array, labels: pd.Index, counts: Array) -> Array:
    """Each stratum's sampling fraction; 0 without `fpc`, and where no row is used."""
    fraction = np.zeros(len(counts))
    if not design.fpc:
        return fraction
    values, first = numbers(table[design.fpc], "fpc"), np.unique(row_stratum, return_index=True)[1]
    meaning = "It is the stratum's number of PSUs in the population, or its sampling fraction if at most 1."
    if not (good := constant_within(values, row_stratum, first) & (values >= 0)).all():
        row = int(np.argmin(good))
        fault = "is negative" if values[row] < 0 else "varies"
        raise InputError(
            f"fpc {design.fpc!r} {fault} in stratum {labels[row_stratum[row]]} ({values[row]:g} in row "
            f"{table.index[row]}). {meaning} If it differs between strata, name them with strata=."
        )
    given, sampled = values[first], counts[: len(first)]
    if (short := (given > 1) & (given < sampled * WHOLE)).any():
        at = int(np.argmax(short))
        raise InputError(
            f"fpc {design.fpc!r} is {given[at]:g} in stratum {labels[at]}, where {sampled[at]:,} PSUs were sampled. "
            f"{meaning} If PSUs hold several rows, name them with psu=."
        )
    fraction[: len(first)] = np.minimum(np.where(given > 1, sampled / np.maximum(given, 1), given), 1)
    return fraction


def _fpc_notes(fraction: Array, design: Design) -> tuple[Note, ...]:
    if not fraction.any():
        return ()
    text = (
        f"With fpc, standard errors refer to this finite population, and the sampling fraction is up to "
        f"{fraction.max():.0%}. That share of any variance from sampling within PSUs is left out; drop fpc to keep it."
    )
    subsampled = bool(design.weights_clusters and design.weights_units)
    serious = fraction.min() >= WHOLE or (subsampled and fraction.mean() > _LARGE_FRACTION)
    return (Note(text, ApproximationWarning if serious else None, "variance.fpc"),)


def _linked(left: Array, right: Array, count: int) -> Array:
    """Group `count` things, of which two belong together if they are paired with the same value of `right`."""
    size = count + right.max() + 1
    graph = sparse.coo_array((np.ones(len(left)), (left, count + right)), shape=(size, size))
    return np.unique(connected_components(graph, directed=False)[1][:count], return_inverse=True)[1]


def _crossing(stratum: Array, cluster: Array) -> float:
    """The share of the rows whose cluster spans strata, of which one holds other clusters too."""
    strata, clusters = np.divmod(np.unique(stratum * (cluster.max() + 1) + cluster), cluster.max() + 1)
    shared = (np.bincount(strata)[strata] > 1) & (np.bincount(clusters)[clusters] > 1)
    return float(np.isin(cluster, clusters[shared]).mean())


def _join(by_row: Psus, cluster: Array, starts: Array, cluster_name: str, crossed: bool) -> Psus:
    """Join the PSUs that share a cluster, and the strata that then share a PSU.

    A cluster's effect ties its rows together, so only whole clusters have independent scores. Strata that are left
    with one such PSU are merged, and lose their finite-population correction.
    """
    new_psu = _linked(by_row.of, cluster, len(by_row))
    new_stratum = _linked(by_row.stratum, new_psu, len(by_row.counts))
    first = np.unique(new_psu, return_index=True)[1]
    stratum, occupied, parts = new_stratum[by_row.stratum[first]], by_row.occupied[first], np.bincount(new_psu)
    changed = np.bincount(stratum, parts > 1) > 0
    alone = changed & (np.bincount(stratum, occupied) == 1)
    fraction = np.where(changed[stratum], 0, by_row.fraction[first])
    enumerated = bool(np.all(np.bincount(stratum[new_psu[by_row.of[starts]]]) <= 1))

    kept = occupied | ~alone[stratum]
    merged = merge_strata(stratum[kept], alone, np.bincount(stratum, occupied) == 0) if alone.any() else stratum
    labels = by_row.labels[by_row.stratum[first[kept]][np.unique(merged, return_index=True)[1]]]
    joined = int(parts[parts > 1].sum())
    text = (
        f"{joined:,} PSUs share a {cluster_name} with another. Whole clusters take their place in the variance, which "
        f"then includes the variation of the {cluster_name} effects."
    )
    if crossed:
        text += f" Clusters also span strata, which are merged; if {cluster_name} ids restart, make them unique."
    remarks = (
        Note(text, ApproximationWarning if crossed else None, "variance.joined-psus"),
        *(by_row.remarks if fraction.any() else ()),
    )
    members = (np.cumsum(kept) - 1)[new_psu[by_row.of[starts]]]
    return Psus(members, merged, labels, fraction[kept], by_row.rule, joined, enumerated, remarks)
