"""Nodes for the expectations in the RS equations.

Let ``S`` be the leave-one-out predictor ``k * theta * Z0 + v * Q``, standardised, and
``T`` the standard normal that is orthogonal to it. The fit depends on ``(y, d, S)``
alone, so the prox is needed only on such *cells*. ``T`` enters through the true model's
likelihood, and is integrated out within each cell. Both axes use the trapezoid rule,
which converges geometrically here; its step follows from the integrand's bandwidth.
"""

from dataclasses import dataclass
from math import ceil, hypot, pi, sqrt

import numpy as np

from .._typing import Floats
from .state import Setting, State

_DECAY = 20.0  # errors are of order exp(-_DECAY)
_REACH = 6.5  # standard deviations
_MAX_POINTS = 4_000_000


class OutOfRangeError(ArithmeticError):
    """The state is too extreme to integrate accurately."""


@dataclass(frozen=True)
class Grid:
    """Cells with their weights, and the rule for ``T``. No weight holds a likelihood."""

    y: Floats
    d: Floats
    s: Floats
    weight: Floats
    t: Floats
    t_weight: Floats


def make_grid(setting: Setting, state: State) -> Grid:
    """Place nodes that are accurate at ``state`` and near it."""
    family = setting.family
    true, signal = setting.theta, state.k * setting.theta
    spread = hypot(signal, state.v)
    along = true * signal / spread  # the true z has these slopes in S and T
    in_t = true * state.v / spread
    y, d, weight = setting.outcome_nodes()

    true_band = 2 * _DECAY / (family.strip + sqrt(family.strip**2 + 2 * _DECAY * in_t**2))
    step = _step(max(along * true_band, spread * _DECAY / pi))
    t_step = _step(in_t * _DECAY / family.strip)

    if len(y) * (2 * _REACH) ** 2 / (step * t_step) > _MAX_POINTS:
        raise OutOfRangeError
    s = step * np.arange(-int(_REACH / step), int(_REACH / step) + 1)
    row, s = np.repeat(np.arange(len(y)), len(s)), np.tile(s, len(y))
    half = ceil(_REACH / t_step - 0.5)
    t = t_step * np.arange(-half, half + 1)
    return Grid(y[row], d[row], s, weight[row] * step * _normal(s), t, t_step * _normal(t))


def _normal(x: Floats) -> Floats:
    return np.exp(-0.5 * x * x) / sqrt(2 * pi)


def _step(bandwidth: float) -> float:
    return 2 * pi / sqrt(2 * _DECAY + bandwidth**2)
