"""Cox's partial likelihood, with Breslow's and Efron's rules for ties, and its risk sets.

A row is at risk in (entry, time], within its stratum. The *steps* are the distinct pairs of a
stratum and an event time, in order, so a row is at risk over one run of steps. A row's *risk* is
``exp(z)``, and its *exposure* is the baseline hazard summed over that run. Their product is its
expected number of events, and is its weight too. See "The Cox model" in ``doc/theory.rst``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtbtrs

from .._data.factors import ranks_among
from .._data.study import Outcome
from .._linalg import column_blocks, row_blocks, weighted_gram
from .._typing import NONE, Floats, Indices, Mask
from .likelihoods import Evaluated, Likelihood

#: A risk set with less than this share of the greatest risk shows a fit that is running off.
_LEAST_RISK = 1e-100


@dataclass(frozen=True)
class PartialLikelihood(Likelihood):
    """The likelihood of proportional hazards, maximised over a free baseline.

    Its log is the sum of the events' ``z``, less the log of the denominator of each ``Draws``.
    """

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
        """Return the log likelihood of any ``z``, however far apart the risk sets lie.

        One common shift of ``z`` could make the whole of a late risk set underflow. So each round
        settles the denominators that are in range, and then drops the rows that dominated them.
        """
        outcome = self.outcome
        draws = self._draws
        greatest_in_stratum = np.full(outcome.stratum.max() + 1, -np.inf)
        np.maximum.at(greatest_in_stratum, outcome.stratum, z)
        z = z - greatest_in_stratum[outcome.stratum]

        log_denominators = np.full(len(draws.step), np.nan)
        ceiling = 0.0  # a risk set that is still unsettled holds no row above this
        while np.isnan(log_denominators).any():
            risk = outcome.omega * np.exp(np.where(z <= ceiling, z - ceiling, -np.inf))
            is_in_range = (self.sets.at_risk(risk) >= _LEAST_RISK)[draws.step]
            is_new = is_in_range & np.isnan(log_denominators)
            denominators = fit_hazard(self.sets, draws, risk).denominators
            log_denominators[is_new] = ceiling + np.log(denominators[is_new])
            ceiling = z[z - ceiling < np.log(_LEAST_RISK)].max(initial=z.min())
        return float((outcome.omega * outcome.d) @ z - draws.count @ log_denominators)

    def start(self) -> Floats:
        return NONE

    def row_predictors(self, z: Floats, shape: Floats) -> tuple[Floats, None]:
        cumulative_hazard = self.at(z, shape).weight
        return np.log(np.maximum(cumulative_hazard, 1e-300)), None

    def as_reported(self, value: float, scale: float) -> float:
        # Each risk set's sum grows with the weights too.
        return scale * (value - float(self.outcome.omega @ self.outcome.d * np.log(scale)))

    def bounding_counts(self, cell: Mask) -> Floats:
        # An event on one side counts only while rows of the other side are at risk.
        sides = np.column_stack([cell, ~cell]) * self.outcome.sample.repeats[:, None]
        is_other_side_at_risk = self.sets.at_risk(sides)[:, ::-1] > 0
        return (self.sets.failing(sides) * is_other_side_at_risk).sum(axis=0)

    def wrong_way_moves(self, z: Floats, shape: Floats) -> None:
        return None

    def at(self, z: Floats, shape: Floats) -> Evaluated:
        """Evaluate. The score is the martingale residual: the event less its expected number."""
        omega = self.outcome.omega
        d = self.outcome.d
        z = z - z.max()
        risk = np.exp(z)
        hazard = fit_hazard(self.sets, self._draws, omega * risk)
        expected = risk * hazard.exposure()
        value = float((omega * d) @ z - self._draws.count @ np.log(hazard.denominators))
        return Evaluated(value, d - expected, expected, pooling=_Pooling(hazard, risk, omega))

    def time_weighted(self, z: Floats, factors: Floats) -> Evaluated:
        """Return the scores and the information, with each step's term multiplied by its factor.

        The ``factors`` must not be negative. A test of effects that drift in time needs this.
        """
        z = z - z.max()
        risk = np.exp(z)
        hazard = self.hazard(z).scaled(factors)
        draws = replace(hazard.draws, count=hazard.draws.count * factors[hazard.draws.step])
        expected = risk * hazard.exposure()
        pooling = _Pooling(replace(hazard, draws=draws), risk, self.outcome.omega)
        return Evaluated(np.nan, self.sets.at_event(factors) - expected, expected, pooling=pooling)

    def means(self, z: Floats, columns: Floats) -> Floats:
        """Return the columns' risk-weighted mean, averaged over each step's draws, (steps, p)."""
        sets = self.sets
        z = z - z.max()
        hazard = self.hazard(z)
        weighted = columns * (self.outcome.omega * np.exp(z))[:, None]
        of_risk_sets = sets.at_risk(weighted).T * hazard.jumps
        of_removed = sets.failing(weighted).T * hazard.spared
        return ((of_risk_sets - of_removed) / sets.events).T

    def hazard_means(self, z: Floats, columns: Floats) -> Floats:
        """Sum the columns' mean times the baseline's jump over each step's draws, (steps, p)."""
        hazard = self.hazard(z)
        draws = hazard.draws
        risk = self.outcome.omega * np.exp(z)
        total = self.sets.weighted_at_risk(columns, risk)
        total = total * draws.total(hazard.denominators**-2)[:, None]
        if draws.has_ties:
            of_events = self.sets.failing(columns * risk[:, None])
            total -= of_events * draws.total(draws.removed / hazard.denominators**2)[:, None]
        return total


