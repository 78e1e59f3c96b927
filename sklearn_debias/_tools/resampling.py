"""The parametric bootstrap, at the estimated signal strength."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.utils import check_random_state

from .._correction.fallback import correct, maxima
from .._estimators.record import Record
from .._inference.estimates import infer, natural
from .._input.sample import Sample
from .._input.study import Study
from .._likelihood.existence import separating_columns
from .._typing import Floats
from .replay import replay
from .simulation import check_simulable, frailty_of, in_order, plausible_coefficients, simulate
from .unwrap import unwrap

#: The prior spread of the remaining slope. It matters only if there is almost no signal.
_SLOPE_SPREAD = 0.25


@dataclass(frozen=True)
class BootstrapResult:
    """Estimates and intervals from ``bootstrap``."""

    n_resamples: int
    n_failed: int
    _record: Record = field(repr=False)

    def summary(
        self,
        level: float = 0.95,
        feature_names: Sequence[str] | None = None,
        *,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Return a table like the estimator's own ``summary``, with the same arguments."""
        return self._record.table(level, feature_names, exponentiate)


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
    found = replay(est, X, y, sample_weight)
    check_simulable(found.study)
    record, study = replace(found.record, frailty=frailty_of(found)), found.study
    truths = _truths(
        record, plausible_coefficients(found, n_resamples, np.random.default_rng(first))
    )
    fits = Parallel(n_jobs=n_jobs, verbose=10 * bool(verbose))(
        delayed(_refit)(record, study, truth, seed)
        for truth, seed in zip(truths, seeds, strict=True)
    )
    good = [fit for fit in fits if not isinstance(fit, str)]
    _report([fit for fit in fits if isinstance(fit, str)], n_resamples)
    adjusted = _adjust(record, study, *np.moveaxis(np.array(good), 1, 0))
    adjusted = replace(adjusted, coding=record.coding.renamed(names))
    return BootstrapResult(n_resamples, n_resamples - len(good), adjusted)


def _seeds(random_state: Any, count: int) -> list[np.random.SeedSequence]:
    if not isinstance(random_state, np.random.Generator):
        random_state = check_random_state(random_state)
    return np.random.SeedSequence(int.from_bytes(random_state.bytes(16), "little")).spawn(count)


def _truths(record: Record, gamma: Floats) -> Floats:
    """Put each row of coefficients into the reported vector, turning about the means."""
    truths = np.tile(record.estimates.values, (len(gamma), 1))
    coef = -gamma / truths[:, -1:] if record.recipe.log_time else gamma
    truths[:, 0] += (truths[:, 1:-1] - coef) @ record.mean
    truths[:, 1:-1] = coef
    return truths


def _refit(
    record: Record, study: Study, truth: Floats, seed: np.random.SeedSequence
) -> Floats | str:
    """Return the truth and a refit's values and variances, or why it failed."""
    recipe, shown = record.recipe, record.estimates.shown
    vector = natural(truth, log_time=recipe.log_time)
    report = partial(infer, log_time=recipe.log_time, profiles=False)
    try:
        X, y, counts = simulate(record, study, vector, np.random.default_rng(seed))
        drawn = recipe.read(
            X, y if record.baseline is None else in_order(y), Sample.counted(counts), study.coding
        )
        found, refit = correct(maxima(drawn, recipe), report)
    except ValueError as error:
        return str(error)
    if not found.raw.converged:
        return "The solver did not converge. Increase max_iter."
    return np.array([truth[shown], refit.values[shown], refit.variance])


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
    record: Record, study: Study, truth: Floats, refits: Floats, variances: Floats
) -> Record:
    """Return the record with its estimates and variances corrected by the refits' errors."""
    known = record.estimates
    if not known.shown.any():  # a Cox model of strata alone
        return record
    has_intercept, has_shape = known.shown[[0, -1]]
    mean = np.pad(record.mean, 1)[known.shown]
    is_coef = np.pad(np.ones(len(record.mean), dtype=np.bool_), 1)[known.shown]
    values, in_bulk = known.values[known.shown], is_coef & ~np.isnan(known.variance)
    in_bulk[known.focus_rows] = False

    # The slope of the refits on the truth, with each coefficient weighted by its precision.
    weight = np.where(in_bulk, truth / np.median(np.nan_to_num(variances, nan=1.0), axis=0), 0.0)
    errors, information = np.sum((refits - truth) * weight, 1), np.sum(truth * weight, 1).mean()
    slope = 1.0
    if information > 0:
        doubt = errors.var(ddof=1) / len(errors) / _SLOPE_SPREAD**2
        slope += errors.mean() * information / (information**2 + doubt)
    slope = max(slope, 0.1)

    def rescaled(vectors: Floats) -> Floats:
        """Divide the coefficients by the slope, about the columns' means."""
        result = np.where(in_bulk, vectors / slope, vectors)
        result[..., 0] += has_intercept * (vectors - result) @ mean
        return result

    refits = rescaled(refits)
    bias = (refits - truth).mean(axis=0)
    bias[0] += has_intercept * bias @ mean
    bias[is_coef] = 0.0
    if has_shape:
        bias /= 1 + bias[-1] / values[-1]  # a ratio for rho, which keeps it positive
    refits -= bias
    pivots = (refits - truth) ** 2 / variances
    ratio = np.nansum(pivots, axis=0) / np.maximum(np.isfinite(pivots).sum(axis=0), 1)

    # The penalty pins a separating column, so the refits would understate its uncertainty.
    pinned = separating_columns(study)
    floor = np.isin(np.flatnonzero(known.shown) - 1, pinned)
    ratio = np.maximum(ratio, floor)
    adjusted = known.values.copy()
    adjusted[known.shown] = rescaled(values) - bias
    # The intercept's profile moves with it.
    profiles, ratio[known.profiled] = known.profiles.copy(), 1.0
    profiles[: int(has_intercept), 1] += adjusted[0] - known.values[0]
    covariance = known.covariance * np.sqrt(np.outer(ratio, ratio))
    return replace(
        record,
        estimates=replace(known, values=adjusted, covariance=covariance, profiles=profiles),
        null_variance=None if record.null_variance is None else record.null_variance * ratio,
    )
