"""The correction of a multinomial fit: the equations over the rows, for several predictors.

With K classes there are m = K - 1 predictors, and the fit is an (m, m) matrix times the truth, plus
noise. The unknowns are the *shrinkage*, the inverse of that matrix, and the *nuisance*: the true
coefficients of the focus columns and the ones. See "Several classes" in ``doc/theory.rst``.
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
    InflationEquation,
    KUncertainty,
    NoSolutionError,
    RowTerms,
    k_uncertainty,
    overfitting_weight,
    prior_share,
    prior_term,
)
from .problem import Settings, focus_and_nuisance

#: The log odds of two classes have this times the variance of one of the m predictors.
PAIR_VARIANCE = 2


def solve_several_classes(problem: ClassProblem, statistics: ClassStatistics) -> SeveralClasses:
    """Shrink the bulk, and take the focus columns and the intercepts from the root.

    Raises
    ------
    NoSolutionError
        If there is no root, or an unpenalised fit's signal is at its bound.
    """
    raw = problem.raw
    equations = ClassEquations(raw, statistics)
    root = equations.solve()
    uncertainties = equations.uncertainties(root)

    # Along each axis, multiply k by that axis's ``skew``, the factor (8). The nuisance stays put.
    unskewing = np.eye(len(root.shrinkage))
    for axis, uncertainty in zip(statistics.axes, uncertainties, strict=True):
        unskewing += axis.projection * (1 / uncertainty.skew - 1)
    shrinkage = root.shrinkage @ unskewing

    # The bulk is the raw parameters less the part of the focus columns and the intercepts.
    # ``measures`` read off that part's coefficients, and ``directions`` make parameters of them.
    raw_params = raw.point.params
    measures, directions = focus_and_nuisance(
        raw.objective.design, problem.focus_indices, statistics.focus, raw_params.shape[1]
    )
    bulk = raw_params - raw_params @ measures.T @ directions.T

    focus_predictors = root.nuisance[:, : len(problem.focus_indices)] @ statistics.focus.T
    focus_signal = raw.objective.outcome.mean(np.sum(focus_predictors**2, axis=0))
    bulk_signal = float(np.trace(shrinkage @ statistics.signal @ shrinkage.T))
    return SeveralClasses(
        raw=raw,
        params=shrinkage @ bulk + root.nuisance @ directions.T,
        focus_indices=problem.focus_indices,
        whole=problem.whole,
        signal=bulk_signal + focus_signal,
        theta_at_bound=root.theta_at_bound,
        prior_share=max(uncertainty.prior_share for uncertainty in uncertainties),
        fit_statistics=statistics,
        root=root,
        uncertainties=uncertainties,
        shrinkage=shrinkage,
        bulk=bulk,
        measures=measures,
        directions=directions,
    )


def solve_class_firth(problem: ClassProblem, settings: Settings) -> ClassFirth:
    """Maximise the likelihood with Firth's penalty on all columns, and with no other penalty."""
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
        """Return the root mean square, over all pairs of classes, of their true log odds."""
        return float(np.sqrt(PAIR_VARIANCE * self.signal / len(self.params)))


@dataclass(frozen=True, kw_only=True)
class SeveralClasses(ClassCorrection):
    """The root of the equations over the rows, for several predictors."""

    name = "equations"

    fit_statistics: ClassStatistics
    root: ClassRoot
    uncertainties: list[KUncertainty]  # along each axis
    shrinkage: Floats  # the root's, without its skew
    bulk: Floats  # the raw parameters, without the focus columns' and the intercepts' part
    #: Rows that measure that part, and columns that move it, as from ``focus_and_nuisance``.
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
#
# They are solved as a fixed point. One *plain step* is a Newton step in the nuisance, and a rough
# one in the shrinkage. A *leap* is a run of such steps with Anderson's acceleration.


