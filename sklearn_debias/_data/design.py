"""The centred columns that a fit uses, and what became of the others."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._linalg import (
    Sketch,
    cholesky,
    inverse_root,
    invert_triangle,
    row_blocks,
    row_norms,
    solve_linear,
    weighted_gram,
)
from .._text import listing
from .._typing import Floats, Indices, Mask
from .coding import Coding, centre_within

#: Inference takes at most this many varying columns, since it needs square matrices of that order.
MAX_COLUMNS = 10_000
#: It takes at most this many in all, since ``covariance_`` has a row for a dropped column too. This
#: is 2 GiB of it.
MAX_WIDTH = 16_382
TO_PREDICT = "For predictions alone, set calibrate=True, which takes any number of columns."

#: Between these magnitudes, a column's sum of squares neither overflows nor underflows.
LEAST_MAGNITUDE = 1e-100
GREATEST_MAGNITUDE = 1e100
#: A column is constant if its range is at most this share of its magnitude. That is a few
#: roundings, as between 0.3 and 0.1 + 0.2.
_CONSTANT_TOLERANCE = 16 * np.finfo(np.float64).eps
#: A column is aliased if the earlier ones, or the strata, leave at most this share of its variance.
_ALIAS_TOLERANCE = 1e-11
#: A kept column that gives an aliased one less than this share of its variance does so by rounding.
_LEAST_PART = 1e-10
#: A sum of weights is rounded to this many decimals before it is compared with a rank.
_SIZE_DECIMALS = 6
#: The 2 of the bound in ``Design.may_pile_up``, with a margin for rounding.
_PILE_BOUND = 2.001
#: The number of random directions from which ``Design.rough_leverage`` is estimated.
_DIRECTIONS = 64


def make_design(
    X: Floats,
    names: list[str],
    row_counts: Floats,
    *,
    intercept: bool = True,
    strata: Indices | None = None,
    hidden: Sequence[int] = (),
    overwrite: bool = False,
    may_saturate: bool = False,
) -> Design:
    """Centre ``X``, within any strata, and drop each column that the earlier ones explain.

    Parameters
    ----------
    X : ndarray of shape (n, columns)
    names : list of str
        The names of the columns, for an error's message.
    row_counts : ndarray of shape (n,)
        Each row's part in the sample size. It weights every mean and every sum of squares.
    intercept : bool
        Without one, the overall means stay in the columns, and only a column of zeros is constant.
    strata : ndarray of shape (n,) or None
        The number of each row's stratum.
    hidden : sequence of int
        The positions of the columns that hold strata, clusters or exposure. They are left out.
    overwrite : bool
        Whether ``X`` may be centred in place, which saves a copy.
    may_saturate : bool
        Whether there may be a parameter for each row, as in a table of counts.

    Returns
    -------
    Design
        If the columns are too many for inference, it keeps none, and its ``too_wide`` says why.
    """
    n = float(row_counts.sum())
    is_hidden = np.zeros(X.shape[1], dtype=np.bool_)
    is_hidden[list(hidden)] = True

    # 1. Find the columns that vary. A hidden one is treated as all zeros, so it is not among them.
    low = np.where(is_hidden, 0.0, X.min(axis=0))
    high = np.where(is_hidden, 0.0, X.max(axis=0))
    magnitude = np.maximum(-low, high)
    _refuse_extreme_magnitudes(magnitude, names)
    is_constant = high - low <= _CONSTANT_TOLERANCE * magnitude if intercept else magnitude == 0
    varying = np.flatnonzero(~is_constant)

    # 2. Centre them, with at most one copy of X.
    mean = row_counts @ X / n if intercept else np.zeros(X.shape[1])
    mean[is_hidden] = 0.0
    if len(varying) < X.shape[1]:
        centred = X.take(varying, axis=1)
        centred -= mean[varying]
    else:
        centred = np.subtract(X, mean, out=X if overwrite else None)

    # 3. Centre them within the strata. That absorbs any column which is constant in each.
    n_means = int(intercept) if strata is None else int(np.count_nonzero(np.bincount(strata)))
    overall_squares = None
    absorbed: list[int] = []
    if strata is not None and n_means > 1:
        overall_squares = _sums_of_squares(centred, row_counts)
        centre_within(centred, strata, row_counts)
        within_squares = _sums_of_squares(centred, row_counts)
        absorbed = varying[within_squares <= _ALIAS_TOLERANCE * overall_squares].tolist()

    # 4. Keep the independent ones, unless they are too many for inference.
    lost_to_means = _lost_to_means(row_counts, strata)
    span, rank, refusal = _span_or_refusal(
        centred, row_counts, overall_squares, lost_to_means, X.shape[1], may_saturate
    )
    too_wide = None
    if refusal:
        greatest_rank = min(len(varying), len(X) - n_means)
        too_wide = (refusal, rank or greatest_rank)

    return Design(
        basis=span.basis,
        row_counts=row_counts,
        rough_root=span.rough_root,
        sketch=span.sketch,
        mixing=span.mixing,
        mean=mean,
        ends=np.array([low, high]),
        variances=span.squares / n,
        kept=varying[span.independent],
        constant=np.flatnonzero(is_constant & ~is_hidden),
        hidden=np.flatnonzero(is_hidden),
        aliased=np.delete(varying, span.independent),
        groups=n_means,
        absorbed=tuple(absorbed),
        too_wide=too_wide,
    )


def _refuse_extreme_magnitudes(magnitude: Floats, names: list[str]) -> None:
    is_tiny = (magnitude > 0) & (magnitude < LEAST_MAGNITUDE)
    is_extreme = is_tiny | (magnitude > GREATEST_MAGNITUDE)
    if is_extreme.any():
        raise ValueError(
            f"Columns {listing(np.asarray(names)[is_extreme])} of X have magnitudes outside "
            "1e-100 to 1e100, so their variances cannot be represented. Rescale them."
        )


def _sums_of_squares(columns: Floats, row_counts: Floats) -> Floats:
    """Return ``row_counts @ columns**2``, without making a copy of the columns."""
    return np.einsum("ij,ij,i->j", columns, columns, row_counts)


def _lost_to_means(row_counts: Floats, strata: Indices | None) -> float:
    """Return the part of the sample size that the mean, or the strata's means, use up.

    A stratum's mean uses up one row. That is worth less than 1 if the stratum's ``row_counts``
    average less, as sampling weights and start-stop pieces may. The total is at least 1.
    """
    if strata is None:
        return 1.0
    mean_row_counts = np.bincount(strata, row_counts) / np.maximum(np.bincount(strata), 1)
    lost = float(np.minimum(mean_row_counts, 1.0).sum())
    return max(round(lost, _SIZE_DECIMALS), 1.0)


class _SpanOrRefusal(NamedTuple):
    span: Span  # of no columns, if there is a refusal
    rank: int  # of the varying columns; 0 if they were refused before it was found
    refusal: str  # why the columns are too many for inference, or ""


def _span_or_refusal(
    centred: Floats,
    row_counts: Floats,
    overall_squares: Floats | None,
    lost_to_means: float,
    n_columns: int,
    may_saturate: bool,
) -> _SpanOrRefusal:
    """Find the span of the varying columns, or say why they are too many for inference.

    They are ``centred``, and ``n_columns`` counts all the columns of ``X``.

    Raises
    ------
    ValueError
        If both the columns and the rows are too many. A fit that only predicts needs square
        matrices of one order or the other.
    """
    n_rows, n_varying = centred.shape

    # First try to refuse without the columns' cross products, which may be vast.
    rank = 0
    may_fill_the_rows = n_varying >= float(row_counts.sum()) - 1
    if may_fill_the_rows and not may_saturate and n_rows <= MAX_COLUMNS:
        rank = _rank_of_wide(centred)
    refusal = _rank_refusal(rank, row_counts, lost_to_means) or width_refusal(n_columns, n_varying)
    if refusal and n_rows > MAX_COLUMNS:
        raise ValueError(refusal)

    if not refusal:
        span = _find_span(centred, row_counts, overall_squares)
        rank = len(span.independent)
        if not may_saturate:
            refusal = _rank_refusal(rank, row_counts, lost_to_means)
    if refusal:
        no_columns = centred[:, :0].copy()  # a view would keep all the columns in memory
        span = _find_span(no_columns, row_counts, None)
    return _SpanOrRefusal(span, rank, refusal)


def _rank_refusal(rank: int, row_counts: Floats, lost_to_means: float) -> str:
    """Return a refusal if this rank leaves no residual degree of freedom, and otherwise ""."""
    n = round(float(row_counts.sum()), _SIZE_DECIMALS)
    if rank == 0 or rank < n - lost_to_means:
        return ""
    remark = "" if (row_counts % 1 == 0).all() else " (what the weights or pieces are worth)"
    return (
        f"X has rank {rank} with n_samples = {n:.12g}{remark}, but the correction needs a rank "
        f"below n - {lost_to_means:g} = {n - lost_to_means:.12g}. Add rows, or use fewer columns, "
        "chosen without looking at y (by PCA, say)."
    )


def width_refusal(columns: int, varying: int) -> str:
    """Say why so many ``columns``, of which so many are ``varying``, are too many, or return ""."""
    for count, kind, limit in [(varying, "varying ", MAX_COLUMNS), (columns, "", MAX_WIDTH)]:
        if count > limit:
            return (
                f"X is too large to fit: it has {count:,} {kind}columns and the limit is "
                f"{limit:,}. Use fewer columns; VarianceThreshold drops the constant ones."
            )
    return ""


@dataclass(frozen=True)
class Design:
    """A full-rank basis for the centred columns of ``X``.

    The basis is the centred kept columns themselves, unless those are nearly collinear. It is then
    a whitened mixture of them, and ``to_columns`` carries a fit's weights on it back to them.
    """

    basis: Floats  # (n, p)
    row_counts: Floats  # each row's part in the sample size
    rough_root: Floats  # ``root``, near enough to guide a solver; exact if there is no sketch
    sketch: Sketch | None  # of the basis, if that is wide
    mixing: Floats | None  # basis = centred kept columns @ mixing; None for identity
    mean: Floats  # of every column of X; zero without an intercept
    ends: Floats  # (2, columns of X): the least and the greatest value of each
    variances: Floats  # of the kept columns, about the means that were removed
    # Positions among the columns of X:
    kept: Indices
    constant: Indices
    aliased: Indices
    hidden: Indices  # the columns that only hold strata, clusters or exposure
    #: How many means were removed from each column: 0, 1, or one for each stratum.
    groups: int
    #: If the columns are too many for inference: why, and their rank. None of them is then kept.
    too_wide: tuple[str, int] | None = None
    absorbed: tuple[int, ...] = ()  # the aliased columns that are constant within strata

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def varying(self) -> Indices:
        """Return the positions of the kept and the aliased columns."""
        return np.union1d(self.kept, self.aliased)

    @property
    def zeta(self) -> float:
        """Return the rank over the sample size."""
        return self.rank / float(self.row_counts.sum())

    @property
    def is_saturated(self) -> bool:
        """Tell whether there is a parameter for each row, as only a table of counts may have."""
        n = round(float(self.row_counts.sum()), _SIZE_DECIMALS)
        return self.groups <= 1 and self.rank + 1 >= n

    def places_of(self, columns: Sequence[int]) -> list[int]:
        """Turn positions in ``X`` into sorted places. Columns that are not kept are left out."""
        if not columns:
            return []
        return np.flatnonzero(np.isin(self.kept, columns)).tolist()

    def weights_of(self, places: Indices) -> Floats:
        """Return the weights on the basis, shape (rank, places), that give some kept columns."""
        unit_vectors = np.zeros((self.rank, len(places)))
        unit_vectors[places, np.arange(len(places))] = 1.0
        return unit_vectors if self.mixing is None else solve_linear(self.mixing, unit_vectors)

    def columns(self, places: Indices) -> Floats:
        """Return some centred columns of ``X``, by their places among the kept ones."""
        if self.mixing is None:
            return self.basis[:, places]
        return self.basis @ self.weights_of(places)

    def to_columns(self, weights: Floats) -> Floats:
        """Carry weights on the basis (axis 0) to weights on the kept columns."""
        return weights if self.mixing is None else self.mixing @ weights

    def regression(self, columns: Floats) -> Floats:
        """Regress some columns, shape (n, m), on the kept ones. Return the slopes, (rank, m)."""
        cross_products = self.basis.T @ (self.row_counts[:, None] * self._centred(columns))
        slopes_on_basis = self.root.T @ (self.root @ cross_products)
        return self.to_columns(slopes_on_basis)

    def explains(self, columns: Floats) -> Mask:
        """Mark the kept columns of which each of some aliased ``columns`` is a combination.

        ``columns`` has shape (n, m), and the result (rank, m). A kept column is marked if its term
        in the regression, slope times column, has a variance that is more than rounding.
        """
        variances = np.average(self._centred(columns) ** 2, axis=0, weights=self.row_counts)
        term_variances = self.regression(columns) ** 2 * self.variances[:, None]
        return term_variances > _LEAST_PART * variances

    def _centred(self, columns: Floats) -> Floats:
        """Remove the overall means of some columns, unless the design removed none."""
        if not self.groups:
            return columns
        return columns - np.average(columns, axis=0, weights=self.row_counts)

    def without(self, columns: list[int] | Indices) -> Design:
        """Return the design whose fits give these columns of ``X`` coefficient 0."""
        stays = ~np.isin(self.kept, columns)
        if self.mixing is None or not stays.any():
            basis = self.basis[:, stays]
            mixing = None
        else:
            # The coefficients are ``mixing @ weights``, so the weights must lie in the null space
            # of the dropped rows of ``mixing``. Orthonormal axes for it keep the basis whitened.
            constraints = self.mixing[~stays]
            axes, _ = np.linalg.qr(constraints.T, mode="complete")
            null_space = axes[:, len(constraints) :]
            basis = self.basis @ null_space
            mixing = self.mixing[stays] @ null_space
        return replace(
            self,
            basis=basis,
            rough_root=inverse_root(weighted_gram(basis, self.row_counts)),
            sketch=None,
            mixing=mixing,
            kept=self.kept[stays],
            variances=self.variances[stays],
        )

    def scaled(self, factor: float) -> Design:
        """Return the design of the same rows, if each counts for ``factor`` times as much."""
        root = self.rough_root / np.sqrt(factor)
        return replace(self, row_counts=self.row_counts * factor, rough_root=root)

    @cached_property
    def root(self) -> Floats:
        """Return the ``inverse_root`` of the Gram matrix ``basis.T @ diag(row_counts) @ basis``."""
        if self.sketch is None:
            return self.rough_root
        return inverse_root(weighted_gram(self.basis, self.row_counts))

    @cached_property
    def least_squares_variance(self) -> Floats:
        """Return roughly the diagonal of the inverse Gram matrix.

        That is the variance of each weight on the basis in least squares, for noise of variance 1.
        """
        return np.einsum("ij,ij->j", self.rough_root, self.rough_root)

    @cached_property
    def may_pile_up(self) -> bool:
        """Tell whether half the rows could be at one end of some column, as in any dummy.

        By Chebyshev's inequality, half the rows can be at a distance ``a`` from the mean only if
        ``a**2 <= 2 * variance``. This needs no pass over the rows.
        """
        if self.groups > 1:  # the variances are then within strata, and give no such bound
            return True
        to_nearer_end = np.abs(self.ends - self.mean).min(axis=0)[self.kept]
        return bool((to_nearer_end**2 <= _PILE_BOUND * self.variances).any())

    @cached_property
    def leverage(self) -> Floats:
        """Return the diagonal of the least-squares hat matrix, less the means' share."""
        return row_norms(self.basis, self.root)

    def rough_leverage(self) -> Floats:
        """Estimate ``leverage`` quickly, with a relative error of about a sixth for each row.

        A row's leverage is its squared length once whitened. That is the expected square of its
        product with a vector of random signs, and the mean is taken over ``_DIRECTIONS`` of those.
        """
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.rank, _DIRECTIONS))
        basis = self.basis if self.sketch is None else self.sketch
        projections = basis @ (self.rough_root.T @ signs)
        return np.einsum("ij,ij->i", projections, projections) / _DIRECTIONS


