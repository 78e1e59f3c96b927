"""The standard error of a new row's ``z``, at any time."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._inference.degrees import combined_degrees
from .._inference.estimates import Estimates
from .._inference.limits import critical_value
from .._inference.parameters import Scale
from .._typing import Floats, Indices


@dataclass(frozen=True)
class Linearised:
    """Each row's ``z``. It errs by its ``slopes`` on a summary's rows, and with its stratum."""

    z: Floats
    slopes: Floats
    strata: Indices
    variance: Floats  # of the stratum's baseline
    most: Callable[[Floats], Floats] | None = None  # upper limits, for z that are minus infinity

    def shifted(self, offset: Floats) -> "Linearised":
        return replace(self, z=self.z + offset)


def linearised(estimates: Estimates, scale: Scale, X: Floats, lever: float = 0.0) -> Linearised:
    """Linearise a ``z`` that is linear in the columns, and has the slope ``lever`` in the shape."""
    linear, unit = estimates.values.predictor(X), scale.unit(estimates.values.shape)
    slopes = estimates.slopes(X * unit, unit, (lever - scale.tilt * linear)[:, None])
    z = unit * linear + lever * estimates.values.shape.sum()
    return Linearised(z, slopes, np.zeros(len(X), dtype=np.intp), np.zeros(len(X)))


def row_critical(estimates: Estimates, centred: Floats, level: float) -> Floats:
    """Return the quantile for the interval of each of some centred rows, as a column."""
    if estimates.degrees is None:
        return critical_value(level, estimates.scale_degrees)
    of_sandwich = estimates.degrees.of_rows(estimates.slopes(centred))
    return critical_value(level, combined_degrees(of_sandwich, estimates.scale_degrees))[:, None]


def linear_error(estimates: Estimates, scale: Scale, X: Floats, levers: Floats) -> Floats:
    """Return the standard error of such a ``z`` at each of ``levers``, shape (n, levers)."""
    slopes = linearised(estimates, scale, X).slopes
    covariance = np.nan_to_num(estimates.covariance)
    at = estimates.shape_rows
    spread = slopes @ covariance
    own = np.einsum("ij,ij->i", spread, slopes)[:, None]
    shared = spread[:, at].sum(axis=1, keepdims=True)
    return np.sqrt(np.maximum(own + levers * (2 * shared + levers * covariance[at, at].sum()), 0.0))
