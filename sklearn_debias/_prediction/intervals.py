"""The standard error of a new row's ``z``, at any time."""

import numpy as np

from .._inference.estimates import Estimates
from .._inference.summary import critical_value
from .._typing import Floats


def full_covariance(known: Estimates) -> Floats:
    """Return that of the whole parameter vector, with 0 for what the fit lacks."""
    full = np.zeros((len(known.values),) * 2)
    full[np.ix_(known.shown, known.shown)] = np.nan_to_num(known.covariance)
    return full


def row_critical(known: Estimates, centred: Floats, level: float) -> Floats:
    """Return the quantile for the interval of each of some centred rows, as a column."""
    if known.degrees is None:
        return critical_value(level)
    weights = np.pad(centred, [(0, 0), (1, 1)])[:, known.shown]
    return critical_value(level, known.degrees.of(weights, known.variance, centre=1.0))[:, None]


def linear_error(known: Estimates, X: Floats, log_times: Floats, *, log_time: bool) -> Floats:
    """Apply the delta method, for a model whose ``z`` is linear in the columns and the log time."""
    covariance, terms = full_covariance(known), np.column_stack([np.ones(len(X)), X])
    lever = log_times  # the slope of z in rho
    if log_time:
        lever = log_times - (terms @ known.values[:-1])[:, None]
        terms = terms * -known.values[-1]
    spread = terms @ covariance[:-1]
    own, shared = np.einsum("ij,ij->i", spread[:, :-1], terms)[:, None], spread[:, -1:]
    return np.sqrt(np.maximum(own + lever * (2 * shared + lever * covariance[-1, -1]), 0.0))
