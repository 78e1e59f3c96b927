"""Means of what is known by some time, with each row weighed for the like ones that were lost."""

import numpy as np

from ..._input.targets.survival_data import SurvivalData
from ..._text import warn
from ..._typing import Floats, Indices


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
        handed = self._later(self.weights * values) / np.maximum(self._later(self.shares), 1e-300)
        expected = np.cumsum(np.append(0.0, handed * self._hazard))[self._step + self._is_lost]
        return mean, influence + self.shares * (self._is_lost * handed[self._step] - expected)


class StratifiedMeans(Means):
    """Averages the means of some strata, each with its own law of censoring."""

    def __init__(self, omega: Floats, parts: list[tuple[Indices, Means]]) -> None:
        super().__init__(omega)
        self._parts, self.weights = parts, np.zeros(len(omega))
        for rows, means in parts:
            self.weights[rows] = self.shares[rows].sum() * means.weights

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        mean, influence = float(self.weights @ values), np.zeros(len(values))
        for rows, means in self._parts:
            (own, within), shares = means(values[rows]), self.shares[rows]
            influence[rows] = shares.sum() * within + shares * (own - mean)
        return mean, influence


def censored_means(omega: Floats, data: SurvivalData, horizon: float, strata: Indices) -> Means:
    """Weigh for censoring within each stratum, if each is followed for long enough."""
    groups = np.split(np.argsort(strata), np.bincount(strata).cumsum()[:-1])
    parts: list[tuple[Indices, Means]] = [
        (rows, CensoredMeans(omega[rows], data.taken(rows), horizon))
        for rows in groups
        if len(rows)
    ]
    if all(abs(means.weights.sum() - 1) < 1e-9 for _, means in parts):
        return StratifiedMeans(omega, parts)
    warn(
        f"Follow-up in some stratum ends before the time {horizon:g}. Rows of the others stand in "
        "for it, which is biased if their risks differ. Give an earlier time, or merge strata."
    )
    return CensoredMeans(omega, data, horizon)
