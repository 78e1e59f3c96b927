"""What one observation contributes to each model.

Every model has the log likelihood ``u(z, d) = d * z - b * A(z)``, to which a survival
model adds ``d * log(rho)``. The derivatives here are all in ``z``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy.special import logit, wrightomega

from ._typing import Floats


class Family(ABC):
    """A log likelihood that is concave in ``z``."""

    has_shape: ClassVar[bool] = False
    #: Distance from the real axis within which ``exp(u)`` is analytic and bounded.
    #: It sets the step of the trapezoid rule.
    strip: ClassVar[float] = np.pi
    #: The variance of the latent noise, whose quantiles ``quantile`` gives.
    variance: ClassVar[float] = np.pi**2 / 3
    #: ``exp(u)`` is negligible above this ``z`` for both values of ``d``.
    z_max: ClassVar[float] = np.inf

    @abstractmethod
    def derivatives(self, z: Floats, d: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return ``u`` and its first three derivatives."""

    def prox(self, w: Floats, d: Floats, tau: float) -> Floats:
        """Return the ``z`` that solves ``z = w + tau * u'(z, d)``. Override it for speed."""

        def excess(z: Floats) -> Floats:
            return z - w - tau * self.derivatives(z, d)[1]

        pull = np.clip(-excess(w), -1e6, 1e6)
        return bisect(excess, w + np.minimum(pull, 0.0), w + np.maximum(pull, 0.0))

    @abstractmethod
    def quantile(self, q: Floats) -> Floats:
        """Return the ``z`` at which the event has happened with probability ``q``."""


class SurvivalFamily(Family):
    """A family in which ``exp(u)`` is a density if ``d = 1``, a survival if ``d = 0``."""

    has_shape = True

    @abstractmethod
    def cumulative_hazard(self, z: Floats) -> Floats:
        """Return minus the log of the survival probability, for any ``z``."""


class Logistic(Family):
    """Binary outcomes: ``A(z) = log(1 + exp(z))`` and ``b = 1``."""

    def _b(self, d: Floats) -> Floats:
        return np.ones_like(d)

    def derivatives(self, z: Floats, d: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        b = self._b(d)
        bounded = np.minimum(np.maximum(z, -200.0), 200.0)
        odds = np.exp(bounded)
        # Both tails are formed directly: 1 - upper would round to 0 on separable data.
        lower = 1.0 / (1.0 + odds)
        upper = odds * lower
        second = -b * upper * lower
        value = d * z - b * (np.log1p(odds) + np.maximum(z - 200.0, 0.0))
        return value, d * lower - (b - d) * upper, second, second * (lower - upper)

    def prox(self, w: Floats, d: Floats, tau: float) -> Floats:
        # z + t * expit(z) = x is reflected onto z <= 0. There it is convex, and close
        # to the Weibull equation, whose root starts Newton's method.
        t = tau * self._b(d)
        x = w + tau * d
        reflect = x > t / 2
        x = np.where(reflect, t - x, x)
        z = x - wrightomega(x + np.log(t))
        for _ in range(4):
            odds = np.exp(z)
            lower = 1.0 / (1.0 + odds)
            pull = t * odds * lower
            z = np.minimum(z - (z + pull - x) / (1.0 + pull * lower), 0.0)
        return np.where(reflect, -z, z)

    def quantile(self, q: Floats) -> Floats:
        return logit(q)


class LogLogistic(Logistic, SurvivalFamily):
    """Log-logistic times: ``A(z) = log(1 + exp(z))`` and ``b = 1 + d``."""

    z_max = 22.0

    def _b(self, d: Floats) -> Floats:
        return 1.0 + d

    def cumulative_hazard(self, z: Floats) -> Floats:
        return np.logaddexp(0.0, z)


class Weibull(SurvivalFamily):
    """Weibull times: ``A(z) = exp(z)`` and ``b = 1``."""

    strip = np.pi / 2
    variance = np.pi**2 / 6
    z_max = 3.5

    def derivatives(self, z: Floats, d: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        # The cap keeps cubes finite; the likelihood is already 0 far below it.
        second = -np.exp(np.minimum(z, 200.0))
        return d * z + second, d + second, second, second

    def prox(self, w: Floats, d: Floats, tau: float) -> Floats:
        x = w + tau * d
        return x - wrightomega(x + np.log(tau))

    def quantile(self, q: Floats) -> Floats:
        return np.log(-np.log1p(-q))

    def cumulative_hazard(self, z: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(z)


def bisect(rising: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """Find where a rising function crosses zero, elementwise."""
    for _ in range(64):
        middle = (low + high) / 2
        above = rising(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2
