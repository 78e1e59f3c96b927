"""Firth's (1993) penalty, which is Jeffreys' prior: half the log determinant of the information.

Its slope in a row's predictor is half the trace of the inverse information times the information's
own slope. Only that last slope depends on the model, so ``firth_penalty`` serves them all. For a
canonical link it is half the row's leverage, times the slope of the log of its weight.

Two approximations follow the exact forms. Where only the focus columns have the penalty, their
leverages are held fixed, and it becomes a sum over the rows. And where a raw fit only needs to be
kept finite, those leverages are the ones of least squares. See "Firth's penalty" and "Focus
columns" in ``doc/theory.rst``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data.design import Design
from .._linalg import (
    Pairs,
    cholesky,
    inverse_root,
    invert_triangle,
    leverage,
    predictor_covariances,
    weighted_gram,
)
from .._typing import Floats, Indices, Rows
from .conditional_likelihood import ConditionalLikelihood
from .families import MAX_EXPONENT, CanonicalFamily, Derivatives, Family, Logistic
from .likelihoods import Likelihood

#: The value (b,), the gradient (b, m) and the information (b, m, m), at each of b moves.
Expansion = tuple[Floats, Floats, Floats]

#: This much whitened information is added, so that it stays invertible where all weight vanishes.
_TRACE_OF_INFORMATION = 1e-14


class FirthPenalty(NamedTuple):
    """The penalty at one value of the parameters."""

    value: float
    root: Floats  # the ``inverse_root`` of the information, which whitens the columns


def firth_penalty(information: Floats) -> FirthPenalty:
    """Return half the log determinant, or raise ``LinAlgError`` if that is not finite."""
    root = inverse_root(information)
    return FirthPenalty(-float(np.log(np.diag(root)).sum()), root)


# --- The exact penalty


def firth_counts(penalty: FirthPenalty, columns: Floats, basis: Floats, chances: Floats) -> Floats:
    """Return the counts that the penalty adds to each of K classes of each row, shape (K, n).

    They are half the leverages of the equivalent Poisson model (Kosmidis and Firth, 2011), and so
    sum to half the number of parameters. ``basis``, (K - 1, K), carries classes to predictors.
    """
    covariances = predictor_covariances(columns, penalty.root.T @ penalty.root)
    # Each class's place among the predictors, less the row's expected place: (n, K, K - 1).
    deviations = basis.T - (basis @ chances).T[:, None]
    leverages = chances * np.einsum("nka,nka->kn", deviations @ covariances, deviations)
    return leverages / 2


class PenalisedSets(NamedTuple):
    """The conditional likelihood of matched sets, with the penalty on some columns."""

    value: float
    score: Floats  # of each row
    curvature: Floats  # roughly minus the second derivative, in the columns' coefficients
    information: Floats  # of those, without the penalty


def penalised_sets(likelihood: ConditionalLikelihood, z: Floats, columns: Floats) -> PenalisedSets:
    """Evaluate the penalised conditional likelihood of Heinze and Puhr (2010).

    The information is the summed covariance of each set's total of the ``columns`` over its cases.
    In whitened columns, the penalty's score is half the slope of that covariance's trace. The value
    and the score are exact, and the curvature is an approximation.
    """
    within = likelihood.within_sets(z)
    rows = within.evaluated(z)
    information = within.information(columns)
    penalty = firth_penalty(information)

    score = rows.score.copy()
    curvature = information.copy()
    # A law gives the chances of which rows are the cases, for a batch of sets that are alike.
    for law in within.laws:
        sets = law.sets
        set_columns = columns[sets.rows]
        # A set's leverage is its part of that trace. The slopes are those in each row's z.
        set_leverages, slopes = law.variance_slopes(set_columns @ penalty.root.T)
        score[sets.rows] += slopes / 2
        # A set's leverage acts like so many more cases or controls, whichever are the fewer.
        fewer = np.minimum(sets.cases, sets.members - sets.cases)
        added_share = np.maximum(set_leverages, 0.0) / fewer
        curvature += law.covariance(set_columns, sets.sampling_weight * added_share)
    return PenalisedSets(rows.value + penalty.value, score, curvature, information)


class PenalisedRows:
    """The penalised likelihood of independent rows, for batches of moves away from ``centre``.

    ``centre`` is each row's ``z`` at the estimate. The work is done in columns that are whitened
    there, so that the determinant is of a matrix near the identity.
    """

    def __init__(
        self, family: CanonicalFamily, columns: Floats, centre: Floats, d: Floats, omega: Floats
    ) -> None:
        self._family = family
        self._columns = columns
        self._centre = centre
        self._d = d
        self._omega = omega
        self._weight_at_centre = omega * family.terms(centre, d).weight
        self._cholesky = cholesky(weighted_gram(columns, self._weight_at_centre))
        self._whitened = columns @ invert_triangle(self._cholesky).T
        self.move_only(np.flatnonzero(omega))

    def move_only(self, rows: Indices) -> None:
        """Make later calls of ``expand`` evaluate only these rows.

        That saves time, since a profile may move few rows, as a rare level's does. The other rows'
        information is held at the centre. Their likelihood is left out, for the caller to add.
        """
        self._rows = rows
        self._pairs = Pairs(self._whitened[rows])
        held_weight = self._weight_at_centre.copy()
        held_weight[rows] = 0.0
        self._held_information = _TRACE_OF_INFORMATION * np.eye(len(self._cholesky))
        if held_weight.any():
            self._held_information += weighted_gram(self._whitened, held_weight)

    def expand(self, moves: Floats) -> Expansion:
        """Evaluate after each row of ``moves`` of the columns' coefficients.

        The value and the gradient are exact. The curvature holds the leverages fixed.
        """
        omega = self._omega[self._rows]
        columns = self._columns[self._rows]
        d = self._d[self._rows]
        terms = self._family.terms(self._centre[self._rows] + moves @ columns.T, d)
        weight = omega * terms.weight
        log_weight_slope, log_weight_second = self._family.weight_slopes(terms, d)

        information = self._held_information + self._pairs.grams(weight)
        half_leverage = weight * self._pairs.forms(np.linalg.inv(information)) / 2
        value = terms.value @ omega + np.linalg.slogdet(information)[1] / 2
        gradient = (omega * terms.score + half_leverage * log_weight_slope) @ columns
        whitened_curvature = self._pairs.grams(weight - half_leverage * log_weight_second)
        return value, gradient, self._cholesky @ whitened_curvature @ self._cholesky.T


# --- With the leverages held fixed


@dataclass(frozen=True)
class Penalty(ABC):
    """A penalty that is a sum over the rows, about one value of the parameters."""

    columns: Floats  # (n, parameters): how a move of the parameters shifts each row's argument
    leverage: Floats
    bias_score: Floats | float  # added to each parameter's score, against a bias that is left

    @abstractmethod
    def terms(self, shift: Floats, rows: Rows = slice(None)) -> Derivatives:
        """Return some rows' terms after a ``shift``, and their first two derivatives in it."""


