"""Notices cluster ids that restart in each round or country, so that unrelated clusters are taken as one."""

import numpy as np
import pandas as pd
from scipy import special

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note
from samplemodel.survey.sample import Sample

_CLUSTERS_EXAMINED, _MOST_ROUNDS, _FEWEST_ROWS_A_PART = 400, 60, 3
_SURE = 1e-4


def _parts_are_unrelated(residual: Array, cluster: Array, part: Array) -> bool:
    """By a nested analysis of variance: a cluster's parts clearly differ, and share less than half as much."""
    cell = np.unique(cluster * (part.max() + 1) + part, return_inverse=True)[1]
    rows, cells, clusters = len(cell), cell.max() + 1, cluster.max() + 1
    if cells < 1.3 * clusters or rows < _FEWEST_ROWS_A_PART * cells:
        return False
    of_cell, of_cluster = ((np.bincount(code, residual) / np.bincount(code))[code] for code in (cell, cluster))
    within = np.sum((residual - of_cell) ** 2) / (rows - cells)
    parts, between = np.sum((of_cell - of_cluster) ** 2) / (cells - clusters), np.sum(of_cluster**2) / (clusters - 1)
    differ = special.fdtrc(cells - clusters, rows - cells, parts / max(within, 1e-300)) < _SURE
    return bool(differ and (between - parts) * clusters / cells < (parts - within) / 2)


def restarting_column(sample: Sample, names: list[str]) -> str | None:
    """The first of these columns in whose values the ids seem to restart; or "" if they do in blocks of the file."""
    level = sample.clusters
    rows = slice(level.starts[_CLUSTERS_EXAMINED] if len(level) > _CLUSTERS_EXAMINED else len(sample))
    X, y, cluster = sample.working_X[rows], (sample.y / sample.trials)[rows], level.index[rows]
    candidates = {name: pd.factorize(sample.table[name].iloc[rows])[0] for name in names}
    # A cluster's rows keep the file's order, so a jump in their places begins another block.
    places = np.argsort(np.argsort(sample.rows))
    block = np.cumsum(np.abs(np.diff(places[rows], prepend=0)) > len(sample) / _MOST_ROUNDS)
    # PSUs within the clusters would be such blocks, and have effects of their own.
    candidates |= {} if sample.psus.joined else {"": block - block[level.starts[cluster]]}
    for name, part in candidates.items():
        if 0 < part.max() < _MOST_ROUNDS:
            columns = np.column_stack([X, np.eye(part.max() + 1)[part]])
            residual = y - columns @ np.linalg.lstsq(columns, y)[0]
            # One effect may show on different scales in the parts.
            spread = np.sqrt(np.bincount(part, residual**2) / np.maximum(np.bincount(part), 1))
            if _parts_are_unrelated(residual / np.maximum(spread[part], 1e-300), cluster, part):
                return name
    return None


def restart_notes(sample: Sample) -> list[Note]:
    """A random slope would explain the same pattern, so a model with one is not examined."""
    if sample.clusters.terms != ("Intercept",):
        return []
    names = [*filter(None, [sample.design.strata]), *sample.unit_variables]
    if (name := restarting_column(sample, names)) is None:
        return []
    cluster, where = sample.clusters.name, f"values of {name}" if name else "blocks of the file"
    text = (
        f"Rows of one {cluster} in different {where} have unrelated effects, as when ids restart in each round or "
        f"country. Unrelated clusters are then merged, and their variance is too small. If so, write "
        f"(1 | {name or 'round'}:{cluster}){'' if name else ', with the column of rounds'}."
    )
    text += f" If they are the same clusters, the effect of {name} varies: write (1 + {name} | {cluster})." * bool(name)
    if name == sample.design.strata and not sample.design.psu:
        raise InputError(f"{text} To keep the model as it is, name the PSUs with psu=.")
    return [Note(text, DataWarning, "data.ids-restart")]
