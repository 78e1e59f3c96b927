"""The times and probabilities at which a prediction is asked for."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._typing import Floats
from ..frames.factors import is_temporal
from ..frames.libraries import check_row_order


def read_times(times: ArrayLike, name: str = "times") -> Floats:
    values = np.asarray(times)
    if is_temporal(values.dtype) or not np.all(values.astype(np.float64) >= 0):
        raise ValueError(
            f"{name} must be non-negative numbers, in the unit of the training times; got {values}."
        )
    return values.astype(np.float64)


def read_levels(q: ArrayLike) -> Floats:
    levels = np.asarray(q, dtype=np.float64)
    if not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"q must lie strictly between 0 and 1; got {q!r}.")
    return levels


def read_given(given: ArrayLike, X: Any, n: int) -> Floats | None:
    """Return a column of times for the ``n`` rows of ``X``, or None if they are no condition."""
    check_row_order(X=X, given=given)
    times = read_times(given, "given")
    if times.shape not in ((), (n,)) or np.isinf(times).any():
        raise ValueError(f"given must be one finite time, or one for each of the {n} rows of X.")
    return np.broadcast_to(times, n)[:, None] if times.any() else None
