"""A rough fit of the user's model, whose residuals carry each column's effect into its imputations.

To first order, a column's coefficient is estimated from its products with the rows' scores in the
model that lacks it. So the imputed cells must be tied to those scores as the seen cells are. Such a
score holds the other columns' effects as well as the outcome, and a regression that shrinks those
columns cannot rebuild it. See "Imputation" in ``doc/theory.rst``.

The *codes* of a column of ``X`` are the numbers that stand for it, such as its dummies.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from .._constants import WORKING_SIGNAL_VARIANCE
from .._data.design import make_design
from .._data.formulas import column_products
from .._data.study import ClassOutcome, NominalOutcome, Outcome
from .._likelihood.families import Bernoulli
from .._likelihood.likelihoods import BinaryLikelihood, Likelihood
from .._likelihood.maximum import NoMaximumError, Objective, RawFit, maximise
from .._model import Model
from .._typing import Floats, Indices, Mask

#: The fit stops within this many standard errors of its maximum, or after so many steps.
_TOLERANCE = 0.05
_MAX_STEPS = 30
#: A shape parameter must stay positive. A step leaves it at least this share of its value.
_LEAST_SHAPE_SHARE = 0.25


def working_likelihoods(model: Model, outcome: Outcome) -> list[Likelihood]:
    """Return the model's likelihood or, for unordered classes, that of each against the rest."""
    if not isinstance(outcome, NominalOutcome):
        return [model.likelihood(outcome)]
    return [
        BinaryLikelihood(Bernoulli(), ClassOutcome(d=is_in, sample=outcome.sample), intercept=True)
        for is_in in outcome.indicators.T
    ]


@dataclass(frozen=True)
class WorkingModel:
    """The likelihoods, and their terms. Each term is the product of some columns' codes."""

    likelihoods: list[Likelihood]
    terms: list[tuple[int, ...]]  # the columns of X that each one reads
    informs: Mask  # the rows of X that the likelihoods have

    def fit(self, codes: dict[int, Floats]) -> list[WorkingFit]:
        """Fit each likelihood under a ridge, which is Zellner's prior on the coefficients.

        A likelihood that has no maximum even so is left out. The user's own fit will say why.
        """
        matrix, _ = self.matrix(codes)
        names = [""] * matrix.shape[1]
        outcome = self.likelihoods[0].outcome
        design = make_design(matrix, names, outcome.sample.row_counts, strata=outcome.strata)
        ridge = design.zeta / WORKING_SIGNAL_VARIANCE
        fits = []
        for likelihood in self.likelihoods:
            objective = Objective(likelihood, design, ridge)
            with suppress(NoMaximumError):
                raw = maximise(objective, tol=_TOLERANCE, max_iter=_MAX_STEPS)
                fits.append(WorkingFit(raw))
        return fits

    def scores_without(
        self, target: int, fits: list[WorkingFit], codes: dict[int, Floats]
    ) -> Floats:
        """Return the scores of each fit without the terms that read the column ``target``.

        The shape is (rows of X, fits). The ``codes`` may have been drawn anew since those fits.
        """
        matrix, term_of_column = self.matrix(codes)
        reads_target = np.array([target in term for term in self.terms])
        scores = np.zeros((len(self.informs), len(fits)))
        for place, fit in enumerate(fits):
            scores[self.informs, place] = fit.scores_without(reads_target[term_of_column], matrix)
        return scores

    def matrix(self, codes: dict[int, Floats]) -> tuple[Floats, Indices]:
        """Return the terms' columns in the likelihoods' rows, and the term of each column."""
        blocks = [reduce(column_products, [codes[j] for j in term]) for term in self.terms]
        widths = [block.shape[1] for block in blocks]
        return np.hstack(blocks)[self.informs], np.repeat(np.arange(len(blocks)), widths)


@dataclass(frozen=True)
class WorkingFit:
    """The ridge fit of one likelihood."""

    raw: RawFit

    def scores_without(self, is_dropped: Mask, matrix: Floats) -> Floats:
        """Return the score of each row of ``matrix``, in the fit that lacks some of its columns."""
        objective = self.raw.objective
        design = objective.design
        params = self._params_without(is_dropped[design.kept])
        coef = np.zeros(matrix.shape[1])
        coef[design.kept] = self._to_coefficients @ params
        eta = matrix @ coef - design.mean @ coef
        z = eta + params[design.rank :] @ objective.likelihood.columns
        return objective.likelihood.at(z, objective.shape(params)).score

    def _params_without(self, is_dropped: Mask) -> Floats:
        """Take one Newton step to the maximum at which some kept columns have no effect."""
        objective = self.raw.objective
        params = self.raw.point.params
        if not is_dropped.any():
            return params
        constraints = self._to_coefficients[is_dropped]
        directions = self.raw.curvature.solve(constraints)
        multipliers = np.linalg.solve(directions @ constraints.T, constraints @ params)
        moved: Floats = params - multipliers @ directions
        least_shape = _LEAST_SHAPE_SHARE * objective.shape(params)
        moved[len(moved) - len(least_shape) :] = np.maximum(objective.shape(moved), least_shape)
        return moved

    @cached_property
    def _to_coefficients(self) -> Floats:
        """Return the matrix that maps the parameters to the coefficients of the kept columns."""
        design = self.raw.objective.design
        return design.to_columns(np.eye(design.rank, len(self.raw.point.params)))
