"""Influence values from the one-step delete-one jackknife."""

from collections.abc import Callable

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.survey.psus import Psus

# Beyond this many PSUs each one's share of the information is too small to matter, and the sandwich serves.
MOST_PSUS = 5000
# A term that varies in one PSU only would leave a singular matrix behind.
_DELETED = 1 - 1e-4


def jackknife_influence(
    scores: Array, information: Callable[[], Array], expected: Array, observed: Array, psus: Psus
) -> Array:
    """How far each parameter moves when a PSU is left out: (I - I_i)⁻¹ s_i, as rows for the clusters.

    `scores` has a row for each cluster, and `information()` each cluster's expected information. `expected` is their
    total, and `observed` minus the slope of the total score. The result is a pair along the first axis: with the
    expected information, and with the observed one in its place.
    """
    steps: Array
    if len(psus) > MOST_PSUS:
        steps = np.linalg.solve(expected, scores.T).T
    else:
        left = expected - _DELETED * psus.totals(information())
        steps = np.linalg.solve(left[psus.of], scores[:, :, None])[:, :, 0]
        # The design variance multiplies by n/(n - 1), where the jackknife multiplies by (n - 1)/n.
        steps *= 1 - 1 / psus.occupied.sum()
    return np.array([steps, np.linalg.solve(observed, expected @ steps.T).T])


def more_cautious(influences: Array, psus: Psus) -> Array:
    """For each coordinate, the one of two sets of influence values that gives the larger variance.

    The coordinates must be orthogonal, or the choice would depend on a covariate's origin and spoil contrasts.

    The observed information is right in large samples even if the model is wrong. But it is noisy, and largest just
    when a variance is underestimated, where the expected information is steady.
    """
    first, second = (psus.totals(influence).var(axis=0) for influence in influences)
    return np.where(first >= second, influences[0], influences[1])
