"""Dense kernels that wake no threads but those of numpy's BLAS.

numpy and scipy each bring a thread pool, and a fit that alternates between the two
spends much of its time with one pool spinning against the other. Small matrices go straight to
scipy's LAPACK, since numpy's checks take several times as long as their arithmetic.
"""

from collections.abc import Iterator
from copy import copy
from functools import lru_cache, reduce
from itertools import combinations_with_replacement
from operator import iadd
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dgesv, dpotrf, dsyev, dtrtri

from ._typing import Floats, Indices

_SERIAL_ORDER = 63  # scipy's LAPACK wakes no threads to factor a matrix this small
_TINY_ORDER = 8  # nor to solve with this one, or find its axes
_BLOCK_CELLS = 2**20
_PANEL = 128


def cholesky(matrix: Floats) -> Floats:
    """Return the lower triangular factor, or raise ``LinAlgError``."""
    if not 0 < len(matrix) <= _SERIAL_ORDER:
        return np.linalg.cholesky(matrix)
    lower, failed = dpotrf(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lower


def solve_linear(matrix: Floats, right: Floats) -> Floats:
    """Solve a square system, or raise ``LinAlgError``."""
    if not 0 < right.size <= _TINY_ORDER**2:
        return np.linalg.solve(matrix, right) if right.size else right
    _, _, solution, failed = dgesv(matrix, right)
    if failed:
        raise np.linalg.LinAlgError("The matrix is singular.")
    return solution


def invert(matrix: Floats) -> Floats:
    return solve_linear(matrix, np.eye(len(matrix)))


def invert_triangle(lower: Floats) -> Floats:
    """Invert a lower triangular matrix."""
    order = len(lower)
    if order <= _SERIAL_ORDER:
        return dtrtri(lower, lower=1)[0] if order else lower
    half = order // 2
    inverse = np.zeros((order, order))
    inverse[:half, :half] = top = invert_triangle(lower[:half, :half])
    inverse[half:, half:] = bottom = invert_triangle(lower[half:, half:])
    inverse[half:, :half] = -lower_times(bottom, times_lower(lower[half:, :half], top))
    return inverse


def _panels(order: int) -> list[slice]:
    return [slice(start, start + _PANEL) for start in range(0, order, _PANEL)]


def lower_times(lower: Floats, right: Floats) -> Floats:
    """Return ``lower @ right``, skipping most of the triangle's zeros."""
    if len(lower) <= _PANEL:
        return lower @ right
    return np.concatenate([lower[at, : at.stop] @ right[: at.stop] for at in _panels(len(lower))])


def times_lower(left: Floats, lower: Floats) -> Floats:
    """Return ``left @ lower``, skipping most of the triangle's zeros."""
    if len(lower) <= _PANEL:
        return left @ lower
    return np.hstack([left[..., at.start :] @ lower[at.start :, at] for at in _panels(len(lower))])


def solve_upper(upper: Floats, columns: Floats) -> Floats:
    """Solve a triangular system. Taken one column at a time, it wakes none of scipy's threads."""
    return np.array([dtrsv(upper.T, column, lower=1, trans=1) for column in columns.T]).T


def inverse_root(matrix: Floats) -> Floats:
    """Return the lower triangular ``R`` for which ``R.T @ R`` inverts ``matrix``."""
    order = len(matrix)
    if order <= _SERIAL_ORDER:
        return invert_triangle(cholesky(matrix))
    half, root = order // 2, np.zeros((order, order))
    root[:half, :half] = top = inverse_root(matrix[:half, :half])
    cross = lower_times(top, matrix[:half, half:])
    root[half:, half:] = bottom = inverse_root(matrix[half:, half:] - cross.T @ cross)
    root[half:, :half] = -lower_times(bottom, times_lower(cross.T, top))
    return root


class Sketch:
    """A matrix in single precision, whose products are rough but quick."""

    __array_ufunc__ = None  # so that numpy leaves ``vector @ sketch`` to this class

    def __init__(self, matrix: Floats) -> None:
        self._cells = matrix.astype(np.float32)
        self._known: tuple[Floats | float, Floats | float] = 0.0, 0.0

    def about(self, vector: Floats, product: Floats) -> "Sketch":
        """Given an exact ``vector @ matrix``, round only the change from it, which is smaller."""
        sketch = copy(self)
        sketch._known = vector, product
        return sketch

    def gram(self, weight: Floats) -> Floats:
        cells: Any = self._cells
        return weighted_gram(cells, weight.astype(cells.dtype)).astype(np.float64)

    def __matmul__(self, vector: Floats) -> Floats:
        return (self._cells @ vector.astype(np.float32)).astype(np.float64)

    def __rmatmul__(self, vector: Floats) -> Floats:
        known, product = self._known
        return ((vector - known).astype(np.float32) @ self._cells).astype(np.float64) + product


def row_blocks(X: Floats) -> list[slice]:
    n, p = X.shape
    size = max(_BLOCK_CELLS // 4 // max(p, 1), 4 * p)
    return [slice(start, start + size) for start in range(0, n, size)]


def column_blocks(X: Floats) -> list[slice]:
    """Split the columns, so that work on whole columns needs little memory."""
    size = max(2 * _BLOCK_CELLS // len(X), 1)
    return [slice(start, start + size) for start in range(0, X.shape[1], size)]


def weighted_gram(X: Floats, weight: Floats) -> Floats:
    """Return ``X.T @ diag(weight) @ X`` for non-negative weights."""
    if X.shape[1] <= 1:
        return (X.T * weight) @ X
    if (weight == 1).all():
        return X.T @ X
    blocks = (X[rows] * np.sqrt(weight[rows])[:, None] for rows in row_blocks(X))
    return reduce(iadd, (block.T @ block for block in blocks))


class Pairs:
    """The products of each pair of a matrix's columns, through which batches of sums are quick."""

    def __init__(self, X: Floats) -> None:
        self._X, (self._first, self._second) = X, _triangle(X.shape[1])
        self._size = max(_BLOCK_CELLS // 8 // len(self._first), 64)
        self._kept: list[tuple[slice, Floats]] = []

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield blocks of rows with their products. If there is only one, keep it."""
        yield from self._kept
        for start in () if self._kept else range(0, len(self._X), self._size):
            columns = self._X[(rows := slice(start, start + self._size))].T.copy()
            block = rows, columns[self._first] * columns[self._second]
            self._kept = [block] * (len(self._X) <= self._size)
            yield block

    def grams(self, weights: Floats) -> Floats:
        """Return ``X.T @ diag(weight) @ X`` for each row of ``weights``, of any sign."""
        X, first, second = self._X, self._first, self._second
        if len(weights) * 4 < X.shape[1]:
            return (X.T * weights[:, None]) @ X
        grams = np.empty((len(weights), X.shape[1], X.shape[1]))
        upper = sum(weights[:, rows] @ pairs.T for rows, pairs in self._blocks())
        grams[:, first, second] = grams[:, second, first] = upper
        return grams

    def forms(self, matrices: Floats) -> Floats:
        """Return the diagonal of ``X @ matrix @ X.T`` for each of some symmetric ``matrices``."""
        X, first, second = self._X, self._first, self._second
        if len(matrices) * 4 < X.shape[1] or not len(X):
            return np.einsum("bij,ij->bi", X @ matrices, X)
        upper = matrices[:, first, second] * (2 - (first == second))
        return np.hstack([upper @ pairs for _, pairs in self._blocks()])


@lru_cache(maxsize=8)
def _triangle(order: int) -> tuple[Indices, ...]:
    return np.triu_indices(order)


def row_norms(X: Floats, root: Floats) -> Floats:
    """Return the diagonal of ``X @ root.T @ root @ X.T``, for a lower triangular ``root``."""
    blocks = (lower_times(root, X[rows].T) for rows in row_blocks(X))
    return np.concatenate([np.einsum("ij,ij->j", block, block) for block in blocks])


def block_gram(columns: Floats, weights: Floats) -> Floats:
    """Sum each row's ``weights`` (n, m, m), in Kronecker's product with its columns' products."""
    m, width = weights.shape[1], columns.shape[1]
    gram = np.empty((m, width, m, width))
    for a, b in combinations_with_replacement(range(m), 2):
        own = weights[:, a, b]
        block = weighted_gram(columns, own.clip(0)) if a == b else (columns.T * own) @ columns
        gram[a, :, b] = gram[b, :, a] = block
    return gram.reshape(m * width, m * width)


def predictor_covariances(columns: Floats, covariance: Floats) -> Floats:
    """Return the covariance of each row's predictors, (n, m, m), given the parameters'."""
    width = columns.shape[1]
    m = len(covariance) // width
    blocks, result = covariance.reshape(m, width, m, width), np.empty((len(columns), m, m))
    for a, b in combinations_with_replacement(range(m), 2):
        result[:, a, b] = result[:, b, a] = np.einsum(
            "ij,ij->i", columns @ blocks[a, :, b], columns
        )
    return result


def leverage(X: Floats, weight: Floats, omega: Floats) -> Floats:
    """Return the diagonal of a weighted hat matrix, for one copy of each row."""
    if X.shape[1] <= 1:
        own = weight * np.einsum("ij,ij->i", X, X)
        return own / (omega @ own or 1.0)
    return weight * row_norms(X, inverse_root(weighted_gram(X, omega * weight)))


def _compared(source: Floats, target: Floats) -> tuple[Floats, Floats, Floats]:
    """Return ``A``, ``ratios`` and ``inv(A)``, for which ``source = A @ A.T`` and
    ``target = A * ratios @ A.T``.
    """
    lower = cholesky(source)
    inverse = invert_triangle(lower)
    relative = inverse @ target @ inverse.T
    failed = not 0 < len(relative) <= _TINY_ORDER
    if not failed:
        ratios, axes, failed = dsyev(relative, lower=1)
    if failed:
        ratios, axes = np.linalg.eigh(relative)
    return lower @ axes, ratios, axes.T @ inverse


def transport(source: Floats, target: Floats) -> Floats:
    """Return ``sqrt(target @ inv(source))``, which turns one covariance into the other.

    It does not depend on the coordinates.
    """
    axes, ratios, inverse = _compared(source, target)
    return (axes * np.sqrt(np.maximum(ratios, 0.0))) @ inverse


def excess(total: Floats, own: Floats) -> Floats:
    """Return ``total - own`` in the directions where that is positive."""
    axes, ratios, _ = _compared(own, total)
    return (axes * np.maximum(ratios - 1, 0.0)) @ axes.T


def solve_tau(weight: Floats, row_counts: Floats, rank: int) -> tuple[float, Floats]:
    """Find the ``tau`` at which the leverages ``tau * w / (1 + tau * w)`` sum to the rank.

    Return it, and 1 minus each row's leverage. This is equation (2) of the manual.
    """
    tau = rank / max(float(row_counts @ weight), 1e-100)
    for _ in range(100):  # Newton's method, which rises to the root
        one_minus_leverage = 1 / (1 + tau * weight)
        pull = row_counts * weight * one_minus_leverage
        excess = rank - tau * pull.sum()
        if excess < 1e-9 * rank or tau > 1e12:
            break
        tau += excess / max(pull @ one_minus_leverage, 1e-100)
    return float(tau), one_minus_leverage
