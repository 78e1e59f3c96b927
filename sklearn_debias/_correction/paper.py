"""The paper's solution (Massa, Jonker and Coolen, 2022): from a truth to the limit of its fit.

For uncensored times it depends on no unknown, and so is a method of correction too.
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
    """Correct a fit by the solution for its ``zeta``."""
    raw, objective = problem.raw, problem.raw.objective
    zeta, (phi, rho) = objective.design.zeta, raw.point.params[objective.design.rank :]
    k, v, tau, shift, _ = solve_uncensored(objective.likelihood.family, zeta)
    signal = max(objective.outcome.mean(problem.fit_statistics.eta**2) - (1 - zeta) * v * v, 0.0)
    fit_statistics = replace(problem.fit_statistics, tau=tau, noise=v * v, signal=signal)
    nuisance = np.array([phi - shift, rho]) / k
    return ExactSolution(
        raw=raw,
        fit_statistics=fit_statistics,
        focus_indices=problem.focus_indices,
        k=k,
        nuisance=nuisance,
    )


class ExactSolution(Correction):
    """With no censoring, penalty or focus column, the inflation depends on ``zeta`` alone."""

    name = "exact"


@lru_cache(maxsize=256)
def uncensored_covariance(family: Family, zeta: float) -> Floats:
    """Return ``n`` times the covariance of the fit's ``phi`` and ``log(rho)``, with no signal.

    It is the sandwich that the manual's page on intervals derives.
    """
    setting, state = TimeSetting(family, zeta), solve_uncensored(family, zeta)
    _, v, tau, phi, rho = state
    grid = make_grid(setting, state)
    mass = grid.weight * np.exp(family.derivatives(grid.y, grid.d)[0])
    z = family.prox(phi + rho * grid.y + v * grid.s, grid.d, tau)
    _, score, second = family.derivatives(z, grid.d)
    leverage, move = 1 - 1 / (1 - tau * second), tau * score
    tie = grid.s * move / v + leverage
    equations = np.array([tie + (move / v) ** 2, leverage, move, tau + rho * grid.y * move]) / zeta
    covariance = np.cov([*equations, tie, grid.s], aweights=mass, ddof=0)
    tied, centred = covariance[:4, 4], covariance[:4, 5]
    total = covariance[:4, :4] - np.outer(centred, centred)
    total += np.outer(tied, tied) / (mass @ (leverage * (1 - leverage)))
    jacobian = evaluate_forward(setting, grid, state).jacobian[
        np.ix_([0, 1, 3, 4], [V, TAU, PHI, RHO])
    ]
    response = np.linalg.inv(jacobian)[2:]
    return response @ total @ response.T


# --- From the truth to what maximum likelihood converges to


_MAX_FAILURES = 12

_COUNT_NODES, _MAX_COUNT_FAILURES = 64, 8


@lru_cache(maxsize=256)
def solve_uncensored(family: Family, zeta: float) -> State:
    """Solve for uncensored times. Any truth is fitted as ``k * rho0`` and ``phi + k * phi0``."""
    state = solve_forward(TimeSetting(family, zeta))
    return state._replace(k=state.rho)


def solve_forward(setting: Setting) -> State:
    """Follow the root up from a small ``zeta``, in strides that shrink on failure."""
    tau = setting.zeta / setting.information()
    state = State(1.0, sqrt(tau), tau, setting.phi0, 1.0)
    reached, stride, failures = 0.0, 1.0, 0
    while reached < 1.0:
        share = min(1.0, reached + stride)
        ratio = share / (reached or 1.0)
        guess = state._replace(v=state.v * sqrt(ratio), tau=state.tau * ratio)
        try:
            state = find_forward_root(replace(setting, zeta=share * setting.zeta), guess)
            reached, stride = share, 2 * stride
        except NoSolutionError:
            stride, failures = (share - reached) / 4, failures + 1
            if failures == _MAX_FAILURES:
                raise
    return state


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
        elif (failures := failures + 1) == _MAX_COUNT_FAILURES:
            raise NoSolutionError
        else:
            step = (share - reached) / 3
    k, v, tau = np.exp(x[:3]).tolist()
    return State(k, v, tau, float(x[3]), 1.0)


# --- The phase transition past which no maximum exists, as Candès and Sur (2020) find it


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


# --- What the equations are about: a setting, and the quantities that they relate


#: Positions in ``State.vector()``.
K, V, TAU, PHI, RHO = range(5)
# The time axis is mapped to (0, 1) so widely that every integrand fades at both ends.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_LOG_TIMES, _TIME_WEIGHTS = 5 * np.arctanh(_NODES), 5 * _WEIGHTS / (1 - _NODES**2)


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


_TOLERANCE, _MAX_RESIDUAL = 1e-8, 1e-6
#: Once steps are this short the nodes stay put, so that the last steps see a smooth map.
_FREEZE = 0.1
_MAX_STEPS = 25
_DAMPING = np.array([1.0, 0.4, 0.15, 0.05])


def find_forward_root(setting: Setting, start: State) -> State:
    def attempt(x: Floats, grid: Grid | None) -> Evaluation:
        state = State.from_vector(x)
        evaluation = evaluate_forward(setting, grid or make_grid(setting, state), state)
        # The log of a negative moment shows as an imaginary part, so as a huge slope.
        if not (
            np.isfinite(evaluation.residuals).all() and np.abs(evaluation.jacobian).max() < 1e20
        ):
            raise OutOfRangeError
        return evaluation

    x, travelled = start.vector(), 0.0
    with np.errstate(all="ignore"), suppress(ArithmeticError, np.linalg.LinAlgError):
        current = attempt(x, None)
        for _ in range(_MAX_STEPS):
            unit = np.eye(5, setting.size)
            unit[PHI, PHI] += 0.3 * abs(x[PHI])
            newton = -np.linalg.inv(current.jacobian @ unit[: setting.size])
            step = newton @ current.residuals
            size = sqrt(step @ step)
            if size < _TOLERANCE and np.abs(current.residuals).max() < _MAX_RESIDUAL:
                return current.state
            # A step is kept if the next one, under the same Jacobian, is shorter. Unlike
            # a test on the residuals, this does not depend on how they are scaled.
            for length in min(1.0, 1.0 / max(size, 1e-300)) * _DAMPING:
                target = x + length * unit @ step
                regrid = travelled + length * size > _FREEZE
                with suppress(ArithmeticError):
                    trial = attempt(target, None if regrid else current.grid)
                    if np.linalg.norm(newton @ trial.residuals) < max(size, 1e-7):
                        break
            else:
                break
            current, x, travelled = trial, target, 0.0 if regrid else travelled + length * size
    raise NoSolutionError


# --- The residuals of equations (1) to (5), and their Jacobian
#
# The equations are numbered as in the theory page of the manual. They are algebra in six moments of
# the prox at ``phi + rho * y + k * theta * Z0 + v * Q``.


_TINY = 1e-30
_PROBES = 1j * _TINY * np.eye(5)


def evaluate_forward(setting: Setting, grid: Grid, state: State) -> Evaluation:
    """Evaluate the equations.

    The moments are differentiated by hand. The algebra around them is differentiated
    by a complex step in each coordinate, which is exact to rounding.
    """
    x = state.vector()[:, None] + _PROBES
    k, v, tau, _, rho = np.exp(x)
    zeta, theta2, size = setting.zeta, setting.theta**2, setting.size
    spread = np.sqrt(k * k * theta2 + v * v)
    along, across2 = k * theta2 / spread, theta2 * v * v / spread**2
    inputs = np.array([x[PHI], rho, spread, along, across2, tau])
    moments, slopes = _moments(setting, grid, inputs[:, 0].real)
    mean, square, leverage, overlap, timed, events = moments[:, None] + 1j * (slopes @ inputs.imag)
    residuals = np.array(
        [
            np.log(tau * tau * square / (zeta * v * v)),
            np.log(leverage / zeta),
            np.log(tau * overlap / (zeta * k)),
            tau * mean / zeta,
            tau * (events + rho * timed) / zeta,
        ]
    )[:size]
    return Evaluation(state, grid, residuals[:, 0].real, residuals.imag[:, :size] / _TINY)


def _moments(setting: Setting, grid: Grid, inputs: NDArray[Any]) -> tuple[Floats, Floats]:
    """Return the six moments, and their derivatives in ``inputs``."""
    phi, rho, fitted, along, across2, step = inputs.tolist()
    family, y, d, s = setting.family, grid.y, grid.d, grid.s

    true_z = (setting.phi0 + y + along * s) + (np.sqrt(max(across2, 0.0)) * grid.t)[:, None]
    u, u1, u2, u3 = _derivatives(family, true_z, d)
    likelihood = np.exp(u)
    curve = u1 * u1 + u2
    factors = (1.0, u1, curve, u1 * (curve + 2 * u2) + u3)
    mass = np.array([grid.t_weight @ (likelihood * factor) for factor in factors])
    mass *= grid.weight

    _, score, second, third = _derivatives(
        family, family.prox(phi + rho * y + fitted * s, d, step), d
    )
    damping = 1 / (1 - step * second)
    score_slope = second * damping
    leverage = -step * score_slope
    values = np.array([score, score * score, leverage, score, y * score, d])
    slopes = np.array(
        [
            score_slope,
            2 * score * score_slope,
            -step * third * damping * damping * damping,
            score_slope,
            y * score_slope,
            np.zeros_like(d),
        ]
    )
    # The fourth moment is of u' times the true score, which is one derivative of mass.
    order = np.array([0, 0, 0, 1, 0, 0])
    plain = mass[order]
    terms, moved = values * plain, slopes * plain
    axes = np.array([np.ones_like(s), y, s]).T
    jacobian = np.empty((6, 6))
    jacobian[:, 0:3] = moved @ axes
    jacobian[:, 3] = (values * mass[order + 1]) @ s
    jacobian[:, 4] = 0.5 * (values * mass[order + 2]).sum(axis=1)  # the heat equation
    jacobian[:, 5] = moved @ score
    jacobian[2, 5] -= (score_slope * damping) @ mass[0]
    return terms.sum(axis=1), jacobian


def _derivatives(family: Family, z: Floats, d: Floats) -> tuple[Floats, ...]:
    """Add a third derivative. Only the Jacobian needs it, so a difference will do."""
    value, first, second = family.derivatives(z, d)
    return value, first, second, (family.derivatives(z + 1e-6, d)[2] - second) * 1e6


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


def _step(bandwidth: float) -> float:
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
