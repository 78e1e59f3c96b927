"""The correction of a conditional logistic fit, and equation (7) for matched sets and tiny strata.

Each set is left out whole, and its rows' unseen predictors are integrated out together. Their
posterior is taken as the nearest Gaussian in the variational sense, and its means are over a few
fixed points. See "Matched sets" in ``doc/theory.rst``.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from .._data.factors import merged
from .._likelihood.conditional_likelihood import ConditionalLikelihood
from .._likelihood.firth_penalty import penalised_sets
from .._likelihood.likelihoods import Likelihood
from .._likelihood.maximum import RawFit
from .._linalg import solve_linear
from .._typing import NONE, Floats, Indices
from .fit_statistics import FitStatistics, within_set_df
from .inflation import (
    LEAST_SANDWICH_WEIGHT,
    InflationEquation,
    KUncertainty,
    NoSolutionError,
    RowTerms,
    k_uncertainty,
    prior_share,
    prior_term,
    sandwich_weight,
)
from .problem import Correction, Problem, shrinkage_limits

#: The rounds of ``k`` and the focus columns end when one moves ``log(k)`` by less than this.
_ROUND_TOLERANCE = 0.005
_MAX_ROUNDS = 30
#: Newton's method for the focus columns ends at these decrements: beside a bulk, whose posterior is
#: only roughly settled, and without one.
_FOCUS_TOLERANCE = 1e-4
_FIRTH_TOLERANCE = 1e-14
_MAX_FIRTH_STEPS = 200
#: A step of the focus columns moves no row's ``z`` by more than this.
_LONGEST_MOVE = 2


def solve_matched_sets(problem: Problem, likelihood: ConditionalLikelihood) -> MatchedSets:
    """Solve in turn for ``k`` and for any focus columns, until ``k`` settles.

    Raises
    ------
    NoSolutionError
        If there is no root, or an unpenalised fit needs a stronger signal than ``MAX_THETA``.
    """
    statistics = problem.fit_statistics
    limits = shrinkage_limits(problem)
    equations = SetEquations(problem.raw, statistics)
    posterior = equations.solve(limits.for_solver)

    delta = posterior.shrinkage * statistics.delta
    information: Floats = np.zeros((0, 0))
    for _ in range(_MAX_ROUNDS if len(delta) else 0):
        last_shrinkage = posterior.shrinkage
        delta, information, penalty_score = _solve_focus(
            likelihood, statistics.focus, equations, posterior, delta
        )
        posterior = equations.solve(limits.for_solver, statistics.focus @ delta, penalty_score)
        if abs(np.log(posterior.shrinkage / last_shrinkage)) < _ROUND_TOLERANCE:
            break

    is_at_bound = limits.check_bound(posterior.shrinkage)
    uncertainty = equations.uncertainty(posterior)
    skew = 1.0 if is_at_bound else uncertainty.skew
    return MatchedSets(
        raw=problem.raw,
        likelihood=likelihood,
        fit_statistics=statistics,
        focus_indices=problem.focus_indices,
        nuisance=NONE,
        k=skew / posterior.shrinkage,
        delta=delta,
        log_k_variance=uncertainty.log_k_variance,
        theta_at_bound=is_at_bound,
        prior_share=uncertainty.prior_share,
        uncertainty=uncertainty,
        z=posterior.z,
        information=information,
    )


def solve_matched_firth(problem: Problem, likelihood: ConditionalLikelihood) -> MatchedFirth:
    """Maximise the penalised likelihood of all columns."""
    focus = problem.fit_statistics.focus
    delta, information = _firth_maximum(likelihood, focus)
    return MatchedFirth(
        raw=problem.raw,
        likelihood=likelihood,
        fit_statistics=problem.fit_statistics,
        focus_indices=problem.focus_indices,
        nuisance=NONE,
        delta=delta,
        z=focus @ delta,
        information=information,
    )


class _FocusRoot(NamedTuple):
    """The focus columns' coefficients at one ``k``."""

    delta: Floats
    information: Floats  # of ``delta``, with the unseen bulk integrated out
    penalty_score: Floats  # what Firth's penalty adds to each row's score