# --- Ties: a baseline hazard that jumps at the event times, by Breslow's or Efron's rule


#: Beyond this many tied events, all but the last of their draws are integrated, not summed.
_MAX_DRAWS = 2048
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
#: No denominator is taken as less than this, so that its square does not underflow.
_LEAST_DENOMINATOR = 1e-150


def make_draws(events: Floats, tied: Floats, *, efron: bool) -> Draws:
    """Share the weight of each step's ``events`` among as many draws as are ``tied``.

    By Efron's rule, draw j of m is from the risk set less ``j / m`` of the tied events' own risk,
    for j from 0. That share is ``removed``. Breslow's rule puts every event back before the next is
    drawn, so it needs one draw, with nothing removed.
    """
    if not efron:
        return Draws(np.arange(len(events)), np.zeros_like(events), events)

    # The last draws of each step, listed by how many events are still left to draw.
    n_summed = np.minimum(tied, _MAX_DRAWS).astype(np.intp)
    summed_step = np.repeat(np.arange(len(tied)), n_summed)
    summed_left = np.cumsum(n_summed)[summed_step] - np.arange(len(summed_step))

    # The earlier draws of a huge tie become a Gauss-Legendre rule in the log of that number.
    huge = np.flatnonzero(tied > _MAX_DRAWS)
    half_range = np.log((tied[huge, None] + 0.5) / (_MAX_DRAWS + 0.5)) / 2
    node_left = (_MAX_DRAWS + 0.5) * np.exp(half_range * (1 + _NODES))
    node_count = node_left * half_range * _WEIGHTS

    step = np.append(summed_step, np.repeat(huge, len(_NODES)))
    left = np.append(summed_left, node_left)
    count = np.append(np.ones(len(summed_left)), node_count)
    mean_weight = events / tied
    return Draws(step, 1 - left / tied[step], count * mean_weight[step])


def fit_hazard(sets: RiskSets, draws: Draws, risk: Floats) -> Hazard:
    """Estimate the baseline, given each row's relative risk times its weight.

    A step's jump is the sum over its draws of their count over their denominator.
    """
    if not draws.has_ties:  # then the events' own risk plays no part
        denominators = np.maximum(sets.at_risk(risk), _LEAST_DENOMINATOR)
        jumps: Floats = draws.count / denominators
        return Hazard(sets, draws, jumps, np.zeros_like(jumps), denominators)
    removed_risk = draws.removed * sets.failing(risk)[draws.step]
    denominators = np.maximum(sets.at_risk(risk)[draws.step] - removed_risk, _LEAST_DENOMINATOR)
    jumps = draws.total(1 / denominators)
    spared = draws.total(draws.removed / denominators)
    return Hazard(sets, draws, jumps, spared, denominators)