# --- Which columns are independent, and a well-conditioned basis for them


#: Above this variance inflation, cross products lose digits unless X is whitened.
_WHITEN_ABOVE = 1e4
#: With fewer columns, too little work is saved to repay a copy in single precision.
_SKETCHED_WIDTH = 256
#: Beyond these sums of squares, single precision might underflow or overflow.
_LEAST_SKETCHED_SQUARES = 1e-20
_GREATEST_SKETCHED_SQUARES = 1e20


class Span(NamedTuple):
    """The independent ones among some columns. The last four fields are as in ``Design``."""

    independent: Indices  # their indices among those columns
    squares: Floats  # the sum of squares of each
    basis: Floats
    rough_root: Floats
    mixing: Floats | None = None
    sketch: Sketch | None = None


def _find_span(columns: Floats, row_counts: Floats, overall_squares: Floats | None) -> Span:
    """Drop each of some centred ``columns`` that the earlier ones explain.

    ``overall_squares`` holds their sums of squares from before the strata's means were removed, or
    is None if there are no strata. Three methods are tried, from the quickest to the most precise.
    """
    if columns.shape[1] >= _SKETCHED_WIDTH:
        span = _span_if_well_conditioned(columns, row_counts, overall_squares)
        if span is not None:
            return span

    gram = weighted_gram(columns, row_counts)
    squares = gram.diagonal().copy()
    floor = _ALIAS_TOLERANCE * (squares if overall_squares is None else overall_squares)
    with suppress(np.linalg.LinAlgError):
        independent, lower = _cholesky_in_order(gram, floor)
        return _span_of(columns, row_counts, squares, independent, lower)

    # Cross products square the condition number. With nearly as many columns as distinct rows,
    # their rounding can pass for a further direction. This way is slower, and does not square it.
    weighted = columns * np.sqrt(row_counts)[:, None]
    independent, lower = _gram_schmidt_in_order(weighted, floor)
    return _span_of(columns, row_counts, squares, independent, lower)