def _solve_focus(
    likelihood: ConditionalLikelihood,
    focus: Floats,
    equations: SetEquations,
    posterior: SetPosterior,
    delta: Floats,
) -> _FocusRoot:
    """Set the focus columns' posterior score, with Firth's penalty, to 0 at a fixed ``k``.

    The penalty is taken at the posterior mean of ``z``. The search starts from ``delta``.
    """
    omega = likelihood.outcome.omega
    for n_steps in range(_MAX_FIRTH_STEPS):
        penalised = penalised_sets(likelihood, posterior.z, focus)
        penalty_score = penalised.score - likelihood.at(posterior.z, NONE).score
        gradient = (omega * (posterior.score + penalty_score)) @ focus
        step = solve_linear(penalised.curvature, gradient)
        # The tolerance widens, since the posterior's own tolerance could keep the steps going.
        if step @ gradient < _FOCUS_TOLERANCE * (1 + n_steps**2 / 10):
            left_by_unseen = omega @ posterior.information / (omega @ posterior.weight)
            return _FocusRoot(delta, left_by_unseen * penalised.information, penalty_score)
        delta = delta + _shortened(step, focus)
        posterior = equations.posterior(posterior.shrinkage, focus @ delta, posterior)
    raise NoSolutionError


def _shortened(step: Floats, focus: Floats) -> Floats:
    """Shorten a step of the focus columns, so that it moves no ``z`` too far."""
    return step / max(np.abs(focus @ step).max() / _LONGEST_MOVE, 1.0)


@dataclass(frozen=True, kw_only=True)
class MatchedSets(Correction):
    """Each set's unseen predictors are integrated out. The focus columns have Firth's penalty."""

    name = "sets"

    likelihood: ConditionalLikelihood
    z: Floats  # each row's posterior mean of the true predictor
    information: Floats  # of ``delta``, were the bulk's coefficients known
    uncertainty: KUncertainty = field(default_factory=KUncertainty)


def _firth_maximum(likelihood: ConditionalLikelihood, focus: Floats) -> tuple[Floats, Floats]:
    """Maximise the penalised likelihood in the focus columns, by Newton's method with halving.

    Return the coefficients, and their unpenalised information.
    """
    delta: Floats = np.zeros(focus.shape[1])
    step = np.zeros_like(delta)
    best_value = -np.inf
    for _ in range(_MAX_FIRTH_STEPS):
        penalised = penalised_sets(likelihood, focus @ delta, focus)
        if penalised.value < best_value - 1e-10 * abs(best_value):
            step = step / 2
            delta = delta - step
            continue
        best_value = penalised.value
        gradient = (likelihood.outcome.omega * penalised.score) @ focus
        step = solve_linear(penalised.curvature, gradient)
        if step @ gradient < _FIRTH_TOLERANCE:
            return delta + step, penalised.information
        step = _shortened(step, focus)
        delta = delta + step
    raise NoSolutionError


class MatchedFirth(MatchedSets):
    """Every column is in focus, with the penalty of Heinze and Puhr (2010)."""

    name = "firth"


# --- Equation (7) over the sets


#: The search for ``log(1 / k)`` ends at a step this short.
_TOLERANCE = 2e-3
_MAX_STEPS = 60
#: It takes the equation's relative rise as this at first, and as at least the second number.
_FIRST_RISE = 0.8
_LEAST_RISE = 0.1
#: No step is longer than this. After so many they shrink, or the posterior's own tolerance could
#: keep them going.
_LONGEST_STEP = 0.4
_PATIENCE = 10
#: The fixed points give so many rows of a set errors that are orthogonal.
_AXES = 8
#: With less unseen variance than this, the posterior's mean is point enough.
_SLIGHT = 2e-3
#: The posterior is settled when no row's mean moves by this much.
_SETTLED = 0.05
#: The equation's slopes come from a step of this size in a log, with a posterior settled so finely.
_LOG_STEP = 0.1
_FINELY_SETTLED = 0.002
#: The points are held within this ``|z|``, so that no risk set of a Cox model underflows.
_MAX_Z = 80.0


