"""The error of a new row's ``z`` at any time, and the limits that follow from it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr

from .._constants import MOST_NOISE_SHARE, ROWS_FOR_A_KNOT
from .._correction.problem import Correction
from .._data.coding import stratum_means
from .._data.study import Study
from .._inference.estimates import ClassEstimates, Estimates
from .._inference.limits import combined_degrees, critical_value
from .._inference.parameters import Scale
from .._likelihood.families import Family
from .._likelihood.multinomial import log_softmax
from .._likelihood.partial_likelihood import Hazard, RiskSets
from .._linalg import excess, row_blocks, transport, weighted_gram
from .._typing import Floats, Indices, Mask
from .curves import Baseline, StepForecast, pairs

# --- Where ``z`` is linear in the parameters


def row_critical(estimates: Estimates, centred: Floats, level: float) -> Floats:
    """Return the quantile for the interval of each of some centred rows, as a column."""
    if estimates.degrees is None:
        return critical_value(level, estimates.scale_degrees)
    of_sandwich = estimates.degrees.of_rows(estimates.slopes(centred))
    return critical_value(level, combined_degrees(of_sandwich, estimates.scale_degrees))[:, None]


def linear_error(estimates: Estimates, scale: Scale, X: Floats, levers: Floats) -> Floats:
    """Return the standard error of such a ``z`` at each of ``levers``, shape (n, levers)."""
    slopes = linearised(estimates, scale, X).slopes
    covariance = np.nan_to_num(estimates.covariance)
    at = estimates.shape_rows
    spread = slopes @ covariance
    own = np.einsum("ij,ij->i", spread, slopes)[:, None]
    shared = spread[:, at].sum(axis=1, keepdims=True)
    return np.sqrt(np.maximum(own + levers * (2 * shared + levers * covariance[at, at].sum()), 0.0))


def linearised(estimates: Estimates, scale: Scale, X: Floats, lever: float = 0.0) -> Linearised:
    """Linearise a ``z`` that is linear in the columns, and has the slope ``lever`` in the shape."""
    linear, unit = estimates.values.predictor(X), scale.unit(estimates.values.shape)
    slopes = estimates.slopes(X * unit, unit, (lever - scale.tilt * linear)[:, None])
    z = unit * linear + lever * estimates.values.shape.sum()
    return Linearised(z, slopes, np.zeros(len(X), dtype=np.intp), np.zeros(len(X)))


@dataclass(frozen=True)
class Linearised:
    """Each row's ``z``. It errs by its ``slopes`` on a summary's rows, and with its stratum."""

    z: Floats
    slopes: Floats
    strata: Indices
    variance: Floats  # of the stratum's baseline
    most: Callable[[Floats], Floats] | None = None  # upper limits, for z that are minus infinity

    def shifted(self, offset: Floats) -> Linearised:
        return replace(self, z=self.z + offset)


# --- Pointwise limits on the Cox model's ``z``, and the times at which they reach a value


#: A limit need not rise at every step, so these steps of each stratum are tried in turn first.
_LADDER = np.unique(np.round(1.15 ** np.arange(150)).astype(np.intp)) - 1


@dataclass(frozen=True)
class BaselineError:
    """The error of the log baseline, in a form that gives no row of ``X`` away."""

    variance: Floats  # at each step, if the coefficients were known
    knot: Indices  # of each step
    rows: Floats  # at each knot, the row whose log hazard the coefficients' errors leave alone
    remainder: Floats  # at each knot, the variance that a stand-in for that row omits
    #: At each step, the log of 1 plus the hazard that thin, earlier risk sets may have missed, over
    #: the baseline. Then the variance that goes with it.
    missed: Floats | None
    #: Up to a stratum's first event: the stratum, a time, the log of the jump that one event would
    #: have made by then, the knot, and whether rows were still entering.
    quiet: Floats

    def band(self, forecast: StepForecast, X: Floats, covariance: Floats) -> Band:
        return Band(forecast, self, X, covariance)


class Band:
    """The limits of some new rows, given the covariance of all the coefficients.

    Arrays have the rows on axis 0. A *side* is -1 for the lower limit, and 1 for the upper.
    """

    def __init__(
        self, forecast: StepForecast, error: BaselineError, X: Floats, covariance: Floats
    ) -> None:
        self._forecast, self._error = forecast, error
        self._baseline, self._strata = forecast.baseline, forecast.strata[:, None]
        origin = error.rows.mean(axis=0)
        X, self._rows = X - origin, error.rows - origin
        self._spread = X @ covariance
        self._own = np.einsum("ij,ij->i", self._spread, X)[:, None]
        self._theirs = np.einsum("ij,ij->i", self._rows @ covariance, self._rows) + error.remainder

    def error(self, times: Floats) -> Floats:
        """Return the standard error of ``z``."""
        step = self._baseline.step_at(self._strata, times)
        return np.sqrt(self._error.variance[step] + self._variance(self._error.knot[step]))

    def linearised(self, estimates: Estimates, X: Floats, time: float) -> Linearised:
        times, error = np.array([[time]]), self._error
        step = self._baseline.step_at(self._strata, times)[:, 0]
        knot, variance = error.knot[step], error.variance[step]
        return Linearised(
            z=self._forecast.z(times)[:, 0],
            slopes=estimates.slopes(X - error.rows[knot]),
            strata=self._forecast.strata,
            variance=variance + error.remainder[knot],
            most=lambda critical: self.limits(times, critical)[1, :, 0],
        )

    def limits(self, times: Floats, critical: Floats) -> Floats:
        """Return the lower and the upper limits."""
        step = self._baseline.step_at(self._strata, times)
        lower, upper = (self._limit(step, side, critical) for side in (-1, 1))
        return np.where(step < 0, [lower - np.inf, self._quiet(times, critical)], [lower, upper])

    def times(self, z: Floats, critical: Floats) -> Floats:
        """Return the first times at which the upper and the lower limit reach ``z``."""
        z = np.broadcast_to(z, (len(self._strata), z.shape[1]))
        early, late = (self._first_step(z, side, critical) for side in (1, -1))
        times = np.append(self._baseline.time, np.inf)
        return np.array([np.minimum(times[early], self._quiet_time(z, critical)), times[late]])

    def _variance(self, knots: Indices) -> Floats:
        """Return the part that is due to the coefficients."""
        shared = [np.einsum("ij,ij->i", self._spread, self._rows[knot]) for knot in knots.T]
        return np.maximum(self._own - 2 * np.transpose(shared) + self._theirs[knots], 0.0)

    def _limit(self, step: Indices, side: int, critical: Floats) -> Floats:
        error, z = self._error, self._forecast.risk[:, None] + self._baseline.log_hazard[step]
        variance = error.variance[step]
        if side > 0 and error.missed is not None:
            z, variance = z + error.missed[0, step], error.missed[1, step]
        return z + side * critical * np.sqrt(variance + self._variance(error.knot[step]))

    def _first_step(self, z: Floats, side: int, critical: Floats) -> Indices:
        """Return the first step whose limit reaches ``z``, or -1."""
        first, stop = self._runs(self._baseline.stratum, z)
        rungs = _LADDER[: np.searchsorted(_LADDER, (stop - first).max()) + 1]
        step = _first(lambda step: self._limit(step, side, critical) >= z, first, stop, rungs)
        return np.where(step < stop, step, -1)

    def _runs(self, strata: Floats, like: Floats) -> Indices:
        """Return where each row's stratum starts and stops in a sorted table."""
        ends = [np.searchsorted(strata, self._strata, end) for end in ("left", "right")]
        return np.array(ends) + np.zeros(like.shape, dtype=np.intp)

    def _quiet_limit(self, entry: Indices, critical: Floats) -> Floats:
        """Return the limit for a Poisson count of 0, widened by the coefficients' error.

        While rows enter, the first risk set overstates the earlier ones, so one event is allowed.
        """
        _, _, log_jump, knot, is_entering = self._error.quiet[:, entry]
        half_width = critical * np.sqrt(1 + self._variance(knot.astype(np.intp)))
        spared = (1 - is_entering) * (critical - np.log(-log_ndtr(-critical)))
        return self._forecast.risk[:, None] + log_jump + half_width - spared

    def _quiet(self, times: Floats, critical: Floats) -> Floats:
        """Return the upper limit at times before a stratum's first event."""
        times = times + np.zeros((len(self._strata), 1))
        stratum, until = self._error.quiet[:2]
        entry = np.searchsorted(pairs(stratum, until), pairs(self._strata, times))
        is_known = np.append(stratum, -1)[entry] == self._strata
        upper = np.where(is_known, self._quiet_limit(entry * is_known, critical), np.inf)
        return np.where(times > 0, upper, -np.inf)

    def _quiet_time(self, z: Floats, critical: Floats) -> Floats:
        """Return the first time before any event at which the upper limit reaches ``z``."""
        stratum, until = self._error.quiet[:2]
        first, stop = self._runs(stratum, z)
        entry = _first(lambda entry: self._quiet_limit(entry, critical) >= z, first, stop, ())
        passed = np.where(entry > first, until[entry - 1], 0.0)
        has_events = np.isin(self._strata, self._baseline.stratum)
        return np.where(has_events & (entry == stop), np.inf, passed)


