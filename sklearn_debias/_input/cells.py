"""The groups of rows that a term singles out, such as a factor's levels."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._linalg import row_norms
from .._text import listing
from .._typing import Mask
from .study import Study


@dataclass(frozen=True)
class Cell:
    """Some rows, and the ``columns`` of a term that mark them."""

    term: int
    columns: list[int]
    level: str | None  # in words, if it is one
    is_dummy: bool
    rows: Mask
    size: float  # how many people were observed in it
    clusters: int | None


def find_cells(study: Study) -> Iterator[Cell]:
    coding, sample = study.coding, study.outcome.sample
    for split in study.grouping.splits:
        names, marks = [coding.names[j] for j in split.columns], list(split.marks(study.X))
        reference = coding.reference_of.get(split.columns[0])
        levels = [reference and f"level {name!r}" for name in names]
        cells = list(zip(([j] for j in split.columns), levels, marks, strict=True))
        if split.is_dummies:
            several = f"the reference level of the dummies {listing(names)}" if names[1:] else None
            level = f"level {reference!r}" if reference else several
            cells.append((split.columns, level, ~np.any(marks, axis=0)))
        for columns, level, rows in cells:
            ids = None if sample.cluster is None else sample.cluster[rows]
            yield Cell(
                term=split.term,
                columns=columns,
                level=level,
                is_dummy=split.is_dummies,
                rows=rows,
                size=float(sample.heads @ rows),
                clusters=None if ids is None else int(np.count_nonzero(np.bincount(ids))),
            )


def fitted_clusters(study: Study) -> Iterator[Cell]:
    """Yield the clusters that some columns together single out, as if each were a level."""
    design, cluster = study.design, study.outcome.sample.cluster
    if cluster is None or not design.rank:
        return
    sizes, total = np.bincount(cluster, design.members), design.members.sum()
    if len(sizes) > 1.25 * design.rank + 3:  # then only a level can, and that is a cell already
        return
    sums = sparse.csr_array((design.members, (cluster, np.arange(len(cluster))))) @ design.basis
    leverage = row_norms(sums, design.root) / sizes + bool(design.groups) * sizes / total
    for chosen in np.flatnonzero(leverage > 0.98):
        rows = cluster == chosen
        size = float(study.outcome.sample.heads @ rows)
        yield Cell(
            term=-1, columns=[], level=None, is_dummy=False, rows=rows, size=size, clusters=1
        )
