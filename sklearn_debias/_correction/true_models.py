"""The true model, as what each row says about its unseen predictor.

That predictor is ``x``, on the scale of the fit, so that the true ``eta`` is ``x / k``. A *true
model* is a likelihood in ``z = slope * x + columns @ nuisance + offset``. The outcome is one, with
the slope ``1 / k``. Censoring is a second, if it follows the risk. See "The equations over the
rows", "The Cox model" and "Censoring that follows the risk" in ``doc/theory.rst``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import ceil, pi, sqrt
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtrc

from .._constants import (
    CENSORING_FALSE_ALARM,
    DRIVER_PENALTY,
    FEWEST_CENSORINGS,
    MOST_CENSORING_TERMS,
)
from .._data.coding import centre_within
from .._data.design import Design, Grouping, make_design
from .._data.study import Outcome
from .._data.weights import Sample
from .._likelihood.families import MAX_EXPONENT, Derivatives, ExtremeValue, Family, Terms
from .._likelihood.firth_penalty import DensityPenalty, Penalty, RiskSetPenalty
from .._likelihood.likelihoods import ShapedLikelihood
from .._likelihood.maximum import NoMaximumError, Objective, RawFit, maximise
from .._likelihood.partial_likelihood import Hazard, PartialLikelihood
from .._linalg import invert, solve_linear, weighted_gram
from .._typing import NONE, Floats, Indices, Rows
from .fit_statistics import FitStatistics

#: After its focus columns, a Cox model that has any has these: the penalty's own intercept, and the
#: baseline's level and tilt.
_AFTER_FOCUS = 3
#: The variance of the clock over a row's exposure is at least this. It stands in where all events
#: share a step, and the clock tells nothing.
_LEAST_CLOCK_VARIANCE = 1e-3
#: The focus columns' information gets this share more, so that it stays invertible where the risk
#: sets' means take all of it.
_INFORMATION_MARGIN = 1e-3
#: The variance of the uniform law on an interval of width 1.
_UNIFORM_VARIANCE = 1 / 12


def true_model_of(raw: RawFit, fit_statistics: FitStatistics, params: Floats) -> TrueModel:
    """Return the model of a fit's outcome given the unseen predictor, at these ``params``."""
    likelihood = raw.objective.likelihood
    if isinstance(likelihood, PartialLikelihood):
        return _cox_true_model(raw, likelihood, fit_statistics, params)
    columns = np.column_stack([fit_statistics.focus, likelihood.columns.T])
    offset = np.zeros(len(columns)) + likelihood.outcome.offset
    if isinstance(likelihood, ShapedLikelihood):
        kind = ShapedTrueModel if likelihood.outcome.depth is None else IntervalTrueModel
        return kind(likelihood.family, likelihood.outcome, columns, params, offset, likelihood)
    return TrueModel(likelihood.family, likelihood.outcome, columns, params, offset)


def _cox_true_model(
    raw: RawFit, likelihood: PartialLikelihood, fit_statistics: FitStatistics, params: Floats
) -> HazardTrueModel:
    """Return the true model of a Cox fit, at these ``params``, with a baseline to match them."""
    outcome = likelihood.outcome
    focus = fit_statistics.focus.copy()
    if outcome.strata is not None and focus.size:
        # Centred so, the focus columns hardly move any stratum's baseline.
        centre_within(focus, outcome.strata, outcome.omega * raw.point.rows.weight)
    eta = params[0] * fit_statistics.eta + focus @ params[1:]
    hazard = likelihood.hazard(np.clip(eta, -MAX_EXPONENT, MAX_EXPONENT))
    if not focus.size:
        return hazard_model(outcome, hazard, focus, params)
    # Jeffreys' penalty must not depend on the baseline's level, so it gets an intercept of its own.
    # Only the penalty sees that parameter, and its column in the likelihood is all 0.
    columns = np.column_stack([focus, np.zeros(len(focus))])
    return hazard_model(outcome, hazard, columns, np.append(params, 0.0))


def hazard_model(
    outcome: Outcome, hazard: Hazard, columns: Floats, params: Floats, known: Floats | float = 0.0
) -> HazardTrueModel:
    """Start from this baseline, and these ``params`` for the slope and ``columns``.

    The baseline's level and tilt are added to those. The *clock* is the log of this baseline's
    cumulative hazard at each event time, centred on the events, and stays fixed while solving. For
    a Weibull law it would be a line in the log time. ``known`` is a fixed offset in the log hazard.
    """
    clock = np.log(hazard.sets.accumulated(hazard.jumps))
    clock -= np.average(clock, weights=hazard.sets.events)
    timing = _timing(outcome, hazard, clock)
    return HazardTrueModel(
        family=ExtremeValue(),
        outcome=outcome,
        columns=np.column_stack([columns, np.ones(len(columns)), timing.mean_clock]),
        params=np.append(params, [0.0, 0.0]),
        offset=timing.log_exposure + known,
        hazard=hazard,
        known=known,
        clock=clock,
        timing=timing,
    )


