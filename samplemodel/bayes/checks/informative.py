"""Is each stage informative? These tests use the data and a cheap fit, and no selection model.

A stage without a weight has no test, and gives None.
"""

import numpy as np
from scipy import special

from samplemodel.bayes import statistics
from samplemodel.bayes.draws import Clusters
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import independent_columns


def first_stage(spec: Specification, position: int = 0) -> tuple[float, float] | None:
    """The partial correlation of the clusters' effects with log π, and an F test of the effects and their squares.

    `position` is the level's, from the lowest. Clusters that were drawn within areas are compared within them.
    """
    tier = spec.tiers[position]
    sample, level, guide = tier.population.sample, tier.level, tier.guide
    sizes = tier.selection.measures if tier.selection and tier.selection.selects and not level.weighted else None
    if sizes is None and not level.weighted:
        return None
    log_pi = -np.log(level.weight) if sizes is None else sizes.log_size
    groups = np.eye(level.parent.max() + 1)[level.parent]
    W = np.column_stack([groups, Clusters.of(sample).X[:, sample.cluster_columns]])
    log_pi = statistics.residuals(log_pi, W)
    # Shrinkage depends on the cluster's sample size, which may follow π; undoing it keeps the squares comparable.
    information = level.sum(guide.weight * tier.population.Z[:, 0] ** 2) * (guide.effect_sd[0] / guide.residual_sd) ** 2
    effect = statistics.residuals(guide.effects[:, 0] * np.sqrt(1 + 1 / np.maximum(information, 1e-9)), W)
    freedom = len(W) - len(independent_columns(W)) - 2
    if log_pi.std() < 1e-6 or freedom < 1:
        return 0.0, 1.0
    left = statistics.residuals(log_pi, np.column_stack([W, effect, effect**2]))
    ratio = (log_pi @ log_pi / max(left @ left, 1e-300) - 1) * freedom / 2
    return float(statistics.correlation(effect, log_pi)), float(special.fdtrc(2, freedom, max(ratio, 0)))


def second_stage(spec: Specification) -> tuple[float, float] | None:
    """The same within clusters, by a score test whose variance is taken over clusters."""
    sample, level = spec.sample, spec.sample.clusters
    if not sample.design.weights_units:
        return None
    X = level.centre(spec.population.X)
    X = np.column_stack([np.ones(len(X)), X[:, X.std(axis=0) > 1e-6]])
    y = sample.y / sample.trials
    log_pi, residual = (statistics.residuals(level.centre(v), X) for v in (-np.log(sample.unit_weight), y))
    if log_pi.std() < 1e-6:
        return 0.0, 1.0
    z = statistics.standardised(residual)
    scores = level.sum(np.column_stack([z, z * z][: 1 + (len(np.unique(y)) > 2)]) * log_pi[:, None])
    statistic = scores.sum(axis=0) @ np.linalg.pinv(scores.T @ scores) @ scores.sum(axis=0)
    return float(statistics.correlation(residual, log_pi)), float(special.chdtrc(scores.shape[1], statistic))
