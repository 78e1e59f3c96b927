"""Sampling errors of the solved unknowns: a sandwich over the rows.

The manual's page on intervals derives it. Each equation is a sum of terms that have mean zero
at the realised ``k`` and the true nuisance parameters. Two of the terms involve the unseen
``x``, but only linearly, so its posterior mean and variance give their covariances.
"""

from dataclasses import dataclass

import numpy as np

from ..._constants import MAX_LOG_K_VARIANCE, SANDWICH_NOISE
from ..._input.targets.outcome import Outcome
from ..._likelihood.solver import RawFit
from ..._linalg import excess, invert, solve_linear, transport, weighted_gram
from ..._typing import Floats
from ..fit_statistics import FitStatistics
from .signal_prior import skew_factor
from .system import System

#: With less weight than this it changes no digit that matters, and is not worked out.
LEAST_SANDWICH_WEIGHT = 1e-3


@dataclass(frozen=True, kw_only=True)
class RowTerms:
    """Each row's part in the equations at their root, and their slopes. There are m unknowns."""

    members: Floats  # (n,): each row's part in the sample size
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


def equations_sandwich(system: System, size: int, n_shape: int) -> tuple[Floats, float]:
    """Return the covariance of the first ``size`` unknowns, and the variance of ``log(k)`` in it.

    The first unknown is replaced by the bulk's relative growth along its fitted direction. The last
    ``n_shape`` are the fitted model's shape.
    """
    fit_statistics, first = system.fit_statistics, system.true_models[0]
    outcome = first.outcome
    errors = root_covariance(fit_statistics, _row_terms(system))[:size, :size]
    log_k_variance = variance_of_log_k(fit_statistics, errors[0, 0])
    aligned = _alignment(fit_statistics)
    errors[0] *= aligned
    errors[:, 0] *= aligned
    errors[0, 0] += (1 - aligned) * fit_statistics.growth_variance
    wanted = errors.copy()
    wanted[0, 0] = fit_statistics.growth_variance + log_k_variance

    # The true bulk is orthogonal to the focus columns and the ones, so its unseen part cannot
    # pass for them. The sandwich takes it as free.
    held = first.columns[:, : size - 1 - n_shape]
    at, unseen = slice(1, 1 + held.shape[1]), (system.slopes[0] * system.spread) ** 2
    wanted[at, at] -= unseen * invert(weighted_gram(held, outcome.sample.members))
    least = errors * (1 - fit_statistics.rank / outcome.size) / 4
    return least + excess(wanted, least), log_k_variance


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
    return lost**2 / (lost**2 + kept**2 * SANDWICH_NOISE / (outcome.size * outcome.rarer))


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


def variance_of_log_k(fit_statistics: FitStatistics, growth_variance: float) -> float:
    """Return the variance of ``log(k)``, given that of the bulk's growth along the true signal.

    That growth is the error of ``k`` plus noise, and both vary as ``1 / s**2``. So the error of
    ``k`` counts only as far as the signal stands out from the noise along it.
    """
    from_noise = fit_statistics.noise / (fit_statistics.rank * fit_statistics.signal)
    return float(_alignment(fit_statistics) * (growth_variance - from_noise))


def _alignment(fit_statistics: FitStatistics) -> float:
    """Return the signal's share of the fit's variance along the true direction."""
    noise_along_signal = fit_statistics.noise / fit_statistics.rank
    return fit_statistics.signal / (fit_statistics.signal + noise_along_signal)


def _row_terms(system: System) -> RowTerms:
    """Gather the terms of the equations over the rows. A person's pieces count as one row."""
    posterior = system.posterior
    sample = system.true_models[0].outcome.sample
    slopes = system.slopes
    count = len(slopes)

    scores = np.zeros((len(system.residuals), len(sample.members)))
    for at, loading, score in zip(system.blocks, system.loadings, posterior.scores, strict=True):
        scores[at] += loading * score
    for true_model, at in zip(system.true_models, system.blocks, strict=False):
        scores[at.stop - true_model.n_shape : at.stop] += true_model.shape_scores()
    if sample.person is not None:
        scores[:] = [sample.pooled(row) for row in scores]

    curvature = np.einsum("a,b,abn->n", slopes, slopes, posterior.hessian[:count, :count])
    prior_variance = system.spread**2
    return RowTerms(
        members=sample.members,
        psi=system.fit_statistics.psi,
        left_out=system.fit_statistics.left_out,
        drift=sample.pooled(slopes @ posterior.scores[:count]),
        unseen=prior_variance * np.maximum(1 + prior_variance * sample.pooled(curvature), 0.0),
        scores=scores,
        information=system.information,
        blend=system.blend,
        jacobian=system.jacobian,
        sensitivity=system.sensitivity,
        slope=slopes[0],
        prior_share=system.prior_share(),
    )


def root_covariance(fit_statistics: FitStatistics, rows: RowTerms) -> Floats:
    """Return the covariance of the errors in the unknowns, shape (m, m).

    The first is relative: it is the growth of the bulk's coefficients along the true signal.
    """
    members = rows.members
    size = len(rows.scores)
    total = fit_statistics.signal + fit_statistics.noise
    leverage = fit_statistics.leverage
    pull = fit_statistics.tau * rows.psi

    # A few rows decide a rare column's score, so its information is the better variance.
    # Where they are all 0, as for a level of one row, a trace of the information stands in.
    trace = 1e-9 * np.diag(np.abs(np.diag(rows.information)))
    stretch = transport(weighted_gram(rows.scores.T, members) + trace, rows.information)
    terms = np.zeros((size + 2, len(members)))
    terms[:size] = stretch @ rows.scores
    stretch[0] *= -rows.blend

    # Two more sums give v**2 and s**2. The first of them is also what ties the rows together.
    terms[size] = leverage - pull * (
        fit_statistics.reliability * rows.drift - rows.left_out / total
    )
    terms[size + 1] = rows.left_out**2 - total
    terms[0] = -terms[size] - rows.blend * terms[0]
    for row in (0, size):
        terms[row] -= np.average(terms[row], weights=members)
    latent = np.zeros(size + 2)
    latent[[0, size]] = 1 / fit_statistics.signal, 1 / fit_statistics.noise
    hidden = float((members * pull**2) @ rows.unseen)
    tie = terms @ (members * terms[size]) + latent * latent[size] * hidden

    # From the last two sums to v**2 and s**2, and on to the mean and the spread of x.
    noise = np.array([-fit_statistics.noise / fit_statistics.rank, 0.0])
    whole = np.array([0.0, 1 / members.sum()])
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
        effect @ tie / np.sqrt(members @ (leverage * (1 - leverage))),
    ]
    rest = np.column_stack([effect[:, :size] @ stretch @ np.sqrt(trace), *lone])
    return weighted_gram((effect @ terms).T, members) + rest @ rest.T
