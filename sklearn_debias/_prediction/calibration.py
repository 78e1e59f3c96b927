"""The best linear predictor for new rows, chosen and calibrated on leave-one-out predictors."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._correction.observation import LITTLE_NOISE, leave_one_out
from .._correction.solution import Correction
from .._families import SurvivalFamily
from .._input.design import Design, make_design
from .._input.study import Study
from .._likelihood.objective import Objective
from .._likelihood.rows import Likelihood
from .._likelihood.solver import NoMaximumError, RawFit, maximise
from .._typing import Floats
from .blurred import Blurred

#: The ridges are those of priors under which the true predictor has these variances.
_SIGNALS = 0.1 * 3.0 ** np.arange(7)
#: Likelihoods are tempered, and the raw fit starts behind: one Newton step flatters it most.
_TEMPERATURE, _HANDICAP = 3.0, 4.0
#: A candidate that is behind by this much log likelihood has little weight, and ends the path.
_HOPELESS = 12.0
#: A cell is taken as wrong if it lies this many of the other rows' standard deviations out.
_WILD = 30.0
#: Over n, the penalty of a prior under which the recalibrated eta has a spread of 10.
_WEAK_PENALTY = 0.01

_SEPARATED = (
    "Even the leave-one-out predictors separate the outcomes, so they were calibrated with a weak "
    "penalty. The most extreme predictions reflect that penalty: check them on held-out rows."
)
_FLAT = (
    "The leave-one-out predictors show no ability to predict the outcome, so the calibrated model "
    "predicts the same for every row. Use more rows or fewer columns, or calibrate=False to rank "
    "rows all the same."
)


@dataclass(frozen=True)
class Calibration:
    """New rows get ``z = x @ gamma - origin + phi + rho * y``."""

    gamma: Floats  # on all columns
    origin: float
    left_out: Floats  # each row's x @ gamma - origin, as a fit without it would give it
    phi: float = 0.0
    rho: float = 1.0
    value: float = 0.0  # the log likelihood at left_out
    blur: float = 0.0  # the spread of an unseen Gaussian part of z
    notes: tuple[Warning, ...] = ()


def calibrate(study: Study, found: Correction) -> Calibration:
    """Average the raw fit and a path of ridges, by their leave-one-out likelihoods.

    Given a predictor, the true one is still uncertain. A slope absorbs this in a class
    probability, and the baseline in the Cox model. In a parametric survival model it changes the
    shape of the tails, so it is kept as a Gaussian term.
    """
    likelihood, outcome = found.raw.objective.likelihood, study.outcome
    candidates = [_refit(likelihood, _candidate(found.raw))]
    # Overdispersed counts hold that much less evidence than their likelihood claims.
    doubt = max(found.seen.dispersion, 1.0) if likelihood.family.is_count else 1.0
    if study.design.rank > 1 and (found.seen.noise > LITTLE_NOISE or not found.seen.rank):
        candidates += _ridges(study, likelihood, doubt)
    values = np.array([candidate.value for candidate in candidates]) / doubt
    values[0] -= _HANDICAP
    if found.anchored and len(values) > 1:
        # One step cannot see that a level runs off, as the empty ones did, without its only event.
        values[0] = -np.inf
    blend = _average(candidates, np.exp((values - values.max()) / _TEMPERATURE))
    blur, family = 0.0, likelihood.family
    if isinstance(family, SurvivalFamily) and likelihood.has_shape and found.bulk_theta:
        # The RS solution gives it for the raw fit. The blend's follows from its larger R squared.
        own = found.seen.reliability * found.seen.noise / found.k**2
        pair = candidates[0], _refit(likelihood, blend)
        raw, best = (family.variance + outcome.mean(each.left_out**2) for each in pair)
        blur = float(np.sqrt(max((family.variance + own) * raw / best - family.variance, 0.0)))
        likelihood = replace(likelihood, family=Blurred(family, blur))
    final = _refit(likelihood, blend)
    if study.design.rank and not final.gamma.any():
        return replace(final, blur=blur, notes=(UserWarning(_FLAT),))
    if outcome.is_class:  # a class says so little that the new slope is no surer than the old
        final = replace(_average([blend, final], np.ones(2)), notes=final.notes)
    return replace(final, blur=blur)


def _average(parts: list[Calibration], weights: Floats) -> Calibration:
    names = ("gamma", "origin", "left_out", "phi", "rho")
    means: dict[str, Any] = {
        name: np.average([getattr(part, name) for part in parts], 0, weights) for name in names
    }
    return Calibration(**means)


def _candidate(fit: RawFit) -> Calibration:
    design, (left_out, usable) = fit.objective.design, leave_one_out(fit)
    gamma = np.zeros(len(design.mean))
    gamma[design.kept] = design.to_columns(fit.point.params[: design.rank])
    if fit.objective.ridge is None:  # no other row can predict one of leverage 1
        left_out = np.where(usable, left_out, 0.0)
    # One Newton step overshoots for a row that had the fit to itself.
    limit = np.abs(fit.point.eta).max() + 3 * np.sqrt(fit.objective.outcome.mean(fit.point.eta**2))
    return Calibration(gamma, float(design.mean @ gamma), np.clip(left_out, -limit, limit))


def _ridges(study: Study, likelihood: Likelihood, doubt: float) -> Iterator[Calibration]:
    """Yield ridges on the standardised columns, from the strongest until they overfit."""
    design, start, best = _tamed(study), None, -np.inf
    unit = design.to_columns(np.eye(design.rank))
    penalty = doubt * design.rank * (unit.T * design.variances) @ unit
    for signal in _SIGNALS:
        try:
            objective = Objective(likelihood, design, ridge=penalty / signal)
            fit = maximise(objective, tol=0.3, max_iter=100, start=start)
        except NoMaximumError:
            return
        start = fit.point.params
        candidate = _candidate(fit)
        phi, rho = objective.nuisance(start)
        value = likelihood.at(fit.point.z - fit.point.eta + candidate.left_out, rho).value
        yield replace(candidate, phi=phi, rho=rho, value=value)
        best = max(best, value)
        if value < best - _HOPELESS * doubt:
            return


def _tamed(study: Study) -> Design:
    """Return the design with each wild cell, such as a code for missing, at its column's mean."""
    design, members, n = study.design, study.design.members, study.outcome.size
    kept, X = design.kept, study.X
    reach = np.abs(design.ends[:, kept] - design.mean[kept]).max(axis=0)
    others = design.variances - reach**2 / (n - 1)
    wild = kept[(reach**2 > _WILD**2 * others) & (others > 1e-14 * design.variances)]
    if not (len(wild) and design.groups == 1):
        return design
    X = X.copy()
    for j in wild:
        row = np.abs(X[:, j] - design.mean[j]).argmax()
        X[row, j] = np.average(np.delete(X[:, j], row), weights=np.delete(members, row))
    return make_design(X, study.coding.names, members, hidden=design.hidden.tolist())


def _refit(likelihood: Likelihood, given: Calibration) -> Calibration:
    """Refit the model with the leave-one-out predictor as its only column, or with none."""
    outcome = likelihood.outcome
    centred = likelihood.intercept or outcome.strata is not None
    for eta in (given.left_out, np.zeros_like(given.left_out)):
        design = make_design(eta[:, None], ["predictor"], outcome.sample.members, intercept=centred)
        for alpha, notes in [(0.0, ()), (_WEAK_PENALTY / outcome.size, (UserWarning(_SEPARATED),))]:
            with suppress(NoMaximumError):
                fit = maximise(Objective(likelihood, design, alpha), tol=1e-3, max_iter=100)
                slope = float(fit.point.params[0]) if design.rank else 0.0
                phi, rho = fit.objective.nuisance(fit.point.params)
                if slope < 0:
                    break
                scaled = slope * given.gamma, slope * given.origin, slope * eta
                return Calibration(
                    *scaled, phi - slope * design.mean[0], rho, fit.point.value, 0.0, notes
                )
    raise NoMaximumError  # the full fit exists, so the one without a column does
