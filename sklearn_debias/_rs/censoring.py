"""The law of the censoring time, by reverse Kaplan-Meier."""

from dataclasses import dataclass

import numpy as np

from .._typing import Floats

_BINS = 128


@dataclass(frozen=True)
class Censoring:
    """Increasing centred log times and their masses. The mass left over is at infinity."""

    y: Floats
    mass: Floats

    def survival(self, y: Floats) -> Floats:
        """Return the probability that censoring comes at ``y`` or later."""
        left = np.concatenate([[1.0], 1.0 - np.cumsum(self.mass)])
        return np.where(left < 1e-12, 0.0, left)[np.searchsorted(self.y, y)]

    def compressed(self) -> "Censoring":
        """Merge atoms that are close in both time and probability, keeping their mean."""
        if len(self.y) <= _BINS:
            return self
        position = (self.y - self.y[0]) / (self.y[-1] - self.y[0])
        bins = np.floor((position + np.cumsum(self.mass)) * (_BINS - 0.3))
        starts = np.flatnonzero(np.diff(bins, prepend=-1.0))
        mass = np.add.reduceat(self.mass, starts)
        return Censoring(np.add.reduceat(self.mass * self.y, starts) / mass, mass)


NO_CENSORING = Censoring(np.empty(0), np.empty(0))


def reverse_kaplan_meier(y: Floats, d: Floats) -> Censoring:
    """Estimate the law. An event tied with a censoring is taken to come first."""
    times, censored = np.unique(y[d == 0], return_counts=True)
    later = len(y) - np.searchsorted(np.sort(y), times, side="right")
    survival = np.cumprod(later / (later + censored))
    return Censoring(times, -np.diff(survival, prepend=1.0))
