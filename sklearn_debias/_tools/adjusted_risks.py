"""Standardised risks, means and restricted mean times, with their differences and ratios.

See "Adjusted risks" in ``doc/intervals.rst``. Each model averages its own rows, and returns the
average with its slopes as a ``MeanRisk``. This file sets the column, and makes the table. Its
limits are from ``average_limits.py``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._data.design import broken_relations, relations_in
from .._data.libraries import check_row_order
from .._data.study import chosen_rows
from .._inference.limits import critical_value
from .._model import require
from .._models.base import read_rows, result_of
from .._models.linear import LinearModel
from .._models.survival import TimeModel
from .._prediction.bands import MeanRisk, RowRisks
from .._result import FitResult
from .._text import listing, progress, rows_where, warn
from .._typing import Floats, Mask
from .average_limits import Average, interaction_p_values, table_row
from .effects import has_interaction
from .forest_plot import record_origins
from .pooling import Copies, copies_of
from .population import Population, read_population
from .settable_column import settable
from .wrappers import final_step, unwrap

_DETAILS = ["std_error", "difference_std_error", "p_value"]
#: The columns that have no unit.
_UNITLESS = ["ratio", "ratio_lower", "ratio_upper", "p_value"]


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
    y: Any = None,
    details: bool = False,
) -> pd.DataFrame:
    """Estimate the mean risk over some rows, had they all had each value of one column.

    This is direct standardisation, or the g-formula. Noise in the coefficients spreads the rows'
    predictors, which would bias a plain average of their risks, so that spread is taken out first.
    Of two classes, it is the risk of the second, as in ``summary``.
    For the Poisson model the risk is the expected count; for a rate, set the exposure to 1, which
    rules out ``y``.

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
    y : array-like of length n_samples, default=None
        The outcome of the fit. With it, the limits are for the population from which the rows were
        sampled, and rest on a sandwich. ``X`` and ``sample_weight`` must then be the fit's too.
        Without it, the limits hold the rows of ``X`` fixed.
    details : bool, default=False
        Whether to add ``std_error``, ``difference_std_error``, and the difference's ``p_value``.

    Returns
    -------
    DataFrame
        A row for each value or, if ``times`` is a sequence, for each time and value. An ordinal or
        multinomial model has one for each class and value. The columns are ``risk``, ``ci_lower``
        and ``ci_upper``; then, against the first value, ``difference`` and ``ratio``, each with
        its ``_lower`` and ``_upper``.

        With ``by``, ``attrs["rows"]`` counts each subgroup's rows and, given ``y``,
        ``attrs["events"]`` its events, whatever their value of ``column``.
        ``attrs["interaction"]`` is the p-value of Wald's test that
        all subgroups have the same differences, and ``attrs["ratio_interaction"]`` the same ratios.
        With several times or classes, these two are dicts. They are NaN if the model has no
        interaction of the two columns.

    Notes
    -----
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
    copies = copies_of(estimator, X, y, sample_weight)
    first = result_of(unwrap(copies.fits[0])[0])
    first.require_estimates()
    require(first.model, "risks")
    occasions = first.model.occasions(first, times)

    averager = _Averager(occasions, partial(_mean_risk, level=level), _row_risks)
    table = _standardised_table(copies, column, values, by, averager, level)
    quantities = _quantity_words(first, occasions)
    table.attrs.update(effect=f"difference in {quantities}", ratio=f"ratio of {quantities}")
    record_origins(table, "difference_upper")
    return table if details else table.drop(columns=_DETAILS)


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
    y: Any = None,
    details: bool = False,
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
    by, level, sample_weight, y, details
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
    copies = copies_of(estimator, X, y, sample_weight)
    first = result_of(unwrap(copies.fits[0])[0])
    first.require_estimates()
    if isinstance(first.model, LinearModel):
        if horizon is not None:
            raise ValueError("horizon is only for survival models. Leave it out.")
        averager = _Averager(first.model.occasions(first, None), _mean_value, _row_risks)
        quantity = "means"
    else:
        require(first.model, "survival curve")
        if not (isinstance(horizon, Real) and 0 < float(horizon) < np.inf):
            raise ValueError(f"horizon must be one positive, finite time; got {horizon!r}.")
        occasions = first.model.occasions(first, float(horizon))  # which must be within follow-up
        averager = _Averager(occasions, partial(_mean_survival, level=level), _row_survival)
        quantity = f"mean times up to {horizon:g}"

    table = _standardised_table(copies, column, values, by, averager, level)
    if horizon is not None:
        # The table holds the mean height of the survival curve, which lies between 0 and 1 as a
        # risk does. The horizon turns that into an area.
        table[table.columns.drop(_UNITLESS)] *= horizon
    table = table.rename(columns={"risk": "mean"})
    table.attrs.update(effect=f"difference in {quantity}", ratio=f"ratio of {quantity}")
    record_origins(table, "difference_upper")
    return table if details else table.drop(columns=_DETAILS)


