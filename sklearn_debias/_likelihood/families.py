"""The laws of one row's outcome, given its predictor.

Each has a log likelihood ``u(z, d)``, as in "One likelihood" in ``doc/theory.rst``. Derivatives are
in ``z``, and all functions work elementwise.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy.special import erfcx, expit, log_ndtr, logit, ndtri_exp, wrightomega, xlogy

from .._typing import Floats

#: A function's value, its first derivative and its second.
Derivatives: TypeAlias = tuple[Floats, Floats, Floats]

#: An exponent is held within this, so that the square of its exponential is still finite.
MAX_EXPONENT = 200.0
#: The exponential of this is near the greatest number that a float can hold.
_MAX_LOG_MEAN = 700.0
#: An interval's density over its probability is held below the exponential of this.
_MAX_LOG_RATIO = 100.0
#: Below this ``z`` the normal law's hazard is 0 to every digit, and its formula would overflow.
_NORMAL_FLOOR = -25.0
#: The bracket of a proximal point is at most this wide.
_MAX_PULL = 1e6


class Terms(NamedTuple):
    """Each row's log likelihood, its score in ``z``, and its weight, which is minus the curvature.

    If some rows are intervals, the other fields hold the derivatives in ``gap``, an interval's
    width in ``z``: the first, minus the mixed one with ``z``, and minus the second.
    """

    value: Floats
    score: Floats
    weight: Floats
    gap_score: Floats | None = None
    gap_cross: Floats | None = None
    gap_weight: Floats | None = None


class Family(ABC):
    """A log likelihood that is concave in ``z``."""

    #: The distance from the real axis within which ``exp(u)`` is analytic and bounded. The error of
    #: the trapezoid rule falls exponentially with this over its step, so it sets that step.
    strip: ClassVar[float] = np.pi
    #: The variance of the latent noise, whose quantiles ``quantile`` gives. Counts have no such
    #: noise, and take 1.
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
        """Return the noise's log density and its derivatives.

        With a canonical link this is the log of a row's weight, and so gives Jeffreys' penalty.
        """

    def prox(self, left_out: Floats, d: Floats, tau: float) -> Floats:
        """Return the proximal point: the ``z`` that solves ``z = left_out + tau * u'(z, d)``.

        It is a row's ``z`` in the fit, given its ``z`` in a fit that leaves the row out.
        Subclasses with a closed form override this bisection.
        """

        def residual(z: Floats) -> Floats:
            return z - left_out - tau * self.derivatives(z, d)[1]

        # The score falls with z, so the root lies within one full step along the score.
        pull = np.clip(-residual(left_out), -_MAX_PULL, _MAX_PULL)
        low = left_out + np.minimum(pull, 0.0)
        high = left_out + np.maximum(pull, 0.0)
        return bisect(residual, low, high)

    @abstractmethod
    def risk(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the chance of an event by ``z``, or the expected count, and its slope."""

    def peak(self, d: Floats) -> Floats:
        """Return the greatest ``u`` that any ``z`` gives, which is the saturated model's."""
        return np.zeros_like(d)

    @abstractmethod
    def quantile(self, q: Floats) -> Floats:
        """Return the ``z`` at which the event has happened with probability ``q``."""


