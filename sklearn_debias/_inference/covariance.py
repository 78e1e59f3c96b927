"""The covariance of a corrected fit, for every method.

An *error* is a matrix whose product with its transpose is a covariance. Unlike a covariance, it can
be rescaled with no risk that a variance rounds to below 0. Its columns are the effects of
independent standard normal noises, which are the raw fit's *whitened axes*.

Most methods start from ``plain_error``, the inverse information scaled for overfitting, and then
set the variance of the few directions that they treat on their own. A robust fit multiplies that by
its design effects. ``doc/intervals.rst`` derives these.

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
from .._correction.measurements import ScaleCorrection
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
    # The error's columns are still the raw fit's whitened axes, along which the sandwich is given.
    robust = error @ _design_effects(correction, correction.raw.sandwich) @ error.T
    return Covariances(error, model, (robust + robust.T) / 2)


def model_error(correction: Correction) -> Floats:
    """Return the error of the corrected parameters under the model, in the solver's coordinates."""
    match correction:
        case RowEquations():
            return _error_of_row_equations(correction)
        case ExactSolution():
            return _error_of_exact_solution(correction)
        case ScaleCorrection() if correction.raw.sandwich is None:
            return _error_of_measurements(correction)
        case CountIdentity():
            return _error_of_count_identity(correction)
        case MatchedSets():  # of which MatchedFirth is one
            return _error_of_matched_sets(correction)
        case Firth():
            measures, directions = _focus_and_nuisance(correction)
            error = plain_error(correction)
            return with_covariance(error, measures, directions, correction.covariance)
    return plain_error(correction)  # of a fit with no columns, or of robust measurements


def plain_error(correction: Correction) -> Floats:
    """Factor ``C_plain = D * inv(H) / (k**2 * (1 + V))``, as an upper triangle.

    ``D`` is the dispersion, ``H`` the information and ``V`` the variance of ``log(k)``. The error
    of ``k`` will add ``V`` times each estimate's square. On average that square is the truth's
    plus the estimate's variance, so without ``1 + V`` the variance would count ``1 + V`` times.
    """
    variance_ratio = correction.fit_statistics.dispersion / (1 + correction.log_k_variance)
    scale = np.sqrt(variance_ratio) / correction.k
    return np.multiply(correction.raw.curvature.factor.T, scale, order="C")


def _design_effects(correction: Correction, sandwich: Sandwich) -> Floats:
    """Return the raw fit's sandwich relative to its inverse information, over its dispersion.

    Even under the model, overfitting makes the first about the dispersion times the second. That
    is no design effect, and each method's own error already allows for overfitting.
    """
    objective = correction.raw.objective
    if not isinstance(correction, Firth | MatchedFirth):
        return sandwich.relative / correction.fit_statistics.dispersion
    # Firth's fit has no bulk whose dispersion was measured.
    if objective.alpha:
        whole = measure_fit(correction.raw, correction.focus_indices[:0])
        return sandwich.relative / whole.dispersion
    # Without a ridge it is about 1 / (1 - zeta). Counts hardly overfit their information.
    overfitted_share = 0.0 if objective.likelihood.is_count else objective.design.zeta
    return sandwich.relative * (1 - overfitted_share)


# --- Each method of one predictor


def _error_of_row_equations(correction: RowEquations) -> Floats:
    """Set the covariance of the bulk's growth, ``delta`` and the nuisance, in that order."""
    error = plain_error(correction)
    if correction.covariance is None:
        return error
    measures, directions = _focus_and_nuisance(correction)
    growth_measure, growth_direction = _bulk_growth(correction)
    measures = np.vstack([growth_measure, measures])
    directions = np.column_stack([growth_direction, directions])

    measured = measures @ error
    plain = measured @ measured.T
    of_equations = _with_cost_of_real_columns(correction, plain, solve_upper(error, directions))
    target = plain + correction.sandwich_weight * (of_equations - plain)
    if len(correction.focus_indices):
        _set_focus_covariance(correction, target, of_equations)
    return with_covariance(error, measures, directions, target)


