"""Reach the fitted estimator, and the data it saw, through pipelines and searches."""

from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._estimators.base import DebiasedEstimator
from .._inference.correction import Correction
from .._input.features import feature_names


def _steps(est: Any) -> list[Any]:
    """Flatten pipelines and searches into the steps that act, in order."""
    if hasattr(est, "best_estimator_"):
        return _steps(est.best_estimator_)
    if isinstance(est, Pipeline):
        return [inner for _, step in est.steps for inner in _steps(step)]
    return [] if est is None or isinstance(est, str) else [est]


def final_step(est: Any, X: Any) -> tuple[Any, Any]:
    """Return the last step, and ``X`` as it reaches that step. ``X`` may be None."""
    *transformers, model = _steps(est) or [est]
    for transformer in transformers if X is not None else []:
        X = transformer.transform(X)
    return model, X


def unwrap(est: Any, X: Any = None) -> tuple[DebiasedEstimator, Any, list[str]]:
    """Return our fitted estimator, ``X`` as it reaches it, and the names of its columns."""
    model, X = final_step(est, X)
    if not isinstance(model, DebiasedEstimator):
        raise TypeError(
            "Expected a fitted sklearn_debias estimator, or a pipeline or search that ends "
            f"in one; got {type(model).__name__}."
        )
    check_is_fitted(model)
    names = None
    if not hasattr(model, "feature_names_in_"):
        with suppress(AttributeError):  # some step cannot name its output
            passed = None
            for transformer in _steps(est)[:-1]:
                passed = transformer.get_feature_names_out(passed)
            names = passed
    return model, X, feature_names(model) if names is None else [str(name) for name in names]


def replay(model: DebiasedEstimator, X: Any, y: Any) -> Correction:
    """Repeat the fit, since an estimator keeps no rows, and check that it is the same."""
    model._read(X)
    twin = copy(model).set_params(alpha=model.alpha_ or "auto", calibrate=False)
    if "solver" in twin.get_params():
        twin.set_params(solver="native")
    found = twin._fit_quietly(X, y)
    gap = np.abs(twin._parameters() - model._parameters())[model._rows()]
    if twin.rank_ != model.rank_ or np.any(gap > 0.05 * np.sqrt(np.diag(model.covariance_))):
        raise ValueError(
            "X and y are not the data on which the estimator was fitted, or its parameters "
            "have changed since. Pass the training data, or fit again."
        )
    return found
