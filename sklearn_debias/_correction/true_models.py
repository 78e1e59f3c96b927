"""The true model, as what each row says about its unseen predictor.

That predictor is ``x``, on the scale of the fit, so that ``eta0 = x / k``. A *true model* is a
likelihood in ``z = slope * x + columns @ nuisance + offset``. The outcome is one, with the
slope ``1 / k``. Censoring is a second, if it follows the risk.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import ceil, pi, sqrt
from typing import Any, Self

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
from .._likelihood.families import Derivatives, ExtremeValue, Family, Terms
from .._likelihood.firth_penalty import DensityPenalty, Penalty, RiskSetPenalty
from .._likelihood.likelihoods import ShapedLikelihood
from .._likelihood.maximum import NoMaximumError, Objective, RawFit, maximise
from .._likelihood.partial_likelihood import Hazard, PartialLikelihood
from .._linalg import invert, solve_linear, weighted_gram
from .._typing import NONE, Floats, Indices, Rows
from .fit_statistics import FitStatistics


def true_model_of(raw: RawFit, fit_statistics: FitStatistics, params: Floats) -> TrueModel:
    """Return the model of a fit's outcome given the unseen predictor, at these ``params``."""
    likelihood = raw.objective.likelihood
    if isinstance(likelihood, PartialLikelihood):
        return _cox_true_model(raw, likelihood, fit_statistics, params)
    columns = np.column_stack([fit_statistics.focus, likelihood.columns.T])
    offset = np.zeros(len(columns)) + likelihood.outcome.offset
    if isinstance(likelihood, ShapedLikelihood):
        return ShapedTrueModel(
            likelihood.family, likelihood.outcome, columns, params, offset, likelihood
        )
    return TrueModel(likelihood.family, likelihood.outcome, columns, params, offset)


def _cox_true_model(
    raw: RawFit, likelihood: PartialLikelihood, fit_statistics: FitStatistics, params: Floats
) -> HazardTrueModel:
    """Return the true model of a Cox fit, at these ``params``."""
    # Centred so, the focus columns hardly move any stratum's baseline.
    outcome, columns = likelihood.outcome, fit_statistics.focus.copy()
    if outcome.strata is not None and columns.size:
        centre_within(columns, outcome.strata, outcome.omega * raw.point.rows.weight)
    hazard = likelihood.hazard(
        np.clip(params[0] * fit_statistics.eta + columns @ params[1:], -200.0, 200.0)
    )
    spare = np.zeros((len(columns), min(columns.shape[1], 1)))  # for Jeffreys' penalty
    return hazard_model(outcome, hazard, np.hstack([columns, spare]), np.append(params, spare[0]))


def hazard_model(
    outcome: Outcome, hazard: Hazard, columns: Floats, params: Floats, known: Floats | float = 0.0
) -> HazardTrueModel:
    """Start from this baseline, and these ``params`` for the slope and ``columns``."""
    ones = np.ones(len(columns))
    columns, params = np.column_stack([columns, ones, ones]), np.append(params, [0.0, 0.0])
    plain = TrueModel(
        family=ExtremeValue(), outcome=outcome, columns=columns, params=params, offset=ones
    )
    clock = np.log(hazard.sets.accumulated(hazard.jumps))
    clock -= np.average(clock, weights=hazard.sets.events)
    return HazardTrueModel(
        **(vars(plain) | _timed(hazard, clock, known, plain)),
        hazard=hazard,
        known=known,
        clock=clock,
    )


