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
from .._data.missing import Imputations
from .._data.times import SurvivalData, read_survival
from .._models.base import DebiasedEstimator, coded, result_of
from .._models.survival import TimeEstimator, time_model_of
from .._typing import Floats, Indices


class Imputing:
    """What the tools see of a ``MultipleImputation``, which itself needs some of them."""

    estimator: Any
    estimators_: list[DebiasedEstimator]
    #: One estimator that holds the pooled equation, and fills the missing cells of new rows.
    _pooled_: DebiasedEstimator
    _imputations_: Imputations | None  # None if no cell was missing


def parts(est: Any) -> list[Any]:
    """Return an estimator and everything among its parameters, at any depth."""
    if not hasattr(est, "get_params"):
        return [est]
    return [est, *est.get_params().values()]


def nested(value: Any) -> Iterator[Any]:
    """Yield the estimators and the bound methods in a value, outer ones first, at any depth.

    Unlike ``parts``, this looks into lists and mappings too, such as a search's grid.
    """
    children: Any = ()
    if hasattr(value, "get_params") and not isinstance(value, type):
        yield value
        children = value.get_params(deep=False).values()
    elif ismethod(value):
        yield value
    elif isinstance(value, partial):
        children = [value.func, value.args, value.keywords]
    elif isinstance(value, Mapping):
        children = value.values()
    elif isinstance(value, list | tuple):
        children = value
    elif isinstance(value, np.ndarray) and value.dtype == object:
        children = value.flat
    for child in children:
        yield from nested(child)


def unwrap(est: Any, X: Any = None) -> tuple[DebiasedEstimator, Any, list[str]]:
    """Return our fitted estimator, ``X`` as it reaches it, and the names of its columns."""
    model, X = final_step(est, X)
    if not isinstance(model, DebiasedEstimator | Imputing):
        raise TypeError(
            "Expected a fitted sklearn_debias estimator, or a pipeline or search that ends "
            f"in one; got {type(model).__name__}."
        )
    check_is_fitted(model)
    assert isinstance(model, DebiasedEstimator)  # since a fitted imputer is no step
    # A formula refers to the columns by the names that its estimator saw, so those must stay.
    names = None if result_of(model).coding.formula else known_names(est)
    return model, X, names or feature_names(model)


def final_step(est: Any, X: Any) -> tuple[Any, Any]:
    """Return the last step, and ``X`` as it reaches that step. ``X`` may be None."""
    *transformers, model = steps(est) or [est]
    if X is not None:
        for transformer in transformers:
            X = transformer.transform(X)
    return model, X


def steps(est: Any) -> list[Any]:
    """Flatten an estimator into the steps that act, in order.

    This sees through pipelines, searches, frozen estimators, and those wrappers that only select
    columns or replace the score. A fitted imputer gives way to its pooled estimator.
    """
    acting = _steps_with_imputer(est)
    if acting and isinstance(acting[-1], Imputing) and hasattr(acting[-1], "estimators_"):
        acting[-1] = acting[-1]._pooled_
    return acting


def has_imputer(est: Any) -> bool:
    """Tell whether the last step is a ``MultipleImputation``."""
    return any(isinstance(step, Imputing) for step in _steps_with_imputer(est)[-1:])


def imputations_of(est: Any) -> tuple[Imputations, list[DebiasedEstimator]] | None:
    """Return the draws and the fits of a last step that has imputed some cells, if it is one."""
    if not has_imputer(est):
        return None
    imputer = _steps_with_imputer(est)[-1]
    check_is_fitted(imputer)
    return None if imputer._imputations_ is None else (imputer._imputations_, imputer.estimators_)


def _steps_with_imputer(est: Any) -> list[Any]:
    flattened = _flattened(est)
    if not flattened:
        return []
    *transformers, model = flattened
    if hasattr(model, "estimator_"):
        if isinstance(model, RFE):  # it selects columns, and so is a step itself
            return [*transformers, model, *_steps_with_imputer(model.estimator_)]
        if type(model).__module__ == "sksurv.metrics":  # these only replace the score
            return [*transformers, *_steps_with_imputer(model.estimator_)]
    return flattened


def _flattened(est: Any) -> list[Any]:
    """List the steps inside any pipelines, fitted searches and frozen estimators."""
    if isinstance(est, FrozenEstimator):
        return _flattened(est.estimator)
    if hasattr(est, "best_estimator_"):
        return _flattened(est.best_estimator_)
    if isinstance(est, Pipeline):
        return [inner for _, step in est.steps for inner in _flattened(step)]
    is_skipped = est is None or isinstance(est, str)  # as a pipeline's "passthrough" is
    return [] if is_skipped else [est]


