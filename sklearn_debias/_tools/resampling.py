"""The parametric bootstrap, at the estimated signal strength."""

import warnings
from collections import Counter
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.utils import check_random_state

from .._estimators.base import DebiasedEstimator
from .._inference.simulation import plausible_coefficients, simulate
from .._inference.summary import variance_at
from .._input.outcome import Outcome
from .._input.survival_target import survival_target
from .._likelihood.existence import separating_columns
from .._typing import Floats
from .unwrap import as_fitted, replay, unwrap

#: The prior spread of the remaining slope. It matters only if there is almost no signal.
_SLOPE_SPREAD = 0.25


@dataclass(frozen=True)
class BootstrapResult:
    """Estimates and intervals from ``bootstrap``."""

    n_resamples: int
    n_failed: int
    _model: DebiasedEstimator = field(repr=False)
    _names: list[str] = field(repr=False)
    _values: Floats = field(repr=False)
    _variance: Floats = field(repr=False)

    def summary(
        self,
        level: float = 0.95,
        feature_names: Sequence[str] | None = None,
        *,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Return a table like the estimator's own ``summary``, with the same arguments."""
        names = self._names if feature_names is None else feature_names
        return self._model._table(self._values, self._variance, level, names, exponentiate)


def bootstrap(
    est: Any,
    X: Any,
    y: Any,
    *,
    n_resamples: int = 200,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | np.random.Generator | None = None,
    verbose: int = 0,
) -> BootstrapResult:
    """Remove the bias that remains when the columns are far from Gaussian.

    Outcomes and censoring are simulated on your own ``X`` from the corrected model,
    with its noise drawn afresh and rescaled to the signal strength ``theta_``, and each
    simulation is refitted. The refits' bias is taken out of the estimates, and each
    standard error is scaled by how far off it proves in the refits. Rows are never
    resampled: repeated rows would change ``zeta_``.

    Parameters
    ----------
    est : estimator
        A fitted estimator of this package, or a pipeline or search that ends in one.
        It is not changed, and only its final step is refitted.
    X, y : array-like
        The data on which ``est`` was fitted.
    n_resamples : int, default=200
        The number of simulations; at least 2. The standard errors' relative Monte Carlo
        error is about ``1 / sqrt(2 * n_resamples)``.
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        Seeds the simulations.
    verbose : int, default=0
        If true, joblib prints its progress.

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
    model, X, names = unwrap(est, X)
    first, *seeds = _seeds(random_state, n_resamples + 1)
    gamma = plausible_coefficients(replay(est, X, y), n_resamples, np.random.default_rng(first))
    truths = _truths(model, gamma)
    X, observed = copy(model)._read_training(model._read(X), y)

    template = as_fitted(model)
    fits = Parallel(n_jobs=n_jobs, verbose=10 * bool(verbose))(
        delayed(_refit)(template, X, truth, observed, seed)
        for truth, seed in zip(truths, seeds, strict=True)
    )
    good = [fit for fit in fits if not isinstance(fit, str)]
    _report([fit for fit in fits if isinstance(fit, str)], n_resamples)
    values, variance = _adjust(model, *np.moveaxis(np.array(good), 1, 0))
    # The penalty pins a separating column, so the refits would understate its uncertainty.
    pinned = (
        separating_columns(X, observed, intercept=model._has_intercept_) + model._has_intercept_
    )
    variance[pinned] = np.maximum(variance, np.diag(model.covariance_))[pinned]
    return BootstrapResult(
        n_resamples, n_resamples - len(good), copy(model), names, values, variance
    )


def _seeds(random_state: Any, count: int) -> list[np.random.SeedSequence]:
    if not isinstance(random_state, np.random.Generator):
        random_state = check_random_state(random_state)
    return np.random.SeedSequence(int.from_bytes(random_state.bytes(16), "little")).spawn(count)


def _truths(model: DebiasedEstimator, gamma: Floats) -> Floats:
    """Put each row of coefficients into the reported vector, turning about the means."""
    truths = np.tile(model._parameters(), (len(gamma), 1))
    coef = -gamma / truths[:, -1:] if model._reports_log_time else gamma
    truths[:, 0] += (truths[:, 1:-1] - coef) @ model._mean_
    truths[:, 1:-1] = coef
    return truths


def _refit(
    template: DebiasedEstimator,
    X: Floats,
    truth: Floats,
    observed: Outcome,
    seed: np.random.SeedSequence,
) -> Floats | str:
    """Return the truth and a refit's values, variances and null variances, or why it failed."""
    natural = template._natural(truth)
    risk = X @ natural[1:-1] + natural[0] + natural[-1] * observed.centre
    drawn = simulate(template._family, risk, natural[-1], observed, np.random.default_rng(seed))
    model = copy(template)
    try:
        y: Any = drawn.d
        if drawn.y is not None:
            with np.errstate(over="ignore"):
                y = survival_target(time=np.exp(drawn.y + drawn.centre), event=drawn.d)
        model._fit_coded(X, y)
    except ValueError as error:
        return str(error)
    if not model.converged_:
        return "The solver did not converge. Increase max_iter."
    rows = model._rows()
    values = model._parameters()[rows]
    return np.array([truth[rows], values, np.diag(model.covariance_), model._null_variance_])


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
    model: DebiasedEstimator, truth: Floats, refits: Floats, variances: Floats, nulls: Floats
) -> tuple[Floats, Floats]:
    """Return the estimates and variances, corrected by the refits' errors."""
    rows = model._rows()
    is_coef = np.r_[False, np.ones(len(model.coef_names_), dtype=bool), False][rows]
    values, variance = model._parameters()[rows], np.diag(model.covariance_)

    # The slope of the refits on the truth, with each coefficient weighted by its precision.
    weight = np.where(is_coef & ~np.isnan(variance), truth / np.median(nulls, axis=0), 0.0)
    errors, information = np.sum((refits - truth) * weight, 1), np.sum(truth * weight, 1).mean()
    slope = 1.0
    if information > 0:
        doubt = errors.var(ddof=1) / len(errors) / _SLOPE_SPREAD**2
        slope += errors.mean() * information / (information**2 + doubt)
    slope = max(slope, 0.1)

    def rescaled(vectors: Floats) -> Floats:
        """Divide the coefficients by the slope, about the columns' means."""
        result = np.where(is_coef, vectors / slope, vectors)
        if model._has_intercept_:
            result[..., 0] += (vectors - result)[..., is_coef] @ model._mean_
        return result

    refits = rescaled(refits)
    bias = (refits - truth).mean(axis=0)
    if model._has_intercept_:
        bias[0] += bias[is_coef] @ model._mean_
    bias[is_coef] = 0.0
    if model._family.has_shape:
        bias /= 1 + bias[-1] / values[-1]  # a ratio for rho, which keeps it positive
    refits -= bias
    pivots = (refits - truth) ** 2 / variance_at(truth, refits, variances, nulls)
    return rescaled(values) - bias, variance * pivots.mean(axis=0)
