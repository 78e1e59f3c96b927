"""Standardised risks and restricted mean times, with their differences and ratios."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from .._data.design import broken_relations, relations_in
from .._data.libraries import check_row_order
from .._inference.limits import critical_value
from .._model import require
from .._models.base import read_rows, result_of
from .._models.survival import TimeModel
from .._prediction.bands import MeanRisk
from .._result import FitResult
from .._text import listing, progress, rows_where, warn
from .._typing import Floats, Mask
from .pooling import Estimated, pooled, with_frames
from .settable_column import settable
from .wrappers import final_step, unwrap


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


# --- Averaging over some rows with one column set, and comparing the averages


_COMPARISONS = [
    f"{name}{end}" for name in ("difference", "ratio") for end in ("", "_lower", "_upper")
]
#: It takes a fit, some coded rows and their shares, and gives an average for each occasion.
Averager = Callable[[FitResult, Floats, Floats], list[MeanRisk]]


def standardised(
    pairs: list[tuple[Any, Any]],
    column: Any,
    values: Any,
    *,
    by: Any,
    occasions: pd.Index,
    averager: Averager,
    level: float,
    sample_weight: Any,
) -> pd.DataFrame:
    """Tabulate the averages, pooled over ``pairs`` of a fit and its ``X``.

    The index has any subgroup, then any time or class, and then the value.
    """
    critical_value(level)
    results, first = [result_of(unwrap(fit)[0]) for fit, _ in pairs], settable(*pairs[0], column)
    values = first.values(values)
    _check_class_weight(results[0])
    each = [_averages(*pair, column, values, by, averager, sample_weight) for pair in pairs]
    if any(own.keys() != each[0].keys() for own in each):
        raise ValueError("Some level of by is missing from an imputation. Merge rare levels.")
    cells = []
    for group in each[0]:
        for occasion in range(len(occasions)):
            own = [[fit[group][value][occasion] for fit in each] for value in range(len(values))]
            cells += [_cells(results, averages, own[0], level) for averages in own]
    index = [pd.Index(values, name=first.name, tupleize_cols=False)]
    index = [occasions] * bool(occasions.name) + index
    if by is not None:
        index.insert(0, pd.Index(list(each[0]), name=settable(*pairs[0], by, used=False).name))
    rows = pd.MultiIndex.from_product(index) if len(index) > 1 else index[0]
    return pd.DataFrame(cells, rows, ["risk", "ci_lower", "ci_upper", *_COMPARISONS])


def _check_class_weight(fit_result: FitResult) -> None:
    if getattr(fit_result.model, "class_weight", None) is not None:
        warn(
            "The model was fitted with class_weight, which shifts its probabilities. They were "
            "averaged as they are, but they are no risks. For those, refit without class_weight."
        )


def _averages(
    estimator: Any,
    X: Any,
    column: Any,
    values: list[Any],
    by: Any,
    averager: Averager,
    weights: Any,
) -> dict[Any, list[list[MeanRisk]]]:
    """Return one fit's averages by subgroup, value and occasion."""
    check_row_order(X=X, sample_weight=weights)
    fit_result, table = result_of(model := unwrap(estimator)[0]), settable(estimator, X, column)
    given = read_rows(model, final_step(estimator, table.filled(values[0]))[1], weights)[0]
    if weights is None:
        _check_weights(fit_result, len(given))
    groups = {None: np.ones(len(given), dtype=np.bool_)}
    if by is not None:
        groups = (grouping := settable(estimator, X, by, used=False)).groups()
        if grouping.name == table.name:
            raise ValueError(f"by must name another column than {table.name!r}, which is set.")
    found: dict[Any, list[list[MeanRisk]]] = {}
    for value in values:
        progress("Averaging at %s=%s", table.name, value)
        coded, sample = read_rows(model, final_step(estimator, table.set_to(value))[1], weights)
        require_estimable(fit_result, given, coded, sample.omega > 0, f"{table.name}={value!r}")
        for group, rows in groups.items():
            if total := sample.omega[rows].sum():
                own = coded if rows.all() else coded[rows]
                found.setdefault(group, []).append(
                    averager(fit_result, own, sample.omega[rows] / total)
                )
    return found


def _check_weights(fit_result: FitResult, rows: int) -> None:
    """Warn of an unweighted average after a weighted fit."""
    is_weighted = fit_result.is_weighted
    if is_weighted is None:  # then only this much shows it
        is_weighted = (
            fit_result.reading.weight_type == "sampling" and fit_result.figures.n_samples == rows
        )
    if is_weighted:
        warn(
            "The model was fitted with sample_weight, but none was given here, so each row "
            "counts once in the average. For the population that the weights describe, pass them "
            "as sample_weight. If the rows of X do count alike, pass sample_weight=1."
        )