@dataclass(frozen=True)
class DensityPenalty(Penalty):
    """For independent rows: the log density of the noise at ``z``, times half the leverage."""

    z: Floats
    family: Family

    def terms(self, shift: Floats, rows: Rows = slice(None)) -> Derivatives:
        value, score, second = self.family.log_density(self.z[rows] + shift)
        half_leverage = self.leverage[rows] / 2
        return half_leverage * value, half_leverage * score, half_leverage * second


@dataclass(frozen=True)
class RiskSetPenalty(Penalty):
    """For the Cox model, as in Heinze and Schemper (2001).

    Each row gains half its leverage in events, and the rows' expected events grow in proportion to
    match. The columns are taken from the means of each row's risk sets.
    """

    rate: Floats  # each row's expected events, scaled to the sum of the leverages

    def terms(self, shift: Floats, rows: Rows = slice(None)) -> Derivatives:
        added_events = self.leverage[rows]
        expected = self.rate[rows] * np.exp(np.minimum(shift, MAX_EXPONENT))
        value = (added_events * shift - expected) / 2
        return value, (added_events - expected) / 2, -expected / 2


# --- With the leverages of least squares


def pseudo_row_weights(
    likelihood: Likelihood, design: Design, places: Sequence[int] | Indices, max_rows: float
) -> Floats:
    """Return the weight of a pseudo-row beside each real one, which keeps these columns finite.

    It is half the row's least-squares leverage in those columns and the intercept. The pseudo-rows
    would shrink any other columns too, so beside those they weigh at most ``max_rows`` in all.
    """
    outcome = likelihood.outcome
    columns = design.columns(np.array(places))
    in_columns = leverage(columns, np.ones(len(columns)), outcome.omega)
    weights = (in_columns + likelihood.intercept / outcome.size) / 2
    if len(places) < design.rank:
        weights *= min(max_rows / float(outcome.omega @ weights), 1.0)
    return weights


def pseudo_row(likelihood: Likelihood, z: Floats) -> Derivatives:
    """Return the log likelihood of a pseudo-row, which is the log density of the noise."""
    if likelihood.has_baseline or likelihood.is_conditional:
        # Here z has no level of its own, so the density must favour neither side.
        return Logistic().log_density(z)
    return likelihood.family.log_density(z)
