"""Equation (7), which gives the inflation ``k``: its terms, its prior, and its root's errors.

Its unknown is the *shrinkage* ``1 / k``. Throughout, ``x`` is a row's true bulk predictor on the
scale of the fit, so that the true one is ``x / k``. See "The equations over the rows" in
``doc/theory.rst``, where (7) is the replica-symmetric equation (3) with terms that steady it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from .._constants import (
    FOCUS_WEIGHT,
    LEAST_RISE,
    MAX_LOG_K_VARIANCE,
    PRIOR_VARIANCE,
    SANDWICH_NOISE,
    SHRINKAGE_SCORE_WEIGHT,
)
from .._data.study import Outcome
from .._likelihood.maximum import RawFit
from .._linalg import solve_linear, transport, weighted_gram
from .._typing import Floats
from .fit_statistics import FitStatistics

#: A term of the equation: a number, a matrix for several classes, or a value beside its slopes.
_Term = TypeVar("_Term", float, Floats)


class NoSolutionError(ArithmeticError):
    """No state was found at which the residuals vanish."""


@dataclass(frozen=True)
class InflationEquation:
    """Equation (7), which says that ``side`` equals the rank of the bulk.

    Its three forms, over rows, matched sets and several classes, differ only in how they integrate
    out the unseen predictors. Each finds these two sums, and hands them to the methods here.

    overlap
        Each row's pull on its own predictor, ``tau * psi``, times its true score in ``x``. In the
        limit of many rows and columns, this alone equals the rank.
    shrinkage score
        The true score in ``log(1 / k)``, at a fixed spread of ``x``. Its mean is 0, so it only
        takes out noise.
    """

    rank: int
    noise_weight: float  # b in the manual: the weight of the terms that suit much noise, up to 1
    focus_count: int

    @classmethod
    def of(cls, rank: int, noise: float, dispersion: float, focus_count: int) -> Self:
        """Weigh the terms, given the ``noise`` in the log odds or log hazard of one row.

        A ridge that makes the dispersion less than 1 shrinks ``v`` by about that factor, which is
        undone first.
        """
        unshrunk_noise = noise / min(dispersion, 1.0) ** 2
        return cls(rank, min(unshrunk_noise, 1.0), focus_count)

    def steadying(self, information_ratio: _Term, identity: _Term) -> _Term:
        """Return ``R``, the factor on the overlap, given the information over the squared scores.

        With little noise that ratio cancels most of the overlap's chance variation. It fades to
        the ``identity`` as the noise grows, and as the focus columns add noise of their own.
        """
        from_focus = FOCUS_WEIGHT * self.noise_weight * self.focus_count / self.rank
        faded = min(self.noise_weight**2 + from_focus, 1.0)
        return faded * identity + (1 - faded) * information_ratio

    def whole_overlap(self, shown: _Term, hidden_dispersion: _Term) -> _Term:
        """Add to the overlap what the fit's scores are too small to show of it.

        ``hidden_dispersion`` is the manual's ``D`` less its estimate from the scores, over ``k``.
        """
        return shown + self.noise_weight**2 * self.rank * hidden_dispersion

    @property
    def score_weight(self) -> float:
        """Return the weight of the shrinkage score."""
        return SHRINKAGE_SCORE_WEIGHT * self.noise_weight

    def side(self, overlap: _Term, shrinkage_score: _Term, prior: _Term) -> _Term:
        """Return ``F``, the right side of equation (7), given the ``prior_term``.

        Both sums must already hold the factor ``1 / k``.
        """
        return overlap - self.score_weight * shrinkage_score + prior


# --- A weak prior on the strength of the signal, which keeps the root finite
#
# Only the part of the true predictor that the fit cannot predict, the *unseen* part, makes outcomes
# depend on ``1 / k``. Once it dwarfs the outcome's own noise they depend on it no further, so the
# equation levels off, and chance can put its root anywhere beyond. See "A prior on the signal" in
# ``doc/theory.rst``.


#: The prior's term is a squared variance, so it grows as this power of ``1 / k``.
PRIOR_POWER = 4
#: The rest of the equation is close to linear in ``k**2``, which is this power of ``1 / k``.
_DATA_POWER = -2


def prior_term(unseen_variance: Floats | float) -> Floats:
    """Return what the prior adds to equation (7), whose other terms are of the size of the rank.

    ``unseen_variance`` is on the scale of the truth. With several classes it is a matrix.
    """
    relative = np.asarray(unseen_variance) / PRIOR_VARIANCE
    return np.dot(relative, relative)


def prior_share(total_rise: float, term: float) -> float:
    """Return the prior's share of the rise of equation (7) in ``log(1 / k)``, below 1.

    ``term`` is the ``prior_term`` at the root. The result is also the prior's share of what is
    known about ``k``. So the posterior variance of ``log(k)`` is the root's sampling variance over
    1 less this share.
    """
    prior_rise = PRIOR_POWER * term
    data_rise = max(total_rise - prior_rise, LEAST_RISE * prior_rise)
    return prior_rise / (prior_rise + data_rise) if prior_rise else 0.0


def skew_factor(log_k_variance: float, share: float) -> float:
    """Return the factor by which the root overstates ``1 / k`` on average, to order ``1 / n``.

    By the second-order delta method its relative bias is ``(1 - bend) / 2`` times the variance of
    ``log(k)``, where ``bend`` is the equation's curvature in ``log(1 / k)`` over its slope. For a
    power of ``1 / k`` that is the power. The prior has this ``share`` of the slope. Where it bends
    the equation the other way, it has shrunk enough.
    """
    bend = _DATA_POWER * (1 - share) + PRIOR_POWER * share
    return 1 + max(1 - bend, 0.0) / 2 * log_k_variance


# --- Sampling errors of the root: a sandwich over the rows
#
# "A sandwich for the equations" in ``doc/intervals.rst`` derives it. Each equation is a sum of
# terms that have mean zero at the realised ``k`` and the true nuisance parameters. Two of the terms
# involve the unseen ``x``, but only linearly, so its posterior mean and variance give their
# covariances.


#: With less weight than this it changes no digit that matters, and is not worked out.
LEAST_SANDWICH_WEIGHT = 1e-3
#: This share of the information stands in for scores that are all 0, as for a level of one row.
_TRACE_OF_INFORMATION = 1e-9


def k_uncertainty(fit_statistics: FitStatistics, rows: RowTerms, weight: float) -> KUncertainty:
    """Find the variance of ``log(k)`` from an equation in it alone.

    ``weight`` is that of the sandwich against the plain covariance, the manual's ``omega``. The
    comments give the symbols of "A bounded error for k" in ``doc/intervals.rst``.
    """
    along_true_signal = root_covariance(fit_statistics, rows)[0, 0]  # G_11
    variance = variance_of_log_k(fit_statistics, along_true_signal)  # V_0
    noise_growth_variance = fit_statistics.growth_variance  # V_noise
    return KUncertainty(
        log_k_variance=min(max(weight * variance, 0.0), MAX_LOG_K_VARIANCE),
        fitted_growth_variance=noise_growth_variance + max(variance, 0.0),
        weight=weight,
        prior_share=rows.prior_share,
    )


def root_covariance(fit_statistics: FitStatistics, rows: RowTerms) -> Floats:
    """Return the covariance of the errors in the m unknowns, shape (m, m).

    The first is relative: it is the growth of the bulk's coefficients along the true signal. The
    errors are linear in m + 2 sums over the rows: one for each equation, and then one for ``v**2``
    and one for the variance of the leave-one-out predictors.
    """
    row_counts = rows.row_counts
    m = len(rows.scores)
    noise_sum = m  # the place of the sum for v**2
    total_variance = fit_statistics.signal + fit_statistics.noise
    leverage = fit_statistics.leverage
    pull = fit_statistics.tau * rows.psi

    # 1. Each row's term in each sum, with x at its posterior mean. A few rows decide a rare
    # column's score, so the scores are scaled to have their information as their variance. In the
    # manual's symbols, the rows of ``terms`` end up as f^k, the other m - 1 scores, f^v and f^s.
    trace = _TRACE_OF_INFORMATION * np.diag(np.abs(np.diag(rows.information)))
    scaling = transport(weighted_gram(rows.scores.T, row_counts) + trace, rows.information)
    terms = np.zeros((m + 2, len(row_counts)))
    terms[:m] = scaling @ rows.scores
    # This is the noise in the leave-one-out predictor, left_out - x, over v**2.
    relative_noise = rows.left_out / total_variance - fit_statistics.reliability * rows.true_score
    terms[noise_sum] = leverage + pull * relative_noise
    terms[noise_sum + 1] = rows.left_out**2 - total_variance
    # The pulls are orthogonal to the true x, which turns the overlap into minus the sum for v**2.
    # With the shrinkage's score, which is in terms[0] so far, that makes the term of equation (7).
    terms[0] = -terms[noise_sum] - rows.score_weight * terms[0]
    # Step 4 adds the trace through ``scaling``, and it must enter equation (7) as that score does.
    scaling[0] *= -rows.score_weight
    for place in (0, noise_sum):
        terms[place] -= np.average(terms[place], weights=row_counts)

    # 2. Those two sums also hold the pulls times the rest of x, which the outcomes do not reveal.
    pulled_unseen_variance = float((row_counts * pull**2) @ rows.unseen)
    unseen_loadings = np.zeros(m + 2)
    unseen_loadings[0] = 1 / fit_statistics.signal
    unseen_loadings[noise_sum] = 1 / fit_statistics.noise

    # 3. The rows are tied together by the sum for v**2. See "The rows are not independent".
    with_noise_sum = terms @ (row_counts * terms[noise_sum])
    with_noise_sum += unseen_loadings * unseen_loadings[noise_sum] * pulled_unseen_variance
    tie_variance = row_counts @ (leverage * (1 - leverage))

    # 4. Carry all that to the unknowns before squaring. Squaring first would cancel if the focus
    # columns are collinear.
    effect = _effect_of_sums(fit_statistics, rows)
    further_errors = np.column_stack(
        [
            effect[:, :m] @ scaling @ np.sqrt(trace),
            effect @ unseen_loadings * np.sqrt(pulled_unseen_variance),
            effect @ with_noise_sum / np.sqrt(tie_variance),
        ]
    )
    return weighted_gram((effect @ terms).T, row_counts) + further_errors @ further_errors.T


def _effect_of_sums(fit_statistics: FitStatistics, rows: RowTerms) -> Floats:
    """Return how the m + 2 sums of ``root_covariance`` move the m unknowns, up to a common sign."""
    m = len(rows.scores)
    signal = fit_statistics.signal
    noise = fit_statistics.noise

    # The last two sums move v**2 and s**2 + v**2. Those move the reliability r, and so the mean
    # r * left_out and the spread sqrt(r * v**2) that x has before its outcome is seen.
    on_noise = np.array([-noise / fit_statistics.rank, 0.0])
    on_total = np.array([0.0, 1 / rows.row_counts.sum()])
    on_log_mean = (on_total - on_noise) / signal - on_total / (signal + noise)
    on_log_spread = (on_log_mean + on_noise / noise) / 2
    on_equations = rows.sensitivity @ np.array([on_log_mean, on_log_spread])
    effect = solve_linear(rows.jacobian, np.column_stack([np.eye(m), on_equations]))

    # The prior steadies the root, but is no evidence: the errors must allow for its bias. So the
    # error of 1 / k grows to its posterior size, and the other unknowns follow it.
    response = effect[:, 0] / effect[0, 0]
    effect += np.outer(response, effect[0]) * (1 / np.sqrt(1 - rows.prior_share) - 1)
    effect[0] /= rows.shrinkage
    return effect


@dataclass(frozen=True, kw_only=True)
class RowTerms:
    """Each row's part in the equations at their root, and their slopes. There are m unknowns."""

    row_counts: Floats  # (n,): each row's part in the sample size
    psi: Floats  # (n,): its score in the raw fit
    left_out: Floats  # (n,): its leave-one-out predictor
    #: (n,): its posterior score in x. The posterior mean of x is ``mean + spread**2 * true_score``.
    true_score: Floats
    unseen: Floats  # (n,): the posterior variance of x
    scores: Floats  # (m, n): its posterior score in each unknown
    information: Floats  # (m, m): of those scores
    score_weight: float  # of the first of those in equation (7)
    jacobian: Floats  # (m, m): of the equations in the unknowns
    sensitivity: Floats  # (m, 2): their slopes in the logs of the mean and of the spread of x
    shrinkage: float  # 1 / k, the first unknown
    prior_share: float  # of what is known about that


