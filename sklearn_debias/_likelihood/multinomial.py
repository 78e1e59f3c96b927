"""The multinomial log likelihood, its penalties and its maximum.

With K classes a row has m = K - 1 free predictors, in an orthonormal basis that sums to 0, so that
no class is special. ``params`` has a row for each predictor, and a column for each of the
``columns``. A flat vector or a matrix of parameters follows ``params.ravel()``.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.linalg import helmert
from scipy.optimize import minimize

from .._data.design import Design
from .._data.study import NominalOutcome
from .._linalg import block_gram, inverse_root, lower_times, times_lower, weighted_gram
from .._text import progress
from .._typing import NONE, Floats, Indices, Mask
from .firth_penalty import firth_counts, firth_penalty, pseudo_row_weights
from .likelihoods import Evaluated, Likelihood
from .maximum import NoMaximumError


class ClassLikelihood(Likelihood):
    """The likelihood of predictors ``z`` that have the classes on axis 0."""

    outcome: NominalOutcome

    def start(self) -> Floats:
        logs = np.log(self.outcome.omega @ self.outcome.indicators)
        return (logs - logs.mean()) * self.intercept

    def at(self, z: Floats, shape: Floats = NONE) -> Evaluated:
        """Evaluate. The ``weight`` is each class's probability."""
        logs, seen = log_softmax(z), self.outcome.indicators.T
        value = float((seen * logs).sum(axis=0) @ self.outcome.omega)
        return Evaluated(value, seen - (chances := np.exp(logs)), chances)

    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats:
        seen = self.outcome.indicators.T > 0
        return np.where(seen, -np.inf, z).max(axis=0) - (seen * z).sum(axis=0)

    def bounding_counts(self, cell: Mask) -> Floats:
        return (self.outcome.sample.repeats * cell) @ self.outcome.indicators

    def separates(self, events: Floats, others: Floats) -> Mask:
        return np.zeros(events.shape[1], dtype=np.bool_)  # which the cells or the solver find


@dataclass(frozen=True)
class ClassObjective:
    """The log likelihood, less ``alpha * sum(eta ** 2)``, as two classes would have it.

    ``jeffreys_weights`` adds so many made-up counts to each row, which its classes share evenly.
    ``is_firth`` adds Firth's exact penalty.
    """

    likelihood: ClassLikelihood
    design: Design
    alpha: float = 0.0
    jeffreys_weights: Floats | None = None
    is_firth: bool = False

    @property
    def outcome(self) -> NominalOutcome:
        return self.likelihood.outcome

    @property
    def may_run_off(self) -> bool:
        """Tell whether some direction has no penalty, so that there may be no maximum."""
        return not (self.alpha or self.is_firth) and self.jeffreys_weights is None

    @cached_property
    def ridge(self) -> Floats:
        """Return the negated curvature of the ridge in a row's predictors, (m, m)."""
        return 2 * self.alpha * np.eye(len(self.basis))

    @cached_property
    def basis(self) -> Floats:
        return class_basis(self.outcome.indicators.shape[1])

    @cached_property
    def columns(self) -> Floats:
        """Return the design's basis, and then any column of ones."""
        return np.hstack([self.design.basis, self.likelihood.columns.T])

    def with_jeffreys_penalty(self, places: Indices) -> ClassObjective:
        """Keep these columns finite: by Firth's penalty if they are all, or by made-up rows."""
        if len(places) == self.design.rank:
            return replace(self, is_firth=True)
        weights = pseudo_row_weights(self.likelihood, self.design, places, most=1.0)
        return replace(self, jeffreys_weights=weights)

    def start(self) -> Floats:
        params = np.zeros((len(self.basis), self.columns.shape[1]))
        params[:, self.design.rank :] = (self.basis @ self.likelihood.start())[:, None]
        return params

    def at(self, params: Floats) -> ClassPoint:
        """Evaluate, or raise ``LinAlgError`` if Firth's penalty is infinite."""
        rank, omega = self.design.rank, self.outcome.omega
        eta = params[:, :rank] @ self.design.basis.T
        logs = log_softmax(self.basis.T @ (eta + params[:, rank:].sum(axis=1, keepdims=True)))
        counts, chances, information = self.outcome.indicators.T, np.exp(logs), None
        if self.jeffreys_weights is not None:
            counts = counts + self.jeffreys_weights / len(counts)
        penalty = (self.ridge @ eta * eta).sum(axis=0) / 2
        value = float(((counts * logs).sum(axis=0) - penalty) @ omega)
        if self.is_firth:
            information = block_gram(self.columns, omega[:, None, None] * class_weights(chances))
            firth = firth_penalty(information)
            value += firth.value
            counts = counts + firth_counts(firth, self.columns, self.basis, chances)
        return ClassPoint(params, eta, chances, counts, value, information)

    def gradient(self, point: ClassPoint) -> Floats:
        omega, rank = self.outcome.omega, self.design.rank
        gradient = (point.score * omega) @ self.columns
        if self.alpha:
            gradient[:, :rank] -= (self.ridge @ point.eta * omega) @ self.design.basis
        return gradient

    def information(self, point: ClassPoint) -> Floats:
        """Return the negated curvature, with any made-up counts held fixed."""
        omega = self.outcome.omega
        information = block_gram(self.columns, omega[:, None, None] * point.weights)
        if self.alpha:
            gram = weighted_gram(self.design.basis, omega)
            information += np.kron(self.ridge, np.pad(gram, (0, self.likelihood.intercept)))
        return information


