"""Average over some rows with one column set, and compare the averages."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from ..._estimators.base import read_rows, result_of
from ..._inference.limits import critical_value
from ..._input.frames.libraries import check_row_order
from ..._models.result import FitResult
from ..._prediction.standardised import MeanRisk
from ..._text import progress, warn
from ..._typing import Floats
from ..unwrap import final_step, unwrap
from .estimable import require_estimable
from .rubin import Estimated, pooled
from .settable_column import settable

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


def _check_class_weight(fit_result: FitResult) -> None:
    if getattr(fit_result.model, "class_weight", None) is not None:
        warn(
            "The model was fitted with class_weight, which shifts its probabilities. They were "
            "averaged as they are, but they are no risks. For those, refit without class_weight."
        )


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
