"""Choose the *auxiliary* columns: those that the model lacks, but that inform its imputations.

See "What is imputed, and from what" in ``doc/missing.rst``.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata

from .._constants import (
    AUXILIARY_REACH,
    AUXILIARY_TAIL,
    AUXILIARY_Z,
    CHANCE_OF_SHARED_VALUES,
    LEAST_AUXILIARY_CORRELATION,
    LEAST_OUTCOME_CORRELATION,
    MOST_AUXILIARY_COLUMNS,
    MOST_OUTCOME_CORRELATION,
    MOSTLY_MISSING,
    OUTCOME_Z,
)
from .._data.design import GREATEST_MAGNITUDE, LEAST_MAGNITUDE
from .._data.factors import find_levels
from .._data.formulas import column_products
from .._data.missing import value_ranks
from .._data.study import (
    Outcome,
    Study,
)
from .._typing import Floats, Indices, Mask
from .coded_columns import Column, plain_codes, with_ones

#: A column is wholly explained if it is left a sum of squares of this order.
_LEAST_SQUARES = 1e-9
#: The name of a column that numbers the rows, the people or their groups.
_ID_NAME = re.compile(r"(?i:(^|[\W_])id$|^unnamed|^(p|pat|subj\w*)id$)|[a-z]I[dD]$")
#: The name of such a column or of a measurement, as ``patient_no`` and ``body_mass_index`` are.
_NUMBER_NAME = re.compile(r"(?i:(^|[\W_])(index|no|nr)$)|[a-z](Index|No|Nr)$")


def candidate_codes(
    frame: pd.DataFrame, is_missing: Mask, study: Study, used: list[int]
) -> dict[int, Floats]:
    """Code the other columns that can inform the model's. If those are too many, take none.

    Ids, dates and free text cannot. Nor can a column that is mostly missing where it is needed, or
    one that was made from the outcome or from an incomplete column.
    """
    coding = study.coding
    is_incomplete = is_missing[:, used].any(axis=1)
    codes = {}
    for j, name in enumerate(coding.columns):
        if j in used or j in coding.apart:
            continue
        is_seen = study.used & ~is_missing[:, j]
        if not is_seen.any() or is_missing[is_incomplete, j].mean() > MOSTLY_MISSING:
            continue
        column = frame.iloc[:, j]
        with suppress(ValueError, TypeError):  # which says that it is no factor, and no number
            block = plain_codes(column, name, find_levels(column[is_seen], name), is_seen)
            is_id = _is_id(name, block[is_seen])
            block[is_seen] = _tamed(block[is_seen])
            if _is_usable(block[is_seen]) and not is_id:
                codes[j] = block
    if sum(block.shape[1] for block in codes.values()) > MOST_AUXILIARY_COLUMNS:
        return {}

    ranks = {j: _ranks(frame, is_missing, j) for j in (*used, *codes)}
    targets = [ranks[j] for j in used if is_missing[:, j].any()]
    return {
        j: _with_normal_scores(block, study.used & ~is_missing[:, j])
        for j, block in codes.items()
        if not _is_outcome(ranks[j][study.rows], study.outcome)
        and not any(_is_made_from(ranks[j], target) for target in targets)
    }


def _with_normal_scores(codes: Floats, is_seen: Mask) -> Floats:
    """Give a measurement its normal scores as a second code, since its scale was not chosen.

    One wild cell, or a long tail, would otherwise hide all that it says.
    """
    if len(np.unique(codes[is_seen])) <= 2:  # dummies
        return codes
    scores = np.zeros_like(codes)
    scores[is_seen] = _normal_scores(codes[is_seen])
    return np.hstack([codes, scores])


@dataclass(frozen=True)
class Auxiliary:
    """The columns that inform the imputations, and those that were doubted. All by position."""

    columns: dict[int, Column]
    #: These follow the outcome closely, but are among the ``columns``, since they are needed.
    doubtful: list[int]
    #: These follow the outcome too, and are not needed.
    set_aside: list[int]


def choose_auxiliary(
    candidates: dict[int, Column], own: dict[int, Column], outcome: Floats
) -> Auxiliary:
    """Choose among the ``candidates``, given the model's ``own`` columns and the outcome's terms.

    A column that follows the outcome may be an effect of it, as a cost or a cumulative dose is. The
    working model takes it for a cause, and would bias the cells. So it is set aside, which costs
    only precision. But if it also predicts which cells are missing, they may be missing at random
    only given that column. Then neither choice is safe: it is kept, and the fit warns if it
    follows the outcome closely.
    """
    columns = {}
    doubtful = []
    set_aside = []
    for j, targets in _informed_targets(candidates, own, outcome).items():
        column = candidates[j]
        dependence = _dependence_on_outcome(column, targets, own, outcome)
        follows_outcome = dependence > LEAST_OUTCOME_CORRELATION
        if follows_outcome and not _predicts_missing_cells(column, own, outcome):
            set_aside.append(j)
            continue
        columns[j] = column
        if dependence > MOST_OUTCOME_CORRELATION:
            doubtful.append(j)
    return Auxiliary(columns, doubtful, set_aside)


def _informed_targets(
    others: dict[int, Column], own: dict[int, Column], outcome: Floats
) -> dict[int, list[int]]:
    """List the model's incomplete columns that each of the ``others`` tells of, the closest first.

    Those that tell of none are left out. The test is the partial correlation, given the outcome's
    terms and the model's ``own`` columns. A mere consequence of the outcome fails it.
    """
    if not others:
        return {}
    other_codes = np.hstack([column.codes for column in others.values()])
    owner = np.repeat(list(others), [column.codes.shape[1] for column in others.values()])
    of_codes = {}
    for j, target in own.items():
        if not target.is_target:
            continue
        rows = target.is_donor
        rest = [column.codes[rows] for k, column in own.items() if k != j]
        given = _allowed_for(outcome[rows], rest)
        of_codes[j] = _partial_correlations(other_codes[rows], target.responses[rows], given)

    informed = {}
    for j, correlations in pd.DataFrame(of_codes, index=owner).groupby(owner, sort=False):
        closest = correlations.max().sort_values(ascending=False, kind="stable")
        if (closest > LEAST_AUXILIARY_CORRELATION).any():
            informed[j] = closest.index[closest > LEAST_AUXILIARY_CORRELATION].tolist()
    return informed


def _dependence_on_outcome(
    other: Column, targets: list[int], own: dict[int, Column], outcome: Floats
) -> float:
    """Measure how a column's law changes with the outcome, given the model's ``own`` columns.

    A mere proxy of its ``targets`` has the same law at every outcome. Three kinds of change are
    sought: in the column's level, in its spread, and in its slope on a target. Return the greatest
    partial correlation, or 0 if that could be chance.
    """
    # 1. Where a target is missing, its proxy stands in for it, and so does go with the outcome.
    # So take the rows that have every target or, if those are too few to tell, the closest.
    rows = other.is_donor & np.all([own[j].is_donor for j in targets], axis=0)
    if rows.sum() < (OUTCOME_Z / MOST_OUTCOME_CORRELATION) ** 2:
        targets = targets[:1]
        rows = other.is_donor & own[targets[0]].is_donor

    # 2. Allow for powers of the targets, or a curved proxy would seem to follow the outcome.
    scores = _normal_scores(np.hstack([own[j].codes[rows] for j in targets]))
    powers = np.hstack([scores, scores**2, scores**3])
    given = _allowed_for(powers, [column.codes[rows] for column in own.values()])

    # 3. Correlate what is left of the column, and its size, with what is left of the outcome.
    column_residuals = _residuals(other.codes[rows], given)
    outcome_residuals = _residuals(outcome[rows], given)
    by_target = column_products(scores, outcome_residuals)
    of_other = np.hstack([column_residuals, np.abs(column_residuals)])
    of_outcome = np.hstack([outcome_residuals, outcome_residuals**2, by_target])
    return float(_partial_correlations(of_other, of_outcome, given, OUTCOME_Z).max())


def _predicts_missing_cells(other: Column, own: dict[int, Column], outcome: Floats) -> bool:
    """Tell whether a column predicts which cells the model lacks, beyond what the model has.

    It may do so by a curve, or in another way at each outcome.
    """
    rows = other.is_donor
    is_missing = np.column_stack([column.is_missing for column in own.values() if column.is_target])
    complete = [column.codes[rows] for column in own.values() if not column.is_target]
    given = _allowed_for(outcome[rows], complete)
    scores = _normal_scores(other.codes[rows])
    curves = np.hstack([scores, scores**2])
    terms = column_products(curves, with_ones(outcome[rows]))
    return bool(_partial_correlations(terms, is_missing[rows].astype(np.float64), given).any())


def _allowed_for(terms: Floats, of_model: list[Floats]) -> Floats:
    """Return what a partial correlation is given: ones, some ``terms``, and the model's columns.

    The last are left out if all would be over half the rows, since they would explain too much.
    """
    given = with_ones(np.hstack([terms, *of_model]))
    return given if given.shape[1] <= len(given) / 2 else with_ones(terms)


def _normal_scores(codes: Floats) -> Floats:
    """Give each column's ranks a normal law, so that no skew or outlier hides a correlation."""
    return ndtri(rankdata(codes, axis=0) / (len(codes) + 1))


