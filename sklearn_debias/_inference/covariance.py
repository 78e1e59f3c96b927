"""The covariance of a corrected fit, for every method.

An *error* is a matrix whose product with its transpose is a covariance. That spares a change of
scale from cancellation. Each method starts from ``plain_error``, the inverse information scaled
for overfitting, and then sets the variance of the few directions that it treats on their own. A
robust fit multiplies that by its design effects. ``doc/intervals.rst`` derives these.

Those few variances come with the ``Correction``, since a method finds them as it solves its
equations: ``root_covariance`` in ``inflation.py`` is their sandwich, and ``paper.py`` has the exact
solution's. The design effects come with the raw fit, from ``sandwich.py``. ``rare_classes.py`` adds
the rows of any rare classes afterwards.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._constants import HALVING_MOVE
from .._correction.effective_size import as_pieces
from .._correction.fit_statistics import measure_fit
from .._correction.inflation import KUncertainty
from .._correction.matched_sets import MatchedFirth, MatchedSets
from .._correction.paper import ExactSolution, uncensored_covariance
from .._correction.problem import Correction, focus_and_nuisance
from .._correction.row_equations import CountIdentity, Firth, RowEquations
from .._correction.several_classes import ClassCorrection, ClassFirth, SeveralClasses
from .._likelihood.maximum import RawFit
from .._likelihood.multinomial import ClassFit
from .._likelihood.sandwich import Sandwich
from .._linalg import excess, invert, solve_linear, solve_upper, transport
from .._typing import Floats
from .parameters import Parameters, Scale, natural_parameters


class Covariances(NamedTuple):
    """Of the stacked parameters, on the reported scale."""

    error: Floats  # under the model
    model: Floats  # its product with its transpose
    reported: Floats  # the same, unless the fit has a sandwich


def covariances(correction: Correction, values: Parameters, scale: Scale) -> Covariances:
    """Find the covariance of the corrected ``values``, in a model with one predictor."""
    natural = natural_parameters(correction.raw.objective, model_error(correction))
    error = scale.reported_error(natural, values)
    model = error @ error.T
    if correction.raw.sandwich is None:
        return Covariances(error, model, model)
    robust = error @ _design_effects(correction, correction.raw.sandwich) @ error.T
    return Covariances(error, model, (robust + robust.T) / 2)


def model_error(correction: Correction) -> Floats:
    """Return the error of the corrected parameters under the model, in the solver's coordinates."""
    match correction:
        case RowEquations():
            return _error_of_row_equations(correction)
        case ExactSolution():
            return _error_of_exact_solution(correction)
        case CountIdentity():
            return _error_of_count_identity(correction)
        case MatchedSets():  # of which MatchedFirth is one
            return _error_of_matched_sets(correction)
        case Firth():
            measures, directions = _focus_and_nuisance(correction)
            error = plain_error(correction)
            return with_covariance(error, measures, directions, correction.covariance)
    return plain_error(correction)  # of a fit with no columns


def plain_error(correction: Correction) -> Floats:
    """Factor the inverse information times ``v**2 / (tau * k**2)``, as an upper triangle.

    The error of ``k`` will add its variance times each estimate's square, which holds this
    variance too. So that much is taken off here.
    """
    variance_ratio = correction.fit_statistics.dispersion / (1 + correction.log_k_variance)
    scale = np.sqrt(variance_ratio) / correction.k
    return np.multiply(correction.raw.curvature.factor.T, scale, order="C")


def _design_effects(correction: Correction, sandwich: Sandwich) -> Floats:
    """Take from a sandwich's relative covariance the overfitting that the correction has met."""
    objective = correction.raw.objective
    if not isinstance(correction, Firth | MatchedFirth):
        return sandwich.relative / correction.fit_statistics.dispersion
    if objective.alpha:
        whole = measure_fit(correction.raw, correction.focus_indices[:0])
        return sandwich.relative / whole.dispersion
    overfitted_share = 0.0 if objective.likelihood.is_count else objective.design.zeta
    return sandwich.relative * (1 - overfitted_share)


# --- Each method of one predictor


def _error_of_row_equations(correction: RowEquations) -> Floats:
    error = plain_error(correction)
    if correction.covariance is None:
        return error
    measures, directions = _focus_and_nuisance(correction)
    measure, growth = _bulk_growth(correction)
    measures, directions = np.vstack([measure, measures]), np.column_stack([growth, directions])
    plain = (measured := measures @ error) @ measured.T
    return with_covariance(
        error, measures, directions, _joined(correction, plain, solve_upper(error, directions))
    )


