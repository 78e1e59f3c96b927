"""The log likelihood of all rows as a function of their ``z``, and those of independent rows.

The solver and the correction see a model only through ``Likelihood``. The likelihoods whose rows
are compared within sets are in ``partial_likelihood.py`` and ``conditional_likelihood.py``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
from scipy.special import gammaln

from .._data.study import OrderedOutcome, Outcome
from .._typing import NONE, Floats, Mask
from .families import Family

#: If no time is exact, the shape gets the log term of this many exact times, to keep it positive.
_TRACE_OF_AN_EVENT = 1e-6


class Pooling(Protocol):
    """What changes where rows are compared within risk sets or matched sets.

    The information in ``z`` is then no longer diagonal. It is the rows' weights, less a term for
    the mean of each set. ``columns`` has the shape (n, p).
    """

    def lost_information(self, columns: Floats) -> Floats:
        """Return the columns' weighted cross products less their information, (p, p)."""

    def lost_diagonal(self) -> Floats:
        """Return each row's weight less its diagonal entry in the information, (n,)."""

    def residual_shifts(self, columns: Floats) -> Floats:
        """Return Lin and Wei's score residuals, less each row's score times its columns, (n, p)."""

    def centred_in_sets(self, columns: Floats) -> Floats:
        """Take from each row the mean of the rows with which it is compared, (n, p)."""


@dataclass(frozen=True)
class Evaluated:
    """The log likelihood at one ``z`` and one shape. Arrays are for one copy of each row."""

    value: float
    score: Floats  # the first derivative in each row's z
    weight: Floats  # minus the second: the row's information. Its own weight is ``omega``.
    #: The derivatives in the m shape parameters at a fixed ``z``: the first (m,), those mixed with
    #: each row's ``z`` (m, n), and the second (m, m). The last two are negated, like ``weight``.
    shape_score: Floats = field(default_factory=lambda: NONE)
    shape_cross: Floats | None = None
    shape_weight: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    pooling: Pooling | None = None

    @property
    def own_weight(self) -> Floats:
        """Return the diagonal of the information in ``z``."""
        if self.pooling is None:
            return self.weight
        return np.maximum(self.weight - self.pooling.lost_diagonal(), 0.0)

    def centred_in_sets(self, columns: Floats) -> Floats:
        """Take from each row the mean of its sets. Independent rows are returned as they are."""
        if self.pooling is None or not columns.size:
            return columns
        return self.pooling.centred_in_sets(columns)


