"""Profile likelihood tests and limits for the focus columns.

The likelihood is that of the focus coefficients and the nuisance, with each row's unseen bulk
integrated out and Jeffreys' penalty added. A *move* is a step in those parameters away from their
estimates. A profile is kept as a few *knots*, each of three numbers: the signed root of the
deviance, the coefficient's value, and the slope of that value in the root. See "Profile limits" in
``doc/intervals.rst``.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._constants import FIRTH_WORK
from .._correction.matched_sets import MatchedSets
from .._correction.problem import Correction
from .._correction.row_system import System
from .._correction.true_models import TrueModel
from .._data.row_shortage import merged_weights
from .._likelihood.families import CanonicalFamily, Terms
from .._likelihood.firth_penalty import Expansion, PenalisedRows, penalised_sets
from .._linalg import Pairs, excess, inverse_root, row_norms
from .._typing import Floats, Indices
from .covariance import plain_error
from .parameters import Scale

#: A profile is traced out to about these signed roots of the deviance, on each side.
_ROOTS = (1.0, 2.0, 3.3)
#: Each profile has this many knots: those, the estimate, and a coefficient of 0.
KNOTS = 2 * len(_ROOTS) + 2
#: The places of a knot's three numbers.
_ROOT = 0
_VALUE = 1
_SLOPE = 2

#: The way to each root takes up to so many strides. The first aims at least this much further, and
#: there is another while the root falls short of its aim by this share.
_MAX_STRIDES = 5
_LEAST_STRIDE = 0.3
_SHORTFALL = 0.2
#: Within this many standard errors the profile is quadratic to more digits than it is solved.
_NEAR = 0.02
#: Where a profile levels off, a knot's slope is at most this many standard errors.
_STEEPEST = 100

#: A constrained maximum is reached when Newton's decrement is below this.
_TOLERANCE = 1e-2
_MAX_STEPS = 100
#: A step moves no ``z`` by more than a radius, which starts here. It is halved when the steps turn
#: back, and otherwise grows by this factor.
_FIRST_RADIUS = 3.0
_RADIUS_GROWTH = 1.3
#: This share of the information at the estimate keeps that of any move invertible.
_TRACE_OF_INFORMATION = 1e-10

#: Below this many products, it is quicker to trace all profiles at once, over all their rows.
_JOINT_WORK = 3e5
#: Otherwise a batch of sections holds about this many rows.
_BATCH_ROWS = 20_000


class Profile:
    """The marginal likelihood, widened by the noise that the bulk adds to a focus column.

    ``values`` and ``covariance`` are those of the intercept, if it has a profile, and of the focus
    columns, on the reported scale. These are the *quantities*. Whatever ``covariance`` has beyond
    the likelihood's own variance is the bulk's noise. As in Rao and Scott's test, each deviance is
    divided by its design effect: that of the ``robust`` covariance, which otherwise is the same.
    """

    def __init__(
        self,
        correction: Correction,
        values: Floats,
        covariance: Floats,
        robust: Floats,
        scale: Scale,
    ) -> None:
        self._correction = correction
        self._values = values
        self._marginal = _marginal_of(correction)
        self._space: Whole | Sections | SetMarginal
        information = self._marginal.information_at_estimate
        self._n_intercepts = len(values) - len(correction.focus_indices)

        # Each quantity is held at a value by a constraint that is linear in the parameters. On the
        # scale of log times the value b means delta + b * rho = 0, so the constraint tilts with b.
        self._natural = _natural_weights(correction, len(information), self._n_intercepts)
        objective = correction.raw.objective
        y_unit = objective.outcome.y_unit
        self._tilt = np.eye(len(information))[-1] * scale.tilt / y_unit
        self._unit = scale.unit(objective.shape(correction.nuisance) / y_unit)
        self._contrasts = self._natural + np.outer(values, self._tilt)

        # The likelihood's own covariance of the quantities, on the scale of z.
        responses = np.linalg.solve(information, self._contrasts.T)
        self._own = self._contrasts @ responses
        # How the parameters move as one quantity grows by 1, to first order.
        self._directions = responses.T / np.diag(self._own)[:, None]

        # The intercept's noise is found apart, since it depends on the origins of columns and time.
        self._noise = np.zeros_like(self._own)
        for part in (slice(self._n_intercepts), slice(self._n_intercepts, None)):
            total = covariance[part, part] * self._unit**2
            self._noise[part, part] = excess(total, self._own[part, part])
        self._fading = np.zeros(len(values))  # which ``_fade`` sets

        self._model_covariance = covariance
        self._robust_covariance = robust
        self._effect = np.ones(len(values))
        if correction.raw.sandwich is not None:
            # The design effect is relative to the profile's variance, which may exceed the model's.
            self._model_covariance = (self._own + self._noise) / self._unit**2
            self._effect = np.maximum(np.diag(robust) / np.diag(self._model_covariance), 1e-12)
        self._error = np.sqrt(np.diag(self._own + self._noise) * self._effect) / abs(self._unit)
        # Each profile must reach the last root, and a value of 0. This is in standard errors.
        self._reach = np.maximum(_ROOTS[-1], np.abs(values / self._error))

    def deviance(self, tested: Indices) -> float:
        """Return the statistic for the hypothesis that these focus columns have no effect.

        Its design effect is the ratio of the two Wald statistics, the model's and the robust one.
        """
        values = self._values[tested] * self._unit
        block = np.ix_(tested, tested)
        if isinstance(self._marginal, SetMarginal):
            self._space = self._marginal
        else:
            own_wald = values @ np.linalg.solve(self._own[block], values)
            reach = max(np.sqrt(own_wald), _ROOTS[-1])
            self._space = Whole(self._marginal, self._marginal.moving(reach))
        self._fade(tested[None])

        zeros = np.zeros((1, len(tested)))
        deviance = self._constrained(tested[None], zeros, self._origin(tested[:1])).deviance[0]
        model_wald = values @ np.linalg.solve(self._model_covariance[block], values)
        robust_wald = values @ np.linalg.solve(self._robust_covariance[block], values)
        return float(deviance * robust_wald / model_wald) if model_wald else 0.0

    def knots(self) -> Floats:
        """Return each quantity's knots, in rising order, shape (quantities, 3, KNOTS).

        With many rows and quantities, each is traced in a section of its own, in batches.
        """
        marginal = self._marginal
        quantities = np.arange(len(self._values))
        if isinstance(marginal, SetMarginal):
            self._space = marginal
            return self._knots(quantities)
        moving = marginal.moving((self._reach * np.sqrt(self._effect)).max())
        # Sections approximate, so counts and repeated rows must agree on whether to use them.
        observed = marginal.true_model.outcome.sample.repeats[moving].sum()
        if marginal.is_firth or observed * len(quantities) ** 2 < _JOINT_WORK:
            self._space = Whole(marginal, moving)
            return self._knots(quantities)

        longest_moves = self._reach * self._error * abs(self._unit)
        batches = []
        rows: list[Indices] = []
        for j in quantities.tolist():
            rows.append(marginal.moving(longest_moves[j], self._directions[j]))
            if j == quantities[-1] or sum(map(len, rows)) > _BATCH_ROWS:
                batch = quantities[j + 1 - len(rows) : j + 1]
                self._space = Sections(marginal, self._contrasts[batch], rows, int(batch[0]))
                batches.append(self._knots(batch))
                rows = []
        return np.vstack(batches)

    def _fade(self, groups: Indices) -> None:
        """Find the share of each group's noise that coefficients of 0 would not have.

        ``groups`` has a row of quantities for each test. The error of ``k`` is an error in a factor
        of every coefficient, and for a very large one it outweighs all other noise. At 0 there is
        none of it. The noise there is capped at a multiple of the likelihood's own variance. That
        variance is taken over the whole way to 0, since the likelihood flattens towards separation.
        """
        correction = self._correction
        design = correction.raw.objective.design
        blocks = groups[:, :, None], groups[:, None]

        # Both variances, along the combination of each group that Wald's test uses. The first is
        # then Wald's statistic itself.
        values = self._values[groups][..., None] * self._unit
        along = np.linalg.solve(self._own[blocks], values)
        wald = np.sum(along * (self._own[blocks] @ along), axis=(1, 2))
        noise = np.sum(along * (self._noise[blocks] @ along), axis=(1, 2))
        is_noisy = (noise > wald) & (groups[:, 0] >= self._n_intercepts)
        if not is_noisy.any():
            return
        groups = groups[is_noisy]
        along = along[is_noisy]
        wald = wald[is_noisy]
        noise = noise[is_noisy]

        # The variance that these columns would have in the bulk, where k has no error at 0.
        places = correction.focus_indices[groups - self._n_intercepts]
        errors_in_bulk = design.to_columns(plain_error(correction)[: design.rank])[places]
        as_bulk = np.sum((along * errors_in_bulk).sum(axis=1) ** 2, axis=1)

        # The likelihood's own deviance at 0, which is found with all the noise faded.
        self._fading[groups] = 1.0
        origin = self._origin(groups[:, 0])
        own_deviance = self._constrained(groups, np.zeros(groups.shape), origin).deviance
        flattening = wald / np.maximum(own_deviance, wald)
        cap = np.maximum((as_bulk + wald / (1 - design.zeta)) * flattening, wald)
        self._fading[groups] = np.maximum(1 - cap / noise, 0.0)[:, None]

    def _knots(self, chosen: Indices) -> Floats:
        """Trace some quantities' profiles outwards from their estimates, both sides at once."""
        self._fade(chosen[:, None])
        count = len(chosen)
        values = self._values[chosen]
        # There are two searches for each quantity: first all that go down, then all that go up.
        quantities = np.tile(chosen, 2)
        sides = np.repeat([-1.0, 1.0], count)
        points = self._origin(quantities)
        knot = np.array([np.zeros(2 * count), self._values[quantities], self._error[quantities]])
        traced = [knot[:, :count]]

        # The knot at 0 is sought last, from whichever other knot has come nearest to it.
        towards_zero = np.arange(count) + count * (values < 0)
        nearest = self._origin(chosen)
        least_distance = np.abs(values)
        for root in _ROOTS:
            knot = self._knot_near(root, knot, quantities, sides, points)
            traced += [knot[:, :count], knot[:, count:]]
            distance = np.abs(knot[_VALUE, towards_zero])
            is_nearer = distance < least_distance
            least_distance[is_nearer] = distance[is_nearer]
            for kept, new in zip(nearest, points, strict=True):
                kept[is_nearer] = new[towards_zero[is_nearer]]
        traced.append(self._knot(chosen, np.zeros(count), nearest))
        return _in_rising_order(np.transpose(traced, (2, 1, 0)))

    def _knot_near(
        self, root: float, knot: Floats, quantities: Indices, sides: Floats, points: _Points
    ) -> Floats:
        """Go on from some knots along their slopes, until their roots are near ``sides * root``.

        One stride does it, unless a profile levels off or has a second peak.
        """
        shortfall = np.maximum(root - sides * knot[_ROOT], _LEAST_STRIDE)
        for _ in range(_MAX_STRIDES):
            travelled = np.abs(knot[_VALUE] - self._values[quantities])
            longest = 2 * (travelled + self._error[quantities])
            stride = sides * np.minimum(shortfall * knot[_SLOPE], longest)
            knot = self._knot(quantities, knot[_VALUE] + stride, points)
            shortfall = root - sides * knot[_ROOT]
            shortfall = np.where(shortfall > _SHORTFALL * root, shortfall, 0.0)
            if not shortfall.any():
                break
        return knot

    def _origin(self, quantities: Indices) -> _Points:
        """Start a search for each of these quantities at the estimate."""
        information = self._space.information(quantities)
        moves = np.zeros(information.shape[:2])
        return _Points(moves, np.zeros(len(quantities)), moves.copy(), information)

    def _noise_at(self, quantities: Indices, at: Floats) -> tuple[Floats, Floats]:
        """Return the share of each quantity's noise that is left at these values, and its slope.

        The share falls in a straight line from the estimate to 0, and is level beyond both.
        """
        estimates = np.where(self._values[quantities] == 0, np.inf, self._values[quantities])
        way_to_zero = 1 - at / estimates
        fading = self._fading[quantities]
        is_between = (way_to_zero > 0) & (way_to_zero <= 1)
        return 1 - fading * np.clip(way_to_zero, 0, 1), fading * is_between / np.abs(estimates)

    def _knot(self, quantities: Indices, at: Floats, points: _Points) -> Floats:
        """Return the knot of each quantity at its value ``at``, shape (3, quantities)."""
        maximum = self._constrained(quantities[:, None], at[:, None], points)
        error = self._error[quantities]
        effect = self._effect[quantities]
        wald = (at - self._values[quantities]) / error
        root = np.sign(wald) * np.sqrt(maximum.deviance / effect)

        # Half the deviance's slope in the value. By the envelope theorem it comes from Lagrange's
        # multiplier, through the constraint and through the fading of the noise.
        multiplier = maximum.multipliers[:, 0]
        half_rise = np.abs(multiplier * (self._unit - maximum.moves @ self._tilt)) + 1e-100
        noise = self._noise[quantities, quantities]
        half_rise += multiplier**2 * noise * self._noise_at(quantities, at)[1] / 2
        # The bound is for a profile that levels off. Firth's can even return to a deviance of 0.
        slope = np.minimum(np.abs(root) * effect / half_rise, _STEEPEST * error)
        slope = np.where(maximum.deviance > 0, slope, error)

        is_near = np.abs(wald) < _NEAR
        return np.array([np.where(is_near, wald, root), at, np.where(is_near, error, slope)])

    def _constrained(self, groups: Indices, at: Floats, points: _Points) -> _Maxima:
        """Maximise with each row of ``groups`` held ``at`` values, by Newton's method.

        The constraint is soft: it may be missed by ``u``, at the cost ``u @ inv(noise) @ u`` in the
        deviance. All searches run together. They start from ``points``, and leave their last
        expansions there for the next call.
        """
        space = self._space
        true_model = self._correction.true_model
        sections = groups[:, 0]
        constraints = space.projected(self._natural[groups] + at[..., None] * self._tilt, sections)
        targets = (at - self._values[groups]) * self._unit
        noise_scale = np.sqrt(self._noise_at(groups, at)[0])
        noise = self._noise[groups[:, :, None], groups[:, None]]
        noise = noise * noise_scale[..., None] * noise_scale[:, None]
        floor = _TRACE_OF_INFORMATION * space.information(sections[:1])

        moves = points.moves.copy()
        deviance = np.zeros(len(at))
        multipliers = np.zeros_like(at)
        radius = np.full(len(at), _FIRST_RADIUS)
        last_steps = np.zeros_like(moves)
        active = np.arange(len(at))
        for _ in range(_MAX_STEPS):
            gradient = points.gradient[active]
            information = points.information[active]
            weights = constraints[active]

            # Maximise the quadratic expansion: a free Newton step, plus the constraints' response.
            right_sides = np.concatenate([gradient[..., None], np.swapaxes(weights, 1, 2)], axis=2)
            solved = np.linalg.solve(information + floor, right_sides)
            free_step = solved[..., 0]
            response = solved[..., 1:]
            gap = targets[active] - np.einsum("bri,bi->br", weights, moves[active] + free_step)
            gap_variance = noise[active] + weights @ response
            multiplier = np.linalg.solve(gap_variance, gap[..., None])[..., 0]
            step = free_step + np.einsum("bir,br->bi", response, multiplier)

            # The deviance that the expansion predicts at the end of that step.
            free_gain = np.einsum("bi,bi->b", gradient, free_step)
            cost_of_gap = np.einsum("br,br->b", multiplier, gap)
            deviance[active] = cost_of_gap - free_gain - 2 * points.value[active]
            multipliers[active] = multiplier

            # Take as much of the step as the radius and any shape allow.
            score_change = np.einsum("bij,bj->bi", information, step)
            turns_back = np.einsum("bi,bi->b", score_change, last_steps[active]) < 0
            radius[active] *= np.where(turns_back, 0.5, _RADIUS_GROWTH)
            reach = space.reach(step, sections[active])
            length = radius[active] / np.maximum(reach, radius[active])
            if true_model and true_model.n_shape:
                whole_step = space.lifted(step, sections[active])
                whole_move = space.lifted(moves[active], sections[active])
                length = np.minimum(length, true_model.longest_step(whole_step, whole_move))
            last_steps[active] = step * length[:, None]
            moves[active] += last_steps[active]

            active = active[np.einsum("bi,bi->b", score_change, step) > _TOLERANCE]
            if not len(active):
                break
            expansion = space(moves[active], sections[active])
            points.moves[active] = moves[active]
            points.value[active], points.gradient[active], points.information[active] = expansion
        return _Maxima(np.maximum(deviance, 0.0), multipliers, space.lifted(moves, sections))


