"""Code times for a likelihood: their logs, and the pieces of one person's follow-up."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.utils.validation import check_consistent_length

from .._constants import (
    CONTINUED_SHARE,
    CONTINUED_Z,
    FEWEST_JOINS,
    LEAST_ROUNDED_ZERO_GAP,
    MOST_DISTANCE_OF_PIECES,
    PAIRED_SHARE_OF_ENTRIES,
    PAIRED_SHARE_OF_STOPS,
    ROUNDED_ZERO_DEPTH,
    ROUNDED_ZERO_GAP,
)
from .._linalg import row_blocks
from .._text import rows_where
from .._typing import Floats, Indices, Mask
from .study import Outcome
from .times import SurvivalData, check_event_as_weight, require_events
from .weights import Sample

# --- Log times, and whether they can give a model a shape


#: An interval narrower than this, in log time, is an exact time with a rounding error.
_NARROW = 1e-6
#: Log times within this of each other are equal.
_SAME_LOG_TIME = 1e-12
_AT_ZERO = (
    "Give the interval in which it fell with interval_target, use DebiasedCoxPH, or drop the row."
)


def timed_outcome(data: SurvivalData, sample: Sample) -> tuple[Outcome, Mask]:
    """Code times for a parametric model, as logs that are centred on the events' mean.

    Return the outcome of the rows that tell the model anything, and a mask of those. A row of
    weight 0 does not, nor does one that was censored at time 0.
    """
    if data.entry is not None:
        raise ValueError(
            "y has entry times, which only DebiasedCoxPH takes. Use that model, or leave entry "
            "out if every row was followed from time 0."
        )
    is_instant = data.event & (data.time == 0) & (sample.omega > 0)
    if is_instant.any():
        raise ValueError(
            f"y has an event at time 0 at {rows_where(is_instant)}, which a parametric model "
            f"cannot produce. {_AT_ZERO}"
        )
    is_used = (data.time > 0) & (sample.omega > 0)
    sample = sample.rows(is_used)
    time = data.time[is_used]
    d = data.event[is_used].astype(np.float64)

    log_time = np.log(time)
    width = _log_widths(log_time, data.lower[is_used]) if data.has_intervals else None
    centre = float(np.average(log_time, weights=sample.omega * d)) if d.any() else 0.0
    outcome = Outcome(
        d=d, sample=sample, time=time, y=log_time - centre, centre=centre, width=width
    )
    return outcome, is_used


def _log_widths(log_time: Floats, lower: Floats) -> Floats | None:
    """Return the width of each row's interval on the log scale, or None if no row has one.

    It is 0 for an exact or a right-censored time, and infinite for a left-censored one.
    """
    with np.errstate(divide="ignore"):
        width = log_time - np.log(lower)
    is_interval = width > _NARROW
    return np.where(is_interval, width, 0.0) if is_interval.any() else None


def refuse_rounded_zeros(outcome: Outcome, is_used: Mask) -> None:
    """Refuse exact events so far below all other times that they are a 0 with a rounding error.

    ``is_used`` marks the rows of ``outcome`` among all the user's, so that they can be named.
    """
    y = np.asarray(outcome.y)
    greatest_zero = _greatest_rounded_zero(y)
    if greatest_zero is None:
        return
    is_zero = (y <= greatest_zero) & (outcome.exact == 1)
    if is_zero.any():
        rows = np.zeros(len(is_used), dtype=np.bool_)
        rows[is_used] = is_zero
        example = np.exp(y[is_zero].max() + outcome.centre)
        raise ValueError(
            f"y has events at times like {example:.2g}, at {rows_where(rows)}, which look like 0 "
            f"with a rounding error. Their logs would decide the shape. {_AT_ZERO}"
        )


def _greatest_rounded_zero(y: Floats) -> float | None:
    """Return the greatest log time that a vast gap cuts off from the later ones, if there is one.

    Only gaps below the upper quartile count, so up to three quarters of the times may be zeros.
    """
    if np.ptp(y) < ROUNDED_ZERO_DEPTH:  # as in nearly every study, which spares the quantiles
        return None
    upper_quartile = np.quantile(y, 0.75)
    is_ordinary = y > upper_quartile - ROUNDED_ZERO_DEPTH
    if is_ordinary.all():
        return None
    interquartile_range = float(np.ptp(np.quantile(y[is_ordinary], [0.25, 0.75])))
    least_gap = max(ROUNDED_ZERO_GAP * interquartile_range, LEAST_ROUNDED_ZERO_GAP)
    early = np.unique(y[y <= upper_quartile])
    below_a_gap = early[:-1][np.diff(early) > least_gap]
    return float(below_a_gap[-1]) if len(below_a_gap) else None


def require_shape(outcome: Outcome) -> None:
    """Refuse times for which no penalty gives a finite shape.

    Some row must be known to outlast some event. Otherwise all the events could have been at one
    time, and the likelihood keeps rising as the law closes in on that time.
    """
    y = outcome.y
    assert y is not None
    is_event = outcome.d == 1
    require_events(is_event)
    lower_bounds = y if outcome.width is None else y - outcome.width
    earliest_event = y[is_event].min()
    if lower_bounds.max() - earliest_event > _SAME_LOG_TIME:
        return

    time = np.exp(earliest_event + outcome.centre)
    if outcome.width is not None:
        cause = f"every event could have been at time {time:g}"
    elif np.ptp(y) <= _SAME_LOG_TIME:
        cause = "all times are equal"
    else:
        cause = f"every event is at time {time:g} and no row is followed for longer"
    raise ValueError(
        f"The shape has no finite estimate, because {cause}. A fit needs an event that is known "
        "to be earlier than some other row's time."
    )


# --- Start-stop rows: which of them are pieces of one person's follow-up


#: At most this many of the rows that enter late are traced, in the search for pieces.
_PROBES = 500


def find_persons(
    X: Floats, data: SurvivalData, cluster: Indices, repeats: Floats, hidden: list[int]
) -> Indices | None:
    """Join the rows of a cluster that follow each other in time, and whose columns are alike.

    Return the number of each row's person, or None if no rows were joined. The ``hidden`` columns
    are not compared. See "Clusters and sampling weights" in ``doc/theory.rst``.
    """
    scale = _standardising_factors(X, repeats, hidden)
    earlier, later = _consecutive_rows(X, scale, data, cluster)

    # Two unrelated rows have a mean squared difference of 2 in each standardised column.
    unrelated_distance = 2 * np.count_nonzero(scale)
    is_alike = np.zeros(len(earlier), dtype=np.bool_)
    for pairs in row_blocks(X[: len(earlier)]):
        distances = (X[earlier[pairs]] - X[later[pairs]]) ** 2 @ scale**2
        is_alike[pairs] = distances <= MOST_DISTANCE_OF_PIECES * unrelated_distance
    if not is_alike.any():
        return None

    # A person is a chain of such pairs.
    edges = (earlier[is_alike].astype(np.int32), later[is_alike].astype(np.int32))
    graph = sparse.csr_array((np.ones(is_alike.sum()), edges), shape=(len(X), len(X)))
    _, person = connected_components(graph, directed=False)
    return person.astype(np.intp)


def _standardising_factors(X: Floats, repeats: Floats, hidden: list[int]) -> Floats:
    """Return 1 over each column's standard deviation, or 0 for a constant or a hidden column."""
    deviations = np.zeros(X.shape[1])
    for j, column in enumerate(X.T):  # one column at a time needs no copy of X
        if np.ptp(column) > 0:  # since rounding can give a constant one a tiny deviation
            deviations[j] = np.sqrt(np.cov(column, aweights=repeats, ddof=0))
    deviations[hidden] = 0.0
    return np.divide(1.0, deviations, out=np.zeros_like(deviations), where=deviations > 0)


