"""The groups of rows that a term singles out, such as a factor's levels."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from ..._linalg import row_norms
from ..._text import listing
from ..._typing import Indices, Mask
from ..study import Study
from .strata import rank_rows
from .terms import Split


@dataclass(frozen=True)
class Cell:
    """Some rows, and the ``columns`` of a term that mark them."""

    term: int
    columns: list[int]
    level: str | None  # in words, if it is one
    is_dummy: bool
    rows: Mask
    size: float  # how many people were observed in it


def find_cells(study: Study) -> Iterator[Cell]:
    """Yield the levels of each term, then the cells of its interactions that have no dummy."""
    crossed: dict[int, list[Split]] = defaultdict(list)
    for split in study.grouping.splits:
        crossed[split.term] += [split] * split.is_dummies
    known: set[bytes] = set()
    for split in study.grouping.splits:
        for cell in _levels(study, split):
            if len(crossed[split.term]) > 1:
                known.add(np.packbits(cell.rows).tobytes())
            yield cell
    for splits in crossed.values():
        for chosen in [*combinations(splits, 2), *[splits] * (len(splits) > 2)]:
            for cell in _crossings(study, chosen):
                if (key := np.packbits(cell.rows).tobytes()) not in known:
                    known.add(key)
                    yield cell


def _levels(study: Study, split: Split) -> Iterator[Cell]:
    names, marks = [study.coding.names[j] for j in split.columns], list(split.marks(study.X))
    reference = study.coding.reference_of.get(split.columns[0])
    levels = [reference and f"level {name!r}" for name in names]
    cells = list(zip(([j] for j in split.columns), levels, marks, strict=True))
    if split.is_dummies:
        several = f"the reference level of the dummies {listing(names)}" if names[1:] else None
        level = f"level {reference!r}" if reference else several
        cells.append((split.columns, level, ~np.any(marks, axis=0)))
    for columns, level, rows in cells:
        size = float(study.outcome.sample.people @ rows)
        yield Cell(split.term, columns, level, split.is_dummies, rows, size)


def _crossings(study: Study, splits: Sequence[Split]) -> Iterator[Cell]:
    """Yield the combinations of these splits' levels to which the model gives a free parameter."""
    codes = np.zeros((len(study.X), len(splits)), dtype=np.intp)
    for own, split in zip(codes.T, splits, strict=True):
        for code, mark in enumerate(split.marks(study.X), start=1):
            own[mark] = code
    cell, columns = rank_rows(codes), [j for split in splits for j in split.columns]
    for chosen in np.flatnonzero(_is_spanned(study, cell)):
        rows = cell == chosen
        pairs = zip(splits, codes[rows.argmax()], strict=True)
        level = f"the cell of {' and '.join(_name(study, *pair) for pair in pairs)}"
        size = float(study.outcome.sample.people @ rows)
        yield Cell(splits[0].term, columns, level, True, rows, size)


def _is_spanned(study: Study, cell: Indices) -> Mask:
    """Tell for each cell whether its dummy is a combination of the columns and the strata."""
    design, strata, members = study.design, study.outcome.stratum, study.design.members
    totals = sparse.csr_array((members, (cell, np.arange(len(cell))))) @ design.basis
    explained = row_norms(totals, design.root)
    if design.groups:
        shared = sparse.csr_array((members, (cell, strata)))
        explained += (shared * shared) @ (1 / np.maximum(np.bincount(strata, members), 1e-300))
    return explained > (1 - 1e-7) * np.bincount(cell, members)


def _name(study: Study, split: Split, code: int) -> str:
    """Name a level of some dummies, given its place among them from 1, or 0 for their reference."""
    names = [study.coding.names[j] for j in split.columns]
    if code:
        return repr(names[code - 1])
    reference = study.coding.reference_of.get(split.columns[0])
    return repr(reference) if reference else f"not {listing(names)}"
