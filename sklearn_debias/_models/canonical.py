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

#: The existence boundary is computed only for a signal strength below this.
_MAX_BOUNDARY_THETA = 1e4
#: A class is taken never to occur if its log odds are under -30, a chance of 1e-13, even for a row
#: whose predictor lies 6 standard deviations out in its favour.
_NEGLIGIBLE_LOG_ODDS = 30
_EXTREME_DEVIATIONS = 6


class LinearEstimator(DebiasedEstimator):
    """Base class for the models whose ``z`` is the linear predictor, with or without intercept."""

    fit_intercept: bool

    def _check_settings(self) -> None:
        super()._check_settings()
        self._require_flag("fit_intercept")


class CanonicalModel(Model):
    """A generalised linear model with its canonical link: logistic or Poisson regression.

    With that link, Jeffreys' penalty removes the bias of order ``1 / n`` (Firth, 1993). See
    "Firth's penalty" in ``doc/theory.rst``.
    """

    family: ClassVar[CanonicalFamily]
    jeffreys_suffices = True
    firth_rank = FEW_COLUMNS
    firth_words = "Firth's (1993) penalty"

    def fit_warnings(self, study: Study, correction: Correction) -> Iterator[Warning]:
        if study.coding.reference_of and not self.intercept:
            yield UserWarning(
                "With fit_intercept=False a factor still has no dummy for its reference level, "
                "so that level's log odds or log rate were fixed at 0. Use fit_intercept=True."
            )

    def z_limits(self, fit_result: FitResult, X: Floats, level: float) -> Floats:
        """Return Wald's lower and upper limits of each coded row's ``z``, shape (n, 2).

        They are extended, if need be, to hold the calibrated ``z``. See "Intervals on predictions"
        in ``doc/intervals.rst``.
        """
        estimates = fit_result.estimates
        no_log_time = np.zeros((1, 1))
        std_error = linear_error(estimates, self.scale, X, no_log_time)
        critical = row_critical(estimates, X - fit_result.mean, level)
        half_width = (critical * std_error)[:, 0]

        corrected = fit_result.predictor(X, calibrated=False)
        predicted = fit_result.predictor(X, calibrated=True)
        lower = np.minimum(corrected - half_width, predicted)
        upper = np.maximum(corrected + half_width, predicted)
        return np.column_stack([lower, upper])

    def existence_boundary(self, theta: float, intercept: float) -> float:
        """Return the greatest ``zeta`` at which maximum likelihood exists, for Gaussian columns.

        For logistic regression this is the boundary of Candès and Sur (2020).
        """
        if theta >= _MAX_BOUNDARY_THETA:
            raise ValueError(
                f"theta must be a number that is below {_MAX_BOUNDARY_THETA:,.0f}; got {theta!r}."
            )
        max_intercept = _NEGLIGIBLE_LOG_ODDS + _EXTREME_DEVIATIONS * theta
        if abs(intercept) >= max_intercept:
            raise ValueError(
                f"intercept must be a number that is within {max_intercept:g} of 0, or one class "
                f"never occurs; got {intercept!r}."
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
        """Solve for the fit, given the truth. See "The equations" in ``doc/theory.rst``."""
