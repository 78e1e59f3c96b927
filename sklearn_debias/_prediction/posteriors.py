"""The posterior of the coefficients, given Gaussian rows and a Gaussian site for each.

It is what each Newton step of ``shrinkage.py`` solves, and that file defines *site* and *cavity*.
Each model has two forms of it, one for more rows than columns and one for fewer.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg import block_gram, inverse_root, lower_times, times_lower
from .._typing import Floats

#: Columns of more cells than this may be multiplied in single precision, which takes half the time.
_MANY_CELLS = 2**19
#: That is done only while the trace of ``G`` is under this. Single precision errs by about 1e-7 of
#: its greatest eigenvalue, and the least can be 1.
_MOST_SINGLE_TRACE = 1e4
#: Wide columns are taken in blocks of about so many cells, which stay in the processor's cache.
_BLOCK_CELLS = 2**18
#: Rounding must not give the rows none of a coefficient's precision, or all of it. So their share
#: stays this far from 0 and 1.
_LEAST_SHARE = 1e-12


#: Centres some columns as the likelihood does, and multiplies each row by its information's root.
#: It is linear, acts on each column alone, and returns a new array.
Weighing = Callable[[Floats], Floats]


def gaussian_posterior(columns: Columns, weigh: Weighing, precision: Floats) -> GaussianPosterior:
    """Return the posterior whose ``rows`` are ``weigh(columns.values)``, in its cheaper form."""
    n, p = columns.values.shape
    if n >= p:
        return ByColumns(weigh(columns.values), precision)
    return ByRows(columns, weigh, precision)


@dataclass(frozen=True)
class Columns:
    """Some columns, shape (n, p), with what all the posteriors of a wide fit can share."""

    values: Floats

    @cached_property
    def kernel(self) -> Floats:
        """Return the products of the rows, shape (n, n)."""
        return self.values @ self.values.T

    @cached_property
    def squares(self) -> Floats:
        """Return each column's sum of squares."""
        return np.einsum("ij,ij->j", self.values, self.values)

    @cached_property
    def single(self) -> Floats:
        return self.values.astype(np.float32)


def class_posterior(columns: Floats, loadings: Floats, precision: Floats) -> GaussianPosterior:
    """Return the posterior of several classes' coefficients, in its cheaper form.

    Its ``rows`` are the n * K pieces. That of row i and class a is the Kronecker product of
    ``loadings[i, a]`` with ``columns[i]``. Neither form builds them, since they would take K**2
    times the memory of the ``columns``.
    """
    n, p = columns.shape
    if n >= p:
        return ClassesByColumns(columns, loadings, precision)
    return ClassesByRows(columns, loadings, precision)


class GaussianPosterior(ABC):
    """A Gaussian whose precision is ``H = rows.T @ rows + diag(precision)``.

    The ``rows`` are already multiplied by the roots of their information.
    """

    @property
    @abstractmethod
    def cavity_precision(self) -> Floats:
        """Return ``1 / diag(inv(H)) - precision``: what the rows say of each coefficient."""

    @abstractmethod
    def solve(self, gradients: Floats) -> Floats:
        """Return ``inv(H) @ gradients``, shape (p, m)."""

    @abstractmethod
    def whitened_rows(self) -> Floats:
        """Return an ``A`` for which ``A @ A.T`` is the hat matrix, ``rows @ inv(H) @ rows.T``."""

    def leverage(self) -> Floats:
        """Return the diagonal of the hat matrix, shape (n,)."""
        whitened = self.whitened_rows()
        return np.einsum("ij,ij->i", whitened, whitened)


