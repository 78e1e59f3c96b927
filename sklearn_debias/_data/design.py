"""The centred columns that a fit uses, and what became of the others."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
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

MAX_COLUMNS = 10_000
#: Dropped columns count too, since ``covariance_`` has a row for each. This is 2 GiB of it.
MAX_WIDTH = 16_382
#: A saturated table of counts may have this many cells.
MOST_CELLS = 100
TO_PREDICT = "For predictions alone, set calibrate=True, which takes any number of columns."
#: A kept column that gives an aliased one less than this share of its variance does so by rounding.
_LEAST_PART = 1e-10
_DIRECTIONS = 64
_EPS = np.finfo(np.float64).eps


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
    """Centre ``X``, within any strata, and drop each column that the earlier ones explain."""
    n, shown = float(row_counts.sum()), np.ones(X.shape[1], dtype=np.bool_)
    shown[list(hidden)] = False
    low, high = X.min(axis=0) * shown, X.max(axis=0) * shown
    size = np.maximum(-low, high)
    extreme = (size > 1e100) | ((size > 0) & (size < 1e-100))
    if extreme.any():
        raise ValueError(
            f"Columns {listing(np.asarray(names)[extreme])} of X have magnitudes outside "
            "1e-100 to 1e100, so their variances cannot be represented. Rescale them."
        )
    # A spread of a few roundings, as between 0.3 and 0.1 + 0.2, is no variation.
    is_constant = high - low <= 16 * _EPS * size if intercept else size == 0
    varying = np.flatnonzero(~is_constant)
    mean = row_counts @ X / n * shown if intercept else np.zeros(X.shape[1])
    if len(varying) < X.shape[1]:
        basis = X.take(varying, axis=1)
        basis -= mean[varying]
    else:
        basis = np.subtract(X, mean, out=X if overwrite else None)
    groups, squares, absorbed = int(intercept), None, varying[:0]
    if strata is not None and (groups := int(np.count_nonzero(np.bincount(strata)))) > 1:
        squares = np.einsum("ij,ij,i->j", basis, basis, row_counts)
        centre_within(basis, strata, row_counts)
        absorbed = varying[np.einsum("ij,ij,i->j", basis, basis, row_counts) <= 1e-11 * squares]

    rank, span, lost = 0, None, _lost_to_means(row_counts, strata)
    if not may_saturate and n - 1 <= len(varying) and len(X) <= MAX_COLUMNS:
        rank = rank_of_wide(basis)
    cause = _rank_refusal(rank, row_counts, lost) or width_refusal(X.shape[1], len(varying))
    if not cause:
        rank = len((span := find_span(basis, row_counts, squares)).independent)
        cause = "" if may_saturate else _rank_refusal(rank, row_counts, lost)
    elif len(X) > MAX_COLUMNS:
        raise ValueError(cause)
    if cause or span is None:
        span = find_span(basis[:, :0].copy(), row_counts, None)
    is_aliased = np.ones(len(varying), dtype=np.bool_)
    is_aliased[span.independent] = False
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
        constant=np.flatnonzero(is_constant & shown),
        hidden=np.flatnonzero(~shown),
        aliased=varying[is_aliased],
        groups=groups,
        absorbed=tuple(absorbed.tolist()),
        too_wide=(cause, rank or min(len(varying), len(X) - groups)) if cause else None,
    )


def _lost_to_means(row_counts: Floats, strata: Indices | None) -> float:
    """Return the part of the sample size that the mean, or each stratum's, uses up."""
    if strata is None:
        return 1.0
    shares = np.bincount(strata, row_counts) / np.maximum(np.bincount(strata), 1)
    return max(round(float(np.minimum(shares, 1.0).sum()), 6), 1.0)


def _rank_refusal(rank: int, row_counts: Floats, lost: float) -> str:
    n = round(float(row_counts.sum()), 6)
    if not rank or rank < n - lost:
        return ""
    worth = "" if (row_counts % 1 == 0).all() else " (what the weights or pieces are worth)"
    return (
        f"X has rank {rank} with n_samples = {n:.12g}{worth}, but the correction needs a rank "
        f"below n - {lost:g} = {n - lost:.12g}. Add rows, or use fewer columns, chosen without "
        "looking at y (by PCA, say)."
    )


