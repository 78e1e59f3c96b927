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

from .._constants import (
    FEW_COLUMNS,
    LEAST_SHARE_OF_CODES,
    LEAST_SHARE_OF_ROWS,
    MOST_EMPTY_CELLS,
    SMALL_TABLE_COLUMNS,
)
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
    # Each link joins a kept column to an aliased one that it helps to explain.
    explaining, explained = np.nonzero(design.explains(X[:, aliased]))
    if not len(explained):
        return
    n_explaining = np.bincount(explained)
    if strata is None:
        strata = np.zeros(len(X), dtype=np.intp)
    block_of_link = _components(explaining, explained)
    for block in np.unique(block_of_link):
        block_kept = np.unique(explaining[block_of_link == block])
        block_aliased = np.unique(explained[block_of_link == block])
        positions = np.append(design.kept[block_kept], aliased[block_aliased])
        yield _Block(X[:, positions], n_explaining[block_aliased], design, strata)


def _components(first: Indices, second: Indices) -> Indices:
    """Give each edge of a bipartite graph the number of its connected component.

    Edge i joins the node ``first[i]`` on one side to the node ``second[i]`` on the other.
    """
    n_first = first.max() + 1
    n_nodes = n_first + second.max() + 1
    edges = (first.astype(np.int32), (second + n_first).astype(np.int32))
    graph = sparse.csr_array((np.ones(len(first)), edges), shape=(n_nodes, n_nodes))
    _, component_of_node = connected_components(graph, directed=False)
    return np.asarray(component_of_node[first], dtype=np.intp)