def _first(
    holds: Callable[[Indices], Mask], first: Indices, stop: Indices, rungs: Iterable[int]
) -> Indices:
    """Find the first index of each range at which something holds, or ``stop``.

    The ``rungs`` are tried in turn, and bisection does the rest.
    """
    low, high, ladder = first, stop, iter(rungs)
    while (is_open := low < high).any():
        rung = next(ladder, None)
        tried = (low + high) // 2 if rung is None else np.clip(first + rung, low, high - 1)
        is_true = holds(tried * is_open)
        low = np.where(is_open & ~is_true, tried + 1, low)
        high = np.where(is_open & is_true, tried, high)
    return high


# --- What a fit must keep for the error of the Cox model's baseline. It holds no row of ``X``


#: The risk sets' mean columns are kept at this many *knots* in each stratum.
_MAX_KNOTS = 64


def baseline_error(
    study: Study,
    correction: Correction,
    hazard: Hazard,
    baseline: Baseline,
    coef: Floats,
    covariance: Floats,
) -> BaselineError:
    """Find the error of the log baseline, given the covariance of all of ``coef``."""
    sets, jumps = hazard.sets, hazard.jumps
    sample, total = study.outcome.sample, sets.accumulated(jumps)
    single = jumps * (sets.failing(sample.omega * sample.repeat_weight) / sets.events) / sets.events
    squares = sets.accumulated(jumps * single)
    knot, rows = _knots(study, correction, hazard)
    sizes = np.bincount(study.outcome.stratum, sample.people)
    sizes = sizes[sets.stratum[np.searchsorted(knot, np.arange(len(rows)))]]

    firsts = np.flatnonzero(np.diff(sets.stratum, prepend=-1))
    log_jump = baseline.log_hazard[firsts] - np.log(sets.events[firsts])
    missed, is_entering = None, 0.0 * log_jump
    if sets.before is not None:
        # As in Fay and Feuer's limit for a weighted sum of counts, the largest jump recurs.
        extra = np.maximum(_running_most(sets, single) - single, 0.0)
        widened = (squares + extra * (extra + 2 * single)) / (total + extra) ** 2
        missed = np.array([np.log1p(extra / total), widened])
        is_entering = 1.0 * (np.add.reduceat(extra, firsts) > 0)
    variance = squares / total**2
    if robust := correction.raw.sandwich and correction.raw.sandwich.baseline:
        # What the coefficients' errors explain of the baseline's is a move of the knot's row.
        kept, slopes = study.design.kept, robust.slopes
        middle = np.searchsorted(knot, np.arange(len(rows))) + np.bincount(knot) // 2
        own = np.einsum("ij,ij->i", slopes @ covariance[np.ix_(kept, kept)], slopes)
        at, shared = robust.stage[middle], robust.effects * robust.explained
        size = np.sqrt(variance[middle] * (shared / np.maximum(own, 1e-300))[at])
        rows[:, kept] -= size[:, None] * slopes[at]
        variance = variance * (left := (robust.effects - shared)[at][knot])
        if missed is not None:
            missed[1] *= left
    quiet = [
        np.array([sets.stratum[firsts], sets.time[firsts], log_jump, knot[firsts], is_entering])
    ]
    if study.eventless is not None:
        table, means, more = _eventless(study, coef, len(rows))
        quiet, rows, sizes = [*quiet, table], np.vstack([rows, means]), np.append(sizes, more)

    rows[:, study.design.hidden] = 0.0
    away = (rows - study.design.mean) * (sizes < ROWS_FOR_A_KNOT)[:, None]
    rows[sizes < ROWS_FOR_A_KNOT] = study.design.mean
    table = np.hstack(quiet)
    return BaselineError(
        variance=variance,
        knot=knot,
        rows=rows,
        remainder=np.einsum("ij,ij->i", away @ covariance, away),
        missed=missed,
        quiet=table[:, np.lexsort(table[1::-1])],
    )


