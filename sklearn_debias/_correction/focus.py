"""Choose the terms that one common factor cannot correct.

The table of "Focus columns" in ``doc/theory.rst`` names these rules. The sparse and separating
terms are found before the fit, and the dominant ones from it.
"""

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
    MOST_ROW_LEVERAGE,
    ROWS_FOR_A_FOCUS_COLUMN,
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

#: A row has no degree of freedom left for the bulk if the focus leaves it less than this.
_LEAST_RESIDUAL_DF = 1e-6
#: A cell's dummy is in the span of the columns if they leave less than this share of its squares.
_SPAN_TOLERANCE = 1e-7


def sparse_terms(
    study: Study, likelihood: Likelihood, wanted: Indices, *, automatic: bool, firth_rank: int
) -> Sparse:
    """Find the sparse and separating terms. Unless ``automatic``, take only those ``wanted``.

    Up to ``firth_rank`` columns may all be taken. Beyond that there is a cap on their number.
    """
    design = study.design
    grouping = study.grouping
    cells = _sparse_cells(study, likelihood)

    # These terms rule out a maximum. Without an intercept no cell can move alone.
    unbounded_cells = [cell for cell in cells if cell.is_unbounded and design.groups]
    separating_alone = separating_columns(study, likelihood).tolist()
    urgent_terms = {cell.term for cell in unbounded_cells}
    urgent_terms.update(grouping.term[design.places_of(separating_alone)].tolist())

    qualified = grouping.places(urgent_terms | {cell.term for cell in cells})
    no_places = qualified[:0]
    chosen = qualified if automatic else no_places
    if design.rank > firth_rank and len(chosen) > most_focus_columns(study.outcome.size):
        # The urgent terms come first, then the smallest cells, then those of most leverage. An
        # order that used the outcomes would leave the bulk only the terms whose noise is smallest.
        leverages = design.row_counts * design.leverage
        cells.sort(
            key=lambda cell: (cell.term not in urgent_terms, cell.size, -leverages @ cell.rows)
        )
        chosen = _first_that_fit(study, urgent_terms, [cell.term for cell in cells])
    if len(wanted):
        chosen = np.union1d(chosen, np.intersect1d(qualified, wanted))

    # The warning names an empty cell as a level if it is one, and otherwise as a column.
    empty_cells = [cell for cell in unbounded_cells if cell.is_empty]
    separating = set(separating_alone) & set(design.kept.tolist())
    separating |= {cell.columns[0] for cell in empty_cells if not cell.level}
    separating -= {cell.columns[0] for cell in empty_cells if cell.level and len(cell.columns) == 1}
    ranking = {j for cell in unbounded_cells for j in cell.columns}
    names = study.coding.names
    return Sparse(
        focus_indices=chosen,
        passed_over=np.setdiff1d(qualified, chosen) if automatic and cells else no_places,
        separating=[names[j] for j in sorted(separating)],
        empty=[cell.level for cell in empty_cells if cell.level],
        ranking=[names[j] for j in sorted(ranking)],
        covered=urgent_terms <= set(grouping.term[chosen].tolist()),
    )


def _first_that_fit(study: Study, urgent_terms: set[int], terms: list[int]) -> Indices:
    """Take each term whose columns fit under the cap: any urgent ones not listed, then in order."""
    cap = most_focus_columns(study.outcome.size)
    chosen = np.zeros(0, dtype=np.intp)
    for term in dict.fromkeys([*sorted(urgent_terms - set(terms)), *terms]):
        enlarged = np.union1d(chosen, study.grouping.places([term]))
        if len(enlarged) <= cap:
            chosen = enlarged
    return chosen


def _sparse_cells(study: Study, likelihood: Likelihood) -> list[_SparseCell]:
    """Return the cells that have few rows, or few of some outcome, whether expected or seen."""
    outcome = study.outcome
    sample = outcome.sample
    rarer_count = min(sample.repeats @ outcome.d, sample.repeats @ outcome.bounded_above)
    rarer_share = rarer_count / sample.people.sum()

    cells = []
    for cell in find_cells(study):
        counts = likelihood.bounding_counts(cell.rows)
        # A level that has no rows, or is a stratum of its own, bounds nothing and is no cell.
        if not counts.any():
            continue
        is_small = cell.size <= FEW_ROWS or cell.size * rarer_share <= FEW_EXPECTED
        if is_small or counts.min() <= FEW_SEEN:
            lacks_a_bound = counts.min() == 0
            # Within risk sets a cell can have events and still lack a bound, by their order.
            is_empty = lacks_a_bound if likelihood.intercept else outcome.d @ cell.rows == 0
            is_unbounded = is_empty or (cell.is_dummy and lacks_a_bound)
            cells.append(_SparseCell(**vars(cell), is_empty=is_empty, is_unbounded=is_unbounded))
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
class _SparseCell(Cell):
    """A cell whose effect rests on a few rows."""

    is_empty: bool  # of events, or of one class
    is_unbounded: bool  # whether its z can run off, as it can then or by the order of the events