def _span_if_well_conditioned(
    columns: Floats, row_counts: Floats, overall_squares: Floats | None
) -> Span | None:
    """Try to show, in single precision, that no column need be dropped or whitened.

    That holds if the least eigenvalue of the correlations exceeds ``1 / _WHITEN_ABOVE``, which is
    far above the rounding errors. It does so just if the Gram matrix still has a Cholesky factor
    with that share taken off its diagonal. Return None if this cannot be shown.
    """
    squares = _sums_of_squares(columns, row_counts)
    if not _LEAST_SKETCHED_SQUARES < squares.min() <= squares.max() < _GREATEST_SKETCHED_SQUARES:
        return None
    sketch = Sketch(columns)
    margin = (squares if overall_squares is None else overall_squares) / _WHITEN_ABOVE
    try:
        rough_root = inverse_root(sketch.gram(row_counts) - np.diag(margin))
    except np.linalg.LinAlgError:
        return None
    all_columns = np.arange(columns.shape[1])
    return Span(all_columns, squares, basis=columns, rough_root=rough_root, sketch=sketch)


def _span_of(
    columns: Floats, row_counts: Floats, squares: Floats, independent: Indices, lower: Floats
) -> Span:
    """Return the span of the ``independent`` columns, whitened if they are nearly collinear.

    ``lower`` is the Cholesky factor of their Gram matrix. ``squares`` has the sums of squares of
    all the ``columns``.

    Raises
    ------
    LinAlgError
        If those columns prove not to be independent.
    """
    if len(independent) < len(squares):
        columns = columns[:, independent]
        squares = squares[independent]
    root = invert_triangle(lower)
    variance_inflation = np.einsum("ij,ij->j", root, root) * squares
    if variance_inflation.max(initial=0.0) <= _WHITEN_ABOVE:
        return Span(independent, squares, basis=columns, rough_root=root)

    whitened = columns @ root.T
    gram = weighted_gram(whitened, row_counts)
    # A whitened column's sum of squares is near 1, or near 0 if its pivot was only rounding.
    if gram.diagonal().min() < 0.5:
        raise np.linalg.LinAlgError("The columns are not independent.")
    return Span(independent, squares, basis=whitened, rough_root=inverse_root(gram), mixing=root.T)


