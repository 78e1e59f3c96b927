"""Raw and corrected estimates on the user's columns, and their covariance.

A *parameter vector* holds the intercept, every column's coefficient, and ``rho``. The intercept
is 0 and ``rho`` is 1 in a model that lacks them. It is *natural* if ``z`` is its product with
``(1, x, log t)``, and *reported* if it is on the scale of ``coef_``.

An error is held as a matrix whose product with its transpose is the covariance. That spares a
change of scale from cancellation.
"""

from dataclasses import dataclass

import numpy as np

from .._correction.solution import Correction
from .._likelihood.objective import Objective
from .._linalg import excess, invert, solve_linear, solve_upper, transport, weighted_gram
from .._typing import Floats, Indices, Mask
from .profile import KNOTS, Profile


@dataclass(frozen=True)
class Estimates:
    """What a summary needs. The variances are NaN for dropped columns."""

    values: Floats  # reported parameter vectors
    raw: Floats
    shown: Mask  # the entries that the model has, over which the variances run
    covariance: Floats
    null_variance: Floats  # if the truth were 0
    focus: Indices  # positions among the coefficients
    profiles: Floats  # the knots of each, after the intercept's; none without focus columns
    k: float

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
    bulk = np.delete(kept, found.places) if len(focus) else kept
    values[bulk] = raw[bulk] / k  # equal already, but for rounding

    raw_error, growth = _raw_error(found), _growth(found)
    error = _reported_error(objective, _corrected_error(found, raw_error, growth), values, log_time)
    covariance = error @ error.T
    null_variance = np.diag(covariance).copy()
    raw_error = _reported_error(objective, raw_error, raw, log_time)
    raw_variance = np.einsum("ij,ij->i", raw_error, raw_error)[bulk]
    surplus = _surplus(found, growth, log_time) * raw[bulk] ** 2
    # A signal only adds to a coefficient's error.
    at_null = raw_variance / (1 + surplus / raw_variance) / k**2
    null_variance[bulk] = np.minimum(null_variance[bulk], at_null)

    knots: Floats = np.empty((0, 3, KNOTS))
    if profiles and len(focus):
        rows = np.append(0, focus + 1)[1 - objective.likelihood.intercept :]
        knots = Profile(found, values[rows], covariance[rows][:, rows], log_time=log_time).knots()
    shown = np.ones(len(values), dtype=np.bool_)
    shown[[0, -1]] = objective.likelihood.intercept, objective.likelihood.has_shape
    shown[design.hidden + 1] = False
    dropped = np.concatenate([design.constant, design.aliased]) + 1
    covariance[dropped] = covariance[:, dropped] = null_variance[dropped] = np.nan
    if not shown.all():
        covariance, null_variance = covariance[shown].compress(shown, axis=1), null_variance[shown]
    return Estimates(values, raw, shown, covariance, null_variance, focus, knots, k)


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


def _raw_error(found: Correction) -> Floats:
    """Factor the inverse information times ``v**2 / tau``, which is right for a null column.

    The factor is upper triangular.
    """
    return np.multiply(found.raw.curvature.factor.T, np.sqrt(found.seen.dispersion), order="C")


def _corrected_error(found: Correction, raw_error: Floats, growth: Floats) -> Floats:
    """Change the raw error in the few directions where the correction says what it is."""
    if found.errors is None:
        return raw_error
    measures, directions = _special(found, growth) if found.system else _pivots(found)
    error = raw_error / found.k
    target = found.errors
    if not (present := measures.any(axis=1)).any():  # a Cox fit of exactly 0 has no direction
        return error
    if not present.all():
        measures, directions = measures[present], directions[:, present]
        target = target[present][:, present]
    measured = measures @ error
    source = measured @ measured.T
    if found.system:
        # The equations take the other directions as Gaussian, and so as costing these only their
        # leverage. What the real columns cost them beyond that is kept.
        alone = solve_upper(error, directions)
        weight = found.raw.objective.outcome.counts * found.raw.point.rows.weight
        kept = 1 - weight @ found.seen.leverage / weight.sum()
        target = target + excess(source, invert(kept * alone.T @ alone))
    change = transport(source, target, 1e-12) - np.eye(len(measured))
    error += directions @ (change @ measured)
    return error


def _special(found: Correction, growth: Floats) -> tuple[Floats, Floats]:
    """Return what measures, and what moves, the bulk's growth, ``delta`` and the nuisance."""
    design, seen, count = found.raw.objective.design, found.seen, len(found.places)
    size = len(found.raw.point.params)
    directions = np.zeros((size, 1 + count + size - design.rank))
    directions[design.rank :, 1 + count :] = np.eye(size - design.rank)
    measures, bulk = directions.T.copy(), found.raw.point.params[: design.rank]
    if count:
        directions[: design.rank, 1 : 1 + count] = weights = design.weights_of(found.places)
        cross = (seen.focus.T * design.counts) @ design.basis
        gram = weighted_gram(seen.focus, design.counts)
        measures[1 : 1 + count, : design.rank] = solve_linear(gram, cross)
        bulk = bulk - weights @ seen.delta
    directions[: design.rank, 0], measures[0, : design.rank] = bulk / found.k, growth * found.k
    return measures, directions


def _pivots(found: Correction) -> tuple[Floats, Floats]:
    """Return the same for ``phi`` and ``log(rho)``, with all log times held fixed."""
    params = found.params
    measures, directions = np.zeros((2, len(params))), np.zeros((len(params), 2))
    measures[:, -2:] = [[1.0, -params[-2] / params[-1]], [0.0, 1 / params[-1]]]
    directions[-2, 0], directions[:, 1] = 1.0, params
    return measures, directions


def _growth(found: Correction) -> Floats:
    """Return the vector whose product with an error in ``gamma`` is the bulk's relative growth."""
    design, seen = found.raw.objective.design, found.seen
    if not seen.across:
        return np.zeros(design.rank)
    weighted = design.counts * seen.eta
    return weighted @ design.basis / (weighted @ seen.eta)


def _surplus(found: Correction, growth: Floats, log_time: bool) -> float:
    """Return the part of a raw variance, over its estimate's square, that a null would lack.

    The likelihood is flatter along the fitted direction than across it, so the inverse
    information holds a term in each estimate's own square (the Hauck-Donner effect).
    Overfitting magnifies it twice, in the flatness and in the factor ``v**2 / tau``, and
    Wald tests near the boundary would reject too little. It is cut to its textbook size.
    """
    fit, dispersion = found.raw, found.seen.dispersion
    if dispersion <= 1 or not found.seen.across:
        return 0.0
    growth = np.concatenate([growth, np.zeros(len(fit.point.params) - len(growth))])
    if log_time:
        growth[-1] = -1 / fit.point.params[-1]
    flatness = dispersion * float(growth @ fit.curvature.solve(growth)) - found.seen.across
    return max(flatness, 0.0) * (1 - dispersion**-2)
