"""The rows that inform a fit, with their outcome and design."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import check_consistent_length

from .._text import rows_where
from .._typing import Floats, Indices, Mask
from .aliases import relations_in
from .classes import binary_outcome
from .coding import Coding
from .design import MOST_CELLS, Design, make_design
from .log_times import refuse_rounded_zeros, require_shape, timed_outcome
from .outcome import Outcome
from .pieces import find_persons
from .rates import count_outcome, read_exposure
from .rounding import ranks_among
from .sample import Sample
from .strata import centre_within, find_strata
from .survival_data import SurvivalData, check_event_as_weight, require_events
from .terms import Grouping, find_terms
from .times import read_survival


@dataclass(frozen=True)
class Study:
    """Everything that a fit reads."""

    coded: Floats  # all the rows of X
    coding: Coding
    outcome: Outcome
    design: Design
    given: Sample  # of all rows
    used: Mask  # those that inform the fit
    classes: NDArray[Any] | None = None
    times: Floats | None = None  # the distinct ones, of all rows
    strata: Indices | None = None  # the levels that make up each stratum
    ends: Floats | None = None  # of follow-up in each stratum
    eventless: tuple[Floats, Outcome] | None = None  # the rows of the strata without events

    @cached_property
    def X(self) -> Floats:
        """Return the rows that are used. That may be a copy, which a plain fit never needs."""
        return _rows(self.coded, self.used)

    @cached_property
    def grouping(self) -> Grouping:
        if not (self.design.may_pile_up or self.coding.formula):
            return Grouping(term=np.arange(self.design.rank))
        return find_terms(self.X, self.coding, self.design)

    def aliases(self) -> Floats:
        """Return, for each aliased column, the weights on all columns that cancel it."""
        design, strata = self.design, self.outcome.strata
        if not len(design.aliased):
            return np.zeros((len(design.mean), 0))
        centred = self.X - design.mean
        if strata is not None:
            centre_within(centred, strata, design.members)
        return relations_in(
            centred, design.kept, design.aliased, np.ptp(design.ends[:, design.aliased], axis=0)
        )

    def predictor(self, coef: Floats) -> Floats:
        return (self.coded @ coef)[self.used]

    def names(self, places: Any) -> list[str]:
        """Name some columns, given their places among the kept ones."""
        return [self.coding.names[j] for j in self.design.kept[list(places)]]


#: A function of the coded ``X``, ``y``, the sample and the coding.
Reader = Callable[[Floats, Any, Sample, Coding], Study]


def _rows(X: Floats, chosen: Mask) -> Floats:
    return X if chosen.all() else X[chosen]


def _design(
    X: Floats,
    used: Mask,
    coding: Coding,
    outcome: Outcome,
    *,
    intercept: bool = True,
    may_saturate: bool = False,
) -> Design:
    sample = outcome.sample
    if sample.clusters == 1:
        name = coding.columns[coding.cluster or 0]
        raise ValueError(
            f"All the rows that inform the fit are in a single cluster of {name!r}, and errors can "
            "only be estimated between clusters. Name the column of ids, or leave cluster out."
        )
    return make_design(
        _rows(X, used),
        coding.names,
        sample.members,
        intercept=intercept,
        strata=outcome.strata,
        hidden=coding.hidden,
        overwrite=not used.all(),
        may_saturate=may_saturate,
    )


def class_study(X: Floats, y: Any, sample: Sample, coding: Coding, *, intercept: bool) -> Study:
    """Read two classes."""
    outcome, classes = binary_outcome(y, sample)
    design = _design(X, sample.omega > 0, coding, outcome, intercept=intercept)
    return Study(
        coded=X,
        coding=coding,
        outcome=outcome,
        design=design,
        classes=classes,
        given=sample,
        used=sample.omega > 0,
    )


def count_study(X: Floats, y: Any, sample: Sample, coding: Coding, *, intercept: bool) -> Study:
    """Read counts, and their exposure."""
    outcome, seen = count_outcome(y, read_exposure(X, coding), sample)
    is_table = _is_table(X, seen, coding)
    design = _design(X, seen, coding, outcome, intercept=intercept, may_saturate=is_table)
    if design.is_saturated and outcome.sample.robust:
        raise ValueError(
            "The model has a parameter for each row of the table, so no residual is left for the "
            "robust errors that cluster, robust, sampling weights and fractions in y ask for. Give "
            "whole counts with none of those, or a row for each person."
        )
    return Study(coded=X, coding=coding, outcome=outcome, design=design, given=sample, used=seen)


def _is_table(X: Floats, rows: Mask, coding: Coding) -> bool:
    """Tell whether the rows are the cells of a small table, which its columns may saturate."""
    if rows.sum() > MOST_CELLS:
        return False
    columns = np.delete(X[rows], coding.hidden, axis=1)
    is_dummy = (columns == columns.min(axis=0)) | (columns == columns.max(axis=0))
    return bool(is_dummy.all() and (coding.formula or columns.shape[1] <= len(columns)))


def _read_times(X: Floats, y: Any, sample: Sample) -> SurvivalData:
    data = read_survival(y)
    check_consistent_length(X, data.time)
    if sample.repeats.sum() == 1:
        raise ValueError("A fit needs several rows, but n_samples = 1.")
    check_event_as_weight(data, sample.omega)
    return data


def _distinct_times(data: SurvivalData, present: Mask) -> Floats:
    times = data.time[present]
    if data.has_intervals:
        times = np.append(times, data.lower[present & (data.lower > 0)])
    return np.unique(times)


def time_study(X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
    """Read times for a parametric model."""
    data = _read_times(X, y, sample)
    outcome, seen = timed_outcome(data, sample)
    require_shape(outcome)
    refuse_rounded_zeros(outcome, seen)
    times = _distinct_times(data, sample.omega > 0)
    design = _design(X, seen, coding, outcome)
    return Study(
        coded=X, coding=coding, outcome=outcome, design=design, times=times, given=sample, used=seen
    )


def order_study(X: Floats, y: Any, sample: Sample, coding: Coding, *, merge: bool) -> Study:
    """Read times of which only the order matters. A row that no event can see is left out.

    With ``merge``, times that differ by rounding alone are tied.
    """
    data, present = _read_times(X, y, sample), sample.omega > 0
    require_order(data)
    require_events(data.event & present)
    data = data.tied(present) if merge else data
    times, stratum = _distinct_times(data, present), np.zeros(len(X), dtype=np.intp)
    strata, stratum[present] = find_strata(
        _rows(X, present) if coding.strata else X[present, :0], coding
    )
    ends = np.zeros(len(strata))
    np.maximum.at(ends, stratum[present], data.time[present])

    def chosen(rows: Mask) -> Outcome:
        part, drawn = data.rows(rows), sample.rows(rows)
        if drawn.cluster is not None and data.entry is not None:
            person = find_persons(_rows(X, rows), part, drawn.cluster, coding.hidden)
            drawn = replace(drawn, person=person)
        return order_outcome(part, drawn, stratum[rows])

    seen = _meet_an_event(data, data.event & present, stratum, times)
    idle = present & (np.bincount(stratum, data.event & present)[stratum] == 0)
    outcome = chosen(seen & present)
    return Study(
        coded=X,
        coding=coding,
        outcome=outcome,
        design=_design(X, seen & present, coding, outcome),
        times=times,
        given=sample,
        used=seen & present,
        strata=strata,
        ends=ends,
        eventless=(X[idle], chosen(idle)) if idle.any() else None,
    )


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