def _with_cost_of_real_columns(
    correction: RowEquations, plain: Floats, whitened_directions: Floats
) -> Floats:
    """Add to the equations' covariance what the bulk's real columns cost beyond Gaussian ones.

    If all other directions were known, these few would have the information
    ``L.T @ inv(C_plain) @ L``, which is the Gram matrix of ``whitened_directions``. Gaussian
    columns would take the share of it that is their mean leverage, and the equations allow for
    that. Whatever the ``plain`` covariance has beyond that comes from correlations with the real
    columns. The result is ``Gamma_eq`` of "Joining theory and data" in ``doc/intervals.rst``.
    """
    raw = correction.raw
    weight = raw.objective.outcome.omega * raw.point.rows.weight
    mean_leverage = weight @ correction.fit_statistics.leverage / weight.sum()
    information = (1 - mean_leverage) * whitened_directions.T @ whitened_directions
    with_gaussian_columns = invert(information)
    return np.asarray(correction.covariance) + excess(plain, with_gaussian_columns)


def _set_focus_covariance(correction: RowEquations, target: Floats, of_equations: Floats) -> None:
    """Give the focus coefficients the equations' covariance in full. Change ``target`` in place.

    Their raw estimates may be far off, and so may the plain variances that were taken there. Their
    covariances with the other directions are rescaled to match.
    """
    focus = slice(1, 1 + len(correction.focus_indices))
    wanted = of_equations[focus, focus]
    if correction.raw.sandwich is not None:
        # The design effects were measured against the plain variances, at the raw fit. So the
        # block is kept as it is, as far as the correction has left the focus columns' predictors
        # near the raw ones over k. The share is a half if the largest move is HALVING_MOVE.
        statistics = correction.fit_statistics
        moves = statistics.focus @ (correction.delta - statistics.delta / correction.k)
        kept_share = 1 / (1 + np.max(moves**2) / HALVING_MOVE**2)
        wanted = wanted + kept_share * (target[focus, focus] - wanted)
    change = transport(target[focus, focus], wanted)
    target[focus] = change @ target[focus]
    target[:, focus] = target[:, focus] @ change.T


def _error_of_exact_solution(correction: ExactSolution) -> Floats:
    """Set the covariance of the intercept and the shape to that of ``uncensored_covariance``.

    That is the covariance of the fit ``(phi_star, log(rho_star))`` to a true intercept of 0 and a
    true shape of 1. The model is one of location and scale, so any other truth has the raw fit::

        phi = phi_star + phi_0 * rho_star
        rho = rho_0 * rho_star

    So an error in ``log(rho_star)`` scales all the parameters at once, and is measured by
    ``d(rho) / rho``. An error in ``phi_star`` moves the intercept alone, and is measured by what
    that scaling leaves, ``d(phi) - phi * d(rho) / rho``.
    """
    objective = correction.raw.objective
    rank = objective.design.rank
    phi, rho = correction.nuisance
    of_raw_fit = uncensored_covariance(objective.likelihood.family, objective.design.zeta)
    inflations = np.array([correction.k, 1])  # the correction divides phi, and shifts log(rho)
    target = of_raw_fit / np.outer(inflations, inflations) / objective.outcome.size

    # The parameters are the coefficients, then phi, then rho.
    measures = np.zeros((2, rank + 2))
    measures[0, rank:] = [1.0, -phi / rho]
    measures[1, rank:] = [0.0, 1 / rho]
    of_intercept = np.zeros(rank + 2)
    of_intercept[rank] = 1.0
    directions = np.column_stack([of_intercept, correction.params])
    return with_covariance(plain_error(correction), measures, directions, target)


