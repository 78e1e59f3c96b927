"""The limits and the tests of adjusted averages, of their differences and of their ratios.

All are by the delta method. See "Adjusted risks" and "Limits for a population" in
``doc/intervals.rst``. ``averages`` and ``references`` hold an ``Average`` for each fit: at one
value of the column, and at the first value. An *interval* is an array of an estimate, its lower
limit and its upper limit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from .._inference.limits import critical_value, p_value
from .._prediction.bands import MeanRisk
from .._result import FitResult
from .._typing import NONE, Floats
from .pooling import Estimated, complete_data_degrees, denominator_degrees, joint_test, pool
from .population import Sampling

#: An average must exceed this for its log, and the slope of its log, to be finite.
_TINY = 1e-300


@dataclass(frozen=True)
class Average:
    """One fit's average over some rows."""

    fit_result: FitResult  # whose covariance gives its limits
    mean: MeanRisk
    sampling: Sampling | None = None  # if those are for a population


class TableRow(NamedTuple):
    """A row of the table of ``adjusted_risk``. The defaults compare the reference with itself."""

    risk: float
    ci_lower: float
    ci_upper: float
    difference: float = 0.0
    difference_lower: float = 0.0
    difference_upper: float = 0.0
    ratio: float = 1.0
    ratio_lower: float = 1.0
    ratio_upper: float = 1.0
    std_error: float = np.nan
    difference_std_error: float = 0.0
    p_value: float = np.nan


def table_row(by_value: Any, position: int, level: float) -> TableRow:
    """Return the row of the value at a position, given the averages indexed as [value, fit].

    Where a stratum has had no event yet, the limits of the average and the difference are not
    Wald's, and so there are no details. Those of the ratio take that stratum's risk as 0.
    """
    averages = by_value[position]
    references = by_value[0]
    row = TableRow(*_average_interval(averages, references, level))
    if not _eventless_margins(averages).any():
        variance = _pooled(_identity, averages, references).variance
        row = row._replace(std_error=float(np.sqrt(variance)))
    if position == 0:
        return row

    difference = _pooled(_difference, averages, references)
    estimate, lower, upper = _difference_interval(difference, averages, references, level)
    row = row._replace(difference=estimate, difference_lower=lower, difference_upper=upper)
    estimate, lower, upper = _ratio_interval(averages, references, level)
    row = row._replace(ratio=estimate, ratio_lower=lower, ratio_upper=upper)

    std_error = float(np.sqrt(difference.variance))
    if _eventless_margins([*averages, *references]).any():
        return row._replace(difference_std_error=np.nan)
    if std_error > 0:
        z = difference.estimate / std_error
        row = row._replace(p_value=float(p_value(z, difference.degrees)))
    return row._replace(difference_std_error=std_error)


def _average_interval(
    averages: Sequence[Average], references: Sequence[Average], level: float
) -> Floats:
    """Return the mean of the fits' averages, and its limits.

    Those are Wald's: on the logit scale for a risk, on the log scale for an expected count, and on
    its own scale for a measurement. An average of 0, or a risk of 1, has no place on the first two,
    and so gets no width from them.
    """
    model = averages[0].fit_result.model
    if model.least_mean < 0:
        return _wald_interval(_pooled(_identity, averages, references), level)
    values = np.array([average.mean.value for average in averages])
    estimate = values.mean()
    with np.errstate(over="ignore"):
        if model.greatest_mean == np.inf and values.all():
            limits = np.exp(_wald_interval(_pooled(_log, averages, references), level))[1:]
        elif ((values > _TINY) & (values < 1)).all():
            limits = expit(_wald_interval(_pooled(_logit, averages, references), level))[1:]
        else:
            limits = np.full(2, estimate)
        limits = np.clip(limits + _eventless_margins(averages), 0.0, model.greatest_mean)
    return np.append(estimate, limits)


