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
from .._likelihood.influence import Influence
from .._likelihood.multinomial import ClassFit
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
    """Carry a corrected fit to the user's columns and scale, with all that a summary needs.

    ``profiles=False`` skips both the profiles and the raw fit's ``textbook`` errors. That is
    quicker, but the result is not fit for a summary.
    """
    if isinstance(correction, ClassCorrection):
        return _infer_classes(correction)
    raw_fit = correction.raw
    design = raw_fit.objective.design
    raw = scale.reported(natural_parameters(raw_fit.objective, raw_fit.point.params))
    values = scale.reported(natural_parameters(raw_fit.objective, correction.params))

    # On the scale of log times a coefficient is divided by the shape, which is inflated too.
    unit_ratio = scale.unit(values.shape) / scale.unit(raw.shape)
    focus = design.kept[correction.focus_indices]
    if 0 < len(focus) == design.rank:
        k = _mean_inflation(correction, unit_ratio)
    else:
        k = correction.k * unit_ratio
    bulk = np.delete(design.kept, correction.focus_indices)
    values.coef[bulk] = raw.coef[bulk] / k  # equal already, but for rounding

    # The two covariances differ only in a robust fit, where the second is the sandwich.
    error, model_based, covariance = covariances(correction, values, scale)
    knots: Floats = np.empty((0, 3, KNOTS))
    n_intercepts = len(values.intercept)
    if profiles and len(focus):
        intercepts = np.arange(n_intercepts if scale.keeps_intercept else 0)
        rows = np.append(intercepts, n_intercepts + focus)
        block = np.ix_(rows, rows)
        profile = Profile(
            correction, values.stacked()[rows], model_based[block], covariance[block], scale
        )
        knots = profile.knots()
    is_moderated = raw_fit.sandwich is not None and raw_fit.sandwich.is_moderated
    model_covariance = model_based if is_moderated else None
    del model_based  # which can be as large as all the rest

    dropped = n_intercepts + np.concatenate([design.constant, design.aliased])
    mark_dropped(covariance, dropped)
    textbook = textbook_errors(raw_fit, raw, scale) if profiles else None
    if textbook is not None:
        textbook[dropped] = np.nan

    # The columns of strata, clusters and exposure have no row in a summary.
    shown = _shown(values, design.hidden, shows_shape=scale.shows_shape)
    if not shown.all():
        error = error[shown]
        covariance = covariance[shown].compress(shown, axis=1)
        if model_covariance is not None:
            model_covariance = model_covariance[np.ix_(shown, shown)]
        if textbook is not None:
            textbook = textbook[shown]

    divides_by_shape = bool(scale.tilt)  # as for time ratios, and for measurements
    return Estimates(
        values=values,
        raw=raw,
        hidden=design.hidden,
        covariance=covariance,
        focus=focus,
        profiles=knots,
        k=k,
        degrees=find_degrees(raw_fit, error, scale.unit(values.shape)),
        textbook=textbook,
        scale_degrees=scale_degrees(correction, is_scaled_by_noise=divides_by_shape),
        model_covariance=model_covariance,
        shows_shape=scale.shows_shape,
    )


def raw_moves(influence: Influence, estimates: Estimates, scale: Scale) -> Floats:
    """Return how far a unit of each row's weight moves the raw estimates, (n, a summary's rows)."""
    natural_error = natural_parameters(influence.objective, influence.curvature.factor.T)
    raw_error = scale.reported_error(natural_error, estimates.raw)[estimates.shown]
    moves = np.empty((len(influence.point.z), len(raw_error)))
    for part, departure in influence.departures():
        moves[part.rows] = departure.row_scores @ raw_error.T
    return moves


def _shown(values: Parameters, hidden: Indices, *, shows_shape: bool) -> Mask:
    """Mark the stacked parameters that have a row in a summary."""
    shown = np.ones(len(values.stacked()), dtype=np.bool_)
    shown[len(values.intercept) + hidden] = False
    shown[len(shown) - len(values.shape) :] = shows_shape
    return shown


