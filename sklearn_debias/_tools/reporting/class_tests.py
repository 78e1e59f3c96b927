"""Test that some columns have no effect on any of three or more classes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from scipy.linalg import null_space

from ..._correction.multinomial.class_correction import ClassCorrection, ClassFirth
from ..._inference.covariance import pieces_of
from ..._inference.estimates import ClassEstimates
from ..._input.study import Study
from ..._likelihood.multinomial.class_solver import ClassFit, maximise_classes
from ..._linalg import invert_triangle
from ..._models.fitting import estimate
from ..._models.result import FitResult
from ..._typing import Floats
from .group_test import LikelihoodRatioResult, enough, nothing_to_test, referred


class ClassTests:
    """The tests of one multinomial fit: by the penalised likelihood if it is Firth's, or Wald's."""

    def __init__(self, fit_result: FitResult, estimates: ClassEstimates, study: Study) -> None:
        self._study = study
        self._names = fit_result.coding.names
        self._estimates = estimates = estimates.without_rare_classes()
        # The fit is repeated at its own penalty, which an earlier release may have chosen.
        settings = replace(fit_result.settings, alpha=fit_result.figures.alpha)
        repeated = estimate(fit_result.model, study, settings, settings.maximise)
        self._correction = cast(ClassCorrection, repeated.correction)
        self._pieces = pieces_of(self._correction)
        gap = estimates.rows(repeated.estimates.raw) - estimates.rows(estimates.raw)
        self.is_same_fit = not (np.abs(gap) > 0.05 * np.sqrt(estimates.variance)).any()

    def __call__(
        self, tested: list[int], without: Sequence[int] = (), *, is_global: bool = False
    ) -> LikelihoodRatioResult:
        """Test the coefficients at some positions, in the model ``without`` some others."""
        every, absent = self._constraints([*tested, *without]), self._constraints(without)
        if not (count := len(every) - len(absent)):
            raise nothing_to_test([self._names[j] for j in tested])
        sandwich = self._pieces and self._pieces.sandwich
        degrees = None
        if sandwich:
            factor = self._correction.raw.factor
            wide, narrow = (np.linalg.qr(factor @ each.T)[0] for each in (every, absent))
            enough(sandwich.joint_degrees(wide), len(every))  # or the covariance is singular
            # The whitened directions that the tested constraints add to the others.
            axes = np.linalg.svd(wide - narrow @ (narrow.T @ wide), full_matrices=False)[0]
            degrees = sandwich.joint_degrees(axes[:, :count])
        measure: Callable[[Floats], float] = self._wald
        method = "robust Wald" if sandwich else "Wald"
        if isinstance(self._correction, ClassFirth) and not sandwich:
            measure = partial(self._ratio, self._correction.maximum)
            method = "likelihood ratio"
        statistic = max(measure(every) - (measure(absent) if len(absent) else 0.0), 0.0)
        return referred(statistic, count, method, degrees, self._estimates.scale_degrees)

    def _constraints(self, excluded: Sequence[int]) -> Floats:
        """Return rows that are 0 at the parameters which all the other columns can give."""
        design, (m, width) = self._study.design, self._correction.raw.point.params.shape
        others = np.setdiff1d(design.varying, excluded).astype(np.intp)
        whitened = (
            design.members * (self._study.X[:, others] - design.mean[others]).T
        ) @ design.basis
        whitened = whitened @ design.root.T
        whitened /= np.linalg.norm(whitened, axis=1, keepdims=True)
        lost = null_space(np.vstack([whitened, np.zeros(design.rank)]), rcond=1e-6).T
        rows = np.pad(lost @ invert_triangle(design.root).T, [(0, 0), (0, width - design.rank)])
        return np.kron(np.eye(m), rows)

    def _wald(self, constraints: Floats) -> float:
        """Return Wald's statistic, from the estimates and the covariance that were reported."""
        design, estimates = self._study.design, self._estimates
        # Every predictor has the same constraints, so they hold against the reference class too.
        count = len(self._correction.raw.point.params)
        on_basis = constraints[: len(constraints) // count, : design.rank]
        on_columns = on_basis @ design.weights_of(np.arange(design.rank))
        weights = np.kron(np.eye(count), on_columns)
        rows = estimates.every_row_of(design.kept)
        values = weights @ estimates.rows(estimates.values)[rows]
        covariance = weights @ estimates.covariance[np.ix_(rows, rows)] @ weights.T
        return float(values @ np.linalg.lstsq(covariance, values, rcond=1e-12)[0])

    def _ratio(self, firth: ClassFit, constraints: Floats) -> float:
        # In whitened units, so that the columns' scales cost no digits.
        free = firth.factor.T @ null_space(np.linalg.qr(firth.factor @ constraints.T)[0].T)
        smaller = maximise_classes(firth.objective, 1e-5, 500, firth.objective.start(), free)
        return 2 * (firth.point.value - smaller.point.value)
