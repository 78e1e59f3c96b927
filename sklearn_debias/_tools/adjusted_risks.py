"""Standardised risks, means and restricted mean times, with their differences and ratios.

See "Adjusted risks" in ``doc/intervals.rst``. Each model averages its own rows, and returns the
average with its slopes as a ``MeanRisk``. This file sets the column, and finds the limits.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from .._data.design import broken_relations, relations_in
from .._data.libraries import check_row_order
from .._inference.limits import critical_value
from .._model import require
from .._models.base import read_rows, result_of
from .._models.linear import LinearModel
from .._models.survival import TimeModel
from .._prediction.bands import MeanRisk
from .._result import FitResult
from .._text import listing, progress, rows_where, warn
from .._typing import Floats, Mask
from .pooling import Copies, Estimated, copies_of, pool
from .settable_column import settable
from .wrappers import final_step, unwrap

_AVERAGE_COLUMNS = ["risk", "ci_lower", "ci_upper"]
_DIFFERENCE_COLUMNS = ["difference", "difference_lower", "difference_upper"]
_RATIO_COLUMNS = ["ratio", "ratio_lower", "ratio_upper"]
#: An average must exceed this for its log, and the slope of its log, to be finite.
_TINY = 1e-300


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
    copies = copies_of(estimator, X, sample_weight=sample_weight)
    first = result_of(unwrap(copies.fits[0])[0])
    first.require_estimates()
    require(first.model, "risks")
    occasions = first.model.occasions(first, times)

    def mean_risks(fit_result: FitResult, rows: Floats, shares: Floats) -> list[MeanRisk]:
        _check_follow_up(fit_result, rows[shares > 0], occasions.to_numpy())
        return [
            fit_result.model.mean_risk(fit_result, rows, shares, occasion, level)
            for occasion in occasions.tolist()
        ]

    return _standardised_table(
        copies,
        column,
        values,
        by=by,
        occasions=occasions,
        averager=mean_risks,
        level=level,
    )


def adjusted_mean(
    estimator: Any,
    X: Any,
    column: str | int,
    values: Any = None,
    *,
    horizon: float | None = None,
    by: str | int | None = None,
    level: float = 0.95,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Estimate the mean outcome over some rows, had they all had each value of one column.

    For a linear model that is the mean of ``y``. For a survival model it is the area under the
    standardised curve of :func:`adjusted_risk`: the mean time that is free of the event, up to
    ``horizon``.

    Parameters
    ----------
    estimator, X, column, values
        As in :func:`adjusted_risk`, for a linear model, a Cox model or a parametric one.
    horizon : float, default=None
        For a survival model, which needs it: later times count as this one. For the Cox model it
        must lie within follow-up.
    by, level, sample_weight
        As in :func:`adjusted_risk`.

    Returns
    -------
    DataFrame
        As from :func:`adjusted_risk`, with the column ``mean`` in place of ``risk``. A ratio is NaN
        unless both means are positive.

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
    copies = copies_of(estimator, X, sample_weight=sample_weight)
    first = result_of(unwrap(copies.fits[0])[0])
    first.require_estimates()
    if isinstance(first.model, LinearModel):
        if horizon is not None:
            raise ValueError("horizon is only for survival models. Leave it out.")
        averager: _Averager = _mean_value
    else:
        require(first.model, "survival curve")
        if not (isinstance(horizon, Real) and 0 < float(horizon) < np.inf):
            raise ValueError(f"horizon must be one positive, finite time; got {horizon!r}.")
        first.model.occasions(first, float(horizon))  # which refuses a horizon beyond follow-up
        averager = partial(_mean_survival, horizon=float(horizon), level=level)

    table = _standardised_table(
        copies,
        column,
        values,
        by=by,
        occasions=pd.Index([horizon]),
        averager=averager,
        level=level,
    )
    if horizon is not None:
        # The table holds the mean height of the survival curve, which lies between 0 and 1 as a
        # risk does. The horizon turns that into an area, and cancels in the ratios.
        n_scaled = len(_AVERAGE_COLUMNS) + len(_DIFFERENCE_COLUMNS)
        table.iloc[:, :n_scaled] *= horizon
    return table.rename(columns={"risk": "mean"})


def _mean_value(fit_result: FitResult, rows: Floats, shares: Floats) -> list[MeanRisk]:
    return [cast(LinearModel, fit_result.model).mean_value(fit_result, rows, shares)]


def _mean_survival(
    fit_result: FitResult, rows: Floats, shares: Floats, *, horizon: float, level: float
) -> list[MeanRisk]:
    model = cast(TimeModel, fit_result.model)  # since it has a survival curve
    _check_follow_up(fit_result, rows[shares > 0], np.array(horizon))
    return [model.mean_survival(fit_result, rows, shares, horizon, level)]


def _check_follow_up(fit_result: FitResult, rows: Floats, times: Floats) -> None:
    """Warn if the curve of any of these coded rows is unknown at some of the times."""
    if isinstance(fit_result.model, TimeModel):
        fit_result.model.forecast(fit_result, rows, calibrated=False).check_follow_up(times)


# --- Averaging over some rows with one column set
#
# An *occasion* is a time or a class that has an average of its own. A model with neither has a
# single occasion, whose index has no name.


#: It takes a fit, some coded rows and their shares, and gives an average for each occasion.
_Averager = Callable[[FitResult, Floats, Floats], list[MeanRisk]]
#: One fit's averages, indexed as ``[subgroup][value][occasion]``.
_Averages = dict[Any, list[list[MeanRisk]]]


def _standardised_table(
    copies: Copies,
    column: Any,
    values: Any,
    *,
    by: Any,
    occasions: pd.Index,
    averager: _Averager,
    level: float,
) -> pd.DataFrame:
    """Tabulate the average at each value of a column, pooled over the fits and their tables.

    The index has any subgroup, then any time or class, and then the value. Each value is compared
    with the first, within its subgroup and occasion.
    """
    critical_value(level)  # which refuses a bad level before any work is done
    fits = copies.fits
    frames = copies.frames
    results = [result_of(unwrap(fit)[0]) for fit in fits]
    varied = settable(fits[0], frames[0], column)
    values = varied.values(values)
    _check_class_weight(results[0])

    sample_weight = copies.sample_weight
    if sample_weight is None and copies.origin is not None:
        # An imputer has repeated the rows by their counts, which the user has not asked for here.
        _warn_of_missing_weights()
        sample_weight = 1 / np.bincount(copies.origin)[copies.origin]

    by_fit = [
        _averages(fit, frame, column, values, by, averager, sample_weight)
        for fit, frame in zip(fits, frames, strict=True)
    ]
    subgroups = list(by_fit[0])
    if any(averages.keys() != by_fit[0].keys() for averages in by_fit):
        raise ValueError("Some level of by is missing from an imputation. Merge rare levels.")

    table_rows = []
    for subgroup in subgroups:
        for occasion in range(len(occasions)):
            by_value = [
                [averages[subgroup][value][occasion] for averages in by_fit]
                for value in range(len(values))
            ]
            table_rows += _block_of_rows(results, by_value, level)

    levels = []
    if by is not None:
        grouping = settable(fits[0], frames[0], by, used=False)
        levels.append(pd.Index(subgroups, name=grouping.name))
    if occasions.name:
        levels.append(occasions)
    levels.append(pd.Index(values, name=varied.name, tupleize_cols=False))
    index = pd.MultiIndex.from_product(levels) if len(levels) > 1 else levels[0]
    columns = [*_AVERAGE_COLUMNS, *_DIFFERENCE_COLUMNS, *_RATIO_COLUMNS]
    return pd.DataFrame(table_rows, index=index, columns=columns)


def _averages(
    estimator: Any,
    X: Any,
    column: Any,
    values: list[Any],
    by: Any,
    averager: _Averager,
    sample_weight: Any,
) -> _Averages:
    """Set the column to each value in turn, and average one fit's risks within each subgroup.

    Without ``by``, all rows form the subgroup None. A subgroup with no weight is left out.
    """
    check_row_order(X=X, sample_weight=sample_weight)
    model = unwrap(estimator)[0]
    fit_result = result_of(model)
    varied = settable(estimator, X, column)

    _, final_X = final_step(estimator, varied.filled(values[0]))
    observed, _ = read_rows(model, final_X, sample_weight)
    if sample_weight is None:
        _check_missing_weights(fit_result, len(observed))

    subgroups = {None: np.ones(len(observed), dtype=np.bool_)}
    if by is not None:
        grouping = settable(estimator, X, by, used=False)
        subgroups = grouping.groups()
        if grouping.name == varied.name:
            raise ValueError(f"by must name another column than {varied.name!r}, which is set.")

    averages: _Averages = {}
    for value in values:
        progress("Averaging at %s=%s", varied.name, value)
        _, final_X = final_step(estimator, varied.set_to(value))
        changed, sample = read_rows(model, final_X, sample_weight)
        setting = f"{varied.name}={value!r}"
        _require_estimable(fit_result, observed, changed, sample.omega > 0, setting)

        for subgroup, is_member in subgroups.items():
            total_weight = sample.omega[is_member].sum()
            if total_weight == 0:
                continue
            rows = changed if is_member.all() else changed[is_member]  # no copy, if it is all
            shares = sample.omega[is_member] / total_weight
            averages.setdefault(subgroup, []).append(averager(fit_result, rows, shares))
    return averages


def _check_class_weight(fit_result: FitResult) -> None:
    if getattr(fit_result.model, "class_weight", None) is not None:
        warn(
            "The model was fitted with class_weight, which shifts its probabilities. They were "
            "averaged as they are, but they are no risks. For those, refit without class_weight."
        )


def _check_missing_weights(fit_result: FitResult, n_rows: int) -> None:
    """Warn of an unweighted average after a weighted fit."""
    is_weighted = fit_result.is_weighted
    if is_weighted is None:
        # An older pickle does not say. Then warn only of what looks like the training rows of a fit
        # that took sampling weights.
        takes_sampling_weights = fit_result.reading.weight_type == "sampling"
        is_weighted = takes_sampling_weights and fit_result.figures.n_samples == n_rows
    if is_weighted:
        _warn_of_missing_weights()


def _warn_of_missing_weights() -> None:
    warn(
        "The model was fitted with sample_weight, but none was given here, so each row "
        "counts once in the average. For the population that the weights describe, pass them "
        "as sample_weight. If the rows of X do count alike, pass sample_weight=1."
    )


# --- The limits of an average, a difference and a ratio, by the delta method
#
# ``averages`` and ``references`` hold a ``MeanRisk`` for each fit: at one value of the column, and
# at the first value. An *interval* is an array of an estimate, its lower limit and its upper limit.


def _block_of_rows(
    results: list[FitResult], by_value: list[list[MeanRisk]], level: float
) -> list[list[float]]:
    """Return the table's row for each value, given the averages indexed as ``[value][fit]``."""
    references = by_value[0]
    rows = []
    for position, averages in enumerate(by_value):
        average = _average_interval(results, averages, references, level)
        if position == 0:  # the reference against itself: a difference of 0, and a ratio of 1
            rows.append([*average, 0.0, 0.0, 0.0, 1.0, 1.0, 1.0])
            continue
        ratio = _ratio_interval(results, averages, references, level)
        difference = _difference_interval(results, averages, references, level)
        rows.append([*average, *difference, *ratio])
    return rows


