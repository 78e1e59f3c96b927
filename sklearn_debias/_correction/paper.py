"""The paper's solution (Massa, Jonker and Coolen, 2022): from a truth to the limit of its fit.

For uncensored times it depends on no unknown, and so is a method of correction too. The equations
are numbered as in "The equations" in ``doc/theory.rst``, which defines ``Z0`` and ``Q``.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from math import ceil, hypot, pi, sqrt
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize, root
from scipy.special import gammaln, ndtr, softmax

from .._likelihood.families import CanonicalFamily, Family
from .._typing import Floats
from .inflation import NoSolutionError
from .problem import Correction, Problem

# --- The exact correction of uncensored times


def solve_exactly(problem: Problem) -> ExactSolution:
    """Correct a fit of uncensored times by the solution for its ``zeta``.

    The fit tends to ``k`` times the truth, but for a shift of its intercept.
    """
    objective = problem.raw.objective
    zeta = objective.design.zeta
    raw_phi, raw_rho = problem.raw.point.params[objective.design.rank :]
    limit = solve_uncensored(objective.likelihood.family, zeta)

    # Equation (6) gives the signal.
    noise = limit.v * limit.v
    mean_square = objective.outcome.mean(problem.fit_statistics.eta**2)
    signal = max(mean_square - (1 - zeta) * noise, 0.0)
    return ExactSolution(
        raw=problem.raw,
        fit_statistics=replace(problem.fit_statistics, tau=limit.tau, noise=noise, signal=signal),
        focus_indices=problem.focus_indices,
        k=limit.k,
        nuisance=np.array([raw_phi - limit.phi, raw_rho]) / limit.k,
    )


class ExactSolution(Correction):
    """With no censoring, penalty or focus column, the inflation depends on ``zeta`` alone."""

    name = "exact"


@lru_cache(maxsize=256)
def uncensored_covariance(family: Family, zeta: float) -> Floats:
    """Return ``n`` times the covariance of the fit's ``phi`` and ``log(rho)``, with no signal.

    It is the sandwich of "The rows are not independent" in ``doc/intervals.rst``, with expectations
    by quadrature in place of sums over the rows.
    """
    setting = TimeSetting(family, zeta)
    state = solve_uncensored(family, zeta)
    _, v, tau, phi, rho = state
    grid = make_grid(setting, state)
    mass = grid.weight * np.exp(family.derivatives(grid.y, grid.d)[0])
    q = grid.s  # with no signal, the leave-one-out predictor is all noise
    z = family.prox(phi + rho * grid.y + v * q, grid.d, tau)
    _, score, second = family.derivatives(z, grid.d)
    leverage = 1 - 1 / (1 - tau * second)
    pull = tau * score

    # A row's term in each of equations (1), (2), (4) and (5), and in the sum that ties the rows.
    tie = q * pull / v + leverage
    terms = np.array([tie + (pull / v) ** 2, leverage, pull, tau + rho * grid.y * pull]) / zeta
    covariance = np.cov([*terms, tie, q], aweights=mass, ddof=0)
    with_tie = covariance[:4, 4]
    with_q = covariance[:4, 5]
    # The columns are centred, so the Q sum to 0, and what goes with their mean is taken out.
    of_sums = covariance[:4, :4] - np.outer(with_q, with_q)
    of_sums += np.outer(with_tie, with_tie) / (mass @ (leverage * (1 - leverage)))

    equations = [0, 1, 3, 4]  # all but (3), which only gives k
    jacobian = evaluate_forward(setting, grid, state).jacobian
    response = np.linalg.inv(jacobian[np.ix_(equations, [V, TAU, PHI, RHO])])[2:]
    return response @ of_sums @ response.T


# --- From the truth to what maximum likelihood converges to


#: The search gives up after so many failed strides.
_MAX_FAILURES = 12
_MAX_COUNT_FAILURES = 8
#: For counts: the nodes for the count and for ``Q``, the greatest log mean, and the last residual.
_COUNT_NODES = 64
_NOISE_NODES = 16
_MAX_LOG_COUNT = 30.0
_COUNT_TOLERANCE = 1e-5


@lru_cache(maxsize=256)
def solve_uncensored(family: Family, zeta: float) -> State:
    """Solve for uncensored times. Any truth is fitted as ``k * rho0`` and ``phi + k * phi0``."""
    state = solve_forward(TimeSetting(family, zeta))
    return state._replace(k=state.rho)


def solve_forward(setting: Setting) -> State:
    """Solve equations (1) to (5), by following the root up from a small ``zeta``.

    The first stride goes all the way. A stride that fails is shortened, and one that succeeds is
    doubled. For a small ``zeta``, ``tau`` and ``v**2`` are proportional to it, which gives each
    stride its first guess.
    """
    tau = setting.zeta / setting.information()
    state = State(k=1.0, v=sqrt(tau), tau=tau, phi=setting.phi0, rho=1.0)
    reached = 0.0  # the share of zeta that has been solved for
    stride = 1.0
    failures = 0
    while reached < 1.0:
        share = min(1.0, reached + stride)
        ratio = share / (reached or 1.0)
        guess = state._replace(v=state.v * sqrt(ratio), tau=state.tau * ratio)
        try:
            state = find_forward_root(replace(setting, zeta=share * setting.zeta), guess)
        except NoSolutionError:
            stride = (share - reached) / 4
            failures += 1
            if failures == _MAX_FAILURES:
                raise
        else:
            reached = share
            stride *= 2
    return state


def solve_counts(setting: Setting) -> State:
    """Solve equations (1) to (4) for Poisson counts, with (3) in Stein and Chen's form.

    The root is followed up from a small ``zeta``, as in ``solve_forward``. The unknowns are the
    logs of ``k``, ``v`` and ``tau``, and then ``phi``.
    """
    grid = _count_grid(setting)
    family = setting.family

    def residuals(x: Floats, zeta: float) -> list[float]:
        k, v, tau = np.exp(x[:3])
        left_out = x[3] + k * grid.signal + v * grid.noise
        z = family.prox(left_out, grid.d, tau)
        pull = z - left_out
        leverage = 1 - 1 / (1 + tau * np.exp(z))
        last_event_move = z - family.prox(left_out, grid.d - 1, tau)
        return [
            np.log(np.sum(grid.mass * (pull**2 / v**2)) / zeta),
            np.log(np.sum(grid.mass * leverage) / zeta),
            np.log(np.sum(grid.mass * (grid.d * last_event_move / k)) / zeta),
            np.sum(grid.mass * pull) / zeta,
        ]

    tau = setting.zeta / grid.mean_count
    x = np.array([0.0, np.log(tau) / 2, np.log(tau), setting.phi0])
    powers_of_zeta = np.array([0.0, 0.5, 1.0, 0.0])
    options = {"maxfev": 60, "eps": 1e-10}
    reached = 0.0
    stride = 1.0
    failures = 0
    while reached < 1.0:
        share = min(reached + stride, 1.0)
        guess = x + np.log(share / (reached or 1.0)) * powers_of_zeta
        with np.errstate(all="ignore"):
            solution = root(residuals, guess, (share * setting.zeta,), options=options)
        if np.abs(solution.fun).max() < _COUNT_TOLERANCE:
            x = solution.x
            reached = share
            stride *= 2
            continue
        failures += 1
        if failures == _MAX_COUNT_FAILURES:
            raise NoSolutionError
        stride = (share - reached) / 3
    k, v, tau = np.exp(x[:3]).tolist()
    return State(k, v, tau, float(x[3]), 1.0)


class _CountGrid(NamedTuple):
    """A rule for expectations over the true predictor, the count and ``Q``, on three axes."""

    signal: Floats  # theta * Z0
    d: Floats
    noise: Floats  # Q
    mass: Floats
    mean_count: float


def _count_grid(setting: Setting) -> _CountGrid:
    # The mean count is exponential in Z0, which moves the integrands' peak up by theta.
    theta = setting.theta
    z0 = np.arange(-_REACH, _REACH + theta, 0.5 / (1 + theta / 2))
    signal = theta * z0[:, None, None]
    mean = np.exp(np.minimum(setting.phi0 + signal, _MAX_LOG_COUNT))

    # A wide Poisson law is smooth enough for every few of its counts to stand for all. They start
    # seven standard deviations below the mean, and are about half of one apart.
    first = np.floor(np.maximum(mean - 7 * mean**0.5, 0))
    stride = np.maximum(mean**0.5 // 2, 1)
    d: Floats = first + stride * np.arange(_COUNT_NODES, dtype=np.float64)[:, None]

    noise, noise_weights = np.polynomial.hermite_e.hermegauss(_NOISE_NODES)
    mass = softmax(d * np.log(mean) - gammaln(d + 1), axis=1) * noise_weights / noise_weights.sum()
    mass *= softmax(-(z0**2) / 2)[:, None, None]
    return _CountGrid(signal, d, noise, mass, np.sum(mass * mean))


# --- The phase transition past which no maximum exists, as Candès and Sur (2020) find it


#: The grid for ``Z0`` spans so many standard deviations, with at most so many points.
_BOUNDARY_REACH = 10.0
_MAX_BOUNDARY_POINTS = 1e6


def boundary(family: CanonicalFamily, theta: float, intercept: float) -> float:
    """Return the ``zeta`` beyond which no maximum exists.

    It is the least value of ``E[(Q - s * (a + b * Z0))_+ ** 2]`` over ``a`` and ``b``. A row counts
    with each sign ``s`` on whose side its outcome bounds its ``z``. The mean over ``Q`` has a
    closed form, and that over ``Z0`` is a sum on a fine grid.
    """
    n_points = int(min(100 * (1 + theta), _MAX_BOUNDARY_POINTS))
    z0 = np.linspace(-_BOUNDARY_REACH, _BOUNDARY_REACH, n_points)
    z0_mass = _normal(z0) * (z0[1] - z0[0])
    mass = (z0_mass * np.array(family.bounds(intercept + theta * z0))).ravel()
    sign = np.array([[-1.0], [1.0]])
    columns = np.array([np.broadcast_to(sign, (2, n_points)), sign * z0]).reshape(2, -1)
    # The best slope grows with theta; this scaling keeps the problem well conditioned.
    columns *= 1 + theta / 3

    def log_mean_square(a_and_b: Floats) -> tuple[float, Floats]:
        shift = -(a_and_b @ columns)
        chance = ndtr(shift)
        density = _normal(shift)
        mean_square = mass @ ((shift**2 + 1) * chance + shift * density)
        gradient = -2 * columns @ (mass * (shift * chance + density))
        return np.log(mean_square), gradient / mean_square

    return float(np.exp(minimize(log_mean_square, np.zeros(2), jac=True, tol=1e-9).fun))


# --- What the equations are about: a setting, and the quantities that they relate


#: Positions in ``State.vector()``.
K, V, TAU, PHI, RHO = range(5)
# The axis of log times is mapped to (-1, 1) so widely that every integrand fades at both ends.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_LOG_TIMES = 5 * np.arctanh(_NODES)
_TIME_WEIGHTS = 5 * _WEIGHTS / (1 - _NODES**2)


_POSITIVE = np.array([K, V, TAU, RHO])


@dataclass(frozen=True)
class Setting:
    """The fixed facts of a problem with two classes."""

    family: Family
    zeta: float
    theta: float = 0.0
    phi0: float = 0.0
    #: The number of unknowns, and of equations.
    size: ClassVar[int] = 4

    def information(self) -> float:
        """Return roughly a row's mean information, which falls with signal and imbalance."""
        widening = sqrt(1 + self.theta**2 / self.family.variance)
        second = self.family.derivatives(np.array(self.phi0 / widening), np.array(0.0))[2]
        return -float(second) / widening

    def outcome_nodes(self) -> tuple[Floats, Floats, Floats]:
        """Return the ``y``, the ``d`` and the weight of each node of a rule for the outcome."""
        return np.zeros(2), np.array([0.0, 1.0]), np.ones(2)


