"""Equation (3), which gives the inflation ``k``: its terms, its prior, and its root's errors."""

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
    """Equation (3), which says that ``side`` equals the rank of the bulk.

    Its three forms, over rows, matched sets and several classes, differ only in how they integrate
    out the unseen predictors. Each finds these sums, and hands them to the methods here.

    overlap
        Each row's pull on its own predictor, ``tau * psi``, times its true score.
    slope score
        The true score in ``1 / k``. Its mean is 0, so it only takes out noise.
    """

    rank: int
    noise_weight: float  # of the terms that suit much noise, from 0 to 1
    focus_count: int

    @classmethod
    def of(cls, rank: int, noise: float, dispersion: float, focus_count: int) -> Self:
        """Weigh the terms, given the ``noise`` in the log odds or log hazard of one row."""
        return cls(rank, min(noise / min(dispersion, 1.0) ** 2, 1.0), focus_count)

    def steadying(self, information_ratio: _Term, identity: _Term) -> _Term:
        """Return the factor on the overlap, given the information over the squared true scores.

        With little noise that ratio cancels most of the overlap's chance variation. It fades to
        the ``identity`` as the noise grows.
        """
        from_focus = FOCUS_WEIGHT * self.noise_weight * self.focus_count / self.rank
        faded = min(self.noise_weight**2 + from_focus, 1.0)
        return faded * identity + (1 - faded) * information_ratio

    def whole_overlap(self, shown: _Term, hidden_dispersion: _Term) -> _Term:
        """Add to the overlap what the fit's scores are too small to show of it."""
        return shown + self.noise_weight**2 * self.rank * hidden_dispersion

    @property
    def blend(self) -> float:
        """Return the weight of the slope score."""
        return 2 * self.noise_weight

    def side(self, overlap: _Term, slope_score: _Term, prior: _Term) -> _Term:
        """Join the sums, which must be on the scale of the truth, with the ``prior_term``."""
        return overlap - self.blend * slope_score + prior


# --- A weak prior on the strength of the signal, which keeps the root finite
#
# Only the part of the true predictor that the fit cannot predict, the *unseen* part, makes outcomes
# depend on ``1 / k``. Once it dwarfs the outcome's own noise they depend on it no further, so the
# equation levels off, and chance can put its root anywhere beyond. See "A prior on the signal" in
# ``doc/theory.rst``.


#: The prior's term is a squared variance, so it grows as this power of ``1 / k``.
PRIOR_POWER = 4


def prior_term(unseen_variance: Floats | float) -> Floats:
    """Return what the prior adds to equation (3), whose other terms are of the size of the rank.

    ``unseen_variance`` is on the scale of the truth. With several classes it is a matrix.
    """
    relative = np.asarray(unseen_variance) / PRIOR_VARIANCE
    return np.dot(relative, relative)


def prior_share(total_rise: float, term: float) -> float:
    """Return the prior's share of the rise of equation (3) in ``log(1 / k)``, below 1.

    It is also the prior's share of what is known about ``k``. So the posterior variance of
    ``log(k)`` is the root's sampling variance over 1 less this share.
    """
    prior_rise = PRIOR_POWER * term
    data_rise = max(total_rise - prior_rise, LEAST_RISE * prior_rise)
    return prior_rise / (prior_rise + data_rise) if prior_rise else 0.0


def skew_factor(log_k_variance: float, share: float) -> float:
    """Return the factor by which the root overstates ``1 / k`` on average, to order ``1 / n``.

    By the second-order delta method its relative bias is ``(1 - bend) / 2`` times the variance of
    ``log(k)``, where ``bend`` is the equation's curvature in ``log(1 / k)`` over its slope. The
    data's part is close to linear in ``k**2``, and so has a bend of -2. The prior has this
    ``share`` of the slope. Where it bends the equation the other way, it has shrunk enough.
    """
    bend = -2 * (1 - share) + PRIOR_POWER * share
    return 1 + max(1 - bend, 0.0) / 2 * log_k_variance


# --- Sampling errors of the root: a sandwich over the rows
#
# ``doc/intervals.rst`` derives it. Each equation is a sum of terms that have mean zero at the
# realised ``k`` and the true nuisance parameters. Two of the terms involve the unseen ``x``, but
# only linearly, so its posterior mean and variance give their covariances.


#: With less weight than this it changes no digit that matters, and is not worked out.
LEAST_SANDWICH_WEIGHT = 1e-3


def doubt_about_k(fit_statistics: FitStatistics, rows: RowTerms, weight: float) -> DoubtAboutK:
    """Find the variance of ``log(k)`` from an equation in it alone, whose sandwich has a weight."""
    growth_variance = root_covariance(fit_statistics, rows)[0, 0]
    variance = variance_of_log_k(fit_statistics, growth_variance)
    return DoubtAboutK(
        log_k_variance=min(max(weight * variance, 0.0), MAX_LOG_K_VARIANCE),
        growth_variance=fit_statistics.growth_variance + max(variance, 0.0),
        weight=weight,
        prior_share=rows.prior_share,
    )