@dataclass(frozen=True)
class TrueModel:
    """A family's likelihood. Its columns are the focus columns, then ``phi``'s and ``rho``'s."""

    family: Family
    outcome: Outcome
    columns: Floats
    params: Floats  # the slope, then the nuisance parameters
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
        return (
            self.params[0] * mean[rows] + self.columns[rows] @ self.params[1:] + self.offset[rows]
        )

    def terms(self, z: Floats, rows: Rows, widening: Floats | float = 0.0) -> Terms:
        """Evaluate some rows, the last axis of ``z``, with any intervals widened by so much."""
        return self.family.terms(z, self.outcome.d[rows])

    def shape_scores(self) -> Floats:
        """Return the part of each row's score in the shape that ``z`` does not carry, (m, n)."""
        return np.empty((0, len(self.offset)))

    def shape_terms(self, shape: Floats, spent: Floats) -> Derivatives:
        """Return what each entry of ``shape`` adds to the log likelihood, and two derivatives.

        ``spent`` is the share of each row that fitting the other parameters uses up.
        """
        return shape, shape, shape

    def compared(self, weight: Floats) -> Floats:
        """Return the columns whose information Jeffreys' penalty is about: all but the shape's.

        ``weight`` is each row's posterior information in ``z``.
        """
        return self.columns[:, : self.columns.shape[1] - self.n_shape]

    def penalty(self, mean: Floats, weight: Floats, compared: Floats, leverage: Floats) -> Penalty:
        """Return Jeffreys' penalty about ``params``, given the leverage in ``compared``."""
        columns = np.column_stack([mean, self.columns])
        return DensityPenalty(columns, leverage, 0.0, columns @ self.params, self.family)

    def baseline_variance(self, weight: Floats, count: int) -> Floats | float:
        """Return what a free baseline adds to the covariance of ``count`` focus coefficients."""
        return 0.0

    def renewed(self, expected: Floats) -> Self:
        """Refit the parameters that are too many for Newton's method, if there are any."""
        return self

    def moved(self, step: Floats) -> Self:
        return replace(self, params=self.params + step)

    def room(self, step: Floats, moved: Floats | None = None) -> Floats:
        """Return how much of each step may follow ``moved``, so that the shape stays positive."""
        return np.ones(step.shape[:-1])


@dataclass(frozen=True)
class HazardTrueModel(TrueModel):
    """Proportional hazards with a free baseline: a Weibull row at ``z = log(exposure)``.

    Newton's method sees the baseline through two parameters, like ``phi`` and ``rho``, that
    scale its jumps by ``exp(phi + rho * clock)``. They are folded into it after each step.
    """

    hazard: Hazard
    known: Floats | float  # the part of each row's log hazard that is not solved for
    clock: Floats  # of each step
    lead: Floats  # each event's clock, less the mean clock over its exposure
    stiffness: float

    @property
    def n_shape(self) -> int:
        return 1

    def shape_scores(self) -> Floats:
        return self.lead[None]

    def shape_terms(self, shape: Floats, spent: Floats) -> Derivatives:
        pull, bend = self.outcome.omega @ self.lead, np.full_like(shape, -self.stiffness)
        return shape * (pull + bend * shape / 2), pull + bend * shape, bend

    def compared(self, weight: Floats) -> Floats:
        focus = self.hazard.centred_in_sets(self.columns[:, :-3], self._risk(weight))
        return np.column_stack([focus, np.ones(len(focus))])

    def penalty(self, mean: Floats, weight: Floats, compared: Floats, leverage: Floats) -> Penalty:
        # The information of a risk set does not change with the baseline. So the penalty has
        # an intercept of its own, the parameter whose column is zero in the likelihood.
        outcome, columns = self.outcome, np.pad(compared, [(0, 0), (1, 2)])
        # An event takes its row's later information out of the risk sets. That ties the
        # information to the score, and inflates the coefficients beyond what Firth removes.
        sets, focus = self.hazard.sets, self.columns[:, :-3]
        gone = outcome.omega * outcome.d * outcome.is_last * outcome.sample.person_totals(weight)
        others = self._risk(weight) * self.hazard.exposure(sets.failing(gone) / sets.events)
        lean = (others - gone) @ focus / (outcome.omega @ weight)
        return RiskSetPenalty(
            columns=columns,
            leverage=leverage,
            bias_score=np.pad(len(lean) * lean, (1, 3)),
            rate=weight * (outcome.mean(leverage) / outcome.mean(weight)),
        )

    def baseline_variance(self, weight: Floats, count: int) -> Floats | float:
        # A column loses the information of its risk sets' means. The two parameters that stand in
        # for the baseline take only the part of them that is linear in the clock.
        sets, focus, risk = self.hazard.sets, self.columns[:, :count], self._risk(weight)
        pool = np.maximum(sets.at_risk(risk), 1e-150)
        root = np.sqrt(pool * self.hazard.jumps)[:, None]
        means = sets.weighted_at_risk(focus, risk) * (root / pool[:, None])
        line = root * np.column_stack([np.ones_like(pool), self.clock])
        linear = line @ np.linalg.lstsq(line, means, rcond=1e-8)[0]
        whole = weighted_gram(focus, risk * sets.exposure(self.hazard.jumps)) * (1 + 1e-3)
        return invert(whole - means.T @ means) - invert(whole - linear.T @ linear)

    def _risk(self, weight: Floats) -> Floats:
        """Return the rows' weighted relative risks, given their expected numbers of events."""
        return self.outcome.omega * weight * np.exp(self.known - self.offset)

    def renewed(self, expected: Floats) -> Self:
        return self._with(self.hazard.refitted(self._risk(expected)), self.params)

    def moved(self, step: Floats) -> Self:
        params = self.params + step
        params[-2:] = 0.0
        return self._with(self.hazard.scaled(np.exp(step[-2] + step[-1] * self.clock)), params)

    def room(self, step: Floats, moved: Floats | None = None) -> Floats:
        return 1 / np.maximum(1.0, 2 * np.abs(step[..., -1]))

    def _with(self, hazard: Hazard, params: Floats) -> Self:
        return replace(
            self, hazard=hazard, params=params, **_timed(hazard, self.clock, self.known, self)
        )