@dataclass(frozen=True)
class ClassPoint:
    """The objective at one value of the parameters."""

    params: Floats
    eta: Floats  # (m, n), without the intercepts
    chances: Floats  # (K, n)
    counts: Floats  # (K, n): each row's class, and what any penalty adds
    value: float
    information: Floats | None = None  # if Firth's penalty needed it

    @cached_property
    def score(self) -> Floats:
        """Return each row's score in its predictors, (m, n), without any ridge."""
        residuals = self.counts - self.counts.sum(axis=0) * self.chances
        return class_basis(len(residuals)) @ residuals

    @cached_property
    def weights(self) -> Floats:
        return class_weights(self.chances) * self.counts.sum(axis=0)[:, None, None]


def log_softmax(z: Floats) -> Floats:
    """Normalise over axis 0, which is quicker than over a short last axis."""
    z = z - z.max(axis=0)
    return z - np.log(np.exp(z).sum(axis=0))


@cache
def class_basis(classes: int) -> Floats:
    """Return orthonormal rows that each sum to 0, shape (classes - 1, classes)."""
    return helmert(classes)


def class_weights(chances: Floats) -> Floats:
    """Return each row's information in its predictors, (n, m, m), from ``chances`` (K, n)."""
    basis = class_basis(len(chances))
    mean = basis @ chances
    second = (basis[:, None] * basis) @ chances
    return np.moveaxis(second - mean[:, None] * mean, 2, 0)


# --- Maximising it, or showing that it has no maximum


#: With more parameters, steps that need no curvature bring Newton's method near its end.
_MANY_PARAMETERS, _CHEAP_STEPS = 60, 40
#: Twice the gain left, below which a likelihood that still moves ``z`` is at a supremum.
_FLAT = 1e-8


