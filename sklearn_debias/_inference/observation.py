"""What the rows of a raw fit show: its statistics, leverages and leave-one-out predictors."""

from dataclasses import replace

import numpy as np

from .._likelihood.solver import RawFit, maximise
from .._linalg import row_norms
from .._rs.inverse import Observed
from .._typing import Floats, Mask

#: Below this ``stability``, so few rows decide the fit that it is not corrected.
MIN_STABILITY = 0.3


def observe(raw: RawFit) -> Observed:
    """Reduce a fit to the few numbers that the RS equations need."""
    objective, point = raw.objective, raw.point
    n = len(point.z)
    psi = point.score - objective.alpha * point.eta
    eta_square, psi_square = (max(float(x @ x) / n, 1e-100) for x in (point.eta, psi))
    empty = replace(objective, design=objective.design.without(objective.design.kept), alpha=0.0)
    null = maximise(empty, tol=0.1, max_iter=20).point if empty.family.has_shape else empty.start()
    return Observed(
        n,
        *objective.nuisance(point.params),
        eta_square,
        psi_square,
        _sample_tau(raw)[0],
        *empty.nuisance(null.params),
        float(null.weight.mean()),
    )


def leave_one_out(fit: RawFit) -> tuple[Floats, Mask]:
    """Return each row's ``eta`` as one Newton step without that row would give it.

    The mask is false for rows of leverage 1. Each is alone in some direction of the
    design, so the other rows cannot predict it.
    """
    objective, point = fit.objective, fit.point
    reach = row_norms(objective.design.basis, fit.curvature.root)
    slack = np.maximum(1 - reach * (point.weight + objective.alpha), 1e-12)
    eta = point.eta - reach * (point.score - objective.alpha * point.eta) / slack
    return eta, objective.design.leverage() < 1 - 1e-8


def _sample_tau(raw: RawFit) -> tuple[float, Floats]:
    """Solve equation (2) over the rows; return ``tau`` and 1 minus each row's leverage."""
    weight = raw.point.weight + raw.objective.alpha
    zeta = raw.objective.design.zeta
    tau = zeta / weight.mean()
    for _ in range(100):  # Newton's method, which rises to the root
        slack = 1 / (1 + tau * weight)
        excess = slack.sum() - len(slack) * (1 - zeta)
        if excess < 1e-6 * raw.objective.design.rank or tau > 1e12:
            break
        tau += excess / max((weight * slack) @ slack, 1e-100)
    return float(tau), slack


def stability(raw: RawFit) -> float:
    """Return 1 if the outcomes give all rows equal leverage, and 0 at the boundary.

    It is the share of the largest possible variance of the leverages that they lack.
    At the boundary of separation each is 0 or 1.
    """
    zeta = raw.objective.design.zeta
    return float(1 - _sample_tau(raw)[1].var() / (zeta * (1 - zeta))) if zeta else 1.0


def is_unstable(raw: RawFit) -> bool:
    uncensored = raw.objective.outcome.d.all()  # then there is no boundary below zeta = 1
    return not uncensored and stability(raw) < MIN_STABILITY
