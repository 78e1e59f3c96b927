"""Evidence that the unpenalised likelihood has a maximum, or has none.

It has none exactly when some direction never lowers any row's likelihood. For classes,
that direction moves no ``z`` away from its class. For times and counts it leaves ``z``
fixed at events, does not raise it at other rows, and does not lower ``rho``.
"""

import numpy as np

from .._input.study import Study
from .._typing import Floats, Indices
from .likelihoods import Likelihood
from .objective import Curvature, Objective, Point

#: Movement the wrong way, as a share of the movement the right way, that counts as none.
_SLACK = 1e-8
_PROMISING = 0.3
#: A row with less weight than this is in a tail, and not at a peak of its likelihood.
_FAINT = 1e-6


def _wrong_way_moves(
    objective: Objective, point: Point, z: Floats, shape: Floats
) -> tuple[Floats, float]:
    """Return each row's move the wrong way, and the worst as a share of the best."""
    wrong_way_moves = objective.likelihood.wrong_way_moves(z, shape)
    if wrong_way_moves is None:
        return z, np.inf
    growth = (shape / objective.shape(point.params)).tolist()
    gain = max([-wrong_way_moves.min(), *growth])
    return wrong_way_moves, max(
        [wrong_way_moves.max(), *(-each for each in growth)]
    ) / gain if gain > 0 else np.inf


def is_endless_ascent(objective: Objective, point: Point, z: Floats, shape: Floats) -> bool:
    """Tell whether a direction that moves ``z`` and the shape so lowers no row's likelihood."""
    return _wrong_way_moves(objective, point, z, shape)[1] <= _SLACK


def leads_to_endless_ascent(
    objective: Objective, point: Point, curvature: Curvature, z: Floats, shape: Floats
) -> bool:
    """Try to refine a Newton step into an endless ascent, at two products a round.

    An endless ascent feels curvature only from the rows that it benefits, so it is a
    fixed point of ``step -> inverse(H) @ H_benefiting @ step``. Other parts die out.
    """
    wrong_way_moves, share = _wrong_way_moves(objective, point, z, shape)
    limit = _PROMISING
    while _SLACK < share < limit:
        benefiting = np.where(wrong_way_moves < -max(wrong_way_moves.max(), 0.0), z, 0.0)
        step = curvature.solve(objective.resistance(point, benefiting, shape))
        z, shape = objective.predictors(step)[1], objective.shape(step)
        limit = 0.7 * share
        wrong_way_moves, share = _wrong_way_moves(objective, point, z, shape)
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
    return is_endless_ascent(
        objective, point, objective.predictors(nearest)[1], objective.shape(nearest)
    )


def proves_maximum(objective: Objective, point: Point, z: Floats, shape: Floats) -> bool:
    """Tell whether a Newton step that moves ``z`` and the shape so rules out endless ascent.

    The scores, linearised along a Newton step, are orthogonal to every column. If that
    changes the sign of none whose sign matters, by Stiemke's lemma no endless ascent exists.
    A move of less than 1 is safe wherever ``|u''| <= |u'|``, which only light tails break.
    """
    rows, moved = point.rows, np.abs(z)
    if max([moved.max(), *(np.abs(shape) / objective.shape(point.params))]) >= 0.5:
        return False
    faint = np.abs(rows.score) < rows.weight * moved / 0.5
    return not np.any(faint & (rows.weight < _FAINT))


def separating_columns(study: Study, likelihood: Likelihood) -> Indices:
    """Return the columns that give an endless ascent on their own."""
    X, outcome, rows = study.coded, study.outcome, study.rows
    ones, zeros, separates = rows[outcome.d > 0], rows[outcome.d == 0], likelihood.separates
    if not len(zeros):
        return zeros
    # A few rows clear nearly every column, which spares a pass over all of X.
    suspects = np.flatnonzero(separates(X[ones[:32]], X[zeros[:32]]))
    if not len(suspects):
        return suspects
    return suspects[separates(X[np.ix_(ones, suspects)], X[np.ix_(zeros, suspects)])]
