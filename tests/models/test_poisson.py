"""Poisson regression."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import d2_tweedie_score

import sklearn_debias as sd
from helpers import assert_mean_near, assert_same_fit, fit, fit_quietly, make_data
from sklearn_debias._correction.true_models import integrate_rows
from sklearn_debias._tools.replay import replay
from studies import STUDIES, reference


def counts(n=300, p=4, mean=2.0, frailty=0.0, seed=0, theta=0.6):
    """Only the first column has an effect. The last is the exposure."""
    rng = np.random.default_rng(seed)
    X, exposure = rng.standard_normal((n, p)), rng.uniform(0.5, 1.5, n)
    factor = rng.gamma(1 / frailty, frailty, n) if frailty else 1.0
    return np.c_[X, exposure], rng.poisson(mean * factor * exposure * np.exp(theta * X[:, 0]))


def rates(X, y, weights=None, **params):
    return fit("poisson", X, y, weights, exposure=-1, **params)


def test_the_raw_fit_is_rs_and_statsmodels():
    frame = STUDIES["cancer"]()
    X, y = frame[["size", "part", "population"]], frame["cancer"]
    est = rates(X, y)
    assert_allclose(est.summary().raw_estimate, reference()["cancer coef"], rtol=1e-7)
    assert est.log_likelihood_ == pytest.approx(reference()["cancer likelihood"][0], rel=1e-9)
    assert_allclose(sd.residuals(est, X, y)[:12], reference()["cancer deviance"], rtol=1e-6)
    columns = sm.add_constant(pd.get_dummies(X[["size", "part"]], drop_first=True, dtype=float))
    peer = sm.GLM(y, columns, sm.families.Poisson(), exposure=X["population"]).fit(cov_type="HC2")
    assert_allclose(est.summary().raw_estimate, peer.params, rtol=1e-6)
    assert_allclose(est.predict(X), peer.mu, rtol=0.002)
    assert_allclose(sd.residuals(est, X, y, kind="martingale"), peer.resid_response, atol=1e-5)
    assert_allclose(est.summary().std_error, peer.bse, rtol=0.2)
    assert (est.coef_[-1], est.n_events_) == (0, y.sum())


@pytest.mark.parametrize("kind", ["robust", "both"])
def test_risk_ratios_have_rs_robust_errors(kind):
    frame = STUDIES["many"]()
    params = {"cluster": "id", "weight_type": "sampling"} if kind == "both" else {"robust": True}
    weights = frame["weight"] if kind == "both" else None
    table = fit("poisson", frame, frame["event"], weights, formula="a + b + c", **params).summary()
    assert_allclose(table.std_error, reference()[f"many poisson {kind} error"], rtol=0.02)
    if kind == "robust":
        assert_allclose(table.estimate, reference()["many poisson coef"], rtol=0.002)


def test_poisson_counts_get_the_textbooks_intervals():
    X, y = counts(mean=20)
    peer = sm.GLM(y, sm.add_constant(X[:, :-1]), sm.families.Poisson(), exposure=X[:, -1]).fit()
    est = rates(X, y)
    assert_allclose(
        est.summary()[["ci_lower", "ci_upper"]], peer.conf_int(), atol=0.05 * peer.bse.min()
    )
    assert_allclose(
        est.predict_interval(X, 0.9),
        peer.get_prediction(peer.model.exog, exposure=X[:, -1]).conf_int(alpha=0.1),
        rtol=0.002,
    )
    assert est.score(X, y) == pytest.approx(d2_tweedie_score(y, est.predict(X), power=1))


@pytest.mark.parametrize(("mean", "frailty"), [(0.25, 0), (0.5, 1.0), (30, 0.5)])
def test_many_columns_leave_no_bias_and_cover(mean, frailty):
    found = []
    for seed in range(40):
        table = fit_quietly("poisson", *counts(300, 60, mean, frailty, seed), exposure=-1).summary()
        errors = table[["estimate", "raw_estimate"]].iloc[0] - np.log(mean)
        found.append([table.estimate["x0"] / 0.6, np.mean(table.p_value[2:] > 0.05), *errors])
    slope, covered, bias, raw_bias = np.transpose(found)
    assert_mean_near(slope, 1)
    assert_mean_near(covered, 0.95, slack=0.005)
    assert abs(bias.mean()) < 0.3 * -raw_bias.mean()


def test_overdispersion_does_not_bend_k():
    plain, spread = (rates(*counts(400, 80, 50, frailty)).k_ for frailty in (0, 0.5))
    assert (plain, spread) == pytest.approx((1, 1), abs=0.02)


def test_solve_rs_is_what_maximum_likelihood_does():
    found, rng = [], np.random.default_rng(0)
    for _ in range(12):
        X = rng.standard_normal((800, 160))
        y = rng.poisson(np.exp(X[:, 0] - 1.5))
        peer = PoissonRegressor(alpha=0, solver="newton-cholesky").fit(X, y)
        found.append([peer.coef_[0], np.linalg.norm(peer.coef_[1:]), peer.intercept_])
    state = sd.solve_rs("poisson", 0.2, theta=1.0, intercept=-1.5)
    for values, limit in zip(np.transpose(found), (state.k, state.v, state.intercept), strict=True):
        assert_mean_near(values, limit)
    large = sd.solve_rs("poisson", 0.3, intercept=np.log(1e4))
    assert (large.k, large.v**2) == pytest.approx((1, 0.3 / 0.7 / 1e4), rel=1e-3)
    # With no signal, the rows with events count whole, and the others about half.
    with pytest.raises(ValueError, match=r"boundary is at zeta=0\.2"):
        sd.solve_rs("poisson", 0.4, intercept=np.log(0.08))


def test_a_level_without_events_gets_half_of_one():
    X = pd.DataFrame({"site": [*"aabb"], "years": [10.0, 30.0, 5.0, 15.0]})
    with pytest.warns(UserWarning, match=r"no event in level 'site\[b\]'"):
        row = rates(X, [4, 12, 0, 0]).summary().loc["site[b]"]
    assert row.estimate == pytest.approx(np.log(0.5 / 20 / (16.5 / 40)), abs=1e-3)
    assert row.ci_lower < row.estimate - 4 < row.ci_upper < 0


@given(seed=st.integers(0, 10**6), p=st.sampled_from([3, 30]), frailty=st.sampled_from([0, 1]))
def test_counts_repeat_rows_and_the_unit_of_exposure_moves_the_intercept(seed, p, frailty):
    (X, y), weights = (
        counts(150, p, 3, frailty, seed),
        np.random.default_rng(seed).integers(0, 3, 150),
    )
    rows, est = np.repeat(np.arange(150), weights), rates(X, y, weights)
    assert_same_fit(est, rates(X[rows], y[rows]), rtol=1e-4)
    X[:, -1] *= 1e6
    other = rates(X, y, weights)
    assert_allclose(other.summary()[1:], est.summary()[1:], rtol=1e-4, atol=1e-8)
    assert other.intercept_ == pytest.approx(est.intercept_ - np.log(1e6))


@pytest.mark.parametrize("p", [3, 30])
def test_fractions_do_not_depend_on_their_unit(p):
    X, y = counts(p=p)
    small, smaller = rates(X, y / 7), rates(X, y / 7000)
    assert_allclose(small.summary()[1:], smaller.summary()[1:], rtol=1e-5)
    assert_allclose(
        small.summary()[1:], rates(X, y, robust=True).summary()[1:], rtol=0.06, atol=0.02
    )
    peer = sm.GLM(y / 7, sm.add_constant(X[:, :-1]), sm.families.Poisson(), exposure=X[:, -1]).fit()
    assert small.log_likelihood_ == pytest.approx(peer.llf)
    assert_allclose(sd.residuals(small, X, y / 7), peer.resid_deviance, atol=1e-5)


def test_a_row_without_exposure_is_dropped():
    X, y = counts()
    X[:5, -1], y[:5] = 0, 0
    est = rates(X, y)
    assert_same_fit(est, rates(X[5:], y[5:]))
    assert not est.predict(X[:5]).any()
    assert est.score(X, y) == est.score(X[5:], y[5:])


@pytest.mark.parametrize(
    ("exposure", "count", "message"),
    [
        (-1, 1, "'x4' is negative at row 2.*not its log"),
        (0, 1, "events at an exposure of 0 at row 2"),
        (1, -1, "negative counts at row 2"),
        (1, np.nan, r"missing \(NaN\).*row 2"),
        (np.nan, 1, r"missing \(NaN\).*'x4'"),
    ],
)
def test_bad_rows(exposure, count, message):
    X, y = counts()
    X[2, -1], y = exposure, np.where(np.arange(300) == 2, count, y)
    with pytest.raises(ValueError, match=message):
        rates(X, y)


def test_bad_studies():
    X, y = counts()
    for target, params, message in [(0 * y, {}, "no events"), (y, {"cluster": 4}, "both cluster")]:
        with pytest.raises(ValueError, match=message):
            rates(X, target, **params)


def test_the_fallback_and_calibration():
    (X, y), (new, fresh) = counts(200, 90, 0.15), counts(3000, 90, 0.15, seed=1)
    with pytest.warns(UserWarning, match="does not exist.*small penalty"):
        est = rates(X, y, calibrate=True)
    assert est.predict(new).mean() == pytest.approx(fresh.mean(), rel=0.35)
    assert (
        est.score(new, fresh) > -0.05 > fit_quietly("poisson", X, y, exposure=-1).score(new, fresh)
    )


@pytest.mark.parametrize("frailty", [0, 1])
def test_every_tool(frailty):
    X, y = counts(400, 20, 5, frailty)
    X[:, 1] = X[:, 1] > 0
    est = rates(X, y)
    table, result = est.summary(), sd.likelihood_ratio_test(est, X, y, 2)
    assert result.method == ("robust Wald" if frailty else "likelihood ratio")
    assert result.p_value == pytest.approx(table.p_value["x2"], abs=0.01)
    assert sd.term_tests(est, X, y).df.tolist() == [1] * 20 + [20]
    risks = sd.adjusted_risk(est, X, 1)
    assert risks.risk.mean() == pytest.approx(y.mean(), rel=0.02)
    ratio = sd.contrast(est, {"x1": 1}, exponentiate=True).iloc[0]
    assert_allclose(
        risks.filter(like="ratio").iloc[1], ratio[["estimate", "ci_lower", "ci_upper"]], rtol=0.01
    )
    again = sd.bootstrap(est, X, y, n_resamples=40, random_state=0).summary()
    assert np.mean(again.std_error / table.std_error) == pytest.approx(1, abs=0.1)
    assert (
        sd.CoefficientDisplay.from_estimator(est, exponentiate=True).ax_.get_xlabel()
        == "rate ratio"
    )
    assert not sd.AssumptionDisplay.from_estimator(est, X, y).prefer_bootstrap


def test_k_from_the_rows_is_that_of_the_theory():
    X = (rng := np.random.default_rng(0)).standard_normal((2000, 400))
    est = fit("poisson", X, rng.poisson(np.exp(X[:, 0] - 2)))
    assert est.k_ == pytest.approx(sd.solve_rs("poisson", 0.2, theta=1, intercept=-2).k, rel=0.04)


def test_the_gamma_posterior_is_near_the_gaussian_one():
    X, y = counts(400, 20)
    full = replay(rates(X, y), X, y, None)
    system = full.corrected().system
    exact = integrate_rows(system.true_models, system.mean, system.spread)
    assert_allclose(system.posterior.scores, exact.scores, rtol=0.03, atol=0.03)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda y, e: y / e * e,
        lambda y, e: y + 1e-12,
        lambda y, e: np.float32(y / e) * np.float32(e),
    ],
)
def test_counts_that_are_off_by_rounding_are_counts(spoil):
    X, y = make_data("poisson", 60, 3)
    spoilt = spoil(y, np.random.default_rng(0).uniform(1, 9, 60))
    assert (spoilt % 1).any()
    assert_same_fit(fit("poisson", X, spoilt), fit("poisson", X, y), rtol=1e-12)


@pytest.mark.parametrize("params", [{}, {"focus": None}, {"formula": "arm"}], ids=str)
def test_a_saturated_table_gives_the_textbook_rate_ratio(params):
    X = pd.DataFrame({"arm": [0, 1], "years": [1000, 1200]})
    est = fit("poisson", X, [15, 41], exposure="years", **params)
    row = est.summary(exponentiate=True).loc["arm"]
    assert row.raw_estimate == pytest.approx(41 / 1200 / (15 / 1000))
    assert row.estimate == pytest.approx(41.5 / 1200 / (15.5 / 1000), rel=1e-4)
    # R's profile limits for the maximum likelihood fit are 1.29 and 4.25.
    assert_allclose([row.ci_lower, row.ci_upper], [1.29, 4.25], rtol=0.04)
    with pytest.raises(ValueError, match="parameter for each row of the table"):
        fit("poisson", X, [15, 41], exposure="years", robust=True, **params)


def test_a_saturated_table_of_two_factors():
    X = pd.DataFrame({"arm": list("ababab"), "site": list("AABBCC")})
    y = np.array([15, 41, 22, 30, 9, 12])
    est = fit("poisson", X, y, formula="arm * site")
    assert_allclose(est.predict(X), y + 0.5, rtol=1e-3)
    assert sd.term_tests(est, X, y).df.tolist() == [1, 2, 2, 5]


@pytest.mark.parametrize("formula", [None, "C(arm)"])
@pytest.mark.parametrize("levels", [2, 24])
def test_a_one_way_table_is_no_identifier(formula, levels):
    X, y = pd.DataFrame({"arm": [f"a{j:02}" for j in range(levels)]}), 10 + np.arange(levels) * 9
    est = fit("poisson", X, y, formula=formula, calibrate=True)
    assert_allclose(est.predict(X), y + 0.5, rtol=1e-3)


def test_a_column_of_ones_in_place_of_the_intercept_gives_no_numpy_warning():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(600, 60))[:100]
    X[:, -1] = 1
    y = rng.poisson(20 * rng.gamma(0.5, 2, 600))[:100]
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        est = sd.DebiasedPoissonRegressor(fit_intercept=False).fit(X, y)
        usual = sd.DebiasedPoissonRegressor().fit(X[:, :-1], y)
    assert est.raw_coef_[-1] == pytest.approx(usual.raw_intercept_, abs=1e-4)