@dataclass(frozen=True)
class Draws:
    """The factors of the partial likelihood, in which a step's events are drawn one at a time."""

    step: Indices  # of each draw
    removed: Floats  # the share of the step's tied events that has left the risk set before it
    count: Floats  # the weight of the events that it stands for

    @cached_property
    def has_ties(self) -> bool:
        """Tell whether any step has several draws, as only Efron's rule gives tied events."""
        return bool(self.removed.any())

    @cached_property
    def tied(self) -> Indices:
        """Return the steps that have several draws."""
        return np.unique(self.step[self.removed > 0])

    def total(self, values: Floats) -> Floats:
        """Sum the draws' values, times their counts, over each step."""
        return np.bincount(self.step, self.count * values).astype(np.float64, copy=False)


@dataclass(frozen=True)
class Hazard:
    """The baseline hazard, as a jump at each step."""

    sets: RiskSets
    draws: Draws
    jumps: Floats
    spared: Floats  # the part of each jump that the step's own events miss, being partly removed
    denominators: Floats  # the total risk from which each draw is made

    def exposure(self, factors: Floats | float = 1.0) -> Floats:
        """Sum the jumps over each row's time at risk, times any ``factors`` for the steps."""
        total = self.sets.exposure(self.jumps * factors)
        if self.draws.has_ties:
            rows, steps = self._tied_events
            total[rows] -= (self.spared * factors)[steps]
        return total

    @cached_property
    def _tied_events(self) -> tuple[Indices, Indices]:
        """Return the rows that fail in a tie, and the step of each."""
        rows, places = self.sets.events_at(self.draws.tied)
        return rows, self.draws.tied[places]

    def centred_in_sets(self, columns: Floats, risk: Floats) -> Floats:
        """Take from each row the means of its risk sets, averaged with the jumps as weights.

        ``risk`` is each row's relative risk times its weight.
        """
        sets = self.sets
        means_times_jumps = sets.weighted_at_risk(columns, risk)
        total_risk = np.maximum(sets.at_risk(risk), _LEAST_DENOMINATOR)
        means_times_jumps *= (self.jumps / total_risk)[:, None]
        exposure = np.maximum(sets.exposure(self.jumps), 1e-300)
        return sets.plus_exposure(columns.copy(), means_times_jumps, -1 / exposure)

    def scaled(self, factor: Floats) -> Self:
        """Multiply each step's jump by its factor."""
        return replace(self, jumps=self.jumps * factor, spared=self.spared * factor)

    def refitted(self, risk: Floats) -> Hazard:
        """Return the baseline of the same events, given other weighted relative risks."""
        return fit_hazard(self.sets, self.draws, risk)


class _DrawSums(NamedTuple):
    """For each step, the sums over its draws of ``count * removed**j / denominator**2``."""

    zeroth: Floats
    first: Floats
    second: Floats


class _TiedEvents(NamedTuple):
    """The events of the steps that have several draws."""

    steps: Indices
    rows: Indices
    places: Indices  # of each row's step, among ``steps``
    sums: Floats  # (steps, p): the columns times the weighted risks, summed over a step's events


