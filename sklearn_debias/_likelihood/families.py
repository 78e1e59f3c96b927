"""The laws of one row's outcome, given its predictor.

Each has a log likelihood ``u(z, d)``. The derivatives here are in ``z``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy.special import erfcx, expit, log_ndtr, logit, ndtri_exp, wrightomega, xlogy

from .._typing import Floats

Derivatives: TypeAlias = tuple[Floats, Floats, Floats]


class Terms(NamedTuple):
    """Each row's log likelihood, its slope in ``z`` and its negated curvature.

    If some rows are intervals, the rest are the same in ``gap``, their width in ``z``.
    """

    value: Floats
    score: Floats
    weight: Floats
    gap_score: Floats | None = None
    gap_cross: Floats | None = None
    gap_weight: Floats | None = None


class Family(ABC):
    """A log likelihood that is concave in ``z``."""

    #: Distance from the real axis within which ``exp(u)`` is analytic and bounded.
    #: It sets the step of the trapezoid rule.
    strip: ClassVar[float] = np.pi
    #: The variance of the latent noise, whose quantiles ``quantile`` gives.
    variance: ClassVar[float]
    #: ``exp(u)`` is negligible above this ``z`` for both values of ``d``.
    z_max: ClassVar[float] = np.inf

    @abstractmethod
    def derivatives(self, z: Floats, d: Floats) -> Derivatives:
        """Return ``u`` and its first two derivatives."""

    def terms(self, z: Floats, d: Floats, gap: Floats | None = None) -> Terms:
        """Return each row's terms. With a ``gap``, an event is in ``(z - gap, z]``."""
        value, score, second = self.derivatives(z, d)
        return Terms(value, score, -second)

    @abstractmethod
    def log_density(self, z: Floats) -> Derivatives:
        """Return the noise's log density and its derivatives. It is Jeffreys' penalty too."""

    def prox(self, w: Floats, d: Floats, tau: float) -> Floats:
        """Return the ``z`` that solves ``z = w + tau * u'(z, d)``. Override it for speed."""

        def excess(z: Floats) -> Floats:
            return z - w - tau * self.derivatives(z, d)[1]

        pull = np.clip(-excess(w), -1e6, 1e6)
        return bisect(excess, w + np.minimum(pull, 0.0), w + np.maximum(pull, 0.0))

    @abstractmethod
    def risk(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the chance of an event by ``z``, or the expected count, and its slope."""

    def peak(self, d: Floats) -> Floats:
        """Return the greatest ``u`` that any ``z`` gives."""
        return np.zeros_like(d)

    @abstractmethod
    def quantile(self, q: Floats) -> Floats:
        """Return the ``z`` at which the event has happened with probability ``q``."""


class CanonicalFamily(Family):
    """A family with its canonical link, whose information does not depend on the outcome."""

    @abstractmethod
    def weight_slopes(self, terms: Terms, d: Floats) -> tuple[Floats, Floats]:
        """Return the first two derivatives of ``log_density``, from the rows' terms."""

    @abstractmethod
    def bounds(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the chances that a row's likelihood vanishes as ``z`` rises, and as it falls."""


class SurvivalFamily(Family):
    """A family in which ``exp(u)`` is a density if ``d = 1``, a survival if ``d = 0``."""

    #: The limit of the cumulative hazard over ``z``. A time has a mean if this exceeds ``1 / rho``.
    tail_rate: float = np.inf

    @abstractmethod
    def cumulative_hazard(self, z: Floats) -> Floats:
        """Return minus the log of the survival probability, for any ``z``."""

    @abstractmethod
    def at_hazard(self, hazard: Floats) -> Floats:
        """Return the ``z`` that has this positive cumulative hazard."""

    def log_density(self, z: Floats) -> Derivatives:
        return self.derivatives(z, np.ones(1))

    def quantile(self, q: Floats) -> Floats:
        return self.at_hazard(-np.log1p(-q))

    def risk(self, z: Floats) -> tuple[Floats, Floats]:
        return -np.expm1(-self.cumulative_hazard(z)), np.exp(self.log_density(z)[0])

    def peak(self, d: Floats) -> Floats:
        return d * self.log_density(np.zeros(1))[0]

    def terms(self, z: Floats, d: Floats, gap: Floats | None = None) -> Terms:
        terms = super().terms(z, d)
        if gap is None:
            return terms
        gap = np.broadcast_to(gap, z.shape)
        wide, zeros = gap > 0, np.zeros((3, *z.shape))
        merged = [*terms[:3], *zeros]
        for whole, part in zip(merged, self._interval(z[wide], gap[wide]), strict=True):
            whole[wide] = part
        return Terms(*merged)

    def _interval(self, z: Floats, gap: Floats) -> Terms:
        bounded = np.isfinite(gap)
        low = np.where(bounded, z - gap, z)
        early = np.where(bounded, self.cumulative_hazard(np.minimum(low, 200.0)), 0.0)
        between = self.cumulative_hazard(np.minimum(z, 200.0)) - early
        value = np.log(np.maximum(-np.expm1(-between), 1e-300)) - early
        (top, top_slope, _), (bottom, bottom_slope, _) = self.log_density(z), self.log_density(low)
        top, bottom = (np.exp(np.minimum(density - value, 100.0)) for density in (top, bottom))
        bottom *= bounded
        score = top - bottom
        weight = np.maximum(score * score - top * top_slope + bottom * bottom_slope, 0.0)
        cross, gap_weight = bottom * (score - bottom_slope), bottom * (bottom + bottom_slope)
        return Terms(value, score, weight, bottom, cross, gap_weight)


def _logistic_derivatives(z: Floats, d: Floats, b: Floats | float) -> Derivatives:
    """Return ``d * z - b * log(1 + exp(z))`` and its first two derivatives."""
    odds = np.exp(np.minimum(np.maximum(z, -200.0), 200.0))
    # Both tails are formed directly: 1 - upper would round to 0 on separable data.
    lower = 1.0 / (total := 1.0 + odds)
    upper = odds * lower
    # The value is only ever added to others, so it can do without the slower log1p.
    value = d * z - b * np.maximum(np.log(total), z)
    return value, d * lower - (b - d) * upper, -b * upper * lower


def _logistic_prox(x: Floats, t: Floats | float) -> Floats:
    """Return the ``z`` that solves ``z + t * expit(z) = x``."""
    # The equation is reflected onto z <= 0. There it is convex, and close to that of the extreme
    # value law, whose root starts Newton's method.
    reflect = x > t / 2
    x = np.where(reflect, t - x, x)
    z = x - wrightomega(x + np.log(t))
    for _ in range(4):
        odds = np.exp(z)
        lower = 1.0 / (1.0 + odds)
        pull = t * odds * lower
        z = np.minimum(z - (z + pull - x) / (1.0 + pull * lower), 0.0)
    return np.where(reflect, -z, z)


@dataclass(frozen=True)
class Bernoulli(CanonicalFamily):
    """Two classes: ``u = d * z - log(1 + exp(z))``."""

    variance = np.pi**2 / 3

    def derivatives(self, z: Floats, d: Floats) -> Derivatives:
        return _logistic_derivatives(z, d, 1.0)

    def log_density(self, z: Floats) -> Derivatives:
        return Logistic().log_density(z)

    def prox(self, w: Floats, d: Floats, tau: float) -> Floats:
        return _logistic_prox(w + tau * d, tau)

    def risk(self, z: Floats) -> tuple[Floats, Floats]:
        return expit(z), expit(z) * expit(-z)

    def weight_slopes(self, terms: Terms, d: Floats) -> tuple[Floats, Floats]:
        return 1 - 2 * (d - terms.score), -2 * terms.weight

    def bounds(self, z: Floats) -> tuple[Floats, Floats]:
        return expit(-z), expit(z)

    def quantile(self, q: Floats) -> Floats:
        return logit(q)


@dataclass(frozen=True)
class OrderedLogistic(Bernoulli):
    """Logistic noise between two thresholds, which lie half a ``gap`` to either side of ``z``.

    A row with no gap is in the lowest or the highest class, and is Bernoulli's.
    """

    def terms(self, z: Floats, d: Floats, gap: Floats | None = None) -> Terms:
        if gap is None:
            return super().terms(z, d)
        # The chance is F(upper) * (1 - F(lower)) * (1 - exp(-gap)), which does not cancel.
        is_inner = gap > 0
        upper = _logistic_derivatives(z + gap / 2, d, d)
        lower = _logistic_derivatives(z - gap / 2, 0 * d, np.maximum(1 - d, is_inner))
        share = -np.expm1(-np.where(is_inner, gap, np.inf))
        odds, weight = (1 - share) / share, -upper[2] - lower[2]
        return Terms(
            value=upper[0] + lower[0] + np.log(share),
            score=upper[1] + lower[1],
            weight=weight,
            gap_score=is_inner * (upper[1] - lower[1]) / 2 + odds,
            gap_cross=is_inner * (lower[2] - upper[2]) / 2,
            gap_weight=is_inner * weight / 4 + odds / share,
        )


@dataclass(frozen=True)
class Logistic(SurvivalFamily):
    """Logistic noise, as in log-logistic times: ``u = d * z - (1 + d) * log(1 + exp(z))``."""

    variance, z_max, tail_rate = np.pi**2 / 3, 22.0, 1.0

    def derivatives(self, z: Floats, d: Floats) -> Derivatives:
        return _logistic_derivatives(z, d, 1.0 + d)

    def prox(self, w: Floats, d: Floats, tau: float) -> Floats:
        return _logistic_prox(w + tau * d, tau * (1.0 + d))

    def cumulative_hazard(self, z: Floats) -> Floats:
        return np.logaddexp(0.0, z)

    def at_hazard(self, hazard: Floats) -> Floats:
        return hazard + np.log(-np.expm1(-hazard))


@dataclass(frozen=True)
class ExtremeValue(SurvivalFamily):
    """The noise of proportional hazards, Weibull's or Cox's: ``u = d * z - exp(z)``."""

    strip = np.pi / 2
    variance = np.pi**2 / 6
    z_max = 3.5

    def derivatives(self, z: Floats, d: Floats) -> Derivatives:
        # The cap keeps squares finite; the likelihood is already 0 far below it.
        second = -np.exp(np.minimum(z, 200.0))
        return d * z + second, d + second, second

    def prox(self, w: Floats, d: Floats, tau: float) -> Floats:
        x = w + tau * d
        return x - wrightomega(x + np.log(tau))

    def at_hazard(self, hazard: Floats) -> Floats:
        return np.log(hazard)

    def cumulative_hazard(self, z: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(z)


@dataclass(frozen=True)
class Normal(SurvivalFamily):
    """Standard normal noise, as in log-normal times."""

    strip = 2.0  # it has no pole, and this gives the step that a Gaussian needs
    variance = 1.0
    z_max = 7.0

    def derivatives(self, z: Floats, d: Floats) -> Derivatives:
        held, event = np.maximum(z, -25.0), d == 1
        rate = np.sqrt(2 / np.pi) / erfcx(held / np.sqrt(2))
        value = np.where(event, -(z * z + np.log(2 * np.pi)) / 2, log_ndtr(-z))
        bend = np.minimum(np.maximum(rate * (rate - held), 0.0), 1.0)
        return value, -np.where(event, z, rate), -np.where(event, 1.0, bend)

    def cumulative_hazard(self, z: Floats) -> Floats:
        return -log_ndtr(-z)

    def at_hazard(self, hazard: Floats) -> Floats:
        return -ndtri_exp(-hazard)


@dataclass(frozen=True)
class Poisson(CanonicalFamily):
    """Counts: ``u = d * z - exp(z)``, for any ``d``."""

    variance = 1.0

    def derivatives(self, z: Floats, d: Floats) -> Derivatives:
        return ExtremeValue().derivatives(z, d)

    def prox(self, w: Floats, d: Floats, tau: float) -> Floats:
        # This form does not cancel if the count is large.
        x = w + tau * d + np.log(tau)
        omega = wrightomega(x)
        return np.where(x < 1, x - omega, np.log(np.maximum(omega, 1e-300))) - np.log(tau)

    def log_density(self, z: Floats) -> Derivatives:
        return z, np.ones_like(z), np.zeros_like(z)

    def weight_slopes(self, terms: Terms, d: Floats) -> tuple[Floats, Floats]:
        return np.ones(1), np.zeros(1)

    def risk(self, z: Floats) -> tuple[Floats, Floats]:
        return (mean := np.exp(np.minimum(z, 700.0))), mean

    def bounds(self, z: Floats) -> tuple[Floats, Floats]:
        return np.ones_like(z), ExtremeValue().risk(z)[0]

    def peak(self, d: Floats) -> Floats:
        return xlogy(d, d) - d

    def quantile(self, q: Floats) -> Floats:
        """Return the ``z`` that has this mean instead."""
        return np.log(q)


def bisect(rising: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """Find where a rising function crosses zero, elementwise."""
    for _ in range(64):
        middle = (low + high) / 2
        above = rising(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2
