"""Maximise an objective by conjugate gradients, preconditioned by its curvature.

The curvature is refreshed once the steps since the last refresh have cost about as much as a
refresh does. With few columns that is at every step, which is Newton's method. With many, most
steps cost two products of the design with a vector, and a refresh is put off if the end, which
needs one anyway, is near. The products are bound by the speed of memory, so they are taken in
single precision until the first refresh.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._linalg import row_norms
from .._text import progress
from .._typing import Floats
from .existence import (
    fits_events_exactly,
    is_endless_ascent,
    leads_to_endless_ascent,
    proves_maximum,
)
from .objective import Curvature, Objective, Point
from .robust.sandwich import Sandwich

_COLUMNS_PER_STEP = 16
#: Twice the gain left, below which a likelihood that still moves ``z`` is at a supremum.
_FLAT = 1e-13
_ROUNDED = 1e-7
_MAX_SETBACKS = 3


class NoMaximumError(Exception):
    """The likelihood keeps rising as the parameters grow without bound."""


@dataclass(frozen=True)
class RawFit:
    """Where the solver stopped, and whether that is the maximum."""

    objective: Objective
    point: Point
    curvature: Curvature
    n_iter: int
    converged: bool
    sandwich: Sandwich | None = None  # once a robust fit has been discounted

    @cached_property
    def predictor_variance(self) -> Floats:
        """Return how far a unit of each row's score moves its own ``eta``."""
        return row_norms(self.point.rows.relative(self.objective.design.basis), self.curvature.root)

    @property
    def information(self) -> float:
        """Return the rows' summed information in their predictors."""
        return float(self.objective.outcome.omega @ self.point.rows.weight)

    def pull_of_pseudo_rows(self) -> Floats:
        """Return how far ``eta`` moves as the log of the made-up rows' weight falls by 1."""
        bare = replace(self.objective, jeffreys_weights=None)
        step = self.curvature.solve(bare.gradient(bare.at(self.point.params)))
        return bare.predictors(step)[0]

    def log_likelihood(self, total_weight: float) -> float:
        """Return the unpenalised log likelihood as R reports it, at this total weight."""
        objective, rows = self.objective, self.point.rows
        if objective.jeffreys_weights is not None:
            rows = objective.likelihood.at(self.point.z, objective.shape(self.point.params))
        scale = total_weight / float(objective.outcome.omega.sum())
        return objective.likelihood.as_reported(rows.value, scale)


def maximise(
    objective: Objective, *, tol: float, max_iter: int, start: Floats | None = None
) -> RawFit:
    """Climb until a Newton step is shorter than ``tol`` standard errors, from any ``start``."""
    try:
        return _Climb(objective, tol, start).run(max_iter)
    except np.linalg.LinAlgError:
        # The design has full rank, so only weights that vanish can do this.
        raise NoMaximumError from None


