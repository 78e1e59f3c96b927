"""Raw and corrected estimates on the user's columns, and their covariance."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._correction.methods.correction import Correction
from .._typing import Floats, Indices, Mask
from .degrees import Degrees, combined_degrees, find_degrees, scale_degrees
from .limits import WaldLimits
from .parameters import Parameters, Scale, natural_parameters
from .profile import KNOTS, Profile
from .uncorrected import textbook_errors

#: A predictor that is 0, to a third of a standard error, has no slope to show.
_FAINT_SQUARES = 0.1


@dataclass(frozen=True)
class Estimates:
    """What a summary needs. Its *rows* are the parameters but for the ``hidden`` columns'."""

    values: Parameters  # reported, like ``raw``
    raw: Parameters
    hidden: Indices  # the positions in ``coef_`` of strata, clusters and exposure
    covariance: Floats  # of the rows, and NaN for dropped columns
    focus: Indices  # positions in ``coef_``
    profiles: Floats  # the knots of each, after any of the intercept; none without focus columns
    k: float
    degrees: Degrees | None = None  # of a robust fit's sandwich
    limits: WaldLimits = field(default_factory=WaldLimits)  # of the rows that have no profile
    textbook: Floats | None = None  # (rows, 1 + shapes), as from ``textbook_errors``
    scale_degrees: float = np.inf  # of the scale that all z statistics share
    #: Like ``covariance``, but from the information. It is kept if the sandwich is moderated.
    model_covariance: Floats | None = None

    @cached_property
    def shown(self) -> Mask:
        """Mark the rows among the stacked parameters."""
        shown = np.ones(len(self.values.stacked()), dtype=np.bool_)
        shown[len(self.values.intercept) + self.hidden] = False
        return shown

    def rows(self, parameters: Parameters) -> Floats:
        return parameters.stacked()[self.shown]

    def with_rows(self, rows: Floats) -> Parameters:
        """Return the parameters that have these values in the rows."""
        stacked = np.zeros(len(self.shown))
        stacked[self.shown] = rows
        return self.values.like(stacked)

    def rows_of(self, columns: Indices) -> Indices:
        """Return the rows of the coefficients at these positions in ``coef_``."""
        return np.cumsum(self.shown)[len(self.values.intercept) + columns] - 1

    def every_row_of(self, columns: Indices) -> Indices:
        """Return the rows of these coefficients, for each class that has its own."""
        blocks = np.arange(len(self.covariance)).reshape(-1, np.count_nonzero(self.shown) or 1)
        return blocks[:, self.rows_of(columns)].ravel()

    @cached_property
    def columns(self) -> Indices:
        """Return the positions in ``coef_`` of the coefficients that have a row."""
        return np.delete(np.arange(len(self.values.coef)), self.hidden)

    @property
    def shape_rows(self) -> slice:
        return slice(len(self.covariance) - len(self.values.shape), None)

    @property
    def variance(self) -> Floats:
        return np.diag(self.covariance)

    @property
    def row_degrees(self) -> Floats:
        """Return the degrees of freedom of each row's test and limits.

        A profile, and the log of a shape, have no estimated scale but that of a sandwich.
        """
        shared = np.full(len(self.covariance), self.scale_degrees)
        shared[self.profiled] = shared[self.shape_rows] = np.inf
        return combined_degrees(self.degrees.own, shared) if self.degrees else shared

    def degrees_of(self, weights: Floats, level: Floats) -> Floats:
        """Return the degrees of freedom of combinations of the rows, as ``Degrees.of`` does."""
        if self.degrees is None:
            return np.full(np.shape(level), self.scale_degrees)
        return combined_degrees(self.degrees.of(weights, level), self.scale_degrees)

    def mean_design_effect(self, weights: Floats) -> float:
        """Return the sandwich's variance over the model's, averaged as by Rao and Scott (1981).

        ``weights``, of shape (quantities, rows), combine the rows into the tested quantities.
        """
        assert self.model_covariance is not None
        robust = weights @ np.nan_to_num(self.covariance) @ weights.T
        model = weights @ self.model_covariance @ weights.T
        # At unit variances, the columns' units cannot pass for a lack of rank.
        errors = np.sqrt(np.maximum(np.diag(model), 1e-150))
        units = np.outer(errors, errors)
        ratio, _, rank, _ = np.linalg.lstsq(model / units, robust / units, rcond=None)
        if rank == 1:
            return float(np.trace(ratio))
        # A sandwich tends to be small when many estimates are large by chance. A test of many
        # columns would feel even a few percent of that, so its effect is at least 1.
        return max(float(np.trace(ratio)) / max(rank, 1), 1.0)

    def joint_covariance(self, weights: Floats) -> Floats:
        """Return the covariance by which to test some combinations of the rows together.

        A moderated sandwich gives only its scale, since the inverse of a large one is very noisy.
        """
        if self.model_covariance is None:
            return weights @ np.nan_to_num(self.covariance) @ weights.T
        return self.mean_design_effect(weights) * (weights @ self.model_covariance @ weights.T)

    @property
    def least_degrees(self) -> Floats:
        """Return the degrees of freedom of each parameter of a robust fit, over all classes."""
        assert self.degrees is not None
        return self.degrees.own.reshape(-1, np.count_nonzero(self.shown)).min(axis=0)

    @property
    def dropped(self) -> Indices:
        """Return the positions in ``coef_`` of the constant and aliased columns."""
        return self.columns[np.isnan(self.variance[self.rows_of(self.columns)])]

    @property
    def profiled(self) -> Indices:
        """Return the rows that have a profile."""
        return np.append(0, self.rows_of(self.focus))[len(self.focus) + 1 - len(self.profiles) :]

    def slopes(
        self, coef: Floats, intercept: Floats | float = 0.0, shape: Floats | float = 0.0
    ) -> Floats:
        """Lay out n functions' slopes on the parameters by the rows, shape (n, rows)."""
        slopes, first = np.empty((len(coef), len(self.covariance))), len(self.values.intercept)
        slopes[:, :first], slopes[:, self.shape_rows] = intercept, shape
        slopes[:, first : self.shape_rows.start] = (
            coef[:, self.columns] if len(self.hidden) else coef
        )
        return slopes

    def coef_covariance(self) -> Floats:
        """Return the covariance of all of ``coef_``, with 0 for hidden and dropped columns."""
        full, rows = np.zeros((len(self.values.coef),) * 2), self.rows_of(self.columns)
        full[np.ix_(self.columns, self.columns)] = np.nan_to_num(
            self.covariance[np.ix_(rows, rows)]
        )
        return full

    def uncorrected(self) -> "Estimates":
        """Return the raw estimates, with as much of their covariance as a summary needs."""
        assert self.textbook is not None
        covariance, at = np.diag(self.textbook[:, 0]), self.shape_rows
        covariance[:, at], covariance[at] = self.textbook[:, 1:], self.textbook[:, 1:].T
        none = self.focus[:0], self.profiles[:0]
        return Estimates(self.raw, self.raw, self.hidden, covariance, *none, k=1.0)

    def rescaled(self, scale: Scale) -> Self:
        """Report natural estimates on another scale. Profiles keep their shape."""
        values, raw = scale.reported(self.values), scale.reported(self.raw)
        units = self.values.like(np.eye(len(self.shown))[:, self.shown])
        slopes = scale.reported_error(units, values)[self.shown]
        is_dropped = np.isnan(self.variance)
        covariance = slopes @ np.nan_to_num(self.covariance) @ slopes.T
        covariance[is_dropped] = covariance[:, is_dropped] = np.nan
        rows = self.profiled if len(self.profiles) else self.focus[:0]
        sign = int(np.sign(scale.unit(raw.shape)))
        stretch = np.sqrt(np.diag(covariance) / self.variance)[rows, None]
        roots, at, slope = np.moveaxis(self.profiles[..., ::sign], 1, 0)
        at = self.rows(values)[rows, None] + sign * stretch * (
            at - self.rows(self.values)[rows, None]
        )
        profiles = np.stack([sign * roots, at, slope * stretch], axis=1)
        return replace(
            self,
            values=values,
            raw=raw,
            covariance=covariance,
            profiles=profiles,
            limits=WaldLimits(),
        )


