"""Choose the terms that one common factor cannot correct."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from .._constants import (
    AMPLE_FOR_A_COLUMN,
    DOMINANT_P,
    DOMINANT_SHARE,
    FEW_EXPECTED,
    FEW_ROWS,
    FEW_SEEN,
    FIRTH_WORK,
    HEAVY_P,
    HEAVY_SHAPE,
    LEAST_FOCUS,
    MOST_FOCUS,
    SHAPE_EVIDENCE,
    SHAPE_SIZE,
    SKEWED_SHAPE,
    UNEVEN_LEVERAGE,
)
from .._data.coding import rank_rows
from .._data.design import Design, Grouping, Split
from .._data.row_shortage import has_few_distinct_rows
from .._data.study import Outcome, Study
from .._likelihood.likelihoods import Likelihood
from .._likelihood.maximum import RawFit, separating_columns
from .._likelihood.multinomial import ClassFit
from .._linalg import leverage, row_norms, solve_linear
from .._text import listing
from .._typing import Floats, Indices, Mask
from .fit_statistics import ClassStatistics, FitStatistics


def sparse_terms(
    study: Study, likelihood: Likelihood, wanted: Indices, *, automatic: bool, firth_rank: int
) -> Sparse:
    """Find the sparse and separating terms. Unless ``automatic``, take only those ``wanted``.

    Up to ``firth_rank`` columns may all be taken.
    """
    design, grouping, cells = study.design, study.grouping, _sparse_cells(study, likelihood)
    free = [cell for cell in cells if cell.is_free and design.groups]
    alone = separating_columns(study, likelihood).tolist()
    first = {*grouping.term[design.indices_of(alone)].tolist(), *(cell.term for cell in free)}
    qualified = grouping.places(first | {cell.term for cell in cells})
    chosen = qualified if automatic else qualified[:0]
    if design.rank > firth_rank and len(chosen) > (room := most_focus_columns(study.outcome.size)):
        # Past ``first``, the order ignores the outcomes, lest the bulk keep only the tamest noise.
        pulls = design.row_counts * design.leverage
        cells.sort(key=lambda cell: (cell.term not in first, cell.size, -pulls @ cell.rows))
        chosen, terms = qualified[:0], [cell.term for cell in cells]
        for term in dict.fromkeys([*sorted(first - {*terms}), *terms]):
            if len(more := np.union1d(chosen, grouping.places([term]))) <= room:
                chosen = more
    if len(wanted):
        chosen = np.union1d(chosen, np.intersect1d(qualified, wanted))
    empty = [cell for cell in free if cell.is_empty]
    separating = {*alone} & {*design.kept.tolist()}
    separating |= {cell.columns[0] for cell in empty if not cell.level}
    separating -= {cell.columns[0] for cell in empty if cell.level and len(cell.columns) == 1}
    names = study.coding.names
    return Sparse(
        focus_indices=chosen,
        passed_over=np.setdiff1d(qualified, chosen) if automatic and cells else chosen[:0],
        separating=[names[j] for j in sorted(separating)],
        empty=[cell.level for cell in empty if cell.level],
        ranking=[names[j] for j in sorted({j for cell in free for j in cell.columns})],
        covered=first <= {*grouping.term[chosen].tolist()},
    )


def _sparse_cells(study: Study, likelihood: Likelihood) -> list[_Cell]:
    outcome, sample, cells = study.outcome, study.outcome.sample, []
    rarer = (
        min(sample.repeats @ outcome.d, sample.repeats @ outcome.bounded_above)
        / sample.people.sum()
    )
    for cell in find_cells(study):
        # A level that has no rows, or is a stratum of its own, bounds nothing and is no cell.
        if not (sides := likelihood.bounding_counts(cell.rows)).any():
            continue
        is_small = cell.size <= FEW_ROWS or cell.size * rarer <= FEW_EXPECTED
        if is_small or sides.min() <= FEW_SEEN:
            is_empty = not (sides.min() if likelihood.intercept else outcome.d @ cell.rows)
            is_free = is_empty or (cell.is_dummy and not sides.min())
            cells.append(_Cell(**vars(cell), is_empty=is_empty, is_free=is_free))
    return cells


@dataclass(frozen=True)
class Cell:
    """Some rows, and the ``columns`` of a term that mark them."""

    term: int
    columns: list[int]
    level: str | None  # in words, if it is one
    is_dummy: bool
    rows: Mask
    size: float  # how many people were observed in it


@dataclass(frozen=True)
class _Cell(Cell):
    """A sparse cell."""

    is_empty: bool  # of events, or of one class
    is_free: bool  # whether its z can run off, as it can then or by the order of the events


def most_focus_columns(size: float) -> float:
    return min(max(size // 5, LEAST_FOCUS), MOST_FOCUS)


@dataclass(frozen=True)
class Sparse:
    """The terms whose estimates rest on a few rows."""

    focus_indices: Indices  # of those that were chosen
    passed_over: Indices  # these qualify too, but there are too many
    separating: list[str]  # columns that rule out a maximum on their own
    empty: list[str]  # levels that do, in words
    ranking: list[str]  # dummies that do by the order of their events
    covered: bool  # whether ``focus_indices`` holds all the columns behind those three


def fits_firth(design: Design, strata: Indices | None = None) -> bool:
    """Tell whether the exact profiles of Firth's regression on all columns take little time.

    Copies of a row count once. So counts and repeated rows get one method, and a small table
    keeps Firth's fit however large its counts are.
    """
    if design.rank > MOST_FOCUS:
        return False
    return has_few_distinct_rows(design.basis, FIRTH_WORK / (design.rank + 1) ** 2, strata)


def is_uneven(design: Design, outcome: Outcome, information: float, places: Indices) -> bool:
    """Tell whether, beside these focus columns, the rows' leverage is too uneven for one factor.

    The leverage is that of least squares, so it depends on neither the outcomes nor the coding.
    """
    rank = design.rank - len(places)
    if not rank or information > AMPLE_FOR_A_COLUMN * design.rank:
        return False
    row_counts, sample = design.row_counts, outcome.sample
    own = leverage(design.columns(places), np.ones(len(row_counts)), row_counts)
    each = row_counts / sample.repeats
    room = 1 - (own + bool(design.groups) / outcome.size) * each
    counts = sample.repeats * (room > 1e-6)

    def mean_over_median(leverages: Floats) -> float:
        # A row's share of what the focus leaves it. A level of one row leaves none.
        share = (leverages - own) * each / np.maximum(room, 1e-6)
        odds = share / np.maximum(1 - share, 0.05)
        order = np.argsort(odds)
        median = odds[order[np.searchsorted(np.cumsum(counts[order]), counts.sum() / 2)]]
        return float(counts @ odds / counts.sum() / median) if median > 0 else np.inf

    # An exact answer costs a third of a wide fit, and a rough one clears most designs.
    if design.sketch and mean_over_median(design.rough_leverage()) < (1 + UNEVEN_LEVERAGE) / 2:
        return False
    # Gaussian columns have a mean over the median of about 1 + 2 / (3 * rank), give or take chance.
    return mean_over_median(design.leverage) > UNEVEN_LEVERAGE + 2 / rank


def dominant_terms(
    raw: RawFit, fit_statistics: FitStatistics, grouping: Grouping, *, heavy: bool
) -> list[Indices]:
    """Return the places of the terms that bend the predictor away from Gaussian, strongest first.

    Such a term carries much of the signal. Or, with ``heavy``, it has heavy tails and any sign of
    an effect, since its extreme rows then have extreme predictors.
    """
    design, outcome = raw.objective.design, raw.objective.outcome
    gamma = design.to_columns(raw.point.params[: design.rank])
    root = design.to_columns(raw.curvature.root.T) * np.sqrt(fit_statistics.dispersion)
    chances = chdtrc(1, gamma**2 / np.einsum("ij,ij->i", root, root))
    is_single = np.bincount(grouping.term)[grouping.term] == 1
    tests = [(chances[j], np.array([j])) for j in np.flatnonzero(is_single & (chances < HEAVY_P))]
    for places in grouping.joint():
        wald = gamma[places] @ solve_linear(root[places] @ root[places].T, gamma[places])
        tests.append((chdtrc(len(places), wald), places))
    with_cells, terms = {split.term for split in grouping.splits}, []
    for chance, places in sorted(tests, key=lambda test: test[0]):
        if chance >= HEAVY_P:
            break
        part = design.columns(places) @ gamma[places]
        variance, shape = _shape(part, design.row_counts / outcome.size)
        # Wald's test is weak for a skewed column, whose extreme rows lose their information.
        is_sure = chance < DOMINANT_P or shape > SKEWED_SHAPE
        is_large = is_sure and variance > DOMINANT_SHARE * fit_statistics.signal
        is_heavy = shape > HEAVY_SHAPE and grouping.term[places[0]] not in with_cells
        if (is_large or (is_heavy and heavy)) and is_bent(part, design.row_counts):
            terms.append(places)
    return terms


def _shape(values: Floats, share: Floats) -> tuple[float, float]:
    """Return the variance, and Jarque and Bera's statistic over the number of rows."""
    centred = values - share @ values
    square = centred * centred / (variance := float(share @ centred**2))
    skew, kurtosis = share @ (square * centred) / np.sqrt(variance), share @ (square * square)
    return variance, float(skew**2 / 6 + (kurtosis - 3) ** 2 / 24)


