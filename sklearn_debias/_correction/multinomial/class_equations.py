"""The equations over the rows, for several predictors.

The fit is ``K`` times the truth plus noise. The unknowns are ``slope``, the inverse of that matrix,
and the true coefficients of the focus columns and the ones.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri
from scipy.stats.qmc import Sobol

from ..._likelihood.multinomial.class_objective import (
    block_gram,
    class_weights,
    jeffreys_counts,
    predictor_covariances,
)
from ..._likelihood.multinomial.class_solver import ClassFit
from ..._linalg import inverse_root, solve_linear, weighted_gram
from ..._theory.forward_root import NoSolutionError
from ..._thresholds import MAX_PENALISED_THETA
from ..._typing import Floats
from ..equations.system import FOCUS_WEIGHT
from .class_statistics import ClassStatistics

_TOLERANCE, _MAX_STEPS, _MEMORY = 1e-5, 100, 5
#: After so many steps the tolerance widens, and a signal at its bound is taken to have no size.
_PATIENCE = 30


@dataclass(frozen=True)
class ClassRoot:
    """The truth behind a fit."""

    slope: Floats  # (m, m)
    nuisance: Floats  # (m, q + intercept)
    information: Floats | None  # of the nuisance, with the bulk's unseen part integrated out
    scale_variance: float  # the relative one of the slope, from the scatter of its equation
    theta_at_bound: bool


@dataclass(frozen=True)
class _Posterior:
    """Each row's posterior means, given its leave-one-out predictors and its class."""

    chances: Floats  # (K, n)
    information: Floats  # (n, m, m): the negated slope of its posterior score


