"""Scorers, to pass as ``scoring=`` in cross-validation and searches.

They need no censoring weights, so a test time beyond the training times is no problem.
"""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_consistent_length

from ._estimators.survival import DebiasedSurvivalEstimator, predictive_law
from ._input.frames import check_row_order
from ._input.survival_target import read_survival
from ._prediction.concordance import concordance
from ._tools.direction import predict_risk
from ._tools.unwrap import unwrap

__all__ = ["concordance_scorer", "log_likelihood_scorer"]


def concordance_scorer(estimator: Any, X: Any, y: Any) -> float:
    """Score a survival model by Harrell's concordance index.

    Parameters
    ----------
    estimator : estimator
        A fitted survival estimator, alone or inside a pipeline, a search, an ensemble or
        another wrapper. Whether it predicts a risk or a time is worked out for ours,
        scikit-survival's and scikit-learn's. Any other's ``predict`` must return a risk.
    X : array-like of shape (n_samples, n_features)
        Covariates.
    y : array-like of length n_samples
        Times, or events and times, in any form that ``fit`` takes.

    Returns
    -------
    float
        The share of comparable pairs that are ranked rightly; 0.5 is chance.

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
    check_row_order(X=X, y=y)
    risk = predict_risk(estimator, X)
    data = read_survival(y)
    check_consistent_length(risk, data.time)
    if risk.ndim != 1 or np.isnan(risk).any():
        raise ValueError("The estimator must predict one risk for each row, and no NaN.")
    return concordance(data.time, data.event, risk, np.ones(len(risk)))


def log_likelihood_scorer(estimator: Any, X: Any, y: Any) -> float:
    """Score a survival model by the mean log likelihood of held-out rows.

    An event contributes the log density of its time, and a censored row its log
    survival probability. Unlike concordance, this rewards calibration. It depends on
    the unit of time, so compare models on the same data only.

    Parameters
    ----------
    estimator : estimator
        A fitted survival estimator of this package, or a pipeline or search that ends
        in one. For the classifier, use ``scoring="neg_log_loss"``.
    X : array-like of shape (n_samples, n_features)
        Covariates.
    y : array-like of length n_samples
        Times, or events and times, in any form that ``fit`` takes.

    Returns
    -------
    float
        The mean log likelihood. Higher is better.
    """
    check_row_order(X=X, y=y)
    model, X, _ = unwrap(estimator, X)
    if not isinstance(model, DebiasedSurvivalEstimator):
        raise TypeError('This scorer is for survival models. Use scoring="neg_log_loss".')
    family, risk, rho = predictive_law(model, X)
    data = read_survival(y)
    check_consistent_length(risk, data.time)
    seen = data.time > 0  # a row censored at 0 has likelihood 1
    log_time, d = np.log(data.time[seen]), data.event[seen].astype(np.float64)
    u = family.derivatives(risk[seen] + rho * log_time, d)[0]
    return float(np.sum(u + d * (np.log(rho) - log_time)) / len(risk))
