"""Studies of few columns, in which we must be no worse than the textbook."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize_scalar

from helpers import ALL, TIMED, firth, fit, fit_quietly, make_data, outcome, student
from sklearn_debias import likelihood_ratio_test, survival_target
from sklearn_debias._tools.replay import replay

SEEDS = st.integers(0, 10**6)
LIMITS = ["estimate", "ci_lower", "ci_upper"]


def textbook_errors(est, X, y):
    """Return those of the coefficients and the nuisance, in the solver's coordinates."""
    return np.linalg.norm(replay(est, X, y, None).raw.curvature.factor, axis=0)


@pytest.mark.parametrize("model", ["weibull", "cox"])
@settings(max_examples=25)
@given(seed=SEEDS, p=st.integers(1, 20), theta=st.sampled_from([0, 0, 0.2, 1]))
def test_no_interval_is_much_wider_than_the_textbooks(model, seed, p, theta):
    X, y = make_data(model, 50 + 5 * p, p, theta, seed)
    est = fit(model, X, y)
    ratios = est.summary().std_error.filter(like="x") / textbook_errors(est, X, y)[:p]
    assert 0.6 < ratios.min() <= ratios.max() < 1.5
    assert 1 <= est.k_ < 1.6


@pytest.mark.parametrize("seed", range(12))
def test_two_arms_without_an_effect_get_nearly_the_textbooks_interval(seed):
    X = np.repeat([[0.0], [1.0]], 22, axis=0)
    y = outcome("cox", np.zeros(44), np.random.default_rng(seed))
    peer = sm.PHReg(y["time"], X, y["event"]).fit()
    est = fit("cox", X, y)
    assert_allclose(est.summary()[LIMITS[1:]], peer.conf_int(), atol=0.3 * peer.bse[0])


@pytest.mark.parametrize("model", ["loglogistic", "lognormal"])
@given(seed=SEEDS, p=st.integers(1, 15))
def test_time_ratios_of_few_columns_are_never_enlarged(model, seed, p):
    assert fit(model, *make_data(model, 90, p, 0.2, seed)).k_ > 1 - 1e-12


@pytest.mark.parametrize("model", TIMED)
def test_k_hardly_moves_as_single_rows_are_dropped(model):
    X, y = make_data(model, 76, 5, 0.3)
    ks = [fit(model, np.delete(X, i, 0), np.delete(y, i)).k_ for i in range(0, 76, 4)]
    assert np.ptp(ks) < 0.08


@pytest.mark.parametrize("model", ALL)
@pytest.mark.parametrize("theta", [0.05, 1.0])
def test_k_tends_to_1_under_a_wrong_model(model, theta):
    rng = np.random.default_rng(0)
    X = rng.exponential(size=(20_000, 4))
    frailty = np.sin(2 * X[:, 1]) + rng.standard_t(3, 20_000)
    assert fit(model, X, outcome(model, theta * X[:, 0] + frailty, rng)).k_ == pytest.approx(
        1, abs=0.005
    )


@pytest.mark.parametrize("model", ALL)
@pytest.mark.parametrize("p", [4, 30])
def test_wald_rows_follow_from_the_estimate_and_its_error(model, p):
    table = fit(model, *make_data(model, p=p), focus=None).summary(0.9, details=True)
    table = table.drop(index="(rho)", errors="ignore")
    assert_allclose(table.z, table.estimate / table.std_error)
    assert_allclose(table.ci_upper, table.estimate + student(table).isf(0.05) * table.std_error)
    assert_allclose(table.ci_lower, table.estimate - student(table).isf(0.05) * table.std_error)


@pytest.mark.parametrize("model", ALL)
@pytest.mark.parametrize("p", [3, 20])
def test_the_table_is_continuous_as_the_signal_appears(model, p):
    """Along this path the estimate of the signal leaves 0, where its relative error has a pole."""
    X, y = make_data(model, 120, p, 0.0, seed=1)
    risk = y if model == "logistic" else -np.log(y["time"])
    X[:, 0] -= np.polyval(np.polyfit(risk, X[:, 0], 1), risk)
    tables = []
    for share in np.linspace(0, 0.4, 41):
        moved = X.copy()
        moved[:, 0] += share * stats.zscore(risk)
        tables.append(fit(model, moved, y).summary().filter(like="x", axis=0))
    bends = np.diff([table[LIMITS].div(tables[0].std_error, axis=0) for table in tables], 2, 0)
    assert np.abs(bends).max() < 0.06


