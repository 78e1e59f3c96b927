"""Pointwise limits on the Cox model's ``z``, and the times at which they reach a value."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from .._inference.estimates import Estimates
from .._typing import Floats, Indices, Mask
from .baseline import pairs
from .forecast import StepForecast
from .intervals import Linearised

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

    def band(self, forecast: StepForecast, X: Floats, covariance: Floats) -> "Band":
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