class TimeSetting(Setting):
    """The fixed facts of a problem with uncensored times, whose shape is one more unknown."""

    size = 5

    def information(self) -> float:
        return 0.5

    def outcome_nodes(self) -> tuple[Floats, Floats, Floats]:
        kept = self.family.z_max + 1 > _LOG_TIMES
        return _LOG_TIMES[kept], np.ones(kept.sum()), _TIME_WEIGHTS[kept]


class State(NamedTuple):
    """How the fit behaves, if the true shape is 1."""

    k: float
    v: float
    tau: float
    phi: float
    rho: float

    def vector(self) -> Floats:
        """Return the coordinates in which Newton's method works: logs, but for ``phi``."""
        x = np.array(self, dtype=np.float64)
        x[_POSITIVE] = np.log(x[_POSITIVE])
        return x

    @classmethod
    def from_vector(cls, x: Floats) -> State:
        values = x.copy()
        values[_POSITIVE] = np.exp(x[_POSITIVE])
        return cls(*values.tolist())


# --- Damped Newton iteration


#: A root has a Newton step and residuals that are shorter than these.
_TOLERANCE = 1e-8
_MAX_RESIDUAL = 1e-6
#: A step this short is within rounding, and is kept whatever the next one's length.
_ROUNDED_STEP = 1e-7
_HUGE_SLOPE = 1e20
#: The intercept's unit is 1 plus this share of its size.
_RELATIVE_INTERCEPT_STEP = 0.3
#: Once steps are this short the nodes stay put, so that the last steps see a smooth map.
_FREEZE = 0.1
_MAX_STEPS = 25
#: The shares of a step that are tried in turn.
_DAMPING = np.array([1.0, 0.4, 0.15, 0.05])


