"""Standardised risks, with their differences and ratios."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from ..._estimators.base import read_rows, result_of
from ..._inference.limits import critical_value
from ..._input.frames.libraries import check_row_order
from ..._models.result import FitResult
from ..._prediction.standardised import MeanRisk
from ..._text import progress, warn
from ..._typing import Floats
from ..unwrap import final_step, steps, unwrap
from .estimable import require_estimable
from .settable_column import SettableColumn

_COLUMNS = ["risk", "ci_lower", "ci_upper"]
_COLUMNS += [f"{name}{end}" for name in ("difference", "ratio") for end in ("", "_lower", "_upper")]


def adjusted_risk(
    estimator: Any,
    X: Any,
    column: str | int,
    values: Any = None,
    *,
    times: ArrayLike | None = None,
    level: float = 0.95,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Estimate the mean risk over some rows, had they all had each value of one column.

    This is direct standardisation, or the g-formula. Noise in the coefficients spreads the rows'
    predictors, which would bias a plain average of their risks, so that spread is taken out first.
    For the Poisson model the risk is the expected count; for a rate, set the exposure to 1.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of this package, or a pipeline or search that ends in one. Its
        corrected coefficients are used, even with ``calibrate=True``.
    X : array-like of shape (n_samples, n_features)
        The population to average over, usually the training rows.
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
    fit_result = result_of(model := unwrap(estimator)[0])
    critical_value(level)
    check_row_order(X=X, sample_weight=sample_weight)
    at = fit_result.model.occasions(fit_result, times)
    table = SettableColumn(X, column, fit_result.coding if len(steps(estimator)) == 1 else None)
    values, covariance = table.values(values), np.nan_to_num(fit_result.estimates.covariance)
    risks = []
    given = read_rows(model, final_step(estimator, table.filled(values[0]))[1], sample_weight)[0]
    if getattr(fit_result.model, "class_weight", None) is not None:
        warn(
            "The model was fitted with class_weight, which shifts its probabilities. They were "
            "averaged as they are, but they are no risks. For those, refit without class_weight."
        )
    if sample_weight is None:
        _check_weights(fit_result, len(given))
    for value in values:
        coded, sample = read_rows(
            model, final_step(estimator, table.set_to(value))[1], sample_weight
        )
        require_estimable(fit_result, given, coded, sample.omega > 0, f"{table.name}={value!r}")
        progress("Averaging the risks at %s=%s", table.name, value)
        shares, average = sample.omega / sample.omega.sum(), fit_result.model.mean_risk
        risks.append([average(fit_result, coded, shares, each, level) for each in at.tolist()])
    cells = [
        _cells(fit_result, covariance, each, own[0], level)
        for own in zip(*risks, strict=True)
        for each in own
    ]
    index = pd.Index(values, name=table.name, tupleize_cols=False)
    if at.name:
        index = pd.MultiIndex.from_product([at, index])
    return pd.DataFrame(cells, index, _COLUMNS)


def _check_weights(fit_result: FitResult, rows: int) -> None:
    """Warn of an unweighted average after a weighted fit."""
    is_weighted = fit_result.is_weighted
    if is_weighted is None:  # then only this much shows it
        is_weighted = (
            fit_result.reading.weight_type == "sampling" and fit_result.figures.n_samples == rows
        )
    if is_weighted:
        warn(
            "The model was fitted with sample_weight, but adjusted_risk got none, so each row "
            "counts once in the average. For the population that the weights describe, pass them "
            "as sample_weight. If the rows of X do count alike, pass sample_weight=1."
        )


def _cells(
    fit_result: FitResult,
    covariance: Floats,
    own: MeanRisk,
    base: MeanRisk,
    level: float,
) -> list[float]:
    """Return a row of the table. A risk's limits are on the logit scale, a ratio's on the log."""
    estimates = fit_result.estimates

    def half_widths(a: float, b: float) -> Floats:
        """Return how far the limits of ``a * own + b * base`` lie from it."""
        slopes, baselines = a * own.slopes + b * base.slopes, a * own.baselines + b * base.baselines
        degrees, common = None, a * own.level + b * base.level
        if estimates.degrees:
            degrees = estimates.degrees.of(slopes, np.array(common))
        error = np.sqrt(max(slopes @ covariance @ slopes + baselines @ baselines, 0.0))
        return critical_value(level, degrees) * error * np.array([-1.0, 1.0])

    risk, ratio = np.full(2, own.value), [np.nan] * 3
    most = fit_result.model.greatest_mean
    with np.errstate(over="ignore"):
        if most == np.inf and own.value:
            risk = own.value * np.exp(half_widths(1 / own.value, 0.0))
        elif 0 < own.value < 1:
            risk = expit(logit(own.value) + half_widths(1 / (own.value * (1 - own.value)), 0.0))
    cells = [own.value, risk[0], min(risk[1] + own.unseen, most)]
    if own is base:
        return [*cells, 0.0, 0.0, 0.0, 1.0, 1.0, 1.0]
    difference = own.value - base.value
    limits = np.clip(difference + half_widths(1.0, -1.0) + [-base.unseen, own.unseen], -most, most)
    if min(own.value, base.value) > 1e-300:
        with np.errstate(over="ignore"):
            factors = np.exp(half_widths(1 / own.value, -1 / base.value))
            ratio = [own.value / base.value, *(own.value / base.value * factors)]
    return [*cells, difference, *limits, *ratio]