_TOLERANCE = 1e-5
#: Anderson's acceleration remembers this many steps, and extrapolates at most this far.
_MEMORY = 5
_LONGEST_EXTRAPOLATION = 0.2
#: A leap has this many steps. In twice as many it can blow rounding up to the root's size.
_LEAP_STEPS = 15
#: The plain steps end with a ninth leap.
_MAX_STEPS = 8 * _LEAP_STEPS + 1
#: A plain step that was halved grows back by this factor, while the steps keep their direction.
_REGROWTH = 1.2
#: After so many steps the tolerance widens, and a signal at its bound is taken to have no size.
_PATIENCE = 30
#: A step changes the shrinkage by at most this share along any axis, and the nuisance by at most
#: this much in any row's predictors.
_LONGEST_CHANGE = 0.3
_LONGEST_MOVE = 2
#: Equation (7) is taken to rise in the log of the shrinkage by at least this share of the rank.
_LEAST_RISE = 1e-3
#: Where the classes of a sparse column's rows are all but certain, their information is lost in
#: rounding, which would then decide whether it is positive. Each row gets this much more.
_LEAST_INFORMATION = 1e-9
#: The equation's slopes come from a step of this size in a log.
_LOG_STEP = 0.01
#: If the unseen part spans more than this in ``z``, the points may be too few to show that each
#: row's information is positive.
_WIDE_SPAN = 2
#: Before they are mirrored, the points number at least so many for each predictor, and in all.
_POINTS_FOR_A_PREDICTOR = 16
_FEWEST_POINTS = 64


