"""Tests and intervals, as a table."""

from collections.abc import Callable
from itertools import compress
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from .._typing import Floats
from .estimates import Estimates
from .profile import null_root, value_at

Limits = tuple[Floats, Floats, Floats]  # z, and the lower and upper limits

_COLUMNS = pd.Index(
    ["estimate", "std_error", "z", "p_value", "ci_lower", "ci_upper", "raw_estimate"]
)


def critical_value(level: float, degrees: Floats | None = None) -> Floats:
    """Return the quantile for a two-sided interval: the normal's, or Student's."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}.")
    return ndtri(0.5 + level / 2) if degrees is None else stdtrit(degrees, 0.5 + level / 2)


def p_value(z: Floats, degrees: Floats | None) -> Floats:
    return 2 * (ndtr(-np.abs(z)) if degrees is None else stdtr(degrees, -np.abs(z)))


def wald_limits(estimate: Floats, variance: Floats, critical: Floats) -> Limits:
    error = np.sqrt(variance)
    return estimate / error, estimate - critical * error, estimate + critical * error


def summary_table(
    found: Estimates, labels: list[str], level: float, limits: Callable[..., Limits]
) -> pd.DataFrame:
    """Build the table. A row without a profile has its test from ``limits``."""
    degrees, error = found.degrees.own if found.degrees else None, np.sqrt(found.variance)
    critical = np.full(len(error), critical_value(level, degrees))
    estimate, raw = np.where(
        np.isnan(error), np.nan, [found.values[found.shown], found.raw[found.shown]]
    )
    z, lower, upper = limits(estimate, found.variance, critical)
    if len(found.focus):
        rows = found.profiled
        z[rows] = null_root(found.profiles)
        lower[rows], upper[rows] = (
            value_at(found.profiles, c[rows]) for c in (-critical, critical)
        )
    if found.shown[-1]:
        relative = error[-1] / estimate[-1]
        z[-1] = np.log(estimate[-1]) / relative
        with np.errstate(over="ignore"):
            lower[-1], upper[-1] = estimate[-1] * np.exp(
                critical[-1] * relative * np.array([-1, 1])
            )
    cells = np.array([estimate, error, z, p_value(z, degrees), lower, upper, raw])
    names = list(compress(["(intercept)", *labels, "(rho)"], found.shown))
    index = pd.Index(np.array(names, dtype=object), dtype=_COLUMNS.dtype)
    return pd.DataFrame(cells.T, index, _COLUMNS.view(), copy=False)


def wald_table(
    estimate: Floats, variance: Floats, raw: Floats, level: float, degrees: Floats | None
) -> pd.DataFrame:
    """Build a table like a summary, for any estimates."""
    z, lower, upper = wald_limits(estimate, variance, critical_value(level, degrees))
    cells = [estimate, np.sqrt(variance), z, p_value(z, degrees), lower, upper, raw]
    return pd.DataFrame(np.transpose(cells), columns=_COLUMNS.copy())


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
