"""Sampling fluctuations, of order ``1 / sqrt(n)``, about the RS solution.

In a finite sample the RS equations hold with averages over rows in place of their
expectations. The corrected estimates' errors are therefore the inverse Jacobian times
the errors of those averages: a sandwich formula. The rows' leave-one-out noises are not
quite independent, which adds one rank-one term. The manual's theory page derives both.
"""

from dataclasses import dataclass
from math import hypot

import numpy as np

from .._typing import Floats
from .solution import Solution
from .state import PHI, PHI0, SIGNAL, TAU, K, V


@dataclass(frozen=True)
class Fluctuations:
    """``n`` times two covariances of the signal's log scale, ``phi`` and ``log(rho)``.

    Parameters that the model lacks are left out.
    """

    corrected: Floats  # of the corrected estimates
    nominal: Floats  # of the raw ones, as the inverse information would have it


def fluctuations(solution: Solution) -> Fluctuations:
    setting, at = solution.setting, solution.reference
    state, offsets = at.state, np.array(setting.nuisance, dtype=np.intp)
    reported = [0, *range(3, 3 + len(offsets))]
    # A rise in the solved k is a fall in the corrected coefficients.
    sign = np.array([-1.0, 1.0, 1.0])[: len(reported)]
    corrected = _sandwich(solution)[reported][:, reported] * np.outer(sign, sign)

    # The inverse information is the fit's response to a nudge in each of its scores.
    step = state.tau / (1 + state.tau * setting.alpha)
    nudge = np.array([state.tau / (state.k * state.theta) ** 2, step, step]) / setting.zeta
    forward = np.linalg.inv(
        at.jacobian[[0, 1, 2, *(3 + offsets)]][:, [K, V, TAU, *(PHI + offsets)]]
    )
    nominal = -forward[reported, 2:] * nudge[[0, *(1 + offsets)]]
    if setting.intercept:  # centred columns cannot stand in for the intercept
        nominal[1, 1] -= step
    return Fluctuations(corrected, (nominal + nominal.T) / 2)


def signal_variance(solution: Solution) -> float:
    """Return ``n`` times the variance of the solved ``log(1 + theta**2)``."""
    return float(_sandwich(solution)[-1, -1])


def _sandwich(solution: Solution) -> Floats:
    """Return ``n`` times the covariance of the errors in the solved coordinates."""
    offsets = np.array(solution.setting.nuisance, dtype=np.intp)
    rows = [0, 1, 2, *(3 + offsets), 5]
    jacobian = solution.reference.jacobian[rows][:, [K, V, TAU, *(PHI0 + offsets), SIGNAL]]
    response = np.linalg.inv(jacobian)
    return response @ _residual_covariance(solution)[rows][:, rows] @ response.T


def _residual_covariance(solution: Solution) -> Floats:
    """Return ``n`` times the covariance of the six residuals in a sample of ``n``."""
    setting, at = solution.setting, solution.reference
    k, v, tau, theta, _, rho0, _, rho = at.state
    zeta, shrink = setting.zeta, 1 + tau * setting.alpha
    step, signal = tau / shrink, k * theta
    true, fitted = at.state.slopes(setting)
    spread = hypot(fitted, v)

    # Given the cell, each term below is linear in T. Two nodes that match the first two
    # moments of T, known by Stein's lemma, then give all covariances exactly. Only a
    # drift and a penalty together add a small square term.
    mass, across = at.mass[0], true * v / spread
    known = np.maximum(mass, 1e-300)
    t_mean = across * at.mass[1] / known
    t_spread = np.sqrt(np.maximum(1 + across**2 * at.mass[2] / known - t_mean**2, 0.0))
    t = t_mean + np.array([[-1.0], [1.0]]) * t_spread
    z0 = (fitted * at.grid.s + v * t) / spread
    q = (v * at.grid.s - fitted * t) / spread

    left_out, y = signal * z0 + v * q, at.grid.y + setting.drift * theta * z0 / rho0
    xi = left_out / shrink + step * at.score
    move = xi - left_out  # tau * psi
    leverage = 1 - (1 - at.leverage) / shrink
    noise_score, signal_score = (xi - signal * z0) * move, signal * z0 * move
    terms = np.empty((9, *t.shape))
    terms[0] = (noise_score / v**2 + leverage) / zeta
    terms[1] = leverage / zeta
    terms[2] = (signal_score / signal**2 + leverage) / zeta
    terms[3] = step * at.score / zeta
    terms[4] = step * (at.grid.d + rho * y * at.score) / zeta
    terms[5] = xi * xi - 2 * signal_score - noise_score + v**2 * leverage
    terms[5] /= signal**2 + (1 - zeta) * v**2
    terms[6] = q * move / v + leverage  # the divergence that ties the rows together
    terms[5] += setting.score_power * terms[6] / zeta
    terms[7], terms[8] = z0, q
    flat, weight = terms.reshape(9, -1), np.tile(mass, 2) / (2 * mass.sum())
    flat -= (flat @ weight)[:, None]
    covariance = (flat * weight) @ flat.T

    tie = covariance[:6, 6]
    result = covariance[:6, :6] + np.outer(tie, tie) / (leverage * (1 - leverage) @ mass)
    if setting.intercept:  # centring holds the sample means of Z0 and Q at zero
        result -= covariance[:6, 7:] @ np.linalg.solve(covariance[7:, 7:], covariance[7:, :6])
    return result
