"""The truth behind a multinomial fit, and its covariance."""

from dataclasses import dataclass

import numpy as np

from ..._likelihood.multinomial.class_solver import ClassFit
from ..._linalg import (
    invert,
    solve_linear,
    transport,
    weighted_gram,
)
from ..._typing import Floats, Indices
from ..methods.correction import with_conditional_covariance
from .class_equations import ClassEquations
from .class_statistics import ClassStatistics


@dataclass(frozen=True)
class ClassCorrection:
    """Corrected parameters, laid out as in the raw fit."""

    method: str
    params: Floats
    error: Floats  # times its transpose, their covariance under the model
    focus_indices: Indices
    signal: float  # the true predictors' summed variance
    #: The inflation that ``error`` already holds, and that a sandwich must not add again.
    dispersion: float = 1.0
    #: How the parameters move at one standard error of the inflation, if that is estimated.
    scale_error: Floats | None = None
    theta_at_bound: bool = False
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
        dispersion=1 / (1 - design.zeta),
        firth=firth,
    )


def by_equations(
    raw: ClassFit, statistics: ClassStatistics, focus_indices: Indices
) -> ClassCorrection:
    """Divide the bulk by its inflation, and take the focus columns and intercepts from the root."""
    root, design = ClassEquations(raw, statistics).solve(), raw.objective.design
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
    bulk = root.slope @ (raw.point.params - raw.point.params @ measures.T @ directions.T)
    params = bulk + root.nuisance @ directions.T

    stretch = root.slope @ transport(statistics.tau, statistics.noise)
    error: Floats = (stretch @ raw.factor.T.reshape(m, -1)).reshape(raw.factor.shape)
    if directions.size and root.information is not None:
        eye, target = np.eye(m), invert(root.information)
        error = with_conditional_covariance(
            error, raw.factor, np.kron(eye, measures), np.kron(eye, directions), target
        )
    special = root.nuisance[:, :count] @ statistics.focus.T
    signal = float(np.trace(root.slope @ statistics.signal @ root.slope.T))
    return ClassCorrection(
        method="equations",
        params=params,
        error=error,
        focus_indices=focus_indices,
        signal=signal + raw.objective.outcome.mean(np.sum(special**2, axis=0)),
        dispersion=statistics.dispersion,
        theta_at_bound=root.theta_at_bound,
        scale_error=np.sqrt(root.scale_variance) * params.ravel(),
    )
