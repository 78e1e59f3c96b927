"""Censoring that depends on the rows' risk."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import PHI, RHO, SURVIVAL, assert_mean_near, assert_same_fit, fit, fit_quietly, outcome
from sklearn_debias import survival_target
from sklearn_debias._inference import drift
from sklearn_debias._inference.drift import gehan_score
from sklearn_debias._rs.newton import NoSolutionError


def dependent(model, p, tilt, seed=0):
    """About 70% are censored, at times that grow with the one active column."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((300, p))
    return X, outcome(model, 3 * X[:, 0], rng, follow_up=0.3 * np.exp(tilt * X[:, 0]))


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
    assert gehan_score(*np.array(rows, dtype=float).T)[0] == pytest.approx(pairs)


def test_score_has_the_stated_variance_with_ties():
    rng, z = np.random.default_rng(0), []
    for _ in range(1000):
        x = rng.standard_normal(100)
        time, limit = rng.exponential(size=100) * np.exp(x), rng.integers(1, 5, 100) / 2
        score, variance = gehan_score(np.minimum(time, limit), 1.0 * (time <= limit), x)
        z.append(score / np.sqrt(variance))
    assert_mean_near(z, 0)
    assert_mean_near(np.square(z), 1)


@pytest.mark.parametrize(("p", "tilt"), [(60, 1.0), (150, 0.5)])
def test_estimates_are_unbiased(p, tilt):
    fits = [fit_quietly("weibull", *dependent("weibull", p, tilt, seed)) for seed in range(100)]
    assert_mean_near([est.coef_[0] for est in fits], 3)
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


@pytest.mark.parametrize("model", SURVIVAL)
def test_a_penalised_fit_warns(model):
    with pytest.warns(UserWarning, match="Censoring depends.*only in part"):
        fit(model, *dependent(model, 120, 0.5), alpha=0.05)


def test_equations_with_no_root_warn_and_ignore_the_drift(monkeypatch):
    def no_root(setting, observed):
        raise NoSolutionError

    monkeypatch.setattr(drift, "solve_inverse", no_root)
    with pytest.warns(UserWarning, match="Censoring depends.*could not allow"):
        assert fit("weibull", *dependent("weibull", 30, 1.0)).converged_