class SetEquations:
    """The equation for the inflation of one fit, whose rows are compared within sets."""

    def __init__(self, raw: RawFit, fit_statistics: FitStatistics) -> None:
        self._raw = raw
        self._statistics = fit_statistics
        self._likelihood = raw.objective.likelihood
        outcome = raw.objective.outcome
        self._omega = outcome.omega

        # The law of each row's x, before the outcomes are seen.
        self._mean = fit_statistics.reliability * fit_statistics.left_out
        self._variance = fit_statistics.reliability * fit_statistics.noise

        # The rows are compared, and a pair's difference has twice a row's variance. In general it
        # has that variance over a row's degrees of freedom.
        self._df = within_set_df(self._likelihood)
        self._typical_df = outcome.mean(self._df**2) / outcome.mean(self._df)
        self._equation = InflationEquation.of(
            rank=fit_statistics.rank,
            noise=fit_statistics.noise / self._typical_df,
            dispersion=fit_statistics.dispersion,
            focus_count=len(fit_statistics.delta),
        )
        ranks = _ranks_by_set(outcome.stratum, outcome.d, self._mean)
        self._errors = _points()[:, ranks % _AXES]

    def posterior(self, shrinkage: float, known: Floats, last: SetPosterior | None) -> SetPosterior:
        """Settle the posterior at this ``1 / k``, starting from the ``last`` one."""
        return self._settled(shrinkage, known, shrinkage**2 * self._variance, last, _SETTLED)

    def _settled(
        self,
        shrinkage: float,
        known: Floats,
        variance: float,
        last: SetPosterior | None,
        tolerance: float,
    ) -> SetPosterior:
        """Settle the posterior of true predictors whose unseen part has this ``variance``.

        The nearest Gaussian has the mean ``prior mean + variance * score`` and the precision
        ``1 / variance + weight``, where the score and the weight are means under that same
        Gaussian. Those two conditions are iterated.
        """
        prior_mean = shrinkage * self._mean + known
        score = np.zeros_like(prior_mean) if last is None else last.score
        weight = np.zeros_like(prior_mean) if last is None else last.weight
        errors = self._errors if variance > _SLIGHT else np.zeros((1, len(prior_mean)))
        for _ in range(_MAX_STEPS):
            spread = np.sqrt(variance / (1 + variance * weight))
            points = np.clip(prior_mean + variance * score + spread * errors, -_MAX_Z, _MAX_Z)
            scores, weights = _scores_and_weights(self._likelihood, points)
            weight = weights.mean(axis=0) / self._df
            # A Newton step in each row's score, which moves its mean by at most 1.
            step = (scores.mean(axis=0) - score) / (1 + variance * weight)
            score = score + step / np.maximum(variance * np.abs(step), 1.0)
            if variance * np.abs(step).max() < tolerance:
                break
        z = prior_mean + variance * score
        return SetPosterior(shrinkage, known, z, score, weight, variance)

    def solve(
        self, max_shrinkage: float, known: Floats | None = None, penalty_score: Floats | float = 0.0
    ) -> SetPosterior:
        """Find ``1 / k`` by the secant method in its log, and return the posterior there.

        ``known`` is the focus columns' part of the true predictor. Without it, they shrink with the
        bulk. ``penalty_score`` is what Firth's penalty on them adds to each row's score.
        """
        statistics = self._statistics
        log_shrinkage = min(-np.log(statistics.dispersion), np.log(max_shrinkage))
        posterior = None
        last: tuple[float, float] | None = None  # the log shrinkage, and the residual there
        for n_steps in range(1, _MAX_STEPS + 1):
            shrinkage = float(np.exp(log_shrinkage))
            of_focus = shrinkage * statistics.focus @ statistics.delta if known is None else known
            posterior = self.posterior(shrinkage, of_focus, posterior)
            residual = self._relative_residual(posterior, penalty_score)

            rise = _FIRST_RISE
            if last is not None:
                last_log_shrinkage, last_residual = last
                rise = (residual - last_residual) / (log_shrinkage - last_log_shrinkage)
            step = np.clip(-residual / max(rise, _LEAST_RISE), -_LONGEST_STEP, _LONGEST_STEP)
            step /= 1 + max(n_steps - _PATIENCE, 0)

            last = log_shrinkage, residual
            target = min(log_shrinkage + step, np.log(max_shrinkage))
            if abs(target - log_shrinkage) < _TOLERANCE:
                return replace(posterior, shrinkage=float(np.exp(target)))
            log_shrinkage = target
        raise NoSolutionError

    def _relative_residual(self, posterior: SetPosterior, penalty_score: Floats | float) -> float:
        """Return the side of equation (7) over the rank, less 1."""
        side = self._side(posterior, posterior.shrinkage, self._steadying(posterior))
        # The focus columns overfit, which passes for a stronger signal. Their penalty restores the
        # mean of the shrinkage score to 0.
        of_penalty = posterior.shrinkage * float(np.sum(self._omega * self._mean * penalty_score))
        side -= self._equation.score_weight * of_penalty
        return side / self._statistics.rank - 1

    def _steadying(self, posterior: SetPosterior) -> float:
        """Return ``R``, the factor that steadies the equation where there is little noise."""
        information = (self._omega * self._df) @ posterior.information
        squared_scores = self._omega @ posterior.score**2 + 1e-300
        return self._equation.steadying(float(information / squared_scores), 1.0)

    def _overlap(self, posterior: SetPosterior, steadying: float) -> float:
        """Sum each row's pull times its true score in ``z``."""
        statistics = self._statistics
        shown = steadying * statistics.tau * (self._omega * statistics.psi) @ posterior.score
        return self._equation.whole_overlap(float(shown), statistics.hidden_dispersion)

    def _side(self, posterior: SetPosterior, shrinkage: float, steadying: float) -> float:
        """Return the side of equation (7) that must equal the rank.

        The factor on the overlap is given apart, so that it can be held fixed for a slope.
        """
        shrinkage_score = posterior.shrinkage * (self._omega * self._mean) @ posterior.score
        overlap = shrinkage * self._overlap(posterior, steadying)
        return self._equation.side(overlap, float(shrinkage_score), self._prior(posterior))

    def _prior(self, posterior: SetPosterior) -> float:
        """Return the prior's term, for the unseen variance of a comparison within a set."""
        return float(prior_term(posterior.variance / self._typical_df))

    def uncertainty(self, root: SetPosterior) -> KUncertainty:
        """Find the variance of ``log(k)`` by the sandwich of the equations over the rows."""
        statistics = self._statistics
        weight = sandwich_weight(self._raw, statistics)
        if weight <= LEAST_SANDWICH_WEIGHT or not statistics.growth_variance:
            return KUncertainty()
        return k_uncertainty(statistics, self._row_terms(root), weight)

    def _row_terms(self, root: SetPosterior) -> RowTerms:
        """Gather the terms of that sandwich, with a set of m rows as m - 1 independent ones.

        The equation's slopes in the mean and in the spread of ``x`` are finite differences.
        """
        shrinkage = root.shrinkage
        variance = shrinkage**2 * self._variance
        root = self._settled(shrinkage, root.known, variance, root, _FINELY_SETTLED)
        steadying = self._steadying(root)

        factor = np.exp(_LOG_STEP)
        moved = [
            self._settled(shrinkage * factor, root.known, variance, root, _FINELY_SETTLED),
            self._settled(shrinkage, root.known, variance * factor**2, root, _FINELY_SETTLED),
        ]
        sides = np.array([self._side(posterior, shrinkage, steadying) for posterior in moved])
        sensitivity = (sides - self._side(root, shrinkage, steadying)) / _LOG_STEP
        # 1 / k multiplies the mean, the spread and the overlap.
        rise = float(sensitivity.sum()) + shrinkage * self._overlap(root, steadying)

        # Each row counts for its degrees of freedom, and is scaled up to a whole row's variance.
        row_counts = self._omega * self._df
        root_df = np.sqrt(self._df)
        mean = self._mean / root_df
        score = root.score / root_df
        return RowTerms(
            row_counts=row_counts,
            psi=self._statistics.psi / root_df,
            left_out=self._statistics.left_out / root_df,
            true_score=shrinkage * score,
            unseen=self._variance / (1 + variance * root.weight),
            scores=(mean * score)[None],
            information=np.array([[row_counts @ (mean**2 * root.information) + 1e-100]]),
            score_weight=self._equation.score_weight * shrinkage,
            jacobian=np.array([[rise / shrinkage]]),
            sensitivity=sensitivity[None],
            shrinkage=shrinkage,
            prior_share=prior_share(rise, self._prior(root)),
        )


