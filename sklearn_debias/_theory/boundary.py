"""The phase transition past which no maximum exists, as Candès and Sur (2020) find it."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from .._families import CanonicalFamily
from .._typing import Floats


def boundary(family: CanonicalFamily, theta: float, intercept: float) -> float:
    """Minimise ``E[(Q - s * (a + b * Z0))_+ ** 2]`` over ``a`` and ``b``.

    A row counts with each sign ``s`` on whose side it bounds its ``z``.
    """
    z0 = np.linspace(-10.0, 10.0, int(min(100 * (1 + theta), 1e6)))
    density = np.exp(-0.5 * z0**2) / np.sqrt(2 * np.pi) * (z0[1] - z0[0])
    sign = np.array([[-1.0], [1.0]])
    mass = (density * np.array(family.bounds(intercept + theta * z0))).ravel()
    # The best slope grows with theta; this scaling keeps the problem well conditioned.
    columns = np.array([np.broadcast_to(sign, (2, len(z0))), sign * z0]).reshape(2, -1)
    columns *= 1 + theta / 3

    def log_risk(weights: Floats) -> tuple[float, Floats]:
        margin = -(weights @ columns)
        tail, peak = ndtr(margin), np.exp(-0.5 * margin**2) / np.sqrt(2 * np.pi)
        risk = mass @ ((margin**2 + 1) * tail + margin * peak)
        return np.log(risk), -2 * columns @ (mass * (margin * tail + peak)) / risk

    return float(np.exp(minimize(log_risk, np.zeros(2), jac=True, tol=1e-9).fun))
