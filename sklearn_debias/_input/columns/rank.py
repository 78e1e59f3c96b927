"""Which centred columns are independent, and a well-conditioned basis for them."""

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
    independent, lower = _cholesky_in_order(gram, squares if overall is None else overall)
    if len(independent) < len(gram):
        columns, squares = columns[:, independent], squares[independent]
    root = invert_triangle(lower)
    if (np.einsum("ij,ij->j", root, root) * squares).max(initial=0.0) <= _WHITEN_ABOVE:
        return Span(independent, squares, columns, root)
    basis = columns @ root.T
    return Span(independent, squares, basis, inverse_root(weighted_gram(basis, members)), root.T)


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


def _cholesky_in_order(gram: Floats, squares: Floats) -> tuple[Indices, Floats]:
    """Return the columns that earlier ones do not explain, and their Cholesky factor."""
    floor = _ALIAS_TOLERANCE * squares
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
