"""What the numbers of a summary table say of it, once pandas or a file has lost its ``attrs``."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from ..._families import bisect
from ..._text import listing
from ..._typing import Floats, Mask

_COLUMNS = ["estimate", "std_error", "z", "p_value", "ci_lower", "ci_upper"]


def _cells(table: pd.DataFrame) -> Floats:
    """Return the columns, with NaN for any that the table lacks."""
    return table.reindex(columns=_COLUMNS).to_numpy(dtype=np.float64).T


@np.errstate(all="ignore")
def holds_ratios(table: pd.DataFrame) -> bool:
    """Tell whether a table is exponentiated, from the scale that explains its tests and limits."""
    estimate, error, z, _, lower, upper = _cells(table)
    log = np.log(estimate)
    can_be_log = np.sign(estimate) * z > -0.05
    can_be_ratio = (lower >= 0) & (np.sign(log) * z > -0.05)
    # Where the signs allow both, a Wald row shows its scale by its symmetry.
    is_log = (lower < 0) | (can_be_log & ~can_be_ratio) | _is_midway(lower, estimate, upper)
    is_ratio = (can_be_ratio & ~can_be_log) | _is_midway(np.log(lower), log, np.log(upper))
    is_ratio &= can_be_ratio
    is_shape = np.array(["(rho)" in str(name) for name in table.index], dtype=np.bool_)
    is_log, is_ratio = is_log & ~is_ratio & ~is_shape, is_ratio & ~is_log & ~is_shape
    if is_log.any() and is_ratio.any():
        raise ValueError(
            f"The table mixes ratios, such as {listing(table.index[is_ratio], 2)}, with "
            f"coefficients, such as {listing(table.index[is_log], 2)}. Give every summary in it "
            "the same exponentiate."
        )
    if is_log.any() or is_ratio.any():
        return bool(is_ratio.any())
    if "exponentiated" in table.attrs or "ratio" in table.attrs:
        return bool(table.attrs.get("exponentiated"))
    as_log, as_ratio = (np.abs(np.log(x / error / z)) for x in (estimate, log * estimate))
    return bool(np.nansum(as_ratio) < np.nansum(as_log))


def _is_midway(lower: Floats, middle: Floats, upper: Floats) -> Mask:
    return np.abs(lower + upper - 2 * middle) < 1e-7 * (upper - lower)


@np.errstate(all="ignore")
def confidence_level(table: pd.DataFrame, is_ratio: bool, stated: float) -> float | None:
    """Return the level of a table's intervals: ``stated``, unless the table shows otherwise.

    None means that the table contradicts it, but has several levels or does not show its own.
    """
    if "level" in table.attrs:
        return float(table.attrs["level"])
    estimate, error, z, p_value, lower, upper = _cells(table)
    if is_ratio:
        error, estimate, lower, upper = error / estimate, *np.log([estimate, lower, upper])
    # A row's p-value gives away its degrees of freedom.
    degrees = np.exp(
        bisect(lambda x: p_value - 2 * stdtr(np.exp(x), -abs(z)), 0 * z - 1, 0 * z + 20)
    )
    reach = (upper - lower) / (2 * error)
    levels = 2 * np.where(abs(z) < 8, stdtr(degrees, reach), ndtr(reach)) - 1
    is_wald = _is_midway(lower, estimate, upper) & np.isfinite(levels) & (abs(z) < 8)
    if is_wald.any():
        return round(float(levels[is_wald].mean()), 3) if np.ptp(levels[is_wald]) < 2e-3 else None
    # Profile limits show it only roughly.
    known = levels[np.isfinite(levels)]
    return stated if not len(known) or 0.6 < (1 - np.median(known)) / (1 - stated) < 1.4 else None
