"""Nodes for the expectations in the RS equations.

Let ``S`` be the leave-one-out predictor ``k * theta * Z0 + v * Q``, standardised, and
``T`` the standard normal that is orthogonal to it. The fit depends on ``(y, d, S)``
alone, so the prox is needed only on such *cells*. ``T`` enters through the true model's
likelihood, and is integrated out within each cell. Both axes use the trapezoid rule,
which converges geometrically here; its step follows from the integrand's bandwidth.
If censoring drifts with the signal, that part of ``y`` is counted in ``S`` and not in ``y``.
"""

from dataclasses import dataclass
from math import ceil, hypot, log1p, pi, sqrt

import numpy as np
from scipy.special import expit, logit

from .._typing import Floats
from .state import Setting, State

_DECAY = 20.0  # errors are of order exp(-_DECAY)
_REACH = 6.5  # standard deviations
_MAX_POINTS = 4_000_000
_EVENT_NODES, _CENSORED_NODES, _PIVOTAL_NODES = 28, 12, 64
_MESH = (1 - np.cos(np.linspace(0, pi, 129))) / 2
_PANEL_NODES, _PANEL_WEIGHTS = np.polynomial.legendre.leggauss(3)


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


def make_grid(setting: Setting, state: State) -> Grid:
    """Place nodes that are accurate at ``state`` and near it."""
    family = setting.family
    if hypot(state.k * state.theta, state.v) > setting.max_spread:
        raise OutOfRangeError
    true, signal = state.slopes(setting)
    spread = hypot(signal, state.v)
    along = true * signal / spread  # the true z has these slopes in S and T
    across = abs(true) * state.v / spread
    fitted = spread / (1 + state.tau * setting.alpha)
    y, d, weight = _outcome_nodes(setting, state)

    # In survival models the Jacobian's terms grow with a power of theta, and then cancel.
    decay = _DECAY + 3.5 * log1p(abs(true)) * family.has_shape
    true_band = 2 * decay / (family.strip + sqrt(family.strip**2 + 2 * decay * across**2))
    step = _step(max(abs(along) * true_band, fitted * decay / pi))
    t_step = _step(across * decay / family.strip)

    # With a strong signal, each time is likely only within a narrow window of S.
    true_z = state.phi0 + state.rho0 * y
    slope, blur = max(along, 1e-12), _REACH * (across + max(-along, 0.0))
    low = np.where(d * family.has_shape, (-30.0 - blur - true_z) / slope, -_REACH)
    high = (family.z_max + 1 + blur - true_z) / slope
    first = np.ceil(np.clip(low, -_REACH, _REACH) / step)
    counts = np.floor(np.clip(high, -_REACH, _REACH) / step) - first + 1
    if not 0 < counts.sum() * 2 * _REACH / t_step < _MAX_POINTS:
        raise OutOfRangeError
    sizes = counts.astype(np.intp)
    row = np.repeat(np.arange(len(y)), sizes)
    s = step * (np.arange(len(row)) + (first + sizes - np.cumsum(sizes))[row])
    half = ceil(_REACH / t_step - 0.5)
    t = t_step * np.arange(-half, half + 1)
    return Grid(y[row], d[row], s, weight[row] * step * _normal(s), t, t_step * _normal(t))


def _normal(x: Floats) -> Floats:
    return np.exp(-0.5 * x * x) / sqrt(2 * pi)


def _step(bandwidth: float) -> float:
    return 2 * pi / sqrt(2 * _DECAY + bandwidth**2)


def _outcome_nodes(setting: Setting, state: State) -> tuple[Floats, Floats, Floats]:
    """Return ``y``, ``d`` and weights for ``G(y) dy`` at events and ``dG`` if censored."""
    if not setting.family.has_shape:
        return np.zeros(2), np.array([0.0, 1.0]), np.ones(2)
    # The time axis is mapped to (0, 1) so widely that every integrand fades at both ends.
    law = setting.censoring
    centre = -state.phi0 / state.rho0
    scale = hypot(2.5, 1.2 * state.slopes(setting)[0]) / state.rho0
    atoms = np.clip(expit((law.y - centre) / scale), 1e-12, 1 - 1e-12)

    edges = np.union1d(_MESH, atoms)
    half = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + half * (1 + _PANEL_NODES)).ravel()
    mass = (half * _PANEL_WEIGHTS).ravel() * law.survival(centre + scale * logit(points))
    size = _PIVOTAL_NODES if setting.is_pivotal else _EVENT_NODES
    events, event_weight = _gauss_rule(points[mass > 0], mass[mass > 0], size)
    event_weight = event_weight * scale / (events * (1 - events))
    censored, censored_weight = _gauss_rule(atoms, law.mass, _CENSORED_NODES)
    return (
        centre + scale * logit(np.concatenate([events, censored])),
        np.repeat([1.0, 0.0], [len(events), len(censored)]),
        np.concatenate([event_weight, censored_weight]),
    )


def _gauss_rule(points: Floats, mass: Floats, size: int) -> tuple[Floats, Floats]:
    """Compress a discrete measure to its Gauss rule, by the Lanczos recurrence."""
    if len(points) <= size:
        return points, mass
    total = mass.sum()
    vectors = np.empty((size, len(points)))
    vectors[0] = np.sqrt(mass / total)
    for j in range(1, size):
        vector = points * vectors[j - 1]
        for _ in range(2):
            vector -= (vectors[:j] @ vector) @ vectors[:j]
        norm = sqrt(vector @ vector)
        if norm < 1e-13:
            vectors = vectors[:j]
            break
        vectors[j] = vector / norm
    nodes, rotation = np.linalg.eigh((vectors * points) @ vectors.T)
    return np.clip(nodes, points[0], points[-1]), total * rotation[0] ** 2
