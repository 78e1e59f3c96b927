"""Follow a root from an easy problem to the one that is wanted."""

from collections.abc import Callable

from .equations import Evaluation
from .newton import NoSolutionError
from .state import State

_MAX_FAILURES = 12


def follow(solve: Callable[[float, float, State], Evaluation], start: State) -> Evaluation:
    """Move a share from 0 to 1, in strides that shrink on failure and grow on success.

    ``solve(share, reached, state)`` solves the problem at ``share``, given the root
    ``state`` of the problem at ``reached``.
    """
    reached, stride, failures = 0.0, 1.0, 0
    while failures < _MAX_FAILURES:
        share = min(1.0, reached + stride)
        try:
            found = solve(share, reached, start)
        except NoSolutionError:
            stride, failures = (share - reached) / 4, failures + 1
            continue
        if share == 1.0:
            return found
        start, reached, stride = found.state, share, 2 * stride
    raise NoSolutionError
