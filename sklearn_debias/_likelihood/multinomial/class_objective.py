"""The penalised multinomial log likelihood.

With K classes a row has m = K - 1 free predictors, in an orthonormal basis that sums to 0, so that
no class is special. ``params`` has a row for each predictor, and a column for each of the
``columns``. A flat vector or a matrix of parameters follows ``params.ravel()``.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.linalg import helmert

from ..._input.columns.design import Design
from ..._input.targets.outcome import NominalOutcome
from ..._linalg import block_gram, weighted_gram
from ..._typing import NONE, Floats, Indices, Mask
from ..firth_penalty import firth_counts, firth_penalty, pseudo_row_weights
from ..likelihoods import Evaluated, Likelihood


@cache
def class_basis(classes: int) -> Floats:
    """Return orthonormal rows that each sum to 0, shape (classes - 1, classes)."""
    return helmert(classes)


def log_softmax(z: Floats) -> Floats:
    """Normalise over axis 0, which is quicker than over a short last axis."""
    z = z - z.max(axis=0)
    return z - np.log(np.exp(z).sum(axis=0))


def class_weights(chances: Floats) -> Floats:
    """Return each row's information in its predictors, (n, m, m), from ``chances`` (K, n)."""
    basis = class_basis(len(chances))
    mean = basis @ chances
    second = (basis[:, None] * basis) @ chances
    return np.moveaxis(second - mean[:, None] * mean, 2, 0)


class ClassLikelihood(Likelihood):
    """The likelihood of predictors ``z`` that have the classes on axis 0."""

    outcome: NominalOutcome

    def start(self) -> Floats:
        logs = np.log(self.outcome.omega @ self.outcome.indicators)
        return (logs - logs.mean()) * self.intercept

    def at(self, z: Floats, shape: Floats = NONE) -> Evaluated:
        """Evaluate. The ``weight`` is each class's probability."""
        logs, seen = log_softmax(z), self.outcome.indicators.T
        value = float((seen * logs).sum(axis=0) @ self.outcome.omega)
        return Evaluated(value, seen - (chances := np.exp(logs)), chances)

    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats:
        seen = self.outcome.indicators.T > 0
        return np.where(seen, -np.inf, z).max(axis=0) - (seen * z).sum(axis=0)

    def bounding(self, cell: Mask) -> Floats:
        return (self.outcome.sample.repeats * cell) @ self.outcome.indicators

    def separates(self, events: Floats, others: Floats) -> Mask:
        return np.zeros(events.shape[1], dtype=np.bool_)  # which the cells or the solver find


@dataclass(frozen=True)
class ClassPoint:
    """The objective at one value of the parameters."""

    params: Floats
    eta: Floats  # (m, n), without the intercepts
    chances: Floats  # (K, n)
    counts: Floats  # (K, n): each row's class, and what any penalty adds
    value: float
    information: Floats | None = None  # if Firth's penalty needed it

    @cached_property
    def score(self) -> Floats:
        """Return each row's score in its predictors, (m, n), without any ridge."""
        residuals = self.counts - self.counts.sum(axis=0) * self.chances
        return class_basis(len(residuals)) @ residuals

    @cached_property
    def weights(self) -> Floats:
        return class_weights(self.chances) * self.counts.sum(axis=0)[:, None, None]


@dataclass(frozen=True)
class ClassObjective:
    """The log likelihood, less ``alpha * sum(eta ** 2)``, as two classes would have it.

    ``jeffreys_weights`` adds so many made-up counts to each row, which its classes share evenly.
    ``is_firth`` adds Firth's exact penalty.
    """

    likelihood: ClassLikelihood
    design: Design
    alpha: float = 0.0
    jeffreys_weights: Floats | None = None
    is_firth: bool = False

    @property
    def outcome(self) -> NominalOutcome:
        return self.likelihood.outcome

    @property
    def may_run_off(self) -> bool:
        """Tell whether some direction has no penalty, so that there may be no maximum."""
        return not (self.alpha or self.is_firth) and self.jeffreys_weights is None

    @cached_property
    def ridge(self) -> Floats:
        """Return the negated curvature of the ridge in a row's predictors, (m, m)."""
        return 2 * self.alpha * np.eye(len(self.basis))

    @cached_property
    def basis(self) -> Floats:
        return class_basis(self.outcome.indicators.shape[1])

    @cached_property
    def columns(self) -> Floats:
        """Return the design's basis, and then any column of ones."""
        return np.hstack([self.design.basis, self.likelihood.columns.T])

    def with_jeffreys_penalty(self, places: Indices) -> "ClassObjective":
        """Keep these columns finite: by Firth's penalty if they are all, or by made-up rows."""
        if len(places) == self.design.rank:
            return replace(self, is_firth=True)
        weights = pseudo_row_weights(self.likelihood, self.design, places, most=1.0)
        return replace(self, jeffreys_weights=weights)

    def start(self) -> Floats:
        params = np.zeros((len(self.basis), self.columns.shape[1]))
        params[:, self.design.rank :] = (self.basis @ self.likelihood.start())[:, None]
        return params

    def at(self, params: Floats) -> ClassPoint:
        """Evaluate, or raise ``LinAlgError`` if Firth's penalty is infinite."""
        rank, omega = self.design.rank, self.outcome.omega
        eta = params[:, :rank] @ self.design.basis.T
        logs = log_softmax(self.basis.T @ (eta + params[:, rank:].sum(axis=1, keepdims=True)))
        counts, chances, information = self.outcome.indicators.T, np.exp(logs), None
        if self.jeffreys_weights is not None:
            counts = counts + self.jeffreys_weights / len(counts)
        penalty = (self.ridge @ eta * eta).sum(axis=0) / 2
        value = float(((counts * logs).sum(axis=0) - penalty) @ omega)
        if self.is_firth:
            information = block_gram(self.columns, omega[:, None, None] * class_weights(chances))
            firth = firth_penalty(information)
            value += firth.value
            counts = counts + firth_counts(firth, self.columns, self.basis, chances)
        return ClassPoint(params, eta, chances, counts, value, information)

    def gradient(self, point: ClassPoint) -> Floats:
        omega, rank = self.outcome.omega, self.design.rank
        gradient = (point.score * omega) @ self.columns
        if self.alpha:
            gradient[:, :rank] -= (self.ridge @ point.eta * omega) @ self.design.basis
        return gradient

    def information(self, point: ClassPoint) -> Floats:
        """Return the negated curvature, with any made-up counts held fixed."""
        omega = self.outcome.omega
        information = block_gram(self.columns, omega[:, None, None] * point.weights)
        if self.alpha:
            gram = weighted_gram(self.design.basis, omega)
            information += np.kron(self.ridge, np.pad(gram, (0, self.likelihood.intercept)))
        return information