def _consecutive_rows(
    X: Floats, scale: Floats, data: SurvivalData, cluster: Indices
) -> tuple[Indices, Indices]:
    """Pair each row with the one that may continue it. Return the earlier and the later rows."""
    assert data.entry is not None
    by_entry = np.lexsort([data.entry, cluster])
    earlier, later = _neighbours(by_entry, data, cluster)

    # If a cluster's m rows never overlap in time, they make m - 1 pairs.
    n_rows = np.bincount(cluster)
    n_pairs = np.bincount(cluster[earlier], minlength=len(n_rows))
    has_overlap = n_pairs < n_rows - 1
    if not has_overlap.any():
        return earlier, later

    # Several people are at risk at once there, so their pieces are told apart by their columns.
    signature = np.where(has_overlap[cluster], _signature(X, scale), 0.0)
    by_signature = np.lexsort([data.entry, signature, cluster])
    return _neighbours(by_signature, data, cluster)


def _neighbours(order: Indices, data: SurvivalData, cluster: Indices) -> tuple[Indices, Indices]:
    """Return the earlier and the later rows of some pairs that are neighbours in this order.

    The two rows of a pair share a cluster, and the later enters no sooner than the earlier leaves.
    """
    earlier = order[:-1]
    later = order[1:]
    follows = np.asarray(data.entry)[later] >= data.time[earlier]
    is_pair = follows & (cluster[earlier] == cluster[later])
    return earlier[is_pair], later[is_pair]


