"""A study that is known only by its concordance and its share of events.

Its linear predictor is Gaussian. Any times are followed up to one common end, at log time 0.
"""

from dataclasses import replace
from math import ceil, hypot

import numpy as np
from scipy.optimize import brentq, minimize

from .._families import Family
from .._typing import Floats
from .forward import solve_forward
from .forward_root import NoSolutionError
from .quadrature import make_grid
from .state import Setting, State

_Z = np.linspace(-7, 7, 1401)
_MASS = np.exp(-(_Z**2) / 2) / np.exp(-(_Z**2) / 2).sum()
_PANEL, (_NODES, _WEIGHTS) = 3.0, np.polynomial.legendre.leggauss(8)


class CensoredSetting(Setting):
    """The fixed facts of a problem with times that are censored at log time 0."""

    size = 5

    def information(self) -> float:
        return event_share(self) / 2

    def outcome_nodes(self) -> tuple[Floats, Floats, Floats]:
        panels = ceil((max(self.phi0 + 5 * self.theta, 0) + 15) / _PANEL)
        y = -_PANEL * np.add.outer(np.arange(panels), (1 + _NODES) / 2).ravel()
        weights = np.tile(_PANEL * _WEIGHTS / 2, panels)
        return np.append(0.0, y), np.append(0.0, np.ones(len(y))), np.append(1.0, weights)


def event_share(setting: Setting) -> float:
    """Return the expected share of rows with an event."""
    return float(_MASS @ setting.family.risk(setting.phi0 + setting.theta * _Z)[0])


def true_concordance(setting: Setting) -> float:
    """Return Harrell's C of the true predictor, which for two classes is the area under its ROC."""
    y, d, weight = setting.outcome_nodes()
    z = setting.phi0 + np.add.outer(y[d == 1], setting.theta * _Z)
    failing, staying = (
        _MASS * np.exp(setting.family.derivatives(z, np.array(each))[0]) for each in (1.0, 0.0)
    )
    right = (failing * (staying.cumsum(axis=1) - staying / 2)).sum(axis=1)
    pairs = failing.sum(axis=1) * staying.sum(axis=1)
    return float(weight[d == 1] @ right / (weight[d == 1] @ pairs))


def study_with(kind: type[Setting], family: Family, concordance: float, share: float) -> Setting:
    """Find the signal and the intercept that give this concordance and this share of events."""

    def at(theta: float) -> Setting:
        trial, reach = kind(family, 0.0, theta), 20 + 5 * theta
        phi = brentq(lambda phi: event_share(replace(trial, phi0=phi)) - share, -reach, reach)
        return replace(trial, phi0=phi)

    high = 1.0
    while true_concordance(at(high)) < concordance:
        high *= 2
    return at(brentq(lambda theta: true_concordance(at(theta)) - concordance, 0.0, high, xtol=1e-9))


def calibration_slope(setting: Setting, state: State) -> float:
    """Refit the model to a new row's fitted predictor, which is ``k * theta * Z0 + v * Q``."""
    grid, family = make_grid(setting, state), setting.family
    spread = hypot(state.k * setting.theta, state.v)
    along, across = setting.theta * np.array([state.k * setting.theta, state.v]) / spread
    true_z = setting.phi0 + grid.y + along * grid.s + across * grid.t[:, None]
    mass = grid.weight * (grid.t_weight @ np.exp(family.derivatives(true_z, grid.d)[0]))
    columns = np.array([np.ones_like(grid.s), grid.s, grid.y])[: setting.size - 2]
    mass, events = mass / (mass @ grid.d), np.arange(len(columns)) == 2

    def loss(params: Floats) -> tuple[float, Floats]:
        value, score, _ = family.derivatives(params @ columns, grid.d)
        shape = params[events].prod()  # each event's density has this factor
        return -(mass @ value + np.log(shape)), -(columns @ (mass * score) + events / shape)

    start = np.array([setting.phi0, along, 1.0])[: len(columns)]
    bounds = [(1e-3 if is_shape else None, None) for is_shape in events]
    options = {"ftol": 1e-15, "gtol": 1e-11}
    found = minimize(loss, start, jac=True, bounds=bounds, options=options).x
    return float(found[1] / spread)


def expected_slope(setting: Setting, zeta: float) -> float:
    """Return the calibration slope at this many columns per row, or 0 if no fit exists."""
    setting = replace(setting, zeta=zeta)
    try:
        return calibration_slope(setting, solve_forward(setting))
    except NoSolutionError:
        return 0.0
