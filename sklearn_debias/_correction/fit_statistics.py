"""What the rows of a fit show with no model: ``tau``, the noise ``v**2`` and the signal ``s**2``.

These are equations (2), (1) and (6), with means over the fit's own rows in place of expectations.
See "The equations over the rows" in ``doc/theory.rst``, whose first step this is.
"""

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
#: Under a ridge the scores can vanish. This share of the textbook's noise keeps ``v**2`` positive.
_LEAST_NOISE = 1e-4
#: Each row's weight gets this much more, so that equation (2) has a root even if most vanish.
_TRACE_OF_WEIGHT = 1e-12
#: A matched set of one person has no dimension. It is given this size, to keep a trace of one.
_LEAST_SET_SIZE = 1.001


def measure_fit(raw: RawFit, focus_indices: Indices) -> FitStatistics:
    """Split a fit into its focus and its bulk, and estimate the bulk's noise and signal.

    Let ``p`` be the rank of the bulk, ``w`` a row's penalised weight, and ``h`` its leverage in the
    intercept and the ``q`` focus columns. For independent rows, and before the floors::

        sum((1 - h) * tau * w / (1 + tau * w)) = p
        v**2 = tau**2 * sum(psi**2) / p
        s**2 = sum((eta - tau * psi)**2) / (n - intercepts - q) - v**2

    The manual's ``D`` is ``dispersion``, its ``D`` with a hat is ``shown_dispersion``, and its
    ``A`` is ``ridge_share``.
    """
    objective = raw.objective
    point = raw.point
    design = objective.design
    sample = objective.outcome.sample
    row_counts = design.row_counts
    focus = design.columns(focus_indices)
    rank = design.rank - len(focus_indices)
    psi = sample.person_totals(point.rows.score - objective.alpha * point.eta)

    delta: Floats = np.zeros(0)
    eta = point.eta
    design_effects = None
    if len(focus_indices):
        delta, eta = split_focus(eta, focus, row_counts)
        if raw.sandwich is not None and not sample.is_simple:
            design_effects = raw.sandwich.row_effects
    # A saturated fit leaves no residual from which to measure the noise, so it has no bulk either.
    if not rank or design.is_saturated:
        zeros = np.zeros_like(eta)
        return FitStatistics(
            focus=focus,
            delta=delta,
            eta=zeros,
            psi=psi,
            leverage=zeros,
            design_effects=design_effects,
        )

    # Equation (2). A set of m rows has m - 1 dimensions, among which its information is shared.
    set_df = within_set_df(objective.likelihood)
    weight = sample.person_totals(point.rows.own_weight / set_df + objective.alpha)
    weight = weight + _TRACE_OF_WEIGHT
    # What the intercept and the focus columns use up of a row is not there for the bulk.
    ones = np.ones((len(eta), int(objective.likelihood.intercept)))
    unshrunk_columns = np.concatenate([ones, focus], axis=1)
    unshrunk_leverage = leverage(unshrunk_columns, weight, row_counts)
    residual_df = row_counts * np.maximum(set_df - unshrunk_leverage, 0.0)
    tau, one_minus_leverage = solve_tau(weight, residual_df, rank)
    bulk_leverage = 1 - one_minus_leverage
    zeta = rank / residual_df.sum()

    # Equation (1). The scores can be too small to show the noise, as when focus columns fit every
    # row. Without a penalty it is at least the textbook's. That bound all but fades under one.
    shown_dispersion = tau * float(row_counts @ psi**2) / rank
    ridge_share = tau * objective.alpha * float(residual_df @ one_minus_leverage) / rank
    floor = max(_textbook_floor(ridge_share), _LEAST_NOISE * (1 - ridge_share), 1e-100)
    dispersion = _dispersion(raw, shown_dispersion, floor)
    hidden_dispersion = max(dispersion - shown_dispersion, 0.0)
    noise = tau * dispersion

    # Equation (6), in the form that the leave-one-out predictors give it.
    if compares_within_sets(objective.likelihood):
        dimensions = float(row_counts @ set_df)
    else:
        dimensions = objective.outcome.size - design.groups
    left_out = eta - tau * psi
    total_variance = float(row_counts @ left_out**2 / (dimensions - len(focus_indices)))
    signal = max(total_variance - noise, LEAST_SIGNAL * noise)
    # The signal if neither it nor the noise had a floor. It may be negative.
    unfloored_signal = total_variance - noise + tau * hidden_dispersion

    total_weight = sample.omega @ (point.rows.weight + objective.alpha + _TRACE_OF_WEIGHT)
    leverage_spread = residual_df @ (one_minus_leverage * bulk_leverage)
    return FitStatistics(
        focus=focus,
        delta=delta,
        eta=eta,
        psi=psi,
        leverage=bulk_leverage,
        design_effects=design_effects,
        rank=rank,
        tau=tau,
        noise=noise,
        hidden_dispersion=hidden_dispersion,
        signal=signal,
        signal_deficit=max(signal - unfloored_signal, 0.0),
        growth_variance=growth_variance(noise, zeta, float(row_counts @ eta**2)),
        degrees=residual_degrees(bulk_leverage, residual_df),
        residual_weight_share=float(residual_df @ weight / total_weight),
        pivot=_pivot(objective, eta),
        is_count=recurrent_share(objective.likelihood) == 1,
        stability=float(leverage_spread / (rank * (1 - zeta))),
    )


