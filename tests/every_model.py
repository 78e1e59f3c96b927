"""A way to draw a study from each model of the catalogue.

Each model has an effect of ``X @ coef`` on the scale of its own ``coef_``. Without any effect,
a quarter to a half of the rows have an event, so the same sizes are separable in every model.
"""

import numpy as np
import pandas as pd

import sklearn_debias as sd

#: A matched set is this many consecutive rows, of which one is the case.
SET_SIZE = 4
#: The Weibull law's shape, and the reciprocal of the scale of the other laws of log time.
SHAPE = 1.5
#: Censoring is uniform up to this time.
FOLLOW_UP = 1.4
#: A measurement under this is not detected.
DETECTION_LIMIT = 0.3
#: Without any effect, this share of the rows would in the end have the cause of interest.
CAUSE_SHARE = 0.7


def draw(model, X, coef, rng):
    """Return an unfitted estimator of the named model, its ``X``, and a ``y`` drawn from it.

    ``X`` is an array or a frame of numbers. Matched sets add a last column, ``set`` in a frame.
    """
    predictor = np.asarray(X, dtype=float) @ coef
    return DRAWS[model](X, predictor, rng)


def _logistic(X, predictor, rng):
    is_case = predictor + rng.logistic(size=len(X)) > 0
    return sd.DebiasedLogisticRegression(), X, is_case.astype(int)


def _multinomial(X, predictor, rng):
    """Against class 0, class 1 has the log odds ``predictor``, and class 2 has their negative."""
    utilities = np.outer(predictor, [0, 1, -1]) + rng.gumbel(size=(len(X), 3))
    return sd.DebiasedLogisticRegression(), X, utilities.argmax(axis=1)


def _ordinal(X, predictor, rng):
    latent = predictor + rng.logistic(size=len(X))
    return sd.DebiasedOrdinalRegression(), X, np.digitize(latent, [0.2, 1.3])


def _matched(X, predictor, rng):
    sets = np.arange(len(X)) // SET_SIZE
    utilities = pd.Series(predictor + rng.gumbel(size=len(X)))
    is_case = utilities == utilities.groupby(sets).transform("max")
    if isinstance(X, pd.DataFrame):
        strata, X = ["set"], X.assign(set=sets)
    else:
        strata, X = [X.shape[1]], np.column_stack([X, sets])
    return sd.DebiasedConditionalLogisticRegression(strata=strata), X, is_case.to_numpy(dtype=int)


def _poisson(X, predictor, rng):
    return sd.DebiasedPoissonRegressor(), X, rng.poisson(0.5 * np.exp(predictor))


def _linear(X, predictor, rng):
    """Two values in three are under a limit of detection. Least squares has tests of its own."""
    value = predictor + rng.normal(size=len(X)) / SHAPE
    return sd.DebiasedLinearRegression(), X, _detected(value)


def _linear_logistic(X, predictor, rng):
    value = predictor + rng.logistic(size=len(X)) / SHAPE
    return sd.DebiasedLinearRegression(noise="logistic"), X, _detected(value)


def _detected(value):
    lower = np.where(value > DETECTION_LIMIT, value, -np.inf)
    return sd.interval_target(lower=lower, upper=np.maximum(value, DETECTION_LIMIT))


def _weibull(X, predictor, rng):
    time = (rng.exponential(size=len(X)) / np.exp(predictor)) ** (1 / SHAPE)
    return sd.DebiasedWeibullRegressor(), X, _censored(time, rng)


def _loglogistic(X, predictor, rng):
    time = np.exp(predictor + rng.logistic(size=len(X)) / SHAPE)
    return sd.DebiasedLogLogisticAFT(), X, _censored(time, rng)


def _lognormal(X, predictor, rng):
    time = np.exp(predictor + rng.normal(size=len(X)) / SHAPE)
    return sd.DebiasedLogNormalAFT(), X, _censored(time, rng)


def _cox(X, predictor, rng):
    _, X, y = _weibull(X, predictor, rng)
    return sd.DebiasedCoxPH(), X, y


def _finegray(X, predictor, rng):
    """Cause 1 has the incidence ``1 - (1 - CAUSE_SHARE * (1 - exp(-t))) ** exp(predictor)``."""
    baseline_incidence = 1 - rng.random(len(X)) ** np.exp(-predictor)
    has_cause = baseline_incidence < CAUSE_SHARE
    time = rng.exponential(size=len(X))
    time[has_cause] = -np.log1p(-baseline_incidence[has_cause] / CAUSE_SHARE)
    seen = _censored(time, rng)
    cause = np.where(seen["event"], np.where(has_cause, 1, 2), 0)
    return sd.DebiasedFineGray(), X, sd.competing_target(time=seen["time"], cause=cause)


def _censored(time, rng):
    limit = FOLLOW_UP * rng.random(len(time))
    return sd.survival_target(time=np.minimum(time, limit), event=time <= limit)


DRAWS = {
    "logistic": _logistic,
    "multinomial": _multinomial,
    "ordinal": _ordinal,
    "matched": _matched,
    "poisson": _poisson,
    "linear": _linear,
    "linear_logistic": _linear_logistic,
    "weibull": _weibull,
    "loglogistic": _loglogistic,
    "lognormal": _lognormal,
    "cox": _cox,
    "finegray": _finegray,
}
