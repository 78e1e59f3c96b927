"""What the rows of a multinomial fit show with no model: the matrices T, V and S."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._likelihood.multinomial.class_solver import ClassFit
from ..._linalg import excess, invert, leverage, solve_linear, weighted_gram
from ..._typing import Floats, Indices


@dataclass(frozen=True)
class ClassStatistics:
    """As ``FitStatistics``. Each row's m predictors are on axis 0, and each matrix is (m, m)."""

    focus: Floats  # (n, q): the centred focus columns
    delta: Floats  # (m, q): their share of the fitted eta, by least squares
    eta: Floats  # the rest of it
    psi: Floats
    rank: int  # of the bulk
    tau: Floats
    noise: Floats
    signal: Floats
    stability: float  # in the direction that has the least

    @cached_property
    def left_out(self) -> Floats:
        return self.eta - self.tau @ self.psi

    @cached_property
    def reliability(self) -> Floats:
        return self.signal @ invert(self.signal + self.noise)

    @property
    def dispersion(self) -> float:
        return float(np.trace(self.noise @ invert(self.tau))) / len(self.tau)


def measure_classes(fit: ClassFit, focus_indices: Indices) -> ClassStatistics:
    """Observe a fit whose focus columns have these places among the kept ones. Some must not."""
    objective, point, design = fit.objective, fit.point, fit.objective.design
    members, focus, eye = design.members, design.columns(focus_indices), np.eye(len(point.eta))
    (delta, eta), psi = split_focus(fit, focus), point.score - 2 * objective.alpha * point.eta
    weights, rank = (
        point.weights + (2 * objective.alpha + 1e-12) * eye,
        design.rank - len(focus_indices),
    )
    taken = np.hstack([objective.likelihood.columns.T, focus])
    room = members * np.maximum(1 - leverage(taken, np.trace(weights, 0, 1, 2), members), 0.0)
    tau, kept = _solve_tau(weights, room, rank)
    shares = np.linalg.eigvals(np.tensordot(room, kept - kept @ kept, 1)).real
    noise = tau @ weighted_gram(psi.T, members) @ tau / rank
    # Without a penalty the noise is at least the textbook's.
    least = tau * (1e-4 if objective.alpha else 1.0)
    noise = least + excess(noise, least)
    total = weighted_gram((eta - tau @ psi).T, members) / (members.sum() - taken.shape[1])
    return ClassStatistics(
        focus=focus,
        delta=delta,
        eta=eta,
        psi=psi,
        rank=rank,
        tau=tau,
        noise=noise,
        signal=excess(total, noise) + 1e-9 * noise,
        stability=float(shares.min() / (rank * (1 - rank / room.sum()))),
    )


def split_focus(fit: ClassFit, focus: Floats) -> tuple[Floats, Floats]:
    """Return the regression of the fitted predictors on some centred columns, and the rest."""
    members, eta = fit.objective.design.members, fit.point.eta
    delta = solve_linear(weighted_gram(focus, members), ((members * eta) @ focus).T).T
    return delta, eta - delta @ focus.T


def _solve_tau(weights: Floats, room: Floats, rank: int) -> tuple[Floats, Floats]:
    """Find the ``tau`` at which the rows' leverages sum to the rank times the identity.

    Return it, and the identity less each row's leverage.
    """
    eye = np.eye(weights.shape[1])
    tau = rank * invert(np.tensordot(room, weights, 1))
    for _ in range(200):
        kept = np.linalg.inv(eye + tau @ weights)
        last, tau = tau, rank * invert(np.tensordot(room, weights @ kept, 1))
        if np.abs(solve_linear(last, tau) - eye).max() < 1e-7 or np.trace(tau) > 1e8:
            break
    return (tau + tau.T) / 2, kept
