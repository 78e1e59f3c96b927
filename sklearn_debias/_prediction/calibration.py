"""What ``calibrate=True`` does: the best linear predictor for new rows.

It changes the predictions, and no estimate. It needs no inference, so with it a fit may go on where
inference is impossible, as with more columns than rows. ``_fit.py`` then gives a result that only
predicts.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.special import erfcx

from .._constants import (
    LITTLE_NOISE,
    MOST_ZETA_FOR_RAW_FIT,
    RAW_FIT_HANDICAP,
    STRETCH_PRECISION,
    TEMPERATURE,
    WEAK_PENALTY,
)
from .._correction.fit_statistics import leave_one_out
from .._correction.problem import Correction
from .._data.design import make_design
from .._data.study import Study
from .._inference.parameters import Parameters
from .._likelihood.families import SurvivalFamily
from .._likelihood.likelihoods import Likelihood, TimeLikelihood
from .._likelihood.maximum import NoMaximumError, Objective, RawFit, maximise
from .._likelihood.multinomial import ClassLikelihood, class_basis, class_weights
from .._likelihood.partial_likelihood import PartialLikelihood
from .._linalg import invert
from .._text import listing, rows_where, warn
from .._typing import Floats
from .curves import Blurred, make_baseline, origins
from .shrinkage import (
    ClassMode,
    Mode,
    RowMode,
    ScaledColumns,
    best_nuisance,
    first_sites,
    scale_columns,
    shrunken_fits,
    within_reach,
)

#: A multinomial calibration takes so many columns, or so many rows, times classes.
_MOST_TO_PREDICT = 10_000


def calibrate(
    study: Study, likelihood: Likelihood, correction: Correction | None
) -> tuple[Calibrated, list[Warning]]:
    """Find the best linear predictor for new rows, and return it with any warnings.

    1. Put the columns on a scale on which their coefficients can share one prior.
    2. Fit a path of shrunken models, from a ridge to a sparse prior. ``shrinkage.py`` finds them.
    3. Average those, and the raw fit of any ``correction``, by their leave-one-out likelihoods.
       If the raw fit has next to no noise, it is taken as it is.
    4. Refit the model with that average's leave-one-out predictor as its only column. That gives a
       slope, and a new intercept, shape or baseline hazard.

    The result also keeps bounds for each column, within which ``held_within`` clips new rows.
    """
    ones = _ones(study)
    if ones is not None:
        return _calibrate_with_level(study, likelihood, ones)
    columns = scale_columns(study)
    if isinstance(likelihood, ClassLikelihood):
        calibrated, notes = _of_classes(columns, likelihood)
    else:
        blend = average_fits(columns, likelihood, correction)
        calibrated, notes = _of_one_predictor(study, likelihood, blend)
    return replace(calibrated, bounds=columns.bounds), list(notes)


@dataclass(frozen=True)
class Calibrated:
    """What a fit keeps of its final ``Predictor``."""

    natural: Parameters
    blur: float = 0.0  # the spread of an unseen Gaussian part of z
    log_hazard: Floats | None = None  # at each step of any free baseline
    bounds: Floats | None = None  # (2, width), within which new cells are held


@dataclass(frozen=True)
class Predictor:
    """A candidate, an average of candidates, or a refit, with what it says of the fitted rows.

    New rows get ``z = x @ gamma - origin``, plus the terms of the ``nuisance`` parameters.
    """

    gamma: Floats  # on all columns
    origin: Any
    fitted: Floats  # each row's x @ gamma - origin
    left_out: Floats  # the same, as a fit without it would give it
    nuisance: Floats
    variance: float  # of the true predictor, given ``left_out``
    value: float = 0.0  # the log likelihood at left_out
    notes: tuple[Warning, ...] = ()


def _ones(study: Study) -> Floats | None:
    """Return the weights on the columns that make an intercept, in a model that has none."""
    design = study.design
    if design.groups:
        return None
    weights = np.zeros(len(design.mean))
    if len(constant := design.varying[np.ptp(design.ends[:, design.varying], axis=0) == 0]):
        weights[constant[0]] = 1 / design.ends[0, constant[0]]
    elif design.rank:
        weights[design.kept] = design.to_columns(
            design.root @ (design.row_counts @ design.basis) @ design.root
        )
    return weights if np.allclose(study.predictor(weights), 1, rtol=0, atol=1e-7) else None


def _calibrate_with_level(
    study: Study, likelihood: Likelihood, ones: Floats
) -> tuple[Calibrated, list[Warning]]:
    """Calibrate with an intercept, which must not be shrunk, and hand that to the columns."""
    old = study.design
    design = make_design(study.X, study.coding.names, old.row_counts, hidden=old.hidden.tolist())
    with_intercept = replace(likelihood, intercept=True)
    found, notes = calibrate(replace(study, design=design), with_intercept, None)
    natural = found.natural
    coef = natural.coef + np.multiply.outer(ones, natural.intercept[0])
    return replace(found, natural=Parameters(natural.intercept[:0], coef, natural.shape)), notes


def _of_classes(
    columns: ScaledColumns, likelihood: ClassLikelihood
) -> tuple[Calibrated, tuple[Warning, ...]]:
    classes = likelihood.outcome.indicators.shape[1]
    if classes * min(columns.values.shape) > _MOST_TO_PREDICT:
        raise ValueError(
            f"With {classes} classes, calibrate=True takes at most "
            f"{_MOST_TO_PREDICT // classes:,} rows or that many columns. Use fewer of either."
        )
    final = calibrate_classes(columns, likelihood)
    intercept = (final.nuisance - final.origin)[None][: likelihood.intercept]
    return Calibrated(Parameters(intercept, final.gamma, intercept[:0])), final.notes


def _of_one_predictor(
    study: Study, likelihood: Likelihood, blend: Predictor
) -> tuple[Calibrated, tuple[Warning, ...]]:
    """Refit the model on the ``blend``, with any baseline hazard."""
    blur = 0.0
    if isinstance(likelihood, TimeLikelihood) and isinstance(likelihood.family, SurvivalFamily):
        # What is unknown of the true predictor stays as a Gaussian term, which widens the tails.
        blur = float(np.sqrt(blend.variance))
        if blur:
            likelihood = replace(likelihood, family=Blurred(likelihood.family, blur))
    final = refit_on_left_out(likelihood, blend)

    intercept, shape = np.split(final.nuisance, [int(likelihood.intercept)])
    intercept = intercept - final.origin - study.outcome.centre * shape.sum()
    log_hazard = None
    if isinstance(likelihood, PartialLikelihood):
        origin = origins(study, study.predictor(final.gamma))
        if study.design.groups == 1:
            origin[:] = final.origin
        log_hazard = make_baseline(likelihood.hazard(final.left_out), origin).log_hazard
    return Calibrated(Parameters(intercept, final.gamma, shape), blur, log_hazard), final.notes


# --- Averaging the fits, and refitting on their leave-one-out predictors


_Likelihood = TypeVar("_Likelihood", bound=Likelihood)

SEPARATED = (
    "Even the leave-one-out predictors separate the outcomes, so they were calibrated with a weak "
    "penalty. The most extreme predictions reflect that penalty: check them on held-out rows."
)
USELESS = (
    "The leave-one-out predictors show no ability to predict the outcome, so the differences "
    "between the calibrated predictions are probably noise. Use more rows or fewer columns."
)


def average_fits(
    columns: ScaledColumns, likelihood: Likelihood, correction: Correction | None
) -> Predictor:
    """Average the shrunken fits, and any maximum likelihood, by their leave-one-out likelihoods."""
    candidates = []
    if correction and _is_candidate(correction.raw):
        raw, noise = _raw_candidate(correction), correction.fit_statistics.noise
        if 0 < noise < LITTLE_NOISE or not len(columns.varying):
            return raw
        if not likelihood.outcome.has_tiny_strata:
            candidates.append(refit_on_left_out(likelihood, raw))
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


def refit_on_left_out(likelihood: Likelihood, given: Predictor) -> Predictor:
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
    return Predictor(*scaled, nuisance, given.variance, value, tuple(map(UserWarning, notes)))


def _is_candidate(raw: RawFit) -> bool:
    """Tell whether one Newton step can be trusted to leave a row out of the raw fit."""
    objective = raw.objective
    is_plain = not objective.alpha and objective.jeffreys_weights is None
    is_narrow = objective.design.zeta < MOST_ZETA_FOR_RAW_FIT
    return (is_plain and is_narrow) or not len(objective.design.varying)


def _raw_candidate(correction: Correction) -> Predictor:
    fit, statistics = correction.raw, correction.fit_statistics
    design, (left_out, usable) = fit.objective.design, leave_one_out(fit)
    gamma = np.zeros(len(design.mean))
    gamma[design.kept] = design.to_columns(fit.point.params[: design.rank])
    left_out = np.where(usable, left_out, 0.0)  # no other row can predict one of leverage 1
    return Predictor(
        gamma,
        float(design.mean @ gamma),
        fit.point.eta,
        within_reach(left_out, fit.point.eta, fit.objective.outcome.omega),
        fit.point.params[design.rank :],
        statistics.reliability * statistics.noise / correction.k**2,
    )


def _fit_on(likelihood: Likelihood, predictor: Floats) -> RawFit:
    """Maximise over one column, with a weak penalty if need be, or else over none."""
    outcome = likelihood.outcome
    centred = likelihood.intercept or outcome.strata is not None
    for eta in (predictor, np.zeros_like(predictor)):
        design = make_design(
            eta[:, None], ["predictor"], outcome.sample.row_counts, intercept=centred
        )
        for alpha in (0.0, WEAK_PENALTY / outcome.size):
            with suppress(NoMaximumError):
                return maximise(Objective(likelihood, design, alpha), tol=1e-3, max_iter=100)
    raise NoMaximumError  # which reading the outcome has ruled out


def _dispersion(likelihood: Likelihood, fit: Predictor) -> float:
    """Return the factor by which the likelihood overstates the evidence in the outcomes."""
    if not likelihood.is_count:
        return 1.0
    rows = likelihood.at(fit.left_out + fit.nuisance @ likelihood.columns, fit.nuisance[:0])
    return max(likelihood.outcome.mean(rows.score**2) / likelihood.outcome.mean(rows.weight), 1.0)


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


def shrunken_candidates(mode: Mode, columns: ScaledColumns) -> list[Predictor]:
    """Return the path of shrunken fits from this start, on the columns of ``X``."""
    width = columns.values.shape[1]
    return [
        Predictor(
            *columns.unscaled(fit.coef),
            fit.fitted,
            fit.left_out,
            fit.nuisance,
            fit.variance,
            fit.value,
        )
        for fit in shrunken_fits(mode, first_sites(width, len(mode.coef) // width))
    ]


def average(parts: list[Predictor], values: Floats) -> Predictor:
    """Weigh each fit by its tempered likelihood, whose logs are ``values``."""
    weights = np.exp((values - values.max()) / TEMPERATURE)
    names = ("gamma", "origin", "fitted", "left_out", "nuisance", "variance")
    means: dict[str, Any] = {
        name: np.average([getattr(part, name) for part in parts], 0, weights) for name in names
    }
    return Predictor(**means)


# --- The same for three or more classes


def calibrate_classes(columns: ScaledColumns, likelihood: ClassLikelihood) -> Predictor:
    """Average the shrunken fits, and refit the intercepts and one slope on what each row lacks."""
    first, n = likelihood.start(), len(columns.values)
    if not len(columns.varying):
        none = np.zeros((len(first), n))
        return Predictor(
            np.zeros((columns.bounds.shape[1], len(first))), 0.0, none, none, first, 0.0
        )
    scores = likelihood.at(np.outer(first, np.ones(n))).score
    discounted = at_design_effect(likelihood, columns, scores)
    candidates = shrunken_candidates(ClassMode.start(discounted, columns.values), columns)
    blend = average(candidates, np.array([each.value for each in candidates]))
    spread = 2 * likelihood.outcome.mean(np.var(blend.left_out, axis=0, ddof=1))  # of a pair
    estimate, variance, _ = _class_slope_and_intercepts(
        likelihood, blend.left_out, WEAK_PENALTY * spread + 1e-12
    )
    slope = tempered_stretch(positive_slope(estimate, variance), variance, spread)
    nuisance = _class_slope_and_intercepts(likelihood, slope * blend.left_out, None)[2]
    scaled = slope * blend.gamma, slope * blend.origin, slope * blend.fitted, slope * blend.left_out
    return Predictor(*scaled, nuisance, 0.0, notes=(UserWarning(USELESS),) * bool(estimate <= 0))


def _class_slope_and_intercepts(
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


# --- Keeping one absurd cell of a new row from deciding its prediction


def held_within(X: Floats, bounds: Floats, names: list[str]) -> Floats:
    """Return ``X`` with each cell within its column's ``bounds``, and warn of any that moved."""
    is_far = (bounds[0] > X) | (bounds[1] < X)
    if not is_far.any():
        return X
    warn(
        f"X has cells far outside the training range of {listing(np.array(names)[is_far.any(0)])}, "
        f"at {rows_where(is_far.any(axis=1))}. The calibrated prediction took each as lying one "
        "width of that range beyond its end. Check those cells, and their units."
    )
    return np.clip(X, *bounds)
