"""What the models of classes and of counts share."""

import numpy as np

from .base import DebiasedEstimator


class LinearEstimator(DebiasedEstimator):
    """Base class for the models whose ``z`` is the linear predictor, with or without intercept."""

    fit_intercept: bool

    def _check_settings(self) -> None:
        super()._check_settings()
        is_flag = isinstance(self.fit_intercept, bool | np.bool_)
        self._require("fit_intercept", is_flag, "True or False")