def infer(correction: Correction, scale: Scale, *, profiles: bool = True) -> Estimates:
    """Report a corrected fit. Without ``profiles``, it is not fit for a summary."""
    objective, design = correction.raw.objective, correction.raw.objective.design
    raw, values = (
        scale.reported(natural_parameters(objective, x))
        for x in (correction.raw.point.params, correction.params)
    )
    growth = scale.unit(values.shape) / scale.unit(raw.shape)
    focus = design.kept[correction.focus_indices]
    k = (
        _mean_inflation(correction, growth)
        if 0 < len(focus) == design.rank
        else correction.k * growth
    )
    bulk = np.delete(design.kept, correction.focus_indices) if len(focus) else design.kept
    values.coef[bulk] = raw.coef[bulk] / k  # equal already, but for rounding
    error, plain, covariance = covariances(correction, values, scale)
    knots: Floats = np.empty((0, 3, KNOTS))
    if profiles and len(focus):
        first = len(values.intercept)
        rows = np.append(np.arange(first * scale.keeps_intercept), first + focus)
        own, robust = (matrix[rows][:, rows] for matrix in (plain, covariance))
        knots = Profile(correction, values.stacked()[rows], own, robust, scale).knots()
    sandwich = correction.raw.sandwich
    model_covariance = plain if sandwich and sandwich.is_moderated else None
    del plain
    dropped = len(values.intercept) + np.concatenate([design.constant, design.aliased])
    covariance[dropped] = covariance[:, dropped] = np.nan
    estimates = Estimates(values, raw, design.hidden, covariance, focus, knots, k)
    if len(design.hidden):
        error = error[shown := estimates.shown]
        covariance = covariance[shown].compress(shown, axis=1)
        if model_covariance is not None:
            model_covariance = model_covariance[np.ix_(shown, shown)]
    if (textbook := textbook_errors(correction.raw, raw, scale) if profiles else None) is not None:
        textbook[dropped] = np.nan
    return replace(
        estimates,
        covariance=covariance,
        model_covariance=model_covariance,
        textbook=None if textbook is None else textbook[estimates.shown],
        degrees=find_degrees(correction.raw, error, scale.unit(values.shape)),
        scale_degrees=scale_degrees(correction, is_scaled_by_noise=bool(scale.tilt)),
    )


