"""Simulated data, and small conveniences."""

import warnings

import numpy as np

from sklearn_debias import (
    DebiasedLogisticRegression,
    DebiasedLogLogisticAFT,
    DebiasedWeibullRegressor,
    survival_target,
)

ESTIMATORS = {
    "logistic": DebiasedLogisticRegression,
    "weibull": DebiasedWeibullRegressor,
    "loglogistic": DebiasedLogLogisticAFT,
}
FAMILIES = {name: estimator._family for name, estimator in ESTIMATORS.items()}
MODELS = list(ESTIMATORS)
SURVIVAL = MODELS[1:]
PHI, RHO = 0.4, 1.5


def outcome(model, eta, rng, follow_up=3.0):
    """Draw from the model with intercept PHI and shape RHO, censored uniformly."""
    n = len(eta)
    if model == "logistic":
        return (eta + PHI + rng.logistic(size=n) > 0).astype(int)
    noise = np.log(rng.exponential(size=n)) if model == "weibull" else rng.logistic(size=n)
    time, limit = np.exp((noise - eta - PHI) / RHO), follow_up * rng.random(n)
    return survival_target(time=np.minimum(time, limit), event=time <= limit)


def make_data(model, n=200, p=10, theta=1.0, seed=0, follow_up=3.0):
    """Only the first column has an effect."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return X, outcome(model, theta * X[:, 0], rng, follow_up)


def reported(model, natural):
    """Carry a true coefficient or intercept to the scale of ``coef_``."""
    return -natural / RHO if model == "loglogistic" else natural


def fit(model, X, y, **params):
    return ESTIMATORS[model](**params).fit(X, y)


def fit_quietly(model, X, y, **params):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return fit(model, X, y, **params)


def assert_same_fit(first, second, rtol=1e-6):
    np.testing.assert_allclose(first.summary(), second.summary(), rtol=rtol, atol=1e-9)


def assert_mean_near(values, truth, slack=0.0):
    """Allow four Monte Carlo errors, beyond any stated slack."""
    values = np.asarray(values, dtype=float)
    assert abs(values.mean() - truth) < slack + 4 * values.std() / np.sqrt(len(values))
