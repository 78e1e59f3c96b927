"""The maximum of a penalised log likelihood with one predictor, or the proof that it has none.

The solver is Newton's method, with conjugate gradients between refreshes of the curvature. It
refreshes once the steps since the last refresh have cost about as much as a refresh does. With few
columns that is at every step. With many, most steps cost two products of the design with a vector.
Those products are bound by the speed of memory, so they are taken in single precision, from a
*sketch* of the design, until the first refresh.

A step's *gain* is Newton's decrement, ``gradient @ inv(H) @ gradient``. It is twice the rise that
is left in the log likelihood, and the square of the step's length in standard errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._constants import PERFECT_FIT, PSEUDO_ROWS
from .._data.design import Design
from .._data.study import Outcome, Study
from .._linalg import Sketch, inverse_root, lower_times, row_norms, times_lower, weighted_gram
from .._text import progress
from .._typing import Floats, Indices, Mask
from .families import Normal
from .firth_penalty import pseudo_row, pseudo_row_weights
from .likelihoods import Evaluated, Likelihood, MeasurementLikelihood, nuisance_information

if TYPE_CHECKING:
    from .sandwich import Sandwich

#: A refresh of the curvature costs about one step for so many columns.
_COLUMNS_PER_STEP = 16
#: Below this gain, a likelihood that still moves ``z`` is at a supremum and not a maximum.
_FLAT = 1e-13
#: Below this gain, rounding may rule: a sketch's always, and double precision's on hard data.
_ROUNDED = 1e-7
#: A refresh may find the information singular so many times, while the gain exceeds the second.
_MAX_SETBACKS = 3
_LEAST_GAIN_AT_A_SETBACK = 1e-6
#: A line search ends once the slope has fallen to this share of its first value.
_NEAR_THE_TOP = 0.1
_MAX_LINE_STEPS = 60
#: The residuals of a perfect fit are taken to be this share of the measurements' spread, which is
#: about their rounding error.
_LEAST_RESIDUAL = 1e-15


def maximise(
    objective: Objective, *, tol: float, max_iter: int, start: Floats | None = None
) -> RawFit:
    """Climb until a Newton step is shorter than ``tol`` standard errors, from any ``start``.

    Raises
    ------
    NoMaximumError
        If the objective keeps rising along some direction.
    """
    if objective.is_least_squares:
        return least_squares(objective)
    try:
        return _Climb(objective, tol, start).run(max_iter)
    except np.linalg.LinAlgError:
        # The design has full rank, so only weights that vanish can do this.
        raise NoMaximumError from None


class _Direction(NamedTuple):
    """The gradient at a point, multiplied by the inverse of the latest curvature."""

    ascent: Floats
    gain: float
    is_newton: bool  # whether that curvature is the point's own


class _Climb:
    """The state of one ascent."""

    def __init__(self, objective: Objective, tol: float, start: Floats | None) -> None:
        self.objective = objective
        self.tol = tol
        self.may_run_off = not objective.is_penalised and objective.jeffreys_weights is None
        self.refresh_every = max(1, objective.design.rank // _COLUMNS_PER_STEP)

        # Far from the maximum an exact curvature is not worth its cost.
        self.sketch: Sketch | None = None
        if start is None:
            self.point = objective.start()
            self.curvature = objective.rough_curvature(self.point)
            self.sketch = objective.design.sketch
            self.steps_since_refresh = 1
        else:
            self.point = objective.at(start)
            self.curvature = objective.curvature(self.point)
            self.steps_since_refresh = 0

        self.setbacks = 0
        self.step = np.zeros_like(self.point.params)
        self.last_ascent = np.zeros_like(self.point.params)
        self.last_gain = np.inf
        self.last_newton_gain = np.inf
        # An old curvature understates the gain that is left, so conjugate gradients aim lower.
        self.target_gain = max(tol**2 / 4, _FLAT)
        self.halfway_gain = 0.0  # from the last refresh to the target, on the log scale
        self.sketch_gain = max(self.target_gain, _ROUNDED)  # below which the sketch is too rough

    def run(self, max_iter: int) -> RawFit:
        """Take steps until one of Newton's shows convergence, or ``max_iter`` are spent."""
        objective = self.objective
        for n_iter in range(1, max_iter + 1):
            progress("Step %d: the log likelihood is %.8g", n_iter, self.point.value)
            gradient, ascent = self._gradient(is_last=n_iter == max_iter)
            direction = self._choose_step(gradient, ascent)
            if self.steps_since_refresh == 0 or n_iter == 1:
                self.halfway_gain = np.sqrt(max(direction.gain, 0.0) * self.target_gain)

            eta_move, z_move = objective.predictors(self.step, self.sketch)
            if direction.is_newton and self._has_arrived(direction.gain, z_move):
                last = self.point
                predictors = last.eta + eta_move, last.z + z_move
                point = objective.at(last.params + self.step, predictors)
                return RawFit(objective, point, self.curvature, n_iter, converged=True)

            point = _line_search(
                objective, self.point, self.step, eta_move, z_move, direction.is_newton
            )
            # The parameters themselves, taken as a direction, may separate the outcomes.
            shape = objective.shape(point.params)
            if self.may_run_off and is_endless_ascent(objective, point, point.z, shape):
                raise NoMaximumError

            self.point = point
            self.steps_since_refresh += 1
            self.last_ascent = direction.ascent
            self.last_gain = max(direction.gain, 1e-300)
        curvature = objective.curvature(self.point)
        return RawFit(objective, self.point, curvature, max_iter, converged=False)

    def _gradient(self, *, is_last: bool) -> tuple[Floats, Floats]:
        """Return the gradient, and its product with the inverse curvature.

        When a sketch becomes too rough it is first centred on the present point, which gains it
        digits. The second time, or when a refresh is due, it is dropped.
        """
        objective = self.objective
        gradient = objective.gradient(self.point, self.sketch)
        ascent = self.curvature.solve(gradient)
        if self.sketch is None:
            return gradient, ascent

        is_refresh_due = is_last or self.steps_since_refresh >= self.refresh_every
        if is_refresh_due or gradient @ ascent <= self.sketch_gain:
            self.point = objective.at(self.point.params)  # with exact predictors
            is_spent = is_refresh_due or self.sketch_gain == self.target_gain
            self.sketch = None if is_spent else objective.sketch_about(self.point)
            self.sketch_gain = self.target_gain
            gradient = objective.gradient(self.point, self.sketch)
            ascent = self.curvature.solve(gradient)
        return gradient, ascent

    def _choose_step(self, gradient: Floats, ascent: Floats) -> _Direction:
        """Set ``step``: Newton's if the curvature is fresh or due a refresh, or a conjugate one."""
        gain = float(gradient @ ascent)
        if self.steps_since_refresh == 0:
            self.step = ascent
            return _Direction(ascent, gain, is_newton=True)

        # The end needs a refresh anyway, so one is put off if the end is near.
        is_past_halfway = gain < self.halfway_gain
        due = 2 * self.refresh_every - 1 if is_past_halfway else self.refresh_every
        if gain <= self.target_gain or self.steps_since_refresh >= due:
            is_newton = self._refresh(gain)
            self.step = self.curvature.solve(gradient)
            return _Direction(self.step, float(gradient @ self.step), is_newton)

        # Polak and Ribière's rule, which restarts if it would not lead uphill.
        momentum = max(0.0, float(gradient @ (ascent - self.last_ascent)) / self.last_gain)
        conjugate = ascent + momentum * self.step
        self.step = conjugate if gradient @ conjugate > 0 else ascent
        return _Direction(ascent, gain, is_newton=False)

    def _refresh(self, gain: float) -> bool:
        """Take the curvature at the present point, and tell whether that succeeded."""
        self.steps_since_refresh = 0
        self.sketch = None
        try:
            self.curvature = self.objective.curvature(self.point)
        except np.linalg.LinAlgError:
            # An overshoot can leave too few rows with weight, but only for a while.
            self.setbacks += 1
            if self.setbacks > _MAX_SETBACKS or gain < _LEAST_GAIN_AT_A_SETBACK:
                raise
            return False
        return True

    def _has_arrived(self, gain: float, z_move: Floats) -> bool:
        """Tell whether a Newton step ends at the maximum. Raise ``NoMaximumError`` if none exists.

        A small gain is not enough, since a likelihood also flattens out towards a supremum.
        """
        objective = self.objective
        point = self.point
        shape_move = objective.shape(self.step)
        # Where rounding allows no better, Newton's method stops gaining digits.
        is_stalled = self.last_newton_gain / 2 < gain < _ROUNDED
        self.last_newton_gain = gain

        if is_stalled or gain <= max(self.tol**2, _FLAT):
            if proves_maximum(objective, point, z_move, shape_move):
                if gain <= self.tol**2 or is_stalled:
                    return True
            elif not objective.is_penalised and gain <= _FLAT:
                raise NoMaximumError
        if self.may_run_off and (
            fits_events_exactly(objective, point, self.curvature)
            or leads_to_endless_ascent(objective, point, self.curvature, z_move, shape_move)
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
    sandwich: Sandwich | None = None  # once a robust fit has been put at its effective size

    @cached_property
    def predictor_variance(self) -> Floats:
        """Return ``x @ inv(H) @ x`` for each row: how far a unit of its score moves its ``eta``."""
        columns = self.point.rows.centred_in_sets(self.objective.design.basis)
        return row_norms(columns, self.curvature.root)

    @property
    def information(self) -> float:
        """Return the rows' summed information in their predictors."""
        return float(self.objective.outcome.omega @ self.point.rows.weight)

    @property
    def is_perfect(self) -> bool:
        """Tell whether least squares leaves next to no residual, for the spread of ``y``."""
        if not self.objective.is_least_squares:
            return False
        outcome = self.objective.outcome
        y = np.asarray(outcome.y)
        spread = np.sqrt(outcome.mean((y - outcome.mean(y)) ** 2))
        return bool(1 / self.point.params[-1] < PERFECT_FIT * spread)

    def pull_of_pseudo_rows(self) -> Floats:
        """Return how far ``eta`` moves as the log of the pseudo-rows' weight falls by 1.

        At the maximum the real rows' gradient balances the pseudo-rows', which is proportional to
        their weight. So that move is a Newton step along the real rows' gradient.
        """
        real_rows = replace(self.objective, jeffreys_weights=None)
        gradient = real_rows.gradient(real_rows.at(self.point.params))
        return real_rows.predictors(self.curvature.solve(gradient))[0]

    def log_likelihood(self, total_weight: float) -> float:
        """Return the unpenalised log likelihood as R reports it, at this total weight."""
        objective = self.objective
        rows = self.point.rows
        if objective.jeffreys_weights is not None:
            rows = objective.likelihood.at(self.point.z, objective.shape(self.point.params))
        scale = total_weight / float(objective.outcome.omega.sum())
        return objective.likelihood.as_reported(rows.value, scale)


def _line_search(
    objective: Objective,
    point: Point,
    step: Floats,
    eta_move: Floats,
    z_move: Floats,
    is_newton: bool,
) -> Point:
    """Go nearly to the top of the line along ``step``, by Newton's method within a bracket.

    The step's moves of the predictors are given, so that no trial needs a product with the design.
    """
    first_slope = objective.slope(point, step, eta_move, z_move)
    # Along a Newton step, the curvature equals the slope.
    bend = first_slope if is_newton else objective.bend(point, step, eta_move, z_move)
    if first_slope <= 0 or bend <= 0:
        return point

    # The bracket ends where a shape parameter would reach 0.
    shape_change = min([0.0, *(objective.shape(step) / objective.shape(point.params))])
    low = 0.0
    high = -1.0 / shape_change if shape_change < 0 else np.inf
    rounding = 1e-13 * (abs(point.value) + objective.outcome.size)

    best = point
    length = first_slope / bend
    for _ in range(_MAX_LINE_STEPS):
        if not low < length < high:
            length = (low + high) / 2
        predictors = point.eta + length * eta_move, point.z + length * z_move
        trial = objective.at(point.params + length * step, predictors)
        if trial.value < best.value - rounding:
            high = length
            continue
        best = trial
        slope = objective.slope(trial, step, eta_move, z_move)
        if abs(slope) <= _NEAR_THE_TOP * first_slope:
            break
        bend = objective.bend(trial, step, eta_move, z_move)
        if bend <= 0:
            break
        if slope > 0:
            low = length
        else:
            high = length
        length = min(length + slope / bend, 4 * length)
    return best


def least_squares(objective: Objective) -> RawFit:
    """Return the maximum for exact measurements with normal noise, which has a closed form.

    With the ``slopes`` of least squares, ``rho`` is 1 over the root mean square of the residuals,
    and ``gamma = -rho * slopes``. Newton's method would find the same. But it needs the information
    on ``rho`` as a difference of sums of squares, which cancels as the fit nears a perfect one.
    """
    design = objective.design
    outcome = objective.outcome
    rank = design.rank

    # If there is an intercept, y is centred like the columns, and so that intercept is 0.
    y = np.asarray(outcome.y)
    residuals = y
    slopes = np.zeros(rank)
    for _ in range(2):  # the second round regains the digits that cross products lose
        whitened = design.root @ ((outcome.omega * residuals) @ design.basis)
        slopes = slopes + whitened @ design.root
        residuals = y - design.basis @ slopes
    rho = 1 / max(np.sqrt(outcome.mean(residuals**2)), _LEAST_RESIDUAL)
    direction = np.concatenate([-slopes, np.zeros(int(objective.likelihood.intercept)), [1.0]])
    point = objective.at(rho * direction, (rho * (residuals - y), rho * residuals))

    # Once the other parameters are fitted, the information on rho is 2 * n / rho**2.
    factor = np.eye(len(direction)) / np.sqrt(outcome.size)
    factor[:rank, :rank] = design.root
    factor[-1] = direction * rho / np.sqrt(2 * outcome.size)
    return RawFit(objective, point, Curvature(factor, rank), n_iter=1, converged=True)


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
    """The log likelihood less the ridge, ``alpha / 2 * sum(eta ** 2)``.

    ``jeffreys_weights`` puts a *pseudo-row* of that weight beside each real one. Its log likelihood
    is the noise's log density at the row's ``z``, which keeps sparse columns finite. The pseudo-row
    of an interval lies ``pseudo_depth`` below that interval's upper end.
    """

    likelihood: Likelihood
    design: Design
    alpha: float = 0.0
    jeffreys_weights: Floats | None = None
    pseudo_depth: Floats | None = None

    @property
    def outcome(self) -> Outcome:
        return self.likelihood.outcome

    @property
    def is_penalised(self) -> bool:
        """Tell whether there is a ridge."""
        return self.alpha > 0

    @property
    def is_equivariant(self) -> bool:
        """Tell whether adding ``X @ b`` to the outcomes would just add ``b`` to the estimates.

        That holds for exact measurements with no penalty. Their errors then do not depend on the
        true coefficients, and so cannot inflate them.
        """
        is_exact = isinstance(self.likelihood, MeasurementLikelihood) and self.outcome.exact.all()
        return bool(is_exact and not self.alpha and self.jeffreys_weights is None)

    @property
    def is_least_squares(self) -> bool:
        return self.is_equivariant and isinstance(self.likelihood.family, Normal)

    def with_jeffreys_penalty(
        self, places: Sequence[int] | Indices, max_rows: float = PSEUDO_ROWS
    ) -> Objective:
        """Keep these columns finite, by pseudo-rows as in ``pseudo_row_weights``."""
        if not len(places):
            return self
        weights = pseudo_row_weights(self.likelihood, self.design, places, max_rows)
        return replace(self, jeffreys_weights=weights, pseudo_depth=self.outcome.depth)

    def shape(self, params: Floats) -> Floats:
        """Return the shape parameters of a parameter vector, or of a step."""
        return params[len(params) - self.likelihood.n_shape :]

    def start(self) -> Point:
        """Return a rough fit of the model that has no covariates."""
        nuisance = self.likelihood.start()
        params = np.concatenate([np.zeros(self.design.rank), nuisance])
        z = nuisance @ self.likelihood.columns
        return self.at(params, (np.zeros_like(z), z))

    def predictors(self, params: Floats, sketch: Sketch | None = None) -> tuple[Floats, Floats]:
        """Return ``eta`` and ``z``, which are linear in ``params``; from a ``sketch``, roughly."""
        rank = self.design.rank
        eta = (sketch or self.design.basis) @ params[:rank]
        return eta, eta + params[rank:] @ self.likelihood.columns

    def rows(self, chosen: Mask) -> Floats:
        """Return the matrix that maps parameters to ``z`` at the chosen rows."""
        return np.hstack([self.design.basis[chosen], self.likelihood.columns[:, chosen].T])

    def at(self, params: Floats, predictors: tuple[Floats, Floats] | None = None) -> Point:
        """Evaluate the objective. Pass ``eta`` and ``z`` as ``predictors`` if they are known."""
        eta, z = predictors or self.predictors(params)
        omega = self.outcome.omega
        rows = self.likelihood.at(z, self.shape(params))
        if self.jeffreys_weights is not None:
            rows = self._with_pseudo_rows(rows, self.jeffreys_weights, z, self.shape(params))
        ridge = 0.5 * self.alpha * (omega * eta) @ eta if self.alpha else 0.0
        return Point(params, eta, z, float(rows.value - ridge), rows)

    def _with_pseudo_rows(
        self, rows: Evaluated, weights: Floats, z: Floats, shape: Floats
    ) -> Evaluated:
        omega = self.outcome.omega
        depth = self.pseudo_depth
        pseudo_z = z if depth is None else z - shape[0] * depth
        value, score, second = (weights * term for term in pseudo_row(self.likelihood, pseudo_z))
        rows = replace(
            rows,
            value=rows.value + float(omega @ value),
            score=rows.score + score,
            weight=rows.weight - second,
        )
        if depth is None:
            return rows
        # The shape then moves a pseudo-row even at a fixed z.
        return replace(
            rows,
            shape_score=rows.shape_score - omega @ (depth * score),
            shape_cross=np.asarray(rows.shape_cross) + depth * second,
            shape_weight=rows.shape_weight - omega @ (depth**2 * second),
        )

    def slope(self, point: Point, step: Floats, eta_move: Floats, z_move: Floats) -> float:
        """Return the derivative along a step, given how that moves the predictors."""
        rows = point.rows
        omega = self.outcome.omega
        slope = rows.score @ (omega * z_move) + rows.shape_score @ self.shape(step)
        if self.alpha:
            slope -= self.alpha * (omega * eta_move) @ point.eta
        return float(slope)

    def bend(self, point: Point, step: Floats, eta_move: Floats, z_move: Floats) -> float:
        """Return minus the second derivative along a step, given how that moves the predictors."""
        rows = point.rows
        omega = self.outcome.omega
        shape_move = self.shape(step)
        weighted_move = omega * z_move
        bend = (rows.weight * z_move) @ weighted_move + shape_move @ rows.shape_weight @ shape_move
        if rows.shape_cross is not None:
            bend += 2 * shape_move @ rows.shape_cross @ weighted_move
        if rows.pooling is not None:
            bend -= rows.pooling.lost_information(z_move[:, None])[0, 0]
        if self.alpha:
            bend += self.alpha * (omega * eta_move) @ eta_move
        return float(bend)

    def gradient(self, point: Point, sketch: Sketch | None = None) -> Floats:
        rows = point.rows
        psi = rows.score - self.alpha * point.eta if self.alpha else rows.score
        return self._summed(psi, rows.score, rows.shape_score, sketch)

    def sketch_about(self, point: Point) -> Sketch | None:
        """Return a sketch, if the design has one, whose gradients are precise near ``point``."""
        if self.design.sketch is None:
            return None
        weighted_psi = self.outcome.omega * (point.rows.score - self.alpha * point.eta)
        return self.design.sketch.about(weighted_psi, weighted_psi @ self.design.basis)

    def information_times(self, point: Point, z_move: Floats, shape_move: Floats) -> Floats:
        """Return independent rows' information times a step that moves ``z`` and the shape so."""
        score_change = point.rows.weight * z_move
        return self._summed(score_change, score_change, point.rows.shape_weight @ shape_move)

    def _summed(
        self, on_basis: Floats, on_nuisance: Floats, on_shape: Floats, sketch: Sketch | None = None
    ) -> Floats:
        """Turn the rows' terms into a vector over the parameters, as their scores make a gradient.

        The first two arguments have a term for each row, and ``on_shape`` one for each shape.
        """
        omega = self.outcome.omega
        of_gamma = (omega * on_basis) @ (sketch or self.design.basis)
        of_nuisance = self.likelihood.columns @ (omega * on_nuisance)
        total = np.concatenate([of_gamma, of_nuisance])
        total[len(total) - len(on_shape) :] += on_shape
        return total

    def information(self, point: Point) -> Floats:
        """Return the block of the penalised information that belongs to ``gamma``, (p, p)."""
        rows = point.rows
        basis = self.design.basis
        block = weighted_gram(basis, self.outcome.omega * (rows.weight + self.alpha))
        return block if rows.pooling is None else block - rows.pooling.lost_information(basis)

    def curvature(self, point: Point) -> Curvature:
        """Invert the information, or raise ``LinAlgError`` if it is singular."""
        curvature = self._with_nuisance(point.rows, inverse_root(self.information(point)))
        if not self.is_penalised:
            # A Newton step proves nothing once rounding rivals the curvature.
            variance = np.einsum("ij,ij->j", curvature.factor, curvature.factor)[: curvature.rank]
            least_weight = _SINGULAR * self.outcome.mean(point.rows.weight)
            if (least_weight * variance > self.design.least_squares_variance).any():
                raise np.linalg.LinAlgError("The information is singular.")
        return curvature

    def rough_curvature(self, point: Point) -> Curvature:
        """Approximate ``curvature`` at no cost, by giving every row the mean weight."""
        weight = self.outcome.mean(point.rows.weight)
        even = replace(point.rows, weight=np.full_like(point.z, weight), shape_cross=None)
        return self._with_nuisance(even, self.design.rough_root / np.sqrt(weight + self.alpha))

    def _with_nuisance(self, rows: Evaluated, root: Floats) -> Curvature:
        """Extend the inverse root of the gamma block to the nuisance, by its Schur complement."""
        with_eta, among_nuisance = nuisance_information(self.likelihood, rows)
        cross = root @ (with_eta @ self.design.basis).T
        schur_root = inverse_root(among_nuisance - cross.T @ cross)

        rank = len(root)
        size = rank + len(among_nuisance)
        factor = np.zeros((size, size))
        factor[:rank, :rank] = root
        factor[rank:, rank:] = schur_root
        factor[rank:, :rank] = (schur_root @ -cross.T) @ root
        return Curvature(factor, rank)


@dataclass(frozen=True)
class Point:
    """The objective at one parameter vector."""

    params: Floats
    eta: Floats
    z: Floats
    value: float
    rows: Evaluated  # with any pseudo-rows, but without the ridge


@dataclass(frozen=True)
class Curvature:
    """The inverse of the information ``H``."""

    factor: Floats  # the ``inverse_root`` of H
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
# It has none exactly when some direction, an *endless ascent*, never lowers any row's likelihood.
# For classes, that direction moves no ``z`` away from its class. For times and counts it leaves
# ``z`` fixed at events, does not raise it at other rows, and does not lower ``rho``. See "When
# there is no maximum" in ``doc/theory.rst``.
#
# A direction's *violation* is its greatest move the wrong way, over its greatest the right way.


#: A violation this small counts as none.
_SLACK = 1e-8
#: A direction is refined if its violation is below the first number, and for as long as each round
#: multiplies that by less than the second.
_PROMISING = 0.3
_PROGRESS = 0.7
#: A Newton step proves a maximum if it moves no ``z`` by this much. Up to 1 would do in theory.
SAFE_MOVE = 0.5
#: A row with less weight than this is in a tail, and not at a peak of its likelihood.
_FAINT = 1e-6
#: So many rows of each kind clear nearly every column of separating.
_SCREENING_ROWS = 32


def leads_to_endless_ascent(
    objective: Objective, point: Point, curvature: Curvature, z_move: Floats, shape_move: Floats
) -> bool:
    """Try to refine a Newton step into an endless ascent, at two products a round.

    An endless ascent feels curvature only from the rows that it benefits, so it is a
    fixed point of ``step -> inverse(H) @ H_benefiting @ step``. Other parts die out.
    """
    wrong_way, violation = _violation(objective, point, z_move, shape_move)
    limit = _PROMISING
    while _SLACK < violation < limit:
        # A row benefits clearly if it moves further the right way than any does the wrong way.
        benefits = wrong_way < -max(wrong_way.max(), 0.0)
        benefiting_move = np.where(benefits, z_move, 0.0)
        step = curvature.solve(objective.information_times(point, benefiting_move, shape_move))
        z_move = objective.predictors(step)[1]
        shape_move = objective.shape(step)
        limit = _PROGRESS * violation
        wrong_way, violation = _violation(objective, point, z_move, shape_move)
    return violation <= _SLACK


def _violation(
    objective: Objective, point: Point, z_move: Floats, shape_move: Floats
) -> tuple[Floats, float]:
    """Return each row's move the wrong way along a direction, and the direction's violation."""
    wrong_way = objective.likelihood.wrong_way_moves(z_move, shape_move)
    if wrong_way is None:
        return z_move, np.inf
    # For a shape, growing is the right way.
    shape_growth = (shape_move / objective.shape(point.params)).tolist()
    best = max([-wrong_way.min(), *shape_growth])
    worst = max([wrong_way.max(), *(-growth for growth in shape_growth)])
    return wrong_way, worst / best if best > 0 else np.inf


def fits_events_exactly(objective: Objective, point: Point, curvature: Curvature) -> bool:
    """Tell whether an endless ascent fits every exact time without error, as its shape grows.

    That can happen with fewer events than parameters. The direction tried is the nearest parameter
    vector, in the metric of the information, that has ``z = 0`` at each event.
    """
    is_event = objective.outcome.exact == 1
    if not 0 < is_event.sum() < len(point.params):
        return False
    event_rows = objective.rows(is_event)
    moves = curvature.solve(event_rows)
    try:
        multipliers = np.linalg.solve(moves @ event_rows.T, point.z[is_event])
    except np.linalg.LinAlgError:
        return False
    nearest = point.params - multipliers @ moves
    z = objective.predictors(nearest)[1]
    return is_endless_ascent(objective, point, z, objective.shape(nearest))


def is_endless_ascent(
    objective: Objective, point: Point, z_move: Floats, shape_move: Floats
) -> bool:
    """Tell whether a direction that moves ``z`` and the shape so lowers no row's likelihood."""
    return _violation(objective, point, z_move, shape_move)[1] <= _SLACK


def proves_maximum(objective: Objective, point: Point, z_move: Floats, shape_move: Floats) -> bool:
    """Tell whether a Newton step that moves ``z`` and the shape so rules out endless ascent.

    The scores, linearised along a Newton step, are orthogonal to every column. If that
    changes the sign of none whose sign matters, by Stiemke's lemma no endless ascent exists.
    A move of less than 1 is safe wherever ``|u''| <= |u'|``, which only light tails break.
    """
    rows = point.rows
    distance = np.abs(z_move)
    relative_shape_move = np.abs(shape_move) / objective.shape(point.params)
    if max([distance.max(), *relative_shape_move]) >= SAFE_MOVE:
        return False
    may_change_sign = np.abs(rows.score) < rows.weight * distance / SAFE_MOVE
    return not np.any(may_change_sign & (rows.weight < _FAINT))


def separating_columns(study: Study, likelihood: Likelihood) -> Indices:
    """Return the positions of the columns that give an endless ascent on their own."""
    X = study.coded
    events = study.rows[study.outcome.d > 0]
    others = study.rows[study.outcome.d == 0]
    if not len(others):
        return np.zeros(0, dtype=np.intp)

    # A few rows clear nearly every column, which spares a pass over all of X.
    is_suspect = likelihood.separates(X[events[:_SCREENING_ROWS]], X[others[:_SCREENING_ROWS]])
    suspects = np.flatnonzero(is_suspect)
    if not len(suspects):
        return suspects
    separates = likelihood.separates(X[np.ix_(events, suspects)], X[np.ix_(others, suspects)])
    return suspects[separates]
