"""Evidence that the unpenalised likelihood has a maximum, or has none.

It has none exactly when some direction never lowers any row's likelihood. For classes,
that direction moves no ``z`` away from its class. For times and counts it leaves ``z``
fixed at events, does not raise it at other rows, and does not lower ``rho``.
"""

import numpy as np

from .._input.study import Study
from .._typing import Floats, Indices, Mask
from .objective import Curvature, Objective, Point

#: Movement the wrong way, as a share of the movement the right way, that counts as none.
_SLACK = 1e-8
_PROMISING = 0.3
#: A row with less weight than this is in a tail, and not at a peak of its likelihood.
_FAINT = 1e-6


def _harm(objective: Objective, point: Point, z: Floats, shape: float) -> tuple[Floats, float]:
    """Return each row's move the wrong way, and the worst as a share of the best."""
    harm = objective.likelihood.harm(z, shape)
    if harm is None:
        return z, np.inf
    growth = shape / objective.nuisance(point.params)[1]
    gain = max(-harm.min(), growth)
    return harm, max(harm.max(), -growth) / gain if gain > 0 else np.inf


def is_endless_ascent(objective: Objective, point: Point, z: Floats, shape: float) -> bool:
    """Tell whether a direction that moves ``z`` and ``rho`` so is of that kind."""
    return _harm(objective, point, z, shape)[1] <= _SLACK


def leads_to_endless_ascent(
    objective: Objective, point: Point, curvature: Curvature, z: Floats, shape: float
) -> bool:
    """Try to refine a Newton step into an endless ascent, at two products a round.

    An endless ascent feels curvature only from the rows that it benefits, so it is a
    fixed point of ``step -> inverse(H) @ H_benefiting @ step``. Other parts die out.
    """
    harm, share = _harm(objective, point, z, shape)
    limit = _PROMISING
    while _SLACK < share < limit:
        benefiting = np.where(harm < -max(harm.max(), 0.0), z, 0.0)
        step = curvature.solve(objective.resistance(point, benefiting, shape))
        z, shape = objective.predictors(step)[1], objective.shape_step(step)
        limit = 0.7 * share
        harm, share = _harm(objective, point, z, shape)
    return share <= _SLACK


def fits_events_exactly(objective: Objective, point: Point, curvature: Curvature) -> bool:
    """With fewer events than parameters, try the nearest point that has ``z = 0`` at each."""
    events = objective.outcome.exact == 1
    if not 0 < events.sum() < len(point.params):
        return False
    rows = objective.rows(events)
    moves = curvature.solve(rows)
    try:
        nearest = point.params - np.linalg.solve(moves @ rows.T, point.z[events]) @ moves
    except np.linalg.LinAlgError:
        return False
    return is_endless_ascent(objective, point, objective.predictors(nearest)[1], nearest[-1])


def proves_maximum(objective: Objective, point: Point, z: Floats, shape: float) -> bool:
    """Tell whether a Newton step that moves ``z`` and ``rho`` so rules them all out.

    The scores, linearised along a Newton step, are orthogonal to every column. If that
    changes the sign of none whose sign matters, by Stiemke's lemma no endless ascent exists.
    A move of less than 1 is safe wherever ``|u''| <= |u'|``, which only light tails break.
    """
    rows, moved = point.rows, np.abs(z)
    if max(moved.max(), abs(shape) / objective.nuisance(point.params)[1]) >= 0.5:
        return False
    faint = np.abs(rows.score) < rows.weight * moved / 0.5
    return not np.any(faint & (rows.weight < _FAINT))


def separating_columns(study: Study) -> Indices:
    """Return the columns that give an endless ascent on their own."""
    X, outcome, rows = study.coded, study.outcome, np.flatnonzero(study.used)
    ones, zeros = rows[outcome.d > 0], rows[outcome.d == 0]
    if not len(zeros) or outcome.width is not None:
        return zeros[:0]

    def separates(first: Floats, second: Floats) -> Mask:
        low, high = first.min(axis=0), first.max(axis=0)
        least, most = second.min(axis=0), second.max(axis=0)
        if not outcome.is_class:
            return (low == high) & ((most <= low) | (least >= high))
        if study.design.groups:
            return (most <= low) | (least >= high)
        return ((most <= 0) & (low >= 0)) | ((least >= 0) & (high <= 0))

    # A few rows clear nearly every column, which spares a pass over all of X.
    suspects = np.flatnonzero(separates(X[ones[:32]], X[zeros[:32]]))
    if not len(suspects):
        return suspects
    return suspects[separates(X[np.ix_(ones, suspects)], X[np.ix_(zeros, suspects)])]
