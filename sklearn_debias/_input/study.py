"""The rows that inform a fit, with their outcome and design."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import check_consistent_length

from .._text import rows_where
from .._typing import Floats, Indices, Mask
from .coding import Coding
from .design import Design, make_design
from .outcome import Outcome, binary_outcome, require_events, require_shape, timed_outcome
from .strata import find_strata
from .terms import Grouping, find_terms
from .times import SurvivalData, read_survival


@dataclass(frozen=True)
class Study:
    """Everything that a fit reads."""

    X: Floats  # coded
    coding: Coding
    outcome: Outcome
    design: Design
    classes: NDArray[Any] | None = None
    times: Floats | None = None  # the distinct ones, of all rows
    strata: Indices | None = None  # the levels that make up each stratum
    ends: Floats | None = None  # of follow-up in each stratum

    @cached_property
    def grouping(self) -> Grouping:
        return find_terms(self.X, self.coding, self.design)

    def names(self, places: Any) -> list[str]:
        """Name some columns, given their places among the kept ones."""
        return [self.coding.names[j] for j in self.design.kept[list(places)]]


#: A function of the coded ``X``, ``y``, the counts and the coding.
Reader = Callable[[Floats, Any, Floats, Coding], Study]


def _rows(X: Floats, chosen: Mask) -> Floats:
    return X if chosen.all() else X[chosen]


def class_study(X: Floats, y: Any, counts: Floats, coding: Coding, *, intercept: bool) -> Study:
    """Read two classes."""
    outcome, classes = binary_outcome(y, counts)
    X = _rows(X, counts > 0)
    design = make_design(X, coding.names, outcome.counts, intercept=intercept)
    return Study(X, coding, outcome, design, classes)


def _read_times(X: Floats, y: Any, counts: Floats) -> tuple[SurvivalData, Floats]:
    data = read_survival(y)
    check_consistent_length(X, data.time)
    if counts.sum() == 1:
        raise ValueError("A fit needs several rows, but n_samples = 1.")
    times = data.time[counts > 0]
    if data.has_intervals:
        times = np.append(times, data.lower[(counts > 0) & (data.lower > 0)])
    return data, np.unique(times)


def time_study(X: Floats, y: Any, counts: Floats, coding: Coding) -> Study:
    """Read times for a parametric model."""
    data, times = _read_times(X, y, counts)
    outcome, seen = timed_outcome(data, counts)
    require_shape(outcome)
    X = _rows(X, seen)
    return Study(X, coding, outcome, make_design(X, coding.names, outcome.counts), times=times)


def order_study(X: Floats, y: Any, counts: Floats, coding: Coding) -> Study:
    """Read times of which only the order matters. A row that no event can see is left out."""
    data, times = _read_times(X, y, counts)
    require_order(data)
    seen = counts > 0
    require_events(data.event & seen)
    stratum = np.zeros(len(X), dtype=np.intp)
    strata, stratum[seen] = find_strata(_rows(X, seen), coding)
    ends = np.zeros(len(strata))
    np.maximum.at(ends, stratum[seen], data.time[seen])

    def keys(time: Floats) -> Indices:
        return stratum * (len(times) + 1) + np.searchsorted(times, time, side="right")

    leaving = keys(data.time)
    joining = keys(np.full(len(X), -1.0) if data.entry is None else data.entry)
    events = np.sort(leaving[data.event & seen])
    seen &= np.searchsorted(events, leaving, "right") > np.searchsorted(events, joining, "right")
    outcome = Outcome(
        *(data.event[seen].astype(np.float64), counts[seen], data.time[seen]),
        entry=None if data.entry is None else data.entry[seen],
        strata=stratum[seen],
    )
    X = _rows(X, seen)
    design = make_design(
        X, coding.names, outcome.counts, strata=outcome.strata, hidden=coding.hidden
    )
    return Study(X, coding, outcome, design, times=times, strata=strata, ends=ends)


def require_order(data: SurvivalData) -> None:
    if data.has_intervals:
        raise ValueError(
            f"y is interval-censored at {rows_where(data.lower < data.time)}, and the Cox model "
            "needs the order of the events. Use a parametric model, such as "
            "DebiasedWeibullRegressor, which has proportional hazards too."
        )