@dataclass(frozen=True)
class Likelihood(ABC):
    """A concave log likelihood. Its ``z`` is ``eta + nuisance @ columns``.

    Unlike the manual's ``z``, that leaves out any offset, which ``at`` adds.
    """

    family: Family
    outcome: Outcome
    intercept: bool
    #: R multiplies a sandwich of G units by G / (G - this): 1 in ``vcovCL``, and 0 in ``coxph``.
    lost_units: ClassVar[int] = 0
    #: Whether the outcomes are counts, which may well vary more than the model says.
    is_count: ClassVar[bool] = False
    #: Whether it is maximised over a free baseline hazard.
    has_baseline: ClassVar[bool] = False
    #: Whether it conditions on the number of cases in each matched set.
    is_conditional: ClassVar[bool] = False

    @cached_property
    def shape_columns(self) -> Floats:
        """Return how each of m positive shape parameters moves each row's ``z``, shape (m, n)."""
        return np.empty((0, len(self.outcome.d)))

    @cached_property
    def n_shape(self) -> int:
        return len(self.shape_columns)

    @cached_property
    def columns(self) -> Floats:
        """Return a row of ones if there is an intercept, then the ``shape_columns``."""
        ones = np.ones((int(self.intercept), len(self.outcome.d)))
        return np.concatenate([ones, self.shape_columns])

    @abstractmethod
    def start(self) -> Floats:
        """Return rough nuisance parameters for the model that has no covariates."""

    @abstractmethod
    def at(self, z: Floats, shape: Floats) -> Evaluated:
        """Evaluate the log likelihood and its derivatives."""

    @abstractmethod
    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats | None:
        """Say of each row how far a step moves it away from its outcome.

        Here ``z`` and ``shape`` are the step's changes in those, and not their values. A positive
        entry means that the row's likelihood would fall to 0 along the step. If no entry is
        positive and no shape falls, the step lowers no row, and so there is no maximum.

        A likelihood that cannot tell this row by row returns None.
        """

    def bounding_counts(self, cell: Mask) -> Floats:
        """Count the rows that bound a cell's ``z`` from below, and those that bound it above.

        ``cell`` marks some rows, such as a level's. Its events keep its coefficient from falling
        without end, and its ``bounded_above`` rows keep it from rising. If either count is small
        the cell is sparse, and its term is put in focus.
        """
        repeats = self.outcome.sample.repeats * cell
        return np.array([repeats @ self.outcome.d, repeats @ self.outcome.bounded_above])

    def separates(self, events: Floats, others: Floats) -> Mask:
        """Tell for each column whether its coefficient can run off, given the two kinds of row.

        ``events`` and ``others`` are rows of ``X``, with ``d > 0`` and with ``d == 0``. Each has
        the shape (rows, columns).

        An event's time or count bounds its ``z`` on both sides. So the events must all share one
        value, with all other rows to one side of it.
        """
        lowest_event = events.min(axis=0)
        highest_event = events.max(axis=0)
        others_are_below = others.max(axis=0) <= lowest_event
        others_are_above = others.min(axis=0) >= highest_event
        return (lowest_event == highest_event) & (others_are_below | others_are_above)

    def shape_scores(self, z: Floats, shape: Floats) -> Floats:
        """Return the part of each row's score in the shape that ``z`` does not carry, (m, n)."""
        return np.empty((0, len(self.outcome.d)))

    def row_predictors(self, z: Floats, shape: Floats) -> tuple[Floats, Floats | None]:
        """Return the ``z`` and the ``gap`` at which ``family.terms`` gives each row's own terms."""
        return z, None

    def as_reported(self, value: float, scale: float) -> float:
        """Carry a value to the convention of R's ``logLik``, with the weights times ``scale``."""
        return scale * value


def nuisance_information(likelihood: Likelihood, rows: Evaluated) -> tuple[Floats, Floats]:
    """Return two blocks of the information, for the m nuisance parameters.

    The first is that between them and each row's ``eta``, (m, n). The second is their own, (m, m).
    """
    columns = likelihood.columns
    omega = likelihood.outcome.omega
    shape = slice(int(likelihood.intercept), None)

    with_eta = columns * (omega * rows.weight)
    if rows.shape_cross is not None:
        with_eta[shape] += omega * rows.shape_cross
    among_nuisance = with_eta @ columns.T
    if rows.shape_cross is not None:
        among_nuisance[:, shape] += columns @ (omega * rows.shape_cross).T
    among_nuisance[shape, shape] += rows.shape_weight
    return with_eta, among_nuisance


def compares_within_sets(likelihood: Likelihood) -> bool:
    """Tell whether a stratum, and not a row, is the unit that the correction must leave out.

    That is so of matched sets and tiny strata, but not of an ordinary Cox model.
    """
    return likelihood.is_conditional or likelihood.outcome.has_tiny_strata


def recurrent_share(likelihood: Likelihood) -> float:
    """Return the weight, from 0 to 1, that the identity for counts has in ``log(k)``.

    It is 1 for counts. Otherwise it is the share of the events after which follow-up goes on,
    divided by ``RECURRENT_SHARE`` and held to 1.
    """
    return 1.0 if likelihood.is_count else likelihood.outcome.recurrence


class BinaryLikelihood(Likelihood):
    """The likelihood of two classes."""

    lost_units = 1

    def start(self) -> Floats:
        prevalence = self.outcome.mean(self.outcome.d)
        return self.family.quantile(np.full(int(self.intercept), prevalence))

    def at(self, z: Floats, shape: Floats) -> Evaluated:
        terms = self.family.terms(z + self.outcome.offset, self.outcome.d)
        return Evaluated(float(self.outcome.omega @ terms.value), terms.score, terms.weight)

    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats:
        # Down is the wrong way for the second class, and up for the first.
        return z * (1.0 - 2.0 * self.outcome.d)

    def separates(self, events: Floats, others: Floats) -> Mask:
        lowest_event = events.min(axis=0)
        highest_event = events.max(axis=0)
        lowest_other = others.min(axis=0)
        highest_other = others.max(axis=0)
        if self.intercept:
            return (highest_other <= lowest_event) | (lowest_other >= highest_event)
        # Without an intercept the boundary must be at 0.
        events_are_above = (highest_other <= 0) & (lowest_event >= 0)
        events_are_below = (lowest_other >= 0) & (highest_event <= 0)
        return events_are_above | events_are_below