def _residuals(values: Floats, given: Floats) -> Floats:
    return values - given @ np.linalg.lstsq(given, values, rcond=None)[0]


def _partial_correlations(
    first: Floats, second: Floats, given: Floats, least_z: float = AUXILIARY_Z
) -> Floats:
    """Return the greatest partial correlation of each ``first`` column with any ``second`` one.

    It is a size, and is 0 if it is under ``least_z`` standard errors.
    """
    residuals = _residuals(np.hstack([first, second]), given)
    # A column that is wholly explained leaves only rounding, which must not be scaled up.
    residuals /= np.sqrt(np.sum(residuals**2, axis=0) + _LEAST_SQUARES)
    of_first, of_second = np.hsplit(residuals, [first.shape[1]])
    correlations = np.abs(of_second.T @ of_first).max(axis=0, initial=0.0)
    by_chance = least_z / np.sqrt(max(len(given) - given.shape[1], 1))
    return np.where(correlations > by_chance, correlations, 0.0)


def _tamed(codes: Floats) -> Floats:
    """Pull in the infinite cells, such as the log of 0, and those far beyond the bulk."""
    finite = codes[np.isfinite(codes)]
    if not finite.size:
        return codes
    low, high = np.quantile(finite, [AUXILIARY_TAIL, 1 - AUXILIARY_TAIL])
    codes = np.nan_to_num(codes, neginf=finite.min(), posinf=finite.max())
    if low == high:  # as in a rare level's dummy
        return codes
    reach = AUXILIARY_REACH * (high - low)
    return np.clip(codes, low - reach, high + reach)


