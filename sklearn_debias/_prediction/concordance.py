"""Harrell's concordance index."""

from typing import Any

import numpy as np

from .._typing import Floats, Indices, Mask


def concordance(time: Floats, event: Mask, risk: Floats, counts: Floats) -> float:
    """Return the share of comparable pairs in which the earlier event has more risk.

    A row is comparable with each event before its time and, if censored, with each
    event at its time. A tie in risk counts as half. Each row stands for ``counts`` rows.
    """
    order = np.lexsort((~event, time))
    time, event, counts = time[order], event[order], counts[order]
    rank = np.unique(risk[order], return_inverse=True)[1]
    # In this order, the rows that outlive an event are all those from some position on.
    last_of_run = np.append((np.diff(time) != 0) | (event[1:] != event[:-1]), True)
    run_ends = np.flatnonzero(last_of_run) + 1
    first = run_ends[np.cumsum(last_of_run) - last_of_run][event]
    pairs = counts[event] @ (counts.sum() - _running(counts)[first])
    if not pairs:
        raise ValueError(
            "Concordance is undefined, because no event in y comes before another row's "
            "time. In cross-validation, stratify the folds by event."
        )
    lower, tied = _count_in_tails(rank, counts, first, rank[event])
    return float(counts[event] @ (lower + tied / 2) / pairs)


def _running(values: Floats | Mask) -> Any:
    return np.concatenate([[0], np.cumsum(values)])


def _count_in_tails(
    values: Indices, counts: Floats, first: Indices, limit: Indices
) -> tuple[Floats, Floats]:
    """Count, for each ``i``, the entries of ``values[first[i]:]`` below and at ``limit[i]``.

    This is a wavelet matrix: one stable partition for each bit, so O(n log n) in all.
    """
    last = np.full_like(first, len(values))
    lower = np.zeros(len(first))
    for bit in reversed(range(int(values.max()).bit_length())):
        is_zero = (values >> bit) & 1 == 0
        zeros, mass = _running(is_zero), _running(counts * is_zero)
        is_one = (limit >> bit) & 1 == 1
        lower += (mass[last] - mass[first]) * is_one
        first = np.where(is_one, zeros[-1] + first - zeros[first], zeros[first])
        last = np.where(is_one, zeros[-1] + last - zeros[last], zeros[last])
        values, counts = (np.concatenate([x[is_zero], x[~is_zero]]) for x in (values, counts))
    mass = _running(counts)
    return lower, mass[last] - mass[first]
