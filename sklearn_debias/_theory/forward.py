"""From the truth to what maximum likelihood converges to."""

from dataclasses import replace
from functools import lru_cache
from math import sqrt

from .._families import Family
from .forward_root import NoSolutionError, find_forward_root
from .state import Setting, State, TimeSetting

_MAX_FAILURES = 12


def solve_forward(setting: Setting) -> State:
    """Follow the root up from a small ``zeta``, in strides that shrink on failure."""
    tau = setting.zeta / setting.information()
    state = State(1.0, sqrt(tau), tau, setting.phi0, 1.0)
    reached, stride, failures = 0.0, 1.0, 0
    while reached < 1.0:
        share = min(1.0, reached + stride)
        ratio = share / (reached or 1.0)
        guess = state._replace(v=state.v * sqrt(ratio), tau=state.tau * ratio)
        try:
            state = find_forward_root(replace(setting, zeta=share * setting.zeta), guess)
            reached, stride = share, 2 * stride
        except NoSolutionError:
            stride, failures = (share - reached) / 4, failures + 1
            if failures == _MAX_FAILURES:
                raise
    return state


@lru_cache(maxsize=256)
def solve_uncensored(family: Family, zeta: float) -> State:
    """Solve for uncensored times. Any truth is fitted as ``k * rho0`` and ``phi + k * phi0``."""
    state = solve_forward(TimeSetting(family, zeta))
    return state._replace(k=state.rho)
