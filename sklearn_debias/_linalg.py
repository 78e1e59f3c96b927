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
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dgesv, dpotrf, dsyev, dtrtri

from ._typing import Floats, Indices

#: scipy's LAPACK wakes no threads to factor a matrix of up to this order.
_SERIAL_ORDER = 63
#: Up to this order it wakes none to solve a system, or to find eigenvectors, either.
_TINY_ORDER = 8
#: A product with a triangular matrix takes this many of its rows, or columns, at a time.
_PANEL = 128
#: Large arrays are worked on in blocks, to keep temporary copies small. Each kind of block has a
#: small multiple or fraction of this many cells, which are 8 MiB.
_BLOCK_CELLS = 2**20


# --- Factors, inverses and triangular matrices


def cholesky(matrix: Floats) -> Floats:
    """Return the lower triangular factor, or raise ``LinAlgError``."""
    if not 0 < len(matrix) <= _SERIAL_ORDER:
        return np.linalg.cholesky(matrix)
    lower, failed = dpotrf(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lower


def solve_linear(matrix: Floats, right: Floats) -> Floats:
    """Solve the square system ``matrix @ solution = right``, or raise ``LinAlgError``."""
    if right.size == 0:
        return right
    if right.size > _TINY_ORDER**2:
        return np.linalg.solve(matrix, right)
    _, _, solution, failed = dgesv(matrix, right)
    if failed:
        raise np.linalg.LinAlgError("The matrix is singular.")
    return solution


def invert(matrix: Floats) -> Floats:
    return solve_linear(matrix, np.eye(len(matrix)))


def invert_triangle(lower: Floats) -> Floats:
    """Invert a lower triangular matrix.

    A large one is split in halves, which leaves most of the work to numpy's products::

        inv([[A, 0], [C, D]]) = [[inv(A), 0], [-inv(D) @ C @ inv(A), inv(D)]]
    """
    order = len(lower)
    if order == 0:
        return lower
    if order <= _SERIAL_ORDER:
        inverse, _ = dtrtri(lower, lower=1)
        return inverse
    half = order // 2
    top = invert_triangle(lower[:half, :half])
    bottom = invert_triangle(lower[half:, half:])
    inverse = np.zeros((order, order))
    inverse[:half, :half] = top
    inverse[half:, half:] = bottom
    inverse[half:, :half] = -lower_times(bottom, times_lower(lower[half:, :half], top))
    return inverse


def inverse_root(matrix: Floats) -> Floats:
    """Return the lower triangular ``R`` for which ``R.T @ R`` inverts ``matrix``.

    That is the inverse of the Cholesky factor. A large matrix ``[[A, B], [B.T, D]]`` is split in
    halves. The diagonal blocks of ``R`` are then the roots of ``A`` and of its Schur complement,
    ``D - B.T @ inv(A) @ B``, and the third block is as in ``invert_triangle``.
    """
    order = len(matrix)
    if order <= _SERIAL_ORDER:
        return invert_triangle(cholesky(matrix))
    half = order // 2
    top = inverse_root(matrix[:half, :half])
    cross = lower_times(top, matrix[:half, half:])
    bottom = inverse_root(matrix[half:, half:] - cross.T @ cross)
    root = np.zeros((order, order))
    root[:half, :half] = top
    root[half:, half:] = bottom
    root[half:, :half] = -lower_times(bottom, times_lower(cross.T, top))
    return root


def lower_times(lower: Floats, right: Floats) -> Floats:
    """Return ``lower @ right``, skipping most of the triangle's zeros."""
    if len(lower) <= _PANEL:
        return lower @ right
    panels = _slices(len(lower), _PANEL)
    return np.concatenate([lower[rows, : rows.stop] @ right[: rows.stop] for rows in panels])


def times_lower(left: Floats, lower: Floats) -> Floats:
    """Return ``left @ lower``, skipping most of the triangle's zeros."""
    if len(lower) <= _PANEL:
        return left @ lower
    panels = _slices(len(lower), _PANEL)
    return np.hstack([left[..., panel.start :] @ lower[panel.start :, panel] for panel in panels])


def solve_upper(upper: Floats, columns: Floats) -> Floats:
    """Return ``inv(upper) @ columns`` for an upper triangular matrix.

    Taken one column at a time, the solution wakes none of scipy's threads.
    """
    solutions = [dtrsv(upper.T, column, lower=1, trans=1) for column in columns.T]
    return np.array(solutions).T


# --- Sums over the rows of a large matrix


def row_blocks(X: Floats) -> list[slice]:
    """Split the rows, so that work on one block at a time needs little memory."""
    n, p = X.shape
    cells = _BLOCK_CELLS // 4
    # Each block adds a (p, p) matrix to a Gram matrix, which is wasteful if it has few rows.
    min_rows = 4 * p
    return _slices(n, max(cells // max(p, 1), min_rows))


def column_blocks(X: Floats) -> list[slice]:
    """Split the columns, so that work on whole columns needs little memory."""
    n, p = X.shape
    cells = 2 * _BLOCK_CELLS
    return _slices(p, max(cells // n, 1))


def _slices(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into consecutive slices of this ``size``."""
    return [slice(start, start + size) for start in range(0, length, size)]


def weighted_gram(X: Floats, weight: Floats) -> Floats:
    """Return ``X.T @ diag(weight) @ X`` for non-negative weights."""
    if X.shape[1] <= 1:
        return (X.T * weight) @ X
    if (weight == 1).all():
        return X.T @ X
    # numpy multiplies a matrix by its own transpose with half the work, so each side gets the
    # square root of the weights. The blocks' products are added in place.
    blocks = (X[rows] * np.sqrt(weight[rows])[:, None] for rows in row_blocks(X))
    return reduce(iadd, (block.T @ block for block in blocks))


def row_norms(X: Floats, root: Floats) -> Floats:
    """Return the diagonal of ``X @ root.T @ root @ X.T``, for a lower triangular ``root``."""
    blocks = (lower_times(root, X[rows].T) for rows in row_blocks(X))
    return np.concatenate([np.einsum("ij,ij->j", block, block) for block in blocks])


class Sketch:
    """A matrix in single precision, whose products are rough but quick."""

    __array_ufunc__ = None  # so that numpy leaves ``vector @ sketch`` to this class

    def __init__(self, matrix: Floats) -> None:
        self._cells = matrix.astype(np.float32)
        # A vector whose product with the matrix is known exactly, and that product.
        self._known_vector: Floats | float = 0.0
        self._known_product: Floats | float = 0.0

    def about(self, vector: Floats, product: Floats) -> "Sketch":
        """Return a sketch that is more precise near ``vector``, given ``vector @ matrix`` exactly.

        In ``other @ sketch``, only the product of ``other - vector`` is then rounded.
        """
        sketch = copy(self)
        sketch._known_vector = vector
        sketch._known_product = product
        return sketch

    def gram(self, weight: Floats) -> Floats:
        """Return roughly ``matrix.T @ diag(weight) @ matrix``."""
        cells: Any = self._cells
        return weighted_gram(cells, weight.astype(cells.dtype)).astype(np.float64)

    def __matmul__(self, vector: Floats) -> Floats:
        return (self._cells @ vector.astype(np.float32)).astype(np.float64)

    def __rmatmul__(self, vector: Floats) -> Floats:
        change = (vector - self._known_vector).astype(np.float32)
        return (change @ self._cells).astype(np.float64) + self._known_product


#: A batch repays the products of all pairs of columns if it has a member for every so many columns.
_COLUMNS_FOR_A_MEMBER = 4
#: A block of those products has at least this many rows.
_LEAST_BLOCK_ROWS = 64


class Pairs:
    """The products ``X[:, j] * X[:, k]`` for ``j <= k``, of a matrix of shape (n, p).

    A Gram matrix and a quadratic form are both linear in these. So a whole batch of either is one
    product of matrices, which is quicker than a product for each member.
    """

    def __init__(self, X: Floats) -> None:
        self._X = X
        self._first, self._second = _upper_triangle(X.shape[1])
        cells = _BLOCK_CELLS // 8
        self._block_rows = max(cells // len(self._first), _LEAST_BLOCK_ROWS)
        self._only_block: tuple[slice, Floats] | None = None

    def grams(self, weights: Floats) -> Floats:
        """Return ``X.T @ diag(weight) @ X`` for each row of ``weights``, of any sign.

        ``weights`` has shape (batch, n), and the result (batch, p, p).
        """
        X = self._X
        p = X.shape[1]
        if len(weights) * _COLUMNS_FOR_A_MEMBER < p:
            return (X.T * weights[:, None]) @ X
        upper = sum(weights[:, rows] @ products.T for rows, products in self._blocks())
        grams = np.empty((len(weights), p, p))
        grams[:, self._first, self._second] = upper
        grams[:, self._second, self._first] = upper
        return grams

    def forms(self, matrices: Floats) -> Floats:
        """Return the diagonal of ``X @ matrix @ X.T`` for each of some symmetric ``matrices``.

        ``matrices`` has shape (batch, p, p), and the result (batch, n).
        """
        X = self._X
        if len(matrices) * _COLUMNS_FOR_A_MEMBER < X.shape[1] or not len(X):
            return np.einsum("bij,ij->bi", X @ matrices, X)
        # An entry off the diagonal stands for its mirror image too.
        multiplicity = np.where(self._first == self._second, 1, 2)
        upper = matrices[:, self._first, self._second] * multiplicity
        return np.hstack([upper @ products for _, products in self._blocks()])

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield each block of rows with its products, of shape (pairs, rows).

        A lone block is kept for later calls. Several are computed anew, to save memory.
        """
        if self._only_block is not None:
            yield self._only_block
            return
        blocks = _slices(len(self._X), self._block_rows)
        for rows in blocks:
            columns = self._X[rows].T.copy()  # so that each column is contiguous
            products = columns[self._first] * columns[self._second]
            if len(blocks) == 1:
                self._only_block = (rows, products)
            yield rows, products


@lru_cache(maxsize=8)
def _upper_triangle(order: int) -> tuple[Indices, ...]:
    return np.triu_indices(order)


# --- Rows that have ``m`` predictors each
#
# The parameters are those of the first predictor, one for each column, then those of the second,
# and so on.


def block_gram(columns: Floats, weights: Floats) -> Floats:
    """Return the sum over the rows of ``kron(W_i, outer(x_i, x_i))``.

    ``columns`` has shape (n, p), and ``weights`` holds the positive semidefinite ``W_i``, shape
    (n, m, m). If those are the rows' information in their predictors, the result is the
    information in the parameters, shape (m * p, m * p).
    """
    m = weights.shape[1]
    p = columns.shape[1]
    gram = np.empty((m, p, m, p))
    for a, b in combinations_with_replacement(range(m), 2):
        weight = weights[:, a, b]
        # Only the diagonal's weights are non-negative, up to rounding, as the quicker way needs.
        block = weighted_gram(columns, weight.clip(0)) if a == b else (columns.T * weight) @ columns
        gram[a, :, b] = block
        gram[b, :, a] = block
    return gram.reshape(m * p, m * p)


def predictor_covariances(columns: Floats, covariance: Floats) -> Floats:
    """Return the covariance of each row's predictors, shape (n, m, m).

    ``columns`` has shape (n, p), and the parameters' ``covariance`` (m * p, m * p). If ``C_ab`` is
    its block for the predictors ``a`` and ``b``, their covariance in row i is ``x_i @ C_ab @ x_i``.
    """
    n, p = columns.shape
    m = len(covariance) // p
    blocks = covariance.reshape(m, p, m, p)
    covariances = np.empty((n, m, m))
    for a, b in combinations_with_replacement(range(m), 2):
        entries = np.einsum("ij,ij->i", columns @ blocks[a, :, b], columns)
        covariances[:, a, b] = entries
        covariances[:, b, a] = entries
    return covariances


# --- Comparing two covariances


def transport(source: Floats, target: Floats) -> Floats:
    """Return ``T = sqrt(target @ inv(source))``, for which ``T @ source @ T.T = target``.

    Many matrices turn one covariance into the other. This one does not depend on the coordinates.
    """
    common = _diagonalise_together(source, target)
    stretches = np.sqrt(np.maximum(common.ratios, 0.0))
    return (common.axes * stretches) @ common.inverse_axes


def excess(total: Floats, own: Floats) -> Floats:
    """Return the positive part of ``total - own``, along the axes that make both diagonal.

    So ``own + excess(total, own)`` is the matrix form of ``max(total, own)``. ``own`` must be
    positive definite.
    """
    common = _diagonalise_together(own, total)
    gains = np.maximum(common.ratios - 1, 0.0)
    return (common.axes * gains) @ common.axes.T


class _CommonAxes(NamedTuple):
    """``source = axes @ axes.T``, and ``target = axes @ diag(ratios) @ axes.T``."""

    axes: Floats
    ratios: Floats  # along each axis, the target's variance over the source's
    inverse_axes: Floats


def _diagonalise_together(source: Floats, target: Floats) -> _CommonAxes:
    """Solve the generalised eigenproblem of ``target``, against a positive definite ``source``."""
    lower = cholesky(source)
    whitening = invert_triangle(lower)
    ratios, rotation = _eigh(whitening @ target @ whitening.T)
    return _CommonAxes(axes=lower @ rotation, ratios=ratios, inverse_axes=rotation.T @ whitening)


def _eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues and the eigenvectors of a symmetric matrix."""
    if 0 < len(matrix) <= _TINY_ORDER:
        values, vectors, failed = dsyev(matrix, lower=1)
        if not failed:
            return values, vectors
    return np.linalg.eigh(matrix)


# --- Leverage


#: The search for ``tau`` ends when the leverages lack less than this share of the rank.
_TAU_TOLERANCE = 1e-9
#: It also ends beyond this ``tau``. There is no root if no more rows than the rank have a weight.
_MAX_TAU = 1e12
_MAX_TAU_STEPS = 100


def leverage(X: Floats, weight: Floats, omega: Floats) -> Floats:
    """Return the diagonal of a weighted hat matrix, for one copy of each row.

    With ``w`` for ``weight``, that is ``w_i * x_i @ inv(X.T @ diag(omega * w) @ X) @ x_i``. ``X``
    has shape (n, p), and ``omega`` counts the copies of each row.
    """
    if X.shape[1] <= 1:
        # The Gram matrix is a number. If it is 0, so is every leverage.
        information = weight * np.einsum("ij,ij->i", X, X)
        return information / (omega @ information or 1.0)
    root = inverse_root(weighted_gram(X, omega * weight))
    return weight * row_norms(X, root)


def solve_tau(weight: Floats, row_counts: Floats, rank: int) -> tuple[float, Floats]:
    """Find the ``tau`` at which the leverages ``tau * w / (1 + tau * w)`` sum to the rank.

    Here ``w`` is a row's ``weight``, and the row enters the sum ``row_counts`` times. This is
    equation (2); see "The equations over the rows" in ``doc/theory.rst``.

    Returns
    -------
    tau : float
    one_minus_leverage : ndarray of shape (n,)
    """
    # The sum is increasing and concave in tau. So Newton's method rises to the root and never
    # overshoots. This is its first step, from 0.
    tau = rank / max(float(row_counts @ weight), 1e-100)
    for _ in range(_MAX_TAU_STEPS):
        one_minus_leverage = 1 / (1 + tau * weight)
        leverage_over_tau = row_counts * weight * one_minus_leverage
        shortfall = rank - tau * leverage_over_tau.sum()
        if shortfall < _TAU_TOLERANCE * rank or tau > _MAX_TAU:
            break
        slope = leverage_over_tau @ one_minus_leverage
        tau += shortfall / max(slope, 1e-100)
    return float(tau), one_minus_leverage
