"""Sums over the rows at risk at each event time, and over each row's time at risk.

A row is at risk in (entry, time], within its stratum. The *steps* are the distinct pairs
of a stratum and an event time, in order, so a row is at risk over one run of steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtbtrs

from ..._input.rounding import ranks_among
from ..._linalg import column_blocks, row_blocks
from ..._typing import Floats, Indices, Mask

_BLOCK_CELLS = 2**15


@dataclass(frozen=True)
class RiskSets:
    """The steps, and where each row joins and leaves them."""

    time: Floats  # of each step
    stratum: Indices  # of each step
    events: Floats  # the weight of those at each step
    d: Floats  # of each row
    last: Indices  # each row's last step at risk; len(time) if it has none
    before: Indices | None  # the last step that it missed by entering late, likewise

    @property
    def is_nested(self) -> bool:
        """Tell whether each risk set is a part of the one before it in its stratum."""
        return self.before is None

    def at_risk(self, values: Floats) -> Floats:
        """Sum the rows of ``values`` over each step's risk set."""
        return self._netted(self._staying, values)

    def weighted_at_risk(self, columns: Floats, weights: Floats) -> Floats:
        """Sum the weighted columns over each risk set, shape (steps, p), in little memory."""
        if columns.shape[1] == 1 or columns.size <= _BLOCK_CELLS:  # which spares scipy's checks
            return self.at_risk(weights[:, None] * columns)
        if self.before is None:
            sums = self._incidence(self.last, weights) @ columns
            return self._running(sums, backwards=True, overwrite=True)
        sums = np.empty((len(self.time), columns.shape[1]))
        for block in column_blocks(columns):
            sums[:, block] = self.at_risk(weights[:, None] * columns[:, block])
        return sums

    def events_at(self, steps: Indices) -> tuple[Indices, Indices]:
        """Return the rows that fail at some steps, and the place of each one's among those."""
        places = np.full(len(self.time) + 1, -1)
        places[steps] = np.arange(len(steps))
        rows = np.flatnonzero((places >= 0)[self._event_step])
        return rows, places[self._event_step[rows]]

    def failing(self, values: Floats) -> Floats:
        """Sum the rows of ``values`` over each step's events."""
        if values.ndim == 1:  # which spares scipy's checks
            return np.bincount(self._event_step, values, len(self.time) + 1)[:-1].astype(np.float64)
        return self._failures @ values

    def accumulated(self, jumps: Floats) -> Floats:
        """Sum ``jumps`` over each step and the earlier ones of its stratum."""
        return self._running(jumps, backwards=False)

    def remaining(self, values: Floats) -> Floats:
        """Sum ``values`` over each step and the later ones of its stratum."""
        return self._running(values, backwards=True)

    def exposure(self, jumps: Floats) -> Floats:
        """Sum ``jumps`` over the steps at which each row is at risk."""
        return self._netted(self._between, jumps)

    def squared_exposure(self, jumps: Floats) -> Floats:
        """Sum ``jumps`` as ``exposure`` does, with the square of a row's weight in each set."""
        return self.exposure(jumps)

    def plus_exposure(self, total: Floats, jumps: Floats, factors: Floats) -> Floats:
        """Add each row's sum of ``jumps`` times its factor to ``total``. Both are overwritten."""
        if self.before is not None:
            for block in column_blocks(total):
                total[:, block] += factors[:, None] * self.exposure(jumps[:, block])
            return total
        sums = self._running(jumps, backwards=False, overwrite=True)
        factors = np.where(self.last < len(self.time), factors, 0.0)
        for rows in row_blocks(total):
            total[rows] += factors[rows, None] * sums.take(self.last[rows], axis=0, mode="clip")
        return total

    def at_event(self, values: Floats) -> Floats:
        """Give each event the value of its step, and every other row 0."""
        return _padded(values).take(self._event_step, axis=0)

    def _staying(self, values: Floats) -> Floats:
        if self.before is None and values.size == len(values):  # which spares scipy's checks
            changes: Any = np.bincount(self.last, values.ravel(), len(self.time) + 1)[:-1]
            return self._running(changes, backwards=True).reshape(-1, *values.shape[1:])
        return self._running(self._changes @ values, backwards=True)

    def _between(self, jumps: Floats) -> Floats:
        total = _padded(self.accumulated(jumps))
        upto = total.take(self.last, axis=0)
        return upto if self.before is None else upto - total.take(self.before, axis=0)

    def _netted(self, total: Callable[[Floats], Floats], values: Floats) -> Floats:
        """Apply a sum that, with late entry, takes away some of what it has added.

        A large term would leave behind a rounding error that drowns the small ones. So the terms
        are cut into slices of their digits, each coarse enough to be summed without rounding.
        """
        if self.before is None:
            return total(values)
        result: Any = 0.0
        while True:
            bound = 4 * np.abs(values).sum(axis=0)
            coarse = (values + bound) - bound
            result, values = result + total(coarse), values - coarse
            if not (np.abs(values) > 0).any():
                return result

    @cached_property
    def _event_step(self) -> Indices:
        return np.where(self.d > 0, self.last, len(self.time))

    @cached_property
    def _changes(self) -> sparse.csc_array:
        joins = self._incidence(self.last)
        return joins if self.before is None else joins - self._incidence(self.before)

    @cached_property
    def _failures(self) -> sparse.csc_array:
        return self._incidence(self._event_step)

    def _incidence(self, step: Indices, weights: Floats | None = None) -> sparse.csc_array:
        real = step < len(self.time)
        starts = np.concatenate([[0], np.cumsum(real)])
        shape = (len(self.time), len(step))
        cells = np.ones(starts[-1]) if weights is None else weights[real]
        return sparse.csc_array((cells, step[real], starts), shape=shape)

    def _running(self, values: Floats, *, backwards: bool, overwrite: bool = False) -> Floats:
        if self.stratum[0] == self.stratum[-1] or not values.size:  # which LAPACK cannot take
            way = slice(None, None, -1 if backwards else 1)
            if overwrite and values.size > _BLOCK_CELLS:
                return _cumulated(values[way])[way]
            return values[way].cumsum(axis=0)[way]
        # A bidiagonal solve restarts the sum at each stratum. Subtracting the earlier strata
        # from one long sum would drown a small risk set in their rounding errors.
        band = np.ones((2, len(self.time)))
        band[1, :-1] = -1.0 * (np.diff(self.stratum) == 0)
        solved = dtbtrs(band, values.reshape(len(values), -1), "L", "T" if backwards else "N", "U")
        return solved[0].reshape(values.shape)


