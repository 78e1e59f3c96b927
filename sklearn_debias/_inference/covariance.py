"""The covariance of the corrected parameters, in the solver's coordinates.

An *error* is a matrix whose product with its transpose is the covariance. That spares a change of
scale from cancellation.
"""

import numpy as np

from .._correction.observation import observe
from .._correction.solution import Correction
from .._linalg import excess, invert, solve_linear, solve_upper, transport, weighted_gram
from .._typing import Floats


def plain_error(found: Correction) -> Floats:
    """Factor the inverse information times ``v**2 / (tau * k**2)``, as an upper triangle.

    The error of ``k`` will add ``doubt`` times each estimate's square, which holds this variance
    too. So that much is taken off here.
    """
    scale = np.sqrt(found.seen.dispersion / (1 + found.doubt)) / found.k
    return np.multiply(found.raw.curvature.factor.T, scale, order="C")


def corrected_error(found: Correction) -> Floats:
    """Change the plain error in the few directions where the correction knows better."""
    error = plain_error(found)
    if found.errors is None:
        return error
    measures, directions = _special(found) if found.system else _pivots(found)
    measured, target = measures @ error, found.errors
    source = measured @ measured.T
    if found.seen.is_count:  # whose k is too sure to add anything
        target = source + excess(
            target * (1.0 if found.raw.objective.alpha else min(found.seen.dispersion, 1.0)), source
        )
        if found.raw.objective.likelihood.intercept:
            target[-1, -1] += _shift_variance(found)
    elif found.system and found.seen.rank:
        target = _joined(found, source, solve_upper(error, directions))
    change = transport(source, target) - np.eye(len(source))
    error += directions @ (change @ measured)
    return error


def design_effects(found: Correction) -> Floats | None:
    """Return the matrix that goes between an error and its transpose, if the fit is robust.

    It is the sandwich, less the inflation by overfitting that the error holds already.
    """
    raw, seen = found.raw, found.seen
    if raw.sandwich is None:
        return None
    if seen.rank or not len(found.places):
        return raw.sandwich.relative / seen.dispersion
    if raw.objective.alpha:
        return raw.sandwich.relative / observe(raw, found.places[:0]).dispersion
    is_inflated = not raw.objective.likelihood.family.is_count
    return raw.sandwich.relative * (1 - raw.objective.design.zeta * is_inflated)


def _shift_variance(found: Correction) -> float:
    """Return that of ``v**2 / (2 * k**2)``, by which noise lowers the intercept of counts."""
    seen, members = found.seen, found.raw.objective.design.members
    relative = float(members @ seen.psi**4) / max(float(members @ seen.psi**2) ** 2, 1e-300)
    return (seen.noise / found.k**2 / 2) ** 2 * (relative + 2 / seen.rank)


def _joined(found: Correction, plain: Floats, alone: Floats) -> Floats:
    """Join the equations' covariance of those directions with the plain one.

    ``alone`` factors their information if all other directions were known.
    """
    # The equations take the others as Gaussian, and so as costing these only their leverage.
    # What the real columns cost them beyond that is kept.
    weight = found.raw.objective.outcome.omega * found.raw.point.rows.weight
    kept = 1 - weight @ found.seen.leverage / weight.sum()
    own = np.asarray(found.errors) + excess(plain, invert(kept * alone.T @ alone))
    joined = plain + found.trust * (own - plain)
    if len(found.places):  # whose raw estimates, and so their plain variances, may be far off
        at = slice(1, 1 + len(found.places))
        target = own[at, at]
        if found.raw.sandwich is not None:  # which is right already, as far as they are near
            moved = np.max((found.seen.focus @ (found.delta - found.seen.delta / found.k)) ** 2)
            target = target + (joined[at, at] - target) / (1 + 4 * moved)
        change = transport(joined[at, at], target)
        joined[at] = change @ joined[at]
        joined[:, at] = joined[:, at] @ change.T
    return joined


def _special(found: Correction) -> tuple[Floats, Floats]:
    """Return what measures, and what moves, any bulk's growth, ``delta`` and the nuisance."""
    design, seen, count = found.raw.objective.design, found.seen, len(found.places)
    size = len(found.raw.point.params)
    directions = np.zeros((size, 1 + count + size - design.rank))
    directions[design.rank :, 1 + count :] = np.eye(size - design.rank)
    measures, bulk = directions.T.copy(), found.raw.point.params[: design.rank]
    if count:
        directions[: design.rank, 1 : 1 + count] = weights = design.weights_of(found.places)
        cross = (seen.focus.T * design.members) @ design.basis
        gram = weighted_gram(seen.focus, design.members)
        measures[1 : 1 + count, : design.rank] = solve_linear(gram, cross)
        bulk = bulk - weights @ seen.delta
    if not seen.rank or seen.is_count:
        return measures[1:], directions[:, 1:]
    weighted = design.members * seen.eta
    directions[: design.rank, 0] = bulk / found.k
    measures[0, : design.rank] = weighted @ design.basis * (found.k / (weighted @ seen.eta))
    return measures, directions


def _pivots(found: Correction) -> tuple[Floats, Floats]:
    """Return the same for ``phi`` and ``log(rho)``, with all log times held fixed."""
    params = found.params
    measures, directions = np.zeros((2, len(params))), np.zeros((len(params), 2))
    measures[:, -2:] = [[1.0, -params[-2] / params[-1]], [0.0, 1 / params[-1]]]
    directions[-2, 0], directions[:, 1] = 1.0, params
    return measures, directions
