"""From the truth to what the fit converges to."""

from dataclasses import replace
from functools import lru_cache
from math import sqrt

import numpy as np

from .._families import Family
from .continuation import follow
from .equations import Evaluation
from .newton import find_root
from .state import PHI, TAU, K, Setting, State, V


def solve_forward(setting: Setting, theta: float, phi0: float, rho0: float) -> Evaluation:
    """Solve equations (1) to (5), by continuation from a small ``zeta`` if need be."""
    unknowns = [K, V, TAU] + [PHI + offset for offset in setting.nuisance]
    information = 0.5
    if not setting.family.has_shape:  # about E[-u''], which falls with signal and imbalance
        widening = sqrt(1 + theta**2 / setting.family.variance)
        second = setting.family.derivatives(np.array(phi0 / widening), np.array(0.0))[2]
        information = -float(second) / widening
    tau = setting.zeta / information

    def solve(share: float, reached: float, state: State) -> Evaluation:
        ratio = share / (reached or 1.0)
        guess = state._replace(v=state.v * sqrt(ratio), tau=state.tau * ratio)
        return find_root(replace(setting, zeta=share * setting.zeta), guess, unknowns)

    return follow(solve, State(1.0, sqrt(tau), tau, theta, phi0, rho0, phi0, rho0))


@lru_cache(maxsize=256)
def _standard_solution(family: Family, zeta: float) -> State:
    return solve_forward(Setting(family, zeta), 0.0, 0.0, 1.0).state


def solve_pivotal(setting: Setting, theta: float, phi0: float, rho0: float) -> State:
    """Solve for uncensored times at ``alpha = 0``, from the one standard problem."""
    unit = _standard_solution(setting.family, setting.zeta)
    k = unit.rho
    return State(k, unit.v, unit.tau, theta, phi0, rho0, unit.phi + k * phi0, k * rho0)
