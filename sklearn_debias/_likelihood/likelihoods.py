"""The log likelihood of all rows as a function of their ``z``, and those of independent rows."""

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


class Pooling(Protocol):
    """What changes where rows share risk sets."""

    def lost_information(self, columns: Floats) -> Floats:
        """Return by how much the information of columns is less than their weighted products."""

    def overlap(self) -> Floats:
        """Return by how much each row's own information is less than its weight."""

    def residual_shifts(self, columns: Floats) -> Floats:
        """Return Lin and Wei's score residuals, less each row's score times its columns."""

    def centred_in_sets(self, columns: Floats) -> Floats:
        """Take from each row the mean of the rows with which it is compared."""


@dataclass(frozen=True)
class Evaluated:
    """The log likelihood at one ``z`` and ``rho``. Arrays are for one copy of each row."""

    value: float
    score: Floats
    weight: Floats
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
        return np.maximum(self.weight - self.pooling.overlap(), 0.0)

    def centred_in_sets(self, columns: Floats) -> Floats:
        return self.pooling.centred_in_sets(columns) if self.pooling and columns.size else columns


@dataclass(frozen=True)
class Likelihood(ABC):
    """A concave log likelihood. ``z`` is ``eta`` plus the nuisance parameters' ``columns``."""

    family: Family
    outcome: Outcome
    intercept: bool
    #: By how many R reduces the G units of a sandwich: 1 in ``vcovCL``, and 0 in ``coxph``.
    lost_units: ClassVar[int] = 0
    #: Whether the outcomes are counts, which may well vary more than the model says.
    is_count: ClassVar[bool] = False
    #: Whether it is maximised over a free baseline, and whether it conditions on sets' totals.
    has_baseline: ClassVar[bool] = False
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
        return np.concatenate(
            [np.ones((int(self.intercept), len(self.outcome.d))), self.shape_columns]
        )

    @abstractmethod
    def start(self) -> Floats:
        """Return rough nuisance parameters for the model that has no covariates."""

    @abstractmethod
    def at(self, z: Floats, shape: Floats) -> Evaluated:
        """Evaluate the log likelihood and its derivatives."""

    @abstractmethod
    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats | None:
        """Return how far a step of ``z`` and the shape moves each row the wrong way, if known."""

    def bounding_counts(self, cell: Mask) -> Floats:
        """Count the rows that keep a cell's ``z`` from falling without bound, and from rising."""
        repeats = self.outcome.sample.repeats * cell
        return np.array([repeats @ self.outcome.d, repeats @ self.outcome.bounded_above])

    def separates(self, events: Floats, others: Floats) -> Mask:
        """Tell for each column whether these rows of the two kinds let its coefficient run off."""
        low, high = events.min(axis=0), events.max(axis=0)
        return (low == high) & ((others.max(axis=0) <= low) | (others.min(axis=0) >= high))

    def shape_scores(self, z: Floats, shape: Floats) -> Floats:
        """Return the part of each row's score in the shape that ``z`` does not carry, (m, n)."""
        return self.shape_columns

    def row_predictors(self, z: Floats, shape: Floats) -> tuple[Floats, Floats | None]:
        """Return the ``z`` and the ``gap`` at which ``family.terms`` gives each row's own terms."""
        return z, None

    def as_reported(self, value: float, scale: float) -> float:
        """Carry a value to the convention of R's ``logLik``, with the weights times ``scale``."""
        return scale * value


def nuisance_information(likelihood: Likelihood, rows: Evaluated) -> tuple[Floats, Floats]:
    """Return the m nuisance parameters' information with each ``eta`` (m, n), and their own."""
    columns, omega = likelihood.columns, likelihood.outcome.omega
    weighted = columns * (omega * rows.weight)
    shape = slice(int(likelihood.intercept), None)
    if rows.shape_cross is not None:
        weighted[shape] += omega * rows.shape_cross
    block = weighted @ columns.T
    if rows.shape_cross is not None:
        block[:, shape] += columns @ (omega * rows.shape_cross).T
    block[shape, shape] += rows.shape_weight
    return weighted, block


def compares_within_sets(likelihood: Likelihood) -> bool:
    """Tell whether a stratum, and not a row, is the unit that the correction must leave out."""
    return likelihood.is_conditional or likelihood.outcome.has_tiny_strata


def recurrent_share(likelihood: Likelihood) -> float:
    """Return how far a person's events are a count, from 0 to 1."""
    return 1.0 if likelihood.is_count else likelihood.outcome.recurrence


class BinaryLikelihood(Likelihood):
    """The likelihood of two classes."""

    lost_units = 1

    def start(self) -> Floats:
        return self.family.quantile(np.full(int(self.intercept), self.outcome.mean(self.outcome.d)))

    def at(self, z: Floats, shape: Floats) -> Evaluated:
        terms = self.family.terms(z + self.outcome.offset, self.outcome.d)
        return Evaluated(float(self.outcome.omega @ terms.value), terms.score, terms.weight)

    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats:
        return z * (1.0 - 2.0 * self.outcome.d)

    def separates(self, events: Floats, others: Floats) -> Mask:
        low, high = events.min(axis=0), events.max(axis=0)
        least, most = others.min(axis=0), others.max(axis=0)
        if self.intercept:
            return (most <= low) | (least >= high)
        return ((most <= 0) & (low >= 0)) | ((least >= 0) & (high <= 0))


