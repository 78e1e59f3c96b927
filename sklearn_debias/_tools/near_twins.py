"""Group the columns that are too alike to be told apart, without the matrix of all correlations.

The groups are those of average linkage on the sizes of the correlations. See "Discovery" in
``doc/theory.rst``.

centroid
    The mean of a group's columns, each of length 1 and turned to agree with the rest. The product
    of two centroids is the mean correlation between their groups.
similarity
    The size of that product.
open
    A group is open while it may still have a neighbour within the cut.
stale, fresh
    A group is stale if its nearest neighbour must be sought again, and otherwise fresh.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._typing import Floats, Indices, Mask

#: Single precision is ample for a cut on correlations, and twice as quick.
Singles = NDArray[np.float32]

#: Columns of length 1 are rounded to so many decimals, so that a change of units leaves no trace.
_DECIMALS = 6
#: A similarity may fall this far short of the cut by rounding, as that of equal columns does of 1.
_ROUNDING = 1e-5
#: The similarities of so many groups with all the others are held at once.
_BLOCK = 256
#: A group of so many distinct columns may grow by this share of its size in one round.
_LARGE = 50
_GROWTH = 0.04


def group_columns(values: Floats, owner: Indices, cut: float) -> Indices:
    """Group the columns of ``X``, given the numbers that code them.

    Parameters
    ----------
    values : ndarray of shape (n, p)
        Centred columns that vary. They are overwritten.
    owner : ndarray of shape (p,)
        The column of ``X`` that each one codes. A factor's dummies are kept in one group.
    cut : float
        Two groups are joined while their mean correlation is at least this.

    Returns
    -------
    ndarray of shape (p,)
        The group of each column of ``values``, numbered from 0 in the order of their first columns.
    """
    distinct, copy_of = _distinct_columns(values)
    twins = _average_linkage(distinct, cut - _ROUNDING)[copy_of]

    # Link each column to the first of its twins, and to the first of its factor.
    p = len(owner)
    starts = np.tile(np.arange(p), 2)
    ends = np.concatenate([_first_alike(twins), _first_alike(owner)])
    links = sparse.coo_array((np.ones(2 * p), (starts, ends)), shape=(p, p))
    _, groups = connected_components(links, directed=False)
    return np.asarray(groups, dtype=np.intp)


def _first_alike(labels: Indices) -> Indices:
    """Return, for each label, the position at which it first occurs."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first[inverse]


def _distinct_columns(values: Floats) -> tuple[Singles, Indices]:
    """Standardise the columns, and sort the distinct ones by their cells.

    Sparse columns have many tied correlations. This order decides those, so the order in ``X``
    does not. Return the columns as rows, shape (distinct, n), and the place of each among them.
    """
    values /= np.sqrt(np.einsum("ij,ij->j", values, values))
    columns = np.ascontiguousarray(values.round(_DECIMALS, out=values).T, dtype=np.float32)

    first_nonzero = (columns != 0).argmax(axis=1)
    columns *= np.sign(columns[np.arange(len(columns)), first_nonzero])[:, None]
    columns += 0.0  # which turns -0.0 into 0.0, whose bytes differ
    as_bytes = columns.view(np.dtype((np.void, columns.strides[0]))).ravel()
    _, first, copy_of = np.unique(as_bytes, return_index=True, return_inverse=True)
    return columns[first], copy_of