def _natural_weights(correction: Correction, size: int, n_intercepts: int) -> Floats:
    """Return the weights on the ``size`` parameters that give each quantity, on the scale of z."""
    n_focus = len(correction.focus_indices)
    of_focus = np.eye(n_focus, size)
    if not n_intercepts:
        return of_focus
    # The reported intercept undoes the centring of the focus columns and of the log times.
    objective = correction.raw.objective
    design = objective.design
    of_intercept = np.eye(size)[n_focus]
    of_intercept[:n_focus] = -design.mean[design.kept[correction.focus_indices]]
    of_intercept[-1] -= objective.outcome.centre / objective.outcome.y_unit
    return np.vstack([of_intercept, of_focus])


def _in_rising_order(knots: Floats) -> Floats:
    """Sort each profile's knots by their value, and make their roots rise too.

    Where a profile has two peaks, a value counts as no less likely than any beyond it.
    """
    order = np.argsort(knots[:, [_VALUE]], axis=2)
    knots = np.take_along_axis(knots, order, axis=2)
    roots = knots[:, _ROOT]
    least_beyond = np.minimum.accumulate(roots[:, ::-1], axis=1)[:, ::-1]
    greatest_before = np.maximum.accumulate(roots, axis=1)
    knots[:, _ROOT] = np.where(roots > 0, least_beyond, greatest_before)
    return knots