# --- What is averaged
#
# An *occasion* is a time or a class that has an average of its own. A model with neither has a
# single occasion, whose index has no name.


class _Averager(NamedTuple):
    """The occasions, and two functions of a fit and some coded rows at one of them."""

    occasions: pd.Index
    mean: Callable[[FitResult, Floats, Floats, Any], MeanRisk]  # which takes the rows' shares too
    of_rows: Callable[[FitResult, Floats, Any], RowRisks]


def _mean_risk(
    fit_result: FitResult, rows: Floats, shares: Floats, occasion: Any, *, level: float
) -> MeanRisk:
    return fit_result.model.mean_risk(fit_result, rows, shares, occasion, level)


def _row_risks(fit_result: FitResult, rows: Floats, occasion: Any) -> RowRisks:
    return fit_result.model.row_risks(fit_result, rows, occasion)


def _mean_value(fit_result: FitResult, rows: Floats, shares: Floats, occasion: Any) -> MeanRisk:
    return cast(LinearModel, fit_result.model).mean_value(fit_result, rows, shares)


def _mean_survival(
    fit_result: FitResult, rows: Floats, shares: Floats, horizon: float, *, level: float
) -> MeanRisk:
    return cast(TimeModel, fit_result.model).mean_survival(fit_result, rows, shares, horizon, level)


def _row_survival(fit_result: FitResult, rows: Floats, horizon: float) -> RowRisks:
    return cast(TimeModel, fit_result.model).row_survival(fit_result, rows, horizon)


def _quantity_words(fit_result: FitResult, occasions: pd.Index) -> str:
    """Say what ``adjusted_risk`` averages, as far as the table's index does not."""
    if fit_result.model.greatest_mean == np.inf:
        return "expected counts"
    if occasions.name:
        return "risks"
    if fit_result.classes is not None:
        return f"risks of y = {fit_result.classes[1]}"
    return f"risks by time {occasions[0]:g}"


def _check_follow_up(fit_result: FitResult, rows: Floats, times: Floats) -> None:
    """Warn if the curve of any of these coded rows is unknown at some of the times."""
    if isinstance(fit_result.model, TimeModel):
        fit_result.model.forecast(fit_result, rows, calibrated=False).check_follow_up(times)


# --- Averaging over some rows with one column set


@dataclass
class _Subgroup:
    """One fit's averages over some rows."""

    is_member: Mask
    shares: Floats  # of the members
    n_rows: float
    n_events: float | None
    averages: list[list[Average]] = field(default_factory=list)  # as [value][occasion]
    #: For each occasion, the errors of the first value, as from ``Population.sampling``.
    reference_errors: dict[int, Floats] = field(default_factory=dict)


