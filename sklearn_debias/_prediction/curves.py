"""The law of the event times of some new rows.

At time ``t`` a row's ``z`` is its risk plus a rising function of ``t``: ``rho * log(t)``, or the
log of the Cox model's baseline. Arrays of times have the rows on axis 0, or 1 there for all.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from .._data.coding import stratum_means
from .._data.study import Study
from .._data.times import read_times
from .._likelihood.families import Derivatives, SurvivalFamily, bisect
from .._likelihood.partial_likelihood import Hazard
from .._text import warn
from .._typing import Floats, Indices, Mask, Rows

_BLOCK_CELLS = 2**18
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
#: Panels in ``z`` for the integral of a survival curve, which is 1 before the first.
_EDGES = np.concatenate(
    [np.arange(-40.0, -16.0, 2.0), np.arange(-16.0, 16.0), 2.0 ** np.arange(4, 44)]
)
#: More panels follow the start, after which a light tail may fall very fast.
_OFFSETS = 2.0 ** np.arange(-24, 3)
#: A time may pass the end of follow-up by this share of it. Single precision rounds by 6e-8, and
#: the fit ties times that differ by 1.5e-8.
_END_SLACK = 1e-7


@dataclass(frozen=True)
class Forecast(ABC):
    family: SurvivalFamily
    risk: Floats

    @abstractmethod
    def clock(self, times: Floats) -> Floats:
        """Return what the times add to ``z``."""

    @abstractmethod
    def time_at(self, z: Floats) -> Floats:
        """Return the first time at which each row reaches each ``z``, or infinity."""

    @abstractmethod
    def _area(self, start: Floats, stop: Floats) -> Floats:
        """Integrate each row's survival, given none lost by ``start``, between two columns."""

    def __getitem__(self, rows: Rows) -> Self:
        return replace(self, risk=self.risk[rows])

    def check_follow_up(self, times: Floats, given: Floats | None = None) -> None:
        """Warn if a row's law is unknown at any of these times, or at the row's ``given`` one."""
        return None  # a parametric law holds at all times

    def check_earliest(self, lower_limits: Floats) -> None:
        """Warn if some of the rows' quantiles, with these lower limits, lie after follow-up."""
        return None

    def z(self, times: Floats) -> Floats:
        return self.risk[:, None] + self.clock(times)

    def hazard(self, times: Floats) -> Floats:
        return self.family.cumulative_hazard(self.z(times))

    def survival(self, times: Floats, given: Floats | None = None) -> Floats:
        hazard = self.hazard(times)
        if given is not None:
            hazard = np.maximum(hazard - self._spent(given), 0.0)
        return np.exp(-hazard)

    def quantile(self, q: Floats, given: Floats | None = None) -> Floats:
        if given is None:
            return self.time_at(self.family.quantile(q))
        return np.maximum(
            self.time_at(self.family.at_hazard(self._spent(given) - np.log1p(-q))), given
        )

    def mean(self, horizon: float, given: Floats | None = None) -> Floats:
        """Return the mean of each row's time, cut off at ``horizon``."""
        start = np.minimum(np.zeros((len(self.risk), 1)) if given is None else given, horizon)
        stop = np.full_like(start, horizon)
        return start[:, 0] + self._area(start, stop)

    def _spent(self, given: Floats) -> Floats:
        # A time of 0 is no condition, even where the Cox model has events at time 0.
        hazard = np.where(given > 0, self.hazard(given), 0.0)
        if np.any(hazard > 1e12):
            raise ValueError(
                "given is so late that, for some rows, the model leaves no chance of surviving "
                "until then. Check that it is in the unit of the training times."
            )
        return hazard

    def _blocks(self, width: int) -> list[slice]:
        size = max(_BLOCK_CELLS // width, 1)
        return [slice(start, start + size) for start in range(0, len(self.risk), size)]


@dataclass(frozen=True)
class SmoothForecast(Forecast):
    """The forecast of a parametric model."""

    rho: float

    def clock(self, times: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return self.rho * np.log(times)

    def time_at(self, z: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp((z - self.risk[:, None]) / self.rho)

    def _area(self, start: Floats, stop: Floats) -> Floats:
        if np.isinf(stop[0, 0]) and self.family.tail_rate * self.rho <= 1:
            return np.full(len(start), np.inf)
        width = (len(_EDGES) + len(_OFFSETS)) * len(_NODES)
        return np.concatenate(
            [self[at]._integral(start[at], stop[at]) for at in self._blocks(width)]
        )

    def _integral(self, start: Floats, stop: Floats) -> Floats:
        high = np.clip(self.z(stop), -1e6, _EDGES[-1])
        low = np.minimum(np.maximum(self.z(start), _EDGES[0]), high)
        edges = np.hstack([low, low + _OFFSETS, np.broadcast_to(_EDGES, (len(low), len(_EDGES)))])
        edges = np.clip(np.sort(edges, axis=1), low, high)[..., None]
        half = np.diff(edges, axis=1) / 2
        z = edges[:, :-1] + half * (1 + _NODES)
        lost = self.family.cumulative_hazard(z) - self._spent(start)[..., None]
        with np.errstate(over="ignore", invalid="ignore"):
            terms = np.exp((z - self.risk[:, None, None]) / self.rho - lost) * half
        early = np.clip(self.time_at(low), start, stop) - start
        return early[:, 0] + (np.where(half > 0, terms, 0.0) @ _WEIGHTS).sum(axis=1) / self.rho


@dataclass(frozen=True)
class StepForecast(Forecast):
    """The forecast of the Cox model, which is flat after its last event."""

    baseline: Baseline
    strata: Indices
    ends: Floats  # of follow-up in each stratum
    advice: str  # on what to do about later times

    def __getitem__(self, rows: Rows) -> Self:
        return replace(self, risk=self.risk[rows], strata=self.strata[rows])

    def check_follow_up(self, times: Floats, given: Floats | None = None) -> None:
        latest = np.full(len(self.strata), times.max(initial=0.0))
        if given is not None:
            latest = np.maximum(latest, given[:, 0])
        is_beyond = latest > self.ends[self.strata] * (1 + _END_SLACK)
        if is_beyond.any():
            warn(
                f"{self._end_words(is_beyond)}, and the data say nothing of later times. The risk "
                "was held level from then on, which understates it and its upper limit. "
                f"{self.advice}"
            )

    def check_earliest(self, lower_limits: Floats) -> None:
        is_beyond = np.isinf(lower_limits.max(axis=1, initial=0.0))
        if is_beyond.any():
            warn(
                f"{self._end_words(is_beyond)}, and some quantiles lie beyond it, where the data "
                "say nothing. Both their limits were given as infinite, which means only that "
                "they come after follow-up. Give a smaller q, or use a parametric model."
            )

    def _end_words(self, rows: Mask) -> str:
        """Say when follow-up first ends for these rows."""
        end = self.ends[self.strata[rows]].min()
        if len(self.ends) > 1:
            return f"Follow-up in some stratum ends at {end:g}"
        return f"Follow-up ends at {end:g}"

    def clock(self, times: Floats) -> Floats:
        if len(times) == 1:  # so look up each stratum once
            strata, place = np.unique(self.strata, return_inverse=True)
            return self.baseline.at(strata[:, None], times)[place]
        return self.baseline.at(self.strata[:, None], times)

    def time_at(self, z: Floats) -> Floats:
        step = self.baseline.step_reaching(self.strata[:, None], z - self.risk[:, None])
        return np.append(self.baseline.time, np.inf)[step]

    def _area(self, start: Floats, stop: Floats) -> Floats:
        area = np.empty(len(start))
        for stratum in np.unique(self.strata):
            rows = np.flatnonzero(self.strata == stratum)
            edges = np.r_[0.0, self.baseline.time[self.baseline.stratum == stratum], np.inf]
            for block in self[rows]._blocks(len(edges)):
                at = rows[block]
                lengths = np.diff(np.clip(edges, start[at], stop[at]))
                area[at] = (self[at].survival(edges[None, :-1], start[at]) * lengths).sum(axis=1)
        return area


# --- The Cox model's cumulative baseline hazard, as a table of its steps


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
    return stratum_means(values, study.outcome.strata, study.design.row_counts, len(study.strata))


# --- The law of a new row's time, given a noisy estimate of its linear predictor


_BLURRED_CELLS = 2**14


class Blurred(SurvivalFamily):
    """A survival family whose ``z`` has an unseen Gaussian part of this ``spread``."""

    def __init__(self, base: SurvivalFamily, spread: float) -> None:
        half = min(int(8 + 20 * spread / base.strip), 200)
        nodes = np.linspace(-6.0, 6.0, 2 * half + 1)
        self._base, self._shifts, self.tail_rate = base, spread * nodes, base.tail_rate
        self._log_weight = -0.5 * nodes**2 - logsumexp(-0.5 * nodes**2)

    def derivatives(self, z: Floats, d: Floats) -> Derivatives:
        d = np.broadcast_to(d, z.shape)

        def block(rows: slice) -> Floats:
            u, u1, u2 = self._base.derivatives(z[rows, None] + self._shifts, d[rows, None])
            value = logsumexp(u + self._log_weight, axis=1)
            share = np.exp(u + self._log_weight - value[:, None])
            first = (share * u1).sum(axis=1)
            gap = u1 - first[:, None]
            second = (share * (u2 + gap * gap)).sum(axis=1)
            return np.array([value, first, np.minimum(second, 0.0)])

        value, first, second = self._in_blocks(block, len(z))
        return value, first, second

    def cumulative_hazard(self, z: Floats) -> Floats:
        flat = np.ravel(z)

        def block(rows: slice) -> Floats:
            hazard = self._base.cumulative_hazard(flat[rows, None] + self._shifts)
            dead = -np.expm1(-hazard) @ np.exp(self._log_weight)
            with np.errstate(divide="ignore"):
                late = -logsumexp(self._log_weight - hazard, axis=1)
            return np.where(dead < 0.5, -np.log1p(-np.minimum(dead, 0.5)), late)

        return self._in_blocks(block, len(flat)).reshape(np.shape(z))[()]

    def at_hazard(self, hazard: Floats) -> Floats:
        middle, reach = self._base.at_hazard(hazard), self._shifts[-1]
        return bisect(lambda z: self.cumulative_hazard(z) - hazard, middle - reach, middle + reach)

    def _in_blocks(self, block: Callable[[slice], Floats], n: int) -> Floats:
        """Work on a few rows at a time, so that memory does not grow with the nodes."""
        size = _BLURRED_CELLS // len(self._shifts)
        return np.hstack([block(slice(start, start + size)) for start in range(0, max(n, 1), size)])


# --- Survival and cumulative hazard curves, with the interface of scikit-survival's


@dataclass(frozen=True, eq=False)
class Curve:
    """One row's survival function, or its cumulative hazard. It takes any non-negative times."""

    _forecast: Forecast = field(repr=False)
    _survival: bool = field(repr=False)
    x: Floats  # the training times

    @property
    def y(self) -> Floats:
        return self(self.x)

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0, float(self.x[-1])

    def __call__(self, times: ArrayLike) -> Floats:
        values = read_times(times)
        # The training times are the grid of all strata, so they run past the end of the short ones.
        if not np.array_equal(values, self.x):
            self._forecast.check_follow_up(values)
        hazard = self._forecast.hazard(values.reshape(1, -1)).reshape(values.shape)[()]
        return np.exp(-hazard) if self._survival else hazard