def _marginal_of(correction: Correction) -> Marginal | SetMarginal:
    if isinstance(correction, MatchedSets):
        return SetMarginal(correction)
    assert correction.system is not None
    assert correction.true_model is not None
    return Marginal(correction.system, correction.true_model, is_firth=correction.has_exact_penalty)


class _Points(NamedTuple):
    """Some moves from the estimate, with the likelihood's expansion about each."""

    moves: Floats
    value: Floats
    gradient: Floats
    information: Floats


class _Maxima(NamedTuple):
    """The constrained maxima of a batch of searches."""

    deviance: Floats
    multipliers: Floats  # Lagrange's, of each constraint
    moves: Floats  # in all the parameters


def value_at(knots: Floats, root: Floats) -> Floats:
    """Return the value at which each profile has its ``root``.

    Between two knots that is Hermite's cubic, and beyond the outer ones a straight line.
    """
    roots, values, slopes = np.moveaxis(knots, 1, 0)
    profiles = np.arange(len(knots))
    above = np.clip((roots < root[:, None]).sum(axis=1), 1, KNOTS - 1)
    low = profiles, above - 1
    high = profiles, above

    width = np.maximum(roots[high] - roots[low], 1e-12)
    t = np.clip((root - roots[low]) / width, 0.0, 1.0)
    rise = values[high] - values[low]
    # Slopes of up to three times the chord's keep a cubic monotone.
    low_slope = np.minimum(slopes[low] * width, 3 * rise)
    high_slope = np.minimum(slopes[high] * width, 3 * rise)
    bow = (low_slope - rise) * (1 - t) - (high_slope - rise) * t
    inside = values[low] + t * (rise + (1 - t) * bow)

    below_first = np.minimum(root - roots[:, 0], 0.0)
    above_last = np.maximum(root - roots[:, -1], 0.0)
    return inside + below_first * slopes[:, 0] + above_last * slopes[:, -1]


