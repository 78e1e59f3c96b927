"""The parametric bootstrap, at the estimated signal strength."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._constants import (
    BOOTSTRAP_SLOPE_SPREAD,
    LEAST_BOOTSTRAP_SLOPE,
    LEFT_OUT_REACH,
    MOST_FAILED_SHARE,
)
from .._correction.fit_statistics import FitStatistics, leave_one_out, measure_fit
from .._data.design import Design
from .._data.study import Study
from .._data.weights import Sample
from .._fit import estimate
from .._inference.estimates import Estimates
from .._inference.parameters import Parameters
from .._likelihood.maximum import RawFit, separating_columns
from .._model import require
from .._result import FitResult
from .._text import warn
from .._typing import Floats, Indices, Mask
from .jobs import independent_seeds, run_jobs
from .pooling import copies_of, pooled_table
from .replay import Replay, replay_named


def bootstrap(
    est: Any,
    X: Any,
    y: Any,
    *,
    n_resamples: int = 200,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | np.random.Generator | None = None,
    verbose: int = 0,
    sample_weight: Any = None,
) -> BootstrapResult:
    """Remove the bias that remains when the columns are far from Gaussian.

    Outcomes and censoring are simulated on your own ``X`` from the corrected model,
    with its noise drawn afresh and rescaled to the signal strength ``theta_``, and each
    simulation is refitted. The refits' bias is taken out of the estimates, and each
    standard error is scaled by how far off it proves in the refits. Rows are never
    resampled: repeated rows would change ``zeta_``. The columns in ``focus_`` keep
    their estimates and profile limits.

    Parameters
    ----------
    est : estimator
        A fitted estimator of this package, or a pipeline or search that ends in one.
        It is not changed, and only its final step is refitted. Each imputation of a
        :class:`MultipleImputation` gets ``n_resamples`` of its own, and they are then pooled.
    X, y : array-like
        The data on which ``est`` was fitted. Interval-censored times are refused, as is a fit
        with ``cluster``, ``robust`` or sampling weights.
    n_resamples : int, default=200
        The number of simulations; at least 2. The standard errors' relative Monte Carlo
        error is about ``1 / sqrt(2 * n_resamples)``.
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        Seeds the simulations.
    verbose : int, default=0
        If true, joblib prints its progress.
    sample_weight : array-like of shape (n_samples,), default=None
        The counts with which ``est`` was fitted, if any. Each row that they stand for
        draws a time of its own, so for times they save no work.

    Returns
    -------
    result : object
        With the method ``summary``, as on the estimator, and the
        counts ``n_resamples`` and ``n_failed``. Failed resamples also cause a warning.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedLogisticRegression, bootstrap
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_t(4, size=(300, 20))
    >>> y = X[:, 0] + rng.logistic(size=300) > 0
    >>> model = DebiasedLogisticRegression().fit(X, y)
    >>> result = bootstrap(model, X, y, n_resamples=50, random_state=0)
    >>> result.summary().shape, result.n_failed
    ((21, 7), 0)
    """
    if not isinstance(n_resamples, Integral) or n_resamples < 2:
        raise ValueError(f"n_resamples must be an integer of at least 2; got {n_resamples!r}.")
    by_fit = copies_of(est, X, y, sample_weight).arguments()
    seeds_for_each = n_resamples + 1
    seeds = independent_seeds(random_state, len(by_fit) * seeds_for_each)
    adjusted = []
    failures: list[str] = []
    for copy, arguments in enumerate(by_fit):
        own_seeds = seeds[copy * seeds_for_each :][:seeds_for_each]
        fit_result, own_failures = _resampled(replay_named(*arguments), own_seeds, n_jobs, verbose)
        adjusted.append(fit_result)
        failures += own_failures

    n_drawn = len(by_fit) * n_resamples
    if failures:
        count, cause = _failure_words(failures, n_drawn)
        warn(f"{count} and were left out, which may bias the result. {cause}")
    return BootstrapResult(n_drawn, len(failures), adjusted)


def _resampled(
    replayed: Replay, seeds: list[np.random.SeedSequence], n_jobs: int | None, verbose: int
) -> tuple[FitResult, list[str]]:
    """Return one fit corrected by its resamples, and the reason for each of those that failed."""
    truth_seed, *resample_seeds = seeds
    n_resamples = len(resample_seeds)
    study = replayed.study
    if study.outcome.sample.robust:
        raise ValueError(
            "bootstrap simulates independent rows of equal weight from the model, which a fit with "
            'cluster, robust, weight_type="sampling" or fractions in y does not assume. Use its '
            "summary(), whose errors come from your own rows."
        )
    model = replayed.fit_result.model
    require(model, "simulation")
    fit_result = replace(replayed.fit_result, model=model.simulator(study, replayed.raw))

    # 1. Draw a true model for each resample.
    gammas = plausible_coefficients(replayed, n_resamples, np.random.default_rng(truth_seed))
    truths = [_true_parameters(fit_result, gamma) for gamma in gammas]

    # 2. Simulate a study from each, and fit it.
    arguments = [
        (fit_result, study, truth, seed) for truth, seed in zip(truths, resample_seeds, strict=True)
    ]
    results = run_jobs(
        _refit, arguments, n_jobs=n_jobs, verbose=_JOBLIB_VERBOSITY if verbose else 0
    )
    successes = [result for result in results if not isinstance(result, str)]
    failures = [result for result in results if isinstance(result, str)]
    if len(failures) >= MOST_FAILED_SHARE * n_resamples:
        count, cause = _failure_words(failures, n_resamples)
        raise ValueError(f"{count}, which is too many to trust the rest. {cause}")

    # 3. Take the refits' errors out of the estimates.
    true_values, refits, variances = np.moveaxis(np.array(successes), 1, 0)
    return _adjust(fit_result, study, true_values, refits, variances), failures


#: What ``verbose`` asks of joblib.
_JOBLIB_VERBOSITY = 10


def _true_parameters(fit_result: FitResult, gamma: Floats) -> Parameters:
    """Return a true model with the natural coefficients ``gamma``, on the reported scale.

    It has the corrected fit's shape, and its predictor at the columns' means.
    """
    corrected = fit_result.estimates.values
    coef = gamma / fit_result.model.scale.unit(corrected.shape)
    intercept = corrected.intercept + (corrected.coef - coef) @ fit_result.mean
    return Parameters(intercept, coef, corrected.shape)


def _refit(
    fit_result: FitResult, study: Study, truth: Parameters, seed: np.random.SeedSequence
) -> Floats | str:
    """Simulate outcomes from ``truth``, and fit and correct them as the study's own were.

    Return the true values, the estimates and their variances, shape (3, rows of a summary). If the
    resample fails, return the reason.
    """
    model = fit_result.model
    settings = fit_result.settings
    rng = np.random.default_rng(seed)
    try:
        X, y, counts = model.simulate(fit_result, study, model.scale.natural(truth), rng)
        simulated = model.read(X, y, Sample.counted(counts), study.coding)
        inference = estimate(model, simulated, settings, settings.maximise, profiles=False)
    except ValueError as error:
        return str(error)
    refit = inference.estimates
    if not inference.attempt.raw.converged:
        return "The solver did not converge. Increase max_iter."
    return np.array([refit.rows(truth), refit.rows(refit.values), refit.variance])


def _failure_words(failures: list[str], n_resamples: int) -> tuple[str, str]:
    """Say how many resamples failed, and why most did."""
    commonest, _ = Counter(failures).most_common(1)[0]
    count = f"{len(failures)} of {n_resamples} resamples failed"
    return count, f"The commonest cause was: {commonest}"


# --- Correcting the estimates by the errors of the refits
#
# "The bootstrap" in ``doc/intervals.rst`` has the method. The *rows* here are those of a summary:
# the intercept, the coefficients and the shape. ``truth``, ``refits`` and ``variances`` have the
# shape (resamples, rows).


def _adjust(
    fit_result: FitResult, study: Study, truth: Floats, refits: Floats, variances: Floats
) -> FitResult:
    """Return the fit with its estimates and their covariance corrected by the refits' errors.

    The refits go through the same corrections as the estimates, so that the errors which remain in
    them are those of the final estimates.
    """
    estimates = fit_result.estimates
    if not estimates.shown.any():  # a Cox model of strata alone
        return fit_result
    intercept_rows = _intercept_rows(estimates)
    column_means = estimates.slopes(fit_result.mean[None])[0]  # 0 for the intercept and the shape
    in_bulk = _is_in_bulk(estimates)

    # 1. Divide the bulk's coefficients by the slope of the refits on their truth.
    slope = _refit_slope(truth, refits, variances, in_bulk)

    def divided_by_slope(values: Floats) -> Floats:
        """Shrink or stretch the bulk, and keep the predictor at the columns' means as it is."""
        divided = np.where(in_bulk, values / slope, values)
        divided[..., intercept_rows] += ((values - divided) @ column_means)[..., None]
        return divided

    refits = divided_by_slope(refits)

    # 2. Take the bias out of the intercept and the shape.
    bias = _nuisance_bias(estimates, refits - truth, column_means)
    refits -= bias
    adjusted = estimates.with_rows(divided_by_slope(estimates.rows(estimates.values)) - bias)

    # 3. Multiply each variance by how far off it proves in the refits.
    variance_ratio = _mean_squared_z(refits - truth, variances)
    # The penalty pins a separating column, so the refits would understate its uncertainty.
    pinned = _separating_rows(fit_result, study)
    variance_ratio[pinned] = np.maximum(variance_ratio[pinned], 1.0)
    variance_ratio[estimates.profiled] = 1.0

    # 4. Profiles keep their shape, but the values along the intercept's move with its estimate.
    profiles = estimates.profiles.copy()
    profiles[intercept_rows, 1] += np.sum(adjusted.intercept - estimates.values.intercept)

    corrected = replace(
        estimates,
        values=adjusted,
        covariance=estimates.covariance * np.sqrt(np.outer(variance_ratio, variance_ratio)),
        profiles=profiles,
        limits=estimates.limits.widened(variance_ratio),
    )
    return replace(fit_result, corrected=corrected)


