"""Evidence that the unpenalised likelihood has a maximum, or has none.

It has none exactly when some direction never lowers any row's likelihood. For classes,
that direction moves no ``z`` away from its class. For survival data it leaves ``z``
fixed at events, does not raise it at censored rows, and does not lower ``rho``.
"""

import numpy as np

from .._input.outcome import Outcome
from .._typing import Floats, Indices, Mask

#: Movement the wrong way, as a share of the movement the right way, that counts as none.
_SLACK = 1e-8


def is_endless_ascent(outcome: Outcome, z: Floats, shape_change: float) -> bool:
    """Tell whether a direction that moves ``z`` and ``log(rho)`` so is of that kind."""
    if outcome.y is None:
        harm = z * (1.0 - 2.0 * outcome.d)
    else:
        harm = np.where(outcome.d == 1, np.abs(z), z)
    gain = max(-harm.min(), shape_change)
    return bool(gain > 0 and max(harm.max(), -shape_change) <= _SLACK * gain)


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