def _average_interval(
    results: list[FitResult], averages: list[MeanRisk], references: list[MeanRisk], level: float
) -> Floats:
    """Return the mean of the fits' averages, and its limits.

    Those are Wald's: on the logit scale for a risk, on the log scale for an expected count, and on
    its own scale for a measurement. An average of 0, or a risk of 1, has no place on the first two,
    and so gets no width from them.
    """
    if results[0].model.least_mean < 0:
        return _wald_interval(_identity, results, averages, references, level)
    greatest = results[0].model.greatest_mean
    values = np.array([average.value for average in averages])
    estimate = values.mean()
    with np.errstate(over="ignore"):
        if greatest == np.inf and values.all():
            limits = np.exp(_wald_interval(_log, results, averages, references, level))[1:]
        elif ((values > _TINY) & (values < 1)).all():
            limits = expit(_wald_interval(_logit, results, averages, references, level))[1:]
        else:
            limits = np.full(2, estimate)
        limits = np.clip(limits + _eventless_margins(averages), 0.0, greatest)
    return np.append(estimate, limits)


def _difference_interval(
    results: list[FitResult], averages: list[MeanRisk], references: list[MeanRisk], level: float
) -> Floats:
    """Return the average less the reference's, with Wald's limits, held to what is possible."""
    interval = _wald_interval(_difference, results, averages, references, level)
    # The reference is subtracted, so its upper margin moves the lower limit, and conversely.
    limits = interval[1:] + _eventless_margins(averages) - _eventless_margins(references)[::-1]
    greatest = results[0].model.greatest_mean
    interval[1:] = np.clip(limits, -greatest, greatest)
    return interval