def test_the_table_is_continuous_across_separation():
    X = np.c_[np.linspace(-2, 2, 32), np.random.default_rng(0).standard_normal(32)]
    y, tables = X[:, 0] > 0, []
    X[[14, 15, 16, 17]] = [[0, -1], [0, 1], [0, -1], [0, 1]]
    for gap in (-1e-5, 1e-5):
        X[[16, 17], 0] = gap
        tables.append(fit_quietly("logistic", X, y).summary().drop(columns="raw_estimate"))
    assert_allclose(*tables, rtol=0.01, atol=0.005)


def test_nothing_jumps_where_the_rows_become_too_many_for_firths_rule():
    X, y = make_data("logistic", 1800, 6)
    fits = (fit("logistic", X[:n], y[:n]) for n in range(1800, 1000, -20))
    n = 1800 - 20 * next(step for step, est in enumerate(fits) if len(est.focus_))
    focused, common = (fit("logistic", X[:n], y[:n], focus=f).summary() for f in ("auto", None))
    assert (focused - common)[LIMITS].div(common.std_error, axis=0).abs().max(axis=None) < 0.1


@pytest.mark.parametrize(("n", "p", "theta"), [(32, 2, 4.0), (25, 3, 30.0), (80, 5, 0.5)])
def test_few_logistic_columns_get_firths_estimates_limits_and_tests(n, p, theta):
    X, y = make_data("logistic", n, p, theta)
    est = fit_quietly("logistic", X, y)
    table, (values, best) = est.summary(), firth(X, y)
    assert_allclose(table.estimate, values, rtol=5e-3, atol=2e-3)
    falls = [best - firth(X, y, {1: b})[1] for b in (*table.loc["x0", LIMITS[1:]], 0.0)]
    assert_allclose(falls, [3.841, 3.841, table.z["x0"] ** 2], rtol=0.03)  # between knots
    assert likelihood_ratio_test(est, X, y, 0).p_value == pytest.approx(table.p_value["x0"])
    assert est.alpha_ == 0
    assert est.v_ > 0


def test_arms_whose_events_do_not_overlap_are_named_and_need_no_penalty():
    frame = pd.DataFrame({"arm": np.repeat(["a", "b"], 40)})
    y = survival_target(time=np.arange(1.0, 81), event=np.ones(80))
    with pytest.warns(UserWarning, match=r"ranked without error by 'arm\[b\]'"):
        est = fit("cox", frame, y, alpha=0)
    assert -10 < est.coef_[0] < est.summary().ci_upper.iloc[0] < -2
    y["time"][[39, 40]] = 41, 40  # one event of b now comes before the last of a
    assert fit("cox", frame, y).focus_.tolist() == [0]


def with_factor(model, kind, seed):
    """One level is rare, or the factor dominates the risk, or it sets the follow-up."""
    rng = np.random.default_rng(seed)
    n, p = (90, 3) if kind == "small" else (260, 22)
    shares = [0.5, 0.3, 0.16, 0.04] if kind in ("small", "rare") else [0.28, 0.26, 0.24, 0.22]
    level = rng.permutation(np.searchsorted(np.cumsum(shares), (np.arange(n) + 0.5) / n))
    X = pd.DataFrame(rng.standard_normal((n, p))).add_prefix("x")
    eta = 0.5 * X["x0"] + np.array([0, 2.5 if kind == "dominant" else 0.5, 0, 0.2])[level]
    follow_up = np.array([4, 4, 0.7 if kind == "censoring" else 4, 4])[level]
    return X, level, outcome(model, eta.to_numpy() - 0.5, rng, follow_up)


@pytest.mark.parametrize("model", ["logistic", "loglogistic", "cox"])
@pytest.mark.parametrize("kind", ["small", "rare", "dominant", "censoring"])
@settings(max_examples=2)
@given(seed=SEEDS)
def test_the_coding_of_a_factor_changes_only_the_parametrisation(model, kind, seed):
    X, level, y = with_factor(model, kind, seed)
    rng, found = np.random.default_rng(seed), []
    for first in range(4):
        factor = pd.Categorical(level, np.roll(range(4), -first))
        frame, tested = X.assign(g=factor), ["g"]
        if first % 2:  # as dummies, scattered among the other columns
            frame = pd.get_dummies(frame, drop_first=True)
            tested, frame = list(frame.columns[-3:]), frame[rng.permutation(frame.columns)]
        est = fit_quietly(model, frame, y)
        test = likelihood_ratio_test(est, frame, y, tested)
        rows = est.summary().loc[X.columns].to_numpy()
        found.append([est.k_, len(est.focus_), test.statistic, *rows.ravel()])
    assert_allclose(found[1:], [found[0]] * 3, rtol=5e-4, atol=5e-4)


