"""Read times of which only the order matters, within strata."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._input.columns.strata import find_strata
from ..._input.frames.coding import Coding
from ..._input.rounding import ranks_among
from ..._input.sample import Sample
from ..._input.study import Study, chosen_rows, make_study
from ..._input.targets.outcome import Outcome
from ..._input.targets.pieces import find_persons
from ..._input.targets.survival_data import SurvivalData, require_events
from ..._text import rows_where
from ..._typing import Floats, Indices, Mask
from .time_model import distinct_times, read_training_times


def order_study(X: Floats, y: Any, sample: Sample, coding: Coding, *, merge: bool) -> Study:
    """Read times of which only the order matters. A row that no event can see is left out.

    With ``merge``, times that differ by rounding alone are tied.
    """
    data, present = read_training_times(X, y, sample), sample.omega > 0
    require_order(data)
    require_events(data.event & present)
    data = data.tied(present) if merge else data
    times, stratum = distinct_times(data, present), np.zeros(len(X), dtype=np.intp)
    strata, stratum[present] = find_strata(
        chosen_rows(X, present) if coding.strata else X[present, :0], coding
    )
    ends = np.zeros(len(strata))
    np.maximum.at(ends, stratum[present], data.time[present])

    def chosen(rows: Mask) -> Outcome:
        part, drawn = data.rows(rows), sample.rows(rows)
        if drawn.cluster is not None and data.entry is not None:
            person = find_persons(chosen_rows(X, rows), part, drawn.cluster, coding.hidden)
            drawn = replace(drawn, person=person)
        return order_outcome(part, drawn, stratum[rows])

    is_used = _meet_an_event(data, data.event & present, stratum, times)
    idle = present & (np.bincount(stratum, data.event & present)[stratum] == 0)
    outcome = chosen(is_used & present)
    study = make_study(X, sample, is_used & present, coding, outcome)
    eventless = (X[idle], chosen(idle)) if idle.any() else None
    return replace(study, times=times, strata=strata, ends=ends, eventless=eventless)


def _meet_an_event(data: SurvivalData, is_event: Mask, stratum: Indices, times: Floats) -> Mask:
    """Mark the rows that are at risk at some event of their stratum."""
    if data.entry is None:
        firsts = np.full(stratum.max() + 1, np.inf)
        np.minimum.at(firsts, stratum[is_event], data.time[is_event])
        return data.time >= firsts[stratum]
    leaving, joining = (
        stratum * (len(times) + 1) + ranks_among(times, each) for each in (data.time, data.entry)
    )
    events = np.sort(leaving[is_event])
    return ranks_among(events, leaving) > ranks_among(events, joining)


def order_outcome(data: SurvivalData, sample: Sample, strata: Indices) -> Outcome:
    d = data.event.astype(np.float64)
    return Outcome(d=d, sample=sample, time=data.time, entry=data.entry, strata=strata)


def require_order(data: SurvivalData) -> None:
    if data.has_intervals:
        raise ValueError(
            f"y is interval-censored at {rows_where(data.lower < data.time)}, and the Cox model "
            "needs the order of the events. Use a parametric model, such as "
            "DebiasedWeibullRegressor, which has proportional hazards too."
        )
