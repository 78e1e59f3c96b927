"""Sampling errors of the solved unknowns: a sandwich over the rows.

The manual's page on intervals derives it. Each equation is a sum of terms that have mean zero
at the realised ``k`` and the true nuisance parameters. Two of the terms involve the unseen
``x``, but only linearly, so its posterior mean and variance give their covariances.
"""

import numpy as np

from ..._linalg import excess, invert, solve_linear, transport, weighted_gram
from ..._typing import Floats
from .system import System


def equations_sandwich(system: System, size: int, n_shape: int) -> tuple[Floats, float]:
    """Return the covariance of the first ``size`` unknowns, and the variance of ``log(k)`` in it.

    The first unknown is replaced by the bulk's relative growth along its fitted direction. The last
    ``n_shape`` are the fitted model's shape.
    """
    fit_statistics, first = system.fit_statistics, system.true_models[0]
    outcome, errors = first.outcome, _sandwich(system)[:size, :size]

    # The growth along the true signal is the error of k plus noise, and both vary as 1 / s**2.
    # So the error of k counts only as far as the signal stands out from the noise along it.
    aligned = fit_statistics.signal / (
        fit_statistics.signal + fit_statistics.noise / fit_statistics.rank
    )
    log_k_variance = aligned * (
        errors[0, 0] - fit_statistics.noise / (fit_statistics.rank * fit_statistics.signal)
    )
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
    return least + excess(wanted, least), float(log_k_variance)


def _sandwich(system: System) -> Floats:
    """Return the covariance of the errors in the first true model's parameters.

    The first is relative: it is the growth of the bulk's coefficients along the true signal.
    """
    fit_statistics = system.fit_statistics
    posterior = system.posterior
    first = system.true_models[0]
    sample = first.outcome.sample
    members, size, slopes = sample.members, len(system.residuals), system.slopes
    count = len(slopes)
    total = fit_statistics.signal + fit_statistics.noise
    r = fit_statistics.reliability

    terms = np.zeros((size + 2, len(members)))
    for at, loading, score in zip(system.blocks, system.loadings, posterior.scores, strict=True):
        terms[at] += loading * score
    for true_model, at in zip(system.true_models, system.blocks, strict=False):
        terms[at.stop - true_model.n_shape : at.stop] += true_model.shape_scores()
    if sample.person is not None:
        terms[:size] = [sample.pooled(row) for row in terms[:size]]
    # A few rows decide a rare column's score, so its information is the better variance.
    # Where they are all 0, as for a level of one row, a trace of the information stands in.
    trace = 1e-9 * np.diag(np.abs(np.diag(system.information)))
    stretch = transport(weighted_gram(terms[:size].T, members) + trace, system.information)
    terms[:size] = stretch @ terms[:size]
    stretch[0] *= -system.blend

    # The posterior mean of x is mean + spread**2 * drift.
    drift = sample.pooled(slopes @ posterior.scores[:count])
    unseen = np.einsum("a,b,abn->n", slopes, slopes, posterior.hessian[:count, :count])
    unseen = system.spread**2 * np.maximum(1 + system.spread**2 * sample.pooled(unseen), 0.0)
    pull = fit_statistics.tau * fit_statistics.psi
    # The first is the error of v**2, and what ties the rows together.
    terms[size] = fit_statistics.leverage - pull * (r * drift - fit_statistics.left_out / total)
    terms[size + 1] = fit_statistics.left_out**2 - total
    terms[0] = -terms[size] - system.blend * terms[0]
    for row in (0, size):
        terms[row] -= members @ terms[row] / first.outcome.size
    latent = np.zeros(size + 2)
    latent[[0, size]] = 1 / fit_statistics.signal, 1 / fit_statistics.noise
    hidden = float((members * pull**2) @ unseen)
    tie = terms @ (members * terms[size]) + latent * latent[size] * hidden

    # From the last two sums to v**2 and s**2, and on to the prior's mean and spread.
    noise = np.array([-fit_statistics.noise / fit_statistics.rank, 0.0])
    whole = np.array([0.0, 1 / members.sum()])
    log_r = (whole - noise) / fit_statistics.signal - whole / total
    plugged = system.sensitivity @ np.array([log_r, (log_r + noise / fit_statistics.noise) / 2])
    effect = solve_linear(system.jacobian, np.column_stack([np.eye(size), plugged]))
    effect = effect[system.blocks[0]]
    effect[0] /= slopes[0]
    # The effect is applied before squaring, which for collinear focus columns would cancel.
    lone = [
        effect @ latent * np.sqrt(hidden),
        effect @ tie / np.sqrt(members @ (fit_statistics.leverage * (1 - fit_statistics.leverage))),
    ]
    rest = np.column_stack([effect[:, :size] @ stretch @ np.sqrt(trace), *lone])
    return weighted_gram((effect @ terms).T, members) + rest @ rest.T
