"""The law of a new row's time, given a noisy estimate of its linear predictor."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from .._families import Derivatives, SurvivalFamily, bisect
from .._typing import Floats

_BLOCK_CELLS = 2**14


class Blurred(SurvivalFamily):
    """A survival family whose ``z`` has an unseen Gaussian part of this ``spread``."""

    def __init__(self, base: SurvivalFamily, spread: float) -> None:
        half = min(int(8 + 20 * spread / base.strip), 200)
        nodes = np.linspace(-6.0, 6.0, 2 * half + 1)
        self._base, self._shifts, self.tail_rate = base, spread * nodes, base.tail_rate
        self._log_weight = -0.5 * nodes**2 - logsumexp(-0.5 * nodes**2)

    def derivatives(self, z: Floats, d: Floats) -> Derivatives:
        d = np.broadcast_to(d, z.shape)

        def block(rows: slice) -> Floats:
            u, u1, u2 = self._base.derivatives(z[rows, None] + self._shifts, d[rows, None])
            value = logsumexp(u + self._log_weight, axis=1)
            share = np.exp(u + self._log_weight - value[:, None])
            first = (share * u1).sum(axis=1)
            gap = u1 - first[:, None]
            second = (share * (u2 + gap * gap)).sum(axis=1)
            return np.array([value, first, np.minimum(second, 0.0)])

        value, first, second = self._in_blocks(block, len(z))
        return value, first, second

    def cumulative_hazard(self, z: Floats) -> Floats:
        flat = np.ravel(z)

        def block(rows: slice) -> Floats:
            hazard = self._base.cumulative_hazard(flat[rows, None] + self._shifts)
            dead = -np.expm1(-hazard) @ np.exp(self._log_weight)
            with np.errstate(divide="ignore"):
                late = -logsumexp(self._log_weight - hazard, axis=1)
            return np.where(dead < 0.5, -np.log1p(-np.minimum(dead, 0.5)), late)

        return self._in_blocks(block, len(flat)).reshape(np.shape(z))[()]

    def at_hazard(self, hazard: Floats) -> Floats:
        middle, reach = self._base.at_hazard(hazard), self._shifts[-1]
        return bisect(lambda z: self.cumulative_hazard(z) - hazard, middle - reach, middle + reach)

    def _in_blocks(self, block: Callable[[slice], Floats], n: int) -> Floats:
        """Work on a few rows at a time, so that memory does not grow with the nodes."""
        size = _BLOCK_CELLS // len(self._shifts)
        return np.hstack([block(slice(start, start + size)) for start in range(0, max(n, 1), size)])