def _mean_inflation(correction: Correction, scale: float) -> float:
    """Return the slope of the raw predictor on the corrected one, weighted by the information.

    ``scale`` carries that ratio to the scale of ``coef_``.
    """
    objective, point = correction.raw.objective, correction.raw.point
    weight = objective.outcome.omega * point.rows.weight
    raw, corrected = (
        eta - np.average(eta, weights=weight) * bool(objective.design.groups)
        for eta in (point.eta * scale, objective.predictors(correction.params)[0])
    )
    return mean_inflation(
        cross=float((weight * corrected) @ raw),
        squares=float(weight @ corrected**2),
        has_ridge=objective.is_penalised,
    )


def mean_inflation(*, cross: float, squares: float, has_ridge: bool) -> float:
    """Return the slope of a raw predictor on the corrected one, given their weighted products.

    Maximum likelihood deflates nothing, so its slope is at least 1. A ridge may shrink, but
    reverses no sign.
    """
    slope = (max(cross, 0.0) + _FAINT_SQUARES) / (squares + _FAINT_SQUARES)
    return slope if has_ridge else max(slope, 1.0)


def covariances(correction: Correction, values: Parameters, scale: Scale) -> tuple[Floats, ...]:
    """Return the stacked parameters' error and covariance under the model, then the robust one."""
    error = scale.reported_error(
        natural_parameters(correction.raw.objective, correction.error()), values
    )
    plain = error @ error.T
    if correction.raw.sandwich is None:
        return error, plain, plain
    robust = error @ correction.design_effects(correction.raw.sandwich.relative) @ error.T
    return error, plain, (robust + robust.T) / 2
