"""Notices terms whose design-based standard errors cannot be trusted."""

import numpy as np

from samplemodel.core.arrays import CACHED_ROWS, blocks
from samplemodel.core.errors import ApproximationWarning, Note, listing
from samplemodel.survey.sample import Sample

_WHOLE = 0.999


def single_psu_note(sample: Sample) -> list[Note]:
    """A contrast that one PSU alone determines leaves no residual there, so its error cannot be estimated.

    Such a PSU has a leverage of 1 in some direction, however the terms are coded.
    """
    psu, X = sample.psus.of[sample.levels[-1].index], sample.working_X
    basis = sample.working_basis / len(X) ** 0.5
    leverage = np.concatenate([((X[rows] @ basis) ** 2).sum(axis=1) for rows in blocks(len(X), CACHED_ROWS)])
    involved = np.zeros(X.shape[1], dtype=bool)
    for candidate in np.flatnonzero(np.bincount(psu, leverage) > _WHOLE):
        rows = X[psu == candidate] @ basis
        values, vectors = np.linalg.eigh(rows.T @ rows)
        sizes = np.abs(basis @ vectors[:, values > _WHOLE]) * np.linalg.norm(X, axis=0)[:, None]
        involved |= (sizes > 0.05).any(axis=1)
    lone = [term for term, named in zip(sample.working_terms, involved, strict=True) if named]
    lone = [term for term in lone if term in sample.terms and term != "Intercept"]
    text = (
        f"{'A contrast of ' * (len(lone) > 1)}{listing(lone)} varies in one PSU only, so the standard errors that "
        "involve it are far too small. Merge categories, or drop it."
    )
    return [Note(text, ApproximationWarning, "variance.single-psu-term")] if lone else []
