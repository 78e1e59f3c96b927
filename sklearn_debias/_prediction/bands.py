"""The error of a new row's ``z`` at any time, and the limits and mean risks that follow from it.

See "Intervals on predictions" and "Adjusted risks" in ``doc/intervals.rst``. The *parameters* here
are the rows of a summary, whose covariance is ``Estimates.covariance``. The *slopes* of a quantity
are its gradient in them, from which the delta method gives its variance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr

from .._constants import MOST_BASELINE_KNOTS, MOST_NOISE_SHARE, ROWS_FOR_A_KNOT
from .._correction.problem import Correction
from .._data.coding import stratum_means
from .._data.study import Study
from .._inference.estimates import ClassEstimates, Estimates
from .._inference.limits import combined_degrees, critical_value
from .._inference.parameters import Scale
from .._likelihood.families import Family
from .._likelihood.multinomial import log_softmax
from .._likelihood.partial_likelihood import Hazard, RiskSets
from .._likelihood.sandwich import BaselineSandwich
from .._linalg import excess, row_blocks, transport, weighted_gram
from .._typing import Floats, Indices, Mask
from .curves import Baseline, StepForecast, pairs

# --- Where ``z`` is linear in the parameters


def row_critical(estimates: Estimates, centred: Floats, level: float) -> Floats:
    """Return the quantile of Student's t for the interval of each row of ``centred``.

    The rows are taken from the training mean. In a robust fit each has degrees of freedom of its
    own, and the shape is (n, 1). Otherwise one number serves for all.
    """
    if estimates.degrees is None:
        return critical_value(level, estimates.scale_degrees)
    sandwich_degrees = estimates.degrees.of_rows(estimates.slopes(centred))
    degrees = combined_degrees(sandwich_degrees, estimates.scale_degrees)
    return critical_value(level, degrees)[:, None]


def linear_error(estimates: Estimates, scale: Scale, X: Floats, levers: Floats) -> Floats:
    """Return the standard error of ``z = eta + phi + rho * lever`` for each row, shape (n, m).

    ``levers`` are log times, shape (1, m) or (n, m), or 0 in a model without a shape. With ``z0``
    the value at a lever of 0, the variance is::

        var(z0) + 2 * lever * cov(z0, rho) + lever**2 * var(rho)
    """
    slopes = linearised(estimates, scale, X).slopes
    covariance = np.nan_to_num(estimates.covariance)
    with_parameters = slopes @ covariance  # the covariance of each row's z0 with each parameter
    z0_variance = np.einsum("ij,ij->i", with_parameters, slopes)[:, None]

    # These sums have one term, or none in a model without a shape.
    shape_rows = estimates.shape_rows
    with_shape = with_parameters[:, shape_rows].sum(axis=1, keepdims=True)
    shape_variance = covariance[shape_rows, shape_rows].sum()

    variance = z0_variance + levers * (2 * with_shape + levers * shape_variance)
    return np.sqrt(np.maximum(variance, 0.0))


def linearised(estimates: Estimates, scale: Scale, X: Floats, lever: float = 0.0) -> Linearised:
    """Return each row's ``z = unit * (intercept + x @ coef) + rho * lever``, with its slopes.

    ``lever`` is the log time. The parameters are the reported ones. So ``unit`` is 1, but on the
    scale of log times, where it is ``-rho`` and gives the slope in ``rho`` a second term.
    """
    reported_predictor = estimates.values.predictor(X)
    unit = scale.unit(estimates.values.shape)
    z = unit * reported_predictor + lever * estimates.values.shape.sum()
    shape_slope = lever - scale.tilt * reported_predictor
    slopes = estimates.slopes(X * unit, unit, shape_slope[:, None])
    return Linearised(z, slopes, strata=np.zeros(len(X), dtype=np.intp), variance=np.zeros(len(X)))


@dataclass(frozen=True)
class Linearised:
    """Each row's ``z``, and the two independent sources of its error.

    One is the parameters. The other is any free baseline, whose error a stratum's rows share.
    """

    z: Floats  # (n,), and minus infinity before a stratum's first event
    slopes: Floats  # (n, parameters)
    strata: Indices  # (n,)
    variance: Floats  # (n,): what the baseline adds to the variance of z
    #: Given a critical value, it returns upper limits that hold where z is minus infinity too.
    upper_limits: Callable[[Floats], Floats] | None = None

    def shifted(self, offset: Floats) -> Linearised:
        return replace(self, z=self.z + offset)


# --- Pointwise limits on the Cox model's ``z``, and the times at which they reach a value
#
# Here ``z = x @ coef + log(baseline)``, and its variance at the time t is
#
#     (x - mean_t) @ covariance @ (x - mean_t) + the variance of the log baseline at a known coef.
#
# ``mean_t`` averages the risk sets' means up to t, with the baseline's jumps as weights. A *step*
# is a distinct event time of a stratum. Neighbouring steps share a *knot*, which has one such mean.


#: The sides of an interval.
_LOWER = -1
_UPPER = 1
#: A limit need not rise at every step, so bisection alone could pass over its first crossing. These
#: steps of each stratum are tried in turn before it: each early one, and then steps 15% apart.
_LADDER = np.unique(np.round(1.15 ** np.arange(150)).astype(np.intp)) - 1


@dataclass(frozen=True)
class BaselineError:
    """The error of the log baseline, in a form that gives no row of ``X`` away."""

    variance: Floats  # (steps,): of the log baseline, if the coefficients were known
    knot: Indices  # (steps,)
    #: (knots, columns of X): ``mean_t``, the row whose ``z`` the coefficients' errors leave alone.
    rows: Floats
    #: (knots,): where the overall mean stands in for that row, the variance of their gap in ``z``.
    remainder: Floats
    #: With delayed entry, (2, steps): what the upper limit adds to the log baseline, for the hazard
    #: that thin early risk sets may have missed; and the ``variance`` that goes with that.
    missed: Floats | None
    #: (5, spells): the fields of ``QuietSpells``, in order of stratum and time.
    quiet: Floats

    def band(self, forecast: StepForecast, X: Floats, covariance: Floats) -> Band:
        return Band(forecast, self, X, covariance)


class QuietSpells(NamedTuple):
    """The spells of time in which a stratum has had no event yet. Every field holds floats.

    A stratum with events has one, up to its first. One without has a spell up to each time at which
    some of its rows leave.
    """

    stratum: Floats
    until: Floats  # the time at which the spell ends
    log_jump: Floats  # of the baseline, had there been one event: minus the log of the total risk
    knot: Floats
    is_entering: Floats  # 1 if delayed entry makes some later risk set outweigh an earlier one


class Band:
    """The limits of some new rows' ``z``, given the covariance of all the coefficients.

    For n rows and m times, results have shape (n, m). ``critical`` is as from ``row_critical``.
    """

    def __init__(
        self, forecast: StepForecast, error: BaselineError, X: Floats, covariance: Floats
    ) -> None:
        self._forecast = forecast
        self._error = error
        self._baseline = forecast.baseline
        self._strata = forecast.strata[:, None]

        # The quadratic form in x - mean_t is expanded, so that a row and a knot cost one product.
        # A common origin near both keeps the three terms from cancelling in rounding error.
        origin = error.rows.mean(axis=0)
        centred = X - origin
        self._knot_means = error.rows - origin
        self._with_coef = centred @ covariance
        self._row_variance = np.einsum("ij,ij->i", self._with_coef, centred)[:, None]
        knot_variance = np.einsum("ij,ij->i", self._knot_means @ covariance, self._knot_means)
        self._knot_variance = knot_variance + error.remainder

    def error(self, times: Floats) -> Floats:
        """Return the standard error of ``z``."""
        step = self._baseline.step_at(self._strata, times)
        return np.sqrt(self._error.variance[step] + self._coef_variance(self._error.knot[step]))

    def linearised(self, estimates: Estimates, X: Floats, time: float) -> Linearised:
        """Return each row's ``z`` at one time, and how it errs."""
        error = self._error
        times = np.array([[time]])
        step = self._baseline.step_at(self._strata, times)[:, 0]
        knot = error.knot[step]

        def upper_limits(critical: Floats) -> Floats:
            _, upper = self.limits(times, critical)
            return upper[:, 0]

        return Linearised(
            z=self._forecast.z(times)[:, 0],
            slopes=estimates.slopes(X - error.rows[knot]),
            strata=self._forecast.strata,
            variance=error.variance[step] + error.remainder[knot],
            upper_limits=upper_limits,
        )

    def limits(self, times: Floats, critical: Floats) -> Floats:
        """Return the lower and the upper limits of ``z``, shape (2, n, m)."""
        step = self._baseline.step_at(self._strata, times)
        lower = self._limit(step, _LOWER, critical)
        upper = self._limit(step, _UPPER, critical)

        # Before a stratum's first event, the estimate and the lower limit of its hazard are 0.
        is_quiet = step < 0
        quiet_lower = lower - np.inf
        quiet_upper = self._quiet_upper(times, critical)
        return np.where(is_quiet, [quiet_lower, quiet_upper], [lower, upper])

    def times(self, z: Floats, critical: Floats) -> Floats:
        """Return the first times at which the upper and the lower limit reach ``z``, (2, n, m).

        They are the lower and the upper limit of a quantile. One that is never reached is infinite.
        """
        z = np.broadcast_to(z, (len(self._strata), z.shape[1]))
        step_times = np.append(self._baseline.time, np.inf)  # so that step -1 is never
        earliest = step_times[self._first_step(z, _UPPER, critical)]
        latest = step_times[self._first_step(z, _LOWER, critical)]
        return np.array([np.minimum(earliest, self._quiet_time(z, critical)), latest])

    def _coef_variance(self, knots: Indices) -> Floats:
        """Return the variance that the coefficients give ``z``, at ``knots`` of shape (n, m)."""
        # One time at a time, so that the knots' means take no more memory than X.
        cross = [np.einsum("ij,ij->i", self._with_coef, self._knot_means[knot]) for knot in knots.T]
        variance = self._row_variance - 2 * np.transpose(cross) + self._knot_variance[knots]
        return np.maximum(variance, 0.0)

    def _limit(self, step: Indices, side: int, critical: Floats) -> Floats:
        """Return Wald's limit for ``z`` at these steps, on the ``_LOWER`` or ``_UPPER`` side."""
        error = self._error
        z = self._forecast.risk[:, None] + self._baseline.log_hazard[step]
        baseline_variance = error.variance[step]
        if side == _UPPER and error.missed is not None:
            log_growth, grown_variance = error.missed
            z = z + log_growth[step]
            baseline_variance = grown_variance[step]
        variance = baseline_variance + self._coef_variance(error.knot[step])
        return z + side * critical * np.sqrt(variance)

    def _first_step(self, z: Floats, side: int, critical: Floats) -> Indices:
        """Return the first step of each row's stratum whose limit reaches ``z``, or -1."""

        def reaches(step: Indices) -> Mask:
            return self._limit(step, side, critical) >= z

        start, stop = self._stratum_ranges(self._baseline.stratum, z.shape)
        most_steps = (stop - start).max()
        ladder = _LADDER[: np.searchsorted(_LADDER, most_steps) + 1]
        step = _first_index(reaches, start, stop, ladder)
        return np.where(step < stop, step, -1)

    def _stratum_ranges(self, strata: Floats, shape: tuple[int, ...]) -> tuple[Indices, Indices]:
        """Return where each row's stratum starts and stops in the sorted ``strata``, as (n, m)."""
        start = np.searchsorted(strata, self._strata, side="left")
        stop = np.searchsorted(strata, self._strata, side="right")
        return np.broadcast_to(start, shape), np.broadcast_to(stop, shape)

    def _spell_upper(self, spell: Indices, critical: Floats) -> Floats:
        """Return the upper limit of ``z`` in these quiet spells.

        A Poisson count of 0 has the exact limit ``-log(tail)``, where ``tail`` is the normal law's
        chance beyond ``critical``. The coefficients' error widens that by as much as it widens
        Wald's limit for one event, whose log has a variance of 1.

        While rows enter, the first risk set overstates the earlier ones. Then one event is allowed
        for, with Wald's limit itself.
        """
        spells = QuietSpells(*self._error.quiet[:, spell])
        log_jump = self._forecast.risk[:, None] + spells.log_jump
        half_width = critical * np.sqrt(1 + self._coef_variance(spells.knot.astype(np.intp)))
        one_event_limit = log_jump + half_width

        log_poisson_limit = np.log(-log_ndtr(-critical))
        no_event_limit = one_event_limit - (critical - log_poisson_limit)
        return np.where(spells.is_entering > 0, one_event_limit, no_event_limit)

    def _quiet_upper(self, times: Floats, critical: Floats) -> Floats:
        """Return the upper limit of ``z`` at times before a stratum's first event.

        It is infinite after the stratum's last spell, and minus infinity at time 0.
        """
        times = times + np.zeros((len(self._strata), 1))  # a row of times for each row
        spells = QuietSpells(*self._error.quiet)
        spell = np.searchsorted(pairs(spells.stratum, spells.until), pairs(self._strata, times))
        is_in_spell = np.append(spells.stratum, -1)[spell] == self._strata
        upper = self._spell_upper(np.where(is_in_spell, spell, 0), critical)
        upper = np.where(is_in_spell, upper, np.inf)
        return np.where(times > 0, upper, -np.inf)

    def _quiet_time(self, z: Floats, critical: Floats) -> Floats:
        """Return the start of the first quiet spell whose upper limit reaches ``z``.

        If there is none, that is infinity in a stratum with events, whose steps then decide. In one
        without, it is the end of the last spell.
        """

        def reaches(spell: Indices) -> Mask:
            return self._spell_upper(spell, critical) >= z

        spells = QuietSpells(*self._error.quiet)
        start, stop = self._stratum_ranges(spells.stratum, z.shape)
        spell = _first_index(reaches, start, stop, ladder=())  # these limits only rise
        spell_start = np.where(spell > start, spells.until[spell - 1], 0.0)
        has_events = np.isin(self._strata, self._baseline.stratum)
        return np.where(has_events & (spell == stop), np.inf, spell_start)


