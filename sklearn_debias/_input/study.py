"""The rows that inform a fit, with their outcome and design."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._typing import Floats, Indices, Mask
from .columns.aliases import relations_in
from .columns.design import Design, make_design
from .columns.strata import centre_within
from .columns.terms import Grouping, find_terms
from .frames.coding import Coding
from .sample import Sample
from .targets.outcome import Outcome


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

    def sorted_by(self, keys: Floats) -> "Study":
        """Put the rows of the outcome and of the design in the order of some keys."""
        order, design = np.argsort(keys), self.design

        def moved(holder: Any, **others: Any) -> Any:
            own = ((each.name, getattr(holder, each.name)) for each in fields(holder))
            return replace(holder, **{k: v[order] for k, v in own if np.ndim(v)}, **others)

        outcome = moved(self.outcome, sample=moved(self.outcome.sample))
        design = replace(design, basis=design.basis.take(order, 0), members=outcome.sample.members)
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
            centre_within(centred, strata, design.members)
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
        sample.members,
        intercept=intercept,
        strata=outcome.strata,
        hidden=coding.hidden,
        overwrite=not used.all(),
        may_saturate=may_saturate,
    )
    return Study(coded=X, coding=coding, outcome=outcome, design=design, given=given, used=used)
