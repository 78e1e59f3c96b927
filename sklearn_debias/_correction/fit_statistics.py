"""What the rows of a fit show with no model: equations (1), (2) and (6)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._constants import FEW_COLUMNS, SLIGHT_PENALTY
from .._likelihood.influence import Influence
from .._likelihood.likelihoods import Likelihood, compares_within_sets, recurrent_share
from .._likelihood.maximum import Objective, RawFit
from .._likelihood.multinomial import ClassFit
from .._linalg import excess, inverse_root, invert, leverage, solve_linear, solve_tau, weighted_gram
from .._typing import Floats, Indices, Mask

#: Errors along the signal are relative to it, so ``s**2`` is at least this times ``v**2``.
LEAST_SIGNAL = 1e-6


def measure_fit(raw: RawFit, focus_indices: Indices) -> FitStatistics:
    """Observe a fit whose focus columns have these places among the kept ones."""
    objective, point = raw.objective, raw.point
    design, sample, n = objective.design, objective.outcome.sample, objective.outcome.size
    row_counts = design.row_counts
    focus = design.columns(focus_indices)
    rank = design.rank - len(focus_indices)
    delta: Floats = np.zeros(0)
    eta, psi = point.eta, sample.person_totals(point.rows.score - objective.alpha * point.eta)
    effects = None
    if len(focus_indices):
        delta, eta = split_focus(eta, focus, row_counts)
        effects = None if raw.sandwich is None or sample.is_simple else raw.sandwich.row_effects
    if not rank or design.is_saturated:
        eta = np.zeros_like(eta)
        return FitStatistics(
            focus=focus, delta=delta, eta=eta, psi=psi, leverage=eta, effects=effects
        )

    # What the focus columns and the intercept use up of a row is not there for the bulk.
    # A set of m rows has m - 1 dimensions, among which its information is shared.
    freedom = within_set_df(objective.likelihood)
    weight = sample.person_totals(raw.point.rows.own_weight / freedom + objective.alpha) + 1e-12
    taken = np.concatenate([np.ones((len(eta), int(objective.likelihood.intercept))), focus], 1)
    room = row_counts * np.maximum(freedom - leverage(taken, weight, row_counts), 0.0)
    tau, one_minus_leverage = solve_tau(weight, room, rank)
    zeta = rank / room.sum()
    stability = float(room @ (one_minus_leverage * (1 - one_minus_leverage)) / (rank * (1 - zeta)))

    # The scores can be too small to show the noise, as when focus columns fit every row. Without
    # a penalty it is at least the textbook's. That bound all but fades under a penalty.
    shown = tau * float(row_counts @ psi**2) / rank
    penalised = tau * objective.alpha * float(room @ one_minus_leverage) / rank
    least = max(_textbook_floor(penalised), 1e-4 * (1 - penalised), 1e-100)
    dispersion = _dispersion(raw, shown, least)
    hidden_dispersion = max(dispersion - shown, 0.0)
    noise = tau * dispersion
    dimensions = (
        row_counts @ freedom if compares_within_sets(objective.likelihood) else n - design.groups
    )
    total = float(row_counts @ (eta - tau * psi) ** 2 / (dimensions - len(focus_indices)))
    signal, square = max(total - noise, LEAST_SIGNAL * noise), float(row_counts @ eta**2)
    return FitStatistics(
        focus=focus,
        delta=delta,
        eta=eta,
        psi=psi,
        leverage=1 - one_minus_leverage,
        effects=effects,
        rank=rank,
        tau=tau,
        noise=noise,
        hidden_dispersion=hidden_dispersion,
        signal=signal,
        signal_deficit=max(signal - (total - noise + tau * hidden_dispersion), 0.0),
        growth_variance=growth_variance(noise, zeta, square),
        degrees=residual_degrees(1 - one_minus_leverage, room),
        free=float(room @ weight / (sample.omega @ (point.rows.weight + objective.alpha + 1e-12))),
        pivot=_pivot(objective, eta),
        is_count=recurrent_share(objective.likelihood) == 1,
        stability=stability,
    )


@dataclass(frozen=True)
class FitStatistics:
    """The fit, split into the part that the focus columns explain and the *bulk*."""

    focus: Floats  # (n, q): the centred focus columns
    delta: Floats  # their share of the fitted eta, by least squares
    eta: Floats  # the rest of it
    psi: Floats  # like the leverage, it is that of each row's person
    leverage: Floats  # in the bulk
    effects: Floats | None = None  # each row's design effect over the mean, if they can differ
    #: The positions in ``focus`` of the columns whose penalty is spread evenly over the rows.
    continuous: tuple[int, ...] = ()
    #: The share of the pairs of focus columns that belong to different terms.
    crossed: float = 1.0
    rank: int = 0  # of the bulk
    tau: float = 0.0
    noise: float = 0.0  # v**2
    hidden_dispersion: float = 0.0  # the part of v**2 / tau that the scores are too small to show
    signal: float = 0.0  # s**2 = (k * theta)**2
    #: By how much equation (6) asks for less signal, with the noise that is shown.
    signal_deficit: float = 0.0
    #: The variance of the bulk's relative growth, were it like any direction.
    growth_variance: float = 0.0
    degrees: float = np.inf  # of freedom, as from ``residual_degrees``
    free: float = 1.0  # the share of the weights that fitting all but the bulk leaves
    pivot: float = 0.0  # the mean of eta over any exposure, about which it is shrunk
    is_count: bool = False  # whether a person may have any number of events
    stability: float = 1.0  # 1 if the outcomes give all rows equal leverage, 0 at the boundary

    @property
    def left_out(self) -> Floats:
        """Return each row's bulk predictor, as a fit without that row would give it."""
        return self.eta - self.tau * self.psi

    @property
    def has_signal(self) -> bool:
        return self.signal > LEAST_SIGNAL * self.noise

    @property
    def reliability(self) -> float:
        return self.signal / (self.signal + self.noise) if self.rank else 0.0

    @property
    def dispersion(self) -> float:
        """Return ``v**2 / tau``, by which the information understates the noise."""
        return self.noise / self.tau if self.rank else 1.0


