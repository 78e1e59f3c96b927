"""What the models of classes and of counts share."""

import numpy as np

from .._prediction.intervals import linear_error, row_critical
from .._typing import Floats
from .base import DebiasedEstimator, result_of


class LinearEstimator(DebiasedEstimator):
    """Base class for the models whose ``z`` is the linear predictor, with or without intercept."""

    fit_intercept: bool

    def _check_settings(self) -> None:
        super()._check_settings()
        is_flag = isinstance(self.fit_intercept, bool | np.bool_)
        self._require("fit_intercept", is_flag, "True or False")

    def _limits(self, X: Floats, level: float) -> Floats:
        """Return the limits of each row's ``z``, extended to hold any calibrated one, (n, 2)."""
        fit_result = result_of(self)
        error = linear_error(fit_result.estimates, fit_result.model.scale, X, np.zeros((1, 1)))
        half_width = (row_critical(fit_result.estimates, X - fit_result.mean, level) * error)[:, 0]
        centre, predicted = (fit_result.predictor(X, calibrated=flag) for flag in (False, True))
        bounds = [
            np.minimum(centre - half_width, predicted),
            np.maximum(centre + half_width, predicted),
        ]
        return np.column_stack(bounds)
