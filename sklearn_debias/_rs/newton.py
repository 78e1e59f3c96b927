"""Damped Newton iteration on a subset of the RS equations."""

from contextlib import suppress
from math import log1p, sqrt

import numpy as np

from .._typing import Floats
from .equations import Evaluation, evaluate
from .quadrature import Grid, OutOfRangeError, make_grid
from .state import PHI, PHI0, RHO, RHO0, SIGNAL, Setting, State

_TOLERANCE, _MAX_RESIDUAL = 1e-8, 1e-6
#: Once steps are this short the nodes stay put, so that the last steps see a smooth map.
_FREEZE = 0.1
_MAX_STEPS = 25
_DAMPING = np.array([1.0, 0.4, 0.15, 0.05])
_PHIS, _RHOS = np.array([PHI0, PHI]), np.array([RHO0, RHO])


class NoSolutionError(ArithmeticError):
    """No state was found at which the residuals vanish."""


def find_root(
    setting: Setting,
    start: State,
    unknowns: list[int],
    statistic: float = 1.0,
    max_theta: float = np.inf,
) -> Evaluation:
    """Solve for ``unknowns``, which are positions in ``State.vector``.

    Equation (6) is used only if the signal is unknown. It is set aside when it would
    push ``theta`` below 0 or above ``max_theta``; ``theta`` then stays at that end.
    """
    rows = [0, 1, 2] + [3 + offset for offset in setting.nuisance]
    others = [index for index in unknowns if index != SIGNAL]
    ceiling = log1p(max_theta**2)

    def attempt(x: Floats, grid: Grid | None) -> Evaluation:
        state = State.from_vector(x)
        found = evaluate(setting, grid or make_grid(setting, state), state, statistic)
        # The log of a negative moment shows as an imaginary part, so as a huge slope.
        if not (np.isfinite(found.residuals).all() and np.abs(found.jacobian).max() < 1e20):
            raise OutOfRangeError
        return found

    def room(x: Floats) -> tuple[float, float]:
        return (-x[SIGNAL], ceiling - x[SIGNAL]) if SIGNAL in unknowns else (0.0, 0.0)

    x, travelled = start.vector(), 0.0
    with np.errstate(all="ignore"), suppress(ArithmeticError, np.linalg.LinAlgError):
        current = attempt(x, None)
        for _ in range(_MAX_STEPS):
            newton = _NewtonMap(x, current.jacobian, rows, others)
            step = newton(current.residuals, room(x))
            size = sqrt(step @ step)
            if size < _TOLERANCE and np.abs(current.residuals[rows]).max() < _MAX_RESIDUAL:
                return current
            # A step is kept if the next one, under the same Jacobian, is shorter. Unlike
            # a test on the residuals, this does not depend on how they are scaled.
            for length in min(1.0, 1.0 / max(size, 1e-300)) * _DAMPING:
                target = _advance(x, length * step)
                target[SIGNAL] = min(max(target[SIGNAL], 0.0), ceiling)
                regrid = travelled + length * size > _FREEZE
                with suppress(ArithmeticError):
                    trial = attempt(target, None if regrid else current.grid)
                    if np.linalg.norm(newton(trial.residuals, room(target))) < max(size, 1e-7):
                        break
            else:
                break
            current, x, travelled = trial, target, 0.0 if regrid else travelled + length * size
    raise NoSolutionError


def _advance(x: Floats, step: Floats) -> Floats:
    """Take a step, holding ``phi / rho`` fixed as ``rho`` moves.

    That ratio is a location in time, which a strong signal pins down so tightly that a
    straight line in ``phi`` and ``log(rho)`` would leave the valley of the residuals.
    """
    moved = x + step
    moved[_PHIS] = (x[_PHIS] + step[_PHIS] * _phi_unit(x)) * np.exp(step[_RHOS])
    return moved


def _phi_unit(x: Floats) -> Floats:
    return 1 + 0.3 * np.abs(x[_PHIS])


class _NewtonMap:
    """Turns residuals into a step for ``_advance``, with one Jacobian."""

    def __init__(self, x: Floats, jacobian: Floats, rows: list[int], others: list[int]) -> None:
        jacobian = jacobian.copy()
        jacobian[:, _RHOS] += jacobian[:, _PHIS] * x[_PHIS]
        jacobian[:, _PHIS] *= _phi_unit(x)
        self._rows = rows
        self._inverse = np.zeros((8, len(rows)))
        self._inverse[others] = np.linalg.inv(jacobian[rows][:, others])
        self._along_signal = -self._inverse @ jacobian[rows, SIGNAL]
        self._along_signal[SIGNAL] = 1.0
        self._last_row = jacobian[5]
        # The statistic rises with the signal, however flat or falling it looks from here.
        self._slope = max(jacobian[5] @ self._along_signal, 1e-8)

    def __call__(self, residuals: Floats, room: tuple[float, float]) -> Floats:
        """Solve at a fixed signal, then move the signal as far as ``room`` allows."""
        step = -self._inverse @ residuals[self._rows]
        wanted = -(residuals[5] + self._last_row @ step) / self._slope
        return step + self._along_signal * min(max(wanted, room[0], -1.0), room[1], 1.0)
