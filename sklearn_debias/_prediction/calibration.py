"""The best linear predictor for new rows, chosen and calibrated on leave-one-out predictors."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._correction.fit_statistics import leave_one_out
from .._correction.methods.correction import Correction
from .._input.columns.design import Design, make_design
from .._input.study import Study
from .._likelihood.likelihoods import Likelihood
from .._likelihood.objective import Objective
from .._likelihood.solver import NoMaximumError, RawFit, maximise
from .._thresholds import LITTLE_NOISE
from .._typing import Floats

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
FLAT = (
    "The leave-one-out predictors show no ability to predict the outcome, so the calibrated model "
    "predicts the same for every row. Use more rows or fewer columns, or calibrate=False to rank "
    "rows all the same."
)


@dataclass(frozen=True)
class Calibration:
    """New rows get ``z = x @ gamma - origin``, plus the terms of the ``nuisance`` parameters."""

    gamma: Floats  # on all columns
    origin: float
    left_out: Floats  # each row's x @ gamma - origin, as a fit without it would give it
    nuisance: Floats
    value: float = 0.0  # the log likelihood at left_out
    notes: tuple[Warning, ...] = ()


def average_fits(
    study: Study, correction: Correction, dispersion: float
) -> tuple[Calibration, Calibration]:
    """Return the raw fit, and its average with a path of ridges by leave-one-out likelihood.

    The outcomes hold less evidence than their likelihood claims, by the factor ``dispersion``.
    """
    likelihood = correction.raw.objective.likelihood
    candidates = [refit(likelihood, _candidate(correction.raw))]
    if study.design.rank > 1 and (
        correction.fit_statistics.noise > LITTLE_NOISE or not correction.fit_statistics.rank
    ):
        candidates += _ridges(study, likelihood, dispersion)
    values = np.array([candidate.value for candidate in candidates]) / dispersion
    values[0] -= _HANDICAP
    if correction.raw.objective.jeffreys_weights is not None and len(values) > 1:
        # One step cannot see that a level runs off, as the empty ones did, without its only event.
        values[0] = -np.inf
    return candidates[0], average(candidates, np.exp((values - values.max()) / _TEMPERATURE))


def average(parts: list[Calibration], weights: Floats) -> Calibration:
    names = ("gamma", "origin", "left_out", "nuisance")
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
    return Calibration(
        gamma,
        float(design.mean @ gamma),
        np.clip(left_out, -limit, limit),
        fit.point.params[design.rank :],
    )


def _ridges(study: Study, likelihood: Likelihood, dispersion: float) -> Iterator[Calibration]:
    """Yield ridges on the standardised columns, from the strongest until they overfit."""
    design, start, best = _without_wild_cells(study), None, -np.inf
    unit = design.to_columns(np.eye(design.rank))
    penalty = dispersion * design.rank * (unit.T * design.variances) @ unit
    for signal in _SIGNALS:
        try:
            objective = Objective(likelihood, design, ridge=penalty / signal)
            fit = maximise(objective, tol=0.3, max_iter=100, start=start)
        except NoMaximumError:
            return
        start = fit.point.params
        candidate = _candidate(fit)
        value = likelihood.at(
            fit.point.z - fit.point.eta + candidate.left_out, objective.shape(start)
        ).value
        yield replace(candidate, value=value)
        best = max(best, value)
        if value < best - _HOPELESS * dispersion:
            return


def _without_wild_cells(study: Study) -> Design:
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


def refit(likelihood: Likelihood, given: Calibration) -> Calibration:
    """Refit the model with the leave-one-out predictor as its only column, or with none."""
    outcome = likelihood.outcome
    centred = likelihood.intercept or outcome.strata is not None
    for eta in (given.left_out, np.zeros_like(given.left_out)):
        design = make_design(eta[:, None], ["predictor"], outcome.sample.members, intercept=centred)
        for alpha, notes in [(0.0, ()), (_WEAK_PENALTY / outcome.size, (UserWarning(_SEPARATED),))]:
            with suppress(NoMaximumError):
                fit = maximise(Objective(likelihood, design, alpha), tol=1e-3, max_iter=100)
                slope = float(fit.point.params[0]) if design.rank else 0.0
                if slope < 0:
                    break
                nuisance = fit.point.params[design.rank :].copy()
                nuisance[: likelihood.intercept] -= slope * design.mean[0]
                scaled = slope * given.gamma, slope * given.origin, slope * eta
                return Calibration(*scaled, nuisance, fit.point.value, notes)
    raise NoMaximumError  # the full fit exists, so the one without a column does