def mark_dropped(covariance: Floats, dropped: Indices | Mask) -> None:
    """Set the rows and the columns of the dropped parameters to NaN, in place."""
    covariance[dropped] = np.nan
    covariance[:, dropped] = np.nan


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
    shows_shape: bool = True  # whether any shape is among the rows

    @cached_property
    def shown(self) -> Mask:
        """Mark the rows among the stacked parameters."""
        return _shown(self.values, self.hidden, shows_shape=self.shows_shape)

    def rows(self, parameters: Parameters) -> Floats:
        """Return the value that some parameters give each row."""
        return parameters.stacked()[self.shown]

    def with_rows(self, rows: Floats) -> Parameters:
        """Return the parameters that have these values in the rows. The rest keep theirs."""
        stacked = self.values.stacked()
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
        count = len(self.values.shape) if self.shows_shape else 0
        return slice(len(self.covariance) - count, None)

    @property
    def variance(self) -> Floats:
        return np.diag(self.covariance)

    @property
    def row_degrees(self) -> Floats:
        """Return the degrees of freedom of each row's test and limits.

        A profile, and the log of a shape, have no estimated scale but that of a sandwich.
        """
        of_scale = np.full(len(self.covariance), self.scale_degrees)
        of_scale[self.profiled] = np.inf
        of_scale[self.shape_rows] = np.inf
        return combined_degrees(self.degrees.own, of_scale) if self.degrees else of_scale

    def degrees_of(self, weights: Floats, common_slope: Floats) -> Floats:
        """Return the degrees of freedom of the combinations that ``weights`` make of the rows.

        ``common_slope`` is each one's slope if every observation's ``z`` rose by 1. Only a robust
        fit with a free baseline uses it.
        """
        if self.degrees is None:
            return np.full(np.shape(common_slope), self.scale_degrees)
        return combined_degrees(self.degrees.of(weights, common_slope), self.scale_degrees)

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
        """Return each parameter's least degrees of freedom over the classes, in a robust fit."""
        assert self.degrees is not None
        return self.degrees.own.reshape(-1, np.count_nonzero(self.shown)).min(axis=0)

    @property
    def dropped(self) -> Indices:
        """Return the positions in ``coef_`` of the constant and aliased columns."""
        return self.columns[np.isnan(self.variance[self.rows_of(self.columns)])]

    @property
    def profiled(self) -> Indices:
        """Return the rows that have a profile: any intercept's, and then the focus columns'."""
        # Row 0 is the intercept. It counts only if there is one more profile than focus columns.
        candidates = np.append(0, self.rows_of(self.focus))
        return candidates[len(candidates) - len(self.profiles) :]

    def slopes(
        self, coef: Floats, intercept: Floats | float = 0.0, shape: Floats | float = 0.0
    ) -> Floats:
        """Lay out n functions' slopes on the parameters by the rows, shape (n, rows)."""
        slopes = np.empty((len(coef), len(self.covariance)))
        n_intercepts = len(self.values.intercept)
        slopes[:, :n_intercepts] = intercept
        slopes[:, self.shape_rows] = shape
        shown_coef = coef[:, self.columns] if len(self.hidden) else coef
        slopes[:, n_intercepts : self.shape_rows.start] = shown_coef
        return slopes

    def coef_covariance(self) -> Floats:
        """Return the covariance of all of ``coef_``, with 0 for hidden and dropped columns."""
        size = len(self.values.coef)
        rows = self.rows_of(self.columns)
        covariance = np.zeros((size, size))
        of_shown = np.nan_to_num(self.covariance[np.ix_(rows, rows)])
        covariance[np.ix_(self.columns, self.columns)] = of_shown
        return covariance

    def uncorrected(self) -> Estimates:
        """Return the raw estimates, with as much of their covariance as a summary needs.

        The first column of ``textbook`` holds the variances, and the rest the covariances with the
        shape. All other covariances are left at 0, so the result cannot serve for contrasts.
        """
        assert self.textbook is not None
        covariance = np.diag(self.textbook[:, 0])
        with_shape = self.textbook[:, 1:]
        covariance[:, self.shape_rows] = with_shape
        covariance[self.shape_rows] = with_shape.T
        return Estimates(
            values=self.raw,
            raw=self.raw,
            hidden=self.hidden,
            covariance=covariance,
            focus=self.focus[:0],
            profiles=self.profiles[:0],
            k=1.0,
            shows_shape=self.shows_shape,
        )

    def rescaled(self, scale: Scale) -> Self:
        """Report natural estimates on another scale, by the delta method.

        A profile keeps its shape. It is moved to the new estimate, stretched to the new standard
        error, and mirrored if the scale reverses the signs. ``k`` and the degrees of freedom stay
        those of the natural scale.
        """
        values = scale.reported(self.values)
        raw = scale.reported(self.raw)
        unit_errors = self.values.like(np.eye(len(self.shown))[:, self.shown])
        jacobian = scale.reported_error(unit_errors, values)[self.shown]
        covariance = jacobian @ np.nan_to_num(self.covariance) @ jacobian.T
        mark_dropped(covariance, np.isnan(self.variance))

        rows = self.profiled
        sign = int(np.sign(scale.unit(raw.shape)))
        stretch = np.sqrt(np.diag(covariance) / self.variance)[rows, None]
        # The axes are (profile, [signed root, value, slope], knot). A mirrored profile's knots are
        # reversed, so that they still rise.
        roots, old_knots, slopes = np.moveaxis(self.profiles[..., ::sign], 1, 0)
        distances = old_knots - self.rows(self.values)[rows, None]
        new_knots = self.rows(values)[rows, None] + sign * stretch * distances
        return replace(
            self,
            values=values,
            raw=raw,
            covariance=covariance,
            profiles=np.stack([sign * roots, new_knots, slopes * stretch], axis=1),
            limits=WaldLimits(),
        )