def _error_of_measurements(correction: ScaleCorrection) -> Floats:
    """Factor the inverse of ``X.T @ X``, times ``v**2 * (n - m) / (m * k**2)``.

    Under the model a row's weight is independent of its columns, so the information is a multiple
    of that of least squares. The observed one would also follow the residuals, which spoils tests
    of many columns. The scale has no row in a summary, and is given no error.
    """
    design = correction.raw.objective.design
    statistics = correction.fit_statistics
    n = correction.raw.objective.outcome.size
    m = statistics.rank  # which counts any intercept
    # The columns are centred, so any intercept is apart from them, with the entry 1 / sqrt(n). The
    # last row is the scale's, and stays 0.
    error = np.eye(m + 1, m) / np.sqrt(n)
    error[: design.rank, : design.rank] = design.root.T
    return error * np.sqrt(statistics.noise * (n - m) / m) / correction.k


def _error_of_count_identity(correction: CountIdentity) -> Floats:
    """Raise the covariance of ``delta`` and the intercept to the inverse of their information."""
    objective = correction.raw.objective
    statistics = correction.fit_statistics
    error = plain_error(correction)
    measures, directions = _focus_and_nuisance(correction)
    measured = measures @ error
    plain = measured @ measured.T
    # Counts that vary less than Poisson's lower that floor. Under a ridge the dispersion cannot
    # tell.
    underdispersion = 1.0 if objective.alpha else min(statistics.dispersion, 1.0)
    target = plain + excess(correction.covariance * underdispersion, plain)

    if objective.likelihood.intercept:
        # The noise shifts the intercept by v**2 / (2 * k**2), which is estimated too. Its relative
        # variance comes from the sum of the squared scores, and from a chi-square of p degrees.
        row_counts = objective.design.row_counts
        squared_scores = float(row_counts @ statistics.psi**2)
        of_scores = row_counts @ statistics.psi**4 / max(squared_scores**2, 1e-300)
        shift = statistics.noise / correction.k**2 / 2
        target[-1, -1] += shift**2 * (of_scores + 2 / statistics.rank)
    return with_covariance(error, measures, directions, target)


