"""Standardised risks and restricted mean times, with their differences and ratios."""

from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._estimators.base import result_of
from ..._models.model import require
from ..._models.result import FitResult
from ..._models.times.time_model import TimeModel
from ..._prediction.standardised import MeanRisk
from ..._typing import Floats
from ..unwrap import unwrap
from .rubin import with_frames
from .standardisation import standardised


def adjusted_risk(
    estimator: Any,
    X: Any,
    column: str | int,
    values: Any = None,
    *,
    times: ArrayLike | None = None,
    level: float = 0.95,
    sample_weight: Any = None,
    by: str | int | None = None,
) -> pd.DataFrame:
    """Estimate the mean risk over some rows, had they all had each value of one column.

    This is direct standardisation, or the g-formula. Noise in the coefficients spreads the rows'
    predictors, which would bias a plain average of their risks, so that spread is taken out first.
    For the Poisson model the risk is the expected count; for a rate, set the exposure to 1.

    Parameters
    ----------
    estimator : estimator or list of them
        A fitted estimator of this package, or a pipeline or search that ends in one. Its
        corrected coefficients are used, even with ``calibrate=True``. Fits to several imputations
        are pooled by Rubin's rules.
    X : array-like of shape (n_samples, n_features)
        The population to average over, usually the training rows. With several fits, a list of
        their imputed frames.
    column : str or int
        The name or position in ``X`` of the column to set. Terms of a formula, and steps of a
        pipeline, follow it. Columns that you derived from it yourself do not.
    values : sequence, default=None
        The values to set it to. By default its levels, or its two values in rising order.
    times : float or array-like of shape (n_times,), default=None
        For a survival model, which needs them: the risk is that of an event by each time.
    level : float, default=0.95
        Confidence level.
    sample_weight : array-like of shape (n_samples,), default=None
        Each row's weight in the average. After a weighted fit, leaving it out gives a warning.
    by : str or int, default=None
        A column of ``X`` that marks subgroups. Each is averaged over its own rows, and gets a block
        of the table.

    Returns
    -------
    DataFrame
        A row for each value or, if ``times`` is a sequence, for each time and value. An ordinal or
        multinomial model has one for each class and value. The columns are ``risk``, ``ci_lower``
        and ``ci_upper``; then, against the first value, ``difference`` and ``ratio``, each with
        its ``_lower`` and ``_upper``.

    Notes
    -----
    The intervals hold the rows of ``X`` fixed. They are for the mean over these rows, and leave
    out the small variation that another sample of covariates would bring.

    A value that makes some rows a combination that the fit never saw, and dropped a column for, is
    refused: the data cannot estimate their risk.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedLogisticRegression, adjusted_risk
    >>> rng = np.random.default_rng(0)
    >>> X = np.column_stack([np.arange(2000) % 2, rng.normal(size=2000)])
    >>> y = X.sum(axis=1) + rng.logistic(size=2000) > 0
    >>> model = DebiasedLogisticRegression().fit(X, y)
    >>> table = adjusted_risk(model, X, 0)
    >>> table[["risk", "difference"]].round(1).to_numpy().tolist()
    [[0.5, 0.0], [0.7, 0.2]]
    """
    pairs = with_frames(estimator, X)
    first = result_of(unwrap(pairs[0][0])[0])
    first.require_estimates()
    require(first.model, "risks")
    occasions = first.model.occasions(first, times)

    def averager(fit_result: FitResult, rows: Floats, shares: Floats) -> list[MeanRisk]:
        _check_follow_up(fit_result, rows[shares > 0], occasions.to_numpy())
        average = fit_result.model.mean_risk
        return [average(fit_result, rows, shares, each, level) for each in occasions.tolist()]

    settings: dict[str, Any] = {
        "occasions": occasions,
        "level": level,
        "sample_weight": sample_weight,
    }
    return standardised(pairs, column, values, by=by, averager=averager, **settings)


def adjusted_mean(
    estimator: Any,
    X: Any,
    column: str | int,
    values: Any = None,
    *,
    horizon: float,
    by: str | int | None = None,
    level: float = 0.95,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Estimate the restricted mean time over some rows, had they all had each value of one column.

    This is the area under the standardised survival curve of :func:`adjusted_risk`: the mean time
    that is free of the event, up to ``horizon``.

    Parameters
    ----------
    estimator, X, column, values
        As in :func:`adjusted_risk`, for a Cox model or a parametric one.
    horizon : float
        Later times count as this one. For the Cox model it must lie within follow-up.
    by, level, sample_weight
        As in :func:`adjusted_risk`.

    Returns
    -------
    DataFrame
        As from :func:`adjusted_risk`, with the column ``mean`` in place of ``risk``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedCoxPH, adjusted_mean
    >>> rng = np.random.default_rng(0)
    >>> X = np.arange(4000)[:, None] % 2
    >>> time = rng.exponential(1 + X[:, 0])
    >>> table = adjusted_mean(DebiasedCoxPH().fit(X, time), X, 0, horizon=3)
    >>> table["difference"].round(1).tolist()
    [0.0, 0.6]
    """
    pairs = with_frames(estimator, X)
    first = result_of(unwrap(pairs[0][0])[0])
    first.require_estimates()
    if not (isinstance(horizon, Real) and 0 < float(horizon) < np.inf):
        raise ValueError(f"horizon must be one positive, finite time; got {horizon!r}.")
    require(first.model, "survival curve")
    first.model.occasions(first, float(horizon))  # which refuses one beyond follow-up

    def averager(fit_result: FitResult, rows: Floats, shares: Floats) -> list[MeanRisk]:
        model = cast(TimeModel, fit_result.model)  # since it has a survival curve
        _check_follow_up(fit_result, rows[shares > 0], np.array(float(horizon)))
        return [model.mean_survival(fit_result, rows, shares, float(horizon), level)]

    settings: dict[str, Any] = {
        "occasions": pd.Index([horizon]),
        "level": level,
        "sample_weight": sample_weight,
    }
    table = standardised(pairs, column, values, by=by, averager=averager, **settings)
    table.iloc[:, :6] *= horizon
    return table.rename(columns={"risk": "mean"})


def _check_follow_up(fit_result: FitResult, rows: Floats, times: Floats) -> None:
    """Warn if the curve of any of these coded rows is unknown at some of the times."""
    if isinstance(fit_result.model, TimeModel):
        fit_result.model.forecast(fit_result, rows, calibrated=False).check_follow_up(times)