def _cholesky_in_order(gram: Floats, floor: Floats) -> tuple[Indices, Floats]:
    """Return the columns that earlier ones do not explain, and their Cholesky factor.

    A column is explained if its residual sum of squares is at most its ``floor``. That sum is the
    square of its entry on the factor's diagonal.
    """
    # Most often no column is explained, and one call of LAPACK shows it.
    with suppress(np.linalg.LinAlgError):
        lower = cholesky(gram)
        if np.all(np.diag(lower) ** 2 > floor):
            return np.arange(len(gram)), lower

    # LAPACK's pivoted factorisation would not keep the earlier of two aliased columns.
    lower = np.zeros_like(gram)
    kept: list[int] = []
    for j in range(len(gram)):
        rank = len(kept)
        # The products of column j's residual with itself, and with each later column.
        residual_products = gram[j, j:] - lower[j:, :rank] @ lower[j, :rank]
        residual_squares = residual_products[0]
        if residual_squares > floor[j]:
            lower[j:, rank] = residual_products / np.sqrt(residual_squares)
            kept.append(j)
    return np.array(kept, dtype=np.intp), lower[kept, : len(kept)]


def _gram_schmidt_in_order(columns: Floats, floor: Floats) -> tuple[Indices, Floats]:
    """Return the columns that earlier ones do not explain, and their Cholesky factor.

    Unlike ``_cholesky_in_order``, this orthogonalises the columns themselves, ``columns = Q @ R``.
    The factor is then ``R.T``. Each row must have been multiplied by the root of its weight.
    """
    axes = np.zeros((min(columns.shape), len(columns)))  # the rows of Q.T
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


