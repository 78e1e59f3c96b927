"""The raw fit against other tools, and the existence of a maximum against linear programs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines import LogLogisticAFTFitter, LogNormalAFTFitter, WeibullAFTFitter
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

from helpers import ALL, ESTIMATORS, PARAMETRIC, SURVIVAL, fit, make_data
from sklearn_debias._data.design import make_design
from sklearn_debias._data.study import ClassOutcome
from sklearn_debias._data.time_outcomes import timed_outcome
from sklearn_debias._data.times import read_survival
from sklearn_debias._data.weights import Sample
from sklearn_debias._likelihood.maximum import NoMaximumError, Objective, maximise

FITTERS = {
    "weibull": WeibullAFTFitter,
    "loglogistic": LogLogisticAFTFitter,
    "lognormal": LogNormalAFTFitter,
}


def lifelines_fit(model, X, y):
    """Return the estimates and their covariance: columns, intercept, then log shape."""
    frame = pd.DataFrame(X).add_prefix("x").assign(time=y["time"], event=y["event"])
    fitter = FITTERS[model]().fit(frame, "time", "event", fit_options={"ftol": 1e-14})
    first, second = fitter.params_.index.unique(0)
    order = [*((first, name) for name in [*frame.columns[:-2], "Intercept"]), (second, "Intercept")]
    return fitter.params_[order].to_numpy(), fitter.variance_matrix_.loc[order, order].to_numpy()


@pytest.mark.parametrize("p", [5, 150])
@pytest.mark.parametrize("intercept", [True, False])
def test_raw_logistic_fit_is_statsmodels(p, intercept):
    X, y = make_data("logistic", n=800, p=p)
    X = X.cumsum(axis=1) + 5 * intercept
    est = fit("logistic", X, y, fit_intercept=intercept)
    peer = sm.Logit(y, sm.add_constant(X) if intercept else X).fit(disp=0)
    assert_allclose(
        np.r_[est.raw_intercept_, est.raw_coef_[0]][1 - intercept :], peer.params, atol=1e-8
    )
    assert ("(intercept)" in est.summary().index) == intercept


@pytest.mark.parametrize("model", PARAMETRIC)
def test_raw_survival_fit_is_lifelines(model):
    X, y = make_data(model, p=12)
    est = fit(model, X + 1, y)
    unit = -est.raw_rho_ if model == "weibull" else 1
    ours = np.r_[
        est.raw_coef_ / unit,
        est.raw_intercept_ / unit,
        np.log(est.raw_sigma_ if model == "lognormal" else est.raw_rho_),
    ]
    assert_allclose(ours, lifelines_fit(model, X + 1, y)[0], atol=1e-4)


def test_penalised_fit_has_zero_gradient():
    X, y = make_data("logistic", p=60)
    est = fit("logistic", X + 3, y, alpha=0.1)
    z = (X + 3) @ est.raw_coef_[0] + est.raw_intercept_
    assert_allclose(np.c_[np.ones(200), X].T @ (y - expit(z) - 0.1 * (z - z.mean())), 0, atol=1e-8)


def test_small_zeta_summary_is_statsmodels():
    X, y = make_data("logistic", n=20_000, p=2)
    est, peer = fit("logistic", X + 2, y), sm.Logit(y, sm.add_constant(X + 2)).fit(disp=0)
    expected = np.c_[
        peer.params, peer.bse, peer.tvalues, peer.pvalues, peer.conf_int(), peer.params
    ]
    assert_allclose(est.summary(), expected, rtol=2e-3, atol=1e-6)
    # The noise is observed, and not assumed, so it has a relative error of order n ** -0.5.
    assert_allclose(est.covariance_, peer.cov_params(), rtol=len(y) ** -0.5, atol=1e-8)
    bounds = peer.get_prediction(sm.add_constant(X + 2)[:5]).conf_int()
    assert_allclose(est.predict_proba_interval(X[:5] + 2), bounds, atol=1e-4)


@pytest.mark.parametrize("model", SURVIVAL)
def test_small_zeta_covariance_is_lifelines(model):
    X, y = make_data(model, n=10_000, p=2)
    values, covariance = lifelines_fit(model, X + 2, y)
    rho = np.exp(values[-1])
    jacobian = np.diag([1, 1, 1, rho])
    if model == "weibull":
        jacobian = np.diag([-rho, -rho, -rho, rho])
        jacobian[:3, 3] = -rho * values[:3]
    jacobian = jacobian[[2, 0, 1, 3]]
    expected = jacobian @ covariance @ jacobian.T
    assert_allclose(fit(model, X + 2, y).covariance_, expected, rtol=3 * len(y) ** -0.5, atol=2e-7)


def maximum_exists(X, outcome):
    """Seek a direction of endless ascent by linear programming."""
    rows, d = np.c_[X, np.ones(len(X))], outcome.d
    if outcome.y is None:
        harm, equal = rows * (1 - 2 * d[:, None]), {}
    else:
        rows = np.c_[rows, outcome.y]
        harm = np.vstack([rows[d == 0], -np.eye(rows.shape[1])[-1]])
        equal = {"A_eq": rows[d == 1], "b_eq": np.zeros(int(d.sum()))}
    return linprog(harm.sum(axis=0), harm, np.zeros(len(harm)), bounds=(-1, 1), **equal).fun > -1e-7


@pytest.mark.parametrize("model", ALL[:4])
@pytest.mark.parametrize(("n", "p"), [(40, 14), pytest.param(160, 66, marks=pytest.mark.long)])
@pytest.mark.parametrize("binary", [False, True])
def test_separation_is_told_from_slow_convergence(model, n, p, binary):
    verdicts = []
    for seed in range(40):
        X, y = make_data(model, n, p, theta=1.5, seed=seed, follow_up=0.6)
        if binary:  # sparse dummies give quasi-separation, which mixing hides from any one column
            X = (X[:, : p // 3] > 1.0 + n / 250) @ np.tri(p // 3)
        counts = np.ones(n)
        if model == "logistic":
            outcome = ClassOutcome(1.0 * y, Sample.counted(counts))
        else:
            outcome = timed_outcome(read_survival(y), Sample.counted(counts))[0]
        design = make_design(X, [""] * X.shape[1], counts)
        objective = Objective(ESTIMATORS[model]()._model().likelihood(outcome), design)
        try:
            found = maximise(objective, tol=1e-6, max_iter=1000).converged
        except NoMaximumError:
            found = False
        assert found == maximum_exists(design.basis, outcome), seed
        verdicts.append(found)
    assert 0 < sum(verdicts) < len(verdicts)


def test_an_outlying_row_is_not_separation():
    X, y = make_data("logistic", n=300, p=3)
    X[np.argmax(y), 0] = 300
    with pytest.warns(UserWarning, match="1% of the rows.*outliers"):
        assert fit("logistic", X, y, alpha=0, focus=None).converged_


@pytest.mark.parametrize("model", ALL)
def test_running_out_of_iterations_warns_and_is_not_separation(model):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        est = fit(model, *make_data(model), max_iter=1)
    assert (est.converged_, est.alpha_, est.n_iter_) == (False, 0, 1)