class CountLikelihood(Likelihood):
    """Poisson's likelihood, with an offset. The counts may vary more or less than it says."""

    lost_units = 1
    is_count = True

    def start(self) -> Floats:
        omega = self.outcome.omega
        rate = omega @ self.outcome.d / np.sum(omega * np.exp(self.outcome.offset))
        return np.full(int(self.intercept), np.log(rate))

    def at(self, z: Floats, shape: Floats) -> Evaluated:
        terms = self.family.terms(z + self.outcome.offset, self.outcome.d)
        return Evaluated(float(self.outcome.omega @ terms.value), terms.score, terms.weight)

    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats:
        # Either way is wrong for a positive count, and only up for a count of 0.
        return np.where(self.outcome.d > 0, np.abs(z), z)

    def separates(self, events: Floats, others: Floats) -> Mask:
        # Without an intercept, the value that the positive counts share must be 0.
        can_hold_events_still = self.intercept | ~events.any(axis=0)
        return super().separates(events, others) & can_hold_events_still

    def row_predictors(self, z: Floats, shape: Floats) -> tuple[Floats, None]:
        return z + self.outcome.offset, None

    def as_reported(self, value: float, scale: float) -> float:
        # Go back to the user's unit of the counts, and add the log factorials.
        omega = self.outcome.omega
        d = self.outcome.d
        unit = self.outcome.unit
        in_given_unit = unit * (value + omega @ d * np.log(unit))
        return scale * float(in_given_unit - omega @ gammaln(d * unit + 1))


class ShapedLikelihood(Likelihood):
    """The likelihood of rows that are exact, censored, or in an interval that the shape sets."""

    @property
    @abstractmethod
    def gap_columns(self) -> Floats | None:
        """Return how each shape parameter widens each finite interval, (m, n), if there are any."""

    @abstractmethod
    def gap(self, shape: Floats) -> Floats | None:
        """Return each row's width in ``z``: 0 if exact or right-censored, inf if left-censored."""

    @cached_property
    def exact_events(self) -> float:
        """Return the weight of the exact times, each of which adds the log of the shape."""
        return float(self.outcome.omega @ self.outcome.exact)

    def at(self, z: Floats, shape: Floats) -> Evaluated:
        omega = self.outcome.omega
        terms = self.family.terms(z, self.outcome.d, self.gap(shape))

        # The density of an exact time has the shape as its Jacobian.
        exact_events = max(self.exact_events, _TRACE_OF_AN_EVENT)
        value = float(omega @ terms.value + exact_events * np.log(shape).sum())
        shape_score = exact_events / shape
        shape_weight = np.diag(exact_events / shape**2)

        # The shape also sets the widths of the intervals.
        shape_cross = None
        widening = self.gap_columns
        if widening is not None:
            shape_score = shape_score + widening @ (omega * np.asarray(terms.gap_score))
            shape_weight += (widening * (omega * np.asarray(terms.gap_weight))) @ widening.T
            shape_cross = widening * np.asarray(terms.gap_cross)
        return Evaluated(value, terms.score, terms.weight, shape_score, shape_cross, shape_weight)

    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats:
        # A censored row must not move up, and an exact time must not move at all.
        of_events = np.abs(z)
        if self.gap_columns is not None:
            # An event lies in (z - gap, z]. The upper end must not move down, nor the lower end up.
            # An exact time has no gap, which gives |z| again. A left-censored one has no lower end,
            # and just repeats the test of its upper end.
            lacks_lower_end = np.isinf(np.asarray(self.outcome.width))
            of_lower_ends = np.where(lacks_lower_end, -z, z - shape @ self.gap_columns)
            of_events = np.maximum(-z, of_lower_ends)
        return np.where(self.outcome.d > 0, of_events, z)

    def separates(self, events: Floats, others: Floats) -> Mask:
        # With intervals, the search for sparse cells or the solver finds such a column.
        return super().separates(events, others) & (self.gap_columns is None)

    def shape_scores(self, z: Floats, shape: Floats) -> Floats:
        of_jacobian = self.outcome.exact / shape[:, None]
        if self.gap_columns is None:
            return of_jacobian
        terms = self.family.terms(z, self.outcome.d, self.gap(shape))
        return of_jacobian + self.gap_columns * np.asarray(terms.gap_score)

    def row_predictors(self, z: Floats, shape: Floats) -> tuple[Floats, Floats | None]:
        return z, self.gap(shape)