def _rank_of_wide(columns: Floats) -> int:
    """Find the rank from the rows' cross products, which in a wide matrix are the smaller set."""
    unit_columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    eigenvalues = np.linalg.eigvalsh(unit_columns @ unit_columns.T)
    return int(np.sum(eigenvalues > _ALIAS_TOLERANCE))


# --- The relations that made a fit drop columns, and the rows that break them
#
# The data cannot estimate the predictor of such a row: it depends on which column was dropped.


#: A relation holds if it misses by at most this share of the greatest size of its terms. It need
#: not be exact, since an aliased column may have had a small residual.
_RELATION_TOLERANCE = 1e-4
#: A difference or a slope is rounding if it is under this share of the numbers that it came from.
_ROUNDING_SHARE = 1e-9


def broken_relations(X: Floats, origin: Floats, relations: Floats, constant: Indices) -> Mask:
    """Mark the rows of ``X`` that break a relation, or move a column that was constant.

    ``relations`` has shape (columns, r), and ``(X - origin) @ relations`` is 0 where they hold.
    ``constant`` has the positions of c columns, which should equal ``origin``. The result has shape
    (n, r + c), with the relations first.
    """
    deviations = X - origin
    magnitudes = np.abs(X) + np.abs(origin)

    gaps = np.abs(deviations @ relations)
    term_sizes = np.abs(deviations).max(axis=0) @ np.abs(relations)
    rounding = _ROUNDING_SHARE * (magnitudes @ np.abs(relations))
    breaks_relation = gaps > _RELATION_TOLERANCE * term_sizes + rounding

    moves_constant = np.abs(deviations[:, constant]) > _ROUNDING_SHARE * magnitudes[:, constant]
    return np.hstack([breaks_relation, moves_constant])


