"""Draw true models that could have given a fitted one."""

import numpy as np

from ..._correction.fit_statistics import FitStatistics, leave_one_out, measure_fit
from ..._likelihood.solver import RawFit
from ..._typing import Floats
from ..replay import Replay

_RESHAPING_ROUNDS = 20


def plausible_coefficients(repeated: Replay, count: int, rng: np.random.Generator) -> Floats:
    """Draw rows of ``gamma``, on all columns, whose bulks have the estimated signal strength.

    The fitted predictor is partly noise that leans towards the outcomes, and on separable
    data that splits it in two. Merely shrunk, it would pass for a stronger signal than it
    is. So it is reshaped, and each draw keeps only the angle to it that the truth has.
    """
    design = repeated.study.design
    estimates = repeated.fit_result.estimates
    scale = repeated.fit_result.model.scale
    fit_statistics = measure_fit(repeated.raw, repeated.focus_indices)

    def whitened(columns: Floats) -> Floats:
        """Go to the coordinates in which ``X'X`` is the identity."""
        return design.root @ (design.basis.T @ (columns.T * design.members).T)

    focus = np.linalg.qr(whitened(fit_statistics.focus))[0]
    corrected = whitened(repeated.study.X @ scale.natural(estimates.values).coef)
    weights = np.tile(focus @ (corrected @ focus), (count, 1))
    fitted = (
        _reshaped(repeated.raw, fit_statistics, focus) if fit_statistics.has_signal else np.zeros(0)
    )
    if fitted.any():
        fitted /= np.linalg.norm(fitted)
        directions = np.tile(fitted, (count, 1))
        if fit_statistics.rank > 1:
            angle = np.arctan(
                np.sqrt((1 - design.zeta) * fit_statistics.noise / fit_statistics.signal)
            )
            sideways = rng.standard_normal(directions.shape)
            taken = np.column_stack([focus, fitted])
            sideways -= sideways @ taken @ taken.T
            sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
            directions = np.cos(angle) * directions + np.sin(angle) * sideways
        k = estimates.k * scale.unit(estimates.raw.shape) / scale.unit(estimates.values.shape)
        weights += np.sqrt(design.members.sum() * fit_statistics.signal) / k * directions
    gamma = np.zeros((count, len(design.mean)))
    gamma[:, design.kept] = design.to_columns((weights @ design.root).T).T
    return gamma


def _reshaped(raw: RawFit, fit_statistics: FitStatistics, focus: Floats) -> Floats:
    """Find a bulk near the fitted one that is distributed like the leave-one-out predictor.

    Quantile matching alternates with least squares. The result, like the orthonormal ``focus``,
    is in the coordinates where ``X'X`` is the identity.
    """
    design, eta, omega = raw.objective.design, fit_statistics.eta, raw.objective.design.members
    left_out, usable = leave_one_out(raw)
    limit = 2 * np.abs(eta).max() / np.sqrt(1 - design.zeta)  # for rows of leverage near 1
    wanted = np.clip(
        np.where(usable, left_out - fit_statistics.focus @ fit_statistics.delta, eta), -limit, limit
    )
    order = np.argsort(wanted)
    ranks, totals = (np.append(0.0, np.cumsum(x[order])) for x in (omega, omega * wanted))
    matched = np.empty_like(eta)  # each row's sum of quantiles
    for _ in range(_RESHAPING_ROUNDS):
        order = np.argsort(eta)
        matched[order] = np.diff(np.interp(np.cumsum(omega[order]), ranks, totals), prepend=0.0)
        weights = design.root @ (matched @ design.basis)
        weights -= focus @ (weights @ focus)
        eta = design.basis @ (weights @ design.root)
    return weights
