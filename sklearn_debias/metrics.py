"""Scorers, to pass as ``scoring=`` in cross-validation and searches.

They need no censoring weights, so a test time beyond the training times is no problem. With
metadata routing on, they ask for ``sample_weight``; ``set_score_request`` gives one that does not.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_consistent_length

from ._data.libraries import check_row_order
from ._data.times import check_event_as_weight
from ._data.weights import read_weights
from ._models.linear import DebiasedLinearRegression, HeldOutMeasurements
from ._models.matched import DebiasedConditionalLogisticRegression, conditional_log_likelihood
from ._models.survival import TimeEstimator, read_held_out, time_model_of
from ._prediction.concordance import concordance
from ._tools.wrappers import final_step, predict_risk, read_times_for, shared_strata

__all__ = ["concordance_scorer", "log_likelihood_scorer"]

_Scorer = TypeVar("_Scorer", bound=Callable[..., float])


# A pickled search may hold a scorer from ``set_score_request``, and with it the names of the next
# three functions. So they must keep those names, and no lambda can take their place.


def _request(alias: bool | str | None) -> MetadataRequest:
    """Return a scorer's ``get_metadata_routing``, which asks for ``sample_weight`` as ``alias``."""
    request = MetadataRequest(owner="scorer")
    request.score.add_request(param="sample_weight", alias=alias)
    return request


def _variant(scorer: _Scorer, *, sample_weight: bool | str | None) -> Callable[..., float]:
    """Return a scorer's ``set_score_request``: a copy, since all users share the function."""
    return _routed(partial(scorer), sample_weight)


def _accepts() -> bool:
    """Tell scikit-learn that a scorer takes ``sample_weight``."""
    return True


def _routed(scorer: _Scorer, alias: bool | str | None = True) -> _Scorer:
    """Give a function the methods by which scikit-learn routes metadata to a scorer."""
    function = getattr(scorer, "func", scorer)  # a copy is a partial of the function itself
    attributes = vars(scorer)
    attributes["get_metadata_routing"] = partial(_request, alias)
    attributes["set_score_request"] = partial(_variant, function)
    # Without routing, a search with several scorers asks each of them this.
    attributes["_accept_sample_weight"] = _accepts
    return scorer


@_routed
def concordance_scorer(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """Score a survival or linear model by Harrell's concordance index.

    Parameters
    ----------
    estimator : estimator
        A fitted survival estimator, alone or inside a pipeline, a search, an ensemble or
        another wrapper. Whether it predicts a risk or a time is worked out for ours,
        scikit-survival's and scikit-learn's. Any other's ``predict`` must return a risk.
        Our classifiers are refused, but for matched sets.
    X : array-like of shape (n_samples, n_features)
        Covariates.
    y : array-like of length n_samples
        The outcome, in any form that ``fit`` takes.
    sample_weight : array-like of shape (n_samples,), default=None
        Counts, or sampling weights.

    Returns
    -------
    float
        The share of comparable pairs that are ranked rightly; 0.5 is chance. A pair is
        comparable if its order is known and, for our Cox model, wrapped or not, it shares a
        stratum. For Fine and Gray's model, a row with a competing event outlives all others.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedWeibullRegressor
    >>> from sklearn_debias.metrics import concordance_scorer
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 5))
    >>> time = rng.exponential(size=200) * np.exp(X[:, 0])
    >>> model = DebiasedWeibullRegressor().fit(X[:100], time[:100])
    >>> round(concordance_scorer(model, X[100:], time[100:]), 1)
    0.7
    """
    check_row_order(X=X, y=y, sample_weight=sample_weight)
    model, X = final_step(estimator, X)
    if isinstance(model, DebiasedConditionalLogisticRegression):
        return model.score(X, y, sample_weight)
    if isinstance(model, DebiasedLinearRegression):
        return HeldOutMeasurements(model, X, y, sample_weight).concordance()
    if isinstance(model, TimeEstimator):
        time_model, fit_result = time_model_of(model)
        X, data, sample = read_held_out(model, X, y, sample_weight)
        return time_model.concordance(fit_result, X, data, sample)
    return _concordance_of_predictions(model, X, y, sample_weight)


def _concordance_of_predictions(estimator: Any, X: Any, y: Any, sample_weight: Any) -> float:
    """Score an ensemble, a wrapper or another package's estimator, by the risks it predicts."""
    risk = predict_risk(estimator, X)
    data = read_times_for(estimator, y)
    check_consistent_length(risk, data.time)
    if risk.ndim != 1 or np.isnan(risk).any():
        raise ValueError("The estimator must predict one risk for each row, and no NaN.")
    omega = read_weights(sample_weight, len(risk), None).omega
    strata = shared_strata(estimator, X)
    check_event_as_weight(data, omega)

    has_weight = omega > 0
    if strata is not None:
        strata = strata[has_weight]
    return concordance(data.rows(has_weight), risk[has_weight], omega[has_weight], strata)


@_routed
def log_likelihood_scorer(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """Score a survival or linear model by the mean log likelihood of held-out rows.

    An event contributes the log density of its time, and a censored row the log probability
    of what is known of it. Unlike concordance, this rewards calibration. It depends on the
    unit of time, so compare models on the same data only. For the Cox model it is the partial
    likelihood of the held-out rows, which cannot be compared with a parametric model's. For
    matched sets it is their conditional likelihood.

    Parameters
    ----------
    estimator : estimator
        A fitted survival or linear estimator of this package, or a pipeline or search that ends
        in one. For the classifier, use ``scoring="neg_log_loss"``.
    X : array-like of shape (n_samples, n_features)
        Covariates.
    y : array-like of length n_samples
        The outcome, in any form that ``fit`` takes.
    sample_weight : array-like of shape (n_samples,), default=None
        Counts, or sampling weights.

    Returns
    -------
    float
        The mean log likelihood. Higher is better.
    """
    check_row_order(X=X, y=y, sample_weight=sample_weight)
    model, X = final_step(estimator, X)
    if isinstance(model, DebiasedConditionalLogisticRegression):
        return conditional_log_likelihood(model, X, y, sample_weight)
    if isinstance(model, DebiasedLinearRegression):
        return HeldOutMeasurements(model, X, y, sample_weight).mean_log_likelihood()
    if not isinstance(model, TimeEstimator):
        raise TypeError(
            "This scorer needs one fitted sklearn_debias estimator of times or measurements, or a "
            f"pipeline or search that ends in one; got {type(model).__name__}. For an ensemble use "
            'concordance_scorer, and for a classifier scoring="neg_log_loss".'
        )
    time_model, fit_result = time_model_of(model)
    X, data, sample = read_held_out(model, X, y, sample_weight)
    return time_model.log_likelihood(fit_result, X, data, sample) / float(sample.omega.sum())
