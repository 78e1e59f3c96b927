"""Rows that repeat each other.

A count in ``sample_weight`` must give what repeating the row gives. So no choice that moves a
number may rest on how many rows are stored. It may rest on how many were observed, or on how many
are distinct.
"""

import numpy as np

from ..._typing import Floats, Indices
from .strata import rank_rows

#: Copies of a row differ by less than this share of the columns' ranges, even after products of
#: matrices, which need not round every row alike.
COPY_TOLERANCE = 1e-12
#: Rows are compared along so many directions that even a million of them hardly match by chance.
_DIRECTIONS = 4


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


def merged_weights(values: Floats, weights: Floats) -> Floats:
    """Give the first copy of each row the weight of all its copies, and the others 0."""
    numbers = number_alike(values)
    _, firsts = np.unique(numbers, return_index=True)
    merged = np.zeros(len(weights))
    merged[firsts] = np.bincount(numbers, weights)
    return merged
