"""Reach the fitted estimator, and the data it saw, through pipelines and searches."""

from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.validation import check_is_fitted

from .._estimators.base import DebiasedEstimator
from .._inference.correction import Correction
from .._input.features import feature_names


def steps(est: Any) -> list[Any]:
    """Flatten pipelines, searches and frozen estimators into the steps that act, in order."""
    if isinstance(est, FrozenEstimator):
        return steps(est.estimator)
    if hasattr(est, "best_estimator_"):
        return steps(est.best_estimator_)
    if isinstance(est, Pipeline):
        return [inner for _, step in est.steps for inner in steps(step)]
    return [] if est is None or isinstance(est, str) else [est]


def parts(est: Any) -> list[Any]:
    """Return an estimator and everything among its parameters, at any depth."""
    return [est, *(est.get_params().values() if hasattr(est, "get_params") else ())]


def final_step(est: Any, X: Any) -> tuple[Any, Any]:
    """Return the last step, and ``X`` as it reaches that step. ``X`` may be None."""
    *transformers, model = steps(est) or [est]
    for transformer in transformers if X is not None else []:
        X = transformer.transform(X)
    return model, X


def known_names(est: Any) -> list[str] | None:
    """Return the names of the columns that reach the last step, unless a step loses them."""
    *transformers, model = steps(est)
    if hasattr(model, "feature_names_in_") or not transformers:
        return feature_names(model)
    with suppress(AttributeError):
        passed = None
        for transformer in transformers:
            passed = transformer.get_feature_names_out(passed)
        return [str(name) for name in np.asarray(passed)]
    return None


def unwrap(est: Any, X: Any = None) -> tuple[DebiasedEstimator, Any, list[str]]:
    """Return our fitted estimator, ``X`` as it reaches it, and the names of its columns."""
    model, X = final_step(est, X)
    if not isinstance(model, DebiasedEstimator):
        raise TypeError(
            "Expected a fitted sklearn_debias estimator, or a pipeline or search that ends "
            f"in one; got {type(model).__name__}."
        )
    check_is_fitted(model)
    return model, X, known_names(est) or feature_names(model)


def as_fitted(model: DebiasedEstimator) -> DebiasedEstimator:
    """Return a copy whose settings are those of the fit, whatever has been set since."""
    twin = copy(model).set_params(
        alpha="auto" if model._falls_back_ else model.alpha_, calibrate=False
    )
    fixed = {"solver": "native", "fit_intercept": bool(model._has_intercept_)}
    return twin.set_params(**{key: fixed[key] for key in fixed.keys() & twin.get_params()})


def replay(est: Any, X: Any, y: Any) -> Correction:
    """Repeat the fit, since an estimator keeps no rows, and check that it is the same.

    ``X`` is as it reaches the last step of ``est``.
    """
    *transformers, model = steps(est)
    twin = as_fitted(model).set_params(alpha=model.alpha_ or "auto")
    found = twin._fit_coded(model._read(X), y)
    gap = np.abs(twin._parameters() - model._parameters())[model._rows()]
    if twin.rank_ != model.rank_ or np.any(gap > 0.05 * np.sqrt(np.diag(model.covariance_))):
        raise ValueError(_mismatch(transformers))
    return found


def _mismatch(transformers: list[Any]) -> str:
    remedy = (
        "Compute Xt = pipeline[:-1].fit_transform(X, y) once, fit the estimator on Xt, and "
        "pass that estimator and Xt."
    )
    if any(isinstance(part, TargetEncoder) for step in transformers for part in parts(step)):
        return (
            "The fit cannot be repeated, because TargetEncoder codes the training rows by "
            "cross-fitting and its transform gives other values. Columns made from y also "
            f"void the tests, so prefer to pass the factor as it is. Otherwise: {remedy}"
        )
    differs = f" If they are, a step's transform differs from its fit_transform. {remedy}"
    return (
        "X and y are not the data on which the estimator was fitted. Pass the training data, "
        f"or fit again.{differs if transformers else ''}"
    )