class ClassEquations:
    """The equations of one fit."""

    def __init__(self, fit: ClassFit, statistics: ClassStatistics) -> None:
        self._objective, self._statistics = fit.objective, statistics
        self._columns = np.hstack([statistics.focus, fit.objective.likelihood.columns.T])
        self._mean = statistics.reliability @ statistics.left_out
        self._unseen = _spread(statistics.reliability @ statistics.noise, self._mean, fit)
        self._first = np.hstack(
            [statistics.delta, fit.point.params[:, fit.objective.design.rank :]]
        )

    def solve(self) -> ClassRoot:
        """Iterate to the root, with Anderson's acceleration. Raise ``NoSolutionError`` if none."""
        statistics, m = self._statistics, len(self._mean)
        k = statistics.dispersion
        units = np.r_[np.full(m, 1.0 / k), 1 / np.sqrt(np.mean(self._columns**2, axis=0))]
        current = np.hstack([np.eye(m) / k, self._first / max(k, 1.0)]) / units
        images: list[Floats] = []
        moves: list[Floats] = []
        for taken in range(_MAX_STEPS):
            root = self._step(*np.hsplit(current * units, [m]))
            image = np.hstack([root.slope, root.nuisance]) / units
            if not (size := np.abs(image - current).max()) < np.inf:
                break
            if size < _TOLERANCE * max(taken / _PATIENCE, 1.0) ** 5:
                if root.theta_at_bound and not self._objective.alpha:
                    break
                return root
            if root.theta_at_bound and taken >= _PATIENCE and self._objective.alpha:
                return self._at_bound()
            if moves and np.linalg.norm(image - current) > 2 * np.linalg.norm(moves[-1]):
                images, moves = [], []
            images, moves = (
                [*images[-_MEMORY:], image],
                [*moves[-_MEMORY:], (image - current).ravel()],
            )
            shares = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=1e-8)[0]
            leap = np.tensordot(shares, np.diff(images, axis=0), 1)
            current = image - leap * min(1.0, 0.2 / (np.abs(leap).max() + 1e-300))
        raise NoSolutionError

    def _at_bound(self) -> ClassRoot:
        """Stretch the whole fit until its strongest axis is at the bound."""
        signal = self._statistics.signal
        stretch = MAX_PENALISED_THETA / np.sqrt(2 * np.linalg.eigvalsh(signal)[-1])
        return ClassRoot(stretch * np.eye(len(signal)), stretch * self._first, None, 0.0, True)

    def _bounded(self, slope: Floats) -> tuple[Floats, bool]:
        """Hold the true signal within its bound along each axis, and tell whether it is there."""
        values, axes = np.linalg.eigh(slope @ self._statistics.signal @ slope.T)
        shrink = MAX_PENALISED_THETA / np.sqrt(np.maximum(2 * values, MAX_PENALISED_THETA**2))
        return (axes * shrink) @ axes.T @ slope, bool(shrink.min() < 1)

    def _step(self, slope: Floats, nuisance: Floats) -> ClassRoot:
        """Take a Newton step in the nuisance, and a fixed-point step in the slope."""
        objective, statistics, columns = self._objective, self._statistics, self._columns
        omega, basis = objective.outcome.omega, objective.basis
        rows = self._posterior(slope, nuisance)
        score = basis @ (objective.outcome.indicators.T - rows.chances)
        weights = omega[:, None, None] * rows.information
        information, pull = block_gram(columns, weights), score
        if statistics.focus.size:
            root = inverse_root(information)
            added = jeffreys_counts(rows.chances, predictor_covariances(columns, root.T @ root))
            pull = score + basis @ (added - added.sum(axis=0) * rows.chances)
            extra = (omega * added.sum(axis=0))[:, None, None] * rows.information
            step = solve_linear(
                block_gram(columns, weights + extra), ((omega * pull) @ columns).ravel()
            )
        else:
            step = solve_linear(information, ((omega * pull) @ columns).ravel())
        step = step.reshape(nuisance.shape)
        step /= max(np.abs(step @ columns.T).max(initial=0.0) / 2, 1.0)

        m, rank = len(slope), statistics.rank
        noisy = min(np.trace(statistics.noise) * 2 / m / min(statistics.dispersion, 1.0) ** 2, 1.0)
        free, pulls = 1 - columns.shape[1] / objective.outcome.size, statistics.tau @ statistics.psi
        ratio = free * solve_linear(weighted_gram(score.T, omega), weights.sum(axis=0))
        # With little noise, the information over the squared scores steadies the equation.
        plain = min(noisy**2 + FOCUS_WEIGHT * noisy * statistics.focus.shape[1] / rank, 1.0)
        k = (pulls * omega) @ score.T @ (plain * np.eye(m) + (1 - plain) * ratio) / rank
        terms = np.sum(slope @ pulls * score, axis=0)
        scatter = omega @ (terms - objective.outcome.mean(terms)) ** 2 / (omega @ terms) ** 2
        change = solve_linear(k @ slope, np.eye(m)) - np.eye(m)
        change /= max(np.linalg.norm(change, 2) / 0.3, 1.0)
        slope, is_at_bound = self._bounded(slope + slope @ change)
        return ClassRoot(slope, nuisance + step, information, plain * m * scatter, is_at_bound)

    def _posterior(self, slope: Floats, nuisance: Floats) -> _Posterior:
        basis, codes = self._objective.basis, self._objective.outcome.codes
        centre = basis.T @ (slope @ self._mean + nuisance @ self._columns.T)
        shifts, classes = basis.T @ slope @ self._unseen, len(centre)
        # The exponential of a sum is a product, so the sums over classes are products of matrices.
        own, shared = np.exp(centre - centre.max(axis=0)), np.exp(shifts - shifts.max(axis=0))
        inverse = 1 / np.maximum(own.T @ shared, 1e-100)
        mass = shared[codes] * inverse
        mass *= inverse / np.maximum(mass.sum(axis=1, keepdims=True), 1e-300)
        chances = own * (shared @ mass.T)
        pairs = (shared[:, None] * shared).reshape(classes**2, -1)
        second = ((mass * inverse) @ pairs.T).reshape(-1, classes, classes)
        second *= own.T[:, :, None] * own.T[:, None]
        mean = (basis @ chances).T
        variance = basis @ second @ basis.T - mean[:, :, None] * mean[:, None]
        information = class_weights(chances) - 2 * variance
        if np.ptp(shifts) > 2:  # then the points may be too few to show that it is positive
            values, axes = np.linalg.eigh(information)
            information = (axes * np.abs(values)[:, None]) @ np.swapaxes(axes, 1, 2)
        return _Posterior(chances, information)


def _spread(covariance: Floats, mean: Floats, fit: ClassFit) -> Floats:
    """Return points with this covariance, (m, points), whatever the order of the classes.

    They are laid along its axes, each of which points the way that the rows are skewed.
    """
    values, axes = np.linalg.eigh((covariance + covariance.T) / 2)
    axes = axes * np.where((axes.T @ mean) ** 3 @ fit.objective.outcome.omega < 0, -1.0, 1.0)
    return (axes * np.sqrt(np.maximum(values, 0.0)))[:, ::-1] @ _nodes(len(values))


@cache
def _nodes(m: int) -> Floats:
    """Return antithetic Sobol points whose first two moments are the standard normal's."""
    power = max(int(np.ceil(np.log2(16 * m))), 6)
    half = ndtri(Sobol(m, scramble=False).random_base2(power) + 0.5 ** (power + 1)).T
    nodes = np.hstack([half, -half])
    return inverse_root(nodes @ nodes.T / nodes.shape[1]) @ nodes
