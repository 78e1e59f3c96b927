"""Code times for a likelihood: their logs, and the pieces of one person's follow-up."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.utils.validation import check_consistent_length

from .._linalg import row_blocks
from .._text import rows_where
from .._typing import Floats, Indices, Mask
from .study import Outcome
from .times import SurvivalData, check_event_as_weight, require_events
from .weights import Sample

# --- Log times, and whether they can give a model a shape


#: An interval narrower than this, in log time, is an exact time with a rounding error.
_NARROW = 1e-6
#: A time that is this much shorter than most, on the log scale, may be a rounding error.
_VAST = 20.0
_AT_ZERO = (
    "Give the interval in which it fell with interval_target, use DebiasedCoxPH, or drop the row."
)


def timed_outcome(data: SurvivalData, sample: Sample) -> tuple[Outcome, Mask]:
    """Code times for a parametric model, and mark the rows that tell it anything."""
    if data.entry is not None:
        raise ValueError(
            "y has entry times, which only DebiasedCoxPH takes. Use that model, or leave entry "
            "out if every row was followed from time 0."
        )
    if (instant := data.event & (data.time == 0) & (sample.omega > 0)).any():
        raise ValueError(
            f"y has an event at time 0 at {rows_where(instant)}, which a parametric model cannot "
            f"produce. {_AT_ZERO}"
        )
    is_used = (data.time > 0) & (sample.omega > 0)
    time, event, sample = data.time[is_used], data.event[is_used], sample.rows(is_used)
    y, width = np.log(time), None
    if data.has_intervals:
        with np.errstate(divide="ignore"):
            width = y - np.log(data.lower[is_used])
        width = np.where(width > _NARROW, width, 0.0) if width.max(initial=0) > _NARROW else None
    centre = float(np.average(y, weights=sample.omega * event)) if event.any() else 0.0
    return Outcome(
        d=1.0 * event, sample=sample, time=time, y=y - centre, centre=centre, width=width
    ), is_used


def refuse_rounded_zeros(outcome: Outcome, is_used: Mask) -> None:
    """Refuse exact events so far below all other times that they are a 0 with a rounding error."""
    y = np.asarray(outcome.y)
    if np.ptp(y) < _VAST or (y.min() > (quartiles := np.quantile(y, [0.25, 0.75]))[1] - _VAST):
        return
    early = np.unique(y[y <= quartiles[1]])
    # Under any of our laws, a gap of 15 interquartile ranges has a chance of under 1e-10.
    body = np.ptp(np.quantile(y[y > quartiles[1] - _VAST], [0.25, 0.75]))
    gaps = np.flatnonzero(np.diff(early) > max(15 * body, _VAST / 2))
    if len(gaps) and (is_zero := (y <= early[gaps[-1]]) & (outcome.exact == 1)).any():
        rows = np.zeros(len(is_used), dtype=np.bool_)
        rows[is_used] = is_zero
        raise ValueError(
            f"y has events at times like {np.exp(y[is_zero].max() + outcome.centre):.2g}, at "
            f"{rows_where(rows)}, which look like 0 with a rounding error. Their logs would decide "
            f"the shape. {_AT_ZERO}"
        )


def require_shape(outcome: Outcome) -> None:
    """Refuse times for which no penalty gives a finite shape."""
    y, event = outcome.y, outcome.d == 1
    assert y is not None
    require_events(event)
    if (y - (0.0 if outcome.width is None else outcome.width)).max() - y[event].min() > 1e-12:
        return
    first = np.exp(y[event].min() + outcome.centre)
    cause = f"every event is at time {first:g} and no row is followed for longer"
    if outcome.width is not None:
        cause = f"every event could have been at time {first:g}"
    elif np.ptp(y) <= 1e-12:
        cause = "all times are equal"
    raise ValueError(
        f"The shape has no finite estimate, because {cause}. A fit needs an event that is known "
        "to be earlier than some other row's time."
    )


# --- Start-stop rows: which of them are pieces of one person's follow-up


#: So many of the rows that enter late are traced, in the search for pieces.
_PROBES = 500


def find_persons(
    X: Floats, data: SurvivalData, cluster: Indices, hidden: list[int]
) -> Indices | None:
    """Join the rows of a cluster that follow each other in time, and are alike.

    A person's pieces share most of the noise in their predictors. Rows are alike if they share
    over half of it: if their columns differ by under half of what unrelated rows' do.
    """
    assert data.entry is not None
    spread = np.array([column.std() * (np.ptp(column) > 0) for column in X.T])
    spread[hidden] = 0.0
    scale = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)
    first, second = _pairs(np.lexsort([data.entry, cluster]), data, cluster)
    rows = np.bincount(cluster)
    if (is_shared := np.bincount(cluster[first], minlength=len(rows)) < rows - 1).any():
        # Several people are at risk at once, so their pieces are told apart by their columns.
        order = np.lexsort([data.entry, _signature(X, scale) * is_shared[cluster], cluster])
        first, second = _pairs(order, data, cluster)
    is_alike = np.zeros(len(first), dtype=np.bool_)
    for at in row_blocks(X[: len(first)]):
        is_alike[at] = (X[first[at]] - X[second[at]]) ** 2 @ scale**2 <= np.count_nonzero(scale)
    if not is_alike.any():
        return None
    ends = first[is_alike].astype(np.int32), second[is_alike].astype(np.int32)
    graph = sparse.csr_array((np.ones(is_alike.sum()), ends), shape=(len(X),) * 2)
    return connected_components(graph, directed=False)[1].astype(np.intp)


def _pairs(order: Indices, data: SurvivalData, cluster: Indices) -> Indices:
    """Return the neighbours in this order that share a cluster, and no time at risk."""
    first, second = pairs = np.array([order[:-1], order[1:]])
    follows = np.asarray(data.entry)[second] >= data.time[first]
    return pairs[:, follows & (cluster[first] == cluster[second])]


def _signature(X: Floats, scale: Floats) -> Floats:
    """Return a number for each row that only equal rows share."""
    factors = scale * np.sqrt(np.arange(2.0, 2 + X.shape[1]) + np.pi)
    return np.concatenate([(X[rows] * factors).sum(axis=1) for rows in row_blocks(X)])


def look_like_pieces(X: Floats, time: Floats, entry: Floats) -> bool:
    """Tell whether rows start where others stop, beyond chance.

    Either the times pair off by themselves, or they do together with some column.
    """
    late = np.flatnonzero(entry > entry.min())
    is_stop = pd.Index(time).isin(entry[late])
    if is_stop.sum() < 5:
        return False
    starts, ends = pd.Series(entry[late]).value_counts(), pd.Series(time[is_stop]).value_counts()
    paired = np.minimum(starts, ends.reindex(starts.index, fill_value=0)).sum()
    if paired >= max(0.95 * len(late), 0.5 * is_stop.sum()):
        return True
    probes = late[np.argsort(entry[late])][:: 1 + len(late) // _PROBES]
    # Two rows of nearly one entry would be as likely to match, if it were chance.
    decoys, stops = np.roll(probes, 1), np.flatnonzero(pd.Index(time).isin(entry[probes]))
    X, times = X[np.r_[probes, decoys, stops]], np.r_[entry[probes], entry[probes], time[stops]]
    size = np.abs(X).max(axis=0) + 1e-300
    for column in [_signature(X, 1 / size), *(X / size).T]:
        keys = np.split(times / time.max() + math.e * column, [len(probes), 2 * len(probes)])
        own, chance = (np.isin(each, keys[2]).sum() for each in keys[:2])
        if own - chance > max(len(probes) / 4, 4 * np.sqrt(chance + 1)):
            return True
    return False


# --- What every model of times needs


def training_times(X: Floats, data: SurvivalData, sample: Sample) -> SurvivalData:
    """Check that some times can be fitted to these rows, and return them."""
    check_consistent_length(X, data.time)
    if sample.repeats.sum() == 1:
        raise ValueError("A fit needs several rows, but n_samples = 1.")
    check_event_as_weight(data, sample.omega)
    return data


def distinct_times(data: SurvivalData, present: Mask) -> Floats:
    times = data.time[present]
    if data.has_intervals:
        times = np.append(times, data.lower[present & (data.lower > 0)])
    return np.unique(times)
