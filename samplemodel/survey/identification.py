"""Whether the data can tell a model's variances apart.

The covariance matrix of the rows is linear in the variances and covariances. They are identified if their own matrices
are linearly independent, which the inner products tr(V_k V_l) show. Those need only each cluster's sums of squares.
"""

import itertools

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.core.errors import listing
from samplemodel.survey.sample import Sample

_DEPENDENT = 1e-11


def _inner_products(sample: Sample, columns: list[Array]) -> Array:
    """Of the levels' entries in turn, for effects of these `columns`; and last of the identity."""
    ones = np.ones(len(sample))
    entries = [(position, *pair) for position, level in enumerate(sample.levels) for pair in level.entries]
    sums = {
        (low, high): sample.levels[low].products(columns[low], columns[high], ones)
        for low, high in itertools.combinations_with_replacement(range(len(columns)), 2)
    }
    products = np.full((len(entries) + 1,) * 2, float(len(sample)))
    for (k, (low, a, b)), (m, (high, c, d)) in itertools.combinations_with_replacement(enumerate(entries), 2):
        S = sums[low, high]
        products[k, m] = products[m, k] = (S[:, a, c] @ S[:, b, d] + S[:, a, d] @ S[:, b, c]) / 2
    diagonals = np.column_stack([*(columns[position][:, a] * columns[position][:, b] for position, a, b in entries)])
    products[-1, :-1] = products[:-1, -1] = diagonals.sum(axis=0)
    if sample.family.linear:
        return products
    # A single yes or no says nothing of its own variance, so then only pairs of rows count.
    return products[:-1, :-1] - (0 if sample.family.can_be_overdispersed else diagonals.T @ diagonals)


def confounded_variances(sample: Sample) -> str | None:
    """A message that names the parameters which fit equally well along some line, if there are any."""
    if [level.terms for level in sample.levels] == [("Intercept",)]:
        return None
    bases = [level.basis(np.ones(len(sample))) for level in sample.levels]
    products = _inner_products(sample, [level.Z @ basis for level, basis in zip(sample.levels, bases, strict=True)])
    size = np.sqrt(np.maximum(np.diag(products), _DEPENDENT**0.5 * np.diag(products).max()))
    values, vectors = np.linalg.eigh(products / np.outer(size, size))
    names: list[str] = []
    for vector in (vectors / size[:, None]).T[values < _DEPENDENT]:
        changes: dict[str, float] = {}
        rest = iter(vector)
        for level, basis in zip(sample.levels, bases, strict=True):
            change, spread = np.zeros(basis.shape), np.sqrt(np.mean(level.Z**2, axis=0))
            for a, b in level.entries:
                change[a, b] = next(rest)
            change = basis @ (change + change.T) / 2 @ basis.T * np.outer(spread, spread)
            changes |= {name: abs(change[pair]) for name, pair in zip(level.parameters, level.entries, strict=True)}
        changes |= dict(zip(sample.parameter_table.named("residual"), map(abs, rest), strict=False))
        names += [name for name, change in changes.items() if change > 1e-6 * max(changes.values())]
    if not names:
        return None
    names = [name for name in sample.parameters if name in names]
    return (
        f"The data cannot {'tell apart' if len(names) > 1 else 'estimate'} {listing(names, 12)}: many values fit them "
        "equally well. That happens with a random slope on a trait that has two values or hardly varies within "
        "clusters, or with too few rows in each. Drop a random term, or drop its correlation with ||."
    )