def _timed(hazard: Hazard, clock: Floats, known: Floats | float, like: TrueModel) -> dict[str, Any]:
    outcome = like.outcome
    exposure = np.maximum(hazard.exposure(), 1e-150)
    mean = hazard.exposure(clock) / exposure
    columns = like.columns.copy()
    columns[:, -1] = mean
    # The floor stands in where all events share a step, and the clock tells nothing.
    stiffness = (outcome.omega * outcome.d) @ np.maximum(
        hazard.exposure(clock**2) / exposure - mean**2, 1e-3
    )
    lead = hazard.sets.at_event(clock) - outcome.d * mean
    return {
        "columns": columns,
        "offset": np.log(exposure) + known,
        "lead": lead,
        "stiffness": stiffness,
    }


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

    def shape_scores(self) -> Floats:
        return self.outcome.exact / self.shape[:, None]

    def shape_terms(self, shape: Floats, spent: Floats) -> Derivatives:
        events = (self.outcome.omega * (1 - spent)) @ self.outcome.exact
        return events * np.log(shape), events / shape, -events / shape**2

    def room(self, step: Floats, moved: Floats | None = None) -> Floats:
        first = step.shape[-1] - self.n_shape
        shape = self.shape + (0.0 if moved is None else moved[..., first:])
        return 1 / np.max(-2 * step[..., first:] / shape, axis=-1, initial=1.0)


# --- Each row's unseen predictor, given its leave-one-out predictor and its outcome
#
# Before the outcome, ``x = mean + spread * e`` with ``e`` standard normal. The *outputs* are the
# true models' scores in ``z``, then the first true model's score in its gap if it has one.


_DECAY, _REACH = 14.0, 4.8  # the trapezoid rule errs by about exp(-_DECAY)
#: Up to each of these blurs in ``z``, a Gauss-Hermite rule of this size is as accurate.
_HERMITE = [(0.0, 1), (0.02, 2), (0.12, 3), (0.35, 5), (0.6, 7)]
_MAX_HALF = 150
_BLOCK_CELLS = 2**14


