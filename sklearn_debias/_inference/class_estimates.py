"""The estimates of a multinomial fit, as each class's log odds against a reference class."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._correction.multinomial.class_attempts import ClassAttempt
from .._input.columns.design import Design
from .._likelihood.multinomial.class_sandwich import as_pieces
from .._likelihood.solver import RawFit
from .._linalg import invert, solve_linear
from .._typing import Floats
from .degrees import SandwichDegrees, find_degrees, overfitted_degrees
from .estimates import Estimates, mean_inflation
from .parameters import Parameters
from .profile import KNOTS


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


def infer_classes(attempt: ClassAttempt) -> ClassEstimates:
    """Report a corrected multinomial fit."""
    correction, objective = attempt.correction, attempt.given.objective
    design, basis = objective.design, objective.basis
    error, degrees, textbook = _on_rows(design, basis, correction.error), None, None
    pieces = pieces_of(attempt)
    covariance = _covariance(attempt, pieces, error)
    if not objective.is_penalised:
        plain = _on_rows(design, basis, attempt.given.factor.T)
        textbook = plain @ plain.T
        if pieces and pieces.sandwich:
            textbook = plain @ pieces.sandwich.plain @ plain.T / (1 - 1 / pieces.sandwich.units)
    if pieces:
        degrees = find_degrees(pieces, error, 1.0)
    for matrix in (covariance, textbook):
        if matrix is not None:
            is_dropped = ~error.any(axis=1)
            matrix[is_dropped] = matrix[:, is_dropped] = np.nan
    raw, values = attempt.given.point.params, correction.params
    return ClassEstimates(
        values=_natural(design, values.T @ basis),
        raw=_natural(design, raw.T @ basis),
        hidden=design.hidden,
        covariance=covariance,
        focus=design.kept[correction.focus_indices],
        profiles=np.empty((0, 3, KNOTS)),
        k=_inflation(attempt),
        degrees=degrees,
        textbook=textbook,
        scale_degrees=overfitted_degrees(correction.inverse_degrees, is_canonical=True),
    )


def _covariance(attempt: ClassAttempt, pieces: RawFit | None, error: Floats) -> Floats:
    """Return the covariance of the rows, given their ``error`` under the model."""
    correction = attempt.correction
    if pieces and pieces.sandwich:
        # The sandwich shows the overfitting itself, so the model's allowance for it is undone.
        raw_error = attempt.raw.factor.T
        shrink = invert(np.dot(correction.stretch, np.eye(len(correction.params))))
        shrunk = (shrink @ raw_error.reshape(len(shrink), -1)).reshape(raw_error.shape)
        error = error @ solve_linear(raw_error, shrunk)
        covariance = error @ pieces.sandwich.relative @ error.T
    else:
        covariance = error @ error.T
    return (covariance + covariance.T) / 2


def pieces_of(attempt: ClassAttempt) -> RawFit | None:
    """Return the equivalent Poisson fit, which holds the sandwich, if the fit is robust."""
    if not attempt.given.objective.outcome.sample.robust:
        return None
    statistics, is_ridge = attempt.statistics, attempt.given.objective.alpha > 0
    dispersion = statistics.dispersion if statistics and is_ridge else 1.0
    return as_pieces(attempt.given, attempt.effect, dispersion)


def _natural(design: Design, params: Floats) -> Parameters:
    """Undo the solver's basis and centring, for the parameters on axis 0."""
    coef = np.zeros((len(design.mean), params.shape[1]))
    coef[design.kept] = design.to_columns(params[: design.rank])
    return Parameters(params[design.rank :] - design.mean @ coef, coef, params[:0])


def _on_rows(design: Design, basis: Floats, error: Floats) -> Floats:
    """Carry an error of the solver's parameters to one of the rows, against the first class."""
    against = (basis[:, 1:] - basis[:, :1]).T
    blocks = (against @ error.reshape(len(basis), -1)).reshape(len(basis), -1, error.shape[1])
    hidden = design.groups + design.hidden
    return np.vstack([np.delete(_natural(design, each).stacked(), hidden, 0) for each in blocks])


def _inflation(attempt: ClassAttempt) -> float:
    """Return the slope of the raw predictors on the corrected ones, weighted by the information."""
    objective, point = attempt.raw.objective, attempt.raw.point
    weights = objective.outcome.omega[:, None, None] * point.weights
    corrected = attempt.correction.params[:, : objective.design.rank] @ objective.design.basis.T
    if objective.likelihood.intercept:
        centre = solve_linear(weights.sum(axis=0), np.einsum("nab,bn->a", weights, corrected))
        corrected -= centre[:, None]
    weighted = np.einsum("nab,bn->an", weights, corrected)
    return mean_inflation(
        cross=float(np.sum(weighted * point.eta)),
        squares=float(np.sum(weighted * corrected)),
        has_ridge=bool(objective.alpha),
    )
