"""The summary table, the likelihood ratio test and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from helpers import (
    ALL,
    MODELS,
    SURVIVAL,
    assert_mean_near,
    fit,
    fit_quietly,
    make_data,
    outcome,
)
from sklearn_debias import bootstrap, likelihood_ratio_test, survival_target
from sklearn_debias._tools import resampling
from sklearn_debias._tools.replay import replay
from sklearn_debias._tools.simulation import simulate


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("level", [0.5, 0.95])
def test_summary_is_coherent(model, level):
    est = fit(model, *make_data(model, p=40, theta=1.5))
    table, shape = est.summary(level), [] if model == "logistic" else ["(rho)"]
    assert list(table.index) == ["(intercept)", *(f"x{j}" for j in range(40)), *shape]
    assert_array_equal(table.estimate[1:41], np.ravel(est.coef_))
    assert_array_equal(est.coef_, est.raw_coef_ / est.k_)
    assert_allclose(table.std_error**2, np.diag(est.covariance_))
    assert_allclose(table.p_value, 2 * stats.norm.sf(np.abs(table.z)))
    null = 1.0 * (table.index == "(rho)")
    assert_array_equal(table.p_value < 1 - level, (table.ci_lower > null) | (table.ci_upper < null))
    assert np.all((table.ci_lower < table.estimate) & (table.estimate < table.ci_upper))


def test_summary_refuses_bad_arguments():
    est = fit("logistic", *make_data("logistic", p=2))
    with pytest.raises(ValueError, match="level"):
        est.summary(level=95)
    for names in (["a"], "ab"):
        with pytest.raises(ValueError, match="2 names"):
            est.summary(feature_names=names)


def test_likelihood_ratio_is_statsmodels_rescaled():
    X, y = make_data("logistic", n=400, p=60)
    frame = pd.DataFrame(X).add_prefix("c")
    est = fit("logistic", frame, y)
    full, null = (sm.Logit(y, sm.add_constant(part)).fit(disp=0).llf for part in (X, X[:, :-3]))
    result = likelihood_ratio_test(est, frame, y, ["c57", 58, -1, "c59"])
    assert result.df == 3
    assert result.statistic == pytest.approx(2 * (full - null) * est.tau_ / est.v_**2)
    assert result.p_value == pytest.approx(stats.chi2.sf(result.statistic, 3))


@pytest.mark.parametrize("model", ALL)
def test_likelihood_ratio_of_all_columns_and_of_dropped_ones(model):
    X, y = make_data(model, p=2)
    X = np.c_[X, X[:, 1]]
    est = fit_quietly(model, X, y)
    result = likelihood_ratio_test(est, X, y, np.arange(3))
    assert result.df == 2
    assert result.p_value < 1e-4
    for features, message in [
        (2, "no coefficient for 'x2'"),
        ([], "empty"),
        ("age", "Unknown"),
        (3, "Unknown"),
        ([True], "Unknown"),
    ]:
        with pytest.raises(ValueError, match=message):
            likelihood_ratio_test(est, X, y, features)


@pytest.mark.parametrize("tool", [bootstrap, lambda *args: likelihood_ratio_test(*args, 0)])
def test_tools_refuse_other_data(tool):
    est = fit("logistic", *make_data("logistic"))
    with pytest.raises(ValueError, match="not the data"):
        tool(est, *make_data("logistic", seed=1))


@pytest.mark.parametrize("model", ["logistic", "loglogistic", "cox"])
def test_bootstrap_agrees_with_the_theory_on_gaussian_columns(model):
    X, y = make_data(model, n=300, p=40, theta=1.5)
    X = np.c_[X + 3, np.ones(300)]
    est = fit_quietly(model, X, y)
    theory, table = est.summary(), bootstrap(est, X, y, n_resamples=150, random_state=0).summary()
    assert table.isna().equals(theory.isna())
    assert (np.abs(table.estimate - theory.estimate) / theory.std_error).max() < 0.5
    assert (table.std_error / theory.std_error).dropna().between(0.75, 1.3).all()


@pytest.mark.parametrize(("model", "follow_up"), [("logistic", None), ("weibull", 0.3)])
def test_bootstrap_adds_no_bias_past_the_boundary(model, follow_up):
    changes = []
    for seed in range(15):
        X, y = make_data(model, 200, 100, 2.5, seed, follow_up)
        est = fit_quietly(model, X, y)
        table = bootstrap(est, X, y, n_resamples=12, random_state=seed).summary()
        changes.append(np.log(table.estimate["x0"] / est.summary().estimate["x0"]))
    assert_mean_near(changes, 0)


def test_bootstrap_removes_bias_that_uneven_rows_leave():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 40)) * rng.choice([0.3, 1.7], (300, 1), p=[0.67, 0.33])
    truth, slopes = np.full(40, 1.5 / np.sqrt(40)), []
    for _ in range(25):
        y = outcome("logistic", X @ truth, rng)
        est = fit_quietly("logistic", X, y)
        tables = est.summary(), bootstrap(est, X, y, n_resamples=20, random_state=rng).summary()
        slopes.append([table.estimate[1:] @ truth / (truth @ truth) for table in tables])
    theory, resampled = np.mean(slopes, axis=0)
    assert abs(theory - 1) > 0.07
    assert abs(resampled - 1) < abs(theory - 1) / 2


def test_bootstrap_is_the_same_for_any_n_jobs_and_can_show_progress(capsys):
    X, y = make_data("weibull")
    est = fit("weibull", X, y)
    serial = bootstrap(est, X, y, n_resamples=8, random_state=1)
    assert capsys.readouterr() == ("", "")
    parallel = bootstrap(est, X, y, n_resamples=8, random_state=1, n_jobs=2, verbose=1)
    assert "8 out of" in "".join(capsys.readouterr())
    assert_allclose(parallel.summary(), serial.summary(), rtol=1e-9)
    other = bootstrap(est, X, y, n_resamples=8, random_state=2)
    assert not np.allclose(other.summary(), serial.summary())


@pytest.mark.parametrize("focus", ["auto", None])
def test_bootstrap_does_not_narrow_a_separating_column(focus):
    X, y = make_data("logistic", p=3)
    X = np.c_[X, y * (X[:, 1] > 1)]
    est = fit_quietly("logistic", X, y, focus=focus)
    table = bootstrap(est, X, y, n_resamples=30, random_state=0).summary()
    assert table.std_error["x3"] >= est.summary().std_error["x3"]


def test_bootstrap_counts_and_reports_failures():
    X, y = make_data("logistic")
    dummy = np.zeros(200)
    dummy[np.r_[np.flatnonzero(y == 0)[:2], np.flatnonzero(y == 1)[:2]]] = 1
    X = np.c_[X, dummy]
    est = fit("logistic", X, y, alpha=0, focus=None)
    with pytest.warns(UserWarning, match="of 80 resamples failed.*separates") as caught:
        result = bootstrap(est, X, y, n_resamples=80, random_state=0)
    assert str(caught[0].message).startswith(f"{result.n_failed} of")
    assert bootstrap(fit("logistic", X, y), X, y, n_resamples=80, random_state=0).n_failed == 0


@pytest.mark.parametrize("model", SURVIVAL)
def test_simulated_censoring_matches_the_study(model):
    X, y = make_data(model, n=20_000, p=1, follow_up=2.0)
    y = survival_target(time=np.minimum(y["time"], 1.5), event=y["event"] & (y["time"] < 1.5))
    found = replay(fit(model, X, y), X, y, None)
    truth = np.array([0.4, 1, 1.5])
    drawn = simulate(found.record, found.study, truth, np.random.default_rng(1))[1]
    assert drawn["event"].mean() == pytest.approx(y["event"].mean(), abs=0.015)
    assert drawn["time"].max() == 1.5
    assert stats.ks_2samp(drawn["time"], y["time"]).statistic < 0.02


def test_bootstrap_undoes_the_bias_and_the_error_in_scale_that_refits_show(monkeypatch):
    X, y = make_data("weibull", p=2)
    est, rng = fit("weibull", X - X.mean(axis=0), y), np.random.default_rng(0)
    variance = np.diag(est.covariance_)

    def refit(record, study, truth, seed):
        values = truth + [0.5, 0, 0, 0.3] + 2 * np.sqrt(variance) * rng.standard_normal(4)
        return np.array([truth, values, variance, variance])

    monkeypatch.setattr(resampling, "_refit", refit)
    table = bootstrap(est, X - X.mean(axis=0), y, n_resamples=4000, random_state=0).summary()
    assert_allclose(table.std_error, 2 * np.sqrt(variance), rtol=0.15)
    expected = [
        est.intercept_ - 0.5 / (1 + 0.3 / est.rho_),
        *est.coef_,
        est.rho_**2 / (est.rho_ + 0.3),
    ]
    assert_allclose(table.estimate, expected, atol=0.02)
