"""Maximise an objective by conjugate gradients, preconditioned by its curvature.

The curvature is refreshed once the steps since the last refresh have cost about as much as a
refresh does. With few columns that is at every step, which is Newton's method. With many, most
steps cost two products of the design with a vector, and a refresh is put off if the end, which
needs one anyway, is near. The products are bound by the speed of memory, so they are taken in
single precision until the first refresh.
"""

from dataclasses import dataclass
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
from .sandwich import Sandwich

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
    def reach(self) -> Floats:
        """Return how far a unit of each row's score moves its own ``eta``."""
        return row_norms(self.point.rows.relative(self.objective.design.basis), self.curvature.root)


def maximise(
    objective: Objective, *, tol: float, max_iter: int, start: Floats | None = None
) -> RawFit:
    """Climb until a Newton step is shorter than ``tol`` standard errors, from any ``start``."""
    try:
        return _climb(objective, tol, max_iter, start)
    except np.linalg.LinAlgError:
        # The design has full rank, so only weights that vanish can do this.
        raise NoMaximumError from None


def _climb(objective: Objective, tol: float, max_iter: int, start: Floats | None) -> RawFit:
    unpenalised = not objective.is_penalised
    may_run_off = unpenalised and objective.anchors is None
    refresh_every = max(1, objective.design.rank // _COLUMNS_PER_STEP)
    point = objective.start() if start is None else objective.at(start)
    curvature = objective.rough_curvature(point) if start is None else objective.curvature(point)
    step = last_ascent = np.zeros_like(point.params)
    age, setbacks, last_gain, last_newton = int(start is None), 0, np.inf, np.inf
    sketch = objective.design.sketch if start is None else None
    # An old curvature understates the gain that is left, so conjugate gradients aim lower.
    aim, halfway = max(tol**2 / 4, _FLAT), 0.0
    rounded = max(aim, _ROUNDED)  # the gain below which the sketch's gradients are too rough

    for n_iter in range(1, max_iter + 1):
        progress("Step %d: the log likelihood is %.8g", n_iter, point.value)
        gradient = objective.gradient(point, sketch)
        ascent = curvature.solve(gradient)
        is_late = age >= refresh_every or n_iter == max_iter
        if sketch and (is_late or gradient @ ascent <= rounded):
            point = objective.at(point.params)
            sketch = None if is_late or rounded == aim else objective.sketch_about(point)
            gradient, rounded = objective.gradient(point, sketch), aim
            ascent = curvature.solve(gradient)
        gain, is_newton = float(gradient @ ascent), not age
        if is_newton:
            step = ascent
        elif gain <= aim or age >= (2 * refresh_every - 1 if gain < halfway else refresh_every):
            age, sketch = 0, None
            try:
                curvature, is_newton = objective.curvature(point), True
            except np.linalg.LinAlgError:
                # An overshoot can leave too few rows with weight, but only for a while.
                setbacks += 1
                if setbacks > _MAX_SETBACKS or gain < 1e-6:
                    raise
            step = ascent = curvature.solve(gradient)
            gain = float(gradient @ ascent)
        else:
            momentum = max(0.0, float(gradient @ (ascent - last_ascent)) / last_gain)
            step = ascent + momentum * step
            if gradient @ step <= 0:
                step = ascent
        if not age or n_iter == 1:
            halfway = np.sqrt(max(gain, 0.0) * aim)  # in digits
        eta, z = objective.predictors(step, sketch)
        shape = objective.shape_step(step)

        # Where rounding allows no better, Newton's method stops gaining digits.
        is_stalled = is_newton and last_newton / 2 < gain < _ROUNDED
        last_newton = gain if is_newton else last_newton
        if is_stalled or (is_newton and gain <= max(tol**2, _FLAT)):
            if proves_maximum(objective, point, z, shape):
                if gain <= tol**2 or is_stalled:
                    point = objective.at(point.params + step, (point.eta + eta, point.z + z))
                    return RawFit(objective, point, curvature, n_iter, converged=True)
            elif unpenalised and gain <= _FLAT:
                raise NoMaximumError
        if (
            may_run_off
            and is_newton
            and (
                fits_events_exactly(objective, point, curvature)
                or leads_to_endless_ascent(objective, point, curvature, z, shape)
            )
        ):
            raise NoMaximumError
        point = _line_search(objective, point, step, eta, z, is_newton)
        if may_run_off and is_endless_ascent(
            objective, point, point.z, objective.shape_step(point.params)
        ):
            raise NoMaximumError
        age, last_ascent, last_gain = age + 1, ascent, max(gain, 1e-300)
    return RawFit(objective, point, objective.curvature(point), max_iter, converged=False)


def _line_search(
    objective: Objective, point: Point, step: Floats, eta: Floats, z: Floats, is_newton: bool
) -> Point:
    """Go nearly to the top of the line, by Newton's method within a bracket."""
    first_slope = objective.slope(point, step, eta, z)
    bend = first_slope if is_newton else objective.bend(point, step, eta, z)
    if first_slope <= 0 or bend <= 0:
        return point
    shape_change = objective.shape_step(step) / objective.nuisance(point.params)[1]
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
