"""Start-stop rows: which of them are pieces of one person's follow-up."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._linalg import row_blocks
from ..._typing import Floats, Indices
from .survival_data import SurvivalData

#: So many of the rows that enter late are traced, in the search for pieces.
_PROBES = 500


def find_persons(
    X: Floats, data: SurvivalData, cluster: Indices, hidden: list[int]
) -> Indices | None:
    """Join the rows of a cluster that follow each other in time, and are alike.

    A person's pieces share most of the noise in their predictors. Rows are alike if they share
    over half of it: if their columns differ by under half of what unrelated rows' do.
    """
    assert data.entry is not None
    spread = np.array([column.std() * (np.ptp(column) > 0) for column in X.T])
    spread[hidden] = 0.0
    scale = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)
    first, second = _pairs(np.lexsort([data.entry, cluster]), data, cluster)
    rows = np.bincount(cluster)
    if (is_shared := np.bincount(cluster[first], minlength=len(rows)) < rows - 1).any():
        # Several people are at risk at once, so their pieces are told apart by their columns.
        order = np.lexsort([data.entry, _signature(X, scale) * is_shared[cluster], cluster])
        first, second = _pairs(order, data, cluster)
    is_alike = np.zeros(len(first), dtype=np.bool_)
    for at in row_blocks(X[: len(first)]):
        is_alike[at] = (X[first[at]] - X[second[at]]) ** 2 @ scale**2 <= np.count_nonzero(scale)
    if not is_alike.any():
        return None
    ends = first[is_alike].astype(np.int32), second[is_alike].astype(np.int32)
    graph = sparse.csr_array((np.ones(is_alike.sum()), ends), shape=(len(X),) * 2)
    return connected_components(graph, directed=False)[1].astype(np.intp)


def _pairs(order: Indices, data: SurvivalData, cluster: Indices) -> Indices:
    """Return the neighbours in this order that share a cluster, and no time at risk."""
    first, second = pairs = np.array([order[:-1], order[1:]])
    follows = np.asarray(data.entry)[second] >= data.time[first]
    return pairs[:, follows & (cluster[first] == cluster[second])]


def _signature(X: Floats, scale: Floats) -> Floats:
    """Return a number for each row that only equal rows share."""
    factors = scale * np.sqrt(np.arange(2.0, 2 + X.shape[1]) + np.pi)
    return np.concatenate([(X[rows] * factors).sum(axis=1) for rows in row_blocks(X)])


def look_like_pieces(X: Floats, time: Floats, entry: Floats) -> bool:
    """Tell whether rows start where others stop, beyond chance.

    Either the times pair off by themselves, or they do together with some column.
    """
    late = np.flatnonzero(entry > entry.min())
    is_stop = pd.Index(time).isin(entry[late])
    if is_stop.sum() < 5:
        return False
    starts, ends = pd.Series(entry[late]).value_counts(), pd.Series(time[is_stop]).value_counts()
    paired = np.minimum(starts, ends.reindex(starts.index, fill_value=0)).sum()
    if paired >= max(0.95 * len(late), 0.5 * is_stop.sum()):
        return True
    probes = late[np.argsort(entry[late])][:: 1 + len(late) // _PROBES]
    # Two rows of nearly one entry would be as likely to match, if it were chance.
    decoys, stops = np.roll(probes, 1), np.flatnonzero(pd.Index(time).isin(entry[probes]))
    X, times = X[np.r_[probes, decoys, stops]], np.r_[entry[probes], entry[probes], time[stops]]
    size = np.abs(X).max(axis=0) + 1e-300
    for column in [_signature(X, 1 / size), *(X / size).T]:
        keys = np.split(times / time.max() + np.e * column, [len(probes), 2 * len(probes)])
        own, chance = (np.isin(each, keys[2]).sum() for each in keys[:2])
        if own - chance > max(len(probes) / 4, 4 * np.sqrt(chance + 1)):
            return True
    return False
