"""The rows that inform a fit, with their design and their outcome."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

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
    """Centre the rows that are ``used``, whose ``outcome`` this is, and find their rank."""
    sample = outcome.sample
    if sample.clusters == 1:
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
        overwrite=not used.all(),
        may_saturate=may_saturate,
    )
    return Study(coded=X, coding=coding, outcome=outcome, design=design, given=given, used=used)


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
    causes: tuple[str, ...] = ()  # the labels in a y of competing risks
    idle_sets: int = 0  # the matched sets that have no case or no control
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
        """Put the rows of the outcome and of the design in the order of some keys."""
        order, design = np.argsort(keys), self.design

        def moved(holder: Any, **others: Any) -> Any:
            own = ((each.name, getattr(holder, each.name)) for each in fields(holder))
            return replace(holder, **{k: v[order] for k, v in own if np.ndim(v)}, **others)

        outcome = moved(self.outcome, sample=moved(self.outcome.sample))
        design = replace(
            design, basis=design.basis.take(order, 0), row_counts=outcome.sample.row_counts
        )
        return replace(self, outcome=outcome, design=design, order=self.rows[order])

    @cached_property
    def grouping(self) -> Grouping:
        if not (self.design.may_pile_up or self.coding.formula):
            return Grouping(term=np.arange(self.design.rank))
        return find_terms(self.X, self.coding, self.design)

    @property
    def total_weight(self) -> float:
        """Return the weight of the rows that are used, if sampling weights have a mean of 1."""
        given = self.given
        return float(given.repeats.sum() / given.omega.sum() * given.omega[self.used].sum())

    def aliases(self) -> Floats:
        """Return, for each aliased column, the weights on all columns that cancel it."""
        design, strata = self.design, self.outcome.strata
        if not len(design.aliased):
            return np.zeros((len(design.mean), 0))
        centred = self.X - design.mean
        if strata is not None:
            centre_within(centred, strata, design.row_counts)
        return relations_in(
            centred, design.kept, design.aliased, np.ptp(design.ends[:, design.aliased], axis=0)
        )

    def predictor(self, coef: Floats) -> Floats:
        return (self.coded @ coef)[self.rows]

    def names(self, places: Any) -> list[str]:
        """Name some columns, given their places among the kept ones."""
        return [self.coding.names[j] for j in self.design.kept[list(places)]]


def chosen_rows(X: Floats, chosen: Mask) -> Floats:
    """Return some rows, with no copy if they are all."""
    return X if chosen.all() else X[chosen]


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
    """Classes, events or counts ``d``."""

    d: Floats
    sample: Sample
    time: Floats | None = None
    y: Floats | None = None  # log(time) - centre, for a model with a shape
    centre: float = 0.0
    width: Floats | None = None  # an event is in (y - width, y]; None if all are exact
    entry: Floats | None = None
    strata: Indices | None = None
    offset: Floats | float = 0.0  # which the likelihood adds to each row's z
    unit: float = 1.0  # of a count
    competing: Mask | None = None  # the rows whose follow-up ended in an event of another cause
    uncensored: Floats | None = None  # then, the chance of that just before each row's time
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
        return float(self.sample.row_counts.sum())

    @cached_property
    def event_share(self) -> float:
        """Return the events for each person, or the share of the second class."""
        return float(self.omega @ self.d) / self.size

    @cached_property
    def rarer_share(self) -> float:
        """Return the share of the rows that bound ``z`` from the side that has fewer."""
        return min(self.event_share, self.mean(self.bounded_above))

    @cached_property
    def exact(self) -> Floats:
        """Return 1 where the likelihood is a density in ``y``."""
        if self.y is None:
            return np.zeros_like(self.d)
        return self.d if self.width is None else self.d * (self.width == 0)

    @cached_property
    def finite_width(self) -> Floats:
        """Return ``width`` where it is finite, and otherwise 0."""
        return np.zeros_like(self.d) if self.width is None else np.nan_to_num(self.width, posinf=0)

    @cached_property
    def bounded_above(self) -> Floats:
        """Return 1 where the likelihood falls to 0 as ``z`` grows."""
        return np.ones_like(self.d) if self.width is None else 1.0 * np.isfinite(self.width)

    @cached_property
    def recurrence(self) -> float:
        """Return how far a person's events are a count: 0 if follow-up ends at every event, and
        rising to 1 if it goes on after a fifth of them.
        """
        if self.sample.person is None:
            return 0.0
        going_on = float(self.omega @ (self.d * ~self.is_last) / (self.omega @ self.d))
        return min(going_on / RECURRENT_SHARE, 1.0)

    @cached_property
    def is_last(self) -> Mask:
        """Mark the last piece of each person's follow-up."""
        person = self.sample.person
        if person is None:
            return np.ones(len(self.d), dtype=np.bool_)
        ends = np.zeros(person.max() + 1)
        np.maximum.at(ends, person, np.asarray(self.time))
        return np.asarray(self.time == ends[person])

    @property
    def stratum(self) -> Indices:
        """Return each row's stratum, which is 0 in a model without strata."""
        return np.zeros(len(self.d), dtype=np.intp) if self.strata is None else self.strata

    @cached_property
    def has_tiny_strata(self) -> bool:
        """Tell whether the strata are like matched sets, whose baselines cannot be estimated."""
        count = 1 if self.strata is None else np.count_nonzero(np.bincount(self.strata))
        return bool(count > max(float(self.sample.repeats @ self.d) / EVENTS_FOR_A_STRATUM, 1))

    def censoring(self) -> Outcome:
        """Return the outcome whose events are the censorings. One that ties follows the event."""
        assert self.time is not None
        time = np.where(self.d == 1, np.nextafter(self.time, -np.inf), self.time)
        d = (1 - self.d) * self.is_last  # a piece that goes on is not censored
        return Outcome(d=d, sample=self.sample, time=time, entry=self.entry, strata=self.strata)

    def mean(self, values: Floats) -> float:
        return float(self.omega @ values) / self._weight

    @cached_property
    def _weight(self) -> float:
        return float(self.omega.sum())


class ClassOutcome(Outcome):
    """Two classes, of which only the first bounds ``z`` from above."""

    @cached_property
    def bounded_above(self) -> Floats:
        return 1 - self.d


@dataclass(frozen=True, kw_only=True)
class NominalOutcome(ClassOutcome):
    """Three or more classes. ``d`` marks the rarest."""

    codes: Indices

    @property
    def events(self) -> Floats:
        return 1.0 * (self.codes > 0)

    @cached_property
    def indicators(self) -> Floats:
        """Return 1 at each row's class, shape (n, classes)."""
        return np.eye(self.codes.max() + 1)[self.codes]


@dataclass(frozen=True, kw_only=True)
class OrderedOutcome(Outcome):
    """Ordered classes. All but the lowest bound ``z`` from below, and have ``d = 1``."""

    codes: Indices

    @cached_property
    def bounded_above(self) -> Floats:
        return 1.0 * (self.codes < self.codes.max())


def by_stratum(outcome: Outcome) -> Outcome:
    """Make the strata the units of any sandwich that has no clusters.

    The residuals of a matched set sum to 0, so its rows are far from independent.
    """
    if not outcome.sample.robust or outcome.sample.cluster is not None:
        return outcome
    return replace(outcome, sample=replace(outcome.sample, cluster=renumbered(outcome.stratum)))
