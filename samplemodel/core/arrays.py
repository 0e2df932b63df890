"""Array types and helpers for rows that are sorted by group."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Long matrices are worked through in blocks that stay in the processor's cache, so time grows in step with rows.
CACHED_ROWS = 4096
_WIDE = 4


def group_starts(index: Array) -> Array:
    """Where each run of equal values begins."""
    return np.flatnonzero(np.r_[True, index[1:] != index[:-1]])


def group_blocks(starts: Array, rows: int) -> Iterator[tuple[slice, Array]]:
    """Runs of whole groups: their rows, and where each group starts within those."""
    cuts = np.unique(np.r_[np.searchsorted(starts, np.arange(0, rows, CACHED_ROWS)), len(starts)])
    for first, last in itertools.pairwise(cuts):
        yield slice(starts[first], starts[last] if last < len(starts) else rows), starts[first:last] - starts[first]


def group_sum(values: Array, starts: Array, axis: int = 0) -> Array:
    if axis or values.ndim == 1 or len(values) <= CACHED_ROWS:
        return np.add.reduceat(values, starts, axis=axis)
    return np.concatenate([np.add.reduceat(values[rows], firsts) for rows, firsts in group_blocks(starts, len(values))])


def group_products(left: Array, right: Array, weight: Array, starts: Array) -> Array:
    """Each group's left' diag(weight) right."""
    if left.shape[1] >= _WIDE:
        return _wide_products(left, right, weight, starts)
    parts = [
        np.stack(
            [np.add.reduceat(right[rows] * column[:, None], firsts) for column in left[rows].T * weight[rows]], axis=1
        )
        for rows, firsts in group_blocks(starts, len(left))
    ]
    return np.concatenate(parts)


def _wide_products(left: Array, right: Array, weight: Array, starts: Array) -> Array:
    """Groups of one length are stacked, so that each product is one call of BLAS and not a pass for each column."""
    lengths, same = np.diff(np.r_[starts, len(left)]), right is left
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)  # Else `take` would copy them at every call.
    products = np.empty((len(starts), left.shape[1], right.shape[1]))
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        for block in blocks(len(alike), CACHED_ROWS // length):
            rows = starts[alike[block], None] + np.arange(length)
            stacked = left.take(rows, axis=0)
            weighted = (stacked * weight.take(rows)[:, :, None]).transpose(0, 2, 1)
            products[alike[block]] = weighted @ (stacked if same else right.take(rows, axis=0))
    return products


def triangle(*columns: Array, weight: Array | None = None) -> Array:
    """R of the QR decomposition of these columns side by side, with rows scaled by the root of `weight`."""
    width = sum(part[:1].size for part in columns)
    factor: Any = np.empty((0, width))
    for rows in blocks(len(columns[0]), max(CACHED_ROWS, 4 * width)):
        block = np.column_stack([part[rows] for part in columns])
        factor = np.linalg.qr(
            np.vstack([factor, block if weight is None else block * np.sqrt(weight[rows])[:, None]]), mode="r"
        )
    return factor


def scatter_sum(values: Array, index: Array, size: int) -> Array:
    """Sum the rows of a matrix into `size` groups, in any order of `index`."""
    return np.column_stack([np.bincount(index, column, size) for column in values.T])


def blocks(total: int, size: int) -> Iterator[slice]:
    size = max(1, size)
    for start in range(0, total, size):
        yield slice(start, min(start + size, total))


def normal_nodes(points: int, dimensions: int = 1) -> tuple[Array, Array]:
    """Gauss-Hermite nodes (one a row) and weights for expectations under a standard normal vector."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    grid = np.array(list(itertools.product(range(points), repeat=dimensions)))
    return nodes[grid], (weights / weights.sum())[grid].prod(axis=1)


def independent_columns(matrix: Array, tolerance: float = 1e-7) -> list[int]:
    """The columns that are not linear combinations of earlier ones."""
    factor = triangle(matrix)
    basis = np.empty((len(factor), 0))
    kept = []
    for position, column in enumerate(factor.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > tolerance * np.linalg.norm(column):
            kept.append(position)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return kept


def whitening(matrix: Array, weight: Array) -> Array:
    """The triangular T for which the columns of `matrix @ T` are orthonormal under the weighted mean."""
    factor = triangle(matrix, weight=weight / weight.sum())
    return np.linalg.inv(factor * np.sign(np.diag(factor))[:, None])


def least_squares(matrix: Array, target: Array) -> Array:
    """Minimum-norm coefficients, with columns scaled so that their units do not decide the rank."""
    matrix, reduced = np.split(triangle(matrix, target), [matrix.shape[1]], axis=1)
    target, norms = reduced if target.ndim > 1 else reduced[:, 0], np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    return (np.linalg.lstsq(matrix / norms, target, rcond=1e-10)[0].T / norms).T


def small_inverse(stack: Array) -> Array:
    """Inverses of a stack of matrices, without LAPACK's overhead when they are scalars."""
    return 1 / stack if stack.shape[-1] == 1 else np.linalg.inv(stack)


def small_log_det(stack: Array) -> Array:
    return np.log(stack[..., 0, 0]) if stack.shape[-1] == 1 else np.linalg.slogdet(stack)[1]


def weighted_least_squares(matrix: Array, target: Array, weight: Array) -> Array:
    return least_squares(matrix * weight[:, None] ** 0.5, target * weight**0.5)
