"""The centred columns that a fit uses, and what became of the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._linalg import Sketch, inverse_root, row_norms, solve_linear, weighted_gram
from ..._text import listing
from ..._typing import Floats, Indices, Mask
from .rank import find_span, rank_of_wide
from .strata import centre_within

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


@dataclass(frozen=True)
class Design:
    """A full-rank basis for the centred columns of ``X``."""

    basis: Floats  # (n, p)
    members: Floats  # each row's part in the sample size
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
        return self.rank / float(self.members.sum())

    @property
    def is_saturated(self) -> bool:
        """Tell whether there is a parameter for each row, as only a table of counts may have."""
        return self.groups <= 1 and self.rank + 1 >= round(float(self.members.sum()), 6)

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
        products = self.basis.T @ (self.members[:, None] * self._centred(columns))
        return self.to_columns(self.root.T @ (self.root @ products))

    def explains(self, columns: Floats) -> Mask:
        """Mark, shape (rank, m), the kept columns of which each aliased one is a combination."""
        variances = np.average(self._centred(columns) ** 2, axis=0, weights=self.members)
        parts = self.regression(columns) ** 2 * self.variances[:, None]
        return parts > _LEAST_PART * variances

    def _centred(self, columns: Floats) -> Floats:
        if not self.groups:
            return columns
        return columns - np.average(columns, axis=0, weights=self.members)

    def without(self, columns: list[int] | Indices) -> "Design":
        """Return the design whose fits give these columns of ``X`` coefficient 0."""
        stay = ~np.isin(self.kept, columns)
        if self.mixing is None or not stay.any():
            basis, mixing = self.basis[:, stay], None
        else:
            rotation = np.linalg.qr(self.mixing[~stay].T, mode="complete")[0][:, (~stay).sum() :]
            basis, mixing = self.basis @ rotation, self.mixing[stay] @ rotation
        root = inverse_root(weighted_gram(basis, self.members))
        changed = replace(self, basis=basis, rough_root=root, sketch=None, mixing=mixing)
        return replace(changed, kept=self.kept[stay], variances=self.variances[stay])

    def scaled(self, factor: float) -> "Design":
        """Return the design of the same rows, if each counts for ``factor`` times as much."""
        root = self.rough_root / np.sqrt(factor)
        return replace(self, members=self.members * factor, rough_root=root)

    @cached_property
    def root(self) -> Floats:
        """Return the ``inverse_root`` of the basis's cross products."""
        if self.sketch is None:
            return self.rough_root
        return inverse_root(weighted_gram(self.basis, self.members))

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


def make_design(
    X: Floats,
    names: list[str],
    members: Floats,
    *,
    intercept: bool = True,
    strata: Indices | None = None,
    hidden: Sequence[int] = (),
    overwrite: bool = False,
    may_saturate: bool = False,
) -> Design:
    """Centre ``X``, within any strata, and drop each column that the earlier ones explain."""
    n, shown = float(members.sum()), np.ones(X.shape[1], dtype=np.bool_)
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
    mean = members @ X / n * shown if intercept else np.zeros(X.shape[1])
    if len(varying) < X.shape[1]:
        basis = X.take(varying, axis=1)
        basis -= mean[varying]
    else:
        basis = np.subtract(X, mean, out=X if overwrite else None)
    groups, squares, absorbed = int(intercept), None, varying[:0]
    if strata is not None and (groups := int(np.count_nonzero(np.bincount(strata)))) > 1:
        squares = np.einsum("ij,ij,i->j", basis, basis, members)
        centre_within(basis, strata, members)
        absorbed = varying[np.einsum("ij,ij,i->j", basis, basis, members) <= 1e-11 * squares]

    rank, span, lost = 0, None, _lost_to_means(members, strata)
    if not may_saturate and n - 1 <= len(varying) and len(X) <= MAX_COLUMNS:
        rank = rank_of_wide(basis)
    cause = _rank_refusal(rank, members, lost) or width_refusal(X.shape[1], len(varying))
    if not cause:
        rank = len((span := find_span(basis, members, squares)).independent)
        cause = "" if may_saturate else _rank_refusal(rank, members, lost)
    elif len(X) > MAX_COLUMNS:
        raise ValueError(cause)
    if cause or span is None:
        span = find_span(basis[:, :0].copy(), members, None)
    is_aliased = np.ones(len(varying), dtype=np.bool_)
    is_aliased[span.independent] = False
    return Design(
        basis=span.basis,
        members=members,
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


def width_refusal(columns: int, varying: int) -> str:
    """Say why so many columns are too many for inference, if they are."""
    for count, kind, limit in [(varying, "varying ", MAX_COLUMNS), (columns, "", MAX_WIDTH)]:
        if count > limit:
            return (
                f"X is too large to fit: it has {count:,} {kind}columns and the limit is "
                f"{limit:,}. Use fewer columns; VarianceThreshold drops the constant ones."
            )
    return ""


def _lost_to_means(members: Floats, strata: Indices | None) -> float:
    """Return the part of the sample size that the mean, or each stratum's, uses up."""
    if strata is None:
        return 1.0
    shares = np.bincount(strata, members) / np.maximum(np.bincount(strata), 1)
    return max(round(float(np.minimum(shares, 1.0).sum()), 6), 1.0)


def _rank_refusal(rank: int, members: Floats, lost: float) -> str:
    n = round(float(members.sum()), 6)
    if not rank or rank < n - lost:
        return ""
    worth = "" if (members % 1 == 0).all() else " (what the weights or pieces are worth)"
    return (
        f"X has rank {rank} with n_samples = {n:.12g}{worth}, but the correction needs a rank "
        f"below n - {lost:g} = {n - lost:.12g}. Add rows, or use fewer columns, chosen without "
        "looking at y (by PCA, say)."
    )
