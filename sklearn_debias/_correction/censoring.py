"""Censoring as an outcome of its own: which columns it follows, and whether it follows the risk."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._input.design import Design
from .._input.outcome import Outcome
from .._likelihood.hazard import Hazard, fit_hazard, make_draws
from .._likelihood.risk_sets import make_risk_sets
from .._typing import Floats
from .channels import HazardChannel, hazard_channel
from .observation import Observation

#: The chance of choosing any column when censoring ignores them all.
_FALSE_ALARM = 0.005
_MAX_COLUMNS = 5


@dataclass(frozen=True)
class Censoring:
    """The hazard of censoring if it follows nothing, and each row's residual from that."""

    outcome: Outcome  # in which the censorings are the events
    hazard: Hazard
    residual: Floats


def fit_censoring(outcome: Outcome) -> Censoring | None:
    """Return None unless some rows are censored while others are still followed."""
    if outcome.time is None or outcome.width is not None:
        return None
    # An event tied with a censoring comes first. The end of the study spares nobody.
    time = np.where(outcome.d == 1, np.nextafter(outcome.time, -np.inf), outcome.time)
    chosen = (outcome.d == 0) & (time < time.max())
    if outcome.counts @ chosen < 10:
        return None
    sets = make_risk_sets(time, chosen, outcome.counts, outcome.entry)
    hazard = fit_hazard(sets, make_draws(sets.events, efron=False), outcome.counts)
    residual = chosen - sets.exposure(hazard.jumps)
    return Censoring(Outcome(1.0 * chosen, outcome.counts), hazard, residual)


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
        residual = residual - known @ np.linalg.solve(weighted @ known, weighted @ residual)
    return chosen


def censoring_channel(
    censoring: Censoring, seen: Observation, drivers: Floats
) -> HazardChannel | None:
    """Return the channel, at no dependence, unless there is no signal for censoring to follow.

    Among the rows still at risk the bulk is correlated with the ``drivers``, the focus columns
    that censoring follows, so it would be blamed for them if they were left out.
    """
    if not seen.has_signal:
        return None
    return hazard_channel(
        censoring.outcome, censoring.hazard, drivers, np.zeros(1 + drivers.shape[1])
    )
