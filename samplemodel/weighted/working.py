"""The linear model by which an estimator's coefficients are taken to depend on each PSU.

For `pw` it is the fitted model itself. An outcome that is not normal counts as its linearisation about the fixed terms.
"""

from dataclasses import replace

import numpy as np

from samplemodel.core.arrays import CACHED_ROWS, Array, blocks, group_starts, small_inverse
from samplemodel.inference.leverage import WorkingModel
from samplemodel.population.parameters import AUXILIARY
from samplemodel.survey.sample import Sample
from samplemodel.survey.scaling import Weights


def to_coefficients(sample: Sample) -> Array:
    """Each parameter as a contrast of the columns of `working_X`. Every cut counts as the first; a variance is 0."""
    terms, table = list(sample.working_terms), sample.parameter_table
    contrasts = np.zeros((len(table), len(terms)))
    for row, entry in zip(contrasts, table, strict=True):
        if entry.kind in ("coefficient", "cut"):
            row[terms.index(entry.name) if entry.kind == "coefficient" else 0] = 1
    return contrasts


def _information(sample: Sample, estimate: Array) -> Array:
    """The inverse of each row's residual variance on the scale of the predictor."""
    table = sample.parameter_table
    if sample.family.linear:
        return np.full(len(sample), 1 / estimate[table.positions("residual")[0]])
    family = sample.family.at(list(estimate[table.positions(*AUXILIARY)]))
    found = family.information(sample.y, sample.X @ estimate[table.positions("coefficient")] + sample.offset)
    return np.maximum(found, 1e-6 * found.mean())


def working_model(sample: Sample, estimate: Array, scaling: str | None) -> WorkingModel:
    """Under this `scaling` of the weights. With None the rows are weighted as if they were independent.

    "census" leaves them unscaled, except that a cluster's only unit counts for itself.
    """
    weights, information = Weights.of(sample), _information(sample, estimate)
    if scaling == "census":
        alone = sample.clusters.sum(sample.trials)[sample.clusters.index] == 1
        weights = replace(weights, unit=np.where(alone, 1, weights.unit))
    elif scaling:
        weights = weights.scaled(scaling)
    top = sample.levels[-1]
    roots = []  # For each level, Z times a root of its effects' covariance.
    for level in sample.levels if scaling else ():
        basis = level.basis(np.ones(len(sample)))
        inverse = np.linalg.inv(basis)
        sizes, directions = np.linalg.eigh(
            inverse @ sample.parameter_table.covariance(estimate, level.name) @ inverse.T
        )
        roots.append(level.Z @ (basis @ directions * np.sqrt(np.maximum(sizes, 0))))

    # W is built from the lowest level up, by Woodbury's identity, on the columns that it must still multiply. They are
    # changed in place, as a large survey's take longer to copy than to compute.
    X, basis, ones = sample.working_X, sample.working_basis, np.ones(len(sample))
    row_weight = ((weights.unit if scaling else weights.overall) * information)[:, None]
    weighted, weighted_roots = X @ basis, [root * row_weight for root in roots]
    weighted *= row_weight
    for depth, (level, root, weight) in enumerate(zip(sample.levels, roots, weights.levels, strict=False)):
        own, of_level = weighted_roots[depth], (weight / weight.mean())[level.index, None]
        shrink = small_inverse(np.eye(root.shape[1]) + level.products(root, own, ones))
        for columns in (*weighted_roots[depth + 1 :], weighted):
            explained = shrink @ level.products(root, columns, ones)
            for rows in blocks(len(X), CACHED_ROWS):
                columns[rows] -= np.einsum("ia,iap->ip", own[rows], explained[level.index[rows]])
                columns[rows] *= of_level[rows]

    slope = sum((X[rows] @ basis).T @ weighted[rows] for rows in blocks(len(X), CACHED_ROWS))
    turn = np.linalg.inv(np.linalg.cholesky((slope + np.transpose(slope)) / 2)).T
    for rows in blocks(len(X), CACHED_ROWS):
        weighted[rows] = weighted[rows] @ turn
    of_effects = []
    for level, root in zip(sample.levels, roots, strict=False):
        sums = level.products(root, weighted, ones).reshape(-1, X.shape[1])
        of_effects.append((sums, group_starts(top.index[level.starts]) * root.shape[1]))
    return WorkingModel(X, weighted, basis @ turn, 1 / information, top.starts, of_effects, sample.psus.of)
