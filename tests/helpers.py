"""Simulated data, and small conveniences."""

import warnings

import numpy as np
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, ndtr

from sklearn_debias import (
    DebiasedCoxPH,
    DebiasedLogisticRegression,
    DebiasedLogLogisticAFT,
    DebiasedLogNormalAFT,
    DebiasedPoissonRegressor,
    DebiasedWeibullRegressor,
    survival_target,
)
from studies import COLUMNS, STUDIES, target

ESTIMATORS = {
    "logistic": DebiasedLogisticRegression,
    "weibull": DebiasedWeibullRegressor,
    "loglogistic": DebiasedLogLogisticAFT,
    "lognormal": DebiasedLogNormalAFT,
    "cox": DebiasedCoxPH,
    "poisson": DebiasedPoissonRegressor,
}
FAMILIES = {name: estimator()._model().family for name, estimator in ESTIMATORS.items()}
EVERY = list(ESTIMATORS)
#: The models of classes and of times, whose outcomes come from a latent noise.
ALL = EVERY[:5]
TIMED, PARAMETRIC = ALL[1:], ALL[1:4]
#: One model for each scale of ``coef_``, for the tests that need no more.
MODELS, SURVIVAL = ALL[:3], ALL[1:3]
PHI, RHO = 0.4, 1.5


def outcome(model, eta, rng, follow_up=3.0):
    """Draw from the model with intercept PHI and shape RHO, censored uniformly."""
    n = len(eta)
    if model == "logistic":
        return (eta + PHI + rng.logistic(size=n) > 0).astype(int)
    if model == "poisson":
        return rng.poisson(np.exp(eta / 2 + PHI))
    draw = {"loglogistic": rng.logistic, "lognormal": rng.normal}.get(model)
    noise = draw(size=n) if draw else np.log(rng.exponential(size=n))
    time, limit = np.exp((noise - eta - PHI) / RHO), follow_up * rng.random(n)
    return survival_target(time=np.minimum(time, limit), event=time <= limit)


def make_data(model, n=200, p=10, theta=1.0, seed=0, follow_up=3.0):
    """Only the first column has an effect."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return X, outcome(model, theta * X[:, 0], rng, follow_up)


def reported(model, natural):
    """Carry a true coefficient or intercept to the scale of ``coef_``."""
    return -natural / RHO if model in ("loglogistic", "lognormal") else natural


def fit(model, X, y, sample_weight=None, **params):
    return ESTIMATORS[model](**params).fit(X, y, sample_weight)


def fit_quietly(model, X, y, **params):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return fit(model, X, y, **params)


def warnings_of(function, *args, **kwargs):
    """Return the text of each warning that a call gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        function(*args, **kwargs)
    return [str(each.message) for each in caught if issubclass(each.category, UserWarning)]


def firth(X, y, fixed=None):
    """Maximise the likelihood with Jeffreys' penalty directly, with some coefficients fixed."""
    X, fixed = np.c_[np.ones(len(X)), X], fixed or {}
    free, beta = [j for j in range(X.shape[1]) if j not in fixed], np.zeros(X.shape[1])
    beta[list(fixed)] = list(fixed.values())

    def loss(values):
        beta[free] = values
        z = X @ beta
        penalty = np.linalg.slogdet((X.T * expit(z) * expit(-z)) @ X)[1] / 2
        return np.logaddexp(0, z).sum() - y @ z - penalty

    start = minimize(loss, np.zeros(len(free)), method="Powell").x
    found = minimize(loss, start, tol=1e-8)
    return found.x, -2 * found.fun


def assert_same_fit(first, second, rtol=1e-6):
    np.testing.assert_allclose(first.summary(), second.summary(), rtol=rtol, atol=1e-9)


def assert_mean_near(values, truth, slack=0.0):
    """Allow four Monte Carlo errors, beyond any stated slack."""
    values = np.asarray(values, dtype=float)
    assert abs(values.mean() - truth) < slack + 4 * values.std() / np.sqrt(len(values))


def as_in_r(study, model, kind):
    frame, columns = STUDIES[study](), COLUMNS[study]
    is_clustered, is_weighted = kind in ("cluster", "both"), kind in ("sampling", "both")
    data = frame[columns if is_clustered else columns[:-1]], target(model, frame)
    data += (frame["weight"] if is_weighted else None,)
    params = {"robust": True, "weight_type": "sampling" if is_weighted else "counts"}
    return fit(model, *data, cluster=columns[-1] if is_clustered else None, **params), data


def clustered(model, clusters=40, size=5, p=4, seed=0, theta=1.0, tie=0.5):
    """The even columns are constant within clusters, and the last one holds the ids."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(clusters), size)
    X = rng.standard_normal((len(ids), p))
    X[:, ::2] = rng.standard_normal((clusters, p))[ids, ::2]
    latent = np.sqrt([tie, 1 - tie]) @ [rng.normal(size=clusters)[ids], rng.normal(size=len(ids))]
    time = np.exp(FAMILIES[model].quantile(ndtr(latent)) - theta * X[:, 0])
    limit = 4 * rng.random(len(ids))
    y = survival_target(time=np.minimum(time, limit), event=time <= limit)
    return np.c_[X, ids], time < 1 if model == "logistic" else y


def stored_values(est):
    """Return every array, number and text that an estimator's pickle holds."""

    def leaves(value):
        if not isinstance(value, dict | list | tuple):
            return [value]
        return [
            x for v in (value.values() if isinstance(value, dict) else value) for x in leaves(v)
        ]

    return leaves(est.__getstate__())


def student(table):
    """Return the law of each row's ``z``, given a summary with its details."""
    return stats.t(table["df"].clip(upper=1e12))


def mean_dispersion(est, tested):
    """Return the mean ``v**2 / tau`` as so many columns go. Its inverse is linear, up to 1."""
    bulk = est.rank_ - len(est.focus_)
    return np.mean(1 / np.linspace(est.tau_ / est.v_**2, 1, bulk + 1)[:tested])
