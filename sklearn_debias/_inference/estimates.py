"""Raw and corrected estimates on the user's columns, and their covariance.

A *parameter vector* holds the intercept, every column's coefficient, and ``rho``. The intercept
is 0 and ``rho`` is 1 in a model that lacks them. It is *natural* if ``z`` is its product with
``(1, x, log t)``, and *reported* if it is on the scale of ``coef_``.
"""

from dataclasses import dataclass

import numpy as np

from .._correction.solution import Correction
from .._likelihood.objective import Objective
from .._typing import Floats, Indices, Mask
from .covariance import corrected_error, design_effects
from .degrees import Degrees, find_degrees
from .profile import KNOTS, Profile


@dataclass(frozen=True)
class Estimates:
    """What a summary needs. The variances are NaN for dropped columns."""

    values: Floats  # reported parameter vectors
    raw: Floats
    shown: Mask  # the entries that the model has, over which the variances run
    covariance: Floats
    focus: Indices  # positions among the coefficients
    profiles: Floats  # the knots of each, after the intercept's; none without focus columns
    k: float
    degrees: Degrees | None = None  # of a robust fit, whose limits are Student's

    @property
    def variance(self) -> Floats:
        return np.diag(self.covariance)

    @property
    def focus_rows(self) -> Indices:
        """Return where the focus columns are among the entries that are shown."""
        return np.cumsum(self.shown)[self.focus + 1] - 1

    @property
    def profiled(self) -> Indices:
        """Return the same for the entries that have a profile."""
        return np.append(0, self.focus_rows)[len(self.focus) + 1 - len(self.profiles) :]


def natural(reported: Floats, *, log_time: bool) -> Floats:
    return np.append(-reported[:-1] * reported[-1], reported[-1]) if log_time else reported


def reported(objective: Objective, params: Floats, *, log_time: bool) -> Floats:
    """Carry the solver's parameters to a reported vector."""
    values = _uncentred(objective, params)
    values[-1] = objective.nuisance(params)[1]
    if log_time:
        values[:-1] /= -values[-1]
    return values + 0.0  # which turns -0.0 into 0.0


def solver_params(objective: Objective, vector: Floats) -> Floats:
    """Carry a natural vector to the solver's parameters."""
    design, likelihood = objective.design, objective.likelihood
    gamma = vector[design.kept + 1]
    phi = vector[0] + design.mean[design.kept] @ gamma + objective.outcome.centre * vector[-1]
    nuisance = np.array([phi, vector[-1]])[[likelihood.intercept, likelihood.has_shape]]
    weights = gamma if design.mixing is None else np.linalg.lstsq(design.mixing, gamma, 0)[0]
    return np.append(weights, nuisance)


def infer(found: Correction, *, log_time: bool, profiles: bool = True) -> Estimates:
    """Report a corrected fit. Without ``profiles``, it is not fit for a summary."""
    objective, design = found.raw.objective, found.raw.objective.design
    raw_params, params = found.raw.point.params, found.params
    raw, values = (reported(objective, x, log_time=log_time) for x in (raw_params, params))
    k = found.k * values[-1] / raw[-1] if log_time else found.k
    focus, kept = design.kept[found.places], design.kept + 1
    if 0 < len(focus) == design.rank:
        k = _mean_inflation(found, values[-1] / raw[-1] if log_time else 1.0)
    bulk = np.delete(kept, found.places) if len(focus) else kept
    values[bulk] = raw[bulk] / k  # equal already, but for rounding

    error, plain, covariance = covariances(found, values, log_time=log_time)
    knots: Floats = np.empty((0, 3, KNOTS))
    if profiles and len(focus):
        rows = np.append(0, focus + 1)[1 - objective.likelihood.intercept :]
        own, robust = (matrix[rows][:, rows] for matrix in (plain, covariance))
        knots = Profile(found, values[rows], own, robust, log_time=log_time).knots()
    del plain
    shown = np.ones(len(values), dtype=np.bool_)
    shown[[0, -1]] = objective.likelihood.intercept, objective.likelihood.has_shape
    shown[design.hidden + 1] = False
    dropped = np.concatenate([design.constant, design.aliased]) + 1
    covariance[dropped] = covariance[:, dropped] = np.nan
    if not shown.all():
        covariance = covariance[shown].compress(shown, axis=1)
    return Estimates(
        values=values,
        raw=raw,
        shown=shown,
        covariance=covariance,
        focus=focus,
        profiles=knots,
        k=k,
        degrees=find_degrees(found.raw, error, shown, -values[-1] if log_time else 1.0),
    )


def _mean_inflation(found: Correction, scale: float) -> float:
    """Return the slope of the raw predictor on the corrected one, weighted by the information.

    ``scale`` carries that ratio to the scale of ``coef_``.
    """
    objective, point = found.raw.objective, found.raw.point
    weight = objective.outcome.omega * point.rows.weight
    raw, corrected = (
        eta - np.average(eta, weights=weight) * bool(objective.design.groups)
        for eta in (point.eta * scale, objective.predictors(found.params)[0])
    )
    # A predictor that is 0, to a third of a standard error, has no slope to show.
    k = float((weight * corrected) @ raw + 0.1) / float(weight @ corrected**2 + 0.1)
    return k if objective.alpha else max(k, 1.0)


def covariances(found: Correction, values: Floats, *, log_time: bool) -> tuple[Floats, ...]:
    """Return a reported vector's error and covariance under the model, then its true covariance."""
    error = _reported_error(found.raw.objective, corrected_error(found), values, log_time)
    plain, effects = error @ error.T, design_effects(found)
    if effects is None:
        return error, plain, plain
    robust = error @ effects @ error.T
    return error, plain, (robust + robust.T) / 2


def _uncentred(objective: Objective, params: Floats) -> Floats:
    """Map the solver's parameters, on axis 0, to natural ones. An absent ``rho`` is 0."""
    design, likelihood = objective.design, objective.likelihood
    result = np.zeros((len(design.mean) + 2, *params.shape[1:]))
    result[design.kept + 1] = design.to_columns(params[: design.rank])
    if likelihood.has_shape:
        result[-1] = params[-1]
    if likelihood.intercept:
        origin = design.mean @ result[1:-1] + objective.outcome.centre * result[-1]
        result[0] = params[design.rank] - origin
    return result


def _reported_error(objective: Objective, error: Floats, values: Floats, log_time: bool) -> Floats:
    error = _uncentred(objective, error)
    if log_time:  # the delta method
        error[:-1] += np.outer(values[:-1], error[-1])
        error[:-1] /= -values[-1]
    return error
