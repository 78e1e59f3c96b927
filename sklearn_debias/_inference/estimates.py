"""Raw and corrected estimates on the user's columns, and their table."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from .._constants import FAINT_SQUARES
from .._correction.problem import Correction
from .._correction.several_classes import ClassCorrection
from .._data.design import Design
from .._linalg import solve_linear
from .._typing import Floats, Indices, Mask
from .covariance import class_covariance, class_error, covariances, pieces_of, textbook_errors
from .limits import (
    Degrees,
    SandwichDegrees,
    WaldLimits,
    class_scale_degrees,
    combined_degrees,
    critical_value,
    find_degrees,
    p_value,
    scale_degrees,
)
from .parameters import Parameters, Scale, class_parameters, natural_parameters
from .profile import KNOTS, Profile, null_root, value_at


def infer(
    correction: Correction | ClassCorrection, scale: Scale, *, profiles: bool = True
) -> Estimates:
    """Report a corrected fit. Without ``profiles``, it is not fit for a summary."""
    if isinstance(correction, ClassCorrection):
        return _infer_classes(correction)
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

    def uncorrected(self) -> Estimates:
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
    slope = (max(cross, 0.0) + FAINT_SQUARES) / (squares + FAINT_SQUARES)
    return slope if has_ridge else max(slope, 1.0)


# --- Several classes


@dataclass(frozen=True)
class ClassEstimates(Estimates):
    """Its parameters have the classes on their last axis.

    Its *rows* are those of one class after another, but for the reference. ``textbook`` is the
    whole covariance of the raw rows.
    """

    reference: int = 0
    #: The classes that were fitted after the others, and take no part in the tests of terms.
    rare_classes: tuple[int, ...] = ()

    def rows(self, parameters: Parameters) -> Floats:
        shown = parameters.stacked()[self.shown].T
        return np.delete(shown - shown[self.reference], self.reference, axis=0).ravel()

    def class_slopes(self, X: Floats, on_classes: Floats) -> Floats:
        """Return the slopes on the rows (n, rows), given those on each class's predictor (n, K)."""
        columns = np.hstack([np.ones((len(X), len(self.values.intercept))), X[:, self.columns]])
        others = np.delete(on_classes, self.reference, axis=1)
        return (others[:, :, None] * columns[:, None]).reshape(len(X), -1)

    def uncorrected(self) -> Self:
        covariance = np.asarray(self.textbook)
        return replace(
            self,
            values=self.raw,
            covariance=covariance,
            focus=self.focus[:0],
            k=1.0,
            degrees=None,
            scale_degrees=np.inf,
        )

    def against(self, reference: int) -> Self:
        """Return the same estimates, with another class as the reference."""
        eye = np.eye(self.values.coef.shape[1])
        change = np.delete(np.delete(eye - eye[reference], reference, 0), self.reference, 1)

        def changed(matrix: Floats) -> Floats:
            return (change @ matrix.reshape(len(change), -1)).reshape(matrix.shape)

        is_dropped, degrees = np.isnan(self.variance), self.degrees
        covariance = changed(changed(np.nan_to_num(self.covariance)).T)
        covariance[is_dropped] = covariance[:, is_dropped] = np.nan
        if isinstance(degrees, SandwichDegrees):
            degrees = replace(degrees, errors=changed(degrees.errors))
        return replace(
            self, covariance=covariance, degrees=degrees, textbook=None, reference=reference
        )

    def without_rare_classes(self) -> Self:
        """Return the estimates of the other classes, against the first of them."""
        if not self.rare_classes:
            return self
        classes = np.arange(self.values.coef.shape[1])
        common = np.delete(classes, self.rare_classes)
        is_kept = np.isin(np.delete(classes, common[0]), common)
        rows = np.repeat(is_kept, np.count_nonzero(self.shown))
        values, raw = (each.like(each.stacked()[:, common]) for each in (self.values, self.raw))
        covariance = self.against(int(common[0])).covariance[np.ix_(rows, rows)]
        return replace(
            self,
            values=values,
            raw=raw,
            covariance=covariance,
            degrees=None,
            reference=0,
            rare_classes=(),
        )


def _infer_classes(correction: ClassCorrection) -> ClassEstimates:
    """Report a corrected multinomial fit."""
    given = correction.raw.undiscounted
    design, basis = given.objective.design, given.objective.basis
    pieces = pieces_of(correction)
    sandwich = pieces.sandwich if pieces else None

    error, stretch = class_error(correction)
    error = _on_rows(design, basis, error)
    is_dropped = ~error.any(axis=1)
    covariance = class_covariance(correction.raw, error, stretch, sandwich)
    covariance[is_dropped] = covariance[:, is_dropped] = np.nan

    textbook = None
    if given.objective.may_run_off:  # and so has no penalty
        plain = _on_rows(design, basis, given.factor.T)
        textbook = plain @ plain.T
        if sandwich:
            textbook = plain @ sandwich.plain @ plain.T / (1 - 1 / sandwich.units)
        textbook[is_dropped] = textbook[:, is_dropped] = np.nan

    return ClassEstimates(
        values=class_parameters(design, correction.params.T @ basis),
        raw=class_parameters(design, given.point.params.T @ basis),
        hidden=design.hidden,
        covariance=covariance,
        focus=design.kept[correction.focus_indices],
        profiles=np.empty((0, 3, KNOTS)),
        k=_class_inflation(correction),
        degrees=find_degrees(pieces, error, 1.0) if pieces else None,
        textbook=textbook,
        scale_degrees=class_scale_degrees(correction),
    )