def _joined(correction: RowEquations, plain: Floats, alone: Floats) -> Floats:
    """Join the equations' covariance of those directions with the plain one.

    ``alone`` factors their information if all other directions were known.
    """
    # The equations take the others as Gaussian, and so as costing these only their leverage.
    # What the real columns cost them beyond that is kept.
    weight = correction.raw.objective.outcome.omega * correction.raw.point.rows.weight
    kept = 1 - weight @ correction.fit_statistics.leverage / weight.sum()
    own = np.asarray(correction.covariance) + excess(plain, invert(kept * alone.T @ alone))
    joined = plain + correction.sandwich_weight * (own - plain)
    # The raw estimates of the focus columns, and so their plain variances, may be far off.
    if len(correction.focus_indices):
        at = slice(1, 1 + len(correction.focus_indices))
        target = own[at, at]
        if correction.raw.sandwich is not None:  # which is right already, as far as they are near
            statistics = correction.fit_statistics
            shift = statistics.focus @ (correction.delta - statistics.delta / correction.k)
            moved = np.max(shift**2)
            target = target + (joined[at, at] - target) / (1 + moved / HALVING_MOVE**2)
        change = transport(joined[at, at], target)
        joined[at] = change @ joined[at]
        joined[:, at] = joined[:, at] @ change.T
    return joined


def _error_of_exact_solution(correction: ExactSolution) -> Floats:
    # The theory gives the covariance of phi and log(rho), with all log times held fixed.
    objective, params, (phi, rho) = correction.raw.objective, correction.params, correction.nuisance
    target = uncensored_covariance(objective.likelihood.family, objective.design.zeta)
    target = target / np.outer([correction.k, 1], [correction.k, 1]) / objective.outcome.size
    measures = np.pad([[1.0, -phi / rho], [0.0, 1 / rho]], [(0, 0), (objective.design.rank, 0)])
    directions = np.column_stack([np.pad([1.0, 0.0], (objective.design.rank, 0)), params])
    return with_covariance(plain_error(correction), measures, directions, target)


def _error_of_count_identity(correction: CountIdentity) -> Floats:
    objective, fit_statistics = correction.raw.objective, correction.fit_statistics
    error, (measures, directions) = plain_error(correction), _focus_and_nuisance(correction)
    plain = (measured := measures @ error) @ measured.T
    scale = 1.0 if objective.alpha else min(fit_statistics.dispersion, 1.0)
    target = plain + excess(correction.covariance * scale, plain)
    if objective.likelihood.intercept:  # noise lowers it by v**2 / (2 * k**2), which errs too
        row_counts = objective.design.row_counts
        relative = (
            row_counts
            @ fit_statistics.psi**4
            / max(float(row_counts @ fit_statistics.psi**2) ** 2, 1e-300)
        )
        target[-1, -1] += (fit_statistics.noise / correction.k**2 / 2) ** 2 * (
            relative + 2 / fit_statistics.rank
        )
    return with_covariance(error, measures, directions, target)


def _error_of_matched_sets(correction: MatchedSets) -> Floats:
    error = plain_error(correction)
    if len(correction.delta):
        measures, directions = _focus_and_nuisance(correction)
        factor, target = correction.raw.curvature.factor, invert(correction.information)
        error = with_conditional_covariance(error, factor, measures, directions, target)
    if correction.uncertainty.weight:
        # The error of k moves the focus columns' coefficients in proportion too.
        measure, _ = _bulk_growth(correction)
        error = with_growth_variance(error, measure, correction.params, correction.uncertainty)
    return error


# --- Several classes: ``class_error`` stands for ``model_error``, and ``class_covariance`` for the
# rest of ``covariances``. Between the two, ``estimates.py`` carries the error to a summary's rows.


def class_error(correction: ClassCorrection) -> tuple[Floats, Floats]:
    """Return the error of a multinomial fit under the model, in the solver's coordinates.

    Return too the (m, m) factor by which it allows for overfitting, as a sandwich does by itself.
    """
    raw, identity = correction.raw, np.eye(len(correction.params))
    if isinstance(correction, SeveralClasses):
        statistics = correction.fit_statistics
        stretch = transport(statistics.tau, statistics.noise)
        return _error_of_several_classes(correction, stretch), stretch
    if isinstance(correction, ClassFirth):
        # The symmetric root keeps the raw fit's whitened axes, along which any sandwich is given.
        information = np.asarray(correction.maximum.point.information)
        values, axes = np.linalg.eigh(raw.factor @ information @ raw.factor.T)
        root = (axes / np.sqrt(values)) @ axes.T
        return raw.factor.T @ root, identity / np.sqrt(1 - raw.objective.design.zeta)
    return raw.factor.T, identity


def _error_of_several_classes(correction: SeveralClasses, stretch: Floats) -> Floats:
    raw, design, slope = correction.raw, correction.raw.objective.design, correction.shrinkage
    axes = list(zip(correction.fit_statistics.axes, correction.uncertainties, strict=True))
    m, width = correction.params.shape

    # Each axis makes room for the error of its own k.
    room_for_k = np.eye(m)
    for axis, doubt in axes:
        projection = np.outer(axis.direction, axis.measure)
        room_for_k += projection * (1 / np.sqrt(1 + doubt.log_k_variance) - 1)
    scaling = slope @ room_for_k @ stretch
    error: Floats = (scaling @ raw.factor.T.reshape(m, -1)).reshape(raw.factor.shape)

    if correction.directions.size and correction.root.information is not None:
        measures = np.kron(np.eye(m), correction.measures)
        directions = np.kron(np.eye(m), correction.directions)
        target = invert(correction.root.information)
        error = with_conditional_covariance(error, raw.factor, measures, directions, target)

    for axis, doubt in axes:
        if doubt.weight:
            weighted = design.row_counts * axis.statistics.eta
            on_columns = np.zeros(width)
            on_columns[: design.rank] = weighted @ design.basis / (weighted @ axis.statistics.eta)
            measure = np.kron(axis.measure @ invert(slope), on_columns)
            growth = np.kron(slope @ axis.direction, axis.measure @ correction.bulk)
            error = with_growth_variance(error, measure, growth, doubt)
    return error