def _ratio_interval(
    results: list[FitResult], averages: list[MeanRisk], references: list[MeanRisk], level: float
) -> Floats:
    """Return the average over the reference's, by Wald on the log scale, if both are positive."""
    smallest = min(average.value for average in averages + references)
    if smallest > _TINY:
        with np.errstate(over="ignore"):
            return np.exp(_wald_interval(_log_ratio, results, averages, references, level))
    return np.full(3, np.nan)


def _eventless_margins(averages: list[MeanRisk]) -> Floats:
    """Return what to add to the lower and the upper limit, for strata that have had no event yet.

    Their rows' risk is estimated as 0 with no variance, but could be higher. That raises the upper
    limit of a risk, and lowers the lower limit of a mean survival. The other margin is 0.
    """
    return np.sort([0.0, np.mean([average.eventless_margin for average in averages])])


class _Tangent(NamedTuple):
    """The value of a function of an average and the reference's, and its slope in each."""

    value: float
    slope: float
    reference_slope: float


def _identity(average: float, reference: float) -> _Tangent:
    return _Tangent(average, 1.0, 0.0)


def _log(average: float, reference: float) -> _Tangent:
    return _Tangent(np.log(average), 1 / average, 0.0)


def _logit(average: float, reference: float) -> _Tangent:
    return _Tangent(np.log(average / (1 - average)), 1 / (average * (1 - average)), 0.0)


