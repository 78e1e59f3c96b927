"""Fine and Gray's (1999) risk sets, in which a row stays after a competing event.

It then has the weight ``G(t) / G(its time)``, where ``G`` is the chance of being uncensored. That
is a factor for the step times one for the row, so each sum is one more cumulative sum.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._input.targets.outcome import Outcome
from ..._linalg import row_blocks
from ..._typing import Floats, Indices, Mask
from .risk_sets import RiskSets, make_risk_sets


@dataclass(frozen=True)
class CompetingRiskSets(RiskSets):
    """The steps, with the rows that stay on."""

    staying: Indices  # the rows that have a competing event, and a later step in their stratum
    after: Indices  # the first such step of each
    boost: Floats  # 1 / G just before the time of each
    uncensored: Floats  # G just before each step

    @property
    def is_nested(self) -> bool:
        return False

    def at_risk(self, values: Floats) -> Floats:
        if values.ndim == 1:  # which spares scipy's checks
            joining = np.bincount(self.after, self.boost * values[self.staying], len(self.time))
            return super().at_risk(values) + self.uncensored * self.accumulated(
                joining.astype(float)
            )
        return super().at_risk(values) + self._stayed(self._joining @ values)

    def weighted_at_risk(self, columns: Floats, weights: Floats) -> Floats:
        sums = self._running(
            self._incidence(self.last, weights) @ columns, backwards=True, overwrite=True
        )
        joining = self._joining.copy()
        joining.data *= weights[self.staying]
        sums += self._stayed(joining @ columns)
        return sums

    def exposure(self, jumps: Floats) -> Floats:
        return self._with_stays(jumps, 1)

    def squared_exposure(self, jumps: Floats) -> Floats:
        return self._with_stays(jumps, 2)

    def plus_exposure(self, total: Floats, jumps: Floats, factors: Floats) -> Floats:
        later = self._running(self.uncensored[:, None] * jumps, backwards=True, overwrite=True)
        for at in row_blocks(total[: len(self.staying)]):
            rows = self.staying[at]
            total[rows] += (factors[rows] * self.boost[at])[:, None] * later[self.after[at]]
        return super().plus_exposure(total, jumps, factors)

    def _with_stays(self, jumps: Floats, power: int) -> Floats:
        total, later = super().exposure(jumps), self.remaining((self.uncensored**power * jumps.T).T)
        total[self.staying] += (self.boost**power * later[self.after].T).T
        return total

    def _stayed(self, joining: Floats) -> Floats:
        sums = self._running(joining, backwards=False, overwrite=True)
        sums *= self.uncensored[:, None]
        return sums

    @cached_property
    def _joining(self) -> sparse.csc_array:
        starts = np.searchsorted(self.staying, np.arange(len(self.d) + 1))
        return sparse.csc_array((self.boost, self.after, starts), (len(self.time), len(self.d)))


def with_competing(sets: RiskSets, outcome: Outcome) -> RiskSets:
    """Keep the rows that have a competing event in the risk sets."""
    if outcome.competing is None or not outcome.competing.any():
        return sets
    firsts = np.searchsorted(sets.stratum, outcome.stratum)
    after = np.where(sets.last < len(sets.time), sets.last + 1, firsts)
    staying = np.flatnonzero(
        outcome.competing & (np.append(sets.stratum, -1)[after] == outcome.stratum)
    )
    before = np.ones(len(after)) if outcome.uncensored is None else outcome.uncensored
    uncensored = np.ones(len(sets.time))
    uncensored[sets.last[sets.d > 0]] = before[sets.d > 0]
    fields = sets.time, sets.stratum, sets.events, sets.d, sets.last, None
    return CompetingRiskSets(*fields, staying, after[staying], 1 / before[staying], uncensored)


def uncensored_before(time: Floats, is_censored: Mask, omega: Floats, strata: Indices) -> Floats:
    """Return Kaplan and Meier's chance of being uncensored just before each row's time."""
    if not is_censored.any():
        return np.ones(len(time))
    sets = make_risk_sets(time, is_censored, omega, None, strata)
    falls = np.log(np.maximum(1 - sets.events / sets.at_risk(omega), 1e-300))
    own = np.where(
        np.append(sets.time, -1.0)[sets.last] == time, np.append(falls, 0.0)[sets.last], 0.0
    )
    return np.exp(sets.exposure(falls) - own)
