"""What the rows of a multinomial fit show with no model: the matrices T, V and S."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._likelihood.multinomial.class_solver import ClassFit
from ..._linalg import excess, inverse_root, invert, leverage, solve_linear, weighted_gram
from ..._typing import Floats, Indices
from ..fit_statistics import (
    LEAST_SIGNAL,
    FitStatistics,
    growth_variance,
    residual_degrees,
    split_focus,
)

#: Under a ridge the scores can vanish. This share of the textbook's noise keeps it invertible.
_LEAST_NOISE = 1e-4


@dataclass(frozen=True)
class Axis:
    """A contrast of the classes whose noise and signal are uncorrelated with the others'."""

    measure: Floats  # (m,): its weights on the predictors
    direction: Floats  # (m,): how the predictors move as it alone grows by 1
    statistics: FitStatistics  # as if it were the only predictor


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
    hidden_dispersion: Floats  # the part of noise over tau that the scores are too small to show
    axes: tuple[Axis, ...]  # which hold the signal
    stability: float  # in the direction that has the least

    @cached_property
    def left_out(self) -> Floats:
        return self.eta - self.tau @ self.psi

    @cached_property
    def signal(self) -> Floats:
        parts = [a.statistics.signal * np.outer(a.direction, a.direction) for a in self.axes]
        return np.sum(parts, axis=0)

    @cached_property
    def reliability(self) -> Floats:
        """Return the regression of the signal on the leave-one-out predictors."""
        parts = [a.statistics.reliability * np.outer(a.direction, a.measure) for a in self.axes]
        return np.sum(parts, axis=0)

    @property
    def dispersion(self) -> float:
        """Return the mean of ``v**2 / tau`` over the axes."""
        return float(np.mean([axis.statistics.dispersion for axis in self.axes]))


def measure_classes(fit: ClassFit, focus_indices: Indices) -> ClassStatistics:
    """Observe a fit whose focus columns have these places among the kept ones. Some must not."""
    objective, point, design = fit.objective, fit.point, fit.objective.design
    members = design.members
    focus = design.columns(focus_indices)
    rank = design.rank - len(focus_indices)
    delta, eta = split_focus(point.eta, focus, members)
    psi = point.score - objective.ridge @ point.eta
    eye = np.eye(len(eta))

    weights = point.weights + objective.ridge + 1e-12 * eye
    taken = np.hstack([objective.likelihood.columns.T, focus])
    room = members * np.maximum(1 - leverage(taken, np.trace(weights, 0, 1, 2), members), 0.0)
    zeta = rank / room.sum()
    tau, kept = _solve_tau(weights, room, rank)
    pull = tau @ psi

    # Where there is no ridge, the noise is at least the textbook's.
    textbook = np.zeros_like(tau) if objective.alpha else tau
    least = _LEAST_NOISE * tau + (1 - _LEAST_NOISE) * textbook
    shown = weighted_gram(pull.T, members) / rank
    noise = least + excess(shown, least)

    leverage_spread = np.tensordot(room, kept - kept @ kept, 1)
    spreads = np.linalg.eigvals(leverage_spread).real

    total = weighted_gram((eta - pull).T, members) / (members.sum() - taken.shape[1])
    axes = []
    for measure, direction in zip(*_principal_axes(total, noise), strict=True):
        own_eta = measure @ eta
        own_tau = float(measure @ tau @ measure)
        own_noise = float(measure @ noise @ measure)
        own_leverage = 1 - measure @ kept @ direction
        along_axis = FitStatistics(
            focus=focus,
            delta=measure @ delta,
            eta=own_eta,
            psi=measure @ pull / own_tau,
            leverage=own_leverage,
            rank=rank,
            tau=own_tau,
            noise=own_noise,
            signal=max(float(measure @ total @ measure) - own_noise, LEAST_SIGNAL * own_noise),
            growth_variance=growth_variance(own_noise, zeta, float(members @ own_eta**2)),
            degrees=residual_degrees(own_leverage, room),
        )
        axes.append(Axis(measure, direction, along_axis))
    return ClassStatistics(
        focus=focus,
        delta=delta,
        eta=eta,
        psi=psi,
        rank=rank,
        tau=tau,
        noise=noise,
        hidden_dispersion=(noise - shown) @ invert(tau),
        axes=tuple(axes),
        stability=float(spreads.min() / (rank * (1 - zeta))),
    )


def _principal_axes(total: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Combine the predictors so that both covariances are diagonal.

    Return the combinations as rows of unit length, and the directions that are dual to them.
    """
    whitening = inverse_root(noise)
    rotation = np.linalg.eigh(whitening @ total @ whitening.T)[1]
    measures = rotation.T @ whitening
    measures /= np.linalg.norm(measures, axis=1, keepdims=True)
    return measures, np.linalg.pinv(measures).T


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
