"""The rows that inform a fit, with their design and their outcome."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._constants import EVENTS_FOR_A_STRATUM, RECURRENT_SHARE
from .._typing import Floats, Indices, Mask
from .coding import Coding, centre_within
from .design import Design, Grouping, find_terms, make_design, relations_in
from .weights import Sample, renumbered


def make_study(
    X: Floats,
    given: Sample,
    used: Mask,
    coding: Coding,
    outcome: Outcome,
    *,
    intercept: bool = True,
    may_saturate: bool = False,
) -> Study:
    """Make the design of the rows that inform the fit, and join it to their ``outcome``.

    ``X`` and the ``given`` sample have all the rows. ``outcome`` has only those that are ``used``.
    For the options, see ``make_design``.
    """
    sample = outcome.sample
    if sample.n_clusters == 1:
        name = coding.columns[coding.cluster or 0]
        raise ValueError(
            f"All the rows that inform the fit are in a single cluster of {name!r}, and errors can "
            "only be estimated between clusters. Name the column of ids, or leave cluster out."
        )
    design = make_design(
        chosen_rows(X, used),
        coding.names,
        sample.row_counts,
        intercept=intercept,
        strata=outcome.strata,
        hidden=coding.hidden,
        overwrite=not used.all(),  # the chosen rows are then a copy
        may_saturate=may_saturate,
    )
    return Study(coded=X, coding=coding, outcome=outcome, design=design, given=given, used=used)


@dataclass(frozen=True)
class Study:
    """Everything that a fit reads."""

    coded: Floats  # all the rows of X, as numbers
    coding: Coding
    outcome: Outcome  # of the rows that are used
    design: Design  # likewise
    given: Sample  # of all the rows
    used: Mask  # the rows that inform the fit
    classes: NDArray[Any] | None = None
    times: Floats | None = None  # the distinct times, of all the rows
    strata: Indices | None = None  # the levels that make up each stratum
    ends: Floats | None = None  # the end of follow-up in each stratum
    eventless: tuple[Floats, Outcome] | None = None  # the rows of the strata without events
    causes: tuple[str, ...] = ()  # the labels in a y of competing risks
    idle_sets: int = 0  # how many matched sets have no case or no control
    #: Where each row of the outcome is in ``coded``, if they were sorted.
    order: Indices | None = None

    @cached_property
    def X(self) -> Floats:
        """Return the rows that are used. That may be a copy, which a plain fit never needs."""
        return chosen_rows(self.coded, self.used) if self.order is None else self.coded[self.order]

    @property
    def rows(self) -> Indices:
        """Return the position in ``coded`` of each row of the outcome."""
        return np.flatnonzero(self.used) if self.order is None else self.order

    def sorted_by(self, keys: Floats) -> Study:
        """Put the rows of the outcome and of the design in the order of some keys.

        The design must have no sketch, since that would keep its order.
        """
        order = np.argsort(keys)
        sample = _reordered(self.outcome.sample, order)
        outcome = replace(_reordered(self.outcome, order), sample=sample)
        basis = self.design.basis.take(order, axis=0)
        design = replace(self.design, basis=basis, row_counts=sample.row_counts)
        return replace(self, outcome=outcome, design=design, order=self.rows[order])

    @cached_property
    def grouping(self) -> Grouping:
        """Return the terms into which the kept columns fall."""
        if self.design.may_pile_up or self.coding.formula:
            return find_terms(self.X, self.coding, self.design)
        # No column can be a dummy, so each is a term, and the search is spared.
        return Grouping(term=np.arange(self.design.rank))

    @property
    def total_weight(self) -> float:
        """Return the weight of the rows that are used, if sampling weights have a mean of 1."""
        to_mean_of_one = self.given.repeats.sum() / self.given.omega.sum()
        return float(to_mean_of_one * self.given.omega[self.used].sum())

    def aliases(self) -> Floats:
        """Return the linear relation of each aliased column, shape (columns of X, aliased).

        A relation is a set of weights under which the centred columns sum to 0.
        """
        design = self.design
        if not len(design.aliased):
            return np.zeros((len(design.mean), 0))
        centred = self.X - design.mean
        if self.outcome.strata is not None:
            centre_within(centred, self.outcome.strata, design.row_counts)
        ranges = np.ptp(design.ends[:, design.aliased], axis=0)
        return relations_in(centred, design.kept, design.aliased, ranges)

    def predictor(self, coef: Floats) -> Floats:
        """Return ``x @ coef`` for each row of the outcome, with ``x`` not centred."""
        return (self.coded @ coef)[self.rows]

    def names(self, places: Any) -> list[str]:
        """Name some columns, given their places among the kept ones."""
        return [self.coding.names[j] for j in self.design.kept[list(places)]]


def chosen_rows(X: Floats, chosen: Mask) -> Floats:
    """Return some rows, with no copy if they are all."""
    return X if chosen.all() else X[chosen]


_RowRecord = TypeVar("_RowRecord", Sample, "Outcome")


def _reordered(record: _RowRecord, order: Indices) -> _RowRecord:
    """Return a copy of ``record`` in which each array has its rows in this order."""
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    arrays = {name: value[order] for name, value in values.items() if np.ndim(value) > 0}
    return replace(record, **arrays)


# --- The outcome as the likelihood sees it


@dataclass(frozen=True)
class EarlyCensored:
    """The rows that were censored before the first event of their stratum.

    They are in no risk set, and so in no ``Outcome``, but they shaped the censoring curve.
    """

    time: Floats
    stratum: Indices
    omega: Floats
    repeats: Floats
    #: Numbered as in the outcome, if that has clusters. Those with no row there follow its last.
    cluster: Indices


@dataclass(frozen=True)
class Outcome:
    """The classes, events or counts ``d`` of some rows, with whatever else their likelihood needs.

    Each array has an entry for each row. See "One likelihood" in ``doc/theory.rst``.
    """

    d: Floats
    sample: Sample
    time: Floats | None = None
    #: For a model with a shape: the log time or the measurement, less ``centre``, over ``y_unit``.
    y: Floats | None = None
    centre: float = 0.0  # the mean log time of the events, or the mean measurement
    y_unit: float = 1.0
    width: Floats | None = None  # an event is in (y - width, y]; None if all are exact
    entry: Floats | None = None  # a row is at risk in (entry, time]
    strata: Indices | None = None
    offset: Floats | float = 0.0  # the likelihood adds this to each row's z
    unit: float = 1.0  # the counts that were given are ``unit * d``
    competing: Mask | None = None  # the rows whose follow-up ended in an event of another cause
    #: With competing events, the chance of being uncensored just before each row's time.
    uncensored: Floats | None = None
    early_censored: EarlyCensored | None = None  # if a sandwich must allow for that chance's error

    @property
    def omega(self) -> Floats:
        return self.sample.omega

    @property
    def has_estimated_weights(self) -> bool:
        """Tell whether the errors must allow for weights that come from a censoring curve."""
        return self.early_censored is not None

    @property
    def needs_sandwich(self) -> bool:
        """Tell whether the errors are wholly a sandwich's, by request or by necessity.

        A likelihood with estimated weights is no true one, so its information is not its variance.
        """
        return self.sample.robust or self.has_estimated_weights

    @property
    def events(self) -> Floats:
        """Return what each row adds to the number of events that a fit reports."""
        return self.d

    @cached_property
    def size(self) -> float:
        """Return the sample size, in which the pieces of a person's follow-up count once."""
        return float(self.sample.row_counts.sum())

    @cached_property
    def event_share(self) -> float:
        """Return the events for each person, or the share of the second class."""
        return float(self.omega @ self.d) / self.size

    @cached_property
    def rarer_share(self) -> float:
        """Return the share of the rarer outcome, such as the smaller of two classes.

        In general, an event keeps its ``z`` from falling without end, and a row that is
        ``bounded_above`` keeps it from growing. This is the lesser of those two shares.
        """
        return min(self.event_share, self.mean(self.bounded_above))

    @cached_property
    def exact(self) -> Floats:
        """Return 1 for an event at a known time, whose likelihood is a density in ``y``, else 0."""
        if self.y is None:
            return np.zeros_like(self.d)
        if self.width is None:
            return self.d
        return np.where(self.width == 0, self.d, 0.0)

    @cached_property
    def finite_width(self) -> Floats:
        """Return ``width``, with 0 for the left-censored rows, in which it is infinite."""
        return np.zeros_like(self.d) if self.width is None else np.nan_to_num(self.width, posinf=0)

    @cached_property
    def depth(self) -> Floats | None:
        """Return how far below ``y`` the middle of each finite interval lies, if there is any.

        It is 0 for the other rows. A band at either end is first cut off at the furthest value
        that some row is known to reach, so that a bound such as 999 acts as no bound does.
        """
        is_interval = self.finite_width > 0
        if not is_interval.any():
            return None
        y = np.asarray(self.y)
        lower = y - np.asarray(self.width)
        least_upper = y[self.d > 0].min()
        greatest_lower = lower.max()
        ends = np.clip([lower, y], *sorted([least_upper, greatest_lower]))
        return np.where(is_interval, y - ends.mean(axis=0), 0.0)

    @cached_property
    def bounded_above(self) -> Floats:
        """Return 1 where the likelihood falls to 0 as ``z`` grows, and otherwise 0.

        Of times and counts, only a left-censored time has 0.
        """
        if self.width is None:
            return np.ones_like(self.d)
        return np.isfinite(self.width).astype(np.float64)

    @cached_property
    def recurrence(self) -> float:
        """Return how far, from 0 to 1, a person's events are treated as a count.

        It grows in proportion to the share of the events after which follow-up goes on, and reaches
        1 at ``RECURRENT_SHARE``. See "Clusters and sampling weights" in ``doc/theory.rst``.
        """
        if self.sample.person is None:
            return 0.0
        followed_events = self.omega @ np.where(self.is_last, 0.0, self.d)
        followed_share = float(followed_events / (self.omega @ self.d))
        return min(followed_share / RECURRENT_SHARE, 1.0)

    @cached_property
    def is_last(self) -> Mask:
        """Mark the last piece of each person's follow-up."""
        person = self.sample.person
        if person is None:
            return np.ones(len(self.d), dtype=np.bool_)
        last_times = np.zeros(person.max() + 1)
        np.maximum.at(last_times, person, np.asarray(self.time))
        return np.asarray(self.time == last_times[person])

    @property
    def stratum(self) -> Indices:
        """Return each row's stratum, which is 0 in a model without strata."""
        return np.zeros(len(self.d), dtype=np.intp) if self.strata is None else self.strata

    @cached_property
    def has_tiny_strata(self) -> bool:
        """Tell whether the strata are like matched sets, whose baselines cannot be estimated."""
        n_strata = 1 if self.strata is None else np.count_nonzero(np.bincount(self.strata))
        n_events = float(self.sample.repeats @ self.d)
        return bool(n_strata > 1 and n_strata > n_events / EVENTS_FOR_A_STRATUM)

    def censoring(self) -> Outcome:
        """Return the reverse outcome, in which being censored is the event.

        A censoring that ties with an event is taken to follow it. So each event's time moves down
        to the next float, which takes its row out of that censoring's risk set.
        """
        assert self.time is not None
        time = np.where(self.d == 1, np.nextafter(self.time, -np.inf), self.time)
        d = np.where(self.is_last, 1 - self.d, 0.0)  # a piece that goes on is not censored
        return Outcome(d=d, sample=self.sample, time=time, entry=self.entry, strata=self.strata)

    def mean(self, values: Floats) -> float:
        """Return the mean of a value for each row, weighted by ``omega``."""
        return float(self.omega @ values) / self._total_omega

    @cached_property
    def _total_omega(self) -> float:
        return float(self.omega.sum())


