"""Harrell's concordance index."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._data.factors import merged
from .._data.times import SurvivalData
from .._typing import Floats, Indices, Mask

#: A product rounds equal rows differently, by their places in the matrix.
_RISK_TOLERANCE = 1e-11


def concordance(
    data: SurvivalData, risk: Floats, omega: Floats, strata: Indices | None = None
) -> float:
    """Return the share of comparable pairs in which the earlier event has more risk.

    An event is comparable with each row of its stratum that had entered by then, and is known
    to have outlived it. A row censored at the same time has. A tie in risk counts as half.
    Each row has the weight ``omega``. Times and risks that differ by rounding alone are tied.
    """
    pairs, right = pair_sums(data, risk, omega, strata) @ omega
    if not pairs:
        raise ValueError(
            "Concordance is undefined, because no event in y comes before another row's "
            "time. In cross-validation, stratify the folds by event."
        )
    return float(right / pairs)


def pair_sums(
    data: SurvivalData, risk: Floats, omega: Floats, strata: Indices | None, *, both: bool = False
) -> Floats:
    """Weigh each row's comparable partners, and those that are ranked rightly, shape (2, n).

    A pair counts for its earlier row or, with ``both``, for its later one too.
    """
    data, risk = data.tied(), merged(risk, _RISK_TOLERANCE)
    if data.competing is not None:  # such a row outlives every event, as in Wolbers et al. (2009)
        time = np.where(data.competing, data.time.max(), data.time)
        data = replace(data, time=time, lower=time)
    rank, events = np.unique(risk, return_inverse=True)[1], np.flatnonzero(data.event)
    times = np.unique(data.time[events])
    width = 2 * len(times) + 2
    start = np.zeros_like(rank) if strata is None else strata * width
    own = start[events] + 2 * np.searchsorted(times, data.time[events]) + 1

    def outliving(time: Floats, is_open: Mask | bool) -> Floats:
        """Pair each event with the rows that have a later ``time``, or the same one if open."""
        before, through = (np.searchsorted(times, time, side) for side in ("left", "right"))
        keys, sums = (
            start + np.where(is_open, 2 * through, before + through),
            np.zeros((2, len(rank))),
        )
        sums[:, events] = _below(keys, rank, omega, own + 1, start[events] + width, rank[events])
        if both and len(events):
            flipped = rank.max() - rank
            sums += _below(own, flipped[events], omega[events], start, keys, flipped)
        return sums

    sums = outliving(data.lower, ~data.event | (data.lower < data.time))
    return sums if data.entry is None else sums - outliving(data.entry, True)


def _below(
    keys: Indices, ranks: Indices, omega: Floats, low: Indices, high: Indices, limit: Indices
) -> Floats:
    """Weigh the rows with ``low[i] <= key < high[i]``, and those of them below ``limit[i]``."""
    order = np.argsort(keys)
    first, last = np.searchsorted(keys[order], [low, high])
    mass = _running(omega[order])
    below, tied = _count_in_ranges(ranks[order], omega[order], first, last, limit)
    return np.array([mass[last] - mass[first], below + tied / 2])


def _running(values: Floats | Mask) -> Any:
    return np.concatenate([[0], np.cumsum(values)])


def _count_in_ranges(
    values: Indices, omega: Floats, first: Indices, last: Indices, limit: Indices
) -> tuple[Floats, Floats]:
    """Count the entries of ``values[first[i]:last[i]]`` below and at ``limit[i]``.

    This is a wavelet matrix: one stable partition for each bit, so O(n log n) in all.
    """
    lower = np.zeros(len(first))
    for bit in reversed(range(int(limit.max(initial=values.max())).bit_length())):
        is_zero = (values >> bit) & 1 == 0
        zeros, mass = _running(is_zero), _running(omega * is_zero)
        is_one = (limit >> bit) & 1 == 1
        lower += (mass[last] - mass[first]) * is_one
        first = np.where(is_one, zeros[-1] + first - zeros[first], zeros[first])
        last = np.where(is_one, zeros[-1] + last - zeros[last], zeros[last])
        values, omega = (np.concatenate([x[is_zero], x[~is_zero]]) for x in (values, omega))
    mass = _running(omega)
    return lower, mass[last] - mass[first]