@dataclass(frozen=True)
class TrueModel:
    """A family's likelihood. Its columns are the focus columns, then ``phi``'s and ``rho``'s."""

    family: Family
    outcome: Outcome
    columns: Floats
    params: Floats  # the slope on x, then the coefficients of the columns
    offset: Floats

    @property
    def n_shape(self) -> int:
        """Count the last parameters that are a shape, and so have terms of their own."""
        return 0

    @property
    def gap_columns(self) -> Floats | None:
        """Return how each shape parameter widens each row's interval, (m, n), if there are any."""
        return None

    @property
    def shape(self) -> Floats:
        return self.params[len(self.params) - self.n_shape :]

    def centre(self, mean: Floats, rows: Rows = slice(None)) -> Floats:
        """Return ``z`` at some rows, if each row's ``x`` is ``mean``."""
        of_bulk = self.params[0] * mean[rows]
        return of_bulk + self.columns[rows] @ self.params[1:] + self.offset[rows]

    def terms(self, z: Floats, rows: Rows, widening: Floats | float = 0.0) -> Terms:
        """Evaluate some rows, the last axis of ``z``, with any intervals widened by so much."""
        return self.family.terms(z, self.outcome.d[rows])

    def shape_scores(self) -> Floats:
        """Return the part of each row's score in the shape that ``z`` does not carry, (m, n)."""
        return np.empty((0, len(self.offset)))

    def shape_terms(self, shape: Floats, spent: Floats) -> Derivatives:
        """Return what each entry of ``shape`` adds to the log likelihood, and two derivatives.

        ``spent`` is the share of each row that fitting the other parameters uses up. Here there is
        no shape, so all three are empty, like ``shape`` itself.
        """
        return shape, shape, shape

    def penalised_columns(self, weight: Floats) -> Floats:
        """Return the columns whose information Jeffreys' penalty is about: all but the shape's.

        ``weight`` is each row's posterior mean information in ``z``.
        """
        return self.columns[:, : self.columns.shape[1] - self.n_shape]

    def penalty(
        self, mean: Floats, weight: Floats, penalised_columns: Floats, leverage: Floats
    ) -> Penalty:
        """Return Jeffreys' penalty about ``params``, given the rows' leverage in its columns."""
        columns = np.column_stack([mean, self.columns])
        # This z omits the offset. Only counts have one here, and their penalty is linear in z, so
        # the offset would only add a constant.
        return DensityPenalty(
            columns=columns,
            leverage=leverage,
            bias_score=0.0,
            z=columns @ self.params,
            family=self.family,
        )

    def exactness(self) -> Floats | float:
        """Return how nearly each row is an exact value, from 0 to 1.

        Such a row's penalty is a multiple of its own log likelihood. Counted as information, it
        would give a level of one row the precision of one and a half.
        """
        return 0.0

    def baseline_variance(self, weight: Floats, count: int) -> Floats | float:
        """Return what a free baseline adds to the covariance of ``count`` focus coefficients."""
        return 0.0

    def with_baseline_refitted(self, expected: Floats) -> Self:
        """Refit any free baseline, given each row's posterior mean of its expected events."""
        return self

    def moved(self, step: Floats) -> Self:
        return replace(self, params=self.params + step)

    def longest_step(self, step: Floats, earlier_move: Floats | None = None) -> Floats:
        """Return the fraction of each ``step``, at most 1, that keeps the shape valid.

        The steps have the shape (..., params), and start from ``params + earlier_move``.
        """
        return np.ones(step.shape[:-1])