def _ranks_by_set(strata: Indices, d: Floats, mean: Floats) -> Indices:
    """Number the rows by set, then cases first, then by falling ``mean``. Like rows share one.

    A row's fixed errors follow from this number, so the order of the rows plays no part.
    """
    # Squeezed into (1 / e, e), the means cannot outweigh the 3 of a case, and can be compared to
    # within rounding by their ratio.
    squeezed = np.exp(np.tanh(mean / 8))
    values = merged(squeezed + 3 * d, 1e-9)
    by_value = np.unique(-values, return_inverse=True)[1]
    return np.unique(strata * len(values) + by_value, return_inverse=True)[1]


@cache
def _points() -> Floats:
    """Return antithetic points with the standard normal's first two moments, (points, axes)."""
    signs = hadamard(_AXES).astype(np.float64)
    return np.vstack([signs, -signs])


def _scores_and_weights(likelihood: Likelihood, points: Floats) -> tuple[Floats, Floats]:
    """Return each row's score and own information, at each row of ``points`` of ``z``."""
    if isinstance(likelihood, ConditionalLikelihood):  # which takes all the points at once
        chances = likelihood.chances(points)
        return likelihood.outcome.d - chances, chances * (1 - chances)
    evaluated = [likelihood.at(z, NONE) for z in points]
    scores = np.array([rows.score for rows in evaluated])
    return scores, np.array([rows.own_weight for rows in evaluated])


@dataclass(frozen=True)
class SetPosterior:
    """Each row's posterior at one ``1 / k``. All is on the scale of the truth."""

    shrinkage: float
    known: Floats  # the focus columns' part of the true predictor
    z: Floats  # the posterior mean of the true predictor
    score: Floats  # that of its score
    weight: Floats  # that of its information, over its degrees of freedom
    variance: float  # of the unseen part, before the outcomes

    @property
    def information(self) -> Floats:
        """Return the negated slope of ``score`` in the prior mean."""
        return self.weight / (1 + self.variance * self.weight)
