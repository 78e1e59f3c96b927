"""The multinomial log likelihood, its penalties and its maximum.

With K classes a row has m = K - 1 free predictors, in an orthonormal basis that sums to 0, so that
no class is special. ``params`` has a row for each predictor, and a column for each of the
``columns``. A flat vector or a matrix of parameters follows ``params.ravel()``. See "Several
classes" in ``doc/theory.rst``.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.linalg import helmert
from scipy.optimize import minimize

from .._constants import PSEUDO_ROWS
from .._data.design import Design
from .._data.study import NominalOutcome
from .._linalg import block_gram, inverse_root, lower_times, times_lower, weighted_gram
from .._text import progress
from .._typing import NONE, Floats, Indices, Mask
from .firth_penalty import firth_counts, firth_penalty, pseudo_row_weights
from .likelihoods import Evaluated, Likelihood
from .maximum import SAFE_MOVE, NoMaximumError


class ClassLikelihood(Likelihood):
    """The likelihood of predictors ``z`` that have the classes on axis 0."""

    outcome: NominalOutcome

    def start(self) -> Floats:
        log_sizes = np.log(self.outcome.omega @ self.outcome.indicators)
        return (log_sizes - log_sizes.mean()) * self.intercept

    def at(self, z: Floats, shape: Floats = NONE) -> Evaluated:
        """Evaluate. The ``weight`` is each class's probability."""
        log_chances = log_softmax(z)
        chances = np.exp(log_chances)
        observed = self.outcome.indicators.T
        value = float((observed * log_chances).sum(axis=0) @ self.outcome.omega)
        return Evaluated(value, observed - chances, chances)

    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats:
        # No other class may gain on a row's own.
        is_own_class = self.outcome.indicators.T > 0
        of_best_rival = np.where(is_own_class, -np.inf, z).max(axis=0)
        return of_best_rival - (is_own_class * z).sum(axis=0)

    def bounding_counts(self, cell: Mask) -> Floats:
        """Count a cell's rows of each class."""
        return (self.outcome.sample.repeats * cell) @ self.outcome.indicators

    def separates(self, events: Floats, others: Floats) -> Mask:
        # The search for sparse cells, or else the solver, finds such a column.
        return np.zeros(events.shape[1], dtype=np.bool_)


@dataclass(frozen=True)
class ClassObjective:
    """The log likelihood less ``alpha * sum(eta ** 2)``, which for two classes is the usual ridge.

    ``jeffreys_weights`` adds so many pseudo-counts to each row, which its classes share evenly.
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
        """Tell whether there is no penalty of any kind, so that there may be no maximum."""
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
        """Keep these columns finite: by Firth's penalty if they are all, or by pseudo-counts."""
        if len(places) == self.design.rank:
            return replace(self, is_firth=True)
        weights = pseudo_row_weights(self.likelihood, self.design, places, PSEUDO_ROWS)
        return replace(self, jeffreys_weights=weights)

    def start(self) -> Floats:
        """Return the parameters of the model that has no covariates."""
        params = np.zeros((len(self.basis), self.columns.shape[1]))
        params[:, self.design.rank :] = (self.basis @ self.likelihood.start())[:, None]
        return params

    def at(self, params: Floats) -> ClassPoint:
        """Evaluate, or raise ``LinAlgError`` if Firth's penalty is infinite.

        Each penalty but the ridge acts on the score as further counts of the classes do.
        """
        rank = self.design.rank
        omega = self.outcome.omega
        eta = params[:, :rank] @ self.design.basis.T
        intercepts = params[:, rank:].sum(axis=1, keepdims=True)  # of one column, or 0 if none
        log_chances = log_softmax(self.basis.T @ (eta + intercepts))
        chances = np.exp(log_chances)

        counts = self.outcome.indicators.T
        if self.jeffreys_weights is not None:
            counts = counts + self.jeffreys_weights / len(counts)
        row_log_likelihoods = (counts * log_chances).sum(axis=0)
        row_penalties = (self.ridge @ eta * eta).sum(axis=0) / 2
        value = float((row_log_likelihoods - row_penalties) @ omega)

        information = None
        if self.is_firth:
            information = block_gram(self.columns, omega[:, None, None] * class_weights(chances))
            firth = firth_penalty(information)
            value += firth.value
            counts = counts + firth_counts(firth, self.columns, self.basis, chances)
        return ClassPoint(params, eta, chances, counts, value, information)

    def gradient(self, point: ClassPoint) -> Floats:
        """Return the gradient, in the shape of ``params``."""
        omega = self.outcome.omega
        gradient = (point.score * omega) @ self.columns
        if self.alpha:
            gradient[:, : self.design.rank] -= (self.ridge @ point.eta * omega) @ self.design.basis
        return gradient

    def information(self, point: ClassPoint) -> Floats:
        """Return the negated curvature, with any added counts held fixed."""
        omega = self.outcome.omega
        information = block_gram(self.columns, omega[:, None, None] * point.weights)
        if self.alpha:
            gram = weighted_gram(self.design.basis, omega)
            # The ridge spares any intercept, which gets a last row and column of zeros.
            gram = np.pad(gram, (0, int(self.likelihood.intercept)))
            information += np.kron(self.ridge, gram)
        return information


