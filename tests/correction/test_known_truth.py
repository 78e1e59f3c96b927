"""Bias and coverage against a known truth. The benchmarks do this at length."""

import numpy as np
import pytest

from helpers import PHI, RHO, assert_mean_near, fit_quietly, make_data, reported
from sklearn_debias import likelihood_ratio_test

CASES = [
    ("logistic", 60, 2.0, None, "auto"),
    pytest.param("logistic", 150, 2.5, None, "auto", marks=pytest.mark.long),
    ("weibull", 120, 1.5, np.inf, "auto"),
    ("weibull", 75, 1.5, 2.0, "auto"),
    pytest.param("weibull", 150, 1.5, 0.7, "auto", marks=pytest.mark.long),
    pytest.param("lognormal", 90, 1.5, 2.0, "auto", marks=pytest.mark.long),
]


@pytest.mark.parametrize(("model", "p", "theta", "follow_up", "alpha"), CASES)
def test_estimates_are_unbiased_with_the_stated_errors(model, p, theta, follow_up, alpha):
    truth = np.array([reported(model, PHI), reported(model, theta), RHO])
    places = [0, 1] if model == "logistic" else [0, 1, -1]
    tables, statistics = [], []
    for seed in range(200):
        X, y = make_data(model, 300, p, theta, seed, follow_up)
        est = fit_quietly(model, X, y, alpha=alpha)
        tables.append(est.summary().to_numpy())
        if seed < 30:
            statistics.append(likelihood_ratio_test(est, X, y, range(2, 7)).statistic)
    estimate, error, _, p_value, lower, upper, _ = np.moveaxis(tables, -1, 0)
    for j, value in zip(places, truth, strict=False):
        assert_mean_near(estimate[:, j], value, slack=0.02 * abs(value))
        assert np.mean((lower[:, j] < value) & (value < upper[:, j])) > 0.89
        assert np.median(error[:, j]) / estimate[:, j].std() == pytest.approx(1, abs=0.22)
    assert 0.04 < np.mean(p_value[:, 2 : p + 1] < 0.05) < 0.06
    assert_mean_near(statistics, 5)
