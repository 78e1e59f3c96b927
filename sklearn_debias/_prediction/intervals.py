"""The standard error of a new row's ``z``, at any time."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._inference.estimates import Estimates, natural
from .._inference.summary import critical_value
from .._typing import Floats, Indices


@dataclass(frozen=True)
class Linearised:
    """Each row's ``z``. It errs by its ``slopes`` on the parameter vector, and with its stratum."""

    z: Floats
    slopes: Floats
    strata: Indices
    variance: Floats  # of the stratum's baseline
    most: Callable[[Floats], Floats] | None = None  # upper limits, for z that are minus infinity

    def shifted(self, offset: Floats) -> "Linearised":
        return replace(self, z=self.z + offset)


def linearised(known: Estimates, X: Floats, time: float, *, log_time: bool) -> Linearised:
    """Return that of a model whose ``z`` is linear in the columns and the log time."""
    slopes = np.column_stack([np.ones(len(X)), X, np.full(len(X), np.log(time))])
    z = slopes @ natural(known.values, log_time=log_time)
    if log_time:
        slopes[:, :-1] *= -known.values[-1]
        slopes[:, -1] = z / known.values[-1]
    return Linearised(z, slopes, np.zeros(len(X), dtype=np.intp), np.zeros(len(X)))


def full_covariance(known: Estimates) -> Floats:
    """Return that of the whole parameter vector, with 0 for what the fit lacks."""
    full = np.zeros((len(known.values),) * 2)
    full[np.ix_(known.shown, known.shown)] = np.nan_to_num(known.covariance)
    return full


def row_critical(known: Estimates, centred: Floats, level: float) -> Floats:
    """Return the quantile for the interval of each of some centred rows, as a column."""
    if known.degrees is None:
        return critical_value(level)
    return critical_value(level, known.degrees.of_rows(centred))[:, None]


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
