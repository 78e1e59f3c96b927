"""The maximum of a penalised log likelihood with one predictor, or the proof that it has none.

The curvature is refreshed once the steps since the last refresh have cost about as much as a
refresh does. With few columns that is at every step, which is Newton's method. With many, most
steps cost two products of the design with a vector, and a refresh is put off if the end, which
needs one anyway, is near. The products are bound by the speed of memory, so they are taken in
single precision until the first refresh.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._data.design import Design
from .._data.study import Outcome, Study
from .._linalg import Sketch, inverse_root, lower_times, row_norms, times_lower, weighted_gram
from .._text import progress
from .._typing import Floats, Indices, Mask
from .firth_penalty import pseudo_row, pseudo_row_weights
from .likelihoods import Evaluated, Likelihood, nuisance_information

if TYPE_CHECKING:
    from .sandwich import Sandwich

_COLUMNS_PER_STEP = 16
#: Twice the gain left, below which a likelihood that still moves ``z`` is at a supremum.
_FLAT = 1e-13
_ROUNDED = 1e-7
_MAX_SETBACKS = 3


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
        return row_norms(
            self.point.rows.centred_in_sets(self.objective.design.basis), self.curvature.root
        )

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


class NoMaximumError(Exception):
    """The likelihood keeps rising as the parameters grow without bound."""


# --- The objective: the penalised log likelihood, its gradient and its curvature
#
# A parameter vector holds the weights ``gamma`` on the design's basis, then ``phi`` if there is an
# intercept, then any shape parameters.


#: A coefficient with less than this share of the information of equal weights has none.
_SINGULAR = 1e-11


@dataclass(frozen=True)
class Objective:
    """The log likelihood less ``alpha / 2 * sum(eta ** 2)``.

    ``jeffreys_weights`` adds that much of the noise's log density at each row's ``z``.
    """

    likelihood: Likelihood
    design: Design
    alpha: float = 0.0
    jeffreys_weights: Floats | None = None

    @property
    def outcome(self) -> Outcome:
        return self.likelihood.outcome

    @property
    def is_penalised(self) -> bool:
        return self.alpha > 0

    def with_jeffreys_penalty(
        self, places: Sequence[int] | Indices, most: float = 1.0
    ) -> Objective:
        """Keep these columns finite, by made-up rows that weigh at ``most`` so much."""
        if not len(places):
            return self
        weights = pseudo_row_weights(self.likelihood, self.design, places, most)
        return replace(self, jeffreys_weights=weights)

    def shape(self, params: Floats) -> Floats:
        """Return the shape parameters of a parameter vector, or of a step."""
        return params[len(params) - self.likelihood.n_shape :]

    def start(self) -> Point:
        """Return a rough fit of the model that has no covariates."""
        nuisance = self.likelihood.start()
        z = nuisance @ self.likelihood.columns
        return self.at(np.concatenate([np.zeros(self.design.rank), nuisance]), (0 * z, z))

    def predictors(self, params: Floats, sketch: Sketch | None = None) -> tuple[Floats, Floats]:
        """Return ``eta`` and ``z``, which are linear in ``params``; from a ``sketch``, roughly."""
        p = self.design.rank
        eta = (sketch or self.design.basis) @ params[:p]
        return eta, eta + params[p:] @ self.likelihood.columns

    def rows(self, chosen: Mask) -> Floats:
        """Return the matrix that maps parameters to ``z`` at the chosen rows."""
        return np.hstack([self.design.basis[chosen], self.likelihood.columns[:, chosen].T])

    def at(self, params: Floats, predictors: tuple[Floats, Floats] | None = None) -> Point:
        eta, z = predictors or self.predictors(params)
        rows, omega = self.likelihood.at(z, self.shape(params)), self.outcome.omega
        if self.jeffreys_weights is not None:
            value, score, second = (
                self.jeffreys_weights * part for part in pseudo_row(self.likelihood, z)
            )
            total = rows.value + float(omega @ value)
            rows = replace(rows, value=total, score=rows.score + score, weight=rows.weight - second)
        penalty = 0.5 * self.alpha * (omega * eta) @ eta if self.alpha else 0.0
        return Point(params, eta, z, float(rows.value - penalty), rows)

    def slope(self, point: Point, step: Floats, eta: Floats, z: Floats) -> float:
        """Return the slope along a step with these predictors."""
        rows, omega = point.rows, self.outcome.omega
        slope = rows.score @ (omega * z) + rows.shape_score @ self.shape(step)
        if self.alpha:
            slope -= self.alpha * (omega * eta) @ point.eta
        return float(slope)

    def bend(self, point: Point, step: Floats, eta: Floats, z: Floats) -> float:
        """Return the negated curvature along a step with these predictors."""
        rows, shape, omega = point.rows, self.shape(step), self.outcome.omega
        moved = omega * z
        bend = (rows.weight * z) @ moved + shape @ rows.shape_weight @ shape
        if rows.shape_cross is not None:
            bend += 2 * shape @ rows.shape_cross @ moved
        if rows.pooling is not None:
            bend -= rows.pooling.lost_information(z[:, None])[0, 0]
        if self.alpha:
            bend += self.alpha * (omega * eta) @ eta
        return float(bend)

    def gradient(self, point: Point, sketch: Sketch | None = None) -> Floats:
        rows = point.rows
        on_basis = rows.score - self.alpha * point.eta if self.alpha else rows.score
        return self._collect(on_basis, rows.score, rows.shape_score, sketch)

    def sketch_about(self, point: Point) -> Sketch | None:
        """Return a sketch, if the design has one, whose gradients are precise near ``point``."""
        if self.design.sketch is None:
            return None
        force = self.outcome.omega * (point.rows.score - self.alpha * point.eta)
        return self.design.sketch.about(force, force @ self.design.basis)

    def resistance(self, point: Point, z: Floats, shape: Floats) -> Floats:
        """Return independent rows' information times a step that moves ``z`` and the shape so."""
        force = point.rows.weight * z
        return self._collect(force, force, point.rows.shape_weight @ shape)

    def _collect(
        self, on_basis: Floats, on_nuisance: Floats, on_shape: Floats, sketch: Sketch | None = None
    ) -> Floats:
        omega, columns = self.outcome.omega, self.likelihood.columns
        head = (omega * on_basis) @ (sketch or self.design.basis)
        total = np.concatenate([head, columns @ (omega * on_nuisance)])
        total[len(total) - len(on_shape) :] += on_shape
        return total

    def information(self, point: Point) -> Floats:
        """Return the gamma block of the information."""
        rows, basis = point.rows, self.design.basis
        block = weighted_gram(basis, self.outcome.omega * (rows.weight + self.alpha))
        return block if rows.pooling is None else block - rows.pooling.lost_information(basis)

    def curvature(self, point: Point) -> Curvature:
        """Invert the information, or raise ``LinAlgError`` if it is singular."""
        curvature = self._completed(point.rows, inverse_root(self.information(point)))
        if not self.is_penalised:
            # A Newton step proves nothing once rounding rivals the curvature.
            variance = np.einsum("ij,ij->j", curvature.factor, curvature.factor)[: curvature.rank]
            floor = _SINGULAR * self.outcome.mean(point.rows.weight)
            if (floor * variance > self.design.least_squares_variance).any():
                raise np.linalg.LinAlgError("The information is singular.")
        return curvature

    def rough_curvature(self, point: Point) -> Curvature:
        """Approximate ``curvature`` at no cost, by giving every row the mean weight."""
        weight = self.outcome.mean(point.rows.weight)
        even = replace(point.rows, weight=np.full_like(point.z, weight), shape_cross=None)
        return self._completed(even, self.design.rough_root / np.sqrt(weight + self.alpha))

    def _completed(self, rows: Evaluated, root: Floats) -> Curvature:
        """Join the nuisance parameters to the inverse root of the gamma block."""
        weighted, block = nuisance_information(self.likelihood, rows)
        cross = root @ (weighted @ self.design.basis).T
        schur_root = inverse_root(block - cross.T @ cross)
        rank = len(root)
        factor = np.zeros((rank + len(block),) * 2)
        factor[:rank, :rank], factor[rank:, rank:] = root, schur_root
        factor[rank:, :rank] = (schur_root @ -cross.T) @ root
        return Curvature(factor, rank)