def is_bent(values: Floats, row_counts: Floats) -> bool:
    """Tell whether a term's values are far from Gaussian."""
    size = float(row_counts.sum())
    return _shape(values, row_counts / size)[1] > max(SHAPE_EVIDENCE / size, SHAPE_SIZE)


def dominant_class_terms(
    raw: ClassFit, whole: ClassStatistics, grouping: Grouping
) -> list[Indices]:
    """Return the places of the terms that carry much of a multinomial signal, and are not Gaussian.

    ``whole`` observes the fit with no column in focus.
    """
    design, places = raw.objective.design, []
    gamma = design.to_columns(raw.point.params[:, : design.rank].T)
    sizes = np.bincount(grouping.term, np.sum(gamma**2, axis=1) * design.variances)
    for term in np.flatnonzero(sizes > DOMINANT_SHARE * np.trace(whole.signal) / 2):
        own = grouping.places([int(term)])
        rows = raw.factor.T.reshape(len(whole.tau), -1, len(raw.factor))[:, : design.rank]
        error = np.vstack([design.to_columns(each)[own] for each in rows])
        values = gamma[own].T.ravel()
        wald = values @ solve_linear(error @ error.T, values) / whole.dispersion
        part = design.columns(own) @ gamma[own]
        is_large = design.row_counts @ np.sum(part**2, axis=1) > (
            DOMINANT_SHARE * np.trace(whole.signal) * design.row_counts.sum()
        )
        main = part @ np.linalg.eigh(part.T @ (design.row_counts[:, None] * part))[1][:, -1]
        if is_large and chdtrc(len(values), wald) < DOMINANT_P and is_bent(main, design.row_counts):
            places.append(own)
    return places


# --- The cells of a term: the groups of rows that it singles out, such as a factor's levels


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
    design, strata, row_counts = study.design, study.outcome.stratum, study.design.row_counts
    totals = sparse.csr_array((row_counts, (cell, np.arange(len(cell))))) @ design.basis
    explained = row_norms(totals, design.root)
    if design.groups:
        shared = sparse.csr_array((row_counts, (cell, strata)))
        explained += (shared * shared) @ (1 / np.maximum(np.bincount(strata, row_counts), 1e-300))
    return explained > (1 - 1e-7) * np.bincount(cell, row_counts)


def _name(study: Study, split: Split, code: int) -> str:
    """Name a level of some dummies, given its place among them from 1, or 0 for their reference."""
    names = [study.coding.names[j] for j in split.columns]
    if code:
        return repr(names[code - 1])
    reference = study.coding.reference_of.get(split.columns[0])
    return repr(reference) if reference else f"not {listing(names)}"
