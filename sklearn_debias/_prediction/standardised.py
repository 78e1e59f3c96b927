"""The mean risk of some rows, and its error."""

from dataclasses import dataclass

import numpy as np

from .._families import Family
from .._input.columns.strata import stratum_means
from .._linalg import row_blocks
from .._typing import Floats
from .intervals import Linearised

#: Noise is taken to make up at most this share of the predictors' variance.
_MOST_NOISE = 0.99


@dataclass(frozen=True)
class MeanRisk:
    """A mean risk, which errs by its ``slopes`` on a summary's rows, and by each baseline."""

    value: float
    slopes: Floats
    baselines: Floats  # the standard deviation that each adds
    level: float  # its slope, if all z moved together


def mean_risk(
    family: Family, rows: Linearised, shares: Floats, covariance: Floats, strata: int
) -> MeanRisk:
    """Average with these ``shares``, after drawing the predictors in to their true spread.

    The coefficients' errors add to that spread, and would pull the mean towards a half.
    """
    shares = shares * (is_finite := np.isfinite(rows.z))
    z, group = np.where(is_finite, rows.z, 0.0), rows.strata
    middle = stratum_means(z, group, shares, strata)[group]
    means = np.zeros((strata, rows.slopes.shape[1]))
    for j, slopes in enumerate(rows.slopes.T):
        means[:, j] = stratum_means(slopes, group, shares, strata)
    centred, away = rows.slopes - means[group], z - middle
    spread = float(shares @ away**2)
    noise = sum(
        float(shares[at] @ np.einsum("ij,ij->i", centred[at] @ covariance, centred[at]))
        for at in row_blocks(centred)
    )
    kept = np.sqrt(1 - min(noise / spread, _MOST_NOISE)) if spread > 0 else 1.0
    risk, rise = family.risk(middle + kept * away)
    rise = rise * shares
    slopes = rise @ means[group] + kept * (rise @ centred)
    if 0 < noise < _MOST_NOISE * spread:  # then the factor moves too
        slopes += (rise @ away) * (1 / kept - kept) / spread * ((shares * away) @ centred)
    baselines = np.bincount(group, rise * np.sqrt(rows.variance), strata).astype(np.float64)
    return MeanRisk(
        value=float(shares @ risk), slopes=slopes, baselines=baselines, level=float(rise.sum())
    )