class ByColumns(GaussianPosterior):
    """The posterior by a Cholesky factor of ``H``, which costs n p².

    A ``gram``, if it is given, takes the place of ``rows.T @ rows``, and is overwritten.
    """

    def __init__(self, rows: Floats, precision: Floats, gram: Floats | None = None) -> None:
        if gram is None:
            gram = rows.T @ rows
        gram += np.diag(precision)  # in place, since it may be large
        self._rows = rows
        self._root = inverse_root(gram)
        self._precision = precision

    @cached_property
    def cavity_precision(self) -> Floats:
        variance = np.einsum("ij,ij->j", self._root, self._root)
        return np.maximum(1 / variance - self._precision, _LEAST_SHARE * self._precision)

    def solve(self, gradients: Floats) -> Floats:
        whitened_gradients = lower_times(self._root, gradients)
        return times_lower(whitened_gradients.T, self._root).T

    def whitened_rows(self) -> Floats:
        return lower_times(self._root, self._rows.T).T


class ByRows(GaussianPosterior):
    """The posterior by Woodbury's identity, which costs n² p.

    Let ``B`` be the (n, n) matrix of the weighing, so that ``rows = B @ X``. With the sites'
    variances ``V``, and ``G = I + B @ X @ V @ X.T @ B.T``::

        inv(H) = V - V @ X.T @ B.T @ inv(G) @ B @ X @ V

    and the hat matrix is ``I - inv(G)``. The ``rows`` themselves, which are as large as ``X``, are
    never formed. Only this curvature may be in single precision, so the mode does not feel that.
    """

    def __init__(self, columns: Columns, weigh: Weighing, precision: Floats) -> None:
        n, p = columns.values.shape
        weighing = weigh(np.eye(n))
        self._precision = precision
        self._blocks = [slice(j, j + _block_width(n)) for j in range(0, p, _block_width(n))]

        # A row's squared length in B is about its information.
        most_information = np.einsum("ij,ij->i", weighing, weighing).max()
        trace = most_information * np.sum(columns.squares / precision)
        is_single = n * p > _MANY_CELLS and trace < _MOST_SINGLE_TRACE
        self._values = columns.single if is_single else columns.values

        self._root = inverse_root(self._gram(columns, weigh))
        # The Gram matrix of this is B.T @ inv(G) @ B.
        self._whitening = lower_times(self._root, weighing).astype(self._values.dtype, copy=False)

    def _gram(self, columns: Columns, weigh: Weighing) -> Floats:
        """Return ``G``. Under a ridge, it needs no pass over the columns."""
        if np.ptp(self._precision) == 0:
            gram = weigh(columns.kernel)
            gram /= self._precision[0]
        else:
            gram = weigh(self._prior_kernel())
        gram = weigh(np.ascontiguousarray(gram.T))
        gram[np.diag_indices_from(gram)] += 1
        return gram

    def _prior_kernel(self) -> Floats:
        """Return ``X @ V @ X.T``, the covariance of the rows' predictors under the sites."""
        deviations = (self._precision**-0.5).astype(self._values.dtype)
        kernel = np.zeros((len(self._values), len(self._values)))
        for block in self._blocks:
            scaled = self._values[:, block] * deviations[block]
            kernel += scaled @ scaled.T
        return kernel

    @cached_property
    def cavity_precision(self) -> Floats:
        explained = np.empty(len(self._precision))
        for block in self._blocks:
            whitened = self._whitening @ self._values[:, block]
            explained[block] = np.einsum("ij,ij->j", whitened, whitened)
        return _cavity_precision(self._precision, explained / self._precision)

    def solve(self, gradients: Floats) -> Floats:
        variances = 1 / self._precision
        prior_moves = gradients.T * variances
        on_rows = prior_moves.astype(self._values.dtype) @ self._values.T
        explained = on_rows @ self._whitening.T @ self._whitening @ self._values
        return (prior_moves - explained * variances).T

    def whitened_rows(self) -> Floats:
        return _root_of_hat(self._root.T @ self._root)

    def leverage(self) -> Floats:
        return np.maximum(1 - np.einsum("ij,ij->j", self._root, self._root), 0.0)