def _average_linkage(centroids: Singles, cut: float) -> Indices:
    """Join reciprocal nearest neighbours, until no similarity reaches the ``cut``.

    Each group starts as one row of ``centroids``, which are overwritten. Return a label for each.

    Average linkage is reducible: a joined group is never nearer to a third than both of its parts
    were. So the order of such joins does not matter, a group with no neighbour within the cut is
    final, and a stale similarity is still an upper bound. So each ``similarity`` is exact unless it
    is stale, and only the highest stale ones are worked out again.
    """
    p = len(centroids)
    labels = np.arange(p)
    sizes = np.ones(p)
    nearest, similarity, is_stale = _first_neighbours(centroids)

    while similarity.max() >= cut:
        # 1. Bring the most promising of the stale groups up to date.
        is_open = similarity >= cut
        is_stale |= ~is_open[nearest]
        stale = np.flatnonzero(is_stale & is_open)
        renewed = stale[np.argsort(-similarity[stale], kind="stable")[:_BLOCK]]
        if len(renewed):
            open_groups = np.flatnonzero(is_open)
            places = np.searchsorted(open_groups, renewed)
            products = _similarities(centroids[open_groups], places)
            nearest[renewed] = open_groups[products.argmax(axis=1)]
            similarity[renewed] = products.max(axis=1)
            is_stale[renewed] = False

        # 2. Choose the joins.
        is_fresh = ~is_stale & (similarity >= cut)
        absorbed = _next_absorbed(is_fresh, nearest, similarity, sizes)
        if not len(absorbed) and not len(renewed):
            # Rounding can keep even the closest two from naming each other.
            absorbed = np.array([similarity.argmax()])
        kept = nearest[absorbed]

        # 3. Make them.
        _join(centroids, sizes, kept, absorbed)
        new_label = np.arange(p)
        new_label[absorbed] = kept
        labels = new_label[labels]
        similarity[absorbed] = -np.inf
        is_stale[kept] = True
        is_stale |= np.isin(nearest, kept)
    return labels


def _next_absorbed(is_fresh: Mask, nearest: Indices, similarity: Floats, sizes: Floats) -> Indices:
    """Return the groups that are now to join their nearest. Only fresh ones take part.

    Of two that are each other's nearest, the smaller joins the larger. A large group would then
    grow by one column in a round. So it also takes the closest others that name it, up to the
    share ``_GROWTH`` of its size, which hardly moves its centroid.
    """
    fresh = np.flatnonzero(is_fresh & is_fresh[nearest])
    partner = nearest[fresh]
    is_mutual = nearest[partner] == fresh
    is_tied = sizes[fresh] == sizes[partner]
    is_smaller = np.where(is_tied, fresh > partner, sizes[fresh] < sizes[partner])
    absorbed = [fresh[is_mutual & is_smaller]]

    for large in partner[is_mutual & is_smaller & (sizes[partner] >= _LARGE)]:
        followers = fresh[(partner == large) & ~is_mutual]
        followers = followers[np.argsort(-similarity[followers], kind="stable")]
        absorbed.append(followers[np.cumsum(sizes[followers]) <= _GROWTH * sizes[large]])
    return np.concatenate(absorbed)


def _join(centroids: Singles, sizes: Floats, kept: Indices, absorbed: Indices) -> None:
    """Add each ``absorbed`` group to its ``kept`` one, in place. One may be kept for several."""
    signs = np.sign(np.einsum("ij,ij->i", centroids[kept], centroids[absorbed]))
    distinct, places = np.unique(kept, return_inverse=True)
    totals = centroids[distinct] * sizes[distinct, None]
    np.add.at(totals, places, centroids[absorbed] * (signs * sizes[absorbed])[:, None])
    np.add.at(sizes, kept, sizes[absorbed])
    centroids[distinct] = totals / sizes[distinct, None]


def _first_neighbours(centroids: Singles) -> tuple[Indices, Floats, Mask]:
    """Give each row its greatest similarity, from one triangle of their matrix, a block at a time.

    Return each row's nearest, that similarity, and whether it is stale. It is if the nearest lies
    in an earlier block, since finding which one that is would be slow, and is seldom needed.
    """
    p = len(centroids)
    nearest = np.empty(p, dtype=np.intp)
    to_later = np.empty(p)
    to_earlier = np.full(p, -1.0)
    for start in range(0, p, _BLOCK):
        stop = min(start + _BLOCK, p)
        products = _similarities(centroids[start:], np.arange(stop - start))
        nearest[start:stop] = start + products.argmax(axis=1)
        to_later[start:stop] = products.max(axis=1)
        to_earlier[stop:] = np.maximum(to_earlier[stop:], products[:, stop - start :].max(axis=0))
    return nearest, np.maximum(to_earlier, to_later), to_earlier >= to_later


def _similarities(centroids: Singles, chosen: Indices) -> Singles:
    """Return the similarities of some ``chosen`` rows with all. A row has -1 with itself."""
    products = centroids[chosen] @ centroids.T
    np.abs(products, out=products)
    products[np.arange(len(chosen)), chosen] = -1.0
    return products