def class_covariance(
    raw: ClassFit, error: Floats, stretch: Floats, sandwich: Sandwich | None
) -> Floats:
    """Return the covariance of some quantities, given their ``error`` under the model."""
    if sandwich is None:
        covariance = error @ error.T
    else:
        # The sandwich shows the overfitting itself, so the model's allowance for it is undone.
        raw_error = raw.factor.T
        shrunk = (invert(stretch) @ raw_error.reshape(len(stretch), -1)).reshape(raw_error.shape)
        error = error @ solve_linear(raw_error, shrunk)
        covariance = error @ sandwich.relative @ error.T
    return (covariance + covariance.T) / 2


def pieces_of(correction: ClassCorrection) -> RawFit | None:
    """Return the equivalent Poisson fit, which holds the sandwich, if the fit is robust."""
    objective = correction.raw.objective
    if not objective.outcome.sample.robust:
        return None
    dispersion = correction.whole.dispersion if objective.alpha and correction.whole else 1.0
    return as_pieces(correction.raw, dispersion)


# --- What the methods share
#
# A few directions are given as a pair. The rows of ``measures`` read their values off a vector of
# parameters, and the columns of ``directions`` each move one of those values by 1.


def _focus_and_nuisance(correction: Correction) -> tuple[Floats, Floats]:
    raw, focus = correction.raw, correction.fit_statistics.focus
    size = len(raw.point.params)
    return focus_and_nuisance(raw.objective.design, correction.focus_indices, focus, size)


def _bulk_growth(correction: Correction) -> tuple[Floats, Floats]:
    """Return a row that measures the bulk's relative growth, and the column that moves it."""
    design, bulk = correction.raw.objective.design, correction.fit_statistics.eta
    measure, direction = np.zeros((2, len(correction.raw.point.params)))
    in_focus = design.weights_of(correction.focus_indices) @ correction.fit_statistics.delta
    direction[: design.rank] = (
        correction.raw.point.params[: design.rank] - in_focus
    ) / correction.k
    weighted = design.row_counts * bulk
    measure[: design.rank] = weighted @ design.basis * (correction.k / (weighted @ bulk))
    return measure, direction


def with_covariance(error: Floats, measures: Floats, directions: Floats, target: Floats) -> Floats:
    """Change an error in place, so that what ``measures`` measure has the ``target`` covariance."""
    measured = measures @ error
    change = transport(measured @ measured.T, target) - np.eye(len(target))
    error += directions @ (change @ measured)
    return error


def with_growth_variance(
    error: Floats, measure: Floats, direction: Floats, doubt: KUncertainty
) -> Floats:
    """Give the bulk's growth the variance that its equation implies. Work in place."""
    plain = float(np.sum((measure @ error) ** 2))
    target = np.array([[doubt.averaged_with(plain)]])
    return with_covariance(error, measure[None], direction[:, None], target)


def with_conditional_covariance(
    error: Floats, factor: Floats, measures: Floats, directions: Floats, target: Floats
) -> Floats:
    """Give some ``directions`` the ``target`` covariance, were all others known. Work in place.

    What the others' errors add to theirs is kept. ``factor`` is that of the raw fit's curvature.
    """
    axes = np.linalg.qr(solve_upper(factor.T, directions))[0]
    own = measures @ error @ axes
    error += directions @ (transport(own @ own.T, target) @ own - own) @ axes.T
    return error


# --- The textbook's errors


def textbook_errors(raw: RawFit, values: Parameters, scale: Scale) -> Floats | None:
    """Return each stacked parameter's variance, then its covariances with the m shape parameters.

    The shape is (parameters, 1 + m). ``values`` are the raw estimates on the reported scale. A
    penalised fit gives None, since it is not maximum likelihood.
    """
    objective, sandwich = raw.objective, raw.sandwich
    if objective.is_penalised or objective.jeffreys_weights is not None:
        return None
    factor = (sandwich.influence if sandwich else raw).curvature.factor
    error = spread = scale.reported_error(natural_parameters(objective, factor.T), values)
    if sandwich and objective.outcome.needs_sandwich:
        share = 1 - objective.likelihood.lost_units / sandwich.units
        spread = error @ sandwich.plain / share
    with_shape = spread @ error[len(error) - len(values.shape) :].T
    return np.column_stack([np.einsum("ij,ij->i", spread, error), with_shape])