def _first_index(
    holds: Callable[[Indices], Mask], start: Indices, stop: Indices, ladder: Iterable[int]
) -> Indices:
    """Return the first index of each ``range(start, stop)`` at which ``holds``, or else ``stop``.

    The offsets in ``ladder`` are tried in turn, and bisection does the rest. So the answer is the
    very first only if ``holds`` turns from false to true just once between two of those offsets.
    """
    offsets = iter(ladder)
    low = start
    high = stop
    is_open = low < high
    while is_open.any():
        offset = next(offsets, None)
        tried = (low + high) // 2 if offset is None else np.clip(start + offset, low, high - 1)
        # A search that has ended may point past the table, so it tries index 0 and ignores that.
        is_true = holds(np.where(is_open, tried, 0))
        low = np.where(is_open & ~is_true, tried + 1, low)
        high = np.where(is_open & is_true, tried, high)
        is_open = low < high
    return high


# --- What a fit must keep for the error of the Cox model's baseline. It holds no row of ``X``


def baseline_error(
    study: Study,
    correction: Correction,
    hazard: Hazard,
    baseline: Baseline,
    coef: Floats,
    covariance: Floats,
) -> BaselineError:
    """Find the error of the log baseline, given the covariance of all of ``coef``.

    At a known ``coef``, its variance is ``sum(jump**2 / events) / sum(jump)**2`` over the steps so
    far. With sampling weights, ``events`` is Kish's effective number.
    """
    sets = hazard.sets
    sample = study.outcome.sample

    # 1. The variance at a known coef. A step's jump is a Poisson count times the jump of one event.
    mean_event_weight = sets.failing(sample.omega * sample.repeat_weight) / sets.events
    event_jump = hazard.jumps * mean_event_weight / sets.events
    cumulative = sets.accumulated(hazard.jumps)
    cumulative_variance = sets.accumulated(hazard.jumps * event_jump)
    variance = cumulative_variance / cumulative**2

    # 2. With delayed entry, the hazard that thin risk sets may have missed. As in Fay and Feuer's
    # limit for a weighted sum of counts, the latest event is given the largest jump so far.
    first_steps = np.flatnonzero(np.diff(sets.stratum, prepend=-1))
    is_entering = np.zeros(len(first_steps))
    missed = None
    if sets.before is not None:
        extra = np.maximum(_running_maximum(sets, event_jump) - event_jump, 0.0)
        extra_variance = extra * (extra + 2 * event_jump)  # the largest jump's square less its own
        grown_variance = (cumulative_variance + extra_variance) / (cumulative + extra) ** 2
        missed = np.array([np.log1p(extra / cumulative), grown_variance])
        is_entering = (np.add.reduceat(extra, first_steps) > 0).astype(np.float64)

    # 3. The knots, with the means of the risk sets, and the number of people in their strata.
    knots = _place_knots(sets)
    means = _risk_set_means(study, correction, hazard, knots)
    people = np.bincount(study.outcome.stratum, sample.people)[sets.stratum[knots.first_step]]

    # 4. With clusters or sampling weights, the baseline has a sandwich of its own.
    sandwich = correction.raw.sandwich
    if sandwich and sandwich.baseline:
        kept = study.design.kept
        shifts, design_effect = _robust_terms(
            sandwich.baseline, knots, variance, covariance[np.ix_(kept, kept)]
        )
        means[:, kept] -= shifts
        variance = variance * design_effect
        if missed is not None:
            missed[1] *= design_effect

    # 5. The quiet spells. Each stratum without events has one more knot.
    up_to_first_events = QuietSpells(
        stratum=sets.stratum[first_steps].astype(np.float64),
        until=sets.time[first_steps],
        log_jump=baseline.log_hazard[first_steps] - np.log(sets.events[first_steps]),
        knot=knots.of_step[first_steps].astype(np.float64),
        is_entering=is_entering,
    )
    quiet = np.array(up_to_first_events)
    if study.eventless is not None:
        eventless = _eventless_strata(study, coef, first_knot=len(means))
        quiet = np.hstack([quiet, eventless.quiet])
        means = np.vstack([means, eventless.means])
        people = np.append(people, eventless.people)
    spells = QuietSpells(*quiet)
    by_stratum_and_time = np.lexsort([spells.until, spells.stratum])

    # 6. The mean of a tiny stratum could give a row away, so the overall mean stands in for it.
    means[:, study.design.hidden] = 0.0
    is_tiny = people < ROWS_FOR_A_KNOT
    gaps = np.where(is_tiny[:, None], means - study.design.mean, 0.0)
    means[is_tiny] = study.design.mean
    return BaselineError(
        variance=variance,
        knot=knots.of_step,
        rows=means,
        remainder=np.einsum("ij,ij->i", gaps @ covariance, gaps),
        missed=missed,
        quiet=quiet[:, by_stratum_and_time],
    )


