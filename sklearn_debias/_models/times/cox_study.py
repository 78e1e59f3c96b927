"""Read times of which only the order matters, within strata."""

from dataclasses import replace

import numpy as np

from ..._input.columns.strata import find_strata
from ..._input.frames.coding import Coding
from ..._input.rounding import ranks_among
from ..._input.sample import Sample
from ..._input.study import Study, chosen_rows, make_study
from ..._input.targets.outcome import EarlyCensored, Outcome, by_stratum
from ..._input.targets.pieces import find_persons
from ..._input.targets.survival_data import SurvivalData, require_events
from ..._likelihood.cox.competing_sets import uncensored_before
from ..._text import rows_where
from ..._typing import Floats, Indices, Mask
from .time_model import distinct_times, training_times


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


def order_outcome(
    data: SurvivalData, sample: Sample, strata: Indices, uncensored: Floats | None = None
) -> Outcome:
    d = data.event.astype(np.float64)
    if uncensored is None and data.competing is not None:
        uncensored = _uncensored(data, sample, strata)
    outcome = Outcome(d=d, sample=sample, time=data.time, entry=data.entry, strata=strata)
    return replace(outcome, competing=data.competing, uncensored=uncensored)


def _uncensored(data: SurvivalData, sample: Sample, strata: Indices) -> Floats:
    return uncensored_before(
        data.time, ~(data.event | np.asarray(data.competing)), sample.omega, strata
    )


def require_order(data: SurvivalData) -> None:
    if data.has_intervals:
        raise ValueError(
            f"y is interval-censored at {rows_where(data.lower < data.time)}, and the Cox model "
            "needs the order of the events. Use a parametric model, such as "
            "DebiasedWeibullRegressor, which has proportional hazards too."
        )
