"""Cox's partial likelihood, with Breslow's and Efron's rules for ties, and its risk sets.

A row is at risk in (entry, time], within its stratum. The *steps* are the distinct pairs
of a stratum and an event time, in order, so a row is at risk over one run of steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtbtrs

from .._data.factors import ranks_among
from .._data.study import Outcome
from .._linalg import column_blocks, row_blocks, weighted_gram
from .._typing import NONE, Floats, Indices, Mask
from .likelihoods import Evaluated, Likelihood

#: A risk set with less than this share of the greatest risk shows a fit that is running off.
_LEAST_POOL = 1e-100


@dataclass(frozen=True)
class PartialLikelihood(Likelihood):
    """The likelihood of proportional hazards, maximised over a free baseline."""

    has_baseline = True

    efron: bool = True

    @cached_property
    def sets(self) -> RiskSets:
        outcome = self.outcome
        assert outcome.time is not None
        sets = make_risk_sets(
            outcome.time, outcome.d == 1, outcome.omega, outcome.entry, outcome.strata
        )
        return with_competing(sets, outcome)

    @cached_property
    def tied(self) -> Floats:
        """Return how many events were observed at each step."""
        return self.sets.failing(self.outcome.sample.repeats)

    @cached_property
    def _draws(self) -> Draws:
        return make_draws(self.sets.events, self.tied, efron=self.efron)

    def hazard(self, z: Floats) -> Hazard:
        """Return the baseline that goes with the log relative risks ``z``."""
        return fit_hazard(self.sets, self._draws, self.outcome.omega * np.exp(z))

    def value(self, z: Floats) -> float:
        """Return the log likelihood of any ``z``, however far apart the risk sets lie."""
        outcome, sets, draws = self.outcome, self.sets, self._draws
        strata, tops = outcome.stratum, np.full(outcome.stratum.max() + 1, -np.inf)
        np.maximum.at(tops, strata, z)
        z = z - tops[strata]
        log_pool, top = np.full(len(draws.step), np.nan), 0.0
        while np.isnan(log_pool).any():
            # A pool that is still unknown holds no row above ``top``.
            risk = outcome.omega * np.exp(np.where(z <= top, z - top, -np.inf))
            is_known = (sets.at_risk(risk) >= _LEAST_POOL)[draws.step] & np.isnan(log_pool)
            log_pool[is_known] = top + np.log(fit_hazard(sets, draws, risk).pool[is_known])
            top = z[z - top < np.log(_LEAST_POOL)].max(initial=z.min())
        return float((outcome.omega * outcome.d) @ z - draws.count @ log_pool)

    def start(self) -> Floats:
        return NONE

    def row_predictors(self, z: Floats, shape: Floats) -> tuple[Floats, None]:
        return np.log(np.maximum(self.at(z, shape).weight, 1e-300)), None  # the cumulative hazard

    def as_reported(self, value: float, scale: float) -> float:
        # Each risk set's sum grows with the weights too.
        return scale * (value - float(self.outcome.omega @ self.outcome.d * np.log(scale)))

    def bounding_counts(self, cell: Mask) -> Floats:
        # An event tells only while rows of the other side are at risk.
        sides = np.column_stack([cell, ~cell]) * self.outcome.sample.repeats[:, None]
        return (self.sets.failing(sides) * (self.sets.at_risk(sides)[:, ::-1] > 0)).sum(axis=0)

    def wrong_way_moves(self, z: Floats, shape: Floats) -> None:
        return None

    def at(self, z: Floats, shape: Floats) -> Evaluated:
        omega, d, draws = self.outcome.omega, self.outcome.d, self._draws
        z = z - z.max()
        risk = np.exp(z)
        hazard = fit_hazard(self.sets, draws, omega * risk)
        weight = risk * hazard.exposure()
        value = float((omega * d) @ z - draws.count @ np.log(hazard.pool))
        return Evaluated(value, d - weight, weight, pooling=_Pooling(hazard, risk, omega))

    def stressed(self, z: Floats, factors: Floats) -> Evaluated:
        """Return the scores and the information, if each step's term has a factor of 0 or more."""
        z = z - z.max()
        hazard, risk = self.hazard(z).scaled(factors), np.exp(z)
        draws = replace(hazard.draws, count=hazard.draws.count * factors[hazard.draws.step])
        weight = risk * hazard.exposure()
        pooling = _Pooling(replace(hazard, draws=draws), risk, self.outcome.omega)
        return Evaluated(np.nan, self.sets.at_event(factors) - weight, weight, pooling=pooling)

    def means(self, z: Floats, columns: Floats) -> Floats:
        """Return the mean of the columns over the rows from which each step's events are drawn."""
        hazard, sets = self.hazard(z - z.max()), self.sets
        weighted = columns * (self.outcome.omega * np.exp(z - z.max()))[:, None]
        total = sets.at_risk(weighted).T * hazard.jumps - sets.failing(weighted).T * hazard.spared
        return (total / sets.events).T

    def hazard_means(self, z: Floats, columns: Floats) -> Floats:
        """Sum the mean of the columns times the baseline's jump, over the draws of each step."""
        hazard, risk = self.hazard(z), self.outcome.omega * np.exp(z)
        draws = hazard.draws
        total = self.sets.weighted_at_risk(columns, risk) * draws.total(hazard.pool**-2)[:, None]
        if draws.has_ties:
            failing = self.sets.failing(columns * risk[:, None])
            total -= failing * draws.total(draws.gone / hazard.pool**2)[:, None]
        return total


