"""Which columns of ``X`` make up one term, however it is coded and wherever they stand."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._linalg import row_blocks
from ..._typing import Floats, Indices, Mask
from ..frames.coding import Coding
from .design import Design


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


def find_terms(X: Floats, coding: Coding, design: Design) -> Grouping:
    size, (low, high) = design.members.sum(), design.ends
    at_low, at_high = (_count_at(X, end, design.members) for end in design.ends)
    varies = np.zeros(X.shape[1], dtype=np.bool_)
    varies[design.kept] = varies[design.aliased] = True
    is_dummy = varies & (at_low + at_high >= size - design.members.min() / 2)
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
        blocks = list(_products(X, runs, varies, low))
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


def _count_at(X: Floats, values: Floats, members: Floats) -> Floats:
    """Count the rows at which each column has its value."""
    return np.sum([members[rows] @ (X[rows] == values) for rows in row_blocks(X)], axis=0)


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


def _products(X: Floats, runs: list[list[int]], varies: Mask, low: Floats) -> Iterator[list[int]]:
    """Find the interactions that were made by hand. Yield each with the columns that it multiplies.

    Such a column is constant outside a dummy's rows, and within them a line in another column.
    """
    highest = X[:, varies if runs else []].argmax(axis=0)
    for dummy in (j for run in runs for j in run):
        inside = X[:, dummy] != low[dummy]
        outside, suspects = np.flatnonzero(~inside), np.flatnonzero(varies)
        # A few rows clear nearly every column, which spares a pass over all of X. A rare dummy
        # needs one of its own rows among them.
        few = np.append(outside[:: 1 + len(outside) // 32], highest[~inside[highest]])
        for rows in (few, outside):
            suspects = suspects[(X[np.ix_(rows, suspects)] == X[outside[0], suspects]).all(axis=0)]
        if len(suspects) < 2 or inside.sum() < 3:
            continue
        within = X[inside] - X[inside.argmax()]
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