@dataclass(frozen=True)
class _Pooling:
    """The methods of ``Pooling``, for risk sets.

    At a step, let ``S`` be the columns' risk-weighted sum over the risk set, and ``E`` the same
    over the step's events. A draw's mean of the columns is then ``(S - removed * E)`` over its
    denominator. So a sum of products of such means is a quadratic in ``removed``, whose three
    coefficients are the ``_DrawSums``. Without ties only the first is needed.
    """

    hazard: Hazard
    risk: Floats  # exp(z), without the rows' weights
    omega: Floats

    @cached_property
    def _draw_sums(self) -> _DrawSums:
        draws = self.hazard.draws
        denominators = self.hazard.denominators
        if denominators.min() < _LEAST_RISK:
            raise np.linalg.LinAlgError("The relative risks have no bound.")
        terms = 1 / (denominators * denominators)
        if not draws.has_ties:
            zeros = np.zeros_like(terms)
            return _DrawSums(draws.count * terms, zeros, zeros)
        return _DrawSums(
            zeroth=draws.total(terms),
            first=draws.total(terms * draws.removed),
            second=draws.total(terms * draws.removed**2),
        )

    def _tied_events(self, columns: Floats) -> _TiedEvents:
        steps = self.hazard.draws.tied
        weighted_risk = self.omega * self.risk
        rows, places = self.hazard.sets.events_at(steps)
        shape = len(steps), len(weighted_risk)
        adder = sparse.csr_array((weighted_risk[rows], (places, rows)), shape=shape)
        return _TiedEvents(steps, rows, places, adder @ columns)

    def lost_information(self, columns: Floats) -> Floats:
        """Sum the outer product of each draw's mean of the columns, times the draw's count."""
        zeroth, first, second = self._draw_sums
        set_sums = self.hazard.sets.weighted_at_risk(columns, self.omega * self.risk)
        if not self.hazard.draws.has_ties:
            return weighted_gram(set_sums, zeroth)

        # Complete the square in ``removed``, so that both terms are Gram matrices.
        ties = self._tied_events(columns)
        mean_removed = first[ties.steps] / np.maximum(zeroth[ties.steps], 1e-300)
        set_sums[ties.steps] -= mean_removed[:, None] * ties.sums
        spread = np.maximum(second[ties.steps] - mean_removed * first[ties.steps], 0.0)
        return weighted_gram(set_sums, zeroth) + weighted_gram(ties.sums, spread)

    def lost_diagonal(self) -> Floats:
        """Sum the square of each row's chance of being drawn, over the draws that it is in."""
        sets = self.hazard.sets
        zeroth, first, second = self._draw_sums
        # At its own step a tied event has (1 - removed)**2 in place of 1.
        return self.risk**2 * (sets.squared_exposure(zeroth) - sets.at_event(2 * first - second))

    def residual_shifts(self, columns: Floats) -> Floats:
        """Return the terms of each row's score residual that hold the risk sets' means, (n, p).

        The residual is the sum over the draws of ``(x - mean) * (observed - expected)``. Its terms
        in the mean are: minus the mean at the row's event, if it has one; plus the mean times the
        row's expected events, at every draw that it is in.
        """
        hazard = self.hazard
        sets = hazard.sets
        zeroth, first, second = self._draw_sums
        set_sums = sets.weighted_at_risk(columns, self.omega * self.risk)

        # Minus the mean at each row's event, so far without Efron's removals.
        shifts = set_sums.take(sets.last, axis=0, mode="clip")
        shifts *= -sets.at_event(hazard.jumps / sets.events)[:, None]

        # Each step's means times its jumps. They are formed in place, to save memory.
        tied_set_sums = set_sums[hazard.draws.tied]
        means_times_jumps = set_sums
        means_times_jumps *= zeroth[:, None]

        if hazard.draws.has_ties:
            ties = self._tied_events(columns)
            steps = ties.steps
            # The removals lower the mean at a tied event, and the means that all rows meet.
            removed_from_mean = (hazard.spared / sets.events)[steps, None] * ties.sums
            shifts[ties.rows] += removed_from_mean[ties.places]
            means_times_jumps[steps] -= first[steps, None] * ties.sums
            # A tied event is itself partly removed, and so misses that part of its step's draws.
            missed = first[steps, None] * tied_set_sums - second[steps, None] * ties.sums
            shifts[ties.rows] -= self.risk[ties.rows, None] * missed[ties.places]
        return sets.plus_exposure(shifts, means_times_jumps, self.risk)

    def centred_in_sets(self, columns: Floats) -> Floats:
        return self.hazard.centred_in_sets(columns, self.omega * self.risk)


# --- Sums over the rows at risk, and over each row's time at risk
#
# Each is one cumulative sum over the steps. Where a row has no step, its index is the number of
# steps, which reads a padding of 0.


#: Arrays of this many cells stay in the processor's cache.
_BLOCK_CELLS = 2**15


