import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import r2_score

from helpers import MODELS, SURVIVAL, assert_mean_near, assert_same_fit, fit, fit_quietly, make_data
from sklearn_debias._correction.observation import leave_one_out
from sklearn_debias._tools.replay import replay
from sklearn_debias.metrics import log_likelihood_scorer

TIMES, LEVELS = np.array([0.0, 0.01, 1, 50, np.inf]), np.array([0.05, 0.5, 0.9])


@pytest.mark.parametrize("model", SURVIVAL)
def test_survival_predictions_follow_from_the_attributes(model):
    X, y = make_data(model)
    est = fit(model, X, y)
    if model == "weibull":
        law, location = stats.weibull_min, X @ est.aft_coef_ + est.aft_intercept_
        assert_allclose(est.predict_risk(X), X @ est.coef_ + est.intercept_)
    else:
        law, location = stats.fisk, X @ est.coef_ + est.intercept_
    law = law(1 / est.sigma_, scale=np.exp(location)[:, None])
    assert_allclose(est.predict_quantile(X, LEVELS), law.ppf(LEVELS))
    assert_allclose(est.predict(X), law.median()[:, 0])
    assert_allclose(est.predict_survival(X, TIMES[:-1]), law.sf(TIMES[:-1]), atol=1e-12)
    time = y["time"][:, None]
    expected = np.where(y["event"][:, None], law.logpdf(time), law.logsf(time)).mean()
    assert log_likelihood_scorer(est, X, y) == pytest.approx(expected)
    assert est.score(X, y["time"]) == pytest.approx(r2_score(y["time"], law.median()))


@pytest.mark.parametrize("model", SURVIVAL)
@pytest.mark.parametrize("calibrate", [False, True])
def test_survival_predictions_agree_with_each_other(model, calibrate):
    X, y = make_data(model)
    est, X = fit(model, X, y, calibrate=calibrate), X[:6]
    survival = est.predict_survival(X, TIMES)
    assert_array_equal(survival[:, [0, -1]], [[1, 0]] * 6)
    assert_allclose([f(TIMES) for f in est.predict_survival_function(X)], survival)
    hazards = est.predict_cumulative_hazard_function(X)
    assert_allclose([np.exp(-f(1.0)) for f in hazards], est.predict_survival(X, 1.0))
    assert_allclose(np.exp(-hazards[0](est.predict_quantile(X, LEVELS)[0])), 1 - LEVELS)
    assert_array_equal(np.argsort(est.predict(X)), np.argsort(-est.predict_risk(X)))
    assert_array_equal(est.set_params(predict_type="risk").predict(X), est.predict_risk(X))


def test_bad_times_and_quantiles_are_refused():
    X, y = make_data("weibull")
    est = fit("weibull", X, y)
    for times in ([-1], [np.nan], np.timedelta64(3, "D")):
        with pytest.raises(ValueError, match="non-negative numbers"):
            est.predict_survival(X, times)
    with pytest.raises(ValueError, match="between 0 and 1"):
        est.predict_quantile(X, 50)


@pytest.mark.parametrize("calibrate", [False, True])
def test_class_predictions_agree_with_each_other(calibrate):
    X, y = make_data("logistic", p=40, theta=2)
    est = fit("logistic", X, y, calibrate=calibrate)
    odds, proba = est.decision_function(X), est.predict_proba(X)
    assert np.allclose(odds, X @ est.coef_[0] + est.intercept_) != calibrate
    assert_allclose(proba, np.c_[expit(-odds), expit(odds)])
    assert_allclose(np.exp(est.predict_log_proba(X)), proba)
    assert_array_equal(est.predict(X), odds > 0)
    low, high = est.predict_proba_interval(X, level=0.5).T
    assert np.all((low <= proba[:, 1]) & (proba[:, 1] <= high))
    assert np.isfinite(est.predict_log_proba(1e4 * X)).all()


@pytest.mark.parametrize("model", MODELS)
def test_calibration_changes_only_predictions(model):
    X, y = make_data(model)
    assert_same_fit(fit(model, X, y, calibrate=True), fit(model, X, y))


@pytest.mark.parametrize("alpha", [0, 0.05])
def test_leave_one_out_predictors_are_close_to_refits(alpha):
    X, y = make_data("logistic", n=400, p=60)
    found = replay(fit("logistic", X, y, alpha=alpha), X, y, None).raw
    refits = [fit("logistic", np.delete(X, i, 0), np.delete(y, i), alpha=alpha) for i in range(15)]
    exact = [(X[i] - X.mean(axis=0)) @ est.raw_coef_[0] for i, est in enumerate(refits)]
    assert_allclose(leave_one_out(found)[0][:15], exact, atol=0.04)
    assert np.abs(found.point.eta[:15] - exact).max() > 0.4


@pytest.mark.parametrize("p", [80, 200])
def test_calibrated_probabilities_have_slope_one(p):
    slopes = []
    for seed in range(25):
        X, y = make_data("logistic", 3400, p, 2.5, seed)
        odds = fit_quietly("logistic", X[:400], y[:400], calibrate=True).decision_function(X[400:])
        slopes.append(LogisticRegression(C=1e6).fit(odds[:, None], y[400:]).coef_[0, 0])
    assert_mean_near(slopes, 1)


@pytest.mark.parametrize("model", SURVIVAL)
def test_calibrated_quantiles_hold_new_times_beyond_follow_up(model):
    shares = []
    for seed in range(20):
        est = fit_quietly(model, *make_data(model, 400, 160, 1.5, seed, 0.7), calibrate=True)
        X, y = make_data(model, 2000, 160, 1.5, 100 + seed, np.inf)
        low, high = est.predict_quantile(X, [0.05, 0.95]).T
        shares.append(np.mean((low < y["time"]) & (y["time"] < high)))
    assert 0.87 < np.mean(shares) < 0.93


def test_calibration_when_held_out_predictors_still_separate():
    X, _ = make_data("logistic", p=2)
    y = X[:, 0] > 0
    X[:, 0] += 6 * y
    with pytest.warns(UserWarning, match="separate|too strong") as caught:
        est = fit("logistic", X, y, calibrate=True)
    assert any("Even the leave-one-out" in str(note.message) for note in caught)
    assert est.score(X, y) == 1
    assert est.predict_proba(X).min() > 0


def test_calibration_never_reverses_a_useless_predictor():
    X, y = np.arange(100.0)[:, None], np.tile([0, 1, 1, 0], 25)
    y[0] = 1
    with pytest.warns(UserWarning, match="no ability to predict"):
        est = fit("logistic", X, y, calibrate=True)
    assert_allclose(est.predict_proba(X)[:, 1], 0.51)
