"""Whether columns are aliased only because too few rows differ.

A fit drops each column that the earlier ones explain. That is right if the relation belongs to the
columns, as with a copy, a total, or a full set of dummies. But ``m`` distinct rows give any columns
a rank below ``m``. The first columns then explain all the later ones, real or not, and a table of
their coefficients would only reflect their order. The sample size does not show this when rows are
repeated or counted, are pieces of one follow-up, or were centred in batches.

See "More columns than rows" in ``doc/prediction.rst``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._constants import FEW_COLUMNS, LEAST_SHARE_OF_ROWS, MOST_EMPTY_CELLS, SMALL_TABLE_COLUMNS
from .._typing import Floats, Indices, Mask
from .coding import centre_within, rank_rows
from .design import Design, make_design

#: Numbers of order 1 are taken as equal within this. It is far above the rounding errors of least
#: squares on a well-conditioned basis, and far below the gaps between unrelated values.
_ROUNDING = 1e-7
#: Rows are taken as equal within this share of the columns' ranges, which the rank ignores too.
_SAME_ROW = 1e-6
#: A coded factor's column has two values or, with contrasts that sum to zero, three.
_MOST_CODES = 3


def row_shortage(X: Floats, design: Design, strata: Indices | None) -> tuple[str, int] | None:
    """If the rows limit the rank, return why there can be no inference, and that rank.

    ``X`` holds the rows from which ``design`` was made, and ``strata`` numbers their strata.
    """
    for block in _blocks(X, design, strata):
        if block.is_short_of_rows():
            cause = (
                f"X has rank {design.rank}, but only for lack of rows: {block.width:,} of its "
                f"columns have rank {block.rank}, on {len(block.distinct):,} distinct rows. Rows "
                "that are repeated, or centred in batches or strata, tell fewer columns apart than "
                "their number suggests, so those columns' coefficients cannot be estimated. Add "
                "rows that differ, or use fewer columns, chosen without looking at y (by PCA, say)."
            )
            return cause, design.rank
    return None


def _blocks(X: Floats, design: Design, strata: Indices | None) -> Iterator[_Block]:
    """Group the aliased columns with the kept ones that explain them.

    Each group is judged on its own. One column that varies over a person's rows would otherwise
    hide that all the others are repeated.
    """
    aliased = np.setdiff1d(design.aliased, design.absorbed).astype(np.intp)
    if not (len(aliased) and design.rank):
        return
    explaining, explained = np.nonzero(design.explains(X[:, aliased]))
    if not len(explained):
        return
    uses = np.bincount(explained)
    strata = np.zeros(len(X), dtype=np.intp) if strata is None else strata
    labels = _components(explaining, explained)
    for label in np.unique(labels):
        own_kept = np.unique(explaining[labels == label])
        own_aliased = np.unique(explained[labels == label])
        values = X[:, np.append(design.kept[own_kept], aliased[own_aliased])]
        yield _Block(values, uses[own_aliased], design, strata)


def _components(first: Indices, second: Indices) -> Indices:
    """Number some links between two kinds of things, alike wherever a chain of links joins them."""
    offset = first.max() + 1
    size = offset + second.max() + 1
    ends = first.astype(np.int32), (second + offset).astype(np.int32)
    graph = sparse.csr_array((np.ones(len(first)), ends), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1][first], dtype=np.intp)


@dataclass(frozen=True)
class _Block:
    """Some columns that linear relations link to each other, and to no other column."""

    values: Floats  # (n, width): the kept columns, and then the aliased ones
    uses: Indices  # for each aliased column, how many kept ones explain it
    design: Design  # of all the columns
    strata: Indices  # of each row

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def rank(self) -> int:
        return self.width - len(self.uses)

    def is_short_of_rows(self) -> bool:
        """Tell whether the relations are an accident of the rows."""
        # 1. A copy, or a sum of a few columns, is confirmed by all the rows that it does not need.
        if not self._n_unconfirmed:
            return False

        # 2. A small table of groups keeps its first columns, as in R. A dose with three levels and
        # a cubic term is one.
        is_replicated = self.rank < LEAST_SHARE_OF_ROWS * self.design.row_counts.sum()
        if is_replicated and self.rank <= FEW_COLUMNS and self.width <= SMALL_TABLE_COLUMNS:
            return False

        # 3. With a rank far below what the rows allow, the rows to spare confirm every relation.
        if self.rank < LEAST_SHARE_OF_ROWS * self._row_df:
            return False

        # 4. So do they if there are too few columns to use them up, unless batches did that.
        if self.rank + self._n_unconfirmed <= self._row_df and not self._is_centred_in_batches():
            return False

        # 5. A factor has as many dummies as distinct rows, by design.
        return not self._is_coded_factor()

    @cached_property
    def _pattern(self) -> Indices:
        """Number the rows, so that equal ones share a number."""
        return number_alike(self.values, _SAME_ROW)

    @cached_property
    def distinct(self) -> Floats:
        """Return the distinct rows."""
        return self.values[np.unique(self._pattern, return_index=True)[1]]

    @cached_property
    def _is_code(self) -> Mask:
        """Mark the columns that have so few values that they may code a factor."""
        steps = np.diff(np.sort(self.distinct, axis=0), axis=0)
        return np.count_nonzero(steps, axis=0) < _MOST_CODES

    @cached_property
    def _n_unconfirmed(self) -> int:
        """Count the aliased columns whose relation may hold by chance.

        Among measurements such a relation takes in most of the kept columns. Among rare dummies it
        can be short, so there only copies are left out.
        """
        is_long = (self.uses >= LEAST_SHARE_OF_ROWS * self.rank) | self._is_code[self.rank :]
        return int(np.count_nonzero(is_long & (self.uses > 1)))

    @cached_property
    def _row_df(self) -> int:
        """Return the greatest rank that any columns could have on these rows, once centred.

        Only rows of one stratum are compared. So each distinct row gives a degree of freedom, and
        each group of strata that share rows takes one away.
        """
        if not self.design.groups:  # then nothing is centred, and a row of zeros gives none
            return int(np.count_nonzero(self.distinct.any(axis=1)))
        linked = _components(self._pattern, self.strata)
        return len(self.distinct) - len(np.unique(linked))

    def _is_centred_in_batches(self) -> bool:
        """Tell whether the rank falls short only because some batches of rows have equal means.

        If so, whatever is orthogonal to the columns is constant within each batch. Each batch costs
        one degree of freedom, which bounds the number of distinct residuals of any regression.
        """
        kept = self.values[:, : self.rank].copy()
        row_counts = self.design.row_counts
        probe = np.random.default_rng(0).normal(size=(len(self.distinct), 1))[self._pattern]
        if self.design.groups:
            centre_within(kept, self.strata, row_counts)
            centre_within(probe, self.strata, row_counts)
        kept /= np.abs(kept).max(axis=0)
        root = np.sqrt(row_counts)[:, None]
        residuals = probe - kept @ np.linalg.lstsq(root * kept, root * probe, rcond=None)[0]
        n_values = 1 + np.count_nonzero(np.diff(np.sort(residuals[:, 0])) > _ROUNDING)
        # The first batch's mean is lost to the intercept anyway, and so is each stratum's. One more
        # value is for the rows that belong to no whole batch.
        return bool(n_values <= self._row_df - self.rank + max(self.design.groups, 1) + 1)

    def _is_coded_factor(self) -> bool:
        """Tell whether the columns code a factor or a table, with whatever is nested in it."""
        if self._is_code[: self.rank].mean() < 0.5:  # so measurements would fill the table
            return False
        codes = self.distinct[:, self._is_code]
        if _cells_with_a_dummy(codes) >= self.rank:
            return True
        # A saturated table in another coding, such as contrasts that sum to zero, loses only a
        # column for each empty cell.
        is_saturated = self.rank >= self._row_df
        if is_saturated and self._n_unconfirmed > MOST_EMPTY_CELLS * self.width:
            return False
        return _are_related_by_sums(codes, self.rank, intercept=bool(self.design.groups))


def _cells_with_a_dummy(codes: Floats) -> int:
    """Count the distinct rows for which some column is the product of all the row's dummies.

    A factor's levels have one, and so do the cells of an interaction. Rare dummies that overlap at
    random, as of mutations, leave many rows without.
    """
    dummies = (codes == codes.max(axis=0)).astype(np.float64)
    has_all = dummies @ dummies.T == dummies.sum(axis=1, keepdims=True)
    product_sizes = has_all.sum(axis=1, keepdims=True)
    is_product = (dummies == 1) & (dummies.sum(axis=0) == product_sizes)
    return int(np.count_nonzero(is_product.any(axis=1)))


def _are_related_by_sums(codes: Floats, rank: int, *, intercept: bool) -> bool:
    """Tell whether some codes have this rank, and only relations whose weights are whole numbers.

    Unrelated codes, as of genotypes, need arbitrary fractions to explain each other.
    """
    unit = np.ptp(codes, axis=0) if intercept else np.abs(codes).max(axis=0)
    codes = codes / unit
    names = [""] * codes.shape[1]
    design = make_design(codes, names, np.ones(len(codes)), intercept=intercept, may_saturate=True)
    if design.rank < rank:
        return False
    sizes = np.abs(design.regression(codes[:, design.aliased]))
    multiples = sizes / sizes.min(axis=0, where=sizes > _ROUNDING, initial=1.0)
    return bool(np.allclose(multiples, np.round(multiples), rtol=_ROUNDING, atol=_ROUNDING))


# --- Rows that repeat each other
#
# A count in ``sample_weight`` must give what repeating the row gives. So no choice that moves a
# number may rest on how many rows are stored. It may rest on how many were observed, or on how many
# are distinct.


#: Copies of a row differ by less than this share of the columns' ranges, even after products of
#: matrices, which need not round every row alike.
COPY_TOLERANCE = 1e-12
#: Rows are compared along so many directions that even a million of them hardly match by chance.
_DIRECTIONS = 4


def has_few_distinct_rows(values: Floats, limit: float, strata: Indices | None = None) -> bool:
    """Tell whether the distinct rows are fewer than ``limit``. Rows of different strata differ."""
    if len(values) < limit:
        return True
    # The first rows of most large studies settle it, which spares sorting them all.
    for rows in (slice(2 * int(limit) + 2), slice(None)):
        numbers = number_alike(values[rows])
        if strata is not None:
            numbers = rank_rows(np.column_stack([numbers, strata[rows]]))
        if numbers.max() + 1 >= limit:
            return False
    return True


def number_alike(values: Floats, tolerance: float = COPY_TOLERANCE) -> Indices:
    """Number the rows from 0, alike if they differ by under this share of the columns' ranges."""
    spread = np.ptp(values, axis=0)
    unit = np.where(spread > 0, spread, 1.0) * np.sqrt(values.shape[1])
    # Distinct rows all but surely differ along one of a few random directions.
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, values.shape[1])) / unit
    numbers = np.zeros((_DIRECTIONS, len(values)), dtype=np.intp)
    for own, projections in zip(numbers, directions @ (values - values[0]).T, strict=True):
        order = np.argsort(projections)
        own[order[1:]] = np.cumsum(np.diff(projections[order]) > tolerance)
    return rank_rows(numbers.T)


def merged_weights(values: Floats, weights: Floats) -> Floats:
    """Give the first copy of each row the weight of all its copies, and the others 0."""
    numbers = number_alike(values)
    _, firsts = np.unique(numbers, return_index=True)
    merged = np.zeros(len(weights))
    merged[firsts] = np.bincount(numbers, weights)
    return merged