def most_focus_columns(size: float) -> float:
    """Return the cap on the columns that are chosen for the focus, in a study of this size."""
    return min(max(size // ROWS_FOR_A_FOCUS_COLUMN, LEAST_FOCUS), MOST_FOCUS)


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

    The measure is the mean of ``h / (1 - h)`` over its median, where ``h`` is a row's leverage in
    the bulk. That is the leverage of least squares, so it depends on neither outcomes nor coding.
    """
    rank = design.rank - len(places)
    if not rank or information > AMPLE_FOR_A_COLUMN * design.rank:
        return False
    row_counts = design.row_counts
    repeats = outcome.sample.repeats
    per_repeat = row_counts / repeats
    in_focus = leverage(design.columns(places), np.ones(len(row_counts)), row_counts)
    in_intercept = bool(design.groups) / outcome.size
    residual_df = 1 - (in_focus + in_intercept) * per_repeat
    counts = repeats * (residual_df > _LEAST_RESIDUAL_DF)  # a level of one row leaves it none

    def mean_over_median(in_all_columns: Floats) -> float:
        in_bulk = (in_all_columns - in_focus) * per_repeat
        h = in_bulk / np.maximum(residual_df, _LEAST_RESIDUAL_DF)
        odds = h / np.maximum(1 - h, 1 - MOST_ROW_LEVERAGE)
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
    design = raw.objective.design
    gamma = design.to_columns(raw.point.params[: design.rank])
    terms_with_cells = {split.term for split in grouping.splits}
    row_shares = design.row_counts / raw.objective.outcome.size

    terms = []
    for p_value, places in _significant_terms(raw, fit_statistics.dispersion, grouping):
        contribution = design.columns(places) @ gamma[places]
        variance, shape = _variance_and_shape(contribution, row_shares)
        # Wald's test is weak for a skewed column, whose extreme rows lose their information.
        is_sure = p_value < DOMINANT_P or shape > SKEWED_SHAPE
        is_large = is_sure and variance > DOMINANT_SHARE * fit_statistics.signal
        # A term of cells has heavy tails only if it is sparse, and that has a rule of its own.
        is_heavy = shape > HEAVY_SHAPE and grouping.term[places[0]] not in terms_with_cells
        if (is_large or (is_heavy and heavy)) and is_far_from_gaussian(
            contribution, design.row_counts
        ):
            terms.append(places)
    return terms


def _significant_terms(
    raw: RawFit, dispersion: float, grouping: Grouping
) -> list[tuple[float, Indices]]:
    """Return Wald's p-value and the places of each term that passes ``HEAVY_P``, least first."""
    design = raw.objective.design
    gamma = design.to_columns(raw.point.params[: design.rank])
    error = design.to_columns(raw.curvature.root.T) * np.sqrt(dispersion)

    p_values = chdtrc(1, gamma**2 / np.einsum("ij,ij->i", error, error))
    is_own_term = np.bincount(grouping.term)[grouping.term] == 1
    singles = np.flatnonzero(is_own_term & (p_values < HEAVY_P))
    tests = [(p_values[place], np.array([place])) for place in singles]
    for places in grouping.multi_column_terms():
        wald = gamma[places] @ solve_linear(error[places] @ error[places].T, gamma[places])
        p_value = chdtrc(len(places), wald)
        if p_value < HEAVY_P:
            tests.append((p_value, places))
    return sorted(tests, key=lambda test: test[0])


def _variance_and_shape(values: Floats, row_shares: Floats) -> tuple[float, float]:
    """Return the variance, and Jarque and Bera's statistic over the number of rows."""
    centred = values - row_shares @ values
    variance = float(row_shares @ centred**2)
    if not variance:  # as of a column of ones, in a model with no intercept
        return 0.0, 0.0
    standard_square = centred * centred / variance
    skewness = row_shares @ (standard_square * centred) / np.sqrt(variance)
    kurtosis = row_shares @ (standard_square * standard_square)
    return variance, float(skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)


def is_far_from_gaussian(values: Floats, row_counts: Floats) -> bool:
    """Tell whether Jarque and Bera's statistic is large, both in all and for each row."""
    size = float(row_counts.sum())
    _, shape = _variance_and_shape(values, row_counts / size)
    return shape > max(SHAPE_EVIDENCE / size, SHAPE_SIZE)


def dominant_class_terms(
    raw: ClassFit, whole: ClassStatistics, grouping: Grouping
) -> list[Indices]:
    """Return the places of the terms that carry much of a multinomial signal, and are not Gaussian.

    ``whole`` measures the fit with no column in focus.
    """
    design = raw.objective.design
    row_counts = design.row_counts
    gamma = design.to_columns(raw.point.params[:, : design.rank].T)  # (p, m)
    least_variance = DOMINANT_SHARE * np.trace(whole.signal)
    # Each predictor's error on the basis.
    errors = raw.factor.T.reshape(len(whole.tau), -1, len(raw.factor))[:, : design.rank]

    # A term's variance as if its columns were uncorrelated is cheap, and clears most terms.
    rough_variances = np.bincount(grouping.term, np.sum(gamma**2, axis=1) * design.variances)
    terms = []
    for term in np.flatnonzero(rough_variances > least_variance / 2):
        places = grouping.places([int(term)])
        error = np.vstack([design.to_columns(of_predictor)[places] for of_predictor in errors])
        values = gamma[places].T.ravel()
        wald = values @ solve_linear(error @ error.T, values) / whole.dispersion
        is_sure = chdtrc(len(values), wald) < DOMINANT_P

        contribution = design.columns(places) @ gamma[places]  # (n, m)
        is_large = row_counts @ np.sum(contribution**2, axis=1) > least_variance * row_counts.sum()
        main_axis = np.linalg.eigh(contribution.T @ (row_counts[:, None] * contribution))[1][:, -1]
        if is_large and is_sure and is_far_from_gaussian(contribution @ main_axis, row_counts):
            terms.append(places)
    return terms


# --- The cells of a term: the groups of rows that it singles out, such as a factor's levels


def find_cells(study: Study) -> Iterator[Cell]:
    """Yield the levels of each term, then the cells of its interactions that have no dummy."""
    factors_of_term: dict[int, list[Split]] = defaultdict(list)
    for split in study.grouping.splits:
        factors_of_term[split.term] += [split] if split.is_dummies else []

    # A cell of an interaction is known by its rows, so that it is not yielded twice.
    known: set[bytes] = set()
    for split in study.grouping.splits:
        for cell in _levels(study, split):
            if len(factors_of_term[split.term]) > 1:
                known.add(np.packbits(cell.rows).tobytes())
            yield cell

    for factors in factors_of_term.values():
        crossings: list[Sequence[Split]] = list(combinations(factors, 2))
        if len(factors) > 2:
            crossings.append(factors)
        for crossed in crossings:
            for cell in _crossings(study, crossed):
                key = np.packbits(cell.rows).tobytes()
                if key not in known:
                    known.add(key)
                    yield cell


def _levels(study: Study, split: Split) -> Iterator[Cell]:
    """Yield the rows that each of a split's columns marks and, for dummies, their reference."""
    people = study.outcome.sample.people
    names = [study.coding.names[j] for j in split.columns]
    marks = list(split.marks(study.X))
    reference = study.coding.reference_of.get(split.columns[0])  # if they are a factor's dummies

    for j, name, rows in zip(split.columns, names, marks, strict=True):
        level = f"level {name!r}" if reference else None
        yield Cell(split.term, [j], level, split.is_dummies, rows, float(people @ rows))
    if not split.is_dummies:
        return
    level = None
    if reference:
        level = f"level {reference!r}"
    elif len(names) > 1:
        level = f"the reference level of the dummies {listing(names)}"
    rows = ~np.any(marks, axis=0)
    yield Cell(split.term, split.columns, level, True, rows, float(people @ rows))


def _crossings(study: Study, splits: Sequence[Split]) -> Iterator[Cell]:
    """Yield the combinations of these splits' levels to which the model gives a free parameter."""
    codes = np.zeros((len(study.X), len(splits)), dtype=np.intp)
    for which, split in enumerate(splits):
        for code, mark in enumerate(split.marks(study.X), start=1):
            codes[mark, which] = code
    cell_of_row = rank_rows(codes)
    columns = [j for split in splits for j in split.columns]
    for cell in np.flatnonzero(_is_spanned(study, cell_of_row)):
        rows = cell_of_row == cell
        cell_codes = codes[rows.argmax()]
        names = [_name(study, split, code) for split, code in zip(splits, cell_codes, strict=True)]
        size = float(study.outcome.sample.people @ rows)
        yield Cell(splits[0].term, columns, f"the cell of {' and '.join(names)}", True, rows, size)


def _is_spanned(study: Study, cell_of_row: Indices) -> Mask:
    """Tell for each cell whether its dummy is a combination of the columns and the strata.

    It is if least squares on those explains all of its sum of squares, which is the cell's size.
    """
    design = study.design
    strata = study.outcome.stratum
    row_counts = design.row_counts
    dummies = sparse.csr_array((row_counts, (cell_of_row, np.arange(len(cell_of_row)))))
    explained = row_norms(dummies @ design.basis, design.root)
    if design.groups:  # the columns are centred within the strata, so the two parts add up
        in_strata = sparse.csr_array((row_counts, (cell_of_row, strata)))
        stratum_sizes = np.maximum(np.bincount(strata, row_counts), 1e-300)
        explained += (in_strata * in_strata) @ (1 / stratum_sizes)
    return explained > (1 - _SPAN_TOLERANCE) * np.bincount(cell_of_row, row_counts)


def _name(study: Study, split: Split, code: int) -> str:
    """Name a level of some dummies, given its place among them from 1, or 0 for their reference."""
    names = [study.coding.names[j] for j in split.columns]
    if code:
        return repr(names[code - 1])
    reference = study.coding.reference_of.get(split.columns[0])
    return repr(reference) if reference else f"not {listing(names)}"
