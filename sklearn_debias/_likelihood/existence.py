"""Evidence that the unpenalised likelihood has a maximum, or has none.

It has none exactly when some direction never lowers any row's likelihood. For classes,
that direction moves no ``z`` away from its class. For survival data it leaves ``z``
fixed at events, does not raise it at censored rows, and does not lower ``rho``.
"""

import numpy as np

from .._input.outcome import Outcome
from .._typing import Floats, Indices, Mask
from .objective import Curvature, Objective, Point

#: Movement the wrong way, as a share of the movement the right way, that counts as none.
_SLACK = 1e-8
_PROMISING = 0.3


def _harm(outcome: Outcome, z: Floats, shape_change: float) -> tuple[Floats, float]:
    """Return each row's move the wrong way, and the worst as a share of the best."""
    if outcome.y is None:
        harm = z * (1.0 - 2.0 * outcome.d)
    else:
        harm = np.where(outcome.d == 1, np.abs(z), z)
    gain = max(-harm.min(), shape_change)
    return harm, max(harm.max(), -shape_change) / gain if gain > 0 else np.inf


def is_endless_ascent(outcome: Outcome, z: Floats, shape_change: float) -> bool:
    """Tell whether a direction that moves ``z`` and ``log(rho)`` so is of that kind."""
    return _harm(outcome, z, shape_change)[1] <= _SLACK


def leads_to_endless_ascent(
    objective: Objective, point: Point, curvature: Curvature, z: Floats, shape_change: float
) -> bool:
    """Try to refine a Newton step into an endless ascent, at two products a round.

    An endless ascent feels curvature only from the rows that it benefits, so it is a
    fixed point of ``step -> inverse(H) @ H_benefiting @ step``. Other parts die out.
    """
    harm, share = _harm(objective.outcome, z, shape_change)
    limit = _PROMISING
    while _SLACK < share < limit:
        benefiting = np.where(harm < -max(harm.max(), 0.0), z, 0.0)
        step = curvature.solve(objective.resistance(point, benefiting, shape_change))
        z, shape_change = (
            objective.predictors(step)[1],
            objective.relative_shape_change(point, step),
        )
        limit = 0.7 * share
        harm, share = _harm(objective.outcome, z, shape_change)
    return share <= _SLACK


def fits_events_exactly(objective: Objective, point: Point, curvature: Curvature) -> bool:
    """With fewer events than parameters, try the nearest point that has ``z = 0`` at each."""
    events = objective.outcome.d == 1
    if not objective.family.has_shape or events.sum() >= len(point.params):
        return False
    rows = objective.rows(events)
    moves = curvature.solve(rows)
    try:
        nearest = point.params - np.linalg.solve(moves @ rows.T, point.z[events]) @ moves
    except np.linalg.LinAlgError:
        return False
    z, shape_change = (
        objective.predictors(nearest)[1],
        objective.relative_shape_change(point, nearest),
    )
    return is_endless_ascent(objective.outcome, z, shape_change)


def proves_maximum(z: Floats, shape_change: float) -> bool:
    """Tell whether a Newton step that moves ``z`` and ``log(rho)`` so rules them all out.

    The scores, linearised along a Newton step, are orthogonal to every column. A move
    of less than 1 changes the sign of none, because ``|u''| <= |u'|`` wherever the sign
    matters, and by Stiemke's lemma no endless ascent can then exist.
    """
    return bool(max(np.abs(z).max(), abs(shape_change)) < 0.5)


def separating_columns(X: Floats, outcome: Outcome, *, intercept: bool) -> Indices:
    """Return the columns that give an endless ascent on their own."""
    ones, zeros = np.flatnonzero(outcome.d == 1), np.flatnonzero(outcome.d == 0)
    if not len(zeros):
        return zeros

    def ordered(first: Floats, second: Floats) -> Mask:
        low, high = first.min(axis=0), first.max(axis=0)
        if outcome.y is not None:
            return (low == high) & (second.max(axis=0) <= low)
        if intercept:
            return second.max(axis=0) <= low
        return (second.max(axis=0) <= 0) & (low >= 0)

    def separates(first: Floats, second: Floats) -> Mask:
        return ordered(first, second) | ordered(-first, -second)

    # A few rows clear nearly every column, which spares a pass over all of X.
    suspects = np.flatnonzero(separates(X[ones[:32]], X[zeros[:32]]))
    if not len(suspects):
        return suspects
    return suspects[separates(X[np.ix_(ones, suspects)], X[np.ix_(zeros, suspects)])]
