"""Centring, rank and aliased columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._linalg import inverse_root, invert_triangle, row_norms, weighted_gram
from .._text import listing
from .._typing import Floats, Indices
from .strata import centre_within

MAX_COLUMNS = 10_000
#: Dropped columns count too, since ``covariance_`` has a row for each. This is 2 GiB of it.
_MAX_WIDTH = 16_382
#: A column is aliased if the earlier ones leave less than this share of its variance.
_ALIAS_TOLERANCE = 1e-11
#: Above this variance inflation, cross products lose digits unless X is whitened.
_WHITEN_ABOVE = 1e4
_EPS = np.finfo(np.float64).eps


@dataclass(frozen=True)
class Design:
    """A full-rank basis for the centred columns of ``X``."""

    basis: Floats  # (n, p)
    counts: Floats
    root: Floats  # inverse_root of the basis's cross products
    mixing: Floats | None  # basis = centred kept columns @ mixing; None for identity
    mean: Floats  # of every column of X; zero without an intercept
    ends: Floats  # the least and the greatest value of every column
    variances: Floats  # of the kept columns
    kept: Indices
    constant: Indices
    aliased: Indices
    hidden: Indices  # the columns that only mark strata
    groups: int  # how many means were removed from each column

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def zeta(self) -> float:
        return self.rank / float(self.counts.sum())

    def weights_of(self, places: Indices) -> Floats:
        """Return the weights on the basis that give these centred kept columns."""
        units = np.zeros((self.rank, len(places)))
        units[places, np.arange(len(places))] = 1.0
        return units if self.mixing is None else np.linalg.solve(self.mixing, units)

    def columns(self, places: Indices) -> Floats:
        """Return some centred columns of ``X``, by their places among the kept ones."""
        return (
            self.basis[:, places] if self.mixing is None else self.basis @ self.weights_of(places)
        )

    def to_columns(self, weights: Floats) -> Floats:
        """Carry weights on the basis (axis 0) to weights on the kept columns."""
        return weights if self.mixing is None else self.mixing @ weights

    def without(self, columns: list[int] | Indices) -> "Design":
        """Return the design whose fits give these columns of ``X`` coefficient 0."""
        stay = ~np.isin(self.kept, columns)
        if self.mixing is None or not stay.any():
            basis, mixing = self.basis[:, stay], None
        else:
            rotation = np.linalg.qr(self.mixing[~stay].T, mode="complete")[0][:, (~stay).sum() :]
            basis, mixing = self.basis @ rotation, self.mixing[stay] @ rotation
        root = inverse_root(weighted_gram(basis, self.counts))
        kept, variances = self.kept[stay], self.variances[stay]
        return replace(self, basis=basis, root=root, mixing=mixing, kept=kept, variances=variances)

    @cached_property
    def leverage(self) -> Floats:
        """Return the diagonal of the least-squares hat matrix, less the means' share."""
        return row_norms(self.basis, self.root)


def make_design(
    X: Floats,
    names: list[str],
    counts: Floats,
    *,
    intercept: bool = True,
    strata: Indices | None = None,
    hidden: Sequence[int] = (),
) -> Design:
    """Centre ``X``, within any strata, and drop each column that the earlier ones explain."""
    n = round(counts.sum())
    low, high = X.min(axis=0), X.max(axis=0)
    size = np.maximum(-low, high)
    extreme = (size > 1e100) | ((size > 0) & (size < 1e-100))
    if extreme.any():
        raise ValueError(
            f"Columns {listing(np.asarray(names)[extreme])} of X have magnitudes outside "
            "1e-100 to 1e100, so their variances cannot be represented. Rescale them."
        )
    # A spread of a few roundings, as between 0.3 and 0.1 + 0.2, is no variation.
    is_constant = high - low <= 16 * _EPS * size if intercept else size == 0
    is_hidden = np.isin(np.arange(X.shape[1]), hidden) if hidden else np.zeros_like(is_constant)
    varying = np.flatnonzero(~(is_constant | is_hidden))
    mean = counts @ X / n if intercept else np.zeros(X.shape[1])
    basis = X - mean
    if len(varying) < X.shape[1]:
        basis = basis[:, varying]
    groups, squares = int(intercept), None
    if strata is not None and (groups := int(np.count_nonzero(np.bincount(strata)))) > 1:
        squares = np.einsum("ij,ij,i->j", basis, basis, counts)
        centre_within(basis, strata, counts)

    if n - 1 <= len(varying) and n <= MAX_COLUMNS:
        _check_rank(_rank_of_wide(basis), n, groups)
    check_width(X.shape[1], len(varying))
    gram = weighted_gram(basis, counts)
    independent, lower = _cholesky_in_order(gram, np.diag(gram) if squares is None else squares)
    _check_rank(len(independent), n, groups)
    if len(independent) < len(varying):
        basis, gram = basis[:, independent], gram[np.ix_(independent, independent)]

    root, mixing = invert_triangle(lower), None
    inflation = np.einsum("ij,ij->j", root, root) * np.diag(gram)
    if inflation.max(initial=0.0) > _WHITEN_ABOVE:
        mixing = root.T
        basis = basis @ mixing
        root = inverse_root(weighted_gram(basis, counts))
    return Design(
        basis=basis,
        counts=counts,
        root=root,
        mixing=mixing,
        mean=mean,
        ends=np.array([low, high]),
        variances=np.diag(gram) / n,
        kept=varying[independent],
        constant=np.flatnonzero(is_constant & ~is_hidden),
        hidden=np.flatnonzero(is_hidden),
        aliased=np.delete(varying, independent),
        groups=groups,
    )


def check_width(columns: int, varying: int) -> None:
    for count, kind, limit in [(varying, "varying ", MAX_COLUMNS), (columns, "", _MAX_WIDTH)]:
        if count > limit:
            raise ValueError(
                f"X is too large to fit: it has {count:,} {kind}columns and the limit is "
                f"{limit:,}. Use fewer columns; VarianceThreshold drops the constant ones."
            )


def _check_rank(rank: int, n: int, groups: int) -> None:
    if rank >= n - (lost := max(groups, 1)):
        raise ValueError(
            f"X has rank {rank} with n_samples = {n}, but the correction needs a rank "
            f"below n - {lost} = {n - lost}. Add rows, or use fewer columns, chosen without "
            "looking at y (by PCA, say). For prediction alone, use a ridge model."
        )


def _rank_of_wide(basis: Floats) -> int:
    """Find the rank from the rows' cross products, which here are the smaller set."""
    scaled = basis / np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
    return int(np.sum(np.linalg.eigvalsh(scaled @ scaled.T) > _ALIAS_TOLERANCE))


def _cholesky_in_order(gram: Floats, squares: Floats) -> tuple[Indices, Floats]:
    """Return the columns that earlier ones do not explain, and their Cholesky factor."""
    floor = _ALIAS_TOLERANCE * squares
    try:
        lower = np.linalg.cholesky(gram)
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