@dataclass(frozen=True)
class FitStatistics:
    """The fit, split into the part that the focus columns explain and the *bulk*.

    The defaults are those of a fit that has no bulk.
    """

    focus: Floats  # (n, q): the centred focus columns
    delta: Floats  # the fitted eta's coefficients on them, by least squares
    eta: Floats  # the rest of it, which is the bulk
    psi: Floats  # the penalised score. Like the leverage, it is that of each row's person.
    leverage: Floats  # in the bulk: tau * w / (1 + tau * w)
    design_effects: Floats | None = None  # each row's design effect over their mean, if they differ
    #: The positions in ``focus`` of the columns whose penalty is spread evenly over the rows.
    continuous: tuple[int, ...] = ()
    #: The share of the pairs of focus columns that belong to different terms.
    crossed: float = 1.0
    rank: int = 0  # of the bulk
    tau: float = 0.0
    noise: float = 0.0  # v**2
    hidden_dispersion: float = 0.0  # the part of v**2 / tau that the scores are too small to show
    signal: float = 0.0  # s**2 = (k * theta)**2
    #: By how much the floors on the signal and the noise have raised ``signal``.
    signal_deficit: float = 0.0
    #: The variance of the bulk's relative growth, were it like any other direction.
    growth_variance: float = 0.0
    degrees: float = np.inf  # of freedom, as from ``residual_degrees``
    #: ``f``, the share of the rows' weight that the intercept, the baseline and the focus leave.
    residual_weight_share: float = 1.0
    pivot: float = 0.0  # the mean of eta over any exposure, about which it is shrunk
    #: Whether a person may have any number of events, as with counts or many recurrent events.
    is_count: bool = False
    #: ``1 - var(leverage) / (zeta * (1 - zeta))``. It is 1 if all rows have equal leverage, and 0
    #: at the boundary of separation, where each leverage is 0 or 1.
    stability: float = 1.0

    @property
    def left_out(self) -> Floats:
        """Return each row's bulk predictor, as a fit without that row would give it."""
        return self.eta - self.tau * self.psi

    @property
    def has_signal(self) -> bool:
        return self.signal > LEAST_SIGNAL * self.noise

    @property
    def reliability(self) -> float:
        """Return ``r``, the signal's share of the variance of the leave-one-out predictors."""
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


def growth_variance(noise: float, zeta: float, sum_of_squares: float) -> float:
    """Return the variance of the bulk's relative growth, were it like any other direction.

    Over the fitted rows the noise has the sum of squares ``n * (1 - zeta) * v**2``, which its ``p``
    directions share. The relative growth is one direction's part, over the bulk's own size.
    """
    if sum_of_squares <= 1e-12 * noise:
        return 0.0
    return noise * (1 - zeta) / (zeta * sum_of_squares)


def within_set_df(likelihood: Likelihood) -> Floats:
    """Return each row's degrees of freedom: ``1 - 1 / m`` in a matched set of m, or else 1."""
    outcome = likelihood.outcome
    if not compares_within_sets(likelihood):
        return np.ones(len(outcome.d))
    set_sizes = np.maximum(np.bincount(outcome.stratum, outcome.sample.people), _LEAST_SET_SIZE)
    return 1 - 1 / set_sizes[outcome.stratum]


def _textbook_floor(ridge_share: float) -> float:
    """Return the floor on ``v**2 / tau``: 1, fading as a ridge takes this share of the rank."""
    return 1 - ridge_share / SLIGHT_PENALTY


def _dispersion(raw: RawFit, shown: float, floor: float) -> float:
    """Return ``v**2 / tau``, given what the scores show of it and its floor."""
    objective = raw.objective
    if objective.likelihood.is_count and not objective.alpha:
        if objective.outcome.sample.robust:  # then the counts may vary less than Poisson's too
            return max(shown, _LEAST_NOISE)
        if raw.sandwich is None and objective.design.rank <= FEW_COLUMNS:
            return 1.0  # since this small study showed no sign of overdispersion
    return max(shown, floor)