def variance_of_log_k(fit_statistics: FitStatistics, along_true_signal: float) -> float:
    """Return the variance of ``log(k)``, given that of the bulk's growth along the true signal.

    That growth is the error of ``k`` plus noise, and both vary as ``1 / s**2``. So the error of
    ``k`` counts only as far as the signal stands out from the noise along it. See "A bounded error
    for k" in ``doc/intervals.rst``.
    """
    from_noise = fit_statistics.noise / (fit_statistics.rank * fit_statistics.signal)
    return float(alignment(fit_statistics) * (along_true_signal - from_noise))


def alignment(fit_statistics: FitStatistics) -> float:
    """Return the signal's share of the fit's variance along the true direction."""
    noise_along_signal = fit_statistics.noise / fit_statistics.rank
    return fit_statistics.signal / (fit_statistics.signal + noise_along_signal)


@dataclass(frozen=True)
class KUncertainty:
    """How well its equation places ``k``. The defaults are those of a study with little noise."""

    log_k_variance: float = 0.0
    #: Of the bulk's relative growth along its fitted direction, from the noise and from ``k``.
    fitted_growth_variance: float = 0.0
    weight: float = 0.0  # of that against the plain covariance's
    prior_share: float = 0.0  # of what is known about k

    @property
    def skew(self) -> float:
        """Return the factor by which the root overstates ``1 / k`` on average."""
        return skew_factor(self.log_k_variance, self.prior_share)

    def averaged_with(self, plain: float) -> float:
        """Return the variance of the bulk's growth, given that in the plain covariance."""
        return plain + self.weight * (self.fitted_growth_variance - plain)


def sandwich_weight(raw: RawFit, fit_statistics: FitStatistics) -> float:
    """Weigh the sandwich against the plain covariance, for a fit of one predictor."""
    objective = raw.objective
    weight = overfitting_weight(
        objective.outcome, raw.point.rows.weight, objective.alpha, fit_statistics.leverage
    )
    return weight * (1 - objective.outcome.recurrence)  # the k of counts has next to no error


def overfitting_weight(
    outcome: Outcome, information: Floats, alpha: float, leverage: Floats
) -> float:
    """Weigh the theory of many columns against the textbook's, by their squared errors.

    The textbook's errs by about the information that leverage and the penalty take, over what they
    leave. So the weight vanishes with ``p / n``. ``information`` is each row's, without the ridge.
    See "Joining theory and data" in ``doc/intervals.rst``.
    """
    kept = outcome.mean(information * (1 - leverage))
    lost = outcome.mean(information * leverage) + alpha
    events = outcome.size * outcome.rarer_share
    return lost**2 / (lost**2 + kept**2 * SANDWICH_NOISE / events)
