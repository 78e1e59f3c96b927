"""Cox's partial likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._linalg import weighted_gram
from ..._typing import NONE, Floats, Indices, Mask
from ..likelihoods import Evaluated, Likelihood
from .competing_sets import with_competing
from .hazard import Draws, Hazard, fit_hazard, make_draws
from .risk_sets import RiskSets, make_risk_sets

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

    def bounding(self, cell: Mask) -> Floats:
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


@dataclass(frozen=True)
class _Pooling:
    """What the rows' information loses to the mean of each pool that they are in."""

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

    def coupling(self, columns: Floats) -> Floats:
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

    def shifts(self, columns: Floats) -> Floats:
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

    def relative(self, columns: Floats) -> Floats:
        return self.hazard.relative(columns, self.omega * self.risk)