def residual_degrees(leverages: Floats, residual_df: Floats) -> float:
    """Return the degrees of freedom of the scale of a null column's z statistic.

    A column's information is its sum of squares in the weights that the other columns leave. For a
    Gaussian column that is a weighted sum of chi-squares, and these are its degrees of freedom by
    Satterthwaite's rule. Least squares has ``n - p - 1``. ``residual_df`` is what the intercept and
    the focus columns leave of each row. See "Student's t" in ``doc/intervals.rst``.
    """
    rank = residual_df @ leverages
    degrees = rank * (residual_df @ (leverages * (1 - leverages))) / (residual_df @ leverages**2)
    return max(float(degrees), 1.0)


def _pivot(objective: Objective, eta: Floats) -> float:
    """Return the mean of ``eta`` weighted by the rows' exposures, or 0 if there are none.

    The intercept fits the rate of the total exposure. So the coefficients' noise matters least at
    this mean, and the predictors are shrunk towards it.
    """
    outcome = objective.outcome
    has_exposure = np.ndim(outcome.offset) > 0
    if not (has_exposure and objective.likelihood.intercept):
        return 0.0
    return float(np.average(eta, weights=outcome.omega * np.exp(outcome.offset)))


def leave_one_out(fit: RawFit) -> tuple[Floats, Mask]:
    """Return each row's ``eta`` as one Newton step without that row, or its cluster, gives it.

    Unlike ``FitStatistics.left_out``, this uses each row's own leverage in place of ``tau``. The
    mask is false for rows of leverage 1. Each of those is alone in some direction of the design,
    so the other rows cannot predict it.
    """
    objective = fit.objective
    point = fit.point
    design = objective.design
    sample = objective.outcome.sample
    if sample.is_simple and sample.person is None:
        psi = point.rows.score - objective.alpha * point.eta
        one_minus_leverage = np.maximum(1 - fit.predictor_variance * own_weight(fit), 1e-12)
        eta: Floats = point.eta - fit.predictor_variance * psi / one_minus_leverage
    else:
        eta = Influence(objective, point, fit.curvature).left_out()

    # The design's leverage is that of the centred columns, so that of the mean is added to it.
    strata = objective.outcome.strata
    size = objective.outcome.size
    size_of_stratum = size if strata is None else np.bincount(strata, design.row_counts)[strata]
    leverage_of_mean = min(design.groups, 1) / size_of_stratum
    least_squares_leverage = design.leverage + leverage_of_mean
    # That is for a unit of weight. Only one repeat is left out, and any others can predict it.
    of_one_repeat = least_squares_leverage * design.row_counts / sample.repeats
    return eta, of_one_repeat < 1 - 1e-8


def own_weight(raw: RawFit) -> Floats:
    """Return the diagonal of the penalised information in ``eta``."""
    return raw.point.rows.own_weight + raw.objective.alpha


# --- The same for several classes: the matrices T (tau), N (the noise) and S (the signal)


#: The iteration for ``T`` ends at this relative change, or once ``T`` has run off to this trace.
_TAU_TOLERANCE = 1e-7
_GREATEST_TAU = 1e8
_MAX_TAU_STEPS = 200


