"""The peers' estimates and intervals: maximum likelihood, the sandwich, and Firth's regression."""

import numpy as np
from firthmodels import FirthCoxPH, FirthLogisticRegression
from scipy.stats import norm
from sklearn.preprocessing import scale

from scenarios import EVERY
from sklearn_debias._inference.parameters import natural_parameters
from sklearn_debias._likelihood.objective import Objective
from sklearn_debias._likelihood.robust.influence import Influence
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
    fit = _maximum(model, X, y, None, params)
    return None if fit is None else _wald(model, fit, fit.curvature.factor)


def _maximum(model, X, y, sample_weight, params):
    est = EVERY[model](**params)
    study = est._read(own := est._model(), X, y, sample_weight)[0]
    objective = Objective(own.likelihood(study.outcome), study.design)
    try:
        return maximise(objective, tol=1e-6, max_iter=1000)
    except NoMaximumError:
        return None


def _wald(model, fit, root):
    """``root.T @ root`` is the covariance of the solver's parameters."""

    def coefficients(params):
        values = EVERY[model]()._model().scale.reported(natural_parameters(fit.objective, params))
        return values.coef[fit.objective.design.kept]

    estimate = coefficients(fit.point.params)
    moves = [coefficients(fit.point.params + 1e-6 * row) - estimate for row in root]
    return wald(estimate, 1e6 * np.linalg.norm(moves, axis=0))


def sandwich(model, X, y, sample_weight=None, **params):
    """Return maximum likelihood with R's robust intervals, or None if there is no maximum.

    The tests hold these errors to those of ``coxph``, ``survreg``, ``vcovCL`` and ``svyglm``. The
    last two multiply the variance by G / (G - 1) for G clusters, which here all models get.
    """
    if (fit := _maximum(model, X, y, sample_weight, params)) is None:
        return None
    influence = Influence(fit.objective, fit.point, fit.curvature)
    scores = np.vstack([found.scores for _, found in influence.departures()])
    root = np.linalg.qr(scores, mode="r") * np.sqrt(len(scores) / (len(scores) - 1))
    return _wald(model, fit, root @ fit.curvature.factor)


def firth(model, X, y):
    """Return firthmodels' coefficients with its Wald intervals, or None if it has none."""
    if model not in FIRTH:
        return None
    try:
        est = FIRTH[model](max_iter=100).fit(scale(X), y)
    except np.linalg.LinAlgError:
        return None
    return wald(est.coef_, est.bse_[: X.shape[1]]) / X.std(axis=0)
