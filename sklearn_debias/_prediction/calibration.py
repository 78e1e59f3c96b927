"""The best linear predictor for new rows, chosen and calibrated on leave-one-out predictors."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.special import erfcx

from .._constants import (
    LITTLE_NOISE,
    RAW_FIT_HANDICAP,
    STRETCH_PRECISION,
    TEMPERATURE,
    WEAK_PENALTY,
)
from .._correction.fit_statistics import leave_one_out
from .._correction.methods.correction import Correction
from .._inference.parameters import Parameters
from .._input.columns.design import make_design
from .._likelihood.likelihoods import Likelihood
from .._likelihood.objective import Objective
from .._likelihood.solver import NoMaximumError, RawFit, maximise
from .._typing import Floats
from .shrinkage.propagation import Mode, shrunken_fits
from .shrinkage.row_mode import RowMode, best_nuisance, within_reach
from .shrinkage.scaled_columns import ScaledColumns
from .shrinkage.sparse_prior import first_sites

_Likelihood = TypeVar("_Likelihood", bound=Likelihood)

SEPARATED = (
    "Even the leave-one-out predictors separate the outcomes, so they were calibrated with a weak "
    "penalty. The most extreme predictions reflect that penalty: check them on held-out rows."
)
USELESS = (
    "The leave-one-out predictors show no ability to predict the outcome, so the differences "
    "between the calibrated predictions are probably noise. Use more rows or fewer columns."
)


@dataclass(frozen=True)
class Calibrated:
    """The predictor of ``calibrate=True``."""

    natural: Parameters
    blur: float = 0.0  # the spread of an unseen Gaussian part of z
    log_hazard: Floats | None = None  # at each step of any free baseline
    bounds: Floats | None = None  # (2, width), within which new cells are held


@dataclass(frozen=True)
class Calibration:
    """New rows get ``z = x @ gamma - origin``, plus the terms of the ``nuisance`` parameters."""

    gamma: Floats  # on all columns
    origin: Any
    fitted: Floats  # each row's x @ gamma - origin
    left_out: Floats  # the same, as a fit without it would give it
    nuisance: Floats
    variance: float  # of the true predictor, given ``left_out``
    value: float = 0.0  # the log likelihood at left_out
    notes: tuple[Warning, ...] = ()


def average_fits(
    columns: ScaledColumns, likelihood: Likelihood, correction: Correction | None
) -> Calibration:
    """Average the shrunken fits, and any maximum likelihood, by their leave-one-out likelihoods."""
    candidates = []
    if correction and _is_candidate(correction.raw):
        raw, noise = _raw_candidate(correction), correction.fit_statistics.noise
        if 0 < noise < LITTLE_NOISE or not len(columns.varying):
            return raw
        candidates += [] if likelihood.outcome.has_tiny_strata else [refit(likelihood, raw)]
    else:
        likelihood = at_design_effect(
            likelihood, columns, RowMode.start(likelihood, columns.values).rows.score
        )
    has_raw, mode = len(candidates), RowMode.start(likelihood, columns.values)
    candidates += shrunken_candidates(mode, columns)
    values = np.array([candidate.value for candidate in candidates])
    values /= _dispersion(likelihood, candidates[values.argmax()])
    values[:has_raw] -= RAW_FIT_HANDICAP
    return average(candidates, values)


def shrunken_candidates(mode: Mode, columns: ScaledColumns) -> list[Calibration]:
    """Return the path of shrunken fits from this start, on the columns of ``X``."""
    width = columns.values.shape[1]
    return [
        Calibration(
            *columns.unscaled(fit.coef),
            fit.fitted,
            fit.left_out,
            fit.nuisance,
            fit.variance,
            fit.value,
        )
        for fit in shrunken_fits(mode, first_sites(width, len(mode.coef) // width))
    ]


def at_design_effect(
    likelihood: _Likelihood, columns: ScaledColumns, scores: Floats
) -> _Likelihood:
    """Discount clusters by the columns' mean design effect, at the null model's ``scores``."""
    sample, values = likelihood.outcome.sample, columns.values
    if sample.cluster is None or likelihood.outcome.has_tiny_strata:
        return likelihood
    between = within = 0.0
    for score in np.atleast_2d(scores):
        cells = sample.omega * score, (sample.cluster, np.arange(len(score)))
        between += np.square(sparse.csr_array(cells) @ values).sum()
        within += np.einsum("ij,ij,i->", values, values, sample.omega * score**2)
    omega = sample.omega / max(between / within, 1.0)
    outcome = replace(likelihood.outcome, sample=replace(sample, omega=omega))
    return replace(likelihood, outcome=outcome)


def average(parts: list[Calibration], values: Floats) -> Calibration:
    """Weigh each fit by its tempered likelihood, whose logs are ``values``."""
    weights = np.exp((values - values.max()) / TEMPERATURE)
    names = ("gamma", "origin", "fitted", "left_out", "nuisance", "variance")
    means: dict[str, Any] = {
        name: np.average([getattr(part, name) for part in parts], 0, weights) for name in names
    }
    return Calibration(**means)


def _dispersion(likelihood: Likelihood, fit: Calibration) -> float:
    """Return the factor by which the likelihood overstates the evidence in the outcomes."""
    if not likelihood.is_count:
        return 1.0
    rows = likelihood.at(fit.left_out + fit.nuisance @ likelihood.columns, fit.nuisance[:0])
    return max(likelihood.outcome.mean(rows.score**2) / likelihood.outcome.mean(rows.weight), 1.0)


def _is_candidate(raw: RawFit) -> bool:
    """Tell whether one Newton step can be trusted to leave a row out of the raw fit."""
    objective = raw.objective
    is_plain = not objective.alpha and objective.jeffreys_weights is None
    return (is_plain and objective.design.zeta < 0.5) or not len(objective.design.varying)


def _raw_candidate(correction: Correction) -> Calibration:
    fit, statistics = correction.raw, correction.fit_statistics
    design, (left_out, usable) = fit.objective.design, leave_one_out(fit)
    gamma = np.zeros(len(design.mean))
    gamma[design.kept] = design.to_columns(fit.point.params[: design.rank])
    left_out = np.where(usable, left_out, 0.0)  # no other row can predict one of leverage 1
    return Calibration(
        gamma,
        float(design.mean @ gamma),
        fit.point.eta,
        within_reach(left_out, fit.point.eta, fit.objective.outcome.omega),
        fit.point.params[design.rank :],
        statistics.reliability * statistics.noise / correction.k**2,
    )


def positive_slope(estimate: float, variance: float) -> float:
    """Return the posterior mean of a calibration slope, under a flat prior on positive values.

    Any two rows help to predict each other, so the estimate has twice its nominal ``variance``.
    The prior may add at most 2, or it would stretch a predictor that is all but flat.
    """
    error = np.sqrt(2 * variance)
    mean = estimate + error * np.sqrt(2 / np.pi) / erfcx(-estimate / error / np.sqrt(2))
    return float(min(mean, max(estimate, 0.0) + 2))


def tempered_stretch(slope: float, variance: float, spread: float) -> float:
    """Discount a slope's excess over 1, given its ``variance`` and the predictor's, ``spread``.

    With few events the slope is all but unknown, and a stretch could make any risk certain.
    """
    return min(slope, 1 + (slope - 1) / (1 + STRETCH_PRECISION * variance * spread / (1 + spread)))


def refit(likelihood: Likelihood, given: Calibration) -> Calibration:
    """Refit the model with the leave-one-out predictor as its only column."""
    fit = _fit_on(likelihood, given.left_out)
    design, params, slope = fit.objective.design, fit.point.params, 0.0
    notes = [SEPARATED] if fit.objective.alpha else []
    if design.rank:
        tied = fit.curvature.solve(np.eye(len(params))[0])
        variance = tied[0] * _dispersion(likelihood, given)
        slope = params[0] if notes else positive_slope(params[0], variance)
        slope = tempered_stretch(slope, variance, design.variances[0])
    if slope > 1:  # but never so far as to overshoot the training rows themselves
        own = _fit_on(likelihood, given.fitted)
        slope = min(slope, max([1.0, *own.point.params[: own.objective.design.rank]]))
    if given.gamma.any() and not (design.rank and params[0] > 0):
        notes = [USELESS]
    eta = slope * (given.left_out - design.mean[0])
    nuisance, value = best_nuisance(likelihood, eta, params[design.rank :])
    nuisance = nuisance - slope * design.mean[0] * (np.arange(len(nuisance)) < likelihood.intercept)
    scaled = slope * given.gamma, slope * given.origin, slope * given.fitted, slope * given.left_out
    return Calibration(*scaled, nuisance, given.variance, value, tuple(map(UserWarning, notes)))


def _fit_on(likelihood: Likelihood, predictor: Floats) -> RawFit:
    """Maximise over one column, with a weak penalty if need be, or else over none."""
    outcome = likelihood.outcome
    centred = likelihood.intercept or outcome.strata is not None
    for eta in (predictor, np.zeros_like(predictor)):
        design = make_design(eta[:, None], ["predictor"], outcome.sample.members, intercept=centred)
        for alpha in (0.0, WEAK_PENALTY / outcome.size):
            with suppress(NoMaximumError):
                return maximise(Objective(likelihood, design, alpha), tol=1e-3, max_iter=100)
    raise NoMaximumError  # which reading the outcome has ruled out
