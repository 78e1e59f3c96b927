"""The residuals of the six RS equations, and their exact Jacobian.

The equations are numbered as in the theory page of the manual. The penalty only
rescales the prox: with ``shrink = 1 + tau * alpha``, the fitted ``z`` is the plain prox,
of step ``tau / shrink``, at ``phi + rho * y + (k * theta * Z0 + v * Q) / shrink``. So
the equations are algebra in six moments of that prox. The moments take ``y`` less the
drift of censoring, which adds to the true and the fitted slope in ``Z0``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._typing import Floats
from .quadrature import Grid
from .state import Setting, State

_TINY = 1e-30
_PROBES = 1j * _TINY * np.eye(8)


@dataclass(frozen=True)
class Evaluation:
    """The equations at one state, and the cell values from which they were summed."""

    state: State
    grid: Grid
    residuals: Floats  # (6,), each a relative error or an error in z
    jacobian: Floats  # (6, 8), in the coordinates of State.vector
    score: Floats  # u' at the prox
    leverage: Floats  # -step * u'' / (1 - step * u'') at the prox
    mass: Floats  # (4, cells): probability, and its derivatives in the true z


def evaluate(setting: Setting, grid: Grid, state: State, statistic: float) -> Evaluation:
    """Evaluate the equations, given the observed statistic of equation (6).

    The moments are differentiated by hand. The algebra around them is differentiated
    by a complex step in each coordinate, which is exact to rounding.
    """
    x = state.vector()[:, None] + _PROBES
    k, v, tau, _, _, rho0, _, rho = np.exp(x)
    theta2, phi0, phi = np.expm1(x[3]), x[4], x[6]
    zeta, shrink = setting.zeta, 1 + tau * setting.alpha
    step, signal2, v2 = tau / shrink, k * k * theta2, v * v
    carried = rho * setting.drift / rho0
    true, fitted = 1 + setting.drift, k + shrink * carried  # the two slopes, over theta
    spread = np.sqrt(fitted * fitted * theta2 + v2)
    along, across2 = true * fitted * theta2 / spread, true * true * theta2 * v2 / spread**2
    inputs = np.array([phi, rho, spread / shrink, phi0, rho0, along, across2, step])
    moments, slopes, cells = _moments(setting, grid, inputs[:, 0].real)
    mean, square, leverage, overlap, timed, events = moments[:, None] + 1j * (slopes @ inputs.imag)

    # By Stein's lemma, step * E[u' * Z0] is theta * aligned, and coupling is
    # step * E[u' * leave-one-out predictor] / shrink.
    gain = step * true * overlap - carried * leverage
    aligned = gain - k * leverage / shrink
    coupling = (k * theta2 * aligned - v2 * leverage / shrink) / shrink
    pull, spread2 = tau * setting.alpha, signal2 + v2
    noise = step * step * square - 2 * pull * coupling + (pull / shrink) ** 2 * spread2
    residuals = np.array(
        [
            np.log(noise / (zeta * v2)),
            np.log((leverage + pull) / (shrink * zeta)),
            np.log(gain / (zeta * k)),
            step * mean / zeta,
            (step * (events + rho * timed) + carried * theta2 * aligned) / zeta,
            np.log((signal2 + (1 - zeta) * v2) / statistic)
            - setting.score_power * np.log(zeta * v2 / tau**2),
        ]
    )
    return Evaluation(state, grid, residuals[:, 0].real, residuals.imag / _TINY, *cells)


def _moments(
    setting: Setting, grid: Grid, inputs: NDArray[Any]
) -> tuple[Floats, Floats, tuple[Floats, Floats, Floats]]:
    """Return the six moments, their derivatives in ``inputs``, and the cell values."""
    phi, rho, fitted, phi0, rho0, along, across2, step = inputs.tolist()
    family, y, d, s = setting.family, grid.y, grid.d, grid.s

    true_z = (phi0 + rho0 * y + along * s) + (np.sqrt(max(across2, 0.0)) * grid.t)[:, None]
    u, u1, u2, u3 = family.derivatives(true_z, d)
    likelihood = np.exp(u)
    curve = u1 * u1 + u2
    factors = (1.0, u1, curve, u1 * (curve + 2 * u2) + u3)
    mass = np.array([grid.t_weight @ (likelihood * factor) for factor in factors])
    density = d * family.has_shape  # an event's density in y carries a factor rho0
    mass *= grid.weight * np.where(density, rho0, 1.0)

    _, score, second, third = family.derivatives(
        family.prox(phi + rho * y + fitted * s, d, step), d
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
    jacobian = np.empty((6, 8))
    jacobian[:, 0:3] = moved @ axes
    jacobian[:, 3:6] = (values * mass[order + 1]) @ axes
    jacobian[:, 4] += terms @ density / rho0
    jacobian[:, 6] = 0.5 * (values * mass[order + 2]).sum(axis=1)  # the heat equation
    jacobian[:, 7] = moved @ score
    jacobian[2, 7] -= (score_slope * damping) @ mass[0]
    return terms.sum(axis=1), jacobian, (score, leverage, mass)
