"""Means of what is known by some time, with each row weighed for the like ones that were lost."""

import numpy as np

from ..._input.targets.survival_data import SurvivalData
from ..._typing import Floats


class Means:
    """Weighted means of outcomes that are all known."""

    def __init__(self, omega: Floats) -> None:
        self.shares = self.weights = omega / omega.sum()

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        """Return the mean, and each row's influence on it."""
        mean = float(self.weights @ values)
        return mean, self.weights * values - self.shares * mean


class CensoredMeans(Means):
    """Weighs by the inverse of Kaplan and Meier's probability of staying under observation.

    At a tie, events come before censoring. So a row censored at the horizon had no event by then.
    """

    def __init__(self, omega: Floats, data: SurvivalData, horizon: float) -> None:
        super().__init__(omega)
        has_ended = data.event if data.competing is None else data.event | data.competing
        self._is_lost = ~has_ended & (data.time < horizon)
        self._step = np.unique(np.minimum(data.time, horizon), return_inverse=True)[1]
        lost = np.bincount(self._step, self.shares * self._is_lost)
        self._at_risk = np.maximum(self._later(self.shares) + lost, 1e-300)
        self._hazard = lost / self._at_risk
        staying = np.cumprod(np.append(1.0, 1 - self._hazard))[self._step]
        self.weights = self.shares * ~self._is_lost / staying

    def _later(self, values: Floats) -> Floats:
        """Sum over the rows that outlast each distinct time."""
        return np.append(np.bincount(self._step, values)[:0:-1].cumsum()[::-1], 0.0)

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        """Return the mean, and each row's influence on it, through the weights too."""
        mean, influence = super().__call__(values)
        # A lost row hands its share to those that outlast it.
        handed = self._later(self.weights * values) / (self._at_risk * (1 - self._hazard))
        expected = np.cumsum(np.append(0.0, handed * self._hazard))[self._step + self._is_lost]
        return mean, influence + self.shares * (self._is_lost * handed[self._step] - expected)