def _block_width(n_rows: int) -> int:
    """Each block adds an (n, n) matrix to the kernel, which is wasteful if it has few columns."""
    return max(_BLOCK_CELLS // n_rows, n_rows)


class ClassesByColumns(ByColumns):
    """``ByColumns`` for the pieces of several classes. ``loadings`` has shape (n, K, K)."""

    def __init__(self, columns: Floats, loadings: Floats, precision: Floats) -> None:
        row_information = np.swapaxes(loadings, 1, 2) @ loadings
        super().__init__(columns, precision, block_gram(columns, row_information))
        self._loadings = loadings

    def whitened_rows(self) -> Floats:
        classes = self._loadings.shape[1]
        size = len(self._root)
        root_by_class = self._root.T.reshape(classes, -1, size)
        whitened_predictors = np.swapaxes(self._rows @ root_by_class, 0, 1)  # (n, K, size)
        return (self._loadings @ whitened_predictors).reshape(-1, size)


class ClassesByRows(GaussianPosterior):
    """``ByRows`` for the pieces of several classes, so that ``G`` has n * K rows.

    In the subscripts, i and j are rows, a and b their pieces, and k the class of a coefficient.
    """

    def __init__(self, columns: Floats, loadings: Floats, precision: Floats) -> None:
        n, classes, _ = loadings.shape
        self._columns = columns
        self._loadings = loadings
        self._site_variances = 1 / precision.reshape(classes, -1)
        loadings_by_class = loadings.transpose(2, 0, 1)

        # G[i, a, j, b] is the identity plus the prior covariance of two pieces.
        gram = np.eye(n * classes).reshape(n, classes, n, classes)
        for loading, variances in zip(loadings_by_class, self._site_variances, strict=True):
            kernel = (columns * variances) @ columns.T  # the covariance of this class's predictors
            gram += loading[:, :, None, None] * (kernel[:, :, None] * loading)[:, None]
        root = inverse_root(gram.reshape(n * classes, -1))
        self._inverse = root.T @ root

        # The share of each site's variance that the rows remove, for one class at a time.
        inverse_by_piece = self._inverse.reshape(gram.shape)
        explained_shares = []
        for loading, variances in zip(loadings_by_class, self._site_variances, strict=True):
            by_row = np.einsum("ia,iajb,jb->ij", loading, inverse_by_piece, loading)
            explained_shares.append(variances * np.einsum("ij,ij->j", columns, by_row @ columns))
        self._cavity_precision = _cavity_precision(precision, np.ravel(explained_shares))

    @property
    def cavity_precision(self) -> Floats:
        return self._cavity_precision

    def solve(self, gradients: Floats) -> Floats:
        """Return ``inv(H) @ gradients``, for a single column of ``gradients``."""
        scaled = self._site_variances * gradients.reshape(self._site_variances.shape)
        on_pieces = np.einsum("iak,ik->ia", self._loadings, self._columns @ scaled.T)
        solved = (self._inverse @ on_pieces.ravel()).reshape(on_pieces.shape)
        on_predictors = np.einsum("iak,ia->ki", self._loadings, solved)
        explained = self._site_variances * (on_predictors @ self._columns)
        return (scaled - explained).reshape(gradients.shape)

    def whitened_rows(self) -> Floats:
        return _root_of_hat(self._inverse)


def _cavity_precision(site_precision: Floats, explained_share: Floats) -> Floats:
    """Return the cavities' precisions, given the share of each site's variance that rows remove."""
    share = explained_share.clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
    return site_precision * share / (1 - share)


def _root_of_hat(residual_maker: Floats) -> Floats:
    """Return an ``A`` for which ``A @ A.T`` is the hat matrix, ``I - residual_maker``."""
    eigenvalues, eigenvectors = np.linalg.eigh(residual_maker)
    return eigenvectors * np.sqrt(np.maximum(1 - eigenvalues, 0.0))