def _on_rows(design: Design, basis: Floats, error: Floats) -> Floats:
    """Carry an error of the solver's parameters to one of the rows, against the first class."""
    against = (basis[:, 1:] - basis[:, :1]).T
    blocks = (against @ error.reshape(len(basis), -1)).reshape(len(basis), -1, error.shape[1])
    hidden = design.groups + design.hidden
    return np.vstack(
        [np.delete(class_parameters(design, each).stacked(), hidden, 0) for each in blocks]
    )


def _class_inflation(correction: ClassCorrection) -> float:
    """Return the slope of the raw predictors on the corrected ones, weighted by the information."""
    objective, point = correction.raw.objective, correction.raw.point
    weights = objective.outcome.omega[:, None, None] * point.weights
    corrected = correction.params[:, : objective.design.rank] @ objective.design.basis.T
    if objective.likelihood.intercept:
        centre = solve_linear(weights.sum(axis=0), np.einsum("nab,bn->a", weights, corrected))
        corrected -= centre[:, None]
    weighted = np.einsum("nab,bn->an", weights, corrected)
    return mean_inflation(
        cross=float(np.sum(weighted * point.eta)),
        squares=float(np.sum(weighted * corrected)),
        has_ridge=bool(objective.alpha),
    )


# --- Tests and intervals, as a table


_COLUMNS = pd.Index(
    ["estimate", "std_error", "z", "p_value", "ci_lower", "ci_upper", "raw_estimate"]
)


def summary_table(estimates: Estimates, labels: list[str] | pd.Index, level: float) -> pd.DataFrame:
    """Build the table, given the ``labels`` of its rows."""
    degrees = estimates.row_degrees
    error = np.sqrt(estimates.variance)
    critical = critical_value(level, degrees)
    estimate, raw = np.where(
        np.isnan(error), np.nan, [estimates.rows(estimates.values), estimates.rows(estimates.raw)]
    )
    z, lower, upper = estimates.limits(estimate, estimates.variance, critical)
    if len(estimates.profiles):
        rows = estimates.profiled
        z[rows] = null_root(estimates.profiles)
        lower[rows], upper[rows] = (
            value_at(estimates.profiles, c[rows]) for c in (-critical, critical)
        )
    if len(estimates.values.shape):  # which is positive, and is tested against 1 on the log scale
        relative = error[at := estimates.shape_rows] / estimate[at]
        z[at] = np.log(estimate[at]) / relative
        with np.errstate(over="ignore"):
            lower[at], upper[at] = estimate[at] * np.exp(critical[at] * relative * [[-1], [1]])
    cells = np.array([estimate, error, z, p_value(z, degrees), lower, upper, raw])
    if isinstance(labels, list):
        labels = pd.Index(np.array(labels, dtype=object), dtype=_COLUMNS.dtype)
    return pd.DataFrame(cells.T, labels, _COLUMNS.view(), copy=False)


def limit_details(estimates: Estimates) -> dict[str, Any]:
    """Return each row's degrees of freedom, and the name of the rule that gave its limits."""
    is_kept, degrees = ~np.isnan(estimates.variance), estimates.row_degrees
    kinds = np.where(np.isinf(degrees), estimates.limits.name, "t").astype(object)
    kinds[estimates.profiled] = "profile"
    df = np.where(is_kept, degrees, np.nan)
    return {"df": df, "limits": np.where(is_kept, kinds, np.nan)}


def wald_table(
    estimate: Floats, variance: Floats, raw: Floats, level: float, degrees: Floats
) -> pd.DataFrame:
    """Build a table like a summary, for any estimates."""
    z, lower, upper = WaldLimits()(estimate, variance, critical_value(level, degrees))
    cells = [estimate, np.sqrt(variance), z, p_value(z, degrees), lower, upper, raw]
    return pd.DataFrame(np.transpose(cells), columns=_COLUMNS.copy())


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a summary into ratios, unless it is already. Errors follow by the delta method."""
    if table.attrs.get("exponentiated"):
        return table
    ratios, rows = table.copy(), np.array([name != "(rho)" for name in table.index])
    columns = ["estimate", "ci_lower", "ci_upper", "raw_estimate"]
    with np.errstate(over="ignore"):
        ratios.loc[rows, columns] = np.exp(table.loc[rows, columns].to_numpy())
    if "std_error" in ratios:
        ratios["std_error"] *= np.where(rows, ratios["estimate"], 1.0)
    ratios.attrs["exponentiated"] = True
    return ratios
