"""Whether a higher prediction of any survival model means an earlier or a later event."""

from typing import Any

import numpy as np
from sklearn.base import is_regressor

from .._estimators.survival import DebiasedSurvivalEstimator
from .._typing import Floats
from .unwrap import parts, steps

#: Where wrappers keep the fitted models whose predictions they pass on, by precedence.
_INNER = ("final_estimator_", "regressor_", "estimators_", "estimator_")


def predict_risk(model: Any, X: Any) -> Floats:
    """Return a score that is higher for an earlier event."""
    predictions = np.asarray(model.predict(X), dtype=np.float64)
    return -predictions if _predicts_time(model) else predictions


def _predicts_time(estimator: Any) -> bool:
    model = steps(estimator)[-1]
    if isinstance(model, DebiasedSurvivalEstimator):
        return model.predict_type == "time"
    if hasattr(model, "_predict_risk_score"):  # the only place where scikit-survival says so
        return not model._predict_risk_score
    inner = next((getattr(model, name) for name in _INNER if hasattr(model, name)), None)
    if inner is None:
        if not any(isinstance(part, DebiasedSurvivalEstimator) for part in parts(model)):
            # scikit-learn's regressors predict their target, which here is a time.
            return type(model).__module__.startswith("sklearn.") and is_regressor(model)
        inner = []
    members = inner.ravel() if isinstance(inner, np.ndarray) else inner
    members = members if isinstance(inner, list | np.ndarray) else [inner]
    directions = {_predicts_time(member) for member in members if steps(member)}
    if len(directions) != 1:
        raise ValueError(
            f"It is not clear whether {type(model).__name__}.predict gives a risk or a time, so "
            "its concordance could be reversed. Give every model in it the same predict_type, "
            "or score the inner estimator."
        )
    return directions.pop()
