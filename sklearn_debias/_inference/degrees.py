"""The degrees of freedom of robust errors."""

from dataclasses import dataclass

import numpy as np

from .._likelihood.solver import RawFit
from .._typing import Floats, Mask


@dataclass(frozen=True)
class Degrees:
    """Those of each row of a summary, and of the mean row's predictor, with its rough variance."""

    own: Floats
    centre: float
    centre_variance: float

    def of(self, weights: Floats, variance: Floats, *, centre: Floats | float) -> Floats:
        """Return those of each row of ``weights`` on the entries, plus some of the mean row.

        It is the harmonic mean of its parts', weighted by their variances.
        """
        variance, extra = np.nan_to_num(variance), centre**2 * self.centre_variance + 1e-300
        squares = weights * weights
        return (squares @ variance + extra) / (
            squares @ (variance / self.own) + extra / self.centre
        )

    def flattened(self) -> Floats:
        return np.append(self.own, [self.centre, self.centre_variance])

    @classmethod
    def restored(cls, flat: Floats) -> "Degrees":
        return cls(own=flat[:-2], centre=float(flat[-2]), centre_variance=float(flat[-1]))


def find_degrees(raw: RawFit, error: Floats, shown: Mask, unit: float) -> Degrees | None:
    """``error`` is that of a reported vector, and ``unit`` the scale of ``z`` over its scale."""
    if raw.sandwich is None:
        return None
    found = raw.sandwich.degrees(error)
    information = float(raw.objective.outcome.omega @ (raw.point.rows.weight + raw.objective.alpha))
    return Degrees(
        own=found[1:][shown], centre=found[0], centre_variance=1 / (information * unit**2)
    )
