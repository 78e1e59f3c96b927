"""Reach the fitted estimator, and the data it saw, through pipelines and searches."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from inspect import ismethod
from typing import Any

import numpy as np
from sklearn.feature_selection import RFE
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._estimators.base import DebiasedEstimator, result_of
from .._input.frames.features import feature_names


def steps(est: Any) -> list[Any]:
    """Flatten an estimator into the steps that act, in order.

    This sees through pipelines, searches, frozen estimators, and those wrappers that only select
    columns or replace the score.
    """
    *transformers, model = _flattened(est) or [None]
    if hasattr(model, "estimator_"):
        if isinstance(model, RFE):
            return [*transformers, model, *steps(model.estimator_)]
        if type(model).__module__ == "sksurv.metrics":
            return [*transformers, *steps(model.estimator_)]
    return [] if model is None else [*transformers, model]


def _flattened(est: Any) -> list[Any]:
    if isinstance(est, FrozenEstimator):
        return _flattened(est.estimator)
    if hasattr(est, "best_estimator_"):
        return _flattened(est.best_estimator_)
    if isinstance(est, Pipeline):
        return [inner for _, step in est.steps for inner in _flattened(step)]
    return [] if est is None or isinstance(est, str) else [est]


def parts(est: Any) -> list[Any]:
    """Return an estimator and everything among its parameters, at any depth."""
    return [est, *(est.get_params().values() if hasattr(est, "get_params") else ())]


def nested(value: Any) -> Iterator[Any]:
    """Yield the estimators and the bound methods in a value, outer ones first, at any depth.

    Unlike ``parts``, this looks into lists and mappings too, such as a search's grid.
    """
    inner: Any = ()
    if hasattr(value, "get_params") and not isinstance(value, type):
        yield value
        inner = value.get_params(deep=False).values()
    elif ismethod(value):
        yield value
    elif isinstance(value, partial):
        inner = [value.func, value.args, value.keywords]
    elif isinstance(value, Mapping):
        inner = value.values()
    elif isinstance(value, list | tuple):
        inner = value
    elif isinstance(value, np.ndarray) and value.dtype == object:
        inner = value.flat
    for each in inner:
        yield from nested(each)


def final_step(est: Any, X: Any) -> tuple[Any, Any]:
    """Return the last step, and ``X`` as it reaches that step. ``X`` may be None."""
    *transformers, model = steps(est) or [est]
    for transformer in transformers if X is not None else []:
        X = transformer.transform(X)
    return model, X


def known_names(est: Any) -> list[str] | None:
    """Return the names of the columns that reach the last step, unless a step loses them."""
    *transformers, model = steps(est)
    # RFE hands on a bare array, whose made-up names a pipeline inside it may pass to the model.
    is_named = hasattr(model, "feature_names_in_") and not any(
        isinstance(step, RFE) for step in transformers
    )
    if is_named or not transformers:
        return feature_names(model)
    with suppress(AttributeError, ValueError):  # the second if names repeat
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
    names = None if result_of(model).coding.formula else known_names(est)
    return model, X, names or feature_names(model)