def _standardised_table(
    copies: Copies, column: Any, values: Any, by: Any, averager: _Averager, level: float
) -> pd.DataFrame:
    """Tabulate the average at each value of a column, pooled over the fits and their tables.

    The index has any subgroup, then any time or class, and then the value. Each value is compared
    with the first, within its subgroup and occasion.
    """
    critical_value(level)  # which refuses a bad level before any work is done
    fits = copies.fits
    frames = copies.frames
    first = result_of(unwrap(fits[0])[0])
    varied = settable(fits[0], frames[0], column)
    if values is None:
        varied.check_reference(varied.values(None)[0])
    values = varied.values(values)
    _check_class_weight(first)

    # 1. Average each fit.
    if copies.y is None:
        _check_fixed_rows(first)
        if copies.sample_weight is None and copies.origin is not None:
            # An imputer has repeated the rows by their counts, which the user has not asked for.
            _warn_of_missing_weights()
            weights = 1 / np.bincount(copies.origin)[copies.origin]
            copies = copies._replace(sample_weight=weights)
    by_fit = [
        _averages(fit, frame, y, sample_weight, column, values, by, averager)
        for fit, frame, y, sample_weight in copies.arguments()
    ]
    if any(subgroups.keys() != by_fit[0].keys() for subgroups in by_fit):
        raise ValueError("Some level of by is missing from an imputation. Merge rare levels.")

    # 2. Pool the fits. ``averages`` is indexed as [subgroup, occasion, value, fit].
    labels = list(by_fit[0])
    occasions = averager.occasions
    averages = np.array([[of_fit[label].averages for label in labels] for of_fit in by_fit])
    averages = averages.transpose(1, 3, 2, 0)
    table_rows = []
    for by_value in averages.reshape(-1, *averages.shape[2:]):
        table_rows += [table_row(by_value, position, level) for position in range(len(values))]

    # 3. Label the table.
    levels = []
    if by is not None:
        by_name = settable(fits[0], frames[0], by, used=False).name
        levels.append(pd.Index(labels, name=by_name))
    if occasions.name:
        levels.append(occasions)
    levels.append(pd.Index(values, name=varied.name, tupleize_cols=False))
    index = pd.MultiIndex.from_product(levels) if len(levels) > 1 else levels[0]
    table = pd.DataFrame(table_rows, index=index)
    table.attrs["level"] = level

    # 4. Describe the subgroups, and test that they are alike.
    if by is not None:
        table.attrs.update(by=by_name, several_arms=varied.has_several_arms)
        table.attrs.update(**_subgroup_sizes(by_fit))
        table.attrs["has_follow_up"] = isinstance(first.model, TimeModel)
        is_tested = has_interaction(fits[0], frames[0], varied, values, by_name, labels)
        table.attrs.update(_interaction_tests(averages, occasions, is_tested=is_tested))
        table.attrs["comparisons"] = len(labels) * (len(values) - 1)  # in each of those tests
    return table


def _averages(
    estimator: Any,
    X: Any,
    y: Any,
    sample_weight: Any,
    column: Any,
    values: list[Any],
    by: Any,
    averager: _Averager,
) -> dict[Any, _Subgroup]:
    """Set the column to each value in turn, and average one fit's risks within each subgroup.

    Without ``by``, all rows form the subgroup None. A subgroup with no weight is left out.
    """
    check_row_order(X=X, sample_weight=sample_weight)
    model = unwrap(estimator)[0]
    fit_result = result_of(model)
    varied = settable(estimator, X, column)
    population = None if y is None else read_population(estimator, X, y, sample_weight)

    _, final_X = final_step(estimator, varied.filled(values[0]))
    observed, sample = read_rows(model, final_X, sample_weight)
    if sample_weight is None and population is None:
        _check_missing_weights(fit_result, len(observed))

    members = {None: np.ones(len(observed), dtype=np.bool_)}
    if by is not None:
        grouping = settable(estimator, X, by, used=False)
        members = grouping.groups()
        if grouping.name == varied.name:
            raise ValueError(f"by must name another column than {varied.name!r}, which is set.")
    subgroups: dict[Any, _Subgroup] = {}
    for label, is_member in members.items():
        omega = sample.omega[is_member]
        if omega.any():
            n_rows = float(sample.repeats[is_member].sum())
            n_events = population.events(is_member) if population else None
            subgroups[label] = _Subgroup(is_member, omega / omega.sum(), n_rows, n_events)

    for value in values:
        progress("Averaging at %s=%s", varied.name, value)
        _, final_X = final_step(estimator, varied.set_to(value))
        changed, _ = read_rows(model, final_X, sample_weight)
        setting = f"{varied.name}={value!r}"
        _require_estimable(fit_result, observed, changed, sample.omega > 0, setting)
        for subgroup in subgroups.values():
            rows = chosen_rows(changed, subgroup.is_member)
            _add_averages(subgroup, fit_result, rows, averager, population)

    for subgroup in subgroups.values():
        subgroup.reference_errors.clear()  # which are as large as X
    if population:
        _check_lone_clusters(population, subgroups)
    return subgroups