@dataclass(frozen=True)
class HazardTrueModel(TrueModel):
    """Proportional hazards with a free baseline: a Weibull row at ``z = log(exposure)``.

    The jumps are too many for Newton's method. It sees them through two parameters, a *level* and a
    *tilt*, that scale them by ``exp(level + tilt * clock)``. The tilt plays the part of the shape.
    Both are folded into the baseline after each step, and so are 0 in ``params``.
    """

    hazard: Hazard
    known: Floats | float  # the part of each row's log hazard that is not solved for
    clock: Floats  # of each step
    timing: _Timing

    @property
    def n_shape(self) -> int:
        return 1

    def shape_scores(self) -> Floats:
        return self.timing.tilt_scores[None]

    def shape_terms(self, shape: Floats, spent: Floats) -> Derivatives:
        # Beyond what z carries, each event adds tilt * its clock - log(its tilted exposure). This
        # expands their sum to second order about a tilt of 0. Every event counts in full, so
        # ``spent`` is not used.
        score_at_zero = self.outcome.omega @ self.timing.tilt_scores
        second = np.full_like(shape, -self.timing.tilt_information)
        value = shape * (score_at_zero + second * shape / 2)
        return value, score_at_zero + second * shape, second

    def penalised_columns(self, weight: Floats) -> Floats:
        focus = self.hazard.centred_in_sets(self.columns[:, :-_AFTER_FOCUS], self._risk(weight))
        return np.column_stack([focus, np.ones(len(focus))])

    def penalty(
        self, mean: Floats, weight: Floats, penalised_columns: Floats, leverage: Floats
    ) -> Penalty:
        """Return Heinze and Schemper's penalty, with a score against the bias that it leaves.

        An event takes its row's later information out of the risk sets. That ties the information
        to the score, and inflates the coefficients beyond what Firth's penalty removes. So the
        score of q focus columns loses ``q * sum(w * (x - risk set's mean)) / sum(w)``, where the
        first sum is over the events that end a follow-up, and ``w`` is a person's weight.
        """
        outcome = self.outcome
        sets = self.hazard.sets
        focus = self.columns[:, :-_AFTER_FOCUS]
        ends_follow_up = outcome.d * outcome.is_last
        leaving = outcome.omega * ends_follow_up * outcome.sample.person_totals(weight)
        # Row i has the share risk[i] * jump[t] / events[t] of the risk set at t. So shared @ focus
        # is the sum over t of the weight that leaves at t, times that set's mean of the columns.
        shared = self._risk(weight) * self.hazard.exposure(sets.failing(leaving) / sets.events)
        bias_score = focus.shape[1] * ((shared - leaving) @ focus / (outcome.omega @ weight))

        # The parameters are [1 / k, focus..., the penalty's intercept, level, tilt]. The penalty
        # moves with the focus and its intercept, and the bias score is for the focus alone, so both
        # are padded with zeros.
        return RiskSetPenalty(
            columns=np.pad(penalised_columns, [(0, 0), (1, 2)]),
            leverage=leverage,
            bias_score=np.pad(bias_score, (1, _AFTER_FOCUS)),
            rate=weight * (outcome.mean(leverage) / outcome.mean(weight)),
        )

    def baseline_variance(self, weight: Floats, count: int) -> Floats | float:
        # A column loses the information of its risk sets' means. The level and the tilt take only
        # the part of those means that is linear in the clock, so the rest is still to be paid.
        sets = self.hazard.sets
        focus = self.columns[:, :count]
        risk = self._risk(weight)
        total_risk = np.maximum(sets.at_risk(risk), 1e-150)
        root_events = np.sqrt(total_risk * self.hazard.jumps)[:, None]
        # Each set is scaled by the root of its expected events, so that squares are information.
        set_means = sets.weighted_at_risk(focus, risk) * (root_events / total_risk[:, None])
        level_and_tilt = root_events * np.column_stack([np.ones_like(total_risk), self.clock])
        linear_means = level_and_tilt @ np.linalg.lstsq(level_and_tilt, set_means, rcond=1e-8)[0]

        uncentred_information = weighted_gram(focus, risk * sets.exposure(self.hazard.jumps))
        uncentred_information = uncentred_information * (1 + _INFORMATION_MARGIN)
        with_free_baseline = invert(uncentred_information - set_means.T @ set_means)
        with_level_and_tilt = invert(uncentred_information - linear_means.T @ linear_means)
        return with_free_baseline - with_level_and_tilt

    def _risk(self, weight: Floats) -> Floats:
        """Return the rows' weighted relative risks, given their expected numbers of events."""
        # The offset is known + log(exposure), so the last factor divides by the exposure.
        return self.outcome.omega * weight * np.exp(self.known - self.offset)

    def with_baseline_refitted(self, expected: Floats) -> Self:
        return self._with_hazard(self.hazard.refitted(self._risk(expected)), self.params)

    def moved(self, step: Floats) -> Self:
        level, tilt = step[-2:]
        params = self.params + step
        params[-2:] = 0.0
        return self._with_hazard(self.hazard.scaled(np.exp(level + tilt * self.clock)), params)

    def longest_step(self, step: Floats, earlier_move: Floats | None = None) -> Floats:
        # A step changes the tilt by at most a half.
        return 1 / np.maximum(1.0, 2 * np.abs(step[..., -1]))

    def _with_hazard(self, hazard: Hazard, params: Floats) -> Self:
        timing = _timing(self.outcome, hazard, self.clock)
        columns = self.columns.copy()
        columns[:, -1] = timing.mean_clock
        offset = timing.log_exposure + self.known
        return replace(
            self, hazard=hazard, params=params, columns=columns, offset=offset, timing=timing
        )