def split_focus(eta: Floats, focus: Floats, row_counts: Floats) -> tuple[Floats, Floats]:
    """Return the regression of predictors on the centred ``focus`` columns, and the bulk.

    The rows are on the last axis of ``eta``, which may hold several predictors.
    """
    delta = solve_linear(weighted_gram(focus, row_counts), ((row_counts * eta) @ focus).T).T
    return delta, eta - delta @ focus.T


def growth_variance(noise: float, zeta: float, square: float) -> float:
    """Return the variance of the bulk's relative growth, given its sum of squares."""
    return noise * (1 - zeta) / (zeta * square) if square > 1e-12 * noise else 0.0


def within_set_df(likelihood: Likelihood) -> Floats:
    """Return the share of each row that its matched set's level leaves free, shape (n,)."""
    outcome = likelihood.outcome
    if not compares_within_sets(likelihood):
        return np.ones(len(outcome.d))
    return (
        1
        - 1
        / np.maximum(np.bincount(outcome.stratum, outcome.sample.people), 1.001)[outcome.stratum]
    )


def _textbook_floor(penalised_share: float) -> float:
    """Return the floor on ``v**2 / tau``: 1, fading as a ridge takes this share of the rank."""
    return 1 - penalised_share / SLIGHT_PENALTY


def _dispersion(raw: RawFit, shown: float, least: float) -> float:
    """Return ``v**2 / tau``, given what the scores show of it and its floor."""
    objective = raw.objective
    if objective.likelihood.is_count and not objective.alpha:
        if objective.outcome.sample.robust:  # then the counts may vary less than Poisson's too
            return max(shown, 1e-4)
        if raw.sandwich is None and objective.design.rank <= FEW_COLUMNS:
            return 1.0  # since this small study showed no sign of overdispersion
    return max(shown, least)


