"""The residuals of the RS equations (1) to (5), and their Jacobian.

The equations are numbered as in the theory page of the manual. They are algebra in six
moments of the prox at ``phi + rho * y + k * theta * Z0 + v * Q``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._families import Family
from .._typing import Floats
from .quadrature import Grid
from .state import PHI, Setting, State

_TINY = 1e-30
_PROBES = 1j * _TINY * np.eye(5)


@dataclass(frozen=True)
class Evaluation:
    """The equations at one state."""

    state: State
    grid: Grid
    residuals: Floats  # each a relative error or an error in z
    jacobian: Floats  # in the coordinates of State.vector


def evaluate_forward(setting: Setting, grid: Grid, state: State) -> Evaluation:
    """Evaluate the equations.

    The moments are differentiated by hand. The algebra around them is differentiated
    by a complex step in each coordinate, which is exact to rounding.
    """
    x = state.vector()[:, None] + _PROBES
    k, v, tau, _, rho = np.exp(x)
    zeta, theta2, size = setting.zeta, setting.theta**2, setting.size
    spread = np.sqrt(k * k * theta2 + v * v)
    along, across2 = k * theta2 / spread, theta2 * v * v / spread**2
    inputs = np.array([x[PHI], rho, spread, along, across2, tau])
    moments, slopes = _moments(setting, grid, inputs[:, 0].real)
    mean, square, leverage, overlap, timed, events = moments[:, None] + 1j * (slopes @ inputs.imag)
    residuals = np.array(
        [
            np.log(tau * tau * square / (zeta * v * v)),
            np.log(leverage / zeta),
            np.log(tau * overlap / (zeta * k)),
            tau * mean / zeta,
            tau * (events + rho * timed) / zeta,
        ]
    )[:size]
    return Evaluation(state, grid, residuals[:, 0].real, residuals.imag[:, :size] / _TINY)


def _derivatives(family: Family, z: Floats, d: Floats) -> tuple[Floats, ...]:
    """Add a third derivative. Only the Jacobian needs it, so a difference will do."""
    value, first, second = family.derivatives(z, d)
    return value, first, second, (family.derivatives(z + 1e-6, d)[2] - second) * 1e6


def _moments(setting: Setting, grid: Grid, inputs: NDArray[Any]) -> tuple[Floats, Floats]:
    """Return the six moments, and their derivatives in ``inputs``."""
    phi, rho, fitted, along, across2, step = inputs.tolist()
    family, y, d, s = setting.family, grid.y, grid.d, grid.s

    true_z = (setting.phi0 + y + along * s) + (np.sqrt(max(across2, 0.0)) * grid.t)[:, None]
    u, u1, u2, u3 = _derivatives(family, true_z, d)
    likelihood = np.exp(u)
    curve = u1 * u1 + u2
    factors = (1.0, u1, curve, u1 * (curve + 2 * u2) + u3)
    mass = np.array([grid.t_weight @ (likelihood * factor) for factor in factors])
    mass *= grid.weight

    _, score, second, third = _derivatives(
        family, family.prox(phi + rho * y + fitted * s, d, step), d
    )
    damping = 1 / (1 - step * second)
    score_slope = second * damping
    leverage = -step * score_slope
    values = np.array([score, score * score, leverage, score, y * score, d])
    slopes = np.array(
        [
            score_slope,
            2 * score * score_slope,
            -step * third * damping * damping * damping,
            score_slope,
            y * score_slope,
            np.zeros_like(d),
        ]
    )
    # The fourth moment is of u' times the true score, which is one derivative of mass.
    order = np.array([0, 0, 0, 1, 0, 0])
    plain = mass[order]
    terms, moved = values * plain, slopes * plain
    axes = np.array([np.ones_like(s), y, s]).T
    jacobian = np.empty((6, 6))
    jacobian[:, 0:3] = moved @ axes
    jacobian[:, 3] = (values * mass[order + 1]) @ s
    jacobian[:, 4] = 0.5 * (values * mass[order + 2]).sum(axis=1)  # the heat equation
    jacobian[:, 5] = moved @ score
    jacobian[2, 5] -= (score_slope * damping) @ mass[0]
    return terms.sum(axis=1), jacobian
