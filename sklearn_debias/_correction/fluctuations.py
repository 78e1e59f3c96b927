"""Sampling errors of the solved unknowns: a sandwich over the rows.

The manual's page on intervals derives it. Each equation is a sum of terms that have mean zero
at the realised ``k`` and the true nuisance parameters. Two of the terms involve the unseen
``x``, but only linearly, so its posterior mean and variance give their covariances.
"""

import numpy as np

from .._linalg import invert, solve_linear, transport, weighted_gram
from .._typing import Floats
from .equations import System


def fluctuations(system: System, size: int) -> tuple[Floats, float]:
    """Return the covariance of the first ``size`` unknowns, and the variance that solving adds.

    In both, the first unknown is replaced by the bulk's growth along its fitted direction.
    """
    seen, first = system.seen, system.channels[0]
    errors = np.zeros((size, size))
    if not seen.rank:
        errors[1:, 1:] = invert(system.information[1:, 1:])[: size - 1, : size - 1]
        return errors, 0.0
    errors[:] = _sandwich(system)[:size, :size]

    # The true bulk is orthogonal to the focus columns and the ones, so its unseen part cannot
    # pass for them. The sandwich takes it as free.
    outcome, own = first.outcome, errors[1:, 1:].copy()
    held = first.columns[:, : size - 1 - (outcome.y is not None)]
    unseen = (system.slopes[0] * system.spread) ** 2
    count, wanted = held.shape[1], own.copy()
    wanted[:count, :count] -= unseen * invert(weighted_gram(held, outcome.counts))
    shrink = transport(own, wanted, (1 - seen.rank / outcome.size) / 4)
    errors[1:, 1:] = shrink @ own @ shrink.T

    # The noise that happens to lie along the true signal gives way to that along the fit.
    added = errors[0, 0] - seen.noise / (seen.rank * seen.signal)
    explained = errors[0, 1:] @ solve_linear(errors[1:, 1:], errors[1:, 0])
    errors[0, 0] = max(seen.across + added, seen.across / 2 + explained)
    return errors, float(added)


def _sandwich(system: System) -> Floats:
    """Return the covariance of the errors in the first channel's parameters.

    The first is relative: it is the growth of the bulk's coefficients along the true signal.
    """
    seen, found, first = system.seen, system.posterior, system.channels[0]
    counts, size, slopes = first.outcome.counts, len(system.residuals), system.slopes
    count, total, r = len(slopes), seen.signal + seen.noise, seen.reliability

    terms = np.zeros((size + 2, len(counts)))
    for at, loading, score in zip(system.places, system.loadings, found.scores, strict=True):
        terms[at] += loading * score
    for channel, at in zip(system.channels, system.places, strict=False):
        if channel.has_shape:
            terms[at.stop - 1] += channel.shape_scores()
    # A few rows decide a rare column's score, so its information is the better variance.
    # Where they are all 0, as for a level of one row, a trace of the information stands in.
    trace = 1e-9 * np.diag(np.abs(np.diag(system.information)))
    stretch = transport(weighted_gram(terms[:size].T, counts) + trace, system.information)
    terms[:size] = stretch @ terms[:size]
    stretch[0] *= -system.blend

    # The posterior mean of x is mean + spread**2 * drift.
    drift = slopes @ found.scores[:count]
    unseen = np.einsum("a,b,abn->n", slopes, slopes, found.hessian[:count, :count])
    unseen = system.spread**2 * np.maximum(1 + system.spread**2 * unseen, 0.0)
    pull = seen.tau * seen.psi
    # The first is the error of v**2, and what ties the rows together.
    terms[size] = seen.leverage - pull * (r * drift - seen.left_out / total)
    terms[size + 1] = seen.left_out**2 - total
    terms[0] = -terms[size] - system.blend * terms[0]
    for row in (0, size):
        terms[row] -= first.outcome.mean(terms[row])
    latent = np.zeros(size + 2)
    latent[[0, size]] = 1 / seen.signal, 1 / seen.noise
    covariance = weighted_gram(terms.T, counts)
    covariance[:size, :size] += stretch @ trace @ stretch.T
    covariance += np.outer(latent, latent) * ((counts * pull**2) @ unseen)
    tie = covariance[size]
    covariance += np.outer(tie, tie) / (counts @ (seen.leverage * (1 - seen.leverage)))

    # From the last two sums to v**2 and s**2, and on to the prior's mean and spread.
    noise = np.array([-seen.noise / seen.rank, 0.0])
    whole = np.array([0.0, 1 / counts.sum()])
    log_r = (whole - noise) / seen.signal - whole / total
    plugged = system.sensitivity @ np.array([log_r, (log_r + noise / seen.noise) / 2])
    effect = solve_linear(system.jacobian, np.column_stack([np.eye(size), plugged]))
    effect = effect[system.places[0]]
    effect[0] /= slopes[0]
    return effect @ covariance @ effect.T
