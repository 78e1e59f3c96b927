"""From an observed fit to the truth that explains it."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import sqrt

from .equations import Evaluation, evaluate
from .forward import solve_pivotal
from .newton import NoSolutionError, find_root
from .quadrature import make_grid
from .state import PHI0, SIGNAL, TAU, K, Setting, State, V

#: Under a penalty the fit stops responding to the signal, so theta needs a bound.
MAX_PENALISED_THETA = 20.0
_MAX_THETA = 1000.0
#: Fluctuations along the signal are relative to it, so are taken at no less than this.
_MIN_REFERENCE_THETA = 0.1


@dataclass(frozen=True)
class Observed:
    """What the equations need of a fit. ``v`` and ``tau`` only start the iteration."""

    phi: float
    rho: float
    mean_square: float
    v: float
    tau: float


@dataclass(frozen=True)
class Solution:
    """A root of the RS equations."""

    setting: Setting
    state: State
    saturated: bool  # theta is at its bound, and equation (6) asks for more
    reference: Evaluation  # the root at which to compute fluctuations

    @property
    def stability(self) -> float:
        """Return 1 if all rows have equal leverage; it falls to 0 at the boundary."""
        at, zeta = self.reference, self.setting.zeta
        slack = (1 - at.leverage) / (1 + at.state.tau * self.setting.alpha)
        return float((slack * (1 - slack)) @ at.mass[0] / (zeta * (1 - zeta)))


def solve_inverse(setting: Setting, observed: Observed) -> Solution:
    """Solve equations (1) to (6), or raise ``NoSolutionError``."""
    if setting.is_pivotal:
        return _invert_pivotal(setting, observed)
    unknowns = [K, V, TAU] + [PHI0 + offset for offset in setting.nuisance]
    bound = MAX_PENALISED_THETA if setting.alpha else _MAX_THETA
    for start in _starts(setting, observed, bound):
        try:
            found = find_root(setting, start, [*unknowns, SIGNAL], observed.mean_square, bound)
            reference = found
            if found.state.theta < _MIN_REFERENCE_THETA:
                nearby = found.state._replace(theta=_MIN_REFERENCE_THETA)
                reference = find_root(setting, nearby, unknowns)
        except NoSolutionError:
            continue
        return Solution(setting, found.state, found.state.theta > bound * (1 - 1e-6), reference)
    raise NoSolutionError


def _signal(setting: Setting, observed: Observed, v: float) -> float:
    """Return ``k * theta`` from equation (6)."""
    return sqrt(max(observed.mean_square - (1 - setting.zeta) * v * v, 0.0))


def _starts(setting: Setting, observed: Observed, bound: float) -> Iterator[State]:
    """Yield the likeliest start, then others that assume less of the fit."""
    v, tau = observed.v, observed.tau
    dispersion = v * v / tau
    inflation = sqrt(dispersion) if setting.family.has_shape else dispersion
    k = inflation / (1 + tau * setting.alpha) ** 0.5
    theta = min(_signal(setting, observed, v) / k, bound / 2)
    yield State(k, v, tau, theta, observed.phi / k, observed.rho / k, observed.phi, observed.rho)
    tau = 4 * setting.zeta / (1 - setting.zeta + 4 * setting.alpha)
    for theta in (1.0, 0.0, 5.0, 15.0):
        yield State(
            1.0, sqrt(tau), tau, theta, observed.phi, observed.rho, observed.phi, observed.rho
        )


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
    return Solution(
        setting, state, False, evaluate(setting, make_grid(setting, nearby), nearby, 1.0)
    )
