"""The limits of the Cox model's curves and quantiles, and what it keeps for them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from helpers import fit, fit_quietly, make_data, stored_values
from sklearn_debias import survival_target


def test_before_the_first_event_the_lower_limit_is_clopper_and_pearsons():
    y = survival_target(time=np.arange(1.0, 41), event=np.arange(40) % 2 == 0)
    est = fit_quietly("cox", np.ones((40, 1)), y)
    for level in (0.8, 0.95):
        found = est.predict_survival_interval([[1]], [0, 0.5, 1], level)[0]
        assert_allclose(found[:2], [[1, 1], [((1 - level) / 2) ** (1 / 40), 1]])
        assert found[2, 0] < found[1, 0]
    assert est.predict_quantile_interval([[1]], 0.05)[0, 0] == 0


@pytest.mark.filterwarnings("ignore:Follow-up")
def test_a_stratum_without_events_has_the_limit_of_those_still_followed():
    X, y = make_data("cox", 3000, 1)
    X = np.c_[X, np.arange(3000) < 30]
    X[:30, 0], y["time"][:30], y["event"][:30] = 1.0, np.repeat([1.0, 2.0, 3.0], 10), False
    est, rows = fit("cox", X, y, strata=[1]), [[1.0, 1], [2.0, 1]]
    lower, upper = np.moveaxis(est.predict_survival_interval(rows, [0.5, 1.5, 3, 3.5]), -1, 0)
    assert_allclose(lower[0], [0.025 ** (1 / 30), 0.025 ** (1 / 20), 0.025 ** (1 / 10), 0])
    assert_allclose(lower[1], lower[0] ** np.exp(est.coef_[0]), rtol=0.005)
    assert_array_equal(upper, 1)
    found = est.predict_quantile_interval(rows[:1], [0.1, 0.2, 0.5])[0]
    assert_array_equal(found, [[0, np.inf], [2, np.inf], [3, np.inf]])


def delayed(seed, n=200):
    """The hazard is 1 at x = 0, and every row enters late."""
    rng = np.random.default_rng(seed)
    X, entry = rng.standard_normal((4 * n, 2)), rng.random(4 * n)
    time, limit = rng.exponential(np.exp(-X[:, 0] / 2)), entry + 3 * rng.random(4 * n)
    rows = np.flatnonzero(time > entry)[:n]
    X, time, limit, entry = X[rows], time[rows], limit[rows], entry[rows]
    return X, survival_target(time=np.minimum(time, limit), event=time <= limit, entry=entry)


@pytest.mark.long
def test_early_quantiles_are_covered_under_delayed_entry():
    levels, covered = np.array([0.1, 0.25]), []
    for seed in range(200):
        lower, upper = fit("cox", *delayed(seed)).predict_quantile_interval([[0, 0]], levels)[0].T
        covered.append((lower <= -np.log1p(-levels)) & (-np.log1p(-levels) <= upper))
    assert np.mean(covered, axis=0).min() > 0.91


@given(seed=st.integers(0, 10**6), late=st.booleans())
@pytest.mark.filterwarnings("ignore:Follow-up")
def test_a_quantiles_limits_are_where_those_of_the_curve_cross_it(seed, late):
    X, y = delayed(seed) if late else make_data("cox", p=2, seed=seed, follow_up=1.0)
    X = np.c_[X, np.arange(200) % 2]
    est, levels = fit("cox", X, y, strata=[2]), np.array([0.05, 0.3, 0.6, 0.9])
    times = np.r_[1e-300, est.unique_times_]
    crossed = est.predict_survival_interval(X[:6], times)[:, None] <= 1 - levels[:, None, None]
    expected = np.where(crossed.any(axis=2), times[crossed.argmax(axis=2)], np.inf)
    assert_allclose(est.predict_quantile_interval(X[:6], levels), expected, rtol=0.1, atol=1e-12)


@pytest.mark.parametrize("event", [True, False])
def test_an_estimator_holds_no_persons_covariates(event):
    X, y = make_data("cox", 60, 3)
    frame = pd.DataFrame(X).add_prefix("x").assign(site=["alone", *["crowd"] * 59])
    y["event"][0], y["event"][y["time"].argmax()] = event, True
    est = fit("cox", frame, y, strata=["site"])
    kept = [v.ravel() for v in stored_values(est) if getattr(v, "dtype", None) == np.float64]
    assert np.abs(np.subtract.outer(np.concatenate(kept), X[0])).min() > 1e-9
    # Nor may the difference of two knots be the last, lone risk set.
    assert np.bincount(est._result_.baseline.error.knot)[int(event) :].min() >= 5
    lower, upper = est.predict_survival_interval(frame[:1], y["time"][0])[0]
    assert 0 <= lower < 0.05 < upper


def test_under_delayed_entry_the_largest_jump_may_recur():
    """Four rows are at risk at the first event, and 20 at the second."""
    time, entry = np.r_[1.0, 3.0, np.full(19, 4.0)], np.where(np.arange(21) < 4, 0.0, 2.0)
    est = fit_quietly(
        "cox", np.ones((21, 1)), survival_target(time=time, event=time < 4, entry=entry)
    )
    upper, lower = -np.log(est.predict_survival_interval([[1]], 3.0)[0])
    assert_allclose(upper, 0.5 * np.exp(1.96 * np.hypot(0.25, 0.25) / 0.5), rtol=1e-3)
    assert_allclose(lower, 0.3 * np.exp(-1.96 * np.hypot(0.25, 0.05) / 0.3), rtol=1e-3)