def _intercept_rows(estimates: Estimates) -> slice:
    return slice(len(estimates.values.intercept))


def _is_in_bulk(estimates: Estimates) -> Mask:
    """Mark the rows of the coefficients that are neither in focus nor dropped."""
    in_bulk = np.zeros(len(estimates.variance), dtype=np.bool_)
    in_bulk[estimates.rows_of(estimates.columns)] = True
    in_bulk[estimates.rows_of(estimates.focus)] = False
    return in_bulk & ~np.isnan(estimates.variance)


def _separating_rows(fit_result: FitResult, study: Study) -> Indices:
    """Return the rows of the columns that rule out a maximum on their own."""
    estimates = fit_result.estimates
    separating = separating_columns(study, fit_result.model.likelihood(study.outcome))
    return estimates.rows_of(np.intersect1d(separating, estimates.columns))


def _refit_slope(truth: Floats, refits: Floats, variances: Floats, in_bulk: Mask) -> float:
    """Regress the refitted coefficients of the bulk on their truth, through the origin.

    Each coefficient is weighted by the inverse of its median variance ``v``. With sums over the
    coefficients, and a mean and a variance over the ``B`` resamples::

        score       = sum((refit - truth) * truth / v)
        information = mean(sum(truth**2 / v))

    Least squares gives ``1 + mean(score) / information``, with a Monte Carlo variance of
    ``var(score) / (B * information**2)``. The result is the posterior mean under a normal prior
    about 1, so it stays near 1 if the signal is too weak to measure a slope.
    """
    median_variance = np.median(np.nan_to_num(variances, nan=1.0), axis=0)
    weighted_truth = np.where(in_bulk, truth / median_variance, 0.0)
    scores = np.sum((refits - truth) * weighted_truth, axis=1)
    information = np.sum(truth * weighted_truth, axis=1).mean()

    slope = 1.0
    if information > 0:
        mean_score_variance = scores.var(ddof=1) / len(scores)
        prior_term = mean_score_variance / BOOTSTRAP_SLOPE_SPREAD**2
        slope += scores.mean() * information / (information**2 + prior_term)
    return max(slope, LEAST_BOOTSTRAP_SLOPE)


