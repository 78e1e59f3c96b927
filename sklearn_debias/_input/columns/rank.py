"""Which centred columns are independent, and a well-conditioned basis for them."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._linalg import Sketch, cholesky, inverse_root, invert_triangle, weighted_gram
from ..._typing import Floats, Indices

#: A column is aliased if the earlier ones leave less than this share of its variance.
_ALIAS_TOLERANCE = 1e-11
#: Above this variance inflation, cross products lose digits unless X is whitened.
_WHITEN_ABOVE = 1e4
#: With fewer columns, too little work is saved to repay a copy in single precision.
_SKETCHED_WIDTH = 256


class Span(NamedTuple):
    """The ``independent`` columns. The rest are as in ``Design``."""

    independent: Indices
    squares: Floats  # the sum of squares of each
    basis: Floats
    rough_root: Floats
    mixing: Floats | None = None
    sketch: Sketch | None = None


def find_span(columns: Floats, members: Floats, overall: Floats | None) -> Span:
    """Drop each column that the earlier ones explain.

    ``overall`` holds the sums of squares from before any strata's means were removed.
    """
    if columns.shape[1] >= _SKETCHED_WIDTH and (span := _plainly_whole(columns, members, overall)):
        return span
    gram = weighted_gram(columns, members)
    squares = gram.diagonal().copy()
    floor = _ALIAS_TOLERANCE * (squares if overall is None else overall)
    with suppress(np.linalg.LinAlgError):
        return _span_of(columns, members, squares, *_cholesky_in_order(gram, floor))
    # Cross products square the condition number. With nearly as many columns as distinct rows,
    # their rounding can pass for a further direction. This way is slower, and does not square it.
    weighted = columns * np.sqrt(members)[:, None]
    return _span_of(columns, members, squares, *_gram_schmidt_in_order(weighted, floor))


def _span_of(
    columns: Floats, members: Floats, squares: Floats, independent: Indices, lower: Floats
) -> Span:
    """Return the span of the ``independent`` columns, whose Cholesky factor is ``lower``.

    Raises
    ------
    LinAlgError
        If those columns prove not to be independent.
    """
    if len(independent) < len(squares):
        columns = columns[:, independent]
        squares = squares[independent]
    root = invert_triangle(lower)
    if (np.einsum("ij,ij->j", root, root) * squares).max(initial=0.0) <= _WHITEN_ABOVE:
        return Span(independent, squares, columns, root)
    basis = columns @ root.T
    gram = weighted_gram(basis, members)
    # A whitened column's sum of squares is near 1, or near 0 if its pivot was only rounding.
    if gram.diagonal().min() < 0.5:
        raise np.linalg.LinAlgError("The columns are not independent.")
    return Span(independent, squares, basis, inverse_root(gram), root.T)


def _plainly_whole(columns: Floats, members: Floats, overall: Floats | None) -> Span | None:
    """Try to show, in single precision, that nothing need be dropped or whitened.

    That holds if the correlations' least eigenvalue exceeds ``1 / _WHITEN_ABOVE``, which is far
    above the rounding errors, and so if they can be factored with that taken off the diagonal.
    """
    squares = np.einsum("ij,ij,i->j", columns, columns, members)
    if not 1e-20 < squares.min() <= squares.max() < 1e20:  # or single precision would overflow
        return None
    sketch, margin = Sketch(columns), (squares if overall is None else overall) / _WHITEN_ABOVE
    try:
        root = inverse_root(sketch.gram(members) - np.diag(margin))
    except np.linalg.LinAlgError:
        return None
    return Span(np.arange(len(root)), squares, columns, root, sketch=sketch)


def rank_of_wide(basis: Floats) -> int:
    """Find the rank from the rows' cross products, which here are the smaller set."""
    scaled = basis / np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
    return int(np.sum(np.linalg.eigvalsh(scaled @ scaled.T) > _ALIAS_TOLERANCE))


def _cholesky_in_order(gram: Floats, floor: Floats) -> tuple[Indices, Floats]:
    """Return the columns that earlier ones do not explain, and their Cholesky factor.

    A column is explained if its residual sum of squares is at most its ``floor``.
    """
    try:
        lower = cholesky(gram)
        if np.all(np.diag(lower) ** 2 > floor):
            return np.arange(len(gram)), lower
    except np.linalg.LinAlgError:
        pass
    # LAPACK's pivoted factorisation would not keep the earlier of two aliased columns.
    lower = np.zeros_like(gram)
    kept: list[int] = []
    for j in range(len(gram)):
        rank = len(kept)
        column = gram[j, j:] - lower[j:, :rank] @ lower[j, :rank]
        if column[0] > floor[j]:
            lower[j:, rank] = column / np.sqrt(column[0])
            kept.append(j)
    return np.array(kept, dtype=np.intp), lower[kept, : len(kept)]


def _gram_schmidt_in_order(columns: Floats, floor: Floats) -> tuple[Indices, Floats]:
    """Return what ``_cholesky_in_order`` does, from the columns and not their cross products."""
    axes = np.zeros((min(columns.shape), len(columns)))
    kept: list[int] = []
    for j, column in enumerate(columns.T):
        earlier = axes[: len(kept)]
        residual = column - (earlier @ column) @ earlier
        residual -= (earlier @ residual) @ earlier  # a second pass removes the first's rounding
        if residual @ residual > floor[j]:
            axes[len(kept)] = residual / np.linalg.norm(residual)
            kept.append(j)
    lower = np.tril(columns[:, kept].T @ axes[: len(kept)].T)
    return np.array(kept, dtype=np.intp), lower