@dataclass(frozen=True)
class ClassPoint:
    """The objective at one value of the parameters."""

    params: Floats
    eta: Floats  # (m, n), without the intercepts
    chances: Floats  # (K, n)
    counts: Floats  # (K, n): each row's class, and what any penalty adds
    value: float
    information: Floats | None = None  # unpenalised, if Firth's penalty needed it

    @cached_property
    def score(self) -> Floats:
        """Return each row's score in its predictors, (m, n), without any ridge."""
        residuals = self.counts - self.counts.sum(axis=0) * self.chances
        return class_basis(len(residuals)) @ residuals

    @cached_property
    def weights(self) -> Floats:
        """Return each row's information in its predictors, (n, m, m), without any ridge."""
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
    """Return the covariance of each row's class in ``class_basis``, which is its information.

    ``chances`` has the shape (K, n), and the result (n, m, m).
    """
    basis = class_basis(len(chances))
    mean = basis @ chances
    second_moment = (basis[:, None] * basis) @ chances
    return np.moveaxis(second_moment - mean[:, None] * mean, 2, 0)


# --- Maximising it, or showing that it has no maximum
#
# A step's *gain* is Newton's decrement, ``gradient @ inv(information) @ gradient``. It is the
# step's squared length in standard errors.


#: With more parameters than this, up to so many quasi-Newton steps come before Newton's.
_MANY_PARAMETERS = 60
_CHEAP_STEPS = 40
#: Below this gain, a likelihood that still moves ``z`` is at a supremum and not a maximum.
_FLAT = 1e-8
#: A step changes no row's log odds by more than this.
_LONGEST_MOVE = 10
_MAX_HALVINGS = 30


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
            start, cheap_steps = _quasi_newton(objective, start, min(max_iter // 2, _CHEAP_STEPS))
    try:
        fit = _newton(objective, objective.at(start), tol, max_iter - cheap_steps, free)
    except np.linalg.LinAlgError:  # which only weights that vanish can cause
        raise NoMaximumError from None
    return replace(fit, n_iter=cheap_steps + fit.n_iter)


def _quasi_newton(objective: ClassObjective, start: Floats, steps: int) -> tuple[Floats, int]:
    """Take steps of L-BFGS, in units in which equal weights would make the curvature 1.

    Return where they end, and how many were taken.
    """
    if steps < 1:
        return start, 0
    design = objective.design
    omega = objective.outcome.omega
    mean_weight = np.tensordot(omega, objective.at(start).weights, 1) / omega.sum()
    of_predictors = inverse_root(mean_weight + objective.ridge)
    of_columns = np.eye(start.shape[1]) / np.sqrt(omega.sum())
    of_columns[: design.rank, : design.rank] = design.rough_root

    def params_at(whitened: Floats) -> Floats:
        return start + of_predictors.T @ whitened.reshape(start.shape) @ of_columns

    def loss(whitened: Floats) -> tuple[float, Floats]:
        point = objective.at(params_at(whitened))
        gradient = of_predictors @ objective.gradient(point) @ of_columns.T
        return -point.value, -gradient.ravel()

    options = {"maxiter": steps, "gtol": 1e-9, "ftol": 1e-16}
    result = minimize(loss, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options)
    return params_at(result.x), int(result.nit)


def _newton(
    objective: ClassObjective, point: ClassPoint, tol: float, max_iter: int, free: Floats | None
) -> ClassFit:
    """Take Newton's steps from a point, within the span of any ``free`` directions.

    Without a penalty a small gain is not enough. By Stiemke's lemma, a maximum exists if a Newton
    step moves no log odds by 1, and ``SAFE_MOVE`` asks for less to be safe. If the gain vanishes
    while the steps stay long, there is none.
    """
    last_gain = np.inf
    for n_iter in range(1, max_iter + 1):
        progress("Step %d: the log likelihood is %.8g", n_iter, point.value)
        if objective.may_run_off and _classifies_all(objective, point):
            raise NoMaximumError

        information = objective.information(point)
        gradient = objective.gradient(point).ravel()
        if free is not None:
            information = free.T @ information @ free
            gradient = gradient @ free
        factor = inverse_root(information)
        step = times_lower(lower_times(factor, gradient), factor)
        gain = float(gradient @ step)
        if free is not None:
            step = free @ step
        step = step.reshape(point.params.shape)

        class_moves = objective.basis.T @ step @ objective.columns.T
        longest_move = float(np.ptp(class_moves, axis=0).max())  # of any pair's log odds
        maximum_exists = longest_move < SAFE_MOVE or not objective.may_run_off
        # Once a tiny gain stops falling, rounding prevents any further progress.
        is_stalled = last_gain <= gain < _FLAT
        if maximum_exists and (gain <= tol**2 or is_stalled):
            return ClassFit(objective, objective.at(point.params + step), factor, n_iter, True)
        if not maximum_exists and gain < _FLAT:
            raise NoMaximumError

        length = min(1.0, _LONGEST_MOVE / (longest_move + 1e-300))
        point = _with_step_halving(objective, point, step * length)
        last_gain = gain
    return ClassFit(objective, point, factor, max_iter, False)


def _classifies_all(objective: ClassObjective, point: ClassPoint) -> bool:
    """Tell whether every row's own class is its likeliest, which shows complete separation."""
    # Given chances in place of a step, this is the best rival's chance less that of the own class.
    rival_leads = objective.likelihood.wrong_way_moves(point.chances, NONE)
    return bool(rival_leads.max() < 0)


def _with_step_halving(objective: ClassObjective, point: ClassPoint, step: Floats) -> ClassPoint:
    """Halve a step until it does not lower the objective, and return where it ends."""
    rounding = 1e-13 * (abs(point.value) + objective.outcome.size)
    for length in 0.5 ** np.arange(_MAX_HALVINGS):
        with suppress(np.linalg.LinAlgError):
            trial = objective.at(point.params + length * step)
            if trial.value >= point.value - rounding:
                return trial
    return point


@dataclass(frozen=True)
class ClassFit:
    """Where the solver stopped."""

    objective: ClassObjective
    point: ClassPoint
    factor: Floats  # the ``inverse_root`` of the information
    n_iter: int
    converged: bool
    design_effect: float = 1.0  # by which the weights have been divided, if the fit is robust
    given: ClassFit | None = None  # if so, the same maximum at the weights as they were given

    @property
    def undiscounted(self) -> ClassFit:
        """Return the maximum at the weights as they were given."""
        return self.given or self

    @property
    def information(self) -> float:
        """Return the rows' summed information in the direction that has least.

        It is on the scale of the log odds of two classes. Those are ``sqrt(2)`` times a predictor,
        and so have half its information.
        """
        total = np.tensordot(self.objective.outcome.omega, self.point.weights, 1)
        return float(np.linalg.eigvalsh(total)[0]) / 2

    def whitened_scores(self) -> Floats:
        """Return each row's score in the parameters, where the information is the identity."""
        scores = self.point.score.T[:, :, None] * self.objective.columns[:, None]
        return scores.reshape(len(scores), -1) @ self.factor.T

    def pull_of_pseudo_rows(self) -> Floats:
        """Return how far ``eta`` moves as the log of the pseudo-counts falls by 1, (m, n).

        At the maximum the real rows' gradient balances that of the pseudo-counts, which is
        proportional to their size. So the move is a Newton step along the real rows' gradient.
        """
        real_rows = replace(self.objective, jeffreys_weights=None)
        gradient = real_rows.gradient(real_rows.at(self.point.params))
        step = (self.factor @ gradient.ravel() @ self.factor).reshape(gradient.shape)
        design = real_rows.design
        return step[:, : design.rank] @ design.basis.T

    def log_likelihood(self, total_weight: float) -> float:
        """Return the unpenalised log likelihood, at this total weight."""
        outcome = self.objective.outcome
        of_own_class = self.point.chances[outcome.codes, np.arange(len(outcome.codes))]
        return outcome.mean(np.log(of_own_class.clip(1e-300))) * total_weight
