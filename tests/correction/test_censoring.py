"""Censoring that depends on the rows' risk."""

import numpy as np
import pytest

from helpers import PHI, RHO, SURVIVAL, assert_mean_near, assert_same_fit, fit, fit_quietly, outcome
from sklearn_debias import survival_target


def dependent(model, p, tilt, seed=0, theta=3, active=1, follow_up=0.3):
    """Censoring times grow with the risk. By default about 70% are censored."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((300, p))
    risk = X[:, :active].sum(axis=1) / np.sqrt(active)
    return X, outcome(model, theta * risk, rng, follow_up=follow_up * np.exp(tilt * risk))


@pytest.mark.parametrize("model", SURVIVAL)
def test_the_columns_behind_censoring_are_put_in_focus(model):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((600, 30))
    y = outcome(model, X[:, 7], rng, follow_up=2 * np.exp(0.6 * X[:, 3] - 0.5 * X[:, 0]))
    assert fit(model, X, y).focus_.tolist() == [0, 3]
    assert not len(fit(model, X, y, focus=None).focus_)


@pytest.mark.long
def test_a_null_entry_date_that_sets_follow_up_is_not_blamed():
    found = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        X = np.c_[rng.random(200), rng.standard_normal((200, 99))]
        time, limit = outcome("weibull", X[:, 1], rng, np.inf)["time"], 1.2 * (1 - X[:, 0])
        y = survival_target(time=np.minimum(time, limit), event=time <= limit)
        table = fit_quietly("weibull", X, y).summary()
        found.append([table.z["x0"], table.estimate["x1"]])
    z, slope = np.transpose(found)
    assert_mean_near(z, 0)
    assert_mean_near(z**2, 1)
    assert_mean_near(slope, 1)


@pytest.mark.parametrize(
    ("p", "tilt", "theta", "active", "follow_up"),
    [
        (60, 1, 3, 60, 0.3),
        pytest.param(150, 0.5, 3, 1, 0.3, marks=pytest.mark.long),
        pytest.param(150, 0.5, 1, 150, 0.6, marks=pytest.mark.long),
    ],
)
def test_estimates_are_unbiased(p, tilt, theta, active, follow_up):
    data = (dependent("weibull", p, tilt, seed, theta, active, follow_up) for seed in range(100))
    fits = [fit_quietly("weibull", X, y) for X, y in data]
    assert_mean_near([est.coef_[:active].sum() / np.sqrt(active) for est in fits], theta)
    assert_mean_near([est.intercept_ for est in fits], PHI)
    assert_mean_near([est.rho_ for est in fits], RHO)


@pytest.mark.parametrize("model", SURVIVAL)
def test_units_and_order_do_not_matter(model):
    X, y = dependent(model, 30, 1.0)
    order = np.random.default_rng(0).permutation(len(X))
    est = fit(model, X, y)
    assert_same_fit(est, fit(model, X[order], y[order]))
    other = fit(model, 1e3 * X + 7, survival_target(time=365 * y["time"], event=y["event"]))
    np.testing.assert_allclose(1e3 * other.coef_, est.coef_, rtol=1e-5)


def test_the_order_of_nearly_collinear_columns_does_not_matter():
    X, y = dependent("weibull", 30, 1.0)
    X[:, 1] = X[:, 2] + 1e-3 * X[:, 1]
    X[:, 3] += X[:, 0]
    forward, backward = fit("weibull", X, y), fit("weibull", X[:, ::-1], y)
    np.testing.assert_allclose(backward.coef_[::-1], forward.coef_, rtol=1e-5)