def _difference(average: float, reference: float) -> _Tangent:
    return _Tangent(average - reference, 1.0, -1.0)


def _log_ratio(average: float, reference: float) -> _Tangent:
    return _Tangent(np.log(average / reference), 1 / average, -1 / reference)


def _wald_interval(
    function: Callable[[float, float], _Tangent],
    results: list[FitResult],
    averages: list[MeanRisk],
    references: list[MeanRisk],
    level: float,
) -> Floats:
    """Estimate a function of an average and the reference's in each fit. Pool, and add limits."""
    by_fit = [
        _delta_method(fit_result, average, reference, function(average.value, reference.value))
        for fit_result, average, reference in zip(results, averages, references, strict=True)
    ]
    pooled = pool(by_fit, results)
    half_width = critical_value(level, pooled.degrees) * np.sqrt(pooled.variance)
    return pooled.estimate + half_width * np.array([0.0, -1.0, 1.0])


def _delta_method(
    fit_result: FitResult, average: MeanRisk, reference: MeanRisk, tangent: _Tangent
) -> Estimated:
    """Find the variance and the degrees of freedom of a function of two averages of one fit.

    The variance is ``g @ covariance @ g + s @ s``. Here ``g`` is the function's gradient in the
    rows of the summary, and ``s`` holds the standard deviations that the baselines' independent
    errors add to it. The two averages share both kinds of error, so the chain rule comes first.
    """
    estimates = fit_result.estimates
    value, slope, reference_slope = tangent
    gradient = slope * average.slopes + reference_slope * reference.slopes
    baseline_errors = slope * average.baselines + reference_slope * reference.baselines
    covariance = np.nan_to_num(estimates.covariance)
    variance = gradient @ covariance @ gradient + baseline_errors @ baseline_errors

    # A sandwich's degrees of freedom also need the function's slope if all z moved together.
    common_slope = np.array(slope * average.level + reference_slope * reference.level)
    degrees = estimates.degrees_of(gradient, common_slope)
    return Estimated(np.array(value), np.maximum(variance, 0.0), degrees)