def relations_in(
    centred: Floats, kept: Indices, dropped: Indices, spread: Floats | float = 0.0
) -> Floats:
    """Return the linear relation of each ``dropped`` column to the ``kept`` ones.

    The result has shape (columns, dropped). A relation has the weight 1 on its own column, and
    minus that column's least-squares slopes on the kept ones. So ``centred @ relations`` holds the
    residuals, which are 0 for an aliased column.

    ``spread`` is each dropped column's range before any strata's means were removed. It shows what
    is rounding in a column that those means absorbed.
    """
    relations = np.zeros((centred.shape[1], len(dropped)))
    relations[dropped, np.arange(len(dropped))] = 1.0
    if len(kept) and len(dropped):
        # In these units every kept column reaches 1, so that their slopes can be compared.
        units = np.maximum(np.abs(centred[:, kept]).max(axis=0), 1e-300)
        slopes = np.linalg.lstsq(centred[:, kept] / units, centred[:, dropped], rcond=None)[0]
        magnitudes = np.abs(centred[:, dropped]).max(axis=0) + spread
        slopes[np.abs(slopes) < _ROUNDING_SHARE * magnitudes] = 0.0
        relations[kept] = -slopes / units[:, None]
    return relations


# --- Which columns make up one term, however it is coded and wherever they stand


#: The search for interactions first tries about this many rows.
_SCREENING_ROWS = 32
#: Two columns are proportional if the cosine of their angle is within this of 1 or of -1.
_COSINE_TOLERANCE = 1e-10


def find_terms(X: Floats, coding: Coding, design: Design) -> Grouping:
    """Group the kept columns into terms, and find those that split the rows into cells.

    A term is a column, a factor, or dummies that share no row. An interaction makes one term of
    itself and its parts. See "Focus columns" in ``doc/theory.rst``.

    ``X`` holds the rows from which ``design`` was made, and is not centred.
    """
    row_counts = design.row_counts
    n = row_counts.sum()
    low, high = design.ends
    varies = np.zeros(X.shape[1], dtype=np.bool_)
    varies[design.varying] = True

    # 1. A dummy has every row at one of its ends. Half of the lightest row allows for rounding.
    n_at_low = _count_at(X, low, row_counts)
    n_at_high = _count_at(X, high, row_counts)
    is_dummy = varies & (n_at_low + n_at_high >= n - row_counts.min() / 2)

    # 2. Gather the dummies into sets: those of each factor, and then those that came as numbers.
    factors = [[j for j in term.span if varies[j]] for term in coding.terms if term.reference]
    numeric_dummies = [j for j in np.flatnonzero(is_dummy).tolist() if j not in coding.reference_of]
    dummy_sets = [dummies for dummies in factors if dummies]
    dummy_sets += _exclusive_sets(X, numeric_dummies, high, n_at_high)

    # 3. A term goes with its interactions, or their coding would matter.
    if coding.formula:
        interactions = list(_formula_interactions(coding, varies))
    else:
        is_number = ~np.isin(np.arange(X.shape[1]), list(coding.reference_of))
        interactions = list(_handmade_interactions(X, dummy_sets, varies, is_number, low))
    term_of_place, term_of_set = _number_terms(X, design, dummy_sets + interactions)

    # 4. Each set of dummies splits the rows. So does any other column with most rows at one end.
    splits = [
        Split(columns=dummies, unmarked=low[dummies], is_dummies=True, term=int(term_of_set[i]))
        for i, dummies in enumerate(dummy_sets)
    ]
    is_piled = ~is_dummy & (2 * np.maximum(n_at_low, n_at_high) > n)
    usual_end = np.where(n_at_low > n_at_high, low, high)
    splits += [
        Split(columns=[j], unmarked=usual_end[[j]], is_dummies=False, term=term)
        for j, term in zip(design.kept.tolist(), term_of_place.tolist(), strict=True)
        if is_piled[j]
    ]
    return Grouping(term=term_of_place, splits=tuple(splits))


