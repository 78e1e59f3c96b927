"""From an observed fit to the truth that explains it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from math import exp, hypot, sqrt

from .continuation import follow
from .equations import Evaluation, evaluate
from .fluctuations import signal_variance
from .forward import solve_forward, solve_pivotal
from .newton import NoSolutionError, find_root
from .quadrature import make_grid
from .solution import Solution
from .state import PHI0, SIGNAL, TAU, K, Setting, State, V

#: Under a penalty the fit stops responding to the signal, so theta needs a bound.
MAX_PENALISED_THETA = 20.0
_MAX_THETA = 1000.0
#: Fluctuations along the signal are relative to it, so are taken at no less than this.
_MIN_REFERENCE_THETA = 0.1
#: A penalty that supplies less than this share of the leverage barely changes the fit.
_NEGLIGIBLE_SHARE = 0.02


@dataclass(frozen=True)
class Observed:
    """What the equations need of a fit."""

    n: int
    phi: float
    rho: float
    mean_square: float  # of eta
    score_square: float  # the mean square of psi
    tau: float  # from the sample form of equation (2)
    # The model without covariates, which only starts the iteration.
    null_phi: float
    null_rho: float
    null_weight: float  # the mean of -u''


def solve_inverse(setting: Setting, observed: Observed) -> Solution:
    """Solve equations (1) to (6), or raise ``NoSolutionError``."""
    if setting.is_pivotal:
        return _invert_pivotal(setting, observed)
    setting = replace(
        setting,
        score_power=_score_power(setting, observed),
        # A root that is far wider than the fit could not explain it.
        max_spread=10 + 3 * sqrt(observed.mean_square / (1 - setting.zeta)),
    )
    bound = MAX_PENALISED_THETA if setting.alpha else _MAX_THETA
    found = _root(setting, observed, bound)
    saturated = found.state.theta > bound * (1 - 1e-6)
    solution = _package(setting, found, saturated)
    if setting.alpha and not saturated and found.state.theta:
        return _unskewed(solution, observed.n)
    return solution


def _score_power(setting: Setting, observed: Observed) -> float:
    """Choose the statistic that ties ``theta`` to the data.

    Without a penalty it is the mean square of ``eta``. On separable data under a small
    penalty that first rises and then falls with ``theta``, since a wider margin needs
    smaller coefficients. Its ratio to the mean square of ``psi`` keeps rising. Every
    power of the divisor is consistent, so the power fades out with the penalty's share
    of the leverage, and the result is continuous at ``alpha = 0``.
    """
    pull = observed.tau * setting.alpha
    return min(1.0, pull / ((1 + pull) * setting.zeta) / _NEGLIGIBLE_SHARE)


def _unknowns(setting: Setting) -> list[int]:
    """Return the unknowns at a given signal."""
    return [K, V, TAU] + [PHI0 + offset for offset in setting.nuisance]


def _root(setting: Setting, observed: Observed, bound: float) -> Evaluation:
    unknowns = [*_unknowns(setting), SIGNAL]
    statistic = observed.mean_square / observed.score_square**setting.score_power
    guess = _guess(setting, observed, bound / 2)
    with suppress(NoSolutionError):
        return find_root(setting, guess, unknowns, statistic, bound)

    # Take a truth that can be solved forwards, and move its fit towards the observed one.
    try:
        anchor = solve_forward(setting, guess.theta, guess.phi0, guess.rho0)
    except NoSolutionError:
        weak = _guess(setting, observed, 0.0)
        anchor = solve_forward(setting, 0.0, weak.phi0, weak.rho0)
    first, first_statistic = anchor.state, exp(anchor.residuals[5])

    def solve(share: float, _: float, state: State) -> Evaluation:
        state = state._replace(
            phi=(1 - share) * first.phi + share * observed.phi,
            rho=(1 - share) * first.rho + share * observed.rho,
        )
        between = first_statistic ** (1 - share) * statistic**share
        return find_root(setting, state, unknowns, between, bound)

    return follow(solve, first)


def _signal(setting: Setting, observed: Observed, v: float) -> float:
    """Return ``k * theta``, which the mean square of ``eta`` gives at any penalty."""
    return sqrt(max(observed.mean_square - (1 - setting.zeta) * v * v, 0.0))


def _guess(setting: Setting, observed: Observed, max_theta: float) -> State:
    """Guess the root by treating the model as a linear regression with Gaussian noise."""
    zeta, tau, variance = setting.zeta, observed.tau, setting.family.variance
    # With little penalty, a survival fit is about right on the log-time scale.
    keeps_location = setting.family.has_shape and tau * setting.alpha < 0.1 * zeta
    if keeps_location:
        k = (tau * observed.null_weight / zeta) ** 0.42  # close for uncensored times
        v = k * sqrt(tau)
    else:
        v = tau * sqrt(observed.score_square / zeta)
        k = v * sqrt(observed.null_weight * (1 - zeta) / zeta)
    theta = _signal(setting, observed, v) / k
    if not setting.family.has_shape:
        # The information in a class falls as the signal grows, like 1 / widening.
        half = theta**2 / (2 * variance)
        widening = half + hypot(half, 1.0)
        k, theta = k / sqrt(widening), theta * sqrt(widening)
    if theta > max_theta:
        k, theta = k * theta / max_theta if max_theta else k, max_theta
    widening = sqrt(1 + theta**2 / variance)
    phi0 = observed.phi / k if keeps_location else observed.null_phi * widening
    rho0 = observed.rho / k if keeps_location else observed.null_rho * widening
    if not setting.family.has_shape:
        rho0 = 1.0
    return State(k, v, tau, theta, phi0, rho0, observed.phi, observed.rho)


def _at_theta(setting: Setting, state: State, theta: float) -> Evaluation:
    """Move along the roots of equations (1) to (5) for the same fit."""

    def solve(share: float, _: float, near: State) -> Evaluation:
        between = state.theta + share * (theta - state.theta)
        ratio = sqrt(
            (setting.family.variance + between**2) / (setting.family.variance + near.theta**2)
        )
        rho0 = near.rho0 * ratio if setting.family.has_shape else 1.0
        guess = near._replace(theta=between, k=near.k / ratio, phi0=near.phi0 * ratio, rho0=rho0)
        return find_root(setting, guess, _unknowns(setting))

    return follow(solve, state)


def _package(setting: Setting, found: Evaluation, saturated: bool) -> Solution:
    reference = found
    if found.state.theta < _MIN_REFERENCE_THETA:
        reference = _at_theta(setting, found.state, _MIN_REFERENCE_THETA)
    return Solution(setting, found.state, saturated, reference)


def _unskewed(solution: Solution, n: int) -> Solution:
    """Remove the bias of order ``1 / n`` that inverting the statistic puts in ``theta``.

    Under a penalty the statistic is like an odds of R squared. It is close to linear in
    the noise's share of the latent variance, ``variance / total``, with ``total =
    variance + theta**2``. The coefficients grow as ``sqrt(total)``, which by the
    second-order delta method is too large by 3/8 of the variance of ``log(total)``.
    """
    setting, state = solution.setting, solution.state
    total = setting.family.variance + state.theta**2
    spread = signal_variance(solution) / n * ((1 + state.theta**2) / total) ** 2
    total /= 1 + 0.75 * setting.score_power * min(spread, 1.0)
    theta = sqrt(max(total - setting.family.variance, 0.0))
    return _package(setting, _at_theta(setting, state, theta), saturated=False)


def _invert_pivotal(setting: Setting, observed: Observed) -> Solution:
    unit = solve_pivotal(setting, 0.0, 0.0, 1.0)
    state = unit._replace(
        theta=_signal(setting, observed, unit.v) / unit.k,
        phi0=(observed.phi - unit.phi) / unit.k,
        rho0=observed.rho / unit.k,
        phi=observed.phi,
        rho=observed.rho,
    )
    # The fluctuations do not depend on theta either, and are best conditioned near 1.
    nearby = state._replace(theta=1.0)
    reference = evaluate(setting, make_grid(setting, nearby), nearby, 1.0)
    return Solution(setting, state, False, reference)