def _running_maximum(sets: RiskSets, values: Floats) -> Floats:
    """Return the greatest of the steps' ``values`` so far in each stratum."""
    # Each stratum's ranks are lifted above all earlier ones, so that one pass serves every stratum.
    distinct, rank = np.unique(values, return_inverse=True)
    lift = sets.stratum * len(values)
    return distinct[np.maximum.accumulate(rank + lift) - lift]


class _Knots(NamedTuple):
    """Groups of neighbouring steps of one stratum."""

    of_step: Indices  # (steps,): each step's knot
    first_step: Indices  # (knots,)
    middle_step: Indices  # (knots,), at which the knot's mean is taken


def _place_knots(sets: RiskSets) -> _Knots:
    """Share each stratum's steps evenly among knots, of ``ROWS_FOR_A_KNOT`` steps or more.

    A stratum that has fewer steps than that has one knot.
    """
    stratum_start = np.searchsorted(sets.stratum, sets.stratum, side="left")
    stratum_steps = np.searchsorted(sets.stratum, sets.stratum, side="right") - stratum_start
    stratum_knots = np.clip(stratum_steps // ROWS_FOR_A_KNOT, 1, MOST_BASELINE_KNOTS)
    step_in_stratum = np.arange(len(sets.stratum)) - stratum_start
    knot_in_stratum = step_in_stratum * stratum_knots // stratum_steps

    starts_knot = np.diff(sets.stratum * MOST_BASELINE_KNOTS + knot_in_stratum, prepend=-1) > 0
    of_step = np.cumsum(starts_knot) - 1
    first_step = np.flatnonzero(starts_knot)
    return _Knots(of_step, first_step, middle_step=first_step + np.bincount(of_step) // 2)


def _risk_set_means(study: Study, correction: Correction, hazard: Hazard, knots: _Knots) -> Floats:
    """Return ``mean_t`` at each knot's middle step, shape (knots, columns of X).

    It is ``sum(jump * risk set's mean) / sum(jump)`` over the stratum's steps so far. In a risk
    set's mean, a row weighs the posterior mean of its true relative risk.
    """
    sets = hazard.sets
    risk = study.outcome.omega
    if correction.system is not None:
        # A row's expected number of events is its relative risk times exp(offset).
        expected_events = correction.system.posterior.weights[0]
        risk = risk * expected_events * np.exp(-correction.system.true_models[0].offset)
    step_factors = hazard.jumps / np.maximum(sets.at_risk(risk), 1e-300)

    # The sums are needed only at the middle steps, so they are taken over *runs* of steps. Each
    # knot's middle step ends one run, and the rest of its steps make another.
    after_middle = knots.middle_step + 1
    edges = np.unique([0, *knots.first_step, *after_middle, len(hazard.jumps)])
    run_sums = _sums_over_runs(study, sets, edges, risk, step_factors)
    sums_so_far = _runs_as_steps(sets, edges).accumulated(run_sums)

    run_of_middle = np.searchsorted(edges, after_middle) - 1
    cumulative = sets.accumulated(hazard.jumps)
    return sums_so_far[run_of_middle] / cumulative[knots.middle_step, None]


def _runs_as_steps(sets: RiskSets, edges: Indices) -> RiskSets:
    """Return risk sets with a step for each run, which serve only to sum within the strata."""
    return replace(sets, time=sets.time[edges[:-1]], stratum=sets.stratum[edges[:-1]])


def _sums_over_runs(
    study: Study, sets: RiskSets, edges: Indices, risk: Floats, step_factors: Floats
) -> Floats:
    """Sum ``step_factor * sum(risk * x over the step's risk set)`` over each run of steps.

    Run j has the steps from ``edges[j]`` up to ``edges[j + 1]``. The shape is (runs, columns of X).
    """
    if not sets.is_nested:
        factors_by_run = sparse.csr_array((step_factors, np.arange(len(step_factors)), edges))
        return factors_by_run @ sets.weighted_at_risk(study.X, risk)

    # Nested risk sets need no sum for each step, which would be nearly as large as X. A row is at
    # risk in all steps of its stratum's earlier runs, and in the first steps of its last run.
    n_runs = len(edges) - 1
    run_of_step = np.repeat(np.arange(n_runs), np.diff(edges))
    factors_so_far = replace(sets, stratum=run_of_step).accumulated(step_factors)  # within a run
    last_run = run_of_step[sets.last]

    def sum_by_last_run(weights: Floats) -> Floats:
        shape = (n_runs, len(study.used))
        return sparse.csc_array((weights, (last_run, study.rows)), shape=shape) @ study.coded

    of_rows_that_leave = sum_by_last_run(risk * factors_so_far[sets.last])

    # The rows that stay through a run are those that leave in a later run of the same stratum.
    runs = _runs_as_steps(sets, edges)
    from_run_on = runs.remaining(sum_by_last_run(risk))
    staying = np.vstack([from_run_on[1:], np.zeros_like(from_run_on[:1])])
    is_last_of_stratum = np.diff(runs.stratum, append=-1) != 0
    staying[is_last_of_stratum] = 0.0
    run_factors = factors_so_far[edges[1:] - 1]
    return of_rows_that_leave + staying * run_factors[:, None]


def _robust_terms(
    sandwich: BaselineSandwich, knots: _Knots, variance: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """Split the sandwich's variance of the log baseline, by its regression on the coefficients.

    That variance is a design effect times the model's ``variance``. The part that goes with the
    coefficients' errors acts as a shift of ``mean_t``. Return that shift, shape (knots, p), and the
    design effect of the rest, shape (steps,). ``covariance`` is that of the p kept columns.
    """
    stage = sandwich.stage[knots.middle_step]
    explained_effect = sandwich.effects * sandwich.explained
    residual_effect = sandwich.effects - explained_effect

    # The regression gives only a direction. Its length must give the variance that is explained.
    directions = sandwich.slopes
    direction_variance = np.einsum("ij,ij->i", directions @ covariance, directions)
    ratio = explained_effect / np.maximum(direction_variance, 1e-300)
    lengths = np.sqrt(variance[knots.middle_step] * ratio[stage])
    return lengths[:, None] * directions[stage], residual_effect[stage][knots.of_step]


class _EventlessStrata(NamedTuple):
    quiet: Floats  # (5, spells): the fields of ``QuietSpells``
    means: Floats  # (strata, columns of X), with the rows' relative risks as weights
    people: Floats  # (strata,): how many are in each mean


def _eventless_strata(study: Study, coef: Floats, first_knot: int) -> _EventlessStrata:
    """Return the quiet spells of the strata without events, and the mean of a knot for each.

    The total risk of a spell is that of the rows that were followed all the way, from the stratum's
    first entry to the spell's end.
    """
    assert study.eventless is not None
    X, outcome = study.eventless
    strata = outcome.stratum
    time = np.asarray(outcome.time)
    entry = np.zeros(len(X)) if outcome.entry is None else outcome.entry

    # Latest first within each stratum, so that a cumulative sum is over the rows still followed.
    order = np.lexsort([-time, strata])
    rows_by_stratum = np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)
    tables = []
    means = []
    people = []
    for knot, members in enumerate(rows_by_stratum, start=first_knot):
        rows = members[entry[members] == entry[members].min()]
        log_risk = X[rows] @ coef + np.log(outcome.sample.repeats[rows])
        log_total_risk = np.logaddexp.accumulate(log_risk)
        spells = QuietSpells(
            stratum=strata[rows].astype(np.float64),
            until=time[rows],
            log_jump=-log_total_risk,
            knot=np.full(len(rows), float(knot)),
            is_entering=np.zeros(len(rows)),
        )
        is_last_of_ties = np.append(np.diff(time[rows]) != 0, True)
        tables.append(np.array(spells)[:, is_last_of_ties])
        means.append(np.exp(log_risk - log_total_risk[-1]) @ X[rows])
        people.append(outcome.sample.people[rows].sum())
    return _EventlessStrata(np.hstack(tables), np.array(means), np.array(people))


# --- The mean risk of some rows, and its error


#: An upper limit of ``z`` is held within this of 0, so that its risk is a number.
_MAX_Z = 200.0
#: These shares of the noise, and of its trace, keep the log odds' covariance positive definite.
_NOISE_JITTER = 1e-9
_TRACE_JITTER = 1e-12


def mean_risk(
    family: Family, rows: Linearised, shares: Floats, covariance: Floats, strata: int
) -> MeanRisk:
    """Average the risks of some ``rows`` with these ``shares``, at the true spread of their ``z``.

    The parameters' errors add ``noise`` to the variance of ``z`` within the strata, which would
    pull a mean probability towards a half. So each ``z`` is first drawn in to its stratum's mean::

        shrinkage = sqrt(1 - noise / z_variance)
        mean risk = sum(shares * risk(z_mean + shrinkage * (z - z_mean)))

    ``strata`` is their number. See "Adjusted risks" in ``doc/intervals.rst``.
    """
    # A z of minus infinity has a risk of 0, and adds nothing.
    is_finite = np.isfinite(rows.z)
    shares = np.where(is_finite, shares, 0.0)
    z = np.where(is_finite, rows.z, 0.0)

    # 1. Centre z and its slopes within the strata.
    z_mean = stratum_means(z, rows.strata, shares, strata)[rows.strata]
    centred_z = z - z_mean
    mean_slopes = _stratum_mean_slopes(rows, shares, strata)
    centred_slopes = rows.slopes - mean_slopes[rows.strata]

    # 2. Draw z in, and average the risks.
    z_variance = float(shares @ centred_z**2)
    noise = _mean_variance(centred_slopes, covariance, shares)
    shrinkage = 1.0
    if z_variance > 0:
        shrinkage = np.sqrt(1 - min(noise / z_variance, MOST_NOISE_SHARE))
    risk, risk_slope = family.risk(z_mean + shrinkage * centred_z)

    # 3. The chain rule. The parameters move each stratum's mean, and each row about that mean.
    sensitivity = risk_slope * shares  # of the mean risk to each row's z, once that is drawn in
    slopes = sensitivity @ mean_slopes[rows.strata] + shrinkage * (sensitivity @ centred_slopes)
    if 0 < noise < MOST_NOISE_SHARE * z_variance:
        # They move the shrinkage too, by way of z_variance. The noise is taken as known.
        slope_in_shrinkage = sensitivity @ centred_z
        half_variance_slopes = (shares * centred_z) @ centred_slopes
        factor = slope_in_shrinkage * (1 / shrinkage - shrinkage) / z_variance
        slopes += factor * half_variance_slopes

    # A stratum's rows share its baseline's error, so their standard deviations add.
    baselines = np.bincount(rows.strata, sensitivity * np.sqrt(rows.variance), strata)
    return MeanRisk(
        value=float(shares @ risk),
        slopes=slopes,
        baselines=baselines.astype(np.float64),
        level=float(sensitivity.sum()),
    )


def _stratum_mean_slopes(rows: Linearised, shares: Floats, strata: int) -> Floats:
    """Average the rows' slopes within each stratum, shape (strata, parameters)."""
    n = len(shares)
    stratum_shares = np.maximum(np.bincount(rows.strata, shares, strata), 1e-300)
    share_in_stratum = shares / stratum_shares[rows.strata]
    averaging = sparse.csc_array((share_in_stratum, rows.strata, np.arange(n + 1)), (strata, n))
    return averaging @ rows.slopes


def _mean_variance(slopes: Floats, covariance: Floats, shares: Floats) -> float:
    """Average each row's ``slopes @ covariance @ slopes``, in blocks that need little memory."""
    block_sums = []
    for block in row_blocks(slopes):
        variances = np.einsum("ij,ij->i", slopes[block] @ covariance, slopes[block])
        block_sums.append(float(shares[block] @ variances))
    return sum(block_sums)


@dataclass(frozen=True)
class MeanRisk:
    """A mean risk, whose variance is ``slopes @ covariance @ slopes + baselines @ baselines``."""

    value: float
    slopes: Floats  # (parameters,)
    baselines: Floats  # the signed standard deviation from each independent error of the baselines
    level: float  # its slope, if all z moved together
    #: What the strata that have had no event yet add to its upper limit or, if this is negative, to
    #: its lower one.
    eventless_margin: float = 0.0


def survival_over_time(risks: list[MeanRisk], weights: Floats, errors: Floats) -> MeanRisk:
    """Return the mean survival, ``1 - sum(weights * risks)``, over some rising times.

    ``errors``, shape (times, strata), is in proportion to the standard error of each cumulative
    baseline. Those errors are correlated over time, but their increments are independent. So the
    result has an entry in ``baselines`` for each time and stratum.
    """
    mean, level = weights @ np.array([[risk.value, risk.level] for risk in risks])
    slopes = weights @ np.array([risk.slopes for risk in risks])

    errors = np.maximum.accumulate(errors, axis=0)  # so that no increment's variance is negative
    increment_errors = np.sqrt(np.diff(errors**2, axis=0, prepend=0.0))
    weighted_errors = weights[:, None] * np.array([risk.baselines for risk in risks])
    baseline_slopes = weighted_errors / np.maximum(errors, 1e-150)
    # An increment moves the baseline at its own time, and at all later ones.
    increment_slopes = baseline_slopes[::-1].cumsum(axis=0)[::-1]
    baselines = increment_errors * increment_slopes

    # A stratum that has had an event by the last time has a standard error instead of a bound.
    margin = risks[-1].eventless_margin
    return MeanRisk(
        value=1 - mean,
        slopes=-slopes,
        baselines=-baselines.ravel(),
        level=-level,
        eventless_margin=-margin,
    )


def eventless_margin(family: Family, rows: Linearised, shares: Floats, level: float) -> float:
    """Return the most that rows whose stratum has had no event yet could add to a mean risk.

    Their estimate is 0, with no standard error. So each is given the upper limit of its risk.
    """
    is_quiet = ~np.isfinite(rows.z)
    if rows.upper_limits is None or not is_quiet.any():
        return 0.0
    upper_z = np.clip(rows.upper_limits(critical_value(level)), -_MAX_Z, _MAX_Z)
    upper_risk, _ = family.risk(upper_z)
    return float(np.where(is_quiet, shares, 0.0) @ upper_risk)


def mean_class_risk(estimates: ClassEstimates, X: Floats, shares: Floats, which: int) -> MeanRisk:
    """Average the probability of class ``which``, at the true spread of the rows' predictors.

    This is ``mean_risk`` for the K - 1 log odds against the reference, so the variance, the noise
    and the shrinkage are matrices. The slopes take each row to move as it would without shrinkage.
    """
    z = estimates.values.predictor(X)
    classes = z.shape[1]
    identity = np.eye(classes)
    # Both are (K - 1, K). The first takes z to the log odds, and the second takes those back to a z
    # that is 0 at the reference.
    contrasts = np.delete(identity - identity[estimates.reference], estimates.reference, axis=0)
    other_classes = np.delete(identity, estimates.reference, axis=0)

    # 1. Centre the log odds, and their slopes in one class's parameters. An intercept's is then 0.
    z_mean = shares @ z
    centred_odds = (z - z_mean) @ contrasts.T
    x_mean = shares @ X
    n_intercepts = len(estimates.values.intercept)
    centred_slopes = np.pad((X - x_mean)[:, estimates.columns], [(0, 0), (n_intercepts, 0)])

    # 2. Draw the log odds in.
    covariance = np.nan_to_num(estimates.covariance)
    by_class = covariance.reshape(classes - 1, centred_slopes.shape[1], classes - 1, -1)
    noise = np.einsum("aibj,ij->ab", by_class, weighted_gram(centred_slopes, shares))
    shrinkage = _class_shrinkage(centred_odds, shares, noise)
    drawn_in = z_mean + centred_odds @ shrinkage.T @ other_classes
    probabilities = np.exp(log_softmax(drawn_in.T)).T

    # 3. The chain rule, by way of the mean row and of each row about it.
    weighted_risk = shares * probabilities[:, which]
    sensitivity = weighted_risk[:, None] * (identity[which] - probabilities)  # to each z, (n, K)
    slopes = estimates.class_slopes(x_mean[None], sensitivity.sum(axis=0, keepdims=True))[0]
    slopes += ((sensitivity @ other_classes.T).T @ centred_slopes).ravel()
    value = float(shares @ probabilities[:, which])
    return MeanRisk(value=value, slopes=slopes, baselines=np.zeros(1), level=0.0)


def _class_shrinkage(centred_odds: Floats, shares: Floats, noise: Floats) -> Floats:
    """Return the matrix that takes the ``noise`` out of the covariance of some rows' log odds.

    In no direction does it take more than ``MOST_NOISE_SHARE`` of their variance.
    """
    identity = np.eye(len(noise))
    has_noise = np.trace(noise) > 0
    if not has_noise:
        return identity
    observed = weighted_gram(centred_odds, shares)
    observed = observed + _NOISE_JITTER * noise + _TRACE_JITTER * np.trace(noise) * identity
    floor = (1 - MOST_NOISE_SHARE) * observed
    without_noise = floor + excess(observed - noise, floor)
    return transport(observed, without_noise)


# --- Each row's own risk, from which the sampling of the rows is judged


@dataclass(frozen=True)
class RowRisks:
    """The risks or the means of n rows, with their ``z`` not drawn in, and how they err."""

    values: Floats  # (n,)
    slopes: Floats  # (n, parameters)
    baseline: BaselineSlopes | None = None  # if the model has a free one


@dataclass(frozen=True)
class BaselineSlopes:
    """How each row's risk depends on its stratum's log cumulative baseline hazard, at m times."""

    strata: Indices  # (n,)
    times: Floats  # (m,)
    slopes: Floats  # (n, m)
    errors: Floats  # (n,): the signed standard deviation that the baseline adds to the risk


def row_risks(family: Family, rows: Linearised, time: float | None = None) -> RowRisks:
    """Return each row's risk. ``time`` is that of ``z``, in a model with a free baseline."""
    # A z of minus infinity has a risk of 0, which nothing moves.
    is_finite = np.isfinite(rows.z)
    risk, risk_slope = family.risk(np.where(is_finite, rows.z, 0.0))
    risk = np.where(is_finite, risk, 0.0)
    risk_slope = np.where(is_finite, risk_slope, 0.0)

    baseline = None
    if time is not None:
        errors = risk_slope * np.sqrt(rows.variance)
        baseline = BaselineSlopes(rows.strata, np.array([time]), risk_slope[:, None], errors)
    return RowRisks(risk, risk_slope[:, None] * rows.slopes, baseline)


def row_survival_over_time(risks: Iterable[RowRisks], weights: Floats) -> RowRisks:
    """Return each row's mean survival, ``1 - sum(weights * risks)``, over some times.

    A baseline's errors at the several times are added as if they were fully correlated.
    """
    values: Any = 1.0
    slopes: Any = 0.0
    baselines = []
    for risk, weight in zip(risks, weights, strict=True):
        values = values - weight * risk.values
        slopes = slopes - weight * risk.slopes
        if risk.baseline is not None:
            baselines.append(risk.baseline)
    if not baselines:
        return RowRisks(values, slopes)

    baseline = BaselineSlopes(
        strata=baselines[0].strata,
        times=np.concatenate([at_time.times for at_time in baselines]),
        slopes=-weights * np.hstack([at_time.slopes for at_time in baselines]),
        errors=-weights @ np.array([at_time.errors for at_time in baselines]),
    )
    return RowRisks(values, slopes, baseline)