def _signature(X: Floats, scale: Floats) -> Floats:
    """Return a number for each row that only equal rows share, barring a coincidence.

    It is a sum of the columns times ``scale``, with irrational weights so that differences in
    whole numbers cannot cancel. A product of matrices might round equal rows differently.
    """
    weights = scale * np.sqrt(np.arange(2.0, 2 + X.shape[1]) + np.pi)
    return np.concatenate([(X[rows] * weights).sum(axis=1) for rows in row_blocks(X)])


def look_like_pieces(X: Floats, time: Floats, entry: Floats) -> bool:
    """Tell whether rows start where others stop, more often than chance would have it.

    Either the times pair off by themselves, or they do together with some column.
    """
    late_rows = np.flatnonzero(entry > entry.min())
    stops_at_an_entry = pd.Index(time).isin(entry[late_rows])
    if stops_at_an_entry.sum() < FEWEST_JOINS:
        return False
    if _times_pair_off(entry[late_rows], time[stops_at_an_entry]):
        return True
    return _some_column_continues(X, time, entry, late_rows)


def _times_pair_off(entries: Floats, stops: Floats) -> bool:
    """Tell whether most ``entries`` and ``stops`` can be matched, one to one, at equal times."""
    n_entering = pd.Series(entries).value_counts()
    n_stopping = pd.Series(stops).value_counts().reindex(n_entering.index, fill_value=0)
    n_pairs = np.minimum(n_entering, n_stopping).sum()
    least_pairs = max(PAIRED_SHARE_OF_ENTRIES * len(entries), PAIRED_SHARE_OF_STOPS * len(stops))
    return bool(n_pairs >= least_pairs)


def _some_column_continues(X: Floats, time: Floats, entry: Floats, late_rows: Indices) -> bool:
    """Tell whether rows that enter late share a value with a row that stops then, beyond chance.

    The value is that of the whole row, or of any one column. Some of the late rows are *probes*. To
    measure chance, each is tried again with the values of a *decoy*, which is the probe before it
    in the order of entry.
    """
    by_entry = late_rows[np.argsort(entry[late_rows])]
    probes = by_entry[:: 1 + len(late_rows) // _PROBES]
    decoys = np.roll(probes, 1)
    stopping = np.flatnonzero(pd.Index(time).isin(entry[probes]))

    values = X[np.concatenate([probes, decoys, stopping])]
    times = np.concatenate([entry[probes], entry[probes], time[stopping]]) / time.max()
    magnitudes = np.abs(values).max(axis=0) + 1e-300
    for column in [_signature(values, 1 / magnitudes), *(values / magnitudes).T]:
        # With an irrational factor, two keys are equal only if both the time and the value are.
        keys = times + math.e * column
        probe_keys, decoy_keys, stop_keys = np.split(keys, [len(probes), 2 * len(probes)])
        n_matches = np.isin(probe_keys, stop_keys).sum()
        n_by_chance = np.isin(decoy_keys, stop_keys).sum()
        least_excess = max(CONTINUED_SHARE * len(probes), CONTINUED_Z * np.sqrt(n_by_chance + 1))
        if n_matches - n_by_chance > least_excess:
            return True
    return False


# --- What every model of times needs


def training_times(X: Floats, data: SurvivalData, sample: Sample) -> SurvivalData:
    """Return ``data``, after checking that it has a time for each of several rows of ``X``."""
    check_consistent_length(X, data.time)
    if sample.repeats.sum() == 1:
        raise ValueError("A fit needs several rows, but n_samples = 1.")
    check_event_as_weight(data, sample.omega)
    return data


def distinct_times(data: SurvivalData, present: Mask) -> Floats:
    """Return the sorted times of the ``present`` rows, with any intervals' positive lower ends."""
    times = data.time[present]
    if data.has_intervals:
        times = np.append(times, data.lower[present & (data.lower > 0)])
    return np.unique(times)