def _add_averages(
    subgroup: _Subgroup,
    fit_result: FitResult,
    rows: Floats,
    averager: _Averager,
    population: Population | None,
) -> None:
    """Average a subgroup's coded ``rows`` at the next value of the column, on each occasion."""
    _check_follow_up(fit_result, rows[subgroup.shares > 0], averager.occasions.to_numpy())
    averages = []
    for index, occasion in enumerate(averager.occasions.tolist()):
        mean = averager.mean(fit_result, rows, subgroup.shares, occasion)
        if population is None:
            averages.append(Average(fit_result, mean))
            continue
        risks = averager.of_rows(fit_result, rows, occasion)
        reference_errors = subgroup.reference_errors.get(index)
        sampling, errors = population.sampling(subgroup.is_member, mean, risks, reference_errors)
        subgroup.reference_errors.setdefault(index, errors)
        averages.append(Average(population.fit_result, mean, sampling))
    subgroup.averages.append(averages)


def _subgroup_sizes(by_fit: list[dict[Any, _Subgroup]]) -> dict[str, dict[Any, int]]:
    """Count each subgroup's rows and any events. If ``by`` was imputed, those are means."""
    rows = {}
    events = {}
    for label in by_fit[0]:
        copies = [of_fit[label] for of_fit in by_fit]
        rows[label] = round(np.mean([copy.n_rows for copy in copies]))
        event_counts = [copy.n_events for copy in copies if copy.n_events is not None]
        if event_counts:
            events[label] = round(np.mean(event_counts))
    return {"rows": rows, "events": events} if events else {"rows": rows}


def _interaction_tests(averages: Any, occasions: pd.Index, *, is_tested: bool) -> dict[str, Any]:
    """Return the p-values of equal differences and of equal ratios, for each of any occasions.

    Without an interaction in the model they are NaN. The differences then vary only with the
    subgroups' risks, and a test would pass that off as evidence.
    """
    of_differences = {}
    of_ratios = {}
    for index, occasion in enumerate(occasions.tolist()):
        p_values = interaction_p_values(averages[:, index]) if is_tested else (np.nan, np.nan)
        of_differences[occasion], of_ratios[occasion] = p_values
    if occasions.name:
        return {"interaction": of_differences, "ratio_interaction": of_ratios}
    return {"interaction": of_differences[occasion], "ratio_interaction": of_ratios[occasion]}


def _check_fixed_rows(fit_result: FitResult) -> None:
    """Warn that the limits leave out the sampling of the rows, where that may be most of it."""
    reading = fit_result.reading
    # An older pickle does not say whether its weights differed.
    has_sampling_weights = reading.weight_type == "sampling" and fit_result.is_weighted is not False
    if reading.coding.cluster is not None or has_sampling_weights:
        warn(
            "The fit has clusters or sampling weights, but no y was given. So the limits hold the "
            "rows of X fixed, and may be far too narrow for the population that they were sampled "
            "from. For that, pass the fit's own X and y, with any sample_weight."
        )


def _check_lone_clusters(population: Population, subgroups: dict[Any, _Subgroup]) -> None:
    lone = [label for label, group in subgroups.items() if population.is_one_unit(group.is_member)]
    if lone:
        warn(
            f"The subgroup {listing(lone)} has a single row or cluster, which cannot show how "
            "another would differ. So its limits hold its rows fixed. Merge it with another."
        )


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
            f"The data cannot estimate the average with {setting} at "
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