def _error_of_matched_sets(correction: MatchedSets) -> Floats:
    """Set the conditional covariance of ``delta``, and then the variance of the bulk's growth."""
    error = plain_error(correction)
    if len(correction.delta):
        measures, directions = _focus_and_nuisance(correction)
        factor = correction.raw.curvature.factor
        target = invert(correction.information)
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

    Return too the (m, m) *stretch*, the matrix form of the root of the dispersion, which
    ``class_covariance`` takes out of any sandwich. The error of Firth's fit is not stretched: it
    factors the inverse information at Firth's maximum. As in ``_design_effects``, the
    dispersion is then that of the whole raw fit if it has a ridge, or else ``1 / (1 - zeta)``.
    """
    raw = correction.raw
    identity = np.eye(len(correction.params))
    if isinstance(correction, SeveralClasses):
        statistics = correction.fit_statistics
        stretch = transport(statistics.tau, statistics.noise)
        return _error_of_several_classes(correction, stretch), stretch
    if isinstance(correction, ClassFirth):
        # The symmetric root keeps the raw fit's whitened axes, along which any sandwich is given.
        information = np.asarray(correction.maximum.point.information)
        values, axes = np.linalg.eigh(raw.factor @ information @ raw.factor.T)
        inverse_sqrt = (axes / np.sqrt(values)) @ axes.T
        dispersion = 1 / (1 - raw.objective.design.zeta)
        if raw.objective.alpha and correction.whole:
            dispersion = correction.whole.dispersion
        return raw.factor.T @ inverse_sqrt, identity * np.sqrt(dispersion)
    return raw.factor.T, identity


def _error_of_several_classes(correction: SeveralClasses, stretch: Floats) -> Floats:
    """Take the steps of ``plain_error`` and ``_error_of_matched_sets``, for m predictors.

    The parameters are m blocks of ``width``, one for each predictor. So ``np.kron(a, b)`` acts as
    ``a`` across the predictors and as ``b`` across the columns. ``shrinkage`` is the manual's
    ``M``, the matrix form of ``1 / k``.
    """
    raw = correction.raw
    design = raw.objective.design
    shrinkage = correction.shrinkage
    axes = list(zip(correction.fit_statistics.axes, correction.uncertainties, strict=True))
    m, width = correction.params.shape

    # The plain error, whose factor sqrt(D) / (k * sqrt(1 + V)) is now a matrix. Each axis has its
    # own V, and ``allowance`` divides that axis by sqrt(1 + V).
    allowance = np.eye(m)
    for axis, uncertainty in axes:
        allowance += axis.projection * (1 / np.sqrt(1 + uncertainty.log_k_variance) - 1)
    scaling = shrinkage @ allowance @ stretch
    error = _across_predictors(scaling, raw.factor.T)

    # The focus columns and the intercepts, which lie at the same places in every block.
    if correction.directions.size and correction.root.information is not None:
        measures = np.kron(np.eye(m), correction.measures)
        directions = np.kron(np.eye(m), correction.directions)
        target = invert(correction.root.information)
        error = with_conditional_covariance(error, raw.factor, measures, directions, target)

    # The bulk's growth along each axis.
    for axis, uncertainty in axes:
        if uncertainty.weight:
            # As in ``_bulk_growth``, the growth is a regression on the bulk. The axes are those of
            # the raw fit, so the measure first undoes the shrinkage.
            weighted = design.row_counts * axis.statistics.eta
            on_columns = np.zeros(width)
            on_columns[: design.rank] = weighted @ design.basis / (weighted @ axis.statistics.eta)
            measure = np.kron(axis.measure @ invert(shrinkage), on_columns)
            # What grows is this axis's part of the raw bulk, once shrunk.
            raw_coefficients = axis.measure @ correction.bulk
            direction = np.kron(shrinkage @ axis.direction, raw_coefficients)
            error = with_growth_variance(error, measure, direction, uncertainty)
    return error


def _across_predictors(matrix: Floats, error: Floats) -> Floats:
    """Return ``np.kron(matrix, identity) @ error``, which mixes the m predictors' blocks."""
    blocks = error.reshape(len(matrix), -1)
    return (matrix @ blocks).reshape(error.shape)


def class_covariance(
    raw: ClassFit, error: Floats, stretch: Floats, sandwich: Sandwich | None
) -> Floats:
    """Return the covariance of some quantities, given their ``error`` under the model."""
    if sandwich is None:
        covariance = error @ error.T
    else:
        # As in ``_design_effects``, the dispersion is taken out of the sandwich. That is given
        # along the raw fit's whitened axes, so the inverse stretch is first carried to those.
        raw_error = raw.factor.T
        unstretched = _across_predictors(invert(stretch), raw_error)
        inverse_stretch = solve_linear(raw_error, unstretched)
        error = error @ inverse_stretch
        covariance = error @ sandwich.relative @ error.T
    return (covariance + covariance.T) / 2


def pieces_of(correction: ClassCorrection) -> RawFit | None:
    """Return the equivalent Poisson fit, which holds the sandwich, if the fit is robust.

    In it each row is a cluster of *pieces*, which are one count for each class.
    """
    objective = correction.raw.objective
    if not objective.outcome.sample.robust:
        return None
    # A ridge makes the scores vary less than the information says. ``whole`` measures by how much,
    # with no column in focus.
    dispersion = correction.whole.dispersion if objective.alpha and correction.whole else 1.0
    return as_pieces(correction.raw, dispersion)


# --- What the methods share
#
# A few directions are given as a pair. The rows of ``measures`` read their values off a vector of
# parameters, and the columns of ``directions`` each move one of those values by 1. They are ``B``
# and ``L`` of "Joining theory and data" in ``doc/intervals.rst``, and ``B @ L`` is the identity.


