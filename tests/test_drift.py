"""Censoring that depends on the rows' risk."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import PHI, RHO, SURVIVAL, assert_mean_near, assert_same_fit, fit, fit_quietly, outcome
from sklearn_debias import survival_target
from sklearn_debias._inference import drift
from sklearn_debias._inference.dependence import column_shift, gehan_score, gehan_weights
from sklearn_debias._rs.newton import NoSolutionError


def dependent(model, p, tilt, seed=0, theta=3, active=1, follow_up=0.3):
    """Censoring times grow with the risk. By default about 70% are censored."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((300, p))
    risk = X[:, :active].sum(axis=1) / np.sqrt(active)
    return X, outcome(model, theta * risk, rng, follow_up=follow_up * np.exp(tilt * risk))


@given(
    st.lists(st.tuples(st.integers(0, 4), st.booleans(), st.integers(-5, 5)), max_size=30),
)
def test_score_is_the_sum_over_pairs(rows):
    rows = [*rows, (2, False, 1)]
    pairs = sum(
        x - other_x
        for y, event, x in rows
        for other_y, other_event, other_x in rows
        if not event and (other_y > y or (other_y == y and not other_event))
    )
    y, d, x = np.array(rows, dtype=float).T
    assert gehan_score(y, d, x)[0] == pytest.approx(pairs)
    assert gehan_weights(y, d) @ x == pytest.approx(pairs)


def test_score_has_the_stated_variance_with_ties():
    rng, z = np.random.default_rng(0), []
    for _ in range(1000):
        x = rng.standard_normal(100)
        time, limit = rng.exponential(size=100) * np.exp(x), rng.integers(1, 5, 100) / 2
        score, variance = gehan_score(np.minimum(time, limit), 1.0 * (time <= limit), x)
        z.append(score / np.sqrt(variance))
    assert_mean_near(z, 0)
    assert_mean_near(np.square(z), 1)


def shift_of(X, time, limit):
    return column_shift(np.minimum(time, limit), 1.0 * (time <= limit), X - X.mean(axis=0))


def test_the_columns_behind_censoring_are_found():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 30))
    truth = 0.6 * X[:, 3] - 0.4 * X[:, 0]
    shift = shift_of(X, X[:, 0] + rng.logistic(size=3000), truth + rng.normal(size=3000))
    assert np.std(shift - truth) < 0.15 * np.std(truth)


def test_independent_censoring_seldom_blames_a_column_even_a_rare_dummy():
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(300):
        X = np.c_[rng.standard_normal((200, 20)), rng.random((200, 20)) < 0.01]
        alarms += shift_of(X, 2 * X[:, 0] + rng.logistic(size=200), rng.normal(size=200)).any()
    assert alarms <= 9  # at the promised 1%, 3 are expected


@pytest.mark.parametrize(
    ("p", "tilt", "theta", "active", "follow_up"),
    [(60, 1, 3, 1, 0.3), (60, 1, 3, 60, 0.3), (150, 0.5, 3, 1, 0.3), (150, 0.5, 1, 1, 0.6)],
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


@pytest.mark.parametrize("model", SURVIVAL)
def test_a_penalised_fit_warns_if_no_few_columns_explain_the_censoring(model):
    with pytest.warns(UserWarning, match="Censoring depends.*only in part"):
        fit(model, *dependent(model, 120, 1.0, active=120), alpha=0.05)


def test_fits_with_a_faint_signal_warn_or_are_unbiased():
    """With 55 events for 150 columns, the intercept is too high by 0.5 on average."""
    silent = []
    for seed in range(60):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            est = fit("weibull", *dependent("weibull", 150, 0.5, seed, theta=1))
        if not any("Censoring depends" in str(warning.message) for warning in caught):
            silent.append(est.intercept_)
    assert_mean_near(silent, PHI)


def test_equations_with_no_root_warn_and_ignore_the_drift(monkeypatch):
    def no_root(setting, observed):
        raise NoSolutionError

    monkeypatch.setattr(drift, "solve_inverse", no_root)
    with pytest.warns(UserWarning, match="Censoring depends.*could not allow"):
        assert fit("weibull", *dependent("weibull", 30, 1.0)).converged_
