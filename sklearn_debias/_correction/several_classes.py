"""The correction of a multinomial fit: the equations over the rows, for several predictors.

The fit is ``K`` times the truth plus noise. The unknowns are ``slope``, the inverse of that matrix,
and the true coefficients of the focus columns and the ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import ClassVar

import numpy as np
from scipy.special import ndtri
from scipy.stats.qmc import Sobol

from .._constants import MAX_PENALISED_THETA
from .._likelihood.firth_penalty import firth_counts, firth_penalty
from .._likelihood.maximum import NoMaximumError
from .._likelihood.multinomial import ClassFit, class_weights
from .._linalg import block_gram, inverse_root, invert, solve_linear, weighted_gram
from .._typing import Floats, Indices
from .fit_statistics import Axis, ClassStatistics
from .inflation import (
    PRIOR_POWER,
    DoubtAboutK,
    InflationEquation,
    NoSolutionError,
    RowTerms,
    doubt_about_k,
    overfitting_weight,
    prior_share,
    prior_term,
)
from .problem import Settings, focus_and_nuisance


def solve_several_classes(problem: ClassProblem, statistics: ClassStatistics) -> SeveralClasses:
    """Divide the bulk by its inflation, and take the focus columns and intercepts from the root."""
    raw, design = problem.raw, problem.raw.objective.design
    equations = ClassEquations(raw, statistics)
    root = equations.solve()
    doubts = equations.doubts(root)

    # Each axis loses the skew of its own root.
    shrink = np.eye(len(root.slope))
    for axis, doubt in zip(statistics.axes, doubts, strict=True):
        shrink += np.outer(axis.direction, axis.measure) * (1 / doubt.skew - 1)
    slope = root.slope @ shrink

    measures, directions = focus_and_nuisance(
        design, problem.focus_indices, statistics.focus, raw.point.params.shape[1]
    )
    bulk = raw.point.params - raw.point.params @ measures.T @ directions.T
    in_focus = root.nuisance[:, : len(problem.focus_indices)] @ statistics.focus.T
    bulk_signal = float(np.trace(slope @ statistics.signal @ slope.T))
    return SeveralClasses(
        raw=raw,
        params=slope @ bulk + root.nuisance @ directions.T,
        focus_indices=problem.focus_indices,
        whole=problem.whole,
        signal=bulk_signal + raw.objective.outcome.mean(np.sum(in_focus**2, axis=0)),
        theta_at_bound=root.theta_at_bound,
        prior_share=max(doubt.prior_share for doubt in doubts),
        fit_statistics=statistics,
        root=root,
        doubts=doubts,
        slope=slope,
        bulk=bulk,
        measures=measures,
        directions=directions,
    )


def solve_class_firth(problem: ClassProblem, settings: Settings) -> ClassFirth:
    """Maximise the penalised likelihood of all columns."""
    raw = problem.raw
    objective = replace(raw.objective, alpha=0.0, jeffreys_weights=None, is_firth=True)
    start = raw.point.params if raw.objective.is_firth else None
    try:
        maximum = settings.maximise(objective, start)
    except NoMaximumError:
        raise NoSolutionError from None
    return ClassFirth(
        raw=raw,
        params=maximum.point.params,
        focus_indices=problem.focus_indices,
        whole=problem.whole,
        signal=objective.outcome.mean(np.sum(maximum.point.eta**2, axis=0)),
        maximum=maximum,
    )


@dataclass(frozen=True, kw_only=True)
class ClassCorrection:
    """Corrected parameters, laid out as in the raw fit. This base class changes nothing."""

    name: ClassVar[str] = "none"

    raw: ClassFit
    params: Floats
    focus_indices: Indices
    whole: ClassStatistics | None  # as in ``ClassProblem``
    signal: float = 0.0  # the true predictors' summed variance
    theta_at_bound: bool = False
    prior_share: float = 0.0  # as in ``Correction``, along the axis where it is greatest

    @property
    def theta(self) -> float:
        """Return the typical spread of two classes' true log odds, of twice an axis's variance."""
        return float(np.sqrt(2 * self.signal / len(self.params)))


@dataclass(frozen=True, kw_only=True)
class SeveralClasses(ClassCorrection):
    """The root of the equations over the rows, for several predictors."""

    name = "equations"

    fit_statistics: ClassStatistics
    root: ClassRoot
    doubts: list[DoubtAboutK]  # along each axis
    slope: Floats  # the root's, without its skew
    bulk: Floats  # the raw parameters, without the focus columns' and the intercepts' part
    #: Rows that measure those, by least squares, and columns that move them.
    measures: Floats
    directions: Floats


@dataclass(frozen=True)
class ClassProblem:
    """A multinomial fit that is to be corrected."""

    raw: ClassFit
    focus_indices: Indices
    fit_statistics: ClassStatistics | None  # unless every column is in focus
    whole: ClassStatistics | None  # with no column in focus, if the fit has any column


@dataclass(frozen=True, kw_only=True)
class ClassFirth(ClassCorrection):
    """Firth's fit of every column (Kosmidis and Firth, 2011)."""

    name = "firth"

    maximum: ClassFit


