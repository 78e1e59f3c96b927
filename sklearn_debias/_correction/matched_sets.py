"""The correction of a conditional logistic fit, and equation (3) for matched sets and tiny strata.

Each set is left out whole.
A set's unseen predictors are integrated out together. Their posterior is taken as the nearest
Gaussian in the variational sense, and its means are over a few fixed points.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy.linalg import hadamard

from .._constants import NEAR_BOUND
from .._data.factors import merged
from .._likelihood.conditional_likelihood import ConditionalLikelihood
from .._likelihood.firth_penalty import penalised_sets
from .._likelihood.likelihoods import Likelihood
from .._likelihood.maximum import RawFit
from .._linalg import solve_linear
from .._typing import NONE, Floats
from .fit_statistics import FitStatistics, within_set_df
from .inflation import (
    LEAST_SANDWICH_WEIGHT,
    DoubtAboutK,
    InflationEquation,
    NoSolutionError,
    RowTerms,
    doubt_about_k,
    prior_share,
    prior_term,
    sandwich_weight,
)
from .problem import Correction, Problem, greatest_slope

_MAX_FIRTH_STEPS = 200
#: The rounds of ``k`` and the focus columns end when one moves ``log(k)`` by less than this.
_ROUND_TOLERANCE = 0.005
_MAX_ROUNDS = 30


def solve_matched_sets(problem: Problem, likelihood: ConditionalLikelihood) -> MatchedSets:
    """Solve in turn for ``k`` and for any focus columns."""
    raw, statistics = problem.raw, problem.fit_statistics
    equations, (steepest, most) = SetEquations(raw, statistics), greatest_slope(problem)
    posterior = equations.solve(most)
    delta = posterior.slope * statistics.delta
    information: Floats = np.zeros((0, 0))
    for _ in range(_MAX_ROUNDS if len(delta) else 0):
        last_slope = posterior.slope
        delta, information, posterior = _focus(
            likelihood, statistics.focus, equations, posterior, delta
        )
        penalised = penalised_sets(likelihood, posterior.z, statistics.focus)
        penalty_score = penalised.score - likelihood.at(posterior.z, NONE).score
        posterior = equations.solve(most, statistics.focus @ delta, penalty_score)
        if abs(np.log(posterior.slope / last_slope)) < _ROUND_TOLERANCE:
            break
    is_at_bound = posterior.slope > NEAR_BOUND * steepest
    if is_at_bound and not raw.objective.alpha:
        raise NoSolutionError
    doubt = equations.doubt(posterior)
    skew = 1.0 if is_at_bound else doubt.skew
    return MatchedSets(
        raw=raw,
        likelihood=likelihood,
        fit_statistics=statistics,
        focus_indices=problem.focus_indices,
        nuisance=delta[:0],
        k=skew / posterior.slope,
        delta=delta,
        log_k_variance=doubt.log_k_variance,
        theta_at_bound=is_at_bound,
        prior_share=doubt.prior_share,
        doubt=doubt,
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
        nuisance=delta[:0],
        delta=delta,
        z=focus @ delta,
        information=information,
    )


def _focus(
    likelihood: ConditionalLikelihood,
    focus: Floats,
    equations: SetEquations,
    posterior: SetPosterior,
    delta: Floats,
) -> tuple[Floats, Floats, SetPosterior]:
    """Solve for the focus columns' posterior score, with Firth's penalty, at a fixed ``k``."""
    omega = likelihood.outcome.omega
    for taken in range(_MAX_FIRTH_STEPS):
        _, penalised, curvature, information = penalised_sets(likelihood, posterior.z, focus)
        score = posterior.score + penalised - likelihood.at(posterior.z, delta[:0]).score
        # The unseen part takes this share of the information.
        kept = omega @ posterior.information / (omega @ posterior.weight)
        step = solve_linear(curvature, gradient := (omega * score) @ focus)
        if step @ gradient < 1e-4 * (1 + taken**2 / 10):
            return delta, kept * information, posterior
        delta = delta + step / max(np.abs(focus @ step).max() / 2, 1.0)
        posterior = equations.posterior(posterior.slope, focus @ delta, posterior)
    raise NoSolutionError


@dataclass(frozen=True, kw_only=True)
class MatchedSets(Correction):
    """Each set's unseen predictors are integrated out. The focus columns have Firth's penalty."""

    name = "sets"

    likelihood: ConditionalLikelihood
    z: Floats  # each row's posterior mean of the true predictor
    information: Floats  # of ``delta``, were the bulk's coefficients known
    doubt: DoubtAboutK = field(default_factory=DoubtAboutK)


def _firth_maximum(likelihood: ConditionalLikelihood, focus: Floats) -> tuple[Floats, Floats]:
    """Maximise the penalised likelihood in the focus columns. Return that, and the information."""
    delta: Floats = np.zeros(focus.shape[1])
    step, best = delta, -np.inf
    for _ in range(_MAX_FIRTH_STEPS):
        value, score, curvature, information = penalised_sets(likelihood, focus @ delta, focus)
        if value < best - 1e-10 * abs(best):
            delta = delta - (step := step / 2)
            continue
        gradient = (likelihood.outcome.omega * score) @ focus
        best, step = value, solve_linear(curvature, gradient)
        if step @ gradient < 1e-14:
            return delta + step, information
        step = step / max(np.abs(focus @ step).max() / 2, 1.0)
        delta = delta + step
    raise NoSolutionError


class MatchedFirth(MatchedSets):
    """Every column is in focus: the conditional likelihood with Firth's penalty (Heinze and Puhr,
    2010).
    """

    name = "firth"


# --- Equation (3) over the sets


_TOLERANCE, _MAX_STEPS = 2e-3, 60
#: The points give so many rows of a set errors that are orthogonal.
_AXES = 8
#: With less unseen variance than this, the posterior's mean is point enough.
_SLIGHT = 2e-3
#: The posterior is settled when no row's mean moves by this much.
_SETTLED = 0.05
#: The equation's slopes come from a step of this size in a log, with a posterior settled so finely.
_LOG_STEP, _FINELY_SETTLED = 0.1, 0.002


class SetEquations:
    """The equation for the inflation of one fit."""

    def __init__(self, raw: RawFit, fit_statistics: FitStatistics) -> None:
        self._raw = raw
        self._objective, self._statistics = raw.objective, fit_statistics
        self._freedom, r = within_set_df(raw.objective.likelihood), fit_statistics.reliability
        self._mean, self._variance = r * fit_statistics.left_out, r * fit_statistics.noise
        outcome = raw.objective.outcome
        self._typical = outcome.mean(self._freedom**2) / outcome.mean(self._freedom)
        self._equation = InflationEquation.of(
            fit_statistics.rank,
            fit_statistics.noise / self._typical,  # a pair's difference has twice a row's
            fit_statistics.dispersion,
            len(fit_statistics.delta),
        )
        # Each row's errors follow from its rank in its set, so the order of the rows plays no part.
        values = merged(np.exp(np.tanh(self._mean / 8)) + 3 * outcome.d, 1e-9)
        keys = outcome.stratum * len(values) + np.unique(-values, return_inverse=True)[1]
        self._errors = _points()[:, np.unique(keys, return_inverse=True)[1] % _AXES]

    def posterior(self, slope: float, known: Floats, last: SetPosterior | None) -> SetPosterior:
        """Settle the posterior, starting from the ``last`` one."""
        return self._settled(slope, known, slope**2 * self._variance, last, _SETTLED)

    def _settled(
        self,
        slope: float,
        known: Floats,
        variance: float,
        last: SetPosterior | None,
        tolerance: float,
    ) -> SetPosterior:
        """Settle the posterior of true predictors whose unseen part has this ``variance``."""
        prior = slope * self._mean + known
        score, weight = (last.score, last.weight) if last else (0 * prior, 0 * prior)
        errors = self._errors if variance > _SLIGHT else 0 * self._errors[:1]
        for _ in range(_MAX_STEPS):
            spread = np.sqrt(variance / (1 + variance * weight))
            draws = prior + variance * score + spread * errors
            scores, weights = _own_terms(self._objective.likelihood, np.clip(draws, -80.0, 80.0))
            weight = weights.mean(axis=0) / self._freedom
            step = (scores.mean(axis=0) - score) / (1 + variance * weight)
            score = score + step / np.maximum(variance * np.abs(step), 1.0)
            if variance * np.abs(step).max() < tolerance:
                break
        return SetPosterior(slope, known, prior + variance * score, score, weight, variance)

    def solve(
        self, most: float, known: Floats | None = None, penalty_score: Floats | float = 0.0
    ) -> SetPosterior:
        """Find ``1 / k``, up to ``most``. Unless ``known``, the focus shrinks with the bulk.

        ``penalty_score`` is what Firth's penalty on the focus columns adds to each row's score.
        """
        statistics, posterior, tried = self._statistics, None, []
        log_slope = min(-np.log(statistics.dispersion), np.log(most))
        for _ in range(_MAX_STEPS):
            slope = float(np.exp(log_slope))
            own = slope * statistics.focus @ statistics.delta if known is None else known
            posterior = self.posterior(slope, own, posterior)
            tried.append((log_slope, self._excess(posterior, penalty_score)))
            # The secant method, on an equation that rises with 1 / k.
            run, rise = np.subtract(tried[-1], tried[-2]) if len(tried) > 1 else (1.0, 0.8)
            step = np.clip(-tried[-1][1] / max(rise / (run or 1.0), 0.1), -0.4, 0.4)
            step /= 1 + max(len(tried) - 10, 0)  # lest the posterior's own tolerance keep it moving
            log_slope = min(log_slope + step, np.log(most))
            if abs(log_slope - tried[-1][0]) < _TOLERANCE:
                return replace(posterior, slope=float(np.exp(log_slope)))
        raise NoSolutionError

    def _excess(self, posterior: SetPosterior, penalty_score: Floats | float) -> float:
        """Return the two sides' ratio in equation (3), less 1."""
        side = self._side(posterior, posterior.slope, self._ratio(posterior))
        # The focus columns overfit, which passes for a stronger signal. Their penalty restores the
        # mean of the slope's score to 0.
        omega = self._objective.outcome.omega
        of_penalty = posterior.slope * float(np.sum(omega * self._mean * penalty_score))
        side -= self._equation.blend * of_penalty
        return side / self._statistics.rank - 1

    def _ratio(self, posterior: SetPosterior) -> float:
        """Return the factor that steadies the equation where there is little noise."""
        omega = self._objective.outcome.omega
        information = (omega * self._freedom) @ posterior.information
        squared_scores = omega @ posterior.score**2 + 1e-300
        return self._equation.steadying(float(information / squared_scores), 1.0)

    def _overlap(self, posterior: SetPosterior, ratio: float) -> float:
        """Sum each row's pull times its true score."""
        statistics, omega = self._statistics, self._objective.outcome.omega
        overlap = ratio * statistics.tau * (omega * statistics.psi) @ posterior.score
        return self._equation.whole_overlap(float(overlap), statistics.hidden_dispersion)

    def _side(self, posterior: SetPosterior, slope: float, ratio: float) -> float:
        """Return the side of equation (3) that must equal the rank."""
        omega = self._objective.outcome.omega
        slope_score = posterior.slope * (omega * self._mean) @ posterior.score
        overlap = slope * self._overlap(posterior, ratio)
        return self._equation.side(overlap, float(slope_score), self._prior(posterior))

    def _prior(self, posterior: SetPosterior) -> float:
        """Return the prior's term. The rows are compared, and a pair's difference has twice."""
        return float(prior_term(posterior.variance / self._typical))

    def doubt(self, root: SetPosterior) -> DoubtAboutK:
        """Find the variance of ``log(k)`` by the sandwich of the equations over the rows."""
        statistics = self._statistics
        weight = sandwich_weight(self._raw, statistics)
        if weight <= LEAST_SANDWICH_WEIGHT or not statistics.growth_variance:
            return DoubtAboutK()
        return doubt_about_k(statistics, self._row_terms(root), weight)

    def _row_terms(self, root: SetPosterior) -> RowTerms:
        """Express a set of m rows as m - 1 independent ones, and find the equation's slopes."""
        slope, known = root.slope, root.known
        variance = slope**2 * self._variance
        root = self._settled(slope, known, variance, root, _FINELY_SETTLED)
        ratio = self._ratio(root)
        stretch = np.exp(_LOG_STEP)
        mean_moved = self._settled(slope * stretch, known, variance, root, _FINELY_SETTLED)
        spread_moved = self._settled(slope, known, variance * stretch**2, root, _FINELY_SETTLED)
        sides = np.array([self._side(each, slope, ratio) for each in (mean_moved, spread_moved)])
        sensitivity = (sides - self._side(root, slope, ratio)) / _LOG_STEP
        # 1 / k multiplies the mean, the spread and the overlap.
        rise = float(sensitivity.sum()) + slope * self._overlap(root, ratio)

        row_counts = self._objective.outcome.omega * self._freedom
        root_freedom = np.sqrt(self._freedom)
        mean = self._mean / root_freedom
        score = root.score / root_freedom
        return RowTerms(
            row_counts=row_counts,
            psi=self._statistics.psi / root_freedom,
            left_out=self._statistics.left_out / root_freedom,
            drift=slope * score,
            unseen=self._variance / (1 + variance * root.weight),
            scores=(mean * score)[None],
            information=np.array([[row_counts @ (mean**2 * root.information) + 1e-100]]),
            blend=self._equation.blend * slope,
            jacobian=np.array([[rise / slope]]),
            sensitivity=sensitivity[None],
            slope=slope,
            prior_share=prior_share(rise, self._prior(root)),
        )


@cache
def _points() -> Floats:
    """Return antithetic points with the standard normal's first two moments, (points, axes)."""
    signs = hadamard(_AXES).astype(np.float64)
    return np.vstack([signs, -signs])


def _own_terms(likelihood: Likelihood, draws: Floats) -> tuple[Floats, Floats]:
    """Return each row's score and own information, at each row of ``draws`` of ``z``."""
    if isinstance(likelihood, ConditionalLikelihood):  # which takes all the draws at once
        chances = likelihood.chances(draws)
        return likelihood.outcome.d - chances, chances * (1 - chances)
    each = [likelihood.at(z, NONE) for z in draws]
    return np.array([rows.score for rows in each]), np.array([rows.own_weight for rows in each])


@dataclass(frozen=True)
class SetPosterior:
    """Each row's posterior at one ``1 / k``, and one part of the predictor that is known."""

    slope: float
    known: Floats
    z: Floats  # the mean of the true predictor
    score: Floats  # the mean of its score
    weight: Floats  # the mean of its information, as a share of its set's dimensions
    variance: float  # of the unseen part, before the outcomes

    @property
    def information(self) -> Floats:
        """Return the negated slope of ``score``."""
        return self.weight / (1 + self.variance * self.weight)
