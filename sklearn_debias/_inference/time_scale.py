"""The Weibull model's estimates as log time ratios."""

from dataclasses import replace

import numpy as np

from .estimates import Estimates


def on_time_scale(known: Estimates) -> Estimates:
    """Divide by ``-rho``, by the delta method. A profile keeps its shape, at the new error."""
    values, raw = (np.append(-each[:-1] / each[-1], each[-1]) for each in (known.values, known.raw))
    rho, shown, is_dropped = values[-1], values[known.shown], np.isnan(known.variance)
    slopes = np.eye(len(shown)) / -rho
    slopes[:, -1] = np.append(-shown[:-1] / rho, 1.0)
    covariance = slopes @ np.nan_to_num(known.covariance) @ slopes.T
    covariance[is_dropped] = covariance[:, is_dropped] = np.nan
    rows = known.profiled if len(known.profiles) else known.focus[:0]
    stretch = np.sqrt(np.diag(covariance) / known.variance)[rows, None]
    roots, at, slope = np.moveaxis(known.profiles[..., ::-1], 1, 0)
    at = shown[rows, None] - stretch * (at - known.values[known.shown][rows, None])
    profiles = np.stack([-roots, at, slope * stretch], axis=1)
    return replace(
        known, values=values + 0.0, raw=raw + 0.0, covariance=covariance, profiles=profiles
    )
