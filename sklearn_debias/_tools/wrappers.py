"""Reach the fitted estimator, and the data it saw, through pipelines, searches and ensembles."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from inspect import ismethod
from typing import Any

import numpy as np
from sklearn.base import is_classifier, is_regressor
from sklearn.feature_selection import RFE
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._data.coding import rank_rows
from .._data.frames import feature_names
from .._data.times import SurvivalData, read_survival
from .._models.base import DebiasedEstimator, coded, result_of
from .._models.survival import TimeEstimator, time_model_of
from .._typing import Floats, Indices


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


def final_step(est: Any, X: Any) -> tuple[Any, Any]:
    """Return the last step, and ``X`` as it reaches that step. ``X`` may be None."""
    *transformers, model = steps(est) or [est]
    for transformer in transformers if X is not None else []:
        X = transformer.transform(X)
    return model, X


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


# --- Whether any survival model predicts a risk or a time, and within which strata


#: Where wrappers keep the fitted models whose predictions they pass on, by precedence.
_INNER = ("regressor_", "fitted_models_", "estimators_", "estimator_", "base_estimators")
#: These of scikit-survival only average the others' predictions, and so keep their direction.
_AVERAGERS = ("MeanEstimator", "MeanRankEstimator")


def predict_risk(model: Any, X: Any) -> Floats:
    """Return a score that is higher for an earlier event."""
    predictions = np.asarray(model.predict(X), dtype=np.float64)
    return -predictions if _predicts_time(model) else predictions


def _predicts_time(estimator: Any) -> bool:
    model = steps(estimator)[-1]
    if isinstance(model, TimeEstimator):
        return getattr(model, "predict_type", "risk") == "time"
    if isinstance(model, DebiasedEstimator):
        if is_classifier(model):
            raise ValueError(
                f"{type(model).__name__} predicts classes, which are neither risks nor times, so "
                'it has no such concordance. Use validate, or scoring="neg_log_loss".'
            )
        return True  # a regressor predicts its target, which here stands for a time
    if hasattr(model, "_predict_risk_score"):  # the only place where scikit-survival says so
        return not model._predict_risk_score
    final = getattr(model, "final_estimator_", None)
    if final is not None and type(final).__name__ not in _AVERAGERS:
        return _predicts_time(final)
    members = _members(model)
    if not (members or any(isinstance(part, TimeEstimator) for part in parts(model))):
        # scikit-learn's regressors predict their target, which here is a time.
        return type(model).__module__.startswith("sklearn.") and is_regressor(model)
    if len(directions := {_predicts_time(member) for member in members}) != 1:
        raise ValueError(
            f"It is not clear whether {type(model).__name__}.predict gives a risk or a time, so "
            "its concordance could be reversed. Give every model in it the same predict_type, "
            "or score the inner estimator."
        )
    return directions.pop()


def _members(model: Any) -> list[Any]:
    inner: Any = next((getattr(model, name) for name in _INNER if hasattr(model, name)), [])
    members = inner.ravel() if isinstance(inner, np.ndarray) else inner
    members = members if isinstance(inner, list | np.ndarray) else [inner]
    return [member for member in members if steps(member)]


def shared_strata(model: Any, X: Any) -> Indices | None:
    """Number the groups of rows that share a stratum in every model of ours that is inside."""
    each_strata = [strata for strata in _strata(model, X) if strata is not None]
    return rank_rows(np.column_stack(each_strata)) if each_strata else None


def _strata(estimator: Any, X: Any) -> Iterator[Indices | None]:
    if not any(getattr(part, "strata", None) is not None for part in _family(estimator)):
        return
    model, X = final_step(estimator, X)
    if isinstance(model, TimeEstimator):
        fitted, fit_result = time_model_of(model)
        yield fitted.strata(fit_result, coded(model, X, new_strata=True))
    for place, member in enumerate(_members(model)):
        chosen = getattr(model, "estimators_features_", None)  # as bagging draws them
        yield from _strata(member, X if chosen is None else np.asarray(X)[:, chosen[place]])
    if hasattr(model, "final_estimator_") and hasattr(model, "transform"):
        yield from _strata(model.final_estimator_, model.transform(X))


def _family(estimator: Any) -> Iterator[Any]:
    """Yield a model, and all those that it holds."""
    for model in steps(estimator)[-1:]:
        yield model
        for member in [*_members(model), getattr(model, "final_estimator_", None)]:
            yield from _family(member)


def read_times_for(model: Any, y: Any) -> SurvivalData:
    """Read ``y`` as the first model of ours that is inside does, for it may name a cause."""
    own = (each for each in _family(model) if isinstance(each, TimeEstimator))
    inner = next((each for each in own if hasattr(each, "coef_")), None)
    return read_survival(y) if inner is None else time_model_of(inner)[0].read_outcome(y)
