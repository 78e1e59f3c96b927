"""Maximise a multinomial objective, or show that it has no maximum."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from ..._linalg import inverse_root, lower_times, times_lower
from ..._text import progress
from ..._typing import Floats
from ..solver import NoMaximumError
from .class_objective import ClassObjective, ClassPoint

#: With more parameters, steps that need no curvature bring Newton's method near its end.
_MANY_PARAMETERS, _CHEAP_STEPS = 60, 40
#: Twice the gain left, below which a likelihood that still moves ``z`` is at a supremum.
_FLAT = 1e-8


@dataclass(frozen=True)
class ClassFit:
    """Where the solver stopped."""

    objective: ClassObjective
    point: ClassPoint
    factor: Floats  # the ``inverse_root`` of the information
    n_iter: int
    converged: bool
    effect: float = 1.0  # by which the weights have been divided, if the fit is robust
    given: "ClassFit | None" = None  # if so, the same maximum at the weights as they were given

    @property
    def undiscounted(self) -> "ClassFit":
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


def _climbed(objective: ClassObjective, point: ClassPoint, step: Floats) -> ClassPoint:
    """Halve a step until it gains."""
    for length in 0.5 ** np.arange(30):
        with suppress(np.linalg.LinAlgError):
            trial = objective.at(point.params + length * step)
            if trial.value >= point.value - 1e-13 * (abs(point.value) + objective.outcome.size):
                return trial
    return point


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
