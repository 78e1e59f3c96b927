"""The best linear predictors of three or more classes, calibrated on leave-one-out predictors."""

import numpy as np

from .._constants import WEAK_PENALTY
from .._likelihood.multinomial.class_objective import ClassLikelihood, class_basis, class_weights
from .._linalg import invert
from .._typing import Floats
from .calibration import (
    USELESS,
    Calibration,
    at_design_effect,
    average,
    positive_slope,
    shrunken_candidates,
    tempered_stretch,
)
from .shrinkage.class_mode import ClassMode
from .shrinkage.scaled_columns import ScaledColumns


def calibrate_classes(columns: ScaledColumns, likelihood: ClassLikelihood) -> Calibration:
    """Average the shrunken fits, and refit the intercepts and one slope on what each row lacks."""
    first, n = likelihood.start(), len(columns.values)
    if not len(columns.varying):
        none = np.zeros((len(first), n))
        return Calibration(
            np.zeros((columns.bounds.shape[1], len(first))), 0.0, none, none, first, 0.0
        )
    scores = likelihood.at(np.outer(first, np.ones(n))).score
    discounted = at_design_effect(likelihood, columns, scores)
    candidates = shrunken_candidates(ClassMode.start(discounted, columns.values), columns)
    blend = average(candidates, np.array([each.value for each in candidates]))
    spread = 2 * likelihood.outcome.mean(np.var(blend.left_out, axis=0, ddof=1))  # of a pair
    estimate, variance, _ = _refit(likelihood, blend.left_out, WEAK_PENALTY * spread + 1e-12)
    slope = tempered_stretch(positive_slope(estimate, variance), variance, spread)
    nuisance = _refit(likelihood, slope * blend.left_out, None)[2]
    scaled = slope * blend.gamma, slope * blend.origin, slope * blend.fitted, slope * blend.left_out
    return Calibration(*scaled, nuisance, 0.0, notes=(UserWarning(USELESS),) * bool(estimate <= 0))


def _refit(
    likelihood: ClassLikelihood, eta: Floats, penalty: float | None
) -> tuple[float, float, Floats]:
    """Return the slope on ``eta``, its variance and the intercepts. With no ``penalty`` it is 1."""
    basis, omega = class_basis(len(eta)), likelihood.outcome.omega
    # (n, m, parameters): how the slope, and then any intercepts, move each row's predictors.
    levels = np.eye(len(basis))[:, : len(basis) * likelihood.intercept]
    moves = np.dstack([(basis @ eta).T, np.broadcast_to(levels, (len(omega), *levels.shape))])
    ridge = np.diag([penalty or 0.0, *np.full(levels.shape[1], 1e-9)])
    params = np.append(float(penalty is None), (basis @ likelihood.start()) @ levels)
    free = slice(int(penalty is None), None)
    for _ in range(100):
        rows = likelihood.at(basis.T @ (moves @ params).T)
        gradient = np.einsum("ai,iap->p", basis @ rows.score * omega, moves) - ridge @ params
        weighted = omega[:, None, None] * class_weights(rows.weight) @ moves
        covariance = invert((np.tensordot(moves, weighted, ([0, 1], [0, 1])) + ridge)[free, free])
        step = covariance @ gradient[free]
        typical = np.sqrt(likelihood.outcome.mean(np.sum((moves[..., free] @ step) ** 2, axis=1)))
        params[free] += step / max(typical, 1.0)
        if step @ gradient[free] < 1e-8:
            break
    return float(params[0]), float(covariance[:1, :1].sum()), basis.T @ levels @ params[1:]
