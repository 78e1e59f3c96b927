"""The parametric bootstrap, at the estimated signal strength."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from .._constants import BOOTSTRAP_SLOPE_SPREAD
from .._correction.fit_statistics import FitStatistics, leave_one_out, measure_fit
from .._data.study import Study
from .._data.weights import Sample
from .._fit import estimate
from .._inference.parameters import Parameters
from .._likelihood.maximum import RawFit, separating_columns
from .._model import require
from .._result import FitResult
from .._typing import Floats
from .jobs import run_jobs
from .replay import Replay, replay
from .wrappers import unwrap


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
        It is not changed, and only its final step is refitted.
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
    _, X, names = unwrap(est, X)
    first, *seeds = _seeds(random_state, n_resamples + 1)
    repeated = replay(est, X, y, sample_weight)
    if repeated.study.outcome.sample.robust:
        raise ValueError(
            "bootstrap simulates independent rows of equal weight from the model, which a fit with "
            'cluster, robust, weight_type="sampling" or fractions in y does not assume. Use its '
            "summary(), whose errors come from your own rows."
        )
    study = repeated.study
    require(repeated.fit_result.model, "simulation")
    fit_result = replace(
        repeated.fit_result, model=repeated.fit_result.model.simulator(study, repeated.raw)
    )
    drawn = plausible_coefficients(repeated, n_resamples, np.random.default_rng(first))
    truths = [_truth(fit_result, gamma) for gamma in drawn]
    arguments = [
        (fit_result, study, truth, seed) for truth, seed in zip(truths, seeds, strict=True)
    ]
    fits = run_jobs(_refit, arguments, n_jobs=n_jobs, verbose=10 if verbose else 0)
    good = [fit for fit in fits if not isinstance(fit, str)]
    _report([fit for fit in fits if isinstance(fit, str)], n_resamples)
    adjusted = _adjust(fit_result, study, *np.moveaxis(np.array(good), 1, 0))
    return BootstrapResult(n_resamples, n_resamples - len(good), adjusted.renamed(names))


def _seeds(random_state: Any, count: int) -> list[np.random.SeedSequence]:
    if not isinstance(random_state, np.random.Generator):
        random_state = check_random_state(random_state)
    return np.random.SeedSequence(int.from_bytes(random_state.bytes(16), "little")).spawn(count)


def _truth(fit_result: FitResult, gamma: Floats) -> Parameters:
    """Return the reported parameters with these natural coefficients, turned about the means."""
    values = fit_result.estimates.values
    coef = gamma / fit_result.model.scale.unit(values.shape)
    return Parameters(values.intercept + (values.coef - coef) @ fit_result.mean, coef, values.shape)


def _refit(
    fit_result: FitResult, study: Study, truth: Parameters, seed: np.random.SeedSequence
) -> Floats | str:
    """Return the truth and a refit's values and variances, or why it failed."""
    model, settings = fit_result.model, fit_result.settings
    try:
        X, y, counts = model.simulate(
            fit_result, study, model.scale.natural(truth), np.random.default_rng(seed)
        )
        drawn = model.read(X, y, Sample.counted(counts), study.coding)
        inference = estimate(model, drawn, settings, settings.maximise, profiles=False)
    except ValueError as error:
        return str(error)
    refit = inference.estimates
    if not inference.attempt.raw.converged:
        return "The solver did not converge. Increase max_iter."
    return np.array([refit.rows(truth), refit.rows(refit.values), refit.variance])


def _report(failures: list[str], n_resamples: int) -> None:
    if not failures:
        return
    count = f"{len(failures)} of {n_resamples} resamples failed"
    cause = f"The commonest cause was: {Counter(failures).most_common(1)[0][0]}"
    if 2 * len(failures) >= n_resamples:
        raise ValueError(f"{count}, which is too many to trust the rest. {cause}")
    warnings.warn(
        f"{count} and were left out, which may bias the result. {cause}", UserWarning, stacklevel=3
    )


def _adjust(
    fit_result: FitResult, study: Study, truth: Floats, refits: Floats, variances: Floats
) -> FitResult:
    """Return the record with its estimates and variances corrected by the refits' errors."""
    estimates = fit_result.estimates
    if not estimates.shown.any():  # a Cox model of strata alone
        return fit_result
    intercept, coef = slice(len(estimates.values.intercept)), estimates.rows_of(estimates.columns)
    mean, values = estimates.slopes(fit_result.mean[None])[0], estimates.rows(estimates.values)
    in_bulk = np.isin(
        np.arange(len(values)), np.setdiff1d(coef, estimates.rows_of(estimates.focus))
    )
    in_bulk &= ~np.isnan(estimates.variance)
    # The slope of the refits on the truth, with each coefficient weighted by its precision.
    weight = np.where(in_bulk, truth / np.median(np.nan_to_num(variances, nan=1.0), axis=0), 0.0)
    errors, information = np.sum((refits - truth) * weight, 1), np.sum(truth * weight, 1).mean()
    slope = 1.0
    if information > 0:
        variance = errors.var(ddof=1) / len(errors) / BOOTSTRAP_SLOPE_SPREAD**2
        slope += errors.mean() * information / (information**2 + variance)
    slope = max(slope, 0.1)

    def rescaled(vectors: Floats) -> Floats:
        """Divide the coefficients by the slope, about the columns' means."""
        result = np.where(in_bulk, vectors / slope, vectors)
        result[..., intercept] += ((vectors - result) @ mean)[..., None]
        return result

    refits = rescaled(refits)
    bias = (refits - truth).mean(axis=0)
    bias[intercept] += bias @ mean
    bias[coef] = 0.0
    bias /= 1 + np.sum(
        bias[estimates.shape_rows] / estimates.values.shape
    )  # so that rho stays positive
    refits -= bias
    pivots = (refits - truth) ** 2 / variances
    ratio = np.nansum(pivots, axis=0) / np.maximum(np.isfinite(pivots).sum(axis=0), 1)

    # The penalty pins a separating column, so the refits would understate its uncertainty.
    pinned = estimates.rows_of(
        np.intersect1d(
            separating_columns(study, fit_result.model.likelihood(study.outcome)), estimates.columns
        )
    )
    ratio[pinned] = np.maximum(ratio[pinned], 1.0)
    adjusted = estimates.with_rows(rescaled(values) - bias)
    # The intercept's profile moves with it.
    profiles, ratio[estimates.profiled] = estimates.profiles.copy(), 1.0
    profiles[intercept, 1] += np.sum(adjusted.intercept - estimates.values.intercept)
    covariance = estimates.covariance * np.sqrt(np.outer(ratio, ratio))
    limits = estimates.limits.widened(ratio)
    return replace(
        fit_result,
        corrected=replace(
            estimates, values=adjusted, covariance=covariance, profiles=profiles, limits=limits
        ),
    )


