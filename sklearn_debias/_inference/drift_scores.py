"""Grambsch and Therneau's score test of proportional hazards, for any number of columns.

The manual's page on intervals has the method. ``clock`` is the function of time along which a
coefficient may drift, at each step. ``phi`` is each person's martingale residual, weighted by it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from .._constants import LEAN_ERROR, SHARED_RISK_SETS
from .._correction.equations.true_models import HazardTrueModel
from .._correction.fit_statistics import own_weight
from .._correction.methods.correction import Correction
from .._likelihood.cox.partial_likelihood import PartialLikelihood
from .._likelihood.cox.risk_sets import make_risk_sets
from .._likelihood.likelihoods import Evaluated
from .._linalg import solve_tau, weighted_gram
from .._typing import Floats, Indices


def kaplan_meier_clock(likelihood: PartialLikelihood) -> Floats:
    """Return the share of events before each step, by Kaplan and Meier's estimate for all rows."""
    outcome = likelihood.outcome
    repeats = outcome.sample.repeats
    sets = make_risk_sets(np.asarray(outcome.time), outcome.d == 1, repeats, outcome.entry)
    survival = np.cumprod(np.append(1.0, 1 - sets.events / sets.at_risk(repeats)))
    return 1 - survival[np.searchsorted(sets.time, likelihood.sets.time)]


@dataclass(frozen=True)
class DriftScores:
    """The scores for a drift of each kept column's coefficient, and what they are judged by."""

    correction: Correction
    scores: Floats
    lean: Floats  # their mean, which overfitting gives them
    information: Floats  # if the coefficients themselves are estimated
    residuals: Floats  # each row's part in the scores
    inflation: tuple[float, float]  # of the statistic of one column of noise, and of all columns
    sandwich_weight: float  # how far overfitting is allowed for; it vanishes with p / n
    weight: Floats  # each row's information on the drift of a column of noise

    def test(self, places: Indices) -> tuple[float, int, float]:
        """Return the statistic, its degrees of freedom and its p-value."""
        lean = self.sandwich_weight * self.lean[places]
        block = self.information[np.ix_(places, places)] + np.outer(lean, lean) * LEAN_ERROR**2
        unit = np.sqrt(self.correction.raw.objective.design.variances[places])
        values, axes = np.linalg.eigh(block / np.outer(unit, unit))
        is_seen = values > 1e-9 * self.correction.raw.objective.outcome.size
        if not (count := int(is_seen.sum())):
            return np.nan, 0, np.nan
        root = axes[:, is_seen] / np.sqrt(values[is_seen]) / unit[:, None]
        statistic = float(np.sum(((self.scores[places] - lean) @ root) ** 2))

        share = (count - 1) / max(len(self.scores) - 1, 1)
        statistic /= (
            float(np.prod(np.power(self.inflation, [1 - share, share]))) ** self.sandwich_weight
        )
        if self.correction.raw.objective.outcome.sample.is_simple:
            return statistic, count, float(chdtrc(count, statistic))
        effect, degrees = self._design_effect(self.residuals[:, places] @ root)
        return statistic / effect, count, float(fdtrc(*degrees, statistic / effect / count))

    def _design_effect(self, whitened_rows: Floats) -> tuple[float, tuple[float, float]]:
        """Return the mean one, and the degrees of freedom of Rao and Scott's F test."""
        sample, count = self.correction.raw.objective.outcome.sample, whitened_rows.shape[1]
        own = np.einsum("ij,ij->i", whitened_rows, whitened_rows)
        units = np.arange(len(own)) if sample.cluster is None else sample.cluster
        mass = np.sqrt(sample.omega * sample.unit) if sample.cluster is None else sample.omega
        sums = sparse.csr_array((mass, (units, np.arange(len(own))))) @ whitened_rows
        carried = np.bincount(units, sample.omega * sample.unit * self.weight)
        degrees = max(carried.sum() ** 2 / (carried @ carried) - 1, 1.0)
        gram = sums.T @ sums
        total = float(np.trace(gram))
        # Unequal design effects make it like a test of fewer directions. Noise alone would too.
        spread = np.sum(gram * gram) - np.sum(np.einsum("ij,ij->i", sums, sums) ** 2)
        chance = total**2 - np.sum(np.einsum("ij,ij->i", sums, sums) ** 2)
        directions = float(np.clip(chance / max(spread, 1e-300), 1.0, count))
        effect = total * (1 + 1 / degrees) / float(sample.omega @ own)
        return max(effect, 1e-100), (directions, directions * degrees)


