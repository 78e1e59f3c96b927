"""Whether any survival model predicts a risk or a time, and within which strata."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import is_classifier, is_regressor

from .._estimators.base import DebiasedEstimator, coded
from .._estimators.survival.time_estimator import TimeEstimator, time_model_of
from .._input.columns.strata import rank_rows
from .._input.targets.survival_data import SurvivalData
from .._input.targets.times import read_survival
from .._typing import Floats, Indices
from .unwrap import final_step, parts, steps

#: Where wrappers keep the fitted models whose predictions they pass on, by precedence.
_INNER = ("regressor_", "fitted_models_", "estimators_", "estimator_", "base_estimators")
#: These of scikit-survival only average the others' predictions, and so keep their direction.
_AVERAGERS = ("MeanEstimator", "MeanRankEstimator")


def predict_risk(model: Any, X: Any) -> Floats:
    """Return a score that is higher for an earlier event."""
    predictions = np.asarray(model.predict(X), dtype=np.float64)
    return -predictions if _predicts_time(model) else predictions


def shared_strata(model: Any, X: Any) -> Indices | None:
    """Number the groups of rows that share a stratum in every model of ours that is inside."""
    each_strata = [strata for strata in _strata(model, X) if strata is not None]
    return rank_rows(np.column_stack(each_strata)) if each_strata else None


def read_times_for(model: Any, y: Any) -> SurvivalData:
    """Read ``y`` as the first model of ours that is inside does, for it may name a cause."""
    own = (each for each in _family(model) if isinstance(each, TimeEstimator))
    inner = next((each for each in own if hasattr(each, "coef_")), None)
    return read_survival(y) if inner is None else time_model_of(inner)[0].read_outcome(y)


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


def _members(model: Any) -> list[Any]:
    inner: Any = next((getattr(model, name) for name in _INNER if hasattr(model, name)), [])
    members = inner.ravel() if isinstance(inner, np.ndarray) else inner
    members = members if isinstance(inner, list | np.ndarray) else [inner]
    return [member for member in members if steps(member)]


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