def residual_degrees(leverages: Floats, room: Floats) -> float:
    """Return the degrees of freedom of the scale of a null column's z statistic.

    A column's information is its sum of squares in the weights that the other columns leave. For a
    Gaussian column that is a weighted sum of chi-squares, and these are its degrees of freedom by
    Satterthwaite's rule. Least squares has ``n - p - 1``. ``room`` is what the intercept and the
    focus columns leave of each row. See "Student's t" in ``doc/intervals.rst``.
    """
    rank = room @ leverages
    degrees = rank * (room @ (leverages * (1 - leverages))) / (room @ leverages**2)
    return max(float(degrees), 1.0)


def _pivot(objective: Objective, eta: Floats) -> float:
    outcome = objective.outcome
    if not (np.ndim(outcome.offset) and objective.likelihood.intercept):
        return 0.0
    return float(np.average(eta, weights=outcome.omega * np.exp(outcome.offset)))


def leave_one_out(fit: RawFit) -> tuple[Floats, Mask]:
    """Return each row's ``eta`` as one Newton step without that row, or its cluster, gives it.

    The mask is false for rows of leverage 1. Each is alone in some direction of the
    design, so the other rows cannot predict it.
    """
    objective, point, design = fit.objective, fit.point, fit.objective.design
    sample = objective.outcome.sample
    if not (sample.is_simple and sample.person is None):
        eta = Influence(objective, point, fit.curvature).left_out()
    else:
        one_minus_leverage = np.maximum(1 - fit.predictor_variance * own_weight(fit), 1e-12)
        eta = (
            point.eta
            - fit.predictor_variance
            * (point.rows.score - objective.alpha * point.eta)
            / one_minus_leverage
        )
    share = design.leverage + min(design.groups, 1) / objective.outcome.size
    return eta, share * design.row_counts / sample.repeats < 1 - 1e-8


def own_weight(raw: RawFit) -> Floats:
    """Return the diagonal of the penalised information in ``eta``."""
    return raw.point.rows.own_weight + raw.objective.alpha


# --- The same for several classes: the matrices T, V and S


#: Under a ridge the scores can vanish. This share of the textbook's noise keeps it invertible.
_LEAST_NOISE = 1e-4


def measure_classes(fit: ClassFit, focus_indices: Indices) -> ClassStatistics:
    """Observe a fit whose focus columns have these places among the kept ones. Some must not."""
    objective, point, design = fit.objective, fit.point, fit.objective.design
    row_counts = design.row_counts
    focus = design.columns(focus_indices)
    rank = design.rank - len(focus_indices)
    delta, eta = split_focus(point.eta, focus, row_counts)
    psi = point.score - objective.ridge @ point.eta
    eye = np.eye(len(eta))

    weights = point.weights + objective.ridge + 1e-12 * eye
    taken = np.hstack([objective.likelihood.columns.T, focus])
    room = row_counts * np.maximum(1 - leverage(taken, np.trace(weights, 0, 1, 2), row_counts), 0.0)
    zeta = rank / room.sum()
    tau, kept = _solve_tau(weights, room, rank)
    pull = tau @ psi

    # Where there is no ridge, the noise is at least the textbook's.
    textbook = np.zeros_like(tau) if objective.alpha else tau
    least = _LEAST_NOISE * tau + (1 - _LEAST_NOISE) * textbook
    shown = weighted_gram(pull.T, row_counts) / rank
    noise = least + excess(shown, least)

    leverage_spread = np.tensordot(room, kept - kept @ kept, 1)
    spreads = np.linalg.eigvals(leverage_spread).real

    total = weighted_gram((eta - pull).T, row_counts) / (row_counts.sum() - taken.shape[1])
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
            growth_variance=growth_variance(own_noise, zeta, float(row_counts @ own_eta**2)),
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


def _principal_axes(total: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Combine the predictors so that both covariances are diagonal.

    Return the combinations as rows of unit length, and the directions that are dual to them.
    """
    whitening = inverse_root(noise)
    rotation = np.linalg.eigh(whitening @ total @ whitening.T)[1]
    measures = rotation.T @ whitening
    measures /= np.linalg.norm(measures, axis=1, keepdims=True)
    return measures, np.linalg.pinv(measures).T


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