def _is_usable(codes: Floats) -> bool:
    """Tell whether some codes have a variance that can be represented."""
    return bool(np.isfinite(codes).all() and LEAST_MAGNITUDE < np.ptp(codes) < GREATEST_MAGNITUDE)


def _is_id(name: str, codes: Floats) -> bool:
    """Tell whether a column numbers the rows or their groups, by its name and its seen codes."""
    if _ID_NAME.search(name):
        return True
    if (codes != np.round(codes)).any():
        return False
    n_values = len(np.unique(codes, axis=0))
    if _NUMBER_NAME.search(name):
        return n_values > 2
    return n_values == len(codes)


def _ranks(frame: pd.DataFrame, is_missing: Mask, j: int) -> Indices:
    """Return the ``value_ranks`` of a column, with -1 for a missing cell."""
    ranks = np.full(len(frame), -1)
    ranks[~is_missing[:, j]] = value_ranks(frame.iloc[:, j], is_missing[:, j])
    return ranks


def _is_outcome(ranks: Indices, outcome: Outcome) -> bool:
    """Tell whether a column gives away the events or the classes, or has the outcome's order."""
    is_seen = ranks >= 0
    for values in (outcome.d, outcome.time, outcome.y, getattr(outcome, "codes", None)):
        if values is None:
            continue
        # Whether its cells are missing may give the outcome away too.
        for rows in (slice(None), is_seen):
            if len(np.unique(values[rows])) > 1 and _is_step_function(values[rows], ranks[rows]):
                return True
    return False


def _is_made_from(ranks: Indices, target: Indices) -> bool:
    """Tell whether a column was made from the ``target``, and so would bias its draws."""
    return _is_filled_copy(ranks, target) or _is_indicator_of(ranks, target)


def _is_filled_copy(ranks: Indices, target: Indices) -> bool:
    """Tell whether a column has the target's order where both were seen, as ``x.ffill()`` has."""
    both = (ranks >= 0) & (target >= 0)
    follows_target = _is_step_function(ranks[both], target[both])
    return follows_target and _is_step_function(target[both], ranks[both])


def _is_indicator_of(ranks: Indices, target: Indices) -> bool:
    """Tell whether a column is like ``x > 5`` or ``x.isna()``.

    Those have one *default* value in all the rows that lack the target. Among the other rows, that
    value marks at most a range of the target.
    """
    is_lost = target < 0
    default = ranks[is_lost][0]
    has_default = ranks == default
    # This is the chance that all the other lost rows would share the first one's value by luck.
    chance = has_default.mean() ** (is_lost.sum() - 1)
    is_by_chance = chance >= CHANCE_OF_SHARED_VALUES
    if is_by_chance or not has_default[is_lost].all():
        return False
    is_missing_too = default < 0
    return bool(is_missing_too) or _is_step_function(has_default[~is_lost], target[~is_lost])


def _is_step_function(values: Floats | Indices | Mask, ranks: Indices) -> bool:
    """Tell whether ``values`` follow from some ``ranks`` by a rule too simple to be chance.

    That is, they rise or fall with the ranks, or change at most twice, as a range's indicator does.
    """
    order = np.lexsort((values, ranks))
    steps = np.diff(values[order].astype(np.float64))
    if steps[np.diff(ranks[order]) == 0].any():
        return False
    is_monotone = (steps >= 0).all() or (steps <= 0).all()
    marks_one_range = np.count_nonzero(steps) <= 2  # a step at each of its ends
    return bool(is_monotone or marks_one_range)