def make_risk_sets(
    time: Floats,
    event: Mask,
    omega: Floats,
    entry: Floats | None = None,
    strata: Indices | None = None,
) -> RiskSets:
    """Find the steps, and each row's run of them. There must be an event.

    A pair of a stratum and a time is coded as one whole number, its *key*, which sorts by stratum
    and then by the number of distinct event times up to that time.
    """
    if strata is None:
        strata = np.zeros(len(time), dtype=np.intp)
    is_stratified = strata.any()
    event_times = np.unique(time[event])
    keys_per_stratum = len(event_times) + 1
    exit_keys = strata * keys_per_stratum + ranks_among(event_times, time)
    step_keys = np.unique(exit_keys[event]) if is_stratified else np.arange(1, keys_per_stratum)
    n_steps = len(step_keys)

    def latest_step(keys: Indices) -> Indices:
        """Return the last step of each row's stratum at or before its key, or else ``n_steps``."""
        if not is_stratified:
            return np.where(keys > 0, keys - 1, n_steps)
        step = ranks_among(step_keys, keys) - 1
        is_in_stratum = (step >= 0) & (step_keys[step] // keys_per_stratum == strata)
        return np.where(is_in_stratum, step, n_steps)

    last = latest_step(exit_keys)
    before = None
    if entry is not None:
        before = latest_step(strata * keys_per_stratum + ranks_among(event_times, entry))
    return RiskSets(
        time=event_times[step_keys % keys_per_stratum - 1],
        stratum=step_keys // keys_per_stratum,
        events=np.bincount(last[event], omega[event], n_steps).astype(np.float64),
        d=event.astype(np.float64),
        last=last,
        before=before,
    )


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
        return self._without_rounding(self._sum_at_risk, values)

    def weighted_at_risk(self, columns: Floats, weights: Floats) -> Floats:
        """Sum the weighted columns over each risk set, shape (steps, p), in little memory."""
        if columns.shape[1] == 1 or columns.size <= _BLOCK_CELLS:  # which spares scipy's checks
            return self.at_risk(weights[:, None] * columns)
        if self.before is None:
            leaving = self._incidence(self.last, weights) @ columns
            return self._running(leaving, backwards=True, overwrite=True)
        sums = np.empty((len(self.time), columns.shape[1]))
        for block in column_blocks(columns):
            sums[:, block] = self.at_risk(weights[:, None] * columns[:, block])
        return sums

    def events_at(self, steps: Indices) -> tuple[Indices, Indices]:
        """Return the rows that fail at some steps, and the place of each one's among those."""
        place_of_step = np.full(len(self.time) + 1, -1)
        place_of_step[steps] = np.arange(len(steps))
        rows = np.flatnonzero((place_of_step >= 0)[self._event_step])
        return rows, place_of_step[self._event_step[rows]]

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
        return self._without_rounding(self._sum_over_follow_up, jumps)

    def squared_exposure(self, jumps: Floats) -> Floats:
        """Sum ``jumps`` as ``exposure`` does, with the square of a row's weight in each set.

        Here that weight is 0 or 1. It differs in Fine and Gray's risk sets.
        """
        return self.exposure(jumps)

    def plus_exposure(self, total: Floats, jumps: Floats, factors: Floats) -> Floats:
        """Return ``total + factors[:, None] * exposure(jumps)``, overwriting both matrices."""
        if self.before is not None:
            for block in column_blocks(total):
                total[:, block] += factors[:, None] * self.exposure(jumps[:, block])
            return total
        accumulated = self._running(jumps, backwards=False, overwrite=True)
        factors = np.where(self.last < len(self.time), factors, 0.0)
        for rows in row_blocks(total):
            exposure = accumulated.take(self.last[rows], axis=0, mode="clip")
            total[rows] += factors[rows, None] * exposure
        return total

    def at_event(self, values: Floats) -> Floats:
        """Give each event the value of its step, and every other row 0."""
        return _padded(values).take(self._event_step, axis=0)

    def _sum_at_risk(self, values: Floats) -> Floats:
        """Go back in time, adding each row at its last step and taking it away before its entry."""
        if self.before is None and values.size == len(values):  # which spares scipy's checks
            leaving: Any = np.bincount(self.last, values.ravel(), len(self.time) + 1)[:-1]
            return self._running(leaving, backwards=True).reshape(-1, *values.shape[1:])
        return self._running(self._changes @ values, backwards=True)

    def _sum_over_follow_up(self, jumps: Floats) -> Floats:
        accumulated = _padded(self.accumulated(jumps))
        until_exit = accumulated.take(self.last, axis=0)
        if self.before is None:
            return until_exit
        return until_exit - accumulated.take(self.before, axis=0)

    def _without_rounding(self, total: Callable[[Floats], Floats], values: Floats) -> Floats:
        """Apply a sum that, with late entry, takes away some of what it has added.

        A large term would leave behind a rounding error that drowns the small ones. So the terms
        are cut into slices of their digits, each coarse enough to be summed without rounding.
        """
        if self.before is None:
            return total(values)
        result: Any = 0.0
        while True:
            # Adding the bound and taking it away again rounds off the digits below its last.
            bound = 4 * np.abs(values).sum(axis=0)
            coarse = (values + bound) - bound
            result = result + total(coarse)
            values = values - coarse
            if not (np.abs(values) > 0).any():
                return result

    @cached_property
    def _event_step(self) -> Indices:
        return np.where(self.d > 0, self.last, len(self.time))

    @cached_property
    def _changes(self) -> sparse.csc_array:
        """Return, (steps, n), 1 at each row's last step and -1 at the last before its entry."""
        exits = self._incidence(self.last)
        return exits if self.before is None else exits - self._incidence(self.before)

    @cached_property
    def _failures(self) -> sparse.csc_array:
        return self._incidence(self._event_step)

    def _incidence(self, step: Indices, weights: Floats | None = None) -> sparse.csc_array:
        """Return the (steps, n) matrix that has 1, or a row's weight, at each row's ``step``."""
        has_step = step < len(self.time)
        starts = np.concatenate([[0], np.cumsum(has_step)])
        cells = np.ones(starts[-1]) if weights is None else weights[has_step]
        return sparse.csc_array((cells, step[has_step], starts), shape=(len(self.time), len(step)))

    def _running(self, values: Floats, *, backwards: bool, overwrite: bool = False) -> Floats:
        """Return the cumulative sum over the steps, which starts afresh in each stratum."""
        if self.stratum[0] == self.stratum[-1] or not values.size:  # which LAPACK cannot take
            order = slice(None, None, -1 if backwards else 1)
            if overwrite and values.size > _BLOCK_CELLS:
                return _cumulated_in_place(values[order])[order]
            return values[order].cumsum(axis=0)[order]
        # A bidiagonal solve restarts the sum at each stratum. Subtracting the earlier strata
        # from one long sum would drown a small risk set in their rounding errors.
        band = np.ones((2, len(self.time)))
        band[1, :-1] = np.where(np.diff(self.stratum) == 0, -1.0, 0.0)
        transposed = "T" if backwards else "N"
        solved = dtbtrs(band, values.reshape(len(values), -1), "L", transposed, "U")[0]
        return solved.reshape(values.shape)


def _padded(values: Floats) -> Floats:
    """Append a row of zeros."""
    padded = np.zeros((len(values) + 1, *values.shape[1:]))
    padded[:-1] = values
    return padded


def _cumulated_in_place(values: Floats) -> Floats:
    """Sum down the rows in place, in blocks that stay in the processor's cache."""
    size = max(_BLOCK_CELLS // values.shape[1], 2)
    for start in range(0, len(values), size):
        block = values[max(start - 1, 0) : start + size]  # with the last total of the block before
        np.cumsum(block, axis=0, out=block)
    return values


# --- Fine and Gray's (1999) risk sets, in which a row stays after a competing event
#
# It then has the weight ``G(t) / G(its time)``, where ``G`` is the chance of being uncensored. That
# is a factor for the step times one for the row, so each sum is one more cumulative sum.


def with_competing(sets: RiskSets, outcome: Outcome) -> RiskSets:
    """Keep the rows that have a competing event in the risk sets, if there are any."""
    if outcome.competing is None or not outcome.competing.any():
        return sets
    first_of_stratum = np.searchsorted(sets.stratum, outcome.stratum)
    next_step = np.where(sets.last < len(sets.time), sets.last + 1, first_of_stratum)
    has_later_step = np.append(sets.stratum, -1)[next_step] == outcome.stratum
    staying = np.flatnonzero(outcome.competing & has_later_step)

    uncensored_at_rows = outcome.uncensored
    if uncensored_at_rows is None:
        uncensored_at_rows = np.ones(len(next_step))
    is_event = sets.d > 0
    uncensored_at_steps = np.ones(len(sets.time))
    uncensored_at_steps[sets.last[is_event]] = uncensored_at_rows[is_event]
    return CompetingRiskSets(
        time=sets.time,
        stratum=sets.stratum,
        events=sets.events,
        d=sets.d,
        last=sets.last,
        before=None,
        staying=staying,
        after=next_step[staying],
        inverse_uncensored=1 / uncensored_at_rows[staying],
        uncensored=uncensored_at_steps,
    )


@dataclass(frozen=True)
class CompetingRiskSets(RiskSets):
    """The steps, with the rows that stay on. Each sum is the usual one plus that over those."""

    staying: Indices  # the rows that have a competing event, and a later step in their stratum
    after: Indices  # the first such step of each
    inverse_uncensored: Floats  # 1 / G just before the time of each
    uncensored: Floats  # G just before each step

    @property
    def is_nested(self) -> bool:
        return False

    def at_risk(self, values: Floats) -> Floats:
        if values.ndim > 1:
            return super().at_risk(values) + self._sum_of_staying(self._joining @ values)
        # A vector is quicker without scipy's checks.
        weighted = self.inverse_uncensored * values[self.staying]
        joining = np.bincount(self.after, weighted, len(self.time)).astype(np.float64)
        return super().at_risk(values) + self.uncensored * self.accumulated(joining)

    def weighted_at_risk(self, columns: Floats, weights: Floats) -> Floats:
        leaving = self._incidence(self.last, weights) @ columns
        sums = self._running(leaving, backwards=True, overwrite=True)
        joining = self._joining.copy()
        joining.data *= weights[self.staying]
        sums += self._sum_of_staying(joining @ columns)
        return sums

    def exposure(self, jumps: Floats) -> Floats:
        return self._exposure_with_stays(jumps, power=1)

    def squared_exposure(self, jumps: Floats) -> Floats:
        return self._exposure_with_stays(jumps, power=2)

    def plus_exposure(self, total: Floats, jumps: Floats, factors: Floats) -> Floats:
        later = self._running(self.uncensored[:, None] * jumps, backwards=True, overwrite=True)
        for block in row_blocks(total[: len(self.staying)]):
            rows = self.staying[block]
            row_factors = factors[rows] * self.inverse_uncensored[block]
            total[rows] += row_factors[:, None] * later[self.after[block]]
        return super().plus_exposure(total, jumps, factors)

    def _exposure_with_stays(self, jumps: Floats, power: int) -> Floats:
        """Sum ``jumps`` over each row's steps, times this power of its weight in each risk set."""
        total = super().exposure(jumps)
        later = self.remaining((self.uncensored**power * jumps.T).T)
        total[self.staying] += (self.inverse_uncensored**power * later[self.after].T).T
        return total

    def _sum_of_staying(self, joining: Floats) -> Floats:
        """Sum over the rows that stay at each step, given the sums of those that join it."""
        sums = self._running(joining, backwards=False, overwrite=True)
        sums *= self.uncensored[:, None]
        return sums

    @cached_property
    def _joining(self) -> sparse.csc_array:
        """Return the (steps, n) matrix that has a staying row's ``1 / G`` at its next step."""
        starts = np.searchsorted(self.staying, np.arange(len(self.d) + 1))
        cells = self.inverse_uncensored, self.after, starts
        return sparse.csc_array(cells, (len(self.time), len(self.d)))


def uncensored_before(time: Floats, is_censored: Mask, omega: Floats, strata: Indices) -> Floats:
    """Return Kaplan and Meier's chance of being uncensored just before each row's time."""
    if not is_censored.any():
        return np.ones(len(time))
    sets = make_risk_sets(time, is_censored, omega, None, strata)
    log_factors = np.log(np.maximum(1 - sets.events / sets.at_risk(omega), 1e-300))
    # The product must stop short of any censoring at the row's own time.
    ends_at_a_step = np.append(sets.time, -1.0)[sets.last] == time
    at_own_time = np.where(ends_at_a_step, np.append(log_factors, 0.0)[sets.last], 0.0)
    return np.exp(sets.exposure(log_factors) - at_own_time)
