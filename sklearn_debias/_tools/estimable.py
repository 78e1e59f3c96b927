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
    known = record.estimates
    columns = np.flatnonzero(known.shown[1:-1])
    is_dropped = np.isnan(known.variance)[int(known.shown[0]) :][: len(columns)]
    if not is_dropped.any():
        return
    dropped, relations = columns[is_dropped], record.aliases
    # A relation that holds within strata has another constant in each, which the row itself shows.
    origin = given if record.coding.strata else record.mean
    if relations is None:  # an older estimator kept none, so the given rows must show them
        varying = dropped[np.ptp(given[:, dropped], axis=0) > 0]
        relations, origin = relations_in(given - given[0], columns[~is_dropped], varying), given
    is_aliased = relations[dropped].any(axis=1)
    breaks = broken(changed, origin, relations, dropped[~is_aliased]) & counted[:, None]
    if breaks.any():
        names = np.array(record.coding.names)[[*dropped[is_aliased], *dropped[~is_aliased]]]
        raise ValueError(
            f"The data cannot estimate the risk with {setting} at {rows_where(breaks.sum(1) > 0)}"
            f": fit saw no such combination, and dropped {listing(names[breaks.any(axis=0)])} as "
            "aliased or constant. The answer would depend on the order of the levels. Average over "
            "the rows that can have each value, or merge the columns concerned into one factor."
        )