def _mean_inflation(correction: Correction, unit_ratio: float) -> float:
    """Return the slope of the raw predictor on the corrected one, weighted by the information.

    This stands in for ``k`` if every column is in focus, and only describes the fit.
    ``unit_ratio`` carries that slope to the scale of ``coef_``.
    """
    objective = correction.raw.objective
    point = correction.raw.point
    weight = objective.outcome.omega * point.rows.weight
    raw = point.eta * unit_ratio
    corrected = objective.predictors(correction.params)[0]
    if objective.design.groups:  # an intercept or a baseline takes the level of the predictor
        raw = raw - np.average(raw, weights=weight)
        corrected = corrected - np.average(corrected, weights=weight)
    return mean_inflation(
        cross=float((weight * corrected) @ raw),
        squares=float(weight @ corrected**2),
        has_ridge=objective.is_penalised,
    )


def mean_inflation(*, cross: float, squares: float, has_ridge: bool) -> float:
    """Return the slope of a raw predictor on the corrected one, given their weighted products.

    Maximum likelihood deflates nothing, so its slope is at least 1. A ridge may shrink, but
    reverses no sign. ``FAINT_SQUARES`` draws the slope to 1 where both predictors are nearly 0.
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
        """Restate the estimates, with another class as the reference."""
        # Each class less the new reference, in terms of the classes less the old one.
        identity = np.eye(self.values.coef.shape[1])
        differences = np.delete(identity - identity[reference], reference, axis=0)
        change = np.delete(differences, self.reference, axis=1)

        def with_rows_changed(matrix: Floats) -> Floats:
            return (change @ matrix.reshape(len(change), -1)).reshape(matrix.shape)

        covariance = with_rows_changed(with_rows_changed(np.nan_to_num(self.covariance)).T)
        mark_dropped(covariance, np.isnan(self.variance))
        degrees = self.degrees
        if isinstance(degrees, SandwichDegrees):
            degrees = replace(degrees, errors=with_rows_changed(degrees.errors))
        return replace(
            self, covariance=covariance, degrees=degrees, textbook=None, reference=reference
        )

    def without_rare_classes(self) -> Self:
        """Return the estimates of the common classes, against the first of them."""
        if not self.rare_classes:
            return self
        classes = np.arange(self.values.coef.shape[1])
        common = np.delete(classes, self.rare_classes)
        is_kept_class = np.isin(np.delete(classes, common[0]), common)
        rows = np.repeat(is_kept_class, np.count_nonzero(self.shown))
        return replace(
            self,
            values=self.values.like(self.values.stacked()[:, common]),
            raw=self.raw.like(self.raw.stacked()[:, common]),
            covariance=self.against(int(common[0])).covariance[np.ix_(rows, rows)],
            degrees=None,
            reference=0,
            rare_classes=(),
        )


def _infer_classes(correction: ClassCorrection) -> ClassEstimates:
    """Do what ``infer`` does, for a multinomial fit.

    It has no profiles. A robust one takes its sandwich from the equivalent Poisson fit.
    """
    given = correction.raw.undiscounted  # before the weights were divided by any design effect
    design = given.objective.design
    basis = given.objective.basis
    poisson_fit = pieces_of(correction)  # None unless the fit is robust
    sandwich = poisson_fit.sandwich if poisson_fit else None

    # The stretch is the matrix form of the root of the dispersion. The error includes it.
    error, stretch = class_error(correction)
    error = _on_rows(design, basis, error)
    is_dropped = np.count_nonzero(error, axis=1) == 0
    covariance = class_covariance(correction.raw, error, stretch, sandwich)
    mark_dropped(covariance, is_dropped)

    textbook = None
    is_maximum_likelihood = given.objective.may_run_off  # true just if there is no penalty
    if is_maximum_likelihood:
        raw_error = _on_rows(design, basis, given.factor.T)
        if sandwich is None:
            textbook = raw_error @ raw_error.T
        else:
            # For G clusters the factor is G / (G - 1), as in R's ``vcovCL``.
            textbook = raw_error @ sandwich.plain @ raw_error.T / (1 - 1 / sandwich.units)
        mark_dropped(textbook, is_dropped)

    return ClassEstimates(
        values=class_parameters(design, correction.params.T @ basis),
        raw=class_parameters(design, given.point.params.T @ basis),
        hidden=design.hidden,
        covariance=covariance,
        focus=design.kept[correction.focus_indices],
        profiles=np.empty((0, 3, KNOTS)),
        k=_class_inflation(correction),
        degrees=find_degrees(poisson_fit, error, 1.0) if poisson_fit else None,
        textbook=textbook,
        scale_degrees=class_scale_degrees(correction),
    )


def _on_rows(design: Design, basis: Floats, error: Floats) -> Floats:
    """Carry an error of the solver's parameters to one of the rows, against the first class.

    ``basis``, (m, K), carries the K classes to m = K - 1 predictors. ``error`` has the shape
    (m * parameters, axes), and the result (m * a class's rows in the summary, axes).
    """
    m = len(basis)
    against_first = (basis[:, 1:] - basis[:, :1]).T
    # (m, parameters, axes), for each class but the first.
    by_class = (against_first @ error.reshape(m, -1)).reshape(m, -1, error.shape[1])
    n_intercepts = design.groups  # 0 or 1, as there are no strata
    hidden = n_intercepts + design.hidden
    stacked = [class_parameters(design, of_class).stacked() for of_class in by_class]
    return np.vstack([np.delete(of_class, hidden, axis=0) for of_class in stacked])


def raw_class_moves(fit: ClassFit) -> Floats:
    """Return the ``raw_moves`` of a multinomial fit."""
    raw_error = _on_rows(fit.objective.design, fit.objective.basis, fit.factor.T)
    return fit.whitened_scores() @ raw_error.T


def _class_inflation(correction: ClassCorrection) -> float:
    """Return the slope of the raw predictors on the corrected ones, weighted by the information."""
    objective = correction.raw.objective
    point = correction.raw.point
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
    """Build the table, given the ``labels`` of its rows.

    Every row first gets Wald's test and limits. Those of the profiles and the shape then take their
    place. See "Tests and intervals" in ``doc/intervals.rst``.
    """
    degrees = estimates.row_degrees
    error = np.sqrt(estimates.variance)
    critical = critical_value(level, degrees)
    is_dropped = np.isnan(error)
    estimate = np.where(is_dropped, np.nan, estimates.rows(estimates.values))
    raw = np.where(is_dropped, np.nan, estimates.rows(estimates.raw))
    z, lower, upper = estimates.limits(estimate, estimates.variance, critical)

    if len(estimates.profiles):
        rows = estimates.profiled
        z[rows] = null_root(estimates.profiles)
        lower[rows] = value_at(estimates.profiles, -critical[rows])
        upper[rows] = value_at(estimates.profiles, critical[rows])

    if len(estimates.values.shape):  # which is positive, and is tested against 1 on the log scale
        shape = estimates.shape_rows
        log_error = error[shape] / estimate[shape]
        z[shape] = np.log(estimate[shape]) / log_error
        with np.errstate(over="ignore"):
            lower[shape] = estimate[shape] * np.exp(-critical[shape] * log_error)
            upper[shape] = estimate[shape] * np.exp(critical[shape] * log_error)

    cells = np.array([estimate, error, z, p_value(z, degrees), lower, upper, raw])
    if isinstance(labels, list):  # with its type given, pandas need not infer one
        labels = pd.Index(np.array(labels, dtype=object), dtype=_COLUMNS.dtype)
    return pd.DataFrame(cells.T, labels, _COLUMNS.view(), copy=False)


def limit_details(estimates: Estimates) -> dict[str, Any]:
    """Return each row's degrees of freedom, and the name of the rule that gave its limits."""
    is_kept = ~np.isnan(estimates.variance)
    degrees = estimates.row_degrees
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
    ratios = table.copy()
    rows = np.array([name != "(rho)" for name in table.index])
    columns = table.columns.intersection(["estimate", "ci_lower", "ci_upper", "raw_estimate"])
    with np.errstate(over="ignore"):
        ratios.loc[rows, columns] = np.exp(table.loc[rows, columns].to_numpy())
    if "std_error" in ratios:
        ratios["std_error"] *= np.where(rows, ratios["estimate"], 1.0)
    ratios.attrs["exponentiated"] = True
    return ratios