# --- The equations


_TOLERANCE = 1e-5
#: Anderson's acceleration remembers this many steps.
_MEMORY = 5
#: A leap has this many steps. In twice as many it can blow rounding up to the root's size.
_LEAP_STEPS = 15
#: The plain steps end with a ninth leap.
_MAX_STEPS = 8 * _LEAP_STEPS + 1
#: A plain step that was halved grows back by this factor, while the steps keep their direction.
_REGROWTH = 1.2
#: After so many steps the tolerance widens, and a signal at its bound is taken to have no size.
_PATIENCE = 30
#: A step changes the slope by at most this share along any axis.
_LONGEST_CHANGE = 0.3
#: Where the classes of a sparse column's rows are all but certain, their information is lost in
#: rounding, which would then decide whether it is positive. Each row gets this much more.
_LEAST_INFORMATION = 1e-9
#: The equation's slopes come from a step of this size in a log.
_LOG_STEP = 0.01


class ClassEquations:
    """The equations of one fit."""

    def __init__(self, fit: ClassFit, statistics: ClassStatistics) -> None:
        self._fit = fit
        self._objective, self._statistics = fit.objective, statistics
        self._columns = np.hstack([statistics.focus, fit.objective.likelihood.columns.T])
        self._mean = statistics.reliability @ statistics.left_out
        unseen = statistics.signal - statistics.reliability @ statistics.signal
        self._unseen = _spread(unseen, self._mean, fit)
        self._first = np.hstack(
            [statistics.delta, fit.point.params[:, fit.objective.design.rank :]]
        )

    def solve(self) -> ClassRoot:
        """Iterate to the root, or raise ``NoSolutionError``."""
        statistics = self._statistics
        k = statistics.dispersion
        # At this slope the true scores would be like the fitted ones.
        slope = statistics.tau @ invert(statistics.noise)
        start = np.hstack([slope, self._first / max(k, 1.0)])
        root = self._iterate(start / self._units)
        if root.theta_at_bound and not self._objective.alpha:
            raise NoSolutionError
        return root

    @cached_property
    def _units(self) -> Floats:
        """Return the typical size of each column of the unknowns: the slope, then the nuisance."""
        of_slope = np.full(len(self._mean), 1.0 / self._statistics.dispersion)
        mean_squares = np.average(self._columns**2, axis=0, weights=self._objective.outcome.omega)
        return np.append(of_slope, 1 / np.sqrt(mean_squares))

    def _image(self, unknowns: Floats) -> tuple[ClassRoot, Floats]:
        """Take one step from some unknowns. Return where it ends, also in their ``_units``."""
        root = self._step(*np.hsplit(unknowns * self._units, [len(self._mean)]))
        return root, np.hstack([root.slope, root.nuisance]) / self._units

    def _iterate(self, current: Floats) -> ClassRoot:
        """Take plain steps, shortened where they swing, and now and then try to leap to the root.

        A leap that fails has a chaotic path, along which even rounding would decide the result.
        So nothing of it is kept.
        """
        last_move = np.zeros_like(current)
        length = 1.0
        for taken in range(_MAX_STEPS):
            tolerance = _TOLERANCE * max(taken / _PATIENCE, 1.0) ** 5
            if taken % _LEAP_STEPS == 0:
                found = self._leap(current, tolerance)
                if found:
                    return found
            root, image = self._image(current)
            move = image - current
            if not np.isfinite(move).all():
                break
            if root.theta_at_bound and taken >= _PATIENCE and self._objective.alpha:
                return self._at_bound()
            is_swinging = np.sum(move * last_move) < 0
            length = length / 2 if is_swinging else min(_REGROWTH * length, 1.0)
            current = current + length * move
            last_move = move
        raise NoSolutionError

    def _leap(self, current: Floats, tolerance: float) -> ClassRoot | None:
        """Seek the root with Anderson's acceleration, and return None unless it is soon neared."""
        images: list[Floats] = []
        moves: list[Floats] = []
        for _ in range(_LEAP_STEPS):
            root, image = self._image(current)
            move = (image - current).ravel()
            if not np.isfinite(move).all():
                break
            if _size(image - current) < tolerance:
                return root
            if moves and np.linalg.norm(move) > 2 * np.linalg.norm(moves[-1]):
                break
            images = [*images[-_MEMORY:], image]
            moves = [*moves[-_MEMORY:], move]
            shares = np.linalg.lstsq(np.diff(moves, axis=0).T, move, rcond=1e-8)[0]
            leap = np.tensordot(shares, np.diff(images, axis=0), 1)
            current = image - leap * min(1.0, 0.2 / (_size(leap) + 1e-300))
        return None

    def _at_bound(self) -> ClassRoot:
        """Stretch the whole fit until its strongest axis is at the bound."""
        signal = self._statistics.signal
        stretch = MAX_PENALISED_THETA / np.sqrt(2 * np.linalg.eigvalsh(signal)[-1])
        return ClassRoot(stretch * np.eye(len(signal)), stretch * self._first, None, True)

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
        score = rows.score
        least = _LEAST_INFORMATION * np.eye(len(slope))
        weights = omega[:, None, None] * (rows.information + least)
        information, pull = block_gram(columns, weights), score
        if statistics.focus.size:
            # The counts must sum to half the parameters, so their leverages are those of the
            # chances themselves. The information net of the unseen part is far smaller under a
            # strong signal, and would give counts that drag a thin level to a class boundary.
            chance_weights = omega[:, None, None] * (class_weights(rows.chances) + least)
            penalty = firth_penalty(block_gram(columns, chance_weights))
            added = firth_counts(penalty, columns, basis, rows.chances)
            pull = score + basis @ (added - added.sum(axis=0) * rows.chances)
            extra = (omega * added.sum(axis=0))[:, None, None] * rows.information
            step = solve_linear(
                block_gram(columns, weights + extra), ((omega * pull) @ columns).ravel()
            )
        else:
            step = solve_linear(information, ((omega * pull) @ columns).ravel())
        step = step.reshape(nuisance.shape)
        row_moves = np.linalg.norm(step @ columns.T, axis=0)
        step /= max(row_moves.max(initial=0.0) / 2, 1.0)

        slope, is_at_bound = self._bounded(slope + self._relative_change(slope, rows, pull) @ slope)
        return ClassRoot(slope, nuisance + step, information, is_at_bound)

    def _relative_change(self, slope: Floats, rows: _Posterior, pull: Floats) -> Floats:
        """Return a rough Newton step in equation (3), as a matrix that multiplies the slope.

        ``pull`` is each row's score with Firth's penalty. Without that penalty the slope's score
        would not have mean 0: the focus columns overfit, which passes for a stronger signal.
        """
        omega, rank = self._objective.outcome.omega, self._statistics.rank
        mean = slope @ self._mean
        overlap = self._overlap(slope, rows, self._ratio(rows))
        prior = self._prior(slope)
        slope_score = (pull * omega) @ mean.T
        residual = self._equation.side(overlap, slope_score, prior) - rank * np.eye(len(slope))

        # The overlap is at most proportional to the slope, and the prior rises as a power of it.
        rise = overlap + PRIOR_POWER * prior
        change = -solve_linear(rise, residual)
        # The slope's score falls by the rows' information times their squared predictors.
        sizes = omega * np.sum(mean**2, axis=0) + 1e-300
        weights, left = np.linalg.eigh(np.average(rows.information, axis=0, weights=sizes))
        squares, right = np.linalg.eigh(weighted_gram(mean.T, omega))
        mean_rise = max(np.trace(rise) / len(rise), 1e-3 * rank)
        damping = 1 + self._equation.blend * np.outer(weights, squares) / mean_rise
        change = left @ (left.T @ change @ right / damping) @ right.T
        return change / max(np.linalg.norm(change, 2) / _LONGEST_CHANGE, 1.0)

    @cached_property
    def _equation(self) -> InflationEquation:
        statistics = self._statistics
        # The log odds of two classes have twice the noise of an axis.
        noise = 2 * float(np.mean([axis.statistics.noise for axis in statistics.axes]))
        focus_count = statistics.focus.shape[1]
        return InflationEquation.of(statistics.rank, noise, statistics.dispersion, focus_count)

    def _ratio(self, rows: _Posterior) -> Floats:
        """Return the factor that steadies the equation where there is little noise, (m, m)."""
        outcome = self._objective.outcome
        free = 1 - self._columns.shape[1] / outcome.size
        information = np.tensordot(outcome.omega, rows.information, 1)
        ratio = free * solve_linear(weighted_gram(rows.score.T, outcome.omega), information)
        return self._equation.steadying(ratio, np.eye(len(ratio)))

    def _overlap(self, slope: Floats, rows: _Posterior, ratio: Floats) -> Floats:
        """Sum each row's pull times its true score, on the scale of the truth, (m, m)."""
        statistics, omega = self._statistics, self._objective.outcome.omega
        shown = (statistics.tau @ statistics.psi * omega) @ rows.score.T @ ratio
        return slope @ self._equation.whole_overlap(shown, statistics.hidden_dispersion)

    def _prior(self, slope: Floats) -> Floats:
        """Return the prior's term. The log odds of two classes have twice an axis's variance."""
        unseen = slope @ self._unseen
        return prior_term(2 * unseen @ unseen.T / unseen.shape[1])

    def doubts(self, root: ClassRoot) -> list[DoubtAboutK]:
        """Find how well ``k`` is placed along each axis, as if that were the only predictor."""
        if root.information is None:
            return [DoubtAboutK() for _ in self._statistics.axes]
        outcome, slope = self._objective.outcome, root.slope
        rows = self._posterior(slope, root.nuisance)
        ratio = self._ratio(rows)

        overlap, prior = self._overlap(slope, rows, ratio), self._prior(slope)

        doubts = []
        for axis in self._statistics.axes:
            own = axis.statistics
            measure, direction = axis.measure @ invert(slope), slope @ axis.direction
            sensitivity = measure @ self._sensitivities(root, axis, ratio) @ direction
            rise = float(sensitivity.sum() + measure @ overlap @ direction)
            # On the scale of the fit the slope is 1, and a row's score is its drift.
            score = direction @ rows.score
            information = direction @ rows.information @ direction
            mean, variance = own.reliability * own.left_out, own.reliability * own.noise
            terms = RowTerms(
                row_counts=outcome.omega,
                psi=own.psi,
                left_out=own.left_out,
                drift=score,
                unseen=variance * np.maximum(1 - variance * information, 0.0),
                scores=(mean * score)[None],
                information=np.array([[outcome.omega @ (mean**2 * information) + 1e-100]]),
                blend=self._equation.blend,
                jacobian=np.array([[rise]]),
                sensitivity=sensitivity[None],
                slope=1.0,
                prior_share=prior_share(rise, float(measure @ prior @ direction)),
            )
            weight = axis_weight(self._fit, axis)
            doubts.append(
                doubt_about_k(own, terms, weight) if own.growth_variance else DoubtAboutK()
            )
        return doubts

    def _sensitivities(self, root: ClassRoot, axis: Axis, ratio: Floats) -> Floats:
        """Return the slopes of equation (3) in the logs of the mean and the spread along an axis.

        The shape is (2, m, m).
        """
        slope, omega = root.slope, self._objective.outcome.omega
        projection = np.outer(axis.direction, axis.measure)

        def side(mean_factor: float, spread_factor: float) -> Floats:
            on_mean = slope + (mean_factor - 1) * slope @ projection
            on_spread = slope + (spread_factor - 1) * slope @ projection
            rows = self._posterior(on_mean, root.nuisance, on_spread)
            slope_score = (rows.score * omega) @ (on_mean @ self._mean).T
            overlap = self._overlap(slope, rows, ratio)
            return self._equation.side(overlap, slope_score, self._prior(on_spread))

        stretch, at_root = np.exp(_LOG_STEP), side(1, 1)
        by_mean = side(stretch, 1) - at_root
        # With the points mirrored along the axis, their chance asymmetry cancels.
        by_spread = (side(1, stretch) - at_root + side(1, -stretch) - side(1, -1)) / 2
        return np.array([by_mean, by_spread]) / _LOG_STEP

    def _posterior(
        self, slope: Floats, nuisance: Floats, unseen_slope: Floats | None = None
    ) -> _Posterior:
        """Integrate each row's true predictors. Their unseen part may have a slope of its own."""
        basis, codes = self._objective.basis, self._objective.outcome.codes
        centre = basis.T @ (slope @ self._mean + nuisance @ self._columns.T)
        unseen_slope = slope if unseen_slope is None else unseen_slope
        shifts, classes = basis.T @ unseen_slope @ self._unseen, len(centre)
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
        score = basis @ (self._objective.outcome.indicators.T - chances)
        return _Posterior(chances, score, information)


