"""Covariates that a frame offers for free: its means of the unit-level terms in each cluster, and each one's size.

A poor household in a rich district often does better than its own covariates say. Those means show which districts
are rich, also where nobody was sampled.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from samplemodel.areas.frames.frame import Frame
from samplemodel.bayes import statistics
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array, weighted_least_squares
from samplemodel.survey.record import Survey
from samplemodel.survey.sample import Sample

# A term is added if it raises twice the log-likelihood by this much, as a t statistic of 2 does. Each needs this many
# sampled clusters, beside those that the formula's own cluster-level terms need.
_GAIN, _CLUSTERS_PER_TERM = 4.0, 8


def chosen_context(spec: Specification, frame: Frame) -> pd.DataFrame:
    """A row for each of the frame's clusters, and a column for each term that explains the sampled ones' effects."""
    sample, offered = spec.sample, _offered(spec, frame)
    if (frame.position >= 0).sum() < len(sample.clusters):
        return offered.iloc[:, :0]
    here, (effects, weight) = offered.iloc[_places(frame)], _effects(spec)
    known = [np.ones(len(effects)), sample.X[sample.clusters.starts][:, sample.cluster_columns]]
    room = len(effects) // _CLUSTERS_PER_TERM - int(sample.cluster_columns.sum())
    if spec.cluster and spec.cluster.measures:
        known.append(spec.cluster.measures.log_size)

    def left(values: Array, names: list[str]) -> float:
        columns = np.column_stack([*known, here[names] - here[names].mean()]) * np.sqrt(weight)[:, None]
        return float(np.sum(statistics.residuals(values * np.sqrt(weight), columns) ** 2))

    chosen: list[str] = []
    while len(chosen) < room:
        # A term that the others nearly determine would only make the fit unstable.
        new = [name for name, x in here.items() if left(x.to_numpy(), chosen) > 0.02 * x.var() * weight.sum() > 0]
        squares = {str(name): left(effects, [*chosen, str(name)]) for name in new}
        if not squares or len(effects) * np.log(left(effects, chosen) / min(squares.values())) < _GAIN:
            break
        chosen.append(min(squares, key=squares.__getitem__))
    return offered[chosen]


def _places(frame: Frame) -> Array:
    """Where each sampled cluster is in the frame."""
    listed = np.flatnonzero(frame.position >= 0)
    return listed[np.argsort(frame.position[listed])]


def _offered(spec: Specification, frame: Frame) -> pd.DataFrame:
    sample = spec.sample
    means = zip(sample.terms, frame.clusters.X.T, sample.cluster_columns, strict=True)
    columns = {f"mean of {name}".replace("`", ""): values for name, values, constant in means if not constant}
    if np.isfinite(frame.count).all():
        columns["log of units"] = np.log(frame.count)
    free = {name: values for name, values in columns.items() if name not in frame.table and not sample.survey.has(name)}
    varying = {name: x for name, x in free.items() if np.ptp(x) > 1e-6 * np.abs(x).max()}
    return pd.DataFrame(varying, frame.labels, dtype=float)


def _effects(spec: Specification) -> tuple[Array, Array]:
    """Each cluster's mean working residual about the regression within clusters, and its precision."""
    level, guide, X = spec.sample.clusters, spec.guide, spec.sample.X[:, ~spec.sample.cluster_columns]
    columns = np.column_stack([guide.response, X])
    means = level.mean(columns, guide.weight)
    centred, slopes = columns - means[level.index], np.zeros(0)
    if X.shape[1]:
        slopes = weighted_least_squares(centred[:, 1:], centred[:, 0], guide.weight)
    variance = guide.effect_sd[0] ** 2 + guide.residual_sd**2 / level.sum(guide.weight)
    return means[:, 0] - means[:, 1:] @ slopes, 1 / variance


def with_context(sample: Sample, frame: Frame, context: pd.DataFrame) -> tuple[str, Survey, pd.DataFrame]:
    """The formula, the survey and the frame's table, each with these terms."""
    survey, values = sample.survey, context.to_numpy()
    rows = np.full((len(survey.tables[0]), context.shape[1]), np.nan)
    rows[survey.held] = values[_places(frame)][sample.clusters.index]
    tables = tuple(table.assign(**dict(zip(context, rows.T, strict=True))) for table in survey.tables)
    formula = " + ".join([sample.formula.text, *(f"`{name}`" for name in context)])
    table = frame.table.assign(**dict(zip(context, values[frame.row_cluster].T, strict=True)))
    return formula, replace(survey, tables=tables), table
