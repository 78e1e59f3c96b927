"""Groups of rows that each have a baseline hazard of their own."""

import numpy as np
import pandas as pd

from .._text import listing, rows_where
from .._typing import Floats, Indices
from .coding import Coding


def _level_codes(X: Floats, coding: Coding) -> Indices:
    return X[:, coding.hidden].astype(np.intp)


def find_strata(X: Floats, coding: Coding) -> Indices:
    """Return the combinations of levels that occur, one in each row."""
    if not coding.strata:
        return np.zeros((1, 0), dtype=np.intp)
    return (
        pd.DataFrame(_level_codes(X, coding)).value_counts(sort=False).index.to_frame().to_numpy()
    )


def stratum_of(X: Floats, coding: Coding, strata: Indices) -> Indices:
    """Return the place of each row's combination in ``strata``."""
    if not coding.strata:
        return np.zeros(len(X), dtype=np.intp)
    codes = _level_codes(X, coding)
    found = pd.MultiIndex.from_arrays(strata.T).get_indexer(pd.MultiIndex.from_arrays(codes.T))
    if (unseen := found < 0).any():
        first = zip(coding.strata, codes[unseen.argmax()], strict=True)
        words = listing(f"{coding.columns[j]}[{coding.levels[j][code]}]" for j, code in first)
        raise ValueError(
            f"X has strata that fit did not see, such as {words}, at {rows_where(unseen)}. They "
            "have no baseline hazard. Merge small strata before splitting the data."
        )
    return found


def stratum_means(values: Floats, strata: Indices, counts: Floats, size: int) -> Floats:
    """Average ``values`` over the rows of each of ``size`` strata. An empty one gets 0."""
    totals = np.bincount(strata, counts, size)
    return np.bincount(strata, counts * values, size) / np.where(totals > 0, totals, 1.0)


def centre_within(columns: Floats, strata: Indices, counts: Floats) -> None:
    """Remove each stratum's mean from each column, in place."""
    size = int(strata.max()) + 1
    for column in columns.T:
        column -= stratum_means(column, strata, counts, size)[strata]
