"""The tests and limits of estimators that were saved in formats 1 and 2."""

import numpy as np

from .._inference.summary import Limits
from .._typing import Floats


def older_limits(
    null_variance: Floats, estimate: Floats, variance: Floats, critical: Floats
) -> Limits:
    """Invert a z test whose variance is linear in the true value.

    It is ``null_variance`` at 0, and ``variance`` at the estimate.
    """
    size, z = np.abs(estimate), estimate / np.sqrt(null_variance)
    # The gap vanishes with the estimate; at a tiny one only its rounding error is left.
    gap = np.where(np.abs(z) > 1e-4, variance - null_variance, 0.0)
    shift = critical**2 * gap / (2 * np.where(size > 0, size, 1.0))
    reach = np.sqrt(shift**2 + critical**2 * variance)
    far = size + shift + reach
    near = np.where(
        np.abs(z) > critical, size + shift - reach, size - critical * np.sqrt(null_variance)
    )
    lower, upper = np.where(estimate < 0, [-far, -near], [near, far])
    return z, lower, upper