class ClassEquations:
    """The equations of one fit."""

    def __init__(self, fit: ClassFit, statistics: ClassStatistics) -> None:
        self._fit = fit
        self._objective = fit.objective
        self._omega = fit.objective.outcome.omega
        self._statistics = statistics
        self._columns = np.hstack([statistics.focus, fit.objective.likelihood.columns.T])
        raw_intercepts = fit.point.params[:, fit.objective.design.rank :]
        self._raw_nuisance = np.hstack([statistics.delta, raw_intercepts])

        # The law of each row's x before its class is seen: a mean, (m, n), plus any of some equally
        # likely points, (m, points).
        self._mean = statistics.reliability @ statistics.left_out
        unseen_covariance = statistics.signal - statistics.reliability @ statistics.signal
        self._unseen = _points_with_covariance(unseen_covariance, self._mean, self._omega)

    def solve(self) -> ClassRoot:
        """Iterate to the root, or raise ``NoSolutionError``."""
        statistics = self._statistics
        # Start at 1 / D, as a matrix. If the true scores were the fitted ones, equations (1) and
        # (3) would give k = D.
        shrinkage = statistics.tau @ invert(statistics.noise)
        nuisance = self._raw_nuisance / max(statistics.dispersion, 1.0)
        root = self._iterate(np.hstack([shrinkage, nuisance]) / self._units)
        if root.theta_at_bound and not self._objective.alpha:
            raise NoSolutionError
        return root

    @cached_property
    def _units(self) -> Floats:
        """Return the typical size of each column of the unknowns: shrinkage, then nuisance."""
        of_shrinkage = np.full(len(self._mean), 1.0 / self._statistics.dispersion)
        mean_squares = np.average(self._columns**2, axis=0, weights=self._omega)
        return np.append(of_shrinkage, 1 / np.sqrt(mean_squares))

    def _image(self, unknowns: Floats) -> tuple[ClassRoot, Floats]:
        """Take a plain step from some unknowns. Return where it ends, also in their ``_units``."""
        shrinkage, nuisance = np.hsplit(unknowns * self._units, [len(self._mean)])
        root = self._step(shrinkage, nuisance)
        return root, np.hstack([root.shrinkage, root.nuisance]) / self._units

    def _iterate(self, current: Floats) -> ClassRoot:
        """Take plain steps, shortened where they swing, and now and then try to leap to the root.

        Only a leap declares convergence. One that fails has a chaotic path, along which even
        rounding would decide the result. So nothing of it is kept.
        """
        last_move = np.zeros_like(current)
        length = 1.0
        for n_steps in range(_MAX_STEPS):
            if n_steps % _LEAP_STEPS == 0:
                # The fifth power widens the tolerance from 1e-5 at step 30 to 1e-2 at step 120, so
                # that a slow root is accepted, with no warning, and not lost. Of 3,500 simulated
                # fits, most with strong signals, 186 needed more than 1e-5 and none over 2.5e-3.
                # Their k was within 0.5% of the exact root's along every axis, beside a standard
                # error of about 3%. Such slow fits, if run at 1e-2 from the start, were off by a
                # median of 1%, and by 13% at worst.
                tolerance = _TOLERANCE * max(n_steps / _PATIENCE, 1.0) ** 5
                leapt = self._leap(current, tolerance)
                if leapt is not None:
                    return leapt
            root, image = self._image(current)
            move = image - current
            if not np.isfinite(move).all():
                break
            if root.theta_at_bound and n_steps >= _PATIENCE and self._objective.alpha:
                return self._at_bound()
            is_swinging = np.sum(move * last_move) < 0
            length = length / 2 if is_swinging else min(_REGROWTH * length, 1.0)
            current = current + length * move
            last_move = move
        raise NoSolutionError

    def _leap(self, current: Floats, tolerance: float) -> ClassRoot | None:
        """Seek the root with Anderson's acceleration, and return None unless it is soon neared.

        Each point is the combination of the last few images whose moves would most nearly cancel.
        """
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
            extrapolation = np.tensordot(shares, np.diff(images, axis=0), 1)
            length = min(1.0, _LONGEST_EXTRAPOLATION / (_size(extrapolation) + 1e-300))
            current = image - extrapolation * length
        return None

    def _at_bound(self) -> ClassRoot:
        """Stretch the whole fit until its strongest axis is at the bound.

        This is for a ridge fit that is at the bound after ``_PATIENCE`` steps or more. Unlike
        ``_bounded``, which clips each axis within a step, it gives up the equations: one factor
        multiplies the whole raw fit, the nuisance included.
        """
        signal = self._statistics.signal
        strongest = np.sqrt(PAIR_VARIANCE * np.linalg.eigvalsh(signal)[-1])
        stretch = MAX_PENALISED_THETA / strongest
        return ClassRoot(
            shrinkage=stretch * np.eye(len(signal)),
            nuisance=stretch * self._raw_nuisance,
            information=None,
            theta_at_bound=True,
        )

    def _bounded(self, shrinkage: Floats) -> tuple[Floats, bool]:
        """Hold the true signal within its bound along each axis, and tell whether it is there."""
        variances, axes = np.linalg.eigh(shrinkage @ self._statistics.signal @ shrinkage.T)
        thetas = np.sqrt(np.maximum(PAIR_VARIANCE * variances, MAX_PENALISED_THETA**2))
        factors = MAX_PENALISED_THETA / thetas
        return (axes * factors) @ axes.T @ shrinkage, bool(factors.min() < 1)

    def _step(self, shrinkage: Floats, nuisance: Floats) -> ClassRoot:
        """Take a Newton step in the nuisance, and a rough one in the shrinkage."""
        omega = self._omega
        columns = self._columns
        rows = self._posterior(shrinkage, nuisance)
        floor = _LEAST_INFORMATION * np.eye(len(shrinkage))
        weights = omega[:, None, None] * (rows.information + floor)
        information = block_gram(columns, weights)

        score = rows.score
        curvature = information
        if self._statistics.focus.size:
            counts = self._firth_counts(rows.chances)
            row_totals = counts.sum(axis=0)
            score = score + self._objective.basis @ (counts - row_totals * rows.chances)
            of_counts = (omega * row_totals)[:, None, None] * rows.information
            curvature = block_gram(columns, weights + of_counts)

        gradient = (omega * score) @ columns
        step = solve_linear(curvature, gradient.ravel()).reshape(nuisance.shape)
        row_moves = np.linalg.norm(step @ columns.T, axis=0)
        step /= max(row_moves.max(initial=0.0) / _LONGEST_MOVE, 1.0)

        change = self._relative_change(shrinkage, rows, score)
        shrinkage, is_at_bound = self._bounded(shrinkage + change @ shrinkage)
        return ClassRoot(shrinkage, nuisance + step, information, is_at_bound)

    def _firth_counts(self, chances: Floats) -> Floats:
        """Return the counts that Firth's penalty on the nuisance adds to each class, (K, n).

        They must sum to half the parameters, so their leverages are those of the chances
        themselves. The information net of the unseen part is far smaller under a strong signal, and
        would give counts that drag a thin level to a class boundary.
        """
        basis = self._objective.basis
        weights = class_weights(chances) + _LEAST_INFORMATION * np.eye(len(basis))
        penalty = firth_penalty(block_gram(self._columns, self._omega[:, None, None] * weights))
        return firth_counts(penalty, self._columns, basis, chances)

    def _relative_change(self, shrinkage: Floats, rows: _Posterior, score: Floats) -> Floats:
        """Return a rough Newton step in equation (7), as a matrix that multiplies the shrinkage.

        ``score`` is each row's, with Firth's penalty. Without that penalty the shrinkage score
        would not have mean 0: the focus columns overfit, which passes for a stronger signal.
        """
        omega = self._omega
        rank = self._statistics.rank
        true_mean = shrinkage @ self._mean
        overlap = self._overlap(shrinkage, rows, self._steadying(rows))
        prior = self._prior(shrinkage)
        shrinkage_score = (score * omega) @ true_mean.T
        side = self._equation.side(overlap, shrinkage_score, prior)
        residual = side - rank * np.eye(len(shrinkage))

        # The overlap is at most proportional to the shrinkage, and the prior rises as a power.
        rise = overlap + PRIOR_POWER * prior
        change = -solve_linear(rise, residual)

        # A change C also lowers the shrinkage score by about J @ C @ Q, where J is the rows' mean
        # information and Q the Gram matrix of their true means. Equation (7) subtracts that score,
        # so the Newton step solves
        #
        #     rise @ C + score_weight * J @ C @ Q = -residual.
        #
        # Multiply by inv(rise), and take that as the number 1 / mean_rise in the second term. On
        # the eigenvectors of J and Q, each entry of ``change`` is then divided by its ``damping``.
        sizes = omega * np.sum(true_mean**2, axis=0) + 1e-300
        weights, weight_axes = np.linalg.eigh(np.average(rows.information, axis=0, weights=sizes))
        squares, square_axes = np.linalg.eigh(weighted_gram(true_mean.T, omega))
        mean_rise = max(np.trace(rise) / len(rise), _LEAST_RISE * rank)
        damping = 1 + self._equation.score_weight * np.outer(weights, squares) / mean_rise
        change = weight_axes @ (weight_axes.T @ change @ square_axes / damping) @ square_axes.T
        return change / max(np.linalg.norm(change, 2) / _LONGEST_CHANGE, 1.0)

    @cached_property
    def _equation(self) -> InflationEquation:
        statistics = self._statistics
        noise = PAIR_VARIANCE * float(np.mean([axis.statistics.noise for axis in statistics.axes]))
        focus_count = statistics.focus.shape[1]
        return InflationEquation.of(statistics.rank, noise, statistics.dispersion, focus_count)

    def _steadying(self, rows: _Posterior) -> Floats:
        """Return ``R``, the factor that steadies the equation where there is little noise."""
        residual_share = 1 - self._columns.shape[1] / self._objective.outcome.size
        information = np.tensordot(self._omega, rows.information, 1)
        squared_scores = weighted_gram(rows.score.T, self._omega)
        ratio = residual_share * solve_linear(squared_scores, information)
        return self._equation.steadying(ratio, np.eye(len(ratio)))

    def _overlap(self, shrinkage: Floats, rows: _Posterior, steadying: Floats) -> Floats:
        """Return the first term of equation (7), shape (m, m).

        In the manual's symbols it is ``M [T sum(psi g') R + b**2 p (N - N_hat) inv(T)]``. The sum
        is of each row's pull times its true score, and ``R`` is the ``steadying``.
        """
        statistics = self._statistics
        shown = (statistics.tau @ statistics.psi * self._omega) @ rows.score.T @ steadying
        return shrinkage @ self._equation.whole_overlap(shown, statistics.hidden_dispersion)

    def _prior(self, shrinkage: Floats) -> Floats:
        """Return the prior's term, for the unseen variance of the log odds of two classes."""
        unseen = shrinkage @ self._unseen
        return prior_term(PAIR_VARIANCE * unseen @ unseen.T / unseen.shape[1])

    def uncertainties(self, root: ClassRoot) -> list[KUncertainty]:
        """Find how well ``k`` is placed along each axis, as if that were the only predictor.

        The nuisance is taken as known, so the sandwich has equation (7) alone.
        """
        if root.information is None:  # then the signal was set to its bound, and there is no root
            return [KUncertainty() for _ in self._statistics.axes]
        rows = self._posterior(root.shrinkage, root.nuisance)
        uncertainties = []
        for axis in self._statistics.axes:
            uncertainty = KUncertainty()
            if axis.statistics.growth_variance:  # which is 0 if the fit has no bulk along this axis
                terms = self._row_terms(root, rows, axis)
                uncertainty = k_uncertainty(axis.statistics, terms, axis_weight(self._fit, axis))
            uncertainties.append(uncertainty)
        return uncertainties

    def _row_terms(self, root: ClassRoot, rows: _Posterior, axis: Axis) -> RowTerms:
        """Project the equations onto one axis, on the scale of the fit, where ``1 / k`` is 1."""
        statistics = axis.statistics
        # The axis, on the scale of the truth.
        measure = axis.measure @ invert(root.shrinkage)
        direction = root.shrinkage @ axis.direction

        steadying = self._steadying(rows)
        overlap = measure @ self._overlap(root.shrinkage, rows, steadying) @ direction
        prior = float(measure @ self._prior(root.shrinkage) @ direction)
        sensitivity = measure @ self._sensitivities(root, axis, steadying) @ direction
        # The manual's F', the slope of (7) in log(1 / k), but with the nuisance held fixed. The
        # shrinkage scales the mean of each row's true predictor, its spread, and the factor M
        # before the overlap. The slope in that last is the overlap itself.
        rise = float(sensitivity.sum() + overlap)

        score = direction @ rows.score
        information = direction @ rows.information @ direction
        mean = statistics.reliability * statistics.left_out
        variance = statistics.reliability * statistics.noise
        return RowTerms(
            row_counts=self._omega,
            psi=statistics.psi,
            left_out=statistics.left_out,
            true_score=score,
            unseen=variance * np.maximum(1 - variance * information, 0.0),
            scores=(mean * score)[None],
            information=np.array([[self._omega @ (mean**2 * information) + 1e-100]]),
            score_weight=self._equation.score_weight,
            jacobian=np.array([[rise]]),
            sensitivity=sensitivity[None],
            shrinkage=1.0,
            prior_share=prior_share(rise, prior),
        )

    def _sensitivities(self, root: ClassRoot, axis: Axis, steadying: Floats) -> Floats:
        """Return the slopes of equation (7) in the logs of the mean and the spread along an axis.

        The mean and the spread are those of each row's true predictors, before its class is seen.
        The slopes are finite differences, of the shape (2, m, m). They hold ``R`` and the nuisance
        fixed and, unlike the equation that is solved, leave out Firth's counts.
        """
        shrinkage = root.shrinkage

        def side(mean_factor: float, spread_factor: float) -> Floats:
            on_mean = shrinkage + (mean_factor - 1) * shrinkage @ axis.projection
            on_spread = shrinkage + (spread_factor - 1) * shrinkage @ axis.projection
            rows = self._posterior(on_mean, root.nuisance, on_spread)
            shrinkage_score = (rows.score * self._omega) @ (on_mean @ self._mean).T
            overlap = self._overlap(shrinkage, rows, steadying)
            return self._equation.side(overlap, shrinkage_score, self._prior(on_spread))

        factor = np.exp(_LOG_STEP)
        at_root = side(1, 1)
        by_mean = side(factor, 1) - at_root
        # A negative factor mirrors the points along the axis. Averaging the two slopes cancels the
        # points' chance asymmetry.
        by_spread = (side(1, factor) - at_root + side(1, -factor) - side(1, -1)) / 2
        return np.array([by_mean, by_spread]) / _LOG_STEP

    def _posterior(
        self, shrinkage: Floats, nuisance: Floats, unseen_shrinkage: Floats | None = None
    ) -> _Posterior:
        """Integrate each row's true predictors over the points, given its class.

        A class's chance at a point is ``row_odds * point_odds`` over its sum for all classes. So
        every sum over the classes or the points is a product of matrices, and no array has all
        three axes. The unseen part may be given a shrinkage of its own.
        """
        basis = self._objective.basis
        outcome = self._objective.outcome
        if unseen_shrinkage is None:
            unseen_shrinkage = shrinkage
        row_z = basis.T @ (shrinkage @ self._mean + nuisance @ self._columns.T)  # (K, n)
        point_z = basis.T @ unseen_shrinkage @ self._unseen  # (K, points)
        row_odds = np.exp(row_z - row_z.max(axis=0))
        point_odds = np.exp(point_z - point_z.max(axis=0))
        inverse_total = 1 / np.maximum(row_odds.T @ point_odds, 1e-100)  # (n, points)

        # The chance of class c for row i at point s is
        #
        #     row_odds[c, i] * point_odds[c, s] * inverse_total[i, s].
        #
        # A point's posterior weight is proportional to that chance for the row's own class, whose
        # ``row_odds`` cancels. ``mass`` ends as that weight times ``inverse_total``, ready for the
        # mean of the chances. Their second moment takes one more factor of ``inverse_total``.
        mass = point_odds[outcome.codes] * inverse_total
        mass *= inverse_total / np.maximum(mass.sum(axis=1, keepdims=True), 1e-300)
        chances = row_odds * (point_odds @ mass.T)
        n_classes = len(row_z)
        point_products = (point_odds[:, None] * point_odds).reshape(n_classes**2, -1)
        second_moment = (mass * inverse_total) @ point_products.T
        second_moment = second_moment.reshape(-1, n_classes, n_classes)
        second_moment *= row_odds.T[:, :, None] * row_odds.T[:, None]

        # By Louis's identity the information is the mean of the weights, less the variance of the
        # score. And that mean is the weights at the mean chances, less the same variance.
        mean = (basis @ chances).T
        variance = basis @ second_moment @ basis.T - mean[:, :, None] * mean[:, None]
        information = class_weights(chances) - 2 * variance
        if np.ptp(point_z) > _WIDE_SPAN:
            # The exact integral is log-concave, so a negative eigenvalue is an error of the points.
            values, axes = np.linalg.eigh(information)
            information = (axes * np.abs(values)[:, None]) @ np.swapaxes(axes, 1, 2)
        return _Posterior(chances, basis @ (outcome.indicators.T - chances), information)