def root_covariance(fit_statistics: FitStatistics, rows: RowTerms) -> Floats:
    """Return the covariance of the errors in the unknowns, shape (m, m).

    The first is relative: it is the growth of the bulk's coefficients along the true signal.
    """
    row_counts = rows.row_counts
    size = len(rows.scores)
    total = fit_statistics.signal + fit_statistics.noise
    leverage = fit_statistics.leverage
    pull = fit_statistics.tau * rows.psi

    # A few rows decide a rare column's score, so its information is the better variance.
    # Where they are all 0, as for a level of one row, a trace of the information stands in.
    trace = 1e-9 * np.diag(np.abs(np.diag(rows.information)))
    stretch = transport(weighted_gram(rows.scores.T, row_counts) + trace, rows.information)
    terms = np.zeros((size + 2, len(row_counts)))
    terms[:size] = stretch @ rows.scores
    stretch[0] *= -rows.blend

    # Two more sums give v**2 and s**2. The first of them is also what ties the rows together.
    terms[size] = leverage - pull * (
        fit_statistics.reliability * rows.drift - rows.left_out / total
    )
    terms[size + 1] = rows.left_out**2 - total
    terms[0] = -terms[size] - rows.blend * terms[0]
    for row in (0, size):
        terms[row] -= np.average(terms[row], weights=row_counts)
    latent = np.zeros(size + 2)
    latent[[0, size]] = 1 / fit_statistics.signal, 1 / fit_statistics.noise
    hidden = float((row_counts * pull**2) @ rows.unseen)
    tie = terms @ (row_counts * terms[size]) + latent * latent[size] * hidden

    # From the last two sums to v**2 and s**2, and on to the mean and the spread of x.
    noise = np.array([-fit_statistics.noise / fit_statistics.rank, 0.0])
    whole = np.array([0.0, 1 / row_counts.sum()])
    log_r = (whole - noise) / fit_statistics.signal - whole / total
    plugged = rows.sensitivity @ np.array([log_r, (log_r + noise / fit_statistics.noise) / 2])
    effect = solve_linear(rows.jacobian, np.column_stack([np.eye(size), plugged]))

    # The prior steadies the root, but is no evidence: the errors must allow for its bias. So the
    # error of 1 / k grows to its posterior size, and the other unknowns follow it.
    response = effect[:, 0] / effect[0, 0]
    effect += np.outer(response, effect[0]) * (1 / np.sqrt(1 - rows.prior_share) - 1)
    effect[0] /= rows.slope

    # The effect is applied before squaring, which for collinear focus columns would cancel.
    lone = [
        effect @ latent * np.sqrt(hidden),
        effect @ tie / np.sqrt(row_counts @ (leverage * (1 - leverage))),
    ]
    rest = np.column_stack([effect[:, :size] @ stretch @ np.sqrt(trace), *lone])
    return weighted_gram((effect @ terms).T, row_counts) + rest @ rest.T


@dataclass(frozen=True, kw_only=True)
class RowTerms:
    """Each row's part in the equations at their root, and their slopes. There are m unknowns."""

    row_counts: Floats  # (n,): each row's part in the sample size
    psi: Floats  # (n,): its score in the raw fit
    left_out: Floats  # (n,): its leave-one-out predictor
    drift: Floats  # (n,): its true score in x; the posterior mean of x is mean + spread**2 * drift
    unseen: Floats  # (n,): the posterior variance of x
    scores: Floats  # (m, n): its posterior score in each unknown
    information: Floats  # (m, m): of those scores
    blend: float  # the weight of the first score in equation (3)
    jacobian: Floats  # (m, m)
    sensitivity: Floats  # (m, 2): to the logs of the mean and of the spread of x
    slope: float  # 1 / k, the first unknown
    prior_share: float  # of what is known about that


def variance_of_log_k(fit_statistics: FitStatistics, growth_variance: float) -> float:
    """Return the variance of ``log(k)``, given that of the bulk's growth along the true signal.

    That growth is the error of ``k`` plus noise, and both vary as ``1 / s**2``. So the error of
    ``k`` counts only as far as the signal stands out from the noise along it.
    """
    from_noise = fit_statistics.noise / (fit_statistics.rank * fit_statistics.signal)
    return float(alignment(fit_statistics) * (growth_variance - from_noise))


def alignment(fit_statistics: FitStatistics) -> float:
    """Return the signal's share of the fit's variance along the true direction."""
    noise_along_signal = fit_statistics.noise / fit_statistics.rank
    return fit_statistics.signal / (fit_statistics.signal + noise_along_signal)


@dataclass(frozen=True)
class DoubtAboutK:
    """How well its equation places ``k``. The defaults are those of a study with little noise."""

    log_k_variance: float = 0.0
    growth_variance: float = 0.0  # of the bulk's relative growth, from the noise and from k
    weight: float = 0.0  # of that against the plain covariance's
    prior_share: float = 0.0  # of what is known about k

    @property
    def skew(self) -> float:
        """Return the factor by which the root overstates ``1 / k`` on average."""
        return skew_factor(self.log_k_variance, self.prior_share)

    def joined(self, plain: float) -> float:
        """Return the variance of the bulk's growth, given that in the plain covariance."""
        return plain + self.weight * (self.growth_variance - plain)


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
    """
    kept = outcome.mean(information * (1 - leverage))
    lost = outcome.mean(information * leverage) + alpha
    return lost**2 / (lost**2 + kept**2 * SANDWICH_NOISE / (outcome.size * outcome.rarer_share))