def _count_at(X: Floats, values: Floats, row_counts: Floats) -> Floats:
    """For each column j, count the rows at which it equals ``values[j]``."""
    return np.sum([row_counts[rows] @ (X[rows] == values) for rows in row_blocks(X)], axis=0)


def _exclusive_sets(
    X: Floats, dummies: list[int], high: Floats, n_at_high: Floats
) -> list[list[int]]:
    """Gather some dummies into sets within which no two mark the same row.

    A dummy marks the rows at which it is ``high``. The search is greedy, and takes the dummies that
    mark most rows first, so that the order of the columns only breaks ties.
    """
    largest_first = np.argsort(-n_at_high[dummies], kind="stable")
    positions = np.array(dummies, dtype=np.intp)[largest_first]
    are_disjoint = np.ones((len(positions), len(positions)), dtype=np.bool_)
    if len(positions) > 1:
        for rows in row_blocks(X):
            # As floats, the shared rows are counted by BLAS, which is far quicker.
            marks = (X[rows][:, positions] == high[positions]).astype(np.float32)
            are_disjoint &= marks.T @ marks == 0

    dummy_sets = []
    is_free = np.ones(len(positions), dtype=np.bool_)
    while is_free.any():
        members = []
        may_join = is_free.copy()
        while may_join.any():
            largest = may_join.argmax()
            members.append(largest)
            is_free[largest] = False
            may_join &= are_disjoint[largest] & is_free
        dummy_sets.append(sorted(positions[members].tolist()))
    return sorted(dummy_sets)


def _formula_interactions(coding: Coding, varies: Mask) -> Iterator[list[int]]:
    """For each term of a formula, yield its varying columns and those of its interactions."""
    for term in coding.terms:
        positions = list(term.span)
        for index in term.above:
            positions += coding.terms[index].span
        yield [j for j in positions if varies[j]]


def _handmade_interactions(
    X: Floats, dummy_sets: list[list[int]], varies: Mask, is_number: Mask, low: Floats
) -> Iterator[list[int]]:
    """Find the columns that the user made by multiplying a dummy by another column.

    Such a product is constant outside the dummy's rows, and within them a line in the other column.
    It must have come as numbers, since a factor's thin level can look the same by chance. For each,
    yield the positions of the dummy, of the product, and of the columns in which it is a line.
    """
    if not dummy_sets:
        return
    peak_rows = X[:, varies].argmax(axis=0)
    numbers = np.flatnonzero(varies & is_number)
    for dummy in chain.from_iterable(dummy_sets):
        is_inside = X[:, dummy] != low[dummy]
        products = _constant_outside(X, is_inside, numbers[numbers != dummy], peak_rows)
        if not len(products):
            continue

        # Measured from one of the dummy's rows, a column is a multiple of any that it is a line in.
        changes = X[is_inside] - X[is_inside.argmax()]
        # Through two distinct rows, however often repeated, every column is a line in every other.
        differs_from_first = changes[:, varies].any(axis=1)
        other_rows = changes[differs_from_first][:, varies]
        if (other_rows == other_rows[:1]).all():
            continue

        changes /= np.maximum(np.linalg.norm(changes, axis=0), 1e-300)
        for product, cosines in zip(products, changes[:, products].T @ changes, strict=True):
            proportional = np.flatnonzero(varies & (np.abs(cosines) > 1 - _COSINE_TOLERANCE))
            if len(proportional) > 1:  # the product itself is one of them
                yield [dummy, int(product), *proportional.tolist()]


