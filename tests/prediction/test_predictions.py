import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import r2_score
from sksurv.linear_model import CoxPHSurvivalAnalysis

from helpers import (
    ALL,
    PARAMETRIC,
    PHI,
    RHO,
    SURVIVAL,
    TIMED,
    assert_mean_near,
    assert_same_fit,
    fit,
    fit_quietly,
    make_data,
    outcome,
)
from sklearn_debias._correction.fit_statistics import leave_one_out
from sklearn_debias._tools.replay import replay
from sklearn_debias.metrics import log_likelihood_scorer

TIMES, LEVELS = np.array([0.0, 0.01, 1, 50, np.inf]), np.array([0.05, 0.5, 0.9])


@pytest.mark.parametrize("model", PARAMETRIC)
def test_survival_predictions_follow_from_the_attributes(model):
    X, y = make_data(model)
    est = fit(model, X, y)
    if model == "weibull":
        law, location = stats.weibull_min, X @ est.aft_coef_ + est.aft_intercept_
        assert_allclose(est.predict_risk(X), X @ est.coef_ + est.intercept_)
    else:
        law, location = (
            stats.fisk if model == "loglogistic" else stats.lognorm,
            X @ est.coef_ + est.intercept_,
        )
    law = law(est.sigma_ if model == "lognormal" else est.rho_, scale=np.exp(location)[:, None])
    assert_allclose(est.predict_quantile(X, LEVELS), law.ppf(LEVELS))
    assert_allclose(est.predict(X), law.median()[:, 0])
    assert_allclose(est.predict_survival(X, TIMES[:-1]), law.sf(TIMES[:-1]), atol=1e-12)
    assert_allclose(est.predict_mean(X), law.mean()[:, 0], rtol=1e-6)
    time = y["time"][:, None]
    expected = np.where(y["event"][:, None], law.logpdf(time), law.logsf(time)).mean()
    assert log_likelihood_scorer(est, X, y) == pytest.approx(expected)
    assert est.score(X, y["time"]) == pytest.approx(r2_score(y["time"], law.median()))


@pytest.mark.parametrize("model", PARAMETRIC)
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


@pytest.mark.parametrize("model", TIMED)
@pytest.mark.parametrize("calibrate", [False, True])
def test_predictions_for_a_survivor_follow_from_the_curve(model, calibrate):
    X, y = make_data(model)
    est, X, given = fit(model, X, y, calibrate=calibrate), X[:4], np.array([0, 0.2, 0.6, 1.2])
    grid = np.linspace(0, 1, 20_001)
    so_far = np.diag(est.predict_survival(X, given))[:, None]
    curves = np.minimum(est.predict_survival(X, grid) / so_far, 1)
    assert_allclose(est.predict_survival(X, grid, given=given), curves)
    assert_allclose(est.predict_mean(X, 1, given=given), integrate.trapezoid(curves, grid), 1e-4)
    assert_allclose(est.predict_mean(X, 1)[0], est.predict_mean(X, 1, given=given)[0])
    time = est.predict_quantile(X, 0.2, given=given)
    before, after = (
        np.diag(est.predict_survival(X, t * time, given=given)) for t in (0.9999, 1.0001)
    )
    assert np.all((before > 0.8) & (after < 0.8))


@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.parametrize(("power", "exists"), [(1.0, True), (1.3, True), (2.0, False)])
def test_a_heavy_tail_has_a_mean_only_if_it_should(power, exists, calibrate):
    X, y = make_data("loglogistic", n=2000, p=3, follow_up=np.inf)
    est = fit("loglogistic", X, y["time"] ** power, calibrate=calibrate)
    angle, mean = np.pi * est.sigma_, est.predict_mean(X[:3])
    assert_allclose(mean, est.predict(X[:3]) * angle / np.sin(angle) if exists else np.inf, 0.03)
    assert np.all(est.predict_mean(X[:3], 5.0) < 5)


def test_a_late_survivor_of_an_ageing_model_has_little_time_left():
    X, y = make_data("weibull", n=2000, p=1)
    est = fit("weibull", X, y)
    rate = est.rho_ * 1e4 ** (est.rho_ - 1) * np.exp(est.predict_risk(X[:3]))
    assert_allclose(est.predict_mean(X[:3], given=1e4) - 1e4, 1 / rate, rtol=1e-2)
    with pytest.raises(ValueError, match="no chance of surviving"):
        est.predict_survival(X[:3], 1e13, given=1e12)


@pytest.mark.parametrize("model", TIMED)
@pytest.mark.filterwarnings("ignore:Follow-up")
def test_intervals_cover_the_true_curves_of_new_rows(model):
    new, covered = np.random.default_rng(1).standard_normal((100, 60)), []
    law = {"loglogistic": stats.logistic, "lognormal": stats.norm}.get(model, stats.gumbel_l)
    survival = law.sf(new[:, 0] + PHI + RHO * np.log(0.5))
    median = np.exp((law.median() - new[:, 0] - PHI) / RHO)
    for seed in range(30):
        est = fit_quietly(model, *make_data(model, 300, 60, seed=seed))
        found = est.predict_survival_interval(new, 0.5), est.predict_quantile_interval(new, 0.5)
        pairs = zip(found, (survival, median), strict=True)
        covered.append([np.mean((b[:, 0] <= truth) & (truth <= b[:, 1])) for b, truth in pairs])
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.025)


