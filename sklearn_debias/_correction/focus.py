"""Choose the columns that one common factor cannot correct."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._input.study import Study
from .._likelihood.existence import separating_columns
from .._likelihood.solver import RawFit
from .._linalg import row_blocks
from .._text import listing
from .._typing import Floats, Indices, Mask
from .observation import Observation

#: A cell is sparse with this many rows, or this many of the rarer outcome expected or seen.
_FEW_ROWS, _FEW_EXPECTED, _FEW_SEEN = 20, 10, 5
#: At most this many columns are chosen for being sparse, and at most a fifth of the rows.
_LEAST_BUDGET, _MOST_BUDGET = 5, 100
#: A dominant column has this share of the bulk's signal, and this many standard errors.
_DOMINANT_SHARE, _DOMINANT_Z = 0.2, 4.0
#: It is far from Gaussian if Jarque and Bera's statistic passes both, in all and for each row.
_SHAPE_EVIDENCE, _SHAPE_SIZE = 20.0, 0.04


@dataclass(frozen=True)
class Sparse:
    """Columns, by their places among the kept ones, whose estimate rests on a few rows."""

    places: tuple[int, ...]
    passed_over: tuple[int, ...]  # these qualify too, but there are too many
    separating: tuple[int, ...]  # columns that rule out a maximum on their own
    empty: tuple[str, ...]  # levels that do, in words
    covered: bool  # whether ``places`` holds all the columns behind those two


@dataclass(frozen=True)
class _Cell:
    """Rows that some columns single out."""

    places: tuple[int, ...]
    level: str | None
    size: float
    expected: float  # of the rarer outcome
    seen: float


def sparse_columns(study: Study, *, wanted: Sequence[int], automatic: bool) -> Sparse:
    """Find the sparse and separating columns. Unless ``automatic``, take only those ``wanted``."""
    design, outcome = study.design, study.outcome
    cells = [
        cell
        for cell in _cells(study)
        if cell.size <= _FEW_ROWS or cell.expected <= _FEW_EXPECTED or cell.seen <= _FEW_SEEN
    ]
    empty = [cell for cell in cells if not cell.seen and design.groups]
    alone = separating_columns(study.X, outcome, intercept=bool(design.groups))
    separating = {*design.places_of(alone.tolist())}
    separating |= {cell.places[0] for cell in empty if cell.level is None}
    # Beyond that, the order ignores the outcomes, lest the bulk be left with the tamest noise.
    cells.sort(key=lambda cell: (cell.seen > 0, cell.expected))
    groups = [(place,) for place in sorted(separating)] + [cell.places for cell in cells]
    budget = min(max(outcome.size // 5, _LEAST_BUDGET), _MOST_BUDGET) if automatic else 0
    qualified = {place for group in groups for place in group}
    chosen: set[int] = set()
    for group in groups:
        if len(chosen.union(group)) <= budget:
            chosen.update(group)
    chosen |= qualified.intersection(wanted)
    in_levels = {place for cell in empty if cell.level for place in cell.places}
    return Sparse(
        tuple(sorted(chosen)),
        tuple(sorted(qualified - chosen)) if automatic else (),
        tuple(sorted(separating - {c.places[0] for c in empty if c.level and len(c.places) == 1})),
        tuple(cell.level for cell in empty if cell.level),
        chosen >= separating | in_levels,
    )


def _cells(study: Study) -> Iterator[_Cell]:
    """Yield each level of a factor or of a run of dummies, and the rare side of other columns."""
    design, outcome, X = study.design, study.outcome, study.X
    if not design.may_pile_up:
        return
    # The rows that keep a cell's predictor from falling without bound, and from rising.
    bounding = outcome.counts * np.array([np.ones_like(outcome.d), outcome.d, outcome.capped])
    share = bounding[1:].sum(axis=1).min() / outcome.size

    def cell(places: Sequence[int], level: str | None, rows: Mask) -> _Cell:
        size, *sides = bounding @ rows
        return _Cell(tuple(places), level, size, share * size, min(sides))

    at_low, at_high = (_count_at(X, end, outcome.counts)[design.kept] for end in design.ends)
    two_valued = at_low + at_high == outcome.size
    low, high = design.ends[:, design.kept]
    mostly_one = ~two_valued & (2 * np.maximum(at_low, at_high) > outcome.size)
    for place in np.flatnonzero(mostly_one).tolist():
        usual = low if at_low[place] > at_high[place] else high
        yield cell([place], None, X[:, design.kept[place]] != usual[place])
    for places, rest in _runs(study, np.flatnonzero(two_valued).tolist()):
        names, first = study.names(places), study.coding.reference_of(design.kept[places].tolist())
        for place, name in zip(places, names, strict=True):
            rows = X[:, design.kept[place]] == high[place]
            yield cell([place], first and f"level {name!r}", rows)
        several = f"the reference level of the dummies {listing(names)}" if names[1:] else None
        yield cell(places, f"level {first!r}" if first else several, rest)


def _count_at(X: Floats, values: Floats, counts: Floats) -> Floats:
    """Count the rows at which each column has its value."""
    return np.sum([counts[rows] @ (X[rows] == values) for rows in row_blocks(X)], axis=0)


def _runs(study: Study, dummies: list[int]) -> Iterator[tuple[list[int], Mask]]:
    """Group the dummies that exclude each other. Yield each group, and the rows in none of it."""
    design, factor_of = study.design, study.coding.factor_of
    run: list[int] = []
    taken = np.zeros(len(study.X), dtype=np.bool_)
    for place in dummies:
        j = design.kept[place]
        rows = study.X[:, j] == design.ends[1, j]
        if run and (factor_of.get(j) != factor_of.get(design.kept[run[0]]) or (rows & taken).any()):
            yield run, ~taken
            run, taken = [], np.zeros_like(taken)
        run, taken = [*run, place], taken | rows
    if run:
        yield run, ~taken


def dominant_columns(raw: RawFit, seen: Observation, places: Indices) -> list[int]:
    """Find the columns of the bulk that carry much of its signal, and are far from Gaussian."""
    design, outcome = raw.objective.design, raw.objective.outcome
    gamma = design.to_columns(raw.point.params[: design.rank])
    root = design.to_columns(raw.curvature.root.T)
    is_clear = gamma**2 > _DOMINANT_Z**2 * seen.dispersion * np.einsum("ij,ij->i", root, root)
    is_clear[places] = False
    clear = np.flatnonzero(is_clear)
    variance = design.variances[clear]
    large = clear[gamma[clear] ** 2 * variance > _DOMINANT_SHARE * seen.signal]
    if not len(large):
        return []
    shape = _shape(design.columns(large), outcome.counts / outcome.size)
    return large[shape > max(_SHAPE_EVIDENCE / outcome.size, _SHAPE_SIZE)].tolist()


def _shape(columns: Floats, share: Floats) -> Floats:
    """Return Jarque and Bera's statistic for each column, over the number of rows."""
    centred = columns - share @ columns
    standard = centred / np.sqrt(share @ centred**2)
    square = standard * standard
    return (share @ (square * standard)) ** 2 / 6 + (share @ (square * square) - 3) ** 2 / 24
