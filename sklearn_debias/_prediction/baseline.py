"""The Cox model's cumulative baseline hazard, as a table of its steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._input.columns.strata import stratum_means
from .._input.study import Study
from .._likelihood.cox.hazard import Hazard
from .._typing import Floats, Indices

#: A time that falls short of a step by this share of it, as rounding may, has reached it.
_SLACK = 1e-10


@dataclass(frozen=True)
class Baseline:
    """The steps, in order of stratum and time, for a row whose columns are all 0."""

    stratum: Floats
    time: Floats
    log_hazard: Floats

    @cached_property
    def _by_time(self) -> Floats:
        return pairs(self.stratum, self.time)

    def step_at(self, strata: Indices, times: Floats) -> Indices:
        """Return the last step of each stratum up to each time, or -1 if there is none."""
        step = np.searchsorted(self._by_time, pairs(strata, times * (1 + _SLACK)), side="right") - 1
        return np.where(self.stratum[step] == strata, step, -1)

    def at(self, strata: Indices, times: Floats) -> Floats:
        return np.append(self.log_hazard, -np.inf)[self.step_at(strata, times)]

    def step_reaching(self, strata: Indices, log_hazard: Floats) -> Indices:
        """Return the first step of each stratum that reaches each value, or -1 if none does."""
        # The slack lets a value that has been through a rounding or two find its own step.
        wanted = pairs(strata, log_hazard - 1e-10)
        step = np.searchsorted(pairs(self.stratum, self.log_hazard), wanted)
        return np.where(np.append(self.stratum, -1)[step] == strata, step, -1)


def pairs(first: Floats | Indices, second: Floats) -> Floats:
    """Return complex numbers, which numpy orders by ``first`` and then by ``second``."""
    pairs = np.empty(np.broadcast_shapes(first.shape, second.shape), dtype=np.complex128)
    pairs.real, pairs.imag = first, second
    return pairs  # type: ignore[return-value]


def make_baseline(hazard: Hazard, origin: Floats) -> Baseline:
    """Tabulate a hazard that is for rows whose ``x @ coef`` is their stratum's ``origin``."""
    sets = hazard.sets
    log_hazard = np.log(sets.accumulated(hazard.jumps)) - origin[sets.stratum]
    return Baseline(sets.stratum.astype(np.float64), sets.time, log_hazard)


def origins(study: Study, values: Floats) -> Floats:
    """Average over the rows of each stratum."""
    assert study.outcome.strata is not None
    assert study.strata is not None
    return stratum_means(values, study.outcome.strata, study.design.members, len(study.strata))