# --- Refusing rows whose risk the data cannot estimate


def _require_estimable(
    fit_result: FitResult, observed: Floats, changed: Floats, has_weight: Mask, setting: str
) -> None:
    """Refuse a setting that makes some row's predictor depend on which columns the fit dropped.

    A column was dropped because it was constant, or because of a linear *relation* with others. A
    row's predictor can be estimated only if the row keeps each such constant and each relation.

    ``observed`` and ``changed`` are the coded rows before and after the column is set, each of the
    shape (n, coefficients). ``setting`` names the column and its value, for the message.
    """
    coding = fit_result.coding
    dropped = fit_result.estimates.dropped
    if not len(dropped):
        return

    relations, origin = _relations_and_origin(fit_result, observed)
    is_aliased = relations[dropped].any(axis=1)
    aliased = dropped[is_aliased]
    constant = dropped[~is_aliased]
    # This has a row for each of X, and a column for each aliased column and then each constant one.
    is_broken = broken_relations(changed, origin, relations, constant) & has_weight[:, None]

    # A row that moves to another stratum breaks any relation whose constant differs between strata.
    strata_columns = [coding.spans[j].start for j in coding.strata]
    changes_stratum = (changed[:, strata_columns] != observed[:, strata_columns]).any(axis=1)
    changes_stratum &= has_weight
    if changes_stratum.any():
        differs = broken_relations(observed, observed[0], relations, constant).any(axis=0)
        is_broken |= np.outer(changes_stratum, differs)

    if is_broken.any():
        names = np.array(coding.names)[[*aliased, *constant]]
        is_refused = is_broken.sum(axis=1) > 0
        raise ValueError(
            f"The data cannot estimate the risk with {setting} at "
            f"{rows_where(is_refused)}: {fit_result.unseen_words}, and dropped "
            f"{listing(names[is_broken.any(axis=0)])} as aliased or constant. The answer would "
            "depend on the order of the levels. Pass only the values that can be estimated, "
            "average over the rows that can have each value, or merge the columns concerned into "
            "one factor."
        )


def _relations_and_origin(fit_result: FitResult, observed: Floats) -> tuple[Floats, Floats]:
    """Return the relations that made a fit drop columns, and the origin from which they hold.

    The relations have the shape (coefficients, aliased columns), and an estimable row ``x`` has
    ``(x - origin) @ relations == 0``. The origin is one row for all, or each row's observed self.
    """
    if fit_result.aliases is None:
        # An older pickle lacks the relations, so they are found again from the observed rows.
        dropped = fit_result.estimates.dropped
        varying = dropped[np.ptp(observed[:, dropped], axis=0) > 0]
        kept = np.setdiff1d(np.arange(observed.shape[1]), [*dropped, *fit_result.coding.hidden])
        return relations_in(observed - observed[0], kept, varying), observed

    # A relation that holds within strata has another constant in each, which the row itself shows.
    origin = observed if fit_result.coding.strata else fit_result.mean
    return fit_result.aliases, origin