def known_names(est: Any) -> list[str] | None:
    """Return the names of the columns that reach the last step, unless a step loses them."""
    *transformers, model = steps(est)
    # RFE hands on a bare array, whose made-up names a pipeline inside it may pass to the model.
    has_rfe = any(isinstance(step, RFE) for step in transformers)
    saw_true_names = hasattr(model, "feature_names_in_") and not has_rfe
    if saw_true_names or not transformers:
        return feature_names(model)
    # A step raises the first error if it cannot name its output, and the second if names repeat.
    with suppress(AttributeError, ValueError):
        names = None
        for transformer in transformers:
            names = transformer.get_feature_names_out(names)
        return [str(name) for name in np.asarray(names)]
    return None


# --- Whether any survival model predicts a risk or a time, and within which strata


#: Where wrappers keep the fitted models whose predictions they pass on, by precedence.
_MEMBER_ATTRIBUTES = (
    "regressor_",
    "fitted_models_",
    "estimators_",
    "estimator_",
    "base_estimators",
)
#: These of scikit-survival only average the others' predictions, and so keep their direction.
_AVERAGERS = ("MeanEstimator", "MeanRankEstimator")


def predict_risk(model: Any, X: Any) -> Floats:
    """Return a score that is higher for an earlier event."""
    predictions = np.asarray(model.predict(X), dtype=np.float64)
    return -predictions if _predicts_time(model) else predictions


def _predicts_time(estimator: Any) -> bool:
    """Tell whether an estimator's ``predict`` gives a time, rather than a risk.

    Raises
    ------
    ValueError
        If it gives classes, or if it wraps models whose direction is unknown or not shared.
    """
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

    # A stack predicts what its final estimator does.
    final = getattr(model, "final_estimator_", None)
    if final is not None and type(final).__name__ not in _AVERAGERS:
        return _predicts_time(final)

    members = _members(model)
    is_wrapper = bool(members) or any(isinstance(part, TimeEstimator) for part in parts(model))
    if not is_wrapper:
        # scikit-learn's regressors predict their target, which here is a time.
        return type(model).__module__.startswith("sklearn.") and is_regressor(model)

    # Any other wrapper predicts what its members do, if they agree.
    directions = {_predicts_time(member) for member in members}
    if len(directions) != 1:
        raise ValueError(
            f"It is not clear whether {type(model).__name__}.predict gives a risk or a time, so "
            "its concordance could be reversed. Give every model in it the same predict_type, "
            "or score the inner estimator."
        )
    return directions.pop()


def _members(model: Any) -> list[Any]:
    """Return the fitted models whose predictions a wrapper or an ensemble passes on."""
    attribute = next((name for name in _MEMBER_ATTRIBUTES if hasattr(model, name)), None)
    if attribute is None:
        return []
    members = getattr(model, attribute)
    if isinstance(members, np.ndarray):
        members = members.ravel()
    elif not isinstance(members, list):
        members = [members]
    return [member for member in members if steps(member)]  # a placeholder, like "drop", has none


def shared_strata(model: Any, X: Any) -> Indices | None:
    """Number the groups of rows that share a stratum in every model of ours that is inside."""
    stratifications = [strata for strata in _strata(model, X) if strata is not None]
    if not stratifications:
        return None
    return rank_rows(np.column_stack(stratifications))


def _strata(estimator: Any, X: Any) -> Iterator[Indices | None]:
    """Yield the rows' strata in each of our survival models that an estimator is or holds."""
    if all(getattr(model, "strata", None) is None for model in _models_within(estimator)):
        return  # which spares transforming X
    model, X = final_step(estimator, X)
    if isinstance(model, TimeEstimator):
        time_model, fit_result = time_model_of(model)
        yield time_model.strata(fit_result, coded(model, X, new_strata=True))

    bagged_columns = getattr(model, "estimators_features_", None)
    for index, member in enumerate(_members(model)):
        member_X = X if bagged_columns is None else np.asarray(X)[:, bagged_columns[index]]
        yield from _strata(member, member_X)

    if hasattr(model, "final_estimator_") and hasattr(model, "transform"):
        yield from _strata(model.final_estimator_, model.transform(X))


def _models_within(estimator: Any) -> Iterator[Any]:
    """Yield an estimator's last step, and then the models that it holds, at any depth."""
    acting_steps = steps(estimator)
    if not acting_steps:
        return
    model = acting_steps[-1]
    yield model
    for member in _members(model):
        yield from _models_within(member)
    yield from _models_within(getattr(model, "final_estimator_", None))


def read_times_for(model: Any, y: Any) -> SurvivalData:
    """Read ``y`` as the first fitted model of ours that is inside does, for it may name a cause."""
    for inner in _models_within(model):
        if isinstance(inner, TimeEstimator) and hasattr(inner, "coef_"):
            time_model, _ = time_model_of(inner)
            return time_model.read_outcome(y)
    return read_survival(y)