def _knots(study: Study, correction: Correction, hazard: Hazard) -> tuple[Indices, Floats]:
    """Return each step's knot, and at each knot the risk sets' means so far, averaged."""
    risk = study.outcome.omega
    sets, jumps = hazard.sets, hazard.jumps
    first, last = (np.searchsorted(sets.stratum, sets.stratum, side) for side in ("left", "right"))
    count = np.clip((last - first) // ROWS_FOR_A_KNOT, 1, _MAX_KNOTS)
    part = (np.arange(len(jumps)) - first) * count // (last - first)
    is_start = np.diff(sets.stratum * _MAX_KNOTS + part, prepend=-1) > 0
    starts, knot = np.flatnonzero(is_start), np.cumsum(is_start) - 1
    sizes = np.bincount(knot)
    if correction.system is not None:
        risk = (
            risk
            * correction.system.posterior.weights[0]
            * np.exp(-correction.system.true_models[0].offset)
        )
    share, middle = jumps / np.maximum(sets.at_risk(risk), 1e-300), starts + sizes // 2
    # Each knot's middle step ends one run of steps, and the rest of its steps make another.
    edges = np.unique([0, *starts, *(middle + 1), len(jumps)])
    runs = replace(sets, time=sets.time[edges[:-1]], stratum=sets.stratum[edges[:-1]])
    sums = runs.accumulated(_run_sums(study, sets, edges, risk, share))
    return knot, sums[np.searchsorted(edges, middle + 1) - 1] / sets.accumulated(jumps)[
        middle, None
    ]


def _run_sums(study: Study, sets: RiskSets, edges: Indices, risk: Floats, share: Floats) -> Floats:
    """Sum each step's ``share`` of its risk set's weighted columns, over runs of the steps."""
    if not sets.is_nested:
        by_run = sparse.csr_array((share, np.arange(len(share)), edges))
        return by_run @ sets.weighted_at_risk(study.X, risk)
    # A row has all of each earlier run's share, and a part of that of the run that it ends in.
    run = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    part, last = replace(sets, stratum=run).accumulated(share), run[sets.last]
    cells, shape = (last, study.rows), (len(edges) - 1, len(study.used))
    ending, own = (
        sparse.csc_array((each, cells), shape=shape) @ study.coded
        for each in (risk, risk * part[sets.last])
    )
    runs = replace(sets, time=sets.time[edges[:-1]], stratum=sets.stratum[edges[:-1]])
    later = np.vstack([runs.remaining(ending)[1:], np.zeros_like(ending[:1])])
    later *= (np.diff(runs.stratum, append=-1) == 0)[:, None]
    return own + later * part[edges[1:] - 1, None]


def _running_most(sets: RiskSets, values: Floats) -> Floats:
    """Return the greatest value so far in each stratum."""
    (distinct, rank), offset = np.unique(values, return_inverse=True), sets.stratum * len(values)
    return distinct[np.maximum.accumulate(rank + offset) - offset]


def _eventless(study: Study, coef: Floats, knots: int) -> tuple[Floats, Floats, Floats]:
    """Return the ``quiet`` table of the strata without events, their mean rows and their sizes.

    The rows that vouch for a time are those followed from the stratum's first entry until then.
    """
    assert study.eventless is not None
    X, outcome = study.eventless
    strata, time = outcome.stratum, np.asarray(outcome.time)
    entry = np.zeros(len(X)) if outcome.entry is None else outcome.entry
    order = np.lexsort([-time, strata])
    tables, means, sizes = [], [], []
    for knot, own in enumerate(np.split(order, np.flatnonzero(np.diff(strata[order])) + 1), knots):
        rows = own[entry[own] == entry[own].min()]
        log_risk = X[rows] @ coef + np.log(outcome.sample.repeats[rows])
        pooled = np.logaddexp.accumulate(log_risk)
        ends = np.append(np.diff(time[rows]) != 0, True)
        columns = strata[rows], time[rows], -pooled, knot, 0.0
        tables.append(np.array(np.broadcast_arrays(*columns))[:, ends])
        means.append(np.exp(log_risk - pooled[-1]) @ X[rows])
        sizes.append(outcome.sample.people[rows].sum())
    return np.hstack(tables), np.array(means), np.array(sizes)


# --- The mean risk of some rows, and its error


def mean_risk(
    family: Family, rows: Linearised, shares: Floats, covariance: Floats, strata: int
) -> MeanRisk:
    """Average with these ``shares``, after drawing the predictors in to their true spread.

    The coefficients' errors add to that spread, and would pull the mean towards a half.
    """
    shares = shares * (is_finite := np.isfinite(rows.z))
    z, group = np.where(is_finite, rows.z, 0.0), rows.strata
    middle = stratum_means(z, group, shares, strata)[group]
    within = shares / np.maximum(np.bincount(group, shares, strata), 1e-300)[group]
    means = sparse.csc_array((within, group, np.arange(len(z) + 1)), (strata, len(z))) @ rows.slopes
    centred, away = rows.slopes - means[group], z - middle
    spread = float(shares @ away**2)
    noise = sum(
        float(shares[at] @ np.einsum("ij,ij->i", centred[at] @ covariance, centred[at]))
        for at in row_blocks(centred)
    )
    kept = np.sqrt(1 - min(noise / spread, MOST_NOISE_SHARE)) if spread > 0 else 1.0
    risk, rise = family.risk(middle + kept * away)
    rise = rise * shares
    slopes = rise @ means[group] + kept * (rise @ centred)
    if 0 < noise < MOST_NOISE_SHARE * spread:  # then the factor moves too
        slopes += (rise @ away) * (1 / kept - kept) / spread * ((shares * away) @ centred)
    baselines = np.bincount(group, rise * np.sqrt(rows.variance), strata).astype(np.float64)
    return MeanRisk(
        value=float(shares @ risk), slopes=slopes, baselines=baselines, level=float(rise.sum())
    )


@dataclass(frozen=True)
class MeanRisk:
    """A mean risk, which errs by its ``slopes`` on a summary's rows, and by each baseline."""

    value: float
    slopes: Floats
    baselines: Floats  # the standard deviation that each adds
    level: float  # its slope, if all z moved together
    unseen: float = 0.0  # by how much rows that have had no event yet may move one of its limits


def survival_over_time(risks: list[MeanRisk], weights: Floats, errors: Floats) -> MeanRisk:
    """Average 1 less the mean risks at some rising times.

    ``errors`` is proportional to that of each cumulative baseline, shape (times, strata). Those
    have independent increments, which become the sources of the result's ``baselines``.
    """
    errors = np.maximum.accumulate(errors, axis=0)
    pulls = (
        weights[:, None] * np.array([risk.baselines for risk in risks]) / np.maximum(errors, 1e-150)
    )
    increments = np.sqrt(np.diff(errors**2, axis=0, prepend=0.0))
    value, level = weights @ np.array([[risk.value, risk.level] for risk in risks])
    unseen = risks[-1].unseen  # any stratum that has had an event by then has an error instead
    slopes = weights @ np.array([risk.slopes for risk in risks])
    baselines = increments * pulls[::-1].cumsum(axis=0)[::-1]
    return MeanRisk(1 - value, -slopes, -baselines.ravel(), -level, -unseen)


def unseen_risk(family: Family, rows: Linearised, shares: Floats, level: float) -> float:
    """Bound the risk of the rows whose stratum has had no event yet, and so is estimated as 0."""
    if rows.most is None or (is_seen := np.isfinite(rows.z)).all():
        return 0.0
    most = np.clip(rows.most(critical_value(level)), -200.0, 200.0)
    return float((shares * ~is_seen) @ family.risk(most)[0])


def mean_class_risk(estimates: ClassEstimates, X: Floats, shares: Floats, which: int) -> MeanRisk:
    """Average one class's probability, after drawing the predictors in to their true spread."""
    centre, covariance = shares @ X, np.nan_to_num(estimates.covariance)
    z = estimates.values.predictor(X)
    middle, classes = shares @ z, z.shape[1]
    # The error's part in the covariance of the log odds against the reference.
    centred = np.pad(
        (X - centre)[:, estimates.columns], [(0, 0), (len(estimates.values.intercept), 0)]
    )
    blocks = covariance.reshape(classes - 1, centred.shape[1], classes - 1, -1)
    noise = np.einsum("aibj,ij->ab", blocks, weighted_gram(centred, shares))
    against = np.delete(
        np.eye(classes) - np.eye(classes)[estimates.reference], estimates.reference, 0
    )
    away = (z - middle) @ against.T
    kept: Floats = np.eye(classes - 1)
    if np.trace(noise) > 0:
        spread = weighted_gram(away, shares) + 1e-9 * noise + 1e-12 * np.trace(noise) * kept
        least = (1 - MOST_NOISE_SHARE) * spread
        kept = transport(spread, least + excess(spread - noise, least))
    lift = np.delete(np.eye(classes), estimates.reference, 0)
    chances = np.exp(log_softmax((middle + away @ kept.T @ lift).T)).T
    rise = (shares * chances[:, which])[:, None] * (np.eye(classes)[which] - chances)
    slopes = estimates.class_slopes(centre[None], rise.sum(axis=0, keepdims=True))[0]
    slopes += (rise @ lift.T).T.dot(centred).ravel()
    return MeanRisk(float(shares @ chances[:, which]), slopes, np.zeros(1), 0.0)
