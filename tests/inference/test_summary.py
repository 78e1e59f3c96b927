"""The summary table and the likelihood ratio test."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from helpers import (
    ALL,
    MODELS,
    fit,
    fit_quietly,
    make_data,
    mean_dispersion,
    outcome,
    student,
)
from sklearn_debias import bootstrap, likelihood_ratio_test, survival_target


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("level", [0.5, 0.95])
def test_summary_is_coherent(model, level):
    est = fit(model, *make_data(model, p=40, theta=1.5))
    table, shape = est.summary(level, details=True), [] if model == "logistic" else ["(rho)"]
    assert list(table.index) == ["(intercept)", *(f"x{j}" for j in range(40)), *shape]
    assert_array_equal(table.estimate[1:41], np.ravel(est.coef_))
    assert_array_equal(est.coef_, est.raw_coef_ / est.k_)
    assert_allclose(table.std_error**2, np.diag(est.covariance_))
    assert_allclose(table.p_value, 2 * student(table).sf(np.abs(table.z)))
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
    assert result.statistic == pytest.approx(2 * (full - null) / mean_dispersion(est, 3))
    degrees = est.summary(details=True)["df"]["c59"]
    assert result.p_value == pytest.approx(stats.f.sf(result.statistic / 3, 3, degrees))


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


@pytest.mark.parametrize("change", ["one outcome", "a row that tells nothing"])
def test_tools_refuse_data_that_are_only_a_little_different(change):
    X, y = make_data("weibull")
    est, y = fit("weibull", X, y), y.copy()
    if change == "one outcome":
        y["event"][0] ^= True
    else:
        X, y = np.r_[X, X[:1]], np.r_[y, survival_target(time=[1e-20], event=[False])]
    with pytest.raises(ValueError, match=r"not the data.*fit again\.$"):
        likelihood_ratio_test(est, X, y, 0)


def test_likelihood_ratio_of_a_mixed_group_adds_the_bulk_to_the_focus():
    X, y = make_data("logistic", n=400, p=20)
    est = fit("logistic", X, y, focus=[0])
    without = [sm.Logit(y, sm.add_constant(X[:, j:])).fit(disp=0).llf for j in (1, 3)]
    bulk = 2 * (without[0] - without[1]) / mean_dispersion(est, 2)
    statistic = likelihood_ratio_test(est, X, y, [0, 1, 2]).statistic
    assert statistic == pytest.approx(est.summary().z["x0"] ** 2 + bulk)


@pytest.mark.parametrize("model", ["logistic", "loglogistic"])
def test_focus_columns_that_are_almost_collinear_are_those_of_their_mixture(model):
    X, y = make_data(model)
    mixed = X.copy()
    mixed[:, 1] = X[:, 0] + 1e-4 * X[:, 1]
    plain, close = (fit(model, data, y, focus=[0, 1]) for data in (X, mixed))
    assert_allclose(close.summary().z[2:], plain.summary().z[2:], rtol=1e-3)
    assert_allclose(mixed @ np.ravel(close.coef_), X @ np.ravel(plain.coef_), atol=1e-5)


@pytest.mark.parametrize("model", ["logistic", "loglogistic", "cox"])
@pytest.mark.parametrize("focus", [None, "auto", ["site"]])
def test_a_nested_factor_is_tested_within_the_other_in_any_order(model, focus):
    rng = np.random.default_rng(0)
    site, x = np.arange(360) % 6, rng.standard_normal(360)
    X = pd.DataFrame({"x": x, "region": pd.Categorical(site // 2), "site": pd.Categorical(site)})
    y, found = outcome(model, 0.5 * x + 0.8 * (site // 2 - 1), rng), []
    for frame in (X, X.iloc[:, ::-1]):
        est = fit_quietly(model, frame, y, focus=focus)
        found.append(likelihood_ratio_test(est, frame, y, "site"))
        assert likelihood_ratio_test(est, frame, y, ["site", "region"]).df == 5
        with pytest.raises(ValueError, match="other columns cannot replace"):
            likelihood_ratio_test(est, frame, y, "region")
    assert [result.df for result in found] == [3, 3]
    assert found[1].statistic == pytest.approx(found[0].statistic, rel=1e-3)
    if model == "logistic":
        full, null = (
            smf.logit(f"y ~ x + {f}", X.assign(y=y)).fit(disp=0) for f in X.columns[:0:-1]
        )
        assert found[1].statistic == pytest.approx(2 * (full.llf - null.llf), rel=0.05)
