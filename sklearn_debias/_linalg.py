"""Dense kernels that stay inside numpy's BLAS.

numpy and scipy each bring a thread pool, and a fit that alternates between the two
spends much of its time with one pool spinning against the other.
"""

from functools import reduce
from operator import iadd

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dtrtri

from ._typing import Floats

_SERIAL_ORDER = 64  # scipy's LAPACK wakes no threads for a triangle this small
_BLOCK_CELLS = 2**20


def invert_triangle(lower: Floats) -> Floats:
    """Invert a lower triangular matrix."""
    order = len(lower)
    if order <= _SERIAL_ORDER:
        return dtrtri(lower, lower=1)[0] if order else lower
    half = order // 2
    inverse = np.zeros((order, order))
    inverse[:half, :half] = top = invert_triangle(lower[:half, :half])
    inverse[half:, half:] = bottom = invert_triangle(lower[half:, half:])
    inverse[half:, :half] = -(bottom @ lower[half:, :half]) @ top
    return inverse


def solve_upper(upper: Floats, columns: Floats) -> Floats:
    """Solve a triangular system. Taken one column at a time, it wakes none of scipy's threads."""
    return np.array([dtrsv(upper.T, column, lower=1, trans=1) for column in columns.T]).T


def inverse_root(matrix: Floats) -> Floats:
    """Return the lower triangular ``R`` for which ``R.T @ R`` inverts ``matrix``."""
    return invert_triangle(np.linalg.cholesky(matrix))


def row_blocks(X: Floats) -> list[slice]:
    n, p = X.shape
    size = max(_BLOCK_CELLS // max(p, 1), 4 * p)
    return [slice(start, start + size) for start in range(0, n, size)]


def column_blocks(X: Floats) -> list[slice]:
    """Split the columns, so that work on whole columns needs little memory."""
    size = max(2 * _BLOCK_CELLS // len(X), 1)
    return [slice(start, start + size) for start in range(0, X.shape[1], size)]


def weighted_gram(X: Floats, weight: Floats) -> Floats:
    """Return ``X.T @ diag(weight) @ X`` for non-negative weights."""
    if (weight == 1).all():
        return X.T @ X
    blocks = (X[rows] * np.sqrt(weight[rows])[:, None] for rows in row_blocks(X))
    return reduce(iadd, (block.T @ block for block in blocks))


def row_norms(X: Floats, root: Floats) -> Floats:
    """Return the diagonal of ``X @ root.T @ root @ X.T``."""
    blocks = (X[rows] @ root.T for rows in row_blocks(X))
    return np.concatenate([np.einsum("ij,ij->i", block, block) for block in blocks])


def leverage(X: Floats, weight: Floats, counts: Floats) -> Floats:
    """Return the diagonal of a weighted hat matrix, for one copy of each row."""
    if not X.shape[1]:
        return np.zeros(len(X))
    return weight * row_norms(X, inverse_root(weighted_gram(X, counts * weight)))


def transport(source: Floats, target: Floats, floor: float = 0.0) -> Floats:
    """Return ``sqrt(target @ inv(source))``, which turns one covariance into the other.

    It does not depend on the coordinates. No variance shrinks below ``floor`` times itself.
    """
    lower = np.linalg.cholesky(source)
    inverse = invert_triangle(lower)
    ratios, axes = np.linalg.eigh(inverse @ target @ inverse.T)
    return (lower @ axes * np.sqrt(np.maximum(ratios, floor))) @ (axes.T @ inverse)


def excess(total: Floats, own: Floats) -> Floats:
    """Return ``total - own`` in the directions where that is positive."""
    lower = np.linalg.cholesky(own)
    inverse = invert_triangle(lower)
    ratios, axes = np.linalg.eigh(inverse @ total @ inverse.T)
    return (lower @ axes * np.maximum(ratios - 1, 0.0)) @ (lower @ axes).T
