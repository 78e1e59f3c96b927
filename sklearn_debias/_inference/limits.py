"""Wald's tests and limits, and the degrees of freedom of the Student's t that they use.

See "Student's t" and "Robust errors" in ``doc/intervals.rst``.
"""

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
    """Return Student's quantile for a two-sided interval. Infinite degrees give the normal's."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}.")
    is_normal = np.isinf(degrees)
    tail = 0.5 + level / 2
    if is_normal.all():
        return ndtri(tail) + np.zeros(np.shape(degrees))
    return np.where(is_normal, ndtri(tail), stdtrit(np.where(is_normal, 1.0, degrees), tail))


def p_value(z: Floats, degrees: Floats | float) -> Floats:
    """Return Student's two-sided p-value. Infinite degrees give the normal's."""
    is_normal = np.isinf(degrees)
    student = stdtr(np.where(is_normal, 1.0, degrees), -np.abs(z))
    return 2 * np.where(is_normal, ndtr(-np.abs(z)), student)


# --- Degrees of freedom: those of a fit's common scale, and of robust errors


def scale_degrees(correction: Correction, *, is_scaled_by_noise: bool) -> float:
    """Return the degrees of freedom of the scale that all of a fit's z statistics share.

    ``is_scaled_by_noise`` says that the standard errors are multiples of an estimated scale of the
    noise, as in least squares. Otherwise the scale is estimated only as far as the fit overfits.
    """
    raw = correction.raw
    statistics = correction.fit_statistics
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
    """Return the ``scale_degrees`` of a multinomial fit, from the mean inverse over its axes."""
    if not isinstance(correction, SeveralClasses):
        return np.inf
    axes = correction.fit_statistics.axes
    inverses = [axis_weight(correction.raw, axis) / axis.statistics.degrees for axis in axes]
    return overfitted_degrees(float(np.mean(inverses)), is_canonical=True)


def overfitted_degrees(inverse: float, *, is_canonical: bool) -> float:
    """Return the degrees of freedom of a scale that is estimated only as far as the fit overfits.

    ``inverse`` is the ``overfitting_weight`` over the ``residual_degrees``. ``is_canonical`` is
    true of any model of classes or counts, and so here of ordered classes too.
    """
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
    """A sandwich's degrees of freedom.

    They are the effective number of clusters that carry a variance, less one for their mean.
    """

    @property
    def own(self) -> Floats:
        """Return the degrees of freedom of each row of a summary."""

    def of(self, weights: Floats, level: Floats) -> Floats:
        """Return the degrees of freedom of each row of ``weights`` on a summary's rows.

        ``level`` is each one's slope in a free baseline's level, which moves every observation's
        ``z`` alike. It is no confidence level.
        """

    def of_rows(self, centred: Floats) -> Floats:
        """Return the degrees of freedom of the mean row's ``z`` plus each row of ``centred``."""


@dataclass(frozen=True)
class SandwichDegrees:
    """Satterthwaite's degrees of freedom, from the fourth moments along the sandwich's axes."""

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
        """Return the degrees of freedom of quantities that have these errors along the axes.

        If the sandwich is only a share of the covariance, its noise counts for that much less.
        """
        variance_shares = errors * errors
        variance_shares /= np.maximum(variance_shares.sum(axis=-1, keepdims=True), 1e-300)
        squared_unit_shares = np.sum(variance_shares @ self.squares * variance_shares, axis=-1)
        effective_units = 1 / np.maximum(squared_unit_shares, 1e-15)
        return np.maximum(effective_units - 1, 1.0) / self.share + self.added


def find_degrees(raw: RawFit, error: Floats, unit: float) -> SandwichDegrees | None:
    """Project the ``error`` of a summary's rows onto the sandwich's axes, if there is a sandwich.

    A reported coefficient of 1 is ``unit`` on the scale of ``z``.
    """
    if raw.sandwich is None:
        return None
    objective = raw.objective
    support = raw.sandwich.support
    # A free baseline's level is a last whitened coordinate, after those of the parameters.
    scaled_axes = support.axes * np.sqrt(support.variance)
    of_parameters, of_level = np.split(scaled_axes, [error.shape[1]])
    baseline = of_level.sum(axis=0) / np.sqrt(raw.information)

    # The columns are centred, so the mean row's z is the intercept, or else that level.
    mean_row = baseline
    if objective.likelihood.intercept:
        mean_row = raw.curvature.factor[:, objective.design.rank] @ of_parameters / unit
    return SandwichDegrees(
        errors=error @ of_parameters,
        baseline=baseline,
        mean_row=mean_row,
        squares=support.squares,
        share=raw.sandwich.share,
        added=ADDED_DEGREES if raw.sandwich.is_moderated else 0.0,
    )