def _nuisance_bias(estimates: Estimates, errors: Floats, column_means: Floats) -> Floats:
    """Return what to subtract from each row, which is 0 but for the intercept and the shape.

    ``errors`` are the refits less their truth. The intercept's bias is that of the predictor at the
    columns' means.
    """
    bias: Floats = errors.mean(axis=0)
    bias[_intercept_rows(estimates)] += bias @ column_means
    bias[estimates.rows_of(estimates.columns)] = 0.0

    # The refits inflate rho by this factor. With the bias divided by it, subtracting the bias
    # divides rho by it, and so keeps rho positive. In a model with no shape the factor is 1.
    shape_inflation = 1 + np.sum(bias[estimates.shape_rows] / estimates.values.shape)
    bias /= shape_inflation
    return bias


def _mean_squared_z(errors: Floats, variances: Floats) -> Floats:
    """Average each row's squared error over its variance, in the resamples that have one."""
    squared_z = errors**2 / variances
    n_finite = np.isfinite(squared_z).sum(axis=0)
    return np.nansum(squared_z, axis=0) / np.maximum(n_finite, 1)


@dataclass(frozen=True)
class BootstrapResult:
    """Estimates and intervals from ``bootstrap``."""

    n_resamples: int
    n_failed: int
    _results: list[FitResult] = field(repr=False)

    def summary(
        self,
        level: float = 0.95,
        feature_names: Sequence[str] | None = None,
        *,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Return a table like the estimator's own ``summary``, with the same arguments."""
        return pooled_table(self._results, level, feature_names, exponentiate)


# --- Drawing true models that could have given a fitted one
#
# A predictor is held as p *whitened* coordinates, in which ``X'X`` is the identity. Its squared
# length is then its sum of squares over the rows, and a cosine is a correlation.


#: Quantile matching alternates with least squares this many times.
_RESHAPING_ROUNDS = 20


def plausible_coefficients(replayed: Replay, count: int, rng: np.random.Generator) -> Floats:
    """Draw natural coefficients whose bulks have the estimated signal strength, (count, columns).

    The fitted predictor is partly noise that leans towards the outcomes, and on separable
    data that splits it in two. Merely shrunk, it would pass for a stronger signal than it
    is. So it is reshaped, and each draw keeps only the angle to it that the truth has. See "The
    bootstrap" in ``doc/intervals.rst``.
    """
    design = replayed.study.design
    estimates = replayed.fit_result.estimates
    scale = replayed.fit_result.model.scale
    fit_statistics = measure_fit(replayed.raw, replayed.focus_indices)

    # Every draw has the part of the corrected predictor that the focus columns explain.
    focus_basis, _ = np.linalg.qr(_whitened(design, fit_statistics.focus))
    corrected = _whitened(design, replayed.study.X @ scale.natural(estimates.values).coef)
    focus_part = focus_basis @ (corrected @ focus_basis)
    draws = np.tile(focus_part, (count, 1))

    # Each adds a bulk of its own, whose standard deviation is theta = s / k.
    if fit_statistics.has_signal:
        fitted_bulk = _reshaped_bulk(replayed.raw, fit_statistics, focus_basis)
        if fitted_bulk.any():
            directions = _bulk_directions(
                fitted_bulk, focus_basis, fit_statistics, design.zeta, count, rng
            )
            natural_k = (
                estimates.k * scale.unit(estimates.raw.shape) / scale.unit(estimates.values.shape)
            )
            length = np.sqrt(design.row_counts.sum() * fit_statistics.signal) / natural_k
            draws += length * directions

    basis_weights = draws @ design.root
    gamma = np.zeros((count, len(design.mean)))
    gamma[:, design.kept] = design.to_columns(basis_weights.T).T
    return gamma


def _whitened(design: Design, predictors: Floats) -> Floats:
    """Return the whitened coordinates of predictors, from the shape (n, ...) to (p, ...)."""
    weighted = (predictors.T * design.row_counts).T
    return design.root @ (design.basis.T @ weighted)


def _bulk_directions(
    fitted_bulk: Floats,
    focus_basis: Floats,
    fit_statistics: FitStatistics,
    zeta: float,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """Draw unit vectors that lie as far from the fitted bulk as the truth does, shape (count, p).

    By equation (6) of ``doc/theory.rst``, the fitted bulk has the variance ``s**2`` along the truth
    and ``(1 - zeta) * v**2`` across it. That fixes the angle. The direction of the turn is uniform
    among those that are orthogonal to the fitted bulk and to the focus columns.
    """
    fitted_direction = fitted_bulk / np.linalg.norm(fitted_bulk)
    if fit_statistics.rank <= 1:  # then there is no direction in which to turn
        return np.tile(fitted_direction, (count, 1))

    sideways = rng.standard_normal((count, len(fitted_direction)))
    excluded = np.column_stack([focus_basis, fitted_direction])
    sideways -= sideways @ excluded @ excluded.T
    sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)

    angle = np.arctan(np.sqrt((1 - zeta) * fit_statistics.noise / fit_statistics.signal))
    return np.cos(angle) * fitted_direction + np.sin(angle) * sideways


def _reshaped_bulk(raw: RawFit, fit_statistics: FitStatistics, focus_basis: Floats) -> Floats:
    """Find a bulk near the fitted one that is distributed like the leave-one-out predictor.

    Each round gives every row the target's quantile at the row's own rank, and regresses that on
    the columns. The result has the shape (p,). It is whitened, like the orthonormal
    ``focus_basis``, and is orthogonal to that.
    """
    design = raw.objective.design
    row_counts = design.row_counts

    # A row with a count covers a run of ranks, and gets the sum of the quantiles over that run.
    # Such sums are differences of the target's cumulative sum, in order of size.
    target = _left_out_bulk(raw, fit_statistics)
    order = np.argsort(target)
    target_ranks = np.append(0.0, np.cumsum(row_counts[order]))
    target_sums = np.append(0.0, np.cumsum((row_counts * target)[order]))

    bulk = fit_statistics.eta
    quantile_sums = np.empty_like(bulk)
    for _ in range(_RESHAPING_ROUNDS):
        order = np.argsort(bulk)
        ranks = np.cumsum(row_counts[order])
        quantile_sums[order] = np.diff(np.interp(ranks, target_ranks, target_sums), prepend=0.0)

        whitened_bulk = design.root @ (quantile_sums @ design.basis)
        whitened_bulk -= focus_basis @ (whitened_bulk @ focus_basis)
        bulk = design.basis @ (whitened_bulk @ design.root)
    return whitened_bulk


def _left_out_bulk(raw: RawFit, fit_statistics: FitStatistics) -> Floats:
    """Return each row's leave-one-out predictor, less the focus columns' part, shape (n,).

    A row that the others cannot predict keeps its fitted bulk.
    """
    fitted_bulk = fit_statistics.eta
    left_out, is_predictable = leave_one_out(raw)
    focus_part = fit_statistics.focus @ fit_statistics.delta
    left_out_bulk = np.where(is_predictable, left_out - focus_part, fitted_bulk)

    limit = LEFT_OUT_REACH * np.abs(fitted_bulk).max() / np.sqrt(1 - raw.objective.design.zeta)
    return np.clip(left_out_bulk, -limit, limit)