# --- Ties: a baseline hazard that jumps at the event times, by Breslow's or Efron's rule


#: Beyond this many tied events, all but the last of their draws are integrated, not summed.
_MAX_DRAWS = 2048
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def make_draws(events: Floats, tied: Floats, *, efron: bool) -> Draws:
    """Share the weight of each step's ``events`` among as many draws as are ``tied``.

    By Efron's rule, draw j of m is from the risk set less ``j / m`` of the tied events' own risk,
    for j from 0. That share is ``gone``. Breslow's rule puts every event back before the next is
    drawn, so it needs one draw, with nothing gone.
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


def fit_hazard(sets: RiskSets, draws: Draws, risk: Floats) -> Hazard:
    """Estimate the baseline, given each row's relative risk times its weight."""
    if not draws.has_ties:  # then the events' own risk plays no part
        pool = np.maximum(sets.at_risk(risk), 1e-150)
        return Hazard(sets, draws, draws.count / pool, draws.gone, pool)
    failing = sets.failing(risk)
    pool = np.maximum(sets.at_risk(risk)[draws.step] - draws.gone * failing[draws.step], 1e-150)
    return Hazard(sets, draws, draws.total(1 / pool), draws.total(draws.gone / pool), pool)


@dataclass(frozen=True)
class Draws:
    """A step's events are drawn one at a time, with a share of them already ``gone``."""

    step: Indices
    gone: Floats
    count: Floats

    @cached_property
    def has_ties(self) -> bool:
        """Tell whether any step has several draws, as only Efron's rule gives tied events."""
        return bool(self.gone.any())

    @cached_property
    def tied(self) -> Indices:
        """Return the steps that have several draws."""
        return np.unique(self.step[self.gone > 0])

    def total(self, values: Floats) -> Floats:
        """Sum over the draws of each step."""
        return np.bincount(self.step, self.count * values).astype(np.float64, copy=False)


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

    def centred_in_sets(self, columns: Floats, risk: Floats) -> Floats:
        """Take from each row the mean of its risk sets, given the rows' weighted relative risks."""
        sets = self.sets
        means = sets.weighted_at_risk(columns, risk)
        means *= (self.jumps / np.maximum(sets.at_risk(risk), 1e-150))[:, None]
        return sets.plus_exposure(
            columns.copy(), means, -1 / np.maximum(sets.exposure(self.jumps), 1e-300)
        )

    def scaled(self, factor: Floats) -> Self:
        return replace(self, jumps=self.jumps * factor, spared=self.spared * factor)

    def refitted(self, risk: Floats) -> Hazard:
        return fit_hazard(self.sets, self.draws, risk)