def _cells(
    results: list[FitResult], own: list[MeanRisk], base: list[MeanRisk], level: float
) -> list[float]:
    """Return a row of the table. An average's limits are on the logit scale, or else the log."""

    def limits(function: Callable[[float, float], tuple[float, float, float]]) -> Floats:
        """Return an estimate and its limits, given it and its slopes in the two averages."""
        each = [
            _linearised(fit, first, second, *function(first.value, second.value))
            for fit, first, second in zip(results, own, base, strict=True)
        ]
        found = pooled(each, results)
        reach = critical_value(level, found.degrees) * np.sqrt(found.variance)
        return found.estimate + reach * np.array([0.0, -1.0, 1.0])

    most, values = results[0].model.greatest_mean, np.array([each.value for each in own])
    slack, base_slack = (np.sort([0.0, np.mean([e.unseen for e in each])]) for each in (own, base))
    average, ratio = np.full(3, values.mean()), np.full(3, np.nan)
    with np.errstate(over="ignore"):
        if most == np.inf and values.all():
            average = np.exp(limits(lambda a, _: (np.log(a), 1 / a, 0.0)))
        elif ((values > 1e-300) & (values < 1)).all():
            average = expit(limits(lambda a, _: (np.log(a / (1 - a)), 1 / (a * (1 - a)), 0.0)))
        cells = [values.mean(), *np.clip(average[1:] + slack, 0.0, most)]
        if own is base:
            return [*cells, 0.0, 0.0, 0.0, 1.0, 1.0, 1.0]
        if min(each.value for each in own + base) > 1e-300:
            ratio = np.exp(limits(lambda a, b: (np.log(a / b), 1 / a, -1 / b)))
    difference = limits(lambda a, b: (a - b, 1.0, -1.0))
    difference[1:] = np.clip(difference[1:] + slack - base_slack[::-1], -most, most)
    return [*cells, *difference, *ratio]


def _linearised(
    fit_result: FitResult, own: MeanRisk, base: MeanRisk, value: float, a: float, b: float
) -> Estimated:
    """Return a ``value`` that errs as ``a * own + b * base`` does."""
    estimates = fit_result.estimates
    slopes, baselines = a * own.slopes + b * base.slopes, a * own.baselines + b * base.baselines
    common = np.array(a * own.level + b * base.level)
    variance = slopes @ np.nan_to_num(estimates.covariance) @ slopes + baselines @ baselines
    degrees = estimates.degrees_of(slopes, common)
    return Estimated(np.array(value), np.maximum(variance, 0.0), degrees)


# --- Refusing rows whose risk the data cannot estimate


def require_estimable(
    fit_result: FitResult, given: Floats, changed: Floats, counted: Mask, setting: str
) -> None:
    """Check the ``counted`` rows, coded as ``given`` and as the ``setting`` ``changed`` them."""
    dropped, relations = fit_result.estimates.dropped, fit_result.aliases
    if not len(dropped):
        return
    # A relation that holds within strata has another constant in each, which the row itself shows.
    origin = given if fit_result.coding.strata else fit_result.mean
    if relations is None:  # then the given rows must show them
        varying = dropped[np.ptp(given[:, dropped], axis=0) > 0]
        kept = np.setdiff1d(np.arange(given.shape[1]), [*dropped, *fit_result.coding.hidden])
        relations, origin = relations_in(given - given[0], kept, varying), given
    is_aliased = relations[dropped].any(axis=1)
    breaks = broken_relations(changed, origin, relations, dropped[~is_aliased]) & counted[:, None]
    strata = [fit_result.coding.spans[j].start for j in fit_result.coding.strata]
    if (moved := (changed[:, strata] != given[:, strata]).any(axis=1) & counted).any():
        breaks |= np.outer(
            moved, broken_relations(given, given[0], relations, dropped[~is_aliased]).any(0)
        )
    if breaks.any():
        names = np.array(fit_result.coding.names)[[*dropped[is_aliased], *dropped[~is_aliased]]]
        raise ValueError(
            f"The data cannot estimate the risk with {setting} at {rows_where(breaks.sum(1) > 0)}"
            f": {fit_result.unseen_words}, and dropped {listing(names[breaks.any(axis=0)])} as "
            "aliased or constant. The answer would depend on the order of the levels. Pass only "
            "the values that can be estimated, average over the rows that can have each value, or "
            "merge the columns concerned into one factor."
        )