def width_refusal(columns: int, varying: int) -> str:
    """Say why so many columns are too many for inference, if they are."""
    for count, kind, limit in [(varying, "varying ", MAX_COLUMNS), (columns, "", MAX_WIDTH)]:
        if count > limit:
            return (
                f"X is too large to fit: it has {count:,} {kind}columns and the limit is "
                f"{limit:,}. Use fewer columns; VarianceThreshold drops the constant ones."
            )
    return ""


@dataclass(frozen=True)
class Design:
    """A full-rank basis for the centred columns of ``X``."""

    basis: Floats  # (n, p)
    row_counts: Floats  # each row's part in the sample size
    rough_root: Floats  # ``root``, near enough to guide a solver
    sketch: Sketch | None  # of the basis, if that is wide
    mixing: Floats | None  # basis = centred kept columns @ mixing; None for identity
    mean: Floats  # of every column of X; zero without an intercept
    ends: Floats  # the least and the greatest value of every column
    variances: Floats  # of the kept columns
    kept: Indices
    constant: Indices
    aliased: Indices
    hidden: Indices  # the columns that only mark strata or clusters
    groups: int  # how many means were removed from each column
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
        return self.rank / float(self.row_counts.sum())

    @property
    def is_saturated(self) -> bool:
        """Tell whether there is a parameter for each row, as only a table of counts may have."""
        return self.groups <= 1 and self.rank + 1 >= round(float(self.row_counts.sum()), 6)

    def indices_of(self, columns: Sequence[int]) -> list[int]:
        """Return the places among the kept columns of those of these that are kept."""
        return np.flatnonzero(np.isin(self.kept, columns)).tolist() if columns else []

    def weights_of(self, places: Indices) -> Floats:
        """Return the weights on the basis that give these centred kept columns."""
        units = np.zeros((self.rank, len(places)))
        units[places, np.arange(len(places))] = 1.0
        return units if self.mixing is None else solve_linear(self.mixing, units)

    def columns(self, places: Indices) -> Floats:
        """Return some centred columns of ``X``, by their places among the kept ones."""
        return (
            self.basis[:, places] if self.mixing is None else self.basis @ self.weights_of(places)
        )

    def to_columns(self, weights: Floats) -> Floats:
        """Carry weights on the basis (axis 0) to weights on the kept columns."""
        return weights if self.mixing is None else self.mixing @ weights

    def regression(self, columns: Floats) -> Floats:
        """Regress some columns, shape (n, m), on the kept ones. Return the slopes, (rank, m)."""
        products = self.basis.T @ (self.row_counts[:, None] * self._centred(columns))
        return self.to_columns(self.root.T @ (self.root @ products))

    def explains(self, columns: Floats) -> Mask:
        """Mark, shape (rank, m), the kept columns of which each aliased one is a combination."""
        variances = np.average(self._centred(columns) ** 2, axis=0, weights=self.row_counts)
        parts = self.regression(columns) ** 2 * self.variances[:, None]
        return parts > _LEAST_PART * variances

    def _centred(self, columns: Floats) -> Floats:
        if not self.groups:
            return columns
        return columns - np.average(columns, axis=0, weights=self.row_counts)

    def without(self, columns: list[int] | Indices) -> Design:
        """Return the design whose fits give these columns of ``X`` coefficient 0."""
        stay = ~np.isin(self.kept, columns)
        if self.mixing is None or not stay.any():
            basis, mixing = self.basis[:, stay], None
        else:
            rotation = np.linalg.qr(self.mixing[~stay].T, mode="complete")[0][:, (~stay).sum() :]
            basis, mixing = self.basis @ rotation, self.mixing[stay] @ rotation
        root = inverse_root(weighted_gram(basis, self.row_counts))
        changed = replace(self, basis=basis, rough_root=root, sketch=None, mixing=mixing)
        return replace(changed, kept=self.kept[stay], variances=self.variances[stay])

    def scaled(self, factor: float) -> Design:
        """Return the design of the same rows, if each counts for ``factor`` times as much."""
        root = self.rough_root / np.sqrt(factor)
        return replace(self, row_counts=self.row_counts * factor, rough_root=root)

    @cached_property
    def root(self) -> Floats:
        """Return the ``inverse_root`` of the basis's cross products."""
        if self.sketch is None:
            return self.rough_root
        return inverse_root(weighted_gram(self.basis, self.row_counts))

    @cached_property
    def least_squares_variance(self) -> Floats:
        """Return roughly that of each weight on the basis, for noise of variance 1."""
        return np.einsum("ij,ij->j", self.rough_root, self.rough_root)

    @cached_property
    def may_pile_up(self) -> bool:
        """Tell whether half the rows could be at one end of some column, by Markov's inequality."""
        nearest = np.abs(self.ends - self.mean).min(axis=0)[self.kept]
        return self.groups > 1 or bool((nearest**2 <= 2.001 * self.variances).any())

    @cached_property
    def leverage(self) -> Floats:
        """Return the diagonal of the least-squares hat matrix, less the means' share."""
        return row_norms(self.basis, self.root)

    def rough_leverage(self) -> Floats:
        """Estimate that from some random directions, to about a sixth for each row."""
        directions = np.random.default_rng(0).choice([-1.0, 1.0], (self.rank, _DIRECTIONS))
        parts = (self.sketch or self.basis) @ (self.rough_root.T @ directions)
        return np.einsum("ij,ij->i", parts, parts) / _DIRECTIONS


