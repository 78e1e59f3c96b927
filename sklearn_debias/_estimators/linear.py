"""What the models of classes and of counts share."""

import numpy as np

from .._correction.solution import Correction
from .._inference.estimates import Estimates
from .._input.study import Study
from .._prediction.intervals import linear_error
from .._text import warn
from .._typing import Floats
from .base import DebiasedEstimator, record_of


class LinearEstimator(DebiasedEstimator):
    """Base class for the models whose ``z`` is the linear predictor, with or without intercept."""

    fit_intercept: bool

    def _check_settings(self) -> None:
        super()._check_settings()
        is_flag = isinstance(self.fit_intercept, bool | np.bool_)
        self._require("fit_intercept", is_flag, "True or False")

    def _wants_intercept(self) -> bool:
        return bool(self.fit_intercept)

    def _store(self, study: Study, found: Correction, estimates: Estimates) -> None:
        super()._store(study, found, estimates)
        if study.coding.reference_of and not self._has_intercept_:
            warn(
                "With fit_intercept=False a factor still has no dummy for its reference level, "
                "so that level's log odds or log rate were fixed at 0. Use fit_intercept=True."
            )

    def _parameters(self, prefix: str = "") -> Floats:
        parts = (getattr(self, prefix + name) for name in ("intercept_", "coef_"))
        return np.concatenate([*map(np.ravel, parts), [1.0]])

    def _limits(self, X: Floats, level: float) -> Floats:
        """Return those of each row's ``z``, extended to hold any calibrated one."""
        error = linear_error(record_of(self).estimates, X, np.zeros((1, 1)), log_time=False)
        reach = (self._critical(X, level) * error)[:, 0]
        centre, predicted = (self._predictor(X, calibrated=flag)[0] for flag in (False, True))
        bounds = [np.minimum(centre - reach, predicted), np.maximum(centre + reach, predicted)]
        return np.column_stack(bounds)
