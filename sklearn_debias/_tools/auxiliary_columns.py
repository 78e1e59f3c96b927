"""Choose the *auxiliary* columns: those that the model lacks, but that inform its imputations.

See "What is imputed, and from what" in ``doc/missing.rst``.
"""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from .._constants import (
    AUXILIARY_Z,
    CHANCE_OF_SHARED_VALUES,
    LEAST_AUXILIARY_CORRELATION,
    MOST_AUXILIARY_COLUMNS,
    MOST_OUTCOME_CORRELATION,
    MOSTLY_MISSING,
)
from .._data.design import GREATEST_MAGNITUDE, LEAST_MAGNITUDE
from .._data.factors import find_levels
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
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index|no|nr)$|^unnamed|^(p|pat|subj\w*)id$)|[a-z]I[dD]$")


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
        if j in used or j in coding.apart or _ID_NAME.search(name):
            continue
        is_seen = study.used & ~is_missing[:, j]
        if not is_seen.any() or is_missing[is_incomplete, j].mean() > MOSTLY_MISSING:
            continue
        column = frame.iloc[:, j]
        with suppress(ValueError, TypeError):  # which says that it is no factor, and no number
            block = plain_codes(column, name, find_levels(column[is_seen], name), is_seen)
            if _is_usable(block[is_seen]):
                codes[j] = block
    if sum(block.shape[1] for block in codes.values()) > MOST_AUXILIARY_COLUMNS:
        return {}

    ranks = {j: _ranks(frame, is_missing, j) for j in (*used, *codes)}
    targets = [ranks[j] for j in used if is_missing[:, j].any()]
    return {
        j: block
        for j, block in codes.items()
        if not _is_outcome(ranks[j][study.rows], study.outcome)
        and not any(_is_made_from(ranks[j], target) for target in targets)
    }


def informative(
    others: dict[int, Column], own: dict[int, Column], outcome: Floats
) -> dict[int, Column]:
    """Keep the ``others`` that tell of some incomplete column of the model, beyond what it has.

    The test is the partial correlation, given the outcome's terms and the model's ``own`` columns.
    A mere consequence of the outcome fails it. In the working model it would hide every effect.
    """
    if not others:
        return {}
    other_codes = np.hstack([column.codes for column in others.values()])
    owner = np.repeat(list(others), [column.codes.shape[1] for column in others.values()])
    kept: set[int] = set()
    for j, target in own.items():
        if not target.is_target:
            continue
        rows = target.is_donor
        given = with_ones(np.hstack([outcome, *(own[k].codes for k in own if k != j)]))[rows]
        if given.shape[1] > len(given) / 2:  # then the model's columns would explain too much
            given = with_ones(outcome)[rows]
        correlations = _partial_correlations(other_codes[rows], target.responses[rows], given)
        kept |= set(owner[correlations > LEAST_AUXILIARY_CORRELATION].tolist())
    return {j: column for j, column in others.items() if j in kept}


def following_outcome(
    others: dict[int, Column], own: dict[int, Column], outcome: Floats
) -> list[int]:
    """List the ``others`` that go closely with the outcome, given the model's ``own`` columns.

    Such a column may be an effect of the outcome, as a cumulative dose is of the follow-up. The
    data cannot tell that from a strong cause.
    """
    if not others:
        return []
    given = with_ones(np.hstack([column.codes for column in own.values()]))
    rows = np.all([column.is_donor for column in own.values()], axis=0)
    if rows.sum() < 2 * given.shape[1]:  # too few are complete, so missing cells take the mean
        rows = next(iter(own.values())).informs
    following = []
    for j, column in others.items():
        correlations = _partial_correlations(column.codes[rows], outcome[rows], given[rows])
        if correlations.max() > MOST_OUTCOME_CORRELATION:
            following.append(j)
    return following


def _partial_correlations(first: Floats, second: Floats, given: Floats) -> Floats:
    """Return the greatest partial correlation of each ``first`` column with any ``second`` one.

    It is a size, and is 0 if it could be chance.
    """
    both = np.hstack([first, second])
    residuals = both - given @ np.linalg.lstsq(given, both, rcond=None)[0]
    # A column that is wholly explained leaves only rounding, which must not be scaled up.
    residuals /= np.sqrt(np.sum(residuals**2, axis=0) + _LEAST_SQUARES)
    of_first, of_second = np.hsplit(residuals, [first.shape[1]])
    correlations = np.abs(of_second.T @ of_first).max(axis=0, initial=0.0)
    by_chance = AUXILIARY_Z / np.sqrt(max(len(given) - given.shape[1], 1))
    return np.where(correlations > by_chance, correlations, 0.0)


def _is_usable(values: Floats) -> bool:
    """Tell whether some codes have a variance that can be represented, and are no row numbers."""
    if not np.isfinite(values).all():
        return False
    are_whole = (values % 1 == 0).all()
    is_id = are_whole and len(np.unique(values)) == len(values)
    return bool(LEAST_MAGNITUDE < np.ptp(values) < GREATEST_MAGNITUDE and not is_id)


def _ranks(frame: pd.DataFrame, is_missing: Mask, j: int) -> Indices:
    """Return the ``value_ranks`` of a column, with -1 for a missing cell."""
    ranks = np.full(len(frame), -1)
    ranks[~is_missing[:, j]] = value_ranks(frame.iloc[:, j], is_missing[:, j])
    return ranks


def _is_outcome(ranks: Indices, outcome: Outcome) -> bool:
    """Tell whether a column gives away the events or the classes, or has the outcome's order."""
    for values in (outcome.d, outcome.time, outcome.y, getattr(outcome, "codes", None)):
        if values is not None and np.ptp(values) > 0 and _is_step_function(values, ranks):
            return True
    return False


def _is_made_from(ranks: Indices, target: Indices) -> bool:
    """Tell whether a column was made from the incomplete ``target``, and so would bias its draws.

    A filled copy, such as ``x.ffill()``, has the target's order wherever both were seen. Others,
    such as ``x > 5`` and ``x.isna()``, have one value in all the rows that lack the target, and
    among the rest that value marks at most a range of it.
    """
    both = (ranks >= 0) & (target >= 0)
    follows_target = _is_step_function(ranks[both], target[both])
    if follows_target and _is_step_function(target[both], ranks[both]):
        return True

    is_lost = target < 0
    has_that_value = ranks == ranks[is_lost][0]
    is_by_chance = has_that_value.mean() ** (is_lost.sum() - 1) >= CHANCE_OF_SHARED_VALUES
    if is_by_chance or not has_that_value[is_lost].all():
        return False
    is_missing_too = ranks[is_lost][0] < 0
    return bool(is_missing_too) or _is_step_function(has_that_value[~is_lost], target[~is_lost])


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
