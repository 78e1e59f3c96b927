"""The order of many numbers, among which those that only rounding tells apart are equal."""

import numpy as np

from .._typing import Floats, Indices

#: The tolerance of ``timefix`` in R's survival package, for times.
TIME_TOLERANCE = float(np.sqrt(np.finfo(np.float64).eps))
#: Numbers that differ by this share of themselves are distinct, however small they are.
_DISTINCT = 1e-5
#: What pandas.read_sas makes of a 0 in a transport file.
SAS_ZERO = 16.0**-65


def with_true_zeros(values: Floats) -> Floats:
    """Return the values, or a copy if that is needed to put 0 in the place of ``SAS_ZERO``."""
    return np.where(is_zero, 0.0, values) if (is_zero := values == SAS_ZERO).any() else values


def whole_if_rounded(values: Floats) -> Floats:
    """Return whole numbers, if all the values are that but for a float's rounding."""
    whole = np.round(values)
    is_near = np.abs(values - whole) <= np.clip(1e-6 * whole, 1e-6, 0.01)
    return whole + 0.0 if is_near.all() and whole.any() else values


def ranks_among(known: Floats | Indices, values: Floats | Indices) -> Indices:
    """Count the sorted ``known`` numbers up to each value. A long table is searched in order."""
    if len(known) < 20_000:
        return np.searchsorted(known, values, side="right")
    order, ranks = np.argsort(values), np.empty(len(values), dtype=np.intp)
    ranks[order] = np.searchsorted(known, values[order], side="right")
    return ranks


def merged(values: Floats, tolerance: float) -> Floats:
    """Replace each run of nearly equal values by its least.

    Gaps are judged against the values or, for small ones, the median, since a difference of two
    large numbers keeps their rounding errors. Nothing depends on the unit.
    """
    distinct = np.unique(values)
    distinct = distinct[np.isfinite(distinct)]
    if len(distinct) < 2:
        return values
    size, gaps = np.abs(distinct), np.diff(distinct)
    typical, own = np.median(size), np.maximum(size[:-1], size[1:])
    limit = np.minimum(tolerance * np.maximum(own, typical), _DISTINCT * own)
    limit[distinct[:-1] == 0] = 1e-12 * typical
    if not (is_close := gaps <= limit).any():
        return values
    first = np.maximum.accumulate(np.where(np.append(False, is_close), 0, np.arange(len(size))))
    # Rounding scatters a value only so far. A longer run is of distinct values that lie close.
    is_moved = np.append(False, is_close & (distinct[1:] - distinct[first[1:]] <= 2 * limit))
    if not is_moved.any():
        return values
    old, new = distinct[is_moved], distinct[first[is_moved]]
    place = np.minimum(np.searchsorted(old, values), len(old) - 1)
    return np.where(old[place] == values, new[place], values)