class TimeLikelihood(ShapedLikelihood):
    """The likelihood of times, whose one shape parameter multiplies the log time."""

    @cached_property
    def shape_columns(self) -> Floats:
        return np.asarray(self.outcome.y)[None]

    @cached_property
    def gap_columns(self) -> Floats | None:
        return None if self.outcome.width is None else self.outcome.finite_width[None]

    def gap(self, shape: Floats) -> Floats | None:
        return None if self.outcome.width is None else shape[0] * self.outcome.width

    def start(self) -> Floats:
        """Standardise the log times by the shape, and give the intercept Weibull's estimate."""
        y = self.shape_columns[0]
        omega = self.outcome.omega
        rho = 1.0 / np.sqrt(np.cov(y, aweights=omega, ddof=0))
        exposure = omega @ np.exp(rho * (y - y.max()))
        phi = np.log(omega @ self.outcome.d / exposure) - rho * y.max()
        return np.array([phi, rho])

    def as_reported(self, value: float, scale: float) -> float:
        # R has the density of the time, and we have that of its log.
        log_times = self.shape_columns[0] + self.outcome.centre
        return scale * (value - float((self.outcome.omega * self.outcome.exact) @ log_times))


class MeasurementLikelihood(TimeLikelihood):
    """The likelihood of measurements, which take the place of the log times."""

    lost_units = 1

    def start(self) -> Floats:
        # The measurements have been standardised.
        return np.append(np.zeros(int(self.intercept)), 1.0)

    def as_reported(self, value: float, scale: float) -> float:
        # R has the density in the user's unit.
        return scale * (value - self.exact_events * float(np.log(self.outcome.y_unit)))


class OrderedLikelihood(ShapedLikelihood):
    """The likelihood of proportional odds. See "Ordered classes" in ``doc/theory.rst``.

    The intercept is minus the lowest threshold, and the shape is the gaps between thresholds. A
    row's ``z`` is its predictor less the middle of its class, or the one threshold that it has.
    """

    outcome: OrderedOutcome
    lost_units = 1

    @cached_property
    def gap_columns(self) -> Floats | None:
        return self._inner_classes if self.n_shape else None

    @cached_property
    def _inner_classes(self) -> Floats:
        """Return the indicators of the classes that lie between two thresholds, (K - 2, n)."""
        codes = self.outcome.codes
        return (np.arange(1, codes.max())[:, None] == codes).astype(np.float64)

    @cached_property
    def shape_columns(self) -> Floats:
        # A row's z loses each gap below its class, and half of its own class's gap.
        is_reached = np.arange(len(self._inner_classes))[:, None] < self.outcome.codes
        return self._inner_classes / 2 - is_reached

    def gap(self, shape: Floats) -> Floats | None:
        return shape @ self._inner_classes if self.n_shape else None

    def start(self) -> Floats:
        cumulative = np.bincount(self.outcome.codes, self.outcome.omega).cumsum()
        thresholds = self.family.quantile(cumulative[:-1] / cumulative[-1])
        return np.append(-thresholds[0], np.diff(thresholds))

    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats:
        of_outer = np.where(self.outcome.d > 0, -z, z)
        # An inner class may move by up to half of what its gap grows.
        of_inner = np.abs(z) - shape @ self._inner_classes / 2
        return np.where(self._inner_classes.any(axis=0), of_inner, of_outer)

    def separates(self, events: Floats, others: Floats) -> Mask:
        # The search for sparse cells, or else the solver, finds such a column.
        return np.zeros(events.shape[1], dtype=np.bool_)
