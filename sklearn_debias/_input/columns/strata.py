"""Groups of rows that each have a baseline hazard of their own."""

import numpy as np
from scipy import sparse

from ..._linalg import column_blocks
from ..._text import listing, rows_where
from ..._typing import Floats, Indices
from ..frames.coding import Coding


def _level_codes(X: Floats, coding: Coding) -> Indices:
    return X[:, [coding.spans[j].start for j in coding.strata]].astype(np.intp)


def rank_rows(codes: Indices) -> Indices:
    """Number the distinct rows, in sorted order."""
    ranks = np.zeros(len(codes), dtype=np.intp)
    for column in codes.T:
        ranks = np.unique(ranks * (column.max() + 1) + column, return_inverse=True)[1]
    return ranks


def find_strata(X: Floats, coding: Coding) -> tuple[Indices, Indices]:
    """Return the combinations of levels that occur, one in each row, and the place of each of
    the rows of ``X`` among them.
    """
    codes = _level_codes(X, coding)
    places = rank_rows(codes)
    strata = np.empty((places.max() + 1, codes.shape[1]), dtype=np.intp)
    strata[places] = codes
    return strata, places


def stratum_of(X: Floats, coding: Coding, strata: Indices) -> Indices:
    """Return the place of each row's combination in ``strata``."""
    codes = _level_codes(X, coding)
    known, ranks = np.split(rank_rows(np.vstack([strata, codes])), [len(strata)])
    places = np.full(len(strata) + len(X), -1, dtype=np.intp)
    places[known] = np.arange(len(strata))
    places = places[ranks]
    if (unseen := places < 0).any():
        first = zip(coding.strata, codes[unseen.argmax()], strict=True)
        words = listing(f"{coding.columns[j]}[{coding.levels[j][code]}]" for j, code in first)
        raise ValueError(
            f"X has strata that fit did not see, such as {words}, at {rows_where(unseen)}. They "
            "have no baseline hazard. Merge small strata before splitting the data."
        )
    return places


def stratum_means(values: Floats, strata: Indices, omega: Floats, size: int) -> Floats:
    """Average ``values`` over the rows of each of ``size`` strata. An empty one gets 0."""
    totals = np.bincount(strata, omega, size)
    return np.bincount(strata, omega * values, size) / np.where(totals > 0, totals, 1.0)


def centre_within(columns: Floats, strata: Indices, omega: Floats) -> None:
    """Remove each stratum's mean from each column, in place."""
    shares = omega / np.maximum(np.bincount(strata, omega), 1e-300)[strata]
    averaging = sparse.csc_array((shares, strata, np.arange(len(strata) + 1)))
    for block in column_blocks(columns):
        columns[:, block] -= (averaging @ columns[:, block])[strata]
