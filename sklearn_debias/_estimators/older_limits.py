"""The tests and limits of estimators that were saved in formats 1 to 3."""

from dataclasses import dataclass

import numpy as np

from .._inference.summary import Limits
from .._typing import Floats, Mask


def older_limits(
    null_variance: Floats, estimate: Floats, variance: Floats, critical: Floats
) -> Limits:
    """Invert the z test of formats 1 and 2, whose variance is linear in the true value.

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


@dataclass(frozen=True)
class OlderDegrees:
    """The degrees of freedom of format 3: the harmonic mean of the parts', by their variances."""

    stored: Floats  # those of a summary's rows and of the mean row, then that row's rough variance
    variance: Floats  # of a summary's rows
    shown: Mask
    mean: Floats  # of the columns

    @property
    def own(self) -> Floats:
        return self.stored[:-2]

    def of(self, weights: Floats, level: Floats) -> Floats:
        centred = weights - weights[..., :1] * np.r_[1.0, self.mean, 0.0]
        squares, variance = centred[..., self.shown] ** 2, np.nan_to_num(self.variance)
        extra = level**2 * self.stored[-1] + 1e-300
        return (squares @ variance + extra) / (
            squares @ (variance / self.own) + extra / self.stored[-2]
        )

    def of_rows(self, centred: Floats) -> Floats:
        return self.of(np.pad(centred, [(0, 0), (1, 1)]), np.ones(1))