def _constant_outside(
    X: Floats, is_inside: Mask, candidates: Indices, peak_rows: Indices
) -> Indices:
    """Return the ``candidates`` among the columns that are constant in the rows not ``is_inside``.

    ``peak_rows`` has a row at which each varying column is greatest.
    """
    outside = np.flatnonzero(~is_inside)
    # A few rows rule out nearly every column, which spares a pass over all of X. A rare dummy is
    # ruled out only by one of its own rows, so the peaks are among them.
    spaced_rows = outside[:: 1 + len(outside) // _SCREENING_ROWS]
    screening_rows = np.append(spaced_rows, peak_rows[~is_inside[peak_rows]])
    for rows in (screening_rows, outside):
        is_constant = (X[np.ix_(rows, candidates)] == X[outside[0], candidates]).all(axis=0)
        candidates = candidates[is_constant]
    return candidates


def _number_terms(
    X: Floats, design: Design, column_sets: list[list[int]]
) -> tuple[Indices, Indices]:
    """Merge the sets of columns that overlap, and number the terms that result.

    The terms are the connected components of a graph, with a node for each place and then one for
    each set. A set is joined to its kept columns, and to those that explain its aliased ones.

    Returns
    -------
    term_of_place : ndarray of shape (rank,)
    term_of_set : ndarray of shape (sets,)
    """
    if not column_sets:
        return np.arange(design.rank), np.arange(0)
    place_of = {j: place for place, j in enumerate(design.kept.tolist())}
    edges = []
    for set_node, positions in enumerate(column_sets, start=design.rank):
        for j in positions:
            if j in place_of:
                places = [place_of[j]]
            else:
                places = np.flatnonzero(design.explains(X[:, [j]])).tolist()
            edges += [(set_node, place) for place in places]
    terms = _components(edges, n_nodes=design.rank + len(column_sets))
    return terms[: design.rank], terms[design.rank :]


def _components(edges: list[tuple[int, int]], n_nodes: int) -> Indices:
    """Give each node the number of its connected component, in the order of their first nodes.

    Each edge joins the node of a set to that of a place.
    """
    if len({place for _, place in edges}) == len(edges):
        # No place is in two sets, so each just joins its own. That spares building a graph.
        owners = np.arange(n_nodes)
        for set_node, place in edges:
            owners[place] = set_node
        _, first_nodes, components = np.unique(owners, return_index=True, return_inverse=True)
        ranks = np.argsort(np.argsort(first_nodes))
        return ranks[components]
    set_nodes, places = np.array(edges, dtype=np.int32).T
    graph = sparse.csr_array((np.ones(len(edges)), (set_nodes, places)), shape=(n_nodes, n_nodes))
    _, components = connected_components(graph, directed=False)
    return components.astype(np.intp)


@dataclass(frozen=True)
class Split:
    """Columns that split the rows into cells: each marks some, and the rest are one more.

    They are a factor's dummies, dummies that exclude each other, or one column that is mostly at
    one end of its range.
    """

    columns: list[int]  # positions in ``coef_``
    unmarked: Floats  # the value of each in the rows that it does not mark
    is_dummies: bool
    term: int  # the number of the term to which they belong

    def marks(self, X: Floats) -> Iterator[Mask]:
        """For each of the columns, yield the rows of ``X`` that it marks."""
        return (X[:, j] != value for j, value in zip(self.columns, self.unmarked, strict=True))


@dataclass(frozen=True)
class Grouping:
    """The terms. Those that share an aliased dummy, as nested factors do, count as one."""

    term: Indices  # the number of each place's term
    splits: tuple[Split, ...] = ()

    def places(self, terms: Iterable[int] | Indices) -> Indices:
        """Return the places of all the columns of some terms."""
        chosen = list(terms)
        if not chosen:
            return np.zeros(0, dtype=np.intp)
        return np.flatnonzero(np.isin(self.term, chosen))

    def whole_terms(self, places: Iterable[int]) -> Indices:
        """Return the places of all the columns that share a term with one of ``places``."""
        return self.places(self.term[list(places)])

    def multi_column_terms(self) -> list[Indices]:
        """Return the places of each term that has several columns."""
        term_sizes = np.bincount(self.term)
        return [self.places([int(term)]) for term in np.flatnonzero(term_sizes > 1)]
