"""The peers' estimates and intervals: maximum likelihood with Wald's, and Firth's regression."""

import numpy as np
from firthmodels import FirthCoxPH, FirthLogisticRegression
from scipy.stats import norm
from sklearn.preprocessing import scale

from scenarios import ESTIMATORS, ON_LOG_TIME
from sklearn_debias._inference.estimates import reported
from sklearn_debias._likelihood.objective import Objective
from sklearn_debias._likelihood.solver import NoMaximumError, maximise

CRITICAL = norm.isf(0.025)
FIRTH = {"logistic": FirthLogisticRegression, "cox": FirthCoxPH}


def wald(estimate, error):
    """Stack the estimates, the lower limits and the upper limits."""
    return estimate + CRITICAL * np.outer([0, -1, 1], error)


def interval_score(found, truth):
    """Return each 95% interval's width, plus 40 times any miss."""
    _, lower, upper = found
    return upper - lower + 40 * (np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0))


def maximum_likelihood(model, X, y, **params):
    """Return the coefficients with their textbook intervals, or None if there is no maximum.

    This is our own solver, which the tests hold to statsmodels' and lifelines' answers. Unlike
    theirs, it can tell whether a maximum exists.
    """
    est = ESTIMATORS[model](**params)
    study = est._read_study(X, y, None)
    objective = Objective(est._likelihood()(study.outcome), study.design)
    try:
        fit = maximise(objective, tol=1e-6, max_iter=1000)
    except NoMaximumError:
        return None

    def coefficients(params):
        return reported(objective, params, log_time=model in ON_LOG_TIME)[study.design.kept + 1]

    estimate = coefficients(fit.point.params)
    moves = [coefficients(fit.point.params + 1e-6 * row) - estimate for row in fit.curvature.factor]
    return wald(estimate, 1e6 * np.linalg.norm(moves, axis=0))


def firth(model, X, y):
    """Return firthmodels' coefficients with its Wald intervals, or None if it has none."""
    if model not in FIRTH:
        return None
    try:
        est = FIRTH[model](max_iter=100).fit(scale(X), y)
    except np.linalg.LinAlgError:
        return None
    return wald(est.coef_, est.bse_[: X.shape[1]]) / X.std(axis=0)
