"""What ``calibrate=True`` does: the best linear predictor for new rows.

It changes the predictions, and no estimate. It needs no inference, so with it a fit may go on where
inference is impossible, as with more columns than rows. ``_fit.py`` then gives a result that only
predicts. See "Calibration" in ``doc/theory.rst``.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import erfcx

from .._constants import (
    DOMINANT_COUNT_EXCESS,
    DOMINANT_COUNT_SHARE,
    LEAST_DOMINANT_COUNT,
    LITTLE_NOISE,
    MOST_SLOPE_FROM_PRIOR,
    MOST_ZETA_FOR_RAW_FIT,
    RAW_FIT_HANDICAP,
    SLOPE_VARIANCE_FACTOR,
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
from .._typing import NONE, Floats
from .curves import Blurred, make_baseline, origins
from .shrinkage import (
    ClassMode,
    RowMode,
    ScaledColumns,
    best_nuisance,
    clip_left_out,
    evaluate,
    first_sites,
    scale_columns,
    shrunken_fits,
)

#: A multinomial calibration factors a matrix whose order is the classes times the lesser of the
#: rows and the columns. This limits that order, to save time and memory.
_MAX_ORDER = 10_000
#: A combination of the columns is an intercept if it is this close to 1 in every row.
_INTERCEPT_TOLERANCE = 1e-7


def calibrate(
    study: Study, likelihood: Likelihood, correction: Correction | None
) -> tuple[Calibrated, list[Warning]]:
    """Find the best linear predictor for new rows, and return it with any warnings.

    1. Put the columns on a scale on which their coefficients can share one prior.
    2. Fit a path of shrunken models, from a ridge to a sparse prior. ``shrinkage.py`` finds them.
    3. Average those, and the raw fit of any ``correction``, by their leave-one-out likelihoods.
       If the raw fit has next to no noise, it stands alone.
    4. Refit the model with that average's leave-one-out predictor as its only column. That gives a
       slope, and a new intercept, shape or baseline hazard.

    The result also keeps bounds for each column, within which ``held_within`` clips new rows.
    """
    intercept_weights = _implied_intercept(study)
    if intercept_weights is not None:
        return _calibrate_with_intercept(study, likelihood, intercept_weights)

    columns = scale_columns(study)
    if isinstance(likelihood, ClassLikelihood):
        calibrated, notes = _calibrate_classes(columns, likelihood)
    else:
        averaged = average_fits(columns, likelihood, correction)
        calibrated, notes = _calibrate_one_predictor(study, likelihood, averaged)
    notes += _dominant_count_warning(study, likelihood)
    return replace(calibrated, bounds=columns.bounds), list(notes)


def _dominant_count_warning(study: Study, likelihood: Likelihood) -> tuple[Warning, ...]:
    """Warn if one row has most of the counts. No other row can then vouch for the fit to it."""
    if not likelihood.is_count:
        return ()
    outcome = likelihood.outcome
    row = int(outcome.d.argmax())
    expected = evaluate(likelihood, np.zeros(len(outcome.d)), likelihood.start()).weight
    weight = outcome.sample.repeat_weight[row]
    share = weight * outcome.d[row] / (outcome.omega @ outcome.d)
    expected_share = weight * expected[row] / (outcome.omega @ expected)
    is_dominant = share > max(DOMINANT_COUNT_SHARE, DOMINANT_COUNT_EXCESS * expected_share)
    if not is_dominant or outcome.d[row] < LEAST_DOMINANT_COUNT:
        return ()
    is_marked = np.arange(len(study.used)) == study.rows[row]
    message = (
        f"{share:.0%} of all the counts are at {rows_where(is_marked)}. The calibrated fit rests "
        "on that row, so it may miss a real signal, or predict far too much. Check that count. If "
        "it is right, try DebiasedLinearRegression on log1p(y)."
    )
    return (UserWarning(message),)


@dataclass(frozen=True)
class Calibrated:
    """What a fit keeps of its final ``Predictor``."""

    natural: Parameters
    blur: float = 0.0  # the standard deviation of an unseen Gaussian part of z
    log_hazard: Floats | None = None  # at each step of any free baseline
    bounds: Floats | None = None  # (2, columns of X), within which new cells are held


@dataclass(frozen=True, kw_only=True)
class Predictor:
    """A candidate, an average of candidates, or a refit, with what it says of the fitted rows.

    New rows get ``z = x @ gamma - origin``, plus the terms of the ``nuisance`` parameters. The
    second shapes are for K classes.
    """

    gamma: Floats  # (columns of X,) or (columns of X, K)
    origin: Any  # a number, or (K,)
    fitted: Floats  # (n,) or (K, n): each row's predictor
    left_out: Floats  # each row's predictor, from a fit without that row or its cluster
    nuisance: Floats
    variance: float  # of the true predictor, given ``left_out``
    log_likelihood: float = 0.0  # at ``left_out``, where it is needed as a weight
    notes: tuple[Warning, ...] = ()

    def times(self, slope: float) -> Predictor:
        """Multiply the linear predictor by a ``slope``, and leave the other fields as they are."""
        return replace(
            self,
            gamma=slope * self.gamma,
            origin=slope * self.origin,
            fitted=slope * self.fitted,
            left_out=slope * self.left_out,
        )


def _implied_intercept(study: Study) -> Floats | None:
    """Return ``weights`` for which ``X @ weights`` is 1, if the model has no intercept of its own.

    A column of ones has such weights, and so has a full set of dummies. Otherwise return None.
    """
    design = study.design
    if design.groups:  # the model has an intercept, or a baseline in its place
        return None
    # With no intercept, ``varying`` has every column that is not all 0.
    is_constant = np.ptp(design.ends[:, design.varying], axis=0) == 0
    constant = design.varying[is_constant]
    weights = np.zeros(len(design.mean))
    if len(constant):
        weights[constant[0]] = 1 / design.ends[0, constant[0]]
    elif design.rank:
        # Regress a column of ones on the design's basis. For a vector s, root @ s @ root is
        # root.T @ root @ s, which is the inverse of the Gram matrix times s.
        column_sums = design.row_counts @ design.basis
        weights[design.kept] = design.to_columns(design.root @ column_sums @ design.root)
    gives_ones = np.allclose(study.predictor(weights), 1, rtol=0, atol=_INTERCEPT_TOLERANCE)
    return weights if gives_ones else None


def _calibrate_with_intercept(
    study: Study, likelihood: Likelihood, intercept_weights: Floats
) -> tuple[Calibrated, list[Warning]]:
    """Calibrate a model whose columns imply an intercept, which must not be shrunk.

    The model is given an intercept of its own, which is then handed back to those columns. The raw
    fit was made without that intercept, so it takes no part in the average.
    """
    centred_design = make_design(
        study.X, study.coding.names, study.design.row_counts, hidden=study.design.hidden.tolist()
    )
    calibrated, notes = calibrate(
        replace(study, design=centred_design), replace(likelihood, intercept=True), correction=None
    )
    natural = calibrated.natural
    coef = natural.coef + np.multiply.outer(intercept_weights, natural.intercept[0])
    without_intercept = Parameters(natural.intercept[:0], coef, natural.shape)
    return replace(calibrated, natural=without_intercept), notes


def _calibrate_one_predictor(
    study: Study, likelihood: Likelihood, averaged: Predictor
) -> tuple[Calibrated, tuple[Warning, ...]]:
    """Refit the model on the ``averaged`` predictor. Return what a fit keeps, and any warnings."""
    blur = 0.0
    # A linear model has a ``TimeLikelihood`` too, but no times, and gets no blur.
    has_curves = isinstance(likelihood, TimeLikelihood) and study.outcome.time is not None
    if has_curves and isinstance(likelihood.family, SurvivalFamily):
        # What is unknown of the true predictor stays as a Gaussian term, which widens the tails.
        blur = float(np.sqrt(averaged.variance))
        if blur:
            likelihood = replace(likelihood, family=Blurred(likelihood.family, blur))
    final = refit_on_left_out(likelihood, averaged)

    # Undo the centring of the columns, and of the log times or the measurements. Where those have a
    # centre, ``shape`` is rho alone, and so is its sum. In any other model the centre is 0.
    centred_intercept, shape = np.split(final.nuisance, [int(likelihood.intercept)])
    shape = shape / study.outcome.y_unit
    intercept = centred_intercept - final.origin - study.outcome.centre * shape.sum()
    natural = Parameters(intercept, final.gamma, shape)

    log_hazard = None
    if isinstance(likelihood, PartialLikelihood):
        log_hazard = _log_baseline(study, likelihood, final)
    return Calibrated(natural, blur, log_hazard), final.notes


def _log_baseline(study: Study, likelihood: PartialLikelihood, final: Predictor) -> Floats:
    """Return the log cumulative baseline at each step, fitted to the leave-one-out predictors.

    The result is for a row whose columns are all 0, so it must undo the centring of those
    predictors. The fits are centred within strata, so the centring is one constant for each
    stratum: ``x @ gamma`` less the fitted value, in any of its rows.
    """
    centring = pd.Series(study.predictor(final.gamma) - final.fitted)
    # The median passes over a row whose wild cell was replaced before the fit.
    centring = centring.groupby(study.outcome.stratum).transform("median")
    origin = origins(study, centring.to_numpy())  # from one value a row to one a stratum
    if study.design.groups == 1:  # with one stratum, the constant is known exactly
        origin[:] = final.origin
    return make_baseline(likelihood.hazard(final.left_out), origin).log_hazard


# --- Averaging the fits


_Likelihood = TypeVar("_Likelihood", bound=Likelihood)


def average_fits(
    columns: ScaledColumns, likelihood: Likelihood, correction: Correction | None
) -> Predictor:
    """Average the shrunken fits, and any maximum likelihood, by their leave-one-out likelihoods.

    Maximum likelihood has one of three parts:

    - It stands alone, if it has next to no noise or if no column varies.
    - It competes with the shrunken fits, under a handicap.
    - It takes no part, if it fails ``_is_candidate`` or if the strata are tiny. The shrunken fits
      leave out a tiny stratum as a whole and it does not, so their likelihoods cannot be compared.

    If it passes ``_is_candidate``, the correction has already put the rows at their effective size.
    Otherwise any clusters are discounted here.
    """
    candidates = []
    if correction and _is_candidate(correction.raw):
        raw = _raw_candidate(correction)
        # A noise of 0 was not measured: the fit has no bulk or is saturated, and must compete.
        has_little_noise = 0 < correction.fit_statistics.noise < LITTLE_NOISE
        if has_little_noise or not len(columns.varying):
            return raw
        if not likelihood.outcome.has_tiny_strata:
            # The raw fit is inflated, so it competes only after it has had a slope of its own.
            candidates.append(refit_on_left_out(likelihood, raw))
    else:
        null_scores = RowMode.start(likelihood, columns.values).rows.score
        likelihood = at_design_effect(likelihood, columns, null_scores)
    has_raw_fit = bool(candidates)
    candidates += shrunken_candidates(RowMode.start(likelihood, columns.values), columns)

    log_likelihoods = np.array([candidate.log_likelihood for candidate in candidates])
    best = candidates[log_likelihoods.argmax()]
    log_likelihoods /= _left_out_dispersion(likelihood, best)
    if has_raw_fit:
        log_likelihoods[0] -= RAW_FIT_HANDICAP
    return average(candidates, log_likelihoods)


def _is_candidate(raw: RawFit) -> bool:
    """Tell whether one Newton step can be trusted to leave a row out of the raw fit."""
    objective = raw.objective
    is_unpenalised = not objective.alpha and objective.jeffreys_weights is None
    is_narrow = objective.design.zeta < MOST_ZETA_FOR_RAW_FIT
    has_no_columns = not len(objective.design.varying)
    return (is_unpenalised and is_narrow) or has_no_columns


def _raw_candidate(correction: Correction) -> Predictor:
    """Return the raw fit, with its leave-one-out predictors.

    Given one of those, the true predictor has the variance ``r * v**2 / k**2``, where ``r`` is the
    reliability. See "The equations over the rows" in ``doc/theory.rst``.
    """
    raw = correction.raw
    design = raw.objective.design
    gamma = np.zeros(len(design.mean))
    gamma[design.kept] = design.to_columns(raw.point.params[: design.rank])

    left_out, is_predictable = leave_one_out(raw)
    left_out = np.where(is_predictable, left_out, 0.0)  # no other row predicts one of leverage 1
    statistics = correction.fit_statistics
    return Predictor(
        gamma=gamma,
        origin=float(design.mean @ gamma),
        fitted=raw.point.eta,
        left_out=clip_left_out(left_out, raw.point.eta, raw.objective.outcome.omega),
        nuisance=raw.point.params[design.rank :],
        variance=statistics.reliability * statistics.noise / correction.k**2,
    )


def at_design_effect(
    likelihood: _Likelihood, columns: ScaledColumns, scores: Floats
) -> _Likelihood:
    """Divide the rows' weights by the clusters' design effect, if that is over 1.

    The design effect is the sandwich's variance of the columns' scores, over their variance if the
    rows were independent. Both are summed over the columns. ``scores`` are the rows' in the model
    without columns, shape (n,) or (K, n).
    """
    sample = likelihood.outcome.sample
    if sample.cluster is None or likelihood.outcome.has_tiny_strata:
        return likelihood

    values = columns.values
    rows = np.arange(len(values))
    clustered_variance = 0.0
    independent_variance = 0.0
    for score in np.atleast_2d(scores):
        scores_by_cluster = sparse.csr_array((sample.omega * score, (sample.cluster, rows)))
        clustered_variance += np.square(scores_by_cluster @ values).sum()
        independent_variance += np.einsum("ij,ij,i->", values, values, sample.omega * score**2)
    design_effect = max(clustered_variance / independent_variance, 1.0)

    discounted = replace(sample, omega=sample.omega / design_effect)
    return replace(likelihood, outcome=replace(likelihood.outcome, sample=discounted))


def shrunken_candidates(mode: RowMode | ClassMode, columns: ScaledColumns) -> list[Predictor]:
    """Return the path of shrunken fits that starts at ``mode``, on the columns of ``X``."""
    p = columns.values.shape[1]
    sites = first_sites(p, predictors=len(mode.coef) // p)
    candidates = []
    for fit in shrunken_fits(mode, sites, mode.likelihood.outcome.size):
        gamma, origin = columns.unscaled(fit.coef)
        candidate = Predictor(
            gamma=gamma,
            origin=origin,
            fitted=fit.fitted,
            left_out=fit.left_out,
            nuisance=fit.nuisance,
            variance=fit.variance,
            log_likelihood=fit.log_likelihood,
        )
        candidates.append(candidate)
    return candidates


def average(candidates: list[Predictor], log_likelihoods: Floats) -> Predictor:
    """Average some fits, with weights in proportion to ``exp(log_likelihoods / TEMPERATURE)``."""
    weights = np.exp((log_likelihoods - log_likelihoods.max()) / TEMPERATURE)

    def mean(values: list[Any]) -> Any:
        return np.average(values, axis=0, weights=weights)

    return Predictor(
        gamma=mean([fit.gamma for fit in candidates]),
        origin=mean([fit.origin for fit in candidates]),
        fitted=mean([fit.fitted for fit in candidates]),
        left_out=mean([fit.left_out for fit in candidates]),
        nuisance=mean([fit.nuisance for fit in candidates]),
        variance=mean([fit.variance for fit in candidates]),
    )


def _left_out_dispersion(likelihood: Likelihood, fit: Predictor) -> float:
    """Return the factor by which a likelihood of counts overstates the evidence, at least 1.

    It is the mean squared leave-one-out residual over the mean count that is expected. Any other
    outcome has 1.
    """
    if not likelihood.is_count:
        return 1.0
    rows = likelihood.at(fit.left_out + fit.nuisance @ likelihood.columns, NONE)
    outcome = likelihood.outcome
    return max(outcome.mean(rows.score**2) / outcome.mean(rows.weight), 1.0)


# --- Refitting on the leave-one-out predictor


#: A slope is far less certain than this tolerance of its solver.
_SLOPE_TOLERANCE = 1e-3
_MAX_SLOPE_STEPS = 100

SEPARATED = (
    "Even the leave-one-out predictors separate the outcomes, so they were calibrated with a weak "
    "penalty. The most extreme predictions reflect that penalty: check them on held-out rows."
)
USELESS = (
    "The leave-one-out predictors show no ability to predict the outcome, so the differences "
    "between the calibrated predictions are probably noise. Use more rows or fewer columns."
)


def refit_on_left_out(likelihood: Likelihood, predictor: Predictor) -> Predictor:
    """Refit the model with the leave-one-out predictor as its only column.

    Return the ``predictor`` times its calibration slope, with the nuisance that is best at that
    slope, and with any warning.
    """
    fit = _fit_on(likelihood, predictor.left_out)
    design = fit.objective.design
    slope = _calibration_slope(likelihood, predictor, fit)

    # The fit's own nuisance, which goes with its centred column, is the start.
    mean = design.mean[0]
    centred_eta = slope * (predictor.left_out - mean)
    start = fit.point.params[design.rank :]
    nuisance, log_likelihood = best_nuisance(likelihood, centred_eta, start)
    if likelihood.intercept:  # undo that centring
        nuisance = np.append(nuisance[0] - slope * mean, nuisance[1:])

    notes: tuple[Warning, ...] = ()
    has_positive_slope = design.rank > 0 and fit.point.params[0] > 0
    if predictor.gamma.any() and not has_positive_slope:
        notes = (UserWarning(USELESS),)
    elif fit.objective.alpha:
        notes = (UserWarning(SEPARATED),)
    return replace(
        predictor.times(slope), nuisance=nuisance, log_likelihood=log_likelihood, notes=notes
    )


def _calibration_slope(likelihood: Likelihood, predictor: Predictor, fit: RawFit) -> float:
    """Return the slope to give a ``predictor``, from the ``fit`` on its leave-one-out values."""
    design = fit.objective.design
    if not design.rank:
        return 0.0
    params = fit.point.params
    slope_covariances = fit.curvature.solve(np.eye(len(params))[0])
    variance = slope_covariances[0] * _left_out_dispersion(likelihood, predictor)

    # A slope that needed a penalty to be finite has had its prior.
    slope: float = params[0]
    if not fit.objective.alpha:
        slope = positive_slope(slope, variance)
    slope = tempered_stretch(slope, variance, design.variances[0])

    # Never stretch the predictor further than the training rows themselves would.
    if slope > 1:
        training_fit = _fit_on(likelihood, predictor.fitted)
        training_slope = training_fit.point.params[0] if training_fit.objective.design.rank else 1.0
        slope = min(slope, max(1.0, training_slope))
    return slope


def _fit_on(likelihood: Likelihood, column: Floats) -> RawFit:
    """Maximise over one column, with a weak penalty if need be, or else over no column."""
    outcome = likelihood.outcome
    is_centred = likelihood.intercept or outcome.strata is not None
    no_column = np.zeros_like(column)  # which the design drops
    for values in (column, no_column):
        design = make_design(
            values[:, None], ["predictor"], outcome.sample.row_counts, intercept=is_centred
        )
        for alpha in (0.0, WEAK_PENALTY / outcome.size):
            with suppress(NoMaximumError):
                objective = Objective(likelihood, design, alpha)
                return maximise(objective, tol=_SLOPE_TOLERANCE, max_iter=_MAX_SLOPE_STEPS)
    raise NoMaximumError  # which reading the outcome has ruled out


def positive_slope(estimate: float, variance: float) -> float:
    """Return the posterior mean of a calibration slope, under a flat prior on positive values.

    That is the mean of a truncated normal law, ``estimate + error * pdf(t) / cdf(t)`` at
    ``t = estimate / error``. ``variance`` is the nominal one of the ``estimate``.
    """
    error = np.sqrt(SLOPE_VARIANCE_FACTOR * variance)
    # pdf(t) / cdf(t) = sqrt(2 / pi) / erfcx(-t / sqrt(2)), which is no 0 / 0 in the far tail.
    mean = estimate + error * np.sqrt(2 / np.pi) / erfcx(-estimate / error / np.sqrt(2))
    return float(min(mean, max(estimate, 0.0) + MOST_SLOPE_FROM_PRIOR))


def tempered_stretch(slope: float, variance: float, eta_variance: float) -> float:
    """Shrink a slope that is over 1 towards 1, given its ``variance`` and the predictor's.

    With few events the slope is all but unknown, and a stretch could make any risk certain. So take
    its posterior mean under a Gaussian prior about 1, whose precision is
    ``STRETCH_PRECISION * eta_variance / (1 + eta_variance)``.
    """
    prior_over_data = STRETCH_PRECISION * variance * eta_variance / (1 + eta_variance)
    return min(slope, 1 + (slope - 1) / (1 + prior_over_data))


# --- Averaging and refitting for three or more classes


#: Penalties that keep the information invertible: the least on the slope, and the intercepts'.
_LEAST_SLOPE_PENALTY = 1e-12
_INTERCEPT_PENALTY = 1e-9
#: Newton's method stops once a step times the gradient, which is twice its gain, is under this.
_NEWTON_DECREMENT = 1e-8


def _calibrate_classes(
    columns: ScaledColumns, likelihood: ClassLikelihood
) -> tuple[Calibrated, tuple[Warning, ...]]:
    """Calibrate a multinomial model. Return what a fit keeps, and any warnings."""
    classes = likelihood.outcome.indicators.shape[1]
    if classes * min(columns.values.shape) > _MAX_ORDER:
        raise ValueError(
            f"With {classes} classes, calibrate=True takes at most "
            f"{_MAX_ORDER // classes:,} rows or that many columns. Use fewer of either."
        )
    if len(columns.varying):
        averaged = average_class_fits(columns, likelihood)
        final = refit_classes_on_left_out(likelihood, averaged)
    else:
        final = _null_class_predictor(columns, likelihood)

    no_parameters = np.zeros((0, classes))
    intercept = (final.nuisance - final.origin)[None] if likelihood.intercept else no_parameters
    return Calibrated(Parameters(intercept, final.gamma, no_parameters)), final.notes


def _null_class_predictor(columns: ScaledColumns, likelihood: ClassLikelihood) -> Predictor:
    """Return the fit of the intercepts alone."""
    intercepts = likelihood.start()
    classes = len(intercepts)
    eta = np.zeros((classes, len(columns.values)))
    gamma = np.zeros((columns.bounds.shape[1], classes))
    return Predictor(
        gamma=gamma, origin=0.0, fitted=eta, left_out=eta, nuisance=intercepts, variance=0.0
    )


def average_class_fits(columns: ScaledColumns, likelihood: ClassLikelihood) -> Predictor:
    """Average the shrunken fits by their leave-one-out likelihoods. The raw fit takes no part."""
    null_z = np.outer(likelihood.start(), np.ones(len(columns.values)))
    discounted = at_design_effect(likelihood, columns, likelihood.at(null_z).score)
    candidates = shrunken_candidates(ClassMode.start(discounted, columns.values), columns)
    return average(candidates, np.array([fit.log_likelihood for fit in candidates]))


def refit_classes_on_left_out(likelihood: ClassLikelihood, predictor: Predictor) -> Predictor:
    """Refit the intercepts, and one slope for all classes, on the leave-one-out predictors."""
    # The mean square of the log odds of a pair of classes, over the pairs and the rows.
    eta_variance = 2 * likelihood.outcome.mean(np.var(predictor.left_out, axis=0, ddof=1))
    penalty = WEAK_PENALTY * eta_variance + _LEAST_SLOPE_PENALTY
    fit = _fit_classes_on(likelihood, predictor.left_out, slope_penalty=penalty)
    slope = positive_slope(fit.slope, fit.slope_variance)
    slope = tempered_stretch(slope, fit.slope_variance, eta_variance)

    scaled = predictor.times(slope)
    intercepts = _fit_classes_on(likelihood, scaled.left_out, slope_penalty=None).intercepts
    notes = (UserWarning(USELESS),) if fit.slope <= 0 else ()
    return replace(scaled, nuisance=intercepts, notes=notes)


class _ClassRefit(NamedTuple):
    slope: float
    slope_variance: float  # which is 0 if the slope was held fixed
    intercepts: Floats  # (K,), which sum to 0, and are all 0 in a model with none


def _fit_classes_on(
    likelihood: ClassLikelihood, eta: Floats, *, slope_penalty: float | None
) -> _ClassRefit:
    """Maximise the likelihood of ``z = slope * eta + intercepts``, by Newton's method.

    ``eta`` has shape (K, n). ``slope_penalty`` is the precision of a Gaussian prior about 0. If it
    is None, the slope is held at 1. The work is in the m = K - 1 predictors of ``class_basis``.

    The objective is concave. If ``_MAX_SLOPE_STEPS`` do not reach its maximum, the last step's
    values are returned, with no warning.
    """
    omega = likelihood.outcome.omega
    basis = class_basis(len(eta))
    m = len(basis)
    n_intercepts = m if likelihood.intercept else 0
    is_slope_fixed = slope_penalty is None

    # (n, m, parameters): how the slope, and then any intercepts, move each row's predictors.
    intercept_design = np.eye(m)[:, :n_intercepts]
    for_every_row = np.broadcast_to(intercept_design, (len(omega), m, n_intercepts))
    design = np.dstack([(basis @ eta).T, for_every_row])
    ridge = np.diag([slope_penalty or 0.0, *np.full(n_intercepts, _INTERCEPT_PENALTY)])

    first_slope = 1.0 if is_slope_fixed else 0.0
    params = np.append(first_slope, (basis @ likelihood.start()) @ intercept_design)
    free = slice(1, None) if is_slope_fixed else slice(None)
    for _ in range(_MAX_SLOPE_STEPS):
        rows = likelihood.at(basis.T @ (design @ params).T)
        gradient = np.einsum("ai,iap->p", basis @ rows.score * omega, design) - ridge @ params
        weighted_design = omega[:, None, None] * class_weights(rows.weight) @ design
        information = np.tensordot(design, weighted_design, ([0, 1], [0, 1])) + ridge
        covariance = invert(information[free, free])
        step = covariance @ gradient[free]

        # In place of a line search, a step moves the rows by a root mean square of at most 1.
        squared_moves = np.sum((design[..., free] @ step) ** 2, axis=1)
        params[free] += step / max(np.sqrt(likelihood.outcome.mean(squared_moves)), 1.0)
        if step @ gradient[free] < _NEWTON_DECREMENT:
            break
    return _ClassRefit(
        slope=float(params[0]),
        slope_variance=0.0 if is_slope_fixed else float(covariance[0, 0]),
        intercepts=basis.T @ intercept_design @ params[1:],
    )


# --- Keeping one absurd cell of a new row from deciding its prediction


def held_within(X: Floats, bounds: Floats, names: list[str]) -> Floats:
    """Return ``X`` with each cell within its column's ``bounds``, and warn of any that moved."""
    lower, upper = bounds
    is_far = (lower > X) | (upper < X)
    if not is_far.any():
        return X
    far_columns = listing(np.array(names)[is_far.any(axis=0)])
    far_rows = rows_where(is_far.any(axis=1))
    warn(
        f"X has cells far outside the training range of {far_columns}, "
        f"at {far_rows}. The calibrated prediction took each as lying one "
        "width of that range beyond its end. Check those cells, and their units."
    )
    return np.clip(X, lower, upper)
