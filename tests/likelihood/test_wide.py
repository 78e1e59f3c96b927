"""Designs wide enough for the rough work to be done in single precision."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

from helpers import assert_same_fit, fit, fit_quietly, make_data
from sklearn_debias._data.design import _SKETCHED_WIDTH
from sklearn_debias._tools.replay import replay

WIDTH = _SKETCHED_WIDTH


def test_raw_fit_keeps_all_its_digits():
    X, y = make_data("logistic", n=1300, p=WIDTH)
    est, peer = fit("logistic", X, y), sm.Logit(y, sm.add_constant(X)).fit(disp=0, tol=1e-12)
    design = replay(est, X, y, None).study.design
    assert design.sketch is not None
    assert_allclose(design.leverage, (np.linalg.qr(X - X.mean(axis=0))[0] ** 2).sum(axis=1))
    assert_allclose(est.summary().raw_estimate, peer.params, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("model", "n", "unit"),
    [
        ("logistic", 450, 1.0),  # separable
        ("logistic", 1000, 1e8),
        ("logistic", 1000, 1e30),
        ("weibull", 800, 1e-30),
        ("weibull", 800, 1.0),
        ("cox", 800, 1.0),
    ],
)
def test_results_are_those_of_double_precision(model, n, unit, monkeypatch):
    X, y = make_data(model, n, WIDTH)
    X[:, 1] *= unit
    counts = np.random.default_rng(0).integers(1, 3, n)
    quick = fit_quietly(model, X, y, sample_weight=counts)
    monkeypatch.setattr("sklearn_debias._data.design._SKETCHED_WIDTH", np.inf)
    assert_same_fit(quick, fit_quietly(model, X, y, sample_weight=counts), rtol=1e-5)


@pytest.mark.parametrize(("gap", "dropped"), [(0.0, True), (1e-7, True), (1e-4, False)])
def test_collinearity_is_judged_in_double_precision(gap, dropped):
    X, y = make_data("weibull", 800, WIDTH + 1)
    mixed = X.copy()
    mixed[:, -1] = X[:, 1] - X[:, 2] + gap * X[:, -1]
    est = fit_quietly("weibull", mixed, y)
    assert est.rank_ == X.shape[1] - dropped
    plain = fit("weibull", X[:, : est.rank_], y)
    assert_allclose(est.coef_[3:WIDTH], plain.coef_[3:WIDTH], atol=1e-6)


def test_a_column_that_the_strata_explain_is_dropped():
    X, y = make_data("cox", 800, WIDTH)
    site = np.arange(800) % 3
    X = pd.DataFrame(X).add_prefix("x").assign(site=site, size=0.1 * site + 1e-8 * X[::-1, 0])
    with pytest.warns(UserWarning, match="'size'"):
        est = fit("cox", X, y, strata=["site"])
    assert_array_equal(est.coef_[-2:], 0.0)