def _difference_interval(
    difference: Estimated, averages: Sequence[Average], references: Sequence[Average], level: float
) -> Floats:
    """Return the average less the reference's, with Wald's limits, held to what is possible."""
    interval = _wald_interval(difference, level)
    # The reference is subtracted, so its upper margin moves the lower limit, and conversely.
    limits = interval[1:] + _eventless_margins(averages) - _eventless_margins(references)[::-1]
    greatest = averages[0].fit_result.model.greatest_mean
    interval[1:] = np.clip(limits, -greatest, greatest)
    return interval


def _ratio_interval(
    averages: Sequence[Average], references: Sequence[Average], level: float
) -> Floats:
    """Return the average over the reference's, by Wald on the log scale, if both are positive."""
    if not _are_positive([*averages, *references]):
        return np.full(3, np.nan)
    with np.errstate(over="ignore"):
        return np.exp(_wald_interval(_pooled(_log_ratio, averages, references), level))


def _are_positive(averages: Any) -> bool:
    return all(average.mean.value > _TINY for average in averages)


def _eventless_margins(averages: Any) -> Floats:
    """Return what to add to the lower and the upper limit, for strata that have had no event yet.

    Their rows' risk is estimated as 0 with no variance, but could be higher. That raises the upper
    limit of a risk, and lowers the lower limit of a mean survival. The other margin is 0.
    """
    return np.sort([0.0, np.mean([average.mean.eventless_margin for average in averages])])


def _wald_interval(estimated: Estimated, level: float) -> Floats:
    half_width = critical_value(level, estimated.degrees) * np.sqrt(estimated.variance)
    return estimated.estimate + half_width * np.array([0.0, -1.0, 1.0])


# --- Functions of an average and the reference's, and their errors


class _Tangent(NamedTuple):
    """The value of a function of an average and the reference's, and its slope in each."""

    value: float
    slope: float
    reference_slope: float


_Function = Callable[[float, float], _Tangent]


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


def _pooled(
    function: _Function, averages: Sequence[Average], references: Sequence[Average]
) -> Estimated:
    """Estimate a function of an average and the reference's in each fit, and pool."""
    by_fit = []
    for average, reference in zip(averages, references, strict=True):
        quantity = _delta_method(function, average, reference)
        variance = _covariance(average.fit_result, [quantity])[0, 0]
        by_fit.append(
            Estimated(np.array(quantity.value), np.maximum(variance, 0.0), quantity.degrees)
        )
    return pool(by_fit, [average.fit_result for average in averages])


class _Quantity(NamedTuple):
    """A function of one fit's averages, with what moves it."""

    value: float
    gradient: Floats  # in the rows of the summary
    baseline_errors: Floats  # the standard deviations that the baselines' independent errors add
    degrees: Floats
    #: For a population, each unit's influence on it: the manual's R and F, after their rescaling.
    row_influence: Floats = NONE
    fit_influence: Floats = NONE


def _delta_method(function: _Function, average: Average, reference: Average) -> _Quantity:
    """Linearise a function of two averages of one fit. They share errors, so this comes first."""
    estimates = average.fit_result.estimates
    mean = average.mean
    reference_mean = reference.mean
    value, slope, reference_slope = function(mean.value, reference_mean.value)
    gradient = slope * mean.slopes + reference_slope * reference_mean.slopes
    baseline_errors = slope * mean.baselines + reference_slope * reference_mean.baselines

    # A sandwich's degrees of freedom also need the function's slope if all z moved together.
    common_slope = np.array(slope * mean.level + reference_slope * reference_mean.level)
    degrees = estimates.degrees_of(gradient, common_slope)
    of_fixed_rows = _Quantity(value, gradient, baseline_errors, degrees)
    if average.sampling is None or reference.sampling is None:
        return of_fixed_rows

    own = average.sampling
    other = reference.sampling
    row_influence = slope * own.row_influence + reference_slope * other.row_influence
    fit_influence = slope * own.fit_influence + reference_slope * other.fit_influence

    # The errors of the coefficients spread the rows' risks. With the slopes a and b, they add
    # a**2 * N11 + 2 * a * b * N10 + b**2 * N00 to the sum of R**2. The fit's variance has those
    # errors already, so they are taken out here.
    noise = slope * (slope * own.noise + 2 * reference_slope * own.shared_noise)
    noise += reference_slope * (reference_slope * other.noise)
    row_variance = max(row_influence @ row_influence - max(noise, 0.0), 0.0)

    # F is rescaled to the corrected variance. So the raw fit supplies only its correlation with R.
    fit_variance = max(_covariance(average.fit_result, [of_fixed_rows])[0, 0], 0.0)

    # The same units carry both parts, so the inverses of their degrees are averaged, not added.
    row_share = row_variance / max(row_variance + fit_variance, _TINY)
    row_degrees = max(own.units - 1, 1.0)
    return of_fixed_rows._replace(
        degrees=1 / (row_share / row_degrees + (1 - row_share) / degrees),
        row_influence=_with_sum_of_squares(row_influence, row_variance),
        fit_influence=_with_sum_of_squares(fit_influence, fit_variance),
    )