def _focus_and_nuisance(correction: Correction) -> tuple[Floats, Floats]:
    """Return the ``measures`` and the ``directions`` of ``delta`` and the nuisance."""
    raw = correction.raw
    focus = correction.fit_statistics.focus
    size = len(raw.point.params)
    return focus_and_nuisance(raw.objective.design, correction.focus_indices, focus, size)


def _bulk_growth(correction: Correction) -> tuple[Floats, Floats]:
    """Return a row that measures the bulk's relative growth, and the column that moves it.

    The growth of a predictor is its regression on the corrected bulk.
    """
    design = correction.raw.objective.design
    raw_params = correction.raw.point.params
    statistics = correction.fit_statistics

    direction = np.zeros(len(raw_params))
    in_focus = design.weights_of(correction.focus_indices) @ statistics.delta
    direction[: design.rank] = (raw_params[: design.rank] - in_focus) / correction.k

    measure = np.zeros(len(raw_params))
    weighted = design.row_counts * statistics.eta
    measure[: design.rank] = weighted @ design.basis * (correction.k / (weighted @ statistics.eta))
    return measure, direction


def with_covariance(error: Floats, measures: Floats, directions: Floats, target: Floats) -> Floats:
    """Change an error in place, so that what ``measures`` measure has the ``target`` covariance."""
    measured = measures @ error
    change = transport(measured @ measured.T, target) - np.eye(len(target))
    error += directions @ (change @ measured)
    return error


def with_growth_variance(
    error: Floats, measure: Floats, direction: Floats, uncertainty: KUncertainty
) -> Floats:
    """Give the bulk's growth the variance that its equation implies. Work in place."""
    plain = float(np.sum((measure @ error) ** 2))
    target = np.array([[uncertainty.averaged_with(plain)]])
    return with_covariance(error, measure[None], direction[:, None], target)


def with_conditional_covariance(
    error: Floats, factor: Floats, measures: Floats, directions: Floats, target: Floats
) -> Floats:
    """Give some ``directions`` the ``target`` covariance, were all others known. Work in place.

    What the others' errors add to theirs is kept. ``factor`` is that of the raw fit's curvature.
    """
    # The raw estimates err by factor.T @ e, with e white noise. If all others were known, the error
    # would lie in the span of the directions, and so e in that of the whitened directions.
    whitened_directions = solve_upper(factor.T, directions)
    axes = np.linalg.qr(whitened_directions)[0]
    # Rescale the part of the error that comes from those axes, and leave the rest.
    conditional = measures @ error @ axes
    wanted = transport(conditional @ conditional.T, target) @ conditional
    error += directions @ (wanted - conditional) @ axes.T
    return error


# --- The textbook's errors


def textbook_errors(raw: RawFit, values: Parameters, scale: Scale) -> Floats | None:
    """Return each stacked parameter's variance, then its covariances with the m shape parameters.

    The result is (parameters, 1 + m). ``values`` are the raw estimates on the reported scale. The
    covariance is the inverse information or, for a robust fit, the sandwich as R gives it. A
    penalised fit gives None, since it is not maximum likelihood.
    """
    objective = raw.objective
    sandwich = raw.sandwich
    if objective.is_penalised or objective.jeffreys_weights is not None:
        return None
    # A sandwich keeps the curvature from before the weights were divided by the design effect.
    curvature = raw.curvature if sandwich is None else sandwich.influence.curvature
    error = scale.reported_error(natural_parameters(objective, curvature.factor.T), values)

    # The covariance is ``left @ error.T``, of which only a few entries are formed.
    left = error
    if sandwich is not None and objective.outcome.needs_sandwich:
        # With G units, R's ``vcovCL`` multiplies by G / (G - 1), and its ``coxph`` does not.
        small_sample_factor = 1 - objective.likelihood.lost_units / sandwich.units
        left = error @ sandwich.plain / small_sample_factor
    variances = np.einsum("ij,ij->i", left, error)
    with_shape = left @ error[len(error) - len(values.shape) :].T
    return np.column_stack([variances, with_shape])