# --- Which columns are independent, and a well-conditioned basis for them


#: A column is aliased if the earlier ones leave less than this share of its variance.
_ALIAS_TOLERANCE = 1e-11
#: Above this variance inflation, cross products lose digits unless X is whitened.
_WHITEN_ABOVE = 1e4
#: With fewer columns, too little work is saved to repay a copy in single precision.
_SKETCHED_WIDTH = 256


def find_span(columns: Floats, row_counts: Floats, overall: Floats | None) -> Span:
    """Drop each column that the earlier ones explain.

    ``overall`` holds the sums of squares from before any strata's means were removed.
    """
    if columns.shape[1] >= _SKETCHED_WIDTH and (
        span := _plainly_whole(columns, row_counts, overall)
    ):
        return span
    gram = weighted_gram(columns, row_counts)
    squares = gram.diagonal().copy()
    floor = _ALIAS_TOLERANCE * (squares if overall is None else overall)
    with suppress(np.linalg.LinAlgError):
        return _span_of(columns, row_counts, squares, *_cholesky_in_order(gram, floor))
    # Cross products square the condition number. With nearly as many columns as distinct rows,
    # their rounding can pass for a further direction. This way is slower, and does not square it.
    weighted = columns * np.sqrt(row_counts)[:, None]
    return _span_of(columns, row_counts, squares, *_gram_schmidt_in_order(weighted, floor))


def _plainly_whole(columns: Floats, row_counts: Floats, overall: Floats | None) -> Span | None:
    """Try to show, in single precision, that nothing need be dropped or whitened.

    That holds if the correlations' least eigenvalue exceeds ``1 / _WHITEN_ABOVE``, which is far
    above the rounding errors, and so if they can be factored with that taken off the diagonal.
    """
    squares = np.einsum("ij,ij,i->j", columns, columns, row_counts)
    if not 1e-20 < squares.min() <= squares.max() < 1e20:  # or single precision would overflow
        return None
    sketch, margin = Sketch(columns), (squares if overall is None else overall) / _WHITEN_ABOVE
    try:
        root = inverse_root(sketch.gram(row_counts) - np.diag(margin))
    except np.linalg.LinAlgError:
        return None
    return Span(np.arange(len(root)), squares, columns, root, sketch=sketch)


class Span(NamedTuple):
    """The ``independent`` columns. The rest are as in ``Design``."""

    independent: Indices
    squares: Floats  # the sum of squares of each
    basis: Floats
    rough_root: Floats
    mixing: Floats | None = None
    sketch: Sketch | None = None


