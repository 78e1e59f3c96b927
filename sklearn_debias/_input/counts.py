"""``sample_weight``, which says how many independent rows each row stands for."""

from typing import Any

import numpy as np

from .._text import rows_where
from .._typing import Floats
from .frames import to_pandas


def read_counts(sample_weight: Any, n: int) -> Floats:
    """Return a whole number for each of ``n`` rows."""
    if sample_weight is None:
        return np.ones(n)
    try:
        counts = np.asarray(to_pandas(sample_weight), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must hold numbers, with none missing ({error}).") from None
    counts = np.full(n, counts) if counts.ndim == 0 else counts
    if counts.shape != (n,):
        raise ValueError(f"sample_weight must have shape ({n},), but has {counts.shape}.")
    if (bad := ~(np.isfinite(counts) & (counts >= 0))).any():
        raise ValueError(f"sample_weight is negative, missing or infinite at {rows_where(bad)}.")
    whole = np.round(counts)
    if (bad := np.abs(counts - whole) > 1e-12 * np.maximum(whole, 1)).any():
        raise ValueError(
            f"sample_weight is fractional at {rows_where(bad)}. It must hold whole numbers: how "
            "many independent rows each row stands for. Survey, propensity or class weights "
            "carry no such information, and would give wrong intervals."
        )
    if n and not whole.any():
        raise ValueError("sample_weight is zero for every row; some weight must be positive.")
    return whole