@dataclass(frozen=True)
class _Block:
    """Some columns that linear relations link to each other, and to no other column."""

    values: Floats  # (n, width): the kept columns, and then the aliased ones
    n_explaining: Indices  # for each aliased column, how many kept ones explain it
    design: Design  # of all the columns
    strata: Indices  # of each row

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def rank(self) -> int:
        return self.width - len(self.n_explaining)

    def is_short_of_rows(self) -> bool:
        """Tell whether the relations among the columns hold only because too few rows differ.

        They are taken to do so unless one of these steps shows that they belong to the columns.
        """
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

        # 4. If the rows would allow even the unconfirmed columns to be independent, their relations
        # are real, unless centring in batches has used up those degrees of freedom.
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
        _, first_copies = np.unique(self._pattern, return_index=True)
        return self.values[first_copies]

    @cached_property
    def _is_code(self) -> Mask:
        """Mark the columns that have so few values that they may code a factor."""
        steps = np.diff(np.sort(self.distinct, axis=0), axis=0)
        n_values = 1 + np.count_nonzero(steps, axis=0)
        return n_values <= _MOST_CODES

    @cached_property
    def _n_unconfirmed(self) -> int:
        """Count the aliased columns whose relation may hold by chance.

        Among measurements such a relation takes in most of the kept columns. Among rare dummies it
        can be short, so there only copies are left out.
        """
        is_long = self.n_explaining >= LEAST_SHARE_OF_ROWS * self.rank
        is_code = self._is_code[self.rank :]
        is_copy = self.n_explaining == 1
        return int(np.count_nonzero((is_long | is_code) & ~is_copy))

    @cached_property
    def _row_df(self) -> int:
        """Return the greatest rank that any columns could have on these rows, once centred.

        Only rows of one stratum are compared. So each distinct row gives a degree of freedom, and
        each group of strata that share rows takes one away.
        """
        if not self.design.groups:  # then nothing is centred, and a row of zeros gives none
            return int(np.count_nonzero(self.distinct.any(axis=1)))
        group_of_row = _components(self._pattern, self.strata)
        return len(self.distinct) - len(np.unique(group_of_row))

    def _is_centred_in_batches(self) -> bool:
        """Tell whether the rank falls short only because some batches of rows have equal means.

        If so, whatever is orthogonal to the columns is constant within each batch. The residuals of
        any regression on them then have no more distinct values than there are batches. Each batch
        costs one degree of freedom, so the shortfall in rank says how many there can be.
        """
        residuals = self._residuals_of_noise()
        n_values = 1 + np.count_nonzero(np.diff(np.sort(residuals)) > _ROUNDING)
        # The first batch's mean is lost to the intercept anyway, and so is each stratum's.
        n_batches = self._row_df - self.rank + max(self.design.groups, 1)
        # One more value is for the rows that belong to no whole batch.
        return bool(n_values <= n_batches + 1)

    def _residuals_of_noise(self) -> Floats:
        """Regress a random value for each distinct row on the kept columns. Return the residuals.

        Both sides are centred as the design is, and the rows have its weights.
        """
        row_counts = self.design.row_counts
        kept = self.values[:, : self.rank].copy()
        noise = np.random.default_rng(0).normal(size=(len(self.distinct), 1))[self._pattern]
        if self.design.groups:
            centre_within(kept, self.strata, row_counts)
            centre_within(noise, self.strata, row_counts)
        kept /= np.abs(kept).max(axis=0)  # so that the columns' units play no part
        root_weights = np.sqrt(row_counts)[:, None]
        slopes = np.linalg.lstsq(root_weights * kept, root_weights * noise, rcond=None)[0]
        return (noise - kept @ slopes)[:, 0]

    def _is_coded_factor(self) -> bool:
        """Tell whether the columns code a factor or a table, with whatever is nested in it."""
        if self._is_code[: self.rank].mean() < LEAST_SHARE_OF_CODES:
            return False
        codes = self.distinct[:, self._is_code]
        # In the usual coding, the cells that have a dummy of their own account for the rank.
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
    random, as of mutations, leave many rows without. ``codes`` has shape (distinct rows, columns).
    """
    dummies = (codes == codes.max(axis=0)).astype(np.float64)
    # Entry (i, j) tells whether row j has every dummy that row i has, so that their product is 1.
    is_in_product = dummies @ dummies.T == dummies.sum(axis=1, keepdims=True)
    product_sizes = is_in_product.sum(axis=1, keepdims=True)
    # Each of a row's dummies marks all the rows of that product. It equals it if it marks no more.
    is_product = (dummies == 1) & (dummies.sum(axis=0) == product_sizes)
    return int(np.count_nonzero(is_product.any(axis=1)))


def _are_related_by_sums(codes: Floats, rank: int, *, intercept: bool) -> bool:
    """Tell whether some codes have this rank, and only relations whose weights are whole numbers.

    The weights are measured in multiples of the relation's smallest, or of 1 if that is less.
    Unrelated codes, as of genotypes, need arbitrary fractions to explain each other.
    """
    units = np.ptp(codes, axis=0) if intercept else np.abs(codes).max(axis=0)
    codes = codes / units
    names = [""] * codes.shape[1]
    design = make_design(codes, names, np.ones(len(codes)), intercept=intercept, may_saturate=True)
    if design.rank < rank:
        return False
    weights = np.abs(design.regression(codes[:, design.aliased]))
    smallest = weights.min(axis=0, where=weights > _ROUNDING, initial=1.0)
    multiples = weights / smallest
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
    first_rows = slice(2 * int(limit) + 2)
    for rows in (first_rows, slice(None)):
        patterns = number_alike(values[rows])
        if strata is not None:
            patterns = rank_rows(np.column_stack([patterns, strata[rows]]))
        n_distinct = patterns.max() + 1
        if n_distinct >= limit:
            return False
    return True


def number_alike(values: Floats, tolerance: float = COPY_TOLERANCE) -> Indices:
    """Number the rows of ``values`` from 0, so that equal rows share a number.

    Rows are equal if they differ by under about ``tolerance`` times the columns' ranges. They are
    compared along a few random directions, of which distinct rows all but surely differ in one.
    That takes a few sorts, however many the columns are.
    """
    n, p = values.shape
    ranges = np.ptp(values, axis=0)
    # In these units the projections are of order 1.
    units = np.where(ranges > 0, ranges, 1.0) * np.sqrt(p)
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, p)) / units
    projections = directions @ (values - values[0]).T

    # Along each direction, the sorted rows get a new number at each gap.
    numbers = np.zeros((_DIRECTIONS, n), dtype=np.intp)
    for direction, projection in enumerate(projections):
        order = np.argsort(projection)
        is_gap = np.diff(projection[order]) > tolerance
        numbers[direction, order[1:]] = np.cumsum(is_gap)
    return rank_rows(numbers.T)


def merged_weights(values: Floats, weights: Floats) -> Floats:
    """Give the first copy of each row the weight of all its copies, and the others 0."""
    patterns = number_alike(values)
    _, first_copies = np.unique(patterns, return_index=True)
    merged = np.zeros(len(weights))
    merged[first_copies] = np.bincount(patterns, weights)
    return merged
