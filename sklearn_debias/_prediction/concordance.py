"""Harrell's concordance index, in O(n log n) operations."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._data.factors import merged
from .._data.times import SurvivalData
from .._typing import Floats, Indices, Mask

#: Risks that differ by this share of their size are tied. A matrix product rounds equal rows
#: differently, by their places in the matrix.
_RISK_TOLERANCE = 1e-11


def concordance(
    data: SurvivalData, risk: Floats, omega: Floats, strata: Indices | None = None
) -> float:
    """Return the share of comparable pairs in which the earlier event has more risk.

    An event is comparable with each row of its stratum that had entered by then, and is known
    to have outlived it. A row censored at the same time has. A tie in risk counts as half.
    Each row has the weight ``omega``. Times and risks that differ by rounding alone are tied.
    """
    comparable, concordant = pair_sums(data, risk, omega, strata) @ omega
    if not comparable:
        raise ValueError(
            "Concordance is undefined, because no event in y comes before another row's "
            "time. In cross-validation, stratify the folds by event."
        )
    return float(concordant / comparable)


def pair_sums(
    data: SurvivalData, risk: Floats, omega: Floats, strata: Indices | None, *, both: bool = False
) -> Floats:
    """Return the weight of each row's comparable partners, and of its concordant ones, (2, n).

    A pair counts for its earlier row or, with ``both``, for its later one too.

    Each row gets a whole number, its *key*, which sorts by stratum and then by time. From its
    stratum's first key, an event at the j-th distinct event time has ``2 * j + 1``, for j from 0.
    The even keys lie between those times. So an event's partners are one range of keys.
    """
    data = data.tied()
    if data.competing is not None:  # such a row outlives every event, as in Wolbers et al. (2009)
        time = np.where(data.competing, data.time.max(), data.time)
        data = replace(data, time=time, lower=time)
    risk_rank = np.unique(merged(risk, _RISK_TOLERANCE), return_inverse=True)[1]

    events = np.flatnonzero(data.event)
    event_times = np.unique(data.time[events])
    keys_per_stratum = 2 * len(event_times) + 2
    first_key = np.zeros_like(risk_rank) if strata is None else strata * keys_per_stratum
    event_keys = first_key[events] + 2 * np.searchsorted(event_times, data.time[events]) + 1

    def pairs_with_later(time: Floats, outlives_ties: Mask | bool) -> Floats:
        """Pair each event with the rows of later ``time``, and those that outlive a tie with it."""
        n_before = np.searchsorted(event_times, time, side="left")
        n_up_to = np.searchsorted(event_times, time, side="right")
        keys = first_key + np.where(outlives_ties, 2 * n_up_to, n_before + n_up_to)

        sums = np.zeros((2, len(risk_rank)))
        sums[:, events] = _partner_sums(
            keys,
            risk_rank,
            omega,
            start=event_keys + 1,
            stop=first_key[events] + keys_per_stratum,
            rank=risk_rank[events],
        )
        if both and len(events):
            # For the later row, a concordant partner has more risk, so the ranks are reversed.
            reversed_rank = risk_rank.max() - risk_rank
            sums += _partner_sums(
                event_keys,
                reversed_rank[events],
                omega[events],
                start=first_key,
                stop=keys,
                rank=reversed_rank,
            )
        return sums

    # A row that is censored, or whose event lies in an interval, is known to pass ``lower``.
    passes_lower = ~data.event | (data.lower < data.time)
    sums = pairs_with_later(data.lower, passes_lower)
    if data.entry is not None:  # a row that entered at an event's time, or later, is no partner
        sums -= pairs_with_later(data.entry, True)
    return sums


def _partner_sums(
    keys: Indices, ranks: Indices, omega: Floats, *, start: Indices, stop: Indices, rank: Indices
) -> Floats:
    """Sum ``omega`` over the partners of each of m rows, and over the concordant ones, (2, m).

    ``keys``, ``ranks`` and ``omega`` describe the possible partners. Those of row i have
    ``start[i] <= key < stop[i]``. They are concordant if their rank is under ``rank[i]``, and
    count as half if it is equal.
    """
    order = np.argsort(keys)
    first, last = np.searchsorted(keys[order], [start, stop])
    sorted_omega = omega[order]
    weight_before = _sums_before(sorted_omega)
    comparable = weight_before[last] - weight_before[first]
    below, tied = _weigh_in_ranges(ranks[order], sorted_omega, first, last, rank)
    return np.array([comparable, below + tied / 2])


def _sums_before(values: Floats | Mask) -> Any:
    """Return the sum of ``values[:i]``, for each i from 0 to their length."""
    return np.concatenate([[0], np.cumsum(values)])


def _weigh_in_ranges(
    values: Indices, omega: Floats, first: Indices, last: Indices, limit: Indices
) -> tuple[Floats, Floats]:
    """Sum ``omega`` over the entries of ``values[first[i]:last[i]]`` below ``limit[i]``, and at it.

    This is a wavelet matrix. It takes the bits in turn, from the highest, and narrows each range to
    the entries that agree with its limit so far. A stable partition by the bit keeps those entries
    together. Each bit costs O(n) for all the ranges at once.
    """
    below = np.zeros(len(first))
    n_bits = int(limit.max(initial=values.max())).bit_length()
    for bit in reversed(range(n_bits)):
        value_has_0 = ((values >> bit) & 1) == 0
        limit_has_1 = ((limit >> bit) & 1) == 1

        # Where the limit has a 1, the entries that have a 0 are below it.
        weight_before = _sums_before(omega * value_has_0)
        below += (weight_before[last] - weight_before[first]) * limit_has_1

        # Move the entries that have a 0 to the front. Each range follows those with its own bit.
        zeros_before = _sums_before(value_has_0)
        n_zeros = zeros_before[-1]
        first = np.where(limit_has_1, n_zeros + first - zeros_before[first], zeros_before[first])
        last = np.where(limit_has_1, n_zeros + last - zeros_before[last], zeros_before[last])
        values = np.concatenate([values[value_has_0], values[~value_has_0]])
        omega = np.concatenate([omega[value_has_0], omega[~value_has_0]])

    # What is left of each range agrees with its limit in every bit.
    weight_before = _sums_before(omega)
    return below, weight_before[last] - weight_before[first]