@pytest.mark.parametrize("model", TIMED)
@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.filterwarnings("ignore:Follow-up")
def test_intervals_hold_their_predictions(model, calibrate):
    X, y = make_data(model, p=30)
    est = fit(model, X, y, calibrate=calibrate)
    for predicted, bounds in [
        (est.predict_survival(X, TIMES), est.predict_survival_interval(X, TIMES, 0.3)),
        (est.predict_quantile(X, LEVELS), est.predict_quantile_interval(X, LEVELS, 0.3)),
    ]:
        assert bounds.shape == (*predicted.shape, 2)
        assert np.all((bounds[..., 0] <= predicted) & (predicted <= bounds[..., 1]))


@pytest.mark.parametrize("model", TIMED)
def test_curves_are_scikit_survivals(model):
    X, y = make_data(model)
    est, peer = fit(model, X, y), CoxPHSurvivalAnalysis().fit(X, y)
    assert_array_equal(est.unique_times_, peer.unique_times_)
    for method in ("predict_survival_function", "predict_cumulative_hazard_function"):
        ours, theirs = (getattr(each, method)(X[:3]) for each in (est, peer))
        assert_array_equal(ours[1].x, theirs[1].x)
        assert ours[1].domain == theirs[1].domain
        assert_allclose([f(f.x) for f in ours], getattr(est, method)(X[:3], return_array=True))
        assert np.corrcoef(ours[1].y[:150], theirs[1].y[:150])[0, 1] > 0.9


@pytest.mark.parametrize("model", ALL)
def test_calibration_exploits_correlated_columns_despite_a_wild_cell(model):
    rng = np.random.default_rng(0)
    factor = rng.standard_normal(3150)
    X, y = factor[:, None] + rng.standard_normal((3150, 40)), outcome(model, 1.5 * factor, rng)
    wild = X[:150].copy()
    wild[np.argmin(factor[:150]), 0] = 9999
    for rows in (X[:150], wild):
        est = fit_quietly(model, rows, y[:150], calibrate=True)
        risk = (est.decision_function if model == "logistic" else est.predict_risk)(X[150:])
        assert np.corrcoef(risk, factor[150:])[0, 1] > 0.9
        assert abs(np.corrcoef(X[150:] @ est.coef_.ravel(), factor[150:])[0, 1]) < 0.87


def test_one_wild_cell_does_not_cost_the_column_that_matters():
    X, y = make_data("logistic", n=3200, p=10, theta=2)
    X[np.argmin(y), 0] = 1e5
    est = fit_quietly("logistic", X[:200], y[:200], calibrate=True)
    assert np.corrcoef(est.decision_function(X[200:]), X[200:, 0])[0, 1] > 0.9


def test_calibration_does_not_trust_levels_without_events():
    """The peer knows the spread of the levels' effects. Empty ones are not free of risk."""
    level, ratios = np.arange(300) % 50, []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=300)
        risk = expit(0.7 * x - 1.2 + rng.normal(0, 0.7, 50)[level])
        y, dummies = rng.random(300) < risk, np.c_[x, np.eye(50)[level]]
        X = pd.DataFrame({"x": x, "centre": pd.Categorical(level)})
        ours = fit_quietly("logistic", X, y, calibrate=True).predict_proba(X)
        peer = LogisticRegression(C=0.7**2).fit(dummies, y).predict_proba(dummies)
        losses = [np.sum(np.c_[1 - risk, risk] * np.log(each)) for each in (ours, peer)]
        ratios.append(losses[0] / losses[1])
    assert np.mean(ratios) < 1.03


def test_bad_times_and_quantiles_are_refused():
    X, y = make_data("weibull")
    est = fit("weibull", X, y)
    for times in ([-1], [np.nan], np.timedelta64(3, "D")):
        with pytest.raises(ValueError, match="non-negative numbers"):
            est.predict_survival(X, times)
    with pytest.raises(ValueError, match="between 0 and 1"):
        est.predict_quantile(X, 50)
    for given in ([1, 2], np.inf, -1):
        with pytest.raises(ValueError, match="given must be"):
            est.predict_mean(X, given=given)
    with pytest.raises(ValueError, match="single time"):
        est.predict_mean(X, [1, 2])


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
    if not calibrate:
        assert np.isfinite(est.predict_log_proba(1e4 * X)).all()


@pytest.mark.parametrize("model", ALL)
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


@pytest.mark.parametrize("n_strata", [1, 4])
def test_a_row_that_is_alone_in_its_level_cannot_be_predicted(n_strata):
    X, y = make_data("cox", n=200, p=3)
    alone = np.flatnonzero(y["event"] & (y["time"] > np.median(y["time"])))[0]
    X = np.column_stack([X, np.arange(200) == alone, np.arange(200) % n_strata])
    raw = replay(fit("cox", X, y, strata=[4]), X, y, None).raw
    assert np.sum(~leave_one_out(raw)[1]) == 1


@pytest.mark.parametrize("p", [80, 200])
def test_calibrated_probabilities_have_slope_one(p):
    slopes = []
    for seed in range(25):
        X, y = make_data("logistic", 3400, p, 2.5, seed)
        odds = fit_quietly("logistic", X[:400], y[:400], calibrate=True).decision_function(X[400:])
        slopes.append(LogisticRegression(C=1e6).fit(odds[:, None], y[400:]).coef_[0, 0])
    assert_mean_near(slopes, 1)


@pytest.mark.long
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
    assert est.calibrated_coef_ * est.coef_ > 0
    assert_allclose(est.predict_proba(X)[:, 1], 0.51, atol=0.05)
