"""The recalibration of predictions, fitted to the leave-one-out predictors."""

from dataclasses import dataclass, replace

import numpy as np

from .._correction.observation import leave_one_out
from .._correction.solution import Correction
from .._families import SurvivalFamily
from .._input.design import make_design
from .._input.outcome import Outcome
from .._likelihood.objective import Objective
from .._likelihood.rows import Likelihood
from .._likelihood.solver import NoMaximumError, maximise
from .._typing import Floats
from .blurred import Blurred

#: Over n, the penalty of a prior under which the recalibrated eta has a spread of 10.
_WEAK_PENALTY = 0.01


@dataclass(frozen=True)
class Calibration:
    """New rows get ``z = slope * raw eta + phi + rho * y``."""

    slope: float
    phi: float
    rho: float
    blur: float = 0.0  # the spread of an unseen Gaussian part of z
    notes: tuple[Warning, ...] = ()


def recalibrate(correction: Correction) -> Calibration:
    """Refit the model with the leave-one-out predictor as its only covariate.

    Given that predictor, the true one is still uncertain, by a spread that the RS
    solution gives. A slope absorbs this in a class probability. In a survival model it
    changes the shape of the tails, so it is kept as a Gaussian term.
    """
    fit, seen, likelihood = correction.raw, correction.seen, correction.raw.objective.likelihood
    family, blur = likelihood.family, 0.0
    if isinstance(family, SurvivalFamily) and correction.bulk_theta:
        blur = float(np.sqrt(seen.reliability * seen.noise)) / correction.k
        family = Blurred(family, blur)
    eta, usable = leave_one_out(fit)
    d, y = fit.objective.outcome.d, fit.objective.outcome.y
    found = None
    if usable.sum() > 2 and d[usable].any() and (y is not None or not d[usable].all()):
        outcome = Outcome(
            d[usable], likelihood.outcome.counts[usable], y=None if y is None else y[usable]
        )
        if outcome.y is None or np.ptp(outcome.y) > 0:
            found = _refit(replace(likelihood, family=family, outcome=outcome), eta[usable])
    if found is not None and (found.slope > 0 or fit.objective.design.rank == 0):
        return replace(found, blur=blur)
    flat = _refit(likelihood, np.zeros_like(eta))
    assert flat is not None  # the full fit exists, so this smaller one does
    note = UserWarning(
        "The leave-one-out predictors show no ability to predict the outcome, so the "
        "calibrated model predicts the same for every row. Use more rows or fewer "
        "columns, or calibrate=False to rank rows all the same."
    )
    return replace(flat, notes=(note,))


def _refit(likelihood: Likelihood, eta: Floats) -> Calibration | None:
    design = make_design(
        eta[:, None], ["predictor"], likelihood.outcome.counts, intercept=likelihood.intercept
    )
    separated = UserWarning(
        "Even the leave-one-out predictors separate the outcomes, so they were calibrated "
        "with a weak penalty. The most extreme predictions reflect that penalty: check "
        "them on held-out rows."
    )
    for alpha, notes in [(0.0, ()), (_WEAK_PENALTY / len(eta), (separated,))]:
        try:
            fit = maximise(Objective(likelihood, design, alpha), tol=1e-6, max_iter=500)
        except NoMaximumError:
            continue
        if fit.converged:
            slope = float(fit.point.params[0]) if design.rank else 0.0
            phi, rho = fit.objective.nuisance(fit.point.params)
            return Calibration(slope, phi - slope * design.mean[0], rho, notes=notes)
    return None
