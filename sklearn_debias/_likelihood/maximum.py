"""The log likelihood of a raw fit, as other tools report it."""

import numpy as np

from .._input.study import Study
from .solver import RawFit


def log_likelihood(study: Study, raw: RawFit) -> float:
    """Leave out any penalty, take densities in time, and give the weights a mean of 1."""
    objective, outcome, rows = raw.objective, raw.objective.outcome, raw.point.rows
    if objective.anchors is not None:
        rows = objective.likelihood.at(raw.point.z, objective.nuisance(raw.point.params)[1])
    given, value = study.given, rows.value
    scale = given.repeats.sum() / given.omega.sum() * given.omega[study.used].sum()
    scale /= outcome.omega.sum()
    likelihood, unit = objective.likelihood, outcome.unit
    value = unit * (value + float(outcome.omega @ outcome.d) * np.log(unit))
    value += float(outcome.omega @ likelihood.family.constant(outcome.d * unit))
    if likelihood.has_shape:
        value -= float((outcome.omega * outcome.exact) @ (likelihood.columns[-1] + outcome.centre))
    if rows.pooling is not None:  # each risk set's sum grows too
        value -= float(outcome.omega @ outcome.d * np.log(scale))
    return float(scale * value)
