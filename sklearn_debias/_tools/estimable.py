"""Refuse to average over rows whose risk the data cannot estimate."""

import numpy as np

from .._estimators.record import Record
from .._input.aliases import broken, relations_in
from .._text import listing, rows_where
from .._typing import Floats, Mask


def require_estimable(
    record: Record, given: Floats, changed: Floats, counted: Mask, setting: str
) -> None:
    """Check the ``counted`` rows, coded as ``given`` and as the ``setting`` ``changed`` them."""
    dropped, relations = record.dropped, record.aliases
    if not len(dropped):
        return
    # A relation that holds within strata has another constant in each, which the row itself shows.
    origin = given if record.coding.strata else record.mean
    if relations is None:  # an older estimator kept none, so the given rows must show them
        varying = dropped[np.ptp(given[:, dropped], axis=0) > 0]
        kept = np.setdiff1d(np.arange(given.shape[1]), [*dropped, *record.coding.hidden])
        relations, origin = relations_in(given - given[0], kept, varying), given
    is_aliased = relations[dropped].any(axis=1)
    breaks = broken(changed, origin, relations, dropped[~is_aliased]) & counted[:, None]
    strata = [record.coding.spans[j].start for j in record.coding.strata]
    if (moved := (changed[:, strata] != given[:, strata]).any(axis=1) & counted).any():
        breaks |= np.outer(moved, broken(given, given[0], relations, dropped[~is_aliased]).any(0))
    if breaks.any():
        names = np.array(record.coding.names)[[*dropped[is_aliased], *dropped[~is_aliased]]]
        raise ValueError(
            f"The data cannot estimate the risk with {setting} at {rows_where(breaks.sum(1) > 0)}"
            f": fit saw no such combination, and dropped {listing(names[breaks.any(axis=0)])} as "
            "aliased or constant. The answer would depend on the order of the levels. Average over "
            "the rows that can have each value, or merge the columns concerned into one factor."
        )