def _size(change: Floats) -> float:
    """Measure a change of the unknowns, in a way that the order of the classes cannot affect.

    Relabelling rotates the predictors, so the largest entry would not do. The equations can have
    several roots, and a path that depended on the labels could then end at another.
    """
    of_slope, of_nuisance = np.hsplit(change, [len(change)])
    column_lengths = np.linalg.norm(of_nuisance, axis=0)
    return float(max(np.linalg.norm(of_slope, 2), column_lengths.max(initial=0.0)))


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


@dataclass(frozen=True)
class ClassRoot:
    """The truth behind a fit."""

    slope: Floats  # (m, m)
    nuisance: Floats  # (m, q + intercept)
    information: Floats | None  # of the nuisance, with the bulk's unseen part integrated out
    theta_at_bound: bool


def axis_weight(fit: ClassFit, axis: Axis) -> float:
    """Weigh the theory of many columns against the textbook's, along one axis."""
    objective = fit.objective
    information = axis.measure @ fit.point.weights @ axis.direction
    leverage = axis.statistics.leverage
    return overfitting_weight(objective.outcome, information, 2 * objective.alpha, leverage)


@dataclass(frozen=True)
class _Posterior:
    """Each row's posterior means, given its leave-one-out predictors and its class."""

    chances: Floats  # (K, n)
    score: Floats  # (m, n)
    information: Floats  # (n, m, m): the negated slope of its posterior score
