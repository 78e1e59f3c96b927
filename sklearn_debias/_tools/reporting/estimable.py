"""Refuse to average over rows whose risk the data cannot estimate."""

import numpy as np

from ..._input.columns.aliases import broken, relations_in
from ..._models.result import FitResult
from ..._text import listing, rows_where
from ..._typing import Floats, Mask


def require_estimable(
    fit_result: FitResult, given: Floats, changed: Floats, counted: Mask, setting: str
) -> None:
    """Check the ``counted`` rows, coded as ``given`` and as the ``setting`` ``changed`` them."""
    dropped, relations = fit_result.estimates.dropped, fit_result.aliases
    if not len(dropped):
        return
    # A relation that holds within strata has another constant in each, which the row itself shows.
    origin = given if fit_result.coding.strata else fit_result.mean
    if relations is None:  # then the given rows must show them
        varying = dropped[np.ptp(given[:, dropped], axis=0) > 0]
        kept = np.setdiff1d(np.arange(given.shape[1]), [*dropped, *fit_result.coding.hidden])
        relations, origin = relations_in(given - given[0], kept, varying), given
    is_aliased = relations[dropped].any(axis=1)
    breaks = broken(changed, origin, relations, dropped[~is_aliased]) & counted[:, None]
    strata = [fit_result.coding.spans[j].start for j in fit_result.coding.strata]
    if (moved := (changed[:, strata] != given[:, strata]).any(axis=1) & counted).any():
        breaks |= np.outer(moved, broken(given, given[0], relations, dropped[~is_aliased]).any(0))
    if breaks.any():
        names = np.array(fit_result.coding.names)[[*dropped[is_aliased], *dropped[~is_aliased]]]
        raise ValueError(
            f"The data cannot estimate the risk with {setting} at {rows_where(breaks.sum(1) > 0)}"
            f": fit saw no such combination, and dropped {listing(names[breaks.any(axis=0)])} as "
            "aliased or constant. The answer would depend on the order of the levels. Average over "
            "the rows that can have each value, or merge the columns concerned into one factor."
        )
