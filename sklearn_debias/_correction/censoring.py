"""Censoring as an outcome of its own: which columns it follows, and whether it follows the risk."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._families import Weibull
from .._input.design import Design, make_design
from .._input.outcome import Outcome
from .._likelihood.objective import Objective
from .._likelihood.partial import PartialLikelihood
from .._likelihood.solver import NoMaximumError, maximise
from .._linalg import solve_linear
from .._typing import Floats
from .channels import HazardChannel, hazard_channel

#: The chance of choosing any column when censoring ignores them all.
_FALSE_ALARM = 0.005
_MAX_COLUMNS = 5
_DRIVER_PENALTY = 0.01


@dataclass(frozen=True)
class Censoring:
    """A Cox model for censoring, and each row's residual if that follows nothing."""

    likelihood: PartialLikelihood
    residual: Floats

    def may_follow(self, predictor: Floats) -> bool:
        """Tell whether the log-rank statistic exceeds its own noise. If not, it only adds that."""
        terms, counts = self.residual * predictor, self.likelihood.outcome.counts
        return bool((counts @ terms) ** 2 > counts @ terms**2)


def fit_censoring(outcome: Outcome) -> Censoring | None:
    """Return None unless some rows are censored while others are still followed."""
    if outcome.time is None or outcome.width is not None:
        return None
    time = outcome.events_first()
    chosen = (outcome.d == 0) & (time < time.max())  # the end of the study spares nobody
    if outcome.counts @ chosen < 10:
        return None
    reverse = Outcome(1.0 * chosen, outcome.counts, time, entry=outcome.entry)
    likelihood = PartialLikelihood(Weibull(), reverse, intercept=False, efron=False)
    return Censoring(likelihood, likelihood.at(np.zeros(len(time)), 1.0).score)


def driving_columns(censoring: Censoring, design: Design) -> list[int]:
    """Choose columns by the log-rank test, each given those before it."""
    threshold, counts = -ndtri(_FALSE_ALARM / 2 / design.rank), design.counts
    columns = design.basis if design.mixing is None else design.columns(np.arange(design.rank))
    chosen: list[int] = []
    residual = censoring.residual
    while len(chosen) < min(_MAX_COLUMNS, design.rank):
        # With this variance a dummy of m ones cannot exceed about sqrt(m).
        variance = np.einsum("ij,ij,i->j", columns, columns, counts * residual**2)
        evidence = np.abs((counts * residual) @ columns) / np.sqrt(variance + 1e-300)
        if evidence.max() < threshold:
            break
        chosen.append(int(evidence.argmax()))
        known = columns[:, chosen]
        weighted = known.T * counts
        residual = residual - known @ solve_linear(weighted @ known, weighted @ residual)
    return chosen


def censoring_channel(censoring: Censoring, drivers: Floats) -> HazardChannel:
    """Return the channel, at no dependence on the bulk.

    Among the rows still at risk the bulk is correlated with the ``drivers``, the focus columns
    that censoring follows, and would be blamed for them. So their effect is fitted first, with
    a penalty, since a date of entry can set the follow-up exactly.
    """
    likelihood = censoring.likelihood
    outcome = likelihood.outcome
    known: Floats = np.zeros(len(drivers))
    if drivers.size:
        design = make_design(drivers, [""] * drivers.shape[1], outcome.counts)
        with suppress(NoMaximumError):
            objective = Objective(likelihood, design, _DRIVER_PENALTY * outcome.share)
            known = maximise(objective, tol=0.1, max_iter=30).point.eta
    return hazard_channel(outcome, likelihood.hazard(known), drivers[:, :0], np.zeros(1), known)