def integrate_rows(
    true_models: Sequence[TrueModel],
    mean: Floats,
    spread: float,
    start: Floats | None = None,
    *,
    is_count: bool = False,
) -> Posterior:
    """Integrate around each row's mode, which is sought from ``start``."""
    if (person := true_models[0].outcome.sample.person) is not None:
        return _shared(true_models, person, mean, spread, start, is_count)
    if is_count:
        return _conjugate(true_models[0], mean, spread)
    centres = [c.centre(mean) for c in true_models]
    slopes = [c.params[0] * spread for c in true_models]

    def terms(e: Floats, rows: slice) -> list[Terms]:
        return [
            true_model.terms(centre[rows] + slope * e, rows)
            for true_model, centre, slope in zip(true_models, centres, slopes, strict=True)
        ]

    mode, everything = np.zeros(len(mean)) if start is None else start, slice(None)
    limit: Floats | float = max(1.0, 2 / max(sum(map(abs, slopes)), 1e-100))
    last, bend = None, np.ones(len(mean))
    for _ in range(50 if spread else 0):
        pull, bend = -mode, np.ones(1)
        for slope, own in zip(slopes, terms(mode, everything), strict=True):
            pull, bend = pull + slope * own.score, bend + slope * slope * own.weight
        step = pull / bend
        if last is not None:
            limit = np.where(step * last < 0, np.abs(last) / 2, limit)
        last = np.minimum(np.maximum(step, -limit), limit)
        mode = mode + last
        if (step * pull).max() < 0.1:
            break
    blur = max(abs(c.params[0]) * spread / c.family.strip for c in true_models) * pi / 2
    rule, width = _rule(blur if blur <= _HERMITE[-1][0] else blur * 2 / pi, np.sqrt(bend))

    size = max(_BLOCK_CELLS // len(rule[0]), 1)
    parts: list[Floats] = []
    for first in range(0, len(mean), size):
        rows = slice(first, first + size)
        e, log_mass = _nodes(mode[rows], width[rows], rule)
        block = _moments(e, log_mass, terms(e, rows))
        parts = parts or [np.empty((*each.shape[:-1], len(mean))) for each in block]
        for whole, each in zip(parts, block, strict=True):
            whole[..., rows] = each
    scores, weights, hessian, tilt = parts
    return Posterior(
        mode=mode,
        width=width,
        rule=rule,
        scores=scores,
        weights=weights,
        hessian=hessian,
        tilt=tilt,
    )


def _shared(
    true_models: Sequence[TrueModel],
    person: Indices,
    mean: Floats,
    spread: float,
    start: Floats | None,
    is_count: bool,
) -> Posterior:
    """Give a person's pieces one ``e``. Their hazards add up to that of a single row."""
    count, pooled, shares = person.max() + 1, [], []
    whole = Sample.counted(np.ones(count))
    for true_model in true_models:
        hazard = np.exp(np.clip(true_model.centre(mean), -300.0, 300.0))
        total, d = np.bincount(person, hazard), np.bincount(person, true_model.outcome.d)
        outcome = Outcome(d=d.astype(np.float64), sample=whole)
        pooled.append(
            TrueModel(
                true_model.family,
                outcome,
                np.empty((count, 0)),
                true_model.params[:1],
                np.log(total),
            )
        )
        shares.append(hazard / total[person])
    if start is not None:
        start = np.bincount(person, start) / np.bincount(person)
    pooled_posterior = integrate_rows(pooled, np.zeros(count), spread, start, is_count=is_count)
    share = np.array(shares)
    weights = share * pooled_posterior.weights[:, person]
    return replace(
        pooled_posterior,
        mode=pooled_posterior.mode[person],
        width=pooled_posterior.width[person],
        scores=np.array([true_model.outcome.d for true_model in true_models]) - weights,
        weights=weights,
        hessian=share[:, None] * pooled_posterior.hessian[..., person],
        tilt=share[:, None] * pooled_posterior.tilt[..., person],
    )


@dataclass(frozen=True)
class Posterior:
    """Posterior means of the outputs, and their derivatives. The last axis is the rows."""

    mode: Floats  # of e
    width: Floats  # by which the rule's nodes are scaled about the mode
    rule: tuple[Floats, Floats]
    scores: Floats  # (outputs,)
    weights: Floats  # (true models,)
    hessian: Floats  # (outputs, outputs): as each output's own argument grows
    tilt: Floats  # (outputs, true models): as each true model's z grows by e

    def nodes(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return the values of ``e``, and their log prior masses up to a constant."""
        return _nodes(self.mode[rows], self.width[rows], self.rule)


def _nodes(mode: Floats, width: Floats, rule: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    e = mode + width * rule[0][:, None]
    return e, rule[1][:, None] - 0.5 * e * e


def _conjugate(true_model: TrueModel, mean: Floats, spread: float) -> Posterior:
    """Give the unseen factor of a count's mean a gamma law, with the same two moments.

    The score is then linear in the count, and so has mean 0 however overdispersed that is.
    """
    blur, d = true_model.params[0] * spread, true_model.outcome.d
    variance = np.expm1(min(blur**2, 50.0))
    expected = np.exp(np.minimum(true_model.centre(mean) + blur**2 / 2, 200.0))
    damping = 1 / (1 + variance * expected)
    gain = (1 + variance * d) * damping
    return Posterior(
        mode=(np.log(gain) + blur**2 / 2) / max(blur, 1e-100),
        width=np.zeros(len(d)),
        rule=_hermite(1),
        scores=((d - expected) * damping)[None],
        weights=(expected * gain)[None],
        hessian=-(expected * gain * damping)[None, None],
        tilt=np.zeros((1, 1, len(d))),
    )


@cache
def _hermite(size: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return nodes, np.log(weights) + 0.5 * nodes**2


def _rule(blur: float, narrowness: Floats) -> tuple[tuple[Floats, Floats], Floats]:
    """Choose nodes for a likelihood that varies over ``1 / blur``, and each row's scale."""
    for limit, size in _HERMITE:
        if blur <= limit:
            return _hermite(size), 1 / narrowness
    half = min(ceil(_REACH * sqrt(2 * _DECAY + (_DECAY * blur) ** 2) / (2 * pi)), _MAX_HALF)
    rule = np.linspace(-_REACH, _REACH, 2 * half + 1), np.zeros(2 * half + 1)
    return rule, np.minimum(1.0, 1.2 * half / (_REACH * narrowness))


def _moments(e: Floats, log_mass: Floats, terms: list[Terms]) -> tuple[Floats, ...]:
    """Average over the nodes, on the first axis. A derivative is a covariance plus a mean."""
    for own in terms:
        log_mass = log_mass + own.value
    mass = np.exp(log_mass - log_mass.max(axis=0))
    mass /= mass.sum(axis=0)
    first, count = terms[0], len(terms)
    gap = [] if first.gap_score is None else [first.gap_score]
    outputs = np.array([*(own.score for own in terms), *gap])
    scores = np.einsum("ajn,jn->an", outputs, mass)
    centred = (outputs - scores[:, None]) * mass
    hessian = np.einsum("ajn,bjn->abn", centred, outputs)
    tilt = np.einsum("ajn,bjn->abn", centred, outputs[:count] * e)
    weights, moment = np.empty((count, e.shape[1])), mass * e
    for c, own in enumerate(terms):
        weights[c] = np.einsum("jn,jn->n", own.weight, mass)
        hessian[c, c] -= weights[c]
        tilt[c, c] -= np.einsum("jn,jn->n", own.weight, moment)
    if first.gap_cross is not None and first.gap_weight is not None:
        hessian[[0, -1], [-1, 0]] -= (first.gap_cross * mass).sum(axis=0)
        hessian[-1, -1] -= (first.gap_weight * mass).sum(axis=0)
        tilt[-1, 0] -= (first.gap_cross * moment).sum(axis=0)
    return scores, weights, hessian, tilt


# --- Censoring as an outcome of its own: which columns it follows, and whether it follows the risk


def fit_censoring(outcome: Outcome) -> Censoring | None:
    """Return None unless some rows are censored while others are still followed."""
    if outcome.time is None or outcome.width is not None or outcome.competing is not None:
        return None
    reverse = outcome.censoring()
    time, strata = np.asarray(reverse.time), outcome.stratum
    ends = np.zeros(strata.max() + 1)
    np.maximum.at(ends, strata, time)
    reverse = replace(reverse, d=reverse.d * (time < ends[strata]))  # the end spares nobody
    if reverse.omega @ reverse.d < FEWEST_CENSORINGS:
        return None
    likelihood = PartialLikelihood(ExtremeValue(), reverse, intercept=False, efron=False)
    return Censoring(likelihood=likelihood, residual=likelihood.at(np.zeros(len(time)), NONE).score)


@dataclass(frozen=True)
class Censoring:
    """A Cox model for censoring, and each row's residual if that follows nothing."""

    likelihood: PartialLikelihood
    residual: Floats

    def may_follow(self, predictor: Floats) -> bool:
        """Tell whether the log-rank statistic exceeds its own noise. If not, it only adds that."""
        sample = self.likelihood.outcome.sample
        terms = sample.person_totals(self.residual * predictor)
        return bool((sample.row_counts @ terms) ** 2 > sample.row_counts @ terms**2)


def driving_terms(censoring: Censoring, design: Design, grouping: Grouping) -> list[Indices]:
    """Choose terms by the log-rank test, each given those before it. Return their places."""
    omega = censoring.likelihood.outcome.omega
    joint = grouping.joint()
    residual = censoring.residual
    columns = design.basis if design.mixing is None else design.columns(np.arange(design.rank))
    chosen: list[Indices] = []
    while len(chosen) < MOST_CENSORING_TERMS:
        # With this variance a dummy of m ones cannot exceed a statistic of about m.
        score, squares = (omega * residual) @ columns, omega * residual**2
        variance = np.einsum("ij,ij,i->j", columns, columns, squares)
        chance = chdtrc(1, score**2 / (variance + 1e-300))
        for at in joint:
            inverse = np.linalg.pinv(weighted_gram(columns[:, at], squares), 1e-12, hermitian=True)
            chance[at] = chdtrc(len(at), score[at] @ inverse @ score[at])
        if chance.min() * np.count_nonzero(np.bincount(grouping.term)) > CENSORING_FALSE_ALARM:
            break
        chosen.append(grouping.whole([int(chance.argmin())]))
        known = columns[:, np.concatenate(chosen)]
        slopes = solve_linear(weighted_gram(known, design.row_counts), (omega * residual) @ known)
        residual = residual - known @ slopes * (design.row_counts / omega)
    return chosen


def censoring_model(censoring: Censoring, drivers: Floats) -> HazardTrueModel:
    """Return the true model, at no dependence on the bulk.

    Among the rows still at risk the bulk is correlated with the ``drivers``, the focus columns
    that censoring follows, and would be blamed for them. So their effect is fitted first, with
    a penalty, since a date of entry can set the follow-up exactly.
    """
    likelihood = censoring.likelihood
    outcome = likelihood.outcome
    known: Floats = np.zeros(len(drivers))
    if drivers.size:
        design = make_design(
            drivers, [""] * drivers.shape[1], outcome.sample.row_counts, strata=outcome.strata
        )
        with suppress(NoMaximumError):
            objective = Objective(likelihood, design, DRIVER_PENALTY * outcome.event_share)
            known = maximise(objective, tol=0.1, max_iter=30).point.eta
    return hazard_model(outcome, likelihood.hazard(known), drivers[:, :0], np.zeros(1), known)
