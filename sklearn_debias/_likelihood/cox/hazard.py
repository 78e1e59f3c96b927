"""A baseline hazard that jumps at the event times, by Breslow's or Efron's rule for ties."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._typing import Floats, Indices
from .risk_sets import RiskSets

#: Beyond this many tied events, all but the last of their draws are integrated, not summed.
_MAX_DRAWS = 2048
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True)
class Draws:
    """A step's events are drawn one at a time, with a share of them already ``gone``."""

    step: Indices
    gone: Floats
    count: Floats

    @cached_property
    def has_ties(self) -> bool:
        """Tell whether any events are tied. If not, each step is one draw."""
        return bool(self.gone.any())

    @cached_property
    def tied(self) -> Indices:
        return np.unique(self.step[self.gone > 0])

    def total(self, values: Floats) -> Floats:
        """Sum over the draws of each step."""
        return np.bincount(self.step, self.count * values).astype(np.float64, copy=False)


def make_draws(events: Floats, tied: Floats, *, efron: bool) -> Draws:
    """Share the weight of each step's ``events`` among as many draws as are ``tied``.

    Breslow's rule puts every event back before the next is drawn.
    """
    if not efron:
        return Draws(np.arange(len(events)), np.zeros_like(events), events)
    summed = np.minimum(tied, _MAX_DRAWS).astype(np.intp)
    step = np.repeat(np.arange(len(tied)), summed)
    left = np.cumsum(summed)[step] - np.arange(len(step))
    large = np.flatnonzero(tied > _MAX_DRAWS)
    half = np.log((tied[large, None] + 0.5) / (_MAX_DRAWS + 0.5)) / 2
    nodes = (_MAX_DRAWS + 0.5) * np.exp(half * (1 + _NODES))
    step = np.append(step, np.repeat(large, len(_NODES)))
    count = np.append(np.ones(len(left)), nodes * half * _WEIGHTS)
    return Draws(step, 1 - np.append(left, nodes) / tied[step], count * (events / tied)[step])


@dataclass(frozen=True)
class Hazard:
    """The jump at each step, and the part of it that the step's own events are ``spared``."""

    sets: RiskSets
    draws: Draws
    jumps: Floats
    spared: Floats
    pool: Floats  # the total risk from which each draw is made

    def exposure(self, factors: Floats | float = 1.0) -> Floats:
        """Sum the jumps over each row's time at risk, times any ``factors`` for the steps."""
        total = self.sets.exposure(self.jumps * factors)
        if self.draws.has_ties:
            rows, steps = self._tied_events
            total[rows] -= (self.spared * factors)[steps]
        return total

    @cached_property
    def _tied_events(self) -> tuple[Indices, Indices]:
        rows, places = self.sets.events_at(self.draws.tied)
        return rows, self.draws.tied[places]

    def relative(self, columns: Floats, risk: Floats) -> Floats:
        """Take from each row the mean of its risk sets, given the rows' weighted relative risks."""
        sets = self.sets
        means = sets.weighted_at_risk(columns, risk)
        means *= (self.jumps / np.maximum(sets.at_risk(risk), 1e-150))[:, None]
        return sets.plus_exposure(
            columns.copy(), means, -1 / np.maximum(sets.exposure(self.jumps), 1e-300)
        )

    def scaled(self, factor: Floats) -> Self:
        return replace(self, jumps=self.jumps * factor, spared=self.spared * factor)

    def refitted(self, risk: Floats) -> "Hazard":
        return fit_hazard(self.sets, self.draws, risk)


def fit_hazard(sets: RiskSets, draws: Draws, risk: Floats) -> Hazard:
    """Estimate the baseline, given each row's relative risk times its weight."""
    if not draws.has_ties:  # then the events' own risk plays no part
        pool = np.maximum(sets.at_risk(risk), 1e-150)
        return Hazard(sets, draws, draws.count / pool, draws.gone, pool)
    failing = sets.failing(risk)
    pool = np.maximum(sets.at_risk(risk)[draws.step] - draws.gone * failing[draws.step], 1e-150)
    return Hazard(sets, draws, draws.total(1 / pool), draws.total(draws.gone / pool), pool)
