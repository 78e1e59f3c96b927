"""The log likelihood of all rows, as a function of their ``z``."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from .._families import Derivatives, Family
from .._input.outcome import Outcome
from .._typing import Floats, Mask


class Pooling(Protocol):
    """What changes where rows share risk sets."""

    def coupling(self, columns: Floats) -> Floats:
        """Return by how much the information of columns is less than their weighted products."""

    def overlap(self) -> Floats:
        """Return by how much each row's own information is less than its weight."""

    def shifts(self, columns: Floats) -> Floats:
        """Return Lin and Wei's score residuals, less each row's score times its columns."""

    def relative(self, columns: Floats) -> Floats:
        """Take from each row the mean of the rows with which it is compared."""


@dataclass(frozen=True)
class Evaluated:
    """The log likelihood at one ``z`` and ``rho``. Arrays are for one copy of each row."""

    value: float
    score: Floats
    weight: Floats
    #: The derivatives in ``rho`` at a fixed ``z``: first, mixed with ``z``, and second.
    #: The last two are negated, like ``weight``.
    shape_score: float = 0.0
    shape_cross: Floats | None = None
    shape_weight: float = 0.0
    pooling: Pooling | None = None

    def relative(self, columns: Floats) -> Floats:
        return self.pooling.relative(columns) if self.pooling and columns.size else columns


@dataclass(frozen=True)
class Likelihood(ABC):
    """A concave log likelihood. ``z`` is ``eta`` plus the nuisance parameters' ``columns``."""

    family: Family
    outcome: Outcome
    intercept: bool

    @property
    def has_shape(self) -> bool:
        return self.family.has_shape

    @cached_property
    def columns(self) -> Floats:
        """Return a row of ones if there is an intercept, then ``y`` if there is a shape."""
        columns = [np.ones_like(self.outcome.d)] if self.intercept else []
        if self.has_shape:
            columns.append(np.asarray(self.outcome.y))
        return np.reshape(columns, (len(columns), len(self.outcome.d)))

    @abstractmethod
    def start(self) -> list[float]:
        """Return rough nuisance parameters for the model that has no covariates."""

    @abstractmethod
    def at(self, z: Floats, rho: float) -> Evaluated:
        """Evaluate it."""

    def anchor(self, z: Floats) -> Derivatives:
        """Return the log likelihood of a made-up row that keeps ``z`` finite."""
        return self.family.log_density(z)

    def bounding(self, cell: Mask) -> Floats:
        """Count the rows that keep a cell's ``z`` from falling without bound, and from rising."""
        repeats = self.outcome.sample.repeats * cell
        return np.array([repeats @ self.outcome.d, repeats @ self.outcome.capped])

    def shape_scores(self, z: Floats, rho: float) -> Floats | None:
        """Return the part of each row's score in ``rho`` that ``z`` does not carry, if any."""
        outcome = self.outcome
        if outcome.width is None:
            return outcome.exact / rho if self.has_shape else None
        gap_score = self.family.terms(z, outcome.d, rho * outcome.width).gap_score
        return outcome.exact / rho + outcome.span * np.asarray(gap_score)

    @abstractmethod
    def harm(self, z: Floats, rho: float) -> Floats | None:
        """Return how far a step of ``z`` and ``rho`` moves each row the wrong way, if known."""


class IndependentRows(Likelihood):
    """A sum of one family's terms."""

    @cached_property
    def _exact_events(self) -> float:
        # Where no time is exact, the trace of one keeps the shape positive.
        return max(float(self.outcome.omega @ self.outcome.exact), 1e-6 * self.has_shape)

    @cached_property
    def _wrong_way(self) -> Floats:
        return 1.0 - 2.0 * self.outcome.d

    def start(self) -> list[float]:
        d, y, omega = self.outcome.d, self.outcome.y, self.outcome.omega
        if not self.has_shape:
            share = omega @ d / np.sum(omega * np.exp(self.outcome.offset))
            return [float(self.family.quantile(np.array(share)))] * self.intercept
        assert y is not None
        rho = 1.0 / np.sqrt(np.cov(y, aweights=omega, ddof=0))
        exposure = omega @ np.exp(rho * (y - y.max()))
        return [np.log(omega @ d / exposure) - rho * y.max(), float(rho)]

    def at(self, z: Floats, rho: float) -> Evaluated:
        omega, width, exact = self.outcome.omega, self.outcome.width, self._exact_events
        z = z + self.outcome.offset if self.family.is_count else z
        terms = self.family.terms(z, self.outcome.d, None if width is None else rho * width)
        value = float(omega @ terms.value + exact * np.log(rho))
        score, cross, weight = exact / rho, None, exact / rho**2
        if width is not None:
            span = self.outcome.span
            score += (omega * span) @ np.asarray(terms.gap_score)
            weight += (omega * span**2) @ np.asarray(terms.gap_weight)
            cross = span * np.asarray(terms.gap_cross)
        return Evaluated(value, terms.score, terms.weight, score, cross, weight)

    def harm(self, z: Floats, rho: float) -> Floats:
        outcome = self.outcome
        if outcome.is_class:
            return z * self._wrong_way
        harm = np.abs(z)
        if outcome.width is not None:
            harm = np.maximum(-z, np.where(np.isinf(outcome.width), -z, z - rho * outcome.span))
        return np.where(outcome.d > 0, harm, z)