def _span_of(
    columns: Floats, row_counts: Floats, squares: Floats, independent: Indices, lower: Floats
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
    gram = weighted_gram(basis, row_counts)
    # A whitened column's sum of squares is near 1, or near 0 if its pivot was only rounding.
    if gram.diagonal().min() < 0.5:
        raise np.linalg.LinAlgError("The columns are not independent.")
    return Span(independent, squares, basis, inverse_root(gram), root.T)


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


def rank_of_wide(basis: Floats) -> int:
    """Find the rank from the rows' cross products, which here are the smaller set."""
    scaled = basis / np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
    return int(np.sum(np.linalg.eigvalsh(scaled @ scaled.T) > _ALIAS_TOLERANCE))


# --- The relations that made a fit drop columns, and the rows that break them
#
# The data cannot estimate the predictor of such a row: it depends on which column was dropped.


def broken_relations(X: Floats, origin: Floats, relations: Floats, constant: Indices) -> Mask:
    """Mark, for each row and each relation and then each constant column, whether it is broken.

    ``relations`` has a column of weights for each, which gives 0 on ``X - origin`` where it holds.
    """
    away = X - origin
    size = np.abs(X) + np.abs(origin)
    gaps = np.hstack([away @ relations, away[:, constant]])
    scale = np.hstack([np.abs(away).max(axis=0) @ np.abs(relations), np.zeros(len(constant))])
    rounding = np.hstack([size @ np.abs(relations), size[:, constant]])
    return np.abs(gaps) > 1e-4 * scale + 1e-9 * rounding


def relations_in(
    centred: Floats, kept: Indices, dropped: Indices, spread: Floats | float = 0.0
) -> Floats:
    """Return the weights, of shape (columns, dropped), that take each from its least squares.

    ``spread`` is the range of each before any strata's means were removed.
    """
    relations = np.zeros((centred.shape[1], len(dropped)))
    relations[dropped, np.arange(len(dropped))] = 1.0
    if len(kept) and len(dropped):
        unit = np.maximum(np.abs(centred[:, kept]).max(axis=0), 1e-300)
        solved = np.linalg.lstsq(centred[:, kept] / unit, centred[:, dropped], rcond=None)[0]
        solved[np.abs(solved) < 1e-9 * (np.abs(centred[:, dropped]).max(axis=0) + spread)] = 0.0
        relations[kept] = -solved / unit[:, None]
    return relations


# --- Which columns make up one term, however it is coded and wherever they stand


def find_terms(X: Floats, coding: Coding, design: Design) -> Grouping:
    size, (low, high) = design.row_counts.sum(), design.ends
    at_low, at_high = (_count_at(X, end, design.row_counts) for end in design.ends)
    varies = np.zeros(X.shape[1], dtype=np.bool_)
    varies[design.kept] = varies[design.aliased] = True
    is_dummy = varies & (at_low + at_high >= size - design.row_counts.min() / 2)
    factors = [[j for j in term.span if varies[j]] for term in coding.terms if term.reference]
    loose = [j for j in np.flatnonzero(is_dummy).tolist() if j not in coding.reference_of]
    runs = [run for run in factors if run] + _exclusive(X, loose, high, at_high)
    # A term goes with its interactions, or their coding would matter.
    terms = coding.terms if coding.formula else []
    blocks = [
        [j for each in (term, *(terms[i] for i in term.above)) for j in each.span if varies[j]]
        for term in terms
    ]
    if not coding.formula:
        is_number = ~np.isin(np.arange(X.shape[1]), list(coding.reference_of))
        blocks = list(_products(X, runs, varies, is_number, low))
    place_term, run_terms = _linked(X, design, runs + blocks)
    splits = [
        Split(columns=run, unmarked=low[run], is_dummies=True, term=term)
        for run, term in zip(runs, run_terms.tolist(), strict=False)
    ]
    usual = np.where(at_low > at_high, low, high)
    is_piled = ~is_dummy & (2 * np.maximum(at_low, at_high) > size)
    splits += [
        Split(columns=[j], unmarked=usual[[j]], is_dummies=False, term=term)
        for j, term in zip(design.kept.tolist(), place_term.tolist(), strict=True)
        if is_piled[j]
    ]
    return Grouping(term=place_term, splits=tuple(splits))


def _count_at(X: Floats, values: Floats, row_counts: Floats) -> Floats:
    """Count the rows at which each column has its value."""
    return np.sum([row_counts[rows] @ (X[rows] == values) for rows in row_blocks(X)], axis=0)


def _exclusive(X: Floats, dummies: list[int], high: Floats, sizes: Floats) -> list[list[int]]:
    """Group the dummies that share no row. The largest go first, whatever their order."""
    left = np.array(dummies, dtype=np.intp)[np.argsort(-sizes[dummies], kind="stable")]
    apart = np.ones((len(left), len(left)), dtype=np.bool_)
    for rows in row_blocks(X) if len(left) > 1 else ():
        marks = (X[rows][:, left] == high[left]).astype(np.float32)
        apart &= marks.T @ marks == 0
    runs, is_free = [], np.ones(len(left), dtype=np.bool_)
    while is_free.any():
        run, may_join = [], is_free.copy()
        while may_join.any():
            run.append(first := may_join.argmax())
            is_free[first] = False
            may_join &= apart[first] & is_free
        runs.append(sorted(left[run].tolist()))
    return sorted(runs)


def _products(
    X: Floats, runs: list[list[int]], varies: Mask, is_number: Mask, low: Floats
) -> Iterator[list[int]]:
    """Find the interactions that were made by hand. Yield each with the columns that it multiplies.

    Such a column is constant outside a dummy's rows, and within them a line in another column.
    It came as numbers: a factor's thin level can look the same by chance.
    """
    highest = X[:, varies if runs else []].argmax(axis=0)
    for dummy in (j for run in runs for j in run):
        inside = X[:, dummy] != low[dummy]
        outside, suspects = np.flatnonzero(~inside), np.flatnonzero(varies & is_number)
        suspects = suspects[suspects != dummy]
        # A few rows clear nearly every column, which spares a pass over all of X. A rare dummy
        # needs one of its own rows among them.
        few = np.append(outside[:: 1 + len(outside) // 32], highest[~inside[highest]])
        for rows in (few, outside):
            suspects = suspects[(X[np.ix_(rows, suspects)] == X[outside[0], suspects]).all(axis=0)]
        if not len(suspects):
            continue
        within = X[inside] - X[inside.argmax()]
        # Through two distinct rows, however often repeated, every column is a line in every other.
        others = within[within[:, varies].any(axis=1)][:, varies]
        if (others == others[:1]).all():
            continue
        within /= np.maximum(np.linalg.norm(within, axis=0), 1e-300)
        for product, cosines in zip(suspects, within[:, suspects].T @ within, strict=True):
            if len(alike := np.flatnonzero(varies & (np.abs(cosines) > 1 - 1e-10))) > 1:
                yield [dummy, int(product), *alike.tolist()]


def _linked(X: Floats, design: Design, runs: list[list[int]]) -> tuple[Indices, Indices]:
    """Number the terms of the places and of the runs. A run owns whatever its dummies lie in."""
    if not runs:
        return np.arange(design.rank), np.arange(0)
    place_of = {j: place for place, j in enumerate(design.kept.tolist())}
    edges = []
    for node, run in enumerate(runs, start=design.rank):
        for j in run:
            if j in place_of:
                places = [place_of[j]]
            else:
                places = np.flatnonzero(design.explains(X[:, [j]])).tolist()
            edges += [(node, place) for place in places]
    size = design.rank + len(runs)
    if len({place for _, place in edges}) == len(edges):  # no two runs share a column
        labels = np.arange(size)
        for node, place in edges:
            labels[place] = node
        # Number them by their first places, as the search below does.
        _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
        labels = np.argsort(np.argsort(first))[labels]
        return labels[: design.rank], labels[design.rank :]
    ends = np.array(edges, dtype=np.int32).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(len(edges)), tuple(ends)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1].astype(np.intp)
    return labels[: design.rank], labels[design.rank :]


@dataclass(frozen=True)
class Split:
    """Columns that split the rows into cells: each marks some, and the rest are one more.

    They are a factor's dummies, dummies that exclude each other, or one column that is mostly at
    one end of its range.
    """

    columns: list[int]  # positions in ``coef_``
    unmarked: Floats  # the value of each in the rows that it does not mark
    is_dummies: bool
    term: int

    def marks(self, X: Floats) -> Iterator[Mask]:
        return (X[:, j] != value for j, value in zip(self.columns, self.unmarked, strict=True))


@dataclass(frozen=True)
class Grouping:
    """The terms. Those that share an aliased dummy, as nested factors do, count as one."""

    term: Indices  # of each place
    splits: tuple[Split, ...] = ()

    def places(self, terms: Iterable[int] | Indices) -> Indices:
        chosen = list(terms)
        return np.flatnonzero(np.isin(self.term, chosen)) if chosen else self.term[:0]

    def whole(self, places: Iterable[int]) -> Indices:
        """Return the places of all the columns that share a term with these."""
        return self.places(self.term[list(places)])

    def joint(self) -> list[Indices]:
        """Return the places of each term that has several columns."""
        return [self.places([int(term)]) for term in np.flatnonzero(np.bincount(self.term) > 1)]
