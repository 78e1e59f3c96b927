"""Keep one absurd cell of a new row from deciding its prediction."""

import numpy as np

from .._text import listing, rows_where, warn
from .._typing import Floats


def held_within(X: Floats, bounds: Floats, names: list[str]) -> Floats:
    """Return ``X`` with each cell within its column's ``bounds``, and warn of any that moved."""
    is_far = (bounds[0] > X) | (bounds[1] < X)
    if not is_far.any():
        return X
    warn(
        f"X has cells far outside the training range of {listing(np.array(names)[is_far.any(0)])}, "
        f"at {rows_where(is_far.any(axis=1))}. The calibrated prediction took each as lying one "
        "width of that range beyond its end. Check those cells, and their units."
    )
    return np.clip(X, *bounds)