def _with_sum_of_squares(influence: Floats, wanted: float) -> Floats:
    length = np.linalg.norm(influence)
    return influence * (np.sqrt(wanted) / length) if length > 0 else influence


def _covariance(fit_result: FitResult, quantities: list[_Quantity]) -> Floats:
    """Return the covariance of some quantities of one fit.

    With their gradients ``G``, baseline errors ``S``, and influences ``R`` and ``F``,
    it is ``G C G' + S S' + R R' + R F' + F R'``. The last three are 0 for fixed rows.
    """
    gradients = np.array([quantity.gradient for quantity in quantities])
    baseline_errors = np.array([quantity.baseline_errors for quantity in quantities])
    row_influence = np.array([quantity.row_influence for quantity in quantities])
    fit_influence = np.array([quantity.fit_influence for quantity in quantities])

    of_parameters = gradients @ np.nan_to_num(fit_result.estimates.covariance) @ gradients.T
    of_baselines = baseline_errors @ baseline_errors.T
    cross = row_influence @ fit_influence.T
    return of_parameters + of_baselines + row_influence @ row_influence.T + cross + cross.T


# --- The test that subgroups are alike


def interaction_p_values(averages: Any) -> tuple[float, float]:
    """Test that all subgroups have the same differences, and that they have the same ratios.

    ``averages`` is indexed as [subgroup, value, fit].
    """
    if _eventless_margins(averages.flat).any():
        return np.nan, np.nan
    of_ratios = _interaction_test(_log_ratio, averages) if _are_positive(averages.flat) else np.nan
    return _interaction_test(_difference, averages), of_ratios


def _interaction_test(function: _Function, averages: Any) -> float:
    """Return the p-value of Wald's test. Several fits are pooled by ``joint_test``."""
    n_subgroups, n_values, n_fits = averages.shape
    # Each row is a comparison in a later subgroup, less the same one in the first.
    against_first = np.eye(n_subgroups)[1:] - np.eye(n_subgroups)[0]
    hypotheses = np.kron(against_first, np.eye(n_values - 1))

    values = []
    covariances = []
    degrees_by_fit = []
    for of_fit in np.moveaxis(averages, 2, 0):
        fit_result = of_fit[0, 0].fit_result
        quantities = [
            _delta_method(function, average, by_value[0])
            for by_value in of_fit
            for average in by_value[1:]
        ]
        values.append(hypotheses @ [quantity.value for quantity in quantities])
        covariances.append(hypotheses @ _covariance(fit_result, quantities) @ hypotheses.T)

        least_degrees = min(float(quantity.degrees) for quantity in quantities)
        degrees: Floats = np.full(len(hypotheses), least_degrees)
        if n_fits > 1:
            degrees = complete_data_degrees(fit_result, degrees)
        degrees_by_fit.append(denominator_degrees(fit_result, degrees))

    covariance = np.mean(covariances, axis=0)
    return joint_test(np.array(values), covariance, float(np.mean(degrees_by_fit))).p_value
