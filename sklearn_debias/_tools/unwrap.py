"""Reach the fitted estimator, and the data it saw, through pipelines and searches."""

from copy import copy
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._estimators.base import DebiasedEstimator
from .._inference.correction import Correction
from .._input.features import feature_names


def unwrap(est: Any, X: Any = None) -> tuple[DebiasedEstimator, Any, list[str]]:
    """Return the final estimator, ``X`` as it reaches it, and its feature names."""
    if hasattr(est, "best_estimator_"):
        return unwrap(est.best_estimator_, X)
    if isinstance(est, Pipeline):
        if len(est) > 1 and X is not None:
            X = est[:-1].transform(X)
        model, X, names = unwrap(est[-1], X)
        if len(est) > 1 and not isinstance(est[-1], Pipeline):
            try:
                names = [str(name) for name in est[:-1].get_feature_names_out()]
            except AttributeError:  # some step cannot name its output
                pass
        return model, X, names
    if not isinstance(est, DebiasedEstimator):
        raise TypeError(
            "Expected a fitted sklearn_debias estimator, or a pipeline or search that ends "
            f"in one; got {type(est).__name__}."
        )
    check_is_fitted(est)
    return est, X, feature_names(est)


def replay(model: DebiasedEstimator, X: Any, y: Any) -> Correction:
    """Repeat the fit, since an estimator keeps no rows, and check that it is the same."""
    model._read(X)
    twin = copy(model).set_params(alpha=model.alpha_ or "auto", calibrate=False)
    if model.alpha_ and "solver" in twin.get_params():
        twin.set_params(solver="native")
    found = twin._fit_quietly(X, y)
    rows = model._rows()
    gap = np.abs(twin._parameters() - model._parameters())[rows]
    if twin.rank_ != model.rank_ or np.any(gap > 1e-2 * np.sqrt(np.diag(model.covariance_))):
        raise ValueError(
            "X and y are not the data on which the estimator was fitted, or its parameters "
            "have changed since. Pass the training data, or fit again."
        )
    return found