def null_root(knots: Floats) -> Floats:
    """Return each profile's test statistic for a coefficient of 0, with the estimate's sign."""
    nearest_zero = np.abs(knots[:, _VALUE]).argmin(axis=1)
    root, value, slope = knots[np.arange(len(knots)), :, nearest_zero].T
    return value / slope - root  # the value is 0, unless the knots have been shifted


# --- The likelihood of the focus columns and the nuisance, with the unseen bulk integrated out


#: A row whose ``z`` moves by less than this is given a quadratic log likelihood.
_SLIGHT_MOVE = 0.1
#: Temporary arrays of this size stay in the processor's cache. A block has at least so many rows.
_BLOCK_CELLS = 2**14
_LEAST_BLOCK_ROWS = 256


class _RowTerms(NamedTuple):
    """Some rows' weighted terms after each of b moves. Each field has the shape (3, b, rows)."""

    likelihood: Floats  # the value, the score in z and the weight
    penalty: Floats  # the same, in the penalty's own argument
    gap: Floats  # the score, the cross weight and the weight in an interval's width, if any

    def by_loading(self, n_loadings: int) -> list[Floats]:
        """Return the terms that go with each of ``Marginal.loadings``."""
        if n_loadings == 1:
            return [self.likelihood + self.penalty]
        return [self.likelihood, self.penalty]