class _Timing(NamedTuple):
    """What a baseline gives each row, and how a tilt of it would change that."""

    log_exposure: Floats
    mean_clock: Floats  # over the row's exposure, which is the slope of its log in the tilt
    tilt_scores: Floats  # each event's clock less that mean: the score that z does not carry
    tilt_information: float  # the events' summed variance of the clock over their exposures


def _timing(outcome: Outcome, hazard: Hazard, clock: Floats) -> _Timing:
    exposure = np.maximum(hazard.exposure(), 1e-150)
    mean_clock = hazard.exposure(clock) / exposure
    clock_variance = hazard.exposure(clock**2) / exposure - mean_clock**2
    clock_variance = np.maximum(clock_variance, _LEAST_CLOCK_VARIANCE)
    return _Timing(
        log_exposure=np.log(exposure),
        mean_clock=mean_clock,
        tilt_scores=hazard.sets.at_event(clock) - outcome.d * mean_clock,
        tilt_information=float((outcome.omega * outcome.d) @ clock_variance),
    )


@dataclass(frozen=True)
class ShapedTrueModel(TrueModel):
    """A true model with a positive shape, which sets the density of exact times and intervals."""

    likelihood: ShapedLikelihood

    @property
    def n_shape(self) -> int:
        return self.likelihood.n_shape

    @property
    def gap_columns(self) -> Floats | None:
        return self.likelihood.gap_columns

    @cached_property
    def _gap(self) -> Floats | None:
        return self.likelihood.gap(self.shape)

    def terms(self, z: Floats, rows: Rows, widening: Floats | float = 0.0) -> Terms:
        gap = None if self._gap is None else self._gap[rows] + widening
        return self.family.terms(z, self.outcome.d[rows], gap)

    def exactness(self) -> Floats:
        return self.outcome.exact

    def shape_scores(self) -> Floats:
        return self.outcome.exact / self.shape[:, None]

    def shape_terms(self, shape: Floats, spent: Floats) -> Derivatives:
        # ``spent`` comes from ``_leverages`` in ``row_system.py``. It holds both discounts of the
        # manual's equation for the shape: the leverage, and the half event if there is a bulk.
        events = (self.outcome.omega * (1 - spent)) @ self.outcome.exact
        return events * np.log(shape), events / shape, -events / shape**2

    def longest_step(self, step: Floats, earlier_move: Floats | None = None) -> Floats:
        # A step at most halves any shape parameter.
        first = step.shape[-1] - self.n_shape
        shape = self.shape if earlier_move is None else self.shape + earlier_move[..., first:]
        return 1 / np.max(-2 * step[..., first:] / shape, axis=-1, initial=1.0)


@dataclass(frozen=True)
class IntervalTrueModel(ShapedTrueModel):
    """A true model of times or measurements, some of which lie between two finite bounds."""

    def exactness(self) -> Floats:
        is_interval = self.outcome.finite_width > 0
        return np.where(is_interval, self._kept_share(self.shape[0]), self.outcome.exact)

    def _kept_share(self, shape: Floats) -> Floats:
        """Return the share of an exact value's information that each finite interval keeps.

        As in Sheppard's correction, the interval adds its own variance to that of the noise.
        """
        gap = shape * self.outcome.finite_width
        return 1 / (1 + gap**2 * _UNIFORM_VARIANCE / self.family.variance)

    def shape_terms(self, shape: Floats, spent: Floats) -> Derivatives:
        # A row loses ``spent`` times half the log of its information on the location. That is the
        # shape squared for an exact value, and the kept share of that for an interval.
        lost = self.outcome.omega * spent * (self.outcome.finite_width > 0)
        share = self._kept_share(shape[..., None])

        value, score, second = super().shape_terms(shape, spent)
        return (
            value - lost.sum() * np.log(shape) - np.log(share) @ lost / 2,
            score - share @ lost / shape,
            second + (share * (3 - 2 * share)) @ lost / shape**2,
        )

    def penalty(
        self, mean: Floats, weight: Floats, penalised_columns: Floats, leverage: Floats
    ) -> Penalty:
        """Return the leverage penalty, taken in the middle of each interval and not at its top."""
        columns = np.column_stack([mean, self.columns])
        columns[:, -1] -= np.asarray(self.outcome.depth)
        return DensityPenalty(
            columns=columns,
            leverage=leverage,
            bias_score=0.0,
            z=columns @ self.params,
            family=self.family,
        )


