"""Sampling errors of a fit to uncensored times, which depend on no unknown."""

from functools import lru_cache

import numpy as np

from .._families import Family
from .._typing import Floats
from .forward import solve_uncensored
from .forward_equations import evaluate_forward
from .quadrature import make_grid
from .state import PHI, RHO, TAU, TimeSetting, V


@lru_cache(maxsize=256)
def uncensored_covariance(family: Family, zeta: float) -> Floats:
    """Return ``n`` times the covariance of the fit's ``phi`` and ``log(rho)``, with no signal.

    It is the sandwich that the manual's page on intervals derives.
    """
    setting, state = TimeSetting(family, zeta), solve_uncensored(family, zeta)
    _, v, tau, phi, rho = state
    grid = make_grid(setting, state)
    mass = grid.weight * np.exp(family.derivatives(grid.y, grid.d)[0])
    z = family.prox(phi + rho * grid.y + v * grid.s, grid.d, tau)
    _, score, second = family.derivatives(z, grid.d)
    leverage, move = 1 - 1 / (1 - tau * second), tau * score
    tie = grid.s * move / v + leverage
    equations = np.array([tie + (move / v) ** 2, leverage, move, tau + rho * grid.y * move]) / zeta
    covariance = np.cov([*equations, tie, grid.s], aweights=mass, ddof=0)
    tied, centred = covariance[:4, 4], covariance[:4, 5]
    total = covariance[:4, :4] - np.outer(centred, centred)
    total += np.outer(tied, tied) / (mass @ (leverage * (1 - leverage)))
    jacobian = evaluate_forward(setting, grid, state).jacobian[
        np.ix_([0, 1, 3, 4], [V, TAU, PHI, RHO])
    ]
    response = np.linalg.inv(jacobian)[2:]
    return response @ total @ response.T