@dataclass(frozen=True)
class Point:
    """The objective at one parameter vector."""

    params: Floats
    eta: Floats
    z: Floats
    value: float
    rows: Evaluated


@dataclass(frozen=True)
class Curvature:
    """The inverse of the information ``H``."""

    factor: Floats  # inverse_root of H
    rank: int

    @property
    def root(self) -> Floats:
        """Return the ``inverse_root`` of the gamma block of ``H``."""
        return self.factor[: self.rank, : self.rank]

    def solve(self, gradient: Floats) -> Floats:
        """Multiply a vector, or each row of a matrix, by the inverse of ``H``."""
        return times_lower(lower_times(self.factor, gradient.T).T, self.factor)


# --- Evidence that the unpenalised likelihood has a maximum, or has none
#
# It has none exactly when some direction never lowers any row's likelihood. For classes, that
# direction moves no ``z`` away from its class. For times and counts it leaves ``z`` fixed at
# events, does not raise it at other rows, and does not lower ``rho``.


#: Movement the wrong way, as a share of the movement the right way, that counts as none.
_SLACK = 1e-8
_PROMISING = 0.3
#: A row with less weight than this is in a tail, and not at a peak of its likelihood.
_FAINT = 1e-6


def leads_to_endless_ascent(
    objective: Objective, point: Point, curvature: Curvature, z: Floats, shape: Floats
) -> bool:
    """Try to refine a Newton step into an endless ascent, at two products a round.

    An endless ascent feels curvature only from the rows that it benefits, so it is a
    fixed point of ``step -> inverse(H) @ H_benefiting @ step``. Other parts die out.
    """
    wrong_way_moves, share = _wrong_way_moves(objective, point, z, shape)
    limit = _PROMISING
    while _SLACK < share < limit:
        benefiting = np.where(wrong_way_moves < -max(wrong_way_moves.max(), 0.0), z, 0.0)
        step = curvature.solve(objective.resistance(point, benefiting, shape))
        z, shape = objective.predictors(step)[1], objective.shape(step)
        limit = 0.7 * share
        wrong_way_moves, share = _wrong_way_moves(objective, point, z, shape)
    return share <= _SLACK