# --- Each row's unseen predictor, given its leave-one-out predictor and its outcome
#
# Before the outcome, ``x = mean + spread * e`` with ``e`` standard normal. The *outputs* are the
# true models' scores in ``z``, then the first true model's score in its gap if it has one. The
# *blur* is the standard deviation that ``e`` gives ``z``, over the scale on which the likelihood
# varies.


#: The trapezoid rule errs by about ``exp(-_DECAY)``, and spans so many standard deviations.
_DECAY = 14.0
_REACH = 4.8
#: It has at most so many nodes on each side of the mode.
_MAX_HALF = 150
#: For a narrow posterior its step is at most this many posterior standard deviations.
_WIDEST_STEP = 1.2
#: Up to each of these blurs, a Gauss-Hermite rule of this size is as accurate.
_HERMITE = [(0.0, 1), (0.02, 2), (0.12, 3), (0.35, 5), (0.3 * pi, 7)]
#: The nodes need only be near the mode, so its search ends when no Newton decrement exceeds this.
_NEAR_THE_MODE = 0.1
_MAX_MODE_STEPS = 50
#: Temporary arrays of this size stay in the processor's cache.
_BLOCK_CELLS = 2**14
#: A person's log hazards are held within this, and a count's squared blur below the second number.
_MAX_LOG_HAZARD = 300.0
_MAX_SQUARED_BLUR = 50.0

#: A quadrature rule's nodes, and the logs of their weights up to a constant.
Rule = tuple[Floats, Floats]


