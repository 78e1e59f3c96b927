"""After follow-up ends, a model with a free baseline says that it knows nothing."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import as_integrated_brier_score_scorer

import sklearn_debias as sd
from sklearn_debias.metrics import concordance_scorer, log_likelihood_scorer


def study(ends, *, competing=False, seed=0):
    """Follow-up in each site stops at one of the ``ends``."""
    rng = np.random.default_rng(seed)
    site = np.arange(400) % len(ends)
    X = pd.DataFrame({"arm": rng.integers(2, size=400), "site": site})
    time = rng.exponential(size=400) * np.exp(-0.5 * X["arm"].to_numpy())
    end = np.array(ends)[site]
    if competing:
        cause = rng.integers(1, 3, 400) * (time < end)
        return X, sd.competing_target(time=np.minimum(time, end), cause=cause)
    return X, sd.survival_target(time=np.minimum(time, end), event=time < end)


def at_one_time(method):
    return lambda est, X, time: getattr(est, method)(X, [0.1, time])


PREDICTIONS = {
    "survival": at_one_time("predict_survival"),
    "survival limits": at_one_time("predict_survival_interval"),
    "incidence": at_one_time("predict_cumulative_incidence"),
    "incidence limits": at_one_time("predict_cumulative_incidence_interval"),
    "curve": lambda est, X, time: est.predict_survival_function(X)[0](time),
    "hazard": lambda est, X, time: est.predict_cumulative_hazard_function(X)[0]([0.1, time]),
    "survival given": lambda est, X, time: est.predict_survival(X, 0.2, given=time),
    "quantile given": lambda est, X, time: est.predict_quantile(X, 0.1, given=time),
}


@pytest.mark.parametrize("kind", PREDICTIONS)
@pytest.mark.parametrize("ends", [[0.3], [0.3, 2.0]])
def test_a_prediction_warns_after_the_follow_up_of_its_own_stratum(kind, ends):
    is_competing = kind.startswith("incidence")
    X, y = study(ends, competing=is_competing)
    estimator = sd.DebiasedFineGray if is_competing else sd.DebiasedCoxPH
    est = estimator(strata=["site"]).fit(X, y)
    predict = PREDICTIONS[kind]
    at_the_end = predict(est, X, float(np.float32(0.3)))
    with pytest.warns(UserWarning, match=r"ends at 0\.3, and the data say nothing") as caught:
        later = predict(est, X, 1.0)
    assert [each.filename for each in caught] == [__file__]
    assert ("parametric" in str(caught[0].message)) != is_competing
    assert ("stratum" in str(caught[0].message)) == (len(ends) > 1)
    assert_array_equal(np.atleast_1d(later)[0], np.atleast_1d(at_the_end)[0])
    if len(ends) > 1:
        predict(est, X[X["site"] == 1], 1.0)


def test_each_row_is_given_its_own_time():
    X, y = study([0.3, 2.0])
    est = sd.DebiasedCoxPH(strata=["site"]).fit(X, y)
    est.predict_quantile(X[:2], 0.1, given=[0.1, 1.0])
    with pytest.warns(UserWarning, match="ends at 0.3"):
        est.predict_quantile(X[:2], 0.1, given=[1.0, 0.1])


def test_a_quantile_whose_limits_are_both_infinite_warns():
    X, y = study([0.3])
    est = sd.DebiasedCoxPH().fit(X[["arm"]], y)
    assert np.isfinite(est.predict_quantile_interval(X[["arm"]], 0.1)).all()
    with pytest.warns(UserWarning, match="ends at 0.3, and some quantiles lie beyond"):
        assert np.isinf(est.predict_quantile_interval(X[["arm"]], 0.9)).all()


def test_grids_scores_and_parametric_models_do_not_warn():
    X, y = study([0.3, 2.0])
    est = sd.DebiasedCoxPH(strata=["site"], predict_type="time").fit(X, y)
    longer = study([5.0, 5.0], seed=1)
    with warnings.catch_warnings(action="error", category=UserWarning):
        curve = est.predict_survival_function(X)[0]
        assert_array_equal(curve(curve.x), curve.y)
        assert_array_equal(est.predict_survival_function(X, return_array=True)[0], curve.y)
        est.predict(X)
        est.score(*longer)
        concordance_scorer(est, *longer)
        log_likelihood_scorer(est, *longer)
        brier = as_integrated_brier_score_scorer(sd.DebiasedCoxPH(), times=[0.1, 1.0, 1.9])
        brier.fit(X, y).score(X, y)
        sd.DebiasedWeibullRegressor().fit(X, y).predict_survival_interval(X, 50)


@pytest.mark.parametrize(
    ("tool", "times"), [(sd.adjusted_risk, {"times": 1.0}), (sd.adjusted_mean, {"horizon": 1.0})]
)
def test_an_average_warns_only_of_the_strata_in_it(tool, times):
    X, y = study([0.3, 2.0])
    est = sd.DebiasedCoxPH(strata=["site"]).fit(X, y)
    with pytest.warns(UserWarning, match="some stratum ends at 0.3"):
        tool(est, X, "arm", **times)
    tool(est, X[X["site"] == 1], "arm", **times)
    tool(est, X, "arm", sample_weight=X["site"], **times)


def test_competing_risks_are_not_sent_to_a_parametric_model():
    X, y = study([0.3], competing=True)
    est = sd.DebiasedFineGray(strata=["site"]).fit(X, y)
    with pytest.raises(ValueError, match=r"^Fine and Gray.*Give earlier times\.$"):
        sd.adjusted_risk(est, X, "arm", times=1.0)


@pytest.mark.parametrize("cv", [None, 3])
def test_validation_warns_of_a_short_stratum(cv):
    est = sd.DebiasedCoxPH(strata=["site"]).fit(*study([0.3, 2.0]))
    X, y = study([2.0, 2.0] if cv is None else [0.3, 2.0], seed=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        sd.validate(est, X, y, cv=cv, times=1.0)
    assert any("some stratum ends at 0.3" in str(each.message) for each in caught)
    sd.validate(est, X[X["site"] == 1], y[X["site"] == 1], cv=cv, times=1.0)


def test_validation_warns_beyond_the_curves_of_scikit_survival():
    est = CoxPHSurvivalAnalysis().fit(*study([0.3, 0.3]))
    X, y = study([2.0, 2.0], seed=1)
    sd.validate(est, X, y, times=0.3)
    with pytest.warns(UserWarning, match="ends at 0.3"):
        sd.validate(est, X, y, times=1.0)
