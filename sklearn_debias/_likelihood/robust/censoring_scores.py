"""What each row adds to Fine and Gray's score by way of the estimated censoring curve.

A row that is censored lowers the curve, and so the weights of the rows that stay at risk after a
competing event. A row that could have been censored, and was not, raises them. This is the second
term of Fine and Gray's (1999) sandwich. See "The errors" in ``doc/competing.rst``.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..._input.targets.outcome import EarlyCensored
from ..._linalg import weighted_gram
from ..._typing import Floats, Indices
from ..cox.competing_sets import CompetingRiskSets
from ..cox.partial_likelihood import PartialLikelihood
from ..cox.risk_sets import RiskSets, make_risk_sets
from ..objective import Objective, Point


@dataclass(frozen=True)
class CensoringScores:
    """The curve's part in the score, on the columns of the design's basis."""

    rows: Floats  # (n, rank): for a unit of weight of each row of the outcome
    #: (rank, rank): the sum of the squared scores of the units that have no row in the outcome.
    outside: Floats


def censoring_scores(objective: Objective, point: Point) -> CensoringScores | None:
    """Return the curve's part in the score, or None if the fit has no estimated weights."""
    likelihood, outcome = objective.likelihood, objective.outcome
    early = outcome.early_censored
    if early is None or not objective.design.rank:
        return None
    if not (
        isinstance(likelihood, PartialLikelihood) and isinstance(likelihood.sets, CompetingRiskSets)
    ):
        return None

    # 1. The curve was estimated from the outcome's rows and the early ones, which come last here.
    ends_in_event = (outcome.d > 0) | np.asarray(outcome.competing)
    is_censored = np.append(~ends_in_event, np.ones(len(early.time), dtype=np.bool_))
    if not is_censored.any():
        return None
    time = np.append(np.asarray(outcome.time), early.time)
    omega = np.append(outcome.omega, early.omega)
    strata = np.append(outcome.stratum, early.stratum)
    censorings = make_risk_sets(time, is_censored, omega, None, strata)

    # 2. A row moves the hazard of censoring by its martingale residual over the number followed.
    followed = censorings.at_risk(omega)
    slopes = _score_slopes(likelihood, likelihood.sets, point.z, objective.design.basis, censorings)
    slopes /= followed[:, None]
    hazard = censorings.events / followed
    scores = censorings.at_event(slopes) - censorings.exposure(slopes * hazard[:, None])

    own_scores, early_scores = np.split(scores, [len(outcome.d)])
    return _by_unit(objective, early, own_scores, early_scores)


def _score_slopes(
    likelihood: PartialLikelihood,
    sets: CompetingRiskSets,
    z: Floats,
    columns: Floats,
    censorings: RiskSets,
) -> Floats:
    """Return the score's slope on the hazard at each time of censoring, shape (times, rank).

    That hazard thins each pair of an earlier competing event and a later step. A pair's weight is a
    factor for the row times one for the step, so the sum over the pairs is a product of two sums.
    As in R's ``crr``, a censoring that ties with either of them counts as coming first.
    """
    outcome = likelihood.outcome
    z = z - z.max()

    # The weighted risks of the rows that had a competing event before each censoring.
    stayers = sets.staying
    risk = outcome.omega[stayers] * np.exp(z[stayers]) * sets.boost
    stayer_times = np.asarray(outcome.time)[stayers]
    joins = _next_step(censorings, outcome.stratum[stayers], stayer_times, side="right")
    joining = np.zeros((len(censorings.time) + 1, 1 + columns.shape[1]))
    np.add.at(joining, joins, np.column_stack([risk, risk[:, None] * columns[stayers]]))
    earlier = censorings.accumulated(joining[:-1])

    # The weighted baseline hazard from each censoring onwards.
    jumps = likelihood.hazard(z).jumps
    means = likelihood.hazard_means(z, columns)
    by_step = sets.uncensored[:, None] * np.column_stack([jumps, means])
    remaining = np.vstack([sets.remaining(by_step), np.zeros_like(by_step[:1])])
    later = remaining[_next_step(sets, censorings.stratum, censorings.time, side="left")]

    return earlier[:, 1:] * later[:, :1] - earlier[:, :1] * later[:, 1:]


def _next_step(
    sets: RiskSets, strata: Indices, times: Floats, side: Literal["left", "right"]
) -> Indices:
    """Return the first step of each stratum after a time or, on the left side, at or after it.

    Where there is none, return the number of steps.
    """
    # Complex numbers sort by their real part first: here by stratum, and then by time.
    step = np.searchsorted(sets.stratum + 1j * sets.time, strata + 1j * times, side)
    is_in_stratum = np.append(sets.stratum, -1)[step] == strata
    return np.where(is_in_stratum, step, len(sets.time))


def _by_unit(
    objective: Objective, early: EarlyCensored, own_scores: Floats, early_scores: Floats
) -> CensoringScores:
    """Give an early row's score to a row of its cluster, or else make it a unit of its own."""
    sample = objective.outcome.sample
    if sample.cluster is None:
        outside = weighted_gram(early_scores, early.omega**2 / early.repeats)
        return CensoringScores(own_scores, outside)
    first_rows = np.unique(sample.cluster, return_index=True)[1]
    count = len(first_rows)
    totals = np.zeros((max(count, early.cluster.max(initial=0) + 1), own_scores.shape[1]))
    np.add.at(totals, early.cluster, early.omega[:, None] * early_scores)
    own_scores[first_rows] += totals[:count] / sample.omega[first_rows, None]
    return CensoringScores(own_scores, totals[count:].T @ totals[count:])