class _Climb:
    """The state of one ascent."""

    def __init__(self, objective: Objective, tol: float, start: Floats | None) -> None:
        self.objective, self.tol, is_cold = objective, tol, start is None
        self.point = objective.start() if start is None else objective.at(start)
        self.curvature = (objective.rough_curvature if is_cold else objective.curvature)(self.point)
        self.sketch = objective.design.sketch if is_cold else None
        self.refresh_every = max(1, objective.design.rank // _COLUMNS_PER_STEP)
        self.may_run_off = not objective.is_penalised and objective.jeffreys_weights is None
        self.age, self.setbacks = int(is_cold), 0  # steps since the last refresh, and failed ones
        self.step = self.last_ascent = np.zeros_like(self.point.params)
        self.last_gain = self.last_newton = np.inf
        # An old curvature understates the gain that is left, so conjugate gradients aim lower.
        self.aim, self.halfway = max(tol**2 / 4, _FLAT), 0.0
        self.rounded = max(self.aim, _ROUNDED)  # the gain below which the sketch is too rough

    def run(self, max_iter: int) -> RawFit:
        objective = self.objective
        for n_iter in range(1, max_iter + 1):
            progress("Step %d: the log likelihood is %.8g", n_iter, self.point.value)
            ascent, gain, is_newton = self._choose_step(*self._gradient(n_iter == max_iter))
            if not self.age or n_iter == 1:
                self.halfway = np.sqrt(max(gain, 0.0) * self.aim)  # in digits
            (eta, z), point = objective.predictors(self.step, self.sketch), self.point
            if is_newton and self._has_arrived(gain, z):
                point = objective.at(point.params + self.step, (point.eta + eta, point.z + z))
                return RawFit(objective, point, self.curvature, n_iter, converged=True)
            self.point = point = _line_search(objective, point, self.step, eta, z, is_newton)
            if self.may_run_off and is_endless_ascent(
                objective, point, point.z, objective.shape(point.params)
            ):
                raise NoMaximumError
            self.age, self.last_ascent, self.last_gain = self.age + 1, ascent, max(gain, 1e-300)
        return RawFit(
            objective, self.point, objective.curvature(self.point), max_iter, converged=False
        )

    def _gradient(self, is_last: bool) -> tuple[Floats, Floats]:
        """Return the gradient, and its product with the inverse curvature."""
        objective, is_late = self.objective, is_last or self.age >= self.refresh_every
        gradient = objective.gradient(self.point, self.sketch)
        ascent = self.curvature.solve(gradient)
        if self.sketch and (is_late or gradient @ ascent <= self.rounded):
            self.point = objective.at(self.point.params)
            is_done = is_late or self.rounded == self.aim
            self.sketch = None if is_done else objective.sketch_about(self.point)
            gradient, self.rounded = objective.gradient(self.point, self.sketch), self.aim
            ascent = self.curvature.solve(gradient)
        return gradient, ascent

    def _choose_step(self, gradient: Floats, ascent: Floats) -> tuple[Floats, float, bool]:
        """Set ``step``. Return the steepest ascent, its gain, and whether the step is Newton's."""
        gain, is_newton = float(gradient @ ascent), not self.age
        due = 2 * self.refresh_every - 1 if gain < self.halfway else self.refresh_every
        if is_newton:
            self.step = ascent
        elif gain <= self.aim or self.age >= due:
            self.age, self.sketch = 0, None
            try:
                self.curvature, is_newton = self.objective.curvature(self.point), True
            except np.linalg.LinAlgError:
                # An overshoot can leave too few rows with weight, but only for a while.
                self.setbacks += 1
                if self.setbacks > _MAX_SETBACKS or gain < 1e-6:
                    raise
            self.step = ascent = self.curvature.solve(gradient)
            gain = float(gradient @ ascent)
        else:
            momentum = max(0.0, float(gradient @ (ascent - self.last_ascent)) / self.last_gain)
            step = ascent + momentum * self.step
            self.step = step if gradient @ step > 0 else ascent
        return ascent, gain, is_newton

    def _has_arrived(self, gain: float, z: Floats) -> bool:
        """Judge a Newton step. Raise ``NoMaximumError`` if it shows that there is none."""
        objective, point, shape = self.objective, self.point, self.objective.shape(self.step)
        # Where rounding allows no better, Newton's method stops gaining digits.
        is_stalled, self.last_newton = self.last_newton / 2 < gain < _ROUNDED, gain
        if is_stalled or gain <= max(self.tol**2, _FLAT):
            if proves_maximum(objective, point, z, shape):
                if gain <= self.tol**2 or is_stalled:
                    return True
            elif not objective.is_penalised and gain <= _FLAT:
                raise NoMaximumError
        if self.may_run_off and (
            fits_events_exactly(objective, point, self.curvature)
            or leads_to_endless_ascent(objective, point, self.curvature, z, shape)
        ):
            raise NoMaximumError
        return False


def _line_search(
    objective: Objective, point: Point, step: Floats, eta: Floats, z: Floats, is_newton: bool
) -> Point:
    """Go nearly to the top of the line, by Newton's method within a bracket."""
    first_slope = objective.slope(point, step, eta, z)
    bend = first_slope if is_newton else objective.bend(point, step, eta, z)
    if first_slope <= 0 or bend <= 0:
        return point
    shape_change = min([0.0, *(objective.shape(step) / objective.shape(point.params))])
    low, high = 0.0, -1.0 / shape_change if shape_change < 0 else np.inf
    rounding = 1e-13 * (abs(point.value) + objective.outcome.size)
    best, length = point, first_slope / bend
    for _ in range(60):
        if not low < length < high:
            length = (low + high) / 2
        trial = objective.at(
            point.params + length * step, (point.eta + length * eta, point.z + length * z)
        )
        if trial.value < best.value - rounding:
            high = length
            continue
        best = trial
        slope = objective.slope(trial, step, eta, z)
        if abs(slope) <= 0.1 * first_slope or (bend := objective.bend(trial, step, eta, z)) <= 0:
            break
        low, high = (length, high) if slope > 0 else (low, length)
        length = min(length + slope / bend, 4 * length)
    return best
