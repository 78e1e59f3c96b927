"""Tests and intervals, as a table."""

from typing import Any

import numpy as np
import pandas as pd

from .._typing import Floats
from .estimates import Estimates
from .limits import WaldLimits, critical_value, p_value
from .profile import null_root, value_at

_COLUMNS = pd.Index(
    ["estimate", "std_error", "z", "p_value", "ci_lower", "ci_upper", "raw_estimate"]
)


def summary_table(estimates: Estimates, labels: list[str] | pd.Index, level: float) -> pd.DataFrame:
    """Build the table, given the ``labels`` of its rows."""
    degrees = estimates.row_degrees
    error = np.sqrt(estimates.variance)
    critical = critical_value(level, degrees)
    estimate, raw = np.where(
        np.isnan(error), np.nan, [estimates.rows(estimates.values), estimates.rows(estimates.raw)]
    )
    z, lower, upper = estimates.limits(estimate, estimates.variance, critical)
    if len(estimates.profiles):
        rows = estimates.profiled
        z[rows] = null_root(estimates.profiles)
        lower[rows], upper[rows] = (
            value_at(estimates.profiles, c[rows]) for c in (-critical, critical)
        )
    if len(estimates.values.shape):  # which is positive, and is tested against 1 on the log scale
        relative = error[at := estimates.shape_rows] / estimate[at]
        z[at] = np.log(estimate[at]) / relative
        with np.errstate(over="ignore"):
            lower[at], upper[at] = estimate[at] * np.exp(critical[at] * relative * [[-1], [1]])
    cells = np.array([estimate, error, z, p_value(z, degrees), lower, upper, raw])
    if isinstance(labels, list):
        labels = pd.Index(np.array(labels, dtype=object), dtype=_COLUMNS.dtype)
    return pd.DataFrame(cells.T, labels, _COLUMNS.view(), copy=False)


def limit_details(estimates: Estimates) -> dict[str, Any]:
    """Return each row's degrees of freedom, and the name of the rule that gave its limits."""
    is_kept, degrees = ~np.isnan(estimates.variance), estimates.row_degrees
    kinds = np.where(np.isinf(degrees), estimates.limits.name, "t").astype(object)
    kinds[estimates.profiled] = "profile"
    df = np.where(is_kept, degrees, np.nan)
    return {"df": df, "limits": np.where(is_kept, kinds, np.nan)}


def wald_table(
    estimate: Floats, variance: Floats, raw: Floats, level: float, degrees: Floats
) -> pd.DataFrame:
    """Build a table like a summary, for any estimates."""
    z, lower, upper = WaldLimits()(estimate, variance, critical_value(level, degrees))
    cells = [estimate, np.sqrt(variance), z, p_value(z, degrees), lower, upper, raw]
    return pd.DataFrame(np.transpose(cells), columns=_COLUMNS.copy())


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a summary into ratios, unless it is already. Errors follow by the delta method."""
    if table.attrs.get("exponentiated"):
        return table
    ratios, rows = table.copy(), np.array([name != "(rho)" for name in table.index])
    columns = ["estimate", "ci_lower", "ci_upper", "raw_estimate"]
    with np.errstate(over="ignore"):
        ratios.loc[rows, columns] = np.exp(table.loc[rows, columns].to_numpy())
    if "std_error" in ratios:
        ratios["std_error"] *= np.where(rows, ratios["estimate"], 1.0)
    ratios.attrs["exponentiated"] = True
    return ratios
