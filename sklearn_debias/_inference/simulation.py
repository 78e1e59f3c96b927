"""Draw models like a fitted one, and new outcomes on the rows and follow-up of its study."""

import numpy as np

from .._families import Family
from .._input.outcome import Outcome
from .._likelihood.solver import RawFit
from .._rs.censoring import reverse_kaplan_meier
from .._typing import Floats
from .correction import Correction
from .observation import leave_one_out

_RESHAPING_ROUNDS = 20


def plausible_coefficients(found: Correction, count: int, rng: np.random.Generator) -> Floats:
    """Draw rows of ``gamma``, on all columns, whose predictors have the spread ``theta``.

    The fitted predictor is partly noise that leans towards the outcomes, and on separable
    data that splits it in two. Merely shrunk, it would pass for a stronger signal than it
    is. So it is reshaped, and each draw keeps only the angle to it that the truth has.
    """
    design, state = found.raw.objective.design, found.state
    gamma = np.zeros((count, len(design.mean)))
    fitted = _reshaped(found.raw)
    if not (state.theta and fitted.any()):
        return gamma
    fitted /= np.linalg.norm(fitted)
    directions = np.tile(fitted, (count, 1))
    if design.rank > 1:
        angle = np.arctan2(np.sqrt(1 - design.zeta) * state.v, state.k * state.theta)
        across = rng.standard_normal(directions.shape)
        across -= np.outer(across @ fitted, fitted)
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        directions = np.cos(angle) * directions + np.sin(angle) * across
    weights = np.sqrt(len(design.basis)) * state.theta * directions @ design.root
    gamma[:, design.kept] = design.to_columns(weights.T).T
    return gamma


def _reshaped(raw: RawFit) -> Floats:
    """Find a predictor near the fit that is distributed like the leave-one-out one.

    Quantile matching alternates with least squares. The result is in the coordinates
    where ``X'X`` is the identity.
    """
    design, eta = raw.objective.design, raw.point.eta
    left_out, usable = leave_one_out(raw)
    limit = 2 * np.abs(eta).max() / np.sqrt(1 - design.zeta)  # for rows of leverage near 1
    quantiles = np.sort(np.clip(np.where(usable, left_out, eta), -limit, limit))
    matched = np.empty_like(eta)
    for _ in range(_RESHAPING_ROUNDS):
        matched[np.argsort(eta)] = quantiles
        weights = design.root @ (matched @ design.basis)
        eta = design.basis @ (weights @ design.root)
    return weights


def simulate(
    family: Family, risk: Floats, rho: float, observed: Outcome, rng: np.random.Generator
) -> Outcome:
    """Draw from the model in which ``z = risk + rho * y``.

    A censored row keeps its censoring time. Any other row draws one from the censoring
    law, given that it was no earlier than the row's event. This keeps much of any
    dependence of censoring on the covariates.
    """
    tiny = np.finfo(np.float64).tiny
    noise = family.quantile(rng.uniform(tiny, 1.0, len(risk)))
    if observed.y is None:
        return Outcome((noise < risk).astype(np.float64))
    law = reverse_kaplan_meier(observed.y, observed.d)
    passed = 1 - law.survival(observed.y) * rng.uniform(0.0, 1.0, len(risk))
    drawn = np.append(law.y, np.inf)[np.searchsorted(np.cumsum(law.mass), passed)]
    limit = np.where(observed.d == 1, drawn, observed.y)
    y = (noise - risk) / rho
    return Outcome((y <= limit).astype(np.float64), np.minimum(y, limit), observed.centre)
