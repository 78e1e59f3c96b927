"""Damped Newton iteration on the RS equations."""

from contextlib import suppress
from math import sqrt

import numpy as np

from .._typing import Floats
from .forward_equations import Evaluation, evaluate_forward
from .quadrature import Grid, OutOfRangeError, make_grid
from .state import PHI, Setting, State

_TOLERANCE, _MAX_RESIDUAL = 1e-8, 1e-6
#: Once steps are this short the nodes stay put, so that the last steps see a smooth map.
_FREEZE = 0.1
_MAX_STEPS = 25
_DAMPING = np.array([1.0, 0.4, 0.15, 0.05])


class NoSolutionError(ArithmeticError):
    """No state was found at which the residuals vanish."""


def find_forward_root(setting: Setting, start: State) -> State:
    def attempt(x: Floats, grid: Grid | None) -> Evaluation:
        state = State.from_vector(x)
        evaluation = evaluate_forward(setting, grid or make_grid(setting, state), state)
        # The log of a negative moment shows as an imaginary part, so as a huge slope.
        if not (
            np.isfinite(evaluation.residuals).all() and np.abs(evaluation.jacobian).max() < 1e20
        ):
            raise OutOfRangeError
        return evaluation

    x, travelled = start.vector(), 0.0
    with np.errstate(all="ignore"), suppress(ArithmeticError, np.linalg.LinAlgError):
        current = attempt(x, None)
        for _ in range(_MAX_STEPS):
            unit = np.eye(5, setting.size)
            unit[PHI, PHI] += 0.3 * abs(x[PHI])
            newton = -np.linalg.inv(current.jacobian @ unit[: setting.size])
            step = newton @ current.residuals
            size = sqrt(step @ step)
            if size < _TOLERANCE and np.abs(current.residuals).max() < _MAX_RESIDUAL:
                return current.state
            # A step is kept if the next one, under the same Jacobian, is shorter. Unlike
            # a test on the residuals, this does not depend on how they are scaled.
            for length in min(1.0, 1.0 / max(size, 1e-300)) * _DAMPING:
                target = x + length * unit @ step
                regrid = travelled + length * size > _FREEZE
                with suppress(ArithmeticError):
                    trial = attempt(target, None if regrid else current.grid)
                    if np.linalg.norm(newton @ trial.residuals) < max(size, 1e-7):
                        break
            else:
                break
            current, x, travelled = trial, target, 0.0 if regrid else travelled + length * size
    raise NoSolutionError
