"""The Cox model's cumulative baseline hazard, as a table of its steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._correction.channels import HazardChannel
from .._correction.solution import Correction
from .._input.strata import stratum_means
from .._input.study import Study
from .._likelihood.hazard import Hazard
from .._linalg import column_blocks
from .._typing import Floats, Indices

#: The risk sets' mean columns are kept at this many times in each stratum.
_MAX_KNOTS = 64


@dataclass(frozen=True)
class Baseline:
    """The steps, in order of stratum and time, for a row whose columns are all 0."""

    stratum: Floats
    time: Floats
    log_hazard: Floats

    @cached_property
    def _by_time(self) -> Floats:
        return _pairs(self.stratum, self.time)

    def step_at(self, strata: Indices, times: Floats) -> Indices:
        """Return the last step of each stratum up to each time, or -1 if there is none."""
        step = np.searchsorted(self._by_time, _pairs(strata, times), side="right") - 1
        return np.where(self.stratum[step] == strata, step, -1)

    def at(self, strata: Indices, times: Floats) -> Floats:
        return np.append(self.log_hazard, -np.inf)[self.step_at(strata, times)]

    def step_reaching(self, strata: Indices, log_hazard: Floats) -> Indices:
        """Return the first step of each stratum that reaches each value, or -1 if none does."""
        # The slack lets a value that has been through a rounding or two find its own step.
        wanted = _pairs(strata, log_hazard - 1e-10)
        step = np.searchsorted(_pairs(self.stratum, self.log_hazard), wanted)
        return np.where(np.append(self.stratum, -1)[step] == strata, step, -1)


def _pairs(first: Floats | Indices, second: Floats) -> Floats:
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
    return stratum_means(values, study.outcome.strata, study.outcome.counts, len(study.strata))


def corrected_baseline(study: Study, found: Correction, coef: Floats) -> Baseline:
    channel = found.channel
    assert isinstance(channel, HazardChannel)
    special = channel.columns[:, : len(found.delta)] @ found.delta
    return make_baseline(channel.hazard, origins(study, study.X @ coef - special))


def baseline_errors(study: Study, found: Correction) -> tuple[Floats, Indices, Floats]:
    """Return what the error of the log baseline takes.

    That is its variance at each step if the coefficients were known, each step's knot, and at
    each knot the row whose log hazard the coefficients' errors leave alone.
    """
    channel, counts = found.channel, study.outcome.counts
    assert isinstance(channel, HazardChannel)
    sets, jumps = channel.hazard.sets, channel.hazard.jumps
    total = sets.accumulated(jumps)
    variance = sets.accumulated(jumps**2 / sets.events) / total**2

    first, last = (np.searchsorted(sets.stratum, sets.stratum, side) for side in ("left", "right"))
    part = (np.arange(len(jumps)) - first) * _MAX_KNOTS // (last - first)
    _, starts, knot, sizes = np.unique(
        sets.stratum * _MAX_KNOTS + part, return_index=True, return_inverse=True, return_counts=True
    )
    risk, middle = counts, starts + sizes // 2
    if found.system is not None:
        risk = counts * found.system.posterior.weights[0] * np.exp(-found.system.channels[0].offset)
    share = jumps / np.maximum(sets.at_risk(risk), 1e-300)
    means = np.zeros((len(middle), study.X.shape[1]))
    for block in column_blocks(study.X):
        sums = sets.at_risk(risk[:, None] * (study.X[:, block] - study.design.mean[block]))
        means[:, block] = sets.accumulated(share[:, None] * sums)[middle] / total[middle, None]
    return variance, knot, means + study.design.mean
