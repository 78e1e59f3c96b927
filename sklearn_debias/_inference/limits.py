"""Wald's tests and limits, and the degrees of freedom of the Student's t that they use."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, Protocol, Self

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from .._constants import ADDED_DEGREES, CANONICAL_TAIL_SHARE, NORMAL_DEGREES
from .._correction.inflation import overfitting_weight
from .._correction.problem import Correction
from .._correction.several_classes import ClassCorrection, SeveralClasses, axis_weight
from .._likelihood.families import CanonicalFamily
from .._likelihood.maximum import RawFit
from .._typing import Floats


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


# --- Degrees of freedom: those of a fit's common scale, and of robust errors


def scale_degrees(correction: Correction, *, is_scaled_by_noise: bool) -> float:
    """Return the degrees of freedom of the scale that all of a fit's z statistics share.

    ``is_scaled_by_noise`` says that the standard errors are multiples of an estimated scale of the
    noise, as in least squares. Otherwise the scale is estimated only as far as the fit overfits.
    """
    raw, statistics = correction.raw, correction.fit_statistics
    if not statistics.rank or raw.objective.design.is_saturated:
        return np.inf
    if is_scaled_by_noise and raw.sandwich is None:  # a sandwich counts these degrees itself
        return statistics.degrees
    weight = overfitting_weight(
        raw.objective.outcome, raw.point.rows.weight, raw.objective.alpha, statistics.leverage
    )
    is_canonical = isinstance(raw.objective.likelihood.family, CanonicalFamily)
    return overfitted_degrees(weight / statistics.degrees, is_canonical=is_canonical)


def class_scale_degrees(correction: ClassCorrection) -> float:
    """Return the same for a multinomial fit, from the mean over its axes."""
    if not isinstance(correction, SeveralClasses):
        return np.inf
    axes = correction.fit_statistics.axes
    inverses = [axis_weight(correction.raw, axis) / axis.statistics.degrees for axis in axes]
    return overfitted_degrees(float(np.mean(inverses)), is_canonical=True)


def overfitted_degrees(inverse: float, *, is_canonical: bool) -> float:
    """Return the degrees of freedom of an overfitted scale, given its weight over its own."""
    if is_canonical:
        inverse *= CANONICAL_TAIL_SHARE
    return 1 / inverse if inverse > 1 / NORMAL_DEGREES else np.inf


def combined_degrees(first: Floats | float, second: Floats | float) -> Floats:
    """Return the degrees of freedom of a product of two independent variances.

    Each has a relative variance of 2 over its own, and those add up.
    """
    with np.errstate(divide="ignore"):
        return 1 / (1 / np.asarray(first) + 1 / np.asarray(second))


class Degrees(Protocol):
    """They are the effective number of clusters that carry a variance, less one for their mean."""

    @property
    def own(self) -> Floats:
        """Return the degrees of freedom of each row of a summary."""

    def of(self, weights: Floats, level: Floats) -> Floats:
        """Return the degrees of freedom of each row of ``weights`` on a summary's rows.

        ``level`` is each one's slope, if all rows' ``z`` moved together.
        """

    def of_rows(self, centred: Floats) -> Floats:
        """Return the degrees of freedom of the mean row's ``z`` plus each row of ``centred``."""


@dataclass(frozen=True)
class SandwichDegrees:
    """Satterthwaite's, from the fourth moments along the sandwich's own axes."""

    errors: Floats  # (rows, axes): how each row of a summary errs along the axes
    baseline: Floats  # the same for a free baseline's level; 0 in a model with none
    mean_row: Floats  # and for the mean row's z
    squares: Floats  # as in ``Support``
    share: float  # of the sandwich in the covariance
    added: float = 0.0  # to each, if the sandwich is moderated

    @property
    def own(self) -> Floats:
        return self._along(self.errors)

    def of(self, weights: Floats, level: Floats) -> Floats:
        return self._along(weights @ self.errors + level[..., None] * self.baseline)

    def of_rows(self, centred: Floats) -> Floats:
        return self._along(centred @ self.errors + self.mean_row)

    def _along(self, errors: Floats) -> Floats:
        shares = errors * errors
        shares /= np.maximum(shares.sum(axis=-1, keepdims=True), 1e-300)
        units = 1 / np.maximum(np.sum(shares @ self.squares * shares, axis=-1), 1e-15)
        return np.maximum(units - 1, 1.0) / self.share + self.added


def find_degrees(raw: RawFit, error: Floats, unit: float) -> SandwichDegrees | None:
    """Project the ``error`` of a summary's rows, where a coefficient of 1 is ``unit`` in ``z``."""
    if raw.sandwich is None:
        return None
    objective, support = raw.objective, raw.sandwich.support
    axes, level = np.split(support.axes * np.sqrt(support.variance), [error.shape[1]])
    # A free baseline's level is the last whitened coordinate. Its error is taken at the mean row.
    mean_row = baseline = level.sum(axis=0) / np.sqrt(
        objective.outcome.omega @ raw.point.rows.weight
    )
    if objective.likelihood.intercept:
        mean_row = raw.curvature.factor[:, objective.design.rank] @ axes / unit
    return SandwichDegrees(
        errors=error @ axes,
        baseline=baseline,
        mean_row=mean_row,
        squares=support.squares,
        share=raw.sandwich.share,
        added=ADDED_DEGREES if raw.sandwich.is_moderated else 0.0,
    )
