"""Firth's (1993) penalty, which is Jeffreys' prior: half the log determinant of the information.

Its slope in a row's predictor is half the trace of the inverse information times the information's
own slope. Only that last slope depends on the model, so ``firth_penalty`` serves them all.

Two approximations follow the exact forms. Where only the focus columns have the penalty, their
leverages are held fixed, and it becomes a sum over the rows. And where a raw fit only needs to be
kept finite, those leverages are the ones of least squares.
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
from .families import CanonicalFamily, Derivatives, Family, Logistic
from .likelihoods import Likelihood

#: The value, the gradient and the information, for each of a batch of moves on axis 0.
Expansion = tuple[Floats, Floats, Floats]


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

    They are half the leverages of the equivalent Poisson model (Kosmidis and Firth, 2011).
    ``basis`` carries the classes to the predictors.
    """
    covariances = predictor_covariances(columns, penalty.root.T @ penalty.root)
    away = basis.T - (basis @ chances).T[:, None]
    return chances * np.einsum("nka,nka->kn", away @ covariances, away) / 2


class PenalisedSets(NamedTuple):
    """The conditional likelihood of matched sets, with the penalty on some columns."""

    value: float
    score: Floats  # of each row
    curvature: Floats  # negated and rough, in the columns' coefficients
    information: Floats  # of those, without the penalty


def penalised_sets(likelihood: ConditionalLikelihood, z: Floats, columns: Floats) -> PenalisedSets:
    """Evaluate the penalised likelihood of Heinze and Puhr (2010)."""
    within = likelihood.within_sets(z)
    rows = within.evaluated(z)
    information = within.information(columns)
    penalty = firth_penalty(information)
    score, curvature = rows.score.copy(), information.copy()
    for law in within.laws:
        sets, own = law.sets, columns[law.sets.rows]
        variance, slopes = law.variance_slopes(own @ penalty.root.T)
        score[sets.rows] += slopes / 2
        # A set's leverage acts like so many more cases or controls, whichever are the fewer.
        share = np.maximum(variance, 0.0) / np.minimum(sets.cases, sets.members - sets.cases)
        curvature += law.covariance(own, sets.unit * share)
    return PenalisedSets(rows.value + penalty.value, score, curvature, information)


class PenalisedRows:
    """The penalised likelihood of independent rows, for batches of moves away from ``centre``."""

    def __init__(
        self, family: CanonicalFamily, columns: Floats, centre: Floats, d: Floats, omega: Floats
    ) -> None:
        self._family = family
        self._columns = columns
        self._centre = centre
        self._d = d
        self._omega = omega
        self._mass = omega * family.terms(centre, d).weight
        self._lower = cholesky(weighted_gram(columns, self._mass))
        self._white = columns @ invert_triangle(self._lower).T
        self.move_only(np.flatnonzero(omega))

    def move_only(self, rows: Indices) -> None:
        """Hold the other rows' information at the centre, and leave out their likelihood."""
        self._rows = rows
        self._pairs = Pairs(self._white[rows])
        others = self._mass.copy()
        others[rows] = 0.0
        # A trace keeps the whole invertible.
        self._gram = 1e-14 * np.eye(len(self._lower))
        if others.any():
            self._gram += weighted_gram(self._white, others)

    def expand(self, moves: Floats) -> Expansion:
        """Evaluate after each row of ``moves`` of the columns' coefficients."""
        rows = self._rows
        omega, columns, d = self._omega[rows], self._columns[rows], self._d[rows]
        terms = self._family.terms(self._centre[rows] + moves @ columns.T, d)
        mass = omega * terms.weight
        rise, bend = self._family.weight_slopes(terms, d)
        gram = self._gram + self._pairs.grams(mass)
        half_leverage = mass * self._pairs.forms(np.linalg.inv(gram)) / 2
        value = terms.value @ omega + np.linalg.slogdet(gram)[1] / 2
        gradient = (omega * terms.score + half_leverage * rise) @ columns
        whitened = self._pairs.grams(mass - half_leverage * bend)
        return value, gradient, self._lower @ whitened @ self._lower.T


# --- With the leverages held fixed


@dataclass(frozen=True)
class Penalty(ABC):
    """A sum over the rows, about one value of the parameters."""

    columns: Floats  # (n, parameters): how a move of the parameters shifts each row's argument
    leverage: Floats
    lean: Floats | float  # a further score for each parameter, against bias

    @abstractmethod
    def terms(self, shift: Floats, rows: Rows = slice(None)) -> Derivatives:
        """Return some rows' terms after a ``shift``, and their first two derivatives in it."""


@dataclass(frozen=True)
class DensityPenalty(Penalty):
    """For independent rows: the log density of the noise at ``z``, times half the leverage."""

    z: Floats
    family: Family

    def terms(self, shift: Floats, rows: Rows = slice(None)) -> Derivatives:
        density = self.family.log_density(self.z[rows] + shift)
        value, score, second = (self.leverage[rows] / 2 * part for part in density)
        return value, score, second


@dataclass(frozen=True)
class RiskSetPenalty(Penalty):
    """For the Cox model, as in Heinze and Schemper (2001): each row gains half its leverage in
    events, and the rows' expected events grow in proportion to match.

    The columns are taken from the means of each row's risk sets.
    """

    rate: Floats  # each row's expected events, scaled to the sum of the leverages

    def terms(self, shift: Floats, rows: Rows = slice(None)) -> Derivatives:
        leverage, rate = self.leverage[rows], self.rate[rows] * np.exp(np.minimum(shift, 200.0))
        return (leverage * shift - rate) / 2, (leverage - rate) / 2, -rate / 2


# --- With the leverages of least squares


def pseudo_row_weights(
    likelihood: Likelihood, design: Design, places: Sequence[int] | Indices, most: float
) -> Floats:
    """Return the weight of a made-up row beside each real one, which keeps these columns finite.

    It would shrink any other columns too. Beside those the made-up rows weigh at ``most`` so much
    in all. One column and an intercept need 1.
    """
    columns, outcome = design.columns(np.array(places)), likelihood.outcome
    own = leverage(columns, np.ones(len(columns)), outcome.omega)
    weights = (own + likelihood.intercept / outcome.size) / 2
    if len(places) < design.rank:
        weights *= min(most / float(outcome.omega @ weights), 1.0)
    return weights


def pseudo_row(likelihood: Likelihood, z: Floats) -> Derivatives:
    """Return the log likelihood of such a row, which is the log density of the noise."""
    if likelihood.has_baseline or likelihood.is_conditional:
        return Logistic().log_density(z)  # which is symmetric, since z has no level of its own
    return likelihood.family.log_density(z)