def find_drift(correction: Correction, likelihood: PartialLikelihood) -> DriftScores:
    raw, objective = correction.raw, correction.raw.objective
    design, sample = objective.design, objective.outcome.sample
    clock, members = kaplan_meier_clock(likelihood), design.members
    stressed = [likelihood.stressed(raw.point.z, clock**power) for power in range(3)]
    columns = design.basis if design.mixing is None else design.columns(np.arange(design.rank))

    # The clock is centred so that an error in a person's predictor leaves phi alone, on average.
    zeroth, first, second = (sample.pooled(_own(rows)) for rows in stressed)
    weight = sample.pooled(own_weight(raw)) + 1e-12
    tau, one_minus_leverage = solve_tau(weight, members, design.rank)
    centre = float(members @ (first * one_minus_leverage)) / max(
        float(members @ (zeroth * one_minus_leverage)), 1e-300
    )
    cross, square = first - centre * zeroth, second - 2 * centre * first + centre**2 * zeroth
    pieces = stressed[1].score - centre * stressed[0].score
    grams = [_information(rows, columns, sample.omega) for rows in stressed]
    between = grams[1] - centre * grams[0]
    root = design.to_columns(raw.curvature.factor.T)
    explained = between @ root
    within = grams[2] - 2 * centre * grams[1] + centre**2 * grams[0]
    scores, phi = (sample.omega * pieces) @ columns, sample.pooled(pieces)
    lean = np.zeros_like(scores)
    if correction.fit_statistics.rank:
        bulk = design.basis @ raw.point.params[: design.rank] / correction.k
        lean = _lean(correction, clock - centre, phi) * ((members * bulk) @ columns) / members.sum()

    plain, timed = (_residuals(rows, columns) for rows in stressed[:2])
    timed -= centre * plain
    information = within - explained @ explained.T
    weight = np.maximum(square - cross**2 * tau * one_minus_leverage, 1e-12)
    every = np.sum(np.linalg.pinv(information, hermitian=True) * weighted_gram(timed, sample.omega))
    lost = np.average(
        1 / one_minus_leverage - 1, weights=members * zeroth * one_minus_leverage + 1e-300
    )
    return DriftScores(
        correction=correction,
        scores=scores,
        lean=lean,
        information=information,
        residuals=timed - plain @ (root @ explained.T),
        inflation=(
            max(float(members @ phi**2 / (members @ weight)), 0.01),
            max(SHARED_RISK_SETS * float(every) / design.rank, 0.01),
        ),
        sandwich_weight=float(lost**2 / (lost**2 + 1 / (sample.omega @ objective.outcome.d))),
        weight=weight * members / sample.omega,
    )


def _residuals(rows: Evaluated, columns: Floats) -> Floats:
    assert rows.pooling is not None
    return rows.score[:, None] * columns + rows.pooling.shifts(columns)


def _own(rows: Evaluated) -> Floats:
    assert rows.pooling is not None
    return np.maximum(rows.weight - rows.pooling.overlap(), 0.0)


def _information(rows: Evaluated, columns: Floats, omega: Floats) -> Floats:
    assert rows.pooling is not None
    return weighted_gram(columns, omega * rows.weight) - rows.pooling.coupling(columns)


def _lean(correction: Correction, clock: Floats, phi: Floats) -> float:
    """Return the sum of ``phi`` times the true score, by which the scores lean along the signal.

    As in equation (3), a sum whose mean is 0 takes out most of its noise.
    """
    system, sample = correction.system, correction.raw.objective.outcome.sample
    if system is None or not isinstance(system.true_models[0], HazardTrueModel):
        return 0.0
    true_model, posterior = system.true_models[0], system.posterior
    timed = true_model.hazard.exposure(clock) / np.maximum(true_model.hazard.exposure(), 1e-300)
    true = true_model.hazard.sets.at_event(clock) - timed * posterior.weights[0]
    score, whole = posterior.scores[0], sample.pooled(posterior.scores[0])
    ratio = (
        (sample.omega * score)
        @ correction.fit_statistics.psi
        / max((sample.omega * score) @ whole, 1e-300)
    )
    return float(
        sample.omega @ (phi * score - ratio * (true * whole + timed * posterior.hessian[0, 0]))
    )
