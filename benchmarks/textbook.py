"""The peers' estimates and intervals: maximum likelihood, the sandwich, and Firth's regression."""

import numpy as np
from firthmodels import FirthCoxPH, FirthLogisticRegression
from scipy.stats import norm
from sklearn.preprocessing import scale

from scenarios import EVERY
from sklearn_debias._inference.parameters import natural_parameters
from sklearn_debias._likelihood.influence import Influence
from sklearn_debias._likelihood.maximum import NoMaximumError, Objective, maximise

CRITICAL = norm.isf(0.025)
FIRTH = {"logistic": FirthLogisticRegression, "cox": FirthCoxPH}


def wald(estimate, error):
    """Stack the estimates, the lower limits and the upper limits."""
    return estimate + CRITICAL * np.outer([0, -1, 1], error)


def interval_score(found, truth):
    """Return each 95% interval's width, plus 40 times any miss."""
    _, lower, upper = found
    return upper - lower + 40 * (np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0))


def maximum_likelihood(model, X, y, sample_weight=None, **params):
    """Return the coefficients with their textbook intervals, or None if there is no maximum.

    This is our own solver, whose tables the tests hold to R's. Unlike R's, it can tell whether a
    maximum exists. With clusters or weights the errors are robust, times G / (G - 1) for G units.
    """
    est = EVERY[model](**params)
    own = est._model()
    coded, sample, reading, _ = est._read(own, X, y, sample_weight, knots={})
    study = own.read(coded, y, sample, reading.coding)
    objective = Objective(own.likelihood(study.outcome), study.design)
    try:
        fit = maximise(objective, tol=1e-6, max_iter=1000)
    except NoMaximumError:
        return None
    root = fit.curvature.factor
    if study.outcome.sample.robust:
        influence = Influence(objective, fit.point, fit.curvature)
        scores = np.vstack([found.scores for _, found in influence.departures()])
        root = np.linalg.qr(scores, mode="r") @ root * np.sqrt(len(scores) / (len(scores) - 1))
    values = own.scale.reported(natural_parameters(objective, fit.point.params))
    error = values.like(own.scale.reported_error(natural_parameters(objective, root.T), values))
    return wald(values.coef, np.linalg.norm(error.coef, axis=1))[:, study.design.kept]


def firth(model, X, y):
    """Return firthmodels' coefficients with its Wald intervals, or None if it has none."""
    if model not in FIRTH:
        return None
    try:
        est = FIRTH[model](max_iter=100).fit(scale(X), y)
    except np.linalg.LinAlgError:
        return None
    return wald(est.coef_, est.bse_[: X.shape[1]]) / X.std(axis=0)
