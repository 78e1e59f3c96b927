"""Recodings of the data that must leave the answer alone."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from helpers import ALL, SURVIVAL, TIMED, assert_same_fit, fit_quietly, make_data
from sklearn_debias import likelihood_ratio_test, survival_target

pytestmark = pytest.mark.parametrize(("p", "alpha"), [(8, "auto"), (8, 0.05), (60, "auto")])
SEEDS = st.integers(0, 10**6)


def data(model, p, seed):
    """With 60 columns no ML estimate exists."""
    return make_data(model, n=90, p=p, seed=seed, follow_up=1.5)


def scores(est, X):
    if hasattr(est, "strata"):  # whose risk has no origin
        return est.predict_survival(X, 0.5)
    return est.predict_risk(X) if hasattr(est, "predict_risk") else est.decision_function(X)


@pytest.mark.parametrize("model", SURVIVAL)
@settings(max_examples=4)
@given(seed=SEEDS, factor=st.sampled_from([1e-9, 1 / 365.25, 31_557_600]))
def test_unit_of_time(model, p, alpha, seed, factor):
    X, y = data(model, p, seed)
    plain = fit_quietly(model, X, y, alpha=alpha)
    other = fit_quietly(
        model, X, survival_target(time=factor * y["time"], event=y["event"]), alpha=alpha
    )
    assert_allclose(other.summary()[1:], plain.summary()[1:], rtol=1e-4, atol=1e-6)
    assert_allclose(other.predict(X), factor * plain.predict(X), rtol=1e-4)


@pytest.mark.parametrize("model", ALL)
def test_nearly_collinear_columns(model, p, alpha):
    X, y = data(model, p, 0)
    mixed = X.copy()
    mixed[:, 2] = X[:, 1] + 1e-5 * X[:, 2]
    plain, other = fit_quietly(model, X, y, alpha=alpha), fit_quietly(model, mixed, y, alpha=alpha)
    assert_allclose(scores(other, mixed), scores(plain, X), atol=1e-5)
    assert_allclose(other.summary().z[["x0", "x2"]], plain.summary().z[["x0", "x2"]], rtol=1e-4)
    assert likelihood_ratio_test(other, mixed, y, [0, 2]).statistic == pytest.approx(
        likelihood_ratio_test(plain, X, y, [0, 2]).statistic, rel=1e-5
    )


@pytest.mark.parametrize("model", TIMED)
def test_rows_censored_at_time_zero_carry_no_information(model, p, alpha):
    X, y = data(model, p, 0)
    blank = survival_target(time=np.zeros(7), event=np.zeros(7))
    padded = fit_quietly(model, np.r_[X[:7] + 9, X], np.r_[blank, y], alpha=alpha)
    assert_same_fit(padded, fit_quietly(model, X, y, alpha=alpha))
    assert padded.zeta_ == p / (
        90 if model != "cox" else sum(y["time"] >= y["time"][y["event"]].min())
    )