@dataclass(frozen=True)
class BootstrapResult:
    """Estimates and intervals from ``bootstrap``."""

    n_resamples: int
    n_failed: int
    _fit_result: FitResult = field(repr=False)

    def summary(
        self,
        level: float = 0.95,
        feature_names: Sequence[str] | None = None,
        *,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Return a table like the estimator's own ``summary``, with the same arguments."""
        return self._fit_result.table(level, feature_names, exponentiate)


# --- Drawing true models that could have given a fitted one


_RESHAPING_ROUNDS = 20


def plausible_coefficients(repeated: Replay, count: int, rng: np.random.Generator) -> Floats:
    """Draw rows of ``gamma``, on all columns, whose bulks have the estimated signal strength.

    The fitted predictor is partly noise that leans towards the outcomes, and on separable
    data that splits it in two. Merely shrunk, it would pass for a stronger signal than it
    is. So it is reshaped, and each draw keeps only the angle to it that the truth has.
    """
    design = repeated.study.design
    estimates = repeated.fit_result.estimates
    scale = repeated.fit_result.model.scale
    fit_statistics = measure_fit(repeated.raw, repeated.focus_indices)

    def whitened(columns: Floats) -> Floats:
        """Go to the coordinates in which ``X'X`` is the identity."""
        return design.root @ (design.basis.T @ (columns.T * design.row_counts).T)

    focus = np.linalg.qr(whitened(fit_statistics.focus))[0]
    corrected = whitened(repeated.study.X @ scale.natural(estimates.values).coef)
    weights = np.tile(focus @ (corrected @ focus), (count, 1))
    fitted = (
        _reshaped(repeated.raw, fit_statistics, focus) if fit_statistics.has_signal else np.zeros(0)
    )
    if fitted.any():
        fitted /= np.linalg.norm(fitted)
        directions = np.tile(fitted, (count, 1))
        if fit_statistics.rank > 1:
            angle = np.arctan(
                np.sqrt((1 - design.zeta) * fit_statistics.noise / fit_statistics.signal)
            )
            sideways = rng.standard_normal(directions.shape)
            taken = np.column_stack([focus, fitted])
            sideways -= sideways @ taken @ taken.T
            sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
            directions = np.cos(angle) * directions + np.sin(angle) * sideways
        k = estimates.k * scale.unit(estimates.raw.shape) / scale.unit(estimates.values.shape)
        weights += np.sqrt(design.row_counts.sum() * fit_statistics.signal) / k * directions
    gamma = np.zeros((count, len(design.mean)))
    gamma[:, design.kept] = design.to_columns((weights @ design.root).T).T
    return gamma


def _reshaped(raw: RawFit, fit_statistics: FitStatistics, focus: Floats) -> Floats:
    """Find a bulk near the fitted one that is distributed like the leave-one-out predictor.

    Quantile matching alternates with least squares. The result, like the orthonormal ``focus``,
    is in the coordinates where ``X'X`` is the identity.
    """
    design, eta, omega = raw.objective.design, fit_statistics.eta, raw.objective.design.row_counts
    left_out, usable = leave_one_out(raw)
    limit = 2 * np.abs(eta).max() / np.sqrt(1 - design.zeta)  # for rows of leverage near 1
    wanted = np.clip(
        np.where(usable, left_out - fit_statistics.focus @ fit_statistics.delta, eta), -limit, limit
    )
    order = np.argsort(wanted)
    ranks, totals = (np.append(0.0, np.cumsum(x[order])) for x in (omega, omega * wanted))
    matched = np.empty_like(eta)  # each row's sum of quantiles
    for _ in range(_RESHAPING_ROUNDS):
        order = np.argsort(eta)
        matched[order] = np.diff(np.interp(np.cumsum(omega[order]), ranks, totals), prepend=0.0)
        weights = design.root @ (matched @ design.basis)
        weights -= focus @ (weights @ focus)
        eta = design.basis @ (weights @ design.root)
    return weights
