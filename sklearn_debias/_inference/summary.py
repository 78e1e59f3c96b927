"""Tests and intervals, as a table."""

from itertools import compress
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._typing import Floats
from .estimates import Estimates
from .profile import null_root, value_at

_COLUMNS = pd.Index(
    ["estimate", "std_error", "z", "p_value", "ci_lower", "ci_upper", "raw_estimate"]
)


def critical_value(level: float) -> float:
    """Return the normal quantile for a two-sided interval."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}.")
    return float(ndtri(0.5 + level / 2))


def summary_table(found: Estimates, labels: list[str], level: float) -> pd.DataFrame:
    """Build the table, given a label for each coefficient.

    Part of a coefficient's error is proportional to the coefficient, so its variance
    depends on its true value ``b``: it is ``null_variance`` at 0, ``variance`` at the
    estimate, and taken as linear between and beyond. The interval is the set of ``b``
    that a z test with that variance accepts, and ``z`` is that test at 0. A focus column
    takes both from its profile likelihood instead.
    """
    variance, null_variance = found.variance, found.null_variance
    estimate, raw = np.where(
        np.isnan(variance), np.nan, [found.values[found.shown], found.raw[found.shown]]
    )
    critical, error = critical_value(level), np.sqrt(variance)
    size = np.abs(estimate)
    z = estimate / np.sqrt(null_variance)
    # The gap vanishes with the estimate; at a tiny one only its rounding error is left.
    gap = np.where(np.abs(z) > 1e-4, variance - null_variance, 0.0)
    shift = critical**2 * gap / (2 * np.where(size > 0, size, 1.0))
    reach = np.sqrt(shift**2 + critical**2 * variance)
    far = size + shift + reach
    near = np.where(
        np.abs(z) > critical, size + shift - reach, size - critical * np.sqrt(null_variance)
    )
    lower, upper = np.where(estimate < 0, [-far, -near], [near, far])
    if len(found.focus):
        rows = found.profiled
        z[rows] = null_root(found.profiles)
        lower[rows], upper[rows] = (value_at(found.profiles, c) for c in (-critical, critical))
    if found.shown[-1]:
        relative = error[-1] / estimate[-1]
        z[-1] = np.log(estimate[-1]) / relative
        with np.errstate(over="ignore"):
            lower[-1], upper[-1] = estimate[-1] * np.exp(critical * relative * np.array([-1, 1]))
    cells = np.array([estimate, error, z, 2 * ndtr(-np.abs(z)), lower, upper, raw])
    names = list(compress(["(intercept)", *labels, "(rho)"], found.shown))
    index = pd.Index(np.array(names, dtype=object), dtype=_COLUMNS.dtype)
    return pd.DataFrame(cells.T, index, _COLUMNS.view(), copy=False)


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a summary into ratios, unless it is already. Errors follow by the delta method."""
    if table.attrs.get("exponentiated"):
        return table
    ratios, rows = table.copy(), table.index != "(rho)"
    columns = ["estimate", "ci_lower", "ci_upper", "raw_estimate"]
    with np.errstate(over="ignore"):
        ratios.loc[rows, columns] = np.exp(table.loc[rows, columns].to_numpy())
    if "std_error" in ratios:
        ratios["std_error"] *= np.where(rows, ratios["estimate"], 1.0)
    ratios.attrs["exponentiated"] = True
    return ratios


def variance_at(value: Floats, estimate: Floats, variance: Floats, null_variance: Floats) -> Floats:
    """Return the variance that ``summary_table`` assumes if the truth is ``value``."""
    share = np.maximum(value / np.where(estimate == 0, np.inf, estimate), 0.0)
    at_value = null_variance + share * (variance - null_variance)
    return np.maximum(at_value, np.minimum(variance, null_variance))