@pytest.mark.parametrize("kind", ["rare", "dominant", "censoring"])
def test_a_factor_comes_into_focus_whole(kind):
    X, level, y = with_factor("weibull", kind, 0)
    assert fit("weibull", X.assign(g=pd.Categorical(level)), y).focus_.tolist() == [22, 23, 24]


def test_nested_factors_come_into_focus_together():
    X, y = make_data("weibull", 300, 2)
    site = np.repeat(np.arange(6), [8, 60, 60, 60, 60, 52])
    X, found = pd.DataFrame(X, columns=["a", "b"]), []
    for first, order in [(0, ["region", "site"]), (3, ["region", "site"]), (5, ["site", "region"])]:
        factors = {
            "site": pd.Categorical(site, np.roll(range(6), -first)),
            "region": pd.Categorical(site // 2),
        }
        est = fit_quietly("weibull", X.assign(**{name: factors[name] for name in order}), y)
        found.append(est.summary().loc[["a", "b"]])
        assert len(est.focus_) == 5
    assert_allclose(found[1:], [found[0]] * 2, rtol=1e-5)


def test_a_rare_level_has_the_error_of_its_table_beside_a_bulk():
    X, y = make_data("logistic", 3000, 4, theta=0.0)
    X[:, 3], y[:3] = np.arange(3000) < 3, [1, 1, 0]
    error = fit("logistic", X, y).summary().std_error["x3"]
    assert error == pytest.approx(np.sqrt(1 / 2.5 + 1 / 1.5), rel=0.02)


def test_a_dose_whose_takers_all_fail_first_is_still_bounded_by_their_order():
    dose = np.r_[np.resize([1.0, 3.0, 2.0], 9), np.zeros(31)][:, None]
    y = survival_target(time=np.arange(1.0, 41), event=np.ones(40))
    best = minimize_scalar(lambda b: -sm.PHReg(y["time"], dose).loglike([b]), bounds=(0, 5))
    assert_allclose(fit("cox", dose, y).raw_coef_, best.x, rtol=1e-4)


def test_a_small_logistic_study_is_never_too_crowded():
    X = pd.DataFrame({"g": np.resize(list("abcdefghi"), 36)})
    assert len(fit("logistic", X, np.arange(36) < 18).focus_) == 8


def test_a_factor_that_is_too_large_stays_out_of_focus_whole():
    X = pd.DataFrame({"g": pd.Categorical(np.arange(120) % 30)})
    y = make_data("weibull", 120, 1, follow_up=np.inf)[1]
    with pytest.warns(UserWarning, match="29 columns.*None is in focus_"):
        assert not len(fit("weibull", X, y).focus_)


@settings(max_examples=60)
@given(seed=SEEDS)
def test_outliers_that_give_firths_likelihood_two_peaks_leave_a_coherent_table(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.standard_t(1.5, (14, 3)), np.arange(14) < 2]
    est = fit_quietly("logistic", X, np.arange(14) % 2)
    table = est.summary()
    assert (table.ci_upper - table.ci_lower > 2 * table.std_error).all()
    assert table.p_value.lt(0.05).equals(table.ci_lower * table.ci_upper > 0)


@pytest.mark.parametrize("rows", [[-0.9, 1.1], [-0.7, 1.3], [-2.0, 2.0]])
def test_a_level_of_two_rows_that_are_far_apart_has_firths_limits(rows):
    X, y = make_data("logistic", 150, 2, theta=2.5)
    X[:, 1], X[:2, 0], y[:2] = np.arange(150) < 2, rows, [0, 1]
    row, best = fit("logistic", X, y).summary().loc["x1"], firth(X, y)[1]
    assert row.p_value > 0.2
    for limit, side in zip(row[LIMITS[1:]], (-1, 1), strict=True):
        near = limit + side * row.std_error * np.array([-0.1, 0.1])
        inside, outside = (best - firth(X, y, {2: b})[1] for b in near)
        assert inside < 3.841 < outside


@pytest.mark.parametrize("seed", range(10))
def test_one_column_has_nearly_the_plain_covariance(seed):
    X, y = make_data("weibull", 60, 1, seed=seed)
    est = fit("weibull", X, y)
    plain = textbook_errors(est, X, y)[[0, 2]] * est.v_ / np.sqrt(est.tau_) / est.k_
    assert_allclose(est.summary().std_error[1:], plain, rtol=0.03)


def test_a_strong_signal_in_one_cox_column_keeps_nearly_the_textbooks_error():
    ratios = []
    for seed in range(40):
        X, y = make_data("cox", 30, 1, 3.0, seed)
        est = fit("cox", X, y)
        ratios.append(est.summary().std_error["x0"] / textbook_errors(est, X, y)[0])
    assert max(ratios) < 1.4
