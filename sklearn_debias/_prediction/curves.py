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

#: An integral takes the rows in blocks of about this many cells, so that it needs little memory.
_BLOCK_CELLS = 2**18
#: Gauss and Legendre's rule on (-1, 1), for each panel of the integral of a survival curve.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
#: The edges of those panels, in ``z``. Survival is taken as 1 before the first.
_EDGES = np.concatenate(
    [np.arange(-40.0, -16.0, 2.0), np.arange(-16.0, 16.0), 2.0 ** np.arange(4, 44)]
)
#: More edges lie so far past the integral's start, after which a light tail may fall very fast.
_OFFSETS = 2.0 ** np.arange(-24, 3)
#: It stands in for the ``z`` of time 0, which is minus infinity, as the end of an integral.
_LEAST_Z = -1e6
#: Beyond this cumulative hazard at a given time, rounding would drown the hazard that follows it.
_MAX_GIVEN_HAZARD = 1e12
#: A time may pass the end of follow-up by this share of it. Single precision rounds by 6e-8, and
#: the fit ties times that differ by 1.5e-8.
_END_SLACK = 1e-7


@dataclass(frozen=True)
class Forecast(ABC):
    """The law of the event times of n rows.

    ``times``, ``z`` and ``q`` have shape (n, m) or (1, m), and their results (n, m). ``given`` has
    shape (n, 1): it is a time that each row is known to have survived.
    """

    family: SurvivalFamily
    risk: Floats  # (n,): each row's ``z``, less what the time adds

    @abstractmethod
    def clock(self, times: Floats) -> Floats:
        """Return what the times add to ``z``."""

    @abstractmethod
    def time_at(self, z: Floats) -> Floats:
        """Return the first time at which each row reaches each ``z``, or infinity."""

    @abstractmethod
    def _area(self, start: Floats, stop: Floats) -> Floats:
        """Integrate each row's ``S(t) / S(start)`` from ``start`` to ``stop``, which are (n, 1)."""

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
        """Return the cumulative hazard ``H``, which is minus the log of the survival ``S``."""
        return self.family.cumulative_hazard(self.z(times))

    def survival(self, times: Floats, given: Floats | None = None) -> Floats:
        """Return ``S(t)``, or ``S(t) / S(given)``, which is 1 before the ``given`` time."""
        hazard = self.hazard(times)
        if given is not None:
            hazard = np.maximum(hazard - self._hazard_at_given(given), 0.0)
        return np.exp(-hazard)

    def quantile(self, q: Floats, given: Floats | None = None) -> Floats:
        """Return the first time by which the event has the chance ``q``.

        After a ``given`` time, that is where ``H(t) = H(given) - log(1 - q)``.
        """
        if given is None:
            return self.time_at(self.family.quantile(q))
        hazard = self._hazard_at_given(given) - np.log1p(-q)
        return np.maximum(self.time_at(self.family.at_hazard(hazard)), given)

    def mean(self, horizon: float, given: Floats | None = None) -> Floats:
        """Return the mean of each row's time, cut off at ``horizon``, shape (n,)."""
        if given is None:
            given = np.zeros((len(self.risk), 1))
        start = np.minimum(given, horizon)
        stop = np.full_like(start, horizon)
        return start[:, 0] + self._area(start, stop)

    def _hazard_at_given(self, given: Floats) -> Floats:
        # A time of 0 is no condition, even where the Cox model has events at time 0.
        hazard = np.where(given > 0, self.hazard(given), 0.0)
        if np.any(hazard > _MAX_GIVEN_HAZARD):
            raise ValueError(
                "given is so late that, for some rows, the model leaves no chance of surviving "
                "until then. Check that it is in the unit of the training times."
            )
        return hazard

    def _row_blocks(self, cells_per_row: int) -> list[slice]:
        size = max(_BLOCK_CELLS // cells_per_row, 1)
        return [slice(start, start + size) for start in range(0, len(self.risk), size)]


@dataclass(frozen=True)
class SmoothForecast(Forecast):
    """The forecast of a parametric model, in which ``z = risk + rho * log(t)``."""

    rho: float

    def clock(self, times: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return self.rho * np.log(times)

    def time_at(self, z: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp((z - self.risk[:, None]) / self.rho)

    def _area(self, start: Floats, stop: Floats) -> Floats:
        # In its tail, survival falls as t ** -(tail_rate * rho).
        has_no_mean = self.family.tail_rate * self.rho <= 1
        if np.isinf(stop[0, 0]) and has_no_mean:
            return np.full(len(start), np.inf)
        blocks = self._row_blocks((len(_EDGES) + len(_OFFSETS)) * len(_NODES))
        return np.concatenate([self[rows]._quadrature(start[rows], stop[rows]) for rows in blocks])

    def _quadrature(self, start: Floats, stop: Floats) -> Floats:
        """Integrate ``S(t) / S(start)`` over panels in ``z``, where ``dt = t * dz / rho``.

        In ``z`` all rows have the same survival curve, so that one set of panels serves for all.
        """
        z_stop = np.clip(self.z(stop), _LEAST_Z, _EDGES[-1])
        z_start = np.minimum(np.maximum(self.z(start), _EDGES[0]), z_stop)

        # A panel that lies outside a row's range is clipped to a width of 0.
        shared_edges = np.broadcast_to(_EDGES, (len(z_start), len(_EDGES)))
        edges = np.sort(np.hstack([z_start, z_start + _OFFSETS, shared_edges]), axis=1)
        edges = np.clip(edges, z_start, z_stop)[..., None]
        half_width = np.diff(edges, axis=1) / 2
        z = edges[:, :-1] + half_width * (1 + _NODES)  # (n, panels, nodes)

        hazard = self.family.cumulative_hazard(z) - self._hazard_at_given(start)[..., None]
        with np.errstate(over="ignore", invalid="ignore"):
            log_time = (z - self.risk[:, None, None]) / self.rho
            terms = np.exp(log_time - hazard) * half_width
        terms = np.where(half_width > 0, terms, 0.0)  # an empty panel may hold infinity times 0
        in_panels = (terms @ _WEIGHTS).sum(axis=1) / self.rho

        before_panels = np.clip(self.time_at(z_start), start, stop) - start
        return before_panels[:, 0] + in_panels


@dataclass(frozen=True)
class StepForecast(Forecast):
    """The forecast of the Cox model, which is flat after its last event."""

    baseline: Baseline
    strata: Indices  # (n,)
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

    def _end_words(self, is_beyond: Mask) -> str:
        """Say when follow-up first ends for the rows that are marked."""
        end = self.ends[self.strata[is_beyond]].min()
        if len(self.ends) > 1:
            return f"Follow-up in some stratum ends at {end:g}"
        return f"Follow-up ends at {end:g}"

    def clock(self, times: Floats) -> Floats:
        if len(times) == 1:  # all rows have the same times, so look up each stratum once
            distinct, of_row = np.unique(self.strata, return_inverse=True)
            return self.baseline.at(distinct[:, None], times)[of_row]
        return self.baseline.at(self.strata[:, None], times)

    def time_at(self, z: Floats) -> Floats:
        step = self.baseline.step_reaching(self.strata[:, None], z - self.risk[:, None])
        step_times = np.append(self.baseline.time, np.inf)  # so that step -1 is never
        return step_times[step]

    def _area(self, start: Floats, stop: Floats) -> Floats:
        # Survival is constant from one step to the next, so its integral is a sum of rectangles.
        area = np.empty(len(start))
        for stratum in np.unique(self.strata):
            members = np.flatnonzero(self.strata == stratum)
            edges = np.r_[0.0, self.baseline.time[self.baseline.stratum == stratum], np.inf]
            for block in self[members]._row_blocks(len(edges)):
                rows = members[block]
                widths = np.diff(np.clip(edges, start[rows], stop[rows]))
                heights = self[rows].survival(edges[None, :-1], given=start[rows])
                area[rows] = (heights * widths).sum(axis=1)
        return area


# --- The Cox model's cumulative baseline hazard, as a table of its steps


#: A time that falls short of a step by this share of it, as rounding may, has reached it.
_TIME_SLACK = 1e-10
#: A log hazard that has been through a rounding or two still finds its own step, within this.
_LOG_HAZARD_SLACK = 1e-10


@dataclass(frozen=True)
class Baseline:
    """The steps, in order of stratum and time, for a row whose columns are all 0."""

    stratum: Floats
    time: Floats
    log_hazard: Floats  # the log of the cumulative hazard, from each step until the next

    @cached_property
    def _by_time(self) -> Floats:
        return pairs(self.stratum, self.time)

    def step_at(self, strata: Indices, times: Floats) -> Indices:
        """Return the last step of each stratum up to each time, or -1 if there is none."""
        wanted = pairs(strata, times * (1 + _TIME_SLACK))
        step = np.searchsorted(self._by_time, wanted, side="right") - 1
        is_in_stratum = self.stratum[step] == strata
        return np.where(is_in_stratum, step, -1)

    def at(self, strata: Indices, times: Floats) -> Floats:
        """Return the log cumulative hazard, which is minus infinity before the first step."""
        return np.append(self.log_hazard, -np.inf)[self.step_at(strata, times)]

    def step_reaching(self, strata: Indices, log_hazard: Floats) -> Indices:
        """Return the first step of each stratum that reaches each value, or -1 if none does."""
        wanted = pairs(strata, log_hazard - _LOG_HAZARD_SLACK)
        step = np.searchsorted(pairs(self.stratum, self.log_hazard), wanted)
        is_in_stratum = np.append(self.stratum, -1)[step] == strata
        return np.where(is_in_stratum, step, -1)


def pairs(first: Floats | Indices, second: Floats) -> Floats:
    """Return complex numbers, which numpy orders by ``first`` and then by ``second``.

    So one ``searchsorted`` looks up a stratum, and a time within it.
    """
    # The parts are set one by one, since 1j times infinity has a real part of NaN.
    keys = np.empty(np.broadcast_shapes(first.shape, second.shape), dtype=np.complex128)
    keys.real = first
    keys.imag = second
    return keys  # type: ignore[return-value]


def make_baseline(hazard: Hazard, origin: Floats) -> Baseline:
    """Tabulate a ``hazard``, and carry it to the row whose columns are all 0.

    ``hazard`` is that of a row whose ``x @ coef`` equals ``origin[stratum]``. Subtracting that
    origin from its log gives the log hazard at ``x = 0``.
    """
    sets = hazard.sets
    log_hazard = np.log(sets.accumulated(hazard.jumps)) - origin[sets.stratum]
    return Baseline(sets.stratum.astype(np.float64), sets.time, log_hazard)


def origins(study: Study, values: Floats) -> Floats:
    """Return the mean of the rows' ``values`` in each stratum, and 0 in one without events."""
    assert study.outcome.strata is not None
    assert study.strata is not None
    return stratum_means(values, study.outcome.strata, study.design.row_counts, len(study.strata))


# --- The law of a new row's time, given a noisy estimate of its linear predictor


#: The mixture takes the rows in blocks of this many cells, so that memory does not grow with the
#: number of nodes.
_BLURRED_CELLS = 2**14
#: Its nodes reach this many standard deviations to either side.
_NODE_RANGE = 6.0
#: The trapezoid rule needs a step that is small beside both the Gaussian's standard deviation and
#: the family's ``strip``. So each side has the least number of nodes, and so many more for each
#: ``strip`` in that standard deviation, up to the greatest number.
_LEAST_NODES = 8
_NODES_PER_STRIP = 20
_MAX_NODES = 200


class Blurred(SurvivalFamily):
    """A survival family whose ``z`` has an unseen Gaussian part, of standard deviation ``spread``.

    Its survival is the mean of the ``base`` family's at ``z + spread * e``, for a standard normal
    ``e``, and so is its density. The trapezoid rule makes that a finite mixture. See "Calibration"
    in ``doc/theory.rst``.
    """

    def __init__(self, base: SurvivalFamily, spread: float) -> None:
        nodes_per_side = min(int(_LEAST_NODES + _NODES_PER_STRIP * spread / base.strip), _MAX_NODES)
        nodes = np.linspace(-_NODE_RANGE, _NODE_RANGE, 2 * nodes_per_side + 1)
        log_density = -0.5 * nodes**2
        self._base = base
        self._shifts = spread * nodes
        self._log_weight = log_density - logsumexp(log_density)
        self.tail_rate = base.tail_rate

    def derivatives(self, z: Floats, d: Floats) -> Derivatives:
        """Return the log likelihood of the mixture, and its first two derivatives.

        Under each row's posterior of the nodes, the first is the mean of the nodes' own. The second
        is the mean of the nodes' second derivatives, plus the variance of their first.
        """
        d = np.broadcast_to(d, z.shape)

        def of_block(rows: slice) -> Floats:
            shifted = z[rows, None] + self._shifts
            node_value, node_first, node_second = self._base.derivatives(shifted, d[rows, None])
            log_joint = node_value + self._log_weight
            value = logsumexp(log_joint, axis=1)
            posterior = np.exp(log_joint - value[:, None])

            first = (posterior * node_first).sum(axis=1)
            deviation = node_first - first[:, None]
            second = (posterior * (node_second + deviation * deviation)).sum(axis=1)
            # The exact integral is concave in z, as the solver needs. A finite mixture may not be.
            return np.array([value, first, np.minimum(second, 0.0)])

        value, first, second = self._in_blocks(of_block, len(z))
        return value, first, second

    def cumulative_hazard(self, z: Floats) -> Floats:
        flat_z = np.ravel(z)

        def of_block(rows: slice) -> Floats:
            node_hazard = self._base.cumulative_hazard(flat_z[rows, None] + self._shifts)
            # A small hazard is precise only by way of the mean risk, and a large one only by way of
            # the log of the mean survival.
            risk = -np.expm1(-node_hazard) @ np.exp(self._log_weight)
            from_risk = -np.log1p(-np.minimum(risk, 0.5))
            with np.errstate(divide="ignore"):
                from_survival = -logsumexp(self._log_weight - node_hazard, axis=1)
            return np.where(risk < 0.5, from_risk, from_survival)

        hazard = self._in_blocks(of_block, len(flat_z))
        return hazard.reshape(np.shape(z))[()]  # which is a number, if z is one

    def at_hazard(self, hazard: Floats) -> Floats:
        def surplus(z: Floats) -> Floats:
            return self.cumulative_hazard(z) - hazard

        # The mixture's hazard lies between those of its two outermost nodes.
        unblurred = self._base.at_hazard(hazard)
        greatest_shift = self._shifts[-1]
        return bisect(surplus, unblurred - greatest_shift, unblurred + greatest_shift)

    def _in_blocks(self, of_block: Callable[[slice], Floats], n: int) -> Floats:
        """Apply a function to blocks of n rows, and join its results along their last axis."""
        size = _BLURRED_CELLS // len(self._shifts)
        starts = range(0, max(n, 1), size)  # no rows still make one block, which gives the shape
        return np.hstack([of_block(slice(start, start + size)) for start in starts])


# --- Survival and cumulative hazard curves, with the interface of scikit-survival's


@dataclass(frozen=True, eq=False)
class Curve:
    """One row's survival function, or its cumulative hazard. It takes any non-negative times."""

    _forecast: Forecast = field(repr=False)  # of the one row
    _survival: bool = field(repr=False)  # or else the cumulative hazard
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
        hazard = self._forecast.hazard(values.reshape(1, -1))
        hazard = hazard.reshape(values.shape)[()]  # which is a number, for a single time
        return np.exp(-hazard) if self._survival else hazard