def maximise_classes(
    objective: ClassObjective,
    tol: float,
    max_iter: int,
    start: Floats | None = None,
    free: Floats | None = None,
) -> ClassFit:
    """Climb until a Newton step is shorter than ``tol`` standard errors.

    With ``free``, move from ``start`` only in the span of its columns.
    """
    cheap_steps = 0
    if start is None:
        start = objective.start()
        if start.size > _MANY_PARAMETERS and not objective.is_firth:
            # Only Newton's steps can show convergence, so half of the steps are kept for them.
            start, cheap_steps = _approached(objective, start, min(max_iter // 2, _CHEAP_STEPS))
    try:
        fit = _newton(objective, objective.at(start), tol, max_iter - cheap_steps, free)
    except np.linalg.LinAlgError:  # which only weights that vanish can cause
        raise NoMaximumError from None
    return replace(fit, n_iter=cheap_steps + fit.n_iter)


def _approached(objective: ClassObjective, start: Floats, steps: int) -> tuple[Floats, int]:
    """Take quasi-Newton steps, in units in which equal weights would make the curvature 1.

    Return where they end, and how many were taken.
    """
    design, omega = objective.design, objective.outcome.omega
    weights = np.tensordot(omega, objective.at(start).weights, 1) / omega.sum()
    left = inverse_root(weights + objective.ridge)
    right = np.eye(start.shape[1]) / np.sqrt(omega.sum())
    right[: design.rank, : design.rank] = design.rough_root

    def moved(flat: Floats) -> Floats:
        return start + left.T @ flat.reshape(start.shape) @ right

    def loss(flat: Floats) -> tuple[float, Floats]:
        point = objective.at(moved(flat))
        return -point.value, -(left @ objective.gradient(point) @ right.T).ravel()

    options = {"maxiter": steps, "gtol": 1e-9, "ftol": 1e-16}
    if steps < 1:
        return start, 0
    found = minimize(loss, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options)
    return moved(found.x), int(found.nit)


def _newton(
    objective: ClassObjective, point: ClassPoint, tol: float, max_iter: int, free: Floats | None
) -> ClassFit:
    last = np.inf
    for n_iter in range(1, max_iter + 1):
        progress("Step %d: the log likelihood is %.8g", n_iter, point.value)
        if objective.may_run_off and _classifies_all(objective, point):
            raise NoMaximumError
        information, gradient = objective.information(point), objective.gradient(point).ravel()
        if free is not None:
            information, gradient = free.T @ information @ free, gradient @ free
        factor = inverse_root(information)
        step = times_lower(lower_times(factor, gradient), factor)
        gain = float(gradient @ step)
        step = (step if free is None else free @ step).reshape(point.params.shape)
        # By Stiemke's lemma, a Newton step that moves no log odds by 1 proves a maximum.
        reach = float(np.ptp(objective.basis.T @ step @ objective.columns.T, axis=0).max())
        if (gain <= tol**2 or last <= gain < _FLAT) and (reach < 0.5 or not objective.may_run_off):
            return ClassFit(objective, objective.at(point.params + step), factor, n_iter, True)
        if gain < _FLAT and reach >= 0.5 and objective.may_run_off:
            raise NoMaximumError
        point, last = _climbed(objective, point, step * min(1.0, 10 / (reach + 1e-300))), gain
    return ClassFit(objective, point, factor, max_iter, False)


def _classifies_all(objective: ClassObjective, point: ClassPoint) -> bool:
    return bool(objective.likelihood.wrong_way_moves(point.chances, point.eta[:0]).max() < 0)


@dataclass(frozen=True)
class ClassFit:
    """Where the solver stopped."""

    objective: ClassObjective
    point: ClassPoint
    factor: Floats  # the ``inverse_root`` of the information
    n_iter: int
    converged: bool
    effect: float = 1.0  # by which the weights have been divided, if the fit is robust
    given: ClassFit | None = None  # if so, the same maximum at the weights as they were given

    @property
    def undiscounted(self) -> ClassFit:
        return self.given or self

    @property
    def information(self) -> float:
        """Return the rows' summed information in the direction that has least.

        It is on the scale of the log odds of two classes.
        """
        total = np.tensordot(self.objective.outcome.omega, self.point.weights, 1)
        return float(np.linalg.eigvalsh(total)[0]) / 2

    def pull_of_pseudo_rows(self) -> Floats:
        """Return how far ``eta`` moves as the log of the made-up rows' weight falls by 1."""
        bare = replace(self.objective, jeffreys_weights=None)
        step = self.factor @ bare.gradient(bare.at(self.point.params)).ravel() @ self.factor
        design = bare.design
        return step.reshape(self.point.params.shape)[:, : design.rank] @ design.basis.T

    def log_likelihood(self, total_weight: float) -> float:
        """Return the unpenalised log likelihood, at this total weight."""
        outcome = self.objective.outcome
        chances = self.point.chances[outcome.codes, np.arange(len(outcome.codes))]
        return outcome.mean(np.log(chances.clip(1e-300))) * total_weight


def _climbed(objective: ClassObjective, point: ClassPoint, step: Floats) -> ClassPoint:
    """Halve a step until it gains."""
    for length in 0.5 ** np.arange(30):
        with suppress(np.linalg.LinAlgError):
            trial = objective.at(point.params + length * step)
            if trial.value >= point.value - 1e-13 * (abs(point.value) + objective.outcome.size):
                return trial
    return point