class Marginal:
    """The marginal log likelihood with Jeffreys' penalty, about the estimate.

    The parameters are ``true_model``'s, but for its slope. It is made 0 and flat at the estimate.
    The penalty's leverages stay there, unless this is Firth's own fit. Only some rows are evaluated
    *exactly*. The others enter through their quadratic expansion at the estimate.
    """

    def __init__(self, system: System, true_model: TrueModel, *, is_firth: bool) -> None:
        assert system.penalised_columns is not None
        self._system = system
        self.true_model = true_model
        self.focus_count = system.fit_statistics.focus.shape[1]
        outcome = true_model.outcome
        expected_weight = system.posterior.weights[0]
        self.weight = outcome.omega * expected_weight
        self.centre = true_model.centre(system.mean)
        leverage = system.leverage * (1 - true_model.exactness())
        self._penalty = true_model.penalty(
            system.mean, expected_weight, system.penalised_columns, leverage
        )

        #: How the parameters move each row's ``z`` and, if that differs, its penalty's argument.
        self.loadings = [true_model.columns]
        of_penalty = self._penalty.columns[:, 1:]
        if not np.array_equal(of_penalty, true_model.columns):
            self.loadings.append(of_penalty)
        #: How they widen each row's interval, if some rows are intervals.
        self.gap_loading = None
        if true_model.gap_columns is not None:
            before_shape = true_model.columns.shape[1] - true_model.n_shape
            self.gap_loading = np.pad(true_model.gap_columns.T, [(0, 0), (before_shape, 0)])

        self._omega = outcome.omega
        self._firth = None
        firth_weights = _firth_weights(true_model, self.centre) if is_firth else None
        if firth_weights is not None and isinstance(true_model.family, CanonicalFamily):
            self._omega = firth_weights
            self._firth = PenalisedRows(
                true_model.family, true_model.columns, self.centre, outcome.d, firth_weights
            )
        self.is_firth = self._firth is not None

        self._exact_rows = np.flatnonzero(self._omega)
        self._at_estimate = self._expand(np.zeros((1, true_model.columns.shape[1])))
        self.information_at_estimate = self._at_estimate[2][0]
        self._of_other_rows = np.zeros_like(self.information_at_estimate)

    def moving(self, reach: float, direction: Floats | None = None) -> Indices:
        """Find the rows that matter within ``reach`` standard errors, or times a ``direction``."""
        columns = self.true_model.columns
        if direction is None:
            z_moves = np.sqrt(row_norms(columns, inverse_root(self.information_at_estimate)))
        else:
            z_moves = np.abs(columns @ direction)
        return np.flatnonzero((reach * z_moves > _SLIGHT_MOVE) & (self._omega > 0))

    def evaluate_only(self, rows: Indices) -> None:
        """Evaluate these rows exactly from now on, and take all others as quadratic."""
        if np.array_equal(rows, self._exact_rows):
            return
        self._exact_rows = rows
        if self._firth:
            self._firth.move_only(rows)
        self._at_estimate = self._expand(np.zeros((1, len(self.information_at_estimate))))
        self._of_other_rows = self.information_at_estimate - self._at_estimate[2][0]

    def reach(self, moves: Floats) -> Floats:
        """Return how far each move takes the ``z`` of any row that is not quadratic."""
        z_moves = moves @ self.true_model.columns[self._exact_rows].T
        return np.abs(z_moves).max(axis=1, initial=0.0)

    def __call__(self, moves: Floats) -> Expansion:
        """Return the value, the gradient and the information at each row of ``moves``."""
        value, gradient, information = self._expand(moves)
        # The other rows' gradient balances that of these at the estimate, and is linear from there.
        first_value, first_gradient, _ = self._at_estimate
        gradient_fall = moves @ self._of_other_rows
        of_others = np.einsum("bi,bi->b", moves, first_gradient + gradient_fall / 2)
        return (
            value - first_value - of_others,
            gradient - first_gradient - gradient_fall,
            information + self._of_other_rows,
        )

    def _expand(self, moves: Floats) -> Expansion:
        """Sum the terms of the exact rows, and those of the shape."""
        if self._firth:
            return self._firth.expand(moves)
        count, size = moves.shape
        value = np.zeros(count)
        gradient = np.zeros((count, size))
        information = np.zeros((count, size, size))
        n_nodes = len(self._system.posterior.rule[0])
        block_length = max(_BLOCK_CELLS // n_nodes, _LEAST_BLOCK_ROWS)
        for start in range(0, len(self._exact_rows), block_length):
            rows = self._exact_rows[start : start + block_length]
            self._add_rows((value, gradient, information), moves, rows)

        shape = np.arange(size - self.true_model.n_shape, size)
        shape_value, shape_score, shape_weight = self.shape_terms(moves[:, shape])
        value += shape_value
        gradient[:, shape] += shape_score
        information[:, shape, shape] += shape_weight
        return value, gradient, information

    def shape_terms(self, moves: Floats) -> Expansion:
        """Return what the shape alone adds after each row of ``moves``: (b,), (b, m), (b, m)."""
        true_model = self.true_model
        value, score, second = true_model.shape_terms(true_model.shape + moves, self._system.spent)
        return value.sum(axis=1), score, -second

    def _add_rows(self, total: Expansion, moves: Floats, rows: Indices) -> None:
        """Add some rows' terms to an expansion, in place, by the chain rule."""
        value, gradient, information = total
        loadings = [loading[rows] for loading in self.loadings]
        shifts = [moves @ loading.T for loading in loadings]
        if self.gap_loading is None:
            terms = self.row_terms(rows, shifts[0], shifts[-1], np.zeros((len(moves), 1)))
        else:
            gap_loading = self.gap_loading[rows]
            terms = self.row_terms(rows, shifts[0], shifts[-1], moves @ gap_loading.T)
            gap_score, gap_cross, gap_weight = terms.gap
            cross = (loadings[0].T * gap_cross[:, None]) @ gap_loading
            of_gap = (gap_loading.T * gap_weight[:, None]) @ gap_loading
            gradient += gap_score @ gap_loading
            information += cross + np.swapaxes(cross, 1, 2) + of_gap

        for part, loading in zip(terms.by_loading(len(loadings)), loadings, strict=True):
            row_values, scores, weights = part
            value += row_values.sum(axis=1)
            gradient += scores @ loading
            information += Pairs(loading).grams(weights)

    def row_terms(
        self, rows: Indices, shifts: Floats, penalty_shifts: Floats, widenings: Floats
    ) -> _RowTerms:
        """Evaluate some rows after b moves, which shift their ``z``, penalty and gap by so much.

        The unseen bulk is integrated over the nodes of the posterior at the estimate.
        """
        system = self._system
        true_model = self.true_model
        omega = true_model.outcome.omega[rows]
        e, log_mass = system.posterior.nodes(rows)
        unseen = system.spread * e
        for censoring in system.true_models[1:]:  # whose evidence on the bulk does not move
            z = censoring.centre(system.mean, rows) + censoring.params[0] * unseen
            log_mass = log_mass + censoring.terms(z, rows).value

        z = self.centre[rows] + true_model.params[0] * unseen
        moves_per_block = max(_BLOCK_CELLS // max(z.size, 1), 1)
        blocks = []
        for start in range(0, len(shifts), moves_per_block):
            block = slice(start, start + moves_per_block)
            terms = true_model.terms(z + shifts[block, None], rows, widenings[block, None])
            blocks.append(_integrated(terms, log_mass))
        of_likelihood, of_gap = np.split(np.concatenate(blocks, axis=1) * omega, [3])

        value, score, second = self._penalty.terms(penalty_shifts, rows)
        return _RowTerms(of_likelihood, np.array([value, score, -second]) * omega, of_gap)


def _firth_weights(true_model: TrueModel, centre: Floats) -> Floats | None:
    """Return the rows' weights in Firth's exact profile, or None if that would take too long.

    In a large study one copy of each row stands for all, so repeated rows cost what counts do.
    """
    columns = true_model.columns
    outcome = true_model.outcome
    most_rows = FIRTH_WORK / columns.shape[1] ** 2
    if len(columns) < most_rows:
        return outcome.omega
    merged = merged_weights(np.column_stack([columns, centre, outcome.d]), outcome.omega)
    return merged if np.count_nonzero(merged) < most_rows else None


def _integrated(terms: Terms, log_mass: Floats) -> Floats:
    """Integrate over the nodes, which are the middle axis. Stack the terms that there are.

    The value is the log of the integral, and a score is its posterior mean. By Louis's identity, a
    weight is its posterior mean less the posterior covariance of the two scores.
    """
    mass = log_mass + terms.value
    log_peak = mass.max(axis=1)
    mass -= log_peak[:, None]
    np.exp(mass, out=mass)
    total = mass.sum(axis=1)

    def mean(part: Floats) -> Floats:
        return np.einsum("bjn,bjn->bn", part, mass) / total

    score = mean(terms.score)
    weight = mean(terms.weight - terms.score**2) + score**2
    stacked = [log_peak + np.log(total), score, np.maximum(weight, 0.0)]
    if terms.gap_score is not None:
        gap_score = mean(terms.gap_score)
        gap_cross = mean(np.asarray(terms.gap_cross) - terms.score * terms.gap_score)
        gap_cross += score * gap_score
        gap_weight = mean(np.asarray(terms.gap_weight) - terms.gap_score**2) + gap_score**2
        stacked += [gap_score, gap_cross, gap_weight]
    return np.array(stacked)


# --- The same, cut down to what each of many profiles needs
#
# A level's profile moves few rows but its own, and those span few directions. So each profile gets
# a *section*: some rows, beyond which the likelihood is quadratic, and a few directions to move in.
# ``Whole``, ``Sections`` and ``SetMarginal`` have the same five methods, which take ``which``
# section each of a batch of moves belongs to.


class Whole:
    """One section for all, which has every direction."""

    def __init__(self, marginal: Marginal, rows: Indices) -> None:
        marginal.evaluate_only(rows)
        self._marginal = marginal

    def information(self, which: Indices) -> Floats:
        """Return each section's information at the estimate, in its own directions."""
        return np.tile(self._marginal.information_at_estimate, (len(which), 1, 1))

    def projected(self, contrasts: Floats, which: Indices) -> Floats:
        """Carry weights on all the parameters to weights on each section's directions."""
        return contrasts

    def lifted(self, moves: Floats, which: Indices) -> Floats:
        """Carry moves in each section's directions to moves of all the parameters."""
        return moves

    def reach(self, moves: Floats, which: Indices) -> Floats:
        """Return how far each move takes the ``z`` of any row of its section."""
        return self._marginal.reach(moves)

    def __call__(self, moves: Floats, which: Indices) -> Expansion:
        """Return the value, the gradient and the information at each move."""
        return self._marginal(moves)


class Sections:
    """The sections of some ``contrasts``, numbered from ``first``.

    Each has orthonormal directions in the metric of the information. They are the contrast's, the
    nuisance parameters', and those in which the rows' third and fourth derivatives push. For a
    factor's level they hold the exact profile. The rows of all sections are kept end to end.
    """

    def __init__(
        self, marginal: Marginal, contrasts: Floats, rows: Sequence[Indices], first: int
    ) -> None:
        self._marginal = marginal
        self._first = first
        self._bases = _section_bases(marginal, contrasts, rows)  # (sections, parameters, r)
        self._sizes = np.array([len(of_section) for of_section in rows])
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._rows = np.concatenate(rows)

        def in_sections(loading: Floats) -> Floats:
            pairs = zip(rows, self._bases, strict=True)
            return np.vstack([loading[of_section] @ basis for of_section, basis in pairs])

        self._loadings = [in_sections(loading) for loading in marginal.loadings]
        self._gap_loading = None
        if marginal.gap_loading is not None:
            self._gap_loading = in_sections(marginal.gap_loading)

        # An information is summed from the products of its upper triangle, which are kept.
        n_directions = self._bases.shape[2]
        self._triangle = np.triu_indices(n_directions)
        self._products = [self._pair_products(loading, loading) for loading in self._loadings]
        self._at_estimate = self._expand(np.zeros((len(rows), n_directions)), np.arange(len(rows)))

    def information(self, which: Indices) -> Floats:
        return np.tile(np.eye(self._bases.shape[2]), (len(which), 1, 1))

    def projected(self, contrasts: Floats, which: Indices) -> Floats:
        return contrasts @ self._bases[which - self._first]

    def lifted(self, moves: Floats, which: Indices) -> Floats:
        return np.einsum("bir,br->bi", self._bases[which - self._first], moves)

    def reach(self, moves: Floats, which: Indices) -> Floats:
        layout = self._layout(which - self._first)
        has_rows = np.diff(layout.edges) > 0
        longest = np.zeros(len(moves))
        if has_rows.any():
            distances = np.abs(layout.shifts(self._loadings[0], moves))
            longest[has_rows] = np.maximum.reduceat(distances, layout.edges[:-1][has_rows])
        return longest

    def __call__(self, moves: Floats, which: Indices) -> Expansion:
        # As in ``Marginal``, the other rows are quadratic, and hold the rest of the information.
        places = which - self._first
        value, gradient, information = self._expand(moves, places)
        first_values, first_gradients, first_informations = self._at_estimate
        first_gradient = first_gradients[places]
        of_other_rows = np.eye(moves.shape[1]) - first_informations[places]
        gradient_fall = np.einsum("bij,bj->bi", of_other_rows, moves)
        of_others = np.einsum("bi,bi->b", moves, first_gradient + gradient_fall / 2)
        return (
            value - first_values[places] - of_others,
            gradient - first_gradient - gradient_fall,
            information + of_other_rows,
        )

    def _pair_products(self, first: Floats, second: Floats) -> Floats:
        """Return the upper triangle of each row's outer product of two loadings."""
        left, right = self._triangle
        return first.take(left, axis=1) * second.take(right, axis=1)

    def _layout(self, places: Indices) -> _Layout:
        sizes = self._sizes[places]
        edges = np.append(0, np.cumsum(sizes))
        positions = np.arange(edges[-1]) + np.repeat(self._starts[places] - edges[:-1], sizes)
        return _Layout(edges, positions)

    def _expand(self, moves: Floats, places: Indices) -> Expansion:
        """Sum the terms of each move's own rows, and those of the shape."""
        count, n_directions = moves.shape
        layout = self._layout(places)
        shifts = [layout.shifts(loading, moves)[None] for loading in self._loadings]
        widenings: Floats = np.zeros((1, 1))
        if self._gap_loading is not None:
            widenings = layout.shifts(self._gap_loading, moves)[None]
        rows = self._rows[layout.positions]
        terms = self._marginal.row_terms(rows, shifts[0], shifts[-1], widenings)

        # One sparse matrix sums each move's rows. Only its entries change from sum to sum.
        cells = np.zeros(len(rows)), layout.positions, layout.edges
        adder = sparse.csr_array(cells, shape=(count, len(self._rows)))

        def summed(row_terms: Floats, features: Floats) -> Floats:
            adder.data = np.ascontiguousarray(row_terms[0])
            return adder @ features

        n_shape = self._marginal.true_model.n_shape
        to_shape = self._bases[places, self._bases.shape[1] - n_shape :]
        shape_moves = np.einsum("bmr,br->bm", to_shape, moves)
        value, shape_score, shape_weight = self._marginal.shape_terms(shape_moves)

        gradient = np.zeros_like(moves)
        triangle = np.zeros((count, len(self._triangle[0])))
        for part, loading, products in zip(
            terms.by_loading(len(shifts)), self._loadings, self._products, strict=True
        ):
            row_values, scores, weights = part
            value = value + summed(row_values, np.ones(len(self._rows)))
            gradient += summed(scores, loading)
            triangle += summed(weights, products)
        if self._gap_loading is not None:
            gap_score, gap_cross, gap_weight = terms.gap
            of_z = self._loadings[0]
            of_gap = self._gap_loading
            crossed = self._pair_products(of_z, of_gap) + self._pair_products(of_gap, of_z)
            squared = self._pair_products(of_gap, of_gap)
            gradient += summed(gap_score, of_gap)
            triangle += summed(gap_cross, crossed) + summed(gap_weight, squared)

        left, right = self._triangle
        information = np.empty((count, n_directions, n_directions))
        information[:, left, right] = triangle
        information[:, right, left] = triangle
        gradient += np.einsum("bm,bmr->br", shape_score, to_shape)
        information += np.einsum("bm,bmi,bmj->bij", shape_weight, to_shape, to_shape)
        return value, gradient, information


def _section_bases(marginal: Marginal, contrasts: Floats, rows: Sequence[Indices]) -> Floats:
    """Return the directions of each contrast's section, shape (sections, parameters, directions).

    Along a profile, the rows' scores depart from a straight line by their weight times the square
    of their move, and times its cube. A third term lets that departure vary with their ``z``. The
    profile bends in the directions in which those scores push.
    """
    columns = marginal.true_model.columns
    root = inverse_root(marginal.information_at_estimate)
    nuisance = np.eye(len(root))[marginal.focus_count :]
    gradients = []
    for contrast, of_section in zip(contrasts, rows, strict=True):
        z_moves = columns[of_section] @ (root @ contrast @ root)
        factors = np.array([np.ones(len(of_section)), z_moves, marginal.centre[of_section]])
        scores = marginal.weight[of_section] * z_moves**2 * factors
        gradients.append(np.vstack([contrast, nuisance, scores @ columns[of_section]]))
    return root.T @ np.linalg.qr(root @ np.swapaxes(gradients, 1, 2))[0]


class _Layout(NamedTuple):
    """The rows of a batch of moves' sections, end to end."""

    edges: Indices  # where each move's rows begin, and where the last one's end
    positions: Indices  # of those rows, among the rows that ``Sections`` keeps

    def shifts(self, loading: Floats, moves: Floats) -> Floats:
        """Return each row's loading times its own section's move."""
        row_moves = np.repeat(moves, np.diff(self.edges), axis=0)
        return np.einsum("ij,ij->i", loading.take(self.positions, axis=0), row_moves)


# --- The same for matched sets


class SetMarginal:
    """The penalised conditional likelihood of the focus columns, about the estimate.

    It is made 0 and flat there. Any bulk stays at its posterior mean. It is its own one section.
    """

    def __init__(self, correction: MatchedSets) -> None:
        self._likelihood = correction.likelihood
        self._z = correction.z
        self._focus = correction.fit_statistics.focus
        self._first_value, self._first_gradient, _ = self._expand(np.zeros(self._focus.shape[1]))
        penalised = penalised_sets(self._likelihood, self._z, self._focus)
        self.information_at_estimate = penalised.information

    def _expand(self, move: Floats) -> tuple[float, Floats, Floats]:
        penalised = penalised_sets(self._likelihood, self._z + self._focus @ move, self._focus)
        gradient = (self._likelihood.outcome.omega * penalised.score) @ self._focus
        return penalised.value, gradient, penalised.curvature

    def information(self, which: Indices) -> Floats:
        return np.tile(self.information_at_estimate, (len(which), 1, 1))

    def projected(self, contrasts: Floats, which: Indices) -> Floats:
        return contrasts

    def lifted(self, moves: Floats, which: Indices) -> Floats:
        return moves

    def reach(self, moves: Floats, which: Indices) -> Floats:
        return np.abs(moves @ self._focus.T).max(axis=1)

    def __call__(self, moves: Floats, which: Indices) -> Expansion:
        """Return the value, the gradient and the information at each row of ``moves``."""
        # Where all weight has vanished, the quadratic at the estimate stands in, and leads back.
        information = self.information(which)
        gradient = -moves @ self.information_at_estimate
        value = np.einsum("bi,bi->b", moves, gradient) / 2
        for place, move in enumerate(moves):
            with suppress(np.linalg.LinAlgError, FloatingPointError), np.errstate(over="raise"):
                exact_value, exact_gradient, information[place] = self._expand(move)
                value[place] = exact_value - self._first_value - move @ self._first_gradient
                gradient[place] = exact_gradient - self._first_gradient
        return value, gradient, information