def measure_classes(fit: ClassFit, focus_indices: Indices) -> ClassStatistics:
    """Do for a multinomial fit what ``measure_fit`` does. The bulk must have a column.

    With m predictors, ``tau``, the noise and the signal are (m, m) matrices. See "Several classes"
    in ``doc/theory.rst``.
    """
    objective = fit.objective
    point = fit.point
    row_counts = objective.design.row_counts
    focus = objective.design.columns(focus_indices)
    rank = objective.design.rank - len(focus_indices)
    delta, eta = split_focus(point.eta, focus, row_counts)
    psi = point.score - objective.ridge @ point.eta

    # Equation (2).
    weights = point.weights + objective.ridge + _TRACE_OF_WEIGHT * np.eye(len(eta))
    unshrunk_columns = np.hstack([objective.likelihood.columns.T, focus])
    unshrunk_leverage = leverage(unshrunk_columns, np.trace(weights, 0, 1, 2), row_counts)
    residual_df = row_counts * np.maximum(1 - unshrunk_leverage, 0.0)
    zeta = rank / residual_df.sum()
    tau, one_minus_leverage = _solve_tau(weights, residual_df, rank)

    # Equation (1). Where there is no ridge, the noise is at least the textbook's, which is tau.
    # Under any ridge the floor only keeps it positive.
    pull = tau @ psi  # how far each row moves its own predictors
    shown_noise = weighted_gram(pull.T, row_counts) / rank
    floor = _LEAST_NOISE * tau if objective.alpha else tau
    noise: Floats = floor + excess(shown_noise, floor)

    # Equation (6), along each axis on which the signal and the noise are both diagonal.
    dimensions = row_counts.sum() - unshrunk_columns.shape[1]
    total_covariance = weighted_gram((eta - pull).T, row_counts) / dimensions
    axes = []
    # A ``measure`` reads one axis off the predictors, and its ``direction`` moves that axis alone.
    for measure, direction in zip(*_principal_axes(total_covariance, noise), strict=True):
        axis_eta = measure @ eta
        axis_tau = float(measure @ tau @ measure)
        axis_noise = float(measure @ noise @ measure)
        axis_variance = float(measure @ total_covariance @ measure)
        axis_leverage = 1 - measure @ one_minus_leverage @ direction
        statistics = FitStatistics(
            focus=focus,
            delta=measure @ delta,
            eta=axis_eta,
            psi=measure @ pull / axis_tau,
            leverage=axis_leverage,
            rank=rank,
            tau=axis_tau,
            noise=axis_noise,
            signal=max(axis_variance - axis_noise, LEAST_SIGNAL * axis_noise),
            growth_variance=growth_variance(axis_noise, zeta, float(row_counts @ axis_eta**2)),
            degrees=residual_degrees(axis_leverage, residual_df),
        )
        axes.append(Axis(measure, direction, statistics))

    # The stability takes each row's leverage times 1 less its leverage, here as matrices.
    row_spreads = one_minus_leverage - one_minus_leverage @ one_minus_leverage
    least_spread = np.linalg.eigvals(np.tensordot(residual_df, row_spreads, 1)).real.min()
    return ClassStatistics(
        focus=focus,
        delta=delta,
        eta=eta,
        psi=psi,
        rank=rank,
        tau=tau,
        noise=noise,
        hidden_dispersion=(noise - shown_noise) @ invert(tau),
        axes=tuple(axes),
        stability=float(least_spread / (rank * (1 - zeta))),
    )


def _solve_tau(weights: Floats, residual_df: Floats, rank: int) -> tuple[Floats, Floats]:
    """Find the ``T`` at which the leverages ``I - inv(I + T @ W)`` sum to the rank times ``I``.

    Return it, and the identity less each row's leverage. That and ``weights`` are (n, m, m).

    A leverage is also ``T @ W @ inv(I + T @ W)``. So ``T`` is a fixed point of the map to
    ``rank * inv(sum(W @ inv(I + T @ W)))``, which is iterated from ``T = 0``.
    """
    identity = np.eye(weights.shape[1])
    tau = rank * invert(np.tensordot(residual_df, weights, 1))
    for _ in range(_MAX_TAU_STEPS):
        last_tau = tau
        one_minus_leverage = np.linalg.inv(identity + tau @ weights)
        tau = rank * invert(np.tensordot(residual_df, weights @ one_minus_leverage, 1))
        change = np.abs(solve_linear(last_tau, tau) - identity).max()
        if change < _TAU_TOLERANCE or np.trace(tau) > _GREATEST_TAU:
            break
    return (tau + tau.T) / 2, one_minus_leverage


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

    @property
    def projection(self) -> Floats:
        """Return the (m, m) matrix that keeps this axis's part of the predictors."""
        return np.outer(self.direction, self.measure)


@dataclass(frozen=True)
class ClassStatistics:
    """As ``FitStatistics``. Each row's m predictors are on axis 0, and each matrix is (m, m)."""

    focus: Floats  # (n, q): the centred focus columns
    delta: Floats  # (m, q): the fitted eta's coefficients on them, by least squares
    eta: Floats  # the rest of it, which is the bulk
    psi: Floats
    rank: int  # of the bulk
    tau: Floats
    noise: Floats
    hidden_dispersion: Floats  # the part of noise over tau that the scores are too small to show
    axes: tuple[Axis, ...]  # which hold the signal
    stability: float  # in the direction that has the least

    @cached_property
    def left_out(self) -> Floats:
        """Return each row's bulk predictors, as a fit without that row would give them."""
        return self.eta - self.tau @ self.psi

    @cached_property
    def signal(self) -> Floats:
        """Return ``S``, the covariance of the true predictors on the scale of the fit."""
        parts = [
            axis.statistics.signal * np.outer(axis.direction, axis.direction) for axis in self.axes
        ]
        return np.sum(parts, axis=0)

    @cached_property
    def reliability(self) -> Floats:
        """Return the regression of the signal on the leave-one-out predictors."""
        return np.sum([axis.statistics.reliability * axis.projection for axis in self.axes], axis=0)

    @property
    def dispersion(self) -> float:
        """Return the mean of ``v**2 / tau`` over the axes."""
        return float(np.mean([axis.statistics.dispersion for axis in self.axes]))
