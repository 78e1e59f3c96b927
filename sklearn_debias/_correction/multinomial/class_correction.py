"""The truth behind a multinomial fit, and its covariance."""

from dataclasses import dataclass

import numpy as np

from ..._likelihood.multinomial.class_solver import ClassFit
from ..._linalg import invert, solve_linear, transport, weighted_gram
from ..._typing import Floats, Indices
from ..methods.correction import with_conditional_covariance, with_growth_variance
from .class_equations import ClassEquations, axis_weight
from .class_statistics import ClassStatistics


@dataclass(frozen=True)
class ClassCorrection:
    """Corrected parameters, laid out as in the raw fit."""

    method: str
    params: Floats
    error: Floats  # times its transpose, their covariance under the model
    focus_indices: Indices
    signal: float  # the true predictors' summed variance
    #: The (m, m) factor by which ``error`` allows for overfitting, as a sandwich does by itself.
    stretch: Floats | float = 1.0
    theta_at_bound: bool = False
    prior_share: float = 0.0  # as in ``Correction``, along the axis where it is greatest
    #: The mean, over the axes, of the weight of overfitting over the scale's degrees of freedom.
    inverse_degrees: float = 0.0
    firth: ClassFit | None = None  # if the parameters are that fit's


def unchanged(raw: ClassFit) -> ClassCorrection:
    """Return a fit that has no columns as it is."""
    return ClassCorrection("none", raw.point.params, raw.factor.T, np.zeros(0, dtype=np.intp), 0.0)


def by_firth(raw: ClassFit, firth: ClassFit) -> ClassCorrection:
    """Return Firth's fit, whose covariance is the inverse of the plain information."""
    design, point = firth.objective.design, firth.point
    # The symmetric root keeps the raw fit's whitened axes, along which any sandwich is given.
    values, axes = np.linalg.eigh(raw.factor @ np.asarray(point.information) @ raw.factor.T)
    root = (axes / np.sqrt(values)) @ axes.T
    return ClassCorrection(
        method="firth",
        params=point.params,
        error=raw.factor.T @ root,
        focus_indices=np.arange(design.rank),
        signal=firth.objective.outcome.mean(np.sum(point.eta**2, axis=0)),
        stretch=1 / np.sqrt(1 - design.zeta),
        firth=firth,
    )


def by_equations(
    raw: ClassFit, statistics: ClassStatistics, focus_indices: Indices
) -> ClassCorrection:
    """Divide the bulk by its inflation, and take the focus columns and intercepts from the root."""
    design = raw.objective.design
    equations = ClassEquations(raw, statistics)
    root = equations.solve()
    doubts = equations.doubts(root)
    (m, width), count = raw.point.params.shape, len(focus_indices)
    # Moving the focus columns' coefficients or an intercept, and measuring them by least squares.
    directions = np.zeros((width, root.nuisance.shape[1]))
    directions[design.rank :, count:] = 1.0
    measures = directions.T.copy()
    directions[: design.rank, :count] = design.weights_of(focus_indices)
    measures[:count, : design.rank] = solve_linear(
        weighted_gram(statistics.focus, design.members),
        (statistics.focus.T * design.members) @ design.basis,
    )

    # Each axis loses the skew of its own root, and makes room for the error of its own k.
    shrink, room_for_k = np.eye(m), np.eye(m)
    for axis, doubt in zip(statistics.axes, doubts, strict=True):
        projection = np.outer(axis.direction, axis.measure)
        shrink += projection * (1 / doubt.skew - 1)
        room_for_k += projection * (1 / np.sqrt(1 + doubt.log_k_variance) - 1)
    slope = root.slope @ shrink
    raw_bulk = raw.point.params - raw.point.params @ measures.T @ directions.T
    params = slope @ raw_bulk + root.nuisance @ directions.T

    stretch = transport(statistics.tau, statistics.noise)
    scaling = slope @ room_for_k @ stretch
    error: Floats = (scaling @ raw.factor.T.reshape(m, -1)).reshape(raw.factor.shape)
    if directions.size and root.information is not None:
        eye, target = np.eye(m), invert(root.information)
        error = with_conditional_covariance(
            error, raw.factor, np.kron(eye, measures), np.kron(eye, directions), target
        )
    for axis, doubt in zip(statistics.axes, doubts, strict=True):
        if doubt.weight:
            weighted = design.members * axis.statistics.eta
            on_columns = np.zeros(width)
            on_columns[: design.rank] = weighted @ design.basis / (weighted @ axis.statistics.eta)
            measure = np.kron(axis.measure @ invert(slope), on_columns)
            growth = np.kron(slope @ axis.direction, axis.measure @ raw_bulk)
            error = with_growth_variance(error, measure, growth, doubt)

    special = root.nuisance[:, :count] @ statistics.focus.T
    signal = float(np.trace(slope @ statistics.signal @ slope.T))
    return ClassCorrection(
        method="equations",
        params=params,
        error=error,
        focus_indices=focus_indices,
        signal=signal + raw.objective.outcome.mean(np.sum(special**2, axis=0)),
        stretch=stretch,
        theta_at_bound=root.theta_at_bound,
        prior_share=max(doubt.prior_share for doubt in doubts),
        inverse_degrees=float(
            np.mean([axis_weight(raw, axis) / axis.statistics.degrees for axis in statistics.axes])
        ),
    )
