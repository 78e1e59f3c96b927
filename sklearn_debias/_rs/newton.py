"""Damped Newton iteration on a subset of the RS equations."""

from math import log1p

import numpy as np

from .._typing import Floats
from .equations import Evaluation, evaluate
from .quadrature import Grid, OutOfRangeError, make_grid
from .state import PHI, PHI0, SIGNAL, Setting, State

_TOLERANCE = 1e-9
#: Once steps are this short the nodes stay put, so that the last steps see a smooth map.
_FREEZE = 0.1
_MAX_STEPS = 50


class NoSolutionError(ArithmeticError):
    """No state was found at which the residuals vanish."""


def find_root(
    setting: Setting,
    start: State,
    unknowns: list[int],
    mean_square: float = 1.0,
    max_theta: float = np.inf,
) -> Evaluation:
    """Solve for ``unknowns``, which are positions in ``State.vector``.

    Equation (6) is used only if the signal is unknown. It is set aside when it would
    push ``theta`` below 0 or above ``max_theta``; ``theta`` then stays at that end.
    """
    rows = [0, 1, 2] + [3 + offset for offset in setting.nuisance]
    others = [index for index in unknowns if index != SIGNAL]
    ceiling = log1p(max_theta**2)

    def attempt(x: Floats, grid: Grid | None) -> Evaluation | None:
        state = State.from_vector(x)
        try:
            found = evaluate(setting, grid or make_grid(setting, state), state, mean_square)
        except (OutOfRangeError, OverflowError, np.linalg.LinAlgError):
            return None
        # The log of a negative moment shows as an imaginary part, so as a huge slope.
        usable = np.isfinite(found.residuals).all() and np.abs(found.jacobian).max() < 1e20
        return found if usable else None

    x = start.vector()
    with np.errstate(all="ignore"):
        current = attempt(x, None)
        travelled = 0.0
        for _ in range(_MAX_STEPS):
            if current is None:
                break
            try:
                inverse = np.linalg.inv(current.jacobian[rows][:, others])
            except np.linalg.LinAlgError:
                break
            room = (-x[SIGNAL], ceiling - x[SIGNAL]) if SIGNAL in unknowns else (0.0, 0.0)
            scale = np.ones(8)
            scale[[PHI0, PHI]] += 0.5 * np.abs(x[[PHI0, PHI]])
            step = _newton_step(current, current.residuals, inverse, rows, others, room)
            size = np.abs(step / scale).max()
            if size < _TOLERANCE and np.abs(current.residuals[rows]).max() < 1e-6:
                return current

            # A step is kept if the next one, under the same Jacobian, is shorter. Unlike
            # a test on the residuals, this does not depend on how they are scaled.
            length, trial = min(1.0, 1.0 / size), None
            while trial is None and length * max(size, 1.0) > 1e-3:
                move = length * step
                regrid = travelled + length * size > _FREEZE
                target = x + move
                target[SIGNAL] = min(max(target[SIGNAL], 0.0), ceiling)
                trial = attempt(target, None if regrid else current.grid)
                if trial is not None:
                    left = (room[0] - move[SIGNAL], room[1] - move[SIGNAL])
                    again = _newton_step(current, trial.residuals, inverse, rows, others, left)
                    if np.linalg.norm(again / scale) > max(np.linalg.norm(step / scale), 1e-7):
                        trial = None
                length /= 2
            if trial is None:
                break
            travelled = 0.0 if regrid else travelled + 2 * length * size
            current, x = trial, target
    raise NoSolutionError


def _newton_step(
    at: Evaluation,
    residuals: Floats,
    inverse: Floats,
    rows: list[int],
    others: list[int],
    room: tuple[float, float],
) -> Floats:
    """Eliminate the other unknowns, move the signal within ``room``, and substitute."""
    fixed = -inverse @ residuals[rows]
    response = -inverse @ at.jacobian[rows, SIGNAL]
    excess = residuals[5] + at.jacobian[5, others] @ fixed
    slope = at.jacobian[5, SIGNAL] + at.jacobian[5, others] @ response
    step = np.zeros(8)
    # The mean square rises with the signal, however flat or falling it looks from here.
    step[SIGNAL] = min(max(-excess / max(slope, 1e-8), room[0], -2.0), room[1], 2.0)
    step[others] = fixed + response * step[SIGNAL]
    return step
