"""The true model, as what each row says about its unseen predictor.

That predictor is ``x``, on the scale of the fit, so that ``eta0 = x / k``. A *true model* is a
likelihood in ``z = slope * x + columns @ nuisance + offset``. The outcome is one, with the
slope ``1 / k``. Censoring is a second, if it follows the risk.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._families import Derivatives, ExtremeValue, Family, Terms
from ..._input.columns.strata import centre_within
from ..._input.targets.outcome import Outcome
from ..._likelihood.cox.hazard import Hazard
from ..._likelihood.cox.partial_likelihood import PartialLikelihood
from ..._likelihood.firth_penalty import DensityPenalty, Penalty, RiskSetPenalty
from ..._likelihood.likelihoods import ShapedLikelihood
from ..._likelihood.solver import RawFit
from ..._linalg import invert, weighted_gram
from ..._typing import Floats, Rows
from ..fit_statistics import FitStatistics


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
        focus = self.hazard.relative(self.columns[:, :-3], self._risk(weight))
        return np.column_stack([focus, np.ones(len(focus))])

    def penalty(self, mean: Floats, weight: Floats, compared: Floats, leverage: Floats) -> Penalty:
        # The information of a risk set does not change with the baseline. So the penalty has
        # an intercept of its own, the parameter whose column is zero in the likelihood.
        outcome, columns = self.outcome, np.pad(compared, [(0, 0), (1, 2)])
        # An event takes its row's later information out of the risk sets. That ties the
        # information to the score, and inflates the coefficients beyond what Firth removes.
        sets, focus = self.hazard.sets, self.columns[:, :-3]
        gone = outcome.omega * outcome.d * outcome.is_last * outcome.sample.pooled(weight)
        others = self._risk(weight) * self.hazard.exposure(sets.failing(gone) / sets.events)
        lean = (others - gone) @ focus / (outcome.omega @ weight)
        return RiskSetPenalty(
            columns=columns,
            leverage=leverage,
            lean=np.pad(len(lean) * lean, (1, 3)),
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