def _cumulated(values: Floats) -> Floats:
    """Sum down the rows in place, in blocks that stay in the processor's cache."""
    size = max(_BLOCK_CELLS // values.shape[1], 2)
    for start in range(0, len(values), size):
        block = values[max(start - 1, 0) : start + size]
        np.cumsum(block, axis=0, out=block)
    return values


def _padded(values: Floats) -> Floats:
    padded = np.zeros((len(values) + 1, *values.shape[1:]))
    padded[:-1] = values
    return padded


def make_risk_sets(
    time: Floats,
    event: Mask,
    omega: Floats,
    entry: Floats | None = None,
    strata: Indices | None = None,
) -> RiskSets:
    """Find the steps. There must be an event."""
    strata = np.zeros(len(time), dtype=np.intp) if strata is None else strata
    times = np.unique(time[event])
    width = len(times) + 1
    keys = strata * width + ranks_among(times, time)
    steps = np.unique(keys[event]) if strata.any() else np.arange(1, width)

    def latest(keys: Indices) -> Indices:
        if not strata.any():
            return np.where(keys > 0, keys - 1, len(steps))
        step = ranks_among(steps, keys) - 1
        return np.where((step >= 0) & (steps[step] // width == strata), step, len(steps))

    last = latest(keys)
    before = None if entry is None else latest(strata * width + ranks_among(times, entry))
    events = np.bincount(last[event], omega[event], len(steps)).astype(np.float64)
    return RiskSets(times[steps % width - 1], steps // width, events, 1.0 * event, last, before)
