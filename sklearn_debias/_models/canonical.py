"""What the models and the estimators of two classes and of counts share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from .._constants import FEW_COLUMNS
from .._correction.paper import Setting, State, boundary
from .._correction.problem import Correction
from .._data.study import Study
from .._likelihood.families import CanonicalFamily
from .._model import Model
from .._prediction.bands import linear_error, row_critical
from .._result import FitResult
from .._typing import Floats
from .base import DebiasedEstimator


class LinearEstimator(DebiasedEstimator):
    """Base class for the models whose ``z`` is the linear predictor, with or without intercept."""

    fit_intercept: bool

    def _check_settings(self) -> None:
        super()._check_settings()
        is_flag = isinstance(self.fit_intercept, bool | np.bool_)
        self._require("fit_intercept", is_flag, "True or False")


class CanonicalModel(Model):
    """A generalised linear model with its canonical link, for which Firth's penalty is made."""

    family: ClassVar[CanonicalFamily]
    jeffreys_suffices, firth_rank = True, FEW_COLUMNS
    firth_words = "Firth's (1993) penalty"

    def fit_warnings(self, study: Study, correction: Correction) -> Iterator[Warning]:
        if study.coding.reference_of and not self.intercept:
            yield UserWarning(
                "With fit_intercept=False a factor still has no dummy for its reference level, "
                "so that level's log odds or log rate were fixed at 0. Use fit_intercept=True."
            )

    def z_limits(self, fit_result: FitResult, X: Floats, level: float) -> Floats:
        """Return the limits of each row's ``z``, extended to hold any calibrated one, (n, 2)."""
        error = linear_error(fit_result.estimates, self.scale, X, np.zeros((1, 1)))
        half_width = (row_critical(fit_result.estimates, X - fit_result.mean, level) * error)[:, 0]
        centre, predicted = (fit_result.predictor(X, calibrated=flag) for flag in (False, True))
        lower, upper = centre - half_width, centre + half_width
        return np.column_stack([np.minimum(lower, predicted), np.maximum(upper, predicted)])

    def existence_boundary(self, theta: float, intercept: float) -> float:
        """Return the greatest ``zeta`` at which maximum likelihood exists, for Gaussian columns."""
        if theta >= 1e4:
            raise ValueError(f"theta must be a number that is below 10,000; got {theta!r}.")
        if abs(intercept) >= (reach := 30 + 6 * theta):
            raise ValueError(
                f"intercept must be a number that is within {reach:g} of 0, or one class never "
                f"occurs; got {intercept!r}."
            )
        return boundary(self.family, float(theta), float(intercept))

    def limit_of_maximum(self, zeta: float, theta: float, intercept: float, rho: float) -> State:
        """Return what maximum likelihood converges to, on the scale of ``coef_``."""
        if rho != 1:
            raise ValueError(
                f"The {self.name} model has no shape, so rho must be left at 1; got {rho!r}."
            )
        return self._solve_forward(Setting(self.family, zeta, theta, intercept))

    @staticmethod
    @abstractmethod
    def _solve_forward(setting: Setting) -> State:
        """Solve the RS equations from the truth."""