def _size(change: Floats) -> float:
    """Measure a change of the unknowns, in a way that the order of the classes cannot affect.

    Relabelling rotates the predictors, so the largest entry would not do. The equations can have
    several roots, and a path that depended on the labels could then end at another.
    """
    of_shrinkage, of_nuisance = np.hsplit(change, [len(change)])
    column_lengths = np.linalg.norm(of_nuisance, axis=0)
    return float(max(np.linalg.norm(of_shrinkage, 2), column_lengths.max(initial=0.0)))


def _points_with_covariance(covariance: Floats, mean: Floats, omega: Floats) -> Floats:
    """Return points with this covariance, (m, points), whatever the order of the classes.

    They are laid along its axes, largest first. Each axis points the way that the rows' ``mean``
    is skewed, since an eigenvector has no sign of its own.
    """
    variances, axes = np.linalg.eigh((covariance + covariance.T) / 2)
    skewness = (axes.T @ mean) ** 3 @ omega
    axes = axes * np.where(skewness < 0, -1.0, 1.0)
    scaled_axes = axes * np.sqrt(np.maximum(variances, 0.0))
    return scaled_axes[:, ::-1] @ _standard_points(len(variances))


@cache
def _standard_points(m: int) -> Floats:
    """Return antithetic Sobol points whose first two moments are the standard normal's."""
    power = int(np.ceil(np.log2(max(_POINTS_FOR_A_PREDICTOR * m, _FEWEST_POINTS))))
    cell_middles = Sobol(m, scramble=False).random_base2(power) + 0.5 ** (power + 1)
    half = ndtri(cell_middles).T
    points = np.hstack([half, -half])
    return inverse_root(points @ points.T / points.shape[1]) @ points


@dataclass(frozen=True)
class ClassRoot:
    """The truth behind a fit."""

    shrinkage: Floats  # (m, m)
    nuisance: Floats  # (m, q + intercept)
    information: Floats | None  # of the nuisance, with the bulk's unseen part integrated out
    theta_at_bound: bool


def axis_weight(fit: ClassFit, axis: Axis) -> float:
    """Return the weight of the sandwich along one axis: ``omega`` in ``doc/intervals.rst``."""
    objective = fit.objective
    information = axis.measure @ fit.point.weights @ axis.direction
    ridge = 2 * objective.alpha  # its curvature, as in ``ClassObjective.ridge``
    return overfitting_weight(objective.outcome, information, ridge, axis.statistics.leverage)


@dataclass(frozen=True)
class _Posterior:
    """Each row's posterior means, given its leave-one-out predictors and its class."""

    chances: Floats  # (K, n)
    score: Floats  # (m, n)
    information: Floats  # (n, m, m): the negated slope of its posterior score