class CanonicalFamily(Family):
    """A family with its canonical link, whose information does not depend on the outcome."""

    @abstractmethod
    def weight_slopes(self, terms: Terms, d: Floats) -> tuple[Floats, Floats]:
        """Return the first two derivatives of the log of each row's weight, from its terms."""

    @abstractmethod
    def bounds(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the chances that a row's outcome bounds ``z`` from above, and from below.

        An outcome bounds ``z`` from above if its likelihood falls to 0 as ``z`` grows, as that of
        ``d = 0`` does. ``boundary`` in ``paper.py`` finds from these whether a maximum exists.
        """


class SurvivalFamily(Family):
    """A family in which ``exp(u)`` is a density if ``d = 1``, and a survival if ``d = 0``."""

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
        distribution = -np.expm1(-self.cumulative_hazard(z))
        density = np.exp(self.log_density(z)[0])
        return distribution, density

    def peak(self, d: Floats) -> Floats:
        # Each noise has its mode at 0, and a survival probability tends to 1.
        return d * self.log_density(np.zeros(1))[0]

    def terms(self, z: Floats, d: Floats, gap: Floats | None = None) -> Terms:
        exact = super().terms(z, d)
        if gap is None:
            return exact
        gap = np.broadcast_to(gap, z.shape)
        is_interval = gap > 0
        of_intervals = self._interval_terms(z[is_interval], gap[is_interval])
        merged = [exact.value, exact.score, exact.weight, *np.zeros((3, *z.shape))]
        for of_all, part in zip(merged, of_intervals, strict=True):
            of_all[is_interval] = part
        return Terms(*merged)

    def _interval_terms(self, z: Floats, gap: Floats) -> Terms:
        """Differentiate ``log(F(z) - F(z - gap))``, where ``F`` is the noise's distribution.

        An infinite ``gap`` is a left-censored time, whose lower end adds nothing.
        """
        has_lower_end = np.isfinite(gap)
        lower = np.where(has_lower_end, z - gap, z)
        hazard_before = self.cumulative_hazard(np.minimum(lower, MAX_EXPONENT))
        hazard_before = np.where(has_lower_end, hazard_before, 0.0)
        hazard_within = self.cumulative_hazard(np.minimum(z, MAX_EXPONENT)) - hazard_before
        # Surviving to the lower end and then failing is a product, so nothing cancels in a tail.
        value = np.log(np.maximum(-np.expm1(-hazard_within), 1e-300)) - hazard_before

        # The density at each end over the interval's probability, and the slope of its log.
        upper_log_density, upper_slope, _ = self.log_density(z)
        lower_log_density, lower_slope, _ = self.log_density(lower)
        upper_ratio = np.exp(np.minimum(upper_log_density - value, _MAX_LOG_RATIO))
        lower_ratio = np.exp(np.minimum(lower_log_density - value, _MAX_LOG_RATIO))
        lower_ratio *= has_lower_end

        # With P the interval's probability, a score is P' / P, and a weight is its square less
        # P'' / P. A density's derivative is the density times the slope of its log. Both ends move
        # up with z, and the lower end alone moves down with the gap.
        score = upper_ratio - lower_ratio
        weight = score * score - upper_ratio * upper_slope + lower_ratio * lower_slope
        return Terms(
            value=value,
            score=score,
            weight=np.maximum(weight, 0.0),
            gap_score=lower_ratio,
            gap_cross=lower_ratio * (score - lower_slope),
            gap_weight=lower_ratio * (lower_ratio + lower_slope),
        )


def _logistic_derivatives(z: Floats, d: Floats, trials: Floats | float) -> Derivatives:
    """Return ``d * z - trials * log(1 + exp(z))`` and its first two derivatives."""
    odds = np.exp(np.minimum(np.maximum(z, -MAX_EXPONENT), MAX_EXPONENT))
    one_plus_odds = 1.0 + odds
    # Both chances are formed directly: 1 less the other would round to 0 on separable data.
    failure = 1.0 / one_plus_odds
    success = odds * failure
    # The value is only ever added to others, so it can do without the slower log1p.
    value = d * z - trials * np.maximum(np.log(one_plus_odds), z)
    score = d * failure - (trials - d) * success
    return value, score, -trials * success * failure


def _logistic_prox(x: Floats, t: Floats | float) -> Floats:
    """Return the ``z`` that solves ``z + t * expit(z) = x``.

    That is the equation of ``prox``, with ``x = left_out + tau * d`` and ``t = tau * trials``.
    """
    # The root is positive if x > t / 2. As expit(-z) = 1 - expit(z), minus that root solves the
    # same equation with t - x in place of x. So we need only z <= 0, where it is convex.
    is_reflected = x > t / 2
    x = np.where(is_reflected, t - x, x)

    # There expit(z) is near exp(z), so the root of ``ExtremeValue.prox`` starts Newton's method.
    # Four steps then reach full precision.
    z = x - wrightomega(x + np.log(t))
    for _ in range(4):
        odds = np.exp(z)
        failure = 1.0 / (1.0 + odds)
        pull = t * odds * failure
        step = (z + pull - x) / (1.0 + pull * failure)
        z = np.minimum(z - step, 0.0)
    return np.where(is_reflected, -z, z)


@dataclass(frozen=True)
class Bernoulli(CanonicalFamily):
    """Two classes: ``u = d * z - log(1 + exp(z))``."""

    variance = np.pi**2 / 3

    def derivatives(self, z: Floats, d: Floats) -> Derivatives:
        return _logistic_derivatives(z, d, 1.0)

    def log_density(self, z: Floats) -> Derivatives:
        return Logistic().log_density(z)

    def prox(self, left_out: Floats, d: Floats, tau: float) -> Floats:
        return _logistic_prox(left_out + tau * d, tau)

    def risk(self, z: Floats) -> tuple[Floats, Floats]:
        return expit(z), expit(z) * expit(-z)

    def weight_slopes(self, terms: Terms, d: Floats) -> tuple[Floats, Floats]:
        probability = d - terms.score
        return 1 - 2 * probability, -2 * terms.weight

    def bounds(self, z: Floats) -> tuple[Floats, Floats]:
        return expit(-z), expit(z)

    def quantile(self, q: Floats) -> Floats:
        return logit(q)


@dataclass(frozen=True)
class OrderedLogistic(Bernoulli):
    """Logistic noise between two thresholds, which lie half a ``gap`` to either side of ``z``.

    A row with no gap is in the lowest or the highest class, and is Bernoulli's. The lowest class
    has ``d = 0``, and all others have ``d = 1``.
    """

    def terms(self, z: Floats, d: Floats, gap: Floats | None = None) -> Terms:
        """Differentiate the log of ``F(upper) * (1 - F(lower)) * (1 - exp(-gap))``.

        For the logistic distribution ``F`` that equals ``F(upper) - F(lower)``, and does not
        cancel. The lowest class has only the second factor, and the highest only the first.
        """
        if gap is None:
            return super().terms(z, d)
        is_inner = gap > 0
        has_lower_factor = np.maximum(1 - d, is_inner)
        # F is the likelihood of a success in one trial, and 1 - F that of a failure. A row that
        # lacks a factor has no trial in it.
        upper_value, upper_score, upper_second = _logistic_derivatives(z + gap / 2, d, d)
        lower_value, lower_score, lower_second = _logistic_derivatives(
            z - gap / 2, np.zeros_like(d), has_lower_factor
        )
        gap_factor = -np.expm1(-np.where(is_inner, gap, np.inf))
        gap_factor_score = (1 - gap_factor) / gap_factor
        weight = -upper_second - lower_second
        return Terms(
            value=upper_value + lower_value + np.log(gap_factor),
            score=upper_score + lower_score,
            weight=weight,
            gap_score=is_inner * (upper_score - lower_score) / 2 + gap_factor_score,
            gap_cross=is_inner * (lower_second - upper_second) / 2,
            gap_weight=is_inner * weight / 4 + gap_factor_score / gap_factor,
        )


@dataclass(frozen=True)
class Logistic(SurvivalFamily):
    """Logistic noise, as in log-logistic times: ``u = d * z - (1 + d) * log(1 + exp(z))``."""

    variance = np.pi**2 / 3
    z_max = 22.0
    tail_rate = 1.0

    def derivatives(self, z: Floats, d: Floats) -> Derivatives:
        return _logistic_derivatives(z, d, 1.0 + d)

    def prox(self, left_out: Floats, d: Floats, tau: float) -> Floats:
        return _logistic_prox(left_out + tau * d, tau * (1.0 + d))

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
        # The likelihood is already 0 far below the cap.
        second = -np.exp(np.minimum(z, MAX_EXPONENT))
        return d * z + second, d + second, second

    def prox(self, left_out: Floats, d: Floats, tau: float) -> Floats:
        # The equation is z + tau * exp(z) = x. So W = tau * exp(z) has W + log(W) = x + log(tau),
        # which defines Wright's omega function.
        x = left_out + tau * d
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
        is_event = d == 1
        # A censored row's score is minus the hazard, which is the inverse of Mills' ratio.
        floored = np.maximum(z, _NORMAL_FLOOR)
        hazard = np.sqrt(2 / np.pi) / erfcx(floored / np.sqrt(2))
        hazard_slope = np.minimum(np.maximum(hazard * (hazard - floored), 0.0), 1.0)

        value = np.where(is_event, -(z * z + np.log(2 * np.pi)) / 2, log_ndtr(-z))
        score = -np.where(is_event, z, hazard)
        second = -np.where(is_event, 1.0, hazard_slope)
        return value, score, second

    def cumulative_hazard(self, z: Floats) -> Floats:
        return -log_ndtr(-z)

    def at_hazard(self, hazard: Floats) -> Floats:
        return -ndtri_exp(-hazard)


@dataclass(frozen=True)
class Poisson(CanonicalFamily):
    """Counts: ``u = d * z - exp(z)``, for any ``d``."""

    strip = np.pi / 2
    variance = 1.0

    def derivatives(self, z: Floats, d: Floats) -> Derivatives:
        return ExtremeValue().derivatives(z, d)

    def prox(self, left_out: Floats, d: Floats, tau: float) -> Floats:
        # As in ``ExtremeValue.prox``, W = tau * exp(z) solves W + log(W) = total.
        total = left_out + tau * d + np.log(tau)
        wright = wrightomega(total)
        # That gives log(W) in two ways. The difference would cancel if the count is large, and W
        # itself would underflow if the total is very negative.
        log_wright = np.where(total < 1, total - wright, np.log(np.maximum(wright, 1e-300)))
        return log_wright - np.log(tau)

    def log_density(self, z: Floats) -> Derivatives:
        """Return the log of a row's weight, since a count has no latent noise."""
        return z, np.ones_like(z), np.zeros_like(z)

    def weight_slopes(self, terms: Terms, d: Floats) -> tuple[Floats, Floats]:
        return np.ones(1), np.zeros(1)

    def risk(self, z: Floats) -> tuple[Floats, Floats]:
        mean = np.exp(np.minimum(z, _MAX_LOG_MEAN))
        return mean, mean

    def bounds(self, z: Floats) -> tuple[Floats, Floats]:
        # Every count bounds z from above, and a positive one from below too.
        chance_of_positive = ExtremeValue().risk(z)[0]
        return np.ones_like(z), chance_of_positive

    def peak(self, d: Floats) -> Floats:
        return xlogy(d, d) - d

    def quantile(self, q: Floats) -> Floats:
        """Return the ``z`` at which the mean count is ``q``."""
        return np.log(q)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts whose variance is ``mean + mean**2 / size``. Only the imputer's working model has it.

    As a function of ``z - log(size)``, this is the likelihood of ``d`` successes in ``d + size``.
    """

    size: float

    def derivatives(self, z: Floats, d: Floats) -> Derivatives:
        return _logistic_derivatives(z - np.log(self.size), d, d + self.size)


def bisect(rising: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """Find where a rising function crosses zero, elementwise, to the last digit of the bracket."""
    for _ in range(64):
        middle = (low + high) / 2
        is_above = rising(middle) > 0
        low = np.where(is_above, low, middle)
        high = np.where(is_above, middle, high)
    return (low + high) / 2
