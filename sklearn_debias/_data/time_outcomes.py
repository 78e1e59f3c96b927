"""Code times for a likelihood: their logs for a parametric model, and their order for Cox's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.utils.validation import check_consistent_length

from .._likelihood.partial_likelihood import uncensored_before
from .._linalg import row_blocks
from .._text import rows_where
from .._typing import Floats, Indices, Mask
from .coding import Coding, find_strata
from .factors import ranks_among
from .study import EarlyCensored, Outcome, Study, by_stratum, chosen_rows, make_study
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


# --- Times of which only the order matters, within strata


def order_study(
    X: Floats,
    data: SurvivalData,
    sample: Sample,
    coding: Coding,
    *,
    merge: bool,
    censoring_error: bool = False,
) -> Study:
    """Read times of which only the order matters. A row that no event can see is left out.

    With ``merge``, times that differ by rounding alone are tied. With ``censoring_error``, the
    outcome keeps what a sandwich needs to allow for the error of the censoring curve.
    """
    data, present = training_times(X, data, sample), sample.omega > 0
    require_order(data)
    require_events(data.event & present)
    data = data.tied(present) if merge else data
    times, stratum = distinct_times(data, present), np.zeros(len(X), dtype=np.intp)
    strata, stratum[present] = find_strata(
        chosen_rows(X, present) if coding.strata else X[present, :0], coding
    )
    ends = np.zeros(len(strata))
    np.maximum.at(ends, stratum[present], data.time[present])

    before = None
    if data.competing is not None:
        before = np.ones(len(X))
        before[present] = _uncensored(data.rows(present), sample.rows(present), stratum[present])

    def chosen(rows: Mask) -> Outcome:
        part, drawn = data.rows(rows), sample.rows(rows)
        if drawn.cluster is not None and data.entry is not None:
            person = find_persons(chosen_rows(X, rows), part, drawn.cluster, coding.hidden)
            drawn = replace(drawn, person=person)
        outcome = order_outcome(
            part, drawn, stratum[rows], None if before is None else before[rows]
        )
        return by_stratum(outcome) if outcome.has_tiny_strata else outcome

    is_used = _meet_an_event(data, data.event & present, stratum, times)
    idle = present & (np.bincount(stratum, data.event & present)[stratum] == 0)
    outcome = chosen(is_used & present)
    if censoring_error and data.competing is not None:
        early = _early_censored(data, sample, stratum, is_used & present, present & ~idle)
        outcome = replace(outcome, early_censored=early)
    study = make_study(X, sample, is_used & present, coding, outcome)
    eventless = (X[idle], chosen(idle)) if idle.any() else None
    return replace(
        study, times=times, strata=strata, ends=ends, eventless=eventless, causes=data.causes
    )


def require_order(data: SurvivalData) -> None:
    if data.has_intervals:
        raise ValueError(
            f"y is interval-censored at {rows_where(data.lower < data.time)}, and the Cox model "
            "needs the order of the events. Use a parametric model, such as "
            "DebiasedWeibullRegressor, which has proportional hazards too."
        )


def _uncensored(data: SurvivalData, sample: Sample, strata: Indices) -> Floats:
    return uncensored_before(
        data.time, ~(data.event | np.asarray(data.competing)), sample.omega, strata
    )


def order_outcome(
    data: SurvivalData, sample: Sample, strata: Indices, uncensored: Floats | None = None
) -> Outcome:
    d = data.event.astype(np.float64)
    if uncensored is None and data.competing is not None:
        uncensored = _uncensored(data, sample, strata)
    outcome = Outcome(d=d, sample=sample, time=data.time, entry=data.entry, strata=strata)
    return replace(outcome, competing=data.competing, uncensored=uncensored)


def _meet_an_event(data: SurvivalData, is_event: Mask, stratum: Indices, times: Floats) -> Mask:
    """Mark the rows that are at risk at some event of their stratum."""
    if data.entry is None:
        firsts = np.full(stratum.max() + 1, np.inf)
        np.minimum.at(firsts, stratum[is_event], data.time[is_event])
        stays = False if data.competing is None else data.competing & np.isfinite(firsts[stratum])
        return (data.time >= firsts[stratum]) | stays
    leaving, joining = (
        stratum * (len(times) + 1) + ranks_among(times, each) for each in (data.time, data.entry)
    )
    events = np.sort(leaving[is_event])
    return ranks_among(events, leaving) > ranks_among(events, joining)


def _early_censored(
    data: SurvivalData, sample: Sample, stratum: Indices, used: Mask, in_eventful_strata: Mask
) -> EarlyCensored:
    """Gather the rows that are not ``used``, though their stratum has an event."""
    early = in_eventful_strata & ~used
    # If the outcome has clusters though the sample has none, they are its strata.
    ids = stratum if sample.cluster is None else sample.cluster
    is_outside = np.bincount(ids, used) == 0
    numbers = np.argsort(np.argsort(is_outside, kind="stable"))
    return EarlyCensored(
        time=data.time[early],
        stratum=stratum[early],
        omega=sample.omega[early],
        repeats=sample.repeats[early],
        cluster=numbers[ids[early]],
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
        keys = np.split(times / time.max() + np.e * column, [len(probes), 2 * len(probes)])
        own, chance = (np.isin(each, keys[2]).sum() for each in keys[:2])
        if own - chance > max(len(probes) / 4, 4 * np.sqrt(chance + 1)):
            return True
    return False


# --- What both share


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
