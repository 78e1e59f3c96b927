"""The RS equations of Poisson regression, from the truth to what maximum likelihood gives."""

import numpy as np
from scipy.optimize import root
from scipy.special import gammaln, softmax

from .._typing import Floats
from .forward_root import NoSolutionError
from .state import Setting, State

_COUNT_NODES, _MAX_FAILURES = 64, 8


def solve_counts(setting: Setting) -> State:
    """Follow the root up from a small ``zeta``. Equation (3) takes Stein and Chen's form."""
    theta, family = setting.theta, setting.family
    signal = theta * (normal := np.arange(-6.5, 6.5 + theta, 0.5 / (1 + theta / 2)))[:, None, None]
    mean = np.exp(np.minimum(setting.phi0 + signal, 30.0))
    # A wide Poisson law is smooth enough for every few of its counts to stand for all.
    first, stride = np.floor(np.maximum(mean - 7 * mean**0.5, 0)), np.maximum(mean**0.5 // 2, 1)
    d: Floats = first + stride * np.arange(_COUNT_NODES, dtype=np.float64)[:, None]
    noise, weight = np.polynomial.hermite_e.hermegauss(16)
    mass = softmax(d * np.log(mean) - gammaln(d + 1), axis=1) * weight / weight.sum()
    mass *= softmax(-(normal**2) / 2)[:, None, None]

    def residuals(x: Floats, zeta: float) -> list[float]:
        (k, v, tau), left_out = np.exp(x[:3]), x[3] + np.exp(x[0]) * signal + np.exp(x[1]) * noise
        z = family.prox(left_out, d, tau)
        moved, pull = z - family.prox(left_out, d - 1, tau), z - left_out
        sums = [pull**2 / v**2, 1 - 1 / (1 + tau * np.exp(z)), d * moved / k]
        return [*(np.log(np.sum(mass * each) / zeta) for each in sums), np.sum(mass * pull) / zeta]

    tau = setting.zeta / np.sum(mass * mean)
    x = np.array([0.0, np.log(tau) / 2, np.log(tau), setting.phi0])
    reached = 0.0
    step = 1.0
    failures = 0
    while reached < 1.0:
        share = min(reached + step, 1.0)
        guess = x + np.log(share / (reached or 1.0)) * np.array([0.0, 0.5, 1.0, 0.0])
        with np.errstate(all="ignore"):
            solution = root(
                residuals, guess, (share * setting.zeta,), options={"maxfev": 60, "eps": 1e-10}
            )
        if np.abs(solution.fun).max() < 1e-5:
            x, reached, step = solution.x, share, 2 * step
        elif (failures := failures + 1) == _MAX_FAILURES:
            raise NoSolutionError
        else:
            step = (share - reached) / 3
    k, v, tau = np.exp(x[:3]).tolist()
    return State(k, v, tau, float(x[3]), 1.0)
