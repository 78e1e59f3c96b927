"""Tests and limits from an estimate and its variance."""

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from .._typing import Floats


def critical_value(level: float, degrees: Floats | float = np.inf) -> Floats:
    """Return the quantile for a two-sided interval: Student's, or the normal's if ``degrees`` are
    infinite.
    """
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}.")
    is_normal, tail = np.isinf(degrees), 0.5 + level / 2
    if is_normal.all():
        return ndtri(tail) + np.zeros(np.shape(degrees))
    return np.where(is_normal, ndtri(tail), stdtrit(np.where(is_normal, 1.0, degrees), tail))


def p_value(z: Floats, degrees: Floats | float) -> Floats:
    is_normal = np.isinf(degrees)
    student = stdtr(np.where(is_normal, 1.0, degrees), -np.abs(z))
    return 2 * np.where(is_normal, ndtr(-np.abs(z)), student)


@dataclass(frozen=True)
class WaldLimits:
    """Limits that lie a critical number of standard errors to either side."""

    name: ClassVar[str] = "Wald"

    def __call__(self, estimate: Floats, variance: Floats, critical: Floats) -> list[Floats]:
        """Return ``z``, the lower limits and the upper limits."""
        error = np.sqrt(variance)
        return [estimate / error, estimate - critical * error, estimate + critical * error]

    def widened(self, ratio: Floats) -> Self:
        """Return the rule for variances that have been multiplied by ``ratio``."""
        return self