def find_forward_root(setting: Setting, start: State) -> State:
    """Solve by Newton's method from ``start``, or raise ``NoSolutionError``.

    A step is kept if the next one, under the same Jacobian, is shorter. Unlike a test on the
    residuals, this does not depend on how they are scaled.
    """
    x = start.vector()
    since_regridding = 0.0  # the distance that has been travelled
    with np.errstate(all="ignore"), suppress(ArithmeticError, np.linalg.LinAlgError):
        current = _checked_evaluation(setting, x, None)
        for _ in range(_MAX_STEPS):
            # Steps are in these units, which for a large intercept are partly relative.
            units = np.eye(5, setting.size)
            units[PHI, PHI] += _RELATIVE_INTERCEPT_STEP * abs(x[PHI])
            newton = -np.linalg.inv(current.jacobian @ units[: setting.size])
            step = newton @ current.residuals
            size = sqrt(step @ step)
            if size < _TOLERANCE and np.abs(current.residuals).max() < _MAX_RESIDUAL:
                return current.state

            for length in min(1.0, 1.0 / max(size, 1e-300)) * _DAMPING:
                target = x + length * units @ step
                distance = since_regridding + length * size
                needs_grid = distance > _FREEZE
                grid = None if needs_grid else current.grid
                with suppress(ArithmeticError):
                    trial = _checked_evaluation(setting, target, grid)
                    if np.linalg.norm(newton @ trial.residuals) < max(size, _ROUNDED_STEP):
                        break
            else:  # no length would do
                break
            current = trial
            x = target
            since_regridding = 0.0 if needs_grid else distance
    raise NoSolutionError


