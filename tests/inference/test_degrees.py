"""Student's t, for the scale that all of a fit's z statistics share."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sklearn_debias as sd
from helpers import EVERY, fit, fit_quietly, make_data


def test_uncensored_log_normal_times_have_the_tests_of_least_squares():
    X, y = make_data("lognormal", n=60, p=25, follow_up=np.inf)
    est = fit("lognormal", X, y)
    peer = sm.OLS(np.log(y["time"]), sm.add_constant(X)).fit()
    table = est.summary(details=True).filter(like="x", axis=0)
    assert_allclose(table.df, peer.df_resid)
    assert_allclose(table.z, peer.tvalues[1:], rtol=0.03)
    assert_allclose(np.log(table.p_value), np.log(peer.pvalues[1:]), rtol=0.04)
    joint = sd.likelihood_ratio_test(est, X, y, [1, 2, 3]).p_value
    assert joint == pytest.approx(peer.f_test(np.eye(26)[2:5]).pvalue, abs=0.03)


@pytest.mark.parametrize("model", EVERY)
def test_an_ordinary_study_keeps_the_normal_laws_width(model):
    table = fit(model, *make_data(model, n=300, p=5, theta=0.3), focus=None).summary()[1:5]
    assert ((table.ci_upper - table.ci_lower) / table.std_error).max() < 1.01 * 2 * 1.96


def test_small_p_values_of_wide_cox_studies_are_not_too_small():
    """The normal law finds some effect in 9% of these studies, at Bonferroni's 5%."""
    p_values, degrees = [], []
    for seed in range(120):
        X, y = make_data("cox", n=100, p=45, theta=0, seed=seed, follow_up=0.8)
        table = fit_quietly("cox", X, y).summary(details=True)
        p_values.append(table.p_value)
        degrees.append(table.df.iloc[0])
    assert 10 < np.median(degrees) < 40
    assert 0.035 < np.mean(np.array(p_values) < 0.05) < 0.06
    assert np.mean(np.array(p_values) < 0.001) < 0.0015


@pytest.mark.parametrize("model", EVERY)
@pytest.mark.parametrize("robust", [False, True])
def test_a_contrast_has_its_rows_degrees_of_freedom(model, robust):
    est = fit_quietly(model, *make_data(model, n=100, p=25), focus=None, robust=robust)
    row = est.summary(details=True).loc["x3"]
    assert np.isfinite(row["df"])
    cells = ["p_value", "ci_lower", "ci_upper"]
    assert_allclose(sd.contrast(est, {"x3": 1})[cells].iloc[0], row[cells].astype(float))
