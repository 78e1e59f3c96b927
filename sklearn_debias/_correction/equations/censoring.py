"""Censoring as an outcome of its own: which columns it follows, and whether it follows the risk."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from ..._constants import (
    CENSORING_FALSE_ALARM,
    DRIVER_PENALTY,
    FEWEST_CENSORINGS,
    MOST_CENSORING_TERMS,
)
from ..._families import ExtremeValue
from ..._input.columns.design import Design, make_design
from ..._input.columns.terms import Grouping
from ..._input.targets.outcome import Outcome
from ..._likelihood.cox.partial_likelihood import PartialLikelihood
from ..._likelihood.objective import Objective
from ..._likelihood.solver import NoMaximumError, maximise
from ..._linalg import solve_linear, weighted_gram
from ..._typing import NONE, Floats, Indices
from .true_models import HazardTrueModel, hazard_model


@dataclass(frozen=True)
class Censoring:
    """A Cox model for censoring, and each row's residual if that follows nothing."""

    likelihood: PartialLikelihood
    residual: Floats

    def may_follow(self, predictor: Floats) -> bool:
        """Tell whether the log-rank statistic exceeds its own noise. If not, it only adds that."""
        sample = self.likelihood.outcome.sample
        terms = sample.pooled(self.residual * predictor)
        return bool((sample.members @ terms) ** 2 > sample.members @ terms**2)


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
        slopes = solve_linear(weighted_gram(known, design.members), (omega * residual) @ known)
        residual = residual - known @ slopes * (design.members / omega)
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
            drivers, [""] * drivers.shape[1], outcome.sample.members, strata=outcome.strata
        )
        with suppress(NoMaximumError):
            objective = Objective(likelihood, design, DRIVER_PENALTY * outcome.share)
            known = maximise(objective, tol=0.1, max_iter=30).point.eta
    return hazard_model(outcome, likelihood.hazard(known), drivers[:, :0], np.zeros(1), known)