def _checked_evaluation(setting: Setting, x: Floats, grid: Grid | None) -> Evaluation:
    """Evaluate the equations at a ``State.vector``, on a new grid unless one is given."""
    state = State.from_vector(x)
    evaluation = evaluate_forward(setting, grid or make_grid(setting, state), state)
    # The log of a negative moment shows as an imaginary part, so as a huge slope.
    has_sound_slopes = np.abs(evaluation.jacobian).max() < _HUGE_SLOPE
    if not (has_sound_slopes and np.isfinite(evaluation.residuals).all()):
        raise OutOfRangeError
    return evaluation


# --- The residuals of equations (1) to (5), and their Jacobian
#
# The equations are numbered as in the theory page of the manual. They are algebra in six moments of
# the prox at ``phi + rho * y + k * theta * Z0 + v * Q``.


#: The size of the complex step.
_TINY = 1e-30
_PROBES = 1j * _TINY * np.eye(5)
_DIFFERENCE_STEP = 1e-6


def evaluate_forward(setting: Setting, grid: Grid, state: State) -> Evaluation:
    """Evaluate the equations, each as a relative error or as an error in ``z``.

    The moments are differentiated by hand. The algebra around them is differentiated
    by a complex step in each coordinate, which is exact to rounding.
    """
    x = state.vector()[:, None] + _PROBES
    k, v, tau, _, rho = np.exp(x)
    zeta = setting.zeta
    true_variance = setting.theta**2

    # The true predictor is ``along * S`` plus a part that is orthogonal to S.
    spread = np.sqrt(k * k * true_variance + v * v)
    along = k * true_variance / spread
    variance_across = true_variance * v * v / spread**2

    inputs = np.array([x[PHI], rho, spread, along, variance_across, tau])
    values, slopes = _moments(setting, grid, inputs[:, 0].real)
    moments = values[:, None] + 1j * (slopes @ inputs.imag)
    score, squared_score, leverage, overlap, score_times_y, events = moments
    residuals = np.array(
        [
            np.log(tau * tau * squared_score / (zeta * v * v)),
            np.log(leverage / zeta),
            np.log(tau * overlap / (zeta * k)),
            tau * score / zeta,
            tau * (events + rho * score_times_y) / zeta,
        ]
    )[: setting.size]
    jacobian = residuals.imag[:, : setting.size] / _TINY
    return Evaluation(state, grid, residuals[:, 0].real, jacobian)