class CountLikelihood(Likelihood):
    """Poisson's likelihood, with an offset. The counts may vary more or less than it says."""

    lost_units, is_count = 1, True

    def start(self) -> Floats:
        omega = self.outcome.omega
        rate = omega @ self.outcome.d / np.sum(omega * np.exp(self.outcome.offset))
        return np.full(int(self.intercept), np.log(rate))

    def at(self, z: Floats, shape: Floats) -> Evaluated:
        terms = self.family.terms(z + self.outcome.offset, self.outcome.d)
        return Evaluated(float(self.outcome.omega @ terms.value), terms.score, terms.weight)

    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats:
        return np.where(self.outcome.d > 0, np.abs(z), z)

    def separates(self, events: Floats, others: Floats) -> Mask:
        return super().separates(events, others) & (self.intercept | ~events.any(axis=0))

    def row_predictors(self, z: Floats, shape: Floats) -> tuple[Floats, None]:
        return z + self.outcome.offset, None

    def as_reported(self, value: float, scale: float) -> float:
        omega, d, unit = self.outcome.omega, self.outcome.d, self.outcome.unit
        return scale * float(
            unit * (value + omega @ d * np.log(unit)) - omega @ gammaln(d * unit + 1)
        )


class ShapedLikelihood(Likelihood):
    """The likelihood of rows that are exact, censored, or in an interval that the shape sets."""

    @property
    @abstractmethod
    def gap_columns(self) -> Floats | None:
        """Return how each shape parameter widens each finite interval, (m, n), if there are any."""

    @abstractmethod
    def gap(self, shape: Floats) -> Floats | None:
        """Return each row's width in ``z``: 0 if it is exact or censored, and maybe infinite."""

    @cached_property
    def exact_events(self) -> float:
        """Return the weight of the exact times, each of which adds the log of the shape."""
        return float(self.outcome.omega @ self.outcome.exact)

    def at(self, z: Floats, shape: Floats) -> Evaluated:
        # Where no time is exact, the trace of one keeps the shape positive.
        omega, exact = self.outcome.omega, max(self.exact_events, 1e-6)
        terms = self.family.terms(z, self.outcome.d, self.gap(shape))
        value = float(omega @ terms.value + exact * np.log(shape).sum())
        score, cross, weight = exact / shape, None, np.diag(exact / shape**2)
        if (columns := self.gap_columns) is not None:
            score = score + columns @ (omega * np.asarray(terms.gap_score))
            weight += (columns * (omega * np.asarray(terms.gap_weight))) @ columns.T
            cross = columns * np.asarray(terms.gap_cross)
        return Evaluated(value, terms.score, terms.weight, score, cross, weight)

    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats:
        wrong_way_moves = np.abs(z)
        if (columns := self.gap_columns) is not None:
            is_open = np.isinf(np.asarray(self.outcome.width))
            wrong_way_moves = np.maximum(-z, np.where(is_open, -z, z - shape @ columns))
        return np.where(self.outcome.d > 0, wrong_way_moves, z)

    def separates(self, events: Floats, others: Floats) -> Mask:
        return super().separates(events, others) & (self.gap_columns is None)

    def shape_scores(self, z: Floats, shape: Floats) -> Floats:
        scores = self.outcome.exact / shape[:, None]
        if (columns := self.gap_columns) is None:
            return scores
        return scores + columns * np.asarray(
            self.family.terms(z, self.outcome.d, self.gap(shape)).gap_score
        )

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
        (y,), omega = self.shape_columns, self.outcome.omega
        rho = 1.0 / np.sqrt(np.cov(y, aweights=omega, ddof=0))
        exposure = omega @ np.exp(rho * (y - y.max()))
        return np.array([np.log(omega @ self.outcome.d / exposure) - rho * y.max(), rho])

    def as_reported(self, value: float, scale: float) -> float:
        log_times = self.shape_columns[0] + self.outcome.centre
        return scale * (value - float((self.outcome.omega * self.outcome.exact) @ log_times))


class OrderedLikelihood(ShapedLikelihood):
    """The intercept is minus the lowest threshold, and the shape is the gaps between thresholds.

    A row's ``z`` is its predictor less the middle of its class, or the one threshold that it has.
    """

    outcome: OrderedOutcome
    lost_units = 1

    @cached_property
    def gap_columns(self) -> Floats | None:
        return self._is_inner if self.n_shape else None

    @cached_property
    def _is_inner(self) -> Floats:
        return 1.0 * (np.arange(1, self.outcome.codes.max())[:, None] == self.outcome.codes)

    @cached_property
    def shape_columns(self) -> Floats:
        return self._is_inner / 2 - (np.arange(len(self._is_inner))[:, None] < self.outcome.codes)

    def gap(self, shape: Floats) -> Floats | None:
        return shape @ self._is_inner if self.n_shape else None

    def start(self) -> Floats:
        shares = np.bincount(self.outcome.codes, self.outcome.omega).cumsum()
        thresholds = self.family.quantile(shares[:-1] / shares[-1])
        return np.append(-thresholds[0], np.diff(thresholds))

    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats:
        outer = np.where(self.outcome.d > 0, -z, z)
        return np.where(self._is_inner.any(axis=0), np.abs(z) - shape @ self._is_inner / 2, outer)

    def separates(self, events: Floats, others: Floats) -> Mask:
        return np.zeros(events.shape[1], dtype=np.bool_)  # which the cells or the solver find