def integrate_rows(
    true_models: Sequence[TrueModel],
    mean: Floats,
    spread: float,
    start: Floats | None = None,
    *,
    is_count: bool = False,
) -> Posterior:
    """Find each row's posterior means of the outputs, with their derivatives.

    The *outputs* are each true model's score in ``z``, and then any score in an interval's gap.
    With ``x = mean + spread * e``, the posterior of ``e`` is the standard normal law times the
    row's likelihood under each true model. It is integrated by quadrature about its mode, which is
    sought from ``start``. With ``is_count``, ``_gamma_posterior`` gives a closed form instead.
    """
    person = true_models[0].outcome.sample.person
    if person is not None:
        return _integrate_persons(true_models, person, mean, spread, start, is_count)
    if is_count:
        return _gamma_posterior(true_models[0], mean, spread)
    n = len(mean)
    centres = [true_model.centre(mean) for true_model in true_models]
    z_spreads = [true_model.params[0] * spread for true_model in true_models]

    def terms(e: Floats, rows: slice) -> list[Terms]:
        return [
            true_model.terms(centre[rows] + z_spread * e, rows)
            for true_model, centre, z_spread in zip(true_models, centres, z_spreads, strict=True)
        ]

    mode = np.zeros(n) if start is None else start
    precision: Floats = np.ones(n)
    if spread:
        mode, precision = _find_modes(terms, z_spreads, mode)
    rule, width = _rule(true_models, spread, np.sqrt(precision))

    # The rows are taken in blocks, whose moments are gathered along their last axis.
    block_length = max(_BLOCK_CELLS // len(rule[0]), 1)
    moments: list[Floats] = []
    for first in range(0, n, block_length):
        rows = slice(first, first + block_length)
        e, log_mass = _nodes(mode[rows], width[rows], rule)
        of_block = _moments(e, log_mass, terms(e, rows))
        if not moments:
            moments = [np.empty((*moment.shape[:-1], n)) for moment in of_block]
        for of_all_rows, moment in zip(moments, of_block, strict=True):
            of_all_rows[..., rows] = moment
    scores, weights, hessian, spread_slopes = moments
    return Posterior(
        mode=mode,
        width=width,
        rule=rule,
        scores=scores,
        weights=weights,
        hessian=hessian,
        spread_slopes=spread_slopes,
    )


def _find_modes(
    terms: Callable[[Floats, slice], list[Terms]], z_spreads: list[float], start: Floats
) -> tuple[Floats, Floats]:
    """Return each row's posterior mode of ``e``, by Newton's method, and the precision there.

    A step is at first limited to 1 in ``e`` or 2 in ``z``, whichever is the longer. Whenever a row
    turns back, its limit becomes half of its last step.
    """
    mode = start
    limit: Floats | float = max(1.0, 2 / max(sum(map(abs, z_spreads)), 1e-100))
    last_step = None
    for _ in range(_MAX_MODE_STEPS):
        gradient = -mode
        precision: Floats = np.ones(1)
        for z_spread, at_mode in zip(z_spreads, terms(mode, slice(None)), strict=True):
            gradient = gradient + z_spread * at_mode.score
            precision = precision + z_spread * z_spread * at_mode.weight
        newton = gradient / precision
        if last_step is not None:
            limit = np.where(newton * last_step < 0, np.abs(last_step) / 2, limit)
        last_step = np.minimum(np.maximum(newton, -limit), limit)
        mode = mode + last_step
        if (newton * gradient).max() < _NEAR_THE_MODE:
            break
    return mode, precision


def _integrate_persons(
    true_models: Sequence[TrueModel],
    person: Indices,
    mean: Floats,
    spread: float,
    start: Floats | None,
    is_count: bool,
) -> Posterior:
    """Give all the start-stop rows of a person one ``e``.

    Their cumulative hazards and their events add up to those of a single row, which is integrated.
    Each piece then gets its share of that row's expected events. This holds only for the family
    ``u = d * z - exp(z)``, whose weight is the expected events and whose score is ``d`` less those.

    A piece's derivatives are its share of the person's. So they are exact only for a move that is
    common to all of the person's pieces.
    """
    n_persons = person.max() + 1
    person_models = []
    hazard_shares = []
    for true_model in true_models:
        hazard = np.exp(np.clip(true_model.centre(mean), -_MAX_LOG_HAZARD, _MAX_LOG_HAZARD))
        total_hazard = np.bincount(person, hazard)
        events = np.bincount(person, true_model.outcome.d).astype(np.float64)
        person_model = TrueModel(
            family=true_model.family,
            outcome=Outcome(d=events, sample=Sample.counted(np.ones(n_persons))),
            columns=np.empty((n_persons, 0)),
            params=true_model.params[:1],
            offset=np.log(total_hazard),
        )
        person_models.append(person_model)
        hazard_shares.append(hazard / total_hazard[person])

    if start is not None:
        start = np.bincount(person, start) / np.bincount(person)
    of_persons = integrate_rows(
        person_models, np.zeros(n_persons), spread, start, is_count=is_count
    )

    shares = np.array(hazard_shares)
    expected = shares * of_persons.weights[:, person]
    return replace(
        of_persons,
        mode=of_persons.mode[person],
        width=of_persons.width[person],
        scores=np.array([true_model.outcome.d for true_model in true_models]) - expected,
        weights=expected,
        hessian=shares[:, None] * of_persons.hessian[..., person],
        spread_slopes=shares[:, None] * of_persons.spread_slopes[..., person],
    )


@dataclass(frozen=True)
class Posterior:
    """Posterior means of the outputs, and their derivatives. The last axis is the rows."""

    mode: Floats  # of e
    width: Floats  # by which the rule's nodes are scaled about the mode
    rule: Rule
    scores: Floats  # (outputs, n)
    weights: Floats  # (true models, n): the mean of each one's information in its z
    hessian: Floats  # (outputs, outputs, n): each score's slope in each output's own argument
    #: (outputs, true models, n): each score's slope in the spread of each true model's ``z``.
    spread_slopes: Floats

    def nodes(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return the values of ``e``, and their log prior masses up to a constant."""
        return _nodes(self.mode[rows], self.width[rows], self.rule)


def _nodes(mode: Floats, width: Floats, rule: Rule) -> tuple[Floats, Floats]:
    nodes, log_weights = rule
    e = mode + width * nodes[:, None]
    return e, log_weights[:, None] - 0.5 * e * e


def _gamma_posterior(true_model: TrueModel, mean: Floats, spread: float) -> Posterior:
    """Give the log-normal factor of a count's mean a gamma law, with the same two moments.

    The count is then negative binomial. Its score is linear in the count, and so has mean 0 however
    overdispersed that is.
    """
    d = true_model.outcome.d
    z_spread = true_model.params[0] * spread
    frailty_variance = np.expm1(min(z_spread**2, _MAX_SQUARED_BLUR))
    prior_mean = np.exp(np.minimum(true_model.centre(mean) + z_spread**2 / 2, MAX_EXPONENT))
    inverse_overdispersion = 1 / (1 + frailty_variance * prior_mean)
    frailty = (1 + frailty_variance * d) * inverse_overdispersion  # its posterior mean
    posterior_mean = prior_mean * frailty
    return Posterior(
        # One node, at the e that gives that posterior mean.
        mode=(np.log(frailty) + z_spread**2 / 2) / max(z_spread, 1e-100),
        width=np.zeros(len(d)),
        rule=_hermite(1),
        scores=((d - prior_mean) * inverse_overdispersion)[None],
        weights=posterior_mean[None],
        hessian=-(posterior_mean * inverse_overdispersion)[None, None],
        # Not needed: the k of counts is not solved for, so the spread of z stays fixed.
        spread_slopes=np.zeros((1, 1, len(d))),
    )


@cache
def _hermite(size: int) -> Rule:
    """Return Gauss and Hermite's rule, with the normal density divided out of its weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return nodes, np.log(weights) + 0.5 * nodes**2


def _rule(
    true_models: Sequence[TrueModel], spread: float, root_precision: Floats
) -> tuple[Rule, Floats]:
    """Choose a rule for all the rows' posteriors, and the scale of its nodes for each row.

    A slight blur leaves a posterior nearly Gaussian, which suits Gauss and Hermite's rule. Beyond
    that the trapezoid rule is used. With the step ``h``, it errs by about the integrand's Fourier
    transform at the frequency ``2 * pi / h``. So ``h`` is ``2 * pi`` over the *bandwidth*, the
    frequency at which that transform has fallen to ``exp(-_DECAY)``. The integrand has two factors.

    - The normal density of ``e`` has the transform ``exp(-f**2 / 2)`` at the frequency ``f``, and
      so the bandwidth ``sqrt(2 * _DECAY)``.
    - The likelihood is analytic within ``family.strip`` of the real axis of ``z``, which is
      ``1 / over_strip`` in ``e``. So its transform falls as ``exp(-f / over_strip)``, and its
      bandwidth is ``_DECAY * over_strip``.

    The two bandwidths are added in squares, as is exact for two Gaussian factors.
    """
    over_strip = max(
        abs(true_model.params[0]) * spread / true_model.family.strip for true_model in true_models
    )
    blur = over_strip * pi / 2  # for the extreme value law, just the spread of z
    for limit, size in _HERMITE:
        if blur <= limit:
            return _hermite(size), 1 / root_precision

    bandwidth = sqrt(2 * _DECAY + (_DECAY * over_strip) ** 2)
    half = min(ceil(_REACH * bandwidth / (2 * pi)), _MAX_HALF)
    rule = np.linspace(-_REACH, _REACH, 2 * half + 1), np.zeros(2 * half + 1)
    # The step is _REACH / half. A narrow posterior could fall between two nodes, so its grid
    # shrinks until the step is _WIDEST_STEP of its standard deviation, which is 1 / root_precision.
    return rule, np.minimum(1.0, _WIDEST_STEP * half / (_REACH * root_precision))


def _moments(e: Floats, log_mass: Floats, terms: list[Terms]) -> tuple[Floats, ...]:
    """Return the ``scores``, ``weights``, ``hessian`` and ``spread_slopes`` of a ``Posterior``.

    The nodes are on the first axis. By Louis's identity, the derivative of a posterior mean score
    is the posterior covariance of the scores, plus the posterior mean of their derivative. A unit
    more of a true model's spread adds ``e`` to its ``z``, so ``spread_slopes`` is like ``hessian``
    with a factor of ``e``.
    """
    for of_model in terms:
        log_mass = log_mass + of_model.value
    mass = np.exp(log_mass - log_mass.max(axis=0))
    mass /= mass.sum(axis=0)

    outcome = terms[0]
    n_models = len(terms)
    gap_scores = [] if outcome.gap_score is None else [outcome.gap_score]
    outputs = np.array([*(of_model.score for of_model in terms), *gap_scores])
    # The axes: a and b are outputs, j is the nodes, and n is the rows.
    scores = np.einsum("ajn,jn->an", outputs, mass)

    # The covariances.
    centred = (outputs - scores[:, None]) * mass
    hessian = np.einsum("ajn,bjn->abn", centred, outputs)
    spread_slopes = np.einsum("ajn,bjn->abn", centred, outputs[:n_models] * e)

    # The mean derivatives.
    mass_times_e = mass * e
    weights = np.empty((n_models, e.shape[1]))
    for which, of_model in enumerate(terms):
        weights[which] = np.einsum("jn,jn->n", of_model.weight, mass)
        hessian[which, which] -= weights[which]
        spread_slopes[which, which] -= np.einsum("jn,jn->n", of_model.weight, mass_times_e)
    if outcome.gap_cross is not None and outcome.gap_weight is not None:
        cross = (outcome.gap_cross * mass).sum(axis=0)
        hessian[0, -1] -= cross
        hessian[-1, 0] -= cross
        hessian[-1, -1] -= (outcome.gap_weight * mass).sum(axis=0)
        spread_slopes[-1, 0] -= (outcome.gap_cross * mass_times_e).sum(axis=0)
    return scores, weights, hessian, spread_slopes


# --- Censoring as an outcome of its own: which columns it follows, and whether it follows the risk


#: The drivers' effect on censoring is only an offset, so their fit may stop this early.
_DRIVER_TOLERANCE = 0.1
_MAX_DRIVER_STEPS = 30


def fit_censoring(outcome: Outcome) -> Censoring | None:
    """Return the null model of censoring, if enough rows are censored while others are followed."""
    if outcome.time is None or outcome.width is not None or outcome.competing is not None:
        return None
    censoring = outcome.censoring()
    time = np.asarray(censoring.time)
    strata = outcome.stratum
    # The end of follow-up censors every row that is left, and so says nothing of any row's risk.
    ends = np.zeros(strata.max() + 1)
    np.maximum.at(ends, strata, time)
    censoring = replace(censoring, d=censoring.d * (time < ends[strata]))
    if censoring.omega @ censoring.d < FEWEST_CENSORINGS:
        return None
    likelihood = PartialLikelihood(ExtremeValue(), censoring, intercept=False, efron=False)
    return Censoring(likelihood=likelihood, residual=likelihood.at(np.zeros(len(time)), NONE).score)


@dataclass(frozen=True)
class Censoring:
    """A Cox model for censoring, and each row's martingale residual if that follows nothing."""

    likelihood: PartialLikelihood
    residual: Floats

    def may_follow(self, predictor: Floats) -> bool:
        """Tell whether the log-rank statistic of censoring against a predictor exceeds 1.

        Below that, a model of the dependence would add more noise than it removes bias.
        """
        sample = self.likelihood.outcome.sample
        scores = sample.person_totals(self.residual * predictor)
        return bool((sample.row_counts @ scores) ** 2 > sample.row_counts @ scores**2)


def driving_terms(censoring: Censoring, design: Design, grouping: Grouping) -> list[Indices]:
    """Choose the terms that censoring follows, and return the places of each.

    This is forward selection by the log-rank test, with Bonferroni's correction. After each choice,
    the chosen columns are regressed out of the residuals.
    """
    omega = censoring.likelihood.outcome.omega
    residual = censoring.residual
    # The kept columns, centred. The basis is just those unless it was mixed, which spares a copy.
    columns = design.basis if design.mixing is None else design.columns(np.arange(design.rank))
    joint_terms = grouping.multi_column_terms()
    n_terms = np.count_nonzero(np.bincount(grouping.term))

    chosen: list[Indices] = []
    while len(chosen) < MOST_CENSORING_TERMS:
        # The variance is the empirical one, with which a dummy of m ones cannot exceed a statistic
        # of about m.
        score = (omega * residual) @ columns
        squares = omega * residual**2
        variance = np.einsum("ij,ij,i->j", columns, columns, squares)
        p_values = chdtrc(1, score**2 / (variance + 1e-300))
        for places in joint_terms:
            covariance = weighted_gram(columns[:, places], squares)
            precision = np.linalg.pinv(covariance, 1e-12, hermitian=True)
            p_values[places] = chdtrc(len(places), score[places] @ precision @ score[places])
        if p_values.min() * n_terms > CENSORING_FALSE_ALARM:
            break

        chosen.append(grouping.whole_terms([int(p_values.argmin())]))
        drivers = columns[:, np.concatenate(chosen)]
        gram = weighted_gram(drivers, design.row_counts)
        slopes = solve_linear(gram, (omega * residual) @ drivers)
        # The regression weighs by row_counts and the score by omega. With their ratio, the drivers'
        # score becomes exactly 0.
        residual = residual - drivers @ slopes * (design.row_counts / omega)
    return chosen


def censoring_model(censoring: Censoring, drivers: Floats) -> HazardTrueModel:
    """Return the true model of censoring, starting at no dependence on the bulk.

    Among the rows still at risk the bulk is correlated with the ``drivers``, the focus columns
    that censoring follows, and would be blamed for them. So their effect is fitted first, with
    a penalty, since a date of entry can set the follow-up exactly.
    """
    likelihood = censoring.likelihood
    outcome = likelihood.outcome
    of_drivers: Floats = np.zeros(len(drivers))
    if drivers.size:
        names = [""] * drivers.shape[1]
        design = make_design(drivers, names, outcome.sample.row_counts, strata=outcome.strata)
        objective = Objective(likelihood, design, DRIVER_PENALTY * outcome.event_share)
        with suppress(NoMaximumError):
            fit = maximise(objective, tol=_DRIVER_TOLERANCE, max_iter=_MAX_DRIVER_STEPS)
            of_drivers = fit.point.eta
    no_columns = np.empty((len(drivers), 0))
    return hazard_model(
        outcome, likelihood.hazard(of_drivers), no_columns, np.zeros(1), known=of_drivers
    )