def _moments(setting: Setting, grid: Grid, inputs: NDArray[Any]) -> tuple[Floats, Floats]:
    """Return the six moments that ``evaluate_forward`` names, and their slopes in its ``inputs``.

    Each is a sum over the cells, of a function of the fit times the cell's mass under the truth.
    """
    phi, rho, spread, along, variance_across, tau = inputs.tolist()
    family = setting.family
    y = grid.y
    d = grid.d
    s = grid.s

    # The truth: each cell's mass, and its first three derivatives in the true z.
    across = np.sqrt(max(variance_across, 0.0)) * grid.t
    true_z = (setting.phi0 + y + along * s) + across[:, None]
    u, u1, u2, u3 = _derivatives(family, true_z, d)
    likelihood = np.exp(u)
    relative_second = u1 * u1 + u2
    relative_third = u1 * (relative_second + 2 * u2) + u3
    relative_derivatives = (1.0, u1, relative_second, relative_third)
    mass = np.array([grid.t_weight @ (likelihood * factor) for factor in relative_derivatives])
    mass *= grid.weight

    # The fit: each moment's function, and its slope in the leave-one-out predictor.
    z = family.prox(phi + rho * y + spread * s, d, tau)
    _, score, second, third = _derivatives(family, z, d)
    one_minus_leverage = 1 / (1 - tau * second)  # which is also the slope of z
    score_slope = second * one_minus_leverage
    leverage = -tau * score_slope
    functions = np.array([score, score * score, leverage, score, y * score, d])
    function_slopes = np.array(
        [
            score_slope,
            2 * score * score_slope,
            -tau * third * one_minus_leverage * one_minus_leverage * one_minus_leverage,
            score_slope,
            y * score_slope,
            np.zeros_like(d),
        ]
    )

    # The overlap has the true score as a factor, which is one derivative of the mass.
    order = np.array([0, 0, 0, 1, 0, 0])
    weighted_slopes = function_slopes * mass[order]
    jacobian = np.empty((6, 6))
    jacobian[:, 0:3] = weighted_slopes @ np.array([np.ones_like(s), y, s]).T
    jacobian[:, 3] = (functions * mass[order + 1]) @ s
    # By the heat equation, the slope in a Gaussian's variance is half the second derivative.
    jacobian[:, 4] = 0.5 * (functions * mass[order + 2]).sum(axis=1)
    # tau moves z as a shift by the score would, and is a factor of the leverage besides.
    jacobian[:, 5] = weighted_slopes @ score
    jacobian[2, 5] -= (score_slope * one_minus_leverage) @ mass[0]
    return (functions * mass[order]).sum(axis=1), jacobian