class MeasuredOutcome(Outcome):
    """Measurements, coded as log times are. A value above a limit is censored, and has ``d = 0``.

    Any other has ``d = 1``, and lies in ``(y - width, y]``.
    """

    @property
    def events(self) -> Floats:
        """Return 1 for the values that are known exactly."""
        return self.exact


class ClassOutcome(Outcome):
    """Two classes. ``d`` marks the second, and only the first bounds ``z`` from above."""

    @cached_property
    def bounded_above(self) -> Floats:
        return 1 - self.d


@dataclass(frozen=True, kw_only=True)
class NominalOutcome(ClassOutcome):
    """Three or more classes. ``d`` marks the rarest."""

    codes: Indices  # each row's class, numbered from 0

    @property
    def events(self) -> Floats:
        """Return 1 for the rows outside the first class."""
        return (self.codes > 0).astype(np.float64)

    @cached_property
    def indicators(self) -> Floats:
        """Return 1 at each row's class, shape (n, classes)."""
        return np.eye(self.codes.max() + 1)[self.codes]


@dataclass(frozen=True, kw_only=True)
class OrderedOutcome(Outcome):
    """Ordered classes. All but the lowest bound ``z`` from below, and have ``d = 1``."""

    codes: Indices  # each row's class, numbered from 0 for the lowest

    @cached_property
    def bounded_above(self) -> Floats:
        """Return 1 for the rows below the highest class."""
        return (self.codes < self.codes.max()).astype(np.float64)


def by_stratum(outcome: Outcome) -> Outcome:
    """Make the strata the units of any sandwich that has no clusters.

    The residuals of a matched set sum to 0, so its rows are far from independent.
    """
    if not outcome.sample.robust or outcome.sample.cluster is not None:
        return outcome
    clustered = replace(outcome.sample, cluster=renumbered(outcome.stratum))
    return replace(outcome, sample=clustered)