def _wrong_way_moves(
    objective: Objective, point: Point, z: Floats, shape: Floats
) -> tuple[Floats, float]:
    """Return each row's move the wrong way, and the worst as a share of the best."""
    wrong_way_moves = objective.likelihood.wrong_way_moves(z, shape)
    if wrong_way_moves is None:
        return z, np.inf
    growth = (shape / objective.shape(point.params)).tolist()
    gain = max([-wrong_way_moves.min(), *growth])
    return wrong_way_moves, max(
        [wrong_way_moves.max(), *(-each for each in growth)]
    ) / gain if gain > 0 else np.inf


def fits_events_exactly(objective: Objective, point: Point, curvature: Curvature) -> bool:
    """With fewer events than parameters, try the nearest point that has ``z = 0`` at each."""
    events = objective.outcome.exact == 1
    if not 0 < events.sum() < len(point.params):
        return False
    rows = objective.rows(events)
    moves = curvature.solve(rows)
    try:
        nearest = point.params - np.linalg.solve(moves @ rows.T, point.z[events]) @ moves
    except np.linalg.LinAlgError:
        return False
    return is_endless_ascent(
        objective, point, objective.predictors(nearest)[1], objective.shape(nearest)
    )


def is_endless_ascent(objective: Objective, point: Point, z: Floats, shape: Floats) -> bool:
    """Tell whether a direction that moves ``z`` and the shape so lowers no row's likelihood."""
    return _wrong_way_moves(objective, point, z, shape)[1] <= _SLACK


def proves_maximum(objective: Objective, point: Point, z: Floats, shape: Floats) -> bool:
    """Tell whether a Newton step that moves ``z`` and the shape so rules out endless ascent.

    The scores, linearised along a Newton step, are orthogonal to every column. If that
    changes the sign of none whose sign matters, by Stiemke's lemma no endless ascent exists.
    A move of less than 1 is safe wherever ``|u''| <= |u'|``, which only light tails break.
    """
    rows, moved = point.rows, np.abs(z)
    if max([moved.max(), *(np.abs(shape) / objective.shape(point.params))]) >= 0.5:
        return False
    faint = np.abs(rows.score) < rows.weight * moved / 0.5
    return not np.any(faint & (rows.weight < _FAINT))


def separating_columns(study: Study, likelihood: Likelihood) -> Indices:
    """Return the columns that give an endless ascent on their own."""
    X, outcome, rows = study.coded, study.outcome, study.rows
    ones, zeros, separates = rows[outcome.d > 0], rows[outcome.d == 0], likelihood.separates
    if not len(zeros):
        return zeros
    # A few rows clear nearly every column, which spares a pass over all of X.
    suspects = np.flatnonzero(separates(X[ones[:32]], X[zeros[:32]]))
    if not len(suspects):
        return suspects
    return suspects[separates(X[np.ix_(ones, suspects)], X[np.ix_(zeros, suspects)])]