def _derivatives(family: Family, z: Floats, d: Floats) -> tuple[Floats, ...]:
    """Return ``u`` and three derivatives. Only the Jacobian needs the last: a difference does."""
    value, first, second = family.derivatives(z, d)
    third = (family.derivatives(z + _DIFFERENCE_STEP, d)[2] - second) / _DIFFERENCE_STEP
    return value, first, second, third


@dataclass(frozen=True)
class Evaluation:
    """The equations at one state."""

    state: State
    grid: Grid
    residuals: Floats  # each a relative error or an error in z
    jacobian: Floats  # in the coordinates of State.vector


# --- Nodes for their expectations
#
# Let ``S`` be the leave-one-out predictor ``k * theta * Z0 + v * Q``, standardised, and ``T`` the
# standard normal that is orthogonal to it. The fit depends on ``(y, d, S)`` alone, so the prox is
# needed only on such *cells*. ``T`` enters through the true model's likelihood, and is integrated
# out within each cell. Both axes use the trapezoid rule, which converges geometrically here; its
# step follows from the integrand's bandwidth.


_DECAY = 20.0  # errors are of order exp(-_DECAY)
_REACH = 6.5  # standard deviations
_MAX_POINTS = 4_000_000


def make_grid(setting: Setting, state: State) -> Grid:
    """Place nodes that are accurate at ``state`` and near it.

    A function that is analytic within a ``strip`` of the real axis has a bandwidth of about
    ``_DECAY / strip``. Integrating ``T`` out smooths the true likelihood, and so narrows its band.
    """
    strip = setting.family.strip
    signal = state.k * setting.theta
    spread = hypot(signal, state.v)
    true_slope_in_s = setting.theta * signal / spread
    true_slope_in_t = setting.theta * state.v / spread

    true_band = 2 * _DECAY / (strip + sqrt(strip**2 + 2 * _DECAY * true_slope_in_t**2))
    s_step = _step(max(true_slope_in_s * true_band, spread * _DECAY / pi))
    t_step = _step(true_slope_in_t * _DECAY / strip)
    y, d, outcome_weight = setting.outcome_nodes()
    if len(y) * (2 * _REACH) ** 2 / (s_step * t_step) > _MAX_POINTS:
        raise OutOfRangeError

    s_nodes = s_step * np.arange(-int(_REACH / s_step), int(_REACH / s_step) + 1)
    outcome_of_cell = np.repeat(np.arange(len(y)), len(s_nodes))
    s = np.tile(s_nodes, len(y))
    half = ceil(_REACH / t_step - 0.5)
    t = t_step * np.arange(-half, half + 1)
    return Grid(
        y=y[outcome_of_cell],
        d=d[outcome_of_cell],
        s=s,
        weight=outcome_weight[outcome_of_cell] * s_step * _normal(s),
        t=t,
        t_weight=t_step * _normal(t),
    )


def _step(bandwidth: float) -> float:
    """Return the trapezoid rule's step for the normal density times a function of this band."""
    return 2 * pi / sqrt(2 * _DECAY + bandwidth**2)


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


def _normal(x: Floats) -> Floats:
    return np.exp(-0.5 * x * x) / sqrt(2 * pi)
