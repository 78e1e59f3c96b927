"""Rank regression of the log censoring time, on one predictor or on a few columns."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from .._typing import Floats

#: The chance of choosing any column when censoring ignores them all.
_FALSE_ALARM = 0.01
_MAX_STEPS = 5


def column_shift(y: Floats, d: Floats, columns: Floats) -> Floats:
    """Return the part of the log censoring time that single centred columns clearly explain."""
    threshold = -ndtri(_FALSE_ALARM / 2 / columns.shape[1])
    shift = np.zeros_like(y)
    for _ in range(_MAX_STEPS):
        weights = gehan_weights(y - shift, d)
        # With this variance a dummy of m ones cannot exceed about sqrt(m).
        spread = np.sqrt(np.einsum("ij,ij,i->j", columns, columns, weights**2))
        evidence = np.abs(weights @ columns) / np.where(spread > 0, spread, np.inf)
        if evidence.max() < threshold:
            break
        x = tamed(columns[:, evidence.argmax()])
        shift += gehan_slope(y - shift, d, x) * x
    return shift


def tamed(x: Floats) -> Floats:
    """Centre and clip ``x``, so that no one row sets a slope."""
    return np.clip(x - x.mean(), -4 * x.std(), 4 * x.std())


def gehan_slope(y: Floats, d: Floats, x: Floats) -> float:
    """Return the slope of the log censoring time on ``x`` that leaves a score of zero."""

    def remaining(slope: float) -> float:
        return float(gehan_weights(y - slope * x, d) @ x)

    score = remaining(0.0)
    slope = -np.sign(score) * 4 * y.std() / x.std()  # the score rises with the slope
    if remaining(slope) * score < 0:
        slope = brentq(remaining, 0.0, slope, xtol=1e-4 * abs(slope))
    return float(slope)


def gehan_weights(y: Floats, d: Floats) -> Floats:
    """Return the weights whose product with any ``x`` is its ``gehan_score``."""
    _, rank, tied = np.unique(y, return_inverse=True, return_counts=True)
    censorings = np.bincount(rank, weights=1 - d)
    later_rows, earlier_censorings = len(y) - tied.cumsum(), censorings.cumsum() - censorings
    return (1 - d) * later_rows[rank] - earlier_censorings[rank]


def gehan_score(y: Floats, d: Floats, x: Floats) -> tuple[float, float]:
    """Compare ``x`` at each censoring with the rows still at risk of one.

    Return the sum of those differences, and its variance if censoring ignores ``x``. An
    event tied with a censoring comes first.
    """
    order = np.lexsort((d == 0, y))
    y, censored, x = y[order], d[order] == 0, x[order]
    _, first, tied = np.unique(y[censored], return_index=True, return_counts=True)
    starts = np.flatnonzero(censored)[first]
    total, squares = (np.cumsum(terms[::-1])[::-1][starts] for terms in (x, x * x))
    at_risk = (len(y) - starts).astype(np.float64)
    score = at_risk @ np.add.reduceat(x[censored], first) - tied @ total
    spread = np.maximum(at_risk * squares - total**2, 0.0)
    return float(score), float(spread @ (tied * (at_risk - tied) / np.maximum(at_risk - 1, 1)))