@dataclass(frozen=True)
class _Pooling:
    """What the rows' information loses to the mean of each pool that they are in.

    Its methods are those of ``Pooling``. A pool is a risk set, less the share of its tied events
    that is ``gone`` by Efron's rule: see ``make_draws``. So each sum over the draws is a quadratic
    in that share, and ``_moments`` holds its three coefficients.
    """

    hazard: Hazard
    risk: Floats
    omega: Floats

    @cached_property
    def _moments(self) -> list[Floats]:
        draws, pool = self.hazard.draws, self.hazard.pool
        if pool.min() < _LEAST_POOL:
            raise np.linalg.LinAlgError("The relative risks have no bound.")
        terms = 1 / (pool * pool)
        if not draws.has_ties:
            return [draws.count * terms, draws.gone, draws.gone]
        return [draws.total(each) for each in (terms, terms * draws.gone, terms * draws.gone**2)]

    def _tied(self, columns: Floats) -> tuple[Indices, Indices, Indices, Floats]:
        """Return the steps with ties, their rows, each row's place, and their weighted sums."""
        tied, mass = self.hazard.draws.tied, self.omega * self.risk
        rows, places = self.hazard.sets.events_at(tied)
        sums = sparse.csr_array((mass[rows], (places, rows)), shape=(len(tied), len(mass)))
        return tied, rows, places, sums @ columns

    def lost_information(self, columns: Floats) -> Floats:
        sets, (whole, first, second) = self.hazard.sets, self._moments
        sums = sets.weighted_at_risk(columns, self.omega * self.risk)
        if not self.hazard.draws.has_ties:
            return weighted_gram(sums, whole)
        tied, _, _, failing = self._tied(columns)
        gone = first[tied] / np.maximum(whole[tied], 1e-300)
        sums[tied] -= gone[:, None] * failing
        spread = np.maximum(second[tied] - gone * first[tied], 0.0)
        return weighted_gram(sums, whole) + weighted_gram(failing, spread)

    def overlap(self) -> Floats:
        sets, (whole, first, second) = self.hazard.sets, self._moments
        return self.risk**2 * (sets.squared_exposure(whole) - sets.at_event(2 * first - second))

    def residual_shifts(self, columns: Floats) -> Floats:
        hazard, sets, (whole, first, second) = self.hazard, self.hazard.sets, self._moments
        pool = sets.weighted_at_risk(columns, self.omega * self.risk)
        result = pool.take(sets.last, axis=0, mode="clip")
        result *= -sets.at_event(hazard.jumps / sets.events)[:, None]
        at_ties = pool[hazard.draws.tied]
        pool *= whole[:, None]
        if hazard.draws.has_ties:
            tied, rows, places, gone = self._tied(columns)
            own = first[tied, None] * at_ties - second[tied, None] * gone
            result[rows] += ((hazard.spared / sets.events)[tied, None] * gone)[places]
            result[rows] -= self.risk[rows, None] * own[places]
            pool[tied] -= first[tied, None] * gone
        return sets.plus_exposure(result, pool, self.risk)

    def centred_in_sets(self, columns: Floats) -> Floats:
        return self.hazard.centred_in_sets(columns, self.omega * self.risk)


# --- Sums over the rows at risk, and over each row's time at risk


_BLOCK_CELLS = 2**15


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


def _padded(values: Floats) -> Floats:
    padded = np.zeros((len(values) + 1, *values.shape[1:]))
    padded[:-1] = values
    return padded


def _cumulated(values: Floats) -> Floats:
    """Sum down the rows in place, in blocks that stay in the processor's cache."""
    size = max(_BLOCK_CELLS // values.shape[1], 2)
    for start in range(0, len(values), size):
        block = values[max(start - 1, 0) : start + size]
        np.cumsum(block, axis=0, out=block)
    return values


# --- Fine and Gray's (1999) risk sets, in which a row stays after a competing event
#
# It then has the weight ``G(t) / G(its time)``, where ``G`` is the chance of being uncensored. That
# is a factor for the step times one for the row, so each sum is one more cumulative sum.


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
