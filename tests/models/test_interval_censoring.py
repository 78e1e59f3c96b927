"""Interval-censored and left-censored times."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import LogLogisticAFTFitter, LogNormalAFTFitter, WeibullAFTFitter
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from helpers import (
    PARAMETRIC,
    RHO,
    assert_mean_near,
    assert_same_fit,
    fit,
    fit_quietly,
    make_data,
    reported,
)
from sklearn_debias import bootstrap, interval_target, likelihood_ratio_test
from sklearn_debias.metrics import concordance_scorer, log_likelihood_scorer

FITTERS = dict(
    zip(PARAMETRIC, [WeibullAFTFitter, LogLogisticAFTFitter, LogNormalAFTFitter], strict=True)
)


def inspected(model, kind, n=300, p=5, seed=0):
    """Observe the times at regular visits, at a single one, or in all four ways."""
    X, y = make_data(model, n, p, seed=seed, follow_up=np.inf)
    time, rng = y["time"], np.random.default_rng([seed, 1])
    if kind == "single":
        visit = 0.7 * np.exp(rng.standard_normal(n))
        lower, upper = np.where(time <= visit, [0 * visit, visit], [visit, np.inf * visit])
        return X, interval_target(lower=lower, upper=upper)
    lower = np.minimum(np.floor(time / 0.25), 8) * 0.25
    upper = np.where(lower < 2, lower + 0.25, np.inf)
    exact = (kind == "mixed") & (rng.random(n) < 0.3) & (lower < 2)
    return X, interval_target(
        lower=np.where(exact, time, lower), upper=np.where(exact, time, upper)
    )


@pytest.mark.parametrize("model", PARAMETRIC)
@pytest.mark.parametrize("kind", ["mixed", "single"])
def test_raw_fit_is_lifelines(model, kind):
    X, y = inspected(model, kind, n=2000, p=2)
    frame = (
        pd.DataFrame(X)
        .add_prefix("x")
        .assign(lower=np.maximum(y["lower"], 1e-12), upper=y["upper"])
    )
    peer = FITTERS[model]().fit_interval_censoring(
        frame, "lower", "upper", fit_options={"ftol": 1e-14}
    )
    est, first = fit(model, X, y), peer.params_.index[0][0]
    unit = -est.raw_rho_ if model == "weibull" else 1
    expected = peer.params_[first][["x0", "x1", "Intercept"]]
    assert_allclose(np.r_[est.raw_coef_, est.raw_intercept_] / unit, expected, atol=1e-4)
    assert log_likelihood_scorer(est, X, y) == pytest.approx(peer.log_likelihood_ / 2000, abs=1e-4)
    if model != "weibull":
        errors = est.summary().std_error[["x0", "x1", "(intercept)"]]
        assert_allclose(errors, peer.standard_errors_[first][expected.index], rtol=0.05)
    assert_allclose(fit(model, X, y, solver="lifelines").coef_, est.coef_, atol=1e-4)


@pytest.mark.parametrize("model", PARAMETRIC)
@pytest.mark.parametrize("width", [0, 1e-12, 1e-4])
def test_narrow_intervals_are_exact_times(model, width):
    X, y = make_data(model, p=20)
    X[:, -1] = np.arange(200) < 12
    upper = np.where(y["event"], y["time"] * (1 + width), np.inf)
    bounds = pd.DataFrame({"upper": upper, "lower": y["time"]})
    narrow, exact = fit(model, X, bounds).summary(), fit(model, X, y).summary()
    # The shape's small-sample term, and the link to censoring, are for exact times alone.
    slack = 0.3 if width > 1e-6 else 1e-6
    columns = ["estimate", "ci_lower", "ci_upper"]
    assert (narrow - exact)[columns].div(exact.std_error, axis=0).abs().max(axis=None) < slack
    assert_allclose(narrow.raw_estimate, exact.raw_estimate, atol=1e-3)


@pytest.mark.parametrize(
    ("model", "kind", "p"), [("weibull", "visits", 90), ("lognormal", "single", 45)]
)
def test_estimates_are_unbiased_with_the_stated_errors(model, kind, p):
    tables = [fit_quietly(model, *inspected(model, kind, 300, p, s)).summary() for s in range(80)]
    estimate, error, _, p_value, *_ = np.moveaxis(tables, -1, 0)
    for j, truth in [(1, reported(model, 1)), (-1, RHO)]:
        assert_mean_near(estimate[:, j], truth, slack=0.02)
        assert np.median(error[:, j]) / estimate[:, j].std() == pytest.approx(1, abs=0.3)
    assert 0.035 < np.mean(p_value[:, 2:-1] < 0.05) < 0.065


@pytest.mark.parametrize(("kind", "p"), [("mixed", 27), ("single", 10)])
def test_existence_is_that_of_a_linear_program(kind, p):
    verdicts = []
    for seed in range(40):
        X, y = inspected("weibull", kind, 40, p + 5 * (kind == "mixed"), seed)
        low, high = y["lower"] > 0, np.isfinite(y["upper"])
        rows = np.c_[X, np.ones(40)]
        harm = np.vstack(
            [
                np.c_[rows[low], np.log(y["lower"][low])],
                -np.c_[rows[high], np.log(y["upper"][high])],
                -np.eye(X.shape[1] + 2)[-1],
            ]
        )
        exists = linprog(harm.sum(axis=0), harm, np.zeros(len(harm)), bounds=(-1, 1)).fun > -1e-7
        try:
            fit_quietly("weibull", X, y, alpha=0, focus=None)
            message = ""
        except ValueError as error:
            message = str(error)
        assert ("does not exist" not in message) == exists, seed
        verdicts.append(exists)
    assert 0 < sum(verdicts) < 40


@given(seed=st.integers(0, 10**6))
def test_concordance_counts_the_pairs_whose_order_is_known(seed):
    X, y = inspected("weibull", "mixed", 50, 2, seed)
    est = fit("weibull", X, y)
    risk, lower, upper = est.predict_risk(X), y["lower"], y["upper"]
    pairs = (upper[:, None] < lower) | ((upper[:, None] == lower) & (lower < upper))
    assert est.score(X, y) == pytest.approx(np.mean((risk[:, None] > risk)[pairs]))
    assert concordance_scorer(est, X, y) == est.score(X, y)


def test_tools_handle_intervals_or_refuse_them():
    X, y = inspected("lognormal", "mixed")
    est = fit("lognormal", X, y, calibrate=True)
    statistic = likelihood_ratio_test(est, X, y, 1).statistic
    assert statistic == pytest.approx(est.summary().z["x1"] ** 2, rel=0.03)
    blank = interval_target(lower=[0], upper=[np.inf])
    assert_same_fit(fit("lognormal", np.r_[X, X[:1]], np.r_[y, blank]), est)
    with pytest.raises(ValueError, match="cannot simulate interval-censored"):
        bootstrap(est, X, y)


def test_rounded_times_warn_and_intervals_cure_them():
    rng = np.random.default_rng(0)
    X, months = rng.standard_normal((3000, 2)), np.ceil(rng.exponential(6 / np.log(2), 3000))
    with pytest.warns(UserWarning, match="multiples of 1.*interval_target.*DebiasedCoxPH"):
        assert fit("weibull", X, months).summary().ci_lower["(rho)"] > 1
    est = fit("weibull", X, interval_target(lower=months - 1, upper=months))
    assert est.summary().p_value["(rho)"] > 0.01
    fit("weibull", X[:1000], np.ceil(rng.exponential(700, 1000)))  # days, which must not warn


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ([1, 3], [2, 2], "reversed bounds at row 1"),
        ([1, -np.inf], [2, -np.inf], "minus infinity at row 1"),
        ([np.nan, 1], [2, 2], r"missing \(NaN\) lower bounds at row 0.*lower=0"),
        ([1, 1], [2, None], r"missing \(NaN\) upper bounds at row 1.*numpy.inf"),
        ([1, np.inf], [2, np.inf], "infinite lower bounds at row 1"),
        ([1, 2], [3], "one length"),
    ],
)
def test_bad_bounds_are_refused(lower, upper, message):
    with pytest.raises(ValueError, match=message):
        interval_target(lower=lower, upper=upper)


@pytest.mark.parametrize("model", ["weibull", "loglogistic", "lognormal", "cox"])
@pytest.mark.parametrize("bound", [-1, -np.inf])
def test_models_of_times_refuse_negative_bounds(model, bound):
    y = interval_target(lower=[1, bound, 3], upper=[2, 2, 4])
    with pytest.raises(ValueError, match=r"negative lower bounds at row 1.*lower=0"):
        fit(model, np.eye(3)[:, :1], y)


def test_inspections_that_say_nothing_of_the_shape_are_refused():
    X, visit = np.random.default_rng(0).standard_normal((100, 2)), np.linspace(1, 2, 100)
    failed = np.arange(100) % 10 < 8 - np.arange(100) // 17  # fewer among the later ones
    for times, message in [
        (visit, "no positive estimate"),
        (np.ones(100), "could have been at time 1"),
    ]:
        y = interval_target(lower=times * ~failed, upper=np.where(failed, times, np.inf))
        with pytest.raises(ValueError, match=message):
            fit("weibull", X, y)


def test_curves_are_tabulated_at_every_bound_that_is_positive_and_finite():
    lower, upper = np.tile([[0, 0.5, 2, 3, 0.25], [1, 2, 4, np.inf, 9]], 20)
    X, y = make_data("weibull", n=100, p=1)[0], interval_target(lower=lower, upper=upper)
    est = fit("weibull", X, y, sample_weight=upper != 9)
    assert_allclose(est.unique_times_, [0.5, 1, 2, 3, 4])


def test_intervals_that_share_a_time_leave_the_shape_without_an_estimate():
    y = interval_target(lower=np.tile([1.0, 2.0], 50), upper=np.tile([3.0, 4.0], 50))
    with pytest.raises(ValueError, match="could have been at time 3"):
        fit("weibull", make_data("weibull", n=100, p=1)[0], y)
